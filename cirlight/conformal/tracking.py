"""Following a shift: a miss raises the threshold, and a hit lowers it.

This is quantile tracking (Angelopoulos, Candès and Tibshirani 2023) on the positions of a
`ScoreScale`. What moves is a *shift*, which is added to the position that calibration gave:

    pursuit ← pursuit + step_size · (miss - alpha)

The shift is that *pursuit*, with two safeguards.

- It has a *ceiling* a little above the recent targets, so that a bad batch is soon forgotten.
- The *excess* counts the misses beyond alpha. Once excess · η reaches a *limit*, the shift is at
  least excess · η, whatever the ceiling. Here η is the step size for the most rows h that have
  ever been late together.

The second alone proves the bound. Let B be the highest position of any target. The limit is at
most B, and a shift of B covers every target. So a row is missed only if excess · η was below B when
it was predicted, and at most h rows come in after that. Hence excess ≤ B / η + h on any sequence,
and of N rows a share of at most alpha + (B + hη) / (ηN) is missed. That leaves the pursuit free to
take steps that suit the present batches, however large an earlier one was.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cirlight.common.batch import NO_GROUP
from cirlight.conformal.peaks import RUN_ROWS, Peaks
from cirlight.conformal.score_scale import E_FOLD_RISE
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
# The pursuit allows for this many times the rows that are late now, and this many more, if so many
# have ever been. Batches that vary a little in size then share one step size.
LATE_FACTOR = 2
LATE_EXTRA = 10
# The ceiling lies this far above the recent targets: 1.6 times as far past the outer edges.
HEADROOM = E_FOLD_RISE / 2


def step_size(late: np.ndarray) -> np.ndarray:
    """For targets that come in up to `late` rows late: all of those can miss together."""
    return 1 / (MEMORY_ROWS + MEMORY_PER_LATE_ROW * late)


class Memory(NamedTuple):
    """What a track's next shifts follow from. `pursuit` and `excess` are (alphas,)."""

    pursuit: np.ndarray
    excess: np.ndarray
    peaks: Peaks

    def mixed(self, shares: np.ndarray) -> "Memory":
        """At other alphas, by the (old alphas, new alphas) share of each old one in each."""
        ever, last_run, this_run, rows = self.peaks
        peaks = Peaks(ever @ shares, last_run @ shares, this_run @ shares, rows)
        return Memory(self.pursuit @ shares, self.excess @ shares, peaks)


class Track(NamedTuple):
    """How far one stratum's threshold has moved.

    Attributes:
        times: The latest few times that had targets, in increasing order.
        shifts: (times, alphas) the shifts after the targets of each of those.
        late: The most rows that have been waiting for their targets at once.
        stored_memory: None for a new track, and for one that an earlier version stored.
    """

    times: np.ndarray
    shifts: np.ndarray
    late: int
    stored_memory: Memory | None = None

    @property
    def memory(self) -> Memory:
        if self.stored_memory is not None:
            return self.stored_memory
        shifts = self.shifts[-1]
        return Memory(shifts, shifts / step_size(np.array(self.late)), Peaks.starting_at(shifts))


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
            stratum: Track(
                track.times, track.shifts @ shares, track.late, track.memory.mixed(shares)
            )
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
        step_sizes: Those of the pursuit.
        least_step_sizes: η, for the most rows that have been late so far.
    """

    sources: list[int]
    counts: list[int]
    ends: list[int]
    step_sizes: list[float]
    least_step_sizes: list[float]


class _Course(NamedTuple):
    """What one alpha meets in a walk.

    Attributes:
        needs: For each row with a target, sorted within each round.
        ceilings, limits: After each round.
    """

    alpha: float
    needs: list[float]
    ceilings: list[float]
    limits: list[float]


class _Followed(NamedTuple):
    """One alpha's shifts, the old ones and then one for each round, and its memory at the end."""

    shifts: list[float]
    pursuit: float
    excess: float


def _walk(
    track: Track, times: np.ndarray, needed: np.ndarray, alphas: Sequence[float], delay: int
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
    lately = np.minimum(late, LATE_FACTOR * counts * delay + LATE_EXTRA)
    rounds = _Rounds(
        sources.tolist(),
        counts.tolist(),
        counts.cumsum().tolist(),
        step_size(lately).tolist(),
        step_size(late).tolist(),
    )

    needed = needed[has_target]
    peaks = track.memory.peaks.through(needed, counts)
    followed = []
    for column, alpha in enumerate(alphas):
        needs = needed[:, column]
        if counts.max() > 1:
            needs = needs[np.lexsort((needs, target_time_index))]
        ceilings = _ceilings(peaks.recent[:, column], alpha)
        limits = _limits(peaks.ever[:, column], late, alpha)
        course = _Course(alpha, needs.tolist(), ceilings.tolist(), limits.tolist())
        followed.append(_follow(track, column, rounds, course))
    shifts = np.array([each.shifts for each in followed]).T
    pursuit = np.array([each.pursuit for each in followed])
    excess = np.array([each.excess for each in followed])
    memory = Memory(pursuit, excess, peaks.final)

    # A later row looks back at most `delay` times, and times with no target moved nothing.
    had_targets = np.append(np.ones(len(track.times), bool), counts > 0)
    kept = np.flatnonzero(had_targets)[-(delay + 1) :]
    return Track(all_times[kept], shifts[kept], int(late[-1]), memory), shifts[sources[time_index]]


def _ceilings(recent: np.ndarray, alpha: float) -> np.ndarray:
    """Above the recent needs, and above a shift of alpha, which covers the calibration targets.

    A run is too short to show what a small alpha needs. Its ceiling lies 1 / (alpha · run) times
    as far out, which is enough even for a Cauchy tail.
    """
    unseen_tail = E_FOLD_RISE * max(0, -np.log(alpha * RUN_ROWS))
    return np.maximum(recent, alpha) + HEADROOM + unseen_tail


def _limits(ever: np.ndarray, late: np.ndarray, alpha: float) -> np.ndarray:
    """The greatest need so far. Where B allows, more: one bad batch alone should not reach it."""
    highest_position = ever + (1 - alpha)
    one_batch = late * step_size(late)
    return np.maximum(ever, np.minimum(one_batch, highest_position))


def _follow(track: Track, column: int, rounds: _Rounds, course: _Course) -> _Followed:
    """Take the alpha in this column of the track through the rounds.

    The rows of one round share a shift, so one search among its sorted needs counts their misses.
    """
    alpha, needs, ceilings, limits = course
    shifts = track.shifts[:, column].tolist()
    memory = track.memory
    pursuit = float(memory.pursuit[column])
    excess = float(memory.excess[column])
    floor = alpha - 1  # there the interval is a point, and can shrink no further
    for source, count, end, step, least_step, ceiling, limit in zip(
        *rounds, ceilings, limits, strict=True
    ):
        if count == 0:
            shifts.append(shifts[-1])
            continue
        misses = end - bisect_right(needs, shifts[source], end - count, end)
        surplus = misses - alpha * count
        pursuit += step * surplus
        if pursuit < floor:
            pursuit = floor
        excess += surplus
        owed = excess * least_step
        if owed < floor:
            excess = floor / least_step
        shift = pursuit if pursuit < ceiling else ceiling
        if owed >= limit and owed > shift:
            shift = owed
        shifts.append(shift)
    return _Followed(shifts, pursuit, excess)
