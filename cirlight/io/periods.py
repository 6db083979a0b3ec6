"""pandas' periods, which Parquet and Arrow store as counts of months, weeks or the like."""

import json
import re
from typing import NamedTuple

import numpy as np
import polars as pl

# From pandas' name of a frequency, in upper case, to NumPy's unit. Any other is nanoseconds.
_UNITS = {"M": "M", "D": "D", "H": "h", "T": "m", "MIN": "m", "S": "s", "MS": "ms", "US": "us"}
_WEEKDAYS = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"]
# Of the weeks that end on a Sunday, number 0 starts on 22 December 1969: day -10.
_START_OF_WEEK_ZERO = -10


class _Period(NamedTuple):
    """A frequency of pandas, such as W-WED: weeks that end on a Wednesday."""

    name: str
    end: str


def without_extensions(frame: pl.DataFrame) -> pl.DataFrame:
    """A period becomes the time at which it starts, and any other extension type what it stores."""
    if not any(isinstance(dtype, pl.BaseExtension) for dtype in frame.dtypes):
        return frame
    return pl.DataFrame([_without_extension(column).alias(column.name) for column in frame])


def _without_extension(column: pl.Series) -> pl.Series:
    dtype = column.dtype
    if not isinstance(dtype, pl.BaseExtension):
        return column
    stored = column.ext.storage()
    if dtype.ext_name() != "pandas.period":
        return stored
    period = _period_of(dtype.ext_metadata())
    if period.name in ("Y", "A"):  # a year stays a number, as it is in a CSV
        return stored + 1970
    starts = _starts(stored.fill_null(0).to_numpy(), period)
    return pl.Series(starts.astype("datetime64[us]")).set(stored.is_null(), None)


def _period_of(metadata: str | None) -> _Period:
    """The period that an extension type names, without its multiple.

    >>> _period_of('{"freq": "2W-WED"}')
    _Period(name='W', end='WED')
    """
    frequency = json.loads(metadata or "{}").get("freq", "")
    name, _, end = frequency.partition("-")
    return _Period(re.sub(r"^\d+", "", name).upper(), end)


def _starts(counts: np.ndarray, period: _Period) -> np.ndarray:
    """When each period starts, from its count of periods since 1970."""
    if period.name == "Q":
        return (3 * counts).astype("datetime64[M]")
    if period.name == "W":
        days_after_sunday = _WEEKDAYS.index(period.end or "SUN")
        return (7 * counts + _START_OF_WEEK_ZERO + days_after_sunday).astype("datetime64[D]")
    if period.name == "B":  # business days
        return np.busday_offset(np.datetime64("1970-01-01"), counts)
    unit = _UNITS.get(period.name, "ns")
    return counts.astype(f"datetime64[{unit}]")
