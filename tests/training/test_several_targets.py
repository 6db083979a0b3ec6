"""One fit of several targets, by each way in and with the features beside it."""

import json
import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

from cirlight import (
    CIRCalibration,
    CirlightWarning,
    CIRRegressor,
    InputError,
    IntervalRegressor,
    TabularDataModule,
)
from cirlight.conformal.ranks import rank
from cirlight.data import repeats, streaming
from cirlight.model.export_check import check_graph
from cirlight.model.graph import IntervalGraph
from tests.support import QUIET, SMALL, fit, listings

TARGETS = ["price", "days"]
NEW = listings(1500, seed=1)


def inside(bounds, rows):
    """(n, targets) booleans. A missing target is outside."""
    y = torch.tensor(rows[TARGETS].to_numpy().astype(float))
    return (bounds[..., 0] <= y) & (y <= bounds[..., 1])


def all_inside(model, rows, **options):
    return inside(model.predict_interval(rows, joint=True, **options), rows).all(1)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("several") / "several.ckpt"
    torch.manual_seed(0)
    data = {"ignore": "id", "calibration_size": 600, "seed": 0}
    fit(listings(1600), TARGETS, data=data, output=path, epochs=8, upper_bound=[None, 365])
    return path


@pytest.fixture
def several(path):
    return CIRRegressor.load_from_checkpoint(path)


def test_each_target_is_covered_and_joint_intervals_cover_all(several):
    rows = NEW.drop_nulls("days")
    each = several.predict_interval(rows)
    joint = several.predict_interval(rows, joint=True)
    assert each.shape == joint.shape == (len(rows), 2, 2)
    assert (inside(each, rows).float().mean(0) > 0.87).all()
    assert inside(each, rows).all(1).float().mean() < 0.87
    assert 0.87 < inside(joint, rows).all(1).float().mean() < 0.93
    assert each[:, 0].diff().mean() < 0.5 * rows["price"].std()


def test_each_target_has_its_own_kind_and_limits(several):
    price, days = several.predict_interval(NEW, alpha=0.01).unbind(1)
    assert (days % 1 == 0).all()
    assert (price % 1 != 0).any()
    assert days.min() == 0
    assert several.predict_interval(NEW, side="lower")[0, :, 1].tolist() == [torch.inf, 365]


def test_joint_intervals_are_nested_and_quantiles_never_cross(several):
    narrow, wide = (several.predict_interval(NEW, alpha, joint=True) for alpha in (0.2, 0.05))
    assert (wide[..., 0] <= narrow[..., 0]).all()
    assert (narrow[..., 1] <= wide[..., 1]).all()
    quantiles = several.predict_quantiles(NEW, [0.1, 0.5, 0.9])
    assert quantiles.shape == (len(NEW), 2, 3)
    assert (quantiles.diff() >= 0).all()
    assert several.predict_quantiles(NEW).shape == (len(NEW), 2, 101)


def test_one_target_is_joint_as_it_is(model, trained):
    rows = trained / "new.csv"
    assert model.predict_interval(rows, joint=True).equal(model.predict_interval(rows))


def test_a_row_calibrates_the_targets_that_it_has(path, cli):
    rows = NEW[:400]
    rows.write_csv("t.csv")
    result = cli("calibrate", "--ckpt_path", path, "--data.path", "t.csv", "--output", "m.ckpt")
    complete = rows.drop_nulls("days")
    assert f"days:\n  Calibrated for 90% on {len(complete)} rows" in result.out
    model = CIRRegressor.load_from_checkpoint("m.ckpt")
    assert inside(model.predict_interval(rows), rows)[:, 0].sum() == rank(400, 0.1)
    assert all_inside(model, complete).sum() >= rank(len(complete), 0.1)
    with pytest.warns(CirlightWarning, match="infinite.*rows with all the targets"):
        assert model.predict_interval(rows, 0.0027, joint=True)[:, 0].isinf().any()


def test_without_complete_rows_there_are_no_joint_intervals(path, cli):
    NEW.with_columns(price=pl.when(pl.col("days").is_null()).then("price")).write_csv("t.csv")
    files = ["--data.path", "t.csv", "--output"]
    assert cli("calibrate", "--ckpt_path", path, *files, "m.ckpt").status == 0
    assert cli("test", "--ckpt_path", "m.ckpt", *files, "r.json").status == 0
    assert "joint_coverage" not in json.loads(Path("r.json").read_text())
    refused = cli("predict", "--ckpt_path", "m.ckpt", *files, "o.csv", "--joint", "true")
    assert "No calibration row had all the targets" in refused.err


def test_predict_writes_each_target_s_columns(path, several, cli):
    NEW.drop(TARGETS).write_csv("t.csv")
    words = ["predict", "--ckpt_path", path, "--data.path", "t.csv", "--output", "o.parquet"]
    assert "90% joint intervals" in cli(*words, "--joint", "true").out
    written = pl.read_parquet("o.parquet")
    assert written.columns == [
        f"{t}_{end}" for t in TARGETS for end in ("lower", "median", "upper")
    ]
    expected = several.predict_interval(NEW, joint=True).flatten(1)
    np.testing.assert_array_equal(written.select(pl.exclude("^.*median$")), expected)


@pytest.mark.parametrize("joint", [False, True])
def test_the_report_has_each_target_and_the_joint_coverage(joint, path, several, cli):
    NEW.write_csv("t.csv")
    words = ["--data.path", "t.csv", "--output", "r.json", "--joint", str(joint).lower()]
    said = cli("test", "--ckpt_path", path, *words).out
    report = json.loads(Path("r.json").read_text())
    complete = NEW.drop_nulls("days")
    hits = inside(several.predict_interval(complete, joint=joint), complete).double()
    assert (report["rows"], report["joint_rows"]) == (len(NEW), len(complete))
    assert report["targets"]["days"]["coverage"] == pytest.approx(float(hits[:, 1].mean()))
    assert report["joint_coverage"] == pytest.approx(float(hits.amin(1).mean()))
    promised = report["coverage" if joint else "joint_coverage_if_joint"]
    assert promised == pytest.approx(float(all_inside(several, complete).double().mean()))
    assert f"at once in {report['joint_coverage']:.1%}" in said


def test_inspect_says_what_matters_to_each_target(path, cli):
    said = cli("inspect", "--ckpt_path", path, "--output", "m.json").out
    facts = json.loads(Path("m.json").read_text())
    assert [own["importance"][0]["column"] for own in facts["targets"].values()] == ["area", "town"]
    assert facts["targets"]["days"]["ignored"] == ["id"]
    assert f"at once in {facts['joint']['joint_coverage']:.1%}" in said


def test_a_fit_from_the_command_line_logs_each_target(cli, monkeypatch):
    pictures = []
    monkeypatch.setattr("cirlight.training.board._show", lambda _, shown: pictures.extend(shown))
    listings(400).write_csv("t.csv")
    words = ["fit", "--data.path", "t.csv", "--data.target", "[price,days]", *SMALL]
    words += ["--model.upper_bound", "[null,365]"]
    Path("c.yaml").write_text(cli(*words, "--print_config").out)
    assert "Targets: 'price'; 'days'" in cli("fit", "--config", "c.yaml").out
    tags = EventAccumulator("lightning_logs/version_0").Reload().Tags()["scalars"]
    assert {"val_coverage/days", "test/mean_width/price", "test/joint_coverage"} <= set(tags)
    assert {"price/1 intervals", "days/1 intervals"} <= set(pictures)


@pytest.mark.parametrize("name", ["[price,days]", "price,days"])
def test_a_column_whose_name_looks_like_a_list_is_that_column(name, cli):
    listings(100).rename({"area": name}).write_csv("t.csv")
    words = ["fit", "--data.path", "t.csv", "--data.target", name, *SMALL]
    Path("c.yaml").write_text(cli(*words, "--print_config").out)
    assert f"Target: {name!r}" in cli("fit", "--config", "c.yaml").out
    assert TabularDataModule(listings(100), name).schema.target_names == TARGETS


def test_the_trainer_tests_and_predicts(several):
    data = TabularDataModule(NEW, TARGETS)
    [figures] = Trainer(**QUIET).test(several, data, verbose=False)
    complete = NEW.drop_nulls("days")
    hits = inside(several.predict_interval(complete), complete).float()
    assert figures["test_coverage/days"] == pytest.approx(float(hits[:, 1].mean()))
    assert figures["test_joint_coverage"] == pytest.approx(float(hits.amin(1).mean()))
    assert torch.cat(Trainer(**QUIET).predict(several, data)).equal(several.predict_interval(NEW))


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        ({}, {"group_by": "town"}),
        ({"unit": "agent"}, {}),
        ({"weight": "zone"}, {"method": "cqr"}),
        ({}, {"confidence": 0.9}),
        ({"folds": 3}, {"group_by": "garden"}),
    ],
)
def test_joint_intervals_work_with(data, settings):
    def table(rows):
        return rows.with_columns(agent=pl.int_range(len(rows)) // 2, price=pl.col("price") + 1e12)

    ignored = {"ignore": ["id"] if "unit" in data else ["id", "agent"]}
    fit(table(listings(1200)), TARGETS, data=data | ignored, output="m.ckpt", **settings)
    model = CIRRegressor.load_from_checkpoint("m.ckpt")
    rows = table(NEW.drop_nulls("days"))
    assert 0.85 < all_inside(model, rows).float().mean() < 0.98
    graph = IntervalGraph(model.table_model, joint=True).requires_grad_(False)

    def run(x):
        return [output.numpy() for output in graph(torch.tensor(x))]

    assert check_graph(model.table_model, lambda: run, "m.pt2", joint=True) > 100


def test_a_streamed_table_has_the_same_rows(monkeypatch):
    listings(900).write_parquet("t.parquet")
    monkeypatch.setattr(streaming, "LARGE_CELLS", 0)
    data = TabularDataModule("t.parquet", TARGETS, ignore="id")
    assert data.table.cache is not None
    trained = [y for _, y in data.train_dataloader()]
    held_out = [data.table.sets[name].y for name in ("validation", "calibration", "test")]
    y = torch.cat([*trained, *held_out])
    np.testing.assert_allclose(y.nansum(0), listings(900)[TARGETS].sum().row(0), rtol=1e-6)


def test_an_interrupted_fit_resumes():
    table = listings(400).drop("id")
    saver = ModelCheckpoint("epochs", "{epoch}", save_top_k=-1)
    options = {"callbacks": [saver], "enable_checkpointing": True}
    whole, _ = fit(table, TARGETS, trainer=options, dropout=0)
    resumed = CIRRegressor(hidden_size=32, dropout=0)
    trainer = Trainer(callbacks=[CIRCalibration()], max_epochs=2, **QUIET)
    trainer.fit(resumed, TabularDataModule(table, TARGETS), ckpt_path="epochs/epoch=0.ckpt")
    torch.testing.assert_close(*(m.predict_interval(NEW, joint=True) for m in (resumed, whole)))


def test_a_loader_may_give_several_targets():
    class Own(LightningDataModule):
        def train_dataloader(self):
            x = torch.randn(200, 3)
            return DataLoader(TensorDataset(x, x[:, :2] + torch.randn(200, 2)), 100)

        val_dataloader = calibration_dataloader = train_dataloader

    model = CIRRegressor(hidden_size=8)
    Trainer(callbacks=[CIRCalibration(save=False)], max_epochs=1, **QUIET).fit(model, Own())
    assert model.predict_interval(torch.zeros(5, 3), joint=True).shape == (5, 2, 2)


def test_the_estimator_takes_a_y_of_several_columns():
    table = listings(400).drop("id").to_pandas()
    x = table.drop(columns=TARGETS)
    estimator = IntervalRegressor(max_epochs=1, random_state=0).fit(x, table[TARGETS])
    assert estimator.model_.model.schema.target_names == TARGETS
    medians, bounds = estimator.predict(x, return_interval=True, joint=True)
    assert (medians.shape, bounds.shape) == ((400, 2), (400, 2, 2))
    assert estimator.n_features_in_ == x.shape[1]
    assert np.array_equal(
        pickle.loads(pickle.dumps(estimator)).predict_interval(x, joint=True), bounds
    )
    with pytest.warns(CirlightWarning) as said:
        estimator.fit(table.drop(columns="price"), table[TARGETS])
    assert any("y is named 'days'" in str(warning.message) for warning in said)


def test_rows_that_agree_in_one_target_are_copies():
    x, price, days = np.random.default_rng(0).normal(size=(3, 100))
    rows = [*range(100), 3, 4, 5, 6, 7, 8, 9, 9]
    y = np.stack([price[rows], days[rows]], 1)
    y[100:104, 0] = np.nan
    y[104:, 1] = np.nan
    assert repeats.originals([x[rows]], y)[100:].tolist() == rows[100:]


@pytest.mark.parametrize(
    ("targets", "data", "settings", "message"),
    [
        (TARGETS, {"time": "sold"}, {}, "cannot be combined with time"),
        (TARGETS, {}, {"method": "cir_set"}, "cir_set cannot be combined with several"),
        (TARGETS, {}, {"recipe": "paper"}, "the paper's recipe"),
        (TARGETS, {}, {"lower_bound": [0, 0, 0]}, "3 values for 2 targets"),
        (TARGETS, {}, {"upper_bound": [None, 3]}, "beyond upper_bound=3"),
        (TARGETS, {"ignore": "days"}, {}, "'days' is the target"),
        (["price", "Price"], {}, {}, "a column twice"),
        (["price", "rent"], {}, {}, "'rent' has a value in 0 of the 120 training rows"),
        ([3.5, 7.1], {}, {}, "Put its values in the table"),
    ],
)
def test_a_fit_refuses(targets, data, settings, message):
    table = listings(200).with_columns(rent=pl.lit(None, pl.Float64))
    with pytest.raises(InputError, match=message):
        fit(table, targets, data=data, **settings)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("predict --output o.csv --above 3", "exceeding a value cannot be combined with several"),
        ("update --output m.ckpt", "update cannot be combined with several"),
        ("calibrate --output m.ckpt --method cir_set", "cir_set cannot be combined with several"),
        ("test --data.target price", "The model predicts 'price', 'days', and not 'price'"),
    ],
)
def test_a_command_refuses(words, message, path, cli):
    NEW[:50].write_csv("t.csv")
    assert message in cli(*words.split(), "--ckpt_path", path, "--data.path", "t.csv").err
