"""Sides, probabilities, weights, `inspect` and the page, from the command line."""

import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from lightning.pytorch import Trainer

from cirlight import CIRRegressor, InputError, TabularDataModule
from cirlight.evaluation.metrics import covered
from tests.support import QUIET, ROOT, fit, homes


@pytest.fixture
def on_new(trained):
    return ["--ckpt_path", trained / "model.ckpt", "--data.path", trained / "new.csv"]


def test_one_side_and_probabilities(on_new, model, trained, cli):
    words = ["predict", *on_new, "--output", "o.csv"]
    assert cli(*words, "--side", "upper", "--above", "[200,300.5]").status == 0
    written = pl.read_csv("o.csv")
    new = pl.read_csv(trained / "new.csv")
    assert written.columns == ["median", "upper", "above_200", "above_300.5"]
    upper = model.predict_interval(new, side="upper")[:, 1]
    np.testing.assert_allclose(written["upper"], upper, 1e-6)
    np.testing.assert_allclose(written["above_200"], model.predict_probability(new, 200), 1e-6)
    assert 0.85 < (new["price"] <= written["upper"]).mean() < 0.95
    assert ((written["above_300.5"] - (new["price"] > 300.5)) ** 2).mean() < 0.05
    assert cli(*words, "--side", "lower", "--alpha", "[0.1,0.2]").status == 0
    assert pl.read_csv("o.csv").columns == ["lower_90", "lower_80", "median"]


def test_the_first_format_needs_calibrate_for_sides_and_can_be_inspected(cli):
    shutil.copytree(ROOT / "tests" / "stored" / "format-1", ".", dirs_exist_ok=True)
    words = ["predict", "--data.path", "new.csv", "--output", "o.csv", "--ckpt_path"]
    for flag in (["--side", "upper"], ["--above", 300]):
        assert "needs calibrate first" in cli(*words, "sets.ckpt", *flag).err
    cli("calibrate", "--ckpt_path", "sets.ckpt", "--data.path", "homes.csv", "--output", "c.ckpt")
    assert cli(*words, "c.ckpt", "--above", 300).status == 0
    assert pl.read_csv("o.csv").columns == ["row", "lower", "median", "upper", "above_300"]
    for name in ("groups.ckpt", "interrupted.ckpt"):
        assert "does not say which columns matter" in cli("inspect", "--ckpt_path", name).out


def test_inspect(trained, cli):
    result = cli("inspect", "--ckpt_path", trained / "model.ckpt", "--output", "m.json")
    facts = json.loads(Path("m.json").read_text())
    assert facts["rows"] == {"training": 900, "validation": 150, "calibration": 300, "test": 150}
    assert (facts["target"], facts["ignored"], facts["alpha"]) == ("price", ["id"], 0.1)
    assert facts["held_out"]["mean_width"] < facts["held_out"]["constant_width"] / 3
    assert [column["column"] for column in facts["importance"][:2]] == ["area", "town"]
    assert max(facts["importance"], key=lambda column: column["width"])["column"] == "town"
    assert re.search(r"town +\d+% +\d+% +3 categories: 'Köln'", result.out)


def test_the_page_stands_alone_and_names_stay_text(cli):
    name = "<script>alert(1)</script>"
    town = '"><img src=x onerror=alert(1)>'
    frames = [
        homes(500, seed).with_columns(pl.col("town").replace("York", town)).rename({"price": name})
        for seed in (0, 1)
    ]
    fit(frames[0], name, data={"ignore": "id"}, group_by="town", output="m.ckpt")
    frames[1].with_columns(pl.col("area") * 5).write_csv("<b>.csv")
    words = ["--ckpt_path", "m.ckpt", "--data.path", "<b>.csv", "--output", "r.html"]
    assert cli("test", *words).status == 0

    tags = []
    texts = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(Path("r.html").read_text("utf-8"))
    assert not {tag for tag, _ in tags} & {"script", "link", "iframe", "a"}
    assert [attributes["src"][:11] for tag, attributes in tags if tag == "img"] == [
        "data:image/"
    ] * 4
    text = " ".join(texts)
    for expected in (name, town, "<b>.csv", "The intervals fall short", "unlike the training rows"):
        assert expected in text


def two_kinds(rows, seed):
    """No column tells the kinds apart, and only one of them counts."""
    random = np.random.default_rng(seed)
    a = random.uniform(size=rows)
    counts = random.random(rows) < 0.3
    y = a + np.where(counts, 5, 0) + random.normal(size=rows) / 4
    return pl.DataFrame({"a": a, "w": np.where(counts, 1.0, 0.001), "y": y})


def test_weights_count_in_training_calibration_and_the_report(cli, notes):
    model, _ = fit(two_kinds(2000, 0), "y", data={"weight": "w"}, epochs=10, output="m.ckpt")
    assert re.search(r"on 1[0-4]\d effective rows \(of 400", notes.text)
    new = two_kinds(3000, 1)
    bounds = model.predict_interval(new)
    assert bounds.diff().mean() < 1.5
    assert model.predict_interval(new.select("a")).diff().ge(bounds.diff()).all()
    share = np.average(covered(bounds, new["y"].to_torch()), weights=new["w"])
    assert share > 0.85

    new.write_csv("new.csv")
    cli("test", "--ckpt_path", "m.ckpt", "--data.path", "new.csv", "--output", "r.json")
    report = json.loads(Path("r.json").read_text())
    assert (report["rows"], report["coverage"]) == (3000, pytest.approx(share))
    assert report["median_error"] < 0.3
    [figures] = Trainer(**QUIET).test(model, TabularDataModule(new), verbose=False)
    assert figures["test_coverage"] == pytest.approx(share)
    with pytest.raises(InputError, match="with weights cannot be updated"):
        CIRRegressor.load_from_checkpoint("m.ckpt").update(new)


@pytest.mark.parametrize(
    ("weight", "settings", "message"),
    [
        (-1.0, {}, "row 1, column 'w': '-1.0' is no weight"),
        (None, {}, "is no weight"),
        (0.0, {}, "All weights of the table are zero"),
        (1.0, {"unit": "a"}, "cannot be combined with units"),
        (1.0, {"time": "a"}, "weight cannot be combined with time"),
    ],
)
def test_bad_weights(weight, settings, message):
    table = two_kinds(99, 0).with_columns(w=weight)
    with pytest.raises(InputError, match=message):
        TabularDataModule(table, "y", weight="w", **settings).setup()
