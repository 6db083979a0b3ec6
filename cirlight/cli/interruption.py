"""Ctrl-C and SIGTERM during a fit: finish the step, save, and say how to go on."""

import os
import signal
from collections.abc import Sequence
from itertools import pairwise
from types import FrameType

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from cirlight.cli import console
from cirlight.common import shell
from cirlight.training.processes import run_folder


class Interruption(Callback):
    """All processes stop after the same step, so that the checkpoint is whole.

    Args:
        arguments: The command line of the fit.
        table: The file of calibration rows, or the training table that holds them.
        dialect_flags: The flags that say how that file is written.

    Attributes:
        received: The number of the last signal that this process got, or 0.
    """

    def __init__(
        self, arguments: Sequence[str], table: str | None, dialect_flags: Sequence[str]
    ) -> None:
        self._arguments = _without_ckpt_path(arguments)
        self._table = table
        self._dialect_flags = dialect_flags
        self.received = 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._defer_signals()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning has restored the handlers by now. Calibration is short, so it may finish.
        self._defer_signals()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        received = self._received_by_any_process(trainer, pl_module.device)
        if not received:
            return
        path = os.path.join(run_folder(trainer), "interrupted.ckpt")
        trainer.save_checkpoint(path, weights_only=False)
        if trainer.progress_bar_callback is not None:
            trainer.progress_bar_callback.disable()
        console.say(
            f"Interrupted in epoch {trainer.current_epoch + 1}. Saved {path}\n"
            f"Resume:     {shell.command(*self._arguments, '--ckpt_path', path)}\n"
            f"Calibrate:  {shell.calibrate_command(path, self._table, self._dialect_flags)}"
        )
        trainer.strategy.barrier()
        console.exit_for_signal(received)

    def _received_by_any_process(self, trainer: Trainer, device: torch.device) -> int:
        if trainer.world_size == 1:
            return self.received
        received = torch.tensor(self.received, device=device)
        return int(trainer.strategy.reduce(received, reduce_op="max"))

    def _defer_signals(self) -> None:
        for number in console.STOP_SIGNALS:
            signal.signal(number, self._receive)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and self.received == signal.SIGINT:
            console.exit_for_signal(number)  # a second Ctrl-C does not wait
        self.received = number


def _without_ckpt_path(arguments: Sequence[str]) -> list[str]:
    """Drop `--ckpt_path FILE` and `--ckpt_path=FILE`."""
    kept = []
    for previous, word in pairwise(["", *arguments]):
        is_flag = word.partition("=")[0] == "--ckpt_path"
        is_value = previous == "--ckpt_path"
        if not (is_flag or is_value):
            kept.append(word)
    return kept
