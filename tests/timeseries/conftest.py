"""Two small forecasters, each fitted once. A test gets a copy of its own."""

import copy
from functools import cache

import pytest
import torch

from cirlight import CIRRegressor
from tests.support import fit
from tests.timeseries.tables import SALES, STOCK, days, planned, stock

_loaded = cache(CIRRegressor.load_from_checkpoint)  # a copy is quicker than loading again


@pytest.fixture(scope="session")
def fitted_shops(tmp_path_factory):
    """The model as its fit left it, which no test may change, and its checkpoint."""
    path = tmp_path_factory.mktemp("sales") / "sales.ckpt"
    torch.manual_seed(0)
    model, _ = fit(days(0, 300), "sold", data=SALES | {"seed": 0}, epochs=8, output=path)
    return model, path


@pytest.fixture
def stored(fitted_shops):
    return fitted_shops[1]


@pytest.fixture
def shops(stored):
    return copy.deepcopy(_loaded(stored))


@pytest.fixture(scope="session")
def stored_stores(tmp_path_factory):
    """Its table has targets up to week 99, and the prices of five more weeks."""
    path = tmp_path_factory.mktemp("stock") / "stock.ckpt"
    torch.manual_seed(0)
    fit(planned(stock(0, 105), 100), "held", data=STOCK | {"seed": 0}, output=path)
    return path


@pytest.fixture
def stores(stored_stores):
    return copy.deepcopy(_loaded(stored_stores))
