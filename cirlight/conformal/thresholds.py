"""From scores to a threshold for any alpha, confidence and group, and from that to intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cirlight.conformal import inputs, ranks
from cirlight.conformal.scores import Scores, Threshold
from cirlight.conformal.sets import Sets
from cirlight.conformal.tails import Tails
from cirlight.conformal.windows import Windows
from cirlight.errors import listed, warn

METHODS = ("cir", "cir+", "cir_set", "cqr")
# The label of rows that belong to no known group. It never gets a threshold of its own.
NO_GROUP = torch.iinfo(torch.int64).min


def family_of(alpha: float, method: str, rate: float, bins: int) -> Windows | Sets | Tails:
    if method == "cir_set":
        return Sets()
    if method == "cqr":
        return Tails(ranks.decimal(alpha) / 2)
    return Windows(ranks.anchor_size(alpha, rate, bins), plus=method == "cir+")


@dataclass(frozen=True)
class Calibration:
    """Scores, with the settings that defined them. Predictions must use the same ones."""

    alpha: float
    method: str
    rate: float
    bins: int
    scores: Scores

    @cached_property
    def family(self) -> Windows | Sets | Tails:
        return family_of(self.alpha, self.method, self.rate, self.bins)

    def threshold(
        self, alpha: float, confidence: float | None, groups: Tensor | None = None
    ) -> Threshold | None:
        """The threshold, for each row if there are `groups`; None when it is infinite."""
        scores = self.scores
        pooled = ranks.rank(len(scores), alpha, confidence) - 1
        if pooled >= len(scores):
            return None
        if groups is None or len(groups) == 0:
            step = int(scores.steps[pooled])
            return Threshold(step, float(scores.sizes[pooled]), (step, step))
        labels, which = groups.cpu().unique(return_inverse=True)
        own = [self._position(label, alpha, confidence) for label in labels.tolist()]
        at = [pooled if position is None else position for position in own]
        steps, sizes = scores.steps[at].long(), scores.sizes[at]
        return Threshold(steps[which], sizes[which], (int(steps.min()), int(steps.max())))

    def guarantees(self, label: int, alpha: float, confidence: float | None) -> bool:
        """Whether the guarantee holds within this group."""
        return self._position(label, alpha, confidence) is not None

    def warn(
        self,
        alpha: float,
        confidence: float | None,
        groups: Tensor | None,
        names: Mapping[int, str],
    ) -> None:
        """Say if the bounds are infinite, or if one of these groups has no guarantee of its own."""
        needed = ranks.rows_needed(alpha, confidence)
        labels = [] if groups is None else groups.cpu().unique().tolist()
        if len(self.scores) < needed:
            asked = f"alpha={alpha:g}" + (f" with confidence {confidence:g}" if confidence else "")
            warn(
                f"The bounds are infinite: {asked} needs at least {needed} calibration rows, and "
                f"there are {len(self.scores)}. Calibrate on more rows or raise alpha."
            )
        elif small := [k for k in labels if not self.guarantees(k, alpha, confidence)]:
            warn(
                "The guarantee within the group does not hold for "
                f"{listed([names.get(k, str(k)) for k in small], 5)}: a group needs {needed} "
                f"calibration rows at alpha={alpha:g}, and with fewer it gets the pooled "
                "threshold. Calibrate on more of its rows, or merge groups."
            )

    def apply(self, edges: Tensor, threshold: Threshold | None, sets: bool) -> Tensor:
        """(n, 2) bounds, or (n, pieces, 2) `sets` with NaN after each row's last piece."""
        kernel, shape = self.family.bounds, [edges.shape[0], 2]
        if sets and isinstance(self.family, Sets):
            kernel, shape = self.family.pieces, [edges.shape[0], edges.shape[1] // 2, 2]
        if threshold is not None and torch.compiler.is_exporting():
            return kernel(edges, threshold)
        result = edges.new_empty(shape, dtype=inputs.working_dtype(edges))
        for at, block in inputs.blocks(edges):
            if threshold is None:
                whole = result[at].fill_(torch.nan).flatten(1)
                whole[:, 0], whole[:, 1] = -torch.inf, torch.inf
            else:
                result[at] = kernel(block, threshold.of(at, block))
        return result[:, None] if sets and result.ndim == 2 else result

    def _position(self, label: int, alpha: float, confidence: float | None) -> int | None:
        members = self.scores.by_group.get(label, ())
        r = ranks.rank(len(members), alpha, confidence)
        return None if label == NO_GROUP or r > len(members) else int(members[r - 1])
