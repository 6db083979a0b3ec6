"""Kinds of table that the public ones lack, drawn from known laws. The target is "y"."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from cirlight import TabularDataModule

WAVELENGTHS = 300
SUBSTANCES = 8
SPARSE_COLUMNS = 400
DAYS = 300
TEST_ROWS = 2000


def spectra(rows: int, random: np.random.Generator) -> pl.DataFrame:
    """Overlapping peaks on a sloping baseline. The target is the amount of one substance."""
    axis = np.linspace(0, 1, WAVELENGTHS)
    centres = np.linspace(0.1, 0.9, SUBSTANCES)[:, None]
    peaks = np.exp(-np.square((axis - centres) / 0.12))
    amounts = random.lognormal(0, 0.4, (rows, SUBSTANCES))
    baseline = random.normal(0, 2, (rows, 1)) + random.normal(0, 1, (rows, 1)) * axis
    x = amounts @ peaks + baseline + random.normal(0, 0.01, (rows, WAVELENGTHS))
    return pl.DataFrame(x).with_columns(y=5 * amounts[:, 3] + random.normal(0, 0.1, rows))


def sparse(rows: int, random: np.random.Generator) -> pl.DataFrame:
    """Hundreds of independent columns, of which five matter."""
    x = random.normal(size=(rows, SPARSE_COLUMNS))
    slopes = np.zeros(SPARSE_COLUMNS)
    slopes[random.choice(SPARSE_COLUMNS, 5, replace=False)] = [2, -1.5, 1, -1, 0.5]
    return pl.DataFrame(x).with_columns(y=x @ slopes + random.normal(0, 0.7, rows))


def daily(rows: int, random: np.random.Generator) -> pl.DataFrame:
    """The target is nearly one column, plus an effect that is drawn anew for each day."""
    days = random.uniform(0, DAYS, rows)
    effects = random.normal(0, 1, DAYS)
    listed = random.normal(100, 20, rows)
    seconds = (days * 86_400).astype("m8[s]")
    columns = {
        "time": (np.datetime64("2023-01-01") + seconds).astype("M8[ms]"),
        "listed": listed,
        "size": random.normal(size=rows),
        "y": listed + effects[days.astype(int)] + random.normal(0, 0.5, rows),
    }
    return pl.DataFrame(columns)


class Kind(NamedTuple):
    """A law, how many of its rows train and validate, and how many calibrate."""

    draw: Callable[[int, np.random.Generator], pl.DataFrame]
    learning: int
    calibration: int


KINDS = {
    "spectra": Kind(spectra, learning=160, calibration=200),
    "sparse": Kind(sparse, learning=160, calibration=200),
    "daily": Kind(daily, learning=8000, calibration=2000),
}


def load(name: str, seed: int) -> TabularDataModule:
    kind = KINDS[name]
    table = kind.draw(kind.learning + kind.calibration + TEST_ROWS, np.random.default_rng(seed))
    return TabularDataModule(
        table,
        "y",
        validation_size=kind.learning // 8,
        calibration_size=kind.calibration,
        test_size=TEST_ROWS,
        seed=seed,
    )
