"""The forecaster's features: a window of the series, seen from the classical forecast.

The classical forecast of a row is its offset, and that forecast's standard deviation its scale. The
network learns (y - offset) / scale, and gets the earlier targets in the same units. So trends and
sizes drop out, and one network serves all series.
"""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from cirlight.timeseries import smoothing
from cirlight.timeseries.frequency import Frequency
from cirlight.timeseries.history import History
from cirlight.timeseries.origins import (
    Columns,
    Origins,
    TimedKeys,
    calendar_columns,
    cycles_of,
    mean_of_known,
    seasonal_lags,
)
from cirlight.timeseries.profiles import Profiles, better_than_smoothing
from cirlight.timeseries.seasons import find_season

# The latest targets that are given one by one, the origin included.
RECENT_LAGS = 12
# The latest values of a past-only column that are given besides the origin's.
COVARIATE_LAGS = 3
# The widths of the shortest and the longest rolling mean.
SHORT_WINDOW = 4
LONG_WINDOW = 48
# The usual change as a share of a series' size, if no training series ever changed.
CHANGE_OF_CONSTANTS = 0.01
# A series' first errors say little, so the variance that its size suggests joins them. It has the
# weight of one error at first, and this share of that after each further one.
PRIOR_KEPT = 0.5
# The least scale: as a share of the usual change, of all targets' spread for a series of zeros, and
# for whole numbers, which cannot change by less than 1.
LEAST_SCALE = 1e-3
LEAST_WHOLE_SCALE = 0.1
# Added to a mean change ÷ the scale, so that a still series has a finite logarithm.
STILL = 0.05
# With fewer training targets, a series' size only tells the time, and would lead a forecast astray.
SIZED_ROWS = 2000
# The yearly cycle is learned from a year and a half of days, if a step is well under a year.
YEARLY_SPAN = 540
YEARLY_STEP = 300


class _Units(NamedTuple):
    """The (n,) offsets and scales of some rows."""

    offset: np.ndarray
    scale: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        return (values - self.offset) / self.scale


@dataclass(frozen=True)
class WindowFeatures:
    """`PastFeatures`, with what was fitted on the training targets.

    Attributes:
        yearly: Whether the training rows showed enough of the years to learn their cycle.
        centre, spread: Those of all training targets, for a series that has no past.
        change: The usual change in one step, as a share of a series' size.
        whole: Whether the targets were whole numbers.
        sized: Whether the offset's distance from 0 is a feature.
        lagged: The past-only columns of numbers, each with its column in `History.covariates`.
        profiles: The fields of the `Profiles` that join the smoothing, if any do.
    """

    horizon: int
    seasons: list[int]
    yearly: bool
    centre: float
    spread: float
    change: float
    whole: bool
    sized: bool
    lagged: dict[str, int]
    profiles: dict[str, Any] | None = None

    least_past = 3  # fewer show no change to take a scale from

    @classmethod
    def fit(
        cls, horizon: int, frequency: Frequency, training: History, lagged: dict[str, int]
    ) -> "WindowFeatures":
        values = training.values
        centre = float(np.median(values))
        spans_years = bool(np.ptp(training.times) >= YEARLY_SPAN)
        seasons = frequency.seasons() if frequency.dated else find_season(training)
        profiles = better_than_smoothing(seasons, horizon, training)
        return cls(
            horizon,
            seasons,
            yearly=frequency.dated and spans_years and frequency.step < YEARLY_STEP,
            centre=centre,
            spread=float(np.quantile(abs(values - centre), 0.75)) or float(values.std()) or 1.0,
            change=_usual_relative_change(training),
            whole=bool((values % 1 == 0).all()),
            sized=len(values) >= SIZED_ROWS,
            lagged=lagged,
            profiles=None if profiles is None else asdict(profiles),
        )

    @property
    def memory(self) -> int:
        seasonal = [season * cycles_of(season) + 2 for season in self.seasons]
        if self.profiles is not None:
            seasonal.append(Profiles(**self.profiles).memory)
        return 3 * self.horizon + max([smoothing.memory_of(self._period), *seasonal])

    @property
    def _period(self) -> int:
        return smoothing.period_of(self.seasons)

    def columns(self, frequency: Frequency, history: History, rows: TimedKeys) -> Columns:
        origins = Origins.of(history, rows, self.horizon)
        smoothed = self._smoothed(frequency, history, origins, rows)
        units = self._classical_forecast(smoothed, history, origins)
        of_the_past = {"age": np.log(origins.age / origins.lead)}
        for lag in range(RECENT_LAGS):
            of_the_past[f"{lag} earlier"] = units.of(origins.before(history, lag))
        for season in self.seasons:
            of_the_past |= _seasonal(season, frequency, history, origins, units, rows.times)
        of_the_past |= self._summaries(history, origins, units)
        of_the_past |= self._covariate_lags(history, origins)
        return {
            "lead": origins.lead,
            "offset": units.offset,
            "scale": units.scale,
            "floor": self._floor(history, origins),
            **{name: origins.or_missing(values) for name, values in of_the_past.items()},
            **calendar_columns(frequency, rows.times, self.seasons, self.yearly),
        }

    def _smoothed(
        self, frequency: Frequency, history: History, origins: Origins, rows: TimedKeys
    ) -> smoothing.Smoothed:
        """Steps are counted on the wall clock, which skips one hour and repeats another."""
        if not frequency.meets_changed_hours:
            return self._forecast_from(history, origins.place, origins.age)
        keys = history.keys + frequency.clock_shifts(history.times)
        is_first = np.append(True, keys[1:] > np.maximum.accumulate(keys)[:-1])
        on_the_wall = History(history.names, keys[is_first], history.values[is_first])
        places = is_first.cumsum()[origins.place] - 1
        ages = rows.keys + frequency.clock_shifts(rows.times) - on_the_wall.keys[places]
        ages = np.where(origins.absent, origins.age, ages.clip(1))
        return self._forecast_from(on_the_wall, places, ages)

    def _forecast_from(
        self, history: History, origins: np.ndarray, leads: np.ndarray
    ) -> smoothing.Smoothed:
        smoothed = smoothing.smooth(history, self._period, origins, leads)
        if self.profiles is None:
            return smoothed
        return Profiles(**self.profiles).forecast(history, origins, leads, smoothed)

    def _classical_forecast(
        self, smoothed: smoothing.Smoothed, history: History, origins: Origins
    ) -> _Units:
        size = history.rolling_means(abs(history.values), LONG_WINDOW)[origins.place]
        usual_change = np.where(size > 0, self.change * size, LEAST_SCALE * self.spread)

        errors = smoothed.errors_seen
        prior_weight = PRIOR_KEPT**errors
        random_walk = usual_change * np.sqrt(origins.age)
        squares = errors * smoothed.deviation**2 + prior_weight * random_walk**2
        scale = np.sqrt(squares / (errors + prior_weight))
        least = np.maximum(LEAST_SCALE * usual_change, LEAST_WHOLE_SCALE if self.whole else 0)
        return _Units(
            offset=np.where(origins.absent, self.centre, smoothed.mean),
            scale=np.where(origins.absent, self.spread, np.maximum(scale, least)),
        )

    def _floor(self, history: History, origins: Origins) -> np.ndarray:
        """0 for a series that has not lately been negative, and else no limit."""
        negative = (history.values < 0).astype(np.float64)
        was_negative = history.rolling_means(negative, smoothing.LEAST_SPAN)[origins.place] > 0
        return np.where(was_negative & ~origins.absent, -np.inf, 0)

    def _summaries(self, history: History, origins: Origins, units: _Units) -> Columns:
        columns = {}
        for width in sorted({SHORT_WINDOW, self._period, LONG_WINDOW} - {1}):
            means = history.rolling_means(history.values, width)[origins.place]
            columns[f"mean of {width}"] = units.of(means)
        changes = history.changes
        for width in (SHORT_WINDOW, LONG_WINDOW):
            mean_change = history.rolling_means(changes, width)[origins.place]
            columns[f"change in {width}"] = np.log(STILL + mean_change / units.scale)
        if self.sized:
            columns["size"] = np.arcsinh(units.offset / units.scale)
        return columns

    def _covariate_lags(self, history: History, origins: Origins) -> Columns:
        """A past-only column holds its value at the origin. These are some before it."""
        columns = {}
        for name, column in self.lagged.items():
            values = history.covariates[:, column]
            for lag in range(1, COVARIATE_LAGS + 1):
                columns[f"{name}, {lag} earlier"] = origins.before(history, lag, values)
            for season in self.seasons[:1]:
                same_place = -origins.age % season
                columns[f"{name}, a cycle ago"] = origins.before(history, same_place, values)
        return columns


def _seasonal(
    season: int,
    frequency: Frequency,
    history: History,
    origins: Origins,
    units: _Units,
    times: np.ndarray,
) -> Columns:
    """Each is a forecast in its own right: an earlier cycle, or the origin plus a cycle's rise."""
    lags = seasonal_lags(season, frequency, history, origins, times)
    last = history.values[origins.place]
    forecasts = {
        "1 ago": lags.same_place[0],
        "2 ago": lags.same_place[1],
        "step before": lags.step_before,
        "step after": lags.step_after,
        "rise": last + lags.rises[0],
    }
    if len(lags.rises) > 2:
        forecasts["mean"] = mean_of_known(lags.same_place)
        forecasts["mean rise"] = last + mean_of_known(lags.rises)
    return {f"cycle of {season}, {name}": units.of(values) for name, values in forecasts.items()}


def _usual_relative_change(training: History) -> float:
    changes = training.rolling_means(training.changes, LONG_WINDOW)
    sizes = training.rolling_means(abs(training.values), LONG_WINDOW)
    usable = (changes > 0) & (sizes > 0)
    if not usable.any():
        return CHANGE_OF_CONSTANTS
    return float(np.median(changes[usable] / sizes[usable]))
