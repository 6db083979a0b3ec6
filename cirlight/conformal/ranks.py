"""Which order statistic of the scores is the threshold, and what coverage that buys."""

import math
from bisect import bisect_left
from fractions import Fraction
from functools import lru_cache
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from cirlight.errors import InputError


def decimal(value: float) -> Fraction:
    """The decimal that was typed, not the binary float nearest to it.

    >>> decimal(0.18)
    Fraction(9, 50)
    """
    return Fraction(repr(value))


def as_float(value: Any, name: str) -> float:
    """A Python float with the digits of `value`, which may be a NumPy or torch scalar."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item() if value.dtype == torch.float64 else float(f"{value.item():.7g}")
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be one number, got {value!r}.")
    return float(value) if isinstance(value, Fraction) else float(str(value))


def as_share(value: Any, name: str) -> float:
    """The short decimal that `value` misses by a rounding error, or else `value`.

    >>> as_share(1 - 0.9, "alpha"), as_share(1 - torch.tensor(0.9), "alpha"), as_share(1e-20, "")
    (0.1, 0.1, 1e-20)
    """
    share = as_float(value, name)
    places, error = (4, 2e-7) if "32" in str(getattr(value, "dtype", "")) else (10, 1e-15)
    short = round(share, places)
    return short if 0 < short < 1 and abs(short - share) <= error else share


def check_alpha(value: Any) -> float:
    """`value` as a miscoverage in (0, 1)."""
    alpha = as_share(value, "alpha")
    if not 0 < alpha < 1:
        coverage = alpha if 50 <= alpha < 100 else 90
        raise InputError(
            f"alpha must lie strictly between 0 and 1, got {alpha:g}. It is the miscoverage, the "
            f"share of misses: for {coverage:g}% coverage use alpha={1 - coverage / 100:g}."
        )
    return alpha


def anchor_size(alpha: float, rate: float, bins: int) -> int:
    """The number of bins in the anchor, ⌈rate (1 - alpha) T⌉ and at least 1."""
    return max(1, math.ceil(decimal(rate) * (1 - decimal(alpha)) * bins))


@lru_cache(maxsize=4096)
def rank(rows: int, alpha: float, confidence: float | None = None) -> int:
    """The rank r of the threshold among `rows` scores; above `rows` when none is high enough.

    r = ⌈(1 - alpha)(rows + 1)⌉. With `confidence`, r also satisfies
    P(Binomial(rows, 1 - alpha) < r) ≥ confidence (Vovk 2012).

    >>> rank(149, 0.18), rank(1000, 0.1), rank(1000, 0.1, confidence=0.95)
    (123, 901, 916)
    """
    marginal = math.ceil((1 - decimal(alpha)) * (rows + 1))
    if confidence is None:
        return marginal
    first, cdf = _binomial_cdf(rows, 1 - alpha)
    return max(marginal, min(rows, first + int((cdf < confidence - 1e-12).sum())) + 1)


def rows_needed(alpha: float, confidence: float | None = None) -> int:
    """The fewest calibration rows that give a finite threshold.

    >>> rows_needed(0.1), rows_needed(0.1, confidence=0.95)
    (9, 29)
    """
    marginal = math.ceil(1 / decimal(alpha)) - 1
    if confidence is None:
        return marginal
    return max(marginal, math.ceil(math.log1p(-confidence) / math.log1p(-alpha) - 1e-9))


def beta_quantile(level: float, a: int, b: int) -> float:
    """A quantile of Beta(a, b), the law of the coverage at rank a among a + b - 1 scores."""
    if a == 0 or b == 0:
        return float(b == 0)
    grid = 2**24

    def cdf(step: int) -> float:
        first, binomial = _binomial_cdf(a + b - 1, (step + 0.5) / grid)
        return 1 - float(binomial[min(a - 1 - first, len(binomial) - 1)]) if a > first else 1.0

    return bisect_left(range(grid), level, key=cdf) / grid


def chance_of_covering_at_most(covered: int, tested: int, r: int, calibrated: int) -> float:
    """The chance that rank `r` of `calibrated` scores covers at most `covered` of `tested` rows.

    It counts the luck of both samples: for exchangeable rows, this is the chance that the
    r + covered smallest of all the scores include r calibration scores or more.
    """
    if r > calibrated:
        return float(covered == tested)
    drawn = r + covered
    own = torch.arange(r, min(calibrated, drawn) + 1, dtype=torch.float64)
    ways = _log_choose(calibrated, own) + _log_choose(tested, drawn - own)
    total = _log_choose(calibrated + tested, own.new_tensor(drawn))
    return min(1.0, float((ways - total).exp().sum()))


def _binomial_cdf(trials: int, p: float) -> tuple[int, Tensor]:
    """The first count with any mass to speak of, and the distribution function from there."""
    reach = 12 * math.sqrt(trials * p * (1 - p)) + 40
    first, last = max(0, int(trials * p - reach)), min(trials, int(trials * p + reach))
    counts = torch.arange(first, last + 1, dtype=torch.float64)
    mass = _log_choose(trials, counts) + counts.xlogy(p) + (trials - counts).xlogy(1 - p)
    return first, mass.softmax(0).cumsum(0)


def _log_choose(n: int, k: Tensor) -> Tensor:
    return math.lgamma(n + 1) - (k + 1).lgamma() - (n - k + 1).lgamma()
