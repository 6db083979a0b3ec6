"""How a CIRRegressor runs under a Trainer: its callbacks, its optimiser and its steps."""

from typing import Any, Self

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from cirlight.conformal.head import ConformalHead
from cirlight.errors import InputError
from cirlight.evaluation.metrics import Coverage, IntervalScore, MeanWidth
from cirlight.model.checks import groups_of
from cirlight.model.interval_model import IntervalModel, full_precision
from cirlight.model.target import TargetRange
from cirlight.nn import paper
from cirlight.nn.ensemble import Ensemble
from cirlight.nn.mlp import Network
from cirlight.nn.paper import PaperNetwork
from cirlight.nn.schedule import planned_batch
from cirlight.training import preparation
from cirlight.training.batches import default_batch_size
from cirlight.training.callbacks import (
    EarlySetup,
    OneThread,
    Patience,
    RunningAverage,
    one_cycle,
)
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.hooks import callbacks_of, own_datamodule
from cirlight.training.monitoring import Monitor, estimate


class Steps(LightningModule):
    """The half of CIRRegressor that Lightning calls. The other half makes `model` and `hparams`."""

    model: IntervalModel
    declared: TargetRange
    _open_ended, _mean_weight = False, 1.0

    @property
    def head(self) -> ConformalHead:
        return self.model.head

    @property
    def network(self) -> Network:
        return self.model.network

    def forward(self, x: Tensor) -> Tensor:
        """The edges for a matrix of raw features, with dropout in train mode."""
        return self.model(x, self.hparams["dropout"] if self.training else 0)

    # Before a run

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        """The one moment before Lightning turns a missing `max_epochs` into 1,000."""
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        self._open_ended = trainer is not None and trainer.max_epochs is None
        if trainer is not None and self._open_ended and trainer.state.fn == "fit":
            trainer.fit_loop.max_epochs = -1

    def configure_callbacks(self) -> list[Callback]:
        """A user's own early stopping or weight averaging takes the place of ours."""
        ours, callbacks = (
            (EarlySetup, RunningAverage, Patience, OneThread, Monitor),
            callbacks_of(self.trainer),
        )
        callbacks[:] = [EarlySetup(), *(c for c in callbacks if not isinstance(c, ours))]
        averages = any(
            isinstance(c, WeightAveraging | StochasticWeightAveraging) for c in callbacks
        )
        stops = any(isinstance(c, EarlyStopping | StochasticWeightAveraging) for c in callbacks)
        averaging = [] if averages or self.hparams["recipe"] == "paper" else [RunningAverage()]
        return [*averaging, *([] if stops else [Patience()]), OneThread(), Monitor(self.model)]

    def prepare(self, stage: str) -> None:
        """Hand the DataModule the schema. For a fit, build the network and plan the epochs."""
        trainer = self.trainer
        if not str(trainer.precision).endswith(("32-true", "-mixed")):
            raise InputError(
                f"precision must be 32-true, bf16-mixed or 16-mixed, got {trainer.precision}: "
                "scores and intervals are always computed in float32."
            )
        preparation.hand_over(trainer, self.model, self.hparams["group_by"])
        if stage == "fit":
            self._plan_fit()
            self.train()

    def _plan_fit(self) -> None:
        trainer, model, data = self.trainer, self.model, own_datamodule(self.trainer)
        planned = self._open_ended and trainer.max_steps == -1
        if planned:
            trainer.fit_loop.max_epochs = -1
        if isinstance(data, TabularDataModule):
            ensemble = (
                isinstance(model.network, Ensemble)
                if model.built
                else model.shape.recipe != "paper"
            )
            data.batch_rule = planned_batch if planned and ensemble else default_batch_size
        self._plan = preparation.start(trainer, model, self.declared, self.hparams)
        self._mean_weight = preparation.mean_weight(trainer)
        if planned:
            self._plan.impose(trainer)

    def before_calibration(self) -> None:
        """CIRCalibration calls it once the best weights are back."""
        preparation.settle_on_validation_rows(self.trainer, self.model)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        if isinstance(self.network, PaperNetwork):
            rate, decay = self.hparams["learning_rate"], self.hparams["weight_decay"]
            decay = paper.WEIGHT_DECAY if decay is None else decay
            return torch.optim.Adam(self.parameters(), rate, weight_decay=decay)
        if self._plan.ensemble != isinstance(self.network, Ensemble):  # an older one is resumed
            self._plan_fit()
        steps = self._plan.steps(self.trainer)
        for average in callbacks_of(self.trainer, RunningAverage):
            average.steps = steps
        quick = self.network.quick() if isinstance(self.network, Ensemble) else []
        return one_cycle(self, self.network.decaying(), quick, steps)

    # Steps

    def on_train_start(self) -> None:
        self._losses: list[Tensor] = []
        for stopper in callbacks_of(self.trainer, Patience):
            stopper.wait(self.trainer, self._plan, self.hparams["patience"])

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        # Logged once an epoch: `self.log` at every step would cost a fifth of the step.
        x, y = batch
        loss = self.network.training_loss(
            x, self.model.relative(x, y), self.hparams["dropout"], self._weights(x)
        )
        self._losses.append(loss.detach())
        return loss

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, *args: Any) -> None:
        super().optimizer_step(epoch, batch_idx, optimizer, *args)
        if not isinstance(network := self.network, PaperNetwork):
            network.shrink(optimizer.param_groups[0]["lr"], self.hparams["weight_decay"] is None)

    def _weights(self, x: Tensor) -> Tensor | None:
        if (weights := self.model.schema.weights_of(x)) is None:
            return None
        return (weights / self._mean_weight).float().to(self.device)

    def on_train_epoch_end(self) -> None:
        if self._losses:
            self.log("train_loss", torch.stack(self._losses).mean(), prog_bar=True, sync_dist=True)
        self._losses = []

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        x, y = batch
        with full_precision(self.device):
            edges = self.network(x)
            loss = self.network.validation_loss(edges, self.model.relative(x, y), self._weights(x))
            self.log("val_loss", loss, prog_bar=True, sync_dist=True, batch_size=len(y))
            if batch_idx == 0:
                shown = self.model.absolute(x, edges)
                self.log_dict(estimate(self.model, shown, y), sync_dist=True, batch_size=1)
        return edges

    def calibration_step(self, batch: tuple[Tensor, Tensor]) -> tuple[Any, ...]:
        x, y = batch
        self.model.description.target.check(y)
        edges, groups = self.model.edges(x), groups_of(self.model.schema, x)
        units, weights = self.model.schema.units_of(x), self.model.schema.weights_of(x)
        if units is not None or weights is not None:
            return edges, y, groups, units, weights
        return (edges, y) if groups is None else (edges, y, groups)

    def on_test_start(self) -> None:
        self.on_predict_start()
        alpha = self.head.alpha
        metrics = Coverage(), MeanWidth(), IntervalScore(alpha)
        names = "test_coverage", "test_mean_width", "test_interval_score"
        self._metrics = {name: m.to(self.device) for name, m in zip(names, metrics, strict=True)}

    def test_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        pieces = self._checked_bounds(batch[0], sets=True)
        for metric in self._metrics.values():
            metric.update(pieces, batch[1], self.model.schema.weights_of(batch[0]))

    def on_test_epoch_end(self) -> None:
        self.log_dict({k: float(m.compute()) for k, m in self._metrics.items()}, sync_dist=True)
        self._metrics.clear()
        self._checks.warn()

    def on_predict_start(self) -> None:
        self._checks, self._walked = self.model.checks(), None
        data = own_datamodule(self.trainer)
        if self.model.schema.time is not None and isinstance(data, TabularDataModule):
            # The batches are these rows in turn, and each needs the targets before it.
            timeline, rows = data.timeline(self.trainer.testing)
            asked = [(self.head, self.head.alpha)]
            bounds = self.model.walk(timeline, asked, None, self.trainer.testing, rows)[1].bounds
            self._walked = bounds[0]

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._checked_bounds(batch if isinstance(batch, Tensor) else batch[0], sets=False)

    def on_predict_end(self) -> None:
        self._checks.warn()

    def _checked_bounds(self, x: Tensor, sets: bool) -> Tensor:
        if hasattr(self, "_checks"):
            self._checks.add(x)
        if (walked := getattr(self, "_walked", None)) is not None:
            self._walked = walked[len(x) :] if len(walked) > len(x) else None
            return walked[: len(x)]
        return self.model.predict(x, [(self.head, self.head.alpha)], sets).bounds[0]

    def to(self, *args: Any, **kwargs: Any) -> Self:
        if isinstance(dtype := kwargs.get("dtype", args[-1] if args else None), torch.dtype):
            self.type(dtype)
        return super().to(*args, **kwargs)

    def type(self, dst_type: Any) -> Self:
        if dst_type != torch.float32:
            raise InputError(
                "The model must keep its precision: its threshold holds only for the numbers that "
                "it was calibrated with. To train faster, use --trainer.precision bf16-mixed."
            )
        return self

    def half(self) -> Self:
        return self.type(torch.float16)

    bfloat16 = double = half
