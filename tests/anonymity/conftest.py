"""A small motor portfolio, and an analyst who has only the released tables and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import securefair as sf
from securefair._anonymity.risk import tests

COLUMNS = {
    "features": ["age", "power", "zone", "fuel"],
    "exposure": "years",
    "claims": "count",
    "amount": "cost",
}


@pytest.fixture(scope="module", autouse=True)
def one_fold():
    """The folds take most of a small release's time. Only a test with `all_folds` runs them all."""
    with pytest.MonkeyPatch.context() as patch:
        folds = tests._folds
        patch.setattr(tests, "_folds", lambda *given: folds(*given)[:1])
        yield folds


@pytest.fixture
def all_folds(one_fold, monkeypatch):
    monkeypatch.setattr(tests, "_folds", one_fold)


@pytest.fixture(scope="session")
def make_motor():
    def make(rows, seed=0):
        rng = np.random.default_rng(seed)
        age, power = rng.integers(18, 80, rows), rng.lognormal(4.3, 0.3, rows)
        zone = rng.choice(4, rows, p=[0.4, 0.3, 0.2, 0.1])
        diesel = rng.random(rows) < 0.2 + 0.1 * zone
        years = rng.uniform(0.2, 1, rows)
        count = rng.poisson(years * np.exp(-0.6 - 0.02 * age + 0.004 * power + 0.2 * zone))
        cost = rng.gamma(2 * count, np.exp(6 + 0.005 * power + 0.3 * diesel) / 2)
        columns = {
            "policy": [f"P-{number:06}" for number in rng.permutation(rows)],
            "age": age,
            "power": power,
            "zone": np.array(["east", "north", "south", "west"])[zone],
            "fuel": np.where(diesel, "diesel", "petrol"),
        }
        return pd.DataFrame({**columns, "years": years, "count": count, "cost": cost})

    return make


@pytest.fixture
def motor(make_motor):
    return make_motor(2000)


@pytest.fixture(scope="session")
def aggregator():
    return lambda **settings: sf.Microaggregator(**{**COLUMNS, **settings})


@pytest.fixture(scope="session")
def exact(aggregator):
    return lambda **settings: aggregator(totals="exact", **settings)


@pytest.fixture(scope="session")
def with_indicators():
    """Give policies the release's column for each level."""

    def add(policies):
        shares = {
            f"{name}[{level}]": (policies[name] == level) * 1.0
            for name in ("zone", "fuel")
            for level in sorted(set(policies[name]))
        }
        return policies.assign(**shares)

    return add


@pytest.fixture(scope="session")
def analyst_prices(with_indicators):
    terms = ["age", "power", "zone[north]", "zone[south]", "zone[west]", "fuel[petrol]"]

    def prices(frequency, severity, policies, terms=terms):
        def matrix(table):
            return sm.add_constant(table[terms], has_constant="add")

        counts = sm.GLM(
            frequency["count"],
            matrix(frequency),
            sm.families.Poisson(),
            exposure=frequency["years"],
        ).fit(tol=1e-12)
        costs = sm.GLM(
            severity["cost"] / severity["count"],
            matrix(severity),
            sm.families.Gamma(sm.families.links.Log()),
            var_weights=severity["count"],
        ).fit(tol=1e-13)
        return np.exp(matrix(with_indicators(policies)) @ (counts.params + costs.params)).to_numpy()

    return prices
