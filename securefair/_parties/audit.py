"""The audit: it verifies a party's transcript, and says what that proves and what it does not."""

from dataclasses import dataclass, field
from pathlib import Path

from securefair._base.errors import InputError, PeerError, setting
from securefair._base.files import PathLike
from securefair._parties.home import HomeFolder
from securefair._parties.messages import transcript
from securefair._parties.messages.approval import is_approved
from securefair._parties.messages.identity import Card
from securefair._parties.messages.statements import (
    Approved,
    Chain,
    Check,
    Labelled,
    Refused,
    Statement,
    explained,
    iso_time,
)
from securefair._parties.messages.transcript import HEAD, LINES, Entry, Head, Ledger, read_line
from securefair._parties.results import Facts, PartyResult, audited, describe_labels, describe_noise
from securefair.core._ckks.scheme import PARAMETER_SETS, SECURITY_BITS
from securefair.core._headers import Descend, Opened, Reply, Round, Totals

NOT_PROVED = (
    "That the TTP computed correctly, added the noise that it stated, or used"
    " the labels that the collector sent.",
    "That the collector randomized each person once, with the stated keep probability.",
    "That the insurer encrypted real rows and kept each person's values within their bound: a "
    "verified job has the verifier's word for that bound, and any other job nobody's. If it did "
    "not, or if answers were exact, a person's group has the local ε and no more.",
    "That the parties did not collude, kept no copies, and exchanged nothing by other routes.",
    "That the times are right: each is its sender's own clock.",
    "That the owner did not cut whole jobs from the end and sign what is left. "
    "Only a comparison with the peer's transcript shows that.",
)
_PROTOCOLS = {Descend: "one-shot", Round: "rounds", Totals: "totals"}


@dataclass
class History:
    """What a verified transcript says."""

    owner: Card
    head: Head = field(default_factory=Head)
    cards: dict[str, Card] = field(default_factory=dict)  # all that were ever trusted
    trusted: dict[str, Card] = field(default_factory=dict)  # those that still are, in order
    messages: dict[str, Statement] = field(default_factory=dict)  # by digest
    jobs: dict[tuple[str, str], Chain] = field(default_factory=dict)  # by insurer and job
    outcomes: dict[tuple[str, str], str] = field(default_factory=dict)
    label_sets: list[tuple[Statement, Labelled]] = field(default_factory=list)
    checks: dict[str, Statement] = field(default_factory=dict)  # sent to a verifier, by digest
    verdicts: dict[str, Statement] = field(default_factory=dict)  # by their check's digest
    deleted: set[Statement] = field(default_factory=set)  # label sets
    ledger: Ledger = field(default_factory=Ledger)
    gaps: list[tuple[int, int]] = field(default_factory=list)  # times that a restore may have lost
    time: int = 0  # of the last entry

    def apply(self, entry: Entry) -> None:
        """Check one entry against those before it."""
        event, self.time = entry.event, entry.time
        match event:
            case transcript.Created(card) | transcript.Trusted(card):
                if not card.signed(card.fingerprint, card.signature):
                    raise PeerError("It holds a card that its owner did not sign.")
                self.cards[card.fingerprint] = card
                if isinstance(event, transcript.Trusted):
                    self.trusted[card.fingerprint] = card
            case transcript.Distrusted(fingerprint):
                self.trusted.pop(fingerprint, None)
            case transcript.Ended(insurer, job, outcome):
                self.outcomes[insurer, job] = outcome
            case transcript.Deleted(insurer, name):
                for statement, header in self.label_sets:
                    if (header.insurer, header.name) == (insurer, name):
                        self.deleted.add(statement)
            case transcript.Restored(since):
                self.gaps.append((since, entry.time))
            case transcript.Message(statement) | transcript.Stray(statement):
                self._add(statement, stray=isinstance(event, transcript.Stray))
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
        if isinstance(header := statement.header, Labelled):
            if (sender.role, recipient.role) != ("collector", "ttp"):
                raise PeerError("It holds a label set that is not from a collector to a TTP.")
            self.label_sets.append((statement, header))
        elif {sender.role, recipient.role} == {"insurer", "ttp"}:
            chain = self.chain_of(statement)
            if not stray:
                chain.add(statement)
        elif (sender.role, recipient.role) == ("insurer", "verifier"):
            if not isinstance(header, Check):
                raise PeerError("It holds a message to a verifier that is not a check.")
            self.checks[statement.digest] = statement
        elif (sender.role, recipient.role) == ("verifier", "insurer"):
            if route.previous not in self.checks:
                raise PeerError("It holds a verdict without its check.")
            self.verdicts[route.previous] = statement
        else:
            raise PeerError("It holds a job that is not between an insurer and a TTP.")


def read_history(folder: Path) -> History:
    """Verify every line, signature and job order of a transcript (rules M-19 and M-20)."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name one that holds {LINES} and {HEAD}.")
    try:
        # The head comes first: a running service may add lines beyond it meanwhile.
        stated = (folder / HEAD).read_bytes()
        with (folder / LINES).open("rb") as stream:
            return _verify(stream.readlines(), stated)
    except (PeerError, FileNotFoundError) as error:
        fault = f"{error.filename} is missing" if isinstance(error, OSError) else str(error)
        raise PeerError(
            f"The transcript in {folder} failed the audit: {fault.rstrip('.')}. Keep it as it is, "
            "and compare it with a backup and with the peers' transcripts. If it is your own and "
            "was damaged by accident, `securefair restore --record` goes on from what is left."
        ) from error


def _verify(lines: list[bytes], head_line: bytes) -> History:
    with explained("line 1: "):
        first = read_line(lines[0] if lines else b"", Entry, None).event  # verified with the rest
        if not isinstance(first, transcript.Created):
            raise PeerError("it does not say whose transcript this is")
    history, heads = History(first.card), set()
    for entry, head in transcript.read_entries(lines, first.card, Head()):
        history.head = head
        heads.add(head)
        with explained(f"line {entry.number}: "):
            history.apply(entry)
    with explained(f"{HEAD}: "):
        stated = read_line(head_line, Head, first.card)
    if stated not in heads:
        raise PeerError(
            f"its {len(lines)} lines do not lead to the signed head, which is at line "
            f"{stated.entries}, so its end was removed or replaced"
        )
    return history


def compare(own: History, peer: History) -> Facts:
    """Fail if either party lacks a message that it signed and the other holds (rule M-21).

    A party records a message before it sends it. So a message that only its sender has may be on
    its way, but one that only its recipient has was removed, unless it dates from a time that
    its sender has recorded as lost in a restore.
    """
    if own.owner == peer.owner:
        raise InputError(f"Both transcripts are one party's. Give {setting('against')} a peer's.")
    if peer.owner.fingerprint not in own.cards:
        raise PeerError(
            f"The other transcript is signed by a card ({peer.owner.fingerprint[:16]}) that "
            f"{own.owner.name} never trusted, whatever its name. Ask the peer for its own."
        )
    lost: list[Statement] = []
    for sender, recipient in ((own, peer), (peer, own)):
        absent = _only_in(recipient, sender, sender=sender)
        lost += absent
        if removed := [each for each in absent if not _in_gap(each, sender)]:
            jobs = ", ".join(sorted({statement.route.job for statement in removed}))
            raise PeerError(
                f"The transcript of {sender.owner.name} lacks messages of {jobs} that it signed "
                f"and {recipient.owner.name} holds. They were removed, or that copy is older than "
                "the other: if so, take a fresh one and audit again. If its home came from a "
                "backup, its owner can say so with `securefair restore --record`."
            )
    return {
        "peer": peer.owner.about(),
        "shared_messages": len(own.messages.keys() & peer.messages.keys()),
        "not_yet_at_peer": len(_only_in(own, peer, sender=own)),
        "not_yet_here": len(_only_in(peer, own, sender=peer)),
        "lost_in_restore": len(lost),
        "jobs_lost_in_restore": sorted({statement.route.job for statement in lost}),
    }


def _in_gap(statement: Statement, sender: History) -> bool:
    return any(since <= statement.route.time <= until for since, until in sender.gaps)


def _only_in(holder: History, other: History, *, sender: History) -> list[Statement]:
    ends = {holder.owner.fingerprint, other.owner.fingerprint}
    lacking = [each for digest, each in holder.messages.items() if digest not in other.messages]
    sent = [each for each in lacking if each.route.sender == sender.owner.fingerprint]
    return [each for each in sent if each.route.recipient in ends]


def describe_budgets(history: History) -> list[Facts]:
    """Return each budget's total, and what was spent of it. A collector sees no spending."""
    unseen = ("spent_epsilon", "left_epsilon", "spent_share")
    return [
        {
            "labels": account.labels,
            "insurer": history.ledger.name(account.insurers[-1]) if account.insurers else None,
            **account.describe(),
            **dict.fromkeys(unseen if history.owner.role == "collector" else ()),
        }
        for account in history.ledger.accounts.values()
    ]


def _describe_job(history: History, chain: Chain) -> Facts:
    """Return what the two parties signed in one job."""
    opening, opened = chain.opening, chain.opened
    replies = [statement.header for statement in chain.replies]
    refusals = [statement.header_as(Refused).reason for statement in chain.refusals.values()]
    spending = opened.spending if opened else None
    last_known = "open" if chain.closing is None else "closed"  # if a crash left no outcome
    steps = [h for each in chain.requests if isinstance(h := each.header, Descend | Round | Totals)]
    parameters = [_parameters(name) for name in dict.fromkeys(step.parameters for step in steps)]
    levels = [each["security_bits"] for each in parameters]
    protocols = dict.fromkeys(_PROTOCOLS[type(step)] for step in steps)
    coarse = dict.fromkeys(name.replace("totals", "rounds") for name in protocols)  # as released
    return {
        "job": chain.job,
        "insurer": history.cards[chain.insurer].about(),
        "ttp": history.cards[chain.ttp].about(),
        "started": iso_time(chain.requests[0].route.time) if chain.requests else None,
        "labels": opening and opening.labels,
        "purpose": opening and opening.purpose,
        "protocol": ", ".join(coarse) or None,
        "protocol_used": ", ".join(protocols) or None,
        "parameters": parameters,
        "security_bits": None if None in levels else min(levels, default=None),
        **_noise(opened),
        "answer_epsilon": spending.epsilon if spending else None,
        "answer_delta": spending.delta if spending else None,
        "budget": spending.account if spending else None,
        "verified": _is_verified(history, chain),
        "verifier": spending and spending.verifier_name,
        "other_budgets": [each.account for each in (opened and opened.also_spending) or ()],
        "rows": opening and opening.rows,
        "rows_matched": opened and opened.matched,
        "exchanges": len(replies),
        "numbers_released": sum(each.released for each in replies if isinstance(each, Reply)),
        "refusal": refusals[0] if refusals else None,
        "countersigned": chain.closing is not None,
        "outcome": history.outcomes.get((chain.insurer, chain.job), last_known),
    }


def _noise(opened: Opened | None) -> Facts:
    if opened is None:
        return {"groups": None, "keep_probability": None, "epsilon": None, "attributes": []}
    attributes = [
        {"name": each.name, **describe_noise(each.groups, each.keep_probability)}
        for each in opened.attributes or ()
    ]
    noise = describe_noise(opened.groups, opened.keep_probability)
    if losses := [each["epsilon"] for each in attributes]:  # local losses add up over attributes
        noise |= {"keep_probability": None, "epsilon": None if None in losses else sum(losses)}
    return noise | {"attributes": attributes}


def _is_verified(history: History, chain: Chain) -> bool:
    """Return whether the job has a verifier, who signed for every request that got sums."""
    if (card := history.cards.get(chain.verifier or "")) is None:
        return False
    answered = chain.requests[1 : len(chain.replies)]
    return all(is_approved(request, chain.replies[0], card) for request in answered)


def _describe_check(history: History, check: Statement) -> Facts:
    """Return a request that was shown to a verifier, with the verdict."""
    verdict = history.verdicts[check.digest].header if check.digest in history.verdicts else None
    return {
        "job": check.header_as(Check).opened.route.job,
        "step": check.route.step,
        "insurer": history.ledger.name(check.route.sender),
        "verifier": history.ledger.name(check.route.recipient),
        "sent": iso_time(check.route.time),
        "approved": None if verdict is None else isinstance(verdict, Approved),
        "refusal": verdict.reason if isinstance(verdict, Refused) else None,
    }


def opening_shown(check: Statement, ttp: Card | None) -> Statement | None:
    """Return the reply to an opening in a check, if `ttp` signed it. It shows what was spent."""
    shown = check.header_as(Check).opened
    signed = ttp is not None and ttp.signed(shown.digest, shown.signature)
    return shown if signed and isinstance(shown.header, Opened) else None


def _describe_checked_jobs(history: History) -> list[Facts]:
    """Return the jobs that a verifier was shown. It is told of no sum, and of no job's end."""
    jobs: dict[Statement, Facts] = {}
    for check in history.checks.values():
        route = check.header_as(Check).opened.route
        if opened := opening_shown(check, history.cards.get(route.sender)):
            chain = Chain(route.job, insurer=check.route.sender, ttp=route.sender)
            chain.replies.append(opened)
            job = jobs.setdefault(opened, _describe_job(history, chain))
            job["verified"] &= bool(_describe_check(history, check)["approved"])
            job["outcome"] = "not known here"
    return list(jobs.values())


def _parameters(name: str) -> Facts:
    if (known := PARAMETER_SETS.get(name)) is None:  # an insurer may sign any; the TTP refuses it
        return {"name": name, "security_bits": None}
    sizes = {"degree": known.degree, "modulus_bits": sum(known.prime_bits)}
    return {"name": name, **sizes, "security_bits": SECURITY_BITS}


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
    name, jobs = history.ledger.name, [_describe_job(history, c) for c in history.jobs.values()]
    facts = {
        "verified": True,
        "owner": history.owner.about(),
        "entries": history.head.entries,
        "head": history.head.last,
        "trusted": [card.about() for card in history.trusted.values()],
        "label_sets": [
            describe_labels(each, header.budget, name)
            | {"ttp": name(each.route.recipient), "ever_deleted": each in history.deleted}
            for each, header in history.label_sets
        ],
        "budgets": describe_budgets(history),
        "restores": [{"since": iso_time(a), "until": iso_time(b)} for a, b in history.gaps],
        "replaces": history.owner.replaces and history.owner.replaces.fingerprint,
        "jobs": _describe_checked_jobs(history) if place.card.role == "verifier" else jobs,
        "checks": [_describe_check(history, check) for check in history.checks.values()],
        "comparison": None if peer is None else compare(history, peer),
        "not_proved": list(NOT_PROVED),
    }
    return audited(facts, every_job=every_job)
