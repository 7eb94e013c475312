"""`anonymize` and `compare_prices`, and their results as text, JSON and pages."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator, PercentFormatter

from securefair._anonymity.comparison.prices import ComparisonData, compare
from securefair._anonymity.inputs import ReleaseOptions, ReleaseSettings
from securefair._anonymity.release.files import ReleaseData, make_release
from securefair._anonymity.risk.disclosure import (
    CAVEAT,
    TESTS,
    Report,
    counts_table,
    reading_name,
    recipe_sentence,
    risk_tables,
    verdict_sentence,
)
from securefair._anonymity.risk.tests import AUC_LIMIT, PASSED
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike
from securefair._base.result import Result
from securefair._base.text import Table, number, percent
from securefair._report.page import (
    COLOURS,
    GREY,
    Block,
    Bullets,
    Facts,
    Note,
    Section,
    chart,
    figures_of,
    label_rows,
    legend,
    render_page,
    write_page,
)
from securefair._tables.columns.values import as_frame
from securefair._tables.files.writing import write_table

if TYPE_CHECKING:
    from securefair._anonymity.estimator import Microaggregator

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


class Release(ReleaseData, Result):
    """The result of `anonymize`. Its summary, page and figures are the risk report.

    `tables`, `disclosure` and `labels` are those of a fitted `Microaggregator`.
    """

    def write_report(self, path: PathLike) -> None:
        """Write the risk report as a self-contained HTML page."""
        write_page(path, self._page())

    def figures(self) -> dict[str, Figure]:
        """Return the page's charts, by their captions."""
        return figures_of(self._sections())

    def _write(self, folder: str, earlier: Sequence[str], report: str | None) -> list[Path]:
        """Draw the page first, so that a failure leaves the earlier files as they were."""
        if report is None:
            return self.save(folder, earlier=earlier)
        page, files = self._page(), self.save(folder, earlier=earlier)
        write_page(report, page)
        if self._report.privacy and Path(report).resolve().parent == Path(folder).resolve():
            warn(f"{report} is not covered by the privacy guarantee. Move it out of the release.")
        return files

    def _fields(self) -> dict[str, Any]:
        return self.disclosure

    def _blocks(self) -> list[str | Table]:
        report = self.disclosure
        sentences = verdict_sentence(report), recipe_sentence(report)
        return [*sentences, *risk_tables(report), counts_table(report), CAVEAT]

    def _sections(self) -> list[Section]:
        return [
            Section("Verdict", _verdict_blocks(self.disclosure)),
            Section("The three tests", _risk_blocks(self.disclosure)),
            Section("The tables", [counts_table(self.disclosure)]),
            Section("What this does not cover", [Note(CAVEAT), Bullets(_NOT_COVERED)]),
        ]

    def _page(self) -> str:
        subtitle = "Under the three tests of the Article 29 Working Party's Opinion 05/2014."
        return render_page("Risks of an anonymised release", self._sections(), subtitle=subtitle)


def _verdict_blocks(report: Report) -> list[Block]:
    facts = [
        (name.capitalize(), "not run" if report[key] is None else report[key]["verdict"])
        for key, name in TESTS.items()
    ]
    return [
        Facts([*facts, ("Minimum cluster size", report["min_size"])]),
        Note(verdict_sentence(report), warning=report["verdict"] != PASSED),
        recipe_sentence(report),
    ]


def _risk_blocks(report: Report) -> list[Block]:
    blocks: list[Block] = [
        "Any useful table tells something about everybody, such as that young drivers claim more. "
        "So each test is also run on a control: people who were held out of a second release, made "
        "in the same way. Only the excess is a risk. A test fails if that excess is above the "
        "limit. It is unclear if the book is too small to tell the excess from 0.",
        Bullets(_METHOD),
        *risk_tables(report),
    ]
    if report["inference"] is not None:
        draw = partial(_gaps, report["inference"]["readings"])
        caption = "How much better members' claims can be read than the control's"
        blocks.append(chart(caption, draw, wide=True, height=2.6))
    return blocks


def _gaps(readings: list[Report], axes: Axes) -> None:
    low, high = (np.array([each[end] for each in readings]) for end in ("low", "high"))
    places = np.arange(len(readings))
    axes.errorbar((low + high) / 2, places, xerr=(high - low) / 2, fmt="o", label="95% interval")
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.axvline(AUC_LIMIT, color=COLOURS[1], linestyle="--", label="limit")
    axes.set_yticks(places, [reading_name(each) for each in readings])
    axes.set_ylim(len(readings) - 0.5, -0.5)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("Members' AUC less the control's")
    legend(axes)


# What a release does to prices.

_MOST_POINTS = 20_000
_MOST_LEVELS = 12  # on the page
_MOST_PRINTED_LEVELS = 8
_FEATURES_DRAWN = 2
_NEGLIGIBLE = 0.005  # of the deviation of a model that a release is calibrated to

_percent = partial(percent, decimals=2)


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


class PriceComparison(ComparisonData, Result):
    """The result of `compare_prices`. It is made from individual policies: keep it in-house.

    A policy's deviation is its price from the release over its line-by-line price, less 1. All
    figures are fractions, over the held-out policies. NaN marks a model that is not compared, and
    `faults` says why. `segments` lists where the real claims depart from the release's.
    """

    def write_report(self, path: PathLike) -> None:
        """Write the comparison as a self-contained HTML page."""
        self._write(report=path, prices=None)

    def figures(self) -> dict[str, Figure]:
        """Return the page's charts, by their captions."""
        return figures_of(self._sections())

    def _write(self, report: PathLike | None, prices: PathLike | None) -> None:
        """Draw the page first, so that a failure leaves both earlier files as they were."""
        title = "Prices after anonymisation"
        subtitle = "This page is made from individual policies. It is not part of the release."
        page = "" if report is None else render_page(title, self._sections(), subtitle=subtitle)
        if prices is not None:
            write_table(self.prices.rename_axis("line").reset_index(), prices)
        if report is not None:
            write_page(report, page)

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
        blocks, lead = [*_lost(self.segments), *_overview(self)], self.leading or self
        if len(lead.min_sizes) > 1:
            blocks.append(_measures_table(f"By minimum size: {lead.model}", lead.min_sizes))
        if len(lead.drivers):
            caption = f"Levels that drive the deviation: {lead.model}"
            blocks.append(_drivers_table(caption, lead.drivers.head(_MOST_PRINTED_LEVELS)))
        return [*blocks, *_single_table_sentences(self), _risk_line(self.disclosure)]

    def _sections(self) -> list[Section]:
        lead = self.leading or self
        sound = not math.isnan(lead.bias)
        faults = [Note(f"{name}: {fault}", warning=True) for name, fault in self.faults.items()]
        return [
            Section("What the release lost", [*_lost(self.segments)]),
            Section("Prices", [*_overview(self), *faults, *_single_table_sentences(self)]),
            Section(f"In detail: {lead.model}", _prices(lead) if sound else []),
            Section("What drives its deviation", _drivers(lead.drivers) if sound else []),
            Section("Minimum size", _sizes(lead) if sound else []),
            Section("Disclosure", [_risk_line(self.disclosure)]),
        ]


def _model_fields(result: ComparisonData) -> dict[str, Any]:
    return {
        "model": result.model,
        **result.models.loc[result.model].to_dict(),
        "min_sizes": result.min_sizes.reset_index().to_dict("records"),
        "drivers": result.drivers.to_dict("records"),
    }


def _risk_line(report: Report) -> str:
    return f"Risk verdict: {report['verdict']}. `securefair anonymize` gives the full risk report."


def _lost(segments: pd.DataFrame) -> list[str | Table]:
    if segments.empty:
        return [
            "A search of every pair of features found no segment where real claims depart from "
            "the release's and held-out policies confirm it. A small loss can escape the search."
        ]
    worst = segments.iloc[0]
    lead = (
        f"The clearest loss is where {worst['segment']} ({worst['policies']:,} policies). The "
        f"release puts claim {worst['table']} there {percent(abs(worst['deviation']))} too "
        f"{'high' if worst['deviation'] > 0 else 'low'}, and policies held out of the search "
        f"confirm it. To keep such a segment, name it in {setting('guide')}, or give "
        f"{setting('coordinates')} if it is a place."
    )
    rows: list[list[object]] = [
        [
            f"{each.table.capitalize()} where {each.segment}",
            *map(number, (each.actual, each.released)),
            percent(each.deviation, signed=True),
            *map(number, (each.exposure, each.released_exposure)),
        ]
        for each in segments.itertuples()
    ]
    header = ["Segment", "Real", "Released", "Deviation", "Real weight", "Released weight"]
    caption = "Segments that the release lost (the weight is exposure, or claims for severity)"
    return [lead, Table(caption, header, rows)]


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
        text += (
            f" For scale, sampling error alone moves {result.model} prices by "
            f"{_percent(result.noise_floor)}."
        )
    if set(result.disclosure["tables"]) == {"frequency"}:
        text += " No amount is named, so these prices are claim frequencies."
    return [text, *(_measures_table(name, part) for name, part in parts.items() if len(part))]


def _mean_and_median(result: ComparisonData) -> str:
    mean, median = (
        _percent(result.mean_absolute_deviation),
        _percent(result.median_absolute_deviation),
    )
    return f"{mean} on average (median {median})"


def _measures_table(caption: str, measures: pd.DataFrame) -> Table:
    first = {"model": "Model", "min_size": "Minimum size"}[measures.index.name]
    rows: list[list[object]] = [
        [name, _percent(mean), _percent(median), _percent(bias, signed=True), *map(percent, within)]
        for name, mean, bias, *within, median in measures.itertuples()
    ]
    header = [first, "Mean deviation", "Median", "Bias", "Within 5%", "Within 15%"]
    return Table(caption, header, rows)


def _drivers_table(caption: str, drivers: pd.DataFrame) -> Table:
    rows: list[list[object]] = [
        [
            f"{feature}: {level}",
            policies,
            _percent(signed, signed=True),
            _percent(mean),
            percent(part),
        ]
        for feature, level, policies, signed, mean, part in drivers.itertuples(index=False)
    ]
    header = ["Level", "Policies", "Signed deviation", "Mean deviation", "Variance explained"]
    return Table(caption, header, rows)


def _single_table_sentences(result: ComparisonData) -> list[str]:
    found = result.single_table
    if found is None:
        return []
    prices = "would give no fit"
    if not math.isnan(found["bias"]):
        mean, bias = (
            _percent(found["mean_absolute_deviation"]),
            _percent(found["bias"], signed=True),
        )
        prices = f"would deviate by {mean} with a bias of {bias}"
    return [
        f"For comparison, a single table of means and modes ({found['clusters']:,} clusters of 2 "
        f"or more) {prices}, and would publish the exact amount of "
        f"{found['amounts_of_one_claimant']:,} claimants."
    ]


def _prices(result: ComparisonData) -> list[Block]:
    facts = [
        ("Mean deviation", _percent(result.mean_absolute_deviation)),
        ("Median", _percent(result.median_absolute_deviation)),
        ("Bias", _percent(result.bias, signed=True)),
        ("Within 5%", percent(result.within_5_percent)),
        ("Within 15%", percent(result.within_15_percent)),
    ]
    return [
        Facts(facts),
        chart("Both prices of each scored policy", partial(_scatter, result.prices)),
        chart("How far each price moved", partial(_histogram, result.prices)),
    ]


def _drivers(drivers: pd.DataFrame) -> list[Block]:
    features = drivers.groupby("feature")["explained"].sum().nlargest(_FEATURES_DRAWN).index
    charts = [
        chart(f"Deviation by {name}", partial(_bars, drivers[drivers["feature"] == name]))
        for name in features
    ]
    caption = "The levels whose prices moved most, given their size"
    return [*charts, _drivers_table(caption, drivers.head(_MOST_LEVELS))]


def _sizes(result: ComparisonData) -> list[Block]:
    if len(result.min_sizes) < 2:
        return []
    return [
        chart("Deviation against minimum size", partial(_size_curve, result), wide=True),
        _measures_table(result.model, result.min_sizes),
    ]


def _scatter(prices: pd.DataFrame, axes: Axes) -> None:
    shown = prices.iloc[:: math.ceil(len(prices) / _MOST_POINTS)]
    x, y = shown["line_by_line"], shown["anonymised"]
    faint = float(np.clip(500 / len(shown), 0.15, 0.8))
    axes.plot(x, y, ".", markersize=3, markeredgewidth=0, alpha=faint, rasterized=True)
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    axes.plot(ends, ends, color=COLOURS[1], linewidth=0.8, label="equal prices")
    axes.set(xlabel="Line by line, per unit of exposure", ylabel="From the release")
    decades = math.log10(ends[1] / ends[0])
    if decades > 1:
        axes.set(xscale="log", yscale="log")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3) if decades < 3.5 else (1,)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
            axis.set_minor_locator(NullLocator())
    legend(axes)


def _histogram(prices: pd.DataFrame, axes: Axes) -> None:
    deviations = prices["deviation"].to_numpy()
    reach = max(0.06, float(np.quantile(np.abs(deviations), 0.995)))
    axes.hist(
        deviations.clip(-reach, reach),
        bins=np.linspace(-reach, reach, 42).tolist(),
        weights=np.full(len(deviations), 1 / len(deviations)),
    )
    axes.axvspan(-0.05, 0.05, color=GREY, alpha=0.15, linewidth=0, zorder=0, label="within 5%")
    axes.set(xlabel="Deviation (the end bars hold all beyond)", ylabel="Share of policies")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    axes.locator_params(nbins=6)
    legend(axes)


def _bars(levels: pd.DataFrame, axes: Axes) -> None:
    shown = levels.head(_MOST_LEVELS).sort_index()
    signed = shown["mean_signed_deviation"]
    axes.barh(range(len(shown)), signed, color=[COLOURS[value > 0] for value in signed])
    label_rows(axes, list(shown["level"]))
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel("Mean signed deviation; above 0 is overpriced")


def _size_curve(result: ComparisonData, axes: Axes) -> None:
    sizes = result.min_sizes
    axes.plot(sizes.index, sizes["mean_absolute_deviation"], marker="o", label="mean deviation")
    if not math.isnan(result.noise_floor):
        axes.axhline(result.noise_floor, color=GREY, linestyle="--", label="noise floor")
    axes.set(xscale="log", xlabel="Minimum cluster size")
    axes.set_ylim(bottom=0)
    axes.set_xticks(sizes.index, [str(size) for size in sizes.index])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    legend(axes)
