"""From anything in memory that holds rows to a polars frame."""

import dataclasses
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from torch import Tensor

from cirlight.common import limits
from cirlight.conformal.inputs import as_tensor
from cirlight.errors import InputError
from cirlight.io.formats import arrow
from cirlight.io.table import distinct


class Frame(NamedTuple):
    """Columns, whether their names are real, and those that are declared categorical."""

    columns: pl.DataFrame
    named: bool
    categorical: Collection[str] = ()


def to_frame(source: Any, wanted: Collection[str]) -> Frame:
    """Whatever has names keeps them. A pandas index counts as a column if it is `wanted`."""
    if isinstance(source, Tensor) or hasattr(type(source), "toarray"):
        return _from_array(source)
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    if isinstance(source, pl.DataFrame):
        if source.columns == [f"column_{i + 1}" for i in range(source.width)]:
            return Frame(source.rename({n: str(i) for i, n in enumerate(source.columns)}), False)
        return Frame(source, True, arrow.categorical_in(source.schema))
    if hasattr(type(source), "compute"):  # Dask's
        source = source.compute()
    if hasattr(source, "iloc") and source.ndim == 2:
        if levels := [n for n in source.index.names if n in wanted and n not in source.columns]:
            source = source.reset_index(levels)
        return _from_columns(source.columns, [column for _, column in source.items()])
    if isinstance(source, np.ndarray) and source.dtype.names:
        return _from_columns(source.dtype.names, [source[n] for n in source.dtype.names])
    if (record := _as_record(source)) is not None:
        return _from_columns(list(record), list(record.values()))
    if isinstance(source, list | tuple) and source and _as_record(source[0]) is not None:
        return _from_records(source)
    if arrow.holds_table(source):
        table = arrow.table_of(source)
        return Frame(arrow.to_polars(table), True, arrow.categorical_of(table.schema))
    if hasattr(source, "to_pandas") and not isinstance(source, pl.Series):
        return to_frame(source.to_pandas(), wanted)
    return _from_array(source)


def from_values(values: Sequence[Any]) -> pl.Series:
    """Python values as numbers if they all are, and else as text."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {bool}:
        return pl.Series(values, dtype=pl.Boolean)
    if kinds in ({int}, {float}):
        with suppress(OverflowError, TypeError):
            return pl.Series(values, dtype=pl.Int64 if int in kinds else pl.Float64)
    if kinds != {int} and all(issubclass(kind, Real) for kind in kinds):
        with suppress(OverflowError):
            return pl.Series([v if v is None else float(v) for v in values], dtype=pl.Float64)
    return pl.Series([v if v is None else spell(v) for v in values], dtype=pl.String)


def spell(cell: object) -> str:
    """A cell as text. A number keeps its digits, and cannot be mistaken for thousands."""
    if isinstance(cell, Tensor) and cell.numel() == 1:
        cell = cell.item()
    if not isinstance(cell, float | np.floating):
        return str(cell)
    text = repr(float(cell)).removesuffix(".0")
    return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text


def _as_record(row: Any) -> Mapping | None:
    """The names and values of a dict, a named tuple, a dataclass or a row of a pandas frame."""
    if isinstance(row, Mapping):
        return row
    if isinstance(row, tuple) and hasattr(row, "_fields"):
        return dict(zip(row._fields, row, strict=True))
    if isinstance(row, np.void) and row.dtype.names:
        return dict(zip(row.dtype.names, row.item(), strict=True))
    if dataclasses.is_dataclass(row):
        return {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    if hasattr(row, "iloc") and row.ndim == 1 and any(isinstance(n, str) for n in row.index):
        return dict(row.items())
    return None


def _from_records(rows: Sequence[Any]) -> Frame:
    records = [record for row in rows if (record := _as_record(row)) is not None]
    if len(records) < len(rows):
        raise InputError("Some of the rows have names and some have none. Give each as a dict.")
    names = list(dict.fromkeys(name for record in records for name in record))
    limits.check_columns("the table", len(names))
    return _from_columns(names, [[record.get(name) for record in records] for name in names])


def _from_columns(names: Iterable[Any], columns: Sequence[Any]) -> Frame:
    """A single value stands for a column of that value."""
    keys, series = distinct([str(name) for name in names]), [_column(c) for c in columns]
    lengths = {len(s) for s, column in zip(series, columns, strict=True) if _is_many(column)}
    if len(lengths) > 1:
        raise InputError(
            f"The columns must have one length, got {min(lengths):,} and {max(lengths):,} rows."
        )
    length = max(lengths, default=1)
    series = [s if len(s) == length else s.new_from_index(0, length) for s in series]
    declared = [
        key
        for key, column in zip(keys, columns, strict=True)
        if re.match("category|Categorical|Enum|dictionary", str(getattr(column, "dtype", "")))
    ]
    named = list(names) != list(range(len(keys)))
    return Frame(pl.DataFrame(dict(zip(keys, series, strict=True))), named, declared)


def _from_array(source: Any) -> Frame:
    if hasattr(source, "toarray") or isinstance(source, Tensor):  # sparse ones too
        limits.check_memory("the table", math.prod(source.shape))
        dense = isinstance(source, Tensor)
        source = as_tensor(source, "rows").cpu().double().numpy() if dense else source.toarray()
    named = hasattr(source, "columns") or hasattr(source, "column_names")
    array = np.asarray(source, dtype=None if isinstance(source, np.ndarray) else object)
    if array.ndim != 2 or named:
        raise InputError(
            "The rows must be a frame, an Arrow table, a dict of columns, a list of records or an "
            f"array of shape (rows, columns); got {type(source).__name__} of shape {array.shape}."
        )
    return _from_columns(range(array.shape[1]), list(array.T))


def _is_many(values: Any) -> bool:
    sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    return sized and not isinstance(values, str | bytes)


def _column(values: Any) -> pl.Series:
    if isinstance(values, pl.Series):
        return values
    if not _is_many(values):
        return from_values([values])
    if isinstance(values, Tensor):
        values = values.detach().cpu().double()
    elif (zone := getattr(getattr(values, "dtype", None), "tz", None)) is not None:
        moments = _column(getattr(values, "dt", values).tz_convert(None)).dt.replace_time_zone(
            "UTC"
        )
        with suppress(pl.exceptions.PolarsError):  # it knows zones by their names alone
            return moments.dt.convert_time_zone(str(zone))
        return moments
    elif not hasattr(values, "__array__"):
        return from_values(list(values.values() if isinstance(values, Mapping) else values))
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim == 1 and array.dtype.kind in "mM":
        return pl.Series(array.astype(f"{array.dtype.kind}8[us]"))
    if array.ndim == 1 and array.dtype.kind in "biuf":
        plain = {"e": "f4", "g": "f8"}.get(array.dtype.char, array.dtype.newbyteorder("="))
        return pl.Series(array.astype(plain, copy=False))
    return from_values(array.tolist())
