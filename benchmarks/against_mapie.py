"""A whole fit on bio, start-up included, and a prediction, beside MAPIE's CQR on boosted trees.

python -m benchmarks.against_mapie --data FOLDER
"""

import argparse
import compileall
import pickle
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

import cirlight
from benchmarks import runs, tables
from benchmarks.speed import fastest, python
from cirlight import CIRRegressor

TARGET = "RMSD"
# The peer of the scoreboard, as a program of its own. It holds out as many rows as cirlight.
MAPIE = """
import pickle, sys
import pandas as pd
from mapie.regression import ConformalizedQuantileRegressor
from sklearn.ensemble import HistGradientBoostingRegressor

path, target, output = sys.argv[1:]
x = pd.read_csv(path).sample(frac=1, random_state=0)
y = x.pop(target)
tenth = len(x) // 10
booster = HistGradientBoostingRegressor(
    loss="quantile", max_iter=1000, early_stopping=True, random_state=0
)
peer = ConformalizedQuantileRegressor(booster, confidence_level=0.9)
peer.fit(x[2 * tenth :], y[2 * tenth :]).conformalize(x[:tenth], y[:tenth])
peer.predict_interval(x[tenth : 2 * tenth])
with open(output, "wb") as file:
    pickle.dump(peer, file)
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of tables")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    runs.hush()
    path = tables.require(args.data, "bio")
    rows = pd.read_csv(path).drop(columns=TARGET)

    compileall.compile_dir(Path(cirlight.__file__).parent, quiet=1)  # as pip would have
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        flags = ["--data.path", path, "--data.target", TARGET, "--output", folder / "model.ckpt"]
        programs = {
            "cirlight": python(
                "-m", "cirlight", "fit", *flags, "--trainer.default_root_dir", folder
            ),
            "MAPIE": python("-c", MAPIE, path, TARGET, folder / "peer.pickle"),
        }
        fits = fastest(programs, args.rounds)
        models = {
            "cirlight": CIRRegressor.load_from_checkpoint(folder / "model.ckpt"),
            "MAPIE": pickle.loads((folder / "peer.pickle").read_bytes()),
        }
    works = {name: partial(model.predict_interval, rows) for name, model in models.items()}
    timed = {
        "A whole fit, with start-up": fits,
        f"Intervals for {len(rows):,} rows": fastest(works, args.rounds + 1),
    }
    lines = [
        [what, f"{s['cirlight']:.2g}", f"{s['MAPIE']:.2g}", f"{s['cirlight'] / s['MAPIE']:.2f}"]
        for what, s in timed.items()
    ]
    head = ["On bio", "Seconds", "MAPIE's", "Ratio"]
    runs.publish(runs.markdown(head, lines), args.page, "mapie")


if __name__ == "__main__":
    main()
