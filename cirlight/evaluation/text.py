"""The report and the summary of a fit, as text to read."""

import math
import statistics
import textwrap
from collections.abc import Iterable, Sequence
from typing import NotRequired, TypedDict, cast

from cirlight.conformal.choice import Ranks, effective_rows
from cirlight.conformal.head import ConformalHead
from cirlight.conformal.votes import most_missed
from cirlight.errors import on_command_line, percent, warn
from cirlight.evaluation.report import Figures, GroupRow, LeadRow, largest_first, likely_coverage
from cirlight.evaluation.targets import JointFigures, Results
from cirlight.evaluation.totals import CoverageRow
from cirlight.model.base import FittedModel

# The summary remarks on calibration rows that span fewer horizons than this.
MIN_CALIBRATION_HORIZONS = 5
# Misses come in runs over time, so a small p-value alone is not enough to call it a drift. The
# share of misses must also exceed alpha by this factor.
DRIFT_FACTOR = 1.5
DRIFT_LEVEL = 0.001
# With fewer rows the worst slab holds only a handful, and its coverage would alarm for nothing.
SLAB_ROWS = 500

NO_COLUMNS = "A model that ignores all columns"
SHOWN_GROUPS = 30
LABEL_WIDTH = 23
NAME_LETTERS = 20  # with the mark " *", a group's name still fits in a label
TARGET_LETTERS = 60
TIME_LETTERS = len("2024-12-31 23:59:59")
WIDTH_NAMES = ("narrowest", "narrow", "middle", "wide", "widest")
# Numbers in this range are written in full, with commas.
LEAST_IN_FULL = 1000
LIMIT_IN_FULL = 1e12


class HeldOutFigures(TypedDict):
    """The figures of a fit that its checkpoint keeps."""

    rows: int
    alpha: float
    method: str
    coverage: float
    mean_width: float
    median_error: float
    constant_width: float
    constant_error: float
    coverage_interval: list[float]
    interval_score: float
    coverage_without_updates: NotRequired[float]
    naive_season: NotRequired[int]
    naive_error: NotRequired[float]
    naive_width: NotRequired[float]


def held_out_figures(figures: Figures) -> HeldOutFigures:
    """The part of `figures` that a checkpoint keeps."""
    values = dict(figures)
    kept = {key: values[key] for key in HeldOutFigures.__annotations__ if key in values}
    return cast(HeldOutFigures, kept)


def summary(model: FittedModel, results: Results | None = None) -> str:
    """What a calibrated model promises, and how it did on held-out rows if it was tested."""
    promises = {view.schema.target.name: _promise_lines(view) for view in model.by_target()}
    first = next(iter(promises.values()))
    is_shared = all(promise == first for promise in promises.values())
    lines = list(first) if is_shared else []
    for name, promise in promises.items():
        target_lines = [] if is_shared else promise
        if results is not None and name in results.by_target:
            target_lines.append(held_out(results.by_target[name]))
        if target_lines:
            lines.append(headed(model, name, "\n".join(target_lines)))
    if model.schema.other_targets:
        lines.append(joint_text(None if results is None else results.joint))
    return "\n".join(lines)


def headed(model: FittedModel, target: str, text: str) -> str:
    """With several targets, `text` is indented under the name of its own."""
    if not model.schema.other_targets:
        return text
    return f"{printable(target, TARGET_LETTERS)}:\n{textwrap.indent(text, '  ')}"


def joint_text(figures: JointFigures | None) -> str:
    """How often all of several targets were inside, and what is promised of that."""
    joint = "--joint true" if on_command_line() else "joint=True"
    if figures is None:
        return f"The promise is for each target alone. With {joint}, it is for all at once."
    held = (
        f"All targets were inside at once in {figures['joint_coverage']:.1%} of the "
        f"{figures['joint_rows']:,} rows that have them all."
    )
    if figures["joint"]:
        low, high = figures["joint_coverage_interval"]
        return f"{held} With 95% confidence, that share is {low:.1%} to {high:.1%}."
    if "joint_coverage_if_joint" not in figures:
        return f"{held} The promise is for each target alone."
    return (
        f"{held} The promise is for each target alone. With {joint} it is for all at once, and "
        f"they were inside in {figures['joint_coverage_if_joint']:.1%}."
    )


def _promise_lines(model: FittedModel) -> list[str]:
    """Those of a model with one target."""
    heads = [voter.head for voter in model.table_model.voters]
    head = heads[0]
    choice = head.calibration.choice(head.alpha, head.confidence)
    if len(heads) > 1:
        return _fold_lines(heads)
    if model.schema.time is None:
        return _fixed_threshold_lines(head, choice)
    return _moving_threshold_lines(head, choice, model.horizon or 1)


def _fold_lines(heads: list[ConformalHead]) -> list[str]:
    alpha = heads[0].alpha
    level = percent(1 - alpha)
    count = sum(head.calibration.choice(alpha, None).overall.count for head in heads)
    return [
        f"Calibrated for {level}% on {count:,} {_rows_or_units(heads[0])}, in {len(heads)} folds.",
        f"With folds the promise is weaker: at least {1 - most_missed(alpha, len(heads)):.1%} of "
        f"new rows are covered, and about {level}% is usual. cirlight calibrate on new rows gives "
        "the full promise.",
    ]


def out_of_fold(figures: Sequence[Figures]) -> str:
    """How the folds' models did on their own folds, on average."""
    width = statistics.fmean(fold["mean_width"] for fold in figures)
    error = statistics.fmean(fold["median_error"] for fold in figures)
    constant_width = statistics.fmean(fold["constant_width"] for fold in figures)
    constant_error = statistics.fmean(fold["constant_error"] for fold in figures)
    return (
        f"Each fold's model on its own fold: mean width {number(width)}, error of the median "
        f"{number(error)}.\n{NO_COLUMNS}: width {number(constant_width)}, error "
        f"{number(constant_error)}."
    )


def _fixed_threshold_lines(head: ConformalHead, choice: Ranks) -> list[str]:
    size = _calibration_size(head, choice)
    if head.confidence is not None:
        promise = f"with {percent(head.confidence)}% confidence, the true coverage reaches it"
        return [_calibration_line(head, size, promise)]
    low, high = likely_coverage(size, head.alpha)
    promise = f"the true coverage probably lies between {low:.1%} and {high:.1%}"
    lines = [_calibration_line(head, size, promise)]
    if choice.by_stratum:
        smallest = min(pick.count for pick in choice.by_stratum.values())
        low, high = likely_coverage(smallest, head.alpha)
        noun = _rows_or_units(head)
        lines.append(f"In the smallest group, of {smallest:,} {noun}: {low:.1%} to {high:.1%}.")
    return lines


def _moving_threshold_lines(head: ConformalHead, choice: Ranks, horizon: int) -> list[str]:
    # A row is calibrated once for each lead, so the largest stratum is counted, not their sum.
    size = max(pick.count for pick in (choice.pooled, *choice.by_stratum.values()))
    leads = head.calibration.scores.leads
    if size == 0:  # there are no strata
        size = _calibration_size(head, choice)
    elif leads is not None:  # the pool of small strata has rows of every lead
        size = min(size, int(leads.bincount().max()))
    promise = "the threshold follows the targets, so that share is covered in the long run"
    lines = [_calibration_line(head, size, promise)]
    if horizon > 1 and size < MIN_CALIBRATION_HORIZONS * horizon:
        lines.append(
            f"That is only {size / horizon:.2g} times the horizon, so one forecast can be far "
            "from that share. A longer series, or several series, would help."
        )
    return lines


def _calibration_size(head: ConformalHead, choice: Ranks) -> int:
    """The number of calibration rows, units or effective rows."""
    weights = head.calibration.scores.weights
    if weights is None:
        return choice.overall.count
    return max(1, round(effective_rows(weights)))


def _calibration_line(head: ConformalHead, size: int, promise: str) -> str:
    scores = head.calibration.scores
    if scores.weights is None:
        noun = _rows_or_units(head)
    else:
        noun = f"effective rows (of {len(scores):,} weighted ones)"
    return f"Calibrated for {percent(1 - head.alpha)}% on {size:,} {noun}: {promise}."


def _rows_or_units(head: ConformalHead) -> str:
    return "rows" if head.calibration.scores.units is None else "units"


def held_out(figures: HeldOutFigures) -> str:
    """How a fit did on its test rows, in two or three lines."""
    without_updates = figures.get("coverage_without_updates")
    rows = f"{figures['rows']:,} held-out rows"
    if without_updates is not None:
        rows += " at lead 1"
    measure = "total length" if figures["method"] == "cir_set" else "width"
    lines = [
        f"On {rows}: coverage {figures['coverage']:.1%}, "
        f"mean {measure} {number(figures['mean_width'])}, "
        f"error of the median {number(figures['median_error'])}.",
        _baseline_line(figures),
    ]
    if without_updates is not None:
        lines.append(f"Without updates, {without_updates:.1%} would have been covered.")
    return "\n".join(lines)


def _baseline_line(figures: HeldOutFigures) -> str:
    if "naive_season" in figures:
        name = naive_name(figures["naive_season"]).capitalize()
        width, error = figures["naive_width"], figures["naive_error"]
    else:
        name = NO_COLUMNS
        width, error = figures["constant_width"], figures["constant_error"]
    return f"{name}: width {number(width)}, error {number(error)}."


def naive_name(season: int) -> str:
    if season == 1:
        return "the naive forecast, which repeats the last value"
    return f"the seasonal naive forecast, which repeats the last {season:,} steps"


def render_all(model: FittedModel, results: Results) -> str:
    """The report on each target, and then on several at once."""
    parts = [headed(model, name, render(figures)) for name, figures in results.by_target.items()]
    if results.has_several:
        parts.append(joint_text(results.joint))
    return "\n\n".join(parts)


def render(figures: Figures) -> str:
    """The report as a list of figures, and tables of coverage."""
    values = _coverage_values(figures) | _width_values(figures) | _error_values(figures)
    lines = [f"{label:<{LABEL_WIDTH}}{value}" for label, value in values.items()]
    lines += _table("By width", zip(WIDTH_NAMES, figures["by_width"], strict=False))
    if "by_time" in figures:
        periods = [(period["from"][:TIME_LETTERS], period) for period in figures["by_time"]]
        lines += _table("By time, from", periods)
    if len(figures.get("by_lead", [])) > 1:
        lines += _lead_table(figures["by_lead"])
        totals = [(str(row["lead"]), row["total"]) for row in figures["by_lead"] if "total" in row]
        if totals:
            lines += _table("Total up to lead", totals)
    groups = [row["group"] for row in figures["by_group"]]
    if groups and groups != [f"lead {figures.get('lead')}"]:  # the lead alone says nothing new
        lines += _group_table(figures["by_group"])
    return "\n".join(lines)


def _coverage_values(figures: Figures) -> dict[str, str]:
    promise = f"promised: {percent(1 - figures['alpha'])}%"
    if "folds" in figures:
        usual = percent(1 - figures["alpha"])
        promise = f"usual with folds: {usual}%; promised: {figures['promised_coverage']:.1%}"
    remark = f"95% confidence: {_confidence_range(figures)}; {promise}"
    values = {
        "Rows": f"{figures['rows']:,}",
        "Coverage": f"{figures['coverage']:.1%}  ({remark})",
    }
    if "units" in figures:
        units = f"{figures['units']:,} units"
        values["Coverage of a unit"] = f"{figures['unit_coverage']:.1%}  ({units})"
    if "lead" in figures:
        values["Without updates"] = f"{figures['coverage_without_updates']:.1%}"
        values["Lead"] = str(figures["lead"])
    return values


def _width_values(figures: Figures) -> dict[str, str]:
    values = {}
    if figures["method"] == "cir_set":
        values["Mean total length"] = number(figures["mean_width"])
        values["Mean number of pieces"] = f"{figures['mean_pieces']:.2f}"
    else:
        values["Mean width"] = number(figures["mean_width"])
    values["Mean width with CQR"] = number(figures["cqr_mean_width"])
    if "naive_width" in figures:
        values["Seasonal naive's width"] = number(figures["naive_width"])
    else:
        values["Width with no columns"] = number(figures["constant_width"])
    return values


def _error_values(figures: Figures) -> dict[str, str]:
    baseline = f"with no columns: {number(figures['constant_error'])}"
    if "naive_error" in figures:
        baseline = f"seasonal naive: {number(figures['naive_error'])}"
    return {
        "Error of the median": f"{number(figures['median_error'])}  ({baseline})",
        "Interval score": number(figures["interval_score"]),
        "Missed below, above": f"{figures['missed_below']:.1%}, {figures['missed_above']:.1%}",
        "Worst-slab coverage": _worst_slab_value(figures),
    }


def shows_worst_slab(figures: Figures) -> bool:
    return figures["rows"] >= SLAB_ROWS and not math.isnan(figures["worst_slab_coverage"])


def _worst_slab_value(figures: Figures) -> str:
    if not shows_worst_slab(figures):
        return "too few rows"
    coverage = figures["worst_slab_coverage"]
    return f"{coverage:.1%}  (in the weakest tenth of the feature space; a rough estimate)"


def _lead_table(leads: list[LeadRow]) -> list[str]:
    blank, heading, *lines = _table("By lead", [(str(row["lead"]), row) for row in leads])
    errors = [f"{number(row['median_error']):>13}{number(row['naive_error']):>13}" for row in leads]
    lines = [line + more for line, more in zip(lines, errors, strict=True)]
    return [blank, f"{heading}{'Error':>13}{'Naive error':>13}", *lines]


def _group_table(groups: list[GroupRow]) -> list[str]:
    shown = largest_first(groups)[:SHOWN_GROUPS]
    named = [(printable(group["group"]) + guarantee_mark(group), group) for group in shown]
    lines = _table("By group", named)
    hidden = len(groups) - len(shown)
    if hidden:
        lines.append(f"… and {hidden:,} smaller groups, which the JSON report has.")
    if not all(group["guaranteed"] for group in shown):
        lines.append("* Too few calibration rows for a guarantee of its own.")
    return lines


def _table(title: str, named_rows: Iterable[tuple[str, CoverageRow]]) -> list[str]:
    """An empty line, a line of headings, and a line for each row."""
    lines = ["", _table_line(title, "Rows", "Coverage", "95% confidence", "Mean width")]
    for name, row in named_rows:
        line = _table_line(
            name,
            rows=f"{row['rows']:,}",
            coverage=f"{row['coverage']:.1%}",
            confidence=_confidence_range(row),
            width=number(row["mean_width"]),
        )
        lines.append(line)
    return lines


def _table_line(name: str, rows: str, coverage: str, confidence: str, width: str) -> str:
    return f"{name:<{LABEL_WIDTH}}{rows:>10}{coverage:>10}{confidence:>18}{width:>13}"


def _confidence_range(row: CoverageRow) -> str:
    low, high = row["coverage_interval"]
    return f"{low:.1%} to {high:.1%}"


def guarantee_mark(group: GroupRow) -> str:
    """What follows the name of a group: a star if it has no threshold to itself."""
    return "" if group["guaranteed"] else " *"


def number(value: float) -> str:
    """Four significant digits, with no exponent for everyday sizes.

    >>> number(0.123456), number(123456.7), number(1e15)
    ('0.1235', '123,457', '1e+15')
    """
    if LEAST_IN_FULL <= abs(value) < LIMIT_IN_FULL:
        return f"{value:,.0f}"
    return f"{value:.4g}"


def printable(name: str, letters: int = NAME_LETTERS) -> str:
    """The start of a name from the table, with ? for each letter that could upset a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in name[:letters])


def warn_of_backtest(results: Results) -> None:
    """Of all that only the report of a model with a time column can show."""
    for figures in results.by_target.values():
        warn_of_drift(figures)
        warn_if_naive_is_better(figures)


def warn_if_naive_is_better(figures: Figures) -> None:
    if figures.get("naive_is_better"):
        leads = figures["by_lead"]
        error = statistics.fmean(row["median_error"] for row in leads)
        naive_error = statistics.fmean(row["naive_error"] for row in leads)
        warn(
            f"On these rows {naive_name(figures['naive_season'])}, is better than the model: it "
            f"errs by {number(naive_error)}, and the model by {number(error)}. The intervals keep "
            "their promise, but are wider than they need be. Fit on more or later rows, or use "
            "that forecast."
        )


def warn_of_drift(figures: Figures) -> None:
    """Warn if a backtest needed its updates to keep the promise."""
    coverage = figures.get("coverage_without_updates")
    if coverage is None:
        return
    far_short = coverage < 1 - DRIFT_FACTOR * figures["alpha"]
    if far_short and figures["p_value_without_updates"] < DRIFT_LEVEL:
        update = "cirlight update" if on_command_line() else "model.update"
        warn(
            "The data drifts: left as it was, the threshold would have covered only "
            f"{coverage:.0%} of these rows. Pass on the targets as they come in, in the file to "
            f"predict or with {update}."
        )
