"""The shrunk, T⁻¹-weighted loss of a fit, set up around the pooled fit, and its shrinkage c."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import msgspec
import numpy as np

from securefair._base.arrays import Floats, Ints, Mask, gram, inverse_root
from securefair._base.errors import FitError, setting, warn
from securefair._models.families import LINKS, Family
from securefair._models.glm import fit_pooled, predictor_unit
from securefair._models.matrices import Whitened, dense, take_rows, whiten
from securefair._pricing.sample import Sample
from securefair.core._sums.contract import SMALLEST_EIGENVALUE, Query, Sums

# Group k's linear predictor is `pooled + design @ shift[k]`, and its objective is
#
#     Σ_i w[i, k] weights[i] L(η_i, response[i])
#         +  c Σ_i penalty_weight[i] weights[i] L(η_i, pooled mean)
#
# Only the first sum needs labels. Under `credibility(factor)`, each group also bears its share of
# the pooled fit's ridge penalty. The design is whitened: the pooled fit's Fisher information, with
# that penalty, is I.

_MOST_COUNT_DISPERSION = 25


@dataclass(frozen=True)
class Problem:
    """Arrays here cover the rows with positive weight only; `ask` pads them with zeros."""

    sums: Sums
    family: Family
    active: Mask  # over the valid rows
    whitened: Whitened
    response: Floats
    weights: Floats
    exposure: Floats
    pooled_coefficients: Floats
    pooled: Floats  # the pooled fit's linear predictor
    penalty_weight: Floats  # λ_i at c = 1
    ridge: Floats  # by original column
    names: list[str]  # of the original columns
    nonzero_rows: Ints  # by original column
    width: int  # of what a TTP is sent: the design, and then columns of zeros

    @property
    def design(self) -> Floats:
        return self.whitened.design

    @property
    def n_groups(self) -> int:
        return len(self.sums.cohort.groups)

    @property
    def weight_values(self) -> tuple[float, float]:
        return self.sums.cohort.mechanism.weight_values

    @cached_property
    def pooled_mean(self) -> Floats:
        return self.family.mean(self.pooled)

    @cached_property
    def unit(self) -> float:
        """The change in the linear predictor that counts as large."""
        return predictor_unit(self.family, self.pooled, self.response)

    @cached_property
    def ridge_hessian(self) -> Floats:
        """The Hessian of the whole ridge penalty, in a shift."""
        rows = self.ridge > 0
        return gram(self.whitened.basis[rows], self.ridge[rows])

    def ridge_share(self, group: int) -> float:
        """Return the part of the ridge penalty that a group bears."""
        return float(np.clip(self.sums.cohort.shares[group], 0.01, 1))

    def ridge_gradient(self, shift: Floats) -> Floats:
        """Return the gradient of the whole ridge penalty."""
        return (self.ridge * self.coefficients(shift)) @ self.whitened.basis

    def means(self, shifts: Floats) -> Floats:
        """Return the fitted means, as [group, row]."""
        return self.family.mean(self.pooled + shifts @ self.design.T)

    def coefficients(self, shifts: Floats) -> Floats:
        """Return the coefficients of the original columns, as [group, column]."""
        return self.pooled_coefficients + shifts @ self.whitened.basis.T

    def padded(self, values: Floats, axis: int = 0) -> Floats:
        """Spread values over all valid rows, so that the TTP cannot tell which have weight."""
        if self.active.all():
            return values
        full = np.zeros((*values.shape[:axis], len(self.active), *values.shape[axis + 1 :]))
        full[(slice(None),) * axis + (self.active,)] = values
        return full

    def padded_query(self, query: Query) -> Query:
        return type(query)(self.padded(query.values, 1))

    def widened(self, columns: Floats) -> Floats:
        """Add the columns of zeros to values by [row, column]."""
        spare = self.width - columns.shape[1]
        return np.pad(columns, [(0, 0), (0, spare)]) if spare else columns

    def ask(self, queries: Iterable[Query]) -> list[Floats]:
        """Answer queries over the rows with weight, in one exchange."""
        return self.ask_together(map(self.padded_query, queries))

    def ask_together(self, queries: Iterator[Query]) -> list[Floats]:
        """Ask a TTP once. Labels at hand answer one query at a time, which takes less memory."""
        if not self.sums.encrypted:
            return [self.sums.ask([query])[0] for query in queries]
        own = slice(len(self.names))
        return [x[:, :, *[own] * (x.ndim - 2)] for x in self.sums.ask(list(queries))]


def set_up(sample: Sample, family: Family, sums: Sums) -> Problem:
    """Fit the pooled model, whiten by it, and hand the design to `sums`."""
    active, names = sample.weights > 0, sample.design.names
    matrix, ridge = dense(take_rows(sample.matrix, active)), sample.penalty
    response, weights, exposure, offset = (
        v[active] for v in (sample.response, sample.weights, sample.exposure, sample.offset)
    )
    fit = fit_pooled(
        matrix,
        response,
        weights,
        family,
        exposure=exposure,
        names=names,
        offset=offset,
        penalty=ridge,
    )
    family, pooled = fit.family, offset + matrix @ fit.coefficients
    mean = family.mean(pooled)
    working = weights * family.information(mean, exposure)
    whitened = whiten(matrix, working, ridge)

    total = _information_total(family, mean, response, weights, exposure)
    if family.name == "gamma" and sample.unit.exposure is not None:
        total /= exposure.mean()  # claims are a count, but exposure may be in any unit
    leverage = np.einsum("ij,ij->i", whitened.design, whitened.design) * (working.sum() / total)
    penalty_weight = leverage * sums.cohort.mechanism.weight_variance
    problem = Problem(
        sums,
        family,
        active,
        whitened,
        response,
        weights,
        exposure,
        fit.coefficients,
        pooled,
        penalty_weight,
        ridge,
        names,
        np.count_nonzero(matrix, axis=0),
        sample.width if sums.encrypted else len(names),
    )
    sums.use_design(problem.padded(problem.widened(problem.design)))
    return problem


def _information_total(
    family: Family, mean: Floats, response: Floats, weights: Floats, exposure: Floats
) -> float:
    """Return the total to scale the working weights to, so that λ_i does not depend on units."""
    if family.name in ("gaussian", "tweedie", "inverse-gaussian"):
        return len(weights)
    usual = msgspec.structs.replace(family, link=LINKS[family.name][0])
    total = float(weights @ usual.information(mean, exposure))
    if family.name != "poisson":
        return total
    dispersion = float(np.mean(weights * (response - mean) ** 2 / mean))
    counts = any(_whole(response * divisor) for divisor in (exposure, weights))
    if counts and dispersion < _MOST_COUNT_DISPERSION:
        return total
    # The target is money. Over its dispersion, the total is the number of claims that it is worth.
    return len(weights) if total >= dispersion * len(weights) else total / dispersion


def _whole(values: Floats) -> bool:
    return bool(np.abs(values - values.round()).max() < 1e-3)


@dataclass(frozen=True)
class Solution:
    """A local minimum for every group, at one shrinkage."""

    shifts: Floats  # [group, column]
    smallest_eigenvalue: Floats | None = None  # by group: a bound below the Hessian's, relative
    hessians: Floats | None = None  # of the objective, as [group, column, column]
    certificates: Floats | None = None  # of the one-shot protocol
    extras: list[Floats] | None = None  # answers to the extra queries of the last exchange
    inverse_hessian: Floats | None = None  # over [group, column], where groups share coefficients

    def inverse(self) -> Floats:
        """Return the inverse Hessian of all groups' objectives together."""
        if self.inverse_hessian is not None:
            return self.inverse_hessian
        assert self.hessians is not None
        blocks = np.einsum("kl,kab->kalb", np.eye(len(self.shifts)), np.linalg.inv(self.hessians))
        return blocks.reshape(self.shifts.size, -1)


Solver = Callable[[float, float], Solution]  # takes the shrinkage and the least eigenvalue allowed


class NoMinimum(Exception):
    """A group's objective has no minimum that the solver will accept."""

    def __init__(self, group: int | None, direction: Floats | None = None) -> None:
        self.group = group  # None if it cannot be told
        self.direction = direction  # in which the objective is flat or falls away, if known


def smallest_eigenvalue(group: int, hessian: Floats, bound: Floats, least: float) -> float:
    """Return the least eigenvalue of `hessian` relative to `bound`, if it reaches `least`."""
    root = inverse_root(bound)
    values, vectors = np.linalg.eigh(root.T @ hessian @ root)
    if not values[0] >= least:
        raise NoMinimum(group, root @ vectors[:, 0])
    return float(values[0])


# Choosing the shrinkage c, and explaining a fit that has no minimum.

AUTO_START = 8.0
AUTO_DOUBLINGS = 7
_MOST_VOLATILITY = 32
_RARE_ROWS = 30  # at π = 1; noise multiplies the rows that a level needs by C1²
_ROWS_PER_COLUMN = 3
HEAVY_PENALTY = 0.2


def least_eigenvalue(problem: Problem) -> float:
    """Return the least eigenvalue that rounding, or the cipher's noise, cannot account for."""
    return 1e-6 if problem.sums.encrypted else 1e-8


def _volatility(problem: Problem) -> float:
    """Return the squared coefficient of variation of a row's cost; 0 if it is no cost."""
    if problem.family.name not in ("tweedie", "gamma", "inverse-gaussian"):
        return 0.0
    power, mean, weights = problem.family.variance_power, problem.pooled_mean, problem.weights
    squares = weights @ ((problem.response - mean) ** 2 / mean**power)
    return float(squares / (weights @ mean ** (2 - power)))


def _first_shrinkage(problem: Problem) -> float:
    """Start higher for Tweedie, whose λ counts rows where its information is in the claims.

    Rounding down to a power of two keeps c exactly the same in every currency.
    """
    if problem.family.name != "tweedie":
        return AUTO_START
    return AUTO_START * 2.0 ** int(np.log2(np.clip(_volatility(problem), 1, _MOST_VOLATILITY)))


def solve_with_shrinkage(
    problem: Problem, solve: Solver, requested: float | None
) -> tuple[Solution, float]:
    """Solve at the `requested` c, or else double c until the minimum is well determined."""
    if requested is None and problem.penalty_weight.any():
        tries = _first_shrinkage(problem) * 2.0 ** np.arange(AUTO_DOUBLINGS + 1)
        least = SMALLEST_EIGENVALUE  # the one-shot protocol's, so that all routes choose the same c
    else:
        tries = np.array([AUTO_START if requested is None else requested])
        least = least_eigenvalue(problem)
    for shrinkage in tries.tolist():
        try:
            solution = solve(shrinkage, least)
        except NoMinimum as error:
            failure = error
        else:
            _warn_if_weak(problem, solution, shrinkage)
            return solution, shrinkage
    raise FitError(_explain(problem, failure, shrinkage, requested is None))


def _warn_if_weak(problem: Problem, solution: Solution, shrinkage: float) -> None:
    cohort, or_raise = problem.sums.cohort, f", or raise {setting('shrinkage')}"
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
    groups = problem.sums.cohort.groups
    subject = "One of the groups" if failure.group is None else f"Group {groups[failure.group]!r}"
    return f"{subject} has no valid fit, since {cause}.{hint} {remedy}"


def _likely_cause(problem: Problem, failure: NoMinimum) -> str:
    """Name a group that is too small, or else the rare columns and those that failed."""
    shares = problem.sums.cohort.shares
    rows = (shares.min() if failure.group is None else shares[failure.group]) * len(problem.weights)
    if rows < _ROWS_PER_COLUMN * len(problem.names):
        return (
            f" The {'smallest ' * (failure.group is None)}group has about {max(rows, 0):,.0f} rows "
            f"for {len(problem.names):,} columns: "
            "merge it with another group, or use fewer features."
        )
    counts = problem.nonzero_rows
    few = min(_RARE_ROWS * problem.weight_values[0] ** 2, len(problem.weights) / 10)
    suspects = [int(j) for j in np.argsort(counts)[:5] if counts[j] < few]
    if failure.direction is not None:
        suspects = problem.whitened.leading_columns(failure.direction) + suspects
    named = [f"{problem.names[j]} ({counts[j]:,} rows)" for j in dict.fromkeys(suspects)]
    return f" Look at {', '.join(named)}." if named else ""
