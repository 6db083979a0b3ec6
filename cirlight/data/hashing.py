"""Hashes that are the same on every machine and in every version, since checkpoints hold them."""

import hashlib
from collections.abc import Iterable

import numpy as np
import polars as pl

# Dropping these leaves 52 bits, which a float64 holds exactly.
DROPPED_BITS = np.uint64(12)
# 48 bits for a text, which a float64 holds too.
TEXT_BYTES = 6
# NaN has many bit patterns, so it is hashed as this number.
NAN_STAND_IN = 0.123
# 2⁶⁴ divided by the golden ratio. Multiplying by it carries each bit into the higher ones.
GOLDEN_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
# Rows are hashed this many at a time, which keeps them in the processor's cache.
RUN_ROWS = 8192


def of_rows(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """A (rows,) uint64 hash of 52 bits, from any number of (rows,) columns."""
    columns = list(columns)
    hashes = np.zeros(rows, dtype=np.uint64)
    for first in range(0, rows, RUN_ROWS):
        run = slice(first, first + RUN_ROWS)
        run_hashes = hashes[run]
        for column in columns:
            run_hashes ^= _bits(column[run])
            _mix(run_hashes)
    return hashes >> DROPPED_BITS


def _bits(column: np.ndarray) -> np.ndarray:
    """Those of the values in float64, the same for any two that are equal or both missing."""
    values = column.astype(np.float64)
    values += 0.0  # -0 becomes 0
    if not np.isfinite(values).all():
        values = np.nan_to_num(values, nan=NAN_STAND_IN)
    return values.view(np.uint64)


def of_all(hashes: np.ndarray) -> int:
    """One hash of these, in their order."""
    return of_runs([of_run(hashes, first=0)])


def of_run(hashes: np.ndarray, first: int) -> int:
    """What the hashes of the rows from number `first` on add to `of_runs`."""
    positions = np.arange(first, first + len(hashes), dtype=np.uint64)
    return int(_mix(hashes + positions).sum())


def of_runs(runs: Iterable[int]) -> int:
    """`of_all`, for rows that came in runs. The order of the runs makes no difference."""
    return sum(runs) % 2**64 >> int(DROPPED_BITS)


def of_text(text: pl.Series) -> pl.Series:
    """A hash of each cell as float64, or null for a null."""
    words = text.drop_nulls().unique()
    hashes = [_of_word(word) for word in words]
    return text.replace_strict(words, hashes, default=None, return_dtype=pl.Float64)


def _of_word(word: str) -> int:
    return int.from_bytes(hashlib.sha256(word.encode()).digest()[:TEXT_BYTES])


def _mix(values: np.ndarray) -> np.ndarray:
    """Scramble uint64 values in place, so that each bit of the result depends on all bits given."""
    for _ in range(2):
        values ^= values >> np.uint64(32)
        values *= GOLDEN_MULTIPLIER
        values += np.uint64(1)
    return values
