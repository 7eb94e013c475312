"""What an assessment found of one price: in words, and as the sections of a page."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from securefair._base.text import Table, counted, number, percent, signed, with_interval
from securefair._pricing.assessment.direct import SIGNIFICANCE
from securefair._pricing.assessment.findings import Findings
from securefair._pricing.assessment.gaps import ENDS, REST
from securefair._report import page
from securefair._report.page import Block, Bullets, Chart, Section, chart

_NEGLIGIBLE = 5e-4  # below this, a percentage is written as 0.0%
_DROWNED = 1.0  # a bound on a gap that is wider than this says nothing
_WEAK_PROXY = 0.1
_MOST_VARYING, _MOST_CHARTED_GROUPS = 3, 4


def in_words(found: Findings) -> list[str]:
    """Return a short paragraph on each question that the input could answer."""
    return [
        f"Like for like: {_on_direct_use(found)}",
        f"Mean price: {_on_prices(found)}",
        *([] if found.loss_ratio is None else [f"Claims: {_on_claims(found)}"]),
        f"Proxy effect: {_on_proxy_effect(found)}",
    ]


def _on_direct_use(found: Findings) -> str:
    if (like := found.like_for_like) is None:
        reason = "that takes the features" if found.proxies is None else "a warning says why"
        return f"Direct use of the group was not tested: {reason}."
    if not like.use.found:
        if not (bound := _bound(found, "like_for_like")) < _DROWNED:
            return _no_gap("prices at equal features", bound)
        return (
            "No direct use of the group was found. At equal features, any overall gap between the "
            f"groups' prices is below {_above(bound)}."
        )
    clear = _clear(found, _gaps(found, "like_for_like"))
    sentences = [f"At equal features, {group} pays {gap}." for group, gap in clear[:3]]
    if like.varies:
        column, table = like.varies[0], like.segments[like.varies[0]]
        clear = _clear(found, table - 1)
        clear.sort(key=lambda pair: table["like_for_like"][pair[0]])
        sentences.append(f"The gap varies with {', '.join(like.varies)}.")
        for (level, group), gap in dict(clear[:1] + clear[-1:]).items():
            sentences.append(f"Where {column} is {level}, {group} pays {gap}.")
    return (
        f"The price seems to use the group directly. {' '.join(sentences)} A rating factor that is "
        "not among the features, and goes with the group, can look the same."
    )


def _on_prices(found: Findings) -> str:
    clear = _clear(found, _gaps(found, "ratio"), " on average")
    sentences = [f"{group} pays {gap}." for group, gap in clear[:3]]
    if clear and found.drivers is not None:
        group = clear[0][0]
        parts = found.drivers["contribution"].xs(group)
        name = (parts / parts.sum()).idxmax()
        source = "lies outside the features given" if name == REST else f"comes from {name}"
        sentences.append(f"The largest part of {group}'s gap {source} ({signed(parts[name])}).")
    return " ".join(sentences) or _no_gap("mean prices", _bound(found, "ratio"))


def _on_claims(found: Findings) -> str:
    clear = _clear(found, _gaps(found, "relative_loss_ratio"))
    text = " ".join(f"For the same premium, {group} claims {gap}." for group, gap in clear[:3])
    text = text or _no_gap("loss ratios", _bound(found, "relative_loss_ratio"))
    if cap := found.cap:
        text += (
            f" The cap of {cap.amount:,.10g} cut {counted(cap.rows, 'row')}, and the excess is "
            "spread over all claims."
        )
    return text


def _on_proxy_effect(found: Findings) -> str:
    if (effect := found.proxy_effect) is None:
        asked = found.proxies is not None and found.loss_ratio is not None
        reason = "a warning says why" if asked else "that takes both the features and the claims"
        text = f"Not measured: {reason}. A gap in mean price neither shows one nor rules one out."
    elif effect.lower >= _NEGLIGIBLE:
        text = (
            f"About {percent(effect.size)} of a typical price is proxy effect"
            f"{_between(effect.lower, effect.upper)}: the groups claim differently, and the price "
            "charges for that through features that go with the group."
        )
    elif effect.upper < _DROWNED:
        text = f"None can be told from noise, and it is below {_above(effect.upper)} of a price."
    else:
        text = "The noise is too great to tell."
    if effect and effect.groups_differ_p < SIGNIFICANCE:
        text += f" A price that merely left the group out has about {percent(effect.unawareness)}."
    if found.proxies is not None:
        name, top = next(found.proxies.iterrows())
        if top["strength"] >= _WEAK_PROXY and top["lower"] > 0:
            text += f" The strongest proxy is {name}, with a correlation of {top['strength']:.2f}."
    return text


def _gaps(found: Findings, name: str) -> pd.DataFrame:
    """Return each group's ratio and the ends of its interval, less 1."""
    return found.by_group[[name + end for end in ENDS]] - 1


def _bound(found: Findings, name: str) -> float:
    """Return the widest gap that any group's interval allows."""
    return float(_gaps(found, name).drop(found.largest).abs().max(axis=None))


def _clear(found: Findings, gaps: pd.DataFrame, how: str = "") -> list[tuple[Any, str]]:
    """Return the rows whose gap differs from 0, widest first, each with its gap in words."""
    rows = []
    for key, gap, low, high in gaps.sort_values(gaps.columns[0], key=abs)[::-1].itertuples():
        if low * high > 0 and abs(gap) >= _NEGLIGIBLE:
            size = f"{percent(abs(gap))} {'more' if gap > 0 else 'less'}"
            rows.append((key, f"{size} than {found.largest}{how}{_between(low, high)}"))
    return rows


def _between(low: float, high: float) -> str:
    low_text, high_text = (percent(end) for end in sorted((abs(low), abs(high))))
    return "" if low_text == high_text else f" (95% interval {low_text} to {high_text})"


def _above(bound: float) -> str:
    """Round a bound up."""
    return percent(max(bound + _NEGLIGIBLE, 2 * _NEGLIGIBLE))


def _no_gap(what: str, bound: float) -> str:
    if not bound < _DROWNED:
        return f"The noise is too great to tell whether the groups' {what} differ."
    if bound < _NEGLIGIBLE:
        return f"The groups' {what} are the same."
    return f"No gap in the groups' {what} can be told from noise, and any is below {_above(bound)}."


def sections_of(found: Findings, name: str) -> list[Section]:
    """Return the finding, and then the figures behind it."""
    sections: dict[str, list[Block]] = {
        "Finding": [Bullets(in_words(found))],
        "Like for like": _like_for_like(found),
        "Prices": _prices(found),
        "Claims": _claims(found),
        "What drives the gap": _drivers(found),
        "Proxies": _proxies(found),
    }
    return [Section(title + f": {name}" * bool(name), own) for title, own in sections.items()]


def _like_for_like(found: Findings) -> list[Block]:
    if (like := found.like_for_like) is None:
        return []
    base = found.largest
    blocks: list[Block] = [
        "Do two people who differ only in their group pay the same? The features' own effect on "
        "the price, with their interactions, is taken out, and the groups are compared on what is "
        "left. Gaps in opposite directions can cancel, so each feature is also searched for one.",
        *_by_group(found, "Price at equal features", {}, f"Ratio to {base}", "like_for_like"),
    ]
    for name, table in list(like.segments.items())[: _MOST_VARYING + (like.by is not None)]:
        table = table.drop(base, level="group")
        blocks.append(_crosstab(f"Price over that of {base} at equal features, by {name}", table))
        blocks += _charts(table - 1, f"against {base} at equal features, by {name}")
    if like.use.found:
        blocks.append(
            "If the features hold every rating factor, the remedy is to rebuild the price from "
            "them alone. A correction with the price as its base would keep this gap."
        )
    return blocks


def _prices(found: Findings) -> list[Block]:
    others = f" Another {found.rows_unlabelled:,} have none." if found.rows_unlabelled else ""
    columns = {
        "Share of rows": ("share", percent),
        "Mean price": ("mean_price", number),
        "Standardized difference": ("standardized_difference", _decimals),
    }
    return [
        f"The figures cover the {found.rows:,} rows that have a reported group.{others} Each "
        f"group is compared with the largest, {found.largest}. The standardized difference is "
        "the gap in standard deviations of the price.",
        *_by_group(found, "Mean price", columns, f"Ratio to {found.largest}", "ratio"),
    ]


def _claims(found: Findings) -> list[Block]:
    if found.loss_ratio is None:
        return []
    columns = {
        "Loss ratio": ("loss_ratio", percent),
        "Actual / expected": ("actual_to_expected", _decimals),
    }
    heading = f"Loss ratio over that of {found.largest}"
    blocks: list[Block] = [
        f"The loss ratio is claims over premium, and is {percent(found.loss_ratio)} in all. "
        "The expected claims are the premium at that ratio. A group above 1 claims more for "
        "its premium than the book does. Where the groups claim differently, a price that "
        "does not use the group must leave such a difference.",
        *_by_group(found, "Loss ratio", columns, heading, "relative_loss_ratio"),
    ]
    if found.by_decile is not None:
        highest = found.by_decile["highest_price"].groupby("decile").first()
        labels = {at: f"{at}: up to {number(price)}" for at, price in highest.items()}
        table = found.by_decile.drop(columns="highest_price").rename(labels, level="decile")
        blocks.append(_crosstab("Actual / expected claims in each decile of price", table))
    return blocks


def _drivers(found: Findings) -> list[Block]:
    if found.drivers is None or found.drivers.empty:
        return []
    sizes = found.drivers["contribution"].abs().groupby("feature", sort=False).max().drop(REST)
    order = [*sizes.sort_values(ascending=False, kind="stable").index, REST]
    table = found.drivers.swaplevel().loc[order]
    return [
        "A feature adds to the gap if it moves the price and the groups differ in it. The "
        "parts add up to the ratio of mean prices, less 1. The last one holds other rating "
        "factors, interactions, and any direct use of the group.",
        _crosstab(f"What each feature adds to the gap against {found.largest}", table, signed),
        *_charts(table.drop(order[11:-1], level="feature"), f"against {found.largest}"),
    ]


def _proxies(found: Findings) -> list[Block]:
    if found.proxies is None:
        return []
    cells = _cells(found.proxies, partial(_decimals, places=2))
    columns = {"Feature": cells.index, "Correlation": cells}
    blocks: list[Block] = [
        "A proxy is a feature that tells something about the group: 0 is nothing, and 1 gives "
        "the group away. It matters to a price only if the groups also claim differently.",
        Table.of("How well each feature alone tells the group", columns),
    ]
    if effect := found.proxy_effect:
        p = effect.groups_differ_p
        blocks.append(
            f"The proxy effect in these prices is {percent(effect.size)}"
            f"{_between(effect.lower, effect.upper)}. That is a root mean square over the book: "
            "some prices are too high by more, and others too low. It rests on a comparison of the "
            "groups' claims among people with the same features. If they claimed alike, so large "
            f"a difference would have a chance of {'under 0.1%' if p < 0.001 else percent(p)}."
        )
    return blocks


def _decimals(value: float, places: int = 3) -> str:
    return f"{value:z.{places}f}".replace("-", "−")


def _cells(table: pd.DataFrame, show: Callable[[float], str]) -> pd.Series:
    """Write each row's value with its interval."""
    return pd.Series([with_interval(show, *row) for row in table.to_numpy()], table.index)


def _by_group(
    found: Findings, what: str, columns: Mapping[str, tuple[str, Any]], heading: str, ratio: str
) -> list[Block]:
    """Return a table of figures that ends in a ratio to the largest group, and its chart."""
    cells = {"Group": found.by_group.index}
    for title, (name, show) in {**columns, heading: (ratio, _decimals)}.items():
        cells[title] = _cells(found.by_group[[name + end for end in ENDS]], show)
    cells[heading][found.largest] = "base"
    table = Table.of(f"{what} by true group, with 95% intervals", cells)
    return [table, _chart(f"{what}, against {found.largest}", _gaps(found, ratio))]


def _crosstab(caption: str, table: pd.DataFrame, show: Callable[[float], str] = _decimals) -> Table:
    """Lay out figures by [row, group]."""
    cells = _cells(table, show)
    rows = [[str(key), *cells.xs(key)] for key in table.index.unique(0)]
    return Table(caption, [table.index.names[0].title(), *table.index.unique("group")], rows)


def _charts(gaps: pd.DataFrame, caption: str) -> list[Block]:
    groups = gaps.index.unique("group")[:_MOST_CHARTED_GROUPS]
    return [_chart(f"{group} {caption}", gaps.xs(group, level="group")) for group in groups]


def _chart(caption: str, gaps: pd.DataFrame) -> Chart:
    return chart(caption, page.draw_intervals, gaps, height=page.rows_height(len(gaps)))
