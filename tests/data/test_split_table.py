"""The steps from a table to its sets, with a schema that is inferred or that a model brings."""

from dataclasses import replace

import polars as pl
import pytest

from cirlight import InputError
from cirlight.data.roles import Roles
from cirlight.data.schema import Column
from cirlight.data.split_table import SplitTable, encode, open_for_fit
from cirlight.data.splits import SplitConfig
from cirlight.io.dialect import Dialect
from tests.support import sales

CONFIG = SplitConfig(seed=0, validation=None, calibration=None, test=None)
SERIES = Roles("sold", ignore=[], categorical=[], time="day", series="shop")


def encoded(frame, roles, schema=None):
    return encode(open_for_fit(frame, Dialect(), roles, schema), roles, CONFIG, schema, [])


def test_a_trained_schema_gives_the_rows_that_it_was_inferred_from():
    frame = sales(40).with_columns(pl.when(pl.row_index() != 5).then("sold"))
    total = frame.tail(1).with_columns(sold=frame["sold"].sum())
    first = encoded(pl.concat([frame, total]), SERIES)
    assert (first.schema.time, first.schema.series) == (0, 1)
    assert first.series_names.equals(frame.drop_nulls()["shop"])

    schema = replace(first.schema, features=[*first.schema.features, Column("(lead)", "lead")])
    again = encoded(pl.concat([frame, total]), SERIES, schema)
    assert again.x[:, :-1].equal(first.x)
    assert again.x[:, -1].isnan().all()
    assert again.y.equal(first.y)
    assert again.split == first.split
    assert again.series_names.equals(first.series_names, check_names=True)
    assert "in time order." in SplitTable.of(again).describe()


def test_the_time_column_keeps_its_zone():
    day = pl.col("day").cast(pl.Datetime).dt.replace_time_zone("Europe/Paris")
    schema = encoded(sales(40).with_columns(day), SERIES).schema
    assert [column.zone for column in schema.features] == ["Europe/Paris", "", ""]


def test_a_table_with_no_inputs_is_encoded_and_then_refused():
    table = encoded(sales(40).select("sold"), Roles("sold", ignore=[], categorical=[]))
    with pytest.raises(InputError, match="no column to predict 'sold' from"):
        SplitTable.of(table)
