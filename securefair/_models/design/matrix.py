"""The design matrix: learnt once from the training rows, then the same for any table."""

import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np
import pandas as pd
from msgspec.structs import replace

from securefair._base.arrays import Floats, Matrix
from securefair._base.errors import InputError, setting, warn
from securefair._models.design import columns, formulas
from securefair._models.design.columns import INTERCEPT as INTERCEPT
from securefair._models.design.columns import MAX_COLUMNS, Dropped, Parts, column_names
from securefair._models.design.expressions import expression, quote
from securefair._models.design.formulas import OTHER, Recipe, TrainingRows, parse_formula
from securefair._models.design.variables import (
    Basis,
    Category,
    Credible,
    Discrete,
    Grouped,
    Number,
    Variable,
    find_levels,
    known_codes,
)
from securefair._tables.cells import describe_names, describe_rows, require_columns
from securefair._tables.columns.levels import as_fitted, level_positions, levels
from securefair._tables.columns.values import is_factor, numbers

_EXAMPLES = 7
_MOST_LEVELS = 50


class Offset(msgspec.Struct, frozen=True):
    """A part of the linear predictor that is given, and has no coefficient."""

    source: str
    examples: dict[str, float] = {}  # its value at some values of its column, for relativities

    @property
    def name(self) -> str:
        return f"offset({self.source})"

    def values(self, frame: pd.DataFrame) -> Floats:
        return expression(self.source).evaluate(frame)


class Factor(msgspec.Struct, frozen=True, omit_defaults=True):
    levels: list[str]
    base: str
    fallback: str | None = None  # the level that stands in for an unseen one


class Term(msgspec.Struct, frozen=True, omit_defaults=True):
    """`levels` maps each level of a lone factor or banding to its column, if it has one."""

    inputs: list[str]
    columns: list[int]
    levels: dict[str, int | None]
    base: str | None
    # The ridge penalty on each column of a term under credibility. It is 0 until it is chosen.
    strength: float | None = None


class Design(msgspec.Struct, frozen=True, omit_defaults=True):
    """Everything that turns a table into a matrix. It holds data only, and is checked on load."""

    inputs: list[str]
    factors: dict[str, Factor]
    variables: list[Variable]
    names: list[str]
    parts: list[Parts]
    terms: dict[str, Term]
    dropped: list[Dropped]
    offsets: list[Offset] = []

    def __post_init__(self) -> None:
        widths = dict(enumerate(len(variable.labels) for variable in self.variables))
        products = [*self.parts, *(column.parts for column in self.dropped)]
        positions = [position for column in self.dropped for position, _ in column.equals]
        for term in self.terms.values():
            positions += [*term.columns, *filter(None, term.levels.values())]
        needed = set(inputs_of([*self.variables, *self.offsets]))
        in_terms = {position for term in self.terms.values() for position in term.columns}
        if not (
            self.parts[:1] == [[]]
            and len(self.names) == len(self.parts) <= MAX_COLUMNS
            and all(0 <= j < widths.get(v, 0) for parts in products for v, j in parts)
            and all(0 <= position < len(self.names) for position in positions)
            and in_terms == set(range(1, len(self.names)))
            and all(map(str.startswith, self.names, column_names(self.variables, self.parts)))
            and set(self.factors) <= needed == set(self.inputs)
            and all({f.base, f.fallback or f.base} <= set(f.levels) for f in self.factors.values())
        ):
            raise InputError("the design's columns, terms and variables do not agree")

    @property
    def penalty(self) -> Floats:
        """The ridge penalty on each column."""
        penalty = np.zeros(len(self.names))
        for term in self.terms.values():
            penalty[term.columns] = term.strength or 0.0
        return penalty

    def matrix(self, frame: pd.DataFrame, *, quiet: bool = False) -> Floats:
        """Return [row, column], intercept first. `quiet` suppresses warnings about the rows."""
        return self.compact(frame, quiet=quiet, dense=True)[0]

    def compact(
        self, frame: pd.DataFrame, *, quiet: bool = False, dense: bool = False
    ) -> tuple[Matrix, Floats]:
        """Return the matrix, which is sparse where that pays, and each row's offset."""
        frame = self._known(frame, quiet)
        bases = [variable.basis(frame) for variable in self.variables]
        matrix = columns.assemble(bases, self.parts, frame.index, dense=dense)
        if not quiet:
            for variable, basis in zip(self.variables, bases, strict=True):
                if isinstance(variable, Number):
                    variable.warn_if_far(basis[:, 0], frame.index)
                elif isinstance(variable, Credible):
                    variable.warn_if_unseen(frame)
            self._warn_of_dropped(bases, matrix, frame.index)
        return matrix, self.offset(frame)

    def offset(self, frame: pd.DataFrame) -> Floats:
        """Return the sum of the offsets, for rows whose levels are known."""
        return sum((offset.values(frame) for offset in self.offsets), np.zeros(len(frame)))

    def with_fallbacks(self, fallbacks: Mapping[str, object]) -> "Design":
        """Let these levels stand in for unseen ones. A column that is no factor is skipped."""
        factors = dict(self.factors)
        for column in fallbacks.keys() & factors.keys():
            known = factors[column].levels
            (at,) = level_positions([str(fallbacks[column])], known)
            if at < 0:
                raise InputError(
                    f"{setting('fallback')} names {fallbacks[column]!r}, which is no level of "
                    f"{column!r} in the model. Choose from {describe_names(known)}."
                )
            factors[column] = replace(factors[column], fallback=known[at])
        return replace(self, factors=factors)

    def _known(self, frame: pd.DataFrame, quiet: bool) -> pd.DataFrame:
        """Return the table with each factor's fallback in place of its unseen levels."""
        require_columns(frame, self.inputs)
        frame = as_fitted(frame, self.inputs, {name: f.levels for name, f in self.factors.items()})
        coded = {each.source for each in self.variables if isinstance(each, Category)}
        for column, factor in self.factors.items():
            if factor.fallback is not None:
                codes, unseen = find_levels(quote(column), factor.levels, frame)
                if unseen:
                    codes[codes < 0] = factor.levels.index(factor.fallback)
                    frame = frame.copy(deep=False)
                    frame[column] = pd.Categorical.from_codes(codes, pd.Index(factor.levels))
                if unseen and not quiet:
                    warn(f"{unseen} Such a level is priced as {factor.fallback!r}.")
            elif quote(column) not in coded:  # it is only compared with text
                known_codes(quote(column), factor.levels, frame)
        return frame

    def _warn_of_dropped(self, bases: list[Basis], matrix: Matrix, index: pd.Index) -> None:
        for crossed, stand_in in columns.STAND_INS.items():
            names, affected = {}, np.zeros(len(index), bool)
            for column in (c for c in self.dropped if (len(c.parts) > 1) == crossed):
                gaps = columns.multiply(bases, column.parts, index)
                if column.equals:
                    positions, slopes = map(list, zip(*column.equals, strict=True))
                    gaps -= matrix @ np.bincount(positions, slopes, len(self.names))
                if (differs := np.abs(gaps) > column.slack).any():
                    names[column.name] = True
                    affected |= differs
            if names:
                warn(
                    f"The training data could not give an effect to {describe_names(list(names))}, "
                    f"so the prices of {describe_rows(index[affected])} leave it out: such rows "
                    f"are priced {stand_in}. Check those prices, or merge levels and fit again."
                )


def inputs_of(variables: Sequence[Recipe | Variable | Offset]) -> list[str]:
    """Return the columns that the variables read, each once."""
    return list(dict.fromkeys(name for v in variables for name in expression(v.source).inputs))


def formula_target(formula: str | None) -> str | None:
    """Return the column to the left of `~`, if there is one."""
    return None if formula is None else parse_formula(formula)[0]


def formula_offsets(formula: str | None) -> list[str]:
    """Return the expressions of a formula's offsets."""
    if formula is None or "offset" not in formula:  # the parser is slow to load
        return []
    return [first.source for first, *_ in parse_formula(formula)[1] if first.transform == "offset"]


def design_inputs(features: Sequence[str] | None, formula: str | None) -> list[str]:
    """Return the columns that a design will need."""
    return inputs_of([recipe for term in _recipes(features, formula) for recipe in term])


def _recipes(features: Sequence[str] | None, formula: str | None) -> list[list[Recipe]]:
    if formula is not None and features is None:
        return parse_formula(formula)[1]
    if formula is not None or features is None:
        raise InputError(
            f"Give the rating factors with either {setting('features')} or {setting('formula')}."
        )
    return [[formulas.feature_recipe(column)] for column in dict.fromkeys(features)]


def design_factors(formula: str | None) -> list[str]:
    """Return the columns that a formula groups or gives credibility, to be read as typed."""
    recipes = [] if formula is None else itertools.chain(*parse_formula(formula)[1])
    columns = (
        expression(r.source).column for r in recipes if r.transform in ("credibility", "group")
    )
    return [column for column in columns if column is not None]


def learn_design(frame: pd.DataFrame, **options: Any) -> Design:
    """Return the design of `learn_matrix`, for a model that takes no offset and no penalty."""
    design, _ = learn_matrix(frame, **options)
    if design.offsets or any(term.strength is not None for term in design.terms.values()):
        raise InputError(
            "offset() and credibility() belong in the formula of a price. Take them out of this "
            "one; group() merges thin levels."
        )
    return design


def learn_matrix(
    frame: pd.DataFrame,
    *,
    features: Sequence[str] | None = None,
    formula: str | None = None,
    categorical: Sequence[str] = (),
    weights: Floats | None = None,
    events: Floats | None = None,
    earlier_release: bool = False,
    dense: bool = False,
) -> tuple[Design, Matrix]:
    """Learn levels, bands and knots, and drop the columns that the rows cannot estimate.

    With neither `features` nor `formula`, every column is a feature. Give `events` (the claims,
    by position) under a log or logit link, where a level without any has no finite coefficient.
    The rows' matrix comes too, and is sparse where that pays.
    """
    if features is None and formula is None:
        features = list(frame.columns)
    recipes = _recipes(features, formula)
    inputs = inputs_of([recipe for term in recipes for recipe in term])
    require_columns(frame, inputs)
    if unused := [column for column in categorical if column not in inputs]:
        raise InputError(
            f"{setting('categorical')} names {describe_names(unused)}. Add it to the features too."
        )
    weights = np.ones(len(frame)) if weights is None else np.asarray(weights, float)
    if not (weights > 0).any():
        raise InputError("No row is left: every weight is zero. Check the data and its exposure.")
    with_events = (weights > 0) & (True if events is None else np.asarray(events) != 0)
    if not with_events.any():
        raise InputError("The target is 0 in every row, so there is nothing to price. Check it.")
    training = TrainingRows(frame, weights, with_events, categorical, earlier_release)
    offsets = [_learn_offset(source, frame) for source in formula_offsets(formula)]
    distinct, terms = _distinct_recipes(recipes)
    variables = [formulas.learn_variable(recipe, training) for recipe in distinct]
    names, parts, dropped, matrix = columns.learn_columns(variables, terms, training, dense=dense)
    term_names = columns.numbered([":".join(variables[v].name for v in term) for term in terms])
    by_name = {name: _term(t, variables, parts) for name, t in zip(term_names, terms, strict=True)}
    factors = _factors([*variables, *offsets], training)
    return Design(inputs, factors, variables, names, parts, by_name, dropped, offsets), matrix


def most_columns(design: Design, formula: str | None, listed: pd.DataFrame, sizes: Floats) -> int:
    """Return the most columns that the design could have had, whichever `listed` rows claimed.

    Claims decide which levels, bands and knots remain. `sizes` bounds each row's weight.
    """
    features = None if formula else inputs_of(design.variables)
    distinct, terms = _distinct_recipes(_recipes(features, formula))
    pairs = zip(distinct, design.variables, strict=True)
    most = [formulas.most_labels(recipe, variable, listed, sizes) for recipe, variable in pairs]
    widths = (
        math.prod(most[v] - (base is not None) for v, base in term.items())
        for term in columns.omitted_bases(design.variables, terms)
    )
    return min(1 + sum(widths), MAX_COLUMNS)


def _distinct_recipes(recipes: list[list[Recipe]]) -> tuple[list[Recipe], list[list[int]]]:
    """Return each variable's recipe once, and each term as positions among them."""
    recipes = [term for term in recipes if term[0].transform != "offset"]
    distinct = list(dict.fromkeys(itertools.chain(*recipes)))
    terms = dict.fromkeys(tuple(map(distinct.index, term)) for term in recipes)
    return distinct, list(map(list, terms))


def _learn_offset(source: str, frame: pd.DataFrame) -> Offset:
    """Choose the examples. Numbers are rounded, so that the model holds no row's own value."""

    def spread(values: Floats) -> dict[str, Any]:
        even = np.linspace(values.min(), values.max(), _EXAMPLES)
        return {f"{value:g}": value for value in sorted({float(f"{x:.2g}") for x in even})}

    formula = expression(source)
    if len(formula.inputs) > 1:
        return Offset(source, spread(formula.evaluate(frame)))
    column = frame[formula.inputs[0]]
    if formula.text_inputs and is_factor(column):
        points: dict[str, Any] = {level: level for level in levels(column)[1][:_MOST_LEVELS]}
    else:
        points = spread(numbers(column))
    examples = {}
    for name, point in points.items():
        with suppress(InputError):  # rounding may have left the expression's domain
            examples[name] = float(formula.evaluate(pd.DataFrame({column.name: [point]}))[0])
    return Offset(source, examples)


def _factors(parts: list[Variable | Offset], training: TrainingRows) -> dict[str, Factor]:
    """Return the columns that are read as levels: by a factor, or by a comparison with text."""
    categories = [each for each in parts if isinstance(each, Category)]
    compared = [column for each in parts for column in expression(each.source).text_inputs]
    categories += [formulas.learn_category(formulas.feature_recipe(c), training) for c in compared]
    read = [expression(category.source).column for category in categories]
    factors: dict[str, Factor] = {}
    for column, category in zip(read, categories, strict=True):
        if column is None or column in factors:
            continue
        if isinstance(category, Grouped):
            members = category.members
            base = next(level for level, group in members.items() if group == category.base)
            has_other = OTHER in members and read.count(column) == 1
            factors[column] = Factor(list(members), base, OTHER if has_other else None)
        else:
            factors[column] = Factor(category.levels, category.levels[category.base])
    return factors


def _term(members: list[int], variables: list[Variable], parts: list[Parts]) -> Term:
    own = [variables[v] for v in members]
    positions = [at for at, product in enumerate(parts) if [v for v, _ in product] == members]
    strengths = [each.strength or 0.0 for each in own if isinstance(each, Credible)]
    strength = max(strengths, default=None)
    if len(own) > 1 or not isinstance(only := own[0], Discrete):
        return Term(inputs_of(own), positions, {}, None, strength)
    column_of = {parts[at][0][1]: at for at in positions}
    levels = {level: column_of.get(code) for code, level in enumerate(only.levels)}
    base = None if strengths else only.levels[only.base]
    return Term(inputs_of(own), positions, levels, base, strength)
