"""The families of one-sided bounds: a target's position among its row's edges.

For the upper side, a y in bin k, at a share f of its width, scores (k, f). Past the last edge it
scores (T + 1, distance ÷ spread), and up to the first (0, -distance ÷ spread). The lower side is
the same in a mirror.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from cirlight.conformal.families.family import Targets
from cirlight.conformal.families.outer import finite_distance, outward, row_sizes, row_steps, spread
from cirlight.conformal.scores import RowScores, Threshold

SIDES = ("upper", "lower")


@dataclass(frozen=True)
class Side:
    """Intervals that are infinite at one end, and end at an `upper` or a lower bound."""

    upper: bool

    def score(self, edges: Tensor, y: Targets) -> RowScores:
        """The bin that holds y, and how far into it y lies. Edges are (n, T + 1)."""
        bins = edges.shape[1] - 1
        next_edge = y.edge_above if self.upper else y.edge_below + 1
        left = _edge_at(edges, (next_edge - 1).clamp(min=0))
        right = _edge_at(edges, next_edge.clamp(max=bins))
        inside = left < right  # outside the edges, they are the same edge
        unit = torch.where(inside, finite_distance(left, right), spread(edges[:, 0], edges[:, -1]))
        if self.upper:
            steps = next_edge
            sizes = (y.up - left) / unit
        else:
            steps = bins + 1 - next_edge
            sizes = (right - y.down) / unit
        limits = torch.finfo(edges.dtype)
        positive = sizes.clamp(limits.tiny, limits.max)
        return RowScores(steps, torch.where(steps > 0, positive, sizes.clamp(min=-limits.max)))

    def bounds(self, edges: Tensor, threshold: Threshold) -> Tensor:
        """The (n, 2) bounds, of which one is infinite."""
        end = self._mirrored_end(edges, threshold)
        infinite = torch.full_like(end, torch.inf)
        return torch.stack([-infinite, end] if self.upper else [-end, infinite], 1)

    def _mirrored_end(self, edges: Tensor, threshold: Threshold) -> Tensor:
        """The (n,) upper bounds, or the lower bounds negated."""
        bins = edges.shape[1] - 1
        step = row_steps(edges, threshold)
        near = self._mirrored_edge(edges, (step - 1).clamp(0, bins))
        far = self._mirrored_edge(edges, step.clamp(max=bins))
        inside = (step > 0) & (step <= bins)
        unit = torch.where(inside, finite_distance(near, far), spread(edges[:, 0], edges[:, -1]))
        size = row_sizes(edges, threshold)
        size = torch.where(inside, size.clamp(max=1), size)

        # Rounded outward, so that a y whose score ties with the threshold is inside.
        end = outward(near + outward(size) * unit)
        # A bound that falls on an edge is exactly that edge, and none passes the end of its bin.
        end = torch.where(size == 0, near, end)
        end = torch.where(step <= bins, end.minimum(far), end)
        return torch.where(inside & (size == 1), far, end)

    def _mirrored_edge(self, edges: Tensor, index: Tensor) -> Tensor:
        """Each row's edge at `index`. The lower side counts from the top, and negates it."""
        if self.upper:
            return _edge_at(edges, index)
        return -_edge_at(edges, edges.shape[1] - 1 - index)


def _edge_at(edges: Tensor, index: Tensor) -> Tensor:
    return edges.gather(1, index[:, None])[:, 0]
