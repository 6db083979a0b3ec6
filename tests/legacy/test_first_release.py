"""What release 28fc488 wrote and offered keeps working. Never rewrite the files in `stored`."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
import yaml

import cirlight
from cirlight import CIRRegressor, ConformalHead, QuantileLayer
from tests.support import assert_within

STORED = Path(__file__).parents[1] / "stored" / "format-1"
KINDS = ["plain", "groups", "sets", "paper", "digits", "limits"]


@pytest.fixture(autouse=True)
def _beside_the_stored_files(isolated):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)


def predicted(cli, checkpoint):
    words = ["--ckpt_path", checkpoint, "--data.path", "new.csv", "--alpha", "[0.1,0.3]"]
    result = cli("predict", *words, "--output", "out.csv")
    assert result.status == 0, result.err
    return pl.read_csv("out.csv")


def assert_same(ours, name, least=-np.inf):
    theirs = pl.read_csv(f"{name}.csv").with_columns(pl.col(pl.Float64).clip(least))
    assert ours.columns == theirs.columns
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_predicts_the_same(kind, cli):
    assert_same(predicted(cli, f"{kind}.ckpt"), kind)


@pytest.mark.parametrize("kind", KINDS)
def test_it_calibrates_to_the_same_on_its_own_table(kind, cli):
    words = ["--ckpt_path", f"{kind}.ckpt", "--data.path", "homes.csv", "--output", "again.ckpt"]
    assert "held out for calibration" in cli("calibrate", *words).err
    assert_same(predicted(cli, "again.ckpt"), kind, least=0)  # the release could go below 0


def test_the_report_keeps_its_keys_and_figures(cli):
    words = ["--ckpt_path", "groups.ckpt", "--data.path", "new.csv", "--output", "report.json"]
    assert cli("test", *words).status == 0
    assert_within(*(json.loads(Path(name).read_text()) for name in ("groups.json", "report.json")))


def test_an_interrupted_fit_calibrates_with_its_best_weights(cli):
    words = ["--ckpt_path", "interrupted.ckpt", "--data.path", "homes.csv", "--output", "c.ckpt"]
    assert cli("calibrate", *words).status == 0
    assert_same(predicted(cli, "c.ckpt"), "interrupted")


def test_an_interrupted_fit_resumes(cli):
    words = ["--config", "config.yaml", "--ckpt_path", "interrupted.ckpt", "--output", "r.ckpt"]
    result = cli("fit", *words)
    assert result.status == 0, result.err
    assert torch.load("r.ckpt", weights_only=True)["global_step"] == 32
    # The draws of dropout are not stored. Without the last two epochs, medians are 20 to 60 away.
    medians = predicted(cli, "r.ckpt")["median"]
    np.testing.assert_allclose(medians, pl.read_csv("resumed.csv")["median"], atol=6)


def test_a_printed_config_runs_and_keeps_its_keys(cli):
    assert cli("fit", "--config", "config.yaml", "--output", "new.ckpt").status == 0
    assert CIRRegressor.load_from_checkpoint("new.ckpt").predict_interval("new.csv").shape == (
        12,
        2,
    )
    old = yaml.safe_load(Path("config.yaml").read_text())
    new = yaml.safe_load(cli("fit", "--config", "config.yaml", "--print_config").out)
    for part in ("model", "data"):
        assert old[part].items() <= new[part].items()


def test_the_state_of_a_network_of_your_own_loads():
    stored = torch.load("own-network.pt", weights_only=True)
    own = torch.nn.ModuleDict({"layer": QuantileLayer(2, 20), "head": ConformalHead()})
    own.load_state_dict(stored["state_dict"])
    bounds = own["head"].interval(own["layer"](stored["x"]), groups=stored["groups"])
    torch.testing.assert_close(bounds, stored["bounds"], rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "positional", "named"),
    [
        ("CIRRegressor", "alpha method", "rate confidence group_by lower_bound upper_bound"),
        (
            "CIRRegressor.load_from_checkpoint",
            "checkpoint_path map_location",
            "strict weights_only",
        ),
        ("CIRRegressor.predict_interval", "self rows alpha", ""),
        ("CIRRegressor.predict_set", "self rows alpha", ""),
        ("CIRRegressor.predict_quantiles", "self rows", ""),
        ("TabularDataModule", "path target", "ignore categorical calibration_path seed"),
        ("CIRCalibration", "datamodule output monitor", ""),
        ("ConformalHead", "alpha method rate confidence", ""),
        ("ConformalHead.calibrate", "self edges y alpha groups", ""),
        ("ConformalHead.interval", "self edges alpha groups", ""),
        ("ConformalHead.sets", "self edges alpha groups", ""),
        ("QuantileLayer", "in_features bins", ""),
        ("QuantileLayer.start_at", "self y", ""),
        ("pinball_loss", "edges y", ""),
        ("IntervalScore", "alpha", ""),
        ("worst_slab_coverage", "x bounds y", "share directions seed"),
    ],
)
def test_arguments_keep_their_names_and_places(name, positional, named):
    found = cirlight
    for part in name.split("."):
        found = getattr(found, part)
    parameters = list(inspect.signature(found).parameters)
    assert parameters[: len(positional.split())] == positional.split()
    assert set(named.split()) <= set(parameters)
