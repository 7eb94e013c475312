"""`validate`, against scikit-learn and sums worked out here."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

import securefair as sf
from securefair._pricing.prices.validation import gini


@pytest.fixture(scope="module")
def held_out():
    return sf.make_portfolio(4000, seed=2, truth=True).assign(**{"<b>zone": "=1+1"})


def pooled(book, formula):
    model = sf.FairGLM(family="poisson", formula=formula, pooled=True)
    return model.fit(book, book["claims"], exposure=book["exposure"])


def test_each_deviance_is_scikit_learns(frequency, severity, held_out):
    t = held_out
    counts = metrics.mean_poisson_deviance(
        t.claims / t.exposure, frequency.predict(t), sample_weight=t.exposure
    )
    paid = t[t.claims > 0]
    sizes = metrics.mean_gamma_deviance(
        paid.amount / paid.claims, severity.predict(paid), sample_weight=paid.claims
    )
    premium = frequency.prices(t, severity=severity)["price"]
    assert sf.validate(frequency, t).deviance == pytest.approx(counts, rel=1e-10)
    assert sf.validate(severity, t).deviance == pytest.approx(sizes, rel=1e-10)
    for power in (None, 1.2):
        found = sf.validate(frequency, t, severity=severity, power=power).scores.iloc[0]
        given = {"sample_weight": t.exposure, "power": power or 1.5}
        rate = t.amount / t.exposure
        assert found.deviance == pytest.approx(
            metrics.mean_tweedie_deviance(rate, premium, **given)
        )
        assert found.explained == pytest.approx(metrics.d2_tweedie_score(rate, premium, **given))


@given(st.lists(st.tuples(st.integers(0, 4), st.booleans(), st.integers(1, 5)), max_size=30))
def test_gini_follows_from_the_area_under_the_roc_curve(rows):
    price, claimed, weights = np.array([*rows, (2, True, 1), (1, False, 1)], float).T
    area = metrics.roc_auc_score(claimed, price, sample_weight=weights)
    expected = (2 * area - 1) * (1 - np.average(claimed, weights=weights))
    assert gini(price, claimed, weights) == pytest.approx(expected, abs=1e-12)


def test_tables_hold_the_rows_means(frequency, held_out):
    t = held_out.assign(expected=frequency.predict(held_out) * held_out.exposure)
    found = sf.validate(frequency, t, by="sex")
    for factor in ("smoker", "sex"):
        totals = t.groupby(factor)[["claims", "expected"]].sum()
        ratio = found.by_factor.ratio.xs(factor)
        assert ratio.to_numpy() == pytest.approx((totals.claims / totals.expected).to_numpy())
    reach = found.by_factor.chance_upper["sex", "F"] - 1
    assert reach == pytest.approx(1.96 / np.sqrt(totals.expected["F"]), rel=0.05)
    assert "sex is F" in found.summary()
    lift = found.lift
    assert lift.expected.is_monotonic_increasing and lift.share.between(0.09, 0.11).all()
    assert lift.share @ lift.actual == pytest.approx(t.claims.sum() / t.exposure.sum())


def test_a_rival_that_lacks_a_factor_loses(book, held_out):
    full, rivals = pooled(book, "age + smoker"), {"no smoker": pooled(book, "age")}
    found = sf.validate(full, held_out, against=rivals | {"again": full})
    assert "better than no smoker" in found.summary()
    assert "its difference from again is within chance" in found.summary()
    bands = found.double_lift["no smoker"]
    assert (bands.model - bands.actual).abs().mean() < (bands.other - bands.actual).abs().mean()
    assert bands.share @ bands.other == pytest.approx(bands.share @ bands.actual)
    assert len(found.double_lift["again"]) == 1


def test_a_flat_price_has_one_band_and_no_gini(book, held_out, tmp_path):
    found = sf.validate(pooled(book, "1"), held_out)
    assert (len(found.lift), found.gini) == (1, pytest.approx(0, abs=1e-12))
    found.write_report(tmp_path / "flat.html")


def test_the_fitted_rows_are_recognised(frequency, book):
    with pytest.warns(sf.SecureFairWarning, match="rows that the model was fitted on"):
        sf.validate(frequency, book)


def test_what_cannot_be_scored_is_named(frequency, severity, held_out):
    with pytest.raises(sf.InputError, match="lacks 'exposure'"):
        sf.validate(frequency, held_out.drop(columns="exposure"))
    with pytest.raises(sf.InputError, match="cannot be compared"):
        sf.validate(frequency, held_out, against=severity)
    with pytest.raises(sf.InputError, match="no poisson deviance"):
        sf.validate(frequency, held_out.assign(now=0.0), against="now")
    first = held_out.index == held_out.claims.idxmax()
    for value, message in ((np.nan, "missing"), (0, "above 0")):
        spoilt = held_out.assign(amount=held_out.amount.mask(first, value))
        with pytest.raises(sf.InputError, match=message):
            sf.validate(severity, spoilt)
        kept = sf.validate(severity, spoilt, missing="drop").deviance
        assert kept == pytest.approx(sf.validate(severity, held_out[~first]).deviance)


def test_the_command_equals_its_twin(cli, tmp_path, monkeypatch, book, labels, frequency, severity):
    monkeypatch.chdir(tmp_path)
    table = sf.make_portfolio(1000, seed=3, truth=True).assign(**{"<b>zone": "new"})
    table.to_csv("test.csv", index=False)
    simple = sf.FairGLM(family="poisson")
    simple.fit(book[["age"]], book["claims"], exposure=book["exposure"], labels=labels)
    for name, model in (("f", frequency), ("s", severity), ("g", simple)):
        model.save(f"{name}.json")
    run = ("validate", "test.csv", "--model", "f.json", "--model", "s.json")
    assert "--fallback" in cli(*run, code=2).err
    run += ("--against", "g.json", "--against", "g.json,s.json", "--against-price", "fair_premium")
    found = cli(*run, "--fallback", "<b>zone==1+1", "--out", "page.html", "--json").json
    twin = sf.validate(
        frequency,
        table,
        severity=severity,
        against=[simple, (simple, severity), "fair_premium"],
        fallback={"<b>zone": "=1+1"},
    )
    deviances = [each["deviance"] for each in (found, *found["against"].values())]
    assert deviances == pytest.approx(twin.scores.deviance.tolist())
    assert deviances[1] == pytest.approx(deviances[2]) and found["gini"] == pytest.approx(twin.gini)
    assert np.allclose(pd.DataFrame(found["lift"]), twin.lift)
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;zone" in page and "<b>" not in page and page.count("<img") == 7


def test_the_result_has_the_fields_of_the_command_and_its_charts(book, frequency):
    found = sf.validate(frequency, book[:1000])
    assert isinstance(found, sf.Validation)
    fields = found.to_dict()
    assert fields["rows"] == 1000 and fields["deviance"] == found.deviance
    drawn = found.figures()["Lift"].axes[0].lines[0].get_ydata()
    assert list(drawn) == [band["actual"] for band in fields["lift"]]
