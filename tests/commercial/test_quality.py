"""The default settings, scored on fresh quotes under the true demand by separate code."""

import numpy as np
import pytest
from scipy.optimize import brentq

import securefair as sf
from benchmarks.quotes import FEATURES, make_quotes, true_conversion, true_market
from securefair._commercial.training import indirect_ratebook

SETTINGS = {"bounds": (1.2, 1.6), "conversion": 0.42}
KNOWN_DEMAND = {"conversion_model": true_conversion, "features": FEATURES, **SETTINGS}


def outcome(quotes, price):
    chance = true_conversion(quotes, price)
    return chance.mean(), ((price - quotes.cost) * chance).mean()


@pytest.fixture(scope="module")
def gain(fresh):
    """Return the share of the possible gain, with the optima found on a grid."""
    quotes, grid = fresh.head(8_000), np.linspace(1.2, 1.6, 81)
    chances = np.column_stack([true_conversion(quotes, quotes.cost * c) for c in grid])
    margins, rows = np.outer(quotes.cost, grid - 1) * chances, np.arange(len(quotes))

    def share(price):
        conversion, margin = outcome(quotes, price[: len(quotes)])

        def best(weight):
            return rows, (margins + weight * chances).argmax(axis=1)

        weight = brentq(lambda w: chances[best(w)].mean() - conversion, -50, 500, xtol=1e-3)
        floor = np.interp(conversion, chances.mean(axis=0)[::-1], margins.mean(axis=0)[::-1])
        return (margin - floor) / (margins[best(weight)].mean() - floor)

    return share


@pytest.fixture(scope="module")
def past():
    return make_quotes(40_000, seed=0)


@pytest.fixture(scope="module")
def unpenalised(past):
    return sf.OptiGrad(**KNOWN_DEMAND).fit(past, cost="cost")


def test_the_network_takes_nearly_all_the_gain_and_beats_the_trees(past, unpenalised, fresh, gain):
    columns, market = [*FEATURES, "cost"], true_market(past, (1.2, 1.6))
    weight = unpenalised.conversion_weight_
    trees = indirect_ratebook(market, past[columns].to_numpy(), weight, seed=0)
    indirect = gain(fresh.cost * trees.predict(fresh[columns].to_numpy()).clip(1.2, 1.6))
    assert 0.9 < indirect < gain(unpenalised.predict(fresh)) > 0.98
    assert unpenalised.held_out_.share_of_gain["ratebook"] == pytest.approx(0.99, abs=0.01)
    assert outcome(past, unpenalised.predict(past)) == pytest.approx((0.42, unpenalised.margin_))


def test_with_fitted_demand_most_of_the_gain_remains(fit, fresh, gain):
    price = fit(sf.OptiGrad(**SETTINGS), make_quotes(80_000, seed=1)).predict(fresh)
    assert gain(price) > 0.9
    assert outcome(fresh, price)[0] == pytest.approx(0.42, abs=0.01)


def test_the_penalty_removes_the_dependence_on_age(fit, past, unpenalised, fresh, binned_hgr):
    model = fit(sf.OptiGrad(fairness=1, **SETTINGS), past, sensitive=past.age)
    before, after = unpenalised.predict(fresh), model.predict(fresh)
    assert binned_hgr(before, fresh.age) > 0.21
    assert binned_hgr(after, fresh.age) < 0.06
    assert outcome(fresh, after)[1] > 0.9 * outcome(fresh, before)[1]
    assert outcome(fresh, after)[0] == pytest.approx(0.42, abs=0.01)


@pytest.mark.parametrize(("penalty", "steps"), [("closed-form", 800), ("adversary", 300)])
def test_randomized_genders_are_enough_to_halve_the_true_dependence(
    past, unpenalised, fresh, binned_hgr, penalty, steps
):
    labels = sf.randomize(past.gender, groups=["F", "M"], keep_probability=0.8, seed=0)
    model = sf.OptiGrad(fairness=1, penalty=penalty, steps=steps, **KNOWN_DEMAND)
    after = binned_hgr(model.fit(past, cost="cost", labels=labels).predict(fresh), fresh.gender)
    before = binned_hgr(unpenalised.predict(fresh), fresh.gender)
    assert after < before / 2
    assert model.held_out_.hgr["unpenalised"] == pytest.approx(before, abs=0.04)


def test_the_penalty_can_act_on_the_loading(past, unpenalised, fresh, binned_hgr):
    model = sf.OptiGrad(fairness=1, penalize="loading", steps=500, **KNOWN_DEMAND)
    model.fit(past.head(15_000), cost="cost", sensitive=past.gender.to_numpy()[:15_000])
    before, after = (
        binned_hgr(m.prices(fresh).loading, fresh.gender) for m in (unpenalised, model)
    )
    assert after < 0.08 < 0.2 < before
