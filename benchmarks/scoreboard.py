"""cirlight's defaults beside MAPIE's CQR, LightGBM and a ridge or a lasso, on the same splits.

python -m benchmarks.scoreboard --data FOLDER [--quick]
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor
from tqdm import tqdm

from benchmarks import generated, peers, runs, tables
from cirlight import CIRRegressor, ConformalHead, TabularDataModule
from cirlight.evaluation.metrics import covered, interval_scores, widths
from cirlight.evaluation.report import by_width
from cirlight.model.prediction import IntervalRequest

QUICK = ("synthetic", "energy", "insurance", "airfoil", "communities", "abalone", "power_plant")
# The recipe was not tuned on these.
SET_ASIDE = ("california", "fb1", "miami", "concrete", "star", "wage", "used_cars")
TIMED = ("cirlight", "LightGBM", "MAPIE")
Splits = dict[str, list[runs.Figures]]


def load(name: str, folder: Path, seed: int) -> TabularDataModule:
    if name == "synthetic":
        return tables.generated(5000, seed, validation_size=250)
    if name in generated.KINDS:
        return generated.load(name, seed)
    return tables.real(folder, name, seed)


def merit(bounds: Tensor, equal: Tensor, median: Tensor, y: Tensor, seconds: float) -> runs.Figures:
    """`equal` are the bounds whose threshold makes them cover 90% of these very rows."""
    return {
        "rows": len(y),
        "coverage": float(covered(bounds, y).double().mean()),
        "width": float(widths(bounds).double().mean()),
        "equal": float(widths(equal).double().mean()),
        "lowest": min(fifth["coverage"] for fifth in by_width(bounds, y)),
        "score": float(interval_scores(bounds, y, 0.1).mean()),
        "error": float((median - y).abs().mean()),
        "seconds": seconds,
    }


def with_cirlight(data: TabularDataModule, seed: int) -> runs.Figures:
    module = CIRRegressor()
    seconds = runs.fit(module, data, seed)
    model = module.table_model
    test = data.table.sets["test"]
    prediction = model.predict(test.x, [IntervalRequest(0.1)])
    edges = model.edges(test.x)
    on_test = ConformalHead().calibrate(edges, test.y)
    equal = model.targets[0].bounds(
        on_test, edges, on_test.calibration.threshold(0.1, None), sets=False
    )
    return merit(prediction.bounds[0], equal, prediction.median, test.y, seconds)


def with_peer(peer: Callable, data: TabularDataModule, seed: int) -> runs.Figures:
    """It gets cirlight's training and validation rows, and holds out its own share of them."""
    training, validation, held, test = data.table.sets.values()
    x, y = (torch.cat(pair).numpy() for pair in zip(training, validation, strict=True))
    labels = [i for i, column in enumerate(data.schema.features) if column.kind == "category"]
    used = data.schema.inputs
    problem = peers.Problem(
        x[:, used],
        y,
        held[0][:, used].numpy(),
        held[1].numpy(),
        test[0][:, used].numpy(),
        [used.index(i) for i in labels],
        seed,
    )
    start = time.process_time()
    family, threshold = peer(problem)
    seconds = time.process_time() - start
    thresholds = threshold, family.threshold(test[1].numpy())
    bounds, equal = (torch.from_numpy(family.bounds(t, y)) for t in thresholds)
    return merit(bounds, equal, torch.from_numpy(family.median), test[1], seconds)


MODELS: dict[str, Callable] = {
    "MAPIE": partial(with_peer, peers.mapie_cqr),
    "LightGBM": partial(with_peer, peers.scaled_lightgbm),
    "linear": partial(with_peer, peers.ridge_or_lasso),
    "cirlight": with_cirlight,
}


def table(done: dict[str, Splits]) -> str:
    rows, ratios, lowest = [], {}, []
    for name, models in done.items():
        ours = models["cirlight"]
        peer = min(("MAPIE", "LightGBM"), key=lambda peer: runs.mean(models[peer], "equal"))
        width, score, error = (
            runs.mean(ours, key) / runs.mean(models[peer], key)
            for key in ("equal", "score", "error")
        )
        linear = runs.mean(ours, "equal") / runs.mean(models["linear"], "equal")
        if name not in generated.KINDS:
            ratios[name] = width
            lowest += [runs.mean(ours, "lowest")] * (runs.mean(ours, "rows") >= 2000)
        seconds = "/".join(f"{runs.mean(models[model], 'seconds'):.0f}" for model in TIMED)
        shares = [f"{runs.mean(ours, key):.3f}" for key in ("coverage", "lowest")]
        label = name + "*" * (name in SET_ASIDE) + "†" * (name in generated.KINDS)
        against = [f"{width:.2f}", f"{linear:.2f}"]
        rows.append([label, peer, *against, *shares, f"{score:.2f}", f"{error:.2f}", seconds])
    head = ["Table", "Peer", "Width", "÷ linear", "Coverage", "Lowest fifth", "Score", "Error"]
    head.append("Seconds")
    if not ratios:
        return runs.markdown(head, rows)
    mean = statistics.geometric_mean(ratios.values())
    lines = [f"Width, without those marked †: geometric mean {mean:.3f}"]
    if aside := [ratios[name] for name in SET_ASIDE if name in ratios]:
        lines[0] += f", and {statistics.geometric_mean(aside):.2f} on the tables marked *"
    if lowest:
        lines.append(f"Lowest fifth on tables with 2,000 test rows: {statistics.fmean(lowest):.3f}")
    for name in (name for name in ("synthetic", "bio") if name in done):
        lines.append(f"Mean width on {name}: {runs.with_error(done[name]['cirlight'], 'width')}")
    return runs.markdown(head, rows) + "\n" + ". ".join(lines) + ".\n"


def main() -> None:
    names = ["synthetic", *tables.SCOREBOARD, *generated.KINDS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of tables")
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    parser.add_argument("--quick", action="store_true", help="a few small tables, for trials")
    parser.add_argument("--splits", type=int, help="by default 5, or 2 for a large table")
    parser.add_argument("--first-seed", type=int, default=0, help="tune from 1000, report from 0")
    parser.add_argument("--peers-only", action="store_true", help="only fill the peers' cache")
    parser.add_argument("--results", type=Path, default=Path("results/scoreboard"))
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(1)
    threadpool_limits(1)

    done: dict[str, Splits] = {}
    for name in (bar := tqdm(QUICK if args.quick else args.tables, unit="table")):
        bar.set_description(name)
        small = name not in tables.SOURCES or tables.SOURCES[name].held_out < 1
        done[name] = {model: [] for model in MODELS}
        for seed in range(args.first_seed, args.first_seed + (args.splits or (5 if small else 2))):
            data = load(name, args.data, seed)
            for model in list(MODELS)[: -1 if args.peers_only else None]:
                path = args.results / model / f"{name}-{seed}.json"
                done[name][model].append(runs.kept(path, partial(MODELS[model], data, seed)))
    if not args.peers_only:
        runs.publish(table(done), args.page, "scoreboard")


if __name__ == "__main__":
    main()
