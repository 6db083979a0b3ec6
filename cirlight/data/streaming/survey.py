"""The first pass: how many rows count, which keys are the least, and a sample of the rows."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import polars as pl

from cirlight.common.team import Team
from cirlight.data.labelled import Sums
from cirlight.data.splits import SplitConfig
from cirlight.data.streaming.sampling import cutoff
from cirlight.data.streaming.shares import KeyedBlock, Share
from cirlight.data.target_column import note_unlabelled
from cirlight.data.weightless import report_weightless
from cirlight.errors import InputError
from cirlight.io.table import Block, joined

# Candidates for a sample pile up to this many times its size, and are then thinned out.
SLACK = 1.5


class LeastKeys(NamedTuple):
    """The least distinct keys of some rows in increasing order, and how many rows have each."""

    keys: np.ndarray
    rows: np.ndarray

    @classmethod
    def merged(cls, parts: Sequence["LeastKeys"], most: int) -> "LeastKeys":
        """The keys of the parts may repeat, and be in any order."""
        keys, index = np.unique(np.concatenate([part.keys for part in parts]), return_inverse=True)
        rows = np.bincount(index, np.concatenate([part.rows for part in parts]), len(keys))
        return cls(keys[:most], rows[:most].astype(np.int64))


class Survey(NamedTuple):
    """What the first pass found in the whole table.

    Attributes:
        share_rows: How many rows count in each process's share.
        least: The least keys. They are all the keys, unless `has_more_keys`.
        sample: Rows as they are written, in the table's order.
        sample_keys: Their keys.
        sample_cutoff: The greatest priority that the sample takes in.
    """

    share_rows: list[int]
    least: LeastKeys
    has_more_keys: bool
    sample: Block
    sample_keys: np.ndarray
    sample_cutoff: float

    @property
    def rows(self) -> int:
        return sum(self.share_rows)


class _Candidates(NamedTuple):
    """Rows that may be in the sample."""

    block: Block
    priorities: np.ndarray
    keys: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["_Candidates"]) -> "_Candidates":
        priorities = np.concatenate([part.priorities for part in parts])
        keys = np.concatenate([part.keys for part in parts])
        return cls(joined([part.block for part in parts]), priorities, keys)

    def where(self, is_kept: np.ndarray) -> "_Candidates":
        block = self.block.filter(pl.Series(is_kept))
        return _Candidates(block, self.priorities[is_kept], self.keys[is_kept])


class _Tally(NamedTuple):
    """What one process tells the others of its share."""

    sums: Sums | None
    last_priority: float
    weightless: int
    unlabelled: int
    least: LeastKeys
    priorities: np.ndarray


class _Surveyor:
    """Goes through one share, and keeps about `size` rows and keys."""

    def __init__(self, share: Share, size: int) -> None:
        self._share = share
        self._size = size
        self._candidates: list[_Candidates] = []
        self._cutoff = np.inf
        self._keys = [LeastKeys(np.zeros(0), np.zeros(0))]
        self._greatest_key = np.inf

    def tally(self) -> _Tally:
        sums = None
        last_priority = np.nan
        for rows in self._share.blocks("Sampling"):
            sums = Sums.of(rows.y) if sums is None else sums.followed_by(Sums.of(rows.y))
            last_priority = rows.priorities[-1]
            self._add_candidates(rows)
            self._add_keys(rows.keys)
        share = self._share
        least = LeastKeys.merged(self._keys, self._size + 1)
        return _Tally(sums, last_priority, share.weightless, share.unlabelled, least, self._held())

    def sample(self, greatest: float) -> list[_Candidates]:
        """Hand over the rows up to this priority."""
        parts = []
        while self._candidates:  # each is let go at once
            part = self._candidates.pop(0)
            parts.append(part.where(part.priorities <= greatest))
        return parts

    def _held(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(part.priorities for part in self._candidates)])

    def _add_candidates(self, rows: KeyedBlock) -> None:
        candidates = _Candidates(rows.block, rows.priorities, rows.keys)
        self._candidates.append(candidates.where(rows.priorities <= self._cutoff))
        if sum(len(part.keys) for part in self._candidates) > SLACK * self._size:
            # One more than the size shows that there are more rows than the sample has.
            self._cutoff = cutoff(self._held(), self._size + 1)
            self._candidates = [_Candidates.joined(self.sample(self._cutoff))]

    def _add_keys(self, keys: np.ndarray) -> None:
        keys = keys[keys <= self._greatest_key]
        self._keys.append(LeastKeys(keys, np.ones(len(keys))))
        if sum(len(part.keys) for part in self._keys[1:]) > self._size:
            least = LeastKeys.merged(self._keys, self._size + 1)
            self._keys = [least]
            if len(least.keys) > self._size:
                self._greatest_key = least.keys[-1]


def survey(share: Share, team: Team, config: SplitConfig, training_rows: int) -> Survey:
    """The sample has room for the held-out rows, and for about so many that train."""
    table = share.table
    size = training_rows + sum(config.counts(share.layout.length))
    surveyor = _Surveyor(share, size)
    tallies = team.gather(surveyor.tally)

    share_rows = [0 if tally.sums is None else tally.sums.rows for tally in tallies]
    unlabelled = sum(tally.unlabelled for tally in tallies)
    report_weightless(
        table, sum(tally.weightless for tally in tallies), sum(share_rows) + unlabelled
    )
    note_unlabelled(table, unlabelled)
    sums = [tally.sums for tally in tallies if tally.sums is not None]
    if not sums:
        raise InputError(f"{table.name} has no rows with a target. Give one that has.")

    greatest = cutoff(np.concatenate([tally.priorities for tally in tallies]), size)
    parts = team.gather(lambda: surveyor.sample(greatest))
    sample = _Candidates.joined([part for of_process in parts for part in of_process])
    least = LeastKeys.merged([tally.least for tally in tallies], size + 1)
    has_more_keys = len(least.keys) > size
    if reduce(Sums.followed_by, sums).ends_in_total():  # a spreadsheet's last row of sums
        last = int(np.flatnonzero(share_rows)[-1])
        share_rows[last] -= 1
        sample = sample.where(sample.priorities != tallies[last].last_priority)
        is_kept = least.keys != tallies[last].last_priority
        least = LeastKeys(least.keys[is_kept], least.rows[is_kept])

    return Survey(share_rows, least, has_more_keys, sample.block, sample.keys, greatest)
