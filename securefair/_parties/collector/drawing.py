"""The collector's tasks: randomizing a table of groups, and surveys that need no such table."""

import re
import sys
import tomllib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from securefair._base.arrays import Mask
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike, atomic_writer, read_bytes
from securefair._base.text import Table, epsilon_text
from securefair._parties import results
from securefair._parties.collector.answers import (
    answers_lock,
    find_answers,
    hashing_key,
    same_draw,
    withdraw_person,
)
from securefair._parties.collector.sealing import Survey, Terms, verifier_name, write_label_set
from securefair._parties.collector.service import SCRIPT_HASH, SurveyService, check_wording
from securefair._parties.collector.surveys import Form, SurveyStore, open_surveys
from securefair._parties.home import HomeFolder, Passphrase
from securefair._parties.labels import NO_PRIVACY, NoisyLabels, _group_names, persons, randomize
from securefair._parties.messages.identity import Identity, check_name
from securefair._parties.messages.sealing import pseudonyms, split_pseudonyms
from securefair._parties.results import PartyResult
from securefair._parties.transport.carrier import Log
from securefair._parties.transport.connections import is_loopback
from securefair._parties.transport.service import log_to_logger, log_to_stderr
from securefair._tables.cells import require_columns
from securefair._tables.columns.identifiers import former_spelling, identifiers
from securefair._tables.columns.levels import level_key
from securefair._tables.columns.values import complete_rows
from securefair._tables.files.writing import table_bytes, write_table
from securefair.core._headers import PSEUDONYM_BYTES
from securefair.core._randomized_response import NO_REPORT, RandomizedResponse


def seal_labels(
    table: pd.DataFrame,
    *,
    id: str,
    sensitive: str | None = None,
    reported: str | None = None,
    groups: Iterable[object],
    labels: str,
    out: PathLike,
    home: PathLike | None = None,
    keep_probability: float | None = None,
    epsilon: float | None = None,
    answer_epsilon: float | None = None,
    answer_delta: float | None = None,
    insurer: str | None = None,
    ttp: str | None = None,
    verifier: str | None = None,
    attribute: str | None = None,
    insurer_was: str | None = None,
    new_insurer: bool = False,
    missing: str = "error",
    passphrase: Passphrase = None,
) -> PartyResult:
    """Randomize each person's group once, and write the label set `labels` for the TTP to `out`.

    This is `securefair randomize --home`, and returns what that prints with `--json`. `id` and
    `sensitive` name columns of `table`. `answer_epsilon` and `answer_delta` are the whole budget:
    all that the insurer may ever learn from these answers. Later sets keep it without being told.
    In place of `sensitive`, `reported` names groups that were randomized elsewhere, and nothing is
    drawn. docs/collector.md explains the other arguments.
    """
    named = sensitive if reported is None else reported
    if named is None or None not in (sensitive, reported):
        raise InputError(f"Give either {setting('sensitive')} or {setting('reported')}.")
    place = HomeFolder(home, role="collector")
    terms = Terms(
        place.choose("insurer", insurer, setting("insurer")),
        place.choose("ttp", ttp, setting("ttp")),
        answer_epsilon,
        answer_delta,
        insurer_was,
        new_insurer,
        place.choose("verifier", verifier, setting("verifier")) if verifier else None,
    )
    identity = place.unlock(passphrase)
    ids, column, listed = _complete(table, id, named, groups, missing)
    truth = NoisyLabels(column, groups=listed, keep_probability=keep_probability, epsilon=epsilon)
    if truth.keep_probability == 1:
        warn(NO_PRIVACY)
    codes = truth.reported.cat.codes.to_numpy(int)
    first = persons(ids, codes, "true" if reported is None else "reported")[1]
    kept_as, former = str(named) if attribute is None else attribute, former_spelling(ids)
    gone = _withdrawn(place, identity, kept_as, [ids[row] for row in first])
    first = first[~gone]
    survey = Survey(
        attribute=kept_as,
        attribute_stated=attribute is not None,
        groups=truth.groups,
        keep_probability=truth.keep_probability,
        people=[ids[row] for row in first],
        former=[former[row] for row in first] if former else None,
        true_groups=codes[first],
        name_key=level_key,
        randomized=reported is not None,
    )
    reused, budget = write_label_set(
        survey, out, home=place, identity=identity, name=labels, terms=terms
    )
    facts = _facts(ids, truth, out) | {
        "people": len(first),
        "sealed": True,
        "labels": labels,
        "insurer": terms.insurer.name,
        "ttp": terms.ttp.name,
        "verifier": verifier_name(place, budget),
        "reused": reused,
        "drawn": len(first) - reused,
        "answer_epsilon": budget and budget.epsilon,
        "answer_delta": budget and budget.delta,
    }
    return results.randomized(facts)


def randomize_table(
    table: pd.DataFrame,
    *,
    id: str,
    sensitive: str,
    groups: Iterable[object],
    out: PathLike,
    keep_probability: float | None = None,
    epsilon: float | None = None,
    missing: str = "error",
) -> PartyResult:
    """Randomize each person's group once, and write identifiers and reported groups to `out`.

    This is `securefair randomize` without `--home`. `randomize` does the same in memory.
    """
    ids, column, listed = _complete(table, id, sensitive, groups, missing)
    named = pd.Series(list(ids), index=column.index, name=id)
    labels = randomize(
        column, groups=listed, keep_probability=keep_probability, epsilon=epsilon, ids=named
    )
    write_table(pd.concat([named, labels.reported.astype(str)], axis=1), str(out))
    warn(
        f"Without {setting('home')}, nothing remembers these answers. Keep this table and reuse "
        "it: randomizing the same people again adds to their local ε."
    )
    return results.randomized(_facts(ids, labels, out) | {"sealed": False})


def _complete(
    table: pd.DataFrame, id: str, sensitive: str, groups: Iterable[object], missing: str
) -> tuple[list[str], pd.Series, Iterable[object]]:
    """Return the identifier and the true group of each row that has both, and the groups."""
    if id == sensitive:
        raise InputError(
            f"{setting('id')} and {setting('sensitive')} name the same column. "
            f"Name the identifier in {setting('id')}."
        )
    columns, groups = [id, sensitive], groups if isinstance(groups, str) else list(groups)
    table = table[complete_rows(table, columns, missing, not_factors=columns, groups=groups)]
    return identifiers(table[id]), table[sensitive], groups


def _withdrawn(home: HomeFolder, identity: Identity, attribute: str, people: list[str]) -> Mask:
    """Mark those who have withdrawn from the survey on this attribute."""
    with open_surveys(home, identity) as store:
        if (form := _form(store, attribute)) is None:
            return np.zeros(len(people), dtype=bool)
        states = store.states(form)
    hashes = split_pseudonyms(pseudonyms(hashing_key(home, identity), people))
    gone = np.array([states.get(person) == "withdrawn" for person in hashes])
    if gone.all():
        raise InputError(f"All these people have withdrawn from the survey on {attribute!r}.")
    if gone.any():
        warn(f"{gone.sum():,} of these people have withdrawn, and are left out.")
    return gone


def _facts(ids: list[str], labels: NoisyLabels, out: PathLike) -> dict[str, Any]:
    return {
        "rows": len(ids),
        "people": len(set(ids)),
        "groups": labels.groups,
        "keep_probability": labels.keep_probability,
        "epsilon": labels.epsilon,
        "out": str(out),
    }


class Surveys:
    """A collector's surveys, in which people randomize their own answer: `securefair survey`.

    A home has one survey for each attribute. docs/survey.md explains the arguments.
    """

    def __init__(self, home: PathLike | None = None, *, passphrase: Passphrase = None) -> None:
        self._home = HomeFolder(home, role="collector")
        self._passphrase = self._home.passphrase(passphrase)

    def create(
        self,
        people: pd.DataFrame,
        *,
        id: str,
        attribute: str,
        groups: Iterable[object],
        url: str,
        out: PathLike,
        keep_probability: float | None = None,
        epsilon: float | None = None,
        question: str | None = None,
        name: str | None = None,
        group_text: Mapping[str, str] | None = None,
        language: str | None = None,
        wording: Mapping[str, str] | PathLike | None = None,
    ) -> PartyResult:
        """Start a survey or add people to it, and write their links to the table `out`.

        Each person who has yet to answer gets a new link, and any earlier one goes on working.
        Texts that are not given stay as they were.
        """
        _check_links(url, id, out)
        asked = _new_form(attribute, _group_names(groups), keep_probability, epsilon)
        given = {key: text for key, text in (("question", question), ("name", name)) if text}
        require_columns(people, [id])
        ids = identifiers(people[id])
        identity = self._home.unlock(self._passphrase)
        with answers_lock(self._home), open_surveys(self._home, identity, create=True) as store:
            self._home.check_in_use()
            form = _continued(_form(store, attribute), asked)
            form = replace(
                form,
                language=language or form.language,
                wording=form.wording | _texts(wording) | given,
                group_text=form.group_text | dict(group_text or {}),
            )
            check_wording(form)
            links = self._invite(identity, store, form, ids, url, id, out)
            facts = _counts(store, form) | {"links": links, "out": str(out)}
        said = (
            f"Wrote {out}, with a link for each of the {links:,} people in the table who have yet "
            "to answer. Whoever has a link can answer with it: send them out, then delete the file."
        )
        return PartyResult(facts, [_counts_text(facts), said])

    def _invite(
        self,
        identity: Identity,
        store: SurveyStore,
        form: Form,
        ids: list[str],
        url: str,
        id: str,
        out: PathLike,
    ) -> int:
        key, former = hashing_key(self._home, identity), former_spelling(ids)
        hashes = pseudonyms(key, ids)
        asked = form.labels(hashes)
        older = pseudonyms(key, former) if former else None
        kept = find_answers(self._home, identity, store, asked, older, True, level_key).reports
        people = np.frombuffer(hashes, f"V{PSEUDONYM_BYTES}")
        links: list[str | None] = [None] * len(ids)
        # The file takes its name only once its links work.
        with atomic_writer(out, private=True) as stream, store.transaction():
            store.save(form)
            states = store.states(form)
            for row in np.unique(people, return_index=True)[1]:  # in the index's order, for speed
                person, report = people[row].tobytes(), NO_REPORT if kept[row] < 0 else kept[row]
                if person not in states:
                    store.add_person(form, person, ids[row], report)
                if report == NO_REPORT and states.get(person, "open") == "open":
                    links[row] = f"{url.rstrip('/')}/{store.add_link(form, person)}"
            table = pd.DataFrame({id: list(ids), "link": links}, dtype="string").dropna()
            stream.write(table_bytes(table, Path(out).name))
            stream.flush()
        return len(table)

    @contextmanager
    def serve(self, listen: str, **settings: Any) -> Iterator[str]:
        """Show the page and take reports during a `with` block, which gets the URL.

        `listen` is HOST:PORT, and port 0 takes any free port. The settings are `tls_cert`,
        `tls_key`, `allow_plain_http` and `max_rate`. It logs to the logger "securefair.service".
        """
        with self._service(listen, settings, log_to_logger).in_background() as url:
            yield url

    def _serve_until_signal(
        self, listen: str, settings: dict[str, Any], on_ready: Callable[[str], None]
    ) -> PartyResult:
        url = self._service(listen, settings, log_to_stderr).run_until_signal(
            on_ready, lambda: None
        )
        return PartyResult({"url": url, "status": "stopped"}, ["Stopped."])

    def _service(self, listen: str, settings: dict[str, Any], log: Log) -> SurveyService:
        if sys.platform == "win32":
            raise InputError("The survey's service needs a POSIX system: Linux, macOS, or WSL.")
        identity = self._home.unlock(self._passphrase)
        return SurveyService(self._home, identity, log, listen, **settings)

    def status(self, attribute: str) -> PartyResult:
        """Count the people who were invited, who answered and who withdrew, and the reports."""
        with self._opened(attribute) as (_, store, form):
            counts = Counter(report for *_, report in store.reports(form))
            reported = {group: counts[at] for at, group in enumerate(form.groups)}
            facts = _counts(store, form) | {"answered": counts.total(), "reported": reported}
        table = Table("Reports, with their noise", ["group", "people"], [*reported.items()])
        script = f"The page's script has the hash {SCRIPT_HASH}."
        return PartyResult(facts | {"script": SCRIPT_HASH}, [_counts_text(facts), table, script])

    def close(self, attribute: str, *, reopen: bool = False) -> PartyResult:
        """Take no more answers, or with `reopen` take them again."""
        with answers_lock(self._home), self._opened(attribute) as (_, store, form):
            store.save(form := replace(form, closed=not reopen))
            facts = _counts(store, form)
        return PartyResult(facts, [_counts_text(facts)])

    def seal(self, attribute: str, *, labels: str, out: PathLike, **terms: Any) -> PartyResult:
        """Write the reports so far as the label set `labels`, for the TTP.

        `terms` are those of `seal_labels`, such as `answer_epsilon` and `insurer`.
        """
        with self._opened(attribute) as (_, store, form):
            rows = [(person, form.groups[report]) for _, person, report in store.reports(form)]
        if not rows:
            raise InputError(f"The survey on {attribute!r} has no answers yet. Seal it later.")
        sealed = seal_labels(
            pd.DataFrame(rows, columns=["id", "group"]),
            id="id",
            reported="group",
            attribute=form.attribute,
            groups=form.groups,
            keep_probability=form.keep_probability,
            labels=labels,
            out=out,
            home=self._home.path,
            passphrase=self._passphrase,
            **terms,
        )
        # The second line of `randomize` counts new draws, of which there are none.
        return PartyResult(sealed, [sealed._blocks()[0], *sealed._blocks()[2:]])

    def withdraw(self, id: object, *, attribute: str) -> PartyResult:
        """Erase a person's report. They stay out of later label sets, and are never drawn again."""
        (person,) = identifiers(pd.Series([id]))
        with answers_lock(self._home), self._opened(attribute) as (identity, store, form):
            withdraw_person(self._home, identity, store, form, person, level_key)
        said = (
            f"{person} has withdrawn from the survey on {form.attribute!r}. Earlier label sets and "
            "backups still hold any report: seal the set again for the TTP, and make a new backup."
        )
        return PartyResult({"attribute": form.attribute, "withdrawn": person}, [said])

    @contextmanager
    def _opened(self, attribute: str) -> Iterator[tuple[Identity, SurveyStore, Form]]:
        identity = self._home.unlock(self._passphrase)
        with open_surveys(self._home, identity) as store:
            if (form := _form(store, attribute)) is None:
                others = ", ".join(repr(each.attribute) for each in store.forms())
                remedy = f"It has {others}" if others else "`securefair survey create` starts one"
                raise InputError(f"{self._home.path} has no survey on {attribute!r}. {remedy}.")
            yield identity, store, form


def _form(store: SurveyStore, attribute: str) -> Form | None:
    return next((f for f in store.forms() if level_key(f.attribute) == level_key(attribute)), None)


def _check_links(url: str, id: str, out: PathLike) -> None:
    found = re.fullmatch(r"(https?)://(\[[0-9a-f:]+\]|[\w.-]+)(:\d+)?(/[^\s?#]*)?", url)
    if found is None:
        raise InputError(f"{setting('url')} is {url!r}. Give one such as https://example.org/ask.")
    if found[1] == "http" and not is_loopback(found[2].strip("[]")):
        warn("These links are plain HTTP, so the network can read reports and change the script.")
    if id == "link":
        raise InputError("The links go in a column called 'link'. Rename the identifier's column.")
    if out == "-":
        raise InputError(f"Links are secret. Give {setting('out')} a file name.")


def _new_form(
    attribute: str, groups: list[str], keep_probability: float | None, epsilon: float | None
) -> Form:
    check_name(attribute, "the name of an attribute")
    for group in groups:
        check_name(group, "the name of a group")
    noise = RandomizedResponse.stated(
        len(groups), keep_probability=keep_probability, epsilon=epsilon
    )
    if noise.keep_probability == 1:
        raise InputError(
            "With a keep probability of 1, the page would send every true answer. Give a lower one."
        )
    return Form(attribute, groups, noise.keep_probability)


def _continued(earlier: Form | None, asked: Form) -> Form:
    """Return the survey to which people are added. Its groups and noise never change."""
    if earlier is None:
        return asked
    if not same_draw(earlier.labels(), asked.labels(), level_key):
        raise InputError(
            f"The survey on {earlier.attribute!r} has other groups or noise, which cannot change. "
            f"Add people with {setting('groups')} {','.join(earlier.groups)} "
            f"{setting('keep_probability', earlier.keep_probability)}."
        )
    if earlier.closed:
        warn("This survey is closed. Its links work after `securefair survey close --reopen`.")
    return earlier


def _texts(wording: Mapping[str, str] | PathLike | None) -> dict[str, str]:
    if wording is None or isinstance(wording, Mapping):
        return dict(wording or {})
    try:
        return tomllib.loads(read_bytes(wording).decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{wording} is not TOML in UTF-8: {error}. Correct it.") from error


def _counts(store: SurveyStore, form: Form) -> dict[str, Any]:
    states = Counter(store.states(form).values())
    return {
        "attribute": form.attribute,
        "groups": form.groups,
        "keep_probability": form.keep_probability,
        "epsilon": RandomizedResponse(form.keep_probability, len(form.groups)).epsilon,
        "closed": form.closed,
        "invited": states.total(),
        "answered": states["used"],
        "withdrawn": states["withdrawn"],
    }


def _counts_text(facts: dict[str, Any]) -> str:
    return (
        f"The survey on {facts['attribute']!r} is {'closed' if facts['closed'] else 'open'}, with "
        f"π = {facts['keep_probability']:.6g} and a local ε of {epsilon_text(facts['epsilon'])}. "
        f"Invited: {facts['invited']:,}. Answered: {facts['answered']:,}. "
        f"Withdrawn: {facts['withdrawn']:,}."
    )
