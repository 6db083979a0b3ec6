"""One-sided bounds, probabilities, weights and other levels: each has an exact property."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.special import ndtr, ndtri

from cirlight import CirlightWarning, ConformalHead, InputError
from cirlight.conformal.families import METHODS
from tests.conformal.properties import ALPHAS, covered, needed, problems

quiet = pytest.mark.filterwarnings("ignore::cirlight.errors.CirlightWarning")
NORMAL = ndtri(torch.linspace(0.001, 0.999, 101))


def left_out(head, edges, y, side=None, **columns):
    """Whether each row is covered, by a head that is calibrated on the others."""

    def columns_of(rows):
        return {name: values[rows] for name, values in columns.items()}

    bounds = []
    for row in torch.eye(len(y), dtype=torch.bool):
        head.calibrate(edges[~row], y[~row], **columns_of(~row))
        bounds.append(head.interval(edges[row], side=side, **columns_of(row)))
    return covered(torch.cat(bounds), y)


@quiet
@pytest.mark.parametrize("side", ["upper", "lower"])
@given(problem=problems(), alpha=ALPHAS)
def test_leave_one_out_holds_for_each_side(side, problem, alpha):
    assert left_out(ConformalHead(alpha), *problem, side).sum() >= needed(alpha, len(problem[1]))


@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.parametrize("noise", [0.5, 10])
def test_a_side_is_exact_in_each_group_without_ties(side, noise):
    edges = torch.randn(60, 21).sort().values
    y = noise * torch.randn(60)
    groups = torch.arange(60) % 2
    hits = left_out(ConformalHead(0.2), edges, y + 3 * groups, side, groups=groups)
    assert [int(hits[groups == label].sum()) for label in (0, 1)] == [24, 24]
    bounds = ConformalHead().calibrate(edges, y).interval(edges, side=side)
    other_end = bounds[:, 0] if side == "upper" else bounds[:, 1]
    assert other_end.isinf().all()


def test_a_side_follows_a_shift():
    edges = NORMAL.expand(20, -1)
    head = ConformalHead().calibrate(NORMAL.expand(99, -1), torch.randn(99))
    upper_hits = []
    lower_hits = []
    for y in 5 + torch.randn(200, 20):
        upper_hits.append(covered(head.interval(edges, side="upper"), y))
        lower_hits.append(covered(head.interval(edges, side="lower"), y))
        head.update(edges, y)
    assert torch.cat(upper_hits[50:]).double().mean() == pytest.approx(0.9, abs=0.02)
    assert torch.cat(lower_hits).double().mean() >= 0.9


def test_a_probability_is_the_share_of_positions_above():
    y = 2 * torch.randn(400)
    groups = torch.arange(400) % 2
    head = ConformalHead().calibrate(NORMAL.expand(400, -1), y + groups, groups=groups)
    values = torch.linspace(-9, 9, 37)
    for label in (0, 1):
        chances = head.probability(NORMAL.expand(37, -1), values, torch.full((37,), label))
        expected = ((y + groups)[groups == label] > values[:, None]).sum(1) / 201
        torch.testing.assert_close(chances, expected)


def test_probabilities_are_right_at_an_atom():
    """Some rows are nearly always 0, and others hardly ever."""
    centres = torch.linspace(-3, 3, 4000)
    edges = (NORMAL + centres[:, None]).relu()
    y = (centres + torch.randn(4000)).relu()
    head = ConformalHead().calibrate(edges, y)
    for value in (0, 1):
        assert (head.probability(edges, value) - ndtr(centres - value)).abs().max() < 0.03


@quiet
@pytest.mark.parametrize("method", METHODS)
@given(
    problem=problems(), alpha=ALPHAS, seed=st.integers(0, 99), side=st.sampled_from([None, "upper"])
)
def test_leave_one_out_covers_enough_of_the_weight(method, problem, alpha, seed, side):
    weights = torch.from_numpy(np.random.default_rng(seed).choice([0, 0.3, 1, 7], len(problem[1])))
    weights[:2] = 1
    hits = left_out(ConformalHead(alpha, method), *problem, side, weights=weights)
    assert weights[hits].sum() >= (1 - alpha) * weights.sum() - 1e-9


@quiet
@pytest.mark.parametrize("method", METHODS)
@given(
    problem=problems(), alpha=ALPHAS, weight=st.sampled_from([0.1, 1, 3e20]), groups=st.booleans()
)
def test_equal_weights_change_nothing(method, problem, alpha, weight, groups):
    edges, y = problem
    groups = torch.arange(len(y)) ** 2 % 7 if groups else None
    weights = np.full(len(y), weight)
    plain = ConformalHead(alpha, method).calibrate(edges, y, groups=groups)
    head = ConformalHead(alpha, method).calibrate(edges, y, groups=groups, weights=weights)
    for given_weights in (weights, None):
        bounds = head.interval(edges, groups=groups, weights=given_weights)
        assert bounds.equal(plain(edges, groups=groups))


def test_weights_undo_a_known_shift():
    x = torch.randn(4000)
    new = 1 + torch.randn(4000)
    y = torch.randn(4000) * (x / 2).exp()
    new_y = torch.randn(4000) * (new / 2).exp()
    edges = NORMAL.expand(4000, -1)
    head = ConformalHead()
    assert covered(head.calibrate(edges, y)(edges), new_y).float().mean() < 0.8
    bounds = head.calibrate(edges, y, weights=x.exp()).interval(edges, weights=new.exp())
    assert covered(bounds, new_y).float().mean() == pytest.approx(0.9, abs=0.02)
    with pytest.warns(CirlightWarning, match="Some bounds are infinite.*new rows' weights"):
        bounds = head.interval(edges[:2], weights=[1, 1e6])
    assert bounds.isinf().tolist() == [[False, False], [True, True]]


@pytest.mark.parametrize(
    ("settings", "weights", "message"),
    [
        ({}, [1, -1], "0 or more"),
        ({}, [0, 0], "only zeros"),
        ({}, [1, math.nan], "must be finite"),
        ({"confidence": 0.9}, [1, 1], "cannot be combined with confidence"),
    ],
)
def test_bad_weights(settings, weights, message):
    with pytest.raises(InputError, match=message):
        ConformalHead(**settings).calibrate(NORMAL.expand(2, -1), [0, 1], weights=weights)


@pytest.mark.parametrize(
    "levels", [[0.05, 0.95], [0.95, 0.5, 0.05, 0.25, 0.75], np.linspace(0, 1, 5)]
)
def test_quantiles_at_any_levels_keep_the_guarantee_and_are_stored(levels):
    scales = torch.rand(60, 1) + 0.1
    quantiles = scales * ndtri(torch.tensor(levels).float().clamp(0.01, 0.99))
    crossing = quantiles + 0.2 * torch.randn(60, len(levels))
    y = scales[:, 0] * torch.randn(60)
    head = ConformalHead(0.2, levels=levels)
    assert left_out(head, crossing, y).sum() >= 48
    other = ConformalHead()
    other.load_state_dict(head.state_dict())
    assert other.interval(crossing).equal(head.interval(crossing))


def test_five_true_quantiles_give_the_true_interval_and_are_not_misread_in_silence():
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    quantiles = ndtri(torch.tensor(levels)).expand(999, -1)
    y = ndtri(torch.arange(1, 1000) / 1000)
    bounds = ConformalHead(levels=levels).calibrate(quantiles, y).interval(quantiles[:1])
    assert float(bounds.diff()) == pytest.approx(3.29, abs=0.05)
    with pytest.warns(
        CirlightWarning, match="read as quantiles at the levels 0, 0.25, 0.5, 0.75, 1"
    ):
        ConformalHead().calibrate(quantiles, y)
    for wrong in ([0.5], [5, 95], [0.5, 0.5]):
        with pytest.raises(InputError, match="levels must be"):
            ConformalHead(levels=wrong)
    with pytest.raises(InputError, match=r"shape \(rows, 5\)"):
        ConformalHead(levels=levels).calibrate(quantiles[:, :4], y)
