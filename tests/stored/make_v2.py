"""Write files-v2, waiting-v2 and outputs-v2 into a new folder: python make_v2.py FOLDER.

Commit 7eed93e ran this. Samples that later code makes prove nothing about that release.
"""

import json
import os
import shutil
import sys
import tarfile
import tempfile
from contextlib import chdir, contextmanager
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import securefair as sf

COUNTS = "book.csv --target claims --exposure exposure --family poisson --features age,smoker"
AMOUNTS = "book.csv --target amount --claims claims --family gamma --features age,smoker"
COSTS = "book.csv --target cost --features age,smoker"
ASSESS = "assess book.csv --price paid --target amount --exposure exposure --features age,smoker"
SAID = "--reported said --keep-probability 0.9"
PLAYED = "--sensitive sex --keep-probability 0.9 --seed 1 --jobs 1 --out new.json"
OPTIMIZE = (
    "optimize book.csv --features age,smoker --cost fair_cost --offered offered --converted "
    "converted --bounds 1.2,1.6 --sensitive sex --fairness 1 --hidden 4 --steps 100"
)
RELEASE = "book.csv --features age,smoker --exposure exposure --claims claims --amount amount"
SURVEY = "randomize book.csv --id id --keep-probability 0.9"
SEX = f"{SURVEY} --sensitive sex --groups F,M"
SEALED = "--attribute sex --home collector"
BOTH = "--model frequency.json --model severity.json"
LINK = "--id id --ttp exchange --home insurer --jobs 1"
ANSWER = "ttp answer exchange --home ttp --jobs 1"

MODELS = {
    "frequency": f"fit {COUNTS} {SAID} --intervals",
    "severity": f"fit {AMOUNTS} {SAID} --cap 4000",
    "leverage": f"fit {COUNTS} {SAID} --shrinkage 0.1 --intervals",
    "linear": f"fit {COSTS} {SAID}",
    "network": f"fit {COSTS} {SAID} --network --hidden 3",
    "representation": f"fit {COSTS} {SAID} --representation --hidden 3",
    "pooled": f"fit {COUNTS} --pooled",
    "corrected": f"fit {COSTS} {SAID} --family gamma --base-price paid",
    "attributes": f"fit {COSTS} --reported said,origin --keep-probability 0.9,1",
    "formula": f"fit book.csv --target cost {SAID} --formula ns(age,df=3)+smoker+credibility(zone)",
    "ratebook": f"{OPTIMIZE} --current paid --max-change 0.1",
}
JOBS = {
    "poisson": f"fit {COUNTS} --labels private --out new.json",
    "linear": f"fit {COSTS} --labels private --out new.json",
    "linear-totals": f"fit {COSTS} --labels private --protocol rounds --out new.json",
    "assess": f"{ASSESS} --labels private",
    "exact": f"fit {COUNTS} --labels exact --out new.json",
    "long-totals": "fit book.csv --target claims --family poisson --features age,district "
    "--labels faint --out new.json",
}
PRICE = "price quotes.csv --id id --out prices.csv"
CAP = "--current fair_cost --max-change 0.2"
# Each starts beside files-v2 and the homes of poisson/6. Only its last command is recorded.
OUTPUTS = {
    **{f"fit-{name}": f"{command} --out new.json" for name, command in MODELS.items()},
    **{f"price-{name}": f"{PRICE} --model {name}.json --all" for name in MODELS},
    "price-ratebook": f"{PRICE} --model ratebook.json",
    "price-private": f"{PRICE} --model private.json --all --intervals",
    "price-intervals": f"{PRICE} {BOTH} --all --intervals",
    "price-leverage-intervals": f"{PRICE} --model leverage.json --intervals",
    "price-balance": f"{PRICE} {BOTH} --all --balance",
    "price-balance-intervals": f"{PRICE} {BOTH} --balance --intervals",
    "price-capped": f"{PRICE} {BOTH} {CAP}",
    "price-capped-intervals": f"{PRICE} {BOTH} {CAP} --intervals",
    "fit-ttp": f"{JOBS['poisson']} {LINK}",
    "assess": f"{ASSESS} {SAID}",
    "demo": "demo --seed 1 --jobs 1 --out demo",
    "simulate": f"simulate {COUNTS} {PLAYED}",
    "simulate-private": f"simulate {COUNTS} {PLAYED} --answer-epsilon 4",
    "simulate-leverage": f"simulate {COSTS} {PLAYED} --shrinkage 0 --protocol rounds",
    "validate": "validate book.csv --model frequency.json --against pooled.json --by smoker",
    "report": f"report book.csv {BOTH} --out report.html",
    "export": f"export book.csv {BOTH} --out new",
    "plan": f"plan {COUNTS} --epsilon 1,3 --answer-epsilon 2 --draws 10 --seed 1",
    "estimate-noise": "estimate-noise book.csv --reported said --anchor births>0 --anchor-group F",
    "anonymize": f"anonymize {RELEASE} --seed 1 --out release",
    "compare": f"compare {RELEASE} --seed 1 --bootstrap 2",
    "randomize": f"{SEX} --out reported.csv",
    "randomize-sealed": f"{SEX} {SEALED} --labels private --out new.sfm",
    "init": "init --role insurer --name Another --home new",
    "trust": "distrust ttp/card.json --home collector; trust ttp/card.json --home collector",
    "distrust": "distrust ttp/card.json --home collector",
    "jobs": "jobs --home insurer",
    "jobs-abandon": "jobs --home insurer --abandon all",
    "audit-insurer": "audit --home insurer --against ttp",
    "audit-ttp": "audit --home ttp",
    "audit-collector": "audit --home collector --against ttp",
    "ttp-status": "ttp status --home ttp",
    "ttp-configure": "ttp configure --home ttp --quota 500",
    "ttp-import": f"{SEX} {SEALED} --labels more --out new.sfm; ttp import new.sfm --home ttp",
    "ttp-delete": "ttp delete private --home ttp",
    "ttp-answer": f"{JOBS['poisson']} {LINK}; {ANSWER}",
    "backup": "backup --home ttp --out new.zip",
    "restore": "restore backup-ttp.zip --home new",
    "restore-check": "restore backup-ttp.zip --check",
    "passphrase": "passphrase --home insurer",
    "replace-keys": "replace-keys --home collector --new-home new",
}
OUTPUTS["optimize"] = OUTPUTS.pop("fit-ratebook")


def run(command, codes=(0,)):
    main = entry_points(group="console_scripts")["securefair"].load()
    done = CliRunner().invoke(main, [*command.split(), "--json"], catch_exceptions=False)
    assert done.exit_code in codes, (command, done.output)
    return None if done.exit_code else json.loads(done.stdout.replace(f"{Path.cwd()}/", ""))


def save(path, content):
    Path(path).write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n")


@contextmanager
def beside(*folders):
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for folder in folders:
            shutil.copytree(folder, ".", dirs_exist_ok=True)
        yield


def make_files():
    book, random = sf.make_portfolio(600, seed=7, truth=True), np.random.default_rng(7)
    loading, rows = random.uniform(1.2, 1.6, len(book)), np.arange(len(book))
    book = book.drop(columns=["unaware_cost", "fair_frequency", "fair_premium"]).assign(
        said=book.sex.where(random.random(len(book)) < 0.9, book.sex.map({"F": "M", "M": "F"})),
        origin=random.choice(["north", "south"], len(book)),
        band=random.choice(list("abcdefgh"), len(book)),
        zone=[f"z{row % 12}" for row in rows],
        district=[f"d{row % 150}" for row in rows],
        births=(book.sex == "F") * random.poisson(1, len(book)),
        paid=book.fair_cost * random.uniform(1.3, 1.5, len(book)),
        offered=book.fair_cost * loading,
        converted=(random.random(len(book)) < 1 / (1 + (loading / 1.4) ** 8)).astype(int),
    )
    book.round(3).to_csv("book.csv", index=False)
    book.round(3).head(24).to_csv("quotes.csv", index=False)
    for name, command in MODELS.items():
        run(f"{command} --out {name}.json")
    run("export book.csv --model corrected.json --out tariff")


def make_homes():
    roles = ("insurer", "ttp", "collector")
    for role in roles:
        run(f"init --role {role} --name sample-{role} --home {role}")
    for role in roles:
        for peer in sorted(set(roles) - {role}):
            run(f"trust {peer}/card.json --home {role}")
    run("ttp configure --home ttp --job-timeout 1000000 --min-cohort 50")
    band = f"{SURVEY} --sensitive band --attribute band --groups a,b,c,d,e,f,g,h"
    for name, command in {
        "exact": f"{SURVEY} --sensitive origin --groups north,south",
        "private": f"{SEX} --answer-epsilon 50",
        "faint": f"{band} --answer-epsilon 0.0002 --answer-delta 1e-15",
    }.items():
        run(f"{command} --home collector --labels {name} --out labels.sfm")
        run("ttp import labels.sfm --home ttp")


def snapshot(target):
    """Copy the parties, without the folder's full path and the 53 MB request of a descent."""
    for name in ("insurer", "ttp", "collector", "exchange"):
        shutil.copytree(name, target / name)
    for path in target.glob("insurer/jobs/*/job.json"):
        path.write_text(path.read_text().replace(f"{Path.cwd()}/", ""))
    large = [path for path in target.rglob("*-request.sfm") if path.stat().st_size > 10**7]
    for path in large:
        path.unlink()
    if large and target.name in "135":
        shutil.rmtree(target)


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def make_job(name, steps, files, waiting):
    command, step = f"{JOBS[name]} {LINK}", 0
    while (result := run(command, (0, 3))) is None:
        assert step < 6
        snapshot(steps / str(step + 1))
        run(ANSWER)
        snapshot(steps / str(step + 2))
        step += 2
    run(ANSWER)
    record = {"command": command, "steps": sorted(int(path.name) for path in steps.iterdir())}
    record |= {"json": result, "budgets": run("ttp status --home ttp")["budgets"]}
    if name != "assess":
        record["prices"] = sf.load_model("new.json").predict(sf.read_table("quotes.csv")).tolist()
    save(waiting / f"{name}.json", record)
    with tarfile.open(waiting / f"{name}.tar.xz", "w:xz") as archive:
        for path in sorted(steps.iterdir()):
            archive.add(path, path.name, filter=anonymous)
    if name == "poisson":
        shutil.copy("new.json", files / "private.json")
        for role in ("insurer", "ttp", "collector"):
            run(f"backup --home {role} --out {files}/backup-{role}.zip")


def make_upkeep(waiting):
    """Go on from poisson/3 to the three events that need version 2 of the transcript."""
    run("backup --home ttp --out ttp.zip")
    run(ANSWER)
    run(f"{JOBS['poisson']} {LINK}", (3,))
    run("restore ttp.zip --home restored")
    run("ttp answer exchange --home restored --jobs 1", (0, 1))
    run("replace-keys --home restored --new-home renewed")
    homes = ("restored", "renewed")
    with tarfile.open(waiting / "upkeep.tar.xz", "w:xz") as archive:
        for home in homes:
            archive.add(home, f"1/{home}", filter=anonymous)
    commands = [*(f"audit --home {home}" for home in homes), "ttp status --home renewed"]
    save(waiting / "upkeep.json", {command: run(command) for command in commands})


def make_all(out, scratch):
    files, waiting, outputs = (out / f"{name}-v2" for name in ("files", "waiting", "outputs"))
    for folder in (files, waiting, outputs):
        folder.mkdir(parents=True)
    with chdir(files):
        make_files()
    with beside(files):
        make_homes()
        shutil.copytree(".", scratch / "homes")
    for name in JOBS:
        with beside(scratch / "homes"):
            make_job(name, scratch / name, files, waiting)
    with beside(files, scratch / "poisson/3"):
        make_upkeep(waiting)
    os.environ["SECUREFAIR_NEW_PASSPHRASE"] = "sample"
    for name, line in OUTPUTS.items():
        with beside(files, scratch / "poisson/6"):
            commands = line.split("; ")
            result = [run(command) for command in commands][-1]
            save(outputs / f"{name}.json", {"commands": commands, "json": result})
            if Path("prices.csv").exists():
                shutil.copy("prices.csv", outputs / f"{name}.csv")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        make_all(Path(sys.argv[1]).absolute(), Path(folder))
