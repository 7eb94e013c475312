import numpy as np
import pytest
from scipy.optimize import approx_fprime

from securefair._models.optimizers import Adam
from securefair._models.perceptron import Perceptron


def test_the_stored_order_of_weights_is_matrix_then_biases():
    weights = np.array([1, 2, 3, 4, 0.5, -0.5, 2, -1, 7.0])
    output, _ = Perceptron(2, [2]).forward(weights, np.array([[0.1, -0.2]]))
    assert output == pytest.approx(2 * np.tanh(0.1 - 0.6 + 0.5) - np.tanh(0.2 - 0.8 - 0.5) + 7)


@pytest.mark.parametrize("hidden", [[], [4], [5, 3, 2]])
def test_gradients_match_finite_differences(hidden):
    generator = np.random.default_rng(0)
    network = Perceptron(3, hidden)
    weights = generator.normal(size=network.n_weights)
    inputs, slopes = generator.normal(size=(7, 3)), generator.normal(size=7)
    _, activations = network.forward(weights, inputs)

    def loss(weights, inputs):
        return network.forward(weights, inputs.reshape(7, 3))[0] @ slopes

    in_weights = approx_fprime(weights, loss, 1e-7, inputs)
    in_inputs = approx_fprime(inputs.ravel(), lambda flat: loss(weights, flat), 1e-7)
    assert network.backward(weights, activations, slopes) == pytest.approx(in_weights, abs=1e-4)
    assert network.input_slopes(weights, activations, slopes).ravel() == pytest.approx(
        in_inputs, abs=1e-4
    )


def test_adam_finds_the_minimum_of_a_badly_scaled_bowl():
    weights, adam = np.zeros(2), Adam(2)
    for _ in range(1000):
        weights -= 0.02 * adam.direction(np.array([1e4, 1e-2]) * (weights - [1, -2]))
    assert weights == pytest.approx([1, -2], abs=1e-2)
