"""Past the outer edges: the last window grows on both sides, in units of the row's spread.

A y out there scores (T + 1, distance ÷ spread). All edges here are (n, T + 1).
"""

import torch
from torch import Tensor

from cirlight.conformal.families.family import Targets
from cirlight.conformal.scores import RowScores, Threshold

# More than the relative error of a score and its bound together, in units of the dtype's eps.
ROUNDING_ERRORS = 4


def score_outside(edges: Tensor, y: Targets, inside: RowScores) -> RowScores:
    """The scores `inside`, replaced where y lies beyond the outer edges."""
    first = edges[:, 0].contiguous()
    last = edges[:, -1].contiguous()
    distance = torch.maximum(first - y.down, y.up - last)
    limits = torch.finfo(edges.dtype)
    in_spreads = (distance / spread(first, last)).clamp(limits.tiny, limits.max)
    outside = distance > 0
    steps = inside.steps.masked_fill(outside, edges.shape[1])
    sizes = torch.where(outside, in_spreads, inside.sizes)
    return RowScores(steps, sizes)


def margin(edges: Tensor, threshold: Threshold) -> Tensor:
    """How far each row's bounds lie beyond its outer edges, as (n,); 0 for a threshold inside."""
    distance = outward(row_sizes(edges, threshold)) * spread(edges[:, 0], edges[:, -1])
    outside = row_steps(edges, threshold) >= edges.shape[1]
    return torch.where(outside, distance, torch.zeros_like(distance))


def row_steps(edges: Tensor, threshold: Threshold) -> Tensor:
    """The threshold's step as (n,), also if it is one for all rows."""
    return torch.zeros_like(edges[:, 0], dtype=torch.int64) + threshold.step


def row_sizes(edges: Tensor, threshold: Threshold) -> Tensor:
    """The threshold's size as (n,), also if it is one for all rows."""
    return torch.ones_like(edges[:, 0]) * threshold.size


def outward(size: Tensor) -> Tensor:
    """`size` raised by more than a score's rounding, so that a y that ties with it is inside."""
    return size + size.abs() * (ROUNDING_ERRORS * torch.finfo(size.dtype).eps)


def spread(first: Tensor, last: Tensor) -> Tensor:
    """The distance between a row's outer edges, or 1 where they are equal."""
    distance = finite_distance(first, last)
    return distance.masked_fill(distance == 0, 1)


def finite_distance(low: Tensor, high: Tensor) -> Tensor:
    """high - low, or the largest float where that overflows."""
    return (high - low).clamp(max=torch.finfo(low.dtype).max)
