"""Rows that are unlike the training rows, and whether there are more than chance explains."""

import math
from collections import Counter

import numpy as np
import torch
from torch import Tensor

from cirlight.data.schema import Schema
from cirlight.errors import counted, listed, on_command_line, warn
from cirlight.model.ranges import Ranges

# About this share of the tables that are like the training table draw a warning, at most.
FALSE_ALARMS = 0.005
# Any table has a stray row or two. Fewer than this count and this share of its rows are passed
# over, unless one lies FAR times as far out as any training row.
STRAY_ROWS = 3
STRAY_SHARE = 0.005
FAR = 10
# The training rows' extreme may have been a modest one, so this many times as many rows may lie
# outside as its tail predicts.
TAIL_ALLOWANCE = 5
# The rule of three: what n rows never showed has a chance of at most 3 / n, with 95% confidence.
RULE_OF_THREE = 3
# Beyond this many different sets of unusual columns, a row counts as unusual in all columns.
MOST_PATTERNS = 10_000

OUTSIDE = "values well outside the training range"
NEW_CATEGORIES = "new categories"
MISSING = "missing values"


class UnusualRows:
    """Counts them. Long tails and rare categories give some by chance, which draw no warning."""

    def __init__(self, schema: Schema, ranges: Ranges) -> None:
        self._schema = schema
        self._ranges = ranges
        self._rows = 0
        # Rows, by the columns in which they are unusual, as packed bits.
        self._patterns = Counter[bytes]()
        # For each input: its counts of unusual values, and the extremes among them.
        inputs = len(schema.inputs)
        self._below, self._above, self._missing = np.zeros((3, inputs), dtype=np.int64)
        self._least = np.full(inputs, np.inf)
        self._greatest = np.full(inputs, -np.inf)

    def add(self, x: Tensor) -> np.ndarray:
        """Whether each row of these (n, columns) raw features is unusual."""
        values = x.detach().cpu().to(torch.promote_types(x.dtype, torch.float32)).numpy()
        if len(self._schema.inputs) < values.shape[1]:
            values = values[:, self._schema.inputs]
        self._rows += len(values)
        low, high, complete = self._ranges.limits
        if len(values) == 0 or ((values.min(0) >= low) & (values.max(0) <= high)).all():
            return np.zeros(len(values), dtype=bool)

        finite = np.isfinite(values)
        below = finite & (values < low)
        above = finite & (values > high)
        missing = ~finite & complete
        self._below += below.sum(0)
        self._above += above.sum(0)
        self._missing += missing.sum(0)
        self._least = np.minimum(self._least, np.where(finite, values, np.inf).min(0))
        self._greatest = np.maximum(self._greatest, np.where(finite, values, -np.inf).max(0))

        cells = below | above | missing
        unusual = np.asarray(cells.any(1))
        patterns = cells[unusual]
        if len(self._patterns) > MOST_PATTERNS:
            patterns = np.ones_like(patterns)
        self._patterns.update(map(bytes, np.packbits(patterns, 1)))
        return unusual

    def warn(self) -> None:
        if not self._patterns:
            return
        by_cause = {cause: inputs for cause, inputs in self._surprises().items() if inputs}
        if not by_cause:
            return
        causes = [f"{cause} in {listed(self._names(inputs))}" for cause, inputs in by_cause.items()]
        rows = self._rows_unusual_in([i for inputs in by_cause.values() for i in inputs])
        message = (
            f"{counted(rows, 'row')} of {self._rows:,} {'is' if rows == 1 else 'are'} unlike the "
            f"training rows, with {'; '.join(causes)}. The guarantee does not hold for such rows. "
            "Check the units and the spelling, or fit on rows like them."
        )
        if on_command_line():
            message += " To mark them, give predict --mark_unusual true."
        warn(message)

    def _surprises(self) -> dict[str, list[int]]:
        """For each cause, the inputs in which chance does not explain the unusual values."""
        by_cause: dict[str, list[int]] = {OUTSIDE: [], NEW_CATEGORIES: [], MISSING: []}
        for counts, extremes in ((self._below, self._least), (self._above, self._greatest)):
            for i in np.flatnonzero(counts).tolist():
                if self._schema.features[self._schema.inputs[i]].kind == "category":
                    cause = NEW_CATEGORIES
                    chance = self._chance_of_count(counts[i], self._ranges.columns[i].unseen)
                else:
                    cause = OUTSIDE
                    chance = self._chance_outside(i, counts[i], float(extremes[i]))
                if chance < FALSE_ALARMS and i not in by_cause[cause]:
                    by_cause[cause].append(i)
        usual_share = RULE_OF_THREE / self._ranges.rows
        for i in np.flatnonzero(self._missing).tolist():
            if self._chance_of_count(self._missing[i], usual_share) < FALSE_ALARMS:
                by_cause[MISSING].append(i)
        return by_cause

    def _chance_of_count(self, rows: int, usual_share: float) -> float:
        """About how often rows like the training rows would have as many unusual ones."""
        if self._are_strays(rows):
            return 1.0
        return _poisson_tail(self._independent(rows), self._independent_total * usual_share)

    def _chance_outside(self, i: int, rows: int, extreme: float) -> float:
        """About how often some input would have as many values outside, or one as far out."""
        ranges = self._ranges
        column = ranges.columns[i]
        training_extreme = column.tail_towards(extreme).extreme
        is_far = training_extreme > 0 and abs(extreme - column.centre) > FAR * training_extreme
        if self._are_strays(rows) and not is_far:
            return 1.0
        limit = column.high if extreme > column.centre else column.low
        expected = TAIL_ALLOWANCE * self._independent_total * ranges.chance_beyond(column, limit)
        as_many = _poisson_tail(self._independent(rows), expected)
        as_far = self._independent_total * ranges.chance_beyond(column, extreme)
        return len(ranges.columns) * min(as_far, as_many)

    def _are_strays(self, rows: int) -> bool:
        return self._independent(rows) < min(STRAY_ROWS, STRAY_SHARE * self._independent_total)

    def _independent(self, rows: int) -> int:
        """The rows of a unit count as one."""
        return math.ceil(rows / self._ranges.unit_rows)

    @property
    def _independent_total(self) -> float:
        return max(1, self._rows / self._ranges.unit_rows)

    def _names(self, inputs: list[int]) -> list[str]:
        return [self._schema.names[self._schema.inputs[i]] for i in inputs]

    def _rows_unusual_in(self, inputs: list[int]) -> int:
        named = np.isin(np.arange(len(self._schema.inputs)), inputs)
        mask = int.from_bytes(bytes(np.packbits(named)))
        return sum(rows for bits, rows in self._patterns.items() if int.from_bytes(bits) & mask)


def _poisson_tail(count: int, mean: float) -> float:
    """A bound on the chance that a Poisson count with this mean reaches `count`.

    From `count` on, the masses fall faster than a geometric series of ratio mean / (count + 1).
    """
    if mean <= 0:
        return 0.0
    if count <= mean:
        return 1.0
    mass = math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
    return mass / (1 - mean / (count + 1))
