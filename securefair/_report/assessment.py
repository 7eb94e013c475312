"""`assess`, and its result in words, in tables and as a page."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import msgspec
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from securefair._base.errors import InputError, collect_warnings, warn
from securefair._base.files import PathLike, until_saved
from securefair._base.result import Result
from securefair._base.text import Table, epsilon_text, number, percent
from securefair._parties.labels import LabelSource, NoisyLabels, label_source
from securefair._parties.messages.budget import left_text
from securefair._pricing.assessment.book import check_book
from securefair._pricing.assessment.direct import SIGNIFICANCE, LikeForLike
from securefair._pricing.assessment.findings import Findings, assess_book
from securefair._pricing.assessment.gaps import ENDS, REST
from securefair._pricing.portfolio import Portfolio
from securefair._report.page import (
    Block,
    Bullets,
    Chart,
    Note,
    Section,
    chart,
    draw_intervals,
    figures_of,
    render_page,
    rows_height,
    write_page,
)
from securefair._tables.cells import describe_names
from securefair._tables.columns.values import aligned

_NEGLIGIBLE = 5e-4  # below this, a percentage is written as 0.0%
_WEAK_PROXY = 0.1
_MOST_VARYING = 3  # features whose like-for-like ratios are shown
_DROWNED = 1.0  # a bound on a gap that is wider than this says nothing
_signed = partial(percent, signed=True)


@dataclass(frozen=True, repr=False, eq=False)
class Assessment(Result):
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
        return {
            found.price: replace(
                self, _findings={n: [own[at]] for n, own in self._findings.items()}
            )
            for at, found in enumerate(next(iter(self._findings.values())))
        }

    @property
    def direct_use(self) -> dict[str, Any] | None:
        """`found`, `size`, `p`, and the columns that it `varies_with`. None without features."""
        like = self._first.like_for_like
        if like is None:
            return None
        return msgspec.structs.asdict(like.use) | {"varies_with": list(like.varies)}

    @property
    def by_segment(self) -> pd.DataFrame | None:
        """`like_for_like` for each level of `by`, and each group. None without `by`."""
        like = self._first.like_for_like
        return None if like is None or like.by_segment is None else like.by_segment.copy()

    @property
    def by_decile(self) -> pd.DataFrame | None:
        """`actual_to_expected` for each decile of price, and each group. None without claims."""
        return None if self._first.by_decile is None else self._first.by_decile.copy()

    @property
    def by_group(self) -> pd.DataFrame:
        """Each true group's `share`, `mean_price`, `ratio` to the largest group, and more."""
        return self._first.by_group.copy()

    @property
    def drivers(self) -> pd.DataFrame | None:
        """Each feature's `contribution` to a group's ratio less 1. None without features."""
        return None if self._first.drivers is None else self._first.drivers.copy()

    @property
    def proxies(self) -> pd.DataFrame | None:
        """Each feature's `strength`: its correlation with the groups. None without features."""
        return None if self._first.proxies is None else self._first.proxies.copy()

    @property
    def proxy_effect(self) -> dict[str, float] | None:
        """`size`, `lower`, `upper`, `unawareness` and `groups_differ_p`, if it was measured."""
        effect = self._first.proxy_effect
        return None if effect is None else asdict(effect)

    def summary(self) -> str:
        """Return the finding in plain words."""
        return "\n".join(self._for_each(_finding)).lstrip("\n")

    def figures(self) -> dict[str, Figure]:
        """Return the page's charts, by their captions."""
        return figures_of(_sections(self))

    def write_report(self, path: PathLike, *, title: str | None = None) -> None:
        """Write a self-contained HTML page."""
        shown = self._shown().values()
        groups = "; ".join(dict.fromkeys(", ".join(found.by_group.index) for found in shown))
        page = render_page(
            title or f"Assessment of {', '.join(dict.fromkeys(found.price for found in shown))}",
            _sections(self),
            subtitle=f"Protected groups: {groups}.",
        )
        write_page(path, page)

    def _fields(self) -> dict[str, Any]:
        found, like = self._first, self._first.like_for_like
        fields = {
            "finding": _finding(_renamed(found, self._names)),
            "price": found.price,
            "rows": found.rows,
            "groups": list(found.by_group.index),
            "largest_group": found.largest,
            "mean_price": found.mean_price,
            "loss_ratio": found.loss_ratio,
            "by_group": found.by_group.to_dict("index"),
            "direct_use": self.direct_use,
            "by_segment": _nested(self.by_segment),
            "by_term": like and {name: _nested(table) for name, table in like.varies.items()},
            "by_decile": _nested(found.by_decile),
            "cap": msgspec.to_builtins(found.cap),
            "drivers": _nested(found.drivers),
            "proxies": None if found.proxies is None else found.proxies.to_dict("index"),
            "proxy_effect": self.proxy_effect,
            "keep_probability": found.mechanism.keep_probability,
            "epsilon": found.mechanism.epsilon,
            "answer_epsilon": found.spending and found.spending.epsilon,
            "answer_delta": found.spending and found.spending.delta,
            "verified": bool(found.spending and found.spending.verifier),
            "traffic": msgspec.to_builtins(found.traffic),
        }
        if len(self._findings) > 1:
            fields["attributes"] = {name: own._fields() for name, own in self.attributes.items()}
        if len(self.prices) > 1:
            fields["prices"] = {name: own._fields() for name, own in self.prices.items()}
        return fields

    def _blocks(self) -> list[str | Table]:
        privacy = _privacy_sentences(self._findings)
        return [*self._for_each(_finding), *self._for_each(_tables), *privacy]

    def _shown(self) -> dict[str, Findings]:
        """Return every finding with the user's names, under a heading that tells it apart."""
        names, several = self._names, (len(self.prices) > 1, len(self._findings) > 1)
        return {
            ", ".join(
                names.get(n, n) for n in compress((found.price, attribute), several)
            ): _renamed(found, names)
            for attribute, own in self._findings.items()
            for found in own
        }

    def _for_each(self, render: Callable[[Findings], list[Any]]) -> list[Any]:
        """Render every finding, under its heading if there are several."""
        blocks: list[Any] = []
        for name, found in self._shown().items():
            blocks += [f"\n{name}", *render(found)] if name else render(found)
        return blocks


def _nested(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None:
        return None
    return {str(key): table.xs(key).to_dict("index") for key in table.index.unique(0)}


def _renamed(found: Findings, names: Mapping[str, str]) -> Findings:
    """Put the user's names on columns, groups and `COLUMN:LEVEL`."""

    def named(table: Any, column: str | None = None) -> Any:
        if table is None or column is None:
            return table if table is None else table.rename(names)
        levels = {old: names.get(f"{column}:{old}", old) for old in table.index.unique("level")}
        return table.rename(levels, level="level").rename(names, level="group")

    if like := found.like_for_like:
        varies = {names.get(name, name): named(table, name) for name, table in like.varies.items()}
        by, segments = like.by and names.get(like.by, like.by), named(like.by_segment, like.by)
        like = LikeForLike(named(like.overall), by, segments, varies, like.use)
    tables = {n: named(getattr(found, n)) for n in ("by_group", "by_decile", "drivers", "proxies")}
    price, largest = (names.get(name, name) for name in (found.price, found.largest))
    return replace(found, **tables, like_for_like=like, price=price, largest=largest)


def _usable_names(names: Mapping[str, str], known: set[str]) -> dict[str, str]:
    """The groups are known only once the job is paid for, so a wrong name is just a warning."""
    given = {str(old): str(new) for old, new in names.items()}
    shown = [given.get(name, name) for name in {*known, *given}]
    usable = {
        old: new
        for old, new in given.items()
        if (old in known or old.partition(":")[0] in known)
        and (":" in old or shown.count(new) == 1)
    }
    if unused := [old for old in given if old not in usable]:
        warn(
            f"The name for {describe_names(unused)} was not used. Name a column, a group or "
            "COLUMN:LEVEL, and give each a name of its own."
        )
    return usable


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
) -> Assessment:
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
    listed = isinstance(features, list | tuple) and all(isinstance(x, str) for x in features)
    if listed or isinstance(features, str):
        raise InputError(f"features is {features!r}. Pass the columns, not their names.")
    if np.ndim(price) == 0 and not isinstance(price, str):
        raise InputError(f"price is {price!r}. Pass one price for each row.")
    factors = [categorical] if isinstance(categorical, str) else [str(n) for n in categorical]
    # One source for each attribute, since their crossing might have too many groups.
    several = isinstance(labels, list | tuple) and labels and isinstance(labels[0], NoisyLabels)
    source = partial(label_source, answer_epsilon=answer_epsilon, max_unmatched=max_unmatched)
    with collect_warnings() as warnings:
        sources = [source(one, ttp, missing=missing) for one in (labels if several else [labels])]
        X = np.empty((len(price), 0)) if features is None else features
        table = isinstance(price, pd.DataFrame) and price.shape[1]
        first, *further = [column for _, column in price.items()] if table else [price]
        portfolio = Portfolio.of_values(X, price=first, target=target, exposure=exposure, ids=ids)
        further = [aligned(column, portfolio.frame, "price") for column in further]
        if by is not None:
            if isinstance(by, str) and by not in portfolio.frame:
                raise InputError(f"by is {by!r}, which is not a feature. Pass the column itself.")
            by = aligned(portfolio.frame[by] if isinstance(by, str) else by, portfolio.frame, "by")
            by = by.rename(str(by.name))
        book = check_book(portfolio, further, by=by, cap=cap, categorical=factors, missing=missing)
        found = assess_book(book, sources)
        known = {*found, *book.prices, *book.frame, *([] if by is None else [by.name])}
        groups = (group for own in found.values() for group in own[0].by_group.index)
        usable = _usable_names(names or {}, known.union(groups))
    return Assessment(found, warnings, usable)


# In plain words and tables, for the terminal and the page alike.


def _finding(found: Findings) -> list[str]:
    """Return a short paragraph on each question that the input could answer."""
    claims = [] if found.loss_ratio is None else [_on_claims(found)]
    return [_on_direct_use(found), _on_prices(found), *claims, _on_proxy_effect(found)]


def _on_direct_use(found: Findings) -> str:
    like, base = found.like_for_like, found.largest
    if like is None:
        reason = "that takes the features" if found.proxies is None else "a warning says why"
        return f"Like for like: Direct use of the group was not tested: {reason}."
    clear, bound = _clear_gaps(found, "like_for_like")
    if not like.use.found:
        if not bound < _DROWNED:
            return f"Like for like: {_no_gap('prices at equal features', bound)}"
        return (
            "Like for like: No direct use of the group was found. At equal features, any overall "
            f"gap between the groups' prices is below {percent(max(bound + _NEGLIGIBLE, 1e-3))}."
        )

    def pays(group: str, gap: float, low: float, high: float) -> str:
        size = f"{percent(abs(gap))} {'more' if gap > 0 else 'less'}"
        return f"{group} pays {size} than {base}{_between(low, high)}"

    sentences = [f"At equal features, {pays(*row)}." for row in clear[:3]]
    for name, table in list(like.varies.items())[:1]:
        gaps = table.set_axis(["gap", "low", "high"], axis=1) - 1
        gaps = gaps[gaps["low"] * gaps["high"] > 0]
        ends = dict.fromkeys([gaps["high"].idxmin(), gaps["low"].idxmax()] if len(gaps) else [])
        sentences.append(f"The gap varies with {', '.join(like.varies)}.")
        sentences += [f"Where {name} is {at[0]}, {pays(at[1], *gaps.loc[at])}." for at in ends]
    if found.loss_ratio is None:
        sentences.append(
            "If the price is from trees fitted to these rows, the intervals can be too narrow. "
            "Giving the claims corrects that."
        )
    return (
        f"Like for like: The price seems to use the group directly. {' '.join(sentences)} A rating "
        "factor that is not among the features, and goes with the group, can look the same."
    )


def _clear_gaps(found: Findings, name: str) -> tuple[list[tuple[str, float, float, float]], float]:
    """Return the groups whose ratio differs from 1, widest first, and a bound on all the gaps."""
    table = found.by_group.drop(found.largest)[[name + end for end in ENDS]] - 1
    rows = table.dropna().itertuples(name=None)
    clear = [row for row in rows if row[2] * row[3] > 0 and abs(row[1]) >= _NEGLIGIBLE]
    return sorted(clear, key=lambda row: -abs(row[1])), table.abs().max(axis=None)


def _between(low: float, high: float) -> str:
    low_text, high_text = (percent(end) for end in sorted((abs(low), abs(high))))
    return "" if low_text == high_text else f" (95% interval {low_text} to {high_text})"


def _no_gap(what: str, bound: float) -> str:
    if not bound < _DROWNED:
        return f"The noise is too great to tell whether the groups' {what} differ."
    if bound < _NEGLIGIBLE:
        return f"The groups' {what} are the same."
    return (
        f"No gap between the groups' {what} can be told from noise, and any gap is below "
        f"{percent(bound + _NEGLIGIBLE)}."
    )


def _on_prices(found: Findings) -> str:
    clear, bound = _clear_gaps(found, "ratio")
    if not clear:
        return f"Mean price: {_no_gap('mean prices', bound)}"
    sentences = [
        f"{group} pays {percent(abs(gap))} {'more' if gap > 0 else 'less'} than {found.largest} "
        f"on average{_between(low, high)}."
        for group, gap, low, high in clear[:3]
    ]
    if found.drivers is not None:
        group, gap, *_ = clear[0]
        parts = found.drivers["contribution"].xs(group)
        name = (parts / gap).idxmax()
        source = "lies outside the features given" if name == REST else f"comes from {name}"
        sentences.append(f"The largest part of {group}'s gap {source} ({_signed(parts[name])}).")
    return f"Mean price: {' '.join(sentences)}"


def _on_claims(found: Findings) -> str:
    clear, bound = _clear_gaps(found, "relative_loss_ratio")
    sentences = [
        f"For the same premium, {group} claims {percent(abs(gap))} "
        f"{'more' if gap > 0 else 'less'} than {found.largest}{_between(low, high)}."
        for group, gap, low, high in clear[:3]
    ]
    text = " ".join(sentences) or _no_gap("loss ratios", bound)
    if cap := found.cap:
        text += (
            f" The cap of {cap.amount:,.10g} cut {cap.rows:,} row(s), and their excess is spread "
            "over all claims."
        )
    return f"Claims: {text}"


def _on_proxy_effect(found: Findings) -> str:
    effect = found.proxy_effect
    if effect is None:
        asked = found.proxies is not None and found.loss_ratio is not None
        reason = "a warning says why" if asked else "that takes both the features and the claims"
        text = f"Not measured: {reason}. A gap in mean price neither shows one nor rules one out."
    elif effect.lower >= _NEGLIGIBLE:
        text = (
            f"About {percent(effect.size)} of a typical price is proxy effect"
            f"{_between(effect.lower, effect.upper)}: the groups claim differently, and the price "
            "charges for that through features that go with the group."
        )
    elif not effect.upper < _DROWNED:
        text = "The noise is too great to tell."
    else:
        bound = percent(max(effect.upper + _NEGLIGIBLE, 1e-3))
        text = f"None can be told from noise, and it is below {bound} of a typical price."
    if (
        effect is not None
        and effect.groups_differ_p < SIGNIFICANCE
        and (effect.lower < _NEGLIGIBLE or effect.size < 0.9 * effect.unawareness)
    ):
        text += (
            " As the groups claim differently, a price that merely left the group out would have "
            f"about {percent(effect.unawareness)}."
        )
    if found.proxies is not None:
        name, top = next(found.proxies.iterrows())
        if top["strength"] >= _WEAK_PROXY and top["lower"] > 0:
            text += f" The strongest proxy is {name}, with a correlation of {top['strength']:.2f}."
    return f"Proxy effect: {text}"


def _privacy_sentences(findings: Mapping[str, list[Findings]]) -> list[str]:
    """An attribute's prices share one job."""
    several = len(findings) > 1
    return [f"{name}: " * several + _privacy_sentence(own[0]) for name, own in findings.items()]


def _privacy_sentence(found: Findings) -> str:
    """Say how the groups were protected, and where the sums were made."""
    mechanism, spending = found.mechanism, found.spending
    where = "in the clear" if found.traffic is None else "by the TTP, under encryption"
    answers = (
        "They are exact"
        if spending is None
        else f"They are private answers, at an answer ε of {epsilon_text(spending.epsilon)} and "
        f"δ = {spending.delta:g}"
    )
    if (left := left_text(spending)) is not None:
        answers += f". The budget has an answer ε of {left} left"
    if spending and spending.verifier:
        answers += (
            f". The verifier {spending.verifier_name} approved each request, and saw what they "
            "show of the book"
        )
    elif spending and found.traffic is not None:
        answers += (
            ". They were not verified, so the answer ε holds only if the insurer kept to the "
            "protocol"
        )
    return f"The reported groups have {mechanism}. The sums were made {where}. {answers}."


def _with_interval(ends: Iterable[float], show: Callable[[float], str]) -> str:
    value, low, high = ends
    if math.isnan(value):
        return number(value)
    return (
        show(value) if show(low) == show(high) else f"{show(value)} ({show(low)} to {show(high)})"
    )


def _decimals(value: float, places: int = 3) -> str:
    return f"{value:z.{places}f}".replace("-", "−")


def _by_group(
    found: Findings, caption: str, columns: dict[str, tuple[str, Callable[[float], str]]]
) -> Table:
    def cell(group: str, row: pd.Series, name: str, show: Callable[[float], str]) -> str:
        if group == found.largest and name.startswith(("ratio", "standard", "relative", "like")):
            return "base"
        return _with_interval(row[[name + end for end in ENDS]], show)

    rows = [
        [group, *(cell(group, row, *column) for column in columns.values())]
        for group, row in found.by_group.iterrows()
    ]
    return Table(caption, ["Group", *columns], rows)


def _price_table(found: Findings) -> Table:
    return _by_group(
        found,
        f"Mean {found.price} by true group, with 95% intervals",
        {
            "Share of rows": ("share", percent),
            "Mean price": ("mean_price", number),
            f"Ratio to {found.largest}": ("ratio", _decimals),
            "Standardised difference": ("standardized_difference", _decimals),
        },
    )


def _like_table(found: Findings) -> Table:
    caption = "Price at equal features, with 95% intervals"
    return _by_group(found, caption, {f"Ratio to {found.largest}": ("like_for_like", _decimals)})


def _claims_table(found: Findings) -> Table:
    return _by_group(
        found,
        "Claims against the price, with 95% intervals",
        {
            "Loss ratio": ("loss_ratio", percent),
            "Actual / expected": ("actual_to_expected", _decimals),
            f"Loss ratio over that of {found.largest}": ("relative_loss_ratio", _decimals),
        },
    )


def _crosstab(caption: str, first: str, table: pd.DataFrame) -> Table:
    """Lay out figures by [row, group], whose last three columns are a value and its interval."""
    cells = table.iloc[:, -3:].apply(_with_interval, axis=1, show=_decimals)
    rows = [[str(key), *cells.xs(key)] for key in table.index.unique(0)]
    return Table(caption, [first, *table.index.unique("group")], rows)


def _segments(found: Findings) -> dict[str, pd.DataFrame]:
    """Return the like-for-like ratios by `by`, and by the features in which they vary most."""
    if (like := found.like_for_like) is None:
        return {}
    tables = {} if like.by_segment is None else {str(like.by): like.by_segment}
    tables |= dict(list(like.varies.items())[:_MOST_VARYING]) | tables
    return {name: table.drop(found.largest, level="group") for name, table in tables.items()}


def _segment_table(found: Findings, name: str, table: pd.DataFrame) -> Table:
    return _crosstab(
        f"Price over that of {found.largest} at equal features, by {name}", name, table
    )


def _decile_table(deciles: pd.DataFrame) -> Table:
    highest = deciles["highest_price"].groupby("decile").first()
    labels = {at: f"{at}: up to {number(price)}" for at, price in highest.items()}
    caption = "Actual / expected claims in each decile of price"
    return _crosstab(caption, "Decile", deciles.rename(labels, level="decile"))


def _driver_table(drivers: pd.DataFrame, largest: str) -> Table:
    cells = drivers.apply(lambda row: _with_interval(row, _signed), axis=1)
    sizes = drivers["contribution"].abs().groupby("feature", sort=False).max().drop(REST)
    groups = list(drivers.index.unique("group"))
    order = [*sizes.sort_values(ascending=False, kind="stable").index, REST]
    rows = [[name, *(cells[group, name] for group in groups)] for name in order]
    header = ["Feature", *(f"{group} against {largest}" for group in groups)]
    return Table("What each feature adds to the gap in mean price", header, rows)


def _proxy_table(proxies: pd.DataFrame) -> Table:
    show = partial(_decimals, places=2)
    rows = [[name, _with_interval(row, show)] for name, row in proxies.iterrows()]
    return Table("How well each feature alone tells the group", ["Feature", "Correlation"], rows)


def _tables(found: Findings) -> list[Table]:
    """Return every table that the input allows."""
    made = [_like_table(found)] if found.like_for_like else []
    made += [*(_segment_table(found, *at) for at in _segments(found).items()), _price_table(found)]
    if found.loss_ratio is not None:
        made.append(_claims_table(found))
    if found.by_decile is not None:
        made.append(_decile_table(found.by_decile))
    if found.drivers is not None and len(found.drivers):
        made.append(_driver_table(found.drivers, found.largest))
    return made if found.proxies is None else [*made, _proxy_table(found.proxies)]


# The page of an assessment: the finding first, then the figures behind it.

_MOST_CHARTED_GROUPS = 4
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


def _sections(assessment: Assessment) -> list[Section]:
    """With several attributes or prices, each has its own sections."""
    opening, details, warnings = [], [], assessment.warnings
    for name, found in assessment._shown().items():
        suffix = f": {name}" if name else ""
        opening.append(Section(f"Finding{suffix}", [Bullets(_finding(found))]))
        details += [
            Section(heading + suffix, blocks) for heading, blocks in _details(found).items()
        ]
    closing: list[Block] = [Note(_TWO_THINGS)]
    if warnings:
        closing.append(Note("Read the warnings at the end before using this.", warning=True))
    opening[-1] = Section(opening[-1].title, [*opening[-1].blocks, *closing])
    return [
        *opening,
        *details,
        Section("How to read this", [Bullets(_READING), *_privacy_sentences(assessment._findings)]),
        Section("Warnings", [Note(text, warning=True) for text in warnings]),
    ]


def _details(found: Findings) -> dict[str, list[Block]]:
    others = f" Another {found.rows_unlabelled:,} have none." if found.rows_unlabelled else ""
    sections: dict[str, list[Block]] = {
        "Prices": [
            f"The figures cover the {found.rows:,} rows that have a reported group.{others} Each "
            f"group is compared with the largest, {found.largest}. The standardised difference is "
            "the gap in standard deviations of the price.",
            _price_table(found),
            _gap_chart(found, "ratio", f"Mean price, against {found.largest}"),
        ]
    }
    if found.like_for_like is not None:
        sections = {"Like for like": _like_for_like(found), **sections}
    if found.loss_ratio is not None:
        sections["Claims"] = [
            f"The loss ratio is claims over premium, and is {percent(found.loss_ratio)} in all. "
            "The expected claims are the premium at that ratio. A group above 1 claims more for "
            "its premium than the book does. Where the groups claim differently, a price that "
            "does not use the group must leave such a difference.",
            _claims_table(found),
            _gap_chart(found, "relative_loss_ratio", f"Loss ratio, against {found.largest}"),
            *([] if found.by_decile is None else [_decile_table(found.by_decile)]),
        ]
    if found.drivers is not None and len(found.drivers):
        sections["What drives the gap"] = [
            "A feature adds to the gap if it moves the price and the groups differ in it. The "
            "parts add up to the ratio of mean prices, less 1. The last one holds other rating "
            "factors, interactions, and any direct use of the group.",
            _driver_table(found.drivers, found.largest),
            *(
                _driver_chart(f"{group} against {found.largest}", found.drivers.xs(group))
                for group in found.drivers.index.unique("group")[:_MOST_CHARTED_GROUPS]
            ),
        ]
    if found.proxies is not None:
        sections["Proxies"] = [
            "A proxy is a feature that tells something about the group: 0 is nothing, and 1 gives "
            "the group away. It matters to a price only if the groups also claim differently.",
            _proxy_table(found.proxies),
            *_proxy_effect(found),
        ]
    return sections


def _like_for_like(found: Findings) -> list[Block]:
    blocks: list[Block] = [
        "Do two people who differ only in their group pay the same? The features' own effect on "
        "the price, with their interactions, is taken out, and the groups are compared on what is "
        "left. Gaps in opposite directions can cancel, so each feature is also searched for one.",
        _like_table(found),
        _gap_chart(found, "like_for_like", f"Price at equal features, against {found.largest}"),
    ]
    for name, table in _segments(found).items():
        blocks.append(_segment_table(found, name, table))
        for group in table.index.unique("group")[:_MOST_CHARTED_GROUPS]:
            gaps = table.xs(group, level="group") - 1
            caption = f"{group} against {found.largest} at equal features, by {name}"
            blocks.append(
                chart(caption, partial(draw_intervals, gaps), height=rows_height(len(gaps)))
            )
    if found.like_for_like and found.like_for_like.use.found:
        blocks.append(
            "If the features hold every rating factor, the remedy is to rebuild the price from "
            "them alone. A correction with the price as its base would keep this gap."
        )
    return blocks


def _gap_chart(found: Findings, name: str, caption: str) -> Chart:
    table = found.by_group[[name + end for end in ENDS]] - 1
    return chart(caption, partial(draw_intervals, table), height=rows_height(len(table)))


def _driver_chart(caption: str, parts: pd.DataFrame) -> Chart:
    largest = parts.loc[parts["contribution"].abs().nlargest(12).index]
    return chart(caption, partial(draw_intervals, largest), height=rows_height(len(largest)))


def _proxy_effect(found: Findings) -> list[Block]:
    if (effect := found.proxy_effect) is None:
        return []
    p = effect.groups_differ_p
    return [
        f"The proxy effect in these prices is {percent(effect.size)}, with a 95% interval from "
        f"{percent(effect.lower)} to {percent(effect.upper)}. That is a root mean square over the "
        "book: some prices are too high by more, and others too low. A price fitted to these "
        f"claims and features without the group would have {percent(effect.unawareness)}.",
        "It rests on a comparison of the groups' claims among people with the same features. "
        "If the groups claimed alike, a difference as large as the one found would have a chance "
        f"of {'under 0.1%' if p < 0.001 else percent(p)}.",
    ]
