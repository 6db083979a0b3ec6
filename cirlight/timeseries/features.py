"""A target's own past as features, each relative to its series' latest value and usual change."""

from dataclasses import dataclass, replace

import numpy as np

from cirlight.timeseries.frequency import Frequency
from cirlight.timeseries.history import History

RECENT, SIZED_ROWS = 12, 2000
# The first three columns that a horizon adds. The network gets only the lead.
LEAD, LEVEL, SCALE = "lead", "level", "scale"


@dataclass(frozen=True)
class Past:
    """How the rows of a series are described.

    Attributes:
        horizon: The greatest lead.
        series: The position of the feature that names the series, if there is one.
        seasons: The lengths of its cycles in steps, the shortest first.
        yearly: Whether the training rows showed enough of the years to learn their cycle.
        centre, spread: Those of all training targets, for a series that has no past.
        change: The usual change in one step, as a share of a series' size.
        sized: Whether the level's distance from 0 is a feature. With few rows it only tells the
            time, and would lead a forecast astray.
    """

    horizon: int
    series: int | None
    seasons: list[int]
    yearly: bool
    centre: float
    spread: float
    change: float
    sized: bool = True

    @classmethod
    def fit(cls, horizon: int, series: int | None, clock: Frequency, training: History) -> "Past":
        values, longest = training.values, int(training.earlier.max()) + 1
        centre = float(np.median(values))
        spread = float(np.quantile(abs(values - centre), 0.75)) or float(values.std()) or 1.0
        seasons = clock.seasons() if clock.dated else _season(training)
        yearly = clock.dated and bool(np.ptp(training.times) >= 540) and clock.step < 300
        past = cls(horizon, series, [n for n in seasons if n < longest], yearly, centre, spread, 1)
        changes, sizes = past._usual(training)
        shares = (changes / np.where(sizes > 0, sizes, np.nan))[training.earlier > 0]
        shares = shares[shares > 0]
        change = float(np.median(shares)) if len(shares) else 0.01
        return replace(past, change=change, sized=len(values) >= SIZED_ROWS)

    @property
    def memory(self) -> int:
        """How many of a series' latest targets the features of any later row can reach."""
        reach = max([RECENT, *(n * cycles + 2 for n, cycles in self._cycles)])
        return 3 * self.horizon + reach + 2 * self._long

    def features(
        self,
        clock: Frequency,
        history: History,
        keys: np.ndarray,
        times: np.ndarray,
        lead: np.ndarray,
    ) -> dict[str, np.ndarray]:
        """For each row, what the targets that are at least `lead` steps older say."""
        found = history.last(keys - lead)
        last, absent = found.clip(0), np.where(found < 0, np.nan, 0)
        origin, values = history.keys[last], history.values
        age = np.where(found < 0, lead, keys - origin)
        lead = np.minimum(age, self.horizon)
        level = np.where(found < 0, self.centre, values[last])
        changes, sizes = self._usual(history)
        prior = np.where(sizes[last] > 0, self.change * sizes[last], 1e-3 * self.spread)
        count = np.minimum(history.earlier[last], self._long)
        usual = (changes[last] * np.minimum(count + 1, self._long) + prior) / (count + 1)
        scale = np.where(found < 0, self.spread, self._scale(history, last, lead, usual))

        def relative(value: np.ndarray, to: np.ndarray = level) -> np.ndarray:
            return (value - to) / scale + absent

        def before_origin(steps: np.ndarray | int) -> np.ndarray:
            return history.at(origin - steps, last - steps)

        columns = {LEAD: lead, LEVEL: level, SCALE: scale, "age": np.log(age / lead) + absent}
        columns |= {f"{k} earlier": relative(before_origin(k)) for k in range(1, RECENT)}
        for season, cycles in self._cycles:
            back = [season * (-(-lead // season) + cycle) for cycle in range(cycles)]
            back = [np.maximum(clock.by_the_wall(times, steps), lead) for steps in back]
            # A cycle that is shorter than a hole lies in it, and so is missing.
            same = [before_origin(steps - age) for steps in back]
            rises = [then - before_origin(steps) for then, steps in zip(same, back, strict=True)]
            after = np.where(back[0] > lead, before_origin(back[0] - age - 1), np.nan)
            name = f"cycle of {season}"
            columns |= {f"{name}, {i + 1} ago": relative(v) for i, v in enumerate(same[:2])}
            columns[f"{name}, step before"] = relative(before_origin(back[0] - age + 1))
            columns[f"{name}, step after"] = relative(after)
            columns[f"{name}, rise"] = relative(rises[0], np.zeros(1))
            if cycles > 2:
                columns[f"{name}, mean"] = relative(_mean(same))
                columns[f"{name}, mean rise"] = relative(_mean(rises), np.zeros(1))
        for width in sorted({4, *self.seasons[:1], self._long}):
            columns[f"mean of {width}"] = relative(history.means(values, width)[last])
        recent = history.means(_changes(history), 4)[last]
        columns["recent change"] = np.log(0.05 + recent / usual) + absent
        columns["usual change"] = np.log(usual / scale) + absent
        if self.sized:
            columns["size"] = np.arcsinh(level / scale) + absent
        return columns | self._calendar(clock, times)

    @property
    def _cycles(self) -> list[tuple[int, int]]:
        return [
            (season, 7 if season < 100 else 4 if season != 364 else 2) for season in self.seasons
        ]

    @property
    def _long(self) -> int:
        return min(1024, max(48, *(2 * season for season in self.seasons[:1] or [0])))

    def _usual(self, history: History) -> tuple[np.ndarray, np.ndarray]:
        """Up to each target, the mean size of a step's change and of the target itself."""
        changes, sizes = _changes(history), abs(history.values)
        return history.means(changes, self._long), history.means(sizes, self._long)

    def _scale(
        self, history: History, last: np.ndarray, lead: np.ndarray, usual: np.ndarray
    ) -> np.ndarray:
        """The mean size of the latest changes over `lead` steps, leaning to a random walk's."""
        total, count, earlier = 2 * usual * np.sqrt(lead), 2, history.earlier[last]
        for back in range(min(48, max(24, *self.seasons[:1] or [0]))):
            usable = earlier >= back + lead
            ends = (last - back) * usable
            total = total + abs(history.values[ends] - history.values[ends - lead * usable])
            count = count + usable
        return total / count

    def _calendar(self, clock: Frequency, times: np.ndarray) -> dict[str, np.ndarray]:
        if not clock.dated:
            return {f"place in {n}": clock.steps(times) % n for n in self.seasons}
        local = clock.local(times)
        days = np.floor(local + (0.5 if clock.step >= 1 else 1e-7))
        dates = days.astype("M8[D]")
        places = {
            "time of day": (clock.step < 1, (local - days).round(6)),
            "weekday": (clock.step < 7, (days + 3) % 7),
            "day of month": (1 <= clock.step < 27, dates - dates.astype("M8[M]")),
            "day of year": (self.yearly, dates - dates.astype("M8[Y]")),
        }
        return {name: values.astype(np.float64) for name, (used, values) in places.items() if used}


def _changes(history: History) -> np.ndarray:
    return abs(history.values - np.roll(history.values, 1)) * (history.earlier > 0)


def _mean(columns: list[np.ndarray]) -> np.ndarray:
    stacked = np.stack(columns)
    known = ~np.isnan(stacked)
    return np.where(known, stacked, 0).sum(0) / np.where(known.any(0), known.sum(0), np.nan)


def _season(training: History) -> list[int]:
    """Without a calendar: the shortest cycle over which the target changes clearly less."""
    recent = training.tail(5000)
    places, usual = np.arange(len(recent.keys)), []
    for steps in range(1, min(400, int(recent.earlier.max()) // 2) + 2):
        changes = abs(recent.values - recent.at(recent.keys - steps, places - steps))
        usual.append(np.nanmean(changes) if np.isfinite(changes).any() else np.nan)
    for i in range(1, len(usual) - 1):
        if usual[i] < 0.75 * max(usual[:i]) and usual[i] == min(usual[i // 2 + 1 : 3 * i // 2 + 2]):
            return [i + 1]
    return []
