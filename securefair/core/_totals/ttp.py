"""The TTP's side of the totals protocol: sums of encrypted vectors, by reported group."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tenseal.sealapi as seal
from numpy.typing import NDArray

from securefair._base import progress
from securefair._base.errors import PeerError
from securefair._base.parallel import Runner, ranges
from securefair.core._ckks.scheme import Ciphertext, Residues, Ring, computed, ring_for
from securefair.core._gaussian import Sampler, exact_sampler
from securefair.core._headers import next_part
from securefair.core._totals.layout import Layout

_HEAVY_CIPHERTEXTS = 4000  # about two seconds of work
_TASK_CIPHERTEXTS = 512  # 25 MB


def answer(
    layout: Layout,
    parts: Iterator[bytes],
    reported: NDArray[np.uint8],
    folder: Path,
    runner: Runner,
    sampler: Sampler,
) -> list[bytes]:
    """Return the sums of each vector as one part. `reported` has a group for each person."""
    ring = ring_for(layout.parameters)
    sums = _pads(ring, layout, next_part(parts), folder, sampler)
    heavy = layout.blocks * layout.block_ciphertexts > _HEAVY_CIPHERTEXTS
    alone = runner.workers(heavy=heavy) == 1 and not runner.remote
    # A task's result is as large as a few blocks, so it must cover many more.
    longest = max(_TASK_CIPHERTEXTS * (8 if alone else 1) // layout.block_ciphertexts, 8)
    runs = ranges(layout.blocks, pieces=1, longest=longest)

    def task(run: range) -> tuple[object, ...]:
        blocks = (next_part(parts, layout.block_ciphertexts * ring.compact_bytes) for _ in run)
        people = reported[run.start * layout.block_people : run.stop * layout.block_people]
        return layout, blocks if alone else list(blocks), people, None if runner.remote else folder

    shares = runner.map(_sum_blocks, map(task, runs), heavy=heavy)
    for share in progress.tracked("TTP: summing by reported group", shares, len(runs)):
        sums = (sums + share) % ring.prime
    return [ring.pack(vector) for vector in sums]


def _sum_blocks(
    layout: Layout, blocks: Iterable[bytes], reported: NDArray[np.uint8], folder: Path | None
) -> Residues:
    """Return some blocks' share of the reply (rule TO-4).

    Each class but the last is summed together with everyone, who are then subtracted. So no
    selection is empty, and the steps taken are the same whatever the reports.
    """
    ring = ring_for(layout.parameters)
    times = ring.ops.multiply_plain
    with_everyone: dict[tuple[int, ...], Ciphertext] = {}  # by vector, strip and class
    unselected: dict[tuple[int, ...], Ciphertext] = {}  # by vector, strip and people in the block
    for number, block in enumerate(blocks):
        groups = reported[number * layout.block_people :][: layout.block_people]
        counts = (1 + (groups == group) for group in range(layout.groups - layout.shared))
        selections = ring.plaintexts(np.array([layout.selection(each) for each in counts]))
        for at, cipher in enumerate(ring.expand(block, folder)):
            vector, strip = divmod(at, layout.strips)
            for which, each in enumerate(selections if layout.shared else [selections[vector]]):
                _add(ring, with_everyone, (vector, strip, which), computed(times, cipher, each))
            _add(ring, unselected, (vector, strip, len(groups)), cipher)
    sizes = list({people for _, _, people in unselected})
    ones = ring.plaintexts(np.array([layout.selection(np.ones(size, int)) for size in sizes]))
    everyone: dict[tuple[int, ...], Ciphertext] = {}
    for (vector, strip, people), cipher in unselected.items():
        _add(ring, everyone, (vector, strip), computed(times, cipher, ones[sizes.index(people)]))
    share = np.zeros(layout.reply_shape, np.int64)
    for (vector, strip), total in everyone.items():
        share[vector, -1, strip] = _answers_only(ring, layout, total, folder)
    for (vector, strip, which), total in with_everyone.items():
        share[vector, which, strip] = _answers_only(ring, layout, total, folder)
    share[:, :-1] -= share[:, -1:]
    share[:, -1] -= share[:, :-1].sum(axis=1)
    return share % ring.prime


def _add(
    ring: Ring, totals: dict[tuple[int, ...], Ciphertext], place: tuple[int, ...], term: Ciphertext
) -> None:
    if totals.setdefault(place, term) is not term:
        ring.ops.add_inplace(totals[place], term)


def _answers_only(ring: Ring, layout: Layout, cipher: Ciphertext, folder: Path | None) -> Residues:
    """Drop the rest of the first half. It holds sums of other people's values (rule TO-5)."""
    first, random = ring.residues(cipher, folder)
    return np.concatenate([first[: layout.columns], random])


def _pads(ring: Ring, layout: Layout, key: bytes, folder: Path, sampler: Sampler) -> Residues:
    """Return fresh encryptions of the noise, which add up to 0 over the classes (rule TO-5).

    Without them, dividing the reply's random half by the request's would show the selection.
    """
    public_key = ring.load(seal.PublicKey, key, folder)
    if public_key.data().is_transparent():
        raise PeerError("The insurer's public key is zero, so the reply would hide nothing.")
    encryptor = seal.Encryptor(ring.context, public_key)
    pads = np.zeros(layout.reply_shape, np.int64)
    for place in np.ndindex(layout.vectors, layout.classes - 1, layout.strips):
        pads[place] = _fresh_zero(ring, layout, encryptor, folder)
    if layout.deviation:
        pads[..., : layout.columns] += _noise(layout, sampler)
    pads[:, -1] -= pads.sum(axis=1)
    return pads % ring.prime


def _fresh_zero(ring: Ring, layout: Layout, encryptor: Any, folder: Path) -> Residues:
    return _answers_only(ring, layout, computed(encryptor.encrypt_zero), folder)


def _noise(layout: Layout, sampler: Sampler) -> NDArray[np.int64]:
    """Return [vector, class, strip, coefficient], which adds up to 0 over the classes (PA-3).

    The padding needs noise too: its error depends on reports.
    """
    deviation = layout.deviation * layout.private_scale
    draws = sampler(deviation, (layout.groups, layout.width))
    spare = exact_sampler(deviation, (layout.groups, layout.strips * layout.columns - layout.width))
    draws = np.hstack([draws, spare]).reshape(layout.groups, layout.strips, layout.columns)
    if not layout.shared:
        return np.stack([draws, -draws], axis=1)
    draws -= draws.sum(axis=0) // layout.groups
    draws[-1] -= draws.sum(axis=0)
    return draws[None]
