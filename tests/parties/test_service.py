"""The HTTPS service, as a real process on loopback (rules M-12, M-13, M-17 and M-18)."""

import base64
import http.client
import json
import resource
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import securefair as sf

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's process controls")
JOB = "ab" * 16


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def charged(world):
    return world.status()["label_sets"][0]["numbers_released"]


def check_one_job_charged_once(world):
    (job,) = world.audit("insurer", "--against", "ttp")["jobs"]
    assert charged(world) == job["numbers_released"] > 0
    assert [job["state"] for job in world.status()["jobs"]] == ["closed"]
    world.wait_for(lambda: world.job_files("ttp") == [])
    world.check_linear_prices()


def test_one_shot_survives_a_killed_service_whose_workers_die_with_it(stocked):
    service = stocked.serve(hold=1)
    fit = stocked.spawn(*stocked.fit_arguments(service.url, *stocked.linear, "--timeout", 300))
    service.held_worker()
    family = service.family()
    service.process.kill()
    stocked.wait_for(lambda: not any(map(alive, family)), seconds=30)
    assert stocked.status()["jobs"][0]["state"] == "working"
    again = stocked.serve(port=service.port)
    assert json.loads(stocked.finish(fit))["protocol"] == "one-shot"
    assert [event["kind"] for event in again.events("received")] == ["closing"]
    check_one_job_charged_once(stocked)


def test_a_killed_insurer_goes_on_where_it_stopped(stocked):
    service = stocked.serve(hold=1)
    fit = stocked.spawn(*stocked.fit_arguments(service.url))
    worker = service.held_worker()
    fit.kill()
    fit.wait()
    pending = stocked.fit(service.url, *stocked.linear, "--protocol", "rounds", "--wait", 0, code=3)
    assert "still working" in pending.err
    worker.resume()
    stocked.fit(service.url)
    steps = [event["step"] for event in service.events("received")]
    assert steps == list(range(len(steps)))
    check_one_job_charged_once(stocked)


def test_a_clean_stop_keeps_the_job_which_can_go_on_by_folder(stocked):
    service = stocked.serve(hold=1)
    flags = (*stocked.linear, "--protocol", "rounds", "--timeout", 1)
    fit = stocked.spawn(*stocked.fit_arguments(service.url, *flags))
    service.held_worker()
    family = service.family()
    service.process.send_signal(signal.SIGTERM)
    stocked.finish(service.process)
    assert service.events()[-1]["event"] == "stopped"
    stocked.wait_for(lambda: not any(map(alive, family)), seconds=30)
    assert "The job is kept" in json.loads(stocked.finish(fit, code=1))["error"]
    stocked.fit("box", code=3)
    assert [name[-15:] for name in stocked.answer().json["replies"]] == ["-0001-reply.sfm"]
    stocked.fit(stocked.serve().url)
    check_one_job_charged_once(stocked)


@linux_only
def test_a_dead_worker_or_a_full_disk_fails_one_job_clearly(stocked):
    service = stocked.serve(hold=1)
    fit = stocked.spawn(*stocked.fit_arguments(service.url))
    service.held_worker().kill()
    assert "worker died" in json.loads(stocked.finish(fit, code=1))["error"]
    assert charged(stocked) == 1  # the opening alone

    # A limit on the size of files stands in for a full disk: writes fail in the same way.
    def limit(processes, size):
        for process in filter(alive, processes):
            with suppress(psutil.NoSuchProcess):
                process.rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    front, workers = [psutil.Process(service.process.pid)], service.family()
    limit(workers, 2**20)
    assert "File too large" in stocked.fit(service.url, code=1).err
    limit(workers, resource.RLIM_INFINITY)
    limit(front, 2**20)
    assert "disk" in stocked.fit(service.url, code=1).err
    assert list(Path("ttp/incoming").iterdir()) == []
    limit(front, resource.RLIM_INFINITY)
    stocked.fit(service.url)
    stocked.check_linear_prices()
    assert [job["state"] for job in stocked.status()["jobs"]] == ["failed", "failed", "closed"]
    assert stocked.audit("ttp", "--against", "insurer")["verified"]


def test_four_fits_at_once_complete_while_health_answers(stocked):
    service = stocked.serve(hold=1)
    glm = ("--target", "claims", "--features", "age,smoker", "--family", "poisson")
    rounds = (*stocked.linear, "--protocol", "rounds")
    kinds = [glm, rounds, (*rounds, "--features", "smoker,age"), (*rounds, "--intervals")]
    fits = [
        stocked.spawn(*stocked.fit_arguments(service.url, *flags, out=f"{number}.json"))
        for number, flags in enumerate(kinds)
    ]
    worker = service.held_worker()
    assert worker in service.workers()
    assert service.call(None, "GET", "/health")[0] == 200
    worker.resume()
    while any(fit.poll() is None for fit in fits):
        assert service.call(None, "GET", "/health") == (200, b'{"status":"ok"}')
        assert len(service.workers()) <= 2
        time.sleep(0.5)
    for fit in fits:
        stocked.finish(fit)
    assert not alive(worker)
    for number in (1, 2, 3):
        stocked.check_linear_prices(f"{number}.json")
    stocked.data.assign(sex=stocked.reported()).to_csv("clear.csv", index=False)
    noise = ("--reported", "sex", "--keep-probability", stocked.keep)
    stocked.cli("fit", "clear.csv", *glm, *noise, "--out", "clear.json")
    np.testing.assert_allclose(stocked.prices("0.json"), stocked.prices("clear.json"), rtol=1e-5)
    jobs = stocked.audit("ttp", "--against", "insurer")["jobs"]
    assert [job["outcome"] for job in jobs] == ["closed"] * 4
    assert charged(stocked) == sum(job["numbers_released"] for job in jobs)


def test_only_a_trusted_card_gets_in_and_changes_need_no_restart(world, cli):
    world.add_insurer("impostor", "The insurer")
    service, route = world.serve(), f"/v1/jobs/{JOB}/replies/0"
    assert "does not trust the card" in world.fit(service.url, home="impostor", code=1).err
    for caller in ("impostor", "collector"):
        with pytest.raises((OSError, http.client.HTTPException)):
            service.call(caller, "GET", "/health")
    for method, path in (("GET", route), ("POST", "/v1/messages"), ("GET", "/")):
        assert service.call(None, method, path)[0] == 403
    assert world.status()["jobs"] == []

    assert "holds no label set" in world.fit(service.url, code=1).err
    world.stock()
    assert service.call("insurer", "POST", "/v1/messages", world.opening("opening"))[0] == 202
    world.wait_for(lambda: service.call("insurer", "GET", route)[0] == 200)
    kept_open = service.connection("insurer")
    kept_open.request("GET", route)
    assert kept_open.getresponse().read().startswith(b"securefair-message")
    cli("distrust", "The insurer", "--home", "ttp")
    kept_open.request("GET", route)
    assert kept_open.getresponse().status == 403
    kept_open.close()
    world.trust("ttp", "impostor")
    assert service.call("impostor", "GET", route)[0] == 404
    world.wait_for(lambda: world.job_files("ttp") == [])


def test_other_http_clients_get_405_and_100_continue(stocked):
    service = stocked.serve("--metrics", "localhost:0")
    assert service.events()[0]["metrics"].startswith("http://127.0.0.1:")
    assert service.call(None, "POST", "/health")[0] == 405
    for method, path in (("GET", "/v1/messages"), ("POST", f"/v1/jobs/{JOB}/replies/0")):
        assert service.call("insurer", method, path)[0] == 405
    assert service.call("insurer", "GET", "/v1/jobs")[0] == 404
    body = stocked.opening("opening")
    with closing(service.connection("insurer")) as connection:
        waiting = {"Expect": "100-continue", "Content-Length": len(body)}
        connection.request("POST", "/v1/messages", headers=waiting)
        assert connection.sock.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.send(body)
        assert connection.getresponse().status == 202


def test_the_insurer_sends_nothing_to_another_ttp_of_the_same_name(stocked):
    sf.Home.create("rival", role="ttp", name="The ttp")
    stocked.trust("rival", "insurer")
    rival = stocked.serve("--home", "rival")
    assert "does not hold the card" in stocked.fit(rival.url, code=1).err
    assert [event["event"] for event in rival.events()] == ["listening"]
    assert (
        "Could not listen"
        in stocked.spawn(
            "ttp", "serve", "--home", "ttp", "--listen", f"127.0.0.1:{rival.port}"
        ).communicate()[1]
    )


def test_one_insurer_cannot_use_or_list_what_is_anothers(stocked):
    stocked.add_insurer("second", "Second")
    stocked.trust("ttp", "second")
    stocked.trust("collector", "second")
    stocked.stock("--insurer", "Second", labels="own")
    service, route = stocked.serve(), f"/v1/jobs/{JOB}/replies/0"
    opening = stocked.opening("opening")
    assert service.call("second", "POST", "/v1/messages", opening)[0] == 400
    assert service.call("insurer", "POST", "/v1/messages", opening)[0] == 202
    stocked.wait_for(lambda: service.call("insurer", "GET", route)[0] == 200)
    unused = service.call("second", "GET", f"/v1/jobs/{'cd' * 16}/replies/0")
    assert service.call("second", "GET", route) == unused
    assert unused[0] == 404
    refusals = [
        stocked.fit(service.url, *stocked.linear, "--labels", name, home="second", code=1)
        for name in ("survey", "absent")
    ]
    assert refusals[0].err.replace("survey", "absent") == refusals[1].err
    assert "one of: own." in refusals[1].err

    reply = service.call("insurer", "GET", route)
    assert service.call("insurer", "POST", "/v1/messages", opening)[0] == 202
    assert service.call("insurer", "GET", route) == reply
    forked = service.call("insurer", "POST", "/v1/messages", stocked.opening("another"))
    assert forked[0] == 400
    assert b"already past" in forked[1]
    assert [each["numbers_released"] for each in stocked.status()["label_sets"]] == [0, 1]


def test_oversized_and_endless_uploads_are_refused_in_bounded_memory(stocked):
    service = stocked.serve("--max-message", 200)
    process, opening = psutil.Process(service.process.pid), stocked.opening("opening")
    before = process.memory_info().rss

    def status_before_any_body(header, value):
        connection = service.connection("insurer")
        connection.putrequest("POST", "/v1/messages")
        connection.putheader(header, value)
        connection.endheaders()
        return connection.getresponse().status

    assert status_before_any_body("Content-Length", 10**12) == 413
    assert status_before_any_body("Transfer-Encoding", "chunked") == 411

    def endless():
        while True:
            assert process.memory_info().rss < before + 64 * 2**20
            yield bytes(2**20)

    with pytest.raises(OSError, match=r"(?i)pipe|reset|EOF|closed|length"):
        service.call("insurer", "POST", "/v1/messages", endless())
    assert service.call("insurer", "POST", "/v1/messages", opening + bytes(150 * 2**20))[0] == 400
    assert process.memory_info().rss < before + 64 * 2**20
    assert list(Path("ttp/incoming").iterdir()) == stocked.status()["jobs"] == []

    stalled = [service.connection("insurer") for _ in range(8)]
    for connection in stalled:
        connection.request("POST", "/v1/messages", opening, {"Content-Length": 10**6})
    stocked.wait_for(lambda: len(list(Path("ttp/incoming").iterdir())) == 8)
    assert status_before_any_body("Content-Length", 1000) == 429
    assert service.call(None, "GET", "/health")[0] == 200
    for connection in stalled:
        connection.close()
    stocked.wait_for(lambda: not list(Path("ttp/incoming").iterdir()))


def test_the_insurer_is_told_of_the_size_limit_and_an_idle_job_expires(stocked):
    service = stocked.serve("--max-message", 1, "--job-timeout", 2)
    assert "--max-message" in stocked.fit(service.url, code=1).err
    assert stocked.job_files("ttp")
    assert stocked.expire_job() == pytest.approx(2 * 3600, abs=600)
    stocked.wait_for(lambda: service.events("expired") and stocked.job_files("ttp") == [])


def test_neither_party_keeps_what_belongs_to_the_other(stocked):
    service = stocked.serve(hold=2)
    flags = (*stocked.linear, "--protocol", "rounds", "--intervals")
    fit = stocked.spawn(*stocked.fit_arguments(service.url, *flags))
    worker = service.held_worker()  # the TTP now holds keys, design and a request

    def content(*paths):
        return b"".join(path.read_bytes() for path in paths if path.is_file())

    at_ttp = content(*Path("ttp").rglob("*"), service.log_file)
    at_insurer = content(*Path("insurer").rglob("*"))
    (secret,) = (file.read_bytes() for file in Path("insurer").glob("jobs/*/workspace/*.secret"))
    worker.resume()
    stocked.finish(fit)

    sample = stocked.data[::50]
    private = [b"POL-", secret[1000:1032], stocked.identity("insurer").secrets.linkage]
    private.append(stocked.identity("insurer").linkage_key(stocked.home("collector").card))
    for value in (*sample["cost"], *sample["age"]):
        private += [repr(value).encode(), np.float64(value).tobytes()]
    assert len(at_ttp) > 5 * 2**20
    assert private[-2] in content(Path("policies.csv"))  # so the search can find things
    assert [item for item in private if item in at_ttp] == []

    codes = (stocked.reported() == "M").astype(np.uint8)
    sent_order = np.argsort(np.frombuffer(stocked.linked(stocked.data["id"]), "S16"))
    forms = [codes.tobytes()[:64], np.packbits(codes).tobytes()[:16], stocked.label_set().reported]
    forms += [base64.b64encode(codes.tobytes()[:96]), ",".join(stocked.reported()[:32]).encode()]
    forms.append(base64.b64encode(codes[sent_order].tobytes()[:96]))
    assert forms[-1] in at_ttp  # the TTP's linked cohort
    assert [form for form in forms if form in at_insurer] == []


def test_a_ttp_process_never_loads_the_insurers_code(stocked, monkeypatch):
    stocked.fit("box", code=3)
    stocked.answer()
    stocked.fit("box", code=3)
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")  # every child then lists its imports
    process = stocked.spawn("ttp", "answer", "box", "--home", "ttp")
    imports = process.communicate()[1]
    service = stocked.serve()
    imports += service.log_file.read_text()
    assert process.returncode == 0
    assert "securefair.core._rounds.ttp" in imports
    assert "securefair._parties.transport.service" in imports
    assert ".insurer" not in imports
    assert "securefair.core._ckks.secret" not in imports
    assert "pandas" not in imports


@pytest.mark.parametrize("victim", ["service", "worker"])
def test_a_workers_children_never_outlive_it(world, victim):
    script = (
        "import functools, subprocess; from securefair._parties.ttp.step import run_isolated; "
        "step = functools.partial(subprocess.run, ['sleep', '600']); "
        "print(run_isolated(step, wanted=lambda: True).reason)"
    )
    parent = psutil.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True)
    (sleeper,) = world.wait_for(
        lambda: [child for child in parent.children(recursive=True) if child.name() == "sleep"]
    )
    family = parent.children(recursive=True)
    (parent if victim == "service" else sleeper.parent()).kill()
    assert ("worker died" in parent.communicate(timeout=60)[0]) == (victim == "worker")
    world.wait_for(lambda: not any(map(alive, family)), seconds=30)
