"""The three-layer dropout MLP, as cirlight trains it and as the paper does."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, silu

from cirlight.common import limits
from cirlight.common.tensors import Constants
from cirlight.conformal.inputs import check_one_a_row
from cirlight.errors import InputError
from cirlight.network.encoding import Encoder, Kinds, Standardiser
from cirlight.network.quantiles import QuantileLayer, pinball_loss

# How hard each input's weights are pulled to zero together, which switches off useless inputs.
LASSO = 0.04


class Shape(NamedTuple):
    """The settings that decide a network's layers."""

    recipe: str
    hidden_size: int
    bins: int


def dropped(values: Tensor, share: float) -> Tensor:
    """Dropout that cuts four decisions from each random number: several times faster on a CPU."""
    if share == 0 or values.device != torch.device("cpu"):
        return nn.functional.dropout(values, share)
    words = torch.empty(math.ceil(values.numel() / 4), dtype=torch.int64).random_(-(2**63), None)
    draws = words.view(torch.int16)[: values.numel()].view(values.shape)
    return values * (draws >= int(share * 2**16) - 2**15).to(values.dtype).div_(1 - share)


class QuantileNetwork(Constants):
    """From raw features to edges in the target's units. The train mode makes no difference."""

    ENCODER = Encoder

    def __init__(self, encoder: Encoder, shape: Shape) -> None:
        super().__init__({"units": torch.tensor([0.0, 1.0])})
        self.encoder, self.hidden = encoder, _hidden_layers(encoder.width, shape.hidden_size)
        self.output = QuantileLayer(shape.hidden_size, shape.bins)

    def start_at(self, y: Tensor) -> None:
        """The units are kept out of the layer, since they may need float64."""
        self.restore_tensors({"units": self.output.start_at(y).units})
        self.output.units = torch.tensor([0.0, 1.0])

    def forward(self, x: Tensor, dropout: float = 0) -> Tensor:
        scaled = self._scaled_edges(x, dropout)
        units = self.on(scaled.device).units
        return torch.addcmul(units[0], scaled.to(units.device).to(units.dtype), units[1])

    def training_loss(self, x: Tensor, y: Tensor, dropout: float) -> Tensor:
        return pinball_loss(self._scaled_edges(x, dropout), self._scaled(y))

    def validation_loss(self, edges: Tensor, y: Tensor) -> Tensor:
        """The pinball loss of asinh(y): the same minimiser, and no one row can pick the epoch."""
        return pinball_loss(self._scaled(edges).asinh(), self._scaled(y).asinh())

    def decaying(self) -> list[Tensor]:
        """The parameters that weight decay applies to."""
        matrices = [self.hidden[0].weight, self.hidden[1].weight, self.output.linear.weight]
        return [p for p in (*matrices, self.encoder.embeddings) if isinstance(p, Tensor)]

    @torch.no_grad()
    def shrink(self, rate: float) -> None:
        """The group lasso's step, after one of the optimiser at this rate."""
        first = self.decaying()[0]
        first.mul_((1 - rate * LASSO * first.square().sum(0).rsqrt()).clamp(min=0))

    def _scaled_edges(self, x: Tensor, dropout: float) -> Tensor:
        values = self.encoder(x)
        for layer in self.hidden:
            values = dropped(silu(layer(values)), dropout)
        return self.output(values)

    def _scaled(self, y: Tensor) -> Tensor:
        units = self.on(y.device).units
        return ((y.to(units.device) - units[0]) / units[1]).float().to(self.output.steps.device)


class PaperNetwork(nn.Module):
    """The paper's network: ReLU, orthogonal weights, sorted outputs and the target as it is."""

    ENCODER = Standardiser

    def __init__(self, encoder: Standardiser, shape: Shape) -> None:
        super().__init__()
        self.encoder, self.hidden = encoder, _hidden_layers(encoder.width, shape.hidden_size)
        self.output = nn.Linear(shape.hidden_size, shape.bins + 1)

    def start_at(self, y: Tensor) -> None:
        for layer in (m for m in self.modules() if isinstance(m, nn.Linear)):
            nn.init.orthogonal_(layer.weight)
            nn.init.zeros_(layer.bias)

    def forward(self, x: Tensor, dropout: float = 0) -> Tensor:
        values = self.encoder(x).to(self.output.weight.device)
        for layer in self.hidden:
            values = dropped(relu(layer(values)), dropout)
        outputs = self.output(values).float()
        if outputs.device == torch.device("cpu") and not torch.compiler.is_exporting():
            # torch's sort would take most of the time; NumPy's is vectorised.
            return outputs.gather(1, torch.from_numpy(outputs.detach().numpy().argsort(1)))
        return outputs.sort(1).values

    def training_loss(self, x: Tensor, y: Tensor, dropout: float) -> Tensor:
        return self.validation_loss(self(x, dropout), y)

    def validation_loss(self, edges: Tensor, y: Tensor) -> Tensor:
        return pinball_loss(edges, y.float().to(edges.device))


Network = QuantileNetwork | PaperNetwork
RECIPES: dict[str, type[Network]] = {"default": QuantileNetwork, "paper": PaperNetwork}


def new_network(shape: Shape, x: Tensor, y: Tensor, kinds: Kinds) -> Network:
    """An untrained network, with its encodings and units fitted on these training rows."""
    check_one_a_row(y, "y", len(x))
    encoder = RECIPES[shape.recipe].ENCODER.fit(x, y.reshape(-1), kinds)
    network = _assembled(shape, encoder, limits.WEIGHTS)
    network.start_at(y.reshape(-1).double())
    return network


def network_for(shape: Shape, state: Mapping[str, Tensor]) -> Network:
    """A network that `state` can be loaded into. It is never larger than what `state` holds."""
    if any(t.numel() * t.element_size() > t.untyped_storage().nbytes() for t in state.values()):
        raise ValueError("a tensor claims more values than it holds")
    kind = RECIPES[shape.recipe].ENCODER
    encoder = kind({name: state[f"encoder.{name}"].cpu() for name in kind.CONSTANTS})
    return _assembled(shape, encoder, min(limits.WEIGHTS, sum(t.numel() for t in state.values())))


def _assembled(shape: Shape, encoder: Any, most: int) -> Network:
    if (weights := shape.hidden_size * (encoder.width + shape.hidden_size + shape.bins)) > most:
        raise InputError(
            f"The network would have {weights:,} weights, and the limit is {most:,}. "
            "Lower --model.hidden_size."
        )
    return RECIPES[shape.recipe](encoder, shape)


def _hidden_layers(inputs: int, size: int) -> nn.ModuleList:
    return nn.ModuleList([nn.Linear(inputs, size), nn.Linear(size, size)])
