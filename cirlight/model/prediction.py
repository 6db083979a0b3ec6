"""What a model is asked for, and what it answers."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import polars as pl
import torch
from torch import Tensor

Item = TypeVar("Item")
Result = TypeVar("Result")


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
    """

    alpha: float
    side: str | None = None
    baseline: bool = False


class Query(NamedTuple):
    """All that is wanted for each row, besides its median.

    Attributes:
        requests: The intervals.
        sets: Whether bounds come as (n, pieces, 2), with NaN after each row's last piece.
        above: Values whose chance of being exceeded is wanted: each a number, or one a row.
        lead: For a backtest, how many steps each target is held back.
    """

    requests: Sequence[IntervalRequest] = ()
    sets: bool = False
    above: Sequence[Any] = ()
    lead: int | None = None


class Prediction(NamedTuple):
    """The answer to a `Query`, for n rows.

    Attributes:
        median: (n,)
        bounds: For each request, (n, 2) bounds or (n, pieces, 2) sets.
        probabilities: For each value in `above`, (n,) chances.
    """

    median: Tensor
    bounds: list[Tensor]
    probabilities: list[Tensor]

    @classmethod
    def joined(cls, blocks: Sequence["Prediction"]) -> "Prediction":
        """The rows of these predictions, one after the other."""
        if len(blocks) == 1:
            return blocks[0]
        return cls(
            torch.cat([block.median for block in blocks]),
            _join_each([block.bounds for block in blocks]),
            _join_each([block.probabilities for block in blocks]),
        )

    def apply(self, change: Callable[[Tensor], Tensor]) -> "Prediction":
        """With `change` made to each tensor, such as `Tensor.cpu`."""
        return Prediction(
            change(self.median),
            [change(bounds) for bounds in self.bounds],
            [change(chances) for chances in self.probabilities],
        )


class PredictedBlock(NamedTuple):
    """Some rows of a table: their raw features, the columns to copy, and their prediction."""

    x: Tensor
    kept: pl.DataFrame
    prediction: Prediction


def _join_each(lists: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    return [torch.cat(parts) for parts in zip(*lists, strict=True)]
