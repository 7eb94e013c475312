"""The error of a sum of eight perils: a project's run, beside separate fits at the same total ε.

The truth is known. The groups' mix depends on age and region together, which no model has, and a
person's claims go together across the perils. The first peril is a frequency times a severity.
Errors are in percent of the price. They are those of the correction, except for those named
"premium", which have the pooled fit's error too. The answers' noise is simulated, with the labels
at hand.

    python benchmarks/perils.py [--draws N] [--rows N] [--cases A,B] [--seed N] [--splits]
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm

import securefair as sf
from securefair._filing import Fits
from securefair._pricing.prices.perils import Perils
from securefair._pricing.project import Project
from securefair.core._gaussian import epsilon_for, mu_for

RATES = np.array([0.08, 0.15, 0.3, 0.5, 0.8, 0.05, 0.2, 0.4])
SIZES = np.array([3000, 900, 400, 150, 100, 2000, 300, 120])
FORMULAS = ["age + region + job", "age + job + size", "bands(age, [30, 45, 60]) + region + job"]
KEEP = 0.9
SAME, MIXED = np.full(8, 0.3), np.array([0.3, -0.3, 0.5, 0, -0.2, 0.1, 0.4, -0.5])


class Case(NamedTuple):
    gaps: np.ndarray  # by peril, on the log scale
    epsilon: float | None = 1.5  # the answer ε of the whole run
    by_term: float = 0.0  # the standard deviation of each gap over age and job
    in_size: bool = False  # whether the costs' gaps are in the size of a claim, not in the number


CASES = {
    "same": Case(SAME),
    "mixed": Case(MIXED),
    "one": Case(0.8 * np.eye(8)[2]),
    "weak": Case(SAME / 4),
    "weak-mixed": Case(MIXED / 3),
    "faint": Case(SAME / 10),
    "by-term": Case(SAME, by_term=0.1),
    "in-size": Case(SAME, in_size=True),
    "none": Case(0 * SAME),
    "same-low": Case(SAME, 0.5),
    "same-exact": Case(SAME, None),
    "none-exact": Case(0 * SAME, None),
}
MODELS = [  # the heading in the project file, and the keys
    ("p0.frequency", {"target": "count0", "family": "poisson", "formula": FORMULAS[0]}),
    ("p0.severity", {"target": "cost0", "family": "gamma", "formula": "age + job"}),
    *(
        (f"p{at}.cost", {"target": f"cost{at}", "family": "tweedie", "formula": FORMULAS[at % 3]})
        for at in range(1, 8)
    ),
]
CLAIMS = np.r_[RATES[0] * SIZES[0], RATES * SIZES]  # of each model's peril
RATE = np.r_[RATES[0], RATES]
SPLITS = {  # ours follows the claims
    "ours": None,
    "equal": np.ones(9),
    "claims squared": CLAIMS**2,
    "size of a claim": CLAIMS / RATE,
}


@cache
def truth(rows: int, levels: tuple, by_term: float) -> tuple:
    """Return the features, P(F | x), each peril's claim rate for men and its gap, and the sums.

    The true prices are those that the models would give with endless data, by statsmodels.
    """
    random = np.random.default_rng(0)
    age, region = random.integers(18, 75, rows), random.integers(0, 5, rows)
    job, size = random.integers(0, 3, rows), random.normal(size=rows).round(3)
    young = (45 - age) / 15
    chance = 1 / (1 + np.exp(-(0.8 * (job - 1) + 0.3 * size + 0.15 * young * (region - 1))))
    book = pd.DataFrame({"age": age, "size": size, "job": np.array(list("abc"))[job]})
    book["region"] = np.array(list("vwxyz"))[region]
    gaps = np.add.outer(levels, by_term * (0.65 * young + 0.87 * (job - 1)))
    rates, unaware, free = [], 0, 0
    for at, (rate, cost, gap) in enumerate(zip(RATES, SIZES, gaps, strict=True)):
        rates.append(rate * np.exp(0.2 * young * np.cos(at) + 0.1 * (job == at % 3)))
        terms = {"age": age, "size": size, "job": book["job"], "region": book["region"]}
        terms["bands(age, [30, 45, 60])"] = np.digitize(age, [30, 45, 60]).astype(str)
        own = pd.DataFrame({term: terms[term] for term in FORMULAS[at % 3].split(" + ")})
        design = sm.add_constant(pd.get_dummies(own, drop_first=True).to_numpy(float))
        family = sm.families.Tweedie(var_power=1.5 if at else 1)
        pooled, men, women = (
            sm.GLM(cost * rates[-1] * times, design, family, var_weights=weights).fit(maxiter=6).mu
            for times, weights in (
                (1 + chance * np.expm1(gap), None),
                (1, 1 - chance),
                (np.exp(gap), chance),
            )
        )
        unaware, free = unaware + pooled, free + men + chance.mean() * (women - men)
    return book, chance, rates, gaps, unaware, free


def draw(rows: int, case: Case, random: np.random.Generator) -> tuple:
    """Return a book, and each row's true unawareness and discrimination-free price."""
    book, chance, rates, gaps, unaware, free = truth(rows, tuple(case.gaps), case.by_term)
    group, frailty = random.random(rows) < chance, random.gamma(2, 0.5, rows)
    book = book.assign(sex=np.where(group ^ (random.random(rows) > KEEP), "F", "M"))
    for at, (rate, cost, gap) in enumerate(zip(rates, SIZES, gaps, strict=True)):
        larger = np.exp(gap * group) if case.in_size and at else 1.0
        counts = random.poisson(rate * frailty * np.exp(gap * group) / larger)
        book[f"count{at}"] = counts
        book[f"cost{at}"] = random.gamma(1.5 * counts, larger * cost / 1.5).round(2)
    return book, unaware, free


def write_project(folder: Path, epsilon: float | None, gap: float) -> Path:
    text = f'data = "book.csv"\n[labels]\nreported = "sex"\nkeep_probability = {KEEP}\n'
    text += f"answer_epsilon = {epsilon}\n" if epsilon else ""
    for heading, keys in MODELS:
        text += f"[perils.{heading}]\n" + "".join(f'{k} = "{v}"\n' for k, v in keys.items())
    text += f"[forecast]\nproxy_strength = 0.32\ngap = {gap}\n"
    (folder / "project.toml").write_text(text)
    return folder / "project.toml"


def together(project: Path, seed: int, split: np.ndarray | None = None) -> Perils:
    fits = Fits(Project(project), project.parent, True, None, 1)
    fits.source = replace(fits.source, seed=seed)
    if split is not None:
        for member, share in zip(fits.members, split / split.sum(), strict=True):
            member.share = share
    return fits.fit()


def apart(folder: Path, epsilon: float) -> list:
    each, models = epsilon_for(mu_for(epsilon) / len(MODELS) ** 0.5), []
    for heading, keys in MODELS:
        book = sf.read_table(folder / "book.csv")
        labels = sf.NoisyLabels(book["sex"], keep_probability=KEEP)
        claims = book["count0"] if "severity" in heading else None
        model = sf.FairGLM(family=keys["family"], formula=keys["formula"])
        model.fit(book, book[keys["target"]], labels=labels, claims=claims, answer_epsilon=each)
        models.append(model)
    return models


def squared_error(prices: pd.DataFrame, unaware: np.ndarray, free: np.ndarray) -> float:
    errors = prices["price"] / prices["unawareness"] - free / unaware
    return np.average(errors**2, weights=unaware)


def beside_separate_fits(project: Path, epsilon: float | None, drawn: tuple, seed: int) -> dict:
    (book, unaware, free), start = drawn, time.process_time()
    premium = together(project, seed)
    size = np.average((free / unaware - 1) ** 2, weights=unaware)
    found = {"CPU": time.process_time() - start, "true": size, "stated": premium.verdict.error**2}
    found["real"] = squared_error(premium.prices(book).frame(), unaware, free)
    some = sf.ProjectPremium(premium).prices(book[:500], intervals=True)
    found["premium real"] = np.mean(np.log(some["price"] / free[:500]) ** 2)
    found["premium stated"] = np.mean((np.log(some["upper"] / some["price"]) / 1.96) ** 2)
    found["covered"] = premium.verdict.bound**2 >= size
    if epsilon:
        start = time.process_time()
        frequency, severity, *others = apart(project.parent, epsilon)
        found["CPU apart"] = time.process_time() - start
        prices = sum((m.prices(book) for m in others), frequency.prices(book, severity=severity))
        found["apart"] = squared_error(prices, unaware, free)
    return found


def by_split(project: Path, epsilon: float | None, drawn: tuple, seed: int) -> dict:
    book, unaware, free = drawn
    return {
        name: squared_error(together(project, seed, split).prices(book).frame(), unaware, free)
        for name, split in SPLITS.items()
    }


def study(case: str, rows: int, seeds: range, measure: Callable) -> pd.Series:
    """Return root mean squares of the errors, and means of the rest. ± is of a paired ratio."""
    (gaps, epsilon, *_), found = CASES[case], []
    with tempfile.TemporaryDirectory() as scratch:
        project = write_project(
            Path(scratch), epsilon, np.abs(gaps) @ CLAIMS[1:] / CLAIMS[1:].sum()
        )
        for seed in seeds:
            drawn = draw(rows, CASES[case], np.random.default_rng(seed))
            drawn[0].to_csv(Path(scratch, "book.csv"), index=False)
            found.append(measure(project, epsilon, drawn, seed))
        if measure is beside_separate_fits:
            dry_run = sf.run(project, Path(scratch), dry_run=True, refit=True).to_dict()
            found[0]["forecast"] = dry_run["forecast"]["error"] ** 2
    draws = pd.DataFrame(found)
    means = draws.mean()
    squares = means.index.difference(["CPU", "CPU apart", "covered"])
    figures = means.mask(means.index.isin(squares), 100 * np.sqrt(means))
    for pair in (["real", "apart"], ["stated", "real"], ["ours", "equal"]):
        if pair[1] in means:
            name, ratio = " / ".join(pair), figures[pair[0]] / figures[pair[1]]
            figures[name] = ratio
            figures[f"± ({name})"] = ratio * ((draws / means)[pair] @ [0.5, -0.5]).sem()
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=60)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--seed", type=int, default=5000, help="that of the first draw")
    parser.add_argument("--splits", action="store_true", help="compare splits of the budget")
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(flags.seed, flags.seed + flags.draws)
    for case in flags.cases.split(","):
        figures = study(case, flags.rows, seeds, by_split if flags.splits else beside_separate_fits)
        print(f"{case}:", ", ".join(f"{k} {v:.2f}" for k, v in figures.items()), flush=True)


if __name__ == "__main__":
    main()
