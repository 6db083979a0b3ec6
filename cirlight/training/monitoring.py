"""What a fit shows: an estimate after each epoch, a loss gone astray, and a summary."""

import math
from itertools import islice
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from cirlight.common.batch import by_target
from cirlight.common.tensors import CPU
from cirlight.conformal.head import ConformalHead
from cirlight.data.labelled import Rows, concatenate
from cirlight.data.split_table import SplitTable
from cirlight.errors import InputError, note
from cirlight.evaluation import metrics
from cirlight.evaluation.assessment import assess, assess_backtest
from cirlight.evaluation.importance import importance
from cirlight.evaluation.targets import Assessment, Results
from cirlight.evaluation.text import (
    headed,
    held_out_figures,
    out_of_fold,
    summary,
    warn_of_backtest,
)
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


def estimates(model: IntervalModel, edges: Tensor, y: Tensor) -> dict[str, float]:
    """`estimate` for each target that a validation batch has, under the names to log."""
    logged: dict[str, float] = {}
    for position, own_edges in enumerate(by_target(edges, ndim=2)):
        target_rows = Rows(own_edges, y).of_target(position)
        if len(target_rows.y):
            suffix = model.schema.log_suffixes[position]
            estimated = estimate(model.head, *target_rows)
            logged |= {name + suffix: value for name, value in estimated.items()}
    return logged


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
        assessment = _test(trainer, model)
        results = None if assessment is None else assessment.results()
        note(summary(model, results))
        if results is not None:
            warn_of_backtest(results)
        table_model.findings = _findings(trainer, table_model, results)

        data = datamodule_of(trainer)
        if isinstance(data, TabularDataModule):
            if data.table.folds and results is None:
                _note_out_of_fold(table_model, data.table)
            if data.path is not None and data.calibration_path is None:
                folds.suggest(data.table, table_model)

        board.log_results(trainer, table_model, pl_module.hparams, results)
        if assessment is None:
            _log_validation_pictures(trainer, table_model)
        else:
            board.log_pictures(trainer, assessment, "test")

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


def _test(trainer: Trainer, model: FittedModel) -> Assessment | None:
    """The reports on the rows that the fit held out, if there are any."""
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


def _findings(trainer: Trainer, model: IntervalModel, results: Results | None) -> dict[str, Any]:
    """For `inspect`: each target's held-out figures, and the columns that matter to it."""
    data = datamodule_of(trainer)
    unseen = None
    if isinstance(data, TabularDataModule):
        [(x, y)] = through_hooks(trainer, [_new_to_first_learner(data.table)], CPU)
        unseen = Rows(x, y)
    by_name = {}
    for position, view in enumerate(model.by_target()):
        name = view.schema.target.name
        figures = None if results is None else results.by_target.get(name)
        findings: dict[str, Any] = {
            "held_out": None if figures is None else held_out_figures(figures)
        }
        if unseen is not None:
            findings["importance"] = importance(view.learners[0], *unseen.of_target(position))
        by_name[name] = findings
    if len(by_name) == 1:
        return by_name[model.schema.target.name]
    return {"targets": by_name, "joint": None if results is None else results.joint}


def _note_out_of_fold(model: IntervalModel, table: SplitTable) -> None:
    """With no test rows, the folds can still show a width and an error, if not a coverage."""
    by_fold = [
        assess(fold, [sets["calibration"]], warn=False).results().by_target
        for fold, sets in zip(model.learners, table.folds, strict=True)
    ]
    for name in model.schema.target_names:
        note(headed(model, name, out_of_fold([figures[name] for figures in by_fold])))


def _log_validation_pictures(trainer: Trainer, model: IntervalModel) -> None:
    """With folds they show the first fold's model, since the others have trained on its rows."""
    loader = trainer.val_dataloaders
    if not (board.writers(trainer) and trainer.enable_validation and loader):
        return
    if isinstance(loader, BatchOfEachFold):
        loader = islice(loader, 1)
    assessment = assess(model.learners[0], through_hooks(trainer, loader, CPU), warn=False)
    board.log_pictures(trainer, assessment, "validation")
