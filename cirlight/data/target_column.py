"""Finding a table's target, and the rows that have one."""

from typing import NamedTuple

import polars as pl
import torch
from torch import Tensor

from cirlight.conformal.inputs import ONE_TARGET
from cirlight.data.column_cells import first_true, read_cells
from cirlight.data.columns import ColumnReader
from cirlight.data.kinds import column_of
from cirlight.data.schema import Column
from cirlight.errors import InputError, counted, listed, note
from cirlight.io.table import Block, Table


class LabelledBlock(NamedTuple):
    """The rows of a block that have a target, and their (n,) float64 targets."""

    block: Block
    y: Tensor


class TargetReader:
    """Reads the table's column `name` as the target that `column` describes.

    Attributes:
        unlabelled: How many rows `labelled` has left out.
    """

    def __init__(self, columns: ColumnReader, name: str, column: Column) -> None:
        self.unlabelled = 0
        self._columns = columns
        self._name = name
        self._column = column

    def values(self, block: Block) -> pl.Series:
        """Each row's target as float64, or null."""
        y = self._columns.parse(block, self._name, self._column)
        row = first_true(y.is_infinite())
        if row is not None:
            raise InputError(
                f"{self._columns.table.locate(block, self._name, row)} is infinite, and no "
                "interval can hold it. Correct the cell, or empty it to leave the row out."
            )
        return y

    def labelled(self, block: Block) -> LabelledBlock:
        y = self.values(block)
        self.unlabelled += y.null_count()
        if y.has_nulls():
            block = block.filter(y.is_not_null())
        return LabelledBlock(block, torch.from_numpy(y.drop_nulls().to_numpy(writable=True)))

    def note_unlabelled(self) -> None:
        if self.unlabelled:
            table = self._columns.table
            note(f"Left out {counted(self.unlabelled, 'row')} of {table.name} with no target.")


def find_target(table: Table, block: Block, target: str | int | None) -> Column:
    """The column that the user names, or the last of a table with no header."""
    if target is None:
        if table.named:
            raise InputError(
                f"Name the column to predict with --data.target: {table.name} has "
                f"{listed(table.columns, 20)}."
            )
        note(f"{table.name} has no header, so the target is its last column.")
        target = -1
    if _names_several_columns(table, str(target)):
        raise InputError(f"The target {target!r} names several columns. {ONE_TARGET}")
    name = table.require(target, "the target")
    column = column_of(name, read_cells(table, block, name), quiet=True)
    # Any other kind is parsed as numbers, which either works or names the cell that is not one.
    return column if column.kind in ("number", "duration") else Column(name, "number")


def _names_several_columns(table: Table, target: str) -> bool:
    """Whether it is a list of the table's columns, such as "a,b", or any list in brackets."""
    names = target.strip("[]").split(",")
    is_list = (target.startswith("[") and target.endswith("]")) or all(map(table.find, names))
    return len(names) > 1 and is_list and not table.find(target)
