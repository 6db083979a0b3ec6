import pytest
import torch
from sklearn.metrics import mean_pinball_loss

from cirlight import InputError, QuantileLayer, pinball_loss
from cirlight.nn.encoding import ColumnKinds
from cirlight.nn.ensemble import Ensemble
from cirlight.nn.features import Features
from cirlight.nn.paper import dropped
from cirlight.nn.quantiles import levels


def test_pinball_loss_agrees_with_scikit_learn():
    edges, y = torch.randn(50, 11), torch.randn(50)
    at = [0.01, *(i / 10 for i in range(1, 10)), 0.99]
    expected = sum(mean_pinball_loss(y, edges[:, i], alpha=a) for i, a in enumerate(at)) / 11
    assert float(pinball_loss(edges, y)) == pytest.approx(expected, rel=1e-5)
    assert pinball_loss(edges, y[:, None]) == pinball_loss(edges, y)
    with pytest.raises(InputError, match=r"\(50,\) or \(50, 1\), got \(49,\)"):
        pinball_loss(edges, y[1:])


@pytest.mark.parametrize("autocast", [False, True])
def test_edges_never_cross(autocast):
    layer = QuantileLayer(4).start_at(torch.randn(999).exp())
    with torch.autocast("cpu", enabled=autocast):
        edges = layer(1e3 * torch.randn(500, 4))
    assert edges.dtype == torch.float32
    assert (edges.diff() >= 0).all()


def test_the_layer_starts_at_the_targets_quantiles_and_keeps_their_digits():
    y = 1.7e12 + 10 * torch.randn(50_000, dtype=torch.float64)
    layer = QuantileLayer(4, bins=10)
    layer.load_state_dict(QuantileLayer(4, bins=10).start_at(y).state_dict())
    expected = y.quantile(levels(10).double())
    torch.testing.assert_close(layer(torch.zeros(1, 4))[0], expected, rtol=0, atol=0.3)


def test_a_skewed_column_becomes_normal():
    x = (3 * torch.randn(20_000, 1)).exp() + 5
    scores = Features.fit(x, x[:, 0], ColumnKinds([0], [], {}))(x)[0][:, 0]
    at = torch.tensor([0.5, 0.7, 0.9, 0.99])
    torch.testing.assert_close(scores.quantile(at), torch.special.ndtri(at), rtol=0, atol=0.05)


def test_any_value_is_encoded_finitely():
    x = torch.stack([torch.randn(99), torch.arange(99.0) % 3, 19_000 + torch.arange(99.0)], 1)
    odd = torch.tensor([torch.nan, torch.inf, -torch.inf, 3e38, -3e38, -1, 77])
    edges = Ensemble.new(x, x[:, 0], ColumnKinds([0], [2], {1: 3}), 8, 100)(
        odd[:, None].expand(-1, 3)
    )
    assert edges.isfinite().all()
    assert (edges.diff() >= 0).all()


def test_small_categories_are_embedded_only_if_they_tell_the_target():
    codes, noise = torch.arange(3000) % 1000, torch.randn(3000)
    for y, embeddings in ((noise, 1), (noise + torch.randn(1000)[codes], 1001)):
        network = Ensemble.new(codes[:, None].float(), y, ColumnKinds([], [], {0: 1000}), 8, 100)
        assert network.weights["embeddings"].shape[1] == embeddings


def test_dropout_drops_its_share_and_keeps_the_mean():
    kept = dropped(torch.ones(333, 301), 0.1)
    assert float((kept == 0).float().mean()) == pytest.approx(0.1, abs=0.005)
    assert float(kept.mean()) == pytest.approx(1, abs=0.005)
