"""A fitted model, which is also the model file. It holds data only, and is checked on load."""

import math
from collections.abc import Sized
from dataclasses import dataclass
from typing import Annotated, Literal

import msgspec
import numpy as np

from securefair._base.arrays import Floats, Matrix
from securefair._base.errors import InputError, warn
from securefair._base.files import Format, PathLike, write_bytes
from securefair._models.design.matrix import Design, formula_offsets
from securefair._models.families import Family
from securefair._models.glm import Statistics
from securefair._models.matrices import block_gram, recentred
from securefair._models.perceptron import Perceptron
from securefair._pricing.inputs import Cap, Unit
from securefair._pricing.sample import base_offset
from securefair.core._gaussian import Spending
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import Attribute, Total, Traffic, crossed_groups

EVERYONE = "all"  # the one group of a pooled model

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
SUSPECT_GAP = 0.1  # between totals of prices: more than proxies usually explain
_REVEALING = 0.85
NO_CHANGE = 5e-4  # a smaller change counts as none: it would be printed as 0.0%


class Measures(msgspec.Struct, frozen=True):
    """What a fit says of its portfolio: totals, weighted as the fit is, and nothing of one row."""

    weight: float  # the total exposure, or the number of claims or rows
    observed: float  # the target's total; this and the next three are weighted sums
    price: float
    unawareness: float
    best_estimates: list[float]  # by group, each over all rows
    price_spread: float  # standard deviations
    unawareness_spread: float
    paying_more: float  # the share of rows whose price is above the unawareness price
    changes: list[float]  # `QUANTILES` of price / unawareness price − 1, where that is above 0
    average_row: list[float]  # of the design matrix
    average_offset: float = 0.0
    correction: float | None = None  # the changes' root mean square, weighted by expected claims

    @property
    def balance(self) -> float:
        """The total of the discrimination-free price over the total of the target."""
        return self.price / self.observed if self.observed else np.nan


class GroupMeasures(msgspec.Struct, frozen=True):
    """Estimates by true group. A mean is None if noise leaves the group without weight.

    They use the correction weights: grouping rows by reported group would understate every gap.
    """

    weight_shares: list[float]
    observed: list[float | None]
    unawareness: list[float | None]
    price: list[float | None]
    proxies: dict[str, float]  # by term: its correlation with the groups, from 0 to 1


class Coefficients(msgspec.Struct, frozen=True, tag="coefficients", tag_field="kind"):
    """Group models whose predictor is linear in the columns."""

    pooled: list[float]
    groups: list[list[float]]

    def predict(self, matrix: Matrix) -> tuple[Floats, Floats]:
        """Return the pooled model's η by row, and the groups' as [group, row]."""
        return matrix @ np.array(self.pooled), (matrix @ np.array(self.groups).T).T

    @property
    def widths(self) -> set[int]:
        """The numbers of design columns that its parts take. In a sound file there is one."""
        return {len(row) for row in (self.pooled, *self.groups)}


class Network(msgspec.Struct, frozen=True):
    """A tanh network from a design row to a linear predictor, `offset + unit * output`."""

    hidden: Annotated[list[Annotated[int, msgspec.Meta(ge=1)]], msgspec.Meta(min_length=1)]
    centre: list[float]  # of the design's columns after the intercept
    scale: list[Annotated[float, msgspec.Meta(gt=0)]]
    offset: float
    unit: float
    weights: list[float]

    def __post_init__(self) -> None:
        if len(self.centre) != len(self.scale) or len(self.weights) != self.shape.n_weights:
            raise InputError("a network's weights do not match its layers")

    @property
    def shape(self) -> Perceptron:
        return Perceptron(len(self.centre), self.hidden)

    def inputs(self, matrix: Floats) -> Floats:
        return (matrix[:, 1:] - self.centre) / self.scale

    def predictor(self, matrix: Floats) -> Floats:
        output, _ = self.shape.forward(np.array(self.weights), self.inputs(matrix))
        return self.offset + self.unit * output

    def last_layer(self, matrix: Floats) -> Floats:
        """Return a column of ones, and then the last hidden layer."""
        _, activations = self.shape.forward(np.array(self.weights), self.inputs(matrix))
        return np.column_stack([np.ones(len(matrix)), activations[-1]])


class Representation(msgspec.Struct, frozen=True):
    """The paper's X̃: the units of a network's last hidden layer that are not aliased."""

    network: Network
    units: list[int]  # counted from 1

    def __post_init__(self) -> None:
        if not all(1 <= unit <= self.network.hidden[-1] for unit in self.units):
            raise InputError("a representation names a unit that its network lacks")

    @property
    def names(self) -> list[str]:
        return ["Intercept", *(f"hidden[{unit}]" for unit in self.units)]

    def matrix(self, design_matrix: Floats) -> Floats:
        return self.network.last_layer(design_matrix)[:, [0, *self.units]]


class Networks(msgspec.Struct, frozen=True, tag="networks", tag_field="kind"):
    """Group models that are each a network."""

    pooled: Network
    groups: list[Network]
    seed: int

    def predict(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Return the pooled model's η by row, and the groups' as [group, row]."""
        return self.pooled.predictor(matrix), np.array([n.predictor(matrix) for n in self.groups])

    @property
    def widths(self) -> set[int]:
        return {len(network.centre) + 1 for network in (self.pooled, *self.groups)}

    @property
    def representation(self) -> Representation:
        """The pooled network's whole last layer."""
        return Representation(self.pooled, list(range(1, self.pooled.hidden[-1] + 1)))

    @property
    def names(self) -> list[str]:
        return [f"weight[{position + 1}]" for position in range(len(self.pooled.weights))]


class Represented(msgspec.Struct, frozen=True, tag="representation", tag_field="kind"):
    """Group models whose predictor is linear in a representation."""

    representation: Representation
    pooled: list[float]
    groups: list[list[float]]
    seed: int

    def __post_init__(self) -> None:
        if any(len(row) != len(self.names) for row in (self.pooled, *self.groups)):
            raise InputError("a representation's units and coefficients do not agree in number")

    def predict(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Return the pooled model's η by row, and the groups' as [group, row]."""
        layer = self.representation.matrix(matrix)
        return layer @ np.array(self.pooled), np.array(self.groups) @ layer.T

    @property
    def widths(self) -> set[int]:
        return {len(self.representation.network.centre) + 1}

    @property
    def names(self) -> list[str]:
        return self.representation.names


Predictor = Coefficients | Networks | Represented


class Intervals(msgspec.Struct, frozen=True):
    """The unshrunk fit, and a covariance.

    Under credibility it is that of the prices `quoted`. Shrinkage by leverage has a bias that
    nothing estimates, so there it is the sandwich of the unshrunk fit.
    """

    coefficients: list[list[float]]
    # Row by row, the lower triangle: for each group's coefficients in turn, then for P*, and
    # if `quoted`, for the pooled coefficients.
    covariance: list[float]
    clustered: bool  # by person
    quoted: bool = False

    @property
    def size(self) -> int:
        pooled = self.quoted * len(self.coefficients[0])
        return sum(len(row) + 1 for row in self.coefficients) + pooled

    def matrix(self) -> Floats:
        """Return the whole covariance."""
        lower = np.zeros((self.size, self.size))
        lower[np.tril_indices(self.size)] = self.covariance
        return lower + np.tril(lower, -1).T


class Verdict(msgspec.Struct, frozen=True):
    """What a fit by credibility found. Sizes are root mean squares, weighted by expected claims."""

    groups_differ_p: float
    size: float  # of the correction: price / unawareness − 1
    error: float  # the correction's distance from the true one, as the fit estimates it
    factors: dict[str, float]  # by term, largest first: the size of its part in the correction
    ratios: list[float]  # by group: its claims over the largest group's, at equal features
    ratio_errors: list[float]
    # With several attributes, each one's own: over its groups, and of its part of the correction.
    attributes: list["Verdict"] = []
    bound: float | None = None  # on the true size, with 95% confidence; older files lack it


@dataclass(frozen=True)
class GroupFit:
    """The part of a model that depends on its class and its estimator."""

    family: Family
    predictor: Predictor
    shrinkage: float
    protocol: str
    reason: str
    group_measures: GroupMeasures | None = None
    intervals: Intervals | None = None
    certificates: list[float] | None = None
    verdict: Verdict | None = None
    shares: Floats | None = None  # of the groups, where the fit knows them better than the opening


class Options(msgspec.Struct, frozen=True):
    """What was asked for, where the rest of the model does not show it. None is the default."""

    formula: str | None
    categorical: list[str]
    shrinkage: float | None
    reference: dict[str, float] | None
    missing: str
    base_price: str | None = None  # the column that is the unawareness price
    differ: list[str] | None = None  # the terms that differ beside the level; None is all
    protocol: str | None = None  # None in files that did not yet record this and `intervals`
    intervals: bool | None = None
    positive: str | None = None  # the word that the target's file had for 1


class DirectUse(msgspec.Struct, frozen=True):
    """The test of whether a price uses the group itself. `size` is a fraction of the price."""

    found: bool
    size: float
    p: float


class Record(msgspec.Struct, frozen=True):
    """How the fit went."""

    rows: int  # with positive weight
    rows_valid: int  # also those with weight 0, such as a severity model's claim-free ones
    rows_given: int
    protocol: Literal["plain", "one-shot", "rounds"]
    reason: str  # for the protocol
    simulated: bool  # encrypted, but with every party on one machine
    traffic: Traffic | None
    certificates: list[float] | None  # of the one-shot protocol, by group
    warnings: list[str]
    nil_claims: float = 0.0  # claims that cost nothing, which a severity model left out
    cap: Cap | None = None
    spending: Spending | None = None  # None for exact answers
    rows_surveyed: int | None = None  # of `rows`, where the others count in the base price
    statistics: Statistics | None = None  # of a pooled fit
    from_survey: bool = False  # people gave the reports themselves
    verified: bool = False  # a verifier checked the requests
    direct_use: DirectUse | None = None  # in the base price; None if that was not tested
    job: dict[str, str] | None = None  # with a real TTP: the job's name, its date and its parties


class Model(msgspec.Struct, frozen=True):
    """Everything that pricing and reporting need."""

    unit: Unit
    family: Family
    groups: list[str]
    keep_probability: float
    shares: list[float]  # estimated, by group
    reference: list[float]  # P*
    shrinkage: float  # the c of shrinkage by leverage; 0 under credibility
    options: Options
    design: Design
    predictor: Predictor
    measures: Measures
    group_measures: GroupMeasures | None  # None after a one-shot fit without intervals
    record: Record
    intervals: Intervals | None
    verdict: Verdict | None = None  # only a fit by credibility has one
    attributes: list[Attribute] = []  # if there are several; the groups are their combinations

    def __post_init__(self) -> None:
        _ = self.epsilon  # checks π
        offsets = formula_offsets(self.options.formula)
        if self.options.base_price is not None:
            offsets.append(base_offset(self.options.base_price, self.family).source)
        if offsets != [offset.source for offset in self.design.offsets]:
            raise InputError("its offsets are not those of its formula and its base price")
        if self.attributes and self.groups != crossed_groups(self.attributes):
            raise InputError("its groups are not the combinations of its attributes")
        if self.intervals is not None and self.intervals.quoted != (self.verdict is not None):
            raise InputError("its intervals belong to another estimator than its verdict")
        if not self._sizes_agree():
            raise InputError("its groups, columns and coefficients do not agree in number")
        if min(self.reference) < 0 or not math.isclose(sum(self.reference), 1):
            raise InputError("its reference shares are not a distribution")

    def _sizes_agree(self) -> bool:
        n_groups, n_columns, measures = len(self.groups), len(self.names), self.measures
        by_group: list[Sized] = [{*self.groups}, self.shares, self.reference]
        by_group += [self.predictor.groups, measures.best_estimates]
        agree = [self.predictor.widths == {n_columns}, len(measures.average_row) == n_columns]
        agree.append(len(measures.changes) in (0, len(QUANTILES)))
        if (verdict := self.verdict) is not None:
            by_group += [verdict.ratios, verdict.ratio_errors]
            sizes = [(len(each.ratios), len(each.ratio_errors)) for each in verdict.attributes]
            agree.append(sizes == [(len(each.groups),) * 2 for each in self.attributes])
            agree.append(n_columns == 1 or bool(verdict.factors))
        if (found := self.group_measures) is not None:
            by_group += [found.weight_shares, found.observed, found.unawareness, found.price]
        if (intervals := self.intervals) is not None:
            if [len(row) for row in intervals.coefficients] != [n_columns] * n_groups:
                return False
            agree.append(2 * len(intervals.covariance) == intervals.size * (intervals.size + 1))
        return all(agree) and all(len(values) == n_groups for values in by_group)

    @property
    def names(self) -> list[str]:
        """The names of the columns that the group models take."""
        return self.design.names

    @property
    def pooled(self) -> bool:
        """Whether it was fitted without groups, so that its price is the unawareness price."""
        return self.groups == [EVERYONE]

    @property
    def has_coefficients(self) -> bool:
        """Whether the group models are linear in the design's columns, and not networks."""
        return isinstance(self.predictor, Coefficients)

    @property
    def mechanisms(self) -> dict[str, RandomizedResponse]:
        """How each attribute was randomized, by its name. A lone one has no name."""
        lone = [] if self.pooled else [Attribute("", self.groups, self.keep_probability)]
        return {each.name: each.mechanism for each in self.attributes or lone}

    @property
    def epsilon(self) -> float:
        """The local ε, added up over the attributes. It is infinite at π = 1."""
        return sum((each.epsilon for each in self.mechanisms.values()), 0.0)

    @property
    def per(self) -> str:
        """What a price is for, in words."""
        if self.unit.exposure is not None:
            return f"per unit of {self.unit.exposure}"
        return "per row" if self.unit.claims is None else "per claim"

    def means(self, matrix: Matrix, offset: Floats | float) -> tuple[Floats, Floats]:
        """Return the unawareness prices of design rows, and best estimates as [group, row]."""
        pooled, groups = self.predictor.predict(matrix)
        return self.family.mean(pooled + offset), self.family.mean(groups + offset)

    def encode(self) -> bytes:
        """Return the model file's content."""
        return MODEL_FILE.encode(self)

    def save(self, path: PathLike) -> None:
        write_bytes(path, self.encode())


MODEL_FILE = Format(Model, "model", 2)


# Measures by group, from the sums that an estimator asks for.


def group_query(response: Floats, weights: Floats, unawareness: Floats, price: Floats) -> Total:
    """Ask for the totals that `measure_groups` needs."""
    return Total(
        np.stack([weights, weights * response, weights * unawareness, weights * price]).T[None]
    )


def measure_groups(totals: Floats, proxies: dict[str, float]) -> GroupMeasures:
    """Turn the answer to `group_query` into means."""
    observed, unawareness, price = (
        [float(total / w) if w > 0 else None for w, total in zip(totals[:, 0], column, strict=True)]
        for column in totals.T[1:]
    )
    shares = totals[:, 0] / totals[:, 0].sum()
    for term, strength in proxies.items():
        if strength > _REVEALING:
            warn(
                f"{term} all but reveals the group (correlation {strength:.2f}), so its effect "
                "cannot be told from the group's, and the price may discriminate through it. "
                "Take it out of the features if it restates the protected attribute."
            )
    return GroupMeasures(shares.tolist(), observed, unawareness, price, proxies)


def find_proxies(
    design: Design,
    matrix: Matrix,
    weights: Floats,
    sums: Floats,
    mechanism: RandomizedResponse | None,
) -> dict[str, float]:
    """Return how well each term alone predicts the group, strongest first.

    It is the root of the R² of the group indicators on the term's columns: for two groups, the
    correlation with a number, or Cramér's V with a factor. `sums` is Σ w[i, k] weights[i] x[i].
    Without a `mechanism` they come from a model of the groups, which has shrunk chance away.
    """
    total = weights.sum()
    centre, shares = weights @ matrix / total, sums[:, 0] / total
    covariances = sums / total - np.outer(shares, centre)
    variance = np.sum(np.clip(shares * (1 - shares), 1e-6, None))
    by_chance = 0.0  # for each column
    if mechanism is not None:
        own, other = mechanism.weight_values
        noise = own**2 + (len(sums) - 1) * other**2 - 1  # the variance of a row's weights, summed
        by_chance = (variance + noise) * (weights @ weights) / total**2
    moved, shift = recentred(matrix)
    products = block_gram(moved, weights) / total - np.outer(centre - shift, centre - shift)
    strengths = {}
    for name, term in design.terms.items():
        if term.columns:
            crossed, block = covariances[:, term.columns].T, products[term.columns][:, term.columns]
            if term.strength is None:
                slopes, rank = np.linalg.solve(block, crossed), len(block)
            else:  # every level has a column, so they add up to the intercept
                slopes, _, found, _ = np.linalg.lstsq(block, crossed, rcond=1e-10)
                rank = int(found)
            beyond_chance = np.sum(crossed * slopes) - by_chance * rank
            strengths[name] = float(np.sqrt(np.clip(beyond_chance / variance, 0, 1)))
    return dict(sorted(strengths.items(), key=lambda item: -item[1]))
