"""The price error to expect from a survey, before anyone is asked.

The error depends on how the unknown groups relate to features and claims. So groups are supposed
for the insurer's own rows, under stated assumptions, and the estimator's formulas do the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import FitError, collect_warnings, setting
from securefair._base.progress import shown_by, task
from securefair._pricing.credibility.book import Book
from securefair._pricing.credibility.fit import fit_base
from securefair._pricing.credibility.gap import Unsettled
from securefair._pricing.credibility.prior import Groups
from securefair._pricing.planning.forecast import Assumptions, Supposition, Survey
from securefair._pricing.sample import Sample
from securefair._pricing.settings import FitSettings
from securefair._pricing.weighted_loss.fit import fit_regression
from securefair.core._gaussian import mu_for
from securefair.core._randomized_response import RandomizedResponse, proper_shares
from securefair.core._sums.clear import LocalSums

# The error under a numeric shrinkage, which has no formula: fits on invented groups.
#
# An error is the root mean square distance from the price on true groups, over the mean price.

# A group may lack a rare level. A trace of noise lets shrinkage fill it in.
_NEARLY_EXACT = ((1.0, 0.0), (0.995, 8.0), (0.995, 256.0))  # keep probability, shrinkage


def run_trials(
    sample: Sample,
    settings: FitSettings,
    assumptions: Assumptions,
    keep_probabilities: Sequence[float],
    draws: int,
    seed: int,
) -> tuple[Floats, Floats]:
    """Return the errors of unawareness by draw, and of fits as [draw, π], NaN where one fails."""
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
    return np.array(unawareness), np.array(errors)


class _Trials:
    """Groups here are by person; a person's rows share a group and a report."""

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
        reported = np.where(asked, mechanism.respond(groups, seed=seed), -1)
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
    deciles = np.searchsorted(np.unique(np.quantile(proxy, np.arange(1, 10) / 10)), proxy)

    def totals(values: Floats) -> Floats:
        return _add_up(deciles, values) + 1e-300

    relative = np.maximum(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True), -30)
    posterior, wanted = chances * np.exp(relative), totals(chances)
    for _ in range(10):
        posterior /= posterior.sum(axis=1, keepdims=True)
        posterior *= (wanted / totals(posterior))[deciles]
    return posterior / posterior.sum(axis=1, keepdims=True)


_MOST_ROWS = 10_000  # stand in for a longer book
_SUPPOSITIONS = 4
_TERM_GAP = 0.1  # each term moves the gap by this share of it, as sex does by age on real books
_GOOD_ENOUGH = 1 / 4  # of the proxy effect
_NEARLY_BEST = 1.25


@dataclass(frozen=True)
class Forecast:
    """The correction's error under one choice of noise, as the verdict measures it."""

    epsilon: float
    keep_probability: float
    price_error: float  # the root mean square over draws; for a numeric shrinkage, the median
    price_error_high: float  # the 90th percentile
    shrinkage: float = 0.0
    failures: int = 0  # only fits under a numeric shrinkage fail
    answer_epsilon: float | None = None  # the whole budget


@dataclass(frozen=True)
class Plan:
    """Forecasts with exact answers, and with private ones for each budget."""

    forecasts: list[Forecast]
    unawareness_error: float  # the size of the true correction
    draws: int
    private_forecasts: list[Forecast]
    recommended: Forecast | None


def make_plan(
    sample: Sample,
    settings: FitSettings,
    assumptions: Assumptions,
    keep_probabilities: Sequence[float],
    budgets: Sequence[float] = (),
    *,
    draws: int,
    seed: int,
) -> Plan:
    """Forecast every pair of a keep probability and a budget, and exact answers beside them."""
    if not settings.credibility:
        naive, found = run_trials(sample, settings, assumptions, keep_probabilities, draws, seed)
        mechanisms = [RandomizedResponse(p, len(assumptions.shares)) for p in keep_probabilities]
        tried = [_tried(*pair, settings) for pair in zip(mechanisms, found.T, strict=True)]
        return Plan(tried, float(np.median(naive)), draws, [], None)
    base, count = fit_base(sample, settings), len(assumptions.shares)
    persons, random = sample.persons(), np.random.default_rng(seed)
    people = np.arange(len(base.active)) if persons is None else persons[base.active]
    people = np.unique(people, return_inverse=True)[1]
    groups = Groups([RandomizedResponse(1.0, count)])
    whole = base.book(groups=groups, people=people, n_people=int(people.max()) + 1)
    book = _thinned(whole, random)
    scale = assumptions.surveyed * len(whole.response) / len(book.response)
    choices = [(p, budget) for budget in (None, *budgets) for p in keep_probabilities]
    surveys = [
        Survey(
            RandomizedResponse(p, count), budget and mu_for(budget) / assumptions.fits**0.5, scale
        )
        for p, budget in choices
    ]
    repeats, sizes, errors = min(draws, _SUPPOSITIONS), [], []
    with task("Forecasting", repeats) as advance:
        for at in range(repeats):
            supposition = _suppose(book, settings, assumptions, random)
            sizes.append(supposition.correction)
            coins = int(random.integers(2**62))  # shared, so that less noise is never unluckier
            own = len(range(at, draws, repeats))
            errors.append([supposition.errors(s, base.differ, own, coins) for s in surveys])
            advance()
    forecasts = [
        Forecast(
            survey.mechanism.epsilon,
            keep,
            float(np.sqrt(np.mean(found**2))),
            float(np.quantile(found, 0.9)),
            answer_epsilon=budget,
        )
        for (keep, budget), survey, found in zip(choices, surveys, np.hstack(errors), strict=True)
    ]
    size, exact = float(np.sqrt(np.mean(np.square(sizes)))), len(keep_probabilities)
    return Plan(forecasts[:exact], size, draws, forecasts[exact:], _choose(forecasts[exact:], size))


def _tried(mechanism: RandomizedResponse, errors: Floats, settings: FitSettings) -> Forecast:
    fitted = errors[~np.isnan(errors)]
    median, high = np.quantile(fitted, [0.5, 0.9]).tolist() if len(fitted) else (np.nan, np.nan)
    shrinkage, failures = settings.shrinkage or 0.0, len(errors) - len(fitted)
    return Forecast(
        mechanism.epsilon, mechanism.keep_probability, median, high, shrinkage, failures
    )


def _choose(forecasts: list[Forecast], correction: float) -> Forecast | None:
    """Take the least budget, and then the least local ε, that is good enough or nearly the best."""
    noisy = [each for each in forecasts if each.keep_probability < 1]
    if not noisy:
        return None
    enough = max(_GOOD_ENOUGH * correction, _NEARLY_BEST * min(each.price_error for each in noisy))
    good = [each for each in noisy if each.price_error <= enough]
    return min(good, key=lambda each: (each.answer_epsilon, each.epsilon))


def _thinned(book: Book, random: np.random.Generator) -> Book:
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


def _suppose(
    book: Book, settings: FitSettings, assumptions: Assumptions, random: np.random.Generator
) -> Supposition:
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
        return Supposition(
            book,
            chances,
            np.outer(contrast, mix * slope / spread),
            np.outer(contrast, gap),
            reference,
        )
    except Unsettled:
        raise FitError(
            f"No model of this link has groups so far apart. Lower {setting('gap')}, or use the "
            "default link."
        ) from None
