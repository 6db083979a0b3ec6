"""The features of forecasters of format 2: lags relative to the series' last value.

The origin's target is a row's offset, and the usual change over its lead is its scale. Such a model
has no classical forecast, and does not train on its held-out rows.
"""

from dataclasses import dataclass

import numpy as np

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

# The latest targets that are given one by one, the origin included.
RECENT_LAGS = 12
# The width of the shortest rolling mean.
SHORT_WINDOW = 4
# The long window is two of the shortest season, within these limits.
LONG_WINDOWS = (48, 1024)
# The scale is a mean of changes: as many as the shortest season has steps, within these limits.
SCALE_CHANGES = (24, 48)
# In that mean, a random walk's change counts as this many.
PRIOR_CHANGES = 2
# The usual change of a series that has been all 0, as a share of all targets' spread.
CHANGE_OF_ZEROS = 1e-3
# Added to recent change ÷ usual change, so that a still series has a finite logarithm.
STILL = 0.05


@dataclass(frozen=True)
class LagFeatures:
    """`PastFeatures`, whose fields are those of the same names in `WindowFeatures`."""

    horizon: int
    seasons: list[int]
    yearly: bool
    centre: float
    spread: float
    change: float
    sized: bool = True

    least_past = 0

    @property
    def memory(self) -> int:
        seasonal = [season * cycles_of(season) + 2 for season in self.seasons]
        return 3 * self.horizon + max([RECENT_LAGS, *seasonal]) + 2 * self._long_window

    def columns(self, frequency: Frequency, history: History, rows: TimedKeys) -> Columns:
        origins = Origins.of(history, rows, self.horizon)
        usual_change = self._usual_change(history, origins.place)
        offset = np.where(origins.absent, self.centre, history.values[origins.place])
        scale = self._scale(history, origins.place, origins.lead, usual_change)
        scale = np.where(origins.absent, self.spread, scale)

        # Each lag, as its difference from the offset.
        lags = [origins.before(history, lag) for lag in range(1, RECENT_LAGS)]
        differences = {f"{i} earlier": values - offset for i, values in enumerate(lags, 1)}
        for season in self.seasons:
            seasonal = seasonal_lags(season, frequency, history, origins, rows.times)
            of_season = {
                "1 ago": seasonal.same_place[0] - offset,
                "2 ago": seasonal.same_place[1] - offset,
                "step before": seasonal.step_before - offset,
                "step after": seasonal.step_after - offset,
                "rise": seasonal.rises[0],
            }
            if len(seasonal.rises) > 2:
                of_season["mean"] = mean_of_known(seasonal.same_place) - offset
                of_season["mean rise"] = mean_of_known(seasonal.rises)
            differences |= {f"cycle of {season}, {name}": of_season[name] for name in of_season}
        for width in sorted({SHORT_WINDOW, *self.seasons[:1], self._long_window}):
            means = history.rolling_means(history.values, width)[origins.place]
            differences[f"mean of {width}"] = means - offset

        recent_change = history.rolling_means(history.changes, SHORT_WINDOW)[origins.place]
        of_the_past = {
            "age": np.log(origins.age / origins.lead),
            **{name: values / scale for name, values in differences.items()},
            "recent change": np.log(STILL + recent_change / usual_change),
            "usual change": np.log(usual_change / scale),
        }
        if self.sized:
            of_the_past["size"] = np.arcsinh(offset / scale)
        return {
            "lead": origins.lead,
            "offset": offset,
            "scale": scale,
            **{name: origins.or_missing(values) for name, values in of_the_past.items()},
            **calendar_columns(frequency, rows.times, self.seasons, self.yearly),
        }

    @property
    def _shortest_season(self) -> int:
        return self.seasons[0] if self.seasons else 0

    @property
    def _long_window(self) -> int:
        return int(np.clip(2 * self._shortest_season, *LONG_WINDOWS))

    def _usual_change(self, history: History, place: np.ndarray) -> np.ndarray:
        """The mean change in the long window, with one more change that the series' size gives."""
        changes = history.rolling_means(history.changes, self._long_window)
        sizes = history.rolling_means(abs(history.values), self._long_window)
        size = sizes[place]
        prior = np.where(size > 0, self.change * size, CHANGE_OF_ZEROS * self.spread)
        count = np.minimum(history.earlier[place], self._long_window)
        total = changes[place] * np.minimum(count + 1, self._long_window)
        return (total + prior) / (count + 1)

    def _scale(
        self, history: History, place: np.ndarray, lead: np.ndarray, usual_change: np.ndarray
    ) -> np.ndarray:
        """The mean size of the latest changes over `lead` steps, leaning to a random walk's."""
        total = PRIOR_CHANGES * usual_change * np.sqrt(lead)
        count = np.full(len(place), PRIOR_CHANGES)
        earlier = history.earlier[place]
        for back in range(int(np.clip(self._shortest_season, *SCALE_CHANGES))):
            usable = earlier >= back + lead
            ends = np.where(usable, place - back, 0)
            starts = np.where(usable, ends - lead, 0)
            total += abs(history.values[ends] - history.values[starts])
            count += usable
        return total / count
