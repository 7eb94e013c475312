"""A collector with its peers, and Chromium under WebDriver."""

import json
import os
import shutil
import subprocess
import time

import pandas as pd
import pytest
import urllib3

import securefair as sf
from securefair._parties.home import HomeFolder
from securefair._parties.messages.sealing import open_labels, pseudonyms, split_pseudonyms


class Collector:
    def __init__(self, root):
        self.root, self.home = root, root / "collector"
        roles = ("collector", "insurer", "ttp")
        homes = [sf.Home.create(root / role, role=role, name=f"The {role}") for role in roles]
        for home in homes:
            home.trust(*(other.card for other in homes if other is not home))
        self.surveys = sf.Surveys(self.home)

    def invite(self, ids, url="http://127.0.0.1", **settings):
        """Return each person's link."""
        ids = [f"person-{n}" for n in range(ids)] if isinstance(ids, int) else ids
        asked = {"attribute": "sex", "groups": ["F", "M"], "keep_probability": 0.8} | settings
        out = self.root / "links.csv"
        self.surveys.create(pd.DataFrame({"id": ids}), id="id", url=url, out=out, **asked)
        return dict(pd.read_csv(out, dtype=str).itertuples(index=False))

    @staticmethod
    def call(link, body=None, method=None):
        method = method or ("GET" if body is None else "POST")
        reply = urllib3.request(method, link, body=body, retries=False, timeout=60)
        return reply.status, reply.data.decode()

    def held(self, ids, file="set.sfm"):
        """Return these people's reports in a label set, which has nobody else."""
        collector, ttp = HomeFolder(self.home).card, HomeFolder(self.root / "ttp").unlock()
        with (self.root / file).open("rb") as stream:
            labels = open_labels(stream, collector=collector, recipient=ttp)[2]
        key = HomeFolder(self.root / "insurer").unlock().linkage_key(collector)
        reports = dict(zip(split_pseudonyms(labels.pseudonyms), labels.reported, strict=True))
        assert len(reports) == len(ids)
        return [labels.groups[reports[each]] for each in split_pseudonyms(pseudonyms(key, ids))]

    def sealed(self, ids, **terms):
        self.surveys.seal("sex", labels="set", out=self.root / "set.sfm", **terms)
        return self.held(ids)


@pytest.fixture
def collector(tmp_path):
    return Collector(tmp_path)


@pytest.fixture
def url(collector):
    with collector.surveys.serve("127.0.0.1:0") as found:
        yield found


class Browser:
    def __init__(self, driver, binary, profile):
        flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]
        flags += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        flags += [f"--user-data-dir={profile}"]
        if os.geteuid() == 0:  # Chromium's sandbox refuses to start as root
            flags.append("--no-sandbox")
        wanted = {
            "goog:chromeOptions": {"binary": binary, "args": flags},
            "goog:loggingPrefs": {"performance": "ALL"},
            "timeouts": {"script": 60_000},
        }
        self.url = f"{driver}/session"
        self.url += "/" + self.call("", capabilities={"alwaysMatch": wanted})["sessionId"]

    def call(self, path, method="POST", **body):
        body = body if method == "POST" else None
        reply = urllib3.request(method, self.url + path, json=body, timeout=120, retries=False)
        assert reply.status == 200, reply.data
        return reply.json()["value"]

    def open(self, link):
        self.call("/url", url=link)

    def run(self, script, *arguments):
        return self.call("/execute/sync", script=script, args=arguments)

    def devtools(self, command, **parameters):
        return self.call("/goog/cdp/execute", cmd=command, params=parameters)

    def click(self, selector):
        (element,) = self.call("/element", using="css selector", value=selector).values()
        self.call(f"/element/{element}/click")

    def press(self, keys):
        steps = [{"type": kind, "value": key} for key in keys for kind in ("keyDown", "keyUp")]
        self.call("/actions", actions=[{"type": "key", "id": "keys", "actions": steps}])

    def answer(self, group):
        self.click(f"input[value='{group}']")
        self.click("button")
        return self.notice()

    def notice(self):
        shown = "return document.querySelector('p.notice[id]:not([hidden], #sending)')?.id"
        deadline = time.monotonic() + 60
        while not (found := self.run(shown)):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return found

    def requests(self):
        """Return what pages have asked of the network since the last call."""
        log = self.call("/se/log", type="performance")
        events = [json.loads(line["message"])["message"] for line in log]
        sent = [
            e["params"]["request"] for e in events if e["method"] == "Network.requestWillBeSent"
        ]
        return [request for request in sent if request["url"].startswith("http")]


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    binary = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
    if binary is None or shutil.which("chromedriver") is None:
        pytest.skip("Chromium or chromedriver is not installed")
    with subprocess.Popen(
        ["chromedriver", "--port=0"], stdout=subprocess.PIPE, text=True
    ) as driver:
        try:
            line = next(line for line in driver.stdout if "started successfully" in line)
            address = f"http://127.0.0.1:{line.split()[-1].rstrip('.')}"
            found = Browser(address, binary, tmp_path_factory.mktemp("profile"))
            yield found
            found.call("", method="DELETE")
        finally:
            driver.terminate()
