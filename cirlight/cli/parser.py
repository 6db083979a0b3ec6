"""Lightning's parser, with the flags of options.py, and its errors in the user's terms."""

import copy
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import yaml
from jsonargparse import Namespace, get_loader, set_loader
from lightning.pytorch.cli import LightningArgumentParser

from cirlight.cli import console
from cirlight.cli.names import names_as_typed
from cirlight.cli.options import Option

# jsonargparse's complaint of a value. A key may start with the command: "fit.model.alpha".
_BAD_VALUE = re.compile(
    r'Parser key "(?:\w+\.)??(?P<key>(?:model|data|trainer)\.\S+|\w+)".*value: (?P<value>[^\n]*)',
    re.DOTALL,
)
# Any other complaint gets the first hint whose pattern it holds.
_HINTS = {
    r"--model\.(alpha|method)": "After a fit, commands take --alpha, and calibrate --method",
    r"--(alpha|method)\b": "In fit, these are --model.alpha and --model.method",
    r"nrecognized.*(--target|--path|\.csv)|Unable to load config": (
        "Name a table with --data.path F --data.target COLUMN"
    ),
}
# An error repeats no more characters than these of a value, and of a complaint.
_VALUE_LENGTH = 80
_COMPLAINT_LENGTH = 300
# The name under which jsonargparse knows `_load_yaml`.
_MODE = "cirlight_yaml"


def _load_yaml(text: str) -> object:
    """The parser reads each value of a config as YAML again, and "# of rooms" is no comment."""
    if text.lstrip().startswith("#") and "\n" not in text:
        return text
    return get_loader("yaml")(text)


set_loader(_MODE, _load_yaml, exceptions=(yaml.YAMLError,))


class Parser(LightningArgumentParser):
    """A parser for one command line, whose words are `arguments`."""

    def __init__(self, *args: Any, arguments: Sequence[str] = (), **kwargs: Any) -> None:
        kwargs["parser_mode"] = _MODE
        super().__init__(*args, **kwargs)
        self._typed_names = names_as_typed(arguments)

    def with_typed_names(self, config: Namespace) -> Namespace:
        """A command's config, with the names of files and columns exactly as they were typed."""
        restored = config.clone()
        for key, value in self._typed_names.items():
            restored[key] = value
        return restored

    def dump(self, namespace: Namespace, *args: Any, **kwargs: Any) -> str:
        """--print_config calls it while parsing, and must write what the command would use."""
        return super().dump(self.with_typed_names(namespace), *args, **kwargs)

    def add_option(self, option: Option) -> None:
        self.add_argument(
            option.flag,
            type=option.type,
            default=copy.copy(option.default),
            required=option.required,
            help=option.help,
        )

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One line, without the page of usage."""
        if not self.exit_on_error:
            super().error(message, ex)
        console.fail(f"{_explained(message)}. See --help.", console.USAGE_STATUS)


def _explained(complaint: str) -> str:
    bad = _BAD_VALUE.match(complaint)
    if bad:
        return (
            f"--{bad['key']} cannot be {bad['value'][:_VALUE_LENGTH]}. Write a number as 0.05, a "
            'switch as true or false, and a list as "[a,b]"'
        )
    text = _shortened(complaint)
    for pattern, hint in _HINTS.items():
        if re.search(pattern, text):
            return f"{text}. {hint}"
    return text


def _shortened(complaint: str) -> str:
    """Its first two lines, in which a missing key such as predict.output is written --output."""
    lines = re.sub(r"required: \w+\.", "required: --", complaint).split("\n")
    return " ".join(lines[:2])[:_COMPLAINT_LENGTH].rstrip(". ")
