"""Weighted sums from labels at hand, in NumPy."""

from collections.abc import Sequence

import numpy as np

from securefair._base.arrays import Floats, Ints, gram, inverse_root
from securefair.core._gaussian import Spending, standard_normal, study_sampler
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.bounds import Guard, mean_weights
from securefair.core._sums.contract import (
    SMALLEST_EIGENVALUE,
    Answer,
    Bounds,
    Cohort,
    Descent,
    Gram,
    Query,
    Total,
    Vectors,
)

_CHUNK_VALUES = 2**19


class LocalSums:
    """`Sums` in the clear."""

    encrypted = False

    def __init__(
        self,
        reported: Ints,
        groups: list[str],
        mechanism: RandomizedResponse,
        people: Ints | None = None,
        spending: Spending | None = None,
        seed: int | None = None,
    ) -> None:
        """`reported` is −1 for a row without a label."""
        matched = reported >= 0
        self._weights = np.ascontiguousarray(mechanism.weights(reported).T)
        self._design = np.empty((len(reported), 0))
        self._sampler = study_sampler(seed)
        by_person = reported[matched]
        if people is not None:
            by_person = np.empty(people.max() + 1, np.intp)
            by_person[people[matched]] = reported[matched]
        self._by_person = mechanism.weights(by_person)
        mu = spending.mu if spending else None
        shares = mean_weights(by_person, mechanism, mu, self._sampler)
        self.cohort = Cohort(
            groups, mechanism, matched, shares, people, spending, surveyed=len(by_person)
        )
        self._guard = Guard(self.cohort)

    def _release(self, sums: Floats, portion: float, *, shared: bool) -> Answer:
        if not (deviation := self.cohort.deviation(portion)):
            return Answer(sums, 0.0)
        noise = deviation * standard_normal(self._sampler, sums.shape)
        return Answer(sums + noise - shared * noise.mean(axis=0), deviation**2)

    def total(self, vectors: Vectors, portion: float) -> Answer:
        vectors = self._guard.checked(vectors, portion)
        count, groups = self._by_person.shape
        sums, step = np.zeros((groups, vectors.width)), max(1, _CHUNK_VALUES // vectors.width)
        for start in range(0, count, step):
            people = np.arange(start, min(start + step, count))
            weights, values = self._by_person[people].T, vectors.of(people)
            sums += weights @ values[0] if vectors.shared else (weights[:, None] @ values)[:, 0]
        return self._release(sums, portion, shared=vectors.shared)

    def traffic(self) -> None:
        return None

    def use_design(self, design: Floats) -> None:
        self._design = design

    def ask(self, queries: Sequence[Query]) -> list[Floats]:
        self._guard.check_round()
        return [self._answer(query) for query in queries]

    def _answer(self, query: Query) -> Floats:
        values = np.broadcast_to(query.values, (len(self._weights), *query.values.shape[1:]))
        if isinstance(query, Total):
            return (self._weights[:, None] @ values)[:, 0]
        weighted = (v.T * w for w, v in zip(self._weights, values, strict=True))
        if isinstance(query, Gram):
            return np.array([[gram(self._design, factor) for factor in v] for v in weighted])
        return np.array([v @ self._design for v in weighted])

    def descend(
        self,
        design: Floats,
        response: Floats,
        penalty: Floats,
        extra: Vectors | None = None,
        bounds: Bounds | None = None,
    ) -> Descent:
        self._guard.check_descent(design, response, bounds)
        grams = np.array([gram(design, w) for w in self._weights])
        targets = (self._weights * response) @ design
        own, _ = self.cohort.mechanism.weight_values
        variances = 0.0, 0.0
        if bounds is None or self.cohort.mu is None:
            root = inverse_root(own * design.T @ design + penalty)
        else:
            self._guard.spend(*bounds.portions[:2])
            root = np.eye(design.shape[1]) / np.sqrt(own)
            left = self._release(grams / bounds.gram, bounds.portions[0], shared=False)
            right = self._release(targets / bounds.target, bounds.portions[1], shared=False)
            grams = bounds.gram * (left.sums + left.sums.transpose(0, 2, 1)) / 2
            targets = bounds.target * right.sums
            variances = bounds.gram**2 * left.variance, bounds.target**2 * right.variance
        hessians = root.T @ (grams + penalty) @ root
        least, most = np.linalg.eigvalsh(hessians)[:, [0, -1]].T
        converged = (least >= SMALLEST_EIGENVALUE) & (most <= 1 + 1e-9)
        steps = (np.linalg.pinv(hessians, hermitian=True) @ (targets @ root)[:, :, None])[:, :, 0]
        answer = None if extra is None else self.total(extra, bounds.portions[2] if bounds else 0)
        certificates = np.where(converged, 0.0, 1.0)
        return Descent(steps @ root.T, converged, certificates, ~converged, answer, *variances)
