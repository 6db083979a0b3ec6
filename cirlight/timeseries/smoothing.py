"""The classical forecast: exponential smoothing, as one filter that runs over all series at once.

Nothing is fitted. Every model of `state_space` runs on each series and on its logarithm, and a
forecast is their mean, weighted by how well each has lately predicted the next value. So it is
known at every origin, and depends on no later value.

The filter starts afresh at fixed steps, and a forecast comes from a *run* that began one or two
spans before its origin. Its memory is thus bounded, and a long series is filtered in parallel too.
"""

from typing import NamedTuple

import numpy as np

from cirlight.timeseries.history import History
from cirlight.timeseries.state_space import LEVEL, LONGEST_LEAD, SEASON, SLOPE, Models, models_for

# A span has this many seasons, and at least this many steps.
SPAN_SEASONS = 6
LEAST_SPAN = 100
# A longer season is left to the network: the cost of its gains grows with its cube.
LONGEST_PERIOD = 60
# Runs that are filtered together, so that their states stay in the processor's cache.
RUNS_AT_ONCE = 128

# The two scales: the values as they are, and their logarithms.
PLAIN = 0
LOG = 1
# How much of a model's record is kept at each step.
RECORD_KEPT = 0.99
# The head start of the logarithm: positive series mostly vary in proportion to their size.
LOG_HEAD_START = 1.0
# The likelihood is Student's with these degrees of freedom, so that no one value decides it.
FREEDOM = 5
# The errors' variance is mostly a mean of the latest few, and for this share a mean of many.
QUICK_KEPT = 0.93
SLOW_KEPT = 0.99
SLOW_SHARE = 0.1
# In those means, a squared error counts for at most this many variances.
LARGEST_ERROR = 50
# A standard deviation below this share of the forecast is that of a series that never varied.
ROUNDING = 1e-7
TINY = 1e-300
# On the log scale, a forecast stays within this of the level, and its deviation below this.
LOG_REACH = 5.0
LOG_DEVIATION = 2.0


class Smoothed(NamedTuple):
    """For each forecast: its mean, its standard deviation, and how many errors that rests on."""

    mean: np.ndarray
    deviation: np.ndarray
    errors_seen: np.ndarray


def period_of(seasons: list[int]) -> int:
    """The season that is smoothed: the shortest, or 1 for none."""
    return seasons[0] if seasons and seasons[0] <= LONGEST_PERIOD else 1


def memory_of(period: int) -> int:
    """How many steps before its origin a forecast can reach."""
    return 2 * max(LEAST_SPAN, SPAN_SEASONS * period)


def smooth(history: History, period: int, origins: np.ndarray, leads: np.ndarray) -> Smoothed:
    """Forecasts for (n,) `leads` steps after the targets at the (n,) places `origins`."""
    span = memory_of(period) // 2
    models = models_for(period, 2 * span)
    keys = history.keys[origins]
    first_keys = keys - history.steps[origins] % span - span
    starts, run_of = np.unique(history.keys.searchsorted(first_keys), return_inverse=True)
    times = keys - history.keys[starts][run_of]

    smoothed = Smoothed(*np.zeros((3, len(origins))))
    # The forecasts by their batch of runs, and within that by the time of their origin.
    order = np.lexsort((times, run_of // RUNS_AT_ONCE))
    for batch, asked in _groups(order, run_of // RUNS_AT_ONCE):
        first_run = batch * RUNS_AT_ONCE
        values = _runs(history, starts[first_run : first_run + RUNS_AT_ONCE], times[asked[-1]] + 1)
        bank = _Bank(models, values)
        for time, due in _groups(asked, times):
            bank.advance_to(time)
            for whole, part in zip(
                smoothed, bank.forecast(run_of[due] - first_run, leads[due]), strict=True
            ):
                whole[due] = part
    return smoothed


def _groups(rows: np.ndarray, labels: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each label with its rows, which are sorted by it."""
    distinct, firsts = np.unique(labels[rows], return_index=True)
    return list(zip(distinct.tolist(), np.split(rows, firsts[1:]), strict=False))


def _runs(history: History, starts: np.ndarray, length: int) -> np.ndarray:
    """The (length, runs) targets from these places on; NaN where unknown."""
    later = np.arange(length)[:, None]
    values = history.at((history.keys[starts] + later).ravel(), (starts + later).ravel())
    return values.reshape(length, len(starts))


class _RecentMean:
    """An exponentially weighted mean that needs no starting value."""

    def __init__(self, shape: tuple[int, ...], kept: float) -> None:
        self._kept = kept
        self._total = np.zeros(shape)
        self._weight = np.zeros((shape[0], 1, 1))

    def add(self, values: np.ndarray, known: np.ndarray) -> None:
        """`values` are 0 where not `known`, and there the mean stays as it is."""
        kept = np.where(known, self._kept, 1)
        self._total = kept * self._total + values
        self._weight = kept * self._weight + known

    @property
    def mean(self) -> np.ndarray:
        return self._total / np.maximum(self._weight, 1)


class _Bank:
    """All models on both scales of some runs. Arrays are (runs, scales, models) unless noted.

    Args:
        values: (times, runs) the targets, of which each run's first is known.
    """

    def __init__(self, models: Models, values: np.ndarray) -> None:
        self._models = models
        self._known = ~np.isnan(values)[..., None, None]
        # (times, runs): whether the logarithm is still possible.
        self._positive = np.logical_and.accumulate(~(values <= 0))
        logarithms = np.log(np.where(values > 0, values, 1))
        self._values = np.stack([values, logarithms], -1)[..., None]

        shape = (values.shape[1], 2, len(models.damping))
        self._time = 0
        self._state = np.zeros((SEASON + models.period, *shape))
        self._state[LEVEL] = self._values[0]
        self._record = np.zeros(shape)
        self._quick = _RecentMean(shape, QUICK_KEPT)
        self._slow = _RecentMean(shape, SLOW_KEPT)
        self._variance = np.zeros(shape)
        self._errors_seen = np.zeros(values.shape[1])

    def advance_to(self, time: int) -> None:
        """Take in the values up to and including that of `time`."""
        models, state = self._models, self._state
        for now in range(self._time + 1, time + 1):
            state[SLOPE] *= models.damping
            state[LEVEL] += state[SLOPE]
            predicted = state[LEVEL] + state[models.season_at(now)]
            errors = np.where(self._known[now], self._values[now] - predicted, 0)
            state += models.gains[now][:, None, None] * errors
            self._judge(now, predicted, errors)
        self._time = time

    def _judge(self, time: int, predicted: np.ndarray, errors: np.ndarray) -> None:
        """Add these one-step errors to the models' records and variances."""
        known = self._known[time]
        error_variances = self._models.error_variances[time]
        squares = errors**2 / error_variances
        rounding = (ROUNDING * predicted) ** 2 + TINY
        has_varied = self._variance > rounding
        # With no variance to judge it by, an error is judged by its own size.
        variance = np.where(has_varied, self._variance, squares + rounding)

        likelihood = -np.log(variance * error_variances) / 2
        likelihood -= (FREEDOM + 1) / 2 * np.log1p(squares / (FREEDOM * variance))
        likelihood[:, LOG] -= self._values[time, :, LOG]  # a density of y, and not of log y
        self._record = np.where(known, RECORD_KEPT * self._record + likelihood, self._record)

        squares = np.minimum(squares, LARGEST_ERROR * variance)
        self._quick.add(squares, known)
        self._slow.add(squares, known)
        self._variance = (1 - SLOW_SHARE) * self._quick.mean + SLOW_SHARE * self._slow.mean
        self._errors_seen += known[:, 0, 0]

    def forecast(self, runs: np.ndarray, leads: np.ndarray) -> Smoothed:
        """From the present time, for (n,) runs and leads."""
        models, state = self._models, self._state
        level = state[LEVEL, runs]
        trend = models.slope_sums[np.minimum(leads, LONGEST_LEAD), None] * state[SLOPE, runs]
        change = trend + state[models.season_at(self._time + leads), runs]
        variances = self._variance[runs] * models.forecast_variances(self._time, leads)[:, None]

        means = level + change
        means[:, LOG] = np.exp(level[:, LOG] + change[:, LOG].clip(-LOG_REACH, LOG_REACH))
        variances[:, LOG] = np.minimum(variances[:, LOG], LOG_DEVIATION**2) * means[:, LOG] ** 2

        weights = self._weights()[runs]
        mean = _total(weights * means)
        # Each model's variance includes how far it disagrees. Their mean is geometric, so that an
        # unlikely model with a wild one does not set the width.
        variances += (means - mean[:, None, None]) ** 2
        variance = np.exp(_total(weights * np.log(variances + TINY)))
        return Smoothed(mean, np.sqrt(variance), self._errors_seen[runs])

    def _weights(self) -> np.ndarray:
        scores = self._record.copy()
        scores[:, LOG] += np.where(self._positive[self._time], LOG_HEAD_START, -np.inf)[:, None]
        weights = np.exp(scores - scores.max((1, 2), keepdims=True))
        return weights / _total(weights)[:, None, None]


def _total(values: np.ndarray) -> np.ndarray:
    """Over scales and models, in an order that does not depend on the other runs."""
    return values.reshape(len(values), -1).sum(1)
