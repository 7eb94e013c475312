"""Columns of words: a factor's levels, outcomes such as yes and no, and protected groups."""

import itertools
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import InputError, warn
from securefair._tables.cells import describe_column, describe_names, quoted
from securefair._tables.columns import BLANKS, PLACEHOLDERS, TEXT, among, as_text, spelling, widened

MAX_LEVELS = 2_000
_DECIMAL = re.compile(r"-?(0|[1-9][0-9]*)[.,][0-9]+")
_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2},[0-9]{3}")


def level_key(value: object) -> str:
    """Return what spellings of one level share: `Female`, `female ` and `female.`, or 1 and `1.0`.

    Zeros in a code count: `01` and `1` are different levels, and so are `4.1` and `4.10`.
    """
    text = " ".join(unicodedata.normalize("NFKC", spelling(value)).casefold().split())
    if _DECIMAL.fullmatch(text) and not _THOUSANDS.fullmatch(text):
        return re.sub(r"\.0+$", "", text.replace(",", "."))
    return text.removesuffix(".") if text[-2:-1].isalpha() else text


def levels(series: pd.Series) -> tuple[Ints, list[str]]:
    """Return each row's level (−1 where missing) and the levels' names, in sorted order.

    Spellings with one `level_key` are one level, under the commonest spelling.
    """
    codes, distinct = pd.factorize(widened(series))
    spelled = [spelling(value) for value in distinct]
    keys = [None if text in BLANKS else level_key(text) for text in spelled]
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for key, text, count in zip(keys, spelled, np.bincount(codes[codes >= 0]), strict=True):
        if key is not None:
            counts[key][text] += count
    if len(counts) > MAX_LEVELS:
        raise InputError(
            f"{describe_column(series)} has {len(counts):,} levels, and the limit is "
            f"{MAX_LEVELS:,}. Merge its rare levels, or leave it out if it is an identifier."
        )
    position = {key: at for at, key in enumerate(sorted(counts, key=_natural_order))}
    names = [max(sorted(counts[key]), key=counts[key].__getitem__) for key in position]
    lookup = np.array([-1 if key is None else position[key] for key in keys] + [-1], dtype=np.intp)
    return lookup[codes], names


def level_positions(names: Iterable[str], known: Iterable[str]) -> Ints:
    """Return each name's position in `known`, however it is spelled, or −1 if it is not there.

    `1.5` finds `1.50`, with a warning, unless either list tells such codes apart.
    """
    names, known = list(names), list(known)
    exact = {level_key(level): at for at, level in enumerate(known)}
    found = np.array([exact.get(level_key(name), -1) for name in names], np.intp)
    if (found >= 0).all():
        return found
    by_value = {_value_key(level): at for at, level in enumerate(known)}
    coded = len(by_value) < len(known) or len(set(map(_value_key, names))) < len(names)
    for at in np.flatnonzero(found < 0):
        # Models of format version 1 name a level that was stored as bytes b'north'.
        found[at] = exact.get(level_key(repr(str(names[at]).encode())), -1)
        if not coded and _value_key(names[at]) in by_value:
            found[at] = by_value[_value_key(names[at])]
            warn(f"Took {quoted(names[at])} for {quoted(known[found[at]])}, which is equal to it.")
    return found


def _value_key(name: str) -> str:
    key = level_key(name)
    return key.rstrip("0") if _DECIMAL.fullmatch(key) and "." in key else key


def _natural_order(key: str) -> tuple[float, list[str | int], str]:
    """Sort numbers by value, then words with `zone 2` before `zone 10`."""
    value = float(key) if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", key) else np.inf
    pieces = re.split("([0-9]{1,18})", key)
    return value, [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], key


# Stata, SPSS and R store codes with value labels. A frame's `attrs` holds under this key, by
# column, the other spelling of its cells, and whether its cells are the labels.
VALUE_LABELS = "securefair_value_labels"


def respelled(series: pd.Series, spellings: Mapping[str, str]) -> pd.Series:
    """Return a column as text, with these spellings in place of the cells that have one."""
    cells = pd.Series(pd.array(as_text(series), dtype=TEXT), series.index, name=series.name)
    return cells.map(spellings).astype(TEXT).fillna(cells)


def as_fitted(
    frame: pd.DataFrame, inputs: Iterable[str], known: Mapping[str, Sequence[str]]
) -> pd.DataFrame:
    """Give each labelled input its codes or its labels, whichever a model was fitted on.

    `known` has the levels of the model's factors. Any other input is a number, and so a code.
    """
    declared = dict(frame.attrs.get(VALUE_LABELS, {}))
    for name in declared.keys() & set(inputs):
        other, shows_labels = declared[name]
        levels = set(map(level_key, known.get(name, ())))
        own, theirs = (len(levels & set(map(level_key, side))) for side in (other, other.values()))
        if theirs > own or (shows_labels and name not in known):
            frame = frame.assign(**{name: respelled(frame[name], other)})
            declared[name] = {new: old for old, new in other.items()}, not shows_labels
            frame.attrs[VALUE_LABELS] = declared
    return frame


# In English, French, German, Dutch, Scandinavian, Spanish, Portuguese and Italian.
_YES = "y yes t true o oui vrai j ja wahr waar s si sí sì sim verdadero verdadeiro vero"
_NO = "n no f false non faux nein falsch nee onwaar nej nei nao não falso"
YES, NO = frozenset(_YES.split()), frozenset(_NO.split())
MOST_OUTCOMES = 10


def yes_and_no(cells: pa.Array) -> Floats | None:
    """Return 1 for yes, 0 for no and NaN for a missing cell, unless there is any other cell."""
    lower = pc.utf8_lower(cells)
    yes, no = among(lower, YES), among(lower, NO)
    if not (yes | no | among(cells, PLACEHOLDERS)).all():
        return None
    return np.where(yes, 1.0, np.where(no, 0.0, np.nan))


def one_outcome(series: pd.Series, positive: str) -> Floats | None:
    """Return 1 where a column of a few words says `positive`, and 0 where it says another."""
    if len(as_text(series).unique()) > 5 * MOST_OUTCOMES:
        return None
    codes, names = levels(series)
    chosen = [level_key(name) == level_key(positive) for name in names]
    # Beside one other word, "None" is an outcome, as in "Claim" and "None".
    words = [name for name in names if name not in PLACEHOLDERS]
    words = words if len(words) > 1 else [n for n in names if n in words or n.lower() == "none"]
    if not any(chosen) or len(words) > MOST_OUTCOMES:
        return None
    if len(words) > 2:
        others = describe_names([w for w in words if level_key(w) != level_key(positive)], 10)
        warn(f"{describe_column(series)} is 1 for {quoted(positive)}, and 0 for {others}.")
    values = [float(c) if c or n in words else np.nan for n, c in zip(names, chosen, strict=True)]
    return np.array([*values, np.nan])[codes]


_FEMALE = (
    "f w v k female females woman women girl ms mrs miss femme feminin feminine frau weiblich "
    "mujer femenino feminino mulher donna femmina vrouw kvinna kvinne kvinde kobieta"
)
_MALE = (
    "m h male males man men boy mr homme masculin masculine mann herr mannlich maennlich "
    "hombre varon masculino homem uomo maschio mand mezczyzna"
)
# Each pair holds the usual words for the two values of one attribute.
_VOCABULARIES = (
    (frozenset(_FEMALE.split()), frozenset(_MALE.split())),
    (YES | {"1"}, NO | {"0"}),
)
_LONGEST_ABBREVIATION = 4


def group_levels(series: pd.Series, listed: Iterable[str] | None = None) -> tuple[Ints, list[str]]:
    """Do as `levels` for groups: `NA` is missing, and one group in two spellings is refused.

    One group too many would change every price. Whatever the caller has `listed` as a group is one.
    """
    codes, names = levels(series)
    stated = level_positions(names, listed or ()) >= 0
    real = np.array([name not in PLACEHOLDERS for name in names], dtype=bool) | stated
    if not real.all():
        codes = np.append(np.where(real, np.cumsum(real) - 1, -1), -1)[codes]
        names = list(itertools.compress(names, real))
    if listed is None and (reason := _likely_duplicates(names)):
        raise InputError(
            f"{describe_column(series)} has the groups {describe_names(names, limit=12)}, and "
            f"{reason}. Counted apart, they would distort every price. Spell each group one way; "
            "if they do differ, give them names that show it."
        )
    return codes, names


def _likely_duplicates(names: Sequence[str]) -> str | None:
    """Say why some of these names seem to mean the same."""
    if not 2 <= len(names) <= 100:
        return None
    words = {name: _words(name) for name in names}
    bare = {"".join(parts) for parts in words.values()}
    twins = [
        f"{quoted(short)} and {quoted(long)}"
        for short, long in itertools.combinations(sorted(names, key=len), 2)
        if _abbreviates(words[short], words[long])
        or _synonyms("".join(words[short]), "".join(words[long]), bare)
    ]
    if twins:
        return f"these look like spellings of one group: {'; '.join(twins[:4])}"
    codes = sum(name.isdecimal() for name in bare)
    if codes > 1 and codes == sum(name.isalpha() for name in bare) == len(names) / 2:
        return "the numbers look like codes for the words"
    return None


def _words(name: str) -> list[str]:
    """Split a name at what stands between its letters, and drop its accents."""
    letters = unicodedata.normalize("NFKD", level_key(name))
    plain = re.sub("(?<=[a-z])[\u0300-\u036f]+", "", letters)
    return re.split(r"(?<=[^\W\d])[-_ ./]+(?=[^\W\d])", plain)


def _abbreviates(short: list[str], long: list[str]) -> bool:
    """Tell `F` from `Female`, `NS` or `nonsmoker` from `non-smoker`, but not `A` from `AB`."""
    brief, full = "".join(short), "".join(long)
    if brief == full or (len(brief) > 3 and f"{brief}s" == full):
        return True
    if not (brief.isalpha() and full.isalpha() and len(brief) <= _LONGEST_ABBREVIATION):
        return False
    initials = "".join(word[0] for word in long)
    return len(full) > 3 and (brief == initials or (long[0].startswith(brief) and brief != long[0]))


def _synonyms(one: str, other: str, everyone: set[str]) -> bool:
    """A single letter or digit counts only if every group's name is from the same vocabulary."""
    return any(
        {one, other} <= meaning and (min(len(one), len(other)) > 1 or everyone <= first | second)
        for first, second in _VOCABULARIES
        for meaning in (first, second)
    )
