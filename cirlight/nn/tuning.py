"""What the validation rows decide after training: the blend, and the hard rows' correction."""

from collections.abc import Callable

import torch
from torch import Tensor

from cirlight.nn.ensemble import Ensemble, log_spreads, thirds

VOTES = 5
# The correction needs this many rows, and is held back as if this many more needed none.
LEAST_ROWS, PRIOR_ROWS = 200, 300
# About how much a full warp changes a row's chance of a miss.
EFFECT = 0.1


@torch.no_grad()
def settle(network: Ensemble, x: Tensor, y: Tensor, missed: Callable[[Tensor], Tensor]) -> None:
    """`missed` says, for edges of these rows, which targets their intervals would miss."""
    knots = torch.cat([network.knots(block) for block in x.split(4096)], 2)
    warps, members = torch.zeros(3), len(knots)

    def loss(votes: Tensor) -> float:
        network.restore_tensors({"blend": votes / votes.sum(), "warps": warps})
        return float(network.validation_loss(network.edges(network.blended(knots)), y))

    # Each member starts with a vote, so that a few lucky rows cannot silence one.
    votes = torch.ones(members, 1, 1)
    for _ in range(VOTES):
        votes = min(votes + torch.eye(members)[..., None, None], key=loss)
    network.restore_tensors({"blend": votes / votes.sum()})
    blended = network.blended(knots)
    spreads = log_spreads(blended).cpu().quantile(torch.tensor([1, 3, 5]) / 6)
    network.restore_tensors({"spreads": spreads})
    shares = thirds(blended.cpu(), spreads)
    for _ in range(4 * (len(y) >= LEAST_ROWS)):  # Newton's steps towards equal shares of misses
        misses = missed(network.edges(blended)).cpu().float()
        pull = shares.T @ (misses - misses.mean()) / EFFECT - PRIOR_ROWS * warps
        step = torch.linalg.solve(shares.T @ shares + PRIOR_ROWS * torch.eye(3), pull)
        network.restore_tensors({"warps": (warps := (warps + step).clamp(-1, 1))})
