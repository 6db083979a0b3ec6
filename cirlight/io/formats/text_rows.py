"""From the rows of a text file or a sheet to a table, without its title, units and totals.

`rows` is always a frame with two columns: each row's `line` number, and its list of `cells`.
"""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple, Protocol

import polars as pl

from cirlight.common import limits
from cirlight.errors import InputError, counted, note
from cirlight.io.dialect import Dialect
from cirlight.io.sniffing import SAMPLE_ROWS, find_start, is_row_of_units, is_summary
from cirlight.io.table import Block, Table, distinct

# Up to this many rows of totals are left out at the end of a file.
FOOTER_ROWS = 8
_NOT_BLANK = r"\S"


class TextRows(Protocol):
    """A delimited file, or a sheet of a workbook."""

    length: int  # about how many rows it has

    def rows(self) -> Iterator[pl.DataFrame]:
        """All of its rows, a block at a time."""


class _Sample(NamedTuple):
    """The first rows that are not empty: the number of each, and its cells."""

    lines: list[int]
    rows: list[list[str]]


def text_table(
    path: Path, source: TextRows, dialect: Dialect, known: Collection[str], unit: str
) -> Table:
    """A table from rows of text, of which the first few may be a title, a header and units.

    Args:
        path: The file, for messages.
        source: Its rows.
        dialect: How it is written.
        known: Names that the header is expected to hold.
        unit: What messages call a row: "line" or "row".
    """
    sample = _sample(path, source)
    start, named = find_start(sample.rows, known, dialect)
    top_line = sample.lines[start]  # the header's, or the units', or else the first of the data
    if start > 0:
        note(f"Skipped the title above {unit} {top_line} of {path}.")
    if named:
        columns = distinct(sample.rows[start])
        below = sample.rows[start + 1 :]
        if below and is_row_of_units(below[0], below[1:], dialect.missing):
            top_line = sample.lines[start + 1]
            note(f"Skipped the units in {unit} {top_line} of {path}.")
        first_data_line = top_line + 1
    else:
        columns = [str(position) for position in range(len(sample.rows[start]))]
        first_data_line = top_line
    return Table(
        name=str(path),
        columns=columns,
        named=named,
        blocks=lambda: _blocks(path, source, columns, first_data_line, unit),
        length=source.length - top_line,
        dialect=dialect,
        unit=unit,
    )


def to_block(rows: pl.DataFrame, columns: list[str], where: str) -> Block:
    """Rows as columns. `where` comes before a line's number in a message: "homes.csv, line".

    >>> rows = pl.DataFrame({"line": [2, 3], "cells": [["80", "York"], ["95", "Bath", ""]]})
    >>> to_block(rows, ["area", "town"], "homes.csv, line").frame.to_dict(as_series=False)
    {'area': ['80', '95'], 'town': ['York', 'Bath']}
    """
    width = len(columns)
    cells = _cells_of_width(rows, width, where).explode()  # row after row
    too_long = (cells.str.len_bytes() > limits.CELL_BYTES).arg_true()
    if len(too_long):
        line = rows["line"][too_long[0] // width]
        raise InputError(
            f"{where} {line}: a cell is over the limit of {limits.CELL_BYTES:,} bytes. "
            "Shorten it, or drop its column from the file."
        )
    by_name = {name: cells.gather_every(width, offset) for offset, name in enumerate(columns)}
    return Block(pl.DataFrame(by_name), rows["line"])


def _sample(path: Path, source: TextRows) -> _Sample:
    sample = _Sample(lines=[], rows=[])
    for rows in source.rows():
        widest = rows.select(pl.col("cells").list.len().max()).item()
        limits.check_columns(str(path), widest)
        top = rows.filter(_is_filled(rows)).head(SAMPLE_ROWS)
        sample.lines.extend(top["line"].to_list())
        sample.rows.extend(top["cells"].to_list())
        if len(sample.rows) >= SAMPLE_ROWS:
            break
    if not sample.rows:
        raise InputError(f"{path} is empty. Give a table with rows of data.")
    return sample


def _blocks(
    path: Path, source: TextRows, columns: list[str], first_data_line: int, unit: str
) -> Iterator[Block]:
    """The rows of data. A block is held back until the next shows that it has no totals."""
    where = f"{path}, {unit}"
    empty_count = 0
    held: pl.DataFrame | None = None
    for rows in source.rows():
        rows = rows.filter(pl.col("line") >= first_data_line).select("line", "cells")
        if len(columns) > 1:  # with one column, an empty row is a missing value
            filled = rows.filter(_is_filled(rows))
            empty_count += len(rows) - len(filled)
            rows = filled
        if held is None:
            held = rows
        elif len(rows) > FOOTER_ROWS:
            yield to_block(held, columns, where)
            held = rows
        else:
            held = pl.concat([held, rows])
    if held is not None:
        yield to_block(_without_footer(held, path), columns, where)
    if empty_count:
        note(f"Skipped {counted(empty_count, f'empty {unit}')} of {path}.")


def _without_footer(rows: pl.DataFrame, path: Path) -> pl.DataFrame:
    """Without the empty rows and the rows of totals that end a file."""
    last_filled = _is_filled(rows).arg_true().last()
    count = last_filled + 1 if isinstance(last_filled, int) else 0
    least_kept = max(1, count - FOOTER_ROWS)
    kept = count
    while kept > least_kept and is_summary(rows["cells"][kept - 1].to_list()):
        kept -= 1
    if kept < count:
        note(f"Left out the totals at the end of {path}.")
    return rows[:kept]


def _is_filled(rows: pl.DataFrame) -> pl.Series:
    """Whether each row holds anything."""
    first_is_filled = rows["cells"].list.first().str.contains(_NOT_BLANK).fill_null(False)
    if first_is_filled.all():  # the usual case, which spares joining the cells
        return first_is_filled
    return rows["cells"].list.join("").str.contains(_NOT_BLANK)


def _cells_of_width(rows: pl.DataFrame, width: int, where: str) -> pl.Series:
    """Each row's list of `width` cells.

    Empty cells after the last column are harmless. A short row has lost some, nobody knows where.
    """
    cells = pl.col("cells")
    uneven = rows.filter(cells.list.len() != width)
    if not len(uneven):
        return rows["cells"]
    is_short = cells.list.len() < width
    has_surplus = cells.list.slice(width).list.join("").str.contains(_NOT_BLANK)
    wrong = uneven.filter(is_short | has_surplus)
    if len(wrong):
        raise InputError(
            f"{where} {wrong['line'][0]}: expected {width} cells, got {len(wrong['cells'][0])}. "
            "Mend or remove that line, or name the separator with --data.separator."
        )
    return rows["cells"].list.head(width)
