"""The test report: exact totals over any number of rows, in bounded memory."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cirlight.conformal import ranks
from cirlight.errors import InputError
from cirlight.evaluation import metrics

# Worst-slab coverage and coverage by width need rows side by side: they use a random sample.
SAMPLE_ROWS, SAMPLE_CELLS = 20_000, 4_000_000
# A shift is reported when chance alone would give so low a coverage less often than this.
SHIFT_LEVEL = 0.01


class Outcome(NamedTuple):
    """What a model said about some rows, on the CPU.

    Attributes:
        x: The raw features.
        y: The targets.
        median: The predicted medians.
        pieces: (n, pieces, 2) intervals, with NaN after each row's last.
        cqr: CQR's (n, 2) intervals from the same edges.
        groups: The group labels, all 0 if the model has none.
        units: The unit labels, all 0 if the model has none.
        weights: The weights, all 1 if the model has none.
    """

    x: Tensor
    y: Tensor
    median: Tensor
    pieces: Tensor
    cqr: Tensor
    groups: Tensor
    units: Tensor
    weights: Tensor


class Group(NamedTuple):
    """A group's name, how many rows or units gave its threshold, and if they were all its own."""

    name: str
    calibrated: int
    guaranteed: bool


@dataclass
class Report:
    """Gathers outcomes.

    Attributes:
        alpha: The miscoverage of the intervals.
        method: Their method.
        confidence: The confidence of their threshold.
        calibration_rows: How many rows gave the threshold.
        groups: The groups by their labels.
        calibration_units: How many units those rows came from, if the model has units.
        effective_rows: How many rows of equal weight they are worth, if the model has weights.
    """

    alpha: float
    method: str
    confidence: float | None
    calibration_rows: int
    groups: dict[int, Group] = field(default_factory=dict)
    calibration_units: int | None = None
    effective_rows: float | None = None

    def __post_init__(self) -> None:
        self.sample: Outcome | None = None
        self._totals: dict[int, Tensor] = defaultdict(lambda: torch.zeros(11, dtype=torch.float64))
        self._keys, self._random = torch.empty(0), torch.Generator().manual_seed(0)
        self.walk: dict[str, Any] = {}
        self._unit_rows, self._unit_hits = Counter[int](), Counter[int]()

    def add(self, outcome: Outcome) -> None:
        y, pieces = outcome.y, outcome.pieces.double()
        columns = [
            torch.ones_like(y),
            metrics.covered(pieces, y),
            metrics.widths(pieces),
            metrics.interval_scores(pieces, y, self.alpha),
            y < pieces[:, 0, 0],
            ~(y[:, None] <= pieces[..., 1]).any(1),
            (~pieces[..., 0].isnan()).sum(1),
            metrics.widths(outcome.cqr),
            (outcome.median - y).abs(),
            outcome.weights,
        ]
        hits, weights = columns[1], outcome.weights.double()
        weighted = [torch.where(weights > 0, weights * column, 0) for column in columns]
        columns = [*weighted, torch.ones_like(y)]
        labels, which = outcome.groups.unique(return_inverse=True)
        sums = torch.zeros(len(labels), len(columns), dtype=torch.float64)
        sums.index_add_(0, which, torch.stack([column.double() for column in columns], 1))
        for label, total in zip(labels.tolist(), sums, strict=True):
            self._totals[label] += total
        if self.calibration_units is not None:
            self._unit_rows.update(outcome.units.tolist())
            self._unit_hits.update(outcome.units[hits].tolist())
        self._keep_sample(outcome)

    def add_walk(self, lead: int, times: Any, hits: Tensor, widths: Tensor, still: int) -> None:
        """The same rows in time order, and how many the threshold would have covered unmoved."""
        periods = torch.arange(len(hits)).tensor_split(max(1, min(8, len(hits) // 50)))
        r = ranks.rank(self.calibration_rows, self.alpha)
        self.walk = {
            "lead": lead,
            "coverage_without_updates": still / len(hits),
            "p_value_without_updates": ranks.chance_of_covering_at_most(
                still, len(hits), r, self.calibration_rows
            ),
            "by_time": [
                {"from": times[int(rows[0])], "to": times[int(rows[-1])]}
                | coverage(len(rows), float(hits[rows].sum()), float(widths[rows].sum()))
                for rows in periods
            ],
        }

    def figures(self) -> dict[str, Any]:
        """The report as plain numbers. docs/reference.md defines each."""
        assert self.sample is not None
        totals = torch.stack(list(self._totals.values())).sum(0).tolist()
        rows, hits, _, score, below, above, pieces, cqr, error, squares, _ = totals
        if rows == 0:
            raise InputError("All weights of the rows to test are zero. Give some a weight.")
        x, y, bounds = self.sample.x, self.sample.y, self.sample.pieces
        by_unit, tested = dict[str, Any](), max(1, round(rows**2 / squares))
        covered, calibrated = round(tested * hits / rows), self.calibration_rows
        if self.effective_rows is not None:
            calibrated = max(1, round(self.effective_rows))
            by_unit = {"effective_rows": tested, "effective_calibration_rows": calibrated}
        constant = constant_model(y, self.sample.weights, self.alpha)
        if self.calibration_units is not None:
            # The rows of a unit are hit or missed together, so it is the units that count.
            shares = [self._unit_hits[unit] / n for unit, n in self._unit_rows.items()]
            tested, covered = len(shares), round(sum(shares))
            by_unit = {
                "units": tested,
                "calibration_units": self.calibration_units,
                "unit_coverage": sum(shares) / tested,
                "coverage_interval": coverage(tested, covered, 0)["coverage_interval"],
            }
        chance = self._chance(covered, tested, self.calibration_units or calibrated)
        return {
            **_of_totals(totals),
            **by_unit,
            **self.walk,
            "alpha": self.alpha,
            "method": self.method,
            "calibration_rows": self.calibration_rows,
            "interval_score": score / rows,
            "missed_below": below / rows,
            "missed_above": above / rows,
            "mean_pieces": pieces / rows,
            "cqr_mean_width": cqr / rows,
            "median_error": error / rows,
            "constant_width": constant[0],
            "constant_error": constant[1],
            "worst_slab_coverage": metrics.worst_slab_coverage(x, bounds, y),
            "by_width": self.by_width(),
            "by_group": self.by_group(),
            "shift_p_value": chance,
            "shifted": chance < SHIFT_LEVEL,
        }

    def by_width(self) -> list[dict[str, Any]]:
        return (
            []
            if self.sample is None
            else by_width(self.sample.pieces, self.sample.y, self.sample.weights)
        )

    def by_group(self) -> list[dict[str, Any]]:
        return [self._group(label) for label in sorted(self._totals) if self.groups]

    def _group(self, label: int) -> dict[str, Any]:
        name, _, own = self.groups[label]
        return {"group": name, **_of_totals(self._totals[label].tolist()), "guaranteed": own}

    def _chance(self, hits: int, rows: int, calibrated: int) -> float:
        """The chance of so few hits without a shift, over both the test and calibration rows."""
        if self.groups:
            # Each group has a threshold of its own. As much luck as theirs together is what one
            # threshold from this many rows would have.
            counts = {label: float(totals[0]) for label, totals in self._totals.items()}
            own = [(n, self.groups[label]) for label, n in counts.items()]
            small = [(n, group) for n, group in own if not group.guaranteed]
            own = [(n, group) for n, group in own if group.guaranteed]
            own += [(sum(n for n, _ in small), group) for _, group in small[:1]]
            luck = sum((n / sum(counts.values())) ** 2 / group.calibrated for n, group in own)
            calibrated = min(calibrated, round(1 / luck))
        r = ranks.rank(calibrated, self.alpha, self.confidence)
        return ranks.chance_of_covering_at_most(hits, rows, r, calibrated)

    def _keep_sample(self, outcome: Outcome) -> None:
        """Each row draws a key, and the rows with the least keys stay."""
        size = max(1000, min(SAMPLE_ROWS, SAMPLE_CELLS // outcome.x.shape[1]))
        keys = torch.rand(len(outcome.y), generator=self._random, dtype=torch.float64)
        if self.sample is not None:
            fresh = keys < (self._keys.max() if len(self._keys) == size else 1)
            keys = torch.cat([self._keys, keys[fresh]])
            pairs = zip(self.sample, outcome, strict=True)
            outcome = Outcome(*(torch.cat([old, new[fresh]]) for old, new in pairs))
        kept = keys.topk(min(size, len(keys)), largest=False, sorted=False).indices.sort().values
        self.sample, self._keys = Outcome(*(part[kept] for part in outcome)), keys[kept]


def by_width(bounds: Tensor, y: Tensor, weights: Tensor | None = None) -> list[dict[str, Any]]:
    """Coverage in five equal groups of rows, from the narrowest intervals to the widest."""
    hits, widths = metrics.covered(bounds, y), metrics.widths(bounds).double()
    # Equal widths are shuffled, or a file sorted by its target would sort them too.
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    weights = torch.ones(len(y), dtype=torch.float64) if weights is None else weights.double()
    order = order[weights[order] > 0]
    fifths = order[widths[order].argsort(stable=True)].tensor_split(max(1, min(5, len(order))))
    columns = torch.stack([weights, weights * hits, weights * widths, weights**2, weights**0], 1)
    return [_of_totals(columns[fifth].sum(0).tolist()) for fifth in fifths]


def constant_model(y: Tensor, weights: Tensor, alpha: float) -> tuple[float, float]:
    """The width and the error of the best one interval and median for all these rows."""
    y, order = y.sort()
    shares = weights[order].double() / weights.sum()
    reached = shares.cumsum(0)
    ends = torch.searchsorted(reached, reached - shares + (1 - alpha) - 1e-9)
    spans = (y[ends.clamp(max=len(y) - 1)] - y).masked_fill(ends == len(y), torch.inf)
    middle = y[torch.searchsorted(reached, 0.5).clamp(max=len(y) - 1)]
    return float(spans.min()), float(((y - middle).abs() * shares).sum())


def likely_coverage(rows: int, alpha: float) -> tuple[float, float]:
    """Where the true coverage lies for 95% of calibration sets of this size, if no scores tie."""
    r = min(ranks.rank(rows, alpha), rows + 1)
    return ranks.beta_quantile(0.025, r, rows + 1 - r), ranks.beta_quantile(0.975, r, rows + 1 - r)


def _of_totals(totals: list[float]) -> dict[str, Any]:
    """From the weights, the weighted hits and widths, and last the squared weights and the rows."""
    weight, hits, width, *_, squares, rows = totals
    if weight == 0:
        return coverage(1, 0, 0) | {"rows": int(rows), "coverage": math.nan, "mean_width": math.nan}
    effective = max(1, round(weight**2 / squares))
    exact = {"rows": int(rows), "coverage": hits / weight, "mean_width": width / weight}
    return coverage(effective, round(effective * hits / weight), 0) | exact


def coverage(rows: float, hits: float, width: float) -> dict[str, Any]:
    """With the exact 95% confidence interval of Clopper and Pearson."""
    n, k = int(rows), int(hits)
    return {
        "rows": n,
        "coverage": k / n,
        "coverage_interval": [
            ranks.beta_quantile(0.025, k, n - k + 1),
            ranks.beta_quantile(0.975, k + 1, n - k),
        ],
        "mean_width": width / n,
    }
