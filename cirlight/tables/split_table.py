"""A table that is read and split for a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from cirlight.errors import listed
from cirlight.network.scales import needs_float64
from cirlight.tables.columns import ColumnReader
from cirlight.tables.dialect import Dialect
from cirlight.tables.fingerprint import Fingerprint
from cirlight.tables.inference import Roles, find_target, infer
from cirlight.tables.reader import Reader, ends_in_total, note_unlabelled, read_target
from cirlight.tables.schema import KINDS, Column, Schema
from cirlight.tables.sources import open_table
from cirlight.tables.splits import Split
from cirlight.tables.table import Block


@dataclass
class SplitTable:
    """`sets` holds the features and the float64 targets of each set of the split."""

    schema: Schema
    fingerprint: Fingerprint
    roles: Roles
    sets: dict[str, tuple[Tensor, Tensor]]

    @classmethod
    def read(
        cls,
        source: Any,
        dialect: Dialect,
        roles: Roles,
        split_of: Callable[[int], Split],
        schema: Schema | None,
    ) -> "SplitTable":
        """With the `schema` of a model that was trained before, or else with one of its own."""
        if schema is not None:
            x, y = Reader(source, roles.fitting(schema), True, dialect).whole()
            split = split_of(len(y))
        else:
            table = open_table(source, dialect, roles.names)
            target = find_target(table, roles.target)
            columns, whole = ColumnReader(table, target), table.whole()
            block, y = read_target(columns, whole, target, Column(target))
            note_unlabelled(table, len(whole.lines) - len(y))
            if ends_in_total(y):
                block, y = Block(block.frame[:-1], block.lines[:-1]), y[:-1]
            split = split_of(len(y))
            schema, x = infer(columns, block, split.parts().training, target, roles)
        sets = {name: (x[rows], y[rows]) for name, rows in split.parts()._asdict().items()}
        return cls(schema, Fingerprint.of(x, y, split), roles, sets)

    def learning(self, name: str) -> tuple[Tensor, Tensor]:
        """A set whose targets go to the device, in float32 if that can tell them apart."""
        x, y = self.sets[name]
        return x, y if self._float64_target else y.float()

    def describe(self) -> str:
        features = self.schema.features
        sizes = ", ".join(f"{len(y):,} {name}" for name, (_, y) in self.sets.items())
        kinds = {kind: [c.name for c in features if c.kind == kind] for kind in KINDS[:-1]}
        lines = [f"Rows: {sizes}.", f"Target: {self.schema.target.name!r}"]
        lines += [
            f"{kind.title()} columns: {listed(names, 6)}" for kind, names in kinds.items() if names
        ]
        return "\n".join(lines)

    @cached_property
    def _float64_target(self) -> bool:
        return needs_float64(self.sets["training"][1])
