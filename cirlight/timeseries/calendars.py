"""Calendars: the times that a series really has, such as opening hours or the 1st and the 15th.

Time is counted in *ticks*, such as hours or days. A cycle has a fixed number of them, and a series
uses the same ones in each cycle: its *slots*. Its steps go from one slot to the next.
"""

from dataclasses import dataclass

import numpy as np

# Every month counts as this many days. The last day of a month may stand for the last of them.
MONTH_TICKS = 31
MONTH_END = MONTH_TICKS - 1


@dataclass(frozen=True)
class Calendar:
    """The slots of a cycle.

    Attributes:
        cycle: "day", "week" or "month". A week starts on Monday.
        length: The ticks in a cycle.
        slots: The ticks of a cycle that are used, in increasing order.

    Examples:
        >>> monday_and_friday = Calendar("week", 7, [0, 4])
        >>> monday_and_friday.steps(np.array([0, 4, 7, 11]))
        array([0, 1, 2, 3])
        >>> monday_and_friday.ticks(np.array([4, 5]))
        array([14, 18])
    """

    cycle: str
    length: int
    slots: list[int]

    @classmethod
    def of(cls, cycle: str, length: int, ticks: np.ndarray) -> "Calendar":
        return cls(cycle, length, np.unique(ticks % length).tolist())

    def steps(self, ticks: np.ndarray) -> np.ndarray:
        """How many slots come before each tick. One that is no slot counts as the next."""
        cycles, phases = np.divmod(ticks, self.length)
        return cycles * len(self.slots) + np.searchsorted(self.slots, phases)

    def ticks(self, steps: np.ndarray) -> np.ndarray:
        """The reverse of `steps`."""
        cycles, slots = np.divmod(steps, len(self.slots))
        return cycles * self.length + np.array(self.slots)[slots]

    def has(self, ticks: np.ndarray) -> np.ndarray:
        return np.isin(ticks % self.length, self.slots)

    def filled(self, ticks: np.ndarray) -> float:
        """The share of the slots from the first to the last of these ticks that one falls on."""
        steps = np.unique(self.steps(ticks))
        return len(steps) / (int(np.ptp(steps)) + 1)

    def seasons(self) -> list[int]:
        """The lengths in steps of the cycles that a series on this calendar may have."""
        count = len(self.slots)
        if self.cycle == "month":
            return [count, 12 * count]
        if self.cycle == "day":
            return [count, 7 * count]
        ticks_a_day = self.length // 7
        if ticks_a_day == 1:
            return [count, 52 * count]
        _, slots_a_day = np.unique(np.array(self.slots) // ticks_a_day, return_counts=True)
        days_are_alike = len(set(slots_a_day)) == 1
        return sorted({int(slots_a_day[0]), count}) if days_are_alike else [count]


def month_ticks(dates: np.ndarray, to_month_end: bool) -> np.ndarray:
    """The ticks of dates in monthly cycles. `to_month_end` gives all months' last days one slot."""
    months = dates.astype("M8[M]")
    days = (dates - months).astype(np.int64)
    if to_month_end:
        days[(dates + 1).astype("M8[M]") > months] = MONTH_END
    return months.astype(np.int64) * MONTH_TICKS + days


def month_dates(ticks: np.ndarray) -> np.ndarray:
    """The reverse of `month_ticks`. A day that a month lacks is its last."""
    counts, days = np.divmod(ticks, MONTH_TICKS)
    months = counts.astype("M8[M]")
    return np.minimum(months.astype("M8[D]") + days, (months + 1).astype("M8[D]") - 1)
