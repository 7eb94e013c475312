"""Linear and GLM group models, from the choice of a solver to intervals and group measures."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from securefair._base.arrays import Floats, Ints, gram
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
    """Fit each group's coefficients on the design's columns."""
    differ = differing_terms(sample.settings, sample.design)
    fit = _Regression(sample, sums, reference)
    if differ is None and sample.settings.family.linear:
        solution, shrinkage = fit.linear(one_shot=route[0] == "one-shot")
    else:
        solution, shrinkage = fit.by_steps(differ)
    problem, measures = fit.problem, None
    if fit.group_sums is not None:
        totals, whitened = fit.group_sums
        columns = np.linalg.solve(problem.basis.T, whitened[:, 0].T).T.astype(float)
        noise = sums.cohort.mechanism
        proxies = find_proxies(sample.design, sample.matrix, sample.weights, columns, noise)
        measures = measure_groups(totals, proxies)
    predictor = Coefficients(*map(fit.coefficients, (problem.origin.shift, solution.shifts)))
    certificates = None if solution.certificates is None else solution.certificates.tolist()
    return GroupFit(
        problem.family, predictor, shrinkage, *route, measures, fit.intervals, certificates
    )


class _Regression:
    """Solves, and gets the sums behind the group measures and the intervals in few exchanges."""

    def __init__(self, sample: Sample, sums: Sums, reference: Floats) -> None:
        settings = sample.settings
        self._sample, self._settings, self._reference = sample, settings, reference
        self.problem = Problem(sample, settings.family, sums)
        self._wants_intervals = _intervals_wanted(self.problem, settings.intervals)
        self.group_sums: list[Floats] | None = None  # the answers to `_group_queries`
        self.intervals: Intervals | None = None

    def coefficients(self, shifts: Floats) -> Any:
        """Return them as lists. A base price stands in for the pooled fit, so that is left out."""
        refitted = self.problem.pooled.coefficients * self._sample.base_price
        return (self.problem.coefficients(shifts) - refitted).tolist()

    def linear(self, *, one_shot: bool) -> tuple[Solution, float]:
        """Solve, and ask once more. For that, the sandwich takes the shrunk fit's residuals."""
        problem, normal = self.problem, solvers.moment_queries(self.problem)
        solve = partial(solvers.solve_one_shot, problem)
        if not one_shot:
            solve = partial(solvers.solve_linear, problem, problem.ask(normal))
        solution, shrinkage = solve_with_shrinkage(problem, solve, self._settings.shrinkage)
        means = problem.at(solution.shifts).mean
        if not self._wants_intervals:
            if not one_shot:  # which stays at two exchanges
                self.group_sums = problem.ask(self._group_queries(means))
            return solution, shrinkage
        sandwich = Sandwich(problem, means, self._sample.persons)
        queries = self._group_queries(means) + normal * one_shot
        answers = problem.ask(itertools.chain(queries, sandwich.queries()))
        self.group_sums = answers[:2]
        if one_shot:
            solve = partial(solvers.solve_linear, problem, answers[2:4])
        if unshrunk := self._unshrunk(solve):
            self.intervals = self._intervals(unshrunk, sandwich, answers[len(queries) :])
        return solution, shrinkage

    def by_steps(self, differ: Sequence[str] | None) -> tuple[Solution, float]:
        """Solve a GLM, or any model in which only some terms differ."""
        problem, terms = self.problem, self._sample.design.terms
        solve = partial(solvers.solve_glm, problem)
        if differ is not None:
            columns = [at for name in dict.fromkeys(differ) for at in terms[name].columns]
            solve = partial(solvers.solve_shared, problem, [0, *columns])
        measuring = partial(solve, extra_queries=self._group_queries)
        solution, shrinkage = solve_with_shrinkage(problem, measuring, self._settings.shrinkage)
        self.group_sums = solution.extras
        unshrunk = solution if self._wants_intervals else None
        if unshrunk and shrinkage and problem.penalty_weight.any():
            unshrunk = self._unshrunk(partial(solve, start=solution) if differ is None else solve)
        if unshrunk:
            sandwich = Sandwich(problem, problem.at(unshrunk.shifts).mean, self._sample.persons)
            self.intervals = self._intervals(unshrunk, sandwich, problem.ask(sandwich.queries()))
        return solution, shrinkage

    def _group_queries(self, means: Floats) -> list[Query]:
        problem = self.problem
        family, unawareness = problem.family, problem.origin.mean
        if self._sample.base_price:
            base = problem.pooled.offset
            unawareness = family.mean(base)
            means = family.mean(family.predictor(means) - problem.origin.predictor + base)
        prices = unawareness, self._reference @ means
        totals = group_query(problem.loss.response, problem.weights, *prices)
        return [totals, Product(problem.weights[None, :, None])]

    def _unshrunk(self, solve: Solver) -> Solution | None:
        try:
            return solve(0.0, self.problem.least_eigenvalue)
        except NoMinimum as failure:
            assert failure.group is not None  # only the one-shot protocol cannot tell
            warn(
                "There are no intervals: they belong to the unshrunk fit, which has no minimum for "
                f"group {self.problem.cohort.groups[failure.group]!r}. The prices rest on "
                "shrinkage. Merge rare levels, or use fewer columns."
            )
            return None

    def _intervals(self, fit: Solution, sandwich: "Sandwich", answers: list[Floats]) -> Intervals:
        covariance = sandwich.covariance(answers, fit)
        if self._settings.reference is not None:  # a given P* has no error
            covariance[-self.problem.n_groups :] = 0
        lower = covariance[np.tril_indices(len(covariance))].tolist()
        return Intervals(self.coefficients(fit.shifts), lower, sandwich.persons is not None)


def _intervals_wanted(problem: Problem, requested: bool | None) -> bool:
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

    def __init__(self, problem: Problem, means: Floats, persons: Ints | None) -> None:
        """`persons` numbers the valid rows' persons from 0; it is None if nobody repeats."""
        self._problem = problem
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

    def covariance(self, answers: list[Floats], fit: Solution) -> Floats:
        """Return the covariance of every group's coefficients in turn, and then of the shares."""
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
        return bread @ middle @ bread.T
