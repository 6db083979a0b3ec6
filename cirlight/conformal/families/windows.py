"""The family of `cir` and `cir+`: nested windows of adjacent bins, with no loop over rows.

Window k has k bins. The anchor is the shortest window of its size, the lowest one in a tie.
Growing from it takes the narrower neighbour, the lower one in a tie. Shrinking from it drops the
wider end, the upper one in a tie.

Either way, two queues of bins are merged: the lower and the upper one. A bin's turn is decided by
its *key*: the running maximum of the widths counted outward, or their running minimum counted
inward. A score needs the key of one bin, and counts the bins of the other queue that go before it
(`queues`). Bounds need all keys up to the threshold (`window_starts`).
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.conformal.families.family import Targets
from cirlight.conformal.families.outer import margin, score_outside
from cirlight.conformal.families.queues import Queue, Widths
from cirlight.conformal.families.window_starts import WindowStarts, anchor_start, bin_widths
from cirlight.conformal.scores import RowScores, Threshold


class Window(NamedTuple):
    """The (n,) indices of the first and the last edge of each row's window."""

    start: Tensor
    end: Tensor


class Entry(NamedTuple):
    """For each row, the first window that holds y, and the index of the bin that it added."""

    step: Tensor
    added_bin: Tensor


@dataclass(frozen=True)
class Windows:
    """The windows around an anchor of `anchor` bins. With `plus`, bin widths break ties."""

    anchor: int
    plus: bool

    def score(self, edges: Tensor, y: Targets) -> RowScores:
        """The first window that holds y and, with `plus`, the width of the bin that it added."""
        bins = edges.shape[1] - 1
        start = anchor_start(edges, self.anchor)
        anchor = Window(start, start + self.anchor)
        widths = Widths(edges, overhang=bins - self.anchor)

        entry = self._entry_by_shrinking(widths, anchor, y)
        if self.anchor < bins:
            entry = self._entry_by_growing(widths, anchor, y, bins, inside=entry)

        if self.plus:
            sizes = widths.at(entry.added_bin.clamp(0, bins - 1))
            sizes = sizes.masked_fill(entry.step == 0, 0)  # window 0 is a point
        else:
            sizes = torch.zeros_like(y.up)
        return score_outside(edges, y, RowScores(entry.step, sizes))

    def _entry_by_shrinking(self, widths: Widths, anchor: Window, y: Targets) -> Entry:
        """For a y in the anchor: it is lost when either end of the window passes it."""
        inside = widths.run(anchor.start, self.anchor)
        lower = Queue(inside, backwards=False)
        upper = Queue(inside, backwards=True)

        # How many bins each end can drop and still hold y.
        lower_spare = y.edge_below - anchor.start
        upper_spare = anchor.end - y.edge_above
        # How many both ends have dropped together, by the time that each would drop one more.
        lower_turn = lower_spare + upper.count_until(torch.lt, lower.narrowest_up_to(lower_spare))
        upper_turn = upper_spare + lower.count_until(torch.le, upper.narrowest_up_to(upper_spare))

        dropped = torch.minimum(lower_turn, upper_turn).clamp(max=self.anchor)
        added_bin = torch.where(lower_turn < upper_turn, y.edge_below, y.edge_above - 1)
        return Entry(self.anchor - dropped, added_bin)

    def _entry_by_growing(
        self, widths: Widths, anchor: Window, y: Targets, bins: int, inside: Entry
    ) -> Entry:
        """For a y outside the anchor: one end grows to reach it, and the other grows meanwhile.

        The other rows keep their entry from `inside`.
        """
        length = bins - self.anchor
        lower = Queue(widths.run(anchor.start - length, length), backwards=True)
        upper = Queue(widths.run(anchor.end, length), backwards=False)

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
        least_step, greatest_step = threshold.steps
        may_step_back = self.plus and least_step <= bins
        smallest = max(least_step - 1, 0) if may_step_back else min(least_step, bins)
        starts = WindowStarts(edges, self.anchor, smallest, largest=min(greatest_step, bins))

        k = _clamp(threshold.step, 0, bins)
        start = starts.of(k)
        window = Window(start, start + k)
        if may_step_back:
            window = _without_wide_bin(edges, window, starts, _clamp(k - 1, 0, bins), threshold)

        bounds = edges.gather(1, torch.stack([window.start, window.end], 1))
        if greatest_step <= bins:
            return bounds
        beyond = margin(edges, threshold)
        return bounds + torch.stack([-beyond, beyond], 1)


def _without_wide_bin(
    edges: Tensor, window: Window, starts: WindowStarts, k: int | Tensor, threshold: Threshold
) -> Window:
    """Window `k` where `window`, the next one, adds a bin that is wider than the threshold's size.

    It chooses by arithmetic, because `where` branches on each row and mispredicts half of them.
    """
    inner_start = starts.of(k)
    start_moves = inner_start - window.start  # 1 if the added bin is the first, 0 if the last
    end_moves = inner_start + k - window.end
    added_bin = (window.end - 1 - start_moves * k).clamp(min=0)
    too_wide = bin_widths(edges, added_bin, 1)[0] > threshold.size
    if isinstance(threshold.step, Tensor):  # past the outer edges, a size is no width
        too_wide = too_wide & (threshold.step < edges.shape[1])
    steps_back = too_wide.long()
    return Window(window.start + steps_back * start_moves, window.end + steps_back * end_moves)


def _clamp(value: int | Tensor, low: int, high: int) -> int | Tensor:
    if isinstance(value, Tensor):
        return value.clamp(low, high)
    return max(low, min(value, high))
