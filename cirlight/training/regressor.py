"""The LightningModule: it holds the fitted model, trains it, and offers it to Python."""

import os
import re
from typing import IO, Any, Self

import lightning
import polars as pl
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from cirlight import checkpoint
from cirlight.checkpoint import Checkpoint
from cirlight.common.batch import Batch
from cirlight.common.tensors import substate
from cirlight.conformal.head import ConformalHead, typed_alpha, unpad
from cirlight.data.reader import Reader
from cirlight.errors import InputError
from cirlight.model.base import FittedModel
from cirlight.model.folded import FoldedModel
from cirlight.model.interval_model import IntervalModel
from cirlight.model.output_columns import OutputColumns
from cirlight.model.precision import full_precision
from cirlight.model.prediction import IntervalRequest, Query
from cirlight.model.quantile_levels import checked_levels
from cirlight.model.target import check_within
from cirlight.model.target_heads import several_targets_refusal
from cirlight.nn.protocol import Network, Recipe
from cirlight.timeseries import forecasting
from cirlight.training import folds, preparation, train_on, trainer_setup
from cirlight.training.callbacks import NEVER, OneThread, Patience, RunningAverage
from cirlight.training.monitoring import Monitor, estimates
from cirlight.training.settings import plain_settings
from cirlight.training.testing import TrainerRun
from cirlight.training.trainer_setup import callbacks_of

# What loaders give: (n, columns) raw features, and (n,) or (n, targets) targets.
Pair = tuple[Tensor, Tensor]
# Settings that need no new scores, so that a stored model may be given others.
_LOOK_UPS = ("alpha", "confidence")
# The keys of a state that hold only for its weights.
_CALIBRATION_KEYS = re.compile(
    r"model\.(table\.|folds\.\d+\.)?(head\.|more_heads\.|totals\.|baseline\.|findings|seen)"
)


class CIRRegressor(LightningModule):
    """Three-layer dropout MLPs on the pinball loss, with a conformal head.

    Unless the Trainer sets `max_epochs` or `max_steps`, the length of a fit follows the table.
    With several targets, every result has an axis for them after that of the rows.

    Args:
        alpha: The share of rows that may be missed: 0.1 gives 90% intervals.
        method: cir+, cir, cir_set (sets, for several modes) or cqr (equal tails).
        rate: Where the search for the shortest interval starts. Leave it at 1 unless you are
            reproducing the paper.
        confidence: The share of calibration sets whose true coverage must reach 1 - alpha.
        group_by: A column, for a guarantee within each of its values.
        lower_bound: A value that the target cannot be below; for several, also a list.
        upper_bound: A value that the target cannot be above; for several, also a list.
        whole_numbers: Whether a target of whole numbers gets whole bounds.
        bins: T, one less than the number of quantiles.
        hidden_size: The width of the two hidden layers. By default 96 to 160, by the table's size.
        dropout: The dropout probability after each of them. By default each member has its own.
        learning_rate: The peak learning rate; by default 0.012.
        weight_decay: The weight decay. By default each member has its own.
        patience: Epochs without a lower validation loss before stopping; by default half the plan.
        recipe: default, or paper for the paper's inputs, layers and optimiser.

    Examples:
        >>> from lightning.pytorch import Trainer
        >>> from cirlight import CIRCalibration, CIRRegressor, TabularDataModule
        >>> model, data = CIRRegressor(alpha=0.1), TabularDataModule("homes.csv", "price")
        >>> saver = CIRCalibration(output="fitted.ckpt")
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        >>> Trainer(callbacks=[saver], max_epochs=2, **quiet).fit(model, data)
        >>> model.predict_interval("new.csv").shape
        torch.Size([301, 2])
    """

    def __init__(
        self,
        alpha: float = 0.1,
        method: str = "cir+",
        *,
        rate: float = 1.0,
        confidence: float | None = None,
        group_by: str | int | None = None,
        lower_bound: float | list[float | None] | None = None,
        upper_bound: float | list[float | None] | None = None,
        whole_numbers: bool = True,
        bins: int = 100,
        hidden_size: int | None = None,
        dropout: float | None = None,
        learning_rate: float | None = None,
        weight_decay: float | None = None,
        patience: int | None = None,
        recipe: str = "default",
    ) -> None:
        super().__init__()
        head = ConformalHead(alpha, method, rate, confidence)
        settings = plain_settings(
            head,
            group_by=group_by,
            lower_bound=lower_bound,
            upper_bound=upper_bound,
            whole_numbers=whole_numbers,
            bins=bins,
            hidden_size=hidden_size,
            dropout=dropout,
            learning_rate=learning_rate,
            weight_decay=weight_decay,
            patience=patience,
            recipe=recipe,
        )
        self.save_hyperparameters(settings, logger=False)
        # A time column or folds, in the fit's table or in a loaded state, have it replaced.
        self.model: FittedModel = checkpoint.new_model(settings, head)

        self._open_ended = False  # whether the Trainer has no max_epochs
        self._mean_weight = 1.0  # of the training rows
        self._loss_weight = 1.0  # of this process
        self._losses: list[Tensor] = []  # of this epoch's steps
        self._run: TrainerRun | None = None  # during Trainer.test and Trainer.predict

        self.register_state_dict_post_hook(CIRRegressor._mark_state)
        self.register_load_state_dict_pre_hook(CIRRegressor._take_older_state)
        self.register_load_state_dict_pre_hook(CIRRegressor._take_kind_of_model)

    @property
    def table_model(self) -> IntervalModel:
        return self.model.table_model

    @property
    def head(self) -> ConformalHead:
        return self.table_model.head

    @property
    def network(self) -> Network:
        return self.table_model.network

    @property
    def recipe(self) -> Recipe:
        return self.table_model.recipe

    def forward(self, x: Tensor) -> Tensor:
        """The (n, T + 1) edges for (n, columns) raw features, with dropout in train mode."""
        return self.table_model(x, self.hparams["dropout"] if self.training else 0)

    # Predicting

    def predict_interval(
        self,
        rows: Any,
        alpha: float | None = None,
        *,
        side: str | None = None,
        lead: int | None = None,
        joint: bool = False,
    ) -> Tensor:
        """The (n, 2) lower and upper bounds; with `cir_set`, around each row's set.

        A model with a time column walks through the rows in time order, and uses any targets
        among them that are earlier than the row at hand.

        Args:
            rows: Anything with named columns, which are matched by name; the path of a file; or
                an (n, features) array or tensor, in the order of the training table.
            alpha: Another share of misses than the model's own.
            side: "upper" or "lower", for that bound alone. The other is the target's limit.
            lead: For a backtest: how many steps each target is held back.
            joint: With several targets, whose bounds are (n, targets, 2): whether alpha is the
                share of rows in which any of them is missed. By default it is each target's.

        Examples:
            >>> model = CIRRegressor.load_from_checkpoint("model.ckpt")
            >>> model.predict_interval("new.csv", alpha=0.05).shape
            torch.Size([301, 2])
        """
        return self.model.intervals(rows, alpha, side=side, lead=lead, joint=joint)

    def predict_set(
        self, rows: Any, alpha: float | None = None, *, lead: int | None = None
    ) -> list[Tensor]:
        """Each row's disjoint intervals, as a (pieces, 2) tensor. Only `cir_set` gives several.

        Examples:
            >>> model = CIRRegressor.load_from_checkpoint("model.ckpt")
            >>> model.predict_set("new.csv")[0].shape
            torch.Size([1, 2])
        """
        if self.model.schema.other_targets:
            raise several_targets_refusal("predict_set")
        return unpad(self.model.intervals(rows, alpha, sets=True, lead=lead))

    def predict_probability(self, rows: Any, above: Any) -> Tensor:
        """The (n,) chances that the target exceeds `above`: one number, or one for each row.

        Examples:
            >>> model = CIRRegressor.load_from_checkpoint("model.ckpt")
            >>> model.predict_probability("new.csv", above=300).shape
            torch.Size([301])
        """
        self.model.check_probabilities()
        x = self.model.checked_features(rows)
        return self.table_model.predict(x, above=[above]).probabilities[0]

    def predict_quantiles(self, rows: Any, levels: Any = None) -> Tensor:
        """The (n, levels) calibrated quantiles, which never cross.

        Args:
            rows: As in `predict_interval`.
            levels: Shares between 0 and 1. Without them, the result is the network's (n, T + 1)
                edges, which are not calibrated.

        Examples:
            >>> model = CIRRegressor.load_from_checkpoint("model.ckpt")
            >>> model.predict_quantiles("new.csv", levels=[0.1, 0.5, 0.9]).shape
            torch.Size([301, 3])
        """
        if levels is None:
            return self.table_model.edges(self.model.read(rows))
        return self.model.quantiles(rows, levels)

    def forecast(
        self,
        rows: Any = None,
        alpha: float | None = None,
        *,
        side: str | None = None,
        total: bool = False,
        quantiles: Any = (),
    ) -> pl.DataFrame:
        """The next steps of each series: its name, the time, lead, lower, median and upper.

        Args:
            rows: Later targets, and the future values of any other columns that the model uses.
            alpha: Another share of misses than the model's own.
            side: "upper" or "lower", for that bound alone.
            total: Whether to add a range for the sum from lead 1 to each row's lead.
            quantiles: The levels of calibrated quantiles to add, such as [0.1, 0.9].

        Examples:
            >>> CIRRegressor.load_from_checkpoint("sales.ckpt").forecast().columns
            ['shop', 'day', 'lead', 'lower', 'median', 'upper']
        """
        alpha = self.head.alpha if alpha is None else typed_alpha(alpha)
        levels = list(dict.fromkeys(checked_levels(() if quantiles is None else quantiles)))
        query = Query([IntervalRequest(alpha, side)], sets=True, levels=levels)
        steps, prediction, totals = forecasting.forecast(self.model, rows, query, total)
        sets = self.head.method == "cir_set" and side is None
        columns = OutputColumns(sets=sets, side=side, levels=levels, total=total)
        return columns.frame(steps, prediction, totals=totals)

    def update(self, rows: Any) -> Self:
        """Take in rows whose targets have come in. The threshold moves, and nothing is trained.

        Examples:
            >>> model = CIRRegressor.load_from_checkpoint("model.ckpt")
            >>> model.update("new.csv").save("updated.ckpt")
        """
        self.model.update(Reader(rows, self.model.schema, labelled=True))
        return self

    # Before a fit

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        self._open_ended = trainer_setup.keep_open_ended(trainer)

    def configure_callbacks(self) -> list[Callback]:
        """A user's own early stopping or weight averaging takes the place of ours."""
        trainer = self.trainer
        trainer_setup.reset_callbacks(trainer, (RunningAverage, Patience, OneThread, Monitor))
        callbacks: list[Callback] = []
        if not callbacks_of(trainer, StochasticWeightAveraging):  # it replaces both
            if self.recipe.averages_weights and not callbacks_of(trainer, WeightAveraging):
                callbacks.append(RunningAverage())
            if not callbacks_of(trainer, EarlyStopping):
                callbacks.append(Patience())
        return [*callbacks, OneThread(), Monitor()]

    def prepare(self, stage: str) -> None:
        """`EarlySetup` calls it before any run. For a fit, it builds the network."""
        preparation.check_precision(self.trainer)
        preparation.hand_over(self.trainer, self.model, self.hparams["group_by"])
        if stage == "fit":
            self._start_fit()
            self.train()

    def _start_fit(self) -> None:
        started = preparation.start_fit(self.trainer, self.model, self.hparams, self._open_ended)
        self.model = started.model
        self._plan = started.plan
        self._mean_weight = started.mean_weight
        self._loss_weight = started.loss_weight

    def configure_optimizers(self) -> OptimizerLRScheduler:
        if self._plan.recipe is not self.recipe:  # a fit of an older network is resumed
            self._start_fit()
        steps = self._plan.steps(self.trainer)
        for average in callbacks_of(self.trainer, RunningAverage):
            average.steps = steps

        peak = self.hparams["learning_rate"]
        fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        optimizer = self.table_model.optimizer(self.parameters(), peak, fused)
        schedule = self.recipe.schedule(steps)
        if schedule is None:
            return optimizer
        # A LearningRateFinder changes the setting once the optimiser is made.
        settings = self.hparams
        scheduler = LambdaLR(
            optimizer, lambda n: schedule(n + 1) * settings["learning_rate"] / peak
        )
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    # Training and calibrating

    def on_train_start(self) -> None:
        self._losses = []
        plan = self._plan
        # One fold may not stop another. Each goes back to its own best epoch instead.
        patience = int(NEVER) if isinstance(self.model, FoldedModel) else self.hparams["patience"]
        for stopper in callbacks_of(self.trainer, Patience):
            stopper.wait(self.trainer, patience, plan.epochs, plan.batches)

    def training_step(self, batch: Pair, batch_idx: int) -> Tensor:
        loss = self.table_model.training_loss(self._to_learn(batch), self.hparams["dropout"])
        if self._loss_weight != 1:
            loss = loss * self._loss_weight
        self._losses.append(loss.detach())  # `self.log` here would cost a fifth of the step
        return loss

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, *args: Any) -> None:
        super().optimizer_step(epoch, batch_idx, optimizer, *args)
        for learner in self.table_model.learners:
            self.recipe.after_step(learner.network, optimizer.param_groups[0]["lr"])

    def on_train_epoch_end(self) -> None:
        epoch = self.current_epoch + 1
        if self._losses and (epoch == 1 or epoch % self._plan.every == 0):
            self.log("train_loss", torch.stack(self._losses).mean(), prog_bar=True, sync_dist=True)
        self._losses = []

    def validation_step(self, batch: Pair, batch_idx: int) -> Tensor:
        """With folds, there is one batch for each fold's network."""
        _, y = batch
        learners = self.model.as_tested().table_model.learners
        fold = batch_idx % len(learners)
        network = learners[fold].network
        with full_precision(self.device):
            rows = self._to_learn(batch)
            network_edges = network(rows)
            loss = network.validation_loss(network_edges, rows)
            self.log("val_loss", loss, prog_bar=True, sync_dist=True, batch_size=len(y))
            if len(learners) > 1:
                self.log(folds.loss_name(fold), loss, sync_dist=True, batch_size=len(y))
            if batch_idx == 0:
                edges = learners[fold].absolute(network_edges, rows.info)
                self.log_dict(estimates(self.table_model, edges, y), sync_dist=True, batch_size=1)
        return network_edges.squeeze(1)

    def _to_learn(self, pair: Pair) -> Batch:
        """With the targets on the network's scale, and weights whose mean is 1."""
        model = self.table_model
        batch = model.relative(model.schema.batch(*pair))
        if batch.info.weight is None:
            return batch
        weight = (batch.info.weight / self._mean_weight).float().to(self.device)
        return batch._replace(info=batch.info._replace(weight=weight))

    def before_calibration(self) -> None:
        """CIRCalibration calls it once the best weights are back."""
        preparation.tune_on_validation_rows(self.trainer, self.table_model)

    def after_test(self) -> None:
        """CIRCalibration calls it once the calibrated model has been tested."""
        train_on.finish(self.trainer, self.model, self.hparams)

    def calibration_step(self, batch: Pair) -> tuple[Tensor | None, ...]:
        """The edges and the targets, and then the groups, units, weights and leads, or None."""
        x, y = batch
        model = self.table_model
        check_within(model.description.targets, y)
        info = model.schema.batch(x).info
        return model.edges(x), y, info.group, info.unit, info.weight, info.lead

    # Trainer.test and Trainer.predict

    def on_test_start(self) -> None:
        self._run = TrainerRun(self.model, self.trainer)

    def test_step(self, batch: Pair, batch_idx: int) -> None:
        self._current_run().measure(*batch)

    def on_test_epoch_end(self) -> None:
        self.log_dict(self._current_run().figures(), sync_dist=True)
        self.on_predict_end()

    def on_predict_start(self) -> None:
        self._run = TrainerRun(self.model, self.trainer)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        x = batch if isinstance(batch, Tensor) else batch[0]
        return self._current_run().bounds(x, sets=False)

    def on_predict_end(self) -> None:
        run = self._current_run()
        self._run = None
        run.warn()

    def _current_run(self) -> TrainerRun:
        """A step that is called by hand is a run of its own."""
        return self._run or TrainerRun(self.model)

    # Saving and loading

    def save(self, path: str | os.PathLike) -> None:
        """Write a checkpoint to predict from. An older file stays until the new one is whole.

        Examples:
            >>> model = CIRRegressor.load_from_checkpoint("model.ckpt")
            >>> model.save("copy.ckpt")
        """
        checkpoint.save(self.as_checkpoint(), path)

    def as_checkpoint(self) -> Checkpoint:
        """What `save` writes."""
        self.model.require_calibration()
        stored = {"pytorch-lightning_version": lightning.__version__, "epoch": 0, "global_step": 0}
        self.on_save_checkpoint(stored)
        return stored

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike | IO[bytes],
        map_location: checkpoint.MapLocation = None,
        *,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **settings: Any,
    ) -> Self:
        """The stored model, ready to predict. Nothing that the file names is imported or run.

        Args:
            checkpoint_path: A file that a fit wrote.
            map_location: The device to put it on; by default the CPU. A dict or a function is
                read as in `torch.load`, for a model that is stored on the CPU.
            strict: Whether the file must hold the state of a subclass, and no other.
            weights_only: Lightning's. A file with Python objects is refused even if it is false.
            settings: Another `alpha` or `confidence`.

        Examples:
            >>> CIRRegressor.load_from_checkpoint("model.ckpt", alpha=0.05).head.alpha
            0.05
        """
        fixed = sorted(settings.keys() - _LOOK_UPS)
        if fixed:
            raise InputError(
                f"{', '.join(fixed)} cannot change in a stored model; only alpha and confidence "
                "can. Run cirlight calibrate for another method, and fit for anything else."
            )
        name = checkpoint.name_of(checkpoint_path)
        module = cls.from_checkpoint(checkpoint.load(checkpoint_path), name, strict is not False)
        head = module.head
        module.table_model.configure(
            alpha=typed_alpha(settings["alpha"]) if "alpha" in settings else head.alpha,
            method=head.method,
            confidence=settings.get("confidence", head.confidence),
        )
        module.hparams.update(alpha=head.alpha, confidence=head.confidence)
        return module.to(checkpoint.device_of(map_location))

    @classmethod
    def from_checkpoint(cls, stored: Checkpoint, name: str, strict: bool = True) -> Self:
        """The reverse of `as_checkpoint`. `name` is what messages call the checkpoint."""
        checkpoint.upgrade(stored, name)
        with checkpoint.damaged(name):
            # Lightning keeps names of classes to import under keys that start with _.
            settings = stored["hyper_parameters"]
            module = cls(**{key: settings[key] for key in settings if not key.startswith("_")})
            module.on_load_checkpoint(stored)
            missing = module.load_state_dict(stored["state_dict"], strict).missing_keys
            if any(key.startswith("model.") for key in missing):
                raise KeyError(missing)
            checkpoint.check_runs(module.model)
        module.table_model.source = name
        return module.eval()

    def on_save_checkpoint(self, stored: Checkpoint) -> None:
        stored[checkpoint.FORMAT_KEY] = checkpoint.FORMAT_VERSION
        in_force = {key: getattr(self.head, key) for key in (*_LOOK_UPS, "method")}
        stored["hyper_parameters"] = {**self.hparams, **in_force}
        if self.table_model.calibrated:  # an averaging callback has put its own copy there
            stored["state_dict"] = self.state_dict()
        elif "callbacks" not in stored:  # weights only: the average is what was validated
            for average in callbacks_of(self.trainer, RunningAverage):
                average.on_save_checkpoint(self.trainer, self, stored)
                stored.pop("current_model_state", None)

    def on_load_checkpoint(self, stored: Checkpoint) -> None:
        checkpoint.upgrade(stored, "The checkpoint")
        try:
            trainer = self.trainer
        except RuntimeError:  # not attached to one
            return
        if trainer.state.fn == "fit":  # the weights are about to change
            for key in {"state_dict", "current_model_state"} & stored.keys():
                stored[key] = self._without_calibration(stored[key])
        # The DataModule is restored next, and needs the checkpoint's schema for that.
        self.load_state_dict(stored["state_dict"], strict=False)
        preparation.hand_over(trainer, self.model, self.hparams["group_by"])

    def _without_calibration(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        state = dict(state)
        self._take_older_state(state, "")
        train_on.undo_in_state(state)
        return {key: value for key, value in state.items() if not _CALIBRATION_KEYS.match(key)}

    def _mark_state(self, state: dict[str, Tensor], prefix: str, *_: object) -> None:
        checkpoint.mark_state(state, prefix)

    def _take_older_state(self, state: dict[str, Tensor], prefix: str, *_: object) -> None:
        """Estimators pickled by release 04e75fc refer to this method by its name."""
        if checkpoint.upgrade_state(state, prefix) == 1:  # it held nothing of a subclass's own
            for key, value in self.state_dict(prefix=prefix).items():
                if not key.startswith(f"{prefix}model."):
                    state.setdefault(key, value)

    def _take_kind_of_model(self, state: dict[str, Tensor], prefix: str, *_: object) -> None:
        del state[prefix + checkpoint.FORMAT_KEY]
        model_state = substate(state, prefix + "model.")
        self.model = checkpoint.model_for_state(self.model, model_state, self.hparams)

    # Precision

    def to(self, *args: Any, **kwargs: Any) -> Self:
        for argument in (*args, kwargs.get("dtype")):
            if isinstance(argument, torch.dtype):
                self.type(argument)
        return super().to(*args, **kwargs)

    def type(self, dst_type: str | torch.dtype) -> Self:
        if dst_type != torch.float32:
            raise InputError(
                "The model must keep its precision: its threshold holds only for the numbers that "
                "it was calibrated with. To train faster, use --trainer.precision bf16-mixed."
            )
        return self

    def half(self) -> Self:
        return self.type(torch.float16)

    def bfloat16(self) -> Self:
        return self.type(torch.bfloat16)

    def double(self) -> Self:
        return self.type(torch.float64)
