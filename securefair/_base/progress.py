"""What long work tells the user as it runs, and what it asks. Only a terminal shows either."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from securefair._base.errors import SecureFairError, warn

# Progress of long work. The library reports it; only the command line shows it.

Advance = Callable[[], None]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]

_display: ContextVar[Display | None] = ContextVar("progress", default=None)


@contextmanager
def task(description: str, total: int | None = None) -> Iterator[Advance]:
    """Report work of `total` steps. Call what this yields after each step."""
    display = _display.get()
    if display is None:
        yield lambda: None
    else:
        with display(description, total) as advance:
            yield advance


@contextmanager
def shown_by(display: Display | None) -> Iterator[None]:
    """Send the block's progress to `display`, or nowhere."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


# A question before a step that cannot be undone. Only a command on a terminal asks it.

Asker = Callable[[str, str], bool]  # takes the warning and the question

_asker: ContextVar[Asker | None] = ContextVar("asker", default=None)


def warn_and_ask(warning: str, question: str) -> None:
    """Warn. Where somebody can answer, go on only if they agree."""
    ask = _asker.get()
    if ask is not None and not ask(warning, question):
        raise SecureFairError("Stopped at your word. Nothing was sent or written.")
    warn(warning)


@contextmanager
def asked_by(asker: Asker | None) -> Iterator[None]:
    """Put the block's questions to `asker`, or to nobody."""
    token = _asker.set(asker)
    try:
        yield
    finally:
        _asker.reset(token)
