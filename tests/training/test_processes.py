"""Two gloo processes and odd row counts give what one process gives."""

import json
from pathlib import Path

import polars as pl
import pytest
import torch

from cirlight import CIRRegressor
from tests.support import SMALL, homes, python

TWO = ("--trainer.accelerator", "cpu", "--trainer.devices", 2, "--trainer.strategy")


def in_two(*words, strategy):
    result = python("-m", "cirlight", *words, *TWO, strategy)
    assert result.status == 0, result.err
    assert "Warning" not in result.err
    return result


def state(path):
    return CIRRegressor.load_from_checkpoint(path).state_dict()


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_fit(strategy, cli):
    homes(1001).write_csv("homes.csv")
    data = ["--data.path", "homes.csv", "--data.target", "price", "--data.calibration_size", 333]
    settings = ["--model.group_by", "town", "--model.confidence", 0.9, "--output", "two.ckpt"]
    result = in_two("fit", *data, *SMALL, *settings, strategy=strategy)
    said = result.out + result.err
    assert said.count("Calibrated for 90% on 333 rows") == 1
    assert said.count("On 100 held-out rows") == 1
    assert (
        cli("calibrate", "--ckpt_path", "two.ckpt", *data[:2], "--output", "one.ckpt").status == 0
    )
    torch.testing.assert_close(state("two.ckpt"), state("one.ckpt"), rtol=0, atol=0)


IN_TURN = """
import json, sys
from cirlight.__main__ import main

for words in json.loads(sys.argv[1]):
    main(words)
"""


def test_the_other_commands(cli, trained):
    """They share one pair of processes, which take long to start."""
    homes(2 * 16_384 + 7, seed=3).write_parquet("rows.parquet")
    files = ["--ckpt_path", str(trained / "model.ckpt"), "--data.path", "rows.parquet"]
    suffixes = {"predict": ".csv", "test": ".json", "calibrate": ".ckpt"}

    def commands(name, *flags):
        return [
            [command, *files, "--trainer.logger", "false", "--output", name + suffix, *flags]
            for command, suffix in suffixes.items()
        ]

    Path("in_turn.py").write_text(IN_TURN)
    two = python("in_turn.py", json.dumps(commands("two", *map(str, TWO), "ddp")))
    assert (two.status, "Warning" in two.err) == (0, False), two.err
    for words in commands("one"):
        one = cli(*words)
        assert (one.status, one.out in two.out.replace("two.", "one.")) == (0, True)
    assert two.out.count("32,775") == len(suffixes)
    assert pl.read_csv("two.csv").equals(pl.read_csv("one.csv"))
    assert json.loads(Path("two.json").read_text()) == json.loads(Path("one.json").read_text())
    torch.testing.assert_close(state("two.ckpt"), state("one.ckpt"), rtol=0, atol=0)


SPAWNED = """
import gc
gc.disable()  # each of five processes starts sooner
from lightning.pytorch import Trainer
from cirlight import CIRCalibration, CIRRegressor, TabularDataModule

if __name__ == "__main__":
    model, data = CIRRegressor(hidden_size=8), TabularDataModule("homes.csv", "price")
    trainer = Trainer(
        callbacks=[CIRCalibration()], max_epochs=1, accelerator="cpu", devices=2,
        strategy="ddp_spawn", logger=False, enable_progress_bar=False,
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
