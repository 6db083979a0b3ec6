"""The paper's network, for reproducing its results."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from cirlight.common.tensors import Constants
from cirlight.nn.encoding import ColumnKinds
from cirlight.nn.quantiles import pinball_loss

# For settings that are left open.
HIDDEN_SIZE, DROPOUT, LEARNING_RATE, WEIGHT_DECAY = 256, 0.1, 0.012, 0.1


class Standardiser(Constants):
    """The paper's inputs: standardised features. A missing value is the mean, a code a number."""

    @property
    def width(self) -> int:
        return len(self.on().columns)

    @classmethod
    def fit(cls, x: Tensor, kinds: ColumnKinds) -> "Standardiser":
        columns = torch.tensor(sorted(column for kind in kinds for column in kind))
        values = x[:, columns].double().nan_to_num(torch.nan, torch.nan, torch.nan)
        mean = values.nanmean(0)
        deviation = (values - mean).square().nanmean(0).sqrt()
        inverse = torch.where(deviation > 0, 1 / deviation, 0)
        return cls({"columns": columns, "units": torch.stack([mean, inverse]).to(x.dtype)})

    def forward(self, x: Tensor) -> Tensor:
        own = self.on(x.device)
        scaled = (x.index_select(1, own.columns) - own.units[0]) * own.units[1]
        return scaled.float().nan_to_num(0, 0, 0)


class PaperNetwork(nn.Module):
    """The paper's network: ReLU, orthogonal weights, sorted outputs and the target as it is."""

    def __init__(self, encoder: Standardiser, hidden: int, bins: int) -> None:
        super().__init__()
        self.encoder = encoder
        self.hidden = nn.ModuleList([nn.Linear(encoder.width, hidden), nn.Linear(hidden, hidden)])
        self.output = nn.Linear(hidden, bins + 1)
        for layer in (m for m in self.modules() if isinstance(m, nn.Linear)):
            nn.init.orthogonal_(layer.weight)
            nn.init.zeros_(layer.bias)

    def forward(self, x: Tensor, dropout: float | None = 0) -> Tensor:
        values = self.encoder(x).to(self.output.weight.device)
        for layer in self.hidden:
            values = dropped(relu(layer(values)), DROPOUT if dropout is None else dropout)
        outputs = self.output(values).float()
        if outputs.device == torch.device("cpu") and not torch.compiler.is_exporting():
            # torch's sort would take most of the time; NumPy's is vectorised.
            return outputs.gather(1, torch.from_numpy(outputs.detach().numpy().argsort(1)))
        return outputs.sort(1).values

    def training_loss(
        self, x: Tensor, y: Tensor, dropout: float | None, weights: Tensor | None = None
    ) -> Tensor:
        return self.validation_loss(self(x, dropout), y, weights)

    def validation_loss(self, edges: Tensor, y: Tensor, weights: Tensor | None = None) -> Tensor:
        return pinball_loss(edges, y.float().to(edges.device), weights)


def dropped(values: Tensor, share: float) -> Tensor:
    """Dropout that cuts four decisions from each random number: several times faster on a CPU."""
    if share == 0 or values.device != torch.device("cpu"):
        return nn.functional.dropout(values, share)
    words = torch.empty(math.ceil(values.numel() / 4), dtype=torch.int64).random_(-(2**63), None)
    draws = words.view(torch.int16)[: values.numel()].view(values.shape)
    return values * (draws >= int(share * 2**16) - 2**15).to(values.dtype).div_(1 - share)
