"""The step between the times of a series, and each time's number in steps."""

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cirlight.errors import counted

# Lengths in days. The month is the mean one of the Gregorian calendar.
MONTH = 30.436875
UNITS = {"week": 7, "day": 1, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86_400}
DAY_MICROSECONDS = 86_400_000_000
# The step is the mean of the gaps within this share of a short one. Longer ones skip steps.
GAP_TOLERANCE = 0.3
# A step is a number of months if it is this near one, and no time is further than the second share
# of a month from its place.
MONTH_TOLERANCE = 0.09
MONTH_DRIFT = 0.15
# A step or a season within this share of a whole number of units is that number.
WHOLE_TOLERANCE = 0.01
# A weekday that is absent from this many days of daily times is no business day.
BUSINESS_SPAN = 21
# More than this share of monthly times must fall on the working day. Holidays move the others.
WORKING_DAY_SHARE = 0.7
# A longer cycle, in steps, is of no use as a season.
LONGEST_CYCLE = 20_000
# The months in which clocks go back somewhere, north or south.
CLOCK_CHANGE_MONTHS = [2, 3, 4, 9, 10, 11]


def weekday_of(days: np.ndarray) -> np.ndarray:
    """0 for Monday, from days since 1970, which began on a Thursday."""
    return (days + 3) % 7


@dataclass(frozen=True)
class Frequency:
    """Times are (n,) arrays: days since 1970 in UTC if `dated`, and else plain numbers.

    A time is rounded to its step, which absorbs months of unequal length and the changed hour.

    Attributes:
        step: The usual distance between two times; 0 if only their order matters.
        origin: The time of step 0.
        months: The step in months, if it is a number of them.
        weekdays: For business days, which days count, from Monday: "1111100".
        zone: The time zone that the column had, if any.
        working_day: "first" or "last", if each time is that working day of its month.
    """

    dated: bool
    step: float = 0.0
    origin: float = 0.0
    months: int = 0
    weekdays: str = ""
    zone: str = ""
    working_day: str = ""

    def fitted(self, times: np.ndarray, series: np.ndarray) -> "Frequency":
        """With the step that these times have within their series."""
        step = _usual_gap(times, series)
        if step is None:
            return replace(self, step=1.0, origin=float(times[0]))
        origin = float(times.min())
        if not self.dated:
            return replace(self, step=float(f"{step:.9g}"), origin=origin)
        months = _months_in(step, times - origin)
        if months:
            working_day = _working_day(self._local_dates(np.unique(times)))
            return replace(
                self, step=months * MONTH, origin=origin, months=months, working_day=working_day
            )
        step = _in_whole_units(step)
        weekdays = _business_days(times - origin % 1) if step == 1 else ""
        return replace(self, step=step, origin=origin, weekdays=weekdays)

    def steps(self, times: np.ndarray) -> np.ndarray:
        """The number of each time's step."""
        if self.weekdays:
            first_day = np.datetime64(math.floor(self.origin), "D")
            return np.busday_count(first_day, self._nearest_dates(times), self.weekdays)
        return np.floor((times - self.origin) / self.step + 0.5).astype(np.int64)

    def after(self, times: np.ndarray, count: int) -> np.ndarray:
        """The times that lie `count` steps later."""
        if self.weekdays:
            dates = self._nearest_dates(times)
            later = np.busday_offset(dates, count, "forward", self.weekdays)
            return self._days_later(times, later - dates)
        if self.working_day:
            dates = self._local_dates(times)
            later = _working_day_in(dates.astype("M8[M]") + count * self.months, self.working_day)
            return self._days_later(times, later - dates)
        if self.months:
            return self._months_later(times, count * self.months)
        if self.dated and self.step % 1 == 0:
            return self._days_later(times, np.full(len(times), count * int(self.step)))
        return times + count * self.step

    def shown(self, times: np.ndarray) -> pl.Series:
        """As a person would write them: dates, times in their zone, or numbers."""
        whole = bool((times % 1 == 0).all())
        if not self.dated:
            return pl.Series(times.astype(np.int64) if whole else times.round(9))
        steps_are_days = self.months > 0 or self.step % 1 == 0
        if whole and steps_are_days and not self.zone:
            return pl.Series(times.astype(np.int32)).cast(pl.Date)
        return self._moments(times)

    def local(self, times: np.ndarray) -> np.ndarray:
        """The days since 1970 that a clock on the wall shows."""
        if self.zone in ("", "UTC"):
            return times
        return _as_days(self._moments(times).dt.replace_time_zone(None))

    def by_the_wall(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The steps since the wall clock showed so many steps less: one hour off, if it changed."""
        if self.zone in ("", "UTC") or self.step >= 1:
            return steps
        passed_on_the_wall = (self.local(times) - self.local(times - steps * self.step)) / self.step
        return 2 * steps - np.rint(passed_on_the_wall).astype(np.int64)

    def describe(self) -> str:
        """The step in words, such as "30 minutes"."""
        if not self.dated:
            return f"{self.step:g}"
        if self.months:
            return counted(self.months, "month")
        if self.weekdays:
            return "1 business day"
        for name, length in UNITS.items():
            count = round(self.step / length, 6)
            if count and count % 1 == 0:
                return counted(int(count), name)
        return f"{self.step * 86_400:g} seconds"

    def seasons(self) -> list[int]:
        """The lengths of the calendar's cycles in steps, the shortest first."""
        if not self.dated:
            return []
        week = self.weekdays.count("1") or 7
        if self.months:
            lengths = [12 / self.months]
        elif self.step < 1:
            lengths = [1 / self.step, 7 / self.step]
        else:
            lengths = [week / self.step, 52 * week / self.step]
        usable = [length for length in lengths if 1.5 < length < LONGEST_CYCLE]
        return [round(n) for n in usable if abs(n / round(n) - 1) < WHOLE_TOLERANCE]

    def is_changed_hour(self, times: np.ndarray) -> np.ndarray:
        """Whether clocks could have gone back then: at night, at a weekend, in either autumn."""
        at_least_hourly = 0 < self.step < 1.001 * UNITS["hour"]
        if not self.dated or self.zone or not at_least_hourly:
            return np.zeros(len(times), dtype=bool)
        moments = self._moments(times).dt
        night = moments.hour().is_in([23, 0, 1, 2, 3])
        friday_to_sunday = moments.weekday() >= 5
        return (night & friday_to_sunday & moments.month().is_in(CLOCK_CHANGE_MONTHS)).to_numpy()

    def _nearest_dates(self, times: np.ndarray) -> np.ndarray:
        return np.rint(times - self.origin % 1).astype("M8[D]")

    def _local_dates(self, times: np.ndarray) -> np.ndarray:
        return self._moments(times).dt.date().to_numpy()

    def _moments(self, times: np.ndarray) -> pl.Series:
        """To the millisecond, since days in float64 hold little more."""
        milliseconds = np.rint(times * (DAY_MICROSECONDS // 1000)).astype(np.int64)
        moments = pl.Series(milliseconds * 1000).cast(pl.Datetime)
        if self.zone:
            return moments.dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone)
        return moments

    def _days_later(self, times: np.ndarray, days: np.ndarray) -> np.ndarray:
        offsets = pl.Series(days.astype(np.int64)).cast(pl.String) + "d"
        return _as_days(self._moments(times).dt.offset_by(offsets))

    def _months_later(self, times: np.ndarray, months: int) -> np.ndarray:
        """In a series that began late in a month, a month's end leads to a month's end."""
        moments = self._moments(times)
        later = moments.dt.offset_by(f"{months}mo")
        if self._moments(np.array([self.origin])).dt.day().item() >= 28:
            later = later.dt.month_end().zip_with(moments == moments.dt.month_end(), later)
        return _as_days(later)


def _as_days(moments: pl.Series) -> np.ndarray:
    return moments.dt.epoch("us").to_numpy() / DAY_MICROSECONDS


def _usual_gap(times: np.ndarray, series: np.ndarray) -> float | None:
    """None if all times are the same."""
    order = np.lexsort((times, series))
    gaps = np.diff(times[order])[np.diff(series[order]) == 0]
    gaps = gaps[gaps > 0]
    if len(gaps) == 0:  # no series has two times
        gaps = np.diff(np.unique(times))
    if len(gaps) == 0:
        return None
    short = np.quantile(gaps, 0.1, method="lower")
    return float(gaps[abs(gaps / short - 1) < GAP_TOLERANCE].mean())


def _months_in(step: float, elapsed: np.ndarray) -> int:
    """The step in months; 0 if it is no number of them, like four weeks."""
    months = round(step / MONTH)
    if months == 0 or abs(step / (months * MONTH) - 1) >= MONTH_TOLERANCE:
        return 0
    phases = elapsed / MONTH
    return months if abs(phases - phases.round()).max() < MONTH_DRIFT else 0


def _in_whole_units(step: float) -> float:
    for name in ("day", "hour", "minute", "second"):
        whole = round(step / UNITS[name]) * UNITS[name]
        if abs(whole / step - 1) < WHOLE_TOLERANCE:
            return whole
    return step


def _business_days(times: np.ndarray) -> str:
    """The weekdays that daily times fall on; empty if that may be all of them."""
    days = np.rint(times).astype(np.int64)
    counts = np.bincount(weekday_of(days), minlength=7)
    if counts.all() or np.ptp(days) < BUSINESS_SPAN:
        return ""
    return "".join("1" if count else "0" for count in counts)


def _working_day_in(months: np.ndarray, which: str) -> np.ndarray:
    if which == "first":
        return np.busday_offset(months.astype("M8[D]"), 0, "forward")
    return np.busday_offset((months + 1).astype("M8[D]"), -1, "forward")


def _working_day(dates: np.ndarray) -> str:
    """Which working day of their months the dates are, if any. None may fall on a weekend."""
    if np.is_busday(dates).all():
        for which in ("first", "last"):
            on_that_day = dates == _working_day_in(dates.astype("M8[M]"), which)
            if on_that_day.mean() > WORKING_DAY_SHARE:
                return which
    return ""
