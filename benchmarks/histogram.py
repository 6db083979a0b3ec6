"""CHR, conformal histogram regression (Sesia and Romano 2021), vectorised over rows."""

import torch
from torch import Tensor

from cirlight.conformal.ranks import rank

STEP = 0.001


def distribution(edges: Tensor, values: Tensor) -> Tensor:
    """Each row's F at its (n, m) values, linear between its edges. At an atom, the lower level."""
    bins = edges.shape[1] - 1
    index = (torch.searchsorted(edges, values.contiguous()) - 1).clamp(0, bins - 1)
    left, right = edges.gather(1, index), edges.gather(1, index + 1)
    return (index + ((values - left) / (right - left)).nan_to_num(0).clamp(0, 1)) / bins


def conformal_histogram(
    edges: Tensor, y: Tensor, test: Tensor, alpha: float, bins: int = 100, seed: int = 0
) -> Tensor:
    """The nested runs of bins are walked from mass 1 - alpha, only as far as the threshold."""
    edges, needed = torch.cat([edges, test]), rank(len(y), alpha)
    breaks = torch.linspace(float(edges[0, 0]), float(edges[0, -1]), bins + 1, dtype=edges.dtype)
    mass = distribution(edges, breaks.expand(len(edges), -1))  # below each break
    mass[:, -1] = 1
    luck = torch.rand(len(edges), generator=torch.Generator().manual_seed(seed))

    def enough(run: Tensor) -> bool:
        lower, upper = breaks[run[: len(y)]].T
        return int(((lower <= y) & (y <= upper)).sum()) >= needed

    whole = torch.tensor([0, bins]).expand(len(edges), 2)
    tau = 1 - alpha
    run = _shortest(mass, tau, luck, whole, inside=True)
    while not enough(run) and tau < 1:
        tau = min(1, tau + STEP)
        run = _shortest(mass, tau, luck, run, inside=False)
    while tau <= 1 - alpha and tau > STEP:
        tau -= STEP
        if not enough(smaller := _shortest(mass, tau, luck, run, inside=True)):
            break
        run = smaller
    return breaks[run[len(y) :]]


def _shortest(mass: Tensor, tau: float, luck: Tensor, previous: Tensor, inside: bool) -> Tensor:
    """The end breaks of each row's shortest run of mass `tau`, in or around `previous`."""
    bins, (low, high) = mass.shape[1] - 1, previous.T[..., None]
    starts = torch.arange(bins)
    ends = torch.searchsorted(mass, mass[:, :-1] + (tau - 1e-9))
    ends = ends if inside else ends.maximum(high)
    allowed = (starts >= low) & (ends <= high) if inside else (starts <= low) & (ends <= bins)
    ends = ends.clamp(max=bins)
    excess = mass.gather(1, ends) - mass[:, :-1] - tau
    start = (ends - starts + excess).masked_fill(~allowed, torch.inf).argmin(1, keepdim=True)
    end, excess = ends.gather(1, start), excess.gather(1, start)

    # The lighter end bin is dropped at random, so that the expected mass is tau.
    first, last = (mass.gather(1, i + 1) - mass.gather(1, i) for i in (start, end - 1))
    drop = (luck[:, None] * first.minimum(last) < excess) & (end - start > 1)
    start, end = start + (drop & (first <= last)), end - (drop & (first > last)).long()
    nested = allowed.any(1, keepdim=True) if inside else (start <= low) & (end >= high)
    return torch.where(nested, torch.cat([start, end], 1), previous)
