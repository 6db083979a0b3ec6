"""Copies in a streamed table. Those of a held-out row must neither train nor count again."""

from typing import NamedTuple

import numpy as np
import torch

from cirlight.data import repeats
from cirlight.data.fingerprint import row_hashes
from cirlight.data.labelled import Rows
from cirlight.data.schema import Schema
from cirlight.data.splits import Parts

# Far more than the rare rows, and few enough for the processor's cache.
SLOTS = 2**21


class RareRows(NamedTuple):
    """Held-out rows that chance would not repeat, so that any row equal to one is a copy.

    Attributes:
        key_positions: The columns in which a row and its copy agree.
        hashes: Their hashes over those columns and the targets, in increasing order.
        target_slots: For each slot, whether the hash of one's targets alone falls in it. That
            rules most rows out at little cost.
    """

    key_positions: list[int]
    hashes: np.ndarray
    target_slots: np.ndarray

    @classmethod
    def of(cls, schema: Schema, sample: Rows, is_held_out: np.ndarray, rows: int) -> "RareRows":
        """From a sample that has all the held-out rows of a table of so many `rows`."""
        positions = repeats.duplicate_key_positions(schema, sample.x)
        keys = sample.x[:, positions]
        is_unlikely = repeats.unlikely(list(keys.T.numpy()), sample.y.numpy(), rows / len(keys))
        keys, y = Rows(keys, sample.y).select(torch.from_numpy(is_held_out & is_unlikely))
        is_taken = np.zeros(SLOTS, dtype=bool)
        is_taken[_slots(Rows(keys, y))] = True
        return cls(positions, np.unique(row_hashes(keys, y)), is_taken)

    def copied_in(self, rows: Rows) -> np.ndarray:
        """(n,) whether each of `rows` equals one of these."""
        is_equal = self.target_slots[_slots(rows)]
        suspects = np.flatnonzero(is_equal)
        if len(suspects):
            hashes = self._hashes_of(rows, suspects)
            nearest = self.hashes.take(self.hashes.searchsorted(hashes), mode="clip")
            is_equal[suspects] = nearest == hashes
        return is_equal

    def once_each(self, rows: Rows, parts: Parts) -> Parts:
        """`parts` of `rows`, with only one of those that equal each rare row: a held-out one."""
        order = torch.cat([*reversed(parts)]).numpy()
        rare = order[self.copied_in(rows)[order]]
        _, firsts = np.unique(self._hashes_of(rows, rare), return_index=True)
        is_kept = torch.ones(len(rows.y), dtype=torch.bool)
        is_kept[np.delete(rare, firsts)] = False
        return Parts(*(numbers[is_kept[numbers]] for numbers in parts))

    def _hashes_of(self, rows: Rows, numbers: np.ndarray) -> np.ndarray:
        x, y = rows.select(torch.from_numpy(numbers))
        return row_hashes(x[:, self.key_positions], y)


def _slots(rows: Rows) -> np.ndarray:
    return (row_hashes(rows.x[:, :0], rows.y) & np.uint64(SLOTS - 1)).astype(np.int64)


NO_RARE_ROWS = RareRows([], np.zeros(0, dtype=np.uint64), np.zeros(SLOTS, dtype=bool))
