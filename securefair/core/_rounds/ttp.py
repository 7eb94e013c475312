"""The TTP's side of one round: weighted sums of encrypted values, chunk by chunk."""

from collections.abc import Iterator
from pathlib import Path

from securefair._base import progress
from securefair._base.arrays import Floats
from securefair._base.parallel import Runner, ranges
from securefair.core._ckks.calculator import Part, Spool, calculator
from securefair.core._ckks.scheme import ROUNDS, Ciphertext, depth, dump
from securefair.core._headers import Round
from securefair.core._randomized_response import Reports
from securefair.core._rounds import layout as rounds
from securefair.core._rounds.layout import FACTOR_SCALE, SLOTS, STEPS, WEIGHT_SCALE, Vector

_NOISE = 2.0**-30  # on each released number, in the insurer's normalised units
_KEYS = 2 + len(STEPS)
_REMOTE_CIPHERTEXTS = 2048  # what one task carries to another machine, at 0.13 MB each
_HEAVY_PRODUCTS = 400  # about 0.15 s of work


def answer(
    header: Round,
    columns: int,
    parts: Iterator[bytes],
    reports: Reports,
    folder: Path,
    runner: Runner,
) -> list[bytes]:
    """Return one ciphertext of totals for each pack. Keys and design stay for later rounds."""
    chunks, pairs = rounds.chunks(len(reports.codes)), rounds.column_pairs(columns)
    plan = list(rounds.vectors(header.queries, columns=columns, groups=reports.mechanism.n_groups))
    if header.keys:
        Spool.write(folder / "keys", parts, _KEYS)
    if header.design:
        Spool.write(folder / "design", parts, chunks * pairs)
    values = Spool.write(folder / "values", parts, chunks * len(plan))
    keys = Spool(folder / "keys").take(range(_KEYS), loaded=runner.remote)
    design = Spool(folder / "design") if columns else values

    packs = rounds.packs(plan)
    heavy = chunks > 2 and chunks * sum(v.sums * len(v.groups) for v in plan) > _HEAVY_PRODUCTS
    pieces = -(-runner.workers(heavy=heavy) // len(packs))

    def task(pack: list[tuple[int, int]], run: range) -> tuple[object, ...]:
        indices = sorted({index for index, _ in pack})
        needed = sorted({pair for index in indices for pair in plan[index].pairs or ()})

        def by_chunk(spool: Spool, width: int, wanted: list[int]) -> list[dict[int, Part]]:
            taken = (spool.take((c * width + i for i in wanted), loaded=runner.remote) for c in run)
            return [dict(zip(wanted, chunk, strict=True)) for chunk in taken]

        members = [(index, plan[index], group) for index, group in pack]
        start, stop = run.start * SLOTS, run.stop * SLOTS
        weights = {k: reports.weights(k, start, stop) for k in {group for _, group in pack}}
        ciphers = by_chunk(values, len(plan), indices), by_chunk(design, pairs, needed)
        return keys, members, *ciphers, weights

    work = []
    for number, pack in enumerate(packs):
        longest = max(1, _REMOTE_CIPHERTEXTS // (len(pack) + pairs)) if runner.remote else None
        work += [(number, run) for run in ranges(chunks, pieces=pieces, longest=longest)]
    calc = calculator(ROUNDS, STEPS, keys)
    totals: list[Ciphertext] = [None] * len(packs)
    shares = runner.map(_sum_chunks, (task(packs[n], run) for n, run in work), heavy=heavy)
    for at, share in enumerate(progress.tracked("TTP: weighting and summing", shares, len(work))):
        number, _ = work[at]
        totals[number] = calc.accumulate(totals[number], calc.load(share))
    periods = [1 << depth(sum(plan[index].sums for index, _ in pack)) for pack in packs]
    # Unpacking averages `period` slots into each total, which shrinks the noise by its root.
    return [
        dump(calc.rerandomise(total, period, _NOISE * period**0.5))
        for total, period in zip(totals, periods, strict=True)
    ]


def _sum_chunks(
    keys: tuple[Part, ...],
    pack: list[tuple[int, Vector, int]],
    values: list[dict[int, Part]],
    design: list[dict[int, Part]],
    weights: dict[int, Floats],
) -> bytes:
    """Return some chunks' share of a pack's totals, folded into one ciphertext (rule RD-5)."""
    calc = calculator(ROUNDS, STEPS, keys)
    totals: list[list[Ciphertext]] = [[None] * vector.sums for _, vector, _ in pack]
    scales = {index: vector.scale for index, vector, _ in pack}
    for chunk, (value_parts, design_parts) in enumerate(zip(values, design, strict=True)):
        pairs = {i: calc.load_fresh(part, FACTOR_SCALE) for i, part in design_parts.items()}
        ciphers = {i: calc.load_fresh(part, scales[i]) for i, part in value_parts.items()}
        plains = {
            group: calc.encode_weights(column[chunk * SLOTS :][:SLOTS], WEIGHT_SCALE)
            for group, column in weights.items()
        }
        for sums, (index, vector, group) in zip(totals, pack, strict=True):
            weighted = calc.weigh(ciphers[index], plains[group])
            if vector.pairs is None:
                sums[0] = calc.accumulate(sums[0], weighted)
            for place, pair in enumerate(vector.pairs or ()):
                sums[place] = calc.accumulate(sums[place], calc.multiply(weighted, pairs[pair]))
    return dump(calc.fold([calc.relinearise(total) for sums in totals for total in sums], 1))
