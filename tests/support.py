"""Tables and fits that many tests use."""

import datetime
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import fsspec
import numpy as np
import polars as pl
import pytest

from cirlight.common.team import Team

ROOT = Path(__file__).parents[1]
QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "accelerator": "cpu",
}
SMALL = ("--model.hidden_size", 16, "--trainer.max_epochs", 2, "--trainer.accelerator", "cpu")
START, SHOPS = datetime.date(2022, 1, 3), {"north": 10.0, "south": 3000.0, "West End": 200.0}


class Result(NamedTuple):
    status: int
    out: str
    err: str


def homes(rows, seed=0):
    """Numbers, a boolean, text, codes, a date and gaps. The noise depends on the town."""
    random = np.random.RandomState(seed)
    area, town = random.uniform(30, 2500, rows).round(1), random.randint(3, size=rows)
    garden, day = random.rand(rows) < 0.4, random.randint(700, size=rows)
    age = random.randint(90, size=rows)
    price = 100 + area / 10 + 50 * town + 30 * garden + random.normal(size=rows) * 4 * 2**town
    return pl.DataFrame(
        {
            "id": [f"{i:06d}" for i in range(rows)],
            "area": area,
            "age": [None if i % 17 == 5 else int(years) for i, years in enumerate(age)],
            "garden": garden,
            "town": np.array(["Köln", "Saint Étienne", "York"])[town],
            "zone": 7 + random.randint(4, size=rows),
            "sold": [datetime.date(2022, 1, 1) + datetime.timedelta(int(d)) for d in day],
            "price": price.round(2),
        }
    )


def listings(rows, seed=0):
    """`homes` with a second target, a count that a fifth of the rows lack."""
    table = homes(rows, seed)
    random = np.random.RandomState(seed + 100)
    days = random.poisson(2 + 30 * (table["town"] == "York").to_numpy() + random.gamma(2, 2, rows))
    return table.with_columns(days=pl.Series(days).set(pl.Series(random.rand(rows) < 0.2), None))


def sales(days=520, seed=0):
    """A weekly cycle on a trend, in shops of very different sizes, with some days skipped."""
    random, t = np.random.default_rng(seed), np.arange(days)
    frames = []
    for shop, size in SHOPS.items():
        offer = random.random(days) < 0.2
        sold = (1 + t / 200) * (3 + (t % 7 == 5) + offer + 0.1 * random.normal(size=days))
        day = [START + datetime.timedelta(int(i)) for i in t]
        frame = pl.DataFrame({"day": day, "shop": shop, "offer": offer, "sold": size * sold})
        frames.append(frame.filter(t % 50 != 17))
    return pl.concat(frames).sort("day", maintain_order=True)


def fit(source=None, target=None, *, data=(), output=None, epochs=2, trainer=(), **settings):
    """A small calibrated model and its DataModule."""
    from lightning.pytorch import Trainer

    from cirlight import CIRCalibration, CIRRegressor, TabularDataModule

    model = CIRRegressor(**{"hidden_size": 32, **settings})
    table = TabularDataModule(
        source, target, **({"rows": 600} if source is None else {}) | dict(data)
    )
    options = {**QUIET, "max_epochs": epochs, "num_sanity_val_steps": 0, **dict(trainer)}
    callbacks = [*options.pop("callbacks", []), CIRCalibration(output=output)]
    Trainer(callbacks=callbacks, **options).fit(model, table)
    return model, table


def python(*words, **options):
    """Run Python in a new process."""
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    return Result(done.returncode, done.stdout, done.stderr)


def write_shards(frame, folder, lengths):
    """A folder or a URL of Parquet files with so many rows each, in small row groups."""
    for number, (start, stop) in enumerate(pairwise(accumulate(lengths, initial=0))):
        with fsspec.open(f"{folder}/part-{number}.parquet", "wb") as file:
            frame[start:stop].write_parquet(file, row_group_size=700)
    return folder


def in_threads(count, work):
    """The results of `work(team)` in threads that stand in for processes.

    Like those, they share nothing but pickles. They take turns, since warnings are global.
    """
    turn = threading.Lock()
    barrier = threading.Barrier(count, timeout=60)
    sent = [None] * count

    def run(rank):
        def exchange(value):
            sent[rank] = pickle.dumps(value)
            turn.release()
            try:
                barrier.wait()
                received = [pickle.loads(each) for each in sent]
                barrier.wait()
            finally:
                turn.acquire()
            return received

        with turn:
            return work(Team(rank, count, exchange))

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))


def assert_within(old, new):
    """Each key and figure of an older JSON report is in the newer one."""
    if isinstance(old, dict):
        for key in old:
            assert_within(old[key], new[key])
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_within(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-4) if isinstance(old, float) else old)
