"""A job that commit 7eed93e left waiting, at any step, finishes and is charged once."""

import pytest
from numpy.testing import assert_allclose

import securefair as sf
from tests.promises.stored_samples import differences, record, unpack
from tests.promises.test_stored_outputs import ESTIMATES, check_estimates

# For each job: the parameter set that it is stored for; the first step at which the TTP has drawn
# all its noise; and how far fresh noise may move a price before that step. That is seven times
# the most that it moved one in 20 Poisson fits.
JOBS = {
    "poisson": ("totals-1", 6, 0.1),
    "linear": ("short-shot-1", 4, 0.1),
    "linear-totals": ("totals-1", 6, 0.1),
    "assess": ("totals-1", 4, None),
    "exact": ("totals-1", 3, 0.1),
    "long-totals": ("long-totals-1", 6, 0.1),
}
# Today's estimator reads these jobs' answers otherwise, which moves prices by up to this share.
REREAD = {"linear": 5e-3}
STEPS = [(job, step) for job in JOBS for step in record("waiting-v2", job)["steps"]]
# A wide fit is slow, and its last request and reply are enough for its parameter set.
STEPS = [(job, step) for job, step in STEPS if job != "long-totals" or step >= 5]


def spent(budgets):
    return {budget["account"]: budget["spent_share"] for budget in budgets}


@pytest.mark.parametrize(("job", "step"), STEPS)
def test_a_waiting_job_finishes(cli, tmp_path, monkeypatch, job, step):
    unpack(job, step, tmp_path)
    monkeypatch.chdir(tmp_path)
    stored, (parameters, determined, noise) = record("waiting-v2", job), JOBS[job]
    command = (*stored["command"].split(), "--json")
    answer = ("ttp", "answer", "exchange", "--home", "ttp", "--jobs", 1)
    status = ("ttp", "status", "--home", "ttp", "--json")
    before = spent(cli(*status).json["budgets"])
    (waiting,) = cli("audit", "--home", "insurer", "--json").json["jobs"]

    # At an odd step a request waits, and at an even one its reply.
    if step % 2:
        cli(*answer)
    # A job that has asked nothing since its opening takes today's questions, which are more.
    more = (step <= 2) * (2 if job == "assess" else 1)
    for _ in range((max(stored["steps"]) - step) // 2 + more):
        cli(*command, code=3)
        cli(*answer)
    found = cli(*command).json
    cli(*answer)

    after = cli(*status).json
    assert [(each["job"], each["state"]) for each in after["jobs"]] == [(waiting["job"], "closed")]
    assert spent(after["budgets"]) == pytest.approx(spent(stored["budgets"]), rel=1e-9)
    if step > 1:  # the answer to the opening is what is paid for
        assert spent(after["budgets"]) == before
    assert any(spent(after["budgets"]).values()) == (job != "exact")
    (done,) = cli("audit", "--home", "insurer", "--against", "ttp", "--json").json["jobs"]
    assert done["outcome"] == "completed"
    assert parameters in [each["name"] for each in done["parameters"]]

    if step >= determined:
        skip = ()
        if job in REREAD:
            check_estimates(stored["json"], found, f"waiting-{job}")
            skip = [f"*/{field}" for field in ESTIMATES]
        changed = list(
            differences(stored["json"], found, f"waiting-{job}", tolerance=1e-5, skip=skip)
        )
        assert not changed, "\n".join(changed)
        assert job == "assess" or "An earlier release began this job" in str(found["warnings"])
    if "prices" in stored:
        prices = sf.load_model("new.json").predict(sf.read_table("quotes.csv"))
        assert_allclose(
            prices, stored["prices"], rtol=REREAD.get(job, 1e-6) if step >= determined else noise
        )
