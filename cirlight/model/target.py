"""The values that a target can take: its limits, and whether it is whole."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cirlight.common.stats import inlier_range, needs_float64
from cirlight.common.tensors import device_for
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

    def seen(self, y: Tensor, whole: bool) -> "TargetRange":
        """With what these training targets show. Without `whole`, nothing is rounded."""
        self.check(y)
        never_negative = self.lower is None and bool(y.min() >= 0)
        whole = whole and bool((y % 1 == 0).all())
        return TargetRange(self.lower, self.upper, never_negative, whole, needs_float64(y))

    def check(self, y: Tensor) -> None:
        (low, high), y = self._limits, y.cpu()
        if len(outside := y[(y < low) | (y > high)]):
            name, limit = ("lower", low) if outside[0] < low else ("upper", high)
            raise InputError(
                f"A target of {float(outside[0]):.10g} lies beyond {name}_bound={limit:.10g}, "
                "where no interval could cover it. Correct the row, or widen the bound."
            )

    def shape(self, edges: Tensor) -> Tensor:
        """The network's edges as the head sees them."""
        if any(float(np.float32(limit)) != limit for limit in self._limits):
            # In float32, a target that equals the limit would lie outside it.
            edges = edges.to(device_for(torch.float64, edges.device)).double()
        edges = edges.round() if self.whole else edges
        return self._clip((edges.relu() if self.never_negative else edges) + 0.0)

    def finish(self, bounds: Tensor) -> Tensor:
        """The head's (..., 2) bounds, rounded outward and within the declared limits."""
        if self.whole:
            bounds = torch.stack([bounds[..., 0].floor(), bounds[..., 1].ceil() + 0.0], -1)
        return self._clip(bounds)

    def _clip(self, values: Tensor) -> Tensor:
        return values if self.lower is self.upper is None else values.clamp(self.lower, self.upper)

    @property
    def _limits(self) -> tuple[float, float]:
        low = -math.inf if self.lower is None else self.lower
        return low, math.inf if self.upper is None else self.upper


def note_wild_targets(y: Tensor) -> None:
    low, high = inlier_range(y := y.reshape(-1))
    if len(wild := y[(y < low) | (y > high)]):
        note(
            f"{counted(len(wild), 'training target')} of {len(y):,}, such as "
            f"{float(wild[wild.abs().argmax()]):.10g}, lie{'s' * (len(wild) == 1)} extremely far "
            "from the rest. They do not set the width of the intervals. If they are mistakes, "
            "correct them; if they stand for no value, name them in --data.missing."
        )
