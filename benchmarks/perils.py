"""The error of a sum of eight perils: a project's run, beside eight fits at the same total ε.

The truth is known. The groups' mix depends on age and region together, which no model has, and a
person's claims go together across the perils. Errors are those of the correction, in percent of
the price. The answers' noise is simulated, with the labels at hand.

    python benchmarks/perils.py [--draws N] [--rows N] [--cases A,B]
"""

import argparse
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import securefair as sf
from securefair._filing import _Work
from securefair._pricing.prices.perils import Perils
from securefair._pricing.project import Project
from securefair.core._gaussian import epsilon_for, mu_for

RATES = np.array([0.08, 0.15, 0.3, 0.5, 0.8, 0.05, 0.2, 0.4])
SIZES = np.array([3000, 900, 400, 150, 100, 2000, 300, 120])
FORMULAS = ["age + region + job", "age + job + size", "bands(age, [30, 45, 60]) + region + job"]
KEEP = 0.9
SAME, MIXED = np.full(8, 0.3), np.array([0.3, -0.3, 0.5, 0, -0.2, 0.1, 0.4, -0.5])
CASES = {  # the perils' gaps, and the answer ε of the whole run
    "same": (SAME, 1.5),
    "mixed": (MIXED, 1.5),
    "none": (0 * SAME, 1.5),
    "same-low": (SAME, 0.5),
    "same-exact": (SAME, None),
    "none-exact": (0 * SAME, None),
}


@cache
def truth(rows: int, gaps: tuple) -> tuple:
    """Return the features, P(F | x), each peril's claim rate for men, and the true sums.

    The true prices are those that the models would give with endless data, by statsmodels.
    """
    random = np.random.default_rng(0)
    age, region = random.integers(18, 75, rows), random.integers(0, 5, rows)
    job, size = random.integers(0, 3, rows), random.normal(size=rows).round(3)
    young = (45 - age) / 15
    chance = 1 / (1 + np.exp(-(0.8 * (job - 1) + 0.3 * size + 0.15 * young * (region - 1))))
    book = pd.DataFrame({"age": age, "size": size, "job": np.array(list("abc"))[job]})
    book["region"] = np.array(list("vwxyz"))[region]
    rates, unaware, free = [], 0, 0
    for at, (rate, cost, gap) in enumerate(zip(RATES, SIZES, gaps, strict=True)):
        rates.append(rate * np.exp(0.2 * young * np.cos(at) + 0.1 * (job == at % 3)))
        terms = {"age": age, "size": size, "job": book["job"], "region": book["region"]}
        terms["bands(age, [30, 45, 60])"] = np.digitize(age, [30, 45, 60]).astype(str)
        own = pd.DataFrame({term: terms[term] for term in FORMULAS[at % 3].split(" + ")})
        design = sm.add_constant(pd.get_dummies(own, drop_first=True).to_numpy(float))
        family = sm.families.Tweedie(var_power=1.5)
        pooled, men, women = (
            sm.GLM(cost * rates[-1] * times, design, family, var_weights=weights).fit(maxiter=6).mu
            for times, weights in (
                (1 + chance * np.expm1(gap), None),
                (1, 1 - chance),
                (np.exp(gap), chance),
            )
        )
        unaware, free = unaware + pooled, free + men + chance.mean() * (women - men)
    return book, chance, rates, unaware, free


def draw(rows: int, gaps: np.ndarray, random: np.random.Generator) -> tuple:
    """Return a book, and each row's true unawareness and discrimination-free price."""
    book, chance, rates, unaware, free = truth(rows, tuple(gaps))
    group, frailty = random.random(rows) < chance, random.gamma(2, 0.5, rows)
    book = book.assign(sex=np.where(group ^ (random.random(rows) > KEEP), "F", "M"))
    for at, (rate, cost, gap) in enumerate(zip(rates, SIZES, gaps, strict=True)):
        counts = random.poisson(rate * frailty * np.exp(gap * group))
        book[f"cost{at}"] = random.gamma(1.5 * counts, cost / 1.5).round(2)
    return book, unaware, free


def together(folder: Path, epsilon: float | None) -> Perils:
    text = f'data = "book.csv"\n[labels]\nreported = "sex"\nkeep_probability = {KEEP}\n'
    text += f"answer_epsilon = {epsilon}\n" if epsilon else ""
    for at in range(8):
        text += f'[perils.p{at}.cost]\ntarget = "cost{at}"\nfamily = "tweedie"\n'
        text += f'formula = "{FORMULAS[at % 3]}"\n'
    (folder / "project.toml").write_text(text)
    return _Work(Project(folder / "project.toml"), folder, None, 1).fitted(refit=True)[0]


def apart(folder: Path, epsilon: float) -> list:
    each, models = epsilon_for(mu_for(epsilon) / 8**0.5), []
    for at in range(8):
        book = sf.read_table(folder / "book.csv")
        labels = sf.NoisyLabels(book["sex"], keep_probability=KEEP)
        model = sf.FairGLM(family="tweedie", formula=FORMULAS[at % 3])
        models.append(model.fit(book, book[f"cost{at}"], labels=labels, answer_epsilon=each))
    return models


def study(case: str, rows: int, draws: int) -> list[float]:
    """Return the root mean squares of the errors, and the mean CPU seconds."""
    (gaps, epsilon), found = CASES[case], []
    for seed in range(draws):
        book, unaware, free = draw(rows, gaps, np.random.default_rng(seed + 1))
        with tempfile.TemporaryDirectory() as scratch:
            book.to_csv(Path(scratch, "book.csv"), index=False)
            start = time.process_time()
            premium = together(Path(scratch), epsilon)
            middle = time.process_time()
            models = apart(Path(scratch), epsilon) if epsilon else []
            seconds = middle - start, time.process_time() - middle
        tables = [premium.prices(book).frame(), sum(model.prices(book) for model in models)]
        errors = [
            np.average((t["price"] / t["unawareness"] - free / unaware) ** 2, weights=unaware)
            for t in tables[: 1 + bool(models)]
        ] + [np.nan] * (not models)
        size = np.average((free / unaware - 1) ** 2, weights=unaware)
        found.append([size, premium.verdict.error**2, *errors, *seconds])
    means = np.mean(found, axis=0)
    return [*100 * np.sqrt(means[:4]), *means[4:]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=30)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--cases", default=",".join(CASES))
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    print("case         true  stated    real   apart  CPU: run  apart")
    for case in flags.cases.split(","):
        figures = study(case, flags.rows, flags.draws)
        print(f"{case:10}", *(f"{each:7.2f}" for each in figures), flush=True)


if __name__ == "__main__":
    main()
