"""How good intervals are: coverage, width, interval score and worst-slab coverage.

`bounds` is (n, 2), or (n, pieces, 2) for sets, with NaN after each row's last piece.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from cirlight.common.tensors import device_for
from cirlight.conformal.inputs import as_tensor, check_column, check_weights
from cirlight.conformal.ranks import check_alpha
from cirlight.errors import InputError


def covered(bounds: Any, y: Any) -> Tensor:
    """Whether each y lies in its closed interval or set."""
    pieces, y = _aligned(bounds, y)
    return ((pieces[..., 0] <= y) & (y <= pieces[..., 1])).any(1)


def widths(bounds: Any) -> Tensor:
    """The width of each interval, or the total length of each set."""
    pieces = _pieces(bounds)
    return (pieces[..., 1] - pieces[..., 0]).nansum(1)


def interval_scores(bounds: Any, y: Any, alpha: float) -> Tensor:
    """The width, plus 2 / alpha times the distance from y to the interval (Winkler 1972)."""
    pieces, y = _aligned(bounds, y)
    distances = torch.maximum(pieces[..., 0] - y, y - pieces[..., 1]).clamp(min=0)
    return widths(pieces) + 2 / alpha * distances.nan_to_num(torch.inf, torch.inf).amin(1)


class _Mean(Metric):
    higher_is_better, full_state_update, _ZERO = False, False, 0.0
    total: Tensor
    rows: Tensor
    weight: Tensor
    weighted: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.tensor(self._ZERO), "sum")
        self.add_state("rows", torch.tensor(0), "sum")
        self.add_state("weight", torch.tensor(0.0), "sum")
        self.add_state("weighted", torch.tensor(0.0), "sum")

    def _add(self, values: Tensor, weights: Any) -> None:
        if weights is not None:
            weights = check_weights(weights, len(values), some=False)
            self.weight = self.weight + float(weights.sum())
            self.weighted = self.weighted + float((values.cpu() * weights)[weights > 0].sum())
        total, device = values.sum(), self.total.device
        total = total if device_for(total.dtype, device) == device else total.float()
        self.total, self.rows = self.total + total.to(device), self.rows + len(values)

    def compute(self) -> Tensor:
        return self.weighted / self.weight if self.weight else self.total / self.rows


class Coverage(_Mean):
    """The share of targets that lie within their bounds.

    Examples:
        >>> Coverage()(torch.tensor([[0.0, 1.0], [0.0, 1.0]]), torch.tensor([1.0, 2.0]))
        tensor(0.5000)
    """

    higher_is_better, _ZERO = True, 0  # hits are counted exactly

    def update(self, bounds: Tensor, y: Tensor, weights: Tensor | None = None) -> None:
        self._add(covered(bounds, y), weights)


class MeanWidth(_Mean):
    """The mean width of intervals, or total length of sets. It takes y, and ignores it.

    Examples:
        >>> MeanWidth()(torch.tensor([[0.0, 1.0], [0.0, 3.0]]))
        tensor(2.)
    """

    def update(
        self, bounds: Tensor, y: Tensor | None = None, weights: Tensor | None = None
    ) -> None:
        self._add(widths(bounds), weights)


class IntervalScore(_Mean):
    """The mean of the width plus 2 / alpha times the distance by which y is missed.

    Examples:
        >>> IntervalScore(0.1)(torch.tensor([[0.0, 1.0], [0.0, 3.0]]), torch.tensor([2.0, 2.0]))
        tensor(12.)
    """

    def __init__(self, alpha: float = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.alpha = check_alpha(alpha)

    def update(self, bounds: Tensor, y: Tensor, weights: Tensor | None = None) -> None:
        self._add(interval_scores(bounds, y, self.alpha), weights)


def worst_slab_coverage(
    x: Any, bounds: Any, y: Any, *, share: float = 0.1, directions: int = 100, seed: int = 0
) -> float:
    """Coverage in the slab a ≤ v·x ≤ b where it is lowest (Cauchois, Gupta and Duchi 2021).

    The slab is found on a random quarter of the rows and measured on the others, so the search
    does not bias it. The result is NaN if none of them falls in the slab.

    Args:
        x: (n, features) numbers. They are standardised here, and a missing one is the mean.
        bounds: The intervals or sets.
        y: The targets.
        share: The least share of the rows that a slab holds.
        directions: How many random directions v are tried.
        seed: The seed of the directions and of the quarter.

    Examples:
        >>> x, bounds = torch.linspace(0, 1, 1000), torch.tensor([0.0, 0.5]).expand(1000, 2)
        >>> worst_slab_coverage(x, bounds, y=x)
        0.0
    """
    hits, x = covered(bounds, y).cpu(), as_tensor(x, "x").cpu().double()
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or len(x) != len(hits):
        raise InputError(f"x must have shape ({len(hits)}, features), got {tuple(x.shape)}.")
    if not 0 < share <= 1 or directions < 1:
        raise InputError(
            f"share must be in (0, 1] and directions positive, got {share} and {directions}."
        )
    if len(x) < 4:
        return math.nan
    x = x.where(x.isfinite(), torch.nan)
    x = (x - x.nanmean(0)).nan_to_num(0)
    random = torch.Generator().manual_seed(seed)
    vectors = torch.randn(directions, x.shape[1], generator=random, dtype=x.dtype)
    positions = vectors @ (x / x.std(0).clamp(min=1e-300)).T  # (directions, n)
    order = torch.randperm(len(x), generator=random)
    search, others = order[: len(x) // 4], order[len(x) // 4 :]
    best, low, high = worst_slab(positions[:, search], hits[search], math.ceil(share * len(search)))
    inside = (low <= positions[best, others]) & (positions[best, others] <= high)
    return float(hits[others][inside].double().mean())


def worst_slab(positions: Tensor, hits: Tensor, least: int) -> tuple[int, float, float]:
    """The direction and the ends of the run of `least` rows or more with the lowest coverage.

    Dinkelbach's method: find the run that falls furthest short of a rate, which is one running
    maximum; take that run's rate; repeat. It ends in a few rounds, at the exact minimum.
    """
    positions, order = positions.sort(1)
    sums = torch.nn.functional.pad(hits[order].cumsum(1), (1, 0))  # (directions, n + 1)
    counts = torch.arange(sums.shape[1])
    best, first, end = 0, 0, len(hits)
    while True:
        excess = sums * (end - first) - counts * (sums[best, end] - sums[best, first])
        peaks, starts = excess[:, :-least].cummax(1)
        shortfall = excess[:, least:] - peaks
        if shortfall.min() >= 0:
            return best, float(positions[best, first]), float(positions[best, end - 1])
        best, at = divmod(int(shortfall.argmin()), shortfall.shape[1])
        first, end = int(starts[best, at]), at + least


def _pieces(bounds: Any) -> Tensor:
    bounds = as_tensor(bounds, "bounds")
    if bounds.ndim not in (2, 3) or bounds.shape[-1] != 2:
        raise InputError(
            f"bounds must have shape (rows, 2) or (rows, pieces, 2), got {tuple(bounds.shape)}."
        )
    bounds = bounds.to(torch.promote_types(bounds.dtype, torch.float32))
    return bounds[:, None] if bounds.ndim == 2 else bounds


def _aligned(bounds: Any, y: Any) -> tuple[Tensor, Tensor]:
    """The pieces and y as a column, where y is if that can hold their digits."""
    pieces = _pieces(bounds)
    y = check_column(y, "y", len(pieces))
    device = device_for(pieces.dtype, y.device)
    return pieces.to(device), y[:, None].to(device)
