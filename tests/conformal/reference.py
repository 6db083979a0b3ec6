"""The method, one row at a time, in plain Python. The kernel is held to it."""

import math
from fractions import Fraction
from typing import NamedTuple


class Window(NamedTuple):
    """The indices of its first and last edge, and the width of the bin that its step added."""

    low: int
    high: int
    added_width: float


def windows(edges, alpha, rate):
    """The windows of 0 to T bins."""
    bins = len(edges) - 1
    width = [edges[i + 1] - edges[i] for i in range(bins)]
    size = max(1, math.ceil(Fraction(str(rate)) * (1 - Fraction(str(alpha))) * bins))
    start = min(range(bins - size + 1), key=lambda i: edges[i + size] - edges[i])
    family = {}
    low = start
    high = start + size
    for k in range(size, 0, -1):
        family[k] = Window(low, high, max(width[low], width[high - 1]))
        if width[low] > width[high - 1]:
            low += 1
        else:
            high -= 1
    family[0] = Window(low, high, 0)
    low = start
    high = start + size
    for k in range(size + 1, bins + 1):
        if high == bins or (low > 0 and width[low - 1] <= width[high]):
            low -= 1
            family[k] = Window(low, high, width[low])
        else:
            high += 1
            family[k] = Window(low, high, width[high - 1])
    return [family[k] for k in range(bins + 1)]


def ranked_bins(edges):
    return sorted(range(len(edges) - 1), key=lambda i: edges[i + 1] - edges[i])


def spread(edges):
    return (edges[-1] - edges[0]) or 1


def score(edges, y, method, alpha, rate):
    if not edges[0] <= y <= edges[-1]:
        return len(edges), max(edges[0] - y, y - edges[-1]) / spread(edges)
    if method == "cir_set":
        holds = [edges[i] <= y <= edges[i + 1] for i in ranked_bins(edges)]
        return 1 + holds.index(True), 0
    for k, (low, high, added) in enumerate(windows(edges, alpha, rate)):
        if edges[low] <= y <= edges[high]:
            return k, added if method == "cir+" else 0


def pieces(edges, threshold, method, alpha, rate):
    k, size = threshold
    if k == len(edges):
        return [[edges[0] - size * spread(edges), edges[-1] + size * spread(edges)]]
    if method == "cir_set":
        runs = []
        for i in sorted(ranked_bins(edges)[:k]):
            if runs and runs[-1][1] == edges[i]:
                runs[-1][1] = edges[i + 1]
            else:
                runs.append([edges[i], edges[i + 1]])
        return runs
    family = windows(edges, alpha, rate)
    window = family[k]
    if method == "cir+" and window.added_width > size:
        window = family[k - 1]
    return [[edges[window.low], edges[window.high]]]
