"""The TTP's side of the one-shot protocol: weighted sums, then gradient descent on them.

`weigh` gives each group's Hessian A = XᵀWX and b = XᵀWy, encrypted. `descend` starts from one
gradient step, β = ηb, whose error is R = I − ηA times that of β = 0. Each doubling

    β ← g (I + R) β        R ← g R² − (g − 1) I

then takes as many accelerated steps again: 32 or 256 in all (rule OS-6). R is symmetric, and is
held as its diagonals 0 to P/2: diagonal d has R[a, a + d] at position a.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np

from securefair._base import progress
from securefair._base.arrays import Floats
from securefair._base.parallel import Runner, ranges
from securefair.core._ckks.calculator import Calculator, Part, Spool, calculator
from securefair.core._ckks.scheme import Ciphertext, dump
from securefair.core._gaussian import Sampler, count_deviation, exact_sampler, standard_normal
from securefair.core._headers import DescentBounds
from securefair.core._one_shot.layout import DATA_SCALE, PADDING_NOISE, TARGET_BOUND, Layout
from securefair.core._randomized_response import Reports

_NOISE = 2.0**-24  # on each released number, in the insurer's normalised units
_BLUR = 1.0  # on the rough copy of β, which only has to show a wrap by 512
_COVER = 2.0**-30  # on every slot of a private descent's sums, over the key switches' errors
_SPARE_WEIGHT = 1 / 3  # a lane without a group must converge too, or it would spoil the others
_REMOTE_CIPHERTEXTS = 256  # what one task carries to another machine, at 0.94 MB each


@dataclass(frozen=True)
class WeightedSums:
    """The insurer's evaluation keys, and for each pass the encrypted shares of ηA and ηb."""

    keys: tuple[Part, ...]
    shares: list[list[bytes]]


def weigh(
    layout: Layout, parts: Iterator[bytes], reports: Reports, folder: Path, runner: Runner
) -> WeightedSums:
    """Weight the request's rows by their reported groups, and sum them (rule OS-5)."""
    key_count, per_block = 2 + len(layout.steps), layout.period + 1
    spool = Spool.write(folder / "values", parts, key_count + layout.blocks * per_block)
    keys = spool.take(range(key_count), loaded=runner.remote)
    runs = ranges(
        layout.blocks,
        pieces=max(1, min(runner.workers(heavy=layout.heavy) // layout.passes, layout.blocks // 6)),
        longest=_REMOTE_CIPHERTEXTS // per_block if runner.remote else None,
    )

    def task(number: int, run: range) -> tuple[object, ...]:
        at = range(key_count + run.start * per_block, key_count + run.stop * per_block)
        blocks = spool.take(at, loaded=runner.remote)
        return layout, keys, blocks, _slot_weights(layout, reports, number, run)

    count = layout.passes * len(runs)
    tasks = (task(number, run) for number in range(layout.passes) for run in runs)
    results = runner.map(_sum_blocks, tasks, heavy=count > 1)
    shares = list(progress.tracked("TTP: weighting and summing", results, count))
    return WeightedSums(keys, [shares[at : at + len(runs)] for at in range(0, count, len(runs))])


def descend(
    layout: Layout, sums: WeightedSums, runner: Runner, noise: Floats | None = None
) -> list[bytes]:
    """Return, for each pass, the coefficients, their rough copy and the certificates (rule OS-8).

    A private descent needs `noise`, from `draw_noise`.
    """
    noises = [None] * layout.passes if noise is None else np.split(noise, layout.passes)
    passes = ((layout, sums.keys, *each) for each in zip(sums.shares, noises, strict=True))
    results = runner.map(_finish, passes, heavy=sum(map(len, sums.shares)) > 1)
    results = progress.tracked("TTP: descending under encryption", results, layout.passes)
    return [part for parts in results for part in parts]


def draw_noise(
    layout: Layout, reports: Reports, mu: float, bounds: DescentBounds, sampler: Sampler
) -> Floats:
    """Return [lane of all passes, a, b]: noise for A[a, b], and last for b[a] (rule PA-4)."""
    lanes, period, columns = layout.passes * layout.lanes, layout.period, bounds.columns
    noise = PADDING_NOISE * standard_normal(exact_sampler, (lanes, period, period + 1))

    def draw(portion: float, *shape: int) -> Floats:
        spare = standard_normal(exact_sampler, (lanes - layout.groups, *shape))
        draws = np.concatenate([standard_normal(sampler, (layout.groups, *shape)), spare])
        return draws * count_deviation(mu, portion) * bounds.gram

    noise[:, :columns, :columns] = draw(bounds.portions[0], columns, columns)
    noise[:, :columns, -1] = draw(bounds.portions[1], columns) * TARGET_BOUND
    noise[:, :, :-1] = (noise[:, :, :-1] + noise[:, :, :-1].swapaxes(1, 2)) / 2
    own, other = reports.mechanism.weight_values
    return noise * (own - other) / own


def _slot_weights(layout: Layout, reports: Reports, number: int, blocks: range) -> Floats:
    """Return [block, slot] weights for one pass. The rows after the data weigh 1 (rule OS-4)."""
    start, stop = blocks.start * layout.block_rows, blocks.stop * layout.block_rows
    weights = np.zeros((stop - start, layout.lanes))
    weights[: max(0, layout.rows - start)] = _SPARE_WEIGHT
    for lane, group in enumerate(range(layout.groups)[number * layout.lanes :][: layout.lanes]):
        weights[:, lane] = reports.weights(group, start, stop)
    appended = layout.appended_at - start
    weights[max(0, appended) : max(0, appended + layout.period)] = 1
    by_block = weights.reshape(len(blocks), layout.block_rows, layout.lanes)
    return by_block[:, layout.row_at].reshape(len(blocks), -1)


def _sum_blocks(
    layout: Layout, keys: tuple[Part, ...], parts: tuple[Part, ...], weights: Floats
) -> bytes:
    """Return some blocks' share of ηA and ηb, folded into one ciphertext (rule OS-5)."""
    calc, period = calculator(layout.schedule.parameters, layout.steps, keys), layout.period
    scale = layout.weight_scale
    totals: list[list[Ciphertext]] = [[None] * layout.skews for _ in range(layout.sums)]
    for index, block_weights in enumerate(weights):
        block = [
            calc.load_fresh(p, DATA_SCALE) for p in parts[index * (period + 1) :][: period + 1]
        ]
        plain = calc.encode_weights(block_weights, scale * layout.schedule.step)
        plain.scale = scale
        for j, partners in enumerate(_partners(calc, layout, block)):
            weighted = calc.weigh(block[j], plain)
            for total, partner in zip(totals, partners, strict=True):
                total[j] = calc.accumulate(total[j], calc.multiply(weighted, partner))
    return dump(calc.fold([_unskew(calc, layout, total) for total in totals], layout.width))


def _partners(calc: Calculator, layout: Layout, block: list[Ciphertext]) -> list[list[Ciphertext]]:
    """Return what each vector j is multiplied by: vectors j to j + P/2, then the response.

    They go in pairs, as real and imaginary parts. Vector j's products are later shifted by j
    positions, and a shift by an odd number of slots turns the twiddle's sign, so it is turned here.
    """
    period, half = layout.period, layout.period // 2
    twisted = [calc.twist(cipher, 1) for cipher in block]
    paired: dict[tuple[int, int], Ciphertext] = {}
    partners = []
    for j in range(layout.skews):
        join = calc.subtract if j * layout.lanes % 2 else calc.add
        wanted = [((j + d) % period, (j + d + 1) % period) for d in range(0, half, 2)]
        wanted.append(((j + half) % period, period))
        for real, imaginary in set(wanted) - set(paired):
            paired[real, imaginary] = join(block[real], twisted[imaginary])
        partners.append([paired[pair] for pair in wanted])
    return partners


def _unskew(calc: Calculator, layout: Layout, terms: list[Ciphertext]) -> Ciphertext:
    """Return Σ_j shift(terms[j], −j), in which position a holds only terms of column a."""
    total = calc.relinearise(terms.pop())
    while terms:
        total = calc.accumulate(calc.rotate(total, -layout.lanes), calc.relinearise(terms.pop()))
    return total


def _finish(
    layout: Layout, keys: tuple[Part, ...], sums: list[bytes], noise: Floats | None
) -> list[bytes]:
    """Add the blocks' shares, descend, and re-randomise the results."""
    calc = calculator(layout.schedule.parameters, layout.steps, keys)
    *diagonals, beta = ciphers = _weighted_sums(calc, layout, sums, noise)
    for cipher in ciphers:
        calc.ops.rescale_to_next_inplace(cipher)
        cipher.scale = layout.schedule.first_scale
    for diagonal in diagonals:
        calc.ops.negate_inplace(diagonal)
    diagonals[0] = calc.add_constant(diagonals[0], 1)
    beta, earlier, certificate = _double_steps(calc, layout, diagonals, beta)
    return [
        dump(calc.rerandomise(beta, layout.width, _NOISE)),
        dump(calc.rerandomise(earlier, layout.width, _BLUR)),
        dump(calc.rerandomise(certificate, layout.lanes, _NOISE)),
    ]


def _weighted_sums(
    calc: Calculator, layout: Layout, shares: list[bytes], noise: Floats | None
) -> list[Ciphertext]:
    """Return the diagonals of ηA, then ηb.

    In a private descent, these ciphertexts could be handed to the insurer as they are. Whatever
    follows is computed from them alone, and so costs no more privacy (rule PA-4).
    """
    packed = reduce(calc.accumulate, map(calc.load, shares))
    pairs = calc.unfold(packed, layout.sums, layout.width)
    ciphers = [half for pair in pairs for half in calc.separate(pair)]
    for cipher in ciphers:
        cipher.scale = layout.schedule.sum_scale
    if noise is None:
        return ciphers
    # Diagonal P/2 holds each entry twice. The copies get the same noise, so their errors must
    # not differ: they are added up, and everything else is doubled to match.
    half, position = layout.period // 2, np.arange(layout.period)
    twins = [*ciphers[:half], shift_by(calc, layout, ciphers[half], half), ciphers[-1]]
    offsets = [noise[:, position, (position + d) % layout.period] for d in range(half + 1)]
    return [
        calc.rerandomise(
            calc.add(cipher, twin), layout.width, _COVER, layout.schedule.step * offset.T.ravel()
        )
        for cipher, twin, offset in zip(ciphers, twins, [*offsets, noise[:, :, -1]], strict=True)
    ]


def _double_steps(
    calc: Calculator, layout: Layout, diagonals: list[Ciphertext], beta: Ciphertext
) -> tuple[Ciphertext, Ciphertext, Ciphertext]:
    """Return the last β, the one before it, and the certificate (rule OS-7)."""
    *gains, last_gain = layout.schedule.gains
    for gain in gains:
        squares, full = _square(calc, layout, diagonals)
        beta = _rescale(calc, _advance(calc, layout, full, beta), gain)
        diagonals = [_rescale(calc, square, gain) for square in squares]
        diagonals[0] = calc.add_constant(diagonals[0], 1 - gain)

    full = dict(enumerate(diagonals))
    for d in range(1, layout.period // 2):
        full[-d] = shift_by(calc, layout, diagonals[d], -d)
    last = _advance(calc, layout, full, beta)
    last.scale /= last_gain
    row_norms = reduce(calc.accumulate, (calc.multiply(each, each) for each in full.values()))
    certificate = calc.relinearise(row_norms)
    for _, shifted in _shifts(calc, layout, row_norms, layout.period - 1):
        certificate = calc.add(certificate, shifted)
    return last, beta, certificate


def _shifts(
    calc: Calculator, layout: Layout, cipher: Ciphertext, last: int
) -> Iterator[tuple[int, Ciphertext]]:
    """Yield `cipher` shifted by 1, 2, ... up to `last` positions, or by −1, −2, ... down to it."""
    sign = 1 if last > 0 else -1
    for shift in range(sign, last + sign, sign):
        cipher = calc.rotate(cipher, sign * layout.lanes)
        yield shift, cipher


def shift_by(calc: Calculator, layout: Layout, cipher: Ciphertext, by: int) -> Ciphertext:
    """Move position a + `by` of each lane to position a."""
    for _ in range(abs(by)):
        cipher = calc.rotate(cipher, layout.lanes if by > 0 else -layout.lanes)
    return cipher


def _square(
    calc: Calculator, layout: Layout, diagonals: list[Ciphertext]
) -> tuple[list[Ciphertext], dict[int, Ciphertext]]:
    """Return R²'s diagonals, and all of R's, numbered from 1 − P/2 to P/2.

    Diagonal d of R² is Σ_e R_e · shift(R_{d−e}, e), and R_{−m} is shift(R_m, −m). Each shifted
    diagonal is made once, used at once and dropped, so memory grows with P and not with P².
    """
    half = layout.period // 2
    full = dict(enumerate(diagonals))
    squares: list[Ciphertext] = [None] * (half + 1)

    def add_term(d: int, e: int, shifted: Ciphertext) -> None:
        squares[d] = calc.accumulate(
            squares[d], calc.multiply(full[e if e <= half else e - layout.period], shifted)
        )

    for m in range(1, half + 1):
        for shift, shifted in _shifts(calc, layout, diagonals[m], -min(m, half - 1)):
            if shift == -m:
                full[-m] = shifted
            add_term(m + shift, shift, shifted)
    add_term(0, half, diagonals[half])  # R_{P/2} equals its own shift by P/2
    add_term(half, 0, diagonals[half])
    for m in range(half):
        for shift, shifted in [(0, diagonals[m]), *_shifts(calc, layout, diagonals[m], half - 1)]:
            if m + shift <= half:
                add_term(m + shift, shift, shifted)
            if m > 0:
                add_term(shift, shift + m, shifted)
    squares = [calc.relinearise(square) for square in squares]
    # Diagonal P/2 holds each entry twice, and has only half its terms so far: the rest are its
    # shift by P/2. Summed apart, the two copies would differ by noise that grows fourfold a level.
    squares[half] = calc.add(squares[half], shift_by(calc, layout, squares[half], half))
    return squares, full


def _advance(
    calc: Calculator, layout: Layout, full: dict[int, Ciphertext], beta: Ciphertext
) -> Ciphertext:
    """Return (I + R) β."""
    half = layout.period // 2
    total = calc.multiply(calc.add_constant(full[0], 1), beta)
    for last in (half, 1 - half):
        for shift, shifted in _shifts(calc, layout, beta, last):
            total = calc.accumulate(total, calc.multiply(full[shift], shifted))
    return calc.relinearise(total)


def _rescale(calc: Calculator, cipher: Ciphertext, gain: float) -> Ciphertext:
    """Drop a prime, and multiply by `gain` at no cost by lowering the recorded scale."""
    calc.ops.rescale_to_next_inplace(cipher)
    cipher.scale /= gain
    return cipher
