"""Each target's heads: how they are calibrated, and how they turn its edges into predictions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from cirlight.common.batch import RowInfo, by_target
from cirlight.conformal.families.tails import median
from cirlight.conformal.head import ConformalHead
from cirlight.conformal.joint import calibrate_jointly
from cirlight.conformal.scores import Threshold
from cirlight.errors import InputError
from cirlight.model.description import Description
from cirlight.model.prediction import IntervalRequest, Prediction
from cirlight.model.target import TargetRange


class TargetHeads(NamedTuple):
    """All that stands between one target's (n, T + 1) edges and its bounds.

    Attributes:
        range: The values that it can take.
        own: Gives its intervals.
        baseline: Gives CQR's intervals from the same edges, for the report.
        joint: Gives the intervals that hold together with those of the other targets. With one
            target, it is `own`.
    """

    range: TargetRange
    own: ConformalHead
    baseline: ConformalHead
    joint: ConformalHead

    def head_for(self, request: IntervalRequest) -> ConformalHead:
        if request.baseline:
            return self.baseline
        if request.joint and not self.joint.calibrated:
            raise InputError(
                "No calibration row had all the targets, so there are no joint intervals. Drop "
                "joint, or run cirlight calibrate on rows that have them all."
            )
        return (self.joint if request.joint else self.own).of_side(request.side)

    def bounds(
        self, head: ConformalHead, edges: Tensor, threshold: Threshold | None, sets: bool
    ) -> Tensor:
        """The (n, 2) bounds or (n, pieces, 2) sets at a threshold; None is an infinite one."""
        return self.range.finish(head.calibration.apply(edges, threshold, sets))

    def predictor(
        self,
        requests: Sequence[IntervalRequest],
        sets: bool,
        above: Sequence[Tensor],
        info: RowInfo,
        confidence: float | None,
    ) -> Callable[[Tensor, slice], Prediction]:
        """Find the thresholds of all rows. The function then takes the edges of some, and which."""
        heads = [self.head_for(request) for request in requests]
        thresholds = [
            head.calibration.threshold(request.alpha, confidence, info)
            for head, request in zip(heads, requests, strict=True)
        ]

        def predict(edges: Tensor, rows: slice) -> Prediction:
            bounds = []
            for head, threshold in zip(heads, thresholds, strict=True):
                of_block = None if threshold is None else threshold.of(rows, edges)
                bounds.append(self.bounds(head, edges, of_block, sets))
            probabilities = [
                self.own.calibration.probability(edges, values[rows], info.select(rows))
                for values in above
            ]
            return Prediction(median(edges), bounds, probabilities)

        return predict


class MoreHeads(nn.Module):
    """The heads that a model has only with several targets.

    Attributes:
        own, baselines: Those of the targets after the first.
        joint: Those of all targets.
    """

    def __init__(self, targets: int = 1) -> None:
        super().__init__()
        self.own = _heads(targets - 1)
        self.baselines = _heads(targets - 1)
        self.joint = _heads(targets if targets > 1 else 0)


def calibrate_targets(
    targets: Sequence[TargetHeads],
    description: Description,
    edges: Tensor,
    y: Tensor,
    info: RowInfo,
) -> None:
    """Each target on the rows that have it, and several jointly on those that have them all."""
    if len(targets) == 1:
        for head in (targets[0].own, targets[0].baseline):
            head.calibrate_rows(edges, y, info)
        return
    check_each_is_known(description.schema.target_names, y, "calibration")
    known = ~y.isnan().cpu()
    if info.weight is not None:
        known &= info.weight.cpu()[:, None] > 0
    for position, target in enumerate(targets):
        rows = known[:, position]
        for head in (target.own, target.baseline):
            head.calibrate_rows(edges[rows, position], y[rows, position], info.select(rows))
        target.joint.reset()

    rows = known.all(1)
    if rows.any():
        heads = [target.joint for target in targets]
        calibrate_jointly(heads, edges[rows], y[rows], description.scales, info.select(rows))


def check_each_is_known(names: Sequence[str], y: Tensor, kind: str, least: int = 1) -> None:
    """Refuse (n, targets) values if one of several targets has too few. `kind` names the rows."""
    for name, target_y in zip(names, by_target(y), strict=True):
        count = int(torch.count_nonzero(~target_y.isnan()))
        if len(names) > 1 and count < least:
            raise InputError(
                f"The target {name!r} has a value in {count} of the {len(y):,} {kind} rows, which "
                "is too few. Bring more rows that have it, or leave it out of the targets."
            )


def several_targets_refusal(feature: str) -> InputError:
    return InputError(
        f"{feature} cannot be combined with several targets. Fit a model for each target."
    )


def _heads(count: int) -> Sequence[ConformalHead]:
    return cast(Sequence[ConformalHead], nn.ModuleList(ConformalHead() for _ in range(count)))
