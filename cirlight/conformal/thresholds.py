"""From scores to a threshold for any alpha, confidence and group, and from that to intervals."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cirlight.conformal import compiled, inputs, probabilities
from cirlight.conformal.choice import NO_GROUP, Choice, choose, members_of, needed, weighted
from cirlight.conformal.families import Family, family_of, score
from cirlight.conformal.ladder import Ladder
from cirlight.conformal.scores import Scores, Threshold
from cirlight.conformal.sets import Sets
from cirlight.conformal.sides import SIDES, Side
from cirlight.conformal.tracking import Tracker
from cirlight.errors import InputError, listed, warn


@dataclass(frozen=True)
class Calibration:
    """Scores, with the settings that defined them. Predictions must use the same ones.

    Attributes:
        never_negative: Whether finite bounds stop at 0.
        leads: A group's label is a multiple of this, plus its lead less 1.
        tracker: How far later targets have moved the threshold, if they have.
        side_trackers: The same for each side.
    """

    alpha: float
    method: str
    rate: float
    bins: int
    scores: Scores
    never_negative: bool = False
    leads: int = 1
    tracker: Tracker | None = None
    side_trackers: Mapping[str, Tracker] = field(default_factory=dict)
    # Choices, sides and the ladder, which follow from the scores alone.
    derived: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    @cached_property
    def family(self) -> Family:
        return family_of(self.alpha, self.method, self.rate, self.bins)

    def choice(self, alpha: float, confidence: float | None) -> Choice:
        known = self.derived
        if (choice := known.get((alpha, confidence))) is None:
            if len(known) > 1000:
                known.clear()
            choice = known[alpha, confidence] = choose(self.scores, alpha, confidence)
        return choice

    def of_side(self, side: str) -> "Calibration":
        """The same rows, scored for an upper or a lower bound."""
        if side not in SIDES:
            raise InputError(f"side must be upper or lower, got {side!r}.")
        if (known := self.derived.get(side)) is None:
            scores, at = self.scores, SIDES.index(side)
            others = {name: getattr(scores, name) for name in ("groups", "units", "weights")}
            own = Scores.sort(*(part[:, at].contiguous() for part in scores.sides), **others)
            known = self.derived[side] = own, {}
        tracker = self.side_trackers.get(side) or (self.tracker and Tracker(self.tracker.alphas))
        return replace(self, method=side, scores=known[0], tracker=tracker, derived=known[1])

    @property
    def ladder(self) -> Ladder:
        if (ladder := self.derived.get("ladder")) is None:
            ladder = self.derived["ladder"] = Ladder(self.scores, self.bins, self.method != "cqr")
        return ladder

    def threshold(
        self,
        alpha: float,
        confidence: float | None,
        groups: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> Threshold | None:
        """The threshold, for each row if there are groups or weights; None when it is infinite."""
        if self.tracker is not None:
            return self._tracked(self.tracker, alpha, groups)
        scores, choice = self.scores, self.choice(alpha, confidence)
        if (overall := choice.overall.place) is None:
            return None
        if scores.weights is not None:
            return self._weighted(alpha, groups, weights)
        if groups is None or len(groups) == 0:
            step = int(scores.steps[overall])
            return Threshold(step, float(scores.sizes[overall]), (step, step))
        labels, which = groups.cpu().unique(return_inverse=True)
        # A group may be too small for a lower alpha. Its interval must not shrink for that.
        usual = self.choice(max(alpha, self.alpha), confidence)
        at = [max(choice.place(label), usual.place(label)) for label in labels.tolist()]
        steps, sizes = scores.steps[at].long(), scores.sizes[at]
        return Threshold(steps[which], sizes[which], (int(steps.min()), int(steps.max())))

    def warn(
        self,
        alpha: float,
        confidence: float | None,
        groups: Tensor | None,
        names: Mapping[int, str],
        weights: Tensor | None = None,
    ) -> None:
        """Say if the bounds are infinite, or if one of these groups has no guarantee of its own."""
        choice, labels = self.choice(alpha, confidence), [] if groups is None else groups.unique()
        what = "calibration rows" if self.scores.units is None else "calibration units"
        if choice.overall.place is None and not (self.tracker and self.tracker.tracks):
            asked = f"alpha={alpha:g}" + (f" with confidence {confidence:g}" if confidence else "")
            state = "are infinite" if self.tracker is None else "may start too narrow"
            least, count = needed(self.scores, alpha, confidence), choice.overall.among
            warn(
                f"The bounds {state}: {asked} needs at least {max(least, count + 1)} {what}, "
                f"and there are {count}. Calibrate on more or raise alpha."
            )
        elif self.scores.weights is not None and self._is_infinite(alpha, groups, weights):
            warn(
                f"Some bounds are infinite: at alpha={alpha:g}, a row may weigh at most "
                f"{alpha / (1 - alpha):.2g} of its calibration rows together, and one with no "
                "weight counts as the heaviest of them. Calibrate on more rows, cap the weights, "
                "or raise alpha."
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
        if compiled.bounds(self.family, edges, threshold, result):
            return self._floored(result)[:, None] if sets else self._floored(result)
        for at, block in inputs.blocks(edges):
            if threshold is None:
                whole = result[at].fill_(torch.nan).flatten(1)
                whole[:, 0], whole[:, 1] = -torch.inf, torch.inf
            else:
                result[at] = self._floored(kernel(block, threshold.of(at, block)))
        return result[:, None] if sets and result.ndim == 2 else result

    def probability(
        self, edges: Tensor, above: Tensor, groups: Tensor | None, weights: Tensor | None
    ) -> Tensor:
        """Each row's chance of a target greater than `above`."""
        if self.tracker is not None:
            raise InputError(
                "Probabilities cannot be combined with updates, which move only the intervals. "
                "Calibrate on recent rows, or ask for one side."
            )
        [steps], [sizes] = score([Side(upper=False)], edges, above)
        asked, found = self.bins - probabilities.position(steps, sizes), np.empty(len(above))
        choice, weights = self.choice(self.alpha, None), self._filled(weights, len(above))
        for label, rows in _by_label(groups, len(above)):
            own = None if self.scores.weights is None else weights[rows]
            members = members_of(self.scores, choice, label)
            found[rows] = probabilities.share_above(
                self.scores, members, self.bins, asked[rows], own
            )
        return torch.from_numpy(found).to(inputs.working_dtype(edges)).to(edges.device)

    def following(self, alphas: Iterable[float], least: float = 0) -> "Calibration":
        """Ready to walk at these alphas, and at those already followed, down to `least`."""
        return replace(self, tracker=(self.tracker or Tracker()).following(alphas, least))

    def walk(
        self,
        edges: Tensor,
        y: Tensor,
        groups: Tensor | None,
        times: np.ndarray | None = None,
        lead: int = 1,
    ) -> tuple["Calibration", np.ndarray]:
        """The calibration after these targets, and each row's (n, alphas) positions before them.

        A target may be NaN. `times` and `lead` are those of `Tracker.walk`.
        """
        assert self.tracker is not None
        unknown, negative = y.isnan(), (y < 0).cpu().numpy()
        [steps], [sizes] = score([self.family], edges, y.masked_fill(unknown, 0))
        positions = self.ladder.positions(steps, sizes)
        positions[unknown.cpu().numpy()] = np.nan
        if self.never_negative:
            positions[negative] = np.inf
        keys, starts = self._starts(self.tracker, groups, len(y), lead)
        tracker, shifts = self.tracker.walk(keys, times, positions[:, None] - starts, lead)
        stops = self.never_negative and not negative.any()
        return replace(self, tracker=tracker, never_negative=stops), starts + shifts

    def moved(self, positions: np.ndarray, alpha: float) -> Threshold:
        """The threshold of rows at these (n, alphas) positions. A smaller alpha's is no lower."""
        assert self.tracker is not None
        alphas, nested = self.tracker.alphas, np.maximum.accumulate(positions, 1)
        if alpha in alphas:
            return self.ladder.threshold(nested[:, alphas.index(alpha)])
        ends = [1.0, *alphas, 0.0]
        columns = [np.minimum(0, nested[:, 0]), *nested.T, nested[:, -1] + 0.01]
        i = sum(other > alpha for other in ends) - 1
        share = (ends[i] - alpha) / (ends[i] - ends[i + 1])
        return self.ladder.threshold(columns[i] + share * (columns[i + 1] - columns[i]))

    def _weighted(self, alpha: float, groups: Tensor | None, weights: Tensor | None) -> Threshold:
        """With neither groups nor weights, it is one threshold for all rows."""
        scores, choice = self.scores, self.choice(alpha, None)
        count = next((len(given) for given in (groups, weights) if given is not None), None)
        weights = self._filled(weights, count or 1)
        places = torch.zeros(len(weights), dtype=torch.int64)
        for label, rows in _by_label(groups if count else None, len(weights)):
            found = weighted(scores, members_of(scores, choice, label), alpha, weights[rows])
            few = label is not None and label not in choice.own and choice.shared.place is None
            places[rows] = found.clamp(min=choice.widest * few)
        beyond, at = places == len(scores), places.clamp(max=len(scores) - 1)
        steps = scores.steps[at].long().masked_fill(beyond & (self.method != "cqr"), self.bins + 1)
        sizes, span = scores.sizes[at].masked_fill(beyond, torch.inf), steps.aminmax()
        if not count:
            return Threshold(int(steps), float(sizes), (int(steps), int(steps)))
        return Threshold(steps, sizes, (int(span.min), int(span.max)))

    def _is_infinite(self, alpha: float, groups: Tensor | None, weights: Tensor | None) -> bool:
        return bool(torch.as_tensor(self._weighted(alpha, groups, weights).size).isinf().any())

    def _filled(self, weights: Tensor | None, rows: int) -> Tensor:
        """A row whose weight is not known counts as the heaviest calibration row."""
        most = 1.0 if self.scores.weights is None else float(self.scores.weights.max())
        if weights is None or len(weights) == 0:
            return torch.full((rows,), most, dtype=torch.float64)
        return weights.cpu().double().nan_to_num(most)

    def _tracked(self, tracker: Tracker, alpha: float, groups: Tensor | None) -> Threshold:
        if groups is None or len(groups) == 0:
            one = self.moved(self._starts(tracker, None, 1)[1] + tracker.now(NO_GROUP), alpha)
            return Threshold(one.steps[0], float(one.size), one.steps)
        labels, which = groups.cpu().unique(return_inverse=True)
        keys, starts = self._starts(tracker, labels, len(labels))
        shifts = np.stack([tracker.now(key) for key in keys.tolist()])
        return self.moved((starts + shifts)[which.numpy()], alpha)

    def _starts(
        self, tracker: Tracker, groups: Tensor | None, rows: int, lead: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's track, and the (n, alphas) positions that calibration gave it.

        Small groups share a track. After a gap, a row starts from the position for its longer
        lead, and takes the track of the `lead` that is walked.
        """
        choices = [self.choice(alpha, None) for alpha in tracker.alphas]
        if groups is None:
            common = [self.ladder.start(choice.overall.place) for choice in choices]
            return np.full(rows, NO_GROUP), np.tile(common, (rows, 1))
        labels, which = np.unique(groups.cpu().numpy(), return_inverse=True)
        table = [[self.ladder.start(c.place(k)) for c in choices] for k in labels.tolist()]
        # The errors of forecasts h steps ahead overlap, so their rows tell less than their number.
        rows_behind = np.array(
            [choices[0].own.get(k, choices[0].overall).among for k in labels.tolist()]
        )
        doubt = (np.sqrt(labels % self.leads + 1) - 1) / rows_behind
        starts = np.reshape(table, (-1, len(choices))) + np.outer(
            doubt, 1 - np.array(tracker.alphas)
        )
        later = labels % self.leads if lead is None else min(lead, self.leads) - 1
        keys = labels - labels % self.leads + later
        own = np.isin(keys, list(self.choice(self.alpha, None).own))
        keys = np.where(own, keys, NO_GROUP + 1 + later)
        return keys[which], starts[which]

    def _floored(self, bounds: Tensor) -> Tensor:
        if not self.never_negative:
            return bounds
        if self.scores.weights is None:
            return bounds.clamp(min=0)
        return torch.where(bounds.isinf().all(-1, keepdim=True), bounds, bounds.clamp(min=0))


def _by_label(groups: Tensor | None, rows: int) -> list[tuple[int | None, np.ndarray]]:
    if groups is None:
        return [(None, np.arange(rows))]
    order = groups.cpu().numpy().argsort(kind="stable")
    labels, firsts = np.unique(groups.cpu().numpy()[order], return_index=True)
    return list(zip(labels.tolist(), np.split(order, firsts[1:]), strict=False))
