"""What describes a row of a forecaster: its keys, its own columns and the past of its series."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from cirlight import CirlightWarning, InputError
from tests.timeseries.tables import (
    SALES,
    STOCK,
    days,
    features,
    followed_by,
    next_steps,
    planned,
    stock,
    timeline_of,
)

WEEK = pl.col("week")


@pytest.fixture(scope="module")
def timeline():
    return timeline_of(stock(0, 60), "held", **STOCK)


KEYS = {
    "small integers": pl.Series([-3, 12], dtype=pl.Int8),
    "huge integers": pl.Series([2**60, 2**60 + 1]),
    "floats": pl.Series([0.5, 2.0]),
    "booleans": pl.Series([False, True]),
    "dates": pl.Series([dt.date(2020, 1, 1), dt.date(2021, 6, 30)]),
    "categories": pl.Series(["a", "b"], dtype=pl.Categorical),
    "codes": pl.Series(["007", "010"]),
    "a missing one": pl.Series([None, 4]),
}


def panel(keys):
    frame = keys.join(pl.DataFrame({"t": range(20)}), how="cross")
    return frame.with_columns(y=np.random.default_rng(0).normal(size=len(frame)))


def test_keys_come_back_in_their_own_types():
    keys = pl.DataFrame(KEYS).join(pl.DataFrame({"item": ["x", "y, z"]}), how="cross")
    steps = next_steps(timeline_of(panel(keys), series=keys.columns))
    expected = keys.join(pl.DataFrame({"t": [20, 21, 22], "lead": [1, 2, 3]}), how="cross")
    assert_frame_equal(steps, expected, check_row_order=False)


def test_in_a_text_file_7_is_a_number_and_007_is_text():
    keys = pl.DataFrame({"store": [1, 11, 7], "item": ["11", "1", "007"]})
    panel(keys).write_csv("t.csv")
    steps = next_steps(timeline_of("t.csv", series=["store", "item"]))
    assert_frame_equal(steps.select("store", "item").unique(), keys, check_row_order=False)


def test_a_new_series_is_named_with_the_one_that_may_be_meant(timeline):
    slip = stock(60, 62).with_columns(pl.col("item").cast(pl.String).replace("glue", "glue."))
    with pytest.warns(CirlightWarning, match=r"new to the model: '7, glue\.'.*mean '7, glue'\?"):
        followed_by(timeline, slip)
    spelt_as_text = stock(60, 62).with_columns(pl.col("store").cast(pl.String) + " ")
    assert followed_by(timeline, spelt_as_text).history.names == timeline.history.names


def test_only_a_column_that_is_constant_in_each_series_is_static(notes):
    frame = stock(0, 60).with_columns(
        pl.when(WEEK != 9).then("area"),
        feast=pl.when(WEEK % 10 == 0).then(pl.lit("fair")),
        moved=(pl.col("store") == 7) & (WEEK > 30),
    )
    schema = timeline_of(frame, "held", **STOCK).schema
    assert [schema.names[position] for position in schema.static] == ["area"]
    assert "Constant in a series: 'area'\nPast only: 'visits'" in notes.text


def test_a_static_column_is_remembered_unless_it_is_given(timeline):
    later = stock(60, 70)
    assert features(followed_by(timeline, later.drop("area")))["area"].equals(later["area"])
    rebuilt = later.with_columns(area=pl.when(WEEK == 63).then(99.0))
    areas = features(followed_by(timeline, rebuilt))["area"]
    assert areas.to_list() == [*later["area"][:9], *[99] * 21]


@pytest.mark.parametrize("column", ["visits", "held"])
def test_nothing_after_the_origin_changes_a_row_s_features(timeline, column):
    later = stock(60, 76).filter(WEEK != 67)
    # Each series gets another kind of change.
    change = pl.when(store=12).then(1e6).when(item="glue").then(-7.0).otherwise(None)
    changed = later.with_columns(pl.when(WEEK < 70).then(column).otherwise(change))
    timelines = [followed_by(timeline, rows) for rows in (later, changed)]
    for lead in (1, 2, 3):
        ours, theirs = (features(each, lead) for each in timelines)
        origin = WEEK - lead
        assert ours.filter(origin < 70).equals(theirs.filter(origin < 70))
        assert not ours.filter(origin == 70).equals(theirs.filter(origin == 70))


def test_past_only_columns_of_any_kind_never_look_ahead_in_a_fit_either():
    random = np.random.default_rng(0)
    frame = days(0, 60)
    frame = frame.with_columns(
        visits=random.normal(size=len(frame)), sky=random.choice(["sun", "rain"], len(frame))
    )
    last = pl.col("day") == frame["day"].max()
    changed = frame.with_columns(
        visits=pl.when(last).then(1e6).otherwise("visits"),
        sky=pl.when(last).then(None).otherwise("sky"),
        offer=pl.col("offer") ^ last,
    )
    roles = SALES | {"past_only": ["visits", "sky", "offer"]}
    ours, theirs = (timeline_of(rows, "sold", **roles) for rows in (frame, changed))
    for lead in range(1, 5):
        assert features(ours, lead).equals(features(theirs, lead))


@pytest.mark.parametrize("lead", [1, 3])
def test_lags_count_steps_back_from_the_origin(timeline, lead):
    x = features(followed_by(timeline, stock(60, 70).filter(WEEK != 64)), lead)
    row = x.filter(week=65 + lead).row(0, named=True)
    past = stock(0, 70).filter(store=7, item="nails")
    lags = np.array([row[f"({lag} earlier)"] for lag in range(3)])
    expected = [past["held"][65], np.nan, past["held"][63]]
    np.testing.assert_allclose(lags * row["(scale)"] + row["(offset)"], expected)
    assert row["visits"] == past["visits"][65]
    assert row["(visits, 2 earlier)"] == past["visits"][63]
    assert row["price"] == past["price"][65 + lead]


def test_what_is_remembered_gives_the_features_of_the_whole_past():
    y = 50 + np.random.default_rng(0).normal(size=720).cumsum()
    frame = pl.DataFrame({"t": range(720), "y": y})
    timeline = timeline_of(frame[:598])
    assert len(timeline.remembered().keys) < 598
    later = followed_by(timeline, frame[598:])
    whole = followed_by(timeline, frame)
    assert features(later, 3).equals(features(whole, 3)[598:])


def test_future_rows_wait_until_their_targets_come_in(notes):
    timeline = timeline_of(planned(stock(0, 65), 60), "held", **STOCK)
    assert "Kept for the forecast: 15 later rows" in notes.text
    assert len(timeline.y) == 180

    def prices(timeline):
        return sorted(timeline.history.future.x[:, timeline.schema.names.index("price")])

    assert prices(timeline) == sorted(stock(60, 65)["price"])
    assert prices(followed_by(timeline, stock(60, 63))) == sorted(stock(63, 65)["price"])
    revised = planned(stock(60, 65), 60).with_columns(price=1.0)
    assert prices(followed_by(timeline, revised)) == [1] * 15
    assert followed_by(timeline, stock(60, 65)).history.future is None


def test_a_horizon_may_be_most_of_the_span():
    assert timeline_of(days(0, 101), "sold", **SALES | {"horizon": 80}).spec.horizon == 80


@pytest.mark.parametrize(
    ("frame", "settings", "message"),
    [
        (days(0, 99), {"series": None}, "3 rows for the step at 2022-01-03.*series="),
        (days(0, 99).vstack(days(9, 10)), {}, "2 rows for the step at 2022-01-12 of the series"),
        (days(0, 99).with_columns(pl.col("day").shift()), {}, "row 1, column 'day'.*is no time"),
        (days(0, 99), {"time": "shop", "series": "offer"}, "must hold dates or numbers"),
        (days(0, 99), {"time": "sold"}, "is the target"),
        (days(0, 101), {"horizon": 81}, "rows span only 100.*horizon.* to 80 or less"),
        (days(0, 99), {"horizon": 0}, "horizon must be"),
        (days(0, 99), {"horizon": None}, "series tells apart.*Give horizon= too"),
        (days(0, 99), {"horizon": None, "past_only": "offer"}, "past_only is.*Give horizon= too"),
        (days(0, 99), {"time": None}, "Give time="),
        (days(0, 99), {"unit": "shop"}, "unit cannot be combined with time"),
        (days(0, 4), {}, "too short to split in time"),
    ],
    ids=range(12),
)
def test_mistakes_get_their_remedy(frame, settings, message):
    with pytest.raises(InputError, match=message):
        timeline_of(frame, "sold", **SALES | settings)
