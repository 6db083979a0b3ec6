"""Ctrl-C and SIGTERM during a fit: finish the step, save, and say how to go on."""

import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from cirlight.cli.console import say
from cirlight.common.shell import calibrate_command, command


class Interruption(Callback):
    """All processes stop after the same step, so that the checkpoint is whole.

    Args:
        arguments: The command line of the fit.
        table: The file of calibration rows, or the training table that holds them.
        flags: The flags that say how that file is written.
    """

    def __init__(self, arguments: Sequence[str], table: str | None, flags: Sequence[str]) -> None:
        self._arguments, self._table, self._flags = _without_resume(arguments), table, flags
        self.received = 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._defer()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning has restored the handlers by now. Calibration is short, so it may finish.
        self._defer()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        received = self.received
        if trainer.world_size > 1:
            own = torch.tensor(received, device=pl_module.device)
            received = int(trainer.strategy.reduce(own, reduce_op="max"))
        if not received:
            return
        path = os.path.join(trainer.log_dir or trainer.default_root_dir, "interrupted.ckpt")
        trainer.save_checkpoint(path, weights_only=False)
        if trainer.progress_bar_callback is not None:
            trainer.progress_bar_callback.disable()
        say(
            f"Interrupted in epoch {trainer.current_epoch + 1}. Saved {path}\n"
            f"Resume:     {command(*self._arguments, '--ckpt_path', path)}\n"
            f"Calibrate:  {calibrate_command(path, self._table, self._flags)}"
        )
        trainer.strategy.barrier()
        sys.exit(128 + received)

    def _defer(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._receive)

    def _receive(self, number: int, _: Any) -> None:
        if self.received == number == signal.SIGINT:
            sys.exit(128 + number)  # a second Ctrl-C does not wait
        self.received = number


def _without_resume(arguments: Sequence[str]) -> list[str]:
    before = ["", *arguments]
    return [
        word
        for word, previous in zip(arguments, before, strict=False)
        if previous != "--ckpt_path" and word.split("=")[0] != "--ckpt_path"
    ]
