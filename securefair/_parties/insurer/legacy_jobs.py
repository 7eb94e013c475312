"""Finding a job that release 0.1 left waiting, under the key that it computed.

No digest here may change, since a job is found by nothing else.
"""

import hashlib
import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from securefair._base.arrays import Matrix
from securefair._base.errors import warn
from securefair._parties.insurer.stored_job import close_waiting, waiting_jobs
from securefair._parties.messages.identity import digest
from securefair._tables.columns.identifiers import former_spelling
from securefair.core._sums.contract import Purpose, Rows

if TYPE_CHECKING:
    from securefair._models.design.matrix import Design
    from securefair._parties.insurer.connection import Finder, Place
    from securefair._pricing.sample import Sample
    from securefair._pricing.settings import FitSettings

_SETTINGS = (
    *("features", "formula", "categorical", "shrinkage"),
    *("reference", "missing", "protocol", "intervals"),
)


def legacy_key(
    sample: "Sample",
    settings: "FitSettings",
    stated: Collection[str],
    dense: Callable[[], tuple["Design", Matrix]],
) -> Callable[[], tuple[bytes, Sequence[str]]] | None:
    """Return `Rows.legacy_job_key`, or None if release 0.1 lacked one of the `stated` settings.

    That release listed the valid rows alone, and digested their dense matrix.
    """
    if set(stated) - {*_SETTINGS, "family", "network"}:
        return None
    if sample.design.offsets or sample.penalty.any():
        return None

    def key() -> tuple[bytes, Sequence[str]]:
        (design, matrix), ids = dense(), sample.rows.ids or []
        own = list(itertools.compress(former_spelling(ids) or ids, sample.valid))
        found = hashlib.sha256(msgspec.json.encode([_printed(settings), sample.unit, design, own]))
        for values in (matrix.T, sample.response, sample.exposure, sample.weights):
            found.update(np.ascontiguousarray(values).data)
        return found.digest(), own

    return key


def _printed(settings: "FitSettings") -> str:
    """Return the text that Python printed for that release's settings."""
    family, network = settings.family, settings.network
    stated = [
        f"family=Family(name={family.name!r}, link={family.link!r}, power={family.power!r}, "
        f"alpha={family.alpha!r})",
        *(f"{name}={getattr(settings, name)!r}" for name in _SETTINGS),
        "network=None"
        if network is None
        else f"network=NetworkSettings(hidden={network.hidden!r}, "
        f"representation={network.representation!r}, seed={network.seed!r})",
    ]
    return f"Settings({', '.join(stated)})"


def legacy_place(
    finder: "Finder", rows: Rows, places: list["Place"], purpose: Purpose
) -> "Place | None":
    """Return this fit's job if it can go on. One that cannot is closed, with a warning."""
    waiting = waiting_jobs(finder.home, strict=False)
    if rows.legacy_job_key is None or all(job.key_version > 1 for job in waiting.values()):
        return None
    fingerprint, ids = rows.legacy_job_key()
    linked = finder.link(former_spelling(ids) or ids)
    then = "regression" if purpose == "moments" else purpose
    key = digest("job", fingerprint, linked, finder.ttp.fingerprint, finder.labels, then)
    folder = finder.home.folder("jobs") / key[:32]
    if folder not in waiting:
        return None
    same = [place for place in places if place.lists(linked)]
    if same and then == purpose and finder.answer_epsilon is None:
        return replace(same[0], folder=folder, keys=None)
    close_waiting(finder.home, finder.identity, folder, waiting[folder])
    why = "sent other rows" if then == purpose and not same else "used another estimator"
    warn(
        f"Job {waiting[folder].job} was left waiting by an earlier release, which {why}. "
        "It is closed, and this fit begins again as a new job."
    )
    return None
