"""A time column with no horizon: the order of the rows, and a threshold that follows them."""

import copy
from itertools import pairwise

import numpy as np
import polars as pl
import pytest

from cirlight import CirlightWarning, InputError, TabularDataModule
from tests.support import fit
from tests.timeseries.tables import days, share


def drifting(rows, first=0):
    random, t = np.random.default_rng(first), first + np.arange(rows)
    a = random.uniform(0, 4, rows)
    return pl.DataFrame({"t": t // 3, "a": a, "y": a + random.normal(size=rows) * 1.002**t})


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    output = tmp_path_factory.mktemp("short") / "model.ckpt"
    model, _ = fit(drifting(150), "y", data={"time": "t", "test_size": 0}, output=output)
    return model


def test_the_oldest_rows_train_and_a_time_has_one_side(notes):
    frame = drifting(1000).sample(fraction=1, shuffle=True, seed=0)
    times = [x[:, 0] for x, _ in TabularDataModule(frame, "y", time="t").table.sets.values()]
    assert [len(part) for part in times] == [600, 99, 201, 100]
    assert all(old.max() < new.min() for old, new in pairwise(times))
    assert "in time order" in notes.text
    with pytest.warns(CirlightWarning, match="drifts along 'day'.*time='day'"):
        TabularDataModule(days(0, 50), "sold").setup()


def test_a_drift_is_told_and_then_followed(notes):
    with pytest.warns(CirlightWarning, match="The data drifts.*only [4-7]\\d%"):
        model, _ = fit(drifting(1500), "y", data={"time": "t", "test_size": 400}, epochs=5)
    later = drifting(3000, 1500)
    assert share(model.predict_interval(later), later["y"]) > 0.86
    assert share(model.predict_interval(later.drop("y")), later["y"]) < 0.3


def test_no_target_changes_an_interval_at_its_time_without_a_horizon(short):
    later = drifting(300, 300)
    changed = later.with_columns(y=pl.when(pl.col("t") < 150).then("y").otherwise(1e6))
    ours, theirs = short.predict_interval(later), short.predict_interval(changed)
    assert ours[:153].equal(theirs[:153])
    assert not ours[153:162].equal(theirs[153:162])


def test_too_few_calibration_rows_give_finite_bounds_and_a_warning(short):
    with pytest.warns(CirlightWarning, match="may start too narrow.*99 calibration rows"):
        assert short.predict_interval(drifting(30, 150), alpha=0.01).isfinite().all()


def test_a_model_without_time_is_updated_in_the_file_s_order():
    model, _ = fit(drifting(300).drop("t"), "y")
    later, last = drifting(600, 900).drop("t"), drifting(300, 1300)
    assert share(model.predict_interval(last), last["y"]) < 0.3
    bounds = model.update(later[:500]).predict_interval(last)
    further = copy.deepcopy(model).update(later[500:555]).predict_interval(last)
    assert not further.equal(bounds)
    assert share(bounds, last["y"]) > 0.7
    with pytest.warns(CirlightWarning, match="500 rows of the table overlap"):
        assert model.update(later[:500]).predict_interval(last).equal(bounds)
    with pytest.warns(CirlightWarning, match="500 rows of the table overlap"):
        assert model.update(later[:555]).predict_interval(last).equal(further)
    with pytest.raises(InputError, match="is the training table"):
        model.update(drifting(300))
    with pytest.raises(InputError, match="fitted with time="):
        model.predict_interval(last, lead=2)
    with pytest.raises(InputError, match="no horizon"):
        model.forecast()
