"""Prices from a release, beside prices from the policies themselves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from securefair._anonymity.comparison.segments import lost_segments
from securefair._anonymity.comparison.trials import (
    REFERENCE,
    RELEASE,
    STANDARD_MODELS,
    Agreement,
    ComparedModel,
    Training,
    Trial,
    altered_models,
    line_by_line,
    strongest_features,
    training_from,
)
from securefair._anonymity.inputs import (
    Experience,
    Policies,
    ReleaseSettings,
    likely_coordinates,
    read_held_out,
    read_portfolio,
)
from securefair._anonymity.release.files import REPORT, read_rows, require_releases, stored_report
from securefair._anonymity.release.tables import trial_tables
from securefair._anonymity.risk.disclosure import Disclosure, tested_tables
from securefair._base.errors import (
    FitError,
    InputError,
    require_choice,
    require_whole,
    setting,
    warn,
)
from securefair._base.files import PathLike
from securefair._base.progress import task
from securefair._base.text import number
from securefair._tables.cells import describe_names
from securefair._tables.columns.levels import as_fitted


@dataclass(frozen=True, repr=False)
class ComparisonData:
    """The figures of the public `PriceComparison`."""

    model: str
    training_policies: int
    mean_absolute_deviation: float
    bias: float  # the deviation of the sum of the prices
    within_5_percent: float
    within_15_percent: float
    noise_floor: float  # the mean absolute deviation that resampling the policies causes
    prices: pd.DataFrame  # line_by_line, anonymised, deviation
    models: pd.DataFrame  # the five measures, by model
    min_sizes: pd.DataFrame  # the five measures, by minimum size
    drivers: pd.DataFrame  # the deviation by feature and level
    single_table: dict[str, float] | None  # the recipe of means and modes
    disclosure: dict[str, Any]
    median_absolute_deviation: float
    untold: list[str]  # the models that the release was not told of, which come first in `models`
    faults: dict[str, str]  # by model: which of its two fits failed, and how
    segments: pd.DataFrame  # where real claims depart from the release's, the clearest first
    # The same for the first of `untold` that has a sound fit, unless `model` is untold itself.
    leading: "ComparisonData | None" = None


def compare(
    frame: pd.DataFrame,
    settings: ReleaseSettings,
    test: pd.DataFrame | None,
    model: str,
    min_sizes: Sequence[int],
    bootstrap: int,
    folder: PathLike | None,
) -> ComparisonData:
    """Fit each model line by line and on a release, and price held-out policies with both."""
    _check(settings, model, min_sizes, bootstrap)
    if folder is not None:
        settings, disclosure = _stored_settings(folder, settings, min_sizes)
    everyone = portfolio = read_portfolio(frame, settings)
    if test is not None:
        test = as_fitted(test, settings.features, portfolio.policies.levels)
        held_out = read_held_out(test, portfolio.policies, settings)
    elif folder is None:
        portfolio, held_out = _split(portfolio)
    else:  # a written release was made from all the policies
        held_out = portfolio.policies
    policies = line_by_line(portfolio, list(settings.features))
    if folder is None:
        tables, disclosure = tested_tables(portfolio, settings)
        released = training_from(tables)
    else:
        released = _read_release(folder, policies, settings)
    _warn_of_levels_without_claims(portfolio)
    with task("Searching for what the release lost"):
        places = settings.coordinates or likely_coordinates(everyone.policies)
        segments = lost_segments(everyone, released, places)

    def run(model: ComparedModel) -> Trial:
        prices = {}
        for fit, training in ((REFERENCE, policies), (RELEASE, released)):
            try:
                prices[fit] = model.prices(training, held_out)
            except FitError as error:
                if model.fallback is None:
                    raise FitError(f"{fit} failed. {error}") from error
                return run(model.fallback)
        return Trial(portfolio, held_out, settings, model, prices[RELEASE], prices[REFERENCE])

    main = run(STANDARD_MODELS[model])
    trials, agreements = {main.model.name: main}, [(main.model, main.agreement)]
    others = _other_models(main.model, portfolio, policies, settings)
    with task("Fitting other models", len(others)) as advance:
        for other in others:
            try:
                trial = run(other)
                trials[trial.model.name] = trial
                agreements.append((trial.model, trial.agreement))
            except FitError as error:
                agreements.append((other, Agreement.failed(str(error))))
            advance()
    agreements.sort(key=lambda each: (each[0].calibrated, each[0].families is None))
    faults = {each.name: found.fault for each, found in agreements if found.fault is not None}
    for fault in dict.fromkeys(faults.values()):
        warn(f"{describe_names([name for name in faults if faults[name] == fault])}: {fault}")
    sound = main.agreement.compared is not None  # the next figures need its line-by-line prices
    sizes = _other_sizes(portfolio, settings, min_sizes, disclosure.pilot_terms)
    measures = pd.DataFrame({each.name: found.measures for each, found in agreements}).T
    result = ComparisonData(
        training_policies=len(portfolio),
        noise_floor=main.noise_floor(bootstrap) if sound else np.nan,
        models=measures.rename_axis("model"),
        single_table=main.single_table() if sound and folder is None else None,
        disclosure=msgspec.to_builtins(disclosure),
        untold=[each.name for each, _ in agreements if not each.calibrated],
        faults=faults,
        segments=segments,
        **_figures(main, sizes),
    )
    lead = next(iter(measures.loc[result.untold].dropna().index), None)
    if lead is None or not main.model.calibrated:
        return result
    leading = replace(
        result, noise_floor=np.nan, single_table=None, **_figures(trials[lead], sizes)
    )
    return replace(result, leading=leading)


def _stored_settings(
    folder: PathLike, settings: ReleaseSettings, min_sizes: Sequence[int]
) -> tuple[ReleaseSettings, Disclosure]:
    """Take the cap and the minimum size from a written release's report, if it has one."""
    if len(min_sizes):
        raise InputError(f"A written release has one minimum size. Drop {setting('min_sizes')}.")
    require_releases([folder])
    if (report := stored_report(folder)) is None:
        warn(f"{folder} has no readable {REPORT}. If the release has a cap, give {setting('cap')}.")
        report = Disclosure(settings.method, settings.min_size, {})
    cap = settings.cap or (None if settings.amount is None else report.cap)
    return replace(settings, min_size=report.min_size, cap=cap, claims_epsilon=None), report


def _read_release(folder: PathLike, policies: Training, settings: ReleaseSettings) -> Training:
    released = {
        name: (read_rows(folder, name, encoding, settings), encoding)
        for name, (_, encoding) in policies.items()
    }
    own, kept = (each["frequency"][0].weights.sum() for each in (policies, released))
    if abs(kept / own - 1) > 1e-4:
        warn(
            f"The release in {folder} has an exposure of {number(kept)}, and these policies have "
            f"{number(own)}. If it was made from other policies, the deviations include that."
        )
    return released


def _figures(trial: Trial, sizes: Mapping[int, Training]) -> dict[str, Any]:
    """Return the fields of a comparison that belong to one model."""
    return {
        "model": trial.model.name,
        **trial.agreement.measures,
        "prices": trial.prices,
        "min_sizes": trial.by_size(sizes),
        "drivers": trial.drivers,
    }


def _other_models(
    main: ComparedModel, portfolio: Experience, policies: Training, settings: ReleaseSettings
) -> list[ComparedModel]:
    try:
        strongest = strongest_features(policies)
    except FitError:  # only a tree has a fit
        strongest = []
    altered = altered_models(portfolio.policies, strongest, settings.guided)
    models = (*STANDARD_MODELS.values(), *altered)
    return [model for model in models if main not in (model, model.fallback)]


def _other_sizes(
    portfolio: Experience,
    settings: ReleaseSettings,
    min_sizes: Sequence[int],
    shares: dict[str, float],
) -> dict[int, Training]:
    """Return the release at each further minimum size that allows one."""
    releases = {}
    for size in sorted(set(min_sizes) - {settings.min_size}):
        try:
            with task("Trying other minimum sizes"):
                tables = trial_tables(portfolio, replace(settings, min_size=size), shares)
            releases[size] = training_from(tables)
        except InputError as error:
            warn(f"The minimum size {size} is not compared. {error}")
    return releases


def _check(settings: ReleaseSettings, model: str, min_sizes: Sequence[int], bootstrap: int) -> None:
    if not settings.priced:
        raise InputError(
            f"There are no prices to compare without claims. Give {setting('claims')}, "
            f"{setting('amount')}."
        )
    require_choice(model, setting("model"), STANDARD_MODELS)
    require_whole(bootstrap, setting("bootstrap"), 0)
    for size in min_sizes:
        require_whole(size, f"One of {setting('min_sizes')}", 2)


def _split(portfolio: Experience) -> tuple[Experience, Policies]:
    """Train on three policyholders in five, and on any whose level would be unknown."""
    training = portfolio.holders % 5 < 3
    for codes in portfolio.policies.codes.values():
        training |= np.isin(portfolio.holders, portfolio.holders[~np.isin(codes, codes[training])])
    if training.all():
        raise InputError(f"Too few policies to hold some out. Name others with {setting('test')}.")
    return portfolio[training], portfolio.policies[~training]


def _warn_of_levels_without_claims(portfolio: Experience) -> None:
    claimants = portfolio.claimants().policies
    for name, codes in portfolio.policies.codes.items():
        absent = [claimants.levels[name][c] for c in np.setdiff1d(codes, claimants.codes[name])]
        if absent:
            warn(
                f"These levels of {name!r} have no claims to learn from: {describe_names(absent)}. "
                "Line by line, they are priced as the level with the most."
            )
