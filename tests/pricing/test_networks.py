import json
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.metrics import log_loss

import securefair as sf
from securefair._models.perceptron import Perceptron
from securefair._parties.labels import LabelSource, LocalLabels

STORED = Path(__file__).parents[1] / "stored"
FEATURES = ["age", "smoker"]


@pytest.fixture(scope="module")
def book():
    return sf.make_portfolio(4_000, seed=2, truth=True)


@pytest.fixture(scope="module")
def labels(book):
    return sf.randomize(book["sex"], keep_probability=0.8, seed=2)


@pytest.fixture(scope="module")
def model(book, labels):
    return sf.FairMLP().fit(book[FEATURES], book["cost"], labels=labels)


def distance(prices, truth):
    return np.sqrt(np.mean((prices - truth) ** 2))


def by_hand(network, inputs):
    """Return a stored network's last hidden layer and its output, from the file's numbers."""
    layer, weights = (inputs - network["centre"]) / network["scale"], np.array(network["weights"])
    for units in network["hidden"]:
        matrix, biases, weights = np.split(weights, np.cumsum([layer.shape[1] * units, units]))
        layer = np.tanh(layer @ matrix.reshape(-1, units) + biases)
    return layer, network["offset"] + network["unit"] * (layer @ weights[:-1] + weights[-1])


class Spy(LabelSource):
    """Labels at hand that note what a TTP would see."""

    encrypted, at_hand = False, True

    def __init__(self, labels):
        self.inner, self.shapes = LocalLabels(labels), []

    @contextmanager
    def open(self, rows, purpose):
        self.purpose = purpose
        with self.inner.open(rows, purpose) as sums:
            ask = sums.ask
            sums.ask = lambda asked: self.shapes.append(asked[0].values.shape) or ask(asked)
            yield sums


@given(st.integers(0, 10**6), st.lists(st.integers(1, 4), min_size=1, max_size=3))
def test_row_gradients_match_finite_differences(seed, hidden):
    random = np.random.default_rng(seed)
    shape = Perceptron(3, hidden)
    weights, inputs = random.normal(size=shape.n_weights), random.normal(size=(6, 3))
    slopes = random.normal(size=6)
    found = shape.row_gradients(weights, shape.forward(weights, inputs)[1], slopes)
    expected = [
        (shape.forward(weights + step, inputs)[0] - shape.forward(weights - step, inputs)[0]) / 2e-6
        for step in 1e-6 * np.eye(shape.n_weights)
    ]
    np.testing.assert_allclose(found, (expected * slopes).T, atol=1e-6)


def test_networks_find_the_age_band_and_remove_the_proxy(book, labels, model):
    linear = sf.FairLinear().fit(book[FEATURES], book["cost"], labels=labels)
    prices = model.prices(book)
    error = distance(prices["price"], book["fair_cost"])
    assert error < distance(prices["unawareness"], book["fair_cost"]) / 2
    assert error < distance(linear.predict(book), book["fair_cost"]) * 0.8
    assert model.proxies()["strength"].to_dict() == pytest.approx(
        {"smoker": 0.46, "age": 0}, abs=0.07
    )
    observed = book.groupby("sex")["cost"].mean()
    np.testing.assert_allclose(model.group_measures()["observed"], observed, rtol=0.03)


def test_with_true_groups_the_loss_nears_the_simulators_noise(book):
    truth = sf.NoisyLabels(book["sex"], keep_probability=1)
    prices = sf.FairMLP().fit(book[FEATURES], book["cost"], labels=truth).prices(book)
    own = np.where(book["sex"] == "F", prices["best_estimate[F]"], prices["best_estimate[M]"])
    assert distance(own, book["cost"]) < 42  # the noise alone is 40


def test_cross_entropy_nears_that_of_the_true_probabilities(book, labels):
    female = book["sex"] == "F"
    chance = 1 / (1 + np.exp(1 - np.where(female, 2, -2) * np.cos((book["age"] - 18) / 12)))
    claimed = (np.random.default_rng(0).random(len(book)) < chance).astype(int).rename("y")
    prices = sf.FairMLP(family="binomial").fit(book[FEATURES], claimed, labels=labels).prices(book)
    own = np.where(female, prices["best_estimate[F]"], prices["best_estimate[M]"])
    best, blind = log_loss(claimed, chance), log_loss(claimed, prices["unawareness"])
    assert log_loss(claimed, own) < best + (blind - best) / 4


@pytest.mark.parametrize(
    ("family", "target", "divisor"),
    [
        ("poisson", "claims", "exposure"),
        ("negative-binomial", "claims", "exposure"),
        ("tweedie", "amount", "exposure"),
        ("gamma", "amount", "claims"),
    ],
)
def test_other_losses_balance_and_find_the_gap_that_a_glm_finds(
    book, labels, family, target, divisor
):
    network, glm = (
        each.fit(book[FEATURES], book[target], labels=labels, **{divisor: book[divisor]})
        for each in (sf.FairMLP(family=family, hidden=[3]), sf.FairGLM(family=family, shrinkage=8))
    )
    found, expected = (
        means["best_estimate[F]"] / means["best_estimate[M]"]
        for means in (network.prices(book).mean(), glm.prices(book).mean())
    )
    assert network.balance_ == pytest.approx(1, abs=0.07)
    assert found == pytest.approx(expected, rel=0.15)


def test_a_fit_is_repeatable_and_free_of_units(book, labels, model):
    rescaled = book.assign(age=book["age"] * 1e6 + 2026)
    again = clone(model).fit(rescaled[FEATURES], book["cost"] / 1e3, labels=labels)
    np.testing.assert_allclose(again.predict(rescaled) * 1e3, model.predict(book), rtol=1e-5)


def test_the_ttp_sees_few_queries_that_each_cover_every_row(book, labels):
    spy = Spy(labels)
    sf.FairMLP(family="gamma").fit(book[FEATURES], book["amount"], claims=book["claims"], ttp=spy)
    assert spy.purpose == "network"
    assert {rows for _, rows, _ in spy.shapes} == {len(book)}
    assert len(spy.shapes) <= 20


def test_heavy_shrinkage_gives_the_pooled_network(book, labels):
    fitted = sf.FairMLP(shrinkage=1e7, hidden=[3]).fit(book[FEATURES], book["cost"], labels=labels)
    prices = fitted.prices(book)
    np.testing.assert_allclose(prices["price"], prices["unawareness"], rtol=2e-3)
    assert "proxy effect" in " ".join(fitted.warnings_)


def test_the_representation_is_least_squares_on_the_last_hidden_layer(book, tmp_path):
    spy = Spy(sf.NoisyLabels(book["sex"], keep_probability=1))
    fitted = sf.FairMLP(representation=True).fit(book[FEATURES], book["cost"], ttp=spy)
    fitted.save(tmp_path / "model.json")
    network = json.loads((tmp_path / "model.json").read_text())["predictor"]["representation"]
    layer, _ = by_hand(network["network"], np.c_[book["age"], book["smoker"] == "yes"])
    np.testing.assert_allclose(fitted.hidden_layer(book), layer, atol=1e-12)
    women = book["sex"] == "F"
    expected = LinearRegression(tol=0).fit(layer[women], book["cost"][women]).predict(layer)
    np.testing.assert_allclose(fitted.prices(book)["best_estimate[F]"], expected, rtol=1e-6)
    assert spy.purpose == "regression"
    assert list(fitted.proxies().index) == ["smoker", "age"]


def test_a_saved_model_prices_as_its_numbers_say(book, model, tmp_path):
    model.save(tmp_path / "model.json")
    stored = json.loads((tmp_path / "model.json").read_text())
    inputs = np.c_[book["age"], book["smoker"] == "yes"]
    best = [by_hand(network, inputs)[1] for network in stored["predictor"]["groups"]]
    loaded = sf.load_model(tmp_path / "model.json")
    np.testing.assert_allclose(loaded.predict(book), np.array(stored["reference"]) @ best)
    assert loaded.get_params() == model.get_params()

    stored["predictor"]["groups"][0]["weights"].pop()
    (tmp_path / "model.json").write_text(json.dumps(stored))
    with pytest.raises(sf.InputError, match="damaged"):
        sf.load_model(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("kind", "expected"), [("network", 474.92315), ("representation", 480.64276)]
)
def test_stored_models_open(kind, expected):
    loaded = sf.load_model(STORED / f"model-v1-{kind}.json")
    assert loaded.representation == (kind == "representation")
    price = loaded.predict(pd.DataFrame({"age": [30], "smoker": ["yes"]}))
    assert price[0] == pytest.approx(expected)


@pytest.mark.parametrize("part", ["group", "coefficient"])
def test_a_representation_that_lacks_a_part_is_refused(tmp_path, part):
    stored = json.loads((STORED / "model-v1-representation.json").read_text())
    groups = stored["predictor"]["groups"]
    (groups if part == "group" else groups[0]).pop()
    (tmp_path / "model.json").write_text(json.dumps(stored))
    with pytest.raises(sf.InputError, match="do not agree in number"):
        sf.load_model(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("settings", "rows", "message"),
    [
        ({"hidden": []}, 100, "hidden layers"),
        ({"hidden": [5, 0]}, 100, "hidden layers"),
        ({"hidden": [100, 100]}, 100, "limit"),
        ({"seed": None}, 100, "seed"),
        ({"hidden": None}, 100, "hidden layers"),
        ({"formula": "1"}, 100, "feature that varies"),
        ({}, 30, "50 rows"),
    ],
)
def test_bad_settings_are_refused(book, labels, settings, rows, message):
    with pytest.raises(sf.InputError, match=message):
        sf.FairMLP(**settings).fit(book[FEATURES][:rows], book["cost"][:rows], labels=labels[:rows])


def test_the_papers_network_reaches_the_plaintext_loss_under_encryption(book, labels, model):
    ttp = sf.simulate(labels, jobs=1)
    encrypted = sf.FairMLP().fit(book[FEATURES], book["cost"], ttp=ttp)

    def loss(fitted):
        best = fitted.prices(book)[["best_estimate[F]", "best_estimate[M]"]].to_numpy()
        return np.sum(labels.weights().to_numpy() * (best - book[["cost"]].to_numpy()) ** 2)

    assert encrypted.protocol_ == "rounds"
    assert loss(encrypted) == pytest.approx(loss(model), rel=1e-5)
    np.testing.assert_allclose(encrypted.predict(book), model.predict(book), rtol=1e-5)
    pd.testing.assert_frame_equal(encrypted.group_measures(), model.group_measures(), rtol=1e-4)
