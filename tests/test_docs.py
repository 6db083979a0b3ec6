"""The examples in the README and the docs run."""

import re
import shlex

import pytest

import cirlight
from cirlight.cli import help
from cirlight.nn import schedule
from tests.support import ROOT, SMALL, homes, python

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.filterwarnings("ignore::cirlight.errors.CirlightWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_examples(page, cli, monkeypatch):
    """A page's `sh` and Python blocks run in turn, with short fits."""
    monkeypatch.setattr(schedule, "planned_epochs", lambda *_: 2)
    for name, seed in (("homes.csv", 0), ("new.csv", 1), ("recent.csv", 2)):
        homes(400, seed).write_csv(name)
    names, quick = {}, [*SMALL, "--trainer.logger", "false"]
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
            continue
        for line in text.replace("\\\n", " ").splitlines():
            _, *words = shlex.split(line, comments=True)
            result = cli(*words, *(quick if words[0] == "fit" else ()))
            assert result.status == 0, result.err


def test_each_public_name_is_in_the_reference_with_an_example():
    page = (ROOT / "docs" / "python.md").read_text("utf-8")
    listed = re.findall(r"::: cirlight\.(\w+)(?:\s+options:\s+members: \[(.*)\])?", page)
    assert {name for name, _ in listed} == {*cirlight.__all__, "IntervalRegressor"}
    for name, members in listed:
        owner = getattr(cirlight, name)
        for part in (owner, *(getattr(owner, member) for member in re.findall(r"\w+", members))):
            assert ">>>" in part.__doc__, part


@pytest.mark.parametrize("command", help.COMMANDS)
def test_help_fits_a_screen_and_names_real_flags(command, cli):
    short, full = cli(command, "--help").out, cli(command, "--help-all").out
    assert short.startswith(f"Example:\n  cirlight {command} ")
    assert len(short.splitlines()) <= 24
    assert {flag.split()[0] for flag in help.FLAGS[command]} <= set(re.findall(r"--[\w.]+", full))


def test_a_plain_predict_and_help_import_no_more_than_they_need(trained):
    script = "import atexit, sys; from cirlight.__main__ import main; "
    script += "atexit.register(lambda: print(*sys.modules)); main()"
    files = ["--ckpt_path", trained / "model.ckpt", "--data.path", trained / "new.csv"]
    for words, spared in (
        (["fit", "-h"], "torch"),
        (["predict", *files, "--output", "o.csv"], "lightning"),
    ):
        result = python("-c", script, *words)
        assert (result.status, spared in result.out.split()) == (0, False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
