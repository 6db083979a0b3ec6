"""A command that cirlight suggests can be pasted into a shell."""

import subprocess

import pytest

from cirlight.common import shell

WORDS = ["my homes.csv", "[a,b]", "it's", "a&b;c", "$(touch x)", "`x`", 'a"b', "", "a\\b", "*", "~"]


def test_sh_takes_each_word_as_it_is():
    line = "printf '%s\\n' " + " ".join(map(shell.quoted, WORDS))
    assert subprocess.check_output(line, shell=True, text=True).splitlines() == WORDS


@pytest.mark.parametrize(
    ("word", "written"),
    [
        (r"C:\My runs\model.ckpt", r'"C:\My runs\model.ckpt"'),
        (r"\\host\c$\it's.csv", r'''"\\host\c$\it's.csv"'''),
        ("[a,b]", '"[a,b]"'),
        ("$(calc)", "YOUR_VALUE"),
        ("%PATH%", "YOUR_VALUE"),
        ('a"&b', "YOUR_VALUE"),
    ],
)
def test_windows_gets_double_quotes_and_nothing_that_it_would_expand(word, written, monkeypatch):
    monkeypatch.setattr(shell.sys, "platform", "win32")
    assert shell.quoted(word) == written


def test_a_list_in_single_quotes_is_understood_as_cmd_passes_it(cli):
    assert "- a\n  - b\n" in cli("fit", "--data.ignore", "'[a,b]'", "--print_config").out
