"""`ConformalHead(levels=…)` on LightGBM's quantiles: CIR+ beside CQR on the same ones.

python -m benchmarks.boosters --data FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from lightgbm import LGBMRegressor

from benchmarks import runs, scoreboard
from cirlight import ConformalHead, MeanWidth

LEVELS = {
    "5 levels": [0.05, 0.25, 0.5, 0.75, 0.95],
    "9 levels": [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of tables")
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    runs.hush()
    names, ratios = ("synthetic", "bio", "california", "king_county", "claims"), []
    for name in names:
        (x, y), _, held, test = scoreboard.load(name, args.data, 0).table.sets.values()
        rows, found = torch.cat([held[0], test[0]]).numpy(), {}
        for level in LEVELS["9 levels"]:
            booster = LGBMRegressor(objective="quantile", alpha=level, n_jobs=1, verbose=-1)
            found[level] = booster.fit(x.numpy(), y.numpy()).predict(rows)
        for levels in LEVELS.values():
            known, new = np.split(
                np.column_stack([found[level] for level in levels]), [len(held[1])]
            )
            heads = (ConformalHead(method=method, levels=levels) for method in ("cir+", "cqr"))
            ours, cqr = (MeanWidth()(head.calibrate(known, held[1])(new)) for head in heads)
            ratios.append(f"{ours / cqr:.2f}")
    lines = [[label, *ratios[i :: len(LEVELS)]] for i, label in enumerate(LEVELS)]
    runs.publish(runs.markdown(["Width ÷ CQR's", *names], lines), args.page, "boosters")


if __name__ == "__main__":
    main()
