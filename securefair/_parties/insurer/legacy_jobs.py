"""The key under which release 0.1 kept a waiting job.

No digest here may change, since a job is found by nothing else.
"""

import hashlib
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from securefair._base.arrays import Matrix
from securefair._tables.columns.identifiers import former_spelling

if TYPE_CHECKING:
    from securefair._models.design.matrix import Design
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
