"""The collector's tasks: randomizing a table of groups, and surveys that need no such table."""

import re
import sys
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from securefair._base.arrays import Mask
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike, atomic_writer, read_bytes
from securefair._base.text import Block, Table, epsilon_text
from securefair._parties.collector import answers
from securefair._parties.collector.answers import KeptAnswers, answers_lock
from securefair._parties.collector.sealing import Terms, write_label_set
from securefair._parties.collector.service import SCRIPT_HASH, SurveyService, check_wording
from securefair._parties.collector.surveys import Form, SurveyStore, open_surveys
from securefair._parties.home import HomeFolder, Passphrase
from securefair._parties.labels import NO_PRIVACY, NoisyLabels, group_names, persons, randomize
from securefair._parties.messages.budget import DELTA_MEANING
from securefair._parties.results import PartyResult, describe_noise
from securefair._parties.transport.connections import is_loopback
from securefair._tables.cells import require_columns
from securefair._tables.columns.identifiers import former_spelling, identifiers
from securefair._tables.columns.levels import level_key
from securefair._tables.columns.values import complete_rows
from securefair._tables.files.writing import table_bytes, write_table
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
    all that the insurer may ever learn from these reported groups. Later sets keep that budget if
    none is given. In place of `sensitive`, `reported` names groups that were randomized elsewhere,
    and nothing is drawn. docs/collector.md explains the other arguments.
    """
    named = sensitive if reported is None else reported
    if named is None or None not in (sensitive, reported):
        raise InputError(f"Give either {setting('sensitive')} or {setting('reported')}.")
    own = HomeFolder(home, role="collector", passphrase=passphrase)
    recipients = own.choose("insurer", insurer), own.choose("ttp", ttp)
    checker = own.choose("verifier", verifier) if verifier else None
    terms = Terms(*recipients, checker, answer_epsilon, answer_delta, insurer_was, new_insurer)
    own.unlock()
    ids, column, listed = _complete(table, id, named, groups, missing)
    truth = NoisyLabels(column, groups=listed, keep_probability=keep_probability, epsilon=epsilon)
    if truth.keep_probability == 1:
        warn(NO_PRIVACY)
    codes = truth.reported.cat.codes.to_numpy(int)
    first = persons(ids, codes, "true" if reported is None else "reported")[1]
    stated, former = attribute is not None, former_spelling(ids)
    asked = Form(str(attribute if stated else named), truth.groups, truth.keep_probability)
    with answers_lock(own), open_surveys(own) as store:
        first = first[~_withdrawn(own, store, asked.attribute, [ids[row] for row in first])]
        people, older = [ids[row] for row in first], former and [former[row] for row in first]
        kept = KeptAnswers(own, store, asked, people, older, level_key, stated=stated)
        reused, budget = write_label_set(
            kept, codes[first], terms, name=labels, out=out, randomized=reported is not None
        )
    demanded = budget.verifier if budget else None
    facts = {
        "sealed": True,
        "labels": labels,
        "insurer": terms.insurer.name,
        "ttp": terms.ttp.name,
        "verifier": demanded and own.transcript.ledger().name(demanded),
        "reused": reused,
        "drawn": len(first) - reused,
        "answer_epsilon": budget and budget.epsilon,
        "answer_delta": budget and budget.delta,
    }
    blocks = [f"{facts['drawn']:,} reported groups are new, and {reused:,} from earlier runs."]
    if budget is not None:
        blocks.append(
            f"The budget is an answer ε of {epsilon_text(budget.epsilon)} at δ = "
            f"{budget.delta:g}, for all of {terms.insurer.name}'s fits on these reported groups, "
            f"past and future. {DELTA_MEANING}"
        )
    if demanded:
        blocks.append(
            f"The verifier {facts['verifier']} must approve each request. It sees what the "
            "requests show of the insurer's features and claims, and no reported group."
        )
    blocks.append(
        f"Wrote {out}: the label set {labels!r} for {terms.insurer.name}, which only "
        f"{terms.ttp.name} can open. Send it there, for `securefair ttp import`."
    )
    return _reported(truth, len(first), out, facts, blocks)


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
        f"Without {setting('home')}, nothing remembers these draws. Keep this table and reuse "
        "it: randomizing the same people again adds to their local ε."
    )
    wrote = [] if str(out) == "-" else [f"Wrote {out}."]
    return _reported(labels, len(set(ids)), out, {"sealed": False}, wrote)


def _complete(
    table: pd.DataFrame, id: str, sensitive: str, groups: Iterable[object], missing: str
) -> tuple[list[str], pd.Series, Iterable[object]]:
    """Return the identifier and the true group of each row that has both, and the groups."""
    if id == sensitive:
        raise InputError(f"{setting('id')} names the groups' column. Name the identifier's.")
    columns, groups = [id, sensitive], groups if isinstance(groups, str) else list(groups)
    table = table[complete_rows(table, columns, missing, not_factors=columns, groups=groups)]
    return identifiers(table[id]), table[sensitive], groups


def _withdrawn(home: HomeFolder, store: SurveyStore, attribute: str, people: list[str]) -> Mask:
    """Mark those who have withdrawn from the survey on this attribute."""
    if (form := _form(store, attribute)) is None:
        return np.zeros(len(people), dtype=bool)
    states = store.states(form)
    gone = np.array([states.get(each) == "withdrawn" for each in answers.hashes_of(home, people)])
    if gone.all():
        raise InputError(f"All these people have withdrawn from the survey on {attribute!r}.")
    if gone.any():
        warn(f"{gone.sum():,} of these people have withdrawn, and are left out.")
    return gone


def _reported(
    labels: NoisyLabels, people: int, out: PathLike, more: dict[str, Any], blocks: list[str]
) -> PartyResult:
    """Return the counts and the noise of a draw, followed by a task's own fields and text."""
    noise = describe_noise(labels.groups, labels.keep_probability)
    facts = {"rows": len(labels), "people": people, **noise, "out": str(out)} | more
    said = f"{people:,} people in {len(labels):,} rows have a reported group ({labels._mechanism})."
    return PartyResult(facts, [said, *blocks])


class Surveys:
    """A collector's surveys, in which people randomize their own response: `securefair survey`.

    A home has one survey for each attribute. docs/survey.md explains the arguments.
    """

    def __init__(self, home: PathLike | None = None, *, passphrase: Passphrase = None) -> None:
        self._home = HomeFolder(home, role="collector", passphrase=passphrase)
        self._home.passphrase()  # any prompt comes now, and not under a lock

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

        Each person who has yet to respond gets a new link, and any earlier one goes on working.
        Texts that are not given stay as they were.
        """
        _check_links(url, id, out)
        asked = _new_form(attribute, group_names(groups), keep_probability, epsilon)
        given = {key: text for key, text in (("question", question), ("name", name)) if text}
        require_columns(people, [id])
        ids, home = identifiers(people[id]), self._home
        home.unlock()
        with answers_lock(home), open_surveys(home, create=True) as store:
            form = _continued(_form(store, attribute), asked)
            form = replace(
                form,
                language=language or form.language,
                wording=form.wording | _texts(wording) | given,
                group_text=form.group_text | dict(group_text or {}),
            )
            check_wording(form)
            kept = KeptAnswers(home, store, form, ids, former_spelling(ids), level_key)
            # The file takes its name only once its links work.
            with atomic_writer(out, private=True) as stream, store.transaction():
                links = _invite(store, kept, url.rstrip("/"))
                table = pd.DataFrame({id: list(ids), "link": links}, dtype="string").dropna()
                stream.write(table_bytes(table, Path(out).name))
                stream.flush()
            said = (
                f"Wrote {out}, with links for the {len(table):,} people who have yet to respond. "
                "Whoever has a link can respond with it: send them out, then delete the file."
            )
            return _described(store, form, said, links=len(table), out=str(out))

    def serve(self, listen: str, **settings: Any) -> AbstractContextManager[str]:
        """Show the page and take responses during a `with` block, which gets the URL.

        `listen` is HOST:PORT, and port 0 takes any free port. The settings are `tls_cert`,
        `tls_key`, `allow_plain_http` and `max_rate`. It logs to the logger "securefair.service".
        """
        return self._service(listen, **settings).in_background()

    def _service(self, listen: str, **settings: Any) -> SurveyService:
        if sys.platform == "win32":
            raise InputError("The survey's service needs a POSIX system: Linux, macOS, or WSL.")
        self._home.unlock()
        return SurveyService(self._home, listen, **settings)

    def status(self, attribute: str) -> PartyResult:
        """Count the people who were invited, responded and withdrew, and the reported groups."""
        with self._opened(attribute) as (store, form):
            counts = Counter(report for *_, report in store.reports(form))
            reported = {group: counts[at] for at, group in enumerate(form.groups)}
            table = Table("Responses, randomized", ["group", "people"], [*reported.items()])
            script = f"The page's script has the hash {SCRIPT_HASH}."
            facts = {"answered": counts.total(), "reported": reported, "script": SCRIPT_HASH}
            return _described(store, form, table, script, **facts)

    def close(self, attribute: str, *, reopen: bool = False) -> PartyResult:
        """Take no more responses, or with `reopen` take them again."""
        with answers_lock(self._home), self._opened(attribute) as (store, form):
            store.save(form := replace(form, closed=not reopen))
            return _described(store, form)

    def seal(self, attribute: str, *, labels: str, out: PathLike, **terms: Any) -> PartyResult:
        """Write the reported groups so far as the label set `labels`, for the TTP.

        `terms` are those of `seal_labels`, such as `answer_epsilon` and `insurer`.
        """
        with self._opened(attribute) as (store, form):
            rows = [(person, form.groups[report]) for _, person, report in store.reports(form)]
        if not rows:
            raise InputError(f"The survey on {attribute!r} has no responses yet. Seal it later.")
        sealed = seal_labels(
            pd.DataFrame(rows, columns=["id", "group"]),
            id="id",
            reported="group",
            attribute=form.attribute,
            groups=form.groups,
            keep_probability=form.keep_probability,
            labels=labels,
            out=out,
            home=self._home,
            **terms,
        )
        # The second line of `randomize` counts new draws, of which there are none.
        return PartyResult(sealed, [sealed._blocks()[0], *sealed._blocks()[2:]])

    def withdraw(self, id: object, *, attribute: str) -> PartyResult:
        """Erase a person's reported group. They stay out of later sets, and are not drawn again."""
        (person,) = identifiers(pd.Series([id]))
        with answers_lock(self._home), self._opened(attribute) as (store, form):
            answers.withdraw_person(self._home, store, form, person, level_key)
        said = (
            f"{person} has withdrawn from the survey on {form.attribute!r}. Earlier label sets and "
            "backups still hold any reported group: seal the set again for the TTP, and make a new "
            "backup."
        )
        return PartyResult({"attribute": form.attribute, "withdrawn": person}, [said])

    @contextmanager
    def _opened(self, attribute: str) -> Iterator[tuple[SurveyStore, Form]]:
        self._home.unlock()
        with open_surveys(self._home) as store:
            if (form := _form(store, attribute)) is None:
                others = ", ".join(repr(each.attribute) for each in store.forms())
                remedy = f"It has {others}" if others else "`securefair survey create` starts one"
                raise InputError(f"{self._home.path} has no survey on {attribute!r}. {remedy}.")
            yield store, form


def _invite(store: SurveyStore, kept: KeptAnswers, url: str) -> list[str | None]:
    """Add the people to the survey, and return a link for each who has yet to respond."""
    form, states = kept.asked, store.states(kept.asked)
    links: list[str | None] = [None] * len(kept.ids)
    store.save(form)
    rows = {person: row for row, person in reversed(list(enumerate(kept.hashes)))}
    for person, row in sorted(rows.items()):  # in the index's order, for speed
        report = NO_REPORT if kept.reports[row] < 0 else kept.reports[row]
        if person not in states:
            store.add_person(form, person, kept.ids[row], report)
        if report == NO_REPORT and states.get(person, "open") == "open":
            links[row] = f"{url}/{store.add_link(form, person)}"
    return links


def _form(store: SurveyStore, attribute: str) -> Form | None:
    return next((f for f in store.forms() if level_key(f.attribute) == level_key(attribute)), None)


def _check_links(url: str, id: str, out: PathLike) -> None:
    found = re.fullmatch(r"(https?)://(\[[0-9a-f:]+\]|[\w.-]+)(:\d+)?(/[^\s?#]*)?", url)
    if found is None:
        raise InputError(f"{setting('url')} is {url!r}. Give one such as https://example.org/ask.")
    if found[1] == "http" and not is_loopback(found[2].strip("[]")):
        warn(
            "These links are plain HTTP, so the network can read reported groups and change the "
            "script."
        )
    if id == "link":
        raise InputError("The links go in a column called 'link'. Rename the identifier's column.")
    if out == "-":
        raise InputError(f"Links are secret. Give {setting('out')} a file name.")


def _new_form(attribute: str, groups: list[str], keep: float | None, epsilon: float | None) -> Form:
    noise = RandomizedResponse.stated(len(groups), keep_probability=keep, epsilon=epsilon)
    if noise.keep_probability == 1:
        raise InputError(
            "With a keep probability of 1, the page would send every true group. Give a lower one."
        )
    form = Form(attribute, groups, noise.keep_probability)
    form.check_names()
    return form


def _continued(earlier: Form | None, asked: Form) -> Form:
    """Return the survey to which people are added. Its groups and noise never change."""
    if earlier is None:
        return asked
    if not earlier.same_draw(asked, level_key):
        raise InputError(
            f"The survey on {earlier.attribute!r} has other groups or noise, which cannot change. "
            f"Add people with {earlier.as_settings()}."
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


def _described(store: SurveyStore, form: Form, *blocks: Block, **more: Any) -> PartyResult:
    """Return a survey's state and counts, followed by a task's own text and fields."""
    states = Counter(store.states(form).values())
    facts = {
        "attribute": form.attribute,
        **describe_noise(form.groups, form.keep_probability),
        "closed": form.closed,
        "invited": states.total(),
        "answered": states["used"],
        "withdrawn": states["withdrawn"],
    } | more
    said = (
        f"The survey on {facts['attribute']!r} is {'closed' if facts['closed'] else 'open'}, with "
        f"π = {facts['keep_probability']:.6g} and a local ε of {epsilon_text(facts['epsilon'])}. "
        f"Invited: {facts['invited']:,}. Responded: {facts['answered']:,}. "
        f"Withdrawn: {facts['withdrawn']:,}."
    )
    return PartyResult(facts, [said, *blocks])
