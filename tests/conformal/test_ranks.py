import pytest
import torch
from scipy import stats

from cirlight import ConformalHead
from cirlight.conformal import ranks


def test_rank_is_exact_where_floats_are_not():
    assert ranks.rank(149, 0.18) == 123
    for percent in range(1, 100):
        for rows in range(1, 300, 7):
            assert ranks.rank(rows, percent / 100) == -((percent - 100) * (rows + 1) // 100)


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.999])
@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.3])
@pytest.mark.parametrize("rows", [5, 28, 29, 100, 2000, 10**6])
def test_rank_with_confidence_follows_the_binomial_law(rows, alpha, confidence):
    expected = int(stats.binom.ppf(confidence, rows, 1 - alpha)) + 1
    assert ranks.rank(rows, alpha, confidence) == max(expected, ranks.rank(rows, alpha))


@pytest.mark.parametrize("confidence", [None, 0.6, 0.95])
@pytest.mark.parametrize("alpha", [0.001, 0.1, 0.18, 0.5])
def test_rows_needed_is_the_first_count_with_a_threshold(alpha, confidence):
    rows = ranks.rows_needed(alpha, confidence)
    assert ranks.rank(rows, alpha, confidence) <= rows
    assert ranks.rank(rows - 1, alpha, confidence) > rows - 1


@pytest.mark.parametrize(("a", "b"), [(1, 1), (1, 50), (901, 100), (9, 1), (9 * 10**6, 10**6)])
def test_beta_quantile(a, b):
    for level in (0.025, 0.975):
        expected = stats.beta.ppf(level, a, b)
        assert ranks.beta_quantile(level, a, b) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("covered", [0, 400, 440, 460, 500])
def test_chance_of_low_coverage_is_beta_binomial(covered):
    expected = stats.betabinom.cdf(covered, 500, 181, 20)
    assert ranks.chance_of_covering_at_most(covered, 500, 181, 200) == pytest.approx(expected)


def test_confidence_holds_for_its_share_of_calibration_sets():
    edges = torch.linspace(0, 1, 101).expand(200, -1)  # y is uniform: a width is a true coverage

    def share_valid(head):
        widths = [head.calibrate(edges, torch.rand(200))(edges[:1]).diff() for _ in range(400)]
        return (torch.cat(widths) >= 0.9).float().mean()

    assert share_valid(ConformalHead(method="cqr", confidence=0.95)) >= 0.94
    assert share_valid(ConformalHead(method="cqr")) < 0.7
