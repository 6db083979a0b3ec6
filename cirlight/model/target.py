"""The values that a target can take: its limits, and whether it is whole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cirlight.common.batch import RowInfo, by_target
from cirlight.common.stats import inlier_range, needs_float64
from cirlight.common.tensors import device_for
from cirlight.conformal.rounding import EdgeRounding
from cirlight.errors import InputError, counted, note


@dataclass(frozen=True)
class TargetRange:
    """What the user declared and what the training targets showed.

    What they showed shapes the edges before the head sees them, so it is part of the model and
    costs no coverage if it turns out wrong. The head stops its bounds at 0 for as long as the
    calibration targets were never negative either.

    Attributes:
        lower, upper: The declared limits.
        never_negative: Whether no training target was below 0.
        whole: Whether all were whole numbers.
        float64: Whether float32 would blur them.
    """

    lower: float | None = None
    upper: float | None = None
    never_negative: bool = False
    whole: bool = False
    float64: bool = False

    def __post_init__(self) -> None:
        low, high = self._limits
        if not low < high:
            raise InputError(
                f"lower_bound must be below upper_bound, got {self.lower} and {self.upper}."
            )

    def fitted(self, y: Tensor, whole_numbers: bool) -> "TargetRange":
        """With what these training targets show. Without `whole_numbers`, nothing is rounded."""
        y = y[~y.isnan()]
        self.check(y)
        return TargetRange(
            self.lower,
            self.upper,
            never_negative=self.lower is None and bool(y.min() >= 0),
            whole=whole_numbers and bool((y % 1 == 0).all()),
            float64=needs_float64(y),
        )

    def check(self, y: Tensor) -> None:
        """Refuse targets beyond a declared limit."""
        low, high = self._limits
        y = y.cpu()
        outside = y[(y < low) | (y > high)]
        if len(outside) == 0:
            return
        first = float(outside[0])
        limit = f"lower_bound={low:.10g}" if outside[0] < low else f"upper_bound={high:.10g}"
        raise InputError(
            f"A target of {first:.10g} lies beyond {limit}, where no interval could cover it. "
            "Correct the row, or widen the bound."
        )

    def from_network(self, edges: Tensor, info: RowInfo) -> Tensor:
        """`shape`, for (n, T + 1) edges that may be relative to their rows' offsets and scales."""
        if info.offset is not None and info.scale is not None:
            edges = edges.to(info.offset.device).double()
            edges = torch.addcmul(info.offset[:, None], edges, info.scale[:, None])
            edges = edges if self.float64 else edges.float()
        return self.shape(edges, info.floor)

    def shape(self, edges: Tensor, floors: Tensor | None = None) -> Tensor:
        """The network's (n, T + 1) edges as the head sees them, with the rows' (n,) floors."""
        if any(float(np.float32(limit)) != limit for limit in self._limits):
            # In float32, a target that equals the limit would lie outside it.
            edges = edges.to(device_for(torch.float64, edges.device)).double()
        if self.whole:
            edges = edges.round()
        if floors is not None and self.lower is None:
            edges = edges.maximum(floors[:, None].to(edges.dtype).to(edges.device))
        elif self.never_negative:
            edges = edges.relu()
        return self._clip(_without_negative_zero(edges))

    @property
    def rounding(self) -> EdgeRounding:
        """How the edges that `shape` gives can differ between devices."""
        low, high = self._limits
        return EdgeRounding(self.whole, 0 if self.never_negative else low, high)

    def finish(self, bounds: Tensor) -> Tensor:
        """The head's (..., 2) bounds, rounded outward and within the declared limits."""
        if self.whole:
            lower = bounds[..., 0].floor()
            upper = _without_negative_zero(bounds[..., 1].ceil())
            bounds = torch.stack([lower, upper], -1)
        return self._clip(bounds)

    def _clip(self, values: Tensor) -> Tensor:
        if self.lower is None and self.upper is None:
            return values
        return values.clamp(self.lower, self.upper)

    @property
    def _limits(self) -> tuple[float, float]:
        low = -math.inf if self.lower is None else self.lower
        high = math.inf if self.upper is None else self.upper
        return low, high


# A declared limit: one for all targets, or a list with one for each.
Limit = float | list[float | None] | None


def declared_ranges(lower: Limit, upper: Limit, count: int | None = None) -> list[TargetRange]:
    """That of each of `count` targets; by default, of as many as the limits are for.

    >>> [(own.lower, own.upper) for own in declared_ranges(0, [None, 7])]
    [(0, None), (0, 7)]
    """
    limits = {"lower_bound": lower, "upper_bound": upper}
    lengths = [len(limit) for limit in limits.values() if isinstance(limit, list)]
    count = count or max([1, *lengths])
    for name, limit in limits.items():
        if isinstance(limit, list) and len(limit) != count:
            raise InputError(
                f"{name} has {counted(len(limit), 'value')} for {counted(count, 'target')}. Give "
                "one number for all, or a list with a number or null for each."
            )
    each = [limit if isinstance(limit, list) else [limit] * count for limit in limits.values()]
    return [TargetRange(low, high) for low, high in zip(*each, strict=True)]


def check_within(ranges: Sequence[TargetRange], y: Tensor) -> None:
    """Refuse (n,) or (n, targets) values beyond their targets' declared limits."""
    for target, target_y in zip(ranges, by_target(y), strict=True):
        target.check(target_y)


def note_outliers(y: Tensor) -> None:
    """Point out the (n,) training values of a target that lie extremely far from the rest."""
    y = y[~y.isnan()]
    low, high = inlier_range(y)
    outliers = y[(y < low) | (y > high)]
    if len(outliers) == 0:
        return
    furthest = float(outliers[outliers.abs().argmax()])
    note(
        f"{counted(len(outliers), 'training target')} of {len(y):,}, such as {furthest:.10g}, "
        f"{'lies' if len(outliers) == 1 else 'lie'} extremely far from the rest. They do not set "
        "the width of the intervals. If they are mistakes, correct them; if they stand for no "
        "value, name them in --data.missing."
    )


def _without_negative_zero(values: Tensor) -> Tensor:
    """-0 + 0 is +0. The kernel orders floats by their bits, and nobody wants to read -0."""
    return values + 0.0
