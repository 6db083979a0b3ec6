"""The progress of a fit."""

import math
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from cirlight.cli.console import bar


class EpochBar(ProgressBar):
    """One bar for the whole fit, with the validation loss."""

    _bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps = trainer.estimated_stepping_batches
        total = int(steps) if 0 < steps < math.inf else 0
        self._bar = bar(
            total, trainer.is_global_zero, desc="Training", unit="step", initial=trainer.global_step
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.update(trainer.global_step - self._bar.n)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None and (loss := trainer.callback_metrics.get("val_loss")) is not None:
            self._bar.set_postfix_str(
                f"epoch {trainer.current_epoch + 1}, val_loss {loss:.4g}", False
            )

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None and trainer.should_stop:
            self._bar.set_description("Done, with no more to gain", False)
        self.disable()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self.disable()

    def disable(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def enable(self) -> None:
        """The bar opens when training starts."""
