"""An exported graph gives the checkpoint's intervals."""

import json
import logging
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import polars as pl
import pytest
import torch

from cirlight import CirlightWarning, InputError
from cirlight.model import export, graph
from cirlight.model.export_check import check_graph
from tests.support import fit, homes

# Numbers that float32 cannot hold. The missing one is the first area that is predicted.
FAR = {"lower_bound": 1.7e12 + 20, "upper_bound": 1.7e12 + 600.5}
FAR["data"] = {"missing": [1.7e12 + homes(60, 1)["area"][0]]}


@pytest.fixture(autouse=True)
def _no_trace_log(monkeypatch):
    """With pytest's handlers on this logger, torch writes out every step of a trace."""
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "addHandler", lambda _: None)
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "handlers", [])


def matrix(rows, described):
    """The input, built from the stored description alone, as a server would."""
    columns = []
    for name in described["columns"]:
        column = rows[name]
        if name in described["categories"]:
            codes = {label: i for i, label in enumerate(described["categories"][name])}
            column = [None if v is None else codes.get(str(v), -1) for v in column]
        columns.append(pl.Series(column).to_physical().cast(pl.Float64).to_numpy())
    return np.stack(columns, 1).astype(described["dtype"])


@pytest.mark.parametrize(
    ("settings", "scale", "offset", "flags"),
    [
        ({"group_by": "town", "lower_bound": 1e-13}, 1e-12, 0, ["--alpha", 0.3]),
        ({"method": "cqr", "recipe": "paper"}, 1, 0, []),
        ({"method": "cir_set", "rate": 0.0, **FAR}, 1, 1.7e12, []),
    ],
)
def test_onnxruntime_agrees(settings, scale, offset, flags, cli):
    def table(rows, seed):
        return homes(rows, seed).drop("id").with_columns(pl.col("area", "price") * scale + offset)

    model, _ = fit(table(900, 0), "price", output="model.ckpt", epochs=4, **settings)
    result = cli("export", "--ckpt_path", "model.ckpt", "--output", "model.onnx", *flags)
    assert (result.status, result.err) == (0, "")
    assert "the graph agrees with the model" in result.out
    assert [entry.version for entry in onnx.load("model.onnx").opset_import] == [20]
    session = onnxruntime.InferenceSession("model.onnx", providers=["CPUExecutionProvider"])
    stored = {
        k: json.loads(v)
        for k, v in session.get_modelmeta().custom_metadata_map.items()
        if k.isidentifier()
    }
    assert stored["alpha"] == (flags[1] if flags else 0.1)
    rows = table(60, 1).with_columns(pl.col("town").replace({"York": "Oslo", "Köln": None}))
    for some in (rows, rows[:1], table(37, 2)):
        with warnings.catch_warnings(action="ignore"):
            expected = model.predict_interval(some, stored["alpha"]).numpy()
        bounds = session.run(None, {"features": matrix(some, stored)})[0]
        np.testing.assert_allclose(bounds - offset, expected - offset, rtol=1e-4, atol=1e-3 * scale)


def test_a_torch_program_agrees_also_with_weights(cli):
    """Rows whose weight is not given count as the heaviest, as all do in the program."""
    table = homes(600).drop("id").with_columns(w=pl.col("zone") - 6)
    model, _ = fit(table, "price", data={"weight": "w", "categorical": "zone"}, output="m.ckpt")
    assert cli("export", "--ckpt_path", "m.ckpt", "--output", "model.pt2").status == 0
    extra = {"cirlight.json": ""}
    program = torch.export.load("model.pt2", extra_files=extra).module()
    for rows in (homes(1, 1), homes(50, 1)):
        features = matrix(rows.with_columns(w=1.0), json.loads(extra["cirlight.json"]))
        bounds, _ = program(torch.from_numpy(features))
        torch.testing.assert_close(bounds, model.predict_interval(rows))


def test_infinite_bounds_are_not_exported(cli, trained):
    result = cli(
        "export", "--ckpt_path", trained / "model.ckpt", "--output", "m.pt2", "--alpha", 1e-4
    )
    assert result.status == 1
    assert "bounds are infinite" in result.err


def test_a_graph_that_differs_is_refused_unless_there_is_no_runtime(monkeypatch):
    """The fault is a real one: left to itself, ONNX rounds the limit to float32."""
    table = homes(300).select("area", pl.col("price").clip(250.1))
    module, _ = fit(table, "price", lower_bound=250.1, method="cqr", recipe="paper", epochs=1)
    monkeypatch.setattr(graph._ExactNumbers, "OPERATIONS", ())
    os.remove("calibrated.ckpt")
    Path("m.onnx").write_text("old")
    with pytest.raises(InputError, match="m.onnx was not written"):
        export.export(module.table_model, "m.onnx")
    assert (os.listdir(), Path("m.onnx").read_text()) == (["m.onnx"], "old")

    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.warns(CirlightWarning, match="m.onnx is unchecked"):
        export.export(module.table_model, "m.onnx")
    onnx.checker.check_model("m.onnx")


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    """Many of its intervals end at a limit that float32 cannot hold."""
    torch.manual_seed(0)
    table = homes(600).select("area", "age", "town", pl.col("price").clip(250.1))
    output = tmp_path_factory.mktemp("limited") / "m.ckpt"
    settings = {"group_by": "town", "lower_bound": 250.1, "epochs": 4}
    module, _ = fit(table, "price", data={"missing": [-1]}, output=output, **settings)
    return module.table_model


def checked(model, before=lambda x: x, after=lambda values: values):
    """Check the graph as it is before tracing, with a change to its input or to its outputs."""
    function = graph.IntervalGraph(model).eval()

    @torch.no_grad()
    def run(features):
        return [after(values).numpy() for values in function(before(torch.tensor(features)))]

    return check_graph(model, lambda: run, "m.onnx")


def test_rounding_passes_the_check(limited):
    def rounded_otherwise(x):
        is_measurement = (x != -1) & torch.tensor([True, True, False])
        return torch.where(is_measurement, x * (1 + 1e-6), x)

    assert checked(limited, before=rounded_otherwise) > 256


def without_the_last_group(x):
    x[:, 2] = x[:, 2].where(x[:, 2] != 2, -1)
    return x


def with_missing_numbers_as_values(x):
    x[:, 1] = x[:, 1].where(x[:, 1] != -1, 40_000)
    return x


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"after": lambda values: values - 0.5}, "other bounds"),
        ({"after": lambda values: values.float().double()}, "at exactly 250.1"),
        ({"after": lambda values: values.float()}, "another shape or precision"),
        ({"after": lambda values: values * torch.nan}, "other bounds"),
        ({"before": lambda x: x[:, :2]}, "does not run"),
        ({"before": without_the_last_group}, "other bounds"),
        ({"before": with_missing_numbers_as_values}, "which means no value, in 'age'"),
    ],
)
def test_a_fault_fails_the_check(fault, message, limited):
    with pytest.raises(InputError, match=message):
        checked(limited, **fault)
