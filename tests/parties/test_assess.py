"""An assessment through a real TTP."""

import numpy as np
import pandas as pd
import pytest

import securefair as sf


def test_two_attributes_share_their_rounds_and_match_the_clear(world):
    data = world.data.assign(premium=900 + 9 * world.data["age"] + 400 * world.data["smoker"])
    data.loc[0, "cost"] = np.nan
    data.drop(columns="sex").to_csv("policies.csv", index=False)
    reported = {}
    for name in ("first", "second"):
        world.randomize("--keep-probability", 0.9, labels=name, out=f"{name}.sfm")
        world.cli("ttp", "import", f"{name}.sfm", "--home", "ttp")
        reported[name] = world.reported(f"{name}.sfm")
    run = ("assess", "policies.csv", "--price", "premium", "--target", "cost", "--json")
    run += ("--features", "age,smoker", "--missing", "drop", "--id", "id", "--jobs", 1)
    run += ("--ttp", "box", "--home", "insurer", "--labels", "first,second")
    world.cli(*run[:-1], "first", code=3)
    world.answer()
    world.cli(*run, code=3)
    world.answer()
    # Python takes over the same jobs. The first is done, and must be kept while the second waits.
    book = sf.read_table("policies.csv")
    with pytest.raises(sf.ReplyPending), pytest.warns(sf.SecureFairWarning):
        sf.assess(
            book["premium"],
            ttp=sf.connect("box", home="insurer", labels=["first", "second"], jobs=1),
            ids=book["id"],
            target=book["cost"],
            features=book[["age", "smoker"]],
            missing="drop",
        )
    for _ in range(2):
        world.answer()
        world.cli(*run, code=3)
    world.answer()
    found = world.cli(*run).json["attributes"]
    for name, groups in reported.items():
        clear = sf.assess(
            data["premium"],
            labels=sf.NoisyLabels(groups, keep_probability=0.9),
            ids=data["id"],
            target=data["cost"],
            features=data[["age", "smoker"]],
            missing="drop",
        )
        assert np.allclose(pd.DataFrame(found[name]["by_group"]).T, clear.by_group, atol=1e-5)
        assert np.allclose(pd.DataFrame(found[name]["proxies"]).T, clear.proxies, atol=1e-3)
        assert abs(found[name]["proxy_effect"]["size"] - clear.proxy_effect["size"]) < 1e-5
        assert (found[name]["rows"], found[name]["traffic"]["exchanges"]) == (len(data) - 1, 4)


def test_private_answers_come_out_of_the_budget(world):
    world.data.assign(premium=world.data["cost"]).to_csv("policies.csv", index=False)
    world.stock("--answer-epsilon", 4)
    run = ("assess", "policies.csv", "--price", "premium", "--id", "id", "--jobs", 1, "--json")
    run += ("--ttp", "box", "--home", "insurer", "--answer-epsilon", 3)
    for _ in range(2):
        world.cli(*run, code=3)
        world.answer()
    found = world.cli(*run).json
    assert found["answer_epsilon"] == pytest.approx(3)
    means, women = world.data.groupby("sex")["cost"].mean(), found["by_group"]["F"]
    width = women["mean_price_upper"] - women["mean_price_lower"]
    assert abs(women["mean_price"] - means["F"]) < 1.5 * width < 0.3 * means["F"]
