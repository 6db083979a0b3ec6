"""Linear layers, most with one set of weights for each member of an ensemble, and a quick dropout.

Activations are (members, units, n): members run along the first axis, and rows along the last.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from cirlight.common.tensors import CPU, Constants
from cirlight.nn.randomness import generator

# A dropout decision is a random int16, so one random int64 holds four.
DRAW_VALUES = 2**16
LOWEST_DRAW = -(2**15)
DRAWS_IN_WORD = 4


class Linear(nn.Linear):
    """Starts as `nn.Linear` does, draw for draw, and follows `local_seed`."""

    def reset_parameters(self) -> None:
        source = generator(self.weight.device)
        bound = 1 / math.sqrt(self.in_features)
        nn.init.kaiming_uniform_(self.weight, a=math.sqrt(5), generator=source)
        nn.init.uniform_(self.bias, -bound, bound, generator=source)


class EnsembleLinear(nn.Module):
    """A linear layer for each member, computed as one batched product.

    Attributes:
        weight: (members, outputs, inputs).
        bias: (members, outputs, 1).

    Examples:
        >>> layer = EnsembleLinear.random(members=3, inputs=4, outputs=2)
        >>> layer(torch.ones(3, 4, 50)).shape
        torch.Size([3, 2, 50])
    """

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight.clone())
        self.bias = nn.Parameter(bias.clone())

    @classmethod
    def random(
        cls, members: int, inputs: int, outputs: int, weight_scale: float = 1, bias_scale: float = 1
    ) -> Self:
        """Uniform within ± scale ÷ √inputs. With scales of 1, that is how nn.Linear starts."""
        weight = _uniform(members, outputs, inputs) * weight_scale
        bias = _uniform(members, outputs, 1) * bias_scale
        return cls(weight / math.sqrt(inputs), bias / math.sqrt(inputs))

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> Self:
        return cls(state["weight"].cpu(), state["bias"].cpu())

    def forward(self, inputs: Tensor) -> Tensor:
        """From (members, inputs, n) to (members, outputs, n)."""
        return self.bias.baddbmm(self.weight, inputs)


class SharedInputLinear(EnsembleLinear):
    """A first layer: the members share their inputs, but for the embeddings, which come last."""

    def forward(  # type: ignore[override]
        self, shared: Tensor, embedded: Tensor | None, gains: Tensor
    ) -> Tensor:
        """The (members, outputs, n) outputs.

        Args:
            shared: (n, shared inputs).
            embedded: (members, other inputs, n), or None if all inputs are shared.
            gains: (members, 1, inputs) factors on the inputs. They multiply the weights instead,
                so that the shared inputs stay shared.
        """
        weight = self.weight * gains
        if embedded is None:
            return self._shared_product(weight, shared)
        shared_weight, embedded_weight = weight.tensor_split([shared.shape[1]], 2)
        return self._shared_product(shared_weight, shared).baddbmm(embedded_weight, embedded)

    def _shared_product(self, weight: Tensor, shared: Tensor) -> Tensor:
        """With the members' weights stacked, the shared inputs need only one plain product."""
        members, outputs, _ = weight.shape
        stacked = self.bias.flatten(0, 1).addmm(weight.flatten(0, 1), shared.T)
        return stacked.view(members, outputs, -1)


class InputGain(Constants):
    """A factor on each input: a fixed one, times a learned one that a group of inputs shares.

    Attributes:
        groups: (inputs,) the group of each input.
        fixed: (members, 1, inputs).
        learned: (members, 1, groups), a parameter.
    """

    groups: Tensor
    fixed: Tensor

    def __init__(self, groups: Tensor, fixed: Tensor, learned: Tensor) -> None:
        super().__init__(groups=groups, fixed=fixed)
        self.learned = nn.Parameter(learned.clone())

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> Self:
        return cls(state["groups"], state["fixed"], state["learned"].cpu())

    def forward(self) -> Tensor:
        """The (members, 1, inputs) factors."""
        learned = self.learned
        fitted = self.on(learned.device)
        return fitted.fixed * learned.index_select(2, fitted.groups)


class EnsembleDropout(Constants):
    """Makes the dropout masks of two hidden layers at once. The members share the random draws.

    Attributes:
        rates: (members, 1, 1) the share of units that each member drops by default.
    """

    rates: Tensor

    def masks(self, hidden: Tensor, rate: float | None) -> Tensor:
        """(2, members, units, n) factors for activations like `hidden`, at one rate or `rates`."""
        device = hidden.device
        rates = self.on(device).rates if rate is None else rate
        masks = dropout_mask((2, 1, *hidden.shape[1:]), rates, device)
        return masks.to(hidden.dtype).expand(2, *hidden.shape)


def dropout_mask(shape: Sequence[int], rate: Tensor | float, device: torch.device) -> Tensor:
    """Factors that are 0 with probability `rate`, and otherwise 1 ÷ (1 - rate).

    A tensor of rates is broadcast against `shape`.
    """
    highest_dropped = (rate * DRAW_VALUES) // 1 + LOWEST_DRAW - 1
    kept = (_random_int16(shape, device).float() - highest_dropped).clamp_(0, 1)
    return kept.div_(1 - rate)


def _uniform(*shape: int) -> Tensor:
    """Between -1 and 1."""
    return 2 * torch.rand(shape, generator=generator(), dtype=torch.float32) - 1


def _random_int16(shape: Sequence[int], device: torch.device) -> Tensor:
    """Uniform over the values of an int16."""
    if device != CPU:
        end = LOWEST_DRAW + DRAW_VALUES
        return torch.randint(LOWEST_DRAW, end, shape, generator=generator(device), device=device)
    # On a CPU it is several times faster to cut four draws from each random number.
    count = math.prod(shape)
    words = torch.empty(math.ceil(count / DRAWS_IN_WORD), dtype=torch.int64)
    words.random_(-(2**63), None, generator=generator())  # all 64 bits
    return words.view(torch.int16)[:count].view(shape)
