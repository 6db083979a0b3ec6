"""The part of the network that belongs to one target: from the MLPs' outputs to its edges."""

from collections.abc import Mapping
from typing import NamedTuple, Self

from torch import Tensor, nn

from cirlight.common.tensors import substate
from cirlight.nn.knots import EdgeInterpolation, KnotLayer, MemberBlend, knot_levels
from cirlight.nn.members import MEMBERS
from cirlight.nn.penalised import HeldOutLines
from cirlight.nn.quantiles import pinball_loss
from cirlight.nn.transforms import AsinhTransform, LinearTrend, TargetFit, TargetScale


class Outputs(NamedTuple):
    """What a readout is given for n rows.

    Attributes:
        of_members: (members, OUTPUTS, n) its share of the MLPs' outputs, in float32.
        values: (n, columns) the inputs of its trend.
    """

    of_members: Tensor
    values: Tensor


class Readout(nn.Module):
    """It has no trained weights. Its parts act in this order.

    Attributes:
        knot_layer: From the outputs to (members, KNOTS, n) quantiles, each member's on its scale.
        trend, transform: Between the members' scales and the scaled target.
        blend: The (n, KNOTS) weighted mean of the members.
        interpolation: From knots to (n, bins + 1) edges.
        target_scale: Between the scaled target and its units.
        held_out_lines: In training only, for a wide table: the lines in place of `trend`'s.
    """

    def __init__(
        self,
        *,
        knot_layer: KnotLayer,
        trend: LinearTrend,
        transform: AsinhTransform,
        blend: MemberBlend,
        interpolation: EdgeInterpolation,
        target_scale: TargetScale,
        held_out_lines: HeldOutLines | None,
    ) -> None:
        super().__init__()
        self.knot_layer = knot_layer
        self.trend = trend
        self.transform = transform
        self.blend = blend
        self.interpolation = interpolation
        self.target_scale = target_scale
        self.held_out_lines = held_out_lines

    @classmethod
    def untuned(cls, target: TargetFit, bins: int) -> Self:
        return cls(
            knot_layer=KnotLayer.starting_at(knot_levels(bins), target.gaps),
            trend=target.trend,
            transform=target.transform,
            blend=MemberBlend.equal(len(MEMBERS)),
            interpolation=EdgeInterpolation.for_bins(bins),
            target_scale=target.scale,
            held_out_lines=target.held_out_lines,
        )

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> Self:
        lines = substate(state, "held_out_lines.")
        return cls(
            knot_layer=KnotLayer.from_state(substate(state, "knot_layer.")),
            trend=LinearTrend.from_state(substate(state, "trend.")),
            transform=AsinhTransform.from_state(substate(state, "transform.")),
            blend=MemberBlend.from_state(substate(state, "blend.")),
            interpolation=EdgeInterpolation.from_state(substate(state, "interpolation.")),
            target_scale=TargetScale.from_state(substate(state, "target_scale.")),
            held_out_lines=HeldOutLines.from_state(lines) if lines else None,
        )

    def forward(self, outputs: Outputs) -> Tensor:
        """The (n, bins + 1) edges, in the target's units."""
        return self.edges(self.blend(self.member_knots(outputs)))

    def member_knots(self, outputs: Outputs) -> Tensor:
        """The (members, KNOTS, n) quantiles of the scaled target."""
        knots = self.knot_layer(outputs.of_members)
        return self.transform.inverse(knots, self.trend(outputs.values))

    def edges(self, knots: Tensor) -> Tensor:
        """From (n, KNOTS) blended knots to (n, bins + 1) edges in the target's units."""
        return self.target_scale.inverse(self.interpolation(knots))

    def training_loss(self, outputs: Outputs, y: Tensor, weights: Tensor | None) -> Tensor:
        """The mean of the members' pinball losses, each on its scale. The blend plays no part."""
        knots = self.knot_layer(outputs.of_members)
        trend = self.trend(outputs.values, self.held_out_lines)
        scaled = self.target_scale(y).to(knots.device)
        return self.knot_layer.pinball_loss(knots, self.transform(scaled, trend), weights)

    def squashed_loss(self, edges: Tensor, y: Tensor, weights: Tensor | None) -> Tensor:
        """The pinball loss of asinh(y): the same minimiser, and no one row can pick the epoch."""
        device = edges.device if weights is None else weights.device
        scaled_edges = self.target_scale(edges).to(device)
        scaled_y = self.target_scale(y).to(device)
        return pinball_loss(scaled_edges.asinh(), scaled_y.asinh(), weights)
