"""Three homes that trust each other, a small portfolio, and a TTP service on loopback."""

import http.client
import json
import multiprocessing
import os
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress

import msgspec
import numpy as np
import pandas as pd
import psutil
import pytest
from click.testing import CliRunner

import securefair as sf
from securefair._cli import main
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import NOTHING
from securefair._parties.messages.sealing import open_labels, pseudonyms, seal, split_pseudonyms
from securefair._parties.transport.https import tls_context
from securefair.core._headers import Opening
from securefair.core._sums.contract import Rows

ROWS, KEEP = 1500, 0.9
LINEAR = ("--target", "cost", "--features", "age,smoker", "--shrinkage", "0")

# The service's processes load this as sitecustomize. The first worker that is about to put the
# step's reply in place stops itself, so a test never has to catch it in time.
HOLD = """
import os, signal, sys

def hold(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith("{step:04}-reply.sfm"):
        try:
            os.symlink(str(os.getpid()), {marker!r})
        except FileExistsError:
            return
        os.kill(os.getpid(), signal.SIGSTOP)

sys.addaudithook(hold)
"""


def portfolio():
    rng = np.random.default_rng(5)
    male = rng.random(ROWS) < 0.5
    age = rng.uniform(18, 80, ROWS).round(6)
    smoker = rng.random(ROWS) < 0.3 + 0.3 * male
    return pd.DataFrame(
        {
            "id": [f"POL-{number}" for number in rng.choice(10**9, ROWS, replace=False) + 10**9],
            "sex": np.where(male, "M", "F"),
            "age": age,
            "smoker": smoker.astype(int),
            "cost": (900 + 9 * age + 300 * smoker + 200 * male + rng.normal(0, 80, ROWS)).round(5),
            "claims": rng.poisson(np.exp(0.01 * age + 0.3 * male)),
        }
    )


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


class Service:
    def __init__(self, world, flags, port, hold, prelude):
        folder = world.root / f"service-{time.monotonic_ns()}"
        folder.mkdir()
        self.world, self.log_file, self.marker = world, folder / "log", folder / "held"
        if hold is not None:
            prelude += HOLD.format(step=hold, marker=str(self.marker))
        (folder / "sitecustomize.py").write_text(prelude)
        search = filter(None, [str(folder), os.environ.get("PYTHONPATH")])
        env = os.environ | {"PYTHONPATH": os.pathsep.join(search)}
        with self.log_file.open("w") as log:
            listen = ("--listen", f"127.0.0.1:{port}", "--jobs", 1)
            self.process = world.spawn(
                "ttp", "serve", "--home", "ttp", *listen, *flags, stderr=log, env=env
            )
        line = self.process.stdout.readline()
        assert line.startswith("Listening on https://127.0.0.1:"), self.log_file.read_text()
        self.url = line.split()[-1]
        self.port = int(self.url.rpartition(":")[2])

    def events(self, name=None):
        lines = [json.loads(line) for line in self.log_file.read_text().split("\n")[:-1]]
        return [line for line in lines if name in (None, line["event"])]

    def family(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def workers(self):
        """A worker leads a process group of its own, and has started its guard."""
        found = []
        for child in self.family():
            with suppress(psutil.Error, ProcessLookupError):
                if os.getpgid(child.pid) == child.pid and child.children():
                    found.append(child)
        return found

    def held_worker(self):
        """Return the worker that has stopped itself, with its reply computed and not released."""
        self.world.wait_for(self.marker.is_symlink)
        worker = psutil.Process(int(self.marker.readlink().name))
        self.world.wait_for(lambda: worker.status() == psutil.STATUS_STOPPED)
        return worker

    def connection(self, caller):
        identity = caller and self.world.identity(caller)
        context = tls_context(identity, [self.world.home("ttp").card], server=False)
        return http.client.HTTPSConnection("127.0.0.1", self.port, context=context, timeout=60)

    def call(self, caller, method, path, body=None):
        connection = self.connection(caller)
        try:
            connection.request(method, path, body)
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()


class Forked:
    """A command in a fork of this process, which spares it the imports. It acts as a `Popen`."""

    stdout = stderr = None

    def __init__(self, arguments, file):
        self.file = file
        self.process = multiprocessing.get_context("fork").Process(
            target=self.run, args=[arguments]
        )
        self.process.start()
        self.kill = self.process.kill

    def run(self, arguments):
        result = CliRunner().invoke(main, list(map(str, arguments)))
        self.file.write_text(json.dumps([result.stdout, result.stderr]))
        os._exit(result.exit_code)

    def wait(self, timeout=None):
        self.process.join(timeout)

    def poll(self):
        self.returncode = self.process.exitcode
        return self.returncode

    def communicate(self, timeout):
        self.wait(timeout)
        self.poll()
        return json.loads(self.file.read_text())


class World:
    linear, keep, wait_for = LINEAR, KEEP, staticmethod(wait_for)

    def __init__(self, root, cli):
        self.root, self.cli, self.data, self.started = root, cli, portfolio(), []

    def create(self):
        root = self.root
        for role in ("insurer", "ttp", "collector"):
            sf.Home.create(root / role, role=role, name=f"The {role}")
        self.introduce("insurer", "ttp")
        self.introduce("insurer", "collector")
        self.introduce("ttp", "collector")
        self.data.drop(columns="sex").to_csv(root / "policies.csv", index=False)
        shuffled = self.data[["id", "sex"]].sample(frac=1, random_state=1)
        shuffled.to_csv(root / "survey.csv", index=False)

    def home(self, name):
        return HomeFolder(self.root / name)

    def identity(self, name):
        return self.home(name).unlock()

    def trust(self, who, whom):
        self.home(who).trust(self.home(whom).card)

    def introduce(self, one, other):
        self.trust(one, other)
        self.trust(other, one)

    def add_insurer(self, folder, name):
        """An insurer that trusts the others, who do not yet trust it."""
        sf.Home.create(self.root / folder, role="insurer", name=name)
        self.trust(folder, "ttp")
        self.trust(folder, "collector")

    def randomize(self, *flags, data="survey.csv", out="labels.sfm", labels="survey", code=0):
        columns = ("--id", "id", "--sensitive", "sex", "--groups", "F,M")
        noise = (
            () if {"--epsilon", "--keep-probability"} & set(flags) else ("--keep-probability", KEEP)
        )
        sealing = ("--home", "collector", "--labels", labels, "--out", out, "--json")
        return self.cli("randomize", data, *columns, *noise, *sealing, *flags, code=code)

    def stock(self, *flags, labels="survey"):
        self.randomize(*flags, labels=labels)
        self.cli("ttp", "import", "labels.sfm", "--home", "ttp")

    def label_set(self, file="labels.sfm"):
        with (self.root / file).open("rb") as stream:
            collector, ttp = self.home("collector").card, self.identity("ttp")
            return open_labels(stream, collector=collector, recipient=ttp)[2]

    def linked(self, ids):
        return pseudonyms(self.identity("insurer").linkage_key(self.home("collector").card), ids)

    def reported(self, file="labels.sfm", ids=None):
        """What only a TTP and an insurer in collusion could work out."""
        held, ids = self.label_set(file), self.data["id"] if ids is None else ids
        answers = dict(zip(split_pseudonyms(held.pseudonyms), held.reported, strict=True))
        return np.array([held.groups[answers[key]] for key in split_pseudonyms(self.linked(ids))])

    def fit_arguments(self, address, *flags, home="insurer", out="model.json"):
        flags = flags or (*LINEAR, "--protocol", "rounds")
        link = ("--id", "id", "--ttp", address, "--home", home, "--jobs", 1)
        return ("fit", "policies.csv", *link, "--out", out, "--json", *flags)

    def fit(self, address, *flags, code=0, **options):
        return self.cli(*self.fit_arguments(address, *flags, **options), code=code)

    def open_job(self, address="box", purpose="moments", name="a table", home="insurer", **options):
        """Open a job as `fit` does, and no more."""
        rows = Rows(np.ones(ROWS, bool), None, self.data["id"].tolist(), name.encode())
        return sf.connect(address, home=home, jobs=1, **options).open(rows, purpose)

    def spend(self, address="box", **options):
        """Open and close a job, and return what it spent. A folder is answered on the way."""
        for _ in range(2):
            with suppress(sf.ReplyPending), self.open_job(address, **options) as sums:
                return sums.cohort.spending
            self.answer(folder=address)
        raise AssertionError("the opening was never answered")

    def spent_share(self):
        (budget,) = self.status()["budgets"]
        return budget["spent_share"]

    def answer(self, *flags, folder="box", code=0):
        return self.cli("ttp", "answer", folder, "--home", "ttp", "--json", *flags, code=code)

    def status(self):
        return self.cli("ttp", "status", "--home", "ttp", "--json").json

    def audit(self, home, *flags, code=0):
        return self.cli("audit", "--home", home, "--json", *flags, code=code).json

    def opening(self, path, *, sender="insurer", job="ab" * 16, step=0, purpose="regression"):
        parts = [msgspec.json.encode(Opening("", purpose, ROWS)), self.linked(self.data["id"])]
        with (self.root / path).open("wb") as out:
            own, ttp = self.identity(sender), self.home("ttp").card
            seal(out, parts, sender=own, recipient=ttp, job=job, step=step, previous=NOTHING)
        return (self.root / path).read_bytes()

    def prices(self, model="model.json"):
        self.cli("price", "policies.csv", "--model", model, "--out", "prices.csv")
        return pd.read_csv(self.root / "prices.csv")["price"].to_numpy()

    def check_linear_prices(self, model="model.json", rows=slice(None)):
        """Compare with weighted least squares on the reported groups, worked out here."""
        design = np.column_stack([np.ones(ROWS), self.data["age"], self.data["smoker"]])
        x, y = design[rows], self.data["cost"].to_numpy()[rows]
        reported, expected = self.reported(ids=self.data["id"][rows]), 0
        for group in "FM":
            weights = ((reported == group) - (1 - KEEP)) / (2 * KEEP - 1)
            beta = np.linalg.solve(x.T @ (weights[:, None] * x), x.T @ (weights * y))
            expected = expected + weights.mean() * (design @ beta)
        assert np.abs(self.prices(model) - expected).max() < 1e-5 * expected.mean()

    def spawn(self, *arguments, stderr=subprocess.PIPE, env=None):
        if arguments[0] == "fit" and sys.platform == "linux":
            self.started.append(Forked(arguments, self.root / f"output-{len(self.started)}"))
            return self.started[-1]
        command = [sys.executable, "-m", "securefair", *map(str, arguments)]
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            env=env,
        )
        self.started.append(process)
        return process

    def finish(self, process, code=0):
        out, err = process.communicate(timeout=600)
        assert process.returncode == code, err
        assert "Traceback" not in (err or "")
        return out

    def run(self, *arguments, code=0):
        return self.finish(self.spawn(*arguments), code)

    def serve(self, *flags, port=0, hold=None, prelude=""):
        return Service(self, flags, port, hold, prelude)

    def expire_job(self):
        """Bring the only job's time-out forward to now, and return the seconds that it had left."""
        with closing(sqlite3.connect(self.root / "ttp/store.sqlite", timeout=60)) as store, store:
            ((expires,),) = store.execute("SELECT expires FROM jobs").fetchall()
            store.execute("UPDATE jobs SET expires = 0")
        return expires - time.time()

    def job_files(self, home):
        # Unlike a glob, a walk does not mind a folder that the service deletes meanwhile.
        return [name for _, _, names in os.walk(self.root / home / "jobs") for name in names]


@pytest.fixture(scope="session")
def templates(tmp_path_factory, cli):
    """Each state of the homes is made once, and copied for a test."""
    folder = tmp_path_factory.mktemp("templates")
    for name, flags in (("world", None), ("stocked", ()), ("budgeted", ("--answer-epsilon", 2))):
        (folder / name).mkdir()
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder / name)
            patch.delenv("SECUREFAIR_PASSPHRASE", raising=False)
            made = World(folder / name, cli)
            made.create()
            if flags is not None:
                made.stock(*flags)
    return folder


@pytest.fixture
def world(tmp_path, cli, monkeypatch, templates, request):
    """The three homes, in the current folder. The TTP holds no label set yet."""
    monkeypatch.chdir(tmp_path)
    for name in ("SECUREFAIR_HOME", "SECUREFAIR_PASSPHRASE", "HTTPS_PROXY", "https_proxy"):
        monkeypatch.delenv(name, raising=False)
    state = next(name for name in ("budgeted", "stocked", "world") if name in request.fixturenames)
    shutil.copytree(templates / state, tmp_path, dirs_exist_ok=True)
    made = World(tmp_path, cli)
    yield made
    for process in made.started:
        if process.poll() is None:
            process.kill()
        process.wait()
        for stream in (process.stdout, process.stderr):
            if stream is not None:
                stream.close()


@pytest.fixture
def budgeted(world):
    """The same, with the label set "survey" and a budget of answer ε = 2 at the TTP."""
    return world


@pytest.fixture
def stocked(world):
    """The same, with the label set "survey" at the TTP."""
    return world
