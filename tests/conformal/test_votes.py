"""The promise of folds: the median of several models' bounds."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cirlight import ConformalHead
from cirlight.conformal.votes import median_bounds, median_values, most_missed


def misses(bounds, y):
    return (y < bounds[..., 0]) | (y > bounds[..., 1])


@given(st.integers(2, 8), st.integers(0, 10_000))
def test_a_target_outside_the_median_is_outside_more_than_half(models, seed):
    random = torch.Generator().manual_seed(seed)
    bounds = torch.randint(6, (models, 200, 2), generator=random).sort().values.float()
    bounds[0, :20] = torch.tensor([-math.inf, math.inf])
    y = torch.randint(6, (200,), generator=random)
    combined = median_bounds(bounds.unbind())
    assert (combined[:, 0] <= combined[:, 1]).all()
    assert (misses(bounds, y).sum(0)[misses(combined, y)] > models / 2).all()


@pytest.mark.parametrize(("models", "alpha", "seed"), [(2, 0.1, 0), (3, 0.35, 1), (5, 0.2, 2)])
def test_leaving_one_row_out_keeps_the_bound(models, alpha, seed):
    """Each of 20 rows is predicted by heads that are calibrated on the other 19."""
    random = torch.Generator().manual_seed(seed)
    y = torch.randn(20, generator=random)
    edges = torch.randn(models, 20, 1, generator=random) + torch.linspace(-1, 1, 21)
    missed = 0
    for row in range(20):
        others = torch.arange(20) != row
        heads = [ConformalHead(alpha).calibrate_rows(own[others], y[others]) for own in edges]
        votes = [head.interval(own[[row]]) for head, own in zip(heads, edges, strict=True)]
        missed += int(misses(median_bounds(votes), y[row]))
    assert missed <= 20 * most_missed(alpha, models) + 1e-9


def test_the_bound_can_be_reached():
    """Each of five models misses 3 rows of 30, and they miss in threes."""
    y = torch.zeros(30)
    bounds = torch.tensor([-1.0, 1.0]).repeat(5, 30, 1)
    for row in range(5):
        bounds[[row, (row + 1) % 5, (row + 2) % 5], row] += 2
    assert misses(bounds, y).sum(1).tolist() == [3] * 5
    share = misses(median_bounds(bounds.unbind()), y).double().mean()
    assert float(share) == pytest.approx(most_missed(0.1, 5)) == pytest.approx(1 / 6)


def test_the_median_of_an_even_number_of_values_is_between_the_middle_two():
    assert median_values(torch.tensor([[9.0], [1], [2], [4]]).unbind()).tolist() == [3]
