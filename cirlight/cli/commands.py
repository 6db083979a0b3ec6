"""What `predict`, `test` and `calibrate` do, in each process of a run."""

import json
import math
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import lightning
import polars as pl
from lightning.pytorch import Trainer
from torch import Tensor
from tqdm import tqdm

from cirlight import calibration, checkpoint
from cirlight.cli import output as table_output
from cirlight.cli.console import progress
from cirlight.data.held_out import streamed_rows
from cirlight.data.module import TabularDataModule
from cirlight.errors import InputError, note, warn
from cirlight.evaluation import Caveats, assess, predict_block
from cirlight.files import replacing
from cirlight.monitoring import log_results, summary
from cirlight.predictor import Predictor
from cirlight.processes import shared_map
from cirlight.report import percent, render

# Rows per unit of work. It bounds the memory of the edges, however narrow the table is.
PART_ROWS = 16_384


def predict(
    model: Predictor,
    data: TabularDataModule,
    output: Path,
    alpha: float | list[float] | None,
    keep: Sequence[str | int],
    trainer: Trainer,
) -> None:
    reader, caveats = data._serving(model)._reader(labelled=False), Caveats(model)
    alphas = alpha if isinstance(alpha, list) else None
    asked = [(model.head, each) for each in (alpha if isinstance(alpha, list) else [alpha])]
    sets = model.head.method == "cir_set"
    kept = list(dict.fromkeys(reader.table.require(name, "--keep") for name in keep))
    if clash := set(kept) & set(table_output.bound_names(alphas, sets)):
        raise InputError(f"--keep names {min(clash)!r}, which predict also writes. Rename it.")
    model.to(trainer.strategy.root_device)
    bar = _row_bar(trainer, reader.table.length, "Predicting")
    rows = 0

    def parts() -> Iterator[tuple[Tensor, pl.DataFrame]]:
        for block in reader.table.blocks():
            x, copied = reader.features(block), pl.DataFrame([block.frame[name] for name in kept])
            table_output.check_kept(copied, output)
            for first in range(0, len(x), PART_ROWS):
                yield x[first : first + PART_ROWS], copied.slice(first, PART_ROWS)
        reader.finish()

    def frames() -> Iterator[pl.DataFrame]:
        nonlocal rows
        done = shared_map(trainer, lambda part: predict_block(model, part[0], asked), parts())
        for (x, copied), (median, *pieces) in done:
            if sets:
                yield table_output.set_frame(copied, median, pieces, alphas, rows)
            else:
                yield table_output.interval_frame(copied, median, pieces, alphas)
            rows += len(x)
            caveats.add(x)
            bar.update(len(x))

    with bar:
        if trainer.is_global_zero:
            table_output.write(frames(), output)
        else:
            deque(frames(), maxlen=0)
    caveats.warn([each for _, each in asked])
    levels = ", ".join(f"{percent(1 - (each or model.head.alpha))}%" for _, each in asked)
    note(f"Wrote {levels} {'sets' if sets else 'intervals'} for {rows:,} rows to {output}")


def test(
    model: Predictor, data: TabularDataModule, output: Path | None, remedy: str, trainer: Trainer
) -> None:
    reader = data._serving(model)._reader(labelled=True)
    model.to(trainer.strategy.root_device)

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        for x, y in streamed_rows(reader, model._origin):
            yield x, y
            bar.update(len(y))

    with _row_bar(trainer, reader.table.length, "Testing") as bar:
        report = assess(model, batches(), trainer)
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
        with replacing(output) as partial:
            partial.write_text(json.dumps(_strict(figures), indent=2) + "\n")
        note(f"\nWrote the report to {output}")
    try:
        log_results(trainer, model, report, figures)
    except OSError as error:
        warn(f"Nothing was logged to TensorBoard ({error}). Set --trainer.default_root_dir.")


def calibrate(model: Predictor, data: TabularDataModule, output: Path, trainer: Trainer) -> None:
    calibration.calibrate(trainer, model, data._serving(model).calibration_dataloader())
    if trainer.is_global_zero:
        Caveats(model).warn([None])
        stored = {"pytorch-lightning_version": lightning.__version__, "epoch": 0, "global_step": 0}
        model.on_save_checkpoint(stored)
        checkpoint.save({**stored, "state_dict": model.state_dict()}, output)
        note(f"{summary(model.head, {})}\nCheckpoint: {output}")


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
