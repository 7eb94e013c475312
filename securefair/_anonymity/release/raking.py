"""Raking: the least change to positive weights that gives some columns the right sums."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from securefair._anonymity.samples import Sample
from securefair._base.arrays import Floats

Terms = NDArray[np.floating[Any]]  # [term, row]. Single precision halves the time of large ones

_STEPS = 100
_BLOCK_ROWS = 2048
_STEEPEST_TILT = 0.5  # of the log weights, for each standard deviation of the log rate


def gram_of_terms(matrix: Terms, weights: Floats) -> Floats:
    """Return Σ weights x xᵀ."""
    total, roots = np.zeros((len(matrix), len(matrix))), np.sqrt(weights).astype(matrix.dtype)
    for start in range(0, len(weights), _BLOCK_ROWS):
        block = matrix[:, start : start + _BLOCK_ROWS] * roots[start : start + _BLOCK_ROWS]
        total += block @ block.T
    return total


def raking_slopes(
    matrix: Terms,
    weights: Floats,
    sums: Floats,
    ridge: Floats | float,
    tolerance: float,
    gram: Floats | None = None,
) -> Floats:
    """Return the β with which weights × exp(x · β) gives the terms these sums, up to a ridge.

    That minimises Σ weights exp(x · β) − sums · β + ridge |β|² / 2. The solver works where the
    terms' `gram`, or one that is near it, is the identity. The `tolerance` is for its gradient.
    """
    gram = gram_of_terms(matrix, weights) if gram is None else gram
    root = np.linalg.cholesky(gram + np.diag(ridge + 1e-5 * np.diag(gram)))

    def slopes_at(point: Floats) -> Floats:
        return solve_triangular(root, point, trans=1, lower=True, check_finite=False)

    def loss(point: Floats) -> tuple[float, Floats]:
        slopes = slopes_at(point)
        raked = weights * np.exp((slopes.astype(matrix.dtype) @ matrix).clip(max=40), dtype=float)
        gradient = matrix @ raked.astype(matrix.dtype) - sums + ridge * slopes
        value = raked.sum() + slopes @ (ridge * slopes / 2 - sums)
        return value, solve_triangular(root, gradient, lower=True, check_finite=False)

    options = {"gtol": tolerance, "ftol": 0, "maxiter": _STEPS}
    found = minimize(loss, np.zeros(len(gram)), jac=True, method="L-BFGS-B", options=options)
    return slopes_at(found.x)


def slopes_to_zero(gaps: Floats, weights: Floats, ridge: float) -> Floats:
    """Return the λ with which weights × exp(gaps · λ) gives every column a mean of about 0."""
    matrix = np.vstack([np.ones(len(gaps)), gaps.T])
    sums = np.eye(1, len(matrix))[0]
    return raking_slopes(matrix, weights / weights.sum(), sums, ridge * (1 - sums), 1e-8)[1:]


def rake(values: Floats, weights: Floats, means: Floats, *, ridge: float = 1e-10) -> Floats:
    """Return weights with the same sum, under which `values` have these means (rule AN-14).

    The `ridge` keeps the weights moderate where the rows are too few.
    """
    varies = np.ptp(values, axis=0) > 0
    gaps = (values[:, varies] - means[varies]) / values[:, varies].std(axis=0)
    logs = gaps @ slopes_to_zero(gaps, weights, ridge)
    return scaled_to(weights * np.exp((logs - logs.max()).clip(min=-30)), weights.sum())


def scaled_to(values: Floats, total: float) -> Floats:
    return values * (total / values.sum())


def calibrate_to_tariff(rows: Sample, rates: Floats, tolerance: float) -> Sample:
    """Change the weights and totals a little, so that a GLM on them fits these rates (AN-16).

    Poisson's score equations are Σ (y − w μ) x = 0, and Gamma's Σ (y / μ − w) x = 0. The grand
    totals can hold beside them only if the weights are tilted toward high or low rates. The
    `tolerance` is for the level of the rates.
    """
    weights, totals, tilt = rows.weights, rows.totals, 0.0
    unit = rates if rows.table == "severity" else 1
    logs = np.log(rates) - np.average(np.log(rates), weights=weights)
    limit = _STEEPEST_TILT / max(float(logs.std()), 1e-9)
    for _ in range(_STEPS):
        expected = weights * rates / unit
        means = expected @ rows.values / expected.sum()
        totals = unit * rake(rows.values, scaled_to(totals / unit, expected.sum()), means)
        gap = np.log(rows.totals.sum() / totals.sum())
        slope = totals @ logs / totals.sum() - weights @ logs / weights.sum()
        step = float(np.clip(tilt + gap / max(slope, 1e-9), -limit, limit)) - tilt
        if abs(gap) < tolerance or abs(step * slope) < 1e-9:
            break
        weights = scaled_to(weights * np.exp(step * logs), rows.weights.sum())
        totals, tilt = totals * np.exp(step * logs), tilt + step
    return replace(rows, weights=weights, totals=scaled_to(totals, rows.totals.sum()))
