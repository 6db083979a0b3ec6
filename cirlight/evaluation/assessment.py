"""Running a calibrated model over many labelled rows, a block at a time."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from cirlight.evaluation.metrics import covered
from cirlight.evaluation.report import Group, Outcome, Report
from cirlight.model.checks import group_names, groups_of
from cirlight.model.fitted import IntervalModel

NOMINAL = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99)


def assess(
    model: IntervalModel,
    batches: Iterable[tuple[Tensor, Tensor]],
    mapped: Callable[..., Any] = map,
    warn: bool = True,
) -> Report:
    """The report on labelled batches. `mapped` may share them between processes."""
    head, checks = model.head, model.checks()
    scores, choice = head.calibration.scores, head.calibration.choice(head.alpha, head.confidence)
    small = choice.overall if choice.shared.place is None else choice.shared
    groups = {
        label: Group(name, choice.own.get(label, small).among, label in choice.own)
        for label, name in group_names(model.schema).items()
    }
    units = None if scores.units is None else choice.overall.among
    report = Report(head.alpha, head.method, head.confidence, len(scores), groups, units)

    def outcome(batch: tuple[Tensor, Tensor]) -> Outcome:
        (x, y), asked = batch, [(head, head.alpha), (model.baseline, head.alpha)]
        median, bounds = model.predict(x, asked, sets=True)
        labels = [
            torch.zeros(len(y), dtype=torch.int64) if found is None else found
            for found in (groups_of(model.schema, x), model.schema.units_of(x))
        ]
        return Outcome(
            *(part.cpu() for part in (x, y.cpu().double().reshape(-1), median, *bounds, *labels))
        )

    for done in mapped(outcome, batches):
        report.add(done)
        checks.add(done.x)
    if warn:
        checks.warn()
    return report


def achieved_coverage(model: IntervalModel, sample: Outcome) -> dict[float, float]:
    """The coverage at each nominal level."""
    asked = [(model.head, round(1 - level, 2)) for level in NOMINAL]
    sets = model.predict(sample.x[:5000], asked, sets=True).bounds
    shares = [float(covered(pieces, sample.y[:5000]).double().mean()) for pieces in sets]
    return dict(zip(NOMINAL, shares, strict=True))
