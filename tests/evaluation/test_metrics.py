import itertools

import pytest
import torch

from cirlight import Coverage, InputError, IntervalScore, MeanWidth, worst_slab_coverage
from cirlight.evaluation.metrics import worst_slab

NAN, INF = torch.nan, torch.inf


def test_metrics_weigh_rows_and_not_batches():
    bounds, y = torch.tensor([[0.0, 2], [0, 4], [1, 1]]), torch.tensor([2.0, 5, 0])
    for metric, expected in ((Coverage(), 1 / 3), (MeanWidth(), 2), (IntervalScore(0.5), 14 / 3)):
        metric.update(bounds[:1], y[:1])
        metric.update(bounds[1:], y[1:, None])
        assert float(metric.compute()) == pytest.approx(expected)


def test_sets_and_infinite_bounds():
    pieces, y = torch.tensor([[[0, 1], [4, 6]], [[0, 1], [NAN, NAN]]]), torch.tensor([3.0, 1])
    assert (Coverage()(pieces, y), MeanWidth()(pieces), IntervalScore(0.5)(pieces, y)) == (
        0.5,
        2,
        4,
    )
    whole = torch.tensor([[-INF, INF]])
    assert (Coverage()(whole, y[:1]), IntervalScore()(whole, y[:1])) == (1, INF)
    with pytest.raises(InputError, match=r"got \(2, 3\)"):
        Coverage()(torch.zeros(2, 3), y)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_slab_that_brute_force_finds(seed):
    torch.manual_seed(seed)
    positions, hits = torch.randn(4, 40), torch.rand(40) < 0.7
    lowest = min(
        float(hits[along.argsort()][a:b].double().mean())
        for along in positions
        for a, b in itertools.combinations(range(41), 2)
        if b - a >= 8
    )
    best, low, high = worst_slab(positions, hits, 8)
    assert hits[(low <= positions[best]) & (positions[best] <= high)].double().mean() == lowest


def test_worst_slab_coverage_sees_a_weak_region_and_invents_none():
    x, bounds = torch.randn(20_000, 2) * torch.tensor([1e-3, 1e3]), torch.tensor([[0.0, 1]])
    luck, bounds = torch.rand(20_000), bounds.expand(20_000, 2)
    assert worst_slab_coverage(x, bounds, luck / 0.9) == pytest.approx(0.9, abs=0.025)
    weak = luck / torch.where(x[:, 0] > 1e-3, 0.5, 0.98)
    assert worst_slab_coverage(x.numpy(), bounds, weak) == pytest.approx(0.5, abs=0.05)
