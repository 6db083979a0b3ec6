"""Robust centres and scales of a column. Values that are not finite are left out."""

import numpy as np
from torch import Tensor

# A value is an outlier if it lies this many times further from the median than nine in ten do.
OUTLIER_FACTOR = 50
# float32 has about seven digits. A centre this many scales from 0 takes four of them.
FLOAT32_CENTRE_IN_SCALES = 1e4
# Sizes that keep well clear of float32's overflow at 3e38, and its underflow at 1e-38.
FLOAT32_LARGEST = 1e30
FLOAT32_SMALLEST = 1e-30


def centre_and_scale(values: Tensor) -> tuple[float, float]:
    """The median, and the median distance from it of the values that differ from it.

    >>> import torch
    >>> centre_and_scale(torch.tensor([1.0, 5.0, 5.0, 7.0, 900.0]))
    (5.0, 4.0)
    """
    centre, distances = _median_and_distances(_finite(values))
    if len(distances) == 0:
        return centre, 1.0
    return centre, _quantile(distances, 0.5)


def inlier_range(values: Tensor) -> tuple[float, float]:
    """The limits beyond which a value is an outlier.

    >>> import torch
    >>> inlier_range(torch.tensor([-1.0, 0.0, 1.0] * 10 + [1e9]))
    (-50.0, 50.0)
    """
    centre, distances = _median_and_distances(_finite(values))
    reach = OUTLIER_FACTOR * _quantile(distances, 0.9) if len(distances) else 0.0
    return centre - reach, centre + reach


def needs_float64(values: Tensor) -> bool:
    """Whether float32 would blur the values, or overflow on them.

    >>> import torch
    >>> needs_float64(1.7e12 + torch.arange(100.0, dtype=torch.float64))
    True
    """
    centre, scale = centre_and_scale(values)
    largest = float(np.abs(_finite(values)).max(initial=0))
    blurred = abs(centre) > FLOAT32_CENTRE_IN_SCALES * scale
    return blurred or largest > FLOAT32_LARGEST or scale < FLOAT32_SMALLEST


def _finite(values: Tensor) -> np.ndarray:
    """The finite values, in float64."""
    if values.element_size() <= 2:  # NumPy has no bfloat16
        values = values.float()
    array = np.asarray(values.detach().cpu().numpy(), dtype=np.float64)
    return array[np.isfinite(array)]


def _median_and_distances(values: np.ndarray) -> tuple[float, np.ndarray]:
    """The median, and the distances from it that are not 0."""
    median = _quantile(values, 0.5) if len(values) else 0.0
    return median, np.abs(values[values != median] - median)


def _quantile(values: np.ndarray, level: float) -> float:
    """A quantile that is one of the values, and never a mean of two."""
    return float(np.quantile(values, level, method="lower"))
