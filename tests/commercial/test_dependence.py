"""The measures and the penalties, on cases whose HGR is known."""

import numpy as np
import pytest

from securefair import FitError
from securefair._commercial.fairness import (
    Adversary,
    ClosedForm,
    Continuous,
    Groups,
    measure_dependence,
)

N = 20_000
ALL = np.arange(N)


def normal_pair(correlation):
    first, noise = np.random.default_rng(0).normal(size=(2, N))
    return first, correlation * first + np.sqrt(1 - correlation**2) * noise


def two_prices(keep_probability):
    """A two-valued price that agrees with the true group 70% of the time: HGR is 0.4."""
    draw = np.random.default_rng(1)
    group = draw.integers(2, size=N)
    price = 5.0 + (group ^ (draw.random(N) < 0.3))
    return price, Groups(group ^ (draw.random(N) > keep_probability), 2, keep_probability)


@pytest.mark.parametrize("correlation", [0.2, -0.6])
def test_for_normal_variables_hgr_is_the_correlation_under_any_rescaling(correlation):
    first, second = normal_pair(correlation)
    found = measure_dependence(np.exp(3 * first), Continuous(second**3), seed=0)
    assert [found.hgr, found.rdc] == pytest.approx([abs(correlation)] * 2, abs=0.02)
    assert 0.005 < found.rdc_permuted < found.hgr_permuted < 0.035


def test_a_dependence_without_correlation_is_found():
    first, _ = normal_pair(0)
    found = measure_dependence(first**2, Continuous(first), seed=0)
    assert min(found.hgr, found.rdc) > 0.95


def test_independent_variables_score_what_permuted_ones_do():
    first, second = normal_pair(0)
    few = measure_dependence(first[:256], Continuous(second[:256]), seed=0)
    assert few.hgr == pytest.approx(few.hgr_permuted, abs=0.08)
    assert few.hgr_permuted > 0.2


def test_a_constant_depends_on_nothing():
    found = measure_dependence(np.full(N, 1.4), two_prices(1)[1], seed=0)
    assert found.hgr == found.rdc == 0


def test_randomized_response_hides_dependence_until_it_is_corrected():
    price, reported = two_prices(0.8)
    corrected = measure_dependence(price, reported, seed=0)
    assert [corrected.hgr, corrected.rdc] == pytest.approx([0.4, 0.4], abs=0.025)
    naive = measure_dependence(price, Groups(reported.reported, 2), seed=0)
    assert naive.hgr == pytest.approx(0.4 * 0.6, abs=0.02)


def test_the_correction_holds_for_three_unequal_groups():
    draw = np.random.default_rng(2)
    group = draw.choice(3, size=4 * N, p=[0.6, 0.3, 0.1])
    reported = (group + (draw.random(4 * N) > 0.7) * draw.integers(1, 3, 4 * N)) % 3
    price = (draw.random(4 * N) < np.array([0.4, 0.5, 0.9])[group]) + 1.0
    # For a two-valued price, HGR² is the share of its variance that lies between the groups.
    exact = np.sqrt(np.dot([0.6, 0.3, 0.1], (np.array([0.4, 0.5, 0.9]) - 0.48) ** 2) / 0.48 / 0.52)
    found = measure_dependence(price, Groups(reported, 3, 0.7), seed=0)
    assert found.hgr == pytest.approx(exact, abs=0.025)


def test_a_group_that_drowns_in_the_noise_is_refused():
    with pytest.raises(FitError, match="cannot be told from 0"):
        Groups(np.repeat([0, 1], [790, 210]), 2, 0.8).weights()


@pytest.mark.parametrize("keep_probability", [1, 0.8])
def test_the_closed_form_reads_the_true_dependence(keep_probability):
    price, groups = two_prices(keep_probability)
    assert ClosedForm(groups, memory=0)(np.log(price), ALL)[0] == pytest.approx(0.4, abs=0.025)


def test_memory_takes_the_noise_of_small_batches_out_of_the_closed_form():
    first, second = normal_pair(0)
    last = {}
    for memory in (0, 0.9):
        penalty = ClosedForm(Continuous(second), memory=memory)
        last[memory] = [penalty(first[rows], rows)[0] for rows in np.split(ALL, 40)][-1]
    assert last[0.9] < 0.1 < 0.2 < last[0]


@pytest.mark.parametrize("case", ["normal", "reported"])
def test_the_adversary_climbs_to_the_true_dependence(case):
    first, second = normal_pair(0.4)
    values, attribute = (1000 + first, Continuous(second)) if case == "normal" else two_prices(0.8)
    adversary = Adversary(attribute, np.random.default_rng(0))
    for rows in np.split(ALL, 40):
        adversary(values[rows], rows)
    assert adversary.correlation(values, ALL)[0] == pytest.approx(0.4, abs=0.04)
