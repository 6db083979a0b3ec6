"""Weighted sums over rows, and the coverage figures that follow from them."""

import math
from dataclasses import dataclass, fields
from typing import Self, TypedDict

import torch
from torch import Tensor

from cirlight.conformal import ranks
from cirlight.conformal.strata import Strata, Stratum, strata_of
from cirlight.evaluation import metrics
from cirlight.evaluation.outcomes import Outcome

# The levels of the quantiles that bound a central 95% interval.
LOWER_LEVEL = 0.025
UPPER_LEVEL = 0.975


class CoverageRow(TypedDict):
    """How some rows were covered: one line in a table of the report.

    `coverage_interval` is the lower and the upper end of the coverage's 95% confidence interval.
    """

    rows: int
    coverage: float
    coverage_interval: list[float]
    mean_width: float


def coverage_row(rows: int, hits: int, total_width: float) -> CoverageRow:
    """The figures of rows that all have the same weight."""
    return {
        "rows": rows,
        "coverage": hits / rows,
        "coverage_interval": confidence_interval(hits, rows),
        "mean_width": total_width / rows,
    }


def confidence_interval(hits: int, trials: int) -> list[float]:
    """The exact 95% confidence interval of a share (Clopper and Pearson).

    >>> [round(end, 3) for end in confidence_interval(90, 100)]
    [0.824, 0.951]
    """
    misses = trials - hits
    return [
        ranks.beta_quantile(LOWER_LEVEL, hits, misses + 1),
        ranks.beta_quantile(UPPER_LEVEL, hits + 1, misses),
    ]


@dataclass(frozen=True)
class CoverageTotals:
    """The sums over some rows that give their `CoverageRow`. w is a row's weight.

    Attributes:
        rows: Σ 1.
        weight: Σ w.
        squared_weights: Σ w².
        hits: Σ w, over the rows that were covered.
        width: Σ w · width.
    """

    rows: float
    weight: float
    squared_weights: float
    hits: float
    width: float

    @classmethod
    def terms(cls, weights: Tensor, **values: Tensor) -> Tensor:
        """What each row adds to each sum, as an (n, fields) matrix in float64.

        Args:
            weights: (n,). A row of weight 0 or NaN adds only to `rows`, even if it is infinite.
            values: An (n,) tensor for `hits` and for each field after it, not yet weighted.
        """
        weights = weights.double()
        ones = torch.ones_like(weights)
        has_weight = weights > 0
        terms = {"rows": ones}
        for name, value in {"weight": ones, "squared_weights": weights, **values}.items():
            terms[name] = torch.where(has_weight, weights * value, 0)
        return torch.stack([terms[field.name] for field in fields(cls)], 1)

    @classmethod
    def from_terms(cls, terms: Tensor) -> Self:
        """Add up the rows of an (n, fields) matrix."""
        return cls(*terms.sum(0).tolist())

    @property
    def effective_rows(self) -> int:
        """How many rows of equal weight would tell as much: (Σ w)² / Σ w² (Kish)."""
        return max(1, round(self.weight**2 / self.squared_weights))

    @property
    def effective_hits(self) -> int:
        """How many of the effective rows were covered."""
        return round(self.effective_rows * self.hits / self.weight)

    def coverage_row(self) -> CoverageRow:
        if self.weight == 0:
            return {
                "rows": int(self.rows),
                "coverage": math.nan,
                "coverage_interval": confidence_interval(hits=0, trials=1),
                "mean_width": math.nan,
            }
        return {
            "rows": int(self.rows),
            "coverage": self.hits / self.weight,
            "coverage_interval": confidence_interval(self.effective_hits, self.effective_rows),
            "mean_width": self.width / self.weight,
        }


@dataclass(frozen=True)
class Totals(CoverageTotals):
    """All the sums of a report. Each of these is Σ w · value, with the value in `terms_of`."""

    interval_score: float
    missed_below: float
    missed_above: float
    pieces: float
    cqr_width: float
    median_error: float

    @classmethod
    def terms_of(cls, outcome: Outcome, alpha: float) -> Tensor:
        """What each row of `outcome` adds to each sum: (n, fields)."""
        y = outcome.y
        pieces = outcome.pieces.double()
        lower, upper = pieces.unbind(2)  # (n, pieces) each
        return cls.terms(
            outcome.weights,
            hits=metrics.covered(pieces, y),
            width=metrics.widths(pieces),
            interval_score=metrics.interval_scores(pieces, y, alpha),
            missed_below=y < lower[:, 0],
            missed_above=~(y[:, None] <= upper).any(1),
            pieces=(~lower.isnan()).sum(1),
            cqr_width=metrics.widths(outcome.cqr),
            median_error=(outcome.median - y).abs(),
        )


class TotalsByStratum:
    """Running `Totals` for each stratum. Rows that are not divided are all in one."""

    def __init__(self, alpha: float) -> None:
        self._alpha = alpha
        self._sums: dict[Stratum, Tensor] = {}  # (fields,) each

    def add(self, outcome: Outcome) -> None:
        strata = strata_of(outcome.info)
        if strata is None:
            strata = Strata([Stratum()], torch.zeros(len(outcome.y), dtype=torch.int64))
        terms = Totals.terms_of(outcome, self._alpha)
        sums = terms.new_zeros(len(strata.distinct), terms.shape[1])
        sums.index_add_(0, strata.index, terms)
        for stratum, added in zip(strata.distinct, sums, strict=True):
            self._sums[stratum] = self._sums.get(stratum, 0) + added

    def overall(self) -> Totals:
        return Totals.from_terms(torch.stack(list(self._sums.values())))

    def each(self) -> dict[Stratum, Totals]:
        """The strata are in the order in which they were first seen."""
        return {stratum: Totals(*sums.tolist()) for stratum, sums in self._sums.items()}
