"""The paper's network, for reproducing its results: one plain three-layer dropout MLP."""

from typing import Self

import torch
from torch import Tensor, nn

from cirlight.common.batch import Batch
from cirlight.common.tensors import CPU, Constants
from cirlight.nn.layers import Linear, dropout_mask
from cirlight.nn.protocol import ColumnKinds, Network
from cirlight.nn.quantiles import pinball_loss
from cirlight.nn.randomness import generator

DEFAULT_DROPOUT = 0.1


class Standardiser(Constants):
    """The paper's inputs: (x - mean) ÷ deviation. A missing value is the mean, a code a number.

    Attributes:
        columns: (inputs,) the raw columns that are read.
        mean, inverse_deviation: (inputs,), in the dtype of the raw features. The inverse is 0 for
            a constant column.
    """

    columns: Tensor
    mean: Tensor
    inverse_deviation: Tensor

    @classmethod
    def fit(cls, x: Tensor, kinds: ColumnKinds) -> Self:
        columns = torch.tensor(sorted([*kinds.numbers, *kinds.dates, *kinds.categories]))
        values = x[:, columns].double()
        values = values.nan_to_num(nan=torch.nan, posinf=torch.nan, neginf=torch.nan)
        mean = values.nanmean(0)
        deviation = (values - mean).square().nanmean(0).sqrt()
        inverse = torch.where(deviation > 0, 1 / deviation, 0)
        return cls(columns=columns, mean=mean.to(x.dtype), inverse_deviation=inverse.to(x.dtype))

    @property
    def width(self) -> int:
        return len(self.columns)

    def forward(self, x: Tensor) -> Tensor:
        """From raw features to (n, inputs) in float32."""
        fitted = self.on(x.device)
        scaled = (x.index_select(1, fitted.columns) - fitted.mean) * fitted.inverse_deviation
        return scaled.float().nan_to_num(nan=0, posinf=0, neginf=0)


class PaperNetwork(Network):
    """ReLU, orthogonal weights, an output for each edge, sorted, and the target as it is."""

    def __init__(self, encoder: Standardiser, hidden_size: int, bins: int) -> None:
        super().__init__()
        first = Linear(encoder.width, hidden_size, dtype=torch.float32)
        second = Linear(hidden_size, hidden_size, dtype=torch.float32)
        self.encoder = encoder
        self.hidden = nn.ModuleList([first, second])
        self.output = Linear(hidden_size, bins + 1, dtype=torch.float32)
        for layer in (first, second, self.output):
            nn.init.orthogonal_(layer.weight, generator=generator())
            nn.init.zeros_(layer.bias)

    @property
    def device(self) -> torch.device:
        return self.output.weight.device

    def forward(self, batch: Batch, dropout: float | None = 0) -> Tensor:
        return self._edges(batch.features, dropout).unsqueeze(1)

    def training_loss(self, batch: Batch, dropout: float | None) -> Tensor:
        return _loss(self._edges(batch.features, dropout), batch)

    def validation_loss(self, edges: Tensor, batch: Batch) -> Tensor:
        return _loss(edges.squeeze(1), batch)

    def _edges(self, x: Tensor, dropout: float | None) -> Tensor:
        """From raw features to (n, bins + 1) edges."""
        rate = DEFAULT_DROPOUT if dropout is None else dropout
        values = self.encoder(x).to(self.device)
        for layer in self.hidden:
            values = dropped(layer(values).relu(), rate)
        return _sorted_rows(self.output(values).float())


def dropped(values: Tensor, rate: float) -> Tensor:
    """`values` after dropout. On a CPU, `dropout_mask` is several times faster than torch's."""
    if rate == 0:
        return values
    return values * dropout_mask(values.shape, rate, values.device).to(values.dtype)


def _sorted_rows(outputs: Tensor) -> Tensor:
    if outputs.device != CPU or torch.compiler.is_exporting():
        return outputs.sort(1).values
    # torch's sort would take most of the time; NumPy's is vectorised.
    order = outputs.detach().numpy().argsort(1)
    return outputs.gather(1, torch.from_numpy(order))


def _loss(edges: Tensor, batch: Batch) -> Tensor:
    """The pinball loss of the batch's (n, bins + 1) edges."""
    return pinball_loss(edges, batch.targets.float().to(edges.device), batch.info.weight)
