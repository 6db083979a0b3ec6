"""A table that is read and split for a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from cirlight.errors import listed
from cirlight.network.scales import needs_float64
from cirlight.tables.columns import ColumnReader
from cirlight.tables.dialect import Dialect
from cirlight.tables.fingerprint import Fingerprint
from cirlight.tables.held_out import telling
from cirlight.tables.inference import Draft, Roles, find_target
from cirlight.tables.reader import Reader, ends_in_total, note_unlabelled, read_target
from cirlight.tables.schema import KINDS, Schema
from cirlight.tables.sources import open_table
from cirlight.tables.splits import Split, Wish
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
        wish: Wish,
        schema: Schema | None,
        trained_on: Sequence[Fingerprint],
    ) -> "SplitTable":
        """With the `schema` of a model that was trained before, or else with one of its own.

        A table that the model was `trained_on` keeps its split, if the wish is the same.
        """
        if schema is not None:
            x, y = Reader(source, roles.fitting(schema), True, dialect).whole()
            known = [t.split for t in trained_on if t.split.grants(wish) and t.is_table(x, y)]
            labels = schema.units_of(x)
            units = None if labels is None else labels.numpy()
            split = known[-1] if known else Split.of(wish, telling(schema, x), y.numpy(), units)
        else:
            table = open_table(source, dialect, roles.names)
            columns, whole = ColumnReader(table), table.whole()
            target = find_target(columns, whole, roles.target)
            columns.target = target.name
            block, y = read_target(columns, whole, target.name, target)
            note_unlabelled(table, len(whole.lines) - len(y))
            if ends_in_total(y):
                block, y = Block(block.frame[:-1], block.lines[:-1]), y[:-1]
            draft = Draft(columns, block, target, roles)
            columns.finish()
            split = Split.of(wish, list(draft.telling.values()), y.numpy(), draft.units)
            schema, x = draft.fitted(split.parts().training)
        sets = {name: (x[rows], y[rows]) for name, rows in split.parts()._asdict().items()}
        return cls(schema, Fingerprint.of(x, y, split, schema.position("unit")), roles, sets)

    def learning(self, name: str) -> tuple[Tensor, Tensor]:
        """A set whose targets go to the device, in float32 if that can tell them apart."""
        x, y = self.sets[name]
        return x, y if self._float64_target else y.float()

    def describe(self) -> str:
        features, target = self.schema.features, self.schema.target
        unit = "seconds" if target.kind == "duration" else target.suffix
        sizes = ", ".join(f"{len(y):,} {name}" for name, (_, y) in self.sets.items())
        kinds = {kind: [c.name for c in features if c.kind == kind] for kind in KINDS[:-1]}
        lines = [f"Rows: {sizes}.", f"Target: {target.name!r}" + f", in {unit}" * bool(unit)]
        lines += [
            f"{kind.title()} columns: {listed(names, 6)}" for kind, names in kinds.items() if names
        ]
        return "\n".join(lines)

    @cached_property
    def _float64_target(self) -> bool:
        return needs_float64(self.sets["training"][1])
