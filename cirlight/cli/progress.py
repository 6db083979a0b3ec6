"""The progress of a fit."""

import math

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from cirlight.cli import console


class FitProgressBar(ProgressBar):
    """One bar for the whole fit, with the validation loss."""

    _bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps = trainer.estimated_stepping_batches
        total = int(steps) if 0 < steps < math.inf else 0  # with 0, the bar only counts
        self._bar = console.bar(
            total, "Training", "step", shown=trainer.is_global_zero, initial=trainer.global_step
        )

    def on_train_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
        if self._bar is not None:
            self._bar.update(trainer.global_step - self._bar.n)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is None:
            return
        loss = trainer.callback_metrics.get("val_loss")
        if loss is not None:
            status = f"epoch {trainer.current_epoch + 1}, val_loss {loss:.4g}"
            self._bar.set_postfix_str(status, refresh=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None and trainer.should_stop:
            self._bar.set_description("Done, with no more to gain", refresh=False)
        self.disable()

    def on_exception(self, *_: object, **__: object) -> None:
        self.disable()

    def disable(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def enable(self) -> None:
        """The bar opens when training starts."""
