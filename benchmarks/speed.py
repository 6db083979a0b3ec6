"""Speed, as ratios within one run. One read is `edges.sum(1)` on the same rows and threads.

python -m benchmarks.speed [kernel] [model] [backtest] [startup] [busy]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from benchmarks import runs
from cirlight import CIRRegressor, ConformalHead, TabularDataModule
from cirlight.__main__ import main as command
from cirlight.common.batch import Batch
from cirlight.model.precision import full_precision
from cirlight.nn.quantiles import levels

Rows = list[list[Any]]


def fastest(works: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The least seconds of each. They take turns, so that a busy spell slows them all."""
    seconds = dict.fromkeys(works, float("inf"))
    for _ in range(rounds):
        for name, work in works.items():
            start = time.perf_counter()
            work()
            seconds[name] = min(seconds[name], time.perf_counter() - start)
    return seconds


def problem(rows: int) -> tuple[Tensor, Tensor]:
    """Log-normal rows of varied skew, with rough edges, and a y drawn from each."""
    torch.manual_seed(0)
    skew, normal = 0.1 + torch.rand(rows, 1), torch.special.ndtri(levels(100))
    edges = torch.empty(rows, 101)
    for block, block_skew in zip(edges.split(2**14), skew.split(2**14), strict=True):
        block.copy_((block_skew * (normal + 0.01 * torch.rand(len(block_skew), 101))).exp())
    return edges, (skew[:, 0] * torch.randn(rows)).exp()


def kernel(rows: int) -> Rows:
    edges, y = problem(rows)
    head = ConformalHead().calibrate(edges, y)
    works = {
        "read": lambda: edges.sum(1),
        "Intervals": lambda: head.interval(edges),
        "Intervals at α = 0.5, far from the anchor": lambda: head.interval(edges, 0.5),
        "Calibration": lambda: ConformalHead().calibrate(edges, y),
    }
    seconds = fastest(works, rounds=5)
    read = seconds.pop("read")
    return [[what, s, s / read, "one read"] for what, s in seconds.items()]


def table(rows: int, seed: int = 0, columns: int = 9) -> pl.DataFrame:
    """By default nine features, as many as bio has."""
    random = np.random.default_rng(seed)
    x = random.standard_normal((rows, columns), dtype=np.float32)
    y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + random.exponential(np.abs(x[:, 3]))
    return pl.DataFrame(x, [f"x{i}" for i in range(columns)]).with_columns(y=y.astype(np.float32))


def fitted(frame: pl.DataFrame, **settings: Any) -> CIRRegressor:
    """As large as the default, but hardly trained."""
    runs.fit(module := CIRRegressor(), TabularDataModule(frame, "y", **settings), 0, max_epochs=1)
    return module.eval()


def model(rows: int) -> Rows:
    module, new = fitted(table(45_000)), table(rows // 2, seed=1).drop("y")
    x, record = new.to_torch(), new.row(0, named=True)

    def forward(x: Tensor) -> None:
        with full_precision(x.device):
            for block in x.split(4096):
                module.network(Batch(block))

    one = {"tensor": x[:1], "dict": record, "polars frame": new[:1]}
    works = {name: partial(module.predict_interval, row) for name, row in one.items()}
    single = fastest({"bare": partial(forward, x[:1]), **works}, 300)
    with tempfile.TemporaryDirectory() as folder:
        module.save(f"{folder}/m.ckpt")
        new.write_parquet(f"{folder}/in.parquet")
        words = [
            "predict",
            "--ckpt_path",
            f"{folder}/m.ckpt",
            "--data.path",
            f"{folder}/in.parquet",
        ]
        words += ["--output", f"{folder}/out.parquet"]
        many = fastest({"bare": partial(forward, x), "files": partial(command, words)}, 2)
    return [
        *([f"One row as a {n}", single[n], single[n] / single["bare"], "the network"] for n in one),
        [
            f"`predict`, {len(x):,} rows of Parquet",
            many["files"],
            many["files"] / many["bare"],
            "the network",
        ],
    ]


def backtest(_: int) -> Rows:
    def series(count: int, first: int, steps: int) -> pl.DataFrame:
        t = np.tile(np.arange(first, first + steps), count)
        keys = {"series": np.arange(count).repeat(steps), "t": t.astype("M8[D]")}
        return table(count * steps, first).with_columns(**keys)

    roles = {"time": "t", "series": "series", "horizon": 7}
    timed, plain = fitted(series(100, 0, 450), **roles), fitted(series(100, 0, 450))
    works = {
        "plain": partial(plain.predict_interval, series(100, 450, 1000)),
        "few": partial(timed.predict_interval, series(10, 450, 1000)),
        "many": partial(timed.predict_interval, series(100, 450, 1000)),
        "long": partial(timed.predict_interval, series(1, 450, 100_000)),
    }
    s = fastest(works, 3)
    return [
        [
            "A backtest of 100,000 rows in 100 series",
            s["many"],
            s["many"] / s["plain"],
            "a model without time",
        ],
        ["The same in one series", s["long"], s["long"] / s["plain"], "a model without time"],
        ["A backtest of 100 series", s["many"], s["many"] / s["few"], "one of 10 series"],
    ]


def python(*words: Any) -> Callable[[], Any]:
    line = [sys.executable, *map(str, words)]
    return partial(subprocess.run, line, check=True, capture_output=True)


def startup(_: int) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        fitted(table(2000)).save(f"{folder}/m.ckpt")
        table(10).write_csv(f"{folder}/in.csv")
        files = ["--ckpt_path", f"{folder}/m.ckpt", "--data.path", f"{folder}/in.csv"]
        works = {
            "import": python("-c", "import torch"),
            "`cirlight --help`": python("-m", "cirlight", "--help"),
            "`cirlight --version`": python("-m", "cirlight", "--version"),
            "`cirlight predict`, ten rows": python(
                "-m", "cirlight", "predict", *files, "--output", f"{folder}/out.csv"
            ),
        }
        seconds = fastest(works, rounds=4)
    floor = seconds.pop("import")
    return [[name, s, s / floor, "`import torch`"] for name, s in seconds.items()]


def busy(_: int) -> Rows:
    """The fit takes as many threads as torch does by default."""
    with tempfile.TemporaryDirectory() as folder:
        table(15_000).write_parquet(f"{folder}/t.parquet")
        words = ["--data.path", f"{folder}/t.parquet", "--data.target", "y"]
        fit = {"fit": python("-m", "cirlight", "fit", *words, "--trainer.default_root_dir", folder)}
        alone = fastest(fit, 1)["fit"]
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
            try:
                beside = fastest(fit, 1)["fit"]
            finally:
                other.kill()
    return [["`cirlight fit` beside a busy process", beside, beside / alone, "a fit alone"]]


def main() -> None:
    parts = {part.__name__: part for part in (kernel, model, backtest, startup, busy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(args.threads)
    rows = [row for name in args.parts for row in parts[name](args.rows)]
    shown = [[what, f"{s:.2g}", f"{ratio:.2g} × {unit}"] for what, s, ratio, unit in rows]
    runs.publish(runs.markdown(["What", "Seconds", "Ratio"], shown), args.page, "speed")


if __name__ == "__main__":
    main()
