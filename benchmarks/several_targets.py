"""One fit of several targets beside a fit of each, and joint intervals beside Bonferroni's.

All fits get the same four fifths of a table, and are tested on the rest.

python -m benchmarks.several_targets --data FOLDER
"""

import argparse
import statistics
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks import runs, tables
from cirlight import CIRRegressor, TabularDataModule

ALPHA = 0.1
TEST_SHARE = 0.2


class Problem(NamedTuple):
    targets: list[str]
    splits: int


PROBLEMS = {
    "energy": Problem(["heating_load", "cooling_load"], splits=5),
    "abalone": Problem(["rings", "shucked_weight", "shell_weight"], splits=3),
    "melbourne": Problem(["Price", "Car", "BuildingArea"], splits=2),
}


def measure(name: str, folder: Path, seed: int) -> runs.Figures:
    targets = PROBLEMS[name].targets
    table = pd.read_csv(tables.require(folder, name))
    is_test = np.random.default_rng(seed).random(len(table)) < TEST_SHARE
    test = table[is_test]
    y = torch.tensor(test[targets].to_numpy(float))

    def fitted(chosen: list[str]) -> tuple[CIRRegressor, float]:
        others = [target for target in targets if target not in chosen]
        data = TabularDataModule(table[~is_test], chosen, ignore=others, test_size=0, seed=seed)
        model = CIRRegressor(ALPHA)
        return model, runs.fit(model, data, seed)

    model, seconds = fitted(targets)
    each = model.predict_interval(test).double()
    figures = {"coverage": float(_inside(each, y)[~y.isnan()].double().mean())}
    separate_seconds = []
    for position, target in enumerate(targets):
        separate, its_seconds = fitted([target])
        separate_seconds.append(its_seconds)
        known = ~y[:, position].isnan()
        figures[f"{target} width"] = float(each[known, position].diff().mean())
        figures[f"{target} alone"] = float(separate.predict_interval(test)[known].diff().mean())
    figures["time"] = seconds / max(separate_seconds)

    complete = ~y.isnan().any(1)
    boxes = {
        "joint": model.predict_interval(test, joint=True),
        "Bonferroni": model.predict_interval(test, ALPHA / len(targets)),
    }
    for kind, bounds in boxes.items():
        bounds = bounds[complete].double()
        figures[f"{kind} coverage"] = float(_inside(bounds, y[complete]).all(1).double().mean())
        figures[f"{kind} volume"] = float(bounds.diff().mean(0).prod())
    return figures


def _inside(bounds: Tensor, y: Tensor) -> Tensor:
    return (bounds[..., 0] <= y) & (y <= bounds[..., 1])


def row(name: str, splits: list[runs.Figures]) -> list[str]:
    def ratio(first: str, second: str) -> float:
        return statistics.geometric_mean(split[first] / split[second] for split in splits)

    widths = [
        f"{target} {ratio(f'{target} width', f'{target} alone'):.2f}"
        for target in PROBLEMS[name].targets
    ]
    return [
        name,
        ", ".join(widths),
        f"{runs.mean(splits, 'coverage'):.3f}",
        f"{runs.mean(splits, 'joint coverage'):.3f}",
        f"{runs.mean(splits, 'Bonferroni coverage'):.3f}",
        f"{ratio('joint volume', 'Bonferroni volume'):.2f}",
        f"{runs.mean(splits, 'time'):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of tables")
    parser.add_argument("--tables", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--first-seed", type=int, default=0, help="tune from 1000, report from 0")
    parser.add_argument("--results", type=Path, default=Path("results/several_targets"))
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(1)
    rows = []
    for name in args.tables:
        splits = []
        for seed in range(args.first_seed, args.first_seed + PROBLEMS[name].splits):
            work = partial(measure, name, args.data, seed)
            splits.append(runs.kept(args.results / f"{name}-{seed}.json", work))
        rows.append(row(name, splits))
    head = ["Table", "Width ÷ a separate fit's", "Coverage", "Joint coverage", "Bonferroni's"]
    head += ["Box ÷ Bonferroni's", "Time ÷ one target's"]
    runs.publish(runs.markdown(head, rows), args.page, "several targets")


if __name__ == "__main__":
    main()
