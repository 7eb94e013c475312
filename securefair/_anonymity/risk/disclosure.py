"""What a release was measured to reveal (rule AN-11). It holds counts, and no policy's values."""

import dataclasses
from collections.abc import Iterator

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from securefair._anonymity.encoding import distinct_counts
from securefair._anonymity.inputs import Policies, ReleaseSettings
from securefair._anonymity.release.exact import with_complements
from securefair._anonymity.release.rows import holder_counter
from securefair._anonymity.release.tables import Tables
from securefair._anonymity.risk.tests import (
    DEAREST,
    DISTANCE,
    FAILED,
    NOT_MEASURED,
    PASSED,
    UNCLEAR,
    Inference,
    Reading,
    Risk,
    run_tests,
    worst,
)
from securefair._anonymity.samples import ReleasedTable
from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import setting, warn
from securefair._base.text import counted, percent

_DOMINANT = 0.75  # of an exposure or an amount
MOST = f"over {_DOMINANT:.0%}"


class Sizes(msgspec.Struct, frozen=True):
    smallest: int
    median: float
    largest: int


class TableDisclosure(msgspec.Struct, frozen=True):
    """docs/anonymity-risk.md explains each field. None marks one that does not apply."""

    policies: int
    clusters: int
    rows: int
    cluster_sizes: Sizes
    k_anonymity: int
    diversity_column: str | None
    l_diversity: int | None
    clusters_without_claims: int | None
    clusters_of_claimants_only: int | None
    dominated_amounts: int | None
    rows_equal_to_a_policy: int
    rows_equal_to_a_rare_policy: int
    shares_of_one_policy: int
    dominated_exposures: int | None = None
    dominated_levels: int | None = None


class Privacy(msgspec.Struct, frozen=True):
    """The differential privacy of a policyholder's claims, given the features."""

    epsilon: float
    delta: float
    max_claims: int


class Disclosure(msgspec.Struct, frozen=True):
    """The defaults are what a report of version 1 means."""

    method: str
    min_size: int
    tables: dict[str, TableDisclosure]
    totals: str = "exact"
    cap: float | None = None
    privacy: Privacy | None = None
    verdict: str = NOT_MEASURED
    singling_out: Risk | None = None
    linkability: Risk | None = None
    inference: Inference | None = None
    reduce_pilot: bool = False
    pilot_terms: dict[str, float] = {}  # by table, the share of its curves that the pilot kept
    coordinates: list[str] = []  # the columns that were named as such

    @property
    def tests(self) -> dict[str, Risk | Inference | None]:
        found = self.singling_out, self.linkability, self.inference
        return dict(zip(("singling out", "linkability", "inference"), found, strict=True))

    @property
    def readings(self) -> list[Reading]:
        return self.inference.readings if self.inference else []

    def total(self, count: str) -> int:
        """Add up one of the counts over the tables."""
        return sum(getattr(table, count) or 0 for table in self.tables.values())

    def publishable(self) -> "Disclosure":
        """Leave out of a private release's file what was measured on the true claims (AN-18)."""
        tests = dict.fromkeys(("singling_out", "linkability", "inference"))
        return replace(self, verdict=NOT_MEASURED, **tests) if self.privacy else self


def tested_tables(policies: Policies, settings: ReleaseSettings) -> tuple[Tables, Disclosure]:
    """Make the tables, measure what they reveal, and warn of what is too much."""
    tables, shares, tests = run_tests(policies, settings)
    privacy = None
    if settings.claims_epsilon is not None:
        losses = float(settings.claims_epsilon), float(settings.claims_delta)
        privacy = Privacy(*losses, int(settings.max_claims))
    report = Disclosure(
        settings.method,
        int(settings.min_size),
        {name: _count(table, policies) for name, table in tables.items()},
        "modelled" if settings.modelled else "exact",
        None if settings.cap is None else float(settings.cap),
        privacy,
        worst(tests),
        *tests,
        reduce_pilot=bool(settings.reduce_pilot),
        pilot_terms=shares,
        coordinates=list(settings.coordinates),
    )
    if report.verdict == PASSED and _doubts(report):
        report = replace(report, verdict=UNCLEAR)
    for message in _warnings(report, tables, settings):
        warn(message)
    return tables, report


def _count(table: ReleasedTable, everyone: Policies) -> TableDisclosure:
    """Count what one table reveals, by looking at the policies behind it."""
    source, labels, released = table.source, table.labels, table.means
    own, holders, sizes = source.sample, source.policies.holders, np.bincount(labels)
    settings, severity = source.settings, source.name == "severity"
    # A private report may count nothing that depends on the true claims.
    of_claims = source.name == "frequency" and not settings.private
    of_amounts = severity and not settings.private
    column, codes = settings.diverse, source.policies.diverse
    if codes is None and (of_claims or of_amounts):
        column, codes = source.total_headers[1], np.unique(own.totals, return_inverse=True)[1]
    matches = holder_counter(source, table.rows.values)(table.rows.values)
    sums = (own.totals, released.totals) if severity else (own.weights, released.weights)
    dominated = _dominated(holders, labels, *sums)
    all_claimed = _equal(released.totals, np.bincount(labels, own.totals))
    all_claimed &= np.bincount(labels, own.totals > 0) == sizes
    return TableDisclosure(
        policies=len(labels),
        clusters=len(sizes),
        rows=len(table.frame),
        cluster_sizes=Sizes(int(sizes.min()), float(np.median(sizes)), int(sizes.max())),
        k_anonymity=int(distinct_counts(holders, labels).min()),
        diversity_column=None if codes is None else column,
        l_diversity=None if codes is None else int(distinct_counts(codes, labels).min()),
        clusters_without_claims=int((released.totals == 0).sum()) if of_claims else None,
        clusters_of_claimants_only=int(all_claimed.sum()) if of_claims else None,
        dominated_amounts=dominated if of_amounts else None,
        rows_equal_to_a_policy=int((matches > 0).sum()),
        rows_equal_to_a_rare_policy=int(((matches > 0) & (matches < settings.min_size)).sum()),
        # The weights of a modelled severity table are nobody's claims.
        shares_of_one_policy=0 if severity and settings.modelled else _lone_shares(table),
        dominated_exposures=None if severity else dominated,
        dominated_levels=_dominated_levels(table, everyone) if of_amounts else None,
    )


def _equal(released: Floats, own: ArrayLike) -> Mask:
    return np.isclose(released, own, rtol=1e-7, atol=0)


def _dominated(holders: Ints, labels: Ints, values: Floats, released: Floats | None = None) -> int:
    """Count the groups with most of their total from one holder, if that total is `released`."""
    span, own = holders.max() + 1, np.bincount(labels, values)
    pairs, pair_of = np.unique(labels * span + holders, return_inverse=True)
    groups = (pairs // span)[np.bincount(pair_of, values) > _DOMINANT * own[pairs // span]]
    return len(groups) if released is None else int(_equal(released, own)[groups].sum())


def _dominated_levels(table: ReleasedTable, everyone: Policies) -> int:
    """Count the levels whose amount, which every release keeps, is mostly one claimant's."""
    claimants = dataclasses.replace(table.source, policies=everyone[everyone.claimed])
    values, factors = with_complements(claimants.sample, claimants.sample.values)
    groups = [values[:, at].argmax(axis=1) for at in factors] or [np.zeros(len(values), np.intp)]
    holders, amounts = claimants.policies.holders, claimants.sample.totals
    return sum(_dominated(holders, levels, amounts) for levels in groups)


def _lone_shares(table: ReleasedTable) -> int:
    """Count the levels that one holder of a cluster has, and whose share gives their weight."""
    own, count = table.source.sample, 0
    values, factors = with_complements(own, own.values)
    released = with_complements(own, table.means.values)[0] * table.means.weights[:, None]
    for columns in factors:
        cells = table.labels * len(columns) + values[:, columns].argmax(axis=1)
        lone = np.flatnonzero(distinct_counts(table.source.policies.holders, cells) == 1)
        shown = _equal(released[:, columns].ravel()[lone], np.bincount(cells, own.weights)[lone])
        count += int(shown.sum())
    return count


def verdict_sentence(report: Disclosure) -> str:
    """Say whether the release passed, and if not, why and what to do."""
    tests, remedies = _tests(report, report.verdict), " ".join(_remedies(report))
    doubts = "; and ".join(_doubts(report))
    return {
        PASSED: f"Verdict: passed, on {tests}. No test told much more about the release's members "
        "than about people who were held out of it.",
        FAILED: f"Verdict: failed, on {tests}. The release tells more about its members than about "
        f"other people. Do not treat it as anonymous. {remedies}",
        UNCLEAR: f"Verdict: unclear. No test failed, but {doubts}. {remedies}",
        NOT_MEASURED: "Verdict: not measured. The risks are not measured because there are too few "
        "policies to hold some out as a control.",
    }[report.verdict].strip()


def _tests(report: Disclosure, verdict: str) -> str:
    names = [name for name, test in report.tests.items() if test and test.verdict == verdict]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _doubts(report: Disclosure) -> list[str]:
    """Return the reasons for which a release that fails no test does not pass either."""
    tests, secrets = _tests(report, UNCLEAR), {each.secret for each in report.readings}
    unread = len(secrets) < len(set(report.tables) - {"table"})  # each table has its own
    dominated = any(report.total(f"dominated_{n}") for n in ("amounts", "levels", "exposures"))
    reasons = {
        f"a figure for {tests} is too high, in a book too small to be sure of it": tests,
        "there are too few people with or without claims to measure all of inference": unread,
        "some totals are mostly one person's": dominated,
    }
    return [reason for reason, holds in reasons.items() if holds]


def _remedies(report: Disclosure) -> Iterator[str]:
    """Name what works for each test that did not pass."""
    if worst([report.singling_out, report.linkability]) in (FAILED, UNCLEAR):
        yield f"Release fewer or coarser features, or raise {setting('min_size')}."
    if not (readings := [each for each in report.readings if each.verdict != PASSED]):
        return
    of_pilot = any(each.method != DISTANCE for each in readings)
    if report.totals == "exact":
        yield f"Use {setting('totals', 'modelled')}, with level shares."
    elif report.privacy is not None:
        yield f"Lower {setting('claims_epsilon')}."
    elif of_pilot and not report.reduce_pilot:
        yield f"Use {setting('reduce_pilot')}, which gives the pilot fewer terms."
    else:
        yield from ["A pilot with fewer terms does not pass either."] * of_pilot
        amounts = f"leave out {setting('amount')}, " * all(r.secret == DEAREST for r in readings)
        yield f"Release fewer features or levels, {amounts}or use {setting('claims_epsilon')}."


def reductions(report: Disclosure) -> Iterator[str]:
    """Say how far each pilot was cut."""
    for name, share in report.pilot_terms.items():
        kept = f"{percent(share, decimals=0)} of its curves, with fewer interactions"
        if share < 1:
            yield (
                f"The pilot, the model behind {name}.csv, told too much of its members' claims. It "
                f"was cut to {kept if share else 'main effects: no curves, interactions or map'}."
            )


def _warnings(report: Disclosure, tables: Tables, settings: ReleaseSettings) -> Iterator[str]:
    for sentence in reductions(report):
        yield f"{sentence} `securefair compare` shows what that costs."
    if report.verdict in (FAILED, NOT_MEASURED):
        yield verdict_sentence(report)
    if count := report.total("dominated_amounts"):
        yield (
            f"In {counted(count, 'cluster')}, one claimant has {MOST} of the amount, which shows "
            f"roughly what they cost. Give {setting('cap')}, or raise {setting('min_size')}."
        )
    if count := report.total("dominated_levels"):
        yield (
            f"In {count:,} of the levels, one claimant has {MOST} of the amount. The level's "
            f"price then shows roughly what that claimant cost. Give {setting('cap')}."
        )
    if count := report.total("dominated_exposures"):
        yield (
            f"In {counted(count, 'cluster')}, one policyholder has {MOST} of the exposure, which "
            f"then shows roughly their exposure and features. Use {setting('totals', 'modelled')}."
        )
    if settings.modelled and settings.diverse_in_claims:
        yield (
            f"Modelled totals hide each cluster's own claims, and {setting('diverse')} makes the "
            "clusters' sizes depend on them. Drop it."
        )
    for name, table in tables.items():
        n_terms = 1 + len(table.rows.encoding.names) - len(table.rows.encoding.factors)
        if settings.priced and len(table.means) < n_terms:
            yield (
                f"{name}.csv has fewer clusters ({len(table.means):,}) than a model on all its "
                f"features has terms ({n_terms:,}), so its prices can be far off. Release fewer "
                "features, and check with `securefair compare`."
            )
