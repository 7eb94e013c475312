"""Models of demand: a user's own, the form of the built-in ones, and the two logits."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import msgspec
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.special import expit, logit

from securefair._base.arrays import Z_95, Floats, Ints, gram
from securefair._base.errors import FitError, InputError, setting
from securefair._base.text import number
from securefair._commercial.inputs import History, OwnModel
from securefair._commercial.market import Limit, Market, loading_grid
from securefair._models.matrices import quantile_edges
from securefair._tables.cells import describe_rows
from securefair._tables.columns.values import aligned, numbers

Reals = NDArray[Any]  # the spline works in single precision, which is twice as fast
_MOST_HALVINGS = 30


class Estimate(msgspec.Struct, frozen=True):
    """A figure and its 95% interval. NaN stands for what is not known."""

    estimate: float = np.nan
    low: float = np.nan
    high: float = np.nan

    @classmethod
    def around(cls, estimate: float, error: float) -> "Estimate":
        """Return the estimate with the interval that this standard error gives."""
        return cls(float(estimate), float(estimate - Z_95 * error), float(estimate + Z_95 * error))

    @classmethod
    def mean_of(cls, terms: Floats) -> "Estimate":
        """Return the mean of independent terms."""
        return cls.around(terms.mean(), terms.std(ddof=1) / np.sqrt(len(terms)))

    def interval(self) -> str:
        """Write the interval, or nothing if there is none."""
        if np.isnan(self.low):
            return ""
        return f"95% interval {number(self.low)} to {number(self.high)}"


class Demand(ABC):
    """A model applied to all the quotes, whichever of them it was fitted to."""

    points: ClassVar[int]  # at which a quote's curve is tabulated

    @abstractmethod
    def log_odds(self, loading: Floats) -> Reals:
        """Return each quote's log-odds of conversion at its loading."""

    def probabilities(self, loading: Floats) -> Floats:
        """Return each quote's probability of conversion."""
        return expit(self.log_odds(loading).astype(float))

    def market(self, cost: Floats, low: Limit, high: Limit) -> Market:
        """Tabulate each quote's curve between its lowest and highest loading."""
        curves = list(map(self.log_odds, loading_grid(low, high, self.points, len(cost))))
        return Market(cost, np.column_stack(curves).astype(float), low, high)


@dataclass(frozen=True)
class OwnDemand(Demand):
    """The user's model. It is asked at a few loadings, so it needs no derivative of its own."""

    model: OwnModel
    frame: pd.DataFrame
    cost: Floats
    points = 17

    def log_odds(self, loading: Floats) -> Reals:
        """Outside the limits the model need not give a probability. The log-odds are then NaN."""
        price = pd.Series(self.cost * loading, index=self.frame.index, name="price")
        answer = self.model(self.frame, price)
        chances = numbers(aligned(answer, self.frame, "The conversion model's answer"))
        valid = (chances >= 0) & (chances <= 1)
        return np.where(valid, logit(np.clip(chances, 1e-12, 1 - 1e-12)), np.nan)

    def market(self, cost: Floats, low: Limit, high: Limit) -> Market:
        market, rows = super().market(cost, low, high), self.frame.index
        if (wrong := np.isnan(market.log_odds).any(axis=1)).any():
            raise InputError(
                f"The conversion model gives no probability for {describe_rows(rows[wrong])}. It "
                "must return a number from 0 to 1 for each row, at every price within the bounds."
            )
        if (rising := (np.diff(expit(market.log_odds)) > 1e-6).any(axis=1)).any():
            raise FitError(
                f"The conversion model's demand rises with price for {describe_rows(rows[rising])}"
                ", which the optimiser would exploit. Constrain the model to fall with price "
                "(monotonic_cst in scikit-learn's trees)."
            )
        return market


@dataclass(frozen=True)
class FittedDemand(Demand):
    """f = sigmoid(A(x) − B(x) g(z − R(x))), where z is the standardised log loading.

    A, log B and R are linear in their terms. The coefficients are those of the terms, then A's
    constant, then g's. All have normal priors. Here g is a line, whose slope is free, so that the
    data can say that demand rises. `Spline` replaces it by a curve.
    """

    history: History
    rows: Ints  # the quotes whose outcomes it is fitted to
    parts: tuple[Reals, ...]  # the terms of A, of log B and of R, as [term, quote]
    variances: Reals  # of the priors on the terms' coefficients
    coefficients: Reals
    points = 2

    def curve(self, place: Reals) -> Reals:
        """Return g."""
        return self.coefficients[-1] * place

    def curve_with_slopes(self, place: Reals) -> tuple[Reals, Reals, list[Reals]]:
        """Return g, its derivative in the place, and blocks of those in its coefficients."""
        return self.curve(place), self.coefficients[-1:], [place]

    def own_precision(self) -> Reals:
        """Return the priors' inverse covariance for A's constant and g's coefficients."""
        return np.zeros((2, 2))

    @cached_property
    def blocks(self) -> list[Reals]:
        """The coefficients of A, of log B and of R, A's constant, and g's coefficients."""
        ends = np.cumsum([*map(len, self.parts), 1])
        return np.split(self.coefficients.astype(self.parts[0].dtype), ends)

    @cached_property
    def _by_quote(self) -> tuple[Reals, Reals, Reals]:
        level, slope, shift = (b @ part for b, part in zip(self.blocks, self.parts, strict=False))
        return level + self.blocks[3], np.exp(np.clip(slope, -8, 8)), shift

    def place(self, loading: Floats) -> Reals:
        """Return z − R."""
        (centre, spread), shift = self.history.log_scale, self._by_quote[2]
        return ((np.log(loading) - centre) / spread).astype(shift.dtype) - shift

    def log_odds(self, loading: Floats) -> Reals:
        level, slope, _ = self._by_quote
        return level - slope * self.curve(self.place(loading))

    def jacobian(self, loading: Floats) -> tuple[Reals, list[Reals], Reals]:
        """Return f, and the log-odds' derivatives in A, log B and R, and in the coefficients."""
        (level, slope, _), place = self._by_quote, self.place(loading)
        height, in_place, in_own = self.curve_with_slopes(place)
        effects = [np.ones_like(level), -slope * height, slope * in_place]
        in_terms = (part * effect for part, effect in zip(self.parts, effects, strict=True))
        jacobian = np.vstack([*in_terms, effects[0], *(-slope * block for block in in_own)])
        return expit(level - slope * height), effects, jacobian

    def linearised(self) -> "Linearised":
        """Return the model's errors and derivatives at the offered prices."""
        chance, effects, jacobian = self.jacobian(self.history.loading)
        counted = np.bincount(self.rows, minlength=len(chance)).astype(chance.dtype)
        residuals = counted * (self.history.converted.astype(chance.dtype) - chance)
        variances = counted * chance * (1 - chance)
        rooted = jacobian * np.sqrt(variances)
        gradient = self._precision @ self.coefficients - jacobian @ residuals
        information = rooted @ rooted.T + self._precision
        return Linearised(gradient, information, residuals, variances, effects, jacobian)

    @cached_property
    def _precision(self) -> Floats:
        return block_diag(np.diag(1 / self.variances), self.own_precision())

    @cached_property
    def loss(self) -> float:
        """Minus the log-likelihood of the fitted quotes, and of the coefficients' priors."""
        misfit = log_losses(self.log_odds(self.history.loading), self.history.converted)[self.rows]
        return float(misfit.sum() + self.coefficients @ self._precision @ self.coefficients / 2)

    def improved(self, steps: int) -> tuple[Self, bool, Reals]:
        """Take steps of Fisher scoring, and halve any that does not lower the loss.

        Also return whether they ended within 0.01 standard errors, and the last one's information.
        """
        model = self
        for _ in range(steps):
            gradient, information = model.linearised()[:2]
            step = np.linalg.solve(information, gradient)
            if step @ gradient < 0.01**2:
                return model, True, information
            for halvings in range(_MOST_HALVINGS):
                tried = replace(model, coefficients=model.coefficients - step / 2**halvings)
                if tried.loss < model.loss:
                    break
            else:
                break
            model = tried
        return model, False, information

    def widened(self, part: int, terms: Reals, spread: float) -> Self:
        """Add terms to A (0), log B (1) or R (2). They start at 0, with a prior of this spread."""
        parts = list(self.parts)
        places = [sum(map(len, parts[: part + 1]))] * len(terms)
        parts[part] = np.vstack([parts[part], terms])
        return replace(
            self,
            parts=tuple(parts),
            variances=np.insert(self.variances, places, spread**2),
            coefficients=np.insert(self.coefficients, places, 0),
        )

    def elasticity(self) -> Estimate:
        """Return the relative change in sales per relative change in all the offered prices."""

        def log_sales(change: float) -> tuple[float, Reals]:
            chance, _, jacobian = self.jacobian(self.history.loading * np.exp(change))
            sales = chance.sum(dtype=float)
            return np.log(sales), jacobian @ (chance * (1 - chance)) / sales

        step = 0.05 * self.history.log_scale[1]
        up, down = log_sales(step), log_sales(-step)
        estimate, gradient = (up[0] - down[0]) / (2 * step), (up[1] - down[1]) / (2 * step)
        variance = gradient @ np.linalg.solve(self.linearised().information, gradient)
        return Estimate.around(estimate, float(variance) ** 0.5)


class Linearised(NamedTuple):
    """The loss's gradient and Fisher information, and what they are made of."""

    gradient: Floats
    information: Floats
    residuals: Reals  # this and the outcomes' variances are 0 for a quote that is not fitted
    variances: Reals
    effects: list[Reals]  # this and the next are as `FittedDemand.jacobian` returns them
    jacobian: Reals


def inner_knots(column: Floats, bands: int) -> Floats:
    """Return the quantiles between so many equal bands, less any at the ends of the range."""
    knots = quantile_edges(column, bands)
    return knots[(knots > column.min()) & (knots < column.max())]


def log_losses(log_odds: Reals, converted: Reals) -> Reals:
    """Return each quote's negative log-likelihood."""
    return np.maximum(log_odds, 0) + np.log1p(np.exp(-np.abs(log_odds))) - converted * log_odds


# The two logits on log price. In both, R is 0.

_LEVEL_SPREAD = 5.0  # of the prior on A's coefficients; it only keeps a rare level finite
_SLOPE_SPREADS = (0.01, 0.03, 0.06, 0.12, 0.25, 0.5)
_PRODUCT_SPREAD = 0.3
_MOST_PRODUCTS = 10


def fit_logit(history: History, rows: Ints) -> FittedDemand:
    """Fit the paper's logit, which has one slope for all quotes."""
    logs, terms = np.log(history.loading), history.inputs.T
    level = np.column_stack([np.ones(len(logs)), history.inputs])
    explained = np.linalg.lstsq(level.T @ level, level.T @ logs)[0]
    if (logs - level @ explained).std() < 5e-4:  # rounding to the cent moves a loading by less
        raise InputError(
            "The offered loading (offered price over pure premium) is the same for all quotes with "
            "the same features, so they cannot show how demand answers to price. Use quotes from "
            f"a price test, and check {setting('offered')} and {setting('cost')}."
        )
    empty = FittedDemand(history, rows, (terms[:0],) * 3, np.zeros(0), np.zeros(2))
    return _fitted(empty.widened(0, terms, _LEVEL_SPREAD))


def with_varying_slope(model: FittedDemand) -> FittedDemand:
    """Bend A at the quartiles, let log B follow the inputs, and add the products that matter."""
    terms = model.history.inputs.T
    hinges = np.vstack([np.maximum(term - inner_knots(term, 4)[:, None], 0) for term in terms])
    model = _fitted(model.widened(0, hinges, _LEVEL_SPREAD))
    model = _fitted(model.widened(1, terms, _best_spread(model, terms)))
    found = model.linearised()
    for part, spread in enumerate((_LEVEL_SPREAD, _PRODUCT_SPREAD)):
        products = _strong_products(terms, found.residuals * found.effects[part])
        model = model.widened(part, products, spread)
    return _fitted(model)


def _fitted(model: FittedDemand) -> FittedDemand:
    """Fit the coefficients. Refuse rising demand, and a fit that tells every outcome."""
    try:
        model, converged, _ = model.improved(200)
    except np.linalg.LinAlgError:
        converged = False
    errors = model.history.converted - model.probabilities(model.history.loading)
    if not converged or np.abs(errors[model.rows]).max() <= 0.5:
        raise FitError(
            "The conversion model has no stable fit: the price and the features may tell every "
            "outcome for certain. Drop any feature that is only known after the sale, or use more "
            "quotes."
        )
    if model.coefficients[-1] > 0:
        return model
    found = model.elasticity()
    raise FitError(
        f"The fitted demand rises with price: its elasticity is +{number(found.estimate)} "
        f"({found.interval()}), so the highest price would always look best. Check that 1 in the "
        "outcome means a sale (the command takes lapses by --lapsed). Then add the features that "
        "past prices were set on, or use quotes from a price test."
    )


def _best_spread(model: FittedDemand, terms: Floats) -> float:
    """Choose how far B may vary by the marginal likelihood, in its normal approximation.

    Quotes that say little about price then give nearly one slope for all, rather than noise.
    """
    found = model.widened(1, terms, 1.0).linearised()
    new = len(model.parts[0]) + np.arange(len(terms))
    # The information on the new terms, given the others, is their posterior's less their prior's.
    posterior = np.linalg.inv(found.information)[np.ix_(new, new)]
    sizes, directions = np.linalg.eigh(np.linalg.inv(posterior) - np.eye(len(new)))
    scores = found.gradient[new] @ directions

    def evidence(spread: float) -> float:
        return float((scores**2 / (sizes + spread**-2) - np.log1p(sizes * spread**2)).sum())

    return max(_SLOPE_SPREADS, key=evidence)


def _strong_products(terms: Floats, residuals: Floats) -> Floats:
    """Return the products of two terms whose score test passes BIC, however many are tried."""
    scores, variances = gram(terms.T, residuals), gram(terms.T**2, residuals**2)
    first, second = np.triu_indices(len(terms))
    tests = (scores**2 / np.maximum(variances, 1e-300))[first, second]
    best = np.argsort(-tests)[:_MOST_PRODUCTS]
    best = best[tests[best] > np.log(len(residuals)) + 2 * np.log(len(tests))]
    return terms[first[best]] * terms[second[best]]
