"""The targets that are known so far, for each series and step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cirlight.common.tensors import from_tensor, to_tensor
from cirlight.model.updates import SeenTables

# Each series has this many keys, with step 0 in their middle.
KEYS_A_SERIES = 2**40


def keys_of(series: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A series' number and a step in one integer. Keys sort by both, and key - 1 is a step back."""
    return series * KEYS_A_SERIES + (steps + KEYS_A_SERIES // 2)


@dataclass(frozen=True, eq=False)
class History:
    """What a model has been shown. A target's *place* is its index in the arrays.

    Attributes:
        names: The series, as they were spelt. A series' number is its index here.
        keys: (targets,) those of the known targets, in increasing order. Empty with no horizon.
        values, times: (targets,) those targets, and their times.
        latest_time: With no horizon, the latest time that had a target.
        seen: With no horizon, the tables that were taken in.
    """

    names: list[str] = field(default_factory=list)
    keys: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    latest_time: float = -np.inf
    seen: SeenTables = field(default_factory=SeenTables)

    @classmethod
    def from_tensors(cls, stored: Mapping[str, Tensor]) -> "History":
        about = from_tensor(stored["about"])
        history = cls(
            names=about["names"],
            keys=stored["keys"].cpu().numpy(),
            values=stored["values"].cpu().numpy(),
            times=stored["times"].cpu().numpy(),
            latest_time=about["latest_time"],
            seen=SeenTables.from_list(about["seen"]),
        )
        same_length = history.keys.shape == history.values.shape == history.times.shape
        if not same_length or (history.series >= len(history.names)).any():
            raise ValueError("the parts of the history do not match")
        return history

    @cached_property
    def tensors(self) -> dict[str, Tensor]:
        about = {"names": self.names, "latest_time": self.latest_time, "seen": self.seen}
        return {
            "keys": torch.from_numpy(self.keys),
            "values": torch.from_numpy(self.values),
            "times": torch.from_numpy(self.times),
            "about": to_tensor(about),
        }

    @cached_property
    def series(self) -> np.ndarray:
        """The number of each target's series."""
        return self.keys // KEYS_A_SERIES

    @cached_property
    def steps(self) -> np.ndarray:
        """The number of each target's step."""
        return self.keys % KEYS_A_SERIES - KEYS_A_SERIES // 2

    @cached_property
    def earlier(self) -> np.ndarray:
        """For each target, how many of its series come before it."""
        return np.arange(len(self.keys)) - self.series.searchsorted(self.series)

    def last(self, keys: np.ndarray) -> np.ndarray:
        """The place of the series' latest target at or before each key; -1 if there is none."""
        places = self.keys.searchsorted(keys, "right") - 1
        series_there = np.append(self.series, -1)[places]
        return np.where(series_there == keys // KEYS_A_SERIES, places, -1)

    def ends(self, series: np.ndarray) -> np.ndarray:
        """The place of each series' last target; -1 if it has none."""
        return self.last((series + 1) * KEYS_A_SERIES - 1)

    def at(self, keys: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """The targets, NaN where unknown. `guesses` are their places if no step was skipped."""
        last_place = len(self.keys) - 1
        places = guesses.clip(0, last_place)
        values = self.values[places]
        wrong = np.flatnonzero(self.keys[places] != keys)
        searched = self.keys.searchsorted(keys[wrong]).clip(0, last_place)
        values[wrong] = np.where(self.keys[searched] == keys[wrong], self.values[searched], np.nan)
        return values

    def rolling_means(self, values: np.ndarray, count: int) -> np.ndarray:
        """The mean of each of (targets,) values and up to `count` - 1 before it in its series.

        The window is put together from sums of 1, 2, 4, … values, as the bits of `count` say.
        A running sum would be quicker, but its rounding would let later targets change the result.
        """
        total = np.zeros(len(values))
        taken = 0
        sums = values
        width = 1
        while taken < count:
            if count & width:
                total += self._shifted(sums, taken)
                taken += width
            sums = sums + self._shifted(sums, width)
            width *= 2
        return total / np.minimum(self.earlier + 1, count)

    def with_targets(self, keys: np.ndarray, values: np.ndarray, times: np.ndarray) -> "History":
        """New values replace old ones. The two rows of a changed hour give their mean."""
        new_keys, first, which, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        new_values = np.bincount(which, values, len(new_keys)) / counts
        kept = ~np.isin(self.keys, new_keys)
        joined = replace(
            self,
            keys=np.concatenate([self.keys[kept], new_keys]),
            values=np.concatenate([self.values[kept], new_values]),
            times=np.concatenate([self.times[kept], times[first]]),
        )
        return joined.select(joined.keys.argsort(kind="stable"))

    def tail(self, count: int) -> "History":
        """The latest `count` targets of each series."""
        ends = self.series.searchsorted(self.series, "right")
        return self.select(ends - np.arange(len(self.keys)) <= count)

    def select(self, places: np.ndarray) -> "History":
        return replace(
            self, keys=self.keys[places], values=self.values[places], times=self.times[places]
        )

    def _shifted(self, values: np.ndarray, places: int) -> np.ndarray:
        """The value so many places earlier in the same series, or 0."""
        return np.where(self.earlier >= places, np.roll(values, places), 0)
