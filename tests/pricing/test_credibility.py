"""The default estimator, judged against the prices from which its claims were drawn."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs
from scipy.special import expit, softmax

import securefair as sf
from securefair._models.families import LINKS
from securefair._pricing.summary import verdict_lines

FEATURES = ["age", "urban", "zone"]


def draw(family="poisson", link=None, *, rows=6000, groups=2, gap=0.5, seed=0, years=1, twist=0.0):
    """Return a book in which `urban` is a proxy, with its true and its unawareness price."""
    rng, link = np.random.default_rng([seed, 5]), link or LINKS[family][0]
    people = rows // years
    age, urban, zone = (
        rng.uniform(-1, 1, people),
        rng.random(people) < 0.5,
        rng.integers(3, size=people),
    )
    lean = np.arange(groups) % 2
    odds = 2.4 * urban - 1.2 + twist * age * (2 * urban - 1)
    chances = softmax(odds[:, None] * lean, axis=1)
    group = (rng.random((people, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    effect = (0.3 * age + 0.1 * urban + 0.1 * zone)[:, None] + gap * lean
    scale = 0.25 if family == "binomial" else 1.0
    means = {
        "log": scale * np.exp(effect),
        "identity": scale * (1 + effect),
        "inverse": scale / (1.3 - 0.8 * effect),
        "logit": expit(effect - 1),
    }[link]
    at = np.repeat(np.arange(people), years)
    mean = means[at, group[at]] * (rng.gamma(4, 0.25, people)[at] if years > 1 else 1)
    y = {
        "gaussian": lambda: mean + rng.normal(0, 0.5, len(at)),
        "poisson": lambda: rng.poisson(mean),
        "negative-binomial": lambda: rng.poisson(mean * rng.gamma(3, 1 / 3, len(at))),
        "tweedie": lambda: rng.gamma(2 * rng.poisson(mean), 0.5),
        "gamma": lambda: rng.gamma(3, mean / 3),
        "inverse-gaussian": lambda: rng.wald(mean, 6),
        "binomial": lambda: rng.random(len(at)) < mean,
    }[family]()
    frame = pd.DataFrame({"age": age, "urban": 1.0 * urban, "zone": np.array(list("abc"))[zone]})
    frame = frame.assign(group=np.array(list("ABCDEFGHI"))[group], id=np.arange(people))
    frame = frame.assign(fair=means @ chances.mean(axis=0), mixed=(means * chances).sum(axis=1))
    return frame.iloc[at].reset_index(drop=True).assign(y=y.astype(float))


def fit(book, family="poisson", link=None, *, keep=0.85, seed=0, options=None, **arguments):
    labels = sf.randomize(book.group, keep_probability=keep, ids=book.id, seed=seed, partial=True)
    model = sf.FairGLM(family=family, link=link, **(options or {}))
    return model.fit(book[FEATURES], book.y, labels=labels, ids=book.id, **arguments)


def size(values, book):
    return float(np.sqrt(np.average(values**2, weights=book.mixed)))


def correction_error(model, book):
    prices = model.prices(book[FEATURES])
    return size(prices.price / prices.unawareness - book.fair / book.mixed, book)


@pytest.mark.parametrize(
    ("family", "link"), [(family, link) for family, links in LINKS.items() for link in links]
)
@pytest.mark.parametrize("answer_epsilon", [None, 4])
def test_every_family_and_link_removes_most_of_the_proxy_effect(family, link, answer_epsilon):
    book = draw(family, link, rows=12_000)
    model = fit(book, family, link, keep=0.9, answer_epsilon=answer_epsilon)
    assert correction_error(model, book) < 0.45 * size(book.fair / book.mixed - 1, book)
    assert model.groups_differ_p_ < 0.001
    assert next(iter(model.correction_["factors"])) == "urban"
    assert not model.warnings_


@pytest.mark.parametrize(
    "world",
    [
        {"family": "poisson"},
        {"family": "poisson", "groups": 3},
        {"family": "poisson", "years": 4},
        {"family": "gaussian"},
        {"family": "gamma", "years": 3, "answer_epsilon": 3},
    ],
    ids=str,
)
def test_the_stated_error_and_the_intervals_are_honest(world):
    world, found = dict(world), []
    answer_epsilon = world.pop("answer_epsilon", None)
    for seed in range(30):
        book = draw(rows=4000, seed=seed, **world)
        model = fit(book, world["family"], seed=seed, answer_epsilon=answer_epsilon)
        ends, change = model.price_intervals(book[FEATURES]), book.fair / book.mixed - 1
        covered = book.fair.between(ends.lower, ends.upper).mean()
        change_covered = change.between(ends.change_lower, ends.change_upper).mean()
        found.append(
            [correction_error(model, book), model.correction_["error"], covered, change_covered]
        )
    real, stated = np.sqrt(np.mean(np.square(found), axis=0))[:2]
    assert 1 / 1.5 < stated / real < 1.5
    assert 0.9 < np.mean(found, axis=0)[2] < 0.985
    assert np.mean(found, axis=0)[3] > 0.85


def test_the_stated_error_covers_the_fit_on_true_groups_when_the_form_is_wrong():
    rng = np.random.default_rng(0)
    age, urban = rng.uniform(-1, 1, 20_000), 1.0 * (rng.random(20_000) < 0.5)
    group = rng.random(20_000) < expit(2 * age + urban)
    y = rng.poisson(np.exp(0.3 * group + 0.5 * age - 1.2 * age**2))
    x = pd.DataFrame({"age": age, "urban": urban})
    matrix = sm.add_constant(x)
    first, second, pooled = (
        sm.GLM(y[rows], matrix[rows], sm.families.Poisson()).fit().predict(matrix)
        for rows in (~group, group, age < 2)
    )
    labels = sf.randomize(1 * group, keep_probability=0.9, seed=0)
    model = sf.FairGLM(family="poisson").fit(x, y, labels=labels)
    apart = (model.predict(x) - first - group.mean() * (second - first)) / pooled
    real = np.sqrt(np.average(apart**2, weights=pooled))
    assert 0.04 < real / 1.5 < model.correction_["error"] < 2 * real


@pytest.mark.parametrize("twist", [0, 3])
def test_a_base_price_warns_if_the_terms_cannot_follow_the_groups_mix(twist):
    book = draw(rows=12_000, twist=twist)
    book["y"] = np.random.default_rng(0).poisson(np.exp((book.group == "B") * (1 + book.age) / 2))
    labels = sf.randomize(book.group, keep_probability=0.95, seed=0)
    model = sf.FairGLM(family="poisson", base_price="base")
    model.fit(book[FEATURES].assign(base=np.exp(book.age / 4)), book.y, labels=labels)
    assert any("cannot follow" in warning for warning in model.warnings_) == bool(twist)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize("learnt", [False, True])
def test_the_stated_error_holds_the_proxy_effect_that_a_base_price_keeps(family, learnt):
    book = draw(family, rows=20_000, twist=4.0, gap=1.0)
    x = book[FEATURES].assign(base=book.mixed if learnt else book.fair * (1 + book.urban / 4))
    labels = sf.randomize(book.group, keep_probability=0.95, seed=0)
    model = sf.FairGLM(family=family, base_price="base").fit(x, book.y, labels=labels)
    if learnt:
        real = size((model.predict(x) - book.fair) / x.base, book)
        assert 0.05 < real / 1.5 < model.correction_["error"] < 1.5 * real
    else:
        assert model.correction_["error"] < 0.04


def test_a_term_made_of_the_base_price_does_not_hide_what_it_keeps():
    book = draw(rows=20_000, twist=4.0, gap=1.0)
    other = np.random.default_rng(0).lognormal(0, 0.5, len(book))  # a factor that the model lacks
    x = book[FEATURES].assign(base=book.mixed * other)
    claims = np.random.default_rng(1).poisson(book.y * other)
    labels = sf.randomize(book.group, keep_probability=0.95, seed=0)
    formula = " + ".join([*FEATURES, "log(base)"])
    model = sf.FairGLM(family="poisson", formula=formula, base_price="base")
    real = size(
        (model.fit(x, claims, labels=labels).predict(x) / other - book.fair) / book.mixed, book
    )
    assert 0.05 < real / 1.5 < model.correction_["error"] < 2.5 * real


def test_without_a_gap_the_test_keeps_its_size_and_the_price_stays():
    models = [fit(draw(rows=1500, gap=0, seed=seed), seed=seed) for seed in range(80)]
    assert np.mean([model.groups_differ_p_ < 0.05 for model in models]) <= 0.08
    assert np.mean([model.correction_["size"] for model in models]) < 0.015
    calm = next(model for model in models if model.groups_differ_p_ > 0.3)
    assert calm.summary().startswith("No difference between the groups' claims")
    assert "No proxy effect can be told from noise, and it is below" in calm.summary()


@pytest.mark.parametrize(("family", "groups"), [("poisson", 2), ("poisson", 3), ("gaussian", 2)])
def test_it_tends_to_the_fit_on_true_groups_when_their_chances_are_no_logit(family, groups):
    book = draw(family, rows=80_000, twist=3.0 if groups == 2 else 1.5, groups=groups)
    model = fit(book, family, keep=0.95)
    oracle = {"poisson": sm.families.Poisson(), "gaussian": sm.families.Gaussian()}[family]
    matrix = sm.add_constant(pd.get_dummies(book[FEATURES], drop_first=True, dtype=float))
    with_group = matrix.join(pd.get_dummies(book.group, drop_first=True, dtype=float))
    true = sm.GLM(book.y, with_group, oracle).fit().params
    shifts = np.append(0, true.iloc[matrix.shape[1] :])
    base = (matrix @ true[matrix.columns]).to_numpy()[:, None]
    expected = oracle.link.inverse(base + shifts) @ model.reference_.to_numpy()
    assert size(model.predict(book[FEATURES]) / expected - 1, book) < 0.007


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_answers_without_information_leave_the_total_and_bound_nothing(family):
    for seed in range(5):
        book = draw(family, rows=400, gap=0, seed=seed)
        model = fit(book, family, keep=0.8, seed=seed, answer_epsilon=0.05)
        prices = model.prices(book[FEATURES])
        assert prices.price.sum() / prices.unawareness.sum() == pytest.approx(1, abs=0.03)
        assert model.correction_["bound"] > 0.1


def test_the_verdict_gives_a_ratio_two_ends_and_no_bound_that_says_nothing():
    model = fit(draw(rows=1500, gap=1.5))
    ends = re.search(r"(\S+)% \((\S+)% to (\S+)%\)", model.summary()).groups()
    ratio, lower, upper = (1 + float(end.replace("−", "-")) / 100 for end in ends)
    assert 0 < lower < ratio < upper
    assert lower * upper == pytest.approx(ratio**2, rel=0.02)
    vague = structs.replace(model._fitted.verdict, groups_differ_p=0.5, bound=2.6e9)
    assert "too great to tell" in verdict_lines(structs.replace(model._fitted, verdict=vague))[1]


def test_rows_outside_the_survey_count_in_the_base_price():
    book = draw(rows=20_000)
    book["group"] = book.group.where(book.index % 5 == 0)
    model = fit(book, max_unmatched=0.9)
    matrix = sm.add_constant(pd.get_dummies(book[FEATURES], drop_first=True, dtype=float))
    pooled = sm.GLM(book.y, matrix, sm.families.Poisson()).fit().mu
    np.testing.assert_allclose(model.prices(book[FEATURES]).unawareness, pooled, rtol=1e-6)
    assert correction_error(model, book) < 0.4 * size(book.fair / book.mixed - 1, book)
    assert not any("unlike" in warning for warning in model.warnings_)
    with pytest.raises(sf.InputError, match="max_unmatched"):
        fit(book)


def test_a_survey_of_people_who_claim_more_is_warned_of():
    book = draw()
    asked = np.random.default_rng(0).random(len(book)) < np.where(book.y > 1, 0.7, 0.4)
    model = fit(book.assign(group=book.group.where(asked)), max_unmatched=0.9)
    assert any("Those surveyed claim unlike the others" in warning for warning in model.warnings_)


def test_frequency_times_severity_has_intervals_that_cover():
    covered = []
    for seed in range(15):
        book, sizes = draw(seed=seed, rows=3000), draw("gamma", seed=seed, rows=3000)
        labels = sf.randomize(book.group, keep_probability=0.9, seed=seed)
        cost = np.random.default_rng(seed).gamma(3 * book.y, 100 * np.exp(0.2 * sizes.age) / 3)
        x = book[FEATURES]
        frequency = sf.FairGLM(family="poisson").fit(x, book.y, labels=labels)
        severity = sf.FairGLM(family="gamma").fit(x, cost, claims=book.y, labels=labels)
        ends = frequency.price_intervals(x, severity=severity)
        covered.append(
            (100 * book.fair * np.exp(0.2 * book.age)).between(ends.lower, ends.upper).mean()
        )
        assert ends.price.between(ends.lower, ends.upper).all()
    assert 0.88 < np.mean(covered) < 0.995


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_a_relativitys_change_covers_the_true_one(family):
    hits = []
    for seed in range(30):
        book = draw(family, rows=3000, seed=seed)
        row = fit(book, family, seed=seed).relativities().loc[("price", "urban", "urban")]
        fair, mixed = (book.groupby("urban")[name].mean() for name in ("fair", "mixed"))
        change = (fair[1] - fair[0]) - (mixed[1] - mixed[0])
        if family == "poisson":
            change = (fair[1] / fair[0]) / (mixed[1] / mixed[0]) - 1
        hits.append(row.change_lower < change < row.change_upper < 0)
        assert row.lower < row.relativity < row.upper
    assert np.mean(hits) >= 0.85


@settings(max_examples=15, deadline=None)
@given(
    family=st.sampled_from(["gaussian", "gamma", "tweedie"]),
    unit=st.sampled_from([1e-3, 7.0, 1e6]),
    groups=st.integers(2, 5),
    seed=st.integers(0, 99),
)
def test_prices_depend_on_no_unit_and_no_order(family, unit, groups, seed):
    book = draw(family, rows=800, groups=groups, seed=seed)
    labels = sf.randomize(book.group, keep_probability=0.9, seed=seed)
    other = book.assign(age=2000 + 40 * book.age, y=unit * book.y).sample(frac=1, random_state=seed)
    first, second = (
        sf.FairGLM(family=family).fit(each[FEATURES], each.y, labels=labels).predict(each[FEATURES])
        for each in (book, other)
    )
    np.testing.assert_allclose(second.sort_index() / unit, first, rtol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "gaussian", "gamma", "binomial"])
@pytest.mark.parametrize("answer_epsilon", [None, 0.05])
@pytest.mark.parametrize(
    "case", ["few rows", "heavy noise", "nine groups", "no feature", "no noise"]
)
def test_where_little_can_be_learnt_the_price_stays_near_the_pooled_one(
    family, answer_epsilon, case
):
    book = draw(
        family,
        rows=150 if case == "few rows" else 1000,
        gap=0.1,
        groups=9 if case == "nine groups" else 2,
    )
    keep = {"heavy noise": 0.53, "no noise": 1.0}.get(case, 0.8)
    options = {"formula": "1"} if case == "no feature" else {}
    model = fit(book, family, keep=keep, options=options, answer_epsilon=answer_epsilon)
    prices = model.prices(book[FEATURES])
    assert size(prices.price / prices.unawareness - 1, book) < 0.1
    assert np.isfinite(model.price_intervals(book[FEATURES]).to_numpy()).all()


def test_the_command_gives_the_verdict_first_and_as_fields(cli, tmp_path):
    book = draw()
    book["told"] = sf.randomize(book.group, keep_probability=0.85, seed=0).reported.where(
        book.id % 2 == 0
    )
    book.to_csv(tmp_path / "book.csv", index=False)
    command = (
        *("fit", tmp_path / "book.csv", "--target", "y", "--features", "age,urban,zone"),
        *("--family", "poisson", "--reported", "told", "--keep-probability", 0.85),
        *("--out", tmp_path / "model.json"),
    )
    assert "--max-unmatched" in cli(*command, code=2).err
    assert cli(*command, "--max-unmatched", 0.6).out.startswith("The groups' claims differ")
    found = cli(*command, "--max-unmatched", 0.6, "--answer-epsilon", 2, "--json").json
    assert (found["estimator"], found["rows"], found["rows_surveyed"]) == (
        "credibility",
        6000,
        3000,
    )
    assert (found["answer_epsilon"], found["answer_delta"]) == (pytest.approx(2), 1e-6)
    prices = sf.load_model(tmp_path / "model.json").prices(book)
    squares = np.average((prices.price / prices.unawareness - 1) ** 2, weights=prices.unawareness)
    assert found["correction"]["size"] == pytest.approx(np.sqrt(squares))
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2
    found = cli(*command, "--missing", "drop", "--shrinkage", 8, "--json").json
    assert (found["estimator"], found["rows"], found["answer_epsilon"]) == ("leverage", 3000, None)


@pytest.mark.parametrize(
    ("family", "protocol", "answer_epsilon", "exchanges"),
    [
        ("poisson", "auto", None, 4),
        ("gamma", "auto", 2, 4),
        ("gaussian", "auto", None, 3),
        ("gaussian", "rounds", None, 3),
    ],
)
def test_encrypted_prices_are_the_plain_ones(family, protocol, answer_epsilon, exchanges):
    from securefair._parties.labels import LocalLabels

    book = draw(family, rows=1200, years=2, groups=3)
    book["group"] = book.group.where(book.id % 20 > 0)
    labels = sf.randomize(book.group, keep_probability=0.85, ids=book.id, seed=0, partial=True)
    ttp = sf.simulate(labels, jobs=1, answer_epsilon=answer_epsilon, seed=1)
    encrypted, plain = (
        sf.FairGLM(family=family, protocol=way).fit(book[FEATURES], book.y, ids=book.id, ttp=holder)
        for way, holder in ((protocol, ttp), ("auto", LocalLabels(labels, answer_epsilon, 1)))
    )
    found, expected = (
        model.price_intervals(book[FEATURES]).iloc[:, :4] for model in (encrypted, plain)
    )
    np.testing.assert_allclose(
        found.drop(columns="unshrunk"), expected.drop(columns="unshrunk"), rtol=1e-5
    )
    assert encrypted._model.record.traffic.exchanges == exchanges


@pytest.mark.parametrize(("family", "value"), [("gaussian", 0), ("gaussian", 5), ("gamma", 2)])
@pytest.mark.parametrize("answer_epsilon", [None, 1])
def test_a_target_that_never_varies_is_its_own_price(family, value, answer_epsilon, tmp_path):
    book = draw(rows=600).assign(y=float(value))
    fit(book, family, answer_epsilon=answer_epsilon).save(tmp_path / "model.json")
    np.testing.assert_allclose(
        sf.load_model(tmp_path / "model.json").predict(book), value, atol=0.05
    )
