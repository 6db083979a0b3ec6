"""Rows as the network and the head take them, with each part under its name."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# The group of rows that belong to no known one. It never gets a threshold of its own.
NO_GROUP = torch.iinfo(torch.int64).min


class RowInfo(NamedTuple):
    """What is known of each row besides its features: an (n,) tensor, or None for all rows.

    Attributes:
        group: Integer labels, for a threshold within each group.
        unit: Integer labels of rows that belong together, such as one patient's.
        weight: How much each row counts; NaN where that is not known.
        lead: How many steps before its time the row is predicted, from 1. Each lead has a
            threshold of its own.
        offset, scale: The network learns (y - offset) / scale in place of y.
        floor: The least value that the row's edges take, or -inf. It replaces the target's own
            floor at 0.
    """

    group: Tensor | None = None
    unit: Tensor | None = None
    weight: Tensor | None = None
    lead: Tensor | None = None
    offset: Tensor | None = None
    scale: Tensor | None = None
    floor: Tensor | None = None

    def select(self, rows: slice | Tensor) -> "RowInfo":
        return RowInfo(*(None if values is None else values[rows] for values in self))


NO_INFO = RowInfo()


class Batch(NamedTuple):
    """Some rows. `Schema.batch` makes one from the (x, y) that loaders and users give.

    Attributes:
        features: (n, columns) raw features: categories as codes, dates as days, NaN if missing.
            The network's encoders pick the columns that it reads.
        y: (n, targets), with NaN where a row lacks one of several; None for rows to predict.
        info: The rows' groups, units, weights and so on.
    """

    features: Tensor
    y: Tensor | None = None
    info: RowInfo = NO_INFO

    @property
    def targets(self) -> Tensor:
        """`y`, for code that cannot do without it."""
        if self.y is None:
            raise ValueError("these rows have no targets")
        return self.y

    def select(self, rows: slice | Tensor) -> "Batch":
        y = None if self.y is None else self.y[rows]
        return Batch(self.features[rows], y, self.info.select(rows))


def by_target(values: Tensor, ndim: int = 1) -> list[Tensor]:
    """Each target's own values, which have `ndim` axes.

    Several targets lie along axis 1. A single one needs no such axis.

    >>> by_target(torch.tensor([1, 2])), by_target(torch.tensor([[1, 5], [2, 6]]))
    ([tensor([1, 2])], [tensor([1, 2]), tensor([5, 6])])
    """
    if values.ndim == ndim:
        return [values]
    return [part.contiguous() for part in values.unbind(1)]


def join_targets(parts: Sequence[Tensor]) -> Tensor:
    """The reverse of `by_target`. If one part is in float64, all go to its dtype and device."""
    if len(parts) == 1:
        return parts[0]
    widest = max(parts, key=Tensor.element_size)
    return torch.stack([part.to(widest.device).to(widest.dtype) for part in parts], 1)
