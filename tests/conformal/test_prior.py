"""A forecaster's thresholds start from its own quantiles as well as from its few rows."""

import pytest
import torch

from cirlight import ConformalHead
from cirlight.common.batch import RowInfo

EDGES = torch.special.ndtri(torch.linspace(0, 1, 101).clamp(0.001, 0.999))
NOMINAL_WIDTH = 2 * 1.645


def head_on(y, prior_rows, method="cir+", group=None):
    head = ConformalHead(0.1, method)
    head.follows_targets = True
    head.prior_rows = prior_rows
    info = RowInfo(group=group, lead=torch.ones(len(y), dtype=torch.int64))
    return head.calibrate_rows(EDGES.expand(len(y), -1), y, info)


def bounds_of(head, alpha=0.1, side=None):
    calibration = head.of_side(side).calibration
    threshold = calibration.threshold(alpha, None, RowInfo(lead=torch.ones(1, dtype=torch.int64)))
    return calibration.apply(EDGES[None], threshold, sets=False)[0]


def width_of(head, alpha=0.1):
    return float(bounds_of(head, alpha).diff())


def test_a_few_lucky_rows_do_not_shrink_the_interval():
    y = torch.linspace(-0.2, 0.2, 10)
    assert width_of(head_on(y, prior_rows=0)) < 1
    assert width_of(head_on(y, prior_rows=60)) == pytest.approx(NOMINAL_WIDTH, rel=0.1)
    assert bounds_of(head_on(y, prior_rows=60), side="upper")[1] == pytest.approx(1.28, rel=0.1)


def test_one_wild_row_among_few_does_not_blow_it_up():
    y = torch.cat([torch.linspace(-1.5, 1.5, 9), torch.tensor([30.0])])
    assert width_of(head_on(y, prior_rows=0)) > 30
    assert width_of(head_on(y, prior_rows=60)) == pytest.approx(NOMINAL_WIDTH, rel=0.1)


def test_many_rows_overrule_quantiles_that_are_too_narrow():
    y = 3 * torch.special.ndtri(torch.linspace(0.001, 0.999, 2000))
    lower, upper = bounds_of(head_on(y, prior_rows=60))
    assert ((lower <= y) & (y <= upper)).double().mean() == pytest.approx(0.9, abs=0.005)


def test_the_intervals_are_nested_and_stored():
    head = head_on(torch.linspace(-2, 2, 12), prior_rows=60)
    widths = [width_of(head, alpha) for alpha in (0.5, 0.2, 0.1, 0.07, 0.01, 0.001)]
    assert widths == sorted(widths)
    loaded = ConformalHead()
    loaded.load_state_dict(head.state_dict())
    assert width_of(loaded) == widths[2]


def test_groups_and_cqr_go_by_their_rows_alone():
    y = torch.linspace(-0.2, 0.2, 10)
    assert head_on(y, 60, method="cqr").calibration.prior_rows == 0
    assert head_on(y, 60, group=torch.zeros(10, dtype=torch.int64)).calibration.prior_rows == 0
