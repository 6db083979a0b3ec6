"""Joint coverage: all of a row's targets are inside their intervals at once.

A row's joint score is the largest of its targets' scores. Each target has a head that keeps those
same scores, so all reach the same threshold, and a row is inside just if its joint score is.

A step counts bins, which compares between targets as it is. A size may be a bin's width or CQR's
distance. It is then divided by the target's *scale*, which must be fixed before calibration, and
each head keeps it multiplied by its own.
"""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from cirlight.common.batch import NO_INFO, RowInfo
from cirlight.conformal import floor
from cirlight.conformal.families.outer import outward
from cirlight.conformal.head import ConformalHead
from cirlight.conformal.scores import RowScores


def calibrate_jointly(
    heads: Sequence[ConformalHead],
    edges: Tensor,
    y: Tensor,
    scales: Sequence[float],
    info: RowInfo = NO_INFO,
) -> None:
    """Calibrate a head for each target. They must have the same settings.

    Args:
        edges: (n, targets, T + 1).
        y: (n, targets), with none missing.
        scales: For each target, the usual width of its intervals, or a like measure.
        info: The rows' groups, units and weights.
    """
    bins = edges.shape[2] - 1
    _, info = heads[0].checked_rows(len(y), y[:, 0], info)
    # For each target, its scores by the method and for each side.
    scored = [head.score_rows(edges[:, i], y[:, i]) for i, head in enumerate(heads)]
    dtype = scored[0][0].sizes.dtype

    two_sided, *sides = ([_in_float64(own) for own in kind] for kind in zip(*scored, strict=True))
    two_sided = [_scaled(own, 1 / scales[i], bins) for i, own in enumerate(two_sided)]
    joint = [reduce(_larger, kind) for kind in (two_sided, *sides)]
    for i, head in enumerate(heads):
        if head.never_negative:
            joint = [floor.with_lone_negative_last(kind, y[:, i]) for kind in joint]

    for i, head in enumerate(heads):
        own = [_scaled(joint[0], scales[i], bins), *joint[1:]]  # a side's sizes have no units
        head.keep_scores([_in_dtype(kind, dtype) for kind in own], y[:, i], info, bins)


def _scaled(scores: RowScores, factor: float, bins: int) -> RowScores:
    """Sizes times `factor`, rounded up. Past the outer edges they have no units, and stay."""
    has_units = scores.steps <= bins
    sizes = torch.where(has_units, outward(scores.sizes * factor), scores.sizes)
    return RowScores(scores.steps, sizes)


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
