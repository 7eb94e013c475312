"""P(group | x): a multinomial logit, fitted to sums of the design's rows by group.

A logit in the price's own terms may be wrong. But its error reaches the estimate only through a
few functions of the row. So it is fitted again, with the design times each function as further
columns, to the sums of those columns. That is targeting (rule CR-7).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from securefair._base.arrays import Floats
from securefair._pricing.credibility.book import Blocks, Book
from securefair._pricing.credibility.gap import Moments, Point, Scores
from securefair._pricing.credibility.prior import Evidence, Hyperprior, Prior, inverse_noise

_LEVEL = Hyperprior(2.0, 0.3)
_TERM = Hyperprior(0.08, 1.2, 0.7)
_WIDE_TERM = Hyperprior(0.5, 0.85)  # for the bound
_TARGET = Hyperprior(0.02, 1.5)
_MAX_STEPS = 12
_MAX_HALVINGS = 8
# Sizes of a step, as the root mean square change in the log-odds.
_LONGEST = 1.0
_STALE = 0.25  # beyond this distance, a targeted fit forms its derivatives again
_SETTLED, _TARGETS_SETTLED = 0.01, 0.03
_REPEATS = 0.01  # of a targeted sum's variance is added to it, since it may repeat other sums
_SURELY = 4  # times their variance: targeted sums that scatter so much show a misfit
_MISSED = 0.5  # the misfit of functions that were not targeted, over that of those that were

# Limits on the targeted logit, whose cost grows with the square and the cube of these.
_MOST_BLOCKS = 15  # contrasts × functions
_MOST_COEFFICIENTS = 2000
_MOST_GROUPS = 8  # the gap's equations have about K² functions; beyond it, they are left out
_GAP_WEIGHT = 0.3  # an error in the gap reaches the price only as far as x reveals the group
_FAINT = 1e-6  # of a price: a function below this is rounding error
_FAR = 5.0  # standard deviations, at which a function is cut


@dataclass(frozen=True)
class Propensity:
    """The fitted P(group | x). Its coefficients and sums go by [function, contrast, column]."""

    chances: Floats  # [group, row]
    shares: Floats  # where every coefficient is 0
    functions: Floats  # [function, row]; the first is 1
    moments: Sequence[Moments]  # for each function, of the first one's values times it
    coefficients: Floats
    covariance: Floats
    gain: Floats  # the coefficients' change for a change in the sums' contrasts
    residual: Floats  # the sums' residual, times their inverse covariance
    precision: Floats  # the inverse of the sums' covariance, with the prior's part in it
    doubt: float = 0.0  # the log-odds' mean squared error, had the prior expected strong proxies
    misfit: float = 0.0  # the plain logit's squared error, over that of the true groups' chance
    no_logit: bool = False  # that error is beyond doubt

    def departures(self, book: Book) -> Floats:
        """Return each row's expected departure from `chances`, per unit of its covariance.

        Even under the right model, the groups in one book vary by chance. It is [contrast, row].
        """
        pieces = zip(self.residual.reshape(self.coefficients.shape), self.moments, strict=True)
        return np.sum([book.columns.combine(piece) * each.values for piece, each in pieces], axis=0)

    def targeted(self, book: Book, functions: Floats, moments: Sequence[Moments]) -> "Propensity":
        """Fit again, with further functions and their sums."""
        start = np.pad(self.coefficients, ((0, len(functions)), (0, 0), (0, 0)))
        functions = np.vstack([self.functions, functions])
        found = _fit(book, [*self.moments, *moments], functions, self.shares, start)
        misfit, no_logit = self._misfit(book, moments)
        return replace(found, doubt=self.doubt, misfit=misfit, no_logit=no_logit)

    def _misfit(self, book: Book, moments: Sequence[Moments]) -> tuple[float, bool]:
        """Return by how much further sums scatter more than this fit allows, and if surely."""
        whitening, gains = book.columns.whitening, book.groups.noise_gains
        spread, noise = book.groups.variances(self.chances)
        lengths = book.columns.lengths(whitening)
        squares = sum((each.values[0] * lengths) ** 2 for each in moments)
        seen, allowed = 0.0, float((noise * book.own_rows) @ squares)
        for each in moments:
            seen += np.square(each.excess(book, self.chances) @ whitening).sum()
            if each.noise is not None:
                allowed += float(gains @ gains * np.sum(whitening * (each.noise @ whitening)))
        importance = _extended(book, self.moments[0].values[0], book.importance)
        unit = float(spread @ (squares / importance)) + 1e-300
        return max(seen - allowed, 0.0) / unit, bool(seen > _SURELY * allowed)


def fit_propensity(book: Book, moments: Moments, shares: Floats) -> Propensity:
    """Fit the logit in the design's own columns."""
    start = np.zeros((1, book.groups.size, book.columns.width))
    return _fit(book, [moments], np.ones_like(moments.values), shares, start)


def propensity_prior(book: Book, targets: int = 0) -> Prior:
    """Return a prior that leaves the groups' shares free, and expects few strong proxies."""
    return book.prior(_LEVEL, _TERM, None, further=[_TARGET] * targets)


def _fit(
    book: Book, moments: Sequence[Moments], functions: Floats, shares: Floats, coefficients: Floats
) -> Propensity:
    """Take Gauss–Newton steps on the sums' excess, refining the prior at each (rule CR-5)."""
    columns, groups, targets = book.columns, book.groups, len(functions) - 1
    prior, importance = propensity_prior(book, targets), moments[0].values[0]
    values = np.array([each.values for each in moments])
    sums = np.ravel([groups.contrasts.T @ each.sums for each in moments])

    def odds_of(coefficients: Floats) -> Floats:
        each = columns.combine(coefficients.reshape(-1, columns.width))
        return np.einsum("fci,fi->ci", each.reshape(targets + 1, groups.size, -1), functions)

    def chances_at(odds: Floats) -> tuple[Floats, Floats]:
        chances = _softmax(np.log(shares)[:, None] + groups.contrasts @ odds)
        expected = values * (groups.contrasts.T @ chances)
        return chances, sums - columns.total(expected.reshape(-1, len(importance))).ravel()

    odds, distance = odds_of(coefficients), np.inf
    chances, excess = chances_at(odds)
    for step in range(_MAX_STEPS):
        if distance > _STALE or not targets:
            if step == 0 or (step == 2 and not targets):
                weight = inverse_noise(_noise(book, moments, functions, chances))
            jacobian = _stacked_gram(book, groups.spread(chances, importance), functions)
            gain, distance = jacobian.T @ weight, 0.0
            precision = gain @ jacobian
        evidence = Evidence(precision, gain @ excess + precision @ coefficients.ravel(), gain)
        change = prior.update(evidence, 2).reshape(coefficients.shape) - coefficients
        moved, worst = odds_of(change), excess @ weight @ excess + len(excess)
        size = np.sqrt(np.mean(moved**2 @ columns.weights))
        # Where the targeted columns nearly repeat one another, a whole step may overshoot.
        for share in 0.5 ** np.arange(_MAX_HALVINGS) / max(1, size / _LONGEST):
            chances, excess = chances_at(odds + share * moved)
            if not targets or excess @ weight @ excess < worst:
                break
        coefficients, odds = coefficients + share * change, odds + share * moved
        distance += share * size
        if size < (_TARGETS_SETTLED if targets else _SETTLED):
            break
    doubt = 0.0
    if not targets:
        wide = book.prior(_LEVEL, _WIDE_TERM, None)
        error = wide.update(evidence, 2) - coefficients.ravel()
        # Without the level, which the reference distribution follows.
        squares = np.kron(np.eye(groups.size), np.pad(columns.products[1:, 1:], (1, 0)))
        doubt = float(np.sum(squares * (wide.covariance() + np.outer(error, error)))) / groups.size
    moves = prior.covariance(averaged=False) @ gain
    return Propensity(
        *(chances, shares, functions, moments, coefficients),
        covariance=prior.covariance(),
        gain=moves,
        residual=weight @ excess,
        precision=weight - gain.T @ moves,
        doubt=doubt,
    )


def _noise(book: Book, moments: Sequence[Moments], functions: Floats, chances: Floats) -> Floats:
    """Return the covariance of the sums' excess."""
    first, importance = moments[0], moments[0].values[0]
    if len(moments) == 1:
        return first.with_noise(book, book.scatter(importance, chances))
    blocks = book.groups.noise(chances, importance**2 * book.own_rows)
    scatter = _stacked_gram(book, blocks, functions)
    size = len(scatter) // len(moments)
    floor = _REPEATS * np.diag(scatter)[:size].mean() * np.eye(size)
    added = [each.with_noise(book, floor * (each is not first)) for each in moments]
    return scatter + block_diag(*added)


def _stacked_gram(book: Book, blocks: Blocks, functions: Floats) -> Floats:
    """Return Σ_i functions[i] functions[i]ᵀ ⊗ blocks_i ⊗ x[i] x[i]ᵀ."""
    size = book.groups.size
    return book.columns.block_gram(
        len(functions) * size,
        lambda a, b: functions[a // size] * functions[b // size] * blocks(a % size, b % size),
    )


def _softmax(logits: Floats) -> Floats:
    odds = np.exp(np.maximum(logits - logits.max(axis=0), -30))
    return odds / odds.sum(axis=0)


def target_count(groups: int, columns: int, private: bool) -> int:
    """Return how many functions are targeted. The TTP sees it, so no claim may decide.

    With private answers two groups get one: the second's noise would cost as much as it saves.
    """
    room = min(_MOST_BLOCKS, _MOST_COEFFICIENTS // columns) // (groups - 1) - 1
    return 1 if private and groups == 2 else max(1, min(groups, room))


def target_functions(
    pilot: Point, scores: Scores, importance: Floats, count: int
) -> tuple[Floats, Floats]:
    """Return the leading principal components of `sensitivities`, and their standard deviations.

    The components are [function, row], standardised, and per unit of the first sum's `importance`.
    """
    book, importance = pilot.book, _extended(pilot.book, importance, pilot.book.importance)
    weights, slope = importance / importance.sum(), np.abs(book.family.mean_slope(pilot.mixture))
    factors = np.array([pilot.factor, _extended(book, scores.factor, pilot.score_factor)])
    factors /= importance * (np.abs(factors) @ slope / importance.sum() * book.unit)[:, None]
    factors[1] *= _GAP_WEIGHT
    values = sensitivities(pilot, scores, *factors).reshape(-1, len(weights))
    values -= (values @ weights)[:, None]  # a constant has been measured already
    found = np.linalg.eigh(values * weights @ values.T)
    variances, vectors = (each[..., ::-1][..., :count] for each in found)
    # An eigenvector's sign is arbitrary, and a fit that is resumed must ask the same again.
    vectors = vectors * np.where(np.cos(np.arange(len(vectors))) @ vectors < 0, -1, 1)
    deviations = np.sqrt(np.abs(variances) + _FAINT**2)
    return ((vectors / deviations).T @ values).clip(-_FAR, _FAR), deviations


def sensitivities(point: Point, scores: Scores, for_base: Floats, for_gap: Floats) -> Floats:
    """Return what an error in P(group | x) is multiplied by, as [equation, its contrast, row].

    The base's equation comes first, and then the gap's. Each kind has its own factor by row.
    """
    contrasts = point.book.groups.contrasts
    apart = contrasts.T @ point.means
    if len(contrasts) > _MOST_GROUPS:
        return for_base * apart[None]
    gap = np.einsum("ka,kb->abk", contrasts, contrasts) @ (point.means - scores.centre)
    gap -= (contrasts.T @ scores.counted_from(point))[:, None] * apart
    return np.vstack([for_base * apart[None], for_gap * gap])


def equation_errors(point: Point, scores: Scores, fit: Propensity) -> tuple[Floats, Floats]:
    """Return the equations' slopes in the logit, and the covariance that its error gives them.

    One part is the error of its coefficients. The other is its misfit, which is taken to be like
    that of the plain logit in every direction that no sum has measured.
    """
    book, chances, contrasts = point.book, point.chances, point.book.groups.contrasts
    functions, spread = sensitivities(point, scores, point.factor, scores.factor), []
    for each in functions:  # its covariance with each contrast of the true group
        by_group = contrasts @ each
        spread.append(contrasts.T @ (chances * (by_group - np.sum(chances * by_group, axis=0))))
    slopes = np.block(
        [[book.columns.gram(u * row) for u in fit.functions for row in each] for each in spread]
    )
    covariance = slopes @ fit.covariance @ slopes.T
    if fit.misfit:
        importance = _extended(book, fit.moments[0].values[0], book.importance)
        whole = book.columns.block_gram(
            len(spread), lambda a, b: np.sum(functions[a] * spread[b], axis=0) / importance
        )
        measured = _stacked_gram(book, book.groups.spread(chances, importance), fit.functions)
        covariance += _MISSED * fit.misfit * (whole - slopes @ inverse_noise(measured) @ slopes.T)
    return slopes, covariance


def _extended(book: Book, values: Floats, like: Floats) -> Floats:
    """Fill in the rows outside the survey, with values `like` those inside."""
    scale = values.sum() / like[book.surveyed].sum()
    return np.where(values != 0, values, scale * like)
