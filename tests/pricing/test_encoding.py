import numpy as np
import pandas as pd

from securefair._models.matrices import decorrelating, pool_small_levels, quantile_edges


def test_quantile_bands_are_those_of_pandas():
    values = np.random.default_rng(0).lognormal(size=997)
    codes = np.searchsorted(quantile_edges(values, 10), values)
    assert (codes == pd.qcut(values, 10, labels=False)).all()
    assert quantile_edges(np.array([0.0] * 9 + [5.0]), 4).tolist() == [0]


def test_small_levels_share_the_last_code():
    codes = np.array([0, 1, 1, 2, 3, 3, 3])
    recoded, kept = pool_small_levels(codes, 3)
    assert (recoded.tolist(), kept.tolist()) == ([2, 0, 0, 2, 1, 1, 1], [1, 3])
    assert pool_small_levels(codes, 2, np.where(codes == 2, 9.0, 1.0))[1].tolist() == [2]


def test_decorrelating_leaves_out_zeros_and_copies():
    a, b = np.random.default_rng(1).normal(size=(2, 300))
    values = np.column_stack([a, 1e6 * b, a - b, np.zeros(300)])
    scores = values @ decorrelating(values.T @ values)
    assert np.allclose(scores.T @ scores, np.eye(2))
