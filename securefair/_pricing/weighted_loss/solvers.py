"""Minimising the weighted loss: in one exchange if it is quadratic, and otherwise by steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from securefair._base.arrays import Floats, gram, inverse_root
from securefair._base.progress import task
from securefair._pricing.weighted_loss.problem import (
    NoMinimum,
    Problem,
    Solution,
    smallest_eigenvalue,
)
from securefair.core._sums.contract import SMALLEST_EIGENVALUE, Gram, Product, Query, Total
from securefair.core._sums.padding import widened

# Linear group models, whose loss is quadratic: one exchange solves them.


def moment_queries(problem: Problem) -> list[Query]:
    """Ask for each group's normal equations, in the residual of the pooled fit."""
    scores = problem.weights * (problem.response - problem.pooled)
    return [Gram(problem.weights[None, :, None]), Product(scores[None, :, None])]


def solve_moments(
    problem: Problem, moments: list[Floats], penalty: Floats, least: float
) -> Solution:
    """Solve the normal equations that `moment_queries` asked for."""
    hessians, targets = moments[0][:, 0] + penalty, moments[1][:, 0]
    if problem.ridge.any():
        shares = np.array([problem.ridge_share(k) for k in range(problem.n_groups)])
        hessians = hessians + shares[:, None, None] * problem.ridge_hessian
        targets = targets - np.outer(shares, problem.ridge_gradient(np.zeros(len(penalty))))
    bound = problem.weight_values[0] * np.eye(len(penalty)) + penalty
    eigenvalues = np.array(
        [smallest_eigenvalue(k, hessian, bound, least) for k, hessian in enumerate(hessians)]
    )
    shifts = np.array([np.linalg.solve(*system) for system in zip(hessians, targets, strict=True)])
    return Solution(shifts, eigenvalues, hessians)


class LinearSolver:
    """Solves at any shrinkage from sums that are asked for once."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._penalty = gram(problem.design, problem.weights * problem.penalty_weight)
        self.known_moments: list[Floats] | None = None

    def solve(self, shrinkage: float, least: float) -> Solution:
        """Solve here, from the groups' Gram matrices."""
        if self.known_moments is None:
            self.known_moments = self._problem.ask(moment_queries(self._problem))
        return solve_moments(self._problem, self.known_moments, shrinkage * self._penalty, least)

    def descend(self, shrinkage: float, least: float) -> Solution:
        """Have the TTP solve, by the one-shot protocol. Its certificate stands in for `least`."""
        problem = self._problem
        roots = np.sqrt(problem.weights)
        design, penalty = widened(
            problem.design * roots[:, None], shrinkage * self._penalty, problem.width
        )
        response = (problem.response - problem.pooled) * roots
        descent = problem.sums.descend(problem.padded(design), problem.padded(response), penalty)
        if not descent.converged.all():
            raise NoMinimum(int(descent.at_fault.argmax()) if descent.at_fault.any() else None)
        shifts = descent.coefficients[:, : len(problem.names)]
        return Solution(shifts, certificates=descent.certificates)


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

ExtraQueries = Callable[[Floats], list[Query]]


def solve_glm(
    problem: Problem,
    shrinkage: float,
    least: float,
    *,
    start: Solution | None = None,
    extra_queries: ExtraQueries | None = None,
) -> Solution:
    """Find each group's local minimum near `start`, or near the pooled fit.

    `extra_queries` makes queries from the fitted means, to be answered along with the last Hessian.
    """
    searches = [_Search(problem, shrinkage, k, start) for k in range(problem.n_groups)]
    exact, inexact_steps = False, 0
    with task("Fitting the group models") as advance:
        for _ in range(_MAX_STEPS):
            near = all(search.size < _NEAR for search in searches)
            stalled = inexact_steps >= _MAX_INEXACT_STEPS or any(s.needs_exact for s in searches)
            exact = near or stalled or (exact and not problem.sums.encrypted)
            inexact_steps = 0 if exact else inexact_steps + 1
            extras = _exchange(problem, searches, exact, extra_queries if near else None)
            advance()
            if near and all(search.settled for search in searches):
                return Solution(
                    shifts=np.array([search.trial.shift for search in searches]),
                    smallest_eigenvalue=np.array(
                        [search.smallest_eigenvalue(least) for search in searches]
                    ),
                    hessians=np.array([search.hessian for search in searches]),
                    extras=extras,
                )
    slowest = max(searches, key=lambda search: search.size)
    raise NoMinimum(slowest.group, slowest.point.shift)


def _exchange(
    problem: Problem, searches: list["_Search"], exact: bool, extra_queries: ExtraQueries | None
) -> list[Floats]:
    """Evaluate every group's trial point, and choose the next. Return the extra answers."""
    family, weights = problem.family, problem.weights
    means = np.array([search.trial.mean for search in searches])
    slopes = family.gradient(means, problem.response, problem.exposure)
    queries: dict[str, Query] = {"gradient": Product((weights * slopes)[:, :, None])}
    if any(_SAFE < search.size < np.inf for search in searches):
        # Differences, since two large totals would cancel down to the cipher's noise.
        rises = np.array([search.rises() for search in searches])
        queries["rise"] = Total((weights * rises)[:, :, None])
    if exact:
        curvatures = family.curvature(means, problem.response, problem.exposure)
        queries["hessian"] = Gram((weights * curvatures)[:, :, None])
    if not searches[0].hessian.any():
        working = weights * family.information(problem.pooled_mean, problem.exposure)
        queries["membership"] = Product(working[None, :, None])
    answers = problem.ask([*queries.values(), *(extra_queries(means) if extra_queries else [])])
    for k, search in enumerate(searches):
        search.take(**{name: answer[k, 0] for name, answer in zip(queries, answers, strict=False)})
    return answers[len(queries) :]


@dataclass(frozen=True)
class _Point:
    problem: Problem
    shift: Floats
    predictor: Floats
    mean: Floats

    @cached_property
    def losses(self) -> Floats:
        return self.problem.family.loss(self.mean, self.problem.response, self.problem.exposure)

    @cached_property
    def penalties(self) -> Floats:
        return self.problem.family.loss(self.mean, self.problem.pooled_mean, self.problem.exposure)


class _Search:
    """One group's search. `point` is the best so far, and `trial` is the next to evaluate."""

    def __init__(
        self, problem: Problem, shrinkage: float, group: int, start: Solution | None
    ) -> None:
        self.group = group
        self._problem = problem
        self._shrinkage = shrinkage if problem.penalty_weight.any() else 0.0
        self._penalty_weight = shrinkage * problem.penalty_weight * problem.weights
        self._ridge = problem.ridge_share(group)
        self._reach = _RUNAWAY * problem.unit + np.ptp(problem.pooled)
        self._membership: Floats | None = None
        self._gradient = self._step = np.zeros(problem.design.shape[1])
        self._approximation = self.hessian = np.outer(self._step, self._step)
        self._staleness = self.size = np.inf  # `size` is that of the step to `trial`
        self._indefinite = 0
        self._exact = self.needs_exact = False
        self.point = self.trial = _Point(problem, self._step, problem.pooled, problem.pooled_mean)
        if start is not None and start.hessians is not None:
            self.hessian, shift = start.hessians[group], start.shifts[group]
            self.point = self.trial = self._moved(shift, problem.design @ shift)

    @property
    def settled(self) -> bool:
        """Whether `trial` is a short step away, by an exact Hessian."""
        return self._exact and self.size < _FINAL

    def rises(self) -> Floats:
        """Return how much each row's loss is higher at `trial` than at `point`."""
        return self.trial.losses - self.point.losses

    def take(
        self,
        gradient: Floats,
        rise: Floats | None = None,
        hessian: Floats | None = None,
        membership: Floats | None = None,
    ) -> None:
        """Accept or reject the trial point, given its sums, and choose the next."""
        problem = self._problem
        if membership is not None:
            # The pooled information is I, so these sums are a linear model of P(group | x).
            estimate = problem.design @ membership
            self._membership = np.clip(estimate, max(estimate.mean(), 0.01) / 10, 1)
        if rise is not None and self.size > _SAFE:
            promised = float(self._gradient @ self._step)
            total = float(rise)
            if self._shrinkage:
                total += float(self._penalty_weight @ (self.trial.penalties - self.point.penalties))
            halfway = problem.ridge_gradient(self.point.shift + self._step / 2)
            total += self._ridge * float(halfway @ self._step)
            if total > 1e-4 * promised:  # go to the low point of the parabola that fits
                self._exact = False
                self._propose(self._step * max(0.1, promised / (2 * (promised - total))))
                return
        self.point = self.trial
        if self._shrinkage:
            slopes = problem.family.gradient(self.point.mean, problem.pooled_mean, problem.exposure)
            gradient = gradient + (self._penalty_weight * slopes) @ problem.design
        gradient = gradient + self._ridge * problem.ridge_gradient(self.point.shift)
        self._exact, self.needs_exact = hessian is not None, False
        if hessian is None:
            self._update_hessian(gradient - self._gradient)
        else:
            self.hessian, self._membership = hessian + self._local_hessian(0.0), None
        self._gradient = gradient
        self._propose(self._newton_step())

    def smallest_eigenvalue(self, least: float) -> float:
        """Check for a minimum, against the Hessian that the largest weights would give."""
        problem = self._problem
        information = problem.family.information(self.point.mean, problem.exposure)
        most = (problem.weight_values[0] + self._shrinkage * problem.penalty_weight) * information
        # The bound is at most this multiple of I, which mostly settles the matter.
        multiple = np.max(most / problem.family.information(problem.pooled_mean, problem.exposure))
        at_least = float(np.linalg.eigvalsh(self.hessian)[0] / multiple)
        if at_least >= SMALLEST_EIGENVALUE:
            return at_least
        bound = gram(problem.design, most * problem.weights) + problem.ridge_hessian
        return smallest_eigenvalue(self.group, self.hessian, bound, least)

    def _moved(self, step: Floats, change: Floats) -> _Point:
        problem, predictor = self._problem, self.point.predictor + change
        if np.abs(predictor - problem.pooled).max() > self._reach:
            raise NoMinimum(self.group, self.point.shift)
        return _Point(problem, self.point.shift + step, predictor, problem.family.mean(predictor))

    def _propose(self, step: Floats) -> None:
        change = self._problem.design @ step
        size = np.abs(change).max() / self._problem.unit
        length = 1.0 if size <= _LONGEST else _LONGEST / size
        trial = self._moved(length * step, length * change)
        while not self._problem.family.admits(trial.mean).all():
            length, self._exact = length / 2, False
            if length * size < _NEAR:
                raise NoMinimum(self.group, self.point.shift)
            trial = self._moved(length * step, length * change)
        self._step, self.size, self.trial = length * step, length * size, trial

    def _local_hessian(self, membership: Floats | float) -> Floats:
        """Return the Hessian with `membership` in place of the weights; at 0, the penalty's."""
        problem, mean = self._problem, self.point.mean
        rows = self._penalty_weight * problem.family.curvature(
            mean, problem.pooled_mean, problem.exposure
        )
        if np.any(membership):
            curvature = problem.family.curvature(mean, problem.response, problem.exposure)
            rows += membership * problem.weights * curvature
        return gram(problem.design, rows) + self._ridge * problem.ridge_hessian

    def _update_hessian(self, gradient_change: Floats) -> None:
        step, drift = self._step, np.zeros_like(self.hessian)
        self._staleness += self.size
        if self._membership is not None and self._staleness > _STALE:
            drift = self._local_hessian(self._membership) - self._approximation
            self._approximation, self._staleness = self._approximation + drift, 0.0
        self.hessian = self.hessian + drift
        if _FINAL < self.size < np.inf:
            # The secant gives the curvature half-way along the step; carry it to the step's end.
            seen, expected = gradient_change + drift @ step / 2, self.hessian @ step
            self.needs_exact = bool(seen @ step <= 0 or expected @ step <= 0)
            if not self.needs_exact:
                self.hessian += np.outer(seen, seen) / (seen @ step)
                self.hessian -= np.outer(expected, expected) / (expected @ step)

    def _newton_step(self) -> Floats:
        values, vectors = np.linalg.eigh(self.hessian)
        flat = values[0] < _FLAT
        self.needs_exact |= flat
        if self._exact:
            self._indefinite = self._indefinite + 1 if flat else 0
            if self._indefinite >= _MAX_INDEFINITE:
                raise NoMinimum(self.group, vectors[:, 0])
        # Taking the eigenvalues' sizes keeps the step downhill where the loss bends the wrong way.
        return -vectors @ (vectors.T @ self._gradient / np.maximum(np.abs(values), _FLAT))


# Group models that share some coefficients: Newton's method on one vector for all groups.

_MAX_SHARED_STEPS = 60


def free_shifts(problem: Problem, differing: Sequence[int]) -> Floats:
    """Return orthonormal [group, column, parameter], in which only these columns differ."""
    groups, width = problem.n_groups, problem.design.shape[1]
    own = np.linalg.qr(np.linalg.inv(problem.whitened.basis)[:, differing])[0]
    contrasts = np.linalg.qr(np.ones((groups, 1)), mode="complete")[0]
    both = np.hstack([np.kron(contrasts[:, :1], np.eye(width)), np.kron(contrasts[:, 1:], own)])
    return both.reshape(groups, width, -1)


def solve_shared(
    problem: Problem,
    free: Floats,
    shrinkage: float,
    least: float,
    extra_queries: ExtraQueries | None = None,
) -> Solution:
    """Minimise the sum of the groups' objectives, over the shifts that `free` spans."""
    family, design, weights = problem.family, problem.design, problem.weights
    seen = problem.response, problem.exposure
    usual = problem.pooled_mean, problem.exposure
    penalty = shrinkage * problem.penalty_weight * weights
    ridges = np.array([problem.ridge_share(k) for k in range(problem.n_groups)])
    shifts = step = np.zeros(free.shape[:2])
    earlier, size = problem.means(shifts), 0.0
    with task("Fitting the group models") as advance:
        for _ in range(_MAX_SHARED_STEPS):
            trial = shifts + step
            means = problem.means(trial)
            if not family.admits(means).all():
                step, size = step / 2, size / 2
                continue
            rises = family.loss(means, *seen) - family.loss(earlier, *seen)
            queries = [
                Product((weights * family.gradient(means, *seen))[:, :, None]),
                Gram((weights * family.curvature(means, *seen))[:, :, None]),
                Total((weights * rises)[:, :, None]),
            ]
            answers = problem.ask([*queries, *(extra_queries(means) if extra_queries else [])])
            advance()
            rise = answers[2].sum() + np.sum(
                (family.loss(means, *usual) - family.loss(earlier, *usual)) @ penalty
            )
            halfway = np.array([problem.ridge_gradient(shift) for shift in trial - step / 2])
            if size > _SAFE and rise + ridges @ np.sum(halfway * step, axis=1) > 0:
                step, size = step / 3, size / 3
                continue
            shifts, earlier = trial, means
            gradients = answers[0][:, 0] + (penalty * family.gradient(means, *usual)) @ design
            gradients += ridges[:, None] * [problem.ridge_gradient(shift) for shift in shifts]
            hessians = answers[1][:, 0] + ridges[:, None, None] * problem.ridge_hessian
            if shrinkage:
                hessians += [
                    gram(design, penalty * each) for each in family.curvature(means, *usual)
                ]
            hessian = np.sum(free.transpose(0, 2, 1) @ hessians @ free, axis=0)
            values, vectors = np.linalg.eigh(hessian)
            pull = vectors.T @ np.einsum("kcp,kc->p", free, gradients)
            step = -free @ (vectors @ (pull / np.maximum(np.abs(values), least)))
            size = np.abs(step @ design.T).max() / problem.unit
            runaway = np.abs(shifts @ design.T).max() > _RUNAWAY * problem.unit
            if runaway or (size < _FINAL and values[0] < least):
                break
            if size < _FINAL:
                root = free.reshape(-1, len(values)) @ inverse_root(hessian)
                return Solution(shifts + step, inverse_hessian=root @ root.T, extras=answers[3:])
            if not family.linear and size > _LONGEST:
                step, size = step * _LONGEST / size, _LONGEST
    worst = int(np.linalg.norm(shifts, axis=1).argmax())
    raise NoMinimum(worst, shifts[worst])
