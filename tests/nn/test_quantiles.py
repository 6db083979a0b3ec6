import pytest
import torch
from sklearn.metrics import mean_pinball_loss

from cirlight import InputError, QuantileLayer, pinball_loss
from cirlight.nn.quantiles import levels


def test_pinball_loss_agrees_with_scikit_learn():
    edges = torch.randn(50, 11)
    y = torch.randn(50)
    edge_levels = [0.01, *(i / 10 for i in range(1, 10)), 0.99]
    losses = [mean_pinball_loss(y, edges[:, i], alpha=level) for i, level in enumerate(edge_levels)]
    assert float(pinball_loss(edges, y)) == pytest.approx(sum(losses) / 11, rel=1e-5)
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
