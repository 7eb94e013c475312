"""Reported groups with the noise that they carry, and the source that a task gets them from."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from securefair._base.arrays import Ints, Mask
from securefair._base.errors import InputError, warn
from securefair._base.text import counted, epsilon_text
from securefair._tables.cells import describe_rows, refuse_rows
from securefair._tables.columns.identifiers import identifiers
from securefair._tables.columns.levels import group_levels, level_positions, levels
from securefair.core._gaussian import Spending, mu_for
from securefair.core._randomized_response import MAX_GROUPS, RandomizedResponse, proper_shares
from securefair.core._sums import bounds
from securefair.core._sums.clear import LocalSums
from securefair.core._sums.contract import Attribute, Purpose, Rows, Sums, crossed_groups

NO_PRIVACY = (
    "The keep probability is 1: every reported group is the true one, so the groups have no "
    "privacy against whoever sees the labels or the fit."
)


class NoisyLabels:
    """Each row's reported group, and the keep probability with which it was drawn.

    `randomize` makes these from true groups. Call this class for groups that were randomized
    elsewhere. A pandas Series keeps its index, by which a fit pairs it with the features.
    Without `groups`, they are read off `reported`. With `partial`, a missing value is a person
    who was not surveyed.
    """

    # What `crossed` combined.
    _attributes: Sequence[Attribute] = ()
    _parts: Sequence["NoisyLabels"] = ()

    def __init__(
        self,
        reported: Any,
        *,
        groups: Iterable[object] | None = None,
        keep_probability: float | None = None,
        epsilon: float | None = None,
        partial: bool = False,
    ) -> None:
        column = _as_column(reported)
        self._codes, self._groups = _encode(column, groups, partial)
        self._mechanism = RandomizedResponse.stated(
            len(self._groups), keep_probability=keep_probability, epsilon=epsilon
        )
        self._index = column.index if isinstance(reported, pd.Series | pd.DataFrame) else None
        self._name = column.name

    @property
    def groups(self) -> list[str]:
        """The names of the groups."""
        return list(self._groups)

    @property
    def keep_probability(self) -> float:
        """π, the probability that a reported group is the true one."""
        return self._mechanism.keep_probability

    @property
    def epsilon(self) -> float:
        """The local ε. It is infinite at π = 1."""
        return self._mechanism.epsilon

    @property
    def reported(self) -> pd.Series:
        """Each row's reported group."""
        values = pd.Categorical.from_codes(self._codes, self._groups)
        return pd.Series(values, index=self._index, name=self._name)

    def weights(self) -> pd.DataFrame:
        """Return the correction weights, a column for each group. Some are negative if π < 1."""
        weights = self._mechanism.weights(self._codes)
        return pd.DataFrame(weights, index=self._index, columns=self._groups)

    def shares(self) -> pd.Series:
        """Return the estimated share of each true group."""
        surveyed = self.weights().to_numpy()[self._codes >= 0]
        return pd.Series(proper_shares(surveyed.mean(axis=0)), index=self._groups)

    # With a shape and positional indexing, scikit-learn cuts labels along with a fold's rows.
    @property
    def shape(self) -> tuple[int]:
        """The number of rows, as a tuple."""
        return (len(self),)

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, rows: Any) -> "NoisyLabels":
        """Return the labels at these positions: a slice, a mask or a list."""
        if isinstance(rows, pd.Series) and self._index is not None and rows.dtype == bool:
            rows = rows.reindex(self._index)
        positions = np.arange(len(self))[rows]
        if positions.ndim != 1:
            raise TypeError("Select labels by a slice, a mask or a list. For one, use `.reported`.")
        part = copy.copy(self)
        part._codes = self._codes[positions]
        part._index = None if self._index is None else self._index[positions]
        return part

    def __repr__(self) -> str:
        return (
            f"NoisyLabels({len(self):,} rows, groups={self._groups}, "
            f"keep_probability={self._mechanism.keep_probability:.6g}, "
            f"epsilon={epsilon_text(self.epsilon)})"
        )


def randomize(
    values: Any,
    *,
    groups: Iterable[object] | None = None,
    keep_probability: float | None = None,
    epsilon: float | None = None,
    ids: Any = None,
    seed: int | None = None,
    partial: bool = False,
) -> NoisyLabels:
    """Replace each true group by a randomized response.

    Fix `groups` beforehand: a list that is read off `values` gives a rare group away. With `ids`,
    a person who has several rows gets one draw. The draw comes from the operating system's
    generator; `seed` is for simulations only, since whoever knows it can undo the draw.
    With `partial`, a missing value is a person who was not surveyed, and stays missing.
    """
    labels = NoisyLabels(
        values, groups=groups, keep_probability=keep_probability, epsilon=epsilon, partial=partial
    )
    if labels.keep_probability == 1:
        warn(NO_PRIVACY)
    person = first = np.arange(len(labels))
    if ids is not None:
        column, own = _as_column(ids), labels._index
        same_index = own is None or not isinstance(ids, pd.Series) or own.equals(ids.index)
        if len(column) != len(labels) or not same_index:
            raise InputError(
                "The identifiers and the groups differ in length or index. Pair them up."
            )
        person, first = persons(identifiers(column), labels._codes, "true")
    labels._codes = labels._mechanism.draw(labels._codes[first], seed=seed)[person]
    return labels


def persons(ids: Iterable[str], codes: Ints, kind: str) -> tuple[Ints, Ints]:
    """Return each row's person, and a row of each: a labelled one, if any. Refuse two groups."""
    person, names = pd.factorize(np.array(list(ids), dtype=object))
    order = np.argsort(codes < 0, kind="stable")
    first = order[np.unique(person[order], return_index=True)[1]]
    clashes = np.unique(person[(codes >= 0) & (codes != codes[first][person])])
    if len(clashes):
        raise InputError(
            f"There are conflicting {kind} groups for {counted(len(clashes), 'identifier')}, such "
            f"as {', '.join(map(repr, names[clashes[:3]]))}. A person has one group, randomized "
            "once: correct these rows, or name the column that identifies a person."
        )
    return person, first


def positions_in(labels: NoisyLabels, index: pd.Index | None, n_rows: int) -> Ints:
    """Return the position in `labels` of each row of a table: by index, if both have one."""
    own = labels._index
    if own is None or index is None or own.equals(index):
        if len(labels) != n_rows:
            raise InputError(
                f"There are {len(labels):,} labels for {n_rows:,} rows, and no pandas index to "
                "pair them by. Pass one label for each row, or give both an index."
            )
        return np.arange(n_rows)
    if not own.is_unique:
        raise InputError(
            "The labels' index differs from that of the rows and has repeats, so they cannot be "
            "paired. Give both the same index."
        )
    positions = own.get_indexer(index)
    if (positions < 0).any():
        raise InputError(
            f"The labels' index lacks {describe_rows(index[positions < 0])}. "
            "Give the labels the same index as the rows."
        )
    if index.equals(pd.RangeIndex(n_rows)):
        warn(
            "The rows are numbered from 0 and the labels have another index; they were paired by "
            "index. That is wrong if the rows were renumbered after filtering or shuffling."
        )
    return positions


def _as_column(values: Any) -> pd.Series:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if np.ndim(values) != 1 or not len(values):
        raise InputError("Expected one value for each row, as a pandas Series, an array or a list.")
    return values if isinstance(values, pd.Series) else pd.Series(values)


def _encode(
    column: pd.Series, groups: Iterable[object] | None, partial: bool
) -> tuple[Ints, list[str]]:
    """Return each row's position in the list of groups (−1 for none), and that list."""
    listed = None if groups is None else group_names(groups)
    codes, names = group_levels(column, listed)
    where = "" if column.name is None else f" in {column.name!r}"
    missing = codes < 0
    if missing.all() or not partial:
        remedy = (
            "A word such as NA or None counts as missing, unless you list it among the groups. "
            "Fill these rows in, or leave them out. In Python, partial=True keeps them as people "
            "outside the survey."
        )
        refuse_rows(column.index[missing], f"The group{where} is missing", remedy)
    if listed is None:
        return codes, names
    codes = np.where(missing, -1, level_positions(names, listed)[codes])
    # The value itself is somebody's group, so it stays out of the message.
    unknown, problem = (codes < 0) & ~missing, f"The group{where} is none of {', '.join(listed)}"
    refuse_rows(column.index[unknown], problem, "Correct these rows, or list every group.")
    return codes, listed


def group_names(groups: Iterable[object]) -> list[str]:
    if isinstance(groups, str):
        raise InputError(f"groups is the text {groups!r}. Pass a list, such as ['F', 'M'].")
    given = pd.Series(list(groups), dtype=object)
    codes, names = levels(given)
    if len(names) != len(given):
        raise InputError(f"The groups {given.tolist()} have a repeat or a blank. List each once.")
    return [names[code] for code in codes]


def with_noise(
    frame: pd.DataFrame, keep_probability: Sequence[float] | None, epsilon: Sequence[float] | None
) -> list[tuple[pd.Series, dict[str, Any]]]:
    """Pair each column with its noise, as arguments of `NoisyLabels` and `randomize`."""
    given = {"keep_probability": keep_probability, "epsilon": epsilon}
    count = frame.shape[1]
    if any(values and len(values) not in (1, count) for values in given.values()):
        raise InputError(f"Give one noise value, or one for each attribute, which makes {count}.")
    return [
        (column, {name: values[at % len(values)] for name, values in given.items() if values})
        for at, (_, column) in enumerate(frame.items())
    ]


def reported_labels(
    frame: pd.DataFrame, keep_probability: Sequence[float] | None, epsilon: Sequence[float] | None
) -> list[NoisyLabels]:
    """Return the labels in each column. An empty cell is a person outside the survey."""
    paired = with_noise(frame, keep_probability, epsilon)
    return [NoisyLabels(column, **noise, partial=True) for column, noise in paired]


def crossed(given: Any) -> NoisyLabels:
    """Return one label for each reported combination of a list's attributes. A row needs all."""
    labels = given if isinstance(given, list | tuple) and given else [given]
    if not all(isinstance(each, NoisyLabels) for each in labels):
        raise InputError(
            f"The labels are a {type(given).__name__}, which does not state its noise. Pass "
            "NoisyLabels(reported, keep_probability=...), or the result of randomize."
        )
    first: NoisyLabels = labels[0]
    if len(labels) == 1:
        return first
    attributes = []
    for at, each in enumerate(labels, 1):
        name = f"attribute {at}" if each._name is None else str(each._name)
        attributes.append(Attribute(name, each.groups, each.keep_probability))
    if len({attribute.name for attribute in attributes}) < len(attributes):
        raise InputError("Two of the attributes have the same name. Give each attribute once.")
    sizes = [len(attribute.groups) for attribute in attributes]
    if np.prod(sizes) > MAX_GROUPS:
        raise InputError(
            f"The attributes have {np.prod(sizes):,} combinations of groups, and the limit is "
            f"{MAX_GROUPS}. Merge small groups."
        )
    codes = np.array([each._codes[positions_in(each, first._index, len(first))] for each in labels])
    both = copy.copy(first)
    both._codes = np.ravel_multi_index(tuple(codes), sizes, "clip")
    both._codes[codes.min(axis=0) < 0] = -1
    both._groups, both._name = crossed_groups(attributes), None
    both._mechanism = RandomizedResponse(1.0, len(both._groups))
    both._attributes, both._parts = attributes, labels
    return both


def reported_groups(labels: NoisyLabels, rows: Rows) -> Ints:
    """Return each used row's position in `labels.groups`, or −1 if its person has no label."""
    reported = labels._codes[positions_in(labels, rows.index, len(rows.used))[rows.used]]
    if rows.ids is not None:
        person, first = persons(rows.ids, reported, "reported")
        reported = reported[first][person]
    counts = np.bincount(reported[reported >= 0], minlength=len(labels.groups))
    if not counts.all():
        raise unreported(labels.groups[counts.argmin()])
    return reported


def unreported(group: str) -> InputError:
    """Return the error for a group that the fit knows nothing about."""
    return InputError(
        f"No row of the fit reports the group {group!r}, so it cannot be priced. "
        "Check the list of groups, or merge it with another."
    )


class _Default(float):
    """A default that can be told from the same number given on purpose."""


DEFAULT_UNMATCHED: float = _Default(bounds.MAX_UNMATCHED)


class LabelSource(ABC):
    """Whoever has the reported groups: what a task takes as `ttp=`, or makes of `labels=`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]  # every source is a dataclass
    encrypted: ClassVar[bool]  # whether the sums are taken under encryption
    simulated: ClassVar[bool] = False  # whether a TTP is played on this machine
    at_hand: ClassVar[bool] = False  # whether the labels are here, with no other party

    answer_epsilon: float | None = None  # what each job spends on private answers
    max_unmatched: float = DEFAULT_UNMATCHED  # the share of rows that may have no label

    def __post_init__(self) -> None:
        bounds.check_max_unmatched(self.max_unmatched)
        if self.answer_epsilon is not None:
            mu_for(self.answer_epsilon)  # refuses a bad value before anything is sent

    @property
    def verified(self) -> bool:
        """Whether a verifier stands ready to check the requests. It checks totals alone."""
        return False

    @property
    def attribute_names(self) -> list[str]:
        """The columns that the groups came from, where they are known here."""
        return []

    def each_attribute(self) -> dict[str, "LabelSource"]:
        """Return a source for each attribute on its own, by name."""
        return {"": self}

    @abstractmethod
    def open(self, rows: Rows, purpose: Purpose) -> AbstractContextManager[Sums]:
        """Run the opening exchange. Leaving the block ends the job and destroys its keys."""


def label_source(
    labels: NoisyLabels | Sequence[NoisyLabels] | None,
    ttp: LabelSource | None,
    *,
    answer_epsilon: float | None = None,
    max_unmatched: float | None = None,
    missing: str = "error",
) -> LabelSource:
    """Return the source that a task's arguments name. Its settings replace those of `ttp`.

    A blank label is a person outside the survey. Under `missing="drop"` there may be any number
    of them, unless `max_unmatched` was given. A real TTP keeps its limit, which also catches
    identifiers that do not match.
    """
    if (labels is None) == (ttp is None):
        raise InputError("Give either labels=, to work in the clear, or ttp=, under encryption.")
    source = LocalLabels(crossed(labels)) if ttp is None else ttp
    if not isinstance(source, LabelSource):
        raise InputError(f"ttp is a {type(ttp).__name__}. Pass connect(...) or simulate(labels).")
    if answer_epsilon is not None:
        source = replace(source, answer_epsilon=answer_epsilon)
    if max_unmatched is not None:
        return replace(source, max_unmatched=max_unmatched)
    if missing == "drop" and source.at_hand and isinstance(source.max_unmatched, _Default):
        return replace(source, max_unmatched=1.0)
    return source


@dataclass(frozen=True, repr=False)
class LocalLabels(LabelSource):
    """Reported groups that the insurer holds itself. Private answers are then for study."""

    labels: NoisyLabels
    answer_epsilon: float | None = None
    seed: int | None = None  # of the answers' noise
    max_unmatched: float = DEFAULT_UNMATCHED

    encrypted, at_hand = False, True

    @property
    def attribute_names(self) -> list[str]:
        parts = self.labels._parts or [self.labels]
        return [str(each._name) for each in parts if each._name is not None]

    def each_attribute(self) -> dict[str, LabelSource]:
        parts = zip(self.labels._attributes, self.labels._parts, strict=True)
        several = {attribute.name: replace(self, labels=labels) for attribute, labels in parts}
        return {**several} or {"".join(self.attribute_names): self}

    def labelled(self, index: pd.Index) -> Mask:
        """Mark the rows of a table with this index that have a label."""
        return self.labels._codes[positions_in(self.labels, index, len(index))] >= 0

    def link(self, rows: Rows, purpose: Purpose) -> tuple[Ints, Ints | None, Spending | None]:
        """Return each row's reported group, its person if identifiers are given, and the cost."""
        reported = reported_groups(self.labels, rows)
        bounds.check_unmatched(reported >= 0, purpose, self.max_unmatched)
        if self.answer_epsilon is not None and purpose != "moments":
            raise bounds.exact_only()
        spending = None if self.answer_epsilon is None else Spending(mu_for(self.answer_epsilon))
        person = None if rows.ids is None else pd.factorize(np.array(rows.ids, dtype=object))[0]
        return reported, person, spending

    @contextmanager
    def open(self, rows: Rows, purpose: Purpose) -> Iterator[Sums]:
        reported, person, spending = self.link(rows, purpose)
        people = bounds.number_people(person, reported >= 0) if purpose == "moments" else None
        sums = LocalSums(
            reported, self.labels.groups, self.labels._mechanism, people, spending, self.seed
        )
        sums.cohort = replace(sums.cohort, attributes=self.labels._attributes)
        yield sums
