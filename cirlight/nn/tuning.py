"""What the validation rows decide after training: the blend, and the correction by spread."""

from collections.abc import Callable

import torch
from torch import Tensor

from cirlight.common.batch import Batch
from cirlight.nn.ensemble import Ensemble
from cirlight.nn.knots import SPREAD_BINS, log_spreads

# The rows that go through the network at a time, which limits the memory.
BLOCK_ROWS = 4096
# The votes that are handed out among the members, after the one that each starts with.
VOTES = 5
# The correction needs this many rows, and is held back as if this many more needed none.
LEAST_ROWS = 200
PRIOR_ROWS = 300
# About how much a full stretch changes a row's chance of a miss.
STRETCH_EFFECT = 0.1
NEWTON_STEPS = 4


@torch.no_grad()
def tune(network: Ensemble, validation: Batch, missed: Callable[[Tensor], Tensor]) -> None:
    """Fit `network.blend` and `network.interpolation` anew. All rows count equally.

    Args:
        network: The trained network. Its parameters do not change.
        validation: The rows, with their targets.
        missed: From (n, 1, bins + 1) edges of these rows to (n,) booleans: whether each row's
            interval would miss its target.
    """
    blocks = validation.features.split(BLOCK_ROWS)
    member_knots = torch.cat([network.member_knots(block) for block in blocks], 2)
    network.interpolation.assign(level_stretch=torch.zeros(SPREAD_BINS, dtype=torch.float32))
    _choose_blend(network, member_knots, Batch(validation.features, validation.targets))

    knots = network.blend(member_knots)
    middles_of_thirds = torch.tensor([1, 3, 5], dtype=torch.float32) / 6
    centres = log_spreads(knots).cpu().quantile(middles_of_thirds)
    network.interpolation.assign(log_spread_centres=centres)
    if len(knots) >= LEAST_ROWS:
        _equalise_misses(network, knots, missed)


def _choose_blend(network: Ensemble, member_knots: Tensor, validation: Batch) -> None:
    """Give each vote in turn to the member that then leaves the lowest validation loss."""

    def loss_with(votes: Tensor) -> float:
        network.blend.assign(weights=votes / votes.sum())
        edges = network.edges(network.blend(member_knots))
        return float(network.validation_loss(edges, validation))

    members = len(member_knots)
    single_votes = torch.eye(members, dtype=torch.float32).view(members, members, 1, 1)
    # Each member starts with a vote, so that a few lucky rows cannot silence one.
    votes = single_votes.sum(0)
    for _ in range(VOTES):
        votes = min((votes + vote for vote in single_votes), key=loss_with)
    network.blend.assign(weights=votes / votes.sum())


def _equalise_misses(network: Ensemble, knots: Tensor, missed: Callable[[Tensor], Tensor]) -> None:
    """Stretch the levels until narrow, middling and wide rows are missed equally often.

    These are Newton's steps on a ridge regression of the excess misses on the spread weights.
    """
    spread_weights = network.interpolation.spread_weights(knots.cpu())  # (n, SPREAD_BINS)
    ridge = PRIOR_ROWS * torch.eye(SPREAD_BINS, dtype=torch.float32)
    curvature = spread_weights.T @ spread_weights + ridge
    stretch = torch.zeros(SPREAD_BINS, dtype=torch.float32)
    for _ in range(NEWTON_STEPS):
        misses = missed(network.edges(knots)).cpu().float()
        excess_misses = spread_weights.T @ (misses - misses.mean())
        pull = excess_misses / STRETCH_EFFECT - PRIOR_ROWS * stretch
        stretch = (stretch + torch.linalg.solve(curvature, pull)).clamp(-1, 1)
        network.interpolation.assign(level_stretch=stretch)
