"""The audit: it verifies a party's transcript, and says what that proves and what it does not."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from securefair._base.errors import InputError, PeerError, setting
from securefair._base.files import PathLike
from securefair._parties.home import HEAD, LINES, HomeFolder
from securefair._parties.messages.approval import is_approved
from securefair._parties.messages.identity import Card
from securefair._parties.messages.statements import (
    Approved,
    Chain,
    Check,
    Labelled,
    Refused,
    Statement,
    iso_time,
)
from securefair._parties.messages.transcript import (
    Carried,
    Created,
    Deleted,
    Distrusted,
    Ended,
    Entry,
    Head,
    Ledger,
    Message,
    Restored,
    Stray,
    Trusted,
    read_entries,
    read_line,
)
from securefair._parties.results import PartyResult, audited
from securefair.core._ckks.scheme import describe
from securefair.core._headers import Descend, Opened, Opening, Reply, Request
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import Attribute

# Reading a transcript: every line, signature and job order is checked (rules M-19 and M-20).


@dataclass
class History:
    """What a verified transcript says."""

    owner: Card
    head: Head = field(default_factory=Head)
    cards: dict[str, Card] = field(default_factory=dict)  # all that were ever trusted
    trusted: dict[str, None] = field(default_factory=dict)  # those that still are, in order
    messages: dict[str, Statement] = field(default_factory=dict)  # by digest
    jobs: dict[tuple[str, str], Chain] = field(default_factory=dict)  # by insurer and job
    outcomes: dict[tuple[str, str], str] = field(default_factory=dict)
    label_sets: list[Statement] = field(default_factory=list)
    checks: dict[str, Statement] = field(default_factory=dict)  # sent to a verifier, by digest
    verdicts: dict[str, Statement] = field(default_factory=dict)  # by their check's digest
    deleted: set[str] = field(default_factory=set)  # digests of label sets
    ledger: Ledger = field(default_factory=Ledger)
    gaps: list[tuple[int, int]] = field(default_factory=list)  # times that a restore may have lost
    carried: Carried | None = None
    time: int = 0  # of the last entry

    def apply(self, entry: Entry) -> None:
        """Check one entry against those before it."""
        event, self.time = entry.event, entry.time
        if isinstance(event, Created | Trusted):
            card = event.card
            if not card.signed(card.fingerprint, card.signature):
                raise PeerError("It holds a card that its owner did not sign.")
            self.cards[card.fingerprint] = card
            if isinstance(event, Trusted):
                self.trusted[card.fingerprint] = None
        elif isinstance(event, Distrusted):
            self.trusted.pop(event.fingerprint, None)
        elif isinstance(event, Ended):
            self.outcomes[event.insurer, event.job] = event.outcome
        elif isinstance(event, Deleted):
            self.deleted |= {
                statement.digest
                for statement in self.label_sets
                if isinstance(header := statement.header, Labelled)
                and (header.insurer, header.name) == (event.insurer, event.labels)
            }
        elif isinstance(event, Restored):
            self.gaps.append((event.since, entry.time))
        elif isinstance(event, Carried):
            self.carried = event
        elif isinstance(event, Message | Stray):
            self._add(event.statement, stray=isinstance(event, Stray))
        self.ledger.apply(event)

    def chain_of(self, statement: Statement) -> Chain:
        """Return the chain of a message between an insurer and a TTP, and start it if it is new."""
        route = statement.route
        ends = {self.cards[each].role: each for each in (route.sender, route.recipient)}
        new = Chain(route.job, insurer=ends["insurer"], ttp=ends["ttp"])
        return self.jobs.setdefault((new.insurer, new.job), new)

    def _add(self, statement: Statement, *, stray: bool) -> None:
        route = statement.route
        sender, recipient = self.cards.get(route.sender), self.cards.get(route.recipient)
        if sender is None or recipient is None or self.owner not in (sender, recipient):
            raise PeerError("It holds a message that is not between the owner and a known peer.")
        if not sender.signed(statement.digest, statement.signature):
            raise PeerError(f"It holds a message that {sender.name} did not sign.")
        self.messages[statement.digest] = statement
        if isinstance(statement.header, Labelled):
            if (sender.role, recipient.role) != ("collector", "ttp"):
                raise PeerError("It holds a label set that is not from a collector to a TTP.")
            self.label_sets.append(statement)
        elif {sender.role, recipient.role} == {"insurer", "ttp"}:
            chain = self.chain_of(statement)
            if not stray:
                chain.add(statement)
        elif (sender.role, recipient.role) == ("insurer", "verifier"):
            if not isinstance(statement.header, Check):
                raise PeerError("It holds a message to a verifier that is not a check.")
            self.checks[statement.digest] = statement
        elif (sender.role, recipient.role) == ("verifier", "insurer"):
            if route.previous not in self.checks:
                raise PeerError("It holds a verdict without its check.")
            self.verdicts[route.previous] = statement
        else:
            raise PeerError("It holds a job that is not between an insurer and a TTP.")


def read_history(folder: Path) -> History:
    """Verify the transcript in a folder."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name one that holds {LINES} and {HEAD}.")
    try:
        # The head comes first: a running service may add lines beyond it meanwhile.
        stated = (folder / HEAD).read_bytes()
        with (folder / LINES).open("rb") as stream:
            return _verify(stream.readlines(), stated)
    except FileNotFoundError as error:
        raise _failed(folder, f"{Path(error.filename).name} is missing") from error
    except PeerError as error:
        raise _failed(folder, str(error)) from error


def _verify(lines: list[bytes], head_line: bytes) -> History:
    history = History(_owner(lines))
    try:
        stated = read_line(head_line, Head, history.owner)
    except PeerError as error:
        raise PeerError(f"{HEAD}: {error}") from error
    reached = False
    for entry, head in read_entries(lines, history.owner, Head()):
        history.head, reached = head, reached or head == stated
        try:
            history.apply(entry)
        except PeerError as error:
            raise PeerError(f"line {entry.number}: {str(error).rstrip('.')}") from error
    if not reached:
        raise PeerError(
            f"its {len(lines)} lines do not lead to the signed head, which is at line "
            f"{stated.entries}, so its end was removed or replaced"
        )
    return history


def _owner(lines: list[bytes]) -> Card:
    try:
        event = read_line(lines[0] if lines else b"", Entry, None).event
    except PeerError as error:
        raise PeerError(f"line 1: {error}") from error
    assert isinstance(event, Created)
    return event.card


def _failed(folder: Path, fault: str) -> PeerError:
    return PeerError(
        f"The transcript in {folder} failed the audit: {fault}. Keep it as it is, "
        "and compare it with a backup and with the peers' transcripts. If it is your own and was "
        "damaged by accident, `securefair restore --record` goes on from what is left."
    )


# Two parties' transcripts, side by side (rule M-21).


def compare(own: History, peer: History) -> dict[str, Any]:
    """Fail if either party lacks a message that it signed and the other holds.

    A party records a message before it sends it. So a message that only its sender has may be on
    its way, but one that only its recipient has was removed, unless it dates from a time that
    its sender has recorded as lost in a restore.
    """
    if own.owner == peer.owner:
        raise InputError(
            f"Both transcripts are the same party's. Give {setting('against')} a peer's."
        )
    if peer.owner.fingerprint not in own.cards:
        raise PeerError(
            f"The other transcript is signed by a card ({peer.owner.fingerprint[:16]}) that "
            f"{own.owner.name} never trusted, whatever its name. Ask the peer for its own."
        )
    lost: list[Statement] = []
    for sender, recipient in ((own, peer), (peer, own)):
        absent = _absent(held_by=recipient, from_=sender, sent_by=sender)
        lost += absent
        if removed := [each for each in absent if not _in_gap(each, sender)]:
            jobs = ", ".join(sorted({statement.route.job for statement in removed}))
            raise PeerError(
                f"The transcript of {sender.owner.name} lacks {len(removed)} message(s) that it "
                f"signed and {recipient.owner.name} holds, of {jobs}. They were removed, or that "
                "copy is older than the other: if so, take a fresh one and audit again. If its "
                "home came from a backup, its owner can say so with `securefair restore --record`."
            )
    return {
        "peer": peer.owner.about(),
        "shared_messages": len(own.messages.keys() & peer.messages.keys()),
        "not_yet_at_peer": len(_absent(held_by=own, from_=peer, sent_by=own)),
        "not_yet_here": len(_absent(held_by=peer, from_=own, sent_by=peer)),
        "lost_in_restore": len(lost),
        "jobs_lost_in_restore": sorted({statement.route.job for statement in lost}),
    }


def _in_gap(statement: Statement, sender: History) -> bool:
    return any(since <= statement.route.time <= until for since, until in sender.gaps)


def _absent(*, held_by: History, from_: History, sent_by: History) -> list[Statement]:
    ends = {held_by.owner.fingerprint, from_.owner.fingerprint}
    return [
        statement
        for digest, statement in held_by.messages.items()
        if digest not in from_.messages
        and statement.route.sender == sent_by.owner.fingerprint
        and statement.route.recipient in ends
    ]


# The facts that an audit lists, all read from signed headers.

NOT_PROVED = (
    "That the TTP computed correctly, added the noise that it stated, or used"
    " the labels that the collector sent.",
    "That the collector drew each answer once, with the stated keep probability.",
    "That the insurer encrypted real rows and kept each person's values within their bound: a "
    "verified job has the verifier's word for that bound, and any other job nobody's. If it did "
    "not, or if answers were exact, a person's group has the local ε and no more.",
    "That the parties did not collude, kept no copies, and exchanged nothing by other routes.",
    "That the times are right: each is its sender's own clock.",
    "That the owner did not cut whole jobs from the end and sign what is left. "
    "Only a comparison with the peer's transcript shows that.",
)


def _noise(header: Opened | Labelled | Attribute | None) -> dict[str, Any]:
    if header is None:
        return {"groups": None, "keep_probability": None, "epsilon": None}
    if isinstance(header, Opened) and header.attributes:  # local losses add up over attributes
        losses = [_noise(each)["epsilon"] for each in header.attributes]
        total = None if None in losses else sum(losses)
        return {"groups": header.groups, "keep_probability": None, "epsilon": total}
    keep, groups = header.keep_probability, header.groups
    # A party may sign any π. One that is no better than chance was refused by its peer.
    epsilon = RandomizedResponse(keep, len(groups)).epsilon if keep * len(groups) > 1 else None
    return {"groups": groups, "keep_probability": keep, "epsilon": epsilon}


def describe_label_sets(history: History) -> list[dict[str, Any]]:
    """Return each label set that was sealed or imported."""
    names = {fingerprint: card.name for fingerprint, card in history.cards.items()}
    return [
        {
            "name": header.name,
            "collector": names[statement.route.sender],
            "ttp": names[statement.route.recipient],
            "insurer": names.get(header.insurer, header.insurer),
            "people": header.people,
            **_noise(header),
            "answer_epsilon": header.budget and header.budget.epsilon,
            "answer_delta": header.budget and header.budget.delta,
            "verifier": history.ledger.name(header.budget.verifier)
            if header.budget and header.budget.verifier
            else None,
            "sealed": iso_time(statement.route.time),
            "ever_deleted": statement.digest in history.deleted,
        }
        for statement in history.label_sets
        if isinstance(header := statement.header, Labelled)
    ]


def describe_budgets(history: History) -> list[dict[str, Any]]:
    """Return each budget's total, and what was spent of it. A collector sees no spending."""
    ledger = history.ledger
    names = {fingerprint: card.name for fingerprint, card in ledger.cards.items()}
    unseen = ("spent_epsilon", "left_epsilon", "spent_share")
    return [
        {
            "labels": account.labels,
            "insurer": names.get(account.insurers[-1]) if account.insurers else None,
            **account.describe(),
            **dict.fromkeys(unseen if history.owner.role == "collector" else ()),
        }
        for account in ledger.accounts.values()
    ]


def describe_job(history: History, chain: Chain) -> dict[str, Any]:
    """Return what the two parties signed in one job."""
    asked = [statement.header for statement in chain.requests]
    replies = [statement.header for statement in chain.replies]
    refusals = [statement.header for statement in chain.refusals.values()]
    opening = next((header for header in asked if isinstance(header, Opening)), None)
    opened = next((header for header in replies if isinstance(header, Opened)), None)
    spending = opened.spending if opened else None
    attributes = (opened.attributes if opened else None) or []
    steps = [each for each in asked if isinstance(each, Request) and not isinstance(each, Opening)]
    parameters = [_parameters(name) for name in dict.fromkeys(step.parameters for step in steps)]
    levels = [each["security_bits"] for each in parameters]
    protocols = dict.fromkeys("one-shot" if isinstance(s, Descend) else "rounds" for s in steps)
    return {
        "job": chain.job,
        "insurer": history.cards[chain.insurer].about(),
        "ttp": history.cards[chain.ttp].about(),
        "started": iso_time(chain.requests[0].route.time) if chain.requests else None,
        "labels": opening and opening.labels,
        "purpose": opening and opening.purpose,
        "protocol": ", ".join(protocols) or None,
        "parameters": parameters,
        "security_bits": None if None in levels else min(levels, default=None),
        **_noise(opened),
        "answer_epsilon": spending.epsilon if spending else None,
        "answer_delta": spending.delta if spending else None,
        "budget": spending.account if spending else None,
        "verified": _is_verified(history, chain, spending.verifier if spending else None),
        "verifier": spending and spending.verifier_name,
        "attributes": [{"name": each.name, **_noise(each)} for each in attributes],
        "other_budgets": [each.account for each in (opened and opened.also_spending) or ()],
        "rows": opening and opening.rows,
        "rows_matched": opened and opened.matched,
        "exchanges": len(replies),
        "numbers_released": sum(each.released for each in replies if isinstance(each, Reply)),
        "refusal": next((each.reason for each in refusals if isinstance(each, Refused)), None),
        "countersigned": chain.closing is not None,
        "outcome": history.outcomes.get((chain.insurer, chain.job), "open"),
    }


def _is_verified(history: History, chain: Chain, verifier: str | None) -> bool:
    """Return whether the job has a verifier, who signed for every request that got sums."""
    if (card := history.cards.get(verifier or "")) is None:
        return False
    answered = chain.requests[1 : len(chain.replies)]
    return all(is_approved(request, chain.replies[0], card) for request in answered)


def describe_checks(history: History) -> list[dict[str, Any]]:
    """Return each request that was shown to a verifier, with the verdict."""
    found = []
    for name, statement in history.checks.items():
        check, route = statement.header, statement.route
        verdict = history.verdicts[name].header if name in history.verdicts else None
        assert isinstance(check, Check)
        found.append(
            {
                "job": check.opened.route.job,
                "step": route.step,
                "insurer": history.ledger.name(route.sender),
                "verifier": history.ledger.name(route.recipient),
                "sent": iso_time(route.time),
                "approved": None if verdict is None else isinstance(verdict, Approved),
                "refusal": verdict.reason if isinstance(verdict, Refused) else None,
            }
        )
    return found


def describe_checked_jobs(history: History) -> list[dict[str, Any]]:
    """Return the jobs that a verifier was shown. It is told of no sum, and of no job's end."""
    jobs: dict[str, dict[str, Any]] = {}
    for statement, facts in zip(history.checks.values(), describe_checks(history), strict=True):
        check = statement.header
        assert isinstance(check, Check)
        opened, ttp = check.opened, history.cards.get(check.opened.route.sender)
        if ttp is not None and ttp.signed(opened.digest, opened.signature):
            chain = Chain(facts["job"], insurer=statement.route.sender, ttp=ttp.fingerprint)
            chain.replies.append(opened)
            job = jobs.setdefault(opened.digest, describe_job(history, chain))
            job["verified"] &= bool(facts["approved"])
            job["outcome"] = "not known here"
    return list(jobs.values())


def _parameters(name: str) -> dict[str, Any]:
    try:
        return {"name": name, **describe(name)}
    except PeerError:  # an insurer may sign any name; the TTP then refuses it
        return {"name": name, "security_bits": None}


def audit(
    home: PathLike | None = None, *, against: PathLike | None = None, every_job: bool = False
) -> PartyResult:
    """Verify a home's transcript, and return its jobs as plain data. It needs no secret key.

    `against` is a folder with a peer's transcript.jsonl and transcript.head: only the comparison
    shows whole jobs that a party cut from the end of its own. Raises `PeerError` if anything fails
    to verify. `home` defaults to SECUREFAIR_HOME. docs/audit.md lists the fields.
    The summary shortens a long history, unless `every_job`.
    """
    place = HomeFolder(home)
    history = read_history(place.path)
    if history.owner != place.card:
        raise PeerError(f"The audit of {place.path} failed: its transcript is another party's.")
    peer = None if against is None else read_history(Path(against).expanduser())
    facts = {
        "verified": True,
        "owner": history.owner.about(),
        "entries": history.head.entries,
        "head": history.head.last,
        "trusted": [history.cards[fingerprint].about() for fingerprint in history.trusted],
        "label_sets": describe_label_sets(history),
        "budgets": describe_budgets(history),
        "restores": [{"since": iso_time(a), "until": iso_time(b)} for a, b in history.gaps],
        "replaces": history.owner.replaces and history.owner.replaces.fingerprint,
        "jobs": [describe_job(history, chain) for chain in history.jobs.values()]
        if place.card.role != "verifier"
        else describe_checked_jobs(history),
        "checks": describe_checks(history),
        "comparison": None if peer is None else compare(history, peer),
        "not_proved": list(NOT_PROVED),
    }
    return audited(facts, every_job=every_job)
