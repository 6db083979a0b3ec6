"""The family of `cir` and `cir+`: nested windows of adjacent bins, with no loop over rows.

A row's *edges* are its T + 1 predicted quantiles. A *bin* lies between two adjacent edges. All T
bins are equally likely, so the narrow ones are where the target is dense.

Window k has k bins, and holds window k - 1. The *anchor* is the shortest window of `anchor_bins`
bins, the lowest one in a tie. Growing from it takes the narrower neighbour, the lower one in a tie.
Shrinking from it drops the wider end, the upper one in a tie.

A target's *score* is a pair. Its *step* is the k of the first window that holds it. Its *size* is
the width of the bin that this window added, or 0 for `cir`. A threshold is such a pair too.

Here the bins are 4, 2, 1 and 3 wide, and the anchor runs from 4 to 7:

>>> from cirlight.conformal.families import score
>>> edges = torch.tensor([[0.0, 4, 6, 7, 10]])
>>> windows = Windows(anchor_bins=2, plus=True)
>>> [windows.bounds(edges, Threshold.for_all_rows(k, torch.inf)).tolist() for k in (1, 2, 3, 4)]
[[[6.0, 7.0]], [[4.0, 7.0]], [[4.0, 10.0]], [[0.0, 10.0]]]
>>> score([windows], edges, y=torch.tensor([8.0]))
[RowScores(steps=tensor([3], dtype=torch.int32), sizes=tensor([3.]))]

Growing or shrinking merges two queues of bins, one at each end of the anchor. Taking one bin at a
time would be a loop of up to T turns, which *keys* avoid. A bin must wait for those ahead of it in
its queue, so its key is the greatest width up to it when growing, and the least when shrinking.
Keys are sorted along a queue, so a bin's turn can be counted: it follows the bins ahead of it, and
those of the other queue whose keys go first. A score needs the key of one bin (`queues`). Bounds
need all keys up to the threshold (`window_starts`).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.conformal.families.family import Targets
from cirlight.conformal.families.outer import margin, score_outside
from cirlight.conformal.families.queues import Queue, Widths
from cirlight.conformal.families.window_starts import WindowStarts, anchor_start, bin_widths
from cirlight.conformal.ranks import decimal
from cirlight.conformal.scores import RowScores, Threshold


class Window(NamedTuple):
    """The (n,) indices of the first and the last edge of each row's window."""

    start: Tensor
    end: Tensor


class Entry(NamedTuple):
    """For each row, the first window that holds y, and the index of the bin that it added."""

    step: Tensor
    added_bin: Tensor


def bins_in_anchor(alpha: float, rate: float, bins: int) -> int:
    """The share 1 - alpha of all `bins`, times `rate`, rounded up.

    `rate` is the head's setting. At its default of 1, the anchor is the interval that would be
    right if the edges were exact.

    >>> bins_in_anchor(alpha=0.1, rate=1, bins=100), bins_in_anchor(alpha=0.1, rate=0.5, bins=100)
    (90, 45)
    """
    return max(1, math.ceil(decimal(rate) * (1 - decimal(alpha)) * bins))


@dataclass(frozen=True)
class Windows:
    """The windows around an anchor of `anchor_bins` bins. With `plus`, bin widths break ties."""

    anchor_bins: int
    plus: bool

    def score(self, edges: Tensor, y: Targets) -> RowScores:
        """The first window that holds y and, with `plus`, the width of the bin that it added."""
        bins = edges.shape[1] - 1
        start = anchor_start(edges, self.anchor_bins)
        anchor = Window(start, start + self.anchor_bins)
        widths = Widths(edges, overhang=bins - self.anchor_bins)

        entry = self._entry_by_shrinking(widths, anchor, y)
        if self.anchor_bins < bins:
            entry = self._entry_by_growing(widths, anchor, y, bins, inside=entry)

        if self.plus:
            sizes = widths.at(entry.added_bin.clamp(0, bins - 1))
            sizes = sizes.masked_fill(entry.step == 0, 0)  # window 0 is a point
        else:
            sizes = torch.zeros_like(y.up)  # y.up only lends its (n,) shape, dtype and device
        return score_outside(edges, y, RowScores(entry.step, sizes))

    def _entry_by_shrinking(self, widths: Widths, anchor: Window, y: Targets) -> Entry:
        """For a y in the anchor: it is lost when either end of the window passes it."""
        inside = widths.run(anchor.start, self.anchor_bins)
        lower = Queue(inside, backwards=False)
        upper = Queue(inside, backwards=True)

        # How many bins each end can drop and still hold y.
        lower_spare = y.edge_below - anchor.start
        upper_spare = anchor.end - y.edge_above
        # How many both ends have dropped together, by the time that each would drop one more.
        # lt against le is the tie rule: of two equal widths, the upper bin is dropped first.
        lower_turn = lower_spare + upper.count_until(torch.lt, lower.narrowest_up_to(lower_spare))
        upper_turn = upper_spare + lower.count_until(torch.le, upper.narrowest_up_to(upper_spare))

        dropped = torch.minimum(lower_turn, upper_turn).clamp(max=self.anchor_bins)
        added_bin = torch.where(lower_turn < upper_turn, y.edge_below, y.edge_above - 1)
        return Entry(self.anchor_bins - dropped, added_bin)

    def _entry_by_growing(
        self, widths: Widths, anchor: Window, y: Targets, bins: int, inside: Entry
    ) -> Entry:
        """For a y outside the anchor: one end grows to reach it, and the other grows meanwhile.

        The other rows keep their entry from `inside`.
        """
        length = bins - self.anchor_bins
        lower = Queue(widths.run(anchor.start - length, length), backwards=True)
        upper = Queue(widths.run(anchor.end, length), backwards=False)

        # ge against gt is the tie rule: of two equal widths, the lower bin is added first.
        lower_key = lower.widest_up_to(anchor.start - 1 - y.edge_below)
        upper_gain = upper.count_until(torch.ge, lower_key).minimum(bins - anchor.end)
        step_if_below = anchor.end - y.edge_below + upper_gain

        upper_key = upper.widest_up_to(y.edge_above - 1 - anchor.end)
        lower_gain = lower.count_until(torch.gt, upper_key).minimum(anchor.start)
        step_if_above = y.edge_above - anchor.start + lower_gain

        is_above = y.edge_above > anchor.end
        step = torch.where(is_above, step_if_above, inside.step)
        added_bin = torch.where(is_above, y.edge_above - 1, inside.added_bin)
        is_below = y.edge_below < anchor.start
        step = torch.where(is_below, step_if_below, step)
        added_bin = torch.where(is_below, y.edge_below, added_bin)
        return Entry(step, added_bin)

    def bounds(self, edges: Tensor, threshold: Threshold) -> Tensor:
        """The (n, 2) ends of window k, for a threshold (k, size).

        With `plus`, it is window k - 1 where the bin that step k adds is wider than `size`.
        """
        bins = edges.shape[1] - 1
        least_step, greatest_step = threshold.step_range
        may_step_back = self.plus and least_step <= bins
        smallest = max(least_step - 1, 0) if may_step_back else min(least_step, bins)
        starts = WindowStarts(edges, self.anchor_bins, smallest, largest=min(greatest_step, bins))

        k = _clamp(threshold.step, 0, bins)
        start = starts.of(k)
        window = Window(start, start + k)
        if may_step_back:
            previous_k = _clamp(k - 1, 0, bins)
            window = _without_wide_bin(edges, window, starts, previous_k, threshold)

        bounds = edges.gather(1, torch.stack([window.start, window.end], 1))
        if greatest_step <= bins:
            return bounds
        beyond = margin(edges, threshold)
        return bounds + torch.stack([-beyond, beyond], 1)


def _without_wide_bin(
    edges: Tensor,
    window: Window,
    starts: WindowStarts,
    previous_k: int | Tensor,
    threshold: Threshold,
) -> Window:
    """`window`, or the one before it where the added bin is wider than the threshold's size.

    The one before has `previous_k` bins. The choice is made by arithmetic, because `where` branches
    on each row and mispredicts half of them.
    """
    previous_start = starts.of(previous_k)
    start_moves = previous_start - window.start  # 1 if the added bin is the first, 0 if the last
    end_moves = previous_start + previous_k - window.end
    added_bin = (window.end - 1 - start_moves * previous_k).clamp(min=0)
    too_wide = bin_widths(edges, added_bin, 1)[0] > threshold.size
    if isinstance(threshold.step, Tensor):  # past the outer edges, a size is no width
        too_wide = too_wide & (threshold.step < edges.shape[1])
    steps_back = too_wide.long()
    return Window(window.start + steps_back * start_moves, window.end + steps_back * end_moves)


def _clamp(value: int | Tensor, low: int, high: int) -> int | Tensor:
    if isinstance(value, Tensor):
        return value.clamp(low, high)
    return max(low, min(value, high))
