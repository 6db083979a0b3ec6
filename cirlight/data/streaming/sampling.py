"""Samples that come out the same however the rows are shared out, or cut into blocks.

Each row has a *priority*: a hash of the seed and of its place in the table. The rows of least
priority are a random sample, and the sample of several samples is that of all their rows.
"""

import numpy as np
import polars as pl

from cirlight.data import hashing

# Hashes lie from 0 up to this. They are held in float64, which is exact for them.
HASH_RANGE = 2.0**52


def priorities_of(values: np.ndarray, seed: int) -> np.ndarray:
    """(n,) hashes of (n,) numbers, such as those of rows or of units."""
    return hashing.of_rows([np.full(len(values), seed), values], len(values)).astype(np.float64)


def cutoff(priorities: np.ndarray, most: int) -> float:
    """The greatest priority among the `most` least. It is infinite if there are no more than that.

    >>> cutoff(np.array([5.0, 1, 9, 3]), 2), cutoff(np.array([5.0, 1]), 2)
    (3.0, inf)
    """
    if len(priorities) <= most:
        return np.inf
    return float(np.partition(priorities, most - 1)[most - 1])


def least_of_each(priorities: np.ndarray, labels: np.ndarray, most: int) -> np.ndarray:
    """(n,) whether each row is among the `most` of least priority that have its label.

    >>> least_of_each(np.array([5.0, 1, 9, 3]), np.array([0, 0, 1, 0]), 2).tolist()
    [False, True, True, True]
    """
    rows = pl.DataFrame({"priority": priorities, "label": labels})
    ranks = rows.select(pl.col("priority").rank("ordinal").over("label")).to_series()
    return ranks.to_numpy() <= most
