"""Copies and units stay on one side of the split, and rows that are equal by chance do not."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from lightning.pytorch import Trainer

from cirlight import CIRCalibration, CirlightWarning, CIRRegressor, InputError, TabularDataModule
from cirlight.evaluation.metrics import covered
from tests.support import QUIET, SMALL, fit


def noisy(rows, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 4))
    return pl.DataFrame(x, list("abcd")).with_columns(y=x[:, 0] + random.normal(size=rows))


def counts(rows, seed=0, levels=(5, 4, 6), mean=1.0):
    random = np.random.default_rng(seed)
    x = random.integers(levels, size=(rows, len(levels)))
    return pl.DataFrame(x).with_columns(y=random.poisson(mean * (1 + x[:, 0])))


def shops(rows):
    """Each of 50 shops has its own measurements, and a count that depends on them."""
    random = np.random.default_rng(0)
    x = random.normal(size=(50, 6))[random.integers(50, size=rows)]
    return pl.DataFrame(x).with_columns(y=random.poisson(np.exp(3 + x[:, 0])))


def visits(patients, seed=0):
    """A patient's rows share features and an error, which a network can memorise."""
    random = np.random.default_rng(seed)
    patient = np.repeat(np.arange(patients), random.integers(4, 17, patients))
    rows = len(patient)
    x = random.normal(size=(patients, 4))[patient] + 0.01 * random.normal(size=(rows, 4))
    y = x[:, 0] + random.normal(size=patients)[patient] + 0.05 * random.normal(size=rows)
    return pl.DataFrame(x, list("abcd")).with_columns(
        patient=pl.Series([f"P{seed}{i:04}" for i in patient]), y=y
    )


def some_again(frame, most=4):
    times = np.random.default_rng(0).integers(1, most, len(frame))
    return frame[np.random.default_rng(1).permutation(np.repeat(np.arange(len(frame)), times))]


def sets(frame, **settings):
    return TabularDataModule(frame, "y", **settings).table.sets


COPIED = {
    "eight times": lambda: pl.concat([noisy(100)] * 8),
    "some": lambda: some_again(noisy(300)),
    "a few": lambda: pl.concat([noisy(2000), noisy(2000)[:20]]),
    "one feature": lambda: some_again(noisy(300).select("a", "y")),
    "few targets": lambda: some_again(noisy(300).with_columns(pl.col("y").round())),
    "coarse features": lambda: some_again(noisy(300).with_columns(pl.exclude("y").round()), 9),
    "an identifier": lambda: some_again(noisy(300)).with_row_index("n"),
    "a name": lambda: some_again(noisy(300)).with_columns(n=pl.format("x{}y", pl.row_index())),
}


@pytest.mark.parametrize("kind", COPIED)
def test_copies_stay_on_one_side_and_count_once(kind, notes):
    frame = COPIED[kind]()
    parts = TabularDataModule(frame, "y").table.fingerprint.split.parts()
    rows = frame.drop("n", strict=False).rows()
    training, *held = ([rows[i] for i in part] for part in parts)
    held = [row for part in held for row in part]
    assert len(set(held)) == len(held)
    assert not set(held) & set(training)
    assert {*held, *training} == set(rows)
    assert f"{len(rows) - len(set(rows)):,} rows of {len(rows):,} repeat" in notes.text


def test_copies_are_found_without_the_ignored_columns(notes):
    sets(pl.concat([noisy(100)] * 2).with_columns(t=np.random.rand(200)), ignore="t")
    assert "100 rows of 200 repeat" in notes.text


@pytest.mark.parametrize(
    "frame",
    [
        counts(3000),
        counts(300, levels=(3,)),
        counts(3000, mean=40.0),
        counts(5000, levels=(10, 10, 10, 10)),
        counts(3000).with_columns(
            y=pl.col("column_0") * 24 + pl.col("column_1") * 6 + pl.col("column_2")
        ),
        shops(3000),
        pl.concat([noisy(500), noisy(500) * 0]),
    ],
    ids=["counts", "one column", "large counts", "sparse", "no noise", "shops", "zeros"],
)
def test_a_table_that_repeats_by_chance_is_split_row_by_row(frame, notes):
    assert frame.is_duplicated().any()
    assert TabularDataModule(frame, "y").table.fingerprint.split.sides == ""
    assert "repeat" not in notes.text


def test_a_coarse_table_that_is_there_three_times_is_split_in_threes(notes):
    thrice = sets(pl.concat([counts(1000)] * 3))
    assert [len(y) for _, y in thrice.values()] == [1800, 100, 200, 100]
    assert "2,000 rows of 3,000 repeat" in notes.text


def test_copies_in_a_calibration_file_count_once():
    data = TabularDataModule(noisy(100), "y", calibration_path=pl.concat([noisy(50, 1)] * 4))
    assert len(data.calibration_dataloader().y) == 50


@pytest.mark.parametrize("unit", [None, "patient"])
def test_the_split_is_found_again_to_resume_test_and_calibrate(unit, cli):
    table = ["--data.path", "t.csv", "--data.target", "y"]
    if unit:
        visits(60).write_csv("t.csv")
        table += ["--data.unit", unit]
    else:
        some_again(noisy(100)).write_csv("t.csv")
    assert cli("fit", *table, *SMALL, "--output", "a.ckpt").status == 0
    [last] = Path().glob("lightning_logs/*/checkpoints/*.ckpt")
    again = ["fit", *table, *SMALL, "--trainer.max_epochs", 3, "--ckpt_path", last]
    assert cli(*again).status == 0
    assert "another split" in cli(*again, "--data.test_size", 0.3).err
    assert cli("calibrate", "--ckpt_path", "a.ckpt", *table[:2], "--output", "b.ckpt").status == 0
    first, second = (CIRRegressor.load_from_checkpoint(f"{name}.ckpt") for name in "ab")
    assert first.predict_interval("t.csv").equal(second.predict_interval("t.csv"))


def test_new_units_are_covered(cli):
    model, data = fit(visits(300), "y", data={"unit": "patient"}, epochs=12, output="m.ckpt")
    units = [set(x[:, -1].tolist()) for x, _ in data.table.sets.values()]
    assert [len(in_set) for in_set in units] == [180, 30, 60, 30]
    assert len(set.union(*units)) == 300
    new = visits(600, seed=1)
    bounds = model.predict_interval(new.drop("patient"))
    assert bounds.equal(model.predict_interval(new))
    assert covered(bounds, new["y"].to_torch()).float().mean() > 0.85

    new.write_csv("new.csv")
    assert (
        cli("test", "--ckpt_path", "m.ckpt", "--data.path", "new.csv", "--output", "r.json").status
        == 0
    )
    report = json.loads(Path("r.json").read_text())
    hits = new.with_columns(hit=covered(bounds, new["y"].to_torch()).numpy())
    by_patient = hits.group_by("patient").agg(pl.col("hit").mean())["hit"].mean()
    assert (report["units"], report["calibration_units"]) == (600, 60)
    assert report["unit_coverage"] == pytest.approx(by_patient)

    calibrate = ["calibrate", "--ckpt_path", "m.ckpt", "--data.path", "c.csv", "--output", "c.ckpt"]
    new.drop("patient").write_csv("c.csv")
    assert "lacks the column 'patient'" in cli(*calibrate).err
    visits(300).with_columns(pl.col("y") + 0.01).write_csv("c.csv")
    assert "units that the model was trained on" in cli(*calibrate).err


def test_units_work_with_groups_and_sets_and_a_missing_label():
    frame = visits(300).with_columns(
        ward=pl.col("patient").str.tail(1).cast(int) % 2,
        patient=pl.when(pl.row_index() >= 30).then("patient"),
    )
    model, data = fit(frame, "y", data={"unit": "patient"}, group_by="ward", method="cir_set")
    choice = model.head.calibration.choice(0.1, None)
    assert sum(rank.count for rank in choice.by_stratum.values()) == choice.overall.count
    labels = torch.cat([x[:, 4] for x, _ in data.table.sets.values()])
    assert len(labels[labels < 0].unique()) == 30


def test_too_few_units_are_named_as_such():
    with pytest.warns(CirlightWarning, match="infinite.*9 calibration units, and there are 6"):
        fit(visits(12), "y", data={"unit": "patient"})
    with pytest.raises(InputError, match="of its 3 units"):
        sets(visits(3), unit="patient")
    model = CIRRegressor(group_by="patient")
    with pytest.raises(InputError, match="both the unit and group_by"):
        Trainer(callbacks=[CIRCalibration()], **QUIET).fit(
            model, TabularDataModule(visits(50), "y", unit="patient")
        )


def test_copies_across_units_draw_a_warning():
    frame = pl.concat([visits(50), visits(50).with_columns(patient="Q" + pl.col("patient"))])
    with pytest.warns(CirlightWarning, match="repeat rows of another unit"):
        sets(frame, unit="patient")


@pytest.mark.parametrize(
    ("name", "label", "ignored"),
    [
        ("customerID", pl.col("patient").str.tail(4).cast(int), False),
        ("store_id", pl.col("patient").str.tail(4).cast(int), True),
        ("who", pl.col("patient"), True),
    ],
)
def test_a_column_that_looks_like_a_unit_is_pointed_out(name, label, ignored):
    frame = visits(80).with_columns(label.alias(name)).drop("patient")
    ignore = [name] if ignored else []
    with pytest.warns(CirlightWarning, match=f"unit={name!r}"):
        sets(frame, ignore=ignore)
    sets(frame, ignore=ignore, unit=name)
    sets(frame, ignore=ignore, categorical=name)


def test_a_unit_that_the_network_cannot_know_is_only_noted(notes):
    patient = np.arange(400) // 5
    sets(noisy(400).with_columns(patient=patient), ignore="patient")
    assert "unit='patient'" in notes.text


def test_a_unit_in_the_index_is_pointed_out():
    with pytest.warns(CirlightWarning, match="unit='patient'"):
        sets(visits(80).to_pandas().set_index("patient"))


def test_ordinary_columns_are_not_taken_for_units_or_identifiers(notes):
    random = np.random.default_rng(0)
    towns = [f"{a}{b}" for a in "abcdefgh" for b in "abcdefgh"]
    frame = noisy(480).with_columns(
        hour=np.arange(480) % 24,
        town=random.choice(towns, 480),
        paid=random.permutation(100_000)[:480],
    )
    sets(frame)
    assert "looks like" not in notes.text
    sets(frame.with_columns(row=500 + random.permutation(480), order_id="paid"))
    assert "'row' looks like an identifier" in notes.text
    assert "'order_id' looks like an identifier" in notes.text
