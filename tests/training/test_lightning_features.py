"""Lightning's hooks, flags and callbacks do with cirlight what they do with any module."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import fsspec
import pytest
import torch
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    LearningRateFinder,
    ModelCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from cirlight import CIRCalibration, CirlightWarning, CIRRegressor, InputError, TabularDataModule
from cirlight.common.batch import Batch
from cirlight.conformal.ranks import rank
from cirlight.evaluation.metrics import covered
from cirlight.model.prediction import IntervalRequest
from examples import images
from tests.support import QUIET, fit, homes

NEW = homes(40, seed=1)


def trainer_with(*callbacks, **settings):
    saving = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    settings = {**QUIET, "enable_checkpointing": saving, "max_epochs": 3, **settings}
    return Trainer(callbacks=list(callbacks), **settings)


def small(**settings):
    return CIRRegressor(**{"hidden_size": 16, **settings})


def table(rows=300, kind=TabularDataModule, **settings):
    return kind(homes(rows).drop("id"), "price", **settings)


def noise(**settings):
    """Nothing to learn, so that the best epoch is not the last."""
    rows = homes(200).drop("id").with_columns(price=torch.randn(200).numpy())
    return TabularDataModule(rows, "price", **settings)


def validation_loss(network, rows):
    batch = Batch(rows.x, rows.y[:, None])
    return float(network.validation_loss(network(batch), batch).detach())


def assert_exactly_calibrated(model, x, y):
    assert covered(model.predict_interval(x), y).sum() == rank(len(y), 0.1)


@pytest.mark.parametrize("hook", ["on_before_batch_transfer", "on_after_batch_transfer"])
@pytest.mark.parametrize("owner", ["datamodule", "module"])
def test_batch_hooks_reach_the_encodings_and_the_scores_but_augment_neither(hook, owner):
    def change(self, batch, dataloader_idx):
        x = batch[0] * 1000
        return x + self.trainer.training * torch.randn_like(x), batch[1]

    kinds = {"datamodule": TabularDataModule, "module": CIRRegressor}
    kinds[owner] = type("Hooked", (kinds[owner],), {hook: change})
    model, data = kinds["module"](hidden_size=16), kinds["datamodule"](rows=600)
    with pytest.warns(CirlightWarning, match="predict_interval does not"):
        trainer_with(CIRCalibration()).fit(model, data)
    held = data.calibration_dataloader()
    assert 400 < model.network.encoder.numbers.centre[0] < 600
    bounds = model.model.predict(held.x * 1000, [IntervalRequest(0.1)]).bounds[0]
    assert covered(bounds, held.y).sum() == rank(120, 0.1)


@pytest.mark.parametrize(
    "averaging",
    [list, lambda: [WeightAveraging()], lambda: [EMAWeightAveraging(decay=0.7)]],
    ids=["ours", "WeightAveraging", "EMAWeightAveraging"],
)
def test_the_validated_average_is_what_is_calibrated_and_saved(averaging):
    class Watcher(Callback):
        losses = ()

        def on_validation_end(self, trainer, module):
            self.losses += (float(trainer.callback_metrics["val_loss"]),)

    model, data, seen = small(), noise(), Watcher()
    trainer = trainer_with(CIRCalibration(), seen, *averaging(), max_epochs=8)
    trainer.fit(model, data)
    rows, held = data.val_dataloader(), data.calibration_dataloader()
    untuned = copy.deepcopy(model.network)
    untuned.readouts[0].blend.assign(weights=torch.ones(3, 1, 1) / 3)
    untuned.readouts[0].interpolation.assign(level_stretch=torch.zeros(3))
    assert validation_loss(untuned, rows) == pytest.approx(min(seen.losses[1:]))
    trainer.save_checkpoint("saved.ckpt")
    assert_exactly_calibrated(CIRRegressor.load_from_checkpoint("saved.ckpt"), held.x, held.y)


def test_stochastic_weight_averaging_has_the_last_word():
    averaging, model, data = StochasticWeightAveraging(1e-2, 2, 1), small(), table()
    trainer_with(CIRCalibration(), averaging, max_epochs=5).fit(model, data)
    average = averaging.state_dict()["average_model_state"]
    assert all(weight.equal(average[name]) for name, weight in model.named_parameters())
    assert_exactly_calibrated(model, *next(iter(data.calibration_dataloader())))


@pytest.mark.parametrize("method", ["validate", "test", "predict"])
@pytest.mark.filterwarnings("ignore:.*was called without a model")
def test_later_runs_of_the_trainer_keep_the_calibrated_model(method):
    model, data, calibration = small(patience=99), noise(), CIRCalibration()
    trainer = trainer_with(calibration, ModelCheckpoint("epochs"), max_epochs=12)
    trainer.fit(model, data)
    assert calibration.state_dict()["epoch"] < 11
    before = model.predict_interval(NEW)
    getattr(trainer, method)(datamodule=data)
    assert model.predict_interval(NEW).equal(before)


@pytest.mark.parametrize("weights_only", [False, True])
def test_an_epochs_checkpoint_has_its_own_weights_and_is_calibrated_for_a_test(weights_only):
    saver = ModelCheckpoint("epochs", "{epoch}", "val_loss", save_top_k=-1)
    saver.save_weights_only = weights_only
    model, data, trainer = small(), table(), trainer_with(CIRCalibration(), saver)
    trainer.fit(model, data)
    first, rows = CIRRegressor.load_from_checkpoint("epochs/epoch=0.ckpt"), data.val_dataloader()
    loss = validation_loss(first.network, rows)
    losses = {Path(path).stem: float(value) for path, value in saver.best_k_models.items()}
    assert loss == pytest.approx(losses["epoch=0"])
    assert loss != pytest.approx(losses["epoch=1"])
    trainer.test(model, data, ckpt_path="epochs/epoch=0.ckpt", verbose=False)
    assert model.predict_quantiles(NEW).equal(first.predict_quantiles(NEW))
    assert_exactly_calibrated(model, *next(iter(data.calibration_dataloader())))


def test_weights_that_go_on_training_lose_their_scores():
    trainer = trainer_with(CIRCalibration(), max_epochs=1)
    trainer.fit(small(), table())
    trainer.save_checkpoint("saved.ckpt")
    model, saver = small(alpha=0.2), ModelCheckpoint(".", "later")
    trainer_with(saver).fit(model, table(), ckpt_path="saved.ckpt")
    for later in (model, CIRRegressor.load_from_checkpoint("later.ckpt")):
        assert (later.head.calibrated, later.head.alpha) == (False, 0.2)


def test_a_resumed_fit_ends_where_an_unbroken_one_does():
    def run(**resume):
        torch.manual_seed(0)
        model, saver = small(dropout=0), ModelCheckpoint("epochs", "{epoch}", save_top_k=-1)
        trainer_with(CIRCalibration(), saver, max_epochs=4).fit(model, table(), **resume)
        return model.predict_interval(NEW)

    torch.testing.assert_close(run(), run(ckpt_path="epochs/epoch=1.ckpt"))


def test_a_loaded_model_is_tested_on_the_rows_that_its_fit_held_out():
    model, data = fit(homes(300).drop("id"), "price", output="model.ckpt")
    held = data.test_dataloader()
    [figures] = trainer_with().test(small(hidden_size=32), table(), "model.ckpt", verbose=False)
    assert figures["test_mean_width"] == pytest.approx(model.predict_interval(held.x).diff().mean())


def test_so_is_one_that_was_fitted_on_synthetic_rows():
    model, data = fit()
    [figures] = trainer_with().test(model, TabularDataModule(rows=600), verbose=False)
    expected = model.predict_interval(data.test_dataloader().x).diff().mean()
    assert figures["test_mean_width"] == pytest.approx(expected)


def test_every_earlier_training_table_is_remembered():
    model, other = small(), TabularDataModule(homes(300, 5).drop("id"), "price")
    for data in (table(seed=0), other):
        trainer_with(CIRCalibration(), max_epochs=1).fit(model, data)
    with pytest.warns(CirlightWarning, match="calibration set repeat training rows"):
        trainer_with(CIRCalibration(), max_epochs=1).fit(model, table(seed=1))


def test_urls_are_written_and_read_through_fsspec():
    model, _ = fit(output="memory://runs/a/model.ckpt")
    loaded = CIRRegressor.load_from_checkpoint("memory://runs/a/model.ckpt")
    assert loaded.predict_interval([[0.5]]).equal(model.predict_interval([[0.5]]))
    fit(trainer={"default_root_dir": "memory://runs/b"})
    assert fsspec.filesystem("memory").exists("runs/b/calibrated.ckpt")
    assert not list(Path().iterdir())
    with pytest.raises(InputError, match="Cannot open nowhere://m.ckpt"):
        fit(output="nowhere://m.ckpt")


def test_fast_dev_run_saves_nothing(cli):
    result = cli("fit", "--data.rows", 300, "--trainer.fast_dev_run", "true", "--output", "m.ckpt")
    assert (result.status, list(Path().iterdir())) == (0, [])


def test_lr_find_sweeps_and_its_suggestion_is_used():
    def last_loss(least, most):
        torch.manual_seed(0)
        return (
            Tuner(trainer_with())
            .lr_find(small(), datamodule=table(), num_training=40, min_lr=least, max_lr=most)
            .results["loss"][-1]
        )

    assert last_loss(1e-2, 3e-2) < 0.95 * last_loss(1e-9, 1e-8)
    assert last_loss(1, 1e9) > last_loss(1e-9, 1e-8)  # and a sweep may diverge
    model = small(learning_rate=1e-9)
    trainer = trainer_with(LearningRateFinder(1e-4, 1e-1, 30), max_epochs=6)
    trainer.fit(model, table())
    assert trainer.optimizers[0].param_groups[0]["lr"] > 0.09 * model.hparams.learning_rate > 1e-6


def test_a_subclass_trains_and_keeps_its_own_state():
    class Extended(CIRRegressor):
        def __init__(self, **settings):
            super().__init__(**settings)
            self.register_buffer("offset", torch.zeros(1))
            self.gain = nn.Parameter(torch.zeros(1))

        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) + (self.gain - 1).square().sum()

    model = Extended(hidden_size=16)
    model.offset += 7
    trainer_with(CIRCalibration(output="model.ckpt")).fit(model, table())
    loaded = Extended.load_from_checkpoint("model.ckpt")
    assert loaded.offset == 7
    assert loaded.gain == model.gain > 0
    assert (
        Extended.load_from_checkpoint(Path(__file__).parents[1] / "stored/format-1.ckpt").gain == 0
    )


@pytest.mark.parametrize(
    ("settings", "epochs"),
    [({"min_epochs": 25}, 25), ({"min_steps": 26}, 26), ({"max_epochs": -1}, 30), ({}, 4)],
)
def test_the_trainers_limits_win_over_the_plan(settings, epochs, monkeypatch):
    class Stop(Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.should_stop = trainer.current_epoch == 29

    monkeypatch.setattr("cirlight.nn.schedule.planned_epochs", lambda *_: 4)
    trainer = trainer_with(Stop(), **{"max_epochs": None, **settings})
    trainer.fit(small(patience=99), table(100, batch_size=0))
    assert trainer.current_epoch == epochs


@pytest.mark.parametrize(
    ("settings", "epochs"),
    [({"val_check_interval": 0.25}, 4), ({"check_val_every_n_epoch": 5}, 10)],
)
def test_patience_counts_epochs(settings, epochs):
    trainer = trainer_with(max_epochs=50, **settings)
    trainer.fit(small(patience=3, learning_rate=1e-12), table(100, batch_size=15))
    assert trainer.current_epoch == epochs


@pytest.mark.parametrize("limits", [{"max_epochs": 2}, {"max_epochs": None, "max_steps": 9}])
def test_a_loader_may_have_no_length(limits):
    x = torch.rand(400, 2)
    y = x.sum(1) + torch.randn(400) / 10

    class Stream(IterableDataset):
        def __iter__(self):
            return zip(x[:300], y[:300], strict=True)

    data = LightningDataModule.from_datasets(Stream(), batch_size=50)
    data.calibration_dataloader = partial(DataLoader, TensorDataset(x[300:], y[300:]), 30)
    model, trainer = small(), trainer_with(CIRCalibration(), **limits)
    trainer.fit(model, data)
    assert trainer.global_step == limits.get("max_steps", 12)
    assert_exactly_calibrated(model, x[300:], y[300:])


@pytest.mark.parametrize("rows", [30, 300])
@pytest.mark.parametrize("name", ["val_mean_width", "val_coverage"])
def test_every_curve_can_be_monitored(name, rows):
    stopper = EarlyStopping(name)
    with warnings.catch_warnings(action="ignore", category=CirlightWarning):
        trainer_with(stopper).fit(small(), table(rows))
    assert 0 <= stopper.best_score < torch.inf


def test_weights_only_false_opens_a_trusted_checkpoint():
    class Noting(images.Areas):
        def on_save_checkpoint(self, stored):
            stored["folder"] = Path("a")

    saver = ModelCheckpoint(".", "last", every_n_train_steps=1)
    trainer_with(CIRCalibration(), saver, max_steps=1).fit(Noting(), images.Discs())
    with pytest.raises(InputError, match="pass weights_only=False"):
        trainer_with(CIRCalibration()).fit(Noting(), images.Discs(), ckpt_path="last.ckpt")
    trainer = trainer_with(CIRCalibration(), ModelCheckpoint("."), max_steps=2)
    trainer.fit(Noting(), images.Discs(), ckpt_path="last.ckpt", weights_only=False)
    assert trainer.global_step == 2
    with pytest.raises(InputError, match="refuses them even with that argument"):
        CIRRegressor.load_from_checkpoint("last.ckpt", weights_only=False)


def test_predicting_changes_no_state_so_threads_and_copies_agree():
    model, _ = fit(homes(300), "price", dropout=0.5)
    modes, rows = [], NEW.drop_nulls()
    alone = model.train().predict_interval(rows)
    for same in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert same.predict_interval(rows).equal(alone)
    model.network.register_forward_pre_hook(lambda network, _: modes.append(network.training))
    with ThreadPoolExecutor(4) as pool:
        assert all(b.equal(alone) for b in pool.map(model.predict_interval, [rows] * 20))
    assert modes == [True] * 20
