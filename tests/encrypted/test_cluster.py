"""The TTP's sums on a real Dask cluster, over TLS on loopback."""

import datetime
import os
import signal
import sys
import threading
import time

import distributed
import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from securefair._base.errors import InputError, SecureFairError
from securefair._base.parallel import Runner, Scheduler
from securefair.core._gaussian import Spending
from securefair.core._sums.contract import Gram, Vectors
from securefair.core._totals import ttp as totals


def self_signed(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "cluster")])
    day = datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem) + secret)
    return str(path)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    pem = self_signed(folder / "cluster.pem")
    certificates = {f"tls_{role}_cert": pem for role in ("client", "scheduler", "worker")}
    security = distributed.Security(require_encryption=True, tls_ca_file=pem, **certificates)
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tls://",
        security=security,
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        local_directory=str(folder),
    ) as running:
        yield running, Scheduler(running.scheduler_address, pem, pem)


def test_a_worker_killed_in_mid_job_costs_only_time(cluster, tapped, weights_of):
    running, scheduler = cluster
    rng = np.random.default_rng(0)
    reported, x = rng.integers(2, size=9000), rng.random((9000, 20))
    killed, done = [], threading.Event()

    def kill_a_busy_worker():
        while not (killed or done.is_set()):
            for nanny in running.workers.values():
                state = running.scheduler.workers.get(nanny.worker_address)
                if state is not None and state.processing and not killed:
                    os.kill(nanny.pid, signal.SIGKILL)
                    killed.append(nanny.pid)
            time.sleep(0.005)

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    try:
        with Runner(scheduler=scheduler) as runner, tapped(reported, runner=runner) as (sums, _):
            sums.use_design(x)
            (gram,) = sums.ask([Gram(np.ones((1, 9000, 1)))])
    finally:
        done.set()
        killer.join()
    assert killed
    exact = np.einsum("ik,ia,ib->kab", weights_of(reported, 0.8), x, x)
    assert gram[:, 0] == pytest.approx(exact, rel=1e-6)


def test_a_break_in_the_line_to_the_scheduler_costs_only_time(cluster):
    running, scheduler = cluster

    def tasks():
        yield from [(0.5,), (0.5,)]
        for line in list(running.scheduler.client_comms.values()):
            running.scheduler.loop.add_callback(line.abort)
        yield (0,)

    with Runner(scheduler=scheduler) as runner:
        found = runner.map(lambda pause: time.sleep(pause) or pause, tasks(), heavy=True)
        assert list(found) == [0.5, 0.5, 0]


def test_the_one_shot_protocol_on_the_cluster(cluster, tapped, weights_of):
    rng = np.random.default_rng(1)
    reported, x, y = rng.integers(2, size=500), rng.normal(size=(500, 3)), rng.normal(size=500)
    with Runner(scheduler=cluster[1]) as runner, tapped(reported, runner=runner) as (sums, _):
        found = sums.descend(x, y, np.zeros((3, 3))).coefficients
    exact = [np.linalg.solve((x.T * w) @ x, (x.T * w) @ y) for w in weights_of(reported, 0.8).T]
    assert found == pytest.approx(np.array(exact), abs=1e-6)


def test_private_totals_on_the_cluster(cluster, tapped, weights_of, monkeypatch):
    monkeypatch.setattr(totals, "_TASK_CIPHERTEXTS", 1)
    reported, values = np.arange(70_000) % 2, np.full((1, 70_000, 1), 0.5)
    private = {"spending": Spending(1.0), "sampler": lambda size, shape: np.zeros(shape, np.int64)}
    with (
        Runner(scheduler=cluster[1]) as runner,
        tapped(reported, purpose="moments", runner=runner, **private) as (sums, _),
    ):
        found = sums.total(Vectors(1, True, lambda people: values[:, people]), 0.5).sums
    assert found == pytest.approx(weights_of(reported, 0.8).T @ values[0])


def test_a_certificate_that_the_cluster_does_not_trust(cluster, tmp_path):
    stranger = self_signed(tmp_path / "stranger.pem")
    runner = Runner(scheduler=Scheduler(cluster[1].address, stranger, stranger))
    with runner, pytest.raises(SecureFairError, match="Could not reach the Dask scheduler"):
        runner.workers(heavy=True)


def test_the_missing_extra_names_itself(cluster, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[dask\]"):
        Runner(scheduler=cluster[1]).workers(heavy=True)
