"""Predictions as the columns that `predict` and `forecast` write.

A column that a flag asks for takes four edits. `mark_unusual` is an example of each:

1. An `Option` of `predict`, in cli/options.py. Name it in docs/reference.md too.
2. A field of `OutputColumns`.
3. The flag's value for that field, in `_columns` of cli/predicting.py.
4. An `OutputColumn` in `OutputColumns.columns`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cirlight.errors import percent
from cirlight.model.prediction import Prediction

# Where each end of an interval lies on the last axis of the bounds.
_ENDS = {"lower": 0, "upper": 1}


class Results(NamedTuple):
    """All that the columns can be made from, for a block of n rows, on the CPU.

    Attributes:
        row: (n,) Each row's position in the whole table.
        median: (n,)
        bounds: (n, alphas, pieces, 2) An interval is one piece. NaN pads a set with fewer pieces.
            With --side, the end that is not written is still here, and is no prediction: it is
            infinite, or the target's limit, such as 0 for one that was never negative.
        probabilities: For each value of `above`, the (n,) chances of exceeding it.
        unusual: (n,) Whether each row is unlike the training rows.

    A column that is made from `bounds` must work in each of the output's three layouts:

    - One alpha: a line for each row, from `bounds[:, 0, 0]`.
    - A list of alphas: a line for each row, and columns for each alpha, from `bounds[:, i, 0]`.
    - Sets: a line for each piece of each alpha, from all of `bounds`.
    """

    row: Tensor
    median: Tensor
    bounds: Tensor
    probabilities: list[Tensor]
    unusual: Tensor


class OutputColumn(NamedTuple):
    """`values` gives (n,) values, one for each row; or for sets, (n, alphas, pieces) ones."""

    name: str
    values: Callable[[Results], Tensor]


class OutputColumns(NamedTuple):
    """Which columns follow the kept ones.

    Attributes:
        alphas: The alphas, if the user gave a list: the output then says which is which.
        sets: Whether to write a line for each piece of a set, and not one for each row.
        side: "upper" or "lower", for that bound alone.
        above: The values whose chances of being exceeded are written.
        mark_unusual: Whether to mark the rows that are unlike the training rows.
    """

    alphas: Sequence[float] | None = None
    sets: bool = False
    side: str | None = None
    above: Sequence[float] = ()
    mark_unusual: bool = False

    def columns(self) -> list[OutputColumn]:
        """Every column, in the order in which they are written."""
        columns = []
        if self.mark_unusual:
            columns.append(OutputColumn("unusual", lambda results: results.unusual))
        columns += self._set_columns() if self.sets else self._interval_columns()
        for position, value in enumerate(self.above):
            columns.append(_probability(value, position))
        return columns

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns()]

    def frame(
        self,
        kept: pl.DataFrame,
        prediction: Prediction,
        first_row: int = 0,
        unusual: np.ndarray | None = None,
    ) -> pl.DataFrame:
        """The lines for a block of n rows: one for each row, or for each piece of its sets.

        Args:
            kept: The columns to put first, with n rows. There may be no columns.
            prediction: With (n, pieces, 2) bounds for each alpha.
            first_row: How many rows came before this block.
            unusual: (n,) Whether each row is unlike the training rows. By default none is.
        """
        results = _results(prediction, first_row, unusual)
        values = [column.values(results) for column in self.columns()]
        if self.sets:
            is_piece = ~results.bounds[..., 0].isnan()  # (n, alphas, pieces)
            rows = is_piece.nonzero()[:, 0]  # the row of each line
            values = [each[rows] if each.ndim == 1 else each[is_piece] for each in values]
            if kept.width:
                kept = kept[rows.numpy()]
        named = zip(self.names, values, strict=True)
        return pl.DataFrame([*kept, *(pl.Series(name, each.numpy()) for name, each in named)])

    def _interval_columns(self) -> list[OutputColumn]:
        if self.alphas is None:
            lower = [] if self.side == "upper" else [_bound("lower", "lower")]
            upper = [] if self.side == "lower" else [_bound("upper", "upper")]
            return [*lower, _MEDIAN, *upper]
        ends = [self.side] if self.side else ["lower", "upper"]
        bounds = [
            _bound(f"{end}_{percent(1 - alpha)}", end, position)
            for position, alpha in enumerate(self.alphas)
            for end in ends
        ]
        return [*bounds, _MEDIAN]

    def _set_columns(self) -> list[OutputColumn]:
        alpha = [] if self.alphas is None else [_alpha_of_piece(self.alphas)]
        return [
            OutputColumn("row", lambda results: results.row),
            *alpha,
            OutputColumn("lower", lambda results: results.bounds[..., 0]),
            _MEDIAN,
            OutputColumn("upper", lambda results: results.bounds[..., 1]),
        ]


_MEDIAN = OutputColumn("median", lambda results: results.median)


def _bound(name: str, end: str, position: int = 0) -> OutputColumn:
    """One end of the intervals of the alpha at this position."""
    return OutputColumn(name, lambda results: results.bounds[:, position, 0, _ENDS[end]])


def _probability(above: float, position: int) -> OutputColumn:
    name = f"above_{above!r}".removesuffix(".0")
    return OutputColumn(name, lambda results: results.probabilities[position])


def _alpha_of_piece(alphas: Sequence[float]) -> OutputColumn:
    by_position = torch.tensor(alphas, dtype=torch.float64).view(1, -1, 1)
    return OutputColumn("alpha", lambda results: by_position.expand(results.bounds.shape[:3]))


def _results(prediction: Prediction, first_row: int, unusual: np.ndarray | None) -> Results:
    rows = len(prediction.median)
    if unusual is None:
        unusual = np.zeros(rows, dtype=bool)
    return Results(
        row=torch.arange(first_row, first_row + rows),
        median=prediction.median.cpu(),
        bounds=torch.stack(prediction.bounds, dim=1).cpu(),
        probabilities=[chances.cpu() for chances in prediction.probabilities],
        unusual=torch.tensor(unusual),
    )
