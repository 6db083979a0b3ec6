"""From the rows of a text file or a sheet to a table, without its title and its totals."""

from collections.abc import Collection, Iterator
from pathlib import Path

import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError, counted, note
from cirlight.io.dialect import SAMPLE_ROWS, Dialect, find_header, is_row_of_units, is_summary
from cirlight.io.formats.delimited import Delimited
from cirlight.io.formats.workbook import Sheet
from cirlight.io.table import Block, Table, distinct

FOOTER_ROWS = 8


def written_table(
    path: Path, source: Delimited | Sheet, dialect: Dialect, known: Collection[str], unit: str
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
    start, named = find_header([cells for _, cells in sample], known, dialect)
    line, first = sample[start]
    if start:
        note(f"Skipped the title above {unit} {line} of {path}.")
    columns = distinct(first) if named else [str(i) for i in range(len(first))]
    below = [cells for _, cells in sample[start + 1 :]]
    if named and below and is_row_of_units(below[0], below[1:21], dialect.missing):
        line = sample[start + 1][0]
        note(f"Skipped the units in {unit} {line} of {path}.")

    def blocks() -> Iterator[Block]:
        """A block waits for the next, because the end of a file is not like its middle."""
        empty, held = 0, None
        for rows in source.rows():
            rows = rows.filter(pl.col("line") >= line + named).select("line", "cells")
            if len(columns) > 1:  # with one column, an empty row is a missing value
                kept = rows.filter(_filled(rows))
                empty, rows = empty + len(rows) - len(kept), kept
            if held is not None and len(rows) > FOOTER_ROWS:
                yield to_block(held, columns, f"{path}, {unit}")
                held = None
            held = rows if held is None else pl.concat([held, rows])
        if held is not None:
            yield to_block(_without_footer(held, path), columns, f"{path}, {unit}")
        if empty:
            note(f"Skipped {counted(empty, f'empty {unit}')} of {path}.")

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


def to_block(rows: pl.DataFrame, columns: list[str], where: str) -> Block:
    """From each row's `line` and its list of `cells`, of which it must have one for each column."""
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
