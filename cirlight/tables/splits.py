"""Seeded, disjoint sets of training, validation, calibration and test rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.errors import InputError

Size = int | float | None
LEAST_TRAINING_ROWS = 8


class Parts(NamedTuple):
    """The row numbers of each set."""

    training: Tensor
    validation: Tensor
    calibration: Tensor
    test: Tensor


@dataclass(frozen=True)
class Split:
    """How many of `rows` rows each set holds. The rest train."""

    seed: int
    rows: int
    validation: int
    calibration: int
    test: int

    @classmethod
    def of(cls, rows: int, seed: int, validation: Size, calibration: Size, test: Size) -> "Split":
        """From sizes that are counts, fractions of `rows`, or None for the default."""
        tenth = min(rows // 10, 20_000)
        split = cls(
            seed,
            rows,
            _count(validation, rows, max(1, tenth)),
            _count(calibration, rows, max(tenth, min(rows // 5, 1000), min(rows // 2, 9))),
            _count(test, rows, tenth),
        )
        if split.training < LEAST_TRAINING_ROWS or split.validation == 0:
            raise InputError(
                f"The table is too small to split: of its {rows:,} rows, {split.validation:,} "
                f"validate, {split.calibration:,} calibrate and {split.test:,} test, which "
                f"leaves fewer than {LEAST_TRAINING_ROWS} to train. Bring more rows, or lower "
                "--data.calibration_size, --data.validation_size or --data.test_size."
            )
        return split

    @property
    def training(self) -> int:
        return self.rows - self.validation - self.calibration - self.test

    def parts(self) -> Parts:
        # NumPy promises that RandomState never changes, and checkpoints rely on that.
        order = torch.from_numpy(np.random.RandomState(self.seed % 2**32).permutation(self.rows))
        sizes = [self.test, self.calibration, self.validation, self.training]
        return Parts(*reversed(order.split(sizes)))


def check_size(size: Size, name: str, may_be_empty: bool = True) -> None:
    if size is None or (size == 0 and may_be_empty):
        return
    if not (0 < size < 1 or (size >= 1 and size % 1 == 0 and repr(size) != "1.0")):
        raise InputError(
            f"{name} must be a number of rows or a fraction between 0 and 1, got {size!r}."
        )


def _count(size: Size, rows: int, default: int) -> int:
    if size is None:
        return default
    return max(1, round(size * rows)) if 0 < size < 1 else int(size)
