"""Which rows a model was trained on, so that it can tell when it meets them again."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from torch import Tensor

from cirlight.common.batch import by_target
from cirlight.data import hashing
from cirlight.data.splits import Split

# How many hashes of rows, and of units, a checkpoint keeps.
SKETCH_ROWS = 4096
# Rows repeat the training rows unusually often if at least this many do,
LEAST_REPEATS = 3
# and their share exceeds that among the validation rows by this much,
SHARE_MARGIN = 0.05
# and by this many standard errors on top.
STANDARD_ERRORS = 3


class Overlap(NamedTuple):
    """How many rows could be checked against a sketch, and how many of those are in it."""

    checked: int = 0
    repeated: int = 0

    def plus(self, other: "Overlap") -> "Overlap":
        return Overlap(self.checked + other.checked, self.repeated + other.repeated)


@dataclass(frozen=True)
class Fingerprint:
    """What is kept of a training table: hashes of rows, and no cell.

    Attributes:
        split: How the table was split.
        digest: A hash of all its rows, in order.
        sketch: The least hashes of the training rows, which are a random sample of them.
        usual: The `Overlap` of the validation rows, as a list: some tables repeat rows by nature.
        unit: The position of the unit's column, if there is one.
        units: The least hashes of the training units.
    """

    split: Split
    digest: int
    sketch: list[int]
    usual: list[int]
    unit: int | None = None
    units: list[int] = field(default_factory=list)

    @classmethod
    def of(
        cls, hashes: np.ndarray, split: Split, unit: int | None, units: np.ndarray | None
    ) -> "Fingerprint":
        """From the (n,) `row_hashes` of a table, and the (n,) values of its unit's column."""
        parts = split.parts()
        training = parts.training.numpy()
        sketch = least_distinct(hashes[training])
        usual = overlap_with(hashes[parts.validation.numpy()], sketch)
        if split.folds:  # all rows train, so one fold's model shows what is usual
            first = split.fold_parts()[0]
            its_sketch = least_distinct(hashes[first.training.numpy()])
            usual = overlap_with(hashes[first.calibration.numpy()], its_sketch)
        trained_units = [] if units is None else least_units(units[training])
        return cls(split, hashing.of_all(hashes), sketch, list(usual), unit, trained_units)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Fingerprint":
        """The inverse of `dataclasses.asdict`."""
        fields = dict(stored)
        fields["split"] = Split(**stored["split"])
        return cls(**fields)

    def is_table(self, x: Tensor, y: Tensor) -> bool:
        """Whether (n, columns) `x` and (n,) `y` are the training table, whole and in order."""
        return len(y) == self.split.rows and hashing.of_all(self.hashes_of(x, y)) == self.digest

    def hashes_of(self, x: Tensor, y: Tensor) -> np.ndarray:
        """The (n,) hashes that `digest` is made of."""
        return streamed_hashes(x, y, self.unit) if self.split.listed else row_hashes(x, y)

    def overlap(self, hashes: np.ndarray) -> Overlap:
        """How many rows with these `row_hashes` are training rows."""
        return overlap_with(hashes, self.sketch)

    def shares_units(self, x: Tensor) -> bool:
        """Whether any row of (n, columns) `x` is known to be from a training unit."""
        if self.unit is None:
            return False
        return bool(np.isin(x[:, self.unit].numpy(), self.units).any())

    def repeated_share(self, overlap: Overlap) -> float:
        """The share of rows that repeat training rows, or 0 if fresh rows would have as many."""
        validation = Overlap(*self.usual)
        # One more row of each sort keeps the usual share, and so its error, away from 0.
        usual_rows = validation.checked + 2
        usual = (validation.repeated + 1) / usual_rows
        rows = max(1, overlap.checked)
        share = overlap.repeated / rows
        standard_error = math.sqrt(usual * (1 - usual) * (1 / usual_rows + 1 / rows))
        limit = usual + SHARE_MARGIN + STANDARD_ERRORS * standard_error
        return share if overlap.repeated >= LEAST_REPEATS and share > limit else 0.0


def row_hashes(x: Tensor, y: Tensor) -> np.ndarray:
    """An (n,) hash of (n, columns) features and their targets."""
    return hashing.of_rows((column.numpy() for column in (*x.T, *by_target(y))), len(y))


def streamed_hashes(x: Tensor, y: Tensor, unit: int | None) -> np.ndarray:
    """`row_hashes`, without the numbers of rows that have no unit, which depend on the reader."""
    if unit is not None:
        x = x.clone()
        x[:, unit].clamp_(min=-1)
    return row_hashes(x, y)


def least_distinct(hashes: np.ndarray) -> list[int]:
    """A sketch of these hashes. That of several sketches is the sketch of all their hashes."""
    in_order = pl.Series(np.sort(hashes)).set_sorted()
    return in_order.unique()[:SKETCH_ROWS].to_list()


def least_units(units: np.ndarray) -> list[int]:
    """A negative number stands for a row with no label, and means nothing in another table."""
    distinct = np.unique(units)
    return distinct[distinct >= 0][:SKETCH_ROWS].astype(np.int64).tolist()


def overlap_with(hashes: np.ndarray, sketch: list[int]) -> Overlap:
    if len(sketch) == SKETCH_ROWS:  # a full sketch says nothing of hashes beyond its last
        hashes = hashes[hashes <= sketch[-1]]
    repeated = np.isin(hashes, np.array(sketch, dtype=np.uint64))
    return Overlap(len(hashes), int(repeated.sum()))
