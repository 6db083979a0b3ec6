"""The test report as one page that needs no network. All text passes through `escape`."""

import base64
import io
import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure
from matplotlib.image import imsave

from cirlight.errors import percent
from cirlight.evaluation import plots
from cirlight.evaluation.text import number

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2430; background: #fff; margin: 0 auto;
  max-width: 62rem; padding: 1.5rem 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin: 0; } h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; }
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
_HOW_TO_READ = {
    "intervals": "Each bar is a row's interval, and each dot its true value. Red dots were missed.",
    "achieved coverage": "Intervals were made at each level. Points on the dashed line kept their "
    "promise, and points below it fell short.",
    "coverage by width": "The rows in fifths, from the narrowest intervals to the widest. A bar "
    "that lies wholly below the dashed line marks rows that are covered too seldom.",
    "coverage by group": "The largest groups. Each bar should reach the dashed line.",
    "coverage over time": "The rows in time order. A low bar marks a period in which the "
    "threshold lagged behind a change.",
}


def page(
    figures: dict[str, Any],
    pictures: Mapping[str, Figure],
    target: str,
    source: str,
    warnings: Sequence[str] = (),
) -> str:
    title = f"Prediction intervals for {target}"
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        "style-src 'unsafe-inline'\">",
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
        f'<h1>{escape(title)}</h1><p class="source">Tested by cirlight on {escape(source)}</p>',
        f'<p class="verdict{" short" * figures["shifted"]}">{escape(_verdict(figures))}</p>',
        *(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in warnings),
        '<h2>Figures</h2><div class="tiles">',
        *(
            f"<div>{escape(name)}<b>{escape(value)}</b><small>{escape(line)}</small></div>"
            for name, value, line in _tiles(figures)
        ),
        '</div><h2>Pictures</h2><div class="pictures">',
        *(_picture(name, figure) for name, figure in pictures.items()),
        "</div>",
        _groups(figures["by_group"]) if len(figures["by_group"]) > 1 else "",
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _verdict(figures: dict[str, Any]) -> str:
    held = f"{figures['coverage']:.1%} of {figures['rows']:,} rows"
    promised = f"{percent(1 - figures['alpha'])}%"
    if not math.isfinite(figures["mean_width"]):
        return f"Some intervals are infinite: there were too few calibration rows for {promised}."
    if figures["shifted"]:
        return (
            f"The intervals fall short: they held the true value for {held}, where {promised} was "
            "promised, which is too few to be chance."
        )
    return (
        f"The intervals hold: they held the true value for {held}, in line with the promised "
        f"{promised}."
    )


def _tiles(figures: dict[str, Any]) -> list[tuple[str, str, str]]:
    low, high = figures["coverage_interval"]
    tiles = [
        (
            "Coverage",
            f"{figures['coverage']:.1%}",
            "The share of true values inside their intervals. On many more such rows it would "
            f"probably be {low:.1%} to {high:.1%}.",
        ),
        (
            "Mean width",
            number(figures["mean_width"]),
            "In the target's units; narrower is better. One interval for all rows would be "
            f"{number(figures['constant_width'])} wide.",
        ),
        (
            "Error of the median",
            number(figures["median_error"]),
            "How far the best guess is from the truth, on average. One guess for all rows would "
            f"be {number(figures['constant_error'])} away.",
        ),
        (
            "Missed below, above",
            f"{figures['missed_below']:.1%}, {figures['missed_above']:.1%}",
            "Where the missed values lay. The shortest intervals need not miss evenly.",
        ),
        (
            "Interval score",
            number(figures["interval_score"]),
            "The width plus a penalty for each miss. Use it to compare models: lower is better.",
        ),
    ]
    if not math.isnan(slab := figures["worst_slab_coverage"]):
        line = "Coverage in the tenth of similar rows where it looked lowest. A rough estimate."
        tiles.append(("Weakest region", f"{slab:.1%}", line))
    if "lead" in figures:
        line = f"Coverage at lead {figures['lead']} had the threshold not followed the targets."
        tiles.append(("Without updates", f"{figures['coverage_without_updates']:.1%}", line))
    if "units" in figures:
        line = f"The mean share covered in {figures['units']:,} units, which the promise is for."
        tiles.append(("Coverage of a unit", f"{figures['unit_coverage']:.1%}", line))
    return tiles


def _picture(name: str, figure: Figure) -> str:
    imsave(
        buffer := io.BytesIO(),
        plots.pixels(figure).copy(),
        format="png",
        metadata={"Software": "cirlight"},
    )
    image = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    caption = f"<figcaption>{escape(_HOW_TO_READ[name])}</figcaption>"
    return f'<figure><img alt="{escape(name)}" src="{image}">{caption}</figure>'


def _groups(groups: Sequence[dict[str, Any]]) -> str:
    lines = [
        f"<tr><td>{escape(group['group'])}{' *' * (not group['guaranteed'])}</td>"
        f"<td>{group['rows']:,}</td><td>{group['coverage']:.1%}</td>"
        f"<td>{number(group['mean_width'])}</td></tr>"
        for group in sorted(groups, key=lambda group: -group["rows"])[:200]
    ]
    return (
        "<h2>Groups</h2><table><tr><th>Group</th><th>Rows</th><th>Coverage</th><th>Mean width</th>"
        f"</tr>{''.join(lines)}</table><p><small>A group with few rows varies widely by chance. "
        "One marked * had too few calibration rows for a promise of its own.</small></p>"
    )
