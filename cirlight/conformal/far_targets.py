"""The warning that the targets of an update look like a mistake, such as another unit."""

import torch
from torch import Tensor

from cirlight.conformal.families import score
from cirlight.conformal.families.sides import SIDES, Side
from cirlight.conformal.scores import RowScores
from cirlight.conformal.thresholds import Calibration
from cirlight.errors import counted, warn

# Distances are beyond a row's outer edges, in units of its spread. A target is far out at this
# distance, plus this many times the one that nine in ten calibration targets stayed within,
# or the one that earlier updates have moved the bounds to.
FAR = 0.5
TIMES_THE_USUAL = 3
USUAL_SHARE = 0.9
# Most of an update's targets must be far out, and at least this many.
FEWEST_FAR = 3
# One target is enough if it lies this many times as far out as any calibration target, plus 1.
ABSURD = 100


def distances(edges: Tensor, y: Tensor) -> Tensor:
    """How far each target that is not NaN lies beyond its (T + 1,) edges; 0 within them."""
    known = ~y.isnan()
    sides = score([Side(upper=True), Side(upper=False)], edges, y.masked_fill(~known, 0))
    return _beyond(sides, bins=edges.shape[1] - 1)[known.cpu()]


def warn_if_far(calibration: Calibration, new: Tensor) -> None:
    """Speak up if the (n,) distances of new targets are unlike those of the calibration rows."""
    if not (new > FAR).any():
        return
    known = torch.zeros(1, dtype=torch.float64)
    if calibration.scores.side_steps is not None:
        known = _beyond([calibration.scores.of_side(side) for side in SIDES], calibration.bins)
    usual = float(known.sort().values[int(USUAL_SHARE * len(known))])
    usual = max(usual, _followed_so_far(calibration))
    count = int((new > FAR + TIMES_THE_USUAL * usual).sum())
    if count < FEWEST_FAR or 2 * count <= len(new):
        count = int((new > ABSURD * (1 + known.max())).sum())
    if count:
        warn(
            f"Of {counted(len(new), 'new target')}, {count:,} {'lies' if count == 1 else 'lie'} "
            "far outside all that the model predicts. If that is a mistake, such as another unit, "
            "go back to the model from before and give it the corrected rows. If the shift is "
            "real, the intervals follow it, and a new fit would make them narrower."
        )


def _followed_so_far(calibration: Calibration) -> float:
    """The distance that the one-sided bounds have moved to. A shift they follow is no news."""
    distance = 0.0
    for side in calibration.side_trackers:
        threshold = calibration.of_side(side).threshold(calibration.alpha, None)
        if threshold is not None and threshold.step > calibration.bins:
            distance = max(distance, float(threshold.size))
    return distance


def _beyond(sides: list[RowScores], bins: int) -> Tensor:
    upper, lower = (side.sizes.masked_fill(side.steps <= bins, 0).cpu().double() for side in sides)
    return upper.maximum(lower)
