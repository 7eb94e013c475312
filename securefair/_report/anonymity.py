"""`anonymize` and `compare_prices`, and their results as text, JSON and pages."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator

from securefair._anonymity.comparison.prices import ComparisonData, compare
from securefair._anonymity.inputs import ReleaseOptions, ReleaseSettings
from securefair._anonymity.release.files import ReleaseData, make_release
from securefair._anonymity.risk.disclosure import MOST, Disclosure, reductions, verdict_sentence
from securefair._anonymity.risk.tests import AUC_LIMIT, PASSED, RISK_LIMIT, Reading, Risk
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike, to_builtins, write_bytes
from securefair._base.text import Table, epsilon_text, number, percent, signed, span
from securefair._report import page
from securefair._report.page import Block, Bullets, Facts, Note, Page, PageResult, Section, chart
from securefair._tables.columns.values import as_frame
from securefair._tables.files.writing import write_table

if TYPE_CHECKING:
    from securefair._anonymity.estimator import Microaggregator

_CAVEAT = (
    "These are measurements, not a formal guarantee. Release a portfolio once: two releases of it "
    "can be subtracted."
)
_CONTROL = (
    "Any useful table tells something about everybody, such as that young drivers claim more. So "
    "each test is also run on a control: a second release, from which some people were held out. "
    "Only the excess is a risk. A test fails if that excess is above the limit. It is unclear if "
    "the book is too small to tell the excess from 0."
)
_METHOD = [
    "Singling out: a description that fits one released row alone is tried on real people. It "
    "succeeds if it fits exactly one of them.",
    "Linkability: two registers each hold half of a person's features. The test succeeds if both "
    "halves lead to the same cluster.",
    "Inference: a person's features are used to read off the tables whether they claimed, and how "
    "dearly. The AUC is the chance of ranking a person who did above one who did not. A coin gets "
    "50%, and any tariff more.",
]
_NOT_COVERED = [
    "Two releases of one portfolio can be subtracted. After one erasure, they show that person.",
    "Whoever knows the claims of everyone else in the portfolio, or in a level, can work out the "
    "last person's, unless the claims are differentially private.",
    "The tests are averages over people, and cover these methods only. A person with very unusual "
    "features or a very large claim is more exposed.",
    "A column names every level, even one that a single policy has.",
    "Whether a release is anonymous in law also depends on who gets it, and what else they hold.",
]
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
    "dominated_exposures": f"Cluster exposures {MOST} from one policyholder",
    "dominated_amounts": f"Cluster amounts {MOST} from one claimant",
    "dominated_levels": f"Levels with {MOST} of their amount from one claimant",
    "shares_of_one_policy": "Shares that give one person's exposure or claim count",
    "rows_equal_to_a_policy": "Rows with the features of a real policy",
    "rows_equal_to_a_rare_policy": "Of those, with fewer such policies than the minimum size",
}
_MOST_POINTS = 20_000
_MOST_LEVELS, _MOST_PRINTED_LEVELS, _FEATURES_DRAWN = 12, 8, 2
_NEGLIGIBLE = 0.005  # of the deviation of a model that a release is calibrated to

_percent, _signed = partial(percent, decimals=2), partial(percent, decimals=2, signed=True)
_MEASURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "mean_absolute_deviation": ("Mean deviation", _percent),
    "median_absolute_deviation": ("Median", _percent),
    "bias": ("Bias", _signed),
    "within_5_percent": ("Within 5%", percent),
    "within_15_percent": ("Within 15%", percent),
}


def anonymize(X: Any, **settings: Any) -> "Release":
    """Replace the policies in `X` by pseudo-observations, and test what those reveal.

    The `settings` are the arguments of `Microaggregator`. Nothing is written until `save`.
    """
    return Release(**vars(make_release(X, ReleaseSettings(**settings))))


def write_disclosure(aggregator: "Microaggregator", path: PathLike) -> None:
    """Write the risk report of a fitted `Microaggregator` as a self-contained HTML page."""
    if not hasattr(aggregator, "disclosure_"):
        raise InputError("There is no release to report on. Pass a fitted Microaggregator.")
    Release(**vars(aggregator._release)).write_report(path)


class Release(ReleaseData, PageResult):
    """The result of `anonymize`. Its summary, page and figures are the risk report.

    `tables`, `disclosure` and `labels` are those of a fitted `Microaggregator`.
    """

    def _write(self, folder: str, earlier: Sequence[str], report: str | None) -> list[Path]:
        """Draw the page first, so that a failure leaves the earlier files as they were."""
        if report is None:
            return self.save(folder, earlier=earlier)
        drawn, files = self._page().encode(), self.save(folder, earlier=earlier)
        write_bytes(report, drawn)
        if self._report.privacy and Path(report).resolve().parent == Path(folder).resolve():
            warn(f"{report} is not covered by the privacy guarantee. Move it out of the release.")
        return files

    def _fields(self) -> dict[str, Any]:
        return self.disclosure

    def _blocks(self) -> list[str | Table]:
        sentences = verdict_sentence(self._report), _recipe(self._report)
        return [*sentences, *_risk_tables(self._report), _counts_table(self._report), _CAVEAT]

    def _page(self) -> Page:
        report = self._report
        facts = [(n.capitalize(), t.verdict if t else "not run") for n, t in report.tests.items()]
        verdict = Note(verdict_sentence(report), warning=report.verdict != PASSED)
        caption = "How much better members' claims can be read than the control's"
        gaps = [chart(caption, _gaps, report.readings, wide=True)] if report.readings else []
        headline = Facts([*facts, ("Minimum cluster size", report.min_size)])
        sections = [
            Section("Verdict", [headline, verdict, _recipe(report)]),
            Section("The three tests", [_CONTROL, Bullets(_METHOD), *_risk_tables(report), *gaps]),
            Section("The tables", [_counts_table(report)]),
            Section("What this does not cover", [Note(_CAVEAT), Bullets(_NOT_COVERED)]),
        ]
        subtitle = "Under the three tests of the Article 29 Working Party's Opinion 05/2014."
        return Page("Risks of an anonymised release", sections, subtitle)


def _recipe(report: Disclosure) -> str:
    """Say what the released totals are."""
    sentences = [
        "Each row's exposure, claims and amount come from models of the whole portfolio."
        if report.totals == "modelled"
        else "Each cluster's totals are the exact sums over its own policies.",
        *reductions(report),
    ]
    if report.cap is not None:
        sentences.append(f"The cost of a claim is capped at {number(report.cap)}.")
    if report.privacy is not None:
        sentences.append(
            f"Given the features, each policyholder's claims and amounts are differentially "
            f"private, with a claims ε of {epsilon_text(report.privacy.epsilon)} and δ = "
            f"{number(report.privacy.delta)}. The features are not. The three tests read the true "
            "claims, so disclosure.json leaves them out: keep these figures in-house."
        )
    return " ".join(sentences)


def _risk_tables(report: Disclosure) -> list[Table]:
    """Return the figures of the tests that were run."""

    def row(name: str, found: Risk | Reading, *figures: float) -> list[str]:
        interval = span(percent, found.low, found.high)
        return [name.capitalize(), *map(percent, figures), interval, found.verdict]

    risks = [
        row(name, test, test.member_rate, test.control_rate, test.risk)
        for name, test in report.tests.items()
        if isinstance(test, Risk)
    ]
    readings = [
        row(_name(r), r, r.member_auc, r.control_auc, r.member_auc - r.control_auc)
        for r in report.readings
    ]
    of_risks = f"How often a test succeeds (limit of the risk: {RISK_LIMIT:.0%})"
    of_gaps = f"Inference, as AUC, where a coin gets 50% (limit of the gap: {AUC_LIMIT:.0%})"
    return [
        Table(caption, ["", "Members", "Control", excess, "95% interval", ""], rows)
        for caption, excess, rows in ((of_risks, "Risk", risks), (of_gaps, "Gap", readings))
        if rows
    ]


def _name(reading: Reading) -> str:
    return f"{reading.secret.capitalize()}, by {reading.method}"


def _counts_table(report: Disclosure) -> Table:
    tables = [each | each["cluster_sizes"] for each in to_builtins(report.tables).values()]
    for table in tables:
        table["median"] = int(table["median"]) if table["median"] % 1 == 0 else table["median"]
        if report.totals == "modelled":  # such totals show no claim of a cluster's own
            table["l_diversity"] = None
        elif table["l_diversity"] is not None:
            table["l_diversity"] = f"{table['l_diversity']:,} ({table['diversity_column']})"
    rows = [
        [label, *("" if table[key] is None else table[key] for table in tables)]
        for key, label in _COUNTS.items()
        if any(table[key] is not None for table in tables)
    ]
    return Table("Counts", ["", *(f"{name}.csv" for name in report.tables)], rows)


def _gaps(readings: list[Reading], axes: Axes) -> None:
    low, high = np.transpose([(each.low, each.high) for each in readings])
    places = np.arange(len(readings))
    axes.errorbar((low + high) / 2, places, xerr=(high - low) / 2, fmt="o", label="95% interval")
    axes.axvline(0, color=page.GREY, linewidth=0.8)
    axes.axvline(AUC_LIMIT, color=page.COLOURS[1], linestyle="--", label="limit")
    axes.set_yticks(places, [_name(each) for each in readings])
    axes.set(ylim=(len(readings) - 0.5, -0.5), xlabel="Members' AUC less the control's")
    page.in_percent(axes.xaxis)


def compare_prices(
    X: Any,
    aggregator: ReleaseOptions,
    *,
    test: Any = None,
    model: str = "poisson-gamma",
    min_sizes: Sequence[int] = (),
    bootstrap: int = 10,
    release: PathLike | None = None,
) -> "PriceComparison":
    """Fit line by line and on the release of a `Microaggregator`, and price policies with both.

    `X` holds the policies. Without `test`, the last two of every five policyholders are held out.
    `model` is "poisson-gamma", "negative-binomial-inverse-gaussian" or "cart"; the others are
    reported in `models`. `min_sizes` are further minimum sizes to try, and `bootstrap` is the
    number of resamples behind the noise floor. The aggregator itself is left as it is.

    `release` names a folder that was written from `X`. Its files are scored instead, and without
    `test` all of `X` is priced.
    """
    if not isinstance(aggregator, ReleaseOptions):
        raise InputError("The second argument must be a Microaggregator that names the columns.")
    settings = ReleaseSettings(**{f.name: getattr(aggregator, f.name) for f in fields(aggregator)})
    test = None if test is None else as_frame(test, settings.features)
    found = compare(as_frame(X), settings, test, model, min_sizes, bootstrap, release)
    leading = found.leading and PriceComparison(**vars(found.leading))
    return replace(PriceComparison(**vars(found)), leading=leading)


class PriceComparison(ComparisonData, PageResult):
    """The result of `compare_prices`. It is made from individual policies: keep it in-house.

    A policy's deviation is its price from the release over its line-by-line price, less 1. All
    figures are fractions, over the priced policies. NaN marks a model that is not compared, and
    `faults` says why. `segments` lists where the real claims depart from the release's.
    """

    def _write(self, report: PathLike | None, prices: PathLike | None) -> None:
        """Draw the page first, so that a failure leaves both earlier files as they were."""
        drawn = b"" if report is None else self._page().encode()
        if prices is not None:
            write_table(self.prices.rename_axis("line").reset_index(), prices)
        if report is not None:
            write_bytes(report, drawn)

    def _fields(self) -> dict[str, Any]:
        return {
            "segments": self.segments.to_dict("records"),
            "leading": self.leading and _model_fields(self.leading),
            **_model_fields(self),
            "min_size": self.disclosure["min_size"],
            "training_policies": self.training_policies,
            "test_policies": len(self.prices),
            "untold": self.untold,
            "faults": self.faults,
            "noise_floor": self.noise_floor,
            "models": self.models.reset_index().to_dict("records"),
            "single_table": self.single_table,
            "disclosure": self.disclosure,
        }

    def _blocks(self) -> list[str | Table]:
        lead = self.leading or self
        details = [*_sizes_table(lead), *_drivers_table(lead, _MOST_PRINTED_LEVELS)]
        return [*_lost(self), *_overview(self), *details, *_single_table(self), _risk_line(self)]

    def _page(self) -> Page:
        lead = self.leading or self
        faults = [Note(f"{name}: {fault}", warning=True) for name, fault in self.faults.items()]
        sections = [
            Section("What the release lost", _lost(self)),
            Section("Prices", [*_overview(self), *faults, *_single_table(self)]),
            *([] if math.isnan(lead.bias) else _details(lead)),
            Section("Disclosure", [_risk_line(self)]),
        ]
        subtitle = "This page is made from individual policies. It is not part of the release."
        return Page("Prices after anonymisation", sections, subtitle)


def _model_fields(result: ComparisonData) -> dict[str, Any]:
    return {
        "model": result.model,
        **result.models.loc[result.model].to_dict(),
        "min_sizes": result.min_sizes.reset_index().to_dict("records"),
        "drivers": result.drivers.to_dict("records"),
    }


def _risk_line(result: ComparisonData) -> str:
    return f"Risk verdict: {result.disclosure['verdict']}. `securefair anonymize` has the details."


def _lost(result: ComparisonData) -> list[str | Table]:
    if (found := result.segments).empty:
        return [
            "Every pair of features was searched for a segment where real claims depart from the "
            "release's. Held-out policies confirmed none. A small loss can escape the search."
        ]
    worst, mapped = found.iloc[0], result.disclosure["coordinates"]
    places = "" if mapped else f", or release with {setting('coordinates')} if it is a place"
    lead = (
        f"The clearest loss is where {worst['segment']} ({worst['policies']:,} policies). The "
        f"release puts claim {worst['table']} there {percent(abs(worst['deviation']))} too "
        f"{'high' if worst['deviation'] > 0 else 'low'}. This was confirmed on claims that the "
        f"search did not use. To keep such a segment, name it in {setting('guide')}{places}."
    )
    columns = {
        "Segment": found["table"].str.capitalize() + " where " + found["segment"],
        "Real": found["actual"],
        "Released": found["released"],
        "Deviation": found["deviation"].map(signed),
        "Real weight": found["exposure"],
        "Released weight": found["released_exposure"],
    }
    caption = "Segments that the release lost (the weight is exposure, or claims for severity)"
    return [lead, Table.of(caption, columns)]


def _overview(result: ComparisonData) -> list[str | Table]:
    """Show the models that the release was not built to fit, and the others only if they differ."""
    lead, untold = result.leading or result, result.models.index.isin(result.untold)
    text = (
        f"Models were fitted to {result.training_policies:,} policies and to their release, at "
        f"minimum size {result.disclosure['min_size']}, and then priced {len(result.prices):,}. "
    )
    if lead.model not in result.untold or math.isnan(lead.bias):
        text += "No model that the release was not built to fit could be compared."
    else:
        text += (
            f"With a model that the release was not built to fit ({lead.model}), the two prices "
            f"differ by {_mean_and_median(lead)}."
        )
    parts = {"Models that the release was not built to fit": result.models[untold]}
    if math.isnan(result.bias):
        text += f" {result.model} is not compared. {result.faults.get(result.model)}"
    elif result.disclosure["totals"] == "exact" or result.mean_absolute_deviation > _NEGLIGIBLE:
        parts["Models with the terms that it was built to fit"] = result.models[~untold]
        if result.model != lead.model:
            text += f" With {result.model}, they differ by {_mean_and_median(result)}."
    if not math.isnan(result.noise_floor):
        floor = _percent(result.noise_floor)
        text += f" For scale, sampling error alone moves {result.model} prices by {floor}."
    if set(result.disclosure["tables"]) == {"frequency"}:
        text += " No amount is named, so these prices are claim frequencies."
    return [text, *(_measures_table(name, part) for name, part in parts.items() if len(part))]


def _mean_and_median(result: ComparisonData) -> str:
    median = _percent(result.median_absolute_deviation)
    return f"{_percent(result.mean_absolute_deviation)} on average (median {median})"


def _measures_table(caption: str, measures: pd.DataFrame) -> Table:
    heading = "Model" if measures.index.name == "model" else "Minimum size"
    columns = {label: measures[key].map(shown) for key, (label, shown) in _MEASURES.items()}
    return Table.of(caption, {heading: measures.index, **columns})


def _sizes_table(result: ComparisonData) -> list[Table]:
    table = _measures_table(f"By minimum size: {result.model}", result.min_sizes)
    return [table] if len(table.rows) > 1 else []


def _drivers_table(result: ComparisonData, most: int) -> list[Table]:
    if (drivers := result.drivers.head(most)).empty:
        return []
    columns = {
        "Level": drivers["feature"].astype(str) + ": " + drivers["level"],
        "Policies": drivers["policies"],
        "Signed deviation": drivers["mean_signed_deviation"].map(_signed),
        "Mean deviation": drivers["mean_absolute_deviation"].map(_percent),
        "Variance explained": drivers["explained"].map(percent),
    }
    return [Table.of(f"Levels that drive the deviation: {result.model}", columns)]


def _single_table(result: ComparisonData) -> list[str]:
    if (found := result.single_table) is None:
        return []
    mean, bias = _percent(found["mean_absolute_deviation"]), _signed(found["bias"])
    prices = "give no fit" if np.isnan(found["bias"]) else f"deviate by {mean} (bias {bias})"
    return [
        f"For comparison, a single table of means and modes ({found['clusters']:,} clusters of 2 "
        f"or more) would {prices}, and would publish the exact amount of "
        f"{found['amounts_of_one_claimant']:,} claimants."
    ]


def _details(result: ComparisonData) -> list[Section]:
    """Return the sections on one model."""
    prices: list[Block] = [
        Facts([(label, shown(getattr(result, key))) for key, (label, shown) in _MEASURES.items()]),
        chart("Both prices of each policy", _scatter, result.prices),
        chart("How far each price moved", page.draw_changes, {"": result.prices["deviation"]}),
    ]
    features, bars = result.drivers.groupby("feature"), []
    for name in features["explained"].sum().nlargest(_FEATURES_DRAWN).index:
        levels = features.get_group(name).head(_MOST_LEVELS).sort_index().set_index("level")
        caption = f"Signed deviation by {name}; above 0 is overpriced"
        bars.append(chart(caption, page.draw_bars, levels["mean_signed_deviation"]))
    sizes = _sizes_table(result)
    curve = chart("Deviation by minimum size", _curve, result, wide=True)
    return [
        Section(f"In detail: {result.model}", prices),
        Section("What drives its deviation", [*bars, *_drivers_table(result, _MOST_LEVELS)]),
        Section("Minimum size", [curve, *sizes] if sizes else []),
    ]


def _scatter(prices: pd.DataFrame, axes: Axes) -> None:
    shown = prices.iloc[:: math.ceil(len(prices) / _MOST_POINTS)]
    x, y = shown["line_by_line"], shown["anonymised"]
    faint = float(np.clip(500 / len(shown), 0.15, 0.8))
    axes.plot(x, y, ".", markersize=3, markeredgewidth=0, alpha=faint, rasterized=True)
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    axes.plot(ends, ends, color=page.COLOURS[1], linewidth=0.8, label="equal prices")
    axes.set(xlabel="Line by line, per unit of exposure", ylabel="From the release")
    decades = math.log10(ends[1] / ends[0])
    if decades > 1:
        axes.set(xscale="log", yscale="log")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3) if decades < 3.5 else (1,)))
            axis.set_major_formatter("{x:,g}")
            axis.set_minor_locator(NullLocator())


def _curve(result: ComparisonData, axes: Axes) -> None:
    sizes = result.min_sizes
    axes.plot(sizes.index, sizes["mean_absolute_deviation"], marker="o", label="mean deviation")
    if not math.isnan(result.noise_floor):
        axes.axhline(
            result.noise_floor, color=page.GREY, linestyle="--", label="sampling error alone"
        )
    axes.set(xscale="log", xlabel="Minimum cluster size", ylim=(0, None))
    axes.set_xticks(sizes.index, [str(size) for size in sizes.index])
    axes.xaxis.set_minor_locator(NullLocator())
    page.in_percent(axes.yaxis)
