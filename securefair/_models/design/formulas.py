"""From the text of a formula to its terms, and to the variables that are learnt from the rows."""

import ast
import functools
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import InputError, collect_warnings, setting, warn
from securefair._models.design import expressions
from securefair._models.design.expressions import expression
from securefair._models.design.variables import (
    MAX_DEGREE,
    MAX_LEVELS,
    Bands,
    Category,
    Credible,
    Curve,
    Grouped,
    Number,
    Variable,
    observed_levels,
)
from securefair._models.matrices import edges_despite_ties, quantile_edges
from securefair._tables.cells import describe_names
from securefair._tables.columns.levels import level_key, level_positions, levels
from securefair._tables.columns.values import is_factor
from securefair._tables.files.reading import load_table

_MAX_PRODUCTS = 4_000
_SHOWN_SHARES = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)
_QUOTED = re.compile(rf"(?:\b[rR])?(?:{expressions.STRING})")
_HEX = re.compile(r"'((?:[0-9a-f]{2})*)'")


@functools.lru_cache(maxsize=16)
def _expand(text: str) -> tuple[str | None, list[list[str]]]:
    """Return the target and each term's factors, as Python source.

    formulaic expands the operators (`*`, `:`, `**`, `/`), and is never asked to evaluate anything.
    It would misread the brackets in a level such as '(0, 25]', so it gets quoted text in hex.
    """
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if not text.strip():
        raise InputError("The formula is empty. Write terms such as 'age + region'.")
    python = expressions.to_python(text)
    if re.search(r"(^|[~+\s])\.($|[-+\s])", _QUOTED.sub("''", python)):
        raise InputError("A formula cannot use '.', which would take in every column. List them.")
    try:
        python = _QUOTED.sub(lambda found: repr(ast.literal_eval(found[0]).encode().hex()), python)
        if re.search("[*:/]", python):
            _most_terms(DefaultFormulaParser().get_ast(python))
        parsed = Formula(python)
    except (FormulaicError, SyntaxError, RecursionError, ValueError) as error:
        first_line = re.split(r"\n| \(<unknown>", str(error))[0]
        cause = expressions.from_python(_HEX.sub("'…'", first_line)).rstrip(".")
        raise InputError(
            f"Could not read the formula {text!r}: {cause}. Join terms with +, put arithmetic "
            "inside I(...), and put a column name with spaces or symbols between backticks."
        ) from error
    right: Any
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    terms = [[_from_hex(factor.expr) for factor in term.factors] for term in right]
    return None if left is None else str(left), terms


def _from_hex(python: str) -> str:
    return _HEX.sub(lambda found: repr(bytes.fromhex(found[1]).decode()), python)


def _most_terms(node: Any) -> float:
    """Bound the products that formulaic would write out, and refuse a formula with too many."""
    if not hasattr(node, "operator"):
        return 1
    sizes, symbol = [_most_terms(part) for part in node.args], node.operator.symbol
    size = sum(sizes)
    if symbol in ("^", "**"):
        power = str(getattr(node.args[-1], "token", ""))
        size = sizes[0] ** min(int(power), 64) + int(power) if power.isdecimal() else sizes[0]
    elif symbol in (":", "*"):
        size = math.prod(sizes) + (symbol == "*") * size
    if size > _MAX_PRODUCTS:
        raise InputError(
            f"The formula expands to over {_MAX_PRODUCTS:,} products, which is the limit. Lower "
            "its powers, or list the interactions that you need with ':'."
        )
    return size


# Merging a factor's levels, by their size or by a table that the user keeps.

# The group of the levels that are too small or not listed. It also takes unseen ones.
OTHER = "(other)"


def group_levels(
    term: str, names: list[str], weights: Floats, settings: Mapping[str, Any]
) -> tuple[list[str], dict[str, int]]:
    """Return the groups, and each level's position among them."""
    least, path = settings.get("min_weight"), settings.get("table")
    if isinstance(least, int | float) and least > 0 and path is None:
        assigned = {n: n if w >= least else OTHER for n, w in zip(names, weights, strict=True)}
        if set(assigned.values()) == {OTHER}:
            raise InputError(
                f"In {term}, no level has a weight of {least:g}: the most is {weights.max():,.6g}. "
                "Lower min_weight. It counts exposure, or claims in a severity model, or rows."
            )
    elif isinstance(path, str) and least is None:
        assigned = _by_table(term, names, path)
    else:
        raise InputError(
            f"{term} needs either a weight above 0 or a file, as in group(make, min_weight=100) "
            "or group(make, table='makes.csv')."
        )
    groups = sorted(dict.fromkeys(assigned.values()), key=lambda group: group == OTHER)
    if OTHER in groups:
        assigned[OTHER] = OTHER
    position = {group: at for at, group in enumerate(groups)}
    return groups, {level: position[group] for level, group in assigned.items()}


def _by_table(term: str, names: list[str], path: str) -> dict[str, str]:
    """Return each level's group. A listed level that the rows lack is kept, to be priced later."""
    listed = _read_groups(path)
    assigned = {name: listed.pop(level_key(name), (name, OTHER))[1] for name in names}
    unlisted = [name for name in names if assigned[name] == OTHER]
    if len(unlisted) == len(names):
        raise InputError(
            f"The first column of {path} has none of the levels of {term}, such as "
            f"{describe_names(names)}. Put the levels first and their groups second."
        )
    if unlisted:
        warn(f"{path} does not list {describe_names(unlisted)}, so {term} puts them in {OTHER}.")
    return assigned | dict(listed.values())


def _read_groups(path: str) -> dict[str, tuple[str, str]]:
    """Return the (level, group) of each line, by the level's key."""
    columns = list(load_table(path))
    if len(columns) != 2:
        raise InputError(
            f"{path} has {len(columns)} column(s). A table of groups has a heading, and then two: "
            "the level, and its group."
        )
    table = load_table(path, text=columns)
    (own, names), (theirs, groups) = (levels(table[column]) for column in columns)
    listed: dict[str, tuple[str, str]] = {}
    for line, level, group in zip(table.index, own, theirs, strict=True):
        if min(level, group) < 0:
            raise InputError(f"Line {line} of {path} lacks its level or its group. Fill it in.")
        pair = names[level], groups[group]
        if listed.setdefault(level_key(pair[0]), pair) != pair:
            raise InputError(f"{path} puts {pair[0]!r} in two groups. Keep one of the lines.")
    return listed


# From each factor of a formula's terms to a variable that is learnt from the rows.

# The settings of each transform, in the order in which they may be given without names.
_SETTINGS = {
    "C": ("base",),
    "factor": ("base",),
    "credibility": ("strength",),
    "group": ("min_weight", "table", "base"),
    "offset": (),
    "bands": ("edges", "right"),
    "cut": ("bins", "right", "breaks", "include_lowest"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "ns": ("df", "knots", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound"),
    "poly": ("degree",),
}


@dataclass(frozen=True)
class Recipe:
    """One factor of a term, before it has seen data."""

    name: str
    source: str
    transform: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class TrainingRows:
    """The rows that a design is learnt from."""

    frame: pd.DataFrame
    weights: Floats
    with_events: Mask  # rows of positive weight that had an event; all such rows if that is unknown
    categorical: Collection[str]
    earlier_release: bool = False  # let tied quantiles merge, as a job that it left waiting did


def feature_recipe(column: str) -> Recipe:
    return Recipe(column, expressions.quote(column))


def parse_formula(text: str) -> tuple[str | None, list[list[Recipe]]]:
    """Return the target, if the formula names one, and the terms after the intercept."""
    left, terms = _expand(text)
    if ["1"] not in terms:
        raise InputError(
            "The formula removes the intercept, and every model here has one. Drop the 0 or -1."
        )
    recipes = [[_recipe(factor) for factor in term] for term in terms if term != ["1"]]
    if any(len(term) > 1 and recipe.transform == "offset" for term in recipes for recipe in term):
        raise InputError("An offset has no coefficient, so it cannot interact. Add it with +.")
    if left is None:
        return None, recipes
    target = expression(expressions.from_python(left)).column
    if target is None:
        raise InputError(
            "The left of ~ must be one column. For a multiplicative model choose a "
            f"{setting('family')} with a log link, and for a rate give {setting('exposure')}."
        )
    return target, recipes


def _recipe(python: str) -> Recipe:
    text = expressions.from_python(python)
    node = expressions.parse(text)
    transform = expressions.called(node)
    if transform not in _SETTINGS or not isinstance(node, ast.Call) or not node.args:
        return Recipe(expression(text).column or text, text)
    source = expressions.unparse(node.args[0])
    subject = expression(source).column or source
    allowed = _SETTINGS[transform]
    given = [*zip(allowed, node.args[1:], strict=False), *((k.arg, k.value) for k in node.keywords)]
    settings = {str(name): _setting(value) for name, value in given}
    if len(settings) != len(node.args) + len(node.keywords) - 1 or not all(
        name in allowed and value is not None for name, value in settings.items()
    ):
        raise InputError(
            f"Could not read the settings of {text}. "
            + (
                f"{transform} takes {', '.join(allowed)}, each as a number, quoted text or a list."
                if allowed
                else f"{transform} takes one expression."
            )
        )
    name = subject if transform in ("C", "factor") else f"{transform}({subject})"
    return Recipe(name, source, transform, settings)


def _setting(node: ast.expr) -> Any:
    """Return a constant. patsy's Treatment('north') counts as the base level that it names."""
    if isinstance(node, ast.Call) and expressions.called(node) == "Treatment":
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        return expressions.constant(arguments[0]) if len(arguments) == 1 else None
    return expressions.constant(node)


def learn_variable(recipe: Recipe, training: TrainingRows) -> Variable:
    """Fix the levels, edges or knots of a variable from the training rows."""
    if recipe.transform in ("bands", "cut"):
        return _learn_bands(recipe, training)
    if recipe.transform in ("bs", "ns", "cr", "poly"):
        return _learn_curve(recipe, training)
    if recipe.transform == "credibility":
        return _learn_credible(recipe, training)
    if recipe.transform == "group":
        return _learn_grouped(recipe, training)
    column = expression(recipe.source).column
    if recipe.transform or column in training.categorical:
        return learn_category(recipe, training)
    if column is not None and is_factor(training.frame[column]):
        category = learn_category(recipe, training)
        _warn_if_padded(category)
        return category
    return Number(recipe.name, recipe.source, _span(recipe, training))


def _warn_if_padded(category: Category) -> None:
    """Warn of a factor that may be a number: fixed-width exports pad numbers with zeros."""
    padded = [level for level in category.levels if re.match("0[0-9]", level)]
    if padded and all(level.isdecimal() for level in category.levels):
        warn(
            f"{category.name!r} is taken as a factor with {len(category.levels):,} levels, since "
            f"{padded[0]!r} has a leading zero. If it is a number, write I({category.source}) in "
            f"{setting('formula')}. If it is a factor, list it under {setting('categorical')}."
        )


def _span(recipe: Recipe, training: TrainingRows) -> tuple[float, float] | None:
    """Return a number's range, rounded so that the model file holds no row's own value."""
    values = expression(recipe.source).evaluate(training.frame)
    low, high = float(values.min()), float(values.max())
    if not 1e-150 < high - low < 1e150:
        return None
    step = 10.0 ** (math.floor(math.log10(high - low)) - 1)
    return math.floor(low / step) * step, math.ceil(high / step) * step


def learn_category(recipe: Recipe, training: TrainingRows) -> Category:
    codes, names = observed_levels(recipe.source, training.frame)
    if len(names) > MAX_LEVELS:
        raise InputError(
            f"{recipe.name!r} has {len(names):,} levels, and the limit is {MAX_LEVELS:,}. "
            "Merge levels, band it if it is a number, turn it into an age or a year if it is a "
            "date, or leave it out if it is an identifier."
        )
    return Category(recipe.name, recipe.source, _base(recipe, codes, names, training), names)


def _learn_credible(recipe: Recipe, training: TrainingRows) -> Credible:
    strength = recipe.settings.get("strength")
    if strength is not None and not (
        isinstance(strength, int | float) and 1e-6 <= strength <= 1e15
    ):
        raise InputError(
            f"In {recipe.name}, the strength is {strength!r}. Give a number from 1e-6 to 1e15, "
            "or leave it to be chosen from the data."
        )
    plain = learn_category(recipe, training)
    return Credible(
        plain.name, plain.source, plain.base, plain.levels, strength and float(strength)
    )


def _learn_grouped(recipe: Recipe, training: TrainingRows) -> Grouped:
    if expression(recipe.source).column is None:
        raise InputError(f"{recipe.name} needs a column, not an expression.")
    codes, names = observed_levels(recipe.source, training.frame)
    weights = np.bincount(codes, training.weights).astype(float)
    groups, members = group_levels(recipe.name, names, weights, recipe.settings)
    if len(groups) > MAX_LEVELS:
        raise InputError(f"{recipe.name} has {len(groups):,} groups, over {MAX_LEVELS:,}.")
    grouped = Grouped(recipe.name, recipe.source, 0, groups, members)
    return replace(grouped, base=_base(recipe, grouped.codes(training.frame), groups, training))


def _base(recipe: Recipe, codes: Ints, names: list[str], training: TrainingRows) -> int:
    if "base" not in recipe.settings:
        return _commonest(codes, training)
    wanted = recipe.settings["base"]
    with_events = [names[code] for code in np.unique(codes[training.with_events])]
    (at,) = level_positions([str(wanted)], with_events)
    if at >= 0:
        return names.index(with_events[at])
    raise InputError(
        f"{wanted!r} cannot be the base of {recipe.name!r}: it is not a level, or it has no "
        f"claims. Choose from {describe_names(with_events)}."
    )


def _commonest(codes: Ints, training: TrainingRows) -> int:
    weight = np.bincount(codes, training.weights)
    return int(np.argmax(weight * (np.bincount(codes, training.with_events) > 0)))


def _learn_bands(recipe: Recipe, training: TrainingRows) -> Bands:
    settings, is_cut = recipe.settings, recipe.transform == "cut"
    given = settings.get("edges", settings.get("bins", settings.get("breaks")))
    right = bool(settings.get("right", is_cut))
    points = [-np.inf, np.inf]
    if isinstance(given, list):
        edges = _numbers(recipe, given)
        points = edges if is_cut else [-np.inf, *filter(np.isfinite, edges), np.inf]
    elif given is not None:
        values = _values(recipe, training)
        steps = np.linspace(0, 1, _count(recipe, given, 2, MAX_LEVELS) + 1)[1:-1]
        if is_cut:
            inner = values.min() + steps * np.ptp(values)
        else:
            inner = quantile_edges(values, steps, "inverted_cdf")
            inner = inner[inner != (values.max() if right else values.min())]
            if len(inner) < len(steps) and not training.earlier_release:
                inner = edges_despite_ties(values, len(steps) + 1, right=right)
            _warn_if_fewer(recipe, len(inner) + 1, len(steps) + 1, "bands")
        points = [-np.inf, *inner.tolist(), np.inf]
    if not 3 <= len(points) <= MAX_LEVELS + 1 or not np.isfinite(points[1:-1]).all():
        raise InputError(
            f"{recipe.name} must make 2 to {MAX_LEVELS:,} bands. List its edges, as in "
            "bands(age, [25, 40, 60]) or cut(age, [17, 25, 40, 99])."
        )
    lowest, highest = (end if np.isfinite(end) else None for end in (points[0], points[-1]))
    bands = Bands(recipe.name, recipe.source, 0, points[1:-1], lowest, highest, right)
    return replace(bands, base=_commonest(bands.codes(training.frame), training))


def _learn_curve(recipe: Recipe, training: TrainingRows) -> Curve:
    settings, values = recipe.settings, _values(recipe, training)
    is_polynomial = recipe.transform == "poly"
    degree = _count(recipe, settings.get("degree", 1 if is_polynomial else 3), 1, MAX_DEGREE)
    ends = [settings.get("lower_bound", values.min()), settings.get("upper_bound", values.max())]
    low, high = _numbers(recipe, ends)
    if not (low < high and np.isfinite([low, high]).all()):
        raise InputError(f"In {recipe.name}, the bounds must be finite, and the lower one lower.")
    values = np.clip(values, low, high)
    inner = [] if is_polynomial else _inner_knots(recipe, values, degree)
    if "knots" not in settings:  # quantiles coincide where many rows share a value
        asked, inner = len(inner), sorted(set(inner) - {low, high})
        if len(inner) < asked and not training.earlier_release:
            between = values[(low < values) & (values < high)]
            inner = np.unique(between).tolist()
            if len(inner) > asked:
                inner = edges_despite_ties(between, asked + 1, right=True).tolist()
        _warn_if_fewer(recipe, len(inner), asked, "inner knots")
    elif inner and not (low < inner[0] and inner[-1] < high):
        raise InputError(f"The knots of {recipe.name} must lie between {low:g} and {high:g}.")
    shape: Any = {"poly": "polynomial", "bs": "b-spline"}.get(str(recipe.transform), "natural")
    curve = Curve(recipe.name, recipe.source, shape, [low, *inner, high], degree)
    if training.earlier_release:
        return curve
    weights = training.weights[training.weights > 0]
    shown = np.quantile(values, _SHOWN_SHARES, weights=weights, method="inverted_cdf")
    span = shown[-2] - shown[1] or high - low
    return replace(curve, quantiles=curve.rounded(shown, span).tolist())


def _warn_if_fewer(recipe: Recipe, found: int, asked: int, what: str) -> None:
    if found < asked:
        warn(
            f"{recipe.name} has {found} {what} and not {asked}, since {recipe.source} has too few "
            f"distinct values. Ask for fewer, or make it a factor with C({recipe.source})."
        )


def most_labels(recipe: Recipe, variable: Variable, listed: pd.DataFrame, sizes: Floats) -> int:
    """Return the most basis columns that a variable could have, whichever `listed` rows count.

    `sizes` bounds each row's weight.
    """
    settings, own = recipe.settings, len(variable.labels)
    if isinstance(variable, Bands):
        asked = settings.get("edges", settings.get("bins", settings.get("breaks")))
        return asked if isinstance(asked, int) else own
    if isinstance(variable, Curve) and recipe.transform != "poly":
        inner = _inner_knots(recipe, np.array(variable.knots), variable.degree)
        return own + len(inner) + 2 - len(variable.knots)
    if not isinstance(variable, Category):
        return own
    source = expression(recipe.source)
    present = listed[list(source.inputs)].notna().all(axis=1).to_numpy()
    if source.column is not None:
        present = levels(listed[source.column])[0] >= 0
    try:
        codes, names = observed_levels(recipe.source, listed[present])
    except InputError:  # a row that was left out is beyond the expression's domain
        return own
    if "table" in settings:
        with collect_warnings(pass_on=False):
            return len(group_levels(recipe.name, names, sizes, settings)[0])
    large = np.bincount(codes, sizes[present]) >= settings.get("min_weight", 0)
    return max(own, min(int(large.sum()) + 1, len(names)))


def _inner_knots(recipe: Recipe, values: Floats, degree: int) -> list[float]:
    """Place knots as the function of the same name does in R (bs, ns) or in mgcv (cr)."""
    if "knots" in recipe.settings:
        knots = recipe.settings["knots"]
        if "df" in recipe.settings:
            raise InputError(f"{recipe.name} has both df and knots, and each fixes the other.")
        return _numbers(recipe, knots if isinstance(knots, list) else [knots])
    without_knots = {"bs": degree, "ns": 1, "cr": 2}[str(recipe.transform)]
    df = recipe.settings.get("df", max(3, without_knots))
    inner = _count(recipe, df, without_knots, 100) - without_knots
    spread = np.unique(values) if recipe.transform == "cr" else values
    return np.quantile(spread, np.linspace(0, 1, inner + 2)[1:-1]).tolist()


def _values(recipe: Recipe, training: TrainingRows) -> Floats:
    values = expression(recipe.source).evaluate(training.frame)[training.weights > 0]
    if np.ptp(values) == 0:
        raise InputError(f"{recipe.source} is constant, so {recipe.name} has no shape. Drop it.")
    return values


def _count(recipe: Recipe, value: object, least: int, most: int) -> int:
    if not isinstance(value, int) or not least <= value <= most:
        raise InputError(f"In {recipe.name}, {value!r} must be a whole number, {least} to {most}.")
    return value


def _numbers(recipe: Recipe, values: list[Any]) -> list[float]:
    if not all(isinstance(v, float) or (isinstance(v, int) and abs(v) < 1e308) for v in values):
        raise InputError(f"In {recipe.name}, edges, knots and bounds must be numbers.")
    return [float(value) for value in values]
