"""Worlds with a known discrimination-free price: real features and exposures, drawn claims.

The truth is fitted by statsmodels, so it owes nothing to the estimator under study.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import softmax

PG15 = "Type Category Occupation Age Group1 Bonus Poldur Value Adind Group2 Density"
PG17 = (
    "pol_bonus pol_coverage pol_duration pol_pay_freq pol_usage drv_drv2 drv_age1 vh_age vh_din "
    "vh_fuel vh_speed vh_type vh_value vh_weight"
)


@dataclass(frozen=True)
class Book:
    """Real policies. `age` names the feature whose bands interact with sex."""

    features: pd.DataFrame
    exposure: np.ndarray
    claims: np.ndarray
    sex: np.ndarray
    age: str
    region: str

    @cached_property
    def matrix(self) -> np.ndarray:
        """The features' main effects, with numbers standardised."""
        table = pd.get_dummies(self.features, drop_first=True, dtype=float)
        numbers = self.features.select_dtypes("number").columns
        table[numbers] = (table[numbers] - table[numbers].mean()) / table[numbers].std()
        return sm.add_constant(table.to_numpy(float))

    def fitted(self, matrix: np.ndarray) -> np.ndarray:
        """Return the coefficients of a Poisson model of the real claims."""
        return (
            sm.GLM(self.claims, matrix, sm.families.Poisson(), exposure=self.exposure).fit().params
        )


@dataclass(frozen=True)
class World:
    """`chances` and `rates` are [row, group]: P(group | x), and the true claims per exposure."""

    book: Book
    chances: np.ndarray
    rates: np.ndarray
    keep_probability: float = 0.8
    surveyed: float = 1.0
    family: str = "poisson"
    exact: bool = True  # each group's rates have the model's form
    skewed: bool = False  # a Tweedie world's amounts are lognormal
    crossed: bool = False  # four groups are two attributes, each randomized on its own
    base_price: np.ndarray | None = None  # the model corrects it, and does not fit its own

    def prices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what the fits on true groups and without groups tend to, on endless claims."""
        shares = self.chances.mean(axis=0)
        unawareness = self._limit((self.chances * self.rates).sum(axis=1), 1.0)
        if self.exact:
            return self.rates @ shares, unawareness
        return shares @ list(map(self._limit, self.rates.T, self.chances.T)), unawareness

    def _limit(self, expected: np.ndarray, chances: np.ndarray | float) -> np.ndarray:
        family = {
            "poisson": sm.families.Poisson(),
            "gamma": sm.families.Gamma(sm.families.links.Log()),
            "gaussian": sm.families.Gaussian(),
            "binomial": sm.families.Binomial(),
            "tweedie": sm.families.Tweedie(var_power=1.5),
        }[self.family]
        weights = self.book.exposure * chances + 1e-9
        offset = None if self.base_price is None else family.link(self.base_price)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it takes a close fit for separation
            model = sm.GLM(expected, self.book.matrix, family, offset, var_weights=weights)
            return model.fit().mu

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return true groups, claims, and reports, which are −1 outside the survey."""
        random, (rows, count) = np.random.default_rng([seed, 13]), self.rates.shape
        groups = (
            (random.random((rows, 1)) > self.chances.cumsum(axis=1)).sum(axis=1).clip(0, count - 1)
        )
        means = self.rates[np.arange(rows), groups] * self.book.exposure
        if self.family == "gamma":  # lognormal, with a coefficient of variation near 2.6
            claims = means * random.lognormal(-(1.43**2) / 2, 1.43, rows)
        elif self.family == "gaussian":
            claims = means + random.normal(0, 0.5 * means.mean(), rows) * np.sqrt(
                means / means.mean()
            )
        elif self.family == "binomial":
            claims = random.random(rows) < means
        elif self.skewed:
            whose = np.repeat(np.arange(rows), random.poisson(means))
            claims = np.bincount(whose, random.lognormal(-(1.3**2) / 2, 1.3, len(whose)), rows)
        elif self.family == "tweedie":  # the gap is in the number of claims alone
            claims = random.gamma(0.8 * random.poisson(means) + 1e-300, 1.25)
        else:
            claims = random.poisson(means)
        flipped = random.random(rows) >= self.keep_probability
        reported = (groups + flipped * random.integers(1, count, rows)) % count
        if self.crossed:
            reported = groups ^ (flipped + 2 * (random.random(rows) >= self.keep_probability))
        return (
            groups,
            claims.astype(float),
            np.where(random.random(rows) < self.surveyed, reported, -1),
        )

    def resampled(self, rows: int) -> "World":
        """Return the same world with fewer policies."""
        return self.on(np.random.default_rng(rows).integers(len(self.rates), size=rows))

    def on(self, at: np.ndarray) -> "World":
        """Return the same world on these rows."""
        book = self.book
        features = book.features.iloc[at].reset_index(drop=True)
        book = Book(
            features, book.exposure[at], book.claims[at], book.sex[at], book.age, book.region
        )
        return replace(self, book=book, chances=self.chances[at], rates=self.rates[at])


@cache
def read_book(folder: Path, name: str) -> Book:
    """Read one of the public data sets that docs/benchmarks.md credits."""
    if name == "pg15":
        table = pd.read_csv(folder / "pg15training.csv.gz").iloc[21:]
        table["exposure"] = table["Exppdays"] / 365
        columns = PG15.split(), "Numtppd", "Gender", "Age", "Group2"
    elif name == "pg17":
        table, keys = (
            pd.read_csv(folder / "pg17policies.csv.gz").dropna(subset="vh_age"),
            ["id_client", "id_vehicle"],
        )
        counts = pd.read_csv(folder / "pg17claims.csv.gz").groupby(keys).size().rename("claims")
        table = table.join(counts, on=keys).fillna({"claims": 0})
        columns = PG17.split(), "claims", "drv_sex1", "drv_age1", "pol_coverage"
    elif name == "car":
        table = pd.read_csv(folder / "car_insurance.csv").dropna()
        features = (
            "AGE DRIVING_EXPERIENCE EDUCATION INCOME CREDIT_SCORE VEHICLE_YEAR MARRIED "
            "ANNUAL_MILEAGE SPEEDING_VIOLATIONS"
        )
        columns = features.split(), "OUTCOME", "GENDER", "ANNUAL_MILEAGE", "INCOME"
    elif name == "lapse":
        table = pd.read_csv(folder / "eudirectlapse.csv.gz")
        features = (
            "polholder_age polholder_BMCevol polholder_job policy_age vehicl_age "
            "vehicl_region prem_pure"
        )
        columns = features.split(), "lapse", "polholder_gender", "polholder_age", "vehicl_region"
    else:
        table = pd.read_csv(folder / "adult.csv.gz")
        table["rich"] = table["income"] == ">50K"
        columns = ["age", "education-num", "hours-per-week", "race"], "rich", "sex", "age", "race"
    features, claims, sex, age, region = columns
    table = table.reset_index(drop=True)
    exposure = table["exposure"].to_numpy() if "exposure" in table else np.ones(len(table))
    return Book(
        table[features],
        exposure,
        table[claims].to_numpy(float),
        pd.factorize(table[sex], sort=True)[0],
        age,
        region,
    )


def sex_world(book: Book, strength: float = 1.0, *, banded: bool = True) -> World:
    """The real sexes, with the book's own effects of sex and of sex by age band.

    Unless `banded`, the model takes age as a line, and so does not have the truth's form.
    """
    ages = pd.qcut(book.features[book.age], 6, duplicates="drop").astype(str)
    with_bands = replace(book, features=book.features.assign(**{book.age: ages}))
    matrix, bands = with_bands.matrix, pd.get_dummies(ages, dtype=float).to_numpy()
    effects = book.fitted(np.hstack([matrix, bands * book.sex[:, None]]))
    base, gap = matrix @ effects[: matrix.shape[1]], bands @ effects[matrix.shape[1] :]
    rates = np.exp(np.column_stack([base, base + strength * gap]))
    return World(with_bands if banded else book, np.eye(2)[book.sex], rates, exact=banded)


def region_world(
    book: Book,
    groups: int = 2,
    *,
    dense: float = 0.0,
    twist: float = 0.0,
    gap: float = 1.0,
    seed: int = 9,
) -> World:
    """Groups that live apart, and claim 1, 1.4, 0.8 and 1.2 times the book's fitted rate.

    With `dense`, every coefficient differs too. `twist` adds an interaction and a bend to the
    log-odds of the groups, which the model's features cannot follow.
    """
    random, matrix = np.random.default_rng(seed), book.matrix
    regions, names = pd.factorize(book.features[book.region], sort=True)
    by_region = random.normal(0, 1.2, (len(names), groups))
    logits = by_region[regions]
    logits[:, 0] += 1.8
    age = book.features[book.age].rank(pct=True).to_numpy() * 2 - 1
    lean = np.sign(by_region - by_region.mean(axis=1, keepdims=True))[regions]
    logits += twist * (lean * age[:, None] + np.eye(groups)[1] * np.cos(4 * age)[:, None])
    slopes = random.normal(0, 1, (matrix.shape[1], groups)) * dense * (np.arange(groups) > 0)
    levels = gap * np.log([1, 1.4, 0.8, 1.2])[:groups]
    rates = np.exp((matrix @ book.fitted(matrix))[:, None] + levels + matrix @ slopes)
    return World(book, softmax(logits, axis=1), rates)


def twisted_world(
    book: Book,
    seed: int,
    groups: int = 2,
    *,
    frequency: float | None = None,
    twist: float = 1.0,
    old: float = 1.0,
) -> World:
    """Groups whose mix depends on age and region together, and whose gap in claims on age.

    Each pair of age band and region has log-odds of its own, drawn with the deviation `twist`. The
    second group claims 2.5 times as much when young, and `old` times when old. The model has the
    bands and up to three other features, on 60,000 rows at π = 0.95.
    """
    ages = pd.qcut(book.features[book.age], 6, labels=False, duplicates="drop").to_numpy()
    regions = pd.factorize(book.features[book.region], sort=True)[0]
    factors = book.features.select_dtypes(exclude="number").columns.drop(book.region)[:2]
    features = book.features[[*factors, book.region]].assign(**{book.age: ages.astype(str)})
    book, random = replace(book, features=features), np.random.default_rng([seed, 21])
    by_region = random.normal(size=(regions.max() + 1, groups)) - 0.7
    by_both = random.normal(size=(6, regions.max() + 1, groups))
    logits = (by_region[regions] + twist * by_both[ages, regions]) * (np.arange(groups) > 0)
    base = np.exp(book.matrix @ book.fitted(book.matrix))
    base *= frequency / base.mean() if frequency else 1
    gaps = np.geomspace(2.5, old, 6)[ages, None] ** np.array([0, 1, -0.5, 0.5])[:groups]
    world = World(book, softmax(logits, axis=1), base[:, None] * gaps, keep_probability=0.95)
    return world.on(np.arange(min(len(base), 60_000)))


def with_base_price(world: World, *, twisted: bool = False) -> World:
    """Return the world with a rating factor that only the base price knows.

    The base price is the unawareness GLM times that factor. If `twisted`, it is E[claims | x]
    itself, as good trees would learn it: the twist is then in the price, beyond the model's terms.
    """
    factor = np.random.default_rng(3).lognormal(0, 0.3, len(world.rates))
    base = (world.chances * world.rates).sum(axis=1) if twisted else world.prices()[1]
    return replace(world, rates=world.rates * factor[:, None], base_price=base * factor)


def with_interaction(world: World) -> World:
    """Return the world with a model that has one level for each pair of age band and region."""
    book = world.book
    pairs = book.features[book.age] + " " + book.features[book.region].astype(str)
    features = book.features.drop(columns=[book.age, book.region]).assign(pair=pairs)
    return replace(world, book=replace(book, features=features))


def additive(world: World) -> World:
    """Return a linear world whose gap is as large a share of the price as in the others."""
    logs = np.log(world.rates)
    rates = 1 + 0.3 * (logs[:, :1] - logs[:, 0].mean()) + 1.3 * (logs - logs[:, :1])
    return replace(other_family(world, "gaussian"), rates=1000 * rates)


def other_family(world: World, family: str, rows: int | None = None) -> World:
    """Return the world with one unit of exposure a row, and a family's own link."""
    world = world if rows is None else world.resampled(rows)
    book, rates = replace(world.book, exposure=np.ones(len(world.rates))), world.rates
    if family == "binomial":
        rates = rates / (1 + rates)
    elif family == "gaussian":
        rates = 100 * (8 + np.log(rates))
    elif family == "gamma":  # severity varies less than frequency
        rates = 1000 * rates / rates[:, :1] ** 0.7
    return replace(world, book=book, rates=rates, family=family)


def worlds(folder: Path) -> dict[str, Callable[[], World]]:
    """Return the study's worlds by name."""

    def region(groups: int = 2, **shape: float) -> World:
        return region_world(read_book(folder, "pg15"), groups, **shape)

    def sexes(name: str, strength: float = 1.0) -> Callable[[], World]:
        return lambda: sex_world(read_book(folder, name), strength)

    return {
        **{f"{name}, sex": sexes(name) for name in ("pg15", "pg17", "car", "lapse", "adult")},
        "pg15, sex, wrong form": lambda: sex_world(read_book(folder, "pg15"), banded=False),
        "pg17, weak": sexes("pg17", 0.3),
        "pg17, no gap": sexes("pg17", 0.0),
        "region": region,
        "region, no gap": lambda: region(gap=0.0),
        "region, ε = 1": lambda: replace(region(), keep_probability=0.731),
        "region, π = 0.95": lambda: replace(region(), keep_probability=0.95),
        "region, a fifth surveyed": lambda: replace(region(), surveyed=0.2),
        "region, four groups": lambda: region(4),
        "region, twisted": lambda: region(twist=1.5),
        "dense": lambda: region(dense=0.12),
        "gamma": lambda: other_family(region(), "gamma", 13_000),
        "tweedie": lambda: other_family(region(), "tweedie", 50_000),
        "binomial": lambda: other_family(region(), "binomial", 50_000),
        "linear": lambda: other_family(region(), "gaussian", 5_000),
    }


def twisted_worlds(folder: Path, seed: int) -> dict[str, Callable[[], World]]:
    """Return worlds whose P(group | x) the model cannot follow, each with a twist of its own."""

    def mild(name: str, at: int) -> World:
        return twisted_world(read_book(folder, name), seed + at)

    def strong(name: str, at: int, groups: int = 2) -> World:
        book = read_book(folder, name)
        return twisted_world(book, seed + at, groups, frequency=3, twist=1.5, old=0.7)

    return {
        "pg15": lambda: mild("pg15", 0),
        "pg15, strong": lambda: strong("pg15", 1),
        "pg17": lambda: mild("pg17", 2),
        "pg17, strong": lambda: strong("pg17", 3),
        "adult": lambda: mild("adult", 677),
        "adult, strong": lambda: strong("adult", 677),
        "lapse": lambda: mild("lapse", 677),
        "lapse, strong": lambda: strong("lapse", 677),
        "tweedie": lambda: other_family(strong("pg15", 4), "tweedie"),
        "linear": lambda: additive(strong("pg15", 5)),
        "linear, small": lambda: other_family(strong("pg15", 5), "gaussian"),
        "linear, small, π = 1": lambda: replace(
            other_family(strong("pg15", 5), "gaussian"), keep_probability=1.0
        ),
        "three groups": lambda: strong("pg17", 6, 3),
        "a third surveyed": lambda: replace(strong("pg15", 7), surveyed=1 / 3),
        "two attributes": lambda: replace(strong("pg17", 8, 4), crossed=True),
        "base price": lambda: with_base_price(strong("pg15", 9)),
        "twisted base price": lambda: with_base_price(strong("pg15", 9), twisted=True),
        "twisted base price, with the interaction": lambda: with_interaction(
            with_base_price(strong("pg15", 9), twisted=True)
        ),
    }


def benefit_world(book: Book) -> World:
    """Skewed costs on 50,000 rows, where one group claims five times as often."""
    world = other_family(region_world(book, gap=np.log(5) / np.log(1.4)), "tweedie", 50_000)
    return replace(world, keep_probability=0.9, skewed=True)


def thin_world(book: Book) -> World:
    """About 700 claims, a group of 15% that leans to the young, and a gap that varies by age."""
    world = twisted_world(book, 0, twist=0.0, old=0.7).resampled(5000)
    age = world.book.features[book.age].astype(int).to_numpy()
    chances = softmax(np.outer(-1.2 - 0.25 * age, [0, 1]), axis=1)
    return replace(world, chances=chances, keep_probability=0.8)
