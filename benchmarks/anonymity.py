"""Anonymisation: what it does to prices, and its speed beside scikit-learn's KMeans.

    python benchmarks/anonymity.py accuracy --data pg15training.csv.gz
    python benchmarks/anonymity.py speed --data pg15training.csv.gz

The data is the 2015 pricing game's training set, from the R package CASdatasets. Without --data,
a simulated portfolio with the same columns stands in. Times are CPU seconds.
"""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

import securefair as sf

FACTORS = {"Gender": 2, "Type": 6, "Category": 3, "Occupation": 5, "Group2": 10}
NUMERIC = ["Age", "Group1", "Bonus", "Poldur", "Value", "Adind", "Density"]
COLUMNS = {
    "features": [*FACTORS, *NUMERIC],
    "exposure": "Exppdays",
    "claims": "Numtppd",
    "amount": "Indtppd",
}
REPEATED_ROWS = 21  # the file starts with faulty copies of later policies
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "minimum size 2": {"min_size": 2},
    "minimum size 5": {"min_size": 5},
    "minimum size 20": {"min_size": 20},
    "minimum size 50": {"min_size": 50},
    "one row per cluster": {"rows_per_cluster": 1},
    "age bands as a guide": {"guide": "bands(Age, 5)"},
    "no pilot": {"pilot": False},
    "modes": {"levels": "modes"},
    "hierarchical": {"method": "hierarchical"},
    "optics": {"method": "optics"},
    "affinity propagation": {"method": "affinity-propagation"},
}


def simulated(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, len(NUMERIC))), columns=NUMERIC)
    risk = table.to_numpy() @ np.linspace(-0.3, 0.3, len(NUMERIC))
    for name, count in FACTORS.items():
        codes = rng.integers(count, size=rows)
        table[name] = np.array(list("ABCDEFGHIJ"))[codes]
        risk += 0.3 * codes / count
    table["Exppdays"] = rng.integers(91, 366, rows)
    table["Numtppd"] = rng.poisson(table["Exppdays"] / 365 * np.exp(risk - 2))
    table["Indtppd"] = rng.gamma(table["Numtppd"], 800 * np.exp(0.3 * risk))
    return table


def accuracy(policies: pd.DataFrame, variants: list[str], rotations: int) -> None:
    """Print means over rotations of the split, which trains on three rows in five."""
    for name in variants:
        aggregator = sf.Microaggregator(**COLUMNS, **VARIANTS[name])
        results = []
        for rotation in range(rotations):
            train = (policies.index + rotation) % 5 < 3
            results.append(
                sf.compare_prices(
                    policies[train],
                    aggregator,
                    test=policies[~train],
                    bootstrap=5 if name == "default" else 0,
                )
            )
        print(f"\n{name}: percent, mean of {rotations}")
        models = pd.concat([result.models for result in results]).groupby("model", sort=False)
        print((100 * models.mean()).round(2).assign(rotations=models.size()).to_string())
        print("each:", *(f"{result.mean_absolute_deviation:.2%}" for result in results))
        if name == "default":
            floor = np.mean([result.noise_floor for result in results])
            ratio = np.mean([result.mean_absolute_deviation for result in results]) / floor
            print(f"noise floor {floor:.2%}; the deviation is {ratio:.2f} times that")
            single = pd.DataFrame([result.single_table for result in results]).mean()
            print("a single table of means and modes:", single.round(4).to_dict())


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def tenfold(policies: pd.DataFrame) -> pd.DataFrame:
    """Return ten copies, with the weaker features shuffled so that no policy repeats."""
    rng = np.random.default_rng(0)
    copies = pd.concat([policies[[*COLUMNS["features"], *list(COLUMNS.values())[1:]]]] * 10)
    for name in ("Type", "Category", "Group1", "Poldur", "Value"):
        copies[name] = copies[name].array[rng.permutation(len(copies))]
    return copies.reset_index(drop=True)


def speed(policies: pd.DataFrame, baseline: bool) -> None:
    """Time a whole release (checks, pilots, both tables, report) against clustering alone."""
    train = policies[policies.index % 5 < 3]
    aggregator = sf.Microaggregator(**COLUMNS)
    small = float(np.median([cpu_seconds(lambda: aggregator.fit(train)) for _ in range(3)]))
    print(f"{len(train):,} policies: {small:.2f} s")
    larger = tenfold(train)
    large = cpu_seconds(lambda: aggregator.fit(larger))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gibibytes = peak / 2 ** (30 if sys.platform == "darwin" else 20)
    print(f"{len(larger):,} policies: {large:.2f} s, {large / small:.1f} times as long")
    print(f"peak memory of the process: {gibibytes:.2f} GiB")
    if baseline:
        design = pd.get_dummies(train[COLUMNS["features"]], drop_first=True, dtype=float)
        points = ((design - design.mean()) / design.std()).to_numpy()
        kmeans = KMeans(len(train) // 10, random_state=0)
        seconds = cpu_seconds(lambda: kmeans.fit(points))
        print(f"KMeans({kmeans.n_clusters}): {seconds:.2f} s, {seconds / small:.1f} times as long")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=["accuracy", "speed"], help="default: both")
    parser.add_argument("--data", help="pg15training as CSV")
    parser.add_argument("--variant", action="append", choices=VARIANTS, help="may be repeated")
    parser.add_argument("--rotations", type=int, choices=range(1, 6), default=5)
    parser.add_argument("--no-baseline", action="store_true", help="skip KMeans")
    parser.add_argument("--quick", action="store_true", help="a small simulated portfolio")
    flags = parser.parse_args()
    warnings.simplefilter("ignore", sf.SecureFairWarning)
    if flags.data and not flags.quick:
        policies = pd.read_csv(flags.data).iloc[REPEATED_ROWS:].reset_index(drop=True)
    else:
        policies = simulated(3000 if flags.quick else 100_000)
    with threadpool_limits(1):
        if flags.part != "accuracy":  # first, so that the peak memory is its own
            speed(policies, baseline=not flags.no_baseline)
        if flags.part != "speed":
            variants = flags.variant or ["default", "minimum size 2"]
            accuracy(policies, variants, 1 if flags.quick else flags.rotations)


if __name__ == "__main__":
    main()
