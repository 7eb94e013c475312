"""Prices from a release, beside prices from the policies themselves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from securefair._anonymity.comparison.segments import lost_segments
from securefair._anonymity.comparison.trials import STANDARD_MODELS, Training, Trial, altered_models
from securefair._anonymity.encoding import plain_encoding
from securefair._anonymity.inputs import Policies, ReleaseSettings, read_held_out, read_portfolio
from securefair._anonymity.release.files import REPORT, read_rows, require_releases, stored_report
from securefair._anonymity.release.tables import make_tables, quietly
from securefair._anonymity.risk.disclosure import Disclosure, tested_tables
from securefair._anonymity.samples import Source, cluster_sums
from securefair._base.errors import (
    FitError,
    InputError,
    require_choice,
    require_whole,
    setting,
    warn,
)
from securefair._base.files import PathLike, to_builtins
from securefair._base.progress import task, tracked
from securefair._base.text import number
from securefair._tables.cells import describe_names

_SINGLE_TABLE_SIZE = 10  # policies in a cluster, as in the published 6,000 clusters of 60,000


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
    if not settings.priced:
        flags = f"{setting('claims')}, {setting('amount')}"
        raise InputError(f"There are no prices to compare without claims. Give {flags}.")
    require_choice(model, setting("model"), STANDARD_MODELS)
    require_whole(bootstrap, setting("bootstrap"), 0)
    for size in min_sizes:
        require_whole(size, f"One of {setting('min_sizes')}", 2)
    if folder is not None:
        settings, report = _stored_settings(folder, settings, min_sizes)
    everyone = known = held_out = read_portfolio(frame, settings)
    if test is not None:
        held_out = read_held_out(test, everyone, settings)
    elif folder is None:  # a written release was made from all the policies
        known, held_out = _split(everyone)
    if folder is None:
        tables, report = tested_tables(known, settings)
        released = [table.rows for table in tables.values()]
    else:
        released = _read_release(folder, _sources(known, settings))
    _warn_of_levels_without_claims(known)
    with task("Searching for what the release lost"):
        segments = lost_segments(_sources(everyone, settings), released)

    lines = [source.sample for source in _sources(known, settings)]
    main = Trial(STANDARD_MODELS[model], known, held_out, lines, released)
    if not main.prices:
        raise FitError(main.agreement.fault)
    others = [each for name, each in STANDARD_MODELS.items() if name != model]
    others += altered_models(known, lines, settings.guided)
    fitting = tracked("Fitting other models", others, len(others))
    fitted = [main, *(Trial(other, known, held_out, lines, released) for other in fitting)]
    fitted.sort(key=lambda each: (each.model.calibrated, each.model.families is None))
    trials = {each.model.name: each for each in fitted}
    faults = {name: t.agreement.fault for name, t in trials.items() if t.agreement.fault}
    for fault in dict.fromkeys(faults.values()):
        warn(f"{describe_names([name for name in faults if faults[name] == fault])}: {fault}")
    sound = main.agreement.compared is not None  # the next figures need its line-by-line prices
    sizes = _other_sizes(known, settings, min_sizes, report.pilot_terms)
    measures = pd.DataFrame({name: each.agreement.measures for name, each in trials.items()}).T
    result = ComparisonData(
        training_policies=len(known),
        noise_floor=_noise_floor(main, known, settings, bootstrap) if sound else np.nan,
        models=measures.rename_axis("model"),
        single_table=_single_table(main, known, settings) if sound and folder is None else None,
        disclosure=to_builtins(report),
        untold=[name for name, each in trials.items() if not each.model.calibrated],
        faults=faults,
        segments=segments,
        **main.figures(settings.min_size, sizes),
    )
    lead = next(iter(measures.loc[result.untold].dropna().index), None)
    if lead is None or not main.model.calibrated:
        return result
    own = trials[lead].figures(settings.min_size, sizes)
    return replace(result, leading=replace(result, noise_floor=np.nan, single_table=None, **own))


def _sources(policies: Policies, settings: ReleaseSettings) -> list[Source]:
    """Return the policies themselves, with no level hidden."""
    whole = Source("frequency", policies, plain_encoding(policies, settings), settings)
    if policies.amount is None:
        return [whole]
    return [whole, replace(whole[policies.claimed], name="severity")]


def _noise_floor(trial: Trial, known: Policies, settings: ReleaseSettings, count: int) -> float:
    """Return the deviation of line-by-line prices when the policyholders are drawn again."""
    rng, deviations = np.random.default_rng(settings.seed), []
    distinct, holders = np.unique(known.holders, return_inverse=True)
    for _ in tracked("Resampling for the noise floor", range(count), count):
        draws = rng.multinomial(len(distinct), np.full(len(distinct), 1 / len(distinct)))
        drawn = _sources(known[np.repeat(np.arange(len(known)), draws[holders])], settings)
        try:
            measures = trial.measure([source.sample for source in drawn])
            deviations.append(measures["mean_absolute_deviation"])
        except FitError:
            warn("Some resamples had no fit, and are left out of the noise floor.")
    return float(np.mean(deviations)) if deviations else np.nan


def _single_table(trial: Trial, known: Policies, own: ReleaseSettings) -> dict[str, float] | None:
    """Measure one table of means and modes, amounts included. It is unsafe, and never kept."""
    if known.amount is None:
        return None
    count = max(1, len(known) // _SINGLE_TABLE_SIZE)
    columns = {name: getattr(own, name) for name in ("features", "exposure", "claims", "amount")}
    settings = ReleaseSettings(**columns, n_clusters=count, min_size=2, levels="modes", pilot=False)
    with quietly():
        table = make_tables(replace(known, amount=None, diverse=None), settings)["frequency"]
    rows, totals = table.rows, cluster_sums(known.amount, table.labels)
    costs = replace(rows, table="severity", weights=rows.totals, totals=totals)
    try:
        measures = trial.measure([rows, costs[(totals > 0) & (rows.totals > 0)]])
    except FitError:
        measures = dict.fromkeys(trial.agreement.measures, np.nan)
    lone = int((np.bincount(table.labels, known.amount > 0) == 1).sum())
    return {**measures, "clusters": len(totals), "amounts_of_one_claimant": lone}


def _other_sizes(
    known: Policies, settings: ReleaseSettings, min_sizes: Sequence[int], shares: dict[str, float]
) -> dict[int, Training]:
    """Return the release at each further minimum size that allows one."""
    releases: dict[int, Training] = {}
    for size in sorted(set(min_sizes) - {settings.min_size}):
        try:
            own = replace(settings, min_size=size)
            with task("Trying other minimum sizes"), quietly():
                tables = make_tables(known, own, lambda d: d.priced(shares.get(d.source.name, 1)))
            releases[size] = [table.rows for table in tables.values()]
        except InputError as error:
            warn(f"The minimum size {size} is not compared. {error}")
    return releases


def _stored_settings(
    folder: PathLike, settings: ReleaseSettings, min_sizes: Sequence[int]
) -> tuple[ReleaseSettings, Disclosure]:
    """Take the cap, minimum size and coordinates from a written release's report, if any."""
    if len(min_sizes):
        raise InputError(f"A written release has one minimum size. Drop {setting('min_sizes')}.")
    require_releases([folder])
    if (report := stored_report(folder)) is None:
        warn(f"{folder} has no readable {REPORT}. If the release has a cap, give {setting('cap')}.")
        places = list(settings.coordinates)
        report = Disclosure(settings.method, settings.min_size, {}, coordinates=places)
    if not settings.coordinates and set(report.coordinates) <= set(settings.features):
        settings = replace(settings, coordinates=report.coordinates)
    cap = settings.cap or (None if settings.amount is None else report.cap)
    return replace(settings, min_size=report.min_size, cap=cap, claims_epsilon=None), report


def _read_release(folder: PathLike, sources: list[Source]) -> Training:
    released = [read_rows(folder, source) for source in sources]
    own, kept = sources[0].policies.exposure.sum(), released[0].weights.sum()
    if abs(kept / own - 1) > 1e-4:
        warn(
            f"The release in {folder} has an exposure of {number(kept)}, and these policies have "
            f"{number(own)}. If it was made from other policies, the deviations include that."
        )
    return released


def _split(policies: Policies) -> tuple[Policies, Policies]:
    """Train on three policyholders in five, and on any whose level would be unknown."""
    training = policies.holders % 5 < 3
    for codes in policies.codes.values():
        training |= np.isin(policies.holders, policies.holders[~np.isin(codes, codes[training])])
    if training.all():
        raise InputError(f"Too few policies to hold some out. Name others with {setting('test')}.")
    return policies[training], policies[~training]


def _warn_of_levels_without_claims(policies: Policies) -> None:
    for name, codes in policies.codes.items():
        unclaimed = np.setdiff1d(codes, codes[policies.claimed])
        if absent := [policies.levels[name][code] for code in unclaimed]:
            warn(
                f"These levels of {name!r} have no claims to learn from: {describe_names(absent)}. "
                "Line by line, they are priced as the level with the most."
            )
