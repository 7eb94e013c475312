"""The BFV and integer-vector regressions, against plaintext arithmetic."""

import json
import math
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from examples import bfv_regression as bfv
from examples import integer_vector_regression as vectors

tables = arrays(
    np.int64,
    st.tuples(st.integers(5, 20), st.integers(2, 5)),
    elements=st.integers(-(10**6), 10**6),
    fill=st.nothing(),
)


def random_table(rows, columns, largest):
    table = np.random.default_rng(0).integers(-largest, largest + 1, (rows, columns + 1))
    return table[:, :-1], table[:, -1]


def textbook_descent(x, y, divisor, steps):
    """Return d^k β_k, from gradient descent on fractions."""
    x, y = x.astype(object), y.astype(object)
    beta = np.full(x.shape[1], Fraction(0))
    for _ in range(steps):
        beta = beta - x.T @ (x @ beta - y) / divisor
    return list(beta * divisor**steps)


@pytest.mark.parametrize(
    ("rows", "columns", "steps"),
    [(2100, 3, 3), (9, 1, 5)],
    ids=["two blocks and a padded column", "the larger degree"],
)
def test_bfv_decrypts_to_the_plain_recurrence(rows, columns, steps):
    x, y = random_table(rows, columns, 3)
    divisor = 5 * rows
    numerators, _ = bfv.encrypted_descent(x, y, divisor=divisor, steps=steps)
    assert numerators == textbook_descent(x, y, divisor, steps)


def test_bfv_joins_negative_results_wider_than_one_modulus():
    x, _ = random_table(50, 2, 2**24)
    y = x[:, 0] - x[:, 1]
    numerators, _ = bfv.encrypted_descent(x, y, divisor=2**52, steps=2)
    assert numerators == textbook_descent(x, y, 2**52, 2)
    assert min(numerators) < -(2**100)


@given(tables, st.integers(1, 10**15), st.integers(1, 8))
def test_the_bound_holds_and_the_moduli_cover_it(table, divisor, steps):
    x, y = table[:, :-1], table[:, -1]
    expected = textbook_descent(x, y, divisor, steps)
    bound = bfv.numerator_bound(x, y, divisor, steps)
    assert max(map(abs, expected)) <= bound
    assert 2 * bound < math.prod(bfv.choose_parameters(len(x), steps, bound).plain_moduli)
    assert bfv.plain_descent(x, y, divisor=divisor, steps=steps) == expected


def test_bfv_refuses_a_plain_modulus_that_would_wrap():
    x, y = random_table(50, 2, 1000)
    with pytest.raises(ValueError, match="wrap around"):
        bfv.encrypted_descent(x, y, divisor=9, steps=1, parameters=bfv.Parameters(8192, [65537]))


def test_bfv_refuses_too_many_steps_before_it_starts():
    x, y = random_table(50, 2, 1000)
    with pytest.raises(ValueError, match="would exceed the noise budget"):
        bfv.encrypted_descent(x, y, divisor=10**8, steps=9)


def test_bfv_refuses_a_result_whose_noise_budget_ran_out():
    ones = np.ones((1, 1), dtype=np.int64)
    shallow = bfv.Parameters(8192, [65537])
    with pytest.raises(ValueError, match="ran out"):
        bfv.encrypted_descent(ones, ones[0], divisor=2, steps=8, parameters=shallow)


@pytest.mark.parametrize(
    ("features", "cause"),
    [([[1, 1, 1], [2, 2, 2], [3, 3, 4]], "diverges"), ([[1, 7], [2, 7], [3, 7]], "constant")],
)
def test_bfv_refuses_features_that_it_cannot_fit(features, cause):
    with pytest.raises(ValueError, match=cause):
        bfv.regress(np.array(features, dtype=float), np.array([1.0, 3.0, 2.0]), steps=2)


@settings(max_examples=15)
@given(tables)
def test_integer_vectors_solve_the_normal_equations_exactly(table):
    # The rows of an identity keep the columns independent.
    table = np.vstack([table, np.eye(table.shape[1], dtype=np.int64)]).astype(object)
    x, y = table[:, :-1], table[:, -1]
    beta = np.array(vectors.regress(x, y).coefficients)
    assert list(x.T @ x @ beta) == list(x.T @ y)


def test_integer_vectors_match_numpy_on_eight_columns():
    x, y = (values / 100 for values in random_table(100, 8, 10**5))
    beta = np.array(vectors.regress(x, y).coefficients, dtype=float)
    np.testing.assert_allclose(beta, np.linalg.lstsq(x, y)[0], rtol=1e-10)


@pytest.mark.parametrize(
    ("design", "cause"),
    [([[1, 2], [2, 4], [3, 6]], "singular"), ([[1, 2], [1, np.nan], [1, 6]], "missing")],
)
def test_integer_vectors_refuse_a_design_with_no_solution(design, cause):
    with pytest.raises(ValueError, match=cause):
        vectors.regress(np.array(design), np.array([1, 3, 2]))


def output(module, *flags):
    command = [sys.executable, module.__file__, "--quick", *flags]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize("module", [bfv, vectors])
def test_the_scripts_report_a_benchmark_row(module):
    result = json.loads(output(module, "--json"))
    assert [result[key] for key in ("rows", "columns", "groups")] == [200, 3, 1]
    assert result["extrapolated"] is False
    assert min(result["cpu_seconds"], result["bytes_sent"]) > 0
    assert result["error"] < 1e-3
    assert result["coefficients"][1] == pytest.approx(4, abs=0.3)  # the simulated cost of a year
    assert ("NOT SECURE" in result["note"]) == (module is vectors)


def test_the_integer_vector_script_says_and_shows_that_it_is_not_secure():
    assert vectors.__doc__.startswith("NOT SECURE")
    assert output(vectors).startswith("NOT SECURE, for study only: 100% of the data was read")
