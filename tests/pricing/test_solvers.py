"""The group models under a numeric shrinkage, against other solvers and the formulas."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import securefair as sf
from securefair._models.families import LINKS, Loss, make_family
from securefair._parties.labels import LabelSource, reported_groups
from securefair.core._sums.clear import LocalSums
from securefair.core._sums.contract import Gram, Total
from tests.pricing import oracle
from tests.pricing.oracle import FAMILIES, best_estimates, book, features

_LINKS = {"log": "Log", "identity": "Identity", "inverse": "InversePower", "logit": "Logit"}
_THEIRS = {
    "gaussian": sm.families.Gaussian,
    "poisson": sm.families.Poisson,
    "gamma": sm.families.Gamma,
    "binomial": sm.families.Binomial,
    "inverse-gaussian": sm.families.InverseGaussian,
    "tweedie": lambda link, **more: sm.families.Tweedie(link, var_power=1.5, **more),
}


def fit(frame, labels=None, *, ttp=None, shrinkage=8, **settings):
    return sf.FairGLM(shrinkage=shrinkage, **settings).fit(
        features(frame),
        frame.y,
        exposure=frame.exposure,
        sample_weight=frame.prior,
        labels=labels,
        ttp=ttp,
    )


def exact(frame):
    return sf.NoisyLabels(frame.group, keep_probability=1)


def noisy(frame, keep_probability=0.8, seed=1):
    return sf.randomize(frame.group, keep_probability=keep_probability, seed=seed)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("family", "link"), [(family, link) for family in _THEIRS for link in LINKS[family]]
)
def test_without_noise_each_group_gets_the_fit_of_statsmodels(family, link):
    frame = book(family)
    frame["age"] = np.tanh(frame.age)  # keeps every link's means in range
    found = best_estimates(fit(frame, exact(frame), family=family, link=link), frame)
    theirs = _THEIRS[family](getattr(sm.families.links, _LINKS[link])(), check_link=False)
    for k, (_, own) in enumerate(frame.groupby("group")):
        rate = own.y / own.exposure
        model = sm.GLM(rate, oracle.matrix(own), theirs, var_weights=own.exposure * own.prior)
        start = [theirs.link(rate.mean()), 0, 0, 0, 0]
        result = model.fit(start, tol=1e-13, tol_criterion="params", maxiter=300)
        assert_allclose(found[:, k], result.predict(oracle.matrix(frame)), rtol=1e-7)


def test_the_negative_binomial_is_that_of_statsmodels_with_the_pooled_alpha():
    frame = book("negative-binomial").assign(prior=1.0)
    model = fit(frame, exact(frame), family="negative-binomial")
    x, alpha = oracle.matrix(frame), model._fitted.family.alpha
    pooled = sm.NegativeBinomial(frame.y, x, exposure=frame.exposure).fit(method="newton", disp=0)
    assert alpha == pytest.approx(pooled.params.iloc[-1], rel=1e-6)
    for k, (_, own) in enumerate(frame.groupby("group")):
        theirs = sm.families.NegativeBinomial(alpha=alpha)
        result = sm.GLM(own.y, oracle.matrix(own), theirs, exposure=own.exposure).fit(tol=1e-13)
        assert_allclose(best_estimates(model, frame)[:, k], np.exp(x @ result.params), rtol=1e-6)


def test_counts_without_overdispersion_give_the_poisson_fit():
    frame = book("binomial")
    model = fit(frame, noisy(frame), family="negative-binomial")
    assert any("not overdispersed" in warning for warning in model.warnings_)
    assert_allclose(model.coef_, fit(frame, noisy(frame), family="poisson").coef_, atol=1e-7)


def test_health_data_without_noise_gives_scikit_learns_fits(real_data):
    frame = sf.read_table(real_data("health_insurance.csv"))
    x = frame[["age", "bmi", "children"]].assign(smoker=(frame.smoker == "yes") * 1.0)
    labels = sf.NoisyLabels(frame.sex, keep_probability=1)
    model = sf.FairLinear(shrinkage=0).fit(x, frame.charges, labels=labels)
    for sex in ("female", "male"):
        theirs = LinearRegression().fit(x[frame.sex == sex], frame.charges[frame.sex == sex])
        assert_allclose(model.coef_[sex], [theirs.intercept_, *theirs.coef_], rtol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("groups", "shrinkage"), [(2, 0), (3, 50)])
def test_with_noise_a_general_optimiser_finds_the_same_minimum(family, groups, shrinkage):
    frame = book(family, groups=groups)
    labels = noisy(frame)
    model = fit(frame, labels, family=family, shrinkage=shrinkage)
    expected = oracle.fit(family, frame, labels, shrinkage, model._fitted.family.alpha or 0)
    assert_allclose(best_estimates(model, frame), expected, rtol=2e-6)
    shares = oracle.weights(labels).mean(axis=0)
    assert_allclose(model.predict(frame), expected @ shares, rtol=2e-6)


@given(
    st.sampled_from([(family, link) for family in LINKS for link in LINKS[family]]),
    st.floats(0.05, 0.95),
    st.floats(0.01, 1),
)
def test_derivatives_match_differences_of_the_loss(pair, mean, response):
    family = make_family(pair[0], link=pair[1])
    if family.name == "negative-binomial":
        family = type(family)(*pair, alpha=0.7)
    predictor, step = family.predictor(np.array([mean])), 1e-6
    around = family.mean(predictor + np.array([-step, step]))
    loss = Loss(family, response, 1.0, 2.0)
    for function, derivative in ((loss.values, loss.slopes), (loss.slopes, loss.curvatures)):
        change = np.diff(function(around)) / (2 * step)
        assert_allclose(derivative(np.array([mean])), change, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("shrinkage", [8, "auto"])
@pytest.mark.parametrize("family", list(oracle.POWERS))
def test_prices_do_not_depend_on_the_currency(family, shrinkage):
    frame = book("tweedie" if family == "poisson" else family, rows=400)
    whole, small = (
        fit(own, noisy(frame), family=family, shrinkage=shrinkage).predict(frame)
        for own in (frame, frame.assign(y=(frame.y * 1e6).round()))
    )
    assert_allclose(small / 1e6, whole, rtol=1e-7)


def with_rare_levels(frame, size=4):
    zone = frame.zone.to_numpy(copy=True)
    zone[: 5 * size] = np.repeat([f"rare{j}" for j in range(5)], size)
    return frame.assign(zone=zone)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_a_loss_without_a_minimum_is_refused_and_shrinkage_moves_only_thin_data(family):
    frame = book(family)
    rare, labels = with_rare_levels(frame), noisy(frame, 0.7)
    with pytest.raises(sf.FitError, match=r"shrinkage 0.*zone\[rare\d\] \(4 rows\)"):
        fit(rare, labels, family=family, shrinkage=0)
    model = fit(rare, labels, family=family)
    assert model.shrinkage_ == 8
    assert any("no intervals" in warning for warning in model.warnings_)
    without = fit(frame[20:], labels[20:], family=family).prices(frame[20:])
    gap = np.abs(model.predict(frame[20:]) - without.price).mean()
    assert gap < 0.1 * np.abs(without.unawareness - without.price).mean()


def test_a_failure_from_a_few_large_claims_advises_a_cap():
    frame = book(rows=10_000).assign(exposure=1.0, prior=1.0)
    frame["y"] = 700.0 * np.random.default_rng(1).poisson(0.085, len(frame))
    frame.loc[:5, "y"] = 1e6
    with pytest.raises(sf.FitError, match=r"large claims.*cap them"):
        fit(frame, noisy(frame, 0.6), family="tweedie", shrinkage=8)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_without_noise_a_level_that_one_group_lacks_is_named(family):
    frame = book(family)
    frame.loc[frame.index[frame.group == "g0"][:50], "zone"] = "lonely"
    with pytest.raises(sf.FitError, match=r"'g1'.*zone\[lonely\].*shrinkage"):
        fit(frame, exact(frame), family=family)


def test_without_noise_a_level_in_which_one_group_has_no_claims_is_named():
    frame = book("poisson")
    frame.loc[(frame.group == "g1") & (frame.zone == "c"), "y"] = 0
    frame = frame.drop(frame.index[frame.zone == "c"][:200])
    with pytest.raises(sf.FitError, match=r"'g1'.*zone\[c\]"):
        fit(frame, exact(frame), family="poisson")


@pytest.mark.parametrize("column", ["age", "zone"])
def test_separation_names_the_term(column):
    frame = book("binomial").assign(exposure=1.0)
    frame["y"] = frame.age > 0 if column == "age" else (frame.y > 0) | (frame.zone == "c")
    with pytest.raises(sf.FitError, match=f"separation.*{column}"):
        fit(frame, noisy(frame), family="binomial")


def test_a_rare_group_is_named_in_an_error_or_a_warning():
    frame = book("poisson")
    frame.loc[:2, "group"] = "rare"
    with pytest.raises(sf.FitError, match=r"'rare'.*about 3 rows for 5 columns"):
        fit(frame, exact(frame), family="poisson")
    model = fit(frame, noisy(frame, 0.9), family="poisson", shrinkage=1024)
    assert any("Shrinkage pulls the model of group 'rare'" in text for text in model.warnings_)
    assert model.balance_ == pytest.approx(1, abs=0.02)


def test_a_feature_that_restates_the_group_is_reported():
    frame = book()
    warnings = fit(frame.assign(zone=frame.group), noisy(frame)).warnings_
    assert any("zone all but reveals the group" in text for text in warnings)


def test_an_understated_keep_probability_shows_in_the_total():
    frame = sf.make_portfolio(5000)
    reported = sf.randomize(frame.sex, keep_probability=0.8, seed=1).reported
    for stated in (0.7, 0.8):
        labels = sf.NoisyLabels(reported, keep_probability=stated)
        model = sf.FairLinear().fit(frame[["age", "smoker"]], frame.cost, labels=labels)
        assert any("prices add up" in text for text in model.warnings_) == (stated == 0.7)


def test_heavy_shrinkage_is_reported():
    frame = book(rows=80)
    warnings = fit(frame, noisy(frame, 0.7)).warnings_
    assert any("of the way to the unawareness price" in warning for warning in warnings)
    assert not fit(book(), noisy(book())).warnings_


class Remote(LocalSums, LabelSource):
    """Sums that are a little off, and whose exchanges are recorded. There is no cipher here."""

    encrypted = True

    def __init__(self, labels, unmatched=()):
        self._labels, self._unmatched = labels, list(unmatched)
        self.shapes, self._rng = [], np.random.default_rng(0)

    @contextmanager
    def open(self, rows, purpose):
        labels = self._labels
        super().__init__(reported_groups(labels, rows), labels.groups, labels._mechanism)
        self._weights[:, self._unmatched] = self.cohort.matched[self._unmatched] = 0
        self.cohort = replace(self.cohort, shares=self._weights[:, self.cohort.matched].mean(1))
        yield self

    def ask(self, queries):
        self.shapes.append([(type(query), query.values.shape) for query in queries])
        answers = super().ask(queries)
        for query, answer in zip(queries, answers, strict=True):
            assert np.isfinite(query.values).all()
            size = np.linalg.norm(query.values, axis=1)
            norm = np.linalg.norm(self._design[:, 0])
            column = {Total: len(query.values[0]) ** 0.5, Gram: norm**2 / 50}.get(type(query), norm)
            answer.T[...] += 1e-8 * column * size.T * self._rng.normal(size=answer.T.shape)
        return answers

    def descend(self, *arguments):
        self.shapes.append("descend")
        return super().descend(*arguments)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("groups", [2, 4])
def test_noisy_sums_give_the_same_prices_in_few_exchanges(family, groups):
    frame = book(family, groups=groups)
    remote = Remote(noisy(frame))
    found = fit(frame, ttp=remote, family=family, protocol="rounds")
    expected = fit(frame, noisy(frame), family=family)
    assert_allclose(found.prices(frame), expected.prices(frame), rtol=1e-5)
    assert_allclose(found.group_measures(), expected.group_measures(), atol=1e-4, rtol=1e-4)
    assert len(remote.shapes) <= 12
    assert sum(kind is Gram for shapes in remote.shapes for kind, _ in shapes) == 1


def test_a_one_shot_fit_takes_one_exchange_and_one_more_for_intervals():
    frame = book()
    short, long, plain = Remote(noisy(frame)), Remote(noisy(frame)), fit(frame, noisy(frame))
    model = fit(frame, ttp=short)
    assert short.shapes == ["descend"]
    assert_allclose(model.coef_, plain.coef_, rtol=1e-9)
    with pytest.raises(sf.InputError, match="intervals=True"):
        model.group_measures()
    model = fit(frame, ttp=long, intervals=True)
    assert len(long.shapes) == 2
    assert_allclose(model.price_intervals(frame), plain.price_intervals(frame), rtol=1e-5)
    assert_allclose(model.proxies(), plain.proxies(), atol=1e-4)


def test_queries_cover_claim_free_rows_too():
    frame = sf.make_portfolio(2000)
    remote = Remote(sf.randomize(frame.sex, keep_probability=0.8, seed=1))
    amount = frame.amount.where(frame.claims > 0)  # blank where nobody claimed
    model = sf.FairGLM(family="gamma", missing="drop", intervals=True, shrinkage=8)
    model.fit(frame[["age", "smoker"]], amount, claims=frame.claims, ttp=remote)
    assert {shape[1] for shapes in remote.shapes for _, shape in shapes} == {2000}
    assert model._fitted.record.rows == (frame.claims > 0).sum()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_unmatched_rows_count_for_nothing(family):
    frame = book(family)
    frame.loc[:9, "zone"] = "unsurveyed"
    labels = noisy(frame)
    found = fit(frame, ttp=Remote(labels, range(100)), family=family, intervals=True)
    rest = frame[100:]
    expected = fit(rest, labels[100:], family=family)
    assert_allclose(found.prices(rest), expected.prices(rest), rtol=1e-5)
    assert_allclose(found.price_intervals(rest), expected.price_intervals(rest), rtol=1e-5)
