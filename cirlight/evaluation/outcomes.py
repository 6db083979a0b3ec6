"""Labelled rows beside what a model said of them, and a random sample of such rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.common.batch import NO_INFO, RowInfo

# The sample holds at most this many rows. A wide table gets fewer, so that its features stay
# within SAMPLE_CELLS numbers, but never fewer than MIN_SAMPLE_ROWS.
SAMPLE_ROWS = 20_000
SAMPLE_CELLS = 4_000_000
MIN_SAMPLE_ROWS = 1000


class Outcome(NamedTuple):
    """What a model said about a block of rows, on the CPU.

    Attributes:
        x: (n, columns) raw features.
        y: (n,) targets, in float64.
        median: (n,) predicted medians.
        pieces: (n, pieces, 2) intervals, with NaN after each row's last.
        cqr: (n, 1, 2) intervals that CQR makes from the same edges.
        info: The rows' groups, leads, units and weights.
    """

    x: Tensor
    y: Tensor
    median: Tensor
    pieces: Tensor
    cqr: Tensor
    info: RowInfo = NO_INFO

    @property
    def weights(self) -> Tensor:
        """(n,), and all 1 if the model has no weights."""
        return torch.ones(len(self.y)) if self.info.weight is None else self.info.weight

    def select(self, rows: Tensor) -> "Outcome":
        tensors = (self.x, self.y, self.median, self.pieces, self.cqr)
        return Outcome._make([*(values[rows] for values in tensors), self.info.select(rows)])


class Sample(NamedTuple):
    """Some of the tested rows, in the order in which they came. The fields are `Outcome`'s."""

    x: Tensor
    y: Tensor
    median: Tensor
    pieces: Tensor
    weights: Tensor

    def select(self, rows: slice | Tensor) -> "Sample":
        return Sample(*(values[rows] for values in self))

    def followed_by(self, other: "Sample") -> "Sample":
        return Sample(*(torch.cat(pair) for pair in zip(self, other, strict=True)))


class Reservoir:
    """Keeps a uniform sample of any number of rows, for the figures that sums cannot give.

    Each row draws a random key, and the rows with the least keys stay.
    """

    def __init__(self) -> None:
        self.sample: Sample | None = None
        self._keys = torch.empty(0)
        self._generator = torch.Generator().manual_seed(0)

    def add(self, outcome: Outcome) -> None:
        rows = Sample(outcome.x, outcome.y, outcome.median, outcome.pieces, outcome.weights)
        keys = torch.rand(len(rows.y), generator=self._generator, dtype=torch.float64)
        capacity = _capacity(columns=rows.x.shape[1])
        if self.sample is not None:
            if len(self._keys) == capacity:  # copy only the rows that can displace another
                candidates = keys < self._keys.max()
                rows = rows.select(candidates)
                keys = keys[candidates]
            rows = self.sample.followed_by(rows)
            keys = torch.cat([self._keys, keys])
        least = keys.topk(min(capacity, len(keys)), largest=False, sorted=False)
        kept = least.indices.sort().values
        self.sample = rows.select(kept)
        self._keys = keys[kept]


def _capacity(columns: int) -> int:
    return max(MIN_SAMPLE_ROWS, min(SAMPLE_ROWS, SAMPLE_CELLS // columns))
