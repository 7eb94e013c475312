"""Private answers: the noise, the bounds, and what the TTP refuses (rules PA-1 to PA-6)."""

import importlib
import json
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pytest

import securefair as sf
from securefair._base.errors import FitError, InputError, PeerError
from securefair._parties.labels import LocalLabels
from securefair._parties.ttp import engine
from securefair._parties.ttp.engine import LinkedLabels
from securefair.core._ckks.calculator import calculator
from securefair.core._ckks.scheme import dump
from securefair.core._gaussian import Spending
from securefair.core._headers import (
    Descend,
    DescentBounds,
    Round,
    Totals,
    decode_header,
    encode_header,
)
from securefair.core._one_shot import ttp as one_shot
from securefair.core._one_shot.insurer import (
    ScaledLeastSquares,
    check_cipher_error,
    choose_schedule,
    error_bounds,
)
from securefair.core._one_shot.layout import LONG, SHORT
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import Bounds, Cohort, Rows, Shape, Total, Vectors
from securefair.core._totals.insurer import decrypt_sums

ROOT = Path(__file__).parents[2]
TWO = np.arange(200) % 2
PRIVATE = {"purpose": "moments", "spending": Spending(0.5)}


@pytest.fixture
def audit(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("privacy_audit")


def vectors_of(values):
    return Vectors(values.shape[2], len(values) == 1, lambda people: values[:, people])


def test_a_distinguisher_does_as_well_as_mu_allows_and_no_better(audit):
    found = audit.audit_totals(epsilon=25, runs=30)
    assert found.holds and found.measured > found.claimed - 4.5 * found.error


def test_the_computed_mu_is_the_claimed_one_and_shows_noise_a_fifth_too_small(audit):
    found = audit.compute_totals(25, 2000)
    assert found.holds and found.measured == pytest.approx(found.claimed / 1.01, rel=0.06)
    assert not audit.compute_totals(25, 2000, audit.TOO_SMALL).holds


@pytest.mark.parametrize(("fault", "runs"), [(0, 50), (1, 8), (2, 4), (3, 4)])
def test_the_distinguisher_catches_each_fault(audit, fault, runs):
    assert not audit.audit_totals(25, runs, audit.FAULTS[fault]).holds


@pytest.mark.parametrize("shared", [True, False])
def test_the_noise_has_the_size_of_rule_pa_2(tapped, shared):
    values = np.zeros((1 if shared else 3, 30, 1500))
    with tapped(np.arange(30) % 3, 0.7, **PRIVATE) as (sums, _):
        answer = sums.total(vectors_of(values), 0.25)
    deviation = 1.01 * 2**0.5 * (2 / 1.1) / (0.5 * 0.25**0.5)  # C1 − C2 = (K − 1) / (Kπ − 1)
    assert answer.variance == pytest.approx(deviation**2)
    assert answer.sums.std() == pytest.approx(deviation * (2 / 3) ** (shared / 2), rel=0.07)
    assert (np.abs(answer.sums.sum(axis=0)).max() < 1e-5) == shared


def test_every_coefficient_of_a_reply_has_noise_in_all_its_bits(tapped):
    """The padding too, which holds nothing but an error that depends on the reports."""
    with tapped(np.arange(8000) % 2, **PRIVATE) as (sums, tap):
        sums.total(vectors_of(np.zeros((1, 8000, 101))), 0.99)
        cohort = LinkedLabels.load(tap.inner._folder)
        layout = engine._totals_layout(decode_header(tap.requests[1][0]), cohort)
        seen = decrypt_sums(sums._key(layout.parameters), layout, tap.replies[1][1:])[0, 0]
    assert len(seen) > 101
    assert np.abs(seen[101:]).max() > 1e-5 * layout.deviation * layout.private_scale > 2**12
    assert 0.25 < np.mean(np.round(seen) % 2**20 < 2**19) < 0.75


@pytest.mark.usefixtures("same_keys")
def test_a_simulation_draws_the_noise_that_labels_at_hand_do():
    """With three groups, so a spare lane; three columns, so padding; and people with two rows."""
    rng, ids = np.random.default_rng(0), [str(i // 2) for i in range(3000)]
    reported = np.repeat(np.where(np.arange(1500) % 20, rng.integers(3, size=1500), np.nan), 2)
    labels = sf.NoisyLabels(reported, keep_probability=0.9, partial=True)
    x, y = 0.8 * np.linalg.qr(rng.uniform(-1, 1, (3000, 3)))[0], rng.uniform(-40, 40, 3000)
    longest = np.linalg.norm(x, axis=1).max()
    bounds = Bounds(2 * longest**2, 80 * longest, (0.2, 0.3, 0.2))
    own = rng.uniform(-0.5, 0.5, (3, 1425, 4))
    ttp, found = sf.simulate(labels, jobs=1, answer_epsilon=3, seed=7), []
    for holder in (ttp, LocalLabels(labels, 3, 7), LocalLabels(labels)):
        with holder.open(Rows(np.ones(3000, bool), None, ids, b""), "moments") as sums:
            first = sums.descend(x, y, np.eye(3) / 4, vectors_of(own[:1]), bounds)
            second = sums.total(vectors_of(own), 0.29)
        assert first.converged.all()
        variances = [first.gram_variance, first.target_variance, first.extra.variance]
        found.append(
            [sums.cohort.shares, first.coefficients, first.extra.sums, second.sums, variances]
        )
    for encrypted, clear, exact in zip(*found, strict=True):
        size = np.abs(clear).max()
        assert np.abs(np.subtract(encrypted, clear)).max() < 1e-5 * size
        assert np.abs(np.subtract(exact, clear)).max() > 1e-3 * size


def test_the_sums_that_start_a_descent_have_noise_everywhere_and_a_small_error(audit):
    """Rules PA-4 and PA-5, by decrypting what the TTP never sends."""
    design, response, limits = audit.descent_problem(None)
    table = np.column_stack([design, np.zeros(len(design)), 4 * response])
    with audit.job(0, 2.0, None) as (sums, channel):
        layout, keys, shares = audit.until_the_noise(sums, design, response, limits)
        request, cohort = channel.request, LinkedLabels.load(channel.workspace)
        cohort.reported = audit.WORLDS[1][audit.PERSON].tobytes()
        weights = one_shot._slot_weights(layout, cohort.reports, 0, range(layout.blocks))
        others = [one_shot._sum_blocks(layout, keys, request[1 + len(keys) :], weights)]
        calc = calculator(layout.schedule.parameters, layout.steps, keys)
        key = sums._key(layout.schedule.parameters)

        def slots(summed, noise):
            ciphers = one_shot._weighted_sums(calc, layout, summed, noise)
            decrypted = np.array([key.decrypt(dump(cipher)) for cipher in ciphers])
            return decrypted.reshape(4, -1, layout.width) / layout.schedule.step

        zero = np.zeros((2, 4, 5))
        first, second = slots(shares, zero), slots(others, zero)
    exact = [audit.exact_sums(layout, design, 4 * response, world) for world in audit.WORLDS]
    moved = np.linalg.norm((first - second).mean(axis=1).real - (exact[0] - exact[1]))
    bound = sum(error_bounds(layout, table, audit.PERSON))
    assert bound / 100 < moved < bound
    assert np.abs(first[2, :, :4] - first[2, :, 4:]).max() < 3e-7  # the copies in diagonal P/2
    assert first.imag.std() > 2.0**-27 and first.real.std(axis=1).min() > 2.0**-27

    asked = decode_header(request[0]).bounds
    draws = [
        one_shot.draw_noise(layout, cohort.reports, 2.0, asked, channel._sampler)
        for _ in range(300)
    ]
    unit = 1.01 * 2**0.5 * 0.04 / 2.0 / 0.9  # (C1 − C2) / C1 is 1 / π
    wanted = np.full((4, 5), 2.0**-13 / 0.9)
    wanted[:3, :3], wanted[:3, 4] = unit / 0.5**0.5, 2 * unit / 0.49**0.5
    wanted[:, :4] *= np.where(np.eye(4), 1, 0.5**0.5)
    assert np.concatenate(draws).std(axis=0) == pytest.approx(wanted, rel=0.16)

    table[-1, -1] = 1e6  # a response so large that its error alone would show the person's report
    with pytest.raises(FitError, match="not precise enough"):
        check_cipher_error(layout, table, audit.PERSON, 3, limits, 2.0)


@pytest.mark.parametrize(
    ("rows", "columns", "groups", "epsilon"),
    [(300, 3, 2, 0.3), (5000, 3, 2, 1), (5000, 15, 4, 1), (9000, 31, 2, 1), (100_000, 8, 2, 1)],
)
def test_the_cipher_is_precise_enough_for_usual_linear_fits(
    monkeypatch, rows, columns, groups, epsilon
):
    """Rule PA-5. A refusal would come after the job was charged."""

    class Sending(Exception):
        pass

    def request(*_):
        raise Sending

    monkeypatch.setattr(ScaledLeastSquares, "encrypt", request)
    rng = np.random.default_rng(0)
    x, y = rng.exponential(size=(rows, columns - 1)), rng.lognormal(size=rows)
    labels = sf.NoisyLabels(np.arange(rows) % groups, keep_probability=0.95)
    with pytest.raises(Sending):
        sf.FairLinear(protocol="one-shot").fit(
            x, y, ttp=sf.simulate(labels, answer_epsilon=epsilon)
        )


def test_a_private_descent_is_short_only_if_it_must_converge():
    """Rule OS-10. At π = 0.8 a weight can be −1/4 of the largest."""
    cohort = Cohort(["a", "b"], RandomizedResponse(0.8, 2), TWO > -1, np.full(2, 0.5))
    private, x = replace(cohort, spending=Spending(1.0)), np.eye(2) * 0.4**0.5

    def chosen(penalty, gram):
        return choose_schedule(x, penalty * np.eye(2), private, Bounds(gram, 1, (0.5, 0.4, 0)))

    assert (chosen(0.17, 1e-6), chosen(0.16, 1e-6), chosen(0.17, 1e-3)) == (SHORT, LONG, LONG)
    assert choose_schedule(x, 0 * x, cohort, None) is SHORT
    assert choose_schedule(x, 0 * x, replace(cohort, shares=np.array([0.9, 0.1])), None) is LONG


@pytest.mark.parametrize("encrypted", [False, True])
def test_no_person_may_exceed_a_bound(encrypted):
    """Rule PA-1. Each of the first person's two rows is within the bounds on its own."""
    labels = sf.NoisyLabels(TWO, keep_probability=0.8)
    ids = ["twice", "1", "twice", *map(str, range(3, 200))]
    holder = sf.simulate(labels, answer_epsilon=1) if encrypted else LocalLabels(labels, 1)
    x, y, none = np.full((200, 1), 0.05), np.ones(200), np.zeros((1, 1))
    long = np.zeros((2, 199, 2))
    long[1, 77] = 0.71
    with holder.open(Rows(np.ones(200, bool), None, ids, b""), "moments") as sums:
        for ask in (
            lambda: sums.total(vectors_of(long), 0.1),
            lambda: sums.total(vectors_of(long * np.nan), 0.1),
            lambda: sums.descend(x, y, none, None, Bounds(0.004, 0.1, (0.1, 0.1, 0))),
            lambda: sums.descend(x, y, none, None, Bounds(0.005, 0.08, (0.1, 0.1, 0))),
        ):
            with pytest.raises(FitError, match="exceed the bound"):
                ask()
        for ask in (lambda: sums.descend(x, y, none), lambda: sums.ask([Total(x[None])])):
            with pytest.raises(InputError, match="needs exact sums"):
                ask()
        with pytest.raises(ValueError, match="cannot spend"):
            sums.total(vectors_of(0 * long), 0.8)
        assert not encrypted or sums.traffic().exchanges == 1
    with (
        pytest.raises(InputError, match="needs exact sums"),
        holder.open(Rows(np.ones(200, bool), None, None, b""), "network"),
    ):
        pass


def test_the_ttp_holds_a_job_to_what_it_was_charged(tapped):
    """Rule PA-6, whatever the insurer's own code checks."""
    with tapped(TWO, **PRIVATE) as (sums, tap):
        sums.total(vectors_of(np.zeros((1, 200, 1))), 0.4)
    header, *parts = tap.requests[1]

    def step(number, portion):
        asked = msgspec.structs.replace(decode_header(header), portion=portion)
        return engine.answer(asked, parts, tap.inner._folder, tap.inner._runner, step=number)

    step(2, 0.59)
    step(2, 0.59)  # computed again after a crash
    with pytest.raises(PeerError, match="more answers than"):
        step(3, 1e-6)
    bounds = DescentBounds(3, 0.01, (1e-6, 1e-6))
    for request, message in [
        (Totals("totals-1", 1, True), "private answers only"),
        (Descend("one-shot-1", 4), "private answers only"),
        (Descend("one-shot-1", 4, Totals("totals-1", 1, True), bounds), "private answers only"),
        (Round("rounds-1", True, 0, [Shape("total", 1, True)]), "private answers only"),
        (Descend("one-shot-1", 4, None, bounds), "more answers than"),
        (Totals("totals-1", 1, True, -0.5), "malformed"),
    ]:
        with pytest.raises(PeerError, match=message):
            tap.again([encode_header(request), *parts])
    with (
        pytest.raises(PeerError, match="private answers only"),
        tapped(TWO, spending=Spending(0.5)),
    ):
        pass


def test_only_noised_numbers_depend_on_the_reports(tapped):
    """Not headers, sizes or refusals: here a group that one person alone reports, and then none."""
    seen, names = [], np.random.default_rng(0).bytes(16 * 201)
    for last in (2, 0):
        reported = [*TWO[:199], last, 2]  # the TTP does not know the very last person
        with tapped(reported, pseudonyms=names, known=200, **PRIVATE) as (sums, tap):
            sums.total(vectors_of(np.zeros((3, 200, 2))), 0.9)
        seen.append([(reply[0], list(map(len, reply))) for reply in tap.replies])
    assert seen[0] == seen[1]


@pytest.mark.parametrize("name", ["shared", "own"])
def test_published_vectors(tapped, name):
    published = json.loads((ROOT / "protocols/vectors/fitting.json").read_text())
    problem = published["private_answers"]
    case = problem[name]
    draws = iter([problem["opening_draws"], case["draws"]])

    def sampler(deviation, shape):
        return np.rint(deviation * np.reshape(next(draws), shape)).astype(np.int64)

    options = {"purpose": "moments", "spending": Spending(problem["mu"]), "sampler": sampler}
    with tapped(problem["reported"], problem["keep_probability"], **options) as (sums, _):
        found = sums.total(vectors_of(np.array(case["vectors"])), problem["portion"]).sums
        with pytest.raises(FitError, match="bound"):
            sums.total(vectors_of(np.array(problem["too_long"]["vectors"])), 0.1)
    assert sums.cohort.shares == pytest.approx(problem["shares"])
    assert found == pytest.approx(np.array(case["sums"]), abs=1e-6)
