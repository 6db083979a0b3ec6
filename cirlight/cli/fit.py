"""The `fit` command: what a resumed fit may change, the run, and the commands to try next."""

import os
from collections.abc import Mapping

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

from cirlight import checkpoint
from cirlight.cli import console
from cirlight.cli.options import Flags
from cirlight.common import shell
from cirlight.common.files import check_output
from cirlight.errors import InputError
from cirlight.timeseries.forecasting import needs_future_rows
from cirlight.training.calibration import checkpoint_path
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.processes import run_folder
from cirlight.training.regressor import CIRRegressor

# These act only at the end of a fit, so a resumed fit may change them.
_CHANGEABLE_SETTINGS = ("alpha", "method", "rate", "confidence", "patience")
# In a config, null leaves these open, and so to the fit that is resumed.
_OPEN_SETTINGS = ("hidden_size", "dropout", "learning_rate", "weight_decay")


def settings_to_resume(path: str) -> dict[str, object]:
    """The --model.* settings of an unfinished fit's checkpoint."""
    settings = dict(CIRRegressor.load_from_checkpoint(path).hparams)
    if "optimizer_states" not in checkpoint.load(path):
        raise InputError(
            f"{path} is a finished model, with no training state. Resume from interrupted.ckpt "
            "or from checkpoints/ in the run's log folder, or fit anew."
        )
    return settings


def open_settings(given: Mapping[str, object], stored: Mapping[str, object]) -> dict[str, object]:
    """The checkpoint's values for the --model.* settings that were left open."""
    return {key: stored[key] for key in _OPEN_SETTINGS if given[key] is None}


def check_unchanged(given: Mapping[str, object], stored: Mapping[str, object], path: str) -> None:
    """Refuse --model.* flags that contradict the checkpoint to resume from."""
    for key, value in stored.items():
        # A column's name is stored as text, and the parser may have read it as a number.
        is_same = given[key] == value or str(given[key]) == value
        if not is_same and key not in _CHANGEABLE_SETTINGS:
            raise InputError(
                f"--model.{key} is {given[key]}, but {path} was trained with {value}. Drop the "
                "flag to resume, or drop --ckpt_path to fit anew."
            )


def run(
    trainer: Trainer,
    module: CIRRegressor,
    data: TabularDataModule,
    flags: Flags,
    fast_dev_run: bool,
) -> None:
    """Train. The trainer's CIRCalibration callback calibrates, and writes the checkpoint."""
    # Asking now fixes the run's version number, before any process is started.
    logs_folder = run_folder(trainer)
    if isinstance(trainer.logger, TensorBoardLogger | CSVLogger):
        logs_folder = os.path.dirname(logs_folder)  # a trial file here uses up no version
    output = checkpoint_path(trainer, flags["output"])
    if trainer.is_global_zero and not fast_dev_run:
        check_output(os.path.join(logs_folder, "config.yaml"))

    trainer.fit(module, datamodule=data, ckpt_path=flags["ckpt_path"])

    if fast_dev_run:
        console.say("fast_dev_run saves no model.")
        return
    lines = _next_commands(module, data, _relative(output))
    if isinstance(trainer.logger, TensorBoardLogger):
        lines.append(f"TensorBoard:  tensorboard --logdir {shell.quoted(_relative(logs_folder))}")
    console.say("\n".join(lines))


def how_to_resume(trainer: Trainer) -> str:
    """After a fit has broken off, with no time to save."""
    latest = getattr(trainer.checkpoint_callback, "best_model_path", "") or trainer.ckpt_path
    if not latest:
        return "No epoch has been saved yet, so start the fit again."
    return (
        "To resume, run the same command on every machine with --ckpt_path "
        f"{shell.quoted(_relative(str(latest)))}"
    )


def _next_commands(module: CIRRegressor, data: TabularDataModule, path: str) -> list[str]:
    """Where the checkpoint is, and commands that use it, ready to paste."""
    table = [] if data.path is None else ["--data.path", "new.csv"]
    predict = shell.command("predict", "--ckpt_path", path, *table, "--output", "intervals.csv")
    lines = [f"Checkpoint:   {path}", f"Predict:      {predict}"]
    if module.model.horizon is not None:
        table = ["--data.path", "future.csv"] if needs_future_rows(module.model) else []
        words = ["forecast", "--ckpt_path", path, *table, "--output", "forecast.csv"]
        lines.append(f"Forecast:     {shell.command(*words)}")
    return lines


def _relative(path: str) -> str:
    """The path from the working folder, if it lies within that."""
    return str(path).removeprefix(os.getcwd() + os.sep)
