"""The paper's figure of bands and bins, and the pictures in the docs.

python -m benchmarks.figures docs/images --data FOLDER
"""

import argparse
from pathlib import Path

import polars as pl
import torch
from matplotlib.figure import Figure

from benchmarks import runs, tables
from benchmarks.methods import Held, methods
from cirlight import CIRRegressor, TabularDataModule
from cirlight.conformal.families.windows import Windows
from cirlight.conformal.scores import Threshold
from cirlight.evaluation.assessment import assess
from cirlight.evaluation.plots import BAND, HIT, MISS, fan, intervals
from cirlight.evaluation.report import ShownForecast


def bands(calibration: Held, test: Held) -> Figure:
    """Left: four methods' bands on one network. Right: one row's bins, and its intervals."""
    x, edges, y = (part[test[0][:, 0].argsort()] for part in test)
    figure = Figure(figsize=(10, 4), dpi=90, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    left.scatter(x, y, s=3, color="grey", alpha=0.5)
    row = len(y) // 4
    density = 1 / (100 * edges[row].diff().clamp(min=1e-3))
    right.bar(edges[row, :-1], density, edges[row].diff(), align="edge", color=BAND, ec=HIT, lw=0.3)
    for i, name in enumerate(("CQR", "CHR", "CIR", "CIR+")):
        bounds = methods(100)[name](*calibration[1:], edges, 0.1)
        label = f"{name}, mean width {float(bounds.diff().mean()):.2f}"
        left.plot(x, bounds, color=f"C{i}", linewidth=1.2, label=[label, None])
        right.plot(bounds[row], [float(density.min()) / 1.5 ** (i + 1)] * 2, color=f"C{i}", lw=3)
    left.axvline(float(x[row]), color="black", linestyle=":")
    left.set(xlabel="x", ylabel="y", title="90% bands")
    left.legend(loc="upper left", ncols=2, fontsize=9)
    right.set(xlabel="y", ylabel="density", yscale="log")
    right.set(title=f"The bins at x = {float(x[row]):.2f}")
    return figure


def windows() -> Figure:
    """One skewed row with ten bins, and its nested windows."""
    edges = (0.6 * torch.special.ndtri(torch.linspace(0, 1, 11).clamp(0.02, 0.98))).exp()
    figure = Figure(figsize=(8, 4.2), dpi=90, layout="constrained")
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[2, 3])
    top.bar(edges[:-1], 0.1 / edges.diff(), edges.diff(), align="edge", color=BAND, ec="white")
    top.set(ylabel="density", title="11 edges cut the line into 10 bins of equal probability")
    for k in range(11):
        ends = Windows(8, plus=False).bounds(edges[None], Threshold(k, 0.0, (k, k)))[0]
        bottom.plot(ends, [k, k], color=MISS if k == 8 else HIT, linewidth=3, marker="|")
        if k == 8:
            bottom.text(float(ends[1]) + 0.05, k, "the anchor for alpha = 0.2", va="center", c=MISS)
    bottom.set(xlabel="y", ylabel="window", ylim=(10.7, -0.7), yticks=range(0, 11, 2))
    return figure


def forecast(data: Path) -> Figure:
    """The last day of the bicycle rentals, forecast from the days before it."""
    rentals = pl.read_csv(tables.require(data, "bike_hourly"), try_parse_dates=True)
    rentals, model = rentals.select("timestamp", "cnt")[:15_000], CIRRegressor()
    runs.fit(model, TabularDataModule(rentals[:-24], "cnt", time="timestamp", horizon=24), 0)
    found = {1 - alpha: model.forecast(alpha=alpha) for alpha in (0.1, 0.2, 0.5)}
    shades = {level: steps.select("lower", "upper").to_torch() for level, steps in found.items()}
    times, counts = (column.to_numpy() for column in rentals[-96:])
    median = found[0.5]["median"].to_torch()
    return fan(ShownForecast("", times, counts, times[-24:], median, shades), "rentals an hour")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of tables")
    args = parser.parse_args()
    folder = args.folder
    runs.hush()
    forecast(args.data).savefig(folder / "forecast.png", dpi=120)
    windows().savefig(folder / "windows.png")
    model, data = CIRRegressor(), tables.generated(5000, 0, test=600)
    runs.fit(model, data, 0)
    sample = assess(model.table_model, data.test_dataloader()).targets[0].report.sample
    assert sample is not None
    intervals(sample, model.model.schema, 0.9, "test").savefig(folder / "intervals.png", dpi=110)


if __name__ == "__main__":
    main()
