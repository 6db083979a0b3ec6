"""The first steps for columns of numbers and dates: cycles, robust scaling and normal scores."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

from cirlight.common.stats import FLOAT32_LARGEST, centre_and_scale
from cirlight.common.tensors import Constants
from cirlight.nn.protocol import ColumnKinds

# The most rows that a column's scale and normal scores are fitted on.
COLUMN_SAMPLE_ROWS = 200_000
# The points in a column's table of normal scores.
GRID_POINTS = 256
# Just short of the last point, so that every position has a point to its right.
LAST_POSITION = GRID_POINTS - 1.001
DAYS_IN_WEEK = 7
DAYS_IN_YEAR = 365.2425


class ColumnFit(NamedTuple):
    """What the training rows show of one column. See `NumericColumns` and `NormalScores`."""

    centre: float
    inverse_scale: float
    grid_start: float
    inverse_step: float
    normal_scores: np.ndarray
    distinct_count: int
    has_missing: bool

    @property
    def varies(self) -> bool:
        """Being missing counts as one more distinct value."""
        return self.distinct_count + int(self.has_missing) > 1


class NumericColumns(Constants):
    """Picks the columns that vary, dates' cycles among them, and scales each robustly.

    Attributes:
        dates: (dates,) the raw columns that are dates.
        columns: (columns,) the positions of those picked, in the output of `with_cycles`.
        centre, inverse_scale: (columns,), in the dtype of the raw features.
    """

    dates: Tensor
    columns: Tensor
    centre: Tensor
    inverse_scale: Tensor

    @classmethod
    def from_fits(
        cls, fits: Mapping[int, ColumnFit], dates: Sequence[int], dtype: torch.dtype
    ) -> Self:
        return cls(
            dates=torch.tensor(dates, dtype=torch.int64),
            columns=torch.tensor(list(fits)),
            centre=torch.tensor([fit.centre for fit in fits.values()], dtype=dtype),
            inverse_scale=torch.tensor([fit.inverse_scale for fit in fits.values()], dtype=dtype),
        )

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """From raw features to (n, columns) scaled values, 0 if missing, and which are missing."""
        fitted = self.on(x.device)
        values = with_cycles(x, fitted.dates).index_select(1, fitted.columns)
        missing = (values - values).isnan()  # an infinite value counts as missing too
        scaled = (values - fitted.centre) * fitted.inverse_scale
        return scaled.float().masked_fill_(missing, 0), missing


class NormalScores(Constants):
    """Maps each column to about a standard normal law: Φ⁻¹(a value's rank among training values).

    The scores are interpolated in a table. Its grid is even in `signed_log` of the scaled value,
    so a look-up needs no search.

    Attributes:
        grid_start, inverse_step: (columns,) the grid's first point, and 1 ÷ its step.
        table: (columns, GRID_POINTS) the normal score at each point.
    """

    grid_start: Tensor
    inverse_step: Tensor
    table: Tensor

    @classmethod
    def from_fits(cls, fits: Sequence[ColumnFit]) -> Self:
        return cls(
            grid_start=torch.tensor([fit.grid_start for fit in fits], dtype=torch.float32),
            inverse_step=torch.tensor([fit.inverse_step for fit in fits], dtype=torch.float32),
            table=torch.from_numpy(np.stack([fit.normal_scores for fit in fits])).float(),
        )

    def forward(self, scaled: Tensor, missing: Tensor) -> Tensor:
        """From (n, columns) scaled values to their (n, columns) scores; 0 where `missing`."""
        fitted = self.on(scaled.device)
        position = (signed_log(scaled) - fitted.grid_start) * fitted.inverse_step
        position = position.clamp(0.0, LAST_POSITION)
        whole = position.floor()
        index = whole.long().T  # a column at a time, so that its table stays in the cache
        left = fitted.table.gather(1, index).T.contiguous()
        right = fitted.table[:, 1:].gather(1, index).T
        return torch.addcmul(left, position - whole, right - left).masked_fill_(missing, 0)


def fit_columns(x: Tensor, kinds: ColumnKinds) -> dict[int, ColumnFit]:
    """The fit of each number, date and cycle that varies, by its position in `with_cycles`."""
    dates = torch.tensor(kinds.dates, dtype=torch.int64)
    sample = with_cycles(every_nth(x, COLUMN_SAMPLE_ROWS), dates)
    cycles = range(x.shape[1], sample.shape[1])
    fits = {
        column: _fit_column(sample[:, column]) for column in (*kinds.numbers, *kinds.dates, *cycles)
    }
    varying = {column: fit for column, fit in fits.items() if fit.varies}
    if varying:
        return varying
    # A layer needs an input, so the first column stays, as a constant.
    return {0: fits[0] if 0 in fits else _fit_column(torch.zeros(1))}


def every_nth(rows: Tensor, most: int) -> Tensor:
    """At most `most` rows, evenly spaced.

    >>> every_nth(torch.arange(10), 4)
    tensor([0, 3, 6, 9])
    """
    return rows[:: math.ceil(len(rows) / most)]


def with_cycles(x: Tensor, dates: Tensor) -> Tensor:
    """(n, raw columns + 3 dates): `x`, then the dates' places in the day, the week and the year."""
    if len(dates) == 0:
        return x
    days = x.index_select(1, dates)
    whole_days = days.floor()
    # Half a day keeps the quotient clear of whole numbers, where rounding could move its floor.
    whole_weeks = ((whole_days + 0.5) / DAYS_IN_WEEK).floor()
    years = days / DAYS_IN_YEAR
    time_of_day = days - whole_days
    day_of_week = whole_days - DAYS_IN_WEEK * whole_weeks
    time_of_year = years - years.floor()
    return torch.cat([x, time_of_day, day_of_week, time_of_year], 1)


def signed_log(values: Tensor) -> Tensor:
    """sign(v) log(1 + |v|): nearly v around 0, and a logarithm in both tails."""
    return values.sign() * (values.abs() + 1).log()


def _fit_column(column: Tensor) -> ColumnFit:
    finite = column[column.isfinite()].double()
    centre, scale = centre_and_scale(finite)
    values, counts = np.unique(finite.numpy(), return_counts=True)
    has_missing = len(finite) < len(column)
    if len(values) < 2:
        return ColumnFit(
            centre=centre,
            inverse_scale=1.0,
            grid_start=0.0,
            inverse_step=1.0,
            normal_scores=np.zeros(GRID_POINTS),
            distinct_count=len(values),
            has_missing=has_missing,
        )

    shares = counts / len(finite)
    mid_ranks = shares.cumsum() - shares / 2  # equal values share the middle of their ranks
    scores = ndtri(torch.from_numpy(mid_ranks)).numpy()
    scores = scores - scores @ shares  # a mean of 0, which is also what a missing value gets

    scaled = torch.from_numpy((values - centre) / scale).clamp(-FLOAT32_LARGEST, FLOAT32_LARGEST)
    positions = signed_log(scaled).numpy()
    grid = np.linspace(positions[0], positions[-1], GRID_POINTS)
    return ColumnFit(
        centre=centre,
        inverse_scale=1 / scale,
        grid_start=positions[0],
        inverse_step=(GRID_POINTS - 1) / (positions[-1] - positions[0]),
        normal_scores=np.interp(grid, positions, scores),
        distinct_count=len(values),
        has_missing=has_missing,
    )
