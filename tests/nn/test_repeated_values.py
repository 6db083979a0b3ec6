"""A number or a date that is also read as a category."""

import pytest
import torch

from cirlight.common.batch import Batch
from cirlight.nn.ensemble import Ensemble
from cirlight.nn.protocol import ColumnKinds
from cirlight.nn.repeated_values import ValueGrid

ROWS = 1500
NUMBERS = ColumnKinds(numbers=[0, 1], dates=[], categories={})
DATED = ColumnKinds(numbers=[0], dates=[1], categories={})


def table(effect_of):
    """The second column has 150 values, and `effect_of` turns their numbers into effects."""
    values = torch.randint(150, (ROWS,))
    x = torch.stack([torch.randn(ROWS), 20 + 0.01 * values], 1)
    return x, x[:, 0] + effect_of(values) + 0.3 * torch.randn(ROWS)


def rough(values):
    return torch.randn(150)[values]


def grid_of(x, y, kinds):
    return Ensemble.untrained(x, y, kinds, hidden_size=8, bins=10).encoder.grid


def test_only_values_with_effects_of_their_own_are_embedded():
    assert grid_of(*table(rough), NUMBERS).column.tolist() == [1]
    assert grid_of(*table(lambda values: (values / 20).sin()), NUMBERS) is None
    assert grid_of(*table(rough), NUMBERS._replace(values_recur=False)) is None


def test_copies_of_rows_are_no_evidence():
    x, y = torch.randn(700, 2), torch.randn(700)
    assert grid_of(x.repeat(4, 1), y.repeat(4), NUMBERS) is None


def test_a_date_is_embedded_by_its_day():
    days = torch.rand(ROWS, dtype=torch.float64) * 150
    x = torch.stack([torch.randn(ROWS), 19_000 + days], 1)
    grid = grid_of(x, x[:, 0] + rough(days.long()) + 0.3 * torch.randn(ROWS), DATED)
    assert grid(x)[:, 0].equal(days.floor())


def test_each_value_has_a_cell_of_its_own():
    x, _ = table(rough)
    codes = ValueGrid.fit(x, 1, is_date=False)(x)[:, 0]
    assert codes.equal(((x[:, 1] - 20) * 100).round())


@pytest.mark.parametrize("value", [-1e30, 19.0, 25.0, torch.inf, torch.nan])
def test_other_values_share_a_slot_and_the_state_holds_the_grid(value):
    x, y = table(rough)
    network = Ensemble.untrained(x, y, NUMBERS, hidden_size=8, bins=10)
    new = torch.tensor([[0, value], [0, 20.5]])
    unseen, known = network.encoder(new).slots[:, 0].tolist()
    assert unseen == 0 < known
    assert Ensemble.from_state(network.state_dict())(Batch(new)).equal(network(Batch(new)))
