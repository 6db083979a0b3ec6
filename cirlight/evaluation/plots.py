"""The pictures of TensorBoard and the report. Names from the table are drawn as plain text."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from torch import Tensor

from cirlight.data.schema import Schema
from cirlight.errors import percent
from cirlight.evaluation.assessment import achieved_coverage
from cirlight.evaluation.metrics import covered
from cirlight.evaluation.report import Outcome, Report
from cirlight.evaluation.text import number
from cirlight.model.interval_model import IntervalModel

BAND, HIT, MISS = "#8fb8de", "#1d3557", "#d1495b"
SHOWN_ROWS = 600


def of_report(model: IntervalModel, report: Report, kind: str) -> dict[str, Figure]:
    assert report.sample is not None
    level = 1 - report.alpha
    drawn = {
        "intervals": intervals(report.sample, model.schema, level, kind),
        "achieved coverage": achieved(achieved_coverage(model, report.sample), kind),
        "coverage by width": by_width(report.by_width(), level),
    }
    if model.schema.group is not None:
        drawn["coverage by group"] = by_group(report.by_group(), level)
    if report.walk:
        del drawn["achieved coverage"]  # it would leave the thresholds unmoved
        drawn["coverage over time"] = over_time(report.walk["by_time"], level)
    return drawn


def intervals(sample: Outcome, schema: Schema, level: float, kind: str) -> Figure:
    """Rows with their intervals: along the feature if there is only one, else by their median."""
    shown = Outcome(*(part[:: -(-len(sample.y) // SHOWN_ROWS)] for part in sample))
    if [column.kind for column in schema.features] == ["number"]:
        along, label = shown.x[:, 0], schema.features[0].name
    else:
        along, label = shown.median.argsort().argsort(), "rows, in order of their predicted median"
    figure, axes = _canvas(f"{percent(level)}% intervals on {kind} rows", label, schema.target.name)
    lower, upper = shown.pieces.unbind(2)
    drawn = (upper - lower).isfinite()
    places = along[:, None].expand_as(lower)[drawn]
    axes.vlines(places, lower[drawn], upper[drawn], color=BAND, linewidth=0.9, label="interval")
    hits = covered(shown.pieces, shown.y)
    for rows, colour, name in ((hits, HIT, "covered"), (~hits, MISS, "missed")):
        axes.scatter(along[rows], shown.y[rows], s=4, color=colour, label=name, zorder=3)
    usual = float((shown.y - shown.y.median()).abs().quantile(0.75))
    if shown.y.min() >= 0 and shown.y.max() > 30 * usual > 30 * shown.y.median() / 10:
        axes.set_yscale("symlog", linthresh=usual)  # a long tail would flatten all other rows
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def achieved(coverage: Mapping[float, float], kind: str) -> Figure:
    figure, axes = _canvas("Achieved against nominal coverage", "nominal", f"on {kind} rows")
    axes.plot([0.45, 1], [0.45, 1], color="grey", linestyle="--", label="promised")
    axes.plot(list(coverage), list(coverage.values()), marker="o", color=HIT, label="achieved")
    axes.legend(frameon=False)
    return figure


def by_width(fifths: Sequence[dict[str, Any]], level: float) -> Figure:
    names = [number(fifth["mean_width"]) for fifth in fifths]
    return _coverages(
        "Coverage by width", "mean width of each fifth of the rows", names, fifths, level
    )


def by_group(groups: Sequence[dict[str, Any]], level: float) -> Figure:
    largest = sorted(groups, key=lambda group: -group["rows"])[:12]
    names = [f"{group['group'][:14]}\n{group['rows']:,}" for group in largest]
    return _coverages("Coverage by group", "group and its rows", names, largest, level)


def over_time(periods: Sequence[dict[str, Any]], level: float) -> Figure:
    names = [period["from"][:16].replace(" ", "\n") for period in periods]
    return _coverages("Coverage over time", "start of each period", names, periods, level)


def by_lead(leads: Mapping[int, dict[str, Any]], level: float) -> Figure:
    return _coverages(
        "Coverage by lead", "steps ahead", list(map(str, leads)), [*leads.values()], level
    )


def fan(
    times: np.ndarray, y: np.ndarray, median: Tensor, bands: Mapping[float, Tensor], name: str
) -> Figure:
    """A series, and the forecast of its last rows. `bands` has their bounds at each level."""
    figure, axes = _canvas("A forecast, and what followed", "", name)
    ahead = times[-len(median) :]
    for i, (level, bounds) in enumerate(sorted(bands.items(), reverse=True)):
        shade: dict[str, Any] = {
            "color": BAND,
            "alpha": 0.35 + 0.3 * i,
            "label": f"{percent(level)}%",
        }
        if len(ahead) > 1:
            axes.fill_between(ahead, *bounds.T.cpu(), linewidth=0, **shade)
        else:
            axes.vlines(ahead, *bounds.T.cpu(), linewidth=8, **shade)
    axes.plot(times, y, color=HIT, linewidth=1, label="actual")
    axes.plot(ahead, median.cpu(), ".-", color=MISS, linewidth=1, markersize=2, label="median")
    if times.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize=8)
    return figure


def pixels(figure: Figure) -> np.ndarray:
    """The figure as a (height, width, 3) image."""
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def _coverages(
    title: str, label: str, names: list[str], rows: Sequence[dict[str, Any]], level: float
) -> Figure:
    figure, axes = _canvas(title, label, "coverage, with 95% confidence")
    low, high = torch.tensor([row["coverage_interval"] for row in rows]).T
    axes.axhline(level, color="grey", linestyle="--")
    axes.vlines(range(len(rows)), low, high, color=BAND, linewidth=6)
    axes.scatter(range(len(rows)), [row["coverage"] for row in rows], color=HIT, zorder=3)
    axes.set_xticks(range(len(rows)), names, parse_math=False, fontsize=6 if len(rows) > 5 else 9)
    return figure


def _canvas(title: str, x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.6, 3.6), dpi=140, layout="constrained")  # legible as a thumbnail
    axes = figure.add_subplot(title=title)
    axes.set_xlabel(x[:80], parse_math=False)
    axes.set_ylabel(y[:50], parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes
