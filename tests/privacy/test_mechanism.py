"""The rules of protocols/randomized-response.md."""

import json
import os
from decimal import Decimal, localcontext
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from securefair._base.errors import InputError
from securefair.core._randomized_response import RandomizedResponse, proper_shares

VECTORS = json.loads((Path(__file__).parents[2] / "protocols/vectors/fitting.json").read_text())


@pytest.mark.parametrize("case", VECTORS["randomized_response"])
def test_published_vectors(case):
    groups = case["groups"]
    mechanism = RandomizedResponse.stated(groups, epsilon=case["epsilon"])
    keep, weights = mechanism.keep_probability, mechanism.weights(np.array([0]))
    assert keep == pytest.approx(case["keep_probability"])
    assert weights[0] == pytest.approx(case["weights_of_group_0"])


@pytest.mark.parametrize("case", VECTORS["refused_noise"])
def test_refused_noise(case):
    with pytest.raises(InputError):
        RandomizedResponse.stated(
            keep_probability=case["keep_probability"],
            epsilon=case["epsilon"],
            n_groups=case["groups"],
        )


@pytest.mark.parametrize(("keep", "groups"), [(0.8, 2), (0.55, 2), (0.4, 5)])
def test_the_operating_systems_draws_keep_at_the_stated_rate(keep, groups):
    """Rule RR-3, within seven standard errors for every pair of true and reported group."""
    true = np.repeat(np.arange(groups), 200_000)
    reported = RandomizedResponse(keep, groups).draw(true, seed=None)
    rates = np.bincount(true * groups + reported).reshape(groups, groups) / 200_000
    expected = np.where(np.eye(groups), keep, (1 - keep) / (groups - 1))
    assert np.abs(rates - expected).max() < 7 * 0.5 / np.sqrt(200_000)


def test_unseeded_draws_come_from_the_operating_system(monkeypatch):
    monkeypatch.setattr(os, "urandom", lambda size: b"\xff" * size)
    assert RandomizedResponse(0.99, 2).draw(np.zeros(99, int), seed=None).all()


@given(st.floats(0.51, 0.999999), st.integers(2, 64))
def test_epsilon_is_never_understated(keep, groups):
    with localcontext(prec=60):
        exact = (Decimal(keep) * (groups - 1) / (1 - Decimal(keep))).ln()
        assert 0 <= Decimal(RandomizedResponse(keep, groups).epsilon) - exact < Decimal("1e-13")


@given(st.lists(st.floats(-1, 1), min_size=2, max_size=6))
def test_shares_are_projected_onto_the_simplex(values):
    """Rule RR-6. No corner of the simplex lies at an acute angle from the nearest point."""
    estimates = np.array(values) + (1 - sum(values)) / len(values)
    shares = proper_shares(estimates)
    assert shares.min() >= 0 and shares.sum() == pytest.approx(1)
    assert ((np.eye(len(values)) - shares) @ (estimates - shares)).max() < 1e-12
