"""What follows from the table of options agrees."""

import shlex

import pytest
import yaml

from cirlight.cli.options import COMMANDS
from cirlight.cli.shortcut import plain_flags
from cirlight.conformal.families import METHODS

FILES = ["--ckpt_path", "m.ckpt", "--data.path", "new.csv", "--output", "o.csv"]


@pytest.mark.parametrize("with_examples", [False, True])
def test_the_shortcut_reads_each_flag_as_the_parser_does(with_examples, cli):
    options = COMMANDS["predict"].declared_options
    words = list(FILES)
    for option in options:
        if with_examples and not option.required:
            words += [option.flag, *shlex.split(option.example)]
    parsed = yaml.safe_load(cli("predict", *words, "--print_config").out)
    expected = {option.name: parsed[option.name] for option in options}
    assert plain_flags(words) == {"data.path": "new.csv", **expected}


@pytest.mark.parametrize(
    "words",
    [
        "--data.sheet 2",
        "--lead",
        "--lead=2",
        "--keep --lead",
        "--keep null",
        "--keep a --keep b",
        "--side left",
        "--mark_unusual yes",
    ],
)
def test_the_shortcut_leaves_all_else_to_the_parser(words):
    with pytest.raises(ValueError, match=r"\w"):
        plain_flags([*FILES, *words.split()])


def test_the_help_names_every_method():
    """The table spells them out, because importing them would import torch."""
    [method] = [option for option in COMMANDS["calibrate"].options if option.name == "method"]
    assert method.help == f"Another method: {', '.join(METHODS)}."
