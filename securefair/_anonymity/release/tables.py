"""The tables of a release. By default: rows near clusters, with the claims of a pilot model.

No modelled total is a sum over a cluster's own policies, and the severity table does not depend on
who claimed except through fitted models (rules AN-13 to AN-17).
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from securefair._anonymity.clustering import cluster, guide_design, requirements
from securefair._anonymity.encoding import Encoding, count_distinct, plain_encoding, safe_encoding
from securefair._anonymity.inputs import Policies, ReleaseSettings
from securefair._anonymity.release.exact import exact_table
from securefair._anonymity.release.pilot import Pilot
from securefair._anonymity.release.raking import calibrate_to_tariff, scaled_to
from securefair._anonymity.release.rows import Population, coarsen_places, make_rows, margin
from securefair._anonymity.release.tariff import Map, Tariff, Zones, fit_tariff, private_tariffs
from securefair._anonymity.samples import ReleasedTable, Sample, Source, standard_scale
from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import InputError, collect_warnings, setting
from securefair._base.progress import shown_by

Tables = dict[str, ReleasedTable]
Price = Callable[["Draft"], ReleasedTable]


def make_tables(
    policies: Policies, settings: ReleaseSettings, price: Price | None = None
) -> Tables:
    """Build each table. `price` gives a modelled one its totals, by default from a full pilot."""
    found, price = sources(policies, settings), price or Draft.priced
    if not settings.modelled:
        return {source.name: exact_table(source, len(policies)) for source in found}
    first = price(draft := first_draft(found[0]))
    costs = [price(severity_draft(source.encoding, draft, first)) for source in found[1:]]
    return {table.source.name: table for table in (first, *costs)}


@contextmanager
def quietly() -> Iterator[None]:
    """Hide the warnings and progress of tables that are only measured, and never released."""
    with collect_warnings(pass_on=False), shown_by(None):
        yield


def sources(policies: Policies, settings: ReleaseSettings) -> list[Source]:
    """Return the policies behind each table. Refuse what cannot be released safely (AN-2)."""
    size = settings.min_size
    groups = {"policies": policies.holders}
    if settings.priced and not settings.private:  # a refusal would tell of the claims
        groups["claimants"] = policies.holders[policies.claimed]
    for who, holders in groups.items():
        if (count := count_distinct(holders)) < size:
            raise InputError(
                f"The number of {who} is {count:,}, below the minimum size of {size}, so no "
                f"cluster could hide them. Bring more policies, or lower {setting('min_size')}."
            )
    if (settings.n_clusters or 0) > len(policies) // size:
        raise InputError(
            f"{len(policies):,} policies fill at most {len(policies) // size:,} clusters of "
            f"{size}. Lower {setting('n_clusters')} or {setting('min_size')}."
        )
    encoding = safe_encoding(plain_encoding(policies, settings), policies, size, "policies")
    found = [Source("frequency" if settings.priced else "table", policies, encoding, settings)]
    if policies.amount is not None and not settings.private:  # or nothing may follow who claimed
        policies = policies[policies.claimed]
        if settings.diverse == settings.claims:  # having claimed is what this table is about
            policies = replace(policies, diverse=None)
        encoding = safe_encoding(encoding, policies, size, "claimants")
    if policies.amount is not None:
        found.append(Source("severity", policies, encoding, settings))
    for source in found:
        requirements(source)
        headers = pd.Index(["cluster", "policies", *encoding.headers, *source.total_headers])
        if headers.has_duplicates:
            raise InputError(
                f"The release would have two columns named {headers[headers.duplicated()][0]!r}. "
                "Rename that column or level in the data."
            )
    return found


@dataclass(frozen=True)
class Draft:
    """A modelled table whose rows have their features, and no claims yet."""

    source: Source  # every policy, under this table's encoding
    population: Population
    layout: ReleasedTable
    tariffs: dict[str, Tariff]  # this table's, and with privacy the other's; none without claims
    map: Map | None
    seen: Mask  # the policies whose claims the models see
    rng: np.random.Generator  # as the rows left it

    def without(self, held_out: Mask) -> "Draft":
        """Return the same rows, with models that never see the claims of these policies."""
        name, seen = self.source.name, self.seen & ~held_out
        with quietly():
            tariff = fit_tariff(self.source[seen].sample, self.tariffs[name].slopes)
        return replace(self, tariffs={name: tariff}, seen=seen)

    def priced(self, share: float = 1, tolerance: float = 1e-7) -> ReleasedTable:
        """Give the rows the totals of a pilot that has this share of its terms (rule AN-23)."""
        rows, name = self.layout.rows, self.source.name
        if (tariff := self.tariffs.get(name)) is None:
            return self.layout
        rates, weights = tariff.rates(rows.values), scaled_to(rows.weights, tariff.weight)
        zones = self.zones if share else None
        local = zones.of_rows if zones else 1
        priced = self._plain(replace(rows, weights=weights, totals=weights * rates * local))
        if not self.source.settings.private:
            pilot = self._pilot if share else self._unmapped_pilot
            priced = pilot.calibrate(priced, self._guided[1], share)
        if zones and name == "frequency":
            priced = zones.toward_real_rates(priced)
        weights = scaled_to(priced.weights, tariff.weight)
        priced = replace(priced, weights=weights, totals=scaled_to(priced.totals, tariff.total))
        if tariff.calibrated:
            priced = calibrate_to_tariff(priced, rates, tolerance)
        rows = replace(rows, weights=priced.weights, totals=priced.totals)
        return replace(self.layout, rows=rows)

    @cached_property
    def zones(self) -> Zones | None:
        name, seen = self.source.name, self._seen_sample
        if self.map is None or not (tariff := self.tariffs[name]).calibrated:
            return None
        return Zones(self.map, seen, tariff.rates(seen.values), self.seen, self.layout.rows)

    @cached_property
    def _seen_sample(self) -> Sample:
        sample = self.population.source.sample
        return sample if self.seen.all() else sample[self.seen]

    def _plain(self, sample: Sample) -> Sample:
        """Drop the factors under credibility. They are in the tariff, and no sum of one is kept."""
        encoding = sample.encoding
        kept = [each for each in encoding.features if not each.under_credibility]
        if len(kept) == len(encoding.features) or self.source.settings.private:
            return sample
        values = sample.values[:, [at for each in kept for at in encoding.columns[each.name]]]
        return replace(sample, values=values, encoding=Encoding(kept, encoding.coordinates))

    @cached_property
    def _unmapped_pilot(self) -> Pilot:
        source, seen, plain = self.source, self._seen_sample, self._plain(self._seen_sample)
        tariff, columns = self.tariffs[source.name], source.encoding.columns
        strengths = seen[seen.totals > 0].strengths(tariff.slopes)
        return Pilot(
            plain,
            self._guided[0],
            tariff.rates(seen.values),
            self.population.margins,
            strengths[[name in plain.encoding.columns for name in columns]],
            count_distinct(source.policies.holders[self.seen][seen.totals > 0]),
            source.settings.min_size,
        )

    @cached_property
    def _pilot(self) -> Pilot:
        pilot, zones = self._unmapped_pilot, self.zones
        return replace(pilot, rates=pilot.rates * zones.of_policies[self.seen]) if zones else pilot

    @cached_property
    def _guided(self) -> tuple[Floats, Floats]:
        """The guide's terms, for the policies that are seen and for the rows."""
        source, seen, rows = self.source, self._seen_sample, self.layout.rows
        if source.settings.guide is None:
            return np.empty((0, len(seen))), np.empty((0, len(rows)))
        design = guide_design(source)
        with quietly():
            own, made = (
                design.matrix(source.encoding.decode(each.values, source.policies))[:, 1:]
                for each in (seen, rows)
            )
        # A column that sets a few claimants apart would publish their claims.
        claimed = seen.totals > 0
        holders = source.policies.holders[self.seen][claimed]
        apart = own[claimed] != np.median(own[claimed], axis=0)
        kept = [count_distinct(holders[column]) >= source.settings.min_size for column in apart.T]
        centre, scale = standard_scale(own[:, kept])
        return ((own[:, kept] - centre) / scale).T, ((made[:, kept] - centre) / scale).T


def first_draft(source: Source) -> Draft:
    """Coarsen the numbers, fit the tariff, and make the rows that stand for all the policies."""
    source = _in_canonical_order(source)
    policies, settings = source.policies, source.settings
    holders, size = policies.holders, settings.min_size
    rng = np.random.default_rng(settings.seed)
    numbers = [each for each in source.encoding.features if not each.is_factor]
    margins = [margin(each.of(policies), holders, size) for each in numbers]
    numeric = {each.name: found.coarsened for each, found in zip(numbers, margins, strict=True)}
    territory = None
    if settings.coordinates:
        places = np.column_stack([numeric[name] for name in settings.coordinates])
        places = coarsen_places(places, holders, size, rng)
        numeric.update(zip(settings.coordinates, places.T, strict=True))
        territory = None if settings.private else Map(places)
    coarse = replace(source, policies=replace(policies, numeric=numeric))
    exposure = margin(policies.exposure, holders, size).coarsened
    everyone = np.arange(len(policies))
    population = Population(coarse, margins, np.ones(len(policies)), exposure, everyone)
    tariffs = private_tariffs(coarse) if settings.private else {}
    if settings.priced and not settings.private:
        tariffs["frequency"] = fit_tariff(source.sample)
    layout = _layout(source, population, tariffs, rng)
    seen = np.ones(len(policies), dtype=bool)
    return Draft(source, population, layout, tariffs, territory, seen, rng)


def severity_draft(encoding: Encoding, first: Draft, frequency: ReleasedTable) -> Draft:
    """Draw stand-ins for the claimants by the `frequency` table's rates, and make their rows."""
    settings, rng = first.source.settings, deepcopy(first.rng)
    policies, numeric = first.source.policies, first.population.source.policies.numeric
    if settings.diverse_in_claims:  # stand-ins need not have claimed
        policies = replace(policies, diverse=None)
    source = Source("severity", policies, encoding, settings)
    coarse = replace(source, policies=replace(policies, numeric=numeric))
    claims, seen = _expected_claims(first, frequency), first.seen & policies.claimed
    if settings.private:
        tariffs, count = first.tariffs, round(-np.expm1(-claims).sum())
    else:
        tariffs = {"severity": fit_tariff(source[seen].sample)}
        count = int(policies.claimed.sum())
    fixed = [each.fixed for each in encoding.features if not each.is_factor]
    margins = [
        own if value is None else replace(own, values=np.full_like(own.values, value))
        for own, value in zip(first.population.margins, fixed, strict=True)
    ]
    probabilities = _claim_probabilities(claims, min(max(count, settings.min_size), len(claims)))
    members = _stand_ins(coarse, probabilities, frequency.labels, rng)
    population = Population(coarse, margins, probabilities, claims, members)
    layout = _layout(source, population, tariffs, rng)
    return Draft(source, population, layout, tariffs, first.map, seen, rng)


def _in_canonical_order(source: Source) -> Source:
    """Sort by the features, so that no random draw depends on the order of the input (AN-10)."""
    columns = [feature.of(source.policies) for feature in source.encoding.features]
    key = np.zeros(len(source.policies))
    for place, column in enumerate([*columns, source.policies.exposure]):
        key += np.sin(place + 1.0) * (column - column.min()) / (np.ptp(column) or 1)
    policies = source.policies[np.argsort(key, kind="stable")]
    return replace(source, policies=replace(policies, holders=pd.factorize(policies.holders)[0]))


def _layout(
    source: Source, population: Population, tariffs: dict[str, Tariff], rng: np.random.Generator
) -> ReleasedTable:
    """Cluster the population's members, and make each cluster's rows."""
    tariff, coarse, everyone = tariffs.get(source.name), population.source, len(source.policies)
    if len(population.members) < everyone:
        source, coarse = source[population.members], coarse[population.members]
    slopes = np.zeros(len(source.encoding.names)) if tariff is None else tariff.slopes
    labels = cluster(coarse, everyone, slopes)
    values, weights = make_rows(population, labels, slopes, rng)
    weight = source.policies.exposure.sum() if tariff is None else tariff.weight
    weights = scaled_to(weights, weight)
    rows = Sample(source.name, values, weights, np.zeros(len(values)), source.encoding)
    return ReleasedTable(source, labels, rows).sorted()


def _expected_claims(draft: Draft, frequency: ReleasedTable) -> Floats:
    """Return each policy's claims by the tariff and map, scaled to those of its cluster's rows."""
    tariff, population, rows = draft.tariffs["frequency"], draft.population, frequency.rows
    of_policies, of_rows = (zones.of_policies, zones.of_rows) if (zones := draft.zones) else (1, 1)
    claims = population.weights * tariff.rates(population.source.sample.values) * of_policies
    expected = np.bincount(frequency.clusters, rows.weights * tariff.rates(rows.values) * of_rows)
    return scaled_to(claims * (frequency.means.totals / expected)[frequency.labels], tariff.total)


def _claim_probabilities(claims: Floats, count: int) -> Floats:
    """Return each policy's chance of a claim, scaled to give `count` claimants."""
    if count == len(claims):
        return np.ones(count)
    scale = brentq(lambda log: -np.expm1(-np.exp(log) * claims).sum() - count, -80, 80, xtol=1e-9)
    return -np.expm1(-np.exp(scale) * claims)


def _stand_ins(source: Source, chances: Floats, labels: Ints, rng: np.random.Generator) -> Ints:
    """Draw the policies that stand in for the claimants, evenly over the clusters (AN-17)."""
    order, count = np.argsort(labels, kind="stable"), round(chances.sum())
    ends = np.cumsum(scaled_to(chances, count)[order])
    drawn = np.unique(order[np.searchsorted(ends, np.arange(count) + rng.uniform(0.01, 0.99))])
    for codes, least in requirements(source):  # a tiny draw may fall short of them
        if (short := least - count_distinct(codes[drawn])) > 0:
            distinct, firsts = np.unique(codes, return_index=True)
            others = rng.permutation(firsts[~np.isin(distinct, codes[drawn])])
            drawn = np.union1d(drawn, others[:short])
    return drawn
