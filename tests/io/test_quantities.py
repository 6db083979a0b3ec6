"""Times, durations, periods, units and the user's own missing values."""

import datetime
import decimal
import re
import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from cirlight import CirlightWarning, InputError, TabularDataModule
from tests.io.helpers import (
    HOMES,
    SOLD,
    assert_same,
    assert_same_rows,
    fitted,
    read,
    written,
)
from tests.support import SMALL, homes

MINUTES = np.arange(120) * 11 + 7


class Column(NamedTuple):
    kind: str
    values: torch.Tensor


def column(cells):
    """What a column with these cells is read as."""
    frame = pd.DataFrame({"v": cells, "price": np.arange(len(cells)) / 7})
    kind = TabularDataModule(frame, "price").schema.features[0].kind
    return Column(kind, read(frame, frame)[:, 0])


def twelve_hour(hours, minutes):
    half = "AM" if hours < 12 else "PM"
    return f"{hours % 12 or 12}:{minutes:02} {half}"


SPELLINGS = {
    "24 hours": lambda hours, minutes: f"{hours:02}:{minutes:02}",
    "milliseconds": lambda hours, minutes: f"{hours}:{minutes:02}:00.000",
    "12 hours": twelve_hour,
    "words": lambda hours, minutes: f"{hours}h {minutes}min" if hours else f"{minutes} min",
    "ISO 8601": lambda hours, minutes: f"PT{hours}H{minutes}M",
    "pandas": lambda hours, minutes: f"0 days {hours:02}:{minutes:02}:00",
    "time": datetime.time,
    "timedelta": lambda hours, minutes: datetime.timedelta(hours=hours, minutes=minutes),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_times_and_durations_are_seconds(spelling):
    spell = SPELLINGS[spelling]
    kind, values = column([spell(*divmod(int(minutes), 60)) for minutes in MINUTES])
    assert kind == "duration"
    assert values.tolist() == (60 * MINUTES).tolist()


def test_long_negative_and_racing_durations():
    spans = [datetime.timedelta(minutes=int(m) * 5 - 2000) for m in MINUTES]
    for spelt in (map(str, spans), (str(pd.Timedelta(s)) for s in spans)):
        assert column(list(spelt)).values.tolist() == [s.total_seconds() for s in spans]
    assert column(["59:30", "1:02:03", "45:00"] * 9).values[:3].tolist() == [3570, 3723, 2700]
    assert column(["09:30", "10:02:03", "23:00"] * 9).values[0] == 34_200


def test_a_number_with_one_unit_is_a_number():
    powers = [60 + i * 10.25 for i in range(120)]
    suffixes = ["", " bhp", " bhp", "BHP", " bhp", " bhp"] * 20
    cells = [f"{power:,}{suffix}" for power, suffix in zip(powers, suffixes, strict=True)]
    assert column(cells).values.tolist() == powers
    assert column(["1 year", "2 years", "3 years"] * 9).values[:3].tolist() == [1, 2, 3]
    assert column(["1st", "2nd", "3rd", "4th"] * 9).kind == "category"
    with pytest.warns(CirlightWarning, match="numbers in bhp, and 2 cells.*'9 kw'.*missing"):
        values = column([*cells, "9 kW", "9 kW"]).values
    assert values[-2:].isnan().all()


def test_a_target_may_be_a_duration_or_have_a_unit(notes):
    for spell, unit, large in (("0:{:02}:00", "seconds", 3000), ("{} kg", "kg", 50)):
        frame = HOMES.with_columns(price=pl.Series([spell.format(i % 60) for i in range(120)]))
        assert fitted(frame).y.max() >= large
        assert f"Target: 'price', in {unit}" in notes.text


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("frequency", ["M", "Q", "Y", "W", "W-WED", "D", "B", "h"])
def test_periods_are_the_same_in_every_format(frequency):
    periods = pd.period_range("1990-03-05", periods=40, freq=frequency)
    frame = pd.DataFrame({"v": periods, "price": np.arange(40) % 7})
    frame.to_parquet("t.parquet")
    frame.to_feather("t.feather")
    days = (periods.start_time - pd.Timestamp(0)) / pd.Timedelta(days=1)
    for source in (frame, "t.parquet", "t.feather", written(frame.to_csv(index=False))):
        expected = periods.year if frequency == "Y" else days
        np.testing.assert_allclose(read(source, frame)[:, 0], expected, atol=1e-3, rtol=0)


def test_weeks_and_quarters_as_people_write_them():
    rows = HOMES[:3].with_columns(sold=pl.Series(["2022-W02", "Q2 2022", "2022-Q4"]))
    starts = np.array(["2022-01-10", "2022-04-01", "2022-10-01"], "datetime64[D]")
    assert read(rows)[:, SOLD].tolist() == starts.astype(int).tolist()


def test_serial_dates_are_read_where_training_had_dates(notes):
    serial = HOMES.with_columns(pl.col("sold").cast(pl.Int32) + 25_569)
    for source in (serial, written(serial.write_csv())):
        assert_same(read(source), read(HOMES))
    assert "'sold' as serial dates" in notes.text


def test_stray_words_are_counted_and_the_flag_can_be_pasted(cli):
    strays = {3: "ask", 40: "Ask", 50: "2100 - 2850", 60: "it's 1,5: [no]", 70: "-200"}
    frame = homes(200)
    cells = [strays.get(i, str(area)) for i, area in enumerate(frame["area"])]
    frame.with_columns(area=pl.Series(cells)).write_csv("t.csv")
    words = ["fit", "--data.path", "t.csv", "--data.target", "price", *SMALL, "--output", "m.ckpt"]
    error = cli(*words, "--data.missing", "-200").err
    assert "line 5, column 'area': 'ask' is not a number. The column has 4 such cells" in error
    flag = shlex.split(re.search("--data.missing .*(?= to empty)", error)[0])
    assert cli(*words, *flag).status == 0
    predicted = cli("predict", "--ckpt_path", "m.ckpt", "--data.path", "t.csv", "--output", "o.csv")
    assert "Filled in 17 missing values" in predicted.out  # with the 12 of age


@pytest.mark.parametrize("kind", [pl.Int32, pl.Float32, pl.Float64, pl.String])
def test_a_number_can_mean_no_value_in_features_and_target(kind):
    marked = HOMES.with_columns(
        pl.col("age").fill_null(-200).cast(kind),
        price=pl.when(pl.row_index() > 1).then("price").otherwise(-200),
    )
    assert_same_rows(fitted(marked, missing=[-200.0]), fitted(HOMES[2:]))


ODD = {
    "decimal": pa.array([decimal.Decimal(i) / 4 for i in range(60)]),
    "half": pa.array(np.arange(60, dtype=np.float16) / 3),
    "time": pa.array(range(60), pa.time32("s")),
    "duration": pa.array(range(60), pa.duration("ms")),
    "date64": pa.array([i * 86_400_000 for i in range(60)], pa.date64()),
    "null": pa.nulls(60),
    "bytes": pa.array([b"\xff"] * 60),
    "list": pa.array([[1]] * 60),
    "struct": pa.array([{"a": 1}] * 60),
    "map": pa.array([[("a", 1)]] * 60, pa.map_(pa.string(), pa.int8())),
    "interval": pa.array(pd.interval_range(0, 60).array),
    "calendar": pa.array([(1, 2, 3)] * 60, pa.month_day_nano_interval()),
}
UNREADABLE = ("bytes", "list", "struct", "map", "interval", "calendar")


@pytest.mark.parametrize("role", [None, "categorical", "unit", "ignore"])
@pytest.mark.parametrize("kind", ODD)
def test_any_type_is_read_or_refused_by_name(kind, role):
    table = pa.table({"a": np.arange(60) / 3, "odd": ODD[kind], "price": np.arange(60) % 7})
    sources = [table]
    if kind != "calendar":
        pq.write_table(table, "t.parquet")
        sources.append("t.parquet")
    settings = {role: "odd"} if role else {}
    refused = kind in UNREADABLE and role != "ignore"
    for source in sources:
        if refused:
            with pytest.raises(InputError, match="'odd' holds .* ignore="):
                fitted(source, **settings)
        else:
            assert len(fitted(source, missing="x", **settings).y) == 36
