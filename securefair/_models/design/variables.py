"""What a term multiplies together: numbers, factors, bands and curves, with their learnt state.

Each has `labels`, one per basis column, and `basis(frame)`, which returns those columns. A factor
returns each row's level instead, so one with 500 levels never becomes a matrix of its own.
"""

import math
from itertools import pairwise
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import InputError, setting, warn
from securefair._models.design.expressions import expression, spell
from securefair._tables.cells import describe_names, describe_rows, refuse_rows
from securefair._tables.columns.levels import level_key, level_positions

MAX_LEVELS = 1_000
_MARGIN = 0.25  # of a number's range: further out than this, a price is not given in silence

Degree = Annotated[int, msgspec.Meta(ge=1, le=10)]
Basis = NDArray[Any]  # numbers as [row, column], or each row's level (−1 for none) as [row]


def find_levels(source: str, known: list[str], frame: pd.DataFrame) -> tuple[Ints, str | None]:
    """Return each row's position in `known`, or −1; and if any is unseen, a sentence on those."""
    codes, names = expression(source).levels(frame)
    found = level_positions(names, known)[codes]
    if (found >= 0).all():
        return found, None
    unseen = [names[code] for code in np.unique(codes[found < 0])]
    return found, (
        f"Column {expression(source).column or source!r} has the level "
        f"{describe_names(unseen)} in {describe_rows(frame.index[found < 0])}, which the "
        "training data did not have."
    )


def known_codes(source: str, known: list[str], frame: pd.DataFrame) -> Ints:
    """Return each row's position in `known`, and refuse a level that is not there."""
    found, unseen = find_levels(source, known, frame)
    if unseen:
        raise InputError(
            f"{unseen} Recode it as a known level ({describe_names(known)}), name one to stand in "
            f"for it with {setting('fallback')}, or fit again with it."
        )
    return found


def _check_rising(points: list[float], name: str) -> None:
    if not all(low < high for low, high in pairwise(points)):
        raise InputError(f"In {name}, the edges or knots must rise, with no repeats.")


class _Variable(msgspec.Struct, frozen=True, tag_field="kind", forbid_unknown_fields=True):
    name: str
    source: str  # the expression that it is made from

    def values(self, frame: pd.DataFrame) -> Floats:
        return expression(self.source).evaluate(frame)


class Number(_Variable, frozen=True, tag="number"):
    """A numeric column or expression, as it is."""

    span: tuple[float, float] | None = None  # of the training rows, rounded outward

    @property
    def labels(self) -> list[str]:
        return [self.name]

    def basis(self, frame: pd.DataFrame) -> Basis:
        return self.values(frame)[:, None]

    def warn_if_far(self, values: Floats, index: pd.Index) -> None:
        """Point out values that suggest another unit, a typing slip or a code for "unknown"."""
        if self.span is None:
            return
        low, high = self.span
        margin = _MARGIN * (high - low)
        far = (values < low - margin) | (values > high + margin)
        if far.any():
            warn(
                f"{self.name} is far outside the fitted range, about {spell(low)} to "
                f"{spell(high)}, in {describe_rows(index[far])} (the first is "
                f"{spell(values[far][0])}). Those prices are extrapolated: check the values "
                "and their unit."
            )


class Discrete(_Variable, frozen=True):
    """A variable that puts each row in one level."""

    base: int

    def __post_init__(self) -> None:
        if not 0 <= self.base < len(self.levels):
            raise InputError(f"the base of {self.name} is none of its levels")

    @property
    def levels(self) -> list[str]:
        raise NotImplementedError

    def codes(self, frame: pd.DataFrame) -> Ints:
        raise NotImplementedError

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels]

    def basis(self, frame: pd.DataFrame) -> Basis:
        return self.codes(frame).astype(np.int16)


class Category(Discrete, frozen=True, tag="factor"):
    levels: list[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        if len({level_key(level) for level in self.levels}) < len(self.levels):
            raise InputError(f"{self.name} lists a level twice")

    def codes(self, frame: pd.DataFrame) -> Ints:
        return known_codes(self.source, self.levels, frame)


class Credible(Category, frozen=True, tag="credibility"):
    """A factor whose levels all have a column, pulled toward 0. An unseen level has no effect."""

    strength: Annotated[float, msgspec.Meta(gt=0)] | None = None  # if the formula fixed it

    def codes(self, frame: pd.DataFrame) -> Ints:
        return find_levels(self.source, self.levels, frame)[0]

    def warn_if_unseen(self, frame: pd.DataFrame) -> None:
        if unseen := find_levels(self.source, self.levels, frame)[1]:
            warn(f"{unseen} Such a level is priced at the mean of {self.name}.")


class Grouped(Category, frozen=True, tag="grouped"):
    """A factor whose `levels` are groups of the column's own levels, its `members`."""

    members: dict[str, int]  # each with the position of its group

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(0 <= at < len(self.levels) for at in self.members.values()):
            raise InputError(f"{self.name} puts a level in a group that it does not have")

    def codes(self, frame: pd.DataFrame) -> Ints:
        groups = np.array(list(self.members.values()))
        return groups[known_codes(self.source, list(self.members), frame)]


class Bands(Discrete, frozen=True, tag="bands"):
    """Intervals between `edges`. An end that is None is open; a value beyond another is refused."""

    edges: Annotated[list[float], msgspec.Meta(min_length=1)]
    lowest: float | None
    highest: float | None
    right: bool  # whether a value on an edge belongs to the band below it

    def __post_init__(self) -> None:
        super().__post_init__()
        points = [self.lowest, *self.edges, self.highest]
        _check_rising([point for point in points if point is not None], self.name)

    @property
    def levels(self) -> list[str]:
        above, below = (">", "<=") if self.right else (">=", "<")
        inner = [f"{above}{spell(low)} {below}{spell(high)}" for low, high in pairwise(self.edges)]
        return [f"{below}{spell(self.edges[0])}", *inner, f"{above}{spell(self.edges[-1])}"]

    def codes(self, frame: pd.DataFrame) -> Ints:
        values = self.values(frame)
        low = -np.inf if self.lowest is None else self.lowest
        high = np.inf if self.highest is None else self.highest
        refuse_rows(
            frame.index[(values < low) | (values > high)],
            f"{self.source} is outside its bands, {low:g} to {high:g},",
            "Widen the edges of cut(), or use bands(), whose first and last bands are open.",
        )
        return np.searchsorted(self.edges, values, side="left" if self.right else "right")


class Curve(_Variable, frozen=True, tag="curve", omit_defaults=True):
    """A smooth function between the first and last of `knots`, and flat beyond them."""

    shape: Literal["b-spline", "natural", "polynomial"]
    knots: Annotated[list[float], msgspec.Meta(min_length=2, max_length=MAX_LEVELS)]
    degree: Degree
    quantiles: list[float] = []  # of the weight, rounded. Files of earlier releases have none.

    def __post_init__(self) -> None:
        _check_rising(self.knots, self.name)

    def rounded(self, values: Floats, span: float) -> Floats:
        """Round to two digits of `span`, and stay within the knots."""
        return values.round(1 - math.floor(math.log10(span))).clip(self.knots[0], self.knots[-1])

    @property
    def grid(self) -> Floats:
        """The values at which a reader is shown the curve. The middle one is its base."""
        low, high = self.knots[0], self.knots[-1]
        return np.array(self.quantiles or self.rounded(np.linspace(low, high, 7), high - low))

    @property
    def labels(self) -> list[str]:
        inner = len(self.knots) - 2
        width = {"b-spline": inner + self.degree, "natural": inner + 1, "polynomial": self.degree}
        return [f"{self.name}[{position + 1}]" for position in range(width[self.shape])]

    def basis(self, frame: pd.DataFrame) -> Basis:
        values = self.values(frame)
        held = np.clip(values, self.knots[0], self.knots[-1])
        if (held != values).any():
            warn(
                f"{self.source} is outside the range of its curve, {self.knots[0]:g} to "
                f"{self.knots[-1]:g}, in {describe_rows(frame.index[held != values])}. "
                "The curve is held at its nearer end there."
            )
        return self.at(held)

    def at(self, values: Floats) -> Floats:
        """Return the basis at values within the knots, as [value, column].

        The functions span a constant, so the first gives way to the intercept.
        """
        low, high = self.knots[0], self.knots[-1]
        if self.shape == "polynomial":
            centred = (2 * values - low - high) / (high - low)
            return np.polynomial.legendre.legvander(centred, self.degree)[:, 1:].astype(float)

        from scipy.interpolate import BSpline, CubicSpline

        if self.shape == "natural":
            spline = CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
            return spline(values)[:, 1:]
        padded = [low] * self.degree + self.knots + [high] * self.degree
        return BSpline(padded, np.eye(len(padded) - self.degree - 1), self.degree)(values)[:, 1:]


Variable = Number | Category | Credible | Grouped | Bands | Curve
