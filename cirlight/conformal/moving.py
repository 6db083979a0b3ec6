"""Thresholds that move: the position that calibration gave a row, plus the shift of its track.

Positions are on a `ScoreScale`, and come as (n, alphas): a column for each alpha of the tracker.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from cirlight.common.batch import NO_GROUP
from cirlight.conformal.choice import Ranks, places_for
from cirlight.conformal.score_scale import ScoreScale
from cirlight.conformal.scores import Scores
from cirlight.conformal.strata import Strata, Stratum
from cirlight.conformal.tracking import UNDIVIDED, Tracker

# An alpha of 0 would lie this far above the position of the least alpha that is followed.
RISE_TO_ALPHA_ZERO = 0.01


@dataclass(frozen=True)
class MovingPositions:
    """Where the thresholds of rows stand, and how targets move them.

    Attributes:
        choices: The calibration's ranks at each of the tracker's alphas.
        large_strata: Those that have a track each. The others share one at each lead.
        prior_rows: As in `Calibration`.
    """

    tracker: Tracker
    scale: ScoreScale
    choices: Sequence[Ranks]
    large_strata: Container[Stratum]
    scores: Scores
    prior_rows: float

    def latest(self, strata: Strata | None) -> np.ndarray:
        """The rows' positions after all targets so far; (1, alphas) if they are not divided."""
        if strata is None:
            return self._overall_start() + self.tracker.latest_shifts(UNDIVIDED)
        tracks = [self._track_of(stratum) for stratum in strata.distinct]
        shifts = np.stack([self.tracker.latest_shifts(track) for track in tracks])
        return (self._starts(strata.distinct) + shifts)[strata.index.numpy()]

    def walk(
        self,
        targets: np.ndarray,
        strata: Strata | None,
        times: np.ndarray | None,
        delay: int,
        lead: int,
    ) -> tuple[Tracker, np.ndarray]:
        """The tracker after these rows, and each row's positions before its target came in.

        Args:
            targets: (n,) the least position that covers each row; NaN if it has no target.
            times, delay: As in `Tracker.walk`.
            lead: The lead whose tracks the rows take. After a gap in its series, a row has a
                longer lead than this, and starts from the position for that.
        """
        if strata is None:
            starts = self._overall_start()
            rows_by_track = {UNDIVIDED: np.arange(len(targets))} if len(targets) else {}
        else:
            starts = self._starts(strata.distinct)[strata.index.numpy()]
            rows_by_track = self._rows_by_track(strata, lead)
        tracker, shifts = self.tracker.walk(rows_by_track, times, targets[:, None] - starts, delay)
        return tracker, starts + shifts

    def _track_of(self, stratum: Stratum) -> Stratum:
        return stratum if stratum in self.large_strata else Stratum(NO_GROUP, stratum.lead)

    def _rows_by_track(self, strata: Strata, lead: int) -> dict[Stratum, np.ndarray]:
        parts: dict[Stratum, list[np.ndarray]] = {}
        for stratum, rows in strata.rows().items():
            track = self._track_of(Stratum(stratum.group, lead))
            parts.setdefault(track, []).append(rows.numpy())
        return {track: np.sort(np.concatenate(parts[track])) for track in sorted(parts)}

    def _overall_start(self) -> np.ndarray:
        """The (1, alphas) positions that calibration gave to all rows together."""
        return np.array([[self.scale.start(choice.overall.place) for choice in self.choices]])

    def _starts(self, strata: list[Stratum]) -> np.ndarray:
        """The (strata, alphas) positions that calibration gave.

        The errors of forecasts h steps ahead overlap, so their n rows tell less than their number.
        They start higher by (1 - alpha)(√h - 1) / n.
        """
        alphas = self.tracker.alphas
        starts = np.empty((len(strata), len(alphas)))
        for column, (choice, alpha) in enumerate(zip(self.choices, alphas, strict=True)):
            starts[:, column] = [self._start(stratum, choice, alpha) for stratum in strata]

        choice = self.choices[0]  # at the greatest alpha, the most strata are large enough
        counts = [choice.by_stratum.get(stratum, choice.overall).count for stratum in strata]
        overlaps = np.sqrt([stratum.lead for stratum in strata])
        allowance = (overlaps - 1) / (counts + self.prior_rows * overlaps)
        return starts + np.outer(allowance, 1 - np.array(alphas))

    def _start(self, stratum: Stratum, choice: Ranks, alpha: float) -> float:
        """The conformal rank among the stratum's rows and the prior ones, if they reach it.

        Rows at lead h overlap, so the prior ones count √h times as much against them.
        """
        if not self.prior_rows:
            return self.scale.start(choice.place(stratum))
        scored = self.scale.row_starts[places_for(self.scores, choice, stratum).numpy()]
        prior = self.scale.bin_starts
        prior_rows = self.prior_rows * np.sqrt(stratum.lead)
        positions = np.concatenate([scored, prior])
        own_covered = scored.searchsorted(positions, "right")
        prior_covered = prior_rows * prior.searchsorted(positions, "right") / len(prior)
        enough = own_covered + prior_covered >= (1 - alpha) * (len(scored) + prior_rows + 1)
        return float(positions[enough].min() if enough.any() else positions.max())


def positions_at(alpha: float, alphas: Sequence[float], positions: np.ndarray) -> np.ndarray:
    """The (n,) positions at any alpha, from the (n, alphas) ones at `alphas`, which decrease.

    They are linear between those alphas, and a smaller alpha's are never lower.
    """
    nested = np.maximum.accumulate(positions, 1)
    if alpha in alphas:
        return nested[:, alphas.index(alpha)]
    knots = [1.0, *alphas, 0.0]
    at_one = np.minimum(0, nested[:, 0])
    at_zero = nested[:, -1] + RISE_TO_ALPHA_ZERO
    columns = [at_one, *nested.T, at_zero]
    after = next(i for i, knot in enumerate(knots) if knot < alpha)
    before = after - 1
    share = (knots[before] - alpha) / (knots[before] - knots[after])
    return columns[before] + share * (columns[after] - columns[before])
