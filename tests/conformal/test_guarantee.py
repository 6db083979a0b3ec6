"""The exact leave-one-out property and the per-row reference, over rough edges."""

import math
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cirlight import ConformalHead
from cirlight.conformal.families import METHODS
from tests.conformal import reference
from tests.conformal.properties import ALPHAS, RATES, holds, needed, problems

pytestmark = pytest.mark.filterwarnings("ignore::cirlight.errors.CirlightWarning")


def left_out_coverage(head, edges, y, alpha=None, groups=None):
    """Whether each row is covered, by a head that is calibrated on the others."""
    covered = []
    for row in range(len(y)):
        rest = torch.arange(len(y)) != row
        head.calibrate(edges[rest], y[rest], groups=None if groups is None else groups[rest])
        [pieces] = head.sets(edges[~rest], alpha, None if groups is None else groups[~rest])
        covered.append(holds(pieces, y[row]))
    return torch.tensor(covered)


@pytest.mark.parametrize("method", METHODS)
@given(problem=problems(), alpha=ALPHAS, later=ALPHAS, rate=RATES)
def test_leave_one_out_covers_enough_at_any_alpha(method, problem, alpha, later, rate):
    covered = left_out_coverage(ConformalHead(alpha, method, rate), *problem, later)
    assert covered.sum() >= needed(later, len(covered))


@pytest.mark.parametrize("method", ["cir+", "cqr"])
@pytest.mark.parametrize("noise", [0.5, 1, 10])
@pytest.mark.parametrize(("alpha", "rate"), [(0.1, 1), (0.18, 0), (0.5, 0.7)])
def test_leave_one_out_is_exact_without_ties(method, noise, alpha, rate):
    edges = torch.randn(50, 21).sort().values
    y = noise * torch.randn(50)
    covered = left_out_coverage(ConformalHead(alpha, method, rate), edges, y)
    assert covered.sum() == needed(alpha, 50)


@pytest.mark.parametrize("method", METHODS)
@given(problem=problems(), alpha=st.sampled_from([0.3, 0.5]), rate=RATES)
def test_leave_one_out_holds_within_each_group(method, problem, alpha, rate):
    edges, y = problem
    groups = torch.arange(len(y)) % 3 - 1
    covered = left_out_coverage(ConformalHead(alpha, method, rate), edges, y, groups=groups)
    for label in groups.unique():
        members = covered[groups == label]
        if needed(alpha, len(members)) < len(members):
            assert members.sum() >= needed(alpha, len(members))


@pytest.mark.parametrize("method", ["cir", "cir+", "cir_set"])
@given(problem=problems([torch.float64], [1, 1e200]), alpha=ALPHAS, later=ALPHAS, rate=RATES)
def test_kernel_equals_the_reference(method, problem, alpha, later, rate):
    edges, y = problem
    head = ConformalHead(alpha, method, rate).calibrate(edges, y)
    rows = list(zip(edges.tolist(), y.tolist(), strict=True))
    scores = sorted(reference.score(*row, method, alpha, rate) for row in rows)
    state = head.state_dict()
    assert list(zip(state["steps"].tolist(), state["sizes"].tolist(), strict=True)) == scores

    r = needed(later, len(y) + 1)
    results = zip(rows, head.sets(edges, later), head.interval(edges, later), strict=True)
    for (row, _), pieces, bounds in results:
        expected = [[-math.inf, math.inf]]
        if r <= len(y):
            expected = reference.pieces(row, scores[r - 1], method, alpha, rate)
        expected = torch.tensor(expected, dtype=torch.float64)
        outside = r <= len(y) and scores[r - 1][0] == len(row)
        slack = 1e-13 * float(expected.abs().max()) if outside else 0
        torch.testing.assert_close(pieces, expected, rtol=0, atol=slack)
        assert bounds.tolist() == [pieces[0, 0], pieces[-1, 1]]


@pytest.mark.parametrize("method", METHODS)
@given(problem=problems(), alpha=ALPHAS, rate=RATES)
def test_intervals_are_nested(method, problem, alpha, rate):
    head = ConformalHead(alpha, method, rate).calibrate(*problem)
    bounds = torch.stack([head.interval(problem[0], a) for a in (0.95, 0.6, 0.3, 0.1, 0.01)])
    assert (bounds[0, :, 0] <= bounds[0, :, 1]).all()
    assert (bounds[1:, :, 0] <= bounds[:-1, :, 0]).all()
    assert (bounds[1:, :, 1] >= bounds[:-1, :, 1]).all()


@pytest.mark.parametrize("method", METHODS)
@given(problem=problems(), rate=RATES)
def test_a_group_gets_what_it_would_get_alone(method, problem, rate):
    edges, y = problem
    groups = torch.arange(2).repeat_interleave(len(y))
    edges = edges.repeat(2, 1)
    y = torch.cat([y, y / 3])
    together = ConformalHead(0.4, method, rate).calibrate(edges, y, groups=groups)
    bounds = together.interval(edges, groups=groups)
    for rows in (groups == 0, groups == 1):
        alone = ConformalHead(0.4, method, rate).calibrate(edges[rows], y[rows])
        assert torch.equal(bounds[rows], alone.interval(edges[rows]))


@given(problem=problems(), sizes=st.lists(st.integers(1, 4), min_size=24, max_size=24))
def test_leave_one_out_holds_within_the_small_groups_together(problem, sizes):
    edges, y = problem
    groups = torch.arange(24).repeat_interleave(torch.tensor(sizes))[: len(y)]
    covered = left_out_coverage(ConformalHead(0.3), edges, y, groups=groups)
    small = covered[groups.bincount()[groups] <= 3]  # 3 others are enough at this alpha
    if len(small) > 3:
        assert small.sum() >= needed(0.3, len(small))
        assert covered.sum() >= needed(0.3, len(covered))


@pytest.mark.parametrize("method", METHODS)
@given(problem=problems(), alpha=ALPHAS, seed=st.integers(0, 99))
def test_leave_one_unit_out_covers_enough_of_a_unit(method, problem, alpha, seed):
    edges, y = problem
    units = torch.randint(9, y.shape, generator=torch.Generator().manual_seed(seed))
    units[:2] = torch.tensor([0, 1])
    shares = []
    for unit in units.unique():
        rest = units != unit
        head = ConformalHead(alpha, method).calibrate(edges[rest], y[rest], units=units[rest])
        hits = list(map(holds, head.sets(edges[~rest]), y[~rest]))
        shares.append(Fraction(sum(hits), len(hits)))
    assert sum(shares) >= (1 - Fraction(str(alpha))) * len(shares)


@given(problem=problems(), alpha=ALPHAS)
def test_units_of_equal_rows_give_the_threshold_of_one_row_each(problem, alpha):
    edges, y = problem
    units = torch.arange(len(y)).repeat_interleave(1 + torch.arange(len(y)) % 7)
    head = ConformalHead(alpha).calibrate(edges[units], y[units], units=units)
    assert head.interval(edges).equal(ConformalHead(alpha).calibrate(edges, y).interval(edges))


def test_confidence_holds_over_draws_of_units():
    edges = torch.linspace(0, 1, 101).expand(400, -1)
    short = 0
    units = torch.arange(400) // 4
    for _ in range(200):
        head = ConformalHead(0.2, "cqr", confidence=0.9)
        head.calibrate(edges, torch.rand(100)[units], units=units)
        short += float(head.interval(edges[:1]).diff()) < 0.8
    assert 0 < short <= 20


@pytest.mark.parametrize("method", METHODS)
@given(problem=problems(), alpha=ALPHAS, negative=st.integers(0, 3))
def test_stopping_at_zero_is_exact_unless_a_lone_negative_is_the_threshold(
    method, problem, alpha, negative
):
    edges = problem[0].relu()
    y = problem[1].abs()
    y[:negative] = -y[:negative] / 100 - 1e-30
    head = ConformalHead(alpha, method)
    head.never_negative = True
    takes_the_highest = needed(alpha, len(y)) == len(y) - 1
    lost = 1 if negative == 1 and takes_the_highest else 0
    assert left_out_coverage(head, edges, y).sum() >= needed(alpha, len(y)) - lost
    if not negative:
        bounds = head.calibrate(edges, y).interval(edges)
        assert (bounds >= 0).all() or bounds[:, 1].isinf().all()
