"""The CKKSVector baseline and the workload that it shares with the other benchmarks."""

import importlib
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial import Chebyshev


@pytest.fixture
def baseline(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("ckks_vector")


@pytest.mark.parametrize("groups", [2, 3])
def test_the_exact_solution_recovers_the_simulated_tariff(baseline, groups):
    frame = baseline.workload.make_workload(200_000, 4, groups)
    assert list(frame) == ["x1", "x2", "x3", "y", "reported"]
    truth = [[intercept, 4, 100, 0] for intercept in np.linspace(100, 220, groups)]
    assert baseline.workload.exact_solution(frame, groups) == pytest.approx(
        np.array(truth), rel=0.03, abs=2
    )


def test_the_steps_shrink_the_error_by_the_chebyshev_polynomial(baseline):
    eigenvalues, bounds = np.array([0.001, 0.2, 0.9]), (0.001, 1.0)
    iterates = baseline.chebyshev(lambda beta: eigenvalues * (beta - 1), 3, bounds)
    for step, beta in enumerate(islice(iterates, 40), 1):
        polynomial = Chebyshev.basis(step, domain=bounds)
        np.testing.assert_allclose(1 - beta, polynomial(eigenvalues) / polynomial(0), atol=1e-10)


def test_real_steps_over_two_blocks_match_numpy_and_are_extrapolated(baseline):
    result = baseline.run(rows=4200, columns=3, groups=2, target=1e-5, real_steps=2)
    measured = result["measured"]
    assert result["extrapolated"]
    assert 0 < measured["distance_from_numpy"] < 1e-6
    assert max(result["oracle"]["steps"]) < 20 < min(result["steps"])
    for totals in result, result["oracle"]:
        assert totals["error"] <= 1e-5
        assert totals["cpu_seconds"] == pytest.approx(
            measured["setup_cpu_seconds"] + sum(totals["steps"]) * measured["step_cpu_seconds"]
        )


def test_a_problem_outside_the_blind_bounds_is_refused(baseline):
    with pytest.raises(ValueError, match="Raise --rows"):
        baseline.run(rows=20, columns=8, groups=2, target=1e-5, real_steps=1)
