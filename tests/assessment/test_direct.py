"""Direct use of the group, against statsmodels on the true groups and against planted loadings."""

import html
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.ensemble import HistGradientBoostingRegressor

import securefair as sf
from securefair._parties.labels import LocalLabels, crossed
from securefair._pricing.assessment.base_price import _of_attribute
from securefair._pricing.questions import Question
from securefair._report.page import Chart
from securefair.core._sums.clear import LocalSums
from securefair.core._sums.contract import Rows, Vectors

FEATURES = ["age", "area"]
RATIO = ["like_for_like", "like_for_like_lower", "like_for_like_upper"]


def make_book(rows, seed=0, groups="AB"):
    """The groups' mix goes with age and area, and the tariff has an interaction of the two."""
    random = np.random.default_rng(seed)
    age, area = random.integers(18, 70, rows), random.choice(["north", "south", "west"], rows)
    others = random.random(rows) < 0.25 + 0.004 * (age - 18) + 0.15 * (area == "south")
    group = np.where(others, random.choice(list(groups[1:]), rows), "A")
    plain = 0.5 * np.exp(-0.01 * age + 0.2 * (area == "west"))
    book = pd.DataFrame({"age": age, "area": area, "group": group, "plain": plain})
    book["young"] = np.where(age < 30, "yes", "no")
    book["tariff"] = plain * np.where((age < 35) & (area == "south"), 1.5, 1)
    book["claims"] = random.poisson(book["tariff"])
    return book


def assess(book, price, keep=0.9, seed=0, epsilon=None, **more):
    labels = sf.randomize(book["group"], keep_probability=keep, seed=seed)
    source = LocalLabels(labels, epsilon, seed)
    return sf.assess(price, ttp=source, **{"features": book.filter(FEATURES)} | more)


@pytest.mark.parametrize("epsilon", [None, 2.0])
def test_a_risk_that_only_the_price_knows_is_not_taken_for_the_group(epsilon):
    """At equal claims, the group that claims more has less of that risk, and so a lower price."""
    book, random = make_book(8000), np.random.default_rng(2)
    price = 8 * book.plain * random.lognormal(0, 0.3, len(book))
    book["claims"] = random.poisson(price * np.where(book.group == "B", 1.8, 1))
    book["logs"] = np.log(price)
    misled, plain = (
        smf.ols(f"logs ~ age + area + group{more}", book).fit().params["group[T.B]"]
        for more in (" + claims", "")
    )
    assert misled < -0.08 and abs(plain) < 0.02
    with pytest.warns(sf.SecureFairWarning, match="follows the claims more closely"):
        found = assess(book, price, epsilon=epsilon, target=book.claims)
    _, lower, upper = np.log(found.by_group.loc["B", RATIO].astype(float))
    assert lower < plain < upper and "No direct use" in found.summary()


@pytest.mark.parametrize("groups", ["AB", "ABC"])
def test_true_groups_give_the_gaps_of_statsmodels(groups):
    book = make_book(4000, groups=groups)
    noise = np.random.default_rng(1).normal(0, 0.05, len(book))
    book["logs"] = np.log(book.plain) + noise + 0.1 * (book.group == "B") * (book.young == "yes")
    found = assess(book, np.exp(book.logs), keep=1, by=book.young)
    parts = [(book, found.by_group)]
    parts += [(part, found.by_segment.xs(level)) for level, part in book.groupby("young")]
    for part, table in parts:
        fitted = smf.ols("logs ~ age + area + group", part).fit()
        for group in groups[1:]:
            name, (value, lower, upper) = f"group[T.{group}]", np.log(table.loc[group, RATIO])
            assert value == pytest.approx(fitted.params[name], abs=0.4 * fitted.bse[name])
            assert upper - lower == pytest.approx(3.92 * fitted.bse[name], rel=0.2)


@pytest.mark.parametrize("epsilon", [None, 2.0])
def test_gaps_that_cancel_are_found_and_placed(epsilon):
    book = make_book(8000)
    loading = np.where(book.group == "B", np.where(book.age < 30, 1.15, 0.97), 1)
    found = assess(book, book.tariff * loading, epsilon=epsilon)
    assert found.by_group.like_for_like["B"] == pytest.approx(1, abs=0.01)
    assert found.direct_use["found"] and found.direct_use["varies_with"][0] == "age"
    assert found.direct_use["size"] == pytest.approx(0.07, abs=0.025)
    assert found.summary().startswith("Like for like: The price seems to use the group")
    assert "Where age is" in found.summary()


def test_a_gap_is_measured_where_a_segment_has_its_own_mix_in_every_fourth_row():
    book = make_book(12_000)
    young = book.young == "yes"
    book["group"] = book.group.mask(young & (book.area == "west") & (book.index % 4 == 0), "B")
    price = book.tariff * np.where(young & (book.group == "B"), 1.15, 1)
    found = assess(book, price, by=book.young).by_segment.loc[("yes", "B")]
    assert found.like_for_like_lower < 1.15 < found.like_for_like_upper < 1.16


def test_private_answers_find_a_loading_on_a_few_without_being_told_where():
    book, random = make_book(20_000), np.random.default_rng(3)
    price = book.plain * np.exp(0.08 * random.standard_t(4, len(book)))
    price *= np.where((book.age < 20) & (book.group == "B"), 1.2, 1)  # 4% of the book
    assert assess(book, price, epsilon=1.0).direct_use["varies_with"][0] == "age"


def test_a_gap_is_placed_although_the_features_leave_much_of_the_price():
    book, random = make_book(12_000), np.random.default_rng(4)
    price = book.plain * np.exp(random.normal(0, 0.4, len(book)))
    price *= np.where(book.group == "B", np.where(book.young == "yes", 0.88, 0.97), 1)
    found = assess(book, price, keep=1, by=book.young)
    assert "young" in found.direct_use["varies_with"] and "Where " in found.summary()


def test_the_unit_of_exposure_does_not_matter_where_nobody_claims_twice():
    book = make_book(800)
    price, claims = book.tariff * np.where(book.group == "B", 1.1, 1), book.claims.clip(upper=1)
    years, seconds = (
        assess(book, price / unit, target=claims, exposure=np.full(800, unit)).by_group[RATIO]
        for unit in (1, 3e7)
    )
    assert np.allclose(years, seconds, atol=1e-3)


def test_a_tariffs_interactions_are_not_direct_use():
    book = make_book(6000)
    both = (book.age < 35) & (book.area == "south")  # the groups' mix has the same interaction
    book["group"] = book.group.mask(both & (book.index % 2 == 0), "B")
    additive = smf.ols("np.log(tariff) ~ age + area + group", book).fit()
    assert additive.pvalues["group[T.B]"] < 1e-6
    found = assess(book, book.tariff)
    assert not found.direct_use["found"] and "No direct use" in found.summary()


def test_what_trees_remember_of_a_rows_claims_is_not_direct_use():
    book, random = make_book(4000), np.random.default_rng(2)
    features = book[["age"]].assign(value=random.random(len(book)))
    claims = random.poisson(np.where(book.group == "B", 3, 1.5))
    trees = HistGradientBoostingRegressor(loss="poisson", learning_rate=0.3, max_iter=40)
    price = trees.fit(features, claims).predict(features)
    without, given = (
        assess(book, price, keep=1, features=features, target=target).by_group.loc["B", RATIO]
        for target in (None, claims)
    )
    assert without.like_for_like_lower > 1
    assert given.like_for_like_lower < 1 < given.like_for_like_upper


def test_several_prices_share_one_job_and_each_is_assessed_as_if_alone(cli, tmp_path):
    book = make_book(1500)
    book["loaded"] = book.plain * np.where(book.group == "B", 1.2, 1)
    book["said"] = sf.randomize(book.group, keep_probability=0.9, seed=0).reported
    book.to_csv(tmp_path / "book.csv", index=False)
    run = ("assess", tmp_path / "book.csv", "--features", "age,area", "--target", "claims")
    run += ("--reported", "said", "--keep-probability", 0.9, "--by", "young", "--cap", 2, "--json")
    names = ("--name", "B=<Bees>", "--name", "young:yes=Under 30", "--name", "nothing=x")
    both = cli(*run, "--price", "plain,loaded", *names, "--out", tmp_path / "page.html")
    alone, prices = cli(*run, "--price", "loaded").json, both.json["prices"]
    assert [each["direct_use"]["found"] for each in prices.values()] == [False, True]
    assert prices["loaded"]["by_segment"]["yes"]["B"] == pytest.approx(
        alone["by_segment"]["yes"]["B"], rel=1e-3
    )
    assert alone["by_segment"]["no"]["B"]["like_for_like"] == pytest.approx(1.2, abs=0.02)
    assert alone["cap"]["rows"] == (book.claims > 2).sum()
    page = (tmp_path / "page.html").read_text()
    assert "<Bees>" not in page and "Under 30" in page and "<Bees> pays" in html.unescape(page)
    assert "'nothing' was not used" in both.err


def test_deciles_give_the_ratios_of_pandas():
    book = make_book(3000)
    price = book.plain * np.random.default_rng(0).uniform(0.9, 1.1, len(book))
    found = assess(book, price, keep=1, target=book.claims, features=None).by_decile
    book["expected"] = price * book.claims.sum() / price.sum()
    totals = book.groupby([pd.qcut(price, 10), "group"])[["claims", "expected"]].sum()
    assert np.allclose(found.actual_to_expected, totals.claims / totals.expected)


def test_a_small_groups_loss_ratio_has_its_own_scatter():
    random = np.random.default_rng(0)
    small = random.random(20_000) < 0.1
    claims = random.poisson(np.where(small, 0.1, 0.4)) * np.where(small, 4.0, 1.0)
    book = pd.DataFrame({"group": np.where(small, "B", "A")})
    found = assess(book, np.full(len(book), 0.4), target=claims, features=None).by_group.loc["B"]
    error = np.sqrt(sum(claims[at].var() / at.sum() / 0.4**2 for at in (small, ~small)))
    reach = np.log(found.relative_loss_ratio_upper / found.relative_loss_ratio)
    assert 1.96 * error < reach < 1.96 * error * 1.6  # the labels' noise adds the rest


def test_the_proxy_effect_follows_a_gap_that_varies():
    random = np.random.default_rng(0)
    age, town = random.uniform(-1, 1, 20_000), random.random(20_000) < 0.5
    chance, ratio = np.where(town, 0.8, 0.2), np.exp(0.8 * age)
    second = random.random(len(age)) < chance
    book = pd.DataFrame({"age": age, "area": town, "group": np.where(second, "B", "A")})
    unaware, fair = (ratio**-0.5 * (1 + (ratio - 1) * share) for share in (chance, 0.5))
    # The price also has an effect of each feature alone, as a tariff would.
    own = np.exp(0.2 * age + 0.2 * town)
    claims = random.poisson(own * ratio ** (second - 0.5))
    prices = pd.DataFrame({"unaware": unaware * own, "fair": fair * own})
    found = assess(book, prices, target=claims).prices
    true = np.sqrt(np.mean((unaware / fair - 1) ** 2))
    assert found["unaware"].proxy_effect["size"] == pytest.approx(true, rel=0.25)
    assert found["fair"].proxy_effect["size"] < true / 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: {"target": b.claims.mask(b.index == 7, 5000)}, "claims of 5,000.*cap="),
        (lambda b: {"ids": np.where(b.group.eq("B") & (b.index < 900), -1, b.index)}, "fleet"),
        (lambda b: {"epsilon": 0.05}, "Raise answer_epsilon"),
    ],
)
def test_what_will_drown_the_answer_is_named_before_anything_is_asked(change, message, monkeypatch):
    book = make_book(1500)
    monkeypatch.setattr(LocalLabels, "open", None)
    with pytest.warns(sf.SecureFairWarning, match=message), pytest.raises(TypeError):
        assess(book, book.plain, features=None, **change(book))


def test_a_ttp_is_not_told_of_claimants_only_without_a_warning(monkeypatch):
    book = make_book(600).query("claims > 0")
    monkeypatch.setattr(LocalLabels, "at_hand", False)
    with pytest.warns(sf.SecureFairWarning, match="who claimed"):
        assess(book, book.plain, target=book.claims, features=None)


@pytest.mark.parametrize("epsilon", [None, 3.0])
def test_the_questions_have_the_same_shape_whatever_the_claims(epsilon, monkeypatch):
    book, total, seen = make_book(600), LocalSums.total, []
    book.loc[:9, "area"] = "island"  # a level of 10 rows, or of 9 valid ones

    def watched(self, vectors, portion):
        seen[-1].append((len(self.cohort.matched), vectors.width, vectors.shared, portion))
        return total(self, vectors, portion)

    monkeypatch.setattr(LocalSums, "total", watched)
    monkeypatch.setattr(LocalSums, "encrypted", True)  # so that rows are padded as for a TTP
    other = book.claims.where(~book.area.isin(["island", "west"]), 0).mask(book.index == 0)
    for claims in (book.claims + (book.area == "island"), other):
        seen.append([])
        assess(book, book.plain, epsilon=epsilon, target=claims, by=book.young, missing="drop")
    assert seen[0] == seen[1] and len(seen[0]) == 3


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_a_fit_tests_its_base_price_and_the_report_says_only_that(family, monkeypatch):
    book = make_book(3000)
    book["loaded"] = book.tariff * np.where(book.group == "B", 1.2, 1)
    labels = sf.randomize(book.pop("group"), keep_probability=0.9, seed=0)

    def page_of(base, **more):
        model = sf.FairGLM(family=family, formula="age + area", base_price=base, **more)
        model.fit(book, book.claims, labels=labels)
        return sf.report(model, book)._page().encode().decode()

    monkeypatch.setattr(Chart, "image", lambda *_: b"")  # only the words are read

    with pytest.warns(sf.SecureFairWarning, match="'loaded' seems to use the group directly"):
        accused = page_of("loaded")
    assert "loaded seems to use the group directly" in accused
    clean = page_of("tariff", cap=2)
    assert "Discrimination-free" in clean and "Discrimination-free" not in accused
    assert "found none" in clean and "do not use" not in clean and "is loaded by" not in clean
    with pytest.warns(sf.SecureFairWarning, match="differ by about (19|20|21)"):
        assert "loaded seems to use the group directly" in page_of("loaded", shrinkage=8)
    monkeypatch.setattr(LocalLabels, "at_hand", False)  # as a TTP, whose job then has no totals
    with pytest.warns(sf.SecureFairWarning, match="cannot test"):
        assert "was not tested" in page_of("tariff", shrinkage=8)


@pytest.mark.parametrize(("loaded", "epsilon"), [(None, 3.0), ("group", None), ("origin", 10.0)])
def test_a_fit_of_two_attributes_tests_its_base_price_for_each(loaded, epsilon, tmp_path):
    book = make_book(4000)
    book["origin"] = np.random.default_rng(1).choice(["A", "B", "C"], len(book), p=[0.5, 0.3, 0.2])
    book["base"] = book.tariff * (np.where(book[loaded] == "B", 1.2, 1) if loaded else 1)
    labels = [
        sf.randomize(book.pop(name), keep_probability=keep, seed=seed)
        for seed, (name, keep) in enumerate({"group": 0.85, "origin": 0.8}.items())
    ]
    model = sf.FairGLM(family="poisson", formula="age + area", base_price="base")
    model.fit(book, book.claims, ttp=LocalLabels(crossed(labels), epsilon, 0))
    model.save(tmp_path / "model.json")
    use = json.loads((tmp_path / "model.json").read_text())["record"]["direct_use"]
    assert use["found"] == bool(loaded)
    assert use["size"] == pytest.approx(0.2 * bool(loaded), abs=0.04)


def test_a_fit_is_saved_when_its_base_price_has_a_gap_only_within_segments(tmp_path):
    book = make_book(3000)
    loading = book.area.map({"north": 1.1, "south": 0.9, "west": 1.0})
    book["base"] = book.tariff * loading.where(book.group == "B", 1)
    labels = sf.randomize(book.pop("group"), keep_probability=0.9, seed=0)
    model = sf.FairGLM(family="poisson", formula="age + area", base_price="base")
    with pytest.warns(sf.SecureFairWarning, match="seems to use the group directly"):
        model.fit(book, book.claims, labels=labels)
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["record"]["direct_use"]["found"]


def test_one_attribute_of_several_gets_its_own_sums_and_their_noise():
    random = np.random.default_rng(0)
    labels = [sf.NoisyLabels(random.integers(0, k, 60), keep_probability=0.8) for k in (2, 3)]
    rows, values = Rows(np.ones(60, bool), None, None, b""), random.random((60, 4000)) / 64
    question = Question(Vectors(4000, True, lambda at: values[None, at]), 0.5, lambda a: a)
    for at, own in enumerate(labels):
        with LocalLabels(crossed(labels), 1.0, at).open(rows, "moments") as sums:
            answer = _of_attribute(question, sums.cohort, at).ask(sums)
        noise = answer.sums - own.weights().to_numpy().T @ values
        assert abs(noise.mean(axis=1)).max() < 0.06 * noise.std()
        assert noise.var() == pytest.approx(answer.variance * (1 - 1 / len(noise)), rel=0.08)


@pytest.mark.parametrize("loading", [1.0, 1.2])
def test_an_encrypted_private_fit_tests_its_base_price(loading, recwarn):
    book = make_book(4000)
    book["base"] = book.plain * np.where(book.group == "B", loading, 1)
    labels = sf.randomize(book.pop("group"), keep_probability=0.9, seed=0)
    model = sf.FairGLM(family="poisson", formula="age + area", base_price="base")
    model.fit(book, book.claims, ttp=sf.simulate(labels, answer_epsilon=3.0, jobs=1))
    said = " ".join(str(each.message) for each in recwarn)
    assert ("seems to use the group directly" in said) == (loading > 1)
    assert "too great" not in said and "cannot test" not in said
