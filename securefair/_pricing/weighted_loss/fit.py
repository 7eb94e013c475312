"""Linear and GLM group models, from the choice of a solver to intervals and group measures."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from securefair._base.arrays import Floats, Ints, gram
from securefair._base.errors import InputError, setting, warn
from securefair._pricing.model import (
    Coefficients,
    GroupFit,
    GroupMeasures,
    Intervals,
    find_proxies,
    group_query,
    measure_groups,
)
from securefair._pricing.sample import Sample
from securefair._pricing.settings import FitSettings, differing_terms
from securefair._pricing.weighted_loss.problem import (
    NoMinimum,
    Problem,
    Solution,
    Solver,
    least_eigenvalue,
    set_up,
    solve_with_shrinkage,
)
from securefair._pricing.weighted_loss.solvers import (
    LinearSolver,
    free_shifts,
    moment_queries,
    solve_glm,
    solve_moments,
    solve_shared,
)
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

    def __init__(self, sample: Sample, settings: FitSettings) -> None:
        differing_terms(settings, sample.design)  # refuses unknown terms
        self.sample, self._settings = sample, settings

    def encrypted_route(self) -> Route:
        """Choose the protocol. Refuse one that cannot work, before the TTP is contacted."""
        sample, settings = self.sample, self._settings
        route = choose_protocol(
            settings.protocol, linear=settings.family.linear, columns=sample.width
        )
        if route[0] != "one-shot" or not (sample.penalty.any() or settings.differ is not None):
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

    def fit(self, sums: Sums, route: Route, reference_of: Callable[[], Floats]) -> GroupFit:
        """Fit the group models. `reference_of` returns the reference distribution."""
        refuse_several_attributes(sums.cohort)
        self.sample = self.sample.only(sums.cohort.matched, self._settings)
        return self._fit_labelled(sums, route, reference_of())

    def _fit_labelled(self, sums: Sums, route: Route, reference: Floats) -> GroupFit:
        return fit_regression(self.sample, self._settings, sums, route, reference)


def refuse_several_attributes(cohort: Cohort) -> None:
    """Raise `InputError` if the cohort crosses several attributes."""
    if cohort.attributes:
        raise one_attribute_only()


def one_attribute_only() -> InputError:
    """Return the refusal of a protocol or an estimator that takes one attribute."""
    return InputError(
        f"Several attributes need a GLM with {setting('shrinkage', 'auto')}, and cannot use "
        "the one-shot protocol. Drop those settings, or fit one attribute."
    )


def fit_regression(
    sample: Sample, settings: FitSettings, sums: Sums, route: Route, reference: Floats
) -> GroupFit:
    """Fit each group's coefficients on the design's columns."""
    differ = differing_terms(settings, sample.design)
    problem = set_up(sample, settings.family, sums)
    last = _FinalSums(problem, sample, settings, reference)

    if differ is None and settings.family.linear:
        solver = LinearSolver(problem)
        solve = solver.descend if route[0] == "one-shot" else solver.solve
        solution, shrinkage = solve_with_shrinkage(problem, solve, settings.shrinkage)
        measures, intervals = last.after_linear(solution, solver.known_moments)
    else:
        search = partial(solve_glm, problem)
        if differ is not None:
            terms = [sample.design.terms[name].columns for name in dict.fromkeys(differ)]
            free = free_shifts(problem, [0, *itertools.chain(*terms)])
            search = partial(solve_shared, problem, free)
        shrunk = partial(search, extra_queries=last.group_queries)
        solution, shrinkage = solve_with_shrinkage(problem, shrunk, settings.shrinkage)
        unshrunk = partial(search, start=solution) if differ is None else search
        measures, intervals = last.after_search(solution, shrinkage, unshrunk)

    predictor = Coefficients(
        (problem.pooled_coefficients - last.refitted).tolist(),
        (problem.coefficients(solution.shifts) - last.refitted).tolist(),
    )
    certificates = None if solution.certificates is None else solution.certificates.tolist()
    return GroupFit(problem.family, predictor, shrinkage, *route, measures, intervals, certificates)


class _FinalSums:
    """Asks for the sums behind the group measures and the intervals, in few exchanges."""

    def __init__(
        self, problem: Problem, sample: Sample, settings: FitSettings, reference: Floats
    ) -> None:
        self._problem, self._sample, self._reference = problem, sample, reference
        self._estimated_reference = settings.reference is None
        self._wanted = _intervals_wanted(problem, settings.intervals)
        self._persons = sample.persons() if self._wanted else None
        # A base price stands in for the pooled fit, and only the groups' shifts from it are kept.
        self.refitted = problem.pooled_coefficients * sample.base_price

    def group_queries(self, means: Floats) -> list[Query]:
        problem = self._problem
        family, unawareness = problem.family, problem.pooled_mean
        if self._sample.base_price:
            base = self._sample.offset[problem.active]
            unawareness = family.mean(base)
            means = family.mean(family.predictor(means) - problem.pooled + base)
        price = self._reference @ means
        return [
            group_query(problem.response, problem.weights, unawareness, price),
            Product(problem.weights[None, :, None]),
        ]

    def after_linear(
        self, solution: Solution, moments: list[Floats] | None
    ) -> tuple[GroupMeasures | None, Intervals | None]:
        """Use one exchange, by taking the sandwich's residuals from the shrunk fit."""
        problem = self._problem
        if moments is None and not self._wanted:  # a one-shot fit stays at two exchanges
            return None, None
        means = problem.means(solution.shifts)
        queries = self.group_queries(means) + (moment_queries(problem) if moments is None else [])
        if not self._wanted:
            return self._group_measures(problem.ask(queries)), None
        sandwich = Sandwich(problem, means, self._persons)
        asked = itertools.chain(map(problem.padded_query, queries), sandwich.queries())
        answers = problem.ask_together(asked)
        no_penalty = np.zeros((problem.design.shape[1],) * 2)
        try:
            unshrunk = solve_moments(
                problem, moments or answers[2:4], no_penalty, least_eigenvalue(problem)
            )
        except NoMinimum as failure:
            self._warn_without_intervals(failure)
            return self._group_measures(answers), None
        intervals = self._intervals(unshrunk, sandwich, answers[len(queries) :])
        return self._group_measures(answers), intervals

    def after_search(
        self, fit: Solution, shrinkage: float, solve: Solver
    ) -> tuple[GroupMeasures, Intervals | None]:
        problem = self._problem
        assert fit.extras is not None
        group_measures = self._group_measures(fit.extras)
        if not self._wanted:
            return group_measures, None
        if shrinkage and problem.penalty_weight.any():
            try:
                fit = solve(0.0, least_eigenvalue(problem))
            except NoMinimum as failure:
                self._warn_without_intervals(failure)
                return group_measures, None
        sandwich = Sandwich(problem, problem.means(fit.shifts), self._persons)
        answers = problem.ask_together(sandwich.queries())
        return group_measures, self._intervals(fit, sandwich, answers)

    def _group_measures(self, answers: list[Floats]) -> GroupMeasures:
        problem, sample = self._problem, self._sample
        column_sums = np.linalg.solve(problem.whitened.basis.T, answers[1][:, 0].T).T.astype(float)
        noise = problem.sums.cohort.mechanism
        proxies = find_proxies(sample.design, sample.matrix, sample.weights, column_sums, noise)
        return measure_groups(answers[0], proxies)

    def _intervals(
        self, unshrunk: Solution, sandwich: "Sandwich", answers: list[Floats]
    ) -> Intervals:
        covariance = sandwich.covariance(answers, unshrunk.inverse())
        if not self._estimated_reference:
            covariance[-self._problem.n_groups :] = 0
        return Intervals(
            coefficients=(self._problem.coefficients(unshrunk.shifts) - self.refitted).tolist(),
            covariance=covariance[np.tril_indices(len(covariance))].tolist(),
            clustered=self._persons is not None,
        )

    def _warn_without_intervals(self, failure: NoMinimum) -> None:
        assert failure.group is not None  # only the one-shot protocol cannot tell
        warn(
            "There are no intervals: they belong to the unshrunk fit, which has no minimum for "
            f"group {self._problem.sums.cohort.groups[failure.group]!r}. The prices rest on "
            "shrinkage. Merge rare levels, or use fewer columns."
        )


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


# The sandwich covariance of the unshrunk fit and of the group shares, from weighted sums.
#
# Its middle needs sums under w[i, k] w[i, l]. A weight takes only the values C1 and C2, so that
# product is linear in the weights, and sums under single weights are enough. All rows of a person
# share one reported group, so the scores are added up by person first.


class Sandwich:
    """Makes the queries for the scores' covariance at given means, and reads their answers."""

    def __init__(self, problem: Problem, means: Floats, persons: Ints | None) -> None:
        """`persons` numbers the valid rows' persons from 0; it is None if nobody repeats."""
        self._problem = problem
        slopes = problem.family.gradient(means, problem.response, problem.exposure)
        self._slopes = problem.weights * slopes  # [group, row with weight]
        self._design = problem.design
        self._valid_sizes = problem.sums.cohort.matched.astype(float)  # rows of the row's person
        self._persons = None if persons is None else persons[problem.active]
        if persons is not None:
            self._valid_sizes *= np.bincount(persons)[persons]
            self._scores = np.array([self._by_person(persons, slope) for slope in self._slopes])

    def _by_person(self, persons: Ints, slope: Floats) -> Floats:
        with_weight = persons[self._problem.active]
        return np.column_stack([np.bincount(with_weight, slope * x) for x in self._design.T])

    def queries(self) -> Iterator[Query]:
        """Yield queries over all valid rows."""
        padded = self._problem.padded_query
        yield Total(self._valid_sizes[None, :, None])
        yield padded(Product((self._valid_sizes[self._problem.active] * self._slopes).T[None]))
        for other, slope in enumerate(self._slopes):
            if self._persons is None:
                yield padded(Gram((self._slopes * slope)[:, :, None]))
            else:
                scores = self._problem.widened(self._scores[other][self._persons])
                yield padded(Product(self._slopes[:, :, None] * scores))

    def covariance(self, answers: list[Floats], inverse_hessian: Floats) -> Floats:
        """Return the covariance of every group's coefficients in turn, and then of the shares."""
        problem = self._problem
        groups = range(problem.n_groups)
        sizes, crossed, *squares = answers
        upper = {(k, j): self._scores_block(squares, k, j) for k in groups for j in groups[k:]}
        scores = np.block(
            [[upper[k, j] if k <= j else upper[j, k].T for j in groups] for k in groups]
        )
        mixed = np.block([[self._mixed_block(crossed, k, j) for j in groups] for k in groups])
        shares = np.array([[self._shares_entry(sizes[:, 0], k, j) for j in groups] for k in groups])
        middle = np.block([[scores, mixed], [mixed.T, shares]])

        bread = np.eye(len(middle)) / problem.sums.cohort.matched.sum()
        basis = np.kron(np.eye(len(groups)), problem.whitened.basis)
        bread[: len(basis), : len(basis)] = -basis @ inverse_hessian
        return bread @ middle @ bread.T

    def _both(self, same: bool, first: Floats, second: Floats, plain: Floats | float) -> Floats:
        """Return Σ w_k w_l a from Σ w_k a, Σ w_l a and Σ a."""
        own, other = self._problem.weight_values
        if same:
            return (own + other) * first - own * other * plain
        return other * (first + second) - other**2 * plain

    def _scores_block(self, squares: list[Floats], k: int, j: int) -> Floats:
        if self._persons is None:
            first, second = squares[j][k, 0], squares[k][j, 0]
            plain = gram(self._design, self._slopes[k] * self._slopes[j])
        else:
            own = self._design.shape[1]
            first, second = squares[j][k, :own].T, squares[k][j, :own]
            plain = self._scores[k].T @ self._scores[j]
        return self._both(k == j, first, second, plain)

    def _mixed_block(self, crossed: Floats, k: int, j: int) -> Floats:
        """Return the sum of group k's score times the deviation of w_j from its mean."""
        plain = crossed[:, k].sum(axis=0)  # a row's weights add up to 1
        both = self._both(k == j, crossed[k, k], crossed[j, k], plain)
        return (both - self._problem.sums.cohort.shares[j] * crossed[k, k])[:, None]

    def _shares_entry(self, sizes: Floats, k: int, j: int) -> Floats:
        shares, plain = self._problem.sums.cohort.shares, self._valid_sizes.sum()
        both = self._both(k == j, sizes[k], sizes[j], plain)
        return both - shares[k] * sizes[j] - shares[j] * sizes[k] + shares[k] * shares[j] * plain
