"""The fourth party as its users meet it: the demand, fits that wait, upkeep and the audit."""

import json
import re
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import securefair as sf
from securefair._cli import main
from securefair._parties.ttp import jobs
from securefair.core._ckks.secret import SecretKey
from securefair.core._sums.contract import Vectors

DEMAND = ("--answer-epsilon", 2, "--verifier", "The verifier")
LINEAR = ("--target", "cost", "--features", "age,smoker")
ONES = Vectors(1, True, lambda people: np.ones((1, len(people), 1)))


def add_verifier(world, folder, name):
    sf.Home.create(world.root / folder, role="verifier", name=name)
    for peer in ("insurer", "ttp", "collector"):
        world.introduce(folder, peer)


@pytest.fixture
def four(world):
    add_verifier(world, "verifier", "The verifier")
    return world


@pytest.fixture
def demanded(four):
    four.stock(*DEMAND)
    return four


def total(world, **options):
    """Take one total by folder, answering each party in turn, and return the job's spending."""
    for _ in range(4):
        with suppress(sf.ReplyPending), world.open_job(**options) as sums:
            sums.total(ONES, 0.5)
            return sums.cohort.spending
        if Path("checks").exists():
            sf.Verifier("verifier").answer("checks")
        world.answer()
    raise AssertionError("the job never ended")


def test_a_linear_fit_by_folder_waits_for_each_party_and_goes_by_totals(demanded, monkeypatch):
    keys, coefficients = set(), SecretKey.coefficients
    monkeypatch.setattr(
        SecretKey, "coefficients", lambda key: keys.add(k := coefficients(key)) or k
    )
    arguments = demanded.fit_arguments("box", *LINEAR, "--verifier", "checks")
    demanded.cli(*arguments, code=3)
    demanded.answer()
    while (run := CliRunner().invoke(main, list(map(str, arguments)))).exit_code == 3:
        assert "securefair verifier answer" in run.stderr
        demanded.cli("verifier", "answer", "checks", "--home", "verifier")
        assert "securefair ttp answer" in demanded.cli(*arguments, code=3).err
        demanded.answer()
    assert run.exit_code == 0, run.output
    found = json.loads(run.stdout)
    assert found["verified"] and "a verifier" in found["protocol_reason"]
    assert demanded.spent_share() == pytest.approx(0.25)
    assert [job["verified"] for job in demanded.status()["jobs"]] == [True]
    for home, peer in (("insurer", "verifier"), ("ttp", "insurer"), ("verifier", "insurer")):
        assert [job["verified"] for job in demanded.audit(home, "--against", peer)["jobs"]] == [
            True
        ]
    (job,) = (audit := sf.audit("insurer"))["jobs"]
    assert (job["protocol"], job["protocol_used"]) == ("rounds", "totals")
    assert re.search(r"only set +The insurer +2 .*δ is.*protocol +totals", audit.summary(), re.S)
    assert job["budget"][:8] not in audit.summary()
    assert audit["checks"][0]["sent"] in sf.audit("verifier").summary()
    assert {check["approved"] for check in demanded.audit("verifier")["checks"]} == {True}
    # Nothing that is left is large enough to hold a ciphertext, and nothing holds the key.
    (key,) = keys
    left = [p for folder in ("verifier", "checks") for p in Path(folder).rglob("*") if p.is_file()]
    assert max(path.stat().st_size for path in left) < 30_000
    assert not any(key[:64] in path.read_bytes() for path in left)


def test_by_https_a_verifier_that_is_down_makes_the_fit_wait(demanded):
    service = sf.Verifier("verifier")
    with sf.TTP("ttp").serve("127.0.0.1:0", jobs=1) as ttp:
        with service.serve("127.0.0.1:0") as url:
            pass
        flags = ("--target", "claims", "--family", "poisson", "--features", "age,smoker")
        flags += ("--verifier", url, "--timeout", 0)
        demanded.fit(ttp, *flags, code=3)
        assert demanded.spent_share() == 0
        with service.serve(url.removeprefix("https://")):
            assert demanded.fit(ttp, *flags).json["verified"]
            assess = ("assess", "policies.csv", "--price", "cost", "--id", "id", "--json")
            assert demanded.cli(*assess, "--home", "insurer", "--ttp", ttp, *flags[-4:]).json[
                "verified"
            ]
    assert demanded.spent_share() == pytest.approx(0.5)
    assert not any(Path("verifier/incoming").iterdir())


def test_a_verifier_that_goes_down_after_the_opening_costs_nothing(demanded):
    with sf.TTP("ttp").serve("127.0.0.1:0", jobs=1) as ttp:
        with (
            sf.Verifier("verifier").serve("127.0.0.1:0") as url,
            suppress(KeyboardInterrupt),
            demanded.open_job(ttp, verifier=url),
        ):
            raise KeyboardInterrupt
        with (
            pytest.raises(sf.ReplyPending),
            demanded.open_job(ttp, verifier=url, timeout=0) as sums,
        ):
            sums.total(ONES, 0.5)
        with pytest.raises(sf.PeerError, match="It is kept"):
            total(demanded, address=ttp)
        with sf.Verifier("verifier").serve("127.0.0.1:0") as url:
            assert total(demanded, address=ttp, verifier=url).verifier_name == "The verifier"
    assert demanded.spent_share() == pytest.approx(0.25)
    assert demanded.expire_job() > 13 * 86_400


def test_no_verifier_another_one_or_one_shot_is_refused_before_anything_is_spent(demanded):
    add_verifier(demanded, "other", "Another")
    with pytest.raises(sf.PeerError, match=r"names none\. Nothing was spent"):
        demanded.spend()
    with pytest.raises(sf.PeerError, match=r"names another\. Nothing was spent"):
        demanded.spend(verifier="checks", verifier_name="Another")
    flags = ("--verifier", "checks", "--verifier-name", "The verifier", "--protocol", "one-shot")
    assert "cannot check" in demanded.fit("box", *LINEAR, *flags, code=2).err
    assert demanded.spent_share() == 0
    assert [job["verified"] for job in demanded.audit("ttp")["jobs"]] == [False, False]


def test_a_set_without_a_verifier_says_so_and_cannot_be_made_to_look_verified(four):
    assert "--answer-epsilon" in four.randomize(*DEMAND[2:], code=2).err
    assert "read every reported group" in four.randomize(*DEMAND[:2]).err
    four.cli("ttp", "import", "labels.sfm", "--home", "ttp")
    with pytest.warns(sf.SecureFairWarning, match="not verified"):
        assert total(four, verifier="checks").verifier is None
    assert not any(Path("checks").iterdir())


@pytest.mark.parametrize("when", ["between steps", "during a step", "once its set is replaced"])
def test_a_demand_ends_the_jobs_that_were_open_before_it(four, monkeypatch, when):
    four.stock(*DEMAND[:2])
    with pytest.raises(sf.ReplyPending), four.open_job():
        pass
    four.answer()
    with pytest.raises(sf.ReplyPending), four.open_job() as sums:
        sums.total(ONES, 0.5)
    if "replaced" in when:  # only the account that the job was charged to has the demand
        four.stock("--attribute", "second", *DEMAND[:2])
    four.randomize(*DEMAND[2:], "--attribute", "sex", labels="under another name")
    run = jobs.run_isolated

    def interrupted(step, **options):
        sf.TTP("ttp").import_labels("labels.sfm")
        return run(step, **options)

    if when != "during a step":
        sf.TTP("ttp").import_labels("labels.sfm")
    else:
        monkeypatch.setattr(jobs, "run_isolated", interrupted)
    with pytest.raises(sf.PeerError, match="its verifier has become The verifier"):
        total(four)
    assert four.status()["jobs"][0]["numbers_released"] == 1


def test_a_ttp_that_does_not_trust_the_verifier_opens_no_job(demanded):
    fingerprint = demanded.home("verifier").card.fingerprint
    demanded.cli("distrust", fingerprint, "--home", "ttp")
    with pytest.raises(sf.PeerError, match=r"demands the verifier .* does not trust"):
        demanded.spend()
    assert demanded.spent_share() == 0


def test_several_sets_take_one_verifier_or_are_refused(demanded):
    add_verifier(demanded, "other", "Another")
    demanded.stock("--attribute", "second", *DEMAND[:2], labels="second")
    options = {"verifier": "checks", "verifier_name": "The verifier", "labels": "second,survey"}
    assert total(demanded, **options).verifier_name == "The verifier"
    demanded.stock("--attribute", "second", "--verifier", "Another", labels="second")
    with pytest.raises(sf.PeerError, match="different verifiers"):
        demanded.spend(**options)


def test_the_demand_outlives_later_sets_restores_and_new_keys(four):
    def demand():
        return {each["verifier"] for each in four.status()["label_sets"]}

    def replace_keys(role):
        sf.replace_keys(role, new_home="new")
        shutil.rmtree(role)
        Path("new").rename(role)
        for peer in {"insurer", "ttp", "collector", "verifier"} - {role}:
            four.trust(peer, role)

    four.stock(*DEMAND[:2])
    for role in ("collector", "ttp"):
        sf.back_up(role, out=f"{role}.zip")
    four.stock(*DEMAND[2:])
    four.stock(labels="later")
    assert demand() == {"The verifier"}

    # A TTP from before the demand learns of it from the collector's transcript.
    shutil.rmtree("ttp")
    sf.restore("ttp.zip", home="ttp", against=["collector"])
    assert demand() == {"The verifier"}

    for role in ("verifier", "collector", "insurer", "ttp"):
        replace_keys(role)
    four.stock()
    assert demand() == {"The verifier"}
    assert total(four, verifier="checks").verifier == four.home("verifier").card.fingerprint
    for role in ("verifier", "insurer"):
        sf.back_up(role, out=f"{role}.zip")
        assert sf.restore(f"{role}.zip", home=f"{role}-back")["restored"]


def test_a_collector_that_forgot_its_demand_cannot_drop_it(four):
    four.stock(*DEMAND[:2])
    sf.back_up("collector", out="collector.zip")
    four.stock(*DEMAND[2:])
    shutil.rmtree("collector")
    sf.restore("collector.zip", home="collector")
    four.stock("--answer-epsilon", 1, labels="later")
    assert {each["verifier"] for each in four.status()["label_sets"]} == {"The verifier"}


def test_a_change_of_verifier_that_does_not_take_effect_is_reported(demanded):
    add_verifier(demanded, "other", "Another")
    sf.back_up("collector", out="collector.zip")
    for epsilon in (1, 2):
        demanded.stock("--answer-epsilon", epsilon)
    shutil.rmtree("collector")
    sf.restore("collector.zip", home="collector")
    demanded.randomize("--verifier", "Another", labels="later")
    with pytest.warns(sf.SecureFairWarning, match="names another verifier"):
        assert sf.TTP("ttp").import_labels("labels.sfm")["verifier"] == "The verifier"


def test_of_two_equal_revisions_the_first_keeps_its_verifier_until_a_higher_one(four):
    def imported(file):
        return sf.TTP("ttp").import_labels(file)["verifier"]

    add_verifier(four, "other", "Another")
    four.stock(*DEMAND[:2])
    sf.back_up("collector", out="collector.zip")
    four.randomize(*DEMAND[2:], out="first.sfm")
    shutil.rmtree("collector")
    sf.restore("collector.zip", home="collector")
    four.randomize("--verifier", "Another", labels="second", out="second.sfm")
    assert imported("first.sfm") == "The verifier"
    with pytest.warns(sf.SecureFairWarning, match="names another verifier"):
        assert imported("second.sfm") == "The verifier"
    sf.restore(home="collector", record=True, against=["ttp"])  # as the warning says
    four.randomize("--verifier", "Another", labels="second", out="third.sfm")
    assert [imported("third.sfm"), imported("first.sfm")] == ["Another"] * 2


def test_a_late_demand_names_the_insurers_that_were_not_bound(four):
    four.add_insurer("second", "Second")
    four.trust("collector", "second")
    for name in ("The insurer", "Second"):
        four.randomize(*DEMAND[:2], "--insurer", name)
    for unbound in ("The insurer, Second", "Second"):
        said = " ".join(four.randomize(*DEMAND, "--insurer", "The insurer").err.split())
        assert f"named no verifier for {unbound}." in said


def test_a_restored_ttp_learns_from_the_verifier_what_was_spent(demanded):
    sf.back_up("ttp", out="ttp.zip")
    demanded.spend(verifier="checks")  # the verifier never sees this job
    total(demanded, verifier="checks")
    shutil.rmtree("ttp")
    sf.restore("ttp.zip", home="ttp", against=["verifier"])
    assert demanded.spent_share() == pytest.approx(0.5)
    assert demanded.audit("ttp", "--against", "insurer")["verified"]


def test_a_simulation_plays_the_verifier_and_matches_the_plain_fit(world):
    world.data.to_csv("book.csv", index=False)
    noise = ("--sensitive", "sex", "--keep-probability", 0.9, "--seed", 1, "--verifier")
    command = ("simulate", "book.csv", *LINEAR, *noise, "--jobs", 1, "--out", "model.json")
    assert "--answer-epsilon" in world.cli(*command, code=2).err
    found = world.cli(*command, "--answer-epsilon", 2, "--json").json
    assert found["verified"] and found["price_difference"] < 1e-4
    world.cli("report", "policies.csv", "--model", "model.json", "--out", "report.html")
    assert "A verifier approved each request" in Path("report.html").read_text("utf-8")
