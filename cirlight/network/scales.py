"""Robust centres and scales of a column."""

from torch import Tensor


def centre_and_scale(values: Tensor) -> tuple[float, float]:
    """The median of the finite values, and the median distance of those that differ from it."""
    values = values[values.isfinite()].double()
    if len(values) == 0:
        return 0.0, 1.0
    centre = values.median()
    distances = (values - centre).abs()
    distances = distances[distances > 0]
    return float(centre), float(distances.median()) if len(distances) else 1.0


def needs_float64(values: Tensor) -> bool:
    """Whether float32 would blur the values, or overflow on them.

    >>> import torch
    >>> needs_float64(1.7e12 + torch.arange(100.0, dtype=torch.float64))
    True
    """
    centre, scale = centre_and_scale(values)
    largest = float(values.nan_to_num(0, 0, 0).abs().max()) if len(values) else 0
    return abs(centre) > 1e4 * scale or largest > 1e30 or scale < 1e-30
