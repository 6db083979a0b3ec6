"""The default network: three unlike dropout MLPs, trained as one and then blended."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from cirlight.common.batch import Batch
from cirlight.common.tensors import substate
from cirlight.nn.embeddings import EMBEDDING_SIZE, CategoryEmbedding
from cirlight.nn.encoders import SAMPLE_ROWS, FeatureEncoder
from cirlight.nn.knots import (
    LOG_SCALE_OUTPUT,
    OUTPUTS,
    EdgeInterpolation,
    KnotLayer,
    MemberBlend,
    knot_levels,
)
from cirlight.nn.layers import InputGain
from cirlight.nn.members import LONG_TAIL_MEMBER, MEMBERS, per_member
from cirlight.nn.mlp import EnsembleMLP, Shrinkage
from cirlight.nn.normal_scores import every_nth
from cirlight.nn.penalised import HeldOutLines, share_of_rows_needed
from cirlight.nn.protocol import ColumnKinds, Network
from cirlight.nn.quantiles import pinball_loss
from cirlight.nn.repeated_values import telling_grid
from cirlight.nn.transforms import AsinhTransform, LinearTrend, TargetScale, fit_target

# The knots start this many times as wide as the targets, so that a short fit errs wide.
STARTING_WIDTH = 2
# A column's pieces get a gain of √(REFERENCE_PIECES ÷ their count), so that many pieces weigh no
# more than few. A count below LEAST_PIECES is raised to it.
REFERENCE_PIECES = 16
LEAST_PIECES = 4
# A wide table's line also takes the categories, if they have no more slots than this.
MOST_LINE_SLOTS = 1000


class Ensemble(Network):
    """From raw features to edges in the target's units, through these parts in turn.

    Attributes:
        encoder: From raw features to the (n, inputs) that the members share.
        embedding: Each member's inputs for the categories; None if there are none.
        mlp: Each member's three-layer dropout MLP, with (members, OUTPUTS, n) outputs.
        knot_layer: From those to (members, KNOTS, n) quantiles, each member's on its scale.
        trend, transform: Between the members' scales and the scaled target.
        blend: The (n, KNOTS) weighted mean of the members.
        interpolation: From knots to (n, bins + 1) edges.
        target_scale: Between the scaled target and its units.
        shrinkage: In training only: the members' weight decay and lasso.
        held_out_lines: In training only, for a wide table: the lines in place of `trend`'s.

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
        knot_layer: KnotLayer,
        trend: LinearTrend,
        transform: AsinhTransform,
        blend: MemberBlend,
        interpolation: EdgeInterpolation,
        target_scale: TargetScale,
        shrinkage: Shrinkage,
        held_out_lines: HeldOutLines | None,
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.embedding = embedding
        self.mlp = mlp
        self.knot_layer = knot_layer
        self.trend = trend
        self.transform = transform
        self.blend = blend
        self.interpolation = interpolation
        self.target_scale = target_scale
        self.shrinkage = shrinkage
        self.held_out_lines = held_out_lines

    @classmethod
    def untrained(
        cls, x: Tensor, y: Tensor, kinds: ColumnKinds, hidden_size: int | None, bins: int
    ) -> Self:
        """Random weights, and constants fitted on raw training features and their (n,) targets."""
        encoder = FeatureEncoder.fit(x, y, kinds)
        levels = knot_levels(bins)
        share = share_of_rows_needed(len(y), columns=len(encoder.numbers.columns))
        is_wide = share < 1
        sample = every_nth(x, SAMPLE_ROWS)
        sample_y = every_nth(y, SAMPLE_ROWS)
        encoded = encoder(sample)
        values = encoder.line_inputs(encoded, _line_input_count(encoder, is_wide))
        target = fit_target(values, encoder.inlier_rows(sample), sample_y, levels, is_wide)
        if kinds.values_recur and not is_wide:
            z = target.transform(target.scale(sample_y), target.trend(values))
            compressed = z[LONG_TAIL_MEMBER, 0]
            grid = telling_grid(sample, kinds, encoded.inputs, encoded.slots, compressed)
            if grid is not None:
                encoder.embed_values(grid, x, y, kinds)

        hidden_size = hidden_size or default_hidden_size(len(y))
        mlp = EnsembleMLP.random(_input_gain(encoder, numeric_gain=share), hidden_size, OUTPUTS)
        with torch.no_grad():
            mlp.third.bias[:, LOG_SCALE_OUTPUT] = math.log(STARTING_WIDTH)

        embedding = None
        if len(encoder.categories.columns):
            shape = (len(MEMBERS), encoder.categories.slot_count, EMBEDDING_SIZE)
            embedding = CategoryEmbedding(torch.zeros(shape, dtype=torch.float32))

        return cls(
            encoder=encoder,
            embedding=embedding,
            mlp=mlp,
            knot_layer=KnotLayer.starting_at(levels, target.gaps),
            trend=target.trend,
            transform=target.transform,
            blend=MemberBlend.equal(len(MEMBERS)),
            interpolation=EdgeInterpolation.for_bins(bins),
            target_scale=target.scale,
            shrinkage=Shrinkage.for_rows(len(y), is_wide),
            held_out_lines=target.held_out_lines,
        )

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> Self:
        """The network that has this `state_dict`, on the CPU. A missing key is a KeyError."""
        encoder = FeatureEncoder.from_state(substate(state, "encoder."))
        embedding = None
        if len(encoder.categories.columns):
            embedding = CategoryEmbedding(state["embedding.weight"].cpu())
        lines = substate(state, "held_out_lines.")
        return cls(
            encoder=encoder,
            embedding=embedding,
            mlp=EnsembleMLP.from_state(substate(state, "mlp.")),
            knot_layer=KnotLayer.from_state(substate(state, "knot_layer.")),
            trend=LinearTrend.from_state(substate(state, "trend.")),
            transform=AsinhTransform.from_state(substate(state, "transform.")),
            blend=MemberBlend.from_state(substate(state, "blend.")),
            interpolation=EdgeInterpolation.from_state(substate(state, "interpolation.")),
            target_scale=TargetScale.from_state(substate(state, "target_scale.")),
            shrinkage=Shrinkage.from_state(substate(state, "shrinkage.")),
            held_out_lines=HeldOutLines.from_state(lines) if lines else None,
        )

    @property
    def device(self) -> torch.device:
        return self.mlp.first.weight.device

    # Prediction

    def forward(self, batch: Batch, dropout: float | None = 0) -> Tensor:
        return self.edges(self.blend(self.member_knots(batch.features, dropout)))

    def member_knots(self, x: Tensor, dropout: float | None = 0) -> Tensor:
        """From raw features to (members, KNOTS, n) quantiles of the scaled target."""
        knots, trend = self._knots_and_trend(x, dropout, lines=None)
        return self.transform.inverse(knots, trend)

    def edges(self, knots: Tensor) -> Tensor:
        """From (n, KNOTS) blended knots to (n, 1, bins + 1) edges in the target's units."""
        return self.target_scale.inverse(self.interpolation(knots)).unsqueeze(1)

    def _knots_and_trend(
        self, x: Tensor, dropout: float | None, lines: HeldOutLines | None
    ) -> tuple[Tensor, Tensor]:
        """The (members, KNOTS, n) knots on the members' scales, and the (members, 1, n) trend.

        Only the MLP may run in mixed precision.
        """
        device = self.device
        # The encoder runs where `x` is: that is the CPU, if `x` has a dtype that the device lacks.
        with _without_autocast(x.device):
            encoded = self.encoder(x)
            values = self.encoder.line_inputs(encoded, len(self.trend.slopes))
        embedding = self.embedding
        embedded = None if embedding is None else embedding(encoded.slots.to(device))
        outputs = self.mlp(encoded.inputs.to(device), embedded, dropout)
        with _without_autocast(device):
            return self.knot_layer(outputs.float()), self.trend(values.to(device), lines)

    # Training

    def training_loss(self, batch: Batch, dropout: float | None) -> Tensor:
        """The mean of the members' pinball losses, each on its scale. The blend plays no part."""
        knots, trend = self._knots_and_trend(batch.features, dropout, self.held_out_lines)
        scaled = self.target_scale(batch.targets.reshape(-1)).to(knots.device)
        return self.knot_layer.pinball_loss(knots, self.transform(scaled, trend), batch.info.weight)

    def validation_loss(self, edges: Tensor, batch: Batch) -> Tensor:
        """The pinball loss of asinh(y): the same minimiser, and no one row can pick the epoch."""
        device = self.device
        scaled_edges = self.target_scale(edges.squeeze(1)).to(device)
        scaled_y = self.target_scale(batch.targets).to(device)
        return pinball_loss(scaled_edges.asinh(), scaled_y.asinh(), batch.info.weight)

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
