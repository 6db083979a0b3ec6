"""Hashes that are the same on every machine and in every version, since checkpoints hold them."""

import hashlib
from collections.abc import Iterable

import numpy as np
import polars as pl


def of_rows(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """52 bits for each row, which a float64 can hold."""
    hashes = np.zeros(rows, dtype=np.uint64)
    for column in columns:
        bits = (np.nan_to_num(column.astype(np.float64), nan=0.123) + 0.0).view(np.uint64)
        hashes = _mix(hashes ^ bits)
    return hashes >> np.uint64(12)


def of_all(hashes: np.ndarray) -> int:
    """One hash of these, in their order."""
    return int(_mix(hashes + np.arange(len(hashes), dtype=np.uint64)).sum() >> np.uint64(12))


def of_text(text: pl.Series) -> pl.Series:
    """48 bits for each cell, as float64."""
    words = text.drop_nulls().unique()
    numbers = [int.from_bytes(hashlib.sha256(word.encode()).digest()[:6]) for word in words]
    return text.replace_strict(words, numbers, default=None, return_dtype=pl.Float64)


def _mix(values: np.ndarray) -> np.ndarray:
    for _ in range(2):
        values = (values ^ (values >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return values
