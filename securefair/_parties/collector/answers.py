"""The answers that a collector has drawn, kept so that nobody is randomized twice (rule M-16).

There is one file for each attribute, list of groups and keep probability. It is a label set that
the collector seals to itself, under its own keyed hashes. It holds no true group.
"""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from itertools import compress
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from securefair._base.arrays import Ints, Mask
from securefair._base.errors import InputError, PeerError, SecureFairError, setting, warn
from securefair._base.files import locked, write_bytes
from securefair._parties.collector import surveys as store
from securefair._parties.collector.surveys import Form, NameKey, SurveyStore
from securefair._parties.home import HomeFolder
from securefair._parties.messages.budget import Budget
from securefair._parties.messages.identity import digest
from securefair._parties.messages.sealing import LabelSet, pseudonyms, split_pseudonyms

_KEY_FILE = "key.sfm"  # the key of the hashes, in a home that has replaced another


def hashing_key(home: HomeFolder) -> bytes:
    """Return the key under which this collector knows people, whatever its card."""
    path = home.path / "answers" / _KEY_FILE
    if path.exists():
        return _read(path, home).pseudonyms
    if home.card.replaces is not None:
        raise SecureFairError(
            f"{path} is gone. Restore it from a backup: without it, nobody is recognised, and "
            "people would be randomized a second time."
        )
    return home.identity.linkage_key(home.card)


def hashes_of(home: HomeFolder, ids: Iterable[str]) -> list[bytes]:
    return split_pseudonyms(pseudonyms(hashing_key(home), ids))


def answers_lock(home: HomeFolder) -> AbstractContextManager[None]:
    """Keep other runs from drawing answers, or signing a budget."""
    busy = f"Another command is using {home.path}. Wait for it, then run again."
    return locked(home.folder("answers") / ".lock", patience=30, busy=busy)


class KeptAnswers:
    """What a home has kept of some people's answers to one question. Hold `answers_lock`.

    It refuses people who were drawn or invited with other noise (rule SV-8). `former` has their
    identifiers in an older spelling. The attribute is `stated` if it is not just a column's name.
    """

    def __init__(
        self,
        home: HomeFolder,
        surveys: SurveyStore,
        asked: Form,
        ids: Sequence[str],
        former: Sequence[str] | None,
        name_key: NameKey,
        stated: bool = True,
    ) -> None:
        home.check_in_use()
        self.home, self.asked, self.ids, self.hashes = home, asked, ids, hashes_of(home, ids)
        self._surveys, self._stated, self._name_key = surveys, stated, name_key
        stored, people = _stored(home), self.hashes
        self.first_draw = not stored
        if former:
            seen = {each for kept in stored.values() for each in split_pseudonyms(kept.pseudonyms)}
            pairs = zip(hashes_of(home, former), people, strict=True)
            people = [old if old in seen else new for old, new in pairs]

        name = digest("answers", asked.attribute, repr(asked.keep_probability), *asked.groups)
        self._path, self._survey = home.folder("answers") / f"{name[:32]}.sfm", None
        self.kept = LabelSet(asked.attribute, asked.groups, asked.keep_probability, b"", b"")
        for path, kept in stored.items():
            form = Form(kept.name, kept.groups, kept.keep_probability)
            if asked.same_draw(form, name_key):
                self._path, self.kept = path, kept
            else:
                self._check_other_draw(form, people, split_pseudonyms(kept.pseudonyms))
        for form in surveys.forms():
            if asked.same_draw(form, name_key):
                self._survey = form
            else:  # a device may have drawn already, so an invitation counts as an answer
                self._check_other_draw(form, people, surveys.states(form))

        self.name = digest("kept answers", hashing_key(home), self._path.stem)[:32]
        answers = dict(zip(split_pseudonyms(self.kept.pseudonyms), self.kept.reported, strict=True))
        old = np.array([answers.get(person, -1) for person in people], dtype=np.intp)
        # Each person's kept answer, as a position in the groups that were asked, or −1.
        self.reports = np.where(old >= 0, self._positions(self.kept.groups, asked.groups)[old], -1)

    def settle(self, drawn: Ints, budget: Budget | None) -> tuple[Ints, Mask]:
        """Return each person's lasting answer, and who had one already.

        Of the new draw, only the answers of people never seen before are used, and they are on disk
        before this returns.
        """
        kept, new = self.kept, self.reports < 0
        answers = np.where(new, drawn, self.reports)
        surveyed = self._settle_with(self._survey, answers) if self._survey else False
        # The file bears a budget too, so that a release that would ignore it cannot open the file.
        if new.any() or (budget is not None and kept.budget is None):
            people = kept.pseudonyms + b"".join(compress(self.hashes, new))
            reports = self._positions(self.asked.groups, kept.groups)[answers[new]].astype(np.uint8)
            kept = replace(kept, pseudonyms=people, reported=kept.reported + reports.tobytes())
            _write(self._path, self.home, replace(kept, budget=kept.budget or budget))
        return answers, ~new | surveyed

    def _settle_with(self, survey: Form, answers: Ints) -> Mask:
        """Give each invited person one report in both places, and mark those who had one (SV-8).

        A report from the survey replaces the one in `answers`. Any other uses up the person's link.
        """
        people, surveys, states = self.hashes, self._surveys, self._surveys.states(survey)
        if any(states.get(person) == "withdrawn" for person in people):
            raise SecureFairError("One of these people has withdrawn, and may not be drawn again.")
        to_survey = self._positions(self.asked.groups, survey.groups)
        waiting = [row for row, person in enumerate(people) if states.get(person) == "open"]
        with surveys.transaction():
            for row in waiting:
                surveys.record(survey, people[row], int(to_survey[answers[row]]))
        reports = {person: report for person, _, report in surveys.reports(survey)}
        found = np.array([reports.get(person, -1) for person in people])
        answers[found >= 0] = np.argsort(to_survey)[found[found >= 0]]
        found[waiting] = -1
        return found >= 0

    def _positions(self, groups: list[str], among: list[str]) -> Ints:
        keys = [self._name_key(group) for group in among]
        return np.array([keys.index(self._name_key(group)) for group in groups])

    def _check_other_draw(self, other: Form, people: list[bytes], drawn: Iterable[bytes]) -> None:
        """Refuse a second draw on the same attribute, or on one that may be the same."""
        if not (shared := len(set(people).intersection(drawn))):
            return
        new, old, key = self.asked.attribute, other.attribute, self._name_key
        fact = f"{shared:,} of these people already have a reported group on {old!r}"
        if key(old) == key(new):
            raise InputError(
                f"{fact}, drawn with other groups or noise. A second draw would add to their local "
                f"ε, and is refused. Keep their reported groups with {other.as_settings()}."
            )
        if not self._stated and set(map(key, other.groups)) & set(map(key, self.asked.groups)):
            raise InputError(
                f"{fact}, and {new!r} may be the same attribute, on which a second draw would add "
                f"to the local ε. If it is, add {setting('attribute')} {old!r} with "
                f"{other.as_settings()}. If it is another, add {setting('attribute')} {new!r}."
            )
        warn(f"{fact}. For whatever that attribute shares with {new!r}, the local ε add up.")


def withdraw_person(
    home: HomeFolder, surveys: SurveyStore, form: Form, identifier: str, name_key: NameKey
) -> None:
    """Erase a person's report from the survey and from the kept answers (SV-9). Hold the lock."""
    # The second spelling is the one that release 0.1 gave an identifier that was stored as bytes.
    hashes = hashes_of(home, [identifier, repr(identifier.encode())])
    if hashes[0] not in surveys.states(form):
        raise InputError(
            f"{identifier!r} was not invited to the survey on {form.attribute!r}. Spell the "
            "identifier as the table of people did."
        )
    surveys.withdraw(form, hashes[0])
    for path in _files(home):
        if name_key((kept := _read(path, home)).name) == name_key(form.attribute):
            # A made-up person takes their place, since a label set cannot be empty.
            rows = zip(split_pseudonyms(kept.pseudonyms), kept.reported, strict=True)
            left = [(bytes(len(row[0])), 0) if row[0] in hashes else row for row in rows]
            people, reports = b"".join(row[0] for row in left), bytes(row[1] for row in left)
            _write(path, home, replace(kept, pseudonyms=people, reported=reports))


def carry_answers(old: HomeFolder, new: HomeFolder) -> None:
    """Seal a home's answers, their hashes' key and its surveys to its new keys."""
    with answers_lock(old):
        folder, key = new.folder("answers"), hashing_key(old)
        write_bytes(folder / _KEY_FILE, store.seal_key(key, new.identity), private=True)
        for path, kept in _stored(old).items():
            _write(folder / path.name, new, kept)
        store.carry_surveys(old, new)


def check_answers(home: HomeFolder) -> None:
    """Refuse a home whose answers, or their hashes' key, are damaged or gone."""
    hashing_key(home)
    with store.open_surveys(home) as surveys:
        for form in surveys.forms():
            list(surveys.reports(form))
    _stored(home)


def _files(home: HomeFolder) -> list[Path]:
    return sorted(path for path in home.folder("answers").glob("*.sfm") if path.name != _KEY_FILE)


def _stored(home: HomeFolder) -> dict[Path, LabelSet]:
    stored = {path: _read(path, home) for path in _files(home)}
    if not stored and ((ledger := home.transcript.ledger()).exact or ledger.accounts):
        raise SecureFairError(
            f"{home.path} has sealed label sets before, but the files in its folder `answers` "
            "are gone. Restore them from a backup: without them, people would be randomized a "
            "second time. For people who were never surveyed, make a new home."
        )
    return stored


def _read(path: Path, home: HomeFolder) -> LabelSet:
    try:
        return store.open_own(path.read_bytes(), home.identity)
    except PeerError as error:
        raise SecureFairError(
            f"The earlier reported groups in {path} do not verify. {error} Restore the file from a "
            "backup: without it, people would be randomized a second time."
        ) from error


def _write(path: Path, home: HomeFolder, answers: LabelSet) -> None:
    write_bytes(path, store.seal_own(answers, home.identity), private=True)
