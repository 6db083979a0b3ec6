"""The bound on misses, on sequences that are built to defeat it."""

import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from cirlight import ConformalHead, InputError
from cirlight.conformal.families import METHODS, score
from cirlight.conformal.tracking import rate
from cirlight.evaluation.metrics import covered

EDGES = torch.special.ndtri(torch.linspace(0.005, 0.995, 21))


def calibrated(alpha=0.1, method="cir+", rows=99, groups=None):
    y = torch.randn(rows, generator=torch.Generator().manual_seed(0))
    return ConformalHead(alpha, method).calibrate(EDGES.expand(rows, -1), y, groups=groups)


def allowed(head, y, late, alpha):
    """alpha + (B + hη) / (ηN), with B the way from the start to the farthest target."""
    fitted = head.calibration
    [steps], [sizes] = score([fitted.family], EDGES.expand(len(y), -1), y)
    farthest = fitted.ladder.positions(steps, sizes).max()
    way = max(0, farthest - fitted.ladder.start(fitted.choice(alpha, None).overall.place))
    return alpha + (way + late * rate(late)) / (rate(late) * len(y))


def hits(pieces, y):
    return covered(torch.nn.utils.rnn.pad_sequence(pieces, True, torch.nan), y)


@settings(max_examples=12)
@given(
    method=st.sampled_from(METHODS),
    alpha=st.sampled_from([0.05, 0.1, 0.33]),
    late=st.sampled_from([8, 40]),
    rest=st.sampled_from([0, 3, 20]),
    limit=st.sampled_from([2.0, 50.0, 1e4]),
)
def test_an_adversary_who_sees_each_interval_cannot_break_the_bound(
    method, alpha, late, rest, limit
):
    """It aims just past the interval, and at times lets the threshold fall."""
    head, edges, ys, misses = calibrated(alpha, method), EDGES.expand(late, -1), [], 0
    for turn in range(100):
        bounds = head.interval(edges)
        assert bounds.isfinite().all()
        y = (bounds[:, 1] + 1e-3 * (1 + bounds[:, 1].abs())).clamp(max=limit) * (turn % 25 >= rest)
        misses += int((~hits(head.sets(edges), y)).sum())
        head.update(edges, y)
        ys.append(y)
    y = torch.cat(ys)
    assert misses / len(y) <= allowed(head, y, late, alpha) < 1


SEQUENCES = {
    "jump": lambda t: 1 + 1e4 * (t > 0.3),
    "growth": lambda t: np.exp(12 * t),
    "bursts": lambda t: 30.0 * (t * 40 % 1 < 0.3),
    "saw": lambda t: 0.01 + 9 * (t * 150 % 1),
}


@given(
    method=st.sampled_from(METHODS),
    kind=st.sampled_from(list(SEQUENCES)),
    lead=st.sampled_from([1, 7, 48]),
    together=st.sampled_from([1, 5]),
    seed=st.integers(0, 99),
)
def test_the_bound_holds_at_each_alpha_when_targets_come_late(method, kind, lead, together, seed):
    rows, head = 10_000, calibrated(method=method)
    noise = np.random.default_rng(seed).normal(size=rows)
    y = torch.tensor(noise * SEQUENCES[kind](np.linspace(0, 1, rows)), dtype=torch.float32)
    edges, fitted = EDGES.expand(rows, -1), head.calibration.following([0.07], least=0.05)
    _, positions = fitted.walk(edges, y, None, np.arange(rows) // together, lead)
    inner = None
    for alpha in (0.3, 0.1, 0.07, 0.05):
        missed = ~covered(fitted.apply(edges, fitted.moved(positions, alpha), sets=True), y)
        assert missed.double().mean() <= allowed(head, y, lead * together, alpha)
        bounds = fitted.apply(edges, fitted.moved(positions, alpha), sets=False)
        assert bounds.isfinite().all()
        assert (
            inner is None or ((bounds[:, 0] <= inner[:, 0]) & (bounds[:, 1] >= inner[:, 1])).all()
        )
        inner = bounds


@pytest.mark.parametrize("method", METHODS)
def test_an_update_with_no_rows_changes_no_interval(method):
    head, edges = calibrated(method=method), EDGES[None]
    before = [head.interval(edges, alpha) for alpha in (0.5, 0.1, 0.05)]
    head.update(edges[:0], torch.zeros(0))
    assert all(map(torch.equal, before, [head.interval(edges, a) for a in (0.5, 0.1, 0.05)]))


@pytest.mark.filterwarnings("ignore:The guarantee within the group")
def test_each_group_and_alpha_follows_its_own_shift_and_is_stored():
    groups, edges = torch.arange(20) % 2, EDGES.expand(20, -1)
    head, found = calibrated(rows=200, groups=groups.repeat(10)), []
    for _ in range(400):
        y = torch.randn(20) * torch.tensor([0.3, 4.0])[groups]
        found.append(torch.stack([covered(head.interval(edges, a, groups), y) for a in (0.1, 0.4)]))
        head.update(edges, y, groups)
    shares = torch.stack(found[200:]).double().mean(0).reshape(2, 10, 2).mean(1)
    assert shares.flatten().tolist() == pytest.approx([0.9, 0.9, 0.6, 0.6], abs=0.025)
    widths = [head.interval(edges, a, groups).diff() for a in np.linspace(0.45, 0.0005, 60)]
    assert (torch.cat(widths, 1).diff() >= 0).all()

    other = ConformalHead()
    other.load_state_dict(head.state_dict())
    for same in (other, copy.deepcopy(head)):
        assert same.interval(edges, groups=groups).equal(head.interval(edges, groups=groups))
    assert len(head.state_dict()["settings"]) < 5000


def test_calibrating_again_forgets_the_shift_and_other_promises_refuse_it():
    edges, y = EDGES.expand(99, -1), torch.randn(99)
    head = ConformalHead().calibrate(edges, y)
    before = head.interval(edges)
    assert not head.update(edges, 9 * y).interval(edges).equal(before)
    assert head.calibrate(edges, y).interval(edges).equal(before)
    with pytest.raises(InputError, match="with confidence cannot be updated"):
        ConformalHead(confidence=0.9).calibrate(edges, y).update(edges, y)
    with pytest.raises(InputError, match="with units cannot be updated"):
        head.calibrate(edges, y, units=torch.arange(99)).update(edges, y)
    with pytest.raises(InputError, match="y must be finite"):
        calibrated().update(edges, y * math.nan)
