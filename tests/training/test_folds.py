"""Fits in folds, and each feature beside them."""

import copy
import json
import pickle

import numpy as np
import polars as pl
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cirlight import (
    CIRCalibration,
    CirlightWarning,
    CIRRegressor,
    InputError,
    IntervalRegressor,
    TabularDataModule,
)
from cirlight.model.graph import IntervalGraph
from cirlight.model.prediction import IntervalRequest
from tests.support import QUIET, SMALL, fit, homes

pytestmark = pytest.mark.filterwarnings("ignore:.*unlike the training rows")

TABLE = homes(300).drop("id")
NEW = homes(2000, seed=1).drop("id")
THREE = {"folds": 3, "seed": 0}


def share(bounds, y):
    y = y.to_torch()
    return float(((bounds[:, 0] <= y) & (y <= bounds[:, 1])).double().mean())


def fit_folds(table=TABLE, data=(), **settings):
    torch.manual_seed(0)
    return fit(table, "price", data=THREE | dict(data), hidden_size=16, **settings)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("folds")
    TABLE.write_csv(folder / "homes.csv")
    NEW.write_csv(folder / "new.csv")
    fit_folds(folder / "homes.csv", output=folder / "model.ckpt", epochs=6)
    return folder


@pytest.fixture
def folded(folder):
    return CIRRegressor.load_from_checkpoint(folder / "model.ckpt")


@pytest.mark.parametrize("alpha", [0.1, 0.3])
@pytest.mark.parametrize("side", [None, "upper", "lower"])
def test_the_bounds_are_the_medians_of_the_folds_and_cover(folded, alpha, side):
    bounds = folded.predict_interval(NEW, alpha, side=side)
    x = folded.model.read(NEW)
    request = IntervalRequest(alpha, side)
    votes = [fold.predict(x, [request]).bounds[0] for fold in folded.table_model.learners]
    assert len(votes) == 3
    assert bounds.equal(torch.stack(votes).median(0).values)
    assert share(bounds, NEW["price"]) == pytest.approx(1 - alpha, abs=0.06)


def test_intervals_are_nested_and_chances_fall(folded):
    wide, narrow = (folded.predict_interval(NEW, alpha) for alpha in (0.05, 0.2))
    assert (wide[:, 0] <= narrow[:, 0]).all()
    assert (wide[:, 1] >= narrow[:, 1]).all()
    low, high = (folded.predict_probability(NEW, above) for above in (250, 300))
    assert (low >= high).all()
    assert float(high.mean()) == pytest.approx((NEW["price"] > 300).mean(), abs=0.05)
    assert (folded.predict_quantiles(NEW).diff() >= 0).all()


def test_a_fold_s_targets_change_nothing_in_the_model_that_calibrates_on_it():
    """Not its weights, its epoch, its blend or its limits, though they upset the other models."""
    before, data = fit_folds(epochs=5)
    own = data.table.fingerprint.split.fold_parts()[1].calibration.numpy()
    prices = TABLE["price"].to_numpy().copy()
    prices[own] = -3 * prices[own]
    after, _ = fit_folds(TABLE.with_columns(price=prices), epochs=5)
    pairs = list(zip(before.table_model.learners, after.table_model.learners, strict=True))
    x = before.model.read(NEW)
    assert [old.edges(x).equal(new.edges(x)) for old, new in pairs] == [False, True, False]
    old, new = pairs[1]
    torch.testing.assert_close(old.network.state_dict(), new.network.state_dict(), rtol=0, atol=0)
    assert old.description.target == new.description.target


def test_each_fold_goes_back_to_its_own_best_epoch():
    validated = []

    def last_layers(module):
        return [fold.network.mlp.third for fold in module.table_model.learners]

    def note_weights(trainer, module, batch, index):
        if index == 0:
            validated.append([layer.weight.clone() for layer in last_layers(module)])

    def spoil_the_second(trainer, module):
        last_layers(module)[1].bias.data[:, 0] += 2 * trainer.current_epoch

    callback = LambdaCallback(
        on_validation_batch_start=note_weights, on_train_epoch_start=spoil_the_second
    )
    trainer = {"callbacks": [callback], "num_sanity_val_steps": 0}
    model, _ = fit_folds(epochs=2, learning_rate=0.001, trainer=trainer)
    for fold, (layer, epoch) in enumerate(zip(last_layers(model), [1, 0, 1], strict=True)):
        assert layer.weight.equal(validated[epoch][fold])
        assert not layer.weight.equal(validated[1 - epoch][fold])


def test_one_command_says_its_promise_and_fills_tensorboard(cli, folder):
    table = ("--data.path", folder / "homes.csv", "--data.target", "price")
    result = cli("fit", *table, "--data.folds", 5, *SMALL, "--output", "five.ckpt")
    assert "Rows: 300 in 5 folds, which all train and calibrate, and 0 test." in result.out
    assert "weaker: at least 83.3% of new rows are covered, and about 90% is usual" in result.out
    assert "Each fold's model on its own fold: mean width" in result.out
    assert "usually gives better" not in result.out
    events = EventAccumulator("lightning_logs/version_0").Reload()
    for curve in ("train_loss", "val_loss", "val_coverage", "folds/val_loss_5"):
        assert len(events.Scalars(curve)) == 2
    assert events.Histograms("calibration/scores")[0].histogram_value.num == 300
    assert "5 folds, which promise 83.3%" in cli("inspect", "--ckpt_path", "five.ckpt").out
    assert IntervalRegressor.load("five.ckpt").folds == 5


@pytest.mark.parametrize(
    ("rows", "settings", "is_told"),
    [(300, {}, True), (2000, {}, False), (40, {}, False), (300, {"confidence": 0.9}, False)],
)
def test_a_small_table_is_told_of_folds(notes, rows, settings, is_told):
    fit(homes(rows).drop("id"), "price", epochs=1, hidden_size=8, **settings)
    assert ("folds=5 usually gives better intervals" in notes.text) == is_told


def test_the_report_gives_the_weaker_promise(cli, folder):
    words = ("test", "--ckpt_path", folder / "model.ckpt", "--data.path", folder / "new.csv")
    assert "usual with folds: 90%; promised: 85.0%" in cli(*words, "--output", "r.json").out
    with open("r.json") as file:
        figures = json.load(file)
    assert (figures["folds"], figures["calibration_rows"]) == (3, 300)
    assert figures["promised_coverage"] == pytest.approx(0.85)


def test_calibrate_on_new_rows_gives_back_the_full_promise(cli, folder, folded):
    NEW[:199].write_csv("recent.csv")
    words = ("--ckpt_path", folder / "model.ckpt", "--data.path", "recent.csv")
    result = cli("calibrate", *words, "--method", "cir_set", "--output", "full.ckpt")
    assert "on 199 rows: the true coverage probably" in result.out
    assert result.err == ""
    full = CIRRegressor.load_from_checkpoint("full.ckpt", confidence=0.9)
    assert full.predict_quantiles(NEW).equal(folded.predict_quantiles(NEW))
    assert len(full.predict_set(NEW[:3])) == 3

    cli("calibrate", *words, "--output", "full.ckpt")
    full = CIRRegressor.load_from_checkpoint("full.ckpt")
    assert share(full.predict_interval(NEW[:199]), NEW["price"][:199]) == 180 / 199
    full.update(NEW[199:300])


def test_calibrate_on_the_training_table_keeps_the_folds(cli, folder, folded):
    words = ("--ckpt_path", folder / "model.ckpt", "--output", "again.ckpt")
    result = cli("calibrate", *words, "--data.path", folder / "homes.csv")
    assert "each fold is calibrated on its own rows again" in result.err
    again = CIRRegressor.load_from_checkpoint("again.ckpt")
    assert again.predict_interval(NEW).equal(folded.predict_interval(NEW))
    TABLE.reverse().write_csv("reversed.csv")
    result = cli("calibrate", *words, "--data.path", "reversed.csv")
    assert "100% of the rows of reversed.csv repeat training rows" in result.err


def test_groups_are_covered_and_a_small_one_is_named_once():
    rare = pl.when(pl.int_range(pl.len()) < 15).then(pl.lit("Ely")).otherwise("town")
    model, _ = fit_folds(homes(600).drop("id").with_columns(town=rare), group_by="town")
    for _, rows in NEW.group_by("town"):
        assert share(model.predict_interval(rows), rows["price"]) > 0.83
    with pytest.warns(CirlightWarning, match="'Ely'.*9 calibration rows in each fold") as caught:
        model.predict_interval(NEW.with_columns(town=rare))
    assert len(caught) == 1


def test_units_and_weights(notes):
    owners = TABLE.with_columns(owner=pl.int_range(300) // 3)
    fit_folds(owners, data={"unit": "owner"})
    assert "on 100 units, in 3 folds" in notes.text
    weight = 1 + 2 * pl.col("garden").cast(float)
    model, _ = fit_folds(TABLE.with_columns(w=weight), data={"weight": "w", "test_size": 30})
    light, heavy = (model.predict_interval(NEW.with_columns(w=w)).diff() for w in (1.0, 9.0))
    assert (light <= heavy).all()
    assert light.mean() < heavy.mean()
    assert "On 30 held-out rows" in notes.text


def test_an_alpha_that_a_fold_cannot_support_is_told_once(folded):
    with pytest.warns(CirlightWarning, match="999 calibration rows in each fold") as caught:
        assert folded.predict_interval(NEW, 0.001).isinf().all()
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_resumed_fit_ends_where_an_unbroken_one_does():
    def run(resume):
        saver = ModelCheckpoint("epochs", "{epoch}", save_top_k=-1)
        options = QUIET | {"enable_checkpointing": True, "max_epochs": 4}
        model = CIRRegressor(hidden_size=8, dropout=0)
        trainer = Trainer(callbacks=[saver, CIRCalibration(save=False)], **options)
        trainer.fit(model, TabularDataModule(TABLE, "price", **THREE), ckpt_path=resume)
        return model.predict_interval(NEW)

    assert run(None).equal(run("epochs/epoch=1.ckpt"))
    trainer = Trainer(callbacks=[CIRCalibration(save=False)], max_epochs=4, **QUIET)
    with pytest.raises(InputError, match="fitted with 3 folds, and can go on only with as many"):
        trainer.fit(
            CIRRegressor.load_from_checkpoint("epochs/epoch=1.ckpt"),
            TabularDataModule(TABLE, "price"),
        )
    data = TabularDataModule(TABLE, "price", folds=4)
    with pytest.raises(InputError, match="another split"):
        trainer.fit(CIRRegressor(hidden_size=8), data, ckpt_path="epochs/epoch=1.ckpt")


def test_an_exported_graph_gives_the_same_bounds(cli):
    """The paper's network is the quickest to trace."""
    folded, _ = fit_folds(TABLE.select("area", "price"), output="m.ckpt", recipe="paper")
    assert cli("export", "--ckpt_path", "m.ckpt", "--output", "m.pt2").status == 0
    bounds, _ = torch.export.load("m.pt2").module()(folded.model.read(NEW))
    torch.testing.assert_close(bounds, folded.predict_interval(NEW))


def test_the_graph_of_the_default_network_agrees_before_it_is_traced(folded):
    bounds, _ = (
        IntervalGraph(folded.table_model).eval().requires_grad_(False)(folded.model.read(NEW))
    )
    torch.testing.assert_close(bounds, folded.predict_interval(NEW))


def test_a_state_turns_a_module_into_its_own_kind(folded, model):
    plain_state, expected = copy.deepcopy(model.state_dict()), folded.predict_interval(NEW)
    blank = CIRRegressor()
    blank.load_state_dict(folded.state_dict())
    assert blank.predict_interval(NEW).equal(expected)
    blank.load_state_dict(plain_state)
    assert blank.predict_interval(NEW).equal(model.predict_interval(NEW))


def test_the_estimator_takes_folds():
    x, y = TABLE.drop("price"), TABLE["price"]
    estimator = IntervalRegressor(0.2, folds=np.int64(2), max_epochs=2, hidden_size=8).fit(x, y)
    medians, bounds = estimator.predict(NEW.drop("price"), return_interval=True)
    assert len(estimator.model_.table_model.voters) == 2
    assert share(torch.from_numpy(bounds), NEW["price"]) > 0.78
    assert np.array_equal(pickle.loads(pickle.dumps(estimator)).predict(NEW.drop("price")), medians)


class OwnStep(CIRRegressor):
    def training_step(self, batch, batch_idx):
        return self(batch[0]).mean()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "cir_set"}, "cir_set cannot be combined with folds"),
        ({"confidence": 0.9}, "confidence cannot be combined with folds"),
        ({"patience": 3}, "patience cannot be combined with folds"),
        ({"alpha": 0.008}, "only 100 rows, and 99.2% intervals need 124.*at most 2 folds"),
        ({"trainer": {"gradient_clip_val": 1}}, "gradient_clip_val by norm cannot be combined"),
        ({"trainer": {"callbacks": [EarlyStopping("val_loss")]}}, "EarlyStopping cannot"),
    ],
)
def test_what_is_refused_before_the_fit(settings, message):
    with pytest.raises(InputError, match=message):
        fit_folds(**settings)


def test_what_else_is_refused(folder, folded):
    data = TabularDataModule(TABLE, "price", **THREE)
    with pytest.raises(InputError, match="subclass's own training_step cannot be combined"):
        Trainer(**QUIET).fit(OwnStep(), data)
    separate = CIRCalibration(TabularDataModule(NEW, "price"))
    with pytest.raises(InputError, match="calibration DataModule cannot be combined with folds"):
        Trainer(callbacks=[separate], **QUIET).fit(CIRRegressor(hidden_size=8), data)
    with pytest.raises(InputError, match="update cannot be combined with folds.*calibrate"):
        folded.update(NEW)
    with pytest.raises(InputError, match="confidence cannot be combined with folds"):
        CIRRegressor.load_from_checkpoint(folder / "model.ckpt", confidence=0.9).predict_interval(
            NEW
        )
