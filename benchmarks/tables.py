"""The public tables, and the paper's way of splitting them. docs/results.md has their sources."""

from pathlib import Path
from typing import Any, NamedTuple

from cirlight import TabularDataModule

HELD_OUT = 2000


class Source(NamedTuple):
    target: str | int = -1
    ignore: tuple[str, ...] = ()
    held_out: float = HELD_OUT


SCOREBOARD = {
    "auto_mpg": Source("mpg", held_out=0.2),
    "energy": Source("heating_load", ("cooling_load",), 0.2),
    "concrete": Source(held_out=0.2),
    "insurance": Source("charges", held_out=0.2),
    "airfoil": Source("sound_pressure", held_out=0.2),
    "communities": Source("ViolentCrimesPerPop", held_out=0.2),
    "star": Source("total_score", held_out=0.2),
    "ames": Source("SalePrice", held_out=0.2),
    "wage": Source("wage", held_out=0.2),
    "abalone": Source("rings", held_out=0.2),
    "wine_white": Source("quality", held_out=0.2),
    "used_cars": Source("selling_price", held_out=1400),
    "kin8nm": Source("y", held_out=1600),
    "power_plant": Source("PE", held_out=1900),
    "melbourne": Source("Price"),
    "miami": Source("SALE_PRC"),
    "california": Source("median_house_value"),
    "king_county": Source("price", ("id",)),
    "claims": Source("ClaimAmount", ("IDpol", "ClaimNb")),
    "fb1": Source(),
    "bio": Source("RMSD"),
    "blog": Source(),
}
SOURCES = {
    **SCOREBOARD,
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
    """2,000 rows calibrate and 2,000 test, or a fifth of a small table each."""
    path = require(folder, name)
    target, ignore, held_out = SOURCES[name]
    sizes: dict[str, Any] = {"calibration_size": held_out, "test_size": held_out}
    return TabularDataModule(path, target, ignore=ignore, seed=seed, **sizes, **settings)


def generated(rows: int, seed: int, test: int = 5000, **settings: Any) -> TabularDataModule:
    """Half of `rows` train and validate, half calibrate, and more rows are drawn to test."""
    sizes: dict[str, Any] = {"calibration_size": rows // 2, "test_size": test}
    return TabularDataModule(rows=rows + test, seed=seed, **sizes, **settings)
