"""A cheating insurer gets no sum from the real parties, and each cheat meets its own check."""

import importlib
import io
import warnings
from pathlib import Path

import msgspec
import pytest

import securefair as sf
from securefair._parties.messages.approval import verify_request
from securefair._parties.messages.identity import NOTHING, new_identity
from securefair._parties.messages.sealing import seal
from securefair.core._headers import encode_header

PEOPLE = 300
TOO_LONG, UNAPPROVED = "longer than private answers allow", "no approval of the verifier"
REFUSALS = {
    "too_long": TOO_LONG,
    "over_strips": TOO_LONG,
    "in_padding": TOO_LONG,
    "in_nobody": "belongs to no person",
    "inflated_error": TOO_LONG,
    "wrong_key": f"belongs to no person|{TOO_LONG}",
    "large_key": "coefficients of −1, 0 or 1",
    "foreign_public_key": "does not belong to the secret key",
    "zero_public_key": "does not come from a seed",
    "forged_scale": "did not sign this reply",
    "no_approval": UNAPPROVED,
    "descent": UNAPPROVED,
    "other_bytes": "approved other ciphertexts",
    "other_step": UNAPPROVED,
    "other_job": UNAPPROVED,
    "other_scale": UNAPPROVED,
    "other_verifier": UNAPPROVED,
}


@pytest.fixture(scope="module")
def cheating():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
        return importlib.import_module("cheating")


@pytest.fixture(scope="module")
def parties(cheating, tmp_path_factory):
    with warnings.catch_warnings(action="ignore"):
        return cheating.Parties(tmp_path_factory.mktemp("four"), PEOPLE, verified=True)


def test_without_a_verifier_one_cheap_job_reads_the_reports(cheating, tmp_path):
    assert cheating.share_recovered(cheating.Parties(tmp_path, PEOPLE, verified=False)) > 0.99


def test_vectors_of_the_full_length_are_answered(cheating, parties):
    job = cheating.Job(parties)
    sums = cheating.decrypt_sums(job.key, job.layout, cheating.honest(job)[1:])
    total = sums[0, :, : job.layout.width].sum(axis=0) / job.layout.private_scale
    assert total == pytest.approx(PEOPLE * job.layout.width**-0.5, rel=1e-4)
    assert [cheat.__name__ for cheat in cheating.CHEATS] == list(REFUSALS)


@pytest.mark.parametrize("name", REFUSALS)
def test_a_cheat_gets_no_sum(cheating, parties, name):
    job = cheating.Job(parties)
    with pytest.raises(sf.PeerError, match=f"refused the .*({REFUSALS[name]})"):
        getattr(cheating, name)(job)
    # The opening released one number, the share of a group.
    assert sf.TTP(parties.root / "ttp").status()["jobs"][-1]["numbers_released"] == 1


@pytest.mark.parametrize("fault", ["of this insurer's", "has not named this verifier"])
def test_the_verifier_judges_only_its_own_jobs_for_their_own_insurer(cheating, parties, fault):
    job, keys = cheating.Job(parties), parties.keys
    header, insurer = job.opened.header, keys["insurer"].card
    if "insurer" in fault:
        insurer = new_identity("insurer", "Second").card
    else:
        other = keys["other"].card.fingerprint
        spending = msgspec.structs.replace(header.spending, verifier=other)
        header = msgspec.structs.replace(header, spending=spending)
    job.opened = sealed(io.BytesIO(), header, keys["ttp"], insurer)
    with pytest.raises(sf.PeerError, match=fault):
        job.approved(job.request())


def test_the_worker_answers_only_the_request_that_was_admitted(cheating, parties):
    insurer, ttp, stored = parties.keys["insurer"], parties.keys["ttp"], io.BytesIO()
    admitted = sealed(io.BytesIO(), cheating.Totals("any", 1, True), insurer, ttp.card)
    sealed(stored, cheating.Totals("any", 2, True), insurer, ttp.card)
    with pytest.raises(sf.PeerError, match="not the one that was admitted"):
        verify_request(stored, admitted, sender=insurer.card, recipient=ttp)


def sealed(out, header, sender, recipient):
    route = {"job": "ab" * 16, "step": 0, "previous": NOTHING}
    return seal(out, [encode_header(header)], sender=sender, recipient=recipient, **route)
