"""A job's course at the TTP, whichever way its messages travel: admit, work, hand out, expire.

Each change is one transaction, so the process may die at any point and another go on.
"""

import io
import math
import shutil
import threading
import time
from collections import Counter
from pathlib import Path
from typing import get_args

import msgspec

from securefair._base.errors import PeerError
from securefair._base.files import Busy, locked, make_folder
from securefair._parties.home import HomeFolder
from securefair._parties.messages.approval import is_approved
from securefair._parties.messages.budget import Account
from securefair._parties.messages.identity import Card, Identity
from securefair._parties.messages.sealing import seal, verify
from securefair._parties.messages.statements import (
    MAX_REASON,
    Chain,
    Closing,
    JobKey,
    Refused,
    Statement,
)
from securefair._parties.transport.carrier import Log, Metric, Pending, Postponed
from securefair._parties.ttp.settings import FOLDER_TIMEOUT_HOURS, MAX_OPEN_JOBS, OperatorSettings
from securefair._parties.ttp.step import Answered, Step, Stopped, fault, over_budget, run_isolated
from securefair._parties.ttp.store import Store, clear_ended, job_folder, label_file, message_file
from securefair._parties.ttp.tables import LIVE, REASONS, Final, HeldLabels, JobRow, Tables
from securefair.core._gaussian import Spending, mu_for
from securefair.core._headers import Opened, Opening, Request, Totals

# What the TTP decides before it computes anything: who may ask, of which set, at what cost.

_MAX_COMBINATIONS = 64
_ONLY_PRIVATE = "The label set has a budget, so it gives private answers only"


def check_open_jobs(tables: Tables, insurer: str) -> None:
    """Refuse one job too many."""
    if sum(job.key.insurer == insurer for job in tables.jobs(live=True)) > MAX_OPEN_JOBS:
        raise PeerError(
            f"This insurer has {MAX_OPEN_JOBS} unfinished jobs, which is the limit. "
            "Finish some, or drop them with `securefair jobs --abandon`."
        )


def find_labels(tables: Tables, insurer: str, name: str) -> HeldLabels:
    """Return the label set that an opening names. The refusal lists this insurer's sets alone."""
    own = [row for row in tables.label_sets(insurer) if row.held]
    found = [row for row in own if name in ("", row.name)]
    if len(found) == 1:
        return found[0]
    if not own:
        raise PeerError(
            "It holds no label set for this insurer. The collector must make one with "
            "`securefair randomize --home`, and the TTP take it in with `securefair ttp import`."
        )
    fault = "several label sets" if found else f"no label set called {name!r}"
    names = ", ".join(row.name for row in own)
    raise PeerError(f"It holds {fault} for this insurer. Give --labels as one of: {names}.")


def find_sets(tables: Tables, insurer: str, names: str) -> list[HeldLabels]:
    """Return the one label set that an opening names, or the several to cross (rule B-9)."""
    listed = tables.names_in(insurer, names)
    if len(listed) == 1:
        return [find_labels(tables, insurer, listed[0])]
    if "" in listed or len(set(listed)) < len(listed):
        raise PeerError(
            f"The list of label sets {names!r} has a blank or a repeat. Name each once."
        )
    sets = [find_labels(tables, insurer, name) for name in listed]
    if len({row.collector for row in sets}) > 1:
        raise PeerError(
            f"The label sets {names} come from different collectors, whose pseudonyms cannot be "
            "linked. Have one collector seal them all, or fit on each in turn."
        )
    if (count := math.prod(len(row.header.groups) for row in sets)) > _MAX_COMBINATIONS:
        raise PeerError(
            f"The label sets {names} have {count:,} combinations of groups, and the limit is "
            f"{_MAX_COMBINATIONS}. Name fewer sets."
        )
    return sets


def account_of(tables: Tables, labels: HeldLabels) -> Account | None:
    """Return the account of a set's budget, or None for a set without one."""
    budget = labels.header.budget
    return None if budget is None else tables.accounts()[budget.account]


def quote_spending(tables: Tables, sets: list[HeldLabels], statement: Statement) -> list[Spending]:
    """Refuse a request that these sets cannot have, and return what it would spend now.

    Only the opening of a private job spends (rule B-4). The budget with the least left comes
    first. Nothing here depends on a reported group, so a refusal tells the insurer nothing.
    """
    request = statement.header
    opening = isinstance(request, Opening) and request.purpose == "moments"
    if len(sets) > 1 and not (opening or isinstance(request, Totals)):
        raise PeerError(
            "Several label sets are crossed for totals alone. Fit with --shrinkage auto, the "
            "default, and without --protocol one-shot."
        )
    if not isinstance(request, Opening):
        return []
    accounts = {row.name: a for row in sets if (a := account_of(tables, row)) is not None}
    _check_after_restore(
        tables, request, statement.route.time, budgeted=len(accounts), sets=len(sets)
    )
    asked = request.answer_epsilon
    if not opening and (accounts or asked is not None):
        why = _ONLY_PRIVATE if accounts else "This fit asks for private answers"
        raise PeerError(
            f"{why}, and this kind of fit needs exact ones. Nothing was spent. Fit a GLM or a "
            "linear model with --shrinkage auto, the default, under a release of securefair that "
            "has --answer-epsilon."
        )
    if request.answer_share is not None and (asked is not None or not accounts):
        raise PeerError(
            "A share of what is left needs a label set with a budget, and no answer ε beside it. "
            "Nothing was spent. Leave out --answer-share."
        )
    if not accounts:
        return [] if asked is None else [Spending(mu_for(asked))]
    if len({account.name for account in accounts.values()}) < len(accounts):
        raise PeerError("Two of these label sets hold the same answers. Name one of them.")
    mu = min(account.cost(asked, request.answer_share) for account in accounts.values())
    quotes = [account.quote(mu, name) for name, account in accounts.items()]
    return sorted(quotes, key=lambda quote: quote.left_mu or 0.0)


def _check_after_restore(
    tables: Tables, opening: Opening, time: int, *, budgeted: int, sets: int
) -> None:
    """Refuse an opening that a restored TTP could answer too freely (rule B-7)."""
    if budgeted and time < tables.last_restore():
        raise PeerError(
            "It was restored from a backup after this job began, so the job may not know of all "
            "that was spent. Nothing was spent. Run the fit again."
        )
    known = {name for name, account in tables.accounts().items() if account.budget}
    if budgeted < sets and set(opening.spent or ()) - known:
        raise PeerError(
            "This insurer has drawn on a budget that the TTP does not know, so the TTP may have "
            "been restored from before this label set got one. Nothing was spent. Its operator "
            "must import the collector's latest label sets again."
        )


def demanded_verifier(
    home: HomeFolder, tables: Tables, sets: list[HeldLabels], opened: Statement | None
) -> Card | None:
    """Return the one verifier that a job's budgets demand now, or refuse the job (rule V-2)."""
    demands = [account.verifier for row in sets if (account := account_of(tables, row))]
    if opened is not None and isinstance(header := opened.header, Opened) and header.spending:
        # The sets may have been replaced since. The job's answers are still those that it paid for.
        paid = [each.account for each in (header.spending, *(header.also_spending or ()))]
        demands += [each.verifier for name, each in tables.accounts().items() if name in paid]
    cards = {each: home.trusted_heir(each, "verifier") for each in demands if each}
    for fingerprint, card in cards.items():
        if card is None:
            raise PeerError(
                f"The collector demands the verifier {fingerprint[:16]}, which the TTP does not "
                "trust. Its operator must run `securefair trust` on that verifier's card."
            )
    if len(distinct := {card.fingerprint: card for card in cards.values() if card}) > 1:
        names = ", ".join(map(_who, distinct.values()))
        raise PeerError(
            f"These label sets demand different verifiers: {names}. Fit on each in turn, or have "
            "the collector name one verifier for all."
        )
    return next(iter(distinct.values()), None)


def require_approval(verifier: Card, request: Statement, opened: Statement | None) -> None:
    """Refuse an opening that does not name the verifier, or a request that it has not approved."""
    header = request.header if opened is None else opened.header
    if isinstance(header, Opening):
        if header.verifier != verifier.fingerprint:
            raise PeerError(
                f"The collector demands that the verifier {_who(verifier)} approve each request, "
                f"and this fit names {'another' if header.verifier else 'none'}. Nothing was "
                "spent. Trust that verifier's card, and give its URL or folder in --verifier."
            )
        return
    assert opened is not None and isinstance(header, Opened)
    if header.spending is None or header.spending.verifier != verifier.fingerprint:
        raise PeerError(
            f"Since this job was opened, its verifier has become {_who(verifier)}. Run the fit "
            "again, with that one in --verifier."
        )
    if not is_approved(request, opened, verifier):
        raise PeerError(
            f"The request has no approval of the verifier {verifier.name} for this header, job and "
            "step. No sum was made."
        )


def _spending(statements: list[Statement]) -> Spending | None:
    opened = statements[1].header if len(statements) > 1 else None
    return opened.spending if isinstance(opened, Opened) else None


def is_verified(statements: list[Statement]) -> bool:
    """Tell whether a job was opened with a verifier, and so gets no sum without an approval."""
    return bool((spending := _spending(statements)) and spending.verifier)


def _is_paid(tables: Tables, key: JobKey) -> bool:
    return bool((spending := _spending(tables.statements(key))) and spending.account)


def _waits(step: Step, result: Stopped, *, paid: bool) -> bool:
    """Tell whether a job outlasts this stop. One that is about to pay outlasts a fault."""
    paying = result.state == "failed" and any(each.account for each in step.spendings)
    return bool(result.passing) and (paid or paying)


def _who(card: Card) -> str:
    return f"{card.name} ({card.fingerprint[:16]})"


class JobManager:
    """The TTP as a `Responder`. Threads and processes may share one home's job manager."""

    def __init__(
        self,
        home: HomeFolder,
        identity: Identity,
        settings: OperatorSettings,
        log: Log,
        idle_hours: float = FOLDER_TIMEOUT_HOURS,
    ) -> None:
        self.home, self.settings, self.store = home, settings, Store(home)
        self.identity, self._log, self._idle_hours = identity, log, idle_hours
        self.stopping = threading.Event()  # once set, workers are killed and their jobs kept

    def chain(self, tables: Tables, key: JobKey) -> Chain:
        """Return a job's messages so far."""
        ttp, statements = self.home.card.fingerprint, tables.statements(key)
        return Chain(key.job, insurer=key.insurer, ttp=ttp, statements=statements)

    def statements(self, key: JobKey, *, stray: bool | None = None) -> list[Statement]:
        """Return all of a job's messages in order, or with `stray=False` those of its chain."""
        with self.store.transaction() as tables:
            return tables.statements(key, stray=stray)

    def admit(self, message: Path, insurer: Card) -> JobKey:
        """Verify a private copy of a message, and take it in. `PeerError` changes nothing."""
        with message.open("rb") as stream:
            statement = verify(stream, sender=insurer, recipient=self.identity).statement
        key, step = JobKey(insurer.fingerprint, statement.route.job), statement.route.step
        with self.store.recorded(self.identity) as tables:
            if statement in tables.statements(key, stray=None):  # its acknowledgement was lost
                return key
            chain = self.chain(tables, key)
            if not (stray := chain.lacks_past_of(statement)):
                chain.add(statement)
            job = tables.job(key) or tables.add_job(key)
            tables.add_message(key, statement, stray=stray)
            if stray:  # it follows a reply that a restore has lost (rule M-23)
                self._stop(tables, key, Stopped("lost", REASONS["lost"]))
            elif isinstance(statement.header, Closing):
                tables.end(key, "closed")
            elif job.state in LIVE:
                self._queue(tables, job, statement, message)
        kind = type(statement.header).__name__.lower()
        self._log_job("received", key, step=step, kind=kind, bytes=statement.size)
        if step:  # this message proves that the reply before it arrived
            message_file(self.home, key, step - 1, "reply").unlink(missing_ok=True)
        clear_ended(self.home, self.store)
        return key

    def _queue(self, tables: Tables, job: JobRow, statement: Statement, message: Path) -> None:
        key, header, labels = job.key, statement.header, job.labels
        if isinstance(header, Opening):
            try:
                check_open_jobs(tables, key.insurer)
                labels = ",".join(row.name for row in find_sets(tables, key.insurer, header.labels))
            except PeerError as error:
                self._stop(tables, key, Stopped("refused", str(error)))
                return
        self.home.folder("jobs")
        make_folder(job_folder(self.home, key), private=True)
        message.replace(message_file(self.home, key, statement.route.step, "request"))
        expires = self._expiry(paid=_is_paid(tables, key))
        tables.move(key, "request", labels=labels, expires=expires)

    def work(self, key: JobKey) -> None:
        """Answer the job's pending request, unless another process is. It may be `Postponed`."""
        folder = job_folder(self.home, key)
        if not self._is_working(key):
            return
        try:
            with locked(make_folder(folder, private=True) / ".lock", patience=0, busy=""):
                while not self.stopping.is_set() and self._is_working(key):
                    self._work(key)
        except Busy:
            time.sleep(1)  # callers ask again at once
        clear_ended(self.home, self.store)

    def _work(self, key: JobKey) -> None:
        began = time.monotonic()
        with self.store.recorded(self.identity) as tables:
            job = tables.job(key)
            if job is None or job.state != "working" or (step := self._next(tables, job)) is None:
                return
            paid = _is_paid(tables, key)
        try:
            # The pause lets a signal to the whole service arrive before a dead worker is blamed.
            result = run_isolated(
                step, wanted=lambda: not self.stopping.wait(0.05) and self._is_working(key)
            )
        except (OSError, EOFError) as error:
            result = fault("It could not start a worker.", repr(error))
        if isinstance(result, Stopped) and not _waits(step, result, paid=paid):
            # On a full disk, this makes room to record the end
            shutil.rmtree(job_folder(self.home, key) / "state", ignore_errors=True)
            step.request.unlink(missing_ok=True)
        settled = result is not None and self._settle(job, step, result)
        if isinstance(settled, Stopped):
            step.reply.unlink(missing_ok=True)
            detail = {"detail": settled.detail} if settled.detail else {}
            self._log_job("postponed", key, reason=settled.passing, **detail)
            raise Postponed(settled.passing)
        if settled:
            step.request.unlink(missing_ok=True)
            seconds = round(time.monotonic() - began, 2)
            self._log_job("answered", key, step=step.statement.route.step, seconds=seconds)

    def _next(self, tables: Tables, job: JobRow) -> Step | None:
        """Return the pending step as it would be answered now, or else end the job."""
        try:
            return self._step(tables, job)
        except PeerError as error:
            self._stop(tables, job.key, Stopped("refused", str(error)))
            return None

    def _step(self, tables: Tables, job: JobRow) -> Step:
        key, chain = job.key, self.chain(tables, job.key)
        request, opened = chain.requests[-1], next(iter(chain.replies), None)
        insurer = self.home.trusted(key.insurer, "insurer")
        sets = find_sets(tables, key.insurer, job.labels)
        collector = self.home.trusted(sets[0].collector, "collector")
        if insurer is None or collector is None:
            party = "this insurer" if insurer is None else f"the collector of {job.labels!r}"
            raise PeerError(f"It no longer trusts {party}. Ask its operator why.")
        spendings = quote_spending(tables, sets, request)
        if (verifier := demanded_verifier(self.home, tables, sets, opened)) is not None:
            require_approval(verifier, request, opened)  # rule V-6; the worker checks the bytes
            named = {"verifier": verifier.fingerprint, "verifier_name": verifier.name}
            spendings = [msgspec.structs.replace(each, **named) for each in spendings]
        return Step(
            identity=self.identity,
            insurer=insurer,
            collector=collector,
            statement=request,
            request=message_file(self.home, key, request.route.step, "request"),
            reply=message_file(self.home, key, request.route.step, "reply"),
            label_files={label_file(self.home, *row[:2]): row.statement for row in sets},
            settings=self.settings,
            budget_left=self._budget_left(tables, job),
            spendings=spendings,
        )

    def _settle(self, job: JobRow, step: Step, result: Answered | Stopped) -> bool | Stopped:
        """Charge a reply and release it, in one transaction (rule M-12).

        Return whether it was released, or else why a paid job must wait (rule B-10).
        """
        with self.store.recorded(self.identity) as tables:
            now = tables.job(job.key)
            if now is None or now.state != "working":
                return False
            # Other jobs may have drawn on either limit meanwhile.
            left = self._budget_left(tables, job)
            if isinstance(result, Answered) and result.numbers > left:
                result = over_budget(result.numbers, left)
            if isinstance(result, Stopped):
                if _waits(step, result, paid=_is_paid(tables, job.key)):
                    if not now.reason:  # trying again does not keep a job for ever
                        tables.update(job.key, expires=self._expiry(paid=True))
                    tables.update(job.key, reason=result.passing)
                    return result
                self._stop(tables, job.key, result)
                return False
            if (due := self._next(tables, job)) is None:  # a demand may have come meanwhile
                return False
            if isinstance(step.statement.header, Opening) and due != step:
                return False  # nobody has seen this reply, so it is made again (rule B-5)
            self.chain(tables, job.key).add(result.statement)
            tables.charge(job.key, result.statement.route.step, job.labels, result.numbers)
            tables.add_message(job.key, result.statement)  # an opening's reply spends the budget
            expires = self._expiry(paid=_is_paid(tables, job.key))
            tables.move(job.key, "reply", reason="", expires=expires)
        return True

    def reply(self, key: JobKey, step: int) -> Path | bytes | Pending:
        """Return a step's sealed reply or refusal, the same each time, or why there is none."""
        with self.store.recorded(self.identity) as tables:
            job, chain = tables.job(key), self.chain(tables, key)
            if job is None:
                return "unknown"
            for stray in tables.statements(key, stray=True):
                if stray.route.step == step and isinstance(stray.header, Request):
                    return self._refusal(tables, job, stray, stray=True)
            if chain.closing is not None or step < len(chain.requests) - 1:
                return "past"
            if step >= len(chain.requests):
                return "unknown"
            if job.state == "working":
                return "working"
            if job.state == "open":
                path = message_file(self.home, key, step, "reply")
                if path.exists():
                    return path
                job = job._replace(reason="It lost the reply to this step. Run the fit again.")
                self._stop(tables, key, Stopped("failed", job.reason))
            # A chain has one refusal for a step. A rebuilt store knows it, but not its bytes.
            return self._refusal(tables, job, chain.requests[step], stray=step in chain.refusals)

    def _refusal(
        self, tables: Tables, job: JobRow, request: Statement, *, stray: bool
    ) -> bytes | Pending:
        if (kept := tables.refusal_of(job.key, request)) is not None:
            return kept
        insurer, out = self.home.trusted(job.key.insurer, "insurer"), io.BytesIO()
        if insurer is None:
            return "past"
        statement = seal(
            out,
            [msgspec.json.encode(Refused(job.reason[:MAX_REASON]))],
            sender=self.identity,
            recipient=insurer,
            job=job.key.job,
            step=request.route.step,
            previous=request.digest,
        )
        tables.add_message(job.key, statement, out.getvalue(), stray=stray)
        return out.getvalue()

    def lose(self, key: JobKey) -> None:
        """End a job of which a reply exists that the store lacks: no step is answered twice."""
        with self.store.recorded(self.identity) as tables:
            if tables.job(key) is None:
                tables.add_job(key)
            self._stop(tables, key, Stopped("lost", REASONS["lost"]))

    def sweep(self) -> list[JobKey]:
        """End the jobs that are overdue or no longer trusted. Return those that need work."""
        with self.store.recorded(self.identity) as tables:
            for job in tables.jobs(live=True):
                if not self.home.lists(job.key.insurer):
                    reason = "It stopped trusting this insurer during the job. Run the fit again."
                    self._stop(tables, job.key, Stopped("refused", reason))
                elif job.expires < time.time():
                    self._stop(tables, job.key, Stopped("expired", REASONS["expired"]))
            live = tables.jobs(live=True)  # one with a reason waits until its insurer asks again
            working = [job.key for job in live if job.state == "working" and not job.reason]
        clear_ended(self.home, self.store)
        return working

    def about(self) -> dict[str, object]:
        """Return what the log says of this TTP when its service starts."""
        return {"ttp": self.home.card.name, "budget": self.settings.budget}

    def metrics(self) -> list[Metric]:
        """Return the counts of jobs and label sets, and the share spent of each budget."""
        with self.store.transaction() as tables:
            states = Counter(job.state for job in tables.jobs(live=False))
            held = sum(row.held for row in tables.label_sets())
            shares = {name: a.describe()["spent_share"] for name, a in tables.accounts().items()}
        every = (*LIVE, *get_args(Final))
        return [
            Metric("jobs", "Jobs ever seen.", {state: states[state] for state in every}, "state"),
            Metric("label_sets", "Label sets that are held.", held),
            Metric("budget_spent_ratio", "The share of a budget that is spent.", shares, "account"),
        ]

    def _is_working(self, key: JobKey) -> bool:
        with self.store.transaction() as tables:
            job = tables.job(key)
        return job is not None and job.state == "working"

    def _budget_left(self, tables: Tables, job: JobRow) -> int:
        insurer = job.key.insurer
        names = tables.names_in(insurer, job.labels)
        return self.settings.budget - max(tables.released(insurer, name) for name in names)

    def _expiry(self, *, paid: bool) -> float:
        """A job that is paid for must outlast any party's weekend (rules B-10 and V-9)."""
        default = FOLDER_TIMEOUT_HOURS if paid else self._idle_hours
        return time.time() + 3600 * (self.settings.job_timeout or default)

    def _stop(self, tables: Tables, key: JobKey, why: Stopped) -> None:
        if tables.end(key, why.state, why.reason):
            detail = {"detail": why.detail} if why.detail else {}
            self._log_job(why.state, key, reason=why.reason, **detail)

    def _log_job(self, event: str, key: JobKey, **fields: object) -> None:
        self._log(event, insurer=key.insurer[:16], job=key.job, **fields)
