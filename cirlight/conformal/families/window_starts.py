"""Where each row's window of k bins starts. `windows` says what the queues and their keys are.

Keys are laid out (bins, rows), so that each operation runs along the rows. Several steps have two
forms with the same result: a plain one for an exported graph, and otherwise a fast one.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.conformal.scores import as_bits

# A function of two tensors such as torch.gt or torch.minimum, which takes `out`.
Elementwise = Callable[..., Tensor]
# From this many bins on, widths are copied as runs and transposed, and not picked one by one.
LONG_RUN = 16


class Keys(NamedTuple):
    """The (count, n) keys of the first bins in each queue."""

    lower: Tensor
    upper: Tensor


class WindowStarts:
    """The windows of `smallest` to `largest` bins, for (n, T + 1) edges."""

    def __init__(self, edges: Tensor, anchor_bins: int, smallest: int, largest: int) -> None:
        self._anchor_bins = anchor_bins
        self._start = anchor_start(edges, anchor_bins)
        most_dropped = anchor_bins - smallest
        most_added = largest - anchor_bins
        self._inward = self._inward_keys(edges, most_dropped) if most_dropped > 0 else None
        self._outward = self._outward_keys(edges, most_added) if most_added > 0 else None

    def of(self, k: int | Tensor) -> Tensor:
        """The (n,) index of the first edge of window k. `k` is one for all rows, or (n,)."""
        start = self._start
        if self._inward is not None:
            dropped = _moves_of_lower(self._inward, self._anchor_bins - k, goes_first=torch.gt)
            start = start + dropped
        if self._outward is not None:
            added = _moves_of_lower(self._outward, k - self._anchor_bins, goes_first=torch.le)
            start = (start - added).clamp(min=0)
        return start

    def _inward_keys(self, edges: Tensor, count: int) -> Keys:
        """For the first `count` bins inside each end of the anchor."""
        lower = bin_widths(edges, self._start, count)
        upper = bin_widths(edges, self._start + (self._anchor_bins - count), count).flip(0)
        return Keys(_running(lower, torch.minimum), _running(upper, torch.minimum))

    def _outward_keys(self, edges: Tensor, count: int) -> Keys:
        """For the first `count` bins outside each end; infinite where the bins run out."""
        bins = edges.shape[1] - 1
        end = self._start + self._anchor_bins
        lower = bin_widths(edges, self._start - count, count, overhang=True).flip(0)
        upper = bin_widths(edges, end, count, overhang=True)
        places = _counting_column(count, edges)
        lower = lower.masked_fill(places >= self._start, torch.inf)
        upper = upper.masked_fill(places >= bins - end, torch.inf)
        return Keys(_running(lower, torch.maximum), _running(upper, torch.maximum))


def anchor_start(edges: Tensor, anchor_bins: int) -> Tensor:
    """The (n,) index of the first edge of each row's shortest window of `anchor_bins` bins."""
    lengths = edges[:, anchor_bins:] - edges[:, :-anchor_bins]
    if torch.compiler.is_exporting():
        return lengths.argmin(1)
    return as_bits(lengths).argmin(1)


def bin_widths(edges: Tensor, first: Tensor, count: int, overhang: bool = False) -> Tensor:
    """The (count, n) widths from each row's bin `first` on.

    With `overhang`, the run may pass an end of its row. The widths out there mean nothing.
    """
    run = _edge_runs(edges, first, count + 1, overhang)
    return run[1:] - run[:-1]


def _edge_runs(edges: Tensor, first: Tensor, length: int, overhang: bool) -> Tensor:
    """The (length, n) edges from each row's edge `first` on."""
    columns = edges.shape[1]
    if torch.compiler.is_exporting():
        index = first + _counting_column(length, edges)
        return edges.T.gather(0, index.clamp(0, columns - 1))
    flat = edges.view(-1)
    flat_first = first + torch.arange(0, flat.numel(), columns, device=edges.device)
    if length > LONG_RUN and not overhang:
        return flat.unfold(0, length, 1).index_select(0, flat_first).T.contiguous()
    index = flat_first + _counting_column(length, edges)
    if overhang:
        index.clamp_(0, flat.numel() - 1)
    return flat.index_select(0, index.view(-1)).view(index.shape)


def _moves_of_lower(keys: Keys, moves: int | Tensor, goes_first: Elementwise) -> Tensor | int:
    """How many of the first `moves` bins of the merged queues come from the lower one.

    Its bin i does if it goes before its rival, which is bin moves - 1 - i of the upper queue.
    """
    if isinstance(moves, int):
        if moves <= 0:
            return 0
        return _count(goes_first, keys.lower[:moves], keys.upper[:moves].flip(0))
    rivals = moves - 1 - _counting_column(keys.lower.shape[0], keys.lower)
    rival_keys = keys.upper.gather(0, rivals.clamp(min=0))
    return (goes_first(keys.lower, rival_keys) & (rivals >= 0)).sum(0)


def _running(keys: Tensor, extreme: Elementwise) -> Tensor:
    """The running minimum or maximum down the first axis. cummax is slow, and ONNX has none."""
    if torch.compiler.is_exporting():
        span = 1  # each key is the extreme of this many, up to itself
        while span < keys.shape[0]:
            keys = torch.cat([keys[:span], extreme(keys[span:], keys[:-span])])
            span *= 2
        return keys
    for previous, current in pairwise(keys.unbind(0)):
        extreme(previous, current, out=current)
    return keys


def _count(holds: Elementwise, left: Tensor, right: Tensor) -> Tensor:
    """For how many of each column's pairs the comparison holds."""
    if torch.compiler.is_exporting():
        return holds(left, right).sum(0)
    return holds(left, right, out=torch.empty_like(left)).sum(0).long()  # floats add faster


def _counting_column(length: int, like: Tensor) -> Tensor:
    """0, 1, … as (length, 1), on the device of `like`."""
    return torch.arange(length, device=like.device)[:, None]
