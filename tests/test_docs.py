"""The examples in the README and the docs run."""

import re
import shlex

import pytest

from tests.support import ROOT, SMALL, homes

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.filterwarnings("ignore::cirlight.errors.CirlightWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples(page, cli):
    """A page's `sh` commands run first, on a small network, and then its Python."""
    for name, seed in (("homes.csv", 0), ("new.csv", 1), ("recent.csv", 2)):
        homes(400, seed).write_csv(name)
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    for words in (shlex.split(line, comments=True) for line in lines):
        if words[:1] == ["cirlight"]:
            result = cli(*words[1:], *(SMALL if words[1] == "fit" else ()))
            assert result.status == 0, result.err
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
