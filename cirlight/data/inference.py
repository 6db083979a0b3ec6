"""The schema of a training table.

The columns' kinds come from the whole file. Categories and sizes are fitted, so they come from the
training rows alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.common import limits
from cirlight.common.stats import needs_float64
from cirlight.conformal.inputs import ONE_TARGET
from cirlight.data import hints
from cirlight.data.columns import ColumnReader, magnitudes
from cirlight.data.kinds import column_of, time_column
from cirlight.data.reader import to_matrix
from cirlight.data.schema import OPTIONAL, Column, Schema
from cirlight.errors import InputError, listed, note
from cirlight.io import cells, dates
from cirlight.io.table import Block
from cirlight.timeseries.frequency import Frequency

_INDEX_NAMES = ("Unnamed: 0", "__index_level_0__")


class Roles(NamedTuple):
    """The columns that the user has named."""

    target: str | int | None
    ignore: Sequence[str | int]
    categorical: Sequence[str | int]
    group_by: str | None = None
    unit: str | int | None = None
    time: str | int | None = None
    series: str | int | None = None
    horizon: int | None = None
    weight: str | int | None = None

    @property
    def names(self) -> list[str]:
        named = [self.target, self.group_by, self.unit, self.time, self.series, self.weight]
        named += [*self.ignore, *self.categorical]
        return [str(name) for name in named if name is not None]

    def fitting(self, schema: Schema) -> Schema:
        """A trained model's schema, for a table whose target may have another name."""
        used = {cells.name_key(schema.names[i]): schema.features[i].kind for i in schema.inputs}
        for role, names, allowed in (
            ("the target", [] if self.target is None else [self.target], None),
            ("ignored", self.ignore, None),
            ("categorical", self.categorical, "category"),
        ):
            for name in map(str, names):
                if (kind := used.get(cells.name_key(name), allowed)) != allowed:
                    raise InputError(
                        f"{name!r} cannot be {role}: the model was trained with it as a {kind} "
                        "feature. Drop that setting, or fit anew."
                    )
        past = schema.past
        known = {
            "unit": schema.position("unit"),
            "weight": schema.position("weight"),
            "time": schema.time,
            "series": past and past.series,
        }
        for role, at in known.items():
            if (given := getattr(self, role)) is not None and (
                not isinstance(at, int)
                or cells.name_key(str(given)) != cells.name_key(schema.names[at])
            ):
                raise InputError(
                    f"The model was not trained with {given!r} as its {role}. Drop --data.{role}, "
                    "or fit anew."
                )
        if self.horizon not in (None, past and past.horizon):
            raise InputError("The model has another horizon. Drop --data.horizon, or fit anew.")
        if not schema.named or self.target is None or str(self.target).lstrip("-").isdigit():
            return schema
        source = [str(self.target) if n == schema.target.name else n for n in schema.source]
        return replace(schema, target=replace(schema.target, name=str(self.target)), source=source)


def find_target(columns: ColumnReader, block: Block, target: str | int | None) -> Column:
    table = columns.table
    if target is None and table.named:
        raise InputError(
            f"Name the column to predict with --data.target: {table.name} has "
            f"{listed(table.columns, 20)}."
        )
    if target is None:
        note(f"{table.name} has no header, so the target is its last column.")
    several = str(target).strip("[]").split(",")
    if len(several) > 1 and not table.find(str(target)) and all(map(table.find, several)):
        raise InputError(f"The target {target!r} names several columns. {ONE_TARGET}")
    name = table.require(-1 if target is None else target, "the target")
    column = column_of(name, columns.cells(block, name), quiet=True)
    return column if column.kind in ("number", "duration") else Column(name)


class SchemaBuilder:
    """The features of a training table, before any of its rows are held out."""

    def __init__(self, columns: ColumnReader, block: Block, target: Column, roles: Roles) -> None:
        self._reader, self._block, self._target = columns, block, target
        self._horizon = roles.horizon
        table = columns.table
        ignored = {table.require(name, "--data.ignore") for name in roles.ignore}
        labelled = {table.require(name, "--data.categorical") for name in roles.categorical}
        group, unit, time, series, weight = (
            None if name is None else table.require(name, flag)
            for name, flag in (
                (roles.group_by, "--model.group_by"),
                (roles.unit, "--data.unit"),
                (roles.time, "--data.time"),
                (roles.series, "--data.series"),
                (roles.weight, "--data.weight"),
            )
        )
        special = {group, unit, time, series, weight}
        if target.name in {*ignored, *labelled, *special}:
            raise InputError(
                f"{target.name!r} is the target, so it cannot also be ignored, categorical, the "
                "group, the unit, the weight, the time or the series. Take it out of "
                "those settings."
            )
        if weight is not None and weight == group:
            raise InputError(f"{weight!r} cannot be both the weight and group_by. Copy the column.")
        if time is not None and time in {*labelled, group, series}:
            raise InputError(
                f"{time!r} is the time, so it cannot also be categorical, the group or the series. "
                "Take it out of those settings."
            )
        if unit is not None and unit == group:
            raise InputError(
                f"{unit!r} cannot be both the unit and group_by: a new unit has no calibration "
                "rows of its own. Group by a column that many units share."
            )
        index = set(_INDEX_NAMES) & set(table.columns) - {target.name, *special, *labelled}
        if index - ignored:
            note(f"Left out the index column {listed(sorted(index))}.")
        left_out = {target.name, *ignored, *index} - special
        self._group, self._hidden = group, group in ignored
        self._chosen, self._time = {*labelled, *table.categorical, group, series} - {time}, time
        self._withheld = {name for name in (time, series) if name in ignored}
        self._withheld |= {time} if time and roles.horizon else set()

        self._columns: list[Column] = []
        self._values: dict[str, pl.Series] = {}  # for a category, its cells in one spelling
        for name in (name for name in table.columns if name not in left_out):
            raw = columns.cells(block, name)
            if name in (unit, weight) or name in self._chosen:
                column = Column(name, {unit: "unit", weight: "weight"}.get(name, "category"))
            else:
                column = (time_column if name == time else column_of)(name, raw)
            text = column.kind == "category"
            values = cells.to_category(raw) if text else columns.parse(block, name, column)
            if name == weight:
                columns.require_weights(block, name, values, every=True)
            elif name == time:
                columns.require_times(block, name, values)
            elif column.kind == "number" and values.is_in([0.0, 1.0]).all() and not column.suffix:
                column = replace(column, kind="boolean" if values.count() else "unused")
            self._columns.append(column)
            self._values[name] = values
        self.units = None if unit is None else self._values[unit].to_numpy()
        self.telling = self._telling()
        self.times = None if time is None else self._values[time].to_numpy()
        self.series = (
            None if series is None else cells.to_text(columns.cells(block, series)).alias(series)
        )
        if unit is None and time is None:
            spare = {
                n: block.cells(n) for n in sorted(ignored) if columns.is_readable(block.cells(n))
            }
            guessed = [column_of(name, raw[:100], quiet=True) for name, raw in spare.items()]
            hints.note_time([c.name for c in (*self._columns, *guessed) if c.kind == "date"])
            labels = {n: v for n, v in self._values.items() if n not in (group, weight)} | spare
            hints.note_unit(labels, self.telling)

    def fitted(self, training: Tensor) -> tuple[Schema, Tensor]:
        """The schema for these training rows, and the matrix of raw features of all rows."""
        reader, rows, table = self._reader, training.numpy(), self._reader.table
        features, values = [], []
        for column in self._columns:
            if column.kind == "category":
                column = self._with_categories(column.name, rows)
                values.append(reader.parse(self._block, column.name, column))
            else:
                values.append(self._values[column.name])
            features.append(self._with_habits(column, values[-1].gather(rows)))
        if unused := [column.name for column in features if column.kind == "unused"]:
            note(f"Left out {listed(unused)}: empty, or text that hardly ever repeats.")
        targets = reader.parse(self._block, self._target.name, self._target).gather(rows)
        names = [column.name for column in features]
        schema = Schema(
            features,
            self._with_habits(self._target, targets),
            table.columns,
            table.named,
            group=None if self._group is None else names.index(self._group),
            hidden=self._hidden,
            missing=list(table.dialect.missing),
        )
        if self._time is not None:
            at, raw = names.index(self._time), self._block.cells(self._time)
            clock = Frequency(features[at].kind == "date", zone=dates.zone_of(raw))
            withheld = sorted(map(names.index, self._withheld))
            schema = replace(schema, time=at, clock=clock, withheld=withheld)
        if not schema.inputs and not self._horizon:
            raise InputError(
                f"{table.name} has no column to predict {self._target.name!r} from. Check "
                "--data.ignore, and --data.separator if it should have more columns."
            )
        x = to_matrix(values, torch.float64)
        # Dates are days: float32 keeps them to a few minutes, which can be too coarse.
        if (
            self.units is not None
            or self._time
            or any(map(needs_float64, x[training[:100_000]].T[schema.inputs]))
        ):
            return replace(schema, float64=True), x
        return schema, x.float()

    def _telling(self) -> dict[str, np.ndarray]:
        """As numbers, the columns in which a row and its copy agree: all but names of rows."""
        telling = {}
        for column in self._columns:
            name, values = column.name, self._values[column.name]
            if column.kind == "category":
                if not _hardly_repeats(values.drop_nulls()):
                    telling[name] = values.rank("dense").cast(pl.Float64).to_numpy()
            elif name == self._time:
                continue
            elif column.kind == "number" and hints.is_identifier(name, values.to_numpy()):
                note(f"{name!r} looks like an identifier. If it is one, add it to --data.ignore.")
            elif column.kind not in ("unused", *OPTIONAL):
                telling[name] = values.to_numpy()
        return telling

    def _with_habits(self, column: Column, values: pl.Series) -> Column:
        return replace(
            column,
            sizes=magnitudes(values) if column.kind == "number" else [],
            percent=column.name in self._reader.percent,
            day_first=self._reader.day_first.get(column.name),
        )

    def _with_categories(self, name: str, rows: np.ndarray) -> Column:
        """A category column; unused if, like a name or a comment, it is nearly always different."""
        spelt = cells.to_text(self._block.cells(name).gather(rows)).str.strip_chars()
        pairs = pl.DataFrame({"key": self._values[name].gather(rows), "spelt": spelt}).drop_nulls()
        if name not in self._chosen and _hardly_repeats(pairs["key"]):
            return Column(name, "unused")
        categories = pairs.unique("key", keep="first").sort("key")["spelt"]
        if len(categories) > limits.CATEGORIES:
            raise InputError(
                f"The column {name!r} has {len(categories):,} categories, and the limit is "
                f"{limits.CATEGORIES:,}. Merge some, or leave it out with --data.ignore."
            )
        return Column(name, "category", categories.to_list())


def _hardly_repeats(text: pl.Series) -> bool:
    return len(text) >= 20 and text.is_unique().sum() > 0.9 * len(text)
