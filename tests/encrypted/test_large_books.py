"""The targeted sums under encryption, and their cost (rule CR-7)."""

import numpy as np
import pytest

import securefair as sf
from securefair._pricing.planning.plan import predict_cost
from tests.pricing.test_credibility import FEATURES, draw


@pytest.mark.parametrize("groups", [2, 3])
def test_encrypted_prices_equal_plain_ones_and_cost_what_was_forecast(groups):
    book = draw(rows=20_000, groups=groups, twist=2.0)
    book["y"] *= np.where(book.group == "B", 1 + (book.age > 0), 1)
    labels = sf.randomize(book.group, keep_probability=0.9, seed=0)
    encrypted, plain = (
        sf.FairGLM(family="poisson").fit(book[FEATURES], book.y, **holder)
        for holder in ({"ttp": sf.simulate(labels, jobs=1)}, {"labels": labels})
    )
    rows = book[FEATURES][:500]
    np.testing.assert_allclose(encrypted.prices(rows), plain.prices(rows), rtol=1e-5)
    assert encrypted.correction_["error"] == pytest.approx(plain.correction_["error"], rel=1e-4)
    cost = predict_cost("rounds", rows=len(book), columns=5, groups=groups, linear=False)
    sent = encrypted._fitted.record.traffic.bytes_sent
    assert sent == pytest.approx(cost.bytes_sent, rel=0.1)
