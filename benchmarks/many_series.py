"""How the time and memory of `forecast` and `update` grow from 1,000 series to 10,000.

python -m benchmarks.many_series
"""

import argparse
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import torch

from benchmarks import runs
from cirlight import CIRRegressor, TabularDataModule

COUNTS = (1000, 10_000)
MONTHS = 60
HORIZON = 6
REPEATS = 3


class Cost(NamedTuple):
    """Processor seconds, and the peak of resident memory in kB above that before the work."""

    seconds: float
    memory: int


def sales(series: int) -> pl.DataFrame:
    random = np.random.default_rng(0)
    months = np.arange(MONTHS + 1)
    cycle = 1 + 0.2 * np.sin(2 * np.pi * months / 12)
    noise = random.lognormal(0, 0.1, (series, len(months)))
    y = random.lognormal(5, 1, (series, 1)) * cycle * noise
    dates = (np.datetime64("2015-01") + months).astype("M8[D]")
    ids = np.arange(series).repeat(len(months))
    return pl.DataFrame({"id": ids, "date": np.tile(dates, series), "y": y.ravel()})


def cost_of(job: str, path: Path, new_month: pl.DataFrame) -> Cost:
    """In a process of its own, on Linux."""
    runs.hush()
    torch.set_num_threads(1)
    model = CIRRegressor.load_from_checkpoint(path)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = _peak_memory()
    start = time.process_time()
    if job == "forecast":
        model.forecast()
    else:
        model.update(new_month)
    return Cost(time.process_time() - start, _peak_memory() - before)


def _peak_memory() -> int:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def costs_for(series: int, folder: Path) -> dict[str, Cost]:
    table = sales(series)
    is_new = pl.col("date") == pl.col("date").max()
    model = CIRRegressor()
    data = TabularDataModule(table.filter(~is_new), "y", time="date", series="id", horizon=HORIZON)
    runs.fit(model, data, seed=0, max_epochs=1)
    path = folder / f"{series}.ckpt"
    model.save(path)
    costs = {}
    for job in ("forecast", "update"):
        with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            repeats = [(job, path, table.filter(is_new))] * REPEATS
            costs[job] = min(pool.starmap(cost_of, repeats, chunksize=1))
    return costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        few, many = (costs_for(count, Path(folder)) for count in COUNTS)
    rows = [
        [f"`{job}`", *(f"{b / a:.1f}" for a, b in zip(few[job], many[job], strict=True))]
        for job in few
    ]
    print(few, many)
    runs.publish(runs.markdown(["", "Time ×", "Memory ×"], rows), args.page, "many series")


if __name__ == "__main__":
    main()
