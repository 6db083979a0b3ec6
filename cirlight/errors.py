"""What cirlight raises, warns with and tells the user."""

import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """A mistake in a file, an array or a setting. The message names the cause and the remedy."""


class CirlightWarning(UserWarning):
    """The result was produced, but the user should read this before trusting it."""


def warn(message: str) -> None:
    warnings.warn(message, CirlightWarning, stacklevel=2)


def note(message: str) -> None:
    """Say what was done, through the `cirlight` logger of each machine's first process."""
    if os.environ.get("LOCAL_RANK", "0") == "0" and not is_hushed():
        _log.info(message)


@contextmanager
def hushed(really: bool = True) -> Iterator[None]:
    """No notes from this thread. Warnings still come."""
    token = _hushed.set(really or is_hushed())
    try:
        yield
    finally:
        _hushed.reset(token)


def is_hushed() -> bool:
    return _hushed.get()


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:40]) for name in names[:most]) + more


def percent(share: float) -> str:
    """
    >>> percent(1 - 0.1), percent(1 - 0.025)
    ('90', '97.5')
    """
    return f"{100 * share:.10g}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


_hushed = ContextVar("hushed", default=False)
# Like Lightning, speak up by default unless the program has set up logging of its own.
_log = logging.getLogger("cirlight")
_log.setLevel(logging.INFO)
if not logging.getLogger().hasHandlers():
    _log.addHandler(logging.StreamHandler())
    _log.propagate = False
