"""A plain `predict` without Lightning's parser and Trainer. Anything else takes the usual way."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import torch

from cirlight.checkpoint import open_model
from cirlight.cli import prediction
from cirlight.cli.names import names_in
from cirlight.cli.output import SUFFIXES, check_suffix
from cirlight.common.files import check_output
from cirlight.data.reader import Reader
from cirlight.errors import InputError

# Set by torchrun, Lightning and SLURM for a run of several processes.
_LAUNCHED = ("WORLD_SIZE", "LOCAL_RANK", "SLURM_NTASKS")


def _numbers(value: str) -> list[float]:
    return [float(number) for number in names_in(value)]


_FLAGS: dict[str, Callable[[str], Any]] = {
    "--ckpt_path": str,
    "--data.path": str,
    "--output": str,
    "--alpha": lambda value: _numbers(value) if value.startswith("[") else float(value),
    "--keep": names_in,
    "--side": {"upper": "upper", "lower": "lower"}.__getitem__,
    "--above": _numbers,
    "--mark_unusual": {"true": True, "false": False}.__getitem__,
    "--lead": int,
}


def predicted(arguments: Sequence[str]) -> bool:
    """Whether these flags of `predict` were plain enough to be carried out here."""
    flags, values = arguments[::2], arguments[1::2]
    odd = len(set(flags)) != len(values) or any(v.startswith("--") or v == "null" for v in values)
    if odd or len(flags) != len(values) or any(name in os.environ for name in _LAUNCHED):
        return False
    try:
        given = {flag[2:]: _FLAGS[flag](value) for flag, value in zip(flags, values, strict=True)}
        source, table, output = given.pop("ckpt_path"), given.pop("data.path"), given["output"]
        model = open_model(source).require_calibration()
    except (KeyError, ValueError, InputError):
        return False  # the usual way has the words for what is wrong
    check_suffix(output, SUFFIXES)
    check_output(output, [source, table])
    model.to(torch.accelerator.current_accelerator(check_available=True) or "cpu")
    reader = Reader(table, model.schema, labelled=False)
    prediction.predict(model, reader, prediction.Request(**given), prediction.Process())
    return True
