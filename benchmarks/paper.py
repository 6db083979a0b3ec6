"""Reproduce the paper's tables and figure with its own models. Run it again to resume.

python -m benchmarks.paper --data FOLDER --repetitions 10
"""

import argparse
import re
import time
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from quantile_forest import RandomForestQuantileRegressor
from torch import Tensor
from tqdm import tqdm

from benchmarks import figures, runs, tables
from benchmarks.methods import Held, head, methods, within_range
from benchmarks.published import WIDTHS
from cirlight import CIRRegressor, TabularDataModule
from cirlight.common.writing import replacing
from cirlight.data.synthetic import draw

ALPHA = 0.1
RECIPE = yaml.safe_load((Path(__file__).parents[1] / "configs" / "paper.yaml").read_text())
# Rows, and the symmetry that gives the paper's expected skewness.
SYNTHETIC = {
    "500 rows": (500, 0.0),
    "3,000 rows": (3000, 0.0),
    "5,000 rows, skew 2.70": (5000, 0.0),
    "5,000 rows, skew 1.71": (5000, 0.1),
    "5,000 rows, skew 0.66": (5000, 0.3),
}
ORACLE_DRAWS = 100_000
REAL = ("bio", "blog", "fb1", "fb2", "meps19", "meps20", "meps21")


def held_out(data: TabularDataModule, model: str, seed: int) -> list[Held]:
    """Fit one of the paper's models. Returns the calibration rows and the test rows."""
    held = []
    learning = [data.table.learning(data.table.sets[name]) for name in ("training", "validation")]
    x, y = torch.cat([part.x for part in learning]), torch.cat([part.y for part in learning])
    if model == "network":
        network = CIRRegressor(**RECIPE["model"])
        runs.fit(network, data, seed, logger=False, **RECIPE["trainer"])
    else:
        forest = RandomForestQuantileRegressor(
            100, min_samples_leaf=50, max_samples_leaf=None, random_state=seed
        ).fit(x.numpy(), y.numpy())
    for part in (data.calibration_dataloader(), data.table.sets["test"]):
        if model == "network":
            quantiles = network.predict_quantiles(part.x)[:, 1:-1]
        else:
            levels = [level / 100 for level in range(1, 100)]
            quantiles = torch.from_numpy(forest.predict(part.x.numpy(), levels)).sort(1).values
        held.append((part.x, within_range(quantiles, float(y.min()), float(y.max())), part.y))
    return held


def compare(calibration: Held, test: Held, histogram_bins: int) -> dict[str, runs.Figures]:
    """The paper's methods, and CIR+ with cirlight's default anchor."""
    results, compared = {}, methods(histogram_bins)
    compared["CIR+, rate 1"] = partial(head, "cir+", 1.0)
    for name, method in compared.items():
        start = time.process_time()
        bounds = method(*calibration[1:], test[1], ALPHA)
        seconds = time.process_time() - start
        results[name] = {**runs.merit(test[0], bounds, test[2]), "seconds": seconds}
    return results


@cache
def oracle(symmetry: float) -> Tensor:
    """The shortest 90% interval of the true law at 200 values of x."""
    random = np.random.RandomState(0)
    bounds = []
    inside = round((1 - ALPHA) * ORACLE_DRAWS)
    for x in (np.arange(200) + 0.5) / 200:
        y = np.sort(draw(np.full(ORACLE_DRAWS, x), symmetry, random))
        first = (y[inside:] - y[:-inside]).argmin()
        bounds.append([y[first], y[first + inside]])
    return torch.tensor(bounds)


def rows_of(case: str, folder: Path, seed: int) -> list[Held]:
    if case in SYNTHETIC:
        rows, symmetry = SYNTHETIC[case]
        data = tables.generated(
            rows, seed, symmetry=symmetry, batch_size=0, validation_size=rows // 10
        )
        return held_out(data, "network", seed)
    name, model = case.split(", ")
    rows = len(tables.real(folder, name, seed, validation_size=1).train_dataloader().y) + 1
    return held_out(
        tables.real(folder, name, seed, batch_size=0, validation_size=rows // 5), model, seed
    )


def repetition(case: str, folder: Path, results: Path, seed: int) -> dict[str, runs.Figures]:
    # A fit can take minutes, so its edges are kept too.
    path = results / f"{_slug(case)}-{seed}.pt"
    if not path.exists():
        held = rows_of(case, folder, seed)
        with replacing(path) as partial_path:
            torch.save(held, partial_path)
    calibration, test = torch.load(path, weights_only=True)
    if case in SYNTHETIC:
        x, _, y = test
        best = oracle(SYNTHETIC[case][1])[(x[:, 0] * 200).long().clamp(max=199)]
        return {
            **compare(calibration, test, 100),
            "Oracle": {**runs.merit(x, best, y), "seconds": 0},
        }
    # The two held-out sets take turns, which halves the variance for the price of no fit.
    turns = compare(calibration, test, 1000), compare(test, calibration, 1000)
    return {
        name: {key: runs.mean([turn[name] for turn in turns], key) for key in turns[0][name]}
        for name in turns[0]
    }


def table(done: dict[str, list[Any]]) -> str:
    rows = []
    for case, repetitions in done.items():
        for i, name in enumerate(repetitions[0]):
            results = [each[name] for each in repetitions]
            shown = [runs.with_error(results, key) for key in ("coverage", "slab", "width")]
            label = f"{case} (×{len(results)})" if i == 0 else ""
            seconds = f"{runs.mean(results, 'seconds'):.3f}"
            rows.append([label, name, *shown, WIDTHS[case].get(name, ""), seconds])
    titles = ["Case", "Method", "Coverage", "Worst slab", "Width", "Paper's width", "Seconds"]
    return runs.markdown(titles, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of tables")
    parser.add_argument("--repetitions", type=int, default=10)
    parser.add_argument("--real-repetitions", type=int, help="if the real tables get fewer")
    parser.add_argument("--only", default="", help="a regular expression for the cases to run")
    parser.add_argument("--results", type=Path, default=Path("results/paper"))
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(1)

    present = [name for name in REAL if tables.find(args.data, name)]
    print(f"Tables in {args.data}: {', '.join(present) or 'none'}.")
    counts = dict.fromkeys(SYNTHETIC, args.repetitions) | {
        f"{name}, {model}": args.real_repetitions or args.repetitions
        for name in present
        for model in ("network", "forest")
    }
    done: dict[str, list[Any]] = {case: [] for case in counts if re.search(args.only, case)}
    jobs = sorted(
        ((seed, case) for case in done for seed in range(counts[case])), key=lambda j: j[0]
    )
    for seed, case in (bar := tqdm(jobs, unit="fit")):
        bar.set_description(case)
        work = partial(repetition, case, args.data, args.results, seed)
        with runs.row_by_row():
            done[case].append(runs.kept(args.results / f"{_slug(case)}-{seed}.json", work))
    with replacing(args.results / "tables.md") as path:
        path.write_text(table(done), encoding="utf-8")
    print(table(done))
    if not (picture := args.results / "bands.png").exists():
        data = tables.generated(2000, 0, test=1500, batch_size=0, validation_size=200)
        figures.bands(*held_out(data, "network", 0)).savefig(picture)
    print(f"The tables and the figure are in {args.results}.")


def _slug(case: str) -> str:
    return re.sub(r"\W+", "-", case.replace(",", ""))


if __name__ == "__main__":
    main()
