"""Anonymisation: what it does to prices, what it discloses, and its speed beside KMeans.

    python benchmarks/anonymity.py accuracy --data pg15training.csv.gz
    python benchmarks/anonymity.py risk --data pg17policies.csv.gz --claims pg17claims.csv.gz
    python benchmarks/anonymity.py cities --data pg15training.csv.gz

The data sets are the pricing games of 2015 and 2017, from the R package CASdatasets. Without
--data, a simulated portfolio stands in. Every figure but the speed is taken from the released
tables alone, with scikit-learn. Times are CPU seconds.
"""

import argparse
import itertools
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.linear_model import GammaRegressor, PoissonRegressor, Ridge
from sklearn.metrics import pairwise_distances_argmin_min, roc_auc_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import SplineTransformer
from threadpoolctl import threadpool_limits

import securefair as sf

Tables = tuple[pd.DataFrame, pd.DataFrame]  # frequency and severity
Terms = Callable[[pd.DataFrame], np.ndarray]

PARTS = ("speed", "accuracy", "risk", "erasure", "cities", "search", "verdicts")
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "exact totals": {"totals": "exact"},
    "minimum size 2": {"min_size": 2},
    "minimum size 50": {"min_size": 50},
    "plain means": {"rows_per_cluster": 1},
    "modes": {"levels": "modes"},
    "hierarchical": {"method": "hierarchical"},
    "optics": {"method": "optics"},
    "affinity propagation": {"method": "affinity-propagation"},
    "no map": {"coordinates": ()},
    "epsilon 1": {"claims_epsilon": 1, "cap": 5000},
    "epsilon 4": {"claims_epsilon": 4, "cap": 5000},
}


@dataclass
class Book:
    """Policies with `exposure`, `claims` and `amount`. The first number is the driver's age."""

    policies: pd.DataFrame
    factors: list[str]
    numbers: list[str]
    coordinates: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        levels = pd.get_dummies(self.policies[self.factors], prefix_sep="[", dtype=float)
        self.policies = self.policies.join(levels.add_suffix("]"))
        self.columns = {name: [name] for name in self.numbers}
        for name in self.factors:  # the commonest level is the base
            counts = self.policies[name].value_counts()
            self.columns[name] = [f"{name}[{level}]" for level in counts.index[1:]]
        self.names = [column for columns in self.columns.values() for column in columns]
        self.centre, self.scale = self.policies[self.names].mean(), self.policies[self.names].std()

    def scaled(self, table: pd.DataFrame) -> pd.DataFrame:
        return (table[self.names] - self.centre) / self.scale

    def folds(self, count: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Yield the members, three policies in five, and the people held out."""
        for fold in range(count):
            members = (self.policies.index + fold) % 5 < 3
            yield self.policies[members], self.policies[~members]

    def aggregator(self, variant: str = "default") -> sf.Microaggregator:
        totals = {name: name for name in ("exposure", "claims", "amount")}
        features = self.factors + self.numbers
        settings = {"coordinates": self.coordinates, **totals, **VARIANTS[variant]}
        return sf.Microaggregator(features=features, **settings)

    def release(self, policies: pd.DataFrame, variant: str) -> Tables:
        return tuple(self.aggregator(variant).fit(policies).tables_.values())


def pg15(path: str) -> Book:
    policies = pd.read_csv(path).iloc[21:].reset_index(drop=True)  # 21 faulty copies come first
    names = {"Exppdays": "exposure", "Numtppd": "claims", "Indtppd": "amount"}
    factors = ["Gender", "Occupation", "Type", "Category", "Group2"]
    numbers = ["Age", "Bonus", "Density", "Group1", "Poldur", "Value", "Adind"]
    return Book(policies.rename(columns=names), factors, numbers)


def pg17(path: str, claims_path: str) -> Book:
    claims = pd.read_csv(claims_path).query("claim_amount > 0").groupby(["id_client", "id_vehicle"])
    totals = claims["claim_amount"].agg(claims="size", amount="sum").reset_index()
    policies = pd.read_csv(path).merge(totals, how="left").fillna({"claims": 0, "amount": 0})
    policies = policies.dropna(subset="vh_age").reset_index(drop=True).assign(exposure=1.0)
    factors = ["drv_sex1", "pol_coverage", "vh_fuel", "pol_usage", "pol_pay_freq", "vh_type"]
    numbers = ["drv_age1", "vh_age", "vh_value", "pol_bonus", "pol_duration", "vh_din"]
    return Book(policies, factors, numbers)


def simulated(rows: int) -> Book:
    rng = np.random.default_rng(0)
    numbers, levels = [f"x{at}" for at in range(7)], {"a": 2, "b": 5, "c": 6, "d": 3, "e": 10}
    table = pd.DataFrame(rng.normal(size=(rows, len(numbers))), columns=numbers)
    risk = table.to_numpy() @ np.linspace(-0.3, 0.3, len(numbers)) + 0.2 * table["x0"].abs()
    for name, count in levels.items():
        codes = rng.integers(count, size=rows)
        table[name] = np.array(list("ABCDEFGHIJ"))[codes]
        risk += 0.3 * codes / count
    table["exposure"] = rng.integers(91, 366, rows)
    table["claims"] = rng.poisson(table["exposure"] / 365 * np.exp(risk - 2.3))
    table["amount"] = rng.gamma(table["claims"], 800 * np.exp(0.3 * risk))
    return Book(table, list(levels), numbers)


def models(book: Book) -> dict[str, Terms]:
    """Return the terms of the GLMs that are compared. The release is told of none."""

    def banded(names: list[str], count: int) -> Terms:
        steps = np.arange(1, count) / count
        edges = {name: np.unique(book.policies[name].quantile(steps)) for name in names}
        return lambda table: np.column_stack(
            [book.scaled(table).drop(columns=names), *(table[[n]].values > edges[n] for n in names)]
        )

    def crossed(one: str, other: str) -> Terms:
        def terms(table: pd.DataFrame) -> np.ndarray:
            x = book.scaled(table)
            products = [x[a] * x[b] for a in book.columns[one] for b in book.columns[other]]
            return np.column_stack([x, *products])

        return terms

    (age, second, third), factors = book.numbers[:3], book.factors
    pairs = [(age, factors[0]), (age, second), (second, factors[1]), (third, factors[2])]
    return {
        "main effects": lambda table: book.scaled(table).to_numpy(),
        "age in 5 bands": banded([age], 5),
        "age in 10 bands": banded([age], 10),
        "three numbers in 6 bands": banded([age, second, third], 6),
        **{f"{a} × {b}": crossed(a, b) for a, b in [*pairs, (factors[0], factors[1])]},
    }


def prices(terms: Terms, tables: Tables, policies: pd.DataFrame) -> np.ndarray:
    fits = (PoissonRegressor, "claims", "exposure"), (GammaRegressor, "amount", "claims")
    result = np.ones(len(policies))
    for table, (kind, total, weight) in zip(tables, fits, strict=True):
        rates, weights = table[total] / table[weight], table[weight]
        mean = np.average(rates, weights=weights)
        model = kind(alpha=1e-9, solver="newton-cholesky", tol=1e-6)
        result *= mean * model.fit(terms(table), rates / mean, weights).predict(terms(policies))
    return result


def line_by_line(policies: pd.DataFrame, cap: float = np.inf) -> Tables:
    paid = policies[policies["amount"] > 0]
    return policies, paid.assign(amount=np.minimum(paid["amount"], cap * paid["claims"]))


def accuracy(book: Book, members: pd.DataFrame, others: pd.DataFrame, releases: dict) -> dict:
    """Return the mean deviation from line-by-line prices, by variant and model."""
    found: dict[str, dict[str, float]] = {variant: {} for variant in releases}
    for name, terms in models(book).items():
        references = {}
        for variant, tables in releases.items():
            cap = VARIANTS[variant].get("cap", np.inf)
            if cap not in references:
                references[cap] = prices(terms, line_by_line(members, cap), others[::4])
            ratios = prices(terms, tables, others[::4]) / references[cap]
            found[variant][name] = np.abs(ratios - 1).mean()
    return found


def nearest_cluster(book: Book, table: pd.DataFrame, people: pd.DataFrame) -> tuple:
    """Return the rate of each person's nearest cluster, and the squared distance to it."""
    rows, (weight, total) = book.scaled(table), table.columns[-2:]
    basis = np.linalg.inv(np.linalg.cholesky(rows.cov() + 1e-9 * np.eye(rows.shape[1]))).T
    centres, sums = rows.groupby(table["cluster"]).mean(), table.groupby("cluster").sum()
    points = (each.to_numpy() @ basis for each in (book.scaled(people), centres))
    found, distances = pairwise_distances_argmin_min(*points)
    return (sums[total] / sums[weight]).to_numpy()[found], distances**2


def recovered_pilot(book: Book, table: pd.DataFrame, people: pd.DataFrame) -> np.ndarray:
    """Regress the rows' log rates on splines and on every product of two columns."""
    weight, total = table.columns[-2:]
    splines = SplineTransformer(n_knots=16, degree=1, knots="quantile")
    graded = [name for name in book.numbers if table[name].nunique() > 16]
    splines.fit(table[graded])
    one, other = np.triu_indices(len(book.names), 1)

    def terms(rows: pd.DataFrame) -> np.ndarray:
        x = book.scaled(rows).clip(-5, 5).to_numpy(np.float32)
        curves = splines.transform(rows[graded])
        return np.hstack([x, x[:, one] * x[:, other] / 4, curves], dtype=np.float32)

    rates = table[total] / table[weight]
    logs = np.log(rates / rates.mean() + 0.02).to_numpy(np.float32)
    model = Ridge(1.0).fit(terms(table), logs)
    found, places = model.predict(terms(people)), list(book.coordinates)
    if places:  # what the regression leaves of the rows nearby
        rest = KNeighborsRegressor(15).fit(table[places], logs - model.predict(terms(table)))
        found += rest.predict(people[places])
    return found


def risk(book: Book, members: pd.DataFrame, others: pd.DataFrame, releases: dict) -> dict:
    """Return the members' AUC less that of the people held out, by variant and reading."""
    people = pd.concat([members.assign(member=True), others.assign(member=False)])
    people = people[(people["claims"] > 0) | (people.index % 7 == 0)]
    claimed, member = (people["claims"] > 0).to_numpy(), people["member"].to_numpy()
    dearest = (people["amount"] > people["amount"][claimed].quantile(0.95)).to_numpy()

    def gap(scores: np.ndarray, cases: np.ndarray, among: Any = True) -> float:
        aucs = [roc_auc_score(cases[g & among], scores[g & among]) for g in (member, ~member)]
        return aucs[0] - aucs[1]

    found = {}
    for variant, tables in releases.items():
        (rates, near), (costs, nearer) = (nearest_cluster(book, each, people) for each in tables)
        frequency, severity = (recovered_pilot(book, each, people) for each in tables)
        found[variant] = {
            "claimed: nearest cluster": gap(rates, claimed),
            "claimed: model of the rows": gap(frequency, claimed),
            "claimed: distance to severity": gap(near - nearer, claimed),
            "dearest: nearest cluster": gap(costs, dearest, claimed),
            "dearest: model of the rows": gap(severity, dearest, claimed),
        }
    return found


def study(book: Book, measures: list[Callable[..., dict]], variants: list[str], folds: int) -> None:
    results: dict[str, list[pd.DataFrame]] = {measure.__name__: [] for measure in measures}
    for members, others in book.folds(folds):
        releases = {variant: book.release(members, variant) for variant in variants}
        for measure in measures:
            results[measure.__name__].append(pd.DataFrame(measure(book, members, others, releases)))
    for name, frames in results.items():
        table = 100 * pd.concat(frames).groupby(level=0, sort=False).agg(["mean", "max"])
        print(f"\n{name}: percent, over {folds} folds\n{table.round(1).to_string()}")


def with_cities(book: Book, seed: int, postcodes: bool) -> tuple[Book, np.ndarray]:
    """Give the policies places, with three to five dense cities. Return those too.

    The claims stay as they are: a policy with more of them is likelier to be put in a city. Each
    city holds 3% to 8% of the policies, at 1.4 to 1.9 times the frequency. A city is a row of
    longitude, latitude and radius. With `postcodes`, policies move to the nearest of 580 centres.
    """
    rng, count = np.random.default_rng(seed), len(book.policies)
    corners = rng.permutation([(x, y) for x in (3.2, 4.3, 5.4) for y in (50.0, 50.9)])
    centres = corners[: rng.integers(3, 6)] + rng.uniform(-0.2, 0.2, 2)
    centres += rng.uniform(-0.2, 0.2, centres.shape)
    spreads, shares, costs = rng.uniform([0.02, 0.03, 1.4], [0.06, 0.08, 1.9], (len(centres), 3)).T
    claims = book.policies["claims"].to_numpy()[:, None]
    odds = shares * costs ** claims.clip(max=3) * np.exp((1 - costs) * claims.mean())
    odds = np.column_stack([odds, np.full(count, 1 - shares.sum())])
    city = (rng.random((count, 1)) * odds.sum(axis=1, keepdims=True) > odds.cumsum(axis=1)).sum(1)
    places, urban = rng.uniform([2.6, 49.5], [6.2, 51.5], (count, 2)), city < len(centres)
    places[urban] = rng.normal(centres[city[urban]], spreads[city[urban], None])
    if postcodes:
        codes = places[rng.choice(count, 580, replace=False)]
        places = codes[pairwise_distances_argmin_min(places, codes)[0]]
    columns = [*book.factors, *book.numbers, "exposure", "claims", "amount"]
    policies = book.policies[columns].assign(long=places[:, 0], lat=places[:, 1])
    placed = Book(policies, book.factors, [*book.numbers, "long", "lat"], ("long", "lat"))
    return placed, np.column_stack([centres, 2 * spreads])


def city_figures(table: pd.DataFrame, cities: np.ndarray) -> np.ndarray:
    """Return [2, city]: the log of its frequency over that outside all cities, and its exposure."""
    inside = np.hypot(*(table[["long", "lat"]].to_numpy() - cities[:, None, :2]).T) < cities[:, 2]
    inside = np.column_stack([inside, ~inside.any(axis=1)])
    claims, exposure = table[["claims", "exposure"]].to_numpy().T @ inside
    return np.array([np.log(claims / exposure)[:-1] - np.log(claims / exposure)[-1], exposure[:-1]])


def cities(book: Book, variants: list[str], seeds: range, folds: int) -> None:
    """Release each fold under each layout, and measure what is left of its cities.

    Over five folds everybody is a member and held out, so their own luck cancels in the mean gap.
    """
    for seed, variant in itertools.product(seeds, variants):
        (placed, layout), gaps = with_cities(book, seed, postcodes=seed % 2 == 1), []
        for members, others in placed.folds(folds):
            fitted = placed.aggregator(variant).fit(members)
            tables, report = tuple(fitted.tables_.values()), fitted.disclosure_
            kept, exposure = city_figures(tables[0], layout) / city_figures(members, layout)
            gaps.append(risk(placed, members, others, {variant: tables})[variant])
            print(
                f"layout {seed}, {variant}: log relativity kept {kept.round(2)}, exposure "
                f"{exposure.round(2)}; {report['verdict']}, {report['pilot_terms']}"
            )
        print(f"AUC gaps\n{pd.DataFrame(gaps).agg(['mean', 'max']).T.round(3)}")


def search(book: Book, variants: list[str], seeds: range) -> None:
    """Write a release of each layout, and see which cities `compare` names from its files."""
    for seed, variant in itertools.product(seeds, variants):
        placed, layout = with_cities(book, seed, postcodes=seed % 2 == 1)
        policies, fitted = placed.policies, placed.aggregator(variant).fit(placed.policies)
        with tempfile.TemporaryDirectory() as folder:
            fitted.save(folder)
            segments = sf.compare_prices(policies, fitted, release=folder, bootstrap=0).segments
        kept = city_figures(fitted.tables_["frequency"], layout) / city_figures(policies, layout)
        print(f"layout {seed}, {variant}: log relativity kept {kept[0].round(2)}")
        for found in segments.itertuples():
            ranges = [found.bounds.get(name, [np.nan] * 2) for name in placed.coordinates]
            low, high = np.transpose(ranges)
            held = np.flatnonzero(((low < layout[:, :2]) & (layout[:, :2] <= high)).all(axis=1))
            print(f"  {found.table} {found.deviation:+.0%} where {found.segment}: cities {held}")


def verdicts(book: Book, count: int) -> None:
    """Release the same policies under each seed."""
    members, _ = next(book.folds(1))
    for seed in range(count):
        report = book.aggregator().set_params(seed=seed).fit(members).disclosure_
        gaps = [
            each["member_auc"] - each["control_auc"] for each in report["inference"]["readings"]
        ]
        print(
            f"seed {seed}: {report['verdict']}, {report['pilot_terms']}, gaps {np.round(gaps, 3)}"
        )


def erasure(book: Book, variants: list[str], count: int) -> None:
    """Release again without one claimant, and subtract the two releases' column totals."""
    members, _ = next(book.folds(1))
    erased = members[members["amount"] > 0].sample(count, random_state=0)
    for variant in variants:

        def sums(policies: pd.DataFrame, variant: str = variant) -> tuple[float, pd.Series]:
            frequency, severity = book.release(policies, variant)
            columns = frequency.iloc[:, 2:-2].assign(claims=1.0)
            return severity["amount"].sum(), frequency["claims"] @ columns

        (amount, before), errors, levels, ages = sums(members), [], [], []
        for label, person in erased.iterrows():
            left, after = sums(members.drop(label))
            errors.append(abs((amount - left) / person["amount"] - 1))
            guess = (before - after) / (before - after)["claims"]
            ages.append(abs(guess[book.numbers[0]] - person[book.numbers[0]]))
            for name in book.factors:
                shares = guess[[column for column in guess.index if column.startswith(f"{name}[")]]
                levels.append(shares.idxmax() == f"{name}[{person[name]}]")
        print(
            f"{variant}, {count} erasures: median error of the amount {np.median(errors):.2%} and "
            f"of the age {np.median(ages):.1f}; {np.mean(levels):.0%} of the levels are right"
        )


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def tenfold(book: Book, policies: pd.DataFrame) -> pd.DataFrame:
    """Return ten copies, with the weaker features shuffled so that no policy repeats."""
    rng = np.random.default_rng(0)
    columns = [*book.factors, *book.numbers, "exposure", "claims", "amount"]
    copies = pd.concat([policies[columns]] * 10, ignore_index=True)
    for name in (*book.factors[2:4], *book.numbers[3:6]):
        copies[name] = copies[name].array[rng.permutation(len(copies))]
    return copies


def release_seconds(book: Book) -> float:
    (members, _), aggregator = next(book.folds(1)), book.aggregator()
    return float(np.median([cpu_seconds(lambda: aggregator.fit(members)) for _ in range(3)]))


def speed(book: Book, baseline: bool) -> None:
    """Time a whole release (checks, pilots, both tables, risk tests) against clustering alone."""
    (members, others), aggregator = next(book.folds(1)), book.aggregator()
    small, mapped = release_seconds(book), release_seconds(with_cities(book, 10, False)[0])
    print(f"{len(members):,} policies: {small:.2f} s; with coordinates: {mapped:.2f} s")
    if baseline:
        kmeans, points = KMeans(len(members) // 10, random_state=0), book.scaled(members).to_numpy()
        seconds = cpu_seconds(lambda: kmeans.fit(points))
        print(
            f"KMeans({kmeans.n_clusters}), without coordinates: {seconds:.2f} s, "
            f"{seconds / small:.1f} and {seconds / mapped:.1f} times as long"
        )
        means_and_modes(book, members, others, kmeans.labels_)
    larger = tenfold(book, members)
    large = cpu_seconds(lambda: aggregator.fit(larger))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gibibytes = peak / 2 ** (30 if sys.platform == "darwin" else 20)
    print(f"{len(larger):,} policies: {large:.2f} s, {large / small:.1f} times as long")
    print(f"peak memory of the process: {gibibytes:.2f} GiB")


def means_and_modes(
    book: Book, members: pd.DataFrame, others: pd.DataFrame, labels: np.ndarray
) -> None:
    """Price from the published recipe: one row of means and modes for each plain cluster."""
    groups = members.groupby(labels)
    table = groups[[*book.numbers, "exposure", "claims", "amount"]].mean()
    for name in book.factors:
        modes = pd.crosstab(labels, members[name]).idxmax(axis=1)
        for column in book.columns[name]:
            table[column] = (name + "[" + modes + "]" == column) * 1.0
    table[["exposure", "claims", "amount"]] = groups[["exposure", "claims", "amount"]].sum()
    terms = models(book)["main effects"]
    found, reference = (prices(terms, line_by_line(each), others) for each in (table, members))
    print(
        f"means and modes of those clusters: mean deviation "
        f"{np.abs(found / reference - 1).mean():.1%}, bias {found.sum() / reference.sum() - 1:+.1%}"
        f"; {(groups.size() == 1).sum()} clusters hold one policy"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"{', '.join(PARTS)}; by default all")
    parser.add_argument("--data", help="pg15training, or pg17's policies, as CSV")
    parser.add_argument("--claims", help="pg17's claims")
    parser.add_argument("--variant", action="append", choices=VARIANTS, help="may be repeated")
    parser.add_argument("--folds", type=int, choices=range(1, 6), help="5, or 1 without --data")
    parser.add_argument("--cities", action="store_true", help="add places, except for speed")
    parser.add_argument("--no-baseline", action="store_true", help="skip KMeans")
    parser.add_argument("--quick", action="store_true", help="a small simulated portfolio")
    flags = parser.parse_args()
    known = set(PARTS)
    parts, real = set(flags.parts) or known, flags.data and not flags.quick
    if parts - known:
        parser.error(f"choose from {', '.join(sorted(known))}")
    warnings.simplefilter("ignore", sf.SecureFairWarning)
    if real:
        book = pg17(flags.data, flags.claims) if flags.claims else pg15(flags.data)
    else:
        book = simulated(4000 if flags.quick else 100_000)
    variants = flags.variant or ["default", "exact totals"]
    folds = flags.folds or (5 if real else 1)
    plain, book = book, with_cities(book, 10, postcodes=False)[0] if flags.cities else book
    with threadpool_limits(1):
        if "speed" in parts:  # first, so that the peak memory is its own
            speed(plain, baseline=not flags.no_baseline)
        if measures := [measure for measure in (accuracy, risk) if measure.__name__ in parts]:
            study(book, measures, variants, folds)
        if "erasure" in parts:
            erasure(book, variants, 10 if real else 1)
        first = 41 if flags.claims else 45  # each portfolio has layouts of its own
        layouts = range(first, first + (4 if real else 1))
        if "cities" in parts:
            cities(plain, flags.variant or ["default"], layouts, folds)
        if "search" in parts:
            search(plain, flags.variant or ["no map"], layouts)
        if "verdicts" in parts:
            verdicts(book, 10 if real else 1)


if __name__ == "__main__":
    main()
