import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import approx_fprime

from benchmarks.quotes import FEATURES, true_conversion
from securefair import FitError, InputError
from securefair._base.errors import collect_warnings
from securefair._commercial.demand import OwnDemand, fit_logit, with_varying_slope
from securefair._commercial.inputs import History, RatebookSettings
from securefair._commercial.optimization import warn_of_demand

BOUNDS = (1.2, 1.6)


def fitted(quotes, *, varying=True, bounds=BOUNDS, **changes):
    q = quotes.assign(**changes)
    loading = (q.offered / q.cost).to_numpy()
    history = History(q[FEATURES].to_numpy(), loading, q.converted.to_numpy(float))
    demand = fit_logit(history, np.arange(len(q)))
    demand = with_varying_slope(demand) if varying else demand
    with collect_warnings(pass_on=False) as warnings:
        warn_of_demand(demand.elasticity(), loading, RatebookSettings(bounds=bounds))
    return demand.market(q.cost.to_numpy(), *bounds), demand.elasticity(), " ".join(warnings)


def test_the_logit_and_its_interval_agree_with_statsmodels(quotes):
    market, elasticity, _ = fitted(quotes, varying=False)
    loading = (quotes.offered / quotes.cost).to_numpy()
    matrix = np.column_stack([np.ones(len(quotes)), quotes[FEATURES], np.log(loading)])
    oracle = sm.Logit(quotes.converted.to_numpy(), matrix).fit(disp=0)

    def portfolio_elasticity(beta):
        up, down = (oracle.model.cdf(matrix @ beta + beta[-1] * d).sum() for d in (1e-4, -1e-4))
        return np.log(up / down) / 2e-4

    estimate = portfolio_elasticity(oracle.params)
    gradient = approx_fprime(oracle.params, portfolio_elasticity, 1e-5)
    reach = 1.96 * np.sqrt(gradient @ oracle.cov_params() @ gradient)
    assert market.demand(loading)[0] == pytest.approx(oracle.predict(), abs=1e-3)
    assert [elasticity.low, elasticity.estimate, elasticity.high] == pytest.approx(
        [estimate - reach, estimate, estimate + reach], abs=5e-3
    )


def test_the_varying_model_learns_who_is_sensitive_to_price(fresh):
    market, elasticity, _ = fitted(fresh)
    q = fresh
    true_slope = 1.6 - 0.25 * q.tenure - 0.2 * q.power + 0.3 * q.web - 0.3 * q.income * q.density
    slope = np.log(-np.diff(market.log_odds)[:, 0] / np.log(1.6 / 1.2))
    assert np.sqrt(np.mean((slope - true_slope) ** 2)) < 0.25 * true_slope.std()
    up, down = (true_conversion(q, q.offered * np.exp(step)).sum() for step in (1e-4, -1e-4))
    assert elasticity.low < np.log(up / down) / 2e-4 < elasticity.high < elasticity.low + 0.5


def test_one_slope_for_all_is_not_mistaken_for_many(quotes):
    chance = 1 / (1 + (quotes.offered / quotes.cost / 1.4) ** 5)
    market, _, _ = fitted(quotes, converted=np.random.default_rng(0).random(len(quotes)) < chance)
    assert np.log(-np.diff(market.log_odds)).std() < 0.1


@pytest.mark.parametrize("varying", [False, True])
def test_a_rising_demand_curve_is_refused(quotes, varying):
    with pytest.raises(FitError, match=r"demand rises with price: its elasticity is \+"):
        fitted(quotes, varying=varying, converted=1 - quotes.converted)


def test_prices_that_never_varied_are_refused(quotes):
    for loading in (1.4, 1.4 * np.exp(0.02 * quotes.tenure)):
        with pytest.raises(InputError, match="same for all quotes with the same features"):
            fitted(quotes, offered=(quotes.cost * loading).round(2))


def test_outcomes_that_the_price_tells_for_certain_are_refused(quotes):
    with pytest.raises(FitError, match="no stable fit"):
        fitted(quotes, converted=quotes.offered / quotes.cost < 1.4)


def test_the_warnings_follow_the_evidence(quotes):
    assert fitted(quotes)[2] == ""
    assert "outside the loadings seen" in fitted(quotes, bounds=(1.2, 1.8))[2]
    assert "outside the loadings seen" in fitted(quotes, bounds=(1.0, 1.5))[2]
    # Every quote twice, with both outcomes, and then a slight excess of sales at low prices.
    twice = pd.concat([quotes.assign(converted=0), quotes.assign(converted=1), quotes.head(300)])
    assert "includes 0" in fitted(twice, varying=False)[2]


def own_market(model, quotes):
    cost = quotes.cost.to_numpy()
    return OwnDemand(model, quotes, cost).market(cost, *BOUNDS)


def test_a_model_of_another_shape_is_followed_closely(quotes):
    def linear(frame, price):
        return 1.7 - price / frame.cost

    market = own_market(linear, quotes)
    loading = np.linspace(1.2, 1.6, len(quotes))
    assert market.demand(loading)[0] == pytest.approx(1.7 - loading, abs=1e-3)
    assert market.elasticity() == pytest.approx(-1.4 / 0.3, rel=0.03)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (lambda frame, price: price / price.max() * (price.min() / 1e4), FitError, "rises"),
        (lambda frame, price: 1000 / price, InputError, "no probability"),
        (lambda frame, price: price * np.nan, InputError, "no probability"),
        (lambda frame, price: np.ones((len(price), 2)), InputError, "one value for each row"),
    ],
)
def test_an_own_model_that_is_no_demand_curve_is_refused(quotes, model, error, message):
    with pytest.raises(error, match=message):
        own_market(model, quotes)
