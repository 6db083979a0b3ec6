"""A table for a fit, in three steps: `open_for_fit`, `encode` and `SplitTable.of`.

Where a function takes a `schema`, it is that of a model that was trained before, after
`Roles.fitting`. With None, the schema is inferred from the table.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import polars as pl
from torch import Tensor

from cirlight.common.batch import by_target
from cirlight.common.stats import needs_float64
from cirlight.data import repeats
from cirlight.data.cache import Cache
from cirlight.data.column_matching import match_columns
from cirlight.data.columns import ColumnReader
from cirlight.data.fingerprint import Fingerprint, row_hashes
from cirlight.data.inference import SchemaBuilder
from cirlight.data.labelled import Rows, ends_in_total
from cirlight.data.reader import Reader, open_for_schema
from cirlight.data.roles import Roles
from cirlight.data.schema import KINDS, Schema
from cirlight.data.splits import Parts, Split, SplitConfig
from cirlight.data.splitters import RowKeys, split_rows
from cirlight.data.target_column import TargetReader, find_targets
from cirlight.data.unlabelled import UnlabelledRows, read_unlabelled
from cirlight.data.weightless import without_weightless
from cirlight.errors import InputError, listed
from cirlight.io.dialect import Dialect
from cirlight.io.sources import open_table
from cirlight.io.table import Block, Table

# The description of a table names this many columns of each kind.
DESCRIBED_COLUMNS = 6


class EncodedTable(NamedTuple):
    """The n rows of a table that have a target, in the file's order.

    Attributes:
        name: What messages call the table.
        schema: The columns of `x`.
        x: (n, columns) raw features. Computed columns hold NaN.
        y: float64 targets, as in `Rows`.
        split: Which set each row is in.
        series_keys: Each row's cells in the columns that tell the series, if there are any.
        unlabelled: The table's other rows, if they were asked for.
    """

    name: str
    schema: Schema
    x: Tensor
    y: Tensor
    split: Split
    series_keys: pl.DataFrame | None
    unlabelled: UnlabelledRows | None = None


@dataclass
class SplitTable:
    """A table that is ready for a fit.

    Attributes:
        name: What messages call the table.
        schema: The columns of the features.
        fingerprint: What a model keeps, to know the table again.
        rows: The rows that are held in memory, in the file's order. Targets are float64.
        parts: Which of `rows` each set has.
        sets: The rows of each set, under the names of the fields of `Parts`.
        cache: This process's training rows, of a table that is too large to hold. The training
            set is then a sample of all processes' rows.
    """

    name: str
    schema: Schema
    fingerprint: Fingerprint
    rows: Rows
    parts: Parts
    sets: dict[str, Rows]
    cache: Cache | None = None

    @classmethod
    def of(cls, encoded: EncodedTable) -> "SplitTable":
        schema = encoded.schema
        check_has_inputs(schema, encoded.name)
        rows = Rows(encoded.x, encoded.y)
        unit = schema.position("unit")
        units = None if unit is None else rows.x[:, unit].numpy()
        fingerprint = Fingerprint.of(row_hashes(rows.x, rows.y), encoded.split, unit, units)
        parts = encoded.split.parts()
        return cls(encoded.name, schema, fingerprint, rows, parts, sets_of(schema, rows, parts))

    @cached_property
    def folds(self) -> list[dict[str, Rows]]:
        """With folds, the `sets` of each fold's model."""
        parts = self.fingerprint.split.fold_parts()
        return [sets_of(self.schema, self.rows, parts_in_fold) for parts_in_fold in parts]

    def learning(self, rows: Rows) -> Rows:
        """Rows whose targets go to the device, in float32 if that can tell them apart."""
        return rows if self._float64_target else Rows(rows.x, rows.y.float())

    def describe(self) -> str:
        """A few lines on the sets, the target and the columns of each kind."""
        lines = [self._describe_sets(), self._describe_target()]
        for kind in KINDS:
            names = [column.name for column in self.schema.features if column.kind == kind]
            if names and kind != "unused":
                lines.append(f"{kind.title()} columns: {listed(names, DESCRIBED_COLUMNS)}")
        return "\n".join(lines)

    def _describe_sets(self) -> str:
        if self.folds:
            dealt = f"{len(self.parts.training):,} in {len(self.folds)} folds"
            return (
                f"Rows: {dealt}, which all train and calibrate, and {len(self.parts.test):,} test."
            )
        counts = {name: len(rows) for name, rows in self.parts._asdict().items()}
        if self.cache is not None:
            counts["training"] = sum(self.cache.rows_by_process)
        phrases = [f"{count:,} {name}" for name, count in counts.items()]
        if self.schema.time is not None:
            phrases.append("in time order")
        return f"Rows: {', '.join(phrases)}."

    def _describe_target(self) -> str:
        phrases = []
        for target in self.schema.targets:
            measure = "seconds" if target.kind == "duration" else target.suffix
            phrases.append(f"{target.name!r}, in {measure}" if measure else repr(target.name))
        return f"{'Targets' if len(phrases) > 1 else 'Target'}: {'; '.join(phrases)}"

    @cached_property
    def _float64_target(self) -> bool:
        _, y = self.sets["training"]
        return any(map(needs_float64, by_target(y)))


def open_for_fit(source: Any, dialect: Dialect, roles: Roles, schema: Schema | None) -> Table:
    """Open `source`. A table that lacks a column of the `schema` is refused."""
    if schema is None:
        return open_table(source, dialect, roles.names)
    table = open_for_schema(source, schema, dialect)
    match_columns(table, schema, labelled=True)
    return table


def encode(
    table: Table,
    roles: Roles,
    config: SplitConfig,
    schema: Schema | None,
    trained_on: Sequence[Fingerprint],
    keep_unlabelled: bool = False,
) -> EncodedTable:
    """Read the whole table into memory, and split it.

    A table that the model was `trained_on` keeps its split, if the `config` is the same. Rows
    with no target are left out, or with `keep_unlabelled` are returned apart.
    """
    if keep_unlabelled:  # it is read twice, so hold it
        table = table.with_blocks([table.whole()])
    if schema is None:
        encoded = _encode_with_new_schema(table, roles, config, keep_unlabelled)
    else:
        encoded = _encode_with_schema(table, schema, config, trained_on, keep_unlabelled)
    if keep_unlabelled:
        return encoded._replace(unlabelled=read_unlabelled(table, encoded.schema))
    return encoded


def check_has_inputs(schema: Schema, table_name: str) -> None:
    if not schema.inputs:
        raise InputError(
            f"{table_name} has no column to predict {listed(schema.target_names)} from. Check "
            "--data.ignore, and --data.separator if it should have more columns."
        )


def sets_of(schema: Schema, rows: Rows, parts: Parts) -> dict[str, Rows]:
    """The rows of each set. A set whose weights are all 0 is refused."""
    sets = {name: rows.select(numbers) for name, numbers in parts._asdict().items()}
    for name, (x, _) in sets.items():
        weights = schema.batch(x).info.weight
        if weights is not None and len(weights) > 0 and not weights.any():
            raise InputError(
                f"All weights of the {name} rows are zero. Give more rows a weight above 0, or "
                "drop those that have none."
            )
    return sets


def _encode_with_schema(
    table: Table,
    schema: Schema,
    config: SplitConfig,
    trained_on: Sequence[Fingerprint],
    keep_unlabelled: bool,
) -> EncodedTable:
    reader = Reader(table, schema, labelled=True)
    rows, series_keys = reader.whole_with_series_keys(note_unlabelled=not keep_unlabelled)
    split = _earlier_split(rows, config, trained_on) or split_rows(_row_keys(schema, rows), config)
    return EncodedTable(table.name, schema, rows.x, rows.y, split, series_keys)


def _encode_with_new_schema(
    table: Table, roles: Roles, config: SplitConfig, keep_unlabelled: bool
) -> EncodedTable:
    """The split comes before the schema, which is fitted to the training rows alone."""
    table = without_weightless(table, roles.weight)
    whole = table.whole()
    targets = find_targets(table, whole, roles)
    columns = ColumnReader(table, [target.name for target in targets])
    target_reader = TargetReader(columns, targets)
    block, y = target_reader.labelled(whole)
    if not keep_unlabelled:
        target_reader.note_unlabelled()
    if ends_in_total(y):
        block = Block(block.frame[:-1], block.lines[:-1])
        y = y[:-1]

    builder = SchemaBuilder(columns, block, targets, roles)
    split = split_rows(builder.row_keys(y), config)
    schema, x = builder.fitted(split.parts().training)
    columns.finish()
    return EncodedTable(table.name, schema, x, y, split, builder.series_keys())


def _earlier_split(
    rows: Rows, config: SplitConfig, trained_on: Sequence[Fingerprint]
) -> Split | None:
    """The split of the latest fit on these rows with this config, if there was one."""
    for table in reversed(trained_on):
        split = table.split
        # A list of held-out rows does not say which of the others may not train.
        if split.matches(config) and not split.spare and table.is_table(rows.x, rows.y):
            return split
    return None


def _row_keys(schema: Schema, rows: Rows) -> RowKeys:
    y = rows.y.numpy()
    if schema.time is not None:
        return RowKeys(y, times=schema.times_of(rows.x))
    units = schema.batch(rows.x).info.unit
    return RowKeys(
        y,
        duplicate_keys=repeats.duplicate_keys(schema, rows.x),
        units=None if units is None else units.numpy(),
    )
