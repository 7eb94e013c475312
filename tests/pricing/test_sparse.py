"""A wide design is sparse, and gives what the dense one gives."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import securefair as sf
from securefair._models.design.matrix import learn_matrix
from securefair._models.families import Loss, make_family
from securefair._models.glm import Pooled
from tests.pricing import motor

BOOK = motor.book(8000, makes=150)
BOOK["year"] = 2e9 + np.resize([0, 1, 2], len(BOOK))
BOOK["class"] = BOOK.make.str[-1] + "x"


@pytest.mark.parametrize(
    "formula",
    [
        "year + make + class + bs(age, df=5) * fuel + I(age - 40) + I(2 * age)",
        "make * fuel + I(age > 50)",
        "credibility(make, 3) + credibility(make, 50):bonus + bands(age, 4):bonus",
    ],
)
def test_sparse_and_dense_agree(formula):
    settings = {"formula": formula, "weights": BOOK.exposure, "events": BOOK.claims}
    design, sparse = learn_matrix(BOOK, **settings)
    expected, dense = learn_matrix(BOOK, **settings, dense=True)
    assert not isinstance(sparse, np.ndarray)
    assert design.names == expected.names
    assert_array_equal(sparse.toarray(), dense)
    assert_array_equal(design.compact(BOOK)[0].toarray(), dense)
    rows = (BOOK.claims / BOOK.exposure).to_numpy(), BOOK.exposure.to_numpy()
    fits = [
        Pooled(x, Loss(make_family("poisson"), *rows, rows[1]), penalty=design.penalty)
        for x in (sparse, dense)
    ]
    assert_allclose(*(dense @ fit.coefficients for fit in fits), atol=1e-6)


def test_an_unseen_level_under_credibility_has_no_entry():
    design, _ = learn_matrix(BOOK, formula="credibility(make, 3)")
    quotes = BOOK.assign(make=BOOK.make.mask(BOOK.index % 2 == 0, "new"))
    assert_array_equal(design.compact(quotes)[0].sum(axis=1), 1 + BOOK.index % 2)


def test_fit_price_and_export_never_hold_rows_by_columns():
    rng = np.random.default_rng(0)
    rows, levels = 40_000, 400
    X = pd.DataFrame({"zone": rng.integers(levels, size=rows), "age": rng.normal(size=rows)})
    model = sf.FairGLM(family="poisson", categorical=["zone"], pooled=True)
    tracemalloc.start()
    model.fit(X, rng.poisson(0.5, rows)).export(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * rows * levels / 3
