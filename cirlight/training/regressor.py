"""The LightningModule as its user sees it: settings, predictions, saving and loading."""

import os
import re
from typing import IO, Any, Self

import lightning
import polars as pl
import torch
from torch import Tensor

from cirlight import checkpoint
from cirlight.common import limits
from cirlight.conformal.head import ConformalHead, typed_alpha, unpad
from cirlight.conformal.ranks import as_float
from cirlight.data.reader import Reader
from cirlight.errors import InputError
from cirlight.legacy.format1 import state_from_format_1
from cirlight.model.interval_model import IntervalModel
from cirlight.model.output_columns import Layout
from cirlight.model.target import TargetRange
from cirlight.nn import paper
from cirlight.nn.ensemble import LEARNING_RATE
from cirlight.nn.mlp import RECIPES, Shape
from cirlight.timeseries import forecasting
from cirlight.training import preparation
from cirlight.training.callbacks import (
    RunningAverage,
)
from cirlight.training.hooks import callbacks_of
from cirlight.training.steps import Steps

# Settings that need no new scores.
_LOOK_UPS = ("alpha", "confidence")
_SCORES = re.compile(r"(model\.)?((head|baseline|yardstick)\.|findings)")


class CIRRegressor(Steps):
    """Three-layer dropout MLPs on the pinball loss, with a conformal head.

    Unless the Trainer sets `max_epochs` or `max_steps`, the length of a fit follows the table.

    Args:
        alpha: The share of rows that may be missed: 0.1 gives 90% intervals.
        method: cir+, cir, cir_set (sets, for several modes) or cqr (equal tails).
        rate: Where the search for the shortest interval starts. Leave it at 1 unless you are
            reproducing the paper.
        confidence: The share of calibration sets whose true coverage must reach 1 - alpha.
        group_by: A column, for a guarantee within each of its values.
        lower_bound: A value that no target can be below.
        upper_bound: A value that no target can be above.
        whole_numbers: Whether a target of whole numbers gets whole bounds.
        bins: T, one less than the number of quantiles.
        hidden_size: The width of the two hidden layers. By default 96 to 160, by the table's size.
        dropout: The dropout probability after each of them. By default each member has its own.
        learning_rate: The peak learning rate; by default 0.012.
        weight_decay: The weight decay. By default each member has its own.
        patience: Epochs without a lower validation loss before stopping; by default half the plan.
        recipe: default, or paper for the paper's inputs, layers and optimiser.

    Examples:
        >>> from lightning.pytorch import Trainer
        >>> from cirlight import CIRCalibration, CIRRegressor, TabularDataModule
        >>> model, data = CIRRegressor(alpha=0.1), TabularDataModule("homes.csv", "price")
        >>> saver = CIRCalibration(output="fitted.ckpt")
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        >>> Trainer(callbacks=[saver], max_epochs=2, **quiet).fit(model, data)
        >>> model.predict_interval("new.csv").shape
        torch.Size([301, 2])
    """

    def __init__(
        self,
        alpha: float = 0.1,
        method: str = "cir+",
        *,
        rate: float = 1.0,
        confidence: float | None = None,
        group_by: str | int | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        whole_numbers: bool = True,
        bins: int = 100,
        hidden_size: int | None = None,
        dropout: float | None = None,
        learning_rate: float | None = None,
        weight_decay: float | None = None,
        patience: int | None = None,
        recipe: str = "default",
    ) -> None:
        super().__init__()
        head = ConformalHead(alpha, method, rate, confidence)
        if recipe not in RECIPES:
            raise InputError(f"recipe must be one of {', '.join(RECIPES)}, got {recipe!r}.")
        if learning_rate is None:
            learning_rate = paper.LEARNING_RATE if recipe == "paper" else LEARNING_RATE
        # Plain values only: anything else would save, and then fail to load.
        settings = {
            **{key: getattr(head, key) for key in ("alpha", "rate", "confidence")},
            "method": str(method),
            "group_by": None if group_by is None else str(group_by),
            "lower_bound": None if lower_bound is None else as_float(lower_bound, "lower_bound"),
            "upper_bound": None if upper_bound is None else as_float(upper_bound, "upper_bound"),
            "whole_numbers": bool(whole_numbers),
            "bins": _within(as_float(bins, "bins"), "bins", 2, limits.BINS, int),
            "hidden_size": _within(hidden_size, "hidden_size", 1, limits.HIDDEN_SIZE, int),
            "dropout": _within(dropout, "dropout", 0, 0.99),
            "learning_rate": _within(learning_rate, "learning_rate", 1e-12, 1e12),
            "weight_decay": _within(weight_decay, "weight_decay", 0, 1e6),
            "patience": _within(patience, "patience", 1, 1e9, int),
            "recipe": str(recipe),
        }
        self.save_hyperparameters(settings, logger=False)
        self.declared = TargetRange(settings["lower_bound"], settings["upper_bound"])
        self.model = IntervalModel(Shape(*(settings[key] for key in Shape._fields)), head)
        self.register_load_state_dict_pre_hook(CIRRegressor._take_older_state)

    def predict_interval(
        self,
        rows: Any,
        alpha: float | None = None,
        *,
        side: str | None = None,
        lead: int | None = None,
    ) -> Tensor:
        """The (n, 2) lower and upper bounds; with `cir_set`, around each row's set.

        A model with a time column walks through the rows in time order, and uses any targets
        among them that are earlier than the row at hand.

        Args:
            rows: Anything with named columns, which are matched by name; the path of a file; or
                an (n, features) array or tensor, in the order of the training table.
            alpha: Another share of misses than the model's own.
            side: "upper" or "lower", for that bound alone. The other is the target's limit.
            lead: For a backtest: how many steps each target is held back.

        Examples:
            >>> model = CIRRegressor.load_from_checkpoint("model.ckpt")
            >>> model.predict_interval("new.csv", alpha=0.05).shape
            torch.Size([301, 2])
        """
        return self.model.intervals(rows, alpha, False, lead, side)

    def predict_set(
        self, rows: Any, alpha: float | None = None, *, lead: int | None = None
    ) -> list[Tensor]:
        """Each row's disjoint intervals, as a (pieces, 2) tensor. Only `cir_set` gives several.

        Examples:
            >>> model = CIRRegressor.load_from_checkpoint("model.ckpt")
            >>> model.predict_set("new.csv")[0].shape
            torch.Size([1, 2])
        """
        return unpad(self.model.intervals(rows, alpha, True, lead))

    def predict_probability(self, rows: Any, above: Any) -> Tensor:
        """The (n,) chances that the target exceeds `above`: one number, or one for each row.

        Examples:
            >>> model = CIRRegressor.load_from_checkpoint("model.ckpt")
            >>> model.predict_probability("new.csv", above=300).shape
            torch.Size([301])
        """
        self.model.check_probabilities()
        self.model.checks().add(x := self.model.read(rows)).warn_of_rows()
        return self.model.probabilities(x, [above])[0]

    def predict_quantiles(self, rows: Any) -> Tensor:
        """The (n, T + 1) edges, in the target's units. They are not calibrated.

        Examples:
            >>> model = CIRRegressor.load_from_checkpoint("model.ckpt")
            >>> model.predict_quantiles("new.csv").shape
            torch.Size([301, 101])
        """
        return self.model.edges(self.model.read(rows))

    def forecast(
        self, rows: Any = None, alpha: float | None = None, *, side: str | None = None
    ) -> pl.DataFrame:
        """The next steps of each series: its name, the time, lead, lower, median and upper.

        Args:
            rows: Later targets, and the future values of any other columns that the model uses.
            alpha: Another share of misses than the model's own.
            side: "upper" or "lower", for that bound alone.

        Examples:
            >>> CIRRegressor.load_from_checkpoint("sales.ckpt").forecast().columns
            ['shop', 'day', 'lead', 'lower', 'median', 'upper']
        """
        alphas = [self.head.alpha if alpha is None else typed_alpha(alpha)]
        steps, (median, pieces) = forecasting.forecast(self.model, rows, alphas, side)
        sets = self.head.method == "cir_set" and side is None
        return Layout(None, sets, side).lines(steps, median, pieces)

    def update(self, rows: Any) -> Self:
        """Take in rows whose targets have come in. The threshold moves, and nothing is trained.

        Examples:
            >>> model = CIRRegressor.load_from_checkpoint("model.ckpt")
            >>> model.update("new.csv").save("updated.ckpt")
        """
        forecasting.update(self.model, Reader(rows, self.model.schema, labelled=True))
        return self

    def save(self, path: str | os.PathLike) -> None:
        """Write a checkpoint to predict from. An older file stays until the new one is whole.

        Examples:
            >>> model = CIRRegressor.load_from_checkpoint("model.ckpt")
            >>> model.save("copy.ckpt")
        """
        stored = {"pytorch-lightning_version": lightning.__version__, "epoch": 0, "global_step": 0}
        self.model.require_calibration()
        self.on_save_checkpoint(stored)
        checkpoint.save(stored, path)

    # Saving and loading

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike | IO[bytes],
        map_location: torch.device | str | None = None,
        *,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **settings: Any,
    ) -> Self:
        """The stored model, ready to predict. Nothing that the file names is imported or run.

        Args:
            checkpoint_path: A file that a fit wrote.
            map_location: The device to put it on; by default the CPU.
            strict: Whether the file must hold the state of a subclass, and no other.
            weights_only: Lightning's. A file with Python objects is refused even if it is false.
            settings: Another `alpha` or `confidence`.

        Examples:
            >>> CIRRegressor.load_from_checkpoint("model.ckpt", alpha=0.05).head.alpha
            0.05
        """
        if fixed := sorted(settings.keys() - _LOOK_UPS):
            raise InputError(
                f"{', '.join(fixed)} cannot change in a stored model; only alpha and confidence "
                "can. Run cirlight calibrate for another method, and fit for anything else."
            )
        stored, name = checkpoint.load(checkpoint_path), checkpoint_path
        name = getattr(name, "name", "The file") if hasattr(name, "read") else name
        checkpoint.upgrade(stored, name)
        with checkpoint.damaged(name), torch.random.fork_rng(devices=[]):
            module = cls(**{k: v for k, v in stored["hyper_parameters"].items() if k[0] != "_"})
            module.on_load_checkpoint(stored)
            keys = module.load_state_dict(stored["state_dict"], strict is not False)
            if any(key.startswith("model.") for key in keys.missing_keys):
                raise KeyError(keys.missing_keys)
            module.model.edges(torch.zeros(1, len(module.model.schema.features)))
        alpha, confidence = (settings.get(key, getattr(module.head, key)) for key in _LOOK_UPS)
        module.model.configure(alpha, module.head.method, confidence)
        module.model.source = str(name)
        return module.eval().to(
            map_location if isinstance(map_location, str | torch.device) else "cpu"
        )

    def on_save_checkpoint(self, stored: dict[str, Any]) -> None:
        stored[checkpoint.FORMAT_KEY] = checkpoint.FORMAT_VERSION
        current = {key: getattr(self.head, key) for key in (*_LOOK_UPS, "method")}
        stored["hyper_parameters"] = {**self.hparams, **current}
        if self.head.calibrated:  # an averaging callback has put its own copy there
            stored["state_dict"] = self.state_dict()
        elif "callbacks" not in stored:  # weights only: the average is what was validated
            for average in callbacks_of(self.trainer, RunningAverage):
                average.on_save_checkpoint(self.trainer, self, stored)
                stored.pop("current_model_state", None)

    def on_load_checkpoint(self, stored: dict[str, Any]) -> None:
        checkpoint.upgrade(stored, "The checkpoint")
        try:
            trainer = self.trainer
        except RuntimeError:  # not attached to one
            return
        if trainer.state.fn == "fit":  # the scores belong to weights that are about to change
            for key in {"state_dict", "current_model_state"} & stored.keys():
                stored[key] = {k: v for k, v in stored[key].items() if not _SCORES.match(k)}
        # The DataModule is restored next, and needs the checkpoint's schema for that.
        self.load_state_dict(stored["state_dict"], strict=False)
        preparation.hand_over(trainer, self.model, self.hparams["group_by"])

    def _take_older_state(self, state: dict, prefix: str, *_: Any) -> None:
        if state_from_format_1(state, prefix):  # it held nothing of a subclass's own
            own = self.state_dict(prefix=prefix).items()
            state |= {k: v for k, v in own if k not in state and f"{prefix}model." not in k}


def _within(value: Any, name: str, least: float, most: float, kind: type = float) -> Any:
    if value is None:
        return None
    number = as_float(value, name)
    if not least <= number <= most:
        raise InputError(f"{name} must lie between {least:g} and {most:g}, got {number:g}.")
    return kind(number)
