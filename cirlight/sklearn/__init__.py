"""The scikit-learn estimator: a thin wrapper over the same Trainer and model."""

import io
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np
import polars as pl
from torch import Tensor

from cirlight import checkpoint
from cirlight.errors import InputError, suppress_notes
from cirlight.training.datamodule import TabularDataModule, as_list
from cirlight.training.regressor import CIRRegressor

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags, validation
except ImportError as error:
    raise ImportError(
        'IntervalRegressor needs scikit-learn: pip install ".[sklearn]" in cirlight\'s folder.'
    ) from error

from cirlight.io.dialect import Dialect
from cirlight.sklearn import guest
from cirlight.sklearn.arguments import TrainingTable, feature_names, new_rows
from cirlight.sklearn.parameters import plain, seed_of, whole_number

# The settings that are passed on to the CIRRegressor, and to the TabularDataModule.
MODEL_SETTINGS = (
    "alpha",
    "method",
    "confidence",
    "group_by",
    "lower_bound",
    "upper_bound",
    "whole_numbers",
    "hidden_size",
    "dropout",
    "learning_rate",
    "weight_decay",
)
ROLE_SETTINGS = ("ignore", "categorical", "unit", "time")
DATA_SETTINGS = (*ROLE_SETTINGS, "missing", "folds", "calibration_size", "validation_size")
# Those of either kind that name columns of X.
COLUMN_SETTINGS = (*ROLE_SETTINGS, "group_by")
# Where `save` keeps the estimator's settings in a checkpoint.
ESTIMATOR_KEY = "cirlight_estimator"


class IntervalRegressor(RegressorMixin, BaseEstimator):
    """Prediction intervals with `fit` and `predict`. It holds out its own calibration rows.

    X may be an array, or a frame with text, dates and missing values. The other arguments are
    those of `CIRRegressor` and `TabularDataModule`.

    Args:
        alpha: The share of rows that may be missed: 0.1 gives 90% intervals.
        time: A column or an index of dates. The latest rows then calibrate, and
            `model_.update` follows a drift.
        folds: For a small table, 5 gives better intervals. The promise is then weaker: at an
            alpha of 0.1 at least 83.3% are covered, and about 90% is usual.
        max_epochs: The length of the fit. By default it follows the table.
        accelerator: Where to train, as Lightning names it.
        random_state: The seed of the split and of the network.
        verbose: Whether to say how the columns were read, and show the progress.

    Attributes:
        model_: The fitted `CIRRegressor`.

    Examples:
        >>> x = np.random.default_rng(0).uniform(size=(300, 2))
        >>> estimator = IntervalRegressor(random_state=0, max_epochs=5).fit(x, x.sum(1))
        >>> estimator.predict(x[:4]).shape, estimator.predict_interval(x[:4]).shape
        ((4,), (4, 2))
    """

    def __init__(
        self,
        alpha: float = 0.1,
        method: str = "cir+",
        *,
        confidence: float | None = None,
        group_by: str | int | None = None,
        lower_bound: float | list[float | None] | None = None,
        upper_bound: float | list[float | None] | None = None,
        whole_numbers: bool = True,
        hidden_size: int | None = None,
        dropout: float | None = None,
        learning_rate: float | None = None,
        weight_decay: float | None = None,
        max_epochs: int | None = None,
        ignore: Sequence[str | int] | None = None,
        categorical: Sequence[str | int] | None = None,
        unit: str | int | None = None,
        time: str | int | None = None,
        missing: Sequence[str | float] | None = None,
        folds: int | None = None,
        calibration_size: float | None = None,
        validation_size: float | None = None,
        accelerator: str = "cpu",
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        verbose: bool = False,
    ) -> None:
        self.alpha = alpha
        self.method = method
        self.confidence = confidence
        self.group_by = group_by
        self.lower_bound = lower_bound
        self.upper_bound = upper_bound
        self.whole_numbers = whole_numbers
        self.hidden_size = hidden_size
        self.dropout = dropout
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.max_epochs = max_epochs
        self.ignore = ignore
        self.categorical = categorical
        self.unit = unit
        self.time = time
        self.missing = missing
        self.folds = folds
        self.calibration_size = calibration_size
        self.validation_size = validation_size
        self.accelerator = accelerator
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train, and calibrate on rows that are held out.

        Args:
            X: The columns to predict from.
            y: What to predict: numbers, amounts as text, or durations, which become seconds. Rows
                where it is missing are left out, with a warning. With several columns, every result
                has an axis for them after that of the rows, and a row may lack some.
            sample_weight: How much each row counts, in training and in calibration.

        Examples:
            >>> x = np.random.default_rng(0).uniform(size=(300, 2))
            >>> estimator = IntervalRegressor(max_epochs=1)
            >>> estimator = estimator.fit(x, x.sum(1), sample_weight=1 + x[:, 0])
        """
        seed = seed_of(self.random_state)
        epochs = None if self.max_epochs is None else whole_number(self.max_epochs, "max_epochs")
        with self._quiet():
            training = self._training_table(X, y, sample_weight)
            model = CIRRegressor(**self._settings_for(training, MODEL_SETTINGS))
            data = self._datamodule(training, seed)
            guest.train(
                model,
                data,
                seed=seed,
                max_epochs=epochs,
                accelerator=plain(self.accelerator),
                progress=bool(self.verbose),
            )
        self._take(model.cpu().eval())
        return self

    def predict(
        self,
        X: Any,
        return_interval: bool = False,
        *,
        alpha: float | None = None,
        side: str | None = None,
        sample_weight: Any = None,
        joint: bool = False,
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The (n,) medians. With `return_interval`, those and the (n, 2) bounds.

        A Pipeline passes these arguments on. The last four are those of `predict_interval`.

        Examples:
            >>> x = np.random.default_rng(0).uniform(size=(300, 2))
            >>> estimator = IntervalRegressor(max_epochs=1).fit(x, x.sum(1))
            >>> estimator.predict(x).shape
            (300,)
        """
        with self._quiet():
            rows = self._rows(X, sample_weight)
            model = self.model_.model
            if not return_interval:
                return self._medians(model.checked_features(rows))
            bounds = self.model_.predict_interval(rows, plain(alpha), side=side, joint=joint)
            return self._medians(model.read(rows)), bounds.double().numpy()

    def predict_interval(
        self,
        X: Any,
        alpha: float | None = None,
        side: str | None = None,
        *,
        sample_weight: Any = None,
        joint: bool = False,
    ) -> np.ndarray:
        """The (n, 2) bounds.

        Args:
            X: The rows to predict.
            alpha: Another share of misses than that of the fit.
            side: "upper" or "lower", if only that bound is to be a limit.
            sample_weight: After a fit with weights, those of these rows. Without them, each row
                counts as the heaviest calibration row, which makes its interval wider.
            joint: With several targets: whether the promise is for all of a row's at once.

        Examples:
            >>> x = np.random.default_rng(0).uniform(size=(300, 2))
            >>> estimator = IntervalRegressor(max_epochs=1).fit(x, x.sum(1))
            >>> estimator.predict_interval(x, alpha=0.2).shape
            (300, 2)
        """
        with self._quiet():
            rows = self._rows(X, sample_weight)
            bounds = self.model_.predict_interval(rows, plain(alpha), side=side, joint=joint)
            return bounds.double().numpy()

    def predict_probability(self, X: Any, above: Any, *, sample_weight: Any = None) -> np.ndarray:
        """The (n,) chances that the target exceeds `above`: one number, or one for each row.

        `sample_weight` is that of `predict_interval`.

        Examples:
            >>> x = np.random.default_rng(0).uniform(size=(300, 2))
            >>> estimator = IntervalRegressor(max_epochs=1).fit(x, x.sum(1))
            >>> estimator.predict_probability(x, above=1).shape
            (300,)
        """
        with self._quiet():
            rows = self._rows(X, sample_weight)
            return self.model_.predict_probability(rows, above).double().numpy()

    def save(self, path: str | os.PathLike) -> None:
        """Write an ordinary checkpoint, for `cirlight predict` and the other commands.

        Examples:
            >>> x = np.random.default_rng(0).uniform(size=(300, 2))
            >>> estimator = IntervalRegressor(max_epochs=1).fit(x, x.sum(1))
            >>> estimator.save("estimator.ckpt")
        """
        validation.check_is_fitted(self)
        settings = {name: plain(value) for name, value in self.get_params().items()}
        checkpoint.save(self.model_.as_checkpoint() | {ESTIMATOR_KEY: settings}, path)

    @classmethod
    def load(cls, path: str | os.PathLike) -> Self:
        """The fitted estimator of a checkpoint, which `save` or `cirlight fit` wrote.

        Examples:
            >>> x = np.random.default_rng(0).uniform(size=(300, 2))
            >>> IntervalRegressor(alpha=0.2, max_epochs=1).fit(x, x.sum(1)).save("estimator.ckpt")
            >>> estimator = IntervalRegressor.load("estimator.ckpt")
            >>> estimator.alpha, estimator.predict_interval(x).shape
            (0.2, (300, 2))
        """
        stored = checkpoint.load(path)
        model = CIRRegressor.from_checkpoint(stored, str(path))
        if model.model.require_calibration().horizon is not None:
            raise InputError(
                f"{path} holds a model with a horizon, and IntervalRegressor has none. Open it "
                "with CIRRegressor.load_from_checkpoint."
            )
        with checkpoint.damaged(path):
            estimator = cls(**stored.get(ESTIMATOR_KEY) or _settings_of(model))
        estimator._take(model)
        return estimator

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the model as a checkpoint, which every later version opens."""
        state = dict(super().__getstate__())
        if "model_" in state:
            state["model_"] = checkpoint.to_bytes(self.model_.as_checkpoint())
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A setting that is newer than the pickle has its default.
        super().__setstate__(IntervalRegressor().get_params() | state)
        if "model_" not in state:
            return
        if isinstance(state["model_"], bytes):
            stored = checkpoint.load(io.BytesIO(state["model_"]))
        else:
            stored = checkpoint.of_old_pickle(state["model_"])
        self.model_ = CIRRegressor.from_checkpoint(stored, "The pickled estimator")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = True
        return tags

    def _take(self, model: CIRRegressor) -> None:
        """Become the estimator of this fitted model."""
        names = feature_names(model.model.schema)
        self.model_ = model
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if model.model.schema.named:
            self.feature_names_in_ = np.array(names, dtype=object)

    def _settings(self, names: Sequence[str]) -> dict[str, Any]:
        """Those of these settings that are not left open."""
        given = {name: getattr(self, name) for name in names}
        return {name: plain(value) for name, value in given.items() if value is not None}

    def _settings_for(self, training: TrainingTable, names: Sequence[str]) -> dict[str, Any]:
        """`_settings`, with each column of X named as the training table knows it."""
        settings = self._settings(names)
        for setting in settings.keys() & COLUMN_SETTINGS:
            value = settings[setting]
            if isinstance(value, str | int):
                settings[setting] = training.column_for(value, setting)
            elif isinstance(value, Iterable):
                settings[setting] = [training.column_for(name, setting) for name in value]
        return settings

    def _training_table(self, X: Any, y: Any, sample_weight: Any) -> TrainingTable:
        roles = self._settings(COLUMN_SETTINGS)
        dialect = Dialect(missing=tuple(_words(self._settings(DATA_SETTINGS), "missing")))
        training = TrainingTable.of(X, y, sample_weight, dialect, _words(roles, *roles))
        training.warn_of_target_in_x(y, ignored=_words(roles, "ignore"))
        return training

    def _datamodule(self, training: TrainingTable, seed: int) -> TabularDataModule:
        return TabularDataModule(
            training.table,
            training.targets,
            weight=training.weight,
            test_size=0,
            seed=seed,
            **self._settings_for(training, DATA_SETTINGS),
        )

    def _rows(self, X: Any, sample_weight: Any) -> pl.DataFrame:
        validation.check_is_fitted(self)
        return new_rows(X, self.model_.model.schema, sample_weight)

    def _medians(self, x: Tensor) -> np.ndarray:
        return self.model_.table_model.predict(x).median.double().numpy()

    def _quiet(self) -> AbstractContextManager[None]:
        """Notes are held back. Warnings are not."""
        return suppress_notes(not self.verbose)


def _words(settings: Mapping[str, Any], *names: str) -> list[str]:
    """All values of these settings as text. Each may be one value, several, or left out."""
    return [str(word) for name in names for word in as_list(settings.get(name, []))]


def _settings_of(model: CIRRegressor) -> dict[str, Any]:
    """What a checkpoint that no estimator wrote shows of an estimator's settings."""
    schema = model.model.schema
    settings = {name: model.hparams[name] for name in MODEL_SETTINGS}
    networks = len(model.table_model.learners)
    unit = schema.position("unit")
    ignored = [name for name in feature_names(schema) if name not in schema.names]
    categorical = [column.name for column in schema.features if column.numbered]
    return settings | {
        "unit": None if unit is None else schema.names[unit],
        "time": None if schema.time is None else schema.names[schema.time],
        "ignore": ignored or None,
        "categorical": categorical or None,
        "missing": schema.missing or None,
        "folds": networks if networks > 1 else None,
    }


checkpoint.accept_old_pickles()
