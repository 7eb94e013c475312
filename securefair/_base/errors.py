"""Errors and warnings, and how they name a setting. Each gives the cause, then the remedy."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any


class SecureFairError(Exception):
    """The work failed. Every error that securefair raises on purpose is one of these."""

    exit_code = 1


class InputError(SecureFairError, ValueError):
    """The data or the settings are wrong."""

    exit_code = 2


class FitError(SecureFairError):
    """The input is well formed, but no valid fit was found."""


class PeerError(SecureFairError):
    """Another party refused or could not be reached, or its message did not verify."""


class ReplyPending(SecureFairError):
    """The TTP has not answered yet. Nothing is lost: run the same fit again later."""

    exit_code = 3


class OutputError(SecureFairError):
    """Standard output does not take what is written to it."""

    def __init__(self, cause: OSError) -> None:
        super().__init__(
            f"Could not write to standard output: {cause.strerror or cause}. "
            "Free some space, or send the output elsewhere."
        )


class SecureFairWarning(UserWarning):
    """The work was done, but the user should know something about it."""


@contextmanager
def holding(variable: ContextVar[Any], value: object) -> Iterator[None]:
    """Give a context variable this value for the length of a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(message: str) -> None:
    """Hand a warning to the innermost `collect_warnings`, or else to Python's `warnings`."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, SecureFairWarning, stacklevel=2)
    elif message not in collected:
        collected.append(message)


@contextmanager
def collect_warnings(*, pass_on: bool = True) -> Iterator[list[str]]:
    """Gather the block's warnings in a list, and issue them again at its end if `pass_on`."""
    collected: list[str] = []
    try:
        with holding(_collected, collected):
            yield collected
    finally:
        if pass_on:
            for message in collected:
                warn(message)


Spelling = Callable[[str, object], str]  # takes a setting's Python name, and a value or None

_spelling: ContextVar[Spelling] = ContextVar(
    "spelling", default=lambda name, value: name if value is None else f"{name}={value!r}"
)


def setting(name: str, value: object = None) -> str:
    """Spell a setting, and a value for it, as an argument or a flag. `name` is the Python one."""
    return _spelling.get()(name, value)


def spelled_by(spelling: Spelling) -> AbstractContextManager[None]:
    """Let the block's messages name settings in this way."""
    return holding(_spelling, spelling)


def require_whole(value: object, name: str, least: int, reason: str = "") -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        parts = (f"{name} is {value!r}.", reason, f"Give a whole number from {least} up.")
        raise InputError(" ".join(filter(None, parts)))


def require_choice(value: object, name: str, choices: Collection[str]) -> None:
    """Refuse anything but one of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(choices)}.")
