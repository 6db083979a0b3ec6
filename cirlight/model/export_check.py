"""Whether an exported graph, run on sample rows, gives what the model gives."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cirlight.common.batch import by_target
from cirlight.errors import InputError
from cirlight.model.interval_model import IntervalModel
from cirlight.model.sample_rows import Sample, sample_rows
from cirlight.model.target import TargetRange

# From (n, columns) raw features to the graph's outputs.
Runner = Callable[[np.ndarray], Sequence[np.ndarray]]

# Another runtime's rounding moves a value by less than this share of the target's scale, and then
# by less than this many steps of its floating-point type.
ROUNDING = 1e-4
FLOAT_STEPS = 4
# Rounding can also tip a row that lies right at the threshold, or between two whole numbers, to
# the other side. That is rare: more than this share of the rows, and this count, is a fault.
TIPPED_SHARE = 0.1
TIPPED_ROWS = 2


class _Comparison(NamedTuple):
    """One output for the sample rows, with each row's values as (n, values)."""

    name: str
    expected: np.ndarray
    found: np.ndarray
    tolerance: np.ndarray

    @property
    def differs(self) -> np.ndarray:
        """(n,) booleans."""
        with np.errstate(invalid="ignore"):  # infinity less infinity
            close = np.abs(self.found - self.expected) <= self.tolerance
        both_missing = np.isnan(self.found) & np.isnan(self.expected)
        return ~(close | both_missing | (self.found == self.expected)).all(1)


def check_graph(
    model: IntervalModel, open_graph: Callable[[], Runner], path: str, joint: bool = False
) -> int:
    """Refuse a graph that differs from the model. Returns the number of rows that it was run on."""
    sample = sample_rows(model.description)
    fault = next(_faults(model, open_graph, sample, joint), None)
    if fault is not None:
        raise InputError(
            f"The exported graph {fault}, so {path} was not written. Upgrade torch and the "
            "export extra, try the other of .onnx and .pt2, or predict from the checkpoint."
        )
    return len(sample.features)


def _faults(
    model: IntervalModel, open_graph: Callable[[], Runner], sample: Sample, joint: bool
) -> Iterator[str]:
    features = sample.features
    try:
        run = open_graph()
        outputs = run(features)
        of_one_row = run(features[:1])
    except Exception as error:  # each runtime has errors of its own
        yield f"does not run ({str(error)[:200]})"
        return

    x = torch.from_numpy(sample.as_read)
    expected = _outputs(model, x, joint)
    targets = model.description.targets
    scales = [_scale(edges) for edges in by_target(model.edges(x), ndim=2)]
    for (name, values), found, alone in zip(expected.items(), outputs, of_one_row, strict=True):
        shapes_agree = found.shape == values.shape and alone.shape == values[:1].shape
        if not shapes_agree or found.dtype != values.dtype:
            yield f"gives {name} of another shape or precision than the model"
            return
        shape = (len(x), len(targets), -1)
        for position, target in enumerate(targets):
            rows = values.reshape(shape)[:, position]
            tolerance = ROUNDING * scales[position][:, None] + _last_digits(rows, target)
            comparison = _Comparison(name, rows, found.reshape(shape)[:, position], tolerance)
            yield from _differences(target, comparison, sample)


def _last_digits(values: np.ndarray, target: TargetRange) -> np.ndarray:
    """A target that is computed in float32 comes out in float64 beside one that needs that."""
    dtype = np.float64 if target.float64 else np.float32
    return FLOAT_STEPS * np.spacing(np.abs(values).astype(dtype))


def _outputs(model: IntervalModel, x: Tensor, joint: bool) -> dict[str, np.ndarray]:
    """By the path that `predict` takes, in the order of the graph's outputs."""
    requests = [model.request(model.head.alpha, joint=joint)]
    prediction = model.predict(x, requests)
    outputs = {"bounds": prediction.bounds[0], "medians": prediction.median}
    if model.head.method == "cir_set":
        outputs["pieces"] = model.predict(x, requests, sets=True).bounds[0]
    return {name: values.numpy() for name, values in outputs.items()}


def _scale(edges: Tensor) -> np.ndarray:
    """The (n,) sizes that the network's rounding is relative to, whatever the target's offset."""
    distances = (edges - edges.median()).abs().amax(1)
    return (distances + distances.median()).numpy()


def _differences(target: TargetRange, output: _Comparison, sample: Sample) -> Iterator[str]:
    differs = output.differs
    can_tip = output.name != "medians" or target.whole
    allowed = max(TIPPED_ROWS, math.floor(TIPPED_SHARE * len(differs))) if can_tip else 0
    if differs.sum() > allowed:
        yield f"gives other {output.name} than the model in {differs.sum()} of {len(differs)} rows"
    for kind, rows in sample.kinds.items():
        if _are_most(differs[rows]):
            yield f"gives other {output.name} than the model for {kind}"
    for limit in (target.lower, target.upper):
        # A target that equals a limit is missed by a bound that is off by any amount at all.
        if limit is not None and _are_most(output.found[output.expected == limit] != limit):
            yield f"does not stop its {output.name} at exactly {limit!r}"


def _are_most(differs: np.ndarray) -> bool:
    return differs.sum() > max(TIPPED_ROWS, len(differs) / 2)
