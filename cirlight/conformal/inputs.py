"""A user's edges, targets and labels as tensors, or an error that says what is wrong."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from cirlight.errors import InputError


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor from a tensor, an array, a frame, a series or a list, with all its digits."""
    if isinstance(values, Tensor):
        values = values.detach()
        return values if values.layout == torch.strided else values.to_dense()
    try:
        if isinstance(values, list | tuple):
            return _from_list(values)
        array = values.__array__()
        # torch cannot share the memory of a read-only or reversed array.
        shareable = array.flags.writeable and all(stride >= 0 for stride in array.strides)
        return torch.from_numpy(array if shareable else array.copy())
    except (AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a tensor or an array of numbers, got {type(values).__name__}: {error}"
        ) from error


def _from_list(values: list[Any] | tuple[Any, ...]) -> Tensor:
    tensor = torch.tensor(values)
    if tensor.is_floating_point():  # torch has rounded them to float32
        return torch.tensor(values, dtype=torch.float64)
    return tensor


def check_edges(edges: Any, bins: int | None = None) -> Tensor:
    """`edges` as an (n, T + 1) tensor. Their values are checked later, block by block."""
    edges = as_tensor(edges, "edges")
    if edges.ndim != 2 or edges.shape[1] < 2:
        raise InputError(
            f"edges must have shape (rows, T + 1) with T at least 1, got {tuple(edges.shape)}."
        )
    if bins is not None and edges.shape[1] != bins + 1:
        raise InputError(
            f"edges must have shape (rows, {bins + 1}), as at calibration, got "
            f"{tuple(edges.shape)}. Use the same quantile levels, or calibrate again."
        )
    return edges


def check_one_a_row(values: Tensor, name: str, rows: int) -> None:
    """Refuse any shape but (rows,) and (rows, 1)."""
    if values.shape in ((rows,), (rows, 1)):
        return
    message = f"{name} must have shape ({rows},) or ({rows}, 1), got {tuple(values.shape)}."
    several_targets = name == "y" and values.ndim == 2 and len(values) == rows
    if several_targets:
        message += " Give one target at a time."
    raise InputError(message)


def check_column(values: Any, name: str, rows: int) -> Tensor:
    """One finite value a row, as (n,)."""
    values = as_tensor(values, name)
    check_one_a_row(values, name, rows)
    values = values.reshape(rows)
    if values.is_floating_point():
        check_finite(values[:, None], name)
    return values


def each_row(values: Any, name: str, rows: int) -> Tensor:
    """One number for all rows, or one for each, as (n,)."""
    if isinstance(values, Real) or getattr(values, "ndim", None) == 0:
        values = torch.full((rows,), float(values), dtype=torch.float64)
    return check_column(values, name, rows)


def check_labels(labels: Any, name: str, rows: int) -> Tensor | None:
    """One integer label a row, as (n,); None if none were given."""
    if labels is None:
        return None
    labels = check_column(labels, name, rows)
    if labels.is_floating_point() and (labels != labels.round()).any():
        raise InputError(f"{name} must be integer labels, got fractions. Number the {name} first.")
    return labels.long()


def check_weights(weights: Any, rows: int, some: bool) -> Tensor:
    """One weight a row, as (n,) on the CPU. With `some`, they may not all be 0."""
    weights = check_column(weights, "weights", rows).cpu().double()
    if (weights < 0).any() or (some and not weights.any()):
        got = f"{float(weights.min()):g}" if weights.any() else "only zeros"
        raise InputError(f"weights must be 0 or more, and not all 0; got {got}. Correct them.")
    return weights


def check_finite(values: Tensor, name: str, first_row: int = 0) -> None:
    """Refuse NaN and infinities in (n, columns) values, whose rows count from `first_row`."""
    if not has_values(values) or values.sum().isfinite():
        return
    finite_rows = values.isfinite().all(1)
    if finite_rows.all():  # only their sum overflowed
        return
    row = int((~finite_rows).nonzero()[0])
    got = "NaN" if values[row].isnan().any() else "an infinity"
    raise InputError(
        f"{name} must be finite, got {got} in row {first_row + row}. "
        "Leave such rows out, or fix what produced them."
    )


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have only a shape."""
    return tensor.untyped_storage().device.type != "meta"
