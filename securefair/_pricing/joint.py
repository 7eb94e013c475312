"""Several models in one job, which asks all their questions at once (docs/project.md).

Each model is estimated as in a fit of its own. Two things lower the noise of private answers:
the models that price the same rows share one measurement of P(group | x), and a person's vectors
share one bound, which few people fill in many perils at once.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from msgspec import structs

from securefair._base.arrays import Floats, Ints, Matrix
from securefair._base.errors import FitError, InputError, collect_warnings
from securefair._base.progress import task
from securefair._models.design.matrix import Term
from securefair._models.families import make_family
from securefair._models.matrices import side_by_side, take_columns
from securefair._parties.labels import LabelSource
from securefair._pricing import fitting
from securefair._pricing.credibility import exchanges
from securefair._pricing.credibility.book import (
    Book,
    mechanisms_of,
    usable_shares,
    warn_if_survey_differs,
)
from securefair._pricing.credibility.clipping import ContributionNorm
from securefair._pricing.credibility.estimate import converged_gap
from securefair._pricing.credibility.exchanges import Budget, Measured, Question
from securefair._pricing.credibility.fit import Credibility
from securefair._pricing.credibility.gap import Moments, Scores
from securefair._pricing.credibility.prior import CHUNK_VALUES, Columns, Groups
from securefair._pricing.credibility.propensity import Propensity, fit_propensity
from securefair._pricing.model import Model
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.sample import Sample
from securefair._pricing.settings import FitSettings
from securefair.core._sums.contract import TOTALS_MAX_WIDTH, Answer, Cohort, Rows, Sums, Vectors

_LEAST_SHARE = 0.1  # of an even split, so that every model is measured
_WEAK_PROXY = 0.05  # a spread of P(group | x) that the first exchange may have missed
_MOST_LOST = 0.02  # to the common bound: so a gap may come out this share of itself too small
_MARGIN = 1 + 1e-9  # for rounding


@dataclass(frozen=True)
class Member:
    """One model of a project, with all the work done that needs no labels."""

    table: Portfolio
    settings: FitSettings
    method: fitting.Method
    warnings: list[str]

    @property
    def sample(self) -> Sample:
        return self.method.sample

    @cached_property
    def positions(self) -> Ints:
        """Where the sample's rows stand in the table."""
        return self.table.frame.index.get_indexer(self.sample.frame.index)

    @property
    def joins(self) -> bool:
        """Whether it asks a GLM's three questions and no others."""
        settings = self.settings
        return settings.credibility and settings.protocol != "one-shot" and not settings.base_price


def budget_shares(perils: Sequence[Sequence[Sample]]) -> Floats:
    """Split μ² among the models, so that private answers add little variance to the premium.

    With a share p, a model adds root² / p, which is least where p follows the root. For its gap,
    that is its peril's claims times the relative size of a clipped term. For P(group | x), it is
    the claims alone. Which of the two matters more depends on the labels, so each decides half.
    """
    roots = []
    for samples in perils:
        claims = abs(samples[-1].weights @ samples[-1].response) + 1e-150
        for sample in samples:
            mean = np.average(sample.response, weights=sample.weights)
            terms = np.sort(np.abs(sample.weights * (sample.response - mean)))
            bound = terms[np.searchsorted(terms.cumsum(), terms.sum() / 2)] + 1e-100
            roots.append([claims * bound / (sample.weights @ np.abs(sample.response) or 1), claims])
    shares = np.maximum(np.mean(roots / np.sum(roots, axis=0), axis=1), _LEAST_SHARE / len(roots))
    return shares / shares.sum()


def fit_together(
    members: Sequence[Member], shares: Floats, source: LabelSource
) -> list[tuple[Model, float] | FitError]:
    """Fit the models in one job. One that fails does not cost the others their answers.

    Each comes with the part of its gap's noise that is due to the labels, and not to privacy.
    """
    methods = [each.method for each in members if isinstance(each.method, Credibility)]
    rows, found = _listed(members, source), list[tuple[Model, float] | FitError]()
    with collect_warnings(pass_on=False) as common, source.open(rows, "moments") as sums:
        fitting.check_cohort(cohort := sums.cohort)
        for member in members:  # refuses unknown groups before any sum is asked for
            fitting.reference_of(cohort, member.settings)
        assert cohort.people is not None
        people = np.full(len(rows.used), -1)
        people[rows.used] = cohort.people
        own = [people[m.positions[how.active]] for m, how in zip(members, methods, strict=True)]
        if min(persons.max() for persons in own) < 0:
            raise InputError(
                "In one model, no row that has a label counts, so the groups cannot be compared. "
                "Survey more people, or merge that peril with another."
            )
        groups, books, notes = Groups(mechanisms_of(cohort)), [], []
        for member, method, persons in zip(members, methods, own, strict=True):
            books.append(method.book(groups=groups, people=persons, n_people=cohort.surveyed))
            with collect_warnings(pass_on=False) as raised:
                warn_if_survey_differs(books[-1])
            notes.append([*member.warnings, *common, *raised])
        mu = cohort.spending.mu if cohort.spending else None
        budgets = [Budget(cohort.mechanism, mu, share) for share in shares / shares.sum()]
        measured = _measure(members, methods, books, budgets, sums)
        cohort = replace(cohort, job=cohort.job or {"job": rows.fingerprint.hex()[:32]})
        route = (
            ("rounds", "a project's models share one job")
            if source.encrypted
            else ("plain", "the reported groups are at hand")
        )
        for member, method, each, noted in zip(members, methods, measured, notes, strict=True):
            table, settings = member.table, member.settings
            try:
                with collect_warnings(pass_on=False) as raised:
                    reference = fitting.reference_of(cohort, settings)
                    fit = method.estimate(
                        converged_gap(each, method.differ), each, cohort, route, reference
                    )
                    traffic, raised[:0] = sums.traffic(), noted
                    model = fitting.finished(table, settings, source, method, fit, cohort, traffic)
                model = structs.replace(
                    model, record=structs.replace(model.record, warnings=raised)
                )
                found.append((model, _label_share(each)))
            except FitError as error:
                found.append(error)
    return found


def _listed(members: Sequence[Member], source: LabelSource) -> Rows:
    """Return the rows of the job, with a digest of all its models by which a rerun finds it."""
    table = members[0].table
    valid = np.zeros(len(table.frame), bool)
    for member in members:
        valid[member.positions] = True
    digest = hashlib.sha256(b"project" + b"".join(m.sample.rows.fingerprint for m in members))
    rows = table.listed(valid, at_hand=source.at_hand)
    return replace(rows, fingerprint=digest.digest(), listed=False)


def _measure(
    members: Sequence[Member],
    methods: Sequence[Credibility],
    books: Sequence[Book],
    budgets: Sequence[Budget],
    sums: Sums,
) -> list[Measured]:
    """Make the three exchanges."""
    shares = usable_shares(sums.cohort)
    with task("Measuring the groups", 3) as advance:
        first = _first_exchange(members, methods, books, budgets, sums)
        advance()
        logits = [
            fit_propensity(b, rows, shares) for b, (rows, _) in zip(books, first, strict=True)
        ]
        budgets = _by_proxies(books, budgets, logits)
        scores = [
            exchanges.scores_question(book, budget, logit, level, shares)
            for book, budget, logit, (_, level) in zip(books, budgets, logits, first, strict=True)
        ]
        second = zip(ask_together(scores, sums), budgets, methods, strict=True)
        advance()
        targets = [exchanges.targets_question(m, budget, how.differ) for m, budget, how in second]
        return ask_together(targets, sums)


def _by_proxies(
    books: Sequence[Book], budgets: Sequence[Budget], logits: Sequence[Propensity]
) -> list[Budget]:
    """Split the rest anew. A gap reaches a price only as far as its features reveal the group."""
    spreads = [
        np.trace(np.cov(logit.chances, aweights=book.importance, ddof=0)) ** 0.5
        for book, logit in zip(books, logits, strict=True)
    ]
    shares = np.hypot(spreads, _WEAK_PROXY) * [budget.share for budget in budgets]
    return [replace(b, share=s) for b, s in zip(budgets, shares / shares.sum(), strict=True)]


def _first_exchange(
    members: Sequence[Member],
    methods: Sequence[Credibility],
    books: Sequence[Book],
    budgets: Sequence[Budget],
    sums: Sums,
) -> list[tuple[Moments, Scores]]:
    """Ask for each model's rows and level. Those that price policies share one sum of the rows.

    A severity model needs the groups' mix among claimants, so it asks for itself. So does every
    model under exact answers, where asking is free. The settings alone decide who shares.
    """
    sharing = [at for at, each in enumerate(members) if each.table.claims is None]
    if len(sharing) < 2 or sums.cohort.spending is None:
        sharing = []
    questions: list[Question[Any]] = [
        (_level_question if at in sharing else exchanges.rows_question)(book, budget)
        for at, (book, budget) in enumerate(zip(books, budgets, strict=True))
    ]
    if not sharing:
        return ask_together(questions, sums)
    asking = {
        at: _Asking(members[at], books[at], members[at].positions[methods[at].active], budgets[at])
        for at in sharing
    }
    *answers, shared = ask_together([*questions, _shared_rows(asking, sums.cohort)], sums)
    return [(shared[at], each) if at in shared else each for at, each in enumerate(answers)]


def _level_question(book: Book, budget: Budget) -> Question[Scores]:
    """Return the second half of `rows_question`: one score that shows the groups' level."""
    norm, deviation = ContributionNorm(book, 1), budget.deviation(budget.pilot)
    pooled = book.score_factor(book.pooled_mean), book.pooled_mean, book.groups.uniform
    part, scores = exchanges.scores_part(book, norm, *pooled, deviation, 1.0)
    parts = [replace(part, transform=norm.transform, level_only=True)]

    def read(answer: Answer) -> Scores:
        (level,), _ = exchanges.read_answer(book, parts, None, answer)
        return scores(replace(level, level_only=True))

    return Question(exchanges.vectors_of(book, parts, None), budget.pilot, read)


@dataclass(frozen=True)
class _Asking:
    member: Member
    book: Book
    rows: Ints  # where the book's rows stand in the table
    budget: Budget


def _shared_rows(asking: Mapping[int, _Asking], cohort: Cohort) -> Question[dict[int, Moments]]:
    """Ask once for the sum of all the models' columns, of which each model reads its own."""
    common = reduce(np.intersect1d, [each.rows for each in asking.values()])
    within = {at: np.searchsorted(each.rows, common) for at, each in asking.items()}
    columns, places = _united(asking, within)
    first, share = next(iter(asking)), sum(each.budget.share for each in asking.values())
    weights = sum(
        each.budget.share * each.book.importance[within[at]] for at, each in asking.items()
    )
    # Claims decide which columns a design keeps, so the width follows the terms as written.
    written = {
        repr(
            (
                each.member.settings.formula,
                each.member.settings.features,
                sample.design.factors.keys(),
            )
        ): sample.width
        for each in asking.values()
        for sample in [each.member.sample]
    }
    ones, zeros = np.ones(len(common)), np.zeros(columns.width)
    book = Book(  # a flat Poisson fit, in which a row's importance is its weight
        *(columns, Groups(mechanisms_of(cohort)), make_family("poisson")),
        *(ones, np.asarray(weights), ones, 0 * ones, np.diag(zeros), zeros),
        people=asking[first].book.people[within[first]],
        n_people=asking[first].book.n_people,
        dropped=max(sum(written.values()) - columns.width, 0),
    )
    budget = replace(asking[first].budget, share=share)
    part = exchanges.rows_part(book, budget, 1.0)

    def read(answer: Answer) -> dict[int, Moments]:
        (whole,), _ = exchanges.read_answer(book, [part], None, answer)
        found, back = {}, np.linalg.inv(columns.basis)
        for at, each in asking.items():
            values, own = (
                np.zeros((1, len(each.rows))),
                back[:, places[at]] @ each.book.columns.basis,
            )
            values[:, within[at]] = whole.values
            found[at] = Moments(values, whole.sums @ own, own.T @ whole.noise @ own)
        return found

    return Question(exchanges.vectors_of(book, [part], None), budget.rows, read)


def _united(
    asking: Mapping[int, _Asking], within: Mapping[int, Ints]
) -> tuple[Columns, dict[int, Ints]]:
    """Return every distinct column of the models once, and where each model's own are in it."""
    blocks: list[Matrix] = []
    places = {}
    terms: dict[str, Term] = {}
    known: dict[str, int] = {}
    weights: Any = 0.0
    for at, each in asking.items():
        matrix, design = each.book.columns.matrix[within[at]], each.member.sample.design
        marks = np.cos(np.arange(matrix.shape[0]) ** 1.5) @ matrix  # equal for equal columns
        keys = [f"{name} {mark:.9e}" for name, mark in zip(design.names, marks, strict=True)]
        keys[0] = ""
        if not known:  # the intercept, which is no term
            known[keys[0]], blocks = 0, [take_columns(matrix, [0])]
        for name, term in design.terms.items():
            if new := [j for j in term.columns if keys[j] not in known]:
                blocks.append(take_columns(matrix, new))
                columns = [known.setdefault(keys[j], len(known)) for j in new]
                terms[f"{at} {name}"] = structs.replace(term, columns=columns)
        places[at] = np.array([known[key] for key in keys])
        weights = weights + each.book.importance[within[at]]
    return Columns(side_by_side(blocks), terms, weights), places


def ask_together(questions: Sequence[Question[Any]], sums: Sums) -> list[Any]:
    """Ask in one exchange, with a person's vectors side by side, and read each answer.

    For private answers each vector is weighted by the root of its portion, and all are then scaled
    up to one bound. The few people beyond it are scaled back, and what they lose is added to the
    answer at the groups' mean shares.
    """
    ends = np.cumsum([each.vectors.width for each in questions])
    if ends[-1] > TOTALS_MAX_WIDTH and (half := len(questions) // 2):
        return [*ask_together(questions[:half], sums), *ask_together(questions[half:], sums)]
    portions, count = np.array([each.portion for each in questions]), sums.cohort.surveyed
    scales, kept = np.ones(len(questions)), np.ones(count)

    def chunks(people: Ints) -> list[Ints]:
        return np.array_split(people, 1 + len(people) * int(ends[-1]) // (4 * CHUNK_VALUES))

    def whole(people: Ints) -> Floats:
        parts = zip(questions, scales, strict=True)
        return np.hstack([each.vectors.of(people)[0] * scale for each, scale in parts])

    if sums.cohort.spending is not None and len(questions) > 1:
        squares = [
            [np.square(each.vectors.of(people)[0]).sum(axis=1) for each in questions]
            for people in chunks(np.arange(count))
        ]
        bound, kept = _common_bound(np.hstack(squares) * portions[:, None])
        scales = np.sqrt(portions) / bound / _MARGIN
    vectors = Vectors(int(ends[-1]), True, lambda people: (whole(people).T * kept[people]).T[None])
    answer = sums.total(vectors, float(portions.sum()))
    totals = answer.sums
    for people in filter(len, chunks(np.flatnonzero(kept < 1))):
        totals = totals + np.outer(sums.cohort.shares, (1 - kept[people]) @ whole(people))
    pieces = zip(questions, np.split(totals, ends[:-1], axis=1), scales, strict=True)
    return [q.read(Answer(own / scale, answer.variance / scale**2)) for q, own, scale in pieces]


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


def _label_share(measured: Measured) -> float:
    """Return the labels' part in the noise of the gap's level."""
    scores, book = measured.scores.moments, measured.start.book
    if scores.noise is None:
        return 1.0
    labels = book.groups.variances(measured.start.chances)[1] @ scores.values[0] ** 2
    private = scores.noise[0, 0] * book.groups.noise_gains @ book.groups.noise_gains
    return float(labels / (labels + private))
