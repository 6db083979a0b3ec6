"""What the commands on a stored model do: every command but `fit`."""

import os
from dataclasses import asdict
from functools import partial
from typing import NamedTuple

from lightning.pytorch import Trainer

from cirlight import checkpoint
from cirlight.cli import console, output, predicting
from cirlight.cli.options import Flags
from cirlight.common import shell
from cirlight.common.writing import Snapshot, replacing
from cirlight.conformal.head import typed_alpha
from cirlight.errors import note, warn
from cirlight.evaluation import inspection
from cirlight.evaluation.text import render_all, summary, warn_of_backtest
from cirlight.io.dialect import Dialect
from cirlight.model.base import FittedModel
from cirlight.training import board
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.processes import on_first_process, run_everywhere, shared_map, team_of
from cirlight.training.regressor import CIRRegressor
from cirlight.training.scoring import recalibrate
from cirlight.training.testing import assess_table

# These also take the checkpoint of a fit that did not end, which is not calibrated.
_TAKE_UNFINISHED_FITS = ("calibrate", "inspect")
# For these, --alpha and --method change the model itself. `predict` only asks it for other alphas.
_RECONFIGURE = ("test", "calibrate", "update", "export")


class Job(NamedTuple):
    """What a command works on.

    Attributes:
        output_before: For `update`, what the output held before the checkpoint was read.
    """

    module: CIRRegressor
    data: TabularDataModule
    flags: Flags
    output_before: Snapshot | None = None


def load(command: str, path: str) -> CIRRegressor:
    """The checkpoint's model, as this command needs it."""
    module = CIRRegressor.load_from_checkpoint(path)
    if command not in _TAKE_UNFINISHED_FITS:
        module.model.require_calibration()
        return module
    # A fit that did not end keeps its best weights in the state of this callback.
    best = checkpoint.load(path).get("callbacks", {}).get("CIRCalibration")
    if best:
        with checkpoint.damaged(path):
            module.load_state_dict(best["weights"])
    return module


def run(command: str, job: Job, trainer: Trainer | None) -> None:
    """A command that reads a table has a trainer, and runs in each process that it launches."""
    if command in _RECONFIGURE:
        _reconfigure(job.module.model, job.flags)
    if trainer is None:
        _WITHOUT_TRAINER[command](job)
    else:
        run_everywhere(trainer, partial(_WITH_TRAINER[command], job))


def predict(job: Job, trainer: Trainer) -> None:
    model = job.module.model.to(trainer.strategy.root_device)
    predicting.predict(model, job.data.reader(labelled=False), job.flags, _process(trainer))


def forecast(job: Job, trainer: Trainer) -> None:
    model = job.module.model.to(trainer.strategy.root_device)
    predicting.forecast(model, job.data.path, job.data.dialect, job.flags, _process(trainer))


def test(job: Job, trainer: Trainer) -> None:
    model = job.module.model.to(trainer.strategy.root_device)
    reader = job.data.reader(labelled=True)
    lead = job.flags["lead"]
    model.check_lead(lead)  # before a bar is drawn
    bar = console.row_bar(reader.table.length, "Testing", team_of(trainer).shows_progress)
    with bar, console.recorded_warnings() as warnings:
        joint = job.flags["joint"]
        assessment = assess_table(model, job.data, reader, lead, joint, trainer, bar.update)
    if not trainer.is_global_zero:
        return

    results = assessment.results()
    note(render_all(model, results))
    warn_of_backtest(results)
    if results.shifted:
        _warn_of_shift(job)

    path = job.flags["output"]
    if path is not None:
        if path.lower().endswith((".html", ".htm")):
            from cirlight.evaluation import page, plots  # matplotlib takes a while to import

            pictures = {
                target.name: plots.of_report(*target, "test") for target in assessment.tested
            }
            source = os.path.basename(reader.table.name)
            html = page.page(results, pictures, source, warnings)
            output.write_text(html, path)
        else:
            output.write_json(results.as_json(), path)
        note(f"\nWrote the report to {path}")
    board.log_results(trainer, model.table_model, job.module.hparams, results)
    board.log_pictures(trainer, assessment, "test")


def calibrate(job: Job, trainer: Trainer) -> None:
    recalibrate(trainer, job.module, job.data)
    if trainer.is_global_zero:
        model = job.module.model
        model.checks().warn()
        job.module.save(job.flags["output"])
        note(f"{summary(model)}\nCheckpoint: {job.flags['output']}")


def update(job: Job, trainer: Trainer) -> None:
    model = job.module.model.to(trainer.strategy.root_device)
    model.update(job.data.reader(labelled=True))

    def save() -> None:
        content = checkpoint.to_bytes(job.module.cpu().as_checkpoint())
        with replacing(job.flags["output"], unchanged_since=job.output_before) as unfinished:
            unfinished.write_bytes(content)
        note(f"Checkpoint: {job.flags['output']}")

    on_first_process(trainer, save)


def inspect(job: Job) -> None:
    note(inspection.as_text(job.module.model))
    if job.flags["output"] is not None:
        output.write_json(inspection.as_json(job.module.model), job.flags["output"])


def export(job: Job) -> None:
    from cirlight.model.export import export as write_program  # no other command needs it

    write_program(job.module.model.exportable(), job.flags["output"], job.flags["joint"])


_WITH_TRAINER = {
    "predict": predict,
    "forecast": forecast,
    "test": test,
    "calibrate": calibrate,
    "update": update,
}
_WITHOUT_TRAINER = {"inspect": inspect, "export": export}


def dialect_flags(dialect: Dialect) -> list[str]:
    """The flags that said how a table is written, for a command that reads it again."""
    settings = asdict(dialect)
    settings["missing"] = shell.list_value(dialect.missing) if dialect.missing else None
    words = []
    for key, value in settings.items():
        if value is not None:
            words += [f"--data.{key}", str(value)]
    return words


def _reconfigure(model: FittedModel, flags: Flags) -> None:
    """Apply --alpha and --method, where the command has them and they are given."""
    head = model.head
    alpha = head.alpha if flags.get("alpha") is None else typed_alpha(flags["alpha"])
    method = flags.get("method") or head.method
    model.table_model.configure(alpha, method, head.confidence)


def _warn_of_shift(job: Job) -> None:
    flags = dialect_flags(job.data.dialect)
    remedy = shell.calibrate_command(job.flags["ckpt_path"], job.data.path, flags)
    warn(
        "Coverage is lower than chance explains, so the data has probably shifted since "
        f"calibration. Calibrate on recent rows: {remedy}"
    )


def _process(trainer: Trainer) -> predicting.Process:
    return predicting.Process(team_of(trainer), partial(shared_map, trainer))
