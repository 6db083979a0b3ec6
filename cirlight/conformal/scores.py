"""A score is a pair (step, size), compared by step and then by size."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.errors import InputError


def as_bits(values: Tensor) -> Tensor:
    """Floats read as integers. Those from +0 to infinity keep their order."""
    return values.view(torch.int32 if values.dtype == torch.float32 else torch.int64)


class Targets(NamedTuple):
    """Each y between its two nearest neighbours in the edges' dtype, equal when y fits it."""

    down: Tensor
    up: Tensor


class Threshold(NamedTuple):
    """One score for all rows, or one a row. Every step lies in `steps`, known without a look."""

    step: int | Tensor
    size: float | Tensor
    steps: tuple[int, int]

    def of(self, rows: slice | Tensor, edges: Tensor) -> "Threshold":
        """The threshold of some rows, in the dtype and on the device of their edges."""
        if isinstance(self.step, Tensor) and isinstance(self.size, Tensor):
            step, size = self.step[rows], self.size[rows].to(edges.dtype)
            return Threshold(step.to(edges.device), size.to(edges.device), self.steps)
        return self


@dataclass(frozen=True)
class Scores:
    """Calibration scores in increasing order, on the CPU, with what is known of their rows."""

    steps: Tensor
    sizes: Tensor
    groups: Tensor | None = None
    units: Tensor | None = None
    weights: Tensor | None = None
    # (n, 2): each row's scores for the upper and the lower side.
    side_steps: Tensor | None = None
    side_sizes: Tensor | None = None

    def __post_init__(self) -> None:
        shapes = {tuple(part.shape[:1]) for part in self.parts().values()}
        if shapes != {(self.steps.numel(),)}:
            raise ValueError(f"the parts of the scores must share one length, got {shapes}")

    @property
    def sides(self) -> tuple[Tensor, Tensor]:
        if self.side_steps is None or self.side_sizes is None:
            raise InputError(
                "This model was calibrated by a version that had no one-sided bounds and no "
                "probabilities. It needs calibrate first: run cirlight calibrate on its training "
                "table, or on new rows."
            )
        return self.side_steps, self.side_sizes

    def parts(self) -> dict[str, Tensor]:
        named = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: part for name, part in named if part is not None}

    @classmethod
    def sort(cls, steps: Tensor, sizes: Tensor, **others: Tensor | None) -> "Scores":
        # Read as integers, floats keep their order once the negative ones are mirrored,
        # and integers sort several times faster.
        bits = as_bits(sizes)
        keys = bits ^ ((bits >> (8 * bits.element_size() - 1)) & torch.iinfo(bits.dtype).max)
        order = keys.argsort()
        steps, second = steps.index_select(0, order).sort(stable=True)
        order = order.index_select(0, second)
        kept = {
            name: part.cpu().index_select(0, order.cpu())
            for name, part in others.items()
            if part is not None
        }
        return cls(steps.cpu(), sizes.index_select(0, order).cpu(), **kept)

    def __len__(self) -> int:
        return len(self.steps)

    @cached_property
    def by_group(self) -> dict[int, Tensor]:
        """The positions of each group's scores, in increasing order."""
        if self.groups is None:
            return {}
        labels, order = self.groups.sort(stable=True)
        distinct, counts = labels.unique_consecutive(return_counts=True)
        return dict(zip(distinct.tolist(), order.split(counts.tolist()), strict=True))
