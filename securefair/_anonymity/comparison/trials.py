"""The pricing models that a release is judged on, and how far their two fits agree."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from securefair._anonymity.clustering.encoding import Encoding, plain_encoding
from securefair._anonymity.clustering.methods import cluster_totals
from securefair._anonymity.clustering.space import RateSample, fit_glm
from securefair._anonymity.inputs import Experience, Policies, ReleaseSettings
from securefair._anonymity.release.exact import Source
from securefair._anonymity.release.tables import ReleasedTable, trial_tables
from securefair._base.arrays import Floats, Mask
from securefair._base.errors import FitError, InputError, collect_warnings, warn
from securefair._base.progress import task
from securefair._base.text import number, percent
from securefair._models.design.matrix import learn_design
from securefair._models.design.variables import Bands, observed_levels
from securefair._models.families import Family
from securefair._tables.cells import describe_rows

_POISSON_GAMMA = {"frequency": Family("poisson", "log"), "severity": Family("gamma", "log")}
_BANDS = 5
_TREE_LEAVES = 12
_SMALLEST_LEAF = 0.03  # of the weight, which means the same on policies and on their clusters

# What a model is fitted to: for "frequency" and perhaps "severity", rows and their encoding.
Training = Mapping[str, tuple[RateSample, Encoding]]


@dataclass(frozen=True)
class ComparedModel:
    """A kind of model, and how its terms differ from one for each feature."""

    name: str
    families: Mapping[str, Family] | None  # by table; None for a tree
    fallback: "ComparedModel | None" = None  # to use if this one has no fit
    without: tuple[str, ...] = ()
    bands: tuple[str, Bands] | None = None  # a number, and the bands that replace it
    curved: str | None = None  # gets its square
    centre: float = 0.0  # of `curved`, so that the square of a year keeps its digits
    crossed: tuple[str, str] | None = None  # two features whose columns are multiplied
    calibrated: bool = True  # whether the release was made to agree with it

    def prices(self, training: Training, policies: Policies) -> Floats:
        """Fit each table, and return frequency × severity for these policies."""
        prices = np.ones(len(policies))
        for table, (sample, encoding) in training.items():
            values = self._terms(sample.values, encoding)
            added = ["an added term"] * values.shape[1]
            sample = replace(sample, values=values, names=[*sample.names, *added])
            family = None if self.families is None else self.families[table]
            predict = _fit_tree(sample) if family is None else fit_glm(sample, family).predict
            prices *= predict(self._terms(encoding.encode(policies), encoding))
        return prices

    def _terms(self, values: Floats, encoding: Encoding) -> Floats:
        """Append the added terms. A feature that is left out becomes 0, which no fit uses."""
        kept = np.ones(values.shape[1])
        for name in filter(None, (*self.without, self.bands and self.bands[0])):
            kept[encoding.columns[name]] = 0
        terms = [values * kept]
        if self.bands is not None:
            name, bands = self.bands
            codes = bands.codes(pd.DataFrame({"x": values[:, encoding.columns[name][0]]}))
            terms.append(codes[:, None] == np.delete(np.arange(len(bands.labels)), bands.base))
        if self.curved is not None:
            terms.append((values[:, encoding.columns[self.curved]] - self.centre) ** 2)
        if self.crossed is not None:
            one, other = (values[:, encoding.columns[name]] for name in self.crossed)
            one = one - self.centre if self.crossed[0] == self.curved else one
            terms.append((one[:, :, None] * other[:, None, :]).reshape(len(values), -1))
        return np.hstack(terms)


def _fit_tree(sample: RateSample) -> Callable[[Floats], Floats]:
    """Fit a CART regression tree. The Poisson criterion keeps every leaf's rate above 0."""
    from sklearn.tree import DecisionTreeRegressor

    rates = sample.rates()
    tree = DecisionTreeRegressor(
        criterion="poisson",
        max_leaf_nodes=_TREE_LEAVES,
        min_weight_fraction_leaf=_SMALLEST_LEAF,
        random_state=0,
    )
    # The tree works in single precision, which a year or a tiny unit would exhaust.
    low, span = sample.values.min(axis=0), np.ptp(sample.values, axis=0)
    span[span == 0] = 1
    tree.fit((sample.values - low) / span, rates, sample.weights)
    return lambda values: tree.predict((values - low) / span)


def _overdispersed(link: str, fallback: ComparedModel | None = None) -> ComparedModel:
    families = {
        "frequency": Family("negative-binomial", "log"),
        "severity": Family("inverse-gaussian", link),
    }
    return ComparedModel(f"negative binomial × inverse Gaussian ({link} link)", families, fallback)


STANDARD_MODELS = {
    "poisson-gamma": ComparedModel("Poisson × Gamma", _POISSON_GAMMA),
    # The inverse link is the traditional one, but it often prices some policy below 0.
    "negative-binomial-inverse-gaussian": _overdispersed("inverse", _overdispersed("log")),
    "cart": ComparedModel("CART", None, calibrated=False),
}


def line_by_line(portfolio: Experience, features: list[str]) -> Training:
    """Return the policies themselves, with no level hidden."""
    encoding = plain_encoding(portfolio.policies, features)
    sources = [Source("frequency", portfolio, encoding)]
    if portfolio.amount is not None:
        sources.append(Source("severity", portfolio.claimants(), encoding))
    return {source.name: (source.sample(), encoding) for source in sources}


def strongest_features(training: Training) -> list[str]:
    """Order the features by how much each alone moves the log price."""
    policies, encoding = training["frequency"]
    effects = [
        fit_glm(sample, _POISSON_GAMMA[table]).effects(policies.values, encoding.columns.values())
        for table, (sample, _) in training.items()
    ]
    names = list(encoding.columns)
    return [names[at] for at in np.argsort(-np.sum(effects, axis=0).std(axis=0), kind="stable")]


def altered_models(
    policies: Policies, strongest: list[str], guided: list[str]
) -> list[ComparedModel]:
    """Return GLMs that analysts might try next. They alter the features that matter most."""
    bands = {name: quintile_bands(values) for name, values in policies.numeric.items()}
    banded = next(((name, found) for name in strongest if (found := bands.get(name))), None)
    base, models = ComparedModel("", _POISSON_GAMMA), []
    if banded is not None:
        name = banded[0]
        altered = replace(base, calibrated=name in guided)
        models.append(replace(altered, name=f"with {name} in bands", bands=banded))
        centre = float(policies.numeric[name].mean())
        curved = replace(altered, name=f"with {name}²", curved=name, centre=centre)
        if factor := next((each for each in strongest if each in policies.levels), None):
            crossed = f"{curved.name} and {name} × {factor}"
            curved = replace(curved, name=crossed, crossed=(name, factor))
        models.append(curved)
    elif len(strongest) > 1:
        one, other = strongest[:2]
        altered = replace(base, calibrated=one in guided and other in guided)
        models.append(replace(altered, name=f"with {one} × {other}", crossed=(one, other)))
    if len(strongest) > 1:
        without = tuple(sorted(strongest[: min(2, len(strongest) - 1)]))
        models.append(replace(base, name=f"without {' and '.join(without)}", without=without))
    return models


def quintile_bands(values: Floats) -> Bands | None:
    """Return the bands that a formula's `bands(x, 5)` makes, if the values are enough to band."""
    if len(np.unique(values)) <= _BANDS:
        return None
    for side in (True, False):  # where most values are the largest, only the second has an edge
        formula = f"bands(x, {_BANDS}, right={side})"
        with suppress(InputError), collect_warnings(pass_on=False):
            (bands,) = learn_design(pd.DataFrame({"x": values}), formula=formula).variables
            assert isinstance(bands, Bands)
            return bands
    return None


def deviation_drivers(policies: Policies, deviations: Floats) -> pd.DataFrame:
    """Return one row for each level or band, those that explain most first.

    `explained` is the share of the deviation's variance that lies in the level's mean. A feature's
    rows add up to the R² of the deviation on that feature alone.
    """
    groups = {name: _bands(values) for name, values in policies.numeric.items()}
    for name, codes in policies.codes.items():
        groups[name] = pd.Categorical.from_codes(codes, policies.levels[name])
    table = pd.concat([_by_level(name, groups[name], deviations) for name in groups])
    squares = table["policies"] * (table["mean_signed_deviation"] - deviations.mean()) ** 2
    table["explained"] = squares / (len(deviations) * deviations.var() or 1)
    return table.reset_index(drop=True).sort_values("explained", ascending=False, kind="stable")


def _bands(values: Floats) -> pd.Categorical:
    bands, x = quintile_bands(values), pd.DataFrame({"x": values})
    codes, names = (bands.codes(x), bands.level_names) if bands else observed_levels("x", x)
    return pd.Categorical(np.array(names)[codes], list(dict.fromkeys(names)))


def _by_level(feature: str, levels: pd.Categorical, deviations: Floats) -> pd.DataFrame:
    both = pd.DataFrame({"signed": deviations, "absolute": np.abs(deviations)})
    table = both.groupby(levels, observed=True).agg(
        policies=("signed", "size"),
        mean_signed_deviation=("signed", "mean"),
        mean_absolute_deviation=("absolute", "mean"),
    )
    table.insert(0, "level", table.index.astype(str))
    table.insert(0, "feature", feature)
    return table


# Whether two fits gave prices that are worth comparing, and which is at fault if not.

REFERENCE, RELEASE = "The line-by-line fit", "The fit on the release"
MEASURES = (
    "mean_absolute_deviation",
    "bias",
    "within_5_percent",
    "within_15_percent",
    "median_absolute_deviation",
)
# Ratios of a price to its fit's median price.
_ABSURD = 1000.0
_SUSPECT = 30.0  # absurd too, if the other fit disagrees
_DISAGREEMENT = 3.0
# Shares of the policies, beyond which a fit has failed.
_MOST_ABSURD, _MOST_SUSPECT = 0.01, 0.1
_MARGIN = 0.25  # of a number's range; a policy further out is extrapolated


@dataclass(frozen=True)
class Agreement:
    """One model's measures, which are NaN if it is not compared."""

    measures: dict[str, float]
    fault: str | None = None
    compared: Mask | None = None  # the policies that the measures cover

    @classmethod
    def failed(cls, fault: str) -> "Agreement":
        return cls(dict.fromkeys(MEASURES, np.nan), fault)


def judge_prices(prices: Floats, reference: Floats, held_out: Policies, far: Mask) -> Agreement:
    """Measure the deviation where the line-by-line price can serve as a reference.

    An absurd price from the release stays in the measures, unless its policy lies `far` outside
    the range that was fitted.
    """
    logs, reference_logs = np.log(prices), np.log(reference)
    own, other = (np.abs(each - np.median(each)) for each in (logs, reference_logs))
    disagree = np.abs(logs - reference_logs) > np.log(_DISAGREEMENT)
    unsound = _absurd(other, own, disagree)
    limits = (other > np.log(_ABSURD), _MOST_ABSURD), (unsound, _MOST_SUSPECT)
    if any((found & ~far).sum() > max(1, most * len(prices)) for found, most in limits):
        return Agreement.failed(
            f"{REFERENCE} failed: its prices run from {_span(reference)}, and "
            f"{percent(unsound.mean())} of them are absurd. That is no fault of the release. Use "
            "fewer features, merge thin levels, or bring more claims."
        )
    aside, faults = unsound | (far & disagree), []
    if aside.all():
        return Agreement.failed("Both fits are extrapolated for every policy. Check the features.")
    if aside.any():
        why = (
            "has to extrapolate, or has no sound price,"
            if far[aside].any()
            else "has no sound price"
        )
        faults.append(
            f"{REFERENCE} {why} for {describe_rows(held_out.frame.index[aside])} "
            f"({_span(reference[aside])}, against a median of {number(np.median(reference))}). "
            "The figures leave out those policies."
        )
    if (wild := _absurd(own, other, disagree) & ~aside).any():
        faults.append(
            f"{RELEASE} failed for {describe_rows(held_out.frame.index[wild])}, with prices of "
            f"{_span(prices[wild])}. The figures include them: go by the median."
        )
    return Agreement(_measures(prices[~aside], reference[~aside]), " ".join(faults) or None, ~aside)


def _absurd(distance: Floats, other: Floats, disagree: Mask) -> Mask:
    """The distances are those of each fit's log prices from its median."""
    suspect = disagree & (distance > np.log(_SUSPECT)) & (distance > other)
    return suspect | (distance > np.log(_ABSURD))


def _span(prices: Floats) -> str:
    return " to ".join(dict.fromkeys(map(number, (prices.min(), prices.max()))))


def _measures(prices: Floats, reference: Floats) -> dict[str, float]:
    gaps = np.abs(prices / reference - 1)
    within = (gaps[:, None] <= [0.05, 0.15]).mean(axis=0)
    values = (gaps.mean(), prices.sum() / reference.sum() - 1, *within, np.median(gaps))
    return dict(zip(MEASURES, map(float, values), strict=True))


# One model's prices, and the same model on other releases and on resampled policies.

_SINGLE_TABLE_SIZE = 10  # policies in a cluster, as in the published 6,000 clusters of 60,000


def training_from(tables: Mapping[str, ReleasedTable]) -> Training:
    return {name: (table.sample, table.source.encoding) for name, table in tables.items()}


@dataclass(frozen=True)
class Trial:
    """A model's two prices for the held-out policies. It measures other releases against them."""

    portfolio: Experience
    held_out: Policies
    settings: ReleaseSettings
    model: ComparedModel
    anonymised: Floats
    reference: Floats  # line by line

    @cached_property
    def agreement(self) -> Agreement:
        return self._judge(self.anonymised)

    @property
    def prices(self) -> pd.DataFrame:
        columns = {"line_by_line": self.reference, "anonymised": self.anonymised}
        columns["deviation"] = self.anonymised / self.reference - 1
        return pd.DataFrame(columns, index=self.held_out.frame.index)

    @property
    def drivers(self) -> pd.DataFrame:
        deviations, compared = self.anonymised / self.reference - 1, self.agreement.compared
        if compared is None:
            return deviation_drivers(self.held_out, np.zeros(len(deviations))).head(0)
        return deviation_drivers(self.held_out[compared], deviations[compared])

    def by_size(self, releases: Mapping[int, Training]) -> pd.DataFrame:
        measures = {self.settings.min_size: self.agreement.measures}
        for size, training in releases.items():
            try:
                measures[size] = self._measure(training)
            except FitError as error:
                warn(f"The minimum size {size} is not compared. {error}")
        return pd.DataFrame(measures).T.rename_axis("min_size").sort_index()

    def noise_floor(self, resamples: int) -> float:
        """Return the deviation of line-by-line prices when the policyholders are drawn again."""
        rng = np.random.default_rng(self.settings.seed)
        distinct, holders = np.unique(self.portfolio.holders, return_inverse=True)
        deviations = []
        with task("Resampling for the noise floor", resamples) as advance:
            for _ in range(resamples):
                draws = rng.multinomial(len(distinct), np.full(len(distinct), 1 / len(distinct)))
                drawn = self.portfolio[np.repeat(np.arange(len(holders)), draws[holders])]
                try:
                    measures = self._measure(line_by_line(drawn, list(self.settings.features)))
                    deviations.append(measures["mean_absolute_deviation"])
                except FitError:
                    warn("Some resamples had no fit, and are left out of the noise floor.")
                advance()
        return float(np.mean(deviations)) if deviations else np.nan

    def single_table(self) -> dict[str, float] | None:
        """Measure one table of means and modes, amounts included. It is unsafe, and never kept."""
        amount = self.portfolio.amount
        if amount is None:
            return None
        settings = replace(
            self.settings,
            method="k-means",
            n_clusters=max(1, len(self.portfolio) // _SINGLE_TABLE_SIZE),
            min_size=2,
            levels="modes",
            rows_per_cluster=1,
            pilot=False,
            guide=None,
            coordinates=(),
            totals="exact",
            claims_epsilon=None,
        )
        portfolio = replace(self.portfolio, amount=None, diverse=None)
        table = trial_tables(portfolio, settings, {})["frequency"]
        rows, labels, encoding = table.aggregate.rows, table.aggregate.labels, table.source.encoding
        totals = cluster_totals(amount, labels)
        paid = (totals > 0) & (rows.totals > 0)
        costs = replace(
            rows, values=rows.values[paid], totals=totals[paid], weights=rows.totals[paid]
        )
        try:
            measures = self._measure({"frequency": (rows, encoding), "severity": (costs, encoding)})
        except FitError as error:
            measures = Agreement.failed(str(error)).measures
        lone = int((np.bincount(labels, amount > 0) == 1).sum())
        return {**measures, "clusters": len(totals), "amounts_of_one_claimant": lone}

    def _measure(self, training: Training) -> dict[str, float]:
        return self._judge(self.model.prices(training, self.held_out)).measures

    def _judge(self, prices: Floats) -> Agreement:
        far = np.zeros(len(self.held_out), dtype=bool)
        for name, known in self.portfolio.policies.numeric.items():
            margin, values = _MARGIN * np.ptp(known), self.held_out.numeric[name]
            far |= (values < known.min() - margin) | (values > known.max() + margin)
        return judge_prices(prices, self.reference, self.held_out, far)
