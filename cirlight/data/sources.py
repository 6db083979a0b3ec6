"""From a file or a frame to a table."""

import os
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from cirlight import limits
from cirlight.data.dialect import SAMPLE_ROWS, Dialect, find_header, is_summary
from cirlight.data.frames import to_frame
from cirlight.data.table import Block, Table, distinct
from cirlight.data.text import TextFile
from cirlight.data.workbook import Sheet, is_workbook
from cirlight.errors import InputError, note

BLOCK_CELLS = 2**20
FOOTER_ROWS = 8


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
        return _written(path, Sheet(path, dialect.sheet), dialect, names, "row")
    text = TextFile(path, dialect, [*names, *words])
    return _written(path, text, replace(dialect, separator=text.separator), names, "line")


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


def _written(
    path: Path, source: TextFile | Sheet, dialect: Dialect, known: Collection[str], unit: str
) -> Table:
    """A table from rows of text, of which the first few may be a title and a header."""
    sample: list[tuple[int, list[str]]] = []
    for rows in source.rows():
        limits.check_columns(str(path), rows.select(pl.col("cells").list.len().max()).item())
        sample += rows.filter(_filled(rows)).select("line", "cells").head(SAMPLE_ROWS).rows()
        if len(sample) >= SAMPLE_ROWS:
            break
    if not sample:
        raise InputError(f"{path} is empty. Give a table with rows of data.")
    start, named = find_header([cells for _, cells in sample], known, dialect.header)
    line, first = sample[start]
    if start:
        note(f"Skipped the title above {unit} {line} of {path}.")
    columns = distinct(first) if named else [str(i) for i in range(len(first))]

    def blocks() -> Iterator[Block]:
        """A block waits for the next, because the end of a file is not like its middle."""
        empty, held = 0, None
        for rows in source.rows():
            rows = rows.filter(pl.col("line") >= line + named).select("line", "cells")
            if len(columns) > 1:  # with one column, an empty row is a gap
                kept = rows.filter(_filled(rows))
                empty, rows = empty + len(rows) - len(kept), kept
            if held is not None and len(rows) > FOOTER_ROWS:
                yield _columns(held, columns, f"{path}, {unit}")
                held = None
            held = rows if held is None else pl.concat([held, rows])
        if held is not None:
            yield _columns(_without_footer(held, path), columns, f"{path}, {unit}")
        if empty:
            note(f"Skipped {empty:,} empty {unit}{'s' * (empty > 1)} of {path}.")

    return Table(str(path), columns, named, blocks, source.length - line, dialect, unit)


def _without_footer(rows: pl.DataFrame, path: Path) -> pl.DataFrame:
    """Without the empty rows and the rows of totals that end a file."""
    last = _filled(rows).arg_true().last()
    end = count = last + 1 if isinstance(last, int) else 0
    while end > max(1, count - FOOTER_ROWS) and is_summary(rows["cells"][end - 1].to_list()):
        end -= 1
    if end < count:
        note(f"Left out the totals at the end of {path}.")
    return rows[:end]


def _filled(rows: pl.DataFrame) -> pl.Series:
    """Whether each row holds anything."""
    filled = rows["cells"].list.first().str.contains(r"\S").fill_null(False)
    if filled.all():
        return filled
    return rows["cells"].list.join("").str.contains(r"\S")


def _columns(rows: pl.DataFrame, columns: list[str], where: str) -> Block:
    cells, width = pl.col("cells"), len(columns)
    uneven = rows.filter(cells.list.len() != width)
    # Empty cells after the last column are harmless. A short row has lost some, nobody knows where.
    wrong = uneven.filter(
        (cells.list.len() < width) | cells.list.slice(width).list.join("").str.contains(r"\S")
    )
    if len(wrong):
        raise InputError(
            f"{where} {wrong['line'][0]}: expected {width} cells, got {len(wrong['cells'][0])}. "
            "Mend or remove that line, or name the separator with --data.separator."
        )
    flat = (rows["cells"].list.head(width) if len(uneven) else rows["cells"]).explode()
    if len(long := (flat.str.len_bytes() > limits.CELL_CHARACTERS).arg_true()):
        raise InputError(
            f"{where} {rows['line'][long[0] // width]}: a cell is over the limit of "
            f"{limits.CELL_CHARACTERS:,} bytes. Shorten it, or drop its column from the file."
        )
    frame = pl.DataFrame({name: flat.gather_every(width, i) for i, name in enumerate(columns)})
    return Block(frame, rows["line"])
