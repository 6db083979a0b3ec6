"""Times with a zone and times without are never mixed in silence."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cirlight import CirlightWarning, TabularDataModule
from cirlight.data.reader import read_features
from cirlight.io import dates

LOCAL = pd.date_range("2023-05-01", periods=60, freq="5h")
ZONED = LOCAL.tz_localize("Asia/Kolkata")


def schema_of(times, **roles):
    return TabularDataModule({"at": times, "y": np.arange(60) % 7 / 3}, "y", **roles).schema


def days(times, schema):
    return read_features({"at": times}, schema)[:, 0].tolist()


@pytest.mark.parametrize("roles", [{}, {"time": "at"}], ids=["feature", "time"])
@pytest.mark.parametrize("spelt", [pd.Series, lambda t: t.astype(str)], ids=["typed", "text"])
def test_a_later_table_that_differs_draws_a_warning(spelt, roles):
    zoned = schema_of(ZONED, **roles)
    expected = days(spelt(ZONED.tz_convert("UTC")), zoned)
    with pytest.warns(CirlightWarning, match="without a zone.*in Asia/Kolkata"):
        assert days(spelt(LOCAL), zoned) == expected
    with pytest.warns(CirlightWarning, match="with a zone, and the training rows had none"):
        days(spelt(ZONED), schema_of(LOCAL, **roles))


def test_a_column_with_both_draws_a_warning():
    with pytest.warns(CirlightWarning, match="with a zone and times without"):
        schema_of([*ZONED[:59].astype(str), "2023-06-01 12:00"])


def test_an_older_model_knows_only_the_zone_of_its_time():
    def older(schema):
        return replace(schema, features=[replace(schema.features[0], zone_is_known=False)])

    assert days(ZONED, older(schema_of(LOCAL))) != days(LOCAL, older(schema_of(LOCAL)))
    with pytest.warns(CirlightWarning, match="the training rows had none"):
        days(ZONED, older(schema_of(LOCAL, time="at")))


@pytest.mark.parametrize(
    ("cell", "zone"),
    [
        ("20230501T1200Z ", "UTC"),
        ("May 1, 2023 1:30 PM GMT+02:00", "UTC"),
        ("2023-05-01 12:00:00.5-0330", "UTC"),
        ("01-05-2023", ""),
        ("2023-05-01 12:00:00", ""),
    ],
)
def test_a_zone_is_seen_in_any_spelling(cell, zone):
    assert dates.zone_of(pl.Series([cell])) == zone


@pytest.mark.parametrize("zone", ["Europe/Madrid", "Europe/Lisbon", "Australia/Lord_Howe"])
def test_offsets_that_change_keep_the_wall_clock(zone):
    times = pd.date_range("2023-02-01", periods=60, freq="97h", tz=zone)
    found = schema_of(times.astype(str), time="at").features[0].zone
    assert times.tz_convert(found).astype(str).equals(times.astype(str))


def test_offsets_that_no_zone_has_count_as_utc():
    assert dates.zone_of(pl.Series(["2023-05-01 12:00+02:00", "2023-05-02 12:00-07:00"])) == "UTC"
