"""What cirlight raises, warns with and tells the user."""

import logging
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

# In the environment while a command runs, so that the processes that it starts know it too.
COMMAND_LINE = "CIRLIGHT_COMMAND_LINE"
_FLAG = re.compile(
    r"cirlight \w+ --.*|"
    r"--(?:data\.|model\.|trainer\.|(?=lead|alpha))(?P<name>\w+)"
    r"(?: (?P<value>true|false|\d+|[.,](?= |$)))?"
)


class InputError(ValueError):
    """A mistake in a file, an array or a setting. The message names the cause and the remedy.

    Examples:
        >>> from cirlight import ConformalHead
        >>> try:
        ...     ConformalHead(method="best")
        ... except InputError as error:
        ...     print(error)
        method must be one of cir, cir+, cir_set, cqr, got 'best'.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(spoken(arg) if isinstance(arg, str) else arg for arg in args))


class CirlightWarning(UserWarning):
    """The result was produced, but the user should read this before trusting it.

    Examples:
        To stop at any such warning:

        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", CirlightWarning)
    """


def on_command_line() -> bool:
    return COMMAND_LINE in os.environ


def spoken(message: str) -> str:
    """Messages name settings by their flags. In Python, those become the arguments' names.

    >>> spoken("Lower --model.hidden_size, or set --data.header false.")
    'Lower hidden_size=, or set header=False.'
    """

    def argument(found: re.Match[str]) -> str:
        if found["name"] is None:  # a command to paste
            return found[0]
        value = found["value"] or ""
        return f"{found['name']}={repr(value) if value in ('.', ',') else value.title()}"

    return message if on_command_line() else _FLAG.sub(argument, message)


def warn(message: str) -> None:
    warnings.warn(spoken(message), CirlightWarning, stacklevel=2)


def note(message: str) -> None:
    """Say what was done, through the `cirlight` logger of each machine's first process."""
    if os.environ.get("LOCAL_RANK", "0") == "0" and not notes_suppressed():
        _log.info(spoken(message))


@contextmanager
def suppress_notes(really: bool = True) -> Iterator[None]:
    """No notes from this thread. Warnings still come."""
    token = _suppressed.set(really or notes_suppressed())
    try:
        yield
    finally:
        _suppressed.reset(token)


def notes_suppressed() -> bool:
    return _suppressed.get()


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


_suppressed = ContextVar("suppress_notes", default=False)
# Like Lightning, speak up by default unless the program has set up logging of its own.
_log = logging.getLogger("cirlight")
_log.setLevel(logging.INFO)
if not logging.getLogger().hasHandlers():
    _log.addHandler(logging.StreamHandler())
    _log.propagate = False
