"""A demand curve of any falling shape, and the search for the terms that it needs.

In `FittedDemand`'s formula, g is a rising spline. R moves it along the price axis, as a rival's
price or last year's does.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from securefair._base.arrays import Ints
from securefair._commercial.demand import FittedDemand, Linearised, Reals, inner_knots
from securefair._commercial.inputs import History

_PIECES = 28
_BEND_SPREAD = 0.4  # of the prior on the change in g's log slope from one piece to the next
_FIRST_SPREAD = 0.5  # of the prior on a coefficient of A, log B or R, before the data revise it
_BEND_FREEDOM = 0.5  # that prior is Student's t, with these degrees of freedom
_ROUNDS = 7
STEPS = 3  # of Fisher scoring, in each round
_MOST_SEARCHED = 16  # inputs whose bends, steps and products are tried
_MOST_INPUTS = 40
_SHORTLIST = 10
_MOST_ADDED = 8


@dataclass(frozen=True)
class Spline(FittedDemand):
    """g's coefficients are its height at the middle knot, and the logarithms of its slopes.

    So g rises, and demand falls, whatever their values.
    """

    knots: Reals
    bends: Reals  # the prior variances of the changes in g's log slope from one piece to the next
    points = 33

    @property
    def slopes(self) -> Reals:
        return np.exp(np.clip(self.blocks[4][1:], -12, 6))

    def _ramps(self, place: Reals) -> Reals:
        """Return how far each quote is along each piece of g, counted from the middle knot."""
        edges = np.concatenate([[-np.inf], self.knots, [np.inf]], dtype=np.float32)[:, None]
        ramps = np.minimum(np.maximum(place, edges[:-1]), edges[1:])
        ramps -= np.clip(edges[1 + len(self.knots) // 2], edges[:-1], edges[1:])
        return ramps

    def curve(self, place: Reals) -> Reals:
        return self.blocks[4][0] + self.slopes @ self._ramps(place)

    def curve_with_slopes(self, place: Reals) -> tuple[Reals, Reals, list[Reals]]:
        piece = (place > self.knots.astype(np.float32)[:, None]).sum(0, dtype=np.int8)
        ramps = self._ramps(place)
        height = self.blocks[4][0] + self.slopes @ ramps
        ramps *= self.slopes[:, None]
        return height, self.slopes[piece], [np.ones_like(place), ramps]

    def own_precision(self) -> Reals:
        bends = np.diff(np.eye(_PIECES), axis=0) / np.sqrt(self.bends[:, None])
        return np.diag([0.01, 1, *[0.01] * _PIECES]) + np.pad(bends.T @ bends, (2, 0))


def fit_spline(history: History, rows: Ints) -> Spline:
    """Fit, revise the priors, add terms and move the knots, by turns."""
    model = _with_new_knots(_first_model(history, rows))
    columns, searching = _candidate_columns(model.parts[0][:_MOST_SEARCHED].T), True
    for done in range(_ROUNDS):
        model, _, information = model.improved(STEPS)
        missing = _missing_terms(columns, model.linearised()) if searching else []
        searching = bool(missing) or not done
        if done:
            model = _with_revised_priors(model, np.linalg.inv(information))
        for part, term in missing:
            model = model.widened(part, term[None], _FIRST_SPREAD)
        model = _with_new_knots(model)
    return model.improved(STEPS)[0]


def _first_model(history: History, rows: Ints) -> Spline:
    """Start from a linear probability model, with the inputs that matter most first.

    In a wide design, those that matter least are merged into one, which is their summed effect.
    """
    inputs, converted, (centre, spread) = history.inputs, history.converted[rows], history.log_scale
    position = (np.log(history.loading[rows]) - centre) / spread
    matrix = np.column_stack([inputs[rows], np.ones(len(rows)), position])
    inverse = np.linalg.inv(matrix.T @ matrix + np.eye(matrix.shape[1]))
    solved = inverse @ (matrix.T @ (converted - converted.mean())) / converted.var()
    effects, slope = solved[:-2], max(-float(solved[-1]), 0.05)
    # A common feature may change the slope without changing the level, so size counts too.
    order = np.argsort(-inputs.var(axis=0) * (effects**2 + 0.01), kind="stable")
    kept, merged = order[:_MOST_INPUTS], order[_MOST_INPUTS:]
    terms, rest, effects = inputs.T[kept], inputs[:, merged] @ effects[merged], effects[kept]
    if len(merged):
        terms, effects = np.vstack([terms, rest]), np.append(effects, 1)
    # The features act through R as far as they can, since a straight g hides R.
    share = 1 / max(1, float((effects @ terms).std()) / slope / 3)
    in_terms = [(1 - share) * effects, 0 * effects, share * effects / slope]
    own = [logit(converted.mean()), 0, np.log(slope), np.log(slope)]
    return Spline(
        history,
        rows,
        parts=(np.ascontiguousarray(terms, dtype=np.float32),) * 3,
        variances=np.full(3 * len(effects), _FIRST_SPREAD**2),
        coefficients=np.concatenate([*in_terms, own]),
        knots=np.zeros(1),
        bends=np.full(_PIECES - 1, _BEND_SPREAD**2),
    )


def _with_revised_priors(model: Spline, covariance: Reals) -> Spline:
    """Re-estimate each term's prior variance (empirical Bayes), which shrinks unused terms away."""
    terms = len(model.variances)
    learned = np.clip(1 - np.diag(covariance)[:terms] / model.variances, 1e-3, 1)
    wanted = model.coefficients[:terms] ** 2 / learned
    # The bends' heavy tails let g stay straight in most places, and still have corners.
    unsure = np.diag(np.diff(np.diff(covariance[terms + 2 :, terms + 2 :]), axis=0))
    squares = np.diff(model.coefficients[terms + 2 :]) ** 2 + unsure
    bends = (squares + _BEND_FREEDOM * _BEND_SPREAD**2) / (1 + _BEND_FREEDOM)
    return replace(model, variances=np.clip(wanted, model.variances / 3, 25), bends=bends)


def _with_new_knots(model: Spline) -> Spline:
    """Spread the knots over the quotes as R places them, and keep g's shape."""
    places = model.place(model.history.loading)[model.rows[:: 1 + len(model.rows) // 8192]]
    quantiles = np.quantile(places, np.linspace(0.01, 0.99, _PIECES + 1))
    edges = (quantiles + np.linspace(quantiles[0], quantiles[-1], _PIECES + 1)) / 2
    old = np.concatenate([[-1e3], model.knots, [1e3]])
    heights = np.concatenate([[0], np.cumsum(model.slopes * np.diff(old))])
    heights += model.blocks[4][0] - heights[1 + len(model.knots) // 2]
    new = np.interp(edges, old, heights)
    slopes = np.log(np.maximum(np.diff(new) / np.maximum(np.diff(edges), 1e-9), 1e-4))
    kept = model.coefficients[: len(model.variances) + 1]
    coefficients = np.concatenate([kept, [new[1 + (_PIECES - 1) // 2]], slopes])
    return replace(model, knots=edges[1:-1], coefficients=coefficients)


def _candidate_columns(inputs: Reals) -> Reals:
    """Return 1, the inputs, and for each its bends at the quartiles and steps at the octiles."""
    found = [np.ones((len(inputs), 1)), inputs]
    for column in inputs.T:
        found.append(np.abs(column[:, None] - inner_knots(column, 4)))
        found.append(np.sign(column[:, None] - inner_knots(column, 8)))
    columns = np.hstack(found, dtype=np.float32)
    columns[:, 1:] -= columns[:, 1:].mean(axis=0)
    return columns


def _missing_terms(columns: Reals, found: Linearised) -> list[tuple[int, Reals]]:
    """Return the products of two columns whose score test passes, each with its part of the model.

    A cheap test of every product makes a shortlist. From that the best is taken again and again,
    given the model's terms and those taken before it.
    """
    first, second = np.triu_indices(columns.shape[1])
    squares, shortlist = columns**2, []
    for part, effect in enumerate(found.effects):
        scores = (columns.T * (found.residuals * effect)) @ columns
        spreads = (squares.T * (found.variances * effect**2)) @ squares
        leading = np.argsort(-(scores**2 / (spreads + 1))[first, second])[:_SHORTLIST]
        shortlist += [(part, columns[:, first[at]] * columns[:, second[at]]) for at in leading]
    stacked = np.array([term * found.effects[part] for part, term in shortlist])
    weighted = stacked * found.variances
    cross = weighted @ found.jacobian.T
    explained = cross @ np.linalg.solve(found.information, cross.T)
    left = weighted @ stacked.T - explained + np.eye(len(stacked))
    scores = (stacked @ found.residuals).astype(float)
    # The bar rises with the number of products tried, so that chance alone seldom passes it.
    bar, taken = 2 * np.log(len(first) * len(found.effects)) + 1, []
    for _ in range(_MOST_ADDED):
        tests = scores**2 / np.maximum(np.diag(left), 1)
        best = int(tests.argmax())
        if tests[best] < bar:
            break
        taken.append(shortlist[best])
        shares = left[best] / left[best, best]
        scores, left = scores - shares * scores[best], left - np.outer(shares, left[best])
    return taken
