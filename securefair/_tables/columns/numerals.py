"""Numbers as people write them: `$1,234.50`, `1 234,50 €`, `(12)` and `12%`."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from securefair._base.arrays import Floats, Mask
from securefair._tables.columns import PLACEHOLDERS, among, emptied, mask, matching

SAMPLE = 5_000  # so many cells show what kind a column is
_CURRENCY = (
    r"(?:US|CA|AU|NZ|HK|[ACRS])?\$|[¤€£¥￥₹₩₺₽₪₦₱₫₴₡₲₵₸฿]"
    r"|EUR|USD|GBP|CHF|CAD|AUD|SEK|NOK|DKK|PLN|kr\.?|zł"
)
# Accountants write zero as `$ -`, and whole amounts as `12,-`.
_DASHES = {
    rf"^({_CURRENCY}) *[-–—]$": r"\10",
    rf"^[-–—] *({_CURRENCY})$": r"0\1",
    rf"([0-9][.,])(?:--?|[–—])( ?(?:{_CURRENCY})|)$": r"\100\2",
}
_PARTS = (
    rf"^(?P<open>[-+(]?)(?P<before>{_CURRENCY}|) ?(?P<sign>[-(]?)"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?P<exponent>[eE][-+]?[0-9]{1,3}|)"
    rf" ?(?P<after>{_CURRENCY}|%|)(?P<close>[-)]?)$"
)
_INFINITY = "^[-+]?(?i:inf(inity)?)$"
_SUBSTITUTES = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u2019": "'"}
_TRANSLATION = str.maketrans(_SUBSTITUTES)
_OTHER_MARK = {".": ",", ",": "."}


def _digits_pattern(mark: str) -> str:
    other = _OTHER_MARK[mark]
    grouped = [f"[1-9][0-9]{{0,2}}(?:[{by}][0-9]{{3}})+" for by in (other, " ", "'")]
    if mark == ".":
        grouped.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # lakhs and crores
    return f"^(?:(?:[0-9]+|{'|'.join(grouped)})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)$"


_DIGITS = {mark: _digits_pattern(mark) for mark in ".,"}


@dataclass(frozen=True)
class Notation:
    """What is known about a table's decimal mark, before a column's own cells are seen."""

    stated: str | None = None  # by the user; it overrules everything
    seen: str | None = None  # in the table's other columns
    trust_points: bool = False  # whether 1.234 may be taken at face value when nothing else tells


@dataclass(frozen=True)
class Parsed:
    """A column read as numbers. `values` is NaN where a cell is missing or a stray."""

    values: Floats
    strays: Mask
    ambiguous: bool = False  # every cell reads under both decimal marks, to different values


def looks_numeric(cell: str) -> bool:
    """Tell whether one cell is a number under either decimal mark."""
    return bool(_marks_of(cell))


def mark_in(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that these cells prove, unless they disagree or few of many do."""
    tally = Counter(_marks_of(cell) for cell in cells if "." in cell or "," in cell)
    proved = [mark for mark in ".," if tally[mark]]
    return proved[0] if len(proved) == 1 and tally[".,"] < 50 * tally[proved[0]] else None


def _marks_of(cell: str) -> str:
    parts = re.match(_PARTS, cell.strip().translate(_TRANSLATION))
    return "".join(m for m in ".," if parts and re.match(_DIGITS[m], parts["digits"]))


def parse_numbers(
    cells: pa.Array, notation: Notation, stored: Floats | None = None, *, lettered: bool = False
) -> Parsed:
    """Read trimmed text cells as numbers.

    `stored` has the value of each cell that was a number already, as in a workbook, and else NaN.
    Such a cell says nothing about how the others are written. With `lettered`, the column may have
    a known currency that is written in letters.
    """
    if lettered:
        unit, _, _ = _commonest_unit(cells.drop_null()[:SAMPLE].unique())
        if unit.rstrip(".") in _KNOWN:
            cells = pc.replace_substring(cells, unit, "¤", max_replacements=1)
    if stored is not None:
        typed = np.isnan(stored)
        parsed = parse_numbers(emptied(cells, ~typed), notation)
        return Parsed(np.where(typed, parsed.values, stored), parsed.strays, parsed.ambiguous)
    values = _parse_plain(cells, notation)
    if values is None:
        cells = emptied(cells, among(cells, PLACEHOLDERS))
        values = _parse_plain(cells, notation)
    if values is not None:
        return Parsed(values, np.zeros(len(cells), dtype=bool))
    distinct = cells.unique().drop_null()
    numbers, ambiguous = _parse_formatted(distinct, notation)
    values = _floats(pa.array(numbers).take(pc.index_in(cells, distinct)))
    return Parsed(values, np.isnan(values) & mask(cells.is_valid()), ambiguous)


def parse_if_numbers(cells: pa.Array, notation: Notation, stored: Floats | None) -> Parsed | None:
    """Do as `parse_numbers`, unless most of the first cells are something else."""
    first, special = cells[:SAMPLE], "|".join([_INFINITY, *_DASHES])
    filled = first.filter(~among(first, PLACEHOLDERS))[:50].to_pylist()
    words = [cell for cell in filled if not (looks_numeric(cell) or re.search(special, cell))]
    lettered = 2 * len(words) > len(filled)
    if lettered and not are_amounts(first.drop_null().unique(), len(first)):
        return None
    return parse_numbers(cells, notation, stored, lettered=lettered)


def _parse_plain(cells: pa.Array, notation: Notation) -> Floats | None:
    """The fast path: bare numbers, of which an early one proves the decimal mark."""
    mark = notation.stated or mark_in(cells[:SAMPLE].drop_null().unique()[:200].to_pylist())
    if mark == "," and mark not in (notation.stated, notation.seen):
        return None
    if mark != "." and pc.any(pc.match_substring(cells, ".")).as_py():
        return None
    try:
        pointed = pc.replace_substring(cells, ",", ".") if mark == "," else cells
        pc.cast(pointed[:1000], pa.float64())  # Arrow is slow to give up on a long column
        return _floats(pc.cast(pointed, pa.float64()))
    except pa.ArrowInvalid:
        return None


def _parse_formatted(cells: pa.Array, notation: Notation) -> tuple[Floats, bool]:
    """Read distinct cells that may have signs, units and thousands separators."""
    for odd, usual in _SUBSTITUTES.items():
        cells = pc.replace_substring(cells, odd, usual)
    if matching(cells, "[-–—]").any():
        for dash, zeros in _DASHES.items():
            cells = pc.replace_substring_regex(cells, dash, zeros)
    found = pc.extract_regex(cells, _PARTS)
    parts = {field.name: pc.struct_field(found, field.name).fill_null("") for field in found.type}
    fits = {mark: matching(parts["digits"], _DIGITS[mark]) for mark in ".,"}
    units = _joined(parts["before"], parts["after"])
    mark = notation.stated or _choose_mark(parts["digits"], fits, units, notation)
    values = _magnitudes(parts, fits[mark or "."], mark or ".")
    signs = _joined(parts["open"], parts["sign"], parts["close"])
    values[among(signs, ["-", "()"])] *= -1
    values[~among(signs, ["", "+", "-", "()"])] = np.nan
    values[_odd_units(units, values)] = np.nan
    values[matching(cells, _INFINITY)] = np.inf
    return values, mark is None


def _choose_mark(
    digits: pa.Array, fits: dict[str, Mask], units: pa.Array, notation: Notation
) -> str | None:
    """Return the column's decimal mark, or None if the evidence is lacking or conflicts."""
    points, commas = fits["."].sum(), fits[","].sum()
    if points > commas:
        return "."
    if commas > points:
        # One slip such as 1,23 among hundreds of 1,234 must not divide them all by a thousand.
        undecided = matching(digits, ",") & fits["."]
        return "," if notation.seen == "," or undecided.sum() < 50 * (commas - points) else None
    marks = [mark for mark in ".," if (matching(digits, f"[{mark}]") & fits[mark]).any()]
    if len(marks) != 1:
        return notation.seen if marks else "."
    # What is left is a column in which three digits follow each mark, as in 12.500.
    used, other = marks[0], _OTHER_MARK[marks[0]]
    if notation.seen == other:
        return other
    trusted = used == "." and notation.trust_points
    whole = matching(digits, "^[0-9]+$").any()
    if set(units.unique().to_pylist()) - {"", "%"}:  # money is not written to three decimals
        return None if notation.seen or (trusted and not whole) else other
    # A program that writes 12.5 as 12.500 also writes 950 as 950.000.
    if whole and matching(digits, "[.,][0-9]{2}0$").any():
        return None
    return used if notation.seen or trusted else None


def _magnitudes(parts: dict[str, pa.Array], fits: Mask, mark: str) -> Floats:
    bare = pc.replace_substring_regex(parts["digits"], f"[{_OTHER_MARK[mark]}' ]", "")
    # An exponent gives the float nearest to 12.3%, which dividing by 100 does not.
    percent = pc.equal(parts["after"], "%")
    plain = pc.equal(parts["exponent"], "")
    exponent = pc.if_else(percent, pc.if_else(plain, "e-2", None), parts["exponent"])
    text = _joined(pc.replace_substring(bare, ",", "."), exponent)
    return _floats(pc.cast(emptied(text, ~fits), pa.float64()))


def _odd_units(units: pa.Array, values: Floats) -> Mask:
    """Mark euros among dollars, and 12 among percentages: they are not on the column's scale."""
    counts = {row["values"]: row["counts"] for row in units.value_counts().to_pylist()}
    if "%" not in counts:
        counts.pop("", None)  # a bare amount among dollars is in dollars
    usual = max(counts, key=lambda unit: (counts[unit], unit), default="")
    return among(units, counts.keys() - {usual}) & (values != 0)


def _joined(*parts: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(*(part.cast(pa.string()) for part in parts), "")


def _floats(values: pa.Array) -> Floats:
    return np.require(values.to_numpy(zero_copy_only=False), requirements="W")


# Currencies that are written in letters, which codes have too: `R 950`, but the region `R11`.

_LETTERED = (
    "R Rs Rp RM RD$ MX$ NT$ N$ Fr SFr Ft Kč Kc kn lei лв руб грн zł TL DH Dh DA DT KSh Ksh Sh S/ "
    "Bs Gs CFA FCFA 円 元 원 Euro euro euros Euros "
    "AED ARS BDT BGN BHD BRL BWP CLP CNY COP CZK EGP GHS HKD HUF IDR ILS INR ISK JOD JPY KES KRW "
    "KWD LKR MAD MUR MXN MYR NAD NGN NZD OMR PEN PHP PKR QAR RMB RON RSD RUB SAR SGD THB TND TRY "
    "TWD TZS UAH UGX UYU VND XAF XOF ZAR ZMW"
)
_KNOWN = frozenset(_LETTERED.split())
_NAME = r"[^\d\s()+,.\-][^\d\s()+,\-]{0,5}"
_AMOUNT = re.compile(rf"[-+(]?({_NAME})?(\s?)[-(]?(\d(?:[\d.,'\s]*\d)?)(\s?)({_NAME})?\)?")
_GROUPED = re.compile(r"\d{1,3}([,.'\s]\d{2,3})*[,.'\s]\d{3}([.,]\d\d)?")
_CENTS = re.compile(r"\d+[.,]\d\d")
_FEW = 20  # so many amounts may be the choices of a deductible, and so a factor


def are_amounts(distinct: pa.Array, rows: int) -> bool:
    """Tell whether the distinct cells of a column are sums of money beside a currency's letters."""
    if len(distinct) <= min(_FEW, max(rows / 2, 2)) or not matching(distinct[:50], "[0-9]").any():
        return False
    unit, share, grouped = _commonest_unit(distinct)
    known = unit.rstrip(".") in _KNOWN
    return share > 0.8 and (known or grouped or len(distinct) > 5 * _FEW)


def _commonest_unit(distinct: pa.Array) -> tuple[str, float, bool]:
    """Return the unit, the share of the cells that have it, and whether any has thousands."""
    cells = distinct[:500].to_pylist()
    found = [match for cell in cells if (match := _AMOUNT.fullmatch(cell))]
    found = [match for match in found if bool(match[1]) != bool(match[5])]
    if not found:
        return "", 0.0, False
    unit, count = Counter(match[1] or match[5] for match in found).most_common(1)[0]
    own = [match for match in found if unit in (match[1], match[5])]
    grouped = any(_GROUPED.fullmatch(match[3]) for match in own)
    cents = sum(bool(_CENTS.fullmatch(match[3])) for match in own) > 0.8 * count
    # `R 950` is money, but `R 1`, `R 2` and `R 3` are regions.
    large = sum(bool(m[2] or m[4]) and len(m[3]) > 2 and m[3][0] != "0" for m in own) > 0.8 * count
    if grouped or cents or (large and unit.rstrip(".") in _KNOWN):
        return unit, count / len(cells), grouped
    return "", 0.0, False
