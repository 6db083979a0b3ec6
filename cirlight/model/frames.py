"""Predictions as the columns that `predict` and `forecast` write."""

from collections.abc import Sequence

import polars as pl
import torch
from torch import Tensor

from cirlight.errors import percent


def lines(
    kept: pl.DataFrame,
    median: Tensor,
    pieces: Sequence[Tensor],
    alphas: Sequence[float] | None,
    sets: bool,
    first_row: int = 0,
) -> pl.DataFrame:
    """The `kept` columns, and then the (n, pieces, 2) bounds at each alpha."""
    median, pieces = median.cpu(), [bounds.cpu() for bounds in pieces]
    if sets:
        return _set_frame(kept, median, pieces, alphas, first_row)
    return _interval_frame(kept, median, pieces, alphas)


def bound_names(alphas: Sequence[float] | None, sets: bool) -> list[str]:
    """The columns that follow the kept ones. `alphas` is None unless the user gave a list."""
    if sets:
        return ["row", *["alpha"] * (alphas is not None), "lower", "median", "upper"]
    if alphas is None:
        return ["lower", "median", "upper"]
    ends = [f"{end}_{percent(1 - alpha)}" for alpha in alphas for end in ("lower", "upper")]
    return [*ends, "median"]


def _interval_frame(
    kept: pl.DataFrame, median: Tensor, pieces: Sequence[Tensor], alphas: Sequence[float] | None
) -> pl.DataFrame:
    """One line for each row."""
    ends = [bounds[:, 0, end] for bounds in pieces for end in (0, 1)]
    values = [ends[0], median, ends[1]] if alphas is None else [*ends, median]
    return _joined(kept, bound_names(alphas, sets=False), values)


def _set_frame(
    kept: pl.DataFrame,
    median: Tensor,
    pieces: Sequence[Tensor],
    alphas: Sequence[float] | None,
    first_row: int,
) -> pl.DataFrame:
    """One line for each piece of each row's set."""
    stacked = torch.stack(list(pieces), 1)  # (rows, alphas, pieces, 2)
    real = ~stacked[..., 0].isnan()
    rows, which, _ = real.nonzero().T
    levels = [] if alphas is None else [torch.tensor(alphas, dtype=torch.float64)[which]]
    values = [first_row + rows, *levels, stacked[real][:, 0], median[rows], stacked[real][:, 1]]
    return _joined(kept[rows.numpy()] if kept.width else kept, bound_names(alphas, True), values)


def _joined(kept: pl.DataFrame, names: list[str], values: list[Tensor]) -> pl.DataFrame:
    own = [pl.Series(name, value.numpy()) for name, value in zip(names, values, strict=True)]
    return pl.DataFrame([*kept.get_columns(), *own])
