"""The answers that a collector has drawn, kept so that nobody is randomized twice (rule M-16).

There is one file for each attribute, list of groups and keep probability. It is a label set that
the collector seals to itself, under its own keyed hashes. It holds no true group.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from securefair._base.arrays import Ints, Mask
from securefair._base.errors import InputError, PeerError, SecureFairError, setting, warn
from securefair._base.files import atomic_writer, locked
from securefair._parties.collector.surveys import (
    Form,
    SurveyStore,
    carry_surveys,
    key_as_labels,
    open_surveys,
)
from securefair._parties.collector.surveys import copy_of_surveys as copy_of_surveys
from securefair._parties.home import HomeFolder
from securefair._parties.messages.budget import Budget
from securefair._parties.messages.identity import Identity, digest
from securefair._parties.messages.sealing import (
    LabelSet,
    open_labels,
    pseudonyms,
    seal_label_set,
    split_pseudonyms,
)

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
    busy = f"Another command is using {home.path}. Wait for it, then run again."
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
    hashes under an older spelling of their identifiers. A `randomized` draw was made elsewhere.
    """
    with open_surveys(home, identity) as surveys:
        place = find_answers(home, identity, surveys, fresh, former, attribute_stated, name_key)
        if place.first and not randomized:
            warn(
                f"This is the first draw in this home, so all {len(fresh.reported):,} people are "
                "randomized. If another home has drawn them before, this adds to their local ε "
                "and starts a second budget: do not send the set, and carry that home over with "
                "`securefair replace-keys`."
            )
        kept, known = place.kept, place.reports >= 0
        named = digest("kept answers", hashing_key(home, identity), place.path.stem)[:32]
        budget = budget_for(named, kept)
        answers = np.where(known, place.reports, np.frombuffer(fresh.reported, dtype=np.uint8))
        surveyed = np.zeros_like(known)
        if place.form is not None:
            surveyed = _settle_with_survey(surveys, place.form, fresh, answers, name_key)
    # The file bears a budget too, so that a release that would ignore it cannot open the file.
    if not known.all() or (budget is not None and kept.budget is None):
        new = np.frombuffer(fresh.pseudonyms, dtype=np.uint8).reshape(len(known), -1)[~known]
        drawn = _positions(fresh.groups, kept.groups, name_key)[answers[~known]]
        people, reports = kept.pseudonyms + new.tobytes(), drawn.astype(np.uint8).tobytes()
        kept = replace(kept, pseudonyms=people, reported=kept.reported + reports)
        _write(place.path, identity, replace(kept, budget=kept.budget or budget))
    return answers, known | surveyed, budget


class Place(NamedTuple):
    """Where the answers on an attribute are kept, and what is there for some people."""

    path: Path
    kept: LabelSet
    reports: Ints  # each person's kept answer, as a position in the caller's groups, or −1
    form: Form | None  # the survey that asks the same, with the same noise
    first: bool  # the home has no answers at all


def find_answers(
    home: HomeFolder,
    identity: Identity,
    surveys: SurveyStore,
    fresh: LabelSet,
    former: bytes | None,
    attribute_stated: bool,
    name_key: NameKey,
) -> Place:
    """Look up the people in `fresh`. Refuse if any was drawn or invited with other noise."""
    stored = {file: _read(file, identity) for file in _files(home)}
    if not stored and _has_sealed(home):
        raise SecureFairError(_lost(home))
    people = split_pseudonyms(fresh.pseudonyms)
    if former is not None:
        seen = {person for each in stored.values() for person in split_pseudonyms(each.pseudonyms)}
        pairs = zip(split_pseudonyms(former), people, strict=True)
        people = [old if old in seen else new for old, new in pairs]

    def check(earlier: LabelSet, others: Iterable[bytes]) -> None:
        if shared := len(set(people).intersection(others)):
            same = name_key(earlier.name) == name_key(fresh.name)
            alike = set(map(name_key, earlier.groups)) & set(map(name_key, fresh.groups))
            suspect = not attribute_stated and bool(alike)
            _check_other_draw(earlier, fresh, shared, same=same, suspect=suspect)

    name = digest("answers", fresh.name, repr(fresh.keep_probability), *fresh.groups)
    path, form = home.folder("answers") / f"{name[:32]}.sfm", None
    kept = LabelSet(fresh.name, fresh.groups, fresh.keep_probability, b"", b"")
    for file, earlier in stored.items():
        if same_draw(earlier, fresh, name_key):
            path, kept = file, earlier
        else:
            check(earlier, split_pseudonyms(earlier.pseudonyms))
    for each in surveys.forms():
        if same_draw(each.labels(), fresh, name_key):
            form = each
        else:  # a device may have drawn already, so an invitation counts as an answer
            check(each.labels(), surveys.states(each))
    answers = dict(zip(split_pseudonyms(kept.pseudonyms), kept.reported, strict=True))
    old = np.array([answers.get(person, -1) for person in people], dtype=np.intp)
    reports = np.where(old >= 0, _positions(kept.groups, fresh.groups, name_key)[old], -1)
    return Place(path, kept, reports, form, first=not stored)


def _settle_with_survey(
    surveys: SurveyStore, form: Form, fresh: LabelSet, answers: Ints, name_key: NameKey
) -> Mask:
    """Give each invited person one report in both places, and mark those who had one (SV-8).

    A report from the survey replaces the one in `answers`. Any other uses up the person's link.
    """
    people, states = split_pseudonyms(fresh.pseudonyms), surveys.states(form)
    if any(states.get(person) == "withdrawn" for person in people):
        raise SecureFairError("One of these people has just withdrawn. Run the command again.")
    to_form = _positions(fresh.groups, form.groups, name_key)
    waiting = [row for row, person in enumerate(people) if states.get(person) == "open"]
    with surveys.transaction():
        for row in waiting:
            surveys.record(form, people[row], int(to_form[answers[row]]))
    reports = {person: report for person, _, report in surveys.reports(form)}
    found = np.array([reports.get(person, -1) for person in people])
    answers[found >= 0] = np.argsort(to_form)[found[found >= 0]]
    found[waiting] = -1
    return found >= 0


def withdraw_person(
    home: HomeFolder,
    identity: Identity,
    surveys: SurveyStore,
    form: Form,
    identifier: str,
    name_key: NameKey,
) -> None:
    """Erase a person's report from the survey and from the kept answers (SV-9). Hold the lock."""
    # The second spelling is the one that release 0.1 gave an identifier that was stored as bytes.
    spellings = [identifier, repr(identifier.encode())]
    hashes = split_pseudonyms(pseudonyms(hashing_key(home, identity), spellings))
    if hashes[0] not in surveys.states(form):
        raise InputError(
            f"{identifier!r} was not invited to the survey on {form.attribute!r}. Spell the "
            "identifier as the table of people did."
        )
    surveys.withdraw(form, hashes[0])
    for file in _files(home):
        kept = _read(file, identity)
        if name_key(kept.name) == name_key(form.attribute):
            # A made-up person takes their place, since a label set cannot be empty.
            rows = zip(split_pseudonyms(kept.pseudonyms), kept.reported, strict=True)
            left = [(bytes(len(row[0])), 0) if row[0] in hashes else row for row in rows]
            people, reports = b"".join(row[0] for row in left), bytes(row[1] for row in left)
            _write(file, identity, replace(kept, pseudonyms=people, reported=reports))


def same_draw(one: LabelSet, other: LabelSet, name_key: NameKey) -> bool:
    """Return whether both have one attribute, one list of groups and one noise."""
    return (
        name_key(one.name) == name_key(other.name)
        and set(map(name_key, one.groups)) == set(map(name_key, other.groups))
        # π given as --epsilon can differ from the same π, given directly, in its last digits.
        and math.isclose(one.keep_probability, other.keep_probability, rel_tol=1e-12)
    )


def _positions(groups: list[str], among: list[str], name_key: NameKey) -> Ints:
    keys = [name_key(group) for group in among]
    return np.array([keys.index(name_key(group)) for group in groups])


def carry_answers(old: HomeFolder, earlier: Identity, folder: Path, identity: Identity) -> None:
    """Seal a home's answers, their hashes' key and its surveys to its new keys in `folder`."""
    key = key_as_labels(hashing_key(old, earlier))
    if not _files(old) and _has_sealed(old):
        raise SecureFairError(_lost(old))
    _write(folder / _KEY_FILE, identity, key)
    for file in _files(old):
        _write(folder / file.name, identity, _read(file, earlier))
    carry_surveys(old, earlier, folder.parent, identity)


def check_answers(home: HomeFolder, identity: Identity) -> None:
    """Refuse a home whose answers, or their hashes' key, are damaged or gone."""
    hashing_key(home, identity)
    with open_surveys(home, identity) as surveys:
        for form in surveys.forms():
            list(surveys.reports(form))
    if not [_read(file, identity).name for file in _files(home)] and _has_sealed(home):
        raise SecureFairError(_lost(home))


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


def _check_other_draw(
    earlier: LabelSet, fresh: LabelSet, shared: int, *, same: bool, suspect: bool
) -> None:
    """Refuse a second draw on the `same` attribute, or on one that may be the same."""
    drawn = f"{shared:,} of these people already have an answer on {earlier.name!r}"
    noise = setting("keep_probability", earlier.keep_probability)
    settings = f"{setting('groups')} {','.join(earlier.groups)} {noise}"
    if same:
        raise InputError(
            f"{drawn}, drawn with other groups or noise. A second draw would add to their local "
            f"ε, and is refused. Keep their answers with {settings}."
        )
    if suspect:
        raise InputError(
            f"{drawn}, and {fresh.name!r} may be the same attribute, on which a second draw would "
            f"add to the local ε. If it is, add {setting('attribute')} {earlier.name!r} with "
            f"{settings}. If it is another, say so with {setting('attribute')} {fresh.name!r}."
        )
    warn(f"{drawn}. For whatever that attribute shares with {fresh.name!r}, the local ε add up.")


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
