"""An output layer that gives edges to any network, and the loss that trains it."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus
from torch.special import ndtri

from cirlight.common.stats import inlier_range, needs_float64
from cirlight.common.tensors import CPU, moved
from cirlight.conformal.inputs import as_tensor, check_column, check_edges, check_one_a_row
from cirlight.errors import InputError
from cirlight.nn.layers import Linear

# The outer levels lie this share of a bin inside 0 and 1.
OUTER_LEVEL_IN_BINS = 0.1
# Limits on the logarithm of a row's scale, so that its exponential neither vanishes nor explodes.
LOG_SCALE_RANGE = (-8, 4)
# The weights start small, so that all rows start with nearly the same edges.
STARTING_WEIGHT_SCALE = 0.1
# The steps start as a mix of the targets' and a normal law's, which keeps every bin open where
# the target has an atom.
OBSERVED_STEP_SHARE = 0.8
NORMAL_STEP_SHARE = 0.2
# The softplus of this is 1, so that an output of 0 leaves a step as it started.
SOFTPLUS_SHIFT = math.log(math.e - 1)


def levels(bins: int, device: torch.device | None = None) -> Tensor:
    """0, 1/T, …, 1, with the outer two just inside: at 0 and 1 the loss has no minimiser.

    Examples:
        >>> levels(2)
        tensor([0.0500, 0.5000, 0.9500])
    """
    outer = OUTER_LEVEL_IN_BINS / bins
    evenly_spaced = torch.arange(bins + 1, dtype=torch.float32, device=device) / bins
    return evenly_spaced.clamp(outer, 1 - outer)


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
    # τ where the target is at or above the edge, and τ - 1 where it is below.
    slopes = levels(columns - 1, edges.device) - (errors < 0).float()
    if weights is not None:
        slopes = slopes * weights[:, None]
    return (errors * slopes).mean()


class QuantileLayer(nn.Module):
    """A linear layer whose (n, bins + 1) edges cannot cross.

    The edges are a location plus a scale times the running sum of positive steps, in the
    target's units. They are in float64 if float32 would blur the target, and then on the CPU if
    the device has no float64.

    Examples:
        >>> layer = QuantileLayer(8).start_at(100 + torch.rand(500))
        >>> edges = layer(torch.randn(4, 8))
        >>> edges.shape, bool((edges.diff() >= 0).all()), round(float(edges.detach().median()))
        (torch.Size([4, 101]), True, 100)
    """

    # (bins,) the bins' starting widths, for the scaled target.
    steps: Tensor
    # The scaled target's standard deviation, which is the unit of the location.
    spread: Tensor
    # The target's centre and scale.
    units: Tensor
    # The same in float64, if float32 would blur the target. It is no buffer, which `.to()` would
    # send to a device that may have no float64. In the `state_dict` it takes the place of `units`.
    _exact_units: Tensor | None = None

    def __init__(self, in_features: int, bins: int = 100) -> None:
        super().__init__()
        if bins < 1:
            raise InputError(f"bins must be at least 1, got {bins}.")
        # The outputs are a location, the logarithm of a scale, and one for each step.
        self.linear = Linear(in_features, bins + 2)
        with torch.no_grad():
            self.linear.weight.mul_(STARTING_WEIGHT_SCALE)
            self.linear.bias.zero_()
        self.register_buffer("steps", ndtri(levels(bins)).diff())
        self.register_buffer("spread", torch.tensor(1.0, dtype=torch.float32))
        self.register_buffer("units", torch.tensor([0.0, 1.0], dtype=torch.float32))
        self.register_state_dict_post_hook(QuantileLayer._save_exact_units)
        self.register_load_state_dict_pre_hook(QuantileLayer._take_dtype)

    def start_at(self, y: Any) -> Self:
        """Take the units of these training targets, and start every row at their quantiles.

        In a fit on several processes, give each the same targets.

        Examples:
            >>> layer = QuantileLayer(8).start_at(torch.tensor([10.0, 20.0, 30.0]))
            >>> float(layer(torch.zeros(1, 8)).detach().median())
            20.0
        """
        targets = as_tensor(y, "y")
        targets = check_column(targets, "y", targets.numel()).cpu().double()
        if len(targets) == 0:
            raise InputError("start_at needs at least one target, got none.")
        inliers = targets[targets == targets.clamp(*inlier_range(targets))]
        centre = float(inliers.median())
        scale = float((inliers - centre).abs().mean()) or 1.0
        scaled = (inliers - centre) / scale
        spread = float(scaled.std(correction=0))

        self.spread.fill_(spread)
        self.steps.copy_(_starting_steps(scaled, spread, bins=len(self.steps)))
        units = targets.new_tensor([centre, scale])
        self.units = units.float().to(self.units.device)
        self._exact_units = units if needs_float64(inliers) else None
        return self

    def forward(self, features: Tensor) -> Tensor:
        """From (n, in_features) to (n, bins + 1) edges, in float32 or better."""
        outputs = self.linear(features)
        with torch.autocast(outputs.device.type, enabled=False):
            outputs = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
            steps = softplus(outputs[:, 2:] + SOFTPLUS_SHIFT) * self.steps
            from_first = pad(steps.cumsum(1), (1, 0))
            from_median = from_first - from_first[:, len(self.steps) // 2, None]
            location = self.spread * outputs[:, :1]
            row_scale = outputs[:, 1:2].clamp(*LOG_SCALE_RANGE).exp()
            scaled = torch.addcmul(location, from_median, row_scale)
            exact = self._exact_units
            centre, scale = (self.units if exact is None else moved(exact, scaled.device)).unbind()
            return torch.addcmul(centre, scaled.to(centre.device).to(centre.dtype), scale)

    def _save_exact_units(self, state: dict[str, Tensor], prefix: str, *_: object) -> None:
        if self._exact_units is not None:
            state[prefix + "units"] = self._exact_units

    def _take_dtype(self, state: dict[str, Tensor], prefix: str, *_: object) -> None:
        """Before a state is loaded: torch would round float64 units to the buffer's dtype."""
        stored = state.get(prefix + "units")
        if stored is None:
            return
        self._exact_units = stored.to(CPU, copy=True) if stored.dtype == torch.float64 else None
        state[prefix + "units"] = stored.float()


def _starting_steps(scaled: Tensor, spread: float, bins: int) -> Tensor:
    """The (bins,) widths that put the edges at about the quantiles of the (n,) scaled targets."""
    edge_levels = levels(bins).double()
    ranks = (edge_levels * (len(scaled) - 1)).round().long()
    observed = scaled.sort().values[ranks].diff()
    normal = spread * ndtri(edge_levels).diff()
    return OBSERVED_STEP_SHARE * observed + NORMAL_STEP_SHARE * normal
