"""Small, seeded runs of the study in benchmarks/method_study.py."""

import numpy as np
import pytest

from benchmarks.method_study import World, centring, gains, shrinkage, tails


@pytest.mark.parametrize(
    "world",
    [
        World("gaussian", (0.15, 0.85), 0.85, 4000),
        World("poisson", (0.15, 0.25, 0.3, 0.3), 0.8, 4000),
    ],
    ids=str,
)
def test_the_unshrunk_price_is_centred_and_its_intervals_cover(world):
    found = centring(world, draws=100)
    assert abs(found["bias"]) < 3 * found["its standard error"] < found["unawareness bias"] / 2
    assert 0.92 <= found["coverage"] <= 0.98


def test_the_default_price_is_eight_times_nearer_the_truth_than_unawareness():
    assert np.median(gains(rows=50_000, seeds=20)) >= 8


def test_the_first_shrinkage_serves_four_groups_with_rare_levels():
    found = shrinkage(World("gaussian", (0.25,) * 4, 0.6, 5000, rare_levels=3), draws=6)
    assert found["fails, c = 0"] > 0.5
    assert found["fails, c = 8"] == 0
    assert found["error, c = 8"] < found["unawareness"] / 2


def test_with_rare_claims_the_default_for_tweedie_beats_a_start_at_8():
    errors = tails(World("tweedie", (0.5, 0.5), 0.75, 3000), 0.8, 8)
    assert errors["default"] < 0.9 * errors["from c = 8"]
