"""The targets that are known so far, for each series and step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.common.tensors import from_tensor, to_tensor
from cirlight.model.updates import SeenTables

# Each series has this many keys, with step 0 in their middle.
KEYS_A_SERIES = 2**40
# The fields of a history that have an entry for each target.
ARRAYS = ("keys", "values", "times", "covariates")


def keys_of(series: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A series' number and a step in one integer. Keys sort by both, and key - 1 is a step back."""
    return series * KEYS_A_SERIES + (steps + KEYS_A_SERIES // 2)


class Misses(NamedTuple):
    """The end of a series whose last target lay outside its interval at lead 1.

    Attributes:
        run: How many of its latest targets did so in a row.
        distance: How far outside the last one lay, in widths of its interval.
    """

    run: int
    distance: float


class FutureRows(NamedTuple):
    """Rows after their series' last target: its (n,) number, and (n, columns) raw features."""

    series: np.ndarray
    x: np.ndarray


class Targets(NamedTuple):
    """Targets to add to a history, with their (n,) keys and times and (n, columns) covariates."""

    keys: np.ndarray
    values: np.ndarray
    times: np.ndarray
    covariates: np.ndarray


@dataclass(frozen=True, eq=False)
class History:
    """What a model has been shown. A target's *place* is its index in the arrays.

    Attributes:
        names: The series, as they were spelt. A series' number is its index here.
        keys: (targets,) those of the known targets, in increasing order. Empty with no horizon.
        values, times: (targets,) those targets, and their times.
        covariates: (targets, columns) their rows' raw features in `Schema.remembered`.
        future: Rows that wait to be forecast, if there are any.
        misses: For each series whose last target was missed, by its number: how badly.
        latest_time: With no horizon, the latest time that had a target.
        seen: With no horizon, the tables that were taken in.
    """

    names: list[str] = field(default_factory=list)
    keys: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    covariates: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    future: FutureRows | None = None
    misses: dict[int, Misses] = field(default_factory=dict)
    latest_time: float = -np.inf
    seen: SeenTables = field(default_factory=SeenTables)

    @classmethod
    def from_tensors(cls, stored: Mapping[str, Tensor]) -> "History":
        about = from_tensor(stored["about"])
        arrays = {name: tensor.cpu().numpy() for name, tensor in stored.items()}
        future = None
        if "future_x" in arrays:
            future = FutureRows(arrays["future_series"], arrays["future_x"])
        history = cls(
            names=about["names"],
            keys=arrays["keys"],
            values=arrays["values"],
            times=arrays["times"],
            covariates=arrays["covariates"],
            future=future,
            misses={series: Misses(*misses) for series, *misses in about["misses"]},
            latest_time=about["latest_time"],
            seen=SeenTables.from_list(about["seen"]),
        )
        lengths = {len(arrays[name]) for name in ARRAYS}
        if len(lengths) > 1 or (history.series >= len(history.names)).any():
            raise ValueError("the parts of the history do not match")
        return history

    @cached_property
    def tensors(self) -> dict[str, Tensor]:
        arrays = {name: getattr(self, name) for name in ARRAYS}
        if self.future is not None:
            arrays |= {"future_series": self.future.series, "future_x": self.future.x}
        about = {
            "names": self.names,
            "misses": [[series, *misses] for series, misses in sorted(self.misses.items())],
            "latest_time": self.latest_time,
            "seen": self.seen,
        }
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return tensors | {"about": to_tensor(about)}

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

    @cached_property
    def changes(self) -> np.ndarray:
        """How far each target is from the one before it; 0 for the first of a series."""
        return np.where(self.earlier > 0, abs(self.values - np.roll(self.values, 1)), 0)

    def last(self, keys: np.ndarray) -> np.ndarray:
        """The place of the series' latest target at or before each key; -1 if there is none."""
        places = self.keys.searchsorted(keys, "right") - 1
        series_there = np.append(self.series, -1)[places]
        return np.where(series_there == keys // KEYS_A_SERIES, places, -1)

    def ends(self, series: np.ndarray) -> np.ndarray:
        """The place of each series' last target; -1 if it has none."""
        return self.last((series + 1) * KEYS_A_SERIES - 1)

    def at(
        self, keys: np.ndarray, guesses: np.ndarray, values: np.ndarray | None = None
    ) -> np.ndarray:
        """The targets, or other (targets,) `values`, at these keys; NaN where there is none.

        `guesses` are their places if no step was skipped.
        """
        values = self.values if values is None else values
        last_place = len(self.keys) - 1
        places = guesses.clip(0, last_place)
        result = values[places]
        wrong = np.flatnonzero(self.keys[places] != keys)
        searched = self.keys.searchsorted(keys[wrong]).clip(0, last_place)
        result[wrong] = np.where(self.keys[searched] == keys[wrong], values[searched], np.nan)
        return result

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

    def with_targets(self, added: Targets) -> "History":
        """New values replace old ones. The two rows of a changed hour give their mean."""
        keys, first, which, counts = np.unique(
            added.keys, return_index=True, return_inverse=True, return_counts=True
        )
        values = np.bincount(which, added.values, len(keys)) / counts
        kept = self.select(~np.isin(self.keys, keys))
        covariates = kept.covariates.reshape(len(kept.keys), added.covariates.shape[1])
        joined = replace(
            self,
            keys=np.concatenate([kept.keys, keys]),
            values=np.concatenate([kept.values, values]),
            times=np.concatenate([kept.times, added.times[first]]),
            covariates=np.concatenate([covariates, added.covariates[first]]),
        )
        return joined.select(joined.keys.argsort(kind="stable"))

    def filled_forward(self, columns: list[int]) -> "History":
        """With each gap in these covariates filled by its series' value before it."""
        if not columns:
            return self
        covariates = self.covariates.copy()
        places = np.arange(len(self.keys))
        for column in columns:
            values = covariates[:, column]
            stays = ~np.isnan(values) | (self.earlier == 0)
            covariates[:, column] = values[np.maximum.accumulate(np.where(stays, places, 0))]
        return replace(self, covariates=covariates)

    def tail(self, count: int) -> "History":
        """The latest `count` targets of each series."""
        ends = self.series.searchsorted(self.series, "right")
        return self.select(ends - np.arange(len(self.keys)) <= count)

    def select(self, places: np.ndarray) -> "History":
        return replace(self, **{name: getattr(self, name)[places] for name in ARRAYS})

    def _shifted(self, values: np.ndarray, places: int) -> np.ndarray:
        """The value so many places earlier in the same series, or 0."""
        return np.where(self.earlier >= places, np.roll(values, places), 0)
