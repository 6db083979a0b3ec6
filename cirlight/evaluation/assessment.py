"""Running a calibrated model over many labelled rows, a block at a time."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.conformal.choice import effective_rows
from cirlight.evaluation.metrics import covered, widths
from cirlight.evaluation.report import Group, Outcome, Report, coverage
from cirlight.model.checks import group_names, groups_of
from cirlight.model.interval_model import IntervalModel
from cirlight.timeseries.backtest import Walk, check_lead
from cirlight.timeseries.timeline import Timeline

NOMINAL = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99)


def assess(
    model: IntervalModel,
    batches: Iterable[tuple[Tensor, Tensor]],
    mapped: Callable[..., Any] = map,
    warn: bool = True,
) -> Report:
    """The report on labelled batches. `mapped` may share them between processes."""
    head, checks, report = model.head, model.checks(), _report(model)

    def outcome(batch: tuple[Tensor, Tensor]) -> Outcome:
        (x, y), asked = batch, [(head, head.alpha), (model.baseline, head.alpha)]
        return _outcome(model, x, y, *model.predict(x, asked, sets=True))

    for done in mapped(outcome, batches):
        report.add(done)
        checks.add(done.x)
    if warn:
        checks.warn()
    return report


def assess_walk(
    model: IntervalModel, timeline: Timeline, rows: np.ndarray, lead: int | None
) -> Report:
    """The report on these rows in time order, with the threshold following their targets."""
    head, checks, report, lead = model.head, model.checks(), _report(model), check_lead(model, lead)
    asked, hits, lengths, still = [(head, head.alpha), (model.baseline, head.alpha)], [], [], 0
    for stretch in Walk(model, timeline, asked, lead, sets=True).through(rows):
        x, y = stretch.x, torch.from_numpy(timeline.y[stretch.rows])
        report.add(_outcome(model, x, y, stretch.median, stretch.bounds))
        checks.add(x)
        hits.append(covered(stretch.bounds[0], y))
        lengths.append(widths(stretch.bounds[0]).cpu().double())
        fixed = head.calibration.threshold(head.alpha, None, groups_of(model.schema, x))
        still += int(covered(model.bounds(head, stretch.edges, fixed, sets=True), y).sum())
    checks.warn()
    assert model.schema.clock is not None
    times = model.schema.clock.shown(model.schema.times_of(timeline.x)[rows]).cast(pl.String)
    report.add_walk(lead, times, torch.cat(hits), torch.cat(lengths), still)
    return report


def coverage_by_lead(model: IntervalModel, timeline: Timeline, rows: np.ndarray) -> dict[int, Any]:
    """For up to eight leads, the coverage of a walk through the latest of these rows."""
    horizon, rows = model.schema.past.horizon if model.schema.past else 1, rows[-3000:]
    y, found = torch.from_numpy(timeline.y[rows]), {}
    for lead in np.unique(np.geomspace(1, horizon, 8).round().astype(int)).tolist():
        [bounds] = model.walk(timeline, [(model.head, model.head.alpha)], lead, True, rows)[
            1
        ].bounds
        found[lead] = coverage(len(y), int(covered(bounds, y).sum()), float(widths(bounds).sum()))
    return found


def achieved_coverage(model: IntervalModel, sample: Outcome) -> dict[float, float]:
    """The coverage at each nominal level."""
    asked = [(model.head, round(1 - level, 2)) for level in NOMINAL]
    sets = model.predict(sample.x[:5000], asked, sets=True).bounds
    y, weights = sample.y[:5000], sample.weights[:5000].double()
    shares = [float((covered(pieces, y) * weights).sum() / weights.sum()) for pieces in sets]
    return dict(zip(NOMINAL, shares, strict=True))


def _report(model: IntervalModel) -> Report:
    head = model.head
    scores, choice = head.calibration.scores, head.calibration.choice(head.alpha, head.confidence)
    small = choice.overall if choice.shared.place is None else choice.shared
    groups = {
        label: Group(name, choice.own.get(label, small).among, label in choice.own)
        for label, name in group_names(model.schema).items()
    }
    units = None if scores.units is None else choice.overall.among
    worth = None if scores.weights is None else effective_rows(scores.weights)
    return Report(head.alpha, head.method, head.confidence, len(scores), groups, units, worth)


def _outcome(
    model: IntervalModel, x: Tensor, y: Tensor, median: Tensor, bounds: list[Tensor]
) -> Outcome:
    labels = [
        torch.zeros(len(y), dtype=torch.int64) if found is None else found
        for found in (groups_of(model.schema, x), model.schema.units_of(x))
    ]
    weights = torch.ones(len(y)) if (given := model.schema.weights_of(x)) is None else given
    parts = x, y.cpu().double().reshape(-1), median, *bounds, *labels, weights
    return Outcome(*(part.cpu() for part in parts))
