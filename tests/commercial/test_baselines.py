import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.quotes import true_market
from securefair._commercial.market import (
    Market,
    bounded,
)


@given(
    seed=st.integers(0, 999),
    low=st.floats(0.5, 1.5),
    width=st.floats(0.05, 1.5),
    weight=st.sampled_from([0, 50, 500, 3000]),
)
def test_individual_optima_are_as_good_as_a_fine_grid(seed, low, width, weight):
    draw, high = np.random.default_rng(seed), low + width
    cost, level, slope = draw.uniform([[50], [-2], [0.1]], [[900], [4], [12]], (3, 50))[:, :, None]

    def value(loading):
        return (cost * (loading - 1) + weight) / (1 + np.exp(-level) * loading**slope)

    market = Market(cost[:, 0], level - slope * np.log([low, high]), low, high)
    optima = market.optima(weight)
    best = value(np.linspace(low, high, 2001)).max(axis=1)
    assert ((low <= optima) & (optima <= high)).all()
    assert (value(optima[:, None])[:, 0] >= best - 1e-5 * np.abs(best)).all()


def test_with_constant_elasticity_the_optimum_is_the_textbook_markup():
    slope = np.array([3.0, 4.0, 5.0])
    market = Market(np.full(3, 100.0), -20 - slope[:, None] * np.log([1.1, 2]), 1.1, 2)
    assert market.optima(0) == pytest.approx(slope / (slope - 1), abs=1e-5)


def test_the_share_of_gain_runs_from_uniform_to_individual(quotes):
    market = true_market(quotes, (1.2, 1.6))
    optima = market.optima(market.weight_for(0.42))
    uniform = market.uniform(0.42)
    assert [market.conversion(c) for c in (optima, uniform)] == pytest.approx([0.42] * 2, abs=1e-4)
    assert [market.share_of_gain(c) for c in (optima, uniform)] == pytest.approx([1, 0], abs=1e-4)
    assert np.isnan(market.share_of_gain(np.full(len(quotes), 1.6)))


@given(score=st.floats(allow_nan=False), low=st.floats(0.1, 3), width=st.floats(1e-6, 3))
def test_any_score_gives_a_loading_within_the_bounds(score, low, width):
    assert low <= bounded(np.array([score]), low, low + width)[0] <= low + width
