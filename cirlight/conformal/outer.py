"""Past the outer edges: the last window grows on both sides, in units of the row's spread.

A y out there scores (T + 1, distance ÷ spread).
"""

import torch
from torch import Tensor

from cirlight.conformal.scores import Targets, Threshold


def score_outside(edges: Tensor, y: Targets, steps: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The scores (`steps`, `sizes`), replaced where y lies beyond the outer edges."""
    first, last = edges[:, 0].contiguous(), edges[:, -1].contiguous()
    distance = torch.maximum(first - y.down, y.up - last)
    limits = torch.finfo(edges.dtype)
    reach = (distance / spread(first, last)).clamp(limits.tiny, limits.max)
    outside = distance > 0
    return steps.masked_fill(outside, edges.shape[1]), torch.where(outside, reach, sizes)


def margin(edges: Tensor, threshold: Threshold) -> Tensor:
    """How far each row's bounds lie beyond its outer edges: 0 for a threshold inside them."""
    unit = spread(edges[:, 0], edges[:, -1])
    reach = outward(torch.ones_like(unit) * threshold.size) * unit
    outside = torch.zeros_like(unit, dtype=torch.int64) + threshold.step >= edges.shape[1]
    return torch.where(outside, reach, torch.zeros_like(reach))


def outward(size: Tensor) -> Tensor:
    """`size` raised by more than a score's rounding, so that a y that ties with it is inside."""
    return size + size.abs() * (4 * torch.finfo(size.dtype).eps)


def spread(first: Tensor, last: Tensor) -> Tensor:
    whole = (last - first).clamp(max=torch.finfo(first.dtype).max)
    return whole.masked_fill(whole == 0, 1)
