"""A demand curve of any falling shape: f = sigmoid(A(x) − B(x) g(log c − R(x))).

g is a rising spline. R moves it along the price axis, as a rival's price or last year's does.
The file ends with the choice between this model and the two logits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import msgspec
import numpy as np
from scipy.special import expit, logit

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import FitError
from securefair._commercial.demand.curves import (
    Demand,
    Estimate,
    History,
    Singles,
    Term,
    candidate_columns,
    log_losses,
    missing_terms,
    products,
)
from securefair._commercial.demand.logit import fit_logits

_PIECES = 28
_BEND_SPREAD = 0.4  # of the prior on the change in g's log slope from one piece to the next
_FIRST_SPREAD = 0.5  # of the prior on a coefficient of A, log B or R, before the data revise it
_BEND_FREEDOM = 0.5  # that prior is Student's t, with these degrees of freedom
_POINTS = 33  # at which a curve is tabulated
_ROUNDS = 7
_STEPS = 3
_MOST_SEARCHED = 16  # inputs whose bends, steps and products are tried
_MOST_INPUTS = 40


@dataclass(frozen=True)
class Spline:
    """The model, on some quotes. The arrays hold one row for each term, in single precision.

    The coefficients are those of A, of log B and of R, then A's and g's constants, then the
    logarithms of g's slopes. So g rises, and demand falls, whatever their values.
    """

    parts: tuple[Singles, ...]  # the terms of A, log B and R
    position: Singles  # the log loading, standardised
    converted: Singles
    knots: Singles
    coefficients: Singles
    variances: Singles  # of the normal priors on the terms' coefficients
    bends: Singles  # the same for the changes in g's log slope from one piece to the next

    def on(self, rows: Ints) -> "Spline":
        """Return the same model on these rows."""
        parts = tuple(np.ascontiguousarray(part[:, rows]) for part in self.parts)
        return replace(
            self, parts=parts, position=self.position[rows], converted=self.converted[rows]
        )

    @cached_property
    def blocks(self) -> list[Singles]:
        """The coefficients of A, of log B and of R, the two constants, and the log slopes."""
        sizes = [*map(len, self.parts), 2]
        return np.split(self.coefficients.astype(np.float32), np.cumsum(sizes))

    @cached_property
    def curves(self) -> tuple[Singles, Singles, Singles]:
        """A, B and R for each quote."""
        level, slope, shift = (b @ part for b, part in zip(self.blocks, self.parts, strict=False))
        return level + self.blocks[3][0], np.exp(np.clip(slope, -8, 8)), shift

    @cached_property
    def slopes(self) -> Singles:
        return np.exp(np.clip(self.blocks[4], -12, 6))

    def ramps(self, position: Singles) -> Singles:
        """Return how far each quote is along each piece of g, counted from the middle knot."""
        edges = np.concatenate([[-np.inf], self.knots, [np.inf]], dtype=np.float32)[:, None]
        ramps = np.minimum(np.maximum(position - self.curves[2], edges[:-1]), edges[1:])
        ramps -= np.clip(np.float32(self.knots[len(self.knots) // 2]), edges[:-1], edges[1:])
        return ramps

    def log_odds(self, position: Singles) -> Singles:
        level, slope, _ = self.curves
        return level - slope * (self.slopes @ self.ramps(position) + self.blocks[3][1])

    @cached_property
    def precision(self) -> Singles:
        """The priors' inverse covariance."""
        pieces = len(self.knots) + 1
        matrix = np.diag(np.concatenate([1 / self.variances, [0.01, 1], np.full(pieces, 0.01)]))
        bends = np.diff(np.eye(pieces), axis=0) / np.sqrt(self.bends[: pieces - 1, None])
        matrix[-pieces:, -pieces:] += bends.T @ bends
        return matrix

    @cached_property
    def loss(self) -> float:
        misfit = log_losses(self.log_odds(self.position), self.converted).sum(dtype=float)
        return float(misfit + self.coefficients @ self.precision @ self.coefficients / 2)

    def jacobian(self, position: Singles) -> tuple[Singles, list[Singles], Singles]:
        """Return f, and the log-odds' derivatives in A, log B, R and the coefficients."""
        (level, slope, shift), ramps = self.curves, self.ramps(position)
        fall = slope * (self.slopes @ ramps + self.blocks[3][1])
        piece = (position - shift > self.knots.astype(np.float32)[:, None]).sum(0, dtype=np.int8)
        effects = [np.ones_like(fall), -fall, slope * self.slopes[piece]]
        ramps *= -self.slopes[:, None]
        ramps *= slope
        in_terms = (part * effect for part, effect in zip(self.parts, effects, strict=True))
        return expit(level - fall), effects, np.vstack([*in_terms, effects[0], -slope, ramps])

    def information(self, chance: Singles, jacobian: Singles) -> Singles:
        rooted = jacobian * np.sqrt(chance * (1 - chance))
        return rooted @ rooted.T + self.precision


def _improved(model: Spline) -> tuple[Spline, Singles]:
    """Take a few steps of Fisher scoring, and return the coefficients' covariance too."""
    for _step in range(_STEPS):
        chance, _, jacobian = model.jacobian(model.position)
        gradient = jacobian @ (chance - model.converted) + model.precision @ model.coefficients
        covariance = np.linalg.inv(model.information(chance, jacobian))
        step = covariance @ gradient
        for halvings in range(8):
            trial = replace(model, coefficients=model.coefficients - step / 2**halvings)
            if trial.loss < model.loss:
                model = trial
                break
    return model, covariance


def _with_revised_priors(model: Spline, covariance: Singles) -> Spline:
    """Re-estimate each term's prior variance (empirical Bayes), which shrinks unused terms away."""
    terms = len(model.variances)
    learned = np.clip(1 - np.diag(covariance)[:terms] / model.variances, 1e-3, 1)
    wanted = model.coefficients[:terms] ** 2 / learned
    # The bends' heavy tails let g stay straight in most places, and still have corners.
    unsure = np.diag(np.diff(np.diff(covariance[terms + 2 :, terms + 2 :]), axis=0))
    bends = (np.diff(model.blocks[4]) ** 2 + unsure + _BEND_FREEDOM * _BEND_SPREAD**2) / (
        1 + _BEND_FREEDOM
    )
    return replace(model, variances=np.clip(wanted, model.variances / 3, 25), bends=bends)


def _with_new_knots(model: Spline) -> Spline:
    """Spread the knots over the quotes as R places them, and keep g's shape."""
    places = model.position - model.curves[2]
    quantiles = np.quantile(
        places[:: 1 + len(places) // 8192], np.linspace(0.01, 0.99, _PIECES + 1)
    )
    edges = (quantiles + np.linspace(quantiles[0], quantiles[-1], _PIECES + 1)) / 2
    old = np.concatenate([[-1e3], model.knots, [1e3]])
    heights = np.concatenate([[0], np.cumsum(model.slopes * np.diff(old))])
    heights += model.blocks[3][1] - heights[1 + len(model.knots) // 2]
    new = np.interp(edges, old, heights)
    slopes = np.log(np.maximum(np.diff(new) / np.maximum(np.diff(edges), 1e-9), 1e-4))
    kept = model.coefficients[: len(model.variances) + 1]
    coefficients = np.concatenate([kept, [new[1 + (_PIECES - 1) // 2]], slopes])
    return replace(model, knots=edges[1:-1], coefficients=coefficients)


def _widened(model: Spline, added: list[Singles]) -> Spline:
    """Return the same model with more terms in each part, whose coefficients start at 0."""
    places = np.repeat(np.cumsum([len(part) for part in model.parts]), [len(a) for a in added])
    return replace(
        model,
        parts=tuple(np.vstack(pair) for pair in zip(model.parts, added, strict=True)),
        coefficients=np.insert(model.coefficients, places, 0),
        variances=np.insert(model.variances, places, _FIRST_SPREAD**2),
    )


def _ranked_inputs(history: History, rows: Ints) -> tuple[Singles, Singles, float]:
    """Return the inputs, those that matter first; their effects on the log-odds; and the slope.

    A linear probability model is enough for that. In a wide design, the inputs that matter least
    are merged into one, which is their summed effect.
    """
    inputs, converted = history.inputs, history.converted[rows]
    matrix = np.column_stack(
        [inputs[rows], np.ones(len(rows)), _position(history)(history.loading[rows])]
    )
    inverse = np.linalg.inv(matrix.T @ matrix + np.eye(matrix.shape[1]))
    solved = inverse @ (matrix.T @ (converted - converted.mean())) / converted.var()
    effects, slope = solved[:-2], max(-float(solved[-1]), 0.05)
    # A common feature may change the slope without changing the level, so size counts too.
    order = np.argsort(-inputs.var(axis=0) * (effects**2 + 0.01), kind="stable")
    kept, merged = order[:_MOST_INPUTS], order[_MOST_INPUTS:]
    if not len(merged):
        return inputs[:, kept], effects[kept], slope
    rest = inputs[:, merged] @ effects[merged]
    return np.column_stack([inputs[:, kept], rest]), np.append(effects[kept], 1), slope


def _position(history: History) -> Callable[[Singles], Singles]:
    logs = np.log(history.loading)
    centre, spread = logs.mean(), logs.std()
    return lambda loading: ((np.log(loading) - centre) / spread).astype(np.float32)


def _first_model(
    history: History, inputs: Singles, effects: Singles, slope: float, rate: float
) -> Spline:
    """Start from a logit. Its features act through R as far as they can: a straight g hides R."""
    share = 1 / max(1, float((inputs @ effects).std()) / slope / 3)
    in_terms = [(1 - share) * effects, 0 * effects, share * effects / slope]
    return Spline(
        parts=(np.ascontiguousarray(inputs.T, dtype=np.float32),) * 3,
        position=_position(history)(history.loading),
        converted=history.converted.astype(np.float32),
        knots=np.zeros(1),
        coefficients=np.concatenate([*in_terms, [logit(rate), 0], np.full(2, np.log(slope))]),
        variances=np.full(3 * len(effects), _FIRST_SPREAD**2),
        bends=np.full(_PIECES - 1, _BEND_SPREAD**2),
    )


def fit_spline(history: History, rows: Ints) -> Spline:
    """Return the model on all the quotes, fitted to the outcomes of these rows alone."""
    inputs, effects, slope = _ranked_inputs(history, rows)
    whole = _first_model(history, inputs, effects, slope, history.converted[rows].mean())
    columns = candidate_columns(inputs[:, :_MOST_SEARCHED])
    model, known, searching = _with_new_knots(whole.on(rows)), columns[rows], True
    for done in range(_ROUNDS):
        model, covariance = _improved(model)
        if searching:
            found = _missing_terms(model, known)
            searching = any(found) or not done
        if done:
            model = _with_revised_priors(model, covariance)
        model = _with_new_knots(_widened(model, [products(known, terms) for terms in found]))
        whole = _widened(whole, [products(columns, terms) for terms in found])
    model = _improved(model)[0]
    return replace(model, parts=whole.parts, position=whole.position, converted=whole.converted)


def _missing_terms(model: Spline, columns: Singles) -> list[list[Term]]:
    chance, effects, jacobian = model.jacobian(model.position)
    covariance = np.linalg.inv(model.information(chance, jacobian))
    residuals, variances = model.converted - chance, chance * (1 - chance)
    return missing_terms(columns, effects, residuals, variances, jacobian, covariance)


def spline_demand(model: Spline, history: History) -> Demand:
    """Return the model's curves, and its elasticity at the offered prices."""
    position = _position(history)

    def log_odds(loading: Floats) -> Floats:
        return model.log_odds(position(loading)).astype(float)

    def log_sales(change: float) -> tuple[float, Singles]:
        chance, _, jacobian = model.jacobian(position(history.loading * np.exp(change)))
        sales = chance.sum(dtype=float)
        return np.log(sales), jacobian @ (chance * (1 - chance)) / sales

    step = 0.05 * np.log(history.loading).std()
    up, down = log_sales(step), log_sales(-step)
    estimate, gradient = float(up[0] - down[0]) / (2 * step), (up[1] - down[1]) / (2 * step)
    chance, _, jacobian = model.jacobian(model.position)
    error = np.sqrt(gradient @ np.linalg.solve(model.information(chance, jacobian), gradient))
    return Demand("spline", log_odds, _POINTS, Estimate.around(estimate, error))


# Fitting the built-in models of demand, and choosing among them on held-out quotes.

_DEFAULT_MODEL = "varying"
_LEAD = 1.5  # the standard errors by which another model must beat it


class Candidate(msgspec.Struct, frozen=True):
    """A model's log loss on held-out quotes at a common level, and its excess over the best."""

    log_loss: float
    excess: float
    excess_error: float


@dataclass(frozen=True)
class DemandChoice:
    """The model that prices, fitted to all the quotes, and what was fitted without the held-out.

    `trial` is the same kind of model, and `best` the kind that the held-out quotes choose. Both
    are None where the other quotes alone give no stable, falling demand.
    """

    demand: Demand
    trial: Demand | None
    best: Demand | None
    candidates: dict[str, Candidate]


def choose_demand(
    history: History, training: Ints, held_out: Ints, usual: list[Floats], name: str
) -> DemandChoice:
    """Fit the model of this name, or with "auto" the one that predicts the held-out best.

    `usual` holds a few loadings for each quote, which stand for those that it might have got.
    """
    everything = np.arange(len(history.loading))
    try:
        trials = fit_logits(history, training, varying=True)
    except FitError:
        name = _DEFAULT_MODEL if name == "auto" else name
        demands = fit_logits(history, everything, varying=name == "varying")
        if name == "spline":
            demands[name] = spline_demand(fit_spline(history, everything), history)
        return DemandChoice(demands[name], None, None, {})
    spline = fit_spline(history, training)
    trials["spline"] = spline_demand(spline, history)
    losses = {
        kind: log_losses(log_odds, history.converted)[held_out]
        for kind, log_odds in _at_common_conversion(trials, history.loading, usual).items()
    }
    least = min(losses, key=lambda kind: losses[kind].mean())
    candidates = {kind: _candidate(each, losses[least]) for kind, each in losses.items()}
    # `varying` shrinks to `logit` by itself, and is steadier than `spline`: a near tie goes to it.
    default = candidates[_DEFAULT_MODEL]
    best = least if default.excess > _LEAD * default.excess_error else _DEFAULT_MODEL
    name = best if name == "auto" else name
    # A spline always falls, so a logit is fitted even then: it detects demand that rises.
    demands = fit_logits(history, everything, varying=name == "varying")
    if name == "spline":
        demands[name] = spline_demand(_improved(spline)[0], history)
    return DemandChoice(demands[name], trials[name], trials[best], candidates)


def _at_common_conversion(
    demands: dict[str, Demand], offered: Floats, usual: list[Floats]
) -> dict[str, Floats]:
    """Return each model's log-odds, moved for each quote to the models' common level.

    Most of a log loss is about who converts at all. Prices rest on how each answers to price.
    """
    levels = {
        kind: logit(
            np.clip(np.mean([demand.probabilities(c) for c in usual], axis=0), 1e-9, 1 - 1e-9)
        )
        for kind, demand in demands.items()
    }
    common = (levels["varying"] + levels["spline"]) / 2
    return {kind: d.log_odds(offered) - levels[kind] + common for kind, d in demands.items()}


def _candidate(losses: Singles, least: Singles) -> Candidate:
    excess = losses - least
    error = excess.std() / np.sqrt(len(excess))
    return Candidate(float(losses.mean()), float(excess.mean()), float(error))
