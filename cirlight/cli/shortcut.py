"""A plain `predict` without Lightning, which takes seconds to import.

Anything else is left to the LightningCLI, which also has the words for what is wrong.
"""

import os
from collections.abc import Sequence
from importlib.util import find_spec

from cirlight.checkpoint import open_model
from cirlight.cli import device, predicting
from cirlight.cli.options import COMMANDS, Flags
from cirlight.data.reader import Reader

_PREDICT = COMMANDS["predict"]
# Set by torchrun and Lightning for a run of several processes.
_LAUNCHER_VARIABLES = ("WORLD_SIZE", "LOCAL_RANK")


def try_predict(arguments: Sequence[str]) -> bool:
    """Carry out `predict` if its arguments are plain enough, and say whether they were."""
    if any(name in os.environ for name in _LAUNCHER_VARIABLES):
        return False
    if find_spec("torch_xla"):  # only Lightning can tell whether there is a TPU
        return False
    try:
        flags = plain_flags(arguments)
        model = open_model(flags["ckpt_path"]).require_calibration()
    except (KeyError, ValueError):  # an InputError is a ValueError
        return False
    predicting.check_output(flags["output"], inputs=[flags["ckpt_path"], flags["data.path"]])
    chosen = device.automatic()
    device.announce(chosen)
    model.to(chosen)
    reader = Reader(flags["data.path"], model.schema, labelled=False)
    predicting.predict(model, reader, flags, predicting.Process())
    return True


def plain_flags(arguments: Sequence[str]) -> Flags:
    """Read `--flag value` pairs: --data.path, and the options that `predict` itself declares.

    Raises:
        KeyError: A flag that is needed is absent.
        ValueError: There is anything else, or a value cannot be read.
    """
    words = _words_by_flag(arguments)
    flags: dict[str, object] = {"data.path": words.pop("--data.path")}
    for option in _PREDICT.declared_options:
        if option.required or option.flag in words:
            flags[option.name] = option.parse(words.pop(option.flag))
        else:
            flags[option.name] = option.default
    if words:
        raise ValueError(f"Other flags: {list(words)}")
    return flags


def _words_by_flag(arguments: Sequence[str]) -> dict[str, str]:
    flags = arguments[0::2]
    values = arguments[1::2]
    if len(set(flags)) < len(flags):
        raise ValueError("A flag is repeated")
    if any(value.startswith("--") or value == "null" for value in values):
        raise ValueError("A flag has no value")
    return dict(zip(flags, values, strict=True))
