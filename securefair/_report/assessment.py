"""`assess`, and its result in words, in tables and as a page."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import msgspec
import pandas as pd

from securefair._base.errors import collect_warnings, warn
from securefair._base.files import until_saved
from securefair._base.text import Table, counted, number, percent, signed, with_interval
from securefair._parties.labels import LabelSource, NoisyLabels, label_source
from securefair._pricing.assessment.book import check_book
from securefair._pricing.assessment.direct import SIGNIFICANCE
from securefair._pricing.assessment.findings import Findings, assess_book
from securefair._pricing.assessment.gaps import ENDS, REST
from securefair._pricing.summary import spending_sentences
from securefair._report import page
from securefair._report.page import Block, Bullets, Chart, Note, Page, PageResult, Section, chart
from securefair._tables.cells import describe_names

_NEGLIGIBLE = 5e-4  # below this, a percentage is written as 0.0%
_DROWNED = 1.0  # a bound on a gap that is wider than this says nothing
_WEAK_PROXY = 0.1
_MOST_VARYING, _MOST_CHARTED_GROUPS = 3, 4
_TWO_THINGS = (
    "A gap in mean price and a proxy effect are different things. The gap says that one group pays "
    "more on average. It may come from features that raise the claims of everyone who has them, "
    "so a discrimination-free price can have one too. A proxy effect is the part of a price that "
    "a feature earns only by standing in for the group."
)
_READING = (
    "Nobody's true group was used. Every figure is an estimate for the true groups, corrected for "
    "the randomization of the reported ones. Means are weighted by any exposure.",
    "Most intervals say what the figure would be for these very rows if their true groups were "
    "known. Those of the last column on claims, of the deciles and of the proxy effect also allow "
    "for the luck of the claims. Like-for-like ones allow for what the features leave over.",
    "Each interval holds 95 times in 100 by itself. Among many, some will miss.",
    "Features other than those given may explain part of what is ascribed to the group.",
    "These figures do not decide whether a tariff is lawful.",
)


@until_saved()
def assess(
    price: Any,
    *,
    labels: Any = None,
    ttp: LabelSource | None = None,
    ids: Any = None,
    target: Any = None,
    exposure: Any = None,
    features: Any = None,
    categorical: Iterable[str] = (),
    missing: str = "error",
    answer_epsilon: float | None = None,
    max_unmatched: float | None = None,
    by: Any = None,
    cap: float | None = None,
    names: Mapping[str, str] | None = None,
) -> "Assessment":
    """Measure what any tariff's prices do to each true group, without seeing anyone's.

    Pandas objects are paired by their index. Several attributes are each assessed alone.

    Args:
        price: Each row's price, per unit of exposure. A data frame holds several prices, which
            share one job and one charge.
        labels: The reported groups, for an assessment in the clear. A list holds several
            attributes.
        ttp: In place of `labels`, the result of `connect` or `simulate`.
        ids: Each row's person. A real TTP needs them, and so do people with several rows.
        target: Each row's total claims. Adds loss ratios.
        exposure: Weights the rows.
        features: A table of rating factors. Adds the like-for-like gap, the drivers of the gap
            in mean price, and the proxies; with `target`, also the proxy effect.
        categorical: The numeric features that are factors.
        missing: "error" or "drop", for rows that lack a value.
        answer_epsilon: What each attribute may spend on private answers. With `labels`, it adds
            their noise, for study.
        max_unmatched: The share of rows that may have no label. By default 0.1, or any share
            with `labels` and `missing="drop"`.
        by: A column, for each of whose levels the like-for-like gap is given.
        cap: The most that a row's claims count for. The excess is spread over all claims.
        names: What the words and the page call a column, a group or `COLUMN:LEVEL`.
    """
    # One source for each attribute, since their crossing might have too many groups.
    several = isinstance(labels, list | tuple) and labels and isinstance(labels[0], NoisyLabels)
    source = partial(label_source, answer_epsilon=answer_epsilon, max_unmatched=max_unmatched)
    with collect_warnings() as warnings:
        sources = [source(one, ttp, missing=missing) for one in (labels if several else [labels])]
        columns = {"target": target, "exposure": exposure, "ids": ids}
        book = check_book(price, features, columns, by, cap, categorical, missing)
        found = assess_book(book, sources)
        known = {*found, *book.prices, *book.frame, *([] if book.by is None else [book.by.name])}
        groups = (group for own in found.values() for group in own[0].cohort.groups)
        usable = _usable_names(names or {}, known.union(groups))
    return Assessment(found, warnings, usable)


@dataclass(frozen=True, repr=False, eq=False)
class Assessment(PageResult):
    """What `assess` returns. In its tables, `lower` and `upper` are the ends of 95% intervals.

    With several attributes or prices, the tables are the first one's, and `attributes` and
    `prices` have them all.
    """

    _findings: dict[str, list[Findings]]  # by attribute, for each price
    warnings: list[str]
    _names: Mapping[str, str]

    @property
    def _first(self) -> Findings:
        return next(iter(self._findings.values()))[0]

    @property
    def attributes(self) -> dict[str, "Assessment"]:
        """Each attribute's own assessment, by the name of its column or label set."""
        return {name: replace(self, _findings={name: own}) for name, own in self._findings.items()}

    @property
    def prices(self) -> dict[str, "Assessment"]:
        """Each price's own assessment, by the name of its column."""
        each = self._findings.items()
        return {
            found.price: replace(self, _findings={name: [own[at]] for name, own in each})
            for at, found in enumerate(next(iter(self._findings.values())))
        }

    @property
    def direct_use(self) -> dict[str, Any] | None:
        """`found`, `size`, `p`, and the columns that it `varies_with`. None without features."""
        if (like := self._first.like_for_like) is None:
            return None
        return msgspec.structs.asdict(like.use) | {"varies_with": list(like.varies)}

    @property
    def by_segment(self) -> pd.DataFrame | None:
        """`like_for_like` for each level of `by`, and each group. None without `by`."""
        like = self._first.like_for_like
        return like.segments[like.by].copy() if like and like.by is not None else None

    @property
    def by_decile(self) -> pd.DataFrame | None:
        """`actual_to_expected` for each decile of price, and each group. None without claims."""
        return copy(self._first.by_decile)

    @property
    def by_group(self) -> pd.DataFrame:
        """Each true group's `share`, `mean_price`, `ratio` to the largest group, and more."""
        return copy(self._first.by_group)

    @property
    def drivers(self) -> pd.DataFrame | None:
        """Each feature's `contribution` to a group's ratio less 1. None without features."""
        return copy(self._first.drivers)

    @property
    def proxies(self) -> pd.DataFrame | None:
        """Each feature's `strength`: its correlation with the groups. None without features."""
        return copy(self._first.proxies)

    @property
    def proxy_effect(self) -> dict[str, float] | None:
        """`size`, `lower`, `upper`, `unawareness` and `groups_differ_p`, if it was measured."""
        return asdict(effect) if (effect := self._first.proxy_effect) else None

    def summary(self) -> str:
        """Return the finding in plain words."""
        each = ("\n".join([name, *_finding(found)]) for name, found in self._shown().items())
        return "\n\n".join(each).lstrip("\n")

    def _fields(self) -> dict[str, Any]:
        found, like = self._first, self._first.like_for_like
        mechanism, spending = found.cohort.mechanism, found.cohort.spending
        fields = {
            "finding": _finding(_renamed(found, self._names)),
            "price": found.price,
            "rows": found.rows,
            "groups": found.cohort.groups,
            "largest_group": found.largest,
            "mean_price": found.mean_price,
            "loss_ratio": found.loss_ratio,
            "by_group": _nested(found.by_group),
            "direct_use": self.direct_use,
            "by_segment": _nested(self.by_segment),
            "by_term": like and {name: _nested(like.segments[name]) for name in like.varies},
            "by_decile": _nested(found.by_decile),
            "cap": msgspec.to_builtins(found.cap),
            "drivers": _nested(found.drivers),
            "proxies": _nested(found.proxies),
            "proxy_effect": self.proxy_effect,
            "keep_probability": mechanism.keep_probability,
            "epsilon": mechanism.epsilon,
            "answer_epsilon": spending and spending.epsilon,
            "answer_delta": spending and spending.delta,
            "verified": bool(spending and spending.verifier),
            "traffic": msgspec.to_builtins(found.traffic),
        }
        for name, parts in {"attributes": self.attributes, "prices": self.prices}.items():
            if len(parts) > 1:
                fields[name] = {key: own._fields() for key, own in parts.items()}
        return fields

    def _blocks(self) -> list[str | Table]:
        blocks: list[str | Table] = []
        for name, found in self._shown().items():
            blocks += [f"\n{name}"] * bool(name) + page.printed(_sections(found, name))
        return [*blocks, *self._privacy()]

    def _page(self) -> Page:
        shown = self._shown()
        each = [_sections(found, name) for name, found in shown.items()]
        *opening, last = (sections[0] for sections in each)
        notes = [Note("Read the warnings at the end before using this.", warning=True)]
        sections = [
            *opening,
            Section(last.title, [*last.blocks, Note(_TWO_THINGS), *notes * bool(self.warnings)]),
            *(section for sections in each for section in sections[1:]),
            Section("How to read this", [Bullets(_READING), *self._privacy()]),
            Section("Warnings", [Note(text, warning=True) for text in self.warnings]),
        ]
        prices = ", ".join(dict.fromkeys(found.price for found in shown.values()))
        groups = "; ".join(dict.fromkeys(", ".join(f.by_group.index) for f in shown.values()))
        return Page(f"Assessment of {prices}", sections, f"Protected groups: {groups}.")

    def _shown(self) -> dict[str, Findings]:
        """Return every finding with the user's names, under a heading that tells it apart."""
        shown = {}
        for attribute, own in self._findings.items():
            for found in own:
                keys = [found.price] * (len(own) > 1) + [attribute] * (len(self._findings) > 1)
                heading = ", ".join(self._names.get(key, key) for key in keys)
                shown[heading] = _renamed(found, self._names)
        return shown

    def _privacy(self) -> list[str]:
        """An attribute's prices share one job."""
        each = self._findings.items()
        return [f"{name}: " * (len(each) > 1) + _on_privacy(own[0]) for name, own in each]


def _nested(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None or table.index.nlevels == 1:
        return None if table is None else table.to_dict("index")
    return {str(key): _nested(table.xs(key)) for key in table.index.unique(0)}


def _usable_names(names: Mapping[str, str], known: set[str]) -> dict[str, str]:
    """The groups are known only once the job is paid for, so a wrong name is just a warning."""
    given = {str(old): str(new) for old, new in names.items()}
    shown = [given.get(name, name) for name in {*known, *given}]
    usable = {
        old: new
        for old, new in given.items()
        if {old, old.partition(":")[0]} & known and (":" in old or shown.count(new) == 1)
    }
    if unused := [old for old in given if old not in usable]:
        warn(
            f"The name for {describe_names(unused)} was not used. Name a column, a group or "
            "COLUMN:LEVEL, and give each a name of its own."
        )
    return usable


def _renamed(found: Findings, names: Mapping[str, str]) -> Findings:
    """Put the user's names on columns, groups and `COLUMN:LEVEL`."""
    if like := found.like_for_like:
        segments = {}
        for column, table in like.segments.items():
            levels = {old: names.get(f"{column}:{old}", old) for old in table.index.unique("level")}
            table = table.rename(levels, level="level").rename(names, level="group")
            segments[names.get(column, column)] = table
        like = replace(like, segments=segments, varies=[names.get(n, n) for n in like.varies])
    tables = {n: t.rename(names) for n, t in vars(found).items() if isinstance(t, pd.DataFrame)}
    price, largest = (names.get(name, name) for name in (found.price, found.largest))
    return replace(found, **tables, like_for_like=like, price=price, largest=largest)


def _finding(found: Findings) -> list[str]:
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
    gaps = _gaps(found, "like_for_like").drop(found.largest)
    if not like.use.found:
        if not (bound := gaps.abs().max(axis=None)) < _DROWNED:
            return _no_gap("prices at equal features", gaps)
        return (
            "No direct use of the group was found. At equal features, any overall gap between the "
            f"groups' prices is below {_above(bound)}."
        )
    sentences = [f"At equal features, {g} pays {_than(found, row)}." for g, row in _clear(gaps)[:3]]
    if like.varies:
        clear = sorted(_clear(like.segments[like.varies[0]] - 1), key=lambda row: row[1][0])
        sentences.append(f"The gap varies with {', '.join(like.varies)}.")
        sentences += [
            f"Where {like.varies[0]} is {level}, {group} pays {_than(found, row)}."
            for (level, group), row in dict(clear[:1] + clear[-1:]).items()
        ]
    return (
        f"The price seems to use the group directly. {' '.join(sentences)} A rating factor that is "
        "not among the features, and goes with the group, can look the same."
    )


def _on_prices(found: Findings) -> str:
    gaps = _gaps(found, "ratio").drop(found.largest)
    clear = _clear(gaps)[:3]
    sentences = [f"{group} pays {_than(found, row, ' on average')}." for group, row in clear]
    if clear and found.drivers is not None:
        group, (gap, *_) = clear[0]
        parts = found.drivers["contribution"].xs(group)
        name = (parts / gap).idxmax()
        source = "lies outside the features given" if name == REST else f"comes from {name}"
        sentences.append(f"The largest part of {group}'s gap {source} ({signed(parts[name])}).")
    return " ".join(sentences) or _no_gap("mean prices", gaps)


def _on_claims(found: Findings) -> str:
    gaps = _gaps(found, "relative_loss_ratio").drop(found.largest)
    clear = [f"For the same premium, {g} claims {_than(found, row)}." for g, row in _clear(gaps)]
    text = " ".join(clear[:3]) or _no_gap("loss ratios", gaps)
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


def _on_privacy(found: Findings) -> str:
    """Say how the groups were protected, and where the sums were made."""
    where = "in the clear" if found.traffic is None else "by the TTP, under encryption"
    text = f"The reported groups have {found.cohort.mechanism}. The sums were made {where}."
    spending = found.cohort.spending
    return f"{text} {'They are exact.' if spending is None else spending_sentences(spending)}"


def _gaps(found: Findings, name: str) -> pd.DataFrame:
    """Return each group's ratio and the ends of its interval, less 1."""
    return found.by_group[[name + end for end in ENDS]] - 1


def _clear(gaps: pd.DataFrame) -> list[tuple[Any, list[float]]]:
    """Return the rows whose gap differs from 0, widest first."""
    rows = zip(gaps.index, gaps.to_numpy().tolist(), strict=True)
    clear = [(key, row) for key, row in rows if row[1] * row[2] > 0 and abs(row[0]) >= _NEGLIGIBLE]
    return sorted(clear, key=lambda pair: -abs(pair[1][0]))


def _than(found: Findings, row: list[float], how: str = "") -> str:
    direction = "more" if row[0] > 0 else "less"
    return f"{percent(abs(row[0]))} {direction} than {found.largest}{how}{_between(*row[1:])}"


def _between(low: float, high: float) -> str:
    low_text, high_text = (percent(end) for end in sorted((abs(low), abs(high))))
    return "" if low_text == high_text else f" (95% interval {low_text} to {high_text})"


def _above(bound: float) -> str:
    """Round a bound up."""
    return percent(max(bound + _NEGLIGIBLE, 2 * _NEGLIGIBLE))


def _no_gap(what: str, gaps: pd.DataFrame) -> str:
    if not (bound := gaps.abs().max(axis=None)) < _DROWNED:
        return f"The noise is too great to tell whether the groups' {what} differ."
    if bound < _NEGLIGIBLE:
        return f"The groups' {what} are the same."
    return f"No gap in the groups' {what} can be told from noise, and any is below {_above(bound)}."


def _sections(found: Findings, name: str) -> list[Section]:
    """Return the finding, and then the figures behind it."""
    sections: dict[str, list[Block]] = {
        "Finding": [Bullets(_finding(found))],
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
