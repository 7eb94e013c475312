"""A `Responder`'s pass over a folder of messages. A bad file there costs its own job only."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from securefair._base.errors import InputError, PeerError, SecureFairError, warn
from securefair._base.files import PathLike
from securefair._base.progress import task
from securefair._parties.home import HomeFolder
from securefair._parties.messages.sealing import claimed_signature, is_copy
from securefair._parties.messages.statements import Closing, JobKey, Route, Statement
from securefair._parties.transport.carrier import Responder, copy_limited, incoming, over_quota
from securefair._parties.transport.folder import deliver, file_name, open_message, scan
from securefair.core._headers import Reply

_Files = list[tuple[Path, Route | str]]
_Steps = set[tuple[JobKey, int]]


@dataclass
class Pass:
    """What one pass did."""

    replies: list[str] = field(default_factory=list)  # files written, refusals among them
    closed: list[str] = field(default_factory=list)  # jobs
    cleared: int = 0  # files of closed jobs that were deleted
    repeats: int = 0  # files that were accepted before, or whose job is closed
    errors: list[str] = field(default_factory=list)

    def log(self, event: str, *, job: str, **fields: object) -> None:
        """Take note of what the responder reports."""
        if event == "postponed" and "detail" in fields:
            warn(f"Job {job}: {fields['detail']}")
        elif event == "failed":
            self.errors.append(f"Job {job} failed. {fields['reason']} {fields.get('detail', '')}")
        elif event in ("refused", "expired", "lost"):
            warn(f"Job {job} has ended, and its insurer is told: {fields['reason']}")
        elif fields.get("kind") == "closing":
            self.closed.append(job)


def answer_folder(path: PathLike, manager: Responder, done: Pass, *, clear: bool) -> None:
    """Take in every new message for this party, and write each reply that the folder lacks."""
    folder = Path(path)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name the one that holds the requests.")
    manager.sweep()
    jobs: dict[JobKey, None] = {}
    files = list(scan(folder))
    requests = _addressed_here(files, manager.home, done)
    lost = _lost_steps(manager, files, requests)
    for file, route in requests:
        try:
            jobs[_take_in(manager, file, route, done)] = None
        except (SecureFairError, OSError) as error:
            done.errors.append(f"{file.name} was not accepted. {error}")
    with task("Answering", len(jobs)) as advance:
        for key in jobs:
            try:
                _answer(manager, key, folder, done, lost)
            except (SecureFairError, OSError) as error:
                done.errors.append(f"Job {key.job} is not answered yet. {error}")
            advance()
    if clear:
        _clear(manager, files, done)


def _addressed_here(files: _Files, home: HomeFolder, done: Pass) -> list[tuple[Path, Route]]:
    own, routes = home.card.fingerprint, []
    for file, route in files:
        if isinstance(route, Route):
            routes.append((file, route))
        elif not file.name.endswith("-reply.sfm"):  # a damaged reply is simply written again
            done.errors.append(f"{file.name} was not accepted. {route} Have it sent again.")
    found = [(file, route) for file, route in routes if route.recipient == own]
    others = [file.name for file, route in routes if own not in (route.sender, route.recipient)]
    if others:
        note = f"{len(others)} message(s) are addressed to other parties, such as {others[0]}."
        if found:
            warn(f"{note} They were left alone.")
        else:
            done.errors.append(f"{note} None is for {home.card.name}: check --home and the folder.")
    return sorted(found, key=lambda item: item[1].step)


def _lost_steps(manager: Responder, files: _Files, requests: list[tuple[Path, Route]]) -> _Steps:
    """End each job with a reply in the folder that the store lacks, and return those steps.

    The home was then copied back from a backup. A second answer would carry fresh noise, and the
    two could be averaged (rule M-23).
    """
    own = manager.home.card.fingerprint
    asked = {(JobKey(route.sender, route.job), route.step) for _, route in requests}
    replied = {
        (JobKey(route.recipient, route.job), route.step)
        for _, route in files
        if isinstance(route, Route) and route.sender == own and manager.home.lists(route.recipient)
    }
    known = {
        (key, statement.route.step)
        for key in {key for key, _ in asked & replied}
        for statement in manager.statements(key)
        if statement.route.sender == own
    }
    steps = (asked & replied) - known
    for key in {key for key, _ in steps}:
        manager.lose(key)
    return steps


def _take_in(manager: Responder, file: Path, route: Route, done: Pass) -> JobKey:
    key = JobKey(route.sender, route.job)
    known = manager.statements(key)
    closed = bool(known) and isinstance(known[-1].header, Closing)
    with open_message(file) as stream:
        if closed or claimed_signature(stream) in [statement.signature for statement in known]:
            done.repeats += 1
            return key
        insurer = manager.home.trusted(route.sender, "insurer")
        if insurer is None:
            raise PeerError(
                f"It comes from {route.sender[:16]}, which is not a trusted insurer. "
                "Remove the file, or run `securefair trust` on its sender's card."
            )
        size, quota = stream.seek(0, os.SEEK_END), manager.settings.quota_bytes
        if size <= manager.settings.max_message_bytes and (
            reason := over_quota(manager.home, route.sender, size, quota)
        ):
            raise PeerError(f"{reason} It is tried again at the next pass.")
        # Others can change the folder's copy between the check and the use, so check our own.
        with incoming(manager.home, route.sender) as copy:
            _copy(stream, copy, manager.settings.max_message_bytes)
            try:
                return manager.admit(copy, insurer)
            except PeerError as error:
                raise PeerError(f"{error} Have it sent again, or remove it.") from error


def _copy(stream: BinaryIO, target: Path, limit: int) -> None:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    with target.open("wb") as out:
        if size > limit or not copy_limited(stream.read, out, limit):  # it may grow meanwhile
            raise PeerError(f"It is over {limit / 2**20:,.1f} MiB, the limit of --max-message.")
        out.flush()
        os.fsync(out.fileno())


def _answer(manager: Responder, key: JobKey, folder: Path, done: Pass, lost: _Steps) -> None:
    manager.work(key)
    sent = [each for each in manager.statements(key) if each.route.sender == key.insurer]
    if not sent or isinstance(sent[-1].header, Closing) or (key, sent[-1].route.step) in lost:
        return
    route = sent[-1].route
    target = folder / file_name(route, "reply")
    # A reply that is in the folder stays good for the insurer, even if the job has expired since.
    replies = [s for s in manager.statements(key, stray=False) if isinstance(s.header, Reply)]
    if len(replies) > route.step and _is_there(target, replies[route.step]):
        return
    reply = manager.reply(key, route.step)
    if reply == "working":
        warn(f"Another process is answering job {key.job}. Run this again when it is done.")
    elif not isinstance(reply, str) and deliver(reply, target):
        done.replies.append(str(target))


def _is_there(file: Path, statement: Statement) -> bool:
    try:
        with open_message(file) as stream:
            return is_copy(stream, statement)
    except OSError:
        return False


def _clear(manager: Responder, files: _Files, done: Pass) -> None:
    """Delete the messages of each job that its insurer has closed. Nobody needs them again."""
    own = manager.home.card.fingerprint
    by_job: dict[JobKey, list[tuple[int, Path]]] = {}
    for file, route in files:
        if isinstance(route, Route) and own in (route.sender, route.recipient):
            insurer = route.recipient if route.sender == own else route.sender
            by_job.setdefault(JobKey(insurer, route.job), []).append((route.step, file))
    closed = [
        k for k in by_job if any(isinstance(s.header, Closing) for s in manager.statements(k))
    ]
    for _, file in sorted(item for key in closed for item in by_job[key]):
        try:
            file.unlink(missing_ok=True)
            done.cleared += 1
        except OSError as error:
            done.errors.append(f"{file.name} could not be deleted: {error.strerror}.")
