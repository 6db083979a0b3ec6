"""cirlight's defaults beside MAPIE's CQR over gradient boosting, on the same splits.

python -m benchmarks.scoreboard --data FOLDER
"""

import argparse
import statistics
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from mapie.regression import ConformalizedQuantileRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import runs, tables
from cirlight import CIRRegressor, ConformalHead, TabularDataModule

SPLITS = {"synthetic": 10, "bio": 10, "blog": 10, "fb1": 10} | dict.fromkeys(
    ("california", "king_county", "claims", "concrete"), 5
)


def load(name: str, folder: Path, seed: int) -> TabularDataModule:
    if name == "synthetic":
        return tables.generated(5000, seed, validation_size=250)
    return tables.real(folder, name, seed)


def with_cirlight(name: str, folder: Path, seed: int) -> dict[str, runs.Figures]:
    """Rounding comes after the network, so one fit gives the figures without it and with it."""
    model, data = CIRRegressor(whole_numbers=False), load(name, folder, seed)
    seconds = runs.fit(model, data, seed)
    held, test = data.calibration_dataloader(), data.test_dataloader()
    bounds = {"cirlight": model.predict_interval(test.x)}
    if (data.train_dataloader().y % 1 == 0).all():
        head = ConformalHead().calibrate(model.predict_quantiles(held.x).round(), held.y)
        bounds["cirlight, rounded"] = head.interval(model.predict_quantiles(test.x).round())
    return {k: {**runs.merit(test.x, b, test.y), "seconds": seconds} for k, b in bounds.items()}


def with_mapie(name: str, folder: Path, seed: int) -> dict[str, runs.Figures]:
    """It gets cirlight's training and validation rows, and holds out its own tenth of them."""
    data = load(name, folder, seed)
    learning = [data.train_dataloader(), data.val_dataloader()]
    held, test = data.calibration_dataloader(), data.test_dataloader()
    labels = [i for i, column in enumerate(data.schema.features) if column.kind == "category"]
    booster = HistGradientBoostingRegressor(
        loss="quantile",
        max_iter=1000,
        early_stopping=True,
        categorical_features=labels or None,
        random_state=seed,
    )
    start = time.process_time()
    peer = ConformalizedQuantileRegressor(booster, confidence_level=0.9)
    peer.fit(*(torch.cat([getattr(part, key) for part in learning]).numpy() for key in "xy"))
    peer.conformalize(held.x.numpy(), held.y.numpy())
    seconds = time.process_time() - start
    bounds = torch.from_numpy(peer.predict_interval(test.x.numpy())[1][..., 0])
    return {"MAPIE": {**runs.merit(test.x, bounds, test.y), "seconds": seconds}}


def table(done: dict[str, list[Any]]) -> str:
    rows, ratios = [], []
    for name, splits in done.items():
        peer = runs.mean([split["MAPIE"] for split in splits], "width")
        for i, model in enumerate(splits[0]):
            own = [split[model] for split in splits]
            keys = ("coverage", "width", "slab", "lowest", "seconds")
            coverage, width, slab, lowest, seconds = (runs.with_error(own, key) for key in keys)
            ratio = runs.mean(own, "width") / peer
            ratios += [ratio] * (model == "cirlight")
            pooled = min(runs.mean(own, f"fifth{fifth}") for fifth in range(5))
            label = f"{name} (×{len(own)})" if i == 0 else ""
            shown = [coverage, width, f"{ratio:.2f}", slab, lowest, f"{pooled:.3f}", seconds]
            rows.append([label, model, *shown])
    head = ["Table", "Model", "Coverage", "Width", "÷ MAPIE", "Worst slab", "Lowest fifth"]
    return runs.markdown([*head, "Lowest fifth, pooled", "Seconds"], rows) + (
        f"\nWidth ÷ MAPIE's: geometric mean {statistics.geometric_mean(ratios):.3f}, "
        f"greatest {max(ratios):.3f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of tables")
    parser.add_argument("--tables", nargs="+", choices=SPLITS, default=list(SPLITS))
    parser.add_argument("--splits", type=int, help="by default 10, or 5 if not the paper's table")
    parser.add_argument("--first-seed", type=int, default=0, help="tune from 1000, report from 0")
    parser.add_argument("--results", type=Path, default=Path("results/scoreboard"))
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(1)
    threadpool_limits(1)

    done: dict[str, list[Any]] = {name: [] for name in args.tables}
    jobs = [(n, args.first_seed + i) for n in done for i in range(args.splits or SPLITS[n])]
    for name, seed in (bar := tqdm(jobs, unit="split")):
        bar.set_description(name)
        results: dict[str, runs.Figures] = {}
        for work in (with_cirlight, with_mapie):
            path = args.results / f"{name}-{seed}-{work.__name__}.json"
            results |= runs.kept(path, partial(work, name, args.data, seed))
        done[name].append(results)
    print(table(done))


if __name__ == "__main__":
    main()
