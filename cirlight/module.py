"""The LightningModule: how the network is built from a table, and trained."""

import math
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from torch import Tensor

from cirlight import limits
from cirlight.blueprint import Blueprint, new_network, plain_schema
from cirlight.calibration import diverged, predicting
from cirlight.conformal.ranks import as_float
from cirlight.data.batches import EVALUATION_ROWS, Batches
from cirlight.data.module import TabularDataModule
from cirlight.errors import InputError
from cirlight.metrics import Coverage, IntervalScore, MeanWidth
from cirlight.monitoring import Monitor
from cirlight.network.mlp import RECIPES
from cirlight.network.optimiser import AveragedAdam, planned_epochs
from cirlight.network.support import Support
from cirlight.predictor import Predictor


class CIRRegressor(Predictor):
    """A three-layer dropout MLP on the pinball loss, with a conformal head.

    Unless the Trainer sets `max_epochs` or `max_steps`, the length of a fit follows the table.

    Args:
        alpha: The miscoverage: 0.1 gives 90% intervals.
        method: cir+, cir, cir_set (sets, for several modes) or cqr (equal tails).
        rate: The anchor's share of (1 - alpha) T bins; 0 starts from the narrowest bin.
        confidence: The share of calibration sets whose true coverage must reach 1 - alpha.
        group_by: A column, for a guarantee within each of its values.
        lower_bound: A value that no target can be below.
        upper_bound: A value that no target can be above.
        whole_numbers: Whether a target of whole numbers gets whole bounds.
        bins: T, one less than the number of quantiles.
        hidden_size: The width of the two hidden layers.
        dropout: The dropout probability after each of them.
        learning_rate: The peak learning rate.
        weight_decay: The weight decay.
        patience: Epochs without a lower validation loss before stopping; by default half the plan.
        recipe: default, or paper for the paper's inputs, layers and optimiser.
    """

    def __init__(
        self,
        alpha: float = 0.1,
        method: str = "cir+",
        *,
        rate: float = 1.0,
        confidence: float | None = None,
        group_by: str | int | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        whole_numbers: bool = True,
        bins: int = 100,
        hidden_size: int = 256,
        dropout: float = 0.1,
        learning_rate: float = 1.2e-2,
        weight_decay: float = 0.1,
        patience: int | None = None,
        recipe: str = "default",
    ) -> None:
        super().__init__(alpha, method, rate, confidence)
        if recipe not in RECIPES:
            raise InputError(f"recipe must be one of {', '.join(RECIPES)}, got {recipe!r}.")
        # Plain values only: anything else would save, and then fail to load.
        settings = {
            **{key: getattr(self.head, key) for key in ("alpha", "rate", "confidence")},
            "method": str(method),
            "group_by": None if group_by is None else str(group_by),
            "lower_bound": None if lower_bound is None else as_float(lower_bound, "lower_bound"),
            "upper_bound": None if upper_bound is None else as_float(upper_bound, "upper_bound"),
            "whole_numbers": bool(whole_numbers),
            "bins": int(_within(bins, "bins", 2, limits.BINS)),
            "hidden_size": int(_within(hidden_size, "hidden_size", 1, limits.HIDDEN_SIZE)),
            "dropout": _within(dropout, "dropout", 0, 0.99),
            "learning_rate": _within(learning_rate, "learning_rate", 1e-12, 1e12),
            "weight_decay": _within(weight_decay, "weight_decay", 0, 1e6),
            "patience": None if patience is None else int(_within(patience, "patience", 1, 1e9)),
            "recipe": str(recipe),
        }
        self.save_hyperparameters(settings, logger=False)
        self._group_by = settings["group_by"]
        self._declared = Support(settings["lower_bound"], settings["upper_bound"])
        self._stopper: EarlyStopping | None = None

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        """The one moment before Lightning turns a missing `max_epochs` into 1,000."""
        if trainer is not None and trainer.state.fn == "fit" and trainer.max_epochs is None:
            trainer.fit_loop.max_epochs = -1
        self._trainer = trainer

    def configure_callbacks(self) -> list[Callback]:
        theirs = [c for c in self.trainer.early_stopping_callbacks if c is not self._stopper]
        self._stopper = None if theirs else EarlyStopping("val_loss", strict=False)
        return [Monitor()] if self._stopper is None else [self._stopper, Monitor()]

    def setup(self, stage: str) -> None:
        if not str(self.trainer.precision).endswith(("32-true", "-mixed")):
            raise InputError(
                f"precision must be 32-true, bf16-mixed or 16-mixed, got {self.trainer.precision}: "
                "scores and intervals are always computed in float32."
            )
        if stage == "fit":
            self.head.reset()
            self.yardstick.reset()
            self._prepare_fit()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trainer = self.trainer
        fused = self.device.type in ("cpu", "cuda") and not trainer.gradient_clip_val
        rate, decay = self.hparams["learning_rate"], self.hparams["weight_decay"]
        steps = max(1, int(trainer.estimated_stepping_batches))
        return self.network.optimiser(rate, decay, steps, fused)

    def on_train_start(self) -> None:
        self._losses: list[Tensor] = []

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        # Logged once an epoch: `self.log` at every step would cost a fifth of the step.
        loss = self.network.training_loss(*batch)
        self._losses.append(loss.detach())
        return loss

    def on_train_epoch_end(self) -> None:
        if self._losses:
            self._log_loss("train_loss", torch.stack(self._losses).mean())
        self._losses = []

    def on_validation_epoch_start(self) -> None:
        self._show_average()
        self._validated: list[tuple[Tensor, int]] = []

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        x, y = batch
        with predicting(self.network, self.device):
            edges = self.network(x)
            self._validated.append((self.network.validation_loss(edges, y) * len(y), len(y)))
        return edges

    def on_validation_epoch_end(self) -> None:
        totals, rows = zip(*self._validated, strict=True)
        self._log_loss("val_loss", torch.stack(totals).sum() / sum(rows))

    def on_train_end(self) -> None:
        """The edges are bounded, so a run that has gone astray can keep a finite loss."""
        self._show_average()
        if (loss := self._probe_loss()) > 3 * self._first_loss + 1e-6:
            raise diverged(f"the loss rose from {self._first_loss:.3g} to {loss:.3g}")

    def on_test_epoch_start(self) -> None:
        self._metrics = {
            "test_coverage": Coverage().to(self.device),
            "test_mean_width": MeanWidth().to(self.device),
            "test_interval_score": IntervalScore(self.head.alpha).to(self.device),
        }

    def test_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        pieces = self._predict(batch[0], None, pieces=True, coded=True)
        for metric in self._metrics.values():
            metric.update(pieces, batch[1])

    def on_test_epoch_end(self) -> None:
        self.log_dict({name: m.compute() for name, m in self._metrics.items()}, sync_dist=True)

    def _prepare_fit(self) -> None:
        """Build the network from the training rows, unless it exists, and plan the epochs."""
        trainer, table = self.trainer, getattr(self.trainer, "datamodule", None)
        batches: Any = trainer.fit_loop._data_source.dataloader()
        if isinstance(batches, Batches):
            x, y = batches.x, batches.y
        else:
            x, y = (torch.cat(parts) for parts in zip(*batches, strict=True))
        fit = table._fitted() if isinstance(table, TabularDataModule) else None
        if fit is None and self._group_by is not None:
            raise InputError("group_by names a column, so it needs a TabularDataModule.")
        for _, targets in fit.sets.values() if fit else ():
            self._declared.check(targets)
        if self._blueprint is None:
            schema = fit.schema if fit else plain_schema(x)
            exact = fit.sets["training"][1] if fit else y
            support = self._declared.seen(exact, self.hparams["whole_numbers"])
            blueprint = Blueprint(schema, support, fit.origin if fit else None)
            self._build(blueprint, new_network(self.hparams, schema, x, y))
        else:  # it goes on training, so its held-out rows are now those of this fit
            self._blueprint = replace(self._blueprint, origin=fit.origin if fit else None)
        self._probe = x[:EVALUATION_ROWS].clone(), y[:EVALUATION_ROWS].clone()
        self._first_loss = self._probe_loss()

        epochs = planned_epochs(len(y), len(batches))
        if trainer.max_epochs == trainer.max_steps == -1:
            trainer.fit_loop.max_epochs = epochs
        if self._stopper is not None:
            planned = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else epochs
            self._stopper.patience = self.hparams["patience"] or max(10, (planned or 0) // 2)

    def _probe_loss(self) -> float:
        x, y = (part.to(self.device) for part in self._probe)
        with predicting(self.network, self.device):
            return float(self.network.validation_loss(self.network(x), y))

    def _show_average(self) -> None:
        for optimiser in self.trainer.optimizers if self.trainer.state.fn == "fit" else ():
            if isinstance(optimiser, AveragedAdam):
                optimiser.show_average(True)

    def _log_loss(self, name: str, loss: Tensor) -> None:
        loss = self.trainer.strategy.reduce(loss.float().clone())
        if not math.isfinite(loss):
            raise diverged(f"{name} is {float(loss)} in epoch {self.current_epoch + 1}")
        self.log(name, loss, prog_bar=True, sync_dist=True)


def _within(value: Any, name: str, least: float, most: float) -> float:
    number = as_float(value, name)
    if not least <= number <= most:
        raise InputError(f"{name} must lie between {least:g} and {most:g}, got {number:g}.")
    return number
