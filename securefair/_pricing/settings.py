"""What a user decides about a fit, checked before any work is done."""

import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from securefair._base.arrays import Floats
from securefair._base.errors import InputError, require_choice, require_whole, setting
from securefair._base.files import to_builtins
from securefair._models.design.matrix import Design
from securefair._models.families import Family, make_family
from securefair._tables.cells import describe_names, name_list
from securefair._tables.columns.levels import level_key

_OF_NETWORK = ("network", "representation", "hidden", "network_seed")


@dataclass(frozen=True)
class NetworkSettings:
    """A network for each group; or with `representation`, one whose last layer they share.

    Its `repr` is part of the key of a job that release 0.1 left waiting, so it must not change.
    """

    hidden: Sequence[int]
    representation: bool
    seed: int


@dataclass(frozen=True)
class FitSettings:
    """With neither `features` nor `formula`, every column of the table is a feature."""

    family: Family
    features: Sequence[str] | None = None
    formula: str | None = None
    categorical: Sequence[str] = ()
    shrinkage: float | None = None  # None is `auto`
    reference: dict[str, float] | None = None  # None is the estimated shares
    missing: str = "error"
    protocol: str = "auto"
    intervals: bool | None = None  # None: wherever they take no further exchange
    network: NetworkSettings | None = None
    cap: float | None = None  # on the cost of a claim
    base_price: str | None = None  # the column of the insurer's own price
    differ: list[str] | None = None  # the terms that differ beside the level; None is all

    def __post_init__(self) -> None:
        if self.cap is not None and not (
            isinstance(self.cap, numbers.Real) and 0 < float(self.cap) < math.inf
        ):
            raise InputError(f"{setting('cap')} is {self.cap!r}. Give an amount above 0.")
        if self.cap is not None and self.family.name == "binomial":
            raise InputError(f"A probability has no large claims. Leave out {setting('cap')}.")
        if self.base_price is not None and not isinstance(self.base_price, str):
            raise InputError(f"{setting('base_price')} must be the name of a column of the table.")
        for name in ("base_price", "differ") if self.network else ():
            if getattr(self, name) is not None:
                raise InputError(f"A network takes no {setting(name)}. Leave it out, or fit a GLM.")
        require_choice(self.protocol, "The protocol", ("auto", "one-shot", "rounds"))
        if self.intervals not in (None, True, False):
            raise InputError(f"intervals is {self.intervals!r}. Give True, False or None.")

    @property
    def credibility(self) -> bool:
        """Whether the gap between groups is shrunk by credibility, and not by leverage."""
        return self.shrinkage is None and self.network is None

    def reference_for(self, groups: Sequence[str], estimated: Floats) -> Floats:
        """Return P* in the order of the groups: as given, or else their `estimated` shares."""
        if self.reference is None:
            return estimated
        shares = {level_key(group): share for group, share in self.reference.items()}
        if set(shares) != set(map(level_key, groups)):
            raise InputError(
                f"{setting('reference')} names {', '.join(self.reference)}, but the groups are "
                f"{', '.join(groups)}. Give a share for each group."
            )
        return np.array([shares[level_key(group)] for group in groups])


def make_settings(
    *,
    family: str = "gaussian",
    link: str | None = None,
    power: float | None = None,
    categorical: Any = None,
    shrinkage: Any = "auto",
    reference: Any = None,
    differ: Any = "auto",
    **others: Any,
) -> FitSettings:
    """Check the arguments of an estimator, or a command's flags of the same names."""
    network = {name: others.pop(name) for name in _OF_NETWORK if name in others}
    return FitSettings(
        family=make_family(family, link=link, power=power),
        categorical=name_list(categorical),
        shrinkage=_parse_shrinkage(shrinkage),
        reference=_parse_reference(reference),
        differ=_parse_differ(differ),
        network=_parse_network(**network),
        **others,
    )


def stated_settings(settings: FitSettings) -> dict[str, object]:
    """Return the settings that are not at their defaults, for the key of a waiting job.

    A new setting thus changes no key. Renaming a field does, and loses jobs that were paid for.
    """
    defaults = vars(FitSettings(settings.family))
    changed = {name: value for name, value in vars(settings).items() if value != defaults[name]}
    changed["family"] = [settings.family.name, settings.family.link, settings.family.power]
    return {name: value for name, value in to_builtins(changed).items() if value != []}


def _parse_network(
    network: bool = False, representation: bool = False, **given: Any
) -> NetworkSettings | None:
    either = f"{setting('network', True)} or {setting('representation', True)}"
    if network and representation:
        raise InputError(f"Give {either}, not both. They are two model classes.")
    if not (network or representation):
        if given:
            raise InputError(f"{setting('hidden')} and {setting('network_seed')} need {either}.")
        return None
    hidden, seed = given.get("hidden", [5, 5, 5]), given.get("network_seed", 0)
    layers = hidden if isinstance(hidden, list | tuple) else []
    if not layers or not all(isinstance(n, numbers.Integral) and int(n) >= 1 for n in layers):
        raise InputError(f"The hidden layers are {hidden!r}. List each one's units, as in 5,5,5.")
    require_whole(seed, "The network's seed", 0)
    return NetworkSettings(hidden, bool(representation), seed)


def _parse_shrinkage(value: Any) -> float | None:
    """Return c, or None for `auto`."""
    if isinstance(value, str) and value.strip().lower() == "auto":
        return None
    shrinkage = _number(value)
    if not 0 <= shrinkage <= 1e12:
        raise InputError(
            f"{setting('shrinkage')} is {value!r}. Give auto, or a number from 0 to 1e12."
        )
    return shrinkage


def _parse_reference(value: Any) -> dict[str, float] | None:
    """Return P* by group, from a mapping or from text such as `F=0.5,M=0.5`."""
    if value is None:
        return None
    if isinstance(value, str):
        pairs = [part.rpartition("=")[::2] for part in value.split(",") if part.strip()]
    else:
        pairs = list(value.items()) if hasattr(value, "items") else []
    shares = {str(group).strip(): _number(share) for group, share in pairs}
    distinct = {level_key(group) for group in shares if group}
    if not pairs or len(distinct) < len(pairs) or not all(0 <= s <= 1 for s in shares.values()):
        raise InputError(
            f"{setting('reference')} is {value!r}. Give each group once, with a share from 0 to "
            "1, as in F=0.5,M=0.5."
        )
    total = sum(shares.values())
    if abs(total - 1) > 0.005:  # thirds may be typed as 0.333
        raise InputError(
            f"The shares of {setting('reference')} add up to {total:g}. Make them add up to 1."
        )
    return {group: share / total for group, share in shares.items()}


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _parse_differ(value: Any) -> list[str] | None:
    """Return the terms that differ beside the level, or None for `auto`."""
    names = _split(value) if isinstance(value, str) else value
    if not isinstance(names, Sequence) or not names or not all(isinstance(n, str) for n in names):
        raise InputError(f"{setting('differ')} is {value!r}. Give auto, level, or a list of terms.")
    if [name.lower() for name in names] == ["auto"]:
        return None
    return [] if [name.lower() for name in names] == ["level"] else list(names)


def _split(text: str) -> list[str]:
    """Split at the commas that stand outside every bracket and backtick."""
    names, depth = [""], 0
    for piece in re.findall(r"`[^`]*`|.", text, re.DOTALL):
        depth += (piece in "([") - (piece in ")]")
        if piece == "," and not depth:
            names.append("")
        else:
            names[-1] += piece
    return [name.strip() for name in names if name.strip()]


def differing_terms(settings: FitSettings, design: Design) -> list[str] | None:
    """Return the design's terms that may differ, or None for all. A column names its own terms."""
    if settings.differ is None:
        return None
    terms = {name: term for name, term in design.terms.items() if term.inputs}
    chosen: list[str] = []
    for name in settings.differ:
        found = [term for term in terms if _term_key(term) == _term_key(name)]
        found = found or [term for term in terms if terms[term].inputs == [name.strip("`")]]
        if not found and name.lower() != "level":
            raise InputError(
                f"{setting('differ')} names {name!r}, which is no term of the model. Give auto, "
                f"level, or some of: {describe_names(list(terms))}."
            )
        chosen += found
    return chosen


def _term_key(name: str) -> list[str]:
    """Return a term's factors, without spaces, quotes or a function's further arguments."""
    return sorted(re.sub(r",.*\)", ")", part) for part in re.sub(r"[\s`]", "", name).split(":"))
