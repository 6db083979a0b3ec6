"""CIRRegressor, trained end to end."""

import numpy as np
import polars as pl
import pytest
import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, TensorDataset

from cirlight import (
    CirlightWarning,
    CIRRegressor,
    ConformalHead,
    InputError,
    TabularDataModule,
)
from cirlight.conformal.ranks import rank
from cirlight.data.synthetic import synthetic
from cirlight.evaluation.metrics import covered, widths
from cirlight.nn.schedule import planned_epochs
from tests.support import QUIET, fit, homes


def table(y, **features):
    random = np.random.RandomState(0)
    return pl.DataFrame({**(features or {"x": random.rand(len(y))}), "y": y})


def counts(rows=1500):
    x = np.random.RandomState(0).rand(rows)
    return table(np.random.RandomState(1).poisson(6 * x**4), x=x)


def test_the_default_recipe_covers_and_is_narrow():
    model, _ = fit(
        data={"rows": 12_500, "calibration_size": 10_000, "validation_size": 300, "test_size": 0},
        epochs=None,
        hidden_size=64,
    )
    fresh = synthetic(20_000, seed=9)
    bounds = model.predict_interval(fresh)
    assert 0.89 < covered(bounds, fresh["y"]).double().mean() < 0.91
    assert widths(bounds).mean() < 3.4  # equal tails need 5.3
    assert (
        0
        <= model.trainer.max_epochs - planned_epochs(2200, 18)
        < model.trainer.check_val_every_n_epoch
    )


@pytest.mark.parametrize("method", ["cir", "cir+", "cir_set", "cqr"])
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_the_calibration_rows_are_covered_as_their_rank_says(method, precision):
    """Only if scores and intervals come from the same weights, mode and precision."""
    model, data = fit(method=method, dropout=0.5, trainer={"precision": precision})
    held = data.calibration_dataloader()
    with torch.autocast("cpu"):
        sets = model.train().predict_set(held.x)
    hits = sum(bool(covered(p[None], y[None])) for p, y in zip(sets, held.y, strict=True))
    assert hits == rank(120, 0.1) if method in ("cir+", "cqr") else hits >= rank(120, 0.1)
    assert model.training
    alone = ConformalHead(method=method).calibrate(model.predict_quantiles(held.x), held.y)
    assert alone.interval(model.predict_quantiles(held.x)).equal(model.predict_interval(held.x))


def test_a_row_does_not_depend_on_its_neighbours(model):
    rows = homes(5000, seed=2)
    together = model.predict_quantiles(rows)
    for at in (slice(0, 1), slice(7, 10), slice(4090, 4133)):
        torch.testing.assert_close(model.predict_quantiles(rows[at]), together[at])
    assert model.predict_interval(rows[:0]).shape == (0, 2)


def test_frames_arrays_and_tensors_agree():
    frame = homes(300).select("area", "age", "price")
    model, _ = fit(frame, "price")
    expected, array = model.predict_interval(frame), frame.drop("price").to_numpy()
    for rows in (array, torch.from_numpy(array), array.tolist(), frame.to_numpy()):
        assert model.predict_interval(rows).equal(expected)
    with pytest.raises(InputError, match="needs 2 or 3 of them.*got 1"):
        model.predict_interval(array[:, :1])
    with pytest.raises(InputError, match=r"shape \(rows, columns\).*\(2,\)"):
        model.predict_interval(array[0])


@pytest.mark.filterwarnings("ignore:.*unlike the training rows")
def test_gaps_and_new_categories_are_counted_in_one_line(model, notes):
    rows = homes(3).with_columns(town=pl.Series(["Oslo", None, "York"]), area=None, sold=None)
    assert model.predict_interval(rows).isfinite().all()
    assert notes.messages == [
        "Filled in 7 missing values (in 'area', 'town', 'sold') and 1 unseen category (in 'town')."
    ]


def test_a_column_in_other_units_draws_a_warning(model):
    with pytest.warns(CirlightWarning, match="outside the training range in 'area'"):
        model.predict_interval(homes(9).with_columns(pl.col("area") * 1000))


def test_intervals_at_other_alphas_are_nested(model):
    inner, middle, outer = (model.predict_interval(homes(50), alpha) for alpha in (0.5, None, 0.02))
    for small, large in ((inner, middle), (middle, outer)):
        assert ((large[:, 0] <= small[:, 0]) & (small[:, 1] <= large[:, 1])).all()
    with pytest.warns(CirlightWarning, match="needs at least 999"):
        assert model.predict_interval(homes(2), 0.001).isinf().all()


@pytest.mark.parametrize("method", ["cir+", "cir_set"])
def test_counts_get_whole_bounds_from_zero(method):
    model, _ = fit(counts(), "y", epochs=8, method=method)
    bounds = model.predict_interval(counts())
    assert bounds.equal(bounds.round())
    assert not bounds.signbit().any()
    assert (bounds[:, 0] == 0).double().mean() > 0.6


def test_rounding_can_be_turned_off():
    bounds = fit(counts(), "y", whole_numbers=False)[0].predict_interval(counts())
    assert bounds.min() == 0
    assert not bounds.equal(bounds.round())


@pytest.mark.parametrize("method", ["cir+", "cqr"])
def test_declared_limits_hold_and_their_atoms_are_covered(method):
    frame = table(np.random.RandomState(1).normal(0.4, 0.5, 900).clip(0.1, 0.7))
    model, _ = fit(frame, "y", lower_bound=0.1, upper_bound=0.7, method=method)
    bounds = model.predict_interval(frame, 0.01)
    assert (bounds.min(), bounds.max()) == (0.1, 0.7)
    assert covered(model.predict_interval(frame), frame["y"]).double().mean() > 0.88
    with pytest.raises(InputError, match="lies beyond lower_bound=0.2"):
        fit(frame, "y", lower_bound=0.2)


def test_a_constant_target_and_constant_features():
    model, _ = fit(table(np.full(200, 0.1)), "y")
    bounds = model.predict_interval(torch.rand(5, 1)).double()
    assert covered(bounds, np.full(5, 0.1)).all()
    assert widths(bounds).max() < 1e-6
    frame = table(np.random.RandomState(1).normal(size=2000), x=np.ones(2000), t=["a"] * 2000)
    low, high = fit(frame, "y")[0].predict_interval(frame[:1])[0]
    assert (float(low), float(high)) == pytest.approx((-1.64, 1.64), abs=0.35)


@pytest.mark.parametrize(("offset", "scale"), [(1.7e12, 1000), (0, 1e-35), (0, 1e35), (-5, 1e-9)])
def test_far_or_extreme_values_keep_their_digits(offset, scale):
    random = np.random.RandomState(0)
    x = random.rand(1000)
    y = x + 0.02 * random.normal(size=1000)
    frame = table(offset + scale * y, x=offset + scale * x)
    bounds = fit(frame, "y", epochs=15)[0].predict_interval(frame)
    assert covered(bounds, frame["y"]).double().mean() > 0.85
    assert widths(bounds).mean() / scale < 0.15


def test_a_weekday_is_learned_from_a_date():
    random = np.random.RandomState(0)
    day = random.randint(18_000, 21_000, 1500)
    frame = table(10 * (day % 7 < 2) + random.normal(size=1500), day=pl.Series(day).cast(pl.Date))
    assert widths(fit(frame, "y", epochs=12)[0].predict_interval(frame)).mean() < 5


def test_sets_are_at_most_half_as_long_on_two_modes():
    random = np.random.RandomState(0)
    frame = table(random.choice([-5, 5], 3000) + 0.4 * random.normal(size=3000))
    sets = fit(frame, "y", epochs=10, method="cir_set")[0].predict_set(frame)
    interval = fit(frame, "y", epochs=10)[0].predict_interval(frame)
    assert np.mean([float(s.diff().sum()) for s in sets]) < widths(interval).mean() / 2
    assert min(map(len, sets)) >= 2


@pytest.mark.parametrize("ignore", [[], ["town"]])
@pytest.mark.filterwarnings("ignore:.*unlike the training rows")
def test_each_group_is_covered(ignore):
    model, data = fit(homes(1500), "price", group_by="Town", data={"ignore": ["id", *ignore]})
    held = data.calibration_dataloader()
    hits = covered(model.predict_interval(held.x), held.y)
    for code in range(3):
        own = hits[held.x[:, 3] == code]
        assert own.sum() == rank(len(own), 0.1)
    towns = homes(1)[[0, 0]].with_columns(town=pl.Series(["York", "Köln"]))
    assert torch.allclose(*model.predict_quantiles(towns)) == bool(ignore)
    with pytest.warns(CirlightWarning, match=r"does not hold for '\(unseen\)'"):
        assert model.predict_interval(towns.with_columns(town=pl.lit("Oslo"))).isfinite().all()


def test_confidence_raises_the_rank():
    model, data = fit(confidence=0.95)
    held = data.calibration_dataloader()
    assert covered(model.predict_interval(held.x), held.y).sum() == rank(120, 0.1, 0.95) == 114


def test_training_stops_early():
    model, _ = fit(table(np.random.RandomState(1).normal(size=200)), "y", epochs=200, patience=2)
    assert model.trainer.current_epoch < 50


@pytest.mark.parametrize("rate", [30.0, 1e9])
def test_a_diverged_loss_is_an_error(rate, tmp_path):
    with pytest.raises(InputError, match="diverged.*learning_rate"):
        fit(learning_rate=rate, weight_decay=0, output="model.ckpt")
    assert not list(tmp_path.iterdir())


def test_the_trainer_tests_and_predicts(model, trained):
    rows, trainer = homes(301, seed=1), Trainer(**QUIET)
    bounds, data = model.predict_interval(rows), TabularDataModule(trained / "new.csv")
    assert torch.cat(trainer.predict(model, data)).equal(bounds)
    [figures] = trainer.test(model, data, verbose=False)
    assert figures["test_coverage"] == pytest.approx(covered(bounds, rows["price"]).double().mean())
    assert figures["test_mean_width"] == pytest.approx(widths(bounds).mean())


def test_plain_loaders_will_do():
    x = torch.rand(900, 2)
    y = x.sum(1, keepdim=True) + 0.1 * torch.randn(900, 1)
    model = CIRRegressor(hidden_size=16)
    Trainer(max_epochs=3, **QUIET).fit(model, DataLoader(TensorDataset(x[:500], y[:500]), 50))
    with pytest.raises(InputError, match="not calibrated.*cirlight calibrate"):
        model.predict_interval(x)
    model.head.calibrate(model.predict_quantiles(x[500:]), y[500:])
    assert covered(model.predict_interval(x[500:]), y[500:]).sum() == rank(400, 0.1)


def test_the_precision_cannot_change(model):
    with pytest.raises(InputError, match="keep its precision"):
        model.half()
    with pytest.raises(InputError, match="precision must be"):
        fit(trainer={"precision": "bf16-true"})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": 90}, "miscoverage.*alpha=0.1"),
        ({"hidden_size": 10**9}, "hidden_size must lie"),
        ({"dropout": 1}, "dropout must lie"),
        ({"lower_bound": 2, "upper_bound": 1}, "lower_bound must be below"),
        ({"recipe": "mine"}, "recipe must be"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        CIRRegressor(**settings)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_gpu_trains_and_predicts():
    model, data = fit(trainer={"accelerator": "gpu", "devices": 1})
    held = data.calibration_dataloader()
    bounds = model.cuda().predict_interval(held.x)
    assert bounds.is_cuda
    assert covered(bounds, held.y).sum() >= rank(120, 0.1)


def test_small_steps_take_one_thread_and_give_the_others_back(monkeypatch):
    seen = []
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    monkeypatch.setattr(torch, "set_num_threads", seen.append)
    fit()
    assert seen == [1, 8]
