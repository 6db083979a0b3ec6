"""The second pass: each row is parsed, and goes to the cache, to a held-out set, or to neither.

A row's *number* is its place among all the table's rows that count.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.data import hashing
from cirlight.data.cache import Cache
from cirlight.data.fingerprint import (
    SKETCH_ROWS,
    Fingerprint,
    least_distinct,
    least_units,
    overlap_with,
    row_hashes,
    streamed_hashes,
)
from cirlight.data.labelled import Rows, concatenate
from cirlight.data.reader import Reader
from cirlight.data.schema import Schema
from cirlight.data.split_table import SplitTable, sets_of
from cirlight.data.splits import CALIBRATION, TEST, TRAINING, VALIDATION, Parts, Split, SplitConfig
from cirlight.data.streaming.copies import RareRows
from cirlight.data.streaming.sampling import least_of_each
from cirlight.data.streaming.shares import HEAD_ROWS, KeyedBlock, Share
from cirlight.data.streaming.sides import Sides
from cirlight.data.streaming.survey import Survey
from cirlight.errors import counted, note, suppress_notes

# The rows kept from this many blocks are joined. Many small arrays would fragment the heap, so
# that the blocks' memory could not be used again.
MOST_PARTS = 16


class Kept(NamedTuple):
    """Rows that stay in memory, in the table's order. The arrays are (n,)."""

    rows: Rows
    numbers: np.ndarray
    sides: np.ndarray
    priorities: np.ndarray
    keys: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Kept"]) -> "Kept":
        rows, *arrays = zip(*parts, strict=True)
        return cls(concatenate(rows), *map(np.concatenate, arrays))

    def where(self, is_kept: np.ndarray) -> "Kept":
        positions = np.flatnonzero(is_kept)
        rows, *arrays = self
        return Kept(rows.select(torch.from_numpy(positions)), *(a[positions] for a in arrays))


class Dealt(NamedTuple):
    """What one process tells the others of its share.

    Attributes:
        kept: Its held-out rows, and those of its training rows that are in the sample.
        trained, copies: How many rows went to its cache, and how many were left out of it.
        digest: Its part of the table's hash.
        sketch, units: As in `Fingerprint`, for its training rows.
    """

    kept: list[Kept]
    trained: int
    copies: int
    digest: int
    sketch: list[int]
    units: list[int]


class Dealer:
    """Goes through one share. With units, a held-out set keeps about `most` of its rows."""

    def __init__(
        self, share: Share, schema: Schema, found: Survey, sides: Sides, rare: RareRows, most: int
    ) -> None:
        self.schema = schema
        self.found = found
        self.rare = rare
        self._share = share
        self._sides = sides
        self._most = most
        self._unit = schema.position("unit")
        self._kept: list[Kept] = []
        self._copies = 0
        self._digest = 0
        self._sketch: list[int] = []
        self._units: list[int] = []

    def deal(self, cache: Cache) -> Dealt:
        reader = Reader(self._share.table, self.schema, labelled=True)
        first = sum(self.found.share_rows[: cache.rank])
        with suppress_notes():
            reader.features(self.found.sample.select(slice(HEAD_ROWS)))  # it settles the formats
            for block in self._share.blocks("Caching"):
                self._deal_block(block, Rows(reader.features(block.block), block.y), first, cache)
                first += len(block.y)
            reader.finish(need_rows=False)
        return Dealt(self._kept, cache.rows, self._copies, self._digest, self._sketch, self._units)

    def thinned(self, parts: Sequence[Kept]) -> Kept:
        """A split by units limits the units that are held out, and their rows may be too many.

        Calibration counts units and not rows, so rows can be spared as long as no unit is lost.
        """
        kept = Kept.joined(parts)
        if self._unit is None:
            return kept
        is_in_sample = least_of_each(kept.priorities, kept.sides, self._most)
        is_first_of_unit = least_of_each(kept.priorities, kept.keys, 1) & (kept.sides != TRAINING)
        return kept.where(is_in_sample | is_first_of_unit)

    def _deal_block(self, block: KeyedBlock, rows: Rows, first: int, cache: Cache) -> None:
        numbers = np.arange(first, first + len(rows.y))
        sides = self._sides.of_keys(block.keys)
        dealt = Kept(rows, numbers, sides, block.priorities, block.keys)
        if numbers[-1] == self.found.rows:  # a spreadsheet's last row of sums
            dealt = dealt.where(numbers < self.found.rows)
        if self._unit is not None:
            _number_rows_without_unit(dealt.rows.x[:, self._unit], dealt.numbers)
        hashes = streamed_hashes(*dealt.rows, self._unit)
        self._digest += hashing.of_run(hashes, first)

        is_held_out = dealt.sides != TRAINING
        is_copy = ~is_held_out & self.rare.copied_in(dealt.rows)
        trains = ~is_held_out & ~is_copy
        self._copies += int(is_copy.sum())
        cache.add(dealt.rows, trains)
        self._add_to_sketches(hashes[trains], dealt.rows, trains)

        is_in_sample = trains & (dealt.priorities <= self.found.sample_cutoff)
        self._kept.append(dealt.where(is_held_out | is_in_sample))
        new_rows = sum(len(part.numbers) for part in self._kept[1:])
        if new_rows > self._most or len(self._kept) > MOST_PARTS:
            self._kept = [self.thinned(self._kept)]

    def _add_to_sketches(self, hashes: np.ndarray, rows: Rows, trains: np.ndarray) -> None:
        if len(self._sketch) == SKETCH_ROWS:
            hashes = hashes[hashes < self._sketch[-1]]
        self._sketch = least_distinct(np.append(np.array(self._sketch, np.uint64), hashes))
        if self._unit is not None:
            self._units = least_units(np.append(self._units, rows.x[:, self._unit].numpy()[trains]))


def _number_rows_without_unit(units: Tensor, numbers: np.ndarray) -> None:
    """In place. Each is a unit of its own, and a reader's count of them is that of one share."""
    units.copy_(torch.where(units < 0, -1.0 - torch.from_numpy(numbers).double(), units))


def split_table_of(
    name: str, dealer: Dealer, dealt: Sequence[Dealt], config: SplitConfig
) -> SplitTable:
    """From what all processes found. It has no cache yet."""
    schema = dealer.schema
    kept = dealer.thinned([part for share in dealt for part in share.kept])
    by_priority = kept.priorities.argsort()
    sides = (TRAINING, VALIDATION, CALIBRATION, TEST)
    parts = Parts(*(torch.from_numpy(by_priority[kept.sides[by_priority] == s]) for s in sides))
    parts = dealer.rare.once_each(kept.rows, parts)

    held_out = [np.sort(kept.numbers[rows.numpy()]) for rows in parts.held_out]
    trained = sum(share.trained for share in dealt)
    split = Split.of_lists(config, dealer.found.rows, trained, held_out)
    numbers = torch.from_numpy(kept.numbers)
    parts = Parts(parts.training, *(torch.searchsorted(numbers, rows) for rows in split.held_out()))
    copies = sum(share.copies for share in dealt)
    if copies:
        note(f"Left out {counted(copies, 'training row')} that repeat held-out rows.")

    sets = sets_of(schema, kept.rows, parts)
    sketch = least_distinct(np.array([h for share in dealt for h in share.sketch], np.uint64))
    fingerprint = Fingerprint(
        split,
        digest=hashing.of_runs(share.digest for share in dealt),
        sketch=sketch,
        usual=list(overlap_with(row_hashes(*sets["validation"]), sketch)),
        unit=schema.position("unit"),
        units=least_units(np.array([unit for share in dealt for unit in share.units])),
    )
    return SplitTable(name, schema, fingerprint, kept.rows, parts, sets)
