"""The public tables, and the paper's way of splitting them. docs/results.md has their sources."""

from pathlib import Path
from typing import Any, NamedTuple

from cirlight import TabularDataModule

HELD_OUT = 2000


class Source(NamedTuple):
    target: str | int = -1
    ignore: tuple[str, ...] = ()
    held_out: int = HELD_OUT


SOURCES = {
    "bio": Source("RMSD"),
    "blog": Source(),
    "fb1": Source(),
    "california": Source("median_house_value"),
    "king_county": Source("price", ("id",)),
    "claims": Source("ClaimAmount", ("IDpol", "ClaimNb")),
    "concrete": Source(held_out=200),
    "fb2": Source(),
    **{f"meps{panel}": Source("UTILIZATION_reg") for panel in (19, 20, 21)},
}


def find(folder: Path, name: str) -> Path | None:
    """NAME.csv, NAME.csv.gz or NAME.parquet."""
    paths = (folder / f"{name}{suffix}" for suffix in (".csv", ".csv.gz", ".parquet"))
    return next((path for path in paths if path.exists()), None)


def require(folder: Path, name: str) -> Path:
    if (path := find(folder, name)) is None:
        raise SystemExit(f"{folder} has no {name}.csv, {name}.csv.gz or {name}.parquet.")
    return path


def real(folder: Path, name: str, seed: int, **settings: Any) -> TabularDataModule:
    """2,000 calibration rows, 2,000 test rows, and the rest to train and validate."""
    path = require(folder, name)
    target, ignore, held_out = SOURCES[name]
    sizes: dict[str, Any] = {"calibration_size": held_out, "test_size": held_out}
    return TabularDataModule(path, target, ignore=ignore, seed=seed, **sizes, **settings)


def generated(rows: int, seed: int, test: int = 5000, **settings: Any) -> TabularDataModule:
    """Half of `rows` train and validate, half calibrate, and more rows are drawn to test."""
    sizes: dict[str, Any] = {"calibration_size": rows // 2, "test_size": test}
    return TabularDataModule(rows=rows + test, seed=seed, **sizes, **settings)
