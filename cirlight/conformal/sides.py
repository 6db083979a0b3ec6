"""The families of one-sided bounds: a target's position among its row's edges.

For the upper side, a y in bin k, at a share f of its width, scores (k, f). Past the last edge it
scores (T + 1, distance ÷ spread), and up to the first (0, -distance ÷ spread). The lower side is
the same in a mirror.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from cirlight.conformal.outer import outward, spread
from cirlight.conformal.scores import Targets, Threshold

SIDES = ("upper", "lower")


@dataclass(frozen=True)
class Side:
    upper: bool

    def score(self, edges: Tensor, y: Targets) -> tuple[Tensor, Tensor]:
        last, target = edges.shape[1] - 1, (y.up if self.upper else y.down)[:, None]
        after = torch.searchsorted(edges, target, right=not self.upper)
        left, right = (
            edges.gather(1, (after - 1).clamp(min=0)),
            edges.gather(1, after.clamp(max=last)),
        )
        # Outside the edges, `left` and `right` are the same edge.
        width = torch.where(left < right, _span(left, right), spread(edges[:, :1], edges[:, -1:]))
        limits = torch.finfo(edges.dtype)
        sizes = ((target - left if self.upper else right - target) / width)[:, 0]
        steps = after[:, 0] if self.upper else last + 1 - after[:, 0]
        return steps, torch.where(
            steps > 0, sizes.clamp(limits.tiny, limits.max), sizes.clamp(min=-limits.max)
        )

    def bounds(self, edges: Tensor, threshold: Threshold) -> Tensor:
        """The (n, 2) bounds, of which one is infinite."""
        last, sign = edges.shape[1] - 1, 1 if self.upper else -1
        step = (torch.zeros_like(edges[:, :1], dtype=torch.int64).T + threshold.step).T
        size = (torch.ones_like(edges[:, 0]) * threshold.size)[:, None]
        near, far = (
            sign * edges.gather(1, at if self.upper else last - at)
            for at in ((step - 1).clamp(0, last), step.clamp(max=last))
        )
        inside = (step > 0) & (step <= last)
        width = torch.where(inside, _span(near, far), spread(edges[:, :1], edges[:, -1:]))
        size = torch.where(inside, size.clamp(max=1), size)
        # Rounded outward, so that a y whose score ties with the threshold is inside.
        end = torch.where(size == 0, near, outward(near + outward(size) * width))
        end = torch.where(step <= last, end.minimum(far), end)
        end = sign * torch.where(inside & (size == 1), far, end)
        other = torch.full_like(end, -sign * torch.inf)
        return torch.cat([other, end] if self.upper else [end, other], 1)


def _span(low: Tensor, high: Tensor) -> Tensor:
    return (high - low).clamp(max=torch.finfo(low.dtype).max)
