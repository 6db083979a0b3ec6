"""A table that is read and split for a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.errors import counted, listed
from cirlight.network.scales import needs_float64
from cirlight.tables.columns import ColumnReader
from cirlight.tables.dialect import Dialect
from cirlight.tables.fingerprint import Fingerprint
from cirlight.tables.held_out import telling
from cirlight.tables.history import History
from cirlight.tables.inference import Draft, Roles, find_target
from cirlight.tables.ordered import sets_of, split_in_time, with_past
from cirlight.tables.reader import Reader, ends_in_total, note_unlabelled, read_target
from cirlight.tables.schema import KINDS, Schema
from cirlight.tables.sources import open_table
from cirlight.tables.splits import Split, Wish
from cirlight.tables.table import Block
from cirlight.tables.timeline import Timeline


@dataclass
class SplitTable:
    """`sets` holds the features and the float64 targets of each set of the split.

    With a horizon, a row is in its set once for each of several leads.
    """

    schema: Schema
    fingerprint: Fingerprint
    roles: Roles
    sets: dict[str, tuple[Tensor, Tensor]]
    timeline: Timeline | None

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
            reader = Reader(source, roles.fitting(schema), True, dialect)
            name, (x, y, labels) = reader.table.name, _labelled(reader)
            known = [t.split for t in trained_on if t.split.grants(wish) and t.is_table(x, y)]
            if known or schema.time is not None:
                split = known[-1] if known else split_in_time(wish, schema.times_of(x))
            else:
                units = None if (hashes := schema.units_of(x)) is None else hashes.numpy()
                split = Split.of(wish, telling(schema, x), y.numpy(), units)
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
            if draft.times is None:
                split = Split.of(wish, list(draft.telling.values()), y.numpy(), draft.units)
            else:
                split = split_in_time(wish, draft.times)
            name, labels, training = table.name, draft.series, split.parts().training
            schema, x = draft.fitted(training)
            if roles.horizon:
                schema, x = with_past(schema, x, y, labels, roles.horizon, training)
        if schema.time is None:
            parts, timeline = split.parts()._asdict(), None
            sets = {part: (x[rows], y[rows]) for part, rows in parts.items()}
        else:
            timeline = Timeline.of(schema, name, x, y.numpy(), labels, History())
            sets = sets_of(timeline, split.parts())
        fingerprint = Fingerprint.of(x, y, split, schema.position("unit"))
        return cls(schema, fingerprint, roles, sets, timeline)

    def learning(self, name: str) -> tuple[Tensor, Tensor]:
        """A set whose targets go to the device, in float32 if that can tell them apart."""
        x, y = self.sets[name]
        return x, y if self._float64_target else y.float()

    def describe(self) -> str:
        features, target = self.schema.features, self.schema.target
        unit = "seconds" if target.kind == "duration" else target.suffix
        counts = {name: len(y) for name, (_, y) in self.sets.items()}
        if self.timeline is not None:
            counts = {
                name: len(rows) for name, rows in self.fingerprint.split.parts()._asdict().items()
            }
        sizes = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        sizes += ", in time order" * (self.timeline is not None)
        kinds = {kind: [c.name for c in features if c.kind == kind] for kind in KINDS[:-1]}
        lines = [f"Rows: {sizes}.", f"Target: {target.name!r}" + f", in {unit}" * bool(unit)]
        lines += [
            f"{kind.title()} columns: {listed(names, 6)}" for kind, names in kinds.items() if names
        ]
        if (past := self.schema.past) and self.schema.clock and self.timeline:
            series = counted(len(self.timeline.history.names), "series", "series")
            lines.append(f"Horizon: {past.horizon} × {self.schema.clock.describe()}, for {series}")
        return "\n".join(lines)

    @cached_property
    def _float64_target(self) -> bool:
        return needs_float64(self.sets["training"][1])


def _labelled(reader: Reader) -> tuple[Tensor, Tensor, pl.Series | None]:
    """The rows that have a target, with the names of their series."""
    if reader.schema.time is None:
        return *reader.whole(), None
    found = Timeline.read(reader, History())
    known = ~np.isnan(found.y)
    labels = (
        pl.Series(found.history.names, dtype=pl.String).gather(found.series[known])
        if found.history.names
        else None
    )
    return found.x[known], torch.from_numpy(found.y[known]), labels
