"""The model of rows in time order: each row may use the targets before it, and no others."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.common.tensors import substate
from cirlight.conformal.families.sides import SIDES
from cirlight.conformal.families.tails import median
from cirlight.conformal.head import ConformalHead
from cirlight.data.reader import Reader, is_matrix
from cirlight.errors import InputError, counted, note, warn
from cirlight.model import following, updates
from cirlight.model.base import FittedModel
from cirlight.model.checks import RowChecks
from cirlight.model.interval_model import IntervalModel
from cirlight.model.prediction import IntervalRequest, Map, PredictedBlock, Prediction, Query
from cirlight.model.updates import MovingThresholds, TimedRows
from cirlight.timeseries import examples, misses
from cirlight.timeseries.history import History
from cirlight.timeseries.spec import SeriesSpec
from cirlight.timeseries.timeline import LeadBlock, Timeline
from cirlight.timeseries.total_model import TotalModel
from cirlight.timeseries.total_walk import TotalsWalk

# Rows with no recent target draw a warning if they are more than this share, and else a note.
MANY_STALE = 0.05


class BacktestBlock(NamedTuple):
    """Some rows at one lead, with their raw features, (n, T + 1) edges and prediction."""

    lead: int
    rows: np.ndarray
    x: Tensor
    edges: Tensor
    prediction: Prediction


class TotalsBlock(NamedTuple):
    """The (n,) true totals that end at some rows, or NaN for none, and their (n, 2) bounds."""

    y: Tensor
    bounds: Tensor


class TimeSeriesModel(FittedModel):
    """A table model that is fed rows in time order, and whose thresholds follow their targets.

    With a horizon, the earlier targets are also each row's lag features.

    Attributes:
        spec: The frequency, and the lag features.
        history: What the model has been shown.
        totals: With a horizon, what gives the sums over the leads.
        tested_weights: The network's state when it was calibrated and tested, if it then trained
            on with the held-out rows. Empty otherwise.
    """

    def __init__(
        self,
        table: IntervalModel,
        spec: SeriesSpec,
        history: History,
        totals: TotalModel | None = None,
    ) -> None:
        super().__init__()
        self.table = table
        self.spec = spec
        self.history = history
        self.totals = totals or TotalModel()
        self.tested_weights: dict[str, Tensor] = {}

    @property
    def table_model(self) -> IntervalModel:
        return self.table

    @property
    def head(self) -> ConformalHead:  # type: ignore[override]
        return self.table.head

    @property
    def horizon(self) -> int | None:
        return self.spec.horizon

    def timeline(self, reader: Reader) -> Timeline:
        """The rows of a table, after the model's history."""
        return Timeline.read(reader, self.spec, self.history)

    def as_tested(self) -> "TimeSeriesModel":
        if not self.tested_weights:
            return self
        table = self.table.sharing_weights()
        table.network = copy.deepcopy(table.network)
        table.network.load_state_dict(self.tested_weights)
        return TimeSeriesModel(table, self.spec, self.history, self.totals)

    def for_table(self, timeline: Timeline) -> "TimeSeriesModel":
        """The model to test or calibrate on a table: `as_tested`, if it is the training table."""
        parts = examples.parts_if_trained_on(timeline, self.table.description.fingerprints)
        return self if parts is None else self.as_tested()

    # Predicting

    def read(self, rows: Any) -> Tensor:
        """Lag features are at lead 1."""
        if self.horizon is None or self._holds_lag_features(rows):
            return self.table.read(rows)
        return self.timeline(Reader(rows, self.schema, labelled=False)).features()

    def predict_rows(self, rows: Any, query: Query) -> PredictedBlock:
        if self._holds_lag_features(rows) and query.lead is None:
            return self.table.predict_rows(rows, query)
        timeline = self.timeline(Reader(rows, self.schema, labelled=False))
        timeline.warn_of_overlap("their intervals flatter it")
        return self.predict_timeline(timeline, timeline.all_rows, query)

    def predict_blocks(
        self, reader: Reader, query: Query, keep: Sequence[str], share: Map = map
    ) -> Iterator[PredictedBlock]:
        """Each row needs those before it, so there is one block, and nothing to share."""
        timeline = Timeline.read(reader, self.spec, self.history, keep, need_rows=True)
        timeline.warn_of_overlap("their intervals flatter it")
        block = self.predict_timeline(timeline, timeline.all_rows, query)
        yield block._replace(prediction=block.prediction.apply(Tensor.cpu))

    def predict_timeline(
        self, timeline: Timeline, rows: np.ndarray, query: Query
    ) -> PredictedBlock:
        """A backtest of these rows, with the results in the order in which they are given."""
        self.require_calibration()
        lead = self.check_lead(query.lead)
        order = np.lexsort((timeline.series[rows], timeline.steps[rows]))
        features, predictions = [], []
        for block in self.backtest(timeline, rows[order], query.all_requests, [lead], query.sets):
            features.append(block.x)
            predictions.append(block.prediction)
        as_given = torch.from_numpy(order.argsort())
        prediction = Prediction.joined(predictions).apply(lambda values: values[as_given])
        return PredictedBlock(
            torch.cat(features)[as_given], timeline.kept, query.answer(prediction)
        )

    def backtest(
        self,
        timeline: Timeline,
        rows: np.ndarray,
        requests: Sequence[IntervalRequest],
        leads: Sequence[int],
        sets: bool,
    ) -> Iterator[BacktestBlock]:
        """Predict `rows`, which are in time order, with each target held back for each lead."""
        [target] = self.table.targets
        thresholds = {lead: MovingThresholds(requests, target.head_for, lead) for lead in leads}
        for lead, block, timed in timeline.blocks(rows, leads):
            moving = thresholds[lead]
            edges = following.advance(self.table, moving, timed)
            bounds = [
                target.range.finish(moving.bounds(request, edges, sets)) for request in requests
            ]
            yield BacktestBlock(lead, block, timed.x, edges, Prediction(median(edges), bounds, []))

    def _holds_lag_features(self, rows: Any) -> bool:
        """As a DataModule's batches do."""
        return self.horizon is not None and is_matrix(rows, self.schema)

    def backtest_totals(
        self, timeline: Timeline, rows: np.ndarray, request: IntervalRequest, leads: Sequence[int]
    ) -> Iterator[tuple[BacktestBlock, TotalsBlock | None]]:
        """`backtest` with the totals that end at the rows, if it is at every lead."""
        walk = TotalsWalk(self.totals.copy(), self.table, timeline, [request])
        has_totals = self.totals.head.calibrated and len(leads) == self.horizon
        for block in self.backtest(timeline, rows, [request], leads, sets=True):
            if not has_totals:
                yield block, None
                continue
            timed = TimedRows(block.x, timeline.y[block.rows], timeline.steps[block.rows])
            totals = walk.advance(LeadBlock(block.lead, block.rows, timed), block.edges)
            yield block, TotalsBlock(totals.y, walk.bounds(request, totals))

    # Updating

    def update(self, reader: Reader) -> None:
        self.require_calibration().head.check_can_move()
        timeline = self.timeline(reader)
        updates.require_targets(timeline.name, ~np.isnan(timeline.y))
        timeline.warn_of_overlap(updates.OLD_ROWS)
        later = self.updated(timeline)
        self.table.head.adopt(later.table.head.calibration)
        self.table.baseline.adopt(later.table.baseline.calibration)
        self.history = later.history
        self.totals = later.totals
        note(f"Took in {counted(len(timeline.new_rows), 'new target')}.")
        self.warn_of_misses()

    def updated(self, timeline: Timeline) -> "TimeSeriesModel":
        """A model that shares this one's weights, with the timeline's targets taken in."""
        table = self.table.sharing_weights()
        totals = self.totals.copy()
        follow(table, totals, timeline, timeline.new_rows)
        history = timeline.remembered()
        if self.horizon is not None:
            history = replace(history, misses=misses.after(self.table, timeline, self.history))
        return TimeSeriesModel(table, self.spec, history, totals)

    # Checks

    def checks(self) -> RowChecks:
        if self.horizon is None:
            return self.table.checks()
        self.require_calibration()
        return _LagChecks(self.schema, [self.head], self.table.description.ranges)

    def warn_of_misses(self) -> None:
        if self.history.misses:
            misses.warn_of_misses(self.history, self.head.alpha, self.schema.target.name)

    def check_lead(self, lead: int | None) -> int:
        if lead is None:
            return 1
        if lead == int(lead) and 1 <= lead <= (self.horizon or lead):
            return int(lead)
        allowed = "of at least 1"
        if self.horizon is not None:
            allowed = f"from 1 to the model's horizon, {self.horizon}"
        raise InputError(f"lead must be a whole number {allowed}; got {lead}.")

    def check_probabilities(self) -> None:
        raise InputError(
            "Probabilities cannot be combined with a time column, where only the intervals "
            "follow a shift. Ask for one side instead."
        )

    def exportable(self) -> IntervalModel:
        if self.horizon is not None:
            raise InputError(
                "A model with a horizon cannot be exported: its features come from the stored "
                "history. Use cirlight forecast, or the checkpoint from Python."
            )
        return self.table.exportable()

    # The state

    def stored_tensors(self) -> dict[str, Tensor]:
        tensors = {"spec": self.spec.to_tensor()}
        for part, state in (("history", self.history.tensors), ("tested", self.tested_weights)):
            tensors |= {f"{part}.{name}": tensor for name, tensor in state.items()}
        return tensors

    def restore_tensors(self, state: dict[str, Tensor]) -> None:
        """`checkpoint.model_for_state` has read the spec, since it knows the older kinds too."""
        if state.pop("spec", None) is None:
            return
        self.history = History.from_tensors(substate(state, "history."))
        self.tested_weights = substate(state, "tested.")
        for key in [key for key in state if key.startswith(("history.", "tested."))]:
            del state[key]


def follow(table: IntervalModel, totals: TotalModel, timeline: Timeline, rows: np.ndarray) -> None:
    """Move the thresholds of every lead by the targets of these rows, which are in time order."""
    if len(rows) == 0:
        return
    requests = [IntervalRequest(table.head.alpha, side) for side in (None, *SIDES)]
    walk = TotalsWalk(totals, table, timeline, requests, every_alpha=True)
    for block in timeline.blocks(rows, range(1, (timeline.spec.horizon or 1) + 1)):
        lead, _, timed = block
        on_edges = partial(walk.advance, block) if totals.head.calibrated else None
        following.follow(table, [timed], lead, on_edges)


class _LagChecks(RowChecks):
    """Also counts the rows whose series has no recent target."""

    _rows = _beyond_horizon = _without_past = 0

    def add(self, x: Tensor) -> np.ndarray:
        log_age = x[:, self._schema.position("lag")]  # the first lag feature: log(age ÷ lead)
        self._rows += len(x)
        self._beyond_horizon += int((log_age > 0).sum())
        self._without_past += int(log_age.isnan().sum())
        return super().add(x)

    def warn_of_rows(self) -> None:
        super().warn_of_rows()
        self._say(self._beyond_horizon, "the last known target is further back than the horizon")
        self._say(self._without_past, "the series has no earlier target")

    def _say(self, rows: int, reason: str) -> None:
        if rows:
            say = warn if rows > MANY_STALE * self._rows else note
            say(f"For {counted(rows, 'row')}, {reason}. Their intervals may be too narrow.")
