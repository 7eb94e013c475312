"""What a TTP is told of a table's rows says nothing about claims, and finds a waiting job."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import securefair as sf
from securefair._models.families import make_family
from securefair._parties.labels import LabelSource, LocalLabels
from securefair._pricing.inputs import gather
from securefair._pricing.sample import prepare
from securefair._pricing.settings import FitSettings
from tests.pricing import motor

BOOK = motor.book(3000)
BOOK["id"] = BOOK.id.where(BOOK.index % 5 > 0, BOOK.id.shift(-1))  # some people have two rows
BOOK["sex"] = BOOK.groupby("id").sex.transform("first")
LABELS = sf.randomize(BOOK.sex, ids=BOOK.id, keep_probability=0.9, seed=1)
CLAIMED = BOOK.claims > 0
JOINED = BOOK.assign(claims=BOOK.claims.where(CLAIMED), amount=BOOK.amount.where(CLAIMED))


class Listener(LabelSource):
    """Another party, which answers in the clear and remembers the rows that it was told of."""

    encrypted, rows = True, None

    @contextmanager
    def open(self, rows, purpose):
        self.rows = rows
        with LocalLabels(LABELS).open(rows, purpose) as sums:
            yield sums


@pytest.mark.parametrize("shrinkage", ["auto", 2])
@pytest.mark.parametrize("family", ["gamma", "gaussian"])
@pytest.mark.parametrize(
    ("book", "role"),
    [
        (JOINED, "claims"),
        (JOINED, "exposure"),
        (JOINED, "sample_weight"),
        (BOOK, "exposure"),
        (BOOK.assign(age=BOOK.age.where(CLAIMED)), "claims"),
    ],
)
def test_every_row_is_sent_and_the_prices_are_those_of_the_valid_ones(
    book, role, family, shrinkage
):
    model = sf.FairGLM(family=family, formula="age + fuel", missing="drop", shrinkage=shrinkage)
    ttp, columns = Listener(), {"ids": book.id, role: book.claims}
    found = model.fit(book, book.amount, ttp=ttp, **columns).prices(BOOK)
    assert list(ttp.rows.ids) == list(BOOK.id)
    valid = book[CLAIMED]
    expected = model.fit(valid, valid.amount, labels=LABELS, ids=valid.id, **{role: valid.claims})
    # Credibility starts from the shares of the opening, which count the invalid rows too.
    assert_allclose(found, expected.prices(BOOK), rtol=1e-6)


def test_an_anchor_with_blanks_sends_every_row():
    book = JOINED.assign(births=(BOOK.sex == "F").astype(float).where(CLAIMED))
    ttp, settings = Listener(), {"anchor": "births > 0", "anchor_group": "F", "missing": "drop"}
    found = sf.estimate_keep_probability(book, ttp=ttp, ids=book.id, **settings)
    assert list(ttp.rows.ids) == list(BOOK.id)
    women = book[book.births > 0].drop_duplicates("id").index
    assert found.keep_probability == pytest.approx((LABELS.reported[women] == "F").mean())


def test_blanks_for_no_claims_are_not_dropped_in_silence():
    model = sf.FairGLM(family="poisson", formula="age", pooled=True)
    with pytest.raises(sf.InputError, match="write 0 there"):
        model.fit(JOINED, JOINED.claims)
    with pytest.warns(sf.SecureFairWarning, match="write 0 there"):
        model.set_params(missing="drop").fit(JOINED, JOINED.claims)


@pytest.mark.filterwarnings("error::securefair.SecureFairWarning")
@pytest.mark.parametrize(
    ("family", "role"), [("gaussian", "claims"), ("gaussian", "exposure"), ("gamma", None)]
)
def test_claimants_alone_are_warned_of_before_anything_is_sent(family, role):
    book, ttp = BOOK[CLAIMED], Listener()
    columns = {} if role is None else {role: book.claims}
    with pytest.raises(sf.SecureFairWarning, match="who claimed"):
        sf.FairGLM(family=family, formula="age").fit(
            book, book.amount, ttp=ttp, ids=book.id, **columns
        )
    assert ttp.rows is None


def rows_of(book, **settings):
    table = gather(book, book.claims, exposure=book.exposure, ids=book.id)
    return prepare(
        table, replace(FitSettings(make_family("poisson"), ["age", "fuel"]), **settings)
    ).rows


def test_the_fingerprint_follows_the_data_and_not_its_order_or_spelling():
    same = [BOOK, BOOK.sample(frac=1, random_state=0), BOOK.assign(fuel=BOOK.fuel.str.upper())]
    assert len({rows_of(book).fingerprint for book in same}) == 1
    others = [rows_of(BOOK.assign(**{name: np.roll(BOOK[name], 1)})) for name in
              ("id", "age", "fuel", "claims", "exposure")]  # fmt: skip
    others += [rows_of(BOOK, shrinkage=0.0), rows_of(BOOK, cap=9), rows_of(BOOK)]
    assert len({rows.fingerprint for rows in others}) == len(others)


TINY = pd.DataFrame(
    {
        "id": list("abcdefgh"),
        "age": [20, 30, 40, 50, 60, 70, -5, None],
        "fuel": list("xyxyxyxy"),
        "claims": [0, 1, 2, 0, 1, 1, 0, 3],
        "exposure": [1, 0.5, 1, 1, 0.25, 1, 1, 1],
    }
)


def test_the_fingerprints_that_stored_jobs_are_kept_under():
    rows = rows_of(TINY, missing="drop", shrinkage=2.0)
    assert rows.fingerprint.hex()[:16] == "cca5f27932ec9825"
    assert rows.former_fingerprint.hex()[:16] == "0e66171190ecfa0d"  # as the second release does
    released, ids = rows.legacy_job_key()
    assert released.hex()[:16] == "fd52c750f6da7bf4"  # as the first release computes it
    assert (ids, rows.ids) == (list("abcdefg"), list("abcdefgh"))
