"""The callback that turns a finished fit into a calibrated checkpoint."""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from cirlight.checkpoint import SafeCheckpointIO
from cirlight.conformal.head import ConformalHead
from cirlight.errors import InputError
from cirlight.files import check_output
from cirlight.processes import on_first_process


class CIRCalibration(Callback):
    """At the end of a fit: restore the best weights, calibrate, and save the two together.

    It works with any LightningModule that holds a `ConformalHead`. For batches (x, y) or
    (x, y, groups), `module(x)` must return the edges. For other batches, give the module a
    `calibration_step(batch)` that returns (edges, y) or (edges, y, groups).

    Args:
        datamodule: Where the calibration rows come from, by its `calibration_dataloader()`.
            By default, the fit's own DataModule.
        output: The checkpoint to write. By default, `calibrated.ckpt` in the run's log folder.
        monitor: The logged metric whose lowest value marks the best weights. If the module logs
            no such metric, the last weights are kept.
    """

    def __init__(
        self,
        datamodule: LightningDataModule | None = None,
        output: str | os.PathLike | None = None,
        monitor: str = "val_loss",
    ) -> None:
        self.datamodule, self.output, self.monitor = datamodule, output, monitor
        self._best: dict[str, Any] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Refuse now whatever would fail after the training."""
        if stage != "fit":
            return
        self._best = {}
        source = self.datamodule or _own_datamodule(trainer)
        if not hasattr(source, "calibration_dataloader"):
            raise InputError(
                "CIRCalibration needs a DataModule with a calibration_dataloader() method. Fit "
                "with one, or pass one: CIRCalibration(datamodule)."
            )
        if self.output is not None:
            fitted = _own_datamodule(trainer)
            paths = [
                getattr(d, n, None) for d in (source, fitted) for n in ("path", "calibration_path")
            ]
            on_first_process(trainer, lambda: check_output(self.output or "", paths))
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = SafeCheckpointIO()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (heads := _heads(pl_module)):
            raise InputError(
                f"{type(pl_module).__name__} holds no ConformalHead, so there is nothing to "
                "calibrate. Add one in its __init__: self.head = ConformalHead()."
            )
        for head in heads:
            head.reset()
        self._batches = calibration_batches(trainer, self.datamodule)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loss = trainer.callback_metrics.get(self.monitor)
        if trainer.state.fn != "fit" or trainer.sanity_checking or loss is None:
            return
        if not math.isfinite(loss):
            raise diverged(f"{self.monitor} is {float(loss)} in epoch {trainer.current_epoch + 1}")
        if float(loss) < self._best.get("loss", math.inf):
            weights = {key: _copy(value) for key, value in pl_module.state_dict().items()}
            self._best = {"loss": float(loss), "epoch": trainer.current_epoch, "weights": weights}

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._best:
            pl_module.load_state_dict(self._best["weights"])
        calibrate(trainer, pl_module, self._batches)
        del self._batches
        default = Path(trainer.log_dir or trainer.default_root_dir, "calibrated.ckpt")
        trainer.save_checkpoint(Path(self.output or default).expanduser(), weights_only=True)

    def state_dict(self) -> dict[str, Any]:
        return self._best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict


def calibration_batches(trainer: Trainer, separate: LightningDataModule | None = None) -> Iterable:
    """The calibration rows of a separate DataModule, or else of the trainer's own."""
    source: Any = _own_datamodule(trainer)
    if separate is not None and separate is not source:
        source = separate
        source.trainer = trainer
        on_first_process(trainer, source.prepare_data)
        # A DataModule of the user's own may know only Lightning's stages.
        source.setup(getattr(source, "_calibration_stage", "fit"))
    batches = source.calibration_dataloader()
    if isinstance(getattr(batches, "sampler", None), DistributedSampler):
        raise InputError(
            "calibration_dataloader() must give every row once. Drop its DistributedSampler."
        )
    return batches


def calibrate(trainer: Trainer, module: LightningModule, batches: Iterable) -> None:
    """Calibrate each head of `module`. One process scores every row, and all get its scores."""
    heads, device = _heads(module), trainer.strategy.root_device

    def scored() -> list[dict[str, Tensor]]:
        home = module.device
        with predicting(module.to(device), device):
            parts = [_step(module, batch, device) for batch in batches]
        module.to(home)
        if not parts:
            raise InputError("There are no calibration rows. Give calibration_dataloader() some.")
        edges, y, *groups = (torch.cat(part) for part in zip(*parts, strict=True))
        return [head.calibrate(edges, y, None, *groups).state_dict() for head in heads]

    for head, state in zip(heads, on_first_process(trainer, scored), strict=True):
        head.load_state_dict(state)


@contextmanager
def predicting(module: nn.Module, device: torch.device) -> Iterator[None]:
    """No dropout, no gradients and no mixed precision: how scores and intervals are both made."""
    training = [part for part in module.modules() if part.training]
    if training:
        module.eval()
    try:
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            yield
    finally:
        for part in training:
            part.training = True


def diverged(symptom: str) -> InputError:
    return InputError(
        f"Training diverged: {symptom}. No model was saved. Lower --model.learning_rate, and look "
        "for extreme values in the target."
    )


def _step(module: LightningModule, batch: Any, device: torch.device) -> tuple[Tensor, ...]:
    own: Any = getattr(module, "calibration_step", None)
    if own is None and (not isinstance(batch, list | tuple) or len(batch) not in (2, 3)):
        raise InputError(
            "A calibration batch must be (x, y) or (x, y, groups). For other batches, give the "
            "module a calibration_step(batch) that returns (edges, y)."
        )
    batch = module.on_before_batch_transfer(batch, 0)
    if not getattr(module, "_moves_its_batches", False):
        batch = module.transfer_batch_to_device(batch, device, 0)
    batch = module.on_after_batch_transfer(batch, 0)
    return (module(batch[0]), *batch[1:]) if own is None else tuple(own(batch))


def _heads(module: nn.Module) -> list[ConformalHead]:
    return [part for part in module.modules() if isinstance(part, ConformalHead)]


def _own_datamodule(trainer: Trainer) -> Any:
    return getattr(trainer, "datamodule", None)


def _copy(value: Any) -> Any:
    return value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else value
