"""Checkpoints open in later versions, and a bad one does no harm."""

import io
import pickle
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from polars.testing import assert_frame_equal

from cirlight import CIRRegressor, InputError
from cirlight.checkpoint import FORMAT_KEY, FORMAT_VERSION
from tests.support import fit, homes

STORED = Path(__file__).parent / "stored"
COLUMNS = "model.network.encoder.numbers.columns"


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_checkpoint_of_each_format_gives_its_intervals(version):
    """These files were written by the version that introduced each format. Never rewrite them."""
    model = CIRRegressor.load_from_checkpoint(STORED / f"format-{version}.ckpt")
    rows = pl.read_csv(STORED / f"format-{version}.csv")
    for alpha, ends in ((None, ["lower_90", "upper_90"]), (0.2, ["lower_80", "upper_80"])):
        np.testing.assert_allclose(model.predict_interval(rows, alpha), rows[ends], rtol=1e-5)


def test_a_format_3_model_of_two_targets_in_folds_gives_its_joint_intervals():
    model = CIRRegressor.load_from_checkpoint(STORED / "several-3.ckpt")
    rows = pl.read_csv(STORED / "several-3.csv")
    bounds = model.predict_interval(rows, joint=True).flatten(1)
    np.testing.assert_allclose(bounds, rows.select("^.*_(lower|upper)$"), rtol=1e-5)


def test_a_format_3_forecaster_gives_its_forecast_and_totals():
    forecast = CIRRegressor.load_from_checkpoint(STORED / "forecaster-3.ckpt").forecast(total=True)
    stored = pl.read_csv(STORED / "forecaster-3.csv", schema=forecast.schema)
    assert_frame_equal(forecast, stored, rel_tol=1e-4)


def test_a_reloaded_model_is_the_same_model():
    model, _ = fit(
        homes(300), "price", output="model.ckpt", alpha=np.float32(0.2), bins=np.int64(20)
    )
    assert torch.load("model.ckpt", weights_only=True)[FORMAT_KEY] == FORMAT_VERSION
    for source in ("model.ckpt", io.BytesIO(Path("model.ckpt").read_bytes())):
        loaded = CIRRegressor.load_from_checkpoint(source)
        assert loaded.predict_interval(homes(50)).equal(model.predict_interval(homes(50)))
    other = CIRRegressor.load_from_checkpoint("model.ckpt", alpha=0.3)
    assert other.predict_interval(homes(50)).equal(model.predict_interval(homes(50), 0.3))
    with pytest.raises(InputError, match="method cannot change"):
        CIRRegressor.load_from_checkpoint("model.ckpt", method="cqr")


def test_loading_says_nothing(trained, notes):
    CIRRegressor.load_from_checkpoint(trained / "model.ckpt")
    assert notes.text == ""


@pytest.mark.parametrize(
    ("map_location", "device"),
    [
        ({"cpu": "meta"}, "meta"),
        ({"cuda:0": "cpu"}, "cpu"),
        (lambda storage, _: storage, "cpu"),
        (lambda storage, _: torch.UntypedStorage(storage.nbytes(), device="meta"), "meta"),
    ],
)
def test_a_dict_or_a_function_as_map_location_takes_effect(map_location, device):
    model = CIRRegressor.load_from_checkpoint(STORED / "format-3.ckpt", map_location)
    assert {parameter.device.type for parameter in model.parameters()} == {device}


def test_a_map_location_that_does_not_say_where_the_cpu_goes_is_refused():
    with pytest.raises(InputError, match="Give the device itself"):
        CIRRegressor.load_from_checkpoint(STORED / "format-3.ckpt", {"cuda:0": "cuda:1"})


def edited(change):
    def write(good):
        stored = torch.load(good, weights_only=True)
        change(stored)
        torch.save(stored, "bad.ckpt")

    return write


def raw(change):
    return lambda good: Path("bad.ckpt").write_bytes(change(good.read_bytes()))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda good: None, "no checkpoint at"),
        (raw(lambda data: data[: len(data) // 2]), "cut short"),
        (raw(lambda data: data[:30_000] + b"\xff" * 99 + data[30_099:]), "damaged"),
        (raw(lambda data: b""), "not a cirlight checkpoint"),
        (raw(lambda data: pickle.dumps(Payload())), "not a cirlight checkpoint"),
        (edited(lambda s: s.update(extra=Payload())), "not a cirlight checkpoint"),
        (edited(lambda s: s.pop(FORMAT_KEY)), "not a checkpoint of cirlight"),
        (edited(lambda s: s.update({FORMAT_KEY: FORMAT_VERSION + 1})), "newer cirlight.*Upgrade"),
        (edited(lambda s: s["state_dict"].pop("model.network.mlp.first.bias")), "damaged"),
        (edited(lambda s: s["state_dict"].pop("model.head.sizes")), "damaged"),
        (
            edited(lambda s: s["state_dict"][COLUMNS].add_(99)),
            "damaged",
        ),
        (edited(lambda s: s["hyper_parameters"].update(hidden_size=16_000)), "does not hold"),
    ],
)
def test_a_bad_checkpoint_is_refused(spoil, message, trained):
    spoil(trained / "model.ckpt")
    with pytest.raises(InputError, match=message):
        CIRRegressor.load_from_checkpoint("bad.ckpt", weights_only=False)
    assert not Path("ran").exists()


def test_nothing_that_a_checkpoint_names_is_imported(trained, monkeypatch):
    Path("planted.py").write_text("def build(*_, **__): ...")
    monkeypatch.syspath_prepend(".")
    named = {"_instantiator": "planted.build", "_class_path": "planted.build"}
    edited(lambda stored: stored["hyper_parameters"].update(named))(trained / "model.ckpt")
    assert CIRRegressor.load_from_checkpoint("bad.ckpt").head.calibrated
    assert "planted" not in sys.modules


def test_a_stored_and_updated_forecaster_forecasts_the_same():
    stored = STORED / "forecaster-2"
    model, expected = (
        CIRRegressor.load_from_checkpoint(f"{stored}.ckpt"),
        pl.read_csv(f"{stored}.csv"),
    )
    found = model.forecast().with_columns(one_side=model.forecast(side="upper")["upper"])
    np.testing.assert_allclose(found["median"], expected["median"], rtol=1e-4)
    np.testing.assert_allclose(*(f.filter(lead=1)[:, 3:] for f in (found, expected)), rtol=1e-4)
