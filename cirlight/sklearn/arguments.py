"""From scikit-learn's X, y and sample_weight to one table. Every cell is left to the reader."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from sklearn.utils import validation

from cirlight.data.column_cells import read_cells
from cirlight.data.schema import Schema
from cirlight.errors import InputError, counted, warn
from cirlight.io import cells
from cirlight.io.dialect import Dialect
from cirlight.io.formats.frames import to_frame
from cirlight.io.sources import open_table
from cirlight.io.table import Block, Table

ESTIMATOR = "IntervalRegressor"
# The fewest rows that can be split into training, validation and calibration rows.
LEAST_ROWS = 7
_NEGATIVE_POSITION = re.compile(r"-\d+")


class TrainingTable(NamedTuple):
    """X with y and the weights as its last columns, and the names of those."""

    table: Table
    targets: list[str]
    weight: str | None

    @classmethod
    def of(
        cls, X: Any, y: Any, sample_weight: Any, dialect: Dialect, wanted: Collection[str]
    ) -> "TrainingTable":
        """`wanted` are the columns that settings name, which may be levels of a pandas index."""
        if y is None:
            raise InputError(f"{ESTIMATOR} requires y to be passed, but the target y is None.")
        table = open_table(_checked(X, LEAST_ROWS), dialect, wanted)
        columns = target_columns(y, table.length)
        targets = []
        for name, column in zip(_target_names(y, len(columns)), columns, strict=True):
            targets.append(_free_name(table, name))
            table = _with_column(table, targets[-1], column)
        _warn_of_missing_targets(table, targets)
        if sample_weight is None:
            return cls(table, targets, None)
        weight = _free_name(table, "sample_weight")
        weights = _column(sample_weight, "sample_weight", table.length)
        return cls(_with_column(table, weight, weights), targets, weight)

    def column_for(self, name: str | int, setting: str) -> str | int:
        """What a setting names. A negative position counts from the end of X, not of the table."""
        if not _NEGATIVE_POSITION.fullmatch(str(name)):
            return name
        added = (*self.targets, self.weight)
        of_x = [column for column in self.table.columns if column not in added]
        return replace(self.table, name="X", columns=of_x).require(name, setting)

    def warn_of_target_in_x(self, y: Any, ignored: Collection[str]) -> None:
        """A y that was computed from a column, such as its logarithm, keeps that column's name."""
        ignored_columns = [self.table.find(self.column_for(each, "ignore")) for each in ignored]
        in_use = set(self.table.columns) - {*self.targets, *ignored_columns}
        for name in sorted(in_use.intersection(names_of(y))):
            warn(
                f"y is named {name!r}, and X still has that column. If it is the target, the "
                "intervals are far too narrow for rows where it is not yet known. Drop it from X, "
                "or rename y."
            )


def new_rows(X: Any, schema: Schema, sample_weight: Any) -> pl.DataFrame:
    """X under the names of the fit, with any weights in the column that the fit had them in."""
    frame = _matched(X, schema)
    if sample_weight is None:
        return frame
    position = schema.position("weight")
    if position is None:
        raise InputError(
            "The model was fitted without weights, so every row counts the same. Drop "
            "sample_weight, or give it to fit too."
        )
    weights = _column(sample_weight, "sample_weight", len(frame))
    return frame.with_columns(weights.alias(schema.names[position]))


def feature_names(schema: Schema) -> list[str]:
    """The columns of X: those of the training table, but for its target and its weights."""
    weights = [column.name for column in schema.features if column.kind == "weight"]
    return [name for name in schema.source if name not in (*schema.target_names, *weights)]


def names_of(y: Any) -> list[str]:
    """The name of a series, or those of a frame's columns, if they are all text."""
    names = list(y.columns) if hasattr(y, "columns") else [getattr(y, "name", None)]
    are_text = all(isinstance(name, str) and name.strip() for name in names)
    return [str(name).strip() for name in names] if are_text else []


def _target_names(y: Any, count: int) -> list[str]:
    unnamed = ["target"] if count == 1 else [f"target_{position}" for position in range(count)]
    return names_of(y) or unnamed


def target_columns(y: Any, rows: int) -> list[pl.Series]:
    """From (rows,) or (rows, targets) values, each target in the type that it came in."""
    shape = _shape(y)
    if len(shape) != 2 or shape[1] == 0:
        return [_column(y, "y", rows)]
    if shape[1] == 1:
        validation.column_or_1d(np.zeros(shape), warn=True)  # for its DataConversionWarning
    frame = to_frame(y if hasattr(y, "columns") else np.asarray(y), []).columns
    return [_column(column, "y", rows) for column in frame[:, : shape[1]]]


def _matched(X: Any, schema: Schema) -> pl.DataFrame:
    """Labels are matched if X has those of the fit, or both have names. Else positions are."""
    names = feature_names(schema)
    read = to_frame(_checked(X, least_rows=1), schema.names)
    frame = read.columns
    if (read.named and schema.named) or (read.has_labels and set(names) == set(frame.columns)):
        return frame
    if frame.width != len(names):
        raise InputError(
            f"X has {frame.width} features, but {ESTIMATOR} is expecting {len(names)} features "
            "as input."
        )
    return pl.DataFrame(dict(zip(names, frame, strict=True)))


def _checked(X: Any, least_rows: int) -> Any:
    """What has names is cirlight's to read. An array's shape gets scikit-learn's checks."""
    first_row = X[0] if isinstance(X, list | tuple) and X else X
    has_fields = bool(getattr(getattr(X, "dtype", None), "names", None))
    is_records = isinstance(first_row, dict) and not hasattr(X, "toarray")
    if has_fields or is_records or hasattr(X, "columns") or hasattr(first_row, "iloc"):
        return X
    if isinstance(first_row, list | tuple) and any(isinstance(cell, str) for cell in first_row):
        X = np.array(X, dtype=object)  # or NumPy would make text of its numbers
    return validation.check_array(
        X,
        dtype=None,
        accept_sparse="csr",
        ensure_all_finite=False,
        ensure_min_samples=least_rows,
        estimator=ESTIMATOR,
    )


def _shape(values: Any) -> tuple[int, ...]:
    return tuple(values.shape) if hasattr(values, "shape") else np.asarray(values).shape


def _column(values: Any, name: str, rows: int) -> pl.Series:
    """One value for each row. They go by position, whatever a pandas index says."""
    shape = _shape(values)
    if shape != (rows,):
        raise InputError(f"{name} must have shape ({rows},), one for each row of X; got {shape}.")
    if not hasattr(values, "__len__"):  # all that it offers is to become an array
        values = np.asarray(values)
    return to_frame({name: values}, []).columns.to_series()


def _free_name(table: Table, name: str) -> str:
    """For one more column: a name that the table lacks, or its position if it has no names."""
    if not table.named:
        return str(len(table.columns))
    while name in table.columns:
        name += " (2)"
    return name


def _with_column(table: Table, name: str, values: pl.Series) -> Table:
    def blocks() -> Iterator[Block]:
        for block in table.blocks():
            of_block = values.gather(block.lines - 1).alias(name)  # rows are numbered from 1
            yield block._replace(frame=block.frame.with_columns(of_block))

    return replace(table, columns=[*table.columns, name], blocks=blocks)


def _warn_of_missing_targets(table: Table, targets: list[str]) -> None:
    """Other estimators refuse rows with no target, so nobody expects them to be left out."""
    missing = 0
    for block in table.blocks():
        texts = {name: cells.to_text(read_cells(table, block, name)) for name in targets}
        lacks = np.array([cells.clean(text).is_null().to_numpy() for text in texts.values()])
        missing += int(lacks.all(0).sum())
    if 0 < missing < table.length:
        warn(
            f"Left out {counted(missing, 'row')} where y is missing. The intervals hold for rows "
            "like the others. Drop those rows before the fit, or fill y in."
        )
