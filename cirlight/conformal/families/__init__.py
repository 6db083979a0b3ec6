"""Nested families of intervals: each turns edges into scores, and a threshold into bounds."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cirlight.conformal import ranks
from cirlight.conformal.edge_blocks import blocks
from cirlight.conformal.families.family import Family, bracket, locate
from cirlight.conformal.families.sets import Sets
from cirlight.conformal.families.sides import SIDES, Side
from cirlight.conformal.families.tails import Tails
from cirlight.conformal.families.windows import Windows, bins_in_anchor
from cirlight.conformal.scores import RowScores

METHODS = ("cir", "cir+", "cir_set", "cqr")


def family_of(alpha: float, method: str, rate: float, bins: int) -> Family:
    """The family of one of the `METHODS`, or of one of the `SIDES`."""
    if method in SIDES:
        return Side(upper=method == "upper")
    if method == "cir_set":
        return Sets()
    if method == "cqr":
        return Tails(ranks.decimal(alpha) / 2)
    return Windows(bins_in_anchor(alpha, rate, bins), plus=method == "cir+")


def score(families: Sequence[Family], edges: Tensor, y: Tensor) -> list[RowScores]:
    """The scores of (n, T + 1) edges and (n,) targets in each family, in one pass over the rows."""
    down, up = bracket(y, edges)
    results = [
        RowScores(torch.empty_like(up, dtype=torch.int32), torch.empty_like(up)) for _ in families
    ]
    for rows, block in blocks(edges):
        targets = locate(block, down[rows], up[rows])
        for family, result in zip(families, results, strict=True):
            scores = family.score(block, targets)
            result.steps[rows] = scores.steps
            result.sizes[rows] = scores.sizes
    return results
