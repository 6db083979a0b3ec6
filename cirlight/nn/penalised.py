"""A ridge or a lasso, for tables with so many columns that a plain line would fit their noise.

Such a line is far closer to the rows that it was fitted on than to new ones. So it is fitted once
without each of several parts of the training rows, and in training each row gets the line that
has not seen it. The network then learns errors like those of new rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.common.tensors import Constants

# A table is wide with fewer rows than this for each numeric column. With few columns it is wide
# only when a plain line can hardly be fitted.
ROWS_A_COLUMN = 15
FEW_COLUMNS = 20
ROWS_A_COLUMN_IF_FEW = 3

PARTS = 8
# The ridge's penalties, as shares of the greatest squared singular value, and the lasso's, as
# shares of the least one that leaves no slope.
RIDGE_PENALTIES = torch.logspace(-9, 1, 21, dtype=torch.float64)
LASSO_PENALTIES = torch.logspace(-2, -0.1, 12, dtype=torch.float64)
LASSO_STEPS = 120
LEAST_DEVIATION = 1e-6
# A prime, which spreads the rows' hashes evenly over the parts.
HASH_PRIME = 1_000_003


class HeldOutLines(Constants):
    """For each part of the training rows, the line that was fitted without it.

    Attributes:
        slopes: (columns, PARTS).
        intercepts: (PARTS,), relative to that of the mean line.
    """

    slopes: Tensor
    intercepts: Tensor

    def forward(self, values: Tensor) -> Tensor:
        """From (n, columns) scaled values of training rows to their (n,) trend."""
        fitted = self.on(values.device)
        lines = torch.addmm(fitted.intercepts, values, fitted.slopes)
        return lines.gather(1, part_of(values)[:, None])[:, 0]


class _Path(NamedTuple):
    """Lines at several penalties: (PARTS, columns, penalties) and (PARTS, 1, penalties)."""

    slopes: Tensor
    intercepts: Tensor


def share_of_rows_needed(rows: int, columns: int) -> float:
    """How many rows a table has, of those that would make it not wide; at most 1.

    >>> [share_of_rows_needed(*table) for table in [(150, 100), (150, 15), (15, 10)]]
    [0.1, 1, 0.5]
    """
    needed = columns * (ROWS_A_COLUMN_IF_FEW if columns < FEW_COLUMNS else ROWS_A_COLUMN)
    return min(1, rows / needed)


def part_of(values: Tensor) -> Tensor:
    """Each row's (n,) part, by a hash of its float32 values, so that copies share one."""
    bits = values.contiguous().view(torch.int32).long() % HASH_PRIME
    factors = torch.arange(1, values.shape[1] + 1, device=values.device)
    return (bits * factors).sum(1) % HASH_PRIME % PARTS


def fit_lines(values: Tensor, y: Tensor) -> HeldOutLines | None:
    """The ridge or the lasso with the least absolute error on the parts that it leaves out.

    None if the (n, columns) float32 values are so alike that they all fall in one part.
    """
    parts = part_of(values)
    if len(parts.unique()) < 2:
        return None
    values = values.double()
    paths = [_path(solve, values, y, parts) for solve in (_ridge, _lasso)]
    slopes = torch.cat([path.slopes for path in paths], 2)
    intercepts = torch.cat([path.intercepts for path in paths], 2)
    held_out = (values @ slopes + intercepts)[parts, torch.arange(len(y))]  # (n, penalties)
    best = (held_out - y[:, None]).abs().mean(0).argmin()
    chosen = intercepts[:, 0, best]
    return HeldOutLines(
        slopes=slopes[:, :, best].T.float().contiguous(),
        intercepts=(chosen - chosen.mean()).float(),
    )


def _path(
    solve: Callable[[Tensor, Tensor], Tensor], values: Tensor, y: Tensor, parts: Tensor
) -> _Path:
    """`solve` gives (columns, penalties) slopes, from standardised columns and centred targets."""
    deviations = values.std(0).clamp(min=LEAST_DEVIATION)
    slopes, intercepts = [], []
    for part in range(PARTS):
        others = parts != part
        centre = values[others].mean(0, keepdim=True)
        mean = y[others].mean()
        found = solve((values[others] - centre) / deviations, y[others] - mean)
        slopes.append(found / deviations[:, None])
        intercepts.append(mean - centre @ slopes[-1])
    return _Path(torch.stack(slopes), torch.stack(intercepts))


def _ridge(x: Tensor, y: Tensor) -> Tensor:
    """argmin |y - x b|² + λ |b|², from the smaller of the two Gram matrices."""
    is_wide = x.shape[1] > x.shape[0]
    variances, axes = torch.linalg.eigh(x @ x.T if is_wide else x.T @ x)
    penalties = RIDGE_PENALTIES * variances[-1].clamp(min=1)
    along_axes = axes.T @ (y if is_wide else x.T @ y)
    solved = axes @ (along_axes[:, None] / (variances.relu()[:, None] + penalties))
    return x.T @ solved if is_wide else solved


def _lasso(x: Tensor, y: Tensor) -> Tensor:
    """argmin |y - x b|² ÷ 2 + λ Σ|b|, by accelerated proximal steps (Beck and Teboulle 2009)."""
    gram = x @ x.T if x.shape[1] > x.shape[0] else x.T @ x
    step = 1 / float(torch.linalg.eigvalsh(gram)[-1].clamp(min=1))
    shrinkage = (step * LASSO_PENALTIES * (x.T @ y).abs().max()).float()
    x = x.float()
    y = y.float()[:, None]
    slopes = x.new_zeros(x.shape[1], len(LASSO_PENALTIES))
    ahead = slopes
    for count in range(LASSO_STEPS):
        moved = torch.addmm(ahead, x.T, torch.addmm(y, x, ahead, alpha=-1), alpha=step)
        shrunk = moved - moved.clamp(-shrinkage, shrinkage)
        ahead = shrunk + count / (count + 3) * (shrunk - slopes)
        slopes = shrunk
    return slopes.double()
