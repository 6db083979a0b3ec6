"""From any table to the tensors that a schema describes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.conformal.inputs import as_tensor
from cirlight.data.columns import ColumnReader
from cirlight.data.schema import COMPUTED, OPTIONAL, UNSEEN, Column, Schema
from cirlight.errors import InputError, counted, listed, note, warn
from cirlight.io.cells import to_text
from cirlight.io.dialect import Dialect
from cirlight.io.sources import open_table
from cirlight.io.table import Block, Table

_INTEGERS = (pl.Int64, pl.Int32, pl.Boolean)


class Reader:
    """Reads `source` as `schema` says. With `labelled`, it must have the target too."""

    def __init__(
        self, source: Any, schema: Schema, labelled: bool, dialect: Dialect | None = None
    ) -> None:
        words = [word for column in schema.features for word in column.categories[:1000]]
        dialect = dialect or Dialect()
        dialect = replace(dialect, missing=(*schema.missing, *dialect.missing))
        self.table = open_table(source, dialect, [*schema.names, schema.target.name], words)
        self.schema, self._names = schema, _match(self.table, schema, labelled)
        self._columns = ColumnReader(self.table)
        self._columns.target = self._names.get(schema.target.name, "")
        self._missing, self._unseen = Counter[str](), Counter[str]()
        self._rows, self._labelled = 0, labelled

    def has(self, position: int) -> bool:
        """Whether the table has this feature. It may lack those that the network does not get."""
        return self.schema.names[position] in self._names

    def feature_blocks(self, need_rows: bool = True) -> Iterator[tuple[Block, Tensor]]:
        """Each block with its matrix of raw features."""
        for block in self.table.blocks():
            yield block, self._features(block)
        self._finish(need_rows)

    def labelled_blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The features and the float64 targets of the rows that have a target."""
        target = self.schema.target
        for block in self.table.blocks():
            kept, y = read_target(self._columns, block, self._names[target.name], target)
            yield self._features(kept), y
        self._finish(need_rows=True)

    def targets(self, block: Block) -> np.ndarray:
        """NaN where a row has none, or if the table has no such column."""
        target, name = self.schema.target, self._columns.target
        if not name:
            return np.full(len(block.lines), np.nan)
        return _finite_target(self._columns, block, name, target).to_numpy()

    def text(self, block: Block, position: int) -> pl.Series:
        return to_text(self._columns.cells(block, self._names[self.schema.names[position]]))

    def whole(self) -> tuple[Tensor, Tensor]:
        """All rows that have a target."""
        return without_total(*(torch.cat(p) for p in zip(*self.labelled_blocks(), strict=True)))

    def _features(self, block: Block) -> Tensor:
        """The matrix of raw features: categories as codes, dates as days, NaN if missing."""
        columns = self.schema.features
        values = np.empty((len(columns), len(block.lines)))
        for row, column in zip(values, columns, strict=True):
            row[:] = self._values(block, column).to_numpy()
        counts = (~np.isfinite(values)).sum(1).tolist(), (values == UNSEEN).sum(1).tolist()
        for column, missing, unseen in zip(columns, *counts, strict=True):
            self._missing[column.name] += missing * (column.is_read and column.kind not in OPTIONAL)
            self._unseen[column.name] += unseen * (column.kind == "category")
        dtype = torch.float64 if self.schema.float64 else torch.float32
        x = torch.empty(values.shape[::-1], dtype=dtype).copy_(torch.from_numpy(values).T)
        self._rows += len(x)
        return x

    def _finish(self, need_rows: bool) -> None:
        """Count, in one line, what was not as in training."""
        self._columns.note_unlabelled()
        self._columns.finish()
        if need_rows and not self._rows:
            with_target = " with a target" if self._columns.unlabelled else ""
            raise InputError(f"{self.table.name} has no rows{with_target}. Give one that has.")
        filled = [
            f"{counted(counts.total(), *what)} (in {listed(list(counts), 4)})"
            for counts, what in (
                (+self._missing, ["missing value"]),
                (+self._unseen, ["unseen category", "unseen categories"]),
            )
            if counts
        ]
        if filled:
            note(f"Filled in {' and '.join(filled)}.")

    def _values(self, block: Block, column: Column) -> pl.Series:
        if not column.is_read or column.name not in self._names:
            empty = pl.repeat(None, len(block.lines), dtype=pl.Float64, eager=True)
            return self._columns.units(empty) if column.kind == "unit" else empty
        raw = block.frame.get_column(self._names[column.name])
        plain = column.kind in ("number", "boolean") and not (
            column.percent or self.table.dialect.missing
        )
        if plain and self.schema.time is None and (raw.dtype.is_float() or raw.dtype in _INTEGERS):
            return raw  # the usual case, quickly
        values = self._columns.parse(block, self._names[column.name], column)
        if self.schema.time is not None and column is self.schema.features[self.schema.time]:
            self._columns.require_times(block, self._names[column.name], values)
        if column.kind == "weight":
            self._columns.require_weights(block, self._names[column.name], values, self._labelled)
        return values


def is_matrix(rows: Any, schema: Schema) -> bool:
    """Whether `rows` has a number for each feature, as a DataModule's batches do."""
    numeric = isinstance(rows, Tensor) or (
        isinstance(rows, np.ndarray) and rows.dtype.kind in "biuf"
    )
    return numeric and rows.shape[1:] == (len(schema.features),)


def read_features(rows: Any, schema: Schema) -> Tensor:
    """The raw features of anything that holds rows."""
    fits = is_matrix(rows, schema)
    numbered = [i for i, column in enumerate(schema.features) if column.numbered]
    if fits and (schema.past or not (numbered or schema.missing)):
        return as_tensor(rows, "rows")
    x = torch.cat([x for _, x in Reader(rows, schema, False).feature_blocks(need_rows=False)])
    if fits and numbered:
        _warn_of_codes(rows, x, schema, numbered)
    return x


def _warn_of_codes(rows: Any, x: Tensor, schema: Schema, numbered: list[int]) -> None:
    """A DataModule's batches hold codes, which look like the labels of numbered categories."""
    given, read = as_tensor(rows, "rows").cpu()[:, numbered].double(), x[:, numbered].double()
    counts = torch.tensor([len(schema.features[i].categories) for i in numbered])
    could_be = given.isnan() | ((given % 1 == 0) & (given >= UNSEEN) & (given < counts))
    # An array is seldom a batch, so it must also hold a number that is no label.
    suspect = (given != read) & ~given.isnan() if isinstance(rows, Tensor) else read == UNSEEN
    if could_be.all() and suspect.any():
        names = [schema.names[numbered[i]] for i in suspect.any(0).nonzero()[:, 0].tolist()]
        warn(
            f"The numbers in {listed(names)} were read as labels, but could be the codes that a "
            "DataModule's batches hold. If they are codes, these intervals are wrong: use "
            "Trainer.predict for batches. If they are labels, pass a frame to say so."
        )


def read_target(
    columns: ColumnReader, block: Block, name: str, column: Column
) -> tuple[Block, Tensor]:
    """The rows of `block` that have a target, and their targets."""
    y = _finite_target(columns, block, name, column)
    columns.unlabelled += y.null_count()
    if y.has_nulls():
        block = Block(block.frame.filter(y.is_not_null()), block.lines.filter(y.is_not_null()))
    return block, torch.from_numpy(y.drop_nulls().to_numpy(writable=True))


def _finite_target(columns: ColumnReader, block: Block, name: str, column: Column) -> pl.Series:
    y = columns.parse(block, name, column)
    if len(bad := y.is_infinite().arg_true()):
        raise InputError(
            f"{columns.table.locate(block, name, bad[0])} is infinite, and no interval can hold "
            "it. Correct the cell, or empty it to leave the row out."
        )
    return y


def without_total(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    return (x[:-1], y[:-1]) if ends_in_total(y) else (x, y)


def ends_in_total(y: Tensor) -> bool:
    """Whether the last row holds a spreadsheet's sums. If so, it says that the row is left out."""
    others = y[:-1]
    if len(y) < 20 or y[-1].abs() <= others.abs().max() or not y[-1].isclose(others.sum(), 1e-4):
        return False
    note("Left out the last row, whose target is the total of the others.")
    return True


def to_matrix(columns: Sequence[pl.Series], dtype: torch.dtype) -> Tensor:
    matrix = np.stack([column.to_numpy() for column in columns])
    return torch.empty(matrix.shape[::-1], dtype=dtype).copy_(torch.from_numpy(matrix).T)


def _match(table: Table, schema: Schema, labelled: bool) -> dict[str, str]:
    """For each column that the schema needs, its name in the table."""
    needed = [
        column.name for column in schema.features if column.is_read and column.kind not in OPTIONAL
    ]
    if labelled:
        needed += [schema.target.name, *(c.name for c in schema.features if c.kind == "weight")]
    found = {name: table.find(name) if table.named else None for name in needed}
    missing = [name for name, match in found.items() if match is None]
    if not missing:
        found |= {c.name: table.find(c.name) for c in schema.features if c.kind in OPTIONAL}
        if schema.time is not None:  # a walk uses what targets there are
            found[schema.target.name] = table.find(schema.target.name)
        return {name: match for name, match in found.items() if match is not None}

    # A file that has lost its header may have lost its order too, so the user must ask.
    allowed = table.dialect.header is False or (not table.named and table.dialect.separator is None)
    if not allowed and schema.named:
        raise InputError(
            f"{table.name} lacks the column{'s' * (len(missing) > 1)} {listed(missing)}, which "
            f"the model needs. {table.hint(missing[0], needed)}"
        )
    target = schema.target.name
    names = [column.name for column in schema.features if column.kind not in COMPUTED]
    with_target = [name for name in schema.source if name in {*names, target}]
    layouts = [schema.source, with_target]
    if not labelled:
        layouts = [names, schema.source, [n for n in schema.source if n != target]]
        layouts.append([c.name for c in schema.features if c.kind not in COMPUTED + OPTIONAL])
    for layout in layouts:
        if len(layout) == len(table.columns):
            return dict(zip(layout, table.columns, strict=True))
    widths = " or ".join(map(str, sorted({len(layout) for layout in layouts})))
    raise InputError(
        f"The columns of {table.name} are matched by position, so it needs {widths} of them"
        f"{', the target included' * labelled}, in the training order; got {len(table.columns)}."
    )
