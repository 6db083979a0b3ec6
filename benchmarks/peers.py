"""The peers that a practitioner would pick, each as a nested family of intervals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from lightgbm import LGBMRegressor, early_stopping
from mapie.regression import ConformalizedQuantileRegressor
from scipy.stats import skew
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler


class Problem(NamedTuple):
    """Rows to learn from, rows to calibrate on, rows to predict, and the columns of codes."""

    x: np.ndarray
    y: np.ndarray
    held_x: np.ndarray
    held_y: np.ndarray
    new_x: np.ndarray
    categorical: Sequence[int]
    seed: int


class Family(NamedTuple):
    """For each row, [low - t × spread, high + t × spread]; with a `shift`, of log(y + shift)."""

    low: np.ndarray
    median: np.ndarray
    high: np.ndarray
    spread: np.ndarray
    shift: float | None = None

    def threshold(self, y: np.ndarray) -> float:
        """The conformal one at 90%, if these are the rows' targets."""
        y = y if self.shift is None else np.log(np.maximum(y + self.shift, 1e-300))
        scores = np.maximum(self.low - y, y - self.high) / self.spread
        return float(np.sort(scores)[math.ceil(9 * (len(y) + 1) / 10) - 1]) + 1e-9

    def bounds(self, threshold: float, trained_on: np.ndarray) -> np.ndarray:
        """With what cirlight has: none below 0, and whole ones, if the targets were so."""
        ends = np.stack([self.low - threshold * self.spread, self.high + threshold * self.spread])
        ends = ends if self.shift is None else np.exp(ends) - self.shift
        lower, upper = ends.clip(0) if trained_on.min() >= 0 else ends
        if (trained_on % 1 == 0).all():
            lower, upper = np.ceil(lower), np.floor(upper)
        return np.stack([np.minimum(lower, upper), upper], 1)


def mapie_cqr(problem: Problem) -> tuple[Family, float]:
    """MAPIE's CQR over histogram boosting. Its own intervals are those at a threshold of 0."""
    few = [i for i in problem.categorical if len(np.unique(problem.x[:, i])) <= 255]
    booster = HistGradientBoostingRegressor(
        loss="quantile",
        max_iter=1000,
        early_stopping=True,
        categorical_features=few or None,
        random_state=problem.seed,
    )
    peer = ConformalizedQuantileRegressor(booster, confidence_level=0.9).fit(problem.x, problem.y)
    median, bounds = peer.conformalize(problem.held_x, problem.held_y).predict_interval(
        problem.new_x
    )
    return Family(bounds[:, 0, 0], median, bounds[:, 1, 0], np.ones(len(median))), 0.0


def scaled_lightgbm(problem: Problem) -> tuple[Family, float]:
    """Five boosters give the centre, and a small one on their out-of-fold errors the spread."""
    x, y, labels = problem.x, problem.y, list(problem.categorical)
    shift = float(y.min() == 0) if y.min() >= 0 and skew(y) > 1 else None
    target = y if shift is None else np.log(y + shift)
    common: dict = {"random_state": problem.seed, "n_jobs": 1, "verbose": -1}
    shares: dict = {"subsample": 0.8, "subsample_freq": 1, "colsample_bytree": 0.8}
    boosters, unseen = [], np.empty(len(y))
    for kept, held in KFold(5, shuffle=True, random_state=problem.seed).split(x):
        booster = LGBMRegressor(
            learning_rate=0.05, n_estimators=2000, min_child_samples=10, **shares, **common
        ).fit(
            x[kept],
            target[kept],
            eval_set=[(x[held], target[held])],
            categorical_feature=labels,
            callbacks=[early_stopping(50, verbose=False)],
        )
        boosters.append(booster)
        unseen[held] = booster.predict(x[held])
    errors = np.abs(target - unseen)
    small = LGBMRegressor(n_estimators=100, num_leaves=8, min_child_samples=40, **common)
    small.fit(np.column_stack([x, unseen]), errors, categorical_feature=labels)

    def family(rows: np.ndarray) -> Family:
        centre = np.mean([np.asarray(booster.predict(rows)) for booster in boosters], 0)
        spread = np.asarray(small.predict(np.column_stack([rows, centre]))).clip(errors.mean() / 5)
        median = centre if shift is None else np.exp(centre) - shift
        return Family(centre, median, centre, spread, shift)

    return family(problem.new_x), family(problem.held_x).threshold(problem.held_y)


def ridge_or_lasso(problem: Problem) -> tuple[Family, float]:
    """Whichever errs less in cross-validation, with one width for all rows."""
    labels = OneHotEncoder(handle_unknown="ignore", max_categories=50, sparse_output=False)
    numbers = make_pipeline(SimpleImputer(), StandardScaler())
    encoder = make_column_transformer((labels, list(problem.categorical)), remainder=numbers)
    x = encoder.fit_transform(problem.x.astype(float))
    ridge = RidgeCV(np.logspace(-4, 4, 17)).fit(x, problem.y)
    lasso = LassoCV(cv=5, max_iter=300).fit(x, problem.y)
    line = ridge if -ridge.best_score_ < lasso.mse_path_.mean(1).min() else lasso

    def family(rows: np.ndarray) -> Family:
        centre = line.predict(encoder.transform(rows.astype(float)))
        return Family(centre, centre, centre, np.ones(len(rows)))

    return family(problem.new_x), family(problem.held_x).threshold(problem.held_y)
