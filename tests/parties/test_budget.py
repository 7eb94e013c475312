"""The collector sets the budget, the TTP enforces it, and nothing refills it (rules B-1 to B-9)."""

import json
import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from dp_accounting import get_epsilon_gaussian, get_sigma_gaussian
from hypothesis import given
from hypothesis import strategies as st

import securefair as sf
from securefair._parties.messages.budget import Account, Budget, allowance_text


def mu(epsilon, delta=1e-6):
    return 1 / get_sigma_gaussian(epsilon, delta)


def refused(world, **options):
    with pytest.raises(sf.PeerError, match="Nothing was spent") as caught:
        world.spend(**options)
    assert caught.value.exit_code == 1
    return str(caught.value)


@pytest.fixture
def spent(budgeted):
    """The whole budget is gone. `before` is the TTP's home as it was before that."""
    shutil.copytree("ttp", "before")
    budgeted.spend(answer_epsilon=2)
    budgeted.answer("--clear")
    return budgeted


def test_four_fits_spend_it_by_default_and_a_refusal_spends_nothing(budgeted, cli):
    first = budgeted.spend()
    assert (first.mu, first.budget_mu) == pytest.approx((mu(2) / 2, mu(2)), rel=1e-6)
    assert first.epsilon >= get_epsilon_gaussian(1 / first.mu, 1e-6) - 1e-9
    left = get_epsilon_gaussian(1 / (mu(2) * math.sqrt(0.75)), 1e-6)
    assert f"has {math.floor(left * 1000) / 1000} left" in refused(budgeted, answer_epsilon=1.9)
    assert budgeted.spent_share() == pytest.approx(0.25)
    lefts = [budgeted.spend().left_mu for _ in range(3)]
    assert lefts == pytest.approx([mu(2) * math.sqrt(x) for x in (0.5, 0.25, 0)], abs=1e-6)
    assert "has 0 left" in refused(budgeted, answer_epsilon=0.001)
    budgeted.answer()
    for home, peer in (("ttp", "insurer"), ("insurer", "ttp")):
        report = budgeted.audit(home, "--against", peer)
        (budget,) = report["budgets"]
        assert (budget["answer_epsilon"], budget["spent_epsilon"]) == pytest.approx((2, 2))
        paid = [job["answer_epsilon"] for job in report["jobs"] if job["answer_epsilon"]]
        assert paid == pytest.approx([first.epsilon] * 4)
        assert "100.0%" in cli("audit", "--home", home).out
    assert budgeted.audit("collector")["budgets"][0]["spent_share"] is None
    assert "100.0%" in cli("ttp", "status", "--home", "ttp").out


@pytest.mark.parametrize("purpose", ["regression", "network"])
def test_a_set_with_a_budget_gives_no_exact_answer(budgeted, purpose):
    budgeted.cli("ttp", "configure", "--home", "ttp", "--allow-networks")
    assert "private answers only" in refused(budgeted, purpose=purpose)
    assert budgeted.spent_share() == budgeted.status()["label_sets"][0]["numbers_released"] == 0


def test_a_set_without_one_is_exact_unless_asked_and_sealing_it_warns(world):
    sealed = world.randomize().json
    assert sealed["answer_epsilon"] is None
    assert any("answers are exact" in warning for warning in sealed["warnings"])
    world.cli("ttp", "import", "labels.sfm", "--home", "ttp")
    assert world.spend() is None
    asked = world.spend(answer_epsilon=1)
    assert (asked.mu, asked.budget_mu) == (pytest.approx(mu(1), rel=1e-6), None)
    assert world.status()["budgets"] == []
    assert "had no budget: survey" in world.randomize("--answer-epsilon", 1).err


def test_no_new_name_import_or_deletion_refills_it(spent, cli):
    cli("ttp", "delete", "survey", "--home", "ttp")
    cli("ttp", "import", "labels.sfm", "--home", "ttp")
    refused(spent, labels="survey")
    spent.stock("--answer-epsilon", 2, labels="renamed")
    refused(spent, labels="renamed")
    spent.data[["id", "sex"]][:1400].to_csv("survey.csv", index=False)
    spent.stock("--groups", "M,F", labels="forgot the flag")
    refused(spent, labels="forgot the flag")
    assert spent.spent_share() == pytest.approx(1)


@pytest.mark.parametrize("store", ["lost", "older"])
def test_the_store_is_rebuilt_from_the_transcript(spent, store):
    before = spent.status()
    Path("ttp/store.sqlite").unlink()
    if store == "older":
        shutil.copy("before/store.sqlite", "ttp")
    after = spent.status()
    for status in (before, after):
        del status["jobs"][0]["started"]
    assert after == before
    refused(spent)


def test_the_insurer_reminds_a_ttp_whose_whole_home_is_older(spent):
    shutil.rmtree("ttp")
    shutil.move("before", "ttp")
    assert spent.spent_share() == 0
    refused(spent)
    Path("ttp/store.sqlite").unlink()
    assert spent.spent_share() == pytest.approx(1)


@pytest.mark.parametrize("name", ["The insurer", "Renamed"])
def test_an_insurers_new_home_does_not_refill_it(spent, cli, name):
    spent.add_insurer("new", name)
    for peer in ("ttp", "collector"):
        cli("distrust", "The insurer", "--home", peer)
        spent.trust(peer, "new")
    spent.stock("--answer-epsilon", 2)
    refused(spent, home="new")


def test_another_insurer_has_a_budget_of_its_own_and_never_none(spent):
    for folder in ("second", "third"):
        spent.add_insurer(folder, folder)
        spent.trust("ttp", folder)
        spent.trust("collector", folder)
    assert "budgets add up" in spent.randomize("--insurer", "second").err
    spent.cli("ttp", "import", "labels.sfm", "--home", "ttp")
    assert spent.spend(home="second").mu == pytest.approx(mu(2) / 2, rel=1e-6)
    for name in ("The insurer", "second"):
        spent.cli("distrust", name, "--home", "collector")
    assert "--insurer-was" in spent.randomize(code=2).err
    spent.stock("--insurer-was", "The insurer")
    refused(spent, home="third")


def test_only_the_collector_adds_to_it_and_an_older_set_changes_nothing(spent, cli):
    shutil.copy("labels.sfm", "first.sfm")
    assert "raises the budget" in spent.randomize("--answer-epsilon", 3, labels="more").err
    for file in ("labels.sfm", "first.sfm"):
        cli("ttp", "import", file, "--home", "ttp")
    assert spent.spent_share() == pytest.approx((mu(2) / mu(3)) ** 2, rel=1e-5)
    assert spent.spend(labels="survey").budget_mu == pytest.approx(mu(3), rel=1e-6)
    assert [each["answer_epsilon"] for each in spent.audit("collector")["budgets"]] == [3]
    spent.stock("--answer-epsilon", 1)
    refused(spent, labels="more", answer_epsilon=0.01)


def test_a_second_ttp_gets_only_what_the_collector_adds(spent, cli):
    shutil.move("ttp", "first")
    sf.Home.create("ttp", role="ttp", name="Another")
    for peer in ("insurer", "collector"):
        cli("distrust", "The ttp", "--home", peer)
        spent.introduce("ttp", peer)
    assert "counts as spent" in spent.randomize("--answer-epsilon", 2, code=2).err
    spent.stock("--answer-epsilon", 3)
    assert spent.spent_share() == pytest.approx((mu(2) / mu(3)) ** 2, rel=1e-5)


def test_fits_at_once_cannot_overdraw_it(budgeted):
    service = budgeted.serve(hold=0)

    def attempt(name):
        try:
            return budgeted.spend(service.url, name=name, answer_epsilon=1.25).left_mu
        except sf.PeerError as error:
            assert "Nothing was spent" in str(error)

    with ThreadPoolExecutor() as pool:
        slow = pool.submit(attempt, "slow")
        worker = service.held_worker()  # its reply is computed, at the price of a full budget
        first = attempt("first")
        worker.resume()
        second = slow.result()
        assert attempt("third") is None
    expected = [math.sqrt(mu(2) ** 2 - jobs * mu(1.25) ** 2) for jobs in (1, 2)]
    assert [first, second] == pytest.approx(expected, rel=1e-5)


def test_a_killed_service_charges_once_and_repeats_its_reply(budgeted):
    service, route = budgeted.serve(hold=0), f"/v1/jobs/{'ab' * 16}/replies/0"
    opening = budgeted.opening("opening", purpose="moments")
    service.call("insurer", "POST", "/v1/messages", opening)
    service.held_worker()
    service.process.kill()
    assert budgeted.spent_share() == 0
    service = budgeted.serve()
    budgeted.wait_for(lambda: service.call("insurer", "GET", route)[0] == 200)
    reply = service.call("insurer", "GET", route)
    Path("ttp/store.sqlite").unlink()
    assert service.call("insurer", "POST", "/v1/messages", opening)[0] == 202
    assert service.call("insurer", "GET", route) == reply
    assert budgeted.spent_share() == pytest.approx(0.25)


def test_a_paid_job_outlives_a_slip_that_a_flag_mends(world):
    world.data[["id", "sex"]][:1200].to_csv("survey.csv", index=False)
    world.stock("--answer-epsilon", 2)
    with pytest.raises(sf.InputError, match="no label"):
        world.spend()
    world.spend(max_unmatched=0.5)
    assert world.spent_share() == pytest.approx(0.25)


@pytest.mark.parametrize(
    "flags",
    [
        *(("--answer-epsilon", bad) for bad in (0, -1, "nan", "inf")),
        ("--answer-delta", 1e-6),
        ("--answer-epsilon", 1, "--answer-delta", 0.5),
    ],
)
def test_a_bad_budget_draws_nobody(world, flags):
    assert "--answer-" in world.randomize(*flags, code=2).err
    assert not Path("labels.sfm").exists() and not list(Path("collector").glob("answers/*.sfm"))


def test_the_python_twin(world):
    options = {"id": "id", "sensitive": "sex", "groups": ["F", "M"], "keep_probability": 0.9}
    options |= {"home": "collector", "labels": "survey", "out": "labels.sfm"}
    with pytest.warns(sf.SecureFairWarning, match="first draw"):
        facts = sf.seal_labels(world.data, **options, answer_epsilon=1, answer_delta=1e-8)
    again = world.randomize().json
    (warning,) = again.pop("warnings")
    assert "names no verifier" in warning
    assert facts | {"reused": 1500, "drawn": 0} == again
    assert world.label_set().budget.mu == pytest.approx(mu(1, 1e-8), rel=1e-6)


@given(st.floats(0.05, 20), st.lists(st.none() | st.floats(0.01, 20), max_size=8))
def test_no_order_of_jobs_exceeds_the_whole_and_what_is_left_can_be_had(whole, asked):
    account, total = Account("0" * 32), 0
    account.grant(Budget("0" * 32, "0" * 32, whole, 1e-6), "0" * 64)
    for epsilon in asked:
        try:
            spending = account.quote(account.cost(epsilon), "survey")
        except sf.PeerError:
            continue
        account.charge(spending, "0" * 64)
        total += spending.mu**2
    if rest := float(allowance_text(account.describe()["left_epsilon"])):
        total += account.quote(account.cost(rest), "survey").mu ** 2
    assert get_epsilon_gaussian(total**-0.5, 1e-6) <= whole + 1e-9


def test_a_whole_fit_pays_once_and_a_refused_one_writes_nothing(budgeted):
    flags = ("--target", "claims", "--features", "age,smoker", "--family", "poisson")
    service = budgeted.serve(hold=1)
    asking = (*flags, "--answer-epsilon", 1.9, "--timeout", 300)
    fit = budgeted.spawn(*budgeted.fit_arguments(service.url, *asking))
    service.held_worker()
    service.process.kill()
    service.process.wait()
    Path("ttp/store.sqlite").unlink()
    service = budgeted.serve(port=service.port)
    assert json.loads(budgeted.finish(fit))["answer_epsilon"] == pytest.approx(1.9)
    assert "Nothing was spent" in budgeted.fit(service.url, *flags, out="more.json", code=1).err
    assert not Path("more.json").exists() and budgeted.job_files("insurer") == []
    assert budgeted.spent_share() == pytest.approx((mu(1.9) / mu(2)) ** 2, rel=1e-5)
    budgeted.audit("ttp", "--against", "insurer")


def test_a_budget_ends_exact_jobs_on_its_name_and_warns_of_other_names(stocked, cli):
    stocked.stock(labels="twin")
    stocked.fit("box", *stocked.linear, "--labels", "survey", code=3)
    stocked.answer()
    stocked.randomize("--answer-epsilon", 1)
    assert "reported groups: twin." in cli("ttp", "import", "labels.sfm", "--home", "ttp").err
    (job,) = stocked.status()["jobs"]
    assert (job["state"], stocked.job_files("ttp")) == ("refused", [])
