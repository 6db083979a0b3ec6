"""The kernel of CIR and CIR+: one nested family of windows per row, with no loop over rows.

Growing takes the narrower neighbour, the lower one in a tie. Shrinking drops the wider end, the
upper one in a tie. The anchor is the lowest of the shortest windows.

Either walk merges two queues of bins, the lower and the upper one. A bin's turn is decided by
its key: the running maximum of the widths counted outward, or their running minimum counted
inward. Keys are laid out (bins, rows), so that each operation runs along the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from cirlight.conformal.outer import margin, score_outside
from cirlight.conformal.scores import Targets, Threshold

Pairwise = Callable[[Tensor, Tensor], Tensor]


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

        lower, upper = self._inward_keys(edges, start, self.anchor)
        by_lower = last - start + _count(upper >= _pick(lower, last - start))
        by_upper = end - first + _count(lower > _pick(upper, end - first))
        steps = self.anchor - torch.minimum(by_lower, by_upper).clamp(max=self.anchor)
        added = torch.where(by_lower < by_upper, last, first - 1)

        if self.anchor < bins:
            lower, upper = self._outward_keys(edges, start, bins - self.anchor)
            below, above = last < start, first > end
            with_lower = end - last + _count(upper < _pick(lower, start - 1 - last))
            passed = _count(lower <= _pick(upper, first - 1 - end)).minimum(start)
            steps = torch.where(below, with_lower, torch.where(above, first - start + passed, steps))
            added = torch.where(below, last, torch.where(above, first - 1, added))

        sizes = torch.zeros_like(y.up)
        if self.plus:
            sizes = _width(edges, added.clamp(0, bins - 1)).masked_fill(steps == 0, 0)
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
            added = torch.where(start < inner, start, end - 1).clamp(min=0)
            drop = _width(edges, added) > threshold.size
            if isinstance(threshold.step, Tensor):
                drop = drop & (threshold.step <= bins)
            start, end = torch.where(drop, inner, start), torch.where(drop, inner + smaller, end)
        bounds = edges.gather(1, torch.stack([start, end], 1))
        if threshold.steps[1] <= bins:
            return bounds
        beyond = margin(edges, threshold)
        return bounds + torch.stack([-beyond, beyond], 1)

    def _anchor_start(self, edges: Tensor) -> Tensor:
        return (edges[:, self.anchor :] - edges[:, : -self.anchor]).argmin(1)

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
        if 2 * count > self.anchor:
            widths = _widths(edges, start + _ramp(self.anchor + 1, edges))
            lower, upper = widths[:count], widths[-count:]
        else:
            index = start + _ramp(count + 1, edges)
            lower, upper = _widths(edges, index), _widths(edges, index + (self.anchor - count))
        return _running(lower, torch.minimum), _running(upper.flip(0), torch.minimum)

    def _outward_keys(self, edges: Tensor, start: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Keys of the first `count` bins outside each end; infinite where the bins run out."""
        bins, ramp = edges.shape[1] - 1, _ramp(count + 1, edges)
        down, up = start - ramp, start + self.anchor + ramp
        lower = (-_widths(edges, down.clamp(min=0))).masked_fill(down[1:] < 0, torch.inf)
        upper = _widths(edges, up.clamp(max=bins)).masked_fill(up[1:] > bins, torch.inf)
        return _running(lower, torch.maximum), _running(upper, torch.maximum)


def _from_lower(lower: Tensor, upper: Tensor, moves: int | Tensor, before: Pairwise) -> Tensor | int:
    """How many of the first `moves` bins come from the lower queue.

    Its bin i does when it goes before bin moves - 1 - i of the upper queue.
    """
    if isinstance(moves, int):
        return _count(before(lower[:moves], upper[:moves].flip(0))) if moves > 0 else 0
    rival = moves - 1 - _ramp(lower.shape[0], lower)
    return _count(before(lower, upper.gather(0, rival.clamp(min=0))) & (rival >= 0))


def _running(keys: Tensor, extreme: Pairwise) -> Tensor:
    """The running minimum or maximum down the first axis, by doubling: ONNX has no cummax."""
    span = 1
    while span < keys.shape[0]:
        keys = torch.cat([keys[:span], extreme(keys[span:], keys[:-span])])
        span *= 2
    return keys


def _widths(edges: Tensor, index: Tensor) -> Tensor:
    run = edges.T.gather(0, index)
    return run[1:] - run[:-1]


def _width(edges: Tensor, index: Tensor) -> Tensor:
    return _widths(edges, index + _ramp(2, edges))[0]


def _pick(keys: Tensor, index: Tensor) -> Tensor:
    return keys.gather(0, index.clamp(0, keys.shape[0] - 1)[None])


def _count(mask: Tensor) -> Tensor:
    return mask.sum(0)


def _ramp(length: int, like: Tensor) -> Tensor:
    return torch.arange(length, device=like.device)[:, None]


def _clamp(value: int | Tensor, low: int, high: int) -> int | Tensor:
    return value.clamp(low, high) if isinstance(value, Tensor) else max(low, min(value, high))
