"""Queues of bins, from which `windows` counts the bins that go before a target's.

Each row's queue lies along its memory. Widths and masks are integers here (see `as_bits`), which
a CPU compares and reduces several times faster than floats and booleans.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.conformal.scores import as_bits

# A comparison such as torch.lt, which takes `out`.
Comparison = Callable[..., Tensor]
_ALL_BITS = -1


class Widths:
    """The widths of the bins of (n, T + 1) edges, from which runs are cut.

    A run may overhang either end of its row by `overhang` bins. Those widths mean nothing.
    """

    def __init__(self, edges: Tensor, overhang: int) -> None:
        flat = edges.view(-1)
        end = overhang + len(flat) - 1
        self._widths = flat.new_empty(len(flat) + 2 * overhang)
        self._widths[:overhang] = 0
        self._widths[end:] = 0
        torch.sub(flat[1:], flat[:-1], out=self._widths[overhang:end])
        self._row_starts = torch.arange(overhang, end + 1, edges.shape[1], device=flat.device)

    def run(self, first: Tensor, length: int) -> Tensor:
        """The (n, length) widths from each row's bin `first` on, as bits."""
        return _runs(as_bits(self._widths), self._row_starts + first, length)

    def at(self, index: Tensor) -> Tensor:
        """The (n,) width of each row's bin `index`."""
        return self._widths.index_select(0, self._row_starts + index)


class Queue(NamedTuple):
    """(n, length) widths as bits, which are taken from the first on, or `backwards` from the last.

    A place is (n,), and counts from 0 in the order in which the bins are taken.
    """

    widths: Tensor
    backwards: bool

    def narrowest_up_to(self, place: Tensor) -> Tensor:
        """The least width of the bins up to and including `place`, as (n, 1)."""
        mask = self._mask(place, within=0, beyond=torch.iinfo(self.widths.dtype).max)
        return torch.maximum(mask, self.widths, out=mask).amin(1, keepdim=True)

    def widest_up_to(self, place: Tensor) -> Tensor:
        """The greatest width of the bins up to and including `place`, as (n, 1)."""
        mask = self._mask(place, within=_ALL_BITS, beyond=0)
        return mask.bitwise_and_(self.widths).amax(1, keepdim=True)

    def count_until(self, stops: Comparison, key: Tensor) -> Tensor:
        """How many bins come before the first for which `stops(width, key)` holds, as (n,)."""
        length = self.widths.shape[1]
        remaining = torch.arange(1, length + 1, dtype=key.dtype, device=key.device)
        if not self.backwards:
            remaining = remaining.flip(0)
        # Of the bins that stop the queue, the first has the most bins remaining.
        stopping = stops(self.widths, key, out=torch.empty_like(self.widths))
        return length - stopping.mul_(remaining).amax(1).long()

    def _mask(self, place: Tensor, within: int, beyond: int) -> Tensor:
        """(n, length): `within` for the bins up to and including `place`, and then `beyond`.

        Each row is a run of one pattern, which is faster to copy than to compute.
        """
        length = self.widths.shape[1]
        place = place.clamp(0, length - 1)
        pattern = self.widths.new_full((2 * length,), beyond)
        if self.backwards:
            pattern[length:] = within
            return _runs(pattern, place + 1, length)
        pattern[:length] = within
        return _runs(pattern, length - 1 - place, length)


def _runs(flat: Tensor, firsts: Tensor, length: int) -> Tensor:
    """The (n, length) values of `flat` from each of the (n,) `firsts` on."""
    return flat.unfold(0, length, 1).index_select(0, firsts)
