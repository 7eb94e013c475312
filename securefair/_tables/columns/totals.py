"""Rows of totals and subtotals, found by their arithmetic.

A total is the sum of a run of rows next to it. The less a row looks like a total, by a word or by
an empty cell, the more its sums must show that they are no accident.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from securefair._base.arrays import Floats, Ints

TOTAL_WORDS = (
    r"(?i)(^|[^\pL])((sub|sous|grand|zwischen|gesamt|end)[- ]?)?"
    r"(totals?|totaal|totale|totaux|totalt|sum|summe|summa|somme|suma|soma|gesamt|insgesamt"
    r"|ergebnis|razem|celkem|yhteensä|итого|всего|合计|合計|小计|小計)($|[^\pL])"
)
# By what the rows look like. Evidence is roughly minus the logarithm of an accident's chance.
_EVIDENCE_NEEDED = {"word": 3.0, "gap": 4.0, "plain": 6.0}
_WORTH_A_WARNING = 4.0
_WINDOW = 2_000  # an ordinary column shows within so many rows that it holds no totals


class Totals(NamedTuple):
    """Positions of rows: those that are totals, and those that add up in one column only."""

    sure: Ints
    possible: Ints


def find_totals(
    columns: Sequence[Floats], *, worded: Sequence[Ints] = (), gaps: Sequence[Ints] = ()
) -> Totals:
    """Find the totals among the rows of these numeric columns, which may hold NaN.

    Each of `worded` lists the rows in which one column says "Total", and each of `gaps` the rows
    in which one is empty.
    """
    sure, possible = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
    amounts = [_amounts(column) for column in columns]
    looks = [(rows, "word") for rows in worded] + [(rows, "gap") for rows in gaps]
    looks += [(rows, "plain") for values in amounts for rows in _candidate_totals(values)]
    wholes = [values.sum() for values in amounts]
    for rows, look in {(rows.tobytes(), look): (rows, look) for rows, look in looks}.values():
        found = [
            sums
            for values, whole in zip(amounts, wholes, strict=True)
            if (sums := _sums(values, whole, rows, 0 if look == "word" else 0.5))
        ]
        fitting, evidence = [own for own, _ in found], sum(own for _, own in found)
        # A last row that says "Total" needs no more than that most of its numbers are sums.
        last = look == "word" and bool(found) and list(rows) == [len(amounts[0]) - 1]
        mostly_sums = last and 2 * len(found) > sum(values[-1] != 0 for values in amounts)
        if evidence >= _EVIDENCE_NEEDED[look] or mostly_sums:
            sure += fitting
        elif evidence >= _WORTH_A_WARNING:
            possible += fitting
    certain = np.unique(np.concatenate(sure))
    return Totals(certain, np.setdiff1d(np.concatenate(possible), certain))


def _amounts(column: Floats) -> Floats:
    usable = np.abs(column) < 1e100
    values = column if usable.all() else np.where(usable, column, 0.0)
    return values if values.sum() >= 0 else -values


def _slack(total: Floats) -> Floats:
    """Return how far a total may be off, since a report rounds what it shows."""
    size = np.abs(total)
    return np.maximum(1e-3 * size, np.minimum(0.5, 5e-3 * size))


def _sums(values: Floats, whole: float, rows: Ints, covered: float) -> tuple[Ints, float] | None:
    """If these rows sum up the runs between them, return those that fit, and the evidence."""
    count, totals = len(values) - len(rows), values[rows]
    others = whole - totals.sum()
    if not 0 < len(rows) <= count or others <= 0 or totals.sum() < covered * others:
        return None
    if totals.mean() < min(1.9, 0.99 * count) * others / count:
        return None
    parts = values.copy()
    parts[rows] = 0
    if np.abs(parts).sum() > 3 * others:  # terms that cancel can add up to anything
        return None
    at = np.cumsum(parts)[rows]
    breaks = np.sort([0, *at, others])
    error = np.minimum(_distance(at - totals, breaks), _distance(at + totals, breaks))
    fits = (error <= _slack(totals)) & (totals != 0)
    if fits.sum() < max(1, 0.8 * np.count_nonzero(totals)):
        return None
    return rows[fits], _evidence(totals[fits], error[fits], parts[parts != 0])


def _evidence(totals: Floats, errors: Floats, parts: Floats) -> float:
    """Count the digits that agree, and add how far the totals stand out from ordinary cells.

    Small counts add up by chance all the time, and a total of one term only repeats a cell.
    Equal totals count once, since a column that cycles through 1, 2 and 3 is one accident.
    """
    typical = parts @ parts / np.abs(parts).sum()  # by size, so that tiny cells count for little
    if len(parts) < 2 * len(totals) or np.median(np.abs(totals)) < 1.5 * typical:
        return 0.0
    sizes, first = np.unique(np.abs(totals), return_index=True)
    errors, terms = errors[first], np.minimum(sizes / np.abs(parts).mean(), len(parts))
    exact = errors <= 0.005 + 1e-9 * sizes
    digits = np.log10(sizes / np.maximum(2 * errors, _grid(parts[:_WINDOW])))
    weight = np.clip(np.log10(np.maximum(terms, 1)) / np.log10(3), 0, 1)
    standing_out = np.log10(np.maximum(terms / 3, 1)) * np.where(exact, 2, 1)
    each = weight * np.clip(digits, 0, np.where(exact, 5, 3)) + standing_out
    # One claim may come close to all the others together, so that alone is never enough.
    return float(np.where(exact, each, np.minimum(each, _EVIDENCE_NEEDED["plain"] - 0.5)).sum())


def _grid(values: Floats) -> float:
    """Return the largest power of ten of which these values are multiples."""
    for step in 10.0 ** np.arange(4, -6, -1):
        if (np.abs(values / step - np.round(values / step)) < 1e-6).all() and step <= values.max():
            return float(step)
    return 1e-6


def _distance(points: Floats, breaks: Floats) -> Floats:
    above = np.clip(np.searchsorted(breaks, points), 1, len(breaks) - 1)
    return np.minimum(np.abs(breaks[above] - points), np.abs(points - breaks[above - 1]))


def _candidate_totals(values: Floats) -> Iterator[Ints]:
    """Yield rows that cut the whole column into runs, each with its total above or below it."""
    count, whole = len(values), values.sum()
    if count < 3 or whole <= 0:
        return
    ends = [0, count - 1]
    # A grand total beside subtotals is a third of its column.
    grand = [end for end in ends if abs(whole - 3 * values[end]) <= 2 * _slack(values[end])]
    for left_out in (None, *grand):
        start, stop = int(left_out == 0), count - (left_out == count - 1)
        inner = values[start:stop]
        for step in (1, -1):
            ordered = inner[::step]
            if _total_positions(ordered[:_WINDOW], cut=len(inner) > _WINDOW) is None:
                continue
            if heads := _total_positions(ordered, cut=False):
                rows = [start + head if step == 1 else stop - 1 - head for head in heads]
                yield np.sort(rows if left_out is None else [*rows, left_out])


def _total_positions(values: Floats, *, cut: bool) -> list[int] | None:
    """Follow totals that stand above their runs. If the column is `cut`, the last run may be."""
    running = np.cumsum(values)
    highest = np.maximum.accumulate(running)
    heads: list[int] = []
    at = int(np.argmax(values != 0))
    while at < len(values):
        total, slack = values[at], _slack(values[at])
        end = int(np.searchsorted(highest, running[at] + total + slack, side="right"))
        if cut and end == len(values):
            return heads
        heads.append(at)
        if total <= 0 or end <= at + 1 or abs(running[end - 1] - running[at] - total) > slack:
            return None
        if len(heads) == 20 and np.count_nonzero(values[:end]) < 3 * len(heads):
            return None  # in a column of ones, every other row is the total of the next
        at = end
    return heads
