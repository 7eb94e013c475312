"""Prices from a release, beside prices from the policies themselves."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
import pandas as pd

from securefair._anonymity.comparison.trials import (
    STANDARD_MODELS,
    ComparedModel,
    Outcome,
    Training,
    Trial,
    altered_models,
    both_prices,
    line_by_line,
    other_sizes,
    strongest_features,
    training_from,
)
from securefair._anonymity.estimator import make_release
from securefair._anonymity.portfolio import Policies, Portfolio, read_held_out, read_portfolio
from securefair._anonymity.settings import ReleaseSettings
from securefair._base.errors import (
    FitError,
    InputError,
    require_choice,
    require_whole,
    setting,
    warn,
)
from securefair._base.progress import task
from securefair._base.text import Table, percent
from securefair._tables.cells import describe_names
from securefair._tables.columns.values import as_frame

if TYPE_CHECKING:
    from securefair._anonymity.estimator import Microaggregator


@dataclass(frozen=True)
class Comparison:
    """A policy's deviation is its price from the release over its line-by-line price, less 1.

    All figures are fractions, over the held-out policies. NaN marks a model that is not
    compared, and `faults` says why.
    """

    model: str
    training_policies: int
    mean_absolute_deviation: float
    bias: float  # the deviation of the sum of the prices
    within_5_percent: float
    within_15_percent: float
    noise_floor: float  # the mean absolute deviation that resampling the policies causes
    prices: pd.DataFrame = field(repr=False)  # line_by_line, anonymised, deviation
    models: pd.DataFrame = field(repr=False)  # the five measures, by model
    min_sizes: pd.DataFrame = field(repr=False)  # the five measures, by minimum size
    drivers: pd.DataFrame = field(repr=False)  # the deviation by feature and level
    single_table: dict[str, float] | None = field(repr=False)  # the recipe of means and modes
    disclosure: dict[str, Any] = field(repr=False)
    median_absolute_deviation: float
    untold: list[str]  # the models that the release was not told of, which come first in `models`
    faults: dict[str, str] = field(repr=False)  # by model: which of its two fits failed, and how
    # The same for the first of `untold` that has a sound fit, unless `model` is untold itself.
    leading: "Comparison | None" = field(default=None, repr=False)


def compare_prices(
    X: Any,
    aggregator: "Microaggregator",
    *,
    test: Any = None,
    model: str = "poisson-gamma",
    min_sizes: Sequence[int] = (),
    bootstrap: int = 10,
) -> Comparison:
    """Fit line by line and on the aggregator's release, and price held-out policies with both.

    `X` holds the policies. Without `test`, the last two of every five policyholders are held out.
    `model` is "poisson-gamma", "negative-binomial-inverse-gaussian" or "cart"; the others are
    reported in `models`. `min_sizes` are further minimum sizes to try, and `bootstrap` is the
    number of resamples behind the noise floor. The aggregator itself is left as it is.
    """
    if not hasattr(aggregator, "_settings"):
        raise InputError("The second argument must be a Microaggregator that names the columns.")
    return compare(
        as_frame(X),
        aggregator._settings(),
        test=None if test is None else as_frame(test, aggregator.features),
        model=model,
        min_sizes=min_sizes,
        bootstrap=bootstrap,
    )


def compare(
    frame: pd.DataFrame,
    settings: ReleaseSettings,
    *,
    test: pd.DataFrame | None,
    model: str,
    min_sizes: Sequence[int],
    bootstrap: int,
) -> Comparison:
    """Do the work of `compare_prices`."""
    _check(settings, model, min_sizes, bootstrap)
    portfolio = read_portfolio(frame, settings)
    if test is None:
        portfolio, held_out = _split(portfolio)
    else:
        held_out = read_held_out(test, portfolio.policies, settings)
    release = make_release(portfolio, settings)
    _warn_of_levels_without_claims(portfolio)
    policies = line_by_line(portfolio, list(settings.features))
    released = training_from(release.tables)

    def run(model: ComparedModel) -> Trial:
        return Trial(
            portfolio, held_out, settings, *both_prices(model, released, policies, held_out)
        )

    main = run(STANDARD_MODELS[model])
    trials, outcomes = {main.model.name: main}, [(main.model, main.outcome)]
    others = _other_models(main.model, portfolio, policies, settings)
    with task("Fitting other models", len(others)) as advance:
        for other in others:
            try:
                trial = run(other)
                trials[trial.model.name] = trial
                outcomes.append((trial.model, trial.outcome))
            except FitError as error:
                outcomes.append((other, Outcome.failed(str(error))))
            advance()
    outcomes.sort(key=lambda each: (each[0].told, each[0].families is None))
    faults = {each.name: found.fault for each, found in outcomes if found.fault is not None}
    for fault in dict.fromkeys(faults.values()):
        warn(f"{describe_names([name for name in faults if faults[name] == fault])}: {fault}")
    sound = main.outcome.compared is not None  # the side figures share its reference
    sizes = other_sizes(portfolio, settings, min_sizes)
    measures = pd.DataFrame({each.name: found.measures for each, found in outcomes}).T
    result = Comparison(
        training_policies=len(portfolio),
        noise_floor=main.noise_floor(bootstrap) if sound else np.nan,
        models=measures.rename_axis("model"),
        single_table=main.single_table() if sound else None,
        disclosure=msgspec.to_builtins(release.disclosure),
        untold=[each.name for each, _ in outcomes if not each.told],
        faults=faults,
        **_figures(main, sizes),
    )
    lead = next(iter(measures.loc[result.untold].dropna().index), None)
    if lead is None or not main.model.told:
        return result
    leading = replace(
        result, noise_floor=np.nan, single_table=None, **_figures(trials[lead], sizes)
    )
    return replace(result, leading=leading)


def _figures(trial: Trial, sizes: Mapping[int, Training]) -> dict[str, Any]:
    """Return the fields of a `Comparison` that belong to one model."""
    return {
        "model": trial.model.name,
        **trial.outcome.measures,
        "prices": trial.prices,
        "min_sizes": trial.by_size(sizes),
        "drivers": trial.drivers,
    }


def _other_models(
    main: ComparedModel, portfolio: Portfolio, policies: Training, settings: ReleaseSettings
) -> list[ComparedModel]:
    try:
        strongest = strongest_features(policies)
    except FitError:  # only a tree has a fit
        strongest = []
    altered = altered_models(portfolio.policies, strongest, settings.guided)
    models = (*STANDARD_MODELS.values(), *altered)
    return [model for model in models if main not in (model, model.fallback)]


def _check(settings: ReleaseSettings, model: str, min_sizes: Sequence[int], bootstrap: int) -> None:
    if settings.claims is None and settings.amount is None:
        raise InputError(
            f"There are no prices to compare without claims. Give {setting('claims')}, "
            f"{setting('amount')}."
        )
    require_choice(model, setting("model"), STANDARD_MODELS)
    require_whole(bootstrap, setting("bootstrap"), 0)
    for size in min_sizes:
        require_whole(size, f"One of {setting('min_sizes')}", 2)


def _split(portfolio: Portfolio) -> tuple[Portfolio, Policies]:
    """Train on three policyholders in five, and on any whose level would be unknown."""
    training = portfolio.holders % 5 < 3
    for codes in portfolio.policies.codes.values():
        training |= np.isin(portfolio.holders, portfolio.holders[~np.isin(codes, codes[training])])
    if training.all():
        raise InputError(f"Too few policies to hold some out. Name others with {setting('test')}.")
    return portfolio[training], portfolio.policies[~training]


def _warn_of_levels_without_claims(portfolio: Portfolio) -> None:
    claimants = portfolio.claimants().policies
    for name, codes in portfolio.policies.codes.items():
        absent = [claimants.levels[name][c] for c in np.setdiff1d(codes, claimants.codes[name])]
        if absent:
            warn(
                f"These levels of {name!r} have no claims to learn from: {describe_names(absent)}. "
                "Line by line, they are priced as the level with the most."
            )


# The sentences and tables of a comparison, which the terminal and the HTML page share.

Rows = tuple[list[str], list[list[object]]]  # a header, and the rows under it


def share(fraction: float, *, signed: bool = False) -> str:
    return percent(fraction, signed=signed, decimals=2)


def headline(result: Comparison) -> list[str]:
    """Lead with a model that the release was not told of: the pilot's own form is no evidence."""
    lead = result.leading or result
    text = (
        f"At minimum size {result.disclosure['min_size']}, with {result.training_policies:,} "
        f"policies to fit and {len(result.prices):,} priced: "
    )
    if lead.model not in result.untold or math.isnan(lead.bias):
        text += "no model that the release was not told of could be compared."
    else:
        text += (
            f"a model that the release was not told of ({lead.model}) gives prices that differ "
            f"from line-by-line prices by {_mean_and_median(lead)}."
        )
    own = f"{result.model} is not compared. {result.faults.get(result.model)}"
    if not math.isnan(result.bias):
        own = (
            f"{result.model} prices differ by {_mean_and_median(result)}, "
            f"and by {share(result.bias, signed=True)} in total."
        )
        disclosure = result.disclosure
        if result.model not in result.untold and disclosure["totals"] == "modelled":
            own += " The release is built around a model with those terms, so that is no evidence."
    if not math.isnan(result.noise_floor):
        own += f" Resampling the policies alone moves them by {share(result.noise_floor)}."
    if "severity" not in result.disclosure["tables"]:
        own += " No amount is named, so these prices are claim frequencies."
    return [text, own]


def _mean_and_median(result: Comparison) -> str:
    mean, median = share(result.mean_absolute_deviation), share(result.median_absolute_deviation)
    return f"{mean} on average (median {median})"


def model_tables(result: Comparison) -> list[Table]:
    untold = result.models.index.isin(result.untold)
    parts = {
        "Models that the release was not told of": result.models[untold],
        "Models with the terms that it was built around": result.models[~untold],
    }
    return [Table(caption, *measures_table(part)) for caption, part in parts.items() if len(part)]


def measures_table(measures: pd.DataFrame) -> Rows:
    first = {"model": "Model", "min_size": "Minimum size"}[measures.index.name]
    rows: list[list[object]] = [
        [name, share(mean), share(median), share(bias, signed=True), *map(percent, within)]
        for name, mean, bias, *within, median in measures.itertuples()
    ]
    return [first, "Mean deviation", "Median", "Bias", "Within 5%", "Within 15%"], rows


def drivers_table(drivers: pd.DataFrame) -> Rows:
    rows: list[list[object]] = [
        [f"{feature}: {level}", policies, share(signed, signed=True), share(mean), percent(part)]
        for feature, level, policies, signed, mean, part in drivers.itertuples(index=False)
    ]
    return ["Level", "Policies", "Signed deviation", "Mean deviation", "Variance explained"], rows


def single_table_sentences(result: Comparison) -> list[str]:
    found = result.single_table
    if found is None:
        return []
    prices = "would give no fit"
    if not math.isnan(found["bias"]):
        mean, bias = share(found["mean_absolute_deviation"]), share(found["bias"], signed=True)
        prices = f"would deviate by {mean} with a bias of {bias}"
    return [
        f"For comparison, a single table of means and modes ({found['clusters']:,} clusters of 2 "
        f"or more) {prices}, and would publish the exact amount of "
        f"{found['amounts_of_one_claimant']:,} claimants."
    ]
