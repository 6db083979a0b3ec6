"""What a checkpoint holds, as plain data and as text to read."""

from collections.abc import Mapping
from typing import Any, TypedDict

from cirlight.conformal.head import ConformalHead
from cirlight.conformal.votes import most_missed
from cirlight.data.schema import COMPUTED, Column, Schema
from cirlight.errors import counted, listed, percent
from cirlight.evaluation.importance import ColumnImportance
from cirlight.evaluation.text import TARGET_LETTERS, HeldOutFigures, held_out, joint_text, printable
from cirlight.model.base import FittedModel
from cirlight.timeseries.model import TimeSeriesModel

# How much the text shows. The JSON has everything.
SHOWN_COLUMNS = 60
SHOWN_CATEGORIES = 3
# The widths of the text's columns, in letters.
LABEL_WIDTH = 12
NAME_WIDTH = 40
SHARE_WIDTH = 8

_DATE_READINGS = {None: "date", True: "date, day first", False: "date, month first"}
_ROLE_WORDS = {"static": "constant in a series", "past_only": "known only in the past"}
_FIXED_READINGS = {
    "duration": "duration, in seconds",
    "unit": "the unit",
    "weight": "the weight",
    "unused": "left out: empty, or text that hardly ever repeats",
}


class ColumnFacts(TypedDict):
    """One column of the training table.

    Attributes:
        read_as: Its kind and format, in words.
        role: "group", "time", "series", "static" or "past_only", if it is one of those.
        used: Whether the network gets it.
    """

    name: str
    kind: str
    read_as: str
    role: str | None
    used: bool
    categories: list[str]


class Facts(TypedDict):
    """What `cirlight inspect` tells, as it goes to JSON.

    Attributes:
        calibration_rows: 0 if the model is not calibrated.
        folds: How many models the bounds are the median of, if there are several.
        updated: Whether the threshold has followed targets since calibration.
        step: The time from one lead to the next, in words, if there is a horizon.
        rows: The size of each set of the latest training table.
        ignored: That table's columns which are neither features nor the target.
        missing: The user's words and numbers for a missing value.
    """

    target: str
    alpha: float
    method: str
    confidence: float | None
    calibration_rows: int
    folds: int | None
    updated: bool
    horizon: int | None
    step: str | None
    rows: dict[str, int]
    columns: list[ColumnFacts]
    ignored: list[str]
    missing: list[str]
    held_out: HeldOutFigures | None
    importance: list[ColumnImportance]


def as_json(model: FittedModel) -> Mapping[str, Any]:
    """The facts of its one target, or those of each under its name."""
    if not model.schema.other_targets:
        return facts(model)
    by_name = {view.schema.target.name: facts(view) for view in model.by_target()}
    return {"targets": by_name, "joint": model.table_model.findings.get("joint")}


def as_text(model: FittedModel) -> str:
    parts = [render(facts(view)) for view in model.by_target()]
    if model.schema.other_targets:
        parts.append(joint_text(model.table_model.findings.get("joint")))
    return "\n\n\n".join(parts)


def facts(model: FittedModel) -> Facts:
    """Those of a model with one target."""
    schema = model.schema
    head = model.head
    heads = [voter.head for voter in model.table_model.voters]
    findings = model.table_model.findings
    known_names = {*schema.names, schema.target.name}
    return {
        "target": schema.target.name,
        "alpha": head.alpha,
        "method": head.method,
        "confidence": head.confidence,
        "calibration_rows": sum(
            len(voter_head.calibration.scores) for voter_head in heads if voter_head.calibrated
        ),
        "folds": len(heads) if len(heads) > 1 else None,
        "updated": _is_updated(head),
        "horizon": model.horizon,
        "step": _step(model),
        "rows": _set_sizes(model),
        "columns": _column_facts(schema),
        "ignored": [name for name in schema.source if name not in known_names],
        "missing": schema.missing,
        "held_out": findings.get("held_out"),
        "importance": list(findings.get("importance", [])),
    }


def _is_updated(head: ConformalHead) -> bool:
    if not head.calibrated:
        return False
    tracker = head.calibration.tracker
    return tracker is not None and bool(tracker.tracks)


def _step(model: FittedModel) -> str | None:
    if isinstance(model, TimeSeriesModel) and model.horizon is not None:
        return model.spec.frequency.describe()
    return None


def _set_sizes(model: FittedModel) -> dict[str, int]:
    fingerprints = model.table_model.description.fingerprints
    return fingerprints[-1].split.sizes() if fingerprints else {}


def _column_facts(schema: Schema) -> list[ColumnFacts]:
    # A column with two roles shows the later one.
    roles: dict[int | None, str] = dict.fromkeys(schema.static, "static")
    roles |= dict.fromkeys(schema.past_only, "past_only")
    roles |= {schema.group: "group", schema.time: "time"}
    roles |= dict.fromkeys(schema.series, "series")
    return [
        {
            "name": column.name,
            "kind": column.kind,
            "read_as": _reading(column),
            "role": roles.get(position),
            "used": position in schema.inputs,
            "categories": column.categories,
        }
        for position, column in enumerate(schema.features)
        if column.kind not in COMPUTED
    ]


def _reading(column: Column) -> str:
    """How the column's cells are read, in words."""
    if column.kind == "number":
        measure = "%" if column.percent else column.suffix
        return f"number in {measure}" if measure else "number"
    if column.kind == "date":
        return _DATE_READINGS[column.day_first]
    if column.kind == "category":
        count = counted(len(column.categories), "category", "categories")
        return f"{count}: {listed(column.categories, SHOWN_CATEGORIES)}"
    return _FIXED_READINGS.get(column.kind, column.kind)


def render(facts: Facts) -> str:
    """The facts as text to read."""
    paragraphs = [_overview(facts)]
    figures = facts["held_out"]
    if figures:
        level = percent(1 - figures["alpha"])
        paragraphs.append(f"At the end of the fit, at {level}%:\n{held_out(figures)}")
    paragraphs.append(_column_table(facts))
    if facts["importance"]:
        paragraphs.append(
            "When a column is shuffled among the validation rows, the median's error rises by\n"
            "'Median' and the widths change by 'Width'. Columns that repeat each other share that."
        )
    else:
        paragraphs.append("This checkpoint does not say which columns matter. A new fit does.")
    return "\n\n".join(paragraphs)


def _overview(facts: Facts) -> str:
    """One line for each label that has something to say."""
    values = {
        "Target": printable(facts["target"], TARGET_LETTERS),
        "Intervals": _promise(facts),
        "Calibrated": _calibration_state(facts),
        "Horizon": f"{facts['horizon']} × {facts['step']}" if facts["horizon"] else "",
        "Rows": ", ".join(f"{count:,} {name}" for name, count in facts["rows"].items()),
        "Ignored": listed(facts["ignored"]),
        "No value": listed(facts["missing"]),
    }
    return "\n".join(f"{label:<{LABEL_WIDTH}}{value}" for label, value in values.items() if value)


def _promise(facts: Facts) -> str:
    alpha = facts["alpha"]
    promise = f"{percent(1 - alpha)}% (alpha {alpha:g}), by {facts['method']}"
    if facts["confidence"]:
        promise += f", with confidence {facts['confidence']}"
    if facts["folds"]:
        promised = 1 - most_missed(alpha, facts["folds"])
        promise += f", in {facts['folds']} folds, which promise {promised:.1%}"
    return promise


def _calibration_state(facts: Facts) -> str:
    if not facts["calibration_rows"]:
        return "not yet: run cirlight calibrate"
    state = f"on {counted(facts['calibration_rows'], 'row')}"
    if facts["updated"]:
        state += ", and updated since"
    if facts["horizon"]:
        state += ", counted once for each lead"
    return state


def _column_table(facts: Facts) -> str:
    """The columns by their importance, and then those whose importance was not measured."""
    columns = {column["name"]: column for column in facts["columns"]}
    importances = {entry["column"]: entry for entry in facts["importance"]}
    names = [*importances, *(name for name in columns if name not in importances)]
    lines = [_table_line("Column", "Median", "Width", "Read as")]
    for name in names[:SHOWN_COLUMNS]:
        lines.append(_column_line(name, columns.get(name), importances.get(name)))
    if len(names) > SHOWN_COLUMNS:
        lines.append(f"… and {len(names) - SHOWN_COLUMNS:,} more, which --output model.json has.")
    return "\n".join(lines)


def _column_line(name: str, column: ColumnFacts | None, shares: ColumnImportance | None) -> str:
    if column is None:
        read_as = "computed"
    elif column["role"]:
        role = _ROLE_WORDS.get(column["role"], f"the {column['role']}")
        read_as = f"{column['read_as']}; {role}"
    else:
        read_as = column["read_as"]
    name = printable(name, NAME_WIDTH - 1)
    if shares is None:
        return _table_line(name, "", "", read_as)
    return _table_line(name, f"{shares['median']:z.0%}", f"{shares['width']:z.0%}", read_as)


def _table_line(name: str, median: str, width: str, read_as: str) -> str:
    return f"{name:<{NAME_WIDTH}}{median:>{SHARE_WIDTH}}{width:>{SHARE_WIDTH}}  {read_as}"
