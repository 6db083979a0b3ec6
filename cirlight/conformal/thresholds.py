"""A calibration: from its scores to a threshold for any alpha and stratum, and on to intervals.

A threshold is fixed (`choice`, `nesting`), depends on the new row's weight (`weighted`), or moves
as targets come in (`moving`). `Calibration.threshold` picks among the three.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.common.batch import NO_INFO, RowInfo
from cirlight.conformal import ranks
from cirlight.conformal.choice import MOST_REMEMBERED, Choices, Ranks
from cirlight.conformal.edge_blocks import blocks, working_dtype
from cirlight.conformal.families import family_of, score
from cirlight.conformal.families.family import Family
from cirlight.conformal.families.sets import Sets, most_pieces
from cirlight.conformal.families.sides import SIDES
from cirlight.conformal.moving import MovingPositions, positions_at
from cirlight.conformal.nesting import NestedPlaces
from cirlight.conformal.probabilities import chances_above
from cirlight.conformal.score_scale import ScoreScale
from cirlight.conformal.scores import Scores, Threshold
from cirlight.conformal.strata import Strata, strata_of
from cirlight.conformal.tracking import Tracker
from cirlight.conformal.weighted import fill_weights, places_by_weight
from cirlight.errors import InputError


@dataclass
class Memo:
    """What follows from the scores alone. Calibrations that differ only in tracks share it."""

    choices: Choices | None = None
    nested: dict[tuple[float, float | None], NestedPlaces] = field(default_factory=dict)
    scale: ScoreScale | None = None
    sides: dict[str, "Calibration"] = field(default_factory=dict)


class Walked(NamedTuple):
    """The calibration after a walk, and the (n, alphas) positions that its rows were given."""

    calibration: "Calibration"
    positions: np.ndarray


@dataclass(frozen=True)
class Calibration:
    """Scores, with the settings that defined them. Predictions must use the same ones.

    Attributes:
        method: One of the head's methods, or a side.
        never_negative: Whether finite bounds stop at 0.
        tracker: How far later targets have moved the threshold, if it moves.
        side_trackers: The same for each side.
        prior_rows: A moving threshold starts as if so many more rows had fallen evenly into the
            bins. That steadies a start from few rows, and the long-run bound holds from any start.
    """

    alpha: float
    method: str
    rate: float
    bins: int
    scores: Scores
    never_negative: bool = False
    tracker: Tracker | None = None
    side_trackers: Mapping[str, Tracker] = field(default_factory=dict)
    prior_rows: float = 0
    memo: Memo = field(default_factory=Memo, compare=False, repr=False)

    @cached_property
    def family(self) -> Family:
        return family_of(self.alpha, self.method, self.rate, self.bins)

    @property
    def scale(self) -> ScoreScale:
        if self.memo.scale is None:
            counts_bins = self.method != "cqr"
            self.memo.scale = ScoreScale(self.scores, self.bins, counts_bins, self.prior_rows)
        return self.memo.scale

    def choice(self, alpha: float, confidence: float | None) -> Ranks:
        """Which scores are the fixed thresholds, for all rows and for each stratum."""
        return self._choices.at(alpha, confidence)

    def check_confidence(self, confidence: float | None) -> None:
        """Refuse a confidence that this calibration's thresholds would not have."""
        if ranks.check_confidence(confidence) is None:
            return
        if self.tracker is not None:
            raise InputError(
                "confidence cannot be combined with a time column or an update: the threshold "
                "then follows the targets, and promises a long-run share of rows. Drop "
                "confidence, or calibrate on recent rows of a model with no time column."
            )
        if self.scores.weights is not None:
            check_weighable(confidence, self.scores.units)

    def of_side(self, side: str) -> "Calibration":
        """The same rows, scored for an upper or a lower bound."""
        if side not in SIDES:
            raise InputError(f"side must be upper or lower, got {side!r}.")
        if side not in self.memo.sides:
            scores = Scores.sort(self.scores.of_side(side), self.scores.info)
            self.memo.sides[side] = Calibration(self.alpha, side, self.rate, self.bins, scores)
        unmoved = self.memo.sides[side]
        tracker = self.side_trackers.get(side)
        if tracker is None and self.tracker is not None:
            tracker = Tracker(self.tracker.alphas)
        return replace(self, method=side, scores=unmoved.scores, tracker=tracker, memo=unmoved.memo)

    def threshold(
        self, alpha: float, confidence: float | None, info: RowInfo = NO_INFO
    ) -> Threshold | None:
        """The threshold, for each row if they have strata or weights; None when it is infinite."""
        self.check_confidence(confidence)
        strata = self.strata(info)
        if strata is not None and not strata.distinct:  # there are no rows
            strata = None
        if self.tracker is not None:
            return self._moving_threshold(alpha, strata)
        place = self.choice(alpha, confidence).overall.place
        if place is None:
            return None
        if strata is not None:
            weights = None
            if self.scores.weights is not None:
                weights = fill_weights(self.scores, info.weight, len(strata.index))
            return self._threshold_of(self._nested(alpha, confidence).of(strata, weights))
        if self.scores.weights is not None:
            return self._weighted_threshold(alpha, info.weight)
        step = int(self.scores.steps[place])
        return Threshold.for_all_rows(step, float(self.scores.sizes[place]))

    def apply(self, edges: Tensor, threshold: Threshold | None, sets: bool) -> Tensor:
        """From (n, T + 1) edges to (n, 2) bounds.

        With `sets` they are (n, pieces, 2), with NaN after each row's last piece.
        """
        rows = edges.shape[0]
        if sets and isinstance(self.family, Sets):
            bounds_of = self.family.pieces
            shape = [rows, most_pieces(edges), 2]
        else:
            bounds_of = self.family.bounds
            shape = [rows, 2]
        if threshold is not None and torch.compiler.is_exporting():
            return self._stop_at_zero(bounds_of(edges, threshold))

        result = edges.new_empty(shape, dtype=working_dtype(edges))
        for run, block in blocks(edges):
            if threshold is None:
                _fill_with_whole_line(result[run])
            else:
                result[run] = self._stop_at_zero(bounds_of(block, threshold.of(run, block)))
        if sets and result.ndim == 2:
            return result[:, None]
        return result

    def probability(self, edges: Tensor, above: Tensor, info: RowInfo) -> Tensor:
        """For (n, T + 1) edges, each row's chance of a target greater than the (n,) `above`."""
        if self.tracker is not None:
            raise InputError(
                "Probabilities cannot be combined with updates, which move only the intervals. "
                "Calibrate on recent rows, or ask for one side."
            )
        choice = self.choice(self.alpha, None)
        return chances_above(self.scores, choice, edges, above, self.strata(info), info.weight)

    def following(self, alphas: Iterable[float], least: float = 0) -> "Calibration":
        """Ready to walk at these alphas, and at those already followed, down to `least`."""
        tracker = self.tracker or Tracker()
        return replace(self, tracker=tracker.following(alphas, least))

    def walk(
        self,
        edges: Tensor,
        y: Tensor,
        info: RowInfo,
        times: np.ndarray | None = None,
        delay: int = 1,
    ) -> Walked:
        """Judge rows in time order, and move the thresholds. Call `following` first.

        Args:
            edges: (n, T + 1).
            y: (n,) targets; NaN for a row that moves nothing.
            info: The rows' groups and leads. Rows with leads move the tracks of lead `delay`.
            times: (n,) whole numbers that never fall. Without them, the rows come in together.
            delay: A row's position takes in the targets that are at least this much older.
        """
        strata = self.strata(info)
        missing = y.isnan()
        negative = (y < 0).cpu().numpy()
        [scores] = score([self.family], edges, y.masked_fill(missing, 0))
        targets = self.scale.positions(scores)
        targets[missing.cpu().numpy()] = np.nan
        if self.never_negative:
            targets[negative] = np.inf  # bounds that stop at 0 miss them at any position

        lead = 1 if info.lead is None else delay
        tracker, positions = self._moving().walk(targets, strata, times, delay, lead)
        never_negative = self.never_negative and not negative.any()
        return Walked(replace(self, tracker=tracker, never_negative=never_negative), positions)

    def threshold_at(self, positions: np.ndarray, alpha: float) -> Threshold:
        """The threshold of rows at these (n, alphas) positions. A smaller alpha's is no lower."""
        assert self.tracker is not None
        return self.scale.threshold(positions_at(alpha, self.tracker.alphas, positions))

    def strata(self, info: RowInfo) -> Strata | None:
        """Those of these rows, if they have groups or leads."""
        if info.lead is not None and self.scores.leads is None:
            raise InputError("The head was calibrated without leads. Calibrate it again with them.")
        return strata_of(info)

    @property
    def _choices(self) -> Choices:
        if self.memo.choices is None:
            self.memo.choices = Choices(self.scores)
        return self.memo.choices

    def _nested(self, alpha: float, confidence: float | None) -> NestedPlaces:
        remembered = self.memo.nested
        if len(remembered) > MOST_REMEMBERED:
            remembered.clear()
        nested = NestedPlaces(self._choices, alpha, self.alpha, confidence)
        return remembered.setdefault((alpha, confidence), nested)

    def _threshold_of(self, places: Tensor) -> Threshold:
        """The scores at (n,) places. One past the last place is an infinite threshold."""
        infinite = places == len(self.scores)
        places = places.clamp(max=len(self.scores) - 1)
        last_step = 0 if self.method == "cqr" else self.bins + 1
        steps = self.scores.steps[places].long().masked_fill(infinite, last_step)
        sizes = self.scores.sizes[places].masked_fill(infinite, torch.inf)
        return Threshold(steps, sizes, (int(steps.min()), int(steps.max())))

    def _weighted_threshold(self, alpha: float, weights: Tensor | None) -> Threshold:
        """For rows that are not divided. Without their (n,) weights, it is one for all."""
        every_place = torch.arange(len(self.scores))
        filled = fill_weights(self.scores, weights, rows=1)
        threshold = self._threshold_of(places_by_weight(self.scores, every_place, alpha, filled))
        if weights is None or len(weights) == 0:
            return Threshold.for_all_rows(int(threshold.step), float(threshold.size))
        return threshold

    def _moving(self) -> MovingPositions:
        assert self.tracker is not None
        choices = [self.choice(alpha, None) for alpha in self.tracker.alphas]
        large_strata = self.choice(self.alpha, None).by_stratum
        return MovingPositions(
            self.tracker, self.scale, choices, large_strata, self.scores, self.prior_rows
        )

    def _moving_threshold(self, alpha: float, strata: Strata | None) -> Threshold:
        threshold = self.threshold_at(self._moving().latest(strata), alpha)
        if strata is None:
            return Threshold.for_all_rows(int(threshold.step), float(threshold.size))
        return threshold

    def _stop_at_zero(self, bounds: Tensor) -> Tensor:
        if not self.never_negative:
            return bounds
        if self.scores.weights is None:
            return bounds.clamp(min=0)
        whole_line = bounds.isinf().all(-1, keepdim=True)  # for a row that is too heavy
        return torch.where(whole_line, bounds, bounds.clamp(min=0))


def check_weighable(confidence: float | None, units: object) -> None:
    """Refuse weights if there is a confidence, or if `units` is anything but None."""
    if confidence is None and units is None:
        return
    other = "units" if confidence is None else "confidence"
    raise InputError(
        f"Weights cannot be combined with {other}: "
        "no rule here keeps both promises. Drop one of them."
    )


def _fill_with_whole_line(bounds: Tensor) -> None:
    """Make (n, 2) bounds, or (n, pieces, 2) sets, one piece from -inf to inf."""
    ends = bounds.fill_(torch.nan).flatten(1)
    ends[:, 0] = -torch.inf
    ends[:, 1] = torch.inf
