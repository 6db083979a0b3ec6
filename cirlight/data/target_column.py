"""Finding a table's targets, and the rows that have any."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.data.column_cells import read_cells
from cirlight.data.columns import ColumnReader
from cirlight.data.kinds import column_of
from cirlight.data.roles import Roles
from cirlight.data.schema import Column
from cirlight.errors import InputError, counted, listed, note
from cirlight.io.table import Block, Table


class LabelledBlock(NamedTuple):
    """The rows of a block that have a target, and their float64 targets, as in `Rows`."""

    block: Block
    y: Tensor


class TargetReader:
    """Reads `targets`, which have the table's names for them.

    Attributes:
        unlabelled: How many rows `labelled` has left out.
    """

    def __init__(self, columns: ColumnReader, targets: Sequence[Column]) -> None:
        self.unlabelled = 0
        self._columns = columns
        self._targets = targets

    def values(self, block: Block) -> np.ndarray:
        """The (n,) or (n, targets) values as float64, with NaN where a row has none."""
        columns = [self._parse(block, target) for target in self._targets]
        return columns[0] if len(columns) == 1 else np.stack(columns, 1)

    def labelled(self, block: Block) -> LabelledBlock:
        y = self.values(block)
        has_any = ~np.isnan(y).reshape(len(y), len(self._targets)).all(1)
        if not has_any.all():
            self.unlabelled += int((~has_any).sum())
            block = block.filter(pl.Series(has_any))
            y = y[has_any]
        return LabelledBlock(block, torch.from_numpy(y))

    def note_unlabelled(self) -> None:
        note_unlabelled(self._columns.table, self.unlabelled)

    def _parse(self, block: Block, target: Column) -> np.ndarray:
        y = self._columns.parse(block, target.name, target).to_numpy(writable=True)
        if np.isinf(y).any():
            row = int(np.isinf(y).argmax())
            raise InputError(
                f"{self._columns.table.locate(block, target.name, row)} is infinite, and no "
                "interval can hold it. Correct the cell, or empty it to leave the row out."
            )
        return y


def note_unlabelled(table: Table, rows: int) -> None:
    if rows:
        note(f"Left out {counted(rows, 'row')} of {table.name} with no target.")


def find_targets(table: Table, block: Block, roles: Roles) -> list[Column]:
    """The columns that the user names, or the last of a table with no header."""
    given = roles.targets(is_column=lambda name: table.find(name) is not None)
    if not given:
        if table.named:
            raise InputError(
                f"Name the column to predict with --data.target: {table.name} has "
                f"{listed(table.columns, 20)}."
            )
        note(f"{table.name} has no header, so the target is its last column.")
        given = ["-1"]
    names = [table.require(name, "the target") for name in given]
    if len(set(names)) < len(names):
        raise InputError(f"The targets {listed(names)} have a column twice. Name each once.")
    if len(names) > 1 and roles.time is not None:
        raise InputError(
            "Several targets cannot be combined with time or a horizon, where a threshold follows "
            "one target. Fit a model for each target."
        )
    return [_as_target(name, read_cells(table, block, name)) for name in names]


def _as_target(name: str, raw: pl.Series) -> Column:
    column = column_of(name, raw, quiet=True)
    # Any other kind is parsed as numbers, which either works or names the cell that is not one.
    return column if column.kind in ("number", "duration") else Column(name, "number")
