from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from lightning.pytorch import Trainer

from cirlight import CirlightWarning, InputError, TabularDataModule
from cirlight.data.labelled import Rows
from cirlight.data.synthetic import synthetic
from cirlight.training.batches import ShuffledBatches
from tests.support import QUIET, fit, homes

NUMBERED = pl.DataFrame({"x": np.arange(1000) % 7, "y": np.arange(1000.0)})


def sets(data):
    loaders = (data.train_dataloader, data.val_dataloader, data.calibration_dataloader)
    return [torch.cat([y for _, y in load()]).tolist() for load in (*loaders, data.test_dataloader)]


def test_splits_are_disjoint_seeded_and_printed(notes):
    sizes = {"calibration_size": 0.25, "validation_size": 50, "test_size": 101}
    parts = sets(TabularDataModule(NUMBERED, "y", seed=3, **sizes))
    assert [len(part) for part in parts] == [599, 50, 250, 101]
    assert sorted(row for part in parts for row in part) == list(range(1000))
    assert "599 training, 50 validation, 250 calibration, 101 test" in notes.text
    assert parts == sets(TabularDataModule(NUMBERED, "y", seed=3, **sizes))
    assert parts != sets(TabularDataModule(NUMBERED, "y", seed=4, **sizes))


def test_every_process_takes_the_split_of_the_first():
    data = TabularDataModule(NUMBERED, "y", seed=4)
    data.setup("fit")
    data.trainer = Trainer(**QUIET)
    data.trainer.strategy.broadcast = lambda _: 3
    data.setup("fit")
    assert sets(data) == sets(TabularDataModule(NUMBERED, "y", seed=3))


@pytest.mark.filterwarnings("ignore:.*unlike the training rows")
def test_nothing_is_fitted_on_held_out_rows():
    """Changing every calibration and test row changes no weight and no encoding."""
    frame = homes(400).drop("id")
    first, data = fit(frame, "price")
    parts = data.table.fingerprint.split.parts()
    held = pl.int_range(pl.len()).is_in(torch.cat([parts.calibration, parts.test]).tolist())
    changed = frame.with_columns(
        pl.when(held).then(pl.lit(value)).otherwise(name).alias(name)
        for name, value in {"area": 1e5, "town": "Oslo", "price": -3.0}.items()
    )
    torch.manual_seed(0)
    second, _ = fit(changed, "price")
    assert first.model.schema == second.model.schema
    assert first.table_model.description.target == second.table_model.description.target
    torch.testing.assert_close(
        first.network.state_dict(), second.network.state_dict(), rtol=0, atol=0
    )


def test_rows_with_no_target_and_a_row_of_totals_are_left_out(notes):
    gaps = NUMBERED.with_columns(pl.when(pl.col("y") >= 3).then("y"))
    total = pl.DataFrame({"x": [None], "y": [gaps["y"].sum()]})
    parts = sets(TabularDataModule(pl.concat([gaps, total]), "y"))
    assert sorted(row for part in parts for row in part) == list(range(3, 1000))
    assert "Left out 3 rows" in notes.text


def test_text_that_never_repeats_is_left_out(notes):
    frame = homes(300).with_columns(id="house " + pl.col("id"), blank=None)
    model, _ = fit(frame, "price")
    assert "Left out 'id', 'blank'" in notes.text
    assert model.predict_interval(frame.drop("id", "blank")).equal(model.predict_interval(frame))


@pytest.mark.parametrize("spelling", ["{}.5 {}", "{}. März 2020"])
def test_text_that_was_meant_otherwise_draws_a_warning(spelling):
    frame = NUMBERED.with_columns(
        x=pl.Series([spelling.format(i % 30, ["kg", "lb"][i % 2]) for i in range(1000)])
    )
    with pytest.warns(CirlightWarning, match="'x' is read as text, but looks like"):
        TabularDataModule(frame, "y").setup("fit")


def test_a_calibration_file_of_its_own(trained):
    data = {"calibration_path": trained / "new.csv", "test_size": 0}
    model, table = fit(trained / "homes.csv", "price", data=data)
    assert len(model.head.calibration.scores) == 301
    assert len(table.train_dataloader().y) == 1350


def test_a_calibration_file_that_repeats_training_rows_draws_a_warning(trained):
    pl.concat([homes(1500)[:150], homes(301, 1)]).reverse().write_csv("again.csv")
    data = TabularDataModule(trained / "homes.csv", "price", calibration_path=Path("again.csv"))
    with pytest.warns(CirlightWarning, match="again.csv repeat training rows"):
        data.setup("fit")


def test_a_table_that_repeats_by_nature_draws_none():
    def coins(seed):
        return pl.DataFrame(np.random.RandomState(seed).randint(4, size=(500, 3)), list("xyz"))

    data = TabularDataModule(coins(0), "y", calibration_path=coins(1))
    assert len(data.calibration_dataloader().y) == 500


@pytest.mark.parametrize("world", [1, 2, 3])
def test_processes_share_each_batch(world):
    rows = torch.arange(101)
    shares = [list(ShuffledBatches(Rows(rows, rows), 10, 0, rank, world)) for rank in range(world)]
    assert {len(share) for share in shares} == {11}
    assert torch.cat([y for share in shares for _, y in share]).sort().values.equal(rows)


def test_the_generator_has_the_moments_of_its_formula():
    # E[sin²] + 0.1 + 0.09 · 5
    assert synthetic(200_000)["y"].mean() == pytest.approx(1.05, abs=0.02)
    assert synthetic(200_000, symmetry=0.25)["y"].mean() == pytest.approx(0.525, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"target": None}, "Name the column to predict"),
        ({"ignore": ["q"]}, "no column 'q' for ignore="),
        ({"ignore": "x"}, "no column to predict 'y' from"),
        ({"categorical": ["y"]}, "is the target"),
        ({"test_size": 1.5}, "test_size must be"),
        ({"test_size": 1.0}, "test_size must be"),
        ({"validation_size": 0}, "validation_size must be"),
        ({"calibration_size": 995}, "too small to split"),
        ({"calibration_size": 5, "calibration_path": "a"}, "not both"),
        ({"symmetry": 0.5}, "synthetic"),
        ({"encoding": "klingon"}, "encoding must"),
        ({"path": "absent.csv"}, "absent.csv does not exist"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        TabularDataModule(**{"path": NUMBERED, "target": "y", **settings}).setup("fit")
