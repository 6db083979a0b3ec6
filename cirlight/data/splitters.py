"""The ways to deal a table's rows into sets: shuffled, unit by unit, or in time order."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from cirlight.data import repeats
from cirlight.data.splits import (
    CALIBRATION,
    SPARE,
    TEST,
    TRAINING,
    VALIDATION,
    HeldOutCounts,
    Size,
    Split,
    SplitConfig,
    shuffled,
)
from cirlight.errors import InputError, counted, note, warn

# What each way of splitting must leave to train on.
LEAST_TRAINING_ROWS = 3
LEAST_TRAINING_UNITS = 2
LEAST_TRAINING_ROWS_IN_TIME = 8


class RowKeys(NamedTuple):
    """What a split may depend on. Each array is (n,).

    Attributes:
        y: The targets.
        duplicate_keys: The columns in which a row and its copy agree, besides the target. With
            None, no copies are looked for.
        units: A number for each row's unit, if the rows have units.
        times: Each row's time, if the rows have an order.
    """

    y: np.ndarray
    duplicate_keys: Sequence[np.ndarray] | None = None
    units: np.ndarray | None = None
    times: np.ndarray | None = None

    def originals(self) -> np.ndarray | None:
        """For each row, the first row that it copies, or itself. None if no row is a copy."""
        if self.duplicate_keys is None:
            return None
        return repeats.originals(self.duplicate_keys, self.y)


class Splitter(Protocol):
    def split(self, keys: RowKeys, config: SplitConfig) -> Split:
        """Each row's set. The same keys and config always give the same split."""
        ...


def split_rows(keys: RowKeys, config: SplitConfig) -> Split:
    """Split in the way that the keys call for."""
    splitter: Splitter
    if keys.times is not None:
        splitter = TimeSplitter()
    elif keys.units is not None:
        splitter = UnitSplitter()
    else:
        splitter = ShuffleSplitter()
    return splitter.split(keys, config)


class ShuffleSplitter:
    """A seeded shuffle. A row and its copies stay on one side, and count once if held out."""

    def split(self, keys: RowKeys, config: SplitConfig) -> Split:
        rows = len(keys.y)
        originals = keys.originals()
        if originals is None:
            counts = _checked_counts(config, rows, "rows", LEAST_TRAINING_ROWS)
            return Split.of_counts(config.seed, rows, counts)

        is_copy = originals != np.arange(rows)
        note(
            f"{counted(int(is_copy.sum()), 'row')} of {rows:,} repeat earlier rows, more than "
            "chance explains. A row and its copies stay on one side of the split, and a row that "
            "is held out counts once."
        )
        sides = _sides_by_label(config, originals, "different rows", LEAST_TRAINING_ROWS)
        sides[is_copy & (sides != TRAINING)] = SPARE
        return Split.of_sides(config, sides)


class UnitSplitter:
    """A seeded shuffle of the units. All rows of a unit stay on one side."""

    def split(self, keys: RowKeys, config: SplitConfig) -> Split:
        units = keys.units
        assert units is not None
        _warn_of_copies_across_units(units, keys.originals())
        in_shares = SplitConfig(
            config.seed,
            validation=_as_share(config.validation, len(units)),
            calibration=_as_share(config.calibration, len(units)),
            test=_as_share(config.test, len(units)),
        )
        sides = _sides_by_label(in_shares, units, "units", LEAST_TRAINING_UNITS)
        return Split.of_sides(config, sides)


class TimeSplitter:
    """The oldest rows train, and later ones validate, calibrate and test. A time has one side."""

    def split(self, keys: RowKeys, config: SplitConfig) -> Split:
        times = keys.times
        assert times is not None
        _, time_of_row, rows_per_time = np.unique(times, return_inverse=True, return_counts=True)
        counts = config.counts(len(times))
        latest_first = {
            TEST: counts.test,
            CALIBRATION: counts.calibration,
            VALIDATION: counts.validation,
        }
        sides = np.full(len(rows_per_time), TRAINING, dtype=np.uint8)
        end = len(sides)
        for side, wanted in latest_first.items():
            start = end - _times_to_take(rows_per_time[:end], wanted)
            sides[start:end] = side
            end = start

        if rows_per_time[:end].sum() < LEAST_TRAINING_ROWS_IN_TIME:
            or_no_test = "" if config.test == 0 else ", or set --data.test_size 0"
            raise InputError(
                f"The table is too short to split in time: its {len(times):,} rows have "
                f"{len(sides):,} different times, and fewer than {LEAST_TRAINING_ROWS_IN_TIME} "
                f"rows would be left to train. Bring more times{or_no_test}."
            )
        return Split.of_sides(config, sides[time_of_row])


def _times_to_take(rows_per_time: np.ndarray, wanted: int) -> int:
    """How many of the latest times come nearest to `wanted` rows; at least one, if any are."""
    if wanted == 0 or len(rows_per_time) == 0:
        return 0
    rows_taken = rows_per_time[::-1].cumsum()
    return int(abs(rows_taken - wanted).argmin()) + 1


def _as_share(size: Size, rows: int) -> Size:
    """A count of rows as a fraction, which can then be taken of the units."""
    if size is not None and size >= 1:
        return size / rows
    return size


def _warn_of_copies_across_units(units: np.ndarray, originals: np.ndarray | None) -> None:
    if originals is None:
        return
    strays = int((units[originals] != units).sum())
    if strays:
        warn(
            f"{counted(strays, 'row')} repeat rows of another unit, so the units are not "
            "independent and the intervals may be too narrow. Drop the copies."
        )


def _sides_by_label(config: SplitConfig, labels: np.ndarray, what: str, least: int) -> np.ndarray:
    """Each row's side. Rows with one label share it, and each label has the same chances."""
    distinct, label_of_row = np.unique(labels, return_inverse=True)
    counts = _checked_counts(config, len(distinct), what, least)
    training = len(distinct) - sum(counts)
    sets = np.array([TRAINING, VALIDATION, CALIBRATION, TEST], dtype=np.uint8)
    sides = np.repeat(sets, [training, counts.validation, counts.calibration, counts.test])
    side_of_label = sides[shuffled(len(distinct), config.seed)]
    return side_of_label[label_of_row]


def _checked_counts(config: SplitConfig, total: int, what: str, least: int) -> HeldOutCounts:
    """How many of `total` things, called `what`, are held out. `least` must be left to train."""
    counts = config.counts(total)
    if total - sum(counts) < least or counts.validation == 0:
        raise InputError(
            f"The table is too small to split: of its {total:,} {what}, {counts.validation:,} "
            f"validate, {counts.calibration:,} calibrate and {counts.test:,} test, which leaves "
            f"fewer than {least} to train. Bring more {what}, or lower --data.calibration_size, "
            "--data.validation_size or --data.test_size."
        )
    return counts
