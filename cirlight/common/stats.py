"""Robust centres and scales of a column."""

import numpy as np
from torch import Tensor

# A value is wild if it lies this many times further from the median than nine in ten do.
WILD = 50


def centre_and_scale(values: Tensor) -> tuple[float, float]:
    """The median of the finite values, and the median distance of those that differ from it."""
    centre, distances = _around_median(_finite(values))
    return centre, float(np.quantile(distances, 0.5, method="lower")) if len(distances) else 1.0


def inlier_range(values: Tensor) -> tuple[float, float]:
    """The limits beyond which a value is wild.

    >>> import torch
    >>> inlier_range(torch.tensor([-1.0, 0.0, 1.0] * 10 + [1e9]))
    (-50.0, 50.0)
    """
    centre, distances = _around_median(_finite(values))
    reach = WILD * float(np.quantile(distances, 0.9, method="lower")) if len(distances) else 0.0
    return centre - reach, centre + reach


def needs_float64(values: Tensor) -> bool:
    """Whether float32 would blur the values, or overflow on them.

    >>> import torch
    >>> needs_float64(1.7e12 + torch.arange(100.0, dtype=torch.float64))
    True
    """
    centre, scale = centre_and_scale(values)
    largest = float(np.abs(_finite(values)).max(initial=0))
    return abs(centre) > 1e4 * scale or largest > 1e30 or scale < 1e-30


def _finite(values: Tensor) -> np.ndarray:
    array = values.detach().cpu().numpy() if values.element_size() > 2 else values.float().cpu()
    array = np.asarray(array, dtype=np.float64)
    return array[np.isfinite(array)]


def _around_median(values: np.ndarray) -> tuple[float, np.ndarray]:
    """The median, and the distances from it that are not 0."""
    centre = float(np.quantile(values, 0.5, method="lower")) if len(values) else 0.0
    return centre, np.abs(values[values != centre] - centre)
