"""From frames, arrays and tensors to a polars frame."""

from collections.abc import Collection
from typing import Any

import numpy as np
import polars as pl
from torch import Tensor

from cirlight.errors import InputError
from cirlight.tables.table import distinct


def to_frame(source: Any, wanted: Collection[str]) -> tuple[pl.DataFrame, bool]:
    """A polars frame, and whether its columns have real names. An index counts if it is wanted."""
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    if isinstance(source, list) and source and isinstance(source[0], dict):
        source = pl.DataFrame(source, strict=False, infer_schema_length=None)
    if isinstance(source, pl.DataFrame):
        if source.columns != [f"column_{i + 1}" for i in range(source.width)]:
            return source, True
        return source.rename({name: str(i) for i, name in enumerate(source.columns)}), False
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        if levels := [n for n in source.index.names if n in wanted and n not in source.columns]:
            source = source.reset_index(levels)
        names = distinct([str(name) for name in source.columns])
        columns = [_from_pandas(source.iloc[:, i]) for i in range(len(names))]
        named = list(source.columns) != list(range(len(names)))
        return pl.DataFrame(dict(zip(names, columns, strict=True))), named
    array = source.detach().cpu().double().numpy() if isinstance(source, Tensor) else source
    array = np.asarray(array, dtype=None if isinstance(array, np.ndarray) else object)
    if array.ndim != 2:
        raise InputError(
            "The rows must be a pandas or polars frame, or an array of shape (rows, columns); "
            f"got {type(source).__name__} of shape {array.shape}."
        )
    return pl.DataFrame({str(i): _from_numpy(values) for i, values in enumerate(array.T)}), False


def _from_pandas(column: Any) -> pl.Series:
    """polars converts pandas columns only through pyarrow, which users may not have."""
    if getattr(column.dtype, "tz", None) is not None:
        column = column.dt.tz_convert(None)
    return _from_numpy(column.to_numpy())


def _from_numpy(values: np.ndarray) -> pl.Series:
    if values.dtype.kind in "mM":
        return pl.Series(values.astype(f"{values.dtype.kind}8[us]"))
    if values.dtype.kind in "biuf":
        return pl.Series(values.astype(np.float32) if values.dtype == np.float16 else values)
    return pl.Series([str(value) for value in values], dtype=pl.String)
