"""The split of a streamed table: three cuts along its rows' keys.

A row's key is a hash of its place, or a hash of its unit, or its time negated. The rows with the
least keys test, the next calibrate, the next validate, and all others train.
"""

from typing import NamedTuple

import numpy as np

from cirlight.data import splitters
from cirlight.data.splits import CALIBRATION, TEST, TRAINING, VALIDATION, HeldOutCounts, SplitConfig
from cirlight.data.streaming.sampling import HASH_RANGE
from cirlight.data.streaming.shares import Layout
from cirlight.data.streaming.survey import Survey

_BY_KEY = np.array([TEST, CALIBRATION, VALIDATION, TRAINING], dtype=np.uint8)


class Sides(NamedTuple):
    """`cuts` has the greatest key of the test, the calibration and the validation rows."""

    cuts: np.ndarray

    @classmethod
    def of(cls, found: Survey, layout: Layout, config: SplitConfig) -> "Sides":
        keys = found.least.keys
        ends = np.cumsum(_held_out_keys(found, layout, config)[::-1])
        if ends[-1] > len(keys):  # a share of a great many keys, which are spread evenly
            return cls(ends * keys[-1] / len(keys))
        return cls(np.concatenate([[-np.inf], keys])[ends])

    def of_keys(self, keys: np.ndarray) -> np.ndarray:
        """The (n,) side of each row."""
        return _BY_KEY[self.cuts.searchsorted(keys)]


def _held_out_keys(found: Survey, layout: Layout, config: SplitConfig) -> HeldOutCounts:
    """How many distinct keys each held-out set has."""
    if layout.split_column is None:
        return splitters.checked_counts(config, found.rows, "rows", splitters.LEAST_TRAINING_ROWS)
    if not layout.has_units:
        return splitters.held_out_times(config, found.least.rows[::-1], found.rows)
    units = len(found.least.keys)
    if found.has_more_keys:  # these many hashes take up a known share of their range
        units = round(units * HASH_RANGE / found.least.keys[-1])
    in_shares = splitters.sizes_as_shares(config, found.rows)
    return splitters.checked_counts(in_shares, units, "units", splitters.LEAST_TRAINING_UNITS)
