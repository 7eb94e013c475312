"""Minimising the weighted loss: in one exchange if it is quadratic, and otherwise by steps.

A waiting job replays these steps, so the questions and their order must stay as they are.
"""

from collections.abc import Callable, Sequence

import numpy as np

from securefair._base.arrays import Floats, gram, inverse_root
from securefair._base.progress import tracked
from securefair._pricing.weighted_loss.problem import NoMinimum, Penalty, Point, Problem, Solution
from securefair.core._sums.contract import Gram, Product, Query, Total
from securefair.core._sums.padding import widened, with_zero_rows

# Makes queries from the groups' fitted means, to be answered along with the last Hessian.
ExtraQueries = Callable[[Floats], list[Query]]


def moment_queries(problem: Problem) -> list[Query]:
    """Ask for a linear model's normal equations, in the residual of the pooled fit."""
    scores = -problem.loss.slopes(problem.origin.mean)
    return [Gram(problem.weights[None, :, None]), Product(scores[None, :, None])]


def solve_linear(
    problem: Problem, moments: list[Floats], shrinkage: float, least: float
) -> Solution:
    """Solve the normal equations that `moment_queries` asked for."""
    origin, found = problem.origin, []
    for k, ((products,), (scores,)) in enumerate(zip(*moments, strict=True)):
        penalty = Penalty(problem, shrinkage, k)
        hessian = products + penalty.hessian(origin)
        eigenvalue = penalty.check_minimum(origin, hessian, least)
        shift = np.linalg.solve(hessian, scores - penalty.gradient(origin))
        found.append((shift, hessian, eigenvalue))
    shifts, hessians, eigenvalues = map(np.array, zip(*found, strict=True))
    return Solution(shifts, hessians, eigenvalues)


def solve_one_shot(problem: Problem, shrinkage: float, least: float) -> Solution:
    """Have the TTP solve a linear model. Its certificate stands in for `least`."""
    roots = np.sqrt(problem.weights)
    penalty = shrinkage * gram(problem.design, problem.weights * problem.penalty_weight)
    design, penalty = widened(problem.design * roots[:, None], penalty, problem.width)
    response = (problem.loss.response - problem.origin.mean) * roots
    design, response = (with_zero_rows(each, problem.active) for each in (design, response))
    descent = problem.sums.descend(design, response, penalty)
    if not descent.converged.all():
        raise NoMinimum(int(descent.at_fault.argmax()) if descent.at_fault.any() else None)
    shifts = descent.coefficients[:, : len(problem.names)]
    return Solution(shifts, certificates=descent.certificates.tolist())


# GLM group models: damped quasi-Newton steps from the pooled fit, all groups in each exchange.
#
# A Hessian costs the TTP as much as many gradients. So the steps use an approximation that the
# insurer can form alone: each weight is replaced by an estimate of P(group | x), and BFGS corrects
# the result. The exact Hessian is asked for at the end, and when the approximation fails.

_MAX_STEPS = 80
_MAX_INEXACT_STEPS = 10  # in a row
_MAX_INDEFINITE = 4  # exact Hessians in a row
# Distances, as the largest change in any row's linear predictor.
_RUNAWAY = 25.0  # from the pooled fit, beyond that fit's own range
_LONGEST = 2.0  # of one step
_STALE = 0.3  # from where the approximation was formed
_SAFE = 1e-3  # a step too short to overshoot, which needs no check of the loss
_NEAR = 5e-4  # after such a step, the exact Hessian is worth its cost
_FINAL = 1e-4  # the last step is Newton's, so it squares this error
_FLAT = 1e-7  # of the pooled information: below it, the data does not determine a coefficient


def solve_glm(
    problem: Problem,
    shrinkage: float,
    least: float,
    *,
    start: Solution | None = None,
    extra_queries: ExtraQueries = lambda means: [],
) -> Solution:
    """Find each group's local minimum near `start`, or near the pooled fit."""
    searches = [_Search(Penalty(problem, shrinkage, k), start) for k in range(problem.n_groups)]
    loss, exact, inexact_steps = problem.loss, False, 0
    for step in tracked("Fitting the group models", range(_MAX_STEPS)):
        near = all(search.size < _NEAR for search in searches)
        stalled = inexact_steps >= _MAX_INEXACT_STEPS or any(s.needs_exact for s in searches)
        exact = near or stalled or (exact and not problem.sums.encrypted)
        inexact_steps = 0 if exact else inexact_steps + 1

        means = np.array([search.trial.mean for search in searches])
        queries: dict[str, Query] = {"gradient": Product(loss.slopes(means)[:, :, None])}
        if any(_SAFE < search.size < np.inf for search in searches):
            queries["rise"] = _rise_query(problem, [s.point for s in searches], means)
        if exact:
            queries["hessian"] = Gram(loss.curvatures(means)[:, :, None])
        if step == 0 and start is None:
            queries["membership"] = Product(loss.information(means[0])[None, :, None])
        answers = problem.ask([*queries.values(), *(extra_queries(means) if near else [])])
        for k, search in enumerate(searches):
            search.take(**{name: answers[at][k, 0] for at, name in enumerate(queries)})

        if near and all(search.exact and search.size < _FINAL for search in searches):
            return Solution(
                np.array([search.trial.shift for search in searches]),
                np.array([search.hessian for search in searches]),
                np.array([s.penalty.check_minimum(s.point, s.hessian, least) for s in searches]),
                extras=answers[len(queries) :],
            )
    slowest = max(searches, key=lambda search: search.size)
    raise NoMinimum(slowest.penalty.group, slowest.point.shift)


def _rise_query(problem: Problem, points: list[Point], means: Floats) -> Total:
    """Ask for differences in the loss: two large totals would cancel down to the cipher's noise."""
    before = np.array([point.mean for point in points])
    return Total((problem.loss.values(means) - problem.loss.values(before))[:, :, None])


class _Search:
    """One group's search. `point` is the best so far, and `trial` is the next to evaluate."""

    def __init__(self, penalty: Penalty, start: Solution | None) -> None:
        self.penalty, self._problem = penalty, penalty.problem
        self.point = self.trial = self._problem.origin
        self._gradient = self._step = np.zeros_like(self.point.shift)
        self._approximation = self.hessian = np.outer(self._step, self._step)
        self._membership: Floats | None = None
        self._staleness = self.size = np.inf  # `size` is that of the step to `trial`
        self.exact = self.needs_exact = False  # `exact`: that step is by an exact Hessian
        self._indefinite = 0
        if start is not None and start.hessians is not None:
            self.hessian = start.hessians[penalty.group]
            self.point = self.trial = self._problem.at(start.shifts[penalty.group])

    def take(
        self,
        gradient: Floats,
        rise: Floats | None = None,
        hessian: Floats | None = None,
        membership: Floats | None = None,
    ) -> None:
        """Accept or reject the trial point, given its sums, and choose the next."""
        if membership is not None:
            # The pooled information is I, so these sums are a linear model of P(group | x).
            estimate = self._problem.design @ membership
            self._membership = np.clip(estimate, max(estimate.mean(), 0.01) / 10, 1)
        if rise is not None and self.size > _SAFE:
            promised = float(self._gradient @ self._step)
            total = float(rise) + self.penalty.rise(self.point, self.trial)
            if total > 1e-4 * promised:  # go to the low point of the parabola that fits
                self.exact = False
                self._propose(self._step * max(0.1, promised / (2 * (promised - total))))
                return
        self.point = self.trial
        gradient = gradient + self.penalty.gradient(self.point)
        self.exact, self.needs_exact = hessian is not None, False
        if hessian is None:
            self._update_hessian(gradient - self._gradient)
        else:
            self.hessian, self._membership = hessian + self.penalty.hessian(self.point), None
        self._gradient = gradient
        step, values, vectors = _downhill(self.hessian, gradient, _FLAT)
        self.needs_exact |= values[0] < _FLAT
        if self.exact:
            self._indefinite = self._indefinite + 1 if values[0] < _FLAT else 0
            if self._indefinite >= _MAX_INDEFINITE:
                raise NoMinimum(self.penalty.group, vectors[:, 0])
        self._propose(step)

    def _propose(self, step: Floats) -> None:
        """Shorten the step until it is not too long, and the family admits every mean."""
        problem, pooled = self._problem, self._problem.origin.predictor
        size = np.abs(problem.design @ step).max() / problem.unit
        length = 1.0 if size <= _LONGEST else _LONGEST / size
        while True:
            trial = problem.at(self.point.shift + length * step)
            if np.abs(trial.predictor - pooled).max() > _RUNAWAY * problem.unit + np.ptp(pooled):
                break
            if problem.family.admits(trial.mean).all():
                self._step, self.size, self.trial = length * step, length * size, trial
                return
            length, self.exact = length / 2, False
            if length * size < _NEAR:
                break
        raise NoMinimum(self.penalty.group, self.point.shift)

    def _update_hessian(self, gradient_change: Floats) -> None:
        step, drift = self._step, np.zeros_like(self.hessian)
        self._staleness += self.size
        if self._membership is not None and self._staleness > _STALE:
            rows = self._membership * self._problem.loss.curvatures(self.point.mean)
            drift = self.penalty.hessian(self.point, rows) - self._approximation
            self._approximation, self._staleness = self._approximation + drift, 0.0
        self.hessian = self.hessian + drift
        if _FINAL < self.size < np.inf:
            # The secant gives the curvature half-way along the step; carry it to the step's end.
            seen, expected = gradient_change + drift @ step / 2, self.hessian @ step
            self.needs_exact = bool(seen @ step <= 0 or expected @ step <= 0)
            if not self.needs_exact:
                self.hessian += np.outer(seen, seen) / (seen @ step)
                self.hessian -= np.outer(expected, expected) / (expected @ step)


def _downhill(hessian: Floats, gradient: Floats, least: float) -> tuple[Floats, Floats, Floats]:
    """Return Newton's step, and the Hessian's eigenvalues and eigenvectors.

    Taking the eigenvalues' sizes keeps the step downhill where the loss bends the wrong way.
    """
    values, vectors = np.linalg.eigh(hessian)
    return -vectors @ (gradient @ vectors / np.maximum(np.abs(values), least)), values, vectors


# Group models that share some coefficients: Newton's method on one vector for all groups.

_MAX_SHARED_STEPS = 60


def solve_shared(
    problem: Problem,
    differing: Sequence[int],
    shrinkage: float,
    least: float,
    extra_queries: ExtraQueries = lambda means: [],
) -> Solution:
    """Minimise the sum of the groups' objectives, where only these columns differ between them."""
    groups, width, loss = problem.n_groups, len(problem.names), problem.loss
    own = np.linalg.qr(np.linalg.inv(problem.basis)[:, differing])[0]
    contrasts = np.linalg.qr(np.ones((groups, 1)), mode="complete")[0]
    # An orthonormal basis of the shifts that are allowed, over [group, column].
    free = np.hstack([np.kron(contrasts[:, :1], np.eye(width)), np.kron(contrasts[:, 1:], own)])
    penalties = [Penalty(problem, shrinkage, k) for k in range(groups)]
    shifts = step = np.zeros((groups, width))
    points, size = [problem.origin] * groups, 0.0
    for _ in tracked("Fitting the group models", range(_MAX_SHARED_STEPS)):
        trials = [problem.at(shift) for shift in shifts + step]
        means = np.array([trial.mean for trial in trials])
        if not problem.family.admits(means).all():
            step, size = step / 2, size / 2
            continue
        queries = Product(loss.slopes(means)[..., None]), Gram(loss.curvatures(means)[..., None])
        gradients, hessians, rises, *extras = problem.ask(
            [*queries, _rise_query(problem, points, means), *extra_queries(means)]
        )
        if size > _SAFE and rises.sum() + sum(map(Penalty.rise, penalties, points, trials)) > 0:
            step, size = step / 3, size / 3
            continue
        shifts, points = shifts + step, trials
        gradients = gradients[:, 0] + list(map(Penalty.gradient, penalties, points))
        hessians = hessians[:, 0] + list(map(Penalty.hessian, penalties, points))
        hessian = free.T @ np.vstack(hessians @ free.reshape(groups, width, -1))
        move, values, _vectors = _downhill(hessian, gradients.ravel() @ free, least)
        step = (free @ move).reshape(groups, width)
        size = np.abs(step @ problem.design.T).max() / problem.unit
        runaway = np.abs(shifts @ problem.design.T).max() > _RUNAWAY * problem.unit
        if runaway or (size < _FINAL and values[0] < least):
            break
        if size < _FINAL:
            root = free @ inverse_root(hessian)
            return Solution(shifts + step, inverse_hessian=root @ root.T, extras=extras)
        if not problem.family.linear and size > _LONGEST:
            step, size = step * _LONGEST / size, _LONGEST
    worst = int(np.linalg.norm(shifts, axis=1).argmax())
    raise NoMinimum(worst, shifts[worst])
