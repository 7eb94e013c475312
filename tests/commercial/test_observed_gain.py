"""The gain on held-out outcomes, against the gain under the true demand."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import securefair as sf
from benchmarks.quotes import FEATURES, make_quotes, true_conversion, true_market
from securefair._commercial.gain import Outcomes, PastPricing, learn_past_pricing
from securefair._commercial.inputs import History, split_rows

BOUNDS = (1.2, 1.6)
TESTS = {
    "a range": lambda draw, q: draw.uniform(1.2, 1.6, len(q)),
    "three steps": lambda draw, q: draw.choice([1.2, 1.4, 1.6], len(q)),
    "around a tariff": lambda draw, q: np.exp(
        0.33 + 0.03 * q.tenure + draw.normal(0, 0.08, len(q))
    ),
}


def rule(q):
    return (1.2 + 0.4 * expit(q.tenure + q.power - 2 * q.web + 0.5)).to_numpy()


def truth(q, loading):
    def outcome(c):
        chance = true_conversion(q, q.cost * c)
        return chance.mean(), (q.cost * (c - 1) * chance).mean()

    conversion, margin = outcome(loading)
    return margin / outcome(brentq(lambda c: outcome(c)[0] - conversion, *BOUNDS))[1] - 1


def under_a_wrong_model(q, offered):
    """Return outcomes that are the true probabilities, and a model with one curve for all."""
    market = true_market(q, BOUNDS)
    market = replace(market, log_odds=np.tile(market.log_odds.mean(axis=0), (len(q), 1)))
    history = History(q[FEATURES].to_numpy(), offered, true_conversion(q, q.cost * offered))
    tried = learn_past_pricing(history, np.arange(len(q)), 0)
    return Outcomes(market, tried, market.demand(offered)[0])


@pytest.mark.parametrize("test", TESTS)
def test_outcomes_put_a_wrong_model_right(fresh, test):
    offered = np.asarray(TESTS[test](np.random.default_rng(0), fresh))
    outcomes, true = under_a_wrong_model(fresh, offered), truth(fresh, rule(fresh))
    as_expected = replace(outcomes, tried=replace(outcomes.tried, converted=outcomes.expected))
    believed = as_expected.gain_over_uniform(rule(fresh))
    assert believed.estimate < 0 < 0.03 < true
    assert outcomes.gain_over_uniform(rule(fresh)).estimate == pytest.approx(true, abs=0.02)


def test_the_interval_covers_at_its_stated_rate(fresh):
    draw, true, covered = np.random.default_rng(1), truth(fresh, rule(fresh)), []
    whole = under_a_wrong_model(fresh, (fresh.offered / fresh.cost).to_numpy())
    loading = rule(fresh)
    for _ in range(150):
        rows = draw.integers(len(fresh), size=1_500)
        sold = (draw.random(1_500) < whole.tried.converted[rows]).astype(float)
        parts = whole.market.take(rows), replace(whole.tried.take(rows), converted=sold)
        gain = Outcomes(*parts, whole.expected[rows]).gain_over_uniform(loading[rows])
        covered.append(gain.low <= true <= gain.high)
    assert 0.9 <= np.mean(covered) <= 0.99


def test_with_price_steps_the_weights_are_inverse_probabilities():
    offered = np.repeat([1.2, 1.4, 1.6], [200, 500, 300])
    tried = PastPricing(None, offered, None, np.full(1000, 0.34), np.full(1000, 0.1), 0)
    assert tried.weights(np.full(1000, 1.2)) == pytest.approx((offered == 1.2) / 0.2, abs=0.02)


def test_the_trial_ratebook_never_sees_a_held_out_outcome(fit, quotes, monkeypatch):
    seen, judge = [], Outcomes.gain_over_uniform
    monkeypatch.setattr(Outcomes, "gain_over_uniform", lambda o, c: seen.append(c) or judge(o, c))
    model = sf.OptiGrad(bounds=BOUNDS, conversion_model="spline", conversion=0.4, steps=100)
    held_out, changed = split_rows(len(quotes), model)[1], quotes.converted.copy()
    changed.iloc[held_out] = changed.iloc[held_out[::-1]].to_numpy()
    prices = [fit(model, q).predict(q) for q in (quotes, quotes.assign(converted=changed))]
    assert np.array_equal(*seen) and not prices[0].equals(prices[1])


def test_a_hidden_factor_that_cancels_the_gain_is_at_least_as_strong_as_stated(fit, fresh):
    """Sensitivity is the same for all, so there is nothing to gain. A hidden factor fakes some."""
    draw, q = np.random.default_rng(0), fresh
    hidden = draw.normal(size=len(q))
    logs = 0.05 * hidden * np.sign(q.score) + draw.normal(0, 0.06, len(q))
    sold = draw.random(len(q)) < expit(-0.5 + 0.6 * hidden - 5 * logs)
    q = q.assign(offered=q.cost * 1.4 * np.exp(logs), converted=sold)
    model = fit(sf.OptiGrad(bounds=BOUNDS, steps=200), q)
    gain = model.evidence_["observed_gain"]
    in_price, in_sale = 0.05**2 / logs.var(), np.corrcoef(hidden, sold)[0, 1] ** 2
    assert gain["low"] > 0 and 0.01 < gain["confounding"] < np.sqrt(in_price * in_sale)
    assert "could cancel it" in model.summary()


def test_prices_that_were_not_tried_on_like_quotes_are_counted(fit, quotes):
    draw = np.random.default_rng(0)
    offered = quotes.cost * (draw.uniform(1.2, 1.4, len(quotes)) + 0.2 * quotes.web)
    q = quotes.assign(
        offered=offered, converted=draw.random(3_000) < true_conversion(quotes, offered)
    )
    model = fit(sf.OptiGrad(bounds=BOUNDS, steps=100), q)
    beyond = (model.prices(q).loading - 1.3 - 0.2 * q.web).abs() > 0.11
    assert model.evidence_["untried"] == pytest.approx(beyond.mean(), abs=0.06)
    assert beyond.mean() > 0.3
    text = " ".join(model.warnings_)
    assert "outside the range that was tried" in text and "not drawn alike" in text
    assert fit(model.set_params(randomized=True), quotes).warnings_ == []


def test_without_a_trial_there_is_a_ratebook_and_no_observed_gain(fit):
    q = make_quotes(1_000, seed=0)
    model, dear = sf.OptiGrad(bounds=BOUNDS, holdout=0.5, steps=100), q.offered / q.cost > 1.4
    held = q.index.isin(split_rows(len(q), model)[1])
    chance = np.where(held, 0.9 - 0.8 * dear, 0.4 + 0.2 * dear)
    fit(model, q.assign(converted=np.random.default_rng(0).random(len(q)) < chance))
    assert model.observed_gain_.isna().all() and not hasattr(model, "demand_check_")
    assert model.summary().startswith("There is no observed gain")
