"""What `predict`, `test` and `calibrate` do, in each process of a run."""

import json
import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import lightning
import polars as pl
from lightning.pytorch import Trainer
from torch import Tensor
from tqdm import tqdm

from cirlight.cli import output as table_output
from cirlight.cli.console import progress
from cirlight.common.files import replacing
from cirlight.errors import InputError, note, warn
from cirlight.evaluation.assessment import assess
from cirlight.evaluation.text import percent, render, summary
from cirlight.model import checkpoint
from cirlight.tables.held_out import rows_to_test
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
    trainer: Trainer,
) -> None:
    model, reader = module.model, data.reader(labelled=False)
    alphas = alpha if isinstance(alpha, list) else None
    levels = alpha if isinstance(alpha, list) else [alpha or model.head.alpha]
    checks, sets = model.checks(), model.head.method == "cir_set"
    kept = list(dict.fromkeys(reader.table.require(name, "--keep") for name in keep))
    if clash := set(kept) & {*table_output.bound_names(alphas, sets), *["unusual"] * mark_unusual}:
        raise InputError(f"--keep names {min(clash)!r}, which predict also writes. Rename it.")
    model.to(trainer.strategy.root_device)
    bar = _row_bar(trainer, reader.table.length, "Predicting")
    rows = 0

    def parts() -> Iterator[tuple[Tensor, pl.DataFrame]]:
        for block, x in reader.feature_blocks():
            copied = pl.DataFrame([block.frame[name] for name in kept])
            unusual = pl.Series("unusual", checks.add(x).unusual)
            copied = pl.DataFrame([*copied, unusual]) if mark_unusual else copied
            table_output.check_kept(copied, output)
            for first in range(0, len(x), PART_ROWS):
                yield x[first : first + PART_ROWS], copied.slice(first, PART_ROWS)

    def work(part: tuple[Tensor, pl.DataFrame]) -> tuple[pl.DataFrame, list[Tensor]]:
        median, bounds = model.predict(part[0], [(model.head, each) for each in levels], sets=True)
        return part[1], [values.cpu() for values in (median, *bounds)]

    def frames() -> Iterator[pl.DataFrame]:
        nonlocal rows
        for copied, (median, *pieces) in shared_map(trainer, work, parts()):
            if sets:
                yield table_output.set_frame(copied, median, pieces, alphas, rows)
            else:
                yield table_output.interval_frame(copied, median, pieces, alphas)
            rows += len(median)
            bar.update(len(median))

    with bar:
        if trainer.is_global_zero:
            table_output.write(frames(), output)
        else:
            deque(frames(), maxlen=0)
    checks.warn(levels)
    shown = ", ".join(f"{percent(1 - each)}%" for each in levels)
    note(f"Wrote {shown} {'sets' if sets else 'intervals'} for {rows:,} rows to {output}")


def test(
    module: CIRRegressor, data: TabularDataModule, output: str | None, remedy: str, trainer: Trainer
) -> None:
    model, reader = module.model.to(trainer.strategy.root_device), data.reader(labelled=True)

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        for x, y in rows_to_test(reader, data.fingerprints, whole=True):
            yield from Batches(x, y)
            bar.update(len(y))

    with _row_bar(trainer, reader.table.length, "Testing") as bar:
        report = assess(model, batches(), partial(shared_map, trainer))
    if not trainer.is_global_zero:
        return
    figures = report.figures()
    note(render(figures))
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
    calibration.calibrate(trainer, module, data.calibration_dataloader())
    if trainer.is_global_zero:
        module.model.checks().warn()
        stored = {"pytorch-lightning_version": lightning.__version__, "epoch": 0, "global_step": 0}
        module.on_save_checkpoint(stored)
        checkpoint.save(stored, output)
        note(f"{summary(module.head, {})}\nCheckpoint: {output}")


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
