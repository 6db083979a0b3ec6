"""Totals from lead 1 to each lead, with scores and moving thresholds of their own.

A total belongs to the forecast that was made at one step: its *start*. It is scored when its last
target comes in. A skipped step adds nothing to it.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.common.batch import RowInfo
from cirlight.common.tensors import Stored
from cirlight.conformal.families.tails import median
from cirlight.conformal.head import ConformalHead
from cirlight.errors import InputError
from cirlight.model.interval_model import IntervalModel
from cirlight.model.prediction import IntervalRequest, Prediction
from cirlight.model.target import TargetRange
from cirlight.timeseries.forecast_steps import Steps, drawn_steps
from cirlight.timeseries.timeline import Timeline
from cirlight.timeseries.total_edges import RunningSums, Terms, total_edges

# About this many pairs of a row and a lead give the correlation, and this many calibrate.
CORRELATION_EXAMPLES = 8000
CALIBRATION_EXAMPLES = 40_000
# The correlation is drawn to this, as if by so many forecasts that do not overlap.
USUAL_CORRELATION = 0.5
PRIOR_FORECASTS = 2
# An error counts for at most this many deviations there.
GREATEST_ERROR = 3


class Totals(NamedTuple):
    """Some totals, each of which ends at one row.

    Attributes:
        edges: (n, T + 1).
        y: (n,) their true values; NaN where a term is not known.
        terms: (n,) how many targets each sums.
        info: Their groups and leads.
    """

    edges: Tensor
    y: Tensor
    terms: Tensor
    info: RowInfo


class TotalModel(Stored):
    """What a forecaster needs for totals, besides its table model.

    Attributes:
        head: It has a threshold for each group and lead.
        correlation: That of the errors at any two leads of one forecast.
        waiting: The forecasts since calibration whose targets have only partly come in.
    """

    def __init__(self) -> None:
        super().__init__()
        self.head = ConformalHead()
        self.correlation = USUAL_CORRELATION
        self.waiting = RunningSums()

    def require_calibration(self) -> None:
        if not self.head.calibrated:
            raise InputError(
                "This checkpoint is too old to give totals. Fit anew, or run cirlight calibrate "
                "on its training table or on later rows."
            )

    def copy(self) -> "TotalModel":
        """One that can move without moving this one."""
        other = TotalModel()
        other.head = copy.copy(self.head)
        other.correlation = self.correlation
        other.waiting = RunningSums(self.waiting.keys, self.waiting.sums)
        return other

    # From terms to totals

    def extended(self, table: IntervalModel, sums: RunningSums, steps: Steps) -> Totals:
        """Add one step to each of some forecasts. Returns their totals up to those."""
        target = table.description.target
        exact = steps.edges.cpu().double()
        floors = _floors(target, table.schema.batch(steps.x).info, len(exact))
        terms = Terms.of(exact, steps.y, floors)
        earlier = sums.add(steps.starts, terms)
        after = earlier.plus(terms)
        unshaped = total_edges(exact, earlier, after, self.correlation).to(steps.edges.dtype)
        edges = _unlimited(target).shape(unshaped, torch.from_numpy(after.floor))
        y = torch.from_numpy(after.y)
        return Totals(edges, y, torch.from_numpy(after.number), steps.info(table))

    def forecast(
        self,
        table: IntervalModel,
        x: Tensor,
        series: np.ndarray,
        leads: np.ndarray,
        requests: Sequence[IntervalRequest],
    ) -> Prediction:
        """The totals up to each of n coming steps. The bounds are sets of one piece."""
        steps = Steps(series, leads, x, table.edges(x), y=np.full(len(x), np.nan))
        totals = self._of_forecasts(table, steps)
        bounds = []
        for request in requests:
            calibration = self.head.of_side(request.side).calibration
            threshold = calibration.threshold(request.alpha, None, totals.info)
            pieces = calibration.apply(totals.edges, threshold, sets=True)
            bounds.append(finished(table, totals, pieces))
        return Prediction(median(totals.edges), bounds, [])

    def _of_forecasts(self, table: IntervalModel, steps: Steps) -> Totals:
        """The total that ends at each step, in their order."""
        sums = RunningSums()
        parts = []
        for lead in np.unique(steps.leads).tolist():
            parts.append(self.extended(table, sums, steps.select(steps.leads == lead)))
        as_given = torch.from_numpy(steps.leads.argsort(kind="stable").argsort())
        return Totals(
            torch.cat([part.edges for part in parts])[as_given],
            torch.cat([part.y for part in parts])[as_given],
            torch.cat([part.terms for part in parts])[as_given],
            steps.info(table),
        )

    # Fitting

    def fit_correlation(self, table: IntervalModel, timeline: Timeline, rows: np.ndarray) -> None:
        """On validation rows: the mean product of two leads' errors, over their mean square."""
        drawn = drawn_steps(table, timeline, rows, rows, CORRELATION_EXAMPLES)
        exact = drawn.edges.cpu().double()
        terms = Terms.of(exact, drawn.y, floor=np.zeros(len(exact)))
        deviations = np.sqrt(terms.variance)
        errors = np.divide(terms.y - terms.mean, deviations, 0 * deviations, where=deviations > 0)
        errors = errors.clip(-GREATEST_ERROR, GREATEST_ERROR)

        _, forecast, counts = np.unique(drawn.starts, return_inverse=True, return_counts=True)
        squares = np.bincount(forecast, errors**2)
        products = np.bincount(forecast, errors) ** 2 - squares
        most_products = ((counts - 1) * squares).sum()
        found = products.sum() / most_products if most_products else USUAL_CORRELATION
        forecasts = min(len(counts), len(rows) / (timeline.spec.horizon or 1))
        trust = forecasts / (forecasts + PRIOR_FORECASTS)
        self.correlation = float(np.clip(trust * found + (1 - trust) * USUAL_CORRELATION, 0, 1))

    def calibrate(
        self, table: IntervalModel, timeline: Timeline, rows: np.ndarray, unseen: np.ndarray
    ) -> None:
        """Score the totals that end at `rows`, and whose terms are all among the `unseen` rows."""
        drawn = drawn_steps(table, timeline, rows, unseen, CALIBRATION_EXAMPLES)
        totals = self._of_forecasts(table, drawn)
        ends_there = np.isin(drawn.keys, timeline.keys(rows))
        is_scored = torch.from_numpy(ends_there & is_whole(timeline, drawn, totals))

        step_head = table.head
        self.head = ConformalHead()
        self.head.configure(
            step_head.alpha, step_head.method.replace("cir_set", "cir+"), step_head.rate, None
        )
        self.head.never_negative = step_head.never_negative and step_head.calibration.never_negative
        self.head.follows_targets = True
        self.head.prior_rows = step_head.prior_rows
        self.head.rounding = _unlimited(table.description.target).rounding
        info = totals.info.select(is_scored)
        self.head.calibrate_rows(totals.edges[is_scored], totals.y[is_scored], info)
        self.waiting = RunningSums()

    # The state

    def stored_tensors(self) -> dict[str, Tensor]:
        if not self.head.calibrated:
            return {}
        return {
            "correlation": torch.tensor(self.correlation, dtype=torch.float64),
            "starts": torch.from_numpy(self.waiting.keys),
            "sums": torch.from_numpy(self.waiting.sums),
        }

    def restore_tensors(self, state: dict[str, Tensor]) -> None:
        if "correlation" in state:
            self.correlation = float(state.pop("correlation"))
            keys = state.pop("starts").cpu().numpy()
            sums = state.pop("sums").cpu().numpy().reshape(len(keys), len(Terms._fields))
            self.waiting = RunningSums(keys, sums)


def finished(table: IntervalModel, totals: Totals, bounds: Tensor) -> Tensor:
    """(n, 1, 2) bounds, rounded outward and within what the declared limits allow a sum."""
    target = table.description.target
    bounds = _unlimited(target).finish(bounds)
    terms = totals.terms[:, None, None]
    if target.lower is not None:
        bounds = bounds.maximum(terms * target.lower)
    if target.upper is not None:
        bounds = bounds.minimum(terms * target.upper)
    return bounds


def is_whole(timeline: Timeline, steps: Steps, totals: Totals) -> np.ndarray:
    """Whether each total has a term for every target of its series since its start."""
    known = timeline.history.keys
    targets = known.searchsorted(steps.keys, "right") - known.searchsorted(steps.starts, "right")
    return totals.terms.numpy() == targets


def _floors(target: TargetRange, info: RowInfo, rows: int) -> np.ndarray:
    if target.lower is not None:
        return np.full(rows, target.lower)
    if info.floor is not None:
        return info.floor.cpu().double().numpy()
    return np.full(rows, 0 if target.never_negative else -np.inf)


def _unlimited(target: TargetRange) -> TargetRange:
    """The declared limits are those of one term."""
    return replace(target, lower=None, upper=None)
