"""Commands that a user can paste into sh, cmd and PowerShell."""

import re
import shlex
import sys
from collections.abc import Sequence
from typing import Any

from cirlight.errors import on_command_line

# What cmd or PowerShell would expand, even between double quotes.
_EXPANDS_ON_WINDOWS = r'\$[\w({?^$:]|%.*%|[`"“”„\r\n]|\\$'


def quoted(word: Any) -> str:
    """`word` as one argument that no shell expands.

    >>> print(quoted("model.ckpt"), quoted("[id,age]"), quoted("Bo's homes.csv"))
    model.ckpt "[id,age]" "Bo's homes.csv"
    """
    text = str(word)
    if re.fullmatch(r"[\w./:+=-]+", text):
        return text
    if sys.platform == "win32":
        return "YOUR_VALUE" if re.search(_EXPANDS_ON_WINDOWS, text) else f'"{text}"'
    return shlex.quote(text) if re.search(r'[$`"!\\]', text) else f'"{text}"'


def listed(words: Sequence[str]) -> str:
    """The value of a flag that takes a list.

    >>> print(listed(["ask", "-200", "1,5"]))
    [ask,-200,'1,5']
    """
    plain = r"[\w.+(<=-][\w .+()/<>=-]*"
    spelt = (w if re.fullmatch(plain, w) else "'" + w.replace("'", "''") + "'" for w in words)
    return f"[{','.join(spelt)}]"


def setting(flag: str, value: str | list[str]) -> str:
    """A setting with its value, as this user would type it.

    >>> print(setting("--data.missing", ["ask", "-200"]))
    missing=['ask', '-200']
    """
    if not on_command_line():
        return f"{flag.rpartition('.')[2]}={value!r}"
    return f"{flag} {quoted(value if isinstance(value, str) else listed(value))}"


def command(*words: Any) -> str:
    return " ".join(["cirlight", *map(quoted, words)])


def calibrate_command(checkpoint: Any, table: Any, flags: Sequence[str] = ()) -> str:
    """The command that calibrates a checkpoint on `table`, or on synthetic data."""
    output = re.sub(r"(\.\w+)?$", "-calibrated.ckpt", str(checkpoint), count=1)
    data = [] if table is None else ["--data.path", table]
    return command("calibrate", "--ckpt_path", checkpoint, *data, *flags, "--output", output)
