"""A forecaster trains on with its held-out rows, and no figure comes from those weights."""

import copy
import json
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback

from cirlight import CIRCalibration, CIRRegressor, TabularDataModule
from cirlight.training import train_on
from tests.support import QUIET, fit
from tests.timeseries.tables import SALES, days


def weights(model):
    return copy.deepcopy(model.network.state_dict())


def same(ours, theirs):
    return ours.keys() == theirs.keys() and all(ours[name].equal(theirs[name]) for name in ours)


def spoilt(model):
    """A copy whose final weights are worthless."""
    model = copy.deepcopy(model)
    with torch.no_grad():
        for parameter in model.network.parameters():
            parameter.normal_()
    return model


def figures(model, rows):
    return Trainer(**QUIET).test(model, TabularDataModule(rows), verbose=False)


@pytest.fixture(scope="module")
def short_fit():
    """A fit, and the model as it was before it trained on."""
    before = []
    finish = train_on.finish

    def spy(trainer, model, settings):
        before.append(copy.deepcopy(model.state_dict()))
        finish(trainer, model, settings)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(train_on, "finish", spy)
        torch.manual_seed(0)
        model, _ = fit(days(0, 60), "sold", data=SALES | {"seed": 0, "test_size": 0})
    return model, before[0]


def test_training_on_changes_the_weights_and_keeps_the_tested_ones(short_fit):
    model, before = short_fit
    after = model.model.state_dict()
    changed = {name for name in before if not before[name].equal(after[name])}
    assert any(name.startswith("table.network.") for name in changed)
    assert all(name.startswith(("table.network.", "history.")) for name in changed)
    for name, tested in model.model.tested_weights.items():
        assert tested.equal(before[f"table.network.{name}"])


def test_both_sets_of_weights_are_stored(fitted_shops, shops):
    fitted, _ = fitted_shops
    shops.save("again.ckpt")
    for loaded in (shops, CIRRegressor.load_from_checkpoint("again.ckpt")):
        assert same(weights(loaded), weights(fitted))
        assert same(loaded.model.tested_weights, fitted.model.tested_weights)
        assert not same(weights(loaded), loaded.model.tested_weights)


@pytest.mark.filterwarnings("ignore:.*better than the model")
def test_only_the_training_table_is_tested_with_the_tested_weights(fitted_shops, shops):
    fitted, _ = fitted_shops
    other = spoilt(shops)
    assert figures(other, days(0, 300)) == figures(copy.deepcopy(fitted), days(0, 300))
    assert figures(other, days(300, 330)) != figures(shops, days(300, 330))


def test_the_report_and_a_new_calibration_on_that_table_use_them_too(shops, cli):
    days(0, 300).write_parquet("t.parquet")
    other = spoilt(shops)
    other.save("m.ckpt")
    words = ["--ckpt_path", "m.ckpt", "--data.path", "t.parquet"]
    assert "87 latest rows" in cli("test", *words, "--output", "r.json").out
    report = json.loads(Path("r.json").read_text())
    of_the_fit = shops.table_model.findings["held_out"]
    assert report["median_error"] == pytest.approx(of_the_fit["median_error"])

    assert cli("calibrate", *words, "--output", "c.ckpt").status == 0
    calibrated = CIRRegressor.load_from_checkpoint("c.ckpt")
    assert same(weights(calibrated), weights(other))
    torch.testing.assert_close(
        calibrated.head.calibration.scores.side_steps, shops.head.calibration.scores.side_steps
    )


@pytest.mark.parametrize("resumed", [False, True])
def test_another_fit_starts_from_the_tested_weights(short_fit, resumed):
    fitted, _ = short_fit
    fitted.trainer.save_checkpoint("whole.ckpt")
    model = CIRRegressor.load_from_checkpoint("whole.ckpt")
    starts = []
    spy = LambdaCallback(on_train_start=lambda _, module: starts.append(weights(module)))
    epochs = 3 if resumed else 1
    trainer = Trainer(callbacks=[spy, CIRCalibration(save=False)], max_epochs=epochs, **QUIET)
    data = TabularDataModule(days(0, 60), "sold", **SALES, seed=0, test_size=0)
    trainer.fit(model, data, ckpt_path="whole.ckpt" if resumed else None)
    assert same(starts[0], fitted.model.tested_weights)
    assert not same(model.model.tested_weights, weights(model))
