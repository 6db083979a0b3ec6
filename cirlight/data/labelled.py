"""Rows that have a target, as tensors."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.errors import note

# In a shorter table, the last target may be the sum of the others by chance.
LEAST_ROWS_FOR_A_TOTAL = 20
# A spreadsheet shows its total rounded, so it may differ from the sum by this share.
TOTAL_TOLERANCE = 1e-4


class Rows(NamedTuple):
    """Raw features and their targets.

    Attributes:
        x: (n, columns), with categories as codes, dates as days and NaN for a missing value.
        y: (n,), or with several targets (n, targets), with NaN where a row lacks one.
    """

    x: Tensor
    y: Tensor

    def select(self, rows: slice | Tensor) -> "Rows":
        return Rows(self.x[rows], self.y[rows])

    def of_target(self, position: int) -> "Rows":
        """The rows that have this target, with it alone."""
        if self.y.ndim == 1:
            return self
        y = self.y[:, position]
        return Rows(self.x, y).select(~y.isnan())


def concatenate(blocks: Iterable[Rows]) -> Rows:
    blocks = list(blocks)
    x = torch.cat([block.x for block in blocks])
    y = torch.cat([block.y for block in blocks])
    return Rows(x, y)


def without_total(rows: Rows) -> Rows:
    """All rows but a last one that holds a spreadsheet's sums."""
    return rows.select(slice(-1)) if ends_in_total(rows.y) else rows


def ends_in_total(y: Tensor) -> bool:
    """Whether the last row has a target that sums the others. If so, notes that it is left out."""
    return len(y) > 0 and Sums.of(y).ends_in_total()


class Sums(NamedTuple):
    """What tells whether some rows end in their total. Each tensor is (targets,).

    Attributes:
        last: The last row's targets.
        total, largest: The sum of those before it, and the greatest of their magnitudes.
    """

    rows: int
    last: Tensor
    total: Tensor
    largest: Tensor

    @classmethod
    def of(cls, y: Tensor) -> "Sums":
        """From the targets of at least one row."""
        y = y.reshape(len(y), -1)
        others = torch.cat([y[:-1].nan_to_num(0), torch.zeros_like(y[:1])])
        return cls(len(y), y[-1].clone(), others.sum(0), others.abs().amax(0))

    def followed_by(self, later: "Sums") -> "Sums":
        last = self.last.nan_to_num(0)
        total = self.total + last + later.total
        largest = self.largest.maximum(last.abs()).maximum(later.largest)
        return Sums(self.rows + later.rows, later.last, total, largest)

    def ends_in_total(self) -> bool:
        stands_out = self.last.abs() > self.largest
        is_sum = stands_out & self.last.isclose(self.total, rtol=TOTAL_TOLERANCE)
        if self.rows < LEAST_ROWS_FOR_A_TOTAL or not is_sum.any():
            return False
        note("Left out the last row, whose target is the total of the others.")
        return True
