"""The chance of exceeding a value: a conformal predictive system (Vovk and others 2019)."""

import numpy as np
import torch
from torch import Tensor

from cirlight.conformal.scores import Scores


def position(steps: Tensor, sizes: Tensor) -> np.ndarray:
    """A side's score as one number, which runs from 0 to T within the edges."""
    return ((steps.cpu() - 1).clamp(min=0) + sizes.cpu().double()).numpy()


def share_above(
    scores: Scores, members: Tensor, bins: int, asked: np.ndarray, weights: Tensor | None
) -> np.ndarray:
    """The share of these calibration rows, and one more, whose positions lie above each asked one.

    A target that equals several edges, like a count of 0, is spread evenly over their positions.
    """
    steps, sizes = (part[members] for part in scores.sides)
    low, high = position(steps[:, 0], sizes[:, 0]), bins - position(steps[:, 1], sizes[:, 1])
    low = np.where(np.isinf(low), high, low)  # a lone negative target
    own = np.ones(len(low)) if scores.weights is None else scores.weights[members].numpy()
    if scores.units is not None:
        _, unit, rows = scores.units[members].unique(return_inverse=True, return_counts=True)
        own = 1 / rows[unit].numpy()
    tied = np.isfinite(high) & (high - np.where(np.isfinite(low), low, 0) > 0.5)
    first, end = low[tied].round().astype(int), high[tied].round().astype(int)
    density = own[tied] / np.maximum(end - first, 1)
    in_bin = (np.bincount(first, density, bins + 1) - np.bincount(end, density, bins + 1)).cumsum()
    spread = np.interp(asked, np.arange(bins + 1), in_bin[::-1].cumsum()[::-1].clip(0))

    order = low[~tied].argsort()
    beyond = np.append(own[~tied][order][::-1].cumsum()[::-1], 0)
    # The two sides round differently, so a position must be clearly higher.
    points = beyond[low[~tied][order].searchsorted(asked + 1e-5 * (asked % 1 > 0), "right")]
    new = np.ones(1) if weights is None else weights.numpy()
    return ((points + spread) / np.maximum(own.sum() + new, torch.finfo(torch.float64).tiny)).clip(
        0, 1
    )
