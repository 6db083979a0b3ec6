"""Running a calibrated model over many labelled rows, a block at a time."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.common.batch import by_target
from cirlight.conformal.choice import Ranks, effective_rows
from cirlight.conformal.strata import Stratum
from cirlight.data.labelled import Rows
from cirlight.data.schema import Schema
from cirlight.evaluation import forecasts
from cirlight.evaluation.metrics import covered, widths
from cirlight.evaluation.outcomes import Outcome, Sample
from cirlight.evaluation.report import Group, Report
from cirlight.evaluation.targets import (
    Assessment,
    JointReport,
    TargetReport,
    add_known,
    all_at_once,
)
from cirlight.model.checks import stratum_name
from cirlight.model.interval_model import IntervalModel
from cirlight.model.prediction import IntervalRequest, Map, Prediction, Query
from cirlight.timeseries.model import TimeSeriesModel
from cirlight.timeseries.timeline import Timeline

# The picture of achieved against nominal coverage: its levels, and the most rows that it uses.
NOMINAL_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99)
ACHIEVED_COVERAGE_ROWS = 5000

# The (n, columns) raw features of some rows, and their targets.
LabelledBatch = tuple[Tensor, Tensor]


def assess(
    model: IntervalModel,
    batches: Iterable[LabelledBatch],
    mapped: Map = map,
    warn: bool = True,
    joint: bool = False,
) -> Assessment:
    """The reports on labelled batches. `mapped` may share them between processes."""
    checks = model.checks()
    alpha = model.head.alpha
    tested = model.request(alpha, joint=joint)
    requests = [tested, IntervalRequest(alpha, baseline=True)]
    model.check_requests(requests)
    assessment = _empty_assessment(model, tested)
    jointly = assessment.joint
    if jointly is not None and jointly.if_joint is not None:
        requests.append(IntervalRequest(alpha, joint=True))

    def predict(batch: LabelledBatch) -> tuple[Rows, Prediction]:
        x, y = batch
        return Rows(x.cpu(), y.cpu()), model.predict(x, requests, sets=True).apply(Tensor.cpu)

    for (x, y), prediction in mapped(predict, batches):
        checks.add(x)
        assessment.rows += len(x)
        pairs = list(zip(by_target(y), prediction.by_target(), strict=True))
        outcomes = [_outcome(model.schema, x, *pair) for pair in pairs]
        for target, outcome in zip(assessment.targets, outcomes, strict=True):
            add_known(target.report, outcome)
        if jointly is not None:
            add_known(jointly.tested, all_at_once(outcomes))
        if jointly is not None and jointly.if_joint is not None:
            if_joint = [_outcome(model.schema, x, *pair, request=-1) for pair in pairs]
            add_known(jointly.if_joint, all_at_once(if_joint))
    if warn:
        query = Query([tested])
        checks.warn(query.alphas, query.joint_alphas)
    return assessment


def _empty_assessment(model: IntervalModel, tested: IntervalRequest) -> Assessment:
    targets = [
        TargetReport(view, _empty_report(model, position, tested.joint))
        for position, view in enumerate(model.by_target())
    ]
    if len(targets) == 1:
        return Assessment(targets)
    has_joint = all(voter.targets[0].joint.calibrated for voter in model.voters)
    if_joint = _empty_report(model, joint=True) if has_joint and not tested.joint else None
    all_inside = _empty_report(model, joint=tested.joint)
    return Assessment(targets, JointReport(all_inside, if_joint, tested.joint))


def assess_backtest(
    model: TimeSeriesModel,
    timeline: Timeline,
    rows: np.ndarray,
    lead: int | None,
    most_examples: int | None = None,
) -> Assessment:
    """The report on `rows`, which are in time order, with the threshold following their targets.

    With a horizon and no `lead`, it is at lead 1, and has a line for every lead too. For those,
    `most_examples` limits rows × leads to the latest.
    """
    table_model = model.table_model
    checks = model.checks()
    report = _empty_report(table_model)
    leads = range(1, (model.horizon or 1) + 1) if lead is None else [model.check_lead(lead)]
    lead = leads[0]
    requests = [IntervalRequest(report.alpha), IntervalRequest(report.alpha, baseline=True)]

    block_hits = []
    block_widths = []
    hits_without_updates = 0
    for block in model.backtest(timeline, rows, requests, [lead], sets=True):
        y = torch.from_numpy(timeline.y[block.rows])
        outcome = _outcome(model.schema, block.x, y, block.prediction)
        report.add(outcome)
        checks.add(block.x)
        block_hits.append(covered(outcome.pieces, y))
        block_widths.append(widths(outcome.pieces).double())
        hits_without_updates += _hits_without_updates(table_model, block.edges, outcome)
    checks.warn()

    times = timeline.shown_times(rows).cast(pl.String)
    report.add_backtest(
        lead, times, torch.cat(block_hits), torch.cat(block_widths), hits_without_updates
    )
    if model.horizon is not None:
        count = len(rows) if most_examples is None else max(1, most_examples // len(leads))
        report.forecast = forecasts.forecast_figures(model, timeline, rows, leads, latest=count)
        report.shown_forecasts = forecasts.shown_forecasts(model, timeline, rows)
    return Assessment([TargetReport(table_model, report)], rows=len(rows))


def achieved_coverage(model: IntervalModel, sample: Sample) -> dict[float, float]:
    """For each nominal level, the weighted coverage of the intervals made at that level."""
    sample = sample.select(slice(ACHIEVED_COVERAGE_ROWS))
    weights = sample.weights.double()
    # Rounding gives the alpha that a user would type: 1 - 0.9 is not quite 0.1.
    requests = [IntervalRequest(round(1 - level, 2)) for level in NOMINAL_LEVELS]
    prediction = model.predict(sample.x, requests, sets=True)
    return {
        level: float((covered(pieces, sample.y) * weights).sum() / weights.sum())
        for level, pieces in zip(NOMINAL_LEVELS, prediction.bounds, strict=True)
    }


def _empty_report(model: IntervalModel, position: int = 0, joint: bool = False) -> Report:
    """A report that knows how the target at `position` was calibrated, and has no rows yet."""
    head = model.head
    schema = model.schema
    request = IntervalRequest(head.alpha, joint=joint)
    calibrations = [voter.targets[position].head_for(request).calibration for voter in model.voters]
    choices = [calibration.choice(head.alpha, head.confidence) for calibration in calibrations]
    scores = [calibration.scores for calibration in calibrations]
    weights = [of_voter.weights for of_voter in scores if of_voter.weights is not None]
    units = sum(choice.overall.count for choice in choices)
    has_strata = schema.group is not None or schema.position("lead") is not None
    return Report(
        alpha=head.alpha,
        method=head.method,
        confidence=head.confidence,
        calibration_rows=sum(map(len, scores)),
        group_of=partial(_group_of, schema, choices) if has_strata else None,
        calibration_units=None if scores[0].units is None else units,
        effective_rows=effective_rows(torch.cat(weights)) if weights else None,
        folds=len(calibrations),
    )


def _group_of(schema: Schema, choices: list[Ranks], stratum: Stratum) -> Group:
    """With folds, a group has a guarantee if it has one in each."""
    name = stratum_name(schema, stratum)
    groups = [_group_in(choice, stratum, name) for choice in choices]
    calibrated = sum(group.calibrated for group in groups)
    return Group(name, calibrated, guaranteed=all(group.guaranteed for group in groups))


def _group_in(choice: Ranks, stratum: Stratum, name: str) -> Group:
    if stratum in choice.by_stratum:
        return Group(name, choice.by_stratum[stratum].count, guaranteed=True)
    if choice.pooled.place is not None:
        return Group(name, choice.pooled.count, guaranteed=False)
    # Even together, the small strata have too few rows for a threshold.
    return Group(name, choice.overall.count, guaranteed=False)


def _outcome(
    schema: Schema, x: Tensor, y: Tensor, prediction: Prediction, request: int = 0
) -> Outcome:
    """Some rows of one target, with the bounds at the position `request`. CQR's come second."""
    x = x.cpu()
    pieces = prediction.bounds[request]
    cqr = prediction.bounds[1]
    return Outcome(
        x=x,
        y=y.cpu().double().reshape(-1),
        median=prediction.median.cpu(),
        pieces=pieces.cpu(),
        cqr=cqr.cpu(),
        info=schema.batch(x).info,
    )


def _hits_without_updates(model: IntervalModel, edges: Tensor, outcome: Outcome) -> int:
    """How many rows the threshold from before the backtest covers. `edges` is (n, T + 1)."""
    head = model.head
    threshold = head.calibration.threshold(head.alpha, None, outcome.info)
    pieces = model.targets[0].bounds(head, edges, threshold, sets=True)
    return int(covered(pieces, outcome.y).sum())
