"""The ordinary GLM, fitted to all rows without groups: the unawareness price."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np
from msgspec.structs import replace

from securefair._base.arrays import Floats, Matrix, inverse_root
from securefair._base.errors import FitError, InputError, warn
from securefair._models.design.matrix import Design
from securefair._models.families import Family
from securefair._models.matrices import (
    block_gram,
    is_positive_definite,
    leading_columns,
    recentred,
    take_rows,
)

_MAX_STEPS = 100
_MAX_HALVINGS = 50
# Sizes of a step, as the largest change in any row's linear predictor.
_STALE = 0.01  # after a shorter one, the earlier Hessian still serves
_TOLERANCE = 1e-7
_FLAT = 1e-11  # curvature below this share of the starting one means a coefficient runs away
_ALPHA_RANGE = (1e-6, 1e6)


@dataclass(frozen=True)
class Pooled:
    """A fitted GLM. Its means are `family.mean(offset + matrix @ coefficients)`."""

    coefficients: Floats
    family: Family  # with the negative binomial's alpha filled in


def fit_pooled(
    matrix: Matrix,
    response: Floats,
    weights: Floats,
    family: Family,
    *,
    exposure: Floats | None = None,
    names: Sequence[str] | None = None,
    offset: Floats | None = None,
    penalty: Floats | None = None,
    start: Floats | None = None,
) -> Pooled:
    """Minimise Σ_i weights[i] loss(offset[i] + x[i] β, response[i]) + ½ Σ_j penalty[j] β[j]².

    The first column is the intercept, which takes no penalty, and the response is a rate.
    `weights` are exposure times prior weight; the negative binomial also needs `exposure` alone.
    `names` are for messages. Newton's method begins at `start`, if that gives valid means.
    """
    rows, columns = matrix.shape
    names = [f"column {j}" for j in range(columns)] if names is None else names
    exposure = np.broadcast_to(1.0, rows) if exposure is None else exposure
    offset = np.broadcast_to(0.0, rows) if offset is None else offset
    penalty = np.zeros(columns) if penalty is None else penalty
    kept = weights > 0
    if not kept.all():
        matrix, response, weights, exposure, offset = (
            values[kept] for values in (matrix, response, weights, exposure, offset)
        )
    matrix, centre = recentred(matrix)
    products = _products(matrix, weights, penalty)
    fit = _Fit(matrix, response, weights, exposure, offset, penalty, products, names)
    if start is not None:
        start = np.append(start[0] + centre @ start, start[1:])
    if start is None or not fit.admits(family, start):
        start = fit.start(family)
    coefficients = fit.minimise(family, start)
    if family.name == "negative-binomial" and family.alpha is None:
        family, coefficients = _with_alpha(fit, family, coefficients)
    coefficients[0] -= centre @ coefficients
    return Pooled(coefficients, family)


def newton(
    loss: Callable[[Floats], float],
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
    *,
    steps: int,
    tolerance: float,
) -> tuple[Floats, bool]:
    """Minimise by Newton's method, halving any step that does not lower the loss.

    `derivatives` gives the gradient, and a positive definite Hessian or a stand-in for it. Return
    the last point, and whether gradient · step fell below `tolerance` there.
    """
    point, least = start, loss(start)
    for _ in range(steps):
        gradient, hessian = derivatives(point)
        step = np.linalg.solve(hessian, gradient)
        if step @ gradient < tolerance:
            return point, True
        for _halving in range(_MAX_HALVINGS):
            if (tried := loss(point - step)) < least:
                break
            step = step / 2
        else:
            break
        point, least = point - step, tried
    return point, False


def predictor_unit(family: Family, predictor: Floats, response: Floats) -> float:
    """Return the change in η that counts as large, so that tolerances do not depend on units."""
    if family.link in ("log", "logit"):
        return 1.0
    size = np.abs(predictor).mean() + (response.std() if family.linear else 0)
    return float(size) or 1.0


def _products(matrix: Matrix, weights: Floats, penalty: Floats) -> Floats:
    """Return XᵀWX. Refuse a design whose unpenalised columns are not of full rank."""
    free = penalty == 0
    if len(weights) < free.sum():
        raise InputError(
            f"The model has {free.sum():,} columns and only {len(weights):,} rows with weight. "
            "Use fewer features, merge levels, or bring more rows."
        )
    products = block_gram(matrix, weights)
    if not is_positive_definite(products[np.ix_(free, free)]):
        raise FitError(
            "Some columns of the model repeat what others say. Drop one of the features."
        )
    return products


def _solve(hessian: Floats, gradient: Floats) -> Floats:
    """Solve a Newton system, scaled so that the columns' units do not affect the pivoting."""
    scale = np.diag(hessian) ** -0.5
    return scale * np.linalg.solve(hessian * scale * scale[:, None], scale * gradient)


@dataclass(frozen=True)
class _Fit:
    matrix: Matrix
    response: Floats
    weights: Floats
    exposure: Floats
    offset: Floats
    penalty: Floats
    products: Floats  # XᵀWX
    names: Sequence[str]

    def predictor(self, coefficients: Floats) -> Floats:
        return self.offset + self.matrix @ coefficients

    def admits(self, family: Family, coefficients: Floats) -> bool:
        return bool(family.admits(family.mean(self.predictor(coefficients))).all())

    def start(self, family: Family) -> Floats:
        """Return an intercept that gives the rows about the mean response."""
        mean = np.array([np.average(self.response, weights=self.weights)])
        if not family.admits(mean)[0] or (not family.linear and mean[0] <= 0):
            raise InputError(
                f"The target's mean is {mean[0]:g}, which leaves a {family.name} model with the "
                f"{family.link} link nothing to fit. Check the target column."
            )
        coefficients = np.zeros(len(self.names))
        typical = np.average(self.offset, weights=self.weights)
        for offset in (typical, self.offset.min(), self.offset.max()):
            coefficients[0] = family.predictor(mean)[0] - offset
            if self.admits(family, coefficients):
                return coefficients
        raise InputError(
            f"The offset runs from {self.offset.min():g} to {self.offset.max():g}, which leaves "
            f"some rows no valid price. It is on the scale of the {family.link} link: under a "
            "log link, write offset(log(column))."
        )

    def minimise(self, family: Family, coefficients: Floats) -> Floats:
        predictor = self.predictor(coefficients)
        unit = predictor_unit(family, predictor, self.response)
        overall = family.mean(np.average(predictor, weights=self.weights, keepdims=True))
        usual = float(family.information(overall, self.exposure).mean())
        size = np.inf
        hessian = self.products + np.diag(self.penalty)
        for _ in range(_MAX_STEPS):
            mean = family.mean(predictor)
            if size > _STALE and not family.linear:
                hessian = self._hessian(family, mean, usual)
            slopes = self.weights * family.gradient(mean, self.response, self.exposure)
            step = -_solve(hessian, slopes @ self.matrix + self.penalty * coefficients)
            change = self.matrix @ step
            size = np.abs(change).max() / unit
            if size < _TOLERANCE:
                return coefficients + step
            length = self._step_length(family, predictor, change, coefficients, step)
            coefficients, predictor = coefficients + length * step, predictor + length * change
        raise self._no_minimum(family, step)

    def _hessian(self, family: Family, mean: Floats, usual: float) -> Floats:
        """`usual` is a row's information at the overall mean."""
        ridge = np.diag(self.penalty)
        reference = usual * self.products + ridge
        rows = family.curvature(mean, self.response, self.exposure)
        hessian = block_gram(self.matrix, self.weights * rows) + ridge
        if is_positive_definite(hessian - _FLAT * reference):
            return hessian
        rows = family.information(mean, self.exposure)  # Fisher scoring always points downhill
        hessian = block_gram(self.matrix, self.weights * rows) + ridge
        root = inverse_root(reference)
        values, vectors = np.linalg.eigh(root.T @ hessian @ root)
        if values[0] < max(_FLAT, 1e-14 * values[-1]):
            raise self._no_minimum(family, root @ vectors[:, 0])
        return hessian

    def _step_length(
        self, family: Family, predictor: Floats, change: Floats, origin: Floats, step: Floats
    ) -> float:
        if family.linear:
            return 1.0
        before = family.loss(family.mean(predictor), self.response, self.exposure)
        rounding = 1e-14 * self.weights @ np.abs(before)
        length = 1.0 if family.link not in ("log", "logit") else min(1, 5 / np.abs(change).max())
        for _ in range(_MAX_HALVINGS):
            mean = family.mean(predictor + length * change)
            rise = family.loss(mean, self.response, self.exposure) - before
            penalised = length * (self.penalty * step) @ (origin + length * step / 2)
            if np.isfinite(rise).all() and self.weights @ rise + penalised <= rounding:
                return length
            length /= 2
        return 0.0

    def _no_minimum(self, family: Family, direction: Floats) -> FitError:
        means = self.products[0] / self.products[0, 0]
        spreads = np.sqrt(np.maximum(np.diag(self.products) / self.products[0, 0] - means**2, 0))
        terms = ", ".join(self.names[j] for j in leading_columns(direction, spreads))
        if family.link not in ("log", "logit"):
            return FitError(
                f"The {family.link} link drives some prices to the edge of what the {family.name} "
                f"family allows, through {terms or 'the intercept'}. Use the default link."
            )
        return FitError(
            f"The fit has no finite solution (separation): {terms or 'the intercept'} can tell "
            "some rows' outcome for certain. Drop that feature, or merge its levels or bands."
        )


def _with_alpha(fit: _Fit, family: Family, coefficients: Floats) -> tuple[Family, Floats]:
    """Maximise the likelihood in alpha and the coefficients by turns, from the Poisson fit."""
    for _ in range(_MAX_STEPS):
        earlier = family.alpha or 0.0
        alpha = _best_alpha(fit, family.mean(fit.predictor(coefficients)))
        family = msgspec.structs.replace(family, alpha=alpha)
        coefficients = fit.minimise(family, coefficients)
        if abs(alpha - earlier) <= 1e-8 * alpha:
            break
    if not family.alpha:
        warn("The counts are not overdispersed, so the negative binomial fit is the Poisson fit.")
    return family, coefficients


def _best_alpha(fit: _Fit, rates: Floats) -> float:
    from scipy.optimize import brentq
    from scipy.special import digamma

    counts, means = fit.response * fit.exposure, rates * fit.exposure
    priors = fit.weights / fit.exposure

    def fall(log_alpha: float) -> float:
        """Return the log-likelihood's derivative in 1 / alpha."""
        size = np.exp(-log_alpha)
        terms = digamma(counts + size) - digamma(size) - np.log1p(means / size)
        return priors @ (terms + (means - counts) / (size + means))

    low, high = np.log(_ALPHA_RANGE)
    if fall(low) >= 0:
        return 0.0
    return float(np.exp(high if fall(high) <= 0 else brentq(fall, low, high, xtol=1e-11)))


# What a user chooses terms by.


class TermTest(msgspec.Struct, frozen=True):
    """Wald's test that all of a term's coefficients are 0, with the other terms kept."""

    df: int
    chi_square: float
    p: float


class Statistics(msgspec.Struct, frozen=True):
    """How well a pooled model fits. Under credibility, `parameters` is their effective number."""

    deviance: float
    parameters: float
    dispersion: float  # Pearson's estimate, even in a family whose errors take it as 1
    aic: float | None
    terms: dict[str, TermTest]  # those that have columns, and no penalty


def pooled_statistics(
    fit: Pooled,
    design: Design,
    matrix: Matrix,
    response: Floats,
    weights: Floats,
    exposure: Floats,
    offset: Floats,
) -> tuple[Statistics, Floats] | tuple[None, None]:
    """Return the statistics, and the coefficients' covariance by Fisher's information.

    There are none if the model fits every row exactly.
    """
    from scipy.special import chdtrc

    family, kept = fit.family, weights > 0
    response, weights, exposure, offset = (v[kept] for v in (response, weights, exposure, offset))
    matrix = take_rows(matrix, kept)
    mean = family.mean(offset + matrix @ fit.coefficients)
    matrix, centre = recentred(matrix)
    information = block_gram(matrix, weights * family.information(mean, exposure))
    information += np.diag(design.penalty)
    scales = np.outer(*[np.diag(information) ** -0.5] * 2)
    inverse = np.linalg.inv(information * scales) * scales
    used = len(inverse) - float(design.penalty @ np.diag(inverse))
    pearson = float(weights @ ((response - mean) ** 2 / family.variance(mean, exposure)))
    if len(weights) - used < 0.5 or not pearson > 0:
        return None, None
    dispersion = pearson / (len(weights) - used)
    scale = 1.0 if family.fixed_dispersion else dispersion
    covariance = scale * inverse
    covariance[0] -= centre @ covariance
    covariance[:, 0] -= covariance @ centre
    tests = {}
    for name, term in design.terms.items():
        if term.columns and term.strength is None:
            own = fit.coefficients[term.columns]
            size = float(own @ _solve(covariance[np.ix_(term.columns, term.columns)], own))
            tests[name] = TermTest(len(own), size, float(chdtrc(len(own), size)))
    # As in statsmodels, least squares takes the variance that is most likely.
    scale = pearson / len(weights) if family.linear else scale
    likelihood = family.log_likelihood(mean, response, weights, exposure, scale)
    aic = 2 * (used + bool(family.alpha) - likelihood) if np.isfinite(likelihood) else None
    deviance = float(weights @ family.deviance(mean, response, exposure))
    return Statistics(deviance, used, dispersion, aic, tests), covariance


# How hard `credibility(factor)` pulls its levels toward their mean, chosen from the data.
#
# The levels' effects are taken as draws from a normal distribution with variance τ². The ridge
# penalty is then dispersion / τ², which is Bühlmann's k. It maximises the marginal likelihood, in
# the Laplace approximation around the pooled fit, one term at a time.

_MAX_PASSES = 8
_PER_DECADE = 20  # strengths lie on a grid, so that every machine chooses the same
_DECADES = 4  # below the information in the average level, and above that in the largest


def choose_strengths(
    design: Design,
    matrix: Matrix,
    response: Floats,
    weights: Floats,
    family: Family,
    *,
    exposure: Floats,
    offset: Floats,
) -> Design:
    """Return the design with a strength for each term under credibility that lacks one."""
    open_terms = {name: term.columns for name, term in design.terms.items() if term.strength == 0}
    if not open_terms:
        return design
    kept = weights > 0
    matrix, _ = recentred(take_rows(matrix, kept))
    response, weights, exposure, offset = (v[kept] for v in (response, weights, exposure, offset))
    overall = np.average(response, weights=weights, keepdims=True)
    squares = np.diag(block_gram(matrix, weights * family.information(overall, exposure)))
    penalty, start = design.penalty, None
    for columns in open_terms.values():
        penalty[columns] = squares[columns].mean() or 1.0
    for _ in range(_MAX_PASSES):
        fit = fit_pooled(
            matrix,
            response,
            weights,
            family,
            exposure=exposure,
            names=design.names,
            offset=offset,
            penalty=penalty,
            start=start,
        )
        start, family, earlier = fit.coefficients, fit.family, penalty.copy()
        mean = family.mean(offset + matrix @ start)
        information = block_gram(matrix, weights * family.information(mean, exposure))
        scale = np.diag(information + np.diag(penalty)) ** -0.5
        information *= np.outer(scale, scale)
        # The right side of the normal equations, which does not change with the penalty.
        target = information @ (start / scale) + scale * penalty * start
        ridge = np.diag(penalty * scale**2)
        used = np.trace(np.linalg.solve(information + ridge, information))
        pearson = weights @ ((response - mean) ** 2 / family.variance(mean, exposure))
        dispersion = max(float(pearson / max(len(weights) - used, 1)), 1e-300)
        for columns in open_terms.values():
            own, scores = _profiled(information, target, penalty * scale**2, columns)
            own, scores = own / np.outer(scale[columns], scale[columns]), scores / scale[columns]
            penalty[columns] = _most_likely_strength(own, scores, dispersion, squares[columns])
        if np.allclose(penalty, earlier, rtol=0.15, atol=0):
            break
    chosen = {
        name: replace(design.terms[name], strength=float(penalty[columns[0]]))
        for name, columns in open_terms.items()
    }
    return replace(design, terms=design.terms | chosen)


def _profiled(
    information: Floats, target: Floats, penalty: Floats, columns: list[int]
) -> tuple[Floats, Floats]:
    """Return a term's normal equations with the other columns profiled out."""
    others = np.setdiff1d(np.arange(len(target)), columns)
    crossed = information[others][:, columns]
    explained = np.linalg.solve(
        information[np.ix_(others, others)] + np.diag(penalty[others]), crossed
    )
    own = information[columns][:, columns] - crossed.T @ explained
    return own, target[columns] - explained.T @ target[others]


def _most_likely_strength(
    information: Floats, scores: Floats, dispersion: float, sizes: Floats
) -> float:
    if not sizes.any():
        return 1.0
    values, vectors = np.linalg.eigh(information)
    informative = values > 1e-10 * sizes.max()
    values, squares = values[informative], (scores @ vectors[:, informative]) ** 2
    low, high = np.log10([sizes.mean(), sizes.max()]).round() + np.array([-_DECADES, _DECADES])
    grid = 10 ** (np.arange(high * _PER_DECADE, low * _PER_DECADE, -1) / _PER_DECADE)[:, None]
    likelihood = np.sum(squares / dispersion / (values + grid) - np.log1p(values / grid), axis=1)
    return float(f"{grid[likelihood.argmax(), 0]:.3g}")
