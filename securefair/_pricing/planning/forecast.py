"""The error to expect from a fit, before anyone is surveyed.

It depends on how the unknown groups relate to features and claims. So groups are simulated for
the insurer's own rows, under stated assumptions.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from securefair._base.arrays import Floats, Ints, quadratic_forms
from securefair._base.errors import FitError, InputError, collect_warnings, require_whole, setting
from securefair._base.progress import shown_by, task, tracked
from securefair._models.matrices import quantile_edges
from securefair._pricing.credibility import exchanges
from securefair._pricing.credibility.book import Book, Groups, membership
from securefair._pricing.credibility.estimate import correction_form
from securefair._pricing.credibility.exchanges import Budget
from securefair._pricing.credibility.fit import Credibility
from securefair._pricing.credibility.gap import (
    Moments,
    NotConverged,
    Point,
    gap_jacobian,
    gap_noise,
    gap_prior,
    settle_base,
)
from securefair._pricing.credibility.prior import Evidence, inverse_noise
from securefair._pricing.credibility.propensity import propensity_prior
from securefair._pricing.sample import Sample
from securefair._pricing.weighted_loss.fit import fit_regression
from securefair.core._gaussian import mu_for
from securefair.core._randomized_response import RandomizedResponse, proper_shares
from securefair.core._sums.clear import LocalSums

Choice = tuple[RandomizedResponse, float | None]  # the survey's noise, and a budget or None

_STEEPEST = 40.0  # slope of the log-odds in the proxy
_TERM_GAP = 0.1  # each term moves the gap by this share of it, as sex does by age on real books
_SWEEPS = 4
_MOST_ROWS = 10_000  # stand in for a longer book
_SCENARIOS = 4
# A group may lack a rare level. A trace of noise lets shrinkage fill it in.
_NEARLY_EXACT = ((1.0, 0.0), (0.995, 8.0), (0.995, 256.0))  # keep probability, shrinkage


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
    def proportions(self) -> Floats:
        return np.array(self.shares) / sum(self.shares)


def _pooled_book(sample: Sample, n_groups: int) -> tuple[Book, Ints]:
    """Return the rows with weight, as if all were surveyed, and the person of every row."""
    with task("Fitting the pooled model"):
        method = Credibility(sample)
    persons = np.arange(len(sample.weights)) if sample.persons is None else sample.persons
    distinct, people = np.unique(persons[method.active], return_inverse=True)
    groups = Groups([RandomizedResponse(1.0, n_groups)])
    return method.book(groups=groups, people=people, n_people=len(distinct)), persons


def _invent(book: Book, about: Assumptions, random: np.random.Generator) -> tuple[Point, Floats]:
    """Make a random mix of the features a proxy, and let the gap vary a little with each.

    Return the groups' models, and the coefficients of their log-odds.
    """
    mix, gap = random.normal(size=(2, book.columns.width))
    mix[0] = 0
    mix /= book.columns.combine(mix).std() or 1.0
    ranks = np.linspace(-0.5, 0.5, book.groups.count)  # each group's, in the gap and the proxy
    chances, slope = _chances(np.clip(book.columns.combine(mix), -4, 4), ranks, about)
    overall = np.average(book.pooled_mean, weights=book.weights, keepdims=True)
    size = about.gap * np.abs(overall / book.family.mean_slope(overall))
    contrast = book.groups.contrasts.T @ ranks
    gap = np.outer(contrast, size * np.append(1, _TERM_GAP * gap[1:]))
    # These rows' claims need not balance, so the base is fitted to their expectation.
    start = Point(replace(book, response=book.pooled_mean), chances, book.pooled, 0 * gap)
    try:
        point = settle_base(start.moved(0.0, gap))
    except NotConverged:
        raise FitError(
            f"No model of this link has groups so far apart. Lower {setting('gap')}, or use the "
            "default link."
        ) from None
    return replace(point, book=book), np.outer(contrast, mix * slope).ravel()


def _chances(proxy: Floats, ranks: Floats, about: Assumptions) -> tuple[Floats, float]:
    """Return P(group | proxy) as [group, row], and the slope that gives it its strength."""
    typical, shares = np.quantile(proxy, (np.arange(200) + 0.5) / 200), about.proportions

    def at(values: Floats, slope: float, levels: Floats) -> Floats:
        odds = levels * np.exp(slope * np.outer(values, ranks))
        return odds / odds.sum(axis=1, keepdims=True)

    low, high, levels = 0.0, _STEEPEST, shares
    for _ in range(13):
        slope = (low + high) / 2
        for _ in range(10):
            levels = levels * shares / at(typical, slope, levels).mean(axis=0)
        explained = at(typical, slope, levels).var(axis=0).sum() / (shares @ (1 - shares))
        low, high = (slope, high) if explained < about.proxy_strength**2 else (low, slope)
    return np.ascontiguousarray(at(proxy, slope, levels).T), slope


def errors_by_formula(
    sample: Sample, about: Assumptions, choices: Sequence[Choice], draws: int, seed: int
) -> tuple[float, Floats]:
    """Return the size of the true correction, and its error under credibility as [choice, draw].

    Given P(group | x) and a gap, the sums are normal with a known mean and covariance. So a draw
    costs one pass through the prior, on a few numbers, and not a whole fit.
    """
    settings, random = sample.settings, np.random.default_rng(seed)
    book = _subsample(whole := _pooled_book(sample, len(about.shares))[0], random)
    scale = about.surveyed * len(whole.response) / len(book.response)
    reference = np.array([*(settings.reference or {}).values()] or about.proportions)
    weights, pooled = book.against(book.pooled_mean)
    repeats, squares, errors = min(draws, _SCENARIOS), [], []
    for at in tracked("Forecasting", range(repeats), repeats):
        point, logit = _invent(book, about, random)
        squares.append(weights @ (reference @ point.means / pooled - 1) ** 2)
        by_logit, by_gap = _error_forms(point, reference)
        coins = int(random.integers(2**62))  # shared, so that less noise is never unluckier
        found, own_draws = [], len(range(at, draws, repeats))
        for mechanism, epsilon in choices:
            mu = None if epsilon is None else mu_for(epsilon) * (scale / about.fits) ** 0.5
            budget = Budget(mechanism, mu)
            normals = np.random.default_rng(coins).normal(size=(2, len(logit), own_draws))
            in_logit, in_gap = _misses(point, logit, budget, scale, normals)
            found.append(quadratic_forms(in_logit, by_logit) + quadratic_forms(in_gap, by_gap))
        errors.append(found)
    return float(np.sqrt(np.mean(squares))), np.sqrt(np.hstack(errors))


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


def _error_forms(point: Point, reference: Floats) -> tuple[Floats, Floats]:
    """Return the correction's squared error as quadratic forms in the logit's and the gap's."""
    book, of_groups = point.book, slice(len(point.by_gap))
    squares = correction_form(point, reference)[0][of_groups, of_groups]
    by_logit = np.linalg.solve(point.information, point.base_moves(point.excess))
    by_logit = np.tile(by_logit, (book.groups.count, 1))
    by_logit[:, :: book.columns.width] = 0  # the estimate of P* errs alike, which cancels it
    return by_logit.T @ squares @ by_logit, point.by_gap.T @ squares @ point.by_gap


def _misses(
    point: Point, logit: Floats, budget: Budget, scale: float, normals: Floats
) -> tuple[Floats, Floats]:
    """Return each draw's errors in the logit and in the gap, with `scale` times these people."""
    book = replace(point.book, groups=Groups([budget.mechanism]))
    point, gap = replace(point, book=book), point.gap.ravel()

    def unmeasured(part: exchanges.Part, portion: float) -> Moments:
        sums = np.zeros((book.groups.count, book.columns.width))
        return part.moments(sums, budget.deviation(portion) ** 2)

    def drawn(truth: Floats, jacobian: Floats, noise: Floats, normal: Floats) -> list[Evidence]:
        weight = scale * inverse_noise(noise)
        chance = np.linalg.solve(np.linalg.cholesky(weight).T, normal)
        return [Evidence.of(jacobian @ truth + each, jacobian, weight) for each in chance.T]

    rows = unmeasured(exchanges.rows_part(book, budget, 1.0), budget.rows)
    prior = propensity_prior(book)
    spread = book.groups.spread(point.chances, rows.values[0])
    noise = rows.with_noise(book, book.scatter(rows.values[0], point.chances))
    evidence = drawn(logit, book.columns.block_gram(book.groups.size, spread), noise, normals[0])
    logits = [prior.update(each, 1 if at else _SWEEPS) for at, each in enumerate(evidence)]

    part, read = exchanges.final_part(point, budget)
    scores = read(unmeasured(part, budget.scores))
    evidence = drawn(gap, gap_jacobian(point, scores), gap_noise(point, scores), normals[1])
    gaps = [gap_prior(book).update(each, _SWEEPS) for each in evidence]
    return logits - logit, gaps - gap


def errors_by_trial(
    sample: Sample, about: Assumptions, choices: Sequence[Choice], draws: int, seed: int
) -> tuple[float, Floats]:
    """Return the median error of unawareness, and the fits' as [choice, draw], NaN if one fails.

    A numeric shrinkage has no formulas, so the model is fitted on simulated groups. An error is the
    root mean square distance from the price on true groups, over the mean price.
    """
    settings, count, counted = sample.settings, len(about.shares), sample.weights > 0
    (book, persons), random = _pooled_book(sample, count), np.random.default_rng(seed)

    def price(reported: Ints, keep_probability: float, shrinkage: float | None) -> Floats:
        names = [str(k + 1) for k in range(count)]
        sums = LocalSums(reported[persons], names, RandomizedResponse(keep_probability, count))
        given = [*(settings.reference or {}).values()]
        reference = np.array(given or proper_shares(sums.cohort.shares))
        own = replace(settings, intervals=False, shrinkage=shrinkage)
        surveyed = replace(sample, settings=own, weights=sample.weights * sums.cohort.matched)
        fit = fit_regression(surveyed, sums, ("plain", ""), reference)
        means = fit.family.mean(fit.predictor.predict(sample.matrix)[1] + sample.offset)
        return reference @ means[:, counted]

    def exact_price(groups: Ints) -> Floats:
        for nearly in _NEARLY_EXACT:
            try:
                return price(groups, *nearly)
            except FitError as error:
                failure = error
        raise FitError(f"Even true groups with these shares would give no fit. {failure}")

    errors = []
    for _ in tracked("Fitting on invented groups", range(draws), draws):
        groups = random.choice(count, persons.max() + 1, p=about.proportions)
        groups[persons[counted]] = _draw_groups(_invent(book, about, random)[0], random)
        asked = random.random(len(groups)) < about.surveyed
        coins = int(random.integers(2**62))  # shared, so that less noise is never unluckier
        prices = np.full((len(choices), counted.sum()), np.nan)
        with shown_by(None), collect_warnings(pass_on=False):
            exact = exact_price(groups)
            for at, (mechanism, _) in enumerate(choices):
                reported = np.where(asked, mechanism.draw(groups, seed=coins), -1)
                with suppress(FitError):
                    prices[at] = price(reported, mechanism.keep_probability, settings.shrinkage)
        squares = (np.vstack([book.pooled_mean, prices]) - exact) ** 2 @ book.weights
        errors.append(np.sqrt(squares * book.weights.sum()) / (book.weights @ np.abs(exact)))
    unawareness, *fits = np.transpose(errors)
    return float(np.median(unawareness)), np.array(fits)


def _draw_groups(point: Point, random: np.random.Generator) -> Ints:
    """Draw each row's group, given its person's features and claims, by Bayes' rule.

    Real claims do not follow the invented groups, so the rule alone would weaken the proxy. Each
    group's share is therefore restored within each decile of the proxy.
    """
    book, family = point.book, point.book.family
    precision = book.weights / family.variance(book.pooled_mean, book.exposure)
    total = precision @ (book.response - book.pooled_mean) ** 2
    between = precision @ np.sum(point.excess * point.means, axis=0)
    dispersion = max(total - between, total / 10, 1e-300) / len(precision)
    losses = family.loss(point.means, book.response, book.exposure)
    losses[:, ~np.isfinite(losses).all(axis=0)] = 0
    losses = book.members @ (losses * book.weights / dispersion).T  # [person, group]
    chances = book.members @ point.chances.T / book.members.sum(axis=1)[:, None]
    posterior = chances * np.exp(np.maximum(losses.min(axis=1, keepdims=True) - losses, -30))
    deciles = np.searchsorted(quantile_edges(chances[:, 0], 10, "linear"), chances[:, 0])
    in_decile = membership(deciles)
    for _ in range(10):
        posterior *= (in_decile @ chances / (in_decile @ posterior + 1e-300))[deciles]
        posterior /= posterior.sum(axis=1, keepdims=True)
    beyond = random.random((len(posterior), 1)) > posterior.cumsum(axis=1)[:, :-1]
    return beyond.sum(axis=1)[book.people]
