"""Linear and GLM group models, from the choice of a solver to intervals and group measures."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from securefair._base.arrays import Floats, gram
from securefair._base.errors import InputError, setting, warn
from securefair._pricing.model import (
    Coefficients,
    GroupFit,
    Intervals,
    find_proxies,
    group_query,
    measure_groups,
)
from securefair._pricing.sample import Sample
from securefair._pricing.settings import differing_terms
from securefair._pricing.weighted_loss import solvers
from securefair._pricing.weighted_loss.problem import (
    NoMinimum,
    Problem,
    Solution,
    Solver,
    solve_with_shrinkage,
)
from securefair.core._randomized_response import proper_shares
from securefair.core._sums.contract import (
    Cohort,
    Gram,
    Product,
    Purpose,
    Query,
    Sums,
    Total,
    choose_protocol,
)
from securefair.core._sums.padding import with_zero_columns

# The covariance has the square of groups × columns entries, and takes groups² Gram matrices.
MAX_INTERVAL_GROUPS = 12
MAX_INTERVAL_COEFFICIENTS = 1024

Route = tuple[str, str]  # a protocol, and the reason for it


class WeightedLoss:
    """The estimator under a numeric shrinkage, and the interface of every estimator.

    Making one does all the work that needs no labels, so that a failure there spends no budget.
    `sample` holds the rows that the fit covers, and `purpose` is declared to the TTP.
    """

    purpose: Purpose = "regression"

    def __init__(self, sample: Sample) -> None:
        differing_terms(sample.settings, sample.design)  # refuses unknown terms
        self.sample, self._settings = sample, sample.settings

    def encrypted_route(self) -> Route:
        """Choose the protocol. Refuse one that cannot work, before the TTP is contacted."""
        sample, settings = self.sample, self._settings
        route = choose_protocol(
            settings.protocol, linear=settings.family.linear, columns=sample.width
        )
        if route[0] != "one-shot" or (settings.differ is None and not sample.design.penalty.any()):
            return route
        if settings.protocol == "one-shot":
            raise InputError(
                f"With a number for {setting('shrinkage')}, one-shot cannot fit credibility() or "
                f"{setting('differ')}. Use {setting('protocol', 'rounds')}."
            )
        return "rounds", "the groups share coefficients or a penalty"

    def row_counts(self, cohort: Cohort) -> tuple[int, int | None]:
        """Return the number of valid rows, and of surveyed ones if the fit uses others too."""
        return int(cohort.matched.sum()), None

    def fit(self, sums: Sums, route: Route) -> GroupFit:
        """Fit the group models."""
        cohort = sums.cohort
        if cohort.attributes:
            raise one_attribute_only()
        self.sample = self.sample.only(cohort.matched)
        reference = self._settings.reference_for(cohort.groups, proper_shares(cohort.shares))
        return self._fit_labelled(sums, route, reference)

    def _fit_labelled(self, sums: Sums, route: Route, reference: Floats) -> GroupFit:
        return fit_regression(self.sample, sums, route, reference)


def one_attribute_only() -> InputError:
    """Return the refusal of a protocol or an estimator that takes one attribute."""
    return InputError(
        f"Several attributes need a GLM with {setting('shrinkage', 'auto')}, and cannot use "
        "the one-shot protocol. Drop those settings, or fit one attribute."
    )


def fit_regression(sample: Sample, sums: Sums, route: Route, reference: Floats) -> GroupFit:
    """Fit each group's coefficients. The sums for measures and intervals take few exchanges."""
    differ = differing_terms(sample.settings, sample.design)
    problem = Problem(sample, sums)
    measuring = partial(_group_queries, problem, reference)
    if differ is None and problem.family.linear:
        fit, intervals = _fit_linear(problem, measuring, one_shot=route[0] == "one-shot")
    else:
        fit, intervals = _fit_by_steps(problem, measuring, differ)
    measures = None
    if fit.extras is not None:
        totals, whitened = fit.extras
        columns = np.linalg.solve(problem.basis.T, whitened[:, 0].T).T.astype(float)
        noise = sums.cohort.mechanism
        proxies = find_proxies(sample.design, sample.matrix, sample.weights, columns, noise)
        measures = measure_groups(totals, proxies)
    predictor = Coefficients(_stored(problem, problem.origin.shift), _stored(problem, fit.shifts))
    return GroupFit(
        problem.family, predictor, fit.shrinkage, *route, measures, intervals, fit.certificates
    )


def _stored(problem: Problem, shifts: Floats) -> Any:
    """Return lists of coefficients. A base price replaces the pooled fit, so that is left out."""
    refitted = problem.pooled.coefficients * problem.sample.base_price
    return (problem.coefficients(shifts) - refitted).tolist()


def _fit_linear(
    problem: Problem, measuring: solvers.ExtraQueries, *, one_shot: bool
) -> tuple[Solution, Intervals | None]:
    """Solve, and ask once more. For that, the sandwich takes the shrunk fit's residuals."""
    wants_intervals, normal = _intervals_wanted(problem), solvers.moment_queries(problem)
    solve = partial(solvers.solve_one_shot, problem)
    if not one_shot:
        solve = partial(solvers.solve_linear, problem, problem.ask(normal))
    fit = solve_with_shrinkage(problem, solve)
    means = problem.at(fit.shifts).mean
    if not wants_intervals:  # one-shot then stays at two exchanges
        return fit if one_shot else replace(fit, extras=problem.ask(measuring(means))), None
    sandwich, queries = Sandwich(problem, means), measuring(means) + normal * one_shot
    answers = problem.ask(itertools.chain(queries, sandwich.queries()))
    if one_shot:
        solve = partial(solvers.solve_linear, problem, answers[2:4])
    unshrunk = _unshrunk(problem, solve)
    intervals = sandwich.intervals(unshrunk, answers[len(queries) :]) if unshrunk else None
    return replace(fit, extras=answers[:2]), intervals


def _fit_by_steps(
    problem: Problem, measuring: solvers.ExtraQueries, differ: Sequence[str] | None
) -> tuple[Solution, Intervals | None]:
    """Solve a GLM, or any model in which only some terms differ."""
    wants_intervals, terms = _intervals_wanted(problem), problem.sample.design.terms
    solve = partial(solvers.solve_glm, problem)
    if differ is not None:
        columns = [at for name in dict.fromkeys(differ) for at in terms[name].columns]
        solve = partial(solvers.solve_shared, problem, [0, *columns])
    fit = solve_with_shrinkage(problem, partial(solve, extra_queries=measuring))
    unshrunk = fit if wants_intervals else None
    if unshrunk and fit.shrinkage and problem.penalty_weight.any():
        unshrunk = _unshrunk(problem, partial(solve, start=fit) if differ is None else solve)
    if unshrunk is None:
        return fit, None
    sandwich = Sandwich(problem, problem.at(unshrunk.shifts).mean)
    return fit, sandwich.intervals(unshrunk, problem.ask(sandwich.queries()))


def _group_queries(problem: Problem, reference: Floats, means: Floats) -> list[Query]:
    """Ask for the sums behind the group measures."""
    family, unawareness = problem.family, problem.origin.mean
    if problem.sample.base_price:
        base = problem.pooled.offset
        unawareness = family.mean(base)
        means = family.mean(family.predictor(means) - problem.origin.predictor + base)
    totals = group_query(problem.loss.response, problem.weights, unawareness, reference @ means)
    return [totals, Product(problem.weights[None, :, None])]


def _unshrunk(problem: Problem, solve: Solver) -> Solution | None:
    try:
        return solve(0.0, problem.least_eigenvalue)
    except NoMinimum as failure:
        assert failure.group is not None  # only the one-shot protocol cannot tell
        warn(
            "There are no intervals: they belong to the unshrunk fit, which has no minimum for "
            f"group {problem.cohort.groups[failure.group]!r}. The prices rest on shrinkage. "
            "Merge rare levels, or use fewer columns."
        )
        return None


def _intervals_wanted(problem: Problem) -> bool:
    requested = problem.sample.settings.intervals
    wanted = not problem.sums.encrypted if requested is None else requested
    coefficients = problem.n_groups * problem.design.shape[1]
    if wanted and (
        problem.n_groups > MAX_INTERVAL_GROUPS or coefficients > MAX_INTERVAL_COEFFICIENTS
    ):
        warn(
            f"There are no intervals: the model has {problem.n_groups} groups and "
            f"{coefficients:,} coefficients, and intervals take up to {MAX_INTERVAL_GROUPS} and "
            f"{MAX_INTERVAL_COEFFICIENTS:,}. Merge levels or groups to get them."
        )
        return False
    return wanted


class Sandwich:
    """The covariance of the unshrunk fit and of the group shares, from weighted sums.

    Its middle needs sums under w[i, k] w[i, l]. A weight takes only the values C1 and C2, so that
    product is linear in the weights, and sums under single weights are enough. All rows of a person
    share one reported group, so the scores are added up by person first.
    """

    def __init__(self, problem: Problem, means: Floats) -> None:
        self._problem, persons = problem, problem.sample.persons
        self._slopes = problem.loss.slopes(means)  # [group, row with weight]
        self._sizes = problem.cohort.matched.astype(float)  # the rows of each valid row's person
        self.persons = None if persons is None else persons[problem.active]
        if persons is not None:
            self._sizes *= np.bincount(persons)[persons]
            own, columns = persons[problem.active], problem.design.T
            self._scores: list[Floats] = [  # by group, as [person, column]
                np.array([np.bincount(own, slope * x) for x in columns], dtype=float).T
                for slope in self._slopes
            ]

    def queries(self) -> Iterator[Query]:
        yield Total(self._sizes[None, :, None])
        yield Product((self._sizes[self._problem.active] * self._slopes).T[None])
        for other, slope in enumerate(self._slopes):
            if self.persons is None:
                yield Gram((self._slopes * slope)[:, :, None])
            else:
                scores = with_zero_columns(self._scores[other][self.persons], self._problem.width)
                yield Product(self._slopes[:, :, None] * scores)

    def intervals(self, fit: Solution, answers: list[Floats]) -> Intervals:
        """The covariance is of every group's coefficients in turn, and then of the shares."""
        problem, (sizes, crossed, *squares) = self._problem, answers
        count, width, groups = problem.n_groups, len(problem.names), range(problem.n_groups)
        # A person's vector z holds each group's score, and then the person's size for each group.
        # `plain` is Σ z zᵀ. In `weighted`, each row of it is under its own group's weights.
        owners = np.append(np.repeat(groups, width), groups)
        if self.persons is None:
            blocks = [[squares[j][k, 0] for j in groups] for k in groups]
            scores = [[gram(problem.design, a * b) for b in self._slopes] for a in self._slopes]
        else:
            blocks = [[squares[j][k, :width].T for j in groups] for k in groups]
            scores = [[a.T @ b for b in self._scores] for a in self._scores]
        mixed = crossed.reshape(count, -1)  # Σ w_k size · scores
        unweighted = np.tile(mixed.sum(axis=0), (count, 1))  # a row's weights add up to 1
        own = np.tile(crossed[groups, groups].reshape(-1, 1), count)
        weighted = np.block([[np.block(blocks), own], [mixed, np.tile(sizes, count)]])
        total = np.full((count, count), self._sizes.sum())
        plain = np.block([[np.block(scores), unweighted.T], [unweighted, total]])

        # w_k w_l = C2 (w_k + w_l) − C2², and for k = l add (C1 − C2) (w_k − C2).
        c1, c2 = problem.cohort.mechanism.weight_values
        middle = c2 * (weighted + weighted.T) - c2**2 * plain
        middle += (owners[:, None] == owners) * (c1 - c2) * (weighted - c2 * plain)
        # A share's score is the weight less that share.
        shares = np.append(np.zeros(count * width), problem.cohort.shares)
        moved = np.outer(weighted[:, -1] - shares * plain[-1, -1] / 2, shares)
        middle -= moved + moved.T

        each = fit.hessians
        inverse: Any = fit.inverse_hessian if each is None else block_diag(*np.linalg.inv(each))
        basis = np.kron(np.eye(count), problem.basis)
        bread = block_diag(-basis @ inverse, np.eye(count) / problem.cohort.matched.sum())
        covariance = bread @ middle @ bread.T
        if problem.sample.settings.reference is not None:  # a given P* has no error
            covariance[-count:] = 0
        lower = covariance[np.tril_indices(len(covariance))].tolist()
        return Intervals(_stored(problem, fit.shifts), lower, self.persons is not None)
