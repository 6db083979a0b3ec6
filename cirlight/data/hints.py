"""Columns that may not be the features that they seem: identifiers, units and times."""

import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from cirlight.common.shell import setting
from cirlight.errors import note

_ID_WORDS = {"id", "key", "uuid", "index", "idx", "serial", "identifier"}
_UNIT_WORDS = {
    *("patient", "subject", "participant", "person", "user", "customer", "client", "account"),
    *("household", "student", "employee", "shop", "store", "device", "machine", "document"),
}
SAMPLE_ROWS = 100_000


def is_identifier(name: str, values: np.ndarray) -> bool:
    """Whole numbers that are nearly all different, and fill their range or are named so."""
    if len(values) < 30 or not np.isfinite(values).all() or (values % 1 != 0).any():
        return False
    named = bool(_ID_WORDS.intersection(_words(name)[-1:]))
    if not named and values.max() - values.min() > 1.5 * len(values):
        return False
    return len(np.unique(values)) >= (0.8 if named else 0.95) * len(values)


def note_unit(labels: Mapping[str, pl.Series], features: Mapping[str, np.ndarray]) -> None:
    """Point out the column of `labels` that most likely tells which rows belong together.

    It has many values with a few rows each. Its name says so, or its values are codes like P017,
    or other columns describe its values and not the rows.
    """
    varied: dict[str, np.ndarray] | None = None
    found = []
    for name, column in labels.items():
        column = column[:SAMPLE_ROWS].alias("")
        count, rows = column.n_unique(), len(column)
        if not 10 <= count <= rows / 1.25:
            continue
        *before, last = _words(name) or [""]
        last = before[-1] if before and last in ("no", "nr", "number", "code", "name") else last
        signs = (last in _ID_WORDS) + 2 * (last in _UNIT_WORDS)
        signs += 2 * (last in _ID_WORDS and bool(_UNIT_WORDS.intersection(before)))
        text = column.dtype == pl.String and max(20, rows / 200) <= count
        if text:
            signs += column.str.contains(r"^\p{L}[\p{L} _#-]{0,12}\d+$").all()
        if text and not signs:
            if varied is None:
                varied = {k: v[:SAMPLE_ROWS] for k, v in list(features.items())[:50]}
                varied = {k: v for k, v in varied.items() if len(np.unique(v)) >= 10}
            order = column.arg_sort().to_numpy()
            same = np.diff(column.rank("dense").fill_null(0).to_numpy()[order]) == 0
            fixed = [(np.diff(v[order])[same] == 0).all() for k, v in varied.items() if k != name]
            signs = 2 <= sum(fixed) < len(fixed)
        if signs:
            found.append((signs, count, name, rows / count))
    if found:
        *_, name, each = max(found)
        note(
            f"{name!r} looks like a unit, such as a patient or a shop, with {each:,.1f} rows for "
            "each value. If you will predict for new ones, the intervals hold only with "
            f"{setting('--data.unit', name)}"
        )


def note_time(dated: list[str]) -> None:
    if dated:
        note(
            f"The rows are split at random, though {dated[0]!r} holds dates. If you will predict "
            f"for later dates, split them in time order: {setting('--data.time', dated[0])}"
        )


def _words(name: str) -> list[str]:
    """
    >>> _words("customerID"), _words("IDpol"), _words("userid"), _words("paid")
    (['customer', 'id'], ['pol', 'id'], ['user', 'id'], ['paid'])
    """
    if (lower := name.lower()).removesuffix("id") in _UNIT_WORDS and lower.endswith("id"):
        return [lower[:-2], "id"]
    words = [word.lower() for word in re.findall(r"ID|[A-Z]?[a-z]+|[A-Z]+", name)]
    return [*words[1:], "id"] if words[:1] == ["id"] else words
