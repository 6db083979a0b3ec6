"""The family of `cqr` (Romano, Patterson and Candès 2019): equal tails, moved by the threshold."""

from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

from cirlight.conformal.outer import outward
from cirlight.conformal.scores import Targets, Threshold

_HALF = Fraction(1, 2)


@dataclass(frozen=True)
class Tails:
    """Intervals around the quantiles at `level` and 1 - `level`."""

    level: Fraction

    def score(self, edges: Tensor, y: Targets) -> tuple[Tensor, Tensor]:
        """A step that is always 0, and max(lower quantile - y, y - upper quantile)."""
        lower, upper = quantile(edges, self.level), quantile(edges, 1 - self.level)
        sizes = torch.maximum(lower - y.down, y.up - upper).clamp(max=torch.finfo(edges.dtype).max)
        return torch.zeros_like(sizes, dtype=torch.int64), sizes

    def bounds(self, edges: Tensor, threshold: Threshold) -> Tensor:
        """The (n, 2) bounds. Ends that a negative threshold would cross meet in the middle."""
        lower, upper = quantile(edges, self.level), quantile(edges, 1 - self.level)
        shift, middle = outward(torch.ones_like(lower) * threshold.size), lower / 2 + upper / 2
        return torch.stack([(lower - shift).minimum(middle), (upper + shift).maximum(middle)], 1)


def median(edges: Tensor) -> Tensor:
    return quantile(edges, _HALF).clone()


def quantile(edges: Tensor, level: Fraction) -> Tensor:
    """Each row's quantile at `level`, linear between its edges.

    >>> quantile(torch.tensor([[0.0, 2.0, 8.0]]), Fraction(3, 4))
    tensor([5.])
    """
    index, part = divmod(level * (edges.shape[1] - 1), 1)
    if part == 0:
        return edges[:, index]
    left, right = edges[:, index], edges[:, index + 1]
    return (left * float(1 - part) + right * float(part)).maximum(left).minimum(right)
