"""Forecasts of the M3 and Tourism competitions' last windows, beside AutoETS and Chronos-2.

python -m benchmarks.competitions
"""

import argparse
import statistics
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import torch

from benchmarks import competition_sets as sets
from benchmarks import runs
from cirlight import CIRRegressor, TabularDataModule

SHORT = "Short series"


class Peers(NamedTuple):
    """The scores of statsforecast's AutoETS, as in `competition_peers`, and of amazon/chronos-2."""

    auto_ets: float
    chronos: float | None = None

    @property
    def best(self) -> float:
        return min(score for score in self if score is not None)


PEERS = {
    "M3 yearly": Peers(18.39, 20.87),
    "M3 quarterly": Peers(8.48, 7.91),
    "M3 monthly": Peers(5.14, 4.81),
    "Tourism yearly": Peers(20.83, 23.45),
    "Tourism quarterly": Peers(12.41, 9.64),
    "Tourism monthly": Peers(11.24, 8.31),
    SHORT: Peers(4.10),
}


def as_table(collection: sets.Collection) -> pl.DataFrame:
    months_a_step = 12 // collection.season
    parts = []
    for number, past in enumerate(collection.past):
        months = np.datetime64("2020-01") + months_a_step * np.arange(-len(past), 0)
        parts.append(pl.DataFrame({"id": number, "date": months.astype("M8[D]"), "y": past}))
    return pl.concat(parts)


def fit(collection: sets.Collection, model: CIRRegressor, seed: int) -> float:
    table = as_table(collection)
    data = TabularDataModule(table, "y", time="date", series="id", horizon=collection.horizon)
    return runs.fit(model, data, seed)


def with_cirlight(name: str, seed: int) -> dict[str, float]:
    collection = sets.short_series() if name == SHORT else sets.load(name)
    fitted_together = [collection]
    if name == SHORT:
        fitted_together = [collection.alone(index) for index in range(len(collection.past))]
    seconds = 0.0
    forecasts = []
    for part in fitted_together:
        model = CIRRegressor()
        seconds += fit(part, model, seed)
        found = model.forecast().sort(pl.col("id").cast(int), "lead")
        columns = found.select("lower", "median", "upper").to_numpy()
        forecasts.append(columns.reshape(-1, part.horizon, 3))
    return sets.merit(collection, np.concatenate(forecasts))._asdict() | {"seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--results", type=Path, default=Path("results/competitions"))
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(1)

    rows = []
    ratios = []
    coverages = []
    for name in args.sets:
        path = args.results / f"{name}-{args.seed}.json"
        found = runs.kept(path, partial(with_cirlight, name, args.seed))
        peers = PEERS[name]
        ratio = found["score"] / peers.best
        scores = [f"{score:.2f}" if score else "" for score in (found["score"], *peers, ratio)]
        covered = [f"{found[key]:.3f}" for key in ("coverage", "first", "last")]
        rows.append([name, *scores, *covered, f"{found['mase']:.2f}"])
        if name != SHORT:
            ratios.append(ratio)
            coverages.append(found["coverage"])

    head = ["Set", "Score", "AutoETS", "Chronos-2", "÷ the better", "Coverage"]
    text = runs.markdown([*head, "First lead", "Last lead", "MASE"], rows)
    if ratios:
        text += (
            f"\nOver the sets, the geometric mean of the ratio is "
            f"{statistics.geometric_mean(ratios):.2f}, and the mean coverage is "
            f"{statistics.fmean(coverages):.3f}.\n"
        )
    runs.publish(text, args.page, "competitions")


if __name__ == "__main__":
    main()
