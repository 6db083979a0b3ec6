"""One negative calibration target, where bounds would otherwise stop at 0."""

import pytest
import torch

from cirlight import ConformalHead
from cirlight.conformal.families import METHODS

EDGES = torch.linspace(0, 1, 21).expand(40, -1)
Y = torch.cat([torch.tensor([-0.01]), torch.linspace(0.05, 1.5, 39)])


def with_floor(method="cir+", alpha=0.1, **columns):
    head = ConformalHead(alpha, method)
    head.never_negative = True
    return head.calibrate(EDGES, Y, **columns)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("alpha", "columns"),
    [
        (0.025, {}),
        (0.1, {"groups": torch.arange(40) % 4}),
        (0.1, {"weights": torch.ones(40).index_fill(0, torch.tensor(0), 4)}),
    ],
)
def test_bounds_stay_finite_when_it_is_the_threshold(method, alpha, columns):
    head = with_floor(method, alpha, **columns)
    first = {name: values[:1] for name, values in columns.items()}
    [[lower, upper]] = head.interval(EDGES[:1], **first)
    assert -1 < lower <= Y.min()
    assert Y.max() <= upper < 2
    assert Y.max() <= head.interval(EDGES[:1], side="upper", **first)[0, 1] < 2
    assert -1 < head.interval(EDGES[:1], side="lower", **first)[0, 0] <= Y.min()


def test_it_is_below_every_value_for_a_probability():
    assert with_floor().probability(EDGES[:1], 0.01) == pytest.approx(39 / 41)


def test_it_has_no_say_with_a_weight_of_0():
    head = with_floor(alpha=0.2, weights=Y > 0)
    assert head.interval(EDGES[:1])[0, 0] == 0


def test_the_infinite_score_of_an_older_state_is_made_finite():
    head = with_floor()
    state = {name: tensor.clone() for name, tensor in head.state_dict().items()}
    state["sizes"][-1] = torch.inf
    state["side_sizes"][-1] = torch.inf
    state["side_steps"][-1] = state["side_steps"].amax(0)
    older = ConformalHead()
    older.load_state_dict(state)
    for side in (None, "upper", "lower"):
        expected = head.interval(EDGES, 0.025, side=side).isfinite()
        assert older.interval(EDGES, 0.025, side=side).isfinite().equal(expected)
    assert older.interval(EDGES, 0.025).equal(head.interval(EDGES, 0.025))
