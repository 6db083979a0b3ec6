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
from cirlight.nn.penalised import HeldOutLines, fit_lines

# A line is taken off if it leaves less than this share of the target's spread.
TREND_SHARE = 0.6
# Below this share it is taken off for every member, and none learns the logarithm.
STRONG_TREND_SHARE = 0.2
# On a wide table the line is a ridge or a lasso. A network alone would not find what that finds,
# so it is taken off for every member if it leaves less than this share. It needs this many rows,
# and uses at most this many.
WIDE_TREND_SHARE = 0.95
LEAST_WIDE_ROWS = 20
MOST_WIDE_ROWS = 3000
# A plain line needs more than this many inlier rows for each column.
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

    def forward(self, values: Tensor, held_out: HeldOutLines | None = None) -> Tensor:
        """From (n, columns) scaled values to each member's (members, 1, n) trend.

        For training rows, `held_out` has the lines that take the place of this one, their mean.
        """
        fitted = self.on(values.device)
        line = (values * fitted.slopes).sum(1) if held_out is None else held_out(values)
        return fitted.used * line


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
    held_out_lines: HeldOutLines | None


class _Line(NamedTuple):
    """The (columns,) slopes, the rows' (n,) errors, and the share of the spread that is left."""

    slopes: Tensor
    errors: Tensor
    unexplained: float
    held_out: HeldOutLines | None = None


def fit_target(
    values: Tensor, inlier_rows: Tensor, y: Tensor, levels: Tensor, is_wide: bool
) -> TargetFit:
    """Fit the three steps on training rows, in float64.

    Args:
        values: (n, columns) scaled values of the numeric columns.
        inlier_rows: (n,) booleans: the rows with no outlier among those.
        y: (n,) targets.
        levels: (knots,) the knots' levels.
        is_wide: Whether the table has too few rows for a plain line.
    """
    y = y.double()
    centre = float(y.median())
    scale = _spread(y)
    scaled = ((y - centre) / scale).clamp(-FLOAT32_LARGEST, FLOAT32_LARGEST)

    line = (_penalised_line if is_wide else _plain_line)(values, inlier_rows, scaled)
    is_for_all = line.held_out is not None or line.unexplained < STRONG_TREND_SHARE
    zero = -centre / scale  # where y = 0 lies among the scaled targets
    positive = bool(y.min() >= 0 and y.max() > 0)
    suits_logarithm = positive and zero > -LOG_REACH and not is_for_all

    fits, uses_trend = [], []
    for member in MEMBERS:
        detrended = is_for_all or (line.unexplained < TREND_SHARE and not member.logarithmic)
        residuals = line.errors if detrended else scaled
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
        LinearTrend(slopes=line.slopes.float(), used=per_member(uses_trend)),
        AsinhTransform.from_fits(fits),
        gaps=torch.stack([fit.gaps for fit in fits]),
        held_out_lines=line.held_out,
    )


def _plain_line(values: Tensor, inlier_rows: Tensor, scaled: Tensor) -> _Line:
    rows, columns = values.shape
    if inlier_rows.sum() <= LEAST_ROWS_PER_SLOPE * columns:
        return _no_line(columns, scaled)
    values = values.double()
    slopes = _robust_slopes(values[inlier_rows], scaled[inlier_rows])
    errors = scaled - values @ slopes
    # The divisor allows for what so many slopes would explain by chance.
    return _Line(slopes, errors, unexplained=_spread(errors) / (1 - columns / rows))


def _penalised_line(values: Tensor, inlier_rows: Tensor, scaled: Tensor) -> _Line:
    """Its errors are those of lines that have not seen the row."""
    no_line = _no_line(values.shape[1], scaled)
    usable = inlier_rows & (scaled == scaled.clamp(*inlier_range(scaled)))
    if usable.sum() < LEAST_WIDE_ROWS:
        return no_line
    lines = fit_lines(
        every_nth(values[usable], MOST_WIDE_ROWS), every_nth(scaled[usable], MOST_WIDE_ROWS)
    )
    if lines is None:
        return no_line
    errors = scaled - lines(values)
    if _spread(errors) > WIDE_TREND_SHARE:
        return no_line
    return _Line(lines.slopes.mean(1), errors, _spread(errors), lines)


def _no_line(columns: int, scaled: Tensor) -> _Line:
    return _Line(scaled.new_zeros(columns), scaled, unexplained=1.0)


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
