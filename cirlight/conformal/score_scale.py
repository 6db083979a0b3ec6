"""All scores on one real line, along which a threshold can move."""

import numpy as np
import torch
from torch import Tensor

from cirlight.conformal.scores import RowScores, Scores, Threshold

# Past the calibration scores, the position rises this much for each further bin,
BIN_RISE = 0.01
# and this much each time that the distance past the outer edges grows by a factor of e.
E_FOLD_RISE = 0.1
# How finely those distances are marked, and how far they go.
MARKS_PER_E_FOLD = 16
E_FOLDS = 56
# The unit of those distances, as a share of the row's spread.
DISTANCE_UNIT = 0.05
# The distances of `cqr` are in the target's units, and stop short of float32's greatest number.
GREATEST_DISTANCE = 1e37


class ScoreScale:
    """Maps (step, size) scores to positions on a line, and back.

    The calibration scores take up the positions from 0 to about 1, so that a position is a
    coverage. Above them come the remaining bins, and then distances past the outer edges that grow
    exponentially: far targets are few steps away, and no bound is infinite.

    A *mark* is a score that has a position. It is held as the complex number step + size·i,
    because NumPy sorts and searches those as pairs.

    Args:
        counts_bins: Whether a step counts bins. In `cqr` it is always 0.
        prior_rows: So many further rows are taken to fall evenly into the bins, as the model says.

    Attributes:
        row_starts: A position for each calibration score.
        bin_starts: With `prior_rows`, a position for the window of each number of bins from 1.
    """

    def __init__(self, scores: Scores, bins: int, counts_bins: bool, prior_rows: float = 0) -> None:
        self._dtype = scores.sizes.dtype
        calibrated = _marks(scores.steps.numpy(), scores.sizes.numpy())
        if counts_bins:
            further_bins = _further_bins(scores, bins)
            far = _marks(bins + 1, DISTANCE_UNIT * _growth())
        else:
            further_bins = calibrated[:0]
            far = _marks(0, _far_sizes(calibrated.imag))
        # Marks become thresholds, so their sizes must be finite and exact in the scores' dtype.
        far.imag = self._as_sizes(far).numpy()
        calibrated.imag = np.where(np.isinf(calibrated.imag), far.imag[-1], calibrated.imag)

        prior = _whole_windows(np.arange(1, bins + 1 if prior_rows else 1), self._dtype)
        row_rise = 1 / (len(calibrated) + prior_rows + 1)
        marks = np.concatenate([calibrated, prior, further_bins, far])
        rises = np.concatenate(
            [
                np.full(len(calibrated), row_rise),
                np.full(len(prior), row_rise * prior_rows / bins),
                np.full(len(further_bins), BIN_RISE),
                np.full(len(far), E_FOLD_RISE / MARKS_PER_E_FOLD),
            ]
        )
        order = marks.argsort(kind="stable")
        rises = rises[order]
        self._marks = marks[order]
        self._positions = rises.cumsum() - rises
        middles = self._positions + rises / 2
        starts = middles[order.argsort()]
        self.row_starts = starts[: len(calibrated)]
        self.bin_starts = starts[len(calibrated) :][: len(prior)]

    def start(self, place: int | None) -> float:
        """A position whose threshold is the calibration score at `place`, or the highest one."""
        return float(self.row_starts[-1 if place is None else place])

    def positions(self, scores: RowScores) -> np.ndarray:
        """For each of (n,) scores, the least position whose interval holds its target.

        A target beyond the last mark gets the position that one more would have.
        """
        marks = _marks(scores.steps.cpu().numpy(), scores.sizes.cpu().numpy())
        beyond = self._positions[-1] + E_FOLD_RISE
        return np.append(self._positions, beyond)[self._marks.searchsorted(marks)]

    def threshold(self, positions: np.ndarray) -> Threshold:
        """For each of (n,) positions, the highest mark at or below it."""
        index = self._positions.searchsorted(positions, "right") - 1
        marks = self._marks[index.clip(0)]
        steps = marks.real.astype(np.int64)
        step_range = (int(steps.min()), int(steps.max())) if len(steps) else (1, 1)
        return Threshold(torch.from_numpy(steps), self._as_sizes(marks), step_range)

    def _as_sizes(self, marks: np.ndarray) -> Tensor:
        return torch.from_numpy(marks.imag.copy()).to(self._dtype)


def _marks(steps: np.ndarray | int, sizes: np.ndarray) -> np.ndarray:
    marks = np.empty(len(sizes), dtype=np.complex128)
    marks.real = steps
    marks.imag = sizes
    return marks


def _growth() -> np.ndarray:
    """exp(x) - 1 for evenly spaced x above 0."""
    return np.expm1(np.arange(1, MARKS_PER_E_FOLD * E_FOLDS) / MARKS_PER_E_FOLD)


def _further_bins(scores: Scores, bins: int) -> np.ndarray:
    """A mark for each whole window, from the highest that calibration reached."""
    within_edges = scores.steps[scores.steps <= bins]
    highest = int(within_edges[-1]) if len(within_edges) else 0
    return _whole_windows(np.arange(highest, bins + 1), scores.sizes.dtype)


def _whole_windows(steps: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    any_width = torch.finfo(dtype).max
    return _marks(steps, np.full(len(steps), any_width))


def _far_sizes(sizes: np.ndarray) -> np.ndarray:
    """Sizes that grow from the 99th percentile of these, in halves of their interquartile range."""
    sizes = sizes[np.isfinite(sizes)]
    if len(sizes) == 0:
        sizes = np.zeros(1)
    lower_quartile, upper_quartile, top = np.quantile(sizes, [0.25, 0.75, 0.99])
    unit = (upper_quartile - lower_quartile) or abs(top) or 1
    return np.minimum(top + unit * _growth() / 2, GREATEST_DISTANCE)
