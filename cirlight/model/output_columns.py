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

from cirlight.errors import InputError, percent
from cirlight.model.prediction import Prediction

# Where each end of an interval lies on the last axis of the bounds.
_ENDS = {"lower": 0, "upper": 1}


class Results(NamedTuple):
    """All that the columns can be made from, for a block of n rows and one target, on the CPU.

    Attributes:
        row: (n,) Each row's position in the whole table.
        median: (n,)
        bounds: (n, alphas, pieces, 2) An interval is one piece. NaN pads a set with fewer pieces.
            With --side, the end that is not written is still here, and is no prediction: it is
            infinite, or the target's limit, such as 0 for one that was never negative.
        probabilities: For each value of `above`, the (n,) chances of exceeding it.
        quantiles: For each of the `levels`, the (n,) quantiles.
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
    quantiles: Sequence[Tensor]
    unusual: Tensor


class OutputColumn(NamedTuple):
    """`values` gives (n,) values, one for each row; or for sets, (n, alphas, pieces) ones.

    `part` says whose results it takes: the targets' come in their order, and then the totals'.
    """

    name: str
    values: Callable[[Results], Tensor]
    part: int = 0

    def of_part(self, part: int, prefix: str) -> "OutputColumn":
        return self._replace(name=prefix + self.name, part=part)


class OutputColumns(NamedTuple):
    """Which columns follow the kept ones.

    Attributes:
        alphas: The alphas, if the user gave a list: the output then says which is which.
        sets: Whether to write a line for each piece of a set, and not one for each row.
        side: "upper" or "lower", for that bound alone.
        above: The values whose chances of being exceeded are written.
        mark_unusual: Whether to mark the rows that are unlike the training rows.
        levels: Those of the quantiles to write.
        total: Whether to write a forecast's totals.
        targets: Their names. If there are several, each starts the names of its columns.
    """

    alphas: Sequence[float] | None = None
    sets: bool = False
    side: str | None = None
    above: Sequence[float] = ()
    mark_unusual: bool = False
    levels: Sequence[float] = ()
    total: bool = False
    targets: Sequence[str] = ("",)

    def columns(self) -> list[OutputColumn]:
        """Every column, in the order in which they are written."""
        columns = []
        if self.mark_unusual:
            columns.append(OutputColumn("unusual", lambda results: results.unusual))
        of_target = self._set_columns() if self.sets else self._interval_columns()
        of_target += [_quantile(level, position) for position, level in enumerate(self.levels)]
        of_target += [_probability(value, position) for position, value in enumerate(self.above)]
        for part, target in enumerate(self.targets):
            prefix = f"{target}_" if len(self.targets) > 1 else ""
            columns += [column.of_part(part, prefix) for column in of_target]
        if self.total:
            part = len(self.targets)
            columns += [column.of_part(part, "total_") for column in self._interval_columns()]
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
        totals: Prediction | None = None,
    ) -> pl.DataFrame:
        """The lines for a block of n rows: one for each row, or for each piece of its sets.

        Args:
            kept: The columns to put first, with n rows. There may be no columns.
            prediction: With (n, pieces, 2) bounds for each alpha.
            first_row: How many rows came before this block.
            unusual: (n,) Whether each row is unlike the training rows. By default none is.
            totals: With `total`, the prediction of those.
        """
        clashes = set(kept.columns) & set(self.names)
        if clashes:
            raise InputError(f"The column {min(clashes)!r} is also one that is written. Rename it.")
        parts = prediction.by_target() + ([] if totals is None else [totals])
        results = [_results(part, first_row, unusual) for part in parts]
        values = [column.values(results[column.part]) for column in self.columns()]
        if self.sets:
            is_piece = ~results[0].bounds[..., 0].isnan()  # (n, alphas, pieces)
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


def _quantile(level: float, position: int) -> OutputColumn:
    return OutputColumn(f"quantile_{percent(level)}", lambda results: results.quantiles[position])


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
        quantiles=[values.cpu() for values in prediction.quantiles],
        unusual=torch.tensor(unusual),
    )
