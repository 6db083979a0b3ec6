import io
import pickle
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from cirlight import CirlightWarning, CIRRegressor, InputError, IntervalRegressor
from tests.support import homes, python

QUICK = IntervalRegressor(hidden_size=16, max_epochs=2, random_state=0)
HOMES = homes(400).drop("id").to_pandas()
X, Y = HOMES.drop(columns="price"), HOMES["price"]
HELD_OUT = "Calibration rows are drawn at random, so a weight of 2 is not the same as two copies."
EXPECTED = {
    "check_sample_weight_equivalence_on_dense_data": HELD_OUT,
    "check_sample_weight_equivalence_on_sparse_data": HELD_OUT,
}


@pytest.mark.filterwarnings("ignore::cirlight.errors.CirlightWarning")  # its tables are tiny
@parametrize_with_checks(
    [clone(QUICK).set_params(max_epochs=1)], expected_failed_checks=lambda _: EXPECTED
)
def test_scikit_learn_s_own_checks(estimator, check):
    if check.func.__name__ == "check_regressors_train":  # it wants a model that has learned
        estimator = clone(estimator).set_params(max_epochs=20)
    check(estimator)


def test_a_fit_is_silent_and_leaves_no_trace(capfd, notes, recwarn):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before = states()
    estimator = clone(QUICK).set_params(random_state=None).fit(X, Y)
    bounds = estimator.predict_interval(X)
    assert (type(bounds), bounds.shape) == (np.ndarray, (400, 2))
    assert states() == before
    assert (*capfd.readouterr(), notes.text, list(recwarn), list(Path().iterdir())) == (
        "",
        "",
        "",
        [],
        [],
    )
    assert not np.array_equal(clone(estimator).fit(X, Y).predict_interval(X), bounds)
    clone(QUICK).set_params(verbose=True).fit(X, Y)
    assert "Target: 'price'" in notes.text


def test_it_pickles_saves_and_matches_by_name(cli):
    estimator = clone(QUICK).set_params(group_by="town").fit(X, Y, np.ones(400))
    bounds = estimator.predict_interval(X)
    assert np.array_equal(
        bounds, clone(QUICK).set_params(group_by="town").fit(X, Y).predict_interval(X)
    )
    assert np.array_equal(
        pickle.loads(pickle.dumps(estimator)).predict_interval(X[X.columns[::-1]]), bounds
    )
    estimator.save("m.ckpt")
    assert np.array_equal(CIRRegressor.load_from_checkpoint("m.ckpt").predict_interval(X), bounds)
    assert "'price'" not in cli("inspect", "--ckpt_path", "m.ckpt").err
    upper = estimator.predict_interval(X, side="upper")
    assert (upper[:, 0] == 0).all()
    assert estimator.predict_probability(X, above=upper[:, 1]).max() < 0.15


@pytest.mark.parametrize("named", [True, False])
def test_load_is_the_reverse_of_save(named):
    rows = X if named else X[["area", "zone"]].to_numpy()
    settings = {"alpha": np.float64(0.2), "categorical": ("zone",) if named else np.array([1])}
    estimator = clone(QUICK).set_params(**settings).fit(rows, Y, np.ones(400))
    estimator.save("m.ckpt")
    loaded = IntervalRegressor.load("m.ckpt")
    assert np.array_equal(loaded.predict_interval(rows), estimator.predict_interval(rows))
    assert loaded.n_features_in_ == rows.shape[1]
    assert list(getattr(loaded, "feature_names_in_", [])) == (list(X) if named else [])
    refitted = clone(loaded).fit(rows, Y, np.ones(400))
    assert np.array_equal(refitted.predict_interval(rows), estimator.predict_interval(rows))


def test_load_opens_the_checkpoint_of_any_fit_without_a_horizon(trained, model, forecaster):
    estimator, rows = IntervalRegressor.load(trained / "model.ckpt"), homes(20, seed=1)
    assert np.array_equal(estimator.predict_interval(rows), model.predict_interval(rows))
    assert (estimator.ignore, estimator.categorical) == (["id"], ["zone"])
    with pytest.raises(InputError, match="horizon.*CIRRegressor.load_from_checkpoint"):
        IntervalRegressor.load(forecaster)


def test_a_pickle_names_no_private_class(trained):
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Listing(io.BytesIO(pickle.dumps(IntervalRegressor.load(trained / "model.ckpt")))).load()
    assert {name for name in named if "numpy" not in name} == {"cirlight.sklearn.IntervalRegressor"}


def test_it_works_in_pipelines_and_searches():
    numbers = X[["area", "zone"]].to_numpy()
    pipeline = make_pipeline(StandardScaler(), clone(QUICK).set_params(max_epochs=8))
    assert cross_val_score(pipeline, numbers, Y, cv=2).min() > 0.5
    search = GridSearchCV(QUICK, {"learning_rate": [1e-9, 0.02], "max_epochs": [8]}, cv=2)
    assert search.fit(X, Y).best_estimator_.predict_interval(X).shape == (400, 2)
    assert len(set(search.cv_results_["mean_test_score"])) == 2


def test_a_pipeline_gives_intervals_for_rows_of_known_weight():
    numbers, weights = X[["area", "zone"]], np.where(np.arange(400) % 40, 1.0, 500.0)
    pipeline = make_pipeline(StandardScaler(), clone(QUICK).set_params(max_epochs=np.int64(1)))
    with pytest.warns(CirlightWarning, match="infinite"):
        pipeline.fit(numbers, Y, intervalregressor__sample_weight=weights)
    with pytest.warns(CirlightWarning, match="infinite"):
        pipeline.predict(numbers, return_interval=True)
    ones, scaled = np.ones(400), pipeline[0].transform(numbers)
    medians, bounds = pipeline.predict(numbers, return_interval=True, sample_weight=ones)
    assert np.isfinite(bounds).all()
    assert np.array_equal(medians, pipeline.predict(numbers))
    assert np.array_equal(bounds, pipeline[-1].predict_interval(scaled, sample_weight=ones))
    light = pipeline[-1].predict_probability(scaled, medians, sample_weight=ones)
    assert not np.array_equal(light, pipeline[-1].predict_probability(scaled, medians))


def test_the_package_works_without_scikit_learn():
    script = "import sys; sys.modules['sklearn'] = None; import cirlight; cirlight.ConformalHead"
    assert python("-c", script).status == 0


def test_a_trend_along_an_index_of_dates_is_pointed_out():
    dated = X.set_index(pd.date_range("2020", periods=400, name="day"))
    with pytest.warns(CirlightWarning, match="drifts along 'day'.*time="):
        clone(QUICK).fit(dated, Y + np.arange(400))
    estimator = clone(QUICK).set_params(time="day").fit(dated[:300], Y[:300])
    assert estimator.predict_interval(dated[300:]).shape == (100, 2)
