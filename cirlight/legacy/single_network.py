"""The network of older checkpoints: one MLP on normal scores and waves. They predict and resume."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu
from torch.optim import Optimizer

from cirlight.common.batch import Batch
from cirlight.common.tensors import Constants, substate
from cirlight.nn import schedule
from cirlight.nn.embeddings import CategorySlots
from cirlight.nn.layers import Linear
from cirlight.nn.normal_scores import NormalScores, NumericColumns
from cirlight.nn.protocol import ColumnKinds, Missed, Network, NetworkSettings
from cirlight.nn.quantiles import QuantileLayer, pinball_loss
from cirlight.nn.randomness import local_seed
from cirlight.nn.recipes import checked_hidden_size, grouped_adamw

DEFAULT_DROPOUT = 0.1
# The strength of the group lasso on the inputs.
LASSO = 0.04


def holds_single_network(state: Mapping[str, Tensor]) -> bool:
    """Whether a network's state is this network's. No other ends in a `QuantileLayer`."""
    return "output.linear.weight" in state


class _FixedEncoders(NamedTuple):
    """Modules in a tuple are no submodules, so these add no keys to the state."""

    numbers: NumericColumns
    normal_scores: NormalScores
    categories: CategorySlots


class WaveEncoder(Constants):
    """Normal scores, flags for missing values, waves of learned frequencies, and embeddings.

    The constants have the names and the packing that older checkpoints gave them.

    Attributes:
        dates, numbers, units: Those of `NumericColumns`; `units` is (2, columns).
        grid, scores: Those of `NormalScores`; `grid` is (2, columns).
        labels, slots: Those of `CategorySlots`; `labels` is (3, categorical).
        wavy: (continuous,) the columns that get waves.
        incomplete: The columns that get a flag.
        gain: (columns,) learned factors on the normal scores.
        frequencies, amplitudes: (continuous, waves) and (continuous, 1), learned; or None.
        embeddings: (slots, size), learned; or None.
    """

    dates: Tensor
    numbers: Tensor
    units: Tensor
    grid: Tensor
    scores: Tensor
    wavy: Tensor
    incomplete: Tensor
    labels: Tensor
    slots: Tensor

    def __init__(self, state: Mapping[str, Tensor]) -> None:
        super().__init__(**{name: state[name] for name in self.constant_names()})
        self._fixed = self._unpacked()
        # Stored optimiser states rely on the order of these parameters.
        self.gain = _parameter(state["gain"])
        self.frequencies = _parameter(state["frequencies"]) if len(self.wavy) else None
        self.amplitudes = _parameter(state["amplitudes"]) if len(self.wavy) else None
        self.embeddings = _parameter(state["embeddings"]) if len(self.slots) else None

    def restore_tensors(self, state: dict[str, Tensor]) -> None:
        super().restore_tensors(state)
        self._fixed = self._unpacked()

    def _unpacked(self) -> _FixedEncoders:
        centre, inverse_scale = self.units
        grid_start, inverse_step = self.grid
        columns, code_counts, starts = self.labels
        return _FixedEncoders(
            NumericColumns(
                dates=self.dates, columns=self.numbers, centre=centre, inverse_scale=inverse_scale
            ),
            NormalScores(grid_start=grid_start, inverse_step=inverse_step, table=self.scores),
            CategorySlots(
                columns=columns, code_counts=code_counts, starts=starts, slots=self.slots
            ),
        )

    def forward(self, x: Tensor) -> Tensor:
        """From raw features to (n, inputs) on the parameters' device.

        What is fixed is computed where `x` is, since that may need float64, and then moved.
        """
        device = self.gain.device
        values, missing = self._fixed.numbers(x)
        scores = self._fixed.normal_scores(values, missing).to(device)
        flags = missing.index_select(1, self.on(x.device).incomplete).float().to(device)
        parts = [scores * self.gain, flags]
        if self.frequencies is not None and self.amplitudes is not None:
            continuous = scores.index_select(1, self.on(device).wavy)
            angles = continuous[..., None] * (math.tau * self.frequencies)  # (n, continuous, waves)
            for waves in (angles.cos(), angles.sin()):
                parts.append((waves * self.amplitudes).flatten(1))
        if self.embeddings is not None:
            slots = self._fixed.categories(x).to(device)
            parts.append(self.embeddings[slots].flatten(1))
        return torch.cat(parts, 1)


class SingleNetwork(Constants, Network):
    """Two hidden layers with SiLU and dropout, and a `QuantileLayer` for the scaled target.

    Attributes:
        units: (2,) the target's centre and scale, in float64 if float32 would blur it.
    """

    units: Tensor

    def __init__(self, state: Mapping[str, Tensor]) -> None:
        """The layers have the sizes of those in `state`, which is yet to be loaded."""
        super().__init__(units=state["units"])
        self.encoder = WaveEncoder(substate(state, "encoder."))
        self.hidden = nn.ModuleList(_linear_like(state[f"hidden.{i}.weight"]) for i in range(2))
        outputs, inputs = state["output.linear.weight"].shape
        self.output = QuantileLayer(inputs, bins=outputs - 2).float()

    @property
    def device(self) -> torch.device:
        return self.encoder.gain.device

    def forward(self, batch: Batch, dropout: float | None = 0) -> Tensor:
        scaled = self._scaled_edges(batch.features, dropout)
        centre, scale = self.on(scaled.device).units.unbind()
        edges = torch.addcmul(centre, scaled.to(centre.device).to(centre.dtype), scale)
        return edges.unsqueeze(1)

    def training_loss(self, batch: Batch, dropout: float | None) -> Tensor:
        edges = self._scaled_edges(batch.features, dropout)
        return pinball_loss(edges, self._scaled(batch.targets), batch.info.weight)

    def validation_loss(self, edges: Tensor, batch: Batch) -> Tensor:
        scaled_edges = self._scaled(edges.squeeze(1))
        scaled_y = self._scaled(batch.targets)
        return pinball_loss(scaled_edges.asinh(), scaled_y.asinh(), batch.info.weight)

    def decaying_parameters(self) -> list[nn.Parameter]:
        """Those that weight decay applies to. Stored optimiser states rely on this order."""
        names = ["hidden.0.weight", "hidden.1.weight", "output.linear.weight"]
        if self.encoder.embeddings is not None:
            names.append("encoder.embeddings")
        return [self.get_parameter(name) for name in names]

    @torch.no_grad()
    def shrink(self, learning_rate: float) -> None:
        """A group lasso: the weights w that leave an input lose rate · LASSO of their length."""
        first = self.get_parameter("hidden.0.weight")
        inverse_lengths = first.square().sum(0).rsqrt()
        first.mul_((1 - learning_rate * LASSO * inverse_lengths).clamp(min=0))

    def _scaled_edges(self, x: Tensor, dropout: float | None) -> Tensor:
        """From raw features to (n, bins + 1) edges of the scaled target."""
        rate = DEFAULT_DROPOUT if dropout is None else dropout
        values = self.encoder(x)
        for layer in self.hidden:
            values = nn.functional.dropout(silu(layer(values)), rate)
        return self.output(values)

    def _scaled(self, y: Tensor) -> Tensor:
        """Targets or edges of any shape, scaled, in float32 and on the network's device."""
        centre, scale = self.on(y.device).units.unbind()
        return ((y.to(centre.device) - centre) / scale).float().to(self.device)


@dataclass
class SingleRecipe:
    """Loads a `SingleNetwork` and trains it on, with AdamW on one cycle. See `Recipe`."""

    settings: NetworkSettings

    default_learning_rate = 0.012
    averages_weights = True
    validates_sparsely = False

    def build(self, training: Batch, kinds: ColumnKinds) -> SingleNetwork:
        raise NotImplementedError("this network only comes from older checkpoints")

    def network_for(self, state: Mapping[str, Tensor]) -> SingleNetwork:
        checked_hidden_size(state, "hidden.1.weight", self.settings)
        with local_seed(0):  # the starting weights are about to be replaced
            return SingleNetwork(state)

    def planned_batch_size(self, rows: int) -> int:
        return schedule.default_batch_size(rows)

    def planned_epochs(self, rows: int, batches: int) -> int:
        return schedule.single_mlp_epochs(rows, batches)

    def optimizer(
        self,
        network: SingleNetwork,
        parameters: Iterable[nn.Parameter],
        learning_rate: float,
        fused: bool,
    ) -> Optimizer:
        return grouped_adamw(
            parameters,
            decaying=network.decaying_parameters(),
            quick=[],
            learning_rate=learning_rate,
            weight_decay=self.settings.weight_decay,
            fused=fused,
        )

    def schedule(self, steps: int) -> Callable[[int], float] | None:
        return partial(schedule.rate_share, steps=steps)

    def after_step(self, network: SingleNetwork, learning_rate: float) -> None:
        network.shrink(learning_rate)

    def tune(self, network: SingleNetwork, validation: Batch, missed: Missed) -> None:
        """This network leaves nothing to validation rows."""


def _parameter(stored: Tensor) -> nn.Parameter:
    return nn.Parameter(stored.cpu().clone())


def _linear_like(weight: Tensor) -> nn.Linear:
    outputs, inputs = weight.shape
    return Linear(inputs, outputs, dtype=torch.float32)
