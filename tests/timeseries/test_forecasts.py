"""Backtests, updates and forecasts of a model with a horizon, in Python and by command."""

import copy
import datetime as dt
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from lightning.pytorch import Trainer

from cirlight import CirlightWarning, CIRRegressor, InputError, TabularDataModule
from cirlight.model import updates
from cirlight.timeseries import timeline
from tests.support import QUIET, SHOPS, SMALL, START, fit
from tests.timeseries.tables import SALES, days, planned, share, stock


@pytest.mark.parametrize("lead", [1, 4])
def test_a_backtest_covers_each_series_and_follows_its_trend(shops, lead):
    later = days(300, 520)
    bounds = shops.predict_interval(later, lead=lead)
    assert 0.87 < share(bounds, later["sold"]) < 0.935
    for shop in SHOPS:
        own = (later["shop"] == shop).to_torch()
        assert share(bounds[own], later["sold"].filter(own.numpy())) > 0.82


def test_a_backtest_uses_a_column_that_is_known_ahead(shops):
    """The noise needs a width of 0.1 of the sales. Not knowing of the offers, it is over 0.3."""
    later = days(300, 400)
    bounds = shops.predict_interval(later)
    assert (bounds.diff()[:, 0] / later["sold"].to_torch()).mean() < 0.25


@pytest.mark.parametrize("lead", [1, 3])
@pytest.mark.parametrize("change", [1e9, -5.0, None])
@pytest.mark.filterwarnings("ignore:.*further back than the horizon")
def test_no_target_changes_an_interval_before_its_lead(shops, lead, change):
    later, at = days(300, 330), START + dt.timedelta(310)
    changed = later.with_columns(sold=pl.when(pl.col("day") < at).then("sold").otherwise(change))
    ours, theirs = (shops.predict_interval(frame, lead=lead) for frame in (later, changed))
    early = (later["day"] < at + dt.timedelta(lead)).to_torch()
    assert ours[early].equal(theirs[early])
    assert (ours[~early][0] != theirs[~early][0]).any()


def test_the_order_of_the_rows_and_the_size_of_a_block_make_no_difference(shops, monkeypatch):
    later, before = days(300, 400), shops.state_dict()
    expected, order = shops.predict_interval(later, lead=2), torch.randperm(len(later))
    monkeypatch.setattr(updates, "HELD_ROWS", 40)
    monkeypatch.setattr(timeline, "HELD_EXAMPLES", 130)
    assert shops.predict_interval(later[order.numpy()], lead=2).equal(expected[order])
    torch.testing.assert_close(shops.state_dict(), before, rtol=0, atol=0)


def test_updating_in_turn_equals_updating_at_once_and_a_backtest(shops):
    turn, once, still = (copy.deepcopy(shops) for _ in range(3))
    turn.update(days(300, 350)).save("turn.ckpt")
    turn = CIRRegressor.load_from_checkpoint("turn.ckpt").update(days(350, 480))
    once.update(days(300, 480))
    with pytest.warns(CirlightWarning, match="overlap.*Give only rows after 2023-04-27"):
        once.update(days(400, 480))
    last = days(480, 520)
    for lead in (1, 3):
        expected = still.predict_interval(days(300, 520), lead=lead)[-len(last) :]
        for model in (turn, once):
            assert model.predict_interval(last, lead=lead).equal(expected)


def test_a_forecast_is_the_backtest_of_each_lead(shops, stored, cli):
    known, future = days(300, 330), days(330, 334)
    given = pl.concat([known, future.with_columns(sold=None)], how="vertical_relaxed")
    forecast = shops.forecast(given)
    assert forecast.columns == ["shop", "day", "lead", "lower", "median", "upper"]
    assert forecast[:4, :3].rows() == [
        ("West End", START + dt.timedelta(329 + i), i) for i in (1, 2, 3, 4)
    ]
    for lead in (1, 4):
        backtested = shops.predict_interval(days(300, 330 + lead), lead=lead)[-3:]
        own = forecast.filter(pl.col("lead") == lead).select("lower", "upper").to_torch()
        assert sorted(own.tolist()) == sorted(backtested.tolist())

    given.write_csv("given.csv")
    words = ["forecast", "--ckpt_path", stored, "--output", "f.csv"]
    assert cli(*words, "--data.path", "given.csv").status == 0
    np.testing.assert_allclose(pl.read_csv("f.csv")["upper"], forecast["upper"], rtol=1e-6)
    with pytest.raises(InputError, match="future values of 'offer', and 12 steps have none"):
        shops.forecast()
    with pytest.warns(CirlightWarning, match="3 steps have none.*2022-12-02.*left out"):
        assert len(shops.forecast(given[:-3])) == 9


def test_the_fit_s_own_future_rows_give_the_first_forecast(stores, stored_stores, cli):
    forecast = stores.forecast()
    assert forecast.schema["store"] == pl.Int16
    assert forecast.schema["item"] == pl.Categorical
    keys = ["store", "item", "week"]
    assert sorted(forecast[keys].rows()) == sorted(stock(100, 103)[keys].rows())
    assert forecast.equals(stores.forecast(stock(100, 103).select(*keys, "price")))
    words = ["--ckpt_path", stored_stores, "--alpha", "[0.1,0.2]", "--output", "f.csv"]
    assert cli("forecast", *words).status == 0
    written = pl.read_csv("f.csv")
    assert written.shape == (9, 9)
    np.testing.assert_allclose(written["median"], forecast["median"], rtol=1e-6)

    assert set(stores.update(stock(100, 102)).forecast()["week"]) == {102, 103, 104}
    with pytest.raises(InputError, match="future values of 'price', and 9 steps"):
        stores.update(stock(102, 105)).forecast()


@pytest.mark.filterwarnings("ignore:The last .* lay")
def test_a_series_that_falls_below_zero_is_not_pinned_there(stores):
    fall = pl.when(item="glue").then((pl.col("week") - 100) / 2).otherwise(0)
    later = stock(100, 173).with_columns(pl.col("held") - fall)
    forecast = stores.forecast(planned(later, 170))
    fallen = forecast.filter(item="glue")
    np.testing.assert_allclose(fallen["median"], [-15, -15.5, -16], atol=3)
    assert (fallen["lower"] < fallen["median"]).all()
    assert (fallen["upper"] < 0).all()
    np.testing.assert_allclose(forecast.filter(item="nails")["median"], 20, atol=1)


def test_a_series_that_only_reaches_zero_stops_there(stores):
    later = stock(100, 173).with_columns((pl.col("held") - 20).clip(0))
    assert stores.forecast(planned(later, 170))["lower"].min() == 0


def test_a_new_series_a_long_hole_and_missing_targets(shops):
    later = days(420, 520).with_columns(
        pl.col("shop").replace("north", "new"),
        sold=pl.when(pl.row_index() % 11 > 0).then("sold"),
    )
    with pytest.warns(CirlightWarning, match="1 series that is new to the model: 'new'"):
        bounds = shops.predict_interval(later)
    known = later["sold"].is_not_null()
    assert bounds.isfinite().all()
    new = (known & (later["shop"] == "new")).to_torch()
    assert share(bounds[new], later["sold"].filter(new.numpy())) > 0.75
    assert bounds[new][-40:].diff().mean() < 60  # it sells about 110


@pytest.mark.filterwarnings("ignore:.*new to the model")
def test_a_series_with_no_past_draws_a_warning(shops):
    new = days(300, 304).with_columns(pl.col("shop").replace("north", "new"), sold=None)
    with pytest.warns(CirlightWarning, match="For 4 rows, the series has no earlier target"):
        shops.predict_interval(new)
    with pytest.warns(CirlightWarning, match="no forecast for 'new'"):
        shops.forecast(
            pl.concat(
                [new, days(300, 304).filter(shop="north")], how="vertical_relaxed"
            ).with_columns(sold=None)
        )


def test_the_commands_backtest_and_update(stored, shops, cli):
    days(280, 330).write_csv("later.csv")
    words = ["--ckpt_path", stored, "--data.path", "later.csv"]
    result = cli("predict", *words, "--lead", 2, "--keep", "day", "--output", "p.csv")
    assert "60 rows of later.csv overlap" in result.err
    later = days(300, 330)
    bounds = shops.predict_interval(later, lead=2)
    np.testing.assert_allclose(pl.read_csv("p.csv")["upper"][60:], bounds[:, 1], rtol=1e-6)

    assert cli("test", *words, "--lead", 2, "--output", "r.json").status == 0
    report = json.loads(Path("r.json").read_text())
    assert (report["rows"], report["lead"]) == (len(later), 2)
    assert report["coverage"] == pytest.approx(share(bounds, later["sold"]))
    assert report["by_time"][0]["from"] == "2022-10-30"
    with pytest.raises(InputError, match="from 1 to the model's horizon, 4"):
        shops.predict_interval(later, lead=5)

    assert cli("update", *words, "--output", "u.ckpt").status == 0
    first = CIRRegressor.load_from_checkpoint("u.ckpt").state_dict()
    again = cli("update", "--ckpt_path", "u.ckpt", *words[2:], "--output", "u.ckpt")
    assert "Took in 0 new targets" in again.out
    torch.testing.assert_close(CIRRegressor.load_from_checkpoint("u.ckpt").state_dict(), first)
    assert cli("calibrate", *words, "--method", "cir_set", "--output", "c.ckpt").status == 0
    assert len(CIRRegressor.load_from_checkpoint("c.ckpt").predict_set(days(330, 332))) == 6
    assert "horizon cannot be exported" in cli("export", *words[:2], "--output", "m.pt2").err


def test_the_trainer_backtests_too(shops):
    later = days(300, 330)
    bounds, trainer = shops.predict_interval(later), Trainer(**QUIET)
    assert torch.cat(trainer.predict(shops, TabularDataModule(later))).equal(bounds)
    [figures] = trainer.test(shops, TabularDataModule(later), verbose=False)
    assert figures["test_coverage"] == pytest.approx(share(bounds, later["sold"]))


def test_a_fit_with_groups_and_sets_resumes_and_is_tested_on_its_own_table(cli):
    rows = days(0, 200).drop("offer")
    settings = {"data": SALES, "group_by": "shop", "method": "cir_set", "hidden_size": 16}
    fit(rows, "sold", epochs=1, trainer={"enable_checkpointing": True}, **settings)
    [last] = Path().glob("checkpoints/*.ckpt")

    rows.write_parquet("t.parquet")
    table = ["--data.path", "t.parquet", "--data.target", "sold", "--model.group_by", "shop"]
    table += [word for key, value in SALES.items() for word in (f"--data.{key}", value)]
    table += ["--model.method", "cir_set", "--trainer.logger", False]
    result = cli("fit", *table, *SMALL, "--ckpt_path", last, "--output", "m.ckpt")
    assert result.status == 0
    assert "Horizon: 4 × 1 day, for 3 series" in result.out
    tested = cli("test", "--ckpt_path", "m.ckpt", *table[:2]).out
    assert "57 latest rows" in tested
    assert all(shop in tested for shop in SHOPS)

    forecast = ["forecast", "--ckpt_path", "m.ckpt", "--alpha", "[0.1,0.2]", "--output", "f.csv"]
    assert cli(*forecast).err == ""
    pieces = pl.read_csv("f.csv")
    assert pieces.select("shop", "lead", "alpha").n_unique() == 3 * 4 * 2
    assert (pieces["lower"] <= pieces["upper"]).all()
