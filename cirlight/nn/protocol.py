"""What the rest of cirlight knows of a network, and of the way to train it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from cirlight.common.batch import Batch


class ColumnKinds(NamedTuple):
    """The columns of the raw features that a network reads, by position.

    Attributes:
        numbers: The columns of numbers.
        dates: The columns of dates, in days.
        categories: For each column of codes, how many codes it has.
        values_recur: Whether new rows are drawn like the training rows, and so repeat their exact
            values. Later times and new units do not.
    """

    numbers: Sequence[int]
    dates: Sequence[int]
    categories: Mapping[int, int]
    values_recur: bool = True


@dataclass(frozen=True)
class NetworkSettings:
    """The user's settings that a recipe needs. None leaves the choice to the recipe."""

    hidden_size: int | None
    bins: int
    weight_decay: float | None


class Network(nn.Module, ABC):
    """From raw features to edges. The train mode makes no difference: dropout is an argument.

    A batch's `y` is (n, targets), on the scale that the network learns. Its `info.weight`, if it
    has one, is normalised, in float32 and on the network's device. The rest of `info` is not read.
    """

    @property
    @abstractmethod
    def device(self) -> torch.device:
        """Where the parameters are."""

    @abstractmethod
    def forward(self, batch: Batch, dropout: float | None = 0) -> Tensor:
        """The (n, targets, bins + 1) edges. A `dropout` of None means the network's default."""

    @abstractmethod
    def training_loss(self, batch: Batch, dropout: float | None) -> Tensor:
        """The scalar that an optimiser step lowers."""

    @abstractmethod
    def validation_loss(self, edges: Tensor, batch: Batch) -> Tensor:
        """The scalar that picks the epoch, from the batch's (n, targets, bins + 1) edges."""


NetworkT = TypeVar("NetworkT", bound=Network)
# Takes a target's position, and its (m, bins + 1) edges for the m validation rows that have it.
# Gives (m,) booleans: whether each row's interval would miss.
Missed = Callable[[int, Tensor], Tensor]


class Recipe(Protocol[NetworkT]):
    """How one kind of network is made, trained and tuned. A recipe holds settings, and no state.

    Attributes:
        default_learning_rate: The peak rate, unless the user gives one.
        averages_weights: Whether a fit keeps a running average of the weights.
        validates_sparsely: Whether a fit of the planned length validates only some of its epochs.
    """

    default_learning_rate: float
    averages_weights: bool
    validates_sparsely: bool

    def build(self, training: Batch, kinds: ColumnKinds) -> NetworkT:
        """An untrained network, with its constants fitted on the training rows."""

    def network_for(self, state: Mapping[str, Tensor]) -> NetworkT:
        """A network that `state` can be loaded into. It is never larger than what `state` holds.

        It draws nothing from the global generator.
        """

    def planned_batch_size(self, rows: int) -> int:
        """The rows in a batch, in a fit of the planned length."""

    def planned_epochs(self, rows: int, batches: int) -> int:
        """The planned length of a fit with this many training rows, and batches in an epoch."""

    def optimizer(
        self,
        network: NetworkT,
        parameters: Iterable[nn.Parameter],
        learning_rate: float,
        fused: bool,
    ) -> Optimizer:
        """The optimiser of `parameters`, which are the network's and any others that train with it.

        `fused` says whether torch's fused kernel may be used.
        """

    def schedule(self, steps: int) -> Callable[[int], float] | None:
        """From step 1, 2, … of `steps` to its share of the peak rate. None for a constant rate."""

    def after_step(self, network: NetworkT, learning_rate: float) -> None:
        """Regularise the weights in place, after an optimiser step at this rate."""

    def tune(self, network: NetworkT, validation: Batch, missed: Missed) -> None:
        """After training, fit whatever the network leaves to validation rows. All count alike."""


class OneTarget(Network):
    """A trained network of several targets, seen as one that has only the target at `position`."""

    def __init__(self, whole: Network, position: int) -> None:
        super().__init__()
        self.whole = whole
        self.position = position

    @property
    def device(self) -> torch.device:
        return self.whole.device

    def forward(self, batch: Batch, dropout: float | None = 0) -> Tensor:
        return self.whole(batch, dropout)[:, self.position, None]

    def training_loss(self, batch: Batch, dropout: float | None) -> Tensor:
        raise TypeError("only the whole network has a loss")

    def validation_loss(self, edges: Tensor, batch: Batch) -> Tensor:
        raise TypeError("only the whole network has a loss")
