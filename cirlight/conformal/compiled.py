"""An optional short cut for very many rows on a CPU: kernel.c, if a C compiler is at hand.

Each function says whether it did the work. If not, the torch kernel does, with the same result.
"""

import ctypes
import os
import shutil
import subprocess
import tempfile
from ctypes import c_float, c_int64, c_void_p
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from cirlight.conformal.scores import Targets, Threshold
from cirlight.conformal.windows import Windows

# Compiling takes about as long as the torch kernel takes for a few times this many rows.
LEAST_ROWS = 200_000
_FLAGS = ("-O3", "-march=native", "-ffp-contract=off", "-shared", "-fPIC")


def bounds(family: object, edges: Tensor, threshold: Threshold | None, out: Tensor) -> bool:
    bins = edges.shape[1] - 1
    if threshold is None or isinstance(threshold.step, Tensor) or not 1 <= threshold.step <= bins:
        return False
    if not isinstance(family, Windows) or (library := _library_for(edges)) is None:
        return False
    size = c_float(float(threshold.size) if family.plus else torch.inf)
    shape = c_int64(len(edges)), bins, family.anchor
    return bool(library.bounds(_address(edges), *shape, threshold.step, size, _address(out)))


def score(family: object, edges: Tensor, y: Targets, steps: Tensor, sizes: Tensor) -> bool:
    """Into the (3, n) `steps` and `sizes`: the scores of `family`, and those of the two sides."""
    if not isinstance(family, Windows) or (library := _library_for(edges)) is None:
        return False
    shape = c_int64(len(edges)), edges.shape[1] - 1, family.anchor, int(family.plus)
    arrays = map(_address, (*y, steps, sizes))
    return bool(library.score(_address(edges), *shape, *arrays, c_int64(len(edges))))


def _library_for(edges: Tensor) -> ctypes.CDLL | None:
    plain = type(edges) is Tensor and edges.device == torch.device("cpu")
    if not plain or len(edges) < LEAST_ROWS or os.environ.get("CIRLIGHT_COMPILE") == "0":
        return None
    return _library() if edges.dtype == torch.float32 and edges.is_contiguous() else None


@cache
def _library() -> ctypes.CDLL | None:
    if os.name != "posix" or (compiler := shutil.which("cc")) is None:
        return None
    try:
        with tempfile.TemporaryDirectory() as folder:
            source, built = Path(__file__).with_name("kernel.c"), os.path.join(folder, "kernel.so")
            line = [compiler, *_FLAGS, "-o", built, str(source)]
            subprocess.run(line, check=True, capture_output=True, timeout=60)
            return ctypes.CDLL(built)
    except (OSError, subprocess.SubprocessError):
        return None


def _address(tensor: Tensor) -> c_void_p:
    return c_void_p(tensor.data_ptr())
