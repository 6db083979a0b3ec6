"""The chance of exceeding a value: a conformal predictive system (Vovk and others 2019).

A value's *position* among its row's edges runs from 0 at the first edge to T at the last, and on
past both. P(y > v) is the share of calibration targets, and one more, whose positions exceed v's.
"""

import numpy as np
import torch
from torch import Tensor

from cirlight.conformal.choice import Ranks, places_for
from cirlight.conformal.edge_blocks import working_dtype
from cirlight.conformal.families import score
from cirlight.conformal.families.sides import Side
from cirlight.conformal.scores import RowScores, Scores
from cirlight.conformal.strata import Strata, rows_by_stratum
from cirlight.conformal.weighted import fill_weights

# The two sides round differently, so within a bin a position must be higher by this much.
CLEARLY_HIGHER = 1e-5
# A target's two positions are equal but for rounding, or whole bins apart. This tells which.
HALF_A_BIN = 0.5


def chances_above(
    scores: Scores,
    choice: Ranks,
    edges: Tensor,
    values: Tensor,
    strata: Strata | None,
    weights: Tensor | None,
) -> Tensor:
    """For new rows with (n, T + 1) edges, the (n,) chances that y exceeds the (n,) values."""
    bins = edges.shape[1] - 1
    [from_the_top] = score([Side(upper=False)], edges, values)
    positions = bins - _position(from_the_top)
    if scores.weights is None:
        weights = None  # every row counts as 1
    new_weights = fill_weights(scores, weights, len(values)).numpy()

    chances = np.empty(len(values))
    for stratum, row_numbers in rows_by_stratum(strata, len(values)):
        rows = row_numbers.numpy()
        places = places_for(scores, choice, stratum)
        chances[rows] = _share_above(scores, places, bins, positions[rows], new_weights[rows])
    return torch.from_numpy(chances).to(working_dtype(edges)).to(edges.device)


def _position(scores: RowScores) -> np.ndarray:
    """A side's score as one number, counted from the end at which that side is infinite."""
    whole_bins = (scores.steps.cpu() - 1).clamp(min=0)
    return (whole_bins + scores.sizes.cpu().double()).numpy()


def _share_above(
    scores: Scores, places: Tensor, bins: int, positions: np.ndarray, new_weights: np.ndarray
) -> np.ndarray:
    """The share of the weight at `places`, and a new row's, that lies above each position.

    A target that equals several edges, like a count of 0, is spread evenly over their positions.
    """
    lowest = _position(scores.of_side("upper", places))
    highest = bins - _position(scores.of_side("lower", places))
    ranked_last = lowest > highest + HALF_A_BIN  # a lone negative target, on both sides
    lowest = np.where(ranked_last, highest, lowest)
    extent = highest - np.where(np.isfinite(lowest), lowest, 0)
    tied = np.isfinite(highest) & (extent > HALF_A_BIN)

    weights = _calibration_weights(scores, places)
    of_points = _points_above(lowest[~tied], weights[~tied], positions)
    of_ranges = _ranges_above(lowest[tied], highest[tied], weights[tied], bins, positions)
    total = np.maximum(weights.sum() + new_weights, np.finfo(np.float64).tiny)
    return ((of_points + of_ranges) / total).clip(0, 1)


def _calibration_weights(scores: Scores, places: Tensor) -> np.ndarray:
    if scores.units is not None:  # a unit's rows share a weight of 1
        units = scores.units[places]
        _, unit_index, unit_sizes = units.unique(return_inverse=True, return_counts=True)
        return 1 / unit_sizes[unit_index].numpy()
    if scores.weights is not None:
        return scores.weights[places].numpy()
    return np.ones(len(places))


def _points_above(points: np.ndarray, weights: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The weight of the points that lie above each position."""
    order = points.argsort()
    weight_from = np.append(_sums_to_the_end(weights[order]), 0)
    within_a_bin = positions % 1 > 0
    raised = np.where(within_a_bin, positions + CLEARLY_HIGHER, positions)
    return weight_from[points[order].searchsorted(raised, "right")]


def _ranges_above(
    lowest: np.ndarray, highest: np.ndarray, weights: np.ndarray, bins: int, positions: np.ndarray
) -> np.ndarray:
    """The weight above each position, where each weight is spread over a range of whole bins."""
    first = lowest.round().astype(int)
    end = highest.round().astype(int)
    density = weights / np.maximum(end - first, 1)
    density_changes = np.bincount(first, density, bins + 1) - np.bincount(end, density, bins + 1)
    weight_in_bin = density_changes.cumsum()
    weight_above_edge = _sums_to_the_end(weight_in_bin).clip(0)
    return np.interp(positions, np.arange(bins + 1), weight_above_edge)


def _sums_to_the_end(values: np.ndarray) -> np.ndarray:
    return values[::-1].cumsum()[::-1]
