"""The TTP's side of the totals protocol: sums of encrypted vectors, by reported group."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import tenseal.sealapi as seal
from numpy.typing import NDArray

from securefair._base import progress
from securefair._base.errors import PeerError
from securefair._base.parallel import Runner, ranges
from securefair.core._ckks.scheme import SEED_BYTES, Ciphertext, Residues, Ring, ring_for
from securefair.core._gaussian import Sampler, exact_sampler
from securefair.core._totals.layout import DEGREE, Layout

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
    sums = _pads(ring, layout, _next_part(parts), folder, sampler)
    heavy = layout.blocks * layout.block_ciphertexts > _HEAVY_CIPHERTEXTS
    alone = runner.workers(heavy=heavy) == 1 and not runner.remote
    # A task's result is as large as a few blocks, so it must cover many more.
    longest = max(_TASK_CIPHERTEXTS * (8 if alone else 1) // layout.block_ciphertexts, 8)
    runs = ranges(layout.blocks, pieces=1, longest=longest)

    def task(run: range) -> tuple[object, ...]:
        blocks = (_next_part(parts) for _ in run)
        people = reported[run.start * layout.block_people : run.stop * layout.block_people]
        return layout, blocks if alone else list(blocks), people, None if runner.remote else folder

    with progress.task("TTP: summing by reported group", len(runs)) as advance:
        for share in runner.map(_sum_blocks, map(task, runs), heavy=heavy):
            sums = (sums + share) % ring.prime
            advance()
    return [ring.pack(vector) for vector in sums]


def _sum_blocks(
    layout: Layout, blocks: Iterable[bytes], reported: NDArray[np.uint8], folder: Path | None
) -> Residues:
    """Return some blocks' share of the reply (rule TO-4)."""
    ring, product = ring_for(layout.parameters), seal.Ciphertext()
    size = DEGREE * ring.residue_bytes + SEED_BYTES
    totals: dict[tuple[int, int, int], Ciphertext] = {}
    for number, block in enumerate(blocks):
        if len(block) != size * layout.block_ciphertexts:
            raise PeerError(
                "The insurer sent a block of the wrong size. "
                "Check that both parties run the same release of securefair."
            )
        groups = reported[number * layout.block_people :][: layout.block_people]
        pieces = (memoryview(block)[at : at + size] for at in range(0, len(block), size))
        for vector, selections in enumerate(_selections(ring, layout, groups)):
            for strip, piece in enumerate(islice(pieces, layout.strips)):
                cipher = ring.expand(piece, folder)
                for which, selection in selections.items():
                    if (total := totals.get((vector, which, strip))) is None:
                        totals[vector, which, strip] = total = seal.Ciphertext()
                        ring.ops.multiply_plain(cipher, selection, total)
                    else:
                        ring.ops.multiply_plain(cipher, selection, product)
                        ring.ops.add_inplace(total, product)
    share = np.zeros(layout.reply_shape, np.int64)
    for place, total in totals.items():
        share[place] = _answers_only(ring, layout, total, folder)
    return share


def _selections(ring: Ring, layout: Layout, groups: NDArray[np.uint8]) -> list[dict[int, object]]:
    """Return, for each vector, the plaintext of each class that has someone in this block."""
    members = [groups == group for group in range(layout.groups)]
    classes = [members] if layout.shared else [[own, ~own] for own in members]
    distinct = {chosen.tobytes(): chosen for each in classes for chosen in each if chosen.any()}
    polynomials = np.array([layout.selection(chosen) for chosen in distinct.values()])
    plains = dict(zip(distinct, ring.plaintexts(polynomials), strict=True))
    return [
        {which: plains[chosen.tobytes()] for which, chosen in enumerate(each) if chosen.any()}
        for each in classes
    ]


def _answers_only(ring: Ring, layout: Layout, cipher: Ciphertext, folder: Path | None) -> Residues:
    """Drop the rest of the first half. It holds sums of other people's values (rule TO-5)."""
    first, random = ring.residues(cipher, folder)
    return np.concatenate([first[: layout.columns], random])


def _pads(ring: Ring, layout: Layout, key: bytes, folder: Path, sampler: Sampler) -> Residues:
    """Return fresh encryptions of the noise, which add up to 0 over the classes (rule TO-5).

    Without them, dividing the reply's random half by the request's would show the selection.
    """
    encryptor = seal.Encryptor(ring.context, ring.load(seal.PublicKey, key, folder))
    pads = np.zeros(layout.reply_shape, np.int64)
    for place in np.ndindex(layout.vectors, layout.classes - 1, layout.strips):
        pads[place] = _fresh_zero(ring, layout, encryptor, folder)
    if layout.deviation:
        noise = _noise(layout, sampler).reshape(layout.groups, layout.strips, layout.columns)
        if layout.shared:
            pads[0, :-1, :, : layout.columns] += (noise - noise.sum(axis=0) // layout.groups)[:-1]
        else:
            pads[:, 0, :, : layout.columns] += noise
    pads[:, -1] = -pads.sum(axis=1)
    return pads % ring.prime


def _fresh_zero(ring: Ring, layout: Layout, encryptor: Any, folder: Path) -> Residues:
    zero = seal.Ciphertext()
    encryptor.encrypt_zero(zero)
    return _answers_only(ring, layout, zero, folder)


def _noise(layout: Layout, sampler: Sampler) -> NDArray[np.int64]:
    """Return [group, coefficient]. The padding needs noise too: its error depends on reports."""
    deviation = layout.deviation * layout.private_scale
    noise = sampler(deviation, (layout.groups, layout.width))
    spare = layout.strips * layout.columns - layout.width
    return np.hstack([noise, exact_sampler(deviation, (layout.groups, spare))])


def _next_part(parts: Iterator[bytes]) -> bytes:
    if (part := next(parts, None)) is None:
        raise PeerError(
            "The insurer's request has fewer parts than its header needs. "
            "Check that both parties run the same release of securefair."
        )
    return part
