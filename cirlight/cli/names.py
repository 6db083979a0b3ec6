"""Names of files and columns, exactly as they were typed."""

import re
from collections.abc import Sequence
from typing import Any

_NAMES = (
    "output",
    "ckpt_path",
    "data.path",
    "data.calibration_path",
    "data.target",
    "data.unit",
    "data.weight",
    "data.time",
    "data.series",
    "model.group_by",
)
_LISTS = ("keep", "data.ignore", "data.categorical", "data.missing")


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
            flags[key] = [name for value in values for name in names_in(value)]


def names_in(value: str) -> list[str]:
    if not (value.startswith("[") and value.endswith("]")):
        return [value]
    import yaml

    try:
        names = yaml.load(value, yaml.BaseLoader)
    except yaml.YAMLError:
        names = None
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        return names
    return [name.strip() for name in value[1:-1].split(",")]
