"""The steps of a series are the times that it really has."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cirlight import CirlightWarning
from tests.timeseries.tables import features, followed_by, next_steps, timeline_of


def zoned(start, count, step):
    return pd.date_range(start, periods=count, freq=step, tz="Europe/Berlin")


def opening_hours(times, weekdays=range(7)):
    return times[times.hour.isin(range(9, 17)) & times.day_of_week.isin(weekdays)]


def table(times):
    return pd.DataFrame({"t": times, "y": np.random.default_rng(0).normal(size=len(times))})


def times_ahead(timeline):
    return pd.Index(next_steps(timeline)["t"].to_pandas()).tolist()


HOURS = pd.date_range("2024-01-01", periods=24 * 21 + 10, freq="h")  # to 9:00 on a Monday
DAYS = pd.date_range("2024-01-01", periods=150)
# Each has its step in words and its seasons. Its last three times are to be forecast.
CALENDARS = {
    "month starts": (pd.date_range("2010-01-01", periods=63, freq="MS"), "1 month", [12]),
    "month ends": (pd.date_range("2010-03-31", periods=63, freq="ME"), "1 month", [12]),
    "first working days": (pd.date_range("2010-06-01", periods=63, freq="BMS"), "1 month", [12]),
    "last working days": (pd.date_range("2010-04-01", periods=63, freq="BME"), "1 month", [12]),
    "quarters": (pd.date_range("2000-01-01", periods=63, freq="QS"), "3 months", [4]),
    "four weeks": (pd.date_range("2010-01-04", periods=63, freq="28D"), "4 weeks", [13]),
    "two weeks": (pd.date_range("2010-01-01", periods=63, freq="14D"), "2 weeks", [26]),
    "business days": (pd.bdate_range("2024-01-01", periods=62), "1 business day", [5, 260]),
    "three weekdays": (DAYS[DAYS.day_of_week.isin([0, 2, 4])], "1 day (Mon, Wed, Fri)", [3, 156]),
    "two weekdays": (DAYS[DAYS.day_of_week.isin([1, 4])], "1 day (Tue, Fri)", [2, 104]),
    "weekends": (DAYS[DAYS.day_of_week >= 5], "1 day (Sat, Sun)", [2, 104]),
    "1st and 15th": (pd.date_range("2020", periods=53, freq="SMS"), "1 date (2 a month)", [2, 24]),
    "15th and last": (
        pd.date_range("2022", periods=53, freq="SME"),
        "1 date (2 a month)",
        [2, 24],
    ),
    "opening hours": (opening_hours(HOURS), "1 hour", [8, 56]),
    "a week of opening hours": (opening_hours(HOURS[-24 * 8 :]), "1 hour", [8, 56]),
    "office hours": (opening_hours(HOURS, range(5)), "1 hour", [8, 40]),
    "hours into summer": (opening_hours(zoned("2024-03-10", 514, "h")), "1 hour", [8, 56]),
    "hours into winter": (opening_hours(zoned("2024-10-06", 515, "h")), "1 hour", [8, 56]),
    "zoned days": (zoned("2024-01-31", 63, "D"), "1 day", [7, 364]),
    "zoned months": (zoned("2010-03-01", 63, "MS"), "1 month", [12]),
    "zoned hours": (zoned("2024-10-24 14:00", 63, "h"), "1 hour", [24, 168]),
    "spring": (zoned("2024-03-30", 63, "h").tz_localize(None), "1 hour", [24, 168]),
    "autumn": (zoned("2024-10-26 12:00", 63, "30min").tz_localize(None), "30 minutes", [48, 336]),
    "whole numbers": (pd.Index(range(1900, 2215, 5)), "5", None),
}


@pytest.mark.parametrize("kind", CALENDARS)
def test_the_next_steps_follow_the_calendar(kind, notes):
    times, step, seasons = CALENDARS[kind]
    timeline = timeline_of(table(times)[:-3].drop(index=[20, 21]))
    assert f"Horizon: 3 × {step}," in notes.text
    assert times_ahead(timeline) == times[-3:].tolist()
    if seasons is not None:
        assert timeline.spec.features.seasons == seasons
    if kind not in ("spring", "autumn"):  # with no zone, the changed hour skips or repeats a step
        assert timeline.steps.tolist() == [*range(20), *range(22, len(times) - 3)]


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%Y%m", "%Y-%m-%dT00:00:00+01:00"])
def test_times_written_as_numbers_or_with_an_offset(spelling):
    table(CALENDARS["month starts"][0].strftime(spelling)).to_csv("t.csv", index=False)
    assert timeline_of("t.csv").steps.tolist() == list(range(63))


def test_numbered_weeks_run_on_over_years_of_53_and_52_weeks():
    mondays = pd.date_range("2020-10-05", "2023-01-09", freq="W-MON")
    weeks = mondays.strftime("%G%V").astype(int)
    assert weeks[-3:].tolist() == [202252, 202301, 202302]
    timeline = timeline_of(table(weeks[:-3]))
    assert timeline.steps.tolist() == list(range(len(weeks) - 3))
    assert times_ahead(timeline) == mondays[-3:].tolist()


def test_a_cycle_is_found_without_a_calendar():
    noise = np.random.default_rng(0).normal(size=300) / 2
    y = np.tile([5, 0, 1, 9, 2], 60) + noise
    assert timeline_of({"t": range(300), "y": y}).spec.features.seasons == [5]
    assert timeline_of({"t": range(300), "y": noise}).spec.features.seasons == []


@pytest.mark.parametrize("start", ["2024-03-27", "2024-10-23"])
@pytest.mark.parametrize("source", ["a zone", "offsets in a file"])
def test_yesterday_is_by_the_wall_clock_when_the_hour_changes(start, source):
    times = zoned(start, 24 * 6, "h")
    frame = pd.DataFrame({"t": times, "y": times.hour})
    frame.to_csv("t.csv", index=False)
    x = features(timeline_of(frame if source == "a zone" else "t.csv", horizon=1))[48:]
    yesterday = x["(cycle of 24, 1 ago)"] * x["(scale)"] + x["(offset)"]
    wrong = yesterday.round().to_numpy() != times.hour[48:]
    assert wrong.sum() <= 1  # in spring, yesterday lacked an hour
    assert (24 * x["(time of day)"]).round().to_list() == times.hour[48:].tolist()


@pytest.mark.parametrize("given", [["03-28", "04-02", "04-04"], ["03-28", "04-02"]])
def test_future_rows_are_the_next_steps_and_then_the_calendar_goes_on(given):
    known = table(pd.bdate_range("2024-01-01", "2024-03-27"))
    around_easter = pd.DataFrame({"t": pd.to_datetime([f"2024-{day}" for day in given])})
    expected = [*around_easter["t"], pd.Timestamp("2024-04-03")][:3]
    assert times_ahead(timeline_of(pd.concat([around_easter, known]))) == expected
    assert times_ahead(followed_by(timeline_of(known), around_easter[::-1])) == expected


def test_a_target_off_the_calendar_is_told_and_takes_the_place_of_no_other():
    timeline = timeline_of(table(pd.bdate_range("2024-01-01", "2024-03-08")))
    later = pl.DataFrame({"t": ["2024-03-09", "2024-03-11"], "y": [500.0, 1.0]})
    with pytest.warns(CirlightWarning, match="1 row .* 2024-03-09.* never had"):
        history = followed_by(timeline, later).history
    assert history.values.tolist() == [*timeline.history.values, 1]
