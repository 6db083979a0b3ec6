"""How a file is written: what the user has settled, and what is read off its first rows."""

import codecs
import csv
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice

import polars as pl

from cirlight.errors import InputError
from cirlight.io import cells, dates

# The first rows decide the separator and the header. In a tie, the earlier separator wins.
SAMPLE_ROWS = 100
SEPARATORS = "\t;|,"
# For a file of one column: a character that no table holds.
NO_SEPARATOR = "\x1f"
# For columns that are aligned with any number of spaces and tabs.
SPACES = "whitespace"
_SUMMARIES = {
    *("total", "totals", "sum", "average", "mean", "median"),
    *("summe", "gesamt", "mittelwert", "somme", "moyenne", "totale", "totaal", "promedio"),
}


@dataclass(frozen=True)
class Dialect:
    """The user's word on how a file is written. None leaves it to be found out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    day_first: bool | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.separator in ("tab", "\\t"):
            object.__setattr__(self, "separator", "\t")
        separator = self.separator
        if separator not in (None, SPACES) and (
            len(str(separator)) != 1 or separator in [*'"\r\n']
        ):
            raise InputError(
                f"separator must be one character, 'tab' or 'whitespace', got {separator!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', got {self.decimal!r}.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(
                f"encoding must name a text encoding, like utf-8 or cp1252, got {self.encoding!r}."
            ) from None


def find_separator(lines: Sequence[str], known: Collection[str] = ()) -> str:
    """The separator that gives the most lines the same number of cells."""
    lines = [line for line in lines if line.strip()] or [""]
    best, most, rows = NO_SEPARATOR, 0, [[line] for line in lines[:SAMPLE_ROWS]]
    for separator in SEPARATORS:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        found = [row for row in islice(reader, SAMPLE_ROWS) if any(map(str.strip, row))]
        width, agreeing = _usual_width(found)
        if width > 1 and agreeing > most:
            best, most, rows = separator, agreeing, found
    if best == "," and "," not in lines[0] and _all_numbers(lines[1:]):
        return NO_SEPARATOR  # one column of decimal commas, under its name
    if best == NO_SEPARATOR and (
        _all_numbers(lines[1:]) or cells.name_key(lines[0]) in map(cells.name_key, known)
    ):
        return best
    return SPACES if _is_aligned(lines[:SAMPLE_ROWS], best, rows) else best


def split_at_spaces(lines: pl.Series) -> pl.Series:
    """Each line's list of cells. The # with which NumPy starts a header is no cell."""
    found = lines.str.replace(r"^# ", "").str.extract_all(r'"[^"\n]*"|\S+')
    return found.list.eval(pl.element().str.replace(r'^"(.*)"$', "${1}"))


def is_row_of_units(
    row: Sequence[str], below: Sequence[Sequence[str]], missing: Sequence[str]
) -> bool:
    """Whether the row has no value above any column of values, but words like kg or [m/s]."""
    measured = [i for i in range(len(row)) if _holds_values(below, i)]
    text = cells.clean(pl.Series([row[i] for i in measured], dtype=pl.String))
    words = (cells.without(text, missing) if missing else text).drop_nulls()
    if words.str.contains(r"^\W*\d[^/]|^\W*\d$").any() or any(_are_values(words.to_list())):
        return False
    alone = cells.clean(pl.Series(row, dtype=pl.String)).count() == len(words) == 1 < len(row) - 1
    return len(words) > 1 or alone or bool(words.str.contains(r"^[(\[].*[)\]]$").any())


def find_header(
    rows: Sequence[Sequence[str]], known: Collection[str], dialect: Dialect
) -> tuple[int, bool]:
    """The first row of the table, below any title, and whether that row names the columns.

    Args:
        rows: The first rows of the file that are not empty.
        known: Names that the header is expected to hold.
        dialect: The separator, and the user's word on whether there is a header.
    """
    header, aligned = dialect.header, dialect.separator == SPACES
    rows = [[cell.strip() for cell in row] for row in rows]
    filled = [sum(map(bool, row)) for row in rows]
    keys = {cells.name_key(name) for name in known if not name.lstrip("-").isdigit()}
    matches = [len(keys & {cells.name_key(cell) for cell in row}) for row in rows[:30]]
    width, _ = _usual_width(rows)
    if header is not False and max(matches) > 0:
        return max(range(len(matches)), key=lambda i: (matches[i], filled[i], -i)), True

    def is_title(i: int) -> bool:
        short = filled[i] <= width / 2
        if aligned and len(rows[i]) > width:  # a sentence
            return not _are_values(rows[i][:1])[0]
        if len(rows[i]) != width:
            return len(rows[i]) < width and (short or i + 1 < len(rows))
        return short and bool(rows[i][0]) and not _are_values(rows[i][:1])[0]

    start = next((i for i in range(len(rows)) if not is_title(i)), 0)
    if header is None:
        header = _names_columns(rows[start], rows[start + 1 : start + 21])
    if not header:
        # A row of data with many missing values looks like a title.
        while start > 0 and len(rows[start - 1]) == width and filled[start - 1] > 1:
            start -= 1
    return start, header


def is_summary(row: Sequence[str]) -> bool:
    """Whether a row is a word such as Total, some numbers and some empty cells."""
    filled = [cell.strip() for cell in row if cell.strip()]
    labelled = bool(filled) and filled[0].rstrip(": ").lower().removeprefix("grand ") in _SUMMARIES
    return labelled and len(filled) < len(row) and all(_are_values(filled[1:]))


def _names_columns(first: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """A header is all text, or counts from 0, or has text above a column of values."""
    values, missing = _are_values(first), cells.clean(pl.Series(first)).is_null().to_list()
    if not any(values) or (len(first) > 1 and list(first) == [str(i) for i in range(len(first))]):
        return True
    return any(
        _holds_values(below, i) for i in range(len(first)) if not values[i] and not missing[i]
    )


def _holds_values(rows: Sequence[Sequence[str]], i: int) -> bool:
    column = _are_values([row[i] for row in rows if len(row) > i and row[i].strip()])
    return sum(column) > 0.8 * len(column)


def _is_aligned(lines: Sequence[str], separator: str, separated: Sequence[Sequence[str]]) -> bool:
    """Whether spaces cut the lines evenly, where `separator` does not or leaves values together."""
    rows = split_at_spaces(pl.Series(lines)).to_list()
    width, agreeing = _usual_width(rows)
    rival = 0 if separator == NO_SEPARATOR else _usual_width(separated)[1]
    if width < 2 or agreeing < max(0.8 * len(rows), rival):
        return False
    values, cut = sum(_are_values(rows[-1])), _are_values(separated[-1])
    if separator == NO_SEPARATOR or (separator == "\t" and agreeing > rival):
        return values > 0
    others = (cell for cell, value in zip(separated[-1], cut, strict=True) if not value)
    return values >= sum(cut) and any(sum(_are_values(cell.split())) > 1 for cell in others)


def _are_values(texts: Sequence[str]) -> list[bool]:
    text = cells.clean(pl.Series(texts, dtype=pl.String))
    return (cells.is_number(text) | dates.is_date(text)).fill_null(False).to_list()


def _all_numbers(lines: Sequence[str]) -> bool:
    text = cells.clean(pl.Series(lines, dtype=pl.String))
    return bool(lines) and bool(cells.is_number(text).all())


def _usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """The commonest number of cells, the greater in a tie, and how many rows have it."""
    counts = Counter(map(len, rows))
    return max(counts.items(), key=lambda item: item[::-1], default=(0, 0))
