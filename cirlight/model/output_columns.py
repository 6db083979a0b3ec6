"""Predictions as the columns that `predict` and `forecast` write."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl
import torch
from torch import Tensor

from cirlight.errors import percent


class Layout(NamedTuple):
    """Which columns follow the kept ones. `alphas` is None unless the user gave a list."""

    alphas: Sequence[float] | None = None
    sets: bool = False
    side: str | None = None
    above: Sequence[float] = ()

    @property
    def names(self) -> list[str]:
        chances = [f"above_{value!r}".removesuffix(".0") for value in self.above]
        if self.sets:
            return [
                "row",
                *["alpha"] * (self.alphas is not None),
                "lower",
                "median",
                "upper",
                *chances,
            ]
        if self.alphas is None:
            return [
                n for n in ("lower", "median", "upper") if n in ("median", *self._ends)
            ] + chances
        ends = [f"{end}_{percent(1 - alpha)}" for alpha in self.alphas for end in self._ends]
        return [*ends, "median", *chances]

    @property
    def _ends(self) -> list[str]:
        return [self.side] if self.side else ["lower", "upper"]

    def lines(
        self,
        kept: pl.DataFrame,
        median: Tensor,
        pieces: Sequence[Tensor],
        chances: Sequence[Tensor] = (),
        first_row: int = 0,
    ) -> pl.DataFrame:
        """A line for each row, or for each piece of its set. `pieces` are (n, pieces, 2)."""
        median, chances = median.cpu(), [values.cpu() for values in chances]
        stacked = torch.stack(list(pieces), 1).cpu()  # (rows, alphas, pieces, 2)
        if self.sets:
            real = ~stacked[..., 0].isnan()
            rows, which, _ = real.nonzero().T
            levels = (
                []
                if self.alphas is None
                else [torch.tensor(self.alphas, dtype=torch.float64)[which]]
            )
            lower, upper = stacked[real].T
            values = [first_row + rows, *levels, lower, median[rows], upper]
            kept, chances = kept[rows.numpy()] if kept.width else kept, [c[rows] for c in chances]
        else:
            ends = [
                bounds[:, 0, int(end == "upper")]
                for bounds in stacked.unbind(1)
                for end in self._ends
            ]
            middle = len(ends) if self.alphas is not None else int(self.side != "upper")
            values = [*ends[:middle], median, *ends[middle:]]
        own = zip(self.names, [*values, *chances], strict=True)
        return pl.DataFrame([*kept, *(pl.Series(name, value.numpy()) for name, value in own)])
