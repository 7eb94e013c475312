"""The spline model of demand, the choice among models, and the check on held-out quotes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import securefair as sf
from benchmarks.quotes import DEMANDS, FEATURES, make_quotes, true_market
from securefair._commercial.inputs import History
from securefair._commercial.spline import fit_spline

BOUNDS = (1.2, 1.6)


def history_of(quotes):
    loading = (quotes.offered / quotes.cost).to_numpy()
    return History(quotes[FEATURES].to_numpy(), loading, quotes.converted.to_numpy(float))


@pytest.mark.parametrize("form", ["rival", "segments", "two kinds"])
def test_most_of_the_gain_is_taken_under_demands_of_other_forms(fit, fresh, form):
    model = fit(sf.OptiGrad(bounds=BOUNDS, steps=600), make_quotes(40_000, seed=0, demand=form))
    new = fresh.head(2_000)
    share = true_market(new, BOUNDS, form).share_of_gain(model.prices(new).loading.to_numpy())
    assert model.conversion_model_ == "spline"
    assert share > 0.7


@pytest.mark.parametrize("seed", range(3))
def test_the_spline_falls_with_price_even_where_the_quotes_rise(seed):
    quotes = make_quotes(1_000, seed=seed)
    bumpy = np.random.default_rng(seed).random(1_000) < np.sin(15 * quotes.offered / quotes.cost)
    history = history_of(quotes.assign(converted=bumpy))
    demand = fit_spline(history, np.arange(1_000))
    assert np.diff(demand.market(quotes.cost.to_numpy(), 0.5, 4).log_odds).max() <= 1e-5


def test_the_splines_derivatives_agree_with_differences(quotes):
    model = fit_spline(history_of(quotes), np.arange(len(quotes)))
    jacobian = model.jacobian(model.history.loading)[2]
    for move, expected in zip(1e-3 * np.eye(len(jacobian)), jacobian, strict=True):
        up, down = (
            replace(model, coefficients=model.coefficients + step).log_odds(model.history.loading)
            for step in (move, -move)
        )
        assert np.abs((up - down) / 2e-3 - expected).mean() < 2e-3


def test_the_splines_elasticity_holds_the_true_one():
    quotes = make_quotes(10_000, seed=1, demand="rival")
    history = history_of(quotes)
    found = fit_spline(history, np.arange(10_000)).elasticity()
    up, down = (DEMANDS["rival"](quotes, quotes.offered * np.exp(d)).sum() for d in (1e-4, -1e-4))
    assert found.low < np.log(up / down) / 2e-4 < found.high < found.low + 0.6


def test_a_rivals_price_is_read_against_the_pure_premium(quotes, tmp_path):
    draw, rows = np.random.default_rng(0), len(quotes)
    q = quotes.assign(cost=quotes.cost * draw.lognormal(0, 0.6, rows))
    q = q.assign(rival=q.cost * draw.uniform(1.3, 1.6, rows))
    offered = q.cost * draw.uniform(*BOUNDS, rows)
    sold = draw.random(rows) < 0.05 + 0.9 * ndtr(np.log(q.rival / offered) / 0.02)
    model = sf.OptiGrad(bounds=BOUNDS, steps=300).fit(
        q[["rival"]], sold, cost=q.cost, offered=offered
    )
    model.save(tmp_path / "book.json")
    undercut = sf.load_model(tmp_path / "book.json").predict(q) / q.rival
    assert undercut.between(0.93, 1).mean() > 0.95


def test_the_check_fails_a_wrong_model_and_passes_a_right_one(fit):
    quotes = make_quotes(15_000, seed=2, demand="rival")
    wrong, right = (
        fit(sf.OptiGrad(bounds=BOUNDS, conversion_model=name, steps=100), quotes)
        for name in ("logit", "spline")
    )
    assert any("fails its check" in w and "'spline'" in w for w in wrong.warnings_)
    assert not any("fails its check" in w for w in right.warnings_)
    assert [m.evidence_["demand_check"]["passed"] for m in (wrong, right)] == [False, True]
    assert "The groups that fail worst" in str(sf.OptimizationResult.of(wrong)._page().sections)


def test_the_check_names_the_segment_that_a_model_gets_wrong(fresh):
    def blind(X, price):
        return DEMANDS["logit"](X, price) * np.where(X.channel == "phone", 0.5, 1)

    quotes = fresh.head(10_000).assign(channel=np.resize(["shop"] * 9 + ["phone"], 10_000))
    model = sf.OptiGrad(bounds=BOUNDS, conversion_model=blind, features=["channel"], steps=100)
    table = model.fit(quotes, "converted", cost="cost", offered="offered").demand_check_
    assert set(table[table.failed & (table.by == "channel")].band) == {"phone"}
    for _, bands in table[table.offered == "all"].groupby("by"):
        assert bands.quotes.sum() == 2_000
        overall = np.average(bands.actual, weights=bands.quotes)
        assert overall == pytest.approx(quotes.converted.mean(), abs=0.03)
