import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import securefair as sf
from benchmarks.quotes import FEATURES, true_conversion

STORED = Path(__file__).parents[1] / "stored" / "ratebook-v1.json"
KNOWN_DEMAND = {"conversion_model": true_conversion, "features": FEATURES}


def small(**settings):
    return sf.OptiGrad(**{"bounds": (1.2, 1.6), "hidden": (4,), "steps": 100, **settings})


@pytest.fixture(scope="module")
def model(fit, quotes):
    return fit(small(conversion=0.42), quotes)


def test_prices_stay_within_the_bounds_for_any_quote(model, quotes):
    wild = quotes.assign(tenure=quotes.tenure * 1e12, cost=quotes.cost * 1e-9)
    for table in (quotes, wild):
        prices = model.prices(table)
        assert prices.loading.between(1.2, 1.6).all()
        assert prices.price.equals(table.cost * prices.loading)
    assert model.conversion_ == pytest.approx(0.42, abs=1e-6)


def test_a_price_depends_on_its_own_features_alone(model, quotes):
    other = quotes[["cost", *reversed(FEATURES)]].iloc[::-7].assign(gender="X")
    assert model.predict(other).to_numpy() == pytest.approx(model.predict(quotes)[::-7], rel=1e-12)
    assert model.predict(quotes[FEATURES], cost=quotes.cost[::-1]).equals(model.predict(quotes))


def test_units_and_currency_do_not_change_the_loadings(fit, quotes):
    other = quotes.assign(tenure=2026 + quotes.tenure, power=quotes.power * 1e9)
    other = other.assign(
        score=other.score * 1e-6, cost=other.cost * 1e4, offered=other.offered * 1e4
    )
    first, second = (
        fit(small(conversion=0.42, fairness=1), q, sensitive=q.age).prices(q).loading
        for q in (quotes, other)
    )
    assert first.to_numpy() == pytest.approx(second.to_numpy(), abs=2e-3)


def test_series_are_paired_by_index(model, quotes):
    shuffled = quotes.sample(frac=1, random_state=0)
    past = {"cost": shuffled.cost, "offered": shuffled.offered}
    again = clone(model).fit(quotes[FEATURES], shuffled.converted, **past)
    assert again.predict(quotes).equals(model.predict(quotes))
    with pytest.raises(sf.InputError, match="index"):
        clone(model).fit(quotes[FEATURES], shuffled.converted.head(2000), **past)


def test_plain_arrays_give_the_same_prices(model, quotes):
    X, cost = quotes[FEATURES].to_numpy(), quotes.cost.to_numpy()
    again = clone(model).fit(X, list(quotes.converted), cost=cost, offered=list(quotes.offered))
    assert again.predict(X, cost=cost) == pytest.approx(model.predict(quotes).to_numpy())


def test_a_table_and_the_estimator_give_one_result_with_its_charts(model, quotes, tmp_path):
    roles = {"features": FEATURES, "cost": "cost", "offered": "offered", "lapsed": "lapse"}
    table = quotes.assign(lapse=1 - quotes.converted)
    result = sf.optimize(table, **{**model.get_params(), **roles})
    assert result.to_dict() == sf.OptimizationResult.of(model).to_dict()
    assert result.summary().startswith(model.summary().replace("−", "-"))
    assert "<table>" in result._repr_html_()
    bars = result.figures()["The ratebook's loadings"].axes[0].patches
    assert sum(bar.get_height() for bar in bars) == len(quotes)
    with pytest.raises(sf.InputError, match="names of columns"):
        sf.optimize(table, bounds=(1.2, 1.6), **{**roles, "cost": table.cost})
    with pytest.raises(sf.InputError, match="needs a fitted"):
        sf.optimize(table, bounds=(1.2, 1.6), **{**roles, "cost": None, "cost_model": model})


def test_a_higher_conversion_weight_buys_conversion_with_margin(quotes):
    low, high = (
        small(conversion_weight=weight, **KNOWN_DEMAND).fit(quotes, cost="cost")
        for weight in (0, 150)
    )
    assert high.conversion_ > low.conversion_ + 0.08
    assert high.margin_ < low.margin_
    assert high.conversion_weight_ == 150


def test_the_target_is_a_floor(fit, quotes):
    model = fit(small(conversion=0.28), quotes)
    assert model.conversion_weight_ == 0
    assert model.conversion_ > 0.3
    assert any("The target is a floor" in warning for warning in model.warnings_)


def test_a_misplaced_decimal_point_does_not_flatten_the_demand(fit, model, quotes):
    sale = quotes.converted.idxmax()
    typo = quotes.assign(offered=quotes.offered.where(quotes.index != sale, quotes.offered * 100))
    again = fit(clone(model), typo)
    assert again.elasticity_.estimate == pytest.approx(model.elasticity_.estimate, rel=0.02)
    assert any(f"offered loading in row {sale} is" in warning for warning in again.warnings_)


def test_loadings_that_all_sit_on_a_bound_depend_on_nothing(fit, quotes):
    model = small(bounds=(1.01, 1.02), penalize="loading", steps=1000)
    fit(model, quotes, sensitive=quotes.age)
    assert model.prices(quotes).loading.min() > 1.01997
    assert model.held_out_.hgr["ratebook"] == 0
    assert any("100% on the upper" in warning for warning in model.warnings_)


def test_a_penalty_that_costs_more_than_the_whole_gain_is_warned_of(fit, model, quotes):
    strict = fit(clone(model).set_params(fairness=100), quotes, sensitive=quotes.age)
    assert strict.held_out_.margin["ratebook"] < strict.held_out_.margin["uniform"]
    warned = [any("earns more" in text for text in m.warnings_) for m in (strict, model)]
    assert warned == [True, False]


def test_bounds_around_1_have_a_scale(quotes):
    model = small(bounds=(0.8, 1.2), **KNOWN_DEMAND)
    assert model.fit(quotes, cost="cost").prices(quotes).loading.mean() > 1.15


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": (1.6, 1.2)}, "reversed"),
        ({"bounds": (1.2, 1.2)}, "nothing to optimise"),
        ({"bounds": (0, 1.2)}, "above 0"),
        ({"bounds": (1, np.nan)}, "finite"),
        ({"bounds": 1.2}, "lowest and the highest"),
        ({"conversion": 42}, "between 0 and 1"),
        ({"conversion": 0.9}, r"out of reach: within the bounds, it runs from 0\.1.* 0\.5"),
        ({"conversion": 0.05}, "out of reach"),
        ({"conversion": 0.4, "conversion_weight": 10}, "Give one"),
        ({"conversion_weight": -1}, "from 0 up"),
        ({"fairness": np.nan}, "from 0 up"),
        ({"fairness": 1}, "needs a protected attribute"),
        ({"penalty": "hgr"}, "closed-form, adversary"),
        ({"hidden": 8}, "List the layers"),
        ({"hidden": (0,)}, "from 1 up"),
        ({"holdout": 0.001}, "each part needs 50"),
        ({"conversion_model": lambda X, price: price * 0 + 0.3}, "at both bounds"),
    ],
)
def test_wrong_settings_are_refused(fit, quotes, settings, message):
    with pytest.raises(sf.InputError, match=message):
        fit(small(**settings), quotes)


@pytest.mark.parametrize(
    ("extra", "protected", "message"),
    [
        (lambda q: q.age, "age", "'age' is the protected attribute, and also among"),
        (lambda q: (2026 - q.age).rename("born"), "age", "'born' is a copy of the protected"),
        (lambda q: q.gender.eq("F").astype(int).rename("f"), "gender", "'f' is a copy"),
        (lambda q: q.offered, "age", "'offered' is the offered price"),
        (lambda q: (1 - q.converted).rename("lapse"), "age", "copy of the quote's outcome"),
    ],
)
def test_a_barred_column_among_the_features_is_refused(quotes, extra, protected, message):
    X, past = quotes[FEATURES].join(extra(quotes)), {"cost": quotes.cost, "offered": quotes.offered}
    with pytest.raises(sf.InputError, match=message):
        small().fit(X, quotes.converted, sensitive=quotes[protected], **past)


def test_true_groups_cannot_hide_behind_their_reports(quotes):
    labels = sf.randomize(quotes.gender, keep_probability=0.8, seed=0)
    with pytest.raises(sf.InputError, match="'gender' is the protected attribute"):
        small(features=["web", "gender"]).fit(
            quotes, "converted", cost="cost", offered="offered", labels=labels
        )


def test_a_failed_fit_leaves_no_prices_behind(fit, model, quotes):
    copy = pickle.loads(pickle.dumps(model))
    assert copy.predict(quotes).equals(model.predict(quotes))
    with pytest.raises(sf.FitError):
        fit(copy, quotes.assign(converted=1 - quotes.converted))
    with pytest.raises(NotFittedError):
        copy.predict(quotes)


@pytest.mark.parametrize("with_severity", [False, True])
def test_the_ratebook_carries_its_pure_premium_models(tmp_path, with_severity):
    people, draw = sf.make_portfolio(3_000, seed=0), np.random.default_rng(0)
    labels = sf.randomize(people.sex, keep_probability=0.9, seed=0)
    X = people[["age", "smoker"]]
    first = sf.FairGLM(family="poisson")
    first.fit(X, people.claims, exposure=people.exposure, labels=labels)
    second = sf.FairGLM(family="gamma").fit(X, people.amount, claims=people.claims, labels=labels)
    cost = first.prices(X, severity=second if with_severity else None).price
    loading = draw.uniform(1.2, 1.6, len(X))
    converted = draw.random(len(X)) < 1.9 - loading
    model, models = small(features=["smoker"]), (first, second) if with_severity else first
    model.fit(X, converted, cost=models, offered=cost * loading).save(tmp_path / "book.json")
    prices = sf.load_model(tmp_path / "book.json").prices(X)
    assert prices.equals(model.prices(X))
    assert (prices.price / prices.loading).to_numpy() == pytest.approx(cost.to_numpy())
    with pytest.raises(
        sf.InputError, match="'age' is the protected attribute, and also in the pure"
    ):
        model.fit(X, converted, cost=models, offered=cost * loading, sensitive="age")


def test_the_frontiers_are_tables_and_reach_the_report(quotes, tmp_path):
    model = small(frontiers=True, **KNOWN_DEMAND)
    model.fit(quotes.head(300), cost="cost")
    table = model.conversion_frontier_
    assert set(table.method) == {"uniform", "individual", "indirect", "linear", "network"}
    optimum = table[table.method == "individual"]
    assert optimum.conversion.is_monotonic_increasing and optimum.margin.is_monotonic_decreasing
    assert (table.share_of_gain <= 1 + 1e-6).all()
    assert not hasattr(model, "fairness_frontier_")
    sf.write_report(model, quotes, tmp_path / "page.html")
    assert "Margin against conversion" in (tmp_path / "page.html").read_text()


def test_a_stored_ratebook_still_prices_as_its_formula_says():
    book, loaded = json.loads(STORED.read_text()), sf.load_model(STORED)
    new = pd.DataFrame({"age": [30.0, 64.0], "smoker": ["yes", "no"], "channel": ["web", "broker"]})
    prices = loaded.prices(new)
    assert prices.price.to_numpy() == pytest.approx([605.18101806, 571.6718438], rel=1e-9)
    scaling, weights = book["scaling"], np.array(book["weights"])
    assert book["design"]["names"] == ["Intercept", "age", "channel[web]"]
    columns = np.column_stack(
        [new.age, new.channel == "web", np.log(prices.price / prices.loading)]
    )
    inputs = (np.clip(columns, scaling["low"], scaling["high"]) - scaling["centre"]) / scaling[
        "spread"
    ]
    score = np.tanh(inputs @ weights[:6].reshape(3, 2) + weights[6:8]) @ weights[8:10] + weights[10]
    assert prices.loading.to_numpy() == pytest.approx(1.2 + 0.4 / (1 + np.exp(-score)))
    assert (loaded.conversion, loaded.fairness, loaded.penalize) == (0.5, 1, "loading")


def first_model(book):
    return book["pure_premium"]["model_files"][0]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda book: book.update(version=3), "ratebook format version 3.*upgrade"),
        (lambda book: first_model(book).update(version=99), "model format version 99.*upgrade"),
        (lambda book: book["weights"].pop(), "damaged"),
        (lambda book: book["bounds"].reverse(), "damaged"),
        (lambda book: book["scaling"].update(spread=[0, 1, 1]), "damaged"),
        (lambda book: book.update(pure_premium={}), "damaged"),
    ],
)
def test_a_newer_or_damaged_ratebook_is_refused(tmp_path, damage, message):
    book = json.loads(STORED.read_text())
    damage(book)
    (tmp_path / "book.json").write_text(json.dumps(book))
    with pytest.raises(sf.InputError, match=message):
        sf.load_model(tmp_path / "book.json")
