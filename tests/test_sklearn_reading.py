"""The estimator reads X and y as the DataModule and the command do."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from cirlight import CirlightWarning, CIRRegressor, InputError, IntervalRegressor, TabularDataModule
from cirlight.sklearn.parameters import plain
from tests.support import fit, homes

HOMES = homes(300).drop("id").to_pandas()
PRICE = HOMES.pop("price")
X = HOMES.assign(
    zone=HOMES["zone"].astype("category"),
    rooms=HOMES["age"].astype("Int64") % 7,
    drive=pd.to_timedelta(HOMES["area"] % 50, unit="min"),
    tax=[f"${area:,.0f}" for area in HOMES["area"] * 7 % 3000],
    seen=HOMES["sold"].dt.tz_localize("Europe/Paris"),
)
WAIT = pd.to_timedelta(PRICE.round(), unit="h")
TARGETS = {
    "integers": PRICE.astype(int),
    "nullable": PRICE.astype("Float64"),
    "objects": PRICE.astype(object),
    "booleans": PRICE > 250,
    "nanoseconds": WAIT.dt.as_unit("ns"),
    "seconds": WAIT.dt.as_unit("s"),
    "amounts": PRICE.map("${:,.2f}".format),
    "percent": PRICE.map("{}%".format),
}


def quick(**settings):
    return IntervalRegressor(**{"hidden_size": 8, "max_epochs": 1, "random_state": 3} | settings)


def table_of(X, y, **settings):
    estimator = quick(**settings)
    return estimator._datamodule(estimator._training_table(X, y, None), seed=3).table


@pytest.mark.parametrize("kind", TARGETS)
def test_every_kind_of_target_is_read_as_the_datamodule_reads_it(kind):
    y = TARGETS[kind]
    expected = TabularDataModule(X.assign(price=y), "price", test_size=0, seed=3).table
    table = table_of(X, y)
    assert table.schema == expected.schema
    torch.testing.assert_close(table.rows, expected.rows, rtol=0, atol=0, equal_nan=True)
    for other in (y.to_numpy(), y.tolist(), pl.from_pandas(y)):
        assert table_of(X[["area"]], other).rows.y.equal(expected.rows.y)


def test_the_three_ways_in_give_one_model(cli):
    whole = X.assign(price=WAIT)
    whole.to_parquet("t.parquet")
    words = "fit --data.path t.parquet --data.target price --data.test_size 0 --output m.ckpt"
    words += " --seed_everything 3 --model.hidden_size 8 --trainer.max_epochs 1"
    assert cli(*words.split(), "--trainer.logger=false", "--trainer.accelerator=cpu").status == 0
    expected = CIRRegressor.load_from_checkpoint("m.ckpt").predict_interval(X)
    torch.manual_seed(3)
    model, _ = fit(whole, "price", data={"test_size": 0, "seed": 3}, epochs=1, hidden_size=8)
    assert model.predict_interval(X).equal(expected)
    assert np.array_equal(quick().fit(X, WAIT).predict_interval(X), expected)


@pytest.mark.parametrize("y", [WAIT.mask(X.index < 9), PRICE.where(X.index >= 9, -1)])
def test_rows_with_no_target_are_left_out_with_a_warning(y):
    with pytest.warns(CirlightWarning, match="9 rows where y is missing"):
        table = table_of(X, y, missing=np.int64(-1))
    assert len(table.rows.y) == 291
    assert table.rows.y.min() > 0


@pytest.mark.parametrize("labels", [[0, 1], [1, 0]])
def test_numbers_as_labels_are_matched_by_label(labels):
    rows = HOMES[["area", "zone"]].set_axis(labels, axis=1)
    estimator = quick().fit(rows, PRICE)
    expected = estimator.predict_interval(rows.to_numpy())
    assert np.array_equal(estimator.predict_interval(rows[labels[::-1]]), expected)
    with pytest.raises(InputError, match="fitted without weights"):
        estimator.predict_interval(rows, sample_weight=np.ones(300))


@pytest.mark.parametrize("weights", [None, np.ones(300)], ids=["no weights", "weights"])
@pytest.mark.parametrize("as_array", [False, True])
def test_a_negative_position_counts_from_the_end_of_x(as_array, weights):
    rows = HOMES[["area", "zone", "age"]]
    area, zone, _ = "012" if as_array else rows.columns
    rows = rows.to_numpy() if as_array else rows
    estimator = quick(ignore=[-1], categorical=-2, group_by=-2).fit(rows, PRICE, weights)
    schema = estimator.model_.model.schema
    inputs = [schema.features[position] for position in schema.inputs]
    assert [(each.name, each.kind) for each in inputs] == [(area, "number"), (zone, "category")]
    assert schema.names[schema.group] == zone
    assert estimator.get_params()["ignore"] == [-1]
    with pytest.raises(InputError, match="no column '-4' for ignore"):
        quick(ignore=[-4]).fit(rows, PRICE, weights)


def test_y_among_the_columns_is_pointed_out_each_time():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for ignore in (None, None, "price"):
            quick(ignore=ignore)._training_table(X.assign(price=PRICE), np.log(PRICE), None)
    assert sum("X still has that column" in str(each.message) for each in caught) == 2


def test_numpy_settings_are_python_s():
    assert repr(plain([np.str_("a"), np.float32(0.2), np.array([[1]])])) == "['a', 0.2, [[1]]]"
    table = table_of(X, PRICE, ignore=np.array(["tax"]), calibration_size=np.float32(0.1))
    assert ("tax" in table.schema.names, len(table.parts.calibration)) == (False, 30)
    with pytest.raises(InputError, match="max_epochs must be a whole number"):
        quick(max_epochs=np.float64(1.5)).fit(X, PRICE)
