"""The network that the insurer trains alone, and fitted networks as a model file holds them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import msgspec
import numpy as np

from securefair._base.arrays import Floats, Mask
from securefair._base.errors import InputError, setting
from securefair._base.progress import task
from securefair._models.families import LINKS, Family, Loss
from securefair._models.matrices import spreads
from securefair._models.perceptron import Perceptron
from securefair._pricing.sample import Sample

MAX_WEIGHTS = 1_500


class Network(msgspec.Struct, frozen=True):
    """A tanh network from a design row to a linear predictor, `offset + unit * output`."""

    hidden: Annotated[list[Annotated[int, msgspec.Meta(ge=1)]], msgspec.Meta(min_length=1)]
    centre: list[float]  # of the design's columns after the intercept
    scale: list[Annotated[float, msgspec.Meta(gt=0)]]
    offset: float
    unit: float
    weights: list[float]

    def __post_init__(self) -> None:
        if len(self.centre) != len(self.scale) or len(self.weights) != self.shape.n_weights:
            raise InputError("a network's weights do not match its layers")

    @property
    def shape(self) -> Perceptron:
        return Perceptron(len(self.centre), self.hidden)

    def inputs(self, matrix: Floats) -> Floats:
        return (matrix[:, 1:] - self.centre) / self.scale

    def predictor(self, matrix: Floats) -> Floats:
        output, _ = self.shape.forward(np.array(self.weights), self.inputs(matrix))
        return self.offset + self.unit * output

    def last_layer(self, matrix: Floats) -> Floats:
        """Return a column of ones, and then the last hidden layer."""
        _, activations = self.shape.forward(np.array(self.weights), self.inputs(matrix))
        return np.column_stack([np.ones(len(matrix)), activations[-1]])


class Representation(msgspec.Struct, frozen=True):
    """The paper's X̃: the units of a network's last hidden layer that are not aliased."""

    network: Network
    units: list[int]  # counted from 1

    def __post_init__(self) -> None:
        if not all(1 <= unit <= self.network.hidden[-1] for unit in self.units):
            raise InputError("a representation names a unit that its network lacks")

    @property
    def names(self) -> list[str]:
        return ["Intercept", *(f"hidden[{unit}]" for unit in self.units)]

    def matrix(self, design_matrix: Floats) -> Floats:
        return self.network.last_layer(design_matrix)[:, [0, *self.units]]


class Networks(msgspec.Struct, frozen=True, tag="networks", tag_field="kind"):
    """Group models that are each a network."""

    pooled: Network
    groups: list[Network]
    seed: int

    def predict(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Return the pooled model's η by row, and the groups' as [group, row]."""
        return self.pooled.predictor(matrix), np.array([n.predictor(matrix) for n in self.groups])

    @property
    def widths(self) -> set[int]:
        return {len(network.centre) + 1 for network in (self.pooled, *self.groups)}

    @property
    def hidden(self) -> list[int]:
        return self.pooled.hidden

    @property
    def names(self) -> list[str]:
        return [f"weight[{position + 1}]" for position in range(len(self.pooled.weights))]


class Represented(msgspec.Struct, frozen=True, tag="representation", tag_field="kind"):
    """Group models whose predictor is linear in a representation."""

    representation: Representation
    pooled: list[float]
    groups: list[list[float]]
    seed: int

    def __post_init__(self) -> None:
        if any(len(row) != len(self.names) for row in (self.pooled, *self.groups)):
            raise InputError("a representation's units and coefficients do not agree in number")

    def predict(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Return the pooled model's η by row, and the groups' as [group, row]."""
        layer = self.representation.matrix(matrix)
        return layer @ np.array(self.pooled), np.array(self.groups) @ layer.T

    @property
    def widths(self) -> set[int]:
        return {len(self.representation.network.centre) + 1}

    @property
    def hidden(self) -> list[int]:
        return self.representation.network.hidden

    @property
    def names(self) -> list[str]:
        return self.representation.names


# The network that the insurer trains alone, by damped Gauss-Newton steps on all rows.

HELD_OUT = 0.2
MIN_ROWS = 50
_MAX_STEPS = 80
_PATIENCE = 12
_CURVATURE_ROWS = 8_192  # the curvature only steers the steps, so a sample of the rows will do


@dataclass(frozen=True)
class NetworkState:
    """A network's weights, and what they give on every row."""

    weights: Floats
    activations: list[Floats]
    output: Floats
    mean: Floats


class Training:
    """A network's rows, whose losses are scaled to a curvature of 1 in a constant output.

    A row has weight in the loss `fitted`, or else in the loss `held` if it is held out.
    """

    def __init__(self, sample: Sample, family: Family, hidden: Sequence[int], seed: int) -> None:
        """Standardise the design, hold rows out, and draw the starting weights."""
        matrix, weights, active = sample.matrix, sample.weights, sample.weights > 0
        layers = [int(units) for units in hidden]
        self.shape = Perceptron(matrix.shape[1] - 1, layers)
        _check(self.shape, family, matrix.shape[1], int(active.sum()))
        random = np.random.default_rng(seed)
        held = _hold_out(sample, random)
        mean = np.average(sample.response, weights=weights, keepdims=True)
        if not family.admits(mean)[0]:
            raise InputError(f"The target's mean is {mean[0]:g}, which leaves nothing to fit.")
        spread = float(np.sqrt(np.average((sample.response - mean) ** 2, weights=weights)))
        unit, columns = (spread or 1.0) if family.linear else 1.0, matrix[active, 1:]
        centre, scale = columns.mean(axis=0).tolist(), spreads(columns).tolist()
        first = self.shape.initial_weights(random, gain=0.1).tolist()
        self._start = Network(layers, centre, scale, float(family.predictor(mean)[0]), unit, first)
        self.family, self.inputs = family, self._start.inputs(matrix)
        # A row without weight may hold anything, so it gets a response that every loss accepts.
        loss = Loss(family, np.where(active, sample.response, mean), weights, sample.exposure)
        information = unit**2 * loss.information(mean)
        self.fitted, self.held = (
            replace(loss, weights=weights * part / information[part].sum())
            for part in (~held, held)
        )

    def at(self, weights: Floats) -> NetworkState:
        output, activations = self.shape.forward(weights, self.inputs)
        mean = self.family.mean(self._start.offset + self._start.unit * output)
        return NetworkState(weights, activations, output, mean)

    def network(self, point: NetworkState) -> Network:
        return msgspec.structs.replace(self._start, weights=point.weights.tolist())

    def slopes(self, point: NetworkState, loss: Loss) -> Floats:
        """Return each row's derivative of a loss in the network's output."""
        return self._start.unit * loss.slopes(point.mean)

    def information(self, point: NetworkState) -> Floats:
        """Return each fitted row's expected curvature in the network's output."""
        return self._start.unit**2 * self.fitted.information(point.mean)

    def noise(self, point: NetworkState) -> float:
        """Return the variance of the gradient in a constant output: about 1 / rows."""
        return float(np.sum(self.slopes(point, self.fitted) ** 2))

    def gradient(self, point: NetworkState, slopes: Floats) -> Floats:
        return self.shape.backward(point.weights, point.activations, slopes)

    def curvature(self, point: NetworkState, information: Floats) -> Floats:
        """Return the Gauss-Newton matrix, Σ_i information[i] ∇output[i] ∇output[i]ᵀ."""
        rows = np.flatnonzero(information)
        if len(rows) > _CURVATURE_ROWS:
            rows = np.random.default_rng(0).choice(rows, _CURVATURE_ROWS, replace=False)
        roots = np.sqrt(information[rows] * (information.sum() / information[rows].sum()))
        activations = [layer[rows] for layer in point.activations]
        scaled = self.shape.row_gradients(point.weights, activations, roots)
        return scaled.T @ scaled

    def fit_pooled(self) -> NetworkState:
        """Return the step with the least loss on the held-out rows."""
        best, least, waited = self.at(np.array(self._start.weights)), np.inf, 0
        with task("Training the pooled network") as advance:
            for point in itertools.islice(self._steps(best), _MAX_STEPS):
                loss = float(self.held.values(point.mean).sum())
                waited = 0 if loss < least - 0.01 * self.noise(point) else waited + 1
                if loss < least:
                    best, least = point, loss
                if waited == _PATIENCE:
                    break
                advance()
        return best

    def _steps(self, point: NetworkState) -> Iterator[NetworkState]:
        """Yield Levenberg-Marquardt steps for as long as the penalised loss falls."""
        damping = 1.0
        while True:
            decay = self.noise(point)  # a standard normal prior on each weight
            gradient = self.gradient(point, self.slopes(point, self.fitted)) + decay * point.weights
            curvature = self.curvature(point, self.information(point))
            for _ in range(20):
                trial = self.at(point.weights - damped_solve(curvature, damping + decay, gradient))
                growth = trial.weights @ trial.weights - point.weights @ point.weights
                rises = self.fitted.values(trial.mean) - self.fitted.values(point.mean)
                if np.isfinite(rises).all() and rises.sum() < -decay * growth / 2:
                    break
                damping *= 4
            else:
                return
            point, damping = trial, max(damping / 3, 1e-8)
            yield point


def _check(shape: Perceptron, family: Family, columns: int, rows: int) -> None:
    if family.link != LINKS[family.name][0]:
        raise InputError(f"A network takes its family's usual link only. Drop {setting('link')}.")
    if columns < 2:
        raise InputError("A network needs a feature that varies. Add one.")
    if shape.n_weights > MAX_WEIGHTS:
        raise InputError(
            f"The network has {shape.n_weights:,} weights, and the limit is {MAX_WEIGHTS:,}. "
            "Use fewer units, or fewer features and levels."
        )
    if rows < MIN_ROWS:
        raise InputError(f"A network needs {MIN_ROWS} rows with weight, not {rows}. Fit a GLM.")


def _hold_out(sample: Sample, random: np.random.Generator) -> Mask:
    """Hold out whole persons, since a person's rows share a reported group."""
    persons = sample.persons()
    persons = np.arange(len(sample.weights)) if persons is None else persons
    candidates = np.unique(persons[sample.weights > 0])
    if len(candidates) < 1 / HELD_OUT:
        raise InputError(
            f"The rows belong to too few persons to hold some out. Check {setting('ids')}."
        )
    return np.isin(persons, random.permutation(candidates)[: int(HELD_OUT * len(candidates))])


def damped_solve(curvature: Floats, damping: float, gradient: Floats) -> Floats:
    return np.linalg.solve(curvature + damping * np.eye(len(gradient)), gradient).astype(float)
