"""The one-shot protocol gives the plaintext fit, or refuses."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import securefair as sf
from securefair._parties.ttp.engine import LinkedLabels
from securefair.core._one_shot.layout import Layout
from securefair.core._one_shot.ttp import _slot_weights

pytestmark = pytest.mark.usefixtures("same_keys")


@pytest.fixture
def check(least_squares):
    """Fit under encryption, and hold coefficients and prices against NumPy's."""

    def run(features, target, reported, keep, jobs=1, within=1e-5):
        labels = sf.NoisyLabels(pd.Series(reported), keep_probability=keep)
        model = sf.FairLinear(shrinkage=8).fit(features, target, ttp=sf.simulate(labels, jobs=jobs))
        x = np.column_stack([np.ones(len(features)), features])
        exact = least_squares(x, target.to_numpy(), reported, keep)
        found = np.array([model.coef_[group] for group in model.groups_])
        assert model.protocol_ == "one-shot"
        assert (
            np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)
        ).max() < within
        prices = x @ exact.T @ model.reference_.to_numpy()
        gaps = np.abs(model.predict(features) - prices) / prices.mean()
        assert gaps.max() < 10 * within and np.sort(gaps)[-3] < 1e-4
        return model

    return run


ON_FEW_ROWS = 1e-4  # a coefficient that rests on a row or two gets their noise unaveraged: 1e-5


def portfolio(rows, keep=0.8):
    data = sf.make_portfolio(rows, seed=rows)
    flipped = np.random.default_rng(1).random(rows) > keep
    features = pd.DataFrame({"age": data["age"], "smoker": 1.0 * (data["smoker"] == "yes")})
    return features, data["cost"], ((data["sex"] == "M") ^ flipped).to_numpy(int)


@pytest.mark.parametrize("rows", [8191, 8192, 8193])
def test_row_counts_at_a_block_boundary(check, rows):
    check(*portfolio(rows), 0.8)


def test_a_pass_for_each_group_on_two_workers_with_one_huge_claim(check):
    features, cost, reported = portfolio(17_000)
    cost[7] *= 1000
    check(features, cost, reported, 0.8, jobs=2, within=ON_FEW_ROWS)


def test_three_groups(check):
    features, cost, _ = portfolio(900)
    reported = np.arange(900) % 3
    check(features, cost + 50 * reported, reported, 0.7)


def test_health_data(check, real_data):
    data = pd.read_csv(real_data("health_insurance.csv"))
    features = pd.get_dummies(data[["age", "bmi", "children", "smoker"]], drop_first=True) * 1.0
    flipped = np.random.default_rng(2).random(len(data)) > 0.8
    check(features, data["charges"], ((data["sex"] == "male") ^ flipped).to_numpy(int), 0.8)


def test_sixteen_padded_columns_of_any_size_with_a_rare_level(check):
    features, cost, reported = portfolio(1000)
    rng = np.random.default_rng(3)
    for power in (-3, -1, 0, 2, 3):
        features[f"x{power}"] = rng.normal(size=1000) * 10.0**power
    features["rare"] = 1.0 * (np.arange(1000) < 2)
    reported[:2] = 0
    model = check(features, cost, reported, 0.8, within=ON_FEW_ROWS)
    others = features.drop(columns="rare")[2:]
    labels = sf.NoisyLabels(pd.Series(reported)[2:], keep_probability=0.8)
    without = sf.FairLinear(shrinkage=8).fit(others, cost[2:], labels=labels).predict(others)
    assert np.abs(model.predict(features[2:]) / without - 1).max() < 0.005


def test_without_noise_it_is_scikit_learn_for_each_group(check):
    features, cost, reported = portfolio(600, keep=1)
    model = check(features, cost, reported, 1)
    for k, group in enumerate(model.groups_):
        own = LinearRegression().fit(features[reported == k], cost[reported == k])
        # The cipher's noise is not relative to each coefficient, and one here is nearly 0.
        gap = model.coef_[group].to_numpy() - [own.intercept_, *own.coef_]
        assert np.abs(gap * [1, *features.abs().max()]).max() < 1e-5 * cost.mean()


def chebyshev(hessian, target, steps, bottom=1e-3):
    """The three-term recurrence, one gradient a step."""
    centre, radius = (1 + bottom) / 2, (1 - bottom) / 2
    beta, move, rho = np.zeros_like(target), target / centre, radius / centre
    for _ in range(steps):
        beta = beta + move
        rho, last = 1 / (2 * centre / radius - rho), rho
        move = rho * last * move + 2 * rho / radius * (target - hessian @ beta)
    return beta


def parameters_asked(tap):
    return [json.loads(request[0])["parameters"] for request in tap.requests[1:]]


@pytest.mark.parametrize("keep", [1, 0.9])
@pytest.mark.parametrize("groups", range(2, 10))
def test_no_lane_is_singular_without_shrinkage(groups, keep):
    """Rule OS-4. A lane that has no group must converge too."""
    rng, layout = np.random.default_rng(groups), Layout(900, 4, groups)
    x = np.linalg.qr(rng.normal(size=(900, 4)))[0]
    reported = (np.arange(900) % groups).astype(np.uint8)
    cohort = LinkedLabels(groups, keep, "regression", 900, reported.tobytes())
    for number in range(layout.passes):
        by_slot = _slot_weights(layout, cohort.reports, number, range(layout.blocks))
        weights = np.zeros((layout.blocks, layout.block_rows, layout.lanes))
        weights[:, layout.row_at] = by_slot.reshape(layout.blocks, -1, layout.lanes)
        for lane in weights.reshape(-1, layout.lanes)[:900].T:
            assert np.linalg.eigvalsh((x.T * lane) @ x)[0] > 0.02


def test_five_groups_without_noise_or_shrinkage_take_the_short_descent(tapped):
    rng, reported = np.random.default_rng(0), np.arange(600) % 5
    x, y = rng.normal(size=(600, 3)), rng.normal(size=600)
    with tapped(reported, keep=1) as (sums, tap):
        descent = sums.descend(x, y, np.zeros((3, 3)))
    exact = [np.linalg.lstsq(x[reported == k], y[reported == k])[0] for k in range(5)]
    assert descent.converged.all() and parameters_asked(tap) == ["short-shot-1"]
    assert np.abs(descent.coefficients - exact).max() < 1e-5 * np.abs(exact).max()


def test_eight_doublings_are_256_accelerated_steps(tapped):
    """Rule OS-6. One eigenvalue is too small to converge, so the step count shows."""
    rng, reported = np.random.default_rng(4), np.arange(200) % 2
    x = rng.normal(size=(200, 3))
    x[reported == 0, 2] *= 0.005
    x, y = np.linalg.qr(x)[0], rng.normal(size=200)
    with tapped(reported, keep=1) as (sums, tap):
        descent = sums.descend(x, y, np.zeros((3, 3)))
    assert parameters_asked(tap) == ["short-shot-1", "one-shot-1"]  # rule OS-10
    own = x[reported == 0]
    after = {n: chebyshev(own.T @ own, own.T @ y[reported == 0], n) for n in (255, 256, 257)}
    gaps = {n: np.abs(descent.coefficients[0] - beta).max() for n, beta in after.items()}
    assert gaps[256] < min(gaps[255], gaps[257]) / 2  # the noise can reach a tenth of a step
    assert not descent.converged[0]


def test_a_loss_with_no_minimum_is_refused(cli, tmp_path):
    features, cost, reported = portfolio(300)
    data = features.assign(cost=cost, s=reported, rare=1 * (np.arange(300) < 3))
    data.loc[:2, "s"] = 0
    data.to_csv(tmp_path / "data.csv", index=False)
    run = cli(
        *("simulate", tmp_path / "data.csv", "--target", "cost", "--features", "age,rare"),
        *("--reported", "s", "--keep-probability", 0.7, "--shrinkage", 0, "--jobs", 1),
        *("--out", tmp_path / "model.json"),
        code=1,
    )
    assert "--shrinkage" in run.err
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


def test_coefficients_too_large_for_the_last_product_are_refused():
    """Rule OS-9. They wrap, yet the certificate is small and the copies agree."""
    rng, weights = np.random.default_rng(0), np.ones(200)
    features = pd.DataFrame({"x": rng.normal(size=200), "rare": 1.0 * (np.arange(200) < 2)})
    cost = pd.Series(rng.normal(100, 10, size=200))
    features.loc[:1, "x"], cost[0], weights[1] = 0, 1e4, 3.975
    ttp = sf.simulate(sf.NoisyLabels(pd.Series(np.arange(200) % 2), keep_probability=0.8), jobs=1)
    with pytest.raises(sf.FitError, match=r"One of the groups.*protocol='rounds'"):
        sf.FairLinear(shrinkage=0).fit(features, cost, sample_weight=weights, ttp=ttp)
