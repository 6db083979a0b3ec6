"""Lag and calendar features: a row, as told by the earlier targets of its series.

A row's *origin* is the latest target that it may use. That target is the row's offset, the usual
change over its lead is its scale, and each lag is given as (value - offset) / scale.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cirlight.timeseries.frequency import Frequency, weekday_of
from cirlight.timeseries.history import History

Columns = dict[str, np.ndarray]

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
# The usual change as a share of a series' size, if no training series ever changed.
CHANGE_OF_CONSTANTS = 0.01
# Added to recent change ÷ usual change, so that a still series has a finite logarithm.
STILL = 0.05
# With fewer training targets, a series' size only tells the time, and would lead a forecast astray.
SIZED_ROWS = 2000
# The yearly cycle is learned from a year and a half of days, if a step is well under a year.
YEARLY_SPAN = 540
YEARLY_STEP = 300
# With no calendar, a season is sought in this many latest targets, up to this length. The target
# must change less over it than this share of the most over any shorter span.
SEASON_TARGETS = 5000
LONGEST_SEASON = 400
SEASON_DIP = 0.75


class _Origins(NamedTuple):
    """For each row, an entry in each array.

    Attributes:
        place: The origin's place in the history; 0 if there is none.
        key: Its key.
        age: How many steps older than the row it is.
        lead: The age, up to the horizon.
        absent: NaN if there is no origin, and else 0. Adding it makes a feature missing.
        offset, scale: What the row's lags and target are relative to.
        usual_change: The series' mean change in one step.
    """

    place: np.ndarray
    key: np.ndarray
    age: np.ndarray
    lead: np.ndarray
    absent: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    usual_change: np.ndarray

    def before(self, history: History, steps: np.ndarray | int) -> np.ndarray:
        """The targets so many steps before the origins; NaN where unknown."""
        return history.at(self.key - steps, self.place - steps)

    def relative(self, values: np.ndarray) -> np.ndarray:
        return self.scaled(values - self.offset)

    def scaled(self, differences: np.ndarray) -> np.ndarray:
        return differences / self.scale + self.absent


@dataclass(frozen=True)
class LagFeatures:
    """What was fitted on the training targets.

    Attributes:
        horizon: The greatest lead.
        seasons: The lengths of the cycles in steps, the shortest first.
        yearly: Whether the training rows showed enough of the years to learn their cycle.
        centre, spread: Those of all training targets, for a series that has no past.
        change: The usual change in one step, as a share of a series' size.
        sized: Whether the offset's distance from 0 is a feature.
    """

    horizon: int
    seasons: list[int]
    yearly: bool
    centre: float
    spread: float
    change: float
    sized: bool = True

    @classmethod
    def fit(cls, horizon: int, frequency: Frequency, training: History) -> "LagFeatures":
        values = training.values
        centre = float(np.median(values))
        spread = float(np.quantile(abs(values - centre), 0.75)) or float(values.std()) or 1.0
        seasons = frequency.seasons() if frequency.dated else _find_season(training)
        longest_series = int(training.earlier.max()) + 1
        spans_years = bool(np.ptp(training.times) >= YEARLY_SPAN)
        lags = cls(
            horizon,
            seasons=[season for season in seasons if season < longest_series],
            yearly=frequency.dated and spans_years and frequency.step < YEARLY_STEP,
            centre=centre,
            spread=spread,
            change=CHANGE_OF_CONSTANTS,
            sized=len(values) >= SIZED_ROWS,
        )
        changes, sizes = lags._long_means(training)
        shares = (changes / np.where(sizes > 0, sizes, np.nan))[training.earlier > 0]
        shares = shares[shares > 0]
        return replace(lags, change=float(np.median(shares))) if len(shares) else lags

    @property
    def memory(self) -> int:
        """How many of a series' latest targets the features of any later row can reach."""
        seasonal = [season * _cycles_of(season) + 2 for season in self.seasons]
        return 3 * self.horizon + max([RECENT_LAGS, *seasonal]) + 2 * self._long_window

    def columns(
        self,
        frequency: Frequency,
        history: History,
        keys: np.ndarray,
        times: np.ndarray,
        leads: np.ndarray,
    ) -> Columns:
        """For rows with these (n,) keys and times, what the targets `leads` steps older say.

        The first three columns are "lead", "offset" and "scale". The fourth is log(age ÷ lead).
        """
        origins = self._origins(history, keys, leads)
        columns = {"lead": origins.lead, "offset": origins.offset, "scale": origins.scale}
        columns["age"] = np.log(origins.age / origins.lead) + origins.absent
        for lag in range(1, RECENT_LAGS):
            columns[f"{lag} earlier"] = origins.relative(origins.before(history, lag))
        for season in self.seasons:
            columns |= _seasonal_lags(season, frequency, history, origins, times)
        return columns | self._summaries(history, origins) | self._calendar(frequency, times)

    @property
    def _shortest_season(self) -> int:
        return self.seasons[0] if self.seasons else 0

    @property
    def _long_window(self) -> int:
        return int(np.clip(2 * self._shortest_season, *LONG_WINDOWS))

    def _long_means(self, history: History) -> tuple[np.ndarray, np.ndarray]:
        """Up to each target, the mean size of a step's change and that of the target itself."""
        changes = history.rolling_means(_changes(history), self._long_window)
        sizes = history.rolling_means(abs(history.values), self._long_window)
        return changes, sizes

    def _origins(self, history: History, keys: np.ndarray, leads: np.ndarray) -> _Origins:
        latest = history.last(keys - leads)
        has_none = latest < 0
        place = latest.clip(0)
        key = history.keys[place]
        age = np.where(has_none, leads, keys - key)
        lead = np.minimum(age, self.horizon)
        usual_change = self._usual_change(history, place)
        return _Origins(
            place,
            key,
            age,
            lead,
            absent=np.where(has_none, np.nan, 0),
            offset=np.where(has_none, self.centre, history.values[place]),
            scale=np.where(has_none, self.spread, self._scale(history, place, lead, usual_change)),
            usual_change=usual_change,
        )

    def _usual_change(self, history: History, place: np.ndarray) -> np.ndarray:
        """The mean change in the long window, with one more change that the series' size gives."""
        changes, sizes = self._long_means(history)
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

    def _summaries(self, history: History, origins: _Origins) -> Columns:
        columns = {}
        for width in sorted({SHORT_WINDOW, *self.seasons[:1], self._long_window}):
            means = history.rolling_means(history.values, width)[origins.place]
            columns[f"mean of {width}"] = origins.relative(means)
        recent_change = history.rolling_means(_changes(history), SHORT_WINDOW)[origins.place]
        usual_change = origins.usual_change
        columns["recent change"] = np.log(STILL + recent_change / usual_change) + origins.absent
        columns["usual change"] = np.log(usual_change / origins.scale) + origins.absent
        if self.sized:
            columns["size"] = np.arcsinh(origins.offset / origins.scale) + origins.absent
        return columns

    def _calendar(self, frequency: Frequency, times: np.ndarray) -> Columns:
        if not frequency.dated:
            steps = frequency.steps(times)
            return {f"place in {season}": steps % season for season in self.seasons}
        step = frequency.step
        local = frequency.local(times)
        # A daily time may be an hour off. A time within the day may fall just short of midnight.
        days = np.floor(local + (0.5 if step >= 1 else 1e-7))
        dates = days.astype("M8[D]")
        columns = {}
        if step < 1:
            columns["time of day"] = (local - days).round(6)
        if step < 7:
            columns["weekday"] = weekday_of(days)
        if 1 <= step < 27:
            columns["day of month"] = dates - dates.astype("M8[M]")
        if self.yearly:
            columns["day of year"] = dates - dates.astype("M8[Y]")
        return {name: values.astype(np.float64) for name, values in columns.items()}


def _cycles_of(season: int) -> int:
    """How many of a season's cycles are looked at: fewer of a long one, and two years of days."""
    if season < 100:
        return 7
    return 2 if season == 364 else 4


def _seasonal_lags(
    season: int, frequency: Frequency, history: History, origins: _Origins, times: np.ndarray
) -> Columns:
    """The targets at the row's own place in earlier cycles, and how they rose to it."""
    lead, age = origins.lead, origins.age
    nearest_cycle = -(-lead // season)
    # For each cycle, the steps from the row back to its place in that cycle.
    distances = []
    for cycle in range(_cycles_of(season)):
        steps = frequency.by_the_wall(times, season * (nearest_cycle + cycle))
        distances.append(np.maximum(steps, lead))
    # A cycle that is shorter than a hole lies in it, and so is missing.
    same_place = [origins.before(history, distance - age) for distance in distances]
    rises = [
        value - origins.before(history, distance)
        for value, distance in zip(same_place, distances, strict=True)
    ]
    step_before = origins.before(history, distances[0] - age + 1)
    step_after = origins.before(history, distances[0] - age - 1)
    step_after = np.where(distances[0] > lead, step_after, np.nan)

    columns = {
        "1 ago": origins.relative(same_place[0]),
        "2 ago": origins.relative(same_place[1]),
        "step before": origins.relative(step_before),
        "step after": origins.relative(step_after),
        "rise": origins.scaled(rises[0]),
    }
    if len(distances) > 2:
        columns["mean"] = origins.relative(_mean_of_known(same_place))
        columns["mean rise"] = origins.scaled(_mean_of_known(rises))
    return {f"cycle of {season}, {name}": values for name, values in columns.items()}


def _changes(history: History) -> np.ndarray:
    """How far each target is from the one before it; 0 for the first of a series."""
    changes = abs(history.values - np.roll(history.values, 1))
    return np.where(history.earlier > 0, changes, 0)


def _mean_of_known(columns: list[np.ndarray]) -> np.ndarray:
    stacked = np.stack(columns)
    known = ~np.isnan(stacked)
    return np.where(known, stacked, 0).sum(0) / np.where(known.any(0), known.sum(0), np.nan)


def _find_season(training: History) -> list[int]:
    """Without a calendar: the shortest cycle over which the target changes clearly less, if any."""
    recent = training.tail(SEASON_TARGETS)
    places = np.arange(len(recent.keys))
    longest = min(LONGEST_SEASON, int(recent.earlier.max()) // 2)
    mean_changes = []  # over 1, 2, 3, … steps
    for steps in range(1, longest + 2):
        changes = abs(recent.values - recent.at(recent.keys - steps, places - steps))
        mean_changes.append(np.nanmean(changes) if np.isfinite(changes).any() else np.nan)
    for i in range(1, longest):
        dips = mean_changes[i] < SEASON_DIP * max(mean_changes[:i])
        neighbours = mean_changes[i // 2 + 1 : 3 * i // 2 + 2]  # from half to 1.5 times as long
        if dips and mean_changes[i] == min(neighbours):
            return [i + 1]
    return []
