"""Time order, forecasts and updates, from the file to the interval."""

import copy
import datetime as dt
import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from lightning.pytorch import Trainer

from cirlight import CirlightWarning, CIRRegressor, InputError, TabularDataModule
from cirlight.evaluation.metrics import covered
from cirlight.model import updates
from tests.support import QUIET, SHOPS, SMALL, START, fit, sales

SALES = {"time": "day", "series": "shop", "horizon": 4}


def days(first, end):
    return sales().filter((pl.col("day") - START).dt.total_days().is_between(first, end - 1))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("sales") / "sales.ckpt"
    torch.manual_seed(0)
    fit(days(0, 300), "sold", data=SALES | {"seed": 0}, epochs=8, output=path)
    return path


@pytest.fixture
def shops(stored):
    return CIRRegressor.load_from_checkpoint(stored)


def drifting(rows, first=0):
    random, t = np.random.default_rng(first), first + np.arange(rows)
    a = random.uniform(0, 4, rows)
    return pl.DataFrame({"t": t // 3, "a": a, "y": a + random.normal(size=rows) * 1.002**t})


def share(bounds, y):
    return float(covered(bounds, y.to_torch()).float().mean())


def test_the_oldest_rows_train_and_a_time_has_one_side(notes):
    frame = drifting(1000).sample(fraction=1, shuffle=True, seed=0)
    times = [x[:, 0] for x, _ in TabularDataModule(frame, "y", time="t").table.sets.values()]
    assert [len(part) for part in times] == [600, 99, 201, 100]
    assert all(old.max() < new.min() for old, new in pairwise(times))
    assert "in time order" in notes.text
    TabularDataModule(days(0, 50), "sold").setup()
    assert "time='day'" in notes.text


def test_a_drift_is_told_and_then_followed(notes):
    with pytest.warns(CirlightWarning, match="The data drifts.*only [4-7]\\d%"):
        model, _ = fit(drifting(1500), "y", data={"time": "t", "test_size": 400}, epochs=5)
    later = drifting(3000, 1500)
    assert share(model.predict_interval(later), later["y"]) > 0.86
    assert share(model.predict_interval(later.drop("y")), later["y"]) < 0.3


@pytest.mark.parametrize("lead", [1, 4])
def test_a_backtest_covers_each_series_and_follows_its_trend(shops, lead):
    later = days(300, 520)
    bounds = shops.predict_interval(later, lead=lead)
    assert 0.87 < share(bounds, later["sold"]) < 0.93
    for shop in SHOPS:
        own = (later["shop"] == shop).to_torch()
        assert share(bounds[own], later["sold"].filter(own.numpy())) > 0.82
    assert (bounds.diff()[:, 0] / later["sold"].to_torch()).mean() < 0.25


@pytest.mark.parametrize("lead", [1, 3])
@pytest.mark.parametrize("change", [1e9, -5.0, None])
@pytest.mark.filterwarnings("ignore:.*further back than the horizon")
def test_no_target_changes_an_interval_before_its_lead(shops, lead, change):
    later, at = days(300, 400), START + dt.timedelta(350)
    changed = later.with_columns(sold=pl.when(pl.col("day") < at).then("sold").otherwise(change))
    ours, theirs = (shops.predict_interval(frame, lead=lead) for frame in (later, changed))
    early = (later["day"] < at + dt.timedelta(lead)).to_torch()
    assert ours[early].equal(theirs[early])
    assert (ours[~early][0] != theirs[~early][0]).any()


def test_no_target_changes_an_interval_at_its_time_without_a_horizon():
    model, _ = fit(drifting(300), "y", data={"time": "t", "test_size": 0})
    later = drifting(300, 300)
    changed = later.with_columns(y=pl.when(pl.col("t") < 150).then("y").otherwise(1e6))
    ours, theirs = model.predict_interval(later), model.predict_interval(changed)
    assert ours[:153].equal(theirs[:153])
    assert not ours[153:162].equal(theirs[153:162])


def test_the_order_of_the_rows_and_the_size_of_a_block_make_no_difference(shops, monkeypatch):
    later, before = days(300, 400), shops.state_dict()
    expected, order = shops.predict_interval(later, lead=2), torch.randperm(len(later))
    monkeypatch.setattr(updates, "HELD_ROWS", 40)
    assert shops.predict_interval(later[order.numpy()], lead=2).equal(expected[order])
    torch.testing.assert_close(shops.state_dict(), before, rtol=0, atol=0)


def test_updating_in_turn_equals_updating_at_once_and_a_backtest(stored):
    turn, once, still = (CIRRegressor.load_from_checkpoint(stored) for _ in range(3))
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
    assert "future values of 'offer', and 12 steps have none" in cli(*words).err
    with pytest.warns(CirlightWarning, match="3 steps have none.*2022-12-02.*left out"):
        assert len(shops.forecast(given[:-3])) == 9


def test_a_new_series_a_long_hole_and_missing_targets(shops):
    later = days(420, 520).with_columns(
        pl.col("shop").replace("north", "new"),
        sold=pl.when(pl.row_index() % 11 > 0).then("sold"),
    )
    bounds, known = shops.predict_interval(later), later["sold"].is_not_null()
    assert bounds.isfinite().all()
    new = (known & (later["shop"] == "new")).to_torch()
    assert share(bounds[new], later["sold"].filter(new.numpy())) > 0.75
    assert bounds[new][-40:].diff().mean() < 60  # it sells about 110


def test_the_commands_backtest_and_update(stored, shops, cli):
    days(280, 400).write_csv("later.csv")
    words = ["--ckpt_path", stored, "--data.path", "later.csv"]
    result = cli("predict", *words, "--lead", 2, "--keep", "day", "--output", "p.csv")
    assert "60 rows of later.csv overlap" in result.err
    later = days(300, 400)
    bounds = shops.predict_interval(later, lead=2)
    np.testing.assert_allclose(pl.read_csv("p.csv")["upper"][60:], bounds[:, 1], rtol=1e-6)

    assert cli("test", *words, "--lead", 2, "--output", "r.json").status == 0
    report = json.loads(Path("r.json").read_text())
    assert (report["rows"], report["lead"]) == (len(later), 2)
    assert report["coverage"] == pytest.approx(share(bounds, later["sold"]))
    assert report["by_time"][0]["from"] == "2022-10-30"
    assert "from 1 to the model's horizon, 4" in cli("test", *words, "--lead", 5).err

    assert cli("update", *words, "--output", "u.ckpt").status == 0
    first = CIRRegressor.load_from_checkpoint("u.ckpt").state_dict()
    again = cli("update", "--ckpt_path", "u.ckpt", *words[2:], "--output", "u.ckpt")
    assert "Took in 0 new targets" in again.out
    torch.testing.assert_close(CIRRegressor.load_from_checkpoint("u.ckpt").state_dict(), first)
    assert cli("calibrate", *words, "--method", "cir_set", "--output", "c.ckpt").status == 0
    assert len(CIRRegressor.load_from_checkpoint("c.ckpt").predict_set(days(400, 402))) == 6
    assert "horizon cannot be exported" in cli("export", *words[:2], "--output", "m.pt2").err


def test_the_trainer_backtests_too(shops):
    later = days(300, 400)
    bounds, trainer = shops.predict_interval(later), Trainer(**QUIET)
    assert torch.cat(trainer.predict(shops, TabularDataModule(later))).equal(bounds)
    [figures] = trainer.test(shops, TabularDataModule(later), verbose=False)
    assert figures["test_coverage"] == pytest.approx(share(bounds, later["sold"]))


def test_a_fit_with_groups_resumes_and_is_tested_on_its_own_table(cli):
    days(0, 200).drop("offer").write_csv("t.csv")
    table = ["--data.path", "t.csv", "--data.target", "sold", "--model.group_by", "shop"]
    table += [word for key, value in SALES.items() for word in (f"--data.{key}", value)]
    result = cli("fit", *table, *SMALL, "--output", "m.ckpt")
    assert "Horizon: 4 × 1 day, for 3 series" in result.out
    [last] = Path().glob("lightning_logs/*/checkpoints/*.ckpt")
    assert cli("fit", *table, *SMALL, "--trainer.max_epochs", 3, "--ckpt_path", last).status == 0
    assert "57 latest rows" in cli("test", "--ckpt_path", "m.ckpt", *table[:2]).out
    forecast = ["forecast", "--ckpt_path", "m.ckpt", "--alpha", "[0.1,0.2]", "--output", "f.csv"]
    assert cli(*forecast).err == ""
    assert pl.read_csv("f.csv").shape == (12, 8)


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


def zoned(start, count, step):
    return pd.date_range(start, periods=count, freq=step, tz="Europe/Berlin")


CALENDARS = {
    "month starts": (pd.date_range("2010-01-01", periods=63, freq="MS"), "1 month"),
    "month ends": (pd.date_range("2010-03-31", periods=63, freq="ME"), "1 month"),
    "first working days": (pd.date_range("2010-06-01", periods=63, freq="BMS"), "1 month"),
    "last working days": (pd.date_range("2010-04-01", periods=63, freq="BME"), "1 month"),
    "quarters": (pd.date_range("2000-01-01", periods=63, freq="QS"), "3 months"),
    "four weeks": (pd.date_range("2010-01-04", periods=63, freq="28D"), "4 weeks"),
    "business days": (pd.bdate_range("2024-01-01", periods=62), "1 business day"),
    "zoned days": (zoned("2024-01-31", 63, "D"), "1 day"),
    "zoned months": (zoned("2010-03-01", 63, "MS"), "1 month"),
    "zoned hours": (zoned("2024-10-24 14:00", 63, "h"), "1 hour"),
    "spring": (zoned("2024-03-30", 63, "h").tz_localize(None), "1 hour"),
    "autumn": (zoned("2024-10-26 12:00", 63, "30min").tz_localize(None), "30 minutes"),
    "whole numbers": (pd.Index(range(1900, 2215, 5)), "5"),
}


@pytest.mark.parametrize("kind", CALENDARS)
def test_the_next_steps_follow_the_calendar(kind, notes):
    times, step = CALENDARS[kind]
    frame = pd.DataFrame({"t": times, "y": np.random.default_rng(0).normal(size=len(times))})[:-3]
    data = {"time": "t", "horizon": 3, "test_size": 0}
    model, _ = fit(frame.drop(index=[20, 21]), "y", data=data, epochs=1)
    assert f"Horizon: 3 × {step}," in notes.text
    assert pd.Index(model.forecast()["t"].to_pandas()).tolist() == times[-3:].tolist()


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%Y%m", "%Y-%m-%dT00:00:00+01:00"])
def test_times_written_as_numbers_or_with_an_offset(spelling):
    times = CALENDARS["month starts"][0].strftime(spelling)
    pd.DataFrame({"t": times, "y": np.arange(63.0) ** 0.5}).to_csv("t.csv", index=False)
    steps = TabularDataModule("t.csv", "y", time="t", horizon=2).table.timeline.steps
    assert steps.tolist() == list(range(63))


def test_a_cycle_is_found_without_a_calendar():
    y = np.tile([5, 0, 1, 9, 2], 60) + np.random.default_rng(0).normal(size=300) / 2
    data = TabularDataModule({"t": range(300), "y": y}, "y", time="t", horizon=1)
    assert data.table.timeline.spec.lags.seasons == [5]


@pytest.mark.parametrize(
    ("frame", "settings", "message"),
    [
        (days(0, 99), {"series": None}, "3 rows for the step at 2022-01-03.*series="),
        (days(0, 99).vstack(days(9, 10)), {}, "2 rows for the step at 2022-01-12 of the series"),
        (days(0, 99).with_columns(pl.col("day").shift()), {}, "row 1, column 'day'.*is no time"),
        (days(0, 99), {"time": "shop", "series": "offer"}, "must hold dates or numbers"),
        (days(0, 99), {"time": "sold"}, "is the target"),
        (days(0, 99), {"horizon": 90}, "training rows span only"),
        (days(0, 99), {"horizon": 0}, "horizon must be"),
        (days(0, 99), {"horizon": None}, "Give horizon= too"),
        (days(0, 99), {"time": None}, "Give time="),
        (days(0, 99), {"unit": "shop"}, "unit cannot be combined with time"),
        (days(0, 4), {}, "too short to split in time"),
    ],
    ids=range(11),
)
def test_mistakes_get_their_remedy(frame, settings, message):
    with pytest.raises(InputError, match=message):
        TabularDataModule(frame, "sold", **SALES | settings).setup()


def test_too_few_calibration_rows_give_finite_bounds_and_a_warning():
    model, _ = fit(drifting(150), "y", data={"time": "t", "test_size": 0})
    with pytest.warns(CirlightWarning, match="may start too narrow.*99 calibration rows"):
        assert model.predict_interval(drifting(30, 150), alpha=0.01).isfinite().all()


@pytest.mark.parametrize("start", ["2024-03-10", "2024-10-06"])
def test_yesterday_is_by_the_wall_clock_when_the_hour_changes(start):
    times = zoned(start, 24 * 25, "h")
    data = TabularDataModule(pd.DataFrame({"t": times, "y": times.hour}), "y", time="t", horizon=1)
    x, names = data.table.timeline.features()[48:], data.schema.names
    yesterday = x[:, names.index("(cycle of 24, 1 ago)")] * x[:, names.index("(scale)")]
    wrong = (yesterday + x[:, names.index("(offset)")]).round().numpy() != times.hour[48:]
    assert wrong.sum() <= 1  # in spring, yesterday lacked an hour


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
