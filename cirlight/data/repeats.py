"""Rows that are copies of each other, and not equal by chance.

A copy of a training row among the calibration rows makes the intervals far too narrow. But a coarse
table repeats by chance, and new rows will repeat it too: its equal rows are not copies.
"""

from collections.abc import Sequence

import numpy as np

from cirlight.data import hashing

# Equal rows are suspect if chance would give fewer than this share of them.
RARE = 0.05
# A row that stands out with this share of the table, like one of zeros, will come again.
COMMON = 0.01
# Targets this many steps apart count as next to each other.
NEAR = 5
# With fewer different rows than this, a table counts as coarse.
FEW_ROWS = 30


def originals(features: Sequence[np.ndarray], y: np.ndarray) -> np.ndarray | None:
    """For each row the number of the first row that it copies, or its own; None if none copies.

    >>> x, y = np.random.default_rng(0).normal(size=(2, 100))
    >>> rows = [*range(100), 3, 4, 5, 5]
    >>> originals([x[rows]], y[rows])[-6:].tolist()
    [98, 99, 3, 4, 5, 5]
    """
    rows = len(y)
    same_x = hashing.of_rows(features, rows)
    _, first, which, counts = np.unique(
        hashing.of_rows([same_x, y], rows),
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    if len(first) == rows:
        return None
    # However coarse a table is, chance does not give each of its rows a multiple of times.
    times = int(np.gcd.reduce(counts)) if len(first) >= 10 else 1
    order = np.argsort(which, kind="stable")
    found = np.empty(rows, dtype=np.int64)
    found[order] = np.repeat(order[::times], times)
    if len(first) >= FEW_ROWS:
        counts = counts // times
        expected = _by_chance([f[first] for f in features], same_x[first], y[first], counts)
        usual = counts >= max(COMMON * rows / times, 20 * np.median(counts))
        rare = (expected < RARE * counts) & ~usual
        if (counts[rare] - 1).sum() > 2 + 3 * expected[rare].sum():
            found = np.where(rare[which], first[which], found)
    return None if (found == np.arange(rows)).all() else found


def unlikely(features: Sequence[np.ndarray], y: np.ndarray, times: float) -> np.ndarray:
    """Whether each row would hardly come again by chance, in a table `times` as long as these."""
    same_x = hashing.of_rows(features, len(y))
    _, first, which, counts = np.unique(hashing.of_rows([same_x, y], len(y)), True, True, True)
    if len(first) < FEW_ROWS:
        return np.zeros(len(y), dtype=bool)
    expected = times * _by_chance([f[first] for f in features], same_x[first], y[first], counts)
    return ((expected < RARE) & (counts < COMMON * len(y)))[which]


def _by_chance(
    features: Sequence[np.ndarray], same_x: np.ndarray, y: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """How many others chance would make equal to each different row, which has `counts` rows."""
    total = counts.sum()

    def others(values: np.ndarray) -> np.ndarray:
        which = np.unique(values, return_inverse=True)[1]
        return np.bincount(which, counts)[which] - counts

    # Features agree by chance as often as independent columns would, or as they are seen to.
    alike = np.full(len(y), float(total))
    for values in features:
        alike *= others(values) / (total - counts)
    seen = others(same_x)
    if (seen > 0).mean() < 0.01:  # the features settle the target
        return alike
    expected = np.maximum(alike, seen) * others(y) / total

    # Given its features, a count is about as likely as those next to it.
    order, step = np.lexsort((y, same_x)), np.diff(np.unique(y)).min(initial=np.inf)
    beside = np.zeros(len(y))
    for apart in range(1, NEAR + 1):
        low, high = order[:-apart], order[apart:]
        near = (same_x[low] == same_x[high]) & (y[high] - y[low] < (NEAR + 0.5) * step)
        beside[low] += near * counts[high]
        beside[high] += near * counts[low]
    lift = max(1, (counts * beside).sum() / (2 * NEAR) / max(1, (counts * expected).sum()))
    return np.maximum(lift * expected, beside / NEAR)
