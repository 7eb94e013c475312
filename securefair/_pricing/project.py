"""A project file: reading and checking it, and drafting one from a table's columns."""

import difflib
import json
import math
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from os.path import relpath
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import msgspec
import pandas as pd

from securefair._base.errors import FitError, InputError, spelled_by
from securefair._base.files import PathLike, note_input, read_bytes, write_bytes
from securefair._base.result import Stated
from securefair._models.design.matrix import design_factors, design_inputs, formula_target
from securefair._models.families import LINKS
from securefair._pricing.inputs import load_portfolio
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.settings import FitSettings, make_settings
from securefair._tables.columns.values import is_factor, numbers
from securefair._tables.files.reading import load_table

_Names = str | list[str]
_Numbers = float | list[float]
_Positive = Annotated[float, msgspec.Meta(gt=0)]
_Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
_Missing = Literal["error", "drop"]
_Reference = str | dict[str, float]

# Each table's keys, with the type of their values.
_READING = {
    **dict.fromkeys(["delimiter", "encoding", "sheet", "positive"], str),
    "decimal": Literal[".", ","],
    "header_line": Annotated[int, msgspec.Meta(ge=0)],
}
_TOP = {
    **dict.fromkeys(["data", "id", "exposure", "title"], str),
    **dict.fromkeys(["labels", "perils", "premium", "forecast"], dict),
    "missing": _Missing,
    "reference": _Reference,
    "names": dict[str, str],
    **_READING,
}
_OF_TTP = {
    **dict.fromkeys(["ttp", "verifier", "home", "ttp_name", "verifier_name", "collector"], str),
    **dict.fromkeys(["timeout", "wait"], Annotated[float, msgspec.Meta(ge=0)]),
    "name": _Names,
}
_AT_HAND = {"reported": _Names, "keep_probability": _Numbers, "epsilon": _Numbers}
_LABELS = {**_OF_TTP, **_AT_HAND, "answer_epsilon": _Positive, "max_unmatched": _Share}
_COLUMNS = ("target", "exposure", "claims", "weight")
_MODEL = {
    **dict.fromkeys([*_COLUMNS, "formula", "family", "base_price"], str),
    **dict.fromkeys(["features", "categorical", "differ"], _Names),
    **dict.fromkeys(["intervals", "network", "representation"], bool),
    "link": Literal["identity", "log", "logit", "inverse"],
    "power": float,
    "cap": _Positive,
    "shrinkage": str | float,
    "reference": _Reference,
    "missing": _Missing,
    "protocol": Literal["auto", "one-shot", "rounds"],
    "hidden": list[int],
    "network_seed": int,
}
_PREMIUM = {
    "fixed": Annotated[float, msgspec.Meta(ge=0)],
    "loss_ratio": Annotated[float, msgspec.Meta(gt=0, le=2)],
    "rate_change": Annotated[float, msgspec.Meta(gt=-1, le=1)],
    "current": str,
    "max_change": _Share,
}
_FORECAST = {
    **dict.fromkeys(["keep_probability", "proxy_strength", "gap", "surveyed"], _Share),
    "shares": list[float],
}


@dataclass(frozen=True)
class ModelEntry:
    """One model's table in the file."""

    peril: str
    role: str  # frequency, severity or cost
    columns: dict[str, str | None]
    settings: FitSettings

    @property
    def place(self) -> tuple[str, ...]:
        return "perils", self.peril, self.role

    @property
    def name(self) -> str:
        return f"{self.peril} {self.role}"


class Project:
    """A checked project file. Its paths are taken from the file's own folder."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        note_input(path)
        try:
            self._text = read_bytes(path).decode("utf-8-sig")
            document = tomllib.loads(self._text)
        except UnicodeDecodeError:
            raise InputError(f"{path} is not text in UTF-8. Save it in that encoding.") from None
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{path} is not valid TOML: {error}. Text goes in quotes, and a path with "
                "backslashes in single quotes."
            ) from None
        self.top = top = self._checked(document, _TOP, needs=["data", "labels", "perils"])
        self.data, self.id = self._beside(top["data"]), top.get("id")
        self.reading = {key: top[key] for key in _READING if key in top}
        self.labels = self._labels(self._checked(top["labels"], _LABELS, "labels"))
        self.premium = self._premium(self._checked(top.get("premium", {}), _PREMIUM, "premium"))
        self.forecast = self._checked(top.get("forecast", {}), _FORECAST, "forecast")
        if not top["perils"] or "" in top["perils"]:
            raise self.fault("Name each peril, as in [perils.damage.cost].", "perils")
        self.models = [each for item in top["perils"].items() for each in self._peril(*item)]

    def read(self) -> pd.DataFrame:
        """Read every column that the project names, as `report` would for the whole premium."""
        inputs, targets, text = [], [], [self.id, *self.labels.get("reported", ())]
        numeric = [self.premium.get("current")]
        for entry in self.models:
            settings = entry.settings
            with self.at(*entry.place):
                inputs += design_inputs(settings.features, settings.formula)
                text += [*settings.categorical, *design_factors(settings.formula)]
                targets.append(entry.columns["target"] or formula_target(settings.formula))
            numeric += [targets[-1], *entry.columns.values(), settings.base_price]
        self._typed = set(text)
        with self.at():
            return load_table(
                self.data,
                columns=inputs,
                text=filter(None, text),
                numeric=filter(None, numeric),
                outcomes=filter(None, targets),
                **self.reading,
            )

    def portfolio(self, entry: ModelEntry, whole: pd.DataFrame) -> Portfolio:
        """Return a model's columns of what `read` gave."""

        def read(path: Path, columns: Any, text: Any, numeric: Any, **others: Any) -> pd.DataFrame:
            if self._typed & {*columns, *numeric} - {*text}:  # only another model wants it as text
                return load_table(path, columns=columns, text=text, numeric=numeric, **others)
            return whole[list(dict.fromkeys([*columns, *text, *numeric]))]

        roles: Any = {"protected": self.labels.get("reported", ()), "ids": self.id, **entry.columns}
        return load_portfolio(self.data, entry.settings, self.reading, read=read, **roles)

    def fault(self, problem: str, *place: str) -> InputError:
        """Return an error that names its place in the file."""
        line = self._line(place)
        where = [str(self.path), *([f"line {line}"] if line else []), ".".join(place)]
        return InputError(f"{', '.join(filter(None, where))}: {problem}")

    @contextmanager
    def at(self, *place: str) -> Iterator[None]:
        """Let the block's errors name this table, or the key in it or above it that they quote."""
        try:
            with spelled_by(_as_key):
                yield
        except (InputError, FitError) as error:
            text = str(error)
            keys = [pair for pair in _leaves(self.top) if pair[0][: len(place)] == place]
            keys += [pair for pair in _leaves(self.top) if len(pair[0]) == 1]
            quoted = re.search(r"'([^']+)'", text)
            cited = [
                *(k for k, v in keys if quoted and re.search(rf"\b{re.escape(quoted[1])}\b", v)),
                *(k for k, _ in keys if text.startswith(k[-1])),
                *([("data",)] if str(self.data) in text else []),
            ]
            raise type(error)(str(self.fault(text, *[*cited, place][0]))) from error

    def _line(self, place: tuple[str, ...]) -> int | None:
        """Return the first line that spells most of this place."""
        table: list[str] = []
        best, found = 0, None
        for number, line in enumerate(self._text.splitlines(), 1):
            if not (match := re.match(r"\s*(\[?)([^=#\]]+)[]=]", line)):
                continue
            parts = [_key(part.strip(" \t\"'")) for part in match[2].split(".")]
            table, spelled = (parts, parts) if match[1] else (table, table + parts)
            shared = min(len(spelled), len(place))
            if shared > best and spelled[:shared] == [*map(_key, place[:shared])]:
                best, found = shared, number
        return found

    def _checked(
        self, table: Any, types: Mapping[str, Any], *place: str, needs: Collection[str] = ()
    ) -> dict[str, Any]:
        """Return a table's values by key. As in a flag, a key may have hyphens."""
        if not isinstance(table, dict):
            raise self.fault(
                f"This must be a table, under the heading [{'.'.join(place)}].", *place
            )
        found = {}
        for key, value in table.items():
            if _key(key) not in types:
                hint = _nearest(key, types)
                if place and _key(key) in _TOP and _TOP[_key(key)] is not dict:
                    hint = "It belongs at the top of the file, above every heading."
                raise self.fault(f"There is no key {key!r} here. {hint}", *place, key)
            if _key(key) in found:
                raise self.fault("This key is given twice. Keep one.", *place, key)
            found[_key(key)] = self._value(value, types[_key(key)], *place, key)
        if absent := [key for key in needs if key not in found]:
            raise self.fault(f"{absent[0]!r} is missing. Add it.", *place)
        return found

    def _value(self, value: Any, kind: Any, *place: str) -> Any:
        if get_origin(kind) is Literal and value not in get_args(kind):
            raise self.fault(f"{value!r} is unknown. {_nearest(value, get_args(kind))}", *place)
        if isinstance(value, float) and not math.isfinite(value):
            raise self.fault(f"{value} is no number. Correct it.", *place)
        try:
            return msgspec.convert(value, kind)
        except msgspec.ValidationError as error:
            wanted = str(error).replace("`", "").replace("float", "a number").replace("str", "text")
            share = " A share is written as 0.7, and not as 70%." * (place[0] == "premium")
            raise self.fault(f"{value!r} will not do. {wanted}.{share}", *place) from None

    def _beside(self, path: str) -> Path:
        return self.path.parent / Path(path).expanduser()

    def _labels(self, given: dict[str, Any]) -> dict[str, Any]:
        if ("ttp" in given) == ("reported" in given):
            raise self.fault(
                "Give either ttp, to work under encryption, or reported, in the clear.", "labels"
            )
        own, idle = ("ttp", _AT_HAND) if "ttp" in given else ("reported", _OF_TTP)
        if wrong := [key for key in given if key in idle]:
            raise self.fault(f"This has no use with {own}. Take it out.", "labels", wrong[0])
        if own == "ttp" and self.id is None:
            raise self.fault("A TTP links rows to labels by an identifier. Name its column as id.")
        for key in given.keys() & {"ttp", "verifier", "home"}:
            if not re.search(r"://|^[\w.-]+:\d+$", given[key]):
                given[key] = self._beside(given[key])
        return given | {key: _listed(given[key]) for key in given.keys() & _AT_HAND.keys()}

    def _premium(self, given: dict[str, Any]) -> dict[str, Any]:
        if {"loss_ratio", "rate_change"} <= given.keys():
            problem = "loss_ratio and rate_change each set the premium's level. Keep one."
            raise self.fault(problem, "premium", "rate_change")
        for key in sorted(given.keys() & {"rate_change", "max_change"}):
            if "current" not in given:
                problem = "This needs current, the column of the premiums that are paid now."
                raise self.fault(problem, "premium", key)
        return given

    def _peril(self, name: str, table: Any) -> list[ModelEntry]:
        if isinstance(table, dict) and table.keys() & _MODEL.keys():
            problem = f"A model's keys go under a heading such as [perils.{name}.cost]."
            raise self.fault(problem, "perils", name)
        roles = dict.fromkeys(["frequency", "severity", "cost"], dict)
        given = self._checked(table, roles, "perils", name)
        if given.keys() not in ({"cost"}, {"frequency", "severity"}):
            problem = "Give a peril either cost, or both frequency and severity."
            raise self.fault(problem, "perils", name)
        entries: list[ModelEntry] = []
        for role in sorted(given):
            count = entries[0].columns["target"] if entries else None
            entries.append(self._model(name, role, given[role], count))
        return entries

    def _model(self, peril: str, role: str, table: Any, count: str | None) -> ModelEntry:
        place = "perils", peril, role
        given = self._checked(table, _MODEL, *place)
        exposure = self.top.get("exposure")
        if role != "severity" and given.setdefault("exposure", exposure) != exposure:
            problem = "Perils add up only per unit of one exposure. Name it at the top of the file."
            raise self.fault(problem, *place, "exposure")
        if (wrong := "exposure" if role == "severity" else "claims") in given:
            problem = "A severity is per claim, and a frequency or a cost is not. Take this out."
            raise self.fault(problem, *place, wrong)
        if role == "severity" and given.setdefault("claims", count) is None:
            raise self.fault("Name the column that counts the claims, as claims.", *place)
        if "family" in given:
            family = given["family"].lower().replace("_", "-")
            self._value(family, Literal[tuple(LINKS)], *place, "family")
        columns = {name: given.pop(name, None) for name in _COLUMNS}
        given |= {key: _listed(given[key]) for key in given.keys() & {"features", "categorical"}}
        with self.at(*place):
            shared = {key: self.top[key] for key in ("missing", "reference") if key in self.top}
            return ModelEntry(peril, role, columns, make_settings(**shared | given))


def _leaves(table: dict[str, Any], *place: str) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield the place and the text of every value in nested tables."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, *place, key)
        else:
            yield (*place, key), str(value)


def _key(name: str) -> str:
    return name.replace("-", "_")


def _as_key(name: str, value: object) -> str:
    name = {"ids": "id", "sample_weight": "weight", "labels": "name"}.get(name, name)
    return name if value is None else f"{name} = {json.dumps(value)}"


def _listed(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return value if isinstance(value, list) else [value]


def _nearest(word: object, known: Collection[str]) -> str:
    near = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from {', '.join(known)}."


# A starting file, with a guess of each column's role.

_MOST_LEVELS = 30
_DRAFT = """\
# A securefair project. The columns' roles are guesses: check each one, then try the file with
#   securefair run {file} --out filing --dry-run
# which contacts nobody and spends nothing. Paths start at this file's folder.

data = {data}
{id}  # identifies a person, as the collector has it
{exposure}  # prices are per unit of this
{reading}# missing = "drop"  # leave out rows that lack a value

[labels]
ttp = "https://HOST:PORT"  # or a folder that both parties reach
# verifier = "https://HOST:PORT"  # if the collector has named one
home = "insurer"
# name = "sex"  # the label set, if the TTP has several
answer_epsilon = 1.0  # what the whole run may spend
# With reported groups in the table, keep only these two keys:
# reported = "COLUMN"
# keep_probability = 0.9

# A peril has one model of its cost, or a frequency and a severity. A model's keys are the flags
# of `securefair fit`. Never list a protected attribute among the features.
{perils}
[premium]  # (sum of the perils + fixed) / loss_ratio
fixed = 0
loss_ratio = 1.0
# current = "COLUMN"  # the premium that is paid now
# rate_change = 0.03  # in place of loss_ratio: the change in the total premium
# max_change = 0.1  # the most that one renewal may move

# Columns that were not used: {unused}
"""


@dataclass(frozen=True, repr=False)
class Draft(Stated):
    """What `draft` returns: the starting file's `text`, and the `perils` that were guessed."""

    text: str
    perils: list[str]


def draft(data: PathLike, out: PathLike, **reading: Any) -> Draft:
    """Write a commented project file from a table's columns. `reading` is as in `read_table`."""
    if Path(out).exists():
        raise InputError(f"{out} exists, and may hold your work. Name another file, or delete it.")
    reading = {key: value for key, value in reading.items() if value is not None}
    frame = load_table(data, **reading).apply(_numbers_or_levels)
    left = [str(name) for name in frame.columns]

    def take(words: str, fits: Any = lambda column: True) -> list[str]:
        found = [n for n in left if re.search(words, n, re.IGNORECASE) and fits(frame[n])]
        left[:] = [name for name in left if name not in found]
        return found

    def amounts(column: pd.Series) -> bool:  # most policies have no claim
        return not is_factor(column) and 0.1 < (column == 0).mean() < 1

    def goes_with(count: pd.Series, cost: str) -> bool:
        return cost in frame and ((count == 0) == (frame[cost] == 0)).all()

    ids = take(r"(^|_)id($|_)|^id|policy|^pol_?num", lambda c: c.nunique() > len(c) / 10)
    ids += take("", lambda c: c.is_unique and (is_factor(c) or (c % 1 == 0).all()))
    exposures = take(r"^expo|^years?$", lambda c: not is_factor(c) and c.max() < 1000)
    counts = take(r"^n_|^nb|^num|count|claims$|_nb$", lambda c: amounts(c) and c.max() < 100)
    costs = take(r"cost|amount|loss|paid|incurred|claim|charges|^ind", amounts)
    counts += take("", lambda c: amounts(c) and any(goes_with(c, cost) for cost in costs))
    unused = [*ids[1:], *exposures[1:], *take(r"sex|gender|race|ethnic|relig")]
    unused += take(r"premium|price|^current$|(^|_)id($|_)")
    unused += take("", lambda c: c.nunique() < 2 or c.isna().any())
    unused += take("", lambda c: is_factor(c) and c.nunique() > _MOST_LEVELS)
    models, names = [], []
    for cost in costs or ["COLUMN"]:
        stem = re.sub(r"(?i)cost|amount|loss|paid|incurred|claims?|^ind|\W", "", cost).strip("_")
        names.append(stem if stem and stem not in names else cost)
        count = next((n for n in counts if goes_with(frame[n], cost)), None)
        roles: list[tuple[str, str, str, str | None]] = [("cost", cost, "tweedie", None)]
        if count is not None:
            counts.remove(count)
            roles = [("frequency", count, "poisson", None), ("severity", cost, "gamma", count)]
        heading = names[-1] if re.fullmatch(r"[A-Za-z0-9_]+", names[-1]) else _toml(names[-1])
        for role, target, family, claims in roles:
            keys = {"target": target, "claims": claims, "family": family, "features": left}
            models.append(f"\n[perils.{heading}.{role}]\n{_assignments(keys)}")
    text = _DRAFT.format(
        file=_toml(Path(out).name),
        data=_toml(Path(relpath(data, Path(out).parent)).as_posix()),
        id=f"id = {_toml(ids[0])}" if ids else '# id = "COLUMN"',
        exposure=f"exposure = {_toml(exposures[0])}" if exposures else '# exposure = "COLUMN"',
        reading=_assignments(reading),
        perils="".join(models),
        unused=_toml([*unused, *counts]),
    )
    write_bytes(out, text.encode())
    perils = names if costs else []
    found = ", ".join(perils) or "none, so the file has one to fill in"
    summary = f"Perils found: {found}. Check each column's role, and fill in [labels]."
    return Draft({"perils": perils}, [summary], text, perils)


def _numbers_or_levels(column: pd.Series) -> pd.Series:
    """A fit refuses dates, and codes such as 2A004 among numbers. Here they count as levels."""
    with suppress(InputError):
        if not is_factor(column):
            return pd.Series(numbers(column), column.index)
    return column.astype("category")


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _assignments(keys: Mapping[str, object]) -> str:
    return "".join(f"{key} = {_toml(value)}\n" for key, value in keys.items() if value is not None)
