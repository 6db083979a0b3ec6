"""The three-layer dropout MLP, as cirlight trains it and as the paper does."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from cirlight.network.encoding import Encoder
from cirlight.network.optimiser import AveragedAdam
from cirlight.network.quantiles import QuantileLayer, pinball_loss


class Dropout(nn.Dropout):
    """Dropout that cuts four decisions from each random number: several times faster on a CPU."""

    def forward(self, input: Tensor) -> Tensor:
        if not self.training or self.p == 0 or input.device.type != "cpu":
            return super().forward(input)
        words = torch.empty(math.ceil(input.numel() / 4), dtype=torch.int64).random_(-(2**63), None)
        draws = words.view(torch.int16)[: input.numel()].view(input.shape)
        return input * (draws >= int(self.p * 2**16) - 2**15).to(input.dtype).div_(1 - self.p)


class QuantileNetwork(nn.Module):
    """From raw features to edges in the target's units."""

    ENCODER = Encoder

    def __init__(self, encoder: Encoder, hidden_size: int, dropout: float, bins: int) -> None:
        super().__init__()
        self.encoder = encoder
        self.hidden = _hidden_layers(encoder.width, hidden_size, dropout, nn.SiLU)
        self.output = QuantileLayer(hidden_size, bins)

    def start_at(self, y: Tensor) -> None:
        self.output.start_at(y)

    def forward(self, x: Tensor) -> Tensor:
        return self.output(self.hidden(self.encoder(x)))

    def training_loss(self, x: Tensor, y: Tensor) -> Tensor:
        return pinball_loss(self(x), y) / self.output.units[1]

    def validation_loss(self, edges: Tensor, y: Tensor) -> Tensor:
        """The pinball loss of asinh(y): the same minimiser, and no one row can pick the epoch."""
        centre, scale = self.output.units
        return pinball_loss(((edges - centre) / scale).asinh(), ((y - centre) / scale).asinh())

    def optimiser(
        self, rate: float, decay: float, steps: int, fused: bool
    ) -> torch.optim.Optimizer:
        matrices = [self.hidden[0].weight, self.hidden[3].weight, self.output.linear.weight]
        matrices += [p for p in [self.encoder.embeddings] if p is not None]
        others = [p for p in self.parameters() if all(p is not matrix for matrix in matrices)]
        return AveragedAdam(matrices, others, rate, decay, steps, fused)


class Standardiser(nn.Module):
    """The paper's inputs: standardised features. A gap is the mean, and a code is a number."""

    BUFFERS = ("columns", "units")
    columns: Tensor
    units: Tensor

    def __init__(self, buffers: Mapping[str, Tensor]) -> None:
        super().__init__()
        for name in self.BUFFERS:
            self.register_buffer(name, buffers[name].clone())
        self.width = len(self.columns)

    @classmethod
    def fit(
        cls,
        x: Tensor,
        y: Tensor,
        numbers: Sequence[int],
        dates: Sequence[int],
        codes: Mapping[int, int],
    ) -> "Standardiser":
        columns = torch.tensor(sorted([*numbers, *dates, *codes]))
        values = x[:, columns].double().nan_to_num(torch.nan, torch.nan, torch.nan)
        mean = values.nanmean(0)
        deviation = (values - mean).square().nanmean(0).sqrt()
        inverse = torch.where(deviation > 0, 1 / deviation, 0)
        return cls({"columns": columns, "units": torch.stack([mean, inverse]).to(x.dtype)})

    def forward(self, x: Tensor) -> Tensor:
        scaled = (x.index_select(1, self.columns) - self.units[0]) * self.units[1]
        return scaled.float().nan_to_num(0, 0, 0)


class PaperNetwork(nn.Module):
    """The paper's network: ReLU, orthogonal weights, sorted outputs and the target as it is."""

    ENCODER = Standardiser

    def __init__(self, encoder: Standardiser, hidden_size: int, dropout: float, bins: int) -> None:
        super().__init__()
        self.encoder = encoder
        self.hidden = _hidden_layers(encoder.width, hidden_size, dropout, nn.ReLU)
        self.output = nn.Linear(hidden_size, bins + 1)

    def start_at(self, y: Tensor) -> None:
        for layer in (m for m in self.modules() if isinstance(m, nn.Linear)):
            nn.init.orthogonal_(layer.weight)
            nn.init.zeros_(layer.bias)

    def forward(self, x: Tensor) -> Tensor:
        outputs = self.output(self.hidden(self.encoder(x))).float()
        if outputs.device.type == "cpu" and not torch.compiler.is_exporting():
            # torch's sort would take most of the time; NumPy's is vectorised.
            return outputs.gather(1, torch.from_numpy(outputs.detach().numpy().argsort(1)))
        return outputs.sort(1).values

    def training_loss(self, x: Tensor, y: Tensor) -> Tensor:
        return pinball_loss(self(x), y)

    def validation_loss(self, edges: Tensor, y: Tensor) -> Tensor:
        return pinball_loss(edges, y)

    def optimiser(
        self, rate: float, decay: float, steps: int, fused: bool
    ) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), rate, weight_decay=decay)


RECIPES: dict[str, type[QuantileNetwork] | type[PaperNetwork]] = {
    "default": QuantileNetwork,
    "paper": PaperNetwork,
}


def _hidden_layers(inputs: int, size: int, dropout: float, activation: type) -> nn.Sequential:
    return nn.Sequential(
        *(nn.Linear(inputs, size), activation(), Dropout(dropout)),
        *(nn.Linear(size, size), activation(), Dropout(dropout)),
    )
