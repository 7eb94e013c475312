"""What a verifier costs: a private Poisson fit by HTTPS on loopback, with and without one.

CPU time is that of all parties together, workers included, from the fit's start to its end.
"""

import argparse
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import books
from measure import SECUREFAIR, Measured, measure, watching

import securefair as sf

ROLES = ("insurer", "ttp", "collector", "verifier")


@contextmanager
def serving(role: str, root: Path, *flags: str) -> Iterator[tuple[int, str]]:
    """Run a party's service, and yield its process and its URL."""
    command = [*SECUREFAIR, role, "serve", "--home", root / role, "--listen", "127.0.0.1:0", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as service:
        try:
            yield service.pid, service.stdout.readline().decode().split()[-1]
        finally:
            service.terminate()


def fit(root: Path, book: Path, features: list[str], *, verified: bool) -> dict[str, Measured]:
    """Fit once, against services that have just started, and measure each party."""
    command = [*SECUREFAIR, "fit", book, "--target", "claims", "--exposure", "exposure"]
    command += ["--family", "poisson", "--features", ",".join(features), "--id", "id", "--json"]
    command += ["--home", root / "insurer", "--labels", "survey", "--out", root / "model.json"]
    with ExitStack() as stack:
        runs = {}
        for role, flags in [("ttp", ["--jobs", "1"]), *[("verifier", [])] * verified]:
            pid, url = stack.enter_context(serving(role, root, *flags))
            runs[role] = stack.enter_context(watching(pid))
            command += [f"--{role}", url]
        runs["insurer"] = measure(*command, "--jobs", 1)
    assert sf.audit(root / "insurer")["jobs"][0]["verified"] == verified
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder with pg15training.csv.gz")
    parser.add_argument("--rows", type=int, default=100_000, help="of a simulated book, otherwise")
    parser.add_argument("--verified-only", action="store_true", help="to measure memory alone")
    parser.add_argument("--features", type=int, help="use only the first so many")
    flags = parser.parse_args()
    warnings.simplefilter("ignore", sf.SecureFairWarning)
    book = books.pg15(flags.data) if flags.data else books.simulated(flags.rows, 10)
    print(f"{len(book):,} rows\n\n| fit | party | CPU s | peak MB |\n| --- | --- | --: | --: |")
    totals = []
    for verified in (True,) if flags.verified_only else (False, True):
        with tempfile.TemporaryDirectory() as scratch:
            root = Path(scratch)
            homes = [sf.Home.create(root / role, role=role, name=role) for role in ROLES]
            for home in homes:
                home.trust(*(each.card for each in homes if each is not home))
            sf.seal_labels(
                book,
                **{"id": "id", "sensitive": "sex", "groups": sorted(book["sex"].unique())},
                **{"home": root / "collector", "labels": "survey", "out": root / "survey.sfm"},
                keep_probability=0.95,
                answer_epsilon=3,
                verifier="verifier" if verified else None,
            )
            sf.TTP(root / "ttp").import_labels(root / "survey.sfm")
            book.drop(columns="sex").to_csv(root / "book.csv", index=False)
            features = list(book.columns[len(books.ROLES) :])[: flags.features]
            runs = fit(root, root / "book.csv", features, verified=verified)
        for party, run in runs.items():
            name = "verified" if verified else "not verified"
            print(f"| {name} | {party} | {run.cpu:.1f} | {run.peak / 1e6:,.0f} |", flush=True)
        totals.append(sum(run.cpu for run in runs.values()))
    if len(totals) == 2:
        print(f"\nThe verified fit took {totals[1] / totals[0]:.2f} times the CPU.")


if __name__ == "__main__":
    main()
