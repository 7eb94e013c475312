"""Arithmetic on columns, as formulas and anchor rules write it.

The text is parsed into a syntax tree and walked here. It never reaches `eval`, so a model file
can hold an expression and still run no code.
"""

import ast
import functools
import keyword
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import InputError
from securefair._base.text import counted
from securefair._tables.cells import refuse_rows
from securefair._tables.columns.levels import level_key, levels
from securefair._tables.columns.values import numbers

MAX_LENGTH = 10_000
_MAX_DEPTH = 100

_NUMPY = "abs ceil clip exp floor log log10 log1p log2 maximum minimum sqrt where"
_FUNCTIONS = {name: getattr(np, name) for name in _NUMPY.split()}
_FUNCTIONS |= {"I": np.positive, "pmax": np.maximum, "pmin": np.minimum}
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}

STRING = r"'(?:[^'\\]|\\.)*'" + r'|"(?:[^"\\]|\\.)*"'
_TOKEN = re.compile(
    rf"(?P<literal>{STRING}|\d[\w.]*)"
    r"|`(?P<quoted>(?:[^`]|``)*)`"
    r"|(?P<name>[^\W\d][\w.]*)(?P<call>\s*\()?"
    r"|(?P<symbol>&&?|\|\|?|\^|\s+|#.*)"
)
_WORDS = ("and", "or", "not", "in", "True", "False")
# Swapped before parsing, so that they bind as in R: Python reads `a > 1 & b` as `a > (1 & b)`.
_SYMBOLS = {"&": " and ", "|": " or ", "^": "**"}
_ENCODED = re.compile(r"\b_x((?:[0-9a-f]{2})*)_\b")


def quote(column: str) -> str:
    """Return the expression that stands for a column."""
    return column if _is_plain(column) else "`" + column.replace("`", "``") + "`"


def spell(number: float) -> str:
    return f"{number:.12g}"


def _is_plain(name: str) -> bool:
    return name.isascii() and name.isidentifier() and not keyword.iskeyword(name)


def _encode(name: str) -> str:
    return name if _is_plain(name) and not _ENCODED.match(name) else f"_x{name.encode().hex()}_"


def _decode(name: str) -> str:
    found = _ENCODED.fullmatch(name)
    return bytes.fromhex(found[1]).decode() if found else name


def to_python(text: str) -> str:
    """Rewrite `text` so that Python's grammar reads it, whatever its columns are called."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula is over {MAX_LENGTH:,} characters long. Shorten it.")

    def rewrite(token: re.Match[str]) -> str:
        if token["symbol"]:
            return _SYMBOLS.get(token["symbol"][0], " ")
        if token["quoted"] is not None:
            return _encode(token["quoted"].replace("``", "`"))
        if token["literal"] or token["name"] in _WORDS:
            return token[0]
        if token["call"]:
            return re.sub(r"^(np|numpy|pd)\.", "", token["name"]) + "("
        return _encode(token["name"])

    return _TOKEN.sub(rewrite, text).strip()


def from_python(text: str) -> str:
    """Undo the renaming of `to_python`."""
    return _ENCODED.sub(lambda found: quote(_decode(found[0])), text)


def parse(text: str) -> ast.expr:
    """Return the syntax tree of `text`. Nothing in it is checked yet."""
    try:
        tree = ast.parse(to_python(text), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise InputError(
            f"Could not read the expression {text!r}. Check its brackets and quotes, compare "
            "with ==, and put a column name that holds spaces or symbols between backticks."
        ) from error
    layer: list[ast.AST] = [tree]
    for _ in range(_MAX_DEPTH):
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
    if layer:
        raise InputError(f"An expression is nested over {_MAX_DEPTH} deep. Simplify it.")
    return tree


def unparse(node: ast.expr) -> str:
    return from_python(ast.unparse(node))


def constant(node: ast.expr) -> Any:
    """Return the number, text or flat list that `node` spells out, or None."""
    match node:
        case ast.Constant(value=str() | int() | float() as value):
            return value
        case ast.Name(id=name) if _decode(name) in ("inf", "Inf", "np.inf"):
            return np.inf
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            number = constant(operand)
            return -number if isinstance(number, int | float) else None
        case (
            ast.List(elts=items)
            | ast.Tuple(elts=items)
            | ast.Call(func=ast.Name(id="c"), args=items, keywords=[])
        ):
            values = [constant(item) for item in items]
            return values if all(isinstance(v, str | int | float) for v in values) else None
    return None


_Compute = Callable[[pd.DataFrame], Any]


class Expression:
    """A checked expression: `inputs` are its columns, and `text_inputs` those compared to text."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.inputs: list[str] = []
        self.text_inputs: list[str] = []
        tree = parse(text)
        self.column = _decode(tree.id) if isinstance(tree, ast.Name) else None
        self._compute = self._build(tree)
        if not self.inputs:
            raise InputError(f"The expression {text!r} uses no column. Name one, without quotes.")

    def evaluate(self, frame: pd.DataFrame) -> Floats:
        """Return a finite number for each row. A condition gives 0 or 1."""
        with np.errstate(all="ignore"):
            values = self._compute(frame)
        refuse_rows(
            frame.index[~np.isfinite(values)],
            f"{self.text} is infinite or undefined",
            "Correct the values, or change the expression: log1p(x) takes a zero, log(x) not.",
        )
        return values

    def levels(self, frame: pd.DataFrame) -> tuple[Ints, list[str]]:
        """Return each row's code and the levels' names. Refuse a missing value."""
        if self.column is None:
            values, codes = np.unique(self.evaluate(frame) + 0.0, return_inverse=True)
            return codes, [spell(value) for value in values]
        codes, names = levels(frame[self.column])
        _refuse_missing(frame[self.column], codes < 0)
        return codes, names

    def _build(self, node: ast.expr) -> _Compute:
        match node:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return lambda frame: np.full(len(frame), float(value))
            case ast.Name():
                column = self._use(node)
                return lambda frame: _numbers(frame[column])
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [left, right])
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [operand])
            case ast.BoolOp(op=op, values=operands):
                combine = np.all if isinstance(op, ast.And) else np.any
                return self._apply(lambda *conditions: combine(conditions, axis=0), operands)
            case ast.Compare(left=first, ops=ops, comparators=rest):
                links = list(map(self._compare, [first, *rest], ops, rest))
                return lambda frame: np.prod([link(frame) for link in links], axis=0)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in _FUNCTIONS:
                count = getattr(_FUNCTIONS[name], "nin", 3)  # clip and where do not state it
                if len(args) != count:
                    raise InputError(f"In {self.text}, give {name} {counted(count, 'argument')}.")
                return self._apply(_FUNCTIONS[name], args)
        raise InputError(
            f"{unparse(node)} is not allowed in an expression. Use columns, numbers, arithmetic, "
            f"comparisons, and, or, not, and the functions {', '.join(_FUNCTIONS)}. In a formula, "
            "C, credibility, group, bands, cut, bs, ns, cr and poly may stand outermost, and "
            "offset must be a term of its own, as in age + offset(log(bonus))."
        )

    def _use(self, node: ast.Name) -> str:
        column = _decode(node.id)
        if column not in self.inputs:
            self.inputs.append(column)
        return column

    def _apply(self, function: Callable[..., Any], operands: list[ast.expr]) -> _Compute:
        parts = [self._build(operand) for operand in operands]

        def compute(frame: pd.DataFrame) -> Floats:
            arguments = [part(frame) for part in parts]
            # NaN must survive a comparison. Only `where` may discard it, in the branch not taken.
            strict = arguments[:1] if function is np.where else arguments
            return np.where(np.isnan(strict).any(axis=0), np.nan, function(*arguments))

        return compute

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> _Compute:
        if isinstance(op, ast.Eq | ast.NotEq) and isinstance(constant(left), str):
            left, right = right, left
        value = constant(right)
        if isinstance(op, ast.In | ast.NotIn) and isinstance(value, list):
            return self._among(left, value, wanted=isinstance(op, ast.In))
        if isinstance(op, ast.Eq | ast.NotEq) and isinstance(value, str | bool):
            return self._among(left, [value], wanted=isinstance(op, ast.Eq))
        if type(op) not in _OPERATORS:
            raise InputError(f"In {self.text}, write a list after `in`, such as ['a', 'b'].")
        return self._apply(_OPERATORS[type(op)], [left, right])

    def _among(self, subject: ast.expr, options: list[Any], *, wanted: bool) -> _Compute:
        if not any(isinstance(option, str) for option in options):
            return self._apply(lambda values: np.isin(values, options) == wanted, [subject])
        if not isinstance(subject, ast.Name):
            raise InputError(f"In {self.text}, only a column can be compared with text.")
        column, keys = self._use(subject), {level_key(option) for option in options}
        self.text_inputs.append(column)

        def compute(frame: pd.DataFrame) -> Floats:
            codes, names = expression(quote(column)).levels(frame)
            return np.array([(level_key(name) in keys) == wanted for name in names], float)[codes]

        return compute


@functools.lru_cache(maxsize=4096)
def expression(text: str) -> Expression:
    """Return the checked form of `text`, which a model needs again for each table it prices."""
    return Expression(text)


def _numbers(column: pd.Series) -> Floats:
    values = numbers(column)
    _refuse_missing(column, np.isnan(values))
    return values


def _refuse_missing(column: pd.Series, missing: Mask) -> None:
    remedy = "Fill the cells, or leave those rows out."
    refuse_rows(column.index[missing], f"Column {column.name!r} has no value", remedy)
