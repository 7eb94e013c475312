"""`connect`: a real TTP, by HTTPS or through a folder, and how a rerun finds its waiting job."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from securefair._base.errors import FitError, InputError, PeerError, SecureFairError, setting, warn
from securefair._base.files import PathLike, close_when_saved
from securefair._base.progress import warn_and_ask
from securefair._parties.home import HomeFolder, Passphrase
from securefair._parties.insurer import stored_job
from securefair._parties.insurer.job import EncryptedSums
from securefair._parties.insurer.stored_job import JobRecord, NoneMatch, StoredJob, job_lock
from securefair._parties.labels import LabelSource
from securefair._parties.messages.identity import Card, check_name, digest
from securefair._parties.messages.sealing import pseudonyms
from securefair._parties.messages.statements import iso_time
from securefair._parties.transport.carrier import Carrier, Undelivered
from securefair._tables.columns.identifiers import former_spelling, why_unmatched
from securefair.core._headers import PSEUDONYM_BYTES
from securefair.core._sums.bounds import MAX_UNMATCHED, check_unmatched
from securefair.core._sums.contract import Purpose, Rows, Sums


def connect(
    address: PathLike,
    *,
    home: PathLike | None = None,
    labels: str | Sequence[str] | None = None,
    ttp_name: str | None = None,
    collector: str | None = None,
    passphrase: Passphrase = None,
    max_unmatched: float = MAX_UNMATCHED,
    timeout: float = 60.0,
    wait: float | None = None,
    jobs: int | None = None,
    answer_epsilon: float | None = None,
    verifier: PathLike | None = None,
    verifier_name: str | None = None,
    answer_share: float | None = None,
) -> LabelSource:
    """Return a real TTP, to pass to `fit` as `ttp=`, along with `ids=`.

    `address` is `https://HOST:PORT`, or a folder that both parties reach. `home` and `passphrase`
    default to SECUREFAIR_HOME and SECUREFAIR_PASSPHRASE. `labels`, `ttp_name` and `collector` are
    needed only where there are several. `jobs` is the number of processes that encrypt.
    Rows with no label are left out with a warning, up to the share `max_unmatched`.
    Several label sets, as a list or as "A,B", give prices that are free of all their attributes.

    `answer_epsilon` is what each fit spends from the label set's budget: by default so much that
    four use it up. A set without a budget gives exact answers, unless this asks for private ones.
    `answer_share` spends that share of what is left of the budget instead: 1 takes it all.

    `verifier` is the URL or the folder of the verifier that the collector has named for the set,
    and `verifier_name` picks its card if the home trusts several. It sees each person's vector.

    A fit keeps trying a party that is silent for `timeout` seconds. It waits `wait` seconds for
    each reply (by default, not at all by folder and without limit by HTTPS), then raises
    `ReplyPending`. After that, or any interruption, the same fit goes on where it stopped.
    """
    # An opening joins the names with commas. The TTP splits that, unless it is a set's name.
    names = [labels or ""] if labels is None or isinstance(labels, str) else list(labels)
    if not names or (len(names) > 1 and any("," in name for name in names)):
        raise InputError(f"{setting('labels')} is {names}. List sets whose names have no comma.")
    if labels is not None:
        check_name(",".join(names), "the name of a label set")
    for flag, seconds in (("timeout", timeout), ("wait", wait)):
        if seconds is not None and not seconds >= 0:
            raise InputError(f"{setting(flag)} is {seconds}. Give a number of seconds, from 0 up.")
    if answer_share is not None and not 0.001 <= answer_share <= 1:
        raise InputError(f"{setting('answer_share')} is {answer_share}. Give 0.001 to 1.")
    own = HomeFolder(home, role="insurer", passphrase=passphrase)
    peer, source = own.choose("ttp", ttp_name, "ttp_name"), own.choose("collector", collector)
    own.unlock()
    reach = partial(stored_job.carrier_for, timeout=timeout, wait=wait)
    ttp, checker = reach(address, own, peer), None
    if verifier is not None:
        checker = reach(verifier, own, own.choose("verifier", verifier_name, "verifier_name"))
        if checker.address == ttp.address:
            raise InputError(
                f"{setting('verifier')} is the TTP's address. Give the verifier's own."
            )
    elif verifier_name is not None:
        raise InputError(f"{setting('verifier_name')} needs an address in {setting('verifier')}.")
    share = None if answer_share is None else float(answer_share)
    return _Connection(
        ttp, checker, source, tuple(names), jobs, share, answer_epsilon, max_unmatched
    )


class _Place(NamedTuple):
    """A job's folder, which may not exist yet, and the pseudonyms of its rows."""

    folder: Path
    linked: bytes
    keys: NDArray[np.uint64] | None  # the order of one person's rows, if not the table's


@dataclass(frozen=True, repr=False)
class _Connection(LabelSource):
    _ttp: Carrier
    _verifier: Carrier | None
    _collector: Card
    _names: tuple[str, ...]
    _jobs: int | None
    _share: float | None
    answer_epsilon: float | None
    max_unmatched: float

    encrypted = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.answer_epsilon is not None and self._share is not None:
            raise InputError(f"Give {setting('answer_epsilon')} or {setting('answer_share')}.")

    def __repr__(self) -> str:
        return f"<TTP {self._ttp.peer.name!r} at {self._ttp.address}>"

    @property
    def verified(self) -> bool:
        return self._verifier is not None

    @property
    def _labels(self) -> str:
        return ",".join(self._names)

    @property
    def _epsilon(self) -> float | None:
        return None if self.answer_epsilon is None else float(self.answer_epsilon)

    def each_attribute(self) -> dict[str, LabelSource]:
        return {name: replace(self, _names=(name,)) for name in self._names}

    @contextmanager
    def open(self, rows: Rows, purpose: Purpose) -> Iterator[Sums]:
        if (ids := rows.ids) is None:
            raise InputError(
                f"A real TTP links rows by identifier. Give {setting('ids')}, or pass ids=."
            )
        rows = replace(rows, listed=rows.listed and not self.verified)
        *first, last = self._places(rows, ids, purpose)
        with ExitStack() as stack:
            for place in first:  # a label set may know the identifiers by another spelling
                with suppress(NoneMatch):
                    sums = stack.enter_context(self._job(place, rows.listed, ids, purpose))
                    break
            else:
                sums = stack.enter_context(self._job(last, rows.listed, ids, purpose))
            yield sums

    @contextmanager
    def _job(
        self, place: _Place, listed: bool, ids: Sequence[str], purpose: Purpose
    ) -> Iterator[Sums]:
        """Run one job. This alone decides whether it is kept or closed (rule B-10)."""
        with ExitStack() as stack:
            stack.enter_context(job_lock(place.folder))
            job = StoredJob(place.folder, self._labels, self._ttp, self._verifier)
            record, parties = job.record, (self._ttp.home.card, self._ttp.peer, self._collector)
            about = {"job": record.job, "date": iso_time(record.started)}
            about |= {card.role: card.name for card in parties}
            try:
                with EncryptedSums(
                    job,
                    labels=self._labels,
                    pseudonyms=place.linked,
                    keys=place.keys,
                    listed=listed if record.rows_listed is None else record.rows_listed == len(ids),
                    purpose=purpose,
                    jobs=self._jobs,
                    answer_epsilon=self._epsilon,
                    answer_share=self._share,
                    spent=self._spent(),
                ) as sums:
                    explain = partial(why_unmatched, ids)
                    check_unmatched(sums.cohort.matched, purpose, self.max_unmatched, explain)
                    sums.cohort = replace(sums.cohort, job=about)
                    if self._verifier and not sums.verified:
                        warn(
                            "The collector has named no verifier for this label set, so "
                            f"{self._verifier.peer.name} is sent nothing: the job is not verified."
                        )
                    yield sums
            except Undelivered:
                raise
            except (FitError, InputError, PeerError) as error:
                if job.paid:
                    job.set_aside(self._folder(b"", place.linked, purpose).name)
                    warn(
                        "The job is kept, since a budget is never refunded: once the fault is "
                        "mended, it goes on at no new cost. `securefair jobs --abandon` drops it."
                    )
                    raise
                job.close("failed")  # a rerun would replay the same failure
                if isinstance(error, NoneMatch):
                    cause = why_unmatched(ids, np.zeros(len(ids), bool))
                    raise NoneMatch(f"{error}{cause}") from error
                raise
            stack.enter_context(_completing(job))
            close_when_saved(stack)

    def _spent(self) -> dict[str, float] | None:
        """Return what this home has seen spent, in case the TTP has lost count (rule B-7)."""
        ledger = self._ttp.home.transcript.ledger()
        same = ledger.aliases(self._ttp.peer)
        return {name: a.spent for name, a in ledger.accounts.items() if a.ttp in same} or None

    def _link(self, ids: Sequence[str]) -> bytes:
        return pseudonyms(self._ttp.home.identity.linkage_key(self._collector), ids)

    def _folder(self, fingerprint: bytes, linked: bytes, purpose: Purpose) -> Path:
        """Name a job by all that its requests depend on; without a `fingerprint`, its opening."""
        named = [self._ttp.peer.fingerprint, self._labels, purpose, repr(self._epsilon)]
        if self._share is not None:
            named.append(repr(self._share))
        key = digest(f"job key {stored_job.KEY_VERSION}", fingerprint, _in_order(linked), *named)
        return self._ttp.home.folder("jobs") / key[:32]

    def _places(self, rows: Rows, ids: Sequence[str], purpose: Purpose) -> list[_Place]:
        """Return a place for each spelling of `ids` to try, starting with the waiting job's."""
        places = [
            _Place(self._folder(rows.fingerprint, linked, purpose), linked, rows.keys)
            for spelling in (ids, former_spelling(ids))
            if spelling is not None and (linked := self._link(spelling))
        ]
        former = rows.former_fingerprint or rows.fingerprint
        for at, place in enumerate(places):
            for folder in (place.folder, self._folder(former, place.linked, purpose)):
                if (folder / "job.json").exists():
                    return [place._replace(folder=folder), *places[at + 1 :]]
        waiting = stored_job.waiting_jobs(self._ttp.home, strict=False)
        if found := self._left_by_first_release(waiting, rows, places, purpose):
            return [found]
        for folder, job in waiting.items():
            # An error stopped this job after the opening that this fit needs.
            if job.spare and (not rows.listed or job.rows_listed == len(ids)):
                for place in places:
                    if job.spare == self._folder(b"", place.linked, purpose).name:
                        _move_job(folder, place.folder)
                        return [place]
        self._warn_of_others(waiting)
        return places

    def _left_by_first_release(
        self, waiting: dict[Path, JobRecord], rows: Rows, places: list[_Place], purpose: Purpose
    ) -> _Place | None:
        """Return this fit's job of release 0.1. One that cannot go on is closed, with a warning."""
        none_old = all(job.key_version > 1 for job in waiting.values())
        if none_old or rows.legacy_job_key is None or self._share is not None:
            return None
        fingerprint, ids = rows.legacy_job_key()
        linked, home = self._link(former_spelling(ids) or ids), self._ttp.home
        then = "regression" if purpose == "moments" else purpose
        key = digest("job", fingerprint, linked, self._ttp.peer.fingerprint, self._labels, then)
        if (folder := home.folder("jobs") / key[:32]) not in waiting:
            return None
        same = [place for place in places if _in_order(place.linked) == _in_order(linked)]
        if same and then == purpose and self.answer_epsilon is None:
            return _Place(folder, same[0].linked, None)
        stored_job.close_waiting(home, folder, job := waiting.pop(folder), "abandoned")
        why = "sent other rows" if then == purpose and not same else "used another estimator"
        warn(
            f"Job {job.job} was left waiting by an earlier release, which {why}. "
            "It is closed, and this fit begins again as a new job."
        )
        return None

    def _warn_of_others(self, waiting: dict[Path, JobRecord]) -> None:
        ttp = self._ttp.peer
        others = [
            f"{job.job} (since {iso_time(job.started)})"
            for job in waiting.values()
            if job.ttp.fingerprint == ttp.fingerprint
            and (job.labels == self._labels or "" in (job.labels, self._labels))
        ]
        if others:
            more = f" and {len(others) - 3} more" if len(others) > 3 else ""
            warn_and_ask(
                f"This fit starts a new job, which is charged anew, though {ttp.name} has one "
                f"waiting with another table or other settings: job {', '.join(others[-3:])}"
                f"{more}. To go on with that, run its command on its table as it was. "
                "`securefair jobs --abandon JOB` drops a job.",
                "Start a new job?",
            )


def _in_order(linked: bytes) -> bytes:
    return np.sort(np.frombuffer(linked, f"S{PSEUDONYM_BYTES}")).tobytes()


def _move_job(source: Path, target: Path) -> None:
    with job_lock(target), job_lock(source):
        others = shutil.ignore_patterns("job.json", ".*")
        shutil.copytree(source, target, ignore=others, dirs_exist_ok=True)
        (source / "job.json").replace(target / "job.json")  # last: a job exists where that is
    shutil.rmtree(source, ignore_errors=True)


@contextmanager
def _completing(job: StoredJob) -> Iterator[None]:
    yield
    try:
        job.close("completed")
    except (SecureFairError, OSError) as error:  # no reason to lose a finished fit
        warn(f"The finished job is still open: `securefair jobs --abandon` closes it. {error}")
