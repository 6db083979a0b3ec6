"""The test report as one page that needs no network. All text passes through `escape`."""

import base64
import io
import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.image import imsave

from cirlight.errors import percent
from cirlight.evaluation import plots
from cirlight.evaluation.report import Figures, GroupRow, LeadRow, largest_first
from cirlight.evaluation.targets import Results
from cirlight.evaluation.text import (
    guarantee_mark,
    joint_text,
    naive_name,
    number,
    shows_worst_slab,
)

SHOWN_GROUPS = 200

# The browser runs no script, and loads nothing but what is in the page.
_CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2430; background: #fff; margin: 0 auto;
  max-width: 62rem; padding: 1.5rem 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin: 0; } h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; }
.target { margin-top: 3rem; padding-top: 1rem; border-top: 2px solid #dde2e8; }
small, figcaption, .source { color: #566070; font-size: .9rem; }
.verdict { font-size: 1.2rem; padding: .8rem 1rem; border-left: 5px solid #2a7d4f;
  background: #eef7f1; }
.short { border-color: #d1495b; background: #fcefef; }
.tiles, .pictures { display: grid; gap: 1rem;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 18rem), 1fr)); }
.pictures { grid-template-columns: repeat(auto-fill, minmax(min(100%, 26rem), 1fr)); }
.tiles div { border: 1px solid #dde2e8; border-radius: 6px; padding: .7rem .9rem; }
.tiles b { display: block; font-size: 1.5rem; }
figure { margin: 0; } img { width: 100%; height: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .4rem; border-bottom: 1px solid #dde2e8; text-align: right;
  white-space: nowrap; }
th:first-child, td:first-child { text-align: left; white-space: normal; }
"""
# The caption of each picture that `plots.of_report` draws.
_CAPTIONS = {
    "forecast": "The end of a series. The bands are one forecast, from the values before them.",
    "coverage by lead": "The same rows, forecast from further and further back. Each bar should "
    "reach the dashed line.",
    "intervals": "Each bar is a row's interval, and each dot its true value. Red dots were missed.",
    "achieved coverage": "Intervals were made at each level. Points on the dashed line kept their "
    "promise, and points below it fell short.",
    "coverage by width": "The rows in fifths, from the narrowest intervals to the widest. A bar "
    "that lies wholly below the dashed line marks rows that are covered too seldom.",
    "coverage by group": "The largest groups. Each bar should reach the dashed line.",
    "coverage over time": "The rows in time order. A low bar marks a period in which the "
    "threshold lagged behind a change.",
}


class Tile(NamedTuple):
    """One figure in a box, with a sentence on how to read it."""

    name: str
    value: str
    explanation: str


def page(
    results: Results,
    pictures: Mapping[str, Mapping[str, Figure]],
    source: str,
    warnings: Sequence[str] = (),
) -> str:
    """The report as HTML.

    Args:
        results: From `Assessment.results`.
        pictures: For each target, from `plots.of_report`.
        source: The name of the table that was tested.
        warnings: Those that were given during the test.
    """
    title = escape(f"Prediction intervals for {', '.join(results.by_target)}")
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_CONTENT_POLICY}">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body>",
        f'<h1>{title}</h1><p class="source">Tested by cirlight on {escape(source)}</p>',
        *(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in warnings),
    ]
    if results.has_several:
        falls_short = results.joint is not None and results.joint["joint_shifted"]
        lines.append(_verdict_html(joint_text(results.joint), falls_short))
    for target, figures in results.by_target.items():
        if results.has_several:
            lines.append(f'<h1 class="target">{escape(target)}</h1>')
        lines += _target_html(figures, pictures[target])
    return "\n".join([*lines, "</body></html>\n"])


def _target_html(figures: Figures, pictures: Mapping[str, Figure]) -> list[str]:
    return [
        _verdict_html(_verdict(figures), falls_short=figures["shifted"]),
        '<h2>Figures</h2><div class="tiles">',
        *(_tile_html(tile) for tile in _common_tiles(figures) + _optional_tiles(figures)),
        '</div><h2>Pictures</h2><div class="pictures">',
        *(_picture_html(name, picture) for name, picture in pictures.items()),
        "</div>",
        _leads_html(figures.get("by_lead", [])),
        _totals_html(figures.get("by_lead", [])),
        _groups_html(figures["by_group"]),
    ]


def _verdict_html(verdict: str, falls_short: bool) -> str:
    css_class = "verdict short" if falls_short else "verdict"
    return f'<p class="{css_class}">{escape(verdict)}</p>'


def _verdict(figures: Figures) -> str:
    held = f"{figures['coverage']:.1%} of {figures['rows']:,} rows"
    promised = f"{percent(1 - figures['alpha'])}%"
    if not math.isfinite(figures["mean_width"]):
        return f"Some intervals are infinite: there were too few calibration rows for {promised}."
    if "folds" in figures:
        verdict = "Fewer than usual, beyond chance" if figures["shifted"] else "As usual"
        return (
            f"{verdict}: the intervals held the true value for {held}. With folds, about "
            f"{promised} is usual, and {figures['promised_coverage']:.1%} is promised."
        )
    if figures["shifted"]:
        return (
            f"The intervals fall short: they held the true value for {held}, where {promised} was "
            "promised, which is too few to be chance."
        )
    return (
        f"The intervals hold: they held the true value for {held}, in line with the promised "
        f"{promised}."
    )


def _common_tiles(figures: Figures) -> list[Tile]:
    """The tiles that every report has."""
    low, high = figures["coverage_interval"]
    other_width = f"One interval for all rows would be {number(figures['constant_width'])} wide."
    other_error = f"One guess for all rows would be {number(figures['constant_error'])} away."
    if "naive_season" in figures:
        naive = naive_name(figures["naive_season"])
        other_width = f"Around {naive}, it would be {number(figures['naive_width'])}."
        other_error = f"That naive forecast is {number(figures['naive_error'])} away."
    return [
        Tile(
            "Coverage",
            f"{figures['coverage']:.1%}",
            "The share of true values inside their intervals. On many more such rows it would "
            f"probably be {low:.1%} to {high:.1%}.",
        ),
        Tile(
            "Mean width",
            number(figures["mean_width"]),
            f"In the target's units; narrower is better. {other_width}",
        ),
        Tile(
            "Error of the median",
            number(figures["median_error"]),
            f"How far the best guess is from the truth, on average. {other_error}",
        ),
        Tile(
            "Missed below, above",
            f"{figures['missed_below']:.1%}, {figures['missed_above']:.1%}",
            "Where the missed values lay. The shortest intervals need not miss evenly.",
        ),
        Tile(
            "Interval score",
            number(figures["interval_score"]),
            "The width plus a penalty for each miss. Use it to compare models: lower is better.",
        ),
    ]


def _optional_tiles(figures: Figures) -> list[Tile]:
    """The tiles that need enough rows, a time column or units."""
    tiles = []
    if shows_worst_slab(figures):
        tile = Tile(
            "Weakest region",
            f"{figures['worst_slab_coverage']:.1%}",
            "Coverage in the tenth of similar rows where it looked lowest. A rough estimate.",
        )
        tiles.append(tile)
    if "lead" in figures:
        tile = Tile(
            "Without updates",
            f"{figures['coverage_without_updates']:.1%}",
            f"Coverage at lead {figures['lead']} had the threshold not followed the targets.",
        )
        tiles.append(tile)
    if "units" in figures:
        tile = Tile(
            "Coverage of a unit",
            f"{figures['unit_coverage']:.1%}",
            f"The mean share covered in {figures['units']:,} units, which the promise is for.",
        )
        tiles.append(tile)
    return tiles


def _tile_html(tile: Tile) -> str:
    return (
        f"<div>{escape(tile.name)}<b>{escape(tile.value)}</b>"
        f"<small>{escape(tile.explanation)}</small></div>"
    )


def _picture_html(name: str, picture: Figure) -> str:
    """The picture as a PNG inside the page, with its caption."""
    png = io.BytesIO()
    imsave(png, plots.pixels(picture).copy(), format="png", metadata={"Software": "cirlight"})
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    caption = f"<figcaption>{escape(_CAPTIONS[name.rstrip(' 0123456789')])}</figcaption>"
    return f'<figure><img alt="{escape(name)}" src="{source}">{caption}</figure>'


def _leads_html(leads: Sequence[LeadRow]) -> str:
    if len(leads) < 2:
        return ""
    rows = "".join(
        f"<tr><td>{row['lead']}</td><td>{row['coverage']:.1%}</td>"
        f"<td>{number(row['mean_width'])}</td><td>{number(row['median_error'])}</td>"
        f"<td>{number(row['naive_error'])}</td></tr>"
        for row in leads
    )
    return (
        "<h2>Steps ahead</h2><table><tr><th>Lead</th><th>Coverage</th><th>Mean width</th>"
        f"<th>Error</th><th>Naive error</th></tr>{rows}</table>"
    )


def _totals_html(leads: Sequence[LeadRow]) -> str:
    totals = {row["lead"]: row["total"] for row in leads if "total" in row}
    if len(totals) < 2:
        return ""
    rows = "".join(
        f"<tr><td>{lead}</td><td>{total['rows']:,}</td><td>{total['coverage']:.1%}</td>"
        f"<td>{number(total['mean_width'])}</td></tr>"
        for lead, total in totals.items()
    )
    return (
        "<h2>Totals from the first step on</h2><table><tr><th>Up to lead</th><th>Totals</th>"
        f"<th>Coverage</th><th>Mean width</th></tr>{rows}</table>"
    )


def _groups_html(groups: Sequence[GroupRow]) -> str:
    """The table of groups. One group alone would only repeat the tiles."""
    if len(groups) < 2:
        return ""
    rows = "".join(_group_html(group) for group in largest_first(groups)[:SHOWN_GROUPS])
    return (
        "<h2>Groups</h2><table>"
        "<tr><th>Group</th><th>Rows</th><th>Coverage</th><th>Mean width</th></tr>"
        f"{rows}</table>"
        "<p><small>A group with few rows varies widely by chance. "
        "One marked * had too few calibration rows for a promise of its own.</small></p>"
    )


def _group_html(group: GroupRow) -> str:
    return (
        f"<tr><td>{escape(group['group'])}{guarantee_mark(group)}</td>"
        f"<td>{group['rows']:,}</td>"
        f"<td>{group['coverage']:.1%}</td>"
        f"<td>{number(group['mean_width'])}</td></tr>"
    )
