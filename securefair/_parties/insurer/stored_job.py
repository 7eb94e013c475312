"""Jobs with a real TTP, kept in the insurer's home so that a later run can go on with them.

jobs/KEY/ holds job.json, the latest request, every reply, and the workspace with the secret key.
"""

import hashlib
import io
import itertools
import math
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from pathlib import Path

import msgspec

from securefair._base import files
from securefair._base.errors import InputError, PeerError, SecureFairError, setting, warn
from securefair._base.files import Format, PathLike, atomic_writer, locked, make_folder, write_bytes
from securefair._parties.home import HomeFolder
from securefair._parties.messages import statements
from securefair._parties.messages.identity import NOTHING, ROLE_NAMES, Card, Hex16
from securefair._parties.messages.sealing import is_file_of, verify
from securefair._parties.messages.statements import Chain, Closing, Refused, Statement, iso_time
from securefair._parties.messages.transcript import Ended, Message
from securefair._parties.transport.carrier import Carrier, FolderCarrier, Undelivered
from securefair.core._headers import Opening, Totals, decode_header, encode_header

KEY_VERSION = 2  # of the digest that names a job's folder


class NoneMatch(PeerError):
    """The TTP refused the opening, since it found no label for any row."""


class JobRecord(msgspec.Struct):
    """The content of job.json. The job exists for as long as this file does."""

    job: Hex16
    ttp: Card
    labels: str
    address: str
    started: int
    statements: list[Statement]
    key_version: int = 1
    files: dict[str, str] = {}  # the SHA-256 of each file of the workspace, as last sent from
    spare: str = ""  # names the opening, if an error stopped the job before its first question

    def describe(self) -> dict[str, object]:
        place = {"ttp": self.ttp.name, "address": self.address, "labels": self.labels}
        progress = {"started": iso_time(self.started), "replies": len(self.statements) // 2}
        return {"job": self.job, **place, **progress}

    @property
    def rows_listed(self) -> int | None:
        """The number of pseudonyms in the opening, once there is one."""
        return self.statements[0].header_as(Opening).rows if self.statements else None


class _Sent(msgspec.Struct):
    """A check that the verifier has been sent."""

    statement: Statement
    parts: str  # the SHA-256 of the spooled request


_RECORD, _SENT = Format(JobRecord, "job"), Format(_Sent, "check")


def _read_record(path: Path) -> JobRecord:
    if files.document_kind(files.read_bytes(path)) is None:
        raise InputError(
            f"{path} is damaged. Put a copy of it back, or give that job up by deleting its folder."
        )
    return _RECORD.read(path)


def job_lock(folder: Path) -> AbstractContextManager[None]:
    """Keep two runs from working on one job."""
    busy = "Another run is working on the same fit. Wait for it to end, or stop it."
    return locked(make_folder(folder, private=True) / ".lock", patience=0, busy=busy)


class StoredJob:
    """A `Channel` to the TTP that survives its process. Use it under `job_lock`."""

    def __init__(
        self, folder: Path, labels: str, ttp: Carrier, verifier: Carrier | None = None
    ) -> None:
        self._folder, self._home, self._ttp, self._verifier = folder, ttp.home, ttp, verifier
        self._step = 0
        if (folder / "job.json").exists():
            self.record = _read_record(folder / "job.json")
            self.record.address, self.record.spare = ttp.address, ""
        else:
            shutil.rmtree(folder / "workspace", ignore_errors=True)  # left by a crash at a close
            job, now = secrets.token_hex(16), int(time.time())
            self.record = JobRecord(job, ttp.peer, labels, ttp.address, now, [], KEY_VERSION)
        ends = {"insurer": self._home.card.fingerprint, "ttp": ttp.peer.fingerprint}
        self._chain = Chain(self.record.job, **ends, statements=self.record.statements)
        self._save()

    @property
    def workspace(self) -> Path:
        return make_folder(self._folder / "workspace", private=True)

    @property
    def paid(self) -> bool:
        """Whether the job has spent from a budget, or may have, and the TTP has not ended it."""
        chain = self._chain
        return not chain.refusals and (chain.paid if chain.replies else bool(chain.requests))

    def set_aside(self, opening: str) -> None:
        """Forget a step that was begun and not sent. If it was the first, any fit may go on."""
        step = len(self._chain.requests)
        shutil.rmtree(self._check_folder(step), ignore_errors=True)
        for path in self.workspace.glob(f"step-{step}.*"):
            path.unlink()
        self.record.spare = opening if step == len(self._chain.replies) == 1 else ""
        self._save()

    def exchange(self, request: Iterable[bytes], secret: bytes | None = None) -> list[bytes]:
        step, chain = self._step, self._chain
        if step == 0:
            self._check_workspace()
        if step == len(chain.requests):
            parts = self._vouched(step, request, secret)
            with atomic_writer(self._file(step, "request"), private=True) as out:
                statement = self._ttp.seal(out, parts, chain.job, step, chain.head(step))
            chain.add(statement)
            self.record.files = self._checksums()
            self._keep(statement)
            shutil.rmtree(self._check_folder(step), ignore_errors=True)
        if step == len(chain.replies) and step not in chain.refusals:
            self._fetch_reply(step)
        if step in chain.refusals and isinstance(refusal := chain.refusals[step].header, Refused):
            none_match = step == 0 and refusal.reason.startswith("Only 0 people")
            kind = NoneMatch if none_match else PeerError
            raise kind(f"{self._ttp.peer.name} refused the fit. {refusal.reason}")
        self._step += 1
        reply = self._file(step, "reply")
        with suppress(PeerError, FileNotFoundError):
            return self._read_reply(step)
        with suppress(SecureFairError, OSError):  # the TTP or the folder may still have it
            self._ttp.fetch_reply(self._file(step, "request"), chain.requests[step], reply)
            return self._read_reply(step)
        raise PeerError(self._damaged(reply))

    def _read_reply(self, step: int) -> list[bytes]:
        with self._file(step, "reply").open("rb") as stream:
            message = verify(stream, sender=self._ttp.peer, recipient=self._home.identity)
            if message.statement != self._chain.replies[step]:
                raise PeerError("It is another reply.")
            return list(message.parts())

    def _check_workspace(self) -> None:
        found = self._checksums()
        for name in (name for name, kept in self.record.files.items() if found.get(name) != kept):
            if not name.endswith(".size"):
                raise InputError(self._damaged(self.workspace / name))
            write_bytes(self.workspace / name, b"", private=True)  # the fit can do without it

    def _checksums(self) -> dict[str, str]:
        kinds = ".secret", ".check", ".size"
        return {p.name: _checksum(p) for p in self.workspace.iterdir() if p.suffix in kinds}

    def _damaged(self, path: Path, *, kept: bool = False) -> str:
        remedy = "The job is dropped: run the same fit again to start afresh."
        if kept or self.paid:
            remedy = "Put a copy of it back, or else abandon the job and start afresh."
        return f"The waiting job's file {path} is damaged or gone. {remedy}"

    def close(self, outcome: str) -> None:
        """Destroy the job's keys and ciphertexts, and send the closing note (rule M-11)."""
        chain, note = self._chain, io.BytesIO()
        last = [*chain.replies, *chain.refusals.values()][-1:]
        step = last[0].route.step + 1 if last else 0
        previous = last[0].digest if last else chain.head(0)
        closing = self._ttp.seal(note, [msgspec.json.encode(Closing())], chain.job, step, previous)
        self._save()
        (self._folder / "job.json").unlink()
        shutil.rmtree(self._folder, ignore_errors=True)
        if not chain.requests:
            return
        try:
            self._home.record(Message(closing))
            self._home.record(Ended(chain.insurer, chain.job, outcome))
            self._ttp.notify(note.getvalue(), closing)
        except (SecureFairError, OSError) as error:  # no reason to lose a finished fit
            warn(
                f"The closing note of job {chain.job} did not reach {self.record.ttp.name}, which "
                f"keeps the job's ciphertexts until its time-out. {error}"
            )

    def _vouched(
        self, step: int, request: Iterable[bytes], secret: bytes | None
    ) -> Iterable[bytes]:
        """Return a request with its verifier's part in it, if the job has one."""
        verifier, opened = self._verifier, self._chain.opened
        if verifier is not None and step == 0:
            verifier.greet()  # before the opening spends (rule V-9)
            return with_fields(request, verifier=verifier.peer.fingerprint)
        if secret is None:
            return request
        assert opened and opened.spending
        if verifier is None or verifier.peer.fingerprint != opened.spending.verifier:
            raise Undelivered(
                f"This job was opened with the verifier {opened.spending.verifier_name}. It is "
                f"kept: run the same fit again with that one in {setting('verifier')}."
            )
        folder = make_folder(self._check_folder(step), private=True)
        return approved(verifier, request, secret, self._chain.replies[0], step, folder)

    def _check_folder(self, step: int) -> Path:
        return self._folder / f"{step:04}-check"

    def _fetch_reply(self, step: int) -> None:
        request, reply = self._file(step, "request"), self._file(step, "reply")
        if not is_file_of(request, asked := self._chain.requests[step]):
            with suppress(FileNotFoundError):  # it must not replace a sound copy on its way
                request.replace(request.with_suffix(".damaged"))
        try:
            self._keep(self._ttp.fetch_reply(request, asked, reply, self._chain.add))
        except (SecureFairError, OSError) as error:
            if request.exists():
                raise
            advice = "If the TTP has this request already, run again once it has answered."
            raise Undelivered(f"{self._damaged(request, kept=True)} {advice}") from error
        request.unlink(missing_ok=True)

    def _keep(self, statement: Statement) -> None:
        self.record.statements.append(statement)
        self._save()

    def _save(self) -> None:
        """Write the record, then the transcript, which thus has a message before the TTP does."""
        _RECORD.write(self._folder / "job.json", self.record)
        for statement in self.record.statements[-1:]:
            self._home.record(Message(statement))

    def _file(self, step: int, kind: str) -> Path:
        return self._folder / f"{step:04}-{kind}.sfm"


def approved(
    verifier: Carrier,
    request: Iterable[bytes],
    secret: bytes,
    opened: Statement,
    step: int,
    folder: Path,
) -> Iterator[bytes]:
    """Return the very bytes that the verifier approved. A rerun goes on from `folder`."""
    kept, sealed, record = (folder / name for name in ("parts", "check.sfm", "check.json"))
    sent = None
    with suppress(InputError, FileNotFoundError):  # a new check costs no budget
        earlier = _SENT.read(record)
        if earlier.parts == _checksum(kept) and is_file_of(sealed, earlier.statement):
            sent = earlier.statement
    if sent is None:
        # A check is an exchange of its own. It holds no pseudonym, and no reply's content (V-3).
        parts = spool(request, kept)
        header = decode_header(next(parts), Totals)
        check = [msgspec.json.encode(statements.Check(opened, header)), secret]
        with atomic_writer(sealed, private=True) as out:
            name = secrets.token_hex(16)
            sent = verifier.seal(out, itertools.chain(check, parts), name, step, NOTHING)
        _SENT.write(record, _Sent(sent, _checksum(kept)))
    verifier.home.record(Message(sent))
    answer = verifier.fetch_reply(sealed, sent, folder / "verdict.sfm")
    verifier.home.record(Message(answer))
    if not isinstance(verdict := answer.header, statements.Approved):
        reason = verdict.reason if isinstance(verdict, Refused) else "It gave no reason."
        raise PeerError(f"The verifier {verifier.peer.name} refused the request. {reason}")
    return with_fields(unspool(kept), approval=verdict.approval)


def spool(parts: Iterable[bytes], path: Path) -> Iterator[bytes]:
    """Pass parts on, and keep them: encrypting the same values again would give other bytes."""
    with atomic_writer(path, private=True) as out:
        for part in parts:
            out.write(len(part).to_bytes(4, "big"))
            out.write(part)
            yield part


def unspool(path: Path) -> Iterator[bytes]:
    with path.open("rb") as stream:
        while length := stream.read(4):
            yield stream.read(int.from_bytes(length, "big"))


def with_fields(parts: Iterable[bytes], **fields: object) -> Iterator[bytes]:
    """Yield a request with these fields set in its header."""
    parts = iter(parts)
    yield encode_header(msgspec.structs.replace(decode_header(next(parts)), **fields))
    yield from parts


def _checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def carrier_for(
    address: PathLike, home: HomeFolder, peer: Card, *, timeout: float = 0, wait: float | None = 0
) -> Carrier:
    """Return HTTPS for a URL, and a folder for a path."""
    text = os.fspath(address)
    if text.lower().startswith("https://"):
        from securefair._parties.transport.https import HttpsCarrier

        return HttpsCarrier(text, home, peer, math.inf if wait is None else wait, timeout)
    looks_remote = "://" in text or re.fullmatch(r"[\w.\[\]:-]+:\d+", text)
    if not text or Path(text).is_file() or (looks_remote and not Path(text).is_dir()):
        whose = ROLE_NAMES[peer.role]
        raise InputError(f"{text!r} is no {whose}'s address. Give https://HOST:PORT or a folder.")
    return FolderCarrier(str(Path(text).expanduser().absolute()), home, peer, wait or 0)


def waiting_jobs(home: HomeFolder, *, strict: bool = True) -> dict[Path, JobRecord]:
    """Return each unfinished job by its folder, oldest first. A damaged one may only warn."""
    found = {}
    for path in home.path.glob("jobs/*/job.json"):
        try:
            found[path.parent] = _read_record(path)
        except InputError as error:
            if path.exists():  # unless another run has just closed it
                if strict:
                    raise
                warn(str(error))
    return dict(sorted(found.items(), key=lambda item: item[1].started))


def abandon(home: HomeFolder, which: str) -> list[str]:
    """Close the job whose name starts so, or "all". Return the names of those closed."""
    start = "" if which == "all" else which
    chosen = {path: each for path, each in waiting_jobs(home).items() if each.job.startswith(start)}
    if which != "all" and (len(chosen) != 1 or not which):
        raise InputError(f"{which!r} is not the start of one job. `securefair jobs` lists them.")
    for folder, record in chosen.items():
        close_waiting(home, folder, record, "abandoned")
    return [record.job for record in chosen.values()]


def close_waiting(home: HomeFolder, folder: Path, record: JobRecord, outcome: str) -> None:
    home.unlock()
    with job_lock(folder):
        ttp = carrier_for(record.address, home, record.ttp)
        StoredJob(folder, record.labels, ttp).close(outcome)
