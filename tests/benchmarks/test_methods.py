"""The comparison methods, on a law whose answers are known."""

from functools import partial

import numpy as np
import pytest
import torch

from benchmarks import paper, runs, tables
from benchmarks.methods import methods, within_range
from cirlight.evaluation.metrics import covered, widths

# For the exponential law: the shortest 90% interval, and the one with equal tails.
SHORTEST, EQUAL_TAILS = np.log(10), np.log(19)


@pytest.mark.parametrize(("name", "method"), methods(200).items())
def test_each_method_covers_at_its_known_width(name, method):
    scale = 1 + torch.rand(8000, 1, dtype=torch.float64)
    y = scale[:, 0] * torch.empty(8000).exponential_()
    edges = within_range(-scale * (-torch.arange(1, 100) / 100).log1p(), 0, 20)
    bounds = method(edges[:4000], y[:4000], edges[4000:], 0.1)
    assert float(covered(bounds, y[4000:]).double().mean()) == pytest.approx(0.9, abs=0.02)
    expected = SHORTEST if name in ("CHR", "CIR", "CIR+") else EQUAL_TAILS
    assert float(widths(bounds).mean()) == pytest.approx(1.5 * expected, rel=0.08)


def test_the_reproduction_resumes_from_its_edges(tmp_path, monkeypatch):
    monkeypatch.setitem(paper.RECIPE["trainer"], "max_epochs", 2)
    monkeypatch.setattr(paper, "ORACLE_DRAWS", 10_000)
    monkeypatch.setattr(tables, "generated", partial(tables.generated, test=1500))
    first = paper.repetition("500 rows", tmp_path, tmp_path, 0)
    monkeypatch.setattr(paper, "rows_of", None)
    again = runs.kept(
        tmp_path / "a.json", lambda: paper.repetition("500 rows", tmp_path, tmp_path, 0)
    )
    assert again["CIR+"]["width"] == first["CIR+"]["width"]
    assert runs.kept(tmp_path / "a.json", None) == again
    assert first["Oracle"]["width"] == pytest.approx(2.81, abs=0.06)
    assert "| CIR+ |" in paper.table({"500 rows": [first, again]})
