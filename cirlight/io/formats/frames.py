"""From anything in memory that holds rows to a polars frame."""

import dataclasses
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import tzinfo
from numbers import Real
from types import NoneType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl
from torch import Tensor

from cirlight.common import limits
from cirlight.conformal.inputs import as_tensor
from cirlight.errors import InputError
from cirlight.io.formats import arrow
from cirlight.io.table import UNNAMED_INDEX, TableLike, distinct

# One column of a `TableLike`: a list, a series, an array, a tensor, or one value for every row.
ColumnLike: TypeAlias = Any

# How the name of a categorical type starts in pandas, in polars (two kinds) and in Arrow.
_CATEGORICAL_TYPES = ("category", "Categorical", "Enum", "dictionary")
_PANDAS_NULLS = ("NAType", "NaTType")
_COULD_BE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")  # 1.234
# The codes of NumPy's `dtype.kind`.
_TIME_KINDS = "mM"  # timedelta, datetime
_NUMBER_KINDS = "biuf"  # boolean, signed, unsigned, float
# By `dtype.char`: a half and a long double are read as the nearest ordinary float.
_ORDINARY_FLOATS = {"e": "float32", "g": "float64"}


class Frame(NamedTuple):
    """Columns, with what `Table` says of theirs in the attributes of the same names."""

    columns: pl.DataFrame
    named: bool
    categorical: Collection[str] = ()
    has_labels: bool = True


def to_frame(source: TableLike, wanted: Collection[str]) -> Frame:
    """Whatever has names keeps them. A pandas index counts as a column if it is `wanted`.

    >>> to_frame([{"area": 80}, {"area": 95, "town": "York"}], []).columns.rows()
    [(80, None), (95, 'York')]
    >>> frame = to_frame(np.zeros((3, 2)), [])
    >>> frame.columns.columns, frame.named
    (['0', '1'], False)
    """
    if isinstance(source, Tensor) or hasattr(type(source), "toarray"):  # SciPy's sparse matrices
        return _from_array(source)
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    if isinstance(source, pl.DataFrame):
        return _from_polars(source)
    if hasattr(type(source), "compute"):  # Dask's frames and arrays
        source = source.compute()
    if _is_pandas(source, ndim=2):
        return _from_pandas(source, wanted)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return _from_columns(source.dtype.names, [source[name] for name in source.dtype.names])
    record = _as_record(source)
    if record is not None:  # one row, or a dict of columns
        return _from_columns(list(record), list(record.values()))
    if isinstance(source, list | tuple) and source and _as_record(source[0]) is not None:
        return _from_records(source)
    if arrow.offers_table(source):
        table = arrow.to_arrow(source)
        frame = arrow.to_polars(table)
        return Frame(frame, named=True, categorical=arrow.arrow_categoricals(table.schema))
    if hasattr(source, "to_pandas") and not isinstance(source, pl.Series):
        return to_frame(source.to_pandas(), wanted)
    return _from_array(source)


def index_of(source: TableLike, columns: Collection[str]) -> dict[str, pl.Series]:
    """The levels of a pandas index that are not among `columns`, but for unnamed row numbers."""
    if not _is_pandas(source, ndim=2) or hasattr(type(source), "compute"):
        return {}
    levels = {}
    for position, name in enumerate(source.index.names):
        level = source.index.get_level_values(position)
        if hasattr(level, "to_timestamp"):  # periods
            level = level.to_timestamp()
        if name is None and level.dtype.kind not in _NUMBER_KINDS:
            levels[UNNAMED_INDEX] = _to_series(level)
        elif name is not None and str(name) not in columns:
            levels[str(name)] = _to_series(level)
    return levels


def from_values(values: Sequence[Any]) -> pl.Series:
    """Python values as booleans or numbers if they all are, and else as text.

    >>> from_values([1, 2.5, None]).to_list(), from_values([1, "a"]).to_list()
    ([1.0, 2.5, None], ['1', 'a'])
    """
    types = set(map(type, values)) - {NoneType}
    if types == {bool}:
        return pl.Series(values, dtype=pl.Boolean)
    if types == {int}:
        with suppress(OverflowError, TypeError):  # beyond 64 bits, text keeps every digit
            return pl.Series(values, dtype=pl.Int64)
    elif types == {float}:
        return pl.Series(values, dtype=pl.Float64)
    elif all(issubclass(value_type, Real) for value_type in types):
        with suppress(OverflowError):
            floats = [None if value is None else float(value) for value in values]
            return pl.Series(floats, dtype=pl.Float64)
    texts = [None if _is_null(value) else spell(value) for value in values]
    return pl.Series(texts, dtype=pl.String)


def spell(cell: object) -> str:
    """A cell as text. A number keeps its digits, and cannot be mistaken for thousands.

    >>> spell(7.0), spell(1.234)
    ('7', '1.2340')
    """
    if isinstance(cell, Tensor) and cell.numel() == 1:
        cell = cell.item()
    if not isinstance(cell, float | np.floating):
        return str(cell)
    text = repr(float(cell)).removesuffix(".0")
    return text + "0" if _COULD_BE_THOUSANDS.fullmatch(text) else text


def _is_null(value: object) -> bool:
    """None, NaN, or pandas' own marks, any of which would pass for a label once it is text."""
    if isinstance(value, str):
        return False
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or type(value).__name__ in _PANDAS_NULLS


def _from_polars(frame: pl.DataFrame) -> Frame:
    """A frame that polars read from a file with no header has made-up names, so it is unnamed."""
    made_up_names = [f"column_{position + 1}" for position in range(frame.width)]
    if frame.columns == made_up_names:
        positions = {name: str(position) for position, name in enumerate(made_up_names)}
        return Frame(frame.rename(positions), named=False, has_labels=False)
    return Frame(frame, named=True, categorical=arrow.polars_categoricals(frame.schema))


def _from_pandas(frame: TableLike, wanted: Collection[str]) -> Frame:
    levels = [name for name in frame.index.names if name in wanted and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    return _from_columns(frame.columns, [column for _, column in frame.items()])


def _from_records(rows: Sequence[TableLike]) -> Frame:
    """A name that a record lacks is a missing value."""
    records = []
    for row in rows:
        record = _as_record(row)
        if record is None:
            raise InputError("Some of the rows have names and some have none. Give each as a dict.")
        records.append(record)
    names = list(dict.fromkeys(name for record in records for name in record))
    limits.check_columns("the table", len(names))
    columns = [[record.get(name) for record in records] for name in names]
    return _from_columns(names, columns)


def _from_array(source: TableLike) -> Frame:
    """Rows with no names, of shape (rows, columns)."""
    if isinstance(source, Tensor):
        limits.check_memory("the table", math.prod(source.shape))  # it may be sparse
        source = as_tensor(source, "rows").cpu().double().numpy()
    elif hasattr(source, "toarray"):
        limits.check_memory("the table", math.prod(source.shape))
        source = source.toarray()
    # An unknown kind of frame is refused: as an array, it would lose its names in silence.
    has_names = hasattr(source, "columns") or hasattr(source, "column_names")
    array = np.asarray(source, dtype=None if isinstance(source, np.ndarray) else object)
    if array.ndim != 2 or has_names:
        raise InputError(
            "The rows must be a frame, an Arrow table, a dict of columns, a list of records or an "
            f"array of shape (rows, columns); got {type(source).__name__} of shape {array.shape}."
        )
    return _from_columns(range(array.shape[1]), list(array.T))._replace(has_labels=False)


def _from_columns(labels: Iterable[object], columns: Sequence[ColumnLike]) -> Frame:
    """A single value stands for a column of that value. The labels 0, 1, 2, ... are no names."""
    names = distinct([str(label) for label in labels])
    series: dict[str, pl.Series] = {}
    lengths = set()
    categorical = []
    for name, column in zip(names, columns, strict=True):
        series[name] = _to_series(column)
        if _is_sequence(column):
            lengths.add(len(series[name]))
        if str(getattr(column, "dtype", "")).startswith(_CATEGORICAL_TYPES):
            categorical.append(name)
    if len(lengths) > 1:
        raise InputError(
            f"The columns must have one length, got {min(lengths):,} and {max(lengths):,} rows."
        )
    length = max(lengths, default=1)
    for name, cells in series.items():
        if len(cells) != length:
            series[name] = cells.new_from_index(0, length)
    named = list(labels) != list(range(len(names)))
    return Frame(pl.DataFrame(series), named, categorical)


def _as_record(row: TableLike) -> Mapping | None:
    """The names and values of a dict, a named tuple, a dataclass or a row of a pandas frame."""
    if isinstance(row, Mapping):
        return row
    if isinstance(row, tuple) and hasattr(row, "_fields"):
        return dict(zip(row._fields, row, strict=True))
    if isinstance(row, np.void) and row.dtype.names:  # a row of a structured array
        return dict(zip(row.dtype.names, row.item(), strict=True))
    if dataclasses.is_dataclass(row):
        return {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    if _is_pandas(row, ndim=1) and any(isinstance(label, str) for label in row.index):
        return dict(row.items())
    return None


def _is_pandas(source: TableLike, ndim: int) -> bool:
    """Whether this is a pandas series (1) or frame (2), or acts like one."""
    return hasattr(source, "iloc") and source.ndim == ndim


def _is_sequence(column: ColumnLike) -> bool:
    """Whether this has a value for each row, and is not a single value."""
    sized = hasattr(column, "__len__") and getattr(column, "ndim", 1) > 0
    return sized and not isinstance(column, str | bytes)


def _to_series(column: ColumnLike) -> pl.Series:
    if isinstance(column, pl.Series):
        return column
    if not _is_sequence(column):
        return from_values([column])
    if isinstance(column, Tensor):
        return _array_to_series(np.asarray(column.detach().cpu().double()))
    dtype = getattr(column, "dtype", None)
    zone = getattr(dtype, "tz", None)
    if zone is not None:
        return _zoned_to_series(column, zone)
    if hasattr(column, "__array__"):
        return _array_to_series(np.asarray(column))
    if isinstance(column, Mapping):  # from the index to the value, as pandas' to_dict() gives
        return from_values(list(column.values()))
    return from_values(list(column))


def _zoned_to_series(column: ColumnLike, zone: tzinfo) -> pl.Series:
    """pandas' times in their zone, or in UTC if polars does not know the zone by its name."""
    times = column.dt if hasattr(column, "dt") else column  # a series, or an index
    in_utc = _to_series(times.tz_convert(None)).dt.replace_time_zone("UTC")
    try:
        return in_utc.dt.convert_time_zone(str(zone))
    except pl.exceptions.PolarsError:
        return in_utc


def _array_to_series(array: np.ndarray) -> pl.Series:
    """From (n,) or (n, 1). Each row of any other shape becomes text."""
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    dtype = array.dtype
    if array.ndim == 1 and dtype.kind in _TIME_KINDS:
        return pl.Series(array.astype(f"{dtype.kind}8[us]"))
    if array.ndim == 1 and dtype.kind in _NUMBER_KINDS:
        native = _ORDINARY_FLOATS.get(dtype.char, dtype.newbyteorder("="))
        return pl.Series(array.astype(native, copy=False))
    return from_values(array.tolist())
