"""The forecaster's network: any network's edges, averaged with those of the classical forecast.

In the units that the network learns, the classical forecast has a mean of 0 and a standard
deviation of 1. So its edges are the same for all rows, and the blend is a network of its own.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from cirlight.common.batch import Batch
from cirlight.common.tensors import Constants, substate
from cirlight.nn.protocol import ColumnKinds, Missed, Network, Recipe
from cirlight.nn.quantiles import levels

# A classical quantile is z (1 + TAIL z²) for the normal one z: about Student's, with 8 degrees of
# freedom.
TAIL = 0.03
# The network's share is at most rows ÷ (rows + this), for so many training targets. With few, the
# validation rows are too few and too alike to tell that it has only memorised them.
HALF_SHARE_ROWS = 1000
# The validation rows choose the share among so many even steps up to that.
SHARE_STEPS = 10
# A greater share is taken only if it lowers the loss to this fraction in each of so many stretches
# of the validation rows, as a column that is known ahead can. That needs this cap: 200 targets.
CLEAR_GAIN = 0.95
STRETCHES = 5
LEAST_CAP_TO_PASS = 1 / 6
# The examples of one target overlap, and so do neighbouring targets. So a fit is planned as for a
# table with this many rows for each target, and with at most this many rows,
ROWS_A_TARGET = 0.5
PLANNED_ROWS = 40_000
# and takes this share of that plan's steps. The rest are for training on with the held-out rows.
SHARE_OF_PLAN = 0.5


class ClassicalShare(Constants):
    """The classical forecast's part in the blend.

    Attributes:
        edges: (bins + 1,) its edges.
        network_share: The weight of the network's edges, from 0 to 1.
        most_share: Its cap, unless the network is clearly the better of the two.
    """

    edges: Tensor
    network_share: Tensor
    most_share: Tensor

    def forward(self, network_edges: Tensor) -> Tensor:
        """From (n, 1, bins + 1) edges to the blended ones, which do not cross either."""
        fitted = self.on(network_edges.device)
        classical = (1 - fitted.network_share) * fitted.edges
        return torch.addcmul(classical, fitted.network_share, network_edges.float())


class BlendedNetwork(Network):
    """`inner` trains alone: the blend plays a part only in predictions."""

    def __init__(self, inner: Network, classical: ClassicalShare) -> None:
        super().__init__()
        self.inner = inner
        self.classical = classical

    @property
    def device(self) -> torch.device:
        return self.inner.device

    def forward(self, batch: Batch, dropout: float | None = 0) -> Tensor:
        return self.classical(self.inner(batch, dropout))

    def training_loss(self, batch: Batch, dropout: float | None) -> Tensor:
        return self.inner.training_loss(batch, dropout)

    def validation_loss(self, edges: Tensor, batch: Batch) -> Tensor:
        return self.inner.validation_loss(edges, batch)


@dataclass
class ForecastRecipe:
    """The `Recipe` of a `BlendedNetwork`, around that of its inner network.

    Attributes:
        bins: Those of the edges.
        targets: How many different targets train. Only `build` needs it.
    """

    inner: Recipe
    bins: int
    targets: int = field(default=0, compare=False)

    def __post_init__(self) -> None:
        self.default_learning_rate = self.inner.default_learning_rate
        self.averages_weights = self.inner.averages_weights
        self.validates_sparsely = self.inner.validates_sparsely

    def build(self, training: Batch, kinds: ColumnKinds) -> BlendedNetwork:
        normal = torch.special.ndtri(levels(self.bins))
        most = torch.tensor(self.targets / (self.targets + HALF_SHARE_ROWS), dtype=torch.float32)
        edges = normal * (1 + TAIL * normal.square())
        classical = ClassicalShare(edges=edges, network_share=most, most_share=most)
        count = len(training.features)
        sample = torch.linspace(0, count - 1, self._worth(count), dtype=torch.float64).long()
        return BlendedNetwork(self.inner.build(training.select(sample), kinds), classical)

    def _worth(self, examples: int) -> int:
        """How many rows of a table these examples count as."""
        return min(examples, round(ROWS_A_TARGET * self.targets) or examples, PLANNED_ROWS)

    def network_for(self, state: Mapping[str, Tensor]) -> BlendedNetwork:
        inner = self.inner.network_for(substate(state, "inner."))
        return BlendedNetwork(inner, ClassicalShare.from_state(substate(state, "classical.")))

    def planned_batch_size(self, rows: int) -> int:
        return self.inner.planned_batch_size(self._worth(rows))

    def planned_epochs(self, rows: int, batches: int) -> int:
        as_table = self.inner.planned_epochs(self._worth(rows), batches)
        return max(1, round(SHARE_OF_PLAN * as_table))

    def optimizer(
        self,
        network: BlendedNetwork,
        parameters: Iterable[nn.Parameter],
        learning_rate: float,
        fused: bool,
    ) -> Optimizer:
        return self.inner.optimizer(network.inner, parameters, learning_rate, fused)

    def schedule(self, steps: int) -> Callable[[int], float] | None:
        return self.inner.schedule(steps)

    def after_step(self, network: BlendedNetwork, learning_rate: float) -> None:
        self.inner.after_step(network.inner, learning_rate)

    def tune(self, network: BlendedNetwork, validation: Batch, missed: Missed) -> None:
        """First the inner network alone, and then its share. The rows are in time order."""
        self.inner.tune(network.inner, validation, missed)
        edges = network.inner(validation)
        classical = network.classical

        def loss_with(share: Tensor, rows: slice | Tensor = slice(None)) -> float:
            classical.assign(network_share=share)
            return float(network.validation_loss(classical(edges[rows]), validation.select(rows)))

        shares = torch.arange(SHARE_STEPS + 1) / SHARE_STEPS
        capped = min(classical.most_share * shares, key=loss_with)
        free = min(shares, key=loss_with)
        stretches = torch.arange(len(edges)).tensor_split(STRETCHES)
        is_clear = classical.most_share >= LEAST_CAP_TO_PASS and all(
            loss_with(free, rows) < CLEAR_GAIN * loss_with(capped, rows) for rows in stretches
        )
        classical.assign(network_share=free if is_clear else capped)
