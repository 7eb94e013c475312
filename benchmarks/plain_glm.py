"""Time frequency and severity fits in the clear, beside statsmodels with the true groups.

    python benchmarks/plain_glm.py pg15training.csv.gz

The file is the 2015 pricing game's training set, from the R package CASdatasets. Both sides start
from a data frame. statsmodels is also timed on a ready matrix.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm

import securefair as sf

FEATURES = [
    *("Type", "Category", "Occupation", "Age", "Group1", "Bonus", "Poldur", "Value", "Adind"),
    *("Group2", "Density"),
]


@dataclass
class Book:
    features: pd.DataFrame
    sex: pd.Series
    exposure: pd.Series
    claims: pd.Series
    amount: pd.Series


def load(path: str | None) -> Book:
    if path is None:
        rows = sf.make_portfolio(20_000)
        return Book(rows[["age", "smoker"]], rows.sex, rows.exposure, rows.claims, rows.amount)
    rows = sf.read_table(path).drop_duplicates("PolNum", keep="last")
    return Book(rows[FEATURES], rows.Gender, rows.Exppdays / 365, rows.Numtppd, rows.Indtppd)


def ours(book: Book, labels: sf.NoisyLabels, intervals: bool) -> list[sf.FairGLM]:
    frequency = sf.FairGLM(family="poisson", intervals=intervals)
    severity = sf.FairGLM(family="gamma", intervals=intervals)
    return [
        frequency.fit(book.features, book.claims, exposure=book.exposure, labels=labels),
        severity.fit(book.features, book.amount, claims=book.claims, labels=labels),
    ]


def dummies(book: Book) -> np.ndarray:
    return sm.add_constant(pd.get_dummies(book.features, drop_first=True, dtype=float)).to_numpy()


def theirs(book: Book, matrix: np.ndarray) -> None:
    claims, amount, exposure = (
        c.to_numpy(float) for c in (book.claims, book.amount, book.exposure)
    )
    gamma = sm.families.Gamma(sm.families.links.Log())
    for sex in book.sex.unique():
        own = (book.sex == sex).to_numpy()
        sm.GLM(claims[own], matrix[own], sm.families.Poisson(), exposure=exposure[own]).fit()
        own = own & (claims > 0)
        sm.GLM(amount[own] / claims[own], matrix[own], gamma, var_weights=claims[own]).fit()


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", help="pg15training, as a table")
    parser.add_argument("--quick", action="store_true", help="a small simulated portfolio")
    arguments = parser.parse_args()
    if arguments.data is None and not arguments.quick:
        parser.error("name the data, or give --quick")
    book, repeats = (load(None), 1) if arguments.quick else (load(arguments.data), 5)
    labels = sf.randomize(book.sex, keep_probability=0.8, seed=1)
    matrix = dummies(book)
    cases = {
        "statsmodels, from the data frame": lambda: theirs(book, dummies(book)),
        "statsmodels, from a ready matrix": lambda: theirs(book, matrix),
        "securefair, with intervals": lambda: ours(book, labels, intervals=True),
        "securefair, without intervals": lambda: ours(book, labels, intervals=False),
    }
    runs = [[cpu_seconds(work) for work in cases.values()] for _ in range(repeats)]
    seconds = dict(zip(cases, np.median(runs, axis=0), strict=True))
    print(
        f"Poisson and Gamma, two groups, {len(matrix):,} rows, {matrix.shape[1]} columns, π = 0.8"
    )
    for name, taken in seconds.items():
        print(f"{name:34} {taken:6.2f} CPU s   ratio {taken / next(iter(seconds.values())):.2f}")


if __name__ == "__main__":
    main()
