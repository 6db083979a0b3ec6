"""Calibration rows from a table that is too large to hold, in one pass.

More rows than the sample has would change the coverage by less than a tenth of a point.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch

from cirlight.data import hashing
from cirlight.data.fingerprint import Fingerprint
from cirlight.data.labelled import Rows, concatenate
from cirlight.data.schema import Schema
from cirlight.data.streaming.sampling import cutoff, least_of_each, priorities_of

SAMPLE_ROWS = 200_000
# Beside that sample, each group keeps up to this many rows, so that a rare one loses none.
GROUP_ROWS = 1000
SEED = 0


class CalibrationSample(NamedTuple):
    """What one pass found.

    Attributes:
        rows: Those to calibrate on.
        table_rows: How many the table has.
        is_training_table: If so, `rows` are those that its fit held out for calibration.
    """

    rows: Rows
    table_rows: int
    is_training_table: bool


class _Sampled(NamedTuple):
    rows: Rows
    priorities: np.ndarray


def calibration_sample(
    blocks: Iterable[Rows], schema: Schema, trained: Fingerprint | None
) -> CalibrationSample:
    """`trained` is the model's latest training table, which these blocks may turn out to be."""
    watch = None if trained is None or not trained.split.calibration else _TableWatch(trained)
    parts: list[_Sampled] = []
    count = 0
    for rows in blocks:
        if watch is not None:
            watch.add(rows, first=count)
        parts.append(_Sampled(rows, priorities_of(count + np.arange(len(rows.y)), SEED)))
        count += len(rows.y)
        if sum(len(part.priorities) for part in parts[1:]) > SAMPLE_ROWS:
            parts = [_thinned(parts, schema)]
    if watch is not None and watch.is_table(count):
        return CalibrationSample(watch.held_out, count, is_training_table=True)
    return CalibrationSample(_thinned(parts, schema).rows, count, is_training_table=False)


def _thinned(parts: list[_Sampled], schema: Schema) -> _Sampled:
    """With units, it is a sample of those too, and each of them keeps at least one row."""
    rows = concatenate(part.rows for part in parts)
    priorities = np.concatenate([part.priorities for part in parts])
    info = schema.batch(rows.x).info
    is_kept = priorities <= cutoff(priorities, SAMPLE_ROWS)
    if info.group is not None:
        is_kept |= least_of_each(priorities, info.group.numpy(), GROUP_ROWS)
    if info.unit is not None:
        of_units = priorities_of(info.unit.numpy(), SEED)
        is_kept |= least_of_each(priorities, of_units, 1)
        is_kept &= of_units <= cutoff(np.unique(of_units), SAMPLE_ROWS)
    return _Sampled(rows.select(torch.from_numpy(is_kept)), priorities[is_kept])


class _TableWatch:
    """Tells whether some blocks are a model's training table, and keeps its calibration rows."""

    def __init__(self, trained: Fingerprint) -> None:
        self.held_out = Rows(torch.empty(0), torch.empty(0))
        self._trained = trained
        _, calibration, _ = trained.split.held_out()
        self._numbers = calibration.sort().values
        self._runs: list[int] = []

    def add(self, rows: Rows, first: int) -> None:
        rows = rows.select(slice(max(0, self._trained.split.rows - first)))
        if len(rows.y) == 0:
            return
        if first == 0:
            # Room for them all. A few rows kept from each block would fragment the heap, so that
            # the blocks' memory could not be used again.
            self.held_out = rows.select(torch.zeros_like(self._numbers))
        self._runs.append(hashing.of_run(self._trained.hashes_of(*rows), first))
        positions = self._numbers - first
        in_block = (positions >= 0) & (positions < len(rows.y))
        found = rows.select(positions[in_block])
        self.held_out.x[in_block] = found.x
        self.held_out.y[in_block] = found.y

    def is_table(self, count: int) -> bool:
        """It may end in a row of totals, which its split does not count."""
        has_its_length = count - self._trained.split.rows in (0, 1)
        return has_its_length and hashing.of_runs(self._runs) == self._trained.digest
