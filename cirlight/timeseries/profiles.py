"""The classical forecast for a season that is too long to smooth, such as the hours of a week.

A step's *profile* is the mean of the targets at its place in the last few cycles. The forecast is
the profile, plus the last cycle's mean departure from it, plus what is left of the last departure.
"""

from dataclasses import dataclass

import numpy as np

from cirlight.timeseries import smoothing
from cirlight.timeseries.history import History
from cirlight.timeseries.origins import cycles_of, mean_of_known
from cirlight.timeseries.smoothing import Smoothed

# The deviation is a mean over this many cycles.
DEVIATION_CYCLES = 2
# A normal error's standard deviation, over its mean size.
DEVIATION_A_MEAN_ERROR = 1.25
# Errors grow with the root of the forecast's size, as those of counts do. This share of the series'
# size is added to that, so that a forecast of 0 has a deviation too.
LEAST_SIZE = 0.1
# With more, a departure would never fade, and the deviation at lead 1 would be 0.
MOST_PERSISTENCE = 0.99
# Profiles join the smoothing if, on so many training targets, they cut its error to this share.
TRIAL_TARGETS = 2000
CLEARLY_BETTER = 0.9


@dataclass(frozen=True)
class Profiles:
    """Forecasts from the cycles of `season`. Of a departure, `persistence` is left a step later."""

    season: int
    persistence: float

    @classmethod
    def fit(cls, season: int, training: History) -> "Profiles":
        departures = np.nan_to_num(_departures(training, season))
        squares = departures @ departures
        correlation = departures[1:] @ departures[:-1] / squares if squares else 0
        return cls(season, float(np.clip(correlation, 0, MOST_PERSISTENCE)))

    @property
    def memory(self) -> int:
        """How many steps before its origin a forecast can reach."""
        return self.season * (cycles_of(self.season) + DEVIATION_CYCLES)

    def forecast(
        self, history: History, origins: np.ndarray, leads: np.ndarray, smoothed: Smoothed
    ) -> Smoothed:
        """Averaged with the `smoothed` forecast of the same steps, each by its precision."""
        season = self.season
        departures = _departures(history, season)
        known = ~np.isnan(departures)
        departures = np.nan_to_num(departures)

        def recent(values: np.ndarray, cycles: int) -> np.ndarray:
            return history.rolling_means(values, cycles * season)[origins]

        level = recent(departures, 1)
        left = self.persistence**leads
        mean = _profile(history, season, origins, leads) + level
        mean += left * (departures[origins] - level)

        share_known = recent(known.astype(np.float64), DEVIATION_CYCLES)
        errors_seen = share_known * np.minimum(
            history.earlier[origins] + 1, DEVIATION_CYCLES * season
        )
        usable = ~np.isnan(mean) & (errors_seen >= season / 2)
        mean_error = recent(abs(departures), DEVIATION_CYCLES) / np.where(usable, share_known, 1)
        size = recent(abs(history.values), 1)
        relative_size = (abs(mean) / np.where(size > 0, size, 1) + LEAST_SIZE) / (1 + LEAST_SIZE)
        deviation = DEVIATION_A_MEAN_ERROR * mean_error * np.sqrt((1 - left**2) * relative_size)
        profiled = np.where(usable, Smoothed(mean, deviation, errors_seen), smoothed)
        variances = deviation**2 + smoothed.deviation**2
        share = smoothed.deviation**2 / np.where(variances > 0, variances, 1)
        return Smoothed(*(smoothed + share * (profiled - smoothed)))


def better_than_smoothing(seasons: list[int], horizon: int, training: History) -> Profiles | None:
    """The profiles of the season that predicts the training targets best, if that is clear."""
    period = smoothing.period_of(seasons)
    candidates = [Profiles.fit(season, training) for season in seasons if season > period]
    if not candidates:
        return None
    random = np.random.RandomState(0)
    targets = random.randint(len(training.keys), size=TRIAL_TARGETS)
    origins = training.last(training.keys[targets] - random.randint(1, horizon + 1, TRIAL_TARGETS))
    targets = targets[origins >= 0]
    origins = origins[origins >= 0]
    if len(origins) == 0:
        return None
    leads = training.keys[targets] - training.keys[origins]
    smoothed = smoothing.smooth(training, period, origins, leads)
    # Each series counts alike, whatever its size.
    series = training.series
    changes = np.bincount(series, training.changes)[series] / np.bincount(series)[series]
    units = np.where(changes > 0, changes, 1)[targets]

    def error_of(forecast: Smoothed) -> float:
        return float(np.mean(abs(forecast.mean - training.values[targets]) / units))

    errors = {
        each: error_of(each.forecast(training, origins, leads, smoothed)) for each in candidates
    }
    best = min(candidates, key=errors.__getitem__)
    return best if errors[best] < CLEARLY_BETTER * error_of(smoothed) else None


def _profile(history: History, season: int, origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """For the steps that lie `leads` after these places, from the targets up to those places."""
    nearest_cycle = -(-leads // season)
    same_place = []
    for cycle in range(cycles_of(season)):
        back = season * (nearest_cycle + cycle) - leads
        same_place.append(history.at(history.keys[origins] - back, origins - back))
    return mean_of_known(same_place)


def _departures(history: History, season: int) -> np.ndarray:
    """Each target less its profile; NaN where it has none."""
    places = np.arange(len(history.keys))
    same_place = [
        history.at(history.keys - season * cycle, places - season * cycle)
        for cycle in range(1, cycles_of(season) + 1)
    ]
    return history.values - mean_of_known(same_place)
