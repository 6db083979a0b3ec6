"""The floor at 0, for a target that has never been negative.

Bounds stop at 0 until a calibration target is negative. A lone negative one would have been missed
had it been the new row, so it is ranked as a miss: above all the others. That keeps the guarantee
exact wherever the threshold is not this very score.

Where it is, only an infinite bound would be exact, and the highest finite score stands in. No score
is lower than it would be without a floor, so all that can be lost is the chance that the new target
is the only negative one of n + 1. That is at most 1 / (2(n + 1)).
"""

import torch
from torch import Tensor

from cirlight.conformal.families.sides import SIDES
from cirlight.conformal.scores import RowScores, Scores


def with_lone_negative_last(scores: RowScores, y: Tensor) -> RowScores:
    """If just one of the (n,) targets is negative, it gets the highest score."""
    negative = (y < 0).to(scores.steps.device)
    return ranked_last(scores, negative) if negative.sum() == 1 else scores


def ranked_last(scores: RowScores, rows: Tensor) -> RowScores:
    """With the highest of the (n,) scores given to the rows of this (n,) mask."""
    step = scores.steps.amax()
    size = scores.sizes[scores.steps == step].amax()
    return RowScores(torch.where(rows, step, scores.steps), torch.where(rows, size, scores.sizes))


def without_infinite_score(scores: Scores) -> Scores:
    """Earlier versions stored an infinite size for a lone negative target, and not its own."""
    if scores.side_sizes is None or len(scores) == 1 or not scores.side_sizes[-1].isinf().all():
        return scores
    last = torch.arange(len(scores)) == len(scores) - 1

    def finite(stored: RowScores) -> RowScores:
        lowest = RowScores(stored.steps.masked_fill(last, -1), stored.sizes)
        return ranked_last(lowest, last)

    two_sided = finite(RowScores(scores.steps, scores.sizes))
    sides = [finite(scores.of_side(side)) for side in SIDES]
    return Scores.sort(two_sided, scores.info, sides)
