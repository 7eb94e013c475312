"""randomize, plain and sealed, and ttp import (rules M-14 to M-16)."""

import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import securefair as sf
from securefair._parties.messages.sealing import split_pseudonyms

PLAIN = ("randomize", "in.csv", "--id", "id", "--sensitive", "sex", "--groups", "F,M,X")


def read(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def test_a_plain_table_keeps_at_the_rate_and_holds_no_other_column(world, cli):
    truth = np.resize(["F", "m ", "X"], 30_000)
    ids = [f"{number:07}" for number in range(len(truth))]
    pd.DataFrame({"id": ids, "sex": truth, "salary": 1}).to_csv("in.csv", index=False)
    run = cli(*PLAIN, "--epsilon", math.log(3), "--out", "out.csv", "--json")
    table = read("out.csv")
    assert list(table) == ["id", "sex"]
    assert table["id"].tolist() == ids
    assert run.json["keep_probability"] == pytest.approx(0.6)
    seen = pd.crosstab(np.resize(["F", "M", "X"], 30_000), table["sex"], normalize="index")
    assert np.abs(seen.to_numpy() - (0.2 + 0.4 * np.eye(3))).max() < 0.03  # six standard errors
    assert "adds to their local ε" in run.err


def test_the_rows_of_one_person_get_one_answer(world, cli):
    pd.DataFrame({"id": np.arange(600) % 200, "sex": "F"}).to_csv("in.csv", index=False)
    cli(*PLAIN, "--keep-probability", 0.5, "--out", "out.csv")
    table = read("out.csv")
    assert table.groupby("id")["sex"].nunique().max() == 1
    assert (len(table), table["sex"].nunique()) == (600, 3)


@pytest.mark.parametrize(
    ("rows", "flags", "said"),
    [
        ("1,F\n1,M", (), "conflicting"),
        ("1,F\n2,Q", (), "none of F, M, X"),
        ("1,F\n2,", (), "--missing"),
        ("1,F\n,M", (), "--missing"),
        ("1,F", ("--epsilon", 1), "Give one"),
        ("1,F", ("--labels", "x"), "Add --home"),
        ("1,F", ("--home", "collector"), "Add --labels"),
        ("1,F", ("--home", "ttp", "--labels", "x"), "collector's home"),
        ("1,F", ("--home", "collector", "--labels", "x", "--groups", "F," + "M" * 2000), "group"),
        ("1,F", ("--out", "in.csv"), "also an input"),
    ],
)
def test_bad_input_writes_nothing(world, cli, rows, flags, said):
    Path("in.csv").write_text(f"id,sex\n{rows}\n")
    assert said in cli(*PLAIN, "--keep-probability", 0.8, "--out", "o", *flags, code=2).err
    assert not Path("o").exists()
    assert not list(Path("collector").glob("answers/*.sfm"))


def test_a_label_set_is_linked_by_keyed_hashes_in_their_own_order(world):
    world.randomize()
    held = world.label_set()
    assert (held.name, held.groups, held.keep_probability) == ("survey", ["F", "M"], 0.9)
    assert split_pseudonyms(held.pseudonyms) == sorted(split_pseudonyms(held.pseudonyms))
    assert (world.reported() == world.data["sex"]).mean() == pytest.approx(0.9, abs=0.045)
    kept = b"".join(file.read_bytes() for file in Path("collector").rglob("*") if file.is_file())
    assert b"POL-" not in kept + Path("labels.sfm").read_bytes()


def test_a_person_keeps_one_answer_through_renewals(world):
    read("survey.csv")[:1000].to_csv("early.csv", index=False)
    early = read("early.csv")["id"]
    assert world.randomize(data="early.csv", out="first.sfm").json["drawn"] == 1000
    later = world.randomize("--groups", "m,f", "--epsilon", math.log(9), labels="renewal").json
    assert (later["reused"], later["drawn"]) == (1000, 500)
    second = np.char.upper(world.reported())
    assert (np.char.upper(world.reported(ids=early)) == world.reported("first.sfm", early)).all()
    assert (second == world.data["sex"]).mean() > 0.85
    read("survey.csv").assign(sex="F").to_csv("changed.csv", index=False)
    assert world.randomize(data="changed.csv").json["drawn"] == 0
    assert (world.reported() == second).all()


def test_a_second_insurer_gets_the_same_answers_under_other_hashes(world):
    world.randomize(out="first.sfm")
    world.add_insurer("second", "Second")
    world.trust("collector", "second")
    assert "--insurer" in world.randomize(code=2).err
    assert world.randomize("--insurer", "Second").json["reused"] == len(world.data)
    one, other = world.label_set("first.sfm"), world.label_set()
    assert sum(one.reported) == sum(other.reported)
    assert not set(split_pseudonyms(one.pseudonyms)) & set(split_pseudonyms(other.pseudonyms))


@pytest.mark.parametrize("flags", [("--keep-probability", 0.7), ("--groups", "F,M,X")])
def test_a_run_that_would_spend_epsilon_again_is_refused(world, flags):
    world.randomize(out="first.sfm")
    assert "second draw would" in world.randomize(*flags, labels="another", code=2).err
    assert not Path("labels.sfm").exists()
    read("survey.csv").assign(id=lambda table: "NEW" + table["id"]).to_csv("new.csv", index=False)
    assert world.randomize(*flags, data="new.csv").json["reused"] == 0


def test_a_renamed_column_is_neither_redrawn_nor_reused_unasked(world):
    world.randomize()
    read("survey.csv").rename(columns={"sex": "gender"}).to_csv("survey.csv", index=False)
    renamed = ("--sensitive", "gender")
    assert "--attribute" in world.randomize(*renamed, code=2).err
    assert world.randomize(*renamed, "--attribute", "Sex").json["drawn"] == 0
    other = world.randomize(*renamed, "--attribute", "gender")
    assert other.json["reused"] == 0
    assert "attribute shares with" in other.err


def test_damaged_earlier_answers_stop_the_run(world):
    world.randomize()
    (kept,) = Path("collector/answers").glob("*.sfm")
    kept.write_bytes(kept.read_bytes()[:-1])
    assert "randomized a second time" in world.randomize(code=1).err


def test_lost_earlier_answers_stop_the_run(world):
    world.randomize(out="first.sfm")
    shutil.rmtree("collector/answers")
    assert "randomized a second time" in world.randomize(code=1).err
    assert not Path("labels.sfm").exists()


def test_identifiers_that_now_stand_for_other_people_get_a_warning(world):
    world.randomize("--answer-epsilon", 1)
    (warning,) = world.randomize("--groups", "M,F").json["warnings"]
    assert "names no verifier" in warning
    survey = read("survey.csv")
    survey.assign(id=np.roll(survey["id"], 1)).to_csv("others.csv", index=False)
    _, warning = world.randomize(data="others.csv").json["warnings"]
    assert "of the 1,500 earlier reported groups" in warning
    assert "where 90% should" in warning


def test_import_takes_a_later_set_and_refuses_an_earlier_one(world, cli):
    def take(file, code=0):
        return cli("ttp", "import", file, "--home", "ttp", "--json", code=code).json

    read("survey.csv")[:200].to_csv("early.csv", index=False)
    world.randomize(data="early.csv", out="first.sfm")
    world.randomize()
    results = [take(file)["result"] for file in ("first.sfm", "first.sfm", "labels.sfm")]
    assert results == ["imported", "unchanged", "replaced"]
    assert "a later label set" in take("first.sfm", code=1)["error"]
    (held,) = world.status()["label_sets"]
    assert (held["people"], held["insurer"]) == (1500, "The insurer")
    assert held["epsilon"] == pytest.approx(math.log(9))
    assert len(world.audit("ttp", "--against", "collector")["label_sets"]) == 2


def test_import_refuses_what_is_damaged_misaddressed_or_untrusted(world, cli):
    def refusal(file="labels.sfm", home="ttp"):
        return cli("ttp", "import", file, "--home", home, code=1).err

    world.randomize()
    sealed = bytearray(Path("labels.sfm").read_bytes())
    sealed[5000] ^= 1
    Path("damaged.sfm").write_bytes(sealed)
    assert "damaged" in refusal("damaged.sfm")
    assert "not a securefair message" in refusal("survey.csv")
    sf.Home.create("rival", role="ttp", name="The ttp")
    assert "not a trusted collector" in refusal(home="rival")
    world.trust("rival", "collector")
    assert "addressed to another party" in refusal(home="rival")
    cli("distrust", "The insurer", "--home", "ttp")
    assert "not a trusted insurer" in refusal()
    assert world.status()["label_sets"] == []


def test_the_name_of_a_label_set_is_never_a_path(world):
    world.stock(labels="../../[bold]x")
    assert [file.parent.name for file in world.root.glob("**/labels/*")] == ["labels"]
    assert "../../[bold]x" in world.cli("ttp", "status", "--home", "ttp").out
