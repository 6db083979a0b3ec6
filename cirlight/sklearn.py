"""The scikit-learn estimator: a thin wrapper over the same Trainer and model."""

import logging
import os
import secrets
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import polars as pl
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.seed import isolate_rng

from cirlight.errors import InputError, notes_suppressed, suppress_notes, warn
from cirlight.io.formats.frames import to_frame
from cirlight.training.calibration import CIRCalibration
from cirlight.training.datamodule import TabularDataModule
from cirlight.training.regressor import CIRRegressor

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import validation
except ImportError as error:
    raise ImportError(
        'IntervalRegressor needs scikit-learn: pip install ".[sklearn]" in cirlight\'s folder.'
    ) from error

_MODEL = ("alpha", "method", "confidence", "group_by", "lower_bound", "upper_bound")
_NETWORK = ("whole_numbers", "hidden_size", "dropout", "learning_rate", "weight_decay")
_DATA = ("ignore", "categorical", "unit", "time", "missing", "calibration_size", "validation_size")
_LOGGERS = (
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
        self.alpha, self.method, self.confidence, self.group_by = (
            alpha,
            method,
            confidence,
            group_by,
        )
        self.lower_bound, self.upper_bound, self.whole_numbers = (
            lower_bound,
            upper_bound,
            whole_numbers,
        )
        self.hidden_size, self.dropout, self.max_epochs = hidden_size, dropout, max_epochs
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.ignore, self.categorical, self.unit, self.missing = ignore, categorical, unit, missing
        self.calibration_size, self.validation_size = calibration_size, validation_size
        self.time = time
        self.accelerator, self.random_state, self.verbose = accelerator, random_state, verbose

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
        frame, named, declared = to_frame(self._checked(X, least=7), [str(self.time)])
        name = getattr(y, "name", None) if named else None
        if np.ndim(y := np.asarray(y)) == 2 and y.shape[1] > 1:
            raise InputError("y has several columns. A model predicts one: fit a model for each.")
        extra = {
            name if isinstance(name, str) and name else "target": validation.column_or_1d(
                y, warn=True
            )
        }
        extra |= {} if sample_weight is None else {"sample_weight": np.asarray(sample_weight)}
        columns: dict[Any, Any] = {n if named else i: frame[n] for i, n in enumerate(frame.columns)}
        for role, values in extra.items():
            values = validation.check_array(
                values, ensure_2d=False, dtype=np.float64, input_name=role
            )
            if values.shape != (len(frame),):
                raise InputError(f"{role} must have shape ({len(frame)},), got {values.shape}.")
            while role in columns:
                role += " (2)"
            columns[role if named else len(columns)] = values
        target, weight = [*list(columns)[frame.width :], None][:2]

        if (
            self.time is None
            and getattr(getattr(getattr(X, "index", None), "dtype", None), "kind", "") == "M"
        ):
            _warn_of_trend(columns[target][np.argsort(X.index)])
        settings = {key: value for key, value in self.get_params().items() if value is not None}
        data = {key: settings[key] for key in _DATA if key in settings}
        data["categorical"] = [*np.atleast_1d(data.get("categorical", [])).tolist(), *declared]
        seed = self._seed()
        with self._quiet(), isolate_rng():
            torch.manual_seed(seed)
            model = CIRRegressor(**{k: settings[k] for k in (*_MODEL, *_NETWORK) if k in settings})
            table = TabularDataModule(
                columns, target, weight=weight, test_size=0, seed=seed, **data
            )
            self._trainer().fit(model, table)
        model.trainer = None
        self.model_, self.n_features_in_ = model.cpu().eval(), frame.width
        self.__dict__.pop("feature_names_in_", None)
        if named:
            self.feature_names_in_ = np.array(frame.columns, dtype=object)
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
            rows, model = self._rows(X), self.model_.model
            model.checks().add(x := model.read(rows)).warn_of_rows()
            return model.predict(x, []).median.double().numpy()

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
        self.model_.save(path)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def _rows(self, X: Any) -> Any:
        """Named columns are matched by name, if the fit had names. Others go by position."""
        validation.check_is_fitted(self)
        frame, named, _ = to_frame(self._checked(X, least=1), [str(self.time)])
        names = getattr(self, "feature_names_in_", None)
        if named and names is not None:
            return frame
        if frame.width != self.n_features_in_:
            raise InputError(
                f"X has {frame.width} features, but IntervalRegressor is expecting "
                f"{self.n_features_in_} features as input."
            )
        return pl.DataFrame(dict(zip(self.model_.model.schema.source, frame, strict=False)))

    def _checked(self, X: Any, least: int) -> Any:
        """What has names is cirlight's to read. An array gets scikit-learn's checks."""
        first = X[0] if isinstance(X, list | tuple) and X else X
        fields = getattr(getattr(X, "dtype", None), "names", None)
        records = isinstance(first, dict) and not hasattr(X, "toarray")
        if fields or records or hasattr(X, "columns") or hasattr(first, "iloc"):
            return X
        if isinstance(first, list | tuple) and any(isinstance(cell, str) for cell in first):
            X = np.array(X, dtype=object)
        options = {"accept_sparse": "csr", "ensure_all_finite": False, "ensure_min_samples": least}
        return validation.check_array(X, dtype=None, estimator=self, **options)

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


def _warn_of_trend(y: np.ndarray) -> None:
    first, _, last = np.array_split(y.argsort().argsort() / len(y), 3)
    if abs(first.mean() - last.mean()) > 0.15 + 3 / np.sqrt(len(y)):
        warn(
            "The target changes along X's index of dates, which is not used. The intervals will "
            "not hold for later dates. Name the index, and pass that name as time=."
        )


for _name in _LOGGERS:
    logging.getLogger(_name).addFilter(lambda _: not notes_suppressed())
