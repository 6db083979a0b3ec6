"""Rows of weight 0, which are taken out of a table before anything else in them is read."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from cirlight.data.column_cells import read_cells
from cirlight.errors import InputError, counted, note
from cirlight.io import cells
from cirlight.io.table import Block, Table


def without_weightless(table: Table, weight: str | int | None) -> Table:
    """The table as if its rows with 0 in the column `weight` had never been in it."""
    if weight is None:
        return table
    name = table.require(weight, "--data.weight")

    def blocks() -> Iterator[Block]:
        kept = 0
        left_out = 0
        for block in table.blocks():
            counting = with_weight(table, block, name)
            left_out += len(block.lines) - len(counting.lines)
            kept += len(counting.lines)
            if len(counting.lines) or not len(block.lines):
                yield counting
        report_weightless(table, left_out, kept)

    return replace(table, blocks=blocks, between=None)


def with_weight(table: Table, block: Block, name: str) -> Block:
    """The block's rows whose cell in the column `name` is not 0."""
    is_zero = _is_zero(read_cells(table, block, name))
    return block.filter(~is_zero) if is_zero.any() else block


def report_weightless(table: Table, left_out: int, kept: int) -> None:
    if left_out and not kept:
        raise InputError(f"All weights of {table.name} are zero. Give some a weight above 0.")
    if left_out:
        note(f"Left out {counted(left_out, 'row')} of {table.name} with a weight of 0.")


def _is_zero(raw: pl.Series) -> pl.Series:
    """A cell that is no weight at all is not 0. It is refused later, if its row has a target.

    >>> _is_zero(pl.Series(["0,0", "0%", "0e0", "0.5", "ask", None])).to_list()
    [True, True, True, False, False, False]
    """
    if raw.dtype.is_numeric() or raw.dtype == pl.Boolean:
        return (raw.cast(pl.Float64) == 0).fill_null(False)
    bare = cells.without_symbols(cells.clean(cells.to_text(raw)))
    numbers = cells.to_number(bare, ".").fill_null(cells.to_number(bare, ","))
    return (numbers == 0).fill_null(False)
