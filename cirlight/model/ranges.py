"""Where the training rows lay, so that a model can tell when it is asked about others."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from cirlight.data import hashing
from cirlight.data.schema import Schema

# A value is well outside a column's range if it lies beyond it by this share of its length.
MARGIN = 0.1
# The margin is at least this share of the centre, which is more than float32's rounding.
LEAST_MARGIN = 1e-6
# A tail's weight is measured on this many extreme values.
TAIL_VALUES = 20
# The weight of a tail that ends sharply. None counts as lighter.
LIGHTEST_TAIL = 0.1


class Tail(NamedTuple):
    """One side of a column, as a power law.

    A new row lies k times as far from the centre as `extreme`, or further, with a chance of
    k^(-1 / weight) ÷ training rows.
    """

    extreme: float = 0.0
    weight: float = 1.0


class ColumnRange(NamedTuple):
    """One input of the network. With the defaults, no value is unusual.

    Attributes:
        centre: The median.
        low, high: The least and the greatest value that is not well outside.
        lower_tail, upper_tail: How likely values further out are.
        unseen: The chance that a row like the training rows has a new category.
        complete: Whether no value was missing.
    """

    centre: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    lower_tail: Tail = Tail()
    upper_tail: Tail = Tail()
    unseen: float = 0.0
    complete: bool = False

    def tail_towards(self, value: float) -> Tail:
        return self.upper_tail if value > self.centre else self.lower_tail


class Limits(NamedTuple):
    """`ColumnRange`'s fields of the same names, as (inputs,) arrays."""

    low: np.ndarray
    high: np.ndarray
    complete: np.ndarray


@dataclass(frozen=True)
class Ranges:
    """The range of each of the network's inputs.

    Attributes:
        rows: The number of training rows, with a unit or a row and its copies as one.
        columns: In the order of `Schema.inputs`.
        unit_rows: The mean number of rows in a unit.
    """

    rows: int
    columns: list[ColumnRange]
    unit_rows: float = 1.0

    @classmethod
    def of(cls, schema: Schema, x: Tensor, may_have_copies: bool = False) -> "Ranges":
        """From the (n, columns) raw features of the training rows."""
        units = schema.batch(x).info.unit
        independent = _independent_rows(x, units, may_have_copies)
        rows = len(x[independent])
        columns = []
        for position in schema.inputs:
            column = schema.features[position]
            values = x[:, position].double().numpy()
            if not column.is_read or position in (schema.time, *schema.series):
                # Later times and new series are what such a model is for.
                columns.append(ColumnRange())
            elif column.kind == "category":
                columns.append(_of_codes(values, values[independent], len(column.categories)))
            else:
                columns.append(_of_numbers(values, values[independent]))
        return cls(rows, columns, unit_rows=1.0 if units is None else len(x) / rows)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Ranges":
        columns = []
        for fields in stored["columns"]:
            column = ColumnRange(*fields)
            lower_tail, upper_tail = Tail(*column.lower_tail), Tail(*column.upper_tail)
            columns.append(column._replace(lower_tail=lower_tail, upper_tail=upper_tail))
        return cls(stored["rows"], columns, stored["unit_rows"])

    @cached_property
    def limits(self) -> Limits:
        return Limits(
            low=np.array([column.low for column in self.columns]),
            high=np.array([column.high for column in self.columns]),
            complete=np.array([column.complete for column in self.columns]),
        )

    def chance_beyond(self, column: ColumnRange, value: float) -> float:
        """How likely a row like the training rows is to lie at `value`, or further out."""
        tail = column.tail_towards(value)
        if tail.extreme == 0:
            return 1 / self.rows
        return (tail.extreme / abs(value - column.centre)) ** (1 / tail.weight) / self.rows


def _independent_rows(x: Tensor, units: Tensor | None, may_have_copies: bool) -> np.ndarray | slice:
    """The first row of each unit, or of each set of copies."""
    if units is not None:
        labels = units.numpy()
    elif may_have_copies:
        labels = hashing.of_rows(x.T.numpy(), len(x))
    else:
        return slice(None)
    _, first_rows = np.unique(labels, return_index=True)
    return first_rows


def _of_codes(codes: np.ndarray, independent: np.ndarray, categories: int) -> ColumnRange:
    present = independent[np.isfinite(independent)]
    _, counts = np.unique(present[present >= 0], return_counts=True)
    seen_once = (counts == 1).sum() + (present < 0).sum()
    seen_twice = (counts == 2).sum()
    # Good and Turing's estimate of the chance of a new category, plus three standard errors.
    unseen = float(seen_once + 3 * math.sqrt(seen_once + seen_twice)) / len(independent)
    complete = bool(np.isfinite(codes).all())
    return ColumnRange(low=0, high=categories - 1, unseen=unseen, complete=complete)


def _of_numbers(values: np.ndarray, independent: np.ndarray) -> ColumnRange:
    complete = bool(np.isfinite(values).all())
    values = _finite_or_zero(values)
    independent = _finite_or_zero(independent)
    least, centre, greatest = np.quantile(values, [0, 0.5, 1], method="lower").tolist()
    varies = greatest > least
    margin = max(MARGIN * (greatest - least), LEAST_MARGIN * abs(centre))
    if varies and (values % 1 == 0).all():
        margin = max(margin, 1)  # the next whole number is never well outside
    # For a side with no value of its own, as in counts that are mostly 0.
    sharp_end = Tail(margin / 2 if varies else 0.0, LIGHTEST_TAIL)
    return ColumnRange(
        centre,
        low=least - margin,
        high=greatest + margin,
        lower_tail=_tail(centre - independent, centre - least) or sharp_end,
        upper_tail=_tail(independent - centre, greatest - centre) or sharp_end,
        complete=complete,
    )


def _finite_or_zero(values: np.ndarray) -> np.ndarray:
    finite = values[np.isfinite(values)]
    return finite if len(finite) else np.zeros(1)


def _tail(distances: np.ndarray, extreme: float) -> Tail | None:
    """Hill's estimate: the weight is the mean log ratio of the top distances to their least."""
    distances = distances[distances > 0]
    if len(distances) == 0:
        return None
    count = min(TAIL_VALUES, len(distances))
    top = np.partition(distances, -count)[-count:]
    weight = float(np.log(top / top.min()).mean())
    if count < TAIL_VALUES:
        weight += 1 / count  # so few values say little of how heavy the tail is
    return Tail(extreme, max(LIGHTEST_TAIL, weight))
