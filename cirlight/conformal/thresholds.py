"""From scores to a threshold for any alpha, confidence and group, and from that to intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cirlight.conformal import inputs, ranks
from cirlight.conformal.choice import Choice, choose, needed
from cirlight.conformal.scores import Scores, Threshold
from cirlight.conformal.sets import Sets
from cirlight.conformal.tails import Tails
from cirlight.conformal.windows import Windows
from cirlight.errors import listed, warn

METHODS = ("cir", "cir+", "cir_set", "cqr")


def family_of(alpha: float, method: str, rate: float, bins: int) -> Windows | Sets | Tails:
    if method == "cir_set":
        return Sets()
    if method == "cqr":
        return Tails(ranks.decimal(alpha) / 2)
    return Windows(ranks.anchor_size(alpha, rate, bins), plus=method == "cir+")


@dataclass(frozen=True)
class Calibration:
    """Scores, with the settings that defined them. Predictions must use the same ones.

    With `never_negative`, finite bounds stop at 0.
    """

    alpha: float
    method: str
    rate: float
    bins: int
    scores: Scores
    never_negative: bool = False

    @cached_property
    def family(self) -> Windows | Sets | Tails:
        return family_of(self.alpha, self.method, self.rate, self.bins)

    def choice(self, alpha: float, confidence: float | None) -> Choice:
        known = self.__dict__.setdefault("_choices", {})
        if (choice := known.get((alpha, confidence))) is None:
            if len(known) > 1000:
                known.clear()
            choice = known[alpha, confidence] = choose(self.scores, alpha, confidence)
        return choice

    def threshold(
        self, alpha: float, confidence: float | None, groups: Tensor | None = None
    ) -> Threshold | None:
        """The threshold, for each row if there are `groups`; None when it is infinite."""
        scores, choice = self.scores, self.choice(alpha, confidence)
        if (overall := choice.overall.place) is None:
            return None
        if groups is None or len(groups) == 0:
            step = int(scores.steps[overall])
            return Threshold(step, float(scores.sizes[overall]), (step, step))
        labels, which = groups.cpu().unique(return_inverse=True)
        at = [choice.place(label) for label in labels.tolist()]
        steps, sizes = scores.steps[at].long(), scores.sizes[at]
        return Threshold(steps[which], sizes[which], (int(steps.min()), int(steps.max())))

    def warn(
        self,
        alpha: float,
        confidence: float | None,
        groups: Tensor | None,
        names: Mapping[int, str],
    ) -> None:
        """Say if the bounds are infinite, or if one of these groups has no guarantee of its own."""
        choice, labels = self.choice(alpha, confidence), [] if groups is None else groups.unique()
        what = "calibration rows" if self.scores.units is None else "calibration units"
        if choice.overall.place is None:
            asked = f"alpha={alpha:g}" + (f" with confidence {confidence:g}" if confidence else "")
            least, count = needed(self.scores, alpha, confidence), choice.overall.among
            warn(
                f"The bounds are infinite: {asked} needs at least {max(least, count + 1)} {what}, "
                f"and there are {count}. Calibrate on more or raise alpha."
            )
        elif small := [int(label) for label in labels if int(label) not in choice.own]:
            instead = "Such groups are calibrated together, and are covered as a whole"
            if choice.shared.place is None:
                instead = "Even together such groups have too few, so they get the widest threshold"
            warn(
                "The guarantee within the group does not hold for "
                f"{listed([names.get(k, str(k)) for k in small], 5)}: a group needs "
                f"{needed(self.scores, alpha, confidence)} {what} at alpha={alpha:g}. {instead}. "
                "Calibrate on more of their rows, or merge groups."
            )

    def apply(self, edges: Tensor, threshold: Threshold | None, sets: bool) -> Tensor:
        """(n, 2) bounds, or (n, pieces, 2) `sets` with NaN after each row's last piece."""
        kernel, shape = self.family.bounds, [edges.shape[0], 2]
        if sets and isinstance(self.family, Sets):
            kernel, shape = self.family.pieces, [edges.shape[0], edges.shape[1] // 2, 2]
        if threshold is not None and torch.compiler.is_exporting():
            return self._floored(kernel(edges, threshold))
        result = edges.new_empty(shape, dtype=inputs.working_dtype(edges))
        for at, block in inputs.blocks(edges):
            if threshold is None:
                whole = result[at].fill_(torch.nan).flatten(1)
                whole[:, 0], whole[:, 1] = -torch.inf, torch.inf
            else:
                result[at] = self._floored(kernel(block, threshold.of(at, block)))
        return result[:, None] if sets and result.ndim == 2 else result

    def _floored(self, bounds: Tensor) -> Tensor:
        return bounds.clamp(min=0) if self.never_negative else bounds
