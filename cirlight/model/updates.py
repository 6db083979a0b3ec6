"""Thresholds that follow targets as they come in, and the tables that have been taken in."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.common.batch import RowInfo
from cirlight.conformal.head import ConformalHead
from cirlight.conformal.thresholds import Calibration
from cirlight.data import hashing
from cirlight.data.reader import Reader
from cirlight.errors import InputError, counted, warn
from cirlight.model.prediction import IntervalRequest

# About this many rows have their edges held at once.
HELD_ROWS = 32_768
# This many of the latest tables are known again if they come a second time.
REMEMBERED_TABLES = 1000
OLD_ROWS = "they do not move the threshold, though a forecast uses their values"


class TimedRows(NamedTuple):
    """Rows in time order.

    Attributes:
        x: (n, columns) raw features.
        y: (n,) targets; NaN for a row that is to move no threshold.
        steps: (n,) whole numbers that never fall. Rows of one step are predicted together.
    """

    x: Tensor
    y: np.ndarray
    steps: np.ndarray


class MovingThresholds:
    """The thresholds of some heads on their way through rows. The heads stay as they are.

    Args:
        requests: The intervals to follow.
        head_for: Gives a request's head.
        delay: A target moves the thresholds of rows that are at least this many steps later.
        every_alpha: Whether to go on following the alphas that are smaller than any requested.
    """

    def __init__(
        self,
        requests: Sequence[IntervalRequest],
        head_for: Callable[[IntervalRequest], ConformalHead],
        delay: int,
        every_alpha: bool = False,
    ) -> None:
        self._delay = delay
        self._reached: dict[IntervalRequest, Calibration] = {}
        for kind in dict.fromkeys(map(_kind_of, requests)):
            head = head_for(kind)
            alphas = [request.alpha for request in requests if _kind_of(request) == kind]
            least = 0 if every_alpha else min(alphas)
            self._reached[kind] = head.calibration.following(alphas, least)
            self._reached[kind].check_confidence(head.confidence)
        self._before: dict[IntervalRequest, Calibration] = {}
        self._positions: dict[IntervalRequest, np.ndarray] = {}

    def advance(self, edges: Tensor, y: Tensor, info: RowInfo, steps: np.ndarray) -> None:
        """Go through the next rows, which have (n, T + 1) edges and (n,) targets and steps."""
        self._before = dict(self._reached)
        for kind, calibration in self._before.items():
            walked = calibration.walk(edges, y, info, steps, self._delay)
            self._reached[kind] = walked.calibration
            self._positions[kind] = walked.positions

    def reached(self, request: IntervalRequest) -> Calibration:
        """The calibration of the request's head after the rows so far."""
        return self._reached[_kind_of(request)]

    def bounds(self, request: IntervalRequest, edges: Tensor, sets: bool) -> Tensor:
        """The bounds of the latest rows, each at the threshold that was in force at its step."""
        kind = _kind_of(request)
        calibration = self._before[kind]
        threshold = calibration.threshold_at(self._positions[kind], request.alpha)
        return calibration.apply(edges, threshold, sets)


def _kind_of(request: IntervalRequest) -> IntervalRequest:
    """What all requests to one head have in common: all but their alpha."""
    return request._replace(alpha=0)


def blocks_in_time(
    rows: np.ndarray, steps: np.ndarray, y: np.ndarray, delay: int
) -> Iterator[np.ndarray]:
    """Runs of `rows`, which index `steps` and `y` in time order. No step is cut in two.

    Bounds stop at 0 until a negative target has come in, so a block also ends when the first does.
    """
    steps = steps[rows]
    first_negative = steps[y[rows] < 0][:1]
    starts = np.unique(steps.searchsorted(np.append(steps[::HELD_ROWS], first_negative + delay)))
    cuts = starts[starts < len(rows)].tolist() or [0]
    for first, end in pairwise([*cuts, len(rows)]):
        yield rows[first:end]


class SeenTable(NamedTuple):
    rows: int
    digest: int


class SeenTables(NamedTuple):
    """The tables that a model has taken in, so that none moves its threshold twice.

    Attributes:
        tables: The new rows of each: how many, and one hash of them all.
        last_step: The step of the latest target.
    """

    tables: tuple[SeenTable, ...] = ()
    last_step: int = 0

    @classmethod
    def from_list(cls, stored: list[Any]) -> "SeenTables":
        tables, last_step = stored
        return cls(tuple(SeenTable(*table) for table in tables), last_step)

    def count_repeated(self, hashes: np.ndarray) -> int:
        """How many of the first rows are tables that were taken in, as in a file that grows."""
        repeated = 0
        for table in self.tables + self.tables:  # twice, as they may come in another order
            if hashing.of_all(hashes[repeated : repeated + table.rows]) == table.digest:
                repeated += table.rows
        return repeated

    def with_table(self, hashes: np.ndarray, last_step: int) -> "SeenTables":
        tables = (*self.tables, SeenTable(len(hashes), hashing.of_all(hashes)))
        return SeenTables(tables[-REMEMBERED_TABLES:], last_step)


def row_hashes(x: Tensor, y: np.ndarray) -> np.ndarray:
    return hashing.of_rows([*x.T.numpy(), y], len(y))


def read_with_targets(reader: Reader) -> tuple[Tensor, np.ndarray]:
    """The raw features of all rows, and their targets, which are NaN where unknown."""
    features, targets = [], []
    for block, x in reader.feature_blocks(need_rows=False):
        features.append(x)
        targets.append(reader.targets(block))
    return torch.cat(features), np.concatenate(targets)


def require_targets(table_name: str, labelled: np.ndarray) -> None:
    if not labelled.any():
        raise InputError(f"{table_name} has no rows with a target. Give one that has.")


def warn_of_overlap(table_name: str, old_rows: int, consequence: str, remedy: str) -> None:
    if old_rows:
        warn(
            f"{counted(old_rows, 'row')} of {table_name} overlap the span that the model has "
            f"already been shown, so {consequence}. {remedy}"
        )
