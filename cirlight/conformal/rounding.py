"""Scores that allow for the rounding of another device.

Rows with the same edges and the same target share a score. If that is the threshold, they all lie
on its very border, and the last digit of an edge can put them all outside at once. It can

- make the bin that `cir+` adds a little wider than the threshold's size,
- move a bound of `cqr`, of a side, or beyond the outer edges, which ends exactly on the target,
- carry an edge across the target, or
- swap two bins of nearly equal width, and with them the anchor or the order of the windows.

So such a row gets the highest score that it has when its edges are nudged in each of those ways.
Scores only rise, which keeps the guarantee, and predicting costs no more than before.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cirlight.conformal.edge_blocks import working_dtype
from cirlight.conformal.families import score
from cirlight.conformal.families.family import Family
from cirlight.conformal.families.sides import SIDES
from cirlight.conformal.families.tails import median
from cirlight.conformal.scores import RowScores, Scores

# The nudge, as a share of an edge's distance from the middle of the targets. Weights that are off
# by 1e-6 move an edge by about a tenth of this.
NUDGE = 3e-5
# And in units of the edge's last digit, which the last addition rounds.
LAST_DIGITS = 2
# An edge that was rounded to a whole number moves by 1 or not at all. With a smaller nudge than
# this, the chance that it does is too slight to pay a whole unit for.
LEAST_WHOLE_NUDGE = 0.02
# Earlier versions did not nudge, and their edges are gone. Their tied sizes rise by this share.
TIE_SLACK = 1e-3


@dataclass(frozen=True)
class EdgeRounding:
    """How a model's edges can differ between devices.

    Attributes:
        whole: Whether they are rounded to whole numbers.
        low, high: The limits that they are clipped to. An edge on a limit is exact.
    """

    whole: bool
    low: float
    high: float

    def allow_for(
        self, families: Sequence[Family], scores: list[RowScores], edges: Tensor, y: Tensor
    ) -> None:
        """Raise each family's scores of the rows that tie, in place. Edges are (n, T + 1)."""
        edges = edges.cpu().to(working_dtype(edges))
        y = y.cpu()
        middles = median(edges)
        centre = middles.median()
        scale = torch.maximum(edges[:, -1] - centre, centre - edges[:, 0]).median()
        rows = _tied_rows(y, middles, _nudges(middles, centre, scale))
        nudges = self._possible(_nudges(edges[rows], centre, scale), edges[rows])
        can_move = nudges.any(1)
        rows = rows[can_move]
        if len(rows) == 0:
            return
        for nudged in _nudged(edges[rows], y[rows], nudges[can_move]):
            within_limits = nudged.clamp(self.low, self.high)
            for kept, other in zip(scores, score(families, within_limits, y[rows]), strict=True):
                _raise_to(kept, other, rows)

    def _possible(self, nudges: Tensor, edges: Tensor) -> Tensor:
        if self.whole:
            nudges = (nudges - LEAST_WHOLE_NUDGE).ceil().clamp(min=0)
        return nudges.masked_fill((edges <= self.low) | (edges >= self.high), 0)


def with_tie_slack(scores: Scores) -> Scores:
    """The scores of an earlier version, with room for rounding in the sizes that tie."""
    sides = None
    if scores.side_steps is not None:
        sides = [_slackened(scores.of_side(side)) for side in SIDES]
    return Scores.sort(_slackened(RowScores(scores.steps, scores.sizes)), scores.info, sides)


def _slackened(scores: RowScores) -> RowScores:
    pairs = scores.steps.numpy() + 1j * scores.sizes.numpy()
    _, index, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    tied = torch.from_numpy(counts[index] > 1)
    raised = scores.sizes + TIE_SLACK * scores.sizes.abs()
    return RowScores(scores.steps, torch.where(tied, raised, scores.sizes))


def _nudges(edges: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    """How far each edge may be off. A network computes them on the scale of all the targets."""
    last_digit = torch.finfo(edges.dtype).eps * edges.abs()
    return NUDGE * ((edges - centre).abs() + scale) + LAST_DIGITS * last_digit


def _tied_rows(y: Tensor, middles: Tensor, nudges: Tensor) -> Tensor:
    """The rows that share their target with another, and their median but for rounding."""
    order = torch.from_numpy(np.lexsort((middles.numpy(), y.double().numpy())))
    like_next = (y[order].diff() == 0) & (middles[order].diff() <= nudges[order][1:])
    return torch.cat([order[:-1][like_next], order[1:][like_next]]).unique()


def _nudged(edges: Tensor, y: Tensor, nudges: Tensor) -> Iterator[Tensor]:
    """The (n, T + 1) edges, moved in each of the ways that can raise a score.

    They go all up, all down, and up and down in turn. Between them, the four zigzags widen any
    bin of the lower half while they narrow any bin of the upper half, and the reverse. Each way
    comes a second time with the target's own bin widened.
    """
    index = torch.arange(edges.shape[1])
    together = torch.ones_like(index)
    zigzag = 1 - 2 * (index % 2)
    mirrored = torch.where(2 * index < len(index), zigzag, -zigzag)
    for signs in (together, zigzag, mirrored):
        for moved in (edges + signs * nudges, edges - signs * nudges):
            yield moved
            yield moved + (moved - y[:, None]).sign().to(edges.dtype) * 2 * nudges


def _raise_to(scores: RowScores, others: RowScores, rows: Tensor) -> None:
    """Give `rows` their scores among `others`, where those are higher."""
    device = scores.steps.device
    rows = rows.to(device)
    steps = others.steps.to(device)
    sizes = others.sizes.to(device)
    same_step = steps == scores.steps[rows]
    higher = (steps > scores.steps[rows]) | (same_step & (sizes > scores.sizes[rows]))
    scores.steps[rows[higher]] = steps[higher]
    scores.sizes[rows[higher]] = sizes[higher]
