"""What each member learns of the target: asinh((target - trend - origin) ÷ bend), standardised.

A small bend makes that a logarithm, and a large one leaves the target nearly as it is.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtri

from cirlight.common.stats import inlier_range, needs_float64

# A line is taken off if it leaves less than this share of the target's spread. Below the second
# share it is taken off for every member, and none learns the logarithm.
TREND, ONLY_TREND = 0.6, 0.2


def fit_transforms(
    values: Tensor, tame: Tensor, y: Tensor, levels: Tensor, logarithmic: Sequence[bool]
) -> dict[str, Tensor]:
    """The constants, from the (n, columns) values, the rows with no wild one, and the targets."""
    units = torch.tensor([y.median(), _spread(y)], dtype=torch.float64)
    scaled, values = ((y - units[0]) / units[1]).clamp(-1e30, 1e30), values.double()
    line, left = torch.zeros_like(values[0]), 1.0
    if tame.sum() > 3 * len(line):
        line = _robust_line(values[tame], scaled[tame])
        left = _spread(scaled - values @ line) / (1 - len(line) / len(y))
    zero = float(-units[0] / units[1])
    positive = left > ONLY_TREND and y.min() >= 0 and y.max() > 0 and zero > -100
    bends, steps, trended = [], [], []
    for wanted in logarithmic:
        trended.append(left < (ONLY_TREND if wanted else TREND))
        rest = scaled - values @ line * trended[-1]
        origin, bend = float(rest.median()), _spread(rest) * (1 if wanted else 4)
        if wanted and positive:
            origin, bend = zero, max(1e-3, float(y[y > 0].quantile(0.1) / units[1]))
        bent = ((rest - origin) / bend).asinh()
        # A wild target counts as the last tame one.
        least, most = bent[rest == rest.clamp(*inlier_range(rest))].aminmax()
        bent = bent.clamp(least, most)
        bends.append([origin, bend, float(bent.median()), _spread(bent), float(least), float(most)])
        seen = bent.quantile(levels.double()).diff().float() / _spread(bent)
        # A share of a normal law's steps keeps every bin open where the target has an atom.
        normal = ndtri(levels).diff()
        steps.append(0.8 * seen.minimum(4 * normal) + 0.25 * normal)
    below = torch.ones(len(levels), len(levels) - 1).tril(-1)
    return {
        "units": units if needs_float64(y) else units.float(),
        "line": line.float(),
        "trended": torch.tensor(trended).float()[:, None, None],
        "bends": torch.tensor(bends).T[..., None, None].contiguous(),
        # From steps to each knot's distance from the median. softplus(0) is log(2).
        "sums": (below - below[len(levels) // 2]) * torch.stack(steps)[:, None] / math.log(2),
    }


def _robust_line(values: Tensor, y: Tensor) -> Tensor:
    """The slopes of a fit with Cauchy's weights, which wild targets do not move."""
    every = math.ceil(len(y) / max(4000, 6 * values.shape[1]))
    values, y = pad(values[::every], (0, 1), value=1), y[::every]
    errors = y - y.median()
    for _ in range(12):
        weighted = values.T / (1 + (errors / _spread(errors) / 2).square())
        gram = weighted @ values
        line = torch.linalg.solve(gram + (1e-7 * gram.diag() + 1e-9).diag(), weighted @ y)
        errors = y - values @ line
    return line[:-1]


def _spread(values: Tensor) -> float:
    """The mean distance from the median, with the few wild ones cut short."""
    distances = (values - values.median()).abs()
    if not distances.any():
        return 1e-6
    return float(distances.clamp(max=3 * distances[distances > 0].quantile(0.9)).mean())
