"""The three-layer dropout MLP, once for each member of the ensemble, and its regularisation."""

import math
from collections.abc import Iterable, Mapping
from typing import Self

import torch
from torch import Tensor, nn

from cirlight.common.tensors import Constants, substate
from cirlight.nn.layers import EnsembleDropout, EnsembleLinear, InputGain, SharedInputLinear
from cirlight.nn.members import MEMBERS, per_member

# The last layer starts small, so that all rows start with nearly the same outputs.
OUTPUT_WEIGHT_SCALE = 0.1
# The members' decay and lasso are for this many rows, and fall with the square root of the rows.
# For fewer rows they rise, up to this factor.
REFERENCE_ROWS = 1000
MOST_SHRINKAGE = 2
# On a wide table every member has this lasso, which leaves few columns.
WIDE_LASSO = 1.5
# Added to a squared length, so that weights which are all 0 are not divided by 0.
LEAST_SQUARED_LENGTH = 1e-20


class EnsembleMLP(nn.Module):
    """Linear, ReLU, dropout, linear, ReLU, dropout, linear: for all members at once."""

    def __init__(
        self,
        first: SharedInputLinear,
        second: EnsembleLinear,
        third: EnsembleLinear,
        gain: InputGain,
        dropout: EnsembleDropout,
    ) -> None:
        super().__init__()
        # Stored optimiser states go by position in `parameters()`, so `gain` must follow the
        # layers for an interrupted fit to resume.
        self.first = first
        self.second = second
        self.third = third
        self.gain = gain
        self.dropout = dropout

    @classmethod
    def random(cls, gain: InputGain, hidden: int, outputs: int) -> Self:
        """Untrained layers, for the inputs that `gain` has factors for."""
        members = len(MEMBERS)
        return cls(
            SharedInputLinear.random(members, len(gain.groups), hidden),
            EnsembleLinear.random(members, hidden, hidden),
            EnsembleLinear.random(members, hidden, outputs, OUTPUT_WEIGHT_SCALE, bias_scale=0),
            gain,
            EnsembleDropout(rates=per_member(member.dropout for member in MEMBERS)),
        )

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> Self:
        return cls(
            SharedInputLinear.from_state(substate(state, "first.")),
            EnsembleLinear.from_state(substate(state, "second.")),
            EnsembleLinear.from_state(substate(state, "third.")),
            InputGain.from_state(substate(state, "gain.")),
            EnsembleDropout.from_state(substate(state, "dropout.")),
        )

    def forward(self, inputs: Tensor, embedded: Tensor | None, dropout: float | None) -> Tensor:
        """The (members, outputs, n) outputs.

        Args:
            inputs: (n, shared inputs).
            embedded: (members, other inputs, n), or None without categories.
            dropout: One rate for all members, or None for each member's default.
        """
        hidden = self.first(inputs, embedded, self.gain())
        if dropout == 0:
            hidden = self.second(hidden.relu_())
            return self.third(hidden.relu_())
        masks = self.dropout.masks(hidden, dropout)
        hidden = self.second(hidden.relu() * masks[0])
        return self.third(hidden.relu() * masks[1])


class Shrinkage(Constants):
    """Each member's weight decay, and a group lasso that switches off useless inputs.

    An optimiser has one decay for a whole tensor, and the members share their tensors. So this
    is applied after the optimiser's step.

    Attributes:
        decay, lasso: (members, 1, 1).
    """

    decay: Tensor
    lasso: Tensor

    @classmethod
    def for_rows(cls, rows: int, is_wide: bool) -> Self:
        strength = min(MOST_SHRINKAGE, math.sqrt(REFERENCE_ROWS / rows))
        lasso = per_member(member.lasso for member in MEMBERS) * strength
        return cls(
            decay=per_member(member.decay for member in MEMBERS) * strength,
            lasso=torch.full_like(lasso, WIDE_LASSO) if is_wide else lasso,
        )

    def shrink(
        self, first: Tensor, others: Iterable[Tensor], learning_rate: float, with_decay: bool
    ) -> None:
        """Multiply weights, in place, by 1 - rate · decay.

        In the `first` layer's (members, hidden, inputs) weights, the vector w that leaves an input
        is multiplied by max(0, 1 - rate · decay - rate · lasso ÷ |w|) instead.
        """
        fitted = self.on(first.device)
        decay_rate = learning_rate if with_decay else 0.0
        kept = 1 - decay_rate * fitted.decay
        lengths = first.square().sum(1, keepdim=True).add_(LEAST_SQUARED_LENGTH).sqrt_()
        first.mul_((kept - learning_rate * fitted.lasso / lengths).relu_())
        for weight in others:
            weight.mul_(kept)
