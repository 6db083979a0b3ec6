"""Commands that a user can paste into sh, cmd and PowerShell."""

import re
import shlex
import sys
from collections.abc import Sequence

from cirlight.errors import on_command_line

_NEEDS_NO_QUOTES = re.compile(r"[\w./:+=-]+")
# What sh would expand between double quotes, or what would end them.
_EXPANDS_IN_SH = re.compile(r'[$`"!\\]')
# The same for cmd and PowerShell.
_EXPANDS_ON_WINDOWS = re.compile(
    r"""
    \$[\w({?^$:]    # PowerShell's $name and $(command)
    | %.*%          # cmd's %NAME%
    | [`"“”„\r\n]   # PowerShell's escape, anything it takes for a double quote, a new line
    | \\$           # a last backslash, which would escape the closing quote
    """,
    re.VERBOSE,
)
# An item that needs no quotes in a YAML list: ask, -200, 2100 - 2850, <5.
_PLAIN_ITEM = re.compile(r"[\w.+(<=-][\w .+()/<>=-]*")
_EXTENSION_OR_END = re.compile(r"(\.\w+)?$")


def quoted(word: object) -> str:
    """`word` as one argument that no shell expands, or a placeholder if Windows has no way.

    >>> print(quoted("model.ckpt"), quoted("[id,age]"), quoted("Bo's homes.csv"))
    model.ckpt "[id,age]" "Bo's homes.csv"
    """
    text = str(word)
    if _NEEDS_NO_QUOTES.fullmatch(text):
        return text
    if sys.platform == "win32":
        return "YOUR_VALUE" if _EXPANDS_ON_WINDOWS.search(text) else f'"{text}"'
    return shlex.quote(text) if _EXPANDS_IN_SH.search(text) else f'"{text}"'


def list_value(words: Sequence[str]) -> str:
    """The value of a flag that takes a list.

    >>> print(list_value(["ask", "-200", "1,5"]))
    [ask,-200,'1,5']
    """
    items = ",".join(map(_list_item, words))
    return f"[{items}]"


def setting(flag: str, value: str | list[str]) -> str:
    """A setting with its value, as this user would type it.

    >>> print(setting("--data.missing", ["ask", "-200"]))
    missing=['ask', '-200']
    """
    if not on_command_line():
        _, _, argument = flag.rpartition(".")
        return f"{argument}={value!r}"
    text = value if isinstance(value, str) else list_value(value)
    return f"{flag} {quoted(text)}"


def command(*words: object) -> str:
    """The command that runs cirlight with these arguments."""
    return " ".join(["cirlight", *map(quoted, words)])


def calibrate_command(checkpoint: object, table: object, flags: Sequence[str] = ()) -> str:
    """The command that calibrates a checkpoint on `table`, or on synthetic data if that is None.

    >>> print(calibrate_command("m.ckpt", "new.csv"))
    cirlight calibrate --ckpt_path m.ckpt --data.path new.csv --output m-calibrated.ckpt
    """
    output = _EXTENSION_OR_END.sub("-calibrated.ckpt", str(checkpoint), count=1)
    data = [] if table is None else ["--data.path", table]
    return command("calibrate", "--ckpt_path", checkpoint, *data, *flags, "--output", output)


def _list_item(word: str) -> str:
    """A word as YAML reads it back. Between single quotes, a single quote is written twice."""
    if _PLAIN_ITEM.fullmatch(word):
        return word
    escaped = word.replace("'", "''")
    return f"'{escaped}'"
