import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from securefair._anonymity.clustering import (
    blocks,
    constrained_kmeans,
    even_sizes,
    mdav,
    merge_deficient,
)


def sum_of_squares(points, labels):
    return ((points - pd.DataFrame(points).groupby(labels).transform("mean")) ** 2).sum().sum()


def test_mdav_finds_groups_that_lie_apart():
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.repeat(np.arange(12), 5))
    points = 100 * rng.normal(size=(12, 3))[truth] + rng.normal(size=(60, 3))
    assert len(set(zip(mdav(points, even_sizes(60, 12)), truth, strict=True))) == 12


@pytest.mark.parametrize("n_clusters", [60, 25])
def test_every_kmeans_step_lowers_the_sum_of_squares(n_clusters):
    points = np.random.default_rng(1).normal(size=(300, 4))
    found = [
        constrained_kmeans(points, even_sizes(300, n_clusters), 5, steps) for steps in range(4)
    ]
    squares = [sum_of_squares(points, labels) for labels in found]
    assert all(later <= earlier for earlier, later in itertools.pairwise(squares))
    assert squares[-1] < 0.97 * squares[0]
    assert all(np.bincount(labels, minlength=n_clusters).min() >= 5 for labels in found)


@pytest.mark.parametrize("spread", [0, 1])
def test_blocks_cover_every_row_once_and_stay_few_under_ties(spread):
    points = spread * np.random.default_rng(2).standard_cauchy(size=(5003, 2))
    parts = list(blocks(points, even_sizes(5003, 500), 400))
    assert sorted(np.concatenate([rows for rows, _ in parts])) == list(range(5003))
    assert all(len(rows) == sizes.sum() <= 400 for rows, sizes in parts)
    assert len(parts) < 120


def test_a_small_cluster_joins_its_nearest_neighbour():
    points = np.array([[0.0], [1], [10], [11], [8]])
    merged = merge_deficient(points, np.array([0, 0, 1, 1, 2]), [(np.arange(5), 2)])
    assert merged.tolist() == [0, 0, 1, 1, 1]


def test_a_uniform_cluster_passes_over_neighbours_that_bring_nothing_new():
    points = np.array([[0.0], [1], [-3], [3.2]])
    merged = merge_deficient(points, np.arange(4), [(np.array([0, 0, 1, 1]), 2)])
    assert merged[0] == merged[2] != merged[1] == merged[3]


@given(st.integers(0, 10**6), st.integers(2, 8), st.integers(2, 4))
def test_merging_meets_size_and_diversity_together(seed, min_size, least):
    """AN-7."""
    rng = np.random.default_rng(seed)
    values = rng.permutation(np.append(np.arange(4), rng.choice(4, 56, p=[0.85, 0.05, 0.05, 0.05])))
    labels = np.unique(rng.integers(0, 30, 60), return_inverse=True)[1]
    requirements = [(np.arange(60), min_size), (values, least)]
    merged = merge_deficient(rng.integers(0, 3, (60, 2)) * 1.0, labels, requirements)
    assert np.bincount(merged).min() >= min_size
    assert pd.Series(values).groupby(merged).nunique().min() >= least
    assert pd.Series(merged).groupby(labels).nunique().max() == 1
