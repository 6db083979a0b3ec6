"""A forecaster's report: each lead, and the seasonal naive forecast beside it."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from cirlight.data.reader import Reader
from cirlight.evaluation import forecasts
from cirlight.evaluation.assessment import assess_backtest
from cirlight.timeseries.naive import seasonal_naive
from tests.support import SHOPS
from tests.timeseries.tables import DAY, days, share, timeline_of


def timeline_after(model, rows):
    return model.model.timeline(Reader(rows, model.model.schema, labelled=True))


@pytest.mark.parametrize(
    ("season", "lead", "expected"),
    [
        (1, 1, [np.nan, 21, 29, 34]),
        (4, 1, [np.nan, 18, 26, 31]),
        (4, 4, [np.nan, 18, 26, 31]),
        (4, 5, [np.nan, 14, 22, 27]),
        (5, 2, [np.nan, 17, 28, 30]),  # 25 is skipped, so the latest target stands in
    ],
)
def test_the_naive_forecast_repeats_the_latest_cycle_that_is_known(season, lead, expected):
    """`expected` has the times of the targets that are repeated."""
    t = np.delete(np.arange(40), 25)
    timeline = timeline_of({"t": t, "y": t**2}, horizon=5)
    naive = seasonal_naive(timeline, t.searchsorted([0, 22, 30, 35]), lead, season)
    np.testing.assert_array_equal(np.sqrt(naive), expected)


def test_each_lead_of_the_report_is_that_lead_s_backtest(shops):
    later = days(300, 317)  # no day is skipped from a week before it
    timeline = timeline_after(shops, later)
    figures = assess_backtest(shops.model, timeline, timeline.new_rows, None).results().as_json()
    errors = days(293, 317).select(pl.col("sold").diff(7 * len(SHOPS)).abs())["sold"].drop_nulls()
    assert [row["lead"] for row in figures["by_lead"]] == [1, 2, 3, 4]
    for row in figures["by_lead"]:
        bounds = shops.predict_interval(later, lead=row["lead"])
        assert row["rows"] == len(later)
        assert row["coverage"] == pytest.approx(share(bounds, later["sold"]))
        assert row["mean_width"] == pytest.approx(float(bounds.diff().mean()))
        assert row["naive_error"] == pytest.approx(errors.mean())
    assert figures["by_lead"][0]["median_error"] == pytest.approx(figures["median_error"])
    assert figures["naive_season"] == 7
    assert figures["naive_error"] == pytest.approx(errors.mean())
    assert figures["naive_width"] == pytest.approx(2 * np.quantile(errors, 0.9))
    assert figures["naive_is_better"] is False
    at_one_lead = assess_backtest(shops.model, timeline, timeline.new_rows, 3).results().as_json()
    del figures["by_lead"][2]["total"]  # a total needs the earlier leads too
    assert at_one_lead["by_lead"] == [figures["by_lead"][2]]


def test_a_better_naive_forecast_draws_a_warning(stored, cli):
    last_week = days(293, 300).select("shop", "sold", weekday=DAY % 7)
    repeated = days(300, 317).drop("sold").with_columns(weekday=DAY % 7)
    repeated.join(last_week, on=["shop", "weekday"]).drop("weekday").write_parquet("t.parquet")
    said = cli("test", "--ckpt_path", stored, "--data.path", "t.parquet", "--output", "r.json")
    figures = json.loads(Path("r.json").read_text())
    assert "Naive error" in said.out
    assert figures["naive_error"] == 0
    assert figures["naive_is_better"] is True
    assert "repeats the last 7 steps, is better than the model: it errs by 0" in said.err


def test_a_drawn_forecast_is_one_from_before_its_rows(shops):
    later = days(300, 310)
    timeline = timeline_after(shops, later)
    drawn = forecasts.shown_forecasts(shops.model, timeline, timeline.new_rows)
    forecast = shops.forecast(later.with_columns(pl.when(DAY < 306).then("sold")))
    assert {shown.series for shown in drawn} == set(SHOPS)
    for shown in drawn:
        own = forecast.filter(shop=shown.series)
        np.testing.assert_array_equal(shown.ahead, own["day"])
        np.testing.assert_allclose(shown.median, own["median"], rtol=1e-6)
        np.testing.assert_array_equal(shown.y[-10:], later.filter(shop=shown.series)["sold"])
