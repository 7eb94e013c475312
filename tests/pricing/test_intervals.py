"""Intervals and group measures, against their definitions row by row."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import norm
from scipy.stats.contingency import association

import securefair as sf
from tests.pricing import oracle
from tests.pricing.oracle import book, features

Z = norm.ppf(0.975)


def poisson(frame, labels, ids=None, **settings):
    model = sf.FairGLM(family="poisson", **settings)
    return model.fit(features(frame), frame.y, exposure=frame.exposure, labels=labels, ids=ids)


def influences(frame, labels, means, persons):
    """Return each person's effect on every group's coefficients, and on the shares."""
    x, w, exposure = oracle.matrix(frame), oracle.weights(labels), frame.exposure.to_numpy()
    expected = (means.T * exposure).T
    scores = [(w[:, k] * (frame.y.to_numpy() - mu))[:, None] * x for k, mu in enumerate(expected.T)]
    breads = [np.linalg.inv((x.T * w[:, k] * mu) @ x) for k, mu in enumerate(expected.T)]
    rows = np.hstack([np.hstack(scores) @ block_diag(*breads), (w - w.mean(axis=0)) / len(w)])
    return pd.DataFrame(rows).groupby(persons).sum().to_numpy()


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("reference", [None, {"g0": 0.2, "g1": 0.5, "g2": 0.3}])
def test_price_intervals_are_the_delta_method_on_the_direct_sandwich(clustered, reference):
    frame = book("poisson", groups=3)
    if clustered:  # the first thousand people come back, some of them twice
        frame = pd.concat([frame, frame[:1000], frame[:300]])
    persons = frame.index.to_numpy()
    frame = frame.reset_index(drop=True)
    labels = sf.randomize(frame.group, keep_probability=0.8, ids=persons, seed=1)
    model = poisson(frame, labels, persons, reference=reference, shrinkage=8)

    means = oracle.fit("poisson", frame.assign(prior=1.0), labels, shrinkage=0)
    effects = influences(frame, labels, means, persons)
    shares, x, first = model.reference_.to_numpy(), oracle.matrix(frame)[:50], means[:50]
    slopes = [share * mu[:, None] * x for share, mu in zip(shares, first.T, strict=True)]
    gradient = np.hstack([*slopes, first * (reference is None)])
    price, error = first @ shares, np.linalg.norm(gradient @ effects.T, axis=1)
    found = model.price_intervals(frame[:50])
    assert_allclose(found.unshrunk, price, rtol=1e-6)
    assert_allclose(np.log(found.upper / found.lower), 2 * Z * error / price, rtol=1e-4)
    assert np.abs(found.price / found.unshrunk - 1).max() > 1e-4


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_without_noise_errors_and_relativities_are_the_robust_ones_of_statsmodels(family):
    frame = book(family)
    labels = sf.NoisyLabels(frame.group, keep_probability=1)
    model = sf.FairGLM(family=family, shrinkage=0).fit(features(frame), frame.y, labels=labels)
    own = frame[frame.group == "g1"]
    theirs = {
        "gaussian": sm.families.Gaussian(),
        "poisson": sm.families.Poisson(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
    }[family]
    result = sm.GLM(own.y.to_numpy(), oracle.matrix(own), theirs)
    result = result.fit(result.fit().params, method="newton", cov_type="HC0")
    errors = model.coefficient_intervals().loc["g1"].standard_error
    assert_allclose(errors[["age", "urban"]], result.bse[1:3], rtol=1e-4)
    found = model.relativities(level=0.9).loc[("best_estimate[g1]", "urban", "urban")]
    expected = np.array([result.params[2], *result.conf_int(0.1)[2]])
    expected = expected if family == "gaussian" else np.exp(expected)
    assert_allclose(found[["relativity", "lower", "upper"]], expected, rtol=1e-4)


def test_the_relativity_of_a_mixture_is_the_ratio_of_two_prices():
    frame = book("poisson")
    labels = sf.randomize(frame.group, keep_probability=0.8, seed=1)
    model = sf.FairGLM(family="poisson").fit(frame[["age", "zone"]], frame.y, labels=labels)
    table = model.relativities().xs("price").loc["zone"]
    prices = model.predict(pd.DataFrame({"age": frame.age.mean(), "zone": table.index})).to_numpy()
    assert_allclose(table.relativity, prices / prices[table.relativity == 1], rtol=1e-10)
    assert (table.lower <= table.unshrunk).all()
    assert (table.unshrunk <= table.upper).all()


def test_a_curve_has_relativities_at_values_that_a_reader_knows():
    frame = sf.make_portfolio(2000)
    labels = sf.randomize(frame.sex, keep_probability=0.8, seed=1)
    model = sf.FairLinear(formula="ns(age, df=4)").fit(frame, frame.cost, labels=labels)
    found = model.relativities().xs("price").relativity.droplevel("term")
    quantiles = np.quantile(frame.age, [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])
    assert found.index.tolist() == [f"{age:.0f}" for age in quantiles]
    prices = model.predict(pd.DataFrame({"age": found.index.astype(float)}))
    assert_allclose(found, prices - prices[3], atol=1e-9)


def test_a_product_of_models_adds_their_relative_variances():
    frame = sf.make_portfolio(4000)
    labels, x = sf.randomize(frame.sex, keep_probability=0.9, seed=1), frame[["age", "smoker"]]
    only_f = {"F": 1, "M": 0}
    frequency = sf.FairGLM(family="poisson", reference=only_f)
    frequency.fit(x, frame.claims, exposure=frame.exposure, labels=labels)
    backwards = sf.NoisyLabels(labels.reported, groups=["M", "F"], keep_probability=0.9)
    severity = sf.FairGLM(family="gamma", reference=only_f)
    severity.fit(x, frame.amount, claims=frame.claims, labels=backwards)
    tables = [m.price_intervals(x) for m in (frequency, severity)]
    tables.append(frequency.price_intervals(x, severity=severity))
    first, second, both = (np.log(table.upper / table.lower) for table in tables)
    assert_allclose(both, np.hypot(first, second), rtol=1e-9)


def test_intervals_of_a_probability_stay_between_0_and_1():
    frame = book("binomial", rows=600)
    model = sf.FairGLM(family="binomial").fit(
        frame[["age"]],
        frame.y,
        exposure=frame.exposure,
        labels=sf.NoisyLabels(frame.group, keep_probability=1),
    )
    table = model.price_intervals(pd.DataFrame({"age": [-20, 0, 20]}))
    assert (np.diff(table[["lower", "unshrunk", "upper"]], prepend=0, append=1) > 0).all()


def test_group_means_are_corrected_for_the_noise():
    frame = book("poisson", rows=40_000)
    labels = sf.randomize(frame.group, keep_probability=0.75, seed=1)
    model = poisson(frame, labels, intervals=False)
    prices, table = model.prices(frame), model.group_measures()
    w = oracle.weights(labels).T * frame.exposure.to_numpy()
    assert_allclose(table.price, w @ prices.price / w.sum(axis=1), rtol=1e-4)
    assert_allclose(table.observed, w @ (frame.y / frame.exposure) / w.sum(axis=1))

    def gap(groups):
        return abs(prices.unawareness.groupby(groups).mean().diff().iloc[1])

    found = table.unawareness_difference.abs().max() * prices.unawareness.std()
    assert found == pytest.approx(gap(frame.group), rel=0.06)
    assert gap(labels.reported) < 0.6 * found
    assert table.price_ratio.prod() == pytest.approx(
        table.price.iloc[table.share.argmin()] / table.price.iloc[table.share.argmax()]
    )

    strengths = model.proxies().strength
    assert strengths["urban"] == pytest.approx(
        association(pd.crosstab(frame.urban, frame.group)), abs=0.02
    )
    assert strengths[["age", "zone"]].max() < 0.03
    change = prices.price / prices.unawareness - 1
    assert model.price_changes().change[0.95] == pytest.approx(change.quantile(0.95))
    assert model.balance_ == pytest.approx(prices.price @ frame.exposure / frame.y.sum())
    with pytest.raises(sf.InputError, match="no intervals"):
        model.price_intervals(frame)
