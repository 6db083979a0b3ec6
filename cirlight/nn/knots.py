"""From the MLPs' outputs to edges, by way of knots: the 25 quantiles that a member learns."""

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus
from torch.special import ndtr, ndtri

from cirlight.common.tensors import Constants
from cirlight.nn.quantiles import LOG_SCALE_RANGE, OUTER_LEVEL_IN_BINS, levels

KNOTS = 25
GAPS = KNOTS - 1
# A member's outputs: a location, the logarithm of a scale, and one for each gap between knots.
OUTPUTS = 2 + GAPS
LOG_SCALE_OUTPUT = 1

# The knots' levels are a mix of a cosine spacing, which is dense in the tails, and an even one.
COSINE_SHARE = 0.7
EVEN_SHARE = 0.3
# However few the bins, the outer knots' levels are at most this far from 0 and 1.
OUTER_KNOT_LEVEL = 0.01

# The most that a row's levels are stretched or squeezed, as a factor on their normal scores.
MOST_STRETCH = 1.35
# Rows are narrow, middling or wide, by the distance between the knots this far from each end.
SPREAD_BINS = 3
SPREAD_KNOT = 3
# Floors that keep a spread's logarithm finite, and two bins' log spreads apart.
LEAST_SPREAD = 1e-12
LEAST_BIN_DISTANCE = 1e-3


class KnotLayer(Constants):
    """Turns outputs into knots that cannot cross: location + scale · (a sum of positive gaps).

    Attributes:
        levels: (KNOTS, 1) the knots' quantile levels.
        gap_sums: (members, KNOTS, GAPS). Its product with the softplus of the outputs is each
            knot's distance from the median.
    """

    levels: Tensor
    gap_sums: Tensor

    @classmethod
    def starting_at(cls, levels: Tensor, gaps: Tensor) -> Self:
        """The layer that turns outputs of 0 into knots with these (members, GAPS) gaps."""
        gaps_below = gaps.new_ones(KNOTS, GAPS).tril(-1)
        from_median = gaps_below - gaps_below[KNOTS // 2]
        softplus_of_zero = math.log(2)
        return cls(levels=levels[:, None], gap_sums=from_median * gaps[:, None] / softplus_of_zero)

    def forward(self, outputs: Tensor) -> Tensor:
        """From (members, OUTPUTS, n) to (members, KNOTS, n)."""
        location, log_scale, gaps = outputs.split([1, 1, GAPS], 1)
        from_median = self.on(outputs.device).gap_sums @ softplus(gaps)
        return torch.addcmul(location, from_median, log_scale.clamp(*LOG_SCALE_RANGE).exp())

    def pinball_loss(self, knots: Tensor, y: Tensor, weights: Tensor | None) -> Tensor:
        """The mean of max(τ (y - knot), (τ - 1) (y - knot)) over members, levels τ and rows.

        Args:
            knots: (members, KNOTS, n).
            y: (members, 1, n) targets, on each member's scale.
            weights: (n,) factors on the rows' losses.
        """
        errors = y - knots
        # τ where the target is above the knot, and τ - 1 where it is below.
        slopes = errors.detach().sign() / 2 + (self.on(knots.device).levels - 0.5)
        if weights is not None:
            slopes = slopes * weights
        return (errors * slopes).mean()


class MemberBlend(Constants):
    """A weighted mean of the members' knots.

    Attributes:
        weights: (members, 1, 1), with a sum of 1. They are equal until the network is tuned.
    """

    weights: Tensor

    @classmethod
    def equal(cls, members: int) -> Self:
        return cls(weights=torch.ones(members, 1, 1, dtype=torch.float32) / members)

    def forward(self, knots: Tensor) -> Tensor:
        """From (members, KNOTS, n) to (n, KNOTS)."""
        blended = (knots * self.on(knots.device).weights).sum(0)
        # Rounding can make knots cross.
        return _running_maximum(blended).T.contiguous()


class EdgeInterpolation(Constants):
    """Reads the edges off between the knots, with a correction by the row's spread.

    Rows of a spread that was missed too often are read at levels further out, and others
    further in.

    Attributes:
        plain, squeezed, stretched: (bins + 1,) each edge's position among the knots, from 0 to
            GAPS: at its level, and at the levels furthest in and furthest out.
        log_spread_centres: (SPREAD_BINS,) the log spread of a narrow, a middling and a wide row.
        level_stretch: (SPREAD_BINS,) for each of those, from -1 (squeezed) to 1 (stretched).
            It is 0 until the network is tuned.
    """

    plain: Tensor
    squeezed: Tensor
    stretched: Tensor
    log_spread_centres: Tensor
    level_stretch: Tensor

    @classmethod
    def for_bins(cls, bins: int) -> Self:
        return cls(
            plain=_positions_among_knots(levels(bins), bins),
            squeezed=_positions_among_knots(_stretched_levels(bins, 1 / MOST_STRETCH), bins),
            stretched=_positions_among_knots(_stretched_levels(bins, MOST_STRETCH), bins),
            log_spread_centres=torch.arange(SPREAD_BINS, dtype=torch.float32),
            level_stretch=torch.zeros(SPREAD_BINS, dtype=torch.float32),
        )

    def forward(self, knots: Tensor) -> Tensor:
        """From (n, KNOTS) to (n, bins + 1)."""
        fitted = self.on(knots.device)
        stretch = (self.spread_weights(knots) * fitted.level_stretch).sum(1, keepdim=True)
        positions = torch.addcmul(fitted.plain, stretch.relu(), fitted.stretched - fitted.plain)
        positions = positions.addcmul_((-stretch).relu(), fitted.squeezed - fitted.plain)

        whole = positions.nan_to_num(0).floor().clamp(0, GAPS - 1)
        index = whole.long()
        left = knots.gather(1, index)
        right = knots[:, 1:].gather(1, index)
        # Rounding must not carry an edge past the next knot.
        return torch.addcmul(left, positions - whole, right - left).minimum(right)

    def spread_weights(self, knots: Tensor) -> Tensor:
        """From (n, KNOTS) to each row's (n, SPREAD_BINS) soft shares in the bins, with sum 1."""
        centres = self.on(knots.device).log_spread_centres
        starts = centres[:-1]
        distances = (centres[1:] - starts).clamp(min=LEAST_BIN_DISTANCE)
        progress = ((log_spreads(knots).unsqueeze(1) - starts) / distances).clamp(0, 1)
        past_narrow, past_middling = progress.unbind(1)
        return torch.stack([1 - past_narrow, past_narrow - past_middling, past_middling], 1)


def knot_levels(bins: int) -> Tensor:
    """The (KNOTS,) levels. They reach at least as far out as those of the edges."""
    even = torch.linspace(0, 1, KNOTS, dtype=torch.float32)
    cosine = (even * math.pi / 2).sin().square()
    outer = _outer_level(bins)
    return (COSINE_SHARE * cosine + EVEN_SHARE * even).clamp(outer, 1 - outer)


def log_spreads(knots: Tensor) -> Tensor:
    """From (n, KNOTS) to the (n,) logarithm of each row's spread."""
    spreads = knots[:, -1 - SPREAD_KNOT] - knots[:, SPREAD_KNOT]
    return spreads.clamp(min=LEAST_SPREAD).log()


def _outer_level(bins: int) -> float:
    return min(OUTER_KNOT_LEVEL, OUTER_LEVEL_IN_BINS / bins)


def _stretched_levels(bins: int, factor: float) -> Tensor:
    """The edges' levels τ as Φ(factor · Φ⁻¹(τ)), brought within those of the outer knots."""
    outer = _outer_level(bins)
    return outer + (1 - 2 * outer) * ndtr(ndtri(levels(bins)) * factor)


def _positions_among_knots(edge_levels: Tensor, bins: int) -> Tensor:
    """Where the levels lie, from 0 at the first knot. Between knots it follows a normal law."""
    positions = np.interp(ndtri(edge_levels), ndtri(knot_levels(bins)), np.arange(KNOTS))
    return torch.from_numpy(positions).float()


def _running_maximum(knots: Tensor) -> Tensor:
    """`cummax` down the first axis of (KNOTS, n), in doubling steps that ONNX can express."""
    span = 1
    while span < KNOTS:
        first, rest = knots.tensor_split([span])
        knots = torch.cat([first, rest.maximum(knots[:-span])])
        span *= 2
    return knots
