"""Batches sliced whole from tensors, which is many times faster than collating rows."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from cirlight.data.cache import Cache
from cirlight.data.labelled import Rows, concatenate
from cirlight.model.interval_model import BLOCK_ROWS

# A prime above any number of epochs, so that each seed and epoch has a generator of its own.
EPOCHS_A_SEED = 1_000_003


class Batches:
    """(x, y) batches in order. Every process gets them all, so no row is ever padded in."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x = x
        self.y = y

    def __len__(self) -> int:
        return math.ceil(len(self.y) / BLOCK_ROWS)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for first in range(0, len(self.y), BLOCK_ROWS):
            yield self.x[first : first + BLOCK_ROWS], self.y[first : first + BLOCK_ROWS]


class ShuffledBatches(Batches):
    """Batches of about `size` rows, in a new order each epoch. Processes share each batch.

    Attributes:
        row_count: The rows in an epoch, over all processes.
        loss_weight: A factor on this process's loss, for which each of those rows counts the same.
    """

    def __init__(
        self, rows: Rows, size: int, seed: int, rank: int = 0, world_size: int = 1
    ) -> None:
        super().__init__(*rows)
        self.row_count = len(rows.y)
        self.loss_weight = 1.0
        self._seed = seed
        self._rank = rank
        self._world_size = world_size
        self._epoch = 0
        # A batch needs a row for each process.
        self._length = max(1, min(math.ceil(len(rows.y) / size), len(rows.y) // world_size))
        self.sampler = self  # where Lightning looks for `set_epoch`

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        return self._length

    def _next_generator(self) -> torch.Generator:
        """That of this epoch. The next call gives the next epoch's."""
        random = torch.Generator().manual_seed(self._seed * EPOCHS_A_SEED + self._epoch)
        self._epoch += 1
        return random

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        order = torch.randperm(len(self.y), generator=self._next_generator())
        for batch in order.tensor_split(len(self)):
            share = batch[self._rank :: self._world_size]
            yield self.x.index_select(0, share), self.y.index_select(0, share)


class CachedBatches(ShuffledBatches):
    """Each process takes its part of a batch from its own cache. `sample` stands for all of them.

    All take the same number of steps, so one with fewer rows has smaller parts, of less weight.
    """

    def __init__(self, sample: Rows, cache: Cache, size: int, seed: int) -> None:
        super().__init__(sample, size, seed)
        self.row_count = sum(cache.rows_by_process)
        self.loss_weight = cache.rows * len(cache.rows_by_process) / self.row_count
        self._cache = cache
        self._length = max(math.ceil(self.row_count / size), len(cache.lengths))

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        random = self._next_generator()
        buckets = len(self._cache.lengths)
        for bucket in torch.randperm(buckets, generator=random).tolist():
            steps = len(range(bucket, len(self), buckets))
            x, y = self._cache.bucket(bucket)
            if len(y) == 0:  # it has next to no rows, so these weigh next to nothing
                x, y = self.x[:1], self.y[:1]
            y = y.to(self.y.dtype)
            order = torch.randperm(max(len(y), steps), generator=random) % len(y)
            for batch in order.tensor_split(steps):
                yield x.index_select(0, batch), y.index_select(0, batch)


class FoldBatches(ShuffledBatches):
    """A batch has an equal part for each fold's model in turn, drawn from its own training rows.

    A model with fewer rows than the others sees some of them twice in an epoch.

    Args:
        rows: All rows that any model trains on.
        training: Each model's training rows.
        size: About how many rows each model gets in a step.
    """

    def __init__(
        self, rows: Rows, training: list[Rows], size: int, seed: int, rank: int, world_size: int
    ) -> None:
        longest = max(training, key=lambda fold_rows: len(fold_rows.y))
        super().__init__(longest, size, seed, rank, world_size)
        self.x, self.y = rows
        self._training = training

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        random = self._next_generator()
        places = torch.arange(self.row_count)
        epochs = []
        for fold_rows in self._training:
            order = torch.randperm(len(fold_rows.y), generator=random)
            epochs.append(fold_rows.select(order[places % len(order)]))
        for batch in places.tensor_split(len(self)):
            share = batch[self._rank :: self._world_size]
            x, y = concatenate(epoch.select(share) for epoch in epochs)
            yield x, y


class BatchOfEachFold:
    """One (x, y) batch for each fold's model, in their order."""

    def __init__(self, batches: list[Rows]) -> None:
        self._batches = batches

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return ((rows.x, rows.y) for rows in self._batches)
