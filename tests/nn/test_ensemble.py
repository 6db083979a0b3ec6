"""The default network and its parts."""

import pytest
import torch

from cirlight import ConformalHead
from cirlight.common.batch import Batch
from cirlight.common.tensors import CPU
from cirlight.nn.encoders import FeatureEncoder, PiecewiseLinear, Whitening
from cirlight.nn.ensemble import Ensemble
from cirlight.nn.knots import knot_levels
from cirlight.nn.layers import EnsembleLinear, SharedInputLinear, dropout_mask
from cirlight.nn.mlp import Shrinkage
from cirlight.nn.paper import dropped
from cirlight.nn.protocol import ColumnKinds
from cirlight.nn.transforms import fit_target
from cirlight.nn.tuning import tune

ONE_NUMBER = ColumnKinds(numbers=[0], dates=[], categories={})


def untrained(x, y, kinds=ONE_NUMBER):
    return Ensemble.untrained(x, y, kinds, hidden_size=8, bins=100).requires_grad_(False)


def test_a_skewed_column_becomes_normal():
    x = (3 * torch.randn(20_000, 1)).exp() + 5
    scores = FeatureEncoder.fit(x, x[:, 0], ONE_NUMBER)(x).inputs[:, 0]
    levels = torch.tensor([0.5, 0.7, 0.9, 0.99])
    expected = torch.special.ndtri(levels)
    torch.testing.assert_close(scores.quantile(levels), expected, rtol=0, atol=0.05)


def test_the_pieces_of_a_column_rise_one_after_another():
    scores = torch.randn(1000, 1)
    pieces = PiecewiseLinear.fit(scores, missing=scores.isnan())(scores)
    assert pieces.shape == (1000, 32)
    assert (pieces.diff(dim=1) <= 0).all()
    assert ((pieces.abs() < 0.999).sum(1) <= 1).all()


def test_whitening_makes_similar_columns_uncorrelated():
    values = torch.randn(5000, 1) + 0.5 * torch.randn(5000, 3)
    whitened = Whitening.fit(values, torch.arange(3), training_rows=5000)(values)
    torch.testing.assert_close(whitened.T.cov(), torch.eye(3), rtol=0, atol=0.02)


def test_any_value_is_encoded_finitely():
    x = torch.stack([torch.randn(99), torch.arange(99.0) % 3, 19_000 + torch.arange(99.0)], 1)
    network = untrained(x, x[:, 0], ColumnKinds(numbers=[0], dates=[2], categories={1: 3}))
    odd = torch.tensor([torch.nan, torch.inf, -torch.inf, 3e38, -3e38, -1, 77])
    edges = network(Batch(odd[:, None].expand(-1, 3)))
    assert edges.isfinite().all()
    assert (edges.diff() >= 0).all()


@pytest.mark.parametrize(("effect", "embeddings"), [(0, 1), (1, 1001)])
def test_small_categories_are_embedded_only_if_they_explain_the_target(effect, embeddings):
    codes = torch.arange(3000) % 1000
    y = torch.randn(3000) + effect * torch.randn(1000)[codes]
    kinds = ColumnKinds(numbers=[], dates=[], categories={0: 1000})
    assert untrained(codes[:, None].float(), y, kinds).embedding.weight.shape[1] == embeddings


def test_the_first_layer_is_a_plain_one_on_the_inputs_times_their_gains():
    layer = SharedInputLinear.random(members=3, inputs=7, outputs=4)
    shared = torch.randn(50, 5)
    embedded = torch.randn(3, 2, 50)
    gains = torch.rand(3, 1, 7)
    inputs = torch.cat([shared.T.expand(3, -1, -1), embedded], 1) * gains.mT
    expected = EnsembleLinear(layer.weight, layer.bias)(inputs)
    torch.testing.assert_close(layer(shared, embedded, gains), expected)


def test_dropout_drops_its_share_and_keeps_the_mean():
    kept = dropped(torch.ones(333, 301), 0.1)
    assert float((kept == 0).float().mean()) == pytest.approx(0.1, abs=0.005)
    assert float(kept.mean()) == pytest.approx(1, abs=0.005)


def test_each_member_can_have_a_dropout_rate():
    rates = torch.tensor([0.0, 0.05, 0.5])
    masks = dropout_mask((1, 100_001), rates[:, None], CPU)
    torch.testing.assert_close((masks == 0).float().mean(1), rates, rtol=0, atol=0.005)


def test_the_lasso_switches_off_an_input_with_small_weights():
    first = torch.tensor([1.0, 1e-5]).repeat(3, 4, 1)
    other = torch.ones(3, 4, 4)
    Shrinkage.for_rows(1000, is_wide=False).shrink(
        first, [other], learning_rate=0.01, with_decay=False
    )
    assert (first[..., 0] > 0.99).all()
    assert (first[..., 1] == 0).all()
    assert (other == 1).all()


@pytest.mark.parametrize("slope", [0, 10])
def test_the_transforms_of_the_target_can_be_undone(slope):
    values = torch.randn(500, 1)
    y = torch.rand(500).exp() + slope * values[:, 0]
    fitted = fit_target(
        values, torch.ones(500, dtype=torch.bool), y, knot_levels(100), is_wide=False
    )
    trend = fitted.trend(values)
    z = fitted.transform(fitted.scale(y), trend)
    restored = fitted.scale.inverse(fitted.transform.inverse(z, trend))
    torch.testing.assert_close(restored, y.expand(3, 1, -1), rtol=0, atol=1e-4)
    assert bool(trend.any()) == (slope > 0)


def test_rows_that_are_missed_too_often_get_wider_edges():
    """The network is untrained, so it knows the rows' order by spread and nothing else."""
    x = torch.rand(3000, 1)
    network = untrained(x, torch.randn(3000))
    spread_rank = network(Batch(x))[:, 0].diff().sum(1).argsort().argsort()
    y = torch.randn(3000) * (0.85 + 0.3 * spread_rank / 3000)
    validation = Batch(x, y[:, None])

    def missed(_, edges):
        lower, upper = ConformalHead().calibrate(edges, y).interval(edges).T
        return (y < lower) | (y > upper)

    def misses_among_wide_rows():
        return missed(0, network(validation)[:, 0])[spread_rank > 2000].float().mean()

    before = misses_among_wide_rows()
    tune(network, validation, missed)
    assert before > 0.125 > misses_among_wide_rows()
