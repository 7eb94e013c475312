"""`Home`, `TTP` and `Verifier`: what a program sees of a party. The commands call these too.

A role's code is imported where it is used, so that a TTP's process never loads the insurer's.
"""

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import msgspec

from securefair._base.errors import (
    InputError,
    SecureFairError,
    collect_warnings,
    require_choice,
    setting,
    warn,
)
from securefair._base.files import PathLike
from securefair._base.text import Block, Table
from securefair._parties import results
from securefair._parties.home import (
    HomeFolder,
    Passphrase,
    check_fingerprint,
    create_home,
    read_card,
)
from securefair._parties.messages.identity import (
    ROLE_NAMES,
    Card,
    Identity,
    Role,
    decode_card,
    encode_card,
)
from securefair._parties.results import PartyResult
from securefair._parties.transport.answering import Pass, answer_folder
from securefair._parties.transport.carrier import Log, Responder
from securefair._parties.ttp import settings as operator

if TYPE_CHECKING:
    from securefair._parties.transport.service import Service
    from securefair._parties.verifier import Checker

_Reload = Callable[[], None]


class Home:
    """A party's folder: its keys, the cards that it trusts, and its transcript.

    `path` and `passphrase` default to SECUREFAIR_HOME and SECUREFAIR_PASSPHRASE. Every function
    that takes `home=` takes a `Home` as well as a path, and then uses its passphrase.
    """

    def __init__(self, path: PathLike | None = None, *, passphrase: Passphrase = None) -> None:
        self._passphrase = passphrase or getattr(path, "_passphrase", None)
        self._folder = HomeFolder(path)

    @classmethod
    def create(
        cls, path: PathLike, *, role: Role, name: str, passphrase: str | None = None
    ) -> "Home":
        """Make a home with fresh keys, in a new or empty folder: `securefair init`.

        `role` is "insurer", "ttp", "collector" or "verifier". The others will see `name`.
        """
        passphrase = passphrase or os.environ.get("SECUREFAIR_PASSPHRASE") or None
        create_home(path, role=role, name=name, passphrase=passphrase)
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
                check_fingerprint(peer, expected)
        identity, blocks = self._folder.unlock(self._passphrase), []
        for given, peer in zip(cards, peers, strict=True):
            self._folder.trust(identity, peer)
            if fingerprint is None and not isinstance(given, Card | Home):  # a file has travelled
                warn(
                    "The fingerprint was not checked. "
                    f"Compare it with {peer.name} by another route."
                )
            blocks.append(f"{self.card.name} trusts {peer.name} as {peer.role}.")
            blocks.append(f"Fingerprint: {peer.fingerprint}")
        listed = [peer.about() for peer in peers]
        return PartyResult({**(listed[0] if len(listed) == 1 else {}), "cards": listed}, blocks)

    def distrust(self, peer: Card | PathLike) -> PartyResult:
        """Stop trusting a peer. Give its card, its card.json, its name or its fingerprint."""
        is_name = isinstance(peer, str) and not Path(peer).is_file()
        named = str(peer) if is_name else _verified_card(peer).fingerprint
        card = self._folder.choose(None, named, "the peer")
        self._folder.distrust(self._folder.unlock(self._passphrase), card)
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
        dropped = [] if abandon is None else stored_job.abandon(folder, folder.unlock(), abandon)
        jobs = stored_job.describe_waiting(folder)
        blocks: list[Block] = [f"Abandoned job {job}." for job in dropped]
        rows = [list(job.values()) for job in jobs]
        blocks.append(
            Table("Unfinished jobs", list(jobs[0]), rows) if jobs else "No job is waiting."
        )
        return PartyResult({"jobs": jobs, "abandoned": dropped}, blocks)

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
    return decode_card(encode_card(card), card.name) if isinstance(card, Card) else read_card(card)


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
        self._home, self._passphrase = HomeFolder(path, role=self._role), passphrase

    @property
    def card(self) -> Card:
        """The party's card, for the others to trust."""
        return self._home.card

    @contextmanager
    def serve(self, listen: str, *, metrics: str | None = None, **settings: Any) -> Iterator[str]:
        """Answer trusted insurers by HTTPS during a `with` block, which gets the URL.

        `listen` is HOST:PORT, and port 0 takes any free port. `metrics` is a loopback address for
        Prometheus. The service runs in a thread, and logs to the logger "securefair.service".
        """
        from securefair._parties.transport.service import log_to_logger

        service, _ = self._service(listen, metrics, settings, log_to_logger)
        with service.in_background() as url:
            yield url

    def _serve_until_signal(
        self,
        listen: str,
        metrics: str | None,
        settings: dict[str, Any],
        on_ready: Callable[[str], None],
    ) -> PartyResult:
        from securefair._parties.transport.service import log_to_stderr

        service, reload = self._service(listen, metrics, settings, log_to_stderr)
        url = service.run_until_signal(on_ready, reload)
        return PartyResult({"url": url, "status": "stopped"}, ["Stopped."])

    def _service(
        self, listen: str, metrics: str | None, settings: dict[str, Any], log: Log
    ) -> tuple["Service", _Reload]:
        from securefair._parties.transport.connections import Events, parse_address
        from securefair._parties.transport.service import Service

        address = parse_address(listen, "listen")
        metrics_address = None if metrics is None else parse_address(metrics, "metrics")
        identity, events = self._home.unlock(self._passphrase), Events(log)
        responder, reload = self._responder(identity, _given(settings), events)
        return Service(responder, identity, events, address, metrics_address), reload

    @abstractmethod
    def _responder(
        self, identity: Identity, given: dict[str, Any], log: Log
    ) -> tuple[Responder, _Reload]:
        """Return what stands behind the service, and what SIGHUP calls."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.card.name!r} in {self._home.path}>"


class TTP(_Answering):
    """The third party's work, in its home: `securefair ttp`.

    `configure`, `answer` and `serve` take the settings of docs/ttp.md, such as `min_cohort=500`.
    """

    _role = "ttp"

    def import_labels(self, file: PathLike) -> PartyResult:
        """Take in a collector's label set. A later one replaces an earlier one of its name."""
        from securefair._parties.ttp.label_sets import import_labels

        identity = self._home.unlock(self._passphrase)
        return results.imported(import_labels(self._home, identity, file))

    def delete(self, name: str, *, insurer: str | None = None) -> PartyResult:
        """Delete a label set, and end the jobs that use it. Its budget stays spent."""
        from securefair._parties.ttp.label_sets import delete_labels

        ended = delete_labels(self._home, self._home.unlock(self._passphrase), name, insurer)
        said = f"Deleted the label set {name!r}, and ended {ended} job(s) that used it."
        return PartyResult({"deleted": name, "jobs_ended": ended}, [said])

    def status(self) -> PartyResult:
        """List the label sets that are held, the budgets, and the jobs."""
        from securefair._parties.ttp.label_sets import status

        return results.ttp_status(status(self._home))

    def configure(self, *, reset: bool = False, **settings: Any) -> PartyResult:
        """Store settings for later runs, and return them all. `reset` starts from the defaults."""
        given = _given(settings)
        before = operator.OperatorSettings() if reset else operator.stored_settings(self._home)
        after = operator.with_flags(before, given)
        after.warn_if_plain()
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
        return _warning_of_errors(self._answer(folder, clear, settings))

    def _answer(self, folder: PathLike, clear: bool, settings: dict[str, Any]) -> PartyResult:
        from securefair._parties.ttp.jobs import JobManager

        identity, done = self._home.unlock(self._passphrase), Pass()
        chosen = operator.settings_for_run(self._home, _given(settings))
        answer_folder(folder, JobManager(self._home, identity, chosen, done.log), done, clear=clear)
        return results.answered(vars(done))

    def _responder(
        self, identity: Identity, given: dict[str, Any], log: Log
    ) -> tuple[Responder, _Reload]:
        from securefair._parties.ttp.jobs import JobManager

        with collect_warnings(pass_on=False) as warnings:
            settings = operator.settings_for_run(self._home, given)
        for warning in warnings:
            log("warning", detail=warning)
        manager = JobManager(self._home, identity, settings, log, operator.SERVICE_TIMEOUT_HOURS)
        with manager.store.recorded(identity):  # records that cannot be used stop the start
            pass

        def reload() -> None:
            try:
                new = operator.with_flags(operator.stored_settings(self._home), given)
            except SecureFairError as error:
                log("error", signal="SIGHUP", detail=f"The settings are unchanged. {error}")
            else:
                manager.settings = new
                log("reloaded", signal="SIGHUP", budget=new.budget, min_cohort=new.min_cohort)

        return manager, reload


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
        return _warning_of_errors(self._answer(folder, settings))

    def _answer(self, folder: PathLike, settings: dict[str, Any]) -> PartyResult:
        identity, done = self._home.unlock(self._passphrase), Pass()
        checker, _ = self._responder(identity, _given(settings), done.log)
        answer_folder(folder, checker, done, clear=False)
        checker.clear_judged(folder, done)
        return results.answered(vars(done))

    def _responder(
        self, identity: Identity, given: dict[str, Any], log: Log
    ) -> tuple["Checker", _Reload]:
        from securefair._parties.verifier import Checker

        for name in given:
            require_choice(name, "A verifier's setting", ("max_message", "quota", "max_running"))
        limits = operator.with_flags(operator.OperatorSettings(), given)
        return Checker(self._home, identity, limits, log), lambda: None


def _warning_of_errors(result: PartyResult) -> PartyResult:
    for error in result["errors"]:
        warn(error)
    return result


def _given(settings: dict[str, Any]) -> dict[str, Any]:
    """Drop each setting that is None, and so takes the home's value."""
    return {name: value for name, value in settings.items() if value is not None}
