"""One round: its sums against NumPy, its checks, and the TTP's limits."""

import json
from pathlib import Path

import msgspec
import numpy as np
import pytest

from securefair._base.errors import (
    FitError,
    InputError,
    PeerError,
    SecureFairError,
)
from securefair._base.parallel import Runner
from securefair._parties.insurer.job import check_replay
from securefair._parties.ttp.settings import OperatorSettings
from securefair.core._ckks import calculator as spool
from securefair.core._headers import decode_header, encode_header
from securefair.core._randomized_response import Reports
from securefair.core._sums.contract import Gram, Product, Total

VECTORS = json.loads((Path(__file__).parents[2] / "protocols/vectors/fitting.json").read_text())
TWO = np.arange(200) % 2
ONES = Total(np.ones((1, 200, 1)))


def near(found, exact, tolerance=1e-6):
    return np.abs(found - np.array(exact)).max() <= tolerance * np.abs(exact).max()


@pytest.mark.parametrize(
    ("rows", "columns", "groups", "count", "jobs"),
    [
        (50, 1, 2, 1, 1),
        (4096, 5, 3, 3, 1),
        (4097, 2, 4, 2, 1),
        (300, 23, 2, 1, 1),
        (13_000, 9, 2, 2, 2),
    ],
)
@pytest.mark.usefixtures("same_keys")
def test_sums_match_numpy(tapped, weights_of, rows, columns, groups, count, jobs):
    rng = np.random.default_rng(rows)
    reported = rng.permutation(rows) % groups
    w, x = weights_of(reported, 0.7), rng.random((rows, columns))
    v = rng.exponential(size=(groups, rows, count))
    with Runner(jobs) as runner, tapped(reported, 0.7, runner=runner, jobs=jobs) as (sums, tap):
        sums.use_design(x)
        total, gram = sums.ask([Total(v), Gram(v[:1])])
        (product,) = sums.ask([Product(v)])
    assert near(total, np.einsum("ik,kij->kj", w, v))
    assert near(product, np.einsum("ik,kij,ia->kja", w, v, x))
    assert near(gram, np.einsum("ik,ij,ia,ib->kjab", w, v[0], x, x))
    assert [json.loads(r[0])["design"] for r in tap.requests[1:]] == [columns, 0]  # rule RD-1
    pairs = -(-columns // 2)
    assert json.loads(tap.replies[2][0])["released"] == 2 * groups * (count * pairs + 1)


@pytest.mark.usefixtures("same_keys")
def test_published_vectors(tapped):
    problem, case = VECTORS["problem"], VECTORS["rounds"]
    with tapped(case["reported"], problem["keep_probability"]) as (sums, _):
        sums.use_design(np.array(problem["design"]))
        answers = sums.ask([kind(np.array(case["values"])) for kind in (Total, Product, Gram)])
    for answer, name in zip(answers, ("total", "product", "gram"), strict=True):
        assert near(answer, case[name])


@pytest.mark.parametrize("case", VECTORS["one_shot"], ids=lambda case: case["name"])
@pytest.mark.usefixtures("same_keys")
def test_published_one_shot_vectors(tapped, case):
    problem = VECTORS["problem"]
    with tapped(case["reported"], problem["keep_probability"]) as (sums, _):
        found = sums.descend(
            *map(np.array, (problem["design"], problem["response"], case["penalty"]))
        )
    assert found.converged.all() == ("coefficients" in case)
    assert "refused_by" in case or near(found.coefficients, case["coefficients"], 1e-5)


@pytest.mark.parametrize("size", [0, 1e-100, 1e150])
@pytest.mark.usefixtures("same_keys")
def test_no_size_of_value_wraps(tapped, weights_of, size):
    """Rule RD-3, at its bound: one row holds everything."""
    values = np.zeros((1, 200, 1))
    values[0, 3] = size
    with tapped(TWO) as (sums, _):
        sums.use_design(np.eye(200)[:, 3:4])
        answers = sums.ask([Total(values), Product(values), Gram(values)])
    for answer in answers:
        assert answer.ravel() == pytest.approx(size * weights_of(TWO, 0.8)[3], rel=1e-6, abs=1e-150)


def test_values_that_are_not_finite_are_never_sent(tapped):
    with tapped(TWO) as (sums, tap), pytest.raises(FitError, match="diverged"):
        sums.ask([Total(np.full((1, 200, 1), np.inf))])
    assert len(tap.requests) == 1


@pytest.mark.parametrize("keep", [1, 1 - 1e-12])
@pytest.mark.usefixtures("same_keys")
def test_a_chunk_in_which_every_weight_rounds_to_zero(tapped, keep):
    reported = 1 * (np.arange(4100) >= 4096)
    names = np.arange(2 * 4100).astype(">u8").tobytes()
    with tapped(reported, keep, pseudonyms=names) as (sums, _):
        (counts,) = sums.ask([Total(np.ones((1, 4100, 1)))])
    assert counts[:, 0] == pytest.approx([4096, 4], abs=1e-4)


def test_the_probe_catches_a_ttp_that_drops_a_row(tapped, monkeypatch):
    """Rule RD-7."""
    honest = Reports.weights
    monkeypatch.setattr(Reports, "weights", lambda *a: honest(*a) * (np.arange(4096) != 5))
    with tapped(TWO) as (sums, _), pytest.raises(PeerError, match="probe"):
        sums.ask([ONES])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda reply, request: reply[:1], "number of parts"),
        (lambda reply, request: [reply[0], request[-1]], "no weighted sum"),
        (lambda reply, request: [reply[0], reply[1][:-9]], "the TTP is not a valid Ciphertext"),
        (lambda reply, request: [b"{", reply[1]], "from the TTP is malformed"),
        (lambda reply, request: [b'{"kind":"descended","released":1}'], "wrong kind"),
    ],
)
def test_a_wrong_reply_is_refused(tapped, parts, message):
    with tapped(TWO) as (sums, tap), pytest.raises(PeerError, match=message):
        tap.alter = lambda reply: parts(reply, tap.requests[-1])
        sums.ask([ONES])


def test_a_wrong_request_is_refused(tapped):
    """Rule PK-5."""
    with tapped(TWO) as (sums, tap):
        sums.ask([ONES])
    header, *parts = tap.requests[1]

    def changed(**fields):
        return encode_header(msgspec.structs.replace(decode_header(header), **fields))

    gram = [{"kind": "gram", "count": 1, "shared": True}]
    for request, message in [
        ([header, *parts[:-1]], "fewer parts"),
        ([header, *parts, parts[-1]], "more parts"),
        (
            [header, *parts[:-1], tap.replies[1][1]],
            "the insurer has the wrong size, level or scale",
        ),
        ([header, *parts[:-1], b"junk"], "the insurer is not a valid Ciphertext"),
        ([header[:-1], *parts], "from the insurer is malformed"),
        ([header, parts[0], parts[1], *[parts[2]] * 12, *parts[-2:]], "keys"),
        ([changed(parameters="toy"), *parts], "parameters"),
        ([changed(queries=gram), *parts], "before it sent a design"),
    ]:
        with pytest.raises(PeerError, match=message):
            tap.again(request)


def test_brakes(tapped):
    """Rule RD-8."""
    with (
        pytest.raises(PeerError, match="minimum cohort is 100"),
        tapped(TWO[:99], limits=OperatorSettings()),
    ):
        pass
    few_people = (np.arange(400) % 20).astype(">u8").tobytes()
    with (
        pytest.raises(PeerError, match="Only 10 people in the 200 rows"),
        tapped(TWO, limits=OperatorSettings(), pseudonyms=few_people, known=10),
    ):
        pass
    with (
        pytest.raises(PeerError, match="--allow-networks"),
        tapped(TWO, limits=OperatorSettings(), purpose="network"),
    ):
        pass
    with (
        tapped(TWO, limits=OperatorSettings()) as (sums, _),
        pytest.raises(PeerError, match="consent"),
    ):
        sums.ask([Total(np.ones((1, 200, 64)))])


def test_unmatched_rows_are_left_out(tapped, weights_of):
    with tapped(TWO, known=191) as (sums, _):
        (counts,) = sums.ask([ONES])
    assert sums.cohort.matched.tolist() == [True] * 191 + [False] * 9
    assert near(counts[:, 0], weights_of(TWO[:191], 0.8).sum(axis=0))


def test_a_part_damaged_on_disk_is_noticed(tmp_path):
    stored = spool.Spool.write(tmp_path / "parts", iter([b"first", b"second"]), 2)
    assert spool.Spool(tmp_path / "parts").take([1, 0], loaded=True) == (b"second", b"first")
    (tmp_path / "parts").write_bytes((tmp_path / "parts").read_bytes().replace(b"sec", b"sic"))
    with pytest.raises(SecureFairError, match="damaged"):
        stored.take([1], loaded=True)


def test_a_resumed_step_must_ask_what_it_asked_before(tmp_path):
    values = np.random.default_rng(0).random(1000) / 1000
    check_replay(tmp_path / "step", [values])
    check_replay(tmp_path / "step", [values * (1 + 1e-12)])
    with pytest.raises(InputError, match="start afresh"):
        check_replay(tmp_path / "step", [values[::-1]])


def test_a_resumed_job_never_makes_a_second_key(tapped):
    with (
        tapped(TWO) as (sums, tap),
        pytest.raises(InputError, match=r"rounds-1\.secret, is damaged or gone"),
    ):
        (tap.workspace / "step-1.check").touch()
        sums.ask([ONES])
