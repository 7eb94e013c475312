"""The answers that a collector has drawn, kept so that nobody is randomized twice (rule M-16).

There is one file for each attribute, list of groups and keep probability. It is a label set that
the collector seals to itself, under its own keyed hashes. It holds no true group.
"""

import math
import sqlite3
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from pathlib import Path

import numpy as np

from securefair._base.arrays import Ints, Mask
from securefair._base.errors import InputError, PeerError, SecureFairError, setting, warn
from securefair._base.files import atomic_writer, locked
from securefair._parties.home import HomeFolder
from securefair._parties.messages.budget import Budget
from securefair._parties.messages.identity import Identity, digest
from securefair._parties.messages.sealing import (
    LabelSet,
    open_labels,
    seal_label_set,
    split_pseudonyms,
)

SURVEYS = "surveys.sqlite"
_KEY_FILE = "key.sfm"  # the key of the hashes, in a home that has replaced another

# From the name of some kept answers, and those answers, to the budget of a set drawn from them.
BudgetFor = Callable[[str, LabelSet], Budget | None]
# From the name of a group or an attribute to a key that all of its spellings share.
NameKey = Callable[[str], str]


def hashing_key(home: HomeFolder, identity: Identity) -> bytes:
    """Return the key under which this collector knows people, whatever its card."""
    path = home.path / "answers" / _KEY_FILE
    if path.exists():
        return _read(path, identity).pseudonyms
    if home.card.replaces is not None:
        raise SecureFairError(
            f"{path} is gone. Restore it from a backup: without it, nobody is recognised, and "
            "people would be randomized a second time."
        )
    return identity.linkage_key(identity.card)


def answers_lock(home: HomeFolder) -> AbstractContextManager[None]:
    """Keep other runs from drawing answers, or signing a budget."""
    busy = f"Another `randomize` is using {home.path}. Wait for it, then run again."
    return locked(home.folder("answers") / ".lock", patience=30, busy=busy)


def settle_answers(
    home: HomeFolder,
    identity: Identity,
    fresh: LabelSet,
    *,
    former: bytes | None,
    attribute_stated: bool,
    budget_for: BudgetFor,
    name_key: NameKey,
    randomized: bool = False,
) -> tuple[Ints, Mask, Budget | None]:
    """Return each person's lasting answer, who had one already, and the budget. Hold the lock.

    `fresh` is a new draw, named after its attribute. Of it, only the answers of people never seen
    before are used, and they are on disk before this returns. `former` has the same people's
    hashes under an older spelling of their identifiers.
    """
    stored = {file: _read(file, identity) for file in _files(home)}
    if not stored:
        _check_first_draw(home, 0 if randomized else len(fresh.reported))
    people = split_pseudonyms(fresh.pseudonyms)
    if former is not None:
        seen = {person for each in stored.values() for person in split_pseudonyms(each.pseudonyms)}
        pairs = zip(split_pseudonyms(former), people, strict=True)
        people = [old if old in seen else new for old, new in pairs]
    name = digest("answers", fresh.name, repr(fresh.keep_probability), *fresh.groups)
    path = home.folder("answers") / f"{name[:32]}.sfm"
    kept = LabelSet(fresh.name, fresh.groups, fresh.keep_probability, b"", b"")
    groups = [name_key(group) for group in fresh.groups]
    positions = np.arange(len(groups))  # where each of the kept groups stands in the fresh list
    for file, earlier in stored.items():
        own = [name_key(group) for group in earlier.groups]
        same = name_key(earlier.name) == name_key(fresh.name)
        # π given as --epsilon can differ from the same π, given directly, in its last digits.
        same_noise = math.isclose(earlier.keep_probability, fresh.keep_probability, rel_tol=1e-12)
        if same and same_noise and set(own) == set(groups):
            path, kept, positions = file, earlier, np.array([groups.index(key) for key in own])
        elif shared := len(set(people).intersection(split_pseudonyms(earlier.pseudonyms))):
            suspect = not attribute_stated and bool(set(own) & set(groups))
            _check_other_draw(earlier, fresh, shared, same=same, suspect=suspect)
    answers, known = _merge(kept, fresh, people, positions)
    named = digest("kept answers", hashing_key(home, identity), path.stem)[:32]
    budget = budget_for(named, kept)
    # The file bears a budget too, so that a release that would ignore it cannot open the file.
    if not known.all() or (budget is not None and kept.budget is None):
        _write(path, identity, _extended(kept, fresh, ~known, positions, kept.budget or budget))
    return answers, known, budget


def carry_answers(old: HomeFolder, earlier: Identity, folder: Path, identity: Identity) -> None:
    """Seal a home's answers, and the key of their hashes, to its new keys in `folder`."""
    # The key travels as a label set of two made-up people, whose hashes are its two halves.
    key = LabelSet("key", ["0", "1"], 1.0, hashing_key(old, earlier), bytes(2))
    if not _files(old) and _has_sealed(old):
        raise SecureFairError(_lost(old))
    _write(folder / _KEY_FILE, identity, key)
    for file in _files(old):
        _write(folder / file.name, identity, _read(file, earlier))


def copy_of_surveys(home: HomeFolder) -> dict[str, bytes]:
    """Return the surveys' file as it is at one instant, by name, if the home has one."""
    if not (home.path / SURVEYS).exists():
        return {}
    with closing(sqlite3.connect(home.path / SURVEYS)) as database:
        return {SURVEYS: database.serialize()}


def _files(home: HomeFolder) -> list[Path]:
    return sorted(path for path in home.folder("answers").glob("*.sfm") if path.name != _KEY_FILE)


def _has_sealed(home: HomeFolder) -> bool:
    ledger = home.ledger()
    return bool(ledger.exact or ledger.accounts)


def _lost(home: HomeFolder) -> str:
    return (
        f"{home.path} has sealed label sets before, but its answers in {home.folder('answers')} "
        "are gone. Restore them from a backup: without them, people would be randomized a second "
        "time. For people who were never surveyed, make a new home."
    )


def _check_first_draw(home: HomeFolder, people: int) -> None:
    if _has_sealed(home):
        raise SecureFairError(_lost(home))
    if people:
        warn(
            f"This is the first draw in this home, so all {people:,} people are randomized. If "
            "another home has drawn them before, this spends ε again and starts a second budget: "
            "do not send the set, and carry that home over with `securefair replace-keys`."
        )


def _check_other_draw(
    earlier: LabelSet, fresh: LabelSet, shared: int, *, same: bool, suspect: bool
) -> None:
    """Refuse a second draw on the `same` attribute, or on one that may be the same."""
    drawn = f"{shared:,} of these people already have an answer on {earlier.name!r}"
    noise = setting("keep_probability", earlier.keep_probability)
    settings = f"{setting('groups')} {','.join(earlier.groups)} {noise}"
    if same:
        raise InputError(
            f"{drawn}, drawn with other groups or noise. A second draw would spend ε again, and is "
            f"refused. Keep their answers with {settings}."
        )
    if suspect:
        raise InputError(
            f"{drawn}, and {fresh.name!r} may be the same attribute, on which a second draw would "
            f"spend ε again. If it is, add {setting('attribute')} {earlier.name!r} with "
            f"{settings}. If it is another, say so with {setting('attribute')} {fresh.name!r}."
        )
    warn(
        f"{drawn}. Whatever that attribute shares with {fresh.name!r} now loses the sum of both ε."
    )


def _merge(
    kept: LabelSet, fresh: LabelSet, people: list[bytes], positions: Ints
) -> tuple[Ints, Mask]:
    earlier = dict(zip(split_pseudonyms(kept.pseudonyms), kept.reported, strict=True))
    old = np.array([earlier.get(person, -1) for person in people], dtype=np.intp)
    known = old >= 0
    drawn = np.frombuffer(fresh.reported, dtype=np.uint8)
    return np.where(known, positions[old], drawn), known


def _extended(
    kept: LabelSet, fresh: LabelSet, new: Mask, positions: Ints, budget: Budget | None
) -> LabelSet:
    people = np.frombuffer(fresh.pseudonyms, dtype=np.uint8).reshape(len(new), -1)[new]
    drawn = np.argsort(positions)[np.frombuffer(fresh.reported, dtype=np.uint8)[new]]
    return LabelSet(
        kept.name,
        kept.groups,
        kept.keep_probability,
        kept.pseudonyms + people.tobytes(),
        kept.reported + drawn.astype(np.uint8).tobytes(),
        budget,
    )


def _read(path: Path, identity: Identity) -> LabelSet:
    try:
        with path.open("rb") as stream:
            return open_labels(stream, collector=identity.card, recipient=identity)[2]
    except PeerError as error:
        raise SecureFairError(
            f"The earlier answers in {path} do not verify. {error} Restore the file from a backup: "
            "without it, people would be randomized a second time."
        ) from error


def _write(path: Path, identity: Identity, answers: LabelSet) -> None:
    own = identity.card
    with atomic_writer(path, private=True) as out:
        seal_label_set(
            out, answers, collector=identity, recipient=own, insurer=own.fingerprint, serial=0
        )
