"""Thresholds for rows with weights (Tibshirani, Barber, Candès and Ramdas 2019).

With calibration weights w₁ … wₙ, a new row of weight w gets the least score at which the weights
up to it reach (1 - alpha)(Σ wᵢ + w). If they never do, its threshold is infinite.
"""

import torch
from torch import Tensor

from cirlight.conformal import ranks
from cirlight.conformal.scores import Scores

# A sum of weights that falls short of its aim by this part of it has only been rounded.
SUM_TOLERANCE = 1e-13
# The aim is always above 0, so that weights of 0 alone never reach it.
LEAST_AIM = 1e-300


def places_by_weight(scores: Scores, among: Tensor, alpha: float, new_weights: Tensor) -> Tensor:
    """For each new weight, one of the places `among`; the number of scores, if it is infinite."""
    assert scores.weights is not None
    heaviest = scores.weights.max()  # dividing by it makes equal weights exactly 1
    reached = (scores.weights[among] / heaviest).cumsum(0)
    total = reached[-1] + new_weights / heaviest
    aim = float(1 - ranks.decimal(alpha)) * total * (1 - SUM_TOLERANCE)
    first_to_reach = torch.searchsorted(reached, aim.clamp(min=LEAST_AIM))
    return torch.cat([among, torch.tensor([len(scores)])])[first_to_reach]


def fill_weights(scores: Scores, weights: Tensor | None, rows: int) -> Tensor:
    """The (n,) weights of new rows. One that is not known counts as the heaviest in `scores`."""
    heaviest = 1.0 if scores.weights is None else float(scores.weights.max())
    if weights is None or len(weights) == 0:
        return torch.full((rows,), heaviest, dtype=torch.float64)
    return weights.cpu().double().nan_to_num(heaviest)
