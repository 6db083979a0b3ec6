"""Edges that are off in their last digits cost no coverage where scores tie."""

import math

import pytest
import torch

from cirlight import ConformalHead
from cirlight.common.tensors import from_tensor, to_tensor
from cirlight.conformal.families import METHODS
from cirlight.conformal.rounding import EdgeRounding
from tests.conformal.properties import covered

# Equal widths tie the anchor and the order of bins. The others tie only in mirrored pairs.
EVEN = torch.linspace(-1, 1, 21)
NORMAL = torch.special.ndtri(torch.linspace(0.01, 0.99, 21))
WAYS = [*((method, None) for method in METHODS), ("cir+", "upper"), ("cir+", "lower")]


def model_head(method="cir+", whole=False):
    head = ConformalHead(0.3, method)
    head.rounding = EdgeRounding(whole, -math.inf, math.inf)
    return head


def share_kept(head, row, y, side):
    """The share of 300 roundings of the row's edges whose interval holds `y`."""
    edges = row + 2e-6 * torch.randn(300, len(row))
    pieces = head.of_side(side).calibration.apply(
        edges, head.of_side(side).calibration.threshold(head.alpha, None), sets=True
    )
    return covered(pieces, torch.full((300,), y)).double().mean()


@pytest.mark.parametrize(("method", "side"), WAYS)
@pytest.mark.parametrize("row", [EVEN, NORMAL], ids=["even", "normal"])
def test_the_target_that_sets_the_threshold_stays_covered(method, side, row):
    unguarded = []
    for y in (0.33, float(row[4]), float(row[-1]), -0.87, 4.0):
        edges = row.expand(9, -1)
        targets = torch.full((9,), y)
        assert share_kept(model_head(method).calibrate(edges, targets), row, y, side) == 1
        plain = ConformalHead(0.3, method).calibrate(edges, targets)
        unguarded.append(share_kept(plain, row, y, side))
    assert min(unguarded) < 0.9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("whole", [False, True])
def test_untied_rows_and_small_whole_numbers_keep_their_scores(method, whole):
    edges = 3 * NORMAL + torch.randn(200, 1)
    y = (3 * torch.randn(200)).round()
    if whole:
        edges = edges.round() + 0.0
    ours = model_head(method, whole).calibrate(edges, y).calibration.scores
    plain = ConformalHead(0.3, method).calibrate(edges, y).calibration.scores
    assert ours.steps.equal(plain.steps)
    assert ours.sizes.equal(plain.sizes)


def test_an_older_state_gets_slack_once():
    head = ConformalHead(0.3, "cqr").calibrate(NORMAL.expand(9, -1), torch.full((9,), 4.0))
    state = head.state_dict()
    settings = from_tensor(state["settings"])
    del settings["allows_for_rounding"]
    older = model_head("cqr")
    older.load_state_dict(state | {"settings": to_tensor(settings)})
    assert share_kept(older, NORMAL, 4.0, None) == share_kept(older, NORMAL, 4.0, "upper") == 1
    again = model_head("cqr")
    again.load_state_dict(older.state_dict())
    assert again.interval(NORMAL[None]).equal(older.interval(NORMAL[None]))
