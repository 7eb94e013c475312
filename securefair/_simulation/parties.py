"""The insurer and a TTP in one process. They still exchange nothing but the protocol's bytes."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from securefair._base.errors import InputError, SecureFairError, collect_warnings
from securefair._base.files import locked, make_folder
from securefair._base.parallel import Runner, Scheduler
from securefair._parties.insurer.job import open_job
from securefair._parties.labels import LocalLabels, NoisyLabels, attributes_of, crossed
from securefair._parties.messages.sealing import PSEUDONYM_BYTES, LabelSet
from securefair._parties.ttp import engine
from securefair._pricing.fitting import fit_model
from securefair._pricing.model import Model
from securefair._pricing.prices.three_prices import compute_prices
from securefair._pricing.results import parameters
from securefair._pricing.sample import FitInput, prepare
from securefair._pricing.settings import FitSettings
from securefair.core._gaussian import Sampler, Spending, exact_sampler, study_sampler
from securefair.core._headers import Opening, decode_request
from securefair.core._sums.bounds import MAX_UNMATCHED
from securefair.core._sums.contract import Purpose, Rows, Sums

# A simulation's temporary folder, and the removal of those that killed runs left behind.

_PREFIX = "securefair-simulation-"


@contextmanager
def run_folder() -> Iterator[Path]:
    """Yield a private folder. The system frees its lock if this process dies."""
    _sweep()
    with tempfile.TemporaryDirectory(prefix=_PREFIX, ignore_cleanup_errors=True) as name:
        folder = Path(name)
        with _lock(folder):
            (folder / "begun").touch()  # from here on, a free lock means that the run is over
            yield folder


def _sweep() -> None:
    with tempfile.TemporaryFile() as own:
        owner = os.fstat(own.fileno()).st_uid
    for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(SecureFairError, OSError):  # in use, or gone meanwhile
            mine = folder.lstat().st_uid == owner and not folder.is_symlink()
            if mine and (folder / "begun").exists():
                with _lock(folder):
                    pass
                shutil.rmtree(folder)


def _lock(folder: Path) -> AbstractContextManager[None]:
    return locked(folder / "lock", patience=0, busy="A simulation is using this folder.")


# Whoever simulates has the labels already, so the operator's limits would protect nothing.
_LIMITS = engine.Limits(min_cohort=1, allow_networks=True)


def simulate(
    labels: NoisyLabels | Sequence[NoisyLabels],
    *,
    jobs: int | None = None,
    scheduler: str | Scheduler | None = None,
    answer_epsilon: float | None = None,
    seed: int | None = None,
    max_unmatched: float = MAX_UNMATCHED,
) -> "SimulatedTTP":
    """Return a TTP on this machine that holds `labels`, to pass to `fit` as `ttp=`.

    The fit runs the real protocol under real encryption, but one machine sees everything.
    `jobs` caps the worker processes, and `scheduler` is the address of a Dask scheduler for the
    TTP's sums. With `answer_epsilon` the answers are private, and `seed` fixes their noise.
    Up to the share `max_unmatched` of the rows may have no label. For several attributes, pass a
    list of labels.
    """
    labels = crossed(labels)
    if not isinstance(labels, NoisyLabels):
        raise InputError("simulate needs the result of randomize(...) or NoisyLabels(...).")
    return SimulatedTTP(
        LocalLabels(labels, answer_epsilon, seed, max_unmatched),
        jobs,
        Scheduler(scheduler) if isinstance(scheduler, str) else scheduler,
    )


class SimulatedTTP:
    """What `simulate` returns. `clear` gives the same answers without the cipher."""

    encrypted = simulated = True

    def __init__(self, clear: LocalLabels, jobs: int | None, scheduler: Scheduler | None) -> None:
        self.clear, self.labels, self.protected = clear, clear.labels, clear.protected
        self._jobs, self._scheduler = jobs, scheduler

    def __repr__(self) -> str:
        return f"simulate({self.labels!r})"

    @contextmanager
    def open(self, rows: Rows, purpose: Purpose) -> Iterator[Sums]:
        reported, person, spending = self.clear.link(rows, purpose)
        person = np.arange(len(reported)) if person is None else person
        # The labels are aligned already, so random pseudonyms stand in for keyed hashes.
        drawn = secrets.token_bytes(PSEUDONYM_BYTES * (int(person.max()) + 1))
        pseudonyms = np.frombuffer(drawn, f"V{PSEUDONYM_BYTES}")
        by_person = np.empty(len(pseudonyms), np.intp)
        by_person[person] = reported
        label_set = LabelSet(
            name="simulation",
            groups=[str(group) for group in self.labels.groups],
            keep_probability=self.labels.keep_probability,
            pseudonyms=pseudonyms[by_person >= 0].tobytes(),
            reported=by_person[by_person >= 0].astype(np.uint8).tobytes(),
        )
        with ExitStack() as stack:
            folder = stack.enter_context(run_folder())
            channel = MemoryChannel(
                make_folder(folder / "insurer", private=True),
                make_folder(folder / "ttp", private=True),
                label_set,
                _LIMITS,
                stack.enter_context(Runner(self._jobs, self._scheduler)),
                spending,
                study_sampler(self.clear.seed),
            )
            opening = open_job(
                channel,
                labels=label_set.name,
                pseudonyms=pseudonyms[person].tobytes(),
                purpose=purpose,
                jobs=self._jobs,
                max_unmatched=1,
                resumable=False,
            )
            with collect_warnings(pass_on=False):  # `link` has warned of rows without a label
                job = stack.enter_context(opening)
            job.cohort = replace(job.cohort, attributes=attributes_of(self.labels))
            yield job


class MemoryChannel:
    """Hands each request straight to the TTP's engine."""

    def __init__(
        self,
        workspace: Path,
        folder: Path,
        labels: LabelSet,
        limits: engine.Limits,
        runner: Runner,
        spending: Spending | None = None,
        sampler: Sampler = exact_sampler,
    ) -> None:
        self.workspace, self.labels = workspace, labels
        self._folder, self._limits, self._runner = folder, limits, runner
        self._spending, self._sampler = spending, sampler

    def exchange(self, request: Callable[[], Iterable[bytes]]) -> list[bytes]:
        parts = iter(request())
        header, folder, sampler = decode_request(next(parts)), self._folder, self._sampler
        if isinstance(header, Opening):
            return engine.open_job(
                header, parts, self.labels, self._limits, folder, self._spending, sampler
            )
        return engine.answer(header, parts, folder, self._runner, sampler=sampler)


# An encrypted fit beside the same fit in the clear.


@dataclass(frozen=True)
class PlaintextCheck:
    """Two fits on the same labels, at the same shrinkage."""

    encrypted: Model
    plain: Model
    plaintext_difference: float  # the largest relative distance between a group's coefficients
    price_difference: float  # the largest gap between two prices, over the mean price

    def differences(self) -> dict[str, float]:
        """Return the two figures by name."""
        return {
            "plaintext_difference": self.plaintext_difference,
            "price_difference": self.price_difference,
        }

    def verdict(self) -> str:
        """Return the two figures as a sentence."""
        return (
            f"Against the plaintext fit, coefficients differ by {self.plaintext_difference:.1e} "
            f"(relative), and prices by at most {self.price_difference:.1e} of the mean price."
        )


def compare_with_plaintext(
    table: FitInput,
    settings: FitSettings,
    clear: LocalLabels,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> PlaintextCheck:
    """Fit under encryption with every party on this machine, and then in the clear."""
    if clear.seed is None:  # both fits must meet the same noise
        clear = replace(clear, seed=secrets.randbits(63))
    ttp = SimulatedTTP(clear, jobs, None if scheduler is None else Scheduler(scheduler))
    encrypted = fit_model(table, settings, ttp)
    shrinkage = None if settings.credibility else encrypted.shrinkage
    same = replace(settings, shrinkage=shrinkage, intervals=False)
    same = replace(same, protocol=encrypted.record.protocol)
    with collect_warnings(pass_on=False):  # the encrypted fit has given them
        plain = fit_model(table, same, clear)
        frame = prepare(table, same, at_hand=True).frame
    found, exact = (
        np.array([list(own.values()) for own in parameters(model).values()])
        for model in (encrypted, plain)
    )
    distances = np.linalg.norm(found - exact, axis=1) / (np.linalg.norm(exact, axis=1) + 1e-300)
    prices, exact = (compute_prices([m], frame, quiet=True).price for m in (encrypted, plain))
    gap = np.abs(prices - exact).max() / (np.abs(exact).mean() + 1e-300)
    return PlaintextCheck(encrypted, plain, float(distances.max()), float(gap))
