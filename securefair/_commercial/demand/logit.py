"""Demand as a logit on log price: f = sigmoid(A(x) − B(x) log c)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from securefair._base.arrays import Floats, Ints, gram
from securefair._base.errors import FitError, InputError, setting
from securefair._base.text import number
from securefair._commercial.demand.curves import Demand, Estimate, History, inner_knots, log_losses

_LEVEL_SPREAD = 5.0  # of the prior on A's coefficients; it only keeps a rare level finite
_SLOPE_SPREADS = (0.01, 0.03, 0.06, 0.12, 0.25, 0.5)
_PRODUCT_SPREAD = 0.3
_MOST_PRODUCTS = 10


@dataclass(frozen=True)
class _Logit:
    """A = level @ α and B = b exp(slope @ γ). The coefficients are α, b and γ, in that order.

    B has the sign of b for every quote, and b is free, so the data can say that demand rises.
    Only the quotes whose weight is 1 are fitted.
    """

    level: Floats
    slope: Floats
    log_loading: Floats
    converted: Floats
    weights: Floats
    spreads: Floats  # of the normal priors on γ
    coefficients: Floats

    @property
    def at_b(self) -> int:
        return self.level.shape[1]

    def curves(self) -> tuple[Floats, Floats, Floats]:
        """Return A, B and B / b for each quote."""
        alpha, (b,), gamma = np.split(self.coefficients, [self.at_b, self.at_b + 1])
        shape = np.exp(np.minimum(self.slope @ gamma, 30))
        return self.level @ alpha, b * shape, shape

    def log_odds(self) -> Floats:
        level, slope, _ = self.curves()
        return level - slope * self.log_loading

    def residuals(self) -> Floats:
        return self.weights * (self.converted - expit(self.log_odds()))

    def precisions(self) -> Floats:
        on_level = np.full(self.at_b - 1, _LEVEL_SPREAD**-2)
        return np.concatenate([[0], on_level, [0], self.spreads**-2])

    def loss(self) -> float:
        misfit = self.weights @ log_losses(self.log_odds(), self.converted)
        return float(misfit + self.precisions() @ self.coefficients**2 / 2)

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """Return the log-odds' Jacobian, and the loss's gradient and Fisher information."""
        _, slope, shape = self.curves()
        in_slope = np.column_stack([shape, slope[:, None] * self.slope])
        jacobian = np.hstack([self.level, -self.log_loading[:, None] * in_slope])
        chance, precisions = expit(self.log_odds()), self.precisions()
        gradient = precisions * self.coefficients - self.residuals() @ jacobian
        information = gram(jacobian, self.weights * chance * (1 - chance))
        return jacobian, gradient, information + np.diag(precisions)

    def widened(self, level: Floats, slope: Floats, spread: float) -> "_Logit":
        """Return the same model with more columns, whose coefficients start at 0."""
        coefficients = np.insert(self.coefficients, self.at_b, np.zeros(level.shape[1]))
        return replace(
            self,
            level=np.hstack([self.level, level]),
            slope=np.hstack([self.slope, slope]),
            spreads=np.append(self.spreads, np.full(slope.shape[1], spread)),
            coefficients=np.append(coefficients, np.zeros(slope.shape[1])),
        )


def fit_logits(history: History, rows: Ints, *, varying: bool) -> dict[str, Demand]:
    """Fit the paper's logit to these rows; if `varying`, go on to let B depend on the inputs."""
    logs = np.log(history.loading)
    level = np.column_stack([np.ones(len(logs)), history.inputs])
    _check_variation(level, logs)
    start, weights = np.zeros(level.shape[1] + 1), np.zeros(len(logs))
    weights[rows] = 1
    centred = logs - logs.mean()
    model = _fitted(
        _Logit(level, level[:, :0], centred, history.converted, weights, start[:0], start)
    )
    _refuse_rising(model)
    models = {"logit": model}
    if varying:
        models["varying"] = _with_varying_slope(model, history.inputs)
    return {name: _demand(name, model, logs.mean()) for name, model in models.items()}


def _demand(name: str, model: _Logit, centre: float) -> Demand:
    level, slope, _ = model.curves()
    return Demand(name, lambda c: level - slope * (np.log(c) - centre), 2, _elasticity(model))


def _check_variation(level: Floats, log_loading: Floats) -> None:
    explained = np.linalg.lstsq(level.T @ level, level.T @ log_loading)[0]
    # Rounding prices to the cent moves a loading by less than this.
    if (log_loading - level @ explained).std() < 5e-4:
        raise InputError(
            "The offered loading (offered price over pure premium) is the same for all quotes with "
            "the same features, so they cannot show how demand answers to price. Use quotes from "
            f"a price test, and check {setting('offered')} and {setting('cost')}."
        )


def _fitted(model: _Logit) -> _Logit:
    """Minimise the loss by Fisher scoring, halving any step that does not lower it.

    A fit that predicts every outcome correctly is refused: the classes are then separable.
    """
    loss = model.loss()
    for _ in range(200):
        _, gradient, information = model.derivatives()
        try:
            step = np.linalg.solve(information, gradient)
        except np.linalg.LinAlgError:
            break
        if step @ gradient < 1e-4:  # within a hundredth of a standard error
            if np.abs(model.residuals()).max() > 0.5:
                return model
            break
        for halvings in range(30):
            trial = replace(model, coefficients=model.coefficients - step / 2**halvings)
            if (trial_loss := trial.loss()) < loss:
                break
        model, loss = trial, trial_loss
    raise FitError(
        "The conversion model has no stable fit: the price and the features may tell every "
        "outcome for certain. Drop any feature that is only known after the sale, or use more "
        "quotes."
    )


def _refuse_rising(model: _Logit) -> None:
    if model.coefficients[model.at_b] > 0:
        return
    found = _elasticity(model)
    raise FitError(
        f"The fitted demand rises with price: its elasticity is +{number(found.estimate)} "
        f"({found.interval()}), so the highest price would always look best. Check that 1 in the "
        "outcome means a sale (the command takes lapses by --lapsed). Then add the features that "
        "past prices were set on, or use quotes from a price test."
    )


def _with_varying_slope(model: _Logit, inputs: Floats) -> _Logit:
    """Bend A at the quartiles, let log B follow the inputs, and add the products that matter."""
    nothing = inputs[:, :0]
    hinges = [np.maximum(column[:, None] - inner_knots(column, 4), 0) for column in inputs.T]
    model = _fitted(model.widened(np.hstack(hinges), nothing, 1.0))
    _refuse_rising(model)
    model = _fitted(model.widened(nothing, inputs, _best_spread(model, inputs)))
    in_level = _strong_products(model, inputs, np.ones(len(inputs)))
    in_slope = _strong_products(model, inputs, model.curves()[1] * model.log_loading)
    model = _fitted(model.widened(in_level, in_slope, _PRODUCT_SPREAD))
    _refuse_rising(model)
    return model


def _best_spread(model: _Logit, inputs: Floats) -> float:
    """Choose how far B may vary by the marginal likelihood, in its normal approximation.

    Quotes that say little about price then give nearly one slope for all, rather than noise.
    """
    old = len(model.coefficients)
    _, gradient, information = model.widened(inputs[:, :0], inputs, np.inf).derivatives()
    cross = information[:old, old:]
    left = information[old:, old:] - cross.T @ np.linalg.solve(information[:old, :old], cross)
    sizes, directions = np.linalg.eigh(left)
    scores = gradient[old:] @ directions

    def evidence(spread: float) -> float:
        return float((scores**2 / (sizes + spread**-2) - np.log1p(sizes * spread**2)).sum())

    return max(_SLOPE_SPREADS, key=evidence)


def _strong_products(model: _Logit, inputs: Floats, effect: Floats) -> Floats:
    """Return the products of two inputs whose score test passes BIC, however many are tried."""
    residuals = model.residuals() * effect
    scores = (inputs.T * residuals) @ inputs
    variances = gram(inputs**2, residuals**2)
    first, second = np.triu_indices(inputs.shape[1])
    tests = (scores**2 / np.maximum(variances, 1e-300))[first, second]
    best = np.argsort(-tests)[:_MOST_PRODUCTS]
    best = best[tests[best] > np.log(len(inputs)) + 2 * np.log(len(tests))]
    return inputs[:, first[best]] * inputs[:, second[best]]


def _elasticity(model: _Logit) -> Estimate:
    """Return −Σ B f (1 − f) / Σ f at the offered prices, with the delta method's interval."""
    jacobian, _, information = model.derivatives()
    (_, slope, shape), chance = model.curves(), expit(model.log_odds())
    variance = chance * (1 - chance)
    estimate = -float(slope @ variance / chance.sum())
    gradient = (variance * (slope * (1 - 2 * chance) + estimate)) @ jacobian
    gradient[model.at_b :] += np.append(variance @ shape, (variance * slope) @ model.slope)
    error = float(np.sqrt(gradient @ np.linalg.solve(information, gradient)) / chance.sum())
    return Estimate.around(estimate, error)
