"""OptiGrad's descent (the paper's Algorithms 1 and 2), and its forecasts beside the baselines'."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import msgspec
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import FitError, setting
from securefair._base.files import to_builtins
from securefair._base.progress import tracked
from securefair._commercial.fairness import (
    Adversary,
    Attribute,
    ClosedForm,
    Dependence,
    measure_dependence,
)
from securefair._commercial.inputs import Quotes, RatebookSettings
from securefair._commercial.market import Market, bounded
from securefair._models.optimizers import Adam, solve_falling
from securefair._models.perceptron import Perceptron

_BATCH = 512
_ADVERSARY_BATCH = 1024  # its estimate has no memory, and a small batch is mostly noise
_MEMORY = 0.975
_RATE = 0.02
_SEARCH_ROWS = 2048


class Descent:
    """Minimises −mean((h (c − 1) + λ_f) f) / M + λ_S dependence, on batches of these quotes."""

    def __init__(
        self,
        inputs: Floats,
        market: Market,
        attribute: Attribute | None,
        settings: RatebookSettings,
    ) -> None:
        self.network = Perceptron(inputs.shape[1], settings.hidden)
        self._inputs, self._market, self._settings = inputs, market, settings
        self._unit = market.margin_unit()
        self._generator = np.random.default_rng([settings.seed, 2])
        self.penalty: ClosedForm | Adversary | None = None
        if attribute is not None and settings.fairness > 0:
            if settings.penalty == "adversary":
                self.penalty = Adversary(attribute, self._generator)
            else:
                self.penalty = ClosedForm(attribute, _MEMORY)

    def loss(
        self, weights: Floats, rows: Ints, conversion_weight: float
    ) -> tuple[float, Floats, float]:
        """Return the loss, its gradient in the weights, and the batch's conversion."""
        market, inputs = self._market.take(rows), self._inputs[rows]
        weights = weights.astype(inputs.dtype)
        scores, activations = self.network.forward(weights, inputs)
        loading = bounded(scores.astype(float), market.low, market.high)
        values, slopes = market.value(loading, conversion_weight)
        loss, slopes = -values.mean() / self._unit, -slopes / (self._unit * len(rows))
        if self.penalty is not None:
            judged = loading * market.cost if self._settings.penalize == "price" else loading
            dependence, in_logs = self.penalty(np.log(judged), rows)
            loss += self._settings.fairness * dependence
            slopes += self._settings.fairness * in_logs / loading
        place = expit(scores.astype(float))
        slopes *= (market.high - market.low) * place * (1 - place)
        gradient = self.network.backward(weights, activations, slopes.astype(inputs.dtype))
        return float(loss), gradient, market.conversion(loading)

    def run(self) -> tuple[Floats, float]:
        """Descend by Adam, at a rate that falls to 0. Return the weights, and their λ_f."""
        settings, market = self._settings, self._market
        weights = self.network.initial_weights(self._generator, gain=0.1)
        search = _WeightSearch(market, settings.conversion, settings.conversion_weight or 0.0)
        if market.log_odds.shape[1] > 2:
            self._imitate_optima(weights, search.current)
        size = _ADVERSARY_BATCH if isinstance(self.penalty, Adversary) else _BATCH
        adam = Adam(len(weights))
        for step in tracked("Optimising the loading", range(settings.steps), settings.steps):
            rows = self._generator.choice(len(market), min(size, len(market)), replace=False)
            _, gradient, conversion = self.loss(weights, rows, search.current)
            weights -= _RATE * (1 - step / settings.steps) * adam.direction(gradient)
            search.observe(rows, conversion)
        if not np.isfinite(weights).all():
            raise FitError(
                f"The descent overflowed. Use a smaller {setting('fairness')} or "
                f"{setting('conversion_weight')}."
            )
        return weights, float(search.settled)

    def _imitate_optima(self, weights: Floats, conversion_weight: float) -> None:
        """Move the weights until the loadings are near the individual optima.

        Under a curved demand a quote's value can have two peaks: undercut the rival, or keep only
        the loyal customers at the highest price. A descent from the middle would climb the nearer.
        """
        market, inputs, adam = self._market, self._inputs, Adam(len(weights))
        above = market.optima(conversion_weight, halvings=2) - market.low
        places = np.clip(above / np.maximum(market.high - market.low, 1e-9), 0.05, 0.95)
        for _ in range(self._settings.steps // 5):
            rows = self._generator.integers(len(market), size=_BATCH)
            single = weights.astype(inputs.dtype)
            scores, activations = self.network.forward(single, inputs[rows])
            slopes = ((expit(scores) - places[rows]) / _BATCH).astype(inputs.dtype)
            weights -= _RATE * adam.direction(self.network.backward(single, activations, slopes))


class _WeightSearch:
    """Moves λ_f during the descent until conversion meets the target (dual ascent).

    The fairness term changes the λ_f that a target needs, so it cannot be found beforehand.
    """

    def __init__(self, market: Market, target: float | None, given: float) -> None:
        self.settled = self.current = given
        self._target = target
        if target is None:
            return
        span = market.conversion_span()
        # A batch is compared with what its own rows convert at the target, which is far steadier.
        top, bottom = market.demand(market.low)[0], market.demand(market.high)[0]
        self._wanted = bottom + (top - bottom) * (target - bottom.mean()) / span
        sample = slice(None, None, 1 + len(market) // _SEARCH_ROWS)
        start = market.take(sample).weight_for(float(self._wanted[sample].mean()))
        self.settled = self.current = max(start, 0.0)
        self._gain = max(market.weight_unit(), self.settled) / span

    def observe(self, rows: Ints, conversion: float) -> None:
        if self._target is None:
            return
        push = self._gain * (self._wanted[rows].mean() - conversion)
        self.settled = max(self.settled + 0.03 * push, 0.0)
        self.current = max(self.settled + push, 0.0)


# Training a loading on some quotes, and its forecast on the others beside the baselines'.

_GRADES = 200  # steps to which loadings are rounded, to measure their dependence
_POINTS = 5  # of a frontier, along λ_f
_FAIRNESS = (0, 0.1, 0.25, 0.5, 1, 2)
_SWEPT_FAIRNESS = (0, 0.1, 0.5, 2)


@dataclass(frozen=True)
class Trained:
    """A network's weights, the λ_f that they are the optimum for, and all the quotes' loadings."""

    weights: Floats
    conversion_weight: float
    loadings: Floats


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

    def row(self, of: str) -> dict[str, object]:
        """Return the score as a table's row, with one of the two dependences."""
        row = {name: getattr(self, name) for name in ("method", "conversion", "margin")}
        measures = to_builtins(self.dependence(of)) or {}
        return {**row, "share_of_gain": self.share_of_gain, **measures}


@dataclass(frozen=True)
class Study:
    """Trains loadings on the training quotes, and judges them on the held-out ones."""

    quotes: Quotes
    market: Market
    settings: RatebookSettings

    @cached_property
    def held_out(self) -> Market:
        return self.market.take(self.quotes.held_out)

    def fit(self, **changes: Any) -> Trained:
        """Train a loading with these changes to the settings, and meet the target exactly.

        For that the output's bias is shifted. The target is a floor: when λ_f is 0 and more
        converts anyway, nothing is changed.
        """
        settings, quotes, market = replace(self.settings, **changes), self.quotes, self.market
        # Single precision makes tanh four times as fast, and a batch's noise dwarfs its rounding.
        inputs: Any = quotes.inputs[quotes.training].astype(np.float32)
        attribute = quotes.attribute and quotes.attribute.take(quotes.training)
        descent = Descent(inputs, market.take(quotes.training), attribute, settings)
        weights, conversion_weight = descent.run()
        scores, shift = descent.network.forward(weights, quotes.inputs)[0], 0.0

        def loadings(shift: float) -> Floats:
            return bounded(scores + shift, market.low, market.high)

        if (target := settings.conversion) is not None:
            reach = float(np.abs(scores).max()) + 40
            ends = -reach, reach if conversion_weight > 0 else 0
            shift = solve_falling(lambda by: market.conversion(loadings(by)) - target, *ends)
        weights[-1] += shift
        return Trained(weights, conversion_weight, loadings(shift))

    def score(self, method: str, loading: Floats) -> Score:
        """Judge these loadings of the held-out quotes."""
        market, seed = self.held_out, self.settings.seed
        attribute = self.quotes.attribute and self.quotes.attribute.take(self.quotes.held_out)
        # Unrounded, loadings that all sit on a bound would be ranked by their last digits.
        low, high = np.median(market.low), np.median(market.high)
        rounded = np.round(_GRADES * (loading - low) / max(high - low, 1e-3))
        of_price, of_loading = (
            None if attribute is None else measure_dependence(values, attribute, seed=seed)
            for values in (loading * market.cost, rounded)
        )
        forecast = market.conversion(loading), market.margin(loading), market.share_of_gain(loading)
        return Score(method, *forecast, of_price, of_loading)

    def compare(self, ratebook: Trained) -> list[Score]:
        """Score the baselines at the ratebook's conversion, and last the ratebook."""
        market, loadings = self.held_out, ratebook.loadings[self.quotes.held_out]
        conversion = market.conversion(loadings)
        methods = {
            "uniform": market.uniform(conversion),
            "individual": market.optima(market.weight_for(conversion)),
        }
        if self.settings.fairness > 0:
            methods["unpenalised"] = self._with_fairness(ratebook, 0)
        return [self.score(*each) for each in {**methods, "ratebook": loadings}.items()]

    def _with_fairness(self, ratebook: Trained, fairness: float) -> Floats:
        """Return held-out loadings at another λ_S. A λ_f becomes a target, so margins compare."""
        if fairness == self.settings.fairness:
            return ratebook.loadings[self.quotes.held_out]
        target = self.settings.conversion
        if self.settings.conversion_weight:
            target = self.market.conversion(ratebook.loadings)
        return self.fit(fairness=fairness, conversion=target).loadings[self.quotes.held_out]

    def frontiers(self, ratebook: Trained) -> dict[str, pd.DataFrame]:
        """Train every method again at each point: ten loadings, or about 35 with an attribute.

        The table "conversion" has a row for each method and λ_f. With an attribute, "fairness" has
        one for each λ_S, and "sweep" one for each pair of λ_S and λ_f (the paper's Figure 5).
        """
        settings, hidden, weights = self.settings, tuple(self.settings.hidden), self._weights()

        @cache  # the tables share some of their points
        def trained(weight: float, hidden: tuple[int, ...], fairness: float) -> Floats:
            changes = {"conversion_weight": weight, "hidden": hidden, "fairness": fairness}
            return self.fit(conversion=None, **changes).loadings[self.quotes.held_out]

        def row(loadings: Floats, method: str = "", **weights: float) -> dict[str, object]:
            return {**weights, **self.score(method, loadings).row(settings.penalize)}

        networks = {"linear": ((), 0.0), "network": (hidden or RatebookSettings.hidden, 0.0)}
        if settings.fairness > 0:
            networks["penalised"] = hidden, settings.fairness
        rows = []
        for w in tracked("Tracing margin against conversion", weights, len(weights)):
            methods = self._baselines(w) | {n: trained(w, *net) for n, net in networks.items()}
            rows += [row(found, name, conversion_weight=w) for name, found in methods.items()]
        tables = {"conversion": pd.DataFrame(rows)}
        if self.quotes.attribute is None:
            return tables

        points, swept, steps = [], [], sorted({*_FAIRNESS, settings.fairness})
        for fairness in tracked("Tracing margin against dependence", map(float, steps), len(steps)):
            points.append(row(self._with_fairness(ratebook, fairness), fairness=fairness))
            for w in weights if fairness in (*_SWEPT_FAIRNESS, settings.fairness) else ():
                loadings = trained(w, hidden, fairness)
                swept.append(row(loadings, fairness=fairness, conversion_weight=w))
        tables["fairness"] = pd.DataFrame(points).drop(columns="method")
        tables["sweep"] = pd.DataFrame(swept).drop(columns="method")
        return tables

    def _weights(self) -> list[float]:
        """Return λ_f from 0 up, at even steps in conversion that stop short of the highest."""
        market = self.held_out
        least, most = market.conversion(market.optima(0)), market.conversion(market.low)
        if most - least < 0.01 * market.conversion_span():
            return [0.0]
        targets = least + (most - least) * np.linspace(0, 0.85, _POINTS)[1:]
        return [0.0, *map(market.weight_for, targets)]

    def _baselines(self, conversion_weight: float) -> dict[str, Floats]:
        quotes, market = self.quotes, self.held_out
        training = self.market.take(quotes.training), quotes.inputs[quotes.training]
        trees = indirect_ratebook(*training, conversion_weight, self.settings.seed)
        indirect = np.clip(trees.predict(quotes.inputs[quotes.held_out]), market.low, market.high)
        optima = market.optima(conversion_weight)
        uniform = market.uniform(market.conversion(optima))
        return {"uniform": uniform, "individual": optima, "indirect": indirect}


def indirect_ratebook(market: Market, inputs: Floats, conversion_weight: float, seed: int) -> Any:
    """Return the paper's 300 trees of depth 5, fitted to the optima."""
    trees = HistGradientBoostingRegressor(
        max_iter=300, max_depth=5, max_leaf_nodes=None, early_stopping=False, random_state=seed
    )
    return trees.fit(inputs, market.optima(conversion_weight))
