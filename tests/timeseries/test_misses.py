"""Warnings of series whose latest values were missed, and what a bad batch leaves behind."""

import copy
import warnings

import numpy as np
import polars as pl
import pytest
import torch

from cirlight import CirlightWarning, CIRRegressor, InputError
from tests.support import fit
from tests.timeseries.tables import planned, share, stock

GLUE = pl.col("item") == "glue"
# The head has its own warning of absurd targets, which names no series.
pytestmark = pytest.mark.filterwarnings("ignore:.*far outside all that the model predicts")


def with_glue(frame, held):
    return frame.with_columns(held=pl.when(GLUE).then(held).otherwise("held"))


def test_calm_series_are_quiet(stores):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for week in range(100, 160, 20):
            stores.update(planned(stock(week, week + 23), week + 20)).forecast()
    assert [str(warning.message) for warning in caught] == []


def test_a_run_of_misses_is_told_across_updates_and_until_it_ends(stores):
    soaring = with_glue(stock(100, 106), 20 * (-9.0) ** (pl.col("week") - 99))
    run = r"last \d values of the series '7, glue' all lay outside"
    with pytest.warns(CirlightWarning, match="far outside"):
        stores.update(soaring[:3])
    with pytest.warns(CirlightWarning, match="far outside"):
        stores.update(soaring[3:6])
    with pytest.warns(CirlightWarning, match=run) as caught:
        stores.update(soaring[6:12]).save("m.ckpt")
    assert not any("The last value of" in str(warning.message) for warning in caught)
    with pytest.warns(CirlightWarning, match=run):
        CIRRegressor.load_from_checkpoint("m.ckpt").forecast(planned(stock(104, 107), 104))
    assert len(stores.forecast(planned(stock(104, 153), 150))) == 9


def test_a_last_value_far_out_is_told_until_it_is_corrected(stores):
    right = stock(100, 101)
    expected = stores.forecast(right)
    far = "last value of the series '7, glue' lay far outside.*pass on its row again"
    with pytest.warns(CirlightWarning, match=far):
        stores.update(with_glue(right, 2000.0))
    with pytest.warns(CirlightWarning, match=far):
        stores.forecast()
    with pytest.warns(CirlightWarning, match="overlap") as caught:
        stores.update(right)
    assert len(caught) == 1
    assert stores.forecast()["median"].equals(expected["median"])


def test_a_fit_tells_of_its_own_last_value():
    y = np.append(np.random.default_rng(0).uniform(19, 21, 79), 200)
    far = "last value of 'y' lay far outside"
    with pytest.warns(CirlightWarning, match=far):
        model, _ = fit(
            {"t": range(80), "y": y}, "y", data={"time": "t", "horizon": 1, "test_size": 0}
        )
    with pytest.warns(CirlightWarning, match=far):
        model.forecast()


@pytest.mark.parametrize("factor", [1000, -1])
def test_one_bad_batch_does_no_lasting_harm(stores, factor):
    clean = copy.deepcopy(stores).update(stock(100, 160))
    with pytest.warns(CirlightWarning, match="3 series, .*'7, glue'.* lay far outside"):
        stores.update(stock(100, 101).with_columns(pl.col("held") * factor))
    later = stock(160, 200)
    bounds = stores.update(stock(101, 160)).predict_interval(later)
    assert share(bounds, later["held"]) > 0.8
    assert bounds.diff().mean() < 2 * clean.predict_interval(later).diff().mean()


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (stock(100, 103).vstack(stock(102, 103)), "2 rows for the step at 102"),
        (with_glue(stock(100, 103), pl.lit("lots")), "'held'.*'lots'"),
        (with_glue(stock(100, 103), np.inf), "'held'"),
        (planned(stock(100, 103), 100), "no rows with a target"),
        (stock(100, 103).drop("store"), "'store'"),
    ],
    ids=["repeats", "text", "infinite", "no targets", "no key"],
)
def test_a_refused_batch_changes_nothing(stores, batch, message):
    before = copy.deepcopy(stores.state_dict())
    with pytest.raises(InputError, match=message):
        stores.update(batch)
    torch.testing.assert_close(stores.state_dict(), before, rtol=0, atol=0, equal_nan=True)
