"""The scikit-learn estimator: a thin wrapper over the same Trainer and model."""

import io
import logging
import os
import secrets
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.seed import isolate_rng

from cirlight import checkpoint
from cirlight.data.schema import Schema
from cirlight.errors import InputError, notes_suppressed, suppress_notes, warn
from cirlight.io.formats.frames import to_frame
from cirlight.training.calibration import CIRCalibration
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.regressor import CIRRegressor

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags, validation
except ImportError as error:
    raise ImportError(
        'IntervalRegressor needs scikit-learn: pip install ".[sklearn]" in cirlight\'s folder.'
    ) from error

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
DATA_SETTINGS = (
    "ignore",
    "categorical",
    "unit",
    "time",
    "missing",
    "calibration_size",
    "validation_size",
)
# Where `save` keeps the estimator's settings in a checkpoint.
ESTIMATOR_KEY = "cirlight_estimator"
# The fewest rows that can be split into training, validation and calibration rows.
LEAST_ROWS = 7
# A shift in the mean rank, as a share of the rows, that counts as a trend.
TREND = 0.15
LIGHTNING_LOGGERS = (
    "lightning.pytorch.utilities.rank_zero",
    "lightning.fabric.utilities.rank_zero",
    "lightning.fabric.utilities.seed",
)


class IntervalRegressor(RegressorMixin, BaseEstimator):
    """Prediction intervals with `fit` and `predict`. It holds out its own calibration rows.

    X may be an array, or a frame with text, dates and missing values. The other arguments are
    those of `CIRRegressor` and `TabularDataModule`.

    Args:
        alpha: The share of rows that may be missed: 0.1 gives 90% intervals.
        time: A column or an index of dates. The latest rows then calibrate, and
            `model_.update` follows a drift.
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
        lower_bound: float | None = None,
        upper_bound: float | None = None,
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
        calibration_size: float | None = None,
        validation_size: float | None = None,
        accelerator: str = "cpu",
        random_state: int | np.random.RandomState | None = None,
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
        self.calibration_size = calibration_size
        self.validation_size = validation_size
        self.accelerator = accelerator
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train, and calibrate on rows that are held out.

        Args:
            X: The columns to predict from.
            y: The number to predict. Rows where it is missing are refused.
            sample_weight: How much each row counts, in training and in calibration.

        Examples:
            >>> x = np.random.default_rng(0).uniform(size=(300, 2))
            >>> estimator = IntervalRegressor(max_epochs=1)
            >>> estimator = estimator.fit(x, x.sum(1), sample_weight=1 + x[:, 0])
        """
        if y is None:
            raise InputError("IntervalRegressor requires y to be passed, but the target y is None.")
        frame, named, declared = to_frame(self._checked(X, LEAST_ROWS), [str(self.time)])
        table = _TrainingTable.of(frame, named, y, sample_weight)
        if self.time is None and _has_index_of_dates(X):
            _warn_of_trend(table.columns[table.target][np.argsort(X.index)])

        data_settings = self._settings(DATA_SETTINGS)
        categorical = np.atleast_1d(data_settings.get("categorical", [])).tolist()
        data_settings["categorical"] = [*categorical, *declared]
        seed = self._seed()
        with self._quiet(), isolate_rng():
            torch.manual_seed(seed)
            model = CIRRegressor(**self._settings(MODEL_SETTINGS))
            data = TabularDataModule(
                table.columns,
                table.target,
                weight=table.weight,
                test_size=0,
                seed=seed,
                **data_settings,
            )
            self._trainer().fit(model, data)
        model.trainer = None
        self._take(model.cpu().eval())
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The (n,) medians.

        Examples:
            >>> x = np.random.default_rng(0).uniform(size=(300, 2))
            >>> estimator = IntervalRegressor(max_epochs=1).fit(x, x.sum(1))
            >>> estimator.predict(x).shape
            (300,)
        """
        with self._quiet():
            rows = self._rows(X)
            x = self.model_.model.checked_features(rows)
            return self.model_.table_model.predict(x).median.double().numpy()

    def predict_interval(
        self, X: Any, alpha: float | None = None, side: str | None = None
    ) -> np.ndarray:
        """The (n, 2) bounds. With `side`, "upper" or "lower", only that one is a limit.

        Examples:
            >>> x = np.random.default_rng(0).uniform(size=(300, 2))
            >>> estimator = IntervalRegressor(max_epochs=1).fit(x, x.sum(1))
            >>> estimator.predict_interval(x, alpha=0.2).shape
            (300, 2)
        """
        with self._quiet():
            rows = self._rows(X)
            return self.model_.predict_interval(rows, alpha, side=side).double().numpy()

    def predict_probability(self, X: Any, above: Any) -> np.ndarray:
        """The (n,) chances that the target exceeds `above`: one number, or one for each row.

        Examples:
            >>> x = np.random.default_rng(0).uniform(size=(300, 2))
            >>> estimator = IntervalRegressor(max_epochs=1).fit(x, x.sum(1))
            >>> estimator.predict_probability(x, above=1).shape
            (300,)
        """
        with self._quiet():
            rows = self._rows(X)
            return self.model_.predict_probability(rows, above).double().numpy()

    def save(self, path: str | os.PathLike) -> None:
        """Write an ordinary checkpoint, for `cirlight predict` and the other commands.

        Examples:
            >>> x = np.random.default_rng(0).uniform(size=(300, 2))
            >>> estimator = IntervalRegressor(max_epochs=1).fit(x, x.sum(1))
            >>> estimator.save("estimator.ckpt")
        """
        validation.check_is_fitted(self)
        settings = {name: _plain(value) for name, value in self.get_params().items()}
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
        return tags

    def _take(self, model: CIRRegressor) -> None:
        """Become the estimator of this fitted model."""
        names = _feature_names(model.model.schema)
        self.model_ = model
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if model.model.schema.named:
            self.feature_names_in_ = np.array(names, dtype=object)

    def _settings(self, names: Sequence[str]) -> dict[str, Any]:
        """Those of these settings that are not left open."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _rows(self, X: Any) -> pl.DataFrame:
        """Named columns are matched by name, if the fit had names. Others go by position."""
        validation.check_is_fitted(self)
        frame, named, _ = to_frame(self._checked(X, least_rows=1), [str(self.time)])
        if named and hasattr(self, "feature_names_in_"):
            return frame
        if frame.width != self.n_features_in_:
            raise InputError(
                f"X has {frame.width} features, but IntervalRegressor is expecting "
                f"{self.n_features_in_} features as input."
            )
        return pl.DataFrame(dict(zip(_feature_names(self.model_.model.schema), frame, strict=True)))

    def _checked(self, X: Any, least_rows: int) -> Any:
        """What has names is cirlight's to read. An array gets scikit-learn's checks."""
        first_row = X[0] if isinstance(X, list | tuple) and X else X
        has_fields = bool(getattr(getattr(X, "dtype", None), "names", None))
        is_records = isinstance(first_row, dict) and not hasattr(X, "toarray")
        if has_fields or is_records or hasattr(X, "columns") or hasattr(first_row, "iloc"):
            return X
        if isinstance(first_row, list | tuple) and any(isinstance(c, str) for c in first_row):
            X = np.array(X, dtype=object)  # or NumPy would make text of its numbers
        return validation.check_array(
            X,
            dtype=None,
            accept_sparse="csr",
            ensure_all_finite=False,
            ensure_min_samples=least_rows,
            estimator=self,
        )

    def _seed(self) -> int:
        if self.random_state is None:  # NumPy's global state is not ours to advance
            return secrets.randbits(31)
        if isinstance(self.random_state, np.random.RandomState):
            return int(self.random_state.randint(2**31))
        return int(self.random_state)

    def _trainer(self) -> Trainer:
        return Trainer(
            accelerator=self.accelerator,
            devices=1,
            max_epochs=self.max_epochs,
            callbacks=[CIRCalibration(save=False)],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=bool(self.verbose),
            num_sanity_val_steps=0,
        )

    @contextmanager
    def _quiet(self) -> Iterator[None]:
        """Notes and Lightning's remarks are held back. cirlight's warnings are not."""
        with suppress_notes(not self.verbose), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            warnings.filterwarnings("ignore", ".*LeafSpec")
            yield


class _TrainingTable(NamedTuple):
    """X with y and the weights as its last columns, by name if X has names and else by position."""

    columns: dict[str | int, Any]
    target: str | int
    weight: str | int | None

    @classmethod
    def of(cls, frame: pl.DataFrame, named: bool, y: Any, sample_weight: Any) -> "_TrainingTable":
        columns: dict[str | int, Any] = {
            name if named else i: frame[name] for i, name in enumerate(frame.columns)
        }

        def add(name: str, values: Any) -> str | int:
            values = validation.check_array(
                values, ensure_2d=False, dtype=np.float64, input_name=name
            )
            if values.shape != (len(frame),):
                raise InputError(f"{name} must have shape ({len(frame)},), got {values.shape}.")
            while name in columns:
                name += " (2)"
            key = name if named else len(columns)
            columns[key] = values
            return key

        name = getattr(y, "name", None)
        name = name if named and name and isinstance(name, str) else "target"
        y = np.asarray(y)
        if y.ndim == 2 and y.shape[1] > 1:
            raise InputError("y has several columns. A model predicts one: fit a model for each.")
        target = add(name, validation.column_or_1d(y, warn=True))
        weight = None if sample_weight is None else add("sample_weight", np.asarray(sample_weight))
        return cls(columns, target, weight)


def _feature_names(schema: Schema) -> list[str]:
    """The columns of X: those of the training table, but for its target and its weights."""
    weights = [column.name for column in schema.features if column.kind == "weight"]
    return [name for name in schema.source if name not in (schema.target.name, *weights)]


def _settings_of(model: CIRRegressor) -> dict[str, Any]:
    """What a checkpoint that no estimator wrote shows of an estimator's settings."""
    schema = model.model.schema
    settings = {name: model.hparams[name] for name in MODEL_SETTINGS}
    unit = schema.position("unit")
    ignored = [name for name in _feature_names(schema) if name not in schema.names]
    categorical = [column.name for column in schema.features if column.numbered]
    return settings | {
        "unit": None if unit is None else schema.names[unit],
        "time": None if schema.time is None else schema.names[schema.time],
        "ignore": ignored or None,
        "categorical": categorical or None,
        "missing": schema.missing or None,
    }


def _plain(setting: object) -> object:
    """As Python's own types, which a checkpoint can hold. A generator cannot be kept."""
    if isinstance(setting, np.random.RandomState):
        return None
    if isinstance(setting, np.generic | np.ndarray | torch.Tensor):
        return setting.tolist()
    if isinstance(setting, Iterable) and not isinstance(setting, str):
        return [_plain(item) for item in setting]
    return float(setting) if isinstance(setting, Fraction) else setting


def _has_index_of_dates(X: object) -> bool:
    dtype = getattr(getattr(X, "index", None), "dtype", None)
    return getattr(dtype, "kind", "") == "M"


def _warn_of_trend(y: np.ndarray) -> None:
    """`y` is in time order. Its first and its last third should have about the same mean rank."""
    first, _, last = np.array_split(y.argsort().argsort() / len(y), 3)
    if abs(first.mean() - last.mean()) > TREND + 3 / np.sqrt(len(y)):
        warn(
            "The target changes along X's index of dates, which is not used. The intervals will "
            "not hold for later dates. Name the index, and pass that name as time=."
        )


checkpoint.accept_old_pickles()
for _name in LIGHTNING_LOGGERS:
    logging.getLogger(_name).addFilter(lambda _: not notes_suppressed())
