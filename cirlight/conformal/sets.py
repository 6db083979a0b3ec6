"""The family of `cir_set`: the union of a row's narrowest bins, wherever they lie.

Bins are ranked from 1 by width, the lower bin first in a tie, so that rank k is always k bins.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from cirlight.conformal.outer import margin, score_outside
from cirlight.conformal.scores import Targets, Threshold


@dataclass(frozen=True)
class Sets:
    """Sets of bins, nested by rank."""

    def score(self, edges: Tensor, y: Targets) -> tuple[Tensor, Tensor]:
        """The lowest rank among the bins that hold y, and a size that is 0 within the edges."""
        widths = edges[:, 1:] - edges[:, :-1]
        holds = (edges[:, :-1] <= y.down[:, None]) & (y.up[:, None] <= edges[:, 1:])
        best = widths.masked_fill(~holds, torch.inf).amin(1, keepdim=True)
        passed = (holds & (widths == best)).cumsum(1) == 0
        steps = 1 + ((widths < best) | ((widths == best) & passed)).sum(1)
        return score_outside(edges, y, steps, torch.zeros_like(y.up))

    def bounds(self, edges: Tensor, threshold: Threshold) -> Tensor:
        """The (n, 2) ends of the shortest interval around each set."""
        left_out, beyond = ~_chosen(edges, threshold), margin(edges, threshold)
        lower = edges[:, :-1].masked_fill(left_out, torch.inf).amin(1)
        upper = edges[:, 1:].masked_fill(left_out, -torch.inf).amax(1)
        return torch.stack([lower - beyond, upper + beyond], 1)

    def pieces(self, edges: Tensor, threshold: Threshold) -> Tensor:
        """Each set as (n, ⌈T / 2⌉, 2) runs of adjacent bins, in increasing order, then NaN."""
        chosen = pad(_chosen(edges, threshold), (1, 1))
        before, after, most = chosen[:, :-1], chosen[:, 1:], edges.shape[1] // 2
        beyond = margin(edges, threshold)[:, None]

        def packed(marked: Tensor) -> Tensor:
            slots = marked.cumsum(1) * marked  # slot 0 takes the edges that are not marked
            return edges.new_full((edges.shape[0], most + 1), torch.nan).scatter(1, slots, edges)[
                :, 1:
            ]

        return torch.stack([packed(after & ~before) - beyond, packed(before & ~after) + beyond], 2)


def _chosen(edges: Tensor, threshold: Threshold) -> Tensor:
    """Whether each of the (n, T) bins is in its row's set. It needs no stable sort."""
    widths = edges[:, 1:] - edges[:, :-1]
    k = torch.zeros_like(edges[:, 0], dtype=torch.int64) + threshold.step
    k = k.clamp(1, widths.shape[1])[:, None]
    widest = widths.sort(1).values.gather(1, k - 1)
    narrower, tied = widths < widest, widths == widest
    return narrower | (tied & (tied.long().cumsum(1) <= k - narrower.sum(1, keepdim=True)))
