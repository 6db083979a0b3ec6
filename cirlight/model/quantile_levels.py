"""Calibrated quantiles at any levels, from the one-sided bounds.

From level ½ up, a quantile is the upper bound at α = 1 - level. Below, it is the lower bound at
α = level. Each side is nested in α. Where targets tie, as counts of 0 do, the two sides could
cross each other, so both are kept from passing a middle value. That only widens them.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cirlight.conformal import ranks
from cirlight.errors import InputError

HALF = 0.5


def checked_levels(levels: Any) -> list[float]:
    """A user's levels as plain numbers, in their order."""
    given = levels.tolist() if isinstance(levels, Tensor | np.ndarray) else levels
    given = given if isinstance(given, Iterable) else [given]
    checked = [ranks.without_rounding_error(level, "quantiles") for level in given]
    for level in checked:
        if not 0 < level < 1:
            raise InputError(
                f"A quantile's level must lie between 0 and 1, such as 0.9 for 90%, got {level:g}."
            )
    return checked


def sides_for(levels: Sequence[float]) -> list[tuple[float, str]]:
    """The alpha and the side of each bound that `quantiles_from` needs.

    >>> sides_for([0.1, 0.7])
    [(0.5, 'lower'), (0.5, 'upper'), (0.1, 'lower'), (0.3, 'upper')]
    """
    if not levels:
        return []
    for_levels = [
        (level, "lower") if level < HALF else (float(1 - ranks.decimal(level)), "upper")
        for level in levels
    ]
    return [(HALF, "lower"), (HALF, "upper"), *for_levels]


def quantiles_from(
    levels: Sequence[float], median: Tensor, bounds: Sequence[Tensor]
) -> list[Tensor]:
    """For each level, quantiles in the shape of the network's `median`.

    `bounds` answer `sides_for`, as intervals or as sets of one piece.
    """
    if not levels:
        return []
    lower_half, upper_half, *for_levels = (ends.reshape(*median.shape, 2) for ends in bounds)
    from_below = lower_half[..., 0]
    from_above = upper_half[..., 1]
    middle = median.clamp(from_below.minimum(from_above), from_below.maximum(from_above))
    return [
        torch.minimum(ends[..., 0], middle) if level < HALF else torch.maximum(ends[..., 1], middle)
        for level, ends in zip(levels, for_levels, strict=True)
    ]
