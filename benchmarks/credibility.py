"""Measure the default estimator on real books with drawn claims, whose true prices are known.

    python -m benchmarks.credibility DATA [STUDY ...] [--draws N] [--seed N] [--only RE] [--quick]

DATA is the folder of the public data sets that docs/benchmarks.md credits.

worlds      Errors, stated errors, coverage and the test for a gap, beside shrinkage by leverage.
private     The same with private answers at ε = 1.
twisted     Where the groups' mix depends on age and region together. --seed draws other twists.
hard        Skewed costs with a fivefold gap, and a book of 700 claims.
real        Real claims and real groups, against the fit on true groups.
growth      Does the error keep falling with rows, where P(group | x) is no logit?
trees       How much of the proxy effect is left in corrected boosted trees?
attributes  Two correlated attributes, randomized each on its own or as their crossing.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import softmax

import securefair as sf
from benchmarks.worlds import (
    Book,
    World,
    benefit_world,
    read_book,
    region_world,
    thin_world,
    twisted_worlds,
    worlds,
)

STUDIES = ["worlds", "private", "twisted", "hard", "real", "growth", "trees", "attributes"]
PRIVATE = ["pg17, sex", "region, no gap", "region, π = 0.95", "dense", "gamma", "tweedie", "linear"]
ANSWERS = {"exact": None, "ε = 1": 1.0}
PRICED_ROWS = 10_000


class Judge:
    """Fits a world's draws, and measures prices on some of its rows against the truth."""

    def __init__(self, world: World, truth: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        self.world, book = world, world.book
        self.rows = np.random.default_rng(0).permutation(len(book.exposure))[:PRICED_ROWS]
        self.fair, self.unawareness = (each[self.rows] for each in truth or world.prices())
        self.weights = self.unawareness * book.exposure[self.rows]
        base = {} if world.base_price is None else {"base": world.base_price}
        self.table = book.features.assign(**base)
        self.features = self.table.iloc[self.rows]

    def size(self, values: Any) -> float:
        return float(np.sqrt(np.average(np.square(values), weights=self.weights)))

    def error(self, prices: pd.DataFrame) -> float:
        return self.size(prices.price / prices.unawareness - self.fair / self.unawareness)

    def fit(self, seed: int, answer_epsilon: float | None = None, **settings: Any) -> sf.FairGLM:
        world = self.world
        _, claims, reported = world.draw(seed)
        labels = [
            sf.NoisyLabels(
                pd.Series(each).where(reported >= 0).astype("Int64"),
                keep_probability=world.keep_probability,
                partial=True,
            )
            for each in (divmod(reported, 2) if world.crossed else [reported])
        ]
        base_price = None if world.base_price is None else "base"
        return sf.FairGLM(family=world.family, base_price=base_price, **settings).fit(
            self.table,
            claims,
            labels=labels if world.crossed else labels[0],
            exposure=world.book.exposure,
            max_unmatched=1,
            answer_epsilon=answer_epsilon,
        )

    def leverage_error(self, seed: int) -> float:
        """Return the error of shrinkage by leverage, at the first c from 8 that has a minimum."""
        for shrinkage in 8.0 * 4 ** np.arange(6):
            try:
                model = self.fit(seed, shrinkage=shrinkage, intervals=False)
            except sf.FitError:
                continue
            return self.error(model.prices(self.features))
        return np.nan


def study(
    world: World, draws: int, answer_epsilon: float | None = None, *, leverage: bool = False
) -> dict[str, float]:
    """Return root mean squares over draws, in percent, but for the ratios."""
    judge, found, changes = Judge(world), [], []
    true = judge.size(judge.fair / judge.unawareness - 1)
    for seed in range(draws):
        model = judge.fit(seed, answer_epsilon)
        prices, ends = model.prices(judge.features), model.price_intervals(judge.features)
        changes.append(prices.price / prices.unawareness)
        found.append(
            {
                "error": judge.error(prices),
                "stated": model.correction_["error"],
                "leverage": judge.leverage_error(seed) if leverage else np.nan,
                "bound": model.correction_["bound"],
                "bound holds": model.correction_["bound"] >= true,
                "price": judge.size(prices.price / judge.fair - 1),
                "unawareness": judge.size(prices.unawareness / judge.fair - 1),
                "coverage": np.mean((ends.lower <= judge.fair) & (judge.fair <= ends.upper)),
                "gap found": model.groups_differ_p_ < 0.05,
            }
        )
    table = pd.DataFrame(found).astype(float)
    # The error of the draws' mean, less the part that is their noise.
    bias = judge.size(np.mean(changes, axis=0) - judge.fair / judge.unawareness) ** 2
    bias -= judge.size(np.std(changes, axis=0, ddof=1)) ** 2 / draws
    return {
        "correction": 100 * true,
        "bias": 100 * max(bias, 0) ** 0.5,
        **(100 * table[["error", "stated", "leverage", "bound"]].pow(2).mean() ** 0.5).to_dict(),
        "worst / stated": (table.error / table.stated).max(),
        "price / unawareness": table.price.mean() / table.unawareness.mean(),
        **(100 * table[["bound holds", "coverage", "gap found"]].mean()).to_dict(),
    }


def real(book: Book, draws: int, answer_epsilon: float | None = None) -> dict[str, float]:
    """Draw only the reports, at π = 0.8. The yardstick is statsmodels' fit on each true group.

    That fit has sampling noise of its own, which counts here as error. A bootstrap measures it.
    """

    def fitted(weights: np.ndarray) -> np.ndarray:
        family, rates = sm.families.Poisson(), book.claims / book.exposure
        return sm.GLM(rates, book.matrix, family, var_weights=weights + 1e-9).fit().mu

    def yardstick(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates = [fitted(weights * (book.sex == group)) for group in (0, 1)]
        return np.bincount(book.sex) / len(weights) @ rates, fitted(weights)

    judge, found = (
        Judge(World(book, np.eye(2)[book.sex], np.empty(0)), yardstick(book.exposure)),
        [],
    )
    resampled = book.exposure * np.random.default_rng(0).exponential(size=(10, len(book.sex)))
    others = [np.divide(*yardstick(weights))[judge.rows] for weights in resampled]
    true = judge.size(judge.fair / judge.unawareness - 1)
    for seed in range(draws):
        model = sf.FairGLM(family="poisson", intervals=False).fit(
            book.features,
            book.claims,
            labels=sf.randomize(book.sex, keep_probability=0.8, seed=seed),
            exposure=book.exposure,
            answer_epsilon=answer_epsilon,
        )
        stated = model.correction_
        found.append([judge.error(model.prices(judge.features)), stated["error"], stated["bound"]])
    sizes = 100 * np.sqrt(np.mean(np.square(found), axis=0))
    return {
        "correction": 100 * true,
        "its noise": 100 * judge.size(np.std(others, axis=0, ddof=1)),
        **dict(zip(["error", "stated", "bound"], sizes, strict=True)),
        "bound holds": 100 * np.mean(np.array(found)[:, 2] >= true),
    }


def growth(world: World, rows: int, draws: int) -> dict[str, float]:
    """The book is repeated, so that its true prices stay as they are."""
    truth, at = world.prices(), np.arange(rows) % len(world.rates)
    judge = Judge(world.on(at), (truth[0][at], truth[1][at]))
    models = [judge.fit(seed, intervals=False) for seed in range(draws)]
    errors = [[judge.error(m.prices(judge.features)), m.correction_["error"]] for m in models]
    return dict(
        zip(["error", "stated"], 100 * np.sqrt(np.mean(np.square(errors), axis=0)), strict=True)
    )


def trees(world: World, draws: int) -> dict[str, float]:
    """Correct boosted trees. What is left is the slope of the price's error on the proxy effect."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    book, found = world.book, []
    fair, unawareness = world.prices()
    effect, weights = np.log(unawareness / fair), unawareness * book.exposure
    for seed in range(draws):
        _, claims, reported = world.draw(seed)
        boosted = HistGradientBoostingRegressor(
            loss="poisson", max_depth=3, max_iter=250, early_stopping=False
        )
        boosted.fit(book.matrix, claims / book.exposure, sample_weight=book.exposure)
        table = book.features.assign(base=boosted.predict(book.matrix))
        labels = sf.NoisyLabels(reported, keep_probability=world.keep_probability)
        model = sf.FairGLM(family="poisson", base_price="base", intervals=False)
        price = model.fit(table, claims, labels=labels, exposure=book.exposure).predict(table)
        moved = np.log(price / table.base)
        spreads = np.cov(moved, effect, aweights=weights)
        left = 1 + spreads[0, 1] / spreads[1, 1] if spreads[1, 1] > 1e-12 else np.nan
        found.append([left, model.correction_["size"], model.correction_["error"]])
    return dict(
        zip(
            ["left", "moved", "stated"],
            100 * np.sqrt(np.mean(np.square(found), axis=0)),
            strict=True,
        )
    )


def attributes(world: World, draws: int, epsilon: float = 1.4) -> dict[str, float]:
    """Add an attribute that goes with age and with the first one, and claims 25% more."""
    age = world.book.features[world.book.age].rank(pct=True).to_numpy()
    odds = (3 * age - 2)[:, None, None] * [0, 1] + np.outer([0, 1.2], [0, 1])
    chances = (world.chances[:, :, None] * softmax(odds, axis=2)).reshape(-1, 4)
    both = replace(
        world, chances=chances, rates=(world.rates[:, :, None] * [1, 1.25]).reshape(-1, 4)
    )
    judge, book, found = Judge(both), world.book, []
    proxies = [chances[judge.rows][:, members].sum(axis=1) for members in ([2, 3], [1, 3])]
    design, roots = np.column_stack([np.ones(len(judge.rows)), *proxies]), np.sqrt(judge.weights)
    effect = np.log(judge.unawareness / judge.fair)
    for seed in range(draws):
        groups, claims, _ = both.draw(seed)
        apart = [
            sf.randomize(each, epsilon=epsilon, seed=2 * seed + at)
            for at, each in enumerate(divmod(groups, 2))
        ]
        separate, crossed = (
            sf.FairGLM(family="poisson", intervals=False)
            .fit(book.features, claims, labels=labels, exposure=book.exposure)
            .prices(judge.features)
            for labels in (apart, sf.randomize(groups, epsilon=2 * epsilon, seed=seed))
        )
        left = effect + np.log(separate.price / separate.unawareness)
        slopes = np.linalg.lstsq(
            design * roots[:, None], np.column_stack([left, effect]) * roots[:, None]
        )[0]
        found.append(
            [judge.error(separate), judge.error(crossed), *(slopes[1:, 0] / slopes[1:, 1])]
        )
    names = ["error", "error of the crossing", "first left", "second left"]
    return dict(zip(names, 100 * np.sqrt(np.mean(np.square(found), axis=0)), strict=True))


def show(title: str, cases: dict[str, Callable[[], dict[str, float]]]) -> None:
    """Print a Markdown table, a row as soon as it is measured."""
    print(f"\n{title}\n")
    for at, (name, measure) in enumerate(cases.items()):
        found = measure()
        if not at:
            print(f"| | {' | '.join(found)} |\n| --- |{' --: |' * len(found)}")
        print(f"| {name} | {' | '.join(f'{value:.2f}' for value in found.values())} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("studies", nargs="*", default=STUDIES)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--seed", type=int, default=100, help="of the twists")
    parser.add_argument("--only", default="", help="a pattern for the names of the rows")
    parser.add_argument("--quick", action="store_true", help="leave out shrinkage by leverage")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"there is no study called {unknown.pop()}")
    warnings.simplefilter("ignore", sf.SecureFairWarning)
    made, draws, book = worlds(arguments.data), arguments.draws, read_book(arguments.data, "pg15")
    twisted = {"twisted": {"twist": 1.5}, "twisted and dense": {"twist": 1.5, "dense": 0.12}}
    tables: dict[str, dict[str, Callable[[], dict[str, float]]]] = {
        "worlds": {
            name: lambda make=make: study(make(), draws, leverage=not arguments.quick)
            for name, make in made.items()
        },
        "private": {name: lambda name=name: study(made[name](), draws, 1.0) for name in PRIVATE},
        "twisted": {
            f"{name}, {answers}": lambda make=make, e=epsilon: study(make(), draws, e)
            for name, make in twisted_worlds(arguments.data, arguments.seed).items()
            for answers, epsilon in ANSWERS.items()
        },
        "hard": {
            "fivefold gap, ε = 0.65": lambda: study(benefit_world(book), draws, 0.65),
            "700 claims": lambda: study(thin_world(book), draws),
        },
        "real": {
            f"{name}, {answers}": lambda name=name, e=epsilon: real(
                read_book(arguments.data, name), draws, e
            )
            for name in ("adult", "car")
            for answers, epsilon in ANSWERS.items()
        },
        "growth": {
            f"{name}, {rows:,} rows": lambda shape=shape, rows=rows: growth(
                region_world(book, **shape), rows, max(2, min(draws, 2_000_000 // rows))
            )
            for name, shape in twisted.items()
            for rows in (100_000, 500_000, 2_000_000)
        },
        "trees": {
            name: lambda name=name: trees(
                replace(made[name](), keep_probability=0.9), max(1, draws // 4)
            )
            for name in ("region", "region, no gap")
        },
        "attributes": {"ε = 1.4 each": lambda: attributes(made["region"](), max(1, draws // 2))},
    }
    for name in arguments.studies:
        show(
            name,
            {case: run for case, run in tables[name].items() if re.search(arguments.only, case)},
        )


if __name__ == "__main__":
    main()
