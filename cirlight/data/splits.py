"""Seeded, disjoint sets of training, validation, calibration and test rows."""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.data import repeats
from cirlight.errors import InputError, counted, note, warn

Size = int | float | None
LEAST_TRAINING_ROWS = 3
# The side of a held-out row's copies, which no set gets.
_SPARE = 4


class Parts(NamedTuple):
    """The row numbers of each set."""

    training: Tensor
    validation: Tensor
    calibration: Tensor
    test: Tensor


class SplitConfig(NamedTuple):
    """The split that the user asks for. A size is a count, a fraction, or None for the default."""

    seed: int
    validation: Size
    calibration: Size
    test: Size

    def counts(self, things: int) -> list[int]:
        """How many of these rows or units validate, calibrate and test."""
        tenth = min(things // 10, 20_000)
        defaults = max(1, tenth), max(tenth, min(things // 5, 1000), min(things // 2, 9)), tenth
        return [_count(size, things, usual) for size, usual in zip(self[1:], defaults, strict=True)]


@dataclass(frozen=True)
class Split:
    """How many of `rows` rows each set holds.

    Attributes:
        sides: Each row's set, packed. It is empty if the rows were simply shuffled.
        wish: What `sides` was drawn for.
    """

    seed: int
    rows: int
    validation: int
    calibration: int
    test: int
    sides: str = ""
    wish: list[Size] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        wish: SplitConfig,
        features: Sequence[np.ndarray],
        y: np.ndarray,
        units: np.ndarray | None,
    ) -> "Split":
        """The rows of a unit stay on one side, and so do a row and its copies."""
        rows, originals = len(y), repeats.originals(features, y)
        copies = np.zeros(rows, bool) if originals is None else originals != np.arange(rows)
        if units is not None:
            if originals is not None and (strays := int((units[originals] != units).sum())):
                warn(
                    f"{counted(strays, 'row')} repeat rows of another unit, so the units are not "
                    "independent and the intervals may be too narrow. Drop the copies."
                )
            return cls.by_units(wish, units)
        if originals is None:
            return cls.by_rows(wish, rows)
        note(
            f"{counted(int(copies.sum()), 'row')} of {rows:,} repeat earlier rows, more than "
            "chance explains. A row and its copies stay on one side of the split, and a row that "
            "is held out counts once."
        )
        sides = _sides(wish, originals, "different rows")
        sides[copies & (sides > 0)] = _SPARE
        return cls.with_sides(wish, sides)

    @classmethod
    def by_rows(cls, wish: SplitConfig, rows: int) -> "Split":
        return cls(wish.seed, rows, *_checked(wish, rows, "rows"))

    @classmethod
    def by_units(cls, wish: SplitConfig, units: np.ndarray) -> "Split":
        shares = [n / len(units) if n and n >= 1 else n for n in wish[1:]]
        return cls.with_sides(wish, _sides(SplitConfig(wish.seed, *shares), units, "units"))

    @classmethod
    def with_sides(cls, wish: SplitConfig, sides: np.ndarray) -> "Split":
        validation, calibration, test = np.bincount(sides, minlength=4)[1:4].tolist()
        packed = base64.b64encode(zlib.compress(sides.astype(np.uint8).tobytes())).decode()
        return cls(wish.seed, len(sides), validation, calibration, test, packed, list(wish))

    def grants(self, wish: SplitConfig) -> bool:
        if self.sides:
            return self.wish == list(wish)
        return self == Split(wish.seed, self.rows, *wish.counts(self.rows))  # type: ignore[arg-type]

    @property
    def training(self) -> int:
        """At most: it includes the spare copies of held-out rows."""
        return self.rows - self.validation - self.calibration - self.test

    def parts(self) -> Parts:
        order = _shuffled(self.rows, self.seed)
        if self.sides:
            packed = base64.b64decode(self.sides)
            sides = np.frombuffer(zlib.decompressobj().decompress(packed, self.rows), np.uint8)
            return Parts(*(torch.from_numpy(order[sides[order] == side]) for side in range(4)))
        sizes = [self.test, self.calibration, self.validation, self.training]
        return Parts(*reversed(torch.from_numpy(order).split(sizes)))


def check_size(size: Size, name: str, may_be_empty: bool = True) -> Size:
    """`size` as a plain number."""
    if size is None or (size == 0 and may_be_empty):
        return size and 0
    if not (0 < size < 1 or (size >= 1 and size % 1 == 0 and repr(size) != "1.0")):
        raise InputError(
            f"{name} must be a number of rows or a fraction between 0 and 1, got {size!r}."
        )
    return float(size) if size < 1 else int(size)


def _sides(wish: SplitConfig, labels: np.ndarray, what: str) -> np.ndarray:
    """Each row's set. Rows with one label share it, and each label has the same chances."""
    distinct, which = np.unique(labels, return_inverse=True)
    counts = _checked(wish, len(distinct), what)
    sides = np.repeat(np.arange(4, dtype=np.uint8), [len(distinct) - sum(counts), *counts])
    return sides[_shuffled(len(distinct), wish.seed)][which]


def _checked(wish: SplitConfig, things: int, what: str) -> tuple[int, int, int]:
    validation, calibration, test = wish.counts(things)
    least = 2 if what == "units" else LEAST_TRAINING_ROWS
    if things - validation - calibration - test < least or validation == 0:
        raise InputError(
            f"The table is too small to split: of its {things:,} {what}, {validation:,} validate, "
            f"{calibration:,} calibrate and {test:,} test, which leaves fewer than {least} to "
            f"train. Bring more {what}, or lower --data.calibration_size, --data.validation_size "
            "or --data.test_size."
        )
    return validation, calibration, test


def _shuffled(count: int, seed: int) -> np.ndarray:
    # NumPy promises that RandomState never changes, and checkpoints rely on that.
    return np.random.RandomState(seed % 2**32).permutation(count)


def _count(size: Size, rows: int, default: int) -> int:
    if size is None:
        return default
    return max(1, round(size * rows)) if 0 < size < 1 else int(size)
