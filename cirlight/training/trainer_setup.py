"""All that reaches into the Trainer: its list of callbacks, its fit loop and its DataModule.

After an upgrade of Lightning, check this file first. Two workarounds live here: `keep_open_ended`
and `EarlySetup`.
"""

import math
from typing import Any, NamedTuple, TypeVar

from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer

from cirlight.errors import ignore_warnings
from cirlight.model.interval_model import IntervalModel
from cirlight.nn.protocol import Recipe
from cirlight.training.callbacks import Patience

Kind = TypeVar("Kind", bound=Callback)

# About this many epochs of a planned fit are validated, however many short ones it has.
VALIDATIONS = 12
NO_LIMIT = -1


def datamodule_of(trainer: Trainer) -> LightningDataModule | None:
    return getattr(trainer, "datamodule", None)


def callbacks_of(trainer: Trainer, kind: type[Kind]) -> list[Kind]:
    return [callback for callback in _callback_list(trainer) if isinstance(callback, kind)]


def is_fast_dev_run(trainer: Trainer) -> bool:
    return bool(trainer.fast_dev_run)  # type: ignore[attr-defined]


def keep_open_ended(trainer: Trainer | None) -> bool:
    """Whether the user left `max_epochs` unset. If so, keep Lightning from making it 1,000.

    The one moment to tell is when the Trainer attaches itself to the module.
    """
    if trainer is None or trainer.max_epochs is not None:
        return False
    if trainer.state.fn == "fit":
        lift_epoch_limit(trainer)
    return True


def lift_epoch_limit(trainer: Trainer) -> None:
    trainer.fit_loop.max_epochs = NO_LIMIT


class EarlySetup(Callback):
    """Lightning sets callbacks up before the module, and those that average weights copy it then.

    First in the list, this one has the module build its network before they do.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if hasattr(pl_module, "prepare"):
            pl_module.prepare(stage)  # type: ignore[operator]


def reset_callbacks(trainer: Trainer, ours: tuple[type[Callback], ...]) -> None:
    """Put `EarlySetup` first, and take out those of `ours` that an earlier run has left."""
    callbacks = _callback_list(trainer)
    theirs = [callback for callback in callbacks if not isinstance(callback, (EarlySetup, *ours))]
    callbacks[:] = [EarlySetup(), *theirs]


def training_loader(trainer: Trainer) -> Any:
    """The loader of training batches, which may be any iterable."""
    datamodule = datamodule_of(trainer)
    if datamodule is not None:
        return datamodule.train_dataloader()
    trainer.fit_loop.setup_data()
    return trainer.train_dataloader


class Plan(NamedTuple):
    """The epochs that a fit is meant to take, the batches in each, and the recipe it is for.

    Attributes:
        every: It validates, and logs its losses, once in so many epochs.
    """

    epochs: int
    batches: int
    recipe: Recipe
    every: int = 1

    @classmethod
    def of(cls, trainer: Trainer, model: IntervalModel, rows: int, batches: int) -> "Plan":
        """The Trainer's own length, or else one that follows the table."""
        recipe = model.recipe
        if trainer.max_epochs is not None and trainer.max_epochs > 0:
            return cls(trainer.max_epochs, batches, recipe)
        for_min_steps = math.ceil((trainer.min_steps or 0) / _steps_an_epoch(trainer, batches))
        epochs = max(model.planned_epochs(rows, batches), trainer.min_epochs or 0, for_min_steps)
        return cls(epochs, batches, recipe)

    def imposed(self, trainer: Trainer) -> "Plan":
        """On a Trainer with no length of its own."""
        every = 1
        if self.recipe.validates_sparsely and _leaves_validation_to_us(trainer):
            every = max(1, round(self.epochs / VALIDATIONS))
            trainer.check_val_every_n_epoch = every
        trainer.fit_loop.max_epochs = every * math.ceil(self.epochs / every)
        return self._replace(every=every)

    def steps(self, trainer: Trainer) -> int:
        """The optimiser's steps in the whole fit; the planned ones, if it has no end."""
        # The losses are logged each epoch, whatever the interval.
        with ignore_warnings("The number of training batches"):
            trainer.fit_loop.setup_data()
        known = trainer.estimated_stepping_batches
        if 0 < known < math.inf:
            return int(known)
        return max(1, self.epochs * _steps_an_epoch(trainer, self.batches))


def _callback_list(trainer: Trainer) -> list[Callback]:
    return trainer.callbacks  # type: ignore[attr-defined]


def _steps_an_epoch(trainer: Trainer, batches: int) -> int:
    return math.ceil(batches / trainer.accumulate_grad_batches)


def _leaves_validation_to_us(trainer: Trainer) -> bool:
    each_epoch = trainer.val_check_interval == 1.0 and trainer.check_val_every_n_epoch == 1
    return each_epoch and bool(callbacks_of(trainer, Patience)) and not trainer.min_epochs
