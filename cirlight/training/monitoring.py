"""What a fit shows: an estimate after each epoch, a loss gone astray, and a summary."""

import math
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from cirlight.common.tensors import CPU
from cirlight.conformal.head import ConformalHead
from cirlight.errors import InputError, note
from cirlight.evaluation import metrics
from cirlight.evaluation.assessment import assess, assess_walk
from cirlight.evaluation.importance import importance
from cirlight.evaluation.text import HELD_OUT, summary, warn_of_drift
from cirlight.model.interval_model import BLOCK_ROWS, IntervalModel, full_precision
from cirlight.training import board
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.hooks import own_datamodule, through_hooks


def estimate(model: IntervalModel, edges: Tensor, y: Tensor) -> dict[str, float]:
    """Calibrate on one half of a validation batch, and measure on the other.

    If the half is too small for alpha, its greatest score stands in for the threshold.
    """
    edges, y = edges[:BLOCK_ROWS], y[:BLOCK_ROWS]
    if not edges.sum().isfinite():
        return dict.fromkeys(("val_coverage", "val_mean_width"), math.nan)
    head, half = ConformalHead(), math.ceil(len(y) / 2)
    head.gets_edges = True
    head.configure(model.head.alpha, model.head.method, model.head.rate, None)
    fitted = head.calibrate(edges[:half], y[:half]).calibration
    threshold = fitted.threshold(max(head.alpha, 1 / (half + 0.5)), None)
    pieces = fitted.apply(edges[-half:], threshold, sets=True)
    return {
        "val_coverage": float(metrics.covered(pieces, y[-half:]).float().mean()),
        "val_mean_width": float(metrics.widths(pieces).mean()),
    }


def diverged(symptom: str) -> InputError:
    return InputError(
        f"Training diverged: {symptom}. No model was saved. Lower --model.learning_rate."
    )


class Monitor(Callback):
    """Nothing that it computes feeds back into the model. `lr_find` switches it off."""

    def __init__(self, model: IntervalModel) -> None:
        self._model = model

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._probe: tuple[Tensor, Tensor] | None = None
        self._active = getattr(pl_module, "model", None) is self._model
        board.arrange(trainer)

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, *_: Any) -> None:
        if self._active and self._probe is None:
            self._probe = batch[0][:BLOCK_ROWS].clone(), batch[1][:BLOCK_ROWS].clone()
            # A trained network may fit one batch by luck, so it is not held to that.
            self._first_loss = self._probe_loss(trainer) if trainer.global_step == 0 else math.inf

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for name in ("train_loss", "val_loss"):
            if not math.isfinite(loss := trainer.callback_metrics.get(name, 0)):
                raise diverged(f"{name} is {float(loss)} in epoch {trainer.current_epoch}")

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """The edges are bounded, so a run that has gone astray can keep a finite loss."""
        self.on_train_epoch_start(trainer, pl_module)
        if self._probe and not (loss := self._probe_loss(trainer)) <= 3 * self._first_loss + 1e-6:
            raise diverged(f"the loss rose from {self._first_loss:.3g} to {loss:.3g}")

    def conclude(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Once the model is calibrated: test it, and say how it did."""
        model, data = self._model, own_datamodule(trainer)
        if not (self._active and trainer.is_global_zero and model.head.calibrated):
            return
        table = isinstance(data, TabularDataModule)
        if table and data.table.timeline and data.table.fingerprint.split.test:
            timeline, rows = data.timeline(test=True)
            report = assess_walk(model, timeline, rows, None)
            figures = report.figures()
            board.log_time_pictures(trainer, model, timeline, rows)
        elif table and len(batches := data.test_dataloader()):
            report = assess(model, through_hooks(trainer, batches, CPU))
            figures = report.figures()
        else:
            model.checks().warn()
            report, figures = None, {}
        note(summary(model.head, figures, model.schema.time is not None))
        warn_of_drift(figures)
        model.findings = {"held_out": {k: figures[k] for k in HELD_OUT if k in figures} or None}
        if table:
            [(x, y)] = through_hooks(trainer, [data.table.sets["validation"]], CPU)
            model.findings["importance"] = importance(model, x, y)
        board.log_results(trainer, model, pl_module.hparams, figures)
        if report is not None:
            board.log_pictures(trainer, model, report, "test")
        elif board.writers(trainer) and trainer.enable_validation and trainer.val_dataloaders:
            shown = through_hooks(trainer, trainer.val_dataloaders, CPU)
            board.log_pictures(trainer, model, assess(model, shown, warn=False), "validation")

    def _probe_loss(self, trainer: Trainer) -> float:
        assert self._probe is not None
        network, (x, y) = self._model.network, self._probe
        with full_precision(trainer.strategy.root_device):
            return float(
                trainer.strategy.reduce(
                    network.validation_loss(network(x), self._model.relative(x, y))
                )
            )
