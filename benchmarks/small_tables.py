"""Five folds beside one split, on the tables of under 2,000 rows, at the real threshold.

Both get the same four fifths of a table, and are tested on the rest.

python -m benchmarks.small_tables --data FOLDER
"""

import argparse
import statistics
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks import runs, tables
from cirlight import CIRRegressor, TabularDataModule
from cirlight.evaluation.metrics import covered, interval_scores, widths

TABLES = ("auto_mpg", "energy", "concrete", "insurance", "airfoil", "communities")
FOLDS = 5
TEST_SHARE = 0.2


def measure(name: str, folder: Path, seed: int, folds: int | None = None) -> runs.Figures:
    source = tables.SOURCES[name]
    table = pd.read_csv(tables.require(folder, name))
    target = table.columns[source.target] if isinstance(source.target, int) else source.target
    # Equal rows go to one side together, or the test would flatter both models.
    row_ids, _ = pd.factorize(pd.util.hash_pandas_object(table, index=False))
    is_test = np.random.default_rng(seed).random(len(table))[row_ids] < TEST_SHARE
    test = table[is_test]

    data = TabularDataModule(
        table[~is_test], target, ignore=source.ignore, test_size=0, seed=seed, folds=folds
    )
    model = CIRRegressor()
    seconds = runs.fit(model, data, seed)
    bounds = model.predict_interval(test).double()
    y = torch.tensor(test[target].to_numpy(float))
    return {
        "coverage": float(covered(bounds, y).double().mean()),
        "width": float(widths(bounds).mean()),
        "score": float(interval_scores(bounds, y, 0.1).mean()),
        "seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of tables")
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--results", type=Path, default=Path("results/small_tables"))
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(1)

    ratios: dict[str, list[float]] = {}
    coverages: dict[str, list[float]] = {}
    for name in TABLES:
        single, folded = [], []
        for seed in range(args.splits):
            work = partial(measure, name, args.data, seed)
            single.append(runs.kept(args.results / f"{name}-{seed}.json", work))
            in_folds = partial(work, folds=FOLDS)
            folded.append(runs.kept(args.results / f"{name}-{seed}-folds.json", in_folds))
        keys = ("width", "score", "seconds")
        ratios[name] = [runs.mean(folded, key) / runs.mean(single, key) for key in keys]
        coverages[name] = [runs.mean(single, "coverage"), runs.mean(folded, "coverage")]
    ratios["All"] = list(map(statistics.geometric_mean, zip(*ratios.values(), strict=True)))
    coverages["All"] = list(map(statistics.fmean, zip(*coverages.values(), strict=True)))

    head = ["Table", "Coverage: one split", "Folds", "Folds ÷ one split: width", "Score", "Time"]
    rows = [
        [name, *(f"{share:.3f}" for share in coverages[name]), *(f"{r:.2f}" for r in ratios[name])]
        for name in ratios
    ]
    runs.publish(runs.markdown(head, rows), args.page, "folds")


if __name__ == "__main__":
    main()
