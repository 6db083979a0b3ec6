"""Writing the calibrated model as ONNX or as a torch.export program, to serve without cirlight."""

import io
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from importlib.util import find_spec
from typing import TypedDict

import torch
from torch.export import ExportedProgram

from cirlight.common.writing import replacing
from cirlight.data.schema import UNSEEN
from cirlight.errors import InputError, counted, listed, note, warn
from cirlight.model.export_check import Runner, check_graph
from cirlight.model.graph import IntervalGraph
from cirlight.model.interval_model import IntervalModel

OUTPUTS = ("bounds", "median", "pieces")
# torch.export would take the length of an example of one row for a constant.
EXAMPLE_ROWS = 2
# Pinned, so that a newer torch does not write files that a server's runtime cannot open.
ONNX_OPSET = 20
# The level at which onnxruntime logs only errors.
ONNXRUNTIME_ERRORS = 3


class Metadata(TypedDict):
    """What a server needs in order to build the input. docs/export.md explains each entry."""

    columns: list[str]
    kinds: list[str]
    categories: dict[str, list[str]]
    units: dict[str, str]
    unseen_code: int
    dtype: str
    target: str | list[str]
    joint: bool
    alpha: float
    method: str


def export(model: IntervalModel, path: str, joint: bool = False) -> None:
    """Write ONNX or a `torch.export` program, as the name says, once it has passed its check."""
    as_onnx = path.lower().endswith(".onnx")
    if as_onnx and not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError(
            'ONNX needs the export extra: pip install ".[export]" in cirlight\'s folder. '
            "A .pt2 output needs nothing more."
        )
    metadata = _metadata(model, joint)
    with _quiet_exporter():
        program = _traced(model, joint)
        outputs = OUTPUTS[: len(program.graph_signature.user_outputs)]
        content = _onnx(program, outputs, metadata) if as_onnx else _pt2(program, metadata)
    _check(model, joint, content, as_onnx, path)
    with replacing(path) as unfinished:
        unfinished.write_bytes(content)
    targets = ""
    if model.schema.other_targets:
        together = "that hold together" if joint else "that each hold alone"
        targets = f", for {listed(model.schema.target_names, 20)}, with intervals {together}"
    note(
        f"Wrote {path}, with its columns and category codes.\n"
        f"Input: {metadata['dtype']} rows of {listed(model.schema.names, 20)}\n"
        f"Outputs: {', '.join(outputs)}{targets}"
    )


def _check(model: IntervalModel, joint: bool, content: bytes, as_onnx: bool, path: str) -> None:
    """Run the very bytes that are to be written, as a server would."""
    if as_onnx and not _has_onnxruntime():
        warn(
            f"{path} is unchecked: without onnxruntime, it cannot be compared with the model. "
            "Run pip install onnxruntime, and export again."
        )
        return
    with _quiet_exporter():
        open_graph = partial(_open_onnx if as_onnx else _open_pt2, content)
        rows = check_graph(model, open_graph, path, joint)
    note(f"On the CPU, the graph agrees with the model on {counted(rows, 'sample row')}.")


def _has_onnxruntime() -> bool:
    try:
        import onnxruntime  # noqa: F401
    except ImportError:
        return False
    return True


def _open_onnx(content: bytes) -> Runner:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = ONNXRUNTIME_ERRORS
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    return lambda features: session.run(None, {"features": features})


def _open_pt2(content: bytes) -> Runner:
    graph = torch.export.load(io.BytesIO(content)).module()
    return lambda features: [output.numpy() for output in graph(torch.tensor(features))]


def _metadata(model: IntervalModel, joint: bool) -> Metadata:
    schema = model.schema
    categorical = [column for column in schema.features if column.kind == "category"]
    return Metadata(
        columns=schema.names,
        kinds=[column.kind for column in schema.features],
        categories={column.name: column.categories for column in categorical},
        units={column.name: column.suffix for column in schema.features if column.suffix},
        unseen_code=UNSEEN,
        dtype="float64" if schema.float64 else "float32",
        target=schema.target_names if schema.other_targets else schema.target.name,
        joint=joint,
        alpha=model.head.alpha,
        method=model.head.method,
    )


def _traced(model: IntervalModel, joint: bool) -> ExportedProgram:
    graph = IntervalGraph(model, joint).eval().requires_grad_(False)
    dtype = torch.float64 if model.schema.float64 else torch.float32
    example = torch.zeros(EXAMPLE_ROWS, len(model.schema.features), dtype=dtype)
    any_length = {"features": {0: torch.export.Dim("rows")}}
    program = torch.export.export(graph, (example,), dynamic_shapes=any_length)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it holds this machine's paths
    return program


def _pt2(program: ExportedProgram, metadata: Metadata) -> bytes:
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={"cirlight.json": json.dumps(metadata)})
    return buffer.getvalue()


def _onnx(program: ExportedProgram, outputs: tuple[str, ...], metadata: Metadata) -> bytes:
    from onnxscript import optimizer

    # The full optimiser takes a constant near 0 for 0, which moves a target in tiny units.
    converted = torch.onnx.export(
        program, output_names=outputs, opset_version=ONNX_OPSET, verbose=False, optimize=False
    )
    assert converted is not None
    optimizer.inline(converted.model)
    optimizer.fold_constants(converted.model)
    optimizer.remove_unused_nodes(converted.model)
    for key, value in metadata.items():
        converted.model.metadata_props[key] = json.dumps(value)
    return converted.model_proto.SerializeToString()


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists torchvision's operators
    with (
        warnings.catch_warnings(action="ignore", category=FutureWarning),
        redirect_stdout(io.StringIO()),
    ):
        yield
