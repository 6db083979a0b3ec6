"""What each member learns of the target, in three steps that can each be undone.

1. `TargetScale` centres and scales the target, alike for all members.
2. `LinearTrend` is a straight line in the features, which some members take off.
3. `AsinhTransform` compresses the tails of what is left, and standardises it.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtri

from cirlight.common.stats import FLOAT32_LARGEST, inlier_range, needs_float64
from cirlight.common.tensors import Constants
from cirlight.nn.members import MEMBERS, per_member
from cirlight.nn.normal_scores import every_nth

# A line is taken off if it leaves less than this share of the target's spread.
TREND_SHARE = 0.6
# Below this share it is taken off for every member, and none learns the logarithm.
STRONG_TREND_SHARE = 0.2
# A line is fitted only with more than this many inlier rows for each column.
LEAST_ROWS_PER_SLOPE = 3
# It is fitted on at most this many rows, or this many for each column if that is more.
LINE_ROWS = 4000
LINE_ROWS_PER_SLOPE = 6
# Rounds of reweighting, and the error, in spreads, at which a row's weight is halved.
LINE_ROUNDS = 12
CAUCHY_WIDTH = 2
# Added to the diagonal, so that columns which repeat each other or are constant have a solution.
RELATIVE_RIDGE = 1e-7
ABSOLUTE_RIDGE = 1e-9

# The cofactor, in spreads, of a member that leaves the target nearly as it is.
MILD_COFACTOR = 4
# For a logarithm, the cofactor is this quantile of the positive targets, with a floor in spreads.
LOG_COFACTOR_LEVEL = 0.1
LEAST_LOG_COFACTOR = 1e-3
# Further than this many spreads above 0, a logarithm is as good as a straight line.
LOG_REACH = 100
# How far a knot may lie beyond the transformed training targets. sinh grows exponentially.
OVERSHOOT = 2

# The knots start with a mix of the targets' gaps and a normal law's, which keeps every gap open
# where the target has an atom. A gap of the targets counts as at most this many normal ones.
OBSERVED_GAP_SHARE = 0.8
NORMAL_GAP_SHARE = 0.25
WIDEST_GAP = 4

# In a spread, a distance counts as at most this many times the one that nine in ten stay within.
SPREAD_CAP = 3
# The spread of values that are all equal.
CONSTANT_SPREAD = 1e-6


class TargetScale(Constants):
    """(y - centre) ÷ scale, and back.

    Attributes:
        centre, scale: Scalars. They are in float64 if float32 would blur the target, and then the
            work is done on the CPU if the device has no float64.
    """

    centre: Tensor
    scale: Tensor

    def forward(self, y: Tensor) -> Tensor:
        """From targets or edges of any shape to scaled ones, in float32."""
        fitted = self.on(y.device)
        scaled = (y.to(fitted.centre.device) - fitted.centre) / fitted.scale
        return scaled.clamp(-FLOAT32_LARGEST, FLOAT32_LARGEST).float()

    def inverse(self, scaled: Tensor) -> Tensor:
        """From scaled values of any shape to the target's units and dtype."""
        fitted = self.on(scaled.device)
        scaled = scaled.to(fitted.centre.device).to(fitted.centre.dtype)
        return torch.addcmul(fitted.centre, scaled, fitted.scale)


class LinearTrend(Constants):
    """The part of the scaled target that a straight line explains.

    Attributes:
        slopes: (columns,).
        used: (members, 1, 1): 1 for a member that takes the line off, and 0 for another.
    """

    slopes: Tensor
    used: Tensor

    def forward(self, values: Tensor) -> Tensor:
        """From (n, columns) scaled values to each member's (members, 1, n) trend."""
        fitted = self.on(values.device)
        return fitted.used * (values * fitted.slopes).sum(1)


class AsinhFit(NamedTuple):
    """One member's constants of `AsinhTransform`, and the gaps that its knots start with."""

    origin: float
    cofactor: float
    centre: float
    scale: float
    low: float
    high: float
    gaps: Tensor


class AsinhTransform(Constants):
    """z = (asinh((y - trend - origin) ÷ cofactor) - centre) ÷ scale, and back.

    A small cofactor makes that a logarithm, and a large one leaves the target nearly as it is.

    Attributes:
        origin, cofactor, centre, scale: (members, 1, 1).
        low, high: (members, 1, 1) the range of the asinh over the inlier training targets.
    """

    origin: Tensor
    cofactor: Tensor
    centre: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def from_fits(cls, fits: Sequence[AsinhFit]) -> Self:
        return cls(
            origin=per_member(fit.origin for fit in fits),
            cofactor=per_member(fit.cofactor for fit in fits),
            centre=per_member(fit.centre for fit in fits),
            scale=per_member(fit.scale for fit in fits),
            low=per_member(fit.low for fit in fits),
            high=per_member(fit.high for fit in fits),
        )

    def forward(self, y: Tensor, trend: Tensor) -> Tensor:
        """From (n,) scaled targets and the (members, 1, n) trend to (members, 1, n) values of z."""
        fitted = self.on(y.device)
        transformed = ((y - trend - fitted.origin) / fitted.cofactor).asinh()
        transformed = transformed.clamp(fitted.low, fitted.high)
        return (transformed - fitted.centre) / fitted.scale

    def inverse(self, z: Tensor, trend: Tensor) -> Tensor:
        """From (members, knots, n) values of z to quantiles of the scaled target."""
        fitted = self.on(z.device)
        transformed = torch.addcmul(fitted.centre, z, fitted.scale)
        transformed = transformed.clamp(fitted.low - OVERSHOOT, fitted.high + OVERSHOOT)
        return torch.addcmul(fitted.origin + trend, transformed.sinh(), fitted.cofactor)


class TargetFit(NamedTuple):
    """The three steps, and the (members, knots - 1) gaps in z that the knots start with."""

    scale: TargetScale
    trend: LinearTrend
    transform: AsinhTransform
    gaps: Tensor


def fit_target(values: Tensor, inlier_rows: Tensor, y: Tensor, levels: Tensor) -> TargetFit:
    """Fit the three steps on training rows, in float64.

    Args:
        values: (n, columns) scaled values of the numeric columns.
        inlier_rows: (n,) booleans: the rows with no outlier among those.
        y: (n,) targets.
        levels: (knots,) the knots' levels.
    """
    values = values.double()
    y = y.double()
    centre = float(y.median())
    scale = _spread(y)
    scaled = ((y - centre) / scale).clamp(-FLOAT32_LARGEST, FLOAT32_LARGEST)

    slopes, unexplained = _fit_trend(values, inlier_rows, scaled)
    zero = -centre / scale  # where y = 0 lies among the scaled targets
    positive = bool(y.min() >= 0 and y.max() > 0)
    suits_logarithm = positive and zero > -LOG_REACH and unexplained > STRONG_TREND_SHARE

    fits, uses_trend = [], []
    for member in MEMBERS:
        detrended = unexplained < (STRONG_TREND_SHARE if member.logarithmic else TREND_SHARE)
        residuals = scaled - values @ slopes if detrended else scaled
        if member.logarithmic and suits_logarithm:
            origin = zero
            small_target = float(y[y > 0].quantile(LOG_COFACTOR_LEVEL))
            cofactor = max(LEAST_LOG_COFACTOR, small_target / scale)
        else:
            origin = float(residuals.median())
            cofactor = _spread(residuals) * (1 if member.logarithmic else MILD_COFACTOR)
        fits.append(_fit_asinh(residuals, origin, cofactor, levels))
        uses_trend.append(detrended)

    dtype = torch.float64 if needs_float64(y) else torch.float32
    return TargetFit(
        TargetScale(centre=y.new_tensor(centre).to(dtype), scale=y.new_tensor(scale).to(dtype)),
        LinearTrend(slopes=slopes.float(), used=per_member(uses_trend)),
        AsinhTransform.from_fits(fits),
        gaps=torch.stack([fit.gaps for fit in fits]),
    )


def _fit_trend(values: Tensor, inlier_rows: Tensor, scaled: Tensor) -> tuple[Tensor, float]:
    """The (columns,) slopes, and the share of the target's spread that they leave unexplained."""
    rows, columns = values.shape
    if inlier_rows.sum() <= LEAST_ROWS_PER_SLOPE * columns:
        return values.new_zeros(columns), 1.0
    slopes = _robust_slopes(values[inlier_rows], scaled[inlier_rows])
    # The divisor allows for what so many slopes would explain by chance.
    return slopes, _spread(scaled - values @ slopes) / (1 - columns / rows)


def _robust_slopes(values: Tensor, y: Tensor) -> Tensor:
    """Least squares, reweighted with Cauchy's weights so that outliers in y do not move it."""
    most_rows = max(LINE_ROWS, LINE_ROWS_PER_SLOPE * values.shape[1])
    design = pad(every_nth(values, most_rows), (0, 1), value=1)  # the last column is the intercept
    y = every_nth(y, most_rows)
    errors = y - y.median()
    for _ in range(LINE_ROUNDS):
        weighted = design.T / (1 + (errors / _spread(errors) / CAUCHY_WIDTH).square())
        gram = weighted @ design
        ridge = (RELATIVE_RIDGE * gram.diag() + ABSOLUTE_RIDGE).diag()
        coefficients = torch.linalg.solve(gram + ridge, weighted @ y)
        errors = y - design @ coefficients
    return coefficients[:-1]


def _fit_asinh(residuals: Tensor, origin: float, cofactor: float, levels: Tensor) -> AsinhFit:
    """One member's transform, from the (n,) scaled targets less its trend."""
    transformed = ((residuals - origin) / cofactor).asinh()
    # An outlier counts as the last inlier on its side.
    inliers = residuals == residuals.clamp(*inlier_range(residuals))
    low, high = transformed[inliers].aminmax()
    transformed = transformed.clamp(low, high)
    scale = _spread(transformed)

    observed = transformed.quantile(levels.double()).diff().float() / scale
    normal = ndtri(levels).diff()
    gaps = OBSERVED_GAP_SHARE * observed.minimum(WIDEST_GAP * normal) + NORMAL_GAP_SHARE * normal
    centre = float(transformed.median())
    return AsinhFit(origin, cofactor, centre, scale, float(low), float(high), gaps)


def _spread(values: Tensor) -> float:
    """The mean distance from the median, with the distances of outliers cut short."""
    distances = (values - values.median()).abs()
    if not distances.any():
        return CONSTANT_SPREAD
    cap = SPREAD_CAP * distances[distances > 0].quantile(0.9)
    return float(distances.clamp(max=cap).mean())
