"""A table that is too large to hold keeps the meaning that it has in memory."""

import errno
import os
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch

from cirlight import InputError, TabularDataModule
from cirlight.data import cache, streaming
from cirlight.data.labelled import Rows, concatenate
from cirlight.io import table as tables
from tests.data.test_dependent_rows import counts, noisy, visits
from tests.support import SMALL, fit, homes


@pytest.fixture(autouse=True)
def small_limits(monkeypatch, tmp_path):
    (tmp_path / "cache").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "cache"))
    monkeypatch.setattr(streaming, "LARGE_CELLS", 100)
    monkeypatch.setattr(streaming, "LEAST_SAMPLE_ROWS", 500)
    monkeypatch.setattr(streaming, "MOST_SAMPLE_ROWS", 500)
    monkeypatch.setattr(cache, "BUCKET_BYTES", 2**14)
    monkeypatch.setattr(tables, "BLOCK_CELLS", 1)


def streamed(frame, target="y", **settings):
    frame.write_parquet("t.parquet")
    data = TabularDataModule("t.parquet", target, **settings)
    assert len(data.table.cache.lengths) > 2
    x, y = concatenate(Rows(*batch) for batch in data.train_dataloader())
    return data, x, y


def held_out_sets(data):
    return [data.table.sets[name] for name in ("validation", "calibration", "test")]


def test_the_sets_are_those_in_memory_and_a_sorted_file_is_shuffled():
    frame = noisy(5000).sort("y").with_columns(pl.when(pl.row_index() % 50 > 0).then("y"))
    data, x, y = streamed(frame)
    held = TabularDataModule(frame, "y").table
    assert data.table.fingerprint == held.fingerprint
    for name in ("validation", "calibration", "test"):
        torch.testing.assert_close(data.table.sets[name], held.sets[name], rtol=0, atol=0)
    expected_x, expected_y = held.learning(held.sets["training"])
    assert x[y.argsort()].equal(expected_x[expected_y.argsort()])
    assert max(abs(float(batch.mean())) for _, batch in data.train_dataloader()) < 0.6
    loader = data.train_dataloader()
    assert not next(iter(loader))[1].equal(next(iter(loader))[1])
    assert list(Path("cache").iterdir()) == []


def test_copies_of_held_out_rows_do_not_train_unless_chance_made_them(notes):
    data, _, y = streamed(pl.concat([noisy(3000)] * 3).with_row_index("id"))
    held = concatenate(held_out_sets(data)).y.float()
    assert len(held.unique()) == len(held)
    assert not torch.isin(held, torch.cat([y, data.train_dataloader().y])).any()
    assert "that repeat held-out rows" in notes.text
    assert len(streamed(counts(9000))[2]) > 0.99 * 6200


def test_units_and_times_keep_their_sides():
    data, x, _ = streamed(visits(600), unit="patient")
    features = [x, *(rows.x for rows in held_out_sets(data))]
    units = [set(in_set[:, -1].tolist()) for in_set in features]
    assert [len(in_set) for in_set in units] == [360, 60, 120, 60]
    assert len(set.union(*units)) == 600
    data, x, _ = streamed(noisy(5000).with_columns(t=np.random.permutation(5000) // 4), time="t")
    assert x[:, -1].max() < data.table.sets["validation"][0][:, -1].min()
    assert len(x) == 3000


def test_a_streamed_fit_is_as_narrow_and_resumes(cli):
    frame = homes(4000).drop("id").sort("price")
    new = homes(1000, 1)
    frame.write_csv("t.csv")
    from_file, in_memory = (
        fit(source, "price", epochs=8)[0].predict_interval(new) for source in ("t.csv", frame)
    )
    assert float(from_file.diff().mean()) == pytest.approx(float(in_memory.diff().mean()), rel=0.1)

    frame.gather_every(4).write_csv("t.csv")
    words = ["fit", "--data.path", "t.csv", "--data.target", "price", *SMALL]
    assert "Caching" in cli(*words).err
    [last] = Path().glob("lightning_logs/*/checkpoints/*.ckpt")
    assert cli(*words, "--trainer.max_epochs", 3, "--ckpt_path", last).status == 0


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_full_disk_or_an_interruption_leaves_nothing(error, monkeypatch):
    class Full:
        def __init__(self, number, mode):
            self.number = number

        def close(self):
            os.close(self.number)

        def seek(self, _):
            pass

        def write(self, _):
            raise error

    monkeypatch.setattr(os, "fdopen", Full)
    expected = KeyboardInterrupt if isinstance(error, KeyboardInterrupt) else InputError
    with pytest.raises(expected, match="^$|too large to hold.*No space left.*TMPDIR"):
        streamed(noisy(5000))
    assert list(Path("cache").iterdir()) == []
