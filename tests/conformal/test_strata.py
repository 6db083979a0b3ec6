"""Groups and leads as a model passes them, and the states that hold them."""

from pathlib import Path

import numpy as np
import pytest
import torch

from cirlight import CirlightWarning, ConformalHead, InputError
from cirlight.common.batch import NO_GROUP, RowInfo
from cirlight.common.tensors import from_tensor, to_tensor
from cirlight.conformal.shortfalls import warn_of_shortfalls
from cirlight.conformal.strata import Stratum
from cirlight.legacy.format2_head import head_state_from_format_2

STORED = Path(__file__).parents[1] / "stored"
ROWS = 240
INFO = RowInfo(group=torch.arange(ROWS) % 2, lead=torch.arange(ROWS) % 3 + 1)


@pytest.fixture
def edges():
    return torch.randn(ROWS, 21).sort().values


@pytest.fixture
def y():
    return torch.randn(ROWS) * INFO.lead


def bounds_of(head, edges, info):
    calibration = head.calibration
    return calibration.apply(edges, calibration.threshold(head.alpha, None, info), sets=False)


def follower(edges, y, info):
    head = ConformalHead()
    head.follows_targets = True
    return head.calibrate_rows(edges, y, info)


def test_each_group_and_lead_gets_what_it_would_get_alone(edges, y):
    head = ConformalHead().calibrate_rows(edges, y[:, None], INFO)
    bounds = bounds_of(head, edges, INFO)
    strata = head.calibration.choice(0.1, None).by_stratum
    assert list(strata) == [(group, lead) for group in (0, 1) for lead in (1, 2, 3)]
    for stratum in strata:
        rows = (INFO.group == stratum.group) & (INFO.lead == stratum.lead)
        alone = ConformalHead().calibrate(edges[rows], y[rows])
        assert bounds[rows].equal(alone.interval(edges[rows]))


def test_rows_of_no_group_have_no_threshold_of_their_own(edges, y):
    info = INFO._replace(group=INFO.group.masked_fill(INFO.group == 1, NO_GROUP))
    calibration = ConformalHead().calibrate_rows(edges, y, info).calibration
    choice = calibration.choice(0.1, None)
    assert {stratum.group for stratum in choice.by_stratum} == {0}
    assert choice.pooled.count == ROWS / 2
    with pytest.warns(CirlightWarning, match="for 'lead 1', 'lead 2', 'lead 3': a group needs"):
        warn_of_shortfalls([calibration], 0.1, None, info, lambda stratum: f"lead {stratum.lead}")


def test_a_walk_moves_the_tracks_of_its_delay_if_rows_have_leads(edges, y):
    def tracks_after(info):
        calibration = follower(edges, y, info).calibration
        walked = calibration.walk(edges, y, info, np.arange(ROWS), delay=2)
        return list(walked.calibration.tracker.tracks)

    assert tracks_after(INFO) == [Stratum(0, lead=2), Stratum(1, lead=2)]
    assert tracks_after(INFO._replace(lead=None)) == [Stratum(0, lead=1), Stratum(1, lead=1)]


def test_leads_and_their_tracks_are_stored(edges, y):
    head = follower(edges, y, INFO)
    before = bounds_of(head, edges, INFO)
    head.adopt(head.calibration.walk(edges, 5 * y, INFO, np.arange(ROWS), delay=3).calibration)
    after = bounds_of(head, edges, INFO)
    assert (after != before).any(1).equal(INFO.lead == 3)

    loaded = ConformalHead()
    loaded.load_state_dict(head.state_dict())
    assert bounds_of(loaded, edges, INFO).equal(after)


def test_a_head_without_leads_refuses_rows_with_leads(edges, y):
    head = ConformalHead().calibrate(edges, y, groups=INFO.group)
    calibration = head.calibration
    for ask in (
        lambda: calibration.threshold(0.1, None, INFO),
        lambda: warn_of_shortfalls([calibration], 0.1, None, INFO, str),
        lambda: calibration.probability(edges, y, INFO),
        lambda: calibration.following([0.1]).walk(edges, y, INFO),
    ):
        with pytest.raises(InputError, match="calibrated without leads"):
            ask()


def test_a_model_s_edges_are_taken_as_they_are_but_checked(edges, y):
    head = ConformalHead(levels=[0.1, 0.9])
    assert head.calibrate_rows(edges[:, :3], y).calibration.bins == 2
    for rows, message in [
        ((edges * torch.nan, y), "edges must be finite"),
        ((edges, y * torch.inf), "y must be finite"),
        ((edges[0], y), "edges must have shape"),
        ((edges, y, INFO.select(slice(5))), "groups must have shape"),
        ((edges[:0], y[:0]), "at least one row"),
        ((edges, y, RowInfo(weight=-y.abs())), "0 or more"),
        ((edges, y, RowInfo(weight=y.abs(), unit=INFO.group)), "combined with units"),
    ]:
        with pytest.raises(InputError, match=message):
            head.calibrate_rows(*rows)


def stored_head(name):
    state = torch.load(STORED / name, weights_only=True)["state_dict"]
    prefix = "model.head."
    return {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}


@pytest.mark.parametrize(
    ("name", "horizon", "grouped"),
    [("format-2/horizon.ckpt", 3, True), ("forecaster-2.ckpt", 2, False)],
)
def test_the_packed_labels_of_format_2_are_unpacked(name, horizon, grouped):
    packed = stored_head(name)
    head = ConformalHead()
    head.load_state_dict(head_state_from_format_2(packed, grouped))
    scores = head.calibration.scores
    assert (scores.groups is not None) == grouped
    groups = scores.groups if grouped else 0
    assert (groups * horizon + scores.leads - 1).equal(packed["groups"])

    trackers = {"": head.calibration.tracker, **head.calibration.side_trackers}
    for side, stored in from_tensor(packed["settings"])["trackers"].items():
        shifts = {
            stratum.group * horizon + stratum.lead - 1: track.shifts.tolist()
            for stratum, track in trackers[side].tracks.items()
        }
        assert shifts == {entry[0]: entry[2] for entry in stored["tracks"]}


def test_format_2_s_track_of_the_small_groups_keeps_its_lead():
    packed = stored_head("format-2/horizon.ckpt")
    settings = from_tensor(packed["settings"])
    settings["trackers"][""]["tracks"][0][0] = NO_GROUP + 2
    packed["settings"] = to_tensor(settings)
    head = ConformalHead()
    head.load_state_dict(head_state_from_format_2(packed, grouped=True))
    assert Stratum(NO_GROUP, lead=2) in head.calibration.tracker.tracks
    assert head_state_from_format_2({}, grouped=True) == {}
