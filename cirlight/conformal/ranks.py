"""Which order statistic of the scores is the threshold, and what coverage that buys."""

import math
from bisect import bisect_left
from fractions import Fraction
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cirlight.errors import InputError

# A float32 holds about this many significant digits.
FLOAT32_DIGITS = 7
# Exact ties in the binomial law must not be lost to rounding: in a probability, and in a count.
PROBABILITY_TOLERANCE = 1e-12
COUNT_TOLERANCE = 1e-9
# A quantile of the beta law is searched for among this many evenly spaced values.
BETA_GRID = 2**24
# A binomial law is summed only near its mean: within this many standard deviations, plus this many
# counts for a law whose deviation is tiny. The mass further out is negligible.
BINOMIAL_DEVIATIONS = 12
BINOMIAL_EXTRA_COUNTS = 40


class Rounding(NamedTuple):
    """What counts as a rounding error: missing a decimal of so many `places` by `error` or less."""

    places: int
    error: float


# Users write alpha as 1 - 0.9, which gives 0.09999999999999998. Each error allows for one or two
# such subtractions in its dtype.
FLOAT32_ROUNDING = Rounding(places=4, error=2e-7)
FLOAT64_ROUNDING = Rounding(places=10, error=1e-15)


def decimal(value: float) -> Fraction:
    """The decimal that was typed, not the binary float nearest to it.

    >>> decimal(0.18)
    Fraction(9, 50)
    """
    return Fraction(repr(value))


def as_float(value: Any, name: str) -> float:
    """A Python float with the digits of `value`, which may be a NumPy or torch scalar."""
    if isinstance(value, Tensor) and value.numel() == 1:
        exact = value.dtype == torch.float64
        value = value.item() if exact else float(f"{value.item():.{FLOAT32_DIGITS}g}")
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be one number, got {value!r}.")
    if isinstance(value, Fraction):
        return float(value)
    return float(str(value))  # a NumPy float32 prints the digits that were typed


def without_rounding_error(value: Any, name: str) -> float:
    """The short decimal in (0, 1) that `value` misses by a rounding error, or else `value`.

    >>> shares = [1 - 0.9, 1 - torch.tensor(0.9), 1e-20]
    >>> [without_rounding_error(share, "alpha") for share in shares]
    [0.1, 0.1, 1e-20]
    """
    share = as_float(value, name)
    is_float32 = "32" in str(getattr(value, "dtype", ""))
    rounding = FLOAT32_ROUNDING if is_float32 else FLOAT64_ROUNDING
    short = round(share, rounding.places)
    if 0 < short < 1 and abs(short - share) <= rounding.error:
        return short
    return share


def check_alpha(value: Any) -> float:
    """`value` as a miscoverage in (0, 1)."""
    alpha = without_rounding_error(value, "alpha")
    if not 0 < alpha < 1:
        looks_like_percent = 50 <= alpha < 100
        coverage = alpha if looks_like_percent else 90
        raise InputError(
            f"alpha must lie strictly between 0 and 1, got {alpha:g}. It is the miscoverage, the "
            f"share of misses: for {coverage:g}% coverage use alpha={1 - coverage / 100:g}."
        )
    return alpha


def check_confidence(value: Any) -> float | None:
    """`value` as a share in (0, 1), unless it is None."""
    if value is None:
        return None
    confidence = without_rounding_error(value, "confidence")
    if not 0 < confidence < 1:
        raise InputError(
            f"confidence must lie strictly between 0 and 1, like 0.95, got {confidence:g}."
        )
    return confidence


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
    binomial_quantile = first + int((cdf < confidence - PROBABILITY_TOLERANCE).sum())
    return max(marginal, min(rows, binomial_quantile) + 1)


def rows_needed(alpha: float, confidence: float | None = None) -> int:
    """The fewest calibration rows that give a finite threshold.

    n = ⌈1 / alpha⌉ - 1. With `confidence`, n also satisfies (1 - alpha)ⁿ ≤ 1 - confidence.

    >>> rows_needed(0.1), rows_needed(0.1, confidence=0.95)
    (9, 29)
    """
    marginal = math.ceil(1 / decimal(alpha)) - 1
    if confidence is None:
        return marginal
    confident = math.log1p(-confidence) / math.log1p(-alpha)
    return max(marginal, math.ceil(confident - COUNT_TOLERANCE))


@lru_cache(maxsize=4096)
def least_alpha(rows: int, confidence: float | None = None) -> float:
    """The reverse of `rows_needed`. It is 1 for no rows.

    >>> least_alpha(9), rows_needed(least_alpha(2))
    (0.1, 2)
    """
    if rows == 0:
        return 1.0
    alpha = 1 / (rows + 1)
    if decimal(alpha) * (rows + 1) < 1:  # it was rounded down
        alpha = math.nextafter(alpha, 1)
    if confidence is None:
        return alpha
    return max(alpha, -math.expm1(math.log1p(-confidence) / rows))


@lru_cache(maxsize=1024)
def beta_quantile(level: float, a: int, b: int) -> float:
    """A quantile of Beta(a, b), the law of the coverage at rank a among a + b - 1 scores."""
    if b == 0:
        return 1.0
    if a == 0:
        return 0.0

    def cdf(step: int) -> float:
        """P(Beta(a, b) ≤ p) = P(Binomial(a + b - 1, p) ≥ a), at the middle of a grid step."""
        first, binomial = _binomial_cdf(a + b - 1, (step + 0.5) / BETA_GRID)
        if a <= first:
            return 1.0
        return 1 - float(binomial[min(a - 1 - first, len(binomial) - 1)])

    return bisect_left(range(BETA_GRID), level, key=cdf) / BETA_GRID


def chance_of_covering_at_most(covered: int, tested: int, r: int, calibrated: int) -> float:
    """The chance that rank `r` of `calibrated` scores covers at most `covered` of `tested` rows.

    It allows for the noise of both samples: for exchangeable rows, this is the chance that the
    r + covered smallest of all the scores include r calibration scores or more.
    """
    if r > calibrated:
        return 1.0 if covered == tested else 0.0
    drawn = r + covered
    from_calibration = torch.arange(r, min(calibrated, drawn) + 1, dtype=torch.float64)
    from_test = drawn - from_calibration
    log_ways = _log_choose(calibrated, from_calibration) + _log_choose(tested, from_test)
    log_total = _log_choose(calibrated + tested, from_test.new_tensor(drawn))
    return min(1.0, float((log_ways - log_total).exp().sum()))


def _binomial_cdf(trials: int, p: float) -> tuple[int, Tensor]:
    """The first count with any mass to speak of, and the distribution function from there."""
    mean = trials * p
    reach = BINOMIAL_DEVIATIONS * math.sqrt(mean * (1 - p)) + BINOMIAL_EXTRA_COUNTS
    first = max(0, int(mean - reach))
    last = min(trials, int(mean + reach))
    counts = torch.arange(first, last + 1, dtype=torch.float64)
    log_mass = _log_choose(trials, counts) + counts.xlogy(p) + (trials - counts).xlogy(1 - p)
    return first, log_mass.softmax(0).cumsum(0)


def _log_choose(n: int, k: Tensor) -> Tensor:
    return math.lgamma(n + 1) - (k + 1).lgamma() - (n - k + 1).lgamma()
