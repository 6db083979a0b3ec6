"""The network of older checkpoints: one MLP on normal scores and waves. They predict and resume."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from cirlight.common.tensors import Constants
from cirlight.nn.encoding import category_slots, look_up, with_cycles
from cirlight.nn.quantiles import QuantileLayer, pinball_loss

LASSO = 0.04


class Encoder(Constants):
    """The constants are those of `fit_columns`."""

    def __init__(self, state: Mapping[str, Tensor]) -> None:
        learned = ("gain", "frequencies", "amplitudes", "embeddings")
        super().__init__({name: value for name, value in state.items() if name not in learned})
        for name in learned:
            self.register_parameter(
                name, nn.Parameter(state[name].clone()) if name in state else None
            )

    def forward(self, x: Tensor) -> Tensor:
        """What is fixed is computed where `x` is, since that may need float64, and then moved."""
        learned, own = dict(self.named_parameters()), self.on(x.device)
        device = learned["gain"].device
        scores, missing, _ = look_up(own, with_cycles(x, own.dates).index_select(1, own.numbers))
        scores = scores.to(device)
        parts = [
            scores * learned["gain"],
            missing.index_select(1, own.incomplete).float().to(device),
        ]
        if "frequencies" in learned:
            wavy = scores.index_select(1, self.on(device).wavy)[..., None]
            angles = wavy * (math.tau * learned["frequencies"])  # (n, wavy, waves)
            parts += [(w * learned["amplitudes"]).flatten(1) for w in (angles.cos(), angles.sin())]
        if "embeddings" in learned:
            parts.append(learned["embeddings"][category_slots(own, x).to(device)].flatten(1))
        return torch.cat(parts, 1)


class SingleNetwork(Constants):
    def __init__(self, state: Mapping[str, Tensor]) -> None:
        """The layers have the sizes of those in `state`, which is yet to be loaded."""
        super().__init__({"units": torch.tensor([0.0, 1.0])})
        own = {k.removeprefix("encoder."): v.cpu() for k, v in state.items() if k.startswith("enc")}
        self.encoder = Encoder(own)
        self.hidden = nn.ModuleList(nn.Linear(*state[f"hidden.{i}.weight"].T.shape) for i in (0, 1))
        outputs, inputs = state["output.linear.weight"].shape
        self.output = QuantileLayer(inputs, outputs - 2)

    def forward(self, x: Tensor, dropout: float | None = 0) -> Tensor:
        scaled = self._scaled_edges(x, dropout)
        units = self.on(scaled.device).units
        return torch.addcmul(units[0], scaled.to(units.device).to(units.dtype), units[1])

    def training_loss(
        self, x: Tensor, y: Tensor, dropout: float | None, weights: Tensor | None = None
    ) -> Tensor:
        return pinball_loss(self._scaled_edges(x, dropout), self._scaled(y), weights)

    def validation_loss(self, edges: Tensor, y: Tensor, weights: Tensor | None = None) -> Tensor:
        return pinball_loss(self._scaled(edges).asinh(), self._scaled(y).asinh(), weights)

    def decaying(self) -> list[Tensor]:
        matrices = [self.hidden[0].weight, self.hidden[1].weight, self.output.linear.weight]
        return [p for p in (*matrices, self.encoder.embeddings) if isinstance(p, Tensor)]

    @torch.no_grad()
    def shrink(self, rate: float, own_decay: bool) -> None:
        first = self.decaying()[0]
        first.mul_((1 - rate * LASSO * first.square().sum(0).rsqrt()).clamp(min=0))

    def _scaled_edges(self, x: Tensor, dropout: float | None) -> Tensor:
        values = self.encoder(x)
        for layer in self.hidden:
            values = nn.functional.dropout(silu(layer(values)), 0.1 if dropout is None else dropout)
        return self.output(values)

    def _scaled(self, y: Tensor) -> Tensor:
        units = self.on(y.device).units
        return ((y.to(units.device) - units[0]) / units[1]).float().to(self.output.steps.device)
