"""The calibrated model as one graph, for serving without cirlight."""

import io
import json
import logging
import warnings
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from cirlight.conformal.ranks import decimal
from cirlight.conformal.scores import Scores, Threshold
from cirlight.conformal.sets import Sets
from cirlight.conformal.tails import quantile
from cirlight.conformal.thresholds import NO_GROUP
from cirlight.data.schema import UNSEEN
from cirlight.data.table import listed
from cirlight.errors import InputError, note
from cirlight.evaluation import quietly
from cirlight.files import replacing
from cirlight.predictor import Predictor

# Another runtime rounds otherwise. Where many rows tie with the threshold, that would cost all of
# them a bin, so a tied threshold is raised by this share.
TIE_SLACK = 1e-3


class Program(nn.Module):
    """From raw features to (bounds, median), and for `cir_set` to the pieces too."""

    steps: Tensor
    sizes: Tensor

    def __init__(self, model: Predictor) -> None:
        super().__init__()
        self.network, self._blueprint = model.network, model._calibrated()
        fitted = model.head._fitted()
        # One threshold for each group, after that of rows in no known group.
        labels = [NO_GROUP, *(label for label in self._blueprint.group_names if label >= 0)]
        grouped = self._blueprint.schema.group is not None
        with quietly():
            threshold = model.head._threshold(None, torch.tensor(labels) if grouped else None)
        if threshold is None:
            raise InputError(
                f"The bounds are infinite at alpha={model.head.alpha:g}, so there is nothing to "
                "export. Calibrate on more rows, or raise --alpha."
            )
        self._family, self._span = fitted.family, threshold.steps
        steps = torch.as_tensor(threshold.step).reshape(-1)
        sizes = torch.as_tensor(threshold.size, dtype=fitted.scores.sizes.dtype).reshape(-1)
        self.register_buffer("steps", steps)
        self.register_buffer("sizes", _with_slack(fitted.scores, steps, sizes))

    def forward(self, features: Tensor) -> tuple[Tensor, ...]:
        support, groups = self._blueprint.support, self._blueprint.groups(features)
        edges = support.shape(self.network(features))
        if groups is None:
            threshold = Threshold(self._span[0], self.sizes, self._span)
        else:
            at = groups.masked_fill(groups < 0, -1) + 1
            threshold = Threshold(self.steps[at], self.sizes[at], self._span)
        outputs = (
            support.finish(self._family.bounds(edges, threshold)),
            quantile(edges, decimal(0.5)),
        )
        if isinstance(self._family, Sets):
            return *outputs, support.finish(self._family.pieces(edges, threshold))
        return outputs


def export(model: Predictor, path: Path) -> None:
    """Write ONNX or a `torch.export` program, as the name says."""
    onnx = path.suffix.lower() == ".onnx"
    if onnx and not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError(
            "ONNX needs the export extra: pip install '.[export]' in cirlight's folder. "
            "A .pt2 output needs nothing more."
        )
    program, schema = Program(model).eval().requires_grad_(False), model._built().schema
    example = torch.zeros(2, len(schema.features), dtype=torch.float64 if schema.wide else None)
    shapes = {"features": {0: torch.export.Dim("rows")}}
    described, buffer = describe(model), io.BytesIO()
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists torchvision's operators
    with (
        warnings.catch_warnings(action="ignore", category=FutureWarning),
        redirect_stdout(io.StringIO()),
    ):
        exported = torch.export.export(program, (example,), dynamic_shapes=shapes)
        for node in exported.graph.nodes:
            node.meta.pop("stack_trace", None)  # it holds this machine's paths
        names = ["bounds", "median", "pieces"][: len(exported.graph_signature.user_outputs)]
        if onnx:
            converted = torch.onnx.export(exported, output_names=names, verbose=False)
            assert converted is not None
            converted.model.metadata_props.update({k: json.dumps(v) for k, v in described.items()})
            buffer.write(converted.model_proto.SerializeToString())
        else:
            torch.export.save(
                exported, buffer, extra_files={"cirlight.json": json.dumps(described)}
            )
    with replacing(path) as partial:
        partial.write_bytes(buffer.getbuffer())
    note(
        f"Wrote {path}, with its columns and category codes.\n"
        f"Input: {described['dtype']} rows of {listed(schema.names, 20)}\n"
        f"Outputs: {', '.join(names)}"
    )


def describe(model: Predictor) -> dict[str, Any]:
    """What a server needs in order to build the input."""
    schema = model._built().schema
    return {
        "columns": schema.names,
        "kinds": [column.kind for column in schema.features],
        "categories": {c.name: c.categories for c in schema.features if c.kind == "category"},
        "unseen_code": UNSEEN,
        "dtype": "float64" if schema.wide else "float32",
        "target": schema.target.name,
        "alpha": model.head.alpha,
        "method": model.head.method,
    }


def _with_slack(scores: Scores, steps: Tensor, sizes: Tensor) -> Tensor:
    pairs = zip(steps, sizes, strict=True)
    ties = torch.stack([((scores.steps == k) & (scores.sizes == size)).sum() for k, size in pairs])
    return torch.where(ties > 1, sizes + TIE_SLACK * sizes.abs(), sizes)
