"""The step between the times of a series, and each time's number in steps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from cirlight.errors import counted
from cirlight.timeseries.calendars import MONTH_TICKS, Calendar, month_dates, month_ticks

# Lengths in days. The month is the mean one of the Gregorian calendar.
MONTH = 30.436875
UNITS = {"week": 7, "day": 1, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86_400}
DAY_MICROSECONDS = 86_400_000_000
SPAN = pl.Duration("us")
WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
# 1970 began on a Thursday.
FIRST_WEEKDAY = 3
# The step is the mean of the gaps within this share of a short one. Longer ones skip steps.
GAP_TOLERANCE = 0.3
# A step is a number of months if it is this near one, and no time is further than the second share
# of a month from its place.
MONTH_TOLERANCE = 0.09
MONTH_DRIFT = 0.15
# A step or a season within this share of a whole number of units is that number.
WHOLE_TOLERANCE = 0.01
# A slot that is absent from so many days of times is not on their calendar, for each kind of cycle.
WEEKDAYS_SPAN = 21
HOURS_SPANS = {"week": 14, "day": 3}
MONTH_DAYS_SPAN = 90
# Times are on a calendar of hours, or of days in the month, if they fill this share of its slots.
LEAST_FILLED = 0.8
# Such a calendar has at most this share of the hours, and this many days of the month.
MOST_HOURS = 0.97
MOST_MONTH_DAYS = 4
# More than this share of monthly times must fall on the working day. Holidays move the others.
WORKING_DAY_SHARE = 0.7
# A longer cycle, in steps, is of no use as a season.
LONGEST_CYCLE = 20_000
# The months in which clocks go back somewhere, north or south.
CLOCK_CHANGE_MONTHS = [2, 3, 4, 9, 10, 11]


def weekday_of(days: np.ndarray) -> np.ndarray:
    """0 for Monday, from days since 1970."""
    return (days + FIRST_WEEKDAY) % 7


@dataclass(frozen=True)
class Frequency:
    """Times are (n,) arrays: days since 1970 in UTC if `dated`, and else plain numbers.

    A time is rounded to its step, which absorbs months of unequal length and the changed hour.

    Attributes:
        step: The usual distance between two times; 0 if only their order matters.
        origin: The time of step 0.
        months: The step in months, if it is a number of them.
        calendar: The times that are used, if they are not all. `step` is then a tick of it, or for
            days of the month their mean distance.
        zone: The time zone that the column had, if any.
        working_day: "first" or "last", if each time is that working day of its month.
    """

    dated: bool
    step: float = 0.0
    origin: float = 0.0
    months: int = 0
    calendar: Calendar | None = None
    zone: str = ""
    working_day: str = ""

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Frequency":
        fields = dict(stored)
        if stored["calendar"] is not None:
            fields["calendar"] = Calendar(**stored["calendar"])
        return cls(**fields)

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
        even = replace(self, step=_in_whole_units(step), origin=origin)
        return next(even.on_calendars(np.unique(times)), even)

    def on_calendars(self, times: np.ndarray) -> Iterator["Frequency"]:
        """This frequency on each calendar that the distinct times keep to, the best first."""
        span = np.ptp(times)
        if self.step < 1:
            for cycle, least_span in HOURS_SPANS.items():
                length = UNITS[cycle] / self.step
                if span >= least_span and abs(length - round(length)) < WHOLE_TOLERANCE:
                    ticks = self._hour_ticks(times)
                    calendar = Calendar.of(cycle, round(length), ticks)
                    has_breaks = len(calendar.slots) <= MOST_HOURS * length
                    if has_breaks and calendar.filled(ticks) >= LEAST_FILLED:
                        yield replace(self, calendar=calendar)
        elif self.step < 7 * (1 - GAP_TOLERANCE):
            calendar = Calendar.of("week", 7, self._day_ticks(times))
            if span >= WEEKDAYS_SPAN and len(calendar.slots) < 7:
                yield replace(self, step=1, calendar=calendar)
        elif span >= MONTH_DAYS_SPAN:
            for to_month_end in (False, True):
                ticks = month_ticks(self._local_dates(times), to_month_end)
                calendar = Calendar.of("month", MONTH_TICKS, ticks)
                count = len(calendar.slots)
                if 1 < count <= MOST_MONTH_DAYS and calendar.filled(ticks) >= LEAST_FILLED:
                    yield replace(self, step=MONTH / count, calendar=calendar)

    def steps(self, times: np.ndarray) -> np.ndarray:
        """The number of each time's step."""
        if self.calendar is not None:
            first = self.calendar.steps(self._ticks(np.array([self.origin])))
            return self.calendar.steps(self._ticks(times)) - first
        return np.floor((times - self.origin) / self.step + 0.5).astype(np.int64)

    def has(self, times: np.ndarray) -> np.ndarray:
        """Whether each time is on the calendar."""
        if self.calendar is None:
            return np.ones(len(times), dtype=bool)
        return self.calendar.has(self._ticks(times))

    def after(self, times: np.ndarray, count: int) -> np.ndarray:
        """The times that lie `count` steps later."""
        if self.calendar is not None:
            ticks = self._ticks(times)
            later = self.calendar.ticks(self.calendar.steps(ticks) + count)
            if self.calendar.cycle == "month":
                return self._days_later(times, month_dates(later) - self._local_dates(times))
            return self._days_later(times, (later - ticks) * self.step)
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
        on_dates = self.calendar is not None and self.calendar.cycle == "month"
        steps_are_days = on_dates or self.months > 0 or self.step % 1 == 0
        if whole and steps_are_days and not self.zone:
            return pl.Series(times.astype(np.int32)).cast(pl.Date)
        return self._moments(times)

    def local(self, times: np.ndarray) -> np.ndarray:
        """The days since 1970 that a clock on the wall shows."""
        if self.zone in ("", "UTC"):
            return times
        return _as_days(self._on_the_wall(times))

    def clock_shifts(self, times: np.ndarray) -> np.ndarray:
        """How many steps the wall clock is further ahead at each time than at the origin."""
        if not self.meets_changed_hours:
            return np.zeros(len(times), dtype=np.int64)
        times = np.append(times, self.origin)
        ahead = self.local(times) - times
        return np.rint((ahead[:-1] - ahead[-1]) / self.step).astype(np.int64)

    @property
    def meets_changed_hours(self) -> bool:
        """Whether a day may have more or fewer steps than usual."""
        return self.zone not in ("", "UTC") and self.step < 1 and self.calendar is None

    def by_the_wall(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The steps since the wall clock showed so many steps less: one hour off, if it changed."""
        if not self.meets_changed_hours:
            return steps
        passed_on_the_wall = (self.local(times) - self.local(times - steps * self.step)) / self.step
        return 2 * steps - np.rint(passed_on_the_wall).astype(np.int64)

    def describe(self) -> str:
        """The step in words, such as "30 minutes"."""
        if not self.dated:
            return f"{self.step:g}"
        if self.months:
            return counted(self.months, "month")
        if self.calendar is not None and self.calendar.cycle == "month":
            return f"1 date ({len(self.calendar.slots)} a month)"
        if self.calendar is not None and self.step == 1:
            days = [WEEKDAYS[slot] for slot in self.calendar.slots]
            return "1 business day" if days == WEEKDAYS[:5] else f"1 day ({', '.join(days)})"
        for name, length in UNITS.items():
            count = round(self.step / length, 6)
            if count and count % 1 == 0:
                return counted(int(count), name)
        return f"{self.step * 86_400:g} seconds"

    def seasons(self) -> list[int]:
        """The lengths of the calendar's cycles in steps, the shortest first."""
        if not self.dated:
            return []
        if self.calendar is not None:
            lengths: list[float] = [*self.calendar.seasons()]
        elif self.months:
            lengths = [12 / self.months]
        elif self.step < 1:
            lengths = [1 / self.step, 7 / self.step]
        else:
            lengths = [7 / self.step, 52 * 7 / self.step]
        usable = [length for length in lengths if 1.5 < length < LONGEST_CYCLE]
        return [round(n) for n in usable if abs(n / round(n) - 1) < WHOLE_TOLERANCE]

    def is_changed_hour(self, times: np.ndarray) -> np.ndarray:
        """Whether clocks could have gone back then: at night, at a weekend, in either autumn."""
        at_least_hourly = 0 < self.step < 1.001 * UNITS["hour"]
        by_the_wall = not self.zone or self.calendar is not None
        if not (self.dated and by_the_wall and at_least_hourly):
            return np.zeros(len(times), dtype=bool)
        moments = self._moments(times).dt
        night = moments.hour().is_in([23, 0, 1, 2, 3])
        friday_to_sunday = moments.weekday() >= 5
        return (night & friday_to_sunday & moments.month().is_in(CLOCK_CHANGE_MONTHS)).to_numpy()

    def _ticks(self, times: np.ndarray) -> np.ndarray:
        assert self.calendar is not None
        if self.calendar.cycle == "month":
            return month_ticks(self._local_dates(times), MONTH_TICKS - 1 in self.calendar.slots)
        return self._day_ticks(times) if self.step == 1 else self._hour_ticks(times)

    def _day_ticks(self, times: np.ndarray) -> np.ndarray:
        """Days since a Monday. Rounding absorbs the changed hour."""
        return np.rint(times - self.origin % 1).astype(np.int64) + FIRST_WEEKDAY

    def _hour_ticks(self, times: np.ndarray) -> np.ndarray:
        """Steps on the wall clock since a Monday's midnight."""
        ticks = (self.local(np.append(times, self.origin)) + FIRST_WEEKDAY) / self.step
        phase = np.round(ticks[-1], 6) % 1
        return np.rint(ticks[:-1] - phase).astype(np.int64)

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
        """So many days later on the wall clock."""
        microseconds = np.rint(days.astype(np.float64) * DAY_MICROSECONDS).astype(np.int64)
        return self._from_the_wall(self._on_the_wall(times) + pl.Series(microseconds).cast(SPAN))

    def _months_later(self, times: np.ndarray, months: int) -> np.ndarray:
        """In a series that began late in a month, a month's end leads to a month's end."""
        moments = self._on_the_wall(times)
        later = moments.dt.offset_by(f"{months}mo")
        if self._moments(np.array([self.origin])).dt.day().item() >= 28:
            later = later.dt.month_end().zip_with(moments == moments.dt.month_end(), later)
        return self._from_the_wall(later)

    def _on_the_wall(self, times: np.ndarray) -> pl.Series:
        return self._moments(times).dt.replace_time_zone(None)

    def _from_the_wall(self, moments: pl.Series) -> np.ndarray:
        """A time that the clocks skip becomes the one an hour later."""

        def in_zone(naive: pl.Series) -> pl.Series:
            return naive.dt.replace_time_zone(self.zone, ambiguous="earliest", non_existent="null")

        if self.zone:
            moments = in_zone(moments).fill_null(in_zone(moments.dt.offset_by("1h")))
        return _as_days(moments)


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
