"""The report's sections on who pays more and less, on proxies, on balance and on a renewal."""

import math
from functools import partial

import numpy as np
import pandas as pd

from securefair._base.errors import collect_warnings
from securefair._base.text import Table, number, percent
from securefair._pricing.prices import comparison
from securefair._pricing.prices.adjustments import Renewal
from securefair._pricing.prices.comparison import (
    MEANS,
    NEGLIGIBLE,
    SIZEABLE,
    PriceEffects,
)
from securefair._pricing.prices.three_prices import Prices
from securefair._pricing.results import group_table
from securefair._report.page import Block, Bullets, Note, Section, chart, draw_changes

_STEPS = (0.01, 0.05, 0.1)
_NOT_MEASURED = "takes one more exchange with the TTP. Fit with --intervals to get it."
_SEGMENTS_SHOWN = 4
NO_MOVE = "At equal total premium, no price differs from the unawareness price."


def change_section(compared: PriceEffects) -> Section:
    """Compare the discrimination-free price with the unawareness price."""
    changes, own = compared.changes, " × ".join(map(compared.names, compared.base_prices))
    blocks: list[Block] = [
        "Every change is from the unawareness price to the discrimination-free price, at equal "
        f"total premium: for that, the latter is multiplied by {compared.scale:.4f}. "
        + (
            f"The unawareness price is your own ({own})."
            if own
            else "Today's tariff may be neither."
        )
    ]
    if left_out := len(compared.portfolio.weights) - len(changes):
        blocks.append(
            Note(f"{left_out:,} rows are left out: their unawareness price is not above 0.")
        )
    if compared.moves:
        draw = partial(draw_changes, {"": changes})
        blocks += [chart("Rows by change in price", draw, wide=True, height=1.9), _sizes(compared)]
    elif len(changes):
        blocks.append(NO_MOVE)
    if compared.only_noise:
        blocks.append("No segment is singled out, since the changes cannot be told from noise.")
    else:
        moves = compared.moves_by_segment
        columns = {"Unawareness": moves["before"], "Discrimination-free": moves["after"]}
        blocks += _largest_moves(moves, "", columns | {"Change at equal total": _signed(moves)})
    return Section("Who pays more and less", blocks)


def before_and_after(compared: PriceEffects, renewal: Renewal | None) -> Section:
    """Set each peril's mean price, and the premium's, beside the unawareness price's."""
    portfolio, premium = compared.portfolio, compared.premium
    prices, loadings = portfolio.prices, premium.loadings

    def row(name: str, own: Prices) -> list[object]:
        before, after = map(portfolio.mean, (own.unawareness, own.price))
        if not (positive := own.unawareness > 0).any():
            return [name, before, after, None]
        ends = np.quantile(own.price[positive] / own.unawareness[positive] - 1, [0.05, 0.95])
        return [name, before, after, " to ".join(percent(end, signed=True) for end in ends)]

    rows = [row(compared.names(name), own) for name, own in prices.perils.items()]
    if loadings.fixed:
        rows.append(["Fixed expenses", loadings.fixed, loadings.fixed, ""])
    whole = "Premium" if prices.perils else "All rows"
    if loadings.loss_ratio != 1:
        whole += f", at a loss ratio of {percent(loadings.loss_ratio)}"
    rows.append(row(whole, prices))
    header = ["Mean", "Unawareness", "Discrimination-free", "Nine rows in ten change by"]
    blocks: list[Block] = [
        Table(f"Prices {compared.per}, as quoted and not at equal total", header, rows)
    ]
    if renewal is not None:
        now = f"The mean premium that is paid now is {number(portfolio.mean(renewal.current))}."
        blocks.append(" ".join([now, *renewal_summary(renewal)]))
    return Section("Before and after", blocks)


def _sizes(compared: PriceEffects) -> Table:
    more, less = zip(
        *(comparison.shares_moved(compared.changes, s) for s in (NEGLIGIBLE, *_STEPS)), strict=True
    )
    rows = [["Pay more", *map(percent, more)], ["Pay less", *map(percent, less)]]
    header = ["Share of rows that", "In all", *(f"By over {step:.0%}" for step in _STEPS)]
    return Table("", header, rows)


def _largest_moves(moves: pd.DataFrame, when: str, columns: dict[str, pd.Series]) -> list[Table]:
    """Return a table of the segments that rise most, and one of those that fall most."""
    tables = []
    for sign, kind in ((1, "rises"), (-1, "falls")):
        rows = [
            [f"{row.factor}: {row.level}", percent(row.share), *(c[at] for c in columns.values())]
            for at, row in comparison.largest_moves(moves, sign, _SEGMENTS_SHOWN).iterrows()
        ]
        caption = f"Largest {kind}{when}, among segments of 1% or more"
        tables.append(Table(caption, ["Segment", "Share", *columns], rows))
    return [table for table in tables if table.rows]


def _signed(moves: pd.DataFrame) -> pd.Series:
    return moves["change"].map(partial(percent, signed=True))


def group_section(compared: PriceEffects) -> Section:
    """Give the groups' mean claims and prices. A sum of many models gives only its own."""
    blocks: list[Block] = []
    whole = len(compared.models) > 1 or compared.portfolio.prices.perils
    premium = comparison.premium_by_group(compared.premium) if whole else None
    if premium is not None:
        blocks.append(_group_table(compared, f"Mean premium by group, {compared.per}", premium))
    brief = premium is not None and len(compared.models) > 2 and not compared.models[0].attributes
    for model in [] if brief else compared.models:
        target, per = compared.names(model.unit.target), compared.names.per(model.per)
        if model.group_measures is None:
            blocks.append(Note(f"The mean {target} by group {_NOT_MEASURED}"))
        else:
            caption = f"Mean {target} by group, {per}"
            blocks.append(_group_table(compared, caption, group_table(model)))
            blocks += [
                _group_table(compared, f"Mean {target} by {compared.names(name)}, {per}", table)
                for name, table in comparison.means_by_attribute(
                    model, model.group_measures.weight_shares
                )
            ]
    if any(model.group_measures for model in compared.models):
        product = " The premium's are put together from the models'." * (premium is not None)
        blocks.append(
            "Means by group are estimates for the true groups in the fitted portfolio, corrected "
            f"for the randomization.{product} A gap is to the largest group, as a ratio and, in "
            "brackets, in standard deviations of the price. Discrimination-free prices need not "
            "have equal means: groups may differ in the rating factors."
        )
    return Section("Means by group", blocks)


def _group_table(compared: PriceEffects, caption: str, table: pd.DataFrame) -> Table:
    def gap(row: pd.Series, name: str) -> str | None:
        if row.name == table["share"].idxmax():
            return "base"
        ratio, difference = row[f"{name}_ratio"], row.get(f"{name}_difference")
        spread = "" if difference is None else f" ({difference:+z.2f})".replace("-", "−")
        return None if np.isnan(ratio) else f"×{ratio:.3f}{spread}"

    rows = [
        [compared.names(group), percent(row["share"]), *row[MEANS]]
        + [gap(row, name) for name in MEANS[1:]]
        for group, row in table.iterrows()
    ]
    header = ["Group", "Share", "Observed", "Unawareness", "Discrimination-free"]
    return Table(caption, [*header, "Gap, unawareness", "Gap, discrimination-free"], rows)


def proxy_section(compared: PriceEffects) -> Section:
    """Show which factors go with the groups, and along which the price moves."""
    blocks: list[Block] = [
        "A proxy is a rating factor that tells something about the group. It matters to the price "
        "only if the groups also differ in cost."
    ]
    if strengths := comparison.proxy_strengths(compared.premium):
        rows = [[compared.names.term(name), f"{value:.2f}"] for name, value in strengths.items()]
        blocks += [
            Table("How well each term alone predicts the group", ["Term", "Strength"], rows),
            "Strength is a correlation: 0 tells nothing about the group, and 1 gives it away. It "
            "is corrected for the randomization, and for what chance alone would give.",
        ]
    elif not any(model.group_measures for model in compared.models):
        blocks.append(Note(f"Each factor's correlation with the groups {_NOT_MEASURED}"))
    rows = []
    for factor, share in [] if compared.only_noise else comparison.variance_explained(compared):
        changes = factor.change[(factor.segments.shares >= SIZEABLE) & ~np.isnan(factor.change)]
        if len(changes):
            ends = (percent(end, signed=True) for end in (changes.min(), changes.max()))
            rows.append([factor.name, percent(share, decimals=0), *ends])
    if rows:
        header = ["Factor", "Share of the correction", "Lowest change", "Highest change"]
        what = "premium" if len(compared.models) > 1 else "price"
        blocks += [
            Table(f"How far the {what} moves along each factor", header, rows),
            "A factor's share is the part of the changes' variance that its levels explain alone. "
            "Factors overlap, so the shares need not add up to 100%. The changes are the means of "
            "levels that hold 1% or more.",
        ]
    return Section("Proxies", blocks if compared.factors else [])


def balance_section(compared: PriceEffects) -> Section:
    """Compare the total of the prices with the total of claims."""
    portfolio, models = compared.portfolio, compared.models
    totals = [
        (f"{compared.names(m.unit.target)}, as fitted", own.observed, own.unawareness, own.price)
        for m in models
        for own in [m.measures]
    ]
    if portfolio.observed is not None:
        prices = compared.pure.portfolio.prices
        by_row = (portfolio.observed, prices.unawareness, prices.price)
        observed, unawareness, price = map(portfolio.total, by_row)
        totals.append(("The rows of this report", observed, unawareness, price))
    rows = [[*row, percent(row[3] / row[1], decimals=2) if row[1] > 0 else None] for row in totals]
    header = ["Total of", "Observed", "Unawareness", "Discrimination-free", "Balance"]
    text = "Balance is the total of the price over the observed total."
    if compared.premium.pooled:
        header, rows = [*header[:2], "Price", "Balance"], [[*r[:2], *r[3:]] for r in rows]
    elif compared.base_prices:
        text += " The corrected price keeps the level of your own, with any loadings in it."
    else:
        text += (
            " The discrimination-free price need not add up to the claims, because it uses the "
            "same group shares for every customer."
        )
    blocks: list[Block] = [text, Table("", header, rows)]
    if compared.premium.can_balance:
        with collect_warnings(pass_on=False):  # that it is an estimate is said in place
            balance = compared.premium.balance(portfolio.frame)
        blocks.append(
            f"Multiplying every price by {'' if balance.exact else 'about '}{balance.factor:.4f} "
            "gives the fitted portfolio the total that its claims need. The price command does so "
            "with "
            + (
                "--balance-on."
                if len(models) == 2 and not portfolio.prices.perils
                else "--balance."
            )
        )
    return Section("Balance", blocks)


def renewal_summary(renewal: Renewal) -> list[str]:
    """Say how far prices move, and what any cap does."""
    more, less = comparison.shares_moved(renewal.price / renewal.current - 1)
    lines = [f"At renewal, {more:.0%} of the rows pay more than now, and {less:.0%} pay less."]
    if math.isfinite(renewal.max_change):
        return [*lines, *renewal.sentences()]
    total = percent(renewal.total_change, signed=True)
    return [*lines, f"No cap applies. The total changes by {total}."]


def renewal_section(compared: PriceEffects, renewal: Renewal | None) -> Section:
    """Show the dislocation, and the proxy effect that a cap carries forward."""
    if renewal is None:
        return Section("Renewal", [])
    capped = math.isfinite(renewal.max_change)
    prices = {"Uncapped": renewal.uncapped} | ({"Capped": renewal.price} if capped else {})
    changes = {name: price / renewal.current - 1 for name, price in prices.items()}
    bands = [
        [band, *map(percent, shares[: len(prices)])]
        for band, *shares in renewal.dislocation().itertuples()
    ]
    blocks: list[Block] = [
        Bullets(renewal_summary(renewal)),
        chart("Rows by change from the current price", partial(draw_changes, changes), wide=True),
        Table("Dislocation: the share of rows by change", ["Change", *prices], bands),
    ]
    moves = {name: compared.by_segment(renewal.current, price) for name, price in prices.items()}
    columns = {name: _signed(table) for name, table in moves.items()}
    first = moves["Uncapped"]
    blocks += _largest_moves(first, " at renewal", {"Current price": first["before"], **columns})
    if capped and not compared.premium.pooled:
        blocks.append(
            Note(
                "A cap holds prices near the current ones, and with them any proxy effect that "
                "those have. Capped prices are therefore not yet discrimination-free."
            )
        )
    return Section("Renewal", blocks)
