"""From raw features to the inputs that all members share. Nothing here is trained."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from cirlight.common.tensors import Constants, substate
from cirlight.nn.embeddings import CategorySlots
from cirlight.nn.normal_scores import NormalScores, NumericColumns, every_nth, fit_columns
from cirlight.nn.protocol import ColumnKinds
from cirlight.nn.repeated_values import ValueGrid
from cirlight.nn.schedule import LARGE_TABLE

# The most rows that pieces, whitening and the target's transforms are fitted on.
SAMPLE_ROWS = 20_000
# A value this many median distances from its column's median sets no range and no scale.
OUTLIER_DISTANCE = 300

# The most piecewise-linear inputs for one column, and for all columns together. They take much of
# a step's time.
PIECES_IN_COLUMN = 32
PIECES_IN_ALL = 256
# Unless the table is large, fewer in all will do, once each column has its first few.
LEAN_PIECES_IN_ALL = 128
FEW_PIECES = 6
# The least width of a piece, in normal scores, which limits its slope.
NARROWEST_PIECE = 1e-4

# A column with more distinct values than this is continuous.
DISCRETE_VALUES = 6
# The most continuous columns that are whitened. The first ones are taken.
WHITENED_COLUMNS = 128
# Before whitening, values beyond about this many standard deviations are compressed.
SOFT_LIMIT = 3
# Floors under a column's standard deviation, and under the variance along a principal axis.
LEAST_DEVIATION = 1e-3
LEAST_VARIANCE = 1e-3


class PiecewiseLinear(Constants):
    """Inputs that each rise from -1 to 1 between two quantiles of a column, and are flat outside.

    They make sharp changes cheap to learn. An input is clamp((score - middle) · slope, -1, 1).

    Attributes:
        columns: (pieces,) the column of each piece.
        middle, slope: (pieces,), in normal scores.
    """

    columns: Tensor
    middle: Tensor
    slope: Tensor

    @classmethod
    def fit(cls, scores: Tensor, missing: Tensor) -> Self:
        """From (n, columns) normal scores, and which of them are missing."""
        known = [_sorted_known(scores[:, i], missing[:, i]) for i in range(scores.shape[1])]
        for pieces in range(PIECES_IN_COLUMN, 0, -1):
            cuts = [_cuts(column, pieces) for column in known]
            piece_counts = [len(points) - 1 for points in cuts]
            is_lean = len(scores) <= LARGE_TABLE and pieces > FEW_PIECES
            if sum(piece_counts) <= (LEAN_PIECES_IN_ALL if is_lean else PIECES_IN_ALL):
                break
        starts = torch.cat([points[:-1] for points in cuts])
        ends = torch.cat([points[1:] for points in cuts])
        return cls(
            columns=torch.arange(len(cuts)).repeat_interleave(torch.tensor(piece_counts)),
            middle=(starts + ends) / 2,
            slope=2 / (ends - starts).clamp(min=NARROWEST_PIECE),
        )

    def forward(self, scores: Tensor) -> Tensor:
        """From (n, columns) normal scores to (n, pieces) inputs."""
        fitted = self.on(scores.device)
        repeated = scores.index_select(1, fitted.columns)
        return repeated.sub_(fitted.middle).mul_(fitted.slope).clamp_(-1, 1)


class RangeClip(Constants):
    """Stops each scaled value half a range beyond its column's training range.

    A trend is followed up to there.

    Attributes:
        low, high: (columns,).
    """

    low: Tensor
    high: Tensor

    @classmethod
    def fit(cls, values: Tensor) -> Self:
        low = values.amin(0)
        high = values.amax(0)
        reach = (high - low) / 2
        return cls(low=low - reach, high=high + reach)

    def forward(self, values: Tensor) -> Tensor:
        """(n, columns) in and out."""
        fitted = self.on(values.device)
        return values.clamp(fitted.low, fitted.high)


class Whitening(Constants):
    """Turns the continuous columns into uncorrelated inputs, once their tails are compressed.

    It makes differences between similar columns easy to learn. Being ZCA whitening, it leaves each
    input as close to its column as it can be.

    Attributes:
        columns: (continuous,) which of the numeric columns are whitened.
        inverse_limit: (continuous,) 1 ÷ (SOFT_LIMIT standard deviations).
        mean: (continuous,) the mean after compression.
        matrix: (continuous, continuous) the inverse square root of the covariance.
    """

    columns: Tensor
    inverse_limit: Tensor
    mean: Tensor
    matrix: Tensor

    @classmethod
    def fit(cls, values: Tensor, columns: Tensor, training_rows: int) -> Self:
        """From (n, columns) scaled values, which are a sample of `training_rows` rows."""
        deviation = values.std(0, correction=0).clamp(min=LEAST_DEVIATION)[columns]
        inverse_limit = 1 / (SOFT_LIMIT * deviation)
        compressed = _compressed(values[:, columns], inverse_limit)
        mean = compressed.mean(0)
        centred = compressed - mean
        variances, axes = torch.linalg.eigh(centred.T @ centred / len(values))
        # With few rows for each column, the small variances are too uncertain to divide by.
        variances = variances.relu() + LEAST_VARIANCE + len(columns) / training_rows
        matrix = (axes * variances.rsqrt()) @ axes.T
        return cls(columns=columns, inverse_limit=inverse_limit, mean=mean, matrix=matrix)

    def forward(self, values: Tensor) -> Tensor:
        """From (n, columns) scaled values to (n, continuous) inputs."""
        fitted = self.on(values.device)
        compressed = _compressed(values.index_select(1, fitted.columns), fitted.inverse_limit)
        return (compressed - fitted.mean) @ fitted.matrix


class MissingFlags(Constants):
    """An input that is 1 where a value is missing, for each column that had a gap in training.

    Attributes:
        columns: (incomplete,) which of the numeric columns are flagged.
    """

    columns: Tensor

    def forward(self, missing: Tensor) -> Tensor:
        """From (n, columns) booleans to (n, incomplete) inputs."""
        return missing.index_select(1, self.on(missing.device).columns).float()


class Encoded(NamedTuple):
    """What `FeatureEncoder` makes of some rows.

    Attributes:
        inputs: (n, inputs): normal scores, piecewise-linear inputs, whitened values and flags.
        values: (n, columns) scaled and clipped values, for the trend.
        slots: (n, categorical) rows of the table of embeddings, or None without categories.
    """

    inputs: Tensor
    values: Tensor
    slots: Tensor | None


class FeatureEncoder(nn.Module):
    """Encodes each numeric column in several ways, and finds each category's embedding.

    The codes of `grid`, if there is one, count as one more raw column of categories.
    """

    def __init__(
        self,
        numbers: NumericColumns,
        normal_scores: NormalScores,
        piecewise: PiecewiseLinear,
        clip: RangeClip,
        whitening: Whitening,
        flags: MissingFlags,
        categories: CategorySlots,
        grid: ValueGrid | None = None,
    ) -> None:
        super().__init__()
        self.numbers = numbers
        self.normal_scores = normal_scores
        self.piecewise = piecewise
        self.clip = clip
        self.whitening = whitening
        self.flags = flags
        self.categories = categories
        self.grid = grid

    @classmethod
    def fit(cls, x: Tensor, y: Tensor, kinds: ColumnKinds) -> Self:
        """From raw training features and their (n,) or (n, targets) targets."""
        fit_by_column = fit_columns(x, kinds)
        fits = list(fit_by_column.values())
        numbers = NumericColumns.from_fits(fit_by_column, kinds.dates, x.dtype)
        normal_scores = NormalScores.from_fits(fits)
        continuous = _indices([fit.distinct_count > DISCRETE_VALUES for fit in fits])
        incomplete = _indices([fit.has_missing for fit in fits])

        values, missing = numbers(every_nth(x, SAMPLE_ROWS))
        inliers = values.masked_fill(values.abs() > OUTLIER_DISTANCE, 0)
        return cls(
            numbers,
            normal_scores,
            PiecewiseLinear.fit(normal_scores(values, missing), missing),
            RangeClip.fit(inliers),
            Whitening.fit(inliers, continuous[:WHITENED_COLUMNS], len(x)),
            MissingFlags(columns=incomplete),
            CategorySlots.fit(x, y, kinds.categories),
        )

    def embed_values(self, grid: ValueGrid, x: Tensor, y: Tensor, kinds: ColumnKinds) -> None:
        """Also read the grid's column as a category. The other arguments are those of `fit`."""
        added = x.shape[1]
        categories = {**kinds.categories, added: int(grid.cells)}
        self.categories = CategorySlots.fit(torch.cat([x, grid(x)], 1), y, categories, [added])
        self.grid = grid

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> Self:
        grid = substate(state, "grid.")
        return cls(
            NumericColumns.from_state(substate(state, "numbers.")),
            NormalScores.from_state(substate(state, "normal_scores.")),
            PiecewiseLinear.from_state(substate(state, "piecewise.")),
            RangeClip.from_state(substate(state, "clip.")),
            Whitening.from_state(substate(state, "whitening.")),
            MissingFlags.from_state(substate(state, "flags.")),
            CategorySlots.from_state(substate(state, "categories.")),
            ValueGrid.from_state(grid) if grid else None,
        )

    def forward(self, x: Tensor) -> Encoded:
        """Encode (n, raw columns) features, on their device and in float32."""
        values, missing = self.numbers(x)
        scores = self.normal_scores(values, missing)
        values = self.clip(values)
        parts = [scores, self.piecewise(scores), self.whitening(values), self.flags(missing)]
        if self.grid is not None:
            x = torch.cat([x, self.grid(x)], 1)
        categories = self.categories
        slots = categories(x) if categories.columns.numel() else None
        return Encoded(torch.cat(parts, 1), values, slots)

    def line_inputs(self, encoded: Encoded, count: int) -> Tensor:
        """(n, count): the scaled values, and if `count` has room, a 0 or a 1 for each slot."""
        values = encoded.values
        slot_count = count - values.shape[1]
        if encoded.slots is None or slot_count == 0:
            return values
        indicators = values.new_zeros(values.shape[0], slot_count).scatter(1, encoded.slots, 1.0)
        return torch.cat([values, indicators], 1)

    def inlier_rows(self, x: Tensor) -> Tensor:
        """(n,) booleans: whether each row of raw features is free of outliers."""
        values, _ = self.numbers(x)
        return (values.abs() <= OUTLIER_DISTANCE).all(1)


def _sorted_known(scores: Tensor, missing: Tensor) -> Tensor:
    """A column's scores in order, without the missing ones unless there are no others."""
    return scores if missing.all() else scores[~missing].sort().values


def _cuts(sorted_scores: Tensor, pieces: int) -> Tensor:
    """The distinct quantiles that cut a column into at most `pieces`, or one point for no piece."""
    ranks = torch.arange(pieces + 1) * (len(sorted_scores) - 1) // pieces
    points = sorted_scores[ranks].unique()
    # A single piece would only repeat the normal score.
    return points if len(points) > 2 else points[:1]


def _compressed(values: Tensor, inverse_limit: Tensor) -> Tensor:
    """The values in standard deviations around 0, and their logarithm past SOFT_LIMIT of those."""
    return SOFT_LIMIT * (values * inverse_limit).asinh()


def _indices(chosen: list[bool]) -> Tensor:
    return torch.tensor(chosen).nonzero()[:, 0]
