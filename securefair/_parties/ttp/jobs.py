"""A job's course at the TTP, whichever way its messages travel: admit, work, hand out, expire.

Each change is one transaction, so the process may die at any point and another go on.
"""

import io
import shutil
import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from securefair._base.errors import PeerError, SecureFairError
from securefair._base.files import Busy, locked, make_folder
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import Card
from securefair._parties.messages.sealing import seal_reply, verify
from securefair._parties.messages.statements import MAX_REASON, Closing, JobKey, Refused, Statement
from securefair._parties.messages.transcript import Message, Stray
from securefair._parties.transport.answering import Log, Metric, Pending, Postponed, Responder
from securefair._parties.ttp import admission
from securefair._parties.ttp import settings as operator
from securefair._parties.ttp.step import Step, Stopped, fault, over_limit, run_isolated
from securefair._parties.ttp.store import LIVE, REASONS, Final, JobRow, Store, Tables, label_file
from securefair.core._headers import Opening, Reply, Request


class JobManager(Responder):
    """The TTP, with the settings that were `given` for this run. Processes may share a home."""

    settings: operator.OperatorSettings

    def __init__(
        self, home: HomeFolder, given: Mapping[str, Any], log: Log, *, serving: bool
    ) -> None:
        super().__init__(home, operator.settings_for_run(home, given), log)
        self._given, self._serving, self._store = given, serving, Store(home)
        self.sweep_seconds = min(self.sweep_seconds, 3600 * (self.settings.job_timeout or 1))
        with self._store.recorded():  # records that cannot be used stop the start
            pass

    def admit(self, message: Path, insurer: Card) -> JobKey:
        with message.open("rb") as stream:
            statement = verify(stream, sender=insurer, recipient=self.home.identity).statement
        key, step = JobKey(insurer.fingerprint, statement.route.job), statement.route.step
        with self._store.recorded() as tables:
            if statement in tables.statements(key, stray=None):  # its acknowledgement was lost
                return key
            chain = tables.chain(key)
            if chain.lacks_past_of(statement):  # a restore has lost the reply before it (M-23)
                tables.record(Stray(statement))
                self._stop(tables, key, "lost")
            else:
                chain.add(statement)
                tables.record(Message(statement))
                if isinstance(statement.header, Closing):
                    tables.end(key, "closed")
                elif job := _working(tables, key):
                    self._queue(tables, job, statement, message)
        kind = type(statement.header).__name__.lower()
        self._log_job("received", key, step=step, kind=kind, bytes=statement.size)
        if step:  # this message proves that the reply before it arrived
            self._file(key, step - 1, "reply").unlink(missing_ok=True)
        self._store.clear_ended()
        return key

    def _queue(self, tables: Tables, job: JobRow, statement: Statement, message: Path) -> None:
        key, header = job.key, statement.header
        if isinstance(header, Opening):
            try:
                admission.check_open_jobs(tables, key.insurer)
                sets = admission.find_sets(tables, key, header.labels)
            except PeerError as error:
                tables.update(key, labels="")
                self._stop(tables, key, "refused", str(error))
                return
            tables.update(key, labels=",".join(row.name for row in sets))
        self.home.folder("jobs")
        make_folder(self._store.job_folder(key), private=True)
        message.replace(self._file(key, statement.route.step, "request"))
        tables.update(key, expires=self._expiry(paid=tables.chain(key).paid))

    def work(self, key: JobKey) -> None:
        if not self._is_working(key):
            return
        try:
            folder = make_folder(self._store.job_folder(key), private=True)
            with locked(folder / ".lock", patience=0, busy=""):
                while not self.stopping.is_set() and self._is_working(key):
                    self._work(key)
        except Busy:  # another process is answering it
            time.sleep(1)  # callers ask again at once
        self._store.clear_ended()

    def _work(self, key: JobKey) -> None:
        began = time.monotonic()
        with self._store.recorded() as tables:
            if (step := self._next(tables, key)) is None:
                return
        try:
            # The pause lets a signal to the whole service arrive before a dead worker is blamed.
            result = run_isolated(
                step, wanted=lambda: not self.stopping.wait(0.05) and self._is_working(key)
            )
        except (OSError, EOFError) as error:
            result = fault("It could not start a worker.", repr(error))
        if isinstance(result, Stopped) and not step.outlasts(result):
            # On a full disk, this makes room to record the end.
            shutil.rmtree(self._store.job_folder(key) / "state", ignore_errors=True)
            step.request.unlink(missing_ok=True)
        if result is not None and self._settle(key, step, result):
            step.request.unlink(missing_ok=True)
            seconds = round(time.monotonic() - began, 2)
            self._log_job("answered", key, step=step.statement.route.step, seconds=seconds)

    def _next(self, tables: Tables, key: JobKey) -> Step | None:
        """Return the pending step as it would be answered now. If it may not be, end the job."""
        try:
            return self._step(tables, job) if (job := _working(tables, key)) else None
        except PeerError as error:
            self._stop(tables, key, "refused", str(error))
            return None

    def _step(self, tables: Tables, job: JobRow) -> Step:
        key, chain = job.key, tables.chain(job.key)
        request, sets = chain.requests[-1], admission.find_sets(tables, key, job.labels)
        insurer = self.home.trusted(key.insurer, "insurer")
        collector = self.home.trusted(sets[0].collector, "collector")
        if insurer is None or collector is None:
            party = "this insurer" if insurer is None else f"the collector of {job.labels!r}"
            raise PeerError(f"It no longer trusts {party}. Ask its operator why.")
        spendings = admission.quote_spending(tables, sets, request)
        if (verifier := admission.demanded_verifier(self.home, tables, sets, chain)) is not None:
            admission.require_approval(verifier, chain)  # rule V-6; the worker checks the bytes
            named = {"verifier": verifier.fingerprint, "verifier_name": verifier.name}
            spendings = [msgspec.structs.replace(each, **named) for each in spendings]
        return Step(
            identity=self.home.identity,
            insurer=insurer,
            collector=collector,
            statement=request,
            request=self._file(key, request.route.step, "request"),
            reply=self._file(key, request.route.step, "reply"),
            label_files={label_file(self.home, *row[:2]): row.statement for row in sets},
            settings=self.settings,
            numbers_left=self._numbers_left(tables, job),
            spendings=spendings,
            paid=chain.paid,
        )

    def _settle(self, key: JobKey, step: Step, result: Statement | Stopped) -> bool:
        """Charge a reply and release it, in one transaction (rule M-12). Return whether it was.

        Raise `Postponed` if there is no reply, and a paid job must wait (rule B-10).
        """
        with self._store.recorded() as tables:
            if (job := _working(tables, key)) is None:
                return False
            left = self._numbers_left(tables, job)  # other jobs may have released some meanwhile
            if isinstance(result, Statement):
                header = result.header
                assert isinstance(header, Reply)
                result = over_limit(header.released, left) if header.released > left else result
            if isinstance(result, Statement):
                if (due := self._next(tables, key)) is None:  # a demand may have come meanwhile
                    return False
                if isinstance(step.statement.header, Opening) and due != step:
                    return False  # nobody has seen this reply, so it is made again (rule B-5)
                (chain := tables.chain(key)).add(result)
                tables.record(Message(result))  # this charges its numbers, and an opening's budget
                tables.update(key, expires=self._expiry(paid=chain.paid))
                return True
            if not step.outlasts(result):
                self._stop(tables, key, result.state, result.reason, result.detail)
                return False
            # Trying again does not keep a job for ever.
            expires = job.expires if job.reason else self._expiry(paid=True)
            tables.update(key, reason=result.passing, expires=expires)
        step.reply.unlink(missing_ok=True)
        self._log_job("postponed", key, reason=result.passing, detail=result.detail)
        raise Postponed(result.passing)

    def reply(self, key: JobKey, step: int) -> Path | bytes | Pending:
        with self._store.recorded() as tables:
            job, chain = tables.job(key), tables.chain(key)
            if job is None:
                return "unknown"
            for stray in tables.statements(key, stray=True):
                if stray.route.step == step and isinstance(stray.header, Request):
                    return self._refusal(tables, job, stray, Stray)
            if chain.closing is not None or step < len(chain.requests) - 1:
                return "past"
            if step >= len(chain.requests):
                return "unknown"
            if job.state == "working":
                return "working"
            if job.state == "open":
                if (path := self._file(key, step, "reply")).exists():
                    return path
                job = job._replace(reason="It lost the reply to this step. Run the fit again.")
                self._stop(tables, key, "failed", job.reason)
            # A chain has one refusal for a step. A rebuilt store knows it, but not its bytes.
            kind = Stray if step in chain.refusals else Message
            return self._refusal(tables, job, chain.requests[step], kind)

    def _refusal(
        self, tables: Tables, job: JobRow, request: Statement, kind: type[Message | Stray]
    ) -> bytes | Pending:
        if (kept := tables.refusal_of(job.key, request)) is not None:
            return kept
        if (insurer := self.home.trusted(job.key.insurer, "insurer")) is None:
            return "past"
        out, header = io.BytesIO(), msgspec.json.encode(Refused(job.reason[:MAX_REASON]))
        statement = seal_reply(out, [header], request, self.home.identity, insurer)
        tables.record(kind(statement), out.getvalue())
        return out.getvalue()

    def statements(self, key: JobKey) -> list[Statement]:
        with self._store.transaction() as tables:
            return tables.statements(key, stray=None)

    def lose(self, key: JobKey) -> None:
        with self._store.recorded() as tables:
            self._stop(tables, key, "lost")

    def sweep(self) -> list[JobKey]:
        with self._store.recorded() as tables:
            for job in tables.jobs(live=True):
                if not self.home.lists(job.key.insurer):
                    reason = "It stopped trusting this insurer during the job. Run the fit again."
                    self._stop(tables, job.key, "refused", reason)
                elif job.expires < time.time():
                    self._stop(tables, job.key, "expired")
            live = tables.jobs(live=True)
        self._store.clear_ended()
        # A job with a reason waits until its insurer asks again.
        return [job.key for job in live if job.state == "working" and not job.reason]

    def reload(self) -> None:
        try:
            self.settings = new = operator.stored_settings(self.home).changed(self._given)
        except SecureFairError as error:
            self.log("error", signal="SIGHUP", detail=f"The settings are unchanged. {error}")
        else:
            self.log("reloaded", signal="SIGHUP", budget=new.budget, min_cohort=new.min_cohort)

    def about(self) -> dict[str, object]:
        return super().about() | {"budget": self.settings.budget}

    def metrics(self) -> list[Metric]:
        with self._store.transaction() as tables:
            states = Counter(job.state for job in tables.jobs(live=False))
            held = len(tables.held_sets())
            shares = {name: a.describe()["spent_share"] for name, a in tables.accounts().items()}
        return [
            Metric("jobs", "Jobs ever seen.", {s: states[s] for s in (*LIVE, *REASONS)}, "state"),
            Metric("label_sets", "Label sets that are held.", held),
            Metric("budget_spent_ratio", "The share of a budget that is spent.", shares, "account"),
        ]

    def _file(self, key: JobKey, step: int, kind: str) -> Path:
        return self._store.job_folder(key) / f"{step:04}-{kind}.sfm"

    def _is_working(self, key: JobKey) -> bool:
        with self._store.transaction() as tables:
            return _working(tables, key) is not None

    def _numbers_left(self, tables: Tables, job: JobRow) -> int:
        released, names = tables.released(), tables.names_in(job.key, job.labels)
        return self.settings.budget - max(released[job.key.insurer, name] for name in names)

    def _expiry(self, *, paid: bool) -> float:
        """A job that is paid for must outlast any party's weekend (rules B-10 and V-9)."""
        short = self._serving and not paid
        default = operator.SERVICE_TIMEOUT_HOURS if short else operator.FOLDER_TIMEOUT_HOURS
        return time.time() + 3600 * (self.settings.job_timeout or default)

    def _stop(
        self, tables: Tables, key: JobKey, state: Final, reason: str = "", detail: str = ""
    ) -> None:
        if tables.end(key, state, reason):
            self._log_job(state, key, reason=reason or REASONS[state], detail=detail)

    def _log_job(self, event: str, key: JobKey, **fields: object) -> None:
        given = {name: value for name, value in fields.items() if value != ""}
        self.log(event, insurer=key.insurer[:16], job=key.job, **given)


def _working(tables: Tables, key: JobKey) -> JobRow | None:
    """Return a job if it has a request that awaits its reply."""
    return job if (job := tables.job(key)) and job.state == "working" else None
