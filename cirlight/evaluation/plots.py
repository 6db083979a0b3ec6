"""The pictures of TensorBoard and the report. Names from the table are drawn as plain text.

`level` is the promised coverage, 1 - alpha. `kind` says which rows are shown: test or validation.
"""

import math
import warnings
from collections.abc import Mapping, Sequence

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
from cirlight.evaluation.outcomes import Sample
from cirlight.evaluation.report import (
    GroupRow,
    LeadRow,
    PeriodRow,
    Report,
    ShownForecast,
    largest_first,
)
from cirlight.evaluation.text import number
from cirlight.evaluation.totals import CoverageRow
from cirlight.model.interval_model import IntervalModel

# The colours of intervals, of covered targets and of missed ones.
BAND = "#8fb8de"
HIT = "#1d3557"
MISS = "#d1495b"
# The opacity of a forecast's widest band, and how much each narrower one adds.
BAND_OPACITY = 0.35
BAND_OPACITY_STEP = 0.3
# Points are drawn over lines, whose zorder is 2.
ABOVE_LINES = 3

# A picture is small, so that its text is legible in a thumbnail. These limit what goes in it.
SIZE_INCHES = (5.6, 3.6)
DOTS_PER_INCH = 140
# Where the axes lie, as shares of the picture. Fitting them to the labels takes as long as drawing.
MARGINS = {"left": 0.17, "right": 0.97, "bottom": 0.23, "top": 0.91}
SHOWN_ROWS = 600
SHOWN_GROUPS = 12
SHOWN_LEADS = 12
GROUP_LETTERS = 14
TIME_LETTERS = len("2024-12-31 23:59")
X_LABEL_LETTERS = 80
Y_LABEL_LETTERS = 50
LARGE_PRINT_BARS = 5  # more bars than this are named in small print

# The targets' spread is the distance from their median within which SPREAD_SHARE of them lie.
# They get a logarithmic axis if the greatest is over LONG_TAIL spreads, unless the median itself
# is FAR_FROM_ZERO spreads or more.
SPREAD_SHARE = 0.75
LONG_TAIL = 30
FAR_FROM_ZERO = 10


def of_report(model: IntervalModel, report: Report, kind: str) -> dict[str, Figure]:
    """The pictures of a report by their names, in the order in which they are shown."""
    sample = report.sample
    assert sample is not None
    level = 1 - report.alpha
    forecasts = [fan(shown, model.schema.target.name) for shown in report.shown_forecasts]
    pictures = {"forecast": forecasts[0]} if forecasts else {}
    pictures["intervals"] = intervals(sample, model.schema, level, kind)
    if not report.backtest:  # this picture's thresholds do not follow the targets
        pictures["achieved coverage"] = achieved(achieved_coverage(model, sample), kind)
    pictures["coverage by width"] = by_width(report.by_width(), level)
    if model.schema.group is not None:
        pictures["coverage by group"] = by_group(report.by_group(), level)
    if report.backtest:
        pictures["coverage over time"] = over_time(report.backtest["by_time"], level)
    if len(report.forecast.get("by_lead", [])) > 1:
        pictures["coverage by lead"] = by_lead(report.forecast["by_lead"], level)
    for place, picture in enumerate(forecasts[1:], 2):
        pictures[f"forecast {place}"] = picture
    return pictures


def intervals(sample: Sample, schema: Schema, level: float, kind: str) -> Figure:
    """Rows with their intervals: along the feature if there is only one, else by their median."""
    stride = math.ceil(len(sample.y) / SHOWN_ROWS)
    shown = sample.select(slice(None, None, stride))
    if [column.kind for column in schema.features] == ["number"]:
        along = shown.x[:, 0]
        x_label = schema.features[0].name
    else:
        along = shown.median.argsort().argsort()  # each row's rank
        x_label = "rows, in order of their predicted median"
    title = f"{percent(level)}% intervals on {kind} rows"
    figure, axes = _canvas(title, x_label, schema.target.name)

    lower, upper = shown.pieces.unbind(2)  # (n, pieces) each
    finite = (upper - lower).isfinite()
    places = along[:, None].expand_as(lower)[finite]
    axes.vlines(places, lower[finite], upper[finite], color=BAND, linewidth=0.9, label="interval")

    hits = covered(shown.pieces, shown.y)
    axes.scatter(along[hits], shown.y[hits], s=4, color=HIT, label="covered", zorder=ABOVE_LINES)
    axes.scatter(along[~hits], shown.y[~hits], s=4, color=MISS, label="missed", zorder=ABOVE_LINES)
    _compress_long_tail(axes, shown.y)
    figure.legend(loc="lower center", ncols=3, frameon=False)
    return figure


def _compress_long_tail(axes: Axes, y: Tensor) -> None:
    """Make the axis of the (n,) targets logarithmic, if a few would flatten all the others."""
    median = y.median()
    spread = float((y - median).abs().quantile(SPREAD_SHARE))
    has_long_tail = y.max() > LONG_TAIL * spread
    is_near_zero = median / FAR_FROM_ZERO < spread
    if y.min() >= 0 and has_long_tail and is_near_zero:
        axes.set_yscale("symlog", linthresh=spread)


def achieved(coverage: Mapping[float, float], kind: str) -> Figure:
    """The coverage at each nominal level, beside the diagonal that was promised."""
    figure, axes = _canvas("Achieved against nominal coverage", "nominal", f"on {kind} rows")
    diagonal = [0.45, 1]
    axes.plot(diagonal, diagonal, color="grey", linestyle="--", label="promised")
    axes.plot(list(coverage), list(coverage.values()), marker="o", color=HIT, label="achieved")
    axes.legend(frameon=False)
    return figure


def by_width(fifths: Sequence[CoverageRow], level: float) -> Figure:
    names = [number(fifth["mean_width"]) for fifth in fifths]
    x_label = "mean width of each fifth of the rows"
    return _coverage_bars("Coverage by width", x_label, names, fifths, level)


def by_group(groups: Sequence[GroupRow], level: float) -> Figure:
    shown = largest_first(groups)[:SHOWN_GROUPS]
    names = [f"{group['group'][:GROUP_LETTERS]}\n{group['rows']:,}" for group in shown]
    return _coverage_bars("Coverage by group", "group and its rows", names, shown, level)


def over_time(periods: Sequence[PeriodRow], level: float) -> Figure:
    names = [period["from"][:TIME_LETTERS].replace(" ", "\n") for period in periods]
    return _coverage_bars("Coverage over time", "start of each period", names, periods, level)


def by_lead(leads: Sequence[LeadRow], level: float) -> Figure:
    places = np.unique(np.linspace(0, len(leads) - 1, SHOWN_LEADS).round().astype(int))
    shown = [leads[place] for place in places]
    names = [str(row["lead"]) for row in shown]
    return _coverage_bars("Coverage by lead", "steps ahead", names, shown, level)


def fan(forecast: ShownForecast, target_name: str) -> Figure:
    series, times, y, ahead, median, bands = forecast
    figure, axes = _canvas("A forecast, and what followed", series, target_name)
    for depth, level in enumerate(sorted(bands, reverse=True)):
        lower, upper = bands[level].cpu().unbind(1)
        opacity = BAND_OPACITY + BAND_OPACITY_STEP * depth
        label = f"{percent(level)}%"
        if len(ahead) > 1:
            axes.fill_between(
                ahead, lower, upper, linewidth=0, color=BAND, alpha=opacity, label=label
            )
        else:  # a band at a single time has no area
            axes.vlines(ahead, lower, upper, linewidth=8, color=BAND, alpha=opacity, label=label)
    axes.plot(times, y, color=HIT, linewidth=1, label="actual")
    axes.plot(ahead, median.cpu(), ".-", color=MISS, linewidth=1, markersize=2, label="median")
    if np.issubdtype(times.dtype, np.datetime64):
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    figure.legend(loc="lower center", ncols=5, frameon=False, fontsize=8)
    return figure


def pixels(figure: Figure) -> np.ndarray:
    """The figure as a (height, width, 3) image."""
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        # A name from the table may have letters that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def _coverage_bars(
    title: str, x_label: str, names: list[str], rows: Sequence[CoverageRow], level: float
) -> Figure:
    """For each row, a point at its coverage and a bar over the confidence interval."""
    figure, axes = _canvas(title, x_label, "coverage, with 95% confidence")
    places = range(len(rows))
    low, high = torch.tensor([row["coverage_interval"] for row in rows]).T
    axes.axhline(level, color="grey", linestyle="--")
    axes.vlines(places, low, high, color=BAND, linewidth=6)
    axes.scatter(places, [row["coverage"] for row in rows], color=HIT, zorder=ABOVE_LINES)
    font_size = 6 if len(rows) > LARGE_PRINT_BARS else 9
    axes.set_xticks(places, names, parse_math=False, fontsize=font_size)
    return figure


def _canvas(title: str, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=SIZE_INCHES, dpi=DOTS_PER_INCH)
    figure.subplots_adjust(**MARGINS)
    axes = figure.add_subplot(title=title)
    axes.set_xlabel(x_label[:X_LABEL_LETTERS], parse_math=False)
    axes.set_ylabel(y_label[:Y_LABEL_LETTERS], parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes
