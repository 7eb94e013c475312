"""Is `assess` centred on the figures that true groups give, and do its 95% intervals cover them?

    python benchmarks/assessment.py [--data FOLDER] [--draws N] [--only TABLE] [--quick]

Each book is priced by boosted trees that never see the group. Only the reported groups and the
TTP's noise are drawn again. FOLDER holds pg15training.csv.gz, health_insurance.csv and
car_insurance.csv; without it, a simulated book stands in.

A second table draws the claims too, from a model whose proxy effect is known. A third plants a
loading on one sex, and counts how often the like-for-like test finds it, with and without one.
"""

import argparse
import warnings
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

import securefair as sf

FIGURES = ["ratio", "mean_price", "standardized_difference", "loss_ratio"]
SETTINGS = [(0.8, None), (0.95, 1.0)]  # the keep probability, and the answers' ε


@dataclass(frozen=True)
class Book:
    name: str
    features: pd.DataFrame
    group: pd.Series
    target: pd.Series
    exposure: pd.Series

    def tariff(self) -> pd.Series:
        table = pd.get_dummies(self.features)
        trees = HistGradientBoostingRegressor(loss="poisson", max_iter=40, max_depth=3)
        trees.fit(table, self.target / self.exposure, sample_weight=self.exposure)
        return pd.Series(trees.predict(table), index=table.index, name="price")


def books(folder: Path | None, rows: int) -> list[Book]:
    if folder is None:
        t = sf.make_portfolio(rows)
        return [Book("simulated", t[["age", "smoker"]], t.sex, t.amount, t.exposure)]
    motor = pd.read_csv(folder / "pg15training.csv.gz").iloc[21:]
    rated = motor[["Age", "Bonus", "Occupation", "Type", "Group2", "Density"]]
    health = pd.read_csv(folder / "health_insurance.csv").assign(years=1.0)
    car = pd.read_csv(folder / "car_insurance.csv").assign(years=1.0)
    by_sex = Book(
        "pg15training, sex",
        rated,
        motor.Gender,
        motor.Indtppd + motor.Indtpbi,
        motor.Exppdays / 365,
    )
    return [
        by_sex,
        replace(
            by_sex,
            name="pg15training, five occupations",
            features=rated.drop(columns="Occupation"),
            group=motor.Occupation,
        ),
        Book(
            "car_insurance, sex",
            car[["AGE", "DRIVING_EXPERIENCE", "VEHICLE_YEAR", "SPEEDING_VIOLATIONS"]],
            *(car.GENDER, car.OUTCOME, car.years),
        ),
        Book(
            "health_insurance, sex",
            health[["age", "bmi", "smoker", "region"]],
            *(health.sex, health.charges, health.years),
        ),
    ]


def true_figures(book: Book, price: pd.Series) -> pd.DataFrame:
    """By pandas, from the true groups."""
    premium = price * book.exposure
    totals = pd.DataFrame({"e": book.exposure, "p": premium, "y": book.target})
    totals = totals.groupby(book.group).sum()
    spread = np.sqrt(np.cov(price, aweights=book.exposure, ddof=0))
    return pd.DataFrame(
        {"mean_price": totals.p / totals.e, "loss_ratio": totals.y / totals.p, "spread": spread}
    )


def coverage(book: Book, keep: float, answer_epsilon: float | None, draws: int) -> dict[str, str]:
    price = book.tariff()
    truth, covered, errors = true_figures(book, price), [], []
    group = book.group.astype("category")
    for draw in range(draws):
        found = sf.assess(
            price,
            labels=sf.randomize(group, keep_probability=keep, seed=draw),
            target=book.target,
            exposure=book.exposure,
            answer_epsilon=answer_epsilon,
        ).by_group
        base = found.share.idxmax()
        true = truth.assign(
            ratio=truth.mean_price / truth.mean_price[base],
            standardized_difference=(truth.mean_price - truth.mean_price[base]) / truth.spread,
        ).drop(base)[FIGURES]
        lower, upper = (
            found.loc[true.index, [name + end for name in FIGURES]].to_numpy()
            for end in ("_lower", "_upper")
        )
        covered.append((lower <= true) & (true <= upper))
        errors.append(found.ratio.drop(base) - true.ratio)
    error = pd.concat(errors)
    return {
        "book": book.name,
        "π": f"{keep}",
        "answers' ε": f"{answer_epsilon or 'exact'}",
        "ratio's bias": f"{error.mean():+.4f}",
        "its error": f"{np.sqrt((error**2).mean()):.4f}",
        **{name: f"{share:.1%}" for name, share in pd.concat(covered).mean().items()},
    }


def proxy_effect(rows: int, gap: float, answer_epsilon: float | None, draws: int) -> list[dict]:
    """Ten regions differ in their mix of two groups, and the second group claims `gap` as much."""
    random = np.random.default_rng(1)
    region, age = random.integers(0, 10, rows), random.uniform(18, 80, rows)
    chance = 1 / (1 + np.exp(-1.2 * random.normal(size=10)))[region]
    base = 0.15 * np.exp(random.normal(0, 0.2, 10)[region] + (age - 50) ** 2 / 1500)
    unaware, fair = (base * (1 + (gap - 1) * share) for share in (chance, chance.mean()))
    true = {"unawareness": np.sqrt(np.mean((unaware / fair - 1) ** 2)), "discrimination-free": 0.0}
    features = pd.DataFrame({"region": pd.Categorical(region), "age": age})
    prices, drawn, table = pd.DataFrame(dict(zip(true, (unaware, fair), strict=True))), [], []
    for draw in range(draws):
        group = random.random(rows) < chance
        assessed = sf.assess(
            prices,
            labels=sf.randomize(group, keep_probability=0.9, seed=draw),
            target=random.poisson(base * gap**group),
            features=features,
            answer_epsilon=answer_epsilon,
        )
        drawn.append(assessed.prices)
    for name in true:
        found = pd.DataFrame([each[name].proxy_effect for each in drawn])
        inside = (found.lower <= true[name] + 5e-4) & (true[name] <= found.upper + 1e-9)
        table.append(
            {
                "gap": gap,
                "answers' ε": answer_epsilon or "exact",
                "price": name,
                "true": f"{true[name]:.1%}",
                "found": f"{found['size'].mean():.1%} ± {found['size'].std():.1%}",
                "covered": f"{inside.mean():.0%}",
                "p < 0.05": f"{(found.groups_differ_p < 0.05).mean():.0%}",
            }
        )
    return table


def tariffs(book: Book) -> dict[str, pd.Series]:
    """Return a GLM with bands and an interaction, and boosted trees. Neither sees the group."""
    X, rate = book.features, book.target / book.exposure
    age, last = X.iloc[:, 0], X.iloc[:, -1].astype("category").cat.codes
    glm = np.exp(-0.012 * age + 0.1 * last + 0.4 * (age < 23) + 0.2 * (age < 35) * (last == 0))
    trees = HistGradientBoostingRegressor(loss="poisson", early_stopping=False)
    trees.fit(X, rate, sample_weight=book.exposure)
    return {"GLM": glm, "trees": pd.Series(trees.predict(X), index=X.index)}


def direct_use(book: Book, rows: int, answer_epsilon: float | None, draws: int) -> list[dict]:
    """Plant loadings on one real group, and draw the rows, their reports and the noise again."""
    young = book.features.iloc[:, 0] < 25
    loaded = book.group == book.group.value_counts().index[-1]
    offset = 1.15 ** -(young.sum() / (~young).sum())
    loadings = {"none": (1.0, 1.0), "5%": (1.05, 1.05), "15% young": (1.15, offset)}
    table = []
    for (tariff, price), (name, ends) in product(tariffs(book).items(), loadings.items()):
        price = price * np.where(loaded, np.where(young, *ends), 1)
        accused, covered, apart = [], [], []
        for draw in range(draws):
            at = book.group.sample(rows, random_state=draw).index
            found = sf.assess(
                price[at],
                labels=sf.randomize(book.group[at], keep_probability=0.9, seed=draw),
                features=book.features.loc[at],
                by=young[at].map({True: "young", False: "older"}),
                answer_epsilon=answer_epsilon,
            )
            accused.append(found.direct_use["found"])
            group = book.group[loaded].iloc[0]
            for level, true in zip(("young", "older"), ends, strict=True):
                value, lower, upper = found.by_segment.loc[level, group]
                covered.append(lower <= true <= upper)
                apart.append(value / true - 1)
        table.append(
            {
                "tariff": tariff,
                "loading": name,
                "answers' ε": answer_epsilon or "exact",
                "found": f"{sum(accused)} of {draws}",
                "covered": f"{sum(covered)} of {len(covered)}",
                "error": f"{np.sqrt(np.mean(np.square(apart))):.2%}",
            }
        )
    return table


def rated_by_age(folder: Path | None, rows: int) -> Book:
    """Return a book whose first feature is the age, and whose last is a factor."""
    if folder is None:
        t = sf.make_portfolio(2 * rows).astype({"smoker": "category"})
        return Book("simulated", t[["age", "smoker"]], t.sex, t.claims, t.exposure)
    t = pd.read_csv(folder / "pg15training.csv.gz").iloc[21:].astype({"Occupation": "category"})
    rated = t[["Age", "Bonus", "Density", "Occupation"]]
    return Book("pg15training", rated, t.Gender, t.Numtppd, t.Exppdays / 365)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--draws", type=int, default=500, help="a fifth of it for the later tables")
    parser.add_argument("--only", choices=["means", "proxy", "direct"], help="one of the tables")
    parser.add_argument("--quick", action="store_true", help="a few draws of small books")
    flags = parser.parse_args()
    draws, rows = (5, 1_000) if flags.quick else (flags.draws, 50_000)
    warnings.simplefilter("ignore", sf.SecureFairWarning)
    worlds = [(1.4, None), (1.4, 1.0), (1.0, None)]
    studies = {
        "means": lambda: [
            coverage(b, *s, draws) for b in books(flags.data, rows) for s in SETTINGS
        ],
        "proxy": lambda: [row for w in worlds for row in proxy_effect(rows, *w, draws // 5)],
        "direct": lambda: [
            row
            for epsilon in ([1.0] if flags.quick else [None, 1.0])
            for row in direct_use(rated_by_age(flags.data, rows), rows, epsilon, draws // 5)
        ],
    }
    for name in [flags.only] if flags.only else studies:
        print(pd.DataFrame(studies[name]()).to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
