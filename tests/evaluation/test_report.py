import pytest
import torch
from scipy import stats

from cirlight import InputError
from cirlight.evaluation import outcomes
from cirlight.evaluation.report import Group, constant_model, likely_coverage
from tests.evaluation.examples import backtest_figures, empty_report, outcome, targets


def test_totals_are_exact_though_the_sample_is_bounded(monkeypatch):
    monkeypatch.setattr(outcomes, "SAMPLE_ROWS", 1000)
    y = torch.tensor([-1.0] * 100 + [0.5] * 4600 + [3.0] * 300)
    groups = [Group("a", 995, guaranteed=True), Group("b", 1000, guaranteed=False)]
    report = empty_report(group_of=lambda stratum: groups[stratum.group])
    for block in y.split(700):
        report.add(outcome(block, group=(block == 3).long()))
    figures = report.figures()

    expected = {
        "rows": 5000,
        "coverage": 0.92,
        "missed_below": 0.02,
        "missed_above": 0.06,
        "mean_width": 1,
        "cqr_mean_width": 2,
        "interval_score": 1 + 20 * (0.02 + 0.12),
    }
    assert {key: figures[key] for key in expected} == pytest.approx(expected)
    exact = stats.binomtest(4600, 5000).proportion_ci()
    assert figures["coverage_interval"] == pytest.approx(list(exact), abs=1e-6)
    by_group = [(row["group"], row["rows"], row["guaranteed"]) for row in figures["by_group"]]
    assert by_group == [("a", 4700, True), ("b", 300, False)]
    assert sum(fifth["rows"] for fifth in figures["by_width"]) == 1000
    assert min(fifth["coverage"] for fifth in figures["by_width"]) > 0.85


def test_strata_are_listed_by_group_and_then_by_lead():
    report = empty_report(group_of=lambda stratum: Group(str(tuple(stratum)), 100, True))
    report.add(outcome(targets(1, 1), group=torch.tensor([1, 0]), lead=torch.tensor([1, 2])))
    report.add(outcome(targets(1, 1), group=torch.tensor([0, 1]), lead=torch.tensor([1, 1])))
    coverages = [(row["group"], row["coverage"]) for row in report.by_group()]
    assert coverages == [("(0, 1)", 1), ("(0, 2)", 0), ("(1, 1)", 0.5)]


def test_rows_count_by_their_weight():
    report = empty_report(effective_rows=499.6)
    report.add(outcome(targets(1, 2), weight=torch.tensor([3.0, 1, 0])))
    figures = report.figures()
    assert figures["rows"] == 3
    assert figures["coverage"] == 0.75
    assert figures["effective_rows"] == round(4**2 / 10)
    assert figures["effective_calibration_rows"] == 500


def test_rows_with_no_weight_at_all_are_refused():
    report = empty_report(effective_rows=500.0)
    report.add(outcome(targets(2, 1), weight=torch.zeros(3)))
    with pytest.raises(InputError, match="All weights"):
        report.figures()


def test_each_unit_counts_once():
    report = empty_report(calibration_units=50)
    report.add(outcome(targets(9, 1), unit=torch.tensor([7] * 9 + [8])))
    figures = report.figures()
    assert figures["coverage"] == 0.9
    assert figures["units"] == 2
    assert figures["unit_coverage"] == 0.5
    exact = stats.binomtest(1, 2).proportion_ci()
    assert figures["coverage_interval"] == pytest.approx(list(exact), abs=1e-6)


def test_a_backtest_is_cut_into_periods():
    figures = backtest_figures(hits_without_updates=100)
    assert figures["coverage_without_updates"] == 0.5
    periods = [(row["from"], row["to"], row["coverage"]) for row in figures["by_time"]]
    assert periods == [("0", "49", 1), ("50", "99", 1), ("100", "149", 1), ("150", "199", 0.6)]


@pytest.mark.parametrize(("calibration_rows", "shifted"), [(100, False), (100_000, True)])
def test_a_shift_is_judged_against_the_sampling_error_of_both_sets(calibration_rows, shifted):
    report = empty_report(calibration_rows)
    report.add(outcome(torch.arange(10_000) / 8700))
    assert report.figures()["shifted"] is shifted


def test_the_constant_model_has_the_shortest_interval_and_the_median():
    constant = constant_model(torch.tensor([100.0, 3, 1, 2]), torch.ones(4), alpha=0.25)
    assert constant.width == 2
    assert constant.error == (98 + 1 + 1 + 0) / 4


def test_the_likely_coverage_is_the_beta_law():
    expected = stats.beta(901, 100).interval(0.95)
    assert likely_coverage(1000, 0.1) == pytest.approx(expected, abs=1e-6)
    assert likely_coverage(5, 0.1) == (1, 1)
