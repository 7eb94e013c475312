"""Test the claim of private answers on the real protocol, and show that the test can fail.

Two label sets differ in the report of one person, who has several rows and the longest vectors
allowed. An insurer that knows both sets runs many jobs against each, and scores every job by the
likelihood ratio of all that it can decrypt. The distance between the two sets' mean scores, in
standard deviations, estimates μ. It must not exceed the μ that was claimed.

That estimate is coarse. So μ is also computed: as the distance between what the two sets'
ciphertexts decrypt to, in the covariance of many draws of the TTP's noise.
"""

import argparse
import functools
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from unittest import mock

import numpy as np

from securefair._base.parallel import Runner
from securefair._parties.insurer.job import EncryptedSums
from securefair._parties.messages.sealing import LabelSet
from securefair._parties.ttp import engine
from securefair._parties.ttp.engine import LinkedLabels
from securefair._parties.ttp.settings import OperatorSettings
from securefair._simulation.parties import MemoryChannel
from securefair.core._ckks.calculator import calculator, read
from securefair.core._ckks.scheme import dump, ring_for
from securefair.core._gaussian import Sampler, Spending, exact_sampler, mu_for
from securefair.core._headers import decode_header
from securefair.core._one_shot import ttp as one_shot
from securefair.core._one_shot.layout import TARGET_BOUND, Layout
from securefair.core._sums import bounds
from securefair.core._sums import bounds as people
from securefair.core._sums.contract import Bounds, Vectors
from securefair.core._totals import ttp as totals
from securefair.core._totals.insurer import decrypt_sums
from securefair.core._totals.layout import Layout as Totalled

PEOPLE, OWN_ROWS, KEEP, WIDTH, PENALTY = 40, 4, 0.9, 3, 0.6
FAULTS = ("half the noise", "rows bounded one by one", "an exact opening", "no re-randomisation")
TOO_SMALL = "noise 20% too small"
# The pseudonyms rise with the person's number, so the TTP lists people in the same order.
NAMES = np.arange(1, 2 * PEOPLE + 1).astype(">u8").view("V16")
PERSON = np.array([0] * OWN_ROWS + list(range(1, PEOPLE)))
WORLDS = [np.array([first, *np.arange(1, PEOPLE) % 2], np.uint8) for first in (0, 1)]


@dataclass
class Finding:
    claimed: float
    measured: float
    error: float  # the standard error of `measured`, if the claim is true
    right: float | None = None  # the share of jobs whose label set was guessed right

    @property
    def holds(self) -> bool:
        return self.measured <= self.claimed + 4.5 * self.error


class Recording(MemoryChannel):
    def exchange(self, request: Iterable[bytes], secret: None = None) -> list[bytes]:
        self.request = list(request)
        self.reply = super().exchange(self.request)
        return self.reply


@contextmanager
def job(world: int, mu: float, fault: str | None) -> Iterator[tuple[EncryptedSums, Recording]]:
    """Open a private job against a TTP that has one of the two label sets, and this fault."""
    labels = LabelSet("audit", ["a", "b"], KEEP, NAMES.tobytes(), WORLDS[world].tobytes())
    share = {"half the noise": 0.5, TOO_SMALL: 0.8}.get(fault, 1.0)
    with ExitStack() as stack:
        if fault == "rows bounded one by one":
            stack.enter_context(mock.patch.object(bounds, "_require"))
        if fault == "an exact opening":
            stack.enter_context(mock.patch.object(people, "noisy_counts", lambda exact, *_: exact))
        if fault == "no re-randomisation":
            stack.enter_context(mock.patch.object(totals, "_fresh_zero", lambda *_: 0))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        channel = Recording(
            folder,
            folder,
            labels,
            OperatorSettings(min_cohort=1),
            Runner(1),
            Spending(mu),
            lambda deviation, shape: exact_sampler(deviation * share, shape),
        )
        rows = {"labels": "audit", "pseudonyms": NAMES[PERSON].tobytes(), "purpose": "moments"}
        yield stack.enter_context(EncryptedSums(channel, **rows, jobs=1, resumable=False)), channel


def expected_shares() -> np.ndarray:
    return np.array([(np.bincount(w) / PEOPLE - 1 + KEEP) / (2 * KEEP - 1) for w in WORLDS])


def two_totals(sums: EncryptedSums, channel: Recording, fault: str | None) -> Iterator[Totalled]:
    """Ask for a shared vector, and then for one for each group. Yield the layout after each."""
    for count, portion in ((1, 0.4), (2, 0.59)):
        values = np.full((count, PEOPLE, WIDTH), 0.1)
        values[:, 0] = WIDTH**-0.5 * (OWN_ROWS if fault == "rows bounded one by one" else 1)
        sums.total(Vectors(WIDTH, count == 1, lambda who, v=values: v[:, who]), portion)
        cohort = LinkedLabels.load(channel.workspace)
        yield engine._totals_layout(decode_header(channel.request[0]), cohort)


def totals_view(world: int, mu: float, fault: str | None) -> tuple[np.ndarray, float]:
    """Return [hypothesis, number], what a job showed less what each label set gives without noise.

    Also return the evidence of the replies' random halves: ±1 if they equal one set's, else 0.
    """
    with job(world, mu, fault) as (sums, channel):
        residuals, evidence = [sums.cohort.shares - expected_shares()], 0.0
        for layout in two_totals(sums, channel, fault):
            key, ring = sums._key(layout.parameters), ring_for(layout.parameters)
            seen = ring.unpack(b"".join(channel.reply[1:])).reshape(layout.reply_shape)
            answered, differences = decrypt_sums(key, layout, channel.reply[1:]), []
            for sign, reported in zip((-1, 1), WORLDS, strict=True):
                # The TTP's sums are deterministic, so the insurer can take them itself, cipher
                # error and all.
                bare = totals._sum_blocks(layout, channel.request[2:], reported, None)
                evidence += sign * (bare == seen)[..., layout.columns :].all()
                parts = [ring.pack(vector) for vector in bare]
                differences.append(answered - decrypt_sums(key, layout, parts))
            residuals.append(np.reshape(differences, (2, -1)))
    return np.hstack(residuals), evidence


def descent_problem(fault: str | None) -> tuple[np.ndarray, np.ndarray, Bounds]:
    """Return a design and a response in which the first person reaches both bounds."""
    design = np.random.default_rng(0).uniform(-0.1, 0.1, (len(PERSON), WIDTH))
    response, gram = np.full(len(PERSON), 0.5), 0.04
    rows = 1 if fault == "rows bounded one by one" else OWN_ROWS
    design[:OWN_ROWS] = np.sqrt(gram / WIDTH / rows)
    response[:OWN_ROWS] = TARGET_BOUND * np.sqrt(gram / rows)
    return design, response / 4, Bounds(gram, TARGET_BOUND * gram / 4, (0.5, 0.49, 0.0))


def descent_views(world: int, mu: float, fault: str | None, runs: int) -> list[np.ndarray]:
    """Return what `totals_view` does, for the ciphertexts from which the descent starts.

    That is more than the insurer gets. One request is summed once, and noised `runs` times. Slots
    that repeat are replaced by their mean and their spread.
    """
    design, response, limits = descent_problem(fault)
    with job(world, mu, fault) as (sums, channel):
        layout, keys, shares = until_the_noise(sums, design, response, limits)
        asked, cohort = decode_header(channel.request[0]), LinkedLabels.load(channel.workspace)
        calc = calculator(layout.schedule.parameters, layout.steps, keys)
        key = sums._key(layout.schedule.parameters)
        exact = [exact_sums(layout, design, response * 4, reported) for reported in WORLDS]
        views = []
        for _ in range(runs):
            noise = one_shot.draw_noise(layout, cohort.reports, mu, asked.bounds, channel._sampler)
            ciphers = one_shot._weighted_sums(calc, layout, shares, noise)
            slots = np.array([key.decrypt(dump(c)).reshape(-1, layout.width) for c in ciphers])
            mean = slots.mean(axis=1).real / layout.schedule.step
            rest = [slots.imag.mean(), slots.real.std(axis=1).mean()]
            views.append(np.array([[*once(layout, mean - each), *rest] for each in exact]))
    return views


def once(layout: Layout, diagonals: np.ndarray) -> np.ndarray:
    """Diagonal P/2 holds each entry twice, which must not count as two draws."""
    return np.hstack([*diagonals[:-2], diagonals[-2, : layout.width // 2], diagonals[-1]])


class _Summed(Exception):
    pass


def until_the_noise(
    sums: EncryptedSums, design: np.ndarray, response: np.ndarray, limits: Bounds
) -> tuple[Layout, tuple[bytes, ...], list[bytes]]:
    """Start a descent, and return its layout, keys and weighted sums as the TTP has them."""

    def stop(layout: Layout, keys: tuple[bytes, ...], shares: list[bytes], noise: object) -> None:
        raise _Summed(layout, tuple(map(read, keys)), shares)

    try:
        with mock.patch.object(one_shot, "_finish", stop):
            sums.descend(design, response, PENALTY * np.eye(WIDTH), None, limits)
    except _Summed as stopped:
        return stopped.args
    raise AssertionError("The descent was not reached.")


def exact_sums(layout: Layout, x: np.ndarray, y: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """Return [diagonal, and then the right-hand side; slot], by NumPy."""
    weights = np.where(reported[PERSON] == np.arange(2)[:, None], 1, (KEEP - 1) / KEEP)
    x, at = np.pad(x, [(0, 0), (0, layout.period - WIDTH)]), np.arange(layout.period)
    grams = np.einsum("ki,ia,ib->abk", weights, x, x)
    grams[at[:WIDTH], at[:WIDTH]] += PENALTY * (2 * KEEP - 1) / KEEP
    grams[at[WIDTH:], at[WIDTH:]] = 0.4
    return by_diagonal(grams, (x.T * y) @ weights.T)


def by_diagonal(grams: np.ndarray, target: np.ndarray) -> np.ndarray:
    at = np.arange(len(grams))
    diagonals = [grams[at, (at + d) % len(at)] for d in range(len(at) // 2 + 1)]
    return np.reshape([*diagonals, target], (len(diagonals) + 1, -1))


def judge(claimed: float, residuals: np.ndarray, evidence: np.ndarray | float = 0.0) -> Finding:
    """Score jobs, given as [label set, job, hypothesis, number], by their likelihood ratio."""
    under_truth = np.concatenate([residuals[0, :, 0], residuals[1, :, 1]])
    variance = under_truth.var(axis=0) + 1e-30  # a number without noise decides on its own
    scores = ((residuals[:, :, 0] ** 2 - residuals[:, :, 1] ** 2) / variance).sum(axis=2) / 2
    scores = scores + 1e6 * evidence
    measured = np.diff(scores.mean(axis=1))[0] / np.sqrt(scores.var(axis=1, ddof=1).mean() + 1e-30)
    error = np.sqrt((2 + claimed**2 / 4) / scores.shape[1])
    return Finding(claimed, measured, error, np.mean((scores > 0) == [[False], [True]]))


def audit_totals(epsilon: float, runs: int, fault: str | None = None) -> Finding:
    mu = mu_for(epsilon)
    views = [[totals_view(world, mu, fault) for _ in range(runs)] for world in (0, 1)]
    residuals, evidence = (np.array([[v[i] for v in each] for each in views]) for i in (0, 1))
    return judge(mu, residuals, evidence)


def audit_descent(epsilon: float, runs: int, fault: str | None = None) -> Finding:
    mu = mu_for(epsilon)
    return judge(mu, np.array([descent_views(world, mu, fault, runs) for world in (0, 1)]))


def in_bulk(sampler: Sampler, calls: int) -> Sampler:
    """Return the same sampler, asked once for many calls. Each call to OpenDP is slow."""

    @functools.cache
    def stock(deviation: float, shape: tuple[int, ...]) -> list[np.ndarray]:
        return list(sampler(deviation, (calls, *shape)))

    return lambda *asked: stock(*asked).pop()


def distance(claimed: float, releases: list[tuple[np.ndarray, np.ndarray]]) -> Finding:
    """Return μ from each release's shift between the label sets, and [draw, number] of noise."""
    squares, variances = [], []
    for shift, noise in releases:
        noise = noise.reshape(len(noise), -1)
        unit = noise.std(axis=0) + 1e-30
        covariance, shift = np.cov(noise / unit, rowvar=False), shift.ravel() / unit
        # An inverse Wishart matrix. A shift in a direction that has no noise decides on its own.
        free = len(noise) - 2 - np.linalg.matrix_rank(covariance, 1e-8)
        square = shift @ np.linalg.solve(covariance + 1e-10 * np.eye(len(unit)), shift)
        squares.append(square * free / (len(noise) - 1))
        variances.append(2 * squares[-1] ** 2 / (free - 2))
    relative = np.sqrt(sum(variances)) / (2 * sum(squares))
    return Finding(claimed, np.sqrt(sum(squares)), claimed * relative)


def opening_release(channel: Recording, draws: int) -> tuple[np.ndarray, np.ndarray]:
    cohort, sampler = LinkedLabels.load(channel.workspace), in_bulk(channel._sampler, draws)
    shares = np.array([cohort.shares(sampler) for _ in range(draws)])
    return np.diff(expected_shares(), axis=0), shares


def compute_totals(epsilon: float, draws: int, fault: str | None = None) -> Finding:
    mu = mu_for(epsilon)
    with job(0, mu, fault) as (sums, channel):
        releases = [opening_release(channel, draws)]
        for layout in two_totals(sums, channel, fault):
            key, ring = sums._key(layout.parameters), ring_for(layout.parameters)
            bare = [totals._sum_blocks(layout, channel.request[2:], w, None) for w in WORLDS]
            first, second = (decrypt_sums(key, layout, list(map(ring.pack, b))) for b in bare)
            sampler = in_bulk(channel._sampler, draws)
            noise = np.array([totals._noise(layout, sampler) for _ in range(draws)])
            releases.append((second - first, noise))
    return distance(mu, releases)


def compute_descent(epsilon: float, draws: int, fault: str | None = None) -> Finding:
    mu = mu_for(epsilon)
    with job(0, mu, fault) as (sums, channel):
        layout, keys, _ = until_the_noise(sums, *descent_problem(fault))
        asked, cohort = decode_header(channel.request[0]), LinkedLabels.load(channel.workspace)
        calc = calculator(layout.schedule.parameters, layout.steps, keys)
        key, means = sums._key(layout.schedule.parameters), []
        sampler = in_bulk(channel._sampler, draws)
        noise = [
            one_shot.draw_noise(layout, cohort.reports, mu, asked.bounds, sampler)
            for _ in range(draws)
        ]
        for reported in WORLDS:
            cohort.reported = reported[PERSON].tobytes()
            weights = one_shot._slot_weights(layout, cohort.reports, 0, range(layout.blocks))
            shares = [one_shot._sum_blocks(layout, keys, channel.request[1 + len(keys) :], weights)]
            ciphers = one_shot._weighted_sums(calc, layout, shares, 0 * noise[0])
            slots = np.array([key.decrypt(dump(c)).reshape(-1, layout.width) for c in ciphers])
            means.append(once(layout, slots.mean(axis=1).real / layout.schedule.step))
        placed = [once(layout, by_diagonal(each.T[:-1], each.T[-1])) for each in noise]
        releases = [opening_release(channel, draws), (means[1] - means[0], np.array(placed))]
    return distance(mu, releases)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="three jobs, to see that it runs")
    quick = parser.parse_args().quick
    cases = [(audit_totals, 10.0, 3, None)] if quick else CASES
    print("| protocol | ε | fault | from | claimed μ | measured μ | right | at most | claim |")
    print("| --- | --: | --- | --: | --: | --: | --: | --: | --- |")
    surprises = 0
    for test, epsilon, runs, fault in cases:
        found = test(epsilon, runs, fault)
        protocol = "totals" if test in (audit_totals, compute_totals) else "one-shot"
        measured = f"{found.measured:.2f} ± {found.error:.2f}" if found.measured < 99 else "∞"
        size, right = f"{runs:,} draws", "|"
        if found.right is not None:
            size = f"{2 * runs:,} jobs"
            right = f"{found.right:.0%} | {NormalDist().cdf(found.claimed / 2):.0%}"
        print(
            f"| {protocol} | {epsilon:g} | {fault or 'none'} | {size} | {found.claimed:.2f} "
            f"| {measured} | {right} | {'holds' if found.holds else 'fails'} |",
            flush=True,
        )
        surprises += found.holds != (fault is None) and not quick
    raise SystemExit("A verdict is not the expected one." if surprises else 0)


CASES = [
    (audit_totals, 1.0, 300, None),
    (audit_totals, 10.0, 2000, None),
    (audit_totals, 10.0, 80, FAULTS[0]),
    *((audit_totals, 10.0, 15, fault) for fault in FAULTS[1:]),
    *((compute_totals, 10.0, 5000, fault) for fault in (None, TOO_SMALL)),
    (audit_descent, 25.0, 400, None),
    (audit_descent, 25.0, 40, FAULTS[0]),
    (audit_descent, 25.0, 8, FAULTS[1]),
    (compute_descent, 25.0, 5000, None),
    (compute_descent, 25.0, 2000, TOO_SMALL),
]

if __name__ == "__main__":
    main()
