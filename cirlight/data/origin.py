"""Which rows a model was fitted on, so that it can tell when it meets them again."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from cirlight.data.splits import Split
from cirlight.errors import warn

SKETCH_ROWS = 4096


@dataclass(frozen=True)
class Origin:
    """A fingerprint of the training table. It holds hashes of rows, and no cell.

    Attributes:
        split: How the table was split.
        digest: A hash of all its rows, in order.
        sketch: The least hashes of the training rows.
        usual: How many validation rows the sketch could know, and how many it did: some
            tables repeat rows by nature.
    """

    split: Split
    digest: int
    sketch: list[int]
    usual: list[int]

    @classmethod
    def of(cls, x: Tensor, y: Tensor, split: Split) -> "Origin":
        hashes, parts = _hashes(x, y), split.parts()
        sketch = np.unique(hashes[parts.training.numpy()])[:SKETCH_ROWS].tolist()
        return cls(
            split, _digest(hashes), sketch, _look_up(hashes[parts.validation.numpy()], sketch)
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Origin":
        return cls(**{**stored, "split": Split(**stored["split"])})

    def is_table(self, x: Tensor, y: Tensor) -> bool:
        """Whether these rows are the training table, whole and in order."""
        return len(y) == self.split.rows and _digest(_hashes(x, y)) == self.digest


class Repeats:
    """Counts the rows that repeat training rows, a block at a time."""

    def __init__(self, origin: Origin) -> None:
        self._origin, self._checked, self._found = origin, 0, 0

    def add(self, x: Tensor, y: Tensor) -> "Repeats":
        checked, found = _look_up(_hashes(x, y), self._origin.sketch)
        self._checked, self._found = self._checked + checked, self._found + found
        return self

    def warn(self, name: str, consequence: str) -> None:
        """Warn if there are more than fresh rows would have."""
        checked, found = self._origin.usual
        usual, share = (found + 1) / (checked + 2), self._found / max(1, self._checked)
        luck = math.sqrt(usual * (1 - usual) * (1 / (checked + 2) + 1 / max(1, self._checked)))
        if self._found >= 3 and share > usual + 0.05 + 3 * luck:
            warn(
                f"About {share:.0%} of the rows of {name} repeat training rows, so {consequence}. "
                "Use rows that the model has never seen."
            )


def _hashes(x: Tensor, y: Tensor) -> np.ndarray:
    hashes = np.zeros(len(y), dtype=np.uint64)
    for column in (*x.T, y):
        bits = (column.double().nan_to_num(0.123) + 0.0).numpy().view(np.uint64)
        hashes = _mix(hashes ^ bits)
    return hashes >> np.uint64(12)


def _digest(hashes: np.ndarray) -> int:
    return int(_mix(hashes + np.arange(len(hashes), dtype=np.uint64)).sum() >> np.uint64(12))


def _mix(values: np.ndarray) -> np.ndarray:
    for _ in range(2):
        values = (values ^ (values >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return values


def _look_up(hashes: np.ndarray, sketch: list[int]) -> list[int]:
    if len(sketch) == SKETCH_ROWS:
        hashes = hashes[hashes <= sketch[-1]]
    return [len(hashes), int(np.isin(hashes, np.array(sketch, dtype=np.uint64)).sum())]
