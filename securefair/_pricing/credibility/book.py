"""The rows with weight, their pooled fit, and the people and survey to which they belong."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from securefair._base.arrays import Floats, Ints, Mask, Matrix
from securefair._base.errors import setting, warn
from securefair._base.text import percent
from securefair._models.families import Family
from securefair._pricing.credibility.prior import Columns, Groups, Hyperprior, Prior
from securefair.core._gaussian import OPENING_PORTION, noise_deviation
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import Cohort

_MOST_DISPERSION = 25  # a target of whole numbers that varies more than this is money
_NEAR_ZERO = 0.02  # of the mean price
_SURVEY_Z = 3.0  # standard errors between those surveyed and the others, for a warning


def mechanisms_of(cohort: Cohort) -> list[RandomizedResponse]:
    """Return how each attribute was randomized."""
    return [each.mechanism for each in cohort.attributes] or [cohort.mechanism]


def true_shares(cohort: Cohort) -> Floats:
    """Return unbiased estimates of the groups' shares. Noise may put them outside [0, 1]."""
    return Groups(mechanisms_of(cohort)).correction_weights @ cohort.shares


def shares_noise(cohort: Cohort) -> float:
    """Return the variance that private answers add to the opening's counts."""
    mu = cohort.spending.mu if cohort.spending else None
    return noise_deviation(cohort.mechanism, mu, OPENING_PORTION) ** 2 if mu else 0.0


def usable_shares(cohort: Cohort) -> Floats:
    """Return `true_shares` as starting values: above 0, and equal if they are all noise."""
    shares, count = true_shares(cohort), len(cohort.groups)
    if (noise := shares_noise(cohort)) and not cohort.old_questions:
        shares = 1 / count + (shares - 1 / count) / (1 + noise * (2 * count / cohort.surveyed) ** 2)
    shares = np.maximum(shares, 0.01 / count)
    return shares / shares.sum()


@dataclass(frozen=True)
class Book:
    """The rows with weight, and their pooled fit. Coefficients refer to `columns`."""

    columns: Columns
    groups: Groups
    family: Family
    response: Floats
    weights: Floats
    exposure: Floats
    offset: Floats
    penalty: Floats  # [column, column], on the base
    pooled: Floats  # the coefficients of the fit without groups
    people: Ints  # each row's person among those with a label, or −1
    n_people: int  # also counts those who have no row with weight
    dropped: int = 0  # columns of zeros, which hide how many the design kept (rule PK-4)

    @cached_property
    def pooled_mean(self) -> Floats:
        return self.family.mean(self.columns.combine(self.pooled) + self.offset)

    @cached_property
    def unit(self) -> float:
        """The change in the linear predictor that doubles a price, roughly."""
        if self.family.link in ("log", "logit"):
            return 1.0
        size = np.average(np.abs(self.family.predictor(self.pooled_mean)), weights=self.weights)
        signed = self.family.linear and self.response.min() < 0
        return float(size + signed * self.response.std()) or 1.0

    @cached_property
    def counts(self) -> bool:
        """Whether the target is a number of claims, and not an amount."""
        claims, mean = self.response * self.exposure, self.pooled_mean
        if self.family.variance_power != 1 or np.abs(claims - claims.round()).max() > 1e-3:
            return False
        # Money may be in whole numbers too, but it varies far more than any count.
        return bool(np.mean(self.exposure * (self.response - mean) ** 2 / mean) < _MOST_DISPERSION)

    @cached_property
    def importance(self) -> Floats:
        """Each row's share of the pooled fit's information, as a multiple of the mean."""
        information = self.weights * self.family.information(self.pooled_mean, self.exposure)
        return information / information.mean()

    @cached_property
    def surveyed(self) -> Mask:
        return self.people >= 0

    @cached_property
    def members(self) -> Matrix:
        """[person, row]: 1 where the row is that person's."""
        return membership(self.people, self.n_people)

    @cached_property
    def repeats(self) -> bool:
        return bool(np.diff(self.members.indptr).max() > 1)

    def score_factor(self, mean: Floats) -> Floats:
        """Return each row's weight × (dμ/dη) / V(μ). Times the residual, it is the GLM's score."""
        return (
            self.weights * self.family.mean_slope(mean) / self.family.variance(mean, self.exposure)
        )

    def against(self, price: Floats) -> tuple[Floats, Floats]:
        """Return each row's share of expected claims, and a price to divide changes by.

        A linear model's price may be near 0, where a relative change means nothing.
        """
        least = _NEAR_ZERO * np.average(np.abs(price), weights=self.weights)
        sizeable = price > least * (self.family.link == "identity")
        sizeable = sizeable if sizeable.any() else np.abs(price) > least
        weights = self.weights * (np.abs(price) * sizeable if sizeable.any() else 1.0)
        return weights / weights.sum(), np.where(sizeable, price, 1.0)

    def scatter(self, values: Floats, chances: Floats, true_part: float = 1.0) -> Floats:
        """Return the covariance of the contrasts of Σ_i w[i] values[i] x[i], given the values."""
        groups, members = self.groups, self.members
        if not self.repeats:
            blocks = groups.noise(chances, values**2, true_part)
            return self.columns.block_gram(groups.size, blocks)
        counts = np.maximum(np.diff(members.indptr), 1)
        blocks = groups.noise((members @ chances.T).T / counts, 1.0, true_part)
        return self.columns.block_gram(groups.size, blocks, self.summed(members, values))

    def summed(self, members: Matrix, values: Floats) -> Matrix:
        """Return each person's sum of value × row, in the original columns."""
        return sparse.csr_array(members.multiply(values)) @ self.columns.matrix

    def prior(
        self,
        level: Hyperprior,
        term: Hyperprior,
        allowed: Collection[str] | None,
        unit: float = 1.0,
        further: Sequence[Hyperprior] = (),
    ) -> Prior:
        """Return a prior on [contrast, column]. Of the terms, only those `allowed` may differ.

        An interaction between attributes gets the hyperprior of a term, even in the intercept.
        Each of `further` adds another block of [contrast, column], as a single term.
        """
        width, parts, terms = self.columns.width, self.groups.parts, []
        named = [
            at for name, at in self.columns.terms.items() if allowed is None or name in allowed
        ]
        for part in np.unique(parts):
            starts = width * np.flatnonzero(parts == part)[:, None]
            alone = int(part).bit_count() == 1
            for at, hyperprior in [
                (np.array([0]), level if alone else term),
                *((a, term) for a in named),
            ]:
                scaled = Hyperprior(
                    hyperprior.usual * unit, hyperprior.spread, hyperprior.common_spread
                )
                terms.append(((starts + at).ravel(), scaled))
        block = self.groups.size * width
        terms += [(block * at + np.arange(block), each) for at, each in enumerate(further, 1)]
        return Prior(block * (1 + len(further)), terms)


def by_person(members: Matrix, by_row: Floats) -> Floats:
    """Add up rows by person. `by_row` must be in the order of `members.indices`."""
    if (np.diff(members.indptr) == 1).all():
        return by_row
    shape = members.shape[0], len(by_row)
    return sparse.csr_array((members.data, np.arange(len(by_row)), members.indptr), shape) @ by_row


def membership(people: Ints, count: int) -> Matrix:
    """Return [person, row], with 1 where the row is that person's. A row of −1 is nobody's."""
    rows = np.flatnonzero(people >= 0)
    return sparse.csr_array((np.ones(len(rows)), (people[rows], rows)), (count, len(people)))


def warn_if_survey_differs(book: Book) -> None:
    """Warn if those surveyed claim more or less than the others, at equal features."""
    if book.surveyed.all():
        return
    factor, mean = book.score_factor(book.pooled_mean), book.pooled_mean
    scores, expected = factor * (book.response - mean), factor * np.abs(mean)
    sides = book.surveyed, ~book.surveyed
    if not scores.any() or not all(expected[side].any() for side in sides):
        return
    first, second = (scores[side].sum() / expected[side].sum() for side in sides)
    # The pooled variance is a floor: a few rows without claims show none of their own.
    usual = factor**2 * book.family.variance(mean, book.exposure) / book.weights
    usual *= (scores @ scores) / usual.sum()
    variance = sum(
        max(usual[side].sum(), scores[side] @ scores[side]) / expected[side].sum() ** 2
        for side in sides
    )
    if (first - second) ** 2 > _SURVEY_Z**2 * variance:
        warn(
            "Those surveyed claim unlike the others: against the pooled fit, "
            f"{percent(first, signed=True)} and {percent(second, signed=True)}. The gap "
            "between the groups is measured on those surveyed, and may not hold for the rest. "
            f"Survey a random sample, or check {setting('ids')}."
        )
