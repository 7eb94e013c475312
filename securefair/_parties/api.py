"""`Home`, `TTP` and `Verifier`: what a program sees of a party. The commands call these too.

Some code is imported where it is used, so that a TTP's process never loads the insurer's.
"""

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import msgspec

from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike
from securefair._base.text import Block, Table, counted
from securefair._parties import home as homes
from securefair._parties.home import HomeFolder, Passphrase
from securefair._parties.messages import identity
from securefair._parties.messages.identity import ROLE_NAMES, Card, Role
from securefair._parties.results import PartyResult, budget_blocks, label_sets_table, table_of
from securefair._parties.transport.answering import Log, Pass, Resources, Responder, answer_folder
from securefair._parties.ttp import label_sets
from securefair._parties.ttp import settings as operator

if TYPE_CHECKING:
    from securefair._parties.transport.connections import Server

_JOBS_SHOWN = 20


class Home:
    """A party's folder: its keys, the cards that it trusts, and its transcript.

    `path` and `passphrase` default to SECUREFAIR_HOME and SECUREFAIR_PASSPHRASE. Every function
    that takes `home=` takes a `Home` as well as a path, and then uses its passphrase.
    """

    def __init__(self, path: PathLike | None = None, *, passphrase: Passphrase = None) -> None:
        self._folder = HomeFolder(path, passphrase=passphrase)
        self._passphrase = self._folder._passphrase

    @classmethod
    def create(
        cls, path: PathLike, *, role: Role, name: str, passphrase: str | None = None
    ) -> "Home":
        """Make a home with fresh keys, in a new or empty folder: `securefair init`.

        `role` is "insurer", "ttp", "collector" or "verifier". The others will see `name`.
        """
        passphrase = passphrase or os.environ.get("SECUREFAIR_PASSPHRASE") or None
        keys = identity.new_identity(role, name)
        if (Path(path).expanduser() / "card.json").exists():
            raise InputError(f"{path} is already a home, and its keys are kept. Name a new folder.")
        with homes.staged_home(path) as stage:
            homes.write_new_home(stage, keys, passphrase)
        return cls(path, passphrase=passphrase)

    @property
    def path(self) -> Path:
        """The folder. Its card.json is the file to send to the other parties."""
        return self._folder.path

    @property
    def card(self) -> Card:
        """The party's public keys, with its `role`, `name` and `fingerprint`."""
        return self._folder.card

    @property
    def peers(self) -> list[Card]:
        """The cards that are trusted now."""
        return self._folder.peers()

    def trust(
        self, *cards: Card | PathLike, fingerprint: str | Iterable[str] | None = None
    ) -> PartyResult:
        """Trust other parties' cards, or their card.json files.

        Get each owner's `fingerprint` by another route, such as a call. If any is given, every
        card must have one of them, or no card is trusted.
        """
        if not cards:
            raise InputError("No card is given. Pass another party's card, or its card.json.")
        peers = [_verified_card(card) for card in cards]
        if fingerprint is not None:
            expected = [fingerprint] if isinstance(fingerprint, str) else list(fingerprint)
            for peer in peers:
                homes.check_fingerprint(peer, expected)
        self._folder.unlock()
        blocks = []
        for given, peer in zip(cards, peers, strict=True):
            self._folder.trust(peer)
            if fingerprint is None and not isinstance(given, Card | Home):  # a file has travelled
                warn(f"The fingerprint was not checked. Ask {peer.name} for it by another route.")
            blocks.append(f"{self.card.name} trusts {peer.name} as {peer.role}.")
            blocks.append(f"Fingerprint: {peer.fingerprint}")
        listed = [peer.about() for peer in peers]
        return PartyResult({**(listed[0] if len(listed) == 1 else {}), "cards": listed}, blocks)

    def distrust(self, peer: Card | PathLike) -> PartyResult:
        """Stop trusting a peer. Give its card, its card.json, its name or its fingerprint."""
        is_name = isinstance(peer, str) and not Path(peer).is_file()
        named = str(peer) if is_name else _verified_card(peer).fingerprint
        card = self._folder.choose(None, named)
        self._folder.unlock()
        self._folder.distrust(card)
        return PartyResult(card.about(), [f"{self.card.name} no longer trusts {card.name}."])

    def jobs(self) -> PartyResult:
        """List an insurer's unfinished fits, under "jobs"."""
        return self._jobs(abandon=None)

    def abandon(self, job: str) -> PartyResult:
        """Close the unfinished fit whose name starts so, or "all", and destroy its keys."""
        return self._jobs(abandon=job)

    def _jobs(self, abandon: str | None) -> PartyResult:
        from securefair._parties.insurer import stored_job

        folder = HomeFolder(self, role="insurer")
        dropped = [] if abandon is None else stored_job.abandon(folder, abandon)
        jobs = [record.describe() for record in stored_job.waiting_jobs(folder).values()]
        waiting = table_of("Unfinished jobs", jobs) if jobs else "No job is waiting."
        blocks = [f"Abandoned job {job}." for job in dropped]
        return PartyResult({"jobs": jobs, "abandoned": dropped}, [*blocks, waiting])

    def _created(self) -> PartyResult:
        card, locked = str(self.path / "card.json"), self._folder.has_passphrase()
        blocks = [
            f"Made the home of {self.card.name} in {self.path}. "
            f"Its keys are {'under a' if locked else 'stored without a'} passphrase.",
            f"Fingerprint: {self.card.fingerprint}",
            f"Send {card} to the other parties, and the fingerprint by another route. "
            "Keep the rest of the folder private, and back it up.",
        ]
        return PartyResult({**self.card.about(), "card": card, "passphrase": locked}, blocks)

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"<Home of the {ROLE_NAMES[self.card.role]} {self.card.name!r} in {self.path}>"


def _verified_card(card: Card | PathLike) -> Card:
    card = card.card if isinstance(card, Home) else card
    if isinstance(card, Card):
        return identity.decode_card(identity.encode_card(card), card.name)
    return homes.read_card(card)


class _Answering(ABC):
    """A party that answers insurers, through a folder or by HTTPS."""

    _role: ClassVar[Role]

    def __init__(self, path: PathLike | None = None, *, passphrase: Passphrase = None) -> None:
        if sys.platform == "win32":  # where it cannot isolate or stop a job's processes
            raise InputError(
                f"The {ROLE_NAMES[self._role]}'s commands need a POSIX system: Linux, macOS, or "
                "WSL under Windows. Run them there. The insurer's, the collector's and the "
                "auditor's commands work on Windows."
            )
        self._home = HomeFolder(path, role=self._role, passphrase=passphrase)

    @property
    def card(self) -> Card:
        """The party's card, for the others to trust."""
        return self._home.card

    def serve(
        self, listen: str, *, metrics: str | None = None, **settings: Any
    ) -> AbstractContextManager[str]:
        """Answer trusted insurers by HTTPS during a `with` block, which gets the URL.

        `listen` is HOST:PORT, and port 0 takes any free port. `metrics` is a loopback address for
        Prometheus. The service runs in a thread, and logs to the logger "securefair.service".
        """
        return self._service(listen, metrics, **settings).in_background()

    def _service(self, listen: str, metrics: str | None, **settings: Any) -> "Server":
        from securefair._parties.transport.service import Service

        self._home.unlock()
        start = partial(self._responder, _given(settings), serving=True)
        return Service(self._home, start, listen, metrics)

    def _answer(self, folder: PathLike, clear: bool = False, **settings: Any) -> PartyResult:
        self._home.unlock()
        if not (path := Path(folder)).is_dir():  # before any limit is stored
            raise InputError(f"{path} is not a folder. Name the one that holds the requests.")
        done = Pass()
        party = self._responder(_given(settings), done.log, serving=False)
        answer_folder(path, party, done, clear=clear)
        blocks = [f"Wrote {reply}." for reply in done.replies]
        blocks += [f"Job {job} is closed, and its ciphertexts are deleted." for job in done.closed]
        if done.repeats:
            blocks.append(f"Skipped {counted(done.repeats, 'message')} from earlier passes.")
        if done.cleared:
            blocks.append(f"Deleted {counted(done.cleared, 'finished message')} from the folder.")
        return PartyResult(vars(done), blocks or ["Nothing was answered."])

    @abstractmethod
    def _responder(self, given: dict[str, Any], log: Log, *, serving: bool) -> Responder: ...

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.card.name!r} in {self._home.path}>"


class TTP(_Answering):
    """The third party's work, in its home: `securefair ttp`.

    `configure`, `answer` and `serve` take the settings of docs/ttp.md, such as `min_cohort=500`.
    """

    _role = "ttp"

    def import_labels(self, file: PathLike) -> PartyResult:
        """Take in a collector's label set. A later one replaces an earlier one of its name."""
        self._home.unlock()
        facts = label_sets.import_labels(self._home, file)
        said = f"The label set {facts['name']!r} is {facts['result']}."
        owner = {"labels": facts["name"], "insurer": facts["insurer"]}
        budget = budget_blocks([facts["budget"] | owner]) if facts["budget"] else []
        return PartyResult(facts, [said, label_sets_table([facts]), *budget])

    def delete(self, name: str, *, insurer: str | None = None) -> PartyResult:
        """Delete a label set, and end the jobs that use it. Its budget stays spent."""
        self._home.unlock()
        ended = label_sets.delete_labels(self._home, name, insurer)
        said = f"Deleted the label set {name!r}, and ended {counted(ended, 'job')} that used it."
        return PartyResult({"deleted": name, "jobs_ended": ended}, [said])

    def status(self) -> PartyResult:
        """List the label sets that are held, the budgets, and the jobs."""
        facts = label_sets.status(self._home)
        held, jobs, shown = facts["label_sets"], facts["jobs"], facts["jobs"][-_JOBS_SHOWN:]
        title = "Jobs" if jobs == shown else f"The last {len(shown)} of {len(jobs):,} jobs"
        fields = "job insurer labels state started numbers_released verified"
        blocks: list[Block] = [
            f"{facts['name']}, fingerprint {facts['fingerprint']}",
            label_sets_table(held) if held else "No label set is held.",
            *budget_blocks(facts["budgets"]),
            table_of(title, shown, fields) if jobs else "No jobs.",
        ]
        return PartyResult(facts, blocks)

    def configure(self, *, reset: bool = False, **settings: Any) -> PartyResult:
        """Store settings for later runs, and return them all. `reset` starts from the defaults."""
        given = _given(settings)
        before = operator.OperatorSettings() if reset else operator.stored_settings(self._home)
        after = before.changed(given)
        facts = msgspec.structs.asdict(after)
        rows = [[setting(name), "default" if v is None else str(v)] for name, v in facts.items()]
        blocks: list[Block] = [Table("Settings", ["setting", "value"], rows)]
        if reset or given:
            operator.store_settings(self._home, after)
            blocks.append("Stored. A service that is running takes them up on SIGHUP.")
        return PartyResult(facts, blocks)

    def answer(self, folder: PathLike, *, clear: bool = False, **settings: Any) -> PartyResult:
        """Answer the requests in a folder. `clear` deletes the files of closed jobs from it.

        A message or a job that fails does not stop the others. It gives a warning, and is listed
        under "errors".
        """
        return _warning_of_errors(self._answer(folder, clear, **settings))

    def _responder(self, given: dict[str, Any], log: Log, *, serving: bool) -> Responder:
        from securefair._parties.ttp.jobs import JobManager

        return JobManager(self._home, given, log, serving=serving)


class Verifier(_Answering):
    """The fourth party's work, in its home: `securefair verifier`.

    It approves or refuses each of an insurer's requests, and keeps no key or value. `answer` and
    `serve` take the limits `max_message`, `quota` and `max_running`, as the TTP's do.
    """

    _role = "verifier"

    def answer(self, folder: PathLike, **settings: Any) -> PartyResult:
        """Judge the checks in a folder, and put its verdict in the place of each.

        A message that fails gives a warning, and is listed under "errors".
        """
        return _warning_of_errors(self._answer(folder, False, **settings))

    def _responder(self, given: dict[str, Any], log: Log, *, serving: bool) -> Responder:
        from securefair._parties.verifier import Checker

        return Checker(self._home, Resources().changed(given), log)


def _warning_of_errors(result: PartyResult) -> PartyResult:
    for error in result["errors"]:
        warn(error)
    return result


def _given(settings: dict[str, Any]) -> dict[str, Any]:
    """Drop each setting that is None, and so takes the home's value."""
    return {name: value for name, value in settings.items() if value is not None}
