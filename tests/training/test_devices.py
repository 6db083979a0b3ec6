"""An accelerator without float64, played by a CPU whose tensors remember being sent there."""

import polars as pl
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode

from cirlight import CIRCalibration, CIRRegressor, QuantileLayer, TabularDataModule
from tests.support import QUIET, homes, sales

AWAY = torch.device("cpu", 3)


def leaves(value):
    if isinstance(value, list | tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
        return [tensor for part in parts for tensor in leaves(part)]
    return [value] if isinstance(value, torch.Tensor) else []


def is_away(tensor):
    return vars(tensor).get("away", False)


class Accelerator(TorchFunctionMode):
    """It refuses float64, and arithmetic between its tensors and the host's."""

    def __torch_function__(self, function, _, args=(), kwargs=None):
        name, inputs = function.__name__, leaves([args, kwargs])
        away = any(map(is_away, inputs))
        if function == torch.Tensor.device.__get__ and away:
            return AWAY
        if function == torch.Tensor.data.__set__:
            args[0].away = is_away(args[1])
            return function(*args)
        copies = name in ("to", "copy_", "__getitem__", "__setitem__") or "shallow" in name
        assert copies or not away or all(is_away(t) or not t.ndim for t in inputs), name
        named = [
            (kwargs or {}).get("device"),
            *args[1:2] * (name == "to"),
            *["cpu"] * (name == "cpu"),
        ]
        for place in named:
            if isinstance(place, str | torch.device):
                away = torch.device(place) == AWAY
        result = function(*args, **kwargs or {})
        if name in ("to", "cpu") and result is args[0] and is_away(result) != away:
            result = result.clone()
        for made in leaves(result) if away else ():
            if all(made is not given for given in inputs):
                if made.dtype == torch.float64:
                    raise TypeError("The accelerator has no float64.")
                made.away = True
        return result


@pytest.mark.parametrize(
    ("settings", "shifted"),
    [
        ({"group_by": "town", "lower_bound": 0.1}, []),
        ({"method": "cir_set", "group_by": "town"}, ["area", "price"]),
        ({"method": "cqr"}, ["price"]),
        ({"recipe": "paper"}, ["area"]),
    ],
)
def test_every_stage_runs_and_agrees_with_the_cpu(settings, shifted):
    rows = homes(400).drop("id").with_columns(pl.col(shifted) + 1.7e12)
    model, data = CIRRegressor(hidden_size=8, **settings), TabularDataModule(rows, "price")
    with Accelerator():
        for _ in range(2):
            strategy = SingleDeviceStrategy(AWAY)
            trainer = Trainer(
                callbacks=[CIRCalibration()], max_epochs=1, strategy=strategy, **QUIET
            )
            trainer.fit(model, data)
            assert trainer.test(model, data, verbose=False)[0]["test_coverage"] > 0.7
        predicted = torch.cat([bounds.cpu() for bounds in trainer.predict(model, data)])
        direct = model.to(AWAY).predict_interval(rows).cpu()
        assert is_away(next(model.parameters()))
    expected = CIRRegressor.load_from_checkpoint("calibrated.ckpt").predict_interval(rows)
    torch.testing.assert_close([predicted, direct], [expected, expected], rtol=0, atol=0)


@pytest.mark.parametrize(
    "roles", [{"weight": "price2"}, {"time": "day", "series": "shop", "horizon": 2}]
)
@pytest.mark.filterwarnings("ignore:.*(unlike the training rows|target drifts)")
def test_weights_sides_and_forecasts_run_there_too(roles):
    rows = sales(120).with_columns(price2=1 + pl.col("offer"))
    model, later = CIRRegressor(hidden_size=8), rows[300:]
    with Accelerator():
        strategy = SingleDeviceStrategy(AWAY)
        trainer = Trainer(callbacks=[CIRCalibration()], max_epochs=1, strategy=strategy, **QUIET)
        trainer.fit(model, TabularDataModule(rows[:300], "sold", test_size=0, **roles))
        upper = model.to(AWAY).predict_interval(later, side="upper").cpu()
        other = (
            model.update(later).head if "time" in roles else model.predict_probability(later, 99)
        )
    stored = CIRRegressor.load_from_checkpoint("calibrated.ckpt")
    assert upper.equal(stored.predict_interval(later, side="upper"))
    if "time" in roles:
        torch.testing.assert_close(other.state_dict(), stored.update(later).head.state_dict())
    else:
        assert other.cpu().equal(stored.predict_probability(later, 99))


class CountingReads(Accelerator):
    reads = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs)
        name = function.__name__
        if args and isinstance(args[0], torch.Tensor) and is_away(args[0]):
            waits = ("item", "tolist", "numpy", "nonzero", "__bool__", "__int__", "__float__")
            self.reads += name in waits or (name in ("to", "cpu") and not is_away(result))
        return result


@pytest.mark.parametrize(
    ("settings", "roles"),
    [
        ({"group_by": "shop"}, {"weight": "size"}),
        ({"recipe": "paper"}, {}),
        ({}, {"time": "day", "series": "shop", "horizon": 2}),
    ],
)
@pytest.mark.filterwarnings("ignore::cirlight.errors.CirlightWarning")
def test_a_training_step_reads_nothing_back(settings, roles):
    rows, device, reads = sales(60).with_columns(size=1 + pl.col("offer")), CountingReads(), []
    counter = LambdaCallback(on_train_batch_start=lambda *_: reads.append(device.reads))
    trainer = Trainer(callbacks=counter, max_epochs=1, strategy=SingleDeviceStrategy(AWAY), **QUIET)
    with device:
        data = TabularDataModule(rows, "sold", batch_size=24, **roles)
        trainer.fit(CIRRegressor(hidden_size=8, **settings), data)
    assert len(reads) > 3
    assert reads[1] == reads[-1] < device.reads  # the first step notes its loss


def test_a_quantile_layer_keeps_a_float64_target_s_digits_there():
    layer = QuantileLayer(4).start_at(1.7e12 + torch.arange(100, dtype=torch.float64))
    features, state = torch.randn(3, 4), layer.state_dict()
    expected = layer(features).detach()
    with Accelerator():
        there = QuantileLayer(4).to(AWAY)
        there.load_state_dict(state)
        edges = there.to(AWAY)(features.to(AWAY))
    assert edges.detach().equal(expected)
    assert (edges.median() - 1.7e12 - 50).abs() < 30
    assert set(state) == {"steps", "spread", "units", "linear.weight", "linear.bias"}
