"""A survey's service, its records, and how they agree with the kept answers."""

import base64
import hashlib
import resource
import sqlite3
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import urllib3
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

import securefair as sf
from securefair._parties.collector import answers
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import self_signed
from securefair._parties.messages.sealing import pseudonyms
from securefair._report.pricing import random_answers_line
from securefair.core._sums.contract import Rows


def randomize(collector, rows, **settings):
    asked = {"sensitive": "sex", "groups": ["F", "M"], "keep_probability": 0.8} | settings
    table, out = pd.DataFrame(rows.items(), columns=["id", "sex"]), collector.root / "set.sfm"
    return sf.seal_labels(table, id="id", labels="set", out=out, home=collector.home, **asked)


def test_the_commands_go_from_invitations_to_a_label_set(collector, url, cli, monkeypatch):
    monkeypatch.chdir(collector.root)
    Path("people.csv").write_text("who\n007\n7\nb é\n007\n", "utf-8")
    own = ("--attribute", "sex", "--home", "collector", "--json")
    noise = ("--groups", "None,M", "--epsilon", 2, "--url", f"{url}/ask/", "--group-text", "M=Man")
    cli("survey", "create", "people.csv", "--id", "who", *noise, "--out", "links.csv", *own)
    links = pd.read_csv("links.csv", dtype=str).set_index("who")["link"]
    assert list(links.index) == ["007", "7", "b é"]
    assert ">Man<" in collector.call(links["7"] + "?from=mail")[1]
    assert (
        collector.call(links["007"], "01") == collector.call(links["b é"], "00") == (200, "thanks")
    )
    assert collector.call(links["007"], "00") == collector.call(links["007"], "01") == (200, "used")
    status = cli("survey", "status", *own).json
    assert (status["invited"], status["answered"]) == (3, 2)
    assert status["reported"] == {"None": 1, "M": 1}
    cli("survey", "seal", "--labels", "set", "--out", "set.sfm", "--answer-epsilon", 1, *own)
    assert collector.held(["007", "b é"]) == ["M", "None"]

    cli("survey", "withdraw", "b é", *own)
    cli("survey", "withdraw", "nobody", *own, code=2)
    cli("survey", "close", *own)
    for link, state, code in [
        (links["007"], "used", 200),
        (links["7"], "closed", 410),
        (links["b é"], "withdrawn", 410),
        (links["7"][:-1], "unknown", 404),
    ]:
        status, page = collector.call(link)
        assert status == code and f'id="{state}"' in page and "<form" not in page
        assert collector.call(link, "01") == (code, state)
    cli("survey", "close", "--reopen", *own)
    assert collector.call(links["7"], "00") == (200, "thanks")
    again = cli("survey", "seal", "--labels", "set", "--out", "set.sfm", *own).json
    assert again["answer_epsilon"] == 1 and collector.held(["007", "7"]) == ["M", "None"]

    stored = b"".join(path.read_bytes() for path in collector.home.rglob("*") if path.is_file())
    tokens = [link.rpartition("/")[2] for link in links]
    secrets = [*map(str.encode, tokens), *map(bytes.fromhex, tokens), "b é".encode()]
    assert [secret for secret in secrets if secret in stored] == []


def test_bad_requests_change_nothing(collector, url):
    (link,) = collector.invite(1, url).values()
    for body in ("", "1", "02", "-1", " 1", "F!", "é", iter([b"01"])):
        assert collector.call(link, body)[0] == 400
    assert collector.call(link, "0" * 10_000)[0] == 413
    assert collector.call(link, "01", "PUT")[0] == 405
    assert collector.call(link + "x" * 10_000)[0] == 400
    assert collector.call(f"{url}/%ff%00'", "01") == (404, "unknown")
    assert collector.surveys.status("sex")["answered"] == 0
    assert collector.call(f"{url}/health") == (200, "ok")
    with collector.surveys.serve("127.0.0.1:0", max_rate=1) as slow:
        assert 429 in {collector.call(slow)[0] for _ in range(30)}


def test_the_policy_admits_the_packaged_script_alone(collector, url):
    (link,) = collector.invite(1, url).values()
    script = (Path(answers.__file__).parent / "page" / "survey.js").read_bytes()
    named = "sha256-" + base64.b64encode(hashlib.sha256(script).digest()).decode()
    policy = urllib3.request("GET", link).headers["Content-Security-Policy"]
    assert f"default-src 'none'; script-src '{named}';" in policy
    assert collector.surveys.status("sex")["script"] == named


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"keep_probability": 1}, "every true group"),
        ({"keep_probability": 0.9}, "cannot change"),
        ({"groups": ["F", "M", "X"]}, "cannot change"),
        ({"url": "example.org"}, "Give one such as"),
        ({"language": "pl"}, "these texts too"),
        ({"wording": {"questoin": "?"}}, "no text 'questoin'"),
        ({"wording": {"noise": "It is safe."}}, "the odds"),
        ({"group_text": {"W": "Woman"}}, "Choose from F, M"),
    ],
)
def test_bad_settings_invite_nobody(collector, settings, cause):
    collector.invite(["a"])
    with pytest.raises(sf.InputError, match=cause):
        collector.invite(["b"], **settings)
    assert collector.surveys.status("sex")["invited"] == 1


def test_plain_http_is_for_loopback(collector):
    with pytest.raises(sf.InputError, match="allow_plain_http"):
        collector.surveys._service("0.0.0.0:0")  # which does not listen yet


def test_with_a_certificate_it_speaks_https(collector):
    key, pem = ec.generate_private_key(ec.SECP256R1()), collector.root / "tls.pem"
    secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    pem.write_text(secret.decode() + ssl.DER_cert_to_PEM_cert(self_signed(key)))
    with collector.surveys.serve("127.0.0.1:0", tls_cert=pem) as url:
        (link,) = collector.invite(1, url).values()
        client = urllib3.PoolManager(ca_certs=str(pem), assert_hostname=False)
        assert link.startswith("https://")
        assert client.request("POST", link, body="01").data == b"thanks"


def test_a_person_has_one_report_by_any_route(collector, url):
    early, late = [f"early-{n}" for n in range(40)], [f"late-{n}" for n in range(40)]
    randomize(collector, dict.fromkeys(early, "F"), answer_epsilon=2)
    drawn = collector.held(early)
    links = collector.invite([*early, *late, "idle"], url, attribute="Sex", groups=["M", "F"])
    assert list(links) == [*late, "idle"]
    for person in late:
        collector.call(links[person], "00")
    everyone = [*early, *late, "idle"]
    result = randomize(collector, dict.fromkeys(everyone, "F"))
    assert (result["drawn"], result["answer_epsilon"]) == (1, 2)
    reports = collector.held(everyone)
    assert reports[:-1] == drawn + ["M"] * 40
    assert collector.call(links["idle"], "00") == (200, "used")
    assert collector.sealed(everyone) == reports
    assert len(sf.audit(collector.home)["budgets"]) == 1


def test_other_noise_is_refused_in_either_order(collector):
    randomize(collector, {"drawn": "F"}, keep_probability=0.9)
    with pytest.raises(sf.InputError, match="second draw"):
        collector.invite(["drawn"])
    collector.invite(["invited"])
    with pytest.raises(sf.InputError, match="second draw"):
        randomize(collector, {"invited": "F"}, keep_probability=0.9)


def test_a_withdrawal_erases_the_report_and_allows_no_other(collector, url):
    links = collector.invite(["a", "b"], url)
    collector.call(links["a"], "01")
    collector.sealed(["a"])
    with closing(sqlite3.connect(collector.home / "surveys.sqlite")) as database:
        ((row,),) = database.execute("SELECT sealed FROM people WHERE state = 'used'")
    collector.surveys.withdraw("a", attribute="sex")
    scan = "import sys; sys.exit(any(bytes.fromhex(sys.argv[1]) in open(f, 'rb').read() for f in sys.argv[2:]))"  # fmt: skip  # noqa: E501
    files = collector.home.glob("surveys.sqlite*")  # read elsewhere: closing one drops its locks
    subprocess.run([sys.executable, "-c", scan, row.hex(), *files], check=True)
    home = HomeFolder(collector.home)
    person = pseudonyms(answers.hashing_key(home), ["a"])
    (file,) = collector.home.glob("answers/*.sfm")
    assert person not in answers._read(file, home).pseudonyms
    assert list(collector.invite(["a", "b"], url)) == ["b"]
    with pytest.warns(sf.SecureFairWarning, match="1 of these people have withdrawn"):
        randomize(collector, {"a": "F", "c": "F"})
    collector.held(["c"])


def test_links_and_reports_outlast_a_restore_and_new_keys(collector, url):
    links = collector.invite(["a", "b", "c"], url)
    collector.call(links["a"], "01")
    collector.surveys.withdraw("c", attribute="sex")
    sf.back_up(collector.home, out=collector.root / "backup.zip")
    sf.restore(collector.root / "backup.zip", home=collector.root / "restored")
    sf.replace_keys(collector.home, new_home=collector.root / "new")
    assert collector.call(links["b"], "00")[0] == 503  # the retired home would lose it
    for home in ("restored", "new"):
        surveys = sf.Surveys(collector.root / home)
        with surveys.serve("127.0.0.1:0") as moved:
            found = [collector.call(link.replace(url, moved), "00")[1] for link in links.values()]
        assert found == ["used", "thanks", "withdrawn"]
        assert surveys.status("sex")["reported"] == {"F": 1, "M": 1}


def test_reported_groups_are_sealed_as_they_are(collector, cli, monkeypatch):
    monkeypatch.chdir(collector.root)
    table = pd.DataFrame({"id": [f"p{n}" for n in range(200)], "sex": ["F", "M"] * 100})
    flags = ("t.csv", "--id", "id", "--groups", "F,M", "--epsilon", 0.1, "--out", "set.sfm")
    sealing = ("--reported", "sex", "--home", "collector", "--labels", "set")
    for rows, warned in ((table, False), (table.assign(sex="F"), True)):
        rows.to_csv("t.csv", index=False)
        assert ("100 of these people had" in cli("randomize", *flags, *sealing).err) == warned
        assert collector.held(table["id"]) == list(table["sex"])
    cli("randomize", *flags, *sealing, "--sensitive", "sex", code=2)
    cli("randomize", *flags, code=2)


def test_a_survey_is_sealed_with_a_verifier_that_the_ttp_demands(collector, url, cli):
    verifier = sf.Home.create(collector.root / "verifier", role="verifier", name="An auditor")
    for role in ("collector", "ttp"):
        sf.Home(collector.root / role).trust(verifier.card)
    collector.call(collector.invite(["a"], url)["a"], "01")
    out = collector.root / "set.sfm"
    seal = ("survey", "seal", "--attribute", "sex", "--labels", "set", "--home", collector.home)
    seal += ("--out", out, "--verifier", "An auditor")
    assert "--answer-epsilon" in cli(*seal, code=2).err and not out.exists()
    said = cli(*seal, "--answer-epsilon", 1).out
    assert "An auditor must approve" in said and "δ is" in said
    held = sf.TTP(collector.root / "ttp").import_labels(out)
    assert held["budget"]["verifier"] == verifier.card.fingerprint
    assert collector.held(["a"]) == ["M"]


def test_the_insurer_is_told_that_a_set_comes_from_a_survey(collector):
    people = [f"p{number}" for number in range(100)]
    randomize(collector, dict.fromkeys(people, "F"), sensitive=None, reported="sex")
    ttp, box = sf.TTP(collector.root / "ttp"), collector.root / "box"
    ttp.import_labels(collector.root / "set.sfm")
    link = sf.connect(box, home=collector.root / "insurer", jobs=1)
    rows = Rows(np.ones(100, bool), None, people, b"a table")
    with pytest.raises(sf.ReplyPending), link.open(rows, "moments"):
        pass
    ttp.answer(box)
    with link.open(rows, "moments") as sums:
        assert sums.cohort.from_survey


@contextmanager
def served(collector):
    command = [sys.executable, "-m", "securefair", "survey", "serve", "--listen", "127.0.0.1:0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "--home", collector.home], **pipes) as process:
        try:
            yield process, process.stdout.readline().split()[-1]
        finally:
            process.kill()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_no_acknowledged_answer_is_lost_to_a_full_disk_or_a_kill(collector):
    acknowledged, unlimited = {}, resource.RLIM_INFINITY
    with served(collector) as (process, url):
        links = collector.invite(400, url)

        def answer(number):
            with suppress(urllib3.exceptions.HTTPError):
                reply = collector.call(links[f"person-{number}"], f"0{number % 2}")
                if reply[0] == 200:
                    acknowledged[f"person-{number}"] = "FM"[number % 2]
                if len(acknowledged) > 200:
                    process.kill()
                return reply[0]

        assert answer(0) == 200
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (4096, unlimited))
        assert {answer(number) for number in range(1, 10)} == {503}
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        collector.call(links["person-1"] + "x" * 10_000)
        with ThreadPoolExecutor(8) as threads:
            list(threads.map(answer, range(1, 400)))
        log = process.stderr.read()
    assert 200 < len(acknowledged) < 400 and "error" in log
    assert log.count("127.0.0.1") == 1  # the line that says where it listens
    assert not any(link[-32:] in log for link in links.values())
    answered = sorted(links.keys() - collector.invite(400).keys())
    assert acknowledged.items() <= set(zip(answered, collector.sealed(answered), strict=True))


@pytest.mark.parametrize("share", [0.5, 0.15])
def test_the_report_says_what_random_answers_would_hide(share):
    # Exact corrections in a book of two cells, with and without a tenth who answer at random.
    member, cost = share + np.array([-0.005, 0.005]), np.array([1.0, 1.4])

    def correction(careless):
        joint = np.column_stack([1 - member, member])
        answer = (1 - careless) * np.eye(2) + careless / 2
        seen = joint @ answer
        prices = (joint * cost) @ answer / seen
        return np.abs(prices @ seen.mean(axis=0) - joint @ cost).mean(), seen.mean(axis=0)

    (true, _), (blurred, shares) = correction(0), correction(0.1)
    assert f"about {true / blurred - 1:.0%} larger" in random_answers_line(shares)
    assert "many times" in random_answers_line([0.97, 0.03])
