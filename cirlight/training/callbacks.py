"""The callbacks that a CIRRegressor trains with. A checkpoint keys their states by their names."""

import math
import os
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, WeightAveraging
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from cirlight.nn import schedule

# The default patience is half the planned epochs, and at least this many.
LEAST_PATIENCE = 10
# Stands in for the epochs between two validations where there is no end to them.
NEVER = 1e9
# A step of fewer rows × weights than this runs on one thread.
SMALL_STEP = 10**8


class RunningAverage(WeightAveraging):
    """An exponential average of the weights, whose memory follows the fit's number of `steps`."""

    def __init__(self) -> None:
        super().__init__(use_buffers=False, multi_avg_fn=self._average)
        self.steps = 1

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.state.fn == "fit":
            super().on_load_checkpoint(trainer, pl_module, checkpoint)

    def _average(self, averages: list[Tensor], weights: list[Tensor], count: Tensor) -> None:
        decay = schedule.average_decay(int(count) + 1, self.steps)
        get_ema_multi_avg_fn(decay)(averages, weights, count)


class Patience(EarlyStopping):
    """Early stopping that counts epochs, and waits for at least one more validation."""

    def __init__(self) -> None:
        super().__init__("val_loss", strict=False, check_on_train_epoch_end=True)

    def wait(self, trainer: Trainer, epochs: int | None, planned: int, batches: int) -> None:
        """Wait so many `epochs`, or by default half of those `planned`, of `batches` each."""
        epochs = epochs or max(LEAST_PATIENCE, planned // 2)
        between = trainer.check_val_every_n_epoch or (trainer.val_check_batch or 0) / batches
        self.patience = max(epochs, math.ceil(min(between, NEVER)))


class OneThread(Callback):
    """A small step gains next to nothing from more threads, and waits long for any that is busy."""

    _threads_before: int | None = None

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._threads_before is not None:
            return
        self._threads_before = torch.get_num_threads()
        work = len(batch[0]) * sum(weights.numel() for weights in pl_module.parameters())
        if work < SMALL_STEP and "OMP_NUM_THREADS" not in os.environ:
            torch.set_num_threads(1)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._threads_before is not None:
            torch.set_num_threads(self._threads_before)
        self._threads_before = None

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.on_train_end(trainer, pl_module)
