"""The three members of the default network. They have the same layers, and unlike settings."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor


class Member(NamedTuple):
    """One member's settings.

    Attributes:
        dropout: The share of hidden units that are dropped.
        decay: The weight decay, for 1,000 training rows.
        lasso: The strength of the group lasso on the inputs, for 1,000 training rows.
        piecewise_gain: A factor on the piecewise-linear inputs.
        whitened_gain: A factor on the whitened inputs.
        logarithmic: Whether it learns the logarithm of a target that is never negative.
    """

    dropout: float
    decay: float
    lasso: float
    piecewise_gain: float
    whitened_gain: float
    logarithmic: bool = False


# No one setting suits all tables: one for fine detail, one for long tails, and one that is smooth.
MEMBERS = (
    Member(dropout=0.05, decay=0.1, lasso=0.02, piecewise_gain=1.0, whitened_gain=0.8),
    Member(
        dropout=0.0, decay=0.1, lasso=0.25, piecewise_gain=0.12, whitened_gain=0.8, logarithmic=True
    ),
    Member(dropout=0.05, decay=0.5, lasso=0.1, piecewise_gain=0.03, whitened_gain=1.5),
)
LONG_TAIL_MEMBER = 1


def per_member(values: Iterable[float]) -> Tensor:
    """One value for each member as (members, 1, 1), which broadcasts over units and rows."""
    return torch.tensor(list(values), dtype=torch.float32)[:, None, None]
