"""Whether a target moves with time, so that a random split says little of later rows.

The rows are cut into periods, whose mean ranks are compared as in the test of Kruskal and Wallis.
That finds a trend, a jump and a random walk alike. It is done for the target, for what the features
leave unexplained of it, and for the spread of both.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import polars as pl

from cirlight.data import repeats
from cirlight.data.splits import shuffled

# Long periods show a slow trend best, and short ones a late jump.
PERIOD_COUNTS = (4, 20)
# In fewer rows than this, no drift stands out from chance.
LEAST_ROWS = 30
# The periods must explain this share of the variance. A steady trend of that size takes the next
# rows' coverage from 90% to 88%.
LEAST_SHARE = 0.04
# And more than chance would, by this many standard errors: about once in 30,000 tries.
STANDARD_ERRORS = 4
# A sample of this many rows and features is enough, and bounds the time taken.
SAMPLE_ROWS = 5000
SAMPLE_FEATURES = 100
# The fit to the features has at most about this many bends, and this many rows for each.
MOST_KNOTS = 200
ROWS_PER_KNOT = 10
MOST_KNOTS_PER_FEATURE = 30
# With up to this many features, it has their products too.
FEW_FEATURES = 10
# Residuals below this share of the target's spread are the fit's own rounding.
ROUNDING = 1e-6


def drifts(times: np.ndarray, y: np.ndarray, features: Sequence[np.ndarray] = ()) -> bool:
    """Whether the (n,) targets change along the (n,) times by enough to cost coverage.

    Times are numbers or NumPy's datetimes, in any order. A drift can hide behind the variance that
    comes from other columns, so give those as (n,) `features`, with NaN for a missing value.

    >>> days, noise = np.arange(500), np.random.default_rng(0).normal(size=500)
    >>> drifts(days, noise), drifts(days, noise + days / 200)
    (False, True)
    """
    rows = np.flatnonzero(np.isfinite(times) & np.isfinite(y))
    if len(rows) > SAMPLE_ROWS:
        rows = rows[shuffled(len(rows), seed=0)[:SAMPLE_ROWS]]
    features = features[:SAMPLE_FEATURES]
    rows = _without_copies(rows, [times, *features], y)
    if len(rows) < LEAST_ROWS:
        return False

    y = y[rows].astype(np.float64)
    candidates = [y, *_residuals(y, [feature[rows] for feature in features])]
    spreads = [abs(values - np.median(values)) for values in candidates]
    time_ranks = _ranks(times[rows])
    return any(
        _differs(_ranks(values), (time_ranks * count).astype(np.int64))
        for values in candidates + spreads
        for count in PERIOD_COUNTS
    )


def _without_copies(rows: np.ndarray, keys: Sequence[np.ndarray], y: np.ndarray) -> np.ndarray:
    """Copies of a row would make chance look like evidence."""
    originals = repeats.originals([key[rows] for key in keys], y[rows])
    return rows if originals is None else rows[np.unique(originals)]


def _ranks(values: np.ndarray) -> np.ndarray:
    """Between 0 and 1. Equal values have one rank."""
    _, value_of_row, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[value_of_row] / len(values)


def _differs(ranks: np.ndarray, periods: np.ndarray) -> bool:
    """Whether the mean of the (n,) `ranks` differs between the rows' (n,) `periods`."""
    rows = pl.DataFrame({"rank": ranks - ranks.mean(), "period": periods})
    means = rows.group_by("period").agg(pl.col("rank").mean(), pl.len())
    freedom = len(means) - 1
    if freedom == 0 or np.ptp(ranks) == 0:
        return False
    chi_squared = (means["len"] * means["rank"] ** 2).sum() / ranks.var()
    # Wilson and Hilferty: the cube root of a chi-squared variable is nearly normal.
    variance = 2 / (9 * freedom)
    by_chance = freedom * (1 - variance + STANDARD_ERRORS * np.sqrt(variance)) ** 3
    share = (chi_squared - freedom) / len(ranks)
    return bool(chi_squared > by_chance and share > LEAST_SHARE)


def _residuals(y: np.ndarray, features: Sequence[np.ndarray]) -> list[np.ndarray]:
    """What a quick fit leaves of the target, and of its ranks, which no outlier can spoil."""
    if not features:
        return []
    terms = _terms(features)
    targets = np.column_stack([_standardised(y), _ranks(y)])
    weights = np.linalg.lstsq(terms.T @ terms, terms.T @ targets, rcond=None)[0]
    residuals = targets - terms @ weights
    return [values for values in residuals.T if values.std() > ROUNDING]


def _terms(features: Sequence[np.ndarray]) -> np.ndarray:
    """(n, terms) for a fit that is a broken line in each feature."""
    rows = len(features[0])
    all_knots = min(MOST_KNOTS, rows // ROWS_PER_KNOT)
    knots = min(MOST_KNOTS_PER_FEATURE, all_knots // len(features))
    levels = np.linspace(0, 1, knots + 2)[1:-1]
    columns = [_standardised(feature) for feature in features]
    terms = [np.ones(rows), *columns]
    for column in columns:
        for knot in np.unique(np.quantile(column, levels, method="lower")):
            terms.append(np.maximum(column - knot, 0))
    terms += [np.isnan(feature) for feature in features if np.isnan(feature).any()]
    if len(columns) <= FEW_FEATURES:
        terms += [one * other for one, other in combinations(columns, 2)]
    return np.column_stack(terms)


def _standardised(values: np.ndarray) -> np.ndarray:
    """With a mean of 0, which a missing value takes, and a spread of 1 unless it has none."""
    is_finite = np.isfinite(values)
    present = values[is_finite].astype(np.float64)
    standard = np.zeros(len(values))
    if len(present) and np.ptp(present) > 0:
        present /= abs(present).max()  # or the squares of huge numbers would overflow
        standard[is_finite] = (present - present.mean()) / present.std()
    return standard
