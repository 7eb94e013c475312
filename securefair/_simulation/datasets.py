"""Data for demonstrations and tests: a simulator with a known truth, and a real health study."""

from importlib.resources import files

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Mask
from securefair._base.errors import require_whole

_SMOKERS = 0.3
_WOMEN_AMONG_SMOKERS, _WOMEN_AMONG_OTHERS = 0.8, 0.3
_WOMEN = _SMOKERS * _WOMEN_AMONG_SMOKERS + (1 - _SMOKERS) * _WOMEN_AMONG_OTHERS
_GAMMA_SHAPE = 2.0


def make_portfolio(rows: int = 5_000, *, seed: int = 0, truth: bool = False) -> pd.DataFrame:
    """Simulate a health portfolio in which smoking is a proxy for sex.

    It is the simulator of Zhang, Liu and Shi (arXiv:2504.11775), with claims and amounts added.
    The columns are `id`, `age` (18 to 80), `smoker` (no, yes), `sex` (F, M), a normal `cost`, and
    for GLMs `exposure` in years, a Poisson count `claims`, and `amount`, the total of that many
    Gamma claims.

    `truth` adds the true prices: `fair_cost` and `unaware_cost` for `cost`; `fair_frequency` for
    `claims`; and `fair_premium` for `amount`. The last two are per year. "Fair" is the
    discrimination-free price, at the true share of women, 0.45.
    """
    require_whole(rows, "rows", 1)
    require_whole(seed, "seed", 0)
    random = np.random.default_rng(seed)
    age = random.integers(18, 81, rows).astype(float)
    smoker = random.random(rows) < _SMOKERS
    chance_female = np.where(smoker, _WOMEN_AMONG_SMOKERS, _WOMEN_AMONG_OTHERS)
    female = random.random(rows) < chance_female
    cost = _cost(age, smoker, female) + random.normal(0, 40, rows)
    exposure = np.minimum(random.uniform(0.1, 2, rows), 1).round(3)
    claims = random.poisson(exposure * _frequency(age, smoker, female))
    amount = random.gamma(_GAMMA_SHAPE * claims, _severity(age, smoker, female) / _GAMMA_SHAPE)
    columns = {
        "id": [f"P{number:06d}" for number in range(1, rows + 1)],
        "age": age.astype(int),
        "smoker": np.where(smoker, "yes", "no"),
        "sex": np.where(female, "F", "M"),
        "cost": cost,
        "exposure": exposure,
        "claims": claims,
        "amount": amount,
    }
    return pd.DataFrame(columns | (_truth(age, smoker, chance_female) if truth else {}))


def _cost(age: Floats, smoker: Mask, female: Floats | Mask | float) -> Floats:
    surcharge = np.where((age >= 20) & (age <= 40), 320.0, 120.0)
    return np.asarray(100 + 4 * age + 100 * smoker + female * surcharge, float)


def _frequency(age: Floats, smoker: Mask, female: Mask | float) -> Floats:
    return np.exp(-1.6 + 0.01 * age + 0.3 * smoker + 0.4 * female)


def _severity(age: Floats, smoker: Mask, female: Mask | float) -> Floats:
    return np.exp(6.5 + 0.005 * age + 0.2 * smoker + 0.25 * female)


def _truth(age: Floats, smoker: Mask, chance_female: Floats) -> dict[str, Floats]:
    women = _WOMEN * _frequency(age, smoker, 1)
    men = (1 - _WOMEN) * _frequency(age, smoker, 0)
    return {
        "fair_cost": _cost(age, smoker, _WOMEN),
        "unaware_cost": _cost(age, smoker, chance_female),
        "fair_frequency": women + men,
        "fair_premium": women * _severity(age, smoker, 1) + men * _severity(age, smoker, 0),
    }


def rand_health() -> pd.DataFrame:
    """Return 20,190 person-years of the RAND Health Insurance Experiment, in the public domain.

    They are the rows of Cameron and Trivedi (2005), Microeconometrics, as statsmodels ships them,
    with 14 columns under plain names. An `id` appears once for each `year` of the study.
    `cost` is the medical spending in dollars, `visits` the visits to a doctor, and `exposure` the
    part of the year covered. `coinsurance` is the percentage that the person paid. A physical
    limitation that the study imputed counts as none.
    """
    with files(__package__).joinpath("rand.csv.gz").open("rb") as stream:
        return pd.read_csv(stream, compression="gzip", dtype={"id": str})
