"""The callback that turns a finished fit into a calibrated checkpoint."""

import math
import os
from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from cirlight import checkpoint
from cirlight.common.files import check_output
from cirlight.conformal.head import ConformalHead
from cirlight.errors import InputError
from cirlight.model.interval_model import full_precision
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.hooks import callbacks_of, own_datamodule, through_hooks
from cirlight.training.monitoring import Monitor, diverged
from cirlight.training.processes import on_first_process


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
        self.datamodule, self.output, self.monitor, self.save = datamodule, output, monitor, save
        self._best: dict[str, Any] = {}
        self._source: Any = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Refuse now whatever would fail after the training."""
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = SafeCheckpointIO()
        if stage != "fit":
            return
        own = own_datamodule(trainer)
        self._best, self._source = {}, self.datamodule or own
        if not hasattr(self._source, "calibration_dataloader"):
            raise InputError(
                "CIRCalibration needs a DataModule with a calibration_dataloader() method. Fit "
                "with one, or pass one: CIRCalibration(datamodule)."
            )
        if (output := self.output) is not None:
            names = ("path", "calibration_path")
            paths = [getattr(data, name, None) for data in (self._source, own) for name in names]
            on_first_process(trainer, lambda: check_output(output, paths))
        for head in _heads(pl_module):  # before an averaging callback copies the module
            head.reset()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (heads := _heads(pl_module)):
            raise InputError(
                f"{type(pl_module).__name__} holds no ConformalHead, so there is nothing to "
                "calibrate. Add one in its __init__: self.head = ConformalHead()."
            )
        for head in heads:
            head.reset()
        if (source := self._source) is not (own := own_datamodule(trainer)):
            source.trainer = trainer
            on_first_process(trainer, source.prepare_data)
            source.setup("fit")
            if isinstance(source, TabularDataModule) and isinstance(own, TabularDataModule):
                if own.schema.time is not None:
                    raise InputError(
                        "A calibration DataModule cannot be combined with time, which calibrates "
                        "on the table's later rows. Drop one of them."
                    )
                source.use_schema(own.schema, own.fingerprints)
        self._batches = source.calibration_dataloader()
        if isinstance(getattr(self._batches, "sampler", None), DistributedSampler):
            raise InputError(
                "calibration_dataloader() must give every row once. Drop its DistributedSampler."
            )

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, *_: Any
    ) -> None:
        # Only now are these the weights under test: an averaging callback swaps them in and out.
        if batch_idx == 0 and trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._validated = _copied_state(pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loss = trainer.callback_metrics.get(self.monitor)
        if trainer.state.fn != "fit" or trainer.sanity_checking or loss is None:
            return
        epoch = trainer.current_epoch
        if not math.isfinite(loss):
            raise diverged(f"{self.monitor} is {float(loss)} in epoch {epoch + 1}")
        if float(loss) < self._best.get("loss", math.inf):
            self._best = {"loss": float(loss), "epoch": epoch, "weights": self._validated}

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._best and not _ends_on_an_average(trainer):
            pl_module.load_state_dict(self._best["weights"])
        getattr(pl_module, "before_calibration", lambda: None)()
        self._calibrate(trainer, pl_module)
        for monitor in callbacks_of(trainer, Monitor):  # its findings go into the checkpoint
            monitor.conclude(trainer, pl_module)
        self._final = _copied_state(pl_module)
        if self.save and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            default = os.path.join(trainer.log_dir or trainer.default_root_dir, "calibrated.ckpt")
            trainer.save_checkpoint(os.path.expanduser(self.output or default), weights_only=True)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loaded = trainer.state.fn != "fit" and trainer.ckpt_path and hasattr(self, "_final")
        if not loaded or all(head.calibrated for head in _heads(pl_module)):
            return
        # Lightning's "best" is the last epoch, unless a ModelCheckpoint monitors something.
        saver: Any = trainer.checkpoint_callback
        if getattr(saver, "monitor", "") is None and trainer.ckpt_path == saver.best_model_path:
            pl_module.load_state_dict(self._final)
        else:
            self._calibrate(trainer, pl_module)

    on_validation_start = on_predict_start = on_test_start

    def state_dict(self) -> dict[str, Any]:
        return self._best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict

    def _calibrate(self, trainer: Trainer, module: LightningModule) -> None:
        device = trainer.strategy.root_device
        calibrate(trainer, module, through_hooks(trainer, self._batches, device, self._source))


class SafeCheckpointIO(TorchCheckpointIO):
    """Lightning's own save goes through the temp folder, and can lose the old file silently."""

    def save_checkpoint(self, stored: dict, path: Any, storage_options: Any = None) -> None:
        checkpoint.save(stored, path)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if kwargs.get("weights_only") is False:
            return super().load_checkpoint(path, *args, **kwargs)
        return checkpoint.load(path)


def calibrate(trainer: Trainer, module: LightningModule, batches: Iterable) -> None:
    """Calibrate each head of `module`. One process scores every row, and all get its scores."""
    heads, device = _heads(module), trainer.strategy.root_device

    def scored() -> list[dict[str, Tensor]]:
        home, training = module.device, [part for part in module.modules() if part.training]
        module.to(device).eval()
        with full_precision(device):
            parts = [_step(module, batch) for batch in batches]
        module.to(home)
        for part in training:
            part.training = True
        if not parts:
            raise InputError("There are no calibration rows. Give calibration_dataloader() some.")
        edges, y, *rest = (None if p[0] is None else torch.cat(p) for p in zip(*parts, strict=True))
        named: dict[str, Any] = dict(zip(("groups", "units", "weights"), rest, strict=False))
        return [head.calibrate(edges, y, **named).state_dict() for head in heads]

    for head, state in zip(heads, on_first_process(trainer, scored), strict=True):
        head.load_state_dict(state)


def _step(module: Any, batch: Any) -> tuple[Tensor, ...]:
    if hasattr(module, "calibration_step"):
        return tuple(module.calibration_step(batch))
    if not isinstance(batch, list | tuple) or len(batch) not in (2, 3):
        raise InputError(
            "A calibration batch must be (x, y) or (x, y, groups). For other batches, give the "
            "module a calibration_step(batch) that returns (edges, y)."
        )
    return module(batch[0]), *batch[1:]


def _ends_on_an_average(trainer: Trainer) -> bool:
    """StochasticWeightAveraging leaves weights that no validation has seen, after a whole run."""
    averaged = any(c.n_averaged for c in callbacks_of(trainer, StochasticWeightAveraging))
    return averaged and trainer.current_epoch >= (trainer.max_epochs or 0)


def _heads(module: nn.Module) -> list[ConformalHead]:
    return [part for part in module.modules() if isinstance(part, ConformalHead)]


def _copied_state(module: nn.Module) -> dict[str, Any]:
    return {
        key: value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else value
        for key, value in module.state_dict().items()
    }
