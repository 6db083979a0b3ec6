"""How a CIRRegressor is trained: its length, its optimiser, and the callbacks that go with them."""

import math
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, WeightAveraging
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from cirlight.nn import schedule
from cirlight.training.hooks import callbacks_of

VALIDATIONS = 20
# In rows times weights.
SMALL_STEP = 10**8


class Plan(NamedTuple):
    """The epochs that a fit is meant to take, and the batches in each."""

    epochs: int
    batches: int
    rows: int
    ensemble: bool

    @classmethod
    def of(cls, trainer: Trainer, rows: int, batches: int, ensemble: bool) -> "Plan":
        """The Trainer's own length, or else one that follows the table."""
        steps = math.ceil(batches / trainer.accumulate_grad_batches)
        least = max(trainer.min_epochs or 0, math.ceil((trainer.min_steps or 0) / steps))
        epochs = max(schedule.planned_epochs(rows, batches, ensemble), least)
        given = trainer.max_epochs or 0
        return cls(given if given > 0 else epochs, batches, rows, ensemble)

    def impose(self, trainer: Trainer) -> None:
        """On a Trainer with no length of its own. Of many short epochs, few are validated."""
        usual = trainer.val_check_interval == 1.0 and trainer.check_val_every_n_epoch == 1
        every = 1
        if self.ensemble and usual and callbacks_of(trainer, Patience) and not trainer.min_epochs:
            every = trainer.check_val_every_n_epoch = max(1, round(self.epochs / VALIDATIONS))
        trainer.fit_loop.max_epochs = every * math.ceil(self.epochs / every)

    def steps(self, trainer: Trainer) -> int:
        with warnings.catch_warnings():  # the losses are logged each epoch, whatever the interval
            warnings.filterwarnings("ignore", "The number of training batches")
            trainer.fit_loop.setup_data()
        known = trainer.estimated_stepping_batches
        planned = self.epochs * math.ceil(self.batches / trainer.accumulate_grad_batches)
        return max(1, int(known) if 0 < known < math.inf else planned)


def one_cycle(
    module: LightningModule, decaying: list[Tensor], quick: list[Tensor], steps: int
) -> OptimizerLRScheduler:
    """AdamW, with a rate that rises and falls once. The `quick` parameters get a higher one."""
    settings, peak = module.hparams, module.hparams["learning_rate"]
    others = [p for p in module.parameters() if all(p is not q for q in (*decaying, *quick))]
    groups: Any = [{"params": decaying}, {"params": others, "weight_decay": 0.0}]
    if quick:
        groups.append({"params": quick, "weight_decay": 0.0, "lr": schedule.quick_rate(peak)})
    fused = module.device.type in ("cpu", "cuda") and not module.trainer.gradient_clip_val
    optimiser = torch.optim.AdamW(
        groups, peak, (0.9, 0.99), weight_decay=settings["weight_decay"] or 0, fused=fused or None
    )
    # A LearningRateFinder changes the setting once the optimiser is made.
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda n: schedule.rate_share(n + 1, steps) * settings["learning_rate"] / peak
    )
    return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


class EarlySetup(Callback):
    """Lightning sets callbacks up before the module, and those that average weights copy it then.

    First in the list, this one has the module build its network before they do.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        prepare: Callable[[str], None] = getattr(pl_module, "prepare", lambda stage: None)
        prepare(stage)


class RunningAverage(WeightAveraging):
    """An exponential average of the weights, whose memory follows the length of the fit."""

    def __init__(self) -> None:
        super().__init__(use_buffers=False, multi_avg_fn=self._average)
        self.steps = 1

    def on_load_checkpoint(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if trainer.state.fn == "fit":
            super().on_load_checkpoint(trainer, *args, **kwargs)

    def _average(self, averages: list[Tensor], weights: list[Tensor], count: Tensor) -> None:
        decay = schedule.average_decay(int(count) + 1, self.steps)
        get_ema_multi_avg_fn(decay)(averages, weights, count)


class Patience(EarlyStopping):
    """Early stopping that counts epochs, and waits for at least one more validation."""

    def __init__(self) -> None:
        super().__init__("val_loss", strict=False, check_on_train_epoch_end=True)

    def wait(self, trainer: Trainer, plan: Plan, epochs: int | None) -> None:
        every = trainer.check_val_every_n_epoch or (trainer.val_check_batch or 0) / plan.batches
        self.patience = max(epochs or max(10, plan.epochs // 2), math.ceil(min(every, 1e9)))


class OneThread(Callback):
    """A small step gains next to nothing from more threads, and waits long for any that is busy."""

    _before: int | None = None

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, *_: Any) -> None:
        if self._before is None:
            self._before = torch.get_num_threads()
            work = len(batch[0]) * sum(p.numel() for p in module.parameters())
            if work < SMALL_STEP and "OMP_NUM_THREADS" not in os.environ:
                torch.set_num_threads(1)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self._before is not None:
            torch.set_num_threads(self._before)
        self._before = None

    on_exception = on_train_end
