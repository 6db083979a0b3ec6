"""What the commands on a stored model do, in each process of a run."""

import json
import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import polars as pl
from lightning.pytorch import Trainer
from torch import Tensor
from tqdm import tqdm

from cirlight.cli import output as table_output
from cirlight.cli.console import progress
from cirlight.common.files import replacing
from cirlight.errors import InputError, note, percent, warn
from cirlight.evaluation.assessment import assess, assess_walk
from cirlight.evaluation.text import render, summary, warn_of_drift
from cirlight.model import forecasting, frames
from cirlight.model.fitted import Prediction
from cirlight.model.walking import check_lead
from cirlight.tables import ordered
from cirlight.tables.held_out import rows_to_test
from cirlight.tables.timeline import Timeline
from cirlight.training import board, calibration
from cirlight.training.batches import Batches
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.processes import shared_map
from cirlight.training.regressor import CIRRegressor

# Rows per unit of work. It bounds the memory of the edges, however narrow the table is.
PART_ROWS = 16_384


def predict(
    module: CIRRegressor,
    data: TabularDataModule,
    output: str,
    alpha: float | list[float] | None,
    keep: Sequence[str | int],
    mark_unusual: bool,
    lead: int | None,
    trainer: Trainer,
) -> None:
    model, reader = module.model, data.reader(labelled=False)
    alphas = alpha if isinstance(alpha, list) else None
    levels = alpha if isinstance(alpha, list) else [alpha or model.head.alpha]
    checks, sets = model.checks(), model.head.method == "cir_set"
    kept = list(dict.fromkeys(reader.table.require(name, "--keep") for name in keep))
    if clash := set(kept) & {*frames.bound_names(alphas, sets), *["unusual"] * mark_unusual}:
        raise InputError(f"--keep names {min(clash)!r}, which predict also writes. Rename it.")
    model.to(trainer.strategy.root_device)
    bar = _row_bar(trainer, reader.table.length, "Predicting")
    asked, rows = [(model.head, each) for each in levels], 0
    check_lead(model, lead)

    def marked(copied: pl.DataFrame, x: Tensor) -> pl.DataFrame:
        unusual = pl.Series("unusual", checks.add(x).unusual)
        table_output.check_kept(copied, output)
        return pl.DataFrame([*copied, unusual]) if mark_unusual else copied

    def parts() -> Iterator[tuple[Tensor, pl.DataFrame]]:
        for block, x in reader.feature_blocks():
            copied = marked(pl.DataFrame([block.frame[name] for name in kept]), x)
            for first in range(0, len(x), PART_ROWS):
                yield x[first : first + PART_ROWS], copied.slice(first, PART_ROWS)

    def work(part: tuple[Tensor, pl.DataFrame]) -> tuple[pl.DataFrame, Prediction]:
        median, bounds = model.predict(part[0], asked, sets=True)
        return part[1], Prediction(median.cpu(), [pieces.cpu() for pieces in bounds])

    def walked() -> Iterator[tuple[pl.DataFrame, Prediction]]:
        """Each row needs those before it, so the processes cannot share the work."""
        timeline = Timeline.read(reader, model.history, kept, need_rows=True)
        timeline.warn_of_overlap("their intervals flatter it")
        x, prediction = model.walk(timeline, asked, lead, sets=True)
        yield marked(timeline.kept, x), prediction

    def written() -> Iterator[pl.DataFrame]:
        nonlocal rows
        results = shared_map(trainer, work, parts()) if model.schema.time is None else walked()
        for copied, (median, pieces) in results:
            yield frames.lines(copied, median, pieces, alphas, sets, rows)
            rows += len(median)
            bar.update(len(median))

    with bar:
        if trainer.is_global_zero:
            table_output.write(written(), output)
        else:
            deque(written(), maxlen=0)
    checks.warn(levels)
    shown = ", ".join(f"{percent(1 - each)}%" for each in levels)
    note(f"Wrote {shown} {'sets' if sets else 'intervals'} for {rows:,} rows to {output}")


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

    check_lead(model, lead)
    if model.schema.time is not None:
        found = Timeline.read(reader, model.history)
        report = assess_walk(model, *ordered.rows_to_test(found, data.fingerprints), lead)
    else:
        with _row_bar(trainer, reader.table.length, "Testing") as bar:
            report = assess(model, batches(), partial(shared_map, trainer))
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
        with replacing(output) as unfinished:
            unfinished.write_text(json.dumps(_strict(figures), indent=2) + "\n")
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


def forecast(
    module: CIRRegressor,
    data: TabularDataModule,
    output: str,
    alpha: float | list[float] | None,
    trainer: Trainer,
) -> None:
    model, alphas = (
        module.model.to(trainer.strategy.root_device),
        alpha if isinstance(alpha, list) else None,
    )
    levels = alpha if isinstance(alpha, list) else [alpha or model.head.alpha]
    steps, (median, pieces) = forecasting.forecast(model, data.path, levels, data.dialect)
    if trainer.is_global_zero:
        lines = frames.lines(steps, median, pieces, alphas, model.head.method == "cir_set")
        table_output.write([lines], output)
        note(f"Wrote a forecast of {len(steps):,} rows to {output}")


def update(module: CIRRegressor, data: TabularDataModule, output: str, trainer: Trainer) -> None:
    forecasting.update(module.model.to(trainer.strategy.root_device), data.reader(labelled=True))
    if trainer.is_global_zero:
        module.cpu().save(output)
        note(f"Checkpoint: {output}")


def _row_bar(trainer: Trainer, rows: int, title: str) -> tqdm:
    """A file of a few blocks is done before a bar could tell anything."""
    return progress(trainer, rows, rows > 3 * PART_ROWS, desc=title, unit="row", unit_scale=True)


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN: they become null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
