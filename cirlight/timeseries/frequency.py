"""The step between the times of a series, and each time's number in steps."""

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cirlight.errors import counted

MONTH = 30.436875
_DAY_MICROS = 86_400_000_000


@dataclass(frozen=True)
class Frequency:
    """Times are days since 1970 in UTC if `dated`, and else plain numbers.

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

    @classmethod
    def of(cls, times: np.ndarray, series: np.ndarray, dated: bool, zone: str) -> "Frequency":
        order = np.lexsort((times, series))
        gaps = np.diff(times[order])[np.diff(series[order]) == 0]
        gaps = gaps[gaps > 0] if (gaps > 0).any() else np.diff(np.unique(times))
        if len(gaps) == 0:
            return cls(dated, 1.0, float(times[0]), zone=zone)
        short = np.quantile(gaps, 0.1, method="lower")
        step, origin = float(gaps[abs(gaps / short - 1) < 0.3].mean()), float(times.min())
        if not dated:
            return cls(dated, float(f"{step:.9g}"), origin)
        if months := round(step / MONTH):
            phases = (times - origin) / MONTH
            if (
                abs(step / (months * MONTH) - 1) < 0.09
                and abs(phases - phases.round()).max() < 0.15
            ):
                clock = cls(dated, months * MONTH, origin, months, zone=zone)
                return replace(clock, working_day=_working_day(clock._days(np.unique(times))))
        for unit in (1, 1 / 24, 1 / 1440, 1 / 86_400):
            if abs(round(step / unit) * unit / step - 1) < 0.01:
                step = round(step / unit) * unit
                break
        days = np.rint(times - origin % 1).astype(np.int64)
        used = "".join(str(int(n > 0)) for n in np.bincount((days + 3) % 7, minlength=7))
        business = step == 1 and np.ptp(days) >= 21 and "0" in used
        return cls(dated, step, origin, 0, used if business else "", zone)

    def steps(self, times: np.ndarray) -> np.ndarray:
        if not self.weekdays:
            return np.floor((times - self.origin) / self.step + 0.5).astype(np.int64)
        days = np.rint(times - self.origin % 1).astype("M8[D]")
        return np.busday_count(np.datetime64(math.floor(self.origin), "D"), days, self.weekdays)

    def after(self, times: np.ndarray, count: int) -> np.ndarray:
        """The times that lie `count` steps later."""
        if self.weekdays:
            days = np.rint(times - self.origin % 1).astype("M8[D]")
            later = np.busday_offset(days, count, "forward", self.weekdays)
            return self._offset(times, pl.Series((later - days).astype(np.int64)), "d")
        if self.working_day:
            days = self._days(times)
            later = _in_month(days.astype("M8[M]") + count * self.months, self.working_day)
            return self._offset(times, pl.Series((later - days).astype(np.int64)), "d")
        if self.months:
            return self._offset(times, pl.Series([count * self.months] * len(times)), "mo")
        if self.dated and self.step % 1 == 0:
            return self._offset(times, pl.Series([count * int(self.step)] * len(times)), "d")
        return times + count * self.step

    def shown(self, times: np.ndarray) -> pl.Series:
        """As a person would write them: dates, times in their zone, or numbers."""
        if not self.dated:
            return pl.Series(times.astype(np.int64) if (times % 1 == 0).all() else times.round(9))
        if not self.zone and self.step % 1 * (not self.months) == 0 and (times % 1 == 0).all():
            return pl.Series(times.astype(np.int32)).cast(pl.Date)
        return self._moments(times)

    def local(self, times: np.ndarray) -> np.ndarray:
        """The days since 1970 that a clock on the wall shows."""
        if self.zone in ("", "UTC"):
            return times
        return (
            self._moments(times).dt.replace_time_zone(None).dt.epoch("us").to_numpy() / _DAY_MICROS
        )

    def by_the_wall(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The steps since the wall clock showed so many steps less: one hour off, if it changed."""
        if self.zone in ("", "UTC") or self.step >= 1:
            return steps
        passed = (self.local(times) - self.local(times - steps * self.step)) / self.step
        return 2 * steps - np.rint(passed).astype(np.int64)

    def describe(self) -> str:
        if not self.dated:
            return f"{self.step:g}"
        if self.months or self.weekdays:
            return counted(self.months, "month") if self.months else "1 business day"
        units = {"week": 7, "day": 1, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86_400}
        for name, length in units.items():
            if (count := round(self.step / length, 6)) % 1 == 0 and count:
                return counted(int(count), name)
        return f"{self.step * 86_400:g} seconds"

    def seasons(self) -> list[int]:
        """The lengths of the calendar's cycles in steps, the shortest first."""
        if not self.dated:
            return []
        week = self.weekdays.count("1") or 7
        lengths = [12 / self.months] if self.months else [week / self.step, 52 * week / self.step]
        if self.step < 1:
            lengths = [1 / self.step, 7 / self.step]
        return [round(n) for n in lengths if 1.5 < n < 20_000 and abs(n / round(n) - 1) < 0.01]

    def is_changed_hour(self, times: np.ndarray) -> np.ndarray:
        """Whether clocks could have gone back then: at night, at a weekend, in either autumn."""
        if not self.dated or self.zone or not 0 < self.step < 1.001 / 24:
            return np.zeros(len(times), dtype=bool)
        at = self._moments(times).dt
        night, weekend = (at.hour() + 1) % 24 <= 4, at.weekday() >= 5
        return (night & weekend & at.month().is_in([2, 3, 4, 9, 10, 11])).to_numpy()

    def _days(self, times: np.ndarray) -> np.ndarray:
        return self._moments(times).dt.date().to_numpy()

    def _moments(self, times: np.ndarray) -> pl.Series:
        moments = pl.Series(np.rint(times * 86_400_000).astype(np.int64) * 1000).cast(pl.Datetime)
        if self.zone:
            return moments.dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone)
        return moments

    def _offset(self, times: np.ndarray, counts: pl.Series, unit: str) -> np.ndarray:
        moments = self._moments(times)
        later = moments.dt.offset_by(counts.cast(pl.String) + unit)
        if unit == "mo" and self._moments(np.array([self.origin])).dt.day().item() >= 28:
            later = later.dt.month_end().zip_with(moments == moments.dt.month_end(), later)
        return later.dt.epoch("us").to_numpy() / _DAY_MICROS


def _in_month(months: np.ndarray, working_day: str) -> np.ndarray:
    if working_day == "first":
        return np.busday_offset(months.astype("M8[D]"), 0, "forward")
    return np.busday_offset((months + 1).astype("M8[D]"), -1, "forward")


def _working_day(days: np.ndarray) -> str:
    """Holidays move a few of the days, but none falls on a weekend."""
    for which in ("first", "last"):
        usual = days == _in_month(days.astype("M8[M]"), which)
        if np.is_busday(days).all() and usual.mean() > 0.7:
            return which
    return ""
