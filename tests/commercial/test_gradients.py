"""Every gradient that is written by hand, against central differences."""

import numpy as np
import pytest

from securefair._commercial.fairness import Adversary, ClosedForm, Continuous, Groups
from securefair._commercial.inputs import RatebookSettings
from securefair._commercial.market import Market
from securefair._commercial.training import Descent

N = 400
ROWS = np.arange(0, N, 3)
DRAW = np.random.default_rng(0)
ATTRIBUTES = {
    "continuous": Continuous(DRAW.normal(size=N)),
    "groups": Groups(DRAW.integers(3, size=N), 3),
    "reported": Groups(DRAW.integers(3, size=N), 3, 0.8),
}


def differences(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / (
        2 * step
    )


def assert_close(gradient, expected):
    assert np.abs(expected).max() > 1e-4
    assert np.abs(gradient - expected).max() < 1e-5 * np.abs(expected).max()


@pytest.mark.parametrize("hidden", [(), (4, 3)])
@pytest.mark.parametrize(
    ("attribute", "penalize", "points"),
    [
        (None, "price", 2),
        (None, "price", 5),
        ("continuous", "loading", 2),
        *((name, "price", 2) for name in ATTRIBUTES),
    ],
)
def test_the_loss(hidden, attribute, penalize, points):
    draw = np.random.default_rng(1)
    log_odds = 1 - draw.uniform(0, 1, (N, points)).cumsum(axis=1)
    market = Market(draw.uniform(200, 600, N), log_odds, 1.2, 1.6)
    settings = RatebookSettings(bounds=(1.2, 1.6), hidden=hidden, fairness=0.7, penalize=penalize)
    descent = Descent(draw.normal(size=(N, 3)), market, None, settings)
    descent.penalty = attribute and ClosedForm(ATTRIBUTES[attribute], memory=0)
    loss, weights = descent.loss, 0.5 * draw.normal(size=descent.network.n_weights)
    assert_close(loss(weights, ROWS, 80)[1], differences(lambda w: loss(w, ROWS, 80)[0], weights))


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_the_adversary(name):
    draw = np.random.default_rng(2)
    adversary, logs = Adversary(ATTRIBUTES[name], draw), draw.normal(6, 0.3, len(ROWS))
    _, in_prices, in_weights = adversary.correlation(logs, ROWS)
    assert_close(in_prices, differences(lambda x: adversary.correlation(x, ROWS)[0], logs))

    def at(weights):
        adversary.weights = weights
        return adversary.correlation(logs, ROWS)[0]

    assert_close(in_weights, differences(at, adversary.weights))


def test_the_loss_is_the_papers_objective_over_the_middle_margin():
    cost, inputs = np.array([100.0, 300.0]), np.array([[1.0], [-2.0]])
    level, slope = np.array([1.0, 2.0]), np.array([3.0, 5.0])
    market = Market(cost, level[:, None] - slope[:, None] * np.log([1.2, 1.6]), 1.2, 1.6)
    loss = Descent(inputs, market, None, RatebookSettings(bounds=(1.2, 1.6), hidden=())).loss

    def chance(loading):
        return 1 / (1 + np.exp(-level) * loading**slope)

    loading = 1.2 + 0.4 / (1 + np.exp(-(0.5 * inputs[:, 0] + 0.1)))
    expected = (
        -((cost * (loading - 1) + 30) * chance(loading)).sum() / (cost * 0.4 * chance(1.4)).sum()
    )
    assert loss(np.array([0.5, 0.1]), np.arange(2), 30)[0] == pytest.approx(expected)
