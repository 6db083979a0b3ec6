"""Following a shift: a miss raises the threshold, and a hit lowers it.

This is quantile tracking (Angelopoulos, Candès and Tibshirani 2023) on the positions of a
`ScoreScale`. What moves is a *shift*, which is added to the position that calibration gave:

    shift ← shift + step_size · (miss - alpha)
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cirlight.common.batch import NO_GROUP
from cirlight.conformal.strata import Stratum

# These are always followed. Any other alpha starts from those beside it.
ALPHAS = (0.5, 0.3, 0.2, 0.15, 0.1, 0.05, 0.025, 0.02, 0.01, 0.005, 0.001)
# The track of rows that are not divided into strata. No row has a lead of 0.
UNDIVIDED = Stratum(NO_GROUP, lead=0)
# The time at which a new track has not moved yet. It is before any real one.
LONG_AGO = -(2**62)
# A shift answers to about this many of the latest rows, and to this share of the late ones more.
MEMORY_ROWS = 100
MEMORY_PER_LATE_ROW = 0.7


def step_size(late: np.ndarray) -> np.ndarray:
    """For targets that come in up to `late` rows late: all of those can miss together."""
    return 1 / (MEMORY_ROWS + MEMORY_PER_LATE_ROW * late)


class Track(NamedTuple):
    """How far one stratum's threshold has moved.

    Attributes:
        times: The latest few times that had targets, in increasing order.
        shifts: (times, alphas) the shifts after the targets of each of those.
        late: The most rows that have been waiting for their targets at once.
    """

    times: np.ndarray
    shifts: np.ndarray
    late: int


@dataclass(frozen=True)
class Tracker:
    """The tracks of all strata, at `alphas` that decrease. A stratum with none has not moved."""

    alphas: tuple[float, ...] = ALPHAS
    tracks: dict[Stratum, Track] = field(default_factory=dict)

    def following(self, alphas: Iterable[float], least: float = 0) -> "Tracker":
        """With these alphas too, and without those below `least`. New ones are interpolated."""
        every = sorted({*self.alphas, *alphas}, reverse=True)
        wanted = tuple(alpha for alpha in every if alpha >= least)
        if wanted == self.alphas:
            return self
        # (old alphas, wanted alphas): the share of each old shift in each new one.
        # np.interp needs the old alphas in increasing order.
        increasing = self.alphas[::-1]
        one_hot = np.eye(len(self.alphas))
        shares = np.array([np.interp(wanted, increasing, row[::-1]) for row in one_hot])
        tracks = {
            stratum: track._replace(shifts=track.shifts @ shares)
            for stratum, track in self.tracks.items()
        }
        return Tracker(wanted, tracks)

    def latest_shifts(self, stratum: Stratum) -> np.ndarray:
        """The (alphas,) shifts after all the targets that have come in."""
        if stratum not in self.tracks:
            return np.zeros(len(self.alphas))
        return self.tracks[stratum].shifts[-1]

    def walk(
        self,
        rows_by_track: Mapping[Stratum, np.ndarray],
        times: np.ndarray | None,
        needed: np.ndarray,
        delay: int,
    ) -> tuple["Tracker", np.ndarray]:
        """Judge rows in time order. Returns the tracker after them, and their (n, alphas) shifts.

        Args:
            rows_by_track: The row numbers that each track takes, in increasing order.
            times: (n,) whole numbers that never fall. Without them, the rows come in together.
            needed: (n, alphas) the least shift that covers each row; NaN if it has no target.
            delay: A row's shift takes in the targets that are at least this much older.
        """
        tracks = dict(self.tracks)
        shifts = np.empty_like(needed)
        unmoved = Track(np.array([LONG_AGO]), np.zeros((1, len(self.alphas))), late=0)
        for stratum, rows in rows_by_track.items():
            track = tracks.get(stratum, unmoved)
            row_times = np.full(len(rows), track.times[-1] + 1) if times is None else times[rows]
            tracks[stratum], shifts[rows] = _walk(
                track, row_times, needed[rows], self.alphas, delay
            )
        return replace(self, tracks=tracks), shifts


class _Rounds(NamedTuple):
    """One entry for each distinct time of a walk. They are lists, which a loop reads fastest.

    Attributes:
        sources: Which of the track's shifts, the old ones and then the new, its rows are given.
        counts: How many of its rows have a target.
        ends: The running total of `counts`.
    """

    sources: list[int]
    counts: list[int]
    ends: list[int]
    step_sizes: list[float]


def _walk(
    track: Track, times: np.ndarray, needed: np.ndarray, alphas: Iterable[float], delay: int
) -> tuple[Track, np.ndarray]:
    """`Tracker.walk` for the rows of one track."""
    new_times, time_index = np.unique(times, return_inverse=True)
    has_target = ~np.isnan(needed[:, 0])
    target_time_index = time_index[has_target]
    counts = np.bincount(target_time_index, minlength=len(new_times))
    late = np.maximum.accumulate(np.maximum(counts * delay, track.late))

    all_times = np.maximum.accumulate(np.concatenate([track.times, new_times]))
    old_enough = all_times.searchsorted(new_times - delay, "right") - 1
    previous = len(track.times) - 1 + np.arange(len(new_times))
    sources = np.minimum(old_enough, previous).clip(0)
    rounds = _Rounds(
        sources.tolist(), counts.tolist(), counts.cumsum().tolist(), step_size(late).tolist()
    )

    columns = []
    for column, alpha in enumerate(alphas):
        needs = needed[has_target, column]
        if counts.max() > 1:
            needs = needs[np.lexsort((needs, target_time_index))]
        columns.append(_follow(track.shifts[:, column].tolist(), needs.tolist(), rounds, alpha))
    shifts = np.array(columns).T

    # A later row looks back at most `delay` times, and times with no target moved nothing.
    had_targets = np.append(np.ones(len(track.times), bool), counts > 0)
    kept = np.flatnonzero(had_targets)[-(delay + 1) :]
    return Track(all_times[kept], shifts[kept], int(late[-1])), shifts[sources[time_index]]


def _follow(earlier: list[float], needs: list[float], rounds: _Rounds, alpha: float) -> list[float]:
    """The `earlier` shifts at one alpha, and then the shift after each round.

    The rows of one time share a shift. `needs` is sorted within each time, so one search counts
    their misses.
    """
    shifts = list(earlier)
    shift = shifts[-1]
    floor = alpha - 1  # there the interval is a point, and can shrink no further
    for source, count, end, step in zip(
        rounds.sources, rounds.counts, rounds.ends, rounds.step_sizes, strict=True
    ):
        misses = end - bisect_right(needs, shifts[source], end - count, end)
        shift += step * (misses - alpha * count)
        if shift < floor:
            shift = floor
        shifts.append(shift)
    return shifts
