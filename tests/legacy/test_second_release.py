"""What release 04e75fc wrote keeps working. Never rewrite the files in `stored`."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from polars.testing import assert_frame_equal

from cirlight import CIRRegressor, ConformalHead
from tests.support import assert_within

STORED = Path(__file__).parents[1] / "stored" / "format-2"
# Each stored model, and the rows that its outputs are for. The last three had been updated.
MODELS = {
    "units": "new.csv",
    "weights": "new.csv",
    "updated": "new.csv",
    "time": "later.csv",
    "horizon": "later.csv",
}
HOMES = "--data.path homes.csv --data.target price --data.ignore [street,share]"
SALES = (
    "--data.path sales.csv --data.target sold --data.ignore [region] "
    "--data.time day --data.series shop --data.horizon 3"
)
# Each interrupted fit, with its table's flags and the rows that its outputs are for.
INTERRUPTED = [("interrupted", HOMES, "new.csv"), ("interrupted-horizon", SALES, "week.csv")]

pytestmark = pytest.mark.filterwarnings("ignore::cirlight.errors.CirlightWarning")


@pytest.fixture(autouse=True)
def _beside_the_stored_files(isolated):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)


@pytest.fixture
def run(cli):
    def succeeding(line):
        result = cli(*line.split())
        assert result.status == 0, result.err

    return succeeding


def assert_same(name, tolerance=1e-4):
    ours, stored = pl.read_csv("out.csv"), pl.read_csv(f"{name}.csv")
    assert_frame_equal(ours, stored, rel_tol=tolerance, abs_tol=1e-3)


@pytest.mark.parametrize(("name", "rows"), MODELS.items())
def test_a_checkpoint_predicts_and_reports_the_same(name, rows, run):
    files = f"--ckpt_path {name}.ckpt --data.path {rows}"
    lead = "--lead 2" if rows == "later.csv" else ""
    run(f"predict {files} --alpha [0.2,0.3] {lead} --output out.csv")
    assert_same(name)
    run(f"predict {files} --side upper --output out.csv")
    assert_same(f"{name}-upper")
    run(f"test {files} --output out.json")
    assert_within(*(json.loads(Path(file).read_text()) for file in (f"{name}.json", "out.json")))


@pytest.mark.parametrize(("name", "rows"), MODELS.items())
def test_a_bare_state_loads_and_is_saved_whole(name, rows):
    stored = torch.load(f"{name}.ckpt", weights_only=True)
    settings = {key: value for key, value in stored["hyper_parameters"].items() if key[0] != "_"}
    model = CIRRegressor(**settings)
    model.load_state_dict(stored["state_dict"])
    model.save("again.ckpt")
    upper = CIRRegressor.load_from_checkpoint("again.ckpt").predict_interval(rows, side="upper")
    np.testing.assert_allclose(upper[:, 1], pl.read_csv(f"{name}-upper.csv")["upper"], rtol=1e-4)


def test_a_forecaster_forecasts_and_describes_itself_the_same(run):
    run("forecast --ckpt_path horizon.ckpt --data.path future.csv --output out.csv")
    assert_same("forecast")
    run("inspect --ckpt_path horizon.ckpt --output out.json")
    assert_within(*(json.loads(Path(file).read_text()) for file in ("inspected.json", "out.json")))


@pytest.mark.parametrize(("name", "rows"), [("updated", "more.csv"), ("horizon", "week.csv")])
def test_a_model_still_knows_the_rows_that_it_took_in(name, rows, cli):
    result = cli("update", "--ckpt_path", f"{name}.ckpt", "--data.path", rows, "--output", "u.ckpt")
    assert "Took in 0 new targets" in result.out


@pytest.mark.parametrize(("name", "table", "rows"), INTERRUPTED)
def test_an_interrupted_fit_calibrates_with_its_best_weights(name, table, rows, run):
    run(f"calibrate --ckpt_path {name}.ckpt --data.path {table.split()[1]} --output c.ckpt")
    run(f"predict --ckpt_path c.ckpt --data.path {rows} --alpha [0.2,0.3] --output out.csv")
    assert_same(name)


@pytest.mark.parametrize(("name", "table", "rows"), INTERRUPTED)
def test_an_interrupted_fit_resumes_to_the_same_model(name, table, rows, run):
    """These fits have no dropout, so the optimiser's state and the average decide the rest."""
    trainer = "--trainer.max_epochs 4 --trainer.accelerator cpu --trainer.logger false"
    run(f"fit {table} {trainer} --ckpt_path {name}.ckpt --output r.ckpt")
    run(f"predict --ckpt_path r.ckpt --data.path {rows} --alpha [0.2,0.3] --output out.csv")
    resumed = pl.read_csv(f"{name}-resumed.csv")
    np.testing.assert_allclose(pl.read_csv("out.csv")["median"], resumed["median"], rtol=1e-3)


def test_an_updated_head_goes_on_from_where_it_was():
    stored = torch.load("head.pt", weights_only=True)
    edges, groups = stored["edges"], stored["groups"]
    head = ConformalHead()
    head.load_state_dict(stored["state_dict"])
    torch.testing.assert_close(head.interval(edges, groups=groups), stored["bounds"])
    torch.testing.assert_close(head.interval(edges, groups=groups, side="upper"), stored["upper"])
    head.update(edges, stored["y"], groups)
    torch.testing.assert_close(head.interval(edges, groups=groups), stored["updated"])


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("name", ["estimator", "estimator-time"])
def test_a_pickled_estimator_opens_and_can_be_pickled_again(name):
    expected = pd.read_csv(f"{name}.csv")
    opened = pickle.loads(Path(f"{name}.pkl").read_bytes())
    for estimator in (opened, pickle.loads(pickle.dumps(opened))):
        rows = pd.read_csv("new.csv")[estimator.feature_names_in_]
        assert estimator.get_params()["hidden_size"] == 6
        np.testing.assert_allclose(estimator.predict(rows), expected["median"], rtol=1e-4)
        bounds = estimator.predict_interval(rows)
        np.testing.assert_allclose(bounds, expected[["lower", "upper"]], rtol=1e-4)
        upper = estimator.predict_interval(rows, side="upper")[:, 1]
        np.testing.assert_allclose(upper, expected["one_side"], rtol=1e-4)
