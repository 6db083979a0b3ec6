"""Edges as the families need them: in blocks of rows that are finite, sorted and contiguous."""

from collections.abc import Iterator

import torch
from torch import Tensor

from cirlight.conformal.inputs import check_finite, has_values
from cirlight.conformal.scores import as_bits

# Edges per block. Each block costs a fixed number of calls, so larger is faster, but on a CPU only
# while the block stays in the cache.
CPU_BLOCK = 2**20
ACCELERATOR_BLOCK = 2**24
_INFINITY_BITS = {torch.float32: 0xFF << 23, torch.float64: 0x7FF << 52}


def working_dtype(edges: Tensor) -> torch.dtype:
    """Half-precision and integer edges are read as float32."""
    return torch.promote_types(edges.dtype, torch.float32)


def blocks(edges: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Runs of rows of the (n, T + 1) edges, each with its edges in the working dtype.

    Edges that cross are sorted, and those that are not finite are refused.
    """
    if edges.device.type == "cpu":
        return _cpu_blocks(edges)
    return _accelerator_blocks(edges)


def _cpu_blocks(edges: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Each block is checked just before it is used, which brings it into the cache."""
    for rows in _runs(edges, CPU_BLOCK):
        block = _block(edges, rows)
        in_order = has_values(block) and bool(_is_in_order(block))
        yield rows, block if in_order else _sorted(block, rows)


def _accelerator_blocks(edges: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """All blocks are checked first, because each value that is read back stalls the device."""
    runs = _runs(edges, ACCELERATOR_BLOCK)
    verdicts = [False] * len(runs)
    if runs and has_values(edges):
        verdicts = torch.stack([_is_in_order(_block(edges, rows)) for rows in runs]).tolist()
    for rows, in_order in zip(runs, verdicts, strict=True):
        block = _block(edges, rows)
        yield rows, block if in_order else _sorted(block, rows)


def _runs(edges: Tensor, edges_per_block: int) -> list[slice]:
    rows, columns = edges.shape
    rows_per_block = max(1, edges_per_block // columns)
    return [slice(first, first + rows_per_block) for first in range(0, rows, rows_per_block)]


def _block(edges: Tensor, rows: slice) -> Tensor:
    return edges[rows].to(working_dtype(edges)).contiguous()


def _is_in_order(block: Tensor) -> Tensor:
    """Whether all edges are finite and none cross. The bins' widths tell both."""
    columns = block.shape[1]
    flat = block.view(-1)
    widths = flat[1:] - flat[:-1]
    widths[columns - 1 :: columns] = 0  # from the end of one row to the start of the next
    # As bits, a crossing is negative, and NaN is negative or above infinity.
    least, greatest = as_bits(widths).aminmax()
    return (least >= 0) & (greatest < _INFINITY_BITS[block.dtype])


def _sorted(block: Tensor, rows: slice) -> Tensor:
    check_finite(block, "edges", rows.start)
    return block.sort(1).values + 0.0  # turns -0 into +0, which has other bits
