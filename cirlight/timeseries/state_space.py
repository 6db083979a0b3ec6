"""The exponential smoothing models, as state space models whose gains are known in advance.

    y = level + season[phase] + noise
    slope ← damping · slope + noise
    level ← level + slope + noise
    season[each phase] ← season[each phase] + noise

Kalman's gains for such a model depend on the time since its start, and not on the values. They
begin large, which finds the starting state, and settle at the constants of exponential smoothing.
Variances are in units in which the noise of y and that of the level add up to 1.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

# A state is (level, slope, the season at each phase).
LEVEL = 0
SLOPE = 1
SEASON = 2
# The level's variance at the start: so large that the first value sets it.
UNKNOWN_LEVEL = 1e7
# A trend is followed for this many steps at most, which only a long hole in a series reaches.
LONGEST_LEAD = 2000


class Slope(NamedTuple):
    """The slope's variance at the start, that of its noise, and its damping."""

    start: float
    noise: float
    damping: float


class Season(NamedTuple):
    """The season's variance at the start, and that of its noise over a cycle."""

    start: float
    noise: float


# Each combination of these three is a model. Finer grids were no better in trials.
# A level that is nearly fixed, one that wanders, and nearly a random walk:
LEVEL_NOISES = (0.03, 0.3, 0.98)
# No trend, a steady drift, and a trend that comes and goes:
SLOPES = (Slope(0, 0, 1), Slope(0.3, 0, 1), Slope(0.5, 0.1, 0.9))
# No season, a weak and steady one, and a strong one that changes:
SEASONS = (Season(0, 0), Season(1, 0.02), Season(20, 0.3))


@dataclass(frozen=True, eq=False)
class Models:
    """All models for one length of season, at each `time` since their start.

    Attributes:
        period: The steps in a season; 1 if there is none.
        damping: (models,)
        gains: (times, state, models) how far an error moves each part of the state.
        error_variances: (times, models) those of the one-step errors.
        trend_covariances: (times, 2, state, models) after that time's value: those of the level
            and the slope with each part of the state.
        state_variances: (times, state, models) after that time's value.
        slope_sums: (LONGEST_LEAD + 1, models) how many slopes add up over each lead.
        added_noise: (LONGEST_LEAD + 1, models) the variance of all that is to come over each lead.
    """

    period: int
    damping: np.ndarray
    gains: np.ndarray
    error_variances: np.ndarray
    trend_covariances: np.ndarray
    state_variances: np.ndarray
    slope_sums: np.ndarray
    added_noise: np.ndarray

    def season_at(self, time: int | np.ndarray) -> int | np.ndarray:
        """Where in the state the season of this time is."""
        return SEASON + time % self.period

    def forecast_variances(self, time: int, leads: np.ndarray) -> np.ndarray:
        """The (leads, models) variances of level + slopes · slope + season + what is to come."""
        season = self.season_at(time + leads)
        leads = np.minimum(leads, LONGEST_LEAD)
        slopes = self.slope_sums[leads]
        with_level, with_slope = self.trend_covariances[time]
        variances = self.state_variances[time]
        squares = variances[LEVEL] + slopes**2 * variances[SLOPE] + variances[season]
        products = slopes * (with_level[SLOPE] + with_slope[season]) + with_level[season]
        return squares + 2 * products + self.added_noise[leads]


@lru_cache(maxsize=4)
def models_for(period: int, times: int) -> Models:
    """Kalman's recursion for the covariance of the state, over so many times."""
    kinds = list(product(LEVEL_NOISES, SLOPES, SEASONS if period > 1 else SEASONS[:1]))
    level_noise = np.array([noise for noise, _, _ in kinds])
    slope_start, slope_noise, damping = np.array([slope for _, slope, _ in kinds]).T
    season_start, season_noise = np.array([season for _, _, season in kinds]).T
    value_noise = 1 - level_noise

    size = SEASON + period
    diagonal = np.arange(size)
    step_noise = np.stack([level_noise, slope_noise, *[season_noise / period] * period])
    covariance = np.zeros((size, size, len(kinds)))
    start = [np.full(len(kinds), UNKNOWN_LEVEL), slope_start, *[season_start] * period]
    covariance[diagonal, diagonal] = start

    gains, error_variances, trend_covariances, state_variances = [], [], [], []
    for time in range(times):
        season = SEASON + time % period
        with_value = covariance[LEVEL] + covariance[season]
        error_variances.append(with_value[LEVEL] + with_value[season] + value_noise)
        gains.append(with_value / error_variances[-1])
        covariance -= gains[-1][:, None] * with_value
        trend_covariances.append(covariance[:SEASON].copy())
        state_variances.append(covariance[diagonal, diagonal])
        for side in (covariance, covariance.swapaxes(0, 1)):  # one step on, in rows and in columns
            side[SLOPE] *= damping
            side[LEVEL] += side[SLOPE]
        covariance[diagonal, diagonal] += step_noise

    leads = np.arange(LONGEST_LEAD + 1)[:, None]
    slope_sums = np.cumsum(damping**leads, 0) - 1
    from_slopes = slope_noise * (np.cumsum(slope_sums**2, 0) - slope_sums**2)
    return Models(
        period,
        damping,
        np.stack(gains),
        np.stack(error_variances),
        np.stack(trend_covariances),
        np.stack(state_variances),
        slope_sums,
        added_noise=value_noise + leads * (level_noise + season_noise / period) + from_slopes,
    )
