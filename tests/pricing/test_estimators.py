"""The estimators as pandas and scikit-learn users meet them, and the model file."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.metrics import mean_tweedie_deviance
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import securefair as sf
from tests.pricing import oracle

STORED = Path(__file__).parents[1] / "stored" / "model-v1.json"
FRAME = oracle.book("poisson", rows=1500).set_axis(np.arange(1500)[::-1] * 3)
X, Y, EXPOSURE = oracle.features(FRAME), FRAME.y, FRAME.exposure
LABELS = sf.randomize(FRAME.group, keep_probability=0.8, seed=1)


def poisson(x=X, y=Y, exposure=EXPOSURE, labels=LABELS, **settings):
    return sf.FairGLM(family="poisson", **settings).fit(x, y, exposure=exposure, labels=labels)


def test_shuffled_and_filtered_rows_are_paired_by_index():
    assert_allclose(poisson(X.sample(frac=1, random_state=0)).coef_, poisson().coef_, atol=1e-7)
    kept = (X.age > -1).to_numpy()
    cut = poisson(X[kept], Y[kept], EXPOSURE[kept], LABELS[kept])
    assert_allclose(poisson(X[kept]).coef_, cut.coef_, atol=1e-9)
    assert cut.predict(X).index.equals(X.index)


def test_an_array_of_features_goes_by_the_index_of_the_target():
    shuffled = LABELS[np.random.default_rng(0).permutation(len(X))]
    numeric = X[["age", "urban"]]
    model = poisson(numeric.to_numpy(), labels=shuffled)
    assert_allclose(model.predict(numeric.to_numpy()), poisson(numeric).predict(numeric))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y.reset_index(drop=True)}, "index"),
        ({"labels": LABELS[:-1]}, "index lacks"),
        ({"labels": sf.NoisyLabels(["a", "b"], epsilon=1)}, "2 labels for 1,500 rows"),
        ({"labels": FRAME.group}, "does not state its noise"),
        ({"labels": None}, "labels=.*ttp="),
        ({"exposure": "exposure"}, "not its name"),
        ({"x": FRAME[["age", "group"]]}, "protected column"),
        ({"x": FRAME[["age", "y"]]}, "is the target"),
        ({"x": X.assign(copy=Y)}, "'copy' is the target"),
        ({"formula": "other ~ age"}, "formula prices 'other'"),
        ({"shrinkage": -1}, "shrinkage is"),
        ({"reference": {"g0": 0.5, "g1": 0.6}}, "add up to 1.1"),
        ({"reference": {"g0": 0.5, "x": 0.5}}, "the groups are g0, g1"),
        ({"link": "logit"}, "no link 'logit'"),
        ({"power": 1.5}, "Tweedie"),
    ],
)
def test_what_cannot_be_paired_or_meant_is_refused(arguments, message):
    with pytest.raises(sf.InputError, match=message):
        poisson(**arguments)


def test_rows_numbered_from_0_are_not_paired_with_longer_labels_in_silence():
    frame = FRAME.reset_index(drop=True)
    labels = sf.NoisyLabels(frame.group, keep_probability=0.9)
    part = frame[frame.age > 0].reset_index(drop=True)
    model = poisson(part[["age"]], part.y, part.exposure, labels)
    assert any("renumbered" in warning for warning in model.warnings_)


def test_a_listed_group_that_no_row_reports_is_refused():
    labels = sf.NoisyLabels(FRAME.group, groups=["g0", "g1", "other"], keep_probability=0.8)
    with pytest.raises(sf.InputError, match="reports the group 'other'"):
        poisson(labels=labels)


@pytest.mark.parametrize("arrays", [False, True])
def test_in_cross_validation_the_labels_follow_the_fold(arrays):
    x, folds = X[["age", "urban"]], KFold(3, shuffle=True, random_state=0)
    expected = np.empty(len(x))
    for train, test in folds.split(x):
        expected[test] = poisson(x.iloc[train]).predict(x.iloc[test])
    y, params = Y, {"labels": LABELS, "exposure": EXPOSURE}
    if arrays:
        unindexed = sf.NoisyLabels(LABELS.reported.tolist(), keep_probability=0.8)
        x, y, params = x.to_numpy(), Y.to_numpy(), {"labels": unindexed, "exposure": EXPOSURE.array}
    found = cross_val_predict(sf.FairGLM(family="poisson"), x, y, cv=folds, params=params)
    assert_allclose(found, expected)


@pytest.mark.parametrize("routing", [False, True])
def test_a_pipeline_can_encode_the_features(routing):
    encode = make_column_transformer(
        (OneHotEncoder(), ["zone"]), (StandardScaler(), ["age", "urban"])
    )
    prefix = "" if routing else "fairglm__"
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = make_pipeline(encode, sf.FairGLM(family="poisson", shrinkage=8))
        pipeline.fit(X, Y, **{f"{prefix}labels": LABELS, f"{prefix}exposure": EXPOSURE})
    assert_allclose(pipeline.predict(X), poisson(shrinkage=8).predict(X), rtol=1e-7)


def test_a_grid_search_finds_the_better_formula():
    search = GridSearchCV(sf.FairLinear(), {"formula": ["zone", "age + urban"]}, cv=2)
    assert search.fit(X, Y, labels=LABELS).best_params_ == {"formula": "age + urban"}


def test_the_score_compares_rates_with_rates():
    model, rate = poisson(), Y / EXPOSURE
    spread = EXPOSURE @ (rate - Y.sum() / EXPOSURE.sum()) ** 2
    expected = 1 - EXPOSURE @ (rate - model.predict(X)) ** 2 / spread
    assert model.score(X, Y, exposure=EXPOSURE) == pytest.approx(expected)
    with pytest.warns(sf.SecureFairWarning, match="per unit of exposure"):
        model.score(X, Y)
    with sklearn.config_context(enable_metadata_routing=True):
        everything = [(np.arange(len(X)),) * 2]
        params = {"labels": LABELS, "exposure": EXPOSURE}
        assert cross_val_score(model, X, Y, cv=everything, params=params) == pytest.approx(expected)


def test_clone_pickle_and_printing():
    model = poisson(shrinkage=4)
    assert repr(model) == "FairGLM(family='poisson', shrinkage=4)"
    page = poisson(X.replace({"zone": {"a": "<script>"}}), y=Y.rename("<b>"))._repr_html_()
    assert "Keep probability" in page
    assert "&lt;b&gt;" in page
    assert "<script>" not in page
    assert "Prices are per unit of exposure" in model.summary()
    assert pickle.loads(pickle.dumps(model)).predict(X).equals(model.predict(X))
    with pytest.raises(NotFittedError):
        clone(model).predict(X)


def test_a_failed_fit_leaves_no_earlier_prices_behind():
    model = poisson()
    with pytest.raises(sf.InputError):
        model.fit(X, -Y, labels=LABELS)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_a_saved_model_prices_and_reports_the_same(tmp_path):
    model = poisson(formula="bs(age, df=4) + urban * zone", reference={"G1": 0.7, "g0": 0.3})
    model.save(tmp_path / "model.json")
    loaded = sf.load_model(tmp_path / "model.json")
    assert loaded.reference_.to_dict() == {"g0": 0.3, "g1": 0.7}
    assert loaded.prices(X).equals(model.prices(X))
    assert loaded.relativities().equals(model.relativities())
    again = clone(loaded).fit(X, Y, exposure=EXPOSURE, labels=LABELS)
    assert again.coef_.equals(model.coef_)


def test_the_stored_model_of_version_1_opens():
    model, stored = sf.load_model(STORED), json.loads(STORED.read_text())
    best = np.exp(np.array(stored["predictor"]["groups"]) @ [1, 40, 1])
    row = pd.DataFrame({"smoker": ["yes"], "age": [40]})
    assert model.predict(row).item() == pytest.approx(best @ stored["reference"], rel=1e-14)
    ends = [0.38586732, 0.37469218, 0.29098166, 0.4824848]
    assert model.price_intervals(row).iloc[0].tolist() == pytest.approx(ends, rel=1e-6)
    assert (model.groups_, model.shrinkage_, model.keep_probability_) == (["F", "M"], 8, 0.8)
    assert model.proxies().index[0] == "smoker"
    assert "2,000 rows" in model.summary()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda model: model.update(version=3), "version 3"),
        (lambda model: model.update(reference=[0.5, 0.6]), "not a distribution"),
        (lambda model: model.update(groups=["F", "F"]), "do not agree"),
        (lambda model: model.update(keep_probability=0.2), "keep probability"),
        (lambda model: model["predictor"]["groups"][1].pop(), "do not agree"),
        (lambda model: model["intervals"]["covariance"].pop(), "do not agree"),
        (lambda model: model["family"].update(link="exec"), "no link"),
        (lambda model: model.pop("design"), "design"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(damage, message, tmp_path):
    model = json.loads(STORED.read_text())
    damage(model)
    (tmp_path / "model.json").write_text(json.dumps(model))
    with pytest.raises(sf.InputError, match=message):
        sf.load_model(tmp_path / "model.json")


def test_a_target_that_inherited_a_features_name_is_not_taken_for_it():
    book = sf.make_portfolio(500)
    labels, features = sf.NoisyLabels(book["sex"], keep_probability=1), book[["age"]]
    noisy = 4 * features["age"] + np.random.default_rng(0).normal(size=500)
    slopes = sf.FairLinear().fit(features, noisy, labels=labels).coef_.loc["age"]
    assert np.allclose(slopes, 4, atol=0.02)
    with pytest.raises(sf.InputError, match="is the target"):
        sf.FairLinear().fit(features, np.log(features["age"]), labels=labels)


EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": "its data has more columns than rows",
    "check_sample_weight_equivalence_on_sparse_data": "its data has more columns than rows",
    "check_estimators_empty_data_messages": "a model without features prices by its intercept",
    "check_fit1d": "a one-dimensional X is taken as one feature",
    "check_supervised_y_2d": "a y of one column is taken without a warning",
}


@pytest.mark.parametrize("kind", [sf.FairLinear, sf.FairGLM])
def test_the_checks_of_scikit_learn(kind):
    results = check_estimator(kind(pooled=True), on_fail=None, on_skip=None)
    assert {r["check_name"] for r in results if r["status"] == "failed"} <= set(EXPECTED_FAILURES)
    assert sum(r["status"] == "passed" for r in results) > 40


def test_a_pickle_holds_the_model_file_and_no_private_class():
    model = poisson()
    data = pickle.dumps(model)
    assert b"securefair-model" in data and b"_models.design" not in data
    assert pickle.loads(data).predict(X).equals(model.predict(X))


@pytest.mark.parametrize(("family", "power"), oracle.POWERS.items())
def test_the_deviance_is_that_of_scikit_learn(family, power):
    book = oracle.book(family, rows=500)
    columns = {"exposure": book.exposure, "sample_weight": book.prior}
    model = sf.FairGLM(family=family, pooled=True).fit(oracle.features(book), book.y, **columns)
    rate, weights = book.y / book.exposure, book.exposure * book.prior
    expected = mean_tweedie_deviance(rate, model.predict(book), sample_weight=weights, power=power)
    assert model.deviance(book, book.y, **columns) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("family", ["binomial", "negative-binomial"])
def test_the_other_deviances_are_those_of_statsmodels(family):
    book = oracle.book(family, rows=500)
    model = sf.FairGLM(family=family, pooled=True)
    price = model.fit(oracle.features(book), book.y, exposure=book.exposure).predict(book)
    if family == "binomial":
        total = sm.families.Binomial().deviance(book.y / book.exposure, price, book.exposure)
    else:
        theirs = sm.families.NegativeBinomial(alpha=model._fitted.family.alpha)
        total = theirs.deviance(book.y, price * book.exposure)
    found = model.deviance(book, book.y, exposure=book.exposure)
    assert found == pytest.approx(total / book.exposure.sum())


def test_cross_validation_by_deviance():
    model, folds = sf.FairGLM(family="poisson", pooled=True), list(KFold(3).split(X))
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_val_score(
            model, X, Y, cv=folds, scoring=model.deviance_scorer, params={"exposure": EXPOSURE}
        )
    for score, (train, test) in zip(found, folds, strict=True):
        price = model.fit(X.iloc[train], Y.iloc[train], exposure=EXPOSURE.iloc[train]).predict(
            X.iloc[test]
        )
        rate, weights = (Y / EXPOSURE).iloc[test], EXPOSURE.iloc[test]
        assert -score == pytest.approx(
            mean_tweedie_deviance(rate, price, sample_weight=weights, power=1)
        )


def test_settings_that_come_out_of_an_array_are_saved(tmp_path):
    given = {"formula": "age", "link": "log", "missing": "drop", "protocol": "auto"}
    model = poisson(**dict(zip(given, np.array([*given.values()]), strict=True)))
    model.save(tmp_path / "model.json")
    assert given.items() <= sf.load_model(tmp_path / "model.json").get_params().items()
    assert json.loads(json.dumps(model.to_dict()))["family"]["link"] == "log"
