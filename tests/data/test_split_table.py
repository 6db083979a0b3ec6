"""The steps from a table to its sets, with a schema that is inferred or that a model brings."""

from dataclasses import asdict, replace

import polars as pl
import pytest

from cirlight import InputError
from cirlight.data.reader import read_features
from cirlight.data.roles import Roles
from cirlight.data.schema import Column, Schema
from cirlight.data.split_table import SplitTable, encode, open_for_fit
from cirlight.data.splits import SplitConfig
from cirlight.io.dialect import Dialect
from tests.support import sales

CONFIG = SplitConfig(seed=0, validation=None, calibration=None, test=None)
SERIES = Roles("sold", ignore=[], categorical=[], time="day", series=["shop"])


def encoded(frame, roles, schema=None, **options):
    table = open_for_fit(frame, Dialect(), roles, schema)
    return encode(table, roles, CONFIG, schema, [], **options)


def test_a_trained_schema_gives_the_rows_that_it_was_inferred_from():
    frame = sales(40).with_columns(pl.when(pl.row_index() != 5).then("sold"))
    total = frame.tail(1).with_columns(sold=frame["sold"].sum())
    first = encoded(pl.concat([frame, total]), SERIES)
    assert (first.schema.time, first.schema.series) == (0, [1])
    assert first.series_keys.equals(frame.drop_nulls().select("shop"))

    schema = replace(first.schema, features=[*first.schema.features, Column("(lead)", "lead")])
    again = encoded(pl.concat([frame, total]), SERIES, schema)
    assert again.x[:, :-1].equal(first.x)
    assert again.x[:, -1].isnan().all()
    assert again.y.equal(first.y)
    assert again.split == first.split
    assert again.series_keys.equals(first.series_keys)
    assert "in time order." in SplitTable.of(again).describe()


def test_the_time_column_keeps_its_zone():
    day = pl.col("day").cast(pl.Datetime).dt.replace_time_zone("Europe/Paris")
    schema = encoded(sales(40).with_columns(day), SERIES).schema
    assert [column.zone for column in schema.features] == ["Europe/Paris", "", ""]


def test_a_table_with_no_inputs_is_encoded_and_then_refused():
    table = encoded(sales(40).select("sold"), Roles("sold", ignore=[], categorical=[]))
    with pytest.raises(InputError, match="no column to predict 'sold' from"):
        SplitTable.of(table)


def with_items():
    """Sales with a second key, which is a number, and a column that is not known ahead."""
    return sales(40).with_columns(item=pl.row_index().cast(pl.Int16) % 3, heat=pl.row_index() / 7)


def test_series_keys_keep_their_types_and_the_users_order():
    frame = with_items()
    roles = SERIES._replace(series=["Item", "shop"])
    table = encoded(frame, roles)
    assert table.series_keys.equals(frame.select("item", "shop"))
    assert [table.schema.features[i].kind for i in table.schema.series] == ["category"] * 2

    again = encoded(frame.rename({"item": "ITEM"}), roles, table.schema)
    assert again.series_keys.schema == table.series_keys.schema
    with pytest.raises(InputError, match="not trained with 'shop' as its series"):
        SERIES.fitting(table.schema)


@pytest.mark.parametrize(("stored", "series"), [(None, []), (0, [0]), ([1, 0], [1, 0])])
def test_a_stored_series_is_read_as_a_list(stored, series):
    fields = asdict(Schema.of_numbers(2, float64=False)) | {"series": stored}
    assert Schema.from_dict(fields).series == series


def test_a_later_table_may_lack_a_past_only_column(notes):
    frame = with_items()
    table = encoded(frame, SERIES._replace(past_only=["heat"]))
    [heat] = table.schema.past_only
    assert read_features(frame, table.schema).equal(table.x)
    assert read_features(frame.drop("heat"), table.schema)[:, heat].isnan().all()
    assert "Filled in" not in notes.text
    with pytest.raises(InputError, match="not trained with 'item' as its past_only"):
        SERIES._replace(past_only=["item"]).fitting(table.schema)


@pytest.mark.parametrize("name", ["sold", "day", "shop", "item", "heat"])
def test_a_past_only_column_has_no_other_role(name):
    roles = SERIES._replace(group_by="item", ignore=["heat"], past_only=[name])
    with pytest.raises(InputError, match=f"'{name}' is .*, so it cannot also be past_only"):
        encoded(with_items(), roles)


def test_rows_with_no_target_can_be_kept(notes):
    frame = sales(40).with_columns(pl.col("day").cast(pl.String))
    gaps = frame.with_columns(pl.when(pl.row_index() < len(frame) - 4).then("sold"))
    gaps = pl.concat([gaps, pl.DataFrame({"day": ["Source: tills"]})], how="diagonal")
    first = encoded(gaps, SERIES, keep_unlabelled=True)
    for table in (first, encoded(gaps, SERIES, first.schema, keep_unlabelled=True)):
        assert len(table.y) == len(frame) - 4
        assert table.unlabelled.x.equal(read_features(frame.tail(4), first.schema))
        assert table.unlabelled.series_keys.equals(frame.tail(4).select("shop"))
    assert "with no target." not in notes.text
    assert encoded(gaps, SERIES).unlabelled is None
    assert encoded(frame, SERIES, keep_unlabelled=True).unlabelled.x.shape == (0, 3)
