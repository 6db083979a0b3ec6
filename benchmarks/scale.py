"""Time and peak memory at one size and at ten times that size. It needs Linux.

python -m benchmarks.scale [kernel] [stream] [fit]
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
import torch

from benchmarks import runs
from benchmarks.speed import problem, table
from cirlight import ConformalHead

Measure = tuple[float, float]  # seconds, and MiB
# A child's ru_maxrss starts at its parent's size, so the command reports its own peak.
_COMMAND = "from cirlight.__main__ import main; main(); print(open('/proc/self/status').read())"


def _mebibytes(status: str, field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) / 1024


def extra(work: Callable[[], Any]) -> Measure:
    """The memory that `work` needs beyond what the process holds, its result included."""
    status = Path("/proc/self/status")
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = _mebibytes(status.read_text(), "VmRSS"), time.process_time()
    work()
    return time.process_time() - start, _mebibytes(status.read_text(), "VmHWM") - before


def command(*words: Any) -> Measure:
    start = time.perf_counter()
    line = [sys.executable, "-c", _COMMAND, *map(str, words), "--trainer.logger", "false"]
    done = subprocess.run(line, check=True, capture_output=True, text=True)
    return time.perf_counter() - start, _mebibytes(done.stdout, "VmHWM")


def kernel(rows: int, _: Path) -> dict[str, Measure]:
    edges, y = problem(rows)
    head = ConformalHead().calibrate(edges[:1000], y[:1000])
    return {
        "`interval`, beyond its input": extra(partial(head.interval, edges)),
        "`calibrate`, beyond its input": extra(partial(head.calibrate, edges, y)),
    }


def stream(rows: int, folder: Path) -> dict[str, Measure]:
    model, results = folder / "model.ckpt", {}
    if not model.exists():
        _fit(table(20_000), folder, model)
    frame = table(rows, seed=1)
    frame.write_csv(folder / "rows.csv")
    frame.write_parquet(folder / "rows.parquet")
    for kind in ("csv", "parquet"):
        files = ["--ckpt_path", model, "--data.path", folder / f"rows.{kind}"]
        results[f"`predict`, {kind}"] = command("predict", *files, "--output", folder / f"o.{kind}")
        results[f"`test`, {kind}"] = command("test", *files)
    return results


def fit(rows: int, folder: Path) -> dict[str, Measure]:
    return {
        "`fit` on a tenth of the rows, csv, 20 steps": _fit(
            table(rows // 10), folder, folder / "f.ckpt"
        )
    }


def _fit(frame: pl.DataFrame, folder: Path, output: Path) -> Measure:
    frame.write_csv(folder / "train.csv")
    data = ["--data.path", folder / "train.csv", "--data.target", "y", "--output", output]
    return command("fit", *data, "--trainer.max_steps", 20, "--trainer.default_root_dir", folder)


def main() -> None:
    parts = {part.__name__: part for part in (kernel, stream, fit)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--rows", type=int, default=1_000_000)
    args = parser.parse_args()
    torch.set_num_threads(1)
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        for name in args.parts:
            small, large = (parts[name](args.rows * times, Path(folder)) for times in (1, 10))
            for what in small:
                (quick, little), (slow, much) = small[what], large[what]
                times = f"{quick:.2f} → {slow:.2f}", f"{slow / quick:.1f}"
                lines.append(
                    [what, *times, f"{little:,.0f} → {much:,.0f}", f"{much / max(1, little):.2f}"]
                )
    print(f"From {args.rows:,} rows to {10 * args.rows:,}:\n")
    print(runs.markdown(["What", "Seconds", "Ratio", "Peak MiB", "Ratio"], lines))


if __name__ == "__main__":
    main()
