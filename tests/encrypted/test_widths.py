"""Rule PK-4: two books of the same people, with different claims, show a TTP the same headers."""

import json
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import securefair as sf
from securefair._parties.insurer.job import EncryptedSums
from securefair._parties.labels import LocalLabels
from securefair.core._headers import Descend, encode_header

ROWS = 600
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "make": RNG.choice(list("abcde"), ROWS),
        "bonus": RNG.integers(6, size=ROWS),
        "age": RNG.uniform(18, 80, ROWS),
    }
)
LABELS = sf.randomize(RNG.choice(["F", "M"], ROWS), keep_probability=0.9, seed=1)
CLAIMS = RNG.poisson(0.8, ROWS) * RNG.integers(1, 3, ROWS)
# In the second book, two makes and most values of the bonus have no claim.
BOOKS = CLAIMS, CLAIMS * (PEOPLE.make > "b") * (PEOPLE.bonus > 3)
SIZES = RNG.gamma(4, 25, ROWS)
FORMULA = "group(make, min_weight=20) + bands(bonus, 5)"


class Stopped(Exception):
    pass


@pytest.fixture(autouse=True)
def distant_ttp(monkeypatch):
    """Let the simulated TTP be told of every row, as a real one is."""
    monkeypatch.setattr(type(sf.simulate(LABELS)), "at_hand", False)


@pytest.fixture
def headers(monkeypatch):
    """Return a function that fits, and lists the headers up to a descent or the `last`."""
    exchange = EncryptedSums._exchange

    def fit(model, claims, *, severity=False, epsilon=None, last=9):
        seen = []

        def spy(self, header, *others):
            seen.append(encode_header(header))
            if isinstance(header, Descend) or len(seen) == last:
                raise Stopped
            return exchange(self, header, *others)

        monkeypatch.setattr(EncryptedSums, "_exchange", spy)
        target = {"binomial": 1.0 * (claims > 0), "poisson": claims, "negative-binomial": claims}
        ttp = sf.simulate(LABELS, jobs=1, answer_epsilon=epsilon, seed=1)
        if severity:  # as a join leaves it, with blanks for those who did not claim
            claims = pd.Series(claims).where(claims > 0)
        with suppress(Stopped):
            y = target.get(model.family, claims * SIZES)
            model.fit(PEOPLE, y, ttp=ttp, ids=PEOPLE.index, claims=claims if severity else None)
        assert len(seen) > 1
        return seen

    return fit


@pytest.mark.parametrize("epsilon", [None, 3.0])
@pytest.mark.parametrize(
    ("family", "severity", "formula"),
    [
        *[(each, False, FORMULA) for each in ("poisson", "negative-binomial", "binomial")],
        *[(each, False, FORMULA) for each in ("tweedie", "gaussian")],
        *[(each, True, FORMULA) for each in ("gamma", "inverse-gaussian", "gaussian")],
        ("gaussian", True, "make * C(bonus)"),  # 30 columns, or 6: either side of a descent's 16
        ("gamma", True, "credibility(make) + ns(bonus, df=4)"),
    ],
)
def test_a_default_fit(headers, family, severity, formula, epsilon):
    models = [sf.FairGLM(family=family, formula=formula, missing="drop") for _ in BOOKS]
    first, second = (
        headers(model, claims, severity=severity, epsilon=epsilon)
        for model, claims in zip(models, BOOKS, strict=True)
    )
    assert first == second
    if family == "gamma":
        assert len(models[0].coef_) > len(models[1].coef_)


@pytest.mark.parametrize("protocol", ["one-shot", "rounds"])
def test_a_numeric_shrinkage(headers, protocol):
    model = sf.FairGLM(formula=FORMULA, missing="drop", shrinkage=2, protocol=protocol)
    first, second = (headers(model, claims, severity=True, last=2) for claims in BOOKS)
    assert first == second


@pytest.mark.parametrize(
    "settings",
    [{"shrinkage": 2, "protocol": "rounds", "intervals": True}, {"shrinkage": 2}, {}],
    ids=["rounds", "weighted descent", "descent"],
)
def test_the_columns_of_zeros_change_no_price(settings, monkeypatch):
    monkeypatch.setattr(LocalLabels, "encrypted", "protocol" not in settings)  # for its descent
    ids = np.r_[0, 0, 2:ROWS]  # somebody has two rows
    model, labels, claims = sf.FairLinear(formula="make", **settings), LABELS[ids], BOOKS[1]
    source = {"ttp": sf.simulate(labels, jobs=1)} if "protocol" in settings else {"labels": labels}
    fits = [model.fit(PEOPLE, claims * SIZES, claims=claims, ids=ids, **source)]
    monkeypatch.setattr("securefair._pricing.sample.most_columns", lambda *_: 0)
    fits.append(clone(model).fit(PEOPLE, claims * SIZES, claims=claims, ids=ids, labels=labels))
    assert len(model.coef_) == 3  # of 5
    assert_allclose(*(fit.coefficient_intervals() for fit in fits), rtol=1e-4)


@pytest.mark.filterwarnings("error:.*how many rows each person has")
@pytest.mark.parametrize("model", [sf.FairLinear(), sf.FairGLM(family="poisson", shrinkage=2)])
def test_a_row_for_each_claim_is_warned_of_where_rows_are_sent(model, monkeypatch):
    def stop(*_, **__):
        raise Stopped

    monkeypatch.setattr(EncryptedSums, "_exchange", stop)
    for counts, outcome in ((CLAIMS, sf.SecureFairWarning), (CLAIMS[::-1], Stopped)):
        ids = np.repeat(np.arange(ROWS), np.maximum(counts, 1))
        table = PEOPLE.iloc[ids].reset_index(drop=True)
        with pytest.raises(outcome):
            model.fit(table, 1.0 * (CLAIMS[ids] > 0), ttp=sf.simulate(LABELS[ids]), ids=ids)


def test_a_job_of_an_earlier_release_keeps_its_bands_and_its_width(headers, monkeypatch):
    model = sf.FairGLM(family="poisson", formula="bands(maximum(age, 62), 5)")
    now = headers(model, CLAIMS)
    assert len(model.coef_) == 5
    monkeypatch.setattr(EncryptedSums, "_taken_earlier", lambda *_: True)
    then = headers(model, CLAIMS)
    assert len(model.coef_) == 2
    assert json.loads(then[1])["width"] < json.loads(now[1])["width"]
