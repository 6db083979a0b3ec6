"""What every family does, and the targets in the form in which it takes them."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from cirlight.common.tensors import device_for
from cirlight.conformal.edge_blocks import working_dtype
from cirlight.conformal.scores import RowScores, Threshold


class Targets(NamedTuple):
    """Each row's y and where it lies among the row's edges, as (n,) tensors.

    Attributes:
        down, up: y rounded down and up to the edges' dtype. They are equal when y fits it.
        edge_below: The index of the last edge at or below y; -1 if there is none.
        edge_above: The index of the first edge at or above y; T + 1 if there is none.
    """

    down: Tensor
    up: Tensor
    edge_below: Tensor
    edge_above: Tensor


class Family(Protocol):
    """For each row, intervals that grow with the threshold.

    A target lies in an interval if its score is at most the threshold, and the guarantee rests on
    that. Edges are (n, T + 1), finite, sorted and contiguous.
    """

    def score(self, edges: Tensor, y: Targets) -> RowScores:
        """For each row, the least threshold whose interval holds y."""

    def bounds(self, edges: Tensor, threshold: Threshold) -> Tensor:
        """The (n, 2) lower and upper ends of the y that score at most `threshold`."""


def bracket(y: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
    """(n,) `y` rounded down and up to the edges' dtype, on their device.

    Rounding to the nearest number could carry a y onto an edge that it lies just beyond.
    """
    y = y.to(device_for(edges.dtype, y.device))
    nearest = y.to(working_dtype(edges))
    if y.dtype == nearest.dtype:
        exact = nearest.contiguous().to(edges.device)
        return exact, exact
    rounded = nearest.to(y.dtype)
    infinity = nearest.new_tensor(torch.inf)
    down = torch.where(rounded > y, nearest.nextafter(-infinity), nearest)
    up = torch.where(rounded < y, nearest.nextafter(infinity), nearest)
    return down.to(edges.device), up.to(edges.device)


def locate(edges: Tensor, down: Tensor, up: Tensor) -> Targets:
    """Search for the (n,) bracketed targets among the edges, once for all families."""
    edge_below = torch.searchsorted(edges, down[:, None], right=True)[:, 0] - 1
    edge_above = torch.searchsorted(edges, up[:, None])[:, 0]
    return Targets(down, up, edge_below, edge_above)
