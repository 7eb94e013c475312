"""The shrunk, T⁻¹-weighted loss of a fit, set up around the pooled fit, and its shrinkage c.

Group k's linear predictor is the pooled one plus `design @ shift[k]`, and its objective is

    Σ_i w[i, k] weights[i] L(η_i, response[i])  +  c Σ_i λ_i weights[i] L(η_i, pooled mean)

Only the first sum needs labels. Under `credibility(factor)`, each group also bears its share of
the pooled fit's ridge penalty. The design is whitened: the pooled fit's Fisher information, with
that penalty, is I.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from securefair._base.arrays import Floats, gram, inverse_root
from securefair._base.errors import FitError, setting, warn
from securefair._models.families import LINKS, Loss
from securefair._models.matrices import dense, take_rows, whiten
from securefair._pricing.sample import Sample
from securefair.core._sums.contract import SMALLEST_EIGENVALUE, Query, Sums
from securefair.core._sums.padding import with_zero_columns, with_zero_rows

_MOST_COUNT_DISPERSION = 25


@dataclass(frozen=True)
class Point:
    """A shift from the pooled fit, and what it gives each row. A first axis may list groups."""

    shift: Floats
    predictor: Floats
    mean: Floats


class Problem:
    """Arrays here cover the rows with positive weight only.

    Zeros pad what is sent, so that a TTP cannot tell those rows, or the design's own width.
    """

    def __init__(self, sample: Sample, sums: Sums) -> None:
        """Fit the pooled model, whiten by it, and hand the design to `sums`."""
        self.sample, family = sample, sample.settings.family
        self.sums, self.cohort, self.n_groups = sums, sums.cohort, len(sums.cohort.groups)
        self.largest_weight = sums.cohort.mechanism.weight_values[0]
        # The least eigenvalue that rounding, or the cipher's noise, cannot account for.
        self.least_eigenvalue = 1e-6 if sums.encrypted else 1e-8

        self.pooled = pooled = sample.fit_pooled(family)
        self.family, self.loss, self.weights = pooled.family, pooled.loss, pooled.loss.weights
        self.active, self.names, self.unit = sample.weights > 0, sample.design.names, pooled.unit
        matrix = dense(take_rows(sample.matrix, self.active))
        self.nonzero_rows = np.count_nonzero(matrix, axis=0)
        predictor = pooled.offset + matrix @ pooled.coefficients
        self.origin = Point(np.zeros(len(self.names)), predictor, family.mean(predictor))

        working = self.loss.information(self.origin.mean)
        self.design, self.basis = whiten(matrix, working, pooled.penalty)
        total = _information_total(self.loss, self.origin.mean)
        if family.name == "gamma" and sample.unit.exposure is not None:
            total /= self.loss.exposure.mean()  # claims are a count, but exposure has any unit
        leverage = np.einsum("ij,ij->i", self.design, self.design) * (working.sum() / total)
        self.penalty_weight = leverage * sums.cohort.mechanism.weight_variance  # λ_i at c = 1

        self.width = sample.width if sums.encrypted else len(self.names)
        sums.use_design(with_zero_rows(with_zero_columns(self.design, self.width), self.active))

    def at(self, shift: Floats) -> Point:
        predictor = self.origin.predictor + shift @ self.design.T
        return Point(shift, predictor, self.family.mean(predictor))

    def coefficients(self, shift: Floats) -> Floats:
        """Return the coefficients of the original columns."""
        return self.pooled.coefficients + shift @ self.basis.T

    def ask(self, queries: Iterable[Query]) -> list[Floats]:
        """Ask a TTP once. Labels at hand answer one query at a time, which takes less memory."""
        queries = (type(each)(with_zero_rows(each.values, self.active, 1)) for each in queries)
        if not self.sums.encrypted:
            return [self.sums.ask([query])[0] for query in queries]
        own = slice(len(self.names))
        return [x[:, :, *[own] * (x.ndim - 2)] for x in self.sums.ask(list(queries))]


def _information_total(loss: Loss, mean: Floats) -> float:
    """Return the total to scale the working weights to, so that λ_i does not depend on units."""
    family, rows = loss.family, len(mean)
    if family.name in ("gaussian", "tweedie", "inverse-gaussian"):
        return rows
    usual = msgspec.structs.replace(family, link=LINKS[family.name][0])
    total = float(loss.weights @ usual.information(mean, loss.exposure))
    if family.name != "poisson":
        return total
    dispersion = float(loss.pearson(mean).mean())
    totals = (loss.response * loss.exposure, loss.response * loss.weights)
    counts = any(np.abs(each - each.round()).max() < 1e-3 for each in totals)
    if counts and dispersion < _MOST_COUNT_DISPERSION:
        return total
    # The target is money. Over its dispersion, the total is the number of claims that it is worth.
    return rows if total >= dispersion * rows else total / dispersion


class Penalty:
    """The part of a group's objective that needs no labels: the shrinkage, and any ridge."""

    def __init__(self, problem: Problem, shrinkage: float, group: int) -> None:
        self.problem, self.group = problem, group
        weights = shrinkage * problem.penalty_weight * problem.weights
        self._pull = replace(problem.loss, response=problem.origin.mean, weights=weights)
        self._ridge = np.clip(problem.cohort.shares[group], 0.01, 1) * problem.pooled.penalty

    def rise(self, point: Point, trial: Point) -> float:
        pull = self._pull.values(trial.mean) - self._pull.values(point.mean)
        before, after = (self.problem.coefficients(each.shift) for each in (point, trial))
        return float(pull.sum() + self._ridge @ (after**2 - before**2) / 2)

    def gradient(self, point: Point) -> Floats:
        ridge = (self._ridge * self.problem.coefficients(point.shift)) @ self.problem.basis
        return self._pull.slopes(point.mean) @ self.problem.design + ridge

    def hessian(self, point: Point, more: Floats | float = 0.0) -> Floats:
        """Return the Hessian, with `more` added to each row's curvature."""
        rows = self._pull.curvatures(point.mean) + more
        return gram(self.problem.design, rows) + gram(self.problem.basis, self._ridge)

    def check_minimum(self, point: Point, hessian: Floats, least: float) -> float:
        """Return the least eigenvalue of the objective's `hessian`, if it reaches `least`.

        It is relative to the Hessian that the largest correction weight on every row would give.
        """
        problem, mean = self.problem, point.mean
        rows = problem.largest_weight * problem.loss.information(mean)
        bound = gram(problem.design, rows + self._pull.information(mean))
        root = inverse_root(bound + gram(problem.basis, problem.pooled.penalty))
        values, vectors = np.linalg.eigh(root.T @ hessian @ root)
        if not values[0] >= least:
            raise NoMinimum(self.group, root @ vectors[:, 0])
        return float(values[0])


@dataclass(frozen=True)
class Solution:
    """A local minimum for every group, at one shrinkage."""

    shifts: Floats  # [group, column]
    hessians: Floats | None = None  # of the objective, as [group, column, column]
    smallest_eigenvalue: Floats | None = None  # by group, from `check_minimum`
    certificates: list[float] | None = None  # of the one-shot protocol
    inverse_hessian: Floats | None = None  # over [group, column], where groups share coefficients
    extras: list[Floats] | None = None  # answers to the extra queries of the last exchange
    shrinkage: float = 0.0  # which `solve_with_shrinkage` fills in


Solver = Callable[[float, float], Solution]  # takes the shrinkage and the least eigenvalue allowed


class NoMinimum(Exception):
    """A group's objective has no minimum that the solver will accept."""

    def __init__(self, group: int | None, direction: Floats | None = None) -> None:
        self.group = group  # None if it cannot be told
        self.direction = direction  # in which the objective is flat or falls away, if known


# Choosing the shrinkage c, and explaining a fit that has no minimum.

AUTO_START = 8.0
AUTO_DOUBLINGS = 7
_MOST_VOLATILITY = 32
_RARE_ROWS = 30  # at π = 1; noise multiplies the rows that a level needs by C1²
_ROWS_PER_COLUMN = 3
HEAVY_PENALTY = 0.2


def _volatility(problem: Problem) -> float:
    """Return the squared coefficient of variation of a row's cost; 0 if it is no cost."""
    if problem.family.name not in ("tweedie", "gamma", "inverse-gaussian"):
        return 0.0
    mean, power = problem.origin.mean, problem.family.variance_power
    return float(problem.loss.pearson(mean).sum() / (problem.weights @ mean ** (2 - power)))


def solve_with_shrinkage(problem: Problem, solve: Solver) -> Solution:
    """Solve at the requested c, or else double c until the minimum is well determined."""
    requested = problem.sample.settings.shrinkage
    tries, least = [AUTO_START if requested is None else requested], problem.least_eigenvalue
    if requested is None and problem.penalty_weight.any():
        # Tweedie starts higher: its λ counts rows, where its information is in the claims.
        # Rounding down to a power of two keeps c exactly the same in every currency.
        volatility = _volatility(problem) if problem.family.name == "tweedie" else 1
        first = int(np.log2(np.clip(volatility, 1, _MOST_VOLATILITY)))
        tries = [AUTO_START * 2.0 ** (first + n) for n in range(AUTO_DOUBLINGS + 1)]
        least = SMALLEST_EIGENVALUE  # the one-shot protocol's, so that all routes choose the same c
    for shrinkage in tries:
        try:
            solution = solve(shrinkage, least)
        except NoMinimum as error:
            failure = error
        else:
            _warn_if_weak(problem, solution, shrinkage)
            return replace(solution, shrinkage=shrinkage)
    raise FitError(_explain(problem, failure, shrinkage, requested is None))


def _warn_if_weak(problem: Problem, solution: Solution, shrinkage: float) -> None:
    cohort, or_raise = problem.cohort, f", or raise {setting('shrinkage')}"
    eigenvalues = solution.smallest_eigenvalue
    if eigenvalues is not None and eigenvalues.min() < SMALLEST_EIGENVALUE:
        warn(
            f"The data barely determine the model of group {cohort.groups[eigenvalues.argmin()]!r}"
            ", so some prices may be far off. Merge rare levels"
            f"{or_raise if problem.penalty_weight.any() else ''}."
        )
    penalty_weight = shrinkage * np.average(problem.penalty_weight, weights=problem.weights)
    share = max(cohort.shares.min(), 0.0)
    if penalty_weight > HEAVY_PENALTY * (penalty_weight + share):
        warn(
            f"Shrinkage pulls the model of group {cohort.groups[cohort.shares.argmin()]!r} about "
            f"{penalty_weight / (penalty_weight + share):.0%} of the way to the unawareness "
            "price, which gives back part of the proxy effect. More rows, fewer columns or less "
            "noise would help."
        )


def _explain(problem: Problem, failure: NoMinimum, shrinkage: float, auto: bool) -> str:
    if not problem.penalty_weight.any():
        cause = (
            "its rows do not determine every coefficient: it may lack a level, or have no claims "
            "in one"
        )
        remedy = (
            f"Merge such levels or drop the feature; {setting('shrinkage')} has no effect at π = 1."
        )
    elif auto:
        cause = f"its loss has no minimum for any {setting('shrinkage')} up to {shrinkage:g}"
        remedy = "Use fewer columns, more rows or less noise."
    else:
        cause = (
            f"its loss has no minimum at {setting('shrinkage')} {shrinkage:g}: the noise "
            "outweighs the data"
        )
        remedy = f"Use {setting('shrinkage', 'auto')} or a larger value, or merge rare levels."
    if problem.penalty_weight.any() and _volatility(problem) >= 2:
        remedy += " A few large claims can cause this: cap them."
    if failure.direction is None and not auto:
        remedy += (
            f" If there is a very shallow minimum, {setting('protocol', 'rounds')} can find it."
        )
    hint = _likely_cause(problem, failure)
    groups = problem.cohort.groups
    subject = "One of the groups" if failure.group is None else f"Group {groups[failure.group]!r}"
    return f"{subject} has no valid fit, since {cause}.{hint} {remedy}"


def _likely_cause(problem: Problem, failure: NoMinimum) -> str:
    """Name a group that is too small, or else the rare columns and those that failed."""
    shares = problem.cohort.shares
    rows = (shares.min() if failure.group is None else shares[failure.group]) * len(problem.weights)
    if rows < _ROWS_PER_COLUMN * len(problem.names):
        return (
            f" The {'smallest ' * (failure.group is None)}group has about {max(rows, 0):,.0f} rows "
            f"for {len(problem.names):,} columns: "
            "merge it with another group, or use fewer features."
        )
    counts = problem.nonzero_rows
    few = min(_RARE_ROWS * problem.largest_weight**2, len(problem.weights) / 10)
    suspects = [int(j) for j in np.argsort(counts)[:5] if counts[j] < few]
    if failure.direction is not None:
        suspects = problem.pooled.leading_columns(problem.basis @ failure.direction) + suspects
    named = [f"{problem.names[j]} ({counts[j]:,} rows)" for j in dict.fromkeys(suspects)]
    return f" Look at {', '.join(named)}." if named else ""
