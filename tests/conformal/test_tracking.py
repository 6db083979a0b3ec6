"""The bound on misses, on sequences that are built to defeat it."""

import copy
import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from cirlight import CirlightWarning, ConformalHead, InputError
from cirlight.common.batch import NO_INFO
from cirlight.conformal.families import METHODS, score
from cirlight.conformal.tracking import Tracker, step_size
from tests.conformal.properties import covered

EDGES = torch.special.ndtri(torch.linspace(0.005, 0.995, 21))


def calibrated(alpha=0.1, method="cir+", rows=99, groups=None):
    y = torch.randn(rows, generator=torch.Generator().manual_seed(0))
    return ConformalHead(alpha, method).calibrate(EDGES.expand(rows, -1), y, groups=groups)


def highest_position(calibration, y):
    [scores] = score([calibration.family], EDGES.expand(len(y), -1), y)
    return calibration.scale.positions(scores).max()


def allowed(calibration, highest, rows, late, alpha):
    """alpha + (B + hη) / (ηN), with B the way from the start to the highest target's position."""
    start = calibration.scale.start(calibration.choice(alpha, None).overall.place)
    way = max(0, highest - start)
    step = step_size(late)
    return alpha + (way + late * step) / (step * rows)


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
    # This is `update` without the two sides, which take most of its time.
    calibration = calibrated(alpha, method).calibration.following([alpha], least=alpha)
    edges = EDGES.expand(late, -1)
    targets = []
    misses = 0
    for turn in range(100):
        threshold = calibration.threshold(alpha, None)
        bounds = calibration.apply(edges, threshold, sets=False)
        assert bounds.isfinite().all()
        upper = bounds[:, 1]
        y = (upper + 1e-3 * (1 + upper.abs())).clamp(max=limit)
        if turn % 25 < rest:
            y = torch.zeros(late)
        sets = calibration.apply(edges, threshold, sets=True) if method == "cir_set" else bounds
        misses += int((~covered(sets, y)).sum())
        calibration = calibration.walk(edges, y, NO_INFO).calibration
        targets.append(y)
    y = torch.cat(targets)
    highest = highest_position(calibration, y)
    assert misses / len(y) <= allowed(calibration, highest, len(y), late, alpha) < 1


SEQUENCES = {
    "jump": lambda t: 1 + 1e4 * (t > 0.3),
    "growth": lambda t: np.exp(12 * t),
    "bursts": lambda t: 30.0 * (t * 40 % 1 < 0.3),
    "saw": lambda t: 0.01 + 9 * (t * 150 % 1),
}


@given(
    method=st.sampled_from(METHODS),
    kind=st.sampled_from(list(SEQUENCES)),
    delay=st.sampled_from([1, 7, 48]),
    together=st.sampled_from([1, 5]),
    seed=st.integers(0, 99),
)
def test_the_bound_holds_at_each_alpha_when_targets_come_late(method, kind, delay, together, seed):
    rows = 10_000
    noise = np.random.default_rng(seed).normal(size=rows)
    y = torch.tensor(noise * SEQUENCES[kind](np.linspace(0, 1, rows)), dtype=torch.float32)
    edges = EDGES.expand(rows, -1).contiguous()
    alphas = (0.3, 0.1, 0.07, 0.05)
    calibration = replace(calibrated(method=method).calibration, tracker=Tracker(alphas))
    walked = calibration.walk(edges, y, NO_INFO, np.arange(rows) // together, delay)
    highest = highest_position(calibration, y)

    nested = []
    for alpha in alphas:
        threshold = calibration.threshold_at(walked.positions, alpha)
        bounds = calibration.apply(edges, threshold, sets=False)
        sets = calibration.apply(edges, threshold, sets=True) if method == "cir_set" else bounds
        missed = (~covered(sets, y)).double().mean()
        assert missed <= allowed(calibration, highest, rows, delay * together, alpha)
        assert bounds.isfinite().all()
        nested.append(bounds)
    for inner, outer in pairwise(nested):
        assert (outer[:, 0] <= inner[:, 0]).all()
        assert (outer[:, 1] >= inner[:, 1]).all()


@pytest.mark.parametrize("method", METHODS)
def test_an_update_with_no_rows_changes_no_interval(method):
    head = calibrated(method=method)
    edges = EDGES[None]
    before = [head.interval(edges, alpha) for alpha in (0.5, 0.1, 0.05)]
    head.update(edges[:0], torch.zeros(0))
    assert all(map(torch.equal, before, [head.interval(edges, a) for a in (0.5, 0.1, 0.05)]))


@pytest.mark.filterwarnings("ignore:The guarantee within the group")
def test_each_group_and_alpha_follows_its_own_shift_and_is_stored():
    groups = torch.arange(20) % 2
    spreads = torch.tensor([0.3, 4.0])[groups]
    edges = EDGES.expand(20, -1)
    head = calibrated(rows=200, groups=groups.repeat(10))
    for _ in range(200):
        head.update(edges, torch.randn(20) * spreads, groups)
    hits = {0.1: [], 0.4: []}
    for _ in range(200):
        y = torch.randn(20) * spreads
        for alpha in hits:
            hits[alpha].append(covered(head.interval(edges, alpha, groups), y))
        head.update(edges, y, groups)
    for alpha in hits:
        for group in (0, 1):
            share = torch.stack(hits[alpha])[:, groups == group].double().mean()
            assert share == pytest.approx(1 - alpha, abs=0.025)
    widths = [head.interval(edges, a, groups).diff() for a in np.linspace(0.45, 0.0005, 60)]
    assert (torch.cat(widths, 1).diff() >= 0).all()

    other = ConformalHead()
    other.load_state_dict(head.state_dict())
    for same in (other, copy.deepcopy(head)):
        assert same.interval(edges, groups=groups).equal(head.interval(edges, groups=groups))
    assert len(head.state_dict()["settings"]) < 10_000


def test_calibrating_again_forgets_the_shift_and_other_promises_refuse_it():
    edges = EDGES.expand(99, -1)
    y = torch.randn(99)
    head = ConformalHead().calibrate(edges, y)
    before = head.interval(edges)
    assert not head.update(edges, 3 * y).interval(edges).equal(before)
    assert head.calibrate(edges, y).interval(edges).equal(before)
    with pytest.raises(InputError, match="with confidence cannot be updated"):
        ConformalHead(confidence=0.9).calibrate(edges, y).update(edges, y)
    with pytest.raises(InputError, match="with units cannot be updated"):
        head.calibrate(edges, y, units=torch.arange(99)).update(edges, y)
    with pytest.raises(InputError, match="y must be finite"):
        calibrated().update(edges, y * math.nan)


def width(head, side=None):
    bounds = head.interval(EDGES[None], side=side)
    return float(bounds.diff() if side is None else bounds[0, 1])


@pytest.mark.parametrize("method", ["cir+", "cqr"])
@pytest.mark.parametrize(
    ("rows", "scale", "offset"), [(150, 1e3, 0), (3000, 1e6, 0), (900, 1, -60), (300, 1, 1e30)]
)
def test_a_bad_batch_draws_a_warning_and_is_soon_forgotten(method, rows, scale, offset):
    head = calibrated(method=method)
    before = [width(head), width(head, "upper")]
    with pytest.warns(CirlightWarning, match="far outside.*If the shift is real"):
        head.update(EDGES.expand(rows, -1), scale * torch.randn(rows) + offset)
    assert width(head) > 10 * before[0]
    restored = ConformalHead()
    restored.load_state_dict(head.state_dict())
    for each in (head, restored):
        each.update(EDGES.expand(100, -1), torch.linspace(-2, 2, 100))
    assert width(head) == width(restored) < 3 * before[0]
    assert width(head, "upper") < 4 * before[1]


def test_one_absurd_target_draws_a_warning_and_moves_one_step():
    head = calibrated()
    y = torch.randn(40).index_fill(0, torch.tensor(7), 1e12)
    with pytest.warns(CirlightWarning, match="Of 40 new targets, 1 lies far"):
        assert width(head.update(EDGES.expand(40, -1), y)) < 5


def misses_by_batch(calibration, batches):
    """How many targets of each batch lie outside the interval that is in force."""
    calibration = calibration.following([0.1], least=0.1)
    y = torch.cat(batches)
    times = np.repeat(np.arange(len(batches)), [len(batch) for batch in batches])
    edges = EDGES.expand(len(y), -1)
    walked = calibration.walk(edges, y, NO_INFO, times)
    bounds = calibration.apply(edges, calibration.threshold_at(walked.positions, 0.1), sets=False)
    return np.bincount(times, ~covered(bounds, y).numpy())


def test_a_lasting_shift_is_followed_as_fast_after_a_large_batch():
    shifted = list(4 * torch.randn(60, 10))
    calibration = calibrated().calibration
    usual = misses_by_batch(calibration, shifted).sum()
    after_backlog = misses_by_batch(calibration, [torch.randn(10_000), *shifted])[1:].sum()
    assert usual < 0.18 * 600
    assert after_backlog < 0.2 * 600


@pytest.mark.parametrize(("large", "calm"), [(500, 70), (100, 12), (10, 11)])
def test_the_bound_holds_when_misses_come_in_large_batches_and_hits_in_small_ones(large, calm):
    """Each calm spell lowers the ceiling, and its larger steps undo the pursuit."""
    calibration = calibrated().calibration
    cycle = [torch.full((large,), 5.0), *torch.zeros(calm, 10)]
    batches = cycle * (30_000 // (large + 10 * calm))
    y = torch.cat(batches)
    highest = highest_position(calibration, y)
    bound = 0.1 + (highest / step_size(large) + large) / len(y)
    assert misses_by_batch(calibration, batches).sum() / len(y) <= bound < 0.15


def test_a_walk_is_the_same_in_one_piece_and_in_many():
    y = torch.randn(600) * torch.tensor([1.0, 300, 1]).repeat_interleave(200)
    edges = EDGES.expand(600, -1)
    times = np.arange(600) // 3
    calibration = calibrated().calibration.following([0.1])
    whole = calibration.walk(edges, y, NO_INFO, times, delay=2).positions
    for first in range(0, 600, 75):
        rows = slice(first, first + 75)
        calibration, positions = calibration.walk(edges[rows], y[rows], NO_INFO, times[rows], 2)
        np.testing.assert_array_equal(positions, whole[rows])
