"""Two gloo processes and odd row counts give what one process gives."""

import json
from pathlib import Path

import polars as pl
import pytest
import torch

from cirlight import CIRRegressor
from tests.support import SMALL, homes, python

TWO = ["--trainer.accelerator", "cpu", "--trainer.devices", "2", "--trainer.strategy"]
DATA = ["--data.path", "homes.csv", "--data.target", "price", "--data.calibration_size", "333"]
FIT = ["fit", *DATA, *map(str, SMALL), "--model.group_by", "town", "--model.confidence", "0.9"]
IN_TURN = """
import atexit, json, os, pathlib, sys
from cirlight.__main__ import main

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


def test_a_spawned_fit(cli):
    homes(1001).write_csv("homes.csv")
    check_fit(python("-m", "cirlight", *FIT, "--output", "fit.ckpt", *TWO, "ddp_spawn"), cli)


def test_each_command_under_ddp(cli, trained):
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
    turns = [[*FIT, "--output", "fit.ckpt"], *commands("two")]
    two = python("in_turn.py", json.dumps([[*words, *TWO, "ddp"] for words in turns]))
    check_fit(two, cli)
    assert "gloo" not in two.out, "a thread that outlives Python can abort it"
    for words, said in zip(commands("one"), two.out.split("\f")[1:-1], strict=True):
        one = cli(*words)
        assert one.status == 0
        assert said.replace("two.", "one.").endswith(one.out)
        assert said.count("32,775") == 1
    assert pl.read_csv("two.csv").equals(pl.read_csv("one.csv"))
    assert json.loads(Path("two.json").read_text()) == json.loads(Path("one.json").read_text())
    same_state("two.ckpt", "one.ckpt")


SPAWNED = """
import gc, multiprocessing
gc.disable()
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy
from cirlight import CIRCalibration, CIRRegressor, TabularDataModule

if __name__ == "__main__":
    # As with spawn, all is pickled for the processes, but torch is imported once for the four.
    multiprocessing.set_forkserver_preload(["cirlight.training.calibration", "torch._dynamo"])
    model, data = CIRRegressor(hidden_size=8), TabularDataModule("homes.csv", "price")
    trainer = Trainer(
        callbacks=[CIRCalibration()], max_epochs=1, accelerator="cpu", devices=2,
        strategy=DDPStrategy(start_method="forkserver"), logger=False, enable_progress_bar=False,
    )
    trainer.fit(model, data)
    [figures] = trainer.test(model, data, verbose=False)
    data = TabularDataModule("homes.csv", "price")
    bounds = model.predict_interval(data.test_dataloader().x)
    print(figures["test_mean_width"], float(bounds.diff().mean()))
"""


def test_after_a_spawned_fit_only_the_held_out_rows_are_tested():
    homes(500).write_csv("homes.csv")
    Path("spawned.py").write_text(SPAWNED)
    result = python("spawned.py")
    assert result.status == 0, result.err
    tested, held_out = map(float, result.out.split()[-2:])
    assert tested == pytest.approx(held_out)
    assert result.err.count("Calibrated for") == 1
