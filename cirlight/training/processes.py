"""Sharing work between the processes of a Lightning run, so that each row counts once."""

import gc
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

import torch.distributed as distributed
from lightning.pytorch import LightningModule, Trainer

from cirlight.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


def on_first_process(trainer: Trainer, work: Callable[[], Result]) -> Result:
    """The result of `work`, which only the first process runs. A refusal reaches them all."""
    if trainer.world_size == 1:
        return work()
    outcome: Any = None
    if trainer.is_global_zero:
        try:
            outcome = work()
        except InputError as error:
            outcome = error
    outcome = trainer.strategy.broadcast(outcome)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def shared_map(
    trainer: Trainer, work: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """Each item's result, in order. Every process gets the same items, and works on some."""
    remaining, rank, world = iter(items), trainer.global_rank, trainer.world_size
    while turn := list(islice(remaining, world)):
        own = work(turn[rank]) if rank < len(turn) else None
        results: list[Any] = [own] * world
        if world > 1:
            distributed.all_gather_object(results, own)
        yield from results[: len(turn)]


def run_everywhere(trainer: Trainer, work: Callable[[Trainer], None]) -> None:
    """Call `work` in each process that the trainer's strategy launches."""
    trainer.predict(_Job(work), dataloaders=range(1), return_predictions=False)


def disconnect() -> None:
    """End gloo's threads, which Lightning leaves: one that wakes as Python exits aborts it."""
    if distributed.is_available() and distributed.is_initialized():
        distributed.destroy_process_group()
        gc.collect()  # a finished Trainer still holds the group


class _Job(LightningModule):
    def __init__(self, work: Callable[[Trainer], None]) -> None:
        super().__init__()
        self._work = work

    def setup(self, stage: str) -> None:
        # The processes are connected by now, and Lightning has not yet taken over the signals.
        self._work(self.trainer)

    def predict_step(self, batch: Any) -> bool:
        return True  # Lightning warns about None
