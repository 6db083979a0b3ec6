"""Calibrated quantiles."""

import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cirlight import CirlightWarning, ConformalHead, InputError
from cirlight.model.quantile_levels import quantiles_from, sides_for
from tests.support import homes

LEVELS = [0.05, 0.3, 0.49, 0.5, 0.7, 0.95]


def quantiles(head, edges):
    bounds = [head.interval(edges, alpha, side=side) for alpha, side in sides_for(LEVELS)]
    return torch.stack(quantiles_from(LEVELS, edges[:, 10], bounds), 1)


@given(st.integers(0, 10_000), st.floats(-2, 2))
def test_they_never_cross_and_each_keeps_its_side_even_on_counts(seed, shift):
    random = torch.Generator().manual_seed(seed)
    centres = 2 * torch.randn(60, 1, generator=random)
    edges = (centres + torch.linspace(-2, 2, 21)).round().relu()
    y = (centres[:, 0] + shift + torch.randn(60, generator=random)).round().relu()
    found = quantiles(ConformalHead().calibrate_rows(edges, y), edges)
    assert (found.diff() >= 0).all()
    for level, values in zip(LEVELS, found.T, strict=True):
        share = (y >= values) if level < 0.5 else (y <= values)
        assert share.double().mean() >= max(level, 1 - level)


def test_they_are_the_one_sided_bounds_and_hold_their_shares(model):
    new = homes(3000, seed=5)
    found = model.predict_quantiles(new, levels=[0.9, 0.1, 0.5])
    assert found[:, 0].equal(model.predict_interval(new, 0.1, side="upper")[:, 1])
    assert found[:, 1].equal(model.predict_interval(new, 0.1, side="lower")[:, 0])
    below = (new["price"].to_torch()[:, None] <= found).double().mean(0)
    assert below.tolist() == pytest.approx([0.9, 0.1, 0.5], abs=0.06)
    assert model.predict_quantiles(new, 0.5).equal(found[:, 2:])


def test_predict_adds_them_after_the_interval(cli, trained, model):
    files = ("--ckpt_path", trained / "model.ckpt", "--data.path", trained / "new.csv")
    cli("predict", *files, "--quantiles", "[0.025,0.5]", "--output", "q.parquet")
    written = pl.read_parquet("q.parquet")
    assert written.columns == ["lower", "median", "upper", "quantile_2.5", "quantile_50"]
    expected = model.predict_quantiles(trained / "new.csv", [0.025, 0.5])
    assert written[:, 3:].to_torch().equal(expected)


@pytest.mark.parametrize("level", [0.001, 0.999])
def test_a_level_that_the_rows_cannot_support_draws_the_usual_warning(model, level):
    with pytest.warns(CirlightWarning, match="alpha=0.001 needs at least 999 calibration rows"):
        assert model.predict_quantiles(homes(5), [level]).isinf().all()


@pytest.mark.parametrize("levels", [[0], [1], [90], [float("nan")], []])
def test_bad_levels(model, levels):
    with pytest.raises(InputError, match="level|quantiles"):
        model.predict_quantiles(homes(5), levels)
