"""What the commands on a stored model do, in each process of a run."""

import os
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import NamedTuple

from lightning.pytorch import Trainer
from torch import Tensor

from cirlight import checkpoint
from cirlight.cli import prediction
from cirlight.cli.console import recorded_warnings, row_bar
from cirlight.cli.options import Flags
from cirlight.cli.output import write_json, write_text
from cirlight.cli.prediction import Process
from cirlight.common import shell
from cirlight.conformal.head import typed_alpha
from cirlight.data.held_out import rows_to_test
from cirlight.errors import note, warn
from cirlight.evaluation import inspection
from cirlight.evaluation.assessment import assess, assess_walk
from cirlight.evaluation.report import Report
from cirlight.evaluation.text import render, summary, warn_of_drift
from cirlight.io.dialect import Dialect
from cirlight.timeseries import forecasting, ordered
from cirlight.timeseries.backtest import check_lead
from cirlight.timeseries.timeline import Timeline
from cirlight.training import board, calibration
from cirlight.training.batches import Batches
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.processes import run_everywhere, shared_map
from cirlight.training.regressor import CIRRegressor


def predict(
    module: CIRRegressor, data: TabularDataModule, request: Flags, trainer: Trainer
) -> None:
    model = module.model.to(trainer.strategy.root_device)
    prediction.predict(model, data.reader(labelled=False), request, _process(trainer))


def forecast(
    module: CIRRegressor, data: TabularDataModule, request: Flags, trainer: Trainer
) -> None:
    model = module.model.to(trainer.strategy.root_device)
    prediction.forecast(model, data.path, data.dialect, request, _process(trainer))


def test(
    module: CIRRegressor,
    data: TabularDataModule,
    output: str | None,
    remedy: str,
    lead: int | None,
    trainer: Trainer,
) -> None:
    model, reader = module.model.to(trainer.strategy.root_device), data.reader(labelled=True)

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        for x, y in rows_to_test(reader, data.fingerprints, whole=True):
            yield from Batches(x, y)
            bar.update(len(y))

    def assessed() -> Report:
        if model.schema.time is not None:
            found = Timeline.read(reader, model.history)
            return assess_walk(model, *ordered.rows_to_test(found, data.fingerprints), lead)
        return assess(model, batches(), partial(shared_map, trainer))

    check_lead(model, lead)
    shown = trainer.is_global_zero and _process(trainer).progress
    with row_bar(reader.table.length, "Testing", shown) as bar, recorded_warnings() as said:
        report = assessed()
    if not trainer.is_global_zero:
        return
    figures = report.figures()
    note(render(figures))
    warn_of_drift(figures)
    if figures["shifted"]:
        warn(
            "Coverage is lower than chance explains, so the data has probably shifted since "
            f"calibration. Calibrate on recent rows: {remedy}"
        )
    if output is not None:
        if output.lower().endswith((".html", ".htm")):
            from cirlight.evaluation import page, plots  # matplotlib takes a while to import

            names = model.schema.target.name, os.path.basename(reader.table.name)
            write_text(
                page.page(figures, plots.of_report(model, report, "test"), *names, said), output
            )
        else:
            write_json(figures, output)
        note(f"\nWrote the report to {output}")
    board.log_results(trainer, model, module.hparams, figures)
    board.log_pictures(trainer, model, report, "test")


def calibrate(module: CIRRegressor, data: TabularDataModule, output: str, trainer: Trainer) -> None:
    model = module.model
    if timed := model.schema.time is not None:
        model.history, examples = data.later_examples()
    batches = Batches(*examples) if timed else data.calibration_dataloader()
    calibration.calibrate(trainer, module, batches)
    if trainer.is_global_zero:
        model.checks().warn()
        module.save(output)
        note(f"{summary(module.head, {}, timed)}\nCheckpoint: {output}")


def update(module: CIRRegressor, data: TabularDataModule, output: str, trainer: Trainer) -> None:
    forecasting.update(module.model.to(trainer.strategy.root_device), data.reader(labelled=True))
    if trainer.is_global_zero:
        module.cpu().save(output)
        note(f"Checkpoint: {output}")


def inspect(module: CIRRegressor, output: str | None) -> None:
    found = inspection.facts(module.model)
    note(inspection.render(found))
    if output is not None:
        write_json(found, output)


def _process(trainer: Trainer) -> Process:
    shown = trainer.progress_bar_callback is not None
    return Process(trainer.is_global_zero, shown, partial(shared_map, trainer))


class Job(NamedTuple):
    module: CIRRegressor
    data: TabularDataModule
    flags: Flags


def load(command: str, path: str, data: TabularDataModule) -> CIRRegressor:
    module = CIRRegressor.load_from_checkpoint(path)
    if command not in ("calibrate", "inspect"):
        module.model.require_calibration()
    elif best := checkpoint.load(path).get("callbacks", {}).get("CIRCalibration"):
        with checkpoint.damaged(path):  # a run that did not end keeps its best weights there
            module.load_state_dict(best["weights"])
    model = module.model
    data.use_schema(model.schema, model.description.fingerprints, None, model.history)
    return module


def run(command: str, job: Job, trainer: Trainer | None) -> None:
    module, data, flags = job
    if command == "inspect":
        inspect(module, flags["output"])
        return
    if command not in ("predict", "forecast"):
        head, alpha = module.head, flags.get("alpha")
        alpha = head.alpha if alpha is None else typed_alpha(alpha)
        module.model.configure(alpha, flags.get("method") or head.method, head.confidence)
    if trainer is None:
        from cirlight.model.export import export

        export(module.model, flags["output"])
    elif command == "test":
        remedy = shell.calibrate_command(flags["ckpt_path"], data.path, dialect_flags(data.dialect))
        run_everywhere(trainer, partial(test, module, data, flags["output"], remedy, flags["lead"]))
    elif command in ("predict", "forecast"):
        write = predict if command == "predict" else forecast
        run_everywhere(trainer, partial(write, module, data, flags))
    else:
        save = calibrate if command == "calibrate" else update
        run_everywhere(trainer, partial(save, module, data, flags["output"]))


def dialect_flags(dialect: Dialect) -> list[str]:
    settings = asdict(dialect)
    settings["missing"] = shell.listed(dialect.missing) if dialect.missing else None
    given = {key: value for key, value in settings.items() if value is not None}
    return [word for key, value in given.items() for word in (f"--data.{key}", str(value))]
