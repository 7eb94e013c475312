"""One self-contained HTML page, built from plain blocks.

Every string is escaped, so a block can hold a user's text but never markup.
"""

import base64
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from numbers import Integral, Real

import jinja2

from securefair import __version__
from securefair._files import PathLike, write_bytes

_NO_VALUE = "–"
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ufffe\uffff]")


@dataclass(frozen=True)
class Heading:
    """A heading within a section."""

    text: str


@dataclass(frozen=True)
class Bullets:
    """A list of sentences."""

    items: Sequence[str]


@dataclass(frozen=True)
class Note:
    """A sentence set apart: a caveat, or with `warning` something that needs attention."""

    text: str
    warning: bool = False


@dataclass(frozen=True)
class Facts:
    """A row of headline figures, as (label, value) pairs."""

    items: Sequence[tuple[str, object]]


@dataclass(frozen=True)
class Table:
    """A table whose first column names its rows. Numbers are rounded and align right."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


@dataclass(frozen=True)
class Chart:
    """A drawing from `charts.chart`. Neighbouring charts stand side by side unless `wide`."""

    caption: str
    svg: bytes
    wide: bool = False


Block = str | Heading | Bullets | Note | Facts | Table | Chart


@dataclass(frozen=True)
class Section:
    """A titled run of blocks. A string is a paragraph."""

    title: str
    blocks: Sequence[Block]


def number(value: float) -> str:
    """Round for reading: four significant digits, but every digit before the point."""
    if not math.isfinite(value):
        return _NO_VALUE if math.isnan(value) else "∞" if value > 0 else "−∞"
    size = abs(value)
    if size and not 1e-4 <= size < 1e15:
        return f"{value:.2e}".replace("-", "−")
    decimals = max(0, 3 - math.floor(math.log10(float(f"{size:.3e}")))) if size else 0
    return f"{value + 0.0:,.{decimals}f}".replace("-", "−")


def percent(fraction: float, *, signed: bool = False, decimals: int = 1) -> str:
    """Write a fraction as a percentage, with a plus sign if `signed`."""
    if not math.isfinite(fraction):
        return _NO_VALUE
    rounded = round(100 * fraction, decimals) + 0.0
    return f"{rounded:{'+' if signed and rounded else ''},.{decimals}f}%".replace("-", "−")


def visible(text: str) -> str:
    """Spell out the characters that would be invisible, or would reorder their neighbours."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def _shown(value: object) -> str:
    if value is None:
        return _NO_VALUE
    if isinstance(value, Integral) and not isinstance(value, bool):
        return f"{int(value):,}".replace("-", "−")
    return number(float(value)) if isinstance(value, Real) else visible(str(value))


def _numeric_columns(table: Table) -> list[bool]:
    """Tell which columns align right: those whose cells are all figures."""
    figure = re.compile(r"[-+−×<>]? ?[\d∞].{0,30}|–|base|")
    return [
        at > 0 and all(figure.fullmatch(_shown(row[at])) for row in table.rows)
        for at in range(len(table.header))
    ]


def _runs(blocks: Sequence[Block]) -> list[tuple[str, list[Block]]]:
    """Group neighbouring blocks of one kind, under the kind's name."""
    runs = itertools.groupby(blocks, lambda b: "str" if isinstance(b, str) else type(b).__name__)
    return [(kind, list(run)) for kind, run in runs]


def render_page(title: str, sections: Sequence[Section], *, subtitle: str = "") -> str:
    """Return the page as HTML. Sections without blocks are left out."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        shown=_shown,
        runs=_runs,
        numeric_columns=_numeric_columns,
        base64=lambda content: base64.b64encode(content).decode(),
    )
    folder = resources.files(__package__)
    return environment.from_string(folder.joinpath("page.html").read_text("utf-8")).render(
        title=title,
        subtitle=subtitle,
        sections=[section for section in sections if section.blocks],
        style=folder.joinpath("page.css").read_text("utf-8"),
        version=__version__,
    )


def write_page(path: PathLike, html: str) -> None:
    """Write a rendered page, atomically."""
    write_bytes(path, html.encode(errors="replace"))
