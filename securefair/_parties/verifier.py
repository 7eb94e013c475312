"""The verifier as a `Responder`: it judges each check as it arrives, and keeps only the verdict.

A check holds a job's secret key, so it is never queued (rule V-8). protocols/verifier.md has the
rules, and `core._totals.verifier` the arithmetic.
"""

import io
import threading
import time
from contextlib import suppress
from pathlib import Path

import msgspec

from securefair._base.errors import InputError, PeerError
from securefair._base.files import (
    PathLike,
    decode_document,
    encode_document,
    read_bytes,
    write_bytes,
)
from securefair._parties.home import HomeFolder
from securefair._parties.messages.approval import ContentDigest, approve
from securefair._parties.messages.identity import Card, Identity
from securefair._parties.messages.sealing import (
    Verified,
    claimed_signature,
    content_parts,
    seal,
    verify,
)
from securefair._parties.messages.statements import (
    MAX_REASON,
    Approved,
    Check,
    JobKey,
    Refused,
    Route,
    Statement,
)
from securefair._parties.messages.transcript import Message
from securefair._parties.transport.answering import Pass
from securefair._parties.transport.carrier import Limits, Log, Metric, Pending, clear_stale_uploads
from securefair._parties.transport.folder import file_name, open_message, scan
from securefair.core._headers import Approval, Opened
from securefair.core._totals.verifier import check

_VERSION = 1
_KEPT_SECONDS = 14 * 86_400  # after which an insurer that lacks its verdict sends the check again


class _Verdict(msgspec.Struct):
    statements: list[Statement]  # the check's, then the verdict's
    sealed: bytes


class Checker:
    """Approves or refuses the checks of trusted insurers. Threads may share it."""

    def __init__(self, home: HomeFolder, identity: Identity, settings: Limits, log: Log) -> None:
        self.home, self.settings, self._own, self._log = home, settings, identity, log
        self.stopping = threading.Event()
        self._turn = threading.Semaphore(settings.max_running)

    def admit(self, message: Path, insurer: Card) -> JobKey:
        """Judge a private copy of a check. `PeerError` is no verdict: it may be sent again."""
        with self._turn, message.open("rb") as stream:
            began, verified = time.monotonic(), verify(stream, sender=insurer, recipient=self._own)
            asked = verified.statement
            key = JobKey(insurer.fingerprint, asked.route.job)
            if asked in self.statements(key):  # its acknowledgement was lost
                return key
            if not isinstance(header := asked.header, Check):
                raise PeerError("It is not a check. A verifier's address is not the TTP's.")
            ttp = self.home.trusted(header.opened.route.sender, "ttp")
            if ttp is None:
                raise PeerError(
                    f"Its job is with {header.opened.route.sender[:16]}, which the verifier does "
                    "not trust as a TTP. Its operator must run `securefair trust` on that card."
                )
            verdict: Approved | Refused
            try:
                verdict = Approved(self._judge(verified, header, ttp))
            except PeerError as error:
                verdict = Refused(str(error)[:MAX_REASON])
        self._keep(key, asked, verdict, insurer)
        facts = {"insurer": key.insurer[:16], "job": header.opened.route.job}
        if isinstance(verdict, Refused):
            self._log("refused", **facts, reason=verdict.reason)
        else:
            seconds = round(time.monotonic() - began, 2)
            self._log("answered", **facts, step=asked.route.step, seconds=seconds)
        return key

    def _judge(self, message: Verified, header: Check, ttp: Card) -> Approval:
        """Take the layout and the scale from the TTP's signed word alone (rule V-4)."""
        route, opened = message.statement.route, header.opened
        if not ttp.signed(opened.digest, opened.signature):
            raise PeerError(f"{ttp.name} did not sign this reply to the opening.")
        cohort = opened.header
        if not isinstance(cohort, Opened) or opened.route.recipient != route.sender:
            raise PeerError("It does not hold the TTP's reply to an opening of this insurer's.")
        if cohort.spending is None or cohort.spending.verifier != self.home.card.fingerprint:
            raise PeerError("The TTP has not named this verifier for the job.")
        parts = content_parts(message)
        _, secret = next(parts), next(parts, b"")
        content = ContentDigest(parts)
        check(header.request, cohort, secret, content, self.home.folder("incoming"))
        return approve(self._own, opened, route.step, header.request, content.finish())

    def _keep(
        self, key: JobKey, asked: Statement, verdict: Approved | Refused, insurer: Card
    ) -> None:
        """Record both statements before the verdict can leave."""
        self.home.check_in_use()
        out = io.BytesIO()
        answer = seal(
            out,
            [msgspec.json.encode(verdict)],
            sender=self._own,
            recipient=insurer,
            job=key.job,
            step=asked.route.step,
            previous=asked.digest,
        )
        for statement in (asked, answer):
            self.home.record(self._own, Message(statement))
        kept = _Verdict([asked, answer], out.getvalue())
        document = encode_document(kept, kind="verdict", version=_VERSION)
        write_bytes(self._file(key), document, private=True)

    def reply(self, key: JobKey, step: int) -> bytes | Pending:
        """Return the sealed verdict on a check."""
        return "unknown" if (kept := self._read(key)) is None else kept.sealed

    def statements(self, key: JobKey, *, stray: bool | None = None) -> list[Statement]:
        """Return a check's statement and its verdict's, once it has one."""
        return [] if (kept := self._read(key)) is None else kept.statements

    def work(self, key: JobKey) -> None:
        """Nothing waits: `admit` has given the verdict."""

    def lose(self, key: JobKey) -> None:
        """A verdict carries no noise, so a second one after a restore does no harm."""

    def sweep(self) -> list[JobKey]:
        """Delete old verdicts, and uploads that broke off."""
        clear_stale_uploads(self.home)
        for path in self.home.folder("verdicts").iterdir():
            with suppress(FileNotFoundError):
                if time.time() - path.stat().st_mtime > _KEPT_SECONDS:
                    path.unlink()
        return []

    def clear_judged(self, folder: PathLike, done: Pass) -> None:
        """Delete each check that has its verdict beside it: it holds a key, if only sealed."""
        for path, route in scan(Path(folder)):
            if not isinstance(route, Route) or route.recipient != self.home.card.fingerprint:
                continue
            judged = [each.signature for each in self.statements(JobKey(route.sender, route.job))]
            try:
                with open_message(path) as stream:
                    known = claimed_signature(stream) in judged
                if known and path.with_name(file_name(route, "reply")).exists():
                    path.unlink()
                    done.cleared += 1
            except OSError as error:
                done.errors.append(f"{path.name} could not be deleted: {error.strerror}.")

    def about(self) -> dict[str, object]:
        """Return what the log says of this verifier when its service starts."""
        return {"verifier": self.home.card.name}

    def metrics(self) -> list[Metric]:
        """The service's own counts of events say all that there is."""
        return []

    def _file(self, key: JobKey) -> Path:
        return self.home.folder("verdicts") / f"{key.insurer[:32]}-{key.job}.json"

    def _read(self, key: JobKey) -> _Verdict | None:
        path = self._file(key)
        with suppress(InputError):  # a verdict that is gone or damaged is given again
            data = read_bytes(path)
            return decode_document(data, _Verdict, kind="verdict", version=_VERSION, source=path)
        return None
