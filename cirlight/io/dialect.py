"""The user's settings for how a file is written. `sniffing` finds out what they leave open."""

import codecs
from dataclasses import dataclass

from cirlight.errors import InputError

# The separator of a file of one column: a character that no table holds.
NO_SEPARATOR = "\x1f"
# The separator of columns that are aligned with any number of spaces and tabs.
SPACES = "whitespace"


@dataclass(frozen=True)
class Dialect:
    """How a file is written. None leaves a setting to be found out.

    Attributes:
        encoding: The name of a text encoding, such as cp1252.
        separator: One character, "tab" or "whitespace".
        decimal: The decimal mark, "." or ",".
        header: Whether the first row names the columns.
        day_first: Whether 03/01/2024 is in January.
        sheet: The sheet of a workbook.
        missing: More words and numbers that stand for no value.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    day_first: bool | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.separator in ("tab", "\\t"):
            object.__setattr__(self, "separator", "\t")  # the dataclass is frozen
        _check_separator(self.separator)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', got {self.decimal!r}.")
        _check_encoding(self.encoding)


def _check_separator(separator: str | None) -> None:
    if separator in (None, SPACES):
        return
    if len(str(separator)) != 1 or separator in ('"', "\r", "\n"):
        raise InputError(
            f"separator must be one character, 'tab' or 'whitespace', got {separator!r}."
        )


def _check_encoding(encoding: str | None) -> None:
    try:
        codec = codecs.lookup(encoding or "utf-8")
        "".encode(codec.name)  # refuses the codecs that are not for text, such as base64
    except LookupError:
        raise InputError(
            f"encoding must name a text encoding, like utf-8 or cp1252, got {encoding!r}."
        ) from None
