"""The pages of an anonymised release: its risks, and what it did to prices."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator, PercentFormatter

from securefair._anonymity.comparison.prices import (
    Comparison,
    drivers_table,
    headline,
    measures_table,
    model_tables,
    single_table_sentences,
)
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
from securefair._base.errors import InputError
from securefair._base.files import PathLike, check_writable
from securefair._base.text import Table, percent
from securefair._report.page import (
    COLOURS,
    GREY,
    Block,
    Bullets,
    Facts,
    Note,
    Section,
    chart,
    legend,
    render_page,
    short,
    write_page,
)

if TYPE_CHECKING:
    from securefair._anonymity.estimator import Microaggregator

# The risk report of an anonymised release, as a page.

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


def write_disclosure(aggregator: "Microaggregator", path: PathLike) -> None:
    """Write the risk report of a fitted `Microaggregator` as a self-contained HTML page."""
    if not hasattr(aggregator, "disclosure_"):
        raise InputError("There is no release to report on. Pass a fitted Microaggregator.")
    check_writable(path)
    write_page(path, disclosure_page(aggregator.disclosure_))


def disclosure_page(report: Report) -> str:
    """Return the page as HTML."""
    sections = [
        Section("Verdict", verdict_blocks(report)),
        Section("The three tests", risk_blocks(report)),
        Section("The tables", [counts_table(report)]),
        Section("What this does not cover", [Note(CAVEAT), Bullets(_NOT_COVERED)]),
    ]
    subtitle = "Under the three tests of the Article 29 Working Party's Opinion 05/2014."
    return render_page("Risks of an anonymised release", sections, subtitle=subtitle)


def verdict_blocks(report: Report) -> list[Block]:
    facts = [
        (name.capitalize(), "not run" if report[key] is None else report[key]["verdict"])
        for key, name in TESTS.items()
    ]
    return [
        Facts([*facts, ("Minimum cluster size", report["min_size"])]),
        Note(verdict_sentence(report), warning=report["verdict"] != PASSED),
        recipe_sentence(report),
    ]


def risk_blocks(report: Report) -> list[Block]:
    blocks: list[Block] = [
        "Any useful table tells something about everybody, such as that young drivers claim more. "
        "So each test is also run on a control: people who were held out of a second release, made "
        "the same way from two thirds of the policyholders. Only the excess is a risk. A test "
        "fails if its whole interval is above the limit, and is unclear if only its estimate is.",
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


# The page that `compare` writes: what anonymisation did to prices.

_MOST_POINTS = 20_000
_MOST_LEVELS = 12
_FEATURES_DRAWN = 2


def comparison_page(result: Comparison) -> str:
    """Return the page as HTML."""
    report, lead = result.disclosure, result.leading or result
    sound = not math.isnan(lead.bias)
    disclosure = [*verdict_blocks(report), *risk_blocks(report), counts_table(report)]
    sections = [
        Section("Prices", _models(result)),
        Section(f"In detail: {lead.model}", _prices(lead) if sound else []),
        Section("What drives its deviation", _drivers(lead.drivers) if sound else []),
        Section("Minimum size", _sizes(lead) if sound else []),
        Section("Disclosure", [*disclosure, Note(CAVEAT)]),
    ]
    subtitle = "This page is made from individual policies. It is not part of the release."
    return render_page("Prices after anonymisation", sections, subtitle=subtitle)


def _prices(result: Comparison) -> list[Block]:
    facts = [
        ("Mean deviation", percent(result.mean_absolute_deviation, decimals=2)),
        ("Median", percent(result.median_absolute_deviation, decimals=2)),
        ("Bias", percent(result.bias, signed=True, decimals=2)),
        ("Within 5%", percent(result.within_5_percent)),
        ("Within 15%", percent(result.within_15_percent)),
    ]
    return [
        Facts(facts),
        chart("Both prices of each held-out policy", partial(_scatter, result.prices)),
        chart("How far each price moved", partial(_histogram, result.prices)),
    ]


def _models(result: Comparison) -> list[Block]:
    return [
        *headline(result),
        *model_tables(result),
        *(Note(f"{name}: {fault}", warning=True) for name, fault in result.faults.items()),
        *single_table_sentences(result),
    ]


def _drivers(drivers: pd.DataFrame) -> list[Block]:
    features = drivers.groupby("feature")["explained"].sum().nlargest(_FEATURES_DRAWN).index
    charts = [
        chart(f"Deviation by {name}", partial(_bars, drivers[drivers["feature"] == name]))
        for name in features
    ]
    table = drivers_table(drivers.head(_MOST_LEVELS))
    return [*charts, Table("The levels whose prices moved most, given their size", *table)]


def _sizes(result: Comparison) -> list[Block]:
    if len(result.min_sizes) < 2:
        return []
    return [
        chart("Deviation against minimum size", partial(_size_curve, result), wide=True),
        Table(result.model, *measures_table(result.min_sizes)),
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
    axes.set_yticks(range(len(shown)), [short(level) for level in shown["level"]])
    axes.invert_yaxis()
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel("Mean signed deviation; above 0 is overpriced")


def _size_curve(result: Comparison, axes: Axes) -> None:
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
