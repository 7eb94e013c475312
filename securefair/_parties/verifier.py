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
from securefair._base.files import Format
from securefair._parties.home import HomeFolder
from securefair._parties.messages.approval import ContentDigest, approve
from securefair._parties.messages.identity import Card
from securefair._parties.messages.sealing import Verified, claimed_signature, seal_reply, verify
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
from securefair._parties.transport import answering
from securefair._parties.transport.carrier import file_name, open_message
from securefair.core._headers import Approval, Opened
from securefair.core._totals.verifier import check

_KEPT_SECONDS = 14 * 86_400  # after which an insurer that lacks its verdict sends the check again


class _Verdict(msgspec.Struct):
    statements: list[Statement]  # the check's, then the verdict's
    sealed: bytes


_VERDICT = Format(_Verdict, "verdict")


class Checker(answering.Responder):
    """Approves or refuses checks. A verdict has no noise, so a second one does no harm."""

    def __init__(self, home: HomeFolder, settings: answering.Resources, log: answering.Log) -> None:
        super().__init__(home, settings, log)
        self._own, self._turn = home.identity, threading.Semaphore(settings.max_running)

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
        self.home.check_in_use()
        out = io.BytesIO()
        answer = seal_reply(out, [msgspec.json.encode(verdict)], asked, self._own, insurer)
        for statement in (asked, answer):  # both are recorded before the verdict can leave
            self.home.record(Message(statement))
        _VERDICT.write(self._file(key), _Verdict([asked, answer], out.getvalue()))
        facts = {"insurer": key.insurer[:16], "job": header.opened.route.job}
        if isinstance(verdict, Refused):
            self.log("refused", **facts, reason=verdict.reason)
        else:
            seconds = round(time.monotonic() - began, 2)
            self.log("answered", **facts, step=asked.route.step, seconds=seconds)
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
        parts = message.parts()
        _, secret = next(parts), next(parts, b"")
        content = ContentDigest(parts)
        check(header.request, cohort, secret, content, self.home.folder("incoming"))
        return approve(self._own, opened, route.step, header.request, content.finish())

    def reply(self, key: JobKey, step: int) -> bytes | answering.Pending:
        return self._read(key).sealed or "unknown"

    def statements(self, key: JobKey) -> list[Statement]:
        return self._read(key).statements

    def sweep(self) -> list[JobKey]:
        answering.delete_stale(self.home.folder("incoming"))
        answering.delete_stale(self.home.folder("verdicts"), _KEPT_SECONDS)
        return []

    def must_delete(self, file: Path, route: Route) -> bool:
        """A check goes once its verdict is beside it: it holds a key, if only sealed."""
        if route.recipient != self.home.card.fingerprint:
            return False
        judged = [each.signature for each in self.statements(JobKey(route.sender, route.job))]
        with open_message(file) as stream:
            known = claimed_signature(stream) in judged
        return known and file.with_name(file_name(route, "reply")).exists()

    def _file(self, key: JobKey) -> Path:
        return self.home.folder("verdicts") / f"{key.insurer[:32]}-{key.job}.json"

    def _read(self, key: JobKey) -> _Verdict:
        with suppress(InputError):  # a verdict that is gone or damaged is given again
            return _VERDICT.read(self._file(key))
        return _Verdict([], b"")
