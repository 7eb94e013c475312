"""One linear model for each true group, from reported groups: in the clear, and encrypted.

For group k, both functions minimise the T⁻¹-weighted loss

    Σ_i w[i, k] (y[i] − X[i] β)²        with w[i, k] = T⁻¹[k, reported[i]]

whose expectation is the ordinary loss over the people who truly are in group k. Real fits call
the same steps, with a sealed message wherever bytes change hands here.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from securefair._base.arrays import Floats
from securefair._base.errors import FitError, InputError
from securefair._base.parallel import Runner
from securefair.core._ckks.secret import SecretKey, forget_keys
from securefair.core._one_shot import insurer, ttp
from securefair.core._one_shot.layout import LONG, Layout, Schedule, period_for
from securefair.core._randomized_response import RandomizedResponse, Reports
from securefair.core._sums.clear import LocalSums
from securefair.core._sums.contract import ONE_SHOT_MAX_COLUMNS, Descent


@dataclass(frozen=True)
class LeastSquares:
    """A linear model for each true group. `coefficients` is indexed [group, column]."""

    coefficients: Floats


def least_squares(
    X: ArrayLike, y: ArrayLike, reported: ArrayLike, noise: RandomizedResponse
) -> LeastSquares:
    """Minimise each group's T⁻¹-weighted squared error, with the reported groups at hand.

    X is [row, column], and has its own intercept. `reported` was drawn by `noise`.
    """
    problem = _Problem(X, y, reported, noise)
    return problem.result(problem.clear.descend(problem.design, problem.residual, problem.penalty))


def encrypted_least_squares(
    X: ArrayLike, y: ArrayLike, reported: ArrayLike, noise: RandomizedResponse
) -> LeastSquares:
    """Minimise the same loss by the TTP's gradient descent under CKKS, for up to 32 columns.

    This process plays both parties. The answer is exact, without the noise of private answers.
    """
    problem = _Problem(X, y, reported, noise)
    columns = problem.design.shape[1]
    if columns > ONE_SHOT_MAX_COLUMNS:
        raise InputError(
            f"X has {columns} columns, and the encrypted descent takes up to "
            f"{ONE_SHOT_MAX_COLUMNS}. Use FairLinear, which fits wider models by sums."
        )
    schedule = insurer.choose_schedule(problem.design, problem.penalty, problem.clear.cohort, None)
    descent = _exchange(problem, schedule)
    if schedule is not LONG and insurer.may_converge_later(descent, columns):
        descent = _exchange(problem, LONG)  # 32 steps were too few: take 256 (rule OS-10)
    return problem.result(descent)


def _exchange(problem: "_Problem", schedule: Schedule) -> Descent:
    """Run the one-shot protocol (protocols/one-shot.md)."""
    (rows, columns), reports = problem.design.shape, problem.reports
    layout = Layout(rows, period_for(columns), reports.mechanism.n_groups, schedule)
    scaled = insurer.ScaledLeastSquares(layout, problem.design, problem.residual, problem.penalty)

    with tempfile.TemporaryDirectory() as scratch, Runner(jobs=1) as runner:
        key = SecretKey(schedule.parameters, Path(scratch), kept=False)
        try:
            # 1. The insurer encrypts its features and claims. The secret key stays with it.
            request = scaled.encrypt(key, runner)
            # 2. The TTP weights each row by its reported group, and sums: XᵀWX and XᵀWy.
            sums = ttp.weigh(layout, request, reports, Path(scratch), runner)
            # 3. The TTP descends the gradient, on ciphertexts that it cannot read.
            reply = ttp.descend(layout, sums, runner)
            # 4. The insurer decrypts the coefficients, and checks that the descent converged.
            return scaled.decrypt(key, reply)
        finally:
            forget_keys()


class _Problem:
    """Checked arrays, with y replaced by its residual from the fit that ignores the groups.

    The groups' models then differ from 0 by little, which the cipher computes most precisely.
    """

    def __init__(
        self, X: ArrayLike, y: ArrayLike, reported: ArrayLike, noise: RandomizedResponse
    ) -> None:
        self.design, response = np.asarray(X, float), np.asarray(y, float)
        codes = noise._checked(reported)
        if self.design.ndim != 2 or not self.design.shape[:1] == response.shape == codes.shape:
            raise InputError(
                f"X, y and reported have the shapes {self.design.shape}, {response.shape} and "
                f"{codes.shape}. Pass X as [row, column], and one y and one reported group for "
                "each row."
            )
        if not (np.isfinite(self.design).all() and np.isfinite(response).all()):
            raise InputError("X or y has a missing or infinite value. Leave those rows out.")
        if not (self.design.size and (codes >= 0).any()):
            raise InputError(
                "There is nothing to fit. Pass a column, and rows with a reported group."
            )
        lengths = np.linalg.norm(self.design, axis=0)
        self._unit = 1 / np.where(lengths > 0, lengths, 1)
        self.design = self.design * self._unit
        self._pooled, _, rank, _ = np.linalg.lstsq(self.design, response, rcond=1e-7)
        if rank < len(self._pooled):
            raise InputError("The columns of X are linearly dependent. Drop one of them.")
        self.residual = response - self.design @ self._pooled
        self.penalty = np.zeros((rank, rank))
        self.reports = Reports(noise, codes.astype(np.uint8))
        self.clear = LocalSums(codes, [str(group) for group in range(noise.n_groups)], noise)

    def result(self, descent: Descent) -> LeastSquares:
        if not descent.converged.all():
            raise FitError(
                "A group's weighted loss has no clear minimum: some weights are negative, and too "
                "few rows outweigh them. Use more rows, fewer columns or a higher keep "
                "probability; or use FairLinear, which shrinks each group toward the others."
            )
        return LeastSquares((self._pooled + descent.coefficients) * self._unit)
