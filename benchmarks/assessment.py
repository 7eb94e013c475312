"""Is `assess` centred on the figures that true groups give, and do its 95% intervals cover them?

    python benchmarks/assessment.py [--data FOLDER] [--draws N] [--only TABLE] [--quick]

Each book is priced by boosted trees that never see the group. Only the reported groups and the
TTP's noise are drawn again. FOLDER holds pg15training.csv.gz, pg17policies.csv.gz,
pg17claims.csv.gz, health_insurance.csv and car_insurance.csv. Without it, a simulated book
stands in.

A second table draws the claims too, from a model whose proxy effect is known. A third plants a
loading on one sex, and counts how often the like-for-like test finds it, with and without one. A
fourth does that for a price that knows a risk which the features lack.
"""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.ensemble import HistGradientBoostingRegressor

import securefair as sf
from securefair._parties.labels import LocalLabels
from securefair._pricing.assessment import direct
from securefair._pricing.assessment.book import EncodedFeatures
from securefair._pricing.assessment.findings import SHARES
from securefair.core._gaussian import OPENING_PORTION
from securefair.core._sums.contract import Rows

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
    size = np.sqrt(np.average((unaware / fair - 1) ** 2, weights=unaware))
    true = {"unawareness": size, "discrimination-free": 0.0}
    features = pd.DataFrame({"region": pd.Categorical(region), "age": age})
    prices, drawn, table = pd.DataFrame(dict(zip(true, (unaware, fair), strict=True))), [], []
    for draw in range(draws):
        group = random.random(rows) < chance
        said = sf.randomize(group, keep_probability=0.9, seed=2 * draw)
        assessed = sf.assess(
            prices,
            ttp=LocalLabels(said, answer_epsilon, 2 * draw + 1),
            target=random.poisson(base * gap**group),
            features=features,
        )
        drawn.append(assessed.prices)
    for name in true:
        found = pd.DataFrame([each[name].proxy_effect for each in drawn])
        inside = (found.lower <= true[name] + 5e-4) & (true[name] <= found.upper + 1e-9)
        table.append(
            {
                "rows": rows,
                "gap": gap,
                "answers' ε": answer_epsilon or "exact",
                "price": name,
                "true": f"{true[name]:.1%}",
                "found": f"{found['size'].mean():.1%} ± {found['size'].std():.1%}",
                "covered": f"{inside.mean():.0%}",
                "unawareness": f"{found.unawareness.mean():.1%}",
                "p < 0.05": f"{(found.groups_differ_p < 0.05).mean():.0%}",
            }
        )
    return table


def tariff(book: Book, kind: str) -> pd.Series:
    """Return a GLM with a band and an interaction, or trees fitted to these very rows."""
    X = book.features
    if kind == "GLM":
        age, last = X.iloc[:, 0], X.iloc[:, -1].cat.codes
        return np.exp(-0.012 * age + 0.1 * last + 0.4 * (age < 23) + 0.2 * (age < 35) * (last == 0))
    trees = HistGradientBoostingRegressor(loss="poisson", early_stopping=False)
    trees.fit(X, book.target / book.exposure, sample_weight=book.exposure)
    return pd.Series(trees.predict(X), index=X.index)


def by_statsmodels(price: pd.Series, features: pd.DataFrame, loaded: pd.Series) -> float:
    """Return the ratio on true groups, beside each factor and 20 bands of each number."""
    numbers = features.select_dtypes("number")
    bands = features.assign(**{n: pd.qcut(numbers[n], 20, duplicates="drop") for n in numbers})
    design = pd.get_dummies(bands).assign(loaded=loaded).astype(float)
    return np.exp(sm.OLS(np.log(price), design).fit().params["loaded"])


def like_for_like(
    test: direct.PriceTest, on: direct.Comparables, labels: LocalLabels, rows: Rows, claims: bool
) -> direct.LikeForLike:
    """Make the two like-for-like exchanges of `assess`, with the portions that it gives them."""
    whole = (1 - SHARES["proxy effect"] * (not claims)) / (1 - OPENING_PORTION)
    with labels.open(rows, "moments") as sums:
        cohort = sums.cohort
        first = on.question([test], cohort, SHARES["features"] / whole).ask(sums)
        portion = SHARES["like for like"] / whole
        return test.question(first, first.largest, cohort, portion).ask(sums)


def direct_use(whole: Book, young_below: int, size: int, seed: int, draws: int) -> Iterator[dict]:
    """Draw rows, price them, and plant each loading on the smaller group.

    What needs no labels is prepared once. Each job draws its own reports and noise.
    """
    at = whole.group.sample(size, random_state=seed).index
    columns = (whole.features, whole.group.astype("category"), whole.target, whole.exposure)
    book = Book(whole.name, *(column.loc[at] for column in columns))
    X, exposure, random = book.features, book.exposure.to_numpy(), np.random.default_rng(seed)
    young, group = X.iloc[:, 0] < young_below, book.group.value_counts().index[-1]
    offset, loaded = 1.15 ** -(young.sum() / (~young).sum()), book.group == group
    loadings = {"none": (1.0, 1.0), "5%": (1.05, 1.05), "15% young": (1.15, offset)}
    rows, people = Rows(np.ones(size, bool), None, None, b""), np.arange(size)
    features = EncodedFeatures(X, [], young.map({True: "young", False: "older"}).rename("by"))
    by_age = features.by
    for kind in ("trees", "GLM"):
        plain = tariff(book, kind)
        for name, ends in loadings.items():
            price = plain * np.where(loaded, np.where(young, *ends), 1)
            among = young | (name == "5%")
            oracle = by_statsmodels(price[among], X[among], loaded[among])
            jobs = [(True, by_age), *[(True, None), (False, by_age)] * (kind == "trees")]
            with trees_grown_once():
                for claims, by in jobs[: 1 if name == "5%" else 3]:
                    features.by = by
                    on = direct.Comparables(features, rows, rows.used, people, exposure)
                    target = book.target.to_numpy(float) if claims else None
                    test = direct.PriceTest(price.to_numpy(), target, exposure, on)
                    for epsilon in [None, 1.0] * draws:
                        seeds = random.integers(2**31, size=2).tolist()
                        said = sf.randomize(book.group, keep_probability=0.9, seed=seeds[0])
                        labels = LocalLabels(said, epsilon, seeds[1])
                        found = like_for_like(test, on, labels, rows, claims)
                        job = {"book": book.name, "tariff": kind, "claims": claims, "by": bool(by)}
                        job |= {"answers' ε": str(epsilon or "exact"), "loading": name}
                        yield job | judged(found, group, ends) | {"statsmodels": oracle}


def judged(found: direct.LikeForLike, group: str, ends: tuple[float, float]) -> dict:
    """Compare a job's figures with the ratios that were planted on the young and on the rest."""
    figures = {"found": found.use.found, "varies": bool(found.varies)}
    if found.by:
        table = found.segments["by"].xs(group, level="group")
        ratios, lower, upper = table.loc[["young", "older"]].to_numpy().T
        figures |= {"covered": np.mean((lower <= ends) & (ends <= upper)), "ratio": ratios[0]}
    if ends[0] == ends[1]:
        ratio, lower, upper = found.overall.loc[group]
        figures |= {"overall covered": lower <= ends[0] <= upper, "ratio": ratio}
    return figures


def trees_grown_once() -> AbstractContextManager:
    """Within this block, every test is of one price, so it has the first one's trees."""
    grow, grown = direct._interactions, []

    def remembered(*arguments: object) -> np.ndarray:
        if not grown:
            grown.append(grow(*arguments))
        return grown[0]

    return patch.object(direct, "_interactions", remembered)


def direct_study(folder: Path | None, rows: int, samples: int) -> list[dict]:
    """Make up to three jobs of each kind on each of so many samples of each book."""
    jobs = pd.DataFrame(
        job
        for seed, (book, young_below) in product(range(samples), rated_by_age(folder, rows))
        for job in direct_use(book, young_below, rows, 300 + seed, min(samples, 3))
    )
    cases = jobs.groupby(list(jobs.columns[:6]))
    return (
        cases.mean()
        .astype(float)
        .round(4)
        .assign(jobs=cases.size())
        .reset_index()
        .to_dict("records")
    )


def left_out_factor(
    book: Book, rows: int, frequency: float, loading: float, draws: int
) -> list[dict]:
    """The price knows a risk that is not among the features, and does not go with the group.

    Claims follow that risk, and the smaller group claims 1.6 times as often.
    """
    X, group = book.features.iloc[:rows], book.group.iloc[:rows].astype("category")
    smaller = group.value_counts().index[-1]
    listed, people = Rows(np.ones(rows, bool), None, None, b""), np.arange(rows)
    on = direct.Comparables(EncodedFeatures(X, []), listed, listed.used, people, np.ones(rows))
    plain, jobs = tariff(replace(book, features=X), "GLM").to_numpy(), []
    for draw in range(draws):
        random = np.random.default_rng([draw, 7])
        risk = frequency * plain / plain.mean() * random.lognormal(0, 0.3, rows)
        claims = random.poisson(risk * np.where(group == smaller, 1.6, 1)).astype(float)
        price = risk * np.where(group == smaller, loading, 1)
        test = direct.PriceTest(price, claims, np.ones(rows), on)
        said = sf.randomize(group, keep_probability=0.9, seed=draw)
        for epsilon in (None, 1.0):
            found = like_for_like(test, on, LocalLabels(said, epsilon, draw), listed, True)
            jobs.append({"answer ε": str(epsilon)} | judged(found, smaller, (loading, loading)))
    means = pd.DataFrame(jobs).groupby("answer ε").mean().round(3).reset_index()
    return means.assign(book=book.name, frequency=frequency, loading=loading).to_dict("records")


def rated_by_age(folder: Path | None, rows: int) -> list[tuple[Book, int]]:
    """Return books whose first feature is the age and last a factor, and where youth ends."""
    if folder is None:
        t = sf.make_portfolio(2 * rows).astype({"smoker": "category"})
        return [(Book("simulated", t[["age", "smoker"]], t.sex, t.claims, t.exposure), 30)]
    t = pd.read_csv(folder / "pg15training.csv.gz").iloc[21:].astype({"Occupation": "category"})
    rated = t[["Age", "Bonus", "Density", "Occupation"]]
    first = Book("pg15training", rated, t.Gender, t.Numtppd, t.Exppdays / 365)
    t = pd.read_csv(folder / "pg17policies.csv.gz", index_col="id_policy", low_memory=False)
    claims = pd.read_csv(folder / "pg17claims.csv.gz").query("claim_amount > 0")
    counts = (claims.id_client + "-" + claims.id_vehicle).value_counts()
    t = t.assign(claims=counts, years=1.0).fillna({"claims": 0}).reset_index()
    rated = t[["drv_age1", "pol_bonus", "vh_din"]].assign(cover=t.pol_coverage.astype("category"))
    return [(first, 25), (Book("pg17", rated, t.drv_sex1, t.claims, t.years), 30)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--draws", type=int, default=500, help="the later tables take a part")
    parser.add_argument(
        "--only", choices=["means", "proxy", "direct", "left-out"], help="one of the tables"
    )
    parser.add_argument("--quick", action="store_true", help="a few draws of small books")
    flags = parser.parse_args()
    draws, rows = (5, 1_000) if flags.quick else (flags.draws, 50_000)
    warnings.simplefilter("ignore", sf.SecureFairWarning)
    warnings.filterwarnings("ignore", "The design matrix is rank-deficient")
    worlds = [(rows // 5, *w, draws // 5) for w in [(1.4, None), (1.4, 1.0), (1.0, None)]]
    worlds += [] if flags.quick else [(rows, 1.4, 1.0, draws // 10)]
    studies = {
        "means": lambda: [
            coverage(b, *s, draws) for b in books(flags.data, rows) for s in SETTINGS
        ],
        "proxy": lambda: [row for w in worlds for row in proxy_effect(*w)],
        "direct": lambda: direct_study(flags.data, rows, max(draws // 25, 1)),
        "left-out": lambda: [
            row
            for book, _ in rated_by_age(flags.data, rows)
            for case in product((0.15, 3), (1, 1.05))
            for row in left_out_factor(book, rows, *case, max(draws // 25, 1))
        ],
    }
    for name in [flags.only] if flags.only else studies:
        print(pd.DataFrame(studies[name]()).to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
