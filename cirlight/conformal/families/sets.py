"""The family of `cir_set`: the union of a row's narrowest bins, wherever they lie.

Bins are ranked from 1 by width, the lower bin first in a tie, so that rank k is always k bins.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from cirlight.conformal.families.family import Targets
from cirlight.conformal.families.outer import margin, row_steps, score_outside
from cirlight.conformal.scores import RowScores, Threshold


@dataclass(frozen=True)
class Sets:
    """Sets of bins, nested by rank. Edges are (n, T + 1)."""

    def score(self, edges: Tensor, y: Targets) -> RowScores:
        """The step is the lowest rank among the bins that hold y. Within the edges, no size."""
        widths = edges[:, 1:] - edges[:, :-1]
        holds_y = (edges[:, :-1] <= y.down[:, None]) & (y.up[:, None] <= edges[:, 1:])
        # The bin of y is the narrowest that holds it, and the lowest of those.
        width_of_y = widths.masked_fill(~holds_y, torch.inf).amin(1, keepdim=True)
        tied = widths == width_of_y
        below_y = (holds_y & tied).cumsum(1) == 0
        ranked_before = (widths < width_of_y) | (tied & below_y)
        steps = 1 + ranked_before.sum(1)
        return score_outside(edges, y, RowScores(steps, torch.zeros_like(y.up)))

    def bounds(self, edges: Tensor, threshold: Threshold) -> Tensor:
        """The (n, 2) ends of the shortest interval around each set."""
        left_out = ~_chosen_bins(edges, threshold)
        lower = edges[:, :-1].masked_fill(left_out, torch.inf).amin(1)
        upper = edges[:, 1:].masked_fill(left_out, -torch.inf).amax(1)
        beyond = margin(edges, threshold)
        return torch.stack([lower - beyond, upper + beyond], 1)

    def pieces(self, edges: Tensor, threshold: Threshold) -> Tensor:
        """Each set as (n, ⌈T / 2⌉, 2) runs of adjacent bins, in increasing order, then NaN."""
        chosen = pad(_chosen_bins(edges, threshold), (1, 1))
        # For each edge, whether the bin on either side of it is in the set.
        chosen_below = chosen[:, :-1]
        chosen_above = chosen[:, 1:]
        lower = _marked_edges(edges, chosen_above & ~chosen_below)
        upper = _marked_edges(edges, chosen_below & ~chosen_above)
        beyond = margin(edges, threshold)[:, None]
        return torch.stack([lower - beyond, upper + beyond], 2)


def most_pieces(edges: Tensor) -> int:
    """⌈T / 2⌉, when every other bin is in the set."""
    return edges.shape[1] // 2


def _chosen_bins(edges: Tensor, threshold: Threshold) -> Tensor:
    """Whether each of the (n, T) bins is in its row's set. It needs no stable sort."""
    widths = edges[:, 1:] - edges[:, :-1]
    count = row_steps(edges, threshold).clamp(1, widths.shape[1])[:, None]
    widest = widths.sort(1).values.gather(1, count - 1)
    narrower = widths < widest
    tied = widths == widest
    room_for_ties = count - narrower.sum(1, keepdim=True)
    return narrower | (tied & (tied.long().cumsum(1) <= room_for_ties))


def _marked_edges(edges: Tensor, marked: Tensor) -> Tensor:
    """Each row's marked edges and then NaN, as (n, ⌈T / 2⌉)."""
    slots = marked.cumsum(1).masked_fill(~marked, 0)  # slot 0 takes the others, and is dropped
    padding = edges.new_full((edges.shape[0], most_pieces(edges) + 1), torch.nan)
    return padding.scatter(1, slots, edges)[:, 1:]
