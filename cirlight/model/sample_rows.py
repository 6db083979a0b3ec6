"""Rows to try a model on, made from what it remembers of its training table."""

import math
from typing import NamedTuple

import numpy as np

from cirlight.data.schema import UNSEEN, Column, Schema
from cirlight.model.description import Description
from cirlight.model.ranges import ColumnRange

ORDINARY_ROWS = 256
# The rows for each special value, such as one group's code or a gap in one column.
SPECIAL_ROWS = 6
# No more special values than these are tried, which bounds the time for a very wide table.
MOST_SPECIAL_VALUES = 1000
# A uniform draw to this power puts most numbers near the centre, as in a column with long tails.
CROWDING = 3


class Sample(NamedTuple):
    """Rows that all differ.

    Attributes:
        features: (n, columns) raw features, as an exported graph takes them.
        as_read: The same as a reader gives them, with NaN for the numbers that mean "no value".
        kinds: For each special value, in words, the indices of the rows that have it.
    """

    features: np.ndarray
    as_read: np.ndarray
    kinds: dict[str, np.ndarray]


class _Special(NamedTuple):
    words: str
    position: int
    value: float


def sample_rows(description: Description) -> Sample:
    """The same rows each time. Columns that are neither inputs nor the group are missing."""
    schema = description.schema
    random = np.random.default_rng(0)
    ranges = dict(zip(schema.inputs, description.ranges.columns, strict=False))
    positions = list(schema.inputs)
    if schema.group is not None and schema.group not in positions:
        positions.append(schema.group)
    specials = [special for position in positions for special in _specials(schema, position)]
    if len(specials) > MOST_SPECIAL_VALUES:
        specials = [specials[i] for i in random.permutation(len(specials))[:MOST_SPECIAL_VALUES]]

    rows = ORDINARY_ROWS + SPECIAL_ROWS * len(specials)
    x = np.full((rows, len(schema.features)), np.nan, np.float64 if schema.float64 else np.float32)
    for position in positions:
        seen = ranges.get(position, ColumnRange())
        x[:, position] = _values(schema.features[position], seen, rows, random)
    for number, special in enumerate(specials):
        first = ORDINARY_ROWS + SPECIAL_ROWS * number
        x[first : first + SPECIAL_ROWS, special.position] = special.value

    x = np.stack(list({row.tobytes(): row for row in x}.values()))
    kinds = {special.words: _rows_with(x, special) for special in specials}
    return Sample(x, _as_read(schema, x), kinds)


def _values(
    column: Column, seen: ColumnRange, rows: int, random: np.random.Generator
) -> np.ndarray:
    if column.kind == "category":
        return random.integers(max(1, len(column.categories)), size=rows)
    if column.kind == "boolean":
        return random.integers(2, size=rows)
    if math.isfinite(seen.high - seen.low):
        ends = [seen.low, seen.high]
    else:  # the time column and the oldest checkpoints have no range
        ends = [0.0, max(column.sizes, default=1.0)]
    share = random.random(rows) ** CROWDING
    return seen.centre + share * (random.choice(ends, rows) - seen.centre)


def _specials(schema: Schema, position: int) -> list[_Special]:
    column = schema.features[position]
    values = {"a missing value": math.nan}
    if column.kind == "category":
        values["a new category"] = UNSEEN
    if position == schema.group:
        values |= {f"the group {name!r}": code for code, name in enumerate(column.categories)}
    if _is_measured(column):
        values |= {
            f"{number!r}, which means no value,": number for number in schema.missing_numbers
        }
    return [
        _Special(f"{words} in {column.name!r}", position, value) for words, value in values.items()
    ]


def _rows_with(x: np.ndarray, special: _Special) -> np.ndarray:
    values = x[:, special.position]
    return np.flatnonzero(
        np.isnan(values) if math.isnan(special.value) else values == special.value
    )


def _as_read(schema: Schema, x: np.ndarray) -> np.ndarray:
    measured = np.array([_is_measured(column) for column in schema.features])
    means_missing = np.isin(x, np.array(schema.missing_numbers, x.dtype)) & measured
    return np.where(means_missing, np.nan, x)


def _is_measured(column: Column) -> bool:
    return column.kind in ("number", "boolean")
