import pytest
import torch
from scipy import stats

from cirlight.evaluation import report as module
from cirlight.evaluation.report import Group, Outcome, Report, likely_coverage


def outcome(y, low=0.0, high=1.0, groups=None):
    pieces = torch.tensor([[[low, high]]]).expand(len(y), 1, 2)
    groups = torch.zeros(len(y), dtype=torch.int64) if groups is None else groups
    return Outcome(
        torch.randn(len(y), 2), y.double(), y, pieces, 2 * pieces, groups, groups, y * 0 + 1
    )


def test_totals_are_exact_though_the_sample_is_bounded(monkeypatch):
    monkeypatch.setattr(module, "SAMPLE_ROWS", 1000)
    y = torch.tensor([-1.0] * 100 + [0.5] * 4600 + [3.0] * 300)
    report = Report(0.1, "cir+", None, 1000, {0: Group("a", 995, True), 1: Group("b", 1000, False)})
    for part in y.split(700):
        report.add(outcome(part, groups=(part == 3).long()))
    figures = report.figures()
    expected = {"rows": 5000, "coverage": 0.92, "missed_below": 0.02, "missed_above": 0.06}
    expected |= {"mean_width": 1, "cqr_mean_width": 2, "interval_score": 1 + 20 * (0.02 + 0.12)}
    assert {key: figures[key] for key in expected} == pytest.approx(expected)
    exact = stats.binomtest(4600, 5000).proportion_ci()
    assert figures["coverage_interval"] == pytest.approx(list(exact), abs=1e-6)
    groups = [(g["group"], g["rows"], g["guaranteed"]) for g in figures["by_group"]]
    assert groups == [("a", 4700, True), ("b", 300, False)]
    assert sum(fifth["rows"] for fifth in figures["by_width"]) == 1000
    assert min(fifth["coverage"] for fifth in figures["by_width"]) > 0.85


@pytest.mark.parametrize(("calibrated", "shifted"), [(100, False), (100_000, True)])
def test_a_shift_is_judged_against_the_luck_of_both_samples(calibrated, shifted):
    report = Report(0.1, "cir+", None, calibrated)
    report.add(outcome(torch.arange(10_000) / 8700))
    assert report.figures()["shifted"] is shifted


def test_the_likely_coverage_is_the_beta_law():
    assert likely_coverage(1000, 0.1) == pytest.approx(
        stats.beta(901, 100).interval(0.95), abs=1e-6
    )
    assert likely_coverage(5, 0.1) == (1, 1)
