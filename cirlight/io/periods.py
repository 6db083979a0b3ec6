"""pandas' periods, which Parquet and Arrow store as counts of months, weeks or the like."""

import json
import re

import numpy as np
import polars as pl

_UNITS = {"M": "M", "D": "D", "H": "h", "T": "m", "MIN": "m", "S": "s", "MS": "ms", "US": "us"}
_DAYS = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"]


def without_extensions(frame: pl.DataFrame) -> pl.DataFrame:
    """A period becomes the time at which it starts, and any other extension type what it stores."""
    if not any(isinstance(kind, pl.BaseExtension) for kind in frame.dtypes):
        return frame
    return pl.DataFrame([_plain(column).alias(column.name) for column in frame])


def _plain(column: pl.Series) -> pl.Series:
    if not isinstance(kind := column.dtype, pl.BaseExtension):
        return column
    stored = column.ext.storage()
    if kind.ext_name() != "pandas.period":
        return stored
    name, _, end = json.loads(kind.ext_metadata() or "{}").get("freq", "").partition("-")
    name, counts = re.sub(r"^\d+", "", name).upper(), stored.fill_null(0).to_numpy()
    if name in ("Y", "A"):
        return stored + 1970
    if name == "Q":
        starts = (3 * counts).astype("M8[M]")
    elif name == "W":
        starts = (7 * counts - 10 + _DAYS.index(end or "SUN")).astype("M8[D]")
    elif name == "B":
        starts = np.busday_offset(np.datetime64("1970-01-01"), counts)
    else:
        starts = counts.astype(f"M8[{_UNITS.get(name, 'ns')}]")
    return pl.Series(starts.astype("M8[us]")).set(stored.is_null(), None)
