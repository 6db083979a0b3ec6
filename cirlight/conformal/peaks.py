"""The greatest shifts that a track's targets have needed: ever, and lately."""

from typing import NamedTuple

import numpy as np

# Targets are remembered in runs of this many. The recent ones are the last whole run, and the rest.
RUN_ROWS = 50
# Further than any shift, up or down. Unlike an infinity, it can be interpolated between alphas.
OUT_OF_REACH = 1e3


class Peaks(NamedTuple):
    """The greatest needs, each as (alphas,).

    Attributes:
        ever: Among all targets.
        last_run: In the last whole run. It is out of reach until there has been one.
        this_run: In the run that has begun, which has `rows` rows so far.
    """

    ever: np.ndarray
    last_run: np.ndarray
    this_run: np.ndarray
    rows: int

    @classmethod
    def starting_at(cls, shifts: np.ndarray) -> "Peaks":
        """Of targets that are not known, but have led to these (alphas,) shifts."""
        unknown = np.full_like(shifts, OUT_OF_REACH)
        return cls(shifts.clip(0), last_run=unknown, this_run=-unknown, rows=0)

    def through(self, needs: np.ndarray, counts: np.ndarray) -> "PeaksByRound":
        """Take in (n, alphas) needs, which come in rounds of these (rounds,) counts."""
        ends = counts.cumsum()
        rows = _peaks_of_rounds(needs, counts)
        ever = np.maximum.accumulate(np.concatenate([self.ever[None], rows]))[ends]

        # The rows are laid out in runs, after the run that had begun, with room for one more.
        total = self.rows + len(rows)
        padded = np.full(((total // RUN_ROWS + 1) * RUN_ROWS, len(self.ever)), -OUT_OF_REACH)
        padded[: self.rows] = self.this_run
        padded[self.rows : total] = rows
        runs = padded.reshape(-1, RUN_ROWS, len(self.ever))
        running = np.maximum.accumulate(runs, axis=1)

        run, filled = np.divmod(self.rows + ends, RUN_ROWS)
        last_run = np.concatenate([self.last_run[None], running[:, -1]])[run]
        this_run = np.where(filled[:, None] > 0, running[run, filled - 1], -OUT_OF_REACH)
        final = Peaks(ever[-1], last_run[-1], this_run[-1], int(filled[-1]))
        return PeaksByRound(ever, np.maximum(last_run, this_run), final)


class PeaksByRound(NamedTuple):
    """The (rounds, alphas) greatest needs after each round, and all to keep after the last."""

    ever: np.ndarray
    recent: np.ndarray
    final: Peaks


def _peaks_of_rounds(needs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each row with the greatest finite need of its round, since a round's rows have no order."""
    if len(needs) == 0:
        return needs
    finite = np.where(np.isinf(needs), -OUT_OF_REACH, needs)
    counts = counts[counts > 0]
    return np.maximum.reduceat(finite, counts.cumsum() - counts).repeat(counts, axis=0)
