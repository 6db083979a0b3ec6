"""Queues of bins for scoring, with each row's queue along its memory.

Widths and masks are integers here, which a CPU compares and reduces several times faster than
floats and booleans.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.conformal.scores import as_bits


class Widths:
    """The widths of a block's bins, from which runs are cut. `spare` bins may overhang a row."""

    def __init__(self, edges: Tensor, spare: int) -> None:
        flat, size = edges.view(-1), edges.numel()
        self._flat = flat.new_empty(size + 2 * spare)
        self._flat[:spare], self._flat[spare + size - 1 :] = 0, 0
        torch.sub(flat[1:], flat[:-1], out=self._flat[spare : spare + size - 1])
        self._rows = torch.arange(spare, spare + size, edges.shape[1], device=flat.device)

    def run(self, first: Tensor, length: int) -> Tensor:
        """(n, length) widths from each row's bin `first` on. Overhanging ones mean nothing."""
        return _runs(as_bits(self._flat), self._rows + first, length)

    def at(self, index: Tensor) -> Tensor:
        return self._flat.index_select(0, self._rows + index)


class Queue(NamedTuple):
    """(n, length) widths, which are taken from the first on, or `backwards` from the last."""

    widths: Tensor
    backwards: bool

    def least(self, place: Tensor) -> Tensor:
        """The narrowest of the bins up to and including each row's `place`, as (n, 1)."""
        mask = self._up_to(place, 0, torch.iinfo(self.widths.dtype).max)
        return torch.maximum(mask, self.widths, out=mask).amin(1, keepdim=True)

    def most(self, place: Tensor) -> Tensor:
        """The widest of them."""
        return self._up_to(place, -1, 0).bitwise_and_(self.widths).amax(1, keepdim=True)

    def until(self, stops: Callable[..., Tensor], key: Tensor) -> Tensor:
        """How many bins come before the first one for which `stops(width, key)` holds."""
        length = self.widths.shape[1]
        left = torch.arange(1, length + 1, dtype=key.dtype, device=key.device)
        stopped = stops(self.widths, key, out=torch.empty_like(self.widths))
        return length - stopped.mul_(left if self.backwards else left.flip(0)).amax(1).long()

    def _up_to(self, place: Tensor, within: int, beyond: int) -> Tensor:
        """One value for the bins up to and including `place`, and another for the rest."""
        length = self.widths.shape[1]
        place, pattern = place.clamp(0, length - 1), self.widths.new_full((2 * length,), beyond)
        pattern[slice(length, None) if self.backwards else slice(length)] = within
        return _runs(pattern, place + 1 if self.backwards else length - 1 - place, length)


def _runs(flat: Tensor, firsts: Tensor, length: int) -> Tensor:
    return flat.unfold(0, length, 1).index_select(0, firsts)
