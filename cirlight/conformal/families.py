"""The nested families by name, and scoring rows in them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cirlight.conformal import compiled, inputs, ranks
from cirlight.conformal.scores import Targets
from cirlight.conformal.sets import Sets
from cirlight.conformal.sides import SIDES, Side
from cirlight.conformal.tails import Tails
from cirlight.conformal.windows import Windows

METHODS = ("cir", "cir+", "cir_set", "cqr")


Family = Windows | Sets | Tails | Side


def family_of(alpha: float, method: str, rate: float, bins: int) -> Family:
    if method in SIDES:
        return Side(method == "upper")
    if method == "cir_set":
        return Sets()
    if method == "cqr":
        return Tails(ranks.decimal(alpha) / 2)
    return Windows(ranks.anchor_size(alpha, rate, bins), plus=method == "cir+")


def score(families: Sequence[Family], edges: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's step and size in each family, as (families, n)."""
    targets, shape = inputs.bracket(y, edges), (len(families), len(y))
    steps, sizes = edges.new_empty(shape, dtype=torch.int32), targets.up.new_empty(shape)
    with_sides = list(families[1:]) == [Side(upper=True), Side(upper=False)]
    if with_sides and compiled.score(families[0], edges, targets, steps, sizes):
        return steps, sizes
    for at, block in inputs.blocks(edges):
        own = Targets(targets.down[at], targets.up[at])
        for i, family in enumerate(families):
            steps[i, at], sizes[i, at] = family.score(block, own)
    return steps, sizes
