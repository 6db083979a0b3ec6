"""The totals that end at each row of a walk through time, and how they move their thresholds."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cirlight.conformal.head import ConformalHead
from cirlight.model.interval_model import IntervalModel
from cirlight.model.prediction import IntervalRequest
from cirlight.model.updates import MovingThresholds
from cirlight.timeseries.forecast_steps import Steps
from cirlight.timeseries.history import KEYS_A_SERIES
from cirlight.timeseries.timeline import LeadBlock, Timeline
from cirlight.timeseries.total_model import TotalModel, Totals, finished, is_whole


class TotalsWalk:
    """The totals' thresholds on their way through a timeline's blocks, at every lead in turn.

    It changes the `model`, so give it a copy.
    """

    def __init__(
        self,
        model: TotalModel,
        table: IntervalModel,
        timeline: Timeline,
        requests: Sequence[IntervalRequest],
        every_alpha: bool = False,
    ) -> None:
        self._model = model
        self._table = table
        self._timeline = timeline
        self._requests = requests
        self._every_alpha = every_alpha
        self._latest: MovingThresholds | None = None

    def advance(self, block: LeadBlock, edges: Tensor) -> Totals:
        """The totals that end at the block's rows, which have these (n, T + 1) edges."""
        lead, rows, timed = block
        starts = self._timeline.keys(rows) - lead
        steps = Steps(starts, np.full(len(rows), lead), timed.x, edges, timed.y)
        totals = self._model.extended(self._table, self._model.waiting, steps)
        is_scored = torch.from_numpy(is_whole(self._timeline, steps, totals))
        totals = totals._replace(y=totals.y.masked_fill(~is_scored, torch.nan))
        self._latest = MovingThresholds(self._requests, self._head_for, lead, self._every_alpha)
        self._latest.advance(totals.edges, totals.y, totals.info, timed.steps)
        for request in self._requests:
            self._model.head.adopt(self._latest.reached(request))
        if lead == self._timeline.spec.horizon:
            self._forget_ended(starts)
        return totals

    def bounds(self, request: IntervalRequest, totals: Totals) -> Tensor:
        """The (n, 2) bounds of the latest totals, each as it would have been at its start."""
        assert self._latest is not None
        bounds = self._latest.bounds(request, totals.edges, sets=True)
        return finished(self._table, totals, bounds)[:, 0]

    def _head_for(self, request: IntervalRequest) -> ConformalHead:
        return self._model.head.of_side(request.side)

    def _forget_ended(self, ended: np.ndarray) -> None:
        """Drop the forecasts with these starts, and the earlier ones of their series."""
        keys = self._model.waiting.keys
        ended = np.append(np.sort(ended), np.iinfo(np.int64).max)
        next_ended = ended[ended.searchsorted(keys)]
        self._model.waiting.keep(next_ended // KEYS_A_SERIES != keys // KEYS_A_SERIES)
