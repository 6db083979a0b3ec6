"""Calibrating a module under a Trainer: one process scores the rows, and all get the scores."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from cirlight.common.batch import RowInfo
from cirlight.conformal.head import ConformalHead
from cirlight.data import held_out
from cirlight.data.labelled import Rows, concatenate
from cirlight.data.streaming import is_large
from cirlight.errors import InputError, warn
from cirlight.model.folded import FoldedModel
from cirlight.model.precision import full_precision
from cirlight.timeseries import examples
from cirlight.timeseries.model import TimeSeriesModel
from cirlight.timeseries.timeline import Timeline
from cirlight.timeseries.total_model import TotalModel
from cirlight.training import folds
from cirlight.training.batches import Batches
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.processes import on_first_process
from cirlight.training.regressor import CIRRegressor

State = dict[str, Any]


def recalibrate(trainer: Trainer, module: CIRRegressor, data: TabularDataModule) -> None:
    """Calibrate a stored model on the table of `data`, which serves it."""
    model = module.model
    if isinstance(model, FoldedModel):
        _recalibrate_folded(trainer, module, data)
        return
    if not isinstance(model, TimeSeriesModel):
        calibrate(trainer, module, _read_when_needed(data))
        return
    timeline = data.timeline(labelled=True)
    rows = examples.rows_to_calibrate(timeline, data.fingerprints)
    module.model = model.for_table(timeline)
    try:
        calibrate(trainer, module, Batches(*examples.calibration_examples(timeline, rows)))
        calibrate_totals(trainer, module, timeline, rows)
        model.table.head.adopt(module.head.calibration)
        model.table.baseline.adopt(module.table_model.baseline.calibration)
    finally:
        module.model = model
    model.history = timeline.remembered()


def _read_when_needed(data: TabularDataModule) -> Iterator[tuple[Tensor, Tensor]]:
    """Only the process that scores the rows reads them."""
    yield from data.calibration_dataloader()


def _recalibrate_folded(trainer: Trainer, module: CIRRegressor, data: TabularDataModule) -> None:
    """New rows give it one threshold and the full promise. Its training table gives its folds'."""
    reader = data.reader(labelled=True, fresh=False)
    table = data.fingerprints[-1]
    if is_large(reader.table) and reader.table.length > 2 * table.split.rows:
        calibrate(trainer, module, _read_when_needed(data))
        return
    rows = reader.whole()
    if not table.is_table(*rows):
        new_rows = held_out.calibration_rows_among(rows, reader, data.fingerprints)
        calibrate(trainer, module, Batches(*new_rows))
        return
    folds.check_method(module.head.method)
    warn(
        "This is the training table, so each fold is calibrated on its own rows again, and the "
        "promise is the weaker one of folds. New rows would give the full one."
    )
    own_rows = [rows.select(parts.calibration) for parts in table.split.fold_parts()]
    held_out.checked_for_calibration(concatenate(own_rows), data.fingerprints[:-1], "the table")
    calibrate_folds(trainer, module, own_rows)


def calibrate_totals(
    trainer: Trainer, module: CIRRegressor, timeline: Timeline, rows: examples.RowsToCalibrate
) -> None:
    """If the model has a horizon. Its own head is calibrated first."""
    model = module.model
    if not isinstance(model, TimeSeriesModel) or model.horizon is None:
        return

    def calibrated_state() -> State:
        with _evaluating(module, trainer.strategy.root_device):
            if len(rows.validation):
                model.totals.fit_correlation(model.table, timeline, rows.validation)
            unseen = np.concatenate([rows.validation, rows.calibration])
            model.totals.calibrate(model.table, timeline, rows.calibration, unseen)
        return model.totals.state_dict()

    model.totals.load_state_dict(on_first_process(trainer, calibrated_state))


def calibrate_folds(trainer: Trainer, module: LightningModule, rows: Sequence[Rows]) -> None:
    """Calibrate each fold's model on its own rows."""
    model = module.model
    assert isinstance(model, FoldedModel)
    model.reset_heads()
    model.configure_folds()
    device = trainer.strategy.root_device

    def calibrated_state() -> State:
        with _evaluating(module, device):
            for fold, fold_rows in zip(model.learners, rows, strict=True):
                fold.calibrate(fold_rows)
        return copied_state(model.folds)

    model.folds.load_state_dict(on_first_process(trainer, calibrated_state))


def calibrate(trainer: Trainer, module: LightningModule, batches: Iterable[Any]) -> None:
    """Calibrate each head of `module`. One process scores every row, and all get its scores."""
    heads = heads_of(module)
    for part in module.modules():
        if isinstance(part, FoldedModel):  # its own head takes the place of its folds'
            part.forget_votes()
            heads = [head for head in heads if head not in heads_of(part.folds)]
        elif isinstance(part, TotalModel):  # it is scored on sums of rows
            heads.remove(part.head)

    def calibrated_states() -> list[State]:
        with _evaluating(module, trainer.strategy.root_device):
            steps = [_calibration_step(module, batch) for batch in batches]
        if not steps:
            raise InputError("There are no calibration rows. Give calibration_dataloader() some.")
        rows = _Scored.joined(steps)
        if isinstance(module, CIRRegressor):
            module.table_model.calibrate_edges(rows.edges, rows.y, rows.info)
            of_model = heads_of(module.model)
            for head in heads:
                if head not in of_model:  # a subclass's own
                    head.calibrate_rows(rows.edges, rows.y, rows.info)
        else:  # a user's own module may give anything, so it gets all the checks
            labels = {"groups": rows.groups, "units": rows.units, "weights": rows.weights}
            for head in heads:
                head.calibrate(rows.edges, rows.y, None, **labels)
        return [head.state_dict() for head in heads]

    for head, state in zip(heads, on_first_process(trainer, calibrated_states), strict=True):
        head.load_state_dict(state)


class _Scored(NamedTuple):
    """What `calibration_step` returns: (n, T + 1) edges, (n,) targets, and (n,) labels."""

    edges: Tensor
    y: Tensor
    groups: Tensor | None = None
    units: Tensor | None = None
    weights: Tensor | None = None
    leads: Tensor | None = None

    @classmethod
    def joined(cls, steps: Sequence["_Scored"]) -> "_Scored":
        fields: Any = [
            None if parts[0] is None else torch.cat(parts) for parts in zip(*steps, strict=True)
        ]
        return cls(*fields)

    @property
    def info(self) -> RowInfo:
        return RowInfo(group=self.groups, unit=self.units, weight=self.weights, lead=self.leads)


def _calibration_step(module: Any, batch: Any) -> _Scored:
    if hasattr(module, "calibration_step"):
        return _Scored(*module.calibration_step(batch))
    if not isinstance(batch, list | tuple) or len(batch) not in (2, 3):
        raise InputError(
            "A calibration batch must be (x, y) or (x, y, groups). For other batches, give the "
            "module a calibration_step(batch) that returns (edges, y)."
        )
    x, *labels = batch
    return _Scored(module(x), *labels)


@contextmanager
def _evaluating(module: LightningModule, device: torch.device) -> Iterator[None]:
    """At the end of a fit, Lightning has left the module on the CPU and in train mode."""
    device_before = module.device
    were_training = [part for part in module.modules() if part.training]
    module.to(device).eval()
    with full_precision(device):
        yield
    module.to(device_before)
    for part in were_training:
        part.training = True


def heads_of(module: nn.Module) -> list[ConformalHead]:
    return [part for part in module.modules() if isinstance(part, ConformalHead)]


def copied_state(module: nn.Module) -> State:
    return {
        key: value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else value
        for key, value in module.state_dict().items()
    }
