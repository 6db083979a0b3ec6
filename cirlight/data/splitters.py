"""The ways to deal a table's rows into sets: shuffled, unit by unit, in time order, or in folds."""

import math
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
        y: The targets; (n, targets) if there are several.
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
    elif config.folds:
        splitter = FoldSplitter()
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
            counts = checked_counts(config, rows, "rows", LEAST_TRAINING_ROWS)
            return Split.of_counts(config.seed, rows, counts)

        _note_copies(originals)
        sides = _sides_by_label(config, originals, "different rows", LEAST_TRAINING_ROWS)
        return Split.of_sides(config, _without_spares(sides, originals))


class UnitSplitter:
    """A seeded shuffle of the units. All rows of a unit stay on one side."""

    def split(self, keys: RowKeys, config: SplitConfig) -> Split:
        units = keys.units
        assert units is not None
        _warn_of_copies_across_units(units, keys.originals())
        in_shares = sizes_as_shares(config, len(units))
        sides = _sides_by_label(in_shares, units, "units", LEAST_TRAINING_UNITS)
        return Split.of_sides(config, sides)


class FoldSplitter:
    """A seeded shuffle into folds of even size. A unit, or a row and its copies, stay in one.

    Each fold's model calibrates on that fold, validates on the rows that follow it in the shuffle,
    and trains on the others.
    """

    def split(self, keys: RowKeys, config: SplitConfig) -> Split:
        originals = keys.originals()
        if keys.units is not None:
            _warn_of_copies_across_units(keys.units, originals)
            originals = np.arange(len(keys.y))  # as in a single split, each row of a unit counts
            sides = _sides_by_fold(sizes_as_shares(config, len(keys.y)), keys.units, "units")
        elif originals is not None:
            _note_copies(originals)
            sides = _sides_by_fold(config, originals, "different rows")
        else:
            originals = np.arange(len(keys.y))
            sides = _sides_by_fold(config, originals, "rows")
        overall = np.where(sides[0] == TEST, TEST, TRAINING)
        folds = [_without_spares(sides_in_fold, originals) for sides_in_fold in sides]
        return Split.of_sides(config, _without_spares(overall, originals), folds)


class TimeSplitter:
    """The oldest rows train, and later ones validate, calibrate and test. A time has one side."""

    def split(self, keys: RowKeys, config: SplitConfig) -> Split:
        times = keys.times
        assert times is not None
        _, time_of_row, rows_per_time = np.unique(times, return_inverse=True, return_counts=True)
        counts = held_out_times(config, rows_per_time, len(times))
        training = len(rows_per_time) - sum(counts)
        sets = np.array([TRAINING, VALIDATION, CALIBRATION, TEST], dtype=np.uint8)
        return Split.of_sides(config, np.repeat(sets, [training, *counts])[time_of_row])


def held_out_times(config: SplitConfig, rows_per_time: np.ndarray, rows: int) -> HeldOutCounts:
    """How many times each held-out set has. `rows_per_time` ends with the table's latest time."""
    end = len(rows_per_time)
    latest_first = []
    for wanted in reversed(config.counts(rows)):
        latest_first.append(_times_to_take(rows_per_time[:end], wanted))
        end -= latest_first[-1]

    if rows - rows_per_time[end:].sum() < LEAST_TRAINING_ROWS_IN_TIME:
        or_no_test = "" if config.test == 0 else ", or set --data.test_size 0"
        raise InputError(
            f"The table is too short to split in time: its {rows:,} rows have "
            f"{len(rows_per_time):,} different times, and fewer than {LEAST_TRAINING_ROWS_IN_TIME} "
            f"rows would be left to train. Bring more times{or_no_test}."
        )
    return HeldOutCounts(*reversed(latest_first))


def _times_to_take(rows_per_time: np.ndarray, wanted: int) -> int:
    """How many of the latest times come nearest to `wanted` rows; at least one, if any are."""
    if wanted == 0 or len(rows_per_time) == 0:
        return 0
    rows_taken = rows_per_time[::-1].cumsum()
    return int(abs(rows_taken - wanted).argmin()) + 1


def sizes_as_shares(config: SplitConfig, rows: int) -> SplitConfig:
    return config._replace(
        validation=_as_share(config.validation, rows),
        calibration=_as_share(config.calibration, rows),
        test=_as_share(config.test, rows),
    )


def _as_share(size: Size, rows: int) -> Size:
    """A count of rows as a fraction, which can then be taken of the units."""
    if size is not None and size >= 1:
        return size / rows
    return size


def _note_copies(originals: np.ndarray) -> None:
    copies = int((originals != np.arange(len(originals))).sum())
    note(
        f"{counted(copies, 'row')} of {len(originals):,} repeat earlier rows, more than chance "
        "explains. A row and its copies stay on one side of the split, and a row that is held out "
        "counts once."
    )


def _without_spares(sides: np.ndarray, originals: np.ndarray) -> np.ndarray:
    """The (n,) sides, with the copies of held-out rows in no set."""
    is_copy = originals != np.arange(len(originals))
    return np.where(is_copy & (sides != TRAINING), SPARE, sides)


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
    counts = checked_counts(config, len(distinct), what, least)
    training = len(distinct) - sum(counts)
    sets = np.array([TRAINING, VALIDATION, CALIBRATION, TEST], dtype=np.uint8)
    sides = np.repeat(sets, [training, counts.validation, counts.calibration, counts.test])
    side_of_label = sides[shuffled(len(distinct), config.seed)]
    return side_of_label[label_of_row]


def _sides_by_fold(config: SplitConfig, labels: np.ndarray, what: str) -> np.ndarray:
    """(folds, n): each row's side for each fold's model. Rows with one label share their sides."""
    distinct, label_of_row = np.unique(labels, return_inverse=True)
    counts = config.counts(len(distinct))
    dealt = len(distinct) - counts.test
    largest_fold = math.ceil(dealt / config.folds)
    if dealt < config.folds or dealt - largest_fold - counts.validation < LEAST_TRAINING_ROWS:
        raise InputError(
            f"The table is too small for {config.folds} folds: it has {len(distinct):,} {what}, "
            f"of which {counts.validation:,} validate and {counts.test:,} test. Bring more {what}, "
            "or lower --data.folds, --data.validation_size or --data.test_size."
        )
    sides = np.full((config.folds, len(distinct)), TRAINING, dtype=np.uint8)
    sides[:, dealt:] = TEST
    for fold, in_fold in enumerate(np.array_split(np.arange(dealt), config.folds)):
        following = (in_fold[-1] + 1 + np.arange(counts.validation)) % dealt
        sides[fold, in_fold] = CALIBRATION
        sides[fold, following] = VALIDATION
    return sides[:, shuffled(len(distinct), config.seed)[label_of_row]]


def checked_counts(config: SplitConfig, total: int, what: str, least: int) -> HeldOutCounts:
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
