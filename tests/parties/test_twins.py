"""`Home`, `TTP` and the parties' functions do in Python what the commands do."""

import asyncio
import json
import pickle
import socket
import subprocess
import sys
import threading
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pytest

import securefair as sf

pytestmark = pytest.mark.filterwarnings("ignore::securefair.SecureFairWarning")

# It has no guard on __name__, so a worker that ran it again would print a second line.
SCRIPT = """
import numpy as np, pandas as pd, securefair as sf
from securefair.core._sums.contract import Rows
print("started", flush=True)
ids = pd.read_csv("policies.csv")["id"].tolist()
rows = Rows(np.ones(len(ids), bool), None, ids, b"")
with sf.TTP("ttp").serve("127.0.0.1:0") as url:
    with sf.connect(url, home="insurer").open(rows, "moments"):
        print("opened")
"""


def test_a_result_is_what_its_command_prints(stocked):
    with pytest.raises(sf.ReplyPending), stocked.open_job():
        pass
    insurer, ttp = sf.Home("insurer"), sf.TTP("ttp")
    for result, *command in (
        (ttp.import_labels("labels.sfm"), "ttp", "import", "labels.sfm", "--home", "ttp"),
        (ttp.status(), "ttp", "status", "--home", "ttp"),
        (insurer.jobs(), "jobs", "--home", "insurer"),
        (sf.audit(insurer), "audit", "--home", "insurer"),
    ):
        printed = stocked.cli(*command, "--json").json
        assert printed == json.loads(json.dumps(result)) | {"warnings": printed["warnings"]}
        assert stocked.cli(*command).out.strip() == result.summary().strip()
        assert "<table>" in pickle.loads(pickle.dumps(result))._repr_html_()
    (waiting,) = insurer.jobs()["jobs"]
    assert len(ttp.answer("box")["replies"]) == 1
    assert insurer.abandon(waiting["job"][:8]) == {"jobs": [], "abandoned": [waiting["job"]]}
    Path("box/junk.sfm").write_text("junk")
    with pytest.warns(sf.SecureFairWarning, match="junk.sfm was not accepted"):
        assert ttp.answer("box")["closed"] == [waiting["job"]]
    assert ttp.delete("survey") == {"deleted": "survey", "jobs_ended": 0}


def test_several_cards_are_trusted_together_or_not_at_all(world):
    home = sf.Home.create("new", role="insurer", name="New")
    ttp, collector = sf.Home("ttp").card, sf.Home("collector").card
    cards = ("trust", "ttp/card.json", "collector/card.json", "--home", "new")
    world.cli(*cards, "--fingerprint", ttp.fingerprint, code=1)
    with pytest.raises(sf.PeerError, match="changed after"):
        home.trust(ttp, msgspec.structs.replace(collector, name="Another"))
    assert home.peers == []
    world.cli(*cards, "--fingerprint", ttp.fingerprint, "--fingerprint", collector.fingerprint)
    assert home.peers == [collector, ttp]
    home.distrust(ttp)
    home.distrust("The collector")
    assert home.peers == []


def test_a_home_carries_its_passphrase(world):
    home = sf.Home.create("new", role="insurer", name="New", passphrase="a long phrase")
    home.trust(sf.Home("ttp").card, "collector/card.json")
    sf.connect("box", home=home)
    with pytest.raises(sf.InputError, match="under a passphrase"):
        sf.connect("box", home=sf.Home("new"))
    sf.replace_keys(home, new_home="newer")
    with pytest.raises(sf.InputError, match="under a passphrase"):
        sf.connect("box", home="newer")


def test_wrong_arguments_change_nothing(world):
    with pytest.raises(sf.InputError, match="role"):
        sf.Home.create("new", role="broker", name="New")
    assert not Path("new").exists()
    ttp = sf.TTP("ttp")
    for wrong in ({"min_cohort": 0}, {"cohort": 5}, {"allow_networks": "no"}, {"tls_key": "none"}):
        with pytest.raises(sf.InputError, match=next(iter(wrong))):
            ttp.configure(**wrong)
    assert not Path("ttp/settings.json").exists()
    ttp.configure(min_cohort=np.int64(500), quota=20)
    assert world.cli("ttp", "configure", "--home", "ttp", "--json").json["min_cohort"] == 500


def test_a_plain_table_has_one_answer_for_each_person(world):
    twice = pd.concat([world.data] * 2, ignore_index=True)
    columns = {"id": "id", "sensitive": "sex", "groups": ["F", "M"]}
    result = sf.randomize_table(twice, **columns, keep_probability=0.8, out=Path("plain.csv"))
    written = pd.read_csv("plain.csv")
    assert (result["rows"], result["people"], len(written.drop_duplicates())) == (3000, 1500, 1500)
    assert (written["sex"] == twice["sex"]).mean() == pytest.approx(0.8, abs=0.06)


def test_the_service_runs_beside_a_notebooks_event_loop_and_stops(budgeted):
    async def cell():
        with sf.TTP("ttp").serve("127.0.0.1:0") as url:
            budgeted.spend(url)
            raise KeyError("the user's own fault")

    with pytest.raises(KeyError, match="own fault"):
        asyncio.run(cell())
    assert budgeted.spent_share() == pytest.approx(0.25)
    assert "securefair service" not in [thread.name for thread in threading.enumerate()]


def test_a_service_that_cannot_start_says_why(world):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        serving = sf.TTP("ttp").serve(f"127.0.0.1:{taken.getsockname()[1]}")
        with pytest.raises(sf.SecureFairError, match="Could not listen"), serving:
            pass


def test_a_worker_does_not_run_the_users_script_again(stocked):
    Path("script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert done.stdout.split() == ["started", "opened"], done.stderr
