"""The protected attribute, and how much prices depend on it: as a penalty, and as a measure."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import FitError, setting
from securefair._base.text import number
from securefair._models.optimizers import Adam
from securefair._models.perceptron import Perceptron
from securefair.core._randomized_response import RandomizedResponse


def ranks(values: Floats) -> Floats:
    """Return each value's place in (0, 1). Equal values share the middle of their places."""
    return (pd.Series(values).rank().to_numpy() - 0.5) / len(values)


def whitened(columns: Floats) -> Floats:
    """Return uncorrelated columns of mean 0 and variance 1 that span the same functions.

    This takes an SVD, since the RDC's sines are too nearly collinear for a covariance matrix.
    """
    left, sizes, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return left[:, sizes > 1e-7 * np.linalg.norm(columns)] * np.sqrt(len(columns))


@dataclass(frozen=True)
class Continuous:
    """A number whose order matters: an attribute such as age, or a price."""

    values: Floats

    def take(self, rows: Ints) -> "Continuous":
        """Return the attribute of these rows."""
        return Continuous(self.values[rows])

    def basis(self, *, count: int, degree: int) -> Floats:
        """Return Q: up to `count` whitened splines of the ranks, with evenly spaced knots."""
        places, knots = ranks(self.values)[:, None], np.linspace(0, 1, count - degree + 2)[1:-1]
        powers = places ** np.arange(1, degree + 1)
        return whitened(np.hstack([powers, np.maximum(places - knots, 0) ** degree]))


@dataclass(frozen=True)
class Groups:
    """Reported groups. A keep probability of 1 makes them the true ones."""

    reported: Ints
    n_groups: int
    keep_probability: float = 1.0

    def take(self, rows: Ints) -> "Groups":
        """Return the attribute of these rows."""
        return replace(self, reported=self.reported[rows])

    def weights(self) -> Floats:
        """Return the correction weights of the groups that these rows show to exist."""
        weights = RandomizedResponse(self.keep_probability, self.n_groups).weights(self.reported)
        shares = weights.mean(axis=0)
        # The basis divides by √share, so a share that may be 0 would blow its noise up.
        errors = np.sqrt(np.maximum((weights**2).mean(axis=0) - shares, 0) / len(weights))
        if self.keep_probability < 1 and (shares <= 2 * errors).any():
            raise FitError(
                f"Among {len(weights):,} quotes, a group's share cannot be told from 0 at a keep "
                f"probability of {number(self.keep_probability)}, so its prices cannot be "
                f"compared. Use more quotes or a larger {setting('holdout')}, or check the keep "
                "probability."
            )
        return weights[:, shares > 0]

    def basis(self, *, count: int, degree: int) -> Floats:
        """Return Q = (w − p) / √p, whose expectation is the true groups' whitened indicator.

        Whitening it again would count the noise as variance, and understate dependence.
        """
        weights = self.weights()
        shares = weights.mean(axis=0)
        return (weights - shares) / np.sqrt(shares)


Attribute = Continuous | Groups


# Differentiable measures of dependence, for the fairness term of the loss.
#
# Each takes the log prices of a batch of rows, and returns its value and its gradient in them.

_CENTRES = np.linspace(-2.5, 2.5, 8)
_WIDTH = _CENTRES[1] - _CENTRES[0]
_RIDGE = 1e-4
_SMOOTHING = 1e-4


def _standardised(
    values: Floats, shares: Floats | None = None
) -> tuple[Floats, Callable[[Floats], Floats]]:
    """Return `values` at mean 0 and variance 1, and the function that carries a gradient back."""
    weights = np.full(len(values), 1 / len(values)) if shares is None else shares
    centred = values - weights @ values
    spread = np.sqrt(weights @ centred**2 + 1e-8)
    scores = centred / spread

    def backward(slopes: Floats) -> Floats:
        return (slopes - weights * (slopes.sum() + scores * (slopes @ scores))) / spread

    return scores, backward


class ClosedForm:
    """√(r² + s), where r² sums the squared canonical correlations of two fixed bases.

    In one batch r² is mostly noise, which would blunt the penalty, the more so with many groups or
    randomized ones. So the moments are running means, which keep the share `memory` at each call.
    """

    def __init__(self, attribute: Attribute, memory: float) -> None:
        self._basis, self._memory = attribute.basis(count=6, degree=3), memory
        self._moments: Floats | None = None

    def __call__(self, log_prices: Floats, rows: Ints) -> tuple[float, Floats]:
        scores, backward = _standardised(log_prices)
        offsets = (scores - _CENTRES[:, None]) / _WIDTH
        bumps = np.exp(-0.5 * offsets**2)
        features = np.vstack([scores, bumps])
        features -= features.mean(axis=1, keepdims=True)
        basis = self._basis[rows]
        moments = np.hstack([features @ features.T, features @ basis]) / len(rows)
        if self._moments is not None:
            moments += self._memory * (self._moments - moments)
        self._moments = moments
        gram, cross = moments[:, : len(features)], moments[:, len(features) :]
        solved = np.linalg.solve(gram + _RIDGE * np.eye(len(gram)), cross)
        value = np.sqrt((cross * solved).sum() + _SMOOTHING)
        slopes = solved @ basis.T - (solved @ solved.T) @ features
        slopes -= slopes.mean(axis=1, keepdims=True)
        in_scores = slopes[0] - (slopes[1:] * bumps * offsets).sum(axis=0) / _WIDTH
        return float(value), backward(in_scores) / (len(rows) * value)


class Adversary:
    """The paper's HGR estimate: the correlation of φ(price) and ψ(attribute), two networks.

    ψ of a group is carried to the rows by the correction weights, which undoes randomized response.
    """

    _ASCENTS = 3
    _RATE = 0.01

    def __init__(self, attribute: Attribute, generator: np.random.Generator) -> None:
        self._mixing: Floats | None = None
        if isinstance(attribute, Continuous):
            self._inputs = _standardised(ranks(attribute.values))[0][:, None]
        else:
            self._mixing = attribute.weights()
            self._shares = self._mixing.mean(axis=0)
            self._inputs = np.eye(len(self._shares))
        self._phi, self._psi = Perceptron(1, [16]), Perceptron(self._inputs.shape[1], [16])
        self.weights = np.concatenate([_with_biases(n, generator) for n in (self._phi, self._psi)])
        self._adam = Adam(len(self.weights))

    def __call__(self, log_prices: Floats, rows: Ints) -> tuple[float, Floats]:
        for _ in range(self._ASCENTS):
            self.weights += self._RATE * self._adam.direction(self.correlation(log_prices, rows)[2])
        return self.correlation(log_prices, rows)[:2]

    def correlation(self, log_prices: Floats, rows: Ints) -> tuple[float, Floats, Floats]:
        """Return the correlation, and its gradients in the log prices and in the weights."""
        phi_weights, psi_weights = np.split(self.weights, [self._phi.n_weights])
        # Raw prices would saturate the tanh units, and the estimate would read 0.
        scores, to_prices = _standardised(log_prices)
        outputs, phi_layers = self._phi.forward(phi_weights, scores[:, None])
        phi, to_phi = _standardised(outputs)
        if self._mixing is None:
            outputs, psi_layers = self._psi.forward(psi_weights, self._inputs[rows])
            psi, to_psi = _standardised(outputs)
            psi_slopes = to_psi(phi / len(rows))
        else:
            outputs, psi_layers = self._psi.forward(psi_weights, self._inputs)
            by_group, to_psi = _standardised(outputs, self._shares)
            psi = self._mixing[rows] @ by_group
            psi_slopes = to_psi(phi @ self._mixing[rows] / len(rows))
        phi_slopes = to_phi(psi / len(rows))
        in_scores = self._phi.input_slopes(phi_weights, phi_layers, phi_slopes)[:, 0]
        in_weights = [
            self._phi.backward(phi_weights, phi_layers, phi_slopes),
            self._psi.backward(psi_weights, psi_layers, psi_slopes),
        ]
        return float(phi @ psi / len(rows)), to_prices(in_scores), np.concatenate(in_weights)


def _with_biases(network: Perceptron, generator: np.random.Generator) -> Floats:
    """Draw first weights. Without biases a tanh network is odd, blind to a U-shaped dependence."""
    weights = network.initial_weights(generator)
    biases = network.layers(weights)[0][1]
    biases[:] = generator.normal(size=len(biases))
    return weights


# The measures, HGR and RDC, and what chance alone gives. Both work on ranks, with bases that
# training never sees, so fooling the penalty does not fool them.

_PERMUTATIONS = 20
_RDC_DRAWS = 5


class Dependence(msgspec.Struct, frozen=True):
    """Each measure, from 0 to 1, and its mean after shuffling the attribute among the rows."""

    hgr: float
    hgr_permuted: float
    rdc: float
    rdc_permuted: float


def measure_dependence(values: Floats, attribute: Attribute, *, seed: int) -> Dependence:
    """Measure the dependence of prices, or loadings, on the true attribute."""
    generator = np.random.default_rng([seed, 1])
    places, splines = ranks(values), Continuous(values).basis(count=6, degree=2)
    basis = attribute.basis(count=5, degree=2)
    hgr = _correlations(splines, basis, _PERMUTATIONS, generator)
    draws = []
    for _ in range(_RDC_DRAWS):
        if isinstance(attribute, Continuous):
            basis = _random_waves(ranks(attribute.values), generator)
        waves = _random_waves(places, generator)
        draws.append(_correlations(waves, basis, _PERMUTATIONS // _RDC_DRAWS, generator))
    return Dependence(*hgr, *np.median(draws, axis=0).tolist())


def _random_waves(places: Floats, generator: np.random.Generator) -> Floats:
    """Return the RDC's features: 20 sines of random projections, with the published s = 1/6."""
    frequencies, phases = generator.normal(scale=1 / 6, size=(2, 20))
    return whitened(np.sin(places[:, None] * frequencies + phases))


def _correlations(
    left: Floats, right: Floats, permutations: int, generator: np.random.Generator
) -> tuple[float, float]:
    """Return the largest canonical correlation of two whitened bases, and its permuted mean."""

    def largest(rows: Floats) -> float:
        sizes = np.linalg.svd(left.T @ rows / len(left), compute_uv=False)
        return min(float(sizes.max(initial=0)), 1.0)  # correction weights can overshoot 1

    permuted = [largest(right[generator.permutation(len(right))]) for _ in range(permutations)]
    return largest(right), float(np.mean(permuted))
