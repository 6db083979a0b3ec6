"""Categories: which of them get an embedding, where it is, and the embeddings themselves."""

import math
from collections.abc import Container, Mapping
from typing import Self

import torch
from torch import Tensor, nn

from cirlight.common.batch import by_target
from cirlight.common.tensors import Constants

EMBEDDING_SIZE = 8
# The training rows that a category needs for an embedding: in any column, and in a column that
# explains the target.
ROWS_IN_ANY_COLUMN = 20
ROWS_IN_INFORMATIVE_COLUMN = 2
# A column explains the target if its sum of squares is this many standard deviations above chance.
SIGNIFICANCE = 2


class CategorySlots(Constants):
    """Maps each categorical value to its slot: a row in the table of embeddings.

    The rare and the unseen categories of a column share one slot.

    Attributes:
        columns: (categorical,) the raw columns that hold codes.
        code_counts: (categorical,) how many codes each has.
        starts: (categorical,) where each one's part of `slots` starts.
        slots: For each column in turn: the slot of an unseen code, of each code, and of a
            missing value.
    """

    columns: Tensor
    code_counts: Tensor
    starts: Tensor
    slots: Tensor

    @classmethod
    def fit(
        cls, x: Tensor, y: Tensor, categories: Mapping[int, int], informative: Container[int] = ()
    ) -> Self:
        """From raw training features, their targets, and each column's count of codes.

        The `informative` columns are known to explain a target. The others are tested.
        """
        starts: list[int] = []
        slots: list[int] = []
        shared_slot = 0
        for column, code_count in categories.items():
            positions = _positions(x[:, column], torch.tensor(code_count))
            rows = positions.bincount(minlength=code_count + 2)
            explains = column in informative or any(
                _explains(positions, target_y) for target_y in by_target(y)
            )
            embedded = rows >= (ROWS_IN_INFORMATIVE_COLUMN if explains else ROWS_IN_ANY_COLUMN)
            starts.append(len(slots))
            slots += torch.where(embedded, shared_slot + embedded.cumsum(0), shared_slot).tolist()
            shared_slot += int(embedded.sum()) + 1
        return cls(
            columns=torch.tensor(list(categories), dtype=torch.int64),
            code_counts=torch.tensor(list(categories.values()), dtype=torch.int64),
            starts=torch.tensor(starts, dtype=torch.int64),
            slots=torch.tensor(slots, dtype=torch.int64),
        )

    @property
    def slot_count(self) -> int:
        return int(self.slots.max()) + 1 if len(self.slots) else 0

    def forward(self, x: Tensor) -> Tensor:
        """From raw features to (n, categorical) slots."""
        fitted = self.on(x.device)
        positions = _positions(x.index_select(1, fitted.columns), fitted.code_counts)
        return fitted.slots[fitted.starts + positions]


class CategoryEmbedding(nn.Module):
    """A learned vector for each member and slot.

    Attributes:
        weight: (members, slots, EMBEDDING_SIZE).
    """

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight.clone())

    def forward(self, slots: Tensor) -> Tensor:
        """From (n, categorical) slots to (members, categorical · EMBEDDING_SIZE, n) inputs."""
        weight = self.weight
        vectors = weight.index_select(1, slots.flatten())  # (members, n · categorical, size)
        return vectors.view(weight.shape[0], -1, slots.shape[1] * EMBEDDING_SIZE).mT


def _positions(codes: Tensor, code_counts: Tensor) -> Tensor:
    """0 for an unseen category, code + 1 for a known one, count + 1 for a missing value."""
    known = (codes >= 0) & (codes < code_counts)
    present = (codes + 1).masked_fill_(~known, 0).long()
    return torch.where(codes.isnan(), code_counts + 1, present)


def _explains(positions: Tensor, y: Tensor) -> bool:
    """Whether one column's (n,) positions explain the (n,) targets.

    Thousands of small categories are either what predicts the target or a way to memorise it.
    An analysis of variance on the target's ranks tells which.
    """
    known = ~y.isnan()
    positions = positions[known]
    y = y[known]
    rows = positions.bincount()
    ranks = y.argsort(stable=True).argsort().double()
    ranks = (ranks - ranks.mean()) / ranks.std()
    rank_sums = positions.bincount(ranks)
    sum_of_squares = (rank_sums.square() / rows.clamp(min=1)).sum()

    # By chance alone, the sum of squares is about its degrees of freedom.
    freedom = int((rows > 0).sum()) - 1
    deviation = math.sqrt(2 * freedom * (1 - freedom / len(y)))
    return bool(sum_of_squares > freedom + SIGNIFICANCE * deviation)
