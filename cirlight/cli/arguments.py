"""Where jsonargparse needs help: names that YAML would misread, and errors in a line."""

import re
from collections.abc import Sequence
from typing import Any, NoReturn

import yaml
from lightning.pytorch.cli import LightningArgumentParser

from cirlight.cli import console
from cirlight.conformal.inputs import ONE_TARGET

_NAMES = (
    "output",
    "ckpt_path",
    "data.path",
    "data.calibration_path",
    "data.target",
    "data.unit",
    "data.time",
    "data.series",
    "model.group_by",
)
_LISTS = ("keep", "data.ignore", "data.categorical", "data.missing")
_HINTS = {
    r"--model\.(alpha|method)": "After a fit, commands take --alpha, and calibrate --method",
    r"--(alpha|method)\b": "In fit, these are --model.alpha and --model.method",
    r"nrecognized.*(--target|--path|\.csv)|Unable to load config": (
        "Name a table with --data.path F --data.target COLUMN"
    ),
}


class Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One line, without the page of usage."""
        if not self.exit_on_error:
            super().error(message, ex)
        console.fail(f"{_explained(message)}. See --help.", 2)


def _explained(message: str) -> str:
    """jsonargparse's complaint, in the user's terms."""
    if re.match(r'Parser key "(\w+\.)?data\.target".*value: \[', message, re.S):
        return f"--data.target names several columns. {ONE_TARGET.rstrip('.')}"
    if typed := re.match(
        r'Parser key "(?:\w+\.)??((?:model|data|trainer)\.\S+|\w+)".*value: ([^\n]*)', message, re.S
    ):
        return (
            f"--{typed[1]} cannot be {typed[2][:80]}. Write a number as 0.05, a switch as true or "
            'false, and a list as "[a,b]"'
        )
    text = re.sub(r"required: \w+\.", "required: --", message)
    text = " ".join(text.split("\n")[:2])[:300].rstrip(". ")
    hint = next((hint for sign, hint in _HINTS.items() if re.search(sign, text)), None)
    return text if hint is None else f"{text}. {hint}"


def without_cmd_quotes(arguments: Sequence[str]) -> list[str]:
    """Windows' cmd leaves the single quotes of '[a,b]' in the argument."""
    return [word[1:-1] if re.fullmatch(r"'\[.*\]'", word) else word for word in arguments]


def restore_names(flags: Any, arguments: Sequence[str]) -> None:
    """Put names back as they were typed: YAML reads no as false, 007 as 7 and #1 as nothing.

    A list flag that is repeated adds to its list.
    """
    typed: dict[str, list[str]] = {}
    for word, following in zip(arguments, [*arguments[1:], ""], strict=True):
        flag, equals, value = word.partition("=")
        if flag in ("-c", "--config"):
            typed.clear()  # a later file wins over earlier flags
        elif flag.startswith("--"):
            typed.setdefault(flag[2:], []).append(value if equals else following)
    for key, values in typed.items():
        if key in _NAMES and values[-1] != "null":
            flags[key] = values[-1]
        elif key in _LISTS and f"{key}+" not in typed:
            flags[key] = [name for value in values for name in _names(value)]


def _names(value: str) -> list[str]:
    if not (value.startswith("[") and value.endswith("]")):
        return [value]
    try:
        names = yaml.load(value, yaml.BaseLoader)
    except yaml.YAMLError:
        names = None
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        return names
    return [name.strip() for name in value[1:-1].split(",")]
