"""What the commands on a stored model do, in each process of a run."""

import json
import math
import os
from collections.abc import Iterator
from functools import partial
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor

from cirlight.cli import prediction
from cirlight.cli.console import overheard, row_bar
from cirlight.cli.prediction import Process, Request
from cirlight.common.files import replacing
from cirlight.data.held_out import rows_to_test
from cirlight.errors import note, warn
from cirlight.evaluation import inspection
from cirlight.evaluation.assessment import assess, assess_walk
from cirlight.evaluation.report import Report
from cirlight.evaluation.text import render, summary, warn_of_drift
from cirlight.timeseries import forecasting, ordered
from cirlight.timeseries.backtest import check_lead
from cirlight.timeseries.timeline import Timeline
from cirlight.training import board, calibration
from cirlight.training.batches import Batches
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.processes import shared_map
from cirlight.training.regressor import CIRRegressor


def predict(
    module: CIRRegressor, data: TabularDataModule, request: Request, trainer: Trainer
) -> None:
    model = module.model.to(trainer.strategy.root_device)
    prediction.predict(model, data.reader(labelled=False), request, _process(trainer))


def forecast(
    module: CIRRegressor, data: TabularDataModule, request: Request, trainer: Trainer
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
    with row_bar(reader.table.length, "Testing", shown) as bar, overheard() as said:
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
            _write(output, page.page(figures, plots.of_report(model, report, "test"), *names, said))
        else:
            _write(output, json.dumps(_strict(figures), indent=2) + "\n")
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
        _write(output, json.dumps(_strict(found), indent=2) + "\n")


def _write(path: str, text: str) -> None:
    with replacing(path) as unfinished:
        unfinished.write_text(text, "utf-8", "replace")


def _process(trainer: Trainer) -> Process:
    shown = trainer.progress_bar_callback is not None
    return Process(trainer.is_global_zero, shown, partial(shared_map, trainer))


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN: they become null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
