"""Capped renewal prices lie within the cap and keep the total, or there are none."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import securefair as sf
from tests.pricing import motor

BOOK = motor.book(2000)


@pytest.fixture(scope="module")
def model():
    labels = sf.randomize(BOOK.sex, keep_probability=0.9, seed=1)
    model = sf.FairGLM(family="poisson", formula="age + fuel + offset(log(bonus))", shrinkage=0)
    return model.fit(BOOK, BOOK.claims, exposure=BOOK.exposure, labels=labels)


@given(
    seed=st.integers(0, 100),
    spread=st.floats(0, 1),
    level=st.floats(0.7, 1.4),
    cap=st.floats(0.001, 1),
    balance=st.booleans(),
)
def test_within_the_cap_and_at_the_total(model, seed, spread, level, cap, balance):
    rows = BOOK[:200]
    tariff = model.prices(rows, balance=balance)["price"]
    current = tariff * np.random.default_rng(seed).lognormal(0, spread, len(rows))
    current *= level * (rows.exposure @ tariff) / (rows.exposure @ current)
    if abs(1 / level - 1) > cap + 1e-9:
        with pytest.raises(sf.FitError, match="No such prices exist"):
            model.prices(rows, current=current, max_change=cap, balance=balance)
    elif abs(1 / level - 1) < cap - 1e-9:
        price = model.prices(rows, current=current, max_change=cap, balance=balance)["price"]
        assert price.between(current * (1 - cap), current * (1 + cap)).all()
        assert rows.exposure @ price == pytest.approx(rows.exposure @ tariff, rel=1e-11)
        free = (price / current - 1).abs() < cap - 1e-9
        assert (price / tariff)[free].round(9).nunique() <= 1


def test_a_tight_cap_carries_the_whole_proxy_effect_and_a_loose_one_none(model):
    prices = model.prices(BOOK)
    current = (
        prices.unawareness * (BOOK.exposure @ prices.price) / (BOOK.exposure @ prices.unawareness)
    )
    tight, some, loose = (
        model.prices(BOOK, current=current, max_change=cap).attrs["renewal"]["proxy_effect"]
        for cap in (0, 0.04, 0.9)
    )
    assert tight["carried_forward"] == pytest.approx(1)
    assert loose["carried_forward"] == pytest.approx(0)
    assert some["carried_forward"] == pytest.approx(1 - 0.04 / some["size"], abs=0.1)


def test_the_command(cli, tmp_path, monkeypatch, model):
    monkeypatch.chdir(tmp_path)
    model.save("model.json")
    table = BOOK.drop(columns="exposure").assign(paid=BOOK.rate)
    table.loc[3, "fuel"] = "electric"
    table.to_csv("book.csv", index=False)
    price = ("price", "book.csv", "--model", "model.json", "--out", "new.csv", "--json")
    assert "--fallback" in cli(*price, code=2).json["error"]
    price += ("--fallback", "fuel=petrol", "--current", "paid", "--all")
    found = cli(*price, "--max-change", 0.1).json
    new = pd.read_csv("new.csv")
    changes = new.price / table.paid - 1
    assert changes.abs().max() == pytest.approx(0.1)
    assert_allclose(new.price.sum(), new.uncapped.sum())
    assert found["renewal"]["held_down"] == np.isclose(changes, 0.1, atol=1e-12).sum()
    assert found["renewal"]["dislocation"]["+5% to +10%"]["capped"] == (changes > 0.05).mean()
    assert "priced as 'petrol'" in found["warnings"][0]

    assert "No such prices" in cli(*price, "--max-change", 0, code=1).json["error"]
    for wrong in ((), ("--max-change", 10), ("--max-change", -0.1), ("--max-change", "nan")):
        cli(*price, *wrong, code=2)
    unread = ("price", "absent.csv", *price[2:], "--max-change", 10)
    assert "Give a share" in cli(*unread, code=2).json["error"]
    for cell in (0, -1, None):
        table.assign(paid=table.paid.mask(table.index == 5, cell)).to_csv("book.csv", index=False)
        assert "paid" in cli(*price, "--max-change", 0.1, code=2).json["error"]


def test_intervals_are_balanced_and_capped_with_their_prices(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = sf.randomize(BOOK.sex, keep_probability=0.9, seed=1)
    model = sf.FairGLM(family="poisson", formula="age + fuel")
    model.fit(BOOK, BOOK.claims, exposure=BOOK.exposure, labels=labels).save("model.json")
    paid = model.predict(BOOK) * np.random.default_rng(0).lognormal(0, 0.3, len(BOOK))
    BOOK.assign(paid=paid).to_csv("book.csv", index=False)

    def priced(*flags):
        price = ("price", "book.csv", "--model", "model.json", "--out", "new.csv", "--json")
        return cli(*price, "--intervals", *flags).json, pd.read_csv("new.csv")

    amounts = ["price", "unshrunk", "lower", "upper"]
    changes = ["change", "change_lower", "change_upper"]
    _, plain = priced()
    _, balanced = priced("--balance")
    factor = BOOK.claims.sum() / (BOOK.exposure @ plain.price)
    assert abs(factor - 1) > 1e-5
    assert_allclose(balanced[amounts], factor * plain[amounts], rtol=1e-9)
    assert_allclose(balanced[changes], plain[changes], rtol=1e-12)

    facts, capped = priced("--balance", "--current", "paid", "--max-change", 0.1)
    tariff = facts["renewal"]["factor"] * balanced[amounts]
    assert_allclose(capped[amounts], tariff.clip(0.9 * paid, 1.1 * paid, axis=0), rtol=1e-9)
    assert_allclose(capped[changes], plain[changes], rtol=1e-12)
    assert capped.price.between(capped.lower, capped.upper).all()

    renewal = {"balance": True, "current": paid, "max_change": 0.1}
    assert_allclose(model.prices(BOOK, intervals=True, **renewal)[capped.columns], capped, 1e-9)


def test_a_dropped_row_keeps_its_place_where_the_index_repeats(model):
    rows = BOOK[:4].set_axis([7, 7, 3, 3])
    expected = model.predict(rows).to_numpy() * [1, np.nan, 1, 1]
    found = model.prices(rows.assign(age=rows.age * [1, np.nan, 1, 1]), missing="drop")
    assert list(found.index) == [7, 7, 3, 3]
    assert_allclose(found["price"], expected)
