"""The pricing report's tables and charts. Each public function yields one section's blocks."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from securefair._base.errors import collect_warnings
from securefair._base.text import Table, number, percent, signed, span
from securefair._pricing import summary
from securefair._pricing.model import NO_CHANGE, Model
from securefair._pricing.prices import comparison
from securefair._pricing.prices.adjustments import Renewal
from securefair._pricing.prices.book import SIZEABLE
from securefair._pricing.prices.comparison import PriceEffects
from securefair._pricing.prices.three_prices import Prices
from securefair._pricing.results import group_table
from securefair._report import page
from securefair._report.page import COLOURS, Block, Bullets, Heading, Note, chart

_STEPS = {"In all": NO_CHANGE, "By over 1%": 0.01, "By over 5%": 0.05, "By over 10%": 0.1}
_NOT_MEASURED = "takes one more exchange with the TTP. Fit with --intervals to get it."
_SEGMENTS_SHOWN = 4
_CHARTED_LEVELS = range(3, 31)
_MOST_CHARTED_TERMS = 12
_SIDE_BY_SIDE = 8  # levels; more need the page's width
_THREE_PRICES = (
    "The best-estimate price is the expected cost given the rating factors and the group. "
    "Charging it would discriminate directly.",
    "The unawareness price is fitted without the group, unless it is a base price, which is taken "
    "as given. Rating factors that go with a group still stand in for it.",
    "The discrimination-free price averages the groups' best estimates with the same shares for "
    "every customer, so no factor can stand in for the group.",
)


def before_and_after(book: PriceEffects, renewal: Renewal | None) -> Iterator[Block]:
    """Set each peril's mean price, and the premium's, beside the unawareness price's."""

    def row(name: str, own: Prices) -> list[object]:
        before, after = map(book.mean, (own.unawareness, own.price))
        if not (positive := own.unawareness > 0).any():
            return [name, before, after, None]
        ends = np.quantile(own.price[positive] / own.unawareness[positive] - 1, [0.05, 0.95])
        return [name, before, after, span(signed, *ends)]

    perils, loadings = book.prices.perils, book.premium.loadings
    rows = [row(book.names(name), own) for name, own in perils.items()]
    if loadings.fixed:
        rows.append(["Fixed expenses", loadings.fixed, loadings.fixed, ""])
    whole = "Premium" if perils else "All rows"
    if loadings.loss_ratio != 1:
        whole += f", at a loss ratio of {percent(loadings.loss_ratio)}"
    header = ["Mean", "Unawareness", book.price_name, "Nine rows in ten change by"]
    caption = f"Prices {book.per}, as quoted and not at equal total"
    yield Table(caption, header, [*rows, row(whole, book.prices)])
    if renewal is not None:
        now = f"The mean premium that is paid now is {number(book.mean(renewal.current))}."
        yield " ".join([now, *renewal.sentences()])


def who_pays(book: PriceEffects) -> Iterator[Block]:
    """Compare the discrimination-free price with the unawareness price."""
    changes, own = book.changes, book.own_price
    yield (
        f"Every change is from the unawareness price to the {book.price_name.lower()} price, at "
        f"equal total premium: for that, the latter is multiplied by {book.scale:.4f}. "
        "The unawareness price "
        + (f"is your own ({own})." if own else "need not be today's tariff.")
    )
    if left_out := len(book.weights) - len(changes):
        yield Note(f"{left_out:,} rows are left out: their unawareness price is not above 0.")
    if book.moves:
        columns = {"Share of rows that": ["Pay more", "Pay less"]}
        for heading, step in _STEPS.items():
            columns[heading] = [percent((sign * changes > step).mean()) for sign in (1, -1)]
        caption = "Rows by change in price"
        yield chart(caption, page.draw_changes, {"": changes}, wide=True, height=1.9)
        yield Table.of("", columns)
    elif len(changes):
        yield summary.NO_MOVE
    if book.only_noise:
        yield "No segment is singled out, since the changes cannot be told from noise."
    else:
        prices = {"before": "Unawareness", "scaled": f"{book.price_name}, at equal total"}
        yield from _largest_moves(book, book.factors, prices | {"change": "Change"})


def _largest_moves(
    book: PriceEffects, factors: Mapping[str, pd.DataFrame], headings: Mapping[str, str]
) -> Iterator[Table]:
    """Tabulate the segments that rise most, and those that fall most, in these named columns."""
    for sign, kind in ((1, "rises"), (-1, "falls")):
        if len(moves := book.largest_moves(factors, sign).head(_SEGMENTS_SHOWN)):
            columns = {"Segment": map(": ".join, moves.index), "Share": moves["share"].map(percent)}
            for name, heading in headings.items():
                columns[heading] = moves[name].map(signed if "change" in name else number)
            yield Table.of(f"Largest {kind}, among segments of 1% or more", columns)


def dislocation(book: PriceEffects, renewal: Renewal) -> Iterator[Block]:
    """Show how far a renewal moves prices, and the proxy effect that a cap carries forward."""
    prices, headings = {"Uncapped": renewal.uncapped}, {"change": "Uncapped"}
    if capped := math.isfinite(renewal.max_change):
        prices["Capped"], headings["capped_change"] = renewal.price, "Capped"
    changes = {name: price / renewal.current - 1 for name, price in prices.items()}
    factors = book.by_factor(renewal.current, renewal.uncapped, capped=renewal.price)
    for table in factors.values():
        table["capped_change"] = table["capped"] / table["before"] - 1
    yield Bullets(renewal.sentences())
    yield chart("Rows by change from the current price", page.draw_changes, changes, wide=True)
    yield renewal.dislocation_table()
    yield from _largest_moves(book, factors, {"before": "Current price", **headings})
    if capped and not book.premium.pooled:
        yield Note(
            "A cap holds prices near the current ones, and with them any proxy effect that those "
            "have. Capped prices are therefore not yet discrimination-free."
        )


def group_means(book: PriceEffects) -> Iterator[Block]:
    """Give the groups' mean claims and prices. A sum of many models gives only its own."""
    models, names = book.models, book.names
    whole = len(models) > 1 or book.prices.perils
    premium = comparison.premium_by_group(book.premium) if whole else None
    tables = [] if premium is None else [(f"Mean premium by group, {book.per}", premium)]
    brief = premium is not None and len(models) > 2 and not models[0].attributes
    for model in [] if brief else models:
        target, per = names(model.unit.target), names.per(model.per)
        if model.group_measures is None:
            yield Note(f"The mean {target} by group {_NOT_MEASURED}")
            continue
        tables.append((f"Mean {target} by group, {per}", group_table(model)))
        for name, table in comparison.means_by_attribute(model, model.group_measures.weight_shares):
            tables.append((f"Mean {target} by {names(name)}, {per}", table))
    for title, table in tables:
        yield summary.group_means_table(title, table.rename(names), book.price_name)
    if tables:
        product = "" if premium is None else " The premium's means combine those of its models."
        yield (
            "Means by group are estimates for the true groups in the fitted portfolio, corrected "
            f"for the randomization.{product} A gap is to the largest group, as a ratio and in "
            "standard deviations (SD) of the price. Corrected prices need not have "
            "equal means: groups may differ in the rating factors."
        )


def proxies(book: PriceEffects) -> Iterator[Block]:
    """Show which factors go with the groups, and along which the price moves."""
    yield (
        "A proxy is a rating factor that tells something about the group. It matters to the price "
        "only if the groups also differ in cost."
    )
    if strengths := comparison.proxy_strengths(book.premium):
        rows = [[book.names.term(name), f"{value:.2f}"] for name, value in strengths.items()]
        yield Table("How well each term alone predicts the group", ["Term", "Strength"], rows)
        yield (
            "Strength is a correlation: 0 tells nothing about the group, and 1 gives it away. It "
            "is corrected for the randomization, and for what chance alone would give."
        )
    elif not any(model.group_measures for model in book.models):
        yield Note(f"Each factor's correlation with the groups {_NOT_MEASURED}")
    if book.moves and not book.only_noise:
        rows = []
        for column, share in book.variance_explained().items():
            changes = book.factors[column].query(f"share >= {SIZEABLE}")["change"]
            ends = signed(changes.min()), signed(changes.max())
            rows.append([book.names(column), percent(share, decimals=0), *ends])
        header = ["Factor", "Share of the correction", "Lowest change", "Highest change"]
        yield Table("How far the price moves along each factor", header, rows)
        yield (
            "A factor's share is the part of the changes' variance that its levels explain alone. "
            "Factors overlap, so the shares need not add up to 100%. The changes are the means of "
            "levels that hold 1% or more."
        )


def by_factor(book: PriceEffects) -> Iterator[Block]:
    """Show each factor's claims, weight and mean prices, and how far the correction moves them."""
    weights, prices = " × ".join(map(book.names, book.weighted_by)), {"after": "Price"}
    means = f"weighted by {weights}" if weights else "in which every row counts the same"
    text = (
        f"Prices are {book.per}. The figures are means over the rows of each level, {means}, "
        "so they include the effect of the other factors. The grey bars are the levels' shares."
    )
    if book.prices.perils:
        text += " They are the sum of the perils, before the loadings."
    if not book.premium.pooled:
        prices = {"after": book.price_name, "before": "Unawareness"}
        text += " Prices are as quoted, and changes are at equal total premium."
        yield Bullets(_THREE_PRICES)
    yield text
    for at, (column, table) in enumerate(book.factors.items()):
        name, wide = book.names(column), len(table) > _SIDE_BY_SIDE
        yield Heading(name)
        if at < page.MOST_CHARTS:
            caption = f"Mean price{' and claims' if 'observed' in table else ''} by {name}"
            ordered = book.segments[column].numeric
            yield chart(caption, draw_by_level, table, prices, ordered, wide=wide)
            if book.moves and not book.only_noise:
                caption, height = "Change, at equal total premium", 2.1 if wide else 3.0
                yield chart(caption, page.draw_bars, table["change"], wide=wide, height=height)
        yield from _factor_tables(book, name, table)


def _factor_tables(book: PriceEffects, name: str, table: pd.DataFrame) -> list[Table]:
    main = {"Share": table["share"].map(percent)}
    observed = {"Observed": table["observed"]} if "observed" in table else {}
    if book.premium.pooled:
        parts = [main | {"Price": table["after"]} | observed]
    else:
        main |= {book.price_name: table["after"], "Unawareness": table["before"]}
        main["Change at equal total"] = table["change"].map(signed)
        groups = enumerate(map(book.names, book.premium.groups))
        best = {f"Best estimate, {group}": table[f"best_{at}"] for at, group in groups}
        # With more than two groups, one table would be wider than a sheet of paper.
        parts = [main | best | observed] if len(best) == 2 else [main | observed, best]
    return [Table("", [name, *t], list(zip(table.index, *t.values(), strict=True))) for t in parts]


def draw_by_level(
    table: pd.DataFrame, prices: Mapping[str, str], ordered: bool, axes: Axes
) -> None:
    """Draw one or two named columns of prices, beside any `observed` claims and each `share`."""
    at, shown = np.arange(len(table)), [table[column] for column in prices]
    styles: list[dict[str, Any]] = [
        {"marker": "o", "ls": "-" if ordered else "", "zorder": 4},
        {"marker": "s", "ls": "--" if ordered else "", "mfc": "none", "ms": 7},
    ]
    for values, label, style in zip(shown, prices.values(), styles, strict=False):
        axes.plot(at, values, label=label, **style)
    if "observed" in table:
        axes.plot(at, table["observed"], "kx", label="Observed claims", zorder=5)
        shown.append(table["observed"][table["share"] >= SIZEABLE])  # others may be off the scale
    if "chance_lower" in table:  # as ratios to the price
        ends = shown[0] * table["chance_lower"], shown[0] * table["chance_upper"]
        axes.vlines(at, *ends, color=COLOURS[0], alpha=0.25, lw=6, label="Range of chance")
    values = np.concatenate(shown)
    axes.set_ylim(min(1.08 * values.min(), 0), max(1.08 * values.max(), 0) or 1)
    page.draw_levels(axes, list(table.index), table["share"].to_numpy())


def relativities(book: PriceEffects) -> Iterator[Block]:
    """Show what each level does to the whole price, and in each model."""
    models, names, several = book.models, book.names, len(book.models) > 1
    if several or book.pure is not book or not models[0].has_coefficients:
        with collect_warnings(pass_on=False):  # they would be about made-up rows
            found = {names(column): book.relativities(column) for column in book.segments}
        if tables := {name: table for name, table in found.items() if table is not None}:
            if several:
                yield Heading("The premium")
            yield (
                "Each figure is the mean price of a sample of the rows if all had that level, over "
                "the same for the largest level. The rows keep their other factors."
            )
            yield from _charts(tables, summary.relativity_headings(*models), additive=False)
            yield summary.relativity_table(tables, *models)
    for model in models:
        if several:
            yield Heading(names.heading(model))
        if model.has_coefficients:
            yield from _by_term(book, model)
        else:
            yield "This model uses a network, so it has no relativities by term."


def _by_term(book: PriceEffects, model: Model) -> Iterator[Block]:
    terms, found = model.design.terms, summary.relativities_by_term(model)
    additive, tables = model.family.link == "identity", {}
    for name, table in found.items():
        if name in terms and terms[name].levels:
            table.index = [book.names.level(terms[name].inputs[0], at) for at in table.index]
        shown = book.names.term(name)
        tables[name if shown in tables else shown] = table
    if omitted := [name for name, term in terms.items() if term.columns and name not in found]:
        yield f"Interactions with a curve are not shown: {', '.join(omitted)}."
    elif not tables:
        yield "The model has no rating factors."
    if tables:
        yield _explanation(model, additive)
        if len(book.models) == 1:
            yield from _charts(tables, summary.relativity_headings(model), additive)
        yield summary.relativity_table(tables, model, additive=additive)
        if model.intervals is None and not model.pooled:
            yield Note("The fit has no intervals. Ask for them with --intervals.")


def _explanation(model: Model, additive: bool) -> str:
    terms, intervals, own = model.design.terms.values(), model.intervals, model.options.base_price
    text = (
        f"Each figure {'is added to' if additive else 'multiplies'} the price of the base level. "
        "For a number, it is the effect of the amount shown."
    )
    if not (additive or model.pooled):
        text += (
            " It holds with the other terms at their averages, since a mixture of groups need not "
            "be exactly multiplicative."
        )
    if own is not None:
        text += " Only the correction was fitted, so each applies on top of your own price."
    if any(term.strength for term in terms):
        text += " A factor under credibility has no base level: it is measured from its mean."
    if any(len(term.inputs) > 1 for term in terms):
        text += " Read an interaction together with its main effects, not alone."
    if intervals and intervals.quoted and own is None:
        text += " The change has a narrower interval, since random claims move both prices alike."
    if intervals and model.keep_probability < 1 and model.shrinkage:
        text += (
            " Prices use shrinkage, but the intervals belong to the fit without it, because "
            "intervals around a shrunk fit are too narrow."
        )
    return text


def _charts(
    tables: Mapping[str, pd.DataFrame], headings: Mapping[str, str], additive: bool
) -> Iterator[Block]:
    charted = [name for name, table in tables.items() if len(table) in _CHARTED_LEVELS]
    for name in sorted(charted[:_MOST_CHARTED_TERMS], key=lambda name: len(tables[name])):
        height = 0.3 + page.rows_height(len(tables[name]))
        yield chart(name, _draw, tables[name], headings, additive, height=height)


def _draw(table: pd.DataFrame, headings: Mapping[str, str], additive: bool, axes: Axes) -> None:
    rows = np.arange(len(table))
    axes.axvline(0 if additive else 1, color=page.GREY, lw=1)
    axes.plot(table["relativity"], rows, "o", label=headings["relativity"])
    if "unawareness" in headings:
        axes.plot(table["unawareness"], rows, "s", mfc="none", ms=6, label="Unawareness")
    if "lower" in table:
        ends = table["lower"], table["upper"]
        axes.hlines(rows, *ends, label="95% interval", color=COLOURS[0], alpha=0.3, lw=3)
    page.label_rows(axes, list(table.index))
    page.legend(axes, columns=2)


def balance(book: PriceEffects) -> Iterator[Block]:
    """Compare the total of the prices with the total of claims."""
    premium, pure = book.premium, book.pure.prices
    totals: list[tuple[Any, ...]] = [
        (f"{book.names(m.unit.target)}, as fitted", own.observed, own.unawareness, own.price)
        for m in book.models
        for own in [m.measures]
    ]
    if book.observed is not None:
        sums = map(book.total, (book.observed, pure.unawareness, pure.price))
        totals.append(("The rows of this report", *sums))
    rows = [[*row, percent(row[3] / row[1], decimals=2) if row[1] > 0 else None] for row in totals]
    header = ["Total of", "Observed", "Unawareness", book.price_name, "Balance"]
    text = "Balance is the total of the price over the observed total."
    if premium.pooled:
        header, rows = [*header[:2], "Price", "Balance"], [[*r[:2], *r[3:]] for r in rows]
    elif book.own_price:
        text += " The corrected price keeps the level of your own, with any loadings in it."
    else:
        text += (
            " The discrimination-free price need not add up to the claims, because it uses the "
            "same group shares for every customer."
        )
    yield text
    yield Table("", header, rows)
    if premium.can_balance:
        with collect_warnings(pass_on=False):  # that it is an estimate is said in place
            factor, exact = premium.balance(book.frame)
        flag = "--balance-on" if premium.severity and not book.prices.perils else "--balance"
        yield (
            f"Multiplying every price by {'' if exact else 'about '}{factor:.4f} gives the fitted "
            f"portfolio the total that its claims need. The price command does so with {flag}."
        )
