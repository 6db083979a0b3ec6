"""What a checkpoint holds, as plain data and as text to read."""

from typing import Any

from cirlight.data.schema import COMPUTED, Column
from cirlight.errors import counted, listed, percent
from cirlight.evaluation.text import held_out, printable
from cirlight.model.interval_model import IntervalModel

SHOWN_COLUMNS = 60


def facts(model: IntervalModel) -> dict[str, Any]:
    schema, head, tables = model.schema, model.head, model.description.fingerprints
    matters = {found["column"]: found for found in model.findings.get("importance", [])}
    roles = {schema.group: "group", schema.time: "time"}
    roles |= {schema.past.series: "series"} if schema.past else {}
    columns = [
        {
            "name": column.name,
            "kind": column.kind,
            "read_as": _reading(column),
            "role": roles.get(i),
            "used": i in schema.inputs,
            "categories": column.categories,
        }
        for i, column in enumerate(schema.features)
        if column.kind not in COMPUTED
    ]
    tracker = head.calibration.tracker if head.calibrated else None
    known = {*schema.names, schema.target.name}
    return {
        "target": schema.target.name,
        "alpha": head.alpha,
        "method": head.method,
        "confidence": head.confidence,
        "calibration_rows": len(head.calibration.scores) if head.calibrated else 0,
        "updated": bool(tracker and tracker.tracks),
        "horizon": schema.past and schema.past.horizon,
        "step": schema.past and schema.clock and schema.clock.describe(),
        "rows": {k: len(v) for k, v in tables[-1].split.parts()._asdict().items()}
        if tables
        else {},
        "columns": columns,
        "ignored": [name for name in schema.source if name not in known],
        "missing": schema.missing,
        "held_out": model.findings.get("held_out"),
        "importance": list(matters.values()),
    }


def render(found: dict[str, Any]) -> str:
    promise = f"{percent(1 - found['alpha'])}% (alpha {found['alpha']:g}), by {found['method']}"
    state = (
        f"on {counted(found['calibration_rows'], 'row')}" + ", and updated since" * found["updated"]
    )
    head = {
        "Target": printable(found["target"], 60),
        "Intervals": promise
        + f", with confidence {found['confidence']}" * bool(found["confidence"]),
        "Calibrated": state + ", counted once for each lead" * bool(found["horizon"])
        if found["calibration_rows"]
        else "not yet: run cirlight calibrate",
        "Horizon": found["horizon"] and f"{found['horizon']} × {found['step']}",
        "Rows": ", ".join(f"{count:,} {name}" for name, count in found["rows"].items()),
        "Ignored": listed(found["ignored"]),
        "No value": listed(found["missing"]),
    }
    lines = [f"{label:<12}{value}" for label, value in head.items() if value]
    if figures := found["held_out"]:
        lines += [
            "",
            f"At the end of the fit, at {percent(1 - figures['alpha'])}%:",
            held_out(figures),
        ]
    described = {column["name"]: column for column in found["columns"]}
    matters = {column["column"]: column for column in found["importance"]}
    names = list(matters | described)
    lines += ["", f"{'Column':<40}{'Median':>8}{'Width':>8}  Read as"]
    for name in names[:SHOWN_COLUMNS]:
        own, shares = described.get(name, {}), matters.get(name)
        cells = "".join(f"{shares[key]:>z8.0%}" for key in ("median", "width")) if shares else ""
        role = f"; the {own['role']}" if own.get("role") else ""
        lines.append(
            f"{printable(name, 39):<40}{cells:<16}  {own.get('read_as', 'computed')}{role}"
        )
    if len(names) > SHOWN_COLUMNS:
        lines.append(f"… and {len(names) - SHOWN_COLUMNS:,} more, which --output model.json has.")
    if matters:
        lines += [
            "",
            "When a column is shuffled among the validation rows, the median's error rises by",
            "'Median' and the widths change by 'Width'. Columns that repeat each other share that.",
        ]
    else:
        lines += ["", "This checkpoint does not say which columns matter. A new fit does."]
    return "\n".join(lines)


def _reading(column: Column) -> str:
    order = {None: "", True: ", day first", False: ", month first"}[column.day_first]
    count = counted(len(column.categories), "category", "categories")
    return {
        "number": "number"
        + f" in {'%' if column.percent else column.suffix}" * bool(column.percent or column.suffix),
        "date": f"date{order}",
        "duration": "duration, in seconds",
        "category": f"{count}: {listed(column.categories, 3)}",
        "unit": "the unit",
        "weight": "the weight",
        "unused": "left out: empty, or text that hardly ever repeats",
    }.get(column.kind, column.kind)
