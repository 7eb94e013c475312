"""Whole fits by the rounds protocol, which serves a numeric shrinkage."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import securefair as sf

pytestmark = pytest.mark.usefixtures("same_keys")

ROWS = 3000
DRAWS = {
    "gaussian": lambda rng, mu: rng.normal(mu, 0.5),
    "poisson": lambda rng, mu: rng.poisson(mu),
    "gamma": lambda rng, mu: rng.gamma(3, mu / 3),
    "tweedie": lambda rng, mu: rng.gamma(2 * rng.poisson(2 * mu), 0.25),
    "binomial": lambda rng, mu: 1 * (rng.random(len(mu)) < mu / (1 + mu)),
    "negative-binomial": lambda rng, mu: rng.poisson(rng.gamma(2, mu / 2)),
    "inverse-gaussian": lambda rng, mu: rng.wald(mu, 12),
}


def problem(family, groups, columns=2):
    rng = np.random.default_rng(groups)
    group = rng.integers(groups, size=ROWS)
    x = pd.DataFrame(rng.random((ROWS, columns)) + 0.1 * group[:, None]).add_prefix("x")
    y = DRAWS[family](rng, np.exp(0.5 * x["x0"] - 0.4 * x["x1"] + 0.1 * group).to_numpy())
    return x, pd.Series(y), sf.randomize(pd.Series(group), keep_probability=0.85, seed=1)


@pytest.mark.parametrize("groups", [2, 4])
@pytest.mark.parametrize("family", DRAWS)
def test_prices_match_the_plaintext_fit(family, groups):
    x, y, labels = problem(family, groups)
    plain = sf.FairGLM(family=family, shrinkage=8).fit(x, y, labels=labels).prices(x)
    model = sf.FairGLM(family=family, shrinkage=8, protocol="rounds").fit(
        x, y, ttp=sf.simulate(labels, jobs=1)
    )
    assert model.protocol_ == "rounds"
    assert np.abs(model.prices(x) - plain).max().max() < 1e-5 * plain["price"].mean()


def test_a_wide_linear_model_goes_by_rounds(least_squares):
    x, y, labels = problem("gaussian", 2, columns=39)
    model = sf.FairLinear(shrinkage=8).fit(x, y, ttp=sf.simulate(labels, jobs=1))
    reported = labels.reported.astype(int).to_numpy()
    exact = least_squares(sm.add_constant(x).to_numpy(), y.to_numpy(), reported, 0.85)
    assert "rounds, since the linear model has 40 columns" in model.summary()
    assert np.abs(model.coef_[model.groups_].to_numpy().T - exact).max() < 1e-6


def test_frequency_times_severity_against_statsmodels():
    data = sf.make_portfolio(6000, seed=3)
    ttp = sf.simulate(sf.NoisyLabels(data["sex"], keep_probability=1), jobs=1)
    x = data[["age", "smoker"]]
    frequency = sf.FairGLM(family="poisson", shrinkage=0).fit(
        x, data["claims"], exposure=data["exposure"], ttp=ttp
    )
    severity = sf.FairGLM(family="gamma", shrinkage=0).fit(
        x, data["amount"], claims=data["claims"], ttp=ttp
    )

    design, exact = np.column_stack([np.ones(6000), data["age"], data["smoker"] == "yes"]), 0
    for _, own in data.groupby("sex"):
        hit = own[own["claims"] > 0]
        counts = sm.GLM(
            own["claims"], design[own.index], sm.families.Poisson(), exposure=own["exposure"]
        )
        gamma = sm.families.Gamma(sm.families.links.Log())
        sizes = sm.GLM(
            hit["amount"] / hit["claims"], design[hit.index], gamma, var_weights=hit["claims"]
        )
        coefficients = counts.fit(tol=1e-12).params + sizes.fit(tol=1e-12).params
        exact += len(own) / len(data) * np.exp(design @ coefficients.to_numpy())
    found = frequency.prices(x, severity=severity)["price"]
    assert np.abs(found - exact).max() < 1e-5 * exact.mean()


@pytest.mark.parametrize(("family", "protocol"), [("poisson", "rounds"), ("gaussian", "one-shot")])
def test_intervals_and_group_measures_come_from_encrypted_sums(family, protocol):
    x, y, labels = problem(family, 2)
    settings = {"family": family, "intervals": True, "shrinkage": 8}
    plain = sf.FairGLM(**settings).fit(x, y, labels=labels)
    model = sf.FairGLM(**settings).fit(x, y, ttp=sf.simulate(labels, jobs=1))
    assert model.protocol_ == protocol
    assert protocol == "rounds" or " 3 exchanges" in model.summary()
    for table in ("coefficient_intervals", "group_measures"):
        found, exact = getattr(model, table)(), getattr(plain, table)()
        pd.testing.assert_frame_equal(found, exact, rtol=1e-4, atol=1e-5)


def test_logistic_regression_on_the_car_data(cli, real_data, tmp_path):
    run = cli(
        *(
            "simulate",
            real_data("car_insurance.csv"),
            "--target",
            "OUTCOME",
            "--family",
            "binomial",
        ),
        *("--features", "AGE,DRIVING_EXPERIENCE,CREDIT_SCORE,VEHICLE_OWNERSHIP,VEHICLE_YEAR"),
        *("--missing", "drop", "--sensitive", "GENDER", "--keep-probability", 0.8, "--seed", 1),
        *("--shrinkage", 8, "--jobs", 1, "--json", "--out", tmp_path / "model.json"),
    )
    assert (run.json["rows"], run.json["protocol"]) == (9018, "rounds")
    assert run.json["price_difference"] < 1e-5


def test_a_loss_with_no_minimum_is_refused():
    x, y, labels = problem("poisson", 2)
    x["rare"] = 1.0 * (labels.reported == labels.groups[0]) * (x.index < 12)
    with pytest.raises(sf.FitError, match="shrinkage"):
        sf.FairGLM(family="poisson", shrinkage=0).fit(x, y, ttp=sf.simulate(labels, jobs=1))
