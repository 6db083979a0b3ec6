"""The synthetic data of Guo, Luo and Zhou (2026): counts with noise and rare outliers."""

import numpy as np
import polars as pl

from cirlight.errors import InputError

# The paper's share of rows that get an outlier added.
OUTLIER_SHARE = 0.09


def synthetic(rows: int, symmetry: float = 0.0, seed: int = 0) -> pl.DataFrame:
    """A table of x, uniform on [0, 1], and y, whose sign flips with probability `symmetry`.

    y = Poisson(sin²(2πx) + 0.1) + 0.2 x ε₁ + 1{ε₂ < 0.09} (5 + 2 ε₃), with ε₁ and ε₃ standard
    normal and ε₂ uniform.

    >>> synthetic(100).shape
    (100, 2)
    """
    if rows < 1 or not 0 <= symmetry <= 1:
        raise InputError(
            f"rows must be positive and symmetry between 0 and 1, got {rows} and {symmetry}."
        )
    random = np.random.RandomState(seed % 2**32)
    x = random.random(rows)
    return pl.DataFrame({"x": x, "y": draw(x, symmetry, random)})


def draw(x: np.ndarray, symmetry: float, random: np.random.RandomState) -> np.ndarray:
    """One y for each x, by the formula of `synthetic`."""
    counts = random.poisson(np.sin(2 * np.pi * x) ** 2 + 0.1)
    is_outlier = random.random(x.shape) < OUTLIER_SHARE
    outliers = np.where(is_outlier, random.normal(5, 2, x.shape), 0.0)
    noise = 0.2 * x * random.standard_normal(x.shape)
    y = counts + noise + outliers
    is_flipped = random.random(x.shape) < symmetry
    return np.where(is_flipped, -y, y)
