"""The nested family as one real line, along which a threshold can move."""

import numpy as np
import torch
from torch import Tensor

from cirlight.conformal.scores import Scores, Threshold

# Past the calibration scores: the rise for each further bin, and for each e-fold of the distance.
BIN_RISE, FOLD_RISE = 0.01, 0.1
RUNGS_A_FOLD, FOLDS = 16, 56
# The first e-fold past the outer edges, as a share of the row's spread.
FIRST_REACH = 0.05


class Ladder:
    """Scores in increasing order, each at a position.

    The calibration scores take up the positions from 0 to about 1, so that a position is a
    coverage. Above them come the remaining bins, and then distances past the outer edges that grow
    exponentially: far targets are few steps away, and no bound is infinite.
    """

    def __init__(self, scores: Scores, bins: int, windows: bool) -> None:
        own, self._dtype = _keys(scores.steps, scores.sizes), scores.sizes.dtype
        growth = np.expm1(np.arange(1, RUNGS_A_FOLD * FOLDS) / RUNGS_A_FOLD)
        if windows:
            steps = np.arange(int(scores.steps[scores.steps <= bins][-1:].sum()), bins + 1)
            further = _keys(steps, np.full(len(steps), torch.finfo(self._dtype).max))
            far = _keys(np.full(len(growth), bins + 1), FIRST_REACH * growth)
        else:
            sizes = own.imag[np.isfinite(own.imag)]
            low, high, top = np.quantile(sizes, [0.25, 0.75, 0.99]) if len(sizes) else (0, 0, 0)
            further, unit = own[:0], (high - low) or abs(top) or 1
            far = _keys(np.zeros(len(growth)), np.minimum(top + unit * growth / 2, 1e37))
        far.imag = torch.from_numpy(far.imag.copy()).to(self._dtype).numpy()
        own.imag = np.where(np.isinf(own.imag), far.imag[-1], own.imag)
        rises = [1 / (len(own) + 1), BIN_RISE, FOLD_RISE / RUNGS_A_FOLD]
        keys = np.concatenate([own, further, far])
        order = keys.argsort(kind="stable")
        rises_in_order = np.repeat(rises, [len(own), len(further), len(far)])[order]
        self._keys, self._positions = keys[order], rises_in_order.cumsum() - rises_in_order
        self._middles = (self._positions + rises_in_order / 2)[order.argsort()[: len(own)]]

    def start(self, place: int | None) -> float:
        """The position of the calibration score at `place`, or of the highest."""
        return float(self._middles[-1 if place is None else place])

    def positions(self, steps: Tensor, sizes: Tensor) -> np.ndarray:
        """For each score, the least position whose interval holds its target."""
        return np.append(self._positions, np.inf)[self._keys.searchsorted(_keys(steps, sizes))]

    def threshold(self, positions: np.ndarray) -> Threshold:
        """For each row, the highest score at or below its position."""
        keys = self._keys[(self._positions.searchsorted(positions, "right") - 1).clip(0)]
        steps, sizes = keys.real.astype(np.int64), torch.from_numpy(keys.imag.copy())
        span = (int(steps.min()), int(steps.max())) if len(steps) else (1, 1)
        return Threshold(torch.from_numpy(steps), sizes.to(self._dtype), span)


def _keys(steps: Tensor | np.ndarray, sizes: Tensor | np.ndarray) -> np.ndarray:
    """NumPy orders complex numbers as pairs."""
    keys = np.empty(len(steps), dtype=np.complex128)
    keys.real, keys.imag = (p.cpu().numpy() if isinstance(p, Tensor) else p for p in (steps, sizes))
    return keys
