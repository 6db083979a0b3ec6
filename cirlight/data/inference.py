"""The schema of a training table.

The columns' kinds come from the whole file. Categories and sizes are fitted, so they come from the
training rows alone.
"""

from dataclasses import replace

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.common import limits
from cirlight.common.stats import needs_float64
from cirlight.data import dependence, hints, labels, suspects
from cirlight.data.column_cells import is_readable, read_cells
from cirlight.data.columns import ColumnReader
from cirlight.data.kinds import column_of, time_column
from cirlight.data.number_parser import magnitudes
from cirlight.data.reader import to_matrix
from cirlight.data.roles import RoleColumns, Roles
from cirlight.data.schema import Column, Schema
from cirlight.data.splitters import RowKeys
from cirlight.errors import InputError, listed, note
from cirlight.io import cells
from cirlight.io.table import UNNAMED_INDEX, Block

# What pandas calls its index when it writes a CSV or a Parquet file.
INDEX_NAMES = {"Unnamed: 0", "__index_level_0__"}
# Text is like names or comments if it has this many cells, and more than this share come once.
LEAST_FREE_TEXT_CELLS = 20
FREE_TEXT_SHARE = 0.9
# This many training rows tell whether the features need float64.
PRECISION_ROWS = 100_000


class SchemaBuilder:
    """The features of a training table, before any of its rows are held out.

    Its `row_keys` decide the split, and `fitted` then makes the schema from the training rows.
    `block` holds the n rows that have a target.
    """

    def __init__(
        self, reader: ColumnReader, block: Block, targets: list[Column], roles: Roles
    ) -> None:
        self._reader = reader
        self._table = reader.table
        self._block = block
        self._targets = targets
        self._y = {target.name: reader.parse(block, target.name, target) for target in targets}
        self._roles = RoleColumns.of(roles, self._table, list(self._y))

        self._columns: list[Column] = []
        # Each feature as float64; a category, which has no codes yet, as its label.
        self._values: dict[str, pl.Series] = {}
        for name in self._feature_names():
            self._add_feature(name)
        self._duplicate_keys = self._find_duplicate_keys()
        if self._roles.unit is None and self._roles.time is None:
            self._check_dependence()

    def row_keys(self, y: Tensor) -> RowKeys:
        """What the split may depend on, given the targets."""
        unit = self._roles.unit
        time = self._roles.time
        return RowKeys(
            y=y.numpy(),
            duplicate_keys=list(self._duplicate_keys.values()),
            units=None if unit is None else self._values[unit].to_numpy(),
            times=None if time is None else self._values[time].to_numpy(),
        )

    def series_keys(self) -> pl.DataFrame | None:
        """Each row's cells in the columns that tell the series, if there are any."""
        keys = {name: read_cells(self._table, self._block, name) for name in self._roles.series}
        return pl.DataFrame(keys) if keys else None

    def fitted(self, training: Tensor) -> tuple[Schema, Tensor]:
        """The schema for the rows numbered in `training`, and all (n, columns) raw features."""
        rows = training.numpy()
        features = []
        values = np.empty((len(self._columns), len(self._block.lines)))
        for position, column in enumerate(self._columns):
            parsed = self._values[column.name]
            if column.kind == "category":
                column = self._with_categories(column, rows)
                parsed = self._reader.parse(self._block, column.name, column)
            features.append(self._with_format(column, parsed.gather(rows)))
            values[position] = parsed.to_numpy()
            labels.warn_of_merged(column, read_cells(self._table, self._block, column.name))

        targets = [
            self._with_format(target, self._y[target.name].gather(rows)) for target in self._targets
        ]
        schema = self._schema(features, targets)
        suspects.report_unused(schema, self._values)
        for y in self._y.values():
            suspects.warn_of_copies(schema, self._values, y)
        x = to_matrix(values, torch.float64)
        if _needs_float64(schema, x, training):
            return replace(schema, float64=True), x
        return schema, x.float()

    def _feature_names(self) -> list[str]:
        roles = self._roles
        asked_for = {*roles.targets, *roles.special, *roles.categorical, *roles.past_only}
        index = INDEX_NAMES.intersection(self._table.columns) - asked_for
        if index - roles.ignored:
            note(f"Left out the index column {listed(sorted(index))}.")
        left_out = {*roles.targets, *roles.ignored, *index} - roles.special
        return [name for name in self._table.columns if name not in left_out]

    def _add_feature(self, name: str) -> None:
        raw = read_cells(self._table, self._block, name)
        column = self._column(name, raw)
        if column.kind == "category":
            values = cells.to_spelling(raw) if column.declared else cells.to_category(raw)
        elif name == self._roles.time:
            values = self._reader.times(self._block, name, column)
        else:
            values = self._reader.parse(self._block, name, column)

        if name == self._roles.weight:
            self._reader.require_weights(self._block, name, values, may_be_missing=False)
        elif name != self._roles.time and _holds_zeros_and_ones(column, values):
            column = replace(column, kind="boolean" if values.count() else "unused")
        self._columns.append(column)
        self._values[name] = values

    def _column(self, name: str, raw: pl.Series) -> Column:
        """A column of the kind that its role gives it, or else that its cells show."""
        if name == self._roles.weight:
            return Column(name, "weight")
        if name == self._roles.unit:
            # Units that are known by their spelling are missed in a later table that has another.
            declared = self._is_declared(name, raw) and labels.spelling_matters(raw)
            return Column(name, "unit", declared=declared)
        if name == self._roles.time:
            return time_column(name, raw)
        if self._holds_labels(name):
            return Column(name, "category", declared=self._is_declared(name, raw))
        return column_of(name, raw)

    def _holds_labels(self, name: str) -> bool:
        """Whether the user or the file says that the column holds labels."""
        roles = self._roles
        by_user = name in roles.categorical or name in (roles.group, *roles.series)
        return by_user or name in self._table.categorical

    def _is_declared(self, name: str, raw: pl.Series) -> bool:
        """Whether each spelling in the column is a label of its own."""
        is_categorical = name in self._roles.categorical or name in self._table.categorical
        return is_categorical and cells.is_text(raw)

    def _find_duplicate_keys(self) -> dict[str, np.ndarray]:
        """As numbers, the columns in which a row and its copy agree: all but names of rows."""
        keys = {}
        for column in self._columns:
            name = column.name
            values = self._values[name]
            if name == self._roles.time or not column.is_required:
                continue
            if column.kind == "category":
                if not _is_free_text(values.drop_nulls()):
                    keys[name] = values.rank("dense").cast(pl.Float64).to_numpy()
            elif column.kind == "number" and hints.is_identifier(name, values.to_numpy()):
                note(f"{name!r} looks like an identifier. If it is one, add it to --data.ignore.")
            else:
                keys[name] = values.to_numpy()
        return keys

    def _check_dependence(self) -> None:
        """Point out a column, even one that is no feature, that looks like a time or a unit."""
        outside = self._outside_columns()
        days = {c.name: self._values[c.name].to_numpy() for c in self._columns if c.kind == "date"}
        days |= dependence.days_among(outside)
        targets = [y.to_numpy() for y in self._y.values()]
        dependence.check_dates(days, targets, self._duplicate_keys)

        taken = (self._roles.group, self._roles.weight, UNNAMED_INDEX)
        columns = self._values | outside
        columns = {name: values for name, values in columns.items() if name not in taken}
        dependence.check_units(columns, self._duplicate_keys, self._roles.categorical)

    def _outside_columns(self) -> dict[str, pl.Series]:
        """The cells of the columns that are left out, and of a pandas index."""
        taken = {*self._y, *self._values}
        columns = {n: self._block.cells(n) for n in self._table.columns if n not in taken}
        for name, level in self._table.index().items():
            columns[name] = level.gather(self._block.lines - 1)
        return {name: raw for name, raw in columns.items() if is_readable(raw)}

    def _with_categories(self, column: Column, rows: np.ndarray) -> Column:
        """The column with the categories of these rows.

        It is unused if, like a name or a comment, it is nearly always different.
        """
        name = column.name
        present = self._values[name].gather(rows).drop_nulls()
        if not self._holds_labels(name) and _is_free_text(present):
            return Column(name, "unused")
        raw = read_cells(self._table, self._block, name).gather(rows)
        categories = labels.categories_of(raw, column.declared, name in self._table.categorical)
        if len(categories) > limits.CATEGORIES:
            raise InputError(
                f"The column {name!r} has {len(categories):,} categories, and the limit is "
                f"{limits.CATEGORIES:,}. Merge some, or leave it out with --data.ignore."
            )
        return replace(column, categories=categories)

    def _with_format(self, column: Column, training_values: pl.Series) -> Column:
        """The column with how it was written, which settles what later tables leave open."""
        sizes = magnitudes(training_values) if column.kind == "number" else None
        return replace(
            column,
            sizes=[] if sizes is None else list(sizes),
            percent=column.name in self._reader.numbers.with_percent,
            day_first=self._reader.dates.day_first.get(column.name),
        )

    def _schema(self, features: list[Column], targets: list[Column]) -> Schema:
        roles = self._roles
        names = [column.name for column in features]

        def position(name: str | None) -> int | None:
            return None if name is None else names.index(name)

        withheld = roles.ignored & {roles.time, *roles.series}
        return Schema(
            features,
            target=targets[0],
            other_targets=targets[1:],
            source=self._table.columns,
            named=self._table.named,
            group=position(roles.group),
            hidden=roles.group in roles.ignored,
            missing=list(self._table.dialect.missing),
            time=position(roles.time),
            series=[names.index(name) for name in roles.series],
            withheld=sorted(names.index(name) for name in withheld),
            past_only=sorted(names.index(name) for name in roles.past_only),
            drops_weightless=roles.weight is not None,
        )


def _needs_float64(schema: Schema, x: Tensor, training: Tensor) -> bool:
    # A unit's hash has 48 bits. Times are days, which float32 keeps only to a few minutes.
    if schema.position("unit") is not None or schema.time is not None:
        return True
    sample = x[training[:PRECISION_ROWS]]
    return any(needs_float64(column) for column in sample.T[schema.inputs])


def _holds_zeros_and_ones(column: Column, values: pl.Series) -> bool:
    return column.kind == "number" and not column.suffix and values.is_in([0.0, 1.0]).all()


def _is_free_text(text: pl.Series) -> bool:
    if len(text) < LEAST_FREE_TEXT_CELLS:
        return False
    return text.is_unique().sum() > FREE_TEXT_SHARE * len(text)
