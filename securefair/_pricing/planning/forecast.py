"""What a fit will give and cost, from guesses about the groups and the estimator's formulas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from securefair._base.arrays import Floats
from securefair._base.errors import InputError, setting
from securefair._pricing.credibility import exchanges
from securefair._pricing.credibility.book import Book
from securefair._pricing.credibility.clipping import Ruler
from securefair._pricing.credibility.gap import (
    Moments,
    Point,
    gap_jacobian,
    gap_noise,
    gap_prior,
    propensity_prior,
    settle_base,
    unwhitened,
)
from securefair._pricing.credibility.prior import Evidence, Groups, inverse_noise
from securefair.core._gaussian import noise_deviation
from securefair.core._one_shot.layout import SHORT, Layout, period_for
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._totals import layout as totals

# What an insurer guesses about groups that nobody has surveyed yet.

_STEEPEST = 40.0


@dataclass(frozen=True)
class Assumptions:
    """What the insurer guesses about the groups, and intends to do."""

    shares: Sequence[float]
    proxy_strength: float  # the correlation between the group and its best predictor from x
    gap: float  # between the cheapest and the dearest group at equal x, over the mean price
    surveyed: float = 1.0  # the share of people
    fits: int = 1  # that share a budget

    def __post_init__(self) -> None:
        shares = self.shares
        if len(shares) < 2 or not min(shares) > 0 or not abs(sum(shares) - 1) < 0.005:
            raise InputError(
                f"{setting('shares')} must list two or more shares above 0 that add up to 1."
            )
        if not 0 <= self.proxy_strength <= 0.9:
            raise InputError(
                f"{setting('proxy_strength')} is {self.proxy_strength}. Give one from 0 to 0.9."
            )
        if not 0 <= self.gap <= 1:
            raise InputError(
                f"{setting('gap')} is {self.gap}. Give a fraction from 0 to 1, such as 0.2."
            )
        if not 0 < self.surveyed <= 1:
            raise InputError(
                f"{setting('surveyed')} is {self.surveyed}. Give a share above 0 and at most 1."
            )

    @property
    def ranks(self) -> Floats:
        """Each group's place, in the gap and along the proxy."""
        return np.linspace(-0.5, 0.5, len(self.shares), dtype=float)

    @property
    def proportions(self) -> Floats:
        return np.array(self.shares) / sum(self.shares)

    def chances(self, proxy: Floats) -> tuple[Floats, float]:
        """Return P(group | proxy) as [group, row], and the slope that gives it its strength."""
        ranks, shares, strength = self.ranks, self.proportions, self.proxy_strength
        typical = np.quantile(proxy, (np.arange(200) + 0.5) / 200)

        def at(values: Floats, slope: float, levels: Floats) -> Floats:
            odds = levels * np.exp(slope * np.outer(values, ranks))
            return odds / odds.sum(axis=1, keepdims=True)

        low, high, levels = 0.0, _STEEPEST, shares
        for _ in range(13):
            slope = (low + high) / 2
            for _ in range(10):
                levels = levels * shares / at(typical, slope, levels).mean(axis=0)
            explained = at(typical, slope, levels).var(axis=0).sum() / (shares @ (1 - shares))
            low, high = (slope, high) if explained < strength**2 else (low, slope)
        return np.ascontiguousarray(at(proxy, slope, levels).T), slope


# The error that a fit will have, from the estimator's own formulas and no labels.
#
# Given P(group | x) and a gap, the sums are normal with a known mean and covariance. So a draw
# costs one pass through the prior, on a few numbers, and not a fit on the book.

_SWEEPS = 4


@dataclass(frozen=True)
class Survey:
    """How the groups will be asked for. `scale` is the people surveyed over those in the book."""

    mechanism: RandomizedResponse
    mu: float | None  # of private answers
    scale: float


class Supposition:
    """A book with supposed groups: their log-odds and their gap, both as [contrast, column]."""

    def __init__(
        self, book: Book, chances: Floats, logit: Floats, gap: Floats, reference: Floats
    ) -> None:
        self._logit = logit.ravel()
        # These rows' claims need not balance, so the base is fitted to their expectation.
        expected = replace(book, response=book.pooled_mean)
        start = Point(expected, chances, book.pooled, 0 * gap).moved(0.0, gap)
        self._point = point = replace(settle_base(start), book=book)
        columns, groups, family = book.columns, book.groups, book.family
        weights, pooled = book.against(book.pooled_mean)
        self.correction = float(np.sqrt(weights @ (reference @ point.means / pooled - 1) ** 2))

        # The mean square of the correction's error, as a quadratic form in each source's error.
        slopes = reference[:, None] * family.mean_slope(point.means) / pooled
        squares = columns.block_gram(groups.count, lambda a, b: weights * slopes[a] * slopes[b])
        by_gap, by_logit = (
            np.tile(np.linalg.solve(point.information, point.base_moves(each)), (groups.count, 1))
            for each in (point.slopes, point.excess)
        )
        by_gap = np.kron(groups.contrasts, np.eye(columns.width)) - by_gap
        by_logit[:, :: columns.width] = 0  # the estimate of P* errs alike, which cancels it
        self._gap_cost, self._logit_cost = (m.T @ squares @ m for m in (by_gap, by_logit))

    def errors(self, survey: Survey, differ: list[str] | None, draws: int, seed: int) -> Floats:
        """Return the correction's error in each draw."""
        book = replace(self._point.book, groups=Groups([survey.mechanism]))
        point, private = replace(self._point, book=book), survey.mu is not None
        random, size = np.random.default_rng(seed), point.gap.size

        def deviation(portion: float) -> float:
            noise = noise_deviation(survey.mechanism, survey.mu, portion) if survey.mu else 0.0
            return noise / np.sqrt(survey.scale)

        def unmeasured(part: exchanges.Part, portion: float) -> Moments:
            sums = np.zeros((book.groups.count, book.columns.width))
            return unwhitened(
                part.values, sums, deviation(portion) ** 2, part.transform / part.scale
            )

        def drawn(truth: Floats, jacobian: Floats, noise: Floats) -> list[Evidence]:
            weight = survey.scale * inverse_noise(noise)
            chance = np.linalg.solve(
                np.linalg.cholesky(weight).T, random.normal(size=(size, draws))
            )
            return [Evidence.of(jacobian @ truth + each, jacobian, weight) for each in chance.T]

        rows = unmeasured(exchanges.rows_part(book, private, 1.0), exchanges.ROWS_PORTION)
        values = rows.values[0]
        spread = book.columns.block_gram(
            book.groups.size, book.groups.spread(point.chances, values)
        )
        for_logit = drawn(
            self._logit, spread, rows.with_noise(book, book.scatter(values, point.chances))
        )

        ruler = Ruler(book, exchanges.SCORES_LEVEL_SHARE if private else 1)
        factor, centre = exchanges.final_scores(point)
        part, read = exchanges.scores_part(
            book, ruler, factor, centre, point.chances, deviation(exchanges.SCORES_PORTION), 1.0
        )
        scores = read(unmeasured(part, exchanges.SCORES_PORTION))
        truth, jacobian = point.gap.ravel(), gap_jacobian(point, scores)
        for_gap = drawn(truth, jacobian, gap_noise(point, scores))

        squares: list[Floats] = []
        logit_prior = propensity_prior(book)
        for logit_evidence, evidence in zip(for_logit, for_gap, strict=True):
            logit = logit_prior.update(logit_evidence, 1 if squares else _SWEEPS) - self._logit
            gap = gap_prior(book, differ).update(evidence, _SWEEPS) - truth
            squares.append(logit @ self._logit_cost @ logit + gap @ self._gap_cost @ gap)
        return np.sqrt(squares)


# What an encrypted fit will cost: its operations, counted at measured unit costs.

_START_SECONDS, _START_BYTES = 2.0, 220e6
_KEY_BYTES = 130e3
_REPORTED = 4  # values for the report
_MOST_CHECKED, _LARGE = 10, 2**17  # groups and people, as in rule CR-1


@dataclass(frozen=True)
class Cost:
    """Both parties' CPU time, the largest process, and the insurer's upload."""

    cpu_seconds: float
    peak_bytes: int
    bytes_sent: int


def predict_cost(
    protocol: str,
    *,
    rows: int,
    columns: int,
    groups: int,
    linear: bool,
    people: int | None = None,
    private: bool = False,
) -> Cost:
    """Forecast a fit by credibility, through "one-shot" or "rounds". `people` have a label."""
    seconds = memory = sent = 0.0
    # Exact answers also carry sums that check P(group | x), and values for the report.
    checked, large = groups <= _MOST_CHECKED and not private, (people or rows) >= _LARGE
    first, second = columns + 1, columns + _REPORTED * (not private)
    if checked and large:
        first, second = 2 * columns, second + {2: 3, 3: 5}.get(groups, 6) * columns
    elif checked:
        second += {2: 0, 3: 3}.get(groups, 4) * columns
    widths = [first, second]
    if protocol == "one-shot" and linear:
        seconds, memory, sent = _one_shot(Layout(rows, period_for(columns), groups, SHORT))
        widths = [columns + _REPORTED * (not private)]
    for width in widths:
        layout = totals.Layout(max(1, people or rows), width, groups, shared=True)
        ciphertexts = layout.blocks * layout.block_ciphertexts
        seconds += (ciphertexts + layout.strips * groups) * (0.0024 + 0.00008 * groups)
        sent += ciphertexts * totals.DEGREE * layout.parameters.prime_bits[0] / 8 + _KEY_BYTES
    return Cost(
        cpu_seconds=_START_SECONDS + seconds + rows * (1e-5 + 2e-7 * columns) + 3e-8 * columns**3,
        peak_bytes=int(_START_BYTES + memory + rows * (700 + 60 * groups) + 450 * columns**2),
        bytes_sent=int(sent + 16 * rows),
    )


def _one_shot(layout: Layout) -> tuple[float, float, float]:
    period, keys = layout.period, len(layout.steps) + 1
    ciphertexts = layout.blocks * (period + 1)
    products = layout.blocks * layout.skews * layout.sums
    switches = layout.sums * (2 * layout.skews + 3) + 25
    descent = 0.045 * (3 * period**2 / 8 + 2 * period)
    each_pass = 0.009 * ciphertexts + 0.004 * products + 0.018 * switches + descent
    seconds = 0.15 * keys + 0.02 * ciphertexts + layout.passes * each_pass
    memory = 16e6 * keys + 3e6 * layout.sums * layout.skews + 18e6 * period
    return seconds, memory, 6e6 * keys + 0.68e6 * ciphertexts + 2e6
