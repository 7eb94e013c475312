"""A whole assessment: one exchange of sums by group, and the gaps and proxies found from it."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import helmert
from scipy.sparse import csr_array
from scipy.special import chdtrc

from securefair._base.arrays import Z_95, Floats, Ints
from securefair._base.errors import InputError, ReplyPending, setting, warn
from securefair._parties.labels import LabelSource, LocalLabels
from securefair._pricing.assessment.book import (
    FeatureSpace,
    PricedRows,
    check_book,
    refuse_protected,
)
from securefair._pricing.assessment.gaps import Gaps, GroupTotals, ValueBlock, ask_totals
from securefair._pricing.fitting import check_cohort
from securefair._pricing.portfolio import Portfolio
from securefair.core._gaussian import Spending
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import Traffic

_IMPORTANCE = {"price": 4.0, "claims": 3.0, "parts": 1.0, "scores": 3.0}
_PLAUSIBLE_LOSS_RATIOS = (0.2, 3.0)


@dataclass(frozen=True)
class ProxyEffect:
    """Sizes are root mean squares over the exposure, as fractions of the price."""

    size: float  # in the assessed price
    lower: float
    upper: float
    unawareness: float  # in a price fitted to the claims with the same features, without groups
    groups_differ_p: float  # of the test that, given the features, the groups claim alike


@dataclass(frozen=True)
class Findings:
    """The figures of one price column, for one protected attribute."""

    price: str  # the column's name
    rows: int  # valid, and with a label
    rows_unlabelled: int
    mean_price: float
    loss_ratio: float | None
    largest: str
    by_group: pd.DataFrame
    drivers: pd.DataFrame | None
    proxies: pd.DataFrame | None
    proxy_effect: ProxyEffect | None
    mechanism: RandomizedResponse
    spending: Spending | None
    traffic: Traffic | None


def assess_portfolio(
    portfolio: Portfolio,
    given: Sequence[LabelSource],
    *,
    categorical: Collection[str],
    missing: str,
) -> dict[str, Findings]:
    """Assess each attribute alone. All requests are sent before any reply is waited for."""
    named = [pair for source in given for pair in source.each_attribute().items()]
    sources = {name or f"attribute {at}": each for at, (name, each) in enumerate(named, 1)}
    if len(sources) < len(named):
        raise InputError("Two of the attributes have the same name. Give each attribute once.")
    for each in sources.values():
        if isinstance(each, LocalLabels):
            refuse_protected(portfolio.frame, each.labels.reported)
    book = check_book(portfolio, categorical=categorical, missing=missing)
    found, pending = {}, None
    with ExitStack() as jobs:  # none closes until all are done, or a rerun would pay for it again
        for name, each in sources.items():
            try:
                found[name] = _assess_attribute(book, each.closed_by(jobs))
            except ReplyPending as error:
                pending = error
        if pending is not None:
            raise pending
    return found


def _assess_attribute(book: PricedRows, source: LabelSource) -> Findings:
    """Assess the rows that have a label."""
    with source.open(book.rows, "moments") as sums:
        cohort = sums.cohort
        if cohort.attributes:  # its sums would go by reported combination
            raise InputError(
                "This connection crosses several attributes, and an assessment takes each alone. "
                "Give connect a list, such as labels=['sex', 'origin']."
            )
        check_cohort(cohort)
        assert cohort.people is not None
        labelled = _LabelledRows(book, cohort.people[book.valid], int(cohort.people.max()) + 1)
        blocks = labelled.blocks()
        leading = sum(b.values.shape[1] for name, b in blocks.items() if name != "scores")
        moments = ask_totals(sums, blocks, leading)
        traffic = sums.traffic()
    loss_ratio, space = labelled.loss_ratio, labelled.space
    _check_level(loss_ratio)
    gaps = Gaps(moments, cohort.groups, labelled.mean, labelled.spread, loss_ratio or np.nan)
    by_group = gaps.by_group()
    drivers = strengths = effect = None
    if space is not None:
        random = np.random.default_rng(0)  # the same answer always gives the same intervals
        errors = moments.errors(DRAWS, random)
        drivers = gaps.drivers(list(space.terms), by_group["ratio"].notna().tolist())
        strengths = proxy_strengths(moments, space, errors)
        if labelled.claims is not None:
            parts = labelled.parts / labelled.mean
            effect = proxy_effect(moments, space, labelled.claims, parts, errors, random)
    return Findings(
        price=book.price_name,
        rows=len(labelled.price),
        rows_unlabelled=len(book.price) - len(labelled.price),
        mean_price=labelled.mean,
        loss_ratio=loss_ratio,
        largest=cohort.groups[gaps.largest],
        by_group=by_group,
        drivers=drivers,
        proxies=strengths,
        proxy_effect=effect,
        mechanism=cohort.mechanism,
        spending=cohort.spending,
        traffic=traffic,
    )


class _LabelledRows:
    """The valid rows that have a label, and what is computed from them without the groups."""

    def __init__(self, book: PricedRows, people: Ints, n_people: int) -> None:
        rows = np.flatnonzero(people >= 0)
        self.price, self.exposure = book.price[rows], book.exposure[rows]
        self.target = None if book.target is None else book.target[rows]
        if not self.price.any() or (self.target is not None and not self.target.sum() > 0):
            raise InputError(
                "The rows that have a label have no premium or no claims. Check the identifiers, "
                "and the label set's name."
            )
        self._by_person = csr_array(
            (np.ones(len(rows)), (people[rows], np.arange(len(rows)))), (n_people, len(rows))
        )
        varies = np.ptp(self.price) > 0
        self.mean = float(
            np.average(self.price, weights=self.exposure) if varies else self.price[0]
        )
        self.spread = float(np.average((self.price - self.mean) ** 2, weights=self.exposure) ** 0.5)
        premium = self.exposure * self.price
        self.loss_ratio = None if self.target is None else float(self.target.sum() / premium.sum())
        self.expected = premium * (self.loss_ratio or 1.0)
        self.space, self.claims, self.parts = None, None, np.empty((len(rows), 0))
        if book.features is not None:
            self.space = FeatureSpace(book.features, rows, self.exposure)
            self.parts = self.space.price_parts(self.price)
            if self.target is not None:
                self.claims = fit_claims(self.space, self.target, self.expected)

    def blocks(self) -> dict[str, ValueBlock]:
        """Return what is totalled by group, in the order that `Gaps` and `proxies` read it."""
        exposure = self.exposure
        columns: dict[str, Floats] = {
            "price": np.column_stack(
                [np.ones(len(exposure)), exposure, exposure * (self.price - self.mean)]
            )
        }
        if self.target is not None:
            residuals = [] if self.claims is None else [self.claims.residuals]
            columns["claims"] = np.column_stack([self.target - self.expected, *residuals])
        if self.space is not None:
            columns["parts"] = exposure[:, None] * self.parts
            columns["scores"] = exposure[:, None] * self.space.scores
        return {
            name: ValueBlock(self._by_person @ values, _IMPORTANCE[name])
            for name, values in columns.items()
        }


def _check_level(loss_ratio: float | None) -> None:
    low, high = _PLAUSIBLE_LOSS_RATIOS
    if loss_ratio is not None and not low <= loss_ratio <= high:
        warn(
            f"The claims are {loss_ratio:.3g} times the premium. The price should be per unit of "
            f"{setting('exposure')}, and {setting('target')} a total in the same currency. If "
            "only their units differ, every figure but the loss ratio stands."
        )


# Which features tell the group, and how much of a price follows from that.
#
# Both rest on the regression of the groups' indicators on the features' scores z, whose slopes are
# A = Σ w e z / Σ e. Sums of squares of A are corrected for what its error adds to them.

DRAWS = 1000
SIGNIFICANCE = 0.05
_UNUSED = 0.002  # of the mean price: a feature that moves prices less is no part of the tariff
_REVEALED = 0.02  # of a contrast's variance: if the features leave less, they give it away


@dataclass(frozen=True)
class ClaimsFit:
    """The claims regressed on the features, as a multiple of the expected claims."""

    slopes: Floats  # how the claims depart from the price, along each score
    expected: Floats
    residuals: Floats  # orthogonal to the scores


def fit_claims(space: FeatureSpace, target: Floats, expected: Floats) -> ClaimsFit:
    """Fit the claims of the space's rows. `expected` is the premium, scaled to their total."""
    floor = np.maximum(expected, 1e-6 * expected.mean())  # a free policy may claim
    level, slopes = space.regress(target / floor, floor)
    return ClaimsFit(slopes, expected, target - floor * (level + space.scores @ slopes))


def proxy_strengths(moments: GroupTotals, space: FeatureSpace, errors: Floats) -> pd.DataFrame:
    """Return each feature's `strength`: the root of the R² of the groups on that feature alone."""
    exposure = moments.totals[:, 1]
    shares = np.clip(exposure / exposure.sum(), 1e-6, 1 - 1e-6)
    unit = exposure.sum() ** 2 * np.sum(shares * (1 - shares))
    unit_errors = errors[:, :, 1] @ (1 - 2 * shares) * exposure.sum() / unit  # relative
    rows = {}
    for name in space.terms:
        span = space.span([name])
        found, drawn = (_scores(moments, values) @ span for values in (moments.totals, errors))
        seen = np.sum(found**2)
        estimate = max(seen - np.trace(moments.error_products("scores", span)), 0)
        # The estimate's variance is `floor + slope × truth`. Solve for the truths within reach.
        floor = np.sum(drawn**2, axis=(1, 2)).var()
        linear = 2 * np.sum(drawn * found, axis=(1, 2)) - estimate * unit_errors
        slope = np.mean(linear**2) / (seen or 1)
        shift = Z_95**2 * slope / 2
        reach = np.sqrt(shift**2 + Z_95**2 * (floor + slope * estimate))
        ends = np.array([estimate, estimate + shift - reach, estimate + shift + reach])
        rows[name] = np.sqrt(np.clip(ends / unit, 0, 1))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["strength", "lower", "upper"])
    return table.rename_axis("feature").sort_values("strength", ascending=False, kind="stable")


def proxy_effect(
    moments: GroupTotals,
    space: FeatureSpace,
    claims: ClaimsFit,
    relative_parts: Floats,
    errors: Floats,
    random: np.random.Generator,
) -> ProxyEffect | None:
    """Measure the proxy effect, to first order in the gap between the groups' claims.

    Among people with the same features, the groups' claims differ by the fractions γ. A price
    fitted without groups is then above the discrimination-free one by τ = γᵀ A z. The assessed
    price carries the share λ of that, from 0 to 1: all of it, less the part of τ by which the
    claims exceed the price. Features that the price does not use carry nothing.
    """
    groups, exposure = len(moments.shares), moments.totals[:, 1].sum()
    contrasts = helmert(groups)
    shares = np.maximum(moments.totals[:, 1] / exposure, 1e-6)
    shares /= shares.sum()
    mixed = contrasts @ (np.diag(shares) - np.outer(shares, shares)) @ contrasts.T
    in_use = np.sqrt(space.weights @ relative_parts**2) > _UNUSED
    used = space.span(name for name, kept in zip(space.terms, in_use, strict=True) if kept)
    residual = moments.at["claims"].start + 1

    def explained(totals: Floats, span: Floats, biases: int) -> tuple[Floats, Floats]:
        """Return A along `span`, and A Aᵀ. A draw around the estimate is biased twice."""
        slopes = contrasts @ _scores(moments, totals) @ span / exposure
        bias = contrasts @ moments.error_products("scores", span) @ contrasts.T / exposure**2
        return slopes, _floor_eigenvalues(slopes @ slopes.swapaxes(-1, -2) - biases * bias, 0)

    everything = np.eye(space.scores.shape[1])
    within = mixed - explained(moments.totals, everything, 1)[1]
    if np.linalg.eigvals(np.linalg.solve(mixed, within)).real.min() < _REVEALED:
        warn(
            "The features all but give a group away, or the noise hides whether they do, so the "
            "proxy effect cannot be measured. Leave out any feature that restates the attribute."
        )
        return None
    # Only people whose group the features leave open tell the groups' claims apart.
    chances = np.clip(shares + space.scores @ _scores(moments, moments.totals).T / exposure, 0, 1)
    residual_membership = np.sum(chances * (1 - chances), axis=1) + 1e-9
    residual_membership /= space.weights @ residual_membership
    squares = moments.products[:, residual, residual].sum()
    sampling = (
        within * squares * np.average(residual_membership, weights=claims.residuals**2 + 1e-300)
    )

    floor = _REVEALED * np.linalg.eigvalsh(mixed)[0]

    def sizes(totals: Floats, excess: Floats, misfit: Floats, biases: int) -> tuple[Floats, Floats]:
        left = _floor_eigenvalues(mixed - explained(totals, everything, biases)[1], floor)
        gap = np.linalg.solve(left, excess[..., None]) / (claims.expected @ residual_membership)
        slopes, products = explained(totals, used, biases)
        full = np.sqrt(np.maximum(np.sum(gap * (products @ gap), axis=(-1, -2)), 1e-300))
        removed = np.sum(gap * slopes, axis=-2) @ (claims.slopes @ used) / full + misfit
        return np.clip(full - removed, 0, full), full

    excess = contrasts @ moments.totals[:, residual]
    size, full = sizes(moments.totals, excess, np.zeros(()), 1)
    drawn = excess + errors[:, :, residual] @ contrasts.T
    drawn += random.multivariate_normal(np.zeros(groups - 1), sampling, len(errors), method="eigh")
    misfit = random.standard_normal(len(errors)) * np.sqrt(squares) / claims.expected.sum()
    ends = np.quantile(sizes(moments.totals + errors, drawn, misfit, 2)[0], [0.025, 0.975])

    noise = contrasts @ moments.error_products("claims", np.array([[0.0], [1.0]])) @ contrasts.T
    exact = squares <= 1e-18 * (claims.expected @ claims.expected)  # the features fix the claims
    p = (
        1.0
        if exact
        else float(chdtrc(groups - 1, excess @ np.linalg.solve(noise + sampling, excess)))
    )
    lower = min(ends[0], size) if p < SIGNIFICANCE else 0.0
    size, lower, upper, full = np.round([size, lower, max(ends[1], size), full], 12).tolist()
    return ProxyEffect(size, lower, upper, full, p)


def _scores(moments: GroupTotals, totals: Floats) -> Floats:
    return totals[..., moments.at["scores"]]


def _floor_eigenvalues(matrices: Floats, floor: float) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, floor)[..., None, :]) @ vectors.swapaxes(-1, -2)
