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


def of_rows(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """A (rows,) uint64 hash of 52 bits, from any number of (rows,) columns."""
    hashes = np.zeros(rows, dtype=np.uint64)
    for column in columns:
        values = np.nan_to_num(column.astype(np.float64), nan=NAN_STAND_IN)
        values += 0.0  # -0 becomes 0
        hashes = _mix(hashes ^ values.view(np.uint64))
    return hashes >> DROPPED_BITS


def of_all(hashes: np.ndarray) -> int:
    """One hash of these, in their order."""
    positions = np.arange(len(hashes), dtype=np.uint64)
    return int(_mix(hashes + positions).sum() >> DROPPED_BITS)


def of_text(text: pl.Series) -> pl.Series:
    """A hash of each cell as float64, or null for a null."""
    words = text.drop_nulls().unique()
    hashes = [_of_word(word) for word in words]
    return text.replace_strict(words, hashes, default=None, return_dtype=pl.Float64)


def _of_word(word: str) -> int:
    return int.from_bytes(hashlib.sha256(word.encode()).digest()[:TEXT_BYTES])


def _mix(values: np.ndarray) -> np.ndarray:
    """Scramble uint64 values, so that each bit of the result depends on all bits given."""
    for _ in range(2):
        folded = values ^ (values >> np.uint64(32))
        values = folded * GOLDEN_MULTIPLIER + np.uint64(1)
    return values
