"""Encrypted fits beside their baselines. `make bench` runs this.

Every line is a whole command, from the start of Python to the written model. Errors are relative
distances from NumPy's coefficients. A figure marked * is extrapolated.
"""

import argparse
import os
import re
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import workload
from measure import SECUREFAIR, Measured, forecast, heading, measure, row
from tariffs import Tariffs

from securefair._pricing.planning.plan import predict_cost

HERE = Path(__file__).parent
# Our commands keep idle BLAS threads from spinning. The baselines must not be charged for that.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")


@dataclass
class Fit:
    run: Measured
    sent: float
    error: float


@dataclass
class Linear:
    """Linear models without shrinkage, for which NumPy has the exact answer."""

    folder: Path
    quick: bool
    rival: Path | None

    def table(self, rows: int, columns: int, groups: int = 2) -> list[object]:
        """Write a workload, and return the flags that fit it."""
        path = self.folder / f"{rows}-{columns}-{groups}.csv"
        if not path.exists():
            workload.make_workload(rows, columns, groups).to_csv(path, index=False)
        features = ",".join(f"x{j}" for j in range(1, columns))
        return [path, "--target", "y", "--features", features, "--shrinkage", 0, *self.output]

    @property
    def output(self) -> list[object]:
        return ["--json", "--out", self.folder / "model.json"]

    def script(self, name: str, rows: int, columns: int) -> list[object]:
        return [sys.executable, HERE / name, "--rows", rows, "--columns", columns]

    def ours(self, protocol: str, rows: int, columns: int, groups: int = 2, jobs: int = 0) -> Fit:
        flags = ["--reported", "reported", "--keep-probability", workload.KEEP_PROBABILITY]
        flags += ["--protocol", protocol, *(["--jobs", jobs] if jobs else [])]
        run = measure(*SECUREFAIR, "simulate", *self.table(rows, columns, groups), *flags)
        return self.judged(run, rows, columns, groups)

    def judged(self, run: Measured, rows: int, columns: int, groups: int) -> Fit:
        found = [list(own.values()) for own in run.json["coefficients"].values()]
        exact = workload.exact_solution(workload.make_workload(rows, columns, groups), groups)
        error = workload.relative_error(np.array(found), exact)
        return Fit(run, run.json["traffic"]["bytes_sent"], error)

    def vector_baseline(self, rows: int, columns: int, ours: Fit) -> None:
        error = max(ours.error, 1e-7)
        run = measure(*self.script("ckks_vector.py", rows, columns), "--error", error, "--json")
        for tuning, found in (("blind", run.json), ("tuned with hindsight", run.json["oracle"])):
            cpu = found["cpu_seconds"]
            note = f"{cpu / ours.run.cpu:.1f} × one-shot's CPU"
            whole = replace(run, wall=cpu, cpu=cpu)
            row(f"`CKKSVector`, {tuning} *", whole, found["bytes_sent"], found["error"], note)

    def baselines(self) -> None:
        self.beside_baselines(*((500, 3, 1) if self.quick else (5000, 8, 3)))

    def beside_baselines(self, rows: int, columns: int, repeats: int) -> None:
        best = f"; the best of {repeats} runs"
        heading(f"{rows:,} rows, {columns} columns, 2 groups{best * (repeats > 1)}")
        fits, outside = [], []
        for _ in range(repeats):
            fits.append(self.ours("one-shot", rows, columns))
            outside += [measure(sys.executable, self.rival, rows, columns)] if self.rival else []
        one_shot, rounds = (
            min(fits, key=lambda fit: fit.run.cpu),
            self.ours("rounds", rows, columns),
        )
        spread = "CPU s: " + ", ".join(f"{fit.run.cpu:.1f}" for fit in fits)
        row("securefair, one-shot", one_shot.run, one_shot.sent, one_shot.error, spread)
        row("securefair, rounds", rounds.run, rounds.sent, rounds.error)
        plain = measure(*self.script("workload.py", rows, columns))
        row("NumPy, in the clear", plain, None, None, f"1/{one_shot.run.cpu / plain.cpu:.0f}")
        self.vector_baseline(rows, columns, one_shot)
        if outside:
            run = min(outside, key=lambda run: run.cpu)
            error = max(map(float, re.findall(r"relative error (\S+)", run.out)), default=None)
            note = f"{run.cpu / one_shot.run.cpu:.2f} ×; CPU s: "
            row(
                f"`{self.rival.name}`",
                run,
                None,
                error,
                note + ", ".join(f"{r.cpu:.1f}" for r in outside),
            )

    def demo(self) -> None:
        heading("The demo: 20,190 rows, 8 columns, with intervals and the report")
        run = measure(*SECUREFAIR, "demo", "--seed", 1, "--json", "--out", self.folder / "demo")
        row("demo", run, run.json["traffic"]["bytes_sent"], run.json["plaintext_difference"])

    def shapes(self) -> None:
        heading("Other shapes by the one-shot protocol: rows × columns × groups")
        for shape in (5000, 4, 2), (5000, 16, 2), (5000, 32, 2), (5000, 8, 4), (100_000, 8, 2):
            fit, name = self.ours("one-shot", *shape), " × ".join(f"{n:,}" for n in shape)
            cost = predict_cost("one-shot", *shape, linear=True)._asdict()
            row(name, fit.run, fit.sent, fit.error, forecast(cost))

    def ciphers(self) -> None:
        heading("Other ciphers: one unweighted fit, 5,000 rows, 8 columns")
        for name in ("bfv_regression.py", "integer_vector_regression.py"):
            run = measure(*self.script(f"../examples/{name}", 5000, 8), "--json")
            row(f"`{name}`", run, run.json["bytes_sent"], run.json["error"], run.json["note"])


def main() -> None:
    usual = ["tariff", "baselines", "columns", "rows", "shapes", "demo", "ciphers"]
    usual += ["privacy_audit", "reconstruction"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*usual, "ten_million"], default=usual)
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("SECUREFAIR_DATA"),
        help="a folder with the real books that books.py names; without it, books are simulated",
    )
    parser.add_argument(
        "--rival", type=Path, help="a script to time beside one-shot, run as SCRIPT ROWS COLUMNS"
    )
    parser.add_argument("--quick", action="store_true", help="the first two sections, small")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        linear = Linear(Path(folder), flags.quick, flags.rival)
        tariffs = Tariffs(Path(folder), flags.data, flags.quick)
        for section in usual[:2] if flags.quick else flags.only:
            if (script := HERE / f"{section}.py").exists():
                print(f"\n{measure(sys.executable, script).out}", end="")
            else:
                getattr(linear if hasattr(linear, section) else tariffs, section)()


if __name__ == "__main__":
    main()
