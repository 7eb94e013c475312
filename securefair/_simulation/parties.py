"""The insurer and a TTP in one process. They still exchange nothing but the protocol's bytes."""

import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from securefair._base.errors import InputError, SecureFairError, collect_warnings, setting
from securefair._base.files import locked, make_folder
from securefair._base.parallel import Runner, Scheduler
from securefair._base.result import Result
from securefair._base.text import Block
from securefair._parties import labels as noisy
from securefair._parties.insurer.job import EncryptedSums
from securefair._parties.insurer.stored_job import spool, unspool
from securefair._parties.labels import DEFAULT_UNMATCHED, LabelSource, LocalLabels, NoisyLabels
from securefair._parties.messages.sealing import LabelSet
from securefair._parties.ttp import engine
from securefair._parties.ttp.settings import OperatorSettings
from securefair._pricing.fitting import fit_model, fit_with_rows
from securefair._pricing.model import Model
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.prices.three_prices import Premium
from securefair._pricing.results import fit_data, parameters
from securefair._pricing.settings import FitSettings
from securefair._pricing.summary import FitResult
from securefair.core._gaussian import Sampler, Spending, exact_sampler, study_sampler
from securefair.core._headers import PSEUDONYM_BYTES, Opened, Opening, Totals, decode_header
from securefair.core._sums.contract import Purpose, Rows, Sums
from securefair.core._totals.verifier import check

if TYPE_CHECKING:
    from securefair._pricing.estimator import FairEstimator

_PREFIX = "securefair-simulation-"
# Whoever simulates has the labels already, so the operator's limits would protect nothing.
_LIMITS = OperatorSettings(min_cohort=1, allow_networks=True)


def simulate(
    labels: NoisyLabels | Sequence[NoisyLabels],
    *,
    jobs: int | None = None,
    scheduler: str | Scheduler | None = None,
    answer_epsilon: float | None = None,
    seed: int | None = None,
    max_unmatched: float = DEFAULT_UNMATCHED,
    verifier: bool = False,
) -> "SimulatedTTP":
    """Return a TTP on this machine that holds `labels`, to pass to `fit` as `ttp=`.

    The fit runs the real protocol under real encryption, but one machine sees everything.
    `jobs` caps the worker processes, and `scheduler` is the address of a Dask scheduler for the
    TTP's sums. With `answer_epsilon` the answers are private, and `seed` fixes their noise.
    Up to the share `max_unmatched` of the rows may have no label. For several attributes, pass a
    list of labels. With `verifier`, a verifier is played too, and checks each private request.
    """
    cluster = Scheduler(scheduler) if isinstance(scheduler, str) else scheduler
    given = answer_epsilon, seed, max_unmatched, jobs, cluster, bool(verifier)
    return SimulatedTTP(noisy.crossed(labels), *given)


@dataclass(frozen=True, repr=False)
class SimulatedTTP(LocalLabels):
    """What `simulate` returns."""

    _jobs: int | None = None
    _scheduler: Scheduler | None = None
    verified: bool = False  # a verifier is played too

    encrypted = simulated = True

    def __repr__(self) -> str:
        return f"simulate({self.labels!r})"

    @contextmanager
    def open(self, rows: Rows, purpose: Purpose) -> Iterator[Sums]:
        reported, person, spending = self.link(rows, purpose)
        if self.verified and spending is None:
            raise InputError(f"A verifier checks private answers. Add {setting('answer_epsilon')}.")
        if self.verified and spending:
            name = "a simulated verifier"
            spending = msgspec.structs.replace(spending, verifier=name, verifier_name=name)
        person = np.arange(len(reported)) if person is None else person
        # The labels are aligned already, so random pseudonyms stand in for keyed hashes.
        drawn = secrets.token_bytes(PSEUDONYM_BYTES * (int(person.max()) + 1))
        pseudonyms = np.frombuffer(drawn, f"V{PSEUDONYM_BYTES}")
        by_person = np.empty(len(pseudonyms), np.intp)
        by_person[person] = reported
        people, reports = pseudonyms[by_person >= 0], by_person[by_person >= 0].astype(np.uint8)
        noise = self.labels.groups, self.labels.keep_probability
        label_set = LabelSet("simulation", *noise, people.tobytes(), reports.tobytes())
        with run_folder() as folder, Runner(self._jobs, self._scheduler) as runner:
            own, ttps = (make_folder(folder / party, private=True) for party in ("insurer", "ttp"))
            sampler = study_sampler(self.seed)
            channel = MemoryChannel(own, ttps, label_set, _LIMITS, runner, spending, sampler)
            job = EncryptedSums(
                channel,
                labels=label_set.name,
                pseudonyms=pseudonyms[person].tobytes(),
                purpose=purpose,
                jobs=self._jobs,
                resumable=False,
                listed=rows.listed and not self.verified,
            )
            job.cohort = replace(job.cohort, attributes=self.labels._attributes)
            with job:
                yield job


@dataclass(repr=False)
class MemoryChannel:
    """Hands each request straight to the TTP's engine, after the verifier's check if it has one."""

    workspace: Path
    _folder: Path  # the TTP's
    labels: LabelSet
    _limits: OperatorSettings
    _runner: Runner
    _spending: Spending | None = None
    _sampler: Sampler = exact_sampler

    def exchange(self, request: Iterable[bytes], secret: bytes | None = None) -> list[bytes]:
        parts, kept = iter(request), self.workspace / "parts"
        if secret is not None:
            parts = spool(parts, kept)
            asked = msgspec.json.decode(next(parts), type=Totals)
            check(asked, self._opened, secret, parts, self.workspace)
            parts = unspool(kept)
        header, folder, sampler = decode_header(next(parts)), self._folder, self._sampler
        if not isinstance(header, Opening):
            return engine.answer(header, parts, folder, self._runner, sampler=sampler)
        paid = [self._spending] if self._spending else []
        reply = engine.open_job(header, parts, [self.labels], self._limits, folder, paid, sampler)
        self._opened: Opened = msgspec.json.decode(reply[0], type=Opened)
        return reply


@contextmanager
def run_folder() -> Iterator[Path]:
    """Yield a private folder, and first remove those that killed runs have left behind."""
    lock = partial(locked, patience=0, busy="A simulation is using this folder.")
    with tempfile.TemporaryDirectory(prefix=_PREFIX, ignore_cleanup_errors=True) as name:
        own = Path(name)
        for folder in own.parent.glob(f"{_PREFIX}*"):
            with suppress(SecureFairError, OSError):  # in use, or gone meanwhile
                mine = folder.lstat().st_uid == own.stat().st_uid and not folder.is_symlink()
                if mine and (folder / "begun").exists():
                    with lock(folder / "lock"):
                        pass
                    shutil.rmtree(folder)
        with lock(own / "lock"):  # the system frees it if this process dies
            (own / "begun").touch()  # from here on, a free lock means that the run is over
            yield own


@dataclass(frozen=True, repr=False)
class PlaintextComparison(Result):
    """An encrypted fit, beside the same fit in the clear on the same labels and noise.

    Attributes:
        plaintext_difference: The largest relative distance between a group's coefficients.
        price_difference: The largest gap between two prices, over the mean price.
    """

    _encrypted: Model
    _plain: Model
    plaintext_difference: float
    price_difference: float

    @property
    def encrypted(self) -> Any:
        """The fitted estimator of the encrypted fit."""
        from securefair._pricing.model_classes import estimator_for

        return estimator_for(self._encrypted)

    @property
    def plaintext(self) -> Any:
        """The fitted estimator of the fit in the clear."""
        from securefair._pricing.model_classes import estimator_for

        return estimator_for(self._plain)

    def _fields(self) -> dict[str, Any]:
        return fit_data(self._encrypted) | {
            "plaintext_difference": self.plaintext_difference,
            "price_difference": self.price_difference,
        }

    def _blocks(self) -> list[Block]:
        return [*FitResult(self._encrypted, True, self._plain)._blocks(), self._sentence()]

    def _sentence(self) -> str:
        return (
            f"Against the plaintext fit, coefficients differ by {self.plaintext_difference:.1e} "
            f"(relative), and prices by at most {self.price_difference:.1e} of the mean price."
        )


def compare_with_plaintext(
    model: "FairEstimator", X: Any, y: Any, *, ttp: SimulatedTTP, **fit_arguments: Any
) -> PlaintextComparison:
    """Fit a model under encryption and in the clear, as `securefair simulate` does.

    `ttp` is the result of `simulate`, and the other arguments are those of `model.fit`. `model`
    only gives the settings, and is left as it is.
    """
    if not isinstance(ttp, SimulatedTTP):
        raise InputError("The fit in the clear needs the labels. Pass ttp=simulate(labels).")
    if not hasattr(model, "_fit_inputs"):
        raise InputError(f"model is a {type(model).__name__}. Pass FairGLM(...) or the like.")
    return fit_both_ways(*model._fit_inputs(X, y, ttp=ttp, **fit_arguments))


def fit_both_ways(
    table: Portfolio, settings: FitSettings, ttp: LabelSource | None
) -> PlaintextComparison:
    """Fit under encryption with every party on this machine, and then in the clear."""
    assert isinstance(ttp, SimulatedTTP)
    if ttp.seed is None:  # both fits must meet the same noise
        ttp = replace(ttp, seed=secrets.randbits(63))
    encrypted, frame = fit_with_rows(table, settings, ttp)
    shrinkage = None if settings.credibility else encrypted.shrinkage
    same = replace(
        settings, shrinkage=shrinkage, intervals=False, protocol=encrypted.record.protocol
    )
    clear = LocalLabels(ttp.labels, ttp.answer_epsilon, ttp.seed, ttp.max_unmatched)
    with collect_warnings(pass_on=False):  # the encrypted fit has given them
        plain = fit_model(table, same, clear)
    found, exact = (
        np.array([list(own.values()) for own in parameters(model).values()])
        for model in (encrypted, plain)
    )
    distances = np.linalg.norm(found - exact, axis=1) / (np.linalg.norm(exact, axis=1) + 1e-300)
    prices, exact = (Premium([m]).prices(frame, quiet=True).price for m in (encrypted, plain))
    gap = np.abs(prices - exact).max() / (np.abs(exact).mean() + 1e-300)
    return PlaintextComparison(encrypted, plain, float(distances.max()), float(gap))
