"""The two model classes that use a network: one for each group, or a shared last layer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Mask, gram
from securefair._base.errors import FitError, InputError, setting, warn
from securefair._base.progress import tracked
from securefair._models.design.columns import find_aliases
from securefair._models.design.matrix import learn_design
from securefair._models.families import LINKS, Family, Loss
from securefair._models.matrices import dense, spreads
from securefair._models.perceptron import Perceptron
from securefair._pricing.model import (
    Coefficients,
    GroupFit,
    GroupMeasures,
    Network,
    Networks,
    Representation,
    Represented,
    find_proxies,
    group_query,
    measure_groups,
)
from securefair._pricing.sample import Sample
from securefair._pricing.weighted_loss.fit import Route, WeightedLoss, fit_regression
from securefair._pricing.weighted_loss.problem import AUTO_START, HEAVY_PENALTY
from securefair.core._sums.contract import Sums, Total, choose_protocol

_TOTAL_COLUMNS = 56  # a TTP answers only narrow totals in a regression job


class WithNetwork(WeightedLoss):
    """A network for each group, or group models on the pooled network's last layer."""

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        assert self._settings.network is not None
        self._network, self._seed = self._settings.network, int(self._settings.network.seed)
        self.purpose = "regression" if self._network.representation else "network"

    def encrypted_route(self) -> Route:
        return self._route(self._network.hidden[-1] + 1)

    def _route(self, columns: int) -> Route:
        linear = self._settings.family.linear and self._network.representation
        return choose_protocol(self._settings.protocol, linear=linear, columns=columns)

    def _fit_labelled(self, sums: Sums, route: Route, reference: Floats) -> GroupFit:
        if self._settings.intervals:
            warn("A model with a network has no intervals. Fit a GLM to get them.")
        sample = replace(self.sample, matrix=dense(self.sample.matrix))
        family = self._settings.family
        if family.name == "negative-binomial":  # a GLM estimates its alpha
            family = sample.fit_pooled(family).family
        training = Training(sample, family, self._network.hidden, self._seed)
        pooled = training.fit_pooled()
        if self._network.representation:
            fit = self._fit_last_layer(training.network(pooled), sample, sums, route, reference)
        else:
            shrinkage = AUTO_START if self._settings.shrinkage is None else self._settings.shrinkage
            groups = map(training.network, fit_group_networks(training, pooled, sums, shrinkage))
            predictor = Networks(training.network(pooled), list(groups), self._seed)
            route = ("rounds", "the group models are networks") if sums.encrypted else route
            fit = GroupFit(family, predictor, shrinkage, *route)
        if fit.protocol == "one-shot" and not self._settings.intervals:  # two exchanges, no more
            return fit
        return replace(fit, group_measures=_measure(fit, sample, sums, reference))

    def _fit_last_layer(
        self, network: Network, sample: Sample, sums: Sums, route: Route, reference: Floats
    ) -> GroupFit:
        aliased = find_aliases(network.last_layer(sample.matrix[sample.weights > 0]))
        kept = [unit for unit in range(1, network.hidden[-1] + 1) if unit not in aliased]
        representation = Representation(network, kept)
        layer = representation.matrix(sample.matrix)
        units = pd.DataFrame(layer[:, 1:], columns=representation.names[1:])
        on_layer = replace(sample, matrix=layer, design=learn_design(units, weights=sample.weights))
        if sums.encrypted:  # units that repeat others have been dropped
            route = self._route(layer.shape[1])
        # The layer was fitted to these claims, so a sandwich that takes it as given would mislead.
        settings = replace(self._settings, intervals=False)
        fit = fit_regression(replace(on_layer, settings=settings), sums, route, reference)
        found = fit.predictor
        assert isinstance(found, Coefficients)
        predictor = Represented(representation, found.pooled, found.groups, self._seed)
        return replace(fit, predictor=predictor)


def _measure(fit: GroupFit, sample: Sample, sums: Sums, reference: Floats) -> GroupMeasures:
    """Measure the groups' mean prices, and the proxies among the user's own terms."""
    unawareness, best_estimates = map(fit.family.mean, fit.predictor.predict(sample.matrix))
    query = group_query(sample.response, sample.weights, unawareness, reference @ best_estimates)
    centre = np.average(sample.matrix, axis=0, weights=sample.weights)
    centre[0] = 0  # the others are centred, or a year would lose its digits to the cipher's noise
    values = np.hstack([query.values[0], (sample.matrix - centre) * sample.weights[:, None]])
    blocks = np.split(values, range(_TOTAL_COLUMNS, values.shape[1], _TOTAL_COLUMNS), axis=1)
    answers = np.hstack([sums.ask([Total(block[None])])[0] for block in blocks])
    totals, columns = np.split(answers, [query.values.shape[2]], axis=1)
    columns = columns + np.outer(columns[:, 0], centre)
    proxies = find_proxies(
        sample.design, sample.matrix, sample.weights, columns, sums.cohort.mechanism
    )
    return measure_groups(totals, proxies)


# The network that the insurer trains alone, by damped Gauss-Newton steps on all rows.

HELD_OUT = 0.2
MIN_ROWS = 50
MAX_WEIGHTS = 1_500
_MAX_STEPS = 80
_POOLED_PATIENCE = 12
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
        for point in tracked("Training the pooled network", islice(self._steps(best), _MAX_STEPS)):
            loss = float(self.held.values(point.mean).sum())
            waited = 0 if loss < least - 0.01 * self.noise(point) else waited + 1
            if loss < least:
                best, least = point, loss
            if waited == _POOLED_PATIENCE:
                break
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
    persons = np.arange(len(sample.weights)) if sample.persons is None else sample.persons
    candidates = np.unique(persons[sample.weights > 0])
    if len(candidates) < 1 / HELD_OUT:
        raise InputError(
            f"The rows belong to too few persons to hold some out. Check {setting('ids')}."
        )
    return np.isin(persons, random.permutation(candidates)[: int(HELD_OUT * len(candidates))])


def damped_solve(curvature: Floats, damping: float, gradient: Floats) -> Floats:
    return np.linalg.solve(curvature + damping * np.eye(len(gradient)), gradient).astype(float)


# A network for each group, started from the pooled one and trained in few exchanges.
#
# Group k minimises, over the rows that are not held out,
#
#     Σ_i w[i, k] L(f(x_i), y_i)  +  λ Σ_i L(f(x_i), pooled(x_i))  +  ridge ‖θ − θ_pooled‖² / 2
#
# Only the first sum needs labels. An exchange returns its gradient, and its change on fitted and on
# held-out rows. The curvature comes from the insurer alone, with an estimate of P(group | x) in
# place of the weights, so each exchange gives a whole Gauss-Newton step.

MAX_ROUNDS = 30
MAX_GRADIENT_CELLS = 5 * 10**8
_MIN_STEPS = 3  # fewer may predict better, but leave much of the proxy effect in the price
_PATIENCE = 4
_MAX_HALVINGS = 100
_SMALLEST_SHARE = 0.02
_LONGEST = 3.0  # change of any row's output in one step


def fit_group_networks(
    training: Training, pooled: NetworkState, sums: Sums, shrinkage: float
) -> list[NetworkState]:
    """Step all groups together, and return the round with the least held-out loss in all."""
    cohort, (rows, inputs) = sums.cohort, training.inputs.shape
    cells = len(cohort.groups) * rows * training.shape.n_weights
    if cells > MAX_GRADIENT_CELLS:
        raise InputError(
            f"Groups × rows × network weights is {cells:,}, over the limit of "
            f"{MAX_GRADIENT_CELLS:,}. Use fewer units or rows, or {setting('representation')}."
        )
    variance, shares = cohort.mechanism.weight_variance, np.maximum(cohort.shares, _SMALLEST_SHARE)
    # The mean of the λ_i that a linear model on the same design would get.
    pull = shrinkage * variance * (inputs + 1) / np.count_nonzero(training.fitted.weights)
    ridges = shrinkage * training.noise(pooled) * (4 * variance / shares + 1 / 8)
    if pull > HEAVY_PENALTY * (pull + shares.min()):
        warn(
            "Shrinkage pulls the group networks far toward the pooled one, which gives back part "
            "of the proxy effect. More rows, fewer columns or less noise would help."
        )
    searches = [
        _NetworkSearch(training, pooled, np.clip(membership, share / 2, 1), pull, ridge)
        for membership, share, ridge in zip(
            _memberships(training, pooled, sums), shares, ridges, strict=True
        )
    ]
    best, least, waited = None, np.inf, 0
    values = np.empty((len(searches), training.shape.n_weights + 2, rows)).transpose(0, 2, 1)
    for done in tracked("Training the group networks", range(MAX_ROUNDS)):
        for search, own in zip(searches, values, strict=True):
            search.fill(own)
        for search, answer in zip(searches, sums.ask([Total(values)])[0], strict=True):
            search.take(answer[0], answer[1], answer[2:])
        if done >= _MIN_STEPS and all(search.point is not pooled for search in searches):
            loss = sum(search.held_loss for search in searches)
            waited = 0 if loss < least - 0.1 * training.noise(pooled) else waited + 1
            if loss < least:
                best, least = [search.point for search in searches], loss
        if waited == _PATIENCE:
            break
    for search, group in zip(searches, cohort.groups, strict=True):
        if search.point is pooled and search.gradient @ search.gradient > 1e-9:
            raise FitError(
                f"No step lowered the loss of the network of group {group!r}. Use "
                f"{setting('shrinkage', 'auto')}, or fit a GLM."
            )
    if least >= 0:
        warn(
            "On held-out rows the group networks predict no better than the pooled one: they fit "
            f"chance as much as differences between groups. A GLM or {setting('representation')} "
            "is steadier."
        )
    return best or [search.point for search in searches]


def _memberships(training: Training, pooled: NetworkState, sums: Sums) -> Floats:
    """Return a linear estimate of P(group | x), as [group, row]."""
    design = np.column_stack([np.ones(len(training.inputs)), training.inputs])
    information = training.information(pooled)
    (totals,) = sums.ask([Total((design * information[:, None])[None])])
    return damped_solve(gram(design, information), 1e-3, totals.T).T @ design.T


class _NetworkSearch:
    """One group's search. `point` is the best so far, and `trial` is the next to evaluate."""

    def __init__(
        self, training: Training, pooled: NetworkState, chances: Floats, pull: float, ridge: float
    ) -> None:
        """`chances` estimate P(group | x), and `pull` is λ."""
        self._training, self._pooled, self._ridge = training, pooled, ridge
        fitted, self._row_weights = training.fitted, chances + pull
        self._pull = replace(fitted, response=pooled.mean, weights=pull * fitted.weights)
        share = float(np.average(self._row_weights, weights=fitted.weights))
        self._damping, self._length = 0.1 * share, 0.9
        self.point = self.trial = pooled
        self.gradient = np.zeros(len(pooled.weights))
        self.held_loss = 0.0  # above the pooled network's

    def fill(self, values: Floats) -> None:
        """Write each row's change of loss, fitted and held out, and then its gradient."""
        training, trial = self._training, self.trial
        # Differences, since two large totals would cancel down to the cipher's noise.
        for at, loss in enumerate((training.fitted, training.held)):
            values[:, at] = loss.values(trial.mean) - loss.values(self.point.mean)
        slopes = training.slopes(trial, training.fitted)
        values[:, 2:] = training.shape.row_gradients(trial.weights, trial.activations, slopes)

    def take(self, fitted_rise: float, held_rise: float, gradient: Floats) -> None:
        """Accept or reject the trial point, given its sums, and choose the next."""
        training, trial = self._training, self.trial
        if trial is self._pooled:
            self.gradient = gradient
        elif fitted_rise + self._penalty(trial) < self._penalty(self.point):
            self.point, self.held_loss = trial, self.held_loss + held_rise
            pull = training.gradient(trial, training.slopes(trial, self._pull))
            self.gradient = gradient + pull + self._ridge * (trial.weights - self._pooled.weights)
            self._damping = max(self._damping / 2.5, 1e-6)
            self._length = min(1.5 * self._length, 0.9)
        else:
            self._damping, self._length = 4 * self._damping, self._length / 2
        self.trial = self._propose()

    def _penalty(self, point: NetworkState) -> float:
        moved = point.weights - self._pooled.weights
        return float(self._pull.values(point.mean).sum() + self._ridge * moved @ moved / 2)

    def _propose(self) -> NetworkState:
        """Take a damped Gauss-Newton step, and correct it for the network's nonlinearity."""
        training, point = self._training, self.point
        information = self._row_weights * training.information(point)
        curvature = training.curvature(point, information)
        damping = self._damping + self._ridge
        step = -self._length * damped_solve(curvature, damping, self.gradient)
        intended = (training.at(point.weights + 1e-6 * step).output - point.output) / 1e-6
        for _ in range(_MAX_HALVINGS):
            trial = training.at(point.weights + step)
            missed = trial.output - point.output - intended
            correction = damped_solve(
                curvature, damping, training.gradient(point, information * missed)
            )
            trial = training.at(trial.weights - correction)
            missed = trial.output - point.output - intended
            nearly_linear = information @ missed**2 <= information @ intended**2 / 4 + 1e-20
            if nearly_linear and np.abs(trial.output - point.output).max() <= _LONGEST:
                return trial
            step, intended = step / 2, intended / 2
        raise FitError(f"The training of a group's network diverged. Raise {setting('shrinkage')}.")
