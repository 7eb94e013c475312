"""A collector, a TTP and an insurer, with a verifier, from empty folders to an audit.

Each party has its own home and uses only its own table. The fit runs by HTTPS on this machine's
loopback address, under real encryption, and spends a part of the budget that the collector has set
for private answers. Real parties run their steps on their own machines, and exchange the files.
"""

import argparse
import tempfile
from pathlib import Path

import securefair as sf


def run(folder: Path, *, quick: bool) -> None:
    """Go through every party's steps."""
    portfolio = sf.make_portfolio(5000 if quick else 20_000)
    policies = portfolio.drop(columns="sex")
    # Rows are linked by identifier, so the survey's order does not matter.
    survey = portfolio[["id", "sex"]].sample(frac=1, random_state=0)

    # Each party makes a home, and trusts the others. Real parties send their card.json, and
    # read its fingerprint out to each other, by telephone for instance.
    insurer = sf.Home.create(folder / "insurer", role="insurer", name="Example Mutual")
    cloud = sf.Home.create(folder / "ttp", role="ttp", name="Example Cloud")
    collector = sf.Home.create(folder / "collector", role="collector", name="Example Surveys")
    verifier = sf.Home.create(folder / "verifier", role="verifier", name="Example Auditors")
    homes = [insurer, cloud, collector, verifier]
    for home in homes:
        home.trust(*(other.card for other in homes if other is not home))

    # The collector randomizes each person's group, and seals the answers for the TTP. It demands
    # the verifier, so that the budget holds even against an insurer that cheats.
    sealed = sf.seal_labels(
        survey,
        id="id",
        sensitive="sex",
        groups=["F", "M"],
        keep_probability=0.95,
        answer_epsilon=2,
        verifier="Example Auditors",
        home=collector,
        labels="survey",
        out=folder / "survey.sfm",
    )
    print(sealed.summary())

    # The TTP takes them in and starts its service, as does the verifier. The insurer fits.
    ttp = sf.TTP(cloud)
    ttp.import_labels(folder / "survey.sfm")
    features = policies[["age", "smoker"]]
    with ttp.serve("127.0.0.1:0") as url, sf.Verifier(verifier).serve("127.0.0.1:0") as checks:
        source = sf.connect(url, home=insurer, labels="survey", verifier=checks)
        link = {"ids": policies["id"], "ttp": source}
        if quick:
            model = sf.FairLinear().fit(features, policies["cost"], **link)
        else:
            model = sf.FairGLM(family="poisson")
            model.fit(features, policies["claims"], exposure=policies["exposure"], **link)
    model.save(folder / "model.json")
    print(model.summary())

    print(ttp.status().summary())
    print(sf.audit(insurer, against=cloud).summary())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small linear fit")
    parser.add_argument("--out", type=Path, help="a new folder in which to keep the homes")
    flags = parser.parse_args()
    if flags.out and flags.out.exists() and any(flags.out.iterdir()):
        parser.error(f"{flags.out} is not empty")
    with tempfile.TemporaryDirectory() as scratch:
        run(flags.out or Path(scratch), quick=flags.quick)


if __name__ == "__main__":
    main()
