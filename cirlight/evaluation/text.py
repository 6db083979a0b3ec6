"""The report and the summary of a fit, as text to read."""

import math
from typing import Any

from cirlight.conformal.choice import effective_rows
from cirlight.conformal.head import ConformalHead
from cirlight.errors import on_command_line, percent, warn
from cirlight.evaluation.report import likely_coverage

# The figures of a fit that its checkpoint keeps.
HELD_OUT = (
    *("rows", "alpha", "method", "coverage"),
    *("mean_width", "median_error", "constant_width", "constant_error"),
    *("coverage_interval", "interval_score", "coverage_without_updates"),
)


def summary(head: ConformalHead, figures: dict[str, Any], timed: bool = False) -> str:
    scores, choice = head.calibration.scores, head.calibration.choice(head.alpha, head.confidence)
    count, what = choice.overall.among, "rows" if scores.units is None else "units"
    if scores.weights is not None:
        count = max(1, round(effective_rows(scores.weights)))
        what = f"effective rows (of {len(scores):,} weighted ones)"
    if head.confidence is None:
        low, high = likely_coverage(count, head.alpha)
        promise = f"the true coverage probably lies between {low:.1%} and {high:.1%}"
    else:
        promise = f"with {percent(head.confidence)}% confidence, the true coverage reaches it"
    if timed:
        count = max(pick.among for pick in (choice.shared, *choice.own.values())) or count
        promise = "the threshold follows the targets, so that share is covered in the long run"
    lines = [f"Calibrated for {percent(1 - head.alpha)}% on {count:,} {what}: {promise}."]
    if count < 5 * head.leads and head.leads > 1:
        lines.append(
            f"That is only {count / head.leads:.2g} times the horizon, so one forecast can be far "
            "from that share. A longer series, or several series, would help."
        )
    if choice.own and head.confidence is None and not timed:
        least = min(pick.among for pick in choice.own.values())
        low, high = likely_coverage(least, head.alpha)
        what = "rows" if scores.units is None else "units"
        lines.append(f"In the smallest group, of {least:,} {what}: {low:.1%} to {high:.1%}.")
    return "\n".join([*lines, held_out(figures)] if figures else lines)


def held_out(figures: dict[str, Any]) -> str:
    size = "total length" if figures["method"] == "cir_set" else "width"
    width, error, constant_width, constant_error = (number(figures[key]) for key in HELD_OUT[4:8])
    at = " at lead 1" * ("coverage_without_updates" in figures)
    lines = [
        f"On {figures['rows']:,} held-out rows{at}: coverage {figures['coverage']:.1%}, "
        f"mean {size} {width}, error of the median {error}.",
        f"A model that ignores all columns: width {constant_width}, error {constant_error}.",
    ]
    if (still := figures.get("coverage_without_updates")) is not None:
        lines.append(f"Without updates, {still:.1%} would have been covered.")
    return "\n".join(lines)


def render(figures: dict[str, Any]) -> str:
    """The report as a table to read."""
    sets = figures["method"] == "cir_set"
    length = "Mean total length" if sets else "Mean width"
    slab, more = figures["worst_slab_coverage"], {}
    if "units" in figures:
        more["Coverage of a unit"] = f"{figures['unit_coverage']:.1%}  ({figures['units']:,} units)"
    if "lead" in figures:
        more["Without updates"] = f"{figures['coverage_without_updates']:.1%}"
        more["Lead"] = str(figures["lead"])
    rows = {
        "Rows": f"{figures['rows']:,}",
        "Coverage": f"{figures['coverage']:.1%}  (95% confidence: {_span(figures)}; "
        f"promised: {percent(1 - figures['alpha'])}%)",
        **more,
        length: number(figures["mean_width"]),
        **({"Mean number of pieces": f"{figures['mean_pieces']:.2f}"} if sets else {}),
        "Mean width with CQR": number(figures["cqr_mean_width"]),
        "Width with no columns": number(figures["constant_width"]),
        "Error of the median": f"{number(figures['median_error'])}  "
        f"(with no columns: {number(figures['constant_error'])})",
        "Interval score": number(figures["interval_score"]),
        "Missed below, above": f"{figures['missed_below']:.1%}, {figures['missed_above']:.1%}",
        "Worst-slab coverage": "too few rows"
        if math.isnan(slab)
        else f"{slab:.1%}  (in the weakest tenth of the feature space; a rough estimate)",
    }
    lines = [f"{label:<23}{value}" for label, value in rows.items()]
    names = ["narrowest", "narrow", "middle", "wide", "widest"]
    lines += _table("By width", list(zip(names, figures["by_width"], strict=False)))
    if "by_time" in figures:
        lines += _table("By time, from", [(row["from"][:19], row) for row in figures["by_time"]])
    groups = sorted(figures["by_group"], key=lambda group: -group["rows"])
    if groups:
        named = [(printable(g["group"]) + " *" * (not g["guaranteed"]), g) for g in groups[:30]]
        lines += _table("By group", named)
        if len(groups) > 30:
            lines.append(f"… and {len(groups) - 30:,} smaller groups, which the JSON report has.")
        if not all(group["guaranteed"] for group in groups[:30]):
            lines.append("* Too few calibration rows for a guarantee of its own.")
    return "\n".join(lines)


def number(value: float) -> str:
    """Four significant digits, with no exponent for everyday sizes."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def _table(title: str, rows: list[tuple[str, dict[str, Any]]]) -> list[str]:
    head = f"{title:<23}{'Rows':>10}{'Coverage':>10}{'95% confidence':>18}{'Mean width':>13}"
    return ["", head] + [
        f"{name:<23}{row['rows']:>10,}{row['coverage']:>10.1%}{_span(row):>18}"
        f"{number(row['mean_width']):>13}"
        for name, row in rows
    ]


def _span(row: dict[str, Any]) -> str:
    return "{:.1%} to {:.1%}".format(*row["coverage_interval"])


def printable(name: str, most: int = 20) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in name[:most])


def warn_of_drift(figures: dict[str, Any]) -> None:
    """Misses come in runs over time, so chance alone is not enough to call it a drift."""
    still = figures.get("coverage_without_updates", 1)
    if still < 1 - 1.5 * figures.get("alpha", 1) and figures["p_value_without_updates"] < 0.001:
        warn(
            f"The data drifts: left as it was, the threshold would have covered only {still:.0%} "
            "of these rows. Pass on the targets as they come in, in the file to predict or with "
            f"{'cirlight update' if on_command_line() else 'model.update'}."
        )
