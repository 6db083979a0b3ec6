"""The ridge or lasso that a wide table's network starts from."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso, Ridge

from cirlight.common.batch import Batch
from cirlight.nn import penalised
from cirlight.nn.ensemble import Ensemble
from cirlight.nn.protocol import ColumnKinds


def untrained(x, y, categories=()):
    numbers = [column for column in range(x.shape[1]) if column not in categories]
    return Ensemble.untrained(x, y, ColumnKinds(numbers, [], dict(categories)), 8, bins=10)


def error(network, x, y):
    return float((network(Batch(x))[:, 0, 5].detach() - y).std())


@pytest.mark.parametrize("shape", [(30, 50), (50, 30)])
def test_both_solvers_agree_with_scikit_learn(shape):
    x = torch.randn(shape, dtype=torch.float64)
    y = x[:, 0] + 0.3 * torch.randn(shape[0], dtype=torch.float64)
    penalty = float(penalised.RIDGE_PENALTIES[16] * torch.linalg.matrix_norm(x, 2) ** 2)
    ridge = Ridge(penalty, fit_intercept=False).fit(x, y)
    np.testing.assert_allclose(penalised._ridge(x, y)[:, 16], ridge.coef_, atol=1e-8)
    penalty = float(penalised.LASSO_PENALTIES[6] * (x.T @ y).abs().max())
    lasso = Lasso(penalty / len(y), fit_intercept=False, tol=1e-9).fit(x, y)
    np.testing.assert_allclose(penalised._lasso(x, y)[:, 6], lasso.coef_, atol=1e-3)


def test_a_few_columns_among_many_are_found_before_any_training():
    x = torch.randn(600, 200)
    y = 2 * x[:, 3] - x[:, 70] + 0.3 * torch.randn(600)
    assert error(untrained(x[:100], y[:100]), x[100:], y[100:]) < 0.45


def test_columns_that_move_together_are_told_apart():
    amounts = torch.randn(600, 4)
    x = amounts @ (1 + 0.05 * torch.randn(4, 150)) + 0.003 * torch.randn(600, 150)
    y = amounts[:, 0] + 0.05 * torch.randn(600)
    assert error(untrained(x[:80], y[:80]), x[80:], y[80:]) < 0.08


def test_the_line_takes_categories_too():
    x = torch.cat([torch.randn(600, 40), torch.randint(4, (600, 1))], 1)
    y = x[:, 0] + torch.tensor([0, 3, -2, 1])[x[:, 40].long()] + 0.2 * torch.randn(600)
    network = untrained(x[:150], y[:150], categories={40: 4})
    assert error(network, x[150:], y[150:]) < 0.3
    assert Ensemble.from_state(network.state_dict())(Batch(x)).equal(network(Batch(x)))


def test_training_rows_get_errors_like_those_of_new_rows():
    x = torch.randn(1100, 100)
    y = x @ torch.randn(100) / 10 + 0.3 * torch.randn(1100)
    lines = penalised.fit_lines(x[:150], y[:150].double())
    errors = y - x @ lines.slopes.mean(1)
    held_out = y[:150] - lines(x[:150])
    assert errors[:150].std() < 0.6 * errors[150:].std()
    assert float(held_out.std()) == pytest.approx(float(errors[150:].std()), rel=0.25)


def test_noise_gets_no_line_and_neither_do_rows_that_are_all_alike():
    assert untrained(torch.randn(60, 100), torch.randn(60)).readouts[0].held_out_lines is None
    assert penalised.fit_lines(torch.ones(30, 40), torch.randn(30).double()) is None


def test_one_wild_target_does_not_bend_the_line():
    x = torch.randn(400, 60)
    y = x[:, 0] + 0.1 * torch.randn(400)
    y[5] = 1e9
    assert error(untrained(x[:100], y[:100]), x[100:], y[100:]) < 0.2
