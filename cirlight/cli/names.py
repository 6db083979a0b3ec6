"""Names of files and columns, exactly as they were typed."""

import re
from collections.abc import Sequence
from itertools import pairwise

from cirlight.cli import flag_values
from cirlight.cli.options import COMMANDS

# Of all commands together: `test` also takes the --data.* flags that only `fit` lists.
_OPTIONS = [option for command in COMMANDS.values() for option in command.options]
_TAKES_A_NAME = {option.name for option in _OPTIONS if option.parse is flag_values.name}
_TAKES_NAMES = {option.name for option in _OPTIONS if option.parse is flag_values.names}
_CONFIG_FLAGS = ("-c", "--config")


def without_cmd_quotes(arguments: Sequence[str]) -> list[str]:
    """Windows' cmd leaves the single quotes of '[a,b]' in the argument."""
    return [word[1:-1] if re.fullmatch(r"'\[.*\]'", word) else word for word in arguments]


def names_as_typed(arguments: Sequence[str]) -> dict[str, str | list[str]]:
    """The values of the flags that take names, to replace what YAML made of them.

    A flag that takes a list adds to it when it is repeated.

    >>> names_as_typed(["--output", "007", "--keep", "[no]", "--keep=#1", "--alpha", "0.1"])
    {'output': '007', 'keep': ['no', '#1']}
    """
    typed = _words_by_flag(arguments)
    restored: dict[str, str | list[str]] = {}
    for key, words in typed.items():
        if key in _TAKES_A_NAME and words[-1] != "null":
            restored[key] = words[-1]
        elif key in _TAKES_NAMES and f"{key}+" not in typed:  # --keep+ is the parser's to append
            restored[key] = [name for word in words for name in flag_values.names(word)]
    return restored


def checkpoint_as_typed(arguments: Sequence[str]) -> str | None:
    """The value of --ckpt_path, even if a config follows it.

    >>> checkpoint_as_typed(["--ckpt_path", "last.ckpt", "--config", "config.yaml"])
    'last.ckpt'
    """
    without_configs = [word for word in arguments if word.partition("=")[0] not in _CONFIG_FLAGS]
    path = names_as_typed(without_configs).get("ckpt_path")
    return path if isinstance(path, str) else None


def _words_by_flag(arguments: Sequence[str]) -> dict[str, list[str]]:
    """The value at each use of each flag, whether written `--flag value` or `--flag=value`."""
    typed: dict[str, list[str]] = {}
    for word, following in pairwise([*arguments, ""]):
        flag, equals, value = word.partition("=")
        if flag in _CONFIG_FLAGS:
            typed.clear()  # a later file wins over earlier flags
        elif flag.startswith("--"):
            typed.setdefault(flag.removeprefix("--"), []).append(value if equals else following)
    return typed
