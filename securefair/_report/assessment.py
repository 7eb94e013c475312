"""`assess`, and its result."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import msgspec
import pandas as pd

from securefair._base.errors import collect_warnings, warn
from securefair._base.files import to_builtins, until_saved
from securefair._base.text import Table
from securefair._parties.labels import LabelSource, NoisyLabels, label_source
from securefair._pricing.assessment.book import check_book
from securefair._pricing.assessment.findings import Findings, assess_book
from securefair._pricing.summary import spending_sentences
from securefair._report.findings import in_words, sections_of
from securefair._report.page import Bullets, Note, Page, PageResult, Section, printed
from securefair._tables.cells import describe_names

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
        groups = (group for each in found.values() for group in each.cohort.groups)
        known = {*chain(*found), *groups, *book.frame, *([] if book.by is None else [book.by.name])}
        return Assessment(found, warnings, _usable_names(names or {}, known))


@dataclass(frozen=True, repr=False, eq=False)
class Assessment(PageResult):
    """What `assess` returns. In its tables, `lower` and `upper` are the ends of 95% intervals.

    With several attributes or prices, the tables are the first one's, and `attributes` and
    `prices` have them all.
    """

    _findings: dict[tuple[str, str], Findings]  # by attribute and price
    warnings: list[str]
    _names: Mapping[str, str]

    @property
    def _first(self) -> Findings:
        return next(iter(self._findings.values()))

    def _split(self, at: int) -> dict[str, "Assessment"]:
        parts: dict[str, Assessment] = {}
        for key, found in self._findings.items():
            parts.setdefault(key[at], replace(self, _findings={}))._findings[key] = found
        return parts

    @property
    def attributes(self) -> dict[str, "Assessment"]:
        """Each attribute's own assessment, by the name of its column or label set."""
        return self._split(0)

    @property
    def prices(self) -> dict[str, "Assessment"]:
        """Each price's own assessment, by the name of its column."""
        return self._split(1)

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
        each = ("\n".join([name, *in_words(found)]) for name, found in self._shown().items())
        return "\n\n".join(each).lstrip("\n")

    def _fields(self) -> dict[str, Any]:
        found, like = self._first, self._first.like_for_like
        mechanism, spending = found.cohort.mechanism, found.cohort.spending
        same = ("price", "rows", "mean_price", "loss_ratio", "cap", "proxy_effect", "traffic")
        tables = ("by_group", "by_decile", "drivers", "proxies")
        fields = {
            "finding": in_words(_renamed(found, self._names)),
            "groups": found.cohort.groups,
            "largest_group": found.largest,
            **{name: to_builtins(getattr(found, name)) for name in same},
            **{name: _nested(getattr(found, name)) for name in tables},
            "direct_use": self.direct_use,
            "by_segment": _nested(self.by_segment),
            "by_term": like and {name: _nested(like.segments[name]) for name in like.varies},
            "keep_probability": mechanism.keep_probability,
            "epsilon": mechanism.epsilon,
            "answer_epsilon": spending and spending.epsilon,
            "answer_delta": spending and spending.delta,
            "verified": bool(spending and spending.verifier),
        }
        for name, parts in {"attributes": self.attributes, "prices": self.prices}.items():
            if len(parts) > 1:
                fields[name] = {key: own._fields() for key, own in parts.items()}
        return fields

    def _blocks(self) -> list[str | Table]:
        blocks: list[str | Table] = []
        for name, found in self._shown().items():
            blocks += [f"\n{name}"] * bool(name) + printed(sections_of(found, name))
        return [*blocks, *self._privacy()]

    def _page(self) -> Page:
        shown = self._shown()
        each = [sections_of(found, name) for name, found in shown.items()]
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
        shown, prices, attributes = {}, self.prices, self.attributes
        for (attribute, price), found in self._findings.items():
            keys = [price] * (len(prices) > 1) + [attribute] * (len(attributes) > 1)
            heading = ", ".join(self._names.get(key, key) for key in keys)
            shown[heading] = _renamed(found, self._names)
        return shown

    def _privacy(self) -> list[str]:
        """Say how the groups were protected, and where the sums were made, in each job."""
        lines, attributes = [], self.attributes  # an attribute's prices share one job
        for name, own in attributes.items():
            cohort, traffic = own._first.cohort, own._first.traffic
            where = "in the clear" if traffic is None else "by the TTP, under encryption"
            text = f"The reported groups have {cohort.mechanism}. The sums were made {where}. "
            text += spending_sentences(cohort.spending) if cohort.spending else "They are exact."
            lines.append(f"{name}: {text}" if len(attributes) > 1 else text)
        return lines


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
    shown = copy(found)
    shown.price, shown.largest = (names.get(name, name) for name in (found.price, found.largest))
    for name, table in vars(found).items():
        if isinstance(table, pd.DataFrame):
            setattr(shown, name, table.rename(names))
    if like := found.like_for_like:
        segments = {}
        for column, table in like.segments.items():
            levels = {old: names.get(f"{column}:{old}", old) for old in table.index.unique("level")}
            table = table.rename(levels, level="level").rename(names, level="group")
            segments[names.get(column, column)] = table
        varies = [names.get(name, name) for name in like.varies]
        shown.like_for_like = replace(like, segments=segments, varies=varies)
    return shown
