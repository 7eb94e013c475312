"""`connect`: a real TTP, by HTTPS or through a folder, and how a rerun finds its waiting job."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from securefair._base.errors import FitError, InputError, PeerError, SecureFairError, setting, warn
from securefair._base.files import PathLike, close_when_saved
from securefair._base.progress import warn_and_ask
from securefair._parties.home import HomeFolder, Passphrase
from securefair._parties.insurer.approval import VerifierLink
from securefair._parties.insurer.job import open_job
from securefair._parties.insurer.legacy_jobs import legacy_place
from securefair._parties.insurer.stored_job import (
    KEY_VERSION,
    StoredJob,
    carrier_for,
    job_lock,
    waiting_jobs,
)
from securefair._parties.labels import LabelSource
from securefair._parties.messages.identity import Card, Identity, check_name, digest
from securefair._parties.messages.sealing import pseudonyms
from securefair._parties.messages.statements import iso_time
from securefair._parties.transport.carrier import Carrier, Undelivered
from securefair._tables.columns.identifiers import former_spelling, why_unmatched
from securefair.core._headers import PSEUDONYM_BYTES
from securefair.core._sums.bounds import MAX_UNMATCHED
from securefair.core._sums.contract import Purpose, Rows, Sums

# How a rerun finds its waiting job: by a digest of all that the job's requests depend on.

_NOT_COPIED = shutil.ignore_patterns("job.json", ".*")


@dataclass(frozen=True)
class Place:
    """A job's folder, which may not exist yet, and the pseudonyms of its rows."""

    folder: Path
    linked: bytes
    keys: NDArray[np.uint64] | None = None  # the order of one person's rows, if not the table's

    def lists(self, linked: bytes) -> bool:
        """Tell whether its rows have these pseudonyms, in any order."""
        return _in_order(self.linked) == _in_order(linked)


@dataclass(frozen=True, repr=False)
class Finder:
    """Finds the jobs of one connection."""

    home: HomeFolder
    identity: Identity
    ttp: Card
    collector: Card
    labels: str
    answer_epsilon: float | None = None
    answer_share: float | None = None

    def places(self, rows: Rows, ids: Sequence[str], purpose: Purpose) -> list[Place]:
        """Return a place for each spelling of `ids` to try, starting with the waiting job's."""
        places = [
            Place(self._folder(rows.fingerprint, linked, purpose), linked, rows.keys)
            for spelling in (ids, former_spelling(ids))
            if spelling is not None and (linked := self.link(spelling))
        ]
        for at, place in enumerate(places):
            if (place.folder / "job.json").exists():
                return places[at:]
            if rows.former_fingerprint not in (None, rows.fingerprint):
                former = self._folder(rows.former_fingerprint or b"", place.linked, purpose)
                if (former / "job.json").exists():
                    return [replace(place, folder=former), *places[at + 1 :]]
        if self.answer_share is None and (legacy := legacy_place(self, rows, places, purpose)):
            return [legacy]
        if (spare := self._take_spare(rows, places, purpose)) is not None:
            return [spare]
        self._warn_of_other_jobs()
        return places

    def opening(self, place: Place, purpose: Purpose) -> str:
        """Return a digest of all that a job's opening depends on."""
        return self._folder(b"", place.linked, purpose).name

    def _take_spare(self, rows: Rows, places: list[Place], purpose: Purpose) -> Place | None:
        """Move a job to this fit, if an error stopped it after the opening that this fit needs."""
        for folder, job in waiting_jobs(self.home, strict=False).items():
            if not job.spare or (rows.listed and job.rows_listed != len(rows.ids or ())):
                continue
            for place in places:
                if job.spare == self.opening(place, purpose):
                    with job_lock(place.folder), job_lock(folder):
                        # The record comes last: a job exists where that is.
                        shutil.copytree(
                            folder, place.folder, ignore=_NOT_COPIED, dirs_exist_ok=True
                        )
                        (folder / "job.json").replace(place.folder / "job.json")
                    shutil.rmtree(folder, ignore_errors=True)
                    return place
        return None

    def link(self, ids: Sequence[str]) -> bytes:
        """Return the pseudonyms of these identifiers."""
        return pseudonyms(self.identity.linkage_key(self.collector), ids)

    def _folder(self, fingerprint: bytes, linked: bytes, purpose: Purpose) -> Path:
        named = [self.ttp.fingerprint, self.labels, purpose, repr(self.answer_epsilon)]
        if self.answer_share is not None:
            named.append(repr(self.answer_share))
        key = digest(f"job key {KEY_VERSION}", fingerprint, _in_order(linked), *named)
        return self.home.folder("jobs") / key[:32]

    def _warn_of_other_jobs(self) -> None:
        others = [
            f"{job.job} (since {iso_time(job.started)})"
            for job in waiting_jobs(self.home, strict=False).values()
            if job.ttp.fingerprint == self.ttp.fingerprint
            and (job.labels == self.labels or "" in (job.labels, self.labels))
        ]
        if others:
            more = f" and {len(others) - 3} more" if len(others) > 3 else ""
            warn_and_ask(
                f"This fit starts a new job, which is charged anew, though {self.ttp.name} has "
                f"one waiting with another table or other settings: job {', '.join(others[-3:])}"
                f"{more}. To go on with that, run its command on its table as it was. "
                "`securefair jobs --abandon JOB` drops a job.",
                "Start a new job?",
            )


def _in_order(linked: bytes) -> bytes:
    return np.sort(np.frombuffer(linked, f"S{PSEUDONYM_BYTES}")).tobytes()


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

    `answer_epsilon` is what each fit spends from the label set's budget: by default a quarter of
    the whole, in μ². A set without a budget gives exact answers, unless this asks for private ones.
    `answer_share` spends that share of what is left of the budget instead: 1 takes it all.

    `verifier` is the URL or the folder of the verifier that the collector has named for the set,
    and `verifier_name` picks its card if the home trusts several. It sees each person's vector.

    A fit keeps trying a party that is silent for `timeout` seconds. It waits `wait` seconds for
    each reply (by default, not at all by folder and without limit by HTTPS), then raises
    `ReplyPending`. After that, or any interruption, the same fit goes on where it stopped.
    """
    names = _label_sets(labels)
    for flag, seconds in (("timeout", timeout), ("wait", wait)):
        if seconds is not None and not seconds >= 0:
            raise InputError(f"{setting(flag)} is {seconds}. Give a number of seconds, from 0 up.")
    if answer_share is not None and not 0.001 <= answer_share <= 1:
        raise InputError(f"{setting('answer_share')} is {answer_share}. Give 0.001 to 1.")
    place = HomeFolder(home, role="insurer")
    ttp = place.choose("ttp", ttp_name, setting("ttp_name"))
    source = place.choose("collector", collector, setting("collector"))
    identity = place.unlock(passphrase)
    reach = partial(carrier_for, identity=identity, timeout=timeout, wait=wait)
    carrier, link = reach(address, peer=ttp), None
    if verifier is not None:
        card = place.choose("verifier", verifier_name, setting("verifier_name"))
        link = VerifierLink(place, identity, card, reach(verifier, peer=card))
        if link.carrier.address == carrier.address:
            raise InputError(
                f"{setting('verifier')} is the TTP's address. Give the verifier's own."
            )
    elif verifier_name is not None:
        raise InputError(f"{setting('verifier_name')} needs an address in {setting('verifier')}.")
    share = None if answer_share is None else float(answer_share)
    finder = Finder(place, identity, ttp, source, ",".join(names), answer_share=share)
    return _Connection(finder, tuple(names), carrier, jobs, answer_epsilon, max_unmatched, link)


def _label_sets(labels: str | Sequence[str] | None) -> list[str]:
    """An opening joins these names with commas. The TTP splits that, unless it is a set's name."""
    if labels is None:
        return [""]
    names = [labels] if isinstance(labels, str) else list(labels)
    if not names or (len(names) > 1 and any("," in name for name in names)):
        raise InputError(f"{setting('labels')} is {names}. List sets whose names have no comma.")
    check_name(",".join(names), "the name of a label set")
    return names


@dataclass(frozen=True, repr=False)
class _Connection(LabelSource):
    _finder: Finder
    _names: tuple[str, ...]
    _carrier: Carrier
    _jobs: int | None
    answer_epsilon: float | None
    max_unmatched: float
    _verifier: VerifierLink | None = None

    encrypted = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.answer_epsilon is not None and self._finder.answer_share is not None:
            raise InputError(f"Give {setting('answer_epsilon')} or {setting('answer_share')}.")

    @property
    def verified(self) -> bool:
        return self._verifier is not None

    def __repr__(self) -> str:
        return f"<TTP {self._finder.ttp.name!r} at {self._carrier.address}>"

    def each_attribute(self) -> dict[str, LabelSource]:
        return {
            name: replace(self, _finder=replace(self._finder, labels=name), _names=(name,))
            for name in self._names
        }

    @contextmanager
    def open(self, rows: Rows, purpose: Purpose) -> Iterator[Sums]:
        if rows.ids is None:
            raise InputError(
                f"A real TTP links rows by identifier. Give {setting('ids')}, or pass ids=."
            )
        ids, rows = rows.ids, replace(rows, listed=rows.listed and not self.verified)
        asked = None if self.answer_epsilon is None else float(self.answer_epsilon)
        own = replace(self._finder, answer_epsilon=asked)
        *first, last = own.places(rows, ids, purpose)
        with ExitStack() as stack:
            for place in first:  # a label set may know the identifiers by another spelling
                with suppress(_NoneMatch):
                    sums = stack.enter_context(self._job(own, place, rows, ids, purpose))
                    break
            else:
                sums = stack.enter_context(self._job(own, last, rows, ids, purpose))
            yield sums

    @contextmanager
    def _job(
        self, own: Finder, place: Place, rows: Rows, ids: Sequence[str], purpose: Purpose
    ) -> Iterator[Sums]:
        """Run one job. This alone decides whether it is kept or closed (rule B-10)."""
        with ExitStack() as stack:
            stack.enter_context(job_lock(place.folder))
            job = StoredJob(
                place.folder,
                own.home,
                own.identity,
                ttp=own.ttp,
                labels=own.labels,
                via=self._carrier,
                verifier=self._verifier,
            )
            try:
                with open_job(
                    job,
                    labels=own.labels,
                    pseudonyms=place.linked,
                    keys=place.keys,
                    listed=rows.listed if job.rows_listed is None else job.rows_listed == len(ids),
                    purpose=purpose,
                    jobs=self._jobs,
                    max_unmatched=self.max_unmatched,
                    answer_epsilon=own.answer_epsilon,
                    answer_share=own.answer_share,
                    spent=self._spent(),
                    explain=partial(why_unmatched, ids),
                ) as sums:
                    sums.cohort = replace(sums.cohort, job=job.about(own.collector))
                    spending = sums.cohort.spending
                    if self._verifier and not (spending and spending.verifier):
                        warn(
                            "The collector has named no verifier for this label set, so "
                            f"{self._verifier.card.name} is sent nothing: the job is not verified."
                        )
                    yield sums
            except Undelivered:
                raise
            except (FitError, InputError, PeerError) as error:
                if job.paid:
                    job.set_aside(own.opening(place, purpose))
                    warn(
                        "The job is kept, since a budget is never refunded: once the fault is "
                        "mended, it goes on at no new cost. `securefair jobs --abandon` drops it."
                    )
                    raise
                job.close("failed")  # a rerun would replay the same failure
                if job.found_none:
                    cause = why_unmatched(ids, np.zeros(len(ids), bool))
                    raise _NoneMatch(f"{error}{cause}") from error
                raise
            stack.enter_context(_completing(job))
            close_when_saved(stack)

    def _spent(self) -> dict[str, float] | None:
        """Return what this home has seen spent, in case the TTP has lost count (rule B-7)."""
        ledger = self._finder.home.ledger()
        same = ledger.aliases(self._finder.ttp)
        return {name: a.spent for name, a in ledger.accounts.items() if a.ttp in same} or None


class _NoneMatch(PeerError):
    """The TTP found no label for any row."""


@contextmanager
def _completing(job: StoredJob) -> Iterator[None]:
    yield
    try:
        job.close("completed")
    except (SecureFairError, OSError) as error:  # no reason to lose a finished fit
        warn(f"The finished job is still open: `securefair jobs --abandon` closes it. {error}")
