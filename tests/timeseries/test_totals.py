"""Ranges for the sum from lead 1 to each lead."""

import copy
import json

import numpy as np
import polars as pl
import pytest
from torch.special import ndtri

from cirlight import CIRRegressor, InputError
from cirlight.conformal.families.tails import quantile
from cirlight.data.reader import Reader
from cirlight.model.prediction import IntervalRequest
from cirlight.nn.quantiles import levels
from cirlight.timeseries.total_edges import TAIL, RunningSums, Terms, total_edges
from tests.support import ROOT, fit
from tests.timeseries.tables import DAY, days

NORMAL = 10 + ndtri(levels(100).double())[None]


def backtest(model, rows, side=None):
    """Each lead's true totals and their bounds."""
    timeline = model.model.timeline(Reader(rows, model.model.schema, labelled=True))
    request = IntervalRequest(0.1, side)
    blocks = model.model.backtest_totals(timeline, timeline.new_rows, request, range(1, 5))
    return {block.lead: totals for block, totals in blocks}


@pytest.mark.parametrize(("correlation", "deviation"), [(0, 2), (1, 4), (0.5, 10**0.5)])
def test_the_edges_of_four_normal_terms(correlation, deviation):
    sums = RunningSums()
    terms = Terms.of(NORMAL, y=np.ones(1), floor=np.zeros(1))
    for count in range(4):
        earlier = sums.add(np.array([7]), terms)
        edges = total_edges(NORMAL, earlier, earlier.plus(terms), correlation)
        assert count or edges.equal(NORMAL)
    assert float(edges[0, 50]) == pytest.approx(40)
    assert float(quantile(edges, TAIL)) == pytest.approx(40 - 1.645 * deviation, abs=0.01)


@pytest.mark.parametrize("side", [None, "upper"])
def test_a_backtest_covers_the_true_sums(shops, side):
    later = days(300, 520)
    totals = backtest(shops, later, side)[4]
    is_known = ~totals.y.isnan()
    lower, upper = totals.bounds[is_known].T
    y = totals.y[is_known]
    assert 0.86 < ((lower <= y) & (y <= upper)).double().mean() < 0.94
    assert is_known.tolist().index(True) == 9  # three days of three shops end no whole total
    first_four = days(300, 304).group_by("shop").agg(pl.sum("sold"))["sold"]
    assert sorted(y[:3].tolist()) == pytest.approx(sorted(first_four))


def test_no_target_changes_a_total_that_started_before_it(shops):
    later = days(300, 316)
    changed = later.with_columns(sold=pl.when(DAY < 308).then("sold").otherwise(1e7))
    ours, theirs = (backtest(shops, rows)[3].bounds for rows in (later, changed))
    rows_before = len(days(300, 311))
    assert ours[:rows_before].equal(theirs[:rows_before])
    assert not ours[rows_before:].equal(theirs[rows_before:])


def test_a_forecast_has_narrower_totals_than_its_summed_bounds(stores):
    found = stores.forecast(total=True, quantiles=[0.1, 0.9])
    assert found.columns[4:] == [
        *("lower", "median", "upper", "quantile_10", "quantile_90"),
        *("total_lower", "total_median", "total_upper"),
    ]
    assert found.select(found.columns[:7]).equals(stores.forecast())
    for _, series in found.group_by("store", "item"):
        last = series.row(-1, named=True)
        assert last["total_median"] == pytest.approx(series["median"].sum(), rel=0.01)
        assert series["lower"].sum() < last["total_lower"] < 60 < last["total_upper"]
        assert last["total_upper"] < series["upper"].sum()
        assert (series["quantile_10"] < series["quantile_90"]).all()


def test_updates_in_turn_move_the_totals_as_one_update_does(shops):
    turn, once = copy.deepcopy(shops), copy.deepcopy(shops)
    turn.update(days(300, 302)).save("turn.ckpt")
    turn = CIRRegressor.load_from_checkpoint("turn.ckpt").update(days(302, 330))
    once.update(days(300, 330))
    future = days(330, 334).drop("sold")
    ours, theirs = (model.forecast(future, total=True) for model in (turn, once))
    assert ours.equals(theirs)
    tracks = once.model.totals.head.calibration.tracker.tracks
    assert {stratum.lead for stratum in tracks} == {1, 2, 3, 4}
    assert len(once.model.totals.waiting.keys) == 3 * 3
    assert not shops.model.totals.head.calibration.tracker.tracks


def test_the_commands(cli, stored, stored_stores):
    words = ("forecast", "--ckpt_path", stored_stores, "--total", "true", "--output", "f.csv")
    assert cli(*words, "--side", "upper", "--quantiles", 0.5).status == 0
    names = ["median", "upper", "quantile_50", "total_median", "total_upper"]
    assert pl.read_csv("f.csv").columns[4:] == names
    cli(*words, "--alpha", "[0.1,0.2]")
    written = pl.read_csv("f.csv")
    assert (written["total_upper_80"] <= written["total_upper_90"]).all()

    days(300, 400).write_csv("later.csv")
    result = cli("test", "--ckpt_path", stored, "--data.path", "later.csv", "--output", "r.json")
    assert "Total up to lead" in result.out
    with open("r.json") as file:
        last = json.load(file)["by_lead"][-1]
    assert last["total"]["rows"] == last["rows"] - 9
    assert last["total"]["coverage"] == pytest.approx(0.9, abs=0.06)


@pytest.mark.filterwarnings("ignore:.*(naive forecast|guarantee within)")
def test_totals_of_whole_numbers_within_limits_in_groups_and_with_sets():
    random = np.random.default_rng(0)
    rooms = pl.DataFrame({"t": np.tile(np.arange(150), 2), "hotel": np.repeat(["a", "b"], 150)})
    rooms = rooms.with_columns(y=random.binomial(3, 0.8, 300))
    roles = {"time": "t", "series": "hotel", "horizon": 3}
    settings = {"upper_bound": 3, "group_by": "hotel", "method": "cir_set"}
    model, _ = fit(rooms, "y", data=roles, epochs=1, hidden_size=8, **settings)
    found = model.forecast(alpha=0.01, total=True)
    assert (found["total_upper"] == 3 * found["lead"]).all()
    assert (found["total_lower"] >= 0).all()
    assert (found["total_lower"] % 1 == 0).all()


def test_a_checkpoint_that_is_too_old_says_so():
    old = CIRRegressor.load_from_checkpoint(ROOT / "tests/stored/forecaster-2.ckpt")
    with pytest.raises(InputError, match="too old to give totals. Fit anew"):
        old.forecast(total=True)
