"""A survey, from invitations to a fitted price, with no file of true groups.

The collector invites the insurer's customers and serves the page on this machine's loopback
address. `answer` stands in for a customer's browser: it draws as the page's script does, and sends
the draw alone. The insurer then fits under real encryption, with private answers.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
import urllib3

import securefair as sf

GROUPS, KEEP = ["F", "M"], 0.9


def answer(link: str, true_group: str) -> None:
    """Do what the page does on a person's device."""
    noise = sf.core.RandomizedResponse(n_groups=len(GROUPS), keep_probability=KEEP)
    (report,) = noise.draw([GROUPS.index(true_group)])
    reply = urllib3.request("POST", link, body=f"{report:02}", timeout=60)
    if reply.data != b"thanks":
        raise SystemExit(f"The survey replied {reply.status}: {reply.data.decode()}")


def run(folder: Path, people: int, *, report: bool) -> None:
    """Go through every party's steps."""
    portfolio = sf.make_portfolio(people)
    policies = portfolio.drop(columns="sex")  # each customer alone knows the other column

    insurer = sf.Home.create(folder / "insurer", role="insurer", name="Example Mutual")
    cloud = sf.Home.create(folder / "ttp", role="ttp", name="Example Cloud")
    collector = sf.Home.create(folder / "collector", role="collector", name="Example Surveys")
    insurer.trust(cloud.card, collector.card)
    cloud.trust(insurer.card, collector.card)
    collector.trust(insurer.card, cloud.card)

    # The collector gets the identifiers, and sends each person a link. Nineteen in twenty answer.
    surveys = sf.Surveys(collector)
    with surveys.serve("127.0.0.1:0") as url:
        surveys.create(
            policies,
            id="id",
            attribute="sex",
            groups=GROUPS,
            keep_probability=KEEP,
            question="What is your sex?",
            group_text={"F": "Female", "M": "Male"},
            url=url,
            out=folder / "links.csv",
        )
        customers = pd.read_csv(folder / "links.csv").merge(portfolio, on="id")
        for customer in customers.sample(frac=0.95, random_state=0).itertuples():
            answer(customer.link, customer.sex)
    surveys.close("sex")
    print(surveys.status("sex").summary())
    sealed = surveys.seal("sex", labels="sex", answer_epsilon=4, out=folder / "sex.sfm")
    print(sealed.summary())

    ttp = sf.TTP(cloud)
    ttp.import_labels(folder / "sex.sfm")
    features = policies[["age", "smoker"]]
    with ttp.serve("127.0.0.1:0") as url:
        link = {"ids": policies["id"], "ttp": sf.connect(url, home=insurer, labels="sex")}
        model = sf.FairLinear().fit(features, policies["cost"], **link)
    print(model.summary())
    print("The first prices:", model.predict(features.head(3)).round(2).tolist())
    if report:  # it says what people who answer at random would hide
        sf.write_report(model, policies, folder / "report.html")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer people")
    parser.add_argument("--out", type=Path, help="a new folder for the homes and the report")
    flags = parser.parse_args()
    if flags.out and flags.out.exists() and any(flags.out.iterdir()):
        parser.error(f"{flags.out} is not empty")
    with tempfile.TemporaryDirectory() as scratch:
        run(flags.out or Path(scratch), 600 if flags.quick else 10_000, report=bool(flags.out))


if __name__ == "__main__":
    main()
