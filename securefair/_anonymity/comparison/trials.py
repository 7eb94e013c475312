"""The pricing models that a release is judged on, and how far their two fits agree."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from securefair._anonymity.inputs import Policies
from securefair._anonymity.samples import FAMILIES, Sample
from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import FitError, warn
from securefair._base.text import number, percent, span
from securefair._models.families import Family
from securefair._models.matrices import edges_despite_ties
from securefair._tables.cells import describe_rows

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
_EXTRAPOLATED = 0.25  # of a number's range, by which a policy lies outside it
_BANDS = 5
_TREE_LEAVES = 12
_SMALLEST_LEAF = 0.03  # of the weight, which means the same on policies and on their clusters

Training = list[Sample]  # what a model is fitted to: frequency, and perhaps severity
Columns = Mapping[str, Floats]  # each feature's, as [row, column]


@dataclass(frozen=True)
class ComparedModel:
    """A kind of model, and how its terms differ from one for each feature."""

    name: str
    families: Mapping[str, Family] | None  # by table; None for a tree
    calibrated: bool = True  # whether the release was made to agree with it
    without: tuple[str, ...] = ()
    added: tuple[Callable[[Columns], Floats], ...] = ()
    fallback: "ComparedModel | None" = None  # to use if this one has no fit

    def prices(self, training: Training, policies: Policies) -> Floats:
        """Fit each table, and return frequency × severity for these policies."""
        prices = np.ones(len(policies))
        for sample in training:
            known, asked = (
                self._terms(values, sample.encoding.columns)
                for values in (sample.values, sample.encoding.encode(policies))
            )
            if self.families is None:
                prices *= _tree_rates(replace(sample, values=known), asked)
                continue
            family = self.families[sample.table]
            intercept, slopes = replace(sample, values=known).fit_glm(family)
            prices *= (rates := family.mean(intercept + asked @ slopes))
            if not family.admits(rates).all():
                raise FitError(
                    f"The {family.name} model with the {family.link} link gives some policies no "
                    "positive, finite price. Choose another, or check their features."
                )
        return prices

    def _terms(self, values: Floats, columns: Mapping[str, Ints]) -> Floats:
        """Append the added terms. A feature that is left out becomes 0, which no fit uses."""
        own = {name: values[:, at] for name, at in columns.items()}
        kept = [each * (name not in self.without) for name, each in own.items()]
        return np.hstack([*kept, *(term(own) for term in self.added)])


def _tree_rates(sample: Sample, asked: Floats) -> Floats:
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
    return np.asarray(tree.predict((asked - low) / span))


def _overdispersed(link: str, fallback: ComparedModel | None = None) -> ComparedModel:
    families = {
        "frequency": Family("negative-binomial", "log"),
        "severity": Family("inverse-gaussian", link),
    }
    name = f"negative binomial × inverse Gaussian ({link} link)"
    return ComparedModel(name, families, fallback=fallback)


STANDARD_MODELS = {
    "poisson-gamma": ComparedModel("Poisson × Gamma", FAMILIES),
    # The inverse link is the traditional one, but it often prices some policy below 0.
    "negative-binomial-inverse-gaussian": _overdispersed("inverse", _overdispersed("log")),
    "cart": ComparedModel("CART", None, calibrated=False),
}


def altered_models(policies: Policies, lines: Training, guided: list[str]) -> list[ComparedModel]:
    """Return GLMs that analysts might try next. They alter the features that move prices most."""
    try:
        slopes = sum(sample.fit_glm()[1] for sample in lines)
    except FitError:  # only a tree has a fit
        return []
    features, strengths = list(lines[0].encoding.columns), lines[0].strengths(np.asarray(slopes))
    strongest = [features[at] for at in np.argsort(-strengths, kind="stable")]
    graded = [n for n in strongest if len(np.unique(policies.numeric.get(n, []))) > _BANDS]
    models = []
    if graded:
        name, told = graded[0], graded[0] in guided
        own = policies.numeric[name]
        edges, centre = edges_despite_ties(own, _BANDS, right=True), own.mean()
        others = np.delete(np.arange(len(edges) + 1), np.bincount(edges.searchsorted(own)).argmax())
        bands = (lambda x: edges.searchsorted(x[name]) == others,)
        models.append(ComparedModel(f"with {name} in bands", FAMILIES, told, (name,), bands))
        # It is centred, so that the square of a year keeps its digits.
        title, added = f"with {name}²", [lambda x: (x[name] - centre) ** 2]
        if factor := next((each for each in strongest if each in policies.levels), None):
            title += f" and {name} × {factor}"
            added.append(lambda x: (x[name] - centre) * x[factor])
        models.append(ComparedModel(title, FAMILIES, told, added=tuple(added)))
    elif len(strongest) > 1:
        one, other = strongest[:2]
        crossed = (lambda x: np.hstack([each[:, None] * x[other] for each in x[one].T]),)
        told = one in guided and other in guided
        models.append(ComparedModel(f"with {one} × {other}", FAMILIES, told, added=crossed))
    if without := tuple(sorted(strongest[: min(2, len(strongest) - 1)])):
        models.append(ComparedModel(f"without {' and '.join(without)}", FAMILIES, without=without))
    return models


def deviation_drivers(policies: Policies, deviations: Floats) -> pd.DataFrame:
    """Return one row for each level or band, those that explain most first.

    `explained` is the share of the deviation's variance that lies in the level's mean. A feature's
    rows add up to the R² of the deviation on that feature alone.
    """
    groups = {name: _bands(values) for name, values in policies.numeric.items()}
    groups |= {name: (codes, policies.levels[name]) for name, codes in policies.codes.items()}
    rows = [
        (feature, names[code], len(own), own.mean(), own.abs().mean())
        for feature, (codes, names) in groups.items()
        for code, own in pd.Series(deviations).groupby(codes)
    ]
    means = ["mean_signed_deviation", "mean_absolute_deviation"]
    table = pd.DataFrame(rows, columns=["feature", "level", "policies", *means])
    squares = table["policies"] * (table[means[0]] - deviations.mean()) ** 2
    table["explained"] = squares / (len(deviations) * deviations.var() or 1)
    return table.sort_values("explained", ascending=False, kind="stable")


def _bands(values: Floats) -> tuple[Ints, list[str]]:
    """Return each value's band, and the bands' names. Of a few values, each is its own."""
    edges, distinct = edges_despite_ties(values, _BANDS, right=True), np.unique(values)
    ends = [f"{each:.10g}" for each in (distinct if len(distinct) <= _BANDS else edges)]
    if len(distinct) > _BANDS:
        ends = [f"<={ends[0]}", *(f">{a} <={b}" for a, b in pairwise(ends)), f">{ends[-1]}"]
    return edges.searchsorted(values), ends


@dataclass(frozen=True)
class Agreement:
    """One model's measures, which are NaN if it is not compared."""

    fault: str | None
    measures: dict[str, float] = field(default_factory=lambda: dict.fromkeys(MEASURES, np.nan))
    compared: Mask | None = None  # the policies that the measures cover


class Trial:
    """A model's two prices for the held-out policies. It measures other releases against them."""

    def __init__(
        self, model: ComparedModel, known: Policies, held_out: Policies, *trainings: Training
    ) -> None:
        self.model, self._held_out, self._far = model, held_out, np.zeros(len(held_out), dtype=bool)
        for name, own in known.numeric.items():
            margin, values = _EXTRAPOLATED * np.ptp(own), held_out.numeric[name]
            self._far |= (values < own.min() - margin) | (values > own.max() + margin)
        self.prices: list[Floats] = []  # line by line and from the release, if both have a fit
        for tried in filter(None, (model, model.fallback)):
            prices: list[Floats] = []
            try:
                for training in trainings:
                    prices.append(tried.prices(training, held_out))
            except FitError as error:
                self.agreement = Agreement(f"{RELEASE if prices else REFERENCE} failed. {error}")
            else:
                self.model, self.prices = tried, prices
                self.agreement = self._judge(prices[1])
                break

    def _judge(self, prices: Floats) -> Agreement:
        return judge_prices(prices, self.prices[0], self._held_out.frame.index, self._far)

    def measure(self, training: Training) -> dict[str, float]:
        return self._judge(self.model.prices(training, self._held_out)).measures

    def figures(self, min_size: int, others: Mapping[int, Training]) -> dict[str, Any]:
        """Return the fields of a comparison that belong to this model."""
        by_size = {min_size: self.agreement.measures}
        for size, training in others.items():
            try:
                by_size[size] = self.measure(training)
            except FitError as error:
                warn(f"The minimum size {size} is not compared. {error}")
        prices = dict(zip(("line_by_line", "anonymised"), self.prices, strict=True))
        prices["deviation"] = deviations = prices["anonymised"] / prices["line_by_line"] - 1
        if (rows := self.agreement.compared) is None:
            drivers = deviation_drivers(self._held_out, np.zeros(len(deviations))).head(0)
        else:
            drivers = deviation_drivers(self._held_out[rows], deviations[rows])
        return {
            "model": self.model.name,
            **self.agreement.measures,
            "prices": pd.DataFrame(prices, index=self._held_out.frame.index),
            "min_sizes": pd.DataFrame(by_size).T.rename_axis("min_size").sort_index(),
            "drivers": drivers,
        }


def judge_prices(prices: Floats, reference: Floats, index: pd.Index, far: Mask) -> Agreement:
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
        return Agreement(
            f"{REFERENCE} failed: its prices run from {_span(reference)}, and "
            f"{percent(unsound.mean())} of them are absurd. That is no fault of the release. Use "
            "fewer features, merge thin levels, or bring more claims."
        )
    aside, faults = unsound | (far & disagree), []
    if aside.all():
        return Agreement("Both fits are extrapolated for every policy. Check the features.")
    if aside.any():
        why = "has to extrapolate, or has" if far[aside].any() else "has"
        faults.append(
            f"{REFERENCE} {why} no sound price for {describe_rows(index[aside])} "
            f"({_span(reference[aside])}, against a median of {number(np.median(reference))}). "
            "The figures leave out those policies."
        )
    if (wild := _absurd(own, other, disagree) & ~aside).any():
        faults.append(
            f"{RELEASE} failed for {describe_rows(index[wild])}, with prices of "
            f"{_span(prices[wild])}. The figures include them: go by the median."
        )
    gaps = np.abs(prices / reference - 1)[~aside]
    bias = prices[~aside].sum() / reference[~aside].sum() - 1
    found = gaps.mean(), bias, (gaps <= 0.05).mean(), (gaps <= 0.15).mean(), np.median(gaps)
    measures = dict(zip(MEASURES, map(float, found), strict=True))
    return Agreement(" ".join(faults) or None, measures, ~aside)


def _absurd(distance: Floats, other: Floats, disagree: Mask) -> Mask:
    """The distances are those of each fit's log prices from its median."""
    suspect = disagree & (distance > np.log(_SUSPECT)) & (distance > other)
    return suspect | (distance > np.log(_ABSURD))


def _span(prices: Floats) -> str:
    return span(number, prices.min(), prices.max())
