"""What a model is asked for, and what it answers."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import polars as pl
import torch
from torch import Tensor

from cirlight.model.quantile_levels import quantiles_from, sides_for

Item = TypeVar("Item")
Result = TypeVar("Result")
Join = Callable[[list[Tensor]], Tensor]


class Map(Protocol):
    """Python's `map`, or one like it that shares the items between processes."""

    def __call__(
        self, work: Callable[[Item], Result], items: Iterable[Item], /
    ) -> Iterable[Result]: ...


class IntervalRequest(NamedTuple):
    """Intervals at one alpha.

    Attributes:
        side: "upper" or "lower", for that bound alone.
        baseline: Whether they are CQR's, which the report compares with.
        joint: Whether a row is missed if any one of its several targets is.
    """

    alpha: float
    side: str | None = None
    baseline: bool = False
    joint: bool = False


class Query(NamedTuple):
    """All that is wanted for each row, besides its median.

    Attributes:
        requests: The intervals.
        sets: Whether bounds come as (n, pieces, 2), with NaN after each row's last piece.
        above: Values whose chance of being exceeded is wanted: each a number, or one a row.
        lead: For a backtest, how many steps each target is held back.
        levels: Those of the calibrated quantiles that are wanted.
    """

    requests: Sequence[IntervalRequest] = ()
    sets: bool = False
    above: Sequence[Any] = ()
    lead: int | None = None
    levels: Sequence[float] = ()

    @property
    def all_requests(self) -> list[IntervalRequest]:
        """The intervals, and then the one-sided bounds that the quantiles are made from."""
        sides = [IntervalRequest(alpha, side) for alpha, side in sides_for(self.levels)]
        return [*self.requests, *sides]

    @property
    def alphas(self) -> list[float]:
        """All that each target's calibration rows must support, each once."""
        return list(dict.fromkeys(each.alpha for each in self.all_requests if not each.joint))

    @property
    def joint_alphas(self) -> list[float]:
        """The same for the rows that have all of several targets."""
        return list(dict.fromkeys(each.alpha for each in self.requests if each.joint))

    def answer(self, prediction: "Prediction") -> "Prediction":
        """From a prediction with the bounds of `all_requests`."""
        count = len(self.requests)
        quantiles = quantiles_from(self.levels, prediction.median, prediction.bounds[count:])
        return prediction._replace(bounds=prediction.bounds[:count], quantiles=quantiles)


class Prediction(NamedTuple):
    """The answer to a `Query`, for n rows. With several targets, they are every tensor's axis 1.

    Attributes:
        median: (n,)
        bounds: For each request, (n, 2) bounds or (n, pieces, 2) sets.
        probabilities: For each value in `above`, (n,) chances.
        quantiles: For each level, (n,) quantiles.
    """

    median: Tensor
    bounds: list[Tensor]
    probabilities: list[Tensor]
    quantiles: Sequence[Tensor] = ()

    @classmethod
    def joined(cls, blocks: Sequence["Prediction"], join: Join = torch.cat) -> "Prediction":
        """Their rows one after the other; or with `join_targets`, their targets side by side."""
        if len(blocks) == 1:
            return blocks[0]
        return cls(
            join([block.median for block in blocks]),
            _join_each([block.bounds for block in blocks], join),
            _join_each([block.probabilities for block in blocks], join),
            _join_each([block.quantiles for block in blocks], join),
        )

    def by_target(self) -> list["Prediction"]:
        """Each target's own, without the axis of targets."""
        if self.median.ndim == 1:
            return [self]
        targets = range(self.median.shape[1])
        return [self.apply(partial(torch.select, dim=1, index=target)) for target in targets]

    def apply(self, change: Callable[[Tensor], Tensor]) -> "Prediction":
        """With `change` made to each tensor, such as `Tensor.cpu`."""
        return Prediction(
            change(self.median),
            [change(bounds) for bounds in self.bounds],
            [change(chances) for chances in self.probabilities],
            [change(values) for values in self.quantiles],
        )


class PredictedBlock(NamedTuple):
    """Some rows of a table: their raw features, the columns to copy, and their prediction."""

    x: Tensor
    kept: pl.DataFrame
    prediction: Prediction


def _join_each(lists: Sequence[Sequence[Tensor]], join: Join) -> list[Tensor]:
    return [join(list(parts)) for parts in zip(*lists, strict=True)]
