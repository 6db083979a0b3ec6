"""The weights and the threshold of a checkpoint belong together."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from cirlight import CIRCalibration, CIRRegressor, InputError, TabularDataModule
from cirlight.conformal.ranks import rank
from cirlight.evaluation.metrics import covered
from examples import images
from tests.support import QUIET, homes


class BestAtEpochOne(Callback):
    """Logs a metric whose best epoch is the second, and keeps each epoch's output layer."""

    def __init__(self):
        self.weights = {}

    def on_validation_epoch_end(self, trainer, module):
        module.log("staged", abs(trainer.current_epoch - 1.0))
        self.weights[trainer.current_epoch] = module.network.mlp.third.weight.detach().clone()


def run(epochs, *callbacks, resume=None, monitor="staged", **data):
    model, table = CIRRegressor(hidden_size=16), TabularDataModule(**{"rows": 600, **data})
    callbacks = [*callbacks, CIRCalibration(output="model.ckpt", monitor=monitor)]
    settings = {**QUIET, "enable_checkpointing": True, "max_epochs": epochs}
    Trainer(callbacks=callbacks, **settings).fit(model, table, ckpt_path=resume)
    return CIRRegressor.load_from_checkpoint("model.ckpt"), table


def assert_belong_together(model, table, weights):
    held = table.calibration_dataloader()
    assert model.network.mlp.third.weight.equal(weights)
    assert covered(model.predict_interval(held.x), held.y).sum() == rank(len(held.y), 0.1)


def test_the_best_epoch_is_saved_when_it_is_not_the_last():
    seen = BestAtEpochOne()
    model, table = run(4, seen)
    assert not seen.weights[1].equal(seen.weights[3])
    assert_belong_together(model, table, seen.weights[1])


@pytest.mark.parametrize("epochs", [3, 5])
def test_the_best_epoch_and_the_split_survive_a_resume(epochs, monkeypatch):
    seen = BestAtEpochOne()
    _, table = run(3, seen, ModelCheckpoint(".", "last"))
    Path("model.ckpt").unlink()
    monkeypatch.setenv("PL_GLOBAL_SEED", "5")
    model, _ = run(epochs, BestAtEpochOne(), ModelCheckpoint(".", "last"), resume="last.ckpt")
    assert_belong_together(model, table, seen.weights[1])


def test_a_resume_on_another_split_is_refused():
    run(1, ModelCheckpoint(".", "last"))
    with pytest.raises(InputError, match="another table, or another split"):
        run(2, ModelCheckpoint(".", "last"), resume="last.ckpt", test_size=7)


def test_an_unfinished_checkpoint_names_the_command_that_calibrates_it():
    run(1, ModelCheckpoint(".", "last"))
    with pytest.raises(InputError, match="cirlight calibrate --ckpt_path last.ckpt --data.path"):
        CIRRegressor.load_from_checkpoint("last.ckpt").predict_interval(torch.rand(2, 1))


@pytest.mark.parametrize("set_up", [False, True])
def test_a_separate_datamodule_is_used_whole(set_up):
    rows, model = homes(211, seed=1), CIRRegressor(hidden_size=16)
    separate = TabularDataModule(rows.select(reversed(rows.columns)), "price")
    if set_up:
        separate.setup("fit")
    callback = CIRCalibration(separate)
    table = TabularDataModule(homes(300), "price", calibration_size=0)
    Trainer(callbacks=[callback], max_epochs=1, **QUIET).fit(model, table)
    assert covered(model.predict_interval(rows), rows["price"]).sum() == rank(211, 0.1)
    assert Path("calibrated.ckpt").exists()


def test_what_would_fail_at_the_end_is_refused_at_the_start():
    class Headless(images.Areas):
        def __init__(self):
            super().__init__()
            del self.head

    for model, data, message in (
        (Headless(), images.Discs(), "holds no ConformalHead"),
        (images.Areas(), LightningDataModule.from_datasets([1]), "calibration_dataloader"),
        (CIRRegressor(), TabularDataModule(rows=99, calibration_size=0), "no calibration rows"),
    ):
        trainer = Trainer(callbacks=[CIRCalibration()], max_epochs=1, **QUIET)
        with pytest.raises(InputError, match=message):
            trainer.fit(model, data)
        assert trainer.global_step == 0


def test_a_network_of_your_own(tmp_path):
    coverage, width = images.main(tmp_path)
    assert 0.87 < coverage < 0.93
    assert width < 0.13  # with no picture to look at, 0.23


def test_groups_in_the_batches_of_your_own_datamodule():
    pictures, areas = images.discs(200)
    groups, model, data = torch.arange(200) % 2, images.Areas(), images.Discs()
    data.calibration_dataloader = lambda: [(pictures, areas, groups)]
    Trainer(callbacks=[CIRCalibration()], max_steps=2, **QUIET).fit(model, data)
    hits = covered(model.head.interval(model.eval()(pictures), groups=groups), areas)
    assert hits[::2].sum() == hits[1::2].sum() == rank(100, 0.1)
