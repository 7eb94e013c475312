"""The report's sections on who pays more and less, on proxies, on balance and on a renewal."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from securefair._base.errors import InputError, collect_warnings
from securefair._base.text import Table, percent
from securefair._pricing.model import Model
from securefair._pricing.prices.adjustments import (
    Renewal,
    check_renewal,
    find_balance,
    frequency_model,
    renew,
    severity_model,
)
from securefair._pricing.results import group_table
from securefair._report.page import Block, Bullets, Note, Section, chart, draw_changes
from securefair._report.subject import NEGLIGIBLE, SIZEABLE, Factor, Subject
from securefair._tables.cells import describe_rows, require_columns
from securefair._tables.columns.levels import level_positions
from securefair._tables.columns.values import numbers

# The report's sections on who pays more and less, on proxies, and on balance.

_STEPS = (0.01, 0.05, 0.1)
_NOT_MEASURED = "takes one more exchange with the TTP. Fit with --intervals to get it."
_MEANS = ["observed", "unawareness", "price"]
NO_MOVE = "At equal total premium, no price differs from the unawareness price."


def change_section(subject: Subject) -> Section:
    """Compare the discrimination-free price with the unawareness price."""
    changes, own = subject.changes, " × ".join(map(subject.names, subject.base_prices))
    blocks: list[Block] = [
        "Every change is from the unawareness price to the discrimination-free price, at equal "
        f"total premium: for that, the latter is multiplied by {subject.scale:.4f}. "
        + (
            f"The unawareness price is your own ({own})."
            if own
            else "Today's tariff may be neither."
        )
    ]
    if left_out := len(subject.portfolio.weights) - len(changes):
        blocks.append(
            Note(f"{left_out:,} rows are left out: their unawareness price is not above 0.")
        )
    if subject.moves:
        draw = partial(draw_changes, {"": changes})
        blocks += [chart("Rows by change in price", draw, height=2.6), _sizes(subject)]
    elif len(changes):
        blocks.append(NO_MOVE)
    for sign, caption in ((1, "Largest rises"), (-1, "Largest falls")):
        if found := subject.movers(sign)[:5]:
            blocks.append(_movers_table(f"{caption}, among segments of 1% or more", found))
    return Section("Who pays more and less", [*blocks, *_group_blocks(subject)])


def _sizes(subject: Subject) -> Table:
    rows = [
        [label, *(percent((sign * subject.changes > s).mean()) for s in (NEGLIGIBLE, *_STEPS))]
        for sign, label in ((1, "Pay more"), (-1, "Pay less"))
    ]
    header = ["Share of rows that", "In all", *(f"By over {step:.0%}" for step in _STEPS)]
    return Table("", header, rows)


def _movers_table(caption: str, found: Sequence[tuple[Factor, int]]) -> Table:
    rows = [
        [
            f"{factor.name}: {factor.segments.labels[at]}",
            percent(factor.segments.shares[at]),
            factor.unawareness[at],
            factor.price[at],
            percent(factor.change[at], signed=True),
        ]
        for factor, at in found
    ]
    header = ["Segment", "Share", "Unawareness", "Discrimination-free", "Change at equal total"]
    return Table(caption, header, rows)


def premium_by_group(subject: Subject) -> pd.DataFrame | None:
    """Return each true group's `share` and mean prices, in the fitted portfolio.

    For two models, a group's mean frequency per unit times its mean cost per claim is its mean
    cost per unit. That is exact for the claims. For a price it weights the severities by the
    claims that happened, in place of those expected.
    """
    models = subject.models
    if any(model.group_measures is None for model in models):
        return None
    frequency, table = frequency_model(models), group_table(frequency_model(models))
    if len(models) == 1:
        return table
    if severity_model(models).unit.claims != frequency.unit.target:
        return None
    other = group_table(severity_model(models))
    other = other.iloc[level_positions(frequency.groups, other.index)]
    return _with_ratios(table[_MEANS].mul(other[_MEANS].to_numpy()).assign(share=table["share"]))


def _by_attribute(model: Model, weights: list[float]) -> list[tuple[str, pd.DataFrame]]:
    """Add up the combinations of several attributes, for each attribute in turn."""
    table, tables = group_table(model), []
    totals = table[_MEANS].mul(weights, axis=0).assign(weight=weights, share=table["share"])
    combinations = list(itertools.product(*(each.groups for each in model.attributes)))
    for at, attribute in enumerate(model.attributes):
        own = totals.groupby([parts[at] for parts in combinations], sort=False).sum(skipna=False)
        means = own[_MEANS].div(own["weight"], axis=0)
        tables.append((attribute.name, _with_ratios(means.assign(share=own["share"]))))
    return tables


def _with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    for name in _MEANS[1:]:
        table[f"{name}_ratio"] = table[name] / table[name][table["share"].idxmax()]
    return table


def _group_blocks(subject: Subject) -> list[Block]:
    blocks: list[Block] = []
    premium = premium_by_group(subject) if len(subject.models) == 2 else None
    if premium is not None:
        blocks.append(_group_table(subject, f"Mean premium by group, {subject.per}", premium))
    for model in subject.models:
        target, per = subject.names(model.unit.target), subject.names.per([model])
        if model.group_measures is None:
            blocks.append(Note(f"The mean {target} by group {_NOT_MEASURED}"))
        else:
            caption = f"Mean {target} by group, {per}"
            blocks.append(_group_table(subject, caption, group_table(model)))
            blocks += [
                _group_table(subject, f"Mean {target} by {subject.names(name)}, {per}", table)
                for name, table in _by_attribute(model, model.group_measures.weight_shares)
            ]
    if any(model.group_measures for model in subject.models):
        product = " The premium's are the products of the two models'." * (premium is not None)
        blocks.append(
            "Means by group are estimates for the true groups in the fitted portfolio, corrected "
            f"for the randomization.{product} A gap is to the largest group, as a ratio and, in "
            "brackets, in standard deviations of the price. Discrimination-free prices need not "
            "have equal means: groups may differ in the rating factors."
        )
    return blocks


def _group_table(subject: Subject, caption: str, table: pd.DataFrame) -> Table:
    def gap(row: pd.Series, name: str) -> str | None:
        if row.name == table["share"].idxmax():
            return "base"
        ratio, difference = row[f"{name}_ratio"], row.get(f"{name}_difference")
        spread = "" if difference is None else f" ({difference:+z.2f})".replace("-", "−")
        return None if np.isnan(ratio) else f"×{ratio:.3f}{spread}"

    rows = [
        [subject.names(group), percent(row["share"]), *row[_MEANS]]
        + [gap(row, name) for name in _MEANS[1:]]
        for group, row in table.iterrows()
    ]
    header = ["Group", "Share", "Observed", "Unawareness", "Discrimination-free"]
    return Table(caption, [*header, "Gap, unawareness", "Gap, discrimination-free"], rows)


def proxy_strengths(models: Sequence[Model]) -> dict[str, float]:
    """Return each term's correlation with the groups, strongest first.

    A severity model knows claimants only, so it speaks only for columns that the other lacks.
    """
    first, strengths = frequency_model(models), {}
    for model in models:
        for name, strength in (
            model.group_measures.proxies if model.group_measures else {}
        ).items():
            if model is first or not {*model.design.terms[name].inputs} <= {*first.design.inputs}:
                strengths[name] = strength
    return dict(sorted(strengths.items(), key=lambda item: -item[1]))


def carriers(subject: Subject) -> list[tuple[Factor, float]]:
    """Return the share of the changes' variance that each factor explains alone, most first."""
    if not subject.moves:
        return []
    prices, weights = subject.portfolio.prices, subject.portfolio.weights
    changes = np.nan_to_num(subject.change(prices.price, prices.unawareness))
    changes -= subject.portfolio.mean(changes)
    total = weights @ changes**2
    shares = [
        (factor, float(factor.segments.totals @ factor.segments.means(changes) ** 2 / total))
        for factor in subject.factors
    ]
    return sorted(shares, key=lambda item: -item[1])


def proxy_section(subject: Subject) -> Section:
    """Show which factors go with the groups, and along which the price moves."""
    blocks: list[Block] = [
        "A proxy is a rating factor that tells something about the group. It matters to the price "
        "only if the groups also differ in cost."
    ]
    if strengths := proxy_strengths(subject.models):
        rows = [[subject.names.term(name), f"{value:.2f}"] for name, value in strengths.items()]
        blocks += [
            Table("How well each term alone predicts the group", ["Term", "Strength"], rows),
            "Strength is a correlation: 0 tells nothing about the group, and 1 gives it away. It "
            "is corrected for the randomization, and for what chance alone would give.",
        ]
    elif not any(model.group_measures for model in subject.models):
        blocks.append(Note(f"Each factor's correlation with the groups {_NOT_MEASURED}"))
    rows = []
    for factor, share in carriers(subject):
        changes = factor.change[(factor.segments.shares >= SIZEABLE) & ~np.isnan(factor.change)]
        if len(changes):
            ends = (percent(end, signed=True) for end in (changes.min(), changes.max()))
            rows.append([factor.name, percent(share, decimals=0), *ends])
    if rows:
        header = ["Factor", "Share of the correction", "Lowest change", "Highest change"]
        what = "premium" if len(subject.models) == 2 else "price"
        blocks += [
            Table(f"How far the {what} moves along each factor", header, rows),
            "A factor's share is the part of the changes' variance that its levels explain alone. "
            "Factors overlap, so the shares need not add up to 100%. The changes are the means of "
            "levels that hold 1% or more.",
        ]
    return Section("Proxies", blocks if subject.factors else [])


def balance_section(subject: Subject) -> Section:
    """Compare the total of the prices with the total of claims."""
    portfolio, models = subject.portfolio, subject.models
    totals = [
        (f"{subject.names(m.unit.target)}, as fitted", own.observed, own.unawareness, own.price)
        for m in models
        for own in [m.measures]
    ]
    if portfolio.observed is not None:
        by_row = (portfolio.observed, portfolio.prices.unawareness, portfolio.prices.price)
        observed, unawareness, price = (float(portfolio.weights @ values) for values in by_row)
        totals.append(("The rows of this report", observed, unawareness, price))
    rows = [[*row, percent(row[3] / row[1], decimals=2) if row[1] > 0 else None] for row in totals]
    header = ["Total of", "Observed", "Unawareness", "Discrimination-free", "Balance"]
    text = "Balance is the total of the price over the observed total."
    if subject.pooled:
        header, rows = [*header[:2], "Price", "Balance"], [[*r[:2], *r[3:]] for r in rows]
    elif subject.base_prices:
        text += " The corrected price keeps the level of your own, with any loadings in it."
    else:
        text += (
            " The discrimination-free price need not add up to the claims, because it uses the "
            "same group shares for every customer."
        )
    blocks: list[Block] = [text, Table("", header, rows)]
    if all(min(model.measures.observed, model.measures.price) > 0 for model in models):
        with collect_warnings(pass_on=False):  # that it is an estimate is said in place
            balance = find_balance(models, portfolio.frame)
        blocks.append(
            f"Multiplying every price by {'' if balance.exact else 'about '}{balance.factor:.4f} "
            "gives the fitted portfolio the total of its claims. The price command does so with "
            + ("--balance." if len(models) == 1 else "--balance-on.")
        )
    return Section("Balance", blocks)


# The report's section on a renewal: how far prices move from those paid now.

_SEGMENTS_SHOWN = 5


def find_renewal(
    subject: Subject, current: str | None, max_change: float | None, balance: bool
) -> Renewal | None:
    """Return the prices of `price --current --max-change`. Without a cap, they are the tariff's."""
    if max_change is not None:
        check_renewal(current, max_change)
    if current is None:
        return None
    portfolio = subject.portfolio
    prices, frame, weights = portfolio.prices, portfolio.frame, portfolio.weights
    require_columns(frame, [current])
    factor = find_balance(subject.models, frame).factor if balance else 1.0
    if max_change is not None:
        return renew(prices, frame[current], max_change, weights, factor)
    paid, tariff = numbers(frame[current]), factor * prices.price
    if (wrong := ~((paid > 0) & (tariff > 0))).any():
        raise InputError(
            f"{current!r} or the new price is missing or not above 0 in "
            f"{describe_rows(frame.index[wrong])}, so there is no relative change. Correct those "
            "rows, or remove them."
        )
    return Renewal(paid, tariff, tariff, prices.unawareness, weights, math.inf, 1.0)


def renewal_summary(renewal: Renewal) -> list[str]:
    """Say how far prices move, and what any cap does."""
    changes = renewal.price / renewal.current - 1
    more, less = (np.mean(sign * changes > NEGLIGIBLE) for sign in (1, -1))
    lines = [f"At renewal, {more:.0%} of the rows pay more than now, and {less:.0%} pay less."]
    if math.isfinite(renewal.max_change):
        return [*lines, *renewal.sentences()]
    total = percent(renewal.total_change, signed=True)
    return [*lines, f"No cap applies. The total changes by {total}."]


def renewal_section(subject: Subject, renewal: Renewal | None) -> Section:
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
    moves: list[tuple[Any, ...]] = [
        (f"{factor.name}: {label}", share, paid, *(price / paid - 1 for price in new))
        for factor in subject.factors
        for label, share, paid, *new in zip(
            factor.segments.labels,
            factor.segments.shares,
            *map(factor.segments.means, (renewal.current, *prices.values())),
            strict=True,
        )
        if share >= SIZEABLE
    ]
    for sign, caption in ((1, "Largest rises"), (-1, "Largest falls")):
        found = sorted((m for m in moves if sign * m[3] > NEGLIGIBLE), key=lambda m: -sign * m[3])
        rows = [
            [label, percent(share), paid, *(percent(change, signed=True) for change in new)]
            for label, share, paid, *new in found[:_SEGMENTS_SHOWN]
        ]
        if rows:
            header = ["Segment", "Share", "Current price", *prices]
            blocks.append(
                Table(f"{caption} at renewal, among segments of 1% or more", header, rows)
            )
    if capped and not subject.pooled:
        blocks.append(
            Note(
                "A cap holds prices near the current ones, and with them any proxy effect that "
                "those have. Capped prices are therefore not yet discrimination-free."
            )
        )
    return Section("Renewal", blocks)
