"""The default estimator gives the prices of its plain reference."""

import numpy as np
import pandas as pd

import securefair as sf
from protocols.reference.credibility import correction, example


def test_the_correction_is_that_of_the_reference_and_not_the_untargeted_one():
    age, region, claims, reported = example(1)
    features = pd.DataFrame({"age": age, "region": region}).map("abc".__getitem__)
    exposure, terms = np.ones(len(age)), [np.eye(3)[age], np.eye(3)[region]]
    labels = sf.NoisyLabels(reported, keep_probability=0.95)
    model = sf.FairGLM(family="poisson").fit(features, claims, labels=labels)
    prices = model.prices(features)
    found = prices.price / prices.unawareness - 1
    near, far = (
        np.sqrt(
            np.mean((found - correction(terms, claims, exposure, reported, 0.95, targeted=t)) ** 2)
        )
        for t in (True, False)
    )
    assert near < min(0.002, far / 8)
