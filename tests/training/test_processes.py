"""Two gloo processes and odd row counts give what one process gives."""

import json
from pathlib import Path

import polars as pl
import pytest
import torch

from cirlight import CIRRegressor, TabularDataModule
from cirlight.data import streaming
from tests.support import SMALL, homes, listings, python, write_shards

TWO = ["--trainer.accelerator", "cpu", "--trainer.devices", "2", "--trainer.strategy"]
DATA = ["--data.path", "homes.csv", "--data.target", "price", "--data.calibration_size", "333"]
FIT = ["fit", *DATA, *map(str, SMALL), "--model.group_by", "town", "--model.confidence", "0.9"]
IN_TURN = """
import atexit, json, os, pathlib, sys
from cirlight.__main__ import main
from cirlight.data import streaming

streaming.LARGE_CELLS = 300_000

threads = pathlib.Path("/proc/self/task").glob("*/comm")
atexit.register(lambda: print(*(thread.read_text() for thread in threads)))
for words in json.loads(sys.argv[1]):
    main(words)
    if os.environ.get("LOCAL_RANK", "0") == "0":
        print(end="\\f", flush=True)
"""


def same_state(*paths):
    states = (CIRRegressor.load_from_checkpoint(path).state_dict() for path in paths)
    torch.testing.assert_close(*states, rtol=0, atol=0)


def check_fit(result, cli):
    assert (result.status, "Warning" in result.err) == (0, False), result.err
    said = result.out + result.err
    assert said.count("Calibrated for 90% on 333 rows") == 1
    assert said.count("On 100 held-out rows") == 1
    again = cli("calibrate", "--ckpt_path", "fit.ckpt", *DATA[:2], "--output", "again.ckpt")
    assert again.status == 0
    same_state("fit.ckpt", "again.ckpt")


def test_each_command_under_ddp(cli, trained, monkeypatch):
    """They share one pair of processes, which take long to start."""
    homes(1001).write_csv("homes.csv")
    homes(2 * 16_384 + 7, seed=3).write_parquet("rows.parquet")
    files = ["--ckpt_path", str(trained / "model.ckpt"), "--data.path", "rows.parquet"]
    suffixes = {"predict": ".csv", "test": ".json", "calibrate": ".ckpt"}

    def commands(name):
        return [
            [command, *files, "--trainer.logger", "false", "--output", name + suffix]
            for command, suffix in suffixes.items()
        ]

    Path("in_turn.py").write_text(IN_TURN)
    write_shards(listings(36_000), "shards", [30_000, 6000])
    streamed = ["fit", "--data.path", "shards", "--data.target", "[price,days]", *FIT[7:-4]]
    turns = [
        [*FIT, "--output", "fit.ckpt"],
        *commands("two"),
        [*streamed, "--data.batch_size", "4000", "--output", "shards.ckpt"],
        ["predict", *files, "--output", "parts/"],
        [*FIT[:5], *FIT[7:-4], "--data.folds", "3", "--output", "folds.ckpt"],
    ]
    two = python("in_turn.py", json.dumps([[*words, *TWO, "ddp"] for words in turns]))
    outputs = two.out.split("\f")
    check_fit(two._replace(out=outputs[0]), cli)
    assert "gloo" not in two.out, "a thread that outlives Python can abort it"
    for words, said in zip(commands("one"), outputs[1:4], strict=True):
        one = cli(*words)
        assert one.status == 0
        assert said.replace("two.", "one.").endswith(one.out)
        assert said.count("32,775") == 1
    assert pl.read_csv("two.csv").equals(pl.read_csv("one.csv"))
    assert json.loads(Path("two.json").read_text()) == json.loads(Path("one.json").read_text())
    same_state("two.ckpt", "one.ckpt")

    parts = [pl.read_parquet(f"parts/part-0000{rank}.parquet") for rank in (0, 1)]
    assert pl.concat(parts).equals(pl.read_csv("one.csv", schema=parts[0].schema))
    monkeypatch.setattr(streaming, "LARGE_CELLS", 300_000)
    alone = TabularDataModule("shards", ["price", "days"]).table.fingerprint
    model = CIRRegressor.load_from_checkpoint("shards.ckpt")
    assert model.table_model.description.fingerprints == (alone,)
    assert model.predict_interval(homes(5), joint=True).isfinite().all()
    assert "on 1,001 rows, in 3 folds" in outputs[6]


SPAWNED = """
import gc, multiprocessing, sys
gc.disable()
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy
from cirlight import CIRCalibration, CIRRegressor, TabularDataModule
from cirlight.__main__ import main

if __name__ == "__main__":
    # As with spawn, all is pickled for the processes, but torch is imported once for them all.
    multiprocessing.set_forkserver_preload(["__main__", "cirlight.cli.program", "torch._dynamo"])
    model, data = CIRRegressor(hidden_size=8), TabularDataModule("homes.csv", "price")
    trainer = Trainer(
        callbacks=[CIRCalibration()], max_epochs=1, accelerator="cpu", devices=2,
        strategy=DDPStrategy(start_method="forkserver"), logger=False, enable_progress_bar=False,
    )
    trainer.fit(model, data)
    [figures] = trainer.test(model, data, verbose=False)
    data = TabularDataModule("homes.csv", "price")
    bounds = model.predict_interval(data.test_dataloader().x)
    print(figures["test_mean_width"], float(bounds.diff().mean()), end="\\f", flush=True)
    print(end="\\f", file=sys.stderr, flush=True)
    main(sys.argv[1:])
"""


def test_spawned_fits_from_python_and_from_the_command(cli):
    """After the first, only the held-out rows are tested."""
    homes(1001).write_csv("homes.csv")
    Path("spawned.py").write_text(SPAWNED)
    spawning = ["DDPStrategy", "--trainer.strategy.start_method", "forkserver"]
    result = python("spawned.py", *FIT, "--output", "fit.ckpt", *TWO, *spawning)
    assert result.status == 0, result.err
    python_out, command_out = result.out.split("\f")
    python_err, command_err = result.err.split("\f")

    tested, held_out = map(float, python_out.split()[-2:])
    assert tested == pytest.approx(held_out)
    assert python_err.count("Calibrated for") == 1
    check_fit(result._replace(out=command_out, err=command_err), cli)
