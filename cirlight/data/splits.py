"""Disjoint sets of training, validation, calibration and test rows, as a checkpoint keeps them.

`splitters` decides which row goes where.
"""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.common import limits
from cirlight.errors import InputError

# A count, a fraction, or None for the default.
Size = int | float | None

# A row's side is the number of its set. Checkpoints hold these numbers.
TRAINING, VALIDATION, CALIBRATION, TEST = range(4)
# The side of a held-out row's copies, which no set gets.
SPARE = 4

# The type in which the gaps between listed row numbers are packed.
GAP_TYPE = "<i8"

# By default a held-out set has a tenth of the rows, and at most this many.
MOST_HELD_OUT = 20_000
# A small table calibrates on a fifth of its rows, until that reaches this many.
AMPLE_CALIBRATION = 1000
# The fewest rows that give a finite interval at 90%. A tiny table gives up to half for them.
LEAST_CALIBRATION = 9


class Parts(NamedTuple):
    """The row numbers of each set."""

    training: Tensor
    validation: Tensor
    calibration: Tensor
    test: Tensor

    @property
    def held_out(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.validation, self.calibration, self.test


class HeldOutCounts(NamedTuple):
    """How many rows, or units, each held-out set has."""

    validation: int
    calibration: int
    test: int


class SplitConfig(NamedTuple):
    """The split that the user asks for. `folds` is 0 for a single split."""

    seed: int
    validation: Size
    calibration: Size
    test: Size
    folds: int = 0

    def seed_and_sizes(self) -> list[Size]:
        return [self.seed, self.validation, self.calibration, self.test]

    def counts(self, total: int) -> HeldOutCounts:
        """How many of `total` rows or units validate, calibrate and test.

        >>> SplitConfig(0, None, None, 0.25).counts(1000)
        HeldOutCounts(validation=100, calibration=200, test=250)
        """
        tenth = min(total // 10, MOST_HELD_OUT)
        fifth = min(total // 5, AMPLE_CALIBRATION)
        half = min(total // 2, LEAST_CALIBRATION)
        return HeldOutCounts(
            validation=_count(self.validation, total, default=max(1, tenth)),
            calibration=_count(self.calibration, total, default=max(tenth, fifth, half)),
            test=_count(self.test, total, default=tenth),
        )


@dataclass(frozen=True)
class Split:
    """Which set each row of a table is in.

    Attributes:
        seed: The seed of the shuffle.
        rows: How many rows the table has.
        validation, calibration, test: How many of them each held-out set has.
        sides: Each row's side, packed. It is empty if the rows were simply shuffled.
        config: The seed and the sizes that `sides` was drawn for.
        folds: With folds, each row's side for each fold's model, packed. In `sides`, all rows that
            do not test then train.
        listed: For a streamed table, in place of `sides`: the numbers of the validation, the
            calibration and the test rows, packed.
        spare: How many of a streamed table's rows are in no set.
    """

    seed: int
    rows: int
    validation: int
    calibration: int
    test: int
    sides: str = ""
    config: list[Size] = field(default_factory=list)
    folds: list[str] = field(default_factory=list)
    listed: list[str] = field(default_factory=list)
    spare: int = 0

    @classmethod
    def of_counts(cls, seed: int, rows: int, counts: HeldOutCounts) -> "Split":
        """A plain shuffle, which the seed and the counts are enough to repeat."""
        return cls(seed, rows, counts.validation, counts.calibration, counts.test)

    @classmethod
    def of_sides(
        cls, config: SplitConfig, sides: np.ndarray, folds: Sequence[np.ndarray] = ()
    ) -> "Split":
        """From the (rows,) side of each row, and the same for each fold's model."""
        counts = np.bincount(sides, minlength=TEST + 1).tolist()
        return cls(
            seed=config.seed,
            rows=len(sides),
            validation=counts[VALIDATION],
            calibration=counts[CALIBRATION],
            test=counts[TEST],
            sides=_pack(sides),
            config=config.seed_and_sizes(),
            folds=[_pack(sides_in_fold) for sides_in_fold in folds],
        )

    @classmethod
    def of_lists(
        cls, config: SplitConfig, rows: int, training: int, held_out: Sequence[np.ndarray]
    ) -> "Split":
        """From the increasing row numbers of the three held-out sets, and how many rows train."""
        counts = HeldOutCounts(*map(len, held_out))
        return replace(
            cls.of_counts(config.seed, rows, counts),
            config=config.seed_and_sizes(),
            listed=[_pack(np.diff(numbers, prepend=0), GAP_TYPE) for numbers in held_out],
            spare=rows - training - sum(counts),
        )

    @property
    def training(self) -> int:
        """How many rows train, at most: with `sides`, it includes the copies of held-out rows."""
        return self.rows - self.validation - self.calibration - self.test - self.spare

    def matches(self, config: SplitConfig) -> bool:
        """Whether this is the split that `config` asks for."""
        if len(self.folds) != config.folds:
            return False
        if self.sides or self.listed:
            return self.config == config.seed_and_sizes()
        return self == Split.of_counts(config.seed, self.rows, config.counts(self.rows))

    def parts(self) -> Parts:
        """The rows of each set, in shuffled order. Listed, all that are not held out train."""
        if self.listed:
            held_out = self.held_out()
            is_training = torch.ones(self.rows, dtype=torch.bool)
            is_training[torch.cat(held_out)] = False
            return Parts(is_training.nonzero()[:, 0], *held_out)
        if self.sides:
            return self._parts_of(self.sides)
        order = shuffled(self.rows, self.seed)
        sizes = [self.test, self.calibration, self.validation, self.training]
        test, calibration, validation, training = torch.from_numpy(order).split(sizes)
        return Parts(training, validation, calibration, test)

    def held_out(self) -> tuple[Tensor, ...]:
        """`parts().held_out`, which for a streamed table takes no memory for its other rows."""
        if not self.listed:
            return self.parts().held_out
        sets = [_unpack(packed, self.rows, GAP_TYPE).cumsum() for packed in self.listed]
        return tuple(torch.from_numpy(rows[shuffled(len(rows), self.seed)]) for rows in sets)

    def sizes(self) -> dict[str, int]:
        """How many rows each set has, under the names of the fields of `Parts`."""
        training = self.training if self.listed else len(self.parts().training)
        counts = (training, self.validation, self.calibration, self.test)
        return dict(zip(Parts._fields, counts, strict=True))

    def fold_parts(self) -> list[Parts]:
        """The same for each fold's model, which calibrates on its fold."""
        return [self._parts_of(packed) for packed in self.folds]

    def _parts_of(self, packed: str) -> Parts:
        order = shuffled(self.rows, self.seed)
        sides = _unpack(packed, self.rows)[order]
        sets = (TRAINING, VALIDATION, CALIBRATION, TEST)
        return Parts(*(torch.from_numpy(order[sides == side]) for side in sets))


def check_size(size: Size, name: str, may_be_empty: bool = True) -> Size:
    """`size` as a plain number. 1.0 is refused, since it could mean one row or all."""
    if size is None:
        return None
    if size == 0 and may_be_empty:
        return 0
    if 0 < size < 1:
        return float(size)
    if size >= 1 and size % 1 == 0 and repr(size) != "1.0":
        return int(size)
    raise InputError(
        f"{name} must be a number of rows or a fraction between 0 and 1, got {size!r}."
    )


def checked_folds(folds: float | None, **clashing: object) -> int:
    """The number of folds, or 0 for none. Any of the other settings that is given is refused."""
    if folds is None:
        return 0
    if folds not in range(2, limits.FOLDS + 1):
        raise InputError(
            f"folds must be a whole number from 2 to {limits.FOLDS}, such as 5, got {folds!r}."
        )
    for name, value in clashing.items():
        if value is not None:
            raise InputError(
                f"folds cannot be combined with {name}: with folds, all rows are shuffled, and "
                "each of them calibrates. Drop one of the two."
            )
    return int(folds)


def shuffled(count: int, seed: int) -> np.ndarray:
    """The numbers below `count`, in an order that only the seed decides."""
    # NumPy promises that RandomState never changes, and checkpoints rely on that.
    return np.random.RandomState(seed % 2**32).permutation(count)


def _count(size: Size, total: int, default: int) -> int:
    if size is None:
        return default
    if 0 < size < 1:
        return max(1, round(size * total))
    return int(size)


def _pack(values: np.ndarray, dtype: str = "u1") -> str:
    compressed = zlib.compress(values.astype(dtype).tobytes())
    return base64.b64encode(compressed).decode()


def _unpack(packed: str, most: int, dtype: str = "u1") -> np.ndarray:
    """At most so many values, however much the text would inflate to."""
    compressed = base64.b64decode(packed)
    content = zlib.decompressobj().decompress(compressed, most * np.dtype(dtype).itemsize)
    return np.frombuffer(content, dtype)
