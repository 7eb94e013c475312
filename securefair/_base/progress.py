"""What long work tells the user as it runs, and what it asks. Only a command shows either."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

from securefair._base.errors import SecureFairError, holding, warn

T = TypeVar("T")
Advance = Callable[[], None]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]
Asker = Callable[[str, str], bool]  # takes the warning and the question

_display: ContextVar[Display | None] = ContextVar("progress", default=None)
_asker: ContextVar[Asker | None] = ContextVar("asker", default=None)


def task(description: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """Report a block of `total` steps. Call what it yields after each step."""
    display = _display.get()
    return nullcontext(lambda: None) if display is None else display(description, total)


def tracked(description: str, items: Iterable[T], total: int | None = None) -> Iterator[T]:
    """Yield the items of a loop, and report each as a step."""
    with task(description, total) as advance:
        for item in items:
            yield item
            advance()


def shown_by(display: Display | None) -> AbstractContextManager[None]:
    """Send the block's progress to `display`, or nowhere."""
    return holding(_display, display)


def warn_and_ask(warning: str, question: str) -> None:
    """Warn of a step that cannot be undone. Where somebody can answer, go on only if they agree."""
    ask = _asker.get()
    if ask is not None and not ask(warning, question):
        raise SecureFairError("Stopped, as you asked. Nothing was sent or written.")
    warn(warning)


def asked_by(asker: Asker) -> AbstractContextManager[None]:
    """Put the block's questions to `asker`."""
    return holding(_asker, asker)
