"""Which of the sorted scores is the threshold: for all rows, and for each group."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.conformal import ranks
from cirlight.conformal.scores import Scores

# The label of rows that belong to no known group. It never gets a threshold of its own.
NO_GROUP = torch.iinfo(torch.int64).min


class Pick(NamedTuple):
    """A threshold's place among the scores, None if infinite, and its count of rows or units."""

    place: int | None
    among: int


class Choice(NamedTuple):
    """The thresholds at one alpha and confidence.

    Attributes:
        overall: That of all rows.
        own: Those of the groups that are large enough.
        shared: That of the other groups together.
        widest: The place that stands in for `shared` where that is infinite.
        pool: The places of the scores of `shared`.
    """

    overall: Pick
    own: dict[int, Pick]
    shared: Pick
    widest: int
    pool: Tensor

    def place(self, label: int) -> int:
        place = self.own.get(label, self.shared).place
        return self.widest if place is None else place


def choose(scores: Scores, alpha: float, confidence: float | None) -> Choice:
    finite = len(scores) - bool(scores.sizes[-1].isinf())

    def pick(members: Tensor) -> Pick:
        place, count = _pick(scores, members, alpha, _surety(scores, confidence))
        return Pick(place if place is not None and place < finite else None, count)

    least = needed(scores, alpha, confidence)
    picks = {label: pick(members) for label, members in scores.by_group.items()}
    own = {k: found for k, found in picks.items() if k != NO_GROUP and found.place is not None}
    # A new row is in a small group if that group, with the row, has at most `least`. The rows
    # that it is exchangeable with are those of all groups of that size, so `<=` is exact.
    small = [scores.by_group[k] for k, p in picks.items() if k == NO_GROUP or p.among <= least]
    pool = torch.cat([torch.empty(0, dtype=torch.int64), *small]).sort().values
    overall = pick(torch.arange(len(scores)))
    places = [found.place or 0 for found in (overall, *own.values())]
    return Choice(overall, own, pick(pool), max(places + pool[pool < finite][-1:].tolist()), pool)


def members_of(scores: Scores, choice: Choice, label: int | None) -> Tensor:
    """The places of the scores that speak for this group; all, if it and the small ones are few."""
    if label in choice.own:
        return scores.by_group[label]
    return (
        choice.pool
        if label is not None and choice.shared.place is not None
        else torch.arange(len(scores))
    )


def weighted(scores: Scores, members: Tensor, alpha: float, weights: Tensor) -> Tensor:
    """For new rows with these weights, the threshold's place; past the last if it is infinite.

    It is the least score at which the weights reach 1 - alpha of all, the new row's included
    (Tibshirani, Barber, Candès and Ramdas 2019).
    """
    assert scores.weights is not None
    unit = scores.weights.max()  # equal weights become exactly 1
    reached = (scores.weights[members] / unit).cumsum(0)
    wanted = float(1 - ranks.decimal(alpha)) * (reached[-1] + weights / unit) * (1 - 1e-13)
    found = torch.searchsorted(reached, wanted.clamp(min=1e-300))
    return torch.cat([members, torch.tensor([len(scores)])])[found]


def effective_rows(weights: Tensor) -> float:
    """How many rows of equal weight would tell as much (Kish)."""
    weights = weights / weights.max()
    return float(weights.sum().square() / weights.square().sum())


def needed(scores: Scores, alpha: float, confidence: float | None) -> int:
    """The fewest rows, or units, that give a finite threshold."""
    return ranks.rows_needed(alpha, _surety(scores, confidence))


def _pick(scores: Scores, members: Tensor, alpha: float, confidence: float | None) -> Pick:
    """Each unit has a weight of 1, which its rows share (Lee, Barber and Willett 2023)."""
    if scores.units is None:
        r = ranks.rank(len(members), alpha, confidence)
        return Pick(int(members[r - 1]) if r <= len(members) else None, len(members))
    _, unit, rows = scores.units[members].unique(return_inverse=True, return_counts=True)
    count = len(rows)
    wanted = (1 - ranks.decimal(alpha)) * (count + 1)
    if confidence is not None:
        wanted = ranks.rank(count, alpha, confidence)  # type: ignore[assignment]
    if wanted > count:
        return Pick(None, count)
    reached = rows[unit].double().reciprocal().cumsum(0)
    below = int((reached < float(wanted) * (1 - 1e-12)).sum())
    return Pick(int(members[min(below, len(members) - 1)]), count)


def _surety(scores: Scores, confidence: float | None) -> float | None:
    """A unit is covered in part, and e times the binomial tail bounds that (Bentkus 2004)."""
    if confidence is None or scores.units is None:
        return confidence
    return 1 - (1 - confidence) / math.e
