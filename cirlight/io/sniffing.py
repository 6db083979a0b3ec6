"""What the rows of a file show about it: its separator, title, header, units and totals.

A "value" here is a number or a date: what a row of data holds, and a title or a header does not.
"""

import csv
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import islice
from typing import NamedTuple, TypeAlias

import polars as pl

from cirlight.io import cells, dates
from cirlight.io.dialect import NO_SEPARATOR, SPACES, Dialect

Row: TypeAlias = Sequence[str]

# This many first rows decide the separator and the header.
SAMPLE_ROWS = 100
# In a tie, the earlier separator wins.
SEPARATORS = "\t;|,"
# Known column names are looked for in this many first rows.
_HEADER_SEARCH_ROWS = 30
# This many rows below a header, or below a row of units, show what its columns hold.
_ROWS_BELOW = 20
# A column holds values if more than this share of its filled cells are values.
_VALUE_SHARE = 0.8
# Spaces can be the separator only if at least this share of the lines agree on a width.
_ALIGNED_SHARE = 0.8

_SUMMARY_LABELS = {
    *("total", "totals", "sum", "average", "mean", "median"),
    *("summe", "gesamt", "mittelwert", "somme", "moyenne", "totale", "totaal", "promedio"),
}
_NUMPY_HEADER_MARK = r"^# "
_QUOTED_OR_WORD = r'"[^"\n]*"|\S+'
_IN_QUOTES = r'^"(.*)"$'
_IN_BRACKETS = r"^[(\[].*[)\]]$"  # [m/s], (kg)
_STARTS_WITH_NUMBER = r"^\W*\d[^/]|^\W*\d$"  # 12 kg and <5, but not the unit 1/s


class TableStart(NamedTuple):
    """The first row of a table, below any title, and whether that row names the columns."""

    row: int
    is_header: bool


class _UsualWidth(NamedTuple):
    """The commonest number of cells in a row, and how many rows have it."""

    cells: int
    rows: int


class _Split(NamedTuple):
    """The first lines as one separator cuts them, and how many of them agree on a width."""

    separator: str
    rows: Sequence[Row]
    agreeing: int


def find_separator(lines: Sequence[str], known: Collection[str] = ()) -> str:
    """The separator that gives the most lines the same number of cells.

    Args:
        lines: The first lines of the file.
        known: Names that the header is expected to hold.

    >>> find_separator(["area;price", "1,5;200", "2,5;300"])
    ';'
    >>> find_separator(["area  price", " 1.5    200", " 2.5    300"])
    'whitespace'
    >>> find_separator(["area", "1,5", "2,5"]) == NO_SEPARATOR
    True
    """
    lines = [line for line in lines if line.strip()] or [""]
    best = _best_split(lines)
    if _is_one_column(lines, best.separator, known):
        return NO_SEPARATOR
    if _is_aligned(lines[:SAMPLE_ROWS], best):
        return SPACES
    return best.separator


def split_at_spaces(lines: pl.Series) -> pl.Series:
    """Each line's list of cells. The # with which NumPy starts a header is no cell.

    >>> split_at_spaces(pl.Series(["# area  town", '1.5 "New York"'])).to_list()
    [['area', 'town'], ['1.5', 'New York']]
    """
    rows = lines.str.replace(_NUMPY_HEADER_MARK, "").str.extract_all(_QUOTED_OR_WORD)
    return rows.list.eval(pl.element().str.replace(_IN_QUOTES, "${1}"))


def find_start(rows: Sequence[Row], known: Collection[str], dialect: Dialect) -> TableStart:
    """Where the table starts, and whether it starts with a header.

    Args:
        rows: The first rows of the file that are not empty.
        known: Names that the header is expected to hold.
        dialect: The separator, and the user's word on whether there is a header.

    >>> find_start([["Homes sold"], ["area", "price"], ["1.5", "200"]], [], Dialect())
    TableStart(row=1, is_header=True)
    """
    rows = [[cell.strip() for cell in row] for row in rows]
    if dialect.header is not False:
        header = _row_with_known_names(rows, known)
        if header is not None:
            return TableStart(header, is_header=True)

    width = _usual_width(rows).cells
    start = _first_row_below_title(rows, width, aligned=dialect.separator == SPACES)
    is_header = dialect.header
    if is_header is None:
        is_header = _is_header(rows[start], rows[start + 1 :])
    if not is_header:
        # A row of data with many missing values looks like a title.
        while start > 0 and len(rows[start - 1]) == width and _count_filled(rows[start - 1]) > 1:
            start -= 1
    return TableStart(start, is_header)


def is_row_of_units(row: Row, below: Sequence[Row], missing: Sequence[str]) -> bool:
    """Whether the row has no value above any column of values, but words like kg or [m/s].

    Args:
        row: The row below the header.
        below: The rows below that one.
        missing: The user's words for no value, which are not units.

    >>> is_row_of_units(["m²", "", "€"], [["80", "York", "200"]], [])
    True
    >>> is_row_of_units(["ask", "York", "150"], [["80", "York", "200"]], [])
    False
    """
    text = _cleaned(row)
    if missing:
        text = cells.without(text, missing)

    def is_above_values(column: int) -> bool:
        return _holds_values(below, column)

    # A row of data gives itself away at its first number, which spares the other columns.
    if any(map(is_above_values, text.str.contains(_STARTS_WITH_NUMBER).arg_true())):
        return False
    words = text.gather(list(filter(is_above_values, text.is_not_null().arg_true())))
    if any(_are_values(words.to_list())):
        return False
    if len(words) > 1 or words.str.contains(_IN_BRACKETS).any():
        return True
    # One plain word could be a stray cell of data, unless the rest of a wide row is missing.
    return len(words) == 1 and len(row) > 2 and _cleaned(row).count() == 1


def is_summary(row: Row) -> bool:
    """Whether a row is a word such as Total, some values and some empty cells.

    >>> is_summary(["Grand total:", "", "1,200"]), is_summary(["Total", "80", "1,200"])
    (True, False)
    """
    filled = [cell.strip() for cell in row if cell.strip()]
    if not filled or len(filled) == len(row):
        return False
    label = filled[0].rstrip(": ").lower().removeprefix("grand ")
    return label in _SUMMARY_LABELS and all(_are_values(filled[1:]))


def _best_split(lines: Sequence[str]) -> _Split:
    """The best of `SEPARATORS`, or the whole lines if none of them gives two columns."""
    best = _Split(NO_SEPARATOR, [[line] for line in lines[:SAMPLE_ROWS]], agreeing=0)
    for separator in SEPARATORS:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = [row for row in islice(reader, SAMPLE_ROWS) if any(map(str.strip, row))]
        usual = _usual_width(rows)
        if usual.cells > 1 and usual.rows > best.agreeing:
            best = _Split(separator, rows, usual.rows)
    return best


def _is_one_column(lines: Sequence[str], separator: str, known: Collection[str]) -> bool:
    """Whether each line is one cell, whatever commas or spaces it holds."""
    first, *rest = lines
    if separator == ",":  # decimal commas, under a name
        return "," not in first and _all_numbers(rest)
    if separator == NO_SEPARATOR:
        return _all_numbers(rest) or cells.name_key(first) in map(cells.name_key, known)
    return False


def _is_aligned(lines: Sequence[str], rival: _Split) -> bool:
    """Whether spaces cut the lines evenly, where `rival` does not or leaves values together."""
    rows = split_at_spaces(pl.Series(lines)).to_list()
    usual = _usual_width(rows)
    if usual.cells < 2 or usual.rows < max(_ALIGNED_SHARE * len(rows), rival.agreeing):
        return False

    # The last row stands for the data, since the first may be a title or a header.
    value_count = sum(_are_values(rows[-1]))
    padded_with_tabs = rival.separator == "\t" and usual.rows > rival.agreeing
    if rival.separator == NO_SEPARATOR or padded_with_tabs:
        return value_count > 0
    rival_row = rival.rows[-1]
    rival_values = _are_values(rival_row)
    if value_count < sum(rival_values):
        return False
    texts = [cell for cell, is_value in zip(rival_row, rival_values, strict=True) if not is_value]
    return any(sum(_are_values(cell.split())) > 1 for cell in texts)


def _row_with_known_names(rows: Sequence[Row], known: Collection[str]) -> int | None:
    """The row that holds the most known names, if any does. In a tie: the fullest, the first."""
    names = [name for name in known if not name.lstrip("-").isdigit()]  # digits are positions
    keys = set(map(cells.name_key, names))
    matches = [len(keys & set(map(cells.name_key, row))) for row in rows[:_HEADER_SEARCH_ROWS]]
    if not any(matches):
        return None
    return max(range(len(matches)), key=lambda i: (matches[i], _count_filled(rows[i])))


def _first_row_below_title(rows: Sequence[Row], width: int, aligned: bool) -> int:
    """The first row that does not look like a title, or 0 if all do. Most rows have `width`."""

    def is_title(row: Row, is_last: bool) -> bool:
        if len(row) > width:  # spaces cut a sentence into many cells
            return aligned and not _is_value(row[0])
        half_empty = _count_filled(row) <= width / 2
        if len(row) < width:
            return half_empty or not is_last
        return half_empty and row[0] != "" and not _is_value(row[0])

    for i, row in enumerate(rows):
        if not is_title(row, is_last=i == len(rows) - 1):
            return i
    return 0


def _is_header(row: Row, below: Sequence[Row]) -> bool:
    """A header is all text, or counts from 0, or has text above a column of values."""
    is_value = _are_values(row)
    if not any(is_value):
        return True
    if len(row) > 1 and list(row) == [str(column) for column in range(len(row))]:
        return True
    is_missing = _cleaned(row).is_null().to_list()
    text_columns = [i for i in range(len(row)) if not is_value[i] and not is_missing[i]]
    return any(_holds_values(below, column) for column in text_columns)


def _holds_values(rows: Sequence[Row], column: int) -> bool:
    """Whether most of the filled cells at the top of a column are values."""
    top = [row[column] for row in rows[:_ROWS_BELOW] if len(row) > column]
    filled = [cell for cell in top if cell.strip()]
    return sum(_are_values(filled)) > _VALUE_SHARE * len(filled)


def _usual_width(rows: Sequence[Row]) -> _UsualWidth:
    """In a tie, the greater width wins."""
    counts = Counter(map(len, rows))
    width = max(counts, key=lambda width: (counts[width], width), default=0)
    return _UsualWidth(width, counts[width])


def _count_filled(row: Row) -> int:
    return sum(cell != "" for cell in row)


def _is_value(text: str) -> bool:
    return _are_values([text])[0]


def _are_values(texts: Sequence[str]) -> list[bool]:
    text = _cleaned(texts)
    return (cells.is_number(text) | dates.is_date(text)).fill_null(False).to_list()


def _all_numbers(lines: Sequence[str]) -> bool:
    return bool(lines) and bool(cells.is_number(_cleaned(lines)).all())


def _cleaned(texts: Sequence[str]) -> pl.Series:
    return cells.clean(pl.Series(texts, dtype=pl.String))
