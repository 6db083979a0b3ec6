"""Forecasts on five public series, beside LightGBM with ACI and mlforecast's conformal intervals.

Each is fitted on the first 70% of the times, and walked through the rest.

python -m benchmarks.series --data FOLDER
"""

import argparse
import statistics
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from benchmarks import runs, series_peers, tables
from cirlight import CIRRegressor, TabularDataModule
from cirlight.evaluation.metrics import covered, interval_scores


class Series(NamedTuple):
    target: str
    time: str
    step: str
    seasons: tuple[int, ...]
    horizon: int
    series: str | None = None


SERIES = {
    "bike_hourly": Series("cnt", "timestamp", "h", (24, 168), 24),
    "metro_traffic": Series("traffic_volume", "date_time", "h", (24, 168), 24),
    "beijing_pm25": Series("pm2.5", "timestamp", "h", (24, 168), 24),
    "vic_electricity": Series("Demand", "Time", "30min", (48, 336), 48),
    "walmart_weekly": Series("Weekly_Sales", "Date", "W-FRI", (52,), 4, "Store"),
}


def load(folder: Path, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows with a target in time order, and whether each is in the walk."""
    spec = SERIES[name]
    frame = pd.read_csv(tables.require(folder, name), parse_dates=[spec.time])
    frame = frame.dropna(subset=spec.target).sort_values(
        spec.time, kind="stable", ignore_index=True
    )
    times = frame[spec.time].unique()
    return frame, (frame[spec.time] >= times[int(0.7 * len(times))]).to_numpy()


def fitted(name: str, rows: pd.DataFrame, seed: int) -> CIRRegressor:
    spec = SERIES[name]
    data = TabularDataModule(
        rows, spec.target, time=spec.time, series=spec.series, horizon=spec.horizon, test_size=0
    )
    model = CIRRegressor()
    runs.fit(model, data, seed)
    return model


def with_cirlight(name: str, folder: Path, seed: int) -> dict[str, list]:
    frame, later = load(folder, name)
    model = fitted(name, frame[~later], seed)
    return {
        str(lead): model.predict_interval(frame[later], lead=lead).tolist()
        for lead in (1, SERIES[name].horizon)
    }


def with_peer(peer: str, name: str, folder: Path) -> dict[str, list]:
    (frame, later), spec = load(folder, name), SERIES[name]
    grid = series_peers.on_grid(frame, later, spec.target, spec.time, spec.step, spec.series)
    work = getattr(series_peers, peer)
    return {
        str(lead): work(grid, spec.step, spec.seasons, lead).tolist() for lead in (1, spec.horizon)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of tables")
    parser.add_argument("--series", nargs="+", choices=SERIES, default=list(SERIES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--results", type=Path, default=Path("results/series"))
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(1)
    rows, ratios = [], []
    for name in args.series:
        frame, later = load(args.data, name)
        y, stem = torch.tensor(frame[SERIES[name].target][later].to_numpy()), args.results / name
        lightgbm, mlforecast = (
            runs.kept(Path(f"{stem}-{peer}.json"), partial(with_peer, peer, name, args.data))
            for peer in ("lightgbm_with_aci", "mlforecast_conformal")
        )
        work = partial(with_cirlight, name, args.data, args.seed)
        for lead, found in runs.kept(Path(f"{stem}-{args.seed}.json"), work).items():
            ours, first, second = map(torch.tensor, (found, lightgbm[lead], mlforecast[lead]))
            hits, some = covered(ours, y).double(), ~second[:, 0].isnan()
            scores = [interval_scores(b.nan_to_num(), y, 0.1) for b in (ours, first, second)]
            ratios.append(float(scores[0].mean() / scores[1].mean()))
            rows.append(
                [
                    name,
                    lead,
                    f"{hits.mean():.3f}",
                    f"{min(quarter.mean() for quarter in hits.tensor_split(4)):.3f}",
                    f"{ratios[-1]:.2f}",
                    f"{covered(first, y).double().mean():.3f}",
                    f"{scores[0][some].mean() / scores[2][some].mean():.2f}",
                    f"{covered(second[some], y[some]).double().mean():.3f}",
                ]
            )
            if not ours.isfinite().all():
                raise SystemExit(f"{name} has infinite bounds at lead {lead}.")
    head = ["Series", "Lead", "Coverage", "Lowest quarter", "Score ÷ LightGBM's", "Its coverage"]
    table = runs.markdown([*head, "Score ÷ mlforecast's", "Its coverage"], rows)
    mean = f"Score ÷ LightGBM's: geometric mean {statistics.geometric_mean(ratios):.2f}."
    runs.publish(f"{table}\n{mean}\n", args.page, "series")


if __name__ == "__main__":
    main()
