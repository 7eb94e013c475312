"""Small runs of the study in benchmarks/credibility.py."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.credibility import attributes, growth, study, trees
from benchmarks.worlds import Book, read_book, region_world, sex_world, twisted_world


@pytest.fixture(scope="module")
def world():
    rng = np.random.default_rng(0)
    features = pd.DataFrame(
        {"age": rng.uniform(18, 80, 12_000), "zone": rng.choice(list("abcdefghij"), 12_000)}
    )
    claims = rng.poisson(np.exp(-features.age / 100))
    return region_world(
        Book(features, np.ones(12_000), claims, rng.integers(2, size=12_000), "age", "zone")
    )


def test_the_correction_beats_dropping_the_attribute_and_shrinkage_by_leverage(world):
    found = study(world, 4, leverage=True)
    assert found["error"] < min(found["leverage"], found["correction"] / 3)
    assert found["price / unawareness"] < 0.7
    assert growth(world, 96_000, 2)["error"] < found["error"]


def test_corrected_trees_and_two_attributes_keep_little_of_the_proxy_effect(world):
    assert trees(replace(world, keep_probability=0.9), 4)["left"] < 20
    assert attributes(world, 2)["first left"] < 30


@pytest.mark.parametrize("answer_epsilon", [None, 3])
def test_chances_that_are_no_logit_leave_little_bias_and_an_honest_error(world, answer_epsilon):
    found = study(twisted_world(world.book, 1, frequency=3, twist=1.5, old=0.7), 3, answer_epsilon)
    assert found["error"] < min(found["correction"] / 4, 2 * found["stated"])
    assert found["bound"] > found["correction"]


def test_on_a_real_book_with_a_small_proxy_effect_it_does_no_harm(real_data):
    found = study(
        sex_world(read_book(real_data("eudirectlapse.csv.gz").parent, "lapse")), 4, leverage=True
    )
    assert found["price / unawareness"] < 1.02
    assert found["error"] < found["leverage"]
