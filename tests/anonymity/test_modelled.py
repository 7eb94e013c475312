"""The default release, against statsmodels and against the policies themselves."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import securefair as sf
from securefair._anonymity.release.rows import margin

pytestmark = pytest.mark.filterwarnings("ignore:Perfect separation")
TERMS = ["age", "power", "zone[north]", "zone[south]", "zone[west]", "fuel[petrol]"]


@pytest.fixture(scope="module")
def book(make_motor, with_indicators):
    """Young drivers claim more, and more still with diesel: neither is a main effect."""
    policies, rng = make_motor(20_000), np.random.default_rng(1)
    age, diesel = policies["age"], policies["fuel"] == "diesel"
    risk = -1.6 + 1.2 * np.exp((18 - age) / 6) + diesel * (50 - age) / 80
    policies["count"] = rng.poisson(policies["years"] * np.exp(risk))
    policies["cost"] = rng.gamma(2 * policies["count"], 300 + 2 * policies["power"])
    return with_indicators(policies)


@pytest.fixture(scope="module")
def fitted(book, aggregator):
    return aggregator(reduce_pilot=False).fit(book)


@pytest.fixture(scope="module")
def deviation(book, analyst_prices):
    def measure(tables, add=lambda table: table, terms=TERMS, policies=book):
        lines = policies, policies[policies["cost"] > 0]
        quotes = add(policies[:2000])
        found, reference = (analyst_prices(*map(add, t), quotes, terms) for t in (tables, lines))
        return np.abs(found / reference - 1).mean()

    return measure


def banded(table):
    return table.assign(
        **{f"over {edge}": (table["age"] > edge) * 1.0 for edge in (22, 30, 45, 65)}
    )


def test_main_effects_agree_and_totals_are_kept(book, fitted, deviation):
    """AN-16."""
    frequency, severity = fitted.tables_.values()
    assert deviation([frequency, severity]) < 1e-4
    np.testing.assert_allclose(frequency[["years", "count"]].sum(), book[["years", "count"]].sum())
    np.testing.assert_allclose(severity[["count", "cost"]].sum(), book[["count", "cost"]].sum())
    for total in ("years", "count"):
        kept, true = (table[total] @ table[TERMS] for table in (frequency, book))
        np.testing.assert_allclose(kept, true, rtol=0.01)


def test_bands_and_an_interaction_that_the_release_was_not_told_of(fitted, deviation):
    """AN-15."""
    bands = [*TERMS[1:], "over 22", "over 30", "over 45", "over 65"]
    assert deviation(fitted.tables_.values(), banded, bands) < 0.04

    def crossed(table):
        return table.assign(product=table["age"] * table["fuel[petrol]"])

    assert deviation(fitted.tables_.values(), crossed, [*TERMS, "product"]) < 0.02


def test_a_guide_gives_the_pilot_a_step_that_it_would_miss(book, aggregator, deviation):
    def step(table):
        return table.assign(step=(table["age"] == 50) * 1.0)

    policies = book.assign(cost=book["cost"] * np.where(book["age"] == 50, 3, 1))
    told, untold = (
        deviation(
            aggregator(guide=guide).fit(policies).tables_.values(), step, [*TERMS, "step"], policies
        )
        for guide in ("bands(age, [50, 51])", None)
    )
    assert told < 0.025 < untold  # by seed, 0.9% to 1.9% against 3.5%


def test_numbers_keep_their_distribution_and_nobodys_value(book, fitted):
    """AN-13."""
    table = fitted.tables_["frequency"]
    for edge in (20, 27, 70):
        kept, true = (each["years"][each["age"] < edge].sum() for each in (table, book))
        assert kept == pytest.approx(true, rel=0.03)
    assert not set(table["power"]) & set(book["power"])
    assert table["power"].max() < book["power"].nlargest(10).min()
    assert table.filter(like="[").isin([0, 1]).all(axis=None)


@given(st.integers(0, 10**6), st.integers(2, 12), st.integers(1, 30))
def test_no_holder_moves_a_margin_by_an_outlier(seed, min_size, rows_of_one):
    rng = np.random.default_rng(seed)
    values, holders = rng.lognormal(size=200), np.arange(200)
    values[:rows_of_one], holders[:rows_of_one] = 1e9 * rng.uniform(1, 2, rows_of_one), 0
    coarsened = margin(values, holders, min_size).coarsened
    assert coarsened.max() < values[rows_of_one:].max()
    assert (np.diff(coarsened[np.argsort(values)]) >= 0).all() and not set(coarsened) & set(values)


@pytest.mark.parametrize(("totals", "shown"), [("exact", True), ("modelled", False)])
def test_a_lone_flag_and_a_dominant_exposure(motor, aggregator, totals, shown):
    """Both are counted where they show, and the default shows neither."""
    flags = [f"flag{at}" for at in range(8)]
    motor[flags] = (np.random.default_rng(2).random((len(motor), 8)) < 0.3) * 1
    motor.loc[7, "years"] = 500.0
    fitted = aggregator(features=["age", *flags], totals=totals).fit(motor)
    table, groups = fitted.tables_["frequency"], motor.groupby(fitted.labels_["frequency"])
    ones = groups[flags].sum().to_numpy()
    lone = (ones == 1).sum() + (ones == groups.size().to_numpy()[:, None] - 1).sum()
    report = fitted.disclosure_["tables"]["frequency"]
    assert lone > 50 and report["shares_of_one_policy"] == lone * shown
    assert report["dominated_exposures"] == shown
    exposures = table[flags].mul(table["years"], axis=0).groupby(table["cluster"]).sum()
    assert np.isin(exposures.round(9), motor["years"].round(9)).any() == shown
    assert (table.groupby("cluster")["years"].sum().max() > 100) == shown
    assert table["years"].sum() == pytest.approx(motor["years"].sum())


def test_the_severity_clusters_are_not_made_of_the_claimants(book, fitted):
    """AN-17."""
    stand_ins = book.loc[fitted.labels_["severity"].index]
    assert len(stand_ins) == (book["cost"] > 0).sum() and (stand_ins["cost"] > 0).mean() < 0.3
    young = [(each["age"] < 25).mean() for each in (stand_ins, book[book["cost"] > 0], book)]
    assert young[0] == pytest.approx(young[1], rel=0.1) and young[0] > 1.5 * young[2]


def test_a_cap_limits_each_claim_and_hides_a_giant_one(motor, aggregator):
    motor.loc[motor["cost"].idxmax(), "cost"] = 1e8
    with pytest.warns(sf.SecureFairWarning, match="of the levels, one claimant has over 75%"):
        assert aggregator().fit(motor).disclosure_["verdict"] != "passed"
    with pytest.warns(sf.SecureFairWarning, match="The cap cuts"):
        capped = aggregator(cap=1500).fit(motor)
    total = np.minimum(motor["cost"], 1500 * motor["count"]).sum()
    assert capped.tables_["severity"]["cost"].sum() == pytest.approx(total)
    assert capped.disclosure_["tables"]["severity"]["dominated_levels"] == 0


def test_units_offsets_copies_and_constants_do_not_change_the_prices(motor, aggregator):
    changed = motor.assign(age=motor["age"] * 1e-6 + 1, years=motor["years"] * 365, one=0.1)
    changed = changed.assign(power=motor["power"] * 1e9, copy=changed["age"])
    features = ["age", "power", "zone", "fuel", "copy", "one"]
    found, usual = (
        sf.compare_prices(policies, made, bootstrap=0).prices["anonymised"]
        for policies, made in ((changed, aggregator(features=features)), (motor, aggregator()))
    )
    np.testing.assert_allclose(365 * found, usual, rtol=1e-3)


def test_a_book_without_a_main_effect_fit_is_released_aloud(aggregator):
    policies = pd.DataFrame({"age": np.repeat([20, 30, 40], 20), "count": np.repeat([0, 0, 1], 20)})
    with pytest.warns(sf.SecureFairWarning, match="is not calibrated"):
        table = aggregator(features=["age"], exposure=None, amount=None).fit(policies).tables_
    claims = table["frequency"].groupby("age")["count"].sum()
    assert claims.sum() == pytest.approx(20) and claims[40] > 15


@pytest.mark.parametrize(
    "variant", [{"levels": "modes"}, {"rows_per_cluster": 1}, {"pilot": False}]
)
def test_plain_means_modes_and_no_pilot_have_exact_totals(make_motor, aggregator, variant):
    policies = make_motor(300)
    fitted = aggregator(**variant).fit(policies)
    released = fitted.tables_["frequency"].groupby("cluster")["count"].sum()
    np.testing.assert_allclose(
        released, policies["count"].groupby(fitted.labels_["frequency"]).sum()
    )


def test_no_row_is_left_with_the_features_of_a_rare_policy(make_motor, aggregator):
    """AN-13. Unmoved, about one row in fifty would be."""
    policies, rng = make_motor(4000), np.random.default_rng(0)
    features = ["age", "a", "b", "c", "d"]
    policies[features[1:]] = rng.integers(12, size=(4000, 4))
    table = aggregator(features=features).fit(policies).tables_["frequency"]
    assert table.merge(policies.astype(dict.fromkeys(features, float)), on=features).empty
