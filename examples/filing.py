"""Two filings, each from one project file, through a real TTP and a real verifier.

motor.toml has a frequency, a severity and a capped renewal. health.toml adds up three benefits.
The parties run on this machine's loopback address. The motor tables are those of motor_renewal.py.

    python examples/filing.py [motor|health] [--tables POLICIES CLAIMS] [--quick] [--out DIR]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from motor_renewal import last_years_price, one_row_per_policy, simulated_tables

import securefair as sf


def motor_book(policies: pd.DataFrame, claims: pd.DataFrame) -> pd.DataFrame:
    """The tables hold no premiums, so a loaded tariff that ignores sex stands in for them."""
    book = one_row_per_policy(policies, claims)
    book["current"] = (last_years_price(book) + 30) / 0.75
    return book.assign(sex=book.pop("drv_sex1").groupby(book["id_client"]).transform("first"))


def health_book(rows: int) -> pd.DataFrame:
    """Women see the doctor more often, and more of them work in care."""
    random = np.random.default_rng(0)
    woman, age = random.random(rows) < 0.5, random.integers(18, 70, rows)
    book = pd.DataFrame({"member": np.arange(rows), "sex": np.where(woman, "F", "M"), "age": age})
    book["job"] = np.where(random.random(rows) < 0.15 + 0.45 * woman, "care", "other")
    book["smoker"] = np.where(random.random(rows) < 0.3 - 0.1 * woman, "yes", "no")
    book["years"] = random.uniform(0.5, 1, rows).round(2)
    risk = book["years"] * random.gamma(3, 1 / 3, rows) * np.exp(0.015 * (age - 45))
    benefits = {"hospital": (0.15, 0.2, 3000), "doctor": (2, 0.4, 120), "dental": (0.8, 0, 200)}
    for name, (rate, gap, size) in benefits.items():
        counts = random.poisson(risk * rate * np.exp(gap * woman))
        book[f"cost_{name}"] = random.gamma(2 * counts, size / 2).round(2)
        book["stays"] = book.get("stays", counts)
    return book


def file(kind: str, book: pd.DataFrame, folder: Path) -> None:
    """Set up the four parties, and run the project."""
    roles = {"insurer": "Mutual", "ttp": "Cloud", "collector": "Surveys", "verifier": "Auditors"}
    homes = [sf.Home.create(folder / r, role=r, name=f"Example {n}") for r, n in roles.items()]
    for home in homes:
        home.trust(*(other.card for other in homes if other is not home))
    _, cloud, collector, verifier = homes
    sf.seal_labels(
        book,
        id=book.columns[0],
        sensitive="sex",
        groups=["F", "M"],
        keep_probability=0.95,
        answer_epsilon=2,
        verifier="Example Auditors",
        home=collector,
        labels="sex",
        out=folder / "sex.sfm",
    )
    ttp = sf.TTP(cloud)
    ttp.import_labels(folder / "sex.sfm")
    book.drop(columns="sex").to_csv(folder / "book.csv", index=False)

    project = folder / f"{kind}.toml"
    text = Path(__file__).with_name(project.name).read_text()
    with ttp.serve("127.0.0.1:0") as url, sf.Verifier(verifier).serve("127.0.0.1:0") as checks:
        text = text.replace("https://ttp.example:8443", url)
        project.write_text(text.replace("https://verifier.example:8443", checks))
        for dry_run in (True, False):
            print(sf.run(project, folder / "filing", dry_run=dry_run).summary(), end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", nargs="?", choices=["motor", "health"], default="health")
    parser.add_argument("--tables", nargs=2, type=Path, metavar=("POLICIES", "CLAIMS"))
    parser.add_argument("--quick", action="store_true", help="a small simulated book")
    parser.add_argument("--out", type=Path, help="a new folder in which to keep everything")
    flags = parser.parse_args()
    if flags.out and flags.out.exists() and any(flags.out.iterdir()):
        parser.error(f"{flags.out} is not empty")
    rows = 1500 if flags.quick else 30_000
    if flags.kind == "health":
        book = health_book(rows)
    else:
        tables = map(sf.read_table, flags.tables) if flags.tables else simulated_tables(rows)
        book = motor_book(*tables)
    with tempfile.TemporaryDirectory() as scratch:
        file(flags.kind, book, flags.out or Path(scratch))


if __name__ == "__main__":
    main()
