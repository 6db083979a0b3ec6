"""A table that is too large to hold, read by any number of processes."""

import errno
import os
import tempfile
import threading
from collections import Counter
from dataclasses import replace
from pathlib import Path

import fsspec
import numpy as np
import polars as pl
import pytest
import torch

from cirlight import CirlightWarning, InputError, TabularDataModule
from cirlight.data import cache, held_out, streaming
from cirlight.data.labelled import Rows, concatenate
from cirlight.data.reader import Reader
from cirlight.data.roles import Roles
from cirlight.data.splits import SplitConfig
from cirlight.data.streaming import calibration_sample, shares
from cirlight.io import table as tables
from cirlight.io.sources import open_table
from cirlight.training.batches import CachedBatches
from tests.data.test_dependent_rows import counts, noisy, visits
from tests.support import SMALL, fit, homes, in_threads, write_shards

CONFIG = SplitConfig(0, None, None, None)


@pytest.fixture(autouse=True)
def small_limits(monkeypatch, tmp_path):
    (tmp_path / "cache").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "cache"))
    monkeypatch.setattr(streaming, "LARGE_CELLS", 100)
    monkeypatch.setattr(streaming, "LEAST_SAMPLE_ROWS", 500)
    monkeypatch.setattr(streaming, "MOST_SAMPLE_ROWS", 500)
    monkeypatch.setattr(shares, "HEAD_ROWS", 50)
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


def read_by(processes, source, config=CONFIG, opened=open_table, **roles):
    """Each process's table."""
    roles = Roles(**{"target": "y", "ignore": [], "categorical": [], **roles})
    return in_threads(
        processes, lambda team: streaming.stream(opened(source), roles, config, None, team)
    )


def trained_rows(table):
    return concatenate(table.cache.bucket(number) for number in range(len(table.cache.lengths)))


def test_each_row_is_in_one_set_and_a_sorted_file_is_shuffled():
    frame = noisy(5000).sort("y").with_columns(pl.when(pl.row_index() % 50 > 0).then("y"))
    data, _, y = streamed(frame)
    assert [len(rows.y) for rows in held_out_sets(data)] == [490, 980, 490]
    everything = torch.cat([y, *(rows.y.float() for rows in held_out_sets(data))])
    assert everything.sort().values.equal(torch.tensor(frame["y"].drop_nulls().to_numpy()).float())
    assert all(abs(float(rows.y.mean())) < 0.2 for rows in held_out_sets(data))
    assert max(abs(float(batch.mean())) for _, batch in data.train_dataloader()) < 0.6
    loader = data.train_dataloader()
    assert not next(iter(loader))[1].equal(next(iter(loader))[1])
    assert list(Path("cache").iterdir()) == []
    assert streamed(frame, seed=1)[0].table.fingerprint.split != data.table.fingerprint.split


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


def test_more_units_than_the_first_pass_keeps_are_counted_by_their_hashes():
    noisy(8000).with_columns(patient=pl.row_index() // 2).write_parquet("t.parquet")
    [table] = read_by(1, "t.parquet", SplitConfig(0, 100, 0.1, 0), unit="patient")
    assert len(table.sets["calibration"].x[:, -1].unique()) == pytest.approx(400, rel=0.1)


def mixed(rows=4000):
    """Text, gaps, copies, and rows with no unit or no target."""
    number = pl.row_index()
    frame = homes(rows).drop("id").rename({"price": "y"})
    return pl.concat([frame, frame[:300]]).with_columns(
        y=pl.when(number % 40 > 0).then("y"),
        patient=pl.when(number % 9 > 0).then(number % 700),
        w=pl.lit(1),
    )


@pytest.mark.parametrize(
    "roles",
    [
        {"ignore": ["patient"]},
        {"unit": "patient"},
        {"time": "sold"},
        {"weight": "w", "target": ["y", "area"], "ignore": ["patient"]},
    ],
    ids=["rows", "units", "time", "weights"],
)
def test_nothing_but_the_caches_depends_on_the_processes_or_the_shards(roles):
    frame = mixed()
    if "weight" in roles:  # one process has no row that counts
        frame = frame.with_columns(w=(pl.row_index() > 1500).cast(int))
    frame.write_parquet("t.parquet", row_group_size=900)
    [alone] = read_by(1, "t.parquet", **roles)
    for processes, lengths in ((2, [10, 0, 3000, 1290]), (3, [4000, 300])):
        found = read_by(processes, write_shards(frame, f"by{processes}", lengths), **roles)
        for table in found:
            assert (table.schema, table.fingerprint) == (alone.schema, alone.fingerprint)
            torch.testing.assert_close(table.sets, alone.sets, rtol=0, atol=0, equal_nan=True)
        trained = concatenate(map(trained_rows, found)).y
        assert sorted(trained.nan_to_num().tolist()) == sorted(
            trained_rows(alone).y.nan_to_num().tolist()
        )


def test_a_text_file_is_shared_too_and_loses_its_row_of_sums():
    frame = noisy(3000).with_columns(pl.col("y").abs())
    pl.concat([frame, frame.sum()]).write_csv("t.csv")
    [alone], found = read_by(1, "t.csv"), read_by(3, "t.csv")
    assert alone.fingerprint == found[2].fingerprint
    assert alone.fingerprint.split.rows == 3000
    assert sum(table.cache.rows for table in found) == alone.cache.rows == 1800


def test_each_process_reads_its_own_share_twice():
    folder = write_shards(noisy(6000), "shards", [1000, 5000])
    rows = Counter()

    def watched(source):
        table = open_table(source)

        def between(start, stop):
            for block in table.between(start, stop):
                rows.update((threading.get_ident(), line) for line in block.lines)
                yield block

        return replace(table, between=between)

    read_by(2, folder, opened=watched)
    assert set(rows.values()) == {2}
    assert sorted(line for _, line in rows) == list(range(1, 6001))
    assert list(Counter(process for process, _ in rows).values()) == [3000, 3000]


def test_uneven_shares_take_as_many_steps_and_every_row_counts_the_same():
    noisy(6000).with_columns(pl.when(pl.row_index() < 2100).then("y")).write_parquet("t.parquet")
    found = read_by(3, "t.parquet")
    loaders = [CachedBatches(own.sets["training"], own.cache, 128, seed=0) for own in found]
    epochs = [[y for _, y in loader] for loader in loaders]
    assert [len(epoch) for epoch in epochs] == [len(loaders[0])] * 3
    for table, epoch in zip(found[:2], epochs, strict=False):
        assert torch.cat(epoch).sort().values.equal(trained_rows(table).y.sort().values)
    weights = [loader.loss_weight for loader in loaders]
    assert weights == pytest.approx([3 * own.cache.rows / 1260 for own in found])
    assert weights[2] == 0


@pytest.mark.parametrize("place", ["shards", "memory://damaged"])
def test_a_damaged_shard_stops_every_process_with_its_name(place):
    write_shards(noisy(4000), place, [2000, 2000])
    with fsspec.open(f"{place}/part-1.parquet") as file:
        content = file.read()
    with fsspec.open(f"{place}/part-1.parquet", "wb") as file:
        file.write(content[:4] + b"\xff" * 2000 + content[2004:])

    def refusal(team):
        with pytest.raises(InputError, match=r"part-1\.parquet is damaged") as error:
            streaming.stream(open_table(place), Roles("y", [], []), CONFIG, None, team)
        return str(error.value)

    assert len(set(in_threads(2, refusal))) == 1


def test_a_url_gives_what_a_folder_gives():
    frame = mixed().drop("patient")
    [local] = read_by(1, write_shards(frame, "shards", [3000, 1300]))
    fsspec.filesystem("memory").pipe("/table/_SUCCESS", b"")
    for source in (write_shards(frame, "memory://table", [3000, 1300]), "memory://table/*.parquet"):
        assert read_by(2, source)[1].fingerprint == local.fingerprint
    assert open_table("memory://table/part-1.parquet").whole().frame.equals(frame[3000:])


@pytest.mark.parametrize(
    ("url", "message"), [("memory://text.csv", "is not Parquet"), ("memory://none", "no files")]
)
def test_other_urls_are_refused(url, message):
    fsspec.filesystem("memory").pipe("/text.csv", b"a,b\n1,2\n")
    with pytest.raises(InputError, match=message):
        open_table(url)


def test_a_streamed_fit_is_as_narrow_and_resumes(cli):
    frame = homes(4000).drop("id").sort("price")
    new = homes(1000, 1)
    frame.write_csv("t.csv")
    from_file, in_memory = (
        fit(source, "price", epochs=8)[0].predict_interval(new) for source in ("t.csv", frame)
    )
    assert float(from_file.diff().mean()) == pytest.approx(float(in_memory.diff().mean()), rel=0.15)

    frame.gather_every(4).write_csv("t.csv")
    words = ["fit", "--data.path", "t.csv", "--data.target", "price", *SMALL]
    assert "Caching" in cli(*words).err
    [last] = Path().glob("lightning_logs/*/checkpoints/*.ckpt")
    assert cli(*words, "--trainer.max_epochs", 3, "--ckpt_path", last).status == 0


def test_a_model_whose_rows_were_shuffled_keeps_its_split():
    frame = noisy(1000)
    model, first = fit(frame, "y", epochs=1)
    frame.write_parquet("t.parquet")
    again = TabularDataModule("t.parquet", "y")
    again.serve(model.model)
    assert again.table.fingerprint == first.table.fingerprint


@pytest.mark.parametrize("roles", [{"ignore": "patient"}, {"unit": "patient"}])
def test_calibrate_knows_the_training_table_without_holding_it(roles, monkeypatch):
    data, *_ = streamed(mixed(), **roles)
    monkeypatch.delattr(Reader, "whole")
    reader = Reader("t.parquet", data.schema, labelled=True)
    with pytest.warns(CirlightWarning, match="repeats the training table"):
        rows = held_out.calibration_rows(reader, data.fingerprints)
    assert rows.y.sort().values.equal(data.table.sets["calibration"].y.sort().values)


def test_calibrate_takes_a_sample_in_which_a_rare_group_loses_no_row(monkeypatch, notes):
    monkeypatch.setattr(calibration_sample, "SAMPLE_ROWS", 500)
    monkeypatch.setattr(calibration_sample, "GROUP_ROWS", 30)
    frame = noisy(6000).with_columns(rare=pl.row_index() % 300 == 0).sort("y")
    data = TabularDataModule(frame, "y")
    data.hand_over(None, group_by="rare")
    frame.write_parquet("t.parquet")
    x, y = held_out.calibration_rows(Reader("t.parquet", data.schema, labelled=True), [])
    assert 500 <= len(y) <= 520
    assert x[:, -1].sum() == 20
    assert abs(y.mean()) < 0.2
    assert f"a random {len(y)} of the 6,000 rows" in notes.text


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_full_disk_or_an_interruption_leaves_nothing(error, monkeypatch):
    make = tempfile.TemporaryFile

    class Full:
        def __init__(self, **options):
            self.close = make(**options).close

        def seek(self, _):
            raise error

    monkeypatch.setattr(tempfile, "TemporaryFile", Full)
    expected = KeyboardInterrupt if isinstance(error, KeyboardInterrupt) else InputError
    with pytest.raises(expected, match="^$|too large to hold.*No space left.*TMPDIR"):
        streamed(noisy(5000))
    assert list(Path("cache").iterdir()) == []


def test_the_caches_of_a_machine_may_not_fill_a_folder_in_memory(monkeypatch):
    noisy(5000).write_parquet("t.parquet")
    size = 5000 * (4 * (noisy(1).width - 1) + 8)
    monkeypatch.setattr(cache.limits, "memory", lambda: 0.8 * size / cache.MEMORY_SHARE)
    monkeypatch.setattr(cache, "MOUNTS", Path("mounts"))
    Path("mounts").write_text(f"none / tmpfs rw 0 0\nsda {os.getcwd()} ext4 rw 0 0\n")
    assert len(read_by(2, "t.parquet")) == 2
    Path("mounts").write_text(f"sda / ext4 rw 0 0\nnone {os.getcwd()} tmpfs rw 0 0\n")
    with pytest.raises(InputError, match="itself kept in memory. Set .* TMPDIR"):
        read_by(2, "t.parquet")
