"""OptiGrad's loss and its descent (the paper's Algorithms 1 and 2)."""

from dataclasses import dataclass, replace
from functools import cached_property

import msgspec
import numpy as np
from scipy.special import expit

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import FitError, InputError, setting
from securefair._base.progress import task
from securefair._commercial.fairness import (
    Adversary,
    Attribute,
    ClosedForm,
    Dependence,
    Penalty,
    measure_dependence,
)
from securefair._commercial.inputs import RatebookSettings
from securefair._commercial.market import (
    Market,
    bounded,
    individual_loadings,
    individual_weight,
    share_of_gain,
    solve_falling,
    uniform_loading,
)
from securefair._models.optimizers import Adam
from securefair._models.perceptron import Perceptron

_BATCH = 512
_ADVERSARY_BATCH = 1024  # its estimate has no memory, and a small batch is mostly noise
_MEMORY = 0.975
_RATE = 0.02
_SEARCH_ROWS = 2048


@dataclass(frozen=True)
class Problem:
    """The rows that a loading is trained or judged on."""

    inputs: Floats
    market: Market
    attribute: Attribute | None

    def take(self, rows: Ints) -> "Problem":
        """Return the same problem on these rows."""
        attribute = None if self.attribute is None else self.attribute.take(rows)
        return Problem(self.inputs[rows], self.market.take(rows), attribute)


@dataclass(frozen=True)
class Trained:
    """A network, and the λ_f that it is the optimum for."""

    network: Perceptron
    weights: Floats
    conversion_weight: float

    def loadings(self, problem: Problem) -> Floats:
        """Return the loading of each of the problem's rows."""
        scores = self.network.forward(self.weights, problem.inputs)[0]
        return bounded(scores, problem.market.low, problem.market.high)


class Loss:
    """−mean((h (c − 1) + λ_f) f) / M + λ_S dependence, on a batch of rows."""

    def __init__(
        self, problem: Problem, settings: RatebookSettings, penalty: Penalty | None
    ) -> None:
        self.network = Perceptron(problem.inputs.shape[1], settings.hidden)
        self._problem, self._settings, self._penalty = problem, settings, penalty
        self._unit = problem.market.margin_unit()

    def __call__(
        self, weights: Floats, rows: Ints, conversion_weight: float
    ) -> tuple[float, Floats, float]:
        """Return the loss, its gradient in the weights, and the batch's conversion."""
        market = self._problem.market.take(rows)
        inputs = self._problem.inputs[rows]
        weights = weights.astype(inputs.dtype)
        scores, activations = self.network.forward(weights, inputs)
        loading = bounded(scores.astype(float), market.low, market.high)
        values, slopes = market.value(loading, conversion_weight)
        loss, slopes = -values.mean() / self._unit, -slopes / (self._unit * len(rows))
        if self._penalty is not None:
            judged = loading * market.cost if self._settings.penalize == "price" else loading
            dependence, in_logs = self._penalty(np.log(judged), rows)
            loss += self._settings.fairness * dependence
            slopes += self._settings.fairness * in_logs / loading
        place = expit(scores.astype(float))
        slopes *= (market.high - market.low) * place * (1 - place)
        gradient = self.network.backward(weights, activations, slopes.astype(inputs.dtype))
        return float(loss), gradient, market.conversion(loading)


class _WeightSearch:
    """Moves λ_f during the descent until conversion meets the target (dual ascent).

    The fairness term changes the λ_f that a target needs, so it cannot be found beforehand.
    """

    def __init__(self, market: Market, target: float) -> None:
        span = market.conversion_span()
        # A batch is compared with what its own rows convert at the target, which is far steadier.
        top, bottom = market.demand(market.low)[0], market.demand(market.high)[0]
        self._wanted = bottom + (top - bottom) * (target - bottom.mean()) / span
        sample = slice(None, None, 1 + len(market) // _SEARCH_ROWS)
        start = individual_weight(market.take(sample), float(self._wanted[sample].mean()))
        self.settled = self.current = max(start, 0.0)
        self._gain = max(market.weight_unit(), self.settled) / span

    def observe(self, rows: Ints, conversion: float) -> None:
        push = self._gain * (self._wanted[rows].mean() - conversion)
        self.settled = max(self.settled + 0.03 * push, 0.0)
        self.current = max(self.settled + push, 0.0)


def train(problem: Problem, settings: RatebookSettings) -> Trained:
    """Descend by Adam, with a learning rate that falls to 0."""
    generator = np.random.default_rng([settings.seed, 2])
    penalty = _penalty(problem, settings, generator)
    # Single precision makes tanh four times as fast, and a batch's noise dwarfs its rounding.
    problem = replace(problem, inputs=problem.inputs.astype(np.float32))
    loss = Loss(problem, settings, penalty)
    weights = loss.network.initial_weights(generator, gain=0.1)
    adam = Adam(len(weights))
    target, weight = settings.conversion, settings.conversion_weight or 0.0
    search = None if target is None else _WeightSearch(problem.market, target)
    n_rows = len(problem.market)
    if problem.market.log_odds.shape[1] > 2:
        start = search.current if search else weight
        _imitate_optima(loss.network, weights, problem, start, settings.steps // 5, generator)
    size = _ADVERSARY_BATCH if isinstance(penalty, Adversary) else _BATCH
    with task("Optimising the loading", settings.steps) as advance:
        for step in range(settings.steps):
            rows = generator.choice(n_rows, min(size, n_rows), replace=False)
            _, gradient, conversion = loss(weights, rows, search.current if search else weight)
            weights -= _RATE * (1 - step / settings.steps) * adam.direction(gradient)
            if search:
                search.observe(rows, conversion)
            advance()
    if not np.isfinite(weights).all():
        raise FitError(
            f"The descent overflowed. Use a smaller {setting('fairness')} or "
            f"{setting('conversion_weight')}."
        )
    return Trained(loss.network, weights, float(search.settled) if search else weight)


def _imitate_optima(
    network: Perceptron,
    weights: Floats,
    problem: Problem,
    conversion_weight: float,
    steps: int,
    generator: np.random.Generator,
) -> None:
    """Move the weights until the loadings are near the individual optima.

    Under a curved demand a quote's value can have two peaks: undercut the rival, or keep only the
    loyal customers at the highest price. A descent from the middle would climb the nearer one.
    """
    market, inputs = problem.market, problem.inputs
    optima = individual_loadings(market, conversion_weight, halvings=2)
    places = np.clip((optima - market.low) / np.maximum(market.high - market.low, 1e-9), 0.05, 0.95)
    adam = Adam(len(weights))
    for _ in range(steps):
        rows, single = generator.integers(len(market), size=_BATCH), weights.astype(inputs.dtype)
        scores, activations = network.forward(single, inputs[rows])
        slopes = ((expit(scores) - places[rows]) / _BATCH).astype(inputs.dtype)
        weights -= _RATE * adam.direction(network.backward(single, activations, slopes))


def _penalty(
    problem: Problem, settings: RatebookSettings, generator: np.random.Generator
) -> Penalty | None:
    if problem.attribute is None or settings.fairness == 0:
        return None
    if settings.penalty == "adversary":
        return Adversary(problem.attribute, generator)
    return ClosedForm(problem.attribute, _MEMORY)


def meet_target(trained: Trained, problem: Problem, target: float) -> Trained:
    """Shift the output's bias so that these rows convert the target exactly.

    The target is a floor: when λ_f is 0 and more converts anyway, nothing is changed.
    """
    market = problem.market
    scores = trained.network.forward(trained.weights, problem.inputs)[0]

    def excess(shift: float) -> float:
        return market.conversion(bounded(scores + shift, market.low, market.high)) - target

    reach = float(np.abs(scores).max()) + 40
    weights = trained.weights.copy()
    weights[-1] += solve_falling(excess, -reach, reach if trained.conversion_weight > 0 else 0)
    return replace(trained, weights=weights)


# Training a loading on some quotes, and its forecast on the others beside the baselines'.

_LEAST_ROWS = 50
_GRADES = 200  # steps to which loadings are rounded, to measure their dependence


class Score(msgspec.Struct, frozen=True):
    """How one way of loading does on the held-out quotes, under the conversion model."""

    method: str
    conversion: float
    margin: float
    share_of_gain: float
    price_dependence: Dependence | None
    loading_dependence: Dependence | None

    def dependence(self, of: str) -> Dependence | None:
        """Return the dependence of the "price" or of the "loading"."""
        return self.price_dependence if of == "price" else self.loading_dependence


@dataclass(frozen=True)
class Study:
    """The quotes, split into those that train a loading and those that judge it."""

    whole: Problem
    training_rows: Ints
    held_out_rows: Ints

    @cached_property
    def training(self) -> Problem:
        return self.whole.take(self.training_rows)

    @cached_property
    def held_out(self) -> Problem:
        return self.whole.take(self.held_out_rows)

    def fit(self, settings: RatebookSettings) -> Trained:
        """Train a loading, and set its level so that all the quotes meet the target."""
        trained = train(self.training, settings)
        if settings.conversion is None:
            return trained
        return meet_target(trained, self.whole, settings.conversion)

    def score(self, method: str, loading: Floats, seed: int, weight: float | None = None) -> Score:
        """Judge these loadings of the held-out quotes. `weight` is as in `share_of_gain`."""
        market, attribute = self.held_out.market, self.held_out.attribute
        # Unrounded, loadings that all sit on a bound would be ranked by their last digits.
        low, high = np.median(market.low), np.median(market.high)
        rounded = np.round(_GRADES * (loading - low) / max(high - low, 1e-3))
        of_price, of_loading = (
            None if attribute is None else measure_dependence(values, attribute, seed=seed)
            for values in (loading * market.cost, rounded)
        )
        conversion, margin = market.conversion(loading), market.margin(loading)
        gain = share_of_gain(market, loading, weight)
        return Score(method, conversion, margin, gain, of_price, of_loading)


def split_rows(n_rows: int, settings: RatebookSettings) -> tuple[Ints, Ints]:
    """Return the rows that train, and those that are held out."""
    held = round(settings.holdout * n_rows)
    if min(held, n_rows - held) < _LEAST_ROWS:
        raise InputError(
            f"{n_rows:,} quotes leave {n_rows - held:,} to train on and {held:,} to hold out, and "
            f"each part needs {_LEAST_ROWS}. Use more quotes, or another {setting('holdout')}."
        )
    order = np.random.default_rng([settings.seed, 0]).permutation(n_rows)
    return order[held:], order[:held]


def compare_methods(
    study: Study, trained: Trained, settings: RatebookSettings, reached: float
) -> list[Score]:
    """Score the baselines at the ratebook's conversion, and last the ratebook."""
    market = study.held_out.market
    loadings = trained.loadings(study.held_out)
    conversion = market.conversion(loadings)
    weight = individual_weight(market, conversion)

    def score(method: str, values: Floats) -> Score:
        return study.score(method, values, settings.seed, weight)

    scores = [
        score("uniform", uniform_loading(market, conversion)),
        score("individual", individual_loadings(market, weight)),
    ]
    if settings.fairness > 0:
        unpenalised = study.fit(at_equal_conversion(settings, reached, fairness=0))
        scores.append(
            study.score("unpenalised", unpenalised.loadings(study.held_out), settings.seed)
        )
    return [*scores, score("ratebook", loadings)]


def at_equal_conversion(
    settings: RatebookSettings, reached: float, *, fairness: float
) -> RatebookSettings:
    """Return settings with another λ_S. A λ_f becomes a target, so that margins compare."""
    if not settings.conversion_weight:
        return replace(settings, fairness=fairness)
    return replace(settings, fairness=fairness, conversion=reached, conversion_weight=None)
