"""The test report: exact totals over any number of rows, in bounded memory."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.conformal import ranks
from cirlight.conformal.strata import Stratum
from cirlight.conformal.votes import most_missed
from cirlight.errors import InputError
from cirlight.evaluation import metrics
from cirlight.evaluation.outcomes import Outcome, Reservoir, Sample
from cirlight.evaluation.totals import (
    LOWER_LEVEL,
    UPPER_LEVEL,
    CoverageRow,
    CoverageTotals,
    Totals,
    TotalsByStratum,
    confidence_interval,
    coverage_row,
)

# A shift is reported when chance alone would give so low a coverage less often than this.
SHIFT_LEVEL = 0.01
# The rows are sorted by width and cut into this many parts, from "narrowest" to "widest".
WIDTH_PARTS = 5
# A backtest is cut into at most this many periods, and into fewer if they would be too short.
MAX_PERIODS = 8
MIN_PERIOD_ROWS = 50
# Shares that reach 1 - alpha but for the rounding of their sum count as reaching it.
SHARE_TOLERANCE = 1e-9


class GroupRow(CoverageRow):
    """The coverage of one stratum, which is `guaranteed` if it has a threshold to itself."""

    group: str
    guaranteed: bool


# The first and the last time of a period. `from` cannot be the name of a field in a class.
_Period = TypedDict("_Period", {"from": str, "to": str})


class PeriodRow(_Period, CoverageRow):
    """The coverage of consecutive rows of a backtest."""


class SizeFigures(TypedDict):
    """How much the rows tell, where that is not simply their number."""

    # With weights:
    effective_rows: NotRequired[int]
    effective_calibration_rows: NotRequired[int]
    # With units:
    units: NotRequired[int]
    calibration_units: NotRequired[int]
    unit_coverage: NotRequired[float]


class FoldFigures(TypedDict, total=False):
    """The figures that only a model in folds has."""

    folds: int
    promised_coverage: float


class BacktestFigures(TypedDict, total=False):
    """The figures that only a model with a time column has."""

    lead: int
    coverage_without_updates: float
    p_value_without_updates: float
    by_time: list[PeriodRow]


class LeadRow(CoverageRow):
    """A backtest at one lead, with the mean errors of its median and of the naive forecast."""

    lead: int
    median_error: float
    naive_error: float
    total: NotRequired[CoverageRow]  # of the sums from lead 1 to this one


class ForecastFigures(TypedDict, total=False):
    """The figures that only a model with a horizon has."""

    by_lead: list[LeadRow]
    naive_season: int
    naive_error: float
    naive_width: float
    naive_is_better: bool


class ShownForecast(NamedTuple):
    """The end of a series, and one forecast of its last rows.

    Attributes:
        series: Its name; empty if there is only one.
        times, y: (n,) its dates or numbers, and its values.
        ahead, median: (h,) the forecast's times and medians.
        bands: Its (h, 2) bounds at each level of coverage.
    """

    series: str
    times: np.ndarray
    y: np.ndarray
    ahead: np.ndarray
    median: Tensor
    bands: dict[float, Tensor]


class Figures(CoverageRow, SizeFigures, FoldFigures, BacktestFigures, ForecastFigures):
    """The report as plain data, as it goes to JSON. docs/reference.md defines each figure."""

    alpha: float
    method: str
    calibration_rows: int
    interval_score: float
    missed_below: float
    missed_above: float
    mean_pieces: float
    cqr_mean_width: float
    median_error: float
    constant_width: float
    constant_error: float
    worst_slab_coverage: float
    by_width: list[CoverageRow]
    by_group: list[GroupRow]
    shift_p_value: float
    shifted: bool


class Group(NamedTuple):
    """A stratum as the report shows it.

    Attributes:
        name: Its category, its lead, or both.
        calibrated: How many rows or units gave its threshold.
        guaranteed: Whether all of those were from this stratum.
    """

    name: str
    calibrated: int
    guaranteed: bool


class Trials(NamedTuple):
    """The independent trials that a test amounts to: rows, effective rows or units."""

    tested: int
    hits: int
    calibrated: int


@dataclass
class Report:
    """Gathers outcomes a block at a time, and gives their figures.

    Attributes:
        alpha: The miscoverage of the intervals.
        method: Their method.
        confidence: The confidence of their threshold.
        calibration_rows: How many rows gave the threshold.
        group_of: Describes a stratum, if the model has groups or leads.
        calibration_units: How many units the calibration rows came from, if the model has units.
        effective_rows: How many rows of equal weight they are worth, if the model has weights.
        folds: How many models the bounds are the median of.
    """

    alpha: float
    method: str
    confidence: float | None
    calibration_rows: int
    group_of: Callable[[Stratum], Group] | None = None
    calibration_units: int | None = None
    effective_rows: float | None = None
    folds: int = 1

    def __post_init__(self) -> None:
        self.backtest: BacktestFigures = {}
        self.forecast: ForecastFigures = {}
        self.shown_forecasts: list[ShownForecast] = []
        self._totals = TotalsByStratum(self.alpha)
        self._reservoir = Reservoir()
        self._unit_rows = Counter[int]()
        self._unit_hits = Counter[int]()

    @property
    def sample(self) -> Sample | None:
        """A random sample of the rows so far, or None before the first."""
        return self._reservoir.sample

    def add(self, outcome: Outcome) -> None:
        self._totals.add(outcome)
        self._reservoir.add(outcome)
        if self.calibration_units is not None:
            self._count_units(outcome)

    def add_backtest(
        self, lead: int, times: pl.Series, hits: Tensor, widths: Tensor, hits_without_updates: int
    ) -> None:
        """Add what the order of the rows shows. The rows themselves come through `add`.

        Args:
            lead: How many steps ahead the rows were predicted.
            times: (n,) increasing times, as text.
            hits: (n,) whether each row was covered.
            widths: (n,) the widths of their intervals.
            hits_without_updates: How many rows a threshold that never moved would have covered.
        """
        rank = ranks.rank(self.calibration_rows, self.alpha)
        self.backtest = {
            "lead": lead,
            "coverage_without_updates": hits_without_updates / len(hits),
            "p_value_without_updates": ranks.chance_of_covering_at_most(
                hits_without_updates, len(hits), rank, self.calibration_rows
            ),
            "by_time": by_time(times, hits, widths),
        }

    def coverage(self) -> CoverageRow:
        totals = self._totals.overall()
        if totals.weight == 0:
            raise InputError("All weights of the rows to test are zero. Give some a weight.")
        trials = self._trials(totals)
        return {
            "rows": int(totals.rows),
            "coverage": totals.hits / totals.weight,
            "coverage_interval": confidence_interval(trials.hits, trials.tested),
            "mean_width": totals.width / totals.weight,
        }

    def is_shifted(self) -> bool:
        """Whether fewer rows were covered than chance explains."""
        return self._shift_p_value(self._trials(self._totals.overall())) < SHIFT_LEVEL

    def figures(self) -> Figures:
        sample = self.sample
        assert sample is not None
        coverage = self.coverage()
        totals = self._totals.overall()
        trials = self._trials(totals)
        constant = constant_model(sample.y, sample.weights, self.alpha)
        shift_p_value = self._shift_p_value(trials)
        return {
            **coverage,
            **self._size_figures(trials),
            **self._fold_figures(),
            **self.backtest,
            **self.forecast,
            "alpha": self.alpha,
            "method": self.method,
            "calibration_rows": self.calibration_rows,
            "interval_score": totals.interval_score / totals.weight,
            "missed_below": totals.missed_below / totals.weight,
            "missed_above": totals.missed_above / totals.weight,
            "mean_pieces": totals.pieces / totals.weight,
            "cqr_mean_width": totals.cqr_width / totals.weight,
            "median_error": totals.median_error / totals.weight,
            "constant_width": constant.width,
            "constant_error": constant.error,
            "worst_slab_coverage": metrics.worst_slab_coverage(sample.x, sample.pieces, sample.y),
            "by_width": self.by_width(),
            "by_group": self.by_group(),
            "shift_p_value": shift_p_value,
            "shifted": shift_p_value < SHIFT_LEVEL,
        }

    def by_width(self) -> list[CoverageRow]:
        if self.sample is None:
            return []
        return by_width(self.sample.pieces, self.sample.y, self.sample.weights)

    def by_group(self) -> list[GroupRow]:
        if self.group_of is None:
            return []
        totals = self._totals.each()
        table: list[GroupRow] = []
        for stratum in sorted(totals):
            group = self.group_of(stratum)
            coverage = totals[stratum].coverage_row()
            table.append({"group": group.name, **coverage, "guaranteed": group.guaranteed})
        return table

    def _count_units(self, outcome: Outcome) -> None:
        units = outcome.info.unit
        assert units is not None
        hits = metrics.covered(outcome.pieces.double(), outcome.y)
        self._unit_rows.update(units.tolist())
        self._unit_hits.update(units[hits].tolist())

    def _covered_units(self) -> float:
        """The sum, over the units, of the share of the unit's rows that were covered."""
        return sum(self._unit_hits[unit] / rows for unit, rows in self._unit_rows.items())

    def _trials(self, totals: Totals) -> Trials:
        if self.calibration_units is not None:
            # The rows of a unit are hit or missed together, so it is the units that count.
            hits = round(self._covered_units())
            return Trials(len(self._unit_rows), hits, self.calibration_units)
        calibrated = self.calibration_rows
        if self.effective_rows is not None:
            calibrated = max(1, round(self.effective_rows))
        return Trials(totals.effective_rows, totals.effective_hits, calibrated)

    def _size_figures(self, trials: Trials) -> SizeFigures:
        if self.calibration_units is not None:
            return {
                "units": trials.tested,
                "calibration_units": trials.calibrated,
                "unit_coverage": self._covered_units() / trials.tested,
            }
        if self.effective_rows is not None:
            return {
                "effective_rows": trials.tested,
                "effective_calibration_rows": trials.calibrated,
            }
        return {}

    def _fold_figures(self) -> FoldFigures:
        if self.folds == 1:
            return {}
        return {"folds": self.folds, "promised_coverage": 1 - most_missed(self.alpha, self.folds)}

    def _shift_p_value(self, trials: Trials) -> float:
        """The chance of so few hits without a shift, over both the test and calibration rows."""
        calibrated = trials.calibrated
        if self.group_of is not None:
            strata = self._totals.each()
            tested = [(self.group_of(stratum), totals.weight) for stratum, totals in strata.items()]
            calibrated = min(calibrated, _equivalent_calibration_size(tested))
        rank = ranks.rank(calibrated, self.alpha, self.confidence)
        return ranks.chance_of_covering_at_most(trials.hits, trials.tested, rank, calibrated)


def _equivalent_calibration_size(tested: list[tuple[Group, float]]) -> int:
    """The size at which one threshold varies as much in coverage as those of these groups do.

    It is 1 / Σ share² / size, over the thresholds: `share` is that of the test rows which use the
    threshold, and `size` the number of rows or units that gave it.

    Args:
        tested: Each group, with the total weight of its test rows.
    """
    thresholds = [(group.calibrated, weight) for group, weight in tested if group.guaranteed]
    pooled = [(group.calibrated, weight) for group, weight in tested if not group.guaranteed]
    if pooled:  # these groups all use one threshold
        pooled_size, _ = pooled[0]
        thresholds.append((pooled_size, sum(weight for _, weight in pooled)))
    total_weight = sum(weight for _, weight in tested)
    inverse_size = sum((weight / total_weight) ** 2 / size for size, weight in thresholds)
    return round(1 / inverse_size)


def by_width(bounds: Tensor, y: Tensor, weights: Tensor | None = None) -> list[CoverageRow]:
    """Coverage in each fifth of the rows, from the narrowest intervals to the widest.

    Args:
        bounds: (n, 2) intervals or (n, pieces, 2) sets.
        y: (n,) targets.
        weights: (n,). Rows with no weight are left out.
    """
    if weights is None:
        weights = torch.ones(len(y))
    widths = metrics.widths(bounds).double()
    terms = CoverageTotals.terms(weights, hits=metrics.covered(bounds, y), width=widths)
    # Equal widths are shuffled, or a file sorted by its target would sort them too.
    shuffled = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    shuffled = shuffled[weights[shuffled] > 0]
    narrowest_first = shuffled[widths[shuffled].argsort(stable=True)]
    parts = narrowest_first.tensor_split(max(1, min(WIDTH_PARTS, len(narrowest_first))))
    return [CoverageTotals.from_terms(terms[rows]).coverage_row() for rows in parts]


def by_time(times: pl.Series, hits: Tensor, widths: Tensor) -> list[PeriodRow]:
    """Coverage in periods of equally many rows. Each argument is (n,), in time order."""
    period_count = max(1, min(MAX_PERIODS, len(hits) // MIN_PERIOD_ROWS))
    table: list[PeriodRow] = []
    for rows in torch.arange(len(hits)).tensor_split(period_count):
        coverage = coverage_row(len(rows), int(hits[rows].sum()), float(widths[rows].sum()))
        table.append({"from": times[int(rows[0])], "to": times[int(rows[-1])], **coverage})
    return table


def largest_first(groups: Iterable[GroupRow]) -> list[GroupRow]:
    """The order in which groups are shown, since only the first few fit."""
    return sorted(groups, key=lambda group: -group["rows"])


class ConstantModel(NamedTuple):
    """The best that a model can do which gives every row the same interval and median.

    Attributes:
        width: That of the shortest interval which holds 1 - alpha of the weight.
        error: The mean absolute error of the median.
    """

    width: float
    error: float


def constant_model(y: Tensor, weights: Tensor, alpha: float) -> ConstantModel:
    """The baseline that ignores all columns, for (n,) targets and their (n,) weights."""
    y, order = y.sort()
    last = len(y) - 1
    shares = weights[order].double() / weights.sum()
    cumulative = shares.cumsum(0)

    # Each target starts an interval, which ends at the first target that fills it.
    before = cumulative - shares
    ends = torch.searchsorted(cumulative, before + (1 - alpha) - SHARE_TOLERANCE)
    widths = y[ends.clamp(max=last)] - y
    widths = widths.masked_fill(ends > last, torch.inf)

    median = y[torch.searchsorted(cumulative, 0.5).clamp(max=last)]
    error = ((y - median).abs() * shares).sum()
    return ConstantModel(float(widths.min()), float(error))


def likely_coverage(rows: int, alpha: float) -> tuple[float, float]:
    """Where the true coverage lies for 95% of calibration sets of this size, if no scores tie.

    With the threshold at rank r, the coverage follows Beta(r, rows + 1 - r).
    """
    rank = min(ranks.rank(rows, alpha), rows + 1)
    low = ranks.beta_quantile(LOWER_LEVEL, rank, rows + 1 - rank)
    high = ranks.beta_quantile(UPPER_LEVEL, rank, rows + 1 - rank)
    return low, high
