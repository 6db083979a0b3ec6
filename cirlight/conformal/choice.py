"""Which of the sorted scores is the threshold: for all rows, and for each stratum."""

import math
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.common.batch import NO_GROUP
from cirlight.conformal import ranks
from cirlight.conformal.scores import Scores
from cirlight.conformal.strata import Stratum

# A sum of shares of units that falls short of its aim by this part of it has only been rounded.
SUM_TOLERANCE = 1e-12
# A caller may ask for ever new alphas. Past this many, what is remembered of them is dropped.
MOST_REMEMBERED = 1000


class Rank(NamedTuple):
    """A threshold that was chosen among some of the scores.

    Attributes:
        place: Its index among all the sorted scores; None if the threshold is infinite.
        count: How many rows it was chosen among, or how many units if there are any.
    """

    place: int | None
    count: int  # type: ignore[assignment]  # it hides tuple.count


class Ranks(NamedTuple):
    """The thresholds at one alpha and confidence.

    Attributes:
        overall: That of all rows.
        by_stratum: Those of the strata that are large enough to have one.
        pooled: That of the small strata together, which new strata get too.
        pool: The places of the small strata's scores, in increasing order.
        widest: The place that stands in for `pooled` where that is infinite.
    """

    overall: Rank
    by_stratum: dict[Stratum, Rank]
    pooled: Rank
    pool: Tensor
    widest: int

    def place(self, stratum: Stratum) -> int:
        """The place of the threshold that this stratum's rows get."""
        place = self.by_stratum.get(stratum, self.pooled).place
        return self.widest if place is None else place

    def gets_widest(self, stratum: Stratum) -> bool:
        """Whether it is too small for a threshold, even together with the other small strata."""
        return stratum not in self.by_stratum and self.pooled.place is None


class Choices:
    """The ranks of some scores at any alpha and confidence. Each is worked out once."""

    def __init__(self, scores: Scores) -> None:
        self.scores = scores
        self._remembered: dict[tuple[float, float | None], Ranks] = {}

    def at(self, alpha: float, confidence: float | None) -> Ranks:
        choice = self._remembered.get((alpha, confidence))
        if choice is None:
            if len(self._remembered) > MOST_REMEMBERED:
                self._remembered.clear()
            choice = choose(self.scores, alpha, confidence)
            self._remembered[alpha, confidence] = choice
        return choice


def choose(scores: Scores, alpha: float, confidence: float | None) -> Ranks:
    """Rank the scores of all rows, of each stratum, and of the small strata together."""
    ranks.check_alpha(alpha)  # it may have been set on a head directly
    fewest = fewest_needed(scores, alpha, confidence)
    by_stratum = {}
    small = [torch.empty(0, dtype=torch.int64)]
    for stratum, places in scores.by_stratum.items():
        if stratum.group == NO_GROUP:
            small.append(places)
            continue
        rank = rank_among(scores, places, alpha, confidence)
        if rank.place is not None:
            by_stratum[stratum] = rank
        # A new row is in a small stratum if that, with the row, has at most `fewest`. The rows
        # that it is exchangeable with are those of all strata of that size, so `<=` is exact.
        if rank.count <= fewest:
            small.append(places)

    overall = rank_among(scores, torch.arange(len(scores)), alpha, confidence)
    pool = torch.cat(small).sort().values
    thresholds = [rank.place or 0 for rank in (overall, *by_stratum.values())]
    widest = max(thresholds + pool[-1:].tolist())
    return Ranks(overall, by_stratum, rank_among(scores, pool, alpha, confidence), pool, widest)


def places_for(scores: Scores, choice: Ranks, stratum: Stratum | None) -> Tensor:
    """The places of the scores that a new row of this stratum is compared with."""
    if stratum is None or choice.gets_widest(stratum):
        return torch.arange(len(scores))
    if stratum in choice.by_stratum:
        return scores.by_stratum[stratum]
    return choice.pool


def effective_rows(weights: Tensor) -> float:
    """How many rows of equal weight would tell as much as these (n,): (Σ w)² / Σ w² (Kish)."""
    weights = weights / weights.max()
    return float(weights.sum().square() / weights.square().sum())


def fewest_needed(scores: Scores, alpha: float, confidence: float | None) -> int:
    """The fewest rows, or units, that give a finite threshold."""
    if scores.units is not None and confidence is not None:
        confidence = _confidence_for_units(confidence)
    return ranks.rows_needed(alpha, confidence)


def least_alpha(scores: Scores, count: int, confidence: float | None) -> float:
    """The least alpha at which `count` rows, or units, give a finite threshold; 1 if none does."""
    if scores.units is not None and confidence is not None:
        confidence = _confidence_for_units(confidence)
    return ranks.least_alpha(count, confidence)


def rank_among(scores: Scores, places: Tensor, alpha: float, confidence: float | None) -> Rank:
    """The threshold among the scores at these increasing `places`."""
    if scores.units is not None:
        return _rank_among_units(scores.units[places], places, alpha, confidence)
    count = len(places)
    r = ranks.rank(count, alpha, confidence)
    return Rank(int(places[r - 1]) if r <= count else None, count)


def _rank_among_units(
    units: Tensor, places: Tensor, alpha: float, confidence: float | None
) -> Rank:
    """Each unit has a weight of 1, which its rows share (Lee, Barber and Willett 2023).

    The threshold is the first score at which the weights reach (1 - alpha)(units + 1).
    """
    _, unit_index, unit_sizes = units.unique(return_inverse=True, return_counts=True)
    count = len(unit_sizes)
    if confidence is None:
        wanted = (1 - ranks.decimal(alpha)) * (count + 1)
    else:
        wanted = Fraction(ranks.rank(count, alpha, _confidence_for_units(confidence)))
    if wanted > count:
        return Rank(None, count)
    reached = unit_sizes[unit_index].double().reciprocal().cumsum(0)
    falling_short = int((reached < float(wanted) * (1 - SUM_TOLERANCE)).sum())
    return Rank(int(places[min(falling_short, len(places) - 1)]), count)


def _confidence_for_units(confidence: float) -> float:
    """A unit is covered in part, and e times the binomial tail bounds that (Bentkus 2004)."""
    return 1 - (1 - confidence) / math.e
