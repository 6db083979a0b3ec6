"""Rows of weight 0 have no say, whatever they hold."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from cirlight import InputError, TabularDataModule
from cirlight.data import held_out, streaming
from cirlight.data.labelled import concatenate
from cirlight.data.reader import Reader, read_features
from cirlight.io import table as io_table
from tests.io.helpers import assert_same
from tests.support import homes


def weighted(rows, seed=0):
    weights = np.random.default_rng(seed).integers(1, 4, rows)
    return homes(rows, seed).drop("id").with_columns(w=weights).cast(pl.String)


def with_weightless(frame):
    """After as many rows of nonsense, every other row is nonsense too."""
    nonsense = frame.with_columns(
        area=pl.lit("large"), town=pl.lit("Atlantis"), price=pl.lit("withheld"), w=pl.lit("0.0")
    )
    both = pl.concat([frame.with_row_index(), nonsense.with_row_index()])
    return pl.concat([nonsense, both.sort("index", maintain_order=True).drop("index")])


@pytest.mark.parametrize("streamed", [False, True])
def test_a_fit_is_that_of_the_other_rows(streamed, monkeypatch, notes):
    if streamed:
        monkeypatch.setattr(streaming, "LARGE_CELLS", 0)
        monkeypatch.setattr(io_table, "BLOCK_CELLS", 0)
    weighted(1100).write_parquet("kept.parquet")
    with_weightless(weighted(1100)).write_parquet("all.parquet")
    kept = TabularDataModule("kept.parquet", "price", weight="w").table
    masked = TabularDataModule("all.parquet", "price", weight="w").table
    assert (masked.cache is not None) == streamed
    assert masked.fingerprint.digest == kept.fingerprint.digest
    assert masked.fingerprint.split.sizes() == kept.fingerprint.split.sizes()
    assert_same(masked.rows, kept.rows)
    if not streamed:  # there, a row's place in the file decides its side
        assert (masked.schema, masked.fingerprint) == (kept.schema, kept.fingerprint)
    assert notes.text.count("Left out 2,200 rows of all.parquet with a weight of 0") == 1


def test_later_tables_lose_them_too_but_for_predicting():
    table = TabularDataModule(weighted(100), "price", weight="w").table
    new = weighted(50, seed=1)
    expected = Reader(new, table.schema, labelled=True).whole()
    reader = Reader(with_weightless(new), table.schema, labelled=True)
    assert_same(held_out.calibration_rows(reader, [table.fingerprint]), expected)
    assert_same(concatenate(held_out.rows_to_test(reader, [table.fingerprint], False)), expected)
    assert len(read_features(new.with_columns(w=0), table.schema)) == 50


def test_an_older_model_still_counts_them():
    schema = TabularDataModule(weighted(100), "price", weight="w").schema
    rows = weighted(50).with_columns(w=pl.row_index() % 2)
    assert len(Reader(rows, schema, labelled=True).whole().y) == 25
    older = replace(schema, drops_weightless=False)
    assert len(Reader(rows, older, labelled=True).whole().y) == 50


def test_a_table_with_no_weight_at_all_is_refused():
    with pytest.raises(InputError, match="All weights of the table are zero"):
        TabularDataModule(weighted(50).with_columns(w=False), "price", weight="w").setup()
