"""The cells of one column before they are parsed, and what to say of those that cannot be."""

from collections import Counter
from collections.abc import Callable

import polars as pl

from cirlight.common import shell
from cirlight.errors import InputError, counted
from cirlight.io import cells
from cirlight.io.table import Block, Table

# A message offers --data.missing only for this many words, each of at most this many characters.
MOST_PASTED_WORDS = 60
LONGEST_PASTED_WORD = 60


def is_readable(raw: pl.Series) -> bool:
    """Whether its type can hold numbers, dates or text."""
    return not raw.dtype.is_nested() and raw.dtype not in (pl.Binary, pl.Object)


def read_cells(table: Table, block: Block, name: str) -> pl.Series:
    """The cells of a column, with null for the user's own words for a missing value."""
    raw = block.cells(name)
    if raw.null_count() == len(raw):
        return all_missing(len(raw))
    if not is_readable(raw):
        raise InputError(
            f"{table.name}: the column {name!r} holds {raw.dtype.base_type()} values, which are "
            "not numbers, dates or text. Convert it, or leave it out with --data.ignore."
        )
    missing = table.dialect.missing
    return cells.without(raw, missing) if missing else raw


def all_missing(rows: int) -> pl.Series:
    """A float64 column of nulls. `pl.repeat` takes over ten times as long for one row."""
    return pl.Series([None], dtype=pl.Float64).new_from_index(0, rows)


def first_true(flags: pl.Series) -> int | None:
    """The first row whose flag is true, if there is one."""
    rows = flags.arg_true()
    return rows[0] if len(rows) else None


def first_unparsed(text: pl.Series, values: pl.Series) -> int | None:
    """The first row that has text and no value, if there is one."""
    return first_true(values.is_null() & text.is_not_null())


def advice_on_strays(table: Table, name: str, is_valid: Callable[[pl.Series], pl.Series]) -> str:
    """How many cells of the whole column are not valid, and what to do about them."""
    strays = Counter[str]()
    for block in table.blocks():
        text = cells.clean(cells.to_text(read_cells(table, block, name))).drop_nulls()
        strays.update(text.filter(~is_valid(text)))
    how_many = f"The column has {counted(strays.total(), 'such cell')}"
    if len(strays) > MOST_PASTED_WORDS or any(len(word) > LONGEST_PASTED_WORD for word in strays):
        return f"{how_many}, in {len(strays):,} spellings. Correct or empty them."
    words = [word for word, _ in strays.most_common()]
    setting = shell.setting("--data.missing", [*table.dialect.missing, *words])
    return f"{how_many}. Correct them, or add {setting} to empty them."
