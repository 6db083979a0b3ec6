"""Which rows a model was trained on, so that it can tell when it meets them again."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from torch import Tensor

from cirlight.data import hashing
from cirlight.data.splits import Split
from cirlight.errors import warn

SKETCH_ROWS = 4096
Rows = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Fingerprint:
    """What is kept of a training table: hashes of rows, and no cell.

    Attributes:
        split: How the table was split.
        digest: A hash of all its rows, in order.
        sketch: The least hashes of the training rows.
        usual: How many validation rows the sketch could know, and how many it did: some
            tables repeat rows by nature.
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
    def of(cls, x: Tensor, y: Tensor, split: Split, unit: int | None) -> "Fingerprint":
        labels = np.zeros(0) if unit is None else x[split.parts().training, unit].numpy()
        return cls.of_hashes(row_hashes(x, y), split, unit, labels)

    @classmethod
    def of_hashes(
        cls, hashes: np.ndarray, split: Split, unit: int | None, trained_units: np.ndarray
    ) -> "Fingerprint":
        parts, labels = split.parts(), np.unique(trained_units)
        sketch = (
            pl.Series(np.sort(hashes[parts.training.numpy()]))
            .set_sorted()
            .unique()[:SKETCH_ROWS]
            .to_numpy()
            .tolist()
        )
        usual = _look_up(hashes[parts.validation.numpy()], sketch)
        units = labels[labels >= 0][:SKETCH_ROWS].astype(np.int64).tolist()
        return cls(split, hashing.of_all(hashes), sketch, usual, unit, units)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Fingerprint":
        return cls(**{**stored, "split": Split(**stored["split"])})

    def is_table(self, x: Tensor, y: Tensor) -> bool:
        """Whether these rows are the training table, whole and in order."""
        return len(y) == self.split.rows and hashing.of_all(row_hashes(x, y)) == self.digest

    def excess(self, checked: int, found: int) -> float:
        """The share of rows that repeat training rows, or 0 if fresh rows would have as many."""
        known, repeated = self.usual
        usual, share = (repeated + 1) / (known + 2), found / max(1, checked)
        luck = math.sqrt(usual * (1 - usual) * (1 / (known + 2) + 1 / max(1, checked)))
        return share if found >= 3 and share > usual + 0.05 + 3 * luck else 0


def watched(
    blocks: Iterable[Rows], tables: Sequence[Fingerprint], name: str, consequence: str
) -> Iterator[Rows]:
    """The same blocks, and after the last a warning if too many of their rows were trained on."""
    counts = np.zeros((len(tables), 2), dtype=np.int64)
    known_units = False
    for x, y in blocks:
        hashes = row_hashes(x, y)
        for count, table in zip(counts, tables, strict=True):
            count += _look_up(hashes, table.sketch)
            if table.unit is not None:
                known_units |= bool(np.isin(x[:, table.unit].numpy(), table.units).any())
        yield x, y
    if share := max((t.excess(*c) for t, c in zip(tables, counts, strict=True)), default=0):
        warn(
            f"About {share:.0%} of the rows of {name} repeat training rows, so {consequence}. "
            "Use rows that the model has never seen."
        )
    elif known_units:
        warn(
            f"Some rows of {name} are from units that the model was trained on, so {consequence}. "
            "Use rows of new units."
        )


def row_hashes(x: Tensor, y: Tensor) -> np.ndarray:
    return hashing.of_rows((column.numpy() for column in (*x.T, y)), len(y))


def _look_up(hashes: np.ndarray, sketch: list[int]) -> list[int]:
    if len(sketch) == SKETCH_ROWS:
        hashes = hashes[hashes <= sketch[-1]]
    return [len(hashes), int(np.isin(hashes, np.array(sketch, dtype=np.uint64)).sum())]
