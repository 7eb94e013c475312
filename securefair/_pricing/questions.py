"""A question to the holder of the labels, and how several questions share one exchange."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from securefair._base.arrays import Floats, Ints
from securefair.core._sums.contract import TOTALS_MAX_WIDTH, Answer, Sums, Vectors

T = TypeVar("T")
U = TypeVar("U")

_CHUNK_VALUES = 2**22
_MOST_LOST = 0.02  # to the common bound: so a gap may come out this share of itself too small
_MARGIN = 1 + 1e-9  # for rounding


@dataclass(frozen=True)
class Question(Generic[T]):
    """What one exchange asks for, what it costs, and how its answer is read."""

    vectors: Vectors
    portion: float
    read: Callable[[Answer], T]

    def ask(self, sums: Sums) -> T:
        return self.read(sums.total(self.vectors, self.portion))


# Yields the questions of each exchange, and is sent their decoded answers.
Exchanges = Generator[Sequence[Question[Any]], list[Any], T]


def ask(sums: Sums, questions: Sequence[Question[Any]]) -> list[Any]:
    """Ask in one exchange. Each vector is shortened to its share, so the length stays within 1."""
    portions = np.array([each.portion for each in questions])
    return _side_by_side(questions, np.sqrt(portions / portions.sum())).ask(sums)


def ask_together(sums: Sums, questions: Sequence[Question[Any]]) -> list[Any]:
    """Ask in one exchange, with less noise where few people are long in every vector (rule PR-4).

    For private answers each vector is weighted by the root of its portion, and all are then scaled
    up to one bound. The few people beyond it are scaled back, and what they lose is added to the
    answer at the groups' mean shares.
    """
    width = sum(each.vectors.width for each in questions)
    if width > TOTALS_MAX_WIDTH and (half := len(questions) // 2):
        return [*ask_together(sums, questions[:half]), *ask_together(sums, questions[half:])]
    if sums.cohort.spending is None or len(questions) == 1:
        return _side_by_side(questions, np.ones(len(questions))).ask(sums)

    def chunks(people: Ints) -> list[Ints]:
        return np.array_split(people, 1 + len(people) * width // _CHUNK_VALUES)

    portions = np.array([each.portion for each in questions])
    squares = [
        [np.square(each.vectors.of(people)[0]).sum(axis=1) for each in questions]
        for people in chunks(np.arange(sums.cohort.surveyed))
    ]
    bound, kept = _common_bound(np.hstack(squares) * portions[:, None])
    whole = _side_by_side(questions, np.sqrt(portions) / bound / _MARGIN)
    of = whole.vectors.of
    answer = sums.total(Vectors(width, True, lambda at: of(at) * kept[at, None]), whole.portion)
    beyond = filter(len, chunks(np.flatnonzero(kept < 1)))
    lost = sum((1 - kept[people]) @ of(people)[0] for people in beyond)
    return whole.read(replace(answer, sums=answer.sums + np.outer(sums.cohort.shares, lost)))


def _side_by_side(questions: Sequence[Question[Any]], scales: Floats) -> Question[list[Any]]:
    """Join each person's vectors, times these scales, into one."""
    ends = np.cumsum([each.vectors.width for each in questions])
    scaled = list(zip(questions, scales, strict=True))

    def of(people: Ints) -> Floats:
        return np.concatenate([scale * each.vectors.of(people) for each, scale in scaled], axis=2)

    def read(answer: Answer) -> list[Any]:
        pieces = zip(scaled, np.split(answer.sums, ends[:-1], axis=1), strict=True)
        return [q.read(Answer(own / by, answer.variance / by**2)) for (q, by), own in pieces]

    portion = float(np.sum([each.portion for each in questions]))
    return Question(Vectors(int(ends[-1]), True, of), portion, read)


def _common_bound(squares: Floats) -> tuple[float, Floats]:
    """Return the least bound that costs no question much, and the share that each person keeps.

    `squares` is each vector's squared length, as [question, person].
    """
    lengths = np.sqrt(squares.sum(axis=0)) + 1e-150
    bound = lengths.max()
    for lower in bound * 0.97 ** np.arange(1, 40):
        lost = squares @ np.maximum(1 - lower / lengths, 0)
        if (lost > _MOST_LOST * squares.sum(axis=1)).any():
            break
        bound = lower
    return float(bound), np.minimum(bound / lengths, 1)


def alongside(sums: Sums, exchanges: Exchanges[T], fit: Callable[[Sums], U]) -> tuple[T, U]:
    """Run a fit, and put other questions in its exchanges. Those left over get their own."""
    shared = _SharedSums(sums, exchanges)
    fitted = fit(cast(Sums, shared))
    while shared.waiting:
        shared.advance(ask(sums, shared.waiting))
    return shared.result, fitted


class _SharedSums:
    """`Sums` whose every total also carries the next of some other questions."""

    def __init__(self, sums: Sums, exchanges: Exchanges[Any]) -> None:
        self._sums, self._exchanges, self.waiting = sums, exchanges, next(exchanges)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sums, name)

    def advance(self, answers: list[Any]) -> None:
        self.waiting = []  # which frees their values before the next are made
        try:
            self.waiting = self._exchanges.send(answers)
        except StopIteration as done:
            self.result = done.value

    def total(self, vectors: Vectors, portion: float) -> Answer:
        if not (self.waiting and vectors.shared):
            return self._sums.total(vectors, portion)
        own, *others = ask(self._sums, [Question(vectors, portion, lambda a: a), *self.waiting])
        self.advance(others)
        return cast(Answer, own)
