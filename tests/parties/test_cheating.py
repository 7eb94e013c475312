"""A cheating insurer gets no sum from the real parties, and each cheat meets its own check."""

import importlib
import warnings
from pathlib import Path

import pytest

import securefair as sf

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
