"""Following a shift: a miss raises the threshold, and a hit lowers it.

This is quantile tracking (Angelopoulos, Candès and Tibshirani 2023) on the positions of a `Ladder`.
What moves is a shift, which is added to the position that calibration gave.
"""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

# These are always followed. Any other alpha starts from those beside it.
ALPHAS = (0.5, 0.3, 0.2, 0.15, 0.1, 0.05, 0.025, 0.02, 0.01, 0.005, 0.001)


def rate(late: Any) -> Any:
    """The step, where targets come in up to `late` rows late: all of those can miss together."""
    return 1 / (100 + 0.7 * late)


class Track(NamedTuple):
    """The shifts of one group, (times, alphas), after the targets of its latest few times."""

    times: np.ndarray
    shifts: np.ndarray
    late: int


@dataclass(frozen=True)
class Tracker:
    """`alphas` decrease. A group with no track has not moved."""

    alphas: tuple[float, ...] = ALPHAS
    tracks: dict[int, Track] = field(default_factory=dict)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Tracker":
        tracks = {k: Track(np.array(t), np.array(s), late) for k, t, s, late in stored["tracks"]}
        return cls(tuple(stored["alphas"]), tracks)

    def to_dict(self) -> dict[str, Any]:
        tracks = [[k, t.times.tolist(), t.shifts.tolist(), t.late] for k, t in self.tracks.items()]
        return {"alphas": self.alphas, "tracks": tracks}

    def following(self, alphas: Iterable[float], least: float = 0) -> "Tracker":
        """With these alphas too, and without those below `least`."""
        wanted = tuple(a for a in sorted({*self.alphas, *alphas}, reverse=True) if a >= least)
        if wanted == self.alphas:
            return self
        known = np.array(self.alphas[::-1])
        mixes = np.array([np.interp(wanted, known, one[::-1]) for one in np.eye(len(known))])
        tracks = {k: t._replace(shifts=t.shifts @ mixes) for k, t in self.tracks.items()}
        return Tracker(wanted, tracks)

    def now(self, key: int) -> np.ndarray:
        return self.tracks[key].shifts[-1] if key in self.tracks else np.zeros(len(self.alphas))

    def walk(
        self, keys: np.ndarray, times: np.ndarray | None, needs: np.ndarray, lead: int = 1
    ) -> tuple["Tracker", np.ndarray]:
        """Judge rows in time order. Returns the tracker after them, and the shifts that they got.

        Args:
            keys: (n,) each row's track.
            times: (n,) whole numbers that never fall. Without them, the rows come in together.
            needs: (n, alphas) the least shift that covers each row; NaN if it has no target.
            lead: A row's shift takes in the targets that are at least this much older.
        """
        tracks, given = dict(self.tracks), np.empty_like(needs)
        order = keys.argsort(kind="stable")
        labels, firsts = np.unique(keys[order], return_index=True)
        for key, rows in zip(labels.tolist(), np.split(order, firsts[1:]), strict=False):
            track = tracks.get(key) or Track(np.array([-(2**62)]), self.now(key)[None], 0)
            own = np.full(len(rows), track.times[-1] + 1) if times is None else times[rows]
            tracks[key], given[rows] = _walk(track, own, needs[rows], self.alphas, lead)
        return replace(self, tracks=tracks), given


def _walk(
    track: Track, times: np.ndarray, needs: np.ndarray, alphas: Iterable[float], lead: int
) -> tuple[Track, np.ndarray]:
    """Rows of one time share a shift, so each time costs one search among its sorted needs."""
    distinct, which = np.unique(times, return_inverse=True)
    known = ~np.isnan(needs[:, 0])
    counts = np.bincount(which[known], minlength=len(distinct))
    late = np.maximum.accumulate(np.maximum(counts * lead, track.late))
    marks = np.maximum.accumulate(np.concatenate([track.times, distinct]))
    before = len(track.times) - 1 + np.arange(len(distinct))
    sources = np.minimum(marks.searchsorted(distinct - lead, "right") - 1, before).clip(0)
    steps = list(
        zip(*(a.tolist() for a in (sources, counts.cumsum(), counts, rate(late))), strict=True)
    )

    traces = []
    for alpha, trace, need in zip(alphas, track.shifts.T.tolist(), needs[known].T, strict=True):
        ordered = (need[np.lexsort((need, which[known]))] if counts.max() > 1 else need).tolist()
        shift, floor = trace[-1], alpha - 1
        for source, end, count, step in steps:
            misses = end - bisect_right(ordered, trace[source], end - count, end)
            shift += step * (misses - alpha * count)
            if shift < floor:  # the interval is a point, and can shrink no further
                shift = floor
            trace.append(shift)
        traces.append(trace)
    shifts = np.array(traces).T
    kept = np.append(np.ones(len(track.times), bool), counts > 0).nonzero()[0][-lead - 1 :]
    return Track(marks[kept], shifts[kept], int(late[-1])), shifts[sources[which]]
