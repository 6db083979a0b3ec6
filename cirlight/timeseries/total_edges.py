"""The edges of a total: of the sum of a series' targets from lead 1 to some lead.

The terms' errors partly cancel, so their quantiles cannot be added. If each has a deviation σ and
any two have a correlation ρ, the total's deviation is the sum of theirs times

    shrinkage = √(ρ + (1 - ρ) Σσ² ÷ (Σσ)²)

The more they cancel, the nearer the total's median is to the sum of the means. These are only
edges: a head calibrates them as it does any others.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

from cirlight.conformal.families.tails import median, quantile
from cirlight.nn.quantiles import levels

# A term's deviation on each side is read off at this level, as if its law were normal there.
TAIL = Fraction(1, 20)
TAIL_IN_DEVIATIONS = 1.645


class Terms(NamedTuple):
    """What a total keeps of each term, or the sums of that. Each is (n,), in float64.

    Attributes:
        number: 1 for a term.
        y: The target; NaN if it is not known.
        below, above: The deviation on each side of the median.
        variance: The square of their mean.
        floor: The least value that the target can take, or -inf.
    """

    number: np.ndarray
    y: np.ndarray
    median: np.ndarray
    mean: np.ndarray
    below: np.ndarray
    above: np.ndarray
    variance: np.ndarray
    floor: np.ndarray

    @classmethod
    def of(cls, edges: Tensor, y: np.ndarray, floor: np.ndarray) -> "Terms":
        """From (n, T + 1) edges in float64, on the CPU."""
        middle = median(edges).numpy()
        below = (middle - quantile(edges, TAIL).numpy()) / TAIL_IN_DEVIATIONS
        above = (quantile(edges, 1 - TAIL).numpy() - middle) / TAIL_IN_DEVIATIONS
        mean = edges[:, 1:-1].mean(1).numpy()  # the outer edges are too uncertain
        variance = np.square((below + above) / 2)
        return cls(np.ones(len(y)), y, middle, mean, below, above, variance, floor)

    def plus(self, other: "Terms") -> "Terms":
        return Terms(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class RunningSums:
    """For each forecast, the sums of its terms so far. A forecast is known by any integer key.

    Attributes:
        keys: (forecasts,) in increasing order.
        sums: (forecasts, fields of `Terms`).
    """

    def __init__(self, keys: np.ndarray | None = None, sums: np.ndarray | None = None) -> None:
        self.keys = np.zeros(0, dtype=np.int64) if keys is None else keys
        self.sums = np.zeros((0, len(Terms._fields))) if sums is None else sums.copy()

    def add(self, keys: np.ndarray, terms: Terms) -> Terms:
        """Add one term to each of these forecasts. Returns their sums from before."""
        new = np.setdiff1d(keys, self.keys)
        at = self.keys.searchsorted(new)
        self.keys = np.insert(self.keys, at, new)
        self.sums = np.insert(self.sums, at, 0, axis=0)
        places = self.keys.searchsorted(keys)
        before = Terms(*self.sums[places].T)
        np.add.at(self.sums, places, np.column_stack(terms))
        return before

    def keep(self, is_kept: np.ndarray) -> None:
        self.keys = self.keys[is_kept]
        self.sums = self.sums[is_kept]


def total_edges(edges: Tensor, earlier: Terms, sums: Terms, correlation: float) -> Tensor:
    """The (n, T + 1) edges of totals. Those of a total of one term are that term's own.

    Args:
        edges: Those of each total's last term, in float64 and on the CPU.
        earlier: The sums of its other terms.
        sums: The sums of all its terms.
        correlation: ρ, from 0 to 1.
    """
    deviation = (sums.below + sums.above) / 2
    own_share = np.divide(sums.variance, deviation**2, np.ones(len(edges)), where=deviation > 0)
    shrinkage = np.sqrt(1 - (1 - correlation) * (1 - own_share.clip(max=1)))[:, None]

    normal = ndtri(levels(edges.shape[1] - 1).double()).numpy()
    spreads = np.where(normal < 0, earlier.below[:, None], earlier.above[:, None])
    in_step = edges.numpy() + (earlier.median[:, None] + normal * spreads)  # as if ρ were 1
    return torch.from_numpy(shrinkage * in_step + (1 - shrinkage) * sums.mean[:, None])
