import itertools

import pytest
import torch

from cirlight import Coverage, InputError, IntervalScore, MeanWidth, worst_slab_coverage
from cirlight.evaluation.metrics import worst_slab

NAN = torch.nan
INF = torch.inf


@pytest.mark.parametrize(
    ("metric", "expected"), [(Coverage(), 1 / 3), (MeanWidth(), 2), (IntervalScore(0.5), 14 / 3)]
)
def test_metrics_weigh_rows_and_not_batches(metric, expected):
    bounds = torch.tensor([[0.0, 2], [0, 4], [1, 1]])
    y = torch.tensor([2.0, 5, 0])
    metric.update(bounds[:1], y[:1])
    metric.update(bounds[1:], y[1:, None])
    assert float(metric.compute()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("metric", "expected"), [(Coverage(), 3 / 5), (MeanWidth(), 2), (IntervalScore(0.5), 18 / 5)]
)
def test_a_batch_without_weights_counts_beside_weighted_ones(metric, expected):
    bounds = torch.tensor([[0.0, 2], [0, 4], [1, 1]])
    y = torch.tensor([2.0, 5, 0])
    metric.update(bounds[1:2], y[1:2])
    metric.update(bounds[:1], y[:1], torch.tensor([3.0]))
    metric(bounds[2:], y[2:])
    assert float(metric.compute()) == pytest.approx(expected)


def test_sets():
    pieces = torch.tensor([[[0, 1], [4, 6]], [[0, 1], [NAN, NAN]]])
    y = torch.tensor([3.0, 1])
    assert Coverage()(pieces, y) == 0.5
    assert MeanWidth()(pieces) == 2
    assert IntervalScore(0.5)(pieces, y) == 4


def test_infinite_bounds():
    whole_line = torch.tensor([[-INF, INF]])
    y = torch.tensor([3.0])
    assert Coverage()(whole_line, y) == 1
    assert IntervalScore()(whole_line, y) == INF


def test_bounds_of_another_shape_are_refused():
    with pytest.raises(InputError, match=r"got \(2, 3\)"):
        Coverage()(torch.zeros(2, 3), torch.zeros(2))


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_slab_that_brute_force_finds(seed):
    torch.manual_seed(seed)
    positions = torch.randn(4, 40)
    hits = torch.rand(40) < 0.7
    lowest = min(
        float(hits[along.argsort()][start:end].double().mean())
        for along in positions
        for start, end in itertools.combinations(range(41), 2)
        if end - start >= 8
    )
    slab = worst_slab(positions, hits, min_rows=8)
    along = positions[slab.direction]
    inside = (slab.low <= along) & (along <= slab.high)
    assert hits[inside].double().mean() == lowest


def test_worst_slab_coverage_sees_a_weak_region_and_invents_none():
    x = torch.randn(20_000, 2) * torch.tensor([1e-3, 1e3])
    bounds = torch.tensor([[0.0, 1]]).expand(20_000, 2)
    uniform = torch.rand(20_000)  # uniform / p lies within the bounds with probability p
    assert worst_slab_coverage(x, bounds, uniform / 0.9) == pytest.approx(0.9, abs=0.025)
    weak = uniform / torch.where(x[:, 0] > 1e-3, 0.5, 0.98)
    assert worst_slab_coverage(x.numpy(), bounds, weak) == pytest.approx(0.5, abs=0.05)
