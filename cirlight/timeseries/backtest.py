"""Walking through rows in time order: each may use the targets before it, and no others."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.conformal.head import ConformalHead
from cirlight.conformal.tails import median
from cirlight.conformal.thresholds import Calibration
from cirlight.errors import InputError
from cirlight.model.checks import groups_of
from cirlight.timeseries.timeline import Timeline

if TYPE_CHECKING:
    from cirlight.model.interval_model import IntervalModel

# Rows whose edges are held at once.
STRETCH_ROWS = 32_768
Asked = Sequence[tuple[ConformalHead, float]]


class Stretch(NamedTuple):
    """Some rows of a walk, with their medians and the bounds of each head and alpha."""

    rows: np.ndarray
    x: Tensor
    median: Tensor
    bounds: list[Tensor]
    edges: Tensor


class Walk:
    """Iterating changes nothing in the model. `reached` holds the heads' calibrations so far."""

    def __init__(
        self,
        model: "IntervalModel",
        timeline: Timeline,
        asked: Asked,
        lead: int,
        sets: bool,
        every_alpha: bool = False,
    ) -> None:
        self._model, self._timeline, self._asked = model, timeline, asked
        self._lead, self._sets = lead, sets
        self.reached: dict[ConformalHead, Calibration] = {}
        for head in dict(asked):
            alphas = [alpha for own, alpha in asked if own is head]
            self.reached[head] = head.calibration.following(alphas, min(alphas) * (not every_alpha))

    def through(self, rows: np.ndarray) -> Iterator[Stretch]:
        """`rows` are in time order. Those that the model has been shown move no threshold."""
        model, timeline = self._model, self._timeline
        # Bounds stop at 0 until a negative target has come in.
        negative = timeline.steps[rows[timeline.y[rows] < 0]][:1] + self._lead
        for part in _stretches(rows, timeline.steps[rows], negative):
            x = timeline.features(part, self._lead)
            y = torch.from_numpy(np.where(timeline.old[part], np.nan, timeline.y[part]))
            model.description.target.check(y)
            edges, groups = model.edges(x), groups_of(model.schema, x)
            steps, made = timeline.steps[part], {}
            for head, before in self.reached.items():
                self.reached[head], given = before.walk(edges, y, groups, steps, self._lead)
                made[head] = before, given
            bounds = []
            for head, alpha in self._asked:
                before, given = made[head]
                found = before.apply(edges, before.moved(given, alpha), self._sets)
                bounds.append(model.description.target.finish(found))
            yield Stretch(part, x, median(edges), bounds, edges)


def check_lead(model: "IntervalModel", lead: int | None) -> int:
    past = model.schema.past
    if lead is None:
        return 1
    if model.schema.time is None:
        raise InputError("A lead needs a model that was fitted with --data.time. Drop --lead.")
    if lead != int(lead) or lead < 1 or (past and lead > past.horizon):
        most = f"from 1 to the model's horizon, {past.horizon}" if past else "of at least 1"
        raise InputError(f"lead must be a whole number {most}; got {lead}.")
    return int(lead)


def _stretches(rows: np.ndarray, steps: np.ndarray, breaks: np.ndarray) -> Iterator[np.ndarray]:
    """Runs of `rows` that end where a time does, and before each step in `breaks`."""
    firsts = np.unique(steps.searchsorted(np.append(steps[::STRETCH_ROWS], breaks)))
    cuts = firsts[firsts < len(rows)].tolist() or [0]
    return (rows[first:end] for first, end in pairwise([*cuts, len(rows)]))
