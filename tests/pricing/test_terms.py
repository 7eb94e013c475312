"""Terms are as large as was asked, count nothing twice, and come with tests to choose them by."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import securefair as sf
from securefair._models.design.matrix import learn_design
from securefair._pricing.summary import FitResult

ROWS = 1500
RNG = np.random.default_rng(3)
BOOK = pd.DataFrame(
    {
        "region": RNG.choice(list("abc"), ROWS, p=[0.5, 0.3, 0.2]),
        "year": RNG.integers(2020, 2024, ROWS),
        "car": np.minimum(RNG.exponential(6, ROWS).round(), 40) + 48 * (np.arange(ROWS) == 0),
        "value": RNG.uniform(1e4, 9e5, ROWS),
        "e": RNG.uniform(0.1, 1, ROWS),
        "rate": RNG.lognormal(0, 0.3, ROWS),
    }
)
BOOK["n"] = RNG.poisson(BOOK.e * RNG.gamma(2, 0.5, ROWS) * (1 + (BOOK.region == "b")))
BOOK["cost"] = RNG.gamma(2 * BOOK.n, 50)
BOOK = BOOK.assign(log_e=np.log(BOOK.e), days=(365 * BOOK.e).round(), paid=BOOK.e * BOOK.rate)


def pooled(formula, family="poisson", y=BOOK.n, **columns):
    return sf.FairGLM(family=family, formula=formula, pooled=True).fit(BOOK, y, **columns)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(25))
def test_ties_shrink_no_term(seed):
    rng = np.random.default_rng(seed)
    values, size = rng.integers(12, 30), rng.integers(4, 9)
    x = np.r_[np.arange(values), rng.choice(values, 500, p=rng.dirichlet(np.full(values, 0.1)))]
    frame = pd.DataFrame({"x": x})
    for term in ("bands(x, {})", "bands(x, {}, right=True)", "ns(x, df={})", "bs(x, df={})"):
        matrix = learn_design(frame, formula=term.format(size)).matrix(frame)
        assert np.linalg.matrix_rank(matrix) == size + ("df" in term)


def test_the_other_rows_share_the_other_bands_and_too_few_values_are_named():
    frame = pd.DataFrame({"x": np.r_[np.full(700, 50), np.arange(51, 351)]})
    assert learn_design(frame, formula="bands(x, 5)").variables[0].edges == [51, 126, 201, 276]
    earlier = learn_design(frame, formula="bands(x, 5)", earlier_release=True)
    assert earlier.variables[0].edges == [150]
    for term in ("bands(year, 5)", "ns(year, df=9)"):
        with pytest.warns(sf.SecureFairWarning, match="year has too few distinct values"):
            pooled(term)


@pytest.mark.parametrize("role", ["exposure", "claims"])
@pytest.mark.parametrize(
    "offset", ["log(e)", "log(e / 12)", "log_e", "log(days)", "log(e * rate)", "log(paid)", "e"]
)
def test_an_offset_of_the_divisor_is_refused(offset, role):
    with pytest.raises(sf.InputError, match=f"counts twice. Keep {role}"):
        pooled(f"region + offset({offset})", **{role: BOOK.e})


def test_other_things_that_count_twice_and_some_that_do_not():
    labels = sf.randomize(BOOK.year > 2021, keep_probability=0.9, seed=1)
    model = sf.FairGLM(family="poisson", formula="region", base_price="paid")
    with pytest.raises(sf.InputError, match="Divide the base price by 'e'"):
        model.fit(BOOK, BOOK.n, exposure=BOOK.e, labels=labels)
    with pytest.raises(sf.InputError, match="give the count itself"):
        pooled("region", y=BOOK.n / BOOK.e, exposure=BOOK.e)
    with pytest.raises(sf.InputError, match="Keep one"):
        pooled("offset(log(e)) + offset(log_e)")
    with pytest.warns(sf.SecureFairWarning, match="counts twice"):
        pooled("region", exposure=BOOK.e, sample_weight=BOOK.days)
    for term in ("log(e)", "offset(log(rate))", "offset(log(where(e < 0.25, 1.2, 1)))"):
        assert not pooled(term, exposure=BOOK.e).warnings_


@pytest.mark.parametrize(
    "damage",
    [
        lambda m: m["design"].pop("offsets"),
        lambda m: m["design"]["offsets"].pop(0),
        lambda m: m["design"]["offsets"].append(m["design"]["offsets"][0]),
        lambda m: m["design"]["variables"][0]["levels"].reverse(),
        lambda m: m["design"]["variables"][0].update(base=7),
        lambda m: m["design"]["variables"][1]["edges"].pop(0),
        lambda m: m["design"]["terms"].pop("region"),
        lambda m: m["intervals"].update(coefficients=[]),
        lambda m: m["intervals"].update(covariance=[]),
        lambda m: m["measures"]["changes"].pop(),
        lambda m: m["options"].update(base_price="rate"),
    ],
)
def test_a_model_that_contradicts_itself_is_refused(damage, tmp_path):
    path = tmp_path / "model.json"
    pooled("region + bands(car, [2, 5, 9]) + offset(car / 50) + offset(log(rate))").save(path)
    model = json.loads(path.read_text())
    damage(model)
    path.write_text(json.dumps(model))
    with pytest.raises(sf.InputError, match="damaged model file"):
        sf.load_model(path)


LOG = sm.families.links.Log()


@pytest.mark.parametrize(
    ("family", "target", "divisor", "oracle"),
    [
        ("poisson", "n", "e", sm.families.Poisson()),
        ("negative-binomial", "n", "e", None),
        ("binomial", "any", None, sm.families.Binomial()),
        ("gaussian", "cost", "e", sm.families.Gaussian()),
        ("tweedie", "cost", "e", sm.families.Tweedie(LOG, 1.5)),
        ("gamma", "cost", "n", sm.families.Gamma(LOG)),
        ("inverse-gaussian", "cost", "n", sm.families.InverseGaussian(LOG)),
    ],
)
def test_errors_tests_and_aic_are_those_of_statsmodels(family, target, divisor, oracle):
    book = BOOK.assign(any=1.0 * (BOOK.n > 0))
    columns = {"claims" if divisor == "n" else "exposure": book[divisor]} if divisor else {}
    model = pooled("C(region, base='a') + year", family, book[target], **columns)
    book = book[book.n > 0] if divisor == "n" else book
    x = np.column_stack([book.e**0, book.region == "b", book.region == "c", book.year])
    if divisor is None or target == "n":
        oracle = oracle or sm.families.NegativeBinomial(alpha=model.to_dict()["family"]["alpha"])
        fit = sm.GLM(book[target], x, oracle, exposure=divisor and book[divisor])
    else:
        fit = sm.GLM(book[target] / book[divisor], x, oracle, var_weights=book[divisor])
    fit = fit.fit(tol=1e-13)
    assert_allclose(model.coefficient_intervals()["standard_error"], fit.bse, rtol=1e-5)
    assert model.aic_ == pytest.approx(fit.aic + 2 * (family == "negative-binomial"), abs=1e-3)
    for term, rows in (("region", [1, 2]), ("year", [3])):
        test = fit.wald_test(np.eye(4)[rows], scalar=True)
        expected = [len(rows), test.statistic, test.pvalue]
        assert_allclose(model.term_tests().loc[term], expected, rtol=1e-3)
    assert model.to_dict()["statistics"]["deviance"] == pytest.approx(fit.deviance)


def test_a_curve_is_shown_where_the_exposure_is_and_against_its_median():
    found = pooled("ns(car, df=3)", exposure=BOOK.e).relativities().loc["price", "ns(car)"]
    values = found.index.astype(float)
    (base,) = values[found.relativity == 1]
    assert BOOK.e[BOOK.car < base].sum() < BOOK.e.sum() / 2 < BOOK.e[BOOK.car <= base].sum()
    assert BOOK.car.max() > 48 and values.max() < 35


def test_the_summary_takes_one_screen_and_its_details_are_readable():
    model = pooled("credibility(year) + region + value + ns(car, df=3)", exposure=BOOK.e)._fitted
    short, long = (FitResult(model, details).summary() for details in (False, True))
    assert "AIC" in short and len(short.splitlines()) <= 24 and "standard_error" in long
    assert re.search("value +per 10,000", long) and "0.99999" not in long and "e+0" not in long
