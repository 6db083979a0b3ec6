"""The callback that turns a finished fit into a calibrated checkpoint."""

import math
import os
from collections.abc import Iterable
from typing import Any, TypedDict

from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch.utils.data import DistributedSampler

from cirlight import checkpoint
from cirlight.common.files import check_output
from cirlight.data.labelled import Rows
from cirlight.errors import InputError
from cirlight.timeseries.examples import RowsToCalibrate
from cirlight.training import folds
from cirlight.training.datamodule import TabularDataModule, Trained
from cirlight.training.hooks import through_hooks
from cirlight.training.monitoring import Monitor, diverged
from cirlight.training.processes import on_first_process, run_folder
from cirlight.training.regressor import CIRRegressor
from cirlight.training.scoring import (
    State,
    calibrate,
    calibrate_folds,
    calibrate_totals,
    copied_state,
    heads_of,
)
from cirlight.training.trainer_setup import callbacks_of, datamodule_of, is_fast_dev_run


class BestEpoch(TypedDict, total=False):
    """The callback's state, which a checkpoint keeps. It is empty until the first validation.

    With folds, each has its own lowest loss, and its part of `weights` is from that epoch.
    """

    loss: float
    epoch: int
    weights: State
    fold_losses: list[float]


class CIRCalibration(Callback):
    """At the end of a fit: restore the best weights, calibrate, and save the two together.

    It works with any LightningModule that holds a `ConformalHead`. For batches (x, y) or
    (x, y, groups), `module(x)` must return the edges. For other batches, give the module a
    `calibration_step(batch)` that returns (edges, y), and after them any groups, units and weights.

    If the Trainer later loads an epoch's checkpoint to validate, test or predict, those weights
    are calibrated on the same rows.

    Args:
        datamodule: Where the calibration rows come from, by its `calibration_dataloader()`.
            By default, the fit's own DataModule.
        output: The checkpoint to write. By default, `calibrated.ckpt` in the run's log folder.
        monitor: The logged metric whose lowest value marks the best weights. If the module logs
            no such metric, the last weights are kept.
        save: Whether to write a checkpoint at all.

    Examples:
        >>> from lightning.pytorch import Trainer
        >>> from cirlight import CIRRegressor, TabularDataModule
        >>> trainer = Trainer(
        ...     callbacks=[CIRCalibration(output="fitted.ckpt")], max_epochs=2,
        ...     enable_progress_bar=False, enable_model_summary=False,
        ... )
        >>> trainer.fit(CIRRegressor(), TabularDataModule("homes.csv", "price"))
        >>> CIRRegressor.load_from_checkpoint("fitted.ckpt").head.calibrated
        True
    """

    def __init__(
        self,
        datamodule: LightningDataModule | None = None,
        output: str | os.PathLike | None = None,
        monitor: str = "val_loss",
        *,
        save: bool = True,
    ) -> None:
        self.datamodule = datamodule
        self.output = output
        self.monitor = monitor
        self.save = save
        self._best = BestEpoch()
        # The DataModule that gives the calibration rows, and its loader.
        self._source: Any = None
        self._batches: Iterable[Any] = ()
        self._folds: list[Rows] = []  # in place of the loader, in a fit with folds
        # The weights that are being validated, and the calibrated model once the fit has ended.
        self._validated: State = {}
        self._final: State | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Refuse now whatever would fail after the training."""
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = SafeCheckpointIO()
        if stage != "fit":
            return
        self._best = BestEpoch()
        self._source = self.datamodule or datamodule_of(trainer)
        if not hasattr(self._source, "calibration_dataloader"):
            raise InputError(
                "CIRCalibration needs a DataModule with a calibration_dataloader() method. Fit "
                "with one, or pass one: CIRCalibration(datamodule)."
            )
        for head in heads_of(pl_module):  # before an averaging callback copies the module
            head.reset()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._saves(trainer):  # only now does the Trainer say which checkpoint it resumes
            self._check_output(trainer)
        heads = heads_of(pl_module)
        if not heads:
            raise InputError(
                f"{type(pl_module).__name__} holds no ConformalHead, so there is nothing to "
                "calibrate. Add one in its __init__: self.head = ConformalHead()."
            )
        for head in heads:
            head.reset()
        self._folds = self._folds_of(trainer, pl_module)
        if self._folds:
            return
        if self._source is not datamodule_of(trainer):
            _set_up_separately(trainer, self._source)
        self._batches = self._source.calibration_dataloader()
        if isinstance(getattr(self._batches, "sampler", None), DistributedSampler):
            raise InputError(
                "calibration_dataloader() must give every row once. Drop its DistributedSampler."
            )

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        # Only now are these the weights under test: an averaging callback swaps them in and out.
        if batch_idx == 0 and _validates_an_epoch(trainer):
            self._validated = copied_state(pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not _validates_an_epoch(trainer) or self.monitor not in trainer.callback_metrics:
            return
        loss = float(trainer.callback_metrics[self.monitor])
        if not math.isfinite(loss):
            raise diverged(f"{self.monitor} is {loss} in epoch {trainer.current_epoch + 1}")
        if self._folds:
            so_far = self._best.get("fold_losses", [math.inf] * len(self._folds))
            losses, weights = folds.keep_best(
                so_far, self._best.get("weights", {}), trainer.callback_metrics, self._validated
            )
            self._best = BestEpoch(fold_losses=losses, weights=weights)
        elif loss < self._best.get("loss", math.inf):
            self._best = BestEpoch(loss=loss, epoch=trainer.current_epoch, weights=self._validated)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._best and not _ends_on_an_average(trainer):
            pl_module.load_state_dict(self._best["weights"])
        if isinstance(pl_module, CIRRegressor):
            pl_module.before_calibration()
        self._calibrate(trainer, pl_module)
        for monitor in callbacks_of(trainer, Monitor):  # its findings go into the checkpoint
            monitor.conclude(trainer, pl_module)
        if isinstance(pl_module, CIRRegressor):
            pl_module.after_test()
        self._final = copied_state(pl_module)
        if self._saves(trainer):
            trainer.save_checkpoint(checkpoint_path(trainer, self.output), weights_only=True)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """After a fit, the Trainer may have loaded an epoch's weights, which have no scores."""
        if self._final is None or trainer.state.fn == "fit" or not trainer.ckpt_path:
            return
        if _is_calibrated(pl_module):
            return
        if _loaded_a_false_best(trainer, has_folds=bool(self._folds)):
            pl_module.load_state_dict(self._final)
        else:
            self._calibrate(trainer, pl_module)

    on_validation_start = on_predict_start = on_test_start

    def state_dict(self) -> State:
        return dict(self._best)

    def load_state_dict(self, state_dict: State) -> None:
        self._best = BestEpoch(**state_dict)  # type: ignore[typeddict-item]

    def _saves(self, trainer: Trainer) -> bool:
        return self.save and not is_fast_dev_run(trainer)

    def _check_output(self, trainer: Trainer) -> None:
        output = checkpoint_path(trainer, self.output)
        inputs = [*_paths_of(self._source), *_paths_of(datamodule_of(trainer)), trainer.ckpt_path]
        on_first_process(trainer, lambda: check_output(output, inputs))

    def _folds_of(self, trainer: Trainer, module: LightningModule) -> list[Rows]:
        """The rows of each fold, if the fit has folds."""
        data = datamodule_of(trainer)
        if not isinstance(data, TabularDataModule) or not data.folds:
            return []
        if not isinstance(module, CIRRegressor):
            raise InputError("folds need a CIRRegressor, which has a network for each. Drop them.")
        if self._source is not data:
            raise InputError(
                "A calibration DataModule cannot be combined with folds, where every row "
                "calibrates. Drop one of them, or run cirlight calibrate after the fit."
            )
        if self.monitor != "val_loss":
            raise folds.coupling(f"monitor={self.monitor!r}")
        return data.calibration_folds()

    def _calibrate(self, trainer: Trainer, module: LightningModule) -> None:
        if self._folds:
            calibrate_folds(trainer, module, self._folds)
            return
        device = trainer.strategy.root_device
        calibrate(trainer, module, through_hooks(trainer, self._batches, device, self._source))
        if isinstance(module, CIRRegressor) and module.model.horizon is not None:
            table = self._source.table
            calibrate_totals(trainer, module, table.timeline, RowsToCalibrate.of(table.parts))


class SafeCheckpointIO(TorchCheckpointIO):
    """Lightning's own save goes through the temp folder, and can lose the old file silently."""

    def save_checkpoint(self, stored: State, path: Any, storage_options: Any = None) -> None:
        checkpoint.save(stored, path)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> State:
        if kwargs.get("weights_only") is False:
            return super().load_checkpoint(path, *args, **kwargs)
        return checkpoint.load(path)


def checkpoint_path(trainer: Trainer, output: str | os.PathLike | None) -> str:
    """Where `CIRCalibration` writes, given its `output`. Every process must ask."""
    return os.path.expanduser(output or os.path.join(run_folder(trainer), "calibrated.ckpt"))


def _set_up_separately(trainer: Trainer, source: LightningDataModule) -> None:
    """Do for a calibration DataModule what the Trainer does for the fit's."""
    source.trainer = trainer
    on_first_process(trainer, source.prepare_data)
    source.setup("fit")
    training = datamodule_of(trainer)
    if not isinstance(source, TabularDataModule) or not isinstance(training, TabularDataModule):
        return
    if training.schema.time is not None:
        raise InputError(
            "A calibration DataModule cannot be combined with time, which calibrates on the "
            "table's later rows. Drop one of them."
        )
    source.hand_over(Trained(training.schema, training.fingerprints))


def _paths_of(datamodule: object) -> list[object]:
    return [getattr(datamodule, name, None) for name in ("path", "calibration_path")]


def _validates_an_epoch(trainer: Trainer) -> bool:
    return trainer.state.fn == "fit" and not trainer.sanity_checking


def _ends_on_an_average(trainer: Trainer) -> bool:
    """StochasticWeightAveraging leaves weights that no validation has seen, after a whole run."""
    averaged = any(each.n_averaged for each in callbacks_of(trainer, StochasticWeightAveraging))
    return averaged and trainer.current_epoch >= (trainer.max_epochs or 0)


def _loaded_a_false_best(trainer: Trainer, has_folds: bool) -> bool:
    """Lightning's "best" is the last epoch, or one that a loss of all the folds has chosen.

    It is a true one only if a ModelCheckpoint monitors a fit without folds.
    """
    saver = trainer.checkpoint_callback
    if not isinstance(saver, ModelCheckpoint):
        return False
    return (saver.monitor is None or has_folds) and trainer.ckpt_path == saver.best_model_path


def _is_calibrated(module: LightningModule) -> bool:
    if isinstance(module, CIRRegressor):
        return module.table_model.calibrated
    return all(head.calibrated for head in heads_of(module))
