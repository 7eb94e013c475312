"""The TTP's answer to each verified request. Every route, and the simulation, ends here.

A job's state lives in its folder, and answering a request twice does no harm.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
import numpy as np
from numpy.typing import NDArray

from securefair._base.errors import PeerError
from securefair._base.files import Format, write_bytes
from securefair._base.parallel import Runner
from securefair.core import _headers as headers
from securefair.core._ckks.scheme import ROUNDS
from securefair.core._gaussian import OPENING_PORTION, Sampler, Spending, covers, exact_sampler
from securefair.core._headers import PSEUDONYM_BYTES, SAME_RELEASE, Descend, Round, Totals
from securefair.core._one_shot import layout as one_shot_layout
from securefair.core._one_shot import ttp as one_shot
from securefair.core._randomized_response import NO_REPORT, RandomizedResponse, Reports
from securefair.core._rounds import layout as rounds_layout
from securefair.core._rounds import ttp as rounds
from securefair.core._sums.bounds import mean_weights
from securefair.core._sums.contract import Attribute, crossed_groups
from securefair.core._totals import layout as totals_layout
from securefair.core._totals import ttp as totals

if TYPE_CHECKING:
    from securefair._parties.messages.sealing import LabelSet
    from securefair._parties.ttp.settings import OperatorSettings

# Plain totals in one round of a regression. A network needs one for each of its parameters.
_REGRESSION_TOTALS = 64
_ROUND_NUMBERS = 4_000_000  # bounds a reply, at about 2 GB
_UNKNOWN_PARAMETERS = f"The TTP does not know the parameters asked for. {SAME_RELEASE}"
_PRIVATE_ONLY = (
    "The label set has a budget, so it gives private answers only, and this fit needs exact sums. "
    "Fit a GLM with the default shrinkage."
)


class LinkedLabels(msgspec.Struct):
    """A job's rows, linked to a label set: the only source of the TTP's weights."""

    groups: int
    keep_probability: float
    purpose: str
    people: int
    reported: bytes  # a byte for each of the insurer's rows, in the insurer's order
    by_person: bytes = b""  # in a job for moments: a byte for each person, as they first appear
    mu: float | None = None  # what a job with private answers was charged

    @classmethod
    def link(
        cls, pseudonyms: bytes, sets: Sequence["LabelSet"], purpose: str, mu: float | None
    ) -> "LinkedLabels":
        """Find each row's label by its pseudonym, never by its position.

        With several sets, a label is the combination of a person's reports, with the last set's
        varying fastest. Its keep probability is 1: the insurer undoes the noise (rule B-9).
        """
        asked = np.frombuffer(pseudonyms, f"S{PSEUDONYM_BYTES}")
        found, codes, groups = np.ones(len(asked), bool), np.zeros(len(asked), np.intp), 1
        for labels in sets:
            known = np.frombuffer(labels.pseudonyms, f"S{PSEUDONYM_BYTES}")
            order = np.argsort(known)
            nearest = order[np.minimum(np.searchsorted(known[order], asked), len(known) - 1)]
            found &= known[nearest] == asked
            codes = codes * len(labels.groups) + np.frombuffer(labels.reported, np.uint8)[nearest]
            groups *= len(labels.groups)
        reported = np.where(found, codes, NO_REPORT).astype(np.uint8)
        first = np.sort(np.unique(nearest[found], return_index=True)[1])
        by_person = reported[found][first].tobytes() if purpose == "moments" else b""
        keep = sets[0].keep_probability if len(sets) == 1 else 1.0
        return cls(groups, keep, purpose, len(first), reported.tobytes(), by_person, mu)

    @staticmethod
    def load(folder: Path) -> "LinkedLabels":
        return _COHORT.read(folder / "cohort.json")

    @property
    def rows(self) -> int:
        return len(self.reported)

    @property
    def person_codes(self) -> NDArray[np.uint8]:
        return np.frombuffer(self.by_person, np.uint8)

    @property
    def reports(self) -> Reports:
        mechanism = RandomizedResponse(self.keep_probability, self.groups)
        return Reports(mechanism, np.frombuffer(self.reported, np.uint8))

    def shares(self, sampler: Sampler) -> NDArray[np.float64]:
        """Return each group's mean weight: over people in a job for moments, else over rows."""
        rows = self.reports.codes
        codes = self.person_codes if self.purpose == "moments" else rows[rows != NO_REPORT]
        return mean_weights(codes, self.reports.mechanism, self.mu, sampler)


class _Portions(msgspec.Struct):
    """How much of a private job's μ² each of its steps has taken (rule PA-6)."""

    by_step: dict[int, list[float]]


_COHORT = Format(LinkedLabels, "cohort", 2)  # version 1 had no private answers
_PORTIONS = Format(_Portions, "portions")


def _spend_portions(folder: Path, step: int | None, portions: Sequence[float]) -> None:
    """Record a step's portions before its noise is drawn, or refuse it.

    A step that is computed again after a crash counts once: only one of its replies is released.
    A step without a number always counts as a new one.
    """
    kept = _PORTIONS.read(folder / "portions.json")
    kept.by_step[step or max(kept.by_step) + 1] = list(portions)
    if not covers(portion for taken in kept.by_step.values() for portion in taken):
        raise PeerError("The job asks for more answers than its answer ε pays for.")
    _PORTIONS.write(folder / "portions.json", kept)


def open_job(
    header: headers.Opening,
    parts: Iterable[bytes],
    sets: Sequence["LabelSet"],
    limits: "OperatorSettings",
    folder: Path,
    spendings: Sequence[Spending] = (),
    sampler: Sampler = exact_sampler,
) -> list[bytes]:
    """Link the insurer's rows to the label sets, and describe the cohort (rule RD-8).

    With `spendings`, the job's answers are private. Only a simulation passes a `sampler`.
    """
    if spendings and header.purpose != "moments":
        raise PeerError(_PRIVATE_ONLY)
    if header.purpose == "network" and not limits.allow_networks:
        raise PeerError(
            "The TTP does not fit networks, whose gradients can reveal every reported group. "
            "Its operator can consent with --allow-networks; or fit a GLM."
        )
    pseudonyms = bytearray()
    for part in parts:
        pseudonyms += part
        if len(pseudonyms) > header.rows * PSEUDONYM_BYTES:
            break
    if len(pseudonyms) != header.rows * PSEUDONYM_BYTES:
        raise PeerError(f"The opening does not hold one pseudonym for each row. {SAME_RELEASE}")
    mu = spendings[0].mu if spendings else None
    cohort = LinkedLabels.link(bytes(pseudonyms), sets, header.purpose, mu)
    if cohort.people < max(limits.min_cohort, 1):
        every = " in all of these label sets" if len(sets) > 1 else ""
        raise PeerError(
            f"Only {cohort.people:,} people in the {header.rows:,} rows have a label{every}, and "
            f"the TTP's minimum cohort is {limits.min_cohort:,}. Check --id and --labels, and that "
            "identifiers are spelled as the collector had them; or fit on more people."
        )
    _COHORT.write(folder / "cohort.json", cohort)
    if spendings:
        _PORTIONS.write(folder / "portions.json", _Portions({0: [OPENING_PORTION]}))
    matched = cohort.reports.codes != NO_REPORT
    attributes = [Attribute(each.name, each.groups, each.keep_probability) for each in sets]
    opened = headers.Opened(
        groups=crossed_groups(attributes),
        keep_probability=cohort.keep_probability,
        matched=int(matched.sum()),
        people=cohort.people,
        released=cohort.groups - 1,
        spending=spendings[0] if spendings else None,
        attributes=attributes if len(sets) > 1 else None,
        also_spending=list(spendings[1:]) or None,
        from_survey=any(each.from_survey for each in sets),
    )
    shares = cohort.shares(sampler).astype("<f8")
    return [headers.encode_header(opened), np.packbits(matched).tobytes(), shares.tobytes()]


def answer(
    header: Totals | Descend | Round,
    parts: Iterable[bytes],
    folder: Path,
    runner: Runner,
    *,
    step: int | None = None,
    sampler: Sampler = exact_sampler,
) -> list[bytes]:
    """Compute the reply to a request that follows the opening, and is the job's `step`."""
    cohort, remaining = LinkedLabels.load(folder), iter(parts)
    released = numbers_asked(header, cohort, folder)
    if cohort.mu is not None:
        _spend_portions(folder, step, _portions(header))
    kind = headers.Descended if isinstance(header, Descend) else headers.Summed
    reply = [headers.encode_header(kind(released))]
    try:
        if isinstance(header, Descend):
            layout = _descent_layout(header, cohort)
            noise = None
            if cohort.mu is not None and header.bounds is not None:
                noise = one_shot.draw_noise(
                    layout, cohort.reports, cohort.mu, header.bounds, sampler
                )
            sums = one_shot.weigh(layout, remaining, cohort.reports, folder, runner)
            reply += one_shot.descend(layout, sums, runner, noise)
        elif isinstance(header, Round):
            columns = _columns(header, folder)
            reply += rounds.answer(header, columns, remaining, cohort.reports, folder, runner)
            if header.design:
                write_bytes(folder / "columns", str(columns).encode(), private=True)
    finally:
        (folder / "values").unlink(missing_ok=True)
    if isinstance(asked := header.extra if isinstance(header, Descend) else header, Totals):
        shape = _totals_layout(asked, cohort)
        reply += totals.answer(shape, remaining, cohort.person_codes, folder, runner, sampler)
    headers.check_end(remaining)
    return reply


def numbers_asked(header: Totals | Descend | Round, cohort: LinkedLabels, folder: Path) -> int:
    """Check a request's header, and return how many numbers its reply would release."""
    if isinstance(header, Totals):
        return _totals_layout(header, cohort).released
    if isinstance(header, Descend):
        extra = _totals_layout(header.extra, cohort).released if header.extra else 0
        return _descent_layout(header, cohort).released + extra
    return _round_numbers(header, cohort, folder)


def _portions(header: Totals | Descend | Round | None) -> list[float]:
    if isinstance(header, Descend) and header.bounds:
        return [*header.bounds.portions, *_portions(header.extra)]
    return [header.portion] if isinstance(header, Totals) and header.portion else []


def _require_privacy(cohort: LinkedLabels, *, bounded: bool) -> None:
    """Rule PA-6: a private job takes bounded requests only, and an exact job takes none."""
    if cohort.mu is not None and not bounded:
        raise PeerError(_PRIVATE_ONLY)
    if cohort.mu is None and bounded:
        raise PeerError(f"The request is for private answers, and the job is not. {SAME_RELEASE}")


def _totals_layout(header: Totals, cohort: LinkedLabels) -> totals_layout.Layout:
    if cohort.purpose != "moments":
        raise PeerError(f"Totals of vectors need a job for moments. {SAME_RELEASE}")
    _require_privacy(cohort, bounded=header.portion is not None)
    return totals_layout.layout_for(header, cohort.people, cohort.groups, cohort.mu)


def _descent_layout(header: Descend, cohort: LinkedLabels) -> one_shot_layout.Layout:
    _require_privacy(cohort, bounded=header.bounds is not None)
    private, known = header.bounds is not None, (one_shot_layout.LONG, one_shot_layout.SHORT)
    schedule = next((each for each in known if each.parameters.name == header.parameters), None)
    if schedule is None:
        raise PeerError(_UNKNOWN_PARAMETERS)
    if header.bounds and header.bounds.columns > header.period:
        raise PeerError(f"The columns exceed the padded width. {SAME_RELEASE}")
    if header.period != one_shot_layout.period_for(header.period):
        raise PeerError(f"The padded width is not a power of two. {SAME_RELEASE}")
    return one_shot_layout.Layout(cohort.rows, header.period, cohort.groups, schedule, private)


def _round_numbers(header: Round, cohort: LinkedLabels, folder: Path) -> int:
    _require_privacy(cohort, bounded=False)
    if header.parameters != ROUNDS.name:
        raise PeerError(_UNKNOWN_PARAMETERS)
    columns = _columns(header, folder)
    if not (header.keys or (folder / "keys").exists()):
        raise PeerError(f"The insurer asked for sums before it sent keys. {SAME_RELEASE}")
    if not columns and any(shape.kind != "total" for shape in header.queries):
        raise PeerError(f"The insurer asked for products before it sent a design. {SAME_RELEASE}")
    plain = sum(shape.count for shape in header.queries if shape.kind == "total")
    if cohort.purpose != "network" and plain > _REGRESSION_TOTALS:
        raise PeerError(
            f"A round asks for {plain:,} plain totals, and a regression may ask for "
            f"{_REGRESSION_TOTALS}. Open the job as a network, with the TTP operator's consent."
        )
    numbers = rounds_layout.released(header.queries, columns=columns, groups=cohort.groups)
    if numbers > _ROUND_NUMBERS:
        raise PeerError(
            f"A round asks for {numbers:,} numbers, and the limit is {_ROUND_NUMBERS:,}. "
            "Use fewer columns or groups, or leave out --intervals."
        )
    return numbers


def _columns(header: Round, folder: Path) -> int:
    """Return the width of the design that the round uses: its own, an earlier one, or none."""
    earlier = folder / "columns"
    return header.design or (int(earlier.read_text()) if earlier.exists() else 0)
