"""One interval from those of several models: the median of their bounds.

A target outside it is outside the intervals of more than half of the models.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


def median_bounds(bounds: Sequence[Tensor]) -> Tensor:
    """From each model's (..., 2) bounds. Of two in the middle, the outer one is taken.

    >>> median_bounds(torch.tensor([[0.0, 5], [1, 9], [2, 6], [3, 7]]).unbind())
    tensor([1., 7.])
    """
    below, above = _middle_two(bounds)
    return torch.stack([below[..., 0], above[..., 1]], -1)


def median_values(values: Sequence[Tensor]) -> Tensor:
    """The ordinary median of each model's finite values, which have any one shape."""
    below, above = _middle_two(values)
    return below + (above - below) / 2


def most_missed(alpha: float, models: int) -> float:
    """The greatest share of misses, if each model has at most `alpha`: αK ÷ (⌊K/2⌋ + 1).

    That is Markov's inequality for the number of models that miss.

    >>> round(most_missed(0.1, 5), 3), most_missed(0.1, 1)
    (0.167, 0.1)
    """
    return min(1.0, alpha * models / (models // 2 + 1))


def _middle_two(values: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """They are the same if there is an odd number of tensors."""
    count = len(values)
    in_order = torch.stack(list(values), -1).sort(-1).values
    return in_order[..., (count - 1) // 2], in_order[..., count // 2]
