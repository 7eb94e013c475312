"""One fit's conversation with a TTP: the solvers' sums, answered under encryption."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import PeerError, warn
from securefair._base.files import Format, write_bytes
from securefair._base.parallel import Runner
from securefair.core import _headers as headers
from securefair.core._ckks.scheme import ROUNDS, Parameters
from securefair.core._ckks.secret import SecretKey, forget_keys
from securefair.core._headers import PSEUDONYM_BYTES, Channel, Opened, Reply, Request
from securefair.core._one_shot import insurer as one_shot
from securefair.core._one_shot.layout import LONG, SHORT, Layout, Schedule, period_for
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._rounds.insurer import NormalisedDesign, Questions, faulty_reply
from securefair.core._sums import contract
from securefair.core._sums.bounds import Guard, number_people
from securefair.core._sums.contract import Bounds, Cohort, Descent, Purpose, Query, Vectors
from securefair.core._totals.insurer import ScaledVectors

_PROBE_TOLERANCE = 1e-7  # some seventy times the noise
_PSEUDONYMS_A_PART = 2**20
_CONTRADICTION = "The TTP's reply to the opening contradicts itself. Tell its operator."


class EncryptedSums(AbstractContextManager["EncryptedSums"]):
    """Implements `Sums` over a channel. Leaving its `with` block drops its keys and workers."""

    encrypted = True

    def __init__(
        self,
        channel: Channel,
        *,
        labels: str,
        pseudonyms: bytes,
        purpose: Purpose,
        jobs: int | None = None,
        resumable: bool = True,
        keys: NDArray[np.uint64] | None = None,
        listed: bool = True,
        **spending: Any,
    ) -> None:
        """Run the opening exchange. `spending` holds its fields that bear on a budget.

        A job that is not `resumable` keeps its secret keys in memory alone. `keys` and `listed` are
        as in `Rows`.
        """
        self._channel, self._resumable = channel, resumable
        self._runner = Runner(jobs, scratch=channel.workspace)
        self._secrets: dict[Parameters, SecretKey] = {}
        self._exchanges = self._sent = self._received = self._released = 0
        # Rows travel in the order of their pseudonyms: the table's own order could tell the TTP
        # something, such as the rank of each claim (rule PK-4).
        names = np.frombuffer(pseudonyms, f"S{PSEUDONYM_BYTES}")
        self._order, rows = np.lexsort((names,) if keys is None else (keys, names)), len(names)
        names = names[self._order]
        first = np.append(True, names[1:] != names[:-1])
        earlier = self._taken_earlier("begun-by-3", "size")
        # Totals need each person once. Repeats could tell the TTP how often they claimed.
        self._listed = listed or earlier or purpose != "moments"
        sent = np.ones(rows, bool) if self._listed else first
        opening = headers.Opening(labels, purpose, int(sent.sum()), **spending)
        pieces = np.split(names[sent], range(_PSEUDONYMS_A_PART, opening.rows, _PSEUDONYMS_A_PART))
        opened, parts = self._exchange(opening, (piece.tobytes() for piece in pieces))
        assert isinstance(opened, Opened)
        cohort = _read_cohort(opened, parts, self._ranks(sent))
        old_questions = self._taken_earlier("questions-2", "check")
        self.cohort = replace(cohort, earlier_release=earlier, old_questions=old_questions)
        if purpose == "moments":
            self._number_people(first, opened.people)
        self.verified = bool(opened.spending and opened.spending.verifier)
        self._guard = Guard(self.cohort)
        self._groups = len(self.cohort.groups)
        # The TTP divides its weights by C1, so that every sum has a known bound.
        self._largest_weight, _ = self.cohort.mechanism.weight_values
        self._design = NormalisedDesign(np.empty((rows, 0)))
        self._keys_are_new, self._design_is_new = True, False
        self._needs_long = False

    def __exit__(self, *error: object) -> None:
        forget_keys()
        self._runner.__exit__(*error)

    def _taken_earlier(self, mark: str, suffix: str) -> bool:
        """Return whether the next step was taken by a release that left no such mark."""
        path = self._channel.workspace / mark
        if not self._step_file(suffix).exists():
            write_bytes(path, b"", private=True)
        return not path.exists()

    def _ranks(self, starts: Mask) -> Ints:
        """Number the runs of sorted rows that begin at `starts`, and return each row's."""
        ranks = np.empty(len(starts), np.intp)
        ranks[self._order] = np.cumsum(starts) - 1
        return ranks

    def _number_people(self, first: Mask, count: int) -> None:
        """Number the people for the solver, and list them as the TTP has them."""
        persons = self._ranks(first)
        people = number_people(None if first.all() else persons, self.cohort.matched)
        listed = people[self._order[first]]
        self.cohort = replace(self.cohort, people=people, surveyed=count)
        self._people = listed[listed >= 0]
        if not len(self._people) == people.max() + 1 == count:
            raise PeerError(_CONTRADICTION)

    def traffic(self) -> contract.Traffic:
        return contract.Traffic(self._exchanges, self._sent, self._received, self._released)

    def use_design(self, design: Floats) -> None:
        new = NormalisedDesign(design[self._order])
        self._design_is_new |= not np.array_equal(new.columns, self._design.columns)
        self._design = new

    def ask(self, queries: Sequence[Query]) -> list[Floats]:
        self._guard.check_round()
        self._require_rows()
        # The probe's sums are the shares of the opening, so it reveals nothing more (rule RD-7).
        probe = contract.Total(_mean_over(self.cohort)[None, :, None])
        ordered = [type(query)(query.values[:, self._order]) for query in (*queries, probe)]
        questions = Questions(ordered, self._design, self._groups)
        key = self._begin_step(ROUNDS, [self._design.columns, *questions.values])
        new_columns = self._design.width if self._design_is_new else 0
        header = headers.Round(ROUNDS.name, self._keys_are_new, new_columns, questions.shapes)
        _, parts = self._exchange(header, questions.request(header, key, self._runner))
        self._keys_are_new = self._design_is_new = False
        *answers, shares = questions.read(key, parts)
        known = self.cohort.shares / self._largest_weight
        if np.abs(shares[:, 0] - known).max() > _PROBE_TOLERANCE:
            raise faulty_reply("fails the probe, whose sums are known")
        return [answer * self._largest_weight for answer in answers]

    def total(self, vectors: Vectors, portion: float) -> contract.Answer:
        scaled = self._scaled(vectors, portion)
        try:
            key = self._begin_step(scaled.layout.parameters, [scaled.summary])
        except contract.OtherValues:
            self._guard.withdraw()
            raise
        secret = key.coefficients() if self.verified else None
        _, parts = self._exchange(scaled.header, scaled.request(key, self._runner), secret)
        return scaled.read(key, parts)

    def descend(
        self,
        design: Floats,
        response: Floats,
        penalty: Floats,
        extra: Vectors | None = None,
        bounds: Bounds | None = None,
    ) -> Descent:
        if self.verified:
            raise contract.TooImprecise("A verifier checks totals only, and no descent.")
        self._require_rows()
        self._guard.check_descent(design, response, bounds)
        bounds, penalty = bounds if self.cohort.spending else None, penalty / self._largest_weight
        schedule = one_shot.choose_schedule(design, penalty, self.cohort, bounds)
        short_key = self._channel.workspace / f"{SHORT.parameters.name}.secret"
        # A job that the first release left waiting has taken this step with the long descent.
        if self._needs_long or (self._step_file("check").exists() and not short_key.exists()):
            schedule = LONG
        table = design[self._order], response[self._order], penalty
        first = self._descend(schedule, table, extra, bounds)
        if bounds or schedule is LONG or not one_shot.may_converge_later(first, design.shape[1]):
            return first
        self._needs_long = True
        return replace(self._descend(LONG, table, None, None), extra=first.extra)

    def _descend(
        self,
        schedule: Schedule,
        table: tuple[Floats, Floats, Floats],
        extra: Vectors | None,
        bounds: Bounds | None,
    ) -> Descent:
        (rows, columns), parameters = table[0].shape, schedule.parameters
        layout = Layout(rows, period_for(columns), self._groups, schedule, bounds is not None)
        problem = one_shot.ScaledLeastSquares(layout, *table, bounds)
        stated = None
        if bounds and self.cohort.spending and self.cohort.people is not None:
            people, mu = self.cohort.people[self._order], self.cohort.spending.mu
            one_shot.check_cipher_error(layout, problem.table, people, columns, bounds, mu)
            portions = float(bounds.portions[0]), float(bounds.portions[1])
            stated = headers.DescentBounds(columns, float(bounds.gram), portions)
            self._guard.spend(*portions)
        scaled = self._scaled(extra, bounds.portions[2] if bounds else 0.0) if extra else None
        totals = scaled.header if scaled else None
        header = headers.Descend(parameters.name, layout.period, totals, stated)
        second = scaled and self._key(scaled.layout.parameters)
        key = self._begin_step(parameters, [problem.table, *([scaled.summary] if scaled else [])])
        vectors = scaled.request(second, self._runner) if scaled and second else ()
        _, parts = self._exchange(header, chain(problem.encrypt(key, self._runner), vectors))
        cut = -scaled.layout.vectors if scaled else len(parts)
        descent = problem.decrypt(key, parts[:cut])
        if scaled and second:
            descent = replace(descent, extra=scaled.read(second, parts[cut:]))
        if bounds:
            gram = self.cohort.deviation(bounds.portions[0]) * bounds.gram
            target = self.cohort.deviation(bounds.portions[1]) * bounds.target
            descent = replace(descent, gram_variance=gram**2, target_variance=target**2)
        return descent

    def _require_rows(self) -> None:
        if not self._listed:
            raise ValueError("The job listed its people and not its rows, so it can only total.")

    def _scaled(self, vectors: Vectors, portion: float) -> ScaledVectors:
        checked = self._guard.checked(vectors, portion)
        return ScaledVectors(checked, self._people, self.cohort, portion)

    def _key(self, parameters: Parameters) -> SecretKey:
        if parameters not in self._secrets:
            used, folder = self._step_file("check").exists(), self._channel.workspace
            key = SecretKey(parameters, folder, used=used, kept=self._resumable)
            self._secrets[parameters] = key
        return self._secrets[parameters]

    def _begin_step(self, parameters: Parameters, values: list[Floats]) -> SecretKey:
        """Return the key. If an earlier run took this step, it must have had the same values."""
        key = self._key(parameters)
        check_replay(self._step_file("check"), values)
        return key

    def _step_file(self, suffix: str) -> Path:
        return self._channel.workspace / f"step-{self._exchanges}.{suffix}"

    def _exchange(
        self, header: Request, body: Iterable[bytes], secret: bytes | None = None
    ) -> tuple[Reply, list[bytes]]:
        """Return the reply's header and its other parts. `body` encrypts only as it is read."""
        size_file = self._step_file("size")  # a rerun does not make the request again

        def measured() -> Iterator[bytes]:
            size = 0
            for part in chain([headers.encode_header(header)], body):
                size += len(part)
                yield part
            write_bytes(size_file, str(size).encode(), private=True)

        parts = self._channel.exchange(measured(), secret)
        reply = headers.decode_header(parts[0] if parts else b"", sender=headers.TTP)
        if not isinstance(reply, headers.REPLY_TO[type(header)]):
            raise PeerError("The TTP's reply is of the wrong kind. Tell its operator.")
        self._exchanges += 1
        try:
            self._sent += int(size_file.read_text())
        except (ValueError, FileNotFoundError):
            warn(f"{size_file} is damaged or gone, so the fit understates the bytes that it sent.")
        self._received += sum(map(len, parts))
        self._released += reply.released
        return reply, parts[1:]


def _read_cohort(header: Opened, parts: list[bytes], places: Ints) -> Cohort:
    """`places` says where each row's pseudonym stood in the opening."""
    groups, rows = len(header.groups), int(places.max()) + 1
    if [len(part) for part in parts] != [-(-rows // 8), 8 * groups]:
        raise PeerError(_CONTRADICTION)
    found = np.unpackbits(np.frombuffer(parts[0], np.uint8), count=rows).astype(bool)
    shares = np.frombuffer(parts[1], "<f8").astype(float)
    consistent = 0 < found.sum() == header.matched and abs(shares.sum() - 1) < 1e-6
    if not (consistent and header.keep_probability > 1 / groups and _crossing_holds(header)):
        raise PeerError(_CONTRADICTION)
    mechanism = RandomizedResponse(header.keep_probability, groups)
    cohort = Cohort(header.groups, mechanism, found[places], shares, spending=header.spending)
    return replace(cohort, attributes=header.attributes or (), from_survey=header.from_survey)


def _crossing_holds(header: Opened) -> bool:
    """Check a reply for several label sets (rule B-9)."""
    return header.attributes is None or (
        all(a.keep_probability <= 1 < a.keep_probability * len(a.groups) for a in header.attributes)
        and math.prod(len(each.groups) for each in header.attributes) == len(header.groups)
        and (header.groups, header.keep_probability)
        == (contract.crossed_groups(header.attributes), 1)
    )


def _mean_over(cohort: Cohort) -> Floats:
    """Return the rows' factors in the mean that gave the opening's shares."""
    if cohort.people is None:
        return cohort.matched / cohort.matched.sum()
    rows_of = np.bincount(cohort.people[cohort.matched])
    return cohort.matched / (rows_of[cohort.people] * len(rows_of))


class _Step(msgspec.Struct):
    projections: list[float]


_STEP = Format(_Step, "step")
_PATTERN = np.cos(np.arange(1, 10_008) ** 1.5)  # irregular, and of prime length


def check_replay(path: Path, arrays: Sequence[Floats]) -> None:
    """Record a step's normalised values at `path`, or compare them with an earlier run's.

    So a stored reply is used only for the question that it answers. A digest would not do: sums in
    floating point differ in their last bits between machines.
    """
    projections = [float(np.resize(_PATTERN, array.size) @ array.ravel()) for array in arrays]
    if not path.exists():
        _STEP.write(path, _Step(projections))
        return
    earlier = _STEP.read(path).projections
    if len(earlier) != len(projections) or not np.allclose(earlier, projections, rtol=0, atol=1e-6):
        raise contract.OtherValues(
            "The waiting job was started by a run that computed other values, perhaps under "
            "another release. Finish it with that one; or to start afresh, abandon it if it is "
            "kept, and run the same command again."
        )
