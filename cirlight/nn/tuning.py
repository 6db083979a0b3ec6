"""What the validation rows decide after training: the blend, and the correction by spread."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from cirlight.common.batch import Batch, by_target
from cirlight.nn.ensemble import Ensemble
from cirlight.nn.knots import SPREAD_BINS, log_spreads
from cirlight.nn.protocol import Missed
from cirlight.nn.readout import Readout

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
def tune(network: Ensemble, validation: Batch, missed: Missed) -> None:
    """Fit each readout's `blend` and `interpolation` anew. The parameters do not change."""
    blocks = [network.outputs(block) for block in validation.features.split(BLOCK_ROWS)]
    for target, y in enumerate(by_target(validation.targets)):
        readout = network.readouts[target]
        known = ~y.isnan()
        if known.any():
            member_knots = torch.cat([readout.member_knots(block[target]) for block in blocks], 2)
            _tune_readout(readout, member_knots[..., known], y[known], partial(missed, target))


def _tune_readout(
    readout: Readout, member_knots: Tensor, y: Tensor, missed: Callable[[Tensor], Tensor]
) -> None:
    """From (members, KNOTS, n) knots, and (n,) targets."""
    readout.interpolation.assign(level_stretch=torch.zeros(SPREAD_BINS, dtype=torch.float32))
    _choose_blend(readout, member_knots, y)

    knots = readout.blend(member_knots)
    middles_of_thirds = torch.tensor([1, 3, 5], dtype=torch.float32) / 6
    centres = log_spreads(knots).cpu().quantile(middles_of_thirds)
    readout.interpolation.assign(log_spread_centres=centres)
    if len(knots) >= LEAST_ROWS:
        _equalise_misses(readout, knots, missed)


def _choose_blend(readout: Readout, member_knots: Tensor, y: Tensor) -> None:
    """Give each vote in turn to the member that then leaves the lowest validation loss."""

    def loss_with(votes: Tensor) -> float:
        readout.blend.assign(weights=votes / votes.sum())
        edges = readout.edges(readout.blend(member_knots))
        return float(readout.squashed_loss(edges, y, weights=None))

    members = len(member_knots)
    single_votes = torch.eye(members, dtype=torch.float32).view(members, members, 1, 1)
    # Each member starts with a vote, so that a few lucky rows cannot silence one.
    votes = single_votes.sum(0)
    for _ in range(VOTES):
        votes = min((votes + vote for vote in single_votes), key=loss_with)
    readout.blend.assign(weights=votes / votes.sum())


def _equalise_misses(readout: Readout, knots: Tensor, missed: Callable[[Tensor], Tensor]) -> None:
    """Stretch the levels until narrow, middling and wide rows are missed equally often.

    These are Newton's steps on a ridge regression of the excess misses on the spread weights.
    """
    spread_weights = readout.interpolation.spread_weights(knots.cpu())  # (n, SPREAD_BINS)
    ridge = PRIOR_ROWS * torch.eye(SPREAD_BINS, dtype=torch.float32)
    curvature = spread_weights.T @ spread_weights + ridge
    stretch = torch.zeros(SPREAD_BINS, dtype=torch.float32)
    for _ in range(NEWTON_STEPS):
        misses = missed(readout.edges(knots)).cpu().float()
        excess_misses = spread_weights.T @ (misses - misses.mean())
        pull = excess_misses / STRETCH_EFFECT - PRIOR_ROWS * stretch
        stretch = (stretch + torch.linalg.solve(curvature, pull)).clamp(-1, 1)
        readout.interpolation.assign(level_stretch=stretch)
