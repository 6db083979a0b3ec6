"""From a file or a frame to a table."""

import os
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError
from cirlight.tables.dialect import Dialect
from cirlight.tables.formats.decoding import TextFile
from cirlight.tables.formats.frames import to_frame
from cirlight.tables.formats.rows import written_table
from cirlight.tables.formats.text import Delimited
from cirlight.tables.formats.workbook import Sheet, is_workbook
from cirlight.tables.table import Block, Table

BLOCK_CELLS = 2**20


def open_table(
    source: Any,
    dialect: Dialect | None = None,
    names: Collection[str] = (),
    words: Collection[str] = (),
) -> Table:
    """A table from a path, a frame, an array or a tensor.

    `names` and `words` are column names and categories to expect, if any are known.
    """
    dialect = dialect or Dialect()
    if not isinstance(source, str | os.PathLike):
        frame, named = to_frame(source, names)
        return _typed("the table", frame.columns, named, len(frame), frame.slice, dialect)
    path = Path(source).expanduser()
    if not path.is_file():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give the path of a CSV, Parquet or .xlsx file.")
    with path.open("rb") as raw:
        magic = raw.read(4)
    if magic == b"PAR1":
        return _parquet(path, dialect)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or locked workbook. Save it as plain .xlsx or CSV.")
    if is_workbook(path):
        return written_table(path, Sheet(path, dialect.sheet), dialect, names, "row")
    text = Delimited(TextFile(path, dialect.encoding, [*names, *words]), dialect.separator)
    return written_table(path, text, replace(dialect, separator=text.separator), names, "line")


def _parquet(path: Path, dialect: Dialect) -> Table:
    def collect(query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"{path} is damaged or cut short ({reason}). Copy it again.") from None

    scan = pl.scan_parquet(path.resolve(), glob=False, low_memory=True)
    columns, length = collect(scan.head(0)).columns, collect(scan.select(pl.len())).item()
    return _typed(str(path), columns, True, length, lambda *at: collect(scan.slice(*at)), dialect)


def _typed(
    name: str,
    columns: list[str],
    named: bool,
    length: int,
    cut: Callable[[int, int], pl.DataFrame],
    dialect: Dialect,
) -> Table:
    """A table whose columns have types of their own."""
    limits.check_columns(name, len(columns))
    size = max(1024, BLOCK_CELLS // max(1, len(columns)))

    def blocks() -> Iterator[Block]:
        for first in range(0, max(1, length), size):
            frame = cut(first, size)
            yield Block(frame, pl.int_range(first + 1, first + 1 + len(frame), eager=True))

    return Table(name, columns, named and dialect.header is not False, blocks, length, dialect)
