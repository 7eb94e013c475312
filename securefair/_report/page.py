"""One self-contained HTML page, built from plain blocks and charts in one look.

Every string is escaped, so a block can hold a user's text but never markup.
"""

from __future__ import annotations

import base64
import io
import itertools
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd

from securefair import __version__
from securefair._base.arrays import Floats
from securefair._base.files import PathLike, write_bytes
from securefair._base.result import Result
from securefair._base.text import Table, cell_text, visible

if TYPE_CHECKING:  # Matplotlib takes 30 MB, so it is loaded only to draw
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


class Heading(str):
    """A heading within a section."""


class Bullets(list[str]):
    """A list of sentences."""


class Facts(list[tuple[str, object]]):
    """A row of headline figures, as (label, value) pairs."""


@dataclass(frozen=True)
class Note:
    """A sentence set apart: a caveat, or with `warning` something that needs attention."""

    text: str
    warning: bool = False


@dataclass(frozen=True)
class Chart:
    """A drawing from `chart`, made when it is first shown."""

    caption: str
    draw: Callable[[Axes], object]
    wide: bool  # other charts stand side by side
    height: float  # in inches

    @cached_property
    def figure(self) -> Figure:
        from matplotlib.figure import Figure

        with _styled():
            figure = Figure(figsize=(9.2 if self.wide else 4.4, self.height), layout="constrained")
            self.draw(axes := figure.add_subplot())
            if not figure.legends and axes.get_legend_handles_labels()[0]:
                legend(axes, columns=6 if self.wide else 3)
        return figure

    def image(self, kind: str) -> bytes:
        """Return the content of an "svg" or a "png" file."""
        content = io.BytesIO()
        unstamped = {"Date": None, "Creator": None} if kind == "svg" else {"Software": None}
        with _styled():
            self.figure.savefig(content, format=kind, dpi=200, metadata=unstamped)
        return content.getvalue()


Block = str | Heading | Bullets | Note | Facts | Table | Chart


@dataclass(frozen=True)
class Section:
    """A titled run of blocks. A string is a paragraph."""

    title: str
    blocks: Sequence[Block]
    folded: bool = False  # on screen; in print, the first such section starts a new page


@dataclass(frozen=True)
class Page:
    """A whole page. Empty sections are left out, and every printed sheet bears the `stamp`."""

    title: str
    sections: Sequence[Section]
    subtitle: str = ""
    stamp: Sequence[str] = ()

    def encode(self) -> bytes:
        """Return the file's content."""
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.loader = jinja2.PackageLoader("securefair", "_report")
        environment.filters.update(
            shown=cell_text,
            by_kind=lambda blocks: itertools.groupby(blocks, lambda block: type(block).__name__),
            css=lambda text: "".join(
                c if c.isalnum() or c in " .,:-" else f"\\{ord(c):06x} " for c in visible(text)
            ),
            base64=lambda svg: base64.b64encode(visible(svg.decode()).encode()).decode(),
        )
        template = environment.get_template("page.html")
        filled = [section for section in self.sections if section.blocks]
        html = template.render(vars(self), sections=filled, version=__version__)
        return html.encode(errors="replace")


class PageResult(Result):
    """A result that states its findings, tables and charts once, as a page."""

    @abstractmethod
    def _page(self) -> Page:
        """Lay out the page. That is cheap, since no chart is drawn yet."""

    def _blocks(self) -> list[str | Table]:
        return printed(self._page().sections)

    def figures(self) -> dict[str, Figure]:
        """Return the page's charts as Matplotlib figures, by their captions."""
        figures: dict[str, Figure] = {}
        for block in (block for section in self._page().sections for block in section.blocks):
            if isinstance(block, Chart):
                repeat = f" ({len(figures) + 1})" if block.caption in figures else ""
                figures[block.caption + repeat] = block.figure
        return figures

    def write_report(self, path: PathLike, *, title: str | None = None) -> None:
        """Write one HTML page that needs no other file. `title` replaces its heading."""
        page = self._page()
        write_bytes(path, replace(page, title=title or page.title).encode())


def printed(sections: Sequence[Section]) -> list[str | Table]:
    """Return what a terminal shows of these sections: the sentences in `Bullets`, and tables."""
    shown: list[str | Table] = []
    for block in (block for section in sections for block in section.blocks):
        if isinstance(block, Bullets):
            shown += block
        elif isinstance(block, Table):
            shown.append(block)
    return shown


# Charts in one look, drawn without pyplot's global state.

# Okabe and Ito's colours, which colour-blind readers can tell apart. The markers and dashes
# tell the series apart in black-and-white print.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DASHES = ("-", "--", ":", "-.", "-", "--", ":")
GREY = "#8a95a1"
MOST_CHARTS = 30  # of one kind, on one page

_INK = "#3e4c59"
_STYLE = {
    "text.parse_math": False,  # a level such as "$0-$500" is not a formula
    "text.color": _INK,
    "font.size": 9,
    "font.family": ["sans-serif"],
    "font.sans-serif": ["Arial", "Liberation Sans", "Helvetica", "DejaVu Sans"],
    "svg.fonttype": "none",  # the browser draws the text, so every script has its letters
    "svg.hashsalt": "securefair",
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.labelcolor": _INK,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 9),
    "grid.color": "#e8ebee",
    "xtick.color": _INK,
    "ytick.color": _INK,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.borderaxespad": 0.2,
    "legend.borderpad": 0,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
}


def chart(
    caption: str, draw: Callable[..., object], *data: Any, wide: bool = False, height: float = 3.0
) -> Chart:
    """Return a chart that calls `draw(*data, axes)`. What is drawn with a label gets a legend."""
    return Chart(caption, partial(draw, *data), wide, height)


@contextmanager
def _styled() -> Iterator[None]:
    from matplotlib import style

    with style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def legend(axes: Axes, *, columns: int = 3) -> None:
    """Put the legend above the axes, where it hides nothing."""
    axes.figure.legend(loc="outside upper left", ncols=columns)


def short(label: str, length: int = 22) -> str:
    """Cut a user's text to a length that an axis has room for."""
    label = " ".join(label.split())
    return label if len(label) <= length else f"{label[: length - 1]}…"


def label_rows(axes: Axes, labels: Sequence[str]) -> None:
    """Name the positions 0, 1, ... of the vertical axis, from the top down."""
    axes.set_yticks(range(len(labels)), [short(label) for label in labels])
    axes.set_ylim(len(labels) - 0.5, -0.5)


def rows_height(rows: int) -> float:
    """Return the height of a chart that has a line for each of so many labels."""
    return 0.9 + 0.22 * rows


def in_percent(*of_fractions: Axis) -> None:
    """Mark each axis with a few round percentages."""
    from matplotlib.ticker import MaxNLocator

    for axis in of_fractions:
        axis.set_major_formatter(lambda x, _: f"{round(100 * x, 6):z,g}%".replace("-", "−"))
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))


def _around_zero(*changes: float) -> tuple[float, float]:
    """An axis of changes spans at least ±1%, so that a trifling change looks like one."""
    return 1.08 * np.nanmin([*changes, -0.01]), 1.08 * np.nanmax([*changes, 0.01])


def draw_intervals(table: pd.DataFrame, axes: Axes) -> None:
    """Draw each row's change and its interval, from the columns (change, lower, upper)."""
    value, lower, upper = table.to_numpy().T
    rows = np.arange(len(table))
    axes.axvline(0, color=GREY, lw=1)
    axes.hlines(rows, lower, upper, color=COLOURS[0], alpha=0.3, lw=5)
    axes.plot(value, rows, "o", color=COLOURS[0])
    axes.set_xlim(_around_zero(*lower, *upper))
    in_percent(axes.xaxis)
    label_rows(axes, list(table.index))


def draw_bars(changes: pd.Series, axes: Axes) -> None:
    """Draw a relative change for each level."""
    axes.bar(range(len(changes)), changes.fillna(0), width=0.55)
    axes.axhline(0, color=GREY, lw=1)
    axes.set_ylim(_around_zero(*changes))
    in_percent(axes.yaxis)
    draw_levels(axes, list(changes.index))


def draw_levels(axes: Axes, labels: Sequence[str], shares: Floats | None = None) -> None:
    """Name the positions 0, 1, ... of the horizontal axis, with bars of their weight behind."""
    labels = [short(label, 18) for label in labels]
    room = 11 * axes.figure.get_figwidth()  # type: ignore[union-attr]
    crowded = len(labels) * (max(map(len, labels)) + 2) > room
    slanted: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(len(labels)), labels, **(slanted if crowded else {}))
    axes.set_xlim(-0.6, len(labels) - 0.4)
    axes.grid(False, axis="x")
    if shares is None:
        return
    bars = axes.twinx()
    bars.bar(range(len(labels)), shares, width=0.7, color="#dde3e9", label="Share (right)")
    bars.set_ylim(0, 2.5 * shares.max())
    bars.grid(False)
    in_percent(bars.yaxis)
    bars.set_yticks([tick for tick in bars.get_yticks() if 0 <= tick <= min(1, 2 * shares.max())])
    axes.set_zorder(1)
    axes.patch.set_visible(False)
    legend(axes, columns=6 if room > 60 else 2)


def draw_changes(changes: Mapping[str, Floats], axes: Axes) -> None:
    """Draw histograms of relative changes. The last is filled, and any other is an outline."""
    low, high = np.quantile(np.concatenate(list(changes.values())), [0.005, 0.995])
    span = min(low, -0.005), max(high, 0.005)
    for at, (label, values) in enumerate(reversed(list(changes.items()))):
        weights = np.full(len(values), 1 / len(values))
        style: dict[str, Any] = {"histtype": "step", "lw": 1.5} if at else {"edgecolor": "white"}
        axes.hist(np.clip(values, *span), 36, range=span, weights=weights, label=label, **style)
    axes.axvline(0, color=GREY, lw=1)
    in_percent(axes.xaxis, axes.yaxis)
    axes.set_xlabel("Change (the outer bars include the rows beyond them)")
    axes.set_ylabel("Share of rows")
