"""The processor time that a fit spends on reading a large table, with one process and with two.

python -m benchmarks.reading [--rows 10000000]
"""

import argparse
import tempfile
import time
from pathlib import Path

import polars as pl
import torch
from torch import distributed, multiprocessing

from benchmarks import runs
from benchmarks.scale import write_shards
from cirlight.common.team import Team
from cirlight.data.loading import read_split_table
from cirlight.data.roles import Roles
from cirlight.data.splits import SplitConfig
from cirlight.io.dialect import Dialect
from cirlight.training.processes import exchange


def read(rank: int, size: int, folder: Path) -> None:
    """As one of `size` processes. The first leaves the seconds of all in a file."""
    runs.hush()
    torch.set_num_threads(1)
    meeting_place = (folder / f"meeting-{size}").as_uri()
    distributed.init_process_group("gloo", meeting_place, rank=rank, world_size=size)
    roles = Roles("y", ignore=[], categorical=[])
    config = SplitConfig(seed=0, validation=None, calibration=None, test=None)
    start = time.process_time()
    read_split_table(
        folder / "rows", Dialect(), roles, config, None, [], Team(rank, size, exchange)
    )
    seconds = sum(exchange(time.process_time() - start))
    if rank == 0:
        (folder / "seconds").write_text(str(seconds))
    distributed.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shards = write_shards(folder / "rows", args.rows)
        start = time.process_time()
        for shard in shards.iterdir():
            pl.read_parquet(shard)
        decoding = time.process_time() - start
        seconds = {}
        for size in (1, 2):
            multiprocessing.spawn(read, (size, folder), nprocs=size)
            seconds[size] = float((folder / "seconds").read_text())
    lines = [
        [
            size,
            f"{1e6 * spent / args.rows:.2f}",
            f"{spent / seconds[1]:.2f}",
            f"{spent / decoding:.1f}",
        ]
        for size, spent in seconds.items()
    ]
    head = ["Processes", "µs a row", "÷ one process", "÷ one `read_parquet`"]
    runs.publish(runs.markdown(head, lines), args.page, "reading")


if __name__ == "__main__":
    main()
