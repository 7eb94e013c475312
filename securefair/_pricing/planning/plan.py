"""`plan`: the price error to expect from a survey, and the cost of the encrypted fit."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats
from securefair._base.errors import InputError, require_whole, setting
from securefair._base.progress import task
from securefair._base.result import Result
from securefair._base.text import Block, Table, counted, epsilon_text, percent
from securefair._parties.messages.budget import allowance_text
from securefair._pricing.credibility.propensity import target_count
from securefair._pricing.inputs import gather
from securefair._pricing.planning.forecast import Assumptions, errors_by_formula, errors_by_trial
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.sample import Sample, prepare
from securefair._pricing.settings import FitSettings
from securefair.core._gaussian import epsilon_for, mu_for
from securefair.core._one_shot.layout import SHORT, Layout, period_for
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import choose_protocol
from securefair.core._totals import layout as totals

Values = float | Sequence[float] | None

_EPSILONS = (0.5, 1.0, 1.5, 2.0, 3.0)
_BUDGETS = (0.5, 1.0, 2.0)
_GOOD_ENOUGH = 1 / 4  # of the proxy effect
_NEARLY_BEST = 1.25
# An encrypted fit's cost is its operations, counted at measured unit costs.
_START_SECONDS, _START_BYTES = 2.5, 220e6
_KEY_BYTES = 130e3
_REPORTED = 4  # values for the report

_percent = partial(percent, decimals=2)


class Cost(NamedTuple):
    """Both parties' CPU time, the largest process, and the insurer's upload."""

    cpu_seconds: float
    peak_bytes: int
    bytes_sent: int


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


@dataclass(frozen=True, repr=False)
class Plan(Result):
    """What `plan` returns. Errors are root mean squares, as fractions of the price."""

    rows: int
    columns: int
    assumptions: Assumptions
    forecasts: list[Forecast]  # with exact answers
    unawareness_error: float  # the size of the true correction
    draws: int
    private_forecasts: list[Forecast]  # for each budget; none under a numeric shrinkage
    recommended: Forecast | None
    encrypted_fit: dict[str, Any] | None  # None if no protocol takes so many columns
    _cost_sentence: str

    def _fields(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if not name.startswith("_")}

    def _blocks(self) -> list[Block]:
        assumed = self.assumptions
        return [
            f"Assumed: group shares of {', '.join(f'{s:.0%}' for s in assumed.shares)}, a "
            f"correlation of {assumed.proxy_strength:g} between group and features, and claims "
            f"that differ by {assumed.gap:.0%} between the groups. These are guesses: vary "
            f"{setting('shares')}, {setting('proxy_strength')} and {setting('gap')}.",
            *self._errors(),
            f"Ignoring the groups would be off by {_percent(self.unawareness_error)}.",
            *self._advice(),
            self._cost_sentence,
        ]

    def _errors(self) -> list[Block]:
        rows = []
        for exact in self.forecasts:
            private = [each for each in self.private_forecasts if each.epsilon == exact.epsilon]
            others = [_percent(each.price_error) for each in private]
            noise = epsilon_text(exact.epsilon), f"{exact.keep_probability:.3f}"
            spread = _percent(exact.price_error_high), exact.failures
            rows.append([*noise, _percent(exact.price_error), *(others or spread)])
        budgets = [f"answer ε = {each.answer_epsilon:g}" for each in private]
        header = ["local ε", "π", "exact answers", *(budgets or ["9 in 10 below", "failed fits"])]
        title = f"Errors over {self.draws} draws, with {self.assumptions.surveyed:.0%} surveyed"
        meaning = (
            "the true correction, as a share of the price. A budget is shared by "
            f"{counted(self.assumptions.fits, 'fit')}"
            if private
            else "the price that true groups would give, over the mean price. A numeric shrinkage "
            "needs exact answers, so no budget is tried"
        )
        return [
            Table(title, header, rows),
            f"An error is the root mean square distance from {meaning}.",
        ]

    def _advice(self) -> Iterator[str]:
        if (best := self.recommended) is None or (budget := best.answer_epsilon) is None:
            return
        each = allowance_text(epsilon_for(mu_for(budget) / self.assumptions.fits**0.5))
        yield (
            f"Recommended: randomize with {setting('epsilon')} {epsilon_text(best.epsilon)} and "
            f"{setting('answer_epsilon')} {budget:g}, and give each fit "
            f"{setting('answer_epsilon')} {each}. Expect an error of {_percent(best.price_error)}. "
            "The answer ε protects people against the insurer, and the local ε against the TTP."
        )
        if best.price_error > self.unawareness_error / 2:
            yield (
                "That is over half of the proxy effect, so such a survey will bound the effect "
                "more than measure it. More people, fewer fits or less noise would help."
            )


def plan(
    model: Any,
    X: Any,
    y: Any,
    *,
    exposure: Any = None,
    claims: Any = None,
    sample_weight: Any = None,
    ids: Any = None,
    epsilon: Values = None,
    keep_probability: Values = None,
    answer_epsilon: Values = None,
    fits: int = 4,
    surveyed: float = 1.0,
    shares: Sequence[float] | None = None,
    proxy_strength: float = 0.3,
    gap: float = 0.2,
    draws: int = 20,
    seed: int = 0,
) -> Plan:
    """Forecast the price error of a survey, and the cost of the encrypted fit. It needs no groups.

    `X`, `y`, `exposure`, `claims`, `sample_weight` and `ids` are as in the model's `fit`.

    Args:
        model: The `FairLinear` or `FairGLM` that will be fitted. Only its settings are read.
        epsilon: The values of the local ε to try. By default 0.5, 1, 1.5, 2 and 3.
        keep_probability: The values of π to try, in place of `epsilon`.
        answer_epsilon: The budgets for private answers to try. By default 0.5, 1 and 2.
        fits: How many fits and assessments will share the budget.
        surveyed: The share of the people who will be surveyed.
        shares: A guess of each group's share. By default the model's `reference`, or two halves.
        proxy_strength: A guess of the correlation between the group and the features.
        gap: A guess of how much the groups' claims differ at equal features, over the mean.
        draws: How often to draw the noise.
        seed: Fixes the draws.
    """
    settings = model._settings() if hasattr(model, "_settings") else model
    if not isinstance(settings, FitSettings) or settings.network is not None:
        raise InputError(f"model is a {type(model).__name__}. Pass FairLinear() or FairGLM(...).")
    if not isinstance(X, Portfolio):  # the command passes one, with its settings as the model
        X = gather(X, y, exposure=exposure, claims=claims, weight=sample_weight, ids=ids)
    require_whole(draws, setting("draws"), 1)
    require_whole(seed, setting("seed"), 0)
    reference = list((settings.reference or {}).values())
    shares = _numbers(shares, "shares") or reference or [0.5, 0.5]
    assumptions = Assumptions(shares, proxy_strength, gap, surveyed, fits)
    n_groups = len(shares)
    if reference and len(reference) != n_groups:
        raise InputError(
            f"{setting('shares')} and {setting('reference')} differ in their number of groups. "
            "Match them."
        )
    if keep_probability is not None and epsilon is not None:
        raise InputError(
            f"{setting('keep_probability')} and {setting('epsilon')} each fix the other. Give one."
        )
    noises = [{"keep_probability": each} for each in _numbers(keep_probability, "keep_probability")]
    noises = noises or [{"epsilon": each} for each in _numbers(epsilon, "epsilon") or _EPSILONS]
    keeps = sorted({RandomizedResponse.stated(n_groups, **e).keep_probability for e in noises})
    budgets = sorted(set(_numbers(answer_epsilon, "answer_epsilon") or _BUDGETS))
    choices = [
        (RandomizedResponse(keep, n_groups), budget)
        for budget in (None, *budgets * settings.credibility)
        for keep in keeps
    ]
    with task("Reading the features"):
        sample = prepare(X, settings, at_hand=True)
    errors_of = errors_by_formula if settings.credibility else errors_by_trial
    size, errors = errors_of(sample, assumptions, choices, draws, seed)
    found = [_forecast(*choice, own, settings) for choice, own in zip(choices, errors, strict=True)]
    exact, private = found[: len(keeps)], found[len(keeps) :]
    best, cost = _recommend(private, size), _encrypted_cost(sample, assumptions)
    rows, columns = sample.matrix.shape
    return Plan(rows, columns, assumptions, exact, size, draws, private, best, *cost)


def _numbers(values: Values, name: str) -> list[float]:
    try:
        return [] if values is None else [float(value) for value in np.ravel(values)]
    except (TypeError, ValueError):
        raise InputError(f"{setting(name)} is {values!r}. Give a list of numbers.") from None


def _forecast(
    noise: RandomizedResponse, budget: float | None, draws: Floats, settings: FitSettings
) -> Forecast:
    errors = pd.Series(draws)  # its statistics skip the fits that failed
    typical = (errors**2).mean() ** 0.5 if settings.credibility else errors.median()
    found = float(typical), float(errors.quantile(0.9)), settings.shrinkage or 0.0
    return Forecast(noise.epsilon, noise.keep_probability, *found, int(errors.isna().sum()), budget)


def _recommend(forecasts: list[Forecast], correction: float) -> Forecast | None:
    """Take the least budget, and then the least local ε, that is good enough or nearly the best."""
    noisy = [each for each in forecasts if each.keep_probability < 1]
    if not noisy:
        return None
    enough = max(_GOOD_ENOUGH * correction, _NEARLY_BEST * min(each.price_error for each in noisy))
    good = [each for each in noisy if each.price_error <= enough]
    return min(good, key=lambda each: (each.answer_epsilon, each.epsilon))


def _encrypted_cost(sample: Sample, about: Assumptions) -> tuple[dict[str, Any] | None, str]:
    """Return the cost as fields, and as a sentence."""
    settings, rows, columns = sample.settings, len(sample.weights), sample.width
    linear = settings.family.linear
    try:
        protocol, _ = choose_protocol("auto", linear=linear, columns=columns, wide=True)
    except InputError as error:
        return None, str(error)
    groups, people = len(about.shares), max(1, round(rows * about.surveyed))
    cost = predict_cost(protocol, rows, columns, groups, linear, people)
    name = "totals" if protocol == "rounds" and settings.credibility else protocol
    sentence = (
        f"An encrypted fit of {rows:,} rows and {columns} columns would use the {name} "
        f"protocol: about {cost.cpu_seconds:,.0f} CPU seconds, {cost.peak_bytes / 2**30:.1f} GiB "
        f"of memory and {cost.bytes_sent / 1e6:,.0f} MB sent."
    )
    if not settings.credibility and not linear:
        sentence += " That is under credibility. A numeric shrinkage takes several times as much."
    return {"protocol": protocol, **cost._asdict()}, sentence


def predict_cost(
    protocol: str, rows: int, columns: int, groups: int, linear: bool, people: int | None = None
) -> Cost:
    """Forecast a fit by credibility with exact answers. `people` have a label."""
    seconds = memory = sent = 0.0
    # The totals of rule CR-1.
    widths = [columns + _REPORTED, columns * target_count(groups, columns, private=False)]
    if protocol == "one-shot" and linear:
        seconds, memory, sent = _one_shot(Layout(rows, period_for(columns), groups, SHORT))
    else:
        widths.append(columns + 1)
    for width in widths:
        layout = totals.Layout(max(1, people or rows), width, groups, shared=True)
        ciphertexts = layout.blocks * layout.block_ciphertexts
        seconds += (ciphertexts + layout.strips * groups) * (0.0029 + 0.0001 * groups)
        sent += ciphertexts * totals.DEGREE * layout.parameters.prime_bits[0] / 8 + _KEY_BYTES
    return Cost(
        cpu_seconds=_START_SECONDS + seconds + rows * (3e-5 + 2e-7 * columns) + 3e-8 * columns**3,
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
