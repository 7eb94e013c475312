"""The answering end of a transport: what the TTP and the verifier share, and a pass over a folder.

A bad file in the folder costs its own job only.
"""

import os
import secrets
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import msgspec

from securefair._base.errors import InputError, PeerError, SecureFairError, warn
from securefair._base.progress import tracked
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import Card
from securefair._parties.messages.sealing import claimed_signature
from securefair._parties.messages.statements import Closing, JobKey, Route, Statement, explained
from securefair._parties.transport import carrier

Log = Callable[..., None]  # an event's name, then its fields
Pending = Literal["unknown", "working", "past"]  # why a step has no reply
Count = Annotated[int, msgspec.Meta(ge=1)]
Positive = Annotated[float, msgspec.Meta(gt=0, le=1e9)]

_ABANDONED_SECONDS = 3600  # an upload that has not grown for this long will not be resumed
_NOTE_BYTES = 4096  # a closing note frees room, so no quota holds it back


class Postponed(SecureFairError):
    """A step could not be answered now. Its job is kept, and the step is tried again on request."""


class TurnedAway(PeerError):
    """A message is not taken in. By HTTPS it gets this status, with the reason as a notice."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Metric(NamedTuple):
    """A number for Prometheus, or one for each value of `label`."""

    name: str
    about: str
    value: float | Mapping[str, float]
    label: str = ""


class Resources(msgspec.Struct, frozen=True, omit_defaults=True):
    """The operator's limits that a transport enforces."""

    max_message: Positive = 16_384  # MiB
    quota: Positive | None = None  # MiB on disk for each insurer; by default four messages
    max_running: Count = 2

    @property
    def max_message_bytes(self) -> int:
        return int(self.max_message * 2**20)

    @property
    def quota_bytes(self) -> int:
        return int((self.quota or 4 * self.max_message) * 2**20)

    def changed(self, given: Mapping[str, Any]) -> Self:
        """Return these settings with the given ones in their place, once those are checked."""
        fields = msgspec.structs.asdict(self)
        for name, value in given.items():
            if name not in fields:
                raise InputError(f"There is no setting {name!r}. Choose from {', '.join(fields)}.")
            fields[name] = value.tolist() if hasattr(value, "tolist") else value
        try:
            return msgspec.convert(fields, type(self))
        except msgspec.ValidationError as error:
            raise InputError(f"A setting is wrong: {error}. Correct it.") from error


class Responder(ABC):
    """A party that answers insurers, by either route. Threads may share it."""

    sweep_seconds = 5.0  # between a service's calls of `sweep`

    def __init__(self, home: HomeFolder, settings: Resources, log: Log) -> None:
        self.home, self.settings, self.log = home, settings, log
        self.stopping = threading.Event()  # once set, workers are killed and their jobs kept

    @abstractmethod
    def admit(self, message: Path, insurer: Card) -> JobKey:
        """Verify a private copy of a message, and take it in. `PeerError` changes nothing."""

    @abstractmethod
    def reply(self, key: JobKey, step: int) -> Path | bytes | Pending:
        """Return a step's sealed reply or refusal, the same each time, or why there is none."""

    @abstractmethod
    def statements(self, key: JobKey) -> list[Statement]:
        """Return all of a job's messages in order, strays among them."""

    @abstractmethod
    def sweep(self) -> list[JobKey]:
        """Clear away what is overdue, and return the jobs that need work."""

    def work(self, key: JobKey) -> None:  # noqa: B027
        """Answer the job's pending request, if `admit` left one. It may be `Postponed`."""

    def lose(self, key: JobKey) -> None:  # noqa: B027
        """End a job of which a reply exists that this party has forgotten."""

    def reload(self) -> None:  # noqa: B027
        """Take up the stored settings again."""

    def must_delete(self, file: Path, route: Route) -> bool:
        """Return whether a message may not stay in the folder after a pass."""
        return False

    def about(self) -> dict[str, object]:
        """Return what the log says of this party when its service starts."""
        return {self.home.card.role: self.home.card.name}

    def metrics(self) -> list[Metric]:
        return []

    def upload_file(self, insurer: str, name: str | None = None) -> Path:
        """Return where an insurer's message grows until it is whole."""
        return self.home.folder("incoming") / f"{insurer[:32]}-{name or secrets.token_hex(8)}"

    @contextmanager
    def incoming(self, insurer: str) -> Iterator[Path]:
        """Yield a private file for a message that is not verified yet."""
        path = self.upload_file(insurer)
        try:
            path.touch(mode=0o600)
            yield path
        finally:
            path.unlink(missing_ok=True)

    def disk_used(self, insurer: str) -> int:
        """Return the bytes that an insurer's unfinished jobs and uploads take."""
        paths = list(self.home.path.glob(f"incoming/{insurer[:32]}-*"))
        for folder in self.home.path.glob(f"jobs/{insurer[:32]}-*"):
            paths += [Path(root, name) for root, _, names in os.walk(folder) for name in names]
        return sum(map(size_of, paths))

    def check_room(self, insurer: str, more: int, *, held: int = 0, reserved: int = 0) -> None:
        """Refuse `more` bytes of a message, after the `held` ones, if they break a limit (M-18)."""
        if held + more > (limit := self.settings.max_message_bytes):
            raise TurnedAway(
                413, f"It is over {limit / 2**20:,.1f} MiB, the limit of --max-message."
            )
        quota = self.settings.quota_bytes - reserved
        if more > _NOTE_BYTES and (needed := self.disk_used(insurer) + more) > quota:
            raise TurnedAway(
                507,
                f"This insurer's jobs would take {needed / 2**20:,.1f} MiB of disk, and its quota "
                f"is {quota / 2**20:,.1f} MiB. It can finish or abandon other jobs, or the "
                "operator can raise --quota.",
            )


def size_of(path: Path) -> int:
    """Return the size of a file that another thread may delete."""
    with suppress(FileNotFoundError):
        return path.stat().st_size
    return 0


def delete_stale(folder: Path, seconds: float = _ABANDONED_SECONDS) -> None:
    for path in folder.iterdir():
        with suppress(FileNotFoundError):
            if time.time() - path.stat().st_mtime > seconds:
                path.unlink()


@dataclass
class Pass:
    """What one pass over a folder did."""

    replies: list[str] = field(default_factory=list)  # files written, refusals among them
    closed: list[str] = field(default_factory=list)  # jobs
    cleared: int = 0  # files that were deleted
    repeats: int = 0  # files that were accepted before, or whose job is closed
    errors: list[str] = field(default_factory=list)

    def log(self, event: str, *, job: str, **fields: object) -> None:
        if event == "postponed" and "detail" in fields:
            warn(f"Job {job}: {fields['detail']}")
        elif event == "failed":
            self.errors.append(f"Job {job} failed. {fields['reason']} {fields.get('detail', '')}")
        elif event in ("refused", "expired", "lost"):
            warn(f"Job {job} has ended, and its insurer is told: {fields['reason']}")
        elif fields.get("kind") == "closing":
            self.closed.append(job)

    @contextmanager
    def attempt(self, failure: str) -> Iterator[None]:
        """List the block's error after `failure`, and go on."""
        try:
            yield
        except (SecureFairError, OSError) as error:
            self.errors.append(f"{failure} {error}")


def answer_folder(folder: Path, party: Responder, done: Pass, *, clear: bool) -> None:
    """Take in every new message for this party, and write each reply that the folder lacks."""
    own = party.home.card.fingerprint
    party.sweep()
    routes = _own_messages(folder, party.home.card, done)
    lost = _lost_steps(party, routes.values())
    jobs: dict[JobKey, None] = {}
    for file, route in routes.items():
        if route.recipient == own:
            with done.attempt(f"{file.name} was not accepted."):
                jobs[_take_in(party, file, route, done)] = None
    for key in tracked("Answering", jobs, len(jobs)):
        with done.attempt(f"Job {key.job} is not answered yet."):
            _answer(party, key, folder, done, lost)
    for file, route in routes.items():
        with done.attempt(f"{file.name} could not be deleted."):
            # Nobody needs the messages of a job that its insurer has closed.
            closed = clear and _is_closed(party.statements(route.key(own)))
            if closed or party.must_delete(file, route):
                file.unlink(missing_ok=True)
                done.cleared += 1


def _own_messages(folder: Path, card: Card, done: Pass) -> dict[Path, Route]:
    """Return the messages to and from this party, in the order of their steps."""
    (routes, faults), own = carrier.scan(folder), card.fingerprint
    for file, fault in faults.items():
        if not file.name.endswith("-reply.sfm"):  # a damaged reply is simply written again
            done.errors.append(f"{file.name} was not accepted. {fault} Have it sent again.")
    others = [file for file, route in routes.items() if own not in (route.sender, route.recipient)]
    if others:
        note = f"Some messages are addressed to other parties, such as {others[0].name}."
        if any(route.recipient == own for route in routes.values()):
            warn(f"{note} They were left alone.")
        else:
            done.errors.append(f"{note} None is for {card.name}: check --home and the folder.")
    files = sorted(routes.keys() - others, key=lambda file: (routes[file].step, file))
    return {file: routes[file] for file in files}


def _lost_steps(party: Responder, routes: Collection[Route]) -> set[tuple[JobKey, int]]:
    """End each job with a reply in the folder that the party lacks, and return those steps.

    The home was then copied back from a backup. A second answer would carry fresh noise, and the
    two could be averaged (rule M-23).
    """
    own, listed, lost = party.home.card.fingerprint, party.home.lists, set()
    asked = {(r.key(own), r.step) for r in routes if r.recipient == own}
    replied = {(r.key(own), r.step) for r in routes if r.sender == own and listed(r.recipient)}
    for key, step in asked & replied:
        if (own, step) not in [(s.route.sender, s.route.step) for s in party.statements(key)]:
            party.lose(key)
            lost.add((key, step))
    return lost


def _is_closed(statements: list[Statement]) -> bool:
    return any(isinstance(each.header, Closing) for each in statements)


def _take_in(party: Responder, file: Path, route: Route, done: Pass) -> JobKey:
    key = JobKey(route.sender, route.job)
    known = party.statements(key)
    closed = _is_closed(known[-1:])
    with carrier.open_message(file) as stream:
        if closed or claimed_signature(stream) in [statement.signature for statement in known]:
            done.repeats += 1
            return key
        insurer = party.home.trusted(route.sender, "insurer")
        if insurer is None:
            raise PeerError(
                f"It comes from {route.sender[:16]}, which is not a trusted insurer. "
                "Remove the file, or run `securefair trust` on its sender's card."
            )
        with explained(after=" It is tried again at the next pass."):
            party.check_room(route.sender, size := stream.seek(0, os.SEEK_END))
        stream.seek(0)
        # Others can change the folder's copy between the check and the use, so check our own.
        with party.incoming(route.sender) as copy:
            with copy.open("wb") as out:
                carrier.copy_limited(stream.read, out, size)  # if it grows, it fails to verify
                out.flush()
                os.fsync(out.fileno())
            with explained(after=" Have it sent again, or remove it."):
                return party.admit(copy, insurer)


def _answer(
    party: Responder, key: JobKey, folder: Path, done: Pass, lost: set[tuple[JobKey, int]]
) -> None:
    party.work(key)
    sent = [each for each in party.statements(key) if each.route.sender == key.insurer]
    if not sent or _is_closed(sent[-1:]) or (key, sent[-1].route.step) in lost:
        return
    request, target = sent[-1], folder / carrier.file_name(sent[-1].route, "reply")
    # An answer that is in the folder stays good for the insurer, even if the job has expired since.
    answers = [each for each in party.statements(key) if each.route.previous == request.digest]
    if any(carrier.is_there(target, each) for each in answers):
        return
    if (reply := party.reply(key, request.route.step)) == "working":
        warn(f"Another process is answering job {key.job}. Run this again when it is done.")
    elif not isinstance(reply, str):
        carrier.deliver(reply, target)
        done.replies.append(str(target))
