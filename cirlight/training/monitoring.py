"""What a fit shows: an estimate after each epoch, a loss gone astray, and a summary."""

import math
from itertools import islice
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from cirlight.common.tensors import CPU
from cirlight.conformal.head import ConformalHead
from cirlight.data.labelled import Rows, concatenate
from cirlight.data.split_table import SplitTable
from cirlight.errors import InputError, note
from cirlight.evaluation import metrics
from cirlight.evaluation.assessment import assess, assess_backtest
from cirlight.evaluation.importance import importance
from cirlight.evaluation.report import Report
from cirlight.evaluation.text import held_out_figures, out_of_fold, summary, warn_of_backtest
from cirlight.model.base import FittedModel
from cirlight.model.interval_model import BLOCK_ROWS, IntervalModel
from cirlight.model.precision import full_precision
from cirlight.timeseries.model import TimeSeriesModel
from cirlight.training import board, folds
from cirlight.training.batches import BatchOfEachFold
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.hooks import through_hooks
from cirlight.training.trainer_setup import datamodule_of

# A fit has diverged if it ends with this many times its first loss on its first batch, beyond an
# allowance for a loss that began at 0.
DIVERGED = 3
LOSS_ALLOWANCE = 1e-6
# The figures by lead at the end of a fit rest on about this many pairs of a row and a lead.
BY_LEAD_EXAMPLES = 30_000


def estimate(head: ConformalHead, edges: Tensor, y: Tensor) -> dict[str, float]:
    """Calibrate a head like `head` on one half of a validation batch, and measure on the other.

    If the half is too small for alpha, its greatest score stands in for the threshold.
    """
    edges = edges[:BLOCK_ROWS]
    y = y[:BLOCK_ROWS]
    if not edges.sum().isfinite():
        return {"val_coverage": math.nan, "val_mean_width": math.nan}
    half = math.ceil(len(y) / 2)
    trial = ConformalHead()
    trial.configure(head.alpha, head.method, head.rate, None)
    calibration = trial.calibrate_rows(edges[:half], y[:half]).calibration
    least_alpha = 1 / (half + 0.5)
    threshold = calibration.threshold(max(head.alpha, least_alpha), None)
    pieces = calibration.apply(edges[-half:], threshold, sets=True)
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

    def __init__(self) -> None:
        self._first_batch: Rows | None = None
        self._first_loss = math.inf

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._first_batch = None
        board.arrange(trainer)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._first_batch is not None or _model_of(pl_module) is None:
            return
        x, y = batch[:2]
        self._first_batch = Rows(x[:BLOCK_ROWS].clone(), y[:BLOCK_ROWS].clone())
        # A trained network may fit one batch by chance, so it is not held to that.
        is_new = trainer.global_step == 0
        self._first_loss = self._loss_on_first_batch(trainer) if is_new else math.inf

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _check_logged_losses(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """The edges are bounded, so a run that has gone astray can keep a finite loss."""
        _check_logged_losses(trainer)
        if self._first_batch is None:
            return
        loss = self._loss_on_first_batch(trainer)
        if math.isnan(loss) or loss > DIVERGED * self._first_loss + LOSS_ALLOWANCE:
            raise diverged(f"the loss rose from {self._first_loss:.3g} to {loss:.3g}")

    def conclude(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Once the model is calibrated: test it, and say how it did."""
        model = _model_of(pl_module)
        if model is None or not trainer.is_global_zero or not model.table_model.calibrated:
            return
        table_model = model.table_model
        report = _test(trainer, model)
        figures = None if report is None else report.figures()
        note(summary(model, figures))
        table_model.findings = {"held_out": None}
        if figures is not None:
            warn_of_backtest(figures)
            table_model.findings["held_out"] = held_out_figures(figures)

        data = datamodule_of(trainer)
        if isinstance(data, TabularDataModule):
            [(x, y)] = through_hooks(trainer, [_new_to_first_learner(data.table)], CPU)
            table_model.findings["importance"] = importance(table_model.learners[0], x, y)
            if data.table.folds and figures is None:
                note(_out_of_fold(table_model, data.table))
            if data.path is not None and data.calibration_path is None:
                folds.suggest(data.table, table_model)

        board.log_results(trainer, table_model, pl_module.hparams, figures)
        if report is None:
            _log_validation_pictures(trainer, table_model)
        else:
            board.log_pictures(trainer, table_model, report, "test")

    def _loss_on_first_batch(self, trainer: Trainer) -> float:
        model = _model_of(trainer.lightning_module)
        assert model is not None
        assert self._first_batch is not None
        network = model.table_model.network
        batch = model.table_model.relative(model.schema.batch(*self._first_batch))
        batch = batch._replace(info=batch.info._replace(weight=None))
        with full_precision(trainer.strategy.root_device):
            return float(trainer.strategy.reduce(network.validation_loss(network(batch), batch)))


def _model_of(module: LightningModule) -> FittedModel | None:
    """None if the Trainer has gone on to a module of another kind."""
    model = getattr(module, "model", None)
    return model if isinstance(model, FittedModel) else None


def _check_logged_losses(trainer: Trainer) -> None:
    for name in ("train_loss", "val_loss"):
        loss = float(trainer.callback_metrics.get(name, 0))
        if not math.isfinite(loss):
            raise diverged(f"{name} is {loss} in epoch {trainer.current_epoch}")


def _test(trainer: Trainer, model: FittedModel) -> Report | None:
    """The report on the rows that the fit held out, if there are any."""
    data = datamodule_of(trainer)
    if not isinstance(data, TabularDataModule) or len(data.table.parts.test) == 0:
        model.checks().warn()
        return None
    if isinstance(model, TimeSeriesModel):
        timeline, rows = data.rows_to_backtest()
        return assess_backtest(model, timeline, rows, None, BY_LEAD_EXAMPLES)
    return assess(model.table_model, through_hooks(trainer, data.test_dataloader(), CPU))


def _new_to_first_learner(table: SplitTable) -> Rows:
    """Rows that the model, or that of its first fold, has not trained on."""
    if not table.folds:
        return table.sets["validation"]
    return concatenate(table.folds[0][name] for name in ("validation", "calibration"))


def _out_of_fold(model: IntervalModel, table: SplitTable) -> str:
    """With no test rows, the folds can still show a width and an error, if not a coverage."""
    figures = [
        assess(fold, [sets["calibration"]], warn=False).figures()
        for fold, sets in zip(model.learners, table.folds, strict=True)
    ]
    return out_of_fold(figures)


def _log_validation_pictures(trainer: Trainer, model: IntervalModel) -> None:
    """With folds they show the first fold's model, since the others have trained on its rows."""
    loader = trainer.val_dataloaders
    if not (board.writers(trainer) and trainer.enable_validation and loader):
        return
    if isinstance(loader, BatchOfEachFold):
        loader = islice(loader, 1)
    learner = model.learners[0]
    report = assess(learner, through_hooks(trainer, loader, CPU), warn=False)
    board.log_pictures(trainer, learner, report, "validation")
