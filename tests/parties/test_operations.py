"""What a year of running brings: clocks, crowds, bad files, proxies and long histories."""

import base64
import http.client
import json
import resource
import select
import shutil
import signal
import socket
import socketserver
import subprocess
import sys
import threading
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlsplit

import pandas as pd
import psutil
import pytest

import securefair as sf
from securefair._base.progress import asked_by
from securefair._parties.transport.https import proxy_for

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's process controls")
UNIT = Path(__file__).parents[2] / "deploy/securefair-ttp.service"


@linux_only
def test_idle_connections_are_shed_and_a_fit_goes_through(stocked):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < 2048:
        pytest.skip("this process may not open enough files")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))\n"
    service = stocked.serve(prelude=limit)
    with ExitStack() as stack:
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        trusted = service.connection("insurer")
        stack.callback(trusted.close)
        trusted.request("GET", "/health")
        trusted.getresponse().read()
        for _ in range(1100):
            stack.enter_context(socket.create_connection(("127.0.0.1", service.port)))
        assert service.call(None, "GET", "/health")[0] == 200
        assert psutil.Process(service.process.pid).num_fds() < 400
        trusted.request("GET", "/health")
        assert trusted.getresponse().status == 200
        stocked.fit(service.url)
    stocked.check_linear_prices()
    assert {event["event"] for event in service.events()} == {
        *("listening", "shedding", "received", "answered")
    }
    assert len(service.events("shedding")) == 1


@linux_only
def test_a_bad_card_a_full_disk_a_hangup_and_the_metrics(budgeted, cli):
    service = budgeted.serve("--metrics", "127.0.0.1:0")
    process = psutil.Process(service.process.pid)
    Path("ttp/peers", f"{'0' * 64}.json").write_text("{")
    Path("ttp/peers/folder.json").mkdir()
    budgeted.spend(service.url)
    assert len(service.events("warning")) == 2

    cli("ttp", "configure", "--home", "ttp", "--min-cohort", 2000)
    process.send_signal(signal.SIGHUP)
    assert budgeted.wait_for(lambda: service.events("reloaded"))[0]["min_cohort"] == 2000
    with pytest.raises(sf.PeerError, match="minimum cohort is 2,000"):
        budgeted.spend(service.url)

    def metrics():
        connection = http.client.HTTPConnection(urlsplit(service.events()[0]["metrics"]).netloc)
        connection.request("GET", "/metrics")
        page = connection.getresponse().read().decode()
        connection.close()
        assert "insurer" not in page and "survey" not in page
        return dict(line.rsplit(" ", 1) for line in page.splitlines() if line[0] != "#")

    values = metrics()
    assert values['securefair_jobs{state="closed"}'] == values["securefair_healthy"] == "1"
    assert values['securefair_events_total{event="refused"}'] == "1"
    assert [float(v) for name, v in values.items() if "spent" in name] == pytest.approx([0.25])
    assert service.call(None, "GET", "/metrics")[0] == 403

    # A limit on the size of files stands in for a full disk: writes fail in the same way.
    process.rlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
    assert service.call(None, "GET", "/health") == (503, b'{"status":"disk not writable"}')
    assert metrics()["securefair_healthy"] == "0"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (("serve", "--listen", "8443"), "HOST:PORT"),
        (("serve", "--listen", "127.0.0.1:0", "--metrics", "0.0.0.0:0"), "loopback"),
        (("answer", "absent"), "not a folder"),
    ],
)
def test_a_bad_address_or_public_metrics_are_refused_and_store_no_limit(world, cli, command, cause):
    assert cause in cli("ttp", *command, "--home", "ttp", "--min-cohort", 2000, code=2).err
    assert not Path("ttp/settings.json").exists()


def test_row_order_does_not_matter_and_an_edit_is_named(stocked):
    table = pd.read_csv("policies.csv")
    table.loc[:99, "id"] = table["id"][100:200].to_numpy()  # people with several rows
    for seed in range(3):
        table.sample(frac=1, random_state=seed).to_csv("policies.csv", index=False)
        assert stocked.fit("box", code=3).json["warnings"] == []
        stocked.answer()
    (job,) = stocked.status()["jobs"]
    table.assign(cost=table["cost"] + (table.index == 7)).to_csv("policies.csv", index=False)
    (warning,) = stocked.fit("box", code=3).json["warnings"]
    assert job["job"] in warning
    table.to_csv("policies.csv", index=False)
    with sf.TTP("ttp").serve("127.0.0.1:0") as url:
        assert stocked.fit(url).json["warnings"] == []


def test_a_no_to_the_question_sends_nothing(stocked):
    stocked.fit("box", code=3)
    questions = []
    with (
        asked_by(lambda _, question: questions.append(question)),
        pytest.raises(sf.SecureFairError, match="Stopped"),
    ):
        stocked.spend()
    assert "Start a new job?" in questions[0]
    assert len(list(Path("box").iterdir())) == len(list(Path("insurer/jobs").iterdir())) == 1


def test_a_forgotten_flag_lifts_no_limit(stocked, cli):
    def settings(*flags, code=0):
        return cli("ttp", "configure", "--home", "ttp", "--json", *flags, code=code).json

    Path("box").mkdir()
    assert "keeps --min-cohort 2000" in stocked.answer("--min-cohort", 2000).err
    stocked.answer("--min-cohort", 5, "--allow-networks")
    with pytest.raises(sf.PeerError, match="minimum cohort is 2,000"):
        stocked.spend()
    assert not settings()["allow_networks"]
    assert settings("--allow-networks")["allow_networks"] and settings()["allow_networks"]
    assert settings("--reset", "--jobs", 1)["min_cohort"] == 100
    stored = Path("ttp/settings.json")
    for edit in ({"budgett": 1}, {"budget": -1}, {"version": 2}):
        stored.write_text(json.dumps({"format": "securefair-settings", "version": 1} | edit))
        assert "settings.json" in stocked.answer(code=2).err


def test_a_quota_holds_a_request_back_by_either_route(stocked):
    stocked.fit("box", code=3)
    stocked.answer("--quota", 1)
    stocked.fit("box", code=3)
    assert "its quota is 1.0 MiB" in stocked.answer(code=1).err
    service = stocked.serve()
    assert "--quota" in stocked.fit(service.url, code=1).err
    connection = service.connection("insurer")
    connection.request("POST", "/v1/messages", headers={"Content-Length": 2**21})
    assert connection.getresponse().status == 507
    connection.close()
    assert len(stocked.answer("--quota", 100).json["replies"]) == 1


class Proxy(socketserver.ThreadingTCPServer):
    """Tunnels to one port on loopback. It cuts after `cut` bytes up, or an eighth of that down."""

    daemon_threads = True

    def __init__(self, port, cut):
        super().__init__(("127.0.0.1", 0), Tunnel)
        self.port, self.cut, self.carried, self.logins = port, cut, 0, set()
        self.cuts = Counter()


class Tunnel(socketserver.StreamRequestHandler):
    def handle(self):
        proxy, asked = self.server, self.rfile.readline().split()[:2]
        assert asked == [b"CONNECT", f"127.0.0.1:{proxy.port}".encode()]
        proxy.logins.add(http.client.parse_headers(self.rfile)["Proxy-Authorization"])
        with socket.create_connection(("127.0.0.1", proxy.port)) as far, suppress(OSError):
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other, passed = {self.connection: far, far: self.connection}, Counter()
            while data := (source := select.select(list(other), [], [])[0][0]).recv(2**16):
                other[source].sendall(data)
                proxy.carried += len(data) * (source is self.connection)
                passed[source] += len(data)
                if passed[source] > proxy.cut / (1 if source is self.connection else 8):
                    proxy.cuts["up" if source is self.connection else "down"] += 1
                    return


def test_a_fit_through_a_proxy_gets_through_a_line_that_keeps_breaking(stocked, monkeypatch):
    service = stocked.serve()
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
    with Proxy(service.port, cut=800_000) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        address = f"127.0.0.1:{proxy.server_address[1]}"
        monkeypatch.setenv("HTTPS_PROXY", f"http://me:p%40ss%C3%A4€@{address}")
        stocked.fit(service.url)
        proxy.shutdown()
    stocked.check_linear_prices()
    needed = sum(event["bytes"] for event in service.events("received"))
    assert proxy.cuts["up"] > 5 and proxy.cuts["down"] and needed < proxy.carried < 2 * needed
    assert proxy.logins == {f"Basic {base64.b64encode('me:p@ssä€'.encode()).decode()}"}
    assert list(Path("ttp/incoming").iterdir()) == []

    with pytest.raises(sf.PeerError, match=f"through the proxy {address}") as caught:
        stocked.spend(service.url, timeout=0)
    assert "p%40ss" not in str(caught.value)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    stocked.spend(service.url)


@pytest.mark.parametrize(
    ("listed", "host", "exempt"),
    [
        ("::1", "[::1]", True),
        ("a.example, 127.0.0.0/8", "127.0.0.1", True),
        ("fd00::/8", "[fd00::5]", True),
        ("127.0.1.0/24,::2", "127.0.0.1", False),
        (".Example.", "ttp.example", True),
        ("example", "ttp.myexample", False),
    ],
)
def test_no_proxy_is_read_as_curl_reads_it(monkeypatch, listed, host, exempt):
    monkeypatch.setenv("https_proxy", "http://127.0.0.1:1")  # nothing is contacted
    monkeypatch.setenv("no_proxy", listed)
    assert (proxy_for(host, 8443) is None) == exempt


def test_a_long_history_is_summarised_and_only_closed_jobs_are_cleared(world, cli):
    Path("box").mkdir()
    for number in range(15):
        world.opening(f"box/{number}.sfm", job=f"{number:032}")
    world.answer()
    world.stock()
    world.spend()
    Path("box/notes.txt").write_text("kept")
    assert world.answer("--clear").json["cleared"] == 3
    assert len(list(Path("box").iterdir())) == 31
    short, full = (cli("audit", "--home", "ttp", *flags).out for flags in ((), ("--all",)))
    assert (short.count("\nJob "), full.count("\nJob ")) == (5, 16)
    assert "All 16 jobs" in short


@pytest.mark.skipif(shutil.which("systemd-analyze") is None, reason="needs systemd")
def test_systemd_accepts_the_unit():
    done = subprocess.run(["systemd-analyze", "verify", UNIT], capture_output=True, text=True)
    assert done.returncode == 0 and UNIT.name not in done.stdout + done.stderr
