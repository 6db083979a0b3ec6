"""Thresholds for rows with weights (Tibshirani, Barber, Candès and Ramdas 2019).

With calibration weights w₁ … wₙ, a new row of weight w gets the least score at which the weights
up to it reach (1 - alpha)(Σ wᵢ + w). If they never do, its threshold is infinite.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from cirlight.conformal import ranks
from cirlight.conformal.choice import Ranks, places_for
from cirlight.conformal.scores import Scores, Threshold
from cirlight.conformal.strata import Strata, rows_by_stratum

# A sum of weights that falls short of its aim by this part of it has only been rounded.
SUM_TOLERANCE = 1e-13
# The aim is always above 0, so that weights of 0 alone never reach it.
LEAST_AIM = 1e-300


@dataclass(frozen=True)
class WeightedThresholds:
    """The thresholds at one alpha, from scores that have weights.

    Attributes:
        choice: The ranks at `alpha` without weights, which say what strata are large enough.
        last_step: The step of an infinite threshold.
    """

    scores: Scores
    alpha: float
    choice: Ranks
    last_step: int

    def of(self, strata: Strata | None, weights: Tensor | None) -> Threshold:
        """For new rows with (n,) weights. With neither strata nor weights, one for all rows."""
        rows = 0
        if strata is not None:
            rows = len(strata.index)
        elif weights is not None:
            rows = len(weights)
        if rows == 0:
            one = self._for_each_row(None, fill_weights(self.scores, None, rows=1))
            return Threshold.for_all_rows(int(one.step), float(one.size))
        return self._for_each_row(strata, fill_weights(self.scores, weights, rows))

    def _for_each_row(self, strata: Strata | None, weights: Tensor) -> Threshold:
        scores = self.scores
        places = torch.zeros(len(weights), dtype=torch.int64)
        for stratum, rows in rows_by_stratum(strata, len(weights)):
            chosen = self._choose_among(places_for(scores, self.choice, stratum), weights[rows])
            if stratum is not None and self.choice.gets_widest(stratum):
                chosen = chosen.clamp(min=self.choice.widest)
            places[rows] = chosen

        infinite = places == len(scores)
        places = places.clamp(max=len(scores) - 1)
        steps = scores.steps[places].long().masked_fill(infinite, self.last_step)
        sizes = scores.sizes[places].masked_fill(infinite, torch.inf)
        return Threshold(steps, sizes, (int(steps.min()), int(steps.max())))

    def _choose_among(self, places: Tensor, new_weights: Tensor) -> Tensor:
        """For each new weight, one of `places`; or the number of scores, for an infinite one."""
        assert self.scores.weights is not None
        heaviest = self.scores.weights.max()  # dividing by it makes equal weights exactly 1
        reached = (self.scores.weights[places] / heaviest).cumsum(0)
        total = reached[-1] + new_weights / heaviest
        aim = float(1 - ranks.decimal(self.alpha)) * total * (1 - SUM_TOLERANCE)
        first_to_reach = torch.searchsorted(reached, aim.clamp(min=LEAST_AIM))
        return torch.cat([places, torch.tensor([len(self.scores)])])[first_to_reach]


def fill_weights(scores: Scores, weights: Tensor | None, rows: int) -> Tensor:
    """The (n,) weights of new rows. One that is not known counts as the heaviest in `scores`."""
    heaviest = 1.0 if scores.weights is None else float(scores.weights.max())
    if weights is None or len(weights) == 0:
        return torch.full((rows,), heaviest, dtype=torch.float64)
    return weights.cpu().double().nan_to_num(heaviest)
