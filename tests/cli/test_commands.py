import json
import os
import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
import yaml

from cirlight import CIRRegressor
from cirlight.conformal.ranks import rank
from cirlight.evaluation.metrics import covered
from cirlight.io.formats import decoding
from cirlight.model import interval_model
from tests.support import ROOT, SMALL, homes, python

NEW = homes(301, seed=1)
NO_LOGS = ("--trainer.logger", "false")


@pytest.fixture
def on(cli, trained):
    """Run a command on the trained model."""

    def run(command, *words, table=trained / "new.csv"):
        return cli(command, "--ckpt_path", trained / "model.ckpt", "--data.path", table, *words)

    return run


def bounds(path):
    return pl.read_csv(path)["lower", "upper"].to_numpy().astype(np.float32)


def test_a_fit_is_quiet_and_its_checkpoint_works_in_a_new_process(trained):
    data = ["--data.path", trained / "homes.csv", "--data.target", "price"]
    result = python(ROOT / "train.py", "fit", *data, *SMALL)
    assert result.status == 0, result.err
    assert all(line.startswith("Training") for line in result.err.splitlines() if line.strip())
    assert "held-out rows: coverage" in result.out
    assert result.out.count("Device: cpu\n") == 1
    assert "tensorboard --logdir lightning_logs" in result.out
    NEW.write_csv("new.csv")
    command = shlex.split(result.out.split("Predict:")[1].splitlines()[0])
    predicted = python("-m", *command)
    assert (predicted.status, predicted.err) == (0, "")
    model = CIRRegressor.load_from_checkpoint("lightning_logs/version_0/calibrated.ckpt")
    np.testing.assert_array_equal(bounds("intervals.csv"), model.predict_interval(NEW))
    assert os.listdir("lightning_logs") == ["version_0"]


@pytest.mark.parametrize("target", ["# sold", "[a,b]"])
def test_names_are_taken_as_typed_and_kept_in_a_printed_config(target, cli):
    odd_names = {"price": target, "id": "007", "age": "no", "zone": "a: b"}
    homes(200).rename(odd_names).write_csv("1: 2")
    data = ["--data.path", "1: 2", "--data.target", target, "--output", "1"]
    words = [*data, *SMALL, *NO_LOGS, "--data.ignore", "[007,no]", "--data.ignore=a: b"]
    Path("printed.yaml").write_text(cli("fit", *words, "--print_config").out)
    for arguments in (words, ["--config", "printed.yaml"]):
        assert cli("fit", *arguments).status == 0
        schema = CIRRegressor.load_from_checkpoint("1").model.schema
        assert schema.names == ["area", "garden", "town", "sold"]
        os.remove("1")


def test_a_seed_repeats_a_fit(cli):
    def interval_with(seed):
        words = ["--data.rows", 300, "--seed_everything", seed, "--output", "m.ckpt"]
        assert cli("fit", *SMALL, *NO_LOGS, *words).status == 0
        return CIRRegressor.load_from_checkpoint("m.ckpt").predict_interval([[0.5]])

    first = interval_with(seed=1)
    assert first.equal(interval_with(seed=1))
    assert not first.equal(interval_with(seed=2))


@pytest.mark.parametrize("config", sorted((ROOT / "configs").iterdir()), ids=lambda path: path.name)
def test_each_config_is_accepted(config, cli):
    printed = yaml.safe_load(cli("fit", "--config", config, "--print_config").out)
    assert yaml.safe_load(config.read_text())["data"].items() <= printed["data"].items()


def test_the_papers_recipe_trains(cli):
    config = ROOT / "configs" / "paper.yaml"
    words = ["--config", config, "--trainer.max_epochs", 3, "--output", "m.ckpt"]
    assert cli("fit", *words, *NO_LOGS).status == 0
    model = CIRRegressor.load_from_checkpoint("m.ckpt")
    layers = [m.weight.shape for m in model.modules() if isinstance(m, torch.nn.Linear)]
    assert layers == [(64, 1), (64, 64), (101, 64)]
    assert torch.load("m.ckpt")["global_step"] == 3


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet"])
def test_predict_streams_rows_in_order(name, on, model, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 4000)
    monkeypatch.setattr(interval_model, "PART_ROWS", 50)
    assert on("predict", "--output", name, "--keep", "[ID]", "--alpha", "[0.1,0.025]").status == 0
    if name.endswith("parquet"):
        result = pl.read_parquet(name)
    else:
        result = pl.read_csv(name, schema_overrides={"id": pl.String})
    assert result.columns == ["id", "lower_90", "upper_90", "lower_97.5", "upper_97.5", "median"]
    assert result["id"].equals(NEW["id"])
    np.testing.assert_allclose(result[:, 3:5], model.predict_interval(NEW, 0.025), rtol=1e-6)
    np.testing.assert_allclose(result["median"], model.predict_quantiles(NEW)[:, 50], rtol=1e-6)
    assert os.listdir() == [name]


def test_kept_text_cannot_become_a_formula(on):
    cells = ["=1+1", " @SUM(A1)", "+a", "-2+3", "a;=b", "-2.5", "007", "plain"]
    notes = NEW[:8].with_columns(pl.Series("=note", cells), pl.lit("=a").alias("^.*$"))
    notes.write_csv("notes.csv")
    words = ["--output", "out.csv", "--keep", "[=note,^.*$]"]
    assert on("predict", *words, table="notes.csv").status == 0
    result = pl.read_csv("out.csv", infer_schema=False)
    assert result.columns == ["'=note", "^.*$", "lower", "median", "upper"]
    expected = ["'=1+1", "'@SUM(A1)", "'+a", "'-2+3", "a;'=b", *cells[5:]]
    assert [cell.replace(" ", "") for cell in result["'=note"]] == expected


def test_a_bad_line_late_in_the_file_keeps_the_old_output(on, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 8000)
    Path("bad.csv").write_text(NEW.write_csv() + "1,huge,1,true,York,7,2022-01-01,1\n")
    Path("out.csv").write_text("old")
    result = on("predict", "--output", "out.csv", table="bad.csv")
    assert "line 303, column 'area': 'huge'" in result.err
    assert Path("out.csv").read_text() == "old"


def test_calibrate_changes_the_method_and_sets_get_a_line_per_piece(on, cli, trained):
    assert on("calibrate", "--output", "s.ckpt", "--method", "cir_set", "--alpha", 0.3).status == 0
    model = CIRRegressor.load_from_checkpoint("s.ckpt")
    assert (model.hparams.method, model.hparams.alpha) == ("cir_set", 0.3)
    words = ["--ckpt_path", "s.ckpt", "--data.path", trained / "new.csv"]
    assert cli("predict", *words, "--output", "out.csv", "--keep", "[area]").status == 0
    result = pl.read_csv("out.csv")
    sets = model.predict_set(NEW)
    assert result["row"].to_list() == [i for i, pieces in enumerate(sets) for _ in pieces]
    assert result["area"].equals(NEW["area"].gather(result["row"]))
    np.testing.assert_array_equal(bounds("out.csv"), torch.cat(sets))
    assert f"Mean number of pieces  {len(result) / 301:.2f}" in cli("test", *words).out


def test_calibrating_on_the_training_file_uses_only_its_held_out_rows(on, trained, model):
    result = on("calibrate", "--output", "again.ckpt", table=trained / "homes.csv")
    assert "repeats the training table, so only the 300 rows" in result.err
    again = CIRRegressor.load_from_checkpoint("again.ckpt")
    assert again.predict_interval(NEW).equal(model.predict_interval(NEW))
    assert "flatters the model" in on("test", table=trained / "homes.csv").err


def test_the_report_is_printed_written_and_logged_on_request(on, model):
    result = on("test", "--output", "report.json")
    intervals = model.predict_interval(NEW)
    report = json.loads(Path("report.json").read_text())
    assert (result.status, result.err) == (0, "")
    assert (report["rows"], report["shifted"]) == (301, False)
    assert report["coverage"] == int(covered(intervals, NEW["price"]).sum()) / 301
    assert report["mean_width"] == pytest.approx(float(intervals.diff().mean()))
    assert f"Coverage               {report['coverage']:.1%}" in result.out
    assert os.listdir() == ["report.json"]
    assert on("test", "--trainer.logger", "true").status == 0
    assert list(Path("lightning_logs/version_0").glob("events*"))


def test_the_flags_of_the_fit_may_be_repeated_and_the_target_renamed(on):
    flags = ["--data.ignore", "[id]", "--data.categorical", "[zone]", *NO_LOGS]
    NEW.rename({"price": "paid"}).write_csv("paid.csv")
    renamed = on("test", *flags, "--data.target", "paid", table="paid.csv")
    assert renamed == on("test", *flags, "--data.target", "price")
    assert renamed.status == 0


def test_only_parquet_keeps_a_list(on):
    NEW.with_columns(tags=pl.lit([1, 2])).write_parquet("tags.parquet")
    words = ["predict", "--keep", "tags", "--output"]
    assert "CSV cannot hold the column 'tags'" in on(*words, "o.csv", table="tags.parquet").err
    assert on(*words, "o.parquet", table="tags.parquet").status == 0


def test_a_shift_is_reported_with_a_command_that_mends_it(on, cli):
    shifted = NEW.with_columns(pl.col("price") + 60)
    shifted.write_csv("it's shifted.csv")
    result = on("test", *NO_LOGS, table="it's shifted.csv")
    assert "probably shifted" in result.err
    command = shlex.split(result.err.split("recent rows: cirlight")[1])
    assert cli(*command).status == 0
    mended = CIRRegressor.load_from_checkpoint(command[-1]).predict_interval(shifted)
    assert covered(mended, shifted["price"]).sum() == rank(301, 0.1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit --data.path T --data.target prise", "Did you mean 'price'"),
        ("fit --data.path T --data.target [price,b]", "no column 'b' for the target"),
        ("fit --output other.csv", "named like a table"),
        ("predict --ckpt_path M --data.path T --output T", "also an input"),
        ("fit --alpha 0.1", "--model.alpha"),
        ("fit homes.csv", "--data.path F"),
        ("fit --data.path T --data.target town", "The target must be a number"),
        ("fit --data.path T --data.target price --data.ignore id,age", 'write "[id,age]"'),
        ("fit --data.path T --data.target price --data.ignore [no]", "no column 'no'"),
        ("fit --output .", "not a regular file"),
        ("fit --output T/model.ckpt", "Cannot write"),
        ("fit --model.alpha 90", "use alpha=0.1"),
        ("fit --model.alpha 5%", "--model.alpha cannot be 5%"),
        ("predict --ckpt_path M --output o.csv --alpha 0,05", "--alpha cannot be 0,05"),
        ("fit --model.alfa 0.1", "--model.alfa"),
        ("fit --config absent.yaml", "absent.yaml"),
        ("fit --trainer.accelerator abacus", "abacus"),
        ("fit --ckpt_path M", "finished model"),
        ("predict --ckpt_path T --data.path T --output o.csv", "not a cirlight checkpoint"),
        ("predict --ckpt_path M --data.path T", "required: --output"),
        ("predict --ckpt_path M --output o.csv", "--data.path"),
        ("predict --ckpt_path M --data.path T --output o.docx", "must end in .csv"),
        ("predict --ckpt_path M --data.path T --output o.csv --keep [idd]", "Did you mean 'id'"),
        ("predict --ckpt_path M --data.path T --output o.csv --model.alpha 0.2", "take --alpha"),
        ("test --ckpt_path M --data.path T --data.ignore [area]", "'area' cannot be ignored"),
        ("test --ckpt_path M --data.path T --data.test_size 5", "--data.test_size"),
        ("calibrate --ckpt_path M --data.path T --output M", "also an input"),
        ("calibrate --ckpt_path M --data.path T --output o --method best", "method must be"),
    ],
)
def test_a_mistake_gets_one_line(words, message, cli, trained):
    paths = {"T": trained / "new.csv", "M": trained / "model.ckpt"}
    paths["T/model.ckpt"] = paths["T"] / "model.ckpt"
    result = cli(*(paths.get(word, word) for word in words.split()))
    assert result.status in (1, 2)
    assert result.err.count("\n") == 1
    assert message in result.err
