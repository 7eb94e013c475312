"""How fast a large survey takes answers, and in how much memory, beside a small one.

Each answer is what a browser does: it fetches the page, then sends a report, each on a new
connection. The service is this script's own, on loopback, and the number of answers is fixed.
"""

import argparse
import asyncio
import os
import random
import subprocess
import tempfile
from pathlib import Path

import aiohttp
from measure import SECUREFAIR, heading, measure, row, watching

import securefair as sf


async def answer(url: str, tokens: list[str]) -> None:
    """Answer each link, 32 at a time."""
    waiting = iter(tokens)

    async def visitor(session: aiohttp.ClientSession) -> None:
        for token in waiting:
            async with session.get(f"{url}/{token}") as page:
                assert "<form" in await page.text()
            async with session.post(f"{url}/{token}", data=f"0{random.randrange(2)}") as reply:
                assert await reply.text() == "thanks"

    async with aiohttp.ClientSession() as session:
        await asyncio.gather(*(visitor(session) for _ in range(32)))


def survey(people: int, answers: int) -> None:
    """Measure one survey in the current folder."""
    home = sf.Home.create(f"home-{people}", role="collector", name="Example Surveys").path
    with Path("people.csv").open("w") as table:
        table.writelines(["id\n", *(f"C{number:09}\n" for number in range(people))])
    asked = ("--attribute", "sex", "--groups", "F,M", "--epsilon", 2, "--url", "http://127.0.0.1")
    files = ("people.csv", "--id", "id", "--home", home, "--out", "links.csv")
    row(
        f"create {people:,} links",
        measure(*SECUREFAIR, "survey", "create", *files, *asked),
        None,
        None,
    )
    tokens = [
        line[-32:] for line in random.sample(Path("links.csv").read_text().split()[1:], answers)
    ]
    serve = ("survey", "serve", "--home", home, "--listen", "127.0.0.1:0", "--max-rate", "100000")
    with subprocess.Popen([*SECUREFAIR, *serve], stdout=subprocess.PIPE, text=True) as service:
        try:
            url = service.stdout.readline().split()[-1]
            with watching(service.pid) as run:
                asyncio.run(answer(url, tokens))
        finally:
            service.kill()
    assert sf.Surveys(home).status("sex")["answered"] == answers
    rates = f"{answers / run.wall:,.0f} a second; {answers / run.cpu:,.0f} a CPU second"
    row(f"{answers:,} answers", run, None, None, rates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes")
    people, answers = (5000, 500) if parser.parse_args().quick else (1_000_000, 3000)
    heading("A survey")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        survey(answers, answers)
        survey(people, answers)


if __name__ == "__main__":
    main()
