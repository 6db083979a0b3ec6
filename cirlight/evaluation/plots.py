"""The pictures that TensorBoard shows. Names from the user's table are drawn as plain text."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from cirlight.evaluation.metrics import covered
from cirlight.evaluation.report import Outcome
from cirlight.evaluation.text import number, percent
from cirlight.tables.schema import Schema

BAND, HIT, MISS = "#8fb8de", "#1d3557", "#d1495b"
SHOWN_ROWS = 600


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
    axes.set_xticks(range(len(rows)), names, parse_math=False, fontsize=7 if len(rows) > 6 else 10)
    return figure


def _canvas(title: str, x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.6, 3.6), dpi=140, layout="constrained")  # legible as a thumbnail
    axes = figure.add_subplot(title=title)
    axes.set_xlabel(x[:80], parse_math=False)
    axes.set_ylabel(y[:50], parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes
