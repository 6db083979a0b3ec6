"""Intervals are nested across alpha in groups of any size, and no guarantee is lost for it."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from cirlight import CirlightWarning, ConformalHead
from cirlight.conformal import ranks
from tests.conformal.properties import covered, needed

EDGES = torch.special.ndtri(torch.linspace(0.005, 0.995, 21))
ALPHAS = (0.7, 0.5, 0.34, 0.3, 0.25, 0.2, 0.17, 0.15, 0.1, 0.08, 0.05, 0.02)
SIZES = st.lists(st.sampled_from([1, 2, 3, 4, 5, 7, 9, 12, 30]), min_size=1, max_size=9)

pytestmark = pytest.mark.filterwarnings("ignore::cirlight.errors.CirlightWarning")


def grouped(sizes, random):
    """Edges, targets and labels of groups that differ widely in their noise."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    y = random.normal(size=len(groups)) * random.lognormal(size=len(sizes))[groups]
    return EDGES.expand(len(y), -1), torch.from_numpy(y), torch.from_numpy(groups)


@pytest.mark.parametrize("kind", ["plain", "units", "weights", "confidence", "both", "moving"])
@settings(max_examples=10)
@given(
    sizes=SIZES,
    alpha=st.sampled_from([0.3, 0.1, 0.05]),
    method=st.sampled_from(["cir+", "cqr"]),
    side=st.sampled_from([None, "upper", "lower"]),
    seed=st.integers(0, 999),
)
def test_a_smaller_alpha_never_narrows_an_interval(kind, sizes, alpha, method, side, seed):
    random = np.random.default_rng(seed)
    edges, y, groups = grouped(sizes, random)
    labels = torch.arange(len(sizes) + 1)  # the last is new
    known = {}
    new = {}
    if kind in ("units", "both"):
        known["units"] = random.integers(len(y), size=len(y))
    if kind == "weights":
        known["weights"] = random.lognormal(size=len(y))
        new["weights"] = random.lognormal(size=len(labels))
    confidence = 0.8 if kind in ("confidence", "both") else None
    head = ConformalHead(alpha, method, confidence=confidence)
    head.calibrate(edges, y, groups=groups, **known)
    if kind == "moving":
        head.update(edges, y.flip(0), groups)

    rows = EDGES.expand(len(labels), -1)
    bounds = torch.stack([head.interval(rows, each, labels, side=side, **new) for each in ALPHAS])
    assert (bounds[1:, :, 0] <= bounds[:-1, :, 0]).all()
    assert (bounds[1:, :, 1] >= bounds[:-1, :, 1]).all()


@settings(max_examples=12)
@given(
    sizes=st.lists(st.integers(1, 7), min_size=3, max_size=6),
    alpha=st.sampled_from([0.5, 0.25, 0.15]),
    seed=st.integers(0, 999),
)
def test_leave_one_out_holds_in_groups_and_pool_at_another_alpha(sizes, alpha, seed):
    edges, y, groups = grouped(sizes, np.random.default_rng(seed))
    bounds = []
    for row in torch.eye(len(y), dtype=torch.bool):
        head = ConformalHead(0.2).calibrate(edges[~row], y[~row], groups=groups[~row])
        bounds.append(head.interval(edges[row], alpha, groups[row]))
    hits = covered(torch.cat(bounds), y)
    small = groups.bincount()[groups] <= ranks.rows_needed(alpha)
    for members in [small, *(groups == label for label in groups[~small].unique())]:
        count = int(members.sum())
        if needed(alpha, count) < count:
            assert hits[members].sum() >= needed(alpha, count)


def test_a_heavy_row_of_a_small_group_is_warned_of_at_a_greater_alpha():
    edges, y, groups = grouped([5, 5, 5, 5], np.random.default_rng(0))
    head = ConformalHead().calibrate(edges, y, groups=groups, weights=np.ones(20))
    with pytest.warns(CirlightWarning, match="within the group does not hold for '0'"):
        bounds = head.interval(edges[:1], 0.2, [0], weights=[2])
    assert bounds.isfinite().all()
