"""What follows from the table of options agrees."""

import re
import shlex

import pytest
import yaml

from cirlight.cli.options import COMMANDS
from cirlight.cli.shortcut import plain_flags
from cirlight.conformal.families import METHODS
from tests.support import ROOT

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


@pytest.mark.parametrize(("word", "expected"), [("true", True), ("false", False)])
def test_a_switch_takes_its_word_with_and_without_the_parser(word, expected, cli):
    words = [*FILES, "--mark_unusual", word]
    parsed = yaml.safe_load(cli("predict", *words, "--print_config").out)
    assert parsed["mark_unusual"] is expected
    assert plain_flags(words)["mark_unusual"] is expected


def flags_named_in(page):
    """Those written out, and those in the first column of a table that is headed by a prefix."""
    flags = set(re.findall(r"--[\w.]*\w", page))
    for prefix, table in re.findall(r"^\| `(--\w+\.)` .*\n((?:\|.*\n)+)", page, re.M):
        first_cells = " ".join(line.split("|")[1] for line in table.splitlines())
        flags |= {prefix + name for name in re.findall(r"`(\w+)`", first_cells)}
    return flags


def test_the_reference_names_every_flag():
    named = flags_named_in((ROOT / "docs" / "reference.md").read_text("utf-8"))
    flags = {option.flag for command in COMMANDS.values() for option in command.options}
    assert flags - named == set()


def test_the_help_names_every_method():
    """The table spells them out, because importing them would import torch."""
    [method] = [option for option in COMMANDS["calibrate"].options if option.name == "method"]
    assert method.help == f"Another method: {', '.join(METHODS)}."
