"""Time and peak memory at one size and at ten times that size. It needs Linux.

python -m benchmarks.scale [--rows 3000000]
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks import runs
from benchmarks.speed import table

COLUMNS = 20
SHARD_ROWS = 1_000_000
# A child's ru_maxrss starts at its parent's size, so the command reports its own peak.
_COMMAND = "from cirlight.__main__ import main; main(); print(open('/proc/self/status').read())"


class Measure(NamedTuple):
    seconds: float
    mebibytes: float


def write_shards(folder: Path, rows: int, first_seed: int = 0) -> Path:
    """Parquet files with 20 features and the target y."""
    folder.mkdir()
    for number, first in enumerate(range(0, rows, SHARD_ROWS)):
        shard = table(min(SHARD_ROWS, rows - first), first_seed + number, COLUMNS)
        shard.write_parquet(folder / f"part-{number}.parquet")
    return folder


def command(*words: object) -> Measure:
    start = time.perf_counter()
    line = [sys.executable, "-c", _COMMAND, *map(str, words), "--trainer.logger", "false"]
    done = subprocess.run(line, check=True, capture_output=True, text=True)
    [kibibytes] = re.findall(r"VmHWM:\s+(\d+)", done.stdout)
    return Measure(time.perf_counter() - start, int(kibibytes) / 1024)


def measure(rows: int) -> dict[str, Measure]:
    """`predict` gets a third of the rows, since it takes much the longest."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data = ["--data.path", write_shards(folder / "rows", rows)]
        new = ["--data.path", write_shards(folder / "new", rows // 3, first_seed=1000)]
        short = ["--trainer.max_steps", 300, "--trainer.default_root_dir", folder]
        model = folder / "model.ckpt"
        stored = ["--ckpt_path", model]
        return {
            "`fit`, 300 steps": command(
                "fit", *data, "--data.target", "y", *short, "--output", model
            ),
            "`calibrate`": command("calibrate", *stored, *data, "--output", folder / "again.ckpt"),
            "`predict`, a third of the rows": command(
                "predict", *stored, *new, "--output", folder / "out.parquet"
            ),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    smaller = measure(args.rows)
    lines = []
    for what, large in measure(10 * args.rows).items():
        small = smaller[what]
        times = [
            f"{small.seconds:.0f} → {large.seconds:.0f}",
            f"{large.seconds / small.seconds:.1f}",
        ]
        peaks = f"{small.mebibytes:,.0f} → {large.mebibytes:,.0f}"
        lines.append([what, *times, peaks, f"{large.mebibytes / small.mebibytes:.2f}"])
    head = ["What", "Seconds", "Ratio", "Peak MiB", "Ratio"]
    runs.publish(runs.markdown(head, lines), args.page, "scale")


if __name__ == "__main__":
    main()
