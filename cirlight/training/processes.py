"""Sharing work between the processes of a Lightning run, so that each row counts once."""

import gc
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar, cast

import torch.distributed as distributed
from lightning.pytorch import LightningModule, Trainer

from cirlight.common.team import Team
from cirlight.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_LOST_CONNECTION = re.compile(r"gloo.*(Connection (closed|reset)|Timed out|Broken pipe)", re.DOTALL)


def on_first_process(trainer: Trainer, work: Callable[[], Result]) -> Result:
    """The result of `work`, which only the first process runs. A refusal reaches them all."""
    if trainer.world_size == 1:
        return work()
    outcome: Result | InputError | None = None
    if trainer.is_global_zero:
        try:
            outcome = work()
        except InputError as error:
            outcome = error
    outcome = trainer.strategy.broadcast(outcome)
    if isinstance(outcome, InputError):
        raise outcome
    return cast(Result, outcome)


def team_of(trainer: Trainer) -> Team:
    """The Trainer's processes. Unless torch has connected them, each works alone."""
    shows_progress = trainer.is_global_zero and trainer.progress_bar_callback is not None
    if not _are_connected():
        return Team(shows_progress=shows_progress)
    return Team(trainer.global_rank, trainer.world_size, exchange, shows_progress)


def exchange(value: Any) -> list[Any]:
    """Each process's value, in their order."""
    values: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return values


def shared_map(
    trainer: Trainer, work: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """Each item's result, in order. Every process gets the same items, and works on some."""
    if trainer.world_size == 1:
        yield from map(work, items)
        return
    remaining = iter(items)
    rank = trainer.global_rank
    while turn := list(islice(remaining, trainer.world_size)):
        result = work(turn[rank]) if rank < len(turn) else None
        yield from exchange(result)[: len(turn)]


def run_everywhere(trainer: Trainer, work: Callable[[Trainer], None]) -> None:
    """Call `work` in each process that the trainer's strategy launches."""
    trainer.predict(_Job(work), dataloaders=range(1), return_predictions=False)


def run_folder(trainer: Trainer) -> str:
    """Where a run keeps its files, also if its logger has no folder. Every process must ask."""
    return str(trainer.log_dir or trainer.default_root_dir)


def is_lost_connection(error: RuntimeError) -> bool:
    """gloo raises a plain RuntimeError, which only its text tells from others."""
    if not _are_connected():
        return False
    return isinstance(error, distributed.DistError) or bool(_LOST_CONNECTION.search(str(error)))


def disconnect() -> None:
    """End gloo's threads, which Lightning leaves: one that wakes as Python exits aborts it."""
    if _are_connected():
        distributed.destroy_process_group()
        gc.collect()  # a finished Trainer still holds the group


def _are_connected() -> bool:
    return distributed.is_available() and distributed.is_initialized()


class _Job(LightningModule):
    """A module with nothing to predict, which only gives Lightning a reason to launch."""

    def __init__(self, work: Callable[[Trainer], None]) -> None:
        super().__init__()
        self._work = work

    def setup(self, stage: str) -> None:
        # The processes are connected by now, and Lightning has not yet taken over the signals.
        self._work(self.trainer)

    def predict_step(self, batch: int) -> bool:
        return True  # Lightning warns about None
