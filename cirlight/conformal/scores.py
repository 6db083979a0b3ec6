"""Scores and thresholds. A score is a pair (step, size), compared by step and then by size.

The step counts the bins that an interval needs to hold the target. The size breaks ties between
equal steps, and measures the distance past the outer edges.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.common.batch import RowInfo
from cirlight.conformal.strata import Stratum, strata_of
from cirlight.errors import InputError


class RowScores(NamedTuple):
    """The scores of some rows: (n,) integer steps and (n,) sizes."""

    steps: Tensor
    sizes: Tensor


class Threshold(NamedTuple):
    """The highest score that an interval takes in: one for all rows, or an (n,) tensor of them.

    Attributes:
        step_range: The least and the greatest step. Reading them off a tensor would stall an
            accelerator, and an exported graph could not do it at all.
    """

    step: int | Tensor
    size: float | Tensor
    step_range: tuple[int, int]

    @classmethod
    def for_all_rows(cls, step: int, size: float) -> "Threshold":
        return cls(step, size, (step, step))

    def of(self, rows: slice | Tensor, edges: Tensor) -> "Threshold":
        """The threshold of some rows, in the dtype and on the device of their edges."""
        if not (isinstance(self.step, Tensor) and isinstance(self.size, Tensor)):
            return self
        step = self.step[rows].to(edges.device)
        size = self.size[rows].to(edges.dtype).to(edges.device)
        return Threshold(step, size, self.step_range)


@dataclass(frozen=True)
class Scores:
    """Calibration scores in increasing order, on the CPU, with what is known of their rows.

    A score's *place* is its index in that order.

    Attributes:
        steps, sizes: (n,) the two parts of each score.
        groups, units, weights, leads: (n,) those of each score's row, as in `RowInfo`.
        side_steps, side_sizes: (n, 2) the same rows' scores for an upper and a lower bound.
    """

    steps: Tensor
    sizes: Tensor
    groups: Tensor | None = None
    units: Tensor | None = None
    weights: Tensor | None = None
    side_steps: Tensor | None = None
    side_sizes: Tensor | None = None
    leads: Tensor | None = None

    def __post_init__(self) -> None:
        shapes = {tuple(part.shape[:1]) for part in self.parts().values()}
        if shapes != {(self.steps.numel(),)}:
            raise ValueError(f"the parts of the scores must share one length, got {shapes}")

    def __len__(self) -> int:
        return len(self.steps)

    @classmethod
    def sort(
        cls, scores: RowScores, info: RowInfo, sides: list[RowScores] | None = None
    ) -> "Scores":
        """From the scores of rows in any order, and on any device."""
        by_size = _ordered_bits(scores.sizes).argsort()
        steps, by_step = scores.steps.index_select(0, by_size).sort(stable=True)
        order = by_size.index_select(0, by_step).cpu()

        def in_order(values: Tensor | None) -> Tensor | None:
            return None if values is None else values.cpu().index_select(0, order)

        side_steps = side_sizes = None
        if sides is not None:
            side_steps = torch.stack([side.steps for side in sides], 1)
            side_sizes = torch.stack([side.sizes for side in sides], 1)
        return cls(
            steps=steps.cpu(),
            sizes=scores.sizes.cpu().index_select(0, order),
            groups=in_order(info.group),
            units=in_order(info.unit),
            weights=in_order(info.weight),
            side_steps=in_order(side_steps),
            side_sizes=in_order(side_sizes),
            leads=in_order(info.lead),
        )

    @property
    def info(self) -> RowInfo:
        return RowInfo(group=self.groups, unit=self.units, weight=self.weights, lead=self.leads)

    @cached_property
    def by_stratum(self) -> dict[Stratum, Tensor]:
        """The places of each stratum's scores, in increasing order."""
        strata = strata_of(self.info)
        return {} if strata is None else strata.rows()

    def of_side(self, side: str, places: Tensor | slice = slice(None)) -> RowScores:
        """The scores for an "upper" or a "lower" bound of the rows at `places`, not sorted."""
        if self.side_steps is None or self.side_sizes is None:
            raise InputError(
                "This model was calibrated by a version that had no one-sided bounds and no "
                "probabilities. It needs calibrate first: run cirlight calibrate on its training "
                "table, or on new rows."
            )
        column = 0 if side == "upper" else 1
        steps = self.side_steps[places, column].contiguous()
        sizes = self.side_sizes[places, column].contiguous()
        return RowScores(steps, sizes)

    def parts(self) -> dict[str, Tensor]:
        """The tensors that are present, by name."""
        named = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: part for name, part in named.items() if part is not None}


def as_bits(values: Tensor) -> Tensor:
    """Floats read as integers. Those from +0 to infinity keep their order.

    A CPU compares, reduces and sorts integers several times faster than floats.
    """
    return values.view(torch.int32 if values.dtype == torch.float32 else torch.int64)


def _ordered_bits(values: Tensor) -> Tensor:
    """Integers in the order of these floats, the negative ones included."""
    bits = as_bits(values)
    sign_bit = 8 * bits.element_size() - 1
    negative = bits >> sign_bit  # all ones for a negative float, and otherwise 0
    # Negative floats are in reverse order as integers. Flipping all but the sign mirrors them.
    return bits ^ (negative & torch.iinfo(bits.dtype).max)
