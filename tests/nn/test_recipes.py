"""What every recipe and its network promise."""

import copy
import pickle

import pytest
import torch
from torch import nn

from cirlight import InputError
from cirlight.common.batch import Batch, RowInfo
from cirlight.nn.protocol import ColumnKinds, NetworkSettings
from cirlight.nn.recipes import RECIPES, EnsembleRecipe

ROWS = 300
SETTINGS = NetworkSettings(hidden_size=8, bins=10, weight_decay=None)
KINDS = ColumnKinds(numbers=[0, 1], dates=[2], categories={3: 4})


@pytest.fixture(params=RECIPES)
def recipe(request):
    return RECIPES[request.param](SETTINGS)


@pytest.fixture
def batch():
    """Two numbers, one of them with gaps, a date and a category."""
    x = torch.randn(ROWS, 4)
    x[::9, 1] = torch.nan
    x[:, 2] = 19_000 + torch.arange(ROWS)
    x[:, 3] = torch.arange(ROWS) % 4
    return Batch(x, x[:, :1].abs() + x[:, 3:] + 0.1 * torch.randn(ROWS, 1))


@pytest.fixture
def network(recipe, batch):
    return recipe.build(batch, KINDS)


def test_a_network_is_built_trained_tuned_and_restored(recipe, network, batch):
    rate = recipe.default_learning_rate
    optimizer = recipe.optimizer(network, network.parameters(), rate, fused=True)
    before = network.validation_loss(network(batch), batch)
    for _ in range(20):
        optimizer.zero_grad()
        network.training_loss(batch, dropout=None).backward()
        optimizer.step()
        recipe.after_step(network, rate)
    recipe.tune(network, batch, missed=lambda _, edges: batch.y[:, 0] > edges[:, -2])

    edges = network(Batch(batch.features))
    assert edges.shape == (ROWS, 1, SETTINGS.bins + 1)
    assert (edges.diff() >= 0).all()
    assert network.validation_loss(edges, batch) < before
    assert network.device == edges.device

    restored = recipe.network_for(network.state_dict())
    restored.load_state_dict(network.state_dict())
    for other in (restored, copy.deepcopy(network), pickle.loads(pickle.dumps(network))):
        assert other(batch).equal(edges)


def test_the_plan_follows_the_table(recipe):
    assert recipe.planned_batch_size(500) < recipe.planned_batch_size(500_000)
    assert recipe.planned_epochs(500, 4) > recipe.planned_epochs(500_000, 500)
    share = recipe.schedule(100)
    assert share is None or share(1) < share(5) > share(100) > 0


def test_dropout_is_an_argument_and_no_mode(network, batch):
    edges = network.eval()(batch)
    assert network.train()(batch).equal(edges)
    assert not network.eval()(batch, None).equal(edges)
    assert not network(batch, 0.5).equal(edges)


def test_a_row_counts_as_much_as_its_weight(network, batch):
    weight = torch.zeros(ROWS)
    weight[:100] = ROWS / 100
    weighted = batch._replace(info=RowInfo(weight=weight))
    part = batch.select(slice(100))
    torch.testing.assert_close(network.training_loss(weighted, 0), network.training_loss(part, 0))
    torch.testing.assert_close(
        network.validation_loss(network(weighted), weighted),
        network.validation_loss(network(part), part),
    )


def test_constants_are_no_buffers_and_follow_to_another_device(network):
    assert not list(network.buffers())
    for module in network.modules():
        if hasattr(module, "on"):
            with torch.inference_mode():
                replica = module.on(torch.device("meta"))
            for tensor in replica.stored_tensors().values():
                assert tensor.is_meta
                assert not tensor.is_inference()
    assert not any(tensor.is_meta for tensor in network.state_dict().values())


def test_a_network_exports_for_any_number_of_rows(network, batch):
    class Edges(nn.Module):
        def __init__(self):
            super().__init__()
            self.network = network.requires_grad_(False)

        def forward(self, x):
            return self.network(Batch(x))

    shapes = {"x": {0: torch.export.Dim("rows")}}
    program = torch.export.export(Edges(), (batch.features[:2],), dynamic_shapes=shapes)
    assert program.module()(batch.features).equal(network(batch))


def test_a_state_with_any_key_missing_is_refused(recipe, network):
    for key in network.state_dict():
        state = network.state_dict()
        del state[key]
        with pytest.raises((KeyError, RuntimeError)):
            recipe.network_for(state).load_state_dict(state)
        with pytest.raises(RuntimeError, match=key):
            network.load_state_dict(state)


def test_a_state_that_claims_too_much_is_refused(recipe, network):
    state = network.state_dict()
    wider = type(recipe)(NetworkSettings(hidden_size=16_000, bins=10, weight_decay=None))
    with pytest.raises(ValueError, match="not of the size"):
        wider.network_for(state)
    with pytest.raises(ValueError, match="claims more values"):
        recipe.network_for(state | {"view": torch.zeros(1).expand(10**5, 10**5)})


def test_too_many_weights_are_refused(recipe, batch):
    huge = type(recipe)(NetworkSettings(hidden_size=40_000, bins=10, weight_decay=None))
    with pytest.raises(InputError, match="weights, and the limit is"):
        huge.build(batch, KINDS)


def test_the_optimiser_keeps_the_order_that_stored_states_rely_on(batch):
    recipe = EnsembleRecipe(SETTINGS)
    network = recipe.build(batch, KINDS)
    module = nn.ModuleDict({"before": nn.PReLU(), "network": network, "after": nn.PReLU()})
    names = {value: key.removeprefix("network.") for key, value in module.named_parameters()}
    groups = recipe.optimizer(network, module.parameters(), 0.01, fused=False).param_groups
    assert [[names[parameter] for parameter in group["params"]] for group in groups] == [
        ["embedding.weight", "mlp.first.weight", "mlp.second.weight", "mlp.third.weight"],
        ["before.weight", "mlp.first.bias", "mlp.second.bias", "mlp.gain.learned", "after.weight"],
        ["mlp.third.bias"],
    ]
