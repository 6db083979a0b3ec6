"""Rows that are copies of each other, and not equal by chance.

A copy of a training row among the calibration rows makes the intervals far too narrow. But a coarse
table repeats by chance, and new rows will repeat it too: its equal rows are not copies.

Throughout, `keys` are the (n,) columns in which a row and its copy agree, and `y` is (n,). The
public functions also take (n, targets), where rows that agree in any one target can be copies.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from cirlight.data import hashing, hints
from cirlight.data.schema import Schema

# Equal rows are suspect if chance would give fewer than this share of them.
RARE = 0.05
# A row that stands out with this share of the table, like one of zeros, will come again.
COMMON = 0.01
# To stand out, it must also come this many times as often as the median row.
STANDS_OUT = 20
# Suspect rows are copies if they repeat more than SLACK + FACTOR × what chance would give.
CHANCE_SLACK = 2
CHANCE_FACTOR = 3
# Targets this many steps apart count as next to each other.
NEAR = 5
# With fewer distinct rows than this, a table counts as coarse.
FEW_ROWS = 30
# With fewer distinct rows than this, their counts may have a common divisor by chance.
LEAST_ROWS_FOR_A_MULTIPLE = 10
# The keys decide the target if less than this share of distinct rows has another's keys.
SHARED_KEYS = 0.01


class DistinctRows(NamedTuple):
    """The m distinct rows among the n of a table.

    Attributes:
        first: (m,) the row where each is first seen.
        counts: (m,) how many rows equal each.
        of_row: (n,) which of them each row is.
        key_hashes: (m,) a hash of the keys of each.
    """

    first: np.ndarray
    counts: np.ndarray
    of_row: np.ndarray
    key_hashes: np.ndarray

    @classmethod
    def of(cls, keys: Sequence[np.ndarray], y: np.ndarray) -> "DistinctRows":
        key_hashes = hashing.of_rows(keys, len(y))
        hashes = hashing.of_rows([key_hashes, y], len(y))
        _, first, of_row, counts = np.unique(
            hashes, return_index=True, return_inverse=True, return_counts=True
        )
        return cls(first, counts, of_row, key_hashes[first])


def duplicate_key_positions(schema: Schema, x: Tensor) -> list[int]:
    """The columns of (n, columns) `x` in which a row and its copy agree: no identifiers."""
    return [i for i in schema.inputs if not hints.is_identifier(schema.names[i], x[:, i].numpy())]


def duplicate_keys(schema: Schema, x: Tensor) -> list[np.ndarray]:
    """The (n,) values of those columns."""
    return [x[:, i].numpy() for i in duplicate_key_positions(schema, x)]


def originals(keys: Sequence[np.ndarray], y: np.ndarray) -> np.ndarray | None:
    """For each row the number of the first row that it copies, or its own; None if none copies.

    >>> x, y = np.random.default_rng(0).normal(size=(2, 100))
    >>> rows = [*range(100), 3, 4, 5, 5]
    >>> originals([x[rows]], y[rows])[-6:].tolist()
    [98, 99, 3, 4, 5, 5]
    """
    row_numbers = np.arange(len(y))
    links = []
    for rows, own_keys, own_y in _by_target(keys, y):
        link = row_numbers.copy()
        link[rows] = row_numbers[rows][_originals(own_keys, own_y)]
        links.append(link)
    original = links[0] if len(links) == 1 else _first_of_linked(links)
    return None if (original == row_numbers).all() else original


def unlikely(keys: Sequence[np.ndarray], y: np.ndarray, times: float) -> np.ndarray:
    """Whether each row would hardly come again by chance, in a table `times` as long as these."""
    is_unlikely = np.zeros(len(y), dtype=bool)
    for rows, own_keys, own_y in _by_target(keys, y):
        is_unlikely[rows] |= _unlikely(own_keys, own_y, times)
    return is_unlikely


def _by_target(
    keys: Sequence[np.ndarray], y: np.ndarray
) -> Iterator[tuple[np.ndarray | slice, Sequence[np.ndarray], np.ndarray]]:
    """For each target: the rows that have it, and their keys and values."""
    if y.ndim == 1:
        yield slice(None), keys, y
        return
    for values in y.T:
        rows = ~np.isnan(values)
        yield rows, [key[rows] for key in keys], values[rows]


def _first_of_linked(links: Sequence[np.ndarray]) -> np.ndarray:
    """For each row, the first of those that a chain of these (n,) originals joins it to."""
    first = np.arange(len(links[0]))
    while True:
        before = first.copy()
        for link in links:
            np.minimum.at(first, link, first.copy())
            first = first[link]
        if (first == before).all():
            return first


def _originals(keys: Sequence[np.ndarray], y: np.ndarray) -> np.ndarray:
    distinct = DistinctRows.of(keys, y)
    if len(distinct.first) == len(y):
        return np.arange(len(y))

    # However coarse a table is, chance does not make the count of each row a multiple of 2, say.
    multiple = 1
    if len(distinct.first) >= LEAST_ROWS_FOR_A_MULTIPLE:
        multiple = int(np.gcd.reduce(distinct.counts))
    # With equal rows side by side, each run of `multiple` rows copies the first of the run.
    order = np.argsort(distinct.of_row, kind="stable")
    original = np.empty(len(y), dtype=np.int64)
    original[order] = np.repeat(order[::multiple], multiple)

    if len(distinct.first) >= FEW_ROWS:
        copied = _copied(keys, y, distinct, multiple)
        original = np.where(copied[distinct.of_row], distinct.first[distinct.of_row], original)
    return original


def _unlikely(keys: Sequence[np.ndarray], y: np.ndarray, times: float) -> np.ndarray:
    distinct = DistinctRows.of(keys, y)
    if len(distinct.first) < FEW_ROWS:
        return np.zeros(len(y), dtype=bool)
    expected = times * _equal_by_chance(keys, y, distinct)
    is_unlikely = (expected < RARE) & (distinct.counts < COMMON * len(y))
    return is_unlikely[distinct.of_row]


def _copied(
    keys: Sequence[np.ndarray], y: np.ndarray, distinct: DistinctRows, multiple: int
) -> np.ndarray:
    """(m,) whether all repeats of each distinct row are copies.

    The table is there `multiple` times over, and is judged as if it were there once.
    """
    counts = distinct.counts // multiple
    expected = _equal_by_chance(keys, y, distinct._replace(counts=counts))
    stands_out = counts >= max(COMMON * len(y) / multiple, STANDS_OUT * np.median(counts))
    suspect = (expected < RARE * counts) & ~stands_out
    repeats = (counts[suspect] - 1).sum()
    if repeats > CHANCE_SLACK + CHANCE_FACTOR * expected[suspect].sum():
        return suspect
    return np.zeros_like(suspect)


def _equal_by_chance(
    keys: Sequence[np.ndarray], y: np.ndarray, distinct: DistinctRows
) -> np.ndarray:
    """(m,) how many other rows chance would make equal to each distinct row."""
    counts = distinct.counts
    total = counts.sum()
    targets = y[distinct.first]

    # Keys agree by chance as often as independent columns would, or as they are seen to.
    if_independent = np.full(len(counts), float(total))
    for values in keys:
        if_independent *= _others_sharing(values[distinct.first], counts) / (total - counts)
    as_seen = _others_sharing(distinct.key_hashes, counts)
    if (as_seen > 0).mean() < SHARED_KEYS:
        return if_independent
    expected = np.maximum(if_independent, as_seen) * _others_sharing(targets, counts) / total

    # That takes the target to be independent of the keys. Where it is not, rows with equal keys
    # have targets near each other, and a target is about as likely as those next to it.
    neighbours = _rows_with_near_targets(distinct.key_hashes, targets, counts)
    pairs_per_step = (counts * neighbours).sum() / (2 * NEAR)
    pairs_expected = max(1, (counts * expected).sum())
    lift = max(1, pairs_per_step / pairs_expected)
    return np.maximum(lift * expected, neighbours / NEAR)


def _others_sharing(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(m,) for each distinct row, how many rows have its value and are not equal to it."""
    _, value_of_row = np.unique(values, return_inverse=True)
    rows_per_value = np.bincount(value_of_row, weights=counts)
    return rows_per_value[value_of_row] - counts


def _rows_with_near_targets(
    key_hashes: np.ndarray, targets: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """(m,) for each distinct row, how many rows have its keys and a target 1 to NEAR steps away.

    A step is the least distance between two different targets.
    """
    step = np.diff(np.unique(targets)).min(initial=np.inf)
    reach = (NEAR + 0.5) * step
    order = np.lexsort((targets, key_hashes))
    neighbours = np.zeros(len(targets))
    for apart in range(1, NEAR + 1):
        lower = order[:-apart]
        higher = order[apart:]
        same_keys = key_hashes[lower] == key_hashes[higher]
        is_near = same_keys & (targets[higher] - targets[lower] < reach)
        neighbours[lower] += np.where(is_near, counts[higher], 0)
        neighbours[higher] += np.where(is_near, counts[lower], 0)
    return neighbours
