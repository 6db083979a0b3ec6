"""Months and weeks as spreadsheets and agencies write them."""

import numpy as np
import pandas as pd
import pytest

from cirlight import InputError, TabularDataModule
from cirlight.data.reader import read_features

MONTHS = pd.date_range("1998-03-01", periods=40, freq="MS")
MONDAYS = pd.date_range("2020-09-07", periods=40, freq="W-MON")


def in_time(times):
    return TabularDataModule({"at": times, "y": np.arange(len(times)) % 7}, "y", time="at").table


def as_days(times):
    return (pd.DatetimeIndex(times) - pd.Timestamp(0)).days.tolist()


@pytest.mark.parametrize(
    "spelt",
    [
        *map(MONTHS.strftime, ["%m/%Y", "%b-%y", "%Y %B", "%YM%m", "%Y-M%m", "%Y:%m", "%Y.%m"]),
        MONTHS.strftime("%m/%Y").str.lstrip("0"),
        MONTHS.strftime("%Y.%m").astype(float),
        MONTHS.strftime("%Y%m").astype(int),
    ],
    ids=lambda spelt: str(spelt[0]),
)
def test_a_month_is_its_first_day(spelt):
    assert in_time(spelt).rows.x[:, 0].tolist() == as_days(MONTHS)


@pytest.mark.parametrize(
    "times",
    [2000 + np.arange(40) / 4, 2000 + np.arange(40) / 10, 202140 + np.arange(40)],
    ids=["quarters", "tenths", "a counter"],
)
def test_other_numbers_stay_numbers(times):
    assert in_time(times).schema.features[0].kind == "number"


def test_days_with_no_year_are_not_taken_for_months():
    with pytest.raises(InputError, match="holds text such as 'Jan-05'"):
        in_time(pd.date_range("2021-01-05", periods=40).strftime("%b-%d"))


def test_a_numbered_week_is_its_monday_and_a_later_table_follows():
    table = in_time(MONDAYS.strftime("%G%V").astype(int))
    assert table.rows.x[:, 0].tolist() == as_days(MONDAYS)
    for cell in (202302, 202302.0, "2023-01-09"):
        assert [read_features({"at": cell}, table.schema).item()] == as_days(["2023-01-09"])
    with pytest.raises(InputError, match="'202353' is not a date"):
        read_features({"at": 202353}, table.schema)
