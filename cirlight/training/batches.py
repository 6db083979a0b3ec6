"""Batches sliced whole from tensors, which is many times faster than collating rows."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from cirlight.data.cache import Cache
from cirlight.model.interval_model import BLOCK_ROWS


class Batches:
    """(x, y) batches in order. Every process gets them all, so no row is ever padded in."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x, self.y = x, y

    def __len__(self) -> int:
        return math.ceil(len(self.y) / BLOCK_ROWS)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for first in range(0, len(self.y), BLOCK_ROWS):
            yield self.x[first : first + BLOCK_ROWS], self.y[first : first + BLOCK_ROWS]


class ShuffledBatches(Batches):
    """Batches of about `size` rows, in a new order each epoch. Processes share each batch."""

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        size: int,
        seed: int,
        rank: int,
        world: int,
        cache: Cache | None = None,
    ) -> None:
        """With a `cache`, the batches come from its piles, and `x` and `y` are a sample."""
        super().__init__(x, y)
        self._seed, self._rank, self._world, self._cache, self._epoch = seed, rank, world, cache, 0
        lengths = cache.lengths if cache else [len(y)]
        self._counts = [max(1, min(math.ceil(n / size), n // world)) for n in lengths]
        self.rows = sum(lengths)
        self.sampler = self  # where Lightning looks for `set_epoch`

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        return sum(self._counts)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        random = torch.Generator().manual_seed(self._seed * 1_000_003 + self._epoch)
        self._epoch += 1
        for pile in torch.randperm(len(self._counts), generator=random).tolist():
            x, y = self._cache.pile(pile) if self._cache else (self.x, self.y)
            y = y.to(self.y.dtype)
            for batch in torch.randperm(len(y), generator=random).tensor_split(self._counts[pile]):
                own = batch[self._rank :: self._world]
                yield x.index_select(0, own), y.index_select(0, own)


def default_batch_size(rows: int) -> int:
    """A power of two: small for a small table, so that an epoch has enough steps.

    >>> [default_batch_size(rows) for rows in (300, 2000, 40_000, 1_000_000)]
    [32, 64, 256, 1024]
    """
    wanted = min(rows / 32, max(256, rows / 512))
    return min(1024, max(32, 2 ** round(math.log2(wanted))))
