"""Speed, as ratios within one run. One read is `edges.sum(1)` on the same rows and threads.

python -m benchmarks.speed [kernel] [model] [startup]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from benchmarks import runs
from cirlight import CIRCalibration, CIRRegressor, ConformalHead, TabularDataModule
from cirlight.model.fitted import full_precision
from cirlight.network.quantiles import levels
from tests.conformal import reference

Rows = list[list[Any]]


def fastest(works: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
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
    for block, own in zip(edges.split(2**14), skew.split(2**14), strict=True):
        block.copy_((own * (normal + 0.01 * torch.rand(len(own), 101))).exp())
    return edges, (skew[:, 0] * torch.randn(rows)).exp()


def kernel(rows: int) -> Rows:
    edges, y = problem(rows)
    head = ConformalHead().calibrate(edges, y)
    few = list(zip(edges[:2000].tolist(), y[:2000].tolist(), strict=True))
    seconds = fastest(
        {
            "read": lambda: edges.sum(1),
            "`interval`": lambda: head.interval(edges),
            "`interval` at α = 0.5": lambda: head.interval(edges, 0.5),
            "`calibrate`": lambda: ConformalHead().calibrate(edges, y),
            "loop": lambda: [reference.score(*row, "cir+", 0.1, 1.0) for row in few],
        },
        rounds=7,
    )
    read, loop = seconds.pop("read"), seconds.pop("loop") * rows / len(few)
    single = fastest({"one": lambda: head.interval(edges[:1])}, 500)["one"]
    return [
        [f"one read of {rows:,} rows", f"{read:.4f} s", "1 read"],
        *([name, f"{s:.3f} s", f"{s / read:.1f} reads"] for name, s in seconds.items()),
        [
            "scores in a Python loop",
            f"{loop:.0f} s",
            f"{loop / seconds['`calibrate`']:.0f} × `calibrate`",
        ],
        ["`interval`, one row", f"{single * 1e6:.0f} µs", ""],
    ]


def table(rows: int, seed: int = 0) -> pl.DataFrame:
    """Nine features, as many as bio has."""
    random = np.random.RandomState(seed)
    x = random.normal(size=(rows, 9)).astype(np.float32)
    y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + random.exponential(np.abs(x[:, 3]))
    return pl.DataFrame(x, [f"x{i}" for i in range(9)]).with_columns(y=y.astype(np.float32))


def model(rows: int) -> Rows:
    data, epochs, fitted = TabularDataModule(table(45_000), "y"), 28, CIRRegressor()
    runs.fit(fitted, data, 0, max_epochs=1)

    def trainer() -> None:
        with tempfile.TemporaryDirectory() as folder:
            settings: dict[str, Any] = {"enable_model_summary": False, "accelerator": "cpu"}
            Trainer(
                max_epochs=epochs, callbacks=[CIRCalibration()], default_root_dir=folder, **settings
            ).fit(CIRRegressor(patience=epochs), data)

    def bare() -> None:
        network, batches = fitted.network.train(), data.train_dataloader()
        optimiser = torch.optim.AdamW(network.parameters(), 5e-3, fused=True)
        for _ in range(epochs):
            for batch in batches:
                optimiser.zero_grad()
                network.training_loss(*batch, 0.1).backward()
                optimiser.step()

    x = table(rows // 10).drop("y").to_torch()

    def forward() -> None:
        with full_precision(x.device):
            for block in x.split(4096):
                fitted.network(block)

    fitted.eval()
    quick = fastest({"forward": forward, "all": partial(fitted.predict_interval, x)}, 7)
    single = fastest({"one": partial(fitted.predict_interval, x[:1])}, 300)["one"]
    slow = fastest({"bare": bare, "fit": trainer}, 1)
    return [
        [
            f"`predict_interval`, {len(x):,} rows",
            f"{quick['all']:.2f} s",
            f"{quick['all'] / quick['forward']:.2f} × the forward pass",
        ],
        ["`predict_interval`, one row", f"{single * 1e6:.0f} µs", ""],
        [
            "`Trainer.fit`, calibration and pictures included",
            f"{slow['fit']:.1f} s",
            f"{slow['fit'] / slow['bare']:.2f} × a bare loop",
        ],
    ]


def startup(_: int) -> Rows:
    def python(*words: Any) -> Callable[[], Any]:
        return partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        stored = Path(__file__).parents[1] / "tests" / "stored"
        files = ["--ckpt_path", stored / "format-1.ckpt", "--data.path", stored / "format-1.csv"]
        seconds = fastest(
            {
                "import": python("-c", "import lightning.pytorch.cli"),
                "`cirlight --help`": python("-m", "cirlight", "--help"),
                "`cirlight predict`, a few rows": python(
                    "-m", "cirlight", "predict", *files, "--output", f"{folder}/out.csv"
                ),
            },
            rounds=5,
        )
    floor = seconds.pop("import")
    return [
        [name, f"{s:.2f} s", f"{s / floor:.2f} × importing Lightning's CLI"]
        for name, s in seconds.items()
    ]


def main() -> None:
    parts = {part.__name__: part for part in (kernel, model, startup)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(args.threads)
    rows = [row for name in args.parts for row in parts[name](args.rows)]
    print("\n" + runs.markdown(["What", "Time", "Ratio"], rows))


if __name__ == "__main__":
    main()
