"""The calibrated model as one graph, for serving without cirlight."""

import io
import json
import logging
import warnings
from contextlib import redirect_stdout
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cirlight.common.files import replacing
from cirlight.conformal.choice import NO_GROUP
from cirlight.conformal.scores import Scores, Threshold
from cirlight.conformal.tails import median
from cirlight.data.schema import UNSEEN
from cirlight.errors import InputError, listed, note
from cirlight.model.checks import group_names, groups_of
from cirlight.model.interval_model import IntervalModel

# Another runtime rounds otherwise. Where many rows tie with the threshold, that would cost all of
# them a bin, so a tied threshold is raised by this share.
TIE_SLACK = 1e-3


class _ExactNumbers(TorchFunctionMode):
    """Makes tensors of the plain numbers that meet float64: ONNX's would be rounded to float32."""

    OPERATIONS = frozenset(
        ["add", "sub", "mul", "div", "eq", "ne", "lt", "le", "gt", "ge", "clamp"]
    )

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name, first = func.__name__.strip("_"), args[0] if args else None
        if name in self.OPERATIONS and getattr(first, "dtype", None) == torch.float64:

            def exact(value: Any) -> Any:
                return args[0].new_tensor(value) if isinstance(value, int | float) else value

            args, kwargs = [*map(exact, args)], {k: exact(v) for k, v in kwargs.items()}
        return func(*args, **kwargs)


class Program(nn.Module):
    """From raw features to (bounds, median), and for `cir_set` to the pieces too."""

    steps: Tensor
    sizes: Tensor
    measured: Tensor

    def __init__(self, model: IntervalModel) -> None:
        super().__init__()
        self.model, head = model.require_calibration(), model.head
        if model.schema.past is not None:
            raise InputError(
                "A model with a horizon cannot be exported: its features come from the stored "
                "history. Use cirlight forecast, or the checkpoint from Python."
            )
        fitted, names = head.calibration, group_names(model.schema)
        # One threshold for each group, after that of rows in no known group.
        labels = torch.tensor([NO_GROUP, *(label for label in names if label >= 0)])
        threshold = fitted.threshold(head.alpha, head.confidence, labels if names else None)
        if threshold is None:
            raise InputError(
                f"The bounds are infinite at alpha={model.head.alpha:g}, so there is nothing to "
                "export. Calibrate on more rows, or raise --alpha."
            )
        self._span = threshold.steps
        if torch.as_tensor(threshold.size).isinf().any():
            raise InputError(
                "An exported model counts each row as the heaviest calibration row, which makes "
                "the bounds infinite. Cap the weights, or calibrate on more rows."
            )
        steps = torch.as_tensor(threshold.step).reshape(-1)
        sizes = torch.as_tensor(threshold.size, dtype=fitted.scores.sizes.dtype).reshape(-1)
        kinds = [column.kind for column in model.schema.features]
        self.register_buffer("measured", torch.tensor([k in ("number", "boolean") for k in kinds]))
        self.register_buffer("steps", steps)
        self.register_buffer("sizes", _with_slack(fitted.scores, steps, sizes))

    def forward(self, features: Tensor) -> tuple[Tensor, ...]:
        with _ExactNumbers():
            return self._outputs(features)

    def _outputs(self, features: Tensor) -> tuple[Tensor, ...]:
        model = self.model
        for number in model.schema.missing_numbers:
            features = features.masked_fill((features == number) & self.measured, torch.nan)
        edges, groups = model(features), groups_of(model.schema, features)
        if groups is None:
            threshold = Threshold(self._span[0], self.sizes, self._span)
        else:
            at = groups.masked_fill(groups < 0, -1) + 1
            threshold = Threshold(self.steps[at], self.sizes[at], self._span)
        outputs = model.bounds(model.head, edges, threshold, sets=False), median(edges)
        if model.head.method == "cir_set":
            return *outputs, model.bounds(model.head, edges, threshold, sets=True)
        return outputs


def export(model: IntervalModel, path: str) -> None:
    """Write ONNX or a `torch.export` program, as the name says."""
    onnx = path.lower().endswith(".onnx")
    if onnx and not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError(
            'ONNX needs the export extra: pip install ".[export]" in cirlight\'s folder. '
            "A .pt2 output needs nothing more."
        )
    program, schema = Program(model).eval().requires_grad_(False), model.schema
    example = torch.zeros(2, len(schema.features), dtype=torch.float64 if schema.float64 else None)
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
            buffer.write(_as_onnx(exported, names, described))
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


def _as_onnx(
    exported: torch.export.ExportedProgram, names: list[str], described: dict[str, Any]
) -> bytes:
    from onnxscript import optimizer

    # The full optimiser takes a constant near 0 for 0, which moves a target in tiny units.
    converted = torch.onnx.export(exported, output_names=names, verbose=False, optimize=False)
    assert converted is not None
    optimizer.inline(converted.model)
    optimizer.fold_constants(converted.model)
    optimizer.remove_unused_nodes(converted.model)
    converted.model.metadata_props.update({k: json.dumps(v) for k, v in described.items()})
    return converted.model_proto.SerializeToString()


def describe(model: IntervalModel) -> dict[str, Any]:
    """What a server needs in order to build the input."""
    schema = model.schema
    return {
        "columns": schema.names,
        "kinds": [column.kind for column in schema.features],
        "categories": {c.name: c.categories for c in schema.features if c.kind == "category"},
        "units": {c.name: c.suffix for c in schema.features if c.suffix},
        "unseen_code": UNSEEN,
        "dtype": "float64" if schema.float64 else "float32",
        "target": schema.target.name,
        "alpha": model.head.alpha,
        "method": model.head.method,
    }


def _with_slack(scores: Scores, steps: Tensor, sizes: Tensor) -> Tensor:
    pairs = zip(steps, sizes, strict=True)
    ties = torch.stack([((scores.steps == k) & (scores.sizes == size)).sum() for k, size in pairs])
    return torch.where(ties > 1, sizes + TIE_SLACK * sizes.abs(), sizes)
