"""Where the training rows lay, so that a model can tell when it is asked about others."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cirlight.data import hashing
from cirlight.data.schema import Schema
from cirlight.errors import counted, listed, on_command_line, warn

# A value is well outside a column's range if it lies beyond it by this share of its length.
MARGIN = 0.1
# A tail's weight is measured on this many extreme values.
TAIL_VALUES = 20
# About this share of the tables that are like the training table draw a warning, at most.
FALSE_ALARMS = 0.005
# Any table has a stray row or two. Below this share of the rows, they count only if far out.
STRAYS = 0.005
_PATTERNS = 10_000
_CAUSES = ("values well outside the training range", "new categories", "missing values")


@dataclass(frozen=True)
class Ranges:
    """A list has an entry for each of the network's inputs.

    Attributes:
        rows: The number of training rows, with a unit or a row and its copies as one.
        centres: The medians.
        limits: The least and the greatest value that is not well outside.
        tails: For each side, how far the extreme value lay from the centre, and the weight w of
            the tail: the chance of lying k times as far is k^(-1/w) ÷ rows.
        unseen: The chance that a row like the training rows has a new category.
        complete: Whether no value was missing.
        unit_rows: The mean number of rows in a unit.
    """

    rows: int
    centres: list[float]
    limits: list[list[float]]
    tails: list[list[list[float]]]
    unseen: list[float]
    complete: list[bool]
    unit_rows: float = 1.0

    @classmethod
    def of(cls, schema: Schema, x: Tensor, copies: bool = False) -> "Ranges":
        entries, units = [], schema.units_of(x)
        own: Any = slice(None)
        if units is not None or copies:
            labels = hashing.of_rows(x.T.numpy(), len(x)) if units is None else units.numpy()
            own = np.unique(labels, return_index=True)[1]
        rows = len(x[own])
        for i in schema.inputs:
            column, values = schema.features[i], x[:, i].double().numpy()
            everyone, known = (v[np.isfinite(v)] for v in (values, values[own]))
            if not column.is_read or i == schema.time or (schema.past and i == schema.past.series):
                entries.append((0.0, [-math.inf, math.inf], [[0.0, 1.0]] * 2, 0.0, False))
                continue  # later times and new series are what such a model is for
            if column.kind == "category":
                counts = np.unique(known[known >= 0], return_counts=True)[1]
                once, twice = (counts == 1).sum() + (known < 0).sum(), (counts == 2).sum()
                # Good and Turing's estimate, with room for its luck.
                unseen = float(once + 3 * math.sqrt(once + twice)) / rows
                entry = *_codes(len(column.categories)), unseen
            else:
                entry = *_numbers(*(v if len(v) else np.zeros(1) for v in (everyone, known))), 0.0
            entries.append((*entry, len(everyone) == len(values)))
        return cls._of_columns(rows, entries, 1.0 if units is None else len(x) / rows)

    @classmethod
    def guessed(cls, schema: Schema, rows: int) -> "Ranges":
        """For a checkpoint that kept only each column's greatest magnitude."""
        entries = []
        for column in (schema.features[i] for i in schema.inputs):
            most = column.sizes[2] if column.sizes else math.inf
            entry = 0.0, [-1.5 * most, 1.5 * most], [[most, 0.5]] * 2, 0.0
            if column.kind == "category":
                entry = *_codes(len(column.categories)), len(column.categories) / rows
            entries.append((*entry, False))
        return cls._of_columns(rows, entries, 1.0)

    @classmethod
    def _of_columns(cls, rows: int, entries: list[Any], unit_rows: float) -> "Ranges":
        centres, limits, tails, unseen, complete = map(list, zip(*entries, strict=True))
        return cls(rows, centres, limits, tails, unseen, complete, unit_rows)

    @cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low, high = np.array(self.limits).T
        return low, high, np.array(self.complete)

    def chance(self, column: int, value: float) -> float:
        """How likely a row like the training rows is to lie at `value`, or further out."""
        distance = value - self.centres[column]
        extreme, weight = self.tails[column][distance > 0]
        return (1.0 if extreme == 0 else (extreme / abs(distance)) ** (1 / weight)) / self.rows


class UnusualRows:
    """Counts them. Long tails and rare categories give some by chance, which draw no warning."""

    def __init__(self, schema: Schema, ranges: Ranges) -> None:
        self._schema, self._ranges, self._inputs = schema, ranges, schema.inputs
        self._rows = 0
        self._patterns = Counter[bytes]()  # rows, by the columns in which they are unusual
        self._counts = np.zeros((3, len(self._inputs)), dtype=np.int64)  # below, above, missing
        self._extremes = np.zeros((2, len(self._inputs))) + np.array([[np.inf], [-np.inf]])

    def add(self, x: Tensor) -> np.ndarray:
        """Whether each row is unusual."""
        values = x.detach().cpu().to(torch.promote_types(x.dtype, torch.float32)).numpy()
        low, high, complete = self._ranges.arrays
        if len(self._inputs) < values.shape[1]:
            values = values[:, self._inputs]
        self._rows += len(values)
        if len(values) == 0 or ((values.min(0) >= low) & (values.max(0) <= high)).all():
            return np.zeros(len(values), dtype=bool)
        finite = np.isfinite(values)
        flags = np.stack([(values < low) & finite, (values > high) & finite, ~finite & complete])
        self._counts += flags.sum(1)
        self._extremes[0] = np.minimum(self._extremes[0], np.where(finite, values, np.inf).min(0))
        self._extremes[1] = np.maximum(self._extremes[1], np.where(finite, values, -np.inf).max(0))
        cells = np.asarray(flags.any(0))
        unusual = np.asarray(cells.any(1))
        patterns = cells[unusual] | (len(self._patterns) > _PATTERNS)
        self._patterns.update(map(bytes, np.packbits(patterns, 1)))
        return unusual

    def warn(self) -> None:
        found: dict[str, dict[str, None]] = {cause: {} for cause in _CAUSES}
        named = np.zeros(len(self._inputs), dtype=bool)
        for side, i in zip(*self._counts.nonzero(), strict=True):
            column = self._schema.features[self._inputs[i]]
            cause = 2 if side == 2 else int(column.kind == "category")
            if self._surprise(cause, int(side), int(i)) < FALSE_ALARMS:
                found[_CAUSES[cause]][column.name], named[i] = None, True
        if causes := [
            f"{cause} in {listed(list(names))}" for cause, names in found.items() if names
        ]:
            wanted = int.from_bytes(bytes(np.packbits(named)))
            rows = sum(n for bits, n in self._patterns.items() if int.from_bytes(bits) & wanted)
            warn(
                f"{counted(rows, 'row')} of {self._rows:,} "
                f"{'is' if rows == 1 else 'are'} unlike the training rows, with "
                f"{'; '.join(causes)}. The guarantee does not hold for such rows. Check the units "
                "and the spelling, or fit on rows like them."
                + " To mark them, give predict --mark_unusual true."
                * on_command_line()
            )

    def _surprise(self, cause: int, side: int, i: int) -> float:
        """About how often rows like the training rows would give as many, or one as far out."""
        ranges, columns = self._ranges, len(self._inputs)
        count = math.ceil(self._counts[side, i] / ranges.unit_rows)
        rows = max(1, self._rows / ranges.unit_rows)
        extreme = float(self._extremes[min(side, 1), i])
        far = not cause and abs(extreme - ranges.centres[i]) > 10 * ranges.tails[i][side][0] > 0
        if count < min(3, STRAYS * rows) and not far:
            return 1.0
        if cause:
            usual = ranges.unseen[i] if cause == 1 else 3 / ranges.rows
            return _at_least(count, rows * usual)
        farthest = rows * ranges.chance(i, extreme)
        # The training rows' extreme may have been a modest one, hence the factor.
        usual = 5 * rows * ranges.chance(i, ranges.limits[i][side])
        return columns * min(farthest, _at_least(count, usual))


def _codes(count: int) -> tuple[float, list[float], list[list[float]]]:
    return 0.0, [0, count - 1], [[0.0, 1.0]] * 2


def _numbers(values: np.ndarray, own: np.ndarray) -> tuple[float, list[float], list[list[float]]]:
    centre, low, high = (float(at) for at in np.quantile(values, [0.5, 0, 1], method="lower"))
    stepped = high > low and bool((values % 1 == 0).all())
    margin = max(MARGIN * (high - low), stepped, 1e-6 * abs(centre))
    tails = [_tail(centre - own, centre - low), _tail(own - centre, high - centre)]
    # A side with no value of its own, as in counts that are mostly 0, ends sharply.
    tails = [tail or [margin / 2 * (high > low), 0.1] for tail in tails]
    return centre, [low - margin, high + margin], tails


def _tail(distances: np.ndarray, extreme: float) -> list[float]:
    """The greatest distance, and Hill's estimate of the tail's weight."""
    if len(distances := distances[distances > 0]) == 0:
        return []
    count = min(TAIL_VALUES, len(distances))
    top = np.partition(distances, -count)[-count:]
    weight = float(np.log(top / top.min()).mean()) + (count < TAIL_VALUES) / count
    return [extreme, max(0.1, weight)]


def _at_least(count: int, mean: float) -> float:
    """A bound on the chance that a Poisson count with this mean reaches `count`."""
    if mean <= 0 or count <= mean:
        return float(mean > 0)
    mass = math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
    return mass / (1 - mean / (count + 1))
