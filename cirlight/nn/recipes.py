"""The recipes that a user can choose. `protocol.Recipe` says what each method is for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from torch import Tensor, nn
from torch.optim import Adam, AdamW, Optimizer

from cirlight.common import limits
from cirlight.common.batch import Batch, by_target
from cirlight.common.tensors import substate
from cirlight.errors import InputError
from cirlight.nn import schedule, tuning
from cirlight.nn.embeddings import EMBEDDING_SIZE
from cirlight.nn.ensemble import Ensemble
from cirlight.nn.members import MEMBERS
from cirlight.nn.paper import PaperNetwork, Standardiser
from cirlight.nn.protocol import ColumnKinds, Missed, NetworkSettings
from cirlight.nn.randomness import local_seed

LEARNING_RATE = 0.012
ADAMW_BETAS = (0.9, 0.99)
# For settings of the paper's network that are left open.
PAPER_HIDDEN_SIZE = 256
PAPER_WEIGHT_DECAY = 0.1


@dataclass
class EnsembleRecipe:
    """The default: the ensemble, with AdamW on one cycle, averaged weights, and tuning."""

    settings: NetworkSettings

    default_learning_rate = LEARNING_RATE
    averages_weights = True
    validates_sparsely = True

    def build(self, training: Batch, kinds: ColumnKinds) -> Ensemble:
        settings = self.settings
        _check_buildable(training, kinds, settings, mlp_count=len(MEMBERS))
        x = training.features
        return Ensemble.untrained(x, training.targets, kinds, settings.hidden_size, settings.bins)

    def network_for(self, state: Mapping[str, Tensor]) -> Ensemble:
        checked_hidden_size(state, "mlp.second.weight", self.settings)
        return Ensemble.from_state(state)

    def planned_batch_size(self, rows: int) -> int:
        return schedule.planned_batch_size(rows)

    def planned_epochs(self, rows: int, batches: int) -> int:
        return schedule.planned_epochs(rows, batches)

    def optimizer(
        self,
        network: Ensemble,
        parameters: Iterable[nn.Parameter],
        learning_rate: float,
        fused: bool,
    ) -> Optimizer:
        return grouped_adamw(
            parameters,
            decaying=network.decaying_parameters(),
            quick=network.quick_parameters(),
            learning_rate=learning_rate,
            weight_decay=self.settings.weight_decay,
            fused=fused,
        )

    def schedule(self, steps: int) -> Callable[[int], float] | None:
        return partial(schedule.rate_share, steps=steps)

    def after_step(self, network: Ensemble, learning_rate: float) -> None:
        # A weight decay that the user gave is the optimiser's, and replaces the members'.
        network.shrink(learning_rate, with_decay=self.settings.weight_decay is None)

    def tune(self, network: Ensemble, validation: Batch, missed: Missed) -> None:
        tuning.tune(network, validation, missed)


@dataclass
class PaperRecipe:
    """The paper's network, with plain Adam at a constant rate."""

    settings: NetworkSettings

    default_learning_rate = LEARNING_RATE
    averages_weights = False
    validates_sparsely = False

    def build(self, training: Batch, kinds: ColumnKinds) -> PaperNetwork:
        if len(by_target(training.targets)) > 1:
            raise InputError(
                "Several targets cannot be combined with the paper's recipe, whose network has "
                "one. Drop --model.recipe, or fit a model for each target."
            )
        _check_buildable(training, kinds, self.settings, mlp_count=1)
        encoder = Standardiser.fit(training.features, kinds)
        hidden_size = self.settings.hidden_size or PAPER_HIDDEN_SIZE
        return PaperNetwork(encoder, hidden_size, self.settings.bins)

    def network_for(self, state: Mapping[str, Tensor]) -> PaperNetwork:
        hidden_size = checked_hidden_size(state, "hidden.1.weight", self.settings)
        encoder = Standardiser.from_state(substate(state, "encoder."))
        if state["hidden.0.weight"].shape[1] != encoder.width:
            raise ValueError("the first layer does not fit the columns")
        with local_seed(0):  # the starting weights are about to be replaced
            return PaperNetwork(encoder, hidden_size, bins=len(state["output.weight"]) - 1)

    def planned_batch_size(self, rows: int) -> int:
        return schedule.default_batch_size(rows)

    def planned_epochs(self, rows: int, batches: int) -> int:
        return schedule.single_mlp_epochs(rows, batches)

    def optimizer(
        self,
        network: PaperNetwork,
        parameters: Iterable[nn.Parameter],
        learning_rate: float,
        fused: bool,
    ) -> Optimizer:
        given = self.settings.weight_decay
        weight_decay = PAPER_WEIGHT_DECAY if given is None else given
        return Adam(parameters, learning_rate, weight_decay=weight_decay)

    def schedule(self, steps: int) -> Callable[[int], float] | None:
        return None

    def after_step(self, network: PaperNetwork, learning_rate: float) -> None:
        """Adam's weight decay is all the regularisation that there is."""

    def tune(self, network: PaperNetwork, validation: Batch, missed: Missed) -> None:
        """The paper tunes nothing."""


RECIPES: dict[str, type[EnsembleRecipe] | type[PaperRecipe]] = {
    "default": EnsembleRecipe,
    "paper": PaperRecipe,
}


def grouped_adamw(
    parameters: Iterable[nn.Parameter],
    *,
    decaying: Sequence[nn.Parameter],
    quick: Sequence[nn.Parameter],
    learning_rate: float,
    weight_decay: float | None,
    fused: bool,
) -> AdamW:
    """AdamW on all `parameters`. Only the `decaying` ones decay, and the `quick` learn faster.

    A stored optimiser state goes by position. For an interrupted fit to resume, the groups and
    the parameters in each must keep their order.
    """
    grouped = {*decaying, *quick}
    others = [parameter for parameter in parameters if parameter not in grouped]
    groups: list[dict[str, object]] = [
        {"params": decaying},
        {"params": others, "weight_decay": 0.0},
    ]
    if quick:
        quick_rate = schedule.quick_rate(learning_rate)
        groups.append({"params": quick, "weight_decay": 0.0, "lr": quick_rate})
    # None leaves the choice among the other kernels to torch, and False would not.
    return AdamW(
        groups, learning_rate, ADAMW_BETAS, weight_decay=weight_decay or 0, fused=fused or None
    )


def checked_hidden_size(
    state: Mapping[str, Tensor], second_layer: str, settings: NetworkSettings
) -> int:
    """The hidden size of a stored network, from the weight that has the key `second_layer`.

    A state that claims more than it holds is refused here, before any memory is spent on it.
    """
    for tensor in state.values():
        if tensor.numel() * tensor.element_size() > tensor.untyped_storage().nbytes():
            raise ValueError("a tensor claims more values than it holds")
    outputs, inputs = state[second_layer].shape[-2:]
    if outputs != inputs or settings.hidden_size not in (None, outputs):
        raise ValueError("the layers are not of the size that the settings say")
    return outputs


def _check_buildable(
    training: Batch, kinds: ColumnKinds, settings: NetworkSettings, mlp_count: int
) -> None:
    """Refuse a network that a rough count of its weights finds too large."""
    columns = training.features.shape[1]
    outputs = settings.bins * len(by_target(training.targets))
    hidden_size = settings.hidden_size or PAPER_HIDDEN_SIZE  # no default is larger
    inputs = 2 * columns + EMBEDDING_SIZE * len(kinds.categories)
    weights = mlp_count * hidden_size * (inputs + hidden_size + outputs)
    if weights > limits.WEIGHTS:
        raise InputError(
            f"The network would have {weights:,} weights, and the limit is {limits.WEIGHTS:,}. "
            "Lower --model.hidden_size."
        )
