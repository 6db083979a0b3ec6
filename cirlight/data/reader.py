"""From any table to the tensors that a schema describes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.conformal.inputs import as_tensor
from cirlight.data.column_cells import all_missing, read_cells
from cirlight.data.column_matching import match_columns
from cirlight.data.columns import ColumnReader
from cirlight.data.labelled import Rows, concatenate, without_total
from cirlight.data.schema import UNSEEN, Column, Schema
from cirlight.data.target_column import LabelledBlock, TargetReader
from cirlight.data.weightless import without_weightless
from cirlight.errors import InputError, counted, listed, note, warn
from cirlight.io.dialect import Dialect
from cirlight.io.sources import open_table
from cirlight.io.table import Block, Table, stacked

# This many categories of each column help to tell a file's encoding.
EXPECTED_CATEGORIES = 1000
# The types, besides floats, that are taken as numbers with no parsing.
PLAIN_INTEGERS = (pl.Int64, pl.Int32, pl.Boolean)
# The note on filled-in values names this many columns.
NAMED_COLUMNS = 4


class FeatureBlock(NamedTuple):
    """A block as it was written, and its (n, columns) raw features."""

    block: Block
    x: Tensor


class Reader:
    """Reads `source` as `schema` says. With `labelled`, it must have the target too.

    The raw features hold categories as codes, dates as days, and NaN for a missing value or a
    computed column. A labelled table is read without its rows of weight 0.
    """

    def __init__(
        self, source: Any, schema: Schema, labelled: bool, dialect: Dialect | None = None
    ) -> None:
        self.schema = schema
        self.table = open_for_schema(source, schema, dialect or Dialect())
        self._labelled = labelled
        self._names = match_columns(self.table, schema, labelled)
        if labelled and schema.filtering_weight is not None:
            self.table = without_weightless(self.table, self._names[schema.filtering_weight])
        present = [column for column in schema.targets if column.name in self._names]
        targets = [replace(column, name=self._names[column.name]) for column in present]
        self._columns = ColumnReader(self.table, [column.name for column in targets])
        self._target = TargetReader(self._columns, targets) if targets else None
        self._time = None if schema.time is None else schema.features[schema.time]
        self._filled = _FilledCounts(schema)
        self._rows = 0

    def has(self, position: int) -> bool:
        """Whether the table has this feature. It may lack those that the network does not get."""
        return self.schema.names[position] in self._names

    def name_of(self, position: int) -> str:
        """The table's name for a feature that it has."""
        return self._names[self.schema.names[position]]

    def feature_blocks(self, need_rows: bool = True) -> Iterator[FeatureBlock]:
        """All rows, a block at a time. With `need_rows`, an empty table is refused."""
        for block in self.table.blocks():
            yield FeatureBlock(block, self.features(block))
        self.finish(need_rows)

    def labelled_blocks(self) -> Iterator[Rows]:
        """The rows that have a target, a block at a time. Targets are float64."""
        for block, y in self._blocks_with_targets():
            yield Rows(self.features(block), y)

    def whole(self) -> Rows:
        """All rows that have a target, without a last row of totals."""
        return without_total(concatenate(self.labelled_blocks()))

    def whole_with_series_keys(self, note_unlabelled: bool) -> tuple[Rows, pl.DataFrame | None]:
        """`whole`, and the `series_keys` of those rows if the schema has series."""
        blocks = []
        keys = []
        for block, y in self._blocks_with_targets(note_unlabelled):
            blocks.append(Rows(self.features(block), y))
            keys.append(self.series_keys(block))
        rows = without_total(concatenate(blocks))
        return rows, stacked(keys).head(len(rows.y)) if self.schema.series else None

    def features(self, block: Block) -> Tensor:
        """The block's (n, columns) raw features."""
        values = np.empty((len(self.schema.features), len(block.lines)))
        for position, column in enumerate(self.schema.features):
            values[position] = self._values(block, column).to_numpy()
        self._filled.add(values)
        self._rows += len(block.lines)
        return to_matrix(values, torch.float64 if self.schema.float64 else torch.float32)

    def targets(self, block: Block) -> np.ndarray:
        """The block's (n,) targets: NaN where a row has none, or if the table has none."""
        if self._target is None:
            return np.full(len(block.lines), np.nan)
        return self._target.values(block)

    def series_keys(self, block: Block) -> pl.DataFrame:
        """The cells that tell the series, in their own types and under the schema's names.

        The types may differ from block to block, so join these frames with `stacked`.
        """
        names = [self.schema.names[position] for position in self.schema.series]
        keys = {name: read_cells(self.table, block, self._names[name]) for name in names}
        return pl.DataFrame(keys)

    def _blocks_with_targets(self, note_unlabelled: bool = True) -> Iterator[LabelledBlock]:
        assert self._target is not None, "the reader is not for labelled rows"
        for block in self.table.blocks():
            yield self._target.labelled(block)
        if note_unlabelled:
            self._target.note_unlabelled()
        self.finish(need_rows=True)

    def _values(self, block: Block, column: Column) -> pl.Series:
        name = self._names.get(column.name)
        if name is None or not column.is_read:
            nothing = all_missing(len(block.lines))
            return self._columns.units(nothing, column) if column.kind == "unit" else nothing
        raw = block.frame.get_column(name)
        if self._needs_no_parsing(raw, column):
            return raw
        if column is self._time:
            return self._columns.times(block, name, column)
        values = self._columns.parse(block, name, column)
        if column.kind == "weight":
            self._columns.require_weights(block, name, values, may_be_missing=not self._labelled)
        return values

    def _needs_no_parsing(self, raw: pl.Series, column: Column) -> bool:
        """The usual case, which keeps reading one row quick: numbers to be taken as they are."""
        if column.kind not in ("number", "boolean") or column.percent:
            return False
        if self.table.dialect.missing or self._time is not None:
            return False
        return raw.dtype.is_float() or raw.dtype in PLAIN_INTEGERS

    def finish(self, need_rows: bool) -> None:
        """After the last block, say what was not as in training."""
        self._columns.finish()
        if need_rows and self._rows == 0 and self.table.share_start is None:
            left_some_out = self._target is not None and self._target.unlabelled > 0
            rows = "rows with a target" if left_some_out else "rows"
            raise InputError(f"{self.table.name} has no {rows}. Give one that has.")
        self._filled.note()


class _FilledCounts:
    """How many values of each feature the network will have to do without."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._missing = np.zeros(len(schema.features), dtype=np.int64)
        self._unseen = np.zeros(len(schema.features), dtype=np.int64)

    def add(self, values: np.ndarray) -> None:
        """Count among (columns, n) values."""
        self._missing += (~np.isfinite(values)).sum(axis=1)
        self._unseen += (values == UNSEEN).sum(axis=1)

    def note(self) -> None:
        """Say it in one line, if there is anything to say."""
        features = self._schema.features
        missing = [i for i in self._missing.nonzero()[0].tolist() if i in self._schema.required]
        unseen = [i for i in self._unseen.nonzero()[0].tolist() if features[i].kind == "category"]
        phrases = []
        if missing:
            values = counted(int(self._missing[missing].sum()), "missing value")
            phrases.append(f"{values} (in {self._listed(missing)})")
        if unseen:
            count = int(self._unseen[unseen].sum())
            categories = counted(count, "unseen category", "unseen categories")
            phrases.append(f"{categories} (in {self._listed(unseen)})")
        if phrases:
            note(f"Filled in {' and '.join(phrases)}.")

    def _listed(self, positions: list[int]) -> str:
        return listed([self._schema.names[i] for i in positions], NAMED_COLUMNS)


def open_for_schema(source: Any, schema: Schema, dialect: Dialect) -> Table:
    """Open `source`, expecting the names, categories and words for a missing value of training."""
    names = [*schema.names, *schema.target_names]
    words = [word for column in schema.features for word in column.categories[:EXPECTED_CATEGORIES]]
    dialect = replace(dialect, missing=(*schema.missing, *dialect.missing))
    return open_table(source, dialect, names, words)


def to_matrix(values: np.ndarray, dtype: torch.dtype) -> Tensor:
    """From (columns, n) values to a contiguous (n, columns) tensor, in one copy."""
    columns, rows = values.shape
    return torch.empty(rows, columns, dtype=dtype).copy_(torch.from_numpy(values).T)


def is_matrix(rows: Any, schema: Schema) -> bool:
    """Whether `rows` has a number for each feature, as a DataModule's batches do."""
    is_numeric_array = isinstance(rows, np.ndarray) and rows.dtype.kind in "biuf"
    if not is_numeric_array and not isinstance(rows, Tensor):
        return False
    return rows.shape[1:] == (len(schema.features),)


def read_features(rows: Any, schema: Schema) -> Tensor:
    """The (n, columns) raw features of anything that holds rows."""
    if not is_matrix(rows, schema):
        return _parsed_features(rows, schema)
    # No table has computed columns, so such a matrix holds raw features already. Any other does
    # too, unless its numbers may be the labels of categories or stand for missing values.
    numbered = [i for i, column in enumerate(schema.features) if column.numbered]
    if schema.has_computed_columns or not (numbered or schema.missing):
        return as_tensor(rows, "rows")
    x = _parsed_features(rows, schema)
    if numbered:
        _warn_of_codes(rows, x, schema, numbered)
    return x


def _parsed_features(rows: Any, schema: Schema) -> Tensor:
    blocks = Reader(rows, schema, labelled=False).feature_blocks(need_rows=False)
    return torch.cat([block.x for block in blocks])


def _warn_of_codes(
    rows: Tensor | np.ndarray, x: Tensor, schema: Schema, numbered: list[int]
) -> None:
    """A DataModule's batches hold codes, which look like the labels of numbered categories.

    `rows` were read as `x`, and `numbered` are the positions of such categories.
    """
    given = as_tensor(rows, "rows").cpu()[:, numbered].double()
    codes = x[:, numbered].double()
    counts = torch.tensor([len(schema.features[i].categories) for i in numbered])
    is_valid_code = (given % 1 == 0) & (given >= UNSEEN) & (given < counts)
    if not (is_valid_code | given.isnan()).all():
        return
    is_changed = (given != codes) & ~given.isnan()
    # An array is seldom a batch, so it is suspect only if it holds a number that is no label.
    suspect = is_changed if isinstance(rows, Tensor) else codes == UNSEEN
    names = [schema.names[position] for i, position in enumerate(numbered) if suspect[:, i].any()]
    if names:
        warn(
            f"The numbers in {listed(names)} were read as labels, but could be the codes that a "
            "DataModule's batches hold. If they are codes, these intervals are wrong: use "
            "Trainer.predict for batches. If they are labels, pass a frame to say so."
        )
