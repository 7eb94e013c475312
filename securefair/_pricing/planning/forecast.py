"""The error to expect from a fit, before anyone is surveyed.

It depends on how the unknown groups relate to features and claims. So groups are simulated for
the insurer's own rows, under stated assumptions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import FitError, InputError, collect_warnings, require_whole, setting
from securefair._base.progress import shown_by, task
from securefair._models.matrices import quantile_edges
from securefair._pricing.credibility import exchanges
from securefair._pricing.credibility.book import Book
from securefair._pricing.credibility.fit import Credibility
from securefair._pricing.credibility.gap import (
    Moments,
    NotConverged,
    Point,
    gap_jacobian,
    gap_noise,
    gap_prior,
    settle_base,
    unwhitened,
)
from securefair._pricing.credibility.prior import Evidence, Groups, inverse_noise
from securefair._pricing.credibility.propensity import propensity_prior
from securefair._pricing.sample import Sample
from securefair._pricing.settings import FitSettings
from securefair._pricing.weighted_loss.fit import fit_regression
from securefair.core._gaussian import mu_for
from securefair.core._randomized_response import RandomizedResponse, proper_shares
from securefair.core._sums.clear import LocalSums

_STEEPEST = 40.0  # slope of the log-odds in the proxy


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
        require_whole(self.fits, setting("fits"), 1)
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


# Under credibility, given P(group | x) and a gap, the sums are normal with a known mean and
# covariance. So a draw costs one pass through the prior, on a few numbers, and not a whole fit.

_SWEEPS = 4
_MOST_ROWS = 10_000  # stand in for a longer book
_SCENARIOS = 4
_TERM_GAP = 0.1  # each term moves the gap by this share of it, as sex does by age on real books


def errors_by_formula(
    sample: Sample,
    settings: FitSettings,
    assumptions: Assumptions,
    choices: Sequence[tuple[RandomizedResponse, float | None]],
    draws: int,
    seed: int,
) -> tuple[float, Floats]:
    """Return the size of the true correction, and its error as [choice, draw].

    A choice is the survey's noise and a budget, which is None for exact answers.
    """
    surveys = [
        (mechanism, None if budget is None else mu_for(budget) / assumptions.fits**0.5)
        for mechanism, budget in choices
    ]
    with task("Fitting the pooled model"):
        base = Credibility(sample, settings)
    persons, random = sample.persons(), np.random.default_rng(seed)
    people = np.arange(len(base.active)) if persons is None else persons[base.active]
    people = np.unique(people, return_inverse=True)[1]
    groups = Groups([RandomizedResponse(1.0, len(assumptions.shares))])
    whole = base.book(groups=groups, people=people, n_people=int(people.max()) + 1)
    book = _subsample(whole, random)
    scale = assumptions.surveyed * len(whole.response) / len(book.response)
    repeats, sizes, errors = min(draws, _SCENARIOS), [], []
    with task("Forecasting", repeats) as advance:
        for at in range(repeats):
            scenario = _draw_scenario(book, settings, assumptions, random)
            sizes.append(scenario.correction)
            coins = int(random.integers(2**62))  # shared, so that less noise is never unluckier
            own = len(range(at, draws, repeats))
            errors.append([scenario.errors(*s, scale, base.differ, own, coins) for s in surveys])
            advance()
    return float(np.sqrt(np.mean(np.square(sizes)))), np.hstack(errors)


class _Scenario:
    """A book with simulated groups: their log-odds and their gap, both as [contrast, column]."""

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
        by_logit = np.linalg.solve(point.information, point.base_moves(point.excess))
        by_gap, by_logit = point.by_gap, np.tile(by_logit, (groups.count, 1))
        by_logit[:, :: columns.width] = 0  # the estimate of P* errs alike, which cancels it
        self._gap_cost, self._logit_cost = (m.T @ squares @ m for m in (by_gap, by_logit))

    def errors(
        self,
        mechanism: RandomizedResponse,
        mu: float | None,
        scale: float,
        differ: list[str] | None,
        draws: int,
        seed: int,
    ) -> Floats:
        """Return the correction's error in each draw, if `scale` times these people are asked."""
        book = replace(self._point.book, groups=Groups([mechanism]))
        point = replace(self._point, book=book)
        budget = exchanges.Budget(mechanism, mu and mu * np.sqrt(scale))
        random, size = np.random.default_rng(seed), point.gap.size

        def unmeasured(part: exchanges.Part, portion: float) -> Moments:
            sums = np.zeros((book.groups.count, book.columns.width))
            return unwhitened(
                part.values, sums, budget.deviation(portion) ** 2, part.transform / part.scale
            )

        def drawn(truth: Floats, jacobian: Floats, noise: Floats) -> list[Evidence]:
            weight = scale * inverse_noise(noise)
            chance = np.linalg.solve(
                np.linalg.cholesky(weight).T, random.normal(size=(size, draws))
            )
            return [Evidence.of(jacobian @ truth + each, jacobian, weight) for each in chance.T]

        rows = unmeasured(exchanges.rows_part(book, budget, 1.0), budget.rows)
        values = rows.values[0]
        spread = book.columns.block_gram(
            book.groups.size, book.groups.spread(point.chances, values)
        )
        for_logit = drawn(
            self._logit, spread, rows.with_noise(book, book.scatter(values, point.chances))
        )

        part, read = exchanges.final_part(point, budget)
        scores = read(unmeasured(part, budget.scores))
        truth, jacobian = point.gap.ravel(), gap_jacobian(point, scores)
        for_gap = drawn(truth, jacobian, gap_noise(point, scores))

        squares: list[Floats] = []
        logit_prior = propensity_prior(book)
        for logit_evidence, evidence in zip(for_logit, for_gap, strict=True):
            logit = logit_prior.update(logit_evidence, 1 if squares else _SWEEPS) - self._logit
            gap = gap_prior(book, differ).update(evidence, _SWEEPS) - truth
            squares.append(logit @ self._logit_cost @ logit + gap @ self._gap_cost @ gap)
        return np.sqrt(squares)


def _subsample(book: Book, random: np.random.Generator) -> Book:
    """Return about `_MOST_ROWS` rows, with each person's rows kept together."""
    chosen = random.random(book.n_people) * len(book.response) < _MOST_ROWS
    rows = chosen[book.people]
    by_row = {
        name: getattr(book, name)[rows] for name in ("response", "weights", "exposure", "offset")
    }
    people = (np.cumsum(chosen) - 1)[book.people[rows]]
    columns = book.columns.of_rows(np.flatnonzero(rows))
    # A rare level may have no row here. A faint ridge keeps its coefficient where it is.
    size = book.weights @ book.family.information(book.pooled_mean, book.exposure)
    by_row["penalty"] = 1e-9 * size * np.eye(columns.width)
    return replace(book, columns=columns, people=people, n_people=int(chosen.sum()), **by_row)


def _draw_scenario(
    book: Book, settings: FitSettings, assumptions: Assumptions, random: np.random.Generator
) -> _Scenario:
    """Make a random mix of the features a proxy, and let the gap vary a little with each."""
    columns, shares = book.columns, assumptions.proportions
    mix, gap = random.normal(size=(2, columns.width))
    mix[0] = 0
    proxy = columns.combine(mix)
    spread = proxy.std() or 1.0
    chances, slope = assumptions.chances(np.clip(proxy / spread, -4, 4))
    gap = np.append(1, _TERM_GAP * gap[1:]) * assumptions.gap
    overall = np.average(book.pooled_mean, weights=book.weights, keepdims=True)
    gap *= np.abs(overall / book.family.mean_slope(overall))
    reference = (
        shares if settings.reference is None else np.array(list(settings.reference.values()))
    )
    contrast = book.groups.contrasts.T @ assumptions.ranks
    try:
        return _Scenario(
            book,
            chances,
            np.outer(contrast, mix * slope / spread),
            np.outer(contrast, gap),
            reference,
        )
    except NotConverged:
        raise FitError(
            f"No model of this link has groups so far apart. Lower {setting('gap')}, or use the "
            "default link."
        ) from None


# A numeric shrinkage has no such formulas, so the model is fitted on simulated groups. There an
# error is the root mean square distance from the price on true groups, over the mean price.

# A group may lack a rare level. A trace of noise lets shrinkage fill it in.
_NEARLY_EXACT = ((1.0, 0.0), (0.995, 8.0), (0.995, 256.0))  # keep probability, shrinkage


def errors_by_trial(
    sample: Sample,
    settings: FitSettings,
    assumptions: Assumptions,
    keep_probabilities: Sequence[float],
    draws: int,
    seed: int,
) -> tuple[float, Floats]:
    """Return the median error of unawareness, and the fits' as [π, draw], NaN where one fails."""
    trials = _Trials(sample, replace(settings, intervals=False), assumptions)
    random = np.random.default_rng(seed)
    unawareness, errors = [], []
    with task("Fitting on invented groups", draws) as advance:
        for _ in range(draws):
            with shown_by(None), collect_warnings(pass_on=False):
                groups = trials.invent_groups(random)
                exact = trials.exact_price(groups)
                unawareness.append(trials.error(trials.unawareness, exact))
                coins = int(random.integers(2**62))  # shared, so that less noise is never unluckier
                errors.append([trials.run(groups, p, coins, exact) for p in keep_probabilities])
            advance()
    return float(np.median(unawareness)), np.transpose(errors)


class _Trials:
    """Fits on simulated groups. A person's rows share one group and one report."""

    def __init__(self, sample: Sample, settings: FitSettings, assumptions: Assumptions) -> None:
        self._sample, self._settings, self._assumptions = sample, settings, assumptions
        pooled = sample.fit_pooled(settings.family)
        self._family, self._predictor = pooled.family, sample.matrix @ pooled.coefficients
        self._predictor += sample.offset
        self.unawareness = self._family.mean(self._predictor)
        persons = sample.persons()
        self._persons = np.arange(len(sample.weights)) if persons is None else persons
        self._names = [str(k + 1) for k in range(len(assumptions.shares))]

    def invent_groups(self, random: np.random.Generator) -> Ints:
        """Draw each person's group given the features and the claims, by Bayes' rule."""
        proxy = self._proxy(random)
        chances = self._assumptions.chances(proxy)[0].T
        evidence = self._log_likelihoods(chances[self._persons])
        posterior = _posterior(chances, _add_up(self._persons, evidence), proxy)
        return np.sum(random.random((len(proxy), 1)) > posterior.cumsum(axis=1)[:, :-1], axis=1)

    def _proxy(self, random: np.random.Generator) -> Floats:
        """Return a random mix of the columns for each person, with mean 0 and deviation 1."""
        matrix = sparse.csc_array(self._sample.matrix)[:, 1:]
        ranges = (matrix.max(axis=0) - matrix.min(axis=0)).toarray().ravel()
        mix = matrix @ (random.normal(size=matrix.shape[1]) / ranges)
        mix = np.bincount(self._persons, mix) / np.bincount(self._persons)
        return np.clip((mix - mix.mean()) / (mix.std() or 1), -4, 4)

    def _log_likelihoods(self, chances: Floats) -> Floats:
        """Return that of each row's claims in each group, where the groups average to the pool."""
        family, sample = self._family, self._sample
        overall = np.average(self.unawareness, weights=sample.weights, keepdims=True)
        shifts = self._assumptions.ranks * self._assumptions.gap
        shifts *= np.abs(overall / family.mean_slope(overall))
        means = family.mean((self._predictor - chances @ shifts)[:, None] + shifts)
        precision = sample.weights / family.variance(self.unawareness, sample.exposure)
        total = precision @ (sample.response - self.unawareness) ** 2
        between = precision @ np.sum(chances * (means - self.unawareness[:, None]) ** 2, axis=1)
        dispersion = max(total - between, total / 10, 1e-300) / np.count_nonzero(sample.weights)
        losses = family.loss(means, sample.response[:, None], sample.exposure[:, None])
        losses[~np.isfinite(losses).all(axis=1)] = 0
        return (losses[:, :1] - losses) * sample.weights[:, None] / dispersion

    def exact_price(self, groups: Ints) -> Floats:
        """Return the price from the true groups."""
        for keep_probability, shrinkage in _NEARLY_EXACT:
            mechanism = RandomizedResponse(keep_probability, len(self._names))
            try:
                return self._price(groups, mechanism, replace(self._settings, shrinkage=shrinkage))
            except FitError as error:
                failure = error
        raise FitError(f"Even true groups with these shares would give no fit. {failure}")

    def run(self, groups: Ints, keep_probability: float, seed: int, exact: Floats) -> float:
        """Survey, randomize and fit. Return the error, or NaN if the fit is refused."""
        mechanism = RandomizedResponse(keep_probability, len(self._names))
        asked = np.random.default_rng(seed + 1).random(len(groups)) < self._assumptions.surveyed
        reported = np.where(asked, mechanism.draw(groups, seed=seed), -1)
        try:
            return self.error(self._price(reported, mechanism, self._settings), exact)
        except FitError:
            return np.nan

    def _price(
        self, reported: Ints, mechanism: RandomizedResponse, settings: FitSettings
    ) -> Floats:
        sums = LocalSums(reported[self._persons], self._names, mechanism)
        reference = proper_shares(sums.cohort.shares)
        if settings.reference is not None:
            reference = np.array(list(settings.reference.values()))
        sample = replace(self._sample, weights=self._sample.weights * sums.cohort.matched)
        fit = fit_regression(sample, settings, sums, ("plain", ""), reference)
        return reference @ fit.family.mean(fit.predictor.predict(sample.matrix)[1] + sample.offset)

    def error(self, price: Floats, exact: Floats) -> float:
        weights = self._sample.weights
        spread = np.sqrt(np.average((price - exact) ** 2, weights=weights))
        return float(spread / np.average(np.abs(exact), weights=weights))


def _add_up(keys: Ints, values: Floats) -> Floats:
    return np.array([np.bincount(keys, column) for column in values.T], float).T


def _posterior(chances: Floats, log_likelihoods: Floats, proxy: Floats) -> Floats:
    """Apply Bayes' rule, then restore each group's share within each decile of the proxy.

    Real claims do not follow the invented groups, so the rule alone would weaken the proxy.
    """
    deciles = np.searchsorted(quantile_edges(proxy, 10, "linear"), proxy)

    def totals(values: Floats) -> Floats:
        return _add_up(deciles, values) + 1e-300

    relative = np.maximum(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True), -30)
    posterior, wanted = chances * np.exp(relative), totals(chances)
    for _ in range(10):
        posterior /= posterior.sum(axis=1, keepdims=True)
        posterior *= (wanted / totals(posterior))[deciles]
    return posterior / posterior.sum(axis=1, keepdims=True)
