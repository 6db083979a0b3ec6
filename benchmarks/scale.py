"""Time and peak memory at one size and at ten times that size. It needs Linux.

python -m benchmarks.scale [stream] [fit]
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import polars as pl
import torch

from benchmarks import runs
from benchmarks.speed import table

Measure = tuple[float, float]  # seconds, and MiB
# A child's ru_maxrss starts at its parent's size, so the command reports its own peak.
_COMMAND = "from cirlight.__main__ import main; main(); print(open('/proc/self/status').read())"


def _mebibytes(status: str, field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) / 1024


def command(*words: Any) -> Measure:
    start = time.perf_counter()
    line = [sys.executable, "-c", _COMMAND, *map(str, words), "--trainer.logger", "false"]
    done = subprocess.run(line, check=True, capture_output=True, text=True)
    return time.perf_counter() - start, _mebibytes(done.stdout, "VmHWM")


def stream(rows: int, folder: Path) -> dict[str, Measure]:
    model = folder / "model.ckpt"
    if not model.exists():
        _fit(table(20_000), folder, model)
    frame = table(rows, seed=1)
    frame.write_parquet(folder / "rows.parquet")
    files = ["--ckpt_path", model, "--data.path", folder / "rows.parquet"]
    return {"`predict`": command("predict", *files, "--output", folder / "out.parquet")}


def fit(rows: int, folder: Path) -> dict[str, Measure]:
    return {
        "`fit`, 20 columns, 300 steps": _fit(table(rows, columns=20), folder, folder / "f.ckpt")
    }


def _fit(frame: pl.DataFrame, folder: Path, output: Path) -> Measure:
    frame.write_parquet(folder / "train.parquet")
    data = ["--data.path", folder / "train.parquet", "--data.target", "y", "--output", output]
    return command("fit", *data, "--trainer.max_steps", 300, "--trainer.default_root_dir", folder)


def main() -> None:
    parts = {part.__name__: part for part in (stream, fit)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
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
    runs.publish(
        runs.markdown(["What", "Seconds", "Ratio", "Peak MiB", "Ratio"], lines), args.page, "scale"
    )


if __name__ == "__main__":
    main()
