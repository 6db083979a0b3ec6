"""The paper's comparison methods, from their definitions. All read the same edges.

Each takes the calibration edges and targets, the test edges and alpha, and returns (n, 2) bounds.
The outer edges are the target's range, as in the paper's code.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from benchmarks.histogram import conformal_histogram, distribution
from cirlight import ConformalHead
from cirlight.conformal.ranks import rank

Held = tuple[Tensor, Tensor, Tensor]  # the features, edges and targets of held-out rows
Method = Callable[[Tensor, Tensor, Tensor, float], Tensor]


def dcp(edges: Tensor, y: Tensor, test: Tensor, alpha: float) -> Tensor:
    """Chernozhukov, Wüthrich and Zhu (2021): the score is |F(y) - ½|."""
    reach = _threshold((_level(edges, y) - 0.5).abs(), alpha)
    return _quantiles(test, 0.5 - reach, 0.5 + reach)


def dist_split(edges: Tensor, y: Tensor, test: Tensor, alpha: float) -> Tensor:
    """Izbicki, Shimizu and Stern (2020): each tail of F(y) is calibrated at alpha / 2."""
    levels = _level(edges, y)
    return _quantiles(test, -_threshold(-levels, alpha / 2), _threshold(levels, alpha / 2))


def dcp_cqr(edges: Tensor, y: Tensor, test: Tensor, alpha: float) -> Tensor:
    """Sesia and Romano (2021): calibrate a symmetric pair of quantiles, then correct it as CQR."""
    half = edges.shape[1] // 2
    holds = (edges[:, 1:half] <= y[:, None]) & (y[:, None] <= edges.flip(1)[:, 1:half])
    pair = max(1, -int(_threshold(-holds.sum(1), alpha)))  # edges `pair` and T - `pair`
    shift = _threshold(torch.maximum(edges[:, pair] - y, y - edges[:, -1 - pair]), alpha)
    return torch.stack([test[:, pair] - shift, test[:, -1 - pair] + shift], 1)


def head(method: str, rate: float, edges: Tensor, y: Tensor, test: Tensor, alpha: float) -> Tensor:
    return ConformalHead(alpha, method, rate).calibrate(edges, y).interval(test)


def methods(histogram_bins: int) -> dict[str, Method]:
    """Every method, in the order of the paper's tables and with its `rate` of 0."""
    return {
        "CHR": partial(conformal_histogram, bins=histogram_bins),
        "CQR": partial(head, "cqr", 0.0),
        "DCP": dcp,
        "DCP-CQR": dcp_cqr,
        "DistSplit": dist_split,
        "CIR": partial(head, "cir", 0.0),
        "CIR+": partial(head, "cir+", 0.0),
    }


def within_range(quantiles: Tensor, low: float, high: float) -> Tensor:
    """Edges from the 99 inner quantiles, with the target's range as the outer two."""
    inner = quantiles.double().clamp(low, high)
    return torch.cat(
        [torch.full_like(inner[:, :1], low), inner, torch.full_like(inner[:, :1], high)], 1
    )


def _threshold(scores: Tensor, alpha: float) -> float:
    return float(scores.kthvalue(min(rank(len(scores), alpha), len(scores))).values)


def _level(edges: Tensor, y: Tensor) -> Tensor:
    return distribution(edges, y[:, None])[:, 0]


def _quantiles(edges: Tensor, low: float, high: float) -> Tensor:
    """F⁻¹ at two levels."""
    bins = edges.shape[1] - 1
    places = edges.new_tensor([low, high]).clamp(0, 1) * bins
    index = places.long().clamp(max=bins - 1)
    return edges[:, index].lerp(edges[:, index + 1], places - index)
