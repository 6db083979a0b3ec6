"""The output layer that gives edges, and the loss that trains it."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from cirlight.common.stats import inlier_range, needs_float64
from cirlight.conformal.inputs import as_tensor, check_column, check_edges, check_one_a_row
from cirlight.errors import InputError


def levels(bins: int, device: torch.device | None = None) -> Tensor:
    """0, 1/T, …, 1, with the outer two just inside: at 0 and 1 the loss has no minimiser.

    Examples:
        >>> levels(2)
        tensor([0.0500, 0.5000, 0.9500])
    """
    return (torch.arange(bins + 1, device=device) / bins).clamp(0.1 / bins, 1 - 0.1 / bins)


def pinball_loss(edges: Tensor, y: Tensor, weights: Tensor | None = None) -> Tensor:
    """The mean over rows and levels τ of max(τ (y - edge), (τ - 1) (y - edge)).

    Args:
        edges: (n, T + 1) quantiles at levels 0, 1/T, …, 1.
        y: (n,) or (n, 1) targets.
        weights: (n,) factors on the rows' losses.

    Examples:
        >>> pinball_loss(torch.tensor([[0.0, 1.0, 2.0]]), torch.tensor([1.0]))
        tensor(0.0333)
    """
    rows, columns = check_edges(edges).shape
    check_one_a_row(y, "y", rows)
    errors = y.reshape(rows, 1) - edges
    slopes = levels(columns - 1, edges.device) - (errors < 0).float()
    return (errors * (slopes if weights is None else slopes * weights[:, None])).mean()


class QuantileLayer(nn.Module):
    """A linear layer whose (n, bins + 1) edges cannot cross.

    The edges are a location plus a scale times the running sum of positive steps, in the
    target's units.

    Examples:
        >>> layer = QuantileLayer(8).start_at(100 + torch.rand(500))
        >>> edges = layer(torch.randn(4, 8))
        >>> edges.shape, bool((edges.diff() >= 0).all()), round(float(edges.detach().median()))
        (torch.Size([4, 101]), True, 100)
    """

    steps: Tensor
    spread: Tensor
    units: Tensor

    def __init__(self, in_features: int, bins: int = 100) -> None:
        super().__init__()
        if bins < 1:
            raise InputError(f"bins must be at least 1, got {bins}.")
        self.linear = nn.Linear(in_features, bins + 2)
        with torch.no_grad():
            self.linear.weight.mul_(0.1)
            self.linear.bias.zero_()
        self.register_buffer("steps", torch.special.ndtri(levels(bins)).diff())
        self.register_buffer("spread", torch.tensor(1.0))
        # The target's centre and scale, in float64 if float32 would blur it.
        self.register_buffer("units", torch.tensor([0.0, 1.0]))
        self.register_load_state_dict_pre_hook(QuantileLayer._take_dtype)

    def start_at(self, y: Any) -> "QuantileLayer":
        """Take the units of these training targets, and start every row at their quantiles.

        Examples:
            >>> layer = QuantileLayer(8).start_at(torch.tensor([10.0, 20.0, 30.0]))
            >>> float(layer(torch.zeros(1, 8)).detach().median())
            20.0
        """
        y = as_tensor(y, "y")
        y = check_column(y, "y", y.numel()).cpu().double()
        if len(y) == 0:
            raise InputError("start_at needs at least one target, got none.")
        y = y[y == y.clamp(*inlier_range(y))]
        centre = y.median()
        scale = float((y - centre).abs().mean()) or 1.0
        scaled, at = (y - centre) / scale, levels(len(self.steps)).double()
        self.spread.fill_(spread := float(scaled.std(correction=0)))
        # A share of a normal law's steps keeps every bin open where the target has an atom.
        normal = spread * torch.special.ndtri(at).diff()
        seen = scaled.sort().values[(at * (len(y) - 1)).round().long()]
        self.steps.copy_(0.8 * seen.diff() + 0.2 * normal)
        dtype = torch.float64 if needs_float64(y) else torch.float32
        self.units = torch.tensor([float(centre), scale], dtype=dtype, device=self.units.device)
        return self

    def forward(self, features: Tensor) -> Tensor:
        raw = self.linear(features)
        with torch.autocast(raw.device.type, enabled=False):
            raw = raw.to(torch.promote_types(raw.dtype, torch.float32))
            # softplus(log(e - 1)) is 1, so an output of 0 gives the starting steps.
            sums = pad((softplus(raw[:, 2:] + math.log(math.e - 1)) * self.steps).cumsum(1), (1, 0))
            sums = sums - sums[:, len(self.steps) // 2, None]
            scaled = torch.addcmul(self.spread * raw[:, :1], sums, raw[:, 1:2].clamp(-8, 4).exp())
            return torch.addcmul(self.units[0], scaled.to(self.units.dtype), self.units[1])

    def _take_dtype(self, state: dict, prefix: str, *_: Any) -> None:
        self.units = self.units.to(state.get(prefix + "units", self.units).dtype)
