"""Rows unlike the training rows draw one warning, and rows like them none."""

import numpy as np
import polars as pl
import pytest
import torch
from lightning.pytorch import Trainer

from cirlight import CirlightWarning, CIRRegressor, TabularDataModule
from cirlight.data.schema import Schema
from cirlight.model.ranges import Ranges
from cirlight.model.unusual import UnusualRows
from tests.support import QUIET, ROOT, fit, homes


def test_one_warning_counts_the_rows_and_names_the_columns(model, trained, cli):
    row = pl.row_index()
    frame = homes(5000, 3).with_columns(
        area=pl.when(row < 5).then(6000).otherwise("area"),
        town=pl.when(row.is_between(4, 6)).then(pl.lit("Oslo")).otherwise("town"),
    )
    message = "7 rows of 5,000 are unlike.*range in 'area'; new categories in 'town'"
    with pytest.warns(CirlightWarning, match=message) as said:
        model.predict_interval(frame)
    with pytest.warns(CirlightWarning, match=message) as more:
        Trainer(**QUIET).test(model, TabularDataModule(frame), verbose=False)
    assert sum(w.category is CirlightWarning for w in [*said, *more]) == 2

    frame.write_csv("t.csv")
    words = ["--ckpt_path", trained / "model.ckpt", "--data.path", "t.csv"]
    assert cli("test", *words).err.count("7 rows of 5,000 are unlike") == 1
    assert (
        cli("predict", *words, "--output", "o.csv", "--mark_unusual", "true").err.count("\n") == 1
    )
    assert pl.read_csv("o.csv")["unusual"].arg_true().to_list() == list(range(7))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"area": -900.0}, "range in 'area'"),
        ({"sold": "2031-01-01"}, "range in 'sold'"),
        ({"zone": 99}, "new categories in 'zone'"),
        ({"area": None}, "missing values in 'area'"),
    ],
)
def test_one_row_is_enough(model, change, cause):
    with pytest.warns(CirlightWarning, match=f"1 row of 1 is unlike.*{cause}"):
        model.predict_interval(homes(1).row(0, named=True) | change)


def test_rows_like_the_training_rows_seldom_draw_a_warning(recwarn):
    def draw(rows):
        laws = [random.normal, random.lognormal, random.standard_cauchy, random.uniform]
        columns = [law(size=rows) for law in laws] + [random.poisson(m, rows) for m in (0.002, 2)]
        return torch.tensor(np.stack([*columns, random.pareto(0.7, rows).round()], 1))

    random, schema, marked = np.random.default_rng(0), Schema.of_numbers(7, True), 0
    for training, new in [(200, 5000), (2000, 2000), (1000, 1)] * 40:
        rows = UnusualRows(schema, Ranges.of(schema, draw(training)))
        marked += rows.add(draw(new)).any()
        rows.warn()
    assert marked > 60
    assert len(recwarn) <= 3


def test_rare_categories_are_new_as_often_as_in_training():
    def frame(seed):
        names = np.random.default_rng(seed).zipf(1.5, 1000)
        return homes(1000, seed).drop("id").with_columns(town=pl.format("a{}b", names))

    model, _ = fit(frame(0), "price")
    assert (model.predict_interval(frame(1)).diff() > 0).all()
    with pytest.warns(CirlightWarning, match="new categories in 'town'"):
        model.predict_interval(frame(1).with_columns(town="the " + pl.col("town")))


def test_a_checkpoint_of_the_first_format_warns_too():
    stored = ROOT / "tests" / "stored" / "format-1"
    model = CIRRegressor.load_from_checkpoint(stored / "plain.ckpt")
    with pytest.warns(CirlightWarning, match="range in 'area'"):
        model.predict_interval(pl.read_csv(stored / "new.csv").with_columns(pl.col("area") * 100))
