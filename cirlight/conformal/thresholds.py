"""Scores in, thresholds out: for any alpha, with or without confidence, pooled or by group."""

from collections.abc import Mapping

import torch
from torch import Tensor

from cirlight.conformal.ranks import rank, rows_needed
from cirlight.conformal.scores import Scores, Threshold
from cirlight.errors import warn

# The label of rows that belong to no known group. It never gets a threshold of its own.
NO_GROUP = torch.iinfo(torch.int64).min


def pooled_threshold(scores: Scores, alpha: float, confidence: float | None) -> Threshold | None:
    """The threshold of all rows together, or None with a warning when it is infinite."""
    r = rank(len(scores), alpha, confidence)
    if r > len(scores):
        asked = f"alpha={alpha:g}" + (f" with confidence {confidence:g}" if confidence else "")
        warn(
            f"The bounds are infinite: {asked} needs at least {rows_needed(alpha, confidence)} "
            f"calibration rows, and there are {len(scores)}. Calibrate on more rows or raise alpha."
        )
        return None
    step, size = scores.at(r - 1)
    return Threshold(step, size, (step, step))


def group_thresholds(
    scores: Scores, alpha: float, confidence: float | None, groups: Tensor
) -> tuple[Threshold, list[int]]:
    """One threshold for each row of `groups`, and the groups that got the pooled one instead."""
    labels, which = groups.unique(return_inverse=True)
    positions, pooled = [], []
    for label in labels.tolist():
        members = scores.by_group.get(label, ())
        r = rank(len(members), alpha, confidence)
        if label == NO_GROUP or r > len(members):
            pooled.append(label)
            positions.append(rank(len(scores), alpha, confidence) - 1)
        else:
            positions.append(int(members[r - 1]))
    steps, sizes = scores.steps[positions].long(), scores.sizes[positions]
    span = (int(steps.min()), int(steps.max()))
    return Threshold(steps.to(groups.device)[which], sizes.to(groups.device)[which], span), pooled


def warn_pooled(
    labels: list[int], names: Mapping[int, str], alpha: float, confidence: float | None
) -> None:
    """Say that these groups fell back on the pooled threshold."""
    if labels:
        listed = ", ".join(names.get(label, str(label)) for label in labels[:5])
        more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
        warn(
            f"The guarantee within the group does not hold for {listed}{more}: a group needs "
            f"{rows_needed(alpha, confidence)} calibration rows at alpha={alpha:g}, and with fewer "
            "it gets the pooled threshold. Calibrate on more of its rows, or merge groups."
        )
