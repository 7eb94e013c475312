"""Numbers, tables and users' text as a reader sees them, in a terminal or on a page."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

_NO_VALUE = "–"
_FIGURE = re.compile(r"[-+−×<>]? ?[\d∞].{0,40}|–|base|")
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ufffe\uffff]")


@dataclass(frozen=True)
class Table:
    """A table whose first column names its rows. Numbers are rounded and align right."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    @classmethod
    def of(cls, caption: str, columns: Mapping[str, Iterable[object]]) -> "Table":
        """Return the table of these columns, by their headings."""
        return cls(caption, list(columns), list(zip(*columns.values(), strict=True)))

    def numeric_columns(self) -> list[bool]:
        """Tell which columns align right: those whose cells are all figures."""
        return [
            at > 0 and all(_FIGURE.fullmatch(cell_text(row[at])) for row in self.rows)
            for at in range(len(self.header))
        ]


Block = str | Table  # a paragraph or a table


def number(value: float) -> str:
    """Round for reading: four significant digits, but every digit before the point."""
    if not math.isfinite(value):
        return _NO_VALUE if math.isnan(value) else "∞" if value > 0 else "−∞"
    size = abs(value)
    if size and not 1e-4 <= size < 1e15:
        return f"{value:.2e}".replace("-", "−")
    decimals = max(0, 3 - math.floor(math.log10(float(f"{size:.3e}")))) if size else 0
    return f"{value + 0.0:,.{decimals}f}".replace("-", "−")


def percent(fraction: float | None, *, signed: bool = False, decimals: int = 1) -> str:
    """Write a fraction as a percentage, with a plus sign if `signed`."""
    if fraction is None or not math.isfinite(fraction):
        return _NO_VALUE
    rounded = round(100 * fraction, decimals) + 0.0
    return f"{rounded:{'+' if signed and rounded else ''},.{decimals}f}%".replace("-", "−")


def signed(fraction: float) -> str:
    """Write a relative change, as "+1.5%"."""
    return percent(fraction, signed=True)


def span(show: Callable[[float], str], low: float, high: float) -> str:
    """Write "1 to 3", or only "1" if the two ends read the same."""
    return " to ".join(dict.fromkeys([show(low), show(high)]))


def with_interval(show: Callable[[float], str], value: float, low: float, high: float) -> str:
    """Write "2 (1 to 3)", or only "2" if the two ends read the same."""
    if math.isnan(value):
        return _NO_VALUE
    return show(value) + (f" ({span(show, low, high)})" if show(low) != show(high) else "")


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def visible(text: str) -> str:
    """Spell out the characters that would be invisible, or would reorder their neighbours."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def cell_text(value: object) -> str:
    """Write any value for a table."""
    if value is None:
        return _NO_VALUE
    if isinstance(value, Integral) and not isinstance(value, bool):
        return f"{int(value):,}".replace("-", "−")
    return number(float(value)) if isinstance(value, Real) else visible(str(value))


def epsilon_text(epsilon: float) -> str:
    """Write a privacy loss to three decimals, rounded up, toward the weaker claim (rule RR-2)."""
    if math.isinf(epsilon):
        return "unbounded"
    # An ε that was typed as 1 comes back from π some 1e-16 higher, and is still written as 1.
    return f"{max(math.ceil(epsilon * 1000 - 1e-9), epsilon > 0) / 1000:g}"
