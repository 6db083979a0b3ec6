"""The callbacks that a CIRRegressor trains with. A checkpoint keys their states by their names."""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from cirlight.nn import schedule

# The default patience is half the planned epochs, and at least this many.
LEAST_PATIENCE = 10
# Stands in for the epochs between two validations where there is no end to them.
NEVER = 1e9
# A step of fewer rows × weights than this runs on one thread.
SMALL_STEP = 10**8

_thread_count_lock = threading.Lock()


class RunningAverage(Callback):
    """An exponential average of the weights, whose memory follows the fit's number of `steps`.

    The average is what is validated, saved and left in the module. Checkpoints are laid out as by
    Lightning's `WeightAveraging`, which reads its count back from the device at every step.
    """

    def __init__(self) -> None:
        self.steps = 1
        self._averages: list[Tensor] = []  # one for each parameter, from the first step on
        self._weights: list[Tensor] = []  # finding them takes as long as averaging them
        self._count = 0
        self._latest_step = 0

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A checkpoint is loaded before the module goes to its device."""
        self._averages = [average.to(pl_module.device) for average in self._averages]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._weights = list(pl_module.parameters())

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        if trainer.global_step <= self._latest_step:  # gradients are being accumulated
            return
        self._latest_step = trainer.global_step
        self._count += 1
        weights = [weight.detach() for weight in self._weights]
        if not self._averages:
            self._averages = [weight.clone() for weight in weights]
        decay = schedule.average_decay(self._count, self.steps)
        get_ema_multi_avg_fn(decay)(self._averages, weights, self._count)

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Swap the weights and their averages."""
        for average, weight in zip(self._averages, _weights(pl_module), strict=False):
            before = weight.clone()
            weight.copy_(average)
            average.copy_(before)

    on_validation_epoch_end = on_validation_epoch_start

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for average, weight in zip(self._averages, _weights(pl_module), strict=False):
            weight.copy_(average)

    def state_dict(self) -> dict[str, Any]:
        return {"latest_update_step": self._latest_step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._latest_step = state_dict["latest_update_step"]

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if not self._averages:
            return
        average_of = dict(zip(pl_module.parameters(), self._averages, strict=True))
        named = pl_module.named_parameters(remove_duplicate=False)
        averages = {name: average_of[parameter] for name, parameter in named}
        checkpoint["current_model_state"] = checkpoint["state_dict"]
        checkpoint["state_dict"] = checkpoint["state_dict"] | averages
        checkpoint["averaging_state"] = {"n_averaged": torch.tensor(self._count)}

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """The module has just loaded the `state_dict`, so its weights are the averages."""
        self._averages = []
        self._count = 0
        if trainer.state.fn == "fit" and {"current_model_state", "averaging_state"} <= {
            *checkpoint
        }:
            self._averages = [weight.clone() for weight in _weights(pl_module)]
            self._count = int(checkpoint["averaging_state"]["n_averaged"])
            pl_module.load_state_dict(checkpoint["current_model_state"])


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
            _set_threads_here(1)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._threads_before is not None:
            _set_threads_here(self._threads_before)
        self._threads_before = None

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.on_train_end(trainer, pl_module)


def _weights(module: LightningModule) -> list[Tensor]:
    return [parameter.detach() for parameter in module.parameters()]


def _set_threads_here(count: int) -> None:
    """Set torch's number of threads for the calling thread alone.

    `torch.set_num_threads` also sets the number that new threads start with. So a new thread
    reads that number before, and puts it back after.
    """
    if count == torch.get_num_threads():
        return
    with _thread_count_lock, ThreadPoolExecutor(1) as new_thread:
        starting_count = new_thread.submit(torch.get_num_threads).result()
        torch.set_num_threads(count)
        new_thread.submit(torch.set_num_threads, starting_count).result()
