"""How good intervals are: coverage, width, interval score and worst-slab coverage.

`bounds` is (n, 2), or (n, pieces, 2) for sets, with NaN after each row's last piece. `y` and
`weights` are (n,). Each may be a tensor, an array or a list.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from cirlight.common.tensors import device_for
from cirlight.conformal.inputs import as_tensor, check_column, check_weights
from cirlight.conformal.ranks import check_alpha
from cirlight.errors import InputError

# One row in this many is used to search for the worst slab, and the others to measure it.
SEARCH_ONE_IN = 4
# A constant column has no spread, and is divided by this in place of 0.
MIN_SPREAD = 1e-300


def covered(bounds: Any, y: Any) -> Tensor:
    """(n,) whether each y lies in its closed interval or set."""
    pieces, y = _pieces_and_targets(bounds, y)
    lower, upper = pieces.unbind(2)
    return ((lower <= y) & (y <= upper)).any(1)


def widths(bounds: Any) -> Tensor:
    """(n,) the width of each interval, or the total length of each set."""
    lower, upper = _as_pieces(bounds).unbind(2)
    return (upper - lower).nansum(1)


def interval_scores(bounds: Any, y: Any, alpha: float) -> Tensor:
    """(n,) the width, plus 2 / alpha times the distance to the nearest piece (Winkler 1972)."""
    pieces, y = _pieces_and_targets(bounds, y)
    lower, upper = pieces.unbind(2)
    distances = torch.maximum(lower - y, y - upper).clamp(min=0)  # (n, pieces)
    nearest = distances.nan_to_num(nan=torch.inf, posinf=torch.inf).amin(1)
    return widths(pieces) + 2 / alpha * nearest


def misses_as_target(bounds: Sequence[Tensor], y: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """From those of several targets to bounds and a target that is covered where they all are.

    That target is the (n,) number of misses, or NaN where a row lacks one. Its bounds are 0 and 0.
    """
    misses = torch.zeros(len(y[0]))
    for own_bounds, target_y in zip(bounds, y, strict=True):
        missed = ~covered(own_bounds, target_y.nan_to_num(0)).cpu()
        misses += missed.float().masked_fill(target_y.isnan().cpu(), torch.nan)
    return torch.zeros(len(misses), 1, 2), misses


class _Mean(Metric):
    """The mean of one value a row, over all batches and processes.

    Attributes:
        total, rows: The sum of the values that came without weights, and their number.
            Beside weighted rows, each of these has a weight of 1.
        weighted, weight: Σ w · value and Σ w, over the batches that came with weights w.
    """

    higher_is_better = False
    full_state_update = False
    _EMPTY_TOTAL: ClassVar[float] = 0.0

    total: Tensor
    rows: Tensor
    weight: Tensor
    weighted: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.tensor(self._EMPTY_TOTAL), "sum")
        self.add_state("rows", torch.tensor(0), "sum")
        self.add_state("weight", torch.tensor(0.0), "sum")
        self.add_state("weighted", torch.tensor(0.0), "sum")

    def _add(self, values: Tensor, weights: Any) -> None:
        if weights is not None:
            weights = check_weights(weights, len(values), some=False)
            # An infinite value of weight 0 gives NaN, so it is left out.
            products = (values.cpu() * weights)[weights > 0]
            self.weight = self.weight + float(weights.sum())
            self.weighted = self.weighted + float(products.sum())
            return
        total = values.sum()
        device = self.total.device
        if device_for(total.dtype, device) != device:  # it has no float64
            total = total.float()
        self.total = self.total + total.to(device)
        self.rows = self.rows + len(values)

    def compute(self) -> Tensor:
        if self.weight:
            return (self.weighted + self.total) / (self.weight + self.rows)
        return self.total / self.rows


class Coverage(_Mean):
    """The share of targets that lie within their bounds.

    Examples:
        >>> Coverage()(torch.tensor([[0.0, 1.0], [0.0, 1.0]]), torch.tensor([1.0, 2.0]))
        tensor(0.5000)
    """

    higher_is_better = True
    _EMPTY_TOTAL = 0  # an integer, so that hits are counted exactly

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
    hits = covered(bounds, y).cpu()
    x = as_tensor(x, "x").cpu().double()
    if x.ndim == 1:
        x = x[:, None]
    if x.ndim != 2 or len(x) != len(hits):
        raise InputError(f"x must have shape ({len(hits)}, features), got {tuple(x.shape)}.")
    if not 0 < share <= 1 or directions < 1:
        raise InputError(
            f"share must be in (0, 1] and directions positive, got {share} and {directions}."
        )
    if len(x) < SEARCH_ONE_IN:
        return math.nan

    generator = torch.Generator().manual_seed(seed)
    vectors = torch.randn(directions, x.shape[1], generator=generator, dtype=x.dtype)
    positions = vectors @ _standardised(x).T  # (directions, n)
    shuffled = torch.randperm(len(x), generator=generator)
    searched, measured = shuffled.tensor_split([len(x) // SEARCH_ONE_IN])

    min_rows = math.ceil(share * len(searched))
    slab = worst_slab(positions[:, searched], hits[searched], min_rows)
    along = positions[slab.direction, measured]
    inside = (slab.low <= along) & (along <= slab.high)
    return float(hits[measured][inside].double().mean())


class Slab(NamedTuple):
    """The rows whose position along the direction of this number lies in [low, high]."""

    direction: int
    low: float
    high: float


def worst_slab(positions: Tensor, hits: Tensor, min_rows: int) -> Slab:
    """Of all slabs that hold `min_rows` rows or more, the one with the lowest coverage.

    Along a direction, a slab is a run of the sorted rows. Dinkelbach's method finds the run whose
    hits fall furthest short of some coverage, takes the coverage of that run, and repeats. It ends
    in a few rounds, at the exact minimum.

    Args:
        positions: (directions, n) where each row lies along each direction.
        hits: (n,) whether each row was covered.
        min_rows: At least 1.
    """
    positions, order = positions.sort(1)
    hits_before = torch.nn.functional.pad(hits[order].cumsum(1), (1, 0))  # (directions, n + 1)
    rows_before = torch.arange(len(hits) + 1)

    # The worst run so far is [start, end) along `direction`. At first it holds all rows.
    direction = 0
    start = 0
    end = len(hits)
    while True:
        run_rows = end - start
        run_hits = hits_before[direction, end] - hits_before[direction, start]
        # The hits beyond those that the run's coverage would give, times run_rows to stay whole.
        surplus_before = hits_before * run_rows - rows_before * run_hits
        # A run [a, b) has surplus_before[b] - surplus_before[a], so for each end b the worst
        # start is at the running maximum. Column j is for the runs that end at j + min_rows.
        peaks, worst_starts = surplus_before[:, :-min_rows].cummax(1)
        surplus = surplus_before[:, min_rows:] - peaks
        if surplus.min() >= 0:
            along = positions[direction]
            return Slab(direction, low=float(along[start]), high=float(along[end - 1]))
        direction, column = divmod(int(surplus.argmin()), surplus.shape[1])
        start = int(worst_starts[direction, column])
        end = column + min_rows


def _standardised(x: Tensor) -> Tensor:
    """(n, features) with mean 0 and deviation 1. A value that is not finite becomes the mean."""
    x = x.where(x.isfinite(), torch.nan)
    centred = (x - x.nanmean(0)).nan_to_num(0)
    return centred / centred.std(0).clamp(min=MIN_SPREAD)


def _as_pieces(bounds: Any) -> Tensor:
    """Intervals or sets as (n, pieces, 2), in float32 or better."""
    bounds = as_tensor(bounds, "bounds")
    if bounds.ndim not in (2, 3) or bounds.shape[-1] != 2:
        raise InputError(
            f"bounds must have shape (rows, 2) or (rows, pieces, 2), got {tuple(bounds.shape)}."
        )
    bounds = bounds.to(torch.promote_types(bounds.dtype, torch.float32))
    return bounds[:, None] if bounds.ndim == 2 else bounds


def _pieces_and_targets(bounds: Any, y: Any) -> tuple[Tensor, Tensor]:
    """(n, pieces, 2) and (n, 1), on y's device, or on the CPU if that cannot hold the pieces."""
    pieces = _as_pieces(bounds)
    y = check_column(y, "y", len(pieces))
    device = device_for(pieces.dtype, y.device)
    return pieces.to(device), y[:, None].to(device)
