"""A number or a date whose exact values tell more than their size: a postcode, a setting, a day.

A smooth function of such a column cannot follow it, so it is also read as a category. Only the most
telling column is: with several, the network would tell each training row from all others.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from cirlight.common.tensors import Constants
from cirlight.nn.protocol import ColumnKinds

# A number with no more values than this is followed by its piecewise-linear inputs.
FEW_VALUES = 32
# Its values must have this many rows each on average, and a grid of this many cells covers them.
LEAST_ROWS_A_VALUE = 3
MOST_CELLS = 16_384
# The means of its values must predict this share of the variance that an additive model leaves.
# A number's must predict more, since its values also stand in for interactions.
LEAST_GAIN_OF_DAYS = 0.05
LEAST_GAIN_OF_NUMBERS = 0.2
# Each row is left out of its own mean, which is shrunk as if by one of these numbers of zeros.
SHRINKAGES = (0.3, 1, 3, 10)
# The additive model is a ridge with this penalty. It needs this many rows for each of its inputs.
RIDGE = 3
LEAST_ROWS_AN_INPUT = 2
# Its errors are cut off at these quantiles, so that a few outliers decide nothing.
ERROR_LEVELS = (0.01, 0.99)


class ValueGrid(Constants):
    """Gives a column's codes: ⌊(value - start) · inverse_step⌋. A date's cells are its days.

    Attributes:
        column: (1,) its position among the raw features.
        start, inverse_step: Scalars, in the dtype of the raw features.
        cells: How many codes there are.
    """

    column: Tensor
    start: Tensor
    inverse_step: Tensor
    cells: Tensor

    @classmethod
    def fit(cls, x: Tensor, column: int, is_date: bool) -> Self | None:
        """A cell for each value that repeats in the training rows; None if few do."""
        values = x[:, column].double().numpy()
        values = values[np.isfinite(values)]
        distinct, counts = np.unique(np.floor(values) if is_date else values, return_counts=True)
        repeated = distinct[counts > 1]
        few = 1 if is_date else FEW_VALUES
        if len(repeated) <= few or len(values) < LEAST_ROWS_A_VALUE * len(distinct):
            return None
        span = float(repeated[-1] - repeated[0])
        step = max(1 if is_date else float(np.diff(distinct).min()), span / MOST_CELLS)
        start = float(repeated[0]) - (0 if is_date else step / 2)
        return cls(
            column=torch.tensor([column]),
            start=x.new_tensor(start),
            inverse_step=x.new_tensor(1 / step),
            cells=torch.tensor(round(span / step) + 1),
        )

    def forward(self, x: Tensor) -> Tensor:
        """From raw features to (n, 1) codes. Off the grid they are those of no category."""
        fitted = self.on(x.device)
        return ((x.index_select(1, fitted.column) - fitted.start) * fitted.inverse_step).floor()


class _Candidate(NamedTuple):
    grid: ValueGrid
    least_gain: float


def telling_grid(
    x: Tensor, kinds: ColumnKinds, inputs: Tensor, slots: Tensor | None, y: Tensor
) -> ValueGrid | None:
    """That of the column whose values best explain what all the inputs, added up, do not.

    Args:
        x: (n, columns) raw training features.
        inputs, slots: What the encoder makes of them.
        y: (n,) targets, with their tails compressed.
    """
    rows = _without_copies(inputs, slots, y)
    x = x[rows]
    candidates = _candidates(x, kinds)
    if not candidates or len(rows) < LEAST_ROWS_AN_INPUT * inputs.shape[1]:
        return None

    errors = _additive_errors(inputs[rows], y[rows])
    for labels in [] if slots is None else slots[rows].T.numpy():
        errors = _less_group_means(errors, labels)

    best = None
    least_left = np.inf
    for grid, least_gain in candidates:
        left = _less_group_means(errors, grid(x)[:, 0].nan_to_num(-1).numpy()).var()
        if left < min(least_left, (1 - least_gain) * errors.var()):
            best = grid
            least_left = left
    return best


def _candidates(x: Tensor, kinds: ColumnKinds) -> list[_Candidate]:
    candidates = []
    for column in (*kinds.numbers, *kinds.dates):
        is_date = column in kinds.dates
        grid = ValueGrid.fit(x, column, is_date)
        if grid is not None:
            least_gain = LEAST_GAIN_OF_DAYS if is_date else LEAST_GAIN_OF_NUMBERS
            candidates.append(_Candidate(grid, least_gain))
    return candidates


def _without_copies(inputs: Tensor, slots: Tensor | None, y: Tensor) -> Tensor:
    """The numbers of the rows that differ. A copy would vouch for each value of its original."""
    keys = inputs.double().sum(1) + y + (0 if slots is None else slots.sum(1))
    _, first_rows = np.unique(keys.numpy(), return_index=True)
    return torch.from_numpy(first_rows)


def _additive_errors(inputs: Tensor, y: Tensor) -> np.ndarray:
    design = pad(inputs.double(), (0, 1), value=1)
    gram = design.T @ design + RIDGE * torch.eye(design.shape[1], dtype=torch.float64)
    errors = (y - design @ torch.linalg.solve(gram, design.T @ y.double())).numpy()
    errors = errors.clip(*np.quantile(errors, ERROR_LEVELS))
    return errors - errors.mean()


def _less_group_means(errors: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each error less the mean of the others with its label, at the best of the shrinkages."""
    _, group = np.unique(labels, return_inverse=True)
    sums_of_others = np.bincount(group, errors)[group] - errors
    others = np.bincount(group)[group] - 1
    return min((errors - sums_of_others / (others + zeros) for zeros in SHRINKAGES), key=np.var)
