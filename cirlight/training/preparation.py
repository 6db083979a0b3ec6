"""What a CIRRegressor takes from its data before training, and before calibration."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from cirlight.common.tensors import CPU
from cirlight.conformal.head import check_weighable
from cirlight.data.schema import Schema
from cirlight.errors import InputError, warn
from cirlight.model.interval_model import IntervalModel
from cirlight.model.target import TargetRange, note_wild_targets
from cirlight.nn.ensemble import Ensemble
from cirlight.timeseries.history import History
from cirlight.training.batches import Batches
from cirlight.training.callbacks import Plan
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.hooks import changes_batches, own_datamodule, through_hooks
from cirlight.training.processes import on_first_process

# Rows that are read from a loader with no length, which may have no end.
STREAM_ROWS = 200_000
SETTLING_ROWS = 8000


def hand_over(trainer: Trainer, model: IntervalModel, group_by: str | None = None) -> None:
    """Tell a TabularDataModule how the model reads its columns, and what it was trained on."""
    if isinstance(data := own_datamodule(trainer), TabularDataModule):
        if model.built:
            data.use_schema(model.schema, model.description.fingerprints, group_by, model.history)
        else:
            data.use_schema(None, (), group_by)


def start(
    trainer: Trainer, model: IntervalModel, declared: TargetRange, settings: Mapping[str, Any]
) -> Plan:
    """Build the network from the training rows, unless it exists, and plan the fit."""
    data = own_datamodule(trainer)
    table = data.table if isinstance(data, TabularDataModule) else None
    if table is None and settings["group_by"] is not None:
        raise InputError("group_by names a column, so it needs a TabularDataModule.")
    if table and table.timeline and settings["confidence"] is not None:
        raise InputError(
            "confidence cannot be combined with --data.time: there the threshold follows the "
            "targets, and the promise is a long-run share. Drop one of them."
        )
    if table and table.schema.position("weight") is not None:
        check_weighable(settings["confidence"], table.schema.position("unit"))
    for _, targets in table.sets.values() if table else ():
        declared.check(targets)
    if data is None:
        trainer.fit_loop.setup_data()
    loader: Any = trainer.train_dataloader if data is None else data.train_dataloader()
    x, y, batches = _training_rows(trainer, loader)
    if hooked := table is not None and changes_batches(trainer):
        warn(
            "A batch hook may change rows on their way to the network. The Trainer runs it, and "
            "predict_interval does not: use Trainer.predict, or change your rows in the same way."
        )
    if not model.built:
        exact = table.sets["training"][1] if table and not hooked else y
        target = declared.seen(exact, settings["whole_numbers"])
        model.build(table.schema if table else _numbers(x), target, x, y)
        if trainer.world_size > 1:  # a loader may show each process other rows
            model.load_state_dict(trainer.strategy.broadcast(model.state_dict()))
    model.remember(x, table.fingerprint if table else None)
    model.history = table.timeline.remembered() if table and table.timeline else History()
    note_wild_targets(y)
    model.findings = {}
    model.head.reset()
    model.baseline.reset()
    hand_over(trainer, model, settings["group_by"])
    return Plan.of(
        trainer, getattr(loader, "rows", len(y)), batches, isinstance(model.network, Ensemble)
    )


def mean_weight(trainer: Trainer) -> float:
    data = own_datamodule(trainer)
    table = data.table if isinstance(data, TabularDataModule) else None
    if table is None or (weights := table.schema.weights_of(table.sets["training"][0])) is None:
        return 1.0
    return float(weights.max() * (weights / weights.max()).double().mean())


def settle_on_validation_rows(trainer: Trainer, model: IntervalModel) -> None:
    """One process fits the blend and the correction, and all get them."""
    network, loader = model.network, trainer.val_dataloaders if trainer.enable_validation else None
    if not isinstance(network, Ensemble) or loader is None:
        return

    def settled() -> Mapping[str, Tensor]:
        parts, rows = [], 0
        for x, y in through_hooks(trainer, loader, CPU):
            parts.append((x, y.reshape(-1)))
            if (rows := rows + len(y)) >= SETTLING_ROWS:
                break
        if parts:
            model.settle(*(torch.cat(part) for part in zip(*parts, strict=True)))
        return network.stored_tensors()

    network.restore_tensors(dict(on_first_process(trainer, settled)))


def _training_rows(trainer: Trainer, loader: Any) -> tuple[Tensor, Tensor, int]:
    """The rows as the network will get them, but for augmentation, and the batches in an epoch."""
    own = isinstance(loader, Batches)
    if own and not changes_batches(trainer):
        return loader.x, loader.y, len(loader)
    batches: Iterable = Batches(loader.x, loader.y) if own else loader
    parts, rows, length = [], 0, _length(loader)
    for x, y in through_hooks(trainer, batches, trainer.strategy.root_device):
        parts.append((x.to(CPU), y.to(CPU)))
        if (rows := rows + len(y)) >= STREAM_ROWS and length is None:
            break
    if getattr(loader, "persistent_workers", False):
        iter(loader)  # it has one iterator, which the Trainer may be holding
    if not parts:
        raise InputError("There are no training rows. Give train_dataloader() some.")
    x, y = (torch.cat(part) for part in zip(*parts, strict=True))
    return x, y, length or len(parts)


def _length(loader: Any) -> int | None:
    try:
        return len(loader)
    except TypeError:
        return None


def _numbers(x: Tensor) -> Schema:
    if x.ndim != 2:
        raise InputError(f"x must have shape (rows, features), got {tuple(x.shape)}.")
    return Schema.of_numbers(x.shape[1], x.dtype == torch.float64)
