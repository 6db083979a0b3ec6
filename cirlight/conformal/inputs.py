"""Edges, targets and groups as the kernel needs them, or an error that says what is wrong."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from cirlight.common.tensors import device_for
from cirlight.conformal.scores import Targets, as_bits
from cirlight.errors import InputError

# Edges per block. A CPU wants a block that stays in its cache; an accelerator wants few launches.
CPU_BLOCK = 2**19
ACCELERATOR_BLOCK = 2**24
ONE_TARGET = "A model predicts one target: fit a model for each."
_INFINITY = {torch.float32: 0xFF << 23, torch.float64: 0x7FF << 52}


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor from a tensor, an array, a frame, a series or a list, with all its digits."""
    if isinstance(values, Tensor):
        return values.detach() if values.layout == torch.strided else values.detach().to_dense()
    try:
        if isinstance(values, list | tuple):
            tensor = torch.tensor(values)
            return (
                torch.tensor(values, dtype=torch.float64) if tensor.is_floating_point() else tensor
            )
        array = values.__array__()
        # torch cannot share the memory of a read-only or reversed array.
        shareable = array.flags.writeable and all(stride >= 0 for stride in array.strides)
        return torch.from_numpy(array if shareable else array.copy())
    except (AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a tensor or an array of numbers, got {type(values).__name__}: {error}"
        ) from error


def check_edges(edges: Any, bins: int | None = None) -> Tensor:
    """`edges` as an (n, T + 1) tensor. `blocks` checks the values."""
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
    if values.shape not in ((rows,), (rows, 1)):
        several = name == "y" and values.ndim == 2 and len(values) == rows
        raise InputError(
            f"{name} must have shape ({rows},) or ({rows}, 1), got {tuple(values.shape)}."
            + f" {ONE_TARGET}" * several
        )


def check_column(values: Any, name: str, rows: int) -> Tensor:
    """One finite value a row, as (n,)."""
    values = as_tensor(values, name)
    check_one_a_row(values, name, rows)
    values = values.reshape(rows)
    if values.is_floating_point():
        _refuse_missing(values[:, None], name)
    return values


def each_row(values: Any, name: str, rows: int) -> Tensor:
    """One number for all rows, or one for each, as (n,)."""
    if isinstance(values, Real) or getattr(values, "ndim", None) == 0:
        values = torch.full((rows,), float(values), dtype=torch.float64)
    return check_column(values, name, rows)


def check_labels(labels: Any, name: str, rows: int) -> Tensor:
    """One integer label a row, as (n,)."""
    labels = check_column(labels, name, rows)
    if labels.is_floating_point() and bool((labels != labels.round()).any()):
        raise InputError(f"{name} must be integer labels, got fractions. Number the {name} first.")
    return labels.long()


def check_weights(weights: Any, rows: int, some: bool) -> Tensor:
    """One weight a row, as (n,) on the CPU. With `some`, they may not all be 0."""
    weights = check_column(weights, "weights", rows).cpu().double()
    if bool((weights < 0).any()) or (some and not weights.any()):
        found = f"{float(weights.min()):g}" if weights.any() else "only zeros"
        raise InputError(f"weights must be 0 or more, and not all 0; got {found}. Correct them.")
    return weights


def working_dtype(edges: Tensor) -> torch.dtype:
    """Half-precision and integer edges are read as float32."""
    return torch.promote_types(edges.dtype, torch.float32)


def bracket(y: Tensor, edges: Tensor) -> Targets:
    """`y` on the edges' device and in their dtype, with no comparison to an edge changed."""
    y = y.to(device_for(edges.dtype, y.device))
    near = y.to(working_dtype(edges))
    if y.dtype == near.dtype:
        return Targets(*[near.contiguous().to(edges.device)] * 2)
    back = near.to(y.dtype)
    down = torch.where(back > y, near.nextafter(near.new_tensor(-torch.inf)), near)
    up = torch.where(back < y, near.nextafter(near.new_tensor(torch.inf)), near)
    return Targets(down.to(edges.device), up.to(edges.device))


def blocks(edges: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Runs of rows with their edges, which are finite, sorted and contiguous.

    Reading a value back would stall an accelerator, so there all blocks are checked first, and
    their verdicts come back together. A CPU checks each block as it brings it into its cache.
    """
    cpu = edges.device.type == "cpu"
    size = max(1, (CPU_BLOCK if cpu else ACCELERATOR_BLOCK) // edges.shape[1])
    runs = [slice(first, first + size) for first in range(0, edges.shape[0], size)]

    def block_of(rows: slice) -> Tensor:
        return edges[rows].to(working_dtype(edges)).contiguous()

    verdicts = [False] * len(runs)
    if runs and not cpu and _has_values(edges):
        verdicts = torch.stack([_in_order(block_of(rows)) for rows in runs]).tolist()
    for rows, sound in zip(runs, verdicts, strict=True):
        block = block_of(rows)
        if not (sound or (cpu and _has_values(block) and _in_order(block))):
            _refuse_missing(block, "edges", rows.start)
            block = block.sort(1).values + 0.0  # -0 would not sort as bits
        yield rows, block


def _in_order(block: Tensor) -> Tensor:
    """One pass finds edges that cross, NaN and infinities alike."""
    flat, columns = block.view(-1), block.shape[1]
    widths = flat[1:] - flat[:-1]
    widths[columns - 1 :: columns] = 0  # from the end of one row to the start of the next
    bits = as_bits(widths)  # negative for a crossing; at infinity's bits or above for the rest
    return (bits.amin() >= 0) & (bits.amax() < _INFINITY[block.dtype])


def _refuse_missing(values: Tensor, name: str, offset: int = 0) -> None:
    if _has_values(values) and not (finite := values.isfinite().all(1)).all():
        row = int((~finite).nonzero()[0])
        found = "NaN" if values[row].isnan().any() else "an infinity"
        raise InputError(
            f"{name} must be finite, got {found} in row {offset + row}. "
            "Leave such rows out, or fix what produced them."
        )


def _has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have only a shape."""
    return tensor.untyped_storage().device.type != "meta"
