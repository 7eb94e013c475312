"""A small tanh network with one linear output, and its gradients by hand."""

import itertools
from collections.abc import Sequence

import numpy as np

from securefair._base.arrays import Floats


class Perceptron:
    """The shape of a network. Its weights are one flat vector, which the caller keeps.

    Each layer holds its matrix, row by row with one row per input, and then its biases.
    With no hidden layer the network is a linear model.
    """

    def __init__(self, n_inputs: int, hidden: Sequence[int]) -> None:
        self._shapes = list(itertools.pairwise([n_inputs, *hidden, 1]))
        self.n_weights = sum((inputs + 1) * outputs for inputs, outputs in self._shapes)

    def layers(self, weights: Floats) -> list[tuple[Floats, Floats]]:
        """Return each layer's matrix and biases, as views of `weights`. Further axes stay."""
        found, start = [], 0
        for inputs, outputs in self._shapes:
            middle = start + inputs * outputs
            matrix = weights[start:middle].reshape(inputs, outputs, *weights.shape[1:])
            start = middle + outputs
            found.append((matrix, weights[middle:start]))
        return found

    def initial_weights(self, generator: np.random.Generator, *, gain: float = 1.0) -> Floats:
        """Draw weights for standardised inputs. `gain` scales the output; 0 makes it 0."""
        weights = np.zeros(self.n_weights)
        layers = self.layers(weights)
        for matrix, _ in layers:
            matrix[:] = generator.normal(size=matrix.shape) / np.sqrt(max(len(matrix), 1))
        layers[-1][0][:] *= gain
        return weights

    def forward(self, weights: Floats, inputs: Floats) -> tuple[Floats, list[Floats]]:
        """Return the output for each row, and what went into each layer, for `backward`."""
        *hidden, (matrix, bias) = self.layers(weights)
        activations = [inputs]
        for hidden_matrix, biases in hidden:
            total = activations[-1] @ hidden_matrix
            total += biases
            activations.append(np.tanh(total, out=total))
        return activations[-1] @ matrix[:, 0] + bias, activations

    def backward(self, weights: Floats, activations: list[Floats], slopes: Floats) -> Floats:
        """Return the gradient in the weights of a loss with these `slopes` in the outputs."""
        deltas, parts = self._deltas(weights, activations, slopes), []
        for entering, delta in zip(activations, deltas, strict=True):
            parts += [(entering.T @ delta).ravel(), delta.sum(axis=0)]
        return np.concatenate(parts, dtype=float)

    def row_gradients(self, weights: Floats, activations: list[Floats], slopes: Floats) -> Floats:
        """Return each row's part of that gradient, as [row, weight]."""
        gradients = np.empty((self.n_weights, len(slopes)))
        deltas, parts = self._deltas(weights, activations, slopes), self.layers(gradients)
        for entering, delta, (matrix, biases) in zip(activations, deltas, parts, strict=True):
            biases[:] = delta.T
            np.multiply(np.ascontiguousarray(entering.T)[:, None], biases, out=matrix)
        return gradients.T

    def input_slopes(self, weights: Floats, activations: list[Floats], slopes: Floats) -> Floats:
        """Return the same loss's gradient in the inputs."""
        return self._deltas(weights, activations, slopes)[0] @ self.layers(weights)[0][0].T

    def _deltas(self, weights: Floats, activations: list[Floats], slopes: Floats) -> list[Floats]:
        """Carry the slopes back to each layer's totals, which is what its tanh takes."""
        deltas, later = [slopes[:, None]], self.layers(weights)[:0:-1]
        for (matrix, _), entering in zip(later, activations[:0:-1], strict=True):
            deltas.append(deltas[-1] @ matrix.T * (1 - entering * entering))
        return deltas[::-1]
