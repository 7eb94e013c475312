"""The commands `fit` and `simulate` agree with their Python twins."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import securefair as sf

pytestmark = pytest.mark.filterwarnings("ignore::securefair.SecureFairWarning")

BOOK = sf.make_portfolio(1500, seed=3)
BOOK["told"] = sf.randomize(BOOK.sex, keep_probability=0.9, seed=1).reported
ASKED = BOOK.index % 10 >= 3
PARTIAL = BOOK.assign(told=BOOK.told.where(ASKED))
X = BOOK[["age", "smoker"]]
FLAGS = ("--target", "claims", "--family", "poisson", "--features", "age,smoker")
FLAGS += ("--reported", "told", "--keep-probability", 0.9, "--json")


def labels_of(book):
    return sf.NoisyLabels(book.told, keep_probability=0.9, partial=True)


@pytest.fixture
def run(cli, tmp_path):
    def run(command, book, *flags, code=0):
        book.to_csv(tmp_path / "book.csv", index=False)
        out = tmp_path / "model.json"
        return cli(command, tmp_path / "book.csv", *FLAGS, *flags, "--out", out, code=code).json

    return run


def test_blank_labels_are_people_outside_the_survey(run):
    printed = run("fit", PARTIAL, "--missing", "drop")
    model = sf.FairGLM(family="poisson", missing="drop")
    found = model.fit(X, BOOK.claims, labels=labels_of(PARTIAL)).to_dict()
    assert (found["rows"], found["rows_surveyed"]) == (1500, 1050)
    assert found == {name: value for name, value in printed.items() if name != "out"}
    # A Poisson fit with an intercept reproduces the total of the rows that it was given.
    assert model.prices(X).unawareness.sum() == pytest.approx(BOOK.claims.sum())
    with pytest.raises(sf.InputError, match="450 of 1,500 rows have no label"):
        model.fit(X, BOOK.claims, labels=labels_of(PARTIAL), max_unmatched=0.1)
    with pytest.raises(sf.InputError, match="450 of 1,500 rows have no label"):
        model.fit(X, BOOK.claims, ttp=sf.simulate(labels_of(PARTIAL), max_unmatched=0.1))


@pytest.mark.parametrize(("column", "value"), [("id", None), ("claims", -1)])
def test_a_faulty_row_outside_the_survey_does_not_stop_a_fit_that_drops(run, column, value):
    book = PARTIAL.assign(**{column: BOOK[column].mask(BOOK.index == 0, value)})
    found = run("fit", book, "--missing", "drop", "--id", "id")
    assert found["rows"] == 1050
    assert any("Left out 450 rows without a label" in text for text in found["warnings"])
    run("fit", book, "--max-unmatched", 0.5, "--id", "id", code=2)


def test_the_comparison_with_plaintext_spends_what_the_fit_asks_for(run):
    model = sf.FairGLM(family="poisson", missing="drop")
    ttp = sf.simulate(labels_of(PARTIAL), jobs=1, seed=5)
    found = sf.compare_with_plaintext(model, X, BOOK.claims, ttp=ttp, answer_epsilon=2)
    assert found.encrypted.answer_epsilon_ == pytest.approx(2)
    assert (ttp.answer_epsilon, hasattr(model, "coef_")) == (None, False)
    encrypted, plain = found.encrypted.predict(X), found.plaintext.predict(X)
    assert found.price_difference == pytest.approx(np.abs(encrypted - plain).max() / plain.mean())
    assert 0 < found.price_difference < 1e-4
    assert "Protocol: totals" in found.summary()
    assert "<table>" in found._repr_html_()

    flags = ("--missing", "drop", "--answer-epsilon", 2, "--seed", 5, "--jobs", 1)
    printed = run("simulate", PARTIAL, *flags)
    assert set(printed) == {*found.to_dict(), "out", "warnings"}
    assert_allclose(list(printed["coefficients"]["F"].values()), found.plaintext.coef_["F"], 1e-3)


@pytest.mark.parametrize(
    "model",
    [
        sf.FairLinear(protocol="rounds", intervals=False),
        sf.FairGLM(family="poisson", link="log", intervals=True, shrinkage=2.0),
        sf.FairMLP(hidden=(2,), representation=True, protocol="one-shot"),
    ],
)
def test_a_loaded_model_has_the_settings_that_it_was_fitted_with(model, tmp_path):
    clone(model).fit(X, BOOK.claims, labels=labels_of(BOOK)).save(tmp_path / "model.json")
    assert sf.load_model(tmp_path / "model.json").get_params() == model.get_params()


def test_a_file_without_those_settings_shows_them_by_its_contents(tmp_path):
    path = tmp_path / "model.json"
    sf.FairLinear(intervals=False).fit(X, BOOK.cost, labels=labels_of(BOOK)).save(path)
    stored = json.loads(path.read_text())
    content = stored.get("model", stored)
    del content["options"]["protocol"], content["options"]["intervals"]
    content["record"] |= {"protocol": "rounds", "reason": "it was asked for"}
    path.write_text(json.dumps(stored))
    loaded = sf.load_model(path)
    assert (loaded.protocol, loaded.intervals) == ("rounds", False)
