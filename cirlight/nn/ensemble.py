"""The default network: three unlike dropout MLPs, trained as one and then blended."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Self, TypeVar, cast

import torch
from torch import Tensor, nn

from cirlight.common.batch import Batch, by_target, join_targets
from cirlight.common.tensors import substate
from cirlight.nn.embeddings import EMBEDDING_SIZE, CategoryEmbedding
from cirlight.nn.encoders import SAMPLE_ROWS, FeatureEncoder
from cirlight.nn.knots import LOG_SCALE_OUTPUT, OUTPUTS, knot_levels
from cirlight.nn.layers import InputGain
from cirlight.nn.members import LONG_TAIL_MEMBER, MEMBERS, per_member
from cirlight.nn.mlp import EnsembleMLP, Shrinkage
from cirlight.nn.normal_scores import every_nth
from cirlight.nn.penalised import share_of_rows_needed
from cirlight.nn.protocol import ColumnKinds, Network
from cirlight.nn.readout import Outputs, Readout
from cirlight.nn.repeated_values import ValueGrid, telling_grid
from cirlight.nn.transforms import fit_target

# The knots start this many times as wide as the targets, so that a short fit errs wide.
STARTING_WIDTH = 2
# A column's pieces get a gain of √(REFERENCE_PIECES ÷ their count), so that many pieces weigh no
# more than few. A count below LEAST_PIECES is raised to it.
REFERENCE_PIECES = 16
LEAST_PIECES = 4
# A wide table's line also takes the categories, if they have no more slots than this.
MOST_LINE_SLOTS = 1000

# What a loss is taken of: a target's outputs, or its edges.
Predicted = TypeVar("Predicted", Outputs, Tensor)


class Ensemble(Network):
    """From raw features to edges in the targets' units, through these parts in turn.

    Attributes:
        encoder: From raw features to the (n, inputs) that the members share.
        embedding: Each member's inputs for the categories; None if there are none.
        mlp: Each member's three-layer dropout MLP, with OUTPUTS outputs for each target.
        readouts: For each target, from its outputs to its edges.
        shrinkage: In training only: the members' weight decay and lasso.

    Examples:
        >>> x, y = torch.randn(200, 2), torch.randn(200)
        >>> kinds = ColumnKinds(numbers=[0, 1], dates=[], categories={})
        >>> network = Ensemble.untrained(x, y, kinds, hidden_size=16, bins=10)
        >>> network(Batch(x)).shape
        torch.Size([200, 1, 11])
    """

    def __init__(
        self,
        *,
        encoder: FeatureEncoder,
        embedding: CategoryEmbedding | None,
        mlp: EnsembleMLP,
        readouts: Iterable[Readout],
        shrinkage: Shrinkage,
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.embedding = embedding
        self.mlp = mlp
        self.readouts = cast(Sequence[Readout], nn.ModuleList(readouts))
        self.shrinkage = shrinkage

    @classmethod
    def untrained(
        cls, x: Tensor, y: Tensor, kinds: ColumnKinds, hidden_size: int | None, bins: int
    ) -> Self:
        """Random weights, and constants fitted on raw training features and their targets.

        `y` is (n,), or (n, targets) with NaN where a row lacks one.
        """
        encoder = FeatureEncoder.fit(x, y, kinds)
        share = share_of_rows_needed(len(y), columns=len(encoder.numbers.columns))
        is_wide = share < 1
        started = [_start(encoder, x, target_y, kinds, bins, is_wide) for target_y in by_target(y)]
        grid = next((target.grid for target in started if target.grid is not None), None)
        if grid is not None:
            encoder.embed_values(grid, x, y, kinds)

        hidden_size = hidden_size or default_hidden_size(len(y))
        gain = _input_gain(encoder, numeric_gain=share)
        mlp = EnsembleMLP.random(gain, hidden_size, outputs=len(started) * OUTPUTS)
        with torch.no_grad():
            mlp.third.bias[:, LOG_SCALE_OUTPUT::OUTPUTS] = math.log(STARTING_WIDTH)

        embedding = None
        if len(encoder.categories.columns):
            shape = (len(MEMBERS), encoder.categories.slot_count, EMBEDDING_SIZE)
            embedding = CategoryEmbedding(torch.zeros(shape, dtype=torch.float32))

        return cls(
            encoder=encoder,
            embedding=embedding,
            mlp=mlp,
            readouts=[target.readout for target in started],
            shrinkage=Shrinkage.for_rows(len(y), is_wide),
        )

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> Self:
        """The network that has this `state_dict`, on the CPU. A missing key is a KeyError."""
        encoder = FeatureEncoder.from_state(substate(state, "encoder."))
        embedding = None
        if len(encoder.categories.columns):
            embedding = CategoryEmbedding(state["embedding.weight"].cpu())
        mlp = EnsembleMLP.from_state(substate(state, "mlp."))
        targets = range(mlp.third.weight.shape[1] // OUTPUTS)
        return cls(
            encoder=encoder,
            embedding=embedding,
            mlp=mlp,
            readouts=[Readout.from_state(substate(state, f"readouts.{i}.")) for i in targets],
            shrinkage=Shrinkage.from_state(substate(state, "shrinkage.")),
        )

    @property
    def device(self) -> torch.device:
        return self.mlp.first.weight.device

    # Prediction

    def forward(self, batch: Batch, dropout: float | None = 0) -> Tensor:
        outputs = self.outputs(batch.features, dropout)
        with _without_autocast(self.device):
            edges = [
                readout(output) for readout, output in zip(self.readouts, outputs, strict=True)
            ]
        return edges[0].unsqueeze(1) if len(edges) == 1 else join_targets(edges)

    def outputs(self, x: Tensor, dropout: float | None = 0) -> list[Outputs]:
        """From raw features to what each readout takes. Only the MLP may run in mixed precision."""
        device = self.device
        # The encoder runs where `x` is: that is the CPU, if `x` has a dtype that the device lacks.
        with _without_autocast(x.device):
            encoded = self.encoder(x)
            values = self.encoder.line_inputs(encoded, len(self.readouts[0].trend.slopes))
        embedding = self.embedding
        embedded = None if embedding is None else embedding(encoded.slots.to(device))
        outputs = self.mlp(encoded.inputs.to(device), embedded, dropout).float()
        parts = [outputs] if len(self.readouts) == 1 else outputs.split(OUTPUTS, 1)
        return [Outputs(part, values.to(device)) for part in parts]

    # Training

    def training_loss(self, batch: Batch, dropout: float | None) -> Tensor:
        outputs = self.outputs(batch.features, dropout)
        with _without_autocast(self.device):
            return self._mean_loss(Readout.training_loss, outputs, batch)

    def validation_loss(self, edges: Tensor, batch: Batch) -> Tensor:
        return self._mean_loss(Readout.squashed_loss, edges.unbind(1), batch).to(self.device)

    def _mean_loss(
        self,
        loss: Callable[[Readout, Predicted, Tensor, Tensor | None], Tensor],
        predicted: Sequence[Predicted],
        batch: Batch,
    ) -> Tensor:
        """The mean over the targets. A row has no weight for a target that it lacks."""
        weights = batch.info.weight
        if len(self.readouts) == 1:
            return loss(self.readouts[0], predicted[0], batch.targets.reshape(-1), weights)
        losses = []
        for readout, prediction, y in zip(
            self.readouts, predicted, by_target(batch.targets), strict=True
        ):
            known = (~y.isnan()).float().to(self.device)
            own_weights = known if weights is None else known * weights
            losses.append(loss(readout, prediction, y.nan_to_num(0), own_weights))
        return torch.stack(losses).mean()

    def decaying_parameters(self) -> list[nn.Parameter]:
        """Those that weight decay applies to. Stored optimiser states rely on this order."""
        mlp = self.mlp
        weights = [mlp.first.weight, mlp.second.weight, mlp.third.weight]
        return weights if self.embedding is None else [self.embedding.weight, *weights]

    def quick_parameters(self) -> list[nn.Parameter]:
        """Those that learn what all rows share, before the hidden units can.

        Units are most active on unusual rows, so a narrowing left to them would go furthest there.
        """
        return [self.mlp.third.bias]

    @torch.no_grad()
    def shrink(self, learning_rate: float, with_decay: bool) -> None:
        """After an optimiser step: the lasso, and each member's weight decay if `with_decay`."""
        first = self.mlp.first.weight
        others = [weight for weight in self.decaying_parameters() if weight is not first]
        self.shrinkage.shrink(first, others, learning_rate, with_decay)


def default_hidden_size(rows: int) -> int:
    """A multiple of 16 that grows slowly with the table: from 96, at 2,000 rows, up to 160.

    >>> [default_hidden_size(rows) for rows in (500, 2000, 36_000, 1_000_000)]
    [96, 96, 128, 160]
    """
    sixteens = round(6 * (rows / 2000) ** 0.11)
    return 16 * min(10, max(6, sixteens))


class _Started(NamedTuple):
    """A target's readout, and the grid of a column whose exact values tell of it."""

    readout: Readout
    grid: ValueGrid | None


def _start(
    encoder: FeatureEncoder, x: Tensor, y: Tensor, kinds: ColumnKinds, bins: int, is_wide: bool
) -> _Started:
    """From a sample of the training rows that have this (n,) target."""
    rows = every_nth(torch.nonzero(~y.isnan())[:, 0], SAMPLE_ROWS)
    x = x[rows]
    y = y[rows]
    encoded = encoder(x)
    values = encoder.line_inputs(encoded, _line_input_count(encoder, is_wide))
    target = fit_target(values, encoder.inlier_rows(x), y, knot_levels(bins), is_wide)
    grid = None
    if kinds.values_recur and not is_wide:
        compressed = target.transform(target.scale(y), target.trend(values))[LONG_TAIL_MEMBER, 0]
        grid = telling_grid(x, kinds, encoded.inputs, encoded.slots, compressed)
    return _Started(Readout.untuned(target, bins), grid)


def _line_input_count(encoder: FeatureEncoder, is_wide: bool) -> int:
    columns = len(encoder.numbers.columns)
    slots = encoder.categories.slot_count
    return columns + slots if is_wide and slots <= MOST_LINE_SLOTS else columns


def _without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Entering `torch.autocast` takes a while, so it is entered only if there is a need."""
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


class _InputBlock(NamedTuple):
    """The inputs of one kind: their (inputs,) groups, and fixed gains that broadcast to them."""

    groups: Tensor
    gain: Tensor


def _input_gain(encoder: FeatureEncoder, numeric_gain: float) -> InputGain:
    """The starting gains of the encoder's inputs, in their order, and then of the embeddings.

    A numeric column has three groups: its normal score with its whitened value, its pieces, and
    its flag. A categorical column has one. A `numeric_gain` below 1 slows what is learnt from
    numbers, so that a wide table's are not memorised.
    """
    members = len(MEMBERS)
    columns = len(encoder.numbers.columns)
    piece_columns = encoder.piecewise.columns
    embedding_columns = torch.arange(len(encoder.categories.columns))

    piece_counts = piece_columns.bincount(minlength=1)[piece_columns].float()
    piece_gain = (REFERENCE_PIECES / piece_counts.clamp(min=LEAST_PIECES)).sqrt()
    piece_gain = per_member(member.piecewise_gain for member in MEMBERS) * piece_gain
    whitened_gain = per_member(member.whitened_gain for member in MEMBERS)
    unit_gain = torch.ones(members, 1, 1, dtype=torch.float32)
    blocks = [
        _InputBlock(torch.arange(columns), numeric_gain * unit_gain),
        _InputBlock(columns + piece_columns, numeric_gain * piece_gain),
        _InputBlock(encoder.whitening.columns, numeric_gain * whitened_gain),
        _InputBlock(2 * columns + encoder.flags.columns, numeric_gain * unit_gain),
        _InputBlock(3 * columns + embedding_columns.repeat_interleave(EMBEDDING_SIZE), unit_gain),
    ]
    groups = torch.cat([block.groups for block in blocks])
    fixed = torch.cat([block.gain.expand(members, 1, len(block.groups)) for block in blocks], 2)
    return InputGain(groups, fixed, learned=fixed.new_ones(members, 1, int(groups.max()) + 1))
