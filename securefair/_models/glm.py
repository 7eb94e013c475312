"""The ordinary GLM, fitted to all rows without groups: the unawareness price."""

from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from securefair._base.arrays import Floats, Matrix, inverse_root
from securefair._base.errors import FitError, InputError, warn
from securefair._models.design.matrix import Design
from securefair._models.families import Family, Loss
from securefair._models.matrices import block_gram, is_positive_definite, recentred, take_rows
from securefair._models.optimizers import solve_falling

_MAX_STEPS = 100
_MAX_HALVINGS = 50
# Sizes of a step, as the largest change in any row's linear predictor.
_STALE = 0.01  # after a shorter one, the earlier Hessian still serves
_TOLERANCE = 1e-7
_FLAT = 1e-11  # curvature below this share of the starting one means a coefficient runs away
_ALPHA_RANGE = (1e-6, 1e6)


class Pooled:
    """The β that minimises Σ_i weights[i] loss(offset[i] + x[i] β) + ½ Σ_j penalty[j] β[j]².

    The first column is the intercept, which takes no penalty. `names` are for messages. The fit
    keeps the rows with weight, and works in `recentred` columns.

    A waiting job's questions are computed from this fit, so its steps must stay as they are.
    """

    def __init__(
        self,
        matrix: Matrix,
        loss: Loss,
        *,
        names: Sequence[str] | None = None,
        offset: Floats | None = None,
        penalty: Floats | None = None,
    ) -> None:
        (rows, columns), kept = matrix.shape, loss.weights > 0
        by_row = (loss.response, loss.weights, loss.exposure)
        self.loss = Loss(loss.family, *(take_rows(values, kept) for values in by_row))
        self.offset = take_rows(np.broadcast_to(0.0, rows) if offset is None else offset, kept)
        self.penalty = np.zeros(columns) if penalty is None else penalty
        self._names = [f"column {j}" for j in range(columns)] if names is None else names
        free = self.penalty == 0
        if kept.sum() < free.sum():
            raise InputError(
                f"The model has {free.sum():,} columns and only {kept.sum():,} rows with weight. "
                "Use fewer features, merge levels, or bring more rows."
            )
        self.matrix, self.centre = recentred(take_rows(matrix, kept))
        self._products = block_gram(self.matrix, self.loss.weights)
        if not is_positive_definite(self._products[np.ix_(free, free)]):
            raise FitError(
                "Some columns of the model repeat what others say. Drop one of the features."
            )
        self.centred = np.append(self._first_intercept(), np.zeros(columns - 1))
        self.minimise()
        if self.family.name == "negative-binomial" and self.family.alpha is None:
            _estimate_alpha(self)

    @property
    def family(self) -> Family:
        """The family, with the negative binomial's alpha filled in."""
        return self.loss.family

    @property
    def coefficients(self) -> Floats:
        """The coefficients of the columns as they were given."""
        return np.append(self.centred[0] - self.centre @ self.centred, self.centred[1:])

    @property
    def predictor(self) -> Floats:
        return self.offset + self.matrix @ self.centred

    @property
    def mean(self) -> Floats:
        return self.family.mean(self.predictor)

    @property
    def unit(self) -> float:
        """The change in η that counts as large, so that tolerances do not depend on units."""
        if self.family.link in ("log", "logit"):
            return 1.0
        scatter = self.loss.response.std() if self.family.linear else 0
        return float(np.abs(self.predictor).mean() + scatter) or 1.0

    def information(self) -> Floats:
        """Return Fisher's information, without the dispersion and the penalty."""
        return block_gram(self.matrix, self.loss.information(self.mean))

    def leading_columns(self, change: Floats) -> list[int]:
        """Return the columns that carry most of a change in the coefficients."""
        moments = self._products / self._products[0, 0]
        sizes = np.abs(change) * np.sqrt(np.maximum(np.diag(moments) - moments[0] ** 2, 0))
        return [int(j) for j in np.argsort(-sizes)[:5] if sizes[j] > 0.2 * sizes.max()]

    def minimise(self) -> None:
        """Take Newton steps from the present coefficients."""
        family, loss, predictor, unit = self.family, self.loss, self.predictor, self.unit
        overall = family.mean(np.average(predictor, weights=loss.weights, keepdims=True))
        usual = float(family.information(overall, loss.exposure).mean())
        hessian, size = self._products + np.diag(self.penalty), np.inf
        for _ in range(_MAX_STEPS):
            mean = family.mean(predictor)
            if size > _STALE and not family.linear:
                hessian = self._hessian(mean, usual)
            step = -_solve(hessian, loss.slopes(mean) @ self.matrix + self.penalty * self.centred)
            change = self.matrix @ step
            size = np.abs(change).max() / unit
            if size < _TOLERANCE:
                self.centred += step
                return
            length = 1.0 if family.linear else self._step_length(predictor, change, step)
            self.centred, predictor = self.centred + length * step, predictor + length * change
        raise self._no_minimum(step)

    def _first_intercept(self) -> float:
        """Return one that gives the rows about the mean response."""
        family, offset, weights = self.family, self.offset, self.loss.weights
        mean = np.average(self.loss.response, weights=weights, keepdims=True)
        if not family.admits(mean)[0] or (not family.linear and mean[0] <= 0):
            raise InputError(
                f"The target's mean is {mean[0]:g}, which leaves a {family.name} model with the "
                f"{family.link} link nothing to fit. Check the target column."
            )
        for typical in (np.average(offset, weights=weights), offset.min(), offset.max()):
            intercept = float(family.predictor(mean)[0] - typical)
            if family.admits(family.mean(offset + intercept)).all():
                return intercept
        raise InputError(
            f"The offset runs from {offset.min():g} to {offset.max():g}, which leaves "
            f"some rows no valid price. It is on the scale of the {family.link} link: under a "
            "log link, write offset(log(column))."
        )

    def _hessian(self, mean: Floats, usual: float) -> Floats:
        """`usual` is a row's information at the overall mean."""
        ridge = np.diag(self.penalty)
        reference = usual * self._products + ridge
        hessian = block_gram(self.matrix, self.loss.curvatures(mean)) + ridge
        if is_positive_definite(hessian - _FLAT * reference):
            return hessian
        hessian = self.information() + ridge  # Fisher scoring always points downhill
        root = inverse_root(reference)
        values, vectors = np.linalg.eigh(root.T @ hessian @ root)
        if values[0] < max(_FLAT, 1e-14 * values[-1]):
            raise self._no_minimum(root @ vectors[:, 0])
        return hessian

    def _step_length(self, predictor: Floats, change: Floats, step: Floats) -> float:
        family = self.family
        before = self.loss.values(family.mean(predictor))
        rounding = 1e-14 * np.abs(before).sum()
        length = 1.0 if family.link not in ("log", "logit") else min(1, 5 / np.abs(change).max())
        for _ in range(_MAX_HALVINGS):
            rise = self.loss.values(family.mean(predictor + length * change)) - before
            penalised = length * (self.penalty * step) @ (self.centred + length * step / 2)
            if np.isfinite(rise).all() and rise.sum() + penalised <= rounding:
                return length
            length /= 2
        return 0.0

    def _no_minimum(self, direction: Floats) -> FitError:
        terms = ", ".join(self._names[j] for j in self.leading_columns(direction))
        family, terms = self.family, terms or "the intercept"
        if family.link not in ("log", "logit"):
            return FitError(
                f"The {family.link} link drives some prices to the edge of what the {family.name} "
                f"family allows, through {terms}. Use the default link."
            )
        return FitError(
            f"The fit has no finite solution (separation): {terms} can tell "
            "some rows' outcome for certain. Drop that feature, or merge its levels or bands."
        )


def _solve(hessian: Floats, gradient: Floats) -> Floats:
    """Solve a Newton system, scaled so that the columns' units do not affect the pivoting."""
    scale = np.diag(hessian) ** -0.5
    return scale * np.linalg.solve(hessian * scale * scale[:, None], scale * gradient)


def _inverse(hessian: Floats) -> Floats:
    scales = np.outer(*[np.diag(hessian) ** -0.5] * 2)
    return np.linalg.inv(hessian * scales) * scales


def _estimate_alpha(fit: Pooled) -> None:
    """Maximise the likelihood in alpha and the coefficients by turns, from the Poisson fit."""
    from scipy.special import digamma

    exposure = fit.loss.exposure
    counts, priors = fit.loss.response * exposure, fit.loss.weights / exposure

    def rise(log_alpha: float) -> float:
        """Return the log-likelihood's derivative in −1 / alpha."""
        size = np.exp(-log_alpha)
        terms = digamma(counts + size) - digamma(size) - np.log1p(means / size)
        return -priors @ (terms + (means - counts) / (size + means))

    low, high = np.log(_ALPHA_RANGE)
    for _ in range(_MAX_STEPS):
        earlier, means = fit.family.alpha or 0.0, fit.mean * exposure
        best = solve_falling(rise, low, high, tolerance=1e-11)
        alpha = 0.0 if best == low else float(np.exp(best))
        fit.loss = replace(fit.loss, family=msgspec.structs.replace(fit.family, alpha=alpha))
        fit.minimise()
        if abs(alpha - earlier) <= 1e-8 * alpha:
            break
    if not alpha:
        warn("The counts are not overdispersed, so the negative binomial fit is the Poisson fit.")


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


def pooled_statistics(fit: Pooled, design: Design) -> tuple[Statistics, Floats] | tuple[None, None]:
    """Return the statistics, and the coefficients' covariance by Fisher's information.

    There are none if the model fits every row exactly.
    """
    from scipy.special import chdtrc

    family, loss, mean, rows = fit.family, fit.loss, fit.mean, len(fit.offset)
    inverse = _inverse(fit.information() + np.diag(fit.penalty))
    used = len(inverse) - float(fit.penalty @ np.diag(inverse))
    pearson = float(loss.pearson(mean).sum())
    if rows - used < 0.5 or not pearson > 0:
        return None, None
    dispersion = pearson / (rows - used)
    scale = 1.0 if family.fixed_dispersion else dispersion
    covariance = scale * inverse
    covariance[0] -= fit.centre @ covariance
    covariance[:, 0] -= covariance @ fit.centre
    tests = {}
    for name, term in design.terms.items():
        if term.columns and term.strength is None:
            own = fit.coefficients[term.columns]
            size = float(own @ _solve(covariance[np.ix_(term.columns, term.columns)], own))
            tests[name] = TermTest(len(own), size, float(chdtrc(len(own), size)))
    # As in statsmodels, least squares takes the variance that is most likely.
    scale = pearson / rows if family.linear else scale
    likelihood = family.log_likelihood(mean, loss.response, loss.weights, loss.exposure, scale)
    aic = 2 * (used + bool(family.alpha) - likelihood) if np.isfinite(likelihood) else None
    deviance = float(loss.weights @ family.deviance(mean, loss.response, loss.exposure))
    return Statistics(deviance, used, dispersion, aic, tests), covariance


# How hard `credibility(factor)` pulls its levels toward their mean, chosen from the data.
#
# The levels' effects are taken as draws from a normal distribution with variance τ². The ridge
# penalty is then dispersion / τ², which is Bühlmann's k. It maximises the marginal likelihood, in
# the Laplace approximation around the pooled fit, one term at a time.

_MAX_PASSES = 8
_PER_DECADE = 20  # strengths lie on a grid, so that every machine chooses the same
_DECADES = 4  # below the information in the average level, and above that in the largest


def choose_strengths(design: Design, matrix: Matrix, loss: Loss, offset: Floats) -> Design:
    """Return the design with a strength for each term under credibility that lacks one."""
    open_terms = {name: term.columns for name, term in design.terms.items() if term.strength == 0}
    if not open_terms:
        return design
    overall = np.average(loss.response, weights=loss.weights, keepdims=True)
    squares = np.diag(block_gram(matrix, loss.information(overall)))
    penalty = design.penalty
    for columns in open_terms.values():
        penalty[columns] = squares[columns].mean() or 1.0
    fit = Pooled(matrix, loss, names=design.names, offset=offset, penalty=penalty)
    for _ in range(_MAX_PASSES):
        information, earlier = fit.information(), penalty.copy()
        # The right side of the normal equations, which does not change with the penalty.
        target = information @ fit.centred + penalty * fit.centred
        used = np.sum(_inverse(information + np.diag(penalty)) * information)
        dispersion = max(fit.loss.pearson(fit.mean).sum() / max(len(fit.offset) - used, 1), 1e-300)
        for columns in open_terms.values():
            # The term's normal equations, with the other columns profiled out.
            others = np.setdiff1d(np.arange(len(target)), columns)
            crossed = information[others][:, columns]
            inverse = _inverse(information[others][:, others] + np.diag(penalty[others]))
            explained = inverse @ crossed
            own = information[columns][:, columns] - crossed.T @ explained
            scores = target[columns] - explained.T @ target[others]
            penalty[columns] = _most_likely_strength(own, scores, dispersion, squares[columns])
        if np.allclose(penalty, earlier, rtol=0.15, atol=0):
            break
        fit.minimise()  # it holds `penalty`, which has changed
    chosen = {
        name: msgspec.structs.replace(design.terms[name], strength=float(penalty[columns[0]]))
        for name, columns in open_terms.items()
    }
    return msgspec.structs.replace(design, terms=design.terms | chosen)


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
