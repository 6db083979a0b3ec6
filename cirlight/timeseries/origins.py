"""What features of the past share: a row's origin, its seasonal lags and its calendar.

A row's *origin* is the latest target of its series that it may use.
"""

from typing import NamedTuple, Protocol

import numpy as np

from cirlight.timeseries.frequency import Frequency, weekday_of
from cirlight.timeseries.history import History

Columns = dict[str, np.ndarray]


class TimedKeys(NamedTuple):
    """Rows to describe: their (n,) keys and times, and the lead at which each is forecast."""

    keys: np.ndarray
    times: np.ndarray
    leads: np.ndarray


class PastFeatures(Protocol):
    """How a row is described by the past of its series. It is a dataclass, and stored as JSON.

    Attributes:
        horizon: The greatest lead.
        seasons: The lengths of the series' cycles in steps, the shortest first.
    """

    @property
    def horizon(self) -> int: ...

    @property
    def seasons(self) -> list[int]: ...

    @property
    def least_past(self) -> int:
        """A row trains and calibrates only at leads that leave it so many targets to go by."""

    @property
    def memory(self) -> int:
        """How many of a series' latest targets the features of any later row can reach."""

    def columns(self, frequency: Frequency, history: History, rows: TimedKeys) -> Columns:
        """The (n,) features by name. "lead" comes first, and "age" is log(age ÷ lead).

        Those named in `schema.COMPUTED` become columns of that kind, and the others lags.
        """


class Origins(NamedTuple):
    """For each row, an entry in each array.

    Attributes:
        place: The origin's place in the history; 0 if there is none.
        key: Its key.
        age: How many steps older than the row it is.
        lead: The age, up to the horizon.
        absent: Whether the series has no target so early.
    """

    place: np.ndarray
    key: np.ndarray
    age: np.ndarray
    lead: np.ndarray
    absent: np.ndarray

    @classmethod
    def of(cls, history: History, rows: TimedKeys, horizon: int) -> "Origins":
        latest = history.last(rows.keys - rows.leads)
        absent = latest < 0
        place = latest.clip(0)
        key = history.keys[place]
        age = np.where(absent, rows.leads, rows.keys - key)
        return cls(place, key, age, np.minimum(age, horizon), absent)

    def before(
        self, history: History, steps: np.ndarray | int, values: np.ndarray | None = None
    ) -> np.ndarray:
        """The targets, or other (targets,) `values`, so many steps before the origins, or NaN."""
        return history.at(self.key - steps, self.place - steps, values)

    def or_missing(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.absent, np.nan, values)


class SeasonalLags(NamedTuple):
    """(n,) targets around a row's place in earlier cycles; NaN where unknown.

    Attributes:
        same_place: For each cycle, the latest first, the target at that place.
        rises: For each cycle, how far the series rose to it from the origin's place.
        step_before, step_after: Its neighbours in the latest cycle.
    """

    same_place: list[np.ndarray]
    rises: list[np.ndarray]
    step_before: np.ndarray
    step_after: np.ndarray


def cycles_of(season: int) -> int:
    """How many of a season's cycles are looked at: fewer of a long one, and two years of days."""
    if season < 100:
        return 7
    return 2 if season == 364 else 4


def seasonal_lags(
    season: int, frequency: Frequency, history: History, origins: Origins, times: np.ndarray
) -> SeasonalLags:
    lead, age = origins.lead, origins.age
    nearest_cycle = -(-lead // season)
    # For each cycle, the steps from the row back to its place in that cycle.
    distances = []
    for cycle in range(cycles_of(season)):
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
    return SeasonalLags(same_place, rises, step_before, step_after)


def calendar_columns(
    frequency: Frequency, times: np.ndarray, seasons: list[int], yearly: bool
) -> Columns:
    """Where each time lies in its day, week, month and, if `yearly`, its year."""
    if not frequency.dated:
        steps = frequency.steps(times)
        return {f"place in {season}": steps % season for season in seasons}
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
    if yearly:
        columns["day of year"] = dates - dates.astype("M8[Y]")
    return {name: values.astype(np.float64) for name, values in columns.items()}


def mean_of_known(columns: list[np.ndarray]) -> np.ndarray:
    stacked = np.stack(columns)
    known = ~np.isnan(stacked)
    return np.where(known, stacked, 0).sum(0) / np.where(known.any(0), known.sum(0), np.nan)
