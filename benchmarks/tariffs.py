"""Encrypted Poisson tariffs through the real service, beside plain GLMs on the true groups."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import books
from measure import SECUREFAIR, Measured, forecast, heading, measure, on_cores, row, watching

HERE = Path(__file__).parent
NOISE = ["--keep-probability", 0.8]


@dataclass
class Book:
    path: Path
    features: str
    groups: str

    @property
    def columns(self) -> list[object]:
        return [self.path, "--target", "claims", "--exposure", "exposure"]

    @property
    def terms(self) -> list[object]:
        return [*self.columns, "--features", self.features, "--family", "poisson", "--json"]

    @property
    def model(self) -> list[object]:
        return [*self.terms, "--out", self.path.with_suffix(".json")]

    @cached_property
    def planned(self) -> dict[str, Any]:
        """What `securefair plan` forecasts for a fit with exact answers."""
        return measure(*SECUREFAIR, "plan", *self.terms, *NOISE, "--draws", 1).json["encrypted_fit"]


@dataclass
class Fit:
    book: Book
    insurer: Measured
    ttp: Measured

    @property
    def both(self) -> Measured:
        peak = max(self.insurer.peak, self.ttp.peak)
        return Measured(self.insurer.wall, self.insurer.cpu + self.ttp.cpu, peak)

    def show(self, name: str, note: str = "") -> None:
        fit = self.insurer.json
        columns = len(next(iter(fit["coefficients"].values())))
        note += f"{columns:,} columns; the TTP {self.ttp.cpu:.1f} s"
        if fit["answer_epsilon"] is None:
            note += f"; {forecast(self.book.planned)}"
        row(name, self.both, fit["traffic"]["bytes_sent"], None, note)


class Tariffs:
    """Each public method is a section. `data` may be the folder with the real books."""

    def __init__(self, folder: Path, data: Path | None, quick: bool) -> None:
        self._folder, self._data, self._quick = folder, data, quick
        self._homes: dict[str, Path] = {}

    def tariff(self) -> None:
        real = self._has("pg15") and not self._quick
        book = self._book("pg15" if real else None, 2000 if self._quick else 100_000)
        heading(f"Poisson with intervals, on {'pg15training' if real else 'a simulated book'}")
        self._survey(book, "exact")
        self._survey(book, "private", "--answer-epsilon", 4)
        baseline = [sys.executable, HERE / "true_groups_glm.py"]
        plain = [*book.columns, "--features", f"{book.features},sex"]
        commands = {
            "statsmodels, true groups": [*baseline, "statsmodels", *plain],
            "glum, true groups": [*baseline, "glum", *plain],
            "`fit --reported`": [*SECUREFAIR, "fit", *book.model, "--reported", "sex", *NOISE],
        }
        runs: dict[str, list[Measured]] = {name: [] for name in commands}
        fits: dict[str, list[Fit]] = {"exact": [], "private": []}
        with self._service() as service:
            for _ in range(1 if self._quick else 3):  # in turns, and the best counts
                for name, command in commands.items():
                    runs[name].append(measure(*command))
                for labels, done in fits.items():
                    done.append(self._fit(book, service, labels))
        unit = min(run.cpu for run in runs["statsmodels, true groups"])
        for name, measured in runs.items():
            best = min(measured, key=lambda run: run.cpu)
            row(name, best, None, None, f"{best.cpu / unit:.2f} ×")
        for labels, done in fits.items():
            fit = min(done, key=lambda fit: fit.both.cpu)
            fit.show(f"`fit --ttp`, {labels} answers", f"{fit.both.cpu / unit:.2f} ×; ")
        run = measure(*SECUREFAIR, "simulate", *book.model, "--sensitive", "sex", *NOISE)
        sent, error = run.json["traffic"]["bytes_sent"], run.json["price_difference"]
        row("`simulate`, with its plain fit", run, sent, error, f"{run.cpu / unit:.2f} ×")

    def columns(self) -> None:
        heading("Wide tariffs, through the service")
        cases = {f"30,000 rows, {n:,} levels": (None, 30_000, n) for n in (250, 1000)}
        if self._has("pg17"):
            cases["pg17, with make and department"] = ("pg17", 0, 0)
        with self._service() as service:
            for name, case in cases.items():
                book = self._book(*case)
                self._survey(book, book.path.stem)
                self._fit(book, service, book.path.stem).show(name)

    def rows(self) -> None:
        heading("A million rows, through the service")
        book, fits = self._book(None, 1_000_000), []
        self._survey(book, "million")
        for jobs in (1, 2):
            with on_cores(jobs), self._service("--jobs", jobs) as service:
                fits.append(self._fit(book, service, "million", "--jobs", jobs))
        fits[0].show("both parties on one core")
        fits[1].show("on two", f"{fits[0].both.wall / fits[1].both.wall:.2f} × as fast; ")
        self._survey(book, "private-million", "--answer-epsilon", 4)
        with self._service() as service:
            self._fit(book, service, "private-million").show("on two, with private answers")

    def ten_million(self) -> None:
        heading("Ten million rows, through the service")
        book = self._book(None, 10_000_000)
        self._survey(book, "ten-million")
        with self._service() as service:
            self._fit(book, service, "ten-million").show("all cores")

    def _has(self, real: str) -> bool:
        return bool(self._data and all((self._data / n).exists() for n in books.FILES[real]))

    def _book(self, real: str | None, rows: int, levels: int = 10) -> Book:
        path = self._folder / f"{real or 'book'}-{rows}-{levels}.csv"
        table = getattr(books, real)(self._data) if real else books.simulated(rows, levels)
        table.to_csv(path, index=False)
        features, groups = table.columns[len(books.ROLES) :], sorted(table["sex"].unique())
        return Book(path, ",".join(features), ",".join(groups))

    def _home(self, role: str) -> list[object]:
        if not self._homes:
            self._homes = {each: self._folder / each for each in ("insurer", "ttp", "collector")}
            for each, home in self._homes.items():
                measure(*SECUREFAIR, "init", "--role", each, "--name", each, "--home", home)
            for home in self._homes.values():
                for other in set(self._homes.values()) - {home}:
                    measure(*SECUREFAIR, "trust", other / "card.json", "--home", home)
        return ["--home", self._homes[role]]

    def _survey(self, book: Book, labels: str, *budget: object) -> None:
        """Randomize the sexes under an attribute name of their own, and give them to the TTP."""
        sealed = self._folder / "survey.sfm"
        who = ["--id", "id", "--sensitive", "sex", "--groups", book.groups]
        who += ["--attribute", labels, "--labels", labels]
        flags = [*who, *NOISE, *budget, *self._home("collector"), "--out", sealed]
        measure(*SECUREFAIR, "randomize", book.path, *flags)
        measure(*SECUREFAIR, "ttp", "import", sealed, *self._home("ttp"))

    @contextmanager
    def _service(self, *flags: object) -> Iterator[tuple[int, str]]:
        command = [*SECUREFAIR, "ttp", "serve", *self._home("ttp"), "--listen", "127.0.0.1:0"]
        words = [str(word) for word in (*command, *flags)]
        with subprocess.Popen(
            words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        ) as server:
            try:
                yield server.pid, server.stdout.readline().split()[-1]
            finally:
                server.terminate()

    def _fit(self, book: Book, service: tuple[int, str], labels: str, *flags: object) -> Fit:
        link = ["--id", "id", "--ttp", service[1], "--labels", labels, *self._home("insurer")]
        with watching(service[0]) as served:
            run = measure(*SECUREFAIR, "fit", *book.model, *link, *flags)
        return Fit(book, run, served)
