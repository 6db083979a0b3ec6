"""From quantiles at any levels to edges."""

from typing import Any

import torch
from torch import Tensor

from cirlight.conformal import inputs
from cirlight.errors import InputError, warn

BINS = 100
# Fewer columns than this are more likely a booster's quantiles than edges.
FEW_COLUMNS = 11


def check_levels(levels: Any) -> list[float]:
    values = inputs.as_tensor(levels if hasattr(levels, "shape") else list(levels), "levels")
    found = sorted(values.double().reshape(-1).tolist())
    if len(found) < 2 or len(set(found)) < len(found) or not all(0 <= v <= 1 for v in found):
        raise InputError(
            f"levels must be two or more different numbers from 0 to 1, like [0.05, 0.5, 0.95], "
            f"got {found[:8]}. For a model that gives only points, fit cirlight with its held-out "
            "predictions as a column."
        )
    return found


def to_edges(quantiles: Any, levels: list[float]) -> Tensor:
    """Between and beyond the levels, a row follows a normal law through its nearest two quantiles.

    >>> edges = to_edges([[-1.0, 1.0]], [0.16, 0.84])
    >>> edges[0, [2, 16, 50]].round(decimals=2).tolist()
    [-2.07, -1.0, 0.0]
    """
    quantiles = inputs.as_tensor(quantiles, "edges")
    if quantiles.ndim != 2 or quantiles.shape[1] != len(levels):
        raise InputError(
            f"The quantiles must have shape (rows, {len(levels)}), a column for each level; got "
            f"{tuple(quantiles.shape)}."
        )
    given = torch.tensor(levels, dtype=torch.float64)
    if len(levels) > 2 and given.allclose(torch.linspace(0, 1, len(levels)).double(), atol=1e-6):
        return quantiles
    inner = given[(given > 0) & (given < 1)]
    rim = min([0.1 / BINS, *(torch.minimum(inner, 1 - inner) / 2).tolist()])
    known = torch.special.ndtri(given.clamp(rim, 1 - rim))
    wanted = torch.special.ndtri(
        torch.linspace(0, 1, BINS + 1).double().clamp(0.1 / BINS, 1 - 0.1 / BINS)
    )
    right = torch.searchsorted(known, wanted).clamp(1, len(levels) - 1)
    shares = (wanted - known[right - 1]) / (known[right] - known[right - 1])
    ordered = torch.cat(
        [
            quantiles[:0].to(inputs.working_dtype(quantiles)),
            *(b for _, b in inputs.blocks(quantiles)),
        ]
    )
    low, high = (ordered[:, at.to(ordered.device)] for at in (right - 1, right))
    return low + shares.to(ordered.dtype).to(ordered.device) * (high - low)


def warn_if_few(columns: int) -> None:
    if columns < FEW_COLUMNS:
        read = ", ".join(f"{i / (columns - 1):.3g}" for i in range(columns))
        warn(
            f"The {columns} columns are read as quantiles at the levels {read}. If they are at "
            "other levels, name them: ConformalHead(levels=[...])."
        )
