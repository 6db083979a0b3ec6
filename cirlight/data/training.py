"""A table that is read and split for a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from cirlight.data.dialect import Dialect
from cirlight.data.inference import Roles, find_target, infer
from cirlight.data.origin import Origin
from cirlight.data.parser import Parser
from cirlight.data.reader import Reader, ends_in_total, note_unlabelled, read_target
from cirlight.data.schema import KINDS, Column, Schema
from cirlight.data.sources import open_table
from cirlight.data.splits import Split
from cirlight.data.table import Block, listed
from cirlight.network.scales import needs_float64


@dataclass
class TrainingTable:
    """`sets` holds the features and the float64 targets of each set of the split."""

    schema: Schema
    origin: Origin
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
    ) -> "TrainingTable":
        """With the `schema` of a model that was trained before, or else with one of its own."""
        if schema is not None:
            x, y = Reader(source, roles.fitting(schema), True, dialect).whole()
            split = split_of(len(y))
        else:
            table = open_table(source, dialect, roles.names)
            target = find_target(table, roles.target)
            parser, whole = Parser(table, target), table.whole()
            block, y = read_target(parser, whole, target, Column(target))
            note_unlabelled(table, len(whole.lines) - len(y))
            if ends_in_total(y):
                block, y = Block(block.frame[:-1], block.lines[:-1]), y[:-1]
            split = split_of(len(y))
            schema, x = infer(parser, block, split.parts().training, target, roles)
        sets = {name: (x[rows], y[rows]) for name, rows in split.parts()._asdict().items()}
        return cls(schema, Origin.of(x, y, split), roles, sets)

    def learning(self, name: str) -> tuple[Tensor, Tensor]:
        """A set whose targets go to the device, in float32 if that can tell them apart."""
        x, y = self.sets[name]
        return x, y if self._wide_target else y.float()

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
    def _wide_target(self) -> bool:
        return needs_float64(self.sets["training"][1])
