"""From the text of a formula to its terms, and to the variables that are learnt from the rows."""

import ast
import functools
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated, Any

import msgspec
import numpy as np
import pandas as pd
from msgspec.structs import replace

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import InputError, collect_warnings, setting, warn
from securefair._models.design import expressions, variables
from securefair._models.design.expressions import expression
from securefair._models.design.variables import MAX_LEVELS, Bands, Category, Curve, Variable
from securefair._models.matrices import edges_despite_ties, quantile_edges
from securefair._tables.cells import describe_names, refuse_rows
from securefair._tables.columns.levels import level_key, level_positions, levels
from securefair._tables.columns.values import is_factor
from securefair._tables.files.reading import load_table

OTHER = "(other)"  # the group of levels that are too small, not listed or unseen
_MAX_PRODUCTS = 4_000
_SHOWN_SHARES = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)
_QUOTED = re.compile(rf"(?:\b[rR])?(?:{expressions.STRING})")
_HEX = re.compile(r"'((?:[0-9a-f]{2})*)'")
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
_SYNONYMS = {"bins": "edges", "breaks": "edges"}


class Recipe(msgspec.Struct, frozen=True):
    """One factor of a term, before it has seen data, with the settings of its transform."""

    name: str
    source: str
    transform: str | None = None
    base: str | int | float | bool | None = None
    strength: Annotated[float, msgspec.Meta(ge=1e-6, le=1e15)] | None = None
    min_weight: Annotated[float, msgspec.Meta(gt=0)] | None = None
    table: str | None = None
    edges: Annotated[int, msgspec.Meta(ge=2, le=MAX_LEVELS)] | tuple[float, ...] | None = None
    right: bool | int | None = None
    df: Annotated[int, msgspec.Meta(le=100)] | None = None
    knots: float | tuple[float, ...] | None = None
    degree: variables.Degree | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None


@dataclass(frozen=True)
class TrainingRows:
    """The rows that a design is learnt from."""

    frame: pd.DataFrame
    weights: Floats
    with_events: Mask  # rows of positive weight that had an event; all such rows if that is unknown
    categorical: Collection[str]
    earlier_release: bool = False  # let tied quantiles merge, as a job that it left waiting did


def feature_recipe(column: str) -> Recipe:
    """Return the recipe of a column that enters as it is."""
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


def _recipe(python: str) -> Recipe:
    text = expressions.from_python(python)
    node = expressions.parse(text)
    if not isinstance(node, ast.Call) or ast.unparse(node.func) not in _SETTINGS or not node.args:
        return Recipe(expression(text).column or text, text)
    transform, source = ast.unparse(node.func), expressions.unparse(node.args[0])
    subject = expression(source).column or source
    name = subject if transform in ("C", "factor") else f"{transform}({subject})"
    allowed = _SETTINGS[transform]
    given = [*zip(allowed, node.args[1:], strict=False), *((k.arg, k.value) for k in node.keywords)]
    settings = {
        _SYNONYMS.get(str(key), key): _setting(value) for key, value in given if key in allowed
    }
    if len(settings) < len(node.args) + len(node.keywords) - 1 or None in settings.values():
        raise InputError(
            f"Could not read the settings of {text}. After its column, {transform} takes "
            f"{', '.join(allowed) or 'none'}. Give each as a number, quoted text or a list."
        )
    fields = {"name": name, "source": source, "transform": transform, **settings}
    try:
        return msgspec.convert(fields, Recipe)
    except msgspec.ValidationError as error:
        raise InputError(f"{text} has a wrong setting: {error}. Correct it.") from error


def _setting(node: ast.expr) -> Any:
    """Return a constant. patsy's Treatment('north') counts as the base level that it names."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "Treatment":
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        return expressions.constant(arguments[0]) if len(arguments) == 1 else None
    return expressions.constant(node)


def learn_variable(recipe: Recipe, training: TrainingRows) -> Variable:
    """Fix the levels, edges or knots of a variable from the training rows."""
    match recipe.transform:
        case "bands" | "cut":
            return _learn_bands(recipe, training)
        case "bs" | "ns" | "cr" | "poly":
            return _learn_curve(recipe, training)
        case "group":
            return _learn_grouped(recipe, training)
        case "credibility":
            plain = msgspec.structs.asdict(learn_category(recipe, training))
            return variables.Credible(**plain, strength=recipe.strength)
    column = expression(recipe.source).column
    if recipe.transform or column in training.categorical:
        return learn_category(recipe, training)
    if column is None or not is_factor(training.frame[column]):
        return _learn_number(recipe, training)
    category = learn_category(recipe, training)
    padded = [level for level in category.levels if re.match("0[0-9]", level)]
    if padded and all(level.isdecimal() for level in category.levels):  # as in fixed-width exports
        warn(
            f"{category.name!r} is taken as a factor with {len(category.levels):,} levels, since "
            f"{padded[0]!r} has a leading zero. If it is a number, write I({category.source}) in "
            f"{setting('formula')}. If it is a factor, list it under {setting('categorical')}."
        )
    return category


def _learn_number(recipe: Recipe, training: TrainingRows) -> variables.Number:
    """Keep the range, rounded so that the model file holds no row's own value."""
    values = expression(recipe.source).evaluate(training.frame)
    low, high, span = float(values.min()), float(values.max()), None
    if 1e-150 < high - low < 1e150:
        step = 10.0 ** (math.floor(math.log10(high - low)) - 1)
        span = math.floor(low / step) * step, math.ceil(high / step) * step
    return variables.Number(recipe.name, recipe.source, span)


def learn_category(recipe: Recipe, training: TrainingRows) -> Category:
    """Learn a factor that keeps every level of its column."""
    codes, names = expression(recipe.source).levels(training.frame)
    return Category(recipe.name, recipe.source, _base(recipe, codes, names, training), names)


def _base(recipe: Recipe, codes: Ints, names: list[str], training: TrainingRows) -> int:
    """Return the base level: the one that is asked for, or else the heaviest with claims."""
    if len(names) > MAX_LEVELS:
        raise InputError(
            f"{recipe.name!r} has {len(names):,} levels, and the limit is {MAX_LEVELS:,}. "
            "Merge levels, band it if it is a number, turn it into an age or a year if it is a "
            "date, or leave it out if it is an identifier."
        )
    has_events = np.bincount(codes, training.with_events) > 0
    if recipe.base is None:
        return int(np.argmax(np.bincount(codes, training.weights) * has_events))
    choices = [names[code] for code in np.flatnonzero(has_events)]
    (at,) = level_positions([str(recipe.base)], choices)
    if at < 0:
        raise InputError(
            f"{recipe.base!r} cannot be the base of {recipe.name!r}: it is not a level, or it has "
            f"no claims. Choose from {describe_names(choices)}."
        )
    return names.index(choices[at])


def _learn_grouped(recipe: Recipe, training: TrainingRows) -> variables.Grouped:
    if expression(recipe.source).column is None:
        raise InputError(f"{recipe.name} needs a column, not an expression.")
    codes, names = expression(recipe.source).levels(training.frame)
    assigned = _assign_groups(recipe, names, np.bincount(codes, training.weights).astype(float))
    groups = sorted(dict.fromkeys(assigned.values()), key=lambda group: group == OTHER)
    if OTHER in groups:
        assigned[OTHER] = OTHER
    members = {level: groups.index(group) for level, group in assigned.items()}
    base = _base(recipe, np.array([members[name] for name in names])[codes], groups, training)
    return variables.Grouped(recipe.name, recipe.source, base, groups, members)


def _assign_groups(recipe: Recipe, names: list[str], weights: Floats) -> dict[str, str]:
    """Return each level's group, by its weight or by the user's table."""
    term, least, path = recipe.name, recipe.min_weight, recipe.table
    if path is not None and least is None:
        return _groups_by_table(term, names, path)
    if path is not None or least is None:
        raise InputError(
            f"{term} needs either a weight above 0 or a file, as in group(make, min_weight=100) "
            "or group(make, table='makes.csv')."
        )
    if weights.max() < least:
        raise InputError(
            f"In {term}, no level has a weight of {least:g}: the most is {weights.max():,.6g}. "
            "Lower min_weight. It counts exposure, or claims in a severity model, or rows."
        )
    return {name: name if w >= least else OTHER for name, w in zip(names, weights, strict=True)}


def _groups_by_table(term: str, names: list[str], path: str) -> dict[str, str]:
    """Read the table. A listed level that the rows lack is kept, to be priced later."""
    columns = list(load_table(path))
    if len(columns) != 2:
        raise InputError(
            f"{path} must have a header and two columns, the level and its group, but has "
            f"{describe_names(columns)}."
        )
    table = load_table(path, text=columns)
    remedy = "Fill in the level and its group."
    refuse_rows(table.index[table.isna().any(axis=1)], f"{path} has an empty cell", remedy)
    (own, listed_levels), (theirs, groups) = (levels(table[name]) for name in columns)
    listed: dict[str, tuple[str, str]] = {}
    for level, group in zip(own, theirs, strict=True):
        pair = listed_levels[level], groups[group]
        if listed.setdefault(level_key(pair[0]), pair) != pair:
            raise InputError(f"{path} puts {pair[0]!r} in two groups. Keep one of the lines.")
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


def _learn_bands(recipe: Recipe, training: TrainingRows) -> Bands:
    is_cut = recipe.transform == "cut"
    right = is_cut if recipe.right is None else bool(recipe.right)
    points = [-np.inf, np.inf]
    if isinstance(edges := recipe.edges, tuple):
        points = list(edges) if is_cut else [-np.inf, *filter(np.isfinite, edges), np.inf]
    elif (count := edges) is not None:
        values, steps = _values(recipe, training), np.linspace(0, 1, count + 1)[1:-1]
        if is_cut:
            inner = values.min() + steps * np.ptp(values)
        else:
            inner = quantile_edges(values, steps, "inverted_cdf")
            inner = inner[inner != (values.max() if right else values.min())]
            if len(inner) < len(steps) and not training.earlier_release:
                inner = edges_despite_ties(values, count, right=right)
            _warn_if_fewer(recipe, len(inner) + 1, count, "bands")
        points = [-np.inf, *inner.tolist(), np.inf]
    if not 3 <= len(points) <= MAX_LEVELS + 1 or not np.isfinite(points[1:-1]).all():
        raise InputError(
            f"{recipe.name} must make 2 to {MAX_LEVELS:,} bands. List its edges, as in "
            "bands(age, [25, 40, 60]) or cut(age, [17, 25, 40, 99])."
        )
    lowest, highest = (end if np.isfinite(end) else None for end in (points[0], points[-1]))
    bands = Bands(recipe.name, recipe.source, 0, points[1:-1], lowest, highest, right)
    codes = bands.codes(training.frame)
    return replace(bands, base=_base(recipe, codes, bands.levels, training))


def _learn_curve(recipe: Recipe, training: TrainingRows) -> Curve:
    values = _values(recipe, training)
    low = float(values.min()) if recipe.lower_bound is None else recipe.lower_bound
    high = float(values.max()) if recipe.upper_bound is None else recipe.upper_bound
    if not -np.inf < low < high < np.inf:
        raise InputError(f"In {recipe.name}, the bounds must be finite, and the lower one lower.")
    values, asked = np.clip(values, low, high), _count_inner_knots(recipe)
    if recipe.knots is not None:
        inner = np.atleast_1d(recipe.knots).tolist()
        if inner and not (low < inner[0] and inner[-1] < high):
            raise InputError(f"The knots of {recipe.name} must lie between {low:g} and {high:g}.")
    else:  # as the function of the same name places them in R (bs, ns) or in mgcv (cr)
        spread = np.unique(values) if recipe.transform == "cr" else values
        quantiles = np.quantile(spread, np.linspace(0, 1, asked + 2)[1:-1])
        inner = sorted(set(quantiles.tolist()) - {low, high})
        if len(inner) < asked and not training.earlier_release:  # many rows share a value
            between = values[(low < values) & (values < high)]
            inner = np.unique(between).tolist()
            if len(inner) > asked:
                inner = edges_despite_ties(between, asked + 1, right=True).tolist()
        _warn_if_fewer(recipe, len(inner), asked, "inner knots")
    degree = recipe.degree or (1 if recipe.transform == "poly" else 3)
    shape: Any = {"poly": "polynomial", "bs": "b-spline"}.get(str(recipe.transform), "natural")
    curve = Curve(recipe.name, recipe.source, shape, [low, *inner, high], degree)
    if training.earlier_release:
        return curve
    weights = training.weights[training.weights > 0]
    shown = np.quantile(values, _SHOWN_SHARES, weights=weights, method="inverted_cdf")
    span = shown[-2] - shown[1] or high - low
    return replace(curve, quantiles=curve.rounded(shown, span).tolist())


def _count_inner_knots(recipe: Recipe) -> int:
    """Return how many the formula asks for."""
    if recipe.transform == "poly":
        return 0
    if recipe.knots is not None:
        if recipe.df is not None:
            raise InputError(f"{recipe.name} has both df and knots, and each fixes the other.")
        return np.size(recipe.knots)
    least = {"bs": recipe.degree or 3, "ns": 1, "cr": 2}[str(recipe.transform)]
    df = max(3, least) if recipe.df is None else recipe.df
    if df < least:
        raise InputError(f"In {recipe.name}, df must be a whole number from {least} to 100.")
    return df - least


def _values(recipe: Recipe, training: TrainingRows) -> Floats:
    values = expression(recipe.source).evaluate(training.frame)[training.weights > 0]
    if np.ptp(values) == 0:
        raise InputError(f"{recipe.source} is constant, so {recipe.name} has no shape. Drop it.")
    return values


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
    own = len(variable.labels)
    if isinstance(recipe.edges, int):
        return recipe.edges
    if isinstance(variable, Curve):
        return own + _count_inner_knots(recipe) + 2 - len(variable.knots)
    if not isinstance(variable, Category):
        return own
    source = expression(recipe.source)
    present = listed[source.inputs].notna().all(axis=1).to_numpy()
    if source.column is not None:
        present = levels(listed[source.column])[0] >= 0
    try:
        codes, names = source.levels(listed[present])
    except InputError:  # a row that was left out is beyond the expression's domain
        return own
    if recipe.table is not None:
        with collect_warnings(pass_on=False):
            return len(set(_groups_by_table(recipe.name, names, recipe.table).values()))
    large = np.bincount(codes, sizes[present]) >= (recipe.min_weight or 0)
    return max(own, min(int(large.sum()) + 1, len(names)))
