import gc
import logging
import os
import shutil

import pytest
import torch
from hypothesis import HealthCheck, settings

os.environ["POLARS_MAX_THREADS"] = "1"  # before its import: the tests already use every core

from tests import support

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=200)
settings.load_profile("seeded")
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
gc.set_threshold(100_000)  # each full sweep walks a million objects of torch and Lightning


def pytest_sessionfinish():
    gc.freeze()  # spares the sweeps at exit


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test is seeded, and runs in a folder of its own."""
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")


@pytest.fixture(autouse=True)
def _unrendered_pictures(request, monkeypatch):
    """TensorBoard's pictures take longer to render than a small fit takes to train."""
    if request.node.get_closest_marker("renders") is None:
        monkeypatch.setattr("cirlight.training.board._show", lambda *_: None)


@pytest.fixture
def notes(caplog, monkeypatch):
    """What cirlight has said so far."""
    log = logging.getLogger("cirlight")
    monkeypatch.setattr(log, "handlers", [caplog.handler])
    monkeypatch.setattr(log, "propagate", False)
    return caplog


@pytest.fixture
def cli(capsys):
    """Run a command in this process. Returns its status, its output and its errors."""
    from cirlight.__main__ import main

    def run(*words):
        capsys.readouterr()
        try:
            main([str(word) for word in words])
        except SystemExit as stop:
            return support.Result(stop.code, *capsys.readouterr())
        return support.Result(0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A folder with homes.csv, new.csv, and model.ckpt fitted on the first."""
    folder = tmp_path_factory.mktemp("trained")
    support.homes(1500).write_csv(folder / "homes.csv")
    support.homes(301, seed=1).write_csv(folder / "new.csv")
    data = {"ignore": ["id"], "categorical": ["zone"], "seed": 0}
    torch.manual_seed(0)
    support.fit(folder / "homes.csv", "price", data=data, output=folder / "model.ckpt", epochs=6)
    return folder


@pytest.fixture
def model(trained):
    from cirlight import CIRRegressor

    return CIRRegressor.load_from_checkpoint(trained / "model.ckpt")


@pytest.fixture(scope="session")
def forecaster(tmp_path_factory):
    path = tmp_path_factory.mktemp("forecaster") / "sales.ckpt"
    roles = {"time": "day", "series": "shop", "horizon": 4, "ignore": "offer", "test_size": 0}
    support.fit(support.sales(100), "sold", data=roles, output=path, epochs=1)
    return path


@pytest.fixture(autouse=True)
def _files_for_the_examples_in_docstrings(request, isolated):
    text = getattr(getattr(request.node, "dtest", None), "docstring", "")
    if "sales.ckpt" in text:
        shutil.copy(request.getfixturevalue("forecaster"), ".")
    elif "homes.csv" in text or 'checkpoint("model.ckpt' in text:
        shutil.copytree(request.getfixturevalue("trained"), ".", dirs_exist_ok=True)
