"""One process's share of a table, as both passes see it: the rows that count, with their keys."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor
from tqdm import tqdm

from cirlight.common.team import Team
from cirlight.data import hashing
from cirlight.data.column_cells import read_cells
from cirlight.data.columns import ColumnReader
from cirlight.data.kinds import column_of, time_column
from cirlight.data.roles import Roles
from cirlight.data.schema import Column, Schema
from cirlight.data.streaming.sampling import priorities_of
from cirlight.data.target_column import TargetReader, find_targets
from cirlight.data.weightless import with_weight, without_weightless
from cirlight.errors import InputError, suppress_notes
from cirlight.io import cells
from cirlight.io.table import Block, Table

# This many of a table's first rows tell how its targets and its times are written.
HEAD_ROWS = 10_000


class Layout(NamedTuple):
    """What all processes must know of a table before its schema. Names are the table's own.

    Attributes:
        head: Its first rows. Each process parses them first, and so reads its share alike.
        split_column: The column that decides the split, if any does: the time, or else the unit.
        weight: The column in which a 0 leaves a row out.
        length: That of the table, which each process must agree on.
    """

    head: Block
    targets: list[Column]
    split_column: Column | None
    weight: str | None
    length: int

    @classmethod
    def of(cls, table: Table, roles: Roles, schema: Schema | None) -> "Layout":
        weight = roles.weight if schema is None else schema.filtering_weight
        with suppress_notes():
            head = next(without_weightless(table, weight).blocks()).select(slice(HEAD_ROWS))
        if schema is None:
            targets = find_targets(table, head, roles)
            split_column = _split_column_of_roles(table, head, roles)
        else:
            targets = [_as_named_in(table, target, "the target") for target in schema.targets]
            position = schema.position("unit") if schema.time is None else schema.time
            split_column = None
            if position is not None:
                split_column = _as_named_in(table, schema.features[position], "the split")
        weight = None if weight is None else table.require(weight, "--data.weight")
        return cls(head, targets, split_column, weight, table.length)

    @property
    def has_units(self) -> bool:
        return self.split_column is not None and self.split_column.kind == "unit"


class KeyedBlock(NamedTuple):
    """n rows that have a target, and a weight other than 0.

    Attributes:
        y: Their targets, as in `Rows`.
        priorities: (n,) as in `sampling`.
        keys: (n,) what decides each row's set. Those with the least keys are held out.
    """

    block: Block
    y: Tensor
    priorities: np.ndarray
    keys: np.ndarray


class Share:
    """This process's rows of a table.

    Attributes:
        weightless, unlabelled: How many of them the latest pass left out for either reason.
    """

    def __init__(self, table: Table, layout: Layout, seed: int, team: Team) -> None:
        self.table = table.share(team.rank, team.size)
        self.layout = layout
        self.weightless = 0
        self.unlabelled = 0
        self._seed = seed
        self._shows_progress = team.shows_progress
        self._whole_length = table.length

    def blocks(self, title: str) -> Iterator[KeyedBlock]:
        """One pass, under a progress bar with this title. No block is empty."""
        layout = self.layout
        if self._whole_length != layout.length:
            raise InputError(
                f"{self.table.name} has {layout.length:,} rows for one process and "
                f"{self._whole_length:,} for another. Give every machine the same files."
            )
        columns = ColumnReader(self.table, [target.name for target in layout.targets])
        targets = TargetReader(columns, layout.targets)
        self._keyed(layout.head, columns, targets)
        targets.unlabelled = self.weightless = 0
        with self._bar(title) as bar:
            for block in self.table.blocks():
                keyed = self._keyed(block, columns, targets)
                if len(keyed.y):
                    yield keyed
                bar.update(len(block.lines))
        self.unlabelled = targets.unlabelled

    def _keyed(self, block: Block, columns: ColumnReader, targets: TargetReader) -> KeyedBlock:
        if self.layout.weight is not None:
            rows = len(block.lines)
            block = with_weight(self.table, block, self.layout.weight)
            self.weightless += rows - len(block.lines)
        block, y = targets.labelled(block)
        priorities = priorities_of(block.lines.to_numpy(), self._seed)
        column = self.layout.split_column
        if column is None:
            keys = priorities
        elif column.kind == "unit":
            keys = self._keys_of_units(block, column, priorities)
        else:
            keys = -columns.times(block, column.name, column).to_numpy()
        return KeyedBlock(block, y, priorities, keys)

    def _keys_of_units(self, block: Block, column: Column, priorities: np.ndarray) -> np.ndarray:
        """Labels that differ only in spelling share a key, which is safe even if they are two."""
        raw = read_cells(self.table, block, column.name)
        labels = cells.to_key(cells.to_spelling(raw)) if column.declared else cells.to_category(raw)
        units = hashing.of_text(labels).to_numpy()
        return np.where(np.isnan(units), priorities, priorities_of(units, self._seed))

    def _bar(self, title: str) -> tqdm:
        return tqdm(
            desc=title,
            total=self.table.length,
            unit="row",
            unit_scale=True,
            leave=False,
            disable=not self._shows_progress,
            mininterval=1,
        )


def _as_named_in(table: Table, column: Column, role: str) -> Column:
    return replace(column, name=table.require(column.name, role))


def _split_column_of_roles(table: Table, head: Block, roles: Roles) -> Column | None:
    if roles.time is not None:
        name = table.require(roles.time, "--data.time")
        raw = read_cells(table, head, name)
        # One block cannot tell whether numbers are weeks or months, and their order is the same.
        if column_of(name, raw, quiet=True) == Column(name, "number"):
            return Column(name, "number")
        return time_column(name, raw)
    if roles.unit is None:
        return None
    name = table.require(roles.unit, "--data.unit")
    by_user = [table.require(other, "--data.categorical") for other in roles.categorical]
    return Column(name, "unit", declared=name in by_user or name in table.categorical)
