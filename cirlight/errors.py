"""What cirlight raises, warns with and tells the user."""

import inspect
import logging
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar

# In the environment while a command runs, so that the processes that it starts know it too.
COMMAND_LINE = "CIRLIGHT_COMMAND_LINE"
# A message shows this much of a name.
_NAME_CHARACTERS = 40

_COMMAND_OR_FLAG = re.compile(
    r"""
    (?P<command> cirlight\ \w+\ --.* )                   # a command to paste, to the line's end
    | -- (?: data\. | model\. | trainer\. | (?=lead|alpha) )
      (?P<name> \w+ )                                    # --data.header, --alpha
      (?: \ (?P<value> true | false | \d+ | [.,](?=\ |$) ) )?  # false, 64, a decimal mark
    """,
    re.VERBOSE,
)

_suppressed = ContextVar("suppress_notes", default=False)

# Like Lightning, speak up by default unless the program has set up logging of its own.
_log = logging.getLogger("cirlight")
_log.setLevel(logging.INFO)
if not logging.getLogger().hasHandlers():
    _log.addHandler(logging.StreamHandler())
    _log.propagate = False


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
    """Whether the user runs a command, and does not call cirlight from Python."""
    return COMMAND_LINE in os.environ


def spoken(message: str) -> str:
    """Messages name settings by their flags. In Python, those become the arguments' names.

    >>> spoken("Lower --model.hidden_size, or set --data.header false.")
    'Lower hidden_size=, or set header=False.'
    """
    if on_command_line():
        return message
    return _COMMAND_OR_FLAG.sub(_as_argument, message)


def warn(message: str) -> None:
    """Give a `CirlightWarning` from the caller's line, however often it has been given before.

    `warnings.warn` shows a text once in a process, so a second fit would look like a clean one.
    """
    frame = inspect.currentframe()
    assert frame is not None
    caller = frame.f_back or frame
    warnings.warn_explicit(
        spoken(message),
        CirlightWarning,
        filename=caller.f_code.co_filename,
        lineno=caller.f_lineno,
        module=caller.f_globals["__name__"],
    )


@contextmanager
def ignore_warnings(*starts: str) -> Iterator[None]:
    """Ignore the warnings whose texts start with one of these patterns.

    It adds one filter and takes that one out. `warnings.catch_warnings` puts back the whole list,
    and so undoes what other threads did to it in the meantime.
    """
    filters = warnings.filters
    assert isinstance(filters, list)
    ours = ("ignore", re.compile("|".join(starts)), Warning, None, 0)
    filters.insert(0, ours)
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters were reset
            filters.remove(ours)


def note(message: str) -> None:
    """Say what was done, through the `cirlight` logger of each machine's first process."""
    is_first_process = os.environ.get("LOCAL_RANK", "0") == "0"
    if is_first_process and not notes_suppressed():
        _log.info(spoken(message))


@contextmanager
def suppress_notes(enabled: bool = True) -> Iterator[None]:
    """No notes from this thread, unless `enabled` is false. Warnings still come."""
    token = _suppressed.set(enabled or notes_suppressed())
    try:
        yield
    finally:
        _suppressed.reset(token)


def notes_suppressed() -> bool:
    return _suppressed.get()


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few names, for a message.

    >>> print(listed(["area", "age", "town"], most=2))
    'area', 'age' and 1 more
    """
    shown = ", ".join(repr(name[:_NAME_CHARACTERS]) for name in names[:most])
    if len(names) <= most:
        return shown
    return f"{shown} and {len(names) - most:,} more"


def percent(share: float) -> str:
    """A share in percent, without the noise of rounding.

    >>> percent(1 - 0.1), percent(1 - 0.025)
    ('90', '97.5')
    """
    return f"{100 * share:.10g}"


def counted(count: int, noun: str, plural: str = "") -> str:
    """A count with its noun.

    >>> counted(1, "row"), counted(1200, "row"), counted(2, "category", "categories")
    ('1 row', '1,200 rows', '2 categories')
    """
    if count != 1:
        noun = plural or f"{noun}s"
    return f"{count:,} {noun}"


def _as_argument(match: re.Match[str]) -> str:
    """A flag and its value as Python writes them. A whole command stays as it is."""
    if match["command"]:
        return match["command"]
    value = match["value"] or ""
    literal = repr(value) if value in (".", ",") else value.title()  # true becomes True
    return f"{match['name']}={literal}"
