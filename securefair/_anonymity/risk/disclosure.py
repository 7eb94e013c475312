"""What a release was measured to reveal (rule AN-11). It holds counts, and no policy's values."""

from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from securefair._anonymity.clustering.methods import cluster_sums, cluster_totals, distinct_counts
from securefair._anonymity.inputs import Experience, ReleaseSettings
from securefair._anonymity.release.exact import Source, binary_columns
from securefair._anonymity.release.rows import PolicyIndex
from securefair._anonymity.release.tables import ReleasedTable, Tables, make_tables
from securefair._anonymity.risk.tests import (
    AUC_LIMIT,
    DEAREST,
    DISTANCE,
    FAILED,
    NOT_MEASURED,
    PASSED,
    RISK_LIMIT,
    UNCLEAR,
    Inference,
    PilotTest,
    Risk,
    measure_risks,
    worst,
)
from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import setting, warn
from securefair._base.text import Table, epsilon_text, number, percent

KIND, VERSION = "disclosure", 2
DOMINANT = 0.75  # of an exposure or an amount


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


def tested_tables(portfolio: Experience, settings: ReleaseSettings) -> tuple[Tables, Disclosure]:
    """Make the tables, measure what they reveal, and warn of what is too much."""
    pilots = PilotTest()
    tables = make_tables(portfolio, settings, pilots.price)
    counts = {name: _count(table, portfolio, settings) for name, table in tables.items()}
    *_, inference = tests = measure_risks(tables, portfolio, settings, pilots)
    verdict = worst([test.verdict for test in tests if test is not None])
    secrets = {each.secret for each in inference.readings} if inference else set()
    unread = len(secrets) < (len(tables) if settings.priced else 0)  # each table has its own
    dominated = any(
        each.dominated_amounts or each.dominated_exposures or each.dominated_levels
        for each in counts.values()
    )
    if verdict == PASSED and (unread or dominated):
        verdict = UNCLEAR
    privacy = None
    if settings.claims_epsilon is not None:
        losses = float(settings.claims_epsilon), float(settings.claims_delta)
        privacy = Privacy(*losses, int(settings.max_claims))
    totals = "modelled" if settings.modelled else "exact"
    cap = None if settings.cap is None else float(settings.cap)
    size = int(settings.min_size)
    report = Disclosure(settings.method, size, counts, totals, cap, privacy, verdict, *tests)
    report = replace(report, reduce_pilot=bool(settings.reduce_pilot), pilot_terms=pilots.shares)
    _warn_of_risks(msgspec.to_builtins(report), settings)
    for name, table in tables.items():
        encoding, clusters = table.source.encoding, counts[name].clusters
        n_terms = 1 + len(encoding.names) - len(encoding.factors)
        if table.source.family is not None and clusters < n_terms:
            warn(
                f"{name}.csv has fewer clusters ({clusters:,}) than a model on all its "
                f"features has terms ({n_terms:,}), so its prices can be far off. Release fewer "
                "features, and check with `securefair compare`."
            )
    return tables, report


def publishable(report: Disclosure) -> Disclosure:
    """Leave out of a private release's file what was measured on the true claims (AN-18)."""
    if report.privacy is None:
        return report
    return replace(
        report, verdict=NOT_MEASURED, singling_out=None, linkability=None, inference=None
    )


def _count(
    table: ReleasedTable, portfolio: Experience, settings: ReleaseSettings
) -> TableDisclosure:
    """Count what one table reveals, by looking at the policies behind it."""
    source, labels, rows = table.source, table.aggregate.labels, table.aggregate.rows
    holders, sizes = source.portfolio.holders, np.bincount(labels)
    clusters = np.arange(len(rows.values)) // table.aggregate.rows_per_cluster
    weights, totals = cluster_totals(rows.weights, clusters), cluster_totals(rows.totals, clusters)
    column, codes = _diversity_column(source, settings)
    values = source.encoding.encode(source.portfolio.policies)
    matches = PolicyIndex(values, holders, rows.values).count(rows.values)
    parts = cluster_sums(rows.values * rows.weights[:, None], clusters)
    severity = source.name == "severity"
    # A private report may count nothing that depends on the true claims.
    of_claims = source.name == "frequency" and not settings.private
    of_amounts = severity and not settings.private
    own, released = (source.totals, totals) if severity else (source.weights, weights)
    dominated = _dominated(own, holders, labels, released)
    stand_ins = severity and settings.modelled  # their weights are nobody's claims
    all_claimed = _equal(totals, cluster_totals(source.totals, labels))
    all_claimed &= np.bincount(labels, source.totals > 0) == sizes
    return TableDisclosure(
        policies=len(labels),
        clusters=len(sizes),
        rows=len(table.frame),
        cluster_sizes=Sizes(int(sizes.min()), float(np.median(sizes)), int(sizes.max())),
        k_anonymity=int(distinct_counts(holders, labels).min()),
        diversity_column=column,
        l_diversity=None if codes is None else int(distinct_counts(codes, labels).min()),
        clusters_without_claims=int((totals == 0).sum()) if of_claims else None,
        clusters_of_claimants_only=int(all_claimed.sum()) if of_claims else None,
        dominated_amounts=dominated if of_amounts else None,
        rows_equal_to_a_policy=int((matches > 0).sum()),
        rows_equal_to_a_rare_policy=int(((matches > 0) & (matches < settings.min_size)).sum()),
        shares_of_one_policy=0
        if stand_ins
        else _lone_shares(source, values, labels, parts, weights),
        dominated_exposures=None if severity else dominated,
        dominated_levels=_dominated_levels(source, portfolio.claimants()) if of_amounts else None,
    )


def _diversity_column(source: Source, settings: ReleaseSettings) -> tuple[str | None, Ints | None]:
    if source.portfolio.diverse is not None:
        return settings.diverse, source.portfolio.diverse
    if source.family is None or settings.private:
        return None, None
    name = settings.amount if source.name == "severity" else settings.claims or "claims"
    return name, np.unique(source.totals, return_inverse=True)[1]


def _equal(released: Floats, own: Floats) -> Mask:
    return np.isclose(released, own, rtol=1e-7, atol=0)


def _dominated(values: Floats, holders: Ints, labels: Ints, released: Floats | None = None) -> int:
    """Count the groups with most of their total from one holder, if that total is `released`."""
    span = holders.max() + 1
    pairs, pair_of = np.unique(labels * span + holders, return_inverse=True)
    own = cluster_totals(values, labels)
    over = cluster_totals(values, pair_of) > DOMINANT * own[pairs // span]
    shown = np.ones(len(own), dtype=bool) if released is None else _equal(released, own)
    return int(shown[pairs[over] // span].sum())


def _dominated_levels(source: Source, claimants: Experience) -> int:
    """Count the levels whose amount, which every release keeps, is mostly one claimant's."""
    assert claimants.amount is not None
    groups = _levels(source, source.encoding.encode(claimants.policies))
    codes = [levels for _, levels in groups] or [np.zeros(len(claimants), dtype=np.intp)]
    return sum(_dominated(claimants.amount, claimants.holders, levels) for levels in codes)


def _levels(source: Source, values: Floats) -> list[tuple[Ints, Ints]]:
    """Return the columns of each factor and 0/1 column, and each policy's level of it."""
    factors = source.encoding.factors
    return [
        *((columns, values[:, columns].argmax(axis=1)) for columns in factors),
        *(
            (np.array([at]), (values[:, at] == 0).astype(np.intp))
            for at in binary_columns(values, factors)
        ),
    ]


def _lone_shares(source: Source, values: Floats, labels: Ints, parts: Floats, whole: Floats) -> int:
    """Count the levels that one holder of a cluster has, and whose share gives their weight."""
    count = 0
    for columns, levels in _levels(source, values):
        released = parts[:, columns]
        if len(columns) == 1:  # a lone 0 shows as a lone 1 does
            released = np.column_stack([released, whole - released[:, 0]])
        cells = labels * released.shape[1] + levels
        lone = np.flatnonzero(distinct_counts(source.portfolio.holders, cells) == 1)
        count += int(
            _equal(released.ravel()[lone], cluster_totals(source.weights, cells)[lone]).sum()
        )
    return count


# The disclosure report in plain words, for the terminal, the page and the warnings.

Report = dict[str, Any]  # a `Disclosure`, as its file holds it

CAVEAT = (
    "These are measurements, not a formal guarantee. Release a portfolio once: two releases of it "
    "can be subtracted."
)
TESTS = {"singling_out": "singling out", "linkability": "linkability", "inference": "inference"}
_MOST = f"over {percent(DOMINANT, decimals=0)}"
_COUNTS = {
    "policies": "Policies",
    "clusters": "Clusters",
    "rows": "Rows",
    "smallest": "Smallest cluster",
    "median": "Median cluster",
    "largest": "Largest cluster",
    "k_anonymity": "k-anonymity: fewest policyholders in a cluster",
    "l_diversity": "l-diversity: fewest distinct values in a cluster",
    "clusters_without_claims": "Clusters that show that nobody claimed",
    "clusters_of_claimants_only": "Clusters that show that everybody claimed",
    "dominated_exposures": f"Cluster exposures {_MOST} from one policyholder",
    "dominated_amounts": f"Cluster amounts {_MOST} from one claimant",
    "dominated_levels": f"Levels with {_MOST} of their amount from one claimant",
    "shares_of_one_policy": "Shares that give one person's exposure or claim count",
    "rows_equal_to_a_policy": "Rows with the features of a real policy",
    "rows_equal_to_a_rare_policy": "Of those, features that fewer than the minimum share",
}


def verdict_sentence(report: Report) -> str:
    """Say whether the release passed, and if not, why."""
    if report["verdict"] == NOT_MEASURED:
        return "Verdict: not measured. There are too few policies to hold some out as a control."
    if report["verdict"] == FAILED:
        return (
            f"Verdict: failed, on {_tests(report, FAILED)}. The release tells more about its "
            f"members than about other people. Do not treat it as anonymous. {_remedy(report)}"
        )
    if report["verdict"] == PASSED:
        return (
            f"Verdict: passed, on {_tests(report, PASSED)}. No test told much more about the "
            "release's members than about people who were held out of it."
        )
    reasons = []
    if doubtful := _tests(report, report["verdict"]):
        reasons.append(f"a figure for {doubtful} is too high, in a book too small to be sure of it")
    secrets = {each["secret"] for each in (report["inference"] or {}).get("readings", ())}
    if len(secrets) < len(set(report["tables"]) - {"table"}):
        reasons.append(
            "there are too few people with or without claims to measure all of inference"
        )
    if any(_total(report, key) for key in _COUNTS if key.startswith("dominated")):
        reasons.append("some totals are mostly one person's")
    return (
        f"Verdict: unclear. No test failed, but {'; and '.join(reasons)}. {_remedy(report)}".strip()
    )


def _remedy(report: Report) -> str:
    """Name what works for each test that did not pass."""
    readings = (report["inference"] or {}).get("readings", ())
    readings = [each for each in readings if each["verdict"] != PASSED]
    of_pilot = any(each["method"] != DISTANCE for each in readings)
    remedies = []
    if any((report[key] or {}).get("verdict") in (FAILED, UNCLEAR) for key in list(TESTS)[:2]):
        remedies.append(f"Release fewer or coarser features, or raise {setting('min_size')}.")
    if readings and report["totals"] == "exact":
        remedies.append(f"Use {setting('totals', 'modelled')}, with level shares.")
    elif readings and report["privacy"] is not None:
        remedies.append(f"Lower {setting('claims_epsilon')}.")
    elif of_pilot and not report["reduce_pilot"]:
        remedies.append(f"Use {setting('reduce_pilot')}, which gives the pilot fewer terms.")
    elif readings:
        remedies += ["A pilot with fewer terms does not pass either."] * of_pilot
        dearest = all(each["secret"] == DEAREST for each in readings)
        amounts = f"leave out {setting('amount')}, " * dearest
        remedies.append(
            f"Release fewer features or levels, {amounts}or use {setting('claims_epsilon')}."
        )
    return " ".join(remedies)


def _tests(report: Report, verdict: str) -> str:
    names = [name for key, name in TESTS.items() if (report[key] or {}).get("verdict") == verdict]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _total(report: Report, key: str) -> int:
    return sum(table[key] or 0 for table in report["tables"].values())


def recipe_sentence(report: Report) -> str:
    """Say what the released totals are."""
    sentences = [
        "Each row's exposure, claims and amount come from models of the whole portfolio."
        if report["totals"] == "modelled"
        else "Each cluster's totals are the exact sums over its own policies."
    ]
    sentences += _reductions(report)
    if report["cap"] is not None:
        sentences.append(f"The cost of a claim is capped at {number(report['cap'])}.")
    if (privacy := report["privacy"]) is not None:
        sentences.append(
            f"Given the features, each policyholder's claims and amounts are differentially "
            f"private, with a claims ε of {epsilon_text(privacy['epsilon'])} and δ = "
            f"{number(privacy['delta'])}. The features are not. The three tests read the true "
            "claims, so disclosure.json leaves them out: keep these figures in-house."
        )
    return " ".join(sentences)


def _reductions(report: Report) -> list[str]:
    return [
        f"The full {name} pilot told too much of its members' claims, so it was cut to "
        + (
            f"{percent(share, decimals=0)} of its curves, with fewer interactions."
            if share
            else "main effects, with no curves, interactions or map."
        )
        for name, share in report["pilot_terms"].items()
        if share < 1
    ]


def risk_tables(report: Report) -> list[Table]:
    """Return the figures of the tests that were run."""
    tables = []
    rows: list[list[object]] = [
        [
            name.capitalize(),
            *(percent(test[part]) for part in ("member_rate", "control_rate", "risk")),
            f"{percent(test['low'])} to {percent(test['high'])}",
            test["verdict"],
        ]
        for key, name in TESTS.items()
        if key != "inference" and (test := report[key]) is not None
    ]
    if rows:
        caption = (
            f"How often a test succeeds (limit of the risk: {percent(RISK_LIMIT, decimals=0)})"
        )
        tables.append(Table(caption, ["", "Members", "Control", "Risk", "95% interval", ""], rows))
    if report["inference"] is not None:
        rows = [
            [
                reading_name(each),
                *(percent(each[part]) for part in ("member_auc", "control_auc")),
                percent(each["member_auc"] - each["control_auc"], signed=True),
                f"{percent(each['low'])} to {percent(each['high'])}",
                each["verdict"],
            ]
            for each in report["inference"]["readings"]
        ]
        caption = f"Inference, as AUC (limit of the gap: {percent(AUC_LIMIT, decimals=0)})"
        tables.append(Table(caption, ["", "Members", "Control", "Gap", "95% interval", ""], rows))
    return tables


def reading_name(reading: Report) -> str:
    return f"{reading['secret'].capitalize()}, by {reading['method']}"


def counts_table(report: Report) -> Table:
    tables = [{**table, **table["cluster_sizes"]} for table in report["tables"].values()]
    for table in tables:
        table["median"] = int(table["median"]) if table["median"] % 1 == 0 else table["median"]
        if table["l_diversity"] is not None:
            table["l_diversity"] = f"{table['l_diversity']:,} ({table['diversity_column']})"
    rows: list[list[object]] = [
        [label, *("" if table[key] is None else table[key] for table in tables)]
        for key, label in _COUNTS.items()
        if any(table[key] is not None for table in tables)
        and (key != "l_diversity" or report["totals"] == "exact")  # modelled totals hide them all
    ]
    return Table("Counts", ["", *(f"{name}.csv" for name in report["tables"])], rows)


def _warn_of_risks(report: Report, settings: ReleaseSettings) -> None:
    """Warn of a failed or missing test, and of each total that is mostly one person's."""
    for sentence in _reductions(report):
        warn(f"{sentence} `securefair compare` shows what that costs.")
    if report["verdict"] == FAILED:
        warn(
            f"The release fails the test of {_tests(report, FAILED)}: it tells more about its "
            f"members than about people who were held out. {_remedy(report)}"
        )
    elif report["verdict"] == NOT_MEASURED:
        warn("The risks are not measured: there are too few policies to hold some out.")
    if count := _total(report, "dominated_amounts"):
        warn(
            f"In {count:,} of {report['tables']['severity']['clusters']:,} severity clusters, one "
            f"claimant has {_MOST} of the amount, which then shows roughly what that claimant "
            f"cost. Give {setting('cap')}, or raise {setting('min_size')}."
        )
    if count := _total(report, "dominated_levels"):
        warn(
            f"In {count:,} of the levels, one claimant has {_MOST} of the amount. The level's "
            f"price then shows roughly what that claimant cost. Give {setting('cap')}."
        )
    if count := _total(report, "dominated_exposures"):
        warn(
            f"In {count:,} of the clusters, one policyholder has {_MOST} of the exposure, so the "
            f"cluster shows roughly that person's exposure and features. Use "
            f"{setting('totals', 'modelled')}."
        )
    if settings.modelled and settings.diverse_in_claims:
        warn(
            f"Modelled totals hide each cluster's own claims, and {setting('diverse')} makes the "
            "clusters' sizes depend on them. Drop it."
        )
