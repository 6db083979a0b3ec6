"""What a fit in folds must see to: that no fold's targets reach the model that calibrates on it.

One Trainer steps all the folds' networks together. So whatever decides for all of them from their
joint loss or gradient is refused, and each has a best epoch of its own.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, LearningRateFinder

from cirlight.common.tensors import substate
from cirlight.conformal.ranks import rows_needed
from cirlight.data.labelled import Rows
from cirlight.data.split_table import SplitTable
from cirlight.errors import InputError, counted, note, percent
from cirlight.model.folded import FoldedModel, refusal
from cirlight.model.interval_model import IntervalModel
from cirlight.training.callbacks import Patience
from cirlight.training.hooks import changes_batches
from cirlight.training.trainer_setup import callbacks_of

# A fit without folds suggests this many, on a table of fewer rows than this.
USUAL_FOLDS = 5
SMALL_TABLE = 2000
# The methods of a CIRRegressor that keep the folds apart.
_STEPS = ("training_step", "validation_step", "calibration_step", "configure_optimizers")

State = dict[str, Any]


def loss_name(fold: int) -> str:
    """The name under which this fold's validation loss is logged. Folds count from 0."""
    return f"folds/val_loss_{fold + 1}"


def model_for(model: IntervalModel, table: SplitTable | None) -> IntervalModel:
    """`model`, or if it is yet to be built, one that has the table's folds."""
    count = 0 if table is None else len(table.folds)
    if max(1, count) == len(model.learners):
        return model
    if model.built:
        has = f"{len(model.learners)} folds" if isinstance(model, FoldedModel) else "no folds"
        raise InputError(
            f"The model was fitted with {has}, and can go on only with as many. Give the same "
            "--data.folds, or fit a new model."
        )
    if count == 0:
        return IntervalModel(model.recipe, model.head)
    return FoldedModel(model.recipe, model.head, count)


def check_fit(trainer: Trainer, table: SplitTable, settings: Mapping[str, Any]) -> None:
    """Refuse, before any training, what does not go with folds."""
    check_method(settings["method"])
    if settings["confidence"] is not None:
        raise refusal("confidence")
    _check_size(table, settings["alpha"])

    module_type = type(trainer.lightning_module)
    own_steps = [
        step for step in _STEPS if not getattr(module_type, step).__module__.startswith("cirlight.")
    ]
    stoppers = callbacks_of(trainer, EarlyStopping)
    clips_by_norm = trainer.gradient_clip_val and trainer.gradient_clip_algorithm != "value"
    couplings = {
        "patience": settings["patience"] is not None,
        "EarlyStopping": any(not isinstance(stopper, Patience) for stopper in stoppers),
        "LearningRateFinder": callbacks_of(trainer, LearningRateFinder),
        "gradient_clip_val by norm": clips_by_norm,
        "precision 16-mixed": trainer.precision == "16-mixed",
        "A batch hook": changes_batches(trainer),
        f"A subclass's own {', '.join(own_steps)}": own_steps,
    }
    for name, in_use in couplings.items():
        if in_use:
            raise coupling(name)


def coupling(name: str) -> InputError:
    return InputError(
        f"{name} cannot be combined with folds: it would act on all their networks at once, and "
        "so let a fold's targets reach the network that calibrates on it. Drop one of the two."
    )


def check_method(method: str) -> None:
    if method == "cir_set":
        raise refusal("cir_set")


def _check_size(table: SplitTable, alpha: float) -> None:
    sizes = [_independent_rows(table, sets["calibration"]) for sets in table.folds]
    needed = rows_needed(alpha, None)
    if min(sizes) >= needed:
        return
    noun = "row" if table.schema.position("unit") is None else "unit"
    most_folds = sum(sizes) // needed
    fewer = f"Use at most {most_folds} folds" if most_folds > 1 else "Drop --data.folds"
    raise InputError(
        f"A fold has only {counted(min(sizes), noun)}, and {percent(1 - alpha)}% intervals need "
        f"{needed} in each. {fewer}, or raise --model.alpha."
    )


def _independent_rows(table: SplitTable, rows: Rows) -> int:
    units = table.schema.batch(rows.x).info.unit
    return len(rows.y) if units is None else len(units.unique())


def suggest(table: SplitTable, model: IntervalModel) -> None:
    """After a fit on one split of a small table, if folds could take its place."""
    head = model.head
    fits_the_settings = (
        table.schema.time is None and head.confidence is None and head.method != "cir_set"
    )
    if table.folds or table.fingerprint.split.rows >= SMALL_TABLE or not fits_the_settings:
        return
    if _independent_rows(table, table.rows) >= USUAL_FOLDS * rows_needed(head.alpha, None):
        note(
            f"On a table this small, --data.folds {USUAL_FOLDS} usually gives better intervals, "
            "for a weaker promise."
        )


def keep_best(
    losses: Sequence[float], weights: State, metrics: Mapping[str, Any], latest: State
) -> tuple[list[float], State]:
    """Each fold's lowest validation loss so far, and a state with the weights that had it.

    Args:
        losses, weights: The same before this validation.
        metrics: What it logged. A fold that it left out takes its latest weights.
        latest: The CIRRegressor's state that it validated.
    """
    losses = list(losses)
    weights = dict(weights or latest)
    for fold, lowest in enumerate(losses):
        loss = float(metrics.get(loss_name(fold), math.inf))
        if loss < lowest or lowest == math.inf:
            losses[fold] = loss
            prefix = f"model.folds.{fold}."
            weights |= {prefix + key: value for key, value in substate(latest, prefix).items()}
    return losses, weights
