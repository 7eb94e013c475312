"""The baseline: accelerated gradient descent on TenSEAL's CKKSVector, packed by column.

The insurer encrypts X and y, and the TTP holds the correction weights in the clear. The script
runs a few real steps, checks them against NumPy, and extrapolates to the number of steps that
NumPy needs. It gives two totals:

- blind: Chebyshev steps for eigenvalues in [1/1000, 1], which is all that the TTP knows;
- oracle: Chebyshev steps for each group's true smallest and largest eigenvalue.

Each choice below favours the baseline.

- It gets our whitening and starts from the pooled fit.
- It carries two levels, enough for one step, and the insurer re-encrypts after each. More steps
  between trips would need a longer modulus, which costs more than the trips that it saves.
- The insurer applies step size and momentum in the clear, and fills every slot with the
  coefficient, so that neither costs a level or a rotation.
- Columns are weighted once, and blocks of rows are added before the slots are summed.
- Each group stops at the first step that reaches the error, which nobody could see in a real fit.
- Messages are serialised, but not sealed or flooded with noise. Start-up time is left out.

    python benchmarks/ckks_vector.py --rows 5000 --columns 8 --error 1e-5
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from operator import iadd
from typing import Any

import numpy as np
import tenseal as ts
import workload
from workload import Floats

# The next degree down allows 109 bits at 128-bit security: too few for four primes and 5 digits.
DEGREE = 8192
# The last prime, which serves key switches, exceeds the first so that rotations add little noise.
PRIME_BITS = [52, 48, 48, 60]
BLIND_BOUNDS = (1 / 1000, 1.0)
MAX_STEPS = 2000


@dataclass
class Problem:
    """The workload as the insurer conditions it: no Hessian has an eigenvalue above 1."""

    white: Floats
    response: Floats
    weights: Floats
    pooled: Floats
    unwhiten: Floats

    def hessian(self, group: int) -> Floats:
        return (self.white.T * self.weights[:, group]) @ self.white

    def gradient(self, group: int) -> Callable[[Floats], Floats]:
        hessian = self.hessian(group)
        moments = self.white.T @ (self.weights[:, group] * self.response)
        return lambda beta: hessian @ beta - moments

    def coefficients(self, beta: Floats) -> Floats:
        return self.pooled + self.unwhiten @ beta


def condition(design: Floats, response: Floats, weights: Floats) -> Problem:
    rows = len(design)
    pooled = np.linalg.lstsq(design, response)[0].astype(np.float64)
    rest = response - design @ pooled
    whiten = np.linalg.inv(np.linalg.cholesky(weights.max() * design.T @ design / rows)).T
    return Problem(design @ whiten, rest / rest.std(), weights / rows, pooled, whiten * rest.std())


def chebyshev(
    gradient: Callable[[Floats], Floats], columns: int, bounds: tuple[float, float]
) -> Iterator[Floats]:
    """Yield the iterates that shrink the error fastest over all eigenvalues within `bounds`."""
    centre, radius = (bounds[1] + bounds[0]) / 2, (bounds[1] - bounds[0]) / 2
    previous = np.zeros(columns)
    beta, momentum = -gradient(previous) / centre, 2.0
    while True:
        yield beta
        momentum = 1 / (1 - momentum * (radius / centre) ** 2 / 4)
        previous, beta = beta, previous + momentum * (beta - gradient(beta) / centre - previous)


def total(vectors: Iterator[ts.CKKSVector]) -> ts.CKKSVector:
    return reduce(iadd, vectors)


class Parties:
    """The insurer and the TTP, each with its own context. Only the insurer's can decrypt."""

    def __init__(self, problem: Problem) -> None:
        self.insurer = ts.context(
            ts.SCHEME_TYPE.CKKS,
            DEGREE,
            coeff_mod_bit_sizes=PRIME_BITS,
            encryption_type=ts.ENCRYPTION_TYPE.SYMMETRIC,
            n_threads=1,
        )
        self.insurer.global_scale = 2.0 ** PRIME_BITS[1]
        self.insurer.generate_galois_keys()
        keys = self.insurer.serialize(save_secret_key=False)
        self.ttp = ts.context_from(keys, n_threads=1)
        self.bytes_sent = len(keys)
        # CKKSVector sums a power of two in the fewest rotations.
        self.slots = min(DEGREE // 2, 1 << (len(problem.white) - 1).bit_length())
        self.response = [self.upload(block) for block in self.blocks(problem.response)]
        self.columns = [[self.upload(b) for b in self.blocks(c)] for c in problem.white.T]
        self.weighted = [self.weigh(weights) for weights in problem.weights.T]

    def blocks(self, values: Floats) -> list[list[float]]:
        return np.pad(values, (0, -len(values) % self.slots)).reshape(-1, self.slots).tolist()

    def send(self, vector: ts.CKKSVector, receiver: ts.Context) -> ts.CKKSVector:
        message = vector.serialize()
        self.bytes_sent += len(message)
        return ts.ckks_vector_from(receiver, message)

    def upload(self, values: list[float]) -> ts.CKKSVector:
        return self.send(ts.ckks_vector(self.insurer, values), self.ttp)

    def weigh(self, weights: Floats) -> list[list[ts.CKKSVector]]:
        blocks = self.blocks(weights)
        return [[x * w for x, w in zip(column, blocks, strict=True)] for column in self.columns]

    def gradient(self, group: int, beta: Floats) -> Floats:
        """Make one round trip: coefficients go to the TTP, and Xᵀ W (Xβ − y) comes back."""
        encrypted = [self.upload([value] * self.slots) for value in beta.tolist()]
        residuals = [
            total(column[block] * b for column, b in zip(self.columns, encrypted, strict=True)) - y
            for block, y in enumerate(self.response)
        ]
        sums = [
            total(x * r for x, r in zip(column, residuals, strict=True)).sum_()
            for column in self.weighted[group]
        ]
        return np.array([self.send(each, self.insurer).decrypt()[0] for each in sums])


def steps_needed(
    problem: Problem, group: int, bounds: tuple[float, float], exact: Floats, target: float
) -> tuple[int, float]:
    """Return the first step at which the NumPy recurrence reaches `target`, and its error."""
    iterates = chebyshev(problem.gradient(group), len(exact), bounds)
    for step, beta in enumerate(islice(iterates, MAX_STEPS), 1):
        error = workload.relative_error(problem.coefficients(beta), exact)
        if error <= target:
            return step, error
    raise ValueError(f"{MAX_STEPS} steps do not reach an error of {target}. Raise --error.")


def spectrum(problem: Problem, group: int) -> tuple[float, float]:
    eigenvalues = np.linalg.eigvalsh(problem.hessian(group))
    if eigenvalues[0] < BLIND_BOUNDS[0]:
        raise ValueError(
            f"Group {group} has an eigenvalue of {eigenvalues[0]:.2g}, below the "
            f"{BLIND_BOUNDS[0]} that the step sizes assume. Raise --rows."
        )
    return eigenvalues[0], eigenvalues[-1]


def measure(problem: Problem, steps: list[int]) -> tuple[dict[str, float], Floats]:
    """Run real steps. Return the cost of the set-up and of one group's step, and the iterates."""
    started = time.process_time()
    parties = Parties(problem)
    ready, setup_bytes = time.process_time(), parties.bytes_sent
    reached = descend(problem, lambda group: partial(parties.gradient, group), steps)
    costs = {
        "setup_cpu_seconds": ready - started,
        "setup_bytes": setup_bytes,
        "step_cpu_seconds": (time.process_time() - ready) / sum(steps),
        "step_bytes": (parties.bytes_sent - setup_bytes) // sum(steps),
    }
    return costs, reached


def descend(
    problem: Problem, gradient: Callable[[int], Callable[[Floats], Floats]], steps: list[int]
) -> Floats:
    """Return each group's coefficients after its number of blind steps."""
    reached = []
    for group, count in enumerate(steps):
        *_, beta = islice(chebyshev(gradient(group), len(problem.pooled), BLIND_BOUNDS), count)
        reached.append(problem.coefficients(beta))
    return np.array(reached)


def extrapolate(needed: list[tuple[int, float]], costs: dict[str, float]) -> dict[str, Any]:
    steps, errors = zip(*needed, strict=True)
    return {
        "steps": list(steps),
        "cpu_seconds": costs["setup_cpu_seconds"] + sum(steps) * costs["step_cpu_seconds"],
        "bytes_sent": costs["setup_bytes"] + sum(steps) * costs["step_bytes"],
        "error": max(errors),
    }


def run(rows: int, columns: int, groups: int, target: float, real_steps: int) -> dict[str, Any]:
    frame = workload.make_workload(rows, columns, groups)
    exact = workload.exact_solution(frame, groups)
    weights = workload.correction_weights(frame, groups)
    problem = condition(workload.design_matrix(frame), frame["y"].to_numpy(), weights)
    oracle = [
        steps_needed(problem, k, spectrum(problem, k), exact[k], target) for k in range(groups)
    ]
    blind = [steps_needed(problem, k, BLIND_BOUNDS, exact[k], target) for k in range(groups)]

    steps = [min(real_steps, needed) for needed, _ in blind]
    costs, reached = measure(problem, steps)
    drift = workload.relative_error(reached, descend(problem, problem.gradient, steps))
    if not drift <= target:
        raise ValueError(
            f"The encrypted steps differ from NumPy's by {drift:.1e}, so they cannot stand for a "
            f"fit with an error of {target}. Raise --error."
        )
    result = {"rows": rows, "columns": columns, "groups": groups, **extrapolate(blind, costs)}
    result["extrapolated"] = steps != result["steps"]
    if not result["extrapolated"]:
        result["error"] = workload.relative_error(reached, exact)
    tuned = extrapolate(oracle, costs)
    note = (
        f"{max(result['steps'])} steps with blind step sizes, {max(steps)} of them run; "
        f"knowing the spectrum, {max(tuned['steps'])} steps and {tuned['cpu_seconds']:.1f} CPU s"
    )
    measured = {"steps": steps, "distance_from_numpy": drift, **costs}
    return {**result, "note": note, "oracle": tuned, "measured": measured}


def describe(result: dict[str, Any]) -> str:
    measured = result["measured"]
    lines = [
        "CKKSVector descent: {rows:,} rows, {columns} columns, {groups} groups".format(**result),
        "Measured: set-up {setup_cpu_seconds:.2f} CPU s, then {step_cpu_seconds:.3f} a step and "
        "group; {steps} steps ended {distance_from_numpy:.1e} from NumPy's".format(**measured),
    ]
    for name, totals in ("Blind", result), ("Oracle", result["oracle"]):
        mark = "" if totals is result and not result["extrapolated"] else " (extrapolated)"
        lines.append(
            f"{name} step sizes: {totals['steps']} steps, {totals['cpu_seconds']:.1f} CPU s, "
            f"{totals['bytes_sent'] / 1e6:,.0f} MB, error {totals['error']:.1e}{mark}"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--columns", type=int, default=8, help="with the intercept")
    parser.add_argument("--groups", type=int, default=2)
    parser.add_argument("--error", type=float, default=1e-5, help="coefficient error to reach")
    parser.add_argument("--steps", type=int, default=3, help="most real steps to run, per group")
    parser.add_argument("--quick", action="store_true", help="500 rows and 3 columns")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options = parser.parse_args()
    if options.steps < 1:
        parser.error("--steps must be at least 1")
    rows, columns = (500, 3) if options.quick else (options.rows, options.columns)
    try:
        result = run(rows, columns, options.groups, options.error, options.steps)
    except ValueError as error:
        raise SystemExit(f"Error: {error}") from None
    print(json.dumps(result) if options.json else describe(result))


if __name__ == "__main__":
    main()
