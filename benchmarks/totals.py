"""Ranges for the total over the whole horizon, beside the sum of the steps' bounds.

The series and their split are those of `benchmarks.series`.

python -m benchmarks.totals --data FOLDER
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks import runs, series
from cirlight.data.reader import Reader
from cirlight.evaluation.metrics import covered, interval_scores
from cirlight.model.prediction import IntervalRequest
from cirlight.timeseries.model import TimeSeriesModel


def measure(name: str, folder: Path, seed: int) -> runs.Figures:
    frame, later = series.load(folder, name)
    model = series.fitted(name, frame[~later], seed).model
    assert isinstance(model, TimeSeriesModel)
    horizon = series.SERIES[name].horizon
    timeline = model.timeline(Reader(frame[later], model.schema, labelled=True))
    rows = timeline.new_rows
    leads = range(1, horizon + 1)

    # The sums of the steps' bounds, for each forecast by the step at which it was made.
    starts = np.unique(timeline.keys(rows)[:, None] - np.array(leads))
    sums = torch.zeros(len(starts), 2, dtype=torch.float64)
    y, calibrated, summed = [], [], []
    for block, totals in model.backtest_totals(timeline, rows, IntervalRequest(0.1), leads):
        assert totals is not None
        places = torch.from_numpy(starts.searchsorted(timeline.keys(block.rows) - block.lead))
        sums[places] += block.prediction.bounds[0][:, 0]
        if block.lead == horizon:
            is_known = ~totals.y.isnan()
            y.append(totals.y[is_known])
            calibrated.append(totals.bounds[is_known].double())
            summed.append(sums[places[is_known]])

    figures = {}
    for kind, blocks in (("own", calibrated), ("summed", summed)):
        bounds = torch.cat(blocks)
        figures[f"{kind} coverage"] = float(covered(bounds, torch.cat(y)).double().mean())
        figures[f"{kind} score"] = float(interval_scores(bounds, torch.cat(y), 0.1).mean())
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of tables")
    parser.add_argument("--series", nargs="+", choices=series.SERIES, default=list(series.SERIES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--results", type=Path, default=Path("results/totals"))
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(1)
    rows = []
    for name in args.series:
        work = partial(measure, name, args.data, args.seed)
        found = runs.kept(args.results / f"{name}-{args.seed}.json", work)
        coverages = [f"{found[f'{kind} coverage']:.3f}" for kind in ("own", "summed")]
        ratio = found["own score"] / found["summed score"]
        rows.append([name, series.SERIES[name].horizon, *coverages, f"{ratio:.2f}"])
    head = ["Series", "Steps", "Coverage", "That of summed bounds", "Score ÷ theirs"]
    runs.publish(runs.markdown(head, rows), args.page, "totals")


if __name__ == "__main__":
    main()
