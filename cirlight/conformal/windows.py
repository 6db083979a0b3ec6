"""The kernel of CIR and CIR+: one nested family of windows per row, with no loop over rows.

Growing takes the narrower neighbour, the lower one in a tie. Shrinking drops the wider end, the
upper one in a tie. The anchor is the lowest of the shortest windows.

Either walk merges two queues of bins, the lower and the upper one. A bin's turn is decided by
its key: the running maximum of the widths counted outward, or their running minimum counted
inward. A score needs the key of one bin on each side. Bounds need all keys up to the threshold,
which are laid out (bins, rows), so that each operation runs along the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from cirlight.conformal.outer import margin, score_outside
from cirlight.conformal.queues import Queue, Widths
from cirlight.conformal.scores import Targets, Threshold, as_bits

Pairwise = Callable[..., Tensor]


@dataclass(frozen=True)
class Windows:
    """The windows around an anchor of `anchor` bins. With `plus`, bin widths break ties."""

    anchor: int
    plus: bool

    def score(self, edges: Tensor, y: Targets) -> tuple[Tensor, Tensor]:
        """The first window that holds y and the width of the bin that it added, each (n,)."""
        bins, start = edges.shape[1] - 1, self._anchor_start(edges)
        end = start + self.anchor
        # A window holds y unless it starts past edge `last` or ends before edge `first`.
        first = torch.searchsorted(edges, y.up[:, None])[:, 0]
        last = torch.searchsorted(edges, y.down[:, None], right=True)[:, 0] - 1

        outside = bins - self.anchor
        widths = Widths(edges, outside)

        # Shrinking loses y with the bin below it or the bin above it, whichever goes first.
        inside = widths.run(start, self.anchor)
        lower, upper = Queue(inside, backwards=False), Queue(inside, backwards=True)
        by_lower = last - start + upper.until(torch.lt, lower.least(last - start))
        by_upper = end - first + lower.until(torch.le, upper.least(end - first))
        steps = self.anchor - torch.minimum(by_lower, by_upper).clamp(max=self.anchor)
        added = torch.where(by_lower < by_upper, last, first - 1)

        if outside:
            lower = Queue(widths.run(start - outside, outside), backwards=True)
            upper = Queue(widths.run(end, outside), backwards=False)
            below, above = last < start, first > end
            ahead = upper.until(torch.ge, lower.most(start - 1 - last)).minimum(bins - end)
            behind = lower.until(torch.gt, upper.most(first - 1 - end)).minimum(start)
            steps = torch.where(above, first - start + behind, steps)
            steps = torch.where(below, end - last + ahead, steps)
            added = torch.where(below, last, torch.where(above, first - 1, added))

        sizes = torch.zeros_like(y.up)
        if self.plus:
            sizes = widths.at(added.clamp(0, bins - 1)).masked_fill(steps == 0, 0)
        return score_outside(edges, y, steps, sizes)

    def bounds(self, edges: Tensor, threshold: Threshold) -> Tensor:
        """The (n, 2) ends of the y that score at most `threshold`."""
        bins = edges.shape[1] - 1
        least, most = (min(step, bins) for step in threshold.steps)
        k = _clamp(threshold.step, 0, bins)
        plus = self.plus and threshold.steps[0] <= bins
        start_of = self._starts(edges, max(least - plus, 0), most)
        start = start_of(k)
        end = start + k
        if plus:
            smaller = _clamp(k - 1, 0, bins)
            inner = start_of(smaller)
            added = (end - 1 - (inner - start) * smaller).clamp(min=0)  # the first bin or the last
            drop = _widths(edges, added, 1)[0] > threshold.size
            if isinstance(threshold.step, Tensor):
                drop = drop & (threshold.step <= bins)
            # Arithmetic, because `where` branches on each row and mispredicts half of them.
            drop = drop.long()
            start, end = start + drop * (inner - start), end + drop * (inner + smaller - end)
        bounds = edges.gather(1, torch.stack([start, end], 1))
        if threshold.steps[1] <= bins:
            return bounds
        beyond = margin(edges, threshold)
        return bounds + torch.stack([-beyond, beyond], 1)

    def _anchor_start(self, edges: Tensor) -> Tensor:
        spans = edges[:, self.anchor :] - edges[:, : -self.anchor]
        return (spans if torch.compiler.is_exporting() else as_bits(spans)).argmin(1)

    def _starts(self, edges: Tensor, least: int, most: int) -> Callable[[int | Tensor], Tensor]:
        """A function from k, between `least` and `most`, to the first edge of window k."""
        start = self._anchor_start(edges)
        shrink, grow = self.anchor - least, most - self.anchor
        inward = self._inward_keys(edges, start, shrink) if shrink > 0 else None
        outward = self._outward_keys(edges, start, grow) if grow > 0 else None

        def start_of(k: int | Tensor) -> Tensor:
            index = start
            if inward is not None:
                index = index + _from_lower(*inward, self.anchor - k, torch.gt)
            if outward is not None:
                index = (index - _from_lower(*outward, k - self.anchor, torch.le)).clamp(min=0)
            return index

        return start_of

    def _inward_keys(self, edges: Tensor, start: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Keys of the first `count` bins inside each end of the anchor, each (count, n)."""
        lower = _widths(edges, start, count)
        upper = _widths(edges, start + (self.anchor - count), count)
        return _running(lower, torch.minimum), _running(upper.flip(0), torch.minimum)

    def _outward_keys(self, edges: Tensor, start: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Keys of the first `count` bins outside each end; infinite where the bins run out."""
        end, ramp = start + self.anchor, _ramp(count, edges)
        lower = _widths(edges, start - count, count, overhang=True).flip(0)
        upper = _widths(edges, end, count, overhang=True)
        lower = lower.masked_fill(ramp >= start, torch.inf)
        upper = upper.masked_fill(ramp >= edges.shape[1] - 1 - end, torch.inf)
        return _running(lower, torch.maximum), _running(upper, torch.maximum)


def _from_lower(
    lower: Tensor, upper: Tensor, moves: int | Tensor, before: Pairwise
) -> Tensor | int:
    """How many of the first `moves` bins come from the lower queue.

    Its bin i does when it goes before bin moves - 1 - i of the upper queue.
    """
    if isinstance(moves, int):
        return _count(before, lower[:moves], upper[:moves].flip(0)) if moves > 0 else 0
    rival = moves - 1 - _ramp(lower.shape[0], lower)
    return (before(lower, upper.gather(0, rival.clamp(min=0))) & (rival >= 0)).sum(0)


# An exported graph takes the plain form of each step below; otherwise it is the fast one.


def _running(keys: Tensor, extreme: Pairwise) -> Tensor:
    """The running minimum or maximum down the first axis. cummax is slow, and ONNX has none."""
    if torch.compiler.is_exporting():
        for span in (2**i for i in range((keys.shape[0] - 1).bit_length())):
            keys = torch.cat([keys[:span], extreme(keys[span:], keys[:-span])])
    else:
        for previous, row in pairwise(keys.unbind(0)):
            extreme(previous, row, out=row)
    return keys


def _widths(edges: Tensor, first: Tensor, count: int, overhang: bool = False) -> Tensor:
    """The (count, n) widths from each row's bin `first` on. Overhanging ones mean nothing."""
    if torch.compiler.is_exporting():
        run = edges.T.gather(0, (first + _ramp(count + 1, edges)).clamp(0, edges.shape[1] - 1))
        return run[1:] - run[:-1]
    flat = edges.view(-1)
    first = first + torch.arange(0, len(flat), edges.shape[1], device=edges.device)
    if overhang or count < 16:
        index = first + _ramp(count + 1, edges)
        index = index.clamp_(0, len(flat) - 1) if overhang else index
        run = flat.index_select(0, index.view(-1)).view(index.shape)
    else:
        run = flat.unfold(0, count + 1, 1).index_select(0, first).T.contiguous()
    return run[1:] - run[:-1]


def _count(holds: Pairwise, left: Tensor, right: Tensor) -> Tensor:
    if torch.compiler.is_exporting():
        return holds(left, right).sum(0)
    return holds(left, right, out=torch.empty_like(left)).sum(0).long()


def _ramp(length: int, like: Tensor) -> Tensor:
    return torch.arange(length, device=like.device)[:, None]


def _clamp(value: int | Tensor, low: int, high: int) -> int | Tensor:
    return value.clamp(low, high) if isinstance(value, Tensor) else max(low, min(value, high))
