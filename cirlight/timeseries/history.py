"""The targets that are known so far, for each series and step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cirlight.common.tensors import from_tensor, to_tensor

# A key is a series' number and a step in one integer, so that keys sort by both.
_STEPS = 2**40


def keys_of(series: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return series * _STEPS + (steps + _STEPS // 2)


@dataclass(frozen=True, eq=False)
class History:
    """What a model has been shown since its rows were first in order.

    Attributes:
        names: The series, as they were spelt.
        keys: Those of the known targets, in increasing order.
        values, times: Those targets, and their times.
        latest: Without a horizon, the latest time with a target, and its number.
        files: Without a horizon, the length and the hash of each table that was taken in.
    """

    names: list[str] = field(default_factory=list)
    keys: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    latest: tuple[float, int] = (-np.inf, 0)
    files: list[list[int]] = field(default_factory=list)

    @classmethod
    def from_tensors(cls, stored: Mapping[str, Tensor]) -> "History":
        keys, values, times = (stored[name].cpu().numpy() for name in ("keys", "values", "times"))
        names, latest, files = from_tensor(stored["about"])
        if not keys.shape == values.shape == times.shape or (keys // _STEPS >= len(names)).any():
            raise ValueError("the parts of the history do not match")
        return cls(names, keys, values, times, tuple(latest), files)

    @cached_property
    def tensors(self) -> dict[str, Tensor]:
        arrays = {
            name: torch.from_numpy(getattr(self, name)) for name in ("keys", "values", "times")
        }
        return arrays | {"about": to_tensor([self.names, self.latest, self.files])}

    @cached_property
    def series(self) -> np.ndarray:
        return self.keys // _STEPS

    @cached_property
    def earlier(self) -> np.ndarray:
        """For each target, how many of its series come before it."""
        return np.arange(len(self.keys)) - self.series.searchsorted(self.series)

    def last(self, keys: np.ndarray) -> np.ndarray:
        """The place of the series' latest target at or before each key; -1 if there is none."""
        places = self.keys.searchsorted(keys, "right") - 1
        return np.where(np.append(self.series, -1)[places] == keys // _STEPS, places, -1)

    def ends(self, series: np.ndarray) -> np.ndarray:
        return self.last((series + 1) * _STEPS - 1)

    def at(self, keys: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """The targets, NaN where unknown. `guesses` are their places if no step was skipped."""
        places = guesses.clip(0, len(self.keys) - 1)
        wrong = (self.keys[places] != keys).nonzero()[0]
        values = self.values[places]
        found = self.keys.searchsorted(keys[wrong]).clip(0, len(self.keys) - 1)
        values[wrong] = np.where(self.keys[found] == keys[wrong], self.values[found], np.nan)
        return values

    def means(self, values: np.ndarray, count: int) -> np.ndarray:
        """The mean of each value and up to `count` - 1 before it in its series.

        A running sum would be quicker, but its rounding would let later targets change the result.
        """
        total, taken, sums, width = np.zeros(len(values)), 0, values, 1
        while taken < count:
            if count & width:
                total += np.roll(sums, taken) * (self.earlier >= taken)
                taken += width
            sums, width = sums + np.roll(sums, width) * (self.earlier >= width), 2 * width
        return total / np.minimum(self.earlier + 1, count)

    def with_targets(self, keys: np.ndarray, values: np.ndarray, times: np.ndarray) -> "History":
        """New values replace old ones. The two rows of a changed hour give their mean."""
        keys, first, which, counts = np.unique(keys, True, True, True)
        new = keys, np.bincount(which, values, len(keys)) / counts, times[first]
        kept = ~np.isin(self.keys, keys)
        old = self.keys[kept], self.values[kept], self.times[kept]
        keys, values, times = (np.concatenate(pair) for pair in zip(old, new, strict=True))
        order = keys.argsort(kind="stable")
        return replace(self, keys=keys[order], values=values[order], times=times[order])

    def tail(self, count: int) -> "History":
        """The latest `count` targets of each series."""
        kept = self.series.searchsorted(self.series, "right") - np.arange(len(self.keys)) <= count
        return replace(self, keys=self.keys[kept], values=self.values[kept], times=self.times[kept])
