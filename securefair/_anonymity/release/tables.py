"""The tables of a release. By default: rows near k-means clusters, with a pilot's claims."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from securefair._anonymity.clustering.encoding import (
    Encoding,
    plain_encoding,
    released_rows,
    safe_encoding,
)
from securefair._anonymity.clustering.methods import Requirement, cluster, count_distinct
from securefair._anonymity.clustering.space import (
    Glm,
    RateSample,
    clustering_space,
    covariance,
    fit_glm,
    standard_scale,
)
from securefair._anonymity.inputs import Experience, ReleaseSettings
from securefair._anonymity.release.exact import (
    Aggregate,
    Source,
    aggregate,
    cluster_count,
    requirements,
)
from securefair._anonymity.release.pilot import Margin, PilotSample, fit_pilot, margin
from securefair._anonymity.release.private import NoisySum, noisy_sums
from securefair._anonymity.release.rows import (
    PolicyIndex,
    Population,
    calibrate_to_tariff,
    coarsen_places,
    guide_columns,
    make_rows,
    move_off_rare_policies,
    raking_slopes,
)
from securefair._anonymity.release.territory import MANY_LEVELS, Map, fit_map, level_effects
from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import FitError, InputError, collect_warnings, setting, warn
from securefair._base.progress import shown_by
from securefair._models.families import make_family
from securefair._models.matrices import decorrelating


@dataclass(frozen=True)
class ReleasedTable:
    """One released table. Only `frame` leaves the insurer."""

    frame: pd.DataFrame
    source: Source  # the policies in its clusters
    aggregate: Aggregate

    @property
    def clusters(self) -> Ints:
        """Each released row's cluster, from 0."""
        return self.frame["cluster"].to_numpy() - 1

    @cached_property
    def values(self) -> Floats:
        """The features, read back from the released columns as an analyst would."""
        return self.source.encoding.from_table(self.frame)

    @property
    def sample(self) -> RateSample:
        """The rows of a table that has claims."""
        weights, totals = self.frame.iloc[:, -2:].to_numpy(float).T
        encoding = self.source.encoding
        return RateSample(self.values, totals, weights, encoding.factors, encoding.names)


Tables = dict[str, ReleasedTable]
Pricing = Callable[["Draft"], Aggregate]  # chooses the size of a table's pilot, and applies it


def make_tables(portfolio: Experience, settings: ReleaseSettings, price: Pricing) -> Tables:
    """Refuse what cannot be released safely, then build each table."""
    sources = _sources(portfolio, settings)
    plans = [
        (cluster_count(len(each.portfolio), len(portfolio), settings), requirements(each, settings))
        for each in sources
    ]
    if settings.modelled:
        built = _modelled_tables(sources, settings, price)
    else:
        built = [(s, aggregate(s, *plan, settings)) for s, plan in zip(sources, plans, strict=True)]
    return {
        source.name: ReleasedTable(_frame(source, result, settings), source, result)
        for source, result in built
    }


def trial_tables(
    portfolio: Experience, settings: ReleaseSettings, shares: dict[str, float]
) -> Tables:
    """Make tables that are only measured, never released, and drop their warnings."""
    with collect_warnings(pass_on=False), shown_by(None):
        return make_tables(portfolio, settings, lambda d: d.priced(shares.get(d.source.name, 1)))


def _sources(portfolio: Experience, settings: ReleaseSettings) -> list[Source]:
    _require_holders(portfolio, "policies", settings)
    if portfolio.claims is not None and not settings.private:  # a refusal would tell of the claims
        _require_holders(portfolio.claimants(), "claimants", settings)
    encoding = plain_encoding(portfolio.policies, settings.features)
    encoding = safe_encoding(encoding, portfolio, settings.min_size, "policies")
    sources = [Source("table" if portfolio.claims is None else "frequency", portfolio, encoding)]
    if portfolio.amount is not None and settings.private:  # nothing may follow who claimed
        sources.append(Source("severity", portfolio, encoding))
    elif portfolio.amount is not None:
        claimants = portfolio.claimants()
        if settings.diverse == settings.claims:  # having claimed is what this table is about
            claimants = replace(claimants, diverse=None)
        encoding = safe_encoding(encoding, claimants, settings.min_size, "claimants")
        sources.append(Source("severity", claimants, encoding))
    for source in sources:
        totals = total_headers(source.name, settings)
        headers = pd.Index(["cluster", "policies", *source.encoding.headers, *totals])
        if headers.has_duplicates:
            raise InputError(
                f"The release would have two columns named {headers[headers.duplicated()][0]!r}. "
                "Rename that column or level in the data."
            )
    return sources


def _require_holders(portfolio: Experience, who: str, settings: ReleaseSettings) -> None:
    count = count_distinct(portfolio.holders)
    if count < settings.min_size:
        raise InputError(
            f"The number of {who} is {count:,}, below the minimum size of {settings.min_size}, so "
            f"no cluster could hide them. Bring more policies, or lower {setting('min_size')}."
        )


def total_headers(table: str, settings: ReleaseSettings) -> list[str]:
    """Return the names of a table's weight and of its total, as far as it has them."""
    claims = settings.claims or "claims"
    if table == "table":
        return [] if settings.exposure is None else [settings.exposure]
    if table == "frequency":
        return [settings.exposure or "exposure", claims]
    return [claims, str(settings.amount)]


def _frame(source: Source, result: Aggregate, settings: ReleaseSettings) -> pd.DataFrame:
    sizes = np.bincount(result.labels)
    rows, encoding = result.rows, source.encoding
    priced = source.family is not None
    values, origins, fractions = released_rows(rows.values, rows.weights, encoding, priced=priced)
    clusters = origins // result.rows_per_cluster
    totals = (total[origins] * fractions for total in (rows.weights, rows.totals))
    parts = [
        pd.DataFrame({"cluster": clusters + 1, "policies": sizes[clusters]}),
        pd.DataFrame(values, columns=encoding.headers),
        pd.DataFrame(dict(zip(total_headers(source.name, settings), totals, strict=False))),
    ]
    return pd.concat(parts, axis=1)


# The default release: rows near k-means clusters, with the claims that a pilot expects of them.
#
# No total is a sum over a cluster's own policies, and the severity table does not depend on who
# claimed except through fitted models (rules AN-13 to AN-17).

_WIDEST_LOG = 30.0  # keeps a wild coefficient's rates finite


@dataclass(frozen=True)
class _Tariff:
    """The main-effect GLM of one table, and the table's grand totals."""

    glm: Glm
    weight: float
    total: float
    calibrated: bool = True  # False if it has no fit, and one rate stands in
    map: Map | None = None  # the pilot's relativities of places, beyond the GLM

    def local(self, values: Floats) -> Floats:
        return np.ones(len(values)) if self.map is None else self.map.at(values)

    def rates(self, values: Floats) -> Floats:
        logs = self.glm.intercept + values @ self.glm.slopes
        middle = np.log(self.total / self.weight)
        return np.exp(logs.clip(middle - _WIDEST_LOG, middle + _WIDEST_LOG))


def _modelled_tables(
    sources: list[Source], settings: ReleaseSettings, price: Pricing
) -> list[tuple[Source, Aggregate]]:
    """Return each table's rows, beside the policies that its clusters are made of."""
    first = sources[0]
    order = _canonical_order(first)
    holders = pd.factorize(first.portfolio.holders[order])[0]  # their codes followed the input
    portfolio = replace(first.portfolio[order], holders=holders)
    whole, rng = replace(first, portfolio=portfolio), np.random.default_rng(settings.seed)
    margins = {
        name: margin(values, portfolio.holders, settings.min_size)
        for name, values in portfolio.policies.numeric.items()
    }
    if settings.coordinates:
        places = np.column_stack([margins[name].coarsened for name in settings.coordinates])
        places = coarsen_places(places, portfolio.holders, settings.min_size, rng)
        for name, column in zip(settings.coordinates, places.T, strict=True):
            margins[name] = replace(margins[name], coarsened=column)
    exposure = margin(portfolio.exposure, portfolio.holders, settings.min_size).coarsened
    everyone = _population(whole, margins, np.ones(len(portfolio)), exposure, settings)
    if settings.private:
        tariffs = _private_tariffs(portfolio, everyone.values, settings)
    else:
        ordered = (replace(source, portfolio=portfolio) for source in sources if source.family)
        tariffs = [_fit_tariff(source, settings) for source in ordered]
    draft = _draft(whole, everyone, next(iter(tariffs), None), settings, np.arange(len(order)), rng)
    frequency = price(draft)
    built = [(first, replace(frequency, labels=frequency.labels[np.argsort(order)]))]
    if len(sources) == 1:
        return built

    claims = _expected_claims(frequency, everyone, tariffs[0])
    count = len(sources[1].portfolio)
    if settings.private:
        count = round(-np.expm1(-claims).sum())
    probabilities = _claim_probabilities(claims, min(max(count, settings.min_size), len(claims)))
    if settings.diverse_in_claims:  # stand-ins need not have claimed
        portfolio = replace(portfolio, diverse=None)
    source = replace(sources[1], portfolio=portfolio)
    members = _stand_ins(probabilities, frequency.labels, requirements(source, settings), rng)
    population = _population(source, margins, probabilities, claims, settings)
    draft = _draft(source, population, tariffs[1], settings, members, rng)
    severity, as_input = price(draft), np.argsort(order[members])
    severity = replace(severity, labels=severity.labels[as_input])
    return [*built, (replace(source, portfolio=portfolio[members[as_input]]), severity)]


def _canonical_order(source: Source) -> Ints:
    """Sort by the features, so that no random draw depends on the order of the input (AN-10)."""
    policies = source.portfolio.policies
    columns = [feature.of(policies) for feature in source.encoding.features]
    key = np.zeros(len(policies))
    for place, column in enumerate([*columns, source.portfolio.exposure]):
        key += np.sin(place + 1.0) * (column - column.min()) / (np.ptp(column) or 1)
    return np.argsort(key, kind="stable")


def _population(
    source: Source,
    margins: dict[str, Margin],
    probabilities: Floats,
    weights: Floats,
    settings: ReleaseSettings,
) -> Population:
    encoding, policies = source.encoding, source.portfolio.policies
    coarsened = {name: each.coarsened for name, each in margins.items()}
    values = encoding.encode(replace(policies, numeric=coarsened))
    by_column = {}
    for name, each in margins.items():
        at = int(encoding.columns[name][0])
        fixed = Margin(each.runs, np.full(len(each.values), values[0, at]), values[:, at])
        by_column[at] = each if np.ptp(values[:, at]) else fixed
    holders, places = source.portfolio.holders, encoding.columns_of(settings.coordinates).tolist()
    return Population(values, encoding.factors, by_column, probabilities, weights, holders, places)


def _private_tariffs(
    portfolio: Experience, values: Floats, settings: ReleaseSettings
) -> list[_Tariff]:
    """Return the tariffs of frequency and severity, from noisy sums alone (AN-18)."""
    assert settings.claims_epsilon is not None and portfolio.claims is not None
    columns = {"claims": portfolio.claims}
    if portfolio.amount is not None:
        columns["amount"] = portfolio.amount * (portfolio.claims > 0)
    centre, basis = values.mean(axis=0), decorrelating(covariance(values))
    points = np.column_stack([np.ones(len(values)), (values - centre) @ basis])
    lengths = np.linalg.norm(points, axis=1)
    radius, privacy = np.median(lengths), (settings.claims_epsilon, settings.claims_delta)
    weights = portfolio.exposure * np.minimum(1, radius / lengths)  # as `noisy_sums` cuts points
    tariffs, weight, before = [], float(portfolio.exposure.sum()), np.zeros(1 + len(centre))
    sums = noisy_sums(
        columns, portfolio.holders, points / radius, privacy, settings.max_claims, settings.cap
    )
    for family, (noisy_total, scores) in zip(("poisson", "gamma"), sums, strict=False):
        total = max(float(noisy_total.value[0]), noisy_total.deviation)
        slopes = basis @ _noisy_slopes(points[:, 1:], weights, scores)
        level = np.log(total / (portfolio.exposure @ np.exp((values - centre) @ slopes)))
        # Both fits are rates per unit of exposure. Severity is the second over the first.
        fitted = np.append(level - centre @ slopes, slopes)
        own = fitted - before
        tariffs.append(_Tariff(Glm(make_family(family), own[0], own[1:]), weight, total))
        weight, before = total, fitted
    return tariffs


def _noisy_slopes(points: Floats, weights: Floats, sums: NoisySum) -> Floats:
    """Solve Poisson's score equations for noisy sums, shrunk as far as the noise asks."""
    if not points.shape[1]:
        return np.zeros(0)
    mass = max(sums.value[0], 3 * sums.deviation)
    means, noise = sums.value[1:] / mass, (sums.deviation / mass) ** 2
    signal = np.mean((means - weights @ points / weights.sum()) ** 2) - noise
    return raking_slopes(points - means, weights, noise / max(signal, noise / 20) + 1e-6)


def _many_levels(encoding: Encoding) -> list[str]:
    return [each.name for each in encoding.features if len(each.headers) >= MANY_LEVELS]


def _fit_tariff(source: Source, settings: ReleaseSettings) -> _Tariff:
    """Fit the GLM, with credibility for factors of many levels, and then any map (AN-22)."""
    if source.name == "severity":
        source = replace(source, portfolio=source.portfolio.claimants())
    sample, family, encoding = source.sample(), make_family(str(source.family)), source.encoding
    weight, total = float(sample.weights.sum()), float(sample.totals.sum())
    held = np.full(len(sample.names), np.nan)
    held[encoding.columns_of(_many_levels(encoding))] = 0
    try:
        tariff = _Tariff(fit_glm(sample, family, held), weight, total)
        for columns in map(encoding.columns.__getitem__, _many_levels(encoding)):
            held[columns] = level_effects(sample, tariff.rates(sample.values), family.name, columns)
            tariff = _Tariff(fit_glm(sample, family, held), weight, total)
    except FitError as error:
        warn(
            f"The {family.name} pilot model failed, so {source.name}.csv is not calibrated to "
            f"it, and its clusters follow the features alone. {error}"
        )
        flat = Glm(family, float(np.log(total / weight)), np.zeros(len(sample.names)))
        return _Tariff(flat, weight, total, calibrated=False)
    if not settings.coordinates:
        return tariff
    places = encoding.columns_of(settings.coordinates)
    return replace(tariff, map=fit_map(sample, tariff.rates(sample.values), family.name, places))


def _expected_claims(frequency: Aggregate, everyone: Population, tariff: _Tariff) -> Floats:
    """Return each policy's claims by the tariff, scaled to those released for its cluster."""
    rows, claims = frequency.rows, everyone.weights * tariff.rates(everyone.values)
    claims *= tariff.local(everyone.values)
    released, expected = (
        each.reshape(-1, frequency.rows_per_cluster).sum(axis=1)
        for each in (
            rows.totals,
            rows.weights * tariff.rates(rows.values) * tariff.local(rows.values),
        )
    )
    claims *= (released / expected)[frequency.labels]
    return claims * (tariff.total / claims.sum())


def _claim_probabilities(claims: Floats, count: int) -> Floats:
    """Return each policy's chance of a claim, scaled to give `count` claimants."""
    if count == len(claims):
        return np.ones(count)
    scale = brentq(lambda log: -np.expm1(-np.exp(log) * claims).sum() - count, -80, 80, xtol=1e-9)
    return -np.expm1(-np.exp(scale) * claims)


def _stand_ins(
    probabilities: Floats, labels: Ints, needs: list[Requirement], rng: np.random.Generator
) -> Ints:
    """Draw the policies that stand in for the claimants, evenly over the clusters (AN-17)."""
    order = np.argsort(labels, kind="stable")
    count = round(probabilities.sum())
    ends = np.cumsum(probabilities[order]) * (count / probabilities.sum())
    drawn = np.unique(order[np.searchsorted(ends, np.arange(count) + rng.uniform(0.01, 0.99))])
    for need in needs:  # a tiny draw may lack holders or diversity
        if (short := need.least - count_distinct(need.codes[drawn])) > 0:
            codes, firsts = np.unique(need.codes, return_index=True)
            others = rng.permutation(firsts[~np.isin(codes, need.codes[drawn])])
            drawn = np.union1d(drawn, others[:short])
    return drawn


def _draft(
    source: Source,
    population: Population,
    tariff: _Tariff | None,
    settings: ReleaseSettings,
    members: Ints,
    rng: np.random.Generator,
) -> "Draft":
    """Cluster these policies, and make each cluster's rows."""
    encoding, everyone = source.encoding, len(source.portfolio)
    own, values = source, population.values
    if len(members) < everyone:
        own, values = replace(source, portfolio=source.portfolio[members]), values[members]
    glm, policies = None if tariff is None else tariff.glm, own.portfolio.policies
    points = clustering_space(own.sample(values), policies, encoding, own.family, settings, glm)
    count = cluster_count(len(members), everyone, settings)
    labels = cluster(points, count, requirements(own, settings), settings)
    del points
    slopes = np.zeros(len(encoding.names)) if glm is None else glm.slopes
    values, weights = make_rows(population, members, labels, slopes, settings, rng)
    traded = [at for name, at in encoding.columns.items() if name not in settings.coordinates]
    index = PolicyIndex(population.values, population.holders, values)
    move_off_rare_policies(values, index, traded, settings.min_size, rng)
    weights *= (source.weights.sum() if tariff is None else tariff.weight) / weights.sum()
    rows = RateSample(values, np.zeros(len(values)), weights, encoding.factors, encoding.names)
    layout = _sorted(Aggregate(labels, rows, settings.wanted_rows))
    return Draft(source, population, tariff, settings, layout, np.ones(everyone, dtype=bool))


@dataclass(frozen=True)
class Draft:
    """A modelled table whose rows have their features, and no claims yet."""

    source: Source  # with every policy, under this table's encoding
    population: Population
    tariff: _Tariff | None  # None if there are no claims
    settings: ReleaseSettings
    layout: Aggregate
    fitted: Mask  # the policies whose claims the models see

    def without(self, held_out: Mask) -> "Draft":
        """Return the same rows, with models that never see the claims of these policies."""
        source = replace(self.source, portfolio=self.source.portfolio[~held_out])
        with collect_warnings(pass_on=False):
            return replace(self, tariff=_fit_tariff(source, self.settings), fitted=~held_out)

    def priced(self, share: float) -> Aggregate:
        """Give the rows the totals of a pilot that has this share of its terms."""
        rows, tariff, encoding = self.layout.rows, self.tariff, self.source.encoding
        if tariff is None:
            return self.layout
        # A factor under credibility is in the tariff's rates, and no sum over a level is kept.
        skipped = [] if self.settings.private else _many_levels(encoding)
        names = [name for name in encoding.columns if name not in skipped]
        weights = rows.weights * (tariff.weight / rows.weights.sum())
        rates = tariff.rates(rows.values)
        totals = weights * rates
        if not self.settings.private:
            weights, totals = self._calibrate_to_pilot(tariff, names, weights, share)
        weights = weights * (tariff.weight / weights.sum())
        totals = totals * (tariff.total / totals.sum())
        if tariff.calibrated:
            values, family = rows.values[:, encoding.columns_of(names)], tariff.glm.family
            weights, totals = calibrate_to_tariff(values, weights, totals, rates, family.name)
        return replace(self.layout, rows=replace(rows, totals=totals, weights=weights))

    def _calibrate_to_pilot(
        self, tariff: _Tariff, names: list[str], weights: Floats, share: float
    ) -> tuple[Floats, Floats]:
        """Fit the pilot of these features to the policies. Return the rows' weights and totals."""
        source, population, rows = self.source, self.population, self.layout.rows.values
        claimed = self.fitted & (source.weights > 0) & (source.totals > 0)
        claimants, kept = np.flatnonzero(claimed), source.encoding.columns_of(names)
        fitted = claimed if source.name == "severity" else self.fitted
        values = population.values[slice(None) if fitted.all() else fitted]
        guided, guided_rows = guide_columns(
            source, population.values, rows, claimants, self.settings
        )
        tariff = tariff if share else replace(tariff, map=None)
        sample = PilotSample(
            tariff.glm.family.name,
            values[:, kept],
            guided[fitted],
            source.totals[fitted],
            source.weights[fitted],
            tariff.rates(values) * tariff.local(values),
            count_distinct(population.holders[claimants]),
            [np.searchsorted(kept, source.encoding.columns[name]) for name in names],
            {int(np.searchsorted(kept, at)): each for at, each in population.margins.items()},
            np.searchsorted(kept, population.places).tolist(),
        )
        effects = tariff.glm.effects(population.values[claimants], source.encoding.columns.values())
        strengths = effects.std(axis=0)[[name in names for name in source.encoding.columns]]
        pilot = fit_pilot(sample, strengths, self.settings.min_size, share)
        rates = tariff.rates(rows) * tariff.local(rows)
        return pilot.calibrate_rows(rows[:, kept], guided_rows, weights, rates)


def _sorted(result: Aggregate) -> Aggregate:
    """Number the clusters by their released rows, so that the order adds nothing (AN-10)."""
    rows, n_rows = result.rows, result.rows_per_cluster
    means = rows.values.reshape(-1, n_rows, rows.values.shape[1]).mean(axis=1)
    centre, scale = standard_scale(means)
    keys = ((means - centre) / scale).round(9).T[::-1]
    order = np.lexsort((np.bincount(result.labels), *keys))
    at = (order[:, None] * n_rows + np.arange(n_rows)).ravel()
    rows = replace(rows, values=rows.values[at], totals=rows.totals[at], weights=rows.weights[at])
    return Aggregate(np.argsort(order)[result.labels], rows, n_rows)
