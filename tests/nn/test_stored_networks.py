"""Networks in format 2 states. tests/legacy checks what whole checkpoints predict."""

from pathlib import Path

import pytest
import torch

from cirlight.common.batch import Batch
from cirlight.common.tensors import substate
from cirlight.legacy import one_readout
from cirlight.legacy.format2_network import network_state_from_format_2
from cirlight.legacy.single_network import SingleRecipe, holds_single_network
from cirlight.nn.protocol import NetworkSettings
from cirlight.nn.recipes import EnsembleRecipe, PaperRecipe

STORED = Path(__file__).parents[1] / "stored"
SETTINGS = NetworkSettings(hidden_size=None, bins=20, weight_decay=None)


def stored_state(name, prefix="model.network."):
    return substate(torch.load(STORED / name, weights_only=True)["state_dict"], prefix)


@pytest.fixture(params=[EnsembleRecipe, SingleRecipe, PaperRecipe])
def recipe(request):
    return request.param(SETTINGS)


@pytest.fixture
def old_state(recipe):
    if isinstance(recipe, EnsembleRecipe):
        return stored_state("format-2/units.ckpt")
    if isinstance(recipe, SingleRecipe):
        return stored_state("format-2.ckpt")
    # Format 2 changed only this name in the paper's network.
    state = stored_state("format-1/paper.ckpt", "network.")
    return {key.replace("hidden.3.", "hidden.1."): tensor for key, tensor in state.items()}


def loaded(recipe, old_state):
    state = network_state_from_format_2(old_state)
    one_readout.upgrade_state(state, "")
    network = recipe.network_for(state)
    network.load_state_dict(state)
    return network


def test_a_stored_network_loads_and_trains_on(recipe, old_state):
    network = loaded(recipe, old_state)
    state = network.state_dict()
    assert holds_single_network(state) == isinstance(recipe, SingleRecipe)
    assert network_state_from_format_2(state).keys() == state.keys()

    batch = Batch(torch.rand(50, 12), torch.rand(50, 1))
    before = network(batch)
    optimizer = recipe.optimizer(network, network.parameters(), 0.01, fused=False)
    network.training_loss(batch, dropout=None).backward()
    optimizer.step()
    recipe.after_step(network, 0.01)
    assert before.shape == (50, 1, 21)
    assert network.validation_loss(network(batch), batch) < network.validation_loss(before, batch)


def test_no_missing_key_is_filled_in(recipe, old_state):
    for missing in old_state:
        damaged = {key: tensor for key, tensor in old_state.items() if key != missing}
        with pytest.raises((KeyError, RuntimeError)):
            loaded(recipe, damaged)


def test_a_packed_tensor_of_another_size_is_refused():
    state = stored_state("format-2/units.ckpt") | {"bends": torch.zeros(1).expand(10**9)}
    with pytest.raises(ValueError, match="bends has 1000000000 rows"):
        network_state_from_format_2(state)
