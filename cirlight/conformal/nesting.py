"""The thresholds of strata, nested across alpha.

As alpha falls, a stratum becomes too small for a threshold of its own and joins the pool, and the
pool takes in more strata. Either can lower a threshold. So a small stratum gets the highest one
that it had at any greater alpha. Raising a threshold keeps every guarantee.

Between two such changes a threshold only rises, so only the last alpha before each is looked at.

Two kinds of threshold at a greater alpha than the calibration's own must not decide the interval
at its own: the widest, which only stands in for a pool that is too small, and the infinite one of
a row that outweighs a small stratum. Those are cut down to the threshold at its own alpha.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.common.batch import NO_GROUP
from cirlight.conformal.choice import Choices, Rank, fewest_needed, least_alpha, rank_among
from cirlight.conformal.scores import Scores
from cirlight.conformal.strata import Strata, Stratum
from cirlight.conformal.weighted import places_by_weight


class Candidate(NamedTuple):
    """A threshold that a stratum has at some alpha.

    Attributes:
        among: The places of the scores that it is chosen among, in increasing order.
        place: The one that is chosen without weights; the number of scores if it is infinite.
        stands_in: Whether it is the widest, in place of that of a pool that is too small.
    """

    alpha: float
    among: Tensor
    place: int
    stands_in: bool = False


@dataclass(frozen=True)
class NestedPlaces:
    """The places of the thresholds at `alpha`.

    Attributes:
        own_alpha: That of the calibration.
    """

    choices: Choices
    alpha: float
    own_alpha: float
    confidence: float | None
    _unweighted: dict[Stratum, int] = field(default_factory=dict)

    @property
    def scores(self) -> Scores:
        return self.choices.scores

    def of(self, strata: Strata, weights: Tensor | None) -> Tensor:
        """For each row the place of its threshold, or the number of scores for an infinite one."""
        if weights is not None:
            return self._of_rows(strata.rows(), weights)
        for stratum in strata.distinct:  # one row tells the place of all
            if stratum not in self._unweighted:
                one_row = torch.zeros(1, dtype=torch.int64)
                self._unweighted[stratum] = int(self._of_rows({stratum: one_row}, torch.ones(1)))
        return torch.tensor([self._unweighted[each] for each in strata.distinct])[strata.index]

    def _of_rows(self, rows: Mapping[Stratum, Tensor], weights: Tensor) -> Tensor:
        choice = self.choices.at(self.alpha, self.confidence)
        large = choice.by_stratum
        always_large = self.choices.at(min(self.alpha, self.own_alpha), self.confidence).by_stratum
        places = torch.empty(len(weights), dtype=torch.int64)
        pooled = None
        for stratum, own_rows in rows.items():
            own_weights = weights[own_rows]
            if stratum in large:
                candidate = Candidate(
                    self.alpha, self.scores.by_stratum[stratum], choice.place(stratum)
                )
                places[own_rows] = self._chosen(candidate, own_weights)
            if stratum in always_large:
                continue
            if pooled is None:
                pooled = self._highest(self._pools, weights)
            alone = self._highest(self._last_alone(stratum), own_weights)
            if stratum not in large:
                places[own_rows] = pooled.so_far[own_rows].maximum(alone.so_far)
            if self.alpha > self.own_alpha:
                ceiling = pooled.at_own_alpha[own_rows].maximum(alone.at_own_alpha)
                places[own_rows] = places[own_rows].minimum(ceiling)
        return places

    def _highest(self, candidates: list[Candidate], weights: Tensor) -> "_Highest":
        so_far = torch.zeros(len(weights), dtype=torch.int64)
        at_own_alpha = so_far
        for candidate in candidates:
            chosen = self._chosen(candidate, weights)
            binding = chosen
            if candidate.alpha > self.own_alpha:
                highest_finite = 0 if candidate.stands_in else int(candidate.among[-1])
                binding = chosen.clamp(max=highest_finite)
            if candidate.alpha >= self.own_alpha:
                at_own_alpha = at_own_alpha.maximum(binding)
            if candidate.alpha >= self.alpha:
                so_far = so_far.maximum(chosen if self.alpha > self.own_alpha else binding)
        return _Highest(so_far, at_own_alpha)

    def _chosen(self, candidate: Candidate, weights: Tensor) -> Tensor:
        if self.scores.weights is None:
            return torch.full((len(weights),), candidate.place)
        chosen = places_by_weight(self.scores, candidate.among, candidate.alpha, weights)
        return chosen.clamp(min=candidate.place) if candidate.stands_in else chosen

    def _last_alone(self, stratum: Stratum) -> list[Candidate]:
        """At the least alpha that a stratum is large enough for, it needs its highest score."""
        if stratum not in self._counts:
            return []
        among = self.scores.by_stratum[stratum]
        return [Candidate(self._least_alpha(self._counts[stratum]), among, int(among[-1]))]

    @cached_property
    def _pools(self) -> list[Candidate]:
        """The pool before each of its changes, and at `alpha` and `own_alpha`."""
        least = min(self.alpha, self.own_alpha)
        count_of_score = torch.zeros(len(self.scores), dtype=torch.int64)
        for stratum, count in self._counts.items():
            count_of_score[self.scores.by_stratum[stratum]] = count

        def pool_at(alpha: float) -> Tensor:
            fewest = fewest_needed(self.scores, alpha, self.confidence)
            return (count_of_score <= fewest).nonzero()[:, 0]

        # The pool changes when a stratum joins it, and when it becomes too small itself.
        before_joining = {self._least_alpha(count - 1) for count in set(self._counts.values())}
        alphas = {self.alpha, self.own_alpha, *(a for a in before_joining if least < a < 1)}
        counts = {self._rank(pool_at(alpha), alpha).count for alpha in alphas}
        alphas |= {a for a in map(self._least_alpha, counts) if least < a < 1}
        return [self._pooled(pool_at(alpha), alpha) for alpha in alphas]

    def _pooled(self, pool: Tensor, alpha: float) -> Candidate:
        place = self._rank(pool, alpha).place
        if place is not None:
            return Candidate(alpha, pool, place)
        choice = self.choices.at(alpha, self.confidence)
        widest = len(self.scores) if choice.overall.place is None else choice.widest
        return Candidate(alpha, torch.arange(len(self.scores)), widest, stands_in=True)

    @cached_property
    def _counts(self) -> dict[Stratum, int]:
        """The rows, or units, of each stratum that can have a threshold of its own."""
        return {
            stratum: self._rank(places, self.alpha).count
            for stratum, places in self.scores.by_stratum.items()
            if stratum.group != NO_GROUP
        }

    def _rank(self, places: Tensor, alpha: float) -> Rank:
        return rank_among(self.scores, places, alpha, self.confidence)

    def _least_alpha(self, count: int) -> float:
        return least_alpha(self.scores, count, self.confidence)


class _Highest(NamedTuple):
    """For each row, the highest place of some candidates: down to `alpha`, and to `own_alpha`."""

    so_far: Tensor
    at_own_alpha: Tensor
