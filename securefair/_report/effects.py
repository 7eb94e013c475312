"""The report's sections on who pays more and less, on proxies, on balance and on a renewal."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from securefair._base.errors import collect_warnings
from securefair._base.text import Table, number, percent, signed, span
from securefair._pricing.model import NO_CHANGE
from securefair._pricing.prices import comparison
from securefair._pricing.prices.adjustments import Renewal
from securefair._pricing.prices.book import SIZEABLE
from securefair._pricing.prices.comparison import PriceEffects
from securefair._pricing.prices.three_prices import Prices
from securefair._pricing.results import group_table
from securefair._pricing.summary import NO_MOVE, group_means_table
from securefair._report.page import Block, Bullets, Note, Section, chart, draw_changes

_STEPS = {"In all": NO_CHANGE, "By over 1%": 0.01, "By over 5%": 0.05, "By over 10%": 0.1}
_NOT_MEASURED = "takes one more exchange with the TTP. Fit with --intervals to get it."
_SEGMENTS_SHOWN = 4


def before_and_after(book: PriceEffects, renewal: Renewal | None) -> Section:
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
    header = ["Mean", "Unawareness", "Discrimination-free", "Nine rows in ten change by"]
    caption = f"Prices {book.per}, as quoted and not at equal total"
    blocks: list[Block] = [Table(caption, header, [*rows, row(whole, book.prices)])]
    if renewal is not None:
        now = f"The mean premium that is paid now is {number(book.mean(renewal.current))}."
        blocks.append(" ".join([now, *renewal.sentences()]))
    return Section("Before and after", blocks)


def change_section(book: PriceEffects) -> Section:
    """Compare the discrimination-free price with the unawareness price."""
    changes, own = book.changes, book.own_price
    blocks: list[Block] = [
        "Every change is from the unawareness price to the discrimination-free price, at equal "
        f"total premium: for that, the latter is multiplied by {book.scale:.4f}. "
        "The unawareness price "
        + (f"is your own ({own})." if own else "need not be today's tariff.")
    ]
    if left_out := len(book.weights) - len(changes):
        text = f"{left_out:,} rows are left out: their unawareness price is not above 0."
        blocks.append(Note(text))
    if book.moves:
        columns = {"Share of rows that": ["Pay more", "Pay less"]}
        for heading, step in _STEPS.items():
            columns[heading] = [percent((sign * changes > step).mean()) for sign in (1, -1)]
        drawn = chart("Rows by change in price", draw_changes, {"": changes}, wide=True, height=1.9)
        blocks += [drawn, Table.of("", columns)]
    elif len(changes):
        blocks.append(NO_MOVE)
    if book.only_noise:
        blocks.append("No segment is singled out, since the changes cannot be told from noise.")
    else:
        headings = {"before": "Unawareness", "after": "Discrimination-free"}
        blocks += _largest_moves(book, book.factors, headings, {"change": "Change at equal total"})
    return Section("Who pays more and less", blocks)


def _largest_moves(
    book: PriceEffects,
    factors: Mapping[str, pd.DataFrame],
    prices: Mapping[str, str],
    changes: Mapping[str, str],
) -> list[Table]:
    """Tabulate the segments that rise most, and those that fall most, in these named columns."""
    tables = []
    for sign, kind in ((1, "rises"), (-1, "falls")):
        if len(moves := book.largest_moves(factors, sign).head(_SEGMENTS_SHOWN)):
            columns = {"Segment": map(": ".join, moves.index), "Share": moves["share"].map(percent)}
            columns |= {heading: moves[name] for name, heading in prices.items()}
            columns |= dict(moves[list(changes)].map(signed).rename(columns=changes))
            tables.append(Table.of(f"Largest {kind}, among segments of 1% or more", columns))
    return tables


def renewal_section(book: PriceEffects, renewal: Renewal | None) -> Section:
    """Show the dislocation, and the proxy effect that a cap carries forward."""
    if renewal is None:
        return Section("Renewal", [])
    capped = math.isfinite(renewal.max_change)
    prices = {"Uncapped": renewal.uncapped} | ({"Capped": renewal.price} if capped else {})
    changes = {name: price / renewal.current - 1 for name, price in prices.items()}
    factors = book.by_factor(renewal.current, renewal.uncapped, capped=renewal.price)
    for table in factors.values():
        table["capped"] = table["capped"] / table["before"] - 1
    headings = dict(zip(["change", "capped"], prices, strict=False))
    blocks: list[Block] = [
        Bullets(renewal.sentences()),
        chart("Rows by change from the current price", draw_changes, changes, wide=True),
        renewal.dislocation_table(),
        *_largest_moves(book, factors, {"before": "Current price"}, headings),
    ]
    if capped and not book.premium.pooled:
        text = (
            "A cap holds prices near the current ones, and with them any proxy effect that those "
            "have. Capped prices are therefore not yet discrimination-free."
        )
        blocks.append(Note(text))
    return Section("Renewal", blocks)


def group_section(book: PriceEffects) -> Section:
    """Give the groups' mean claims and prices. A sum of many models gives only its own."""
    models, names, blocks = book.models, book.names, list[Block]()
    whole = len(models) > 1 or book.prices.perils
    premium = comparison.premium_by_group(book.premium) if whole else None
    tables = [] if premium is None else [(f"Mean premium by group, {book.per}", premium)]
    brief = premium is not None and len(models) > 2 and not models[0].attributes
    for model in [] if brief else models:
        target, per = names(model.unit.target), names.per(model.per)
        if model.group_measures is None:
            blocks.append(Note(f"The mean {target} by group {_NOT_MEASURED}"))
            continue
        tables.append((f"Mean {target} by group, {per}", group_table(model)))
        for name, table in comparison.means_by_attribute(model, model.group_measures.weight_shares):
            tables.append((f"Mean {target} by {names(name)}, {per}", table))
    blocks += [group_means_table(caption, table.rename(names)) for caption, table in tables]
    if tables:
        product = "" if premium is None else " The premium's means combine those of its models."
        blocks.append(
            "Means by group are estimates for the true groups in the fitted portfolio, corrected "
            f"for the randomization.{product} A gap is to the largest group, as a ratio and in "
            "standard deviations (SD) of the price. Discrimination-free prices need not have "
            "equal means: groups may differ in the rating factors."
        )
    return Section("Means by group", blocks)


def proxy_section(book: PriceEffects) -> Section:
    """Show which factors go with the groups, and along which the price moves."""
    blocks: list[Block] = [
        "A proxy is a rating factor that tells something about the group. It matters to the price "
        "only if the groups also differ in cost."
    ]
    if strengths := comparison.proxy_strengths(book.premium):
        rows = [[book.names.term(name), f"{value:.2f}"] for name, value in strengths.items()]
        blocks += [
            Table("How well each term alone predicts the group", ["Term", "Strength"], rows),
            "Strength is a correlation: 0 tells nothing about the group, and 1 gives it away. It "
            "is corrected for the randomization, and for what chance alone would give.",
        ]
    elif not any(model.group_measures for model in book.models):
        blocks.append(Note(f"Each factor's correlation with the groups {_NOT_MEASURED}"))
    if book.moves and not book.only_noise:
        rows = []
        for column, share in book.variance_explained().items():
            changes = book.factors[column].query(f"share >= {SIZEABLE}")["change"]
            ends = signed(changes.min()), signed(changes.max())
            rows.append([book.names(column), percent(share, decimals=0), *ends])
        header = ["Factor", "Share of the correction", "Lowest change", "Highest change"]
        blocks += [
            Table("How far the price moves along each factor", header, rows),
            "A factor's share is the part of the changes' variance that its levels explain alone. "
            "Factors overlap, so the shares need not add up to 100%. The changes are the means of "
            "levels that hold 1% or more.",
        ]
    return Section("Proxies", blocks if book.factors else [])


def balance_section(book: PriceEffects) -> Section:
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
    header = ["Total of", "Observed", "Unawareness", "Discrimination-free", "Balance"]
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
    blocks: list[Block] = [text, Table("", header, rows)]
    if premium.can_balance:
        with collect_warnings(pass_on=False):  # that it is an estimate is said in place
            factor, exact = premium.balance(book.frame)
        flag = "--balance-on" if premium.severity and not book.prices.perils else "--balance"
        blocks.append(
            f"Multiplying every price by {'' if exact else 'about '}{factor:.4f} gives the fitted "
            f"portfolio the total that its claims need. The price command does so with {flag}."
        )
    return Section("Balance", blocks)
