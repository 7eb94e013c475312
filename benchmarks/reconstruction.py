"""Solve the answers of one honest, encrypted fit for the people's reported groups.

Each answer is a linear equation in the unknown reports, whose coefficients the insurer chose. The
groups here are coin flips that have nothing to do with features or claims, so whatever is guessed
better than by chance has leaked through the answers.
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from statistics import NormalDist
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

import securefair as sf
from securefair.core._gaussian import mu_for
from securefair.core._sums.contract import Answer, Gram, Product, Query, Vectors

KEEP = 0.8
OWN, OTHER = KEEP / (2 * KEEP - 1), (KEEP - 1) / (2 * KEEP - 1)


class Notebook:
    """Stands between an unchanged fit and its TTP, and notes each question with its answer."""

    def __init__(self, inner: Any) -> None:
        self._inner = inner
        self.equations: list[tuple[np.ndarray, np.ndarray, float]] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def use_design(self, design: np.ndarray) -> None:
        self._design = design
        self._inner.use_design(design)

    def ask(self, queries: Sequence[Query]) -> list[np.ndarray]:
        answers = self._inner.ask(queries)
        for query, answer in zip(queries, answers, strict=True):
            terms = query.values
            if isinstance(query, Product | Gram):
                terms = np.einsum("kij,ia->kija", terms, self._design)
            if isinstance(query, Gram):
                a, b = np.triu_indices(self._design.shape[1])
                terms, answer = terms[..., a] * self._design[:, None, b], answer[..., a, b]
            self._note(terms.reshape(*terms.shape[:2], -1), answer.reshape(2, -1), 0.0)
        return answers

    def total(self, vectors: Vectors, portion: float) -> Answer:
        answer = self._inner.total(vectors, portion)
        terms = vectors.of(np.arange(self.cohort.people.max() + 1))
        self._note(terms, answer.sums, answer.variance / (1 + vectors.shared))
        return answer

    def _note(self, terms: np.ndarray, sums: np.ndarray, variance: float) -> None:
        """Write the sums as equations in z, which is 1 for a report of group 0 and else −1."""
        for k, sign in enumerate((1, -1)[: len(terms)]):
            known = sums[k] - terms[k].sum(axis=0) / 2
            self.equations.append((sign * (OWN - OTHER) / 2 * terms[k].T, known, variance))


def solve(equations: list[tuple[np.ndarray, np.ndarray, float]]) -> np.ndarray:
    """Return the reports of greatest entropy that agree with the equations, within their noise."""
    matrix, sums = (np.concatenate([each[i] for each in equations]) for i in (0, 1))
    variance = np.concatenate([np.full(len(known), noise) for _, known, noise in equations])
    deviation = np.sqrt(variance + 1e-14 * (matrix**2).sum(axis=1) + 1e-300)  # and the cipher's
    left, sizes, right = np.linalg.svd(matrix / deviation[:, None], full_matrices=False)
    kept = sizes > 0.01
    right, target = right[kept], (left.T @ (sums / deviation))[kept] / sizes[kept]
    ridge = sizes[kept] ** -2.0 + 1e-4

    def dual(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        odds, pull = multipliers @ right, ridge * multipliers
        value = np.logaddexp(odds, -odds).sum() + multipliers @ (pull / 2 - target)
        return value, right @ (2 * expit(2 * odds) - 1) + pull - target

    return 1 * (
        minimize(dual, 0 * target, jac=True, method="L-BFGS-B", options={"maxiter": 300}).x @ right
        < 0
    )


def share_right(
    rows: int, columns: int, seed: int, epsilon: float | None, **settings: Any
) -> float:
    rng = np.random.default_rng(seed)
    features = pd.DataFrame(rng.normal(size=(rows, columns - 1))).add_prefix("x")
    claims = pd.Series(rng.poisson(np.exp(-0.5 + 0.3 * features["x0"])))
    reported = rng.integers(2, size=rows)
    labels = sf.NoisyLabels(reported, groups=[0, 1], keep_probability=KEEP)
    ttp, notebooks = sf.simulate(labels, answer_epsilon=epsilon, jobs=1), []
    open_job = type(ttp).open

    @contextmanager
    def with_notebook(*job: Any) -> Iterator[Notebook]:
        with open_job(*job) as sums:
            notebooks.append(Notebook(sums))
            yield notebooks[-1]

    with mock.patch.object(type(ttp), "open", with_notebook):
        sf.FairGLM(family="poisson", intervals=True, **settings).fit(features, claims, ttp=ttp)
    return float(np.mean(solve(notebooks[0].equations) == reported))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one fit of 150 rows and 6 columns")
    rows, columns, fits = (150, 6, 1) if parser.parse_args().quick else (2000, 20, 3)
    warnings.simplefilter("ignore", sf.SecureFairWarning)
    print(
        f"Poisson with intervals, {rows:,} people, {columns} columns; the mean of {fits} fit(s)\n"
    )
    print("| fit | reports guessed right | ε allows |\n| --- | --: | --: |")
    for name, epsilon, settings in [
        ("`--shrinkage 8`, exact answers", None, {"shrinkage": 8}),
        ("credibility, exact answers", None, {}),
        ("credibility, `--answer-epsilon 4`", 4.0, {}),
        ("credibility, `--answer-epsilon 1`", 1.0, {}),
    ]:
        right = np.mean([share_right(rows, columns, s, epsilon, **settings) for s in range(fits)])
        allowed = 1 if epsilon is None else NormalDist().cdf(mu_for(epsilon) / 2)
        print(f"| {name} | {right:.1%} | {allowed:.1%} |", flush=True)
        if right > allowed + 2 / np.sqrt(rows * fits):  # four standard errors
            raise SystemExit("More was guessed than ε allows.")


if __name__ == "__main__":
    main()
