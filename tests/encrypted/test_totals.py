"""The totals protocol: its sums against NumPy, its checks, and the people that it counts."""

import json

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import securefair as sf
from securefair._base.errors import FitError, InputError, PeerError
from securefair._base.parallel import Runner
from securefair._parties.insurer.job import EncryptedSums
from securefair._parties.labels import LocalLabels
from securefair._parties.messages.sealing import LabelSet
from securefair._parties.ttp.engine import LinkedLabels
from securefair._parties.ttp.settings import OperatorSettings
from securefair._simulation.parties import MemoryChannel
from securefair.core._ckks.scheme import LONG_TOTALS, TOTALS, ring_for
from securefair.core._headers import decode_header, encode_header
from securefair.core._sums.contract import Rows, Total, Vectors
from securefair.core._totals import insurer as insurer_totals
from securefair.core._totals import layout as totals
from securefair.core._totals import ttp as ttp_totals

TWO = np.arange(200) % 2


def vectors_of(values):
    return Vectors(values.shape[2], len(values) == 1, lambda people: values[:, people])


ONES = vectors_of(np.ones((1, 200, 3)))


@pytest.mark.parametrize(
    ("people", "width", "groups", "shared"),
    [
        (3, 1, 2, True),
        (8192, 1, 2, False),
        (8193, 7, 3, True),
        (5000, 23, 3, False),
        (40, 5000, 2, True),
        (300, 2, 64, False),
        (2**18 + 1, 1, 2, True),
    ],
)
def test_totals_match_numpy(tapped, weights_of, people, width, groups, shared):
    rng = np.random.default_rng(people)
    reported = rng.permutation(people) % groups
    values = rng.standard_t(3, (1 if shared else groups, people, width))
    values *= 10.0 ** rng.integers(-30, 30, width)
    with tapped(reported, 0.7, purpose="moments") as (sums, tap):
        answer = sums.total(vectors_of(values), 1.0)
    exact = (weights_of(reported, 0.7).T[:, None] @ values)[:, 0]
    assert (np.abs(answer.sums - exact) / np.linalg.norm(values, axis=1)).max() < 3e-8
    assert answer.variance == 0
    assert json.loads(tap.replies[1][0])["released"] == groups * width


def test_equal_values_are_not_all_rounded_the_same_way(tapped):
    """One value in each column sets the scale, so that the others have every kind of remainder."""
    reported, values = np.arange(200_000) % 2, np.ones((1, 200_000, 4))
    values[0, 0] = [1, 2, 3, 4]
    with tapped(reported, keep=1, purpose="moments") as (sums, _):
        found = sums.total(vectors_of(values), 1.0).sums
    assert np.abs(found[1] - 100_000).max() < 5e-8 * 200_000**0.5


def test_workers_give_the_same_totals(tapped, weights_of, monkeypatch):
    for module in (insurer_totals, ttp_totals):
        monkeypatch.setattr(module, "_HEAVY_CIPHERTEXTS", 0)
    monkeypatch.setattr(ttp_totals, "_TASK_CIPHERTEXTS", 1)
    monkeypatch.setattr(insurer_totals, "_CHUNK_VALUES", 2**15)
    reported, values = np.arange(80_000) % 2, np.random.default_rng(0).random((1, 80_000, 2))
    with (
        Runner(2) as runner,
        tapped(reported, purpose="moments", runner=runner, jobs=2) as (sums, _),
    ):
        found = sums.total(vectors_of(values), 1.0).sums
    assert found == pytest.approx(weights_of(reported, 0.8).T @ values[0], rel=1e-7)


@pytest.mark.parametrize("size", [0, 1e-100, -1e150])
@pytest.mark.parametrize("holders", [slice(3, 4), slice(1, None, 2)])
def test_no_size_of_value_wraps(tapped, weights_of, size, holders):
    """Rule TO-3, at its bound: one person, or one group, holds everything."""
    values = np.zeros((1, 200, 1))
    values[0, holders] = size
    with tapped(TWO, purpose="moments") as (sums, _):
        found = sums.total(vectors_of(values), 1.0).sums
    assert found == pytest.approx(weights_of(TWO, 0.8).T @ values[0], rel=1e-8, abs=1e-150)


def test_values_that_are_not_finite_are_never_sent(tapped):
    with tapped(TWO, purpose="moments") as (sums, tap), pytest.raises(FitError, match="diverged"):
        sums.total(vectors_of(np.full((1, 200, 1), np.nan)), 1.0)
    assert len(tap.requests) == 1


@pytest.mark.parametrize("parameters", [TOTALS, LONG_TOTALS], ids=lambda p: p.name)
def test_coefficients_are_encoded_as_seal_has_them(parameters):
    ring = ring_for(parameters)
    wanted = np.random.default_rng(0).integers(-(2**40), 2**40, (1, ring.degree))
    (plain,) = ring.plaintexts(wanted.astype(float))
    ones = np.ones((2, ring.degree), np.int64)
    holder = ring.ciphertext(ones)
    ring.ops.add_plain_inplace(holder, plain)
    assert (ring.residues(holder)[0] == (wanted[0] + 1) % ring.prime).all()
    assert np.abs(ring.coefficients(plain) - wanted).max() < 0.01


@given(st.integers(1, 10**7), st.integers(1, 20_000), st.integers(2, 64), st.booleans())
def test_a_layout_has_room_for_all_and_fits_a_message(people, width, groups, shared):
    layout = totals.Layout(people, width, groups, shared)
    assert layout.blocks * layout.block_people >= people
    assert layout.strips * layout.columns >= width
    assert layout.block_people * layout.columns <= 8192
    assert max(layout.block_ciphertexts, layout.classes * layout.strips) * 7 * 16384 <= 2**27


def test_a_person_counts_once_and_only_with_a_label(tapped, weights_of):
    names = np.frombuffer(np.random.default_rng(0).bytes(16 * 6), "V16")
    rows = [0, 1, 2, 3, 5, 2, 0, 4, 0]  # the TTP knows the first four people
    job = tapped(
        [0, 1, 1, 0, 0, 0, 0, 0, 0],
        purpose="moments",
        pseudonyms=names[rows].tobytes(),
        known=4,
    )
    weights, values = weights_of([0, 1, 1, 0], 0.8), np.arange(4.0)[None, :, None] ** 2
    with job as (sums, _):
        assert sums.cohort.people.tolist() == [0, 1, 2, 3, -1, 2, 0, -1, 0]
        assert sums.cohort.shares == pytest.approx(weights.mean(axis=0))
        assert sums.total(vectors_of(values), 1.0).sums == pytest.approx(weights.T @ values[0])
        (by_row,) = sums.ask([Total(np.ones((1, 9, 1)))])
    assert by_row[:, 0] == pytest.approx(weights.T @ [3, 1, 2, 1])


def test_a_simulation_links_repeated_identifiers_as_labels_at_hand_do():
    ids = [str(i % 70) for i in range(200)]
    labels = sf.NoisyLabels([int(i) % 3 for i in ids], keep_probability=0.8)
    rows, answers = Rows(np.ones(200, bool), None, ids, b""), []
    values = np.random.default_rng(0).normal(size=(3, 70, 2))
    for holder in (LocalLabels(labels), sf.simulate(labels, jobs=1)):
        with holder.open(rows, "moments") as sums:
            assert sums.cohort.people.tolist() == [i % 70 for i in range(200)]
            answers.append([*sums.cohort.shares, *sums.total(vectors_of(values), 1).sums.ravel()])
    assert answers[0] == pytest.approx(answers[1])


def test_a_descent_carries_totals_in_the_same_exchange(tapped, weights_of):
    rng = np.random.default_rng(0)
    x, y, w = rng.normal(size=(200, 3)), rng.normal(size=200), weights_of(TWO, 0.9)
    with tapped(TWO, 0.9, purpose="moments") as (sums, tap):
        descent = sums.descend(x, y, np.eye(3), vectors_of(x[None]))
    exact = [np.linalg.solve((x.T * own) @ x + np.eye(3), x.T @ (own * y)) for own in w.T]
    assert len(tap.requests) == 2 and descent.converged.all()
    assert np.abs(descent.coefficients - exact).max() < 2e-5 * np.abs(exact).max()
    assert descent.extra.sums == pytest.approx(w.T @ x, abs=1e-6)


@pytest.mark.parametrize("shared", [True, False])
def test_the_check_catches_a_ttp_that_drops_a_person(tapped, monkeypatch, shared):
    """Rule TO-6."""
    honest = totals.Layout.selection
    monkeypatch.setattr(
        totals.Layout, "selection", lambda self, c: honest(self, c & (np.arange(len(c)) != 5))
    )
    with tapped(TWO, purpose="moments") as (sums, _), pytest.raises(PeerError, match="add up"):
        sums.total(vectors_of(np.ones((1 if shared else 2, 200, 1))), 1.0)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda part: part[:-6], "number of parts"),
        (lambda part: part[:3] + bytes([part[3] ^ 1]) + part[4:], "add up"),
        (lambda part: b"\xff" * len(part), "the TTP is not a valid Ciphertext"),
        (lambda part: bytes(len(part)), "re-randomised"),
    ],
)
def test_a_wrong_reply_is_refused(tapped, part, message):
    with tapped(TWO, purpose="moments") as (sums, tap), pytest.raises(PeerError, match=message):
        tap.alter = lambda reply: [reply[0], part(reply[1])]
        sums.total(ONES, 1.0)


def test_a_wrong_request_is_refused(tapped):
    with tapped(TWO, purpose="moments") as (sums, tap):
        sums.total(ONES, 1.0)
    header, key, block = tap.requests[1]

    def changed(**fields):
        return encode_header(msgspec.structs.replace(decode_header(header), **fields))

    for request, message in [
        ([header, key], "fewer parts"),
        ([header, key, block, block], "more parts"),
        ([header, key, block[:-1]], "wrong size"),
        ([header, key, b"\xff" * len(block)], "the insurer is not a valid Ciphertext"),
        ([header, block, block], "the insurer is not a valid PublicKey"),
        ([changed(parameters="long-totals-1"), key, block], "parameters"),
        ([changed(portion=0.5), key, block], "the job is not"),
    ]:
        with pytest.raises(PeerError, match=message):
            tap.again(request)
    with tapped(TWO) as (_, other), pytest.raises(PeerError, match="job for moments"):
        other.again(tap.requests[1])


def test_a_resumed_step_must_total_what_it_did_before(tapped):
    values = np.random.default_rng(0).random((1, 200, 3))
    with tapped(TWO, purpose="moments") as (sums, tap):
        sums.total(vectors_of(values), 1.0)
        (tap.workspace / "step-1.check").rename(tap.workspace / "step-2.check")
        with pytest.raises(InputError, match="start afresh"):
            sums.total(vectors_of(values[:, ::-1]), 1.0)


@pytest.mark.parametrize("earlier", [False, True])
def test_totals_list_each_person_once_unless_an_earlier_release_opened_the_job(tmp_path, earlier):
    names = np.frombuffer(np.random.default_rng(0).bytes(16 * 5), "V16")
    person = np.array([3, 0, 3, 4, 1, 2, 3, 0, 4])  # the last person has no label
    labels = LabelSet("survey", ["a", "b"], 1.0, names[:4].tobytes(), bytes([0, 1, 1, 0]))
    channel = MemoryChannel(tmp_path, tmp_path, labels, OperatorSettings(min_cohort=1), Runner(1))
    if earlier:
        (tmp_path / "step-0.size").write_text("0")
    rows = {"pseudonyms": names[person].tobytes(), "purpose": "moments", "listed": False}
    with EncryptedSums(channel, labels="survey", jobs=1, **rows) as sums:
        assert sums.cohort.matched.sum() == 7
        assert LinkedLabels.load(tmp_path).rows == (9 if earlier else 5)
        assert sums.cohort.people.tolist() == [0, 1, 0, -1, 2, 3, 0, 1, -1]
        values = np.array([[[1.0], [10], [100], [1000]]])
        answer = sums.total(Vectors(1, True, lambda who: values[:, who]), 1.0)
    np.testing.assert_allclose(answer.sums[:, 0], [11, 1100], rtol=1e-6)
