"""An assessment's figures, against pandas, fairlearn and worlds whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from fairlearn.metrics import MetricFrame, mean_prediction

import securefair as sf
from securefair._parties.labels import LocalLabels
from securefair.core._sums.clear import LocalSums


def make_book(rows, shares=(0.6, 0.4), seed=0):
    """The last group lives in town more often, and claims 1.6 times as much."""
    random = np.random.default_rng(seed)
    group = random.choice(len(shares), rows, p=shares)
    last = group == len(shares) - 1
    town = random.random(rows) < np.where(last, 0.8, 0.25)
    age, exposure = random.uniform(18, 80, rows), random.uniform(0.2, 1, rows)
    base = 0.5 * np.exp(0.01 * age + 0.2 * town)
    chance = pd.Series(last).groupby(town).transform("mean")
    return pd.DataFrame(
        {
            "group": pd.Categorical(np.array(list("ABCD"))[group]),
            "area": np.where(town, "town", "country"),
            "age": age,
            "exposure": exposure,
            "claims": random.poisson(exposure * base * 1.6**last),
            "unaware": base * (1 + 0.6 * chance),
            "fair": base * (1 + 0.6 * last.mean()),
        }
    )


def assess(book, price="unaware", keep=1.0, seed=0, features=("area", "age"), **more):
    labels = sf.randomize(book["group"], keep_probability=keep, seed=seed, ids=more.get("ids"))
    return sf.assess(
        book[price],
        ttp=LocalLabels(labels, more.pop("answer_epsilon", None), seed),  # seeds the answers' noise
        target=book["claims"],
        exposure=book["exposure"],
        features=book[list(features)] if features else None,
        **more,
    )


def by_pandas(book, price="unaware"):
    totals = book.assign(premium=book[price] * book.exposure).groupby("group")
    totals = totals[["premium", "exposure", "claims"]].sum()
    mean, loss_ratio = totals.premium / totals.exposure, totals.claims / totals.premium
    spread = np.sqrt(np.cov(book[price], aweights=book.exposure, ddof=0))
    return pd.DataFrame(
        {
            "share": book.group.value_counts(normalize=True),
            "exposure_share": totals.exposure / totals.exposure.sum(),
            "mean_price": mean,
            "ratio": mean / mean["A"],
            "standardized_difference": (mean - mean["A"]) / spread,
            "loss_ratio": loss_ratio,
            "actual_to_expected": loss_ratio * totals.premium.sum() / totals.claims.sum(),
        }
    ).sort_index()


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e9])
def test_true_groups_give_the_figures_of_pandas_and_fairlearn(unit):
    book = make_book(3000, (0.5, 0.3, 0.2))
    book["unaware"] *= unit
    found, expected = assess(book).by_group, by_pandas(book)
    for end in ("", "_lower", "_upper"):
        assert np.allclose(found[expected.columns + end], expected, rtol=1e-9, atol=1e-12)
    weights = {"sample_weight": book.exposure}
    theirs = MetricFrame(
        metrics=mean_prediction,
        y_true=book.claims,
        y_pred=book.unaware,
        sensitive_features=book.group,
        sample_params=weights,
    )
    assert found.mean_price.to_numpy() == pytest.approx(theirs.by_group.to_numpy(), rel=1e-9)
    assert found.ratio.min() / found.ratio.max() == pytest.approx(theirs.ratio())


@pytest.mark.parametrize(
    ("shares", "keep", "answer_epsilon", "repeats"),
    [((0.6, 0.4), 0.8, None, 3), ((0.5, 0.2, 0.1, 0.2), 0.7, None, 1), ((0.6, 0.4), 0.95, 1.0, 2)],
)
def test_estimates_are_centred_and_intervals_cover(shares, keep, answer_epsilon, repeats):
    book = make_book(1500, shares)
    book = book.loc[book.index.repeat(repeats)].reset_index(names="person")
    truth, draws = by_pandas(book).drop("A"), 120
    more = {"ids": book.person, "answer_epsilon": answer_epsilon, "features": None}
    found = [assess(book, keep=keep, seed=s, **more).by_group.drop("A") for s in range(draws)]
    value, lower, upper = (
        np.array([table[truth.columns + end] for table in found])
        for end in ("", "_lower", "_upper")
    )
    assert 0.9 < np.mean((lower <= truth.to_numpy()) & (truth.to_numpy() <= upper)) < 0.99
    assert (np.abs(value.mean(axis=0) - truth) < 0.4 * value.std(axis=0)).all(axis=None)


@pytest.mark.parametrize("form", ["sum", "product"])
def test_the_gap_is_laid_on_the_feature_that_makes_it(form):
    book = make_book(4000)
    town = book.area == "town"
    book["price"] = book.age + 30 * town if form == "sum" else np.exp(0.01 * book.age + 0.4 * town)
    found = assess(book, "price")
    parts, gap = found.drivers["contribution"].xs("B"), found.by_group.ratio["B"] - 1
    assert parts.sum() == pytest.approx(gap)
    assert parts["(not these features)"] == pytest.approx(0, abs=1e-9)
    assert parts["area"] == pytest.approx(gap, rel=0.15)
    if form == "sum":
        in_town = (book.exposure * town).groupby(book.group).sum()
        in_town /= book.exposure.groupby(book.group).sum()
        expected = 30 * (in_town["B"] - in_town["A"]) / found.by_group.mean_price["A"]
        assert parts["area"] == pytest.approx(expected)


def test_direct_use_of_the_group_is_left_over():
    book = make_book(4000)
    book["price"] = book.age * np.where(book.group == "B", 1.2, 1)
    found = assess(book, "price", features=["age"])
    assert found.drivers["contribution"]["B", "(not these features)"] == pytest.approx(
        0.2, abs=0.01
    )
    assert "outside the features given" in found.summary()


def test_a_proxy_has_its_correlation_whatever_the_noise():
    book = make_book(20_000)
    spread = np.cov([book.area == "town", book.group == "B"], aweights=book.exposure)
    correlation = spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1])
    assert assess(book).proxies.strength["area"] == pytest.approx(correlation)
    noisy = assess(book, keep=0.75).proxies
    assert noisy.lower["area"] < correlation < noisy.upper["area"] < noisy.lower["area"] + 0.08
    assert noisy.lower["age"] == 0


def test_a_gap_in_mean_price_is_not_a_proxy_effect():
    book = make_book(40_000).assign(flat=2.0)
    true = np.sqrt(np.average((book.unaware / book.fair - 1) ** 2, weights=book.exposure))
    unaware, fair, flat = (assess(book, price, keep=0.9) for price in ("unaware", "fair", "flat"))
    assert unaware.proxy_effect["size"] == pytest.approx(true, rel=0.15)
    assert true / 2 < unaware.proxy_effect["lower"] < true
    assert "is proxy effect" in unaware.summary()
    assert fair.by_group.ratio_lower["B"] > 1.05
    assert fair.proxy_effect["lower"] == 0 and fair.proxy_effect["size"] < true / 5
    assert "None can be told from noise" in fair.summary()
    assert (flat.by_group.ratio_upper["B"], flat.proxy_effect["upper"]) == (1, 0)


def test_a_proxy_is_harmless_where_the_groups_claim_alike():
    book = make_book(20_000)
    book["claims"] = np.random.default_rng(1).poisson(book.exposure * book.fair)
    effect = assess(book, "fair", keep=0.9).proxy_effect
    assert effect["groups_differ_p"] > 0.05 and effect["lower"] == 0 and effect["upper"] < 0.04


def test_the_holder_gets_every_row_and_one_bounded_vector_for_each_person(monkeypatch):
    book, seen = make_book(2000), []
    book["claims"] = book.claims.astype(float).mask(book.index == 5).mask(book.index == 6, 1e6)
    book["person"] = np.where(book.index < 50, -1 - book.group.cat.codes, book.index)
    total = LocalSums.total

    def watched(self, vectors, portion):
        seen.append((len(self.cohort.matched), vectors.of(np.unique(self.cohort.people)), portion))
        return total(self, vectors, portion)

    monkeypatch.setattr(LocalSums, "total", watched)
    assess(book, keep=0.9, ids=book.person, missing="drop", answer_epsilon=1.0)
    assert sum(portion for *_, portion in seen) == pytest.approx(0.99)
    for rows, (vectors,), _ in seen:
        assert (rows, len(vectors)) == (2000, 1952)
        assert np.linalg.norm(vectors, axis=1).max() <= 1


def test_a_group_lost_in_the_noise_gets_no_figures():
    reported = ["A"] * 500 + ["B"] * 400 + ["C"] * 100
    labels = sf.NoisyLabels(reported, keep_probability=0.8)
    with pytest.warns(sf.SecureFairWarning, match="'C' is too small"):
        found = sf.assess(np.arange(1000.0), labels=labels).by_group
    assert found.ratio.isna().tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: {"price": b.unaware - 1}, "negative in"),
        (lambda b: {"price": b.unaware * 0}, "above 0"),
        (lambda b: {"price": b.unaware.mask(b.index == 3)}, "missing"),
        (lambda b: {"price": "unaware"}, "not its name"),
        (lambda b: {"features": ["age"]}, "not their names"),
        (lambda b: {"features": b[["group"]]}, "protected column"),
        (lambda b: {"features": b[["unaware"]]}, "is the price"),
        (lambda b: {"target": b.claims * 0}, "add up to 0"),
        (lambda b: {"exposure": -b.exposure}, "negative in"),
        (lambda b: {"labels": b.group}, "does not state its noise"),
        (lambda b: {"answer_epsilon": 0.0}, "answer_epsilon is 0"),
        (lambda b: {"labels": [sf.NoisyLabels(b.area, epsilon=1)] * 2}, "same name"),
    ],
)
def test_bad_input_is_named(change, message):
    book = make_book(300)
    given = {
        "price": book.unaware,
        "labels": sf.randomize(book.group, keep_probability=0.9, seed=0),
    }
    with pytest.raises(sf.InputError, match=message):
        sf.assess(**given | change(book))


def test_one_person_with_two_rows_does_not_blur_a_private_assessment():
    book = sf.make_portfolio(10_000)
    book = pd.concat([book, book.head(1)], ignore_index=True)
    price = 90 * 1.015 ** book["age"]
    labels = sf.randomize(book["sex"], groups=["F", "M"], epsilon=3, ids=book["id"], seed=0)
    found = sf.assess(price, labels=labels, ids=book["id"], answer_epsilon=1.3).by_group
    assert (found["ratio_upper"] - found["ratio_lower"]).max() < 0.05
