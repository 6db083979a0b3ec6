"""What a CIRRegressor takes from its data before training, and before calibration."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from cirlight.common.batch import by_target, join_targets
from cirlight.common.tensors import CPU
from cirlight.conformal.head import check_weighable
from cirlight.data.labelled import Rows
from cirlight.data.schema import Schema
from cirlight.data.split_table import SplitTable
from cirlight.errors import InputError, warn
from cirlight.model import validation
from cirlight.model.base import FittedModel
from cirlight.model.interval_model import IntervalModel
from cirlight.model.target import TargetRange, check_within, declared_ranges, note_outliers
from cirlight.model.target_heads import check_each_is_known
from cirlight.nn.schedule import default_batch_size
from cirlight.timeseries.blend import ForecastRecipe
from cirlight.timeseries.model import TimeSeriesModel
from cirlight.timeseries.series_table import SeriesTable
from cirlight.training import folds, train_on, trainer_setup
from cirlight.training.batches import Batches, BatchOfEachFold, ShuffledBatches
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.hooks import changes_batches, through_hooks
from cirlight.training.processes import on_first_process
from cirlight.training.trainer_setup import Plan, datamodule_of

# About this many rows are read from a loader with no length, which may have no end.
ENDLESS_LOADER_ROWS = 200_000
# About this many validation rows tune the network, at most.
TUNING_ROWS = 8000
# Each of several targets needs a value in this many training rows.
LEAST_VALUES = 3


class StartedFit(NamedTuple):
    """The model that is ready to train, and the length of its fit.

    Attributes:
        mean_weight: That of the training rows.
        loss_weight: As in `ShuffledBatches`.
    """

    model: FittedModel
    plan: Plan
    mean_weight: float
    loss_weight: float


class _Epoch(NamedTuple):
    """The training rows as the network will get them, and how many rows and batches there are.

    Of a very long or an endless loader, `rows` are a sample.
    """

    rows: Rows
    row_count: int
    batch_count: int
    loss_weight: float = 1.0


def check_precision(trainer: Trainer) -> None:
    if not str(trainer.precision).endswith(("32-true", "-mixed")):
        raise InputError(
            f"precision must be 32-true, bf16-mixed or 16-mixed, got {trainer.precision}: "
            "scores and intervals are always computed in float32."
        )


def hand_over(trainer: Trainer, model: FittedModel, group_by: str | None) -> None:
    """Tell a TabularDataModule how the model reads its columns, and what it was trained on."""
    data = datamodule_of(trainer)
    if isinstance(data, TabularDataModule):
        data.serve(model, group_by)


def start_fit(
    trainer: Trainer,
    model: FittedModel,
    settings: Mapping[str, Any],
    open_ended: bool,
) -> StartedFit:
    """Build the network from the training rows, unless it exists, and plan the fit.

    Args:
        settings: The CIRRegressor's hyperparameters.
        open_ended: Whether the Trainer has no `max_epochs`.
    """
    data = datamodule_of(trainer)
    table = data.table if isinstance(data, TabularDataModule) else None
    if table is not None and table.folds:
        folds.check_fit(trainer, table, settings)
        open_ended |= trainer.max_epochs == trainer_setup.NO_LIMIT  # nothing would stop it early
    table_model = folds.model_for(model.table_model, table)
    if table_model is not model.table_model:
        model = table_model

    has_no_length = open_ended and trainer.max_steps == trainer_setup.NO_LIMIT
    if has_no_length:
        trainer_setup.lift_epoch_limit(trainer)  # an earlier plan may have set one

    if isinstance(data, TabularDataModule) and table is not None:
        _choose_recipe(model.table_model, table, settings["bins"])
        planned_batch_size = model.table_model.recipe.planned_batch_size
        data.batch_rule = planned_batch_size if has_no_length else default_batch_size
        _check_table(trainer, table, settings)
    elif settings["group_by"] is not None:
        raise InputError("group_by names a column, so it needs a TabularDataModule.")

    train_on.undo(model)
    epoch = _first_epoch(trainer)
    _build(trainer, model.table_model, table, epoch.rows, settings)
    for y in by_target(epoch.rows.y):
        note_outliers(y)
    if isinstance(table, SeriesTable):
        model = TimeSeriesModel(model.table_model, table.timeline.spec, table.timeline.remembered())
    hand_over(trainer, model, settings["group_by"])

    plan = Plan.of(trainer, model.table_model, epoch.row_count, epoch.batch_count)
    if has_no_length:
        plan = plan.imposed(trainer)
    return StartedFit(model, plan, _mean_weight(table), epoch.loss_weight)


def tune_on_validation_rows(trainer: Trainer, model: IntervalModel) -> None:
    """One process tunes the network, and all get the result."""
    loader = trainer.val_dataloaders if trainer.enable_validation else None
    if loader is None:
        return

    def tuned_state(learner: IntervalModel, its_batches: Iterable[Any]) -> dict[str, Tensor]:
        batches = _take(through_hooks(trainer, its_batches, CPU), TUNING_ROWS)
        if batches:
            x, y = _joined(batches)
            validation.tune(learner, Rows(x, join_targets(by_target(y))))
        return {name: tensor.cpu() for name, tensor in learner.state_dict().items()}

    loaders = [[batch] for batch in loader] if isinstance(loader, BatchOfEachFold) else [loader]
    for learner, batches in zip(model.learners, loaders, strict=True):
        state = on_first_process(trainer, partial(tuned_state, learner, batches))
        learner.load_state_dict(state)


def _choose_recipe(model: IntervalModel, table: SplitTable, bins: int) -> None:
    """A new forecaster's network is blended with the classical forecast."""
    has_horizon = isinstance(table, SeriesTable) and table.timeline.spec.horizon is not None
    if has_horizon and not model.built and not isinstance(model.recipe, ForecastRecipe):
        model.recipe = ForecastRecipe(model.recipe, bins, targets=len(table.parts.training))


def _check_table(trainer: Trainer, table: SplitTable, settings: Mapping[str, Any]) -> None:
    schema = table.schema
    confidence = settings["confidence"]
    if schema.time is not None and confidence is not None:
        raise InputError(
            "confidence cannot be combined with --data.time: there the threshold follows the "
            "targets, and the promise is a long-run share. Drop one of them."
        )
    if schema.position("weight") is not None:
        check_weighable(confidence, schema.position("unit"))
    for rows in table.sets.values():
        check_within(_declared(settings, schema), rows.y)
    for sets in table.folds or [table.sets]:
        check_each_is_known(schema.target_names, sets["training"].y, "training", LEAST_VALUES)
        if len(sets["calibration"].y):
            check_each_is_known(schema.target_names, sets["calibration"].y, "calibration")
    if changes_batches(trainer):
        warn(
            "A batch hook may change rows on their way to the network. The Trainer runs it, and "
            "predict_interval does not: use Trainer.predict, or change your rows in the same way."
        )


def _build(
    trainer: Trainer,
    model: IntervalModel,
    table: SplitTable | None,
    training: Rows,
    settings: Mapping[str, Any],
) -> None:
    fingerprint = None if table is None else table.fingerprint
    model.forget_calibration()
    if model.built:
        model.remember(training, fingerprint)
        return
    exact_targets = training.y
    if table is not None and not changes_batches(trainer):
        exact_targets = table.sets["training"].y  # a loader's may have been rounded to float32
    schema = _schema_of_numbers(training) if table is None else table.schema
    check_each_is_known(schema.target_names, training.y, "training", LEAST_VALUES)

    def ranges_of(y: Tensor) -> list[TargetRange]:
        pairs = zip(_declared(settings, schema), by_target(y), strict=True)
        return [
            declared.fitted(target_y, settings["whole_numbers"]) for declared, target_y in pairs
        ]

    model.build(schema, ranges_of(exact_targets), training, fingerprint)
    if table is not None and table.folds:
        for fold, sets in zip(model.learners, table.folds, strict=True):
            fold_training = sets["training"]
            fold.build(schema, ranges_of(fold_training.y), table.learning(fold_training), None)
    if trainer.world_size > 1:  # a loader may show each process other rows
        model.load_state_dict(trainer.strategy.broadcast(model.state_dict()))


def _declared(settings: Mapping[str, Any], schema: Schema) -> list[TargetRange]:
    return declared_ranges(settings["lower_bound"], settings["upper_bound"], len(schema.targets))


def _first_epoch(trainer: Trainer) -> _Epoch:
    loader = trainer_setup.training_loader(trainer)
    device = trainer.strategy.root_device
    if isinstance(loader, ShuffledBatches):
        rows = Rows(loader.x, loader.y)
        if changes_batches(trainer):
            rows = _joined(_take(through_hooks(trainer, Batches(*rows), device)))
        return _Epoch(rows, loader.row_count, len(loader), loader.loss_weight)

    length = _length(loader)
    enough = ENDLESS_LOADER_ROWS if length is None else math.inf
    batches = _take(through_hooks(trainer, loader, device), enough)
    if getattr(loader, "persistent_workers", False):
        iter(loader)  # it has one iterator, which the Trainer may be holding
    if not batches:
        raise InputError("There are no training rows. Give train_dataloader() some.")
    rows = _joined(batches)
    return _Epoch(rows, len(rows.y), length or len(batches))


def _take(batches: Iterable[tuple[Tensor, Tensor]], enough: float = math.inf) -> list[Rows]:
    """The first batches on the CPU, until they have `enough` rows."""
    taken = []
    rows = 0
    for x, y in batches:
        taken.append(Rows(x.to(CPU), y.to(CPU)))
        rows += len(y)
        if rows >= enough:
            break
    return taken


def _joined(batches: list[Rows]) -> Rows:
    return Rows(torch.cat([rows.x for rows in batches]), torch.cat([rows.y for rows in batches]))


def _length(loader: Any) -> int | None:
    try:
        return len(loader)
    except TypeError:
        return None


def _schema_of_numbers(rows: Rows) -> Schema:
    x, y = rows
    if x.ndim != 2:
        raise InputError(f"x must have shape (rows, features), got {tuple(x.shape)}.")
    if y.ndim not in (1, 2):
        raise InputError(f"y must have shape (rows,) or (rows, targets), got {tuple(y.shape)}.")
    return Schema.of_numbers(x.shape[1], x.dtype == torch.float64, targets=len(by_target(y)))


def _mean_weight(table: SplitTable | None) -> float:
    weights = None if table is None else table.schema.batch(table.sets["training"].x).info.weight
    if weights is None:
        return 1.0
    heaviest = weights.max()  # dividing by it first keeps the sum from overflowing
    return float(heaviest * (weights / heaviest).double().mean())
