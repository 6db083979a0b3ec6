"""From quantiles at any levels to edges."""

from typing import Any

import torch
from torch import Tensor
from torch.special import ndtri

from cirlight.conformal.edge_blocks import blocks, working_dtype
from cirlight.conformal.inputs import as_tensor
from cirlight.errors import InputError, warn

# Quantiles are turned into this many bins.
BINS = 100
# The outer edges stand this far inside the levels 0 and 1, where a normal law is infinite.
OUTER_LEVEL = 0.1 / BINS
# Fewer columns than this are more likely a booster's quantiles than edges.
FEW_COLUMNS = 11


def check_levels(levels: Any) -> list[float]:
    """The levels in increasing order."""
    if not hasattr(levels, "shape"):
        levels = list(levels)
    values = sorted(as_tensor(levels, "levels").double().reshape(-1).tolist())
    repeated = len(set(values)) < len(values)
    if len(values) < 2 or repeated or not all(0 <= value <= 1 for value in values):
        raise InputError(
            f"levels must be two or more different numbers from 0 to 1, like [0.05, 0.5, 0.95], "
            f"got {values[:8]}. For a model that gives only points, fit cirlight with its held-out "
            "predictions as a column."
        )
    return values


def to_edges(quantiles: Any, levels: list[float]) -> Tensor:
    """From (n, levels) quantiles to (n, BINS + 1) edges. Evenly spaced ones are edges already.

    Between and beyond the levels, a row follows a normal law through its nearest two quantiles.

    >>> edges = to_edges([[-1.0, 1.0]], [0.16, 0.84])
    >>> edges[0, [2, 16, 50]].round(decimals=2).tolist()
    [-2.07, -1.0, 0.0]
    """
    quantiles = as_tensor(quantiles, "edges")
    if quantiles.ndim != 2 or quantiles.shape[1] != len(levels):
        raise InputError(
            f"The quantiles must have shape (rows, {len(levels)}), a column for each level; got "
            f"{tuple(quantiles.shape)}."
        )
    given = torch.tensor(levels, dtype=torch.float64)
    evenly_spaced = torch.linspace(0, 1, len(levels)).double()
    if len(levels) > 2 and given.allclose(evenly_spaced, atol=1e-6):
        return quantiles

    above, shares = _interpolation(given)
    quantiles = _sorted_rows(quantiles)
    above = above.to(quantiles.device)
    shares = shares.to(quantiles.dtype).to(quantiles.device)
    low = quantiles[:, above - 1]
    high = quantiles[:, above]
    return low + shares * (high - low)


def _interpolation(levels: Tensor) -> tuple[Tensor, Tensor]:
    """For each edge: the higher of its two levels, and its share of the way up from the lower."""
    # The levels 0 and 1 move inward, but stay outside all the others.
    inner = levels[(levels > 0) & (levels < 1)]
    halfway_to_an_end = torch.minimum(inner, 1 - inner) / 2
    inset = min([OUTER_LEVEL, *halfway_to_an_end.tolist()])
    known = ndtri(levels.clamp(inset, 1 - inset))

    edge_levels = torch.linspace(0, 1, BINS + 1).double()
    wanted = ndtri(edge_levels.clamp(OUTER_LEVEL, 1 - OUTER_LEVEL))
    above = torch.searchsorted(known, wanted).clamp(1, len(levels) - 1)
    shares = (wanted - known[above - 1]) / (known[above] - known[above - 1])
    return above, shares


def _sorted_rows(quantiles: Tensor) -> Tensor:
    no_rows = quantiles[:0].to(working_dtype(quantiles))  # cat needs at least one tensor
    return torch.cat([no_rows, *(block for _, block in blocks(quantiles))])


def warn_if_few(columns: int) -> None:
    if columns >= FEW_COLUMNS:
        return
    levels = ", ".join(f"{i / (columns - 1):.3g}" for i in range(columns))
    warn(
        f"The {columns} columns are read as quantiles at the levels {levels}. If they are at "
        "other levels, name them: ConformalHead(levels=[...])."
    )
