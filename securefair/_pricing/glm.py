"""GLM group models: damped Newton and quasi-Newton steps, all groups in each exchange.

A Hessian costs the TTP as much as many gradients. So under encryption the steps use a stand-in:
the Hessian with each weight replaced by an estimate of P(group | x), which the insurer can form
alone, plus a BFGS correction. The exact Hessian is asked for at the end, and when in doubt.
In the clear it is cheap, and every step uses it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from securefair._arrays import Floats
from securefair._pricing.algebra import gram
from securefair._pricing.problem import NoMinimum, Problem, Solution, firmness
from securefair._pricing.sums import Gram, Product, Query, Total
from securefair._progress import task

_MAX_STEPS = 60
_MAX_INEXACT_STEPS = 12  # in a row
_MAX_INDEFINITE = 4  # exact Hessians in a row
# Sizes of a step, as the largest change in any row's linear predictor.
_LONGEST = 2.0
_SAFE = 1e-3  # too short to overshoot, so it needs no check of the loss
_NEAR = 3e-4  # the next point is worth an exact Hessian
_FINAL = {True: 1e-4, False: 1e-6}  # by `encrypted`; the last Newton step squares the error
_RUNAWAY = 25.0  # from the pooled fit, beyond that fit's own range
_FLAT = 1e-7  # of the pooled information: the group's data no longer holds a coefficient

Riders = Callable[[Floats], list[Query]]


def solve_glm(
    problem: Problem,
    shrinkage: float,
    least: float,
    *,
    start: Floats | None = None,
    riders: Riders | None = None,
) -> Solution:
    """Find each group's local minimum near `start`, or near the pooled fit.

    `riders` makes queries from the fitted means, to be answered along with the last Hessian.
    """
    if start is None:
        start = np.zeros((problem.n_groups, problem.design.shape[1]))
    searches = [_Search(problem, shrinkage, k, shift) for k, shift in enumerate(start)]
    encrypted = problem.sums.encrypted
    exact, inexact_steps = not encrypted, 0
    with task("Fitting the group models") as advance:
        for number in range(_MAX_STEPS):
            near = all(search.size < _NEAR for search in searches)
            extras = _exchange(problem, searches, exact, number == 0, riders if near else None)
            advance()
            if near and all(search.settled(_FINAL[encrypted]) for search in searches):
                return Solution(
                    shifts=np.array([search.point.shift + search.step for search in searches]),
                    firmness=np.array([search.firmness(least) for search in searches]),
                    hessians=np.array([search.hessian for search in searches]),
                    extras=extras,
                )
            inexact_steps = 0 if exact else inexact_steps + 1
            exact = (
                not encrypted
                or inexact_steps >= _MAX_INEXACT_STEPS
                or all(search.size < _NEAR for search in searches)
                or any(search.in_doubt for search in searches)
            )
    slowest = max(searches, key=lambda search: search.size)
    raise NoMinimum(slowest.group, slowest.point.shift)


def _exchange(
    problem: Problem, searches: list["_Search"], exact: bool, first: bool, riders: Riders | None
) -> list[Floats]:
    """Evaluate every group's trial point, and move on. Return the answers to the riders."""
    family, weights = problem.family, problem.weights
    means = np.array([search.trial.mean for search in searches])
    rises = np.array([search.trial.losses - search.point.losses for search in searches])
    slopes = family.slope(means, problem.response, problem.exposure)
    queries: dict[str, Query] = {"gradient": Product((weights * slopes)[:, :, None])}
    if not first:  # differences, since two large totals would cancel down to the cipher's noise
        queries["rise"] = Total((weights * rises)[:, :, None])
    if exact:
        curvatures = family.curvature(means, problem.response, problem.exposure)
        queries["hessian"] = Gram((weights * curvatures)[:, :, None])
    elif first:
        working = weights * family.information(family.mean(problem.pooled), problem.exposure)
        queries["membership"] = Product(working[None, :, None])
    answers = problem.ask([*queries.values(), *(riders(means) if riders else [])])
    for k, search in enumerate(searches):
        search.take(**{name: answer[k, 0] for name, answer in zip(queries, answers, strict=False)})
    return answers[len(queries) :]


@dataclass(frozen=True)
class _Point:
    shift: Floats
    mean: Floats
    losses: Floats  # by row, against the response
    penalty: float


class _Search:
    """One group's descent. `trial` awaits its sums; `point` is the best that has them."""

    def __init__(self, problem: Problem, shrinkage: float, group: int, shift: Floats) -> None:
        self.group = group
        self._problem = problem
        self._unit = problem.unit
        self._pull = shrinkage * problem.pull * problem.weights
        self._pulled = bool(self._pull.any())
        self._pooled_mean = problem.family.mean(problem.pooled)
        self._reach = _RUNAWAY * self._unit + np.ptp(problem.pooled)
        self._membership: Floats | None = None
        self._gradient = self.step = np.zeros(len(shift))
        self._stand_in = self.hessian = np.zeros((len(shift), len(shift)))
        self._indefinite = 0
        self._exact = self.in_doubt = False
        self.size = np.inf  # of `step`
        self.point = self.trial = self._evaluate(shift)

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
            total, promised = rise + self.trial.penalty - self.point.penalty, self._promise()
            if total > 1e-4 * promised:  # go to the low point of the parabola that fits
                self._exact = False
                self._propose(self.step * max(0.1, promised / (2 * (promised - total))))
                return
        self.point = self.trial
        gradient = gradient + self._penalty_gradient()
        self._learn_curvature(gradient - self._gradient, hessian)
        self._gradient = gradient
        self._propose(self._newton_step())

    def settled(self, tolerance: float) -> bool:
        """Whether one more step, by an exact Hessian, ends the search."""
        return self._exact and self.size < tolerance

    def firmness(self, least: float) -> float:
        """Check that the point is a minimum, against the Hessian's largest possible mean."""
        problem = self._problem
        information = problem.family.information(self.point.mean, problem.exposure)
        most = (problem.weight_values[0] * problem.weights + self._pull) * information
        return firmness(self.group, self.hessian, gram(problem.design, most), least)

    def _promise(self) -> float:
        return float(self._gradient @ self.step)

    def _evaluate(self, shift: Floats) -> _Point:
        problem, family = self._problem, self._problem.family
        change = problem.design @ shift
        if np.abs(change).max() > self._reach:
            raise NoMinimum(self.group, shift)
        mean = family.mean(problem.pooled + change)
        penalty = 0.0
        if self._pulled:
            penalty = self._pull @ family.loss(mean, self._pooled_mean, problem.exposure)
        return _Point(shift, mean, family.loss(mean, problem.response, problem.exposure), penalty)

    def _propose(self, step: Floats) -> None:
        size = np.abs(self._problem.design @ step).max() / self._unit
        if size > _LONGEST:
            step, size = step * (_LONGEST / size), _LONGEST
        trial = self._evaluate(self.point.shift + step)
        while not np.isfinite(trial.losses).all():  # a mean left the family's range
            step, size, self._exact = step / 2, size / 2, False
            if size < _NEAR:
                raise NoMinimum(self.group, self.point.shift)
            trial = self._evaluate(self.point.shift + step)
        self.step, self.size, self.trial = step, size, trial

    def _penalty_gradient(self) -> Floats | float:
        if not self._pulled:
            return 0.0
        problem = self._problem
        slopes = problem.family.slope(self.point.mean, self._pooled_mean, problem.exposure)
        return (self._pull * slopes) @ problem.design

    def _local_hessian(self, membership: Floats | None) -> Floats:
        """Return the penalty's Hessian, plus the loss's with `membership` for the weights."""
        problem, mean = self._problem, self.point.mean
        rows = np.zeros(len(mean))
        if self._pulled:
            rows += self._pull * problem.family.curvature(mean, self._pooled_mean, problem.exposure)
        if membership is not None:
            curvature = problem.family.curvature(mean, problem.response, problem.exposure)
            rows += membership * problem.weights * curvature
        return gram(problem.design, rows)

    def _learn_curvature(self, gradient_change: Floats, exact: Floats | None) -> None:
        drift = np.zeros_like(self.hessian)
        if self._membership is not None:
            drift = self._local_hessian(self._membership) - self._stand_in
            self._stand_in = self._stand_in + drift
        self._exact, self.in_doubt = exact is not None, False
        if exact is not None:
            self.hessian = exact + self._local_hessian(None)
            return
        self.hessian = self.hessian + drift
        if _FINAL[True] < self.size < np.inf:
            # The secant gives the curvature half-way along the step; carry it to the step's end.
            seen = gradient_change + drift @ self.step / 2
            expected = self.hessian @ self.step
            self.in_doubt = min(seen @ self.step, expected @ self.step) <= 0
            if not self.in_doubt:
                self.hessian += np.outer(seen, seen) / (seen @ self.step)
                self.hessian -= np.outer(expected, expected) / (expected @ self.step)

    def _newton_step(self) -> Floats:
        values, vectors = np.linalg.eigh(self.hessian)
        flat = values[0] < _FLAT
        self.in_doubt |= flat
        if self._exact:
            self._indefinite = self._indefinite + 1 if flat else 0
            if self._indefinite >= _MAX_INDEFINITE:
                raise NoMinimum(self.group, vectors[:, 0])
        # Taking the eigenvalues' sizes keeps the step downhill where the loss bends the wrong way.
        return -vectors @ (vectors.T @ self._gradient / np.maximum(np.abs(values), _FLAT))
