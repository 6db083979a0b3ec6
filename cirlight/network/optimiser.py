"""How the network is trained: AdamW on one cycle, with a running average of the weights."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# Shares of the run: the warm-up, and the memory of the average.
WARM_UP, MEMORY = 0.05, 0.1
FINAL_RATE = 0.1
# How hard each input's weights are pulled to zero together, which switches off useless inputs.
LASSO = 0.04


def planned_epochs(rows: int, batches: int) -> int:
    """Steps grow slowly with the table, so a small table gets many epochs and a large one few.

    >>> planned_epochs(600, 19), planned_epochs(36_000, 141), planned_epochs(10_000_000, 9766)
    (41, 28, 4)
    """
    return max(4, round(4000 * (rows / 36_000) ** 0.4 / batches))


class AveragedAdam(torch.optim.AdamW):
    """The parameters hold either the live weights or their average, and the optimiser the other.

    Args:
        matrices: The weights that decay, the first layer's first.
        others: The other parameters.
        rate: The peak learning rate.
        decay: The weight decay.
        steps: The length of the run.
        fused: Whether to use torch's fused kernel.
    """

    def __init__(
        self, matrices: list, others: list, rate: float, decay: float, steps: int, fused: bool
    ) -> None:
        groups: Any = [{"params": matrices}, {"params": others, "weight_decay": 0.0}]
        super().__init__(groups, rate, (0.9, 0.99), weight_decay=decay, fused=fused or None)
        self._rate, self._steps, self._weights = rate, steps, [*matrices, *others]
        # In a parameter group, these are saved and restored with the optimiser.
        spare = [weight.detach().clone() for weight in self._weights]
        self.param_groups[0].update(spare=spare, averaged=False, taken=0)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        self.show_average(False)
        own = self.param_groups[0]
        own["taken"] = taken = own["taken"] + 1
        cosine = (1 + math.cos(math.pi * min(1, taken / self._steps))) / 2
        share = min(taken / (WARM_UP * self._steps), FINAL_RATE + (1 - FINAL_RATE) * cosine)
        for group in self.param_groups:
            group["lr"] = self._rate * share
        loss = super().step(closure)
        with torch.no_grad():
            first = self._weights[0]
            first.mul_((1 - own["lr"] * LASSO * first.square().sum(0).rsqrt()).clamp(min=0))
            pace = min(1, max(1 / (MEMORY * self._steps), 4 / taken))
            torch._foreach_lerp_(own["spare"], self._weights, pace)
        return loss

    @torch.no_grad()
    def show_average(self, averaged: bool) -> None:
        """Put the average in the parameters, or the live weights back."""
        own = self.param_groups[0]
        if own["averaged"] != averaged:
            for weight, spare in zip(self._weights, own["spare"], strict=True):
                held = weight.clone()
                weight.copy_(spare)
                spare.copy_(held)
            own["averaged"] = averaged

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        own = self.param_groups[0]
        spare: list[Tensor] = own["spare"]
        own["spare"] = [s.to(w.device) for s, w in zip(spare, self._weights, strict=True)]
