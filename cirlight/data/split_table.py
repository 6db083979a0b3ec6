"""A table that is read and split for a fit."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.common.stats import needs_float64
from cirlight.data.cache import Cache, Sharing
from cirlight.data.columns import ColumnReader
from cirlight.data.fingerprint import Fingerprint
from cirlight.data.held_out import telling
from cirlight.data.inference import Roles, SchemaBuilder, find_target
from cirlight.data.reader import Reader, ends_in_total, read_target
from cirlight.data.schema import KINDS, Schema
from cirlight.data.splits import Parts, Split, SplitConfig
from cirlight.data.streaming import is_large, stream
from cirlight.errors import InputError, counted, listed
from cirlight.io.dialect import Dialect
from cirlight.io.sources import open_table
from cirlight.io.table import Block, Table
from cirlight.timeseries.history import History
from cirlight.timeseries.ordered import sets_of, split_in_time, with_past
from cirlight.timeseries.timeline import Timeline


@dataclass
class SplitTable:
    """`sets` holds the features and the float64 targets of each set of the split.

    With a horizon, a row is in its set once for each of several leads. With a `cache`,
    which has all training rows, the training set is a sample of them.
    """

    schema: Schema
    fingerprint: Fingerprint
    roles: Roles
    sets: dict[str, tuple[Tensor, Tensor]]
    parts: Parts
    timeline: Timeline | None
    cache: Cache | None

    @classmethod
    def read(
        cls,
        source: Any,
        dialect: Dialect,
        roles: Roles,
        wish: SplitConfig,
        schema: Schema | None,
        trained_on: Sequence[Fingerprint],
        sharing: Sharing,
    ) -> "SplitTable":
        """With the `schema` of a model that was trained before, or else with one of its own.

        A table that the model was `trained_on` keeps its split, if the wish is the same.
        """
        schema, labels, cache = schema and roles.fitting(schema), None, None
        if schema is None:
            table = open_table(source, dialect, roles.names)
        else:
            table = Reader(source, schema, True, dialect).table
        horizon = roles.horizon or (schema and schema.past)
        if isinstance(source, str | os.PathLike) and is_large(table) and not horizon:
            schema, x, y, parts, fingerprint, cache = stream(table, roles, wish, schema, sharing)
        else:
            if schema is None:
                schema, x, y, labels, split = _inferred(table, roles, wish)
            else:
                x, y, labels = _labelled(Reader(table, schema, True))
                split = _split_again(schema, x, y, wish, trained_on)
            parts, fingerprint = split.parts(), Fingerprint.of(x, y, split, schema.position("unit"))
        if schema.time is None:
            sets, timeline = {k: (x[rows], y[rows]) for k, rows in parts._asdict().items()}, None
        else:
            timeline = Timeline.of(schema, table.name, x, y.numpy(), labels, History())
            sets = sets_of(timeline, parts)
        for part, (rows, _) in sets.items():
            if (weights := schema.weights_of(rows)) is not None and len(rows) and not weights.any():
                raise InputError(
                    f"All weights of the {part} rows are zero. Give more rows a weight above 0, or "
                    "drop those that have none."
                )
        return cls(schema, fingerprint, roles, sets, parts, timeline, cache)

    def learning(self, name: str) -> tuple[Tensor, Tensor]:
        """A set whose targets go to the device, in float32 if that can tell them apart."""
        x, y = self.sets[name]
        return x, y if self._float64_target else y.float()

    def describe(self) -> str:
        features, target = self.schema.features, self.schema.target
        unit = "seconds" if target.kind == "duration" else target.suffix
        counts = {name: len(rows) for name, rows in self.parts._asdict().items()}
        counts |= {"training": self.cache.rows} if self.cache else {}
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


def _inferred(
    table: Table, roles: Roles, wish: SplitConfig
) -> tuple[Schema, Tensor, Tensor, pl.Series | None, Split]:
    """The schema, the rows that have a target with the names of their series, and their split."""
    columns, whole = ColumnReader(table), table.whole()
    target = find_target(columns, whole, roles.target)
    columns.target = target.name
    block, y = read_target(columns, whole, target.name, target)
    columns.note_unlabelled()
    if ends_in_total(y):
        block, y = Block(block.frame[:-1], block.lines[:-1]), y[:-1]
    draft = SchemaBuilder(columns, block, target, roles)
    columns.finish()
    if draft.times is None:
        split = Split.of(wish, list(draft.telling.values()), y.numpy(), draft.units)
    else:
        split = split_in_time(wish, draft.times)
    schema, x = draft.fitted(training := split.parts().training)
    if roles.horizon:
        schema, x = with_past(schema, x, y, draft.series, roles.horizon, training)
    return schema, x, y, draft.series, split


def _split_again(
    schema: Schema, x: Tensor, y: Tensor, wish: SplitConfig, trained_on: Sequence[Fingerprint]
) -> Split:
    if known := [t.split for t in trained_on if t.split.grants(wish) and t.is_table(x, y)]:
        return known[-1]
    if schema.time is not None:
        return split_in_time(wish, schema.times_of(x))
    units = None if (hashes := schema.units_of(x)) is None else hashes.numpy()
    return Split.of(wish, telling(schema, x), y.numpy(), units)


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
