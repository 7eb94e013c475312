"""securefair.core, against NumPy, statsmodels and dp-accounting."""

import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import securefair as sf
from securefair import core
from securefair.core._one_shot import ttp

pytestmark = pytest.mark.usefixtures("same_keys")

NOISE = core.RandomizedResponse(n_groups=2, keep_probability=0.8)


def book(rows=1500, groups=2, seed=0):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(rows), rng.normal(45, 12, rows), rng.lognormal(10, 1, rows)]
    group = rng.integers(groups, size=rows)
    return X, X @ [300, 4, 0.002] + 80 * group + rng.normal(0, 50, rows), group


def by_the_formula(X, y, reported, noise):
    weights = np.linalg.inv(noise.transition)[:, reported] * (reported >= 0)
    return np.array([np.linalg.solve((X.T * w) @ X, (X.T * w) @ y) for w in weights])


@given(st.integers(2, 9), st.floats(0.05, 1))
def test_the_weights_invert_the_transition(groups, signal):
    keep = min(1, 1 / groups + signal * (1 - 1 / groups))
    noise = core.RandomizedResponse(n_groups=groups, keep_probability=keep)
    assert noise.transition.sum(axis=0) == pytest.approx(1)
    undone = noise.weights(np.arange(groups)).T @ noise.transition
    assert undone == pytest.approx(np.eye(groups), abs=1e-12)


def test_a_person_outside_the_survey_has_no_report_and_no_weight():
    assert (NOISE.draw(np.full(200, -1)) == -1).all()
    assert NOISE.weights([-1, 1]) == pytest.approx(np.array([[0, 0], [-1 / 3, 4 / 3]]))


@pytest.mark.parametrize("groups", [[1, 2], [-2], [0.5], [np.nan], ["F", "M"], [[0, 1]]])
def test_groups_that_are_not_numbered_from_0_are_refused(groups):
    for call in (NOISE.draw, NOISE.weights):
        with pytest.raises(sf.InputError, match="from 0 to 1"):
            call(groups)


def test_without_noise_each_group_gets_its_ordinary_fit():
    X, y, group = book()
    found = core.least_squares(X, y, group, core.RandomizedResponse(n_groups=2, keep_probability=1))
    for k in (0, 1):
        assert found.coefficients[k] == pytest.approx(
            sm.OLS(y[group == k], X[group == k]).fit().params
        )


@pytest.mark.parametrize("groups", [2, 3])
def test_both_fits_minimise_the_weighted_loss(groups):
    X, y, group = book(groups=groups)
    noise = core.RandomizedResponse(n_groups=groups, keep_probability=0.8)
    reported = noise.draw(np.where(np.arange(len(y)) % 10, group, -1), seed=1)
    exact = by_the_formula(X, y, reported, noise)
    assert core.least_squares(X, y, reported, noise).coefficients == pytest.approx(exact, rel=1e-8)
    secret = core.encrypted_least_squares(X, y, reported, noise)
    assert secret.coefficients == pytest.approx(exact, rel=1e-4)


def test_a_group_that_has_few_rows_of_a_level_takes_the_long_descent():
    X, y, group = book(600)
    X[:, 2] = (np.arange(600) < 200) & ((group == 0) | (np.arange(600) < 8))
    exact = core.RandomizedResponse(n_groups=2, keep_probability=1)
    found = core.encrypted_least_squares(X, y, group, exact).coefficients
    assert found == pytest.approx(by_the_formula(X, y, group, exact), rel=1e-3)


@pytest.mark.parametrize("fit", [core.least_squares, core.encrypted_least_squares])
def test_a_loss_without_a_minimum_and_bad_arrays_are_refused(fit):
    X, y, group = book(300)
    with pytest.raises(sf.FitError, match="no clear minimum"):
        fit(X[:, :1], y, np.zeros(300, int), NOISE)
    with pytest.raises(sf.InputError, match="linearly dependent"):
        fit(X[:, [0, 1, 1]], y, group, NOISE)
    with pytest.raises(sf.InputError, match="shapes"):
        fit(X, y[1:], group, NOISE)
    with pytest.raises(sf.InputError, match="missing or infinite"):
        fit(X, y * np.nan, group, NOISE)


def test_a_real_fit_runs_the_same_descent(monkeypatch):
    def stop(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(ttp, "weigh", stop)
    X, y, group = book(300)
    labels = sf.NoisyLabels(group, keep_probability=0.8)
    with pytest.raises(KeyboardInterrupt):
        sf.FairLinear().fit(X[:, 1:], y, ttp=sf.simulate(labels))
    with pytest.raises(KeyboardInterrupt):
        core.encrypted_least_squares(X, y, group, NOISE)


def test_the_accountant_is_that_of_the_gaussian_mechanism():
    from dp_accounting import get_epsilon_gaussian

    assert core.epsilon_for(0.5, 1e-6) == pytest.approx(get_epsilon_gaussian(2.0, 1e-6))
    assert get_epsilon_gaussian(1 / core.mu_for(1.0), 1e-6) == pytest.approx(1)
    with pytest.raises(sf.InputError):
        core.epsilon_for(float("nan"))


def test_the_core_loads_neither_pandas_nor_scikit_learn():
    code = (
        "import sys; from securefair import core; [getattr(core, name) for name in core.__all__];"
        "print({'pandas', 'sklearn'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
