"""Joint coverage: all of a row's targets are inside their intervals at once.

A row's joint score is the largest of its targets' scores, on a line that has no units. Each target
has a head that keeps those same joint scores, taken back to its own terms. So all reach the same
threshold, and a row is inside just if its joint score is.

How a target's scores lie on that line is its `JointScale`, which must be fixed before calibration.
Any increasing map would be valid. A good one has all targets missed about equally often.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from cirlight.common.batch import NO_INFO, RowInfo
from cirlight.conformal import floor
from cirlight.conformal.families.outer import outward
from cirlight.conformal.families.tails import quantile_spread
from cirlight.conformal.head import ConformalHead
from cirlight.conformal.scores import RowScores

# A bin near the end of an interval takes up about this share of the interval's width.
BIN_SHARE = 1 / 30
# The outer edges hold all but this many bins' worth of probability.
BINS_OUTSIDE = 0.2
# On the way back from the line, a place is raised by this many bins, and by this share. That is
# more than its rounding error.
MARGIN = 1e-9
# `overconfidence` is measured at these levels of coverage, within these limits, and is held back
# as if this many more rows had shown none.
LEVELS = (0.9, 0.92, 0.94, 0.96)
MOST_OVERCONFIDENCE = 4
PRIOR_ROWS = 20


class JointScale(NamedTuple):
    """How one target's scores compare with those of others.

    Attributes:
        width: The usual width of its intervals, which takes the units out of a score's size.
        overconfidence: How many times further out its values lie than its edges say.
    """

    width: float
    overconfidence: float = 1.0

    def measured(self, edges: Tensor, y: Tensor) -> "JointScale":
        """From the (n, T + 1) edges and (n,) targets of rows that do not calibrate."""
        scale = JointScale(float(quantile_spread(edges).median()) or self.width)
        scores, *_ = ConformalHead().score_rows(edges, y)
        levels = torch.tensor(LEVELS, dtype=torch.float64)
        found = scale.to_line(_in_float64(scores), edges.shape[1] - 1).quantile(levels)
        ratios = (found / ndtri((1 + levels) / 2)).clamp(
            1 / MOST_OVERCONFIDENCE, MOST_OVERCONFIDENCE
        )
        log_ratio = ratios.log().mean() * len(y) / (len(y) + PRIOR_ROWS)
        return scale._replace(overconfidence=float(log_ratio.exp()))

    def to_line(self, scores: RowScores, bins: int) -> Tensor:
        """From scores that count bins to (n,) distances from the middle of a normal law.

        A score's *place* is its step less one, plus a share of the next bin for its size.
        """
        share = 1 - 1 / (1 + scores.sizes / (BIN_SHARE * self.width))
        places = (scores.steps - 1 + share).clamp(0, bins)
        distances = ndtri((1 + places / (bins + BINS_OUTSIDE)) / 2)
        # Past the outer edges, a size counts spreads, and each is twice the distance of an edge.
        beyond = torch.where(scores.steps > bins, 2 * scores.sizes, 0)
        return distances * (1 + beyond) / self.overconfidence

    def from_line(self, distances: Tensor, bins: int) -> RowScores:
        """The reverse, rounded up: no score that goes to these distances or less is higher."""
        distances = distances * self.overconfidence * (1 + MARGIN)
        places = (2 * ndtr(distances) - 1) * (bins + BINS_OUTSIDE) + MARGIN
        share = places % 1
        outer = ndtri(distances.new_tensor((1 + bins / (bins + BINS_OUTSIDE)) / 2))
        beyond = (distances / outer - 1).clamp(min=0) / 2
        sizes = torch.where(places >= bins, beyond, BIN_SHARE * self.width * share / (1 - share))
        return RowScores(places.floor().clamp(max=bins).int() + 1, sizes)


def calibrate_jointly(
    heads: Sequence[ConformalHead],
    edges: Tensor,
    y: Tensor,
    scales: Sequence[JointScale],
    info: RowInfo = NO_INFO,
) -> None:
    """Calibrate a head for each target. They must have the same settings.

    Args:
        edges: (n, targets, T + 1).
        y: (n, targets), with none missing.
        info: The rows' groups, units and weights.
    """
    bins = edges.shape[2] - 1
    _, info = heads[0].checked_rows(len(y), y[:, 0], info)
    # For each target, its scores by the method and for each side.
    scored = [head.score_rows(edges[:, i], y[:, i]) for i, head in enumerate(heads)]
    dtype = scored[0][0].sizes.dtype
    by_kind = zip(*scored, strict=True)
    two_sided, *sides = (list(map(_in_float64, kind)) for kind in by_kind)

    def largest(scores: Sequence[RowScores]) -> RowScores:
        joint = reduce(_larger, scores)
        for i, head in enumerate(heads):
            if head.never_negative:
                joint = floor.with_lone_negative_last(joint, y[:, i])
        return joint

    # CQR's score is a distance already. A side's has no units, and is compared as it is.
    is_cqr = heads[0].method == "cqr"
    on_line = [
        scores.sizes / scale.width if is_cqr else scale.to_line(scores, bins)
        for scores, scale in zip(two_sided, scales, strict=True)
    ]
    no_steps = torch.zeros(len(y), dtype=torch.int32)
    joint = largest([RowScores(no_steps, distances) for distances in on_line]).sizes
    joint_sides = [largest(side) for side in sides]

    for i, (head, scale) in enumerate(zip(heads, scales, strict=True)):
        if is_cqr:
            two_sided_joint = RowScores(no_steps, outward(joint * scale.width))
        else:
            two_sided_joint = scale.from_line(joint, bins)
        kept = [_in_dtype(scores, dtype) for scores in (two_sided_joint, *joint_sides)]
        head.keep_scores(kept, y[:, i], info, bins)


def _larger(first: RowScores, second: RowScores) -> RowScores:
    same_step = first.steps == second.steps
    takes_first = (first.steps > second.steps) | (same_step & (first.sizes > second.sizes))
    steps = torch.maximum(first.steps, second.steps)
    return RowScores(steps, torch.where(takes_first, first.sizes, second.sizes))


def _in_float64(scores: RowScores) -> RowScores:
    return RowScores(scores.steps.cpu(), scores.sizes.cpu().double())


def _in_dtype(scores: RowScores, dtype: torch.dtype) -> RowScores:
    """Rounding keeps the order, so no size falls below that of a target's own score."""
    largest = torch.finfo(dtype).max
    return RowScores(scores.steps, scores.sizes.clamp(-largest, largest).to(dtype))
