"""The family of `cqr` (Romano, Patterson and Candès 2019): equal tails, moved by the threshold."""

from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

from cirlight.conformal.families.family import Targets
from cirlight.conformal.families.outer import outward, row_sizes
from cirlight.conformal.scores import RowScores, Threshold

_HALF = Fraction(1, 2)


@dataclass(frozen=True)
class Tails:
    """Intervals around the quantiles at `level` and 1 - `level`."""

    level: Fraction

    def score(self, edges: Tensor, y: Targets) -> RowScores:
        """The step is always 0, and the size is max(lower quantile - y, y - upper quantile)."""
        lower = quantile(edges, self.level)
        upper = quantile(edges, 1 - self.level)
        sizes = torch.maximum(lower - y.down, y.up - upper)
        sizes = sizes.clamp(max=torch.finfo(edges.dtype).max)
        return RowScores(torch.zeros_like(sizes, dtype=torch.int64), sizes)

    def bounds(self, edges: Tensor, threshold: Threshold) -> Tensor:
        """The (n, 2) bounds. Ends that a negative threshold would cross meet in the middle."""
        lower = quantile(edges, self.level)
        upper = quantile(edges, 1 - self.level)
        middle = lower / 2 + upper / 2
        shift = outward(row_sizes(edges, threshold))
        return torch.stack([(lower - shift).minimum(middle), (upper + shift).maximum(middle)], 1)


def median(edges: Tensor) -> Tensor:
    """The (n,) medians of (n, T + 1) edges, in memory of their own."""
    return quantile(edges, _HALF).clone()


def quantile(edges: Tensor, level: Fraction) -> Tensor:
    """The (n,) quantiles at `level`, linear between the (n, T + 1) edges.

    >>> quantile(torch.tensor([[0.0, 2.0, 8.0]]), Fraction(3, 4))
    tensor([5.])
    """
    index, share = divmod(level * (edges.shape[1] - 1), 1)
    left = edges[:, index]
    if share == 0:
        return left
    right = edges[:, index + 1]
    between = left * float(1 - share) + right * float(share)
    return between.maximum(left).minimum(right)  # rounding may have carried it out of the bin


def quantile_spread(edges: Tensor) -> Tensor:
    """The (n,) distances from the 5% quantile to the 95% one: a width with no calibration."""
    return quantile(edges, Fraction(19, 20)) - quantile(edges, Fraction(1, 20))
