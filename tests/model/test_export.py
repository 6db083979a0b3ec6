"""An exported graph gives the checkpoint's intervals."""

import json
import warnings

import numpy as np
import onnxruntime
import polars as pl
import pytest
import torch

from tests.support import fit, homes

# Numbers that float32 cannot hold. The missing one is the first area that is predicted.
FAR = {"lower_bound": 1.7e12 + 20, "upper_bound": 1.7e12 + 600.5}
FAR["data"] = {"missing": [1.7e12 + homes(60, 1)["area"][0]]}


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
        ({}, 1e-12, 0, []),
        ({"group_by": "town", "lower_bound": 0.1}, 1, 0, ["--alpha", 0.3]),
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


def test_a_torch_program_agrees(cli, trained, model):
    assert cli("export", "--ckpt_path", trained / "model.ckpt", "--output", "model.pt2").status == 0
    extra = {"cirlight.json": ""}
    program = torch.export.load("model.pt2", extra_files=extra).module()
    for rows in (homes(1, 1), homes(50, 1)):
        bounds, _ = program(torch.from_numpy(matrix(rows, json.loads(extra["cirlight.json"]))))
        torch.testing.assert_close(bounds, model.predict_interval(rows))


def test_infinite_bounds_are_not_exported(cli, trained):
    result = cli(
        "export", "--ckpt_path", trained / "model.ckpt", "--output", "m.pt2", "--alpha", 1e-4
    )
    assert result.status == 1
    assert "bounds are infinite" in result.err
