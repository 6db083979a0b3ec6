"""The leave-one-out property holds for all of a row's targets at once."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cirlight import ConformalHead
from cirlight.common.batch import RowInfo
from cirlight.conformal.joint import JointScale, calibrate_jointly
from tests.conformal.properties import ALPHAS, RATES, covered, needed, problems

pytestmark = pytest.mark.filterwarnings("ignore::cirlight.errors.CirlightWarning")


def left_out_coverage(heads, edges, y, scales, side=None, groups=None):
    """Whether all targets of each row are covered, by heads that are calibrated on the others."""
    scales = [JointScale(width, 0.8 + position / 3) for position, width in enumerate(scales)]
    inside = []
    for row in range(len(y)):
        rest = torch.arange(len(y)) != row
        info = RowInfo(group=None if groups is None else groups[rest])
        calibrate_jointly(heads, edges[rest], y[rest], scales, info)
        group = None if groups is None else groups[~rest]
        bounds = [h.interval(edges[~rest, i], None, group, side=side) for i, h in enumerate(heads)]
        inside.append(covered(torch.cat(bounds), y[row]).all())
    return torch.stack(inside)


@pytest.mark.parametrize("method", ["cir", "cir+", "cqr"])
@given(
    problem=problems(scales=(1, 1e-30, 1e30)),
    alpha=ALPHAS,
    rate=RATES,
    scale=st.sampled_from([1, 0.3, 1e-12, 7e20]),
    side=st.sampled_from([None, None, "upper", "lower"]),
)
def test_leave_one_out_covers_enough(method, problem, alpha, rate, scale, side):
    edges, y = problem
    edges = torch.stack([edges, edges.flip(0) / 3], 1)
    y = torch.stack([y, y.roll(1) / 3], 1)
    heads = [ConformalHead(alpha, method, rate) for _ in range(2)]
    inside = left_out_coverage(heads, edges, y, [1, scale], side)
    assert inside.sum() >= needed(alpha, len(y))


def unlike_targets(rows):
    units = torch.tensor([1.0, 3000, 0.007])
    edges = torch.randn(rows, 3, 21).sort().values * units[:, None]
    return edges, torch.randn(rows, 3) * units * 0.7, units.tolist()


@pytest.mark.parametrize(("method", "side"), [("cir+", None), ("cqr", None), ("cir", "upper")])
def test_leave_one_out_is_exact_without_ties(method, side):
    heads = [ConformalHead(0.3, method) for _ in range(3)]
    assert left_out_coverage(heads, *unlike_targets(40), side).sum() == needed(0.3, 40)


def test_it_holds_within_each_group():
    groups = torch.arange(40) % 2
    heads = [ConformalHead(0.3) for _ in range(3)]
    inside = left_out_coverage(heads, *unlike_targets(40), groups=groups)
    assert [int(inside[groups == label].sum()) for label in (0, 1)] == [needed(0.3, 20)] * 2


def test_a_lone_negative_target_counts_as_a_miss_for_all():
    edges = torch.rand(30, 2, 21).sort().values - 0.2
    y = 0.8 * torch.rand(30, 2)
    y[0, 1] = -0.01
    heads = [ConformalHead(0.3) for _ in range(2)]
    heads[1].never_negative = True
    inside = left_out_coverage(heads, edges, y, [1, 1])
    assert not inside[0]
    assert inside.sum() == needed(0.3, 30)


@pytest.mark.parametrize("method", ["cir+", "cqr"])
def test_a_target_s_units_make_no_difference(method):
    edges, y, _ = unlike_targets(200)
    found = []
    for factors in (torch.ones(3), torch.tensor([1024, 1 / 64, 1])):
        heads = [ConformalHead(0.3, method) for _ in range(3)]
        own_edges = edges * factors[:, None]
        own_y = y * factors
        scales = [JointScale(1).measured(own_edges[:50, i], own_y[:50, i]) for i in range(3)]
        calibrate_jointly(heads, own_edges[50:], own_y[50:], scales)
        found.append([head.interval(own_edges[:, i]) / factors[i] for i, head in enumerate(heads)])
    torch.testing.assert_close(*found, rtol=0, atol=0)


def test_a_target_whose_edges_are_too_narrow_does_not_widen_the_others():
    edges = torch.special.ndtri(torch.linspace(0.001, 0.999, 101)).expand(4000, 2, -1)
    y = torch.randn(4000, 2) * torch.tensor([1, 1.6])
    scales = [JointScale(1).measured(edges[:2000, i], y[:2000, i]) for i in range(2)]
    assert [scale.overconfidence for scale in scales] == pytest.approx([1, 1.6], rel=0.08)
    heads = [ConformalHead() for _ in range(2)]
    calibrate_jointly(heads, edges[2000:], y[2000:], scales)
    for i, head in enumerate(heads):
        bounds = head.interval(edges[2000:, i])
        assert covered(bounds, y[2000:, i]).float().mean() == pytest.approx(0.95, abs=0.02)
        alone = ConformalHead().calibrate(edges[2000:, i], y[2000:, i]).interval(edges[2000:, i])
        assert (bounds[:, 0] <= alone[:, 0]).all()
        assert (alone[:, 1] <= bounds[:, 1]).all()
